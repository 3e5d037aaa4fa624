"""Score many tunings of one linear loop at once, as lanes of the compiled simulator."""

import math
from collections.abc import Sequence

import numpy as np

from softpid.analysis.loops.gains import Candidates, Gains
from softpid.analysis.loops.process import Process
from softpid.analysis.loops.reduction import UnfitError
from softpid.analysis.lti.zpk import ZpkSum
from softpid.config.model import Config
from softpid.engine.machine import Machine
from softpid.errors import InputError
from softpid.graph.arrays import Array

_MIDDLE = 50.0
_DIGITS = 15
_MAX_TICKS = 40_000


class Trials:
    """A config of the linear model, at mid-range, with a step too small to meet any limit."""

    def __init__(self, process: Process, near: Gains, crossover: float, step: str) -> None:
        if any(transfer.whole for transfer in process.pv):
            raise UnfitError("the search cannot simulate a recycle through dead time")
        self.period, self.longest = process.period, 400 / crossover + 20 * process.delay
        self.tick = max(process.period or 0.0, self.longest / _MAX_TICKS)
        if process.others and process.period:  # a secondary may need every tick
            self.tick = max(process.period, self.tick / 10)
        process = process.stand_in(self.tick)
        size = 1e-3 * min(near.kp if step == "load" else 1 / near.kp, 1.0)
        try:
            self.config = Config.from_dict(_document(process, near, step, size))
        except InputError:
            reason = "the plant is too large, or its units too extreme, to simulate"
            raise UnfitError(reason) from None

    def scores(self, candidates: Candidates, span: float, name: str) -> Array:
        """One score for each tuning, in no particular unit."""
        kp, ki, kd = candidates
        # Summing at the end of each tick adds half a tick of integral to the proportional gain.
        kp = np.maximum(kp - ki * (self.tick - (self.period or 0.0)) / 2, kp / 2)
        columns = {"kp": kp, "ki": ki, "kd": kd}
        varied = {f"loop.loop0.pid.{k}": v for k, v in columns.items() if np.any(v)}
        machine = Machine(self.config, varied=varied, record=())
        machine.advance(math.ceil(min(span, self.longest) / self.config.tick) + 1)
        return np.asarray(np.nan_to_num(machine.swept_scores()["loop0"][name], nan=np.inf))


def _document(process: Process, near: Gains, step: str, size: float) -> dict[str, object]:
    tick = min(filter(None, (process.period, *(other.period for other in process.others))))
    plants = {"pv0": _plant(process.pv)}
    loops = {"loop0": _loop("pv0.y", _MIDDLE, near, process.period, tick)}
    path, start = "loop.loop0.setpoint", _MIDDLE
    if step == "load" and process.predictor and process.pv[0]:  # hidden from the predictor
        plants["pv0"], path = _plant(process.pv, loaded=True), "plant.pv0.inputs.load"
    elif step == "load":
        loops["loop0"]["feedforward"] = start = 0.0
        path = "loop.loop0.feedforward"
    if process.predictor:
        late = process.predictor.paths[1]
        loops["loop0"]["smith"] = {"model": f"-({late.text(_DIGITS)})"}
    for index, other in enumerate(process.others, 1):
        plants[f"pv{index}"] = _plant(other.pv)
        setpoint: float | str = _MIDDLE
        if any(other.sp):
            sources = [(column, one) for column, one in enumerate(other.sp) if one]
            setpoint = f"loop{sources[0][0]}.out"
            if [one.text() for _, one in sources] != ["1"]:  # not a plain cascade
                plants[f"sp{index}"], setpoint = _plant(other.sp), f"sp{index}.y"
        loops[f"loop{index}"] = _loop(f"pv{index}.y", setpoint, other.gains, other.period, tick)
    event = {"at": 0, "set": path, "to": start + size}
    return {"tick": tick, "plant": plants, "loop": loops, "event": [event]}


def _plant(row: Sequence[ZpkSum], *, loaded: bool = False) -> dict[str, object]:
    paths = {f"out{i}": one.text(_DIGITS) for i, one in enumerate(row) if one}
    inputs: dict[str, object] = {f"out{i}": f"loop{i}.valve" for i, one in enumerate(row) if one}
    if loaded:
        paths["load"], inputs["load"] = paths["out0"], _MIDDLE
    at_rest = {"offset": _MIDDLE, "rest": _MIDDLE}
    return {"model": "transfer", **at_rest, "paths": paths, "inputs": inputs}


def _loop(
    pv: str, setpoint: float | str, gains: Gains, period: float | None, tick: float
) -> dict[str, object]:
    keys = {k: float(v) for k in ("kp", "ki", "kd", "pv_filter") if (v := getattr(gains, k))}
    keys |= {"b": gains.b, "c": gains.c, "derivative_filter": min(gains.derivative_filter, 1e6)}
    pid = {**keys, "action": gains.action, "bias": _MIDDLE, "anti_windup": "none"}
    ticks = round((period or tick) / tick)
    every = {"every": ticks * tick} if ticks > 1 else {}
    return {"pv": pv, "setpoint": setpoint, "pid": pid, **every}
