"""The relative gain array of several loops, and which output should control which PV."""

import math
from collections.abc import Sequence
from typing import TypedDict

import numpy as np

from softpid.analysis.loops.linear_config import Model
from softpid.analysis.lti.zpk import ZpkSum


class Pairing(TypedDict):
    loops: list[str]
    gains: list[list[float]]
    rga: list[list[float]] | None
    pairing: dict[str, str] | None
    niederlinski: float | None
    advice: str


def pairings(model: Model, names: Sequence[str]) -> list[Pairing]:
    """One array for each set of loops that act on each other. A secondary's valve stands for
    its primary's output, so that a cascade counts once."""
    found = []
    done: set[str] = set()
    for name in names:
        part = model.parts[name]
        top = [loop for loop in part.loops if not model.primaries(loop) and not part.selected]
        final = {loop: model.final(loop, part.loops) for loop in top}
        if name in done or name not in top:
            continue
        gains = {(a, b): part.transfer(f"{a}.pv", f"{final[b]}.out") for a in top for b in top}
        group = [name] if gains[name, name] else []
        for one in group:
            near = (b for b in top if gains[b, b] and (gains[one, b] or gains[b, one]))
            group += [other for other in near if other not in group]
        done.update(group)
        if len(group) > 1:
            group.sort(key=top.index)
            found.append(relative_gains(group, [[gains[a, b] for b in group] for a in group]))
    return found


def relative_gains(loops: list[str], plant: Sequence[Sequence[ZpkSum]]) -> Pairing:
    """Λ = K ∘ K⁻ᵀ, with a row for each PV and a column for each output."""
    from scipy.optimize import linear_sum_assignment

    # Scaling a row leaves Λ alone, so an integrating PV counts by its slopes.
    orders = [max(one.integrators for one in row if one) for row in plant]
    steady = [
        [float(one.steady_gain) if one.integrators == order else 0.0 for one in row]
        for row, order in zip(plant, orders, strict=True)
    ]
    found = Pairing(loops=loops, gains=steady, rga=None, pairing=None, niederlinski=None, advice="")
    gains = np.array(steady)
    scaled = gains / (np.abs(gains).max(1, keepdims=True) + 1e-300)
    if np.linalg.cond(scaled / (np.abs(scaled).max(0) + 1e-300)) > 1e8:
        advice = "The outputs all act alike at rest, so these PVs cannot be held independently."
        return found | {"advice": advice}
    rga = gains * np.linalg.inv(gains).T + 0.0
    cost = np.where(rga > 1e-9, np.abs(np.log(np.maximum(rga, 1e-9))), 1e6)
    rows, columns = linear_sum_assignment(cost - 1e-9 * np.eye(len(loops)))
    paired = rga[rows, columns]
    pairing = {pv: loops[column] for pv, column in zip(loops, columns.tolist(), strict=True)}
    niederlinski = math.nan
    if paired.min() > 0:
        niederlinski = float(np.linalg.det(gains[:, columns]) / gains[rows, columns].prod())
    if not niederlinski > 0:
        advice = "No pairing stays stable with integral action in every loop; decouple them."
    elif (rows == columns).all():
        advice = "Keep the pairing as it is."
    else:
        moves = (f"the PV of {pv} with the output of {out}" for pv, out in pairing.items())
        advice = f"Change the pairing: control {', and '.join(moves)}."
    if niederlinski > 0 and not (paired.min() > 0.67 and paired.max() < 1.5):
        advice += " The loops interact strongly, so tune them together or add decouplers."
    found |= {"rga": rga.tolist(), "pairing": pairing, "niederlinski": niederlinski}
    return found | {"advice": advice}
