"""A part's linear model as the scan sees it: from each held output to each sample."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache

from softpid.analysis.loops.linearize import Cut, linearize
from softpid.analysis.lti.zpk import Roots, Zpk, ZpkSum
from softpid.engine.building.evaluate import Evaluator
from softpid.graph.terms import Term

READINGS = ("pv", "sp", "added")


class Scanned:
    """Its elements are the loops, and the `holds` of blocks that sample on every tick."""

    def __init__(
        self,
        rest: Evaluator,
        graph: Cut,
        loops: Sequence[str],
        readings: Mapping[tuple[str, str], Term],
        tick: float,
    ) -> None:
        """`graph` is cut at the outputs of the `loops`."""
        holds = graph.resampled([*readings.values()])
        self.holds = [f"hold {number}" for number in range(len(holds))]
        pairs = zip(self.holds, holds, strict=True)
        terms = {**readings, **{(name, "added"): hold.args[0] for name, hold in pairs}}
        self._rows = {key: row for row, key in enumerate(terms)}
        self._columns = {name: column for column, name in enumerate([*loops, *self.holds])}
        graph = replace(graph, inputs=[*graph.inputs, *holds])
        self._linear = linearize(rest, [*terms.values()], graph, tick)
        self.transfer = cache(self._transfer)

    def _transfer(self, name: str, reading: str, source: str) -> ZpkSum:
        if (name, reading) not in self._rows:
            return ZpkSum()
        found = self._linear.transfer(self._rows[name, reading], self._columns[source])
        return found.times(Zpk(1.0)) if source in self.holds else found

    def coupled(self, loop: str, others: Mapping[str, Sequence[str]]) -> list[str]:
        """The elements that, by their readings, both feel the loop and act back on it. The loop
        is among them if its own feedforward does."""
        readings = {**others, loop: READINGS}

        def moves(source: str, name: str) -> bool:
            return any(self.transfer(name, reading, source) for reading in readings[name])

        driven, seen = [loop], [loop]
        for name in driven:
            driven += [other for other in others if other not in driven and moves(name, other)]
        for name in seen:
            seen += [other for other in driven if other not in seen and moves(other, name)]
        found = [name for name in others if name in seen]
        returns = any(self.transfer(loop, "added", source) for source in seen)
        return [*found, loop] if returns else found

    def poles(self, readings: Mapping[str, Sequence[str]]) -> tuple[Roots, float]:
        """Of all between some elements, and how many unstable ones its recycles add."""
        rows = [row for (name, which), row in self._rows.items() if which in readings.get(name, ())]
        columns = [self._columns[name] for name in readings]
        return self._linear.poles(rows, columns), self._linear.recycle_poles(rows, columns)
