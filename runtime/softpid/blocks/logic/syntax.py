"""Read a formula with Python's parser, and admit only arithmetic. Nothing here runs it."""

import ast
import keyword
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterable, Iterator
from functools import lru_cache
from typing import Annotated

from pydantic import AfterValidator, Field

from softpid.blocks.keys import LARGEST, Source
from softpid.errors import nearest

MAX_LENGTH = 2000
MAX_DEPTH = 100
MAX_INPUTS = 64
FUNCTIONS = {  # the least and the most arguments
    **dict.fromkeys(("abs", "sqrt", "exp", "log"), (1, 1)),
    **dict.fromkeys(("min", "max"), (2, MAX_INPUTS)),
    "clamp": (3, 3),
}
_ALLOWED = (
    *(ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
    *(ast.UnaryOp, ast.UAdd, ast.USub, ast.Not, ast.BoolOp, ast.And, ast.Or, ast.IfExp),
    *(ast.Compare, ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq),
    *(ast.Constant, ast.Name, ast.Load, ast.Call),
)
_WORDS = re.compile(r"\b(and|or|not|if|else|true|false)\b", re.IGNORECASE)
_HINTS = (
    (r"\^", "write a power as a ** b"),
    (r"&|\||!(?!=)|~", "write and, or and not as words"),
    (r"<>|=<|=>|[≤≥≠]", "compare with <=, >=, == and !="),
    (r"(?<![<>=!])=(?!=)", "compare with ==; a formula has no assignments"),
    (r"[^\W\d]\w*\.[^\W\d]", 'give the signal a name under inputs, as in { t = "TIC1.pv" }'),
    (r"[−–×·÷]", "use the plain signs - * and /"),
    (r"\d,\d", "write decimals with a point"),
    (r"\?|\bif\b(?!.*\belse\b)|^if\b", "write a choice as a if condition else b"),
    (r"\d\s*[a-df-z(°]", "leave units out, and write * for a product; times are in seconds"),
)


@lru_cache(maxsize=4096)
def parse(text: str) -> ast.expr:
    """Raises ValueError, with the mend."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"it is longer than the limit of {MAX_LENGTH:,} characters; split it up")
    plain = _WORDS.sub(lambda word: _spelled(word[0].lower()), " ".join(text.split()))
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(plain.replace("#", "?"), mode="eval").body
    except (RecursionError, MemoryError):
        raise _too_deep() from None
    except (SyntaxError, ValueError) as error:
        raise _too_deep() if "too many nested" in str(error) else _refusal(plain) from None
    level: list[ast.AST] = [tree]
    for _ in range(MAX_DEPTH + 1):
        for node in level:
            _check(node, plain)
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise _too_deep()
    return tree


def _spelled(word: str) -> str:
    return word.title() if word in ("true", "false") else word


def _too_deep() -> ValueError:
    return ValueError(
        f"its operations are nested deeper than the limit of {MAX_DEPTH}; split it up"
    )


def _refusal(text: str) -> ValueError:
    hints = (hint for pattern, hint in _HINTS if re.search(pattern, _WORDS.sub(r";\1", text)))
    usual = "check its brackets, and use only numbers, names, arithmetic and comparisons"
    return ValueError(f"{text[:80]!r} is not a formula; {next(hints, usual)}")


def _check(node: ast.AST, text: str) -> None:
    if not isinstance(node, _ALLOWED):
        raise _refusal(text)
    if isinstance(node, ast.Constant):
        if not isinstance(node.value, int | float):
            raise _refusal(text)
        if not node.value <= LARGEST:
            raise ValueError(f"a number in it is above the limit of {LARGEST:g}")
    if isinstance(node, ast.Call):
        if not isinstance(node.func, ast.Name):
            raise _refusal(text)
        if (name := node.func.id.lower()) not in FUNCTIONS:
            raise ValueError(f"there is no function {name[:80]!r}; {nearest(name, FUNCTIONS)}")
        least, most = FUNCTIONS[name]
        if not least <= len(node.args) <= most:
            count = f"{least} to {most} numbers" if most > least else f"exactly {least}"
            raise ValueError(f"{name} takes {count}, not {len(node.args)}")


def walk(node: ast.AST) -> Iterator[ast.AST]:
    """From left to right, without the names of functions."""
    yield node
    for child in node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node):
        yield from walk(child)


def spelled(word: str, known: Collection[str]) -> str:
    """The input that a name in a formula stands for, in any letter case."""
    if word in known:
        return word
    alike = [k for k in known if unicodedata.normalize("NFKC", k).lower() == word.lower()]
    if len(alike) != 1:
        raise ValueError(f"{word[:80]!r} is not among its inputs; {nearest(word, known)}")
    return alike[0]


@lru_cache(maxsize=4096)
def _words_in(text: str) -> tuple[str, ...]:
    return tuple(node.id for node in walk(parse(text)) if isinstance(node, ast.Name))


def names_in(texts: Iterable[str], known: Collection[str]) -> list[str]:
    """The inputs that some formulas use. Raises ValueError for a name that is none."""
    return list(dict.fromkeys(spelled(word, known) for text in texts for word in _words_in(text)))


def check_name(name: str) -> str:
    if not name.isidentifier() or keyword.iskeyword(name) or _WORDS.fullmatch(name):
        raise ValueError(
            f"{name[:80]!r} cannot be a name; use letters, digits and _, and no word such as if"
        )
    return name


def _parsed(text: str) -> str:
    parse(text)
    return text


Expression = Annotated[str, AfterValidator(_parsed)]
NamedInputs = Annotated[
    dict[str, Source],
    Field(max_length=MAX_INPUTS),
    AfterValidator(lambda given: {check_name(name): wire for name, wire in given.items()}),
]
