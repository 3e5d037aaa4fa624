"""Analyse a transfer function under a controller, each loop of a config, or a polynomial."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Literal

from softpid.analysis import options, plots
from softpid.analysis.controllability import Controllability, ControllabilityReport, Limits
from softpid.analysis.level import LevelReport, averaging_level
from softpid.analysis.loops.gains import Gains
from softpid.analysis.loops.linear_config import Model
from softpid.analysis.loops.part import NoModelError
from softpid.analysis.loops.process import Process
from softpid.analysis.lti.exchange import TransferText
from softpid.analysis.lti.routh import Pole, RouthArray, polynomial
from softpid.analysis.lti.zpk import ZpkSum, read
from softpid.analysis.open_loop import OpenLoop, OpenLoopStep
from softpid.analysis.options import Time
from softpid.analysis.pairing import Pairing, pairings
from softpid.analysis.report import LoopReport, closed_loop, offset, stability, ultimate
from softpid.blocks.block import Blocks
from softpid.config.loading import ConfigLike
from softpid.config.paths import match
from softpid.errors import InputError, log, nearest

_Level = tuple[float, float]  # the swing, or 0 if none is given, and the change of flow


class Analysis(LoopReport):
    """What `analyze` returns. Which of the keys it has depends on what was analysed."""

    tf: TransferText | None
    tick: float | None
    offset: float | None
    unstable_plant_poles: int
    polynomial: list[float]
    poles: list[Pole]
    routh: RouthArray
    damping: float
    controllability: ControllabilityReport
    level: LevelReport
    closed: list[str]
    operating_point: dict[Literal["pv", "out"], float]
    plants: dict[str, dict[str, TransferText]]
    rga: list[Pairing]
    closed_loop: dict[Literal["setpoint", "load"], str]
    step: OpenLoopStep
    steps: dict[str, dict[str, OpenLoopStep]]


def analyze(
    config: ConfigLike | None = None,
    *,
    tf: object = None,
    kc: float | None = None,
    ti: Time = None,
    td: Time = None,
    ki: float | None = None,
    form: str | None = None,
    action: str | None = None,
    derivative_filter: float | None = None,
    tick: Time = None,
    loop: str | None = None,
    plant: str | None = None,
    poly: str | None = None,
    disturbance: object = None,
    allowed_error: float | None = None,
    input_range: float | None = None,
    disturbance_size: float | None = None,
    residence_time: Time = None,
    swing: float | None = None,
    flow_change: float | None = None,
) -> Analysis:
    """Stability and margins of the plant `tf` under a controller, or of the loops of a config,
    which are then under `loops`.

    The keywords are the options of `softpid analyze`, and the result is its JSON object.

    For example:

        print(softpid.analyze(tf="2 exp(-3s)/(10s+1)", kc=1, ti=10).gain_margin)
        print(softpid.analyze(tf=([2], [10, 1], 3), kc=1, ti=10).gain_margin)  # the same
    """
    controller = {"ti": ti, "td": td, "ki": ki, "form": form, "action": action}
    controller["derivative_filter"] = derivative_filter
    if disturbance is None:
        sizes = {"allowed_error": allowed_error, "input_range": input_range}
        options.refuse("needs --disturbance", **sizes, disturbance_size=disturbance_size)
    limits = Limits(
        options.positive(allowed_error, "--allowed-error") or 1.0,
        options.positive(input_range, "--input-range"),
        options.positive(disturbance_size, "--disturbance-size") or 1.0,
    )
    others = {"tick": tick, "loop": loop, "disturbance": disturbance, **controller}
    if plant is not None:
        given = {"tf": tf, "poly": poly, "kc": kc, "swing": swing, **others}
        options.refuse("does not apply to --plant, which is a plant of a config", **given)
    others["tf"] = tf
    if (poly is not None or residence_time is not None) and config is not None:
        raise InputError("--poly and --residence-time stand in place of a config; give just one")
    if poly is not None:
        options.refuse("does not apply to --poly", **others, swing=swing, flow_change=flow_change)
        options.positive(abs(kc or 0.0), "--kc", or_zero=True)
        return Analysis(polynomial(poly, kc))
    if swing is None:
        options.refuse("needs --swing", residence_time=residence_time, flow_change=flow_change)
    swing = options.positive(swing, "--swing") or 0.0
    level = swing, options.positive(flow_change, "--flow-change") or 50.0
    if residence := options.positive(residence_time, "--residence-time"):
        options.refuse("does not apply to --residence-time", **others, kc=kc)
        return Analysis(level=averaging_level(residence, *level))

    config = options.subject(config, tf, tick)
    if config is not None:
        options.refuse("goes with --tf; use --set loop.NAME.pid.KEY=VALUE", kc=kc, **controller)
        if plant is not None or not config.loop:
            return _analyze_plants(Model(config), plant)
        return _analyze_config(Model(config), loop, disturbance, limits, level)
    options.refuse("needs a config", loop=loop)
    process = options.typed_process(tf, tick, derivative_filter)
    process = replace(process, gains=_typed_gains(process, kc, ti, td, ki, form, action))
    report = _analyze_loop(process, level)
    check = None
    if disturbance is not None:
        check = Controllability(process, read(disturbance, "--disturbance"), limits)
        report["controllability"] = check.report()
    elif not process.gains:
        alone = OpenLoop(process.plant)
        report["step"] = alone.measures()
        return report.drawn_by(partial(plots.draw_plants, {"": alone}, False))
    return report.drawn_by(partial(plots.draw_loops, {"": (process, check)}, False))


def _typed_gains(
    process: Process,
    kc: float | None,
    ti: Time,
    td: Time,
    ki: float | None,
    form: str | None,
    action: str | None,
) -> Gains:
    """A negative gain is taken as direct action, as textbooks write it."""
    if not kc:
        options.refuse("needs --kc; for integral action alone, give --ki", ti=ti, td=td)
    if ti is not None:
        options.refuse("stands in place of --ti; give one of them", ki=ki)
    negative = (kc or ki or 0.0) < 0
    implied = "direct" if negative else "reverse"
    action = options.word(action or implied, ("reverse", "direct"), "--action")
    if (negative and action == "reverse") or (kc or 0.0) * (ki or 0.0) < 0:
        raise InputError("a negative gain means direct action; give positive gains and --action")
    gain = options.positive(abs(kc or 0.0), "--kc", or_zero=True) or 0.0
    rate = options.positive(abs(ki or 0.0), "--ki", or_zero=True) or 0.0
    return replace(process.gains, sign=1.0 if action == "reverse" else -1.0).from_standard(
        gain,
        options.positive(ti, "--ti") or (gain / rate if gain and rate else math.inf),
        options.positive(td, "--td", or_zero=True) or 0.0,
        options.word(form or "ideal", ("ideal", "series"), "--form"),
        rate,
    )


def _analyze_loop(process: Process, level: _Level) -> Analysis:
    gains, notes = process.gains, []
    report = Analysis(tf=None if process.loops else process.plant.text(), tick=process.period)
    if gains:
        report |= stability(process, gains)
        report["offset"] = offset(process, gains) if report.stable else None
        report |= closed_loop(process, gains)
        if gains.sign != process.sign:
            needed = replace(gains, sign=process.sign).action
            notes.append(f"The action is {gains.action}, but this plant needs {needed}.")
    else:
        report |= ultimate(process)
    report["unstable_plant_poles"] = int(min(process.unstable_poles, 1e6))
    if process.unstable_poles:
        notes.append("The plant is unstable with this loop open.")
    plant = process.plant
    if level[0] and plant.integrators == 1 and plant.steady_gain:
        report["level"] = averaging_level(1 / abs(plant.steady_gain), *level)
    elif level[0]:
        notes.append("--swing is for a level that integrates, and this PV does not.")
    report["notes"] = notes
    return report


def _analyze_config(
    model: Model, loop: str | None, disturbance: object, limits: Limits, level: _Level
) -> Analysis:
    config, wanted = model.config, model.find(loop)
    upset = None if disturbance is None else _disturbance(model, str(disturbance))
    loops, skipped, drawn = {}, {}, {}
    for name in (name for name in config.loop if name in wanted):
        try:
            process = model.process(name)
        except NoModelError as error:
            skipped[name] = str(error)
            continue
        part, check = model.parts[name], None
        report = loops[name] = _analyze_loop(process, level)
        report.notes.extend(model.notes(name, process))
        report["closed"] = process.loops
        report["operating_point"] = {port: part.value(f"{name}.{port}") for port in ("pv", "out")}
        if upset in part.disturbances and part.transfer(f"{name}.pv", upset):
            check = _controllability(model, name, upset, limits)
            report["controllability"] = check.report()
        drawn[name] = process, check
    if upset and loops and not any(check for _, check in drawn.values()):
        raise InputError(f"--disturbance: {upset} does not move the PV of a loop at rest")
    shown = [n for n in config.plant if loop is None or n in model.parts[wanted[0]].plants]
    plants = {name: _texts(model.parts[name].plant_transfers(name)) for name in shown}
    if not loops and (loop or not plants):
        raise InputError(next(iter(skipped.values()), "there is no loop or plant to analyse"))
    report = Analysis(loops=loops, plants=plants, rga=pairings(model, list(loops)), skipped=skipped)
    return report.drawn_by(partial(plots.draw_loops, drawn, True)) if drawn else report


def _texts(transfers: Mapping[str, ZpkSum]) -> dict[str, TransferText]:
    return {ports: transfer.text() for ports, transfer in transfers.items()}


def _recycled(name: str, blocks: Blocks) -> list[str]:
    """A plant's inputs that its own output reaches through no controller."""
    found = []
    for key, wire in blocks[name].wires():
        names = [wire.block]
        for one in names:
            wires = () if blocks[one].MODES else blocks[one].wires()
            names += {w.block for _, w in wires}.difference(names)
        found += [key.removeprefix("inputs.")] if name in names else []
    return found


