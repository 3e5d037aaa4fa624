"""Payloads as devices write and read them."""

import json
import re
from datetime import datetime
from decimal import Decimal
from functools import lru_cache

from softpid.blocks.keys import LARGEST
from softpid.config.devices import PLACEHOLDER, Input, Output
from softpid.errors import nearest
from softpid.io.outputs import Level, level_of

MAX_PAYLOAD = 2**16
_NUMBER = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?", re.ASCII)


class Unreadable(ValueError):
    """A payload that holds no reading. The message says why."""


def text_of(payload: bytes) -> str:
    if len(payload) > MAX_PAYLOAD:
        raise Unreadable(f"the payload is above the limit of {MAX_PAYLOAD // 1024} kB")
    return payload.decode("utf-8", "replace").strip("\ufeff\0 \t\r\n")


@lru_cache(maxsize=1)  # inputs that share a topic share the parsing
def document_of(text: str) -> object:
    try:
        return json.loads(text, parse_int=float)
    except (ValueError, RecursionError):
        raise Unreadable(f"{text[:60]!r} is not JSON") from None


def find(document: object, path: str) -> object:
    """The value at a path such as `a.b`, `a.0.b` or `a[0].b`. A key may itself hold dots."""
    rest = _parts(path)
    while rest:
        if isinstance(document, list) and rest[0].isdecimal() and int(rest[0]) < len(document):
            document, rest = document[int(rest[0])], rest[1:]
            continue
        keys = document if isinstance(document, dict) else {}
        taken = next((n for n in range(1, len(rest) + 1) if ".".join(rest[:n]) in keys), None)
        if taken is None:
            raise MissingKey(rest[0], keys)
        document, rest = keys[".".join(rest[:taken])], rest[taken:]
    return document


class MissingKey(Unreadable):
    def __str__(self) -> str:  # the hint is slow, and few of these are ever shown
        key, known = self.args
        names = [ascii(name[:40])[1:-1] for name in list(known)[:100]]
        return f"the payload has no {key!r}; {nearest(key, names)}"


@lru_cache(maxsize=4096)
def _parts(path: str) -> tuple[str, ...]:
    return tuple(re.sub(r"\[(\d+)\]", r".\1", path).removeprefix("$.").lstrip(".").split("."))


def word_of(value: object) -> str:
    """A JSON value, as the word that it is compared with."""
    return (f"{value:g}" if isinstance(value, float) else str(value)).strip().lower()


def number_of(value: object) -> float:
    if isinstance(value, str) and _NUMBER.fullmatch(value.strip()):
        value = float(value)
    if isinstance(value, float) and abs(value) <= LARGEST:
        return value
    if isinstance(value, dict | list) or (isinstance(value, str) and value.startswith("{")):
        raise Unreadable("that is JSON, not a number; give the number's place in it as path")
    is_word = str(value).lower() in ("on", "off", "true", "false", "open", "closed")
    hint = "; for words, give the input the keys on and off" if is_word else ""
    raise Unreadable(
        f"{'null' if value is None else repr(value)[:60]} is not a usable number{hint}"
    )


def level_in(keys: Input, value: object) -> Level:
    if keys.on is None or keys.off is None:
        return number_of(value)
    word = word_of(value)
    if word not in (keys.on.lower(), keys.off.lower()):
        raise Unreadable(f"{word[:60]!r} is neither {keys.on!r} nor {keys.off!r}")
    return word == keys.on.lower()


def time_of(value: object) -> float:
    """Unix seconds, from those, from milliseconds, or from ISO 8601 (local without a zone)."""
    try:
        if isinstance(value, str) and not _NUMBER.fullmatch(value):
            return datetime.fromisoformat(value).timestamp()
        stamp = number_of(value)
    except (ValueError, OverflowError, OSError):
        raise Unreadable(f"the timestamp {repr(value)[:60]} is not ISO 8601 or Unix time") from None
    return stamp / 1000 if stamp > 1e11 else stamp


def says_online(payload: bytes, word: str | None) -> bool:
    """Whether an availability message, a word or {"state": word}, says that the device is there."""
    words = (word.lower(),) if word else ("online", "true", "1")
    try:
        text = text_of(payload)
        if text.startswith("{") and text.lower() not in words:
            text = word_of(find(document_of(text), "state"))
    except Unreadable:
        return False
    return text.lower() in words


def payload_for(output: Output, value: float) -> str | None:
    """What is sent for a value of the output's signal, or None if that is not finite."""
    level = level_of(output, value)
    return None if level is None else text_for(output, level)


def text_for(output: Output, level: Level) -> str:
    if output.on is not None and output.off is not None:
        text = output.on if level else output.off
    elif output.decimals is not None:
        text = f"{level:z.{output.decimals}f}"
    else:
        text = f"{round(level, 15):z.7g}"
        if "e" in text:  # few devices read an exponent
            text = f"{Decimal(text):f}"
    return output.template.replace(PLACEHOLDER, text) if output.template else text


to_json = json.JSONEncoder(allow_nan=False, separators=(",", ":")).encode
