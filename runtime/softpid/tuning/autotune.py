"""Start a relay test, read how it stands, and turn its result into a proposed tuning.

The test itself runs in the scan: see `softpid.blocks.loop.relay`.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from softpid.analysis.loops.gains import Gains
from softpid.analysis.loops.linear_config import Model
from softpid.analysis.loops.process import Process
from softpid.analysis.loops.reduction import UnfitError
from softpid.blocks.loop import relay
from softpid.blocks.loop.loop import Loop
from softpid.config.messages import validate
from softpid.config.model import Config
from softpid.engine.machine import Machine
from softpid.errors import InputError
from softpid.tuning.proposal import Method, Proposal
from softpid.tuning.rules import from_cycle
from softpid.tuning.writing import TUNED

ABORT = {"relay.abort": True}
PORTS = tuple(relay.Relay.PORTS)

_MAX_TICKS = 10**8
_REASONS = {
    relay.STOPPED: "it was stopped, by a command or a change of mode",
    relay.FAULT: "the PV was not good, or the loop was off, tripped or tracking",
    relay.PV_LIMIT: "the PV reached a limit; lower relay.amplitude or widen relay.pv_limits",
    relay.TIMED_OUT: "it timed out; lengthen relay.timeout, or raise relay.amplitude if the PV "
    "hardly moved",
    relay.NO_ROOM: "the output is at a limit, so it cannot swing both ways; move it away first",
}


def start(loop: Loop, options: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """The keys of a loop to write, in one scan, to begin a test with these `relay` settings."""
    options = dict(options or {})
    if pressed := options.keys() & {"start", "abort"}:
        raise InputError(f"relay.{pressed.pop()}: is not a setting of the test; leave it out")
    checked = validate(relay.Relay, loop.relay.model_dump() | options, "relay")
    return {f"relay.{key}": getattr(checked, key.lower()) for key in options} | {
        "relay.start": True
    }


def status(
    loop: Loop, values: Mapping[str, float], rule: str = "tyreus-luyben", kind: str = "pi"
) -> dict[str, Any]:
    """How a test stands, from the signals in `PORTS`. A finished one has a `proposal`."""
    phase = values["relay_phase"]
    states = {relay.IDLE: "idle", relay.TESTING: "testing", relay.DONE: "done"}
    found = {"state": states.get(phase, "aborted"), "cycles": int(values["relay_cycles"])}
    if phase in _REASONS:
        return found | {"reason": _REASONS[phase]}
    if phase != relay.DONE:
        return found
    keys = Proposal(Method(rule, kind), _gains(Gains(), values, rule, kind)).keys(loop.pid)
    proposal = {key: keys[key] for key in ("kc", "ti", "td", "action")}
    return found | _measured(values) | {"proposal": proposal}


def _measured(values: Mapping[str, float]) -> dict[str, float]:
    return {"ultimate_gain": abs(values["relay_gain"]), "ultimate_period": values["relay_period"]}


def _gains(like: Gains, values: Mapping[str, float], rule: str, kind: str) -> Gains:
    setting = from_cycle(
        rule if kind != "p" else "ziegler-nichols", kind, *_measured(values).values()
    )
    signed = replace(like, sign=math.copysign(1.0, values["relay_gain"]))
    return signed.retuned(setting.kc, setting.kc / setting.ti, setting.kc * setting.td)


def on_config(model: Model, loop: str, process: Process, method: Method) -> Proposal:
    """Run the test on the config as it is, noise and valve faults included, from rest."""
    part = model.parts[loop]
    document = part.config.to_dict()
    for section, tables in document.items():
        if section in ("plant", "loop", "sensor", "valve", "block"):
            document[section] = {k: v for k, v in tables.items() if k in part.system.blocks}
    for name in part.loops:
        keys = document["loop"][name]
        if name in model.retuned:
            gains = model.retuned[name]
            keys["pid"] = {k: v for k, v in keys.get("pid", {}).items() if k not in TUNED}
            keys["pid"] |= Proposal(method, gains).keys()["pid"]
            keys.pop("schedule", None)
        elif name not in (other.name for other in process.others):
            keys |= {"mode": "manual", "manual": part.value(f"{name}.out")}
            keys.get("pid", {}).pop("bias", None)
    document |= {"output": {}}
    return _run(document, loop, process, method, model.config.folder)


def on_typed(process: Process, method: Method) -> Proposal:
    """Run the test on a transfer function, at mid-range, with a swing of about 2% in the PV."""
    gain, period = _cycle(process)
    tick = process.period or period / 400
    span = 100 / gain  # so that the ultimate gain is near 1% per %
    plant = {
        "model": "transfer",
        "paths": {"u": process.stand_in(tick).pv[0].text(15)},
        "inputs": {"u": "loop.valve"},
        "rest": 50,
    }
    loop = {"pv": "plant.y", "mode": "manual", "manual": 50, "relay": {"amplitude": 2}}
    loop["sensor"] = {"range": [-span / 2, span / 2]}
    document = {"tick": tick, "plant": {"plant": plant}, "loop": {"loop": loop}}
    return _run(document, "loop", process, method, ".", 100 / span)


def _cycle(process: Process) -> tuple[float, float]:
    if process.ultimate is None or process.ultimate.period is None:
        raise UnfitError("P control never makes this plant cycle, so a relay would not either")
    return process.ultimate.gain, process.ultimate.period


def _run(
    document: dict[str, Any],
    loop: str,
    process: Process,
    method: Method,
    folder: Any,
    scale: float = 1.0,
) -> Proposal:
    if process.predictor:
        raise UnfitError("a relay test knows nothing of the Smith predictor")
    keys = document["loop"][loop]
    settings = keys.setdefault("relay", {})
    settings.setdefault("timeout", (200 + 10 * settings.get("cycles", 0)) * _cycle(process)[1])
    if any(zero.real > 0 for one in process.pv for path in one.paths for zero in path.zeros):
        settings["find_action"] = False
        keys.setdefault("pid", {})["action"] = "reverse" if process.sign > 0 else "direct"
    document["event"] = [{"at": 0, "set": f"loop.{loop}.relay.start", "to": True}]
    config = Config.from_dict(document, folder=folder)
    machine = Machine(config, record=[f"{loop}.{port}" for port in PORTS], endless=True)
    values = {"relay_phase": relay.TESTING}
    while values["relay_phase"] == relay.TESTING and machine.next_tick < _MAX_TICKS:
        trace = machine.advance(5000)
        values = {port: float(trace[f"{loop}.{port}"][-1]) for port in PORTS}
    if values["relay_phase"] != relay.DONE:
        reason = _REASONS.get(values["relay_phase"], f"it took over {_MAX_TICKS:,} ticks")
        raise UnfitError(f"the test ended early: {reason}")
    values["relay_gain"] *= scale
    gains = _gains(process.gains, values, "tyreus-luyben", method.kind)
    if not process.margins(gains).stable:
        raise UnfitError("its tuning would be unstable")
    return Proposal(method, gains, relay=_measured(values))
