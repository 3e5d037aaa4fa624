"""Read a config file."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path

from softpid.config.model import Config
from softpid.config.paths import match
from softpid.config.text import read_text
from softpid.errors import InputError

ConfigLike = Config | str | os.PathLike[str] | Mapping[str, object]

_HINTS = (
    (r"^\s*```", "this is a Markdown fence; remove the line"),
    (r"[“”‘’„]", 'use plain quotes ("), not curly ones'),
    (r"[\u00a0\u200b\u2009\u202f\u3000]", "it holds a no-break or invisible space; retype it"),
    (r"[−–]\s*\d", "use a plain minus sign (-)"),
    (r"=\s*[-+]?\d+,\d", "write decimals with a point, as in 2.5, not a comma"),
    (r"=\s*[\d.]+\s*[a-zA-Z]{1,7}\s*([,}#]|$)", 'put a duration in quotes, as in "30 s"'),
    (r"=\s*[-+]?\.\d", "write a zero before the point, as in 0.5"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r'=\s*"[^"]*\\', "write a path with / or in single quotes"),
    (r"=\s*(?!true|false|nan|inf)[A-Za-z]", "put text in quotes"),
    (r"^\s*(;|//)", "start a comment with #"),
    (r";", "separate values with commas, not semicolons"),
    (r"^[^=\[#]+$", "write `key = value`, or start a comment or title with #"),
)


def load(path: str | Path, values: Mapping[str, object] | None = None) -> Config:
    """Read and check a config file, then set any `values` by path, as `--set` does.

    For example:

        config = softpid.load("heated_tank.toml", {"loop.TIC101.pid.kc": 6})
    """
    path = Path(path)
    document = parse_toml(read_text(path), str(path))
    if match("name", document) is None:
        document["name"] = re.sub(r"[+#$\x00-\x1f\x7f-\x9f]", "_", path.stem)[:100]
    config = Config.from_dict(document, folder=path.parent, source=str(path))
    return config.with_values(values) if values else config


def config_of(given: ConfigLike, values: Mapping[str, object] | None = None) -> Config:
    if isinstance(given, str | os.PathLike):
        return load(Path(given), values)
    if isinstance(given, Mapping):
        given = Config.from_dict(given)
    if not isinstance(given, Config):
        raise InputError(f"a config is a Config, a file's path or a dict, not {repr(given)[:60]}")
    return given.with_values(values) if values else given


def parse_toml(text: str, source: str) -> dict[str, object]:
    too_deep = InputError(f"{source}: keys are nested deeper than the limit of 50")
    if re.search(r"(?:\.[\w-]{1,20}){50}|\[{50}", text):
        raise too_deep
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        found = re.search(r" \(at line (\d+), column \d+\)", str(error))
        if not found:
            raise InputError(f"{source}: not valid TOML: {error}") from None
        line = text.split("\n")[int(found[1]) - 1][:500]
        problem = str(error)[: found.start()]
        code = re.sub(r"\s#.*", "", line)
        hints = (hint for pattern, hint in _HINTS if re.search(pattern, code))
        repeated = "overwrite" in problem or "twice" in problem or "Duplicate" in problem
        hint = "it is given twice; keep one" if repeated else next(hints, problem.lower())
        raise InputError(f"{source}, line {found[1]}: {hint}\n    {line.strip()[:120]}") from None
