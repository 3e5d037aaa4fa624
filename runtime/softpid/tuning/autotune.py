"""Start a relay test, read how it stands, and turn its result into a proposed tuning.

The test itself runs in the scan: see `softpid.blocks.loop.relay`.
"""

import math
from collections.abc import Mapping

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
from softpid.tuning.writing import retuning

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


def start(loop: Loop, options: Mapping[str, object]) -> dict[str, object]:
    """The keys of a loop to write, in one scan, to begin a test with these `relay` settings."""
    if pressed := options.keys() & {"start", "abort"}:
        raise InputError(f"relay.{pressed.pop()}: is not a setting of the test; leave it out")
    checked = validate(relay.Relay, loop.relay.model_dump() | dict(options), "relay")
    keys = {f"relay.{key}": getattr(checked, key.lower()) for key in options}
    return keys | {"relay.start": True}


def status(loop: Loop, values: Mapping[str, float]) -> dict[str, object]:
    """How a test stands, from the signals in `PORTS`. A finished one has a `proposal`."""
    phase = values["relay_phase"]
    states = {relay.IDLE: "idle", relay.TESTING: "testing", relay.DONE: "done"}
    found = {"state": states.get(phase, "aborted"), "cycles": int(values["relay_cycles"])}
    if phase in _REASONS:
        return found | {"reason": _REASONS[phase]}
    if phase != relay.DONE:
        return found
    tuned = _propose(Gains(), values, Method("relay", "pi")).report(loop.pid)
    proposal = {"kc": tuned.kc, "ti": tuned.ti, "td": tuned.td, "action": tuned.action}
    return found | dict(tuned.relay.items(), proposal=proposal)


def _propose(like: Gains, values: Mapping[str, float], method: Method) -> Proposal:
    gain, period = abs(values["relay_gain"]), values["relay_period"]
    rule = "ziegler-nichols" if method.kind == "p" else "tyreus-luyben"
    setting = from_cycle(rule, method.kind, gain, period)
    gains = setting.gains(like, math.copysign(1.0, values["relay_gain"]))
    return Proposal(method, gains, relay={"ultimate_gain": gain, "ultimate_period": period})


def on_config(model: Model, loop: str, process: Process, method: Method) -> Proposal:
    """Run the test on the config as it is, noise and valve faults included, from rest."""
    part = model.parts[loop]
    values: dict[str, object] = {}
    for name in part.loops:
        if name in model.retuned:
            values |= retuning(name, Proposal(method, model.retuned[name]).report().pid)
        elif name not in (other.name for other in process.others):
            held = {"mode": "manual", "manual": part.value(f"{name}.out"), "pid.bias": None}
            values |= {f"loop.{name}.{key}": value for key, value in held.items()}
    return _run(part.cut_from(part.config).with_values(values), loop, process, method)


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
    return _run(Config.from_dict(document), "loop", process, method, 100 / span)


def _cycle(process: Process) -> tuple[float, float]:
    if process.ultimate is None or process.ultimate.period is None:
        raise UnfitError("P control never makes this plant cycle, so a relay would not either")
    return process.ultimate.gain, process.ultimate.period


def _run(config: Config, loop: str, process: Process, method: Method, scale: float = 1) -> Proposal:
    if process.predictor:
        raise UnfitError("a relay test knows nothing of the Smith predictor")
    path, given = f"loop.{loop}", config.to_dict()["loop"][loop].get("relay", {})
    timeout = given.get("timeout", (200 + 10 * given.get("cycles", 0)) * _cycle(process)[1])
    start = {"at": 0, "set": f"{path}.relay.start", "to": True}
    changes = {f"{path}.relay.timeout": timeout, "event": [start]}
    if any(zero.real > 0 for one in process.pv for way in one.paths for zero in way.zeros):
        changes[f"{path}.relay.find_action"] = False
        changes[f"{path}.pid.action"] = "reverse" if process.sign > 0 else "direct"
    config = config.with_values(changes)
    machine = Machine(config, record=[f"{loop}.{port}" for port in PORTS], endless=True)
    values = {"relay_phase": relay.TESTING}
    while values["relay_phase"] == relay.TESTING and machine.next_tick < _MAX_TICKS:
        trace = machine.advance(5000)
        values = {port: float(trace[f"{loop}.{port}"][-1]) for port in PORTS}
    if values["relay_phase"] != relay.DONE:
        reason = _REASONS.get(values["relay_phase"], f"it took over {_MAX_TICKS:,} ticks")
        raise UnfitError(f"the test ended early: {reason}")
    values["relay_gain"] *= scale
    proposal = _propose(process.gains, values, method)
    if not process.margins(proposal.gains).stable:
        raise UnfitError("its tuning would be unstable")
    return proposal
