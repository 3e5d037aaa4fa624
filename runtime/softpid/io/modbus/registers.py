"""Numbers in registers, and which neighbours can share a request."""

import math
import struct
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from softpid.config.devices import Input, Output
from softpid.config.modbus import LIMITS, Mapped
from softpid.io.inputs import Intake
from softpid.io.outputs import Level

TINY = 1e-12  # no instrument reads so little, but a float with its words swapped does
_FORMATS = {"uint16": ">H", "int16": ">h", "uint32": ">I", "int32": ">i", "float32": ">f"}


def number_in(words: Sequence[int], kind: str, word_order: str) -> float:
    ordered = words if word_order == "high_first" else words[::-1]
    (number,) = struct.unpack(_FORMATS[kind], struct.pack(f">{len(words)}H", *ordered))
    return float(number)


def words_of(keys: Mapped, count: float) -> list[int]:
    packed = struct.pack(_FORMATS[keys.type], count)
    words = list(struct.unpack(f">{keys.size}H", packed))
    return words if keys.word_order == "high_first" else words[::-1]


def count_for(output: Output, level: Level) -> float:
    """What goes into the register. A number that does not fit is clamped."""
    if isinstance(level, bool):
        word = (output.on if level else output.off) or ""
        is_number = word in ("0", "1") if output.is_bit else word
        count: float = int(word) if is_number else int(level)
    else:
        level = min(max(level, min(output.range)), max(output.range)) if output.range else level
        count = (
            level if output.decimals is None else round(level, output.decimals)
        ) / output.scale_
    low, high = LIMITS[output.type]
    count = min(max(count, low), high) if abs(count) >= TINY else 0
    return float(f"{count:.7g}") if output.type == "float32" else round(count)


def take(intake: Intake, words: Sequence[int], age: float = 0.0) -> None:
    """Give an input what its registers hold."""
    keys: Input = intake.keys
    count = number_in(words, keys.type, keys.word_order)
    bits = int(number_in(words, f"uint{16 * len(words)}", keys.word_order))
    if not math.isfinite(count):
        intake.fail(f"it holds {count}; if that is no fault, check word_order")
    elif 0 < abs(count) < TINY and abs(number_in(words[::-1], keys.type, keys.word_order)) > 0.01:
        intake.fail(f"it holds {count:.3g}; check word_order")
    elif bits & keys.fault_bits or count in keys.sentinels:
        intake.fail(f"{count:.10g} is the device's sign of a failed sensor")
    elif keys.on is None or keys.off is None:
        intake.take(count * keys.scale_, age)
    elif keys.is_bit:
        intake.take(bool(count) != (keys.on == "0"), age)
    elif count in (int(keys.on), int(keys.off)):
        intake.take(count == int(keys.on), age)
    else:
        intake.complain(f"{count:.10g} is neither {keys.on} nor {keys.off}")


class Run(NamedTuple):
    """Registers without a gap, and the inputs or outputs that lie in them."""

    table: str
    address: int
    size: int
    names: list[str]


def runs(tables: Mapping[str, Mapped], most_words: int, most_bits: int) -> list[Run]:
    found: list[Run] = []
    for name in sorted(tables, key=lambda name: tables[name].at):
        keys = tables[name]
        (table, address), most = keys.at, most_bits if keys.is_bit else most_words
        last = found[-1] if found and found[-1].table == table else None
        end = address + keys.size
        if last and address <= last.address + last.size and end - last.address <= most:
            last.names.append(name)
            found[-1] = last._replace(size=max(last.size, end - last.address))
        else:
            found.append(Run(table, address, keys.size, [name]))
    return found
