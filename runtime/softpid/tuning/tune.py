"""Tune a transfer function, or each loop of a config."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

from softpid.analysis import options, plots
from softpid.analysis.loops.gains import Gains
from softpid.analysis.loops.linear_config import Model
from softpid.analysis.loops.linear_steps import STEPS, steps
from softpid.analysis.loops.part import NoModelError
from softpid.analysis.loops.process import Process
from softpid.analysis.loops.reduction import UnfitError
from softpid.analysis.report import stability
from softpid.blocks.loop.pid_table import Tuning
from softpid.config.loading import ConfigLike
from softpid.errors import InputError
from softpid.tuning import noise
from softpid.tuning.autotune import rehearsal
from softpid.tuning.optimal import SCORES
from softpid.tuning.proposal import FRAGILE_MS, NAMES, Method, Proposal, Propose, advise, propose
from softpid.tuning.rules import KINDS
from softpid.tuning.tuned import NoiseTravel, Tuned
from softpid.tuning.writing import retuning, write_tunings


def tune(
    config: ConfigLike | None = None,
    *,
    tf: object = None,
    rule: str | None = None,
    kind: str = "pi",
    tick: options.Time = None,
    loop: str | None = None,
    tau_c: options.Time = None,
    score: str | None = None,
    step: str | None = None,
    ms: float | None = None,
    derivative_filter: float | None = None,
    compare: bool = False,
    write: bool = False,
) -> Tuned:
    """Tune the plant `tf`, or the loops of a config, which are then under `loops`.

    The keywords are the options of `softpid tune`, and the result is its JSON object.
    With no `rule` it is SIMC, slowed where that is needed to keep Ms at 2 or less.
    `write` stores the tunings in the file that the config was loaded from.

    For example:

        print(softpid.tune(tf="2 exp(-3s)/(10s+1)", tick=0.5).pid)
    """
    is_named = rule is not None or tau_c is not None or compare
    rule = options.word(rule or "simc", (*NAMES, "relay"), "--rule")
    if not compare and rule not in ("simc", "imc"):
        options.refuse("applies to --rule simc and imc", tau_c=tau_c)
    if not compare and rule != "optimal":
        options.refuse("applies to --rule optimal", score=score, step=step)
    if not compare and rule not in ("optimal", "relay"):
        options.refuse("applies to --rule optimal and relay", ms=ms)
    if ms is not None and not 1.05 <= ms <= 100:
        raise InputError(f"--ms: must lie between 1.05 and 100, not {ms:g}; 1.4 to 2 is usual")
    score = options.word(score or Method.score, SCORES, "--score")
    step = options.word(step or Method.step, STEPS, "--step")
    speed = options.positive(tau_c, "--tau-c", or_zero=True)
    kind = options.word(kind, KINDS, "--kind")
    method = Method(rule, kind, speed, score, step, ms or Method.ms, is_named)
    config = options.subject(config, tf, tick)
    if config is None:
        options.refuse("needs a config", loop=loop, write=write or None)
        process = options.typed_process(tf, tick, derivative_filter)
        chosen = _choose(process, method, compare, rehearsal.on_typed)
        draw = partial(plots.draw_tunings, {"": (process, _shown(chosen))}, False)
        return _describe(process, chosen, None).drawn_by(draw)
    reason = "goes with --tf; use --set loop.NAME.pid.derivative_filter=N"
    options.refuse(reason, derivative_filter=derivative_filter)
    if write and compare:
        raise InputError(
            "--write stores one rule's tuning; choose it with --rule, without --compare"
        )
    report = _tune_config(Model(config), loop, method, compare)
    if write:
        write_tunings(config, {name: found.pid for name, found in report.loops.items()})
    return report


def _tune_config(model: Model, loop: str | None, method: Method, compare: bool) -> Tuned:
    """Each secondary first, so that its primary is tuned for the loop as it will then be."""
    chosen: dict[str, Proposal] = {}
    skipped: dict[str, str] = {}
    for name in model.find(loop):
        try:
            process = model.process(name, alone=True)
            by_relay = partial(rehearsal.on_config, model, name)
            chosen[name] = _choose(process, method, compare, by_relay)
            model.retuned[name] = chosen[name].gains
        except (NoModelError, UnfitError) as error:
            skipped[name] = f"loop.{name}: {error}" if isinstance(error, UnfitError) else str(error)
    if not chosen:
        raise InputError(next(iter(skipped.values()), "there is no loop to tune; add one"))
    _allow_for_interaction(model, chosen)

    loops, drawn = {}, {}
    for name, proposal in chosen.items():
        process = model.process(name)
        loops[name] = _describe(process, proposal, model.config.loop[name].pid)
        loops[name].notes.extend([*model.notes(name, process), *_harm(model, name, chosen)])
        if travel := _noise(model, name, process, chosen):
            loops[name]["noise"] = travel
            loops[name].notes.append(noise.advice(travel))
        before = {"configured": model.configured(name)} if model.configured(name) else {}
        drawn[name] = process, before | _shown(proposal)
    report = Tuned(loops={n: loops[n] for n in model.config.loop if n in loops}, skipped=skipped)
    return report.drawn_by(partial(plots.draw_tunings, drawn, True))


def _noise(
    model: Model, loop: str, process: Process, chosen: dict[str, Proposal]
) -> NoiseTravel | None:
    part = model.parts[loop]
    values: dict[str, object] = {}
    for name in chosen.keys() & part.loops:
        values |= retuning(name, chosen[name].report().pid)
    tuned = part.cut_from(part.config).with_values(values)
    final = model.final(loop, part.loops)
    return noise.noise_travel(tuned, loop, final, process, chosen[loop].gains)


def _harm(model: Model, loop: str, chosen: dict[str, Proposal]) -> Iterator[str]:
    """What the new tuning does to the loops above this one, if they keep theirs."""
    for name in model.primaries(loop):
        if name not in chosen and model.gains(name):
            with suppress(NoModelError):
                found = model.process(name).margins()
                if not found.stable or found.ms > FRAGILE_MS:
                    state = f"has an Ms of {found.ms:.3g}" if found.stable else "is UNSTABLE"
                    yield f"With this tuning, {name} {state}; tune it too."


def _allow_for_interaction(model: Model, chosen: dict[str, Proposal]) -> None:
    """Loops tuned one by one may fight. Slow them all alike, as Luyben does, until they don't."""
    alone = {name: model.process(name, alone=True) for name in chosen}
    first = {n: p for n, p in chosen.items() if model.process(n).loops != alone[n].loops}
    limits = {name: _limit(one.method, alone[name]) for name, one in first.items()}
    for power in range(25):
        for name, one in first.items():
            factor, gains = 1.1**power, one.gains
            gains = gains.retuned(gains.kp / factor, gains.ki / factor**2, gains.kd / factor)
            chosen[name] = replace(one, gains=gains, detuned=factor)
            model.retuned[name] = gains
        found = {name: model.process(name).margins() for name in chosen}
        if all(one.stable and one.ms <= limits.get(name, one.ms) for name, one in found.items()):
            return
        if not first:
            break
    for name, last in found.items():
        if not last.stable or (last.ms > FRAGILE_MS and not chosen[name].method.is_named):
            raise UnfitError(
                f"loop.{name}: with the other loops closed it "
                f"{'rings' if last.stable else 'is unstable'}, however much it is slowed; check "
                "their tuning, and the pairing that `softpid analyze` suggests"
            )


