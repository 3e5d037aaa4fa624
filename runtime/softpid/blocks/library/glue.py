"""Blocks without memory: sum, gain, ratio, lookup table, selector and split range."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import pairwise
from typing import Annotated, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from softpid.blocks.block import Blocks, Settings, Stateless
from softpid.blocks.keys import Number, Percent, SignalName, Source, Word
from softpid.blocks.ports import GOOD, QUALITY, Port, Role, Scale, Signal, derived, percent, worst
from softpid.blocks.spans import Span
from softpid.graph.terms import Term, clip, maximum, minimum, select, term

MAX_INPUTS = 16
MAX_POINTS = 100
KIND = "the kind of block"


def _rising(points: list[float]) -> list[float]:
    if any(a >= b for a, b in pairwise(points)):
        raise ValueError("each value must be larger than the one before; sort them")
    return points


Points = Annotated[
    list[Number], Field(min_length=2, max_length=MAX_POINTS), AfterValidator(_rising)
]
Sources = Annotated[list[Source], Field(min_length=1, max_length=MAX_INPUTS)]


def interpolate(x: Term, xs: Sequence[Term], ys: Sequence[Term]) -> Term:
    y = ys[0]
    for (x0, x1), (y0, y1) in zip(pairwise(xs), pairwise(ys), strict=True):
        y = select(x > x0, y0 + (minimum(x, x1) - x0) * ((y1 - y0) / (x1 - x0)), y)
    return y


def in_order(values: Sequence[Term]) -> list[Term]:
    """By a sorting network."""
    values = list(values)
    for end in range(len(values), 1, -1):
        for i in range(end - 1):
            a, b = values[i : i + 2]
            values[i : i + 2] = minimum(a, b), maximum(a, b)
    return values


RESULT_PORTS = {"out": Port("the result", Role.RESULT), "quality": QUALITY}


class Glue(Stateless):
    PORTS: ClassVar = RESULT_PORTS


def with_quality(value: Term, *sources: Signal) -> dict[str, Signal]:
    out = derived(value, *sources)
    return {"out": out, "quality": Signal(out.quality)}


def _scale_of(source: float | SignalName, blocks: Blocks) -> Scale:
    if not isinstance(source, SignalName):
        return Scale()
    return blocks[source.block].scale(source.port, blocks)


class Sum(Glue):
    """out = offset + Σ weight · input"""

    type: Word[Literal["sum"]] = Field(description=KIND)
    inputs: Sources = Field(description="numbers or signals")
    weights: list[Number] | None = Field(None, description="one for each input; by default 1")
    offset: Number = Field(0.0, description="added to the sum")

    @model_validator(mode="after")
    def _paired(self) -> Self:
        if self.weights is not None and len(self.weights) != len(self.inputs):
            raise ValueError(f"weights needs one value for each of the {len(self.inputs)} inputs")
        return self

    def expected_behind(self, span: Span) -> list[tuple[float | SignalName, Span]]:
        parts = list(zip(self.inputs, self.weights or [1.0] * len(self.inputs), strict=True))
        offset = self.offset + sum(w * x for x, w in parts if isinstance(x, float))
        wired = [(x, w) for x, w in parts if isinstance(x, SignalName) and w]
        if len({w > 0 for _, w in wired}) != 1:
            return []  # a difference says nothing of the size of its parts
        total = sum(w for _, w in wired)  # one part may make up the sum, or all may be alike
        return [(x, span.before(gain, offset)) for x, w in wired for gain in (w, total)]

    def result(self, wiring: Settings) -> dict[str, Signal]:
        signals = [wiring.signal(f"inputs.{i}") for i in range(len(self.inputs))]
        parts = (wiring.number(f"weights.{i}", 1.0) * s.value for i, s in enumerate(signals))
        return with_quality(sum(parts, wiring.number("offset")), *signals)


class Gain(Glue):
    """out = gain · input + offset"""

    type: Word[Literal["gain"]] = Field(description=KIND)
    input: Source = Field(description="a number or a signal")
    gain: Number = Field(description="the factor")
    offset: Number = Field(0.0, description="added afterwards")

    def expected_behind(self, span: Span) -> list[tuple[float | SignalName, Span]]:
        return [(self.input, span.before(self.gain, self.offset))] if self.gain else []

    def scale(self, port: str, blocks: Blocks) -> Scale:
        ends = _scale_of(self.input, blocks).range if port == "out" and self.gain else None
        low, high = sorted(self.gain * end + self.offset for end in ends or (0, 0))
        return Scale(range=(low, high) if ends else None)

    def result(self, wiring: Settings) -> dict[str, Signal]:
        signal = wiring.signal("input")
        return with_quality(wiring.number("gain") * signal.value + wiring.number("offset"), signal)


class Ratio(Glue):
    """out = ratio · input + offset

    The setpoint of a flow that must keep in proportion to a wild one.
    """

    type: Word[Literal["ratio"]] = Field(description=KIND)
    input: Source = Field(description="the wild flow")
    ratio: Source = Field(description="a number, or a signal that trims it")
    offset: Number = Field(0.0, description="added afterwards")

    def expected_behind(self, span: Span) -> list[tuple[float | SignalName, Span]]:
        if isinstance(self.ratio, SignalName) or not self.ratio:
            return []
        return [(self.input, span.before(self.ratio, self.offset))]

    def result(self, wiring: Settings) -> dict[str, Signal]:
        wild, ratio = wiring.signal("input"), wiring.signal("ratio")
        return with_quality(ratio.value * wild.value + wiring.number("offset"), wild, ratio)


class Lookup(Glue):
    """out = y at x = input, on straight lines between the points and level beyond them"""

    type: Word[Literal["lookup"]] = Field(description=KIND)
    input: Source = Field(description="a number or a signal")
    x: Points = Field(description="values of the input, rising")
    y: list[Number] = Field(description="the result at each")

    @model_validator(mode="after")
    def _paired(self) -> Self:
        if len(self.y) != len(self.x):
            raise ValueError(f"y needs one value for each of the {len(self.x)} in x")
        return self

    def expected_behind(self, span: Span) -> list[tuple[float | SignalName, Span]]:
        return [(self.input, Span.beyond(self.x[0], self.x[-1]))]

    def result(self, wiring: Settings) -> dict[str, Signal]:
        signal = wiring.signal("input")
        xs, ys = ([wiring.number(f"{axis}.{i}") for i in range(len(self.x))] for axis in "xy")
        return with_quality(interpolate(signal.value, xs, ys), signal)


class Select(Glue):
    """out = the least, the greatest or the median input

    A loop whose output comes here takes the result as its external reset, so it does not wind
    up while another is selected. A tripped loop's output is selected, except that in a `min` it
    never raises the result.
    """

    type: Word[Literal["min", "max", "median"]] = Field(description=KIND)
    inputs: Sources = Field(description="numbers or signals")
    ignore_bad: bool | None = Field(
        None, description="choose among the good inputs; by default only a median does"
    )

    PORTS: ClassVar = RESULT_PORTS | {"selected": Port("which input, counted from 1", Role.STATUS)}

    def expected_behind(self, span: Span) -> list[tuple[float | SignalName, Span]]:
        return [(source, span) for source in self.inputs]

    def result(self, wiring: Settings) -> dict[str, Signal]:
        signals = [wiring.signal(f"inputs.{i}") for i in range(len(self.inputs))]
        quality = worst(signal.quality for signal in signals)
        counts = [term(1.0)] * len(signals)
        if self.type == "median" if self.ignore_bad is None else self.ignore_bad:
            quality = reduce(minimum, (signal.quality for signal in signals))
            counts = [signal.quality.equals(quality) for signal in signals]
        forced = worst(signal.forced for signal in signals)
        others_count = term(1.0) if self.type == "min" else ~forced
        wins = [forced & signal.forced.equals(forced) for signal in signals]
        counts = [won | (c & others_count) for won, c in zip(wins, counts, strict=True)]
        value = self._pick([signal.value for signal in signals], counts)
        selected = term(1.0)
        for position, signal in reversed(list(enumerate(signals, 1))):
            selected = select(signal.value.equals(value), position, selected)
        return {
            "out": Signal(value, select(forced, GOOD, quality)),
            "quality": Signal(quality),
            "selected": Signal(selected, quality),
        }

    def scale(self, port: str, blocks: Blocks) -> Scale:
        """That of its inputs, where they come straight from like sensors or controllers."""
        wires = [wire for _, wire in self.wires() if not isinstance(blocks[wire.block], Glue)]
        if port != "out" or len(wires) < len(self.inputs):
            return Scale()
        scales = {_scale_of(wire, blocks) for wire in wires}
        return scales.pop() if len(scales) == 1 else Scale()

    def candidates(self) -> list[float | SignalName]:
        return self.inputs

    def _pick(self, values: list[Term], counts: list[Term]) -> Term:
        beyond = -math.inf if self.type == "max" else math.inf
        values = [select(count, value, beyond) for value, count in zip(values, counts, strict=True)]
        if self.type != "median":
            return reduce(minimum if self.type == "min" else maximum, values)
        values = in_order(values)  # the uncounted sink to the end
        count = sum(counts, term(0.0))
        median = values[0]
        for n in range(2, len(values) + 1):
            middle = values[n // 2] if n % 2 else 0.5 * (values[n // 2 - 1] + values[n // 2])
            median = select(count.equals(n), middle, median)
        return median


class SplitRange(Stateless):
    """One output for two valves: `cool` opens below the split, and `heat` above it.

    Both are shut at the split, and when the input is not good. A loop's default `safe_output`
    of 0 is full cooling; to shut both instead, set it to the split.
    """

    type: Word[Literal["split_range"]] = Field(description=KIND)
    input: Source = Field(description="a controller's output, in %")
    split: Percent = Field(50.0, description="the input at which both are shut")
    gap: Percent = Field(0.0, description="width of the band about the split where both stay shut")

    PORTS: ClassVar = {"heat": percent("% open"), "cool": percent("% open"), "quality": QUALITY}

    @model_validator(mode="after")
    def _has_room(self) -> Self:
        if not self.gap / 2 < self.split < 100 - self.gap / 2:
            raise ValueError("split and gap leave one of the valves no range; move them inward")
        return self

    def result(self, wiring: Settings) -> dict[str, Signal]:
        signal, split, gap = wiring.signal("input"), wiring.number("split"), wiring.number("gap")
        below, above = split - gap / 2, split + gap / 2
        openings = {
            "heat": (signal.value - above) * (100 / (100 - above)),
            "cool": (below - signal.value) * (100 / below),
        }
        good = signal.quality.equals(GOOD)
        signals = {
            k: derived(select(good, clip(v, 0, 100), 0), signal) for k, v in openings.items()
        }
        return signals | {"quality": Signal(signal.quality)}