def _analyze_plants(model: Model, given: str | None) -> Analysis:
    """Every plant, or one by its name, or one of its inputs."""
    plants, (wanted, _, source) = model.config.plant, (given or "").strip().partition(".")
    found = match(wanted, plants)
    if not plants or (given is not None and found is None):
        hint = nearest(wanted, plants) if plants else "add a [plant.NAME]"
        raise InputError(
            f"there is no plant {f'{wanted[:60]!r} ' if given else ''}to analyse; {hint}"
        )
    report = Analysis(loops={}, plants={}, rga=[], skipped={}, steps={})
    drawn: dict[str, OpenLoop] = {}
    for name in [found] if found else plants:
        transfers, inputs = model.parts[name].plant_transfers(name), plants[name].inputs
        if source and not (port := match(source, inputs)):
            raise InputError(
                f"--plant: {name} has no input {source[:60]!r}; {nearest(source, inputs)}"
            )
        transfers = {k: v for k, v in transfers.items() if not source or k.endswith(f"/{port}")}
        for key in _recycled(name, model.config.blocks):
            log.warning(
                "plant.%s: its output comes back to its input %s, and these responses are with "
                "that recycle cut; simulate a step to see them with it",
                *(name, key),
            )
        paths = {ports: OpenLoop(transfer) for ports, transfer in transfers.items()}
        report.plants[name] = _texts(transfers)
        report.steps[name] = {ports: one.measures() for ports, one in paths.items()}
        drawn |= {f"{name}: {ports}": one for ports, one in paths.items()}
    return report.drawn_by(partial(plots.draw_plants, drawn, True)) if drawn else report


