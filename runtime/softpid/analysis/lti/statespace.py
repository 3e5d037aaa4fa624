"""A state-space model with dead times inside it, and its transfer functions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from softpid.analysis.lti.locus import Locus
from softpid.analysis.lti.zpk import Complex, Roots, Zpk, ZpkSum
from softpid.errors import InputError
from softpid.graph.arrays import Array, Mask

MAX_PATHS = 64


@dataclass(frozen=True)
class StateSpace:
    """[dx/dt; z; y] = matrix · [x; w; u], where each w is its z after one of the `links`."""

    matrix: Array
    states: int
    links: Sequence[Zpk]  # a dead time, or the output's hold

    @property
    def inner(self) -> int:
        return self.states + len(self.links)

    def transfer(self, output: int, source: int) -> ZpkSum:
        row, column = self.inner + output, self.inner + source
        between = self._joining([output], [source])
        links = [i for i in between if i >= self.states]
        paths = tuple(islice(self._paths(row, column, links), MAX_PATHS + 1))
        if len(paths) > MAX_PATHS:
            raise InputError(f"a loop has more than {MAX_PATHS} paths through its plant to analyse")
        if not self._recycles(between):
            return ZpkSum(paths)
        return ZpkSum(paths, lambda s: self._eliminate(between, s, row, column))

    def poles(self, outputs: Sequence[int], sources: Sequence[int]) -> Roots:
        """Of all the states between some inputs and outputs, with recycles left open."""
        between = self._joining(outputs, sources)
        return _eigenvalues(self._block([i for i in between if i < self.states]))

    def recycle_poles(self, outputs: Sequence[int], sources: Sequence[int]) -> float:
        """How many unstable poles the recycles add."""
        between = self._joining(outputs, sources)
        if not self._recycles(between):
            return 0.0
        states = [i for i in between if i < self.states]
        delays = [self.links[i - self.states].delay for i in between if i >= self.states]

        def around(s: Complex) -> Complex:
            closed, open_ = (np.linalg.det(self._pencil(part, s)) for part in (between, states))
            return np.asarray(closed / open_ - 1)

        corners = [*self.poles(outputs, sources), *(-1 / delay for delay in delays if delay)]
        return Locus(around, corners, sum(delays), None).encirclements()

    def _joining(self, outputs: Sequence[int], sources: Sequence[int]) -> list[int]:
        rows, columns = ([self.inner + i for i in part] for part in (outputs, sources))
        return self._between(rows, columns, self.inner)

    def _block(self, part: Sequence[int]) -> Array:
        return self.matrix[np.ix_(part, part)]

    def _pencil(self, part: Sequence[int], s: Complex) -> Complex:
        pencil = np.zeros((*s.shape, len(part), len(part)), complex)
        pencil -= self._block(part)
        for place, i in enumerate(part):
            if i < self.states:
                pencil[..., place, place] += s
            else:
                pencil[..., place, :] *= self.links[i - self.states](s)[..., None]
                pencil[..., place, place] += 1
        return pencil

    def _eliminate(self, part: Sequence[int], s: Complex, row: int, column: int) -> Complex:
        """Reduce the signal-flow graph a node at a time. It is sparse, so this beats a solve."""
        into: dict[int, dict[int, Complex | float]] = {}
        for i in (*part, -1):
            line = self.matrix[row if i < 0 else i]
            factor: Complex | float = 1.0
            if i >= 0:
                factor = 1 / (s - line[i]) if i < self.states else self.links[i - self.states](s)
            felt = (j for j in (*part, column) if line[j] and not j == i < self.states)
            into[i] = {j: line[j] * factor for j in felt}
        for node in sorted(part, key=lambda i: len(into[i])):
            sources = into.pop(node)
            loop = 1 - sources.pop(node, 0.0)
            for others in into.values():
                if node in others:
                    share = others.pop(node) / loop
                    for j, gain in sources.items():
                        others[j] = others.get(j, 0.0) + share * gain
        return np.asarray(into[-1][column])

    def _between(self, rows: Sequence[int], columns: Sequence[int], size: int) -> list[int]:
        """Which of the first `size` variables both feel the columns and reach the rows."""
        wired = self.matrix != 0
        driven = _spread(wired[:size, :size], wired[:size, columns].any(1))
        seen = _spread(wired[:size, :size].T, wired[rows, :size].any(0))
        return [int(i) for i in np.flatnonzero(driven & seen)]

    def _recycles(self, part: Sequence[int]) -> bool:
        wired = self._block(part) != 0
        return any(_spread(wired, wired[:, k])[k] for k, i in enumerate(part) if i >= self.states)

    def _paths(self, row: int, column: int, links: list[int]) -> Iterator[Zpk]:
        """Every way from a column to a row that passes no link twice."""
        if direct := self._rational(row, column):
            yield direct
        for link in links:
            if first := self._rational(link, column):
                for rest in self._paths(row, link, [other for other in links if other != link]):
                    yield first * self.links[link - self.states] * rest

    def _rational(self, row: int, column: int) -> Zpk | None:
        part = self._between([row], [column], self.states)
        a, b, c = self._block(part), self.matrix[part, column], self.matrix[row, part]
        poles, direct = _eigenvalues(a), self.matrix[row, column]
        while not direct:
            # Hold the output at zero: that removes one state, and its rate becomes the output.
            if not c.any():
                return None
            pivot = int(np.abs(c).argmax())
            others = np.arange(len(c)) != pivot
            basis = np.eye(len(c))[:, others]
            basis[pivot] = -c[others] / c[pivot]
            direct = _product(c, b)
            a, b, c = _product(a[others], basis), b[others], _product(c, a, basis)
        zeros = _eigenvalues(a - np.outer(b, c) / direct)
        gain = direct * np.prod([-z for z in zeros if z]) / np.prod([-p for p in poles if p])
        return Zpk(float(gain.real), zeros, held=False) * Zpk(1.0, (), poles, held=False)


def _spread(wired: Mask, reached: Mask) -> Mask:
    while ((more := reached | wired[:, reached].any(1)) != reached).any():
        reached = more
    return reached


def _product(first: Array, *others: Array) -> Array:
    """A matrix product in which terms that cancel leave an exact zero."""
    value, size = first, np.abs(first)
    for other in others:
        value, size = value @ other, size @ np.abs(other)
    return np.where(np.abs(value) > 1e-9 * size, value, 0.0)


def _eigenvalues(matrix: Array) -> Roots:
    values = np.linalg.eigvals(matrix)
    exact = np.isin(values, np.diag(matrix))  # a lag in a chain is no rounding error, however slow
    noise = ~exact & (np.abs(values) < 1e-10 * np.abs(values).max(initial=0))
    return tuple(map(complex, np.where(noise, 0, values)))
