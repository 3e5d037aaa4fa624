"""Check what a caller gives to `analyze` and `tune`. Messages name the command's options."""

import math
import re
from collections.abc import Iterable

from softpid.analysis.loops.gains import Gains
from softpid.analysis.loops.process import Process
from softpid.analysis.lti.zpk import read
from softpid.blocks.keys import LARGEST, seconds
from softpid.config.loading import ConfigLike, config_of
from softpid.config.model import Config
from softpid.errors import InputError, nearest

Time = float | str | None  # seconds, or text such as "2 min"

_SHORT = {
    "zn": "ziegler-nichols",
    "tl": "tyreus-luyben",
    "cc": "cohen-coon",
    "direct-synthesis": "imc",
    "lambda": "imc",
}


def word(given: str, known: Iterable[str], option: str) -> str:
    known = list(known)
    plain = re.sub(r"[\s_]+", "-", given.strip().lower())
    if (plain := _SHORT.get(plain, plain)) not in known:
        raise InputError(f"{option}: there is no {given[:40]!r}; {nearest(given, known)}")
    return plain


def positive(value: Time, option: str, *, or_zero: bool = False) -> float | None:
    """A number, or a duration in seconds, that is in range."""
    if value is None:
        return None
    try:
        number = seconds(value if isinstance(value, str) else float(value))
    except (ValueError, TypeError) as error:
        raise InputError(f"{option}: {error}") from None
    if not (1 / LARGEST <= number <= LARGEST or (or_zero and number == 0)):
        wanted = "0 or more" if or_zero else "above 0"
        if number > 0 or math.isnan(number):
            wanted = f"between {1 / LARGEST:g} and {LARGEST:g}"
        raise InputError(f"{option}: must be {wanted}, not {value}")
    return number


def typed_process(tf: object, tick: Time, derivative_filter: float | None = None) -> Process:
    gains = Gains()
    if derivative_filter is not None:
        if derivative_filter != math.inf:
            positive(derivative_filter, "--derivative-filter")
        gains = Gains(derivative_filter=derivative_filter)
    return Process.of(read(tf), positive(tick, "--tick"), gains)


def refuse(reason: str, **options: object) -> None:
    """Options that do not apply are an error, since ignoring them would mislead."""
    for name, value in options.items():
        if value is not None:
            raise InputError(f"--{name.replace('_', '-')} {reason}")


def subject(config: ConfigLike | None, tf: object, tick: Time) -> Config | None:
    """The config to work on, at `tick` if one is given, or None for a typed plant."""
    if (config is None) == (tf is None):
        raise InputError('give either a config or --tf, as in --tf "2 exp(-3s)/(10s+1)"')
    if config is None:
        return None
    config = config_of(config)
    return config if tick is None else config.with_values({"tick": positive(tick, "--tick")})
