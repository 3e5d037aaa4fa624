"""The Routh array, in exact fractions, and the gains for which a polynomial is stable."""

import math
import re
from collections.abc import Sequence
from fractions import Fraction
from itertools import pairwise
from typing import Literal, TypedDict

import numpy as np

from softpid.errors import InputError
from softpid.graph.arrays import Array
from softpid_plants.notation import parse

_EPSILON = Fraction(1, 10**40)

Pole = dict[Literal["real", "imag", "damping", "frequency"], float]


class RouthArray(TypedDict):
    rows: list[list[float]]
    first_column: list[float]
    remarks: list[str]
    unstable_roots: int
    axis_roots: int


def routh(coefficients: Sequence[float] | Array) -> RouthArray:
    """The array of a polynomial given from its highest power down, and what it shows."""
    exact = [Fraction(f"{c:.13g}") for c in coefficients]  # as typed, so that zeros are exact
    degree, width = len(exact) - 1, (len(exact) + 1) // 2
    rows = [(exact[start::2] + [Fraction(0)] * width)[:width] for start in (0, 1)][: degree + 1]
    remarks = [""] * (degree + 1)
    for index in range(1, degree + 1):
        above, row = rows[index - 1], rows[index]
        if all(_is_nil(entry, exact) if "ε" in "".join(remarks) else not entry for entry in row):
            power = degree - index + 1
            row[:] = [entry * max(power - 2 * place, 0) for place, entry in enumerate(above)]
            remarks[index] = "all zero, so the derivative of the row above"
        elif not row[0]:
            row[0], remarks[index] = _EPSILON * max(map(abs, row)), "zero pivot, so a small ε"
        if index < degree:
            pairs = zip(above[1:], row[1:], strict=True)
            rows.append([*(a - above[0] * b / row[0] for a, b in pairs), Fraction(0)])
    changes = [(a[0] > 0) != (b[0] > 0) for a, b in pairwise(rows)]
    # The row above a row of zeros holds the roots that mirror each other about the origin.
    mirrored = next((i for i, remark in enumerate(remarks) if remark.startswith("all")), None)
    on_axis = 0 if mirrored is None else degree - mirrored + 1 - 2 * sum(changes[mirrored - 1 :])
    return {
        "rows": [[_shown(e) for e in row[: (degree - i) // 2 + 1]] for i, row in enumerate(rows)],
        "first_column": [_shown(row[0]) for row in rows],
        "remarks": remarks,
        "unstable_roots": sum(changes),
        "axis_roots": on_axis,
    }


def _is_nil(entry: Fraction, coefficients: list[Fraction]) -> bool:
    """Zero, once ε goes to zero."""
    return abs(entry) < min(abs(c) for c in coefficients if c) * Fraction(1, 10**25)


def _shown(entry: Fraction) -> float:
    return float(max(min(entry, Fraction(10**300)), Fraction(-(10**300))))


def stable_gains(fixed: Array, scaled: Array) -> list[tuple[float, float]]:
    """The ranges of K in which fixed(s) + K·scaled(s) has all its roots to the left."""
    turn = 1j ** np.arange(len(fixed))[::-1]
    crossings = np.roots(np.polymul(fixed * turn, (scaled * turn).conj()).imag)
    points = 1j * np.r_[0, crossings.real[np.abs(crossings.imag) <= 1e-6 * np.abs(crossings)]]
    with np.errstate(all="ignore"):
        gains = np.r_[np.polyval(fixed, points) / np.polyval(scaled, points), fixed[0] / scaled[0]]
    edges = sorted({float(f"{-gain:.10g}") + 0.0 for gain in gains.real if np.isfinite(gain)})
    ranges = []
    for low, high in pairwise([-math.inf, *edges, math.inf]):
        inside = (low + high) / 2 if edges else 0.0
        if math.isinf(inside):
            inside = high - 1 - abs(high) if inside < 0 else low + 1 + abs(low)
        roots = np.roots(fixed + inside * scaled)
        if (roots.real < -1e-12 * np.abs(roots)).all():
            ranges.append((low, high))
    return ranges


def roots_of(coefficients: Array) -> list[Pole]:
    """Each root with its damping ratio and natural frequency, the least stable first."""
    roots = sorted(map(complex, np.roots(coefficients)), key=lambda r: (-r.real, -r.imag))
    poles: list[Pole] = []
    for root in roots:
        real = root.real * (abs(root.real) > 1e-12 * abs(root)) + 0.0
        size = abs(complex(real, root.imag))
        damping = 0.0 - real / size if size else 0.0
        poles.append({"real": real, "imag": root.imag, "damping": damping, "frequency": size})
    return poles


def polynomial(text: str, gain: float | None = None) -> dict[str, object]:
    """A polynomial in s. With a gain K in it, the stable range; and its array for `gain`."""
    names = set(re.findall(r"(?<![A-Za-z_])[Kk][cp]?\b", text))

    def at(value: float) -> Array:
        try:
            branch, *others = parse(text, dict.fromkeys(names, value), proper=False)
        except ValueError as error:
            problem = str(error).replace("transfer function", "polynomial")
            raise InputError(f"--poly: {problem}") from None
        if others or branch.poles or branch.delay:
            raise InputError("--poly: must be a polynomial in s; give a transfer function as --tf")
        return np.array(branch.numerator[::-1], float)

    found: dict[str, object] = {}
    if names:
        values = [at(value) for value in (1.0, 2.0, 4.0)]
        size = max(map(len, values))
        one, two, four = (np.pad(value, (size - len(value), 0)) for value in values)
        scaled = two - one
        if not np.allclose(four, one + 3 * scaled, rtol=1e-9, atol=1e-12 * np.abs(one).max()):
            raise InputError("--poly: the gain must enter linearly, as in s^2+(2+K)s+3K")
        fixed = np.where(np.abs(one - scaled) > 1e-13 * np.abs(one), one - scaled, 0.0)
        found["stable_gains"] = stable_gains(fixed, scaled)
        if gain is None:
            return found
    elif gain is not None:
        raise InputError("--kc: the polynomial has no K in it; leave --kc out")
    coefficients = at(gain or 0.0)
    if len(coefficients) < 2:
        raise InputError("--poly: has no s in it; write it like s^3+2s^2+4s+3")
    array, poles = routh(coefficients), roots_of(coefficients)
    found["stable"] = not array["unstable_roots"] and not array["axis_roots"]
    return found | {"polynomial": coefficients.tolist(), "poles": poles, "routh": array}
