"""The kinds of value that a block's keys take."""

import math
import re
from numbers import Real
from typing import Annotated, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, WithJsonSchema

_UNITS = {
    name: seconds
    for seconds, names in {
        1e-6: "us µs μs",
        1e-3: "ms msec millisecond milliseconds",
        1.0: "s sec secs second seconds",
        60.0: "min mins minute minutes",
        3600.0: "h hr hrs hour hours",
        86400.0: "d day days",
    }.items()
    for name in names.split()
}
_NUMBER = r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?"
_DURATION = re.compile(rf"({_NUMBER})\s*([^\W\d]*)")
LARGEST = 1e15
Setting = float | str | None
"""A single value of a key: a number or flag, a word, or None where it is left out."""


def _number(text: str) -> float:
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text):
        raise ValueError(f"the comma in {text!r} could mark decimals or thousands; use a point")
    return float(text.replace(",", "."))


def seconds(value: object) -> float:
    """A duration in seconds, from a number or from text such as "250 ms" or "2.5 min"."""
    if isinstance(value, str):
        match = _DURATION.fullmatch(value.strip().lower()[:100])
        if not match or (match[2] or "s") not in _UNITS:
            raise ValueError(
                f'{value[:40]!r} is not a duration; write it like "250 ms", "30 s", "2.5 min" '
                'or "1 h"'
            )
        return _number(match[1]) * _UNITS[match[2] or "s"]
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ValueError('expected a duration: a number of seconds, or text like "2.5 min"')
    return float(min(max(value, -1e308), 1e308)) if isinstance(value, int) else float(value)


class SignalName(str):
    """The name of a signal: `block.port`, or an input's bare name."""

    @property
    def block(self) -> str:
        return self.partition(".")[0]

    @property
    def port(self) -> str:
        return self.partition(".")[2]


def _signal(value: object) -> SignalName:
    if not isinstance(value, str) or not value.strip():
        raise ValueError('expected the name of a signal, such as "tank.temperature"')
    return SignalName(value.strip())


def _number_or_signal(value: object) -> float | SignalName:
    if isinstance(value, str) and re.fullmatch(_NUMBER, value.strip().lower()):
        value = _number(value.strip())
    if isinstance(value, str):
        return _signal(value)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ValueError("expected a number or the name of a signal")
    if not value <= LARGEST or value < -LARGEST:
        raise ValueError(f"must be a finite number, no larger than {LARGEST:g}")
    return float(value)


def number_or_flag(value: object) -> float:
    if isinstance(value, bool):
        return value
    if isinstance(value, str) and value.strip().lower() in ("true", "false"):
        return value.strip().lower() == "true"
    return number(value)


def number(value: object) -> float:
    """From a number, or from text that is one."""
    is_text = isinstance(value, str) and re.fullmatch(_NUMBER, value.strip().lower())
    if not is_text and (isinstance(value, bool) or not isinstance(value, Real)):
        raise ValueError(f"must be a number, not {repr(value)[:50]}")
    return float(_number_or_signal(value))


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    low, high = pair
    if low >= high:
        mend = f"write [{high:g}, {low:g}]" if low > high else "make them differ"
        raise ValueError(f"[{low:g}, {high:g}] must run from low to high; {mend}")
    if not 1 / LARGEST <= high - low <= LARGEST or math.isinf(high - low):
        raise ValueError(f"the span must lie between {1 / LARGEST:g} and {LARGEST:g}")
    return pair


def _word(value: object) -> object:
    return re.sub(r"[-\s]+", "_", value.strip().lower()) if isinstance(value, str) else value


_T = TypeVar("_T")
_NUMBER_OR_TEXT = WithJsonSchema({"type": ["number", "string"]})

Duration = Annotated[float, Field(ge=0, le=LARGEST), BeforeValidator(seconds), _NUMBER_OR_TEXT]
Period = Annotated[float, Field(ge=1e-9, le=LARGEST), BeforeValidator(seconds), _NUMBER_OR_TEXT]
Number = Annotated[float, Field(ge=-LARGEST, le=LARGEST)]
Percent = Annotated[float, Field(ge=0, le=100)]
Range = Annotated[tuple[float, float], AfterValidator(_rising)]
Wire = Annotated[SignalName, PlainValidator(_signal), WithJsonSchema({"type": "string"})]
Source = Annotated[float | SignalName, PlainValidator(_number_or_signal), _NUMBER_OR_TEXT]
NumberOrFlag = Annotated[
    float | bool, PlainValidator(number_or_flag), WithJsonSchema({"type": ["number", "boolean"]})
]
Word = Annotated[_T, BeforeValidator(_word)]
"""`Word[Literal[...]]`: one of some words, in any letter case."""
