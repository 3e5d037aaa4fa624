"""Advance the linear part of a network exactly: x ← Φ·x + Γold·old + Γnew·new + c."""

from collections.abc import Mapping, Sequence

import numpy as np

from softpid.engine.compiling.deadtime import Copy, Lookback, Tap, Unrolled, setting
from softpid.errors import InputError
from softpid.graph.arrays import Array, Lanes
from softpid.graph.operations import Op
from softpid.graph.terms import Cell, Term, apply
from softpid.graph.walk import arguments, order, reach

Column = Term | Tap | Lookback | None  # a state, a held input, a past, or the constant
Form = dict[Column, Lanes]  # the coefficient of each


def split(unrolled: Unrolled) -> tuple[dict[Copy, Form], list[Copy]]:
    """The states that can be advanced exactly, with their rates, and the others.

    Pasts are sampled in one pass for all, so with them it is all the states or none.
    """
    copies = unrolled.copies
    forms = _forms(unrolled)
    neighbours: dict[Term, list[Term]] = {cell: [] for cell in copies}
    for cell, copy in copies.items():
        for other in reach([copy.rate, copy.limited], arguments):
            if other in copies:
                neighbours[cell].append(other)
                neighbours[other].append(cell)
    curved = [
        cell
        for cell, copy in copies.items()
        if forms[copy.rate] is None or copy.limited is not cell
    ]
    stepped = set(copies if curved and unrolled.pasts else reach(curved, neighbours.__getitem__))
    exact = {copy: forms[copy.rate] or {} for cell, copy in copies.items() if cell not in stepped}
    return exact, [copy for cell, copy in copies.items() if cell in stepped]


def _forms(unrolled: Unrolled) -> dict[Term, Form | None]:
    forms: dict[Term, Form | None] = {}
    for node in order(copy.rate for copy in unrolled.copies.values()):
        args = [forms[arg] for arg in node.args]
        known = [arg for arg in args if arg is not None]
        form: Form | None = None
        if node in unrolled.copies:
            form = {node: 1.0}
        elif node.op is Op.TAP:
            form = {node.holding(Tap): 1.0}
        elif node.op is Op.PAST:
            form = {node.holding(Lookback): 1.0}
        elif node.op is Op.SINCE or len(known) < len(args):
            pass
        elif all(arg.keys() == {None} for arg in known):
            form = {None: unrolled.rest(node)}
        elif node.op in (Op.ADD, Op.SUB):
            form = dict(known[0])
            for key, value in known[1].items():
                form[key] = form.get(key, 0.0) + (value if node.op is Op.ADD else -value)
        elif node.op in (Op.MUL, Op.DIV) and known[1].keys() == {None}:
            factor = known[1][None] if node.op is Op.MUL else 1 / known[1][None]
            form = {key: value * factor for key, value in known[0].items()}
        elif node.op is Op.MUL and known[0].keys() == {None}:
            form = {key: value * known[0][None] for key, value in known[1].items()}
        forms[node] = form
    return forms


def advance(exact: dict[Copy, Form], unrolled: Unrolled) -> dict[Cell, Term]:
    """Each state's value one tick on."""
    if not exact:
        return {}
    rates: dict[Term, Form] = {copy.cell: form for copy, form in exact.items()}
    cells = list(rates)
    taps = list(dict.fromkeys(k for form in rates.values() for k in form if isinstance(k, Tap)))
    matrix = matrix_of(exact, [*cells, *taps, None], unrolled.network.tick_length, unrolled)
    n = len(cells)
    whole = exponential(matrix, 1.0)
    # A new value acts from its switch to the end of the tick; the old one acted until then.
    late = {
        lag: exponential(matrix, 1 - lag.fraction) if np.any(lag.fraction) else whole
        for lag in {tap.lag for tap in taps}
    }

    # A single run keeps its zero coefficients, so that changing a number never recompiles.
    is_sweep = bool(unrolled.network.varied)
    following = {}
    for row, copy in enumerate(exact):
        behind = reach([copy.cell], lambda c: [k for k in rates[c] if isinstance(k, Term)])
        felt = {key for cell in behind for key in rates[cell]}
        # The next tick waits for the last terms of the sum, so what is known longest goes first.
        products: list[tuple[Lanes, Term]] = []
        newest: list[tuple[Lanes, Term]] = [(whole[..., row, row], copy.cell)]
        for column, tap in enumerate(taps, n):
            if tap in felt:
                new = late[tap.lag][..., row, column]
                if not tap.lag.is_none and (np.any(tap.lag.fraction) or not is_sweep):
                    products.append((whole[..., row, column] - new, tap.old))
                (newest if tap.lag.is_none else products).append((new, tap.new))
        for column, cell in enumerate(cells):
            if cell in behind and column != row:
                products.append((whole[..., row, column], cell))
        products += newest
        constant = whole[..., row, -1]
        total: Term = setting(constant)
        if is_sweep and not np.any(constant):
            coefficient, value = products.pop(0)
            total = setting(coefficient) * value
        for coefficient, value in products:
            total = apply(Op.FMA, setting(coefficient), value, total)
        following[copy.cell] = total
    return following


def matrix_of(
    rates: Mapping[Copy, Form], columns: Sequence[Column], seconds: Lanes, unrolled: Unrolled
) -> Array:
    """[[A, B], [0, 0]] · seconds, whose exponential holds Φ and Γ."""
    lanes = np.broadcast_shapes(*(np.shape(v) for form in rates.values() for v in form.values()))
    matrix = np.zeros((*lanes, len(columns), len(columns)))
    position = {key: index for index, key in enumerate(columns)}
    for row, form in enumerate(rates.values()):
        for key, value in form.items():
            matrix[..., row, position[key]] = value
    matrix = matrix * np.asarray(seconds)[..., None, None]
    for row, copy in enumerate(rates):
        if not np.isfinite(matrix[..., row, :]).all():
            raise InputError(
                f"{unrolled.network.config.path_of(copy.original.owner)}: a time constant is zero "
                "or too small to compute with; make it larger, or leave it out"
            )
    return np.asarray(matrix)


def exponential(matrix: Array, share: Lanes) -> Array:
    """exp(matrix·share) in every lane at once, by scaling and squaring.

    scipy's expm loops over lanes in Python, and importing it doubles a warm start. Working with
    exp(M) - I keeps a slow lag accurate beside a very fast one.
    """
    matrix = matrix * np.asarray(share)[..., None, None]
    norm = np.abs(matrix).sum(-1).max(-1)
    halvings = np.maximum(np.frexp(norm)[1] + 3, 0)[..., None, None]
    small = np.ldexp(matrix, -halvings)
    identity = np.eye(matrix.shape[-1])
    growth = small / 11
    for k in range(10, 0, -1):
        growth = (small / k) @ (identity + growth)
    for done in range(int(halvings.max())):
        growth = np.where(done < halvings, 2 * growth + growth @ growth, growth)
    result: Array = identity + growth
    return result