def _limit(method: Method, alone: Process) -> float:
    """Of a loop's Ms, with the other loops closed."""
    if method.rule in ("optimal", "relay"):
        return method.ms
    return 2 * alone.margins().ms if method.is_named else FRAGILE_MS


def _choose(process: Process, method: Method, compare: bool, by_relay: Propose) -> Proposal:
    """The rule that was asked for. A comparison is still shown if that one does not fit."""
    rivals, unfit = {}, {}
    for rule in NAMES if compare else ():
        try:
            rivals[rule] = propose(process, replace(method, rule=rule))
        except UnfitError as error:
            unfit[rule] = str(error)
    if method.rule == "relay":
        one = advise(process, method, by_relay)
    else:
        first = next(iter(rivals.values()), None)
        one = rivals.get(method.rule) or first or advise(process, method)
    return replace(one, rivals=rivals, unfit=unfit)


def _shown(chosen: Proposal) -> dict[str, Gains]:
    return {one.method.rule: one.gains for one in chosen.rivals.values() or [chosen]}


def _describe(process: Process, proposal: Proposal, current: Tuning | None) -> Tuned:
    def row(one: Proposal, scored: bool) -> Tuned:
        found = one.report(current)
        found |= stability(process, one.gains)
        if scored and found.stable:
            responses = steps(process, one.gains, found.crossover)
            found |= {name: response.scores() for name, response in responses.items()}
        return found

    report = row(proposal, proposal.method.rule == "optimal")
    report["notes"] = []
    if proposal.slowed:
        report.notes.append(
            f"The rule is slowed to keep Ms under {FRAGILE_MS:g}; --rule simc gives it as "
            "published, and --rule optimal a tuning made for this loop."
        )
    if proposal.detuned > 1:
        report.notes.append(
            f"The loops interact, so kc is divided and ti multiplied by {proposal.detuned:.3g}."
        )
    if report.ms > FRAGILE_MS:
        report.notes.append(
            f"Ms is {report.ms:.3g}: above {FRAGILE_MS:g}, a loop rings and a small change in "
            "the plant can upset it."
        )
    if rows := {rule: row(one, True) for rule, one in proposal.rivals.items()}:
        report["compare"] = {rule: keys for rule, keys in rows.items() if keys.stable}
        reason = "unstable with the other loops closed"
        report["unfit"] = proposal.unfit | {r: reason for r in rows if r not in report.compare}
    return report
