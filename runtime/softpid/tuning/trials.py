"""Score many tunings of one linear loop at once, as lanes of the compiled simulator."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from softpid.analysis.loops.gains import Gains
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
        document = _document(process, near)
        path, start = "loop.loop0.setpoint", _MIDDLE
        if step == "load" and process.predictor and process.pv[0]:  # hidden from the predictor
            plant = document["plant"]["pv0"]
            plant["paths"]["load"], plant["inputs"]["load"] = plant["paths"]["out0"], _MIDDLE
            path = "plant.pv0.inputs.load"
        elif step == "load":
            document["loop"]["loop0"]["feedforward"] = start = 0.0
            path = "loop.loop0.feedforward"
        event = {"at": 0, "set": path, "to": start + size}
        try:
            self.config = Config.from_dict(document | {"event": [event]})
        except InputError:
            raise UnfitError(
                "the plant is too large, or its units too extreme, to simulate"
            ) from None

    def scores(self, gains: Gains, span: float, name: str) -> Array:
        """One score for each of the tunings in `gains`, in no particular unit."""
        # Summing at the end of each tick adds half a tick of integral to the proportional gain.
        kp = gains.kp - gains.ki * (self.tick - (self.period or 0.0)) / 2
        columns = {"kp": np.maximum(kp, gains.kp / 2), "ki": gains.ki, "kd": gains.kd}
        varied = {f"loop.loop0.pid.{k}": v for k, v in columns.items() if np.any(v)}
        machine = Machine(self.config, varied=varied, record=())
        machine.advance(math.ceil(min(span, self.longest) / self.config.tick) + 1)
        return np.asarray(np.nan_to_num(machine.swept_scores()["loop0"][name], nan=np.inf))


def _document(process: Process, near: Gains) -> dict[str, Any]:
    plants = {"pv0": _plant(process.pv)}
    loops = {"loop0": _loop("pv0.y", _MIDDLE, near, process.period)}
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
        loops[f"loop{index}"] = _loop(f"pv{index}.y", setpoint, other.gains, other.period)
    tick = min(loop["every"] for loop in loops.values())
    for loop in loops.values():
        loop["every"] = round(loop["every"] / tick) * tick
        if loop["every"] == tick:
            del loop["every"]
    return {"tick": tick, "plant": plants, "loop": loops}


def _plant(row: Sequence[ZpkSum]) -> dict[str, Any]:
    used = {column: transfer for column, transfer in enumerate(row) if transfer}
    return {
        "model": "transfer",
        "offset": _MIDDLE,
        "rest": _MIDDLE,
        "paths": {f"out{column}": transfer.text(_DIGITS) for column, transfer in used.items()},
        "inputs": {f"out{column}": f"loop{column}.valve" for column in used},
    }


def _loop(pv: str, setpoint: float | str, gains: Gains, period: float | None) -> dict[str, Any]:
    keys = {k: float(v) for k in ("kp", "ki", "kd", "pv_filter") if (v := getattr(gains, k))}
    keys |= {"b": gains.b, "c": gains.c, "derivative_filter": min(gains.derivative_filter, 1e6)}
    pid = {**keys, "action": gains.action, "bias": _MIDDLE, "anti_windup": "none"}
    return {"pv": pv, "setpoint": setpoint, "pid": pid, "every": period}
