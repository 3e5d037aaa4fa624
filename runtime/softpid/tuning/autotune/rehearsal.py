"""`tune --rule relay`: run the relay test on a simulated plant."""

from dataclasses import replace

from softpid.analysis.loops.linear_config import Model
from softpid.analysis.loops.process import Process
from softpid.analysis.loops.reduction import UnfitError
from softpid.blocks.loop.relay_table import WATCHED
from softpid.config.model import Config
from softpid.engine.machine import Machine
from softpid.tuning.autotune.referee import SMITH, Referee, Referees
from softpid.tuning.proposal import Method, Proposal
from softpid.tuning.writing import retuning

_MAX_TICKS = 10**8


def on_config(model: Model, loop: str, process: Process, method: Method) -> Proposal:
    """Run the test on the config as it is, noise and valve faults included, from rest."""
    part = model.parts[loop]
    values: dict[str, object] = {}
    for name in part.loops:
        if name in model.retuned:
            values |= retuning(name, Proposal(method, model.retuned[name]).report().pid)
        elif name not in process.loops:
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
    loop["pid"] = {"kc": 1, "derivative_filter": process.gains.derivative_filter}
    loop["sensor"] = {"range": [-span / 2, span / 2]}
    document = {"tick": tick, "plant": {"plant": plant}, "loop": {"loop": loop}}
    return _run(Config.from_dict(document), "loop", process, method, 100 / span)


def _cycle(process: Process) -> tuple[float, float]:
    if process.ultimate is None or process.ultimate.period is None:
        raise UnfitError("P control never makes this plant cycle, so a relay would not either")
    return process.ultimate.gain, process.ultimate.period


def rehearse(config: Config, loop: str) -> Referee:
    """Start the test on the first tick, with no other events, and run it to its end."""
    start = {"at": 0, "set": f"loop.{loop}.relay.start", "to": True}
    record = [f"{loop}.{port}" for port in WATCHED]
    machine = Machine(config.with_values({"event": [start]}), record=record, endless=True)
    referees = Referees(machine)
    referees.watch(machine.advance(1))
    while referees.of[loop].is_testing and machine.next_tick < _MAX_TICKS:
        referees.watch(machine.advance(referees.stride(10_000)))
    return referees.of[loop]


def _run(config: Config, loop: str, process: Process, method: Method, scale: float = 1) -> Proposal:
    if process.predictor:
        raise UnfitError(SMITH.partition(";")[0])
    path = f"loop.{loop}"
    changes: dict[str, object] = {f"{path}.relay.kind": method.kind, f"{path}.relay.ms": method.ms}
    if any(zero.real > 0 for one in process.pv for way in one.paths for zero in way.zeros):
        changes[f"{path}.relay.find_action"] = False
        changes[f"{path}.pid.action"] = "reverse" if process.sign > 0 else "direct"
    if not config.loop[loop].relay.timeout and (period := _cycle(process)[1]) > 360:
        changes[f"{path}.relay.timeout"] = 1000 * period  # the first answer may take hours
    referee = rehearse(config.with_values(changes), loop)
    found = referee.judgement.proposal
    if not (found and found.relay):
        reason = referee.status().get("reason", f"it took over {_MAX_TICKS:,} ticks")
        raise UnfitError(f"the test gave no tuning: {reason}")
    gains = found.gains.scaled(scale)
    if not process.margins(gains).stable:
        raise UnfitError("its tuning would be unstable")
    cycle = found.relay.copy()
    cycle["ultimate_gain"] *= scale
    return replace(found, method=method, gains=gains, relay=cycle, model=None)
