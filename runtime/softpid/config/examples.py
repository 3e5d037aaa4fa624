"""The worked examples that ship with softpid."""

import re
from pathlib import Path

from softpid.errors import InputError, nearest

_PACKAGE = Path(__file__).parents[1]
# A wheel holds them in the package; a checkout has them at its top.
FOLDER = (
    _PACKAGE / "examples" if (_PACKAGE / "examples").is_dir() else _PACKAGE.parents[1] / "configs"
)


def summaries() -> dict[str, str]:
    """Each example's name and first line."""
    return {
        path.stem: path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
        for path in sorted(FOLDER.glob("*.toml"))
    }


def find(example: str) -> Path:
    name = example.lower().removesuffix(".toml").replace("-", "_")
    if name not in summaries():
        raise InputError(f"unknown example {example!r}; {nearest(name, summaries())}")
    return FOLDER / f"{name}.toml"


def new(example: str, file: str | Path | None = None) -> list[Path]:
    """Copy an example, with the files of code that it names, and return what was written.

    For example:

        softpid.new("kiln", "my_kiln.toml")
    """
    source = find(example)
    target = Path(file or source.name)
    if target.is_dir():
        target /= source.name
    named = re.findall(r"\b\w+\.(?:py|c)\b", source.read_text(encoding="utf-8"))
    copies = {target: source} | {target.with_name(name): FOLDER / name for name in named}
    for path in copies:
        if path.exists():
            raise InputError(f"{path}: it exists already; give another name, or remove it first")
    for path, original in copies.items():
        try:
            with path.open("xb") as copy:
                copy.write(original.read_bytes())
        except OSError as error:
            raise InputError(f"{path}: cannot write it: {error.strerror}") from None
    return list(copies)