def _disturbance(model: Model, given: str) -> str:
    """A plant's input, by its signal or its path."""
    known = [name for plant in model.config.plant for name in model.parts[plant].disturbances]
    plain = given.strip().lower().removeprefix("plant.").replace(".inputs.", ".")
    if found := [name for name in known if name.lower() == plain]:
        return found[0]
    raise InputError(
        f"--disturbance: {given[:60]!r} is not a plant's input that is set to a number; "
        f"choose from {', '.join(known[:20]) or 'none'}"
    )


def _controllability(model: Model, loop: str, upset: str, limits: Limits) -> Controllability:
    """Of the plant itself, from the final valve, which by default may move to its nearer limit."""
    part = model.parts[loop]
    final = model.final(loop, part.loops)
    keys, output = model.config.loop[final], part.value(f"{final}.out")
    reach = max(min(output - keys.pid.limits[0], keys.pid.limits[1] - output), 1e-9)
    if limits.input_range:
        reach = 100 * limits.input_range / (keys.valve.range[1] - keys.valve.range[0])
    true, measured = (
        Process.of(part.transfer(f"{loop}.{port}", f"{final}.out"), model.period(loop))
        for port in ("pv_true", "pv")
    )
    felt = part.transfer(f"{loop}.pv_true", upset)
    return Controllability(true, felt, limits._replace(input_range=reach), measured)
