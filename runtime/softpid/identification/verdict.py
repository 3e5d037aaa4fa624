"""Why a model was chosen, and how far to trust it, in plain words."""

import math
from collections.abc import Sequence

import numpy as np

from softpid.errors import show_duration
from softpid.identification.choice import Choice
from softpid.identification.feedback import Feedback
from softpid.identification.fitting import LONGEST, Fit, regressors, solve
from softpid.identification.models import Record, Shape
from softpid.identification.uncertainty import Intervals, Noise, Parameter
from softpid.identification.upsets import is_noise

_REASONS = {
    "integrating": ("as the output shows no clear sign of levelling off", "first order"),
    "first order": ("as the output tends to a level and a second lag adds little", "second order"),
    "integrating with a lag": ("as the output bends into a lasting ramp", "integrating"),
    "second order": ("as the second lag improves the fit", "first order"),
}
_WIDEST = 0.3  # of the gain: how far its interval may reach, for a loop in auto
_STARTS = {
    "rest": "",
    "moving": " The record does not start at rest, so its initial state was fitted too.",
    "busy": " The input moves from the start, so the initial state was fitted too.",
    "assumed": " The plant is taken to start at rest; this record cannot show whether it did.",
}


def reason(choice: Choice, asked: bool, feedback: Feedback | None) -> str:
    fit, rivals = choice.fit, choice.kinds
    why, rival = _REASONS[choice.kind]
    if choice.passed_over:
        why = "as the data do not fix the model that fits better"
    elif asked:
        rival = min(rivals, key=lambda kind: rivals[kind].squares)
        why = "as asked, though another model fits better"
        if fit.rmse <= max(1.1 * rivals[rival].rmse, 1e-4 * fit.record.output.std()):
            why, rival = "as asked", ""
    if rival:
        why += f" (RMSE {fit.rmse:.3g}, against {rivals[rival].rmse:.3g} for {rival})"
    upsets = " The output drifts, so a ramp was fitted too." if fit.upsets.drifts else ""
    if loads := sorted(fit.record.origin + at for at in fit.upsets.loads):
        times = " and ".join(show_duration(float(f"{at:.3g}")) for at in loads)
        upsets += f" Something else moved the output at about {times}, and was fitted too."
    start = _STARTS[choice.start]
    if feedback:
        start = f" The loop {_was(feedback)} in auto, so the disturbances were modelled too."
    return f"{choice.kind.capitalize()}, {why}.{start}{upsets}"


def _was(feedback: Feedback) -> str:
    return "was" if feedback.sign else "may have been"


def unfixed(shape: Shape, gain: float, bounds: Intervals, record: Record) -> list[Parameter]:
    """The parameters whose intervals are wider than they are large."""
    delay = max(shape.delay + shape.a1, 2 * record.dt)
    sizes: dict[Parameter, float] = {"gain": abs(gain), "tau": shape.a1, "delay": delay}
    if shape.swings:
        sizes |= {"tau": math.sqrt(shape.a2), "damping": shape.damping}
        sizes["delay"] += sizes["tau"]
    elif shape.a2:
        sizes["tau"], sizes["tau2"] = shape.lags()
    if not shape.integrates and shape.a1 > 0.5 * LONGEST * record.span:
        sizes["gain"] = sizes["tau"] = 0  # only their ratio shows
    return [k for k, size in sizes.items() if k in bounds and bounds[k][1] - bounds[k][0] >= size]


def doubts(
    fit: Fit,
    feedback: Feedback | None,
    input: str,
    output: str,
    loose: Sequence[str],
    bounds: Intervals,
) -> list[str]:
    """What makes the first input's model unfit to tune on."""
    record, shape, found = fit.record, fit.shapes[0], []
    if feedback and not feedback.is_excited:
        return [
            f"The loop {_was(feedback)} in auto while its setpoint stood still: {input} only "
            f"answers {output}, which shows the controller and not the plant. Step the setpoint, "
            "or the output in manual."
        ]
    if feedback and fit.gains[0] * feedback.sign < 0:
        return [
            "The gain has a sign with which this controller would have run away, so disturbances "
            "rule the record. Make larger steps of the setpoint."
        ]
    own, *others = (moves.at(record.time) for moves in record.inputs)
    if others and solve(np.array([*others, np.ones(len(own))]), own)[1].var() < 1e-3 * own.var():
        return [f"{input} moves only together with the other inputs; move it by itself."]
    # The effect of the inputs that no upset could stand in for.
    rows, count = fit.upsets.whiten(regressors(record, fit.shapes, fit.upsets)), len(fit.shapes)
    caused = solve(rows[count:], fit.gains @ rows[:count])[1]
    left = max(1 / (1 + caused.var() / (fit.errors.var() + 1e-300)), 1e-30)
    # A wandering output can be matched by chance; the fewer its independent samples, the better.
    is_chance = left > 0.01 and -Noise.of(fit.errors).independent * math.log(left) < 15 * fit.size
    # Nor does a long dead time prove much, for there are many to choose from.
    seen = record.span - float(record.inputs[0].when[0])
    is_late = shape.delay > (0.1 if feedback else 0.3) * seen
    if feedback and shape.delay > 0.15 * record.span:
        found.append("The dead time is too long for this record to prove; record for longer.")
    if is_chance or (is_late and fit.residual.var() > 0.05 * np.var(record.output)):
        found.append(
            f"The model leaves {min(left, 1):.0%} of the movement of {output} unexplained; "
            "something else moves it, or the input's effect is lost in noise. Make a larger "
            "step, or add the other cause as an input."
        )
    reach = max(abs(end / (fit.gains[0] or 1e-300) - 1) for end in bounds["gain"])
    is_upset = len(fit.upsets.memory) or fit.upsets.loads
    is_unsettled = is_upset and not shape.integrates and shape.a1 > record.span / 4
    if feedback and "gain" not in loose and (reach > _WIDEST or is_unsettled):
        found.append(
            "Disturbances that were not logged leave the gain uncertain. Make more or larger "
            "steps of the setpoint, or test in manual."
        )
    vital = {"gain", "delay"}
    if not shape.integrates and shape.a1 > 2 * record.dt:
        vital |= {"tau", "damping"}
    if vital.intersection(loose):
        found.append(_not_fixed(fit, shape, input, loose))
    return found


def cautions(fit: Fit, inputs: Sequence[str], loose: Sequence[Sequence[str]]) -> list[str]:
    paths = zip(fit.shapes, inputs, loose, strict=True)
    found = [_not_fixed(fit, *path) for path in paths if path[2]]
    shape, seen = fit.shapes[0], fit.record.span - float(fit.record.inputs[0].when[0])
    if not shape.integrates and "gain" not in loose[0] and seen < shape.delay + 2 * shape.a1:
        found.append(
            f"The record ends {show_duration(seen)} after the first move, long before the output "
            "settles, so the gain is an extrapolation."
        )
    if len(fit.upsets.loads) > 2 or (len(fit.upsets.memory) and not is_noise(fit)):
        found.append(
            "Loads that were not logged moved the output often, and can mimic another plant. "
            "Confirm the model with a second test."
        )
    (first, *later), lags = fit.record.inputs[0].when, shape.delay + shape.a1
    if not later and fit.upsets.at_rest and 0 < first < 0.1 * lags:
        found.append(
            f"Only {show_duration(first)} come before the step, too little to show that the plant "
            "was at rest. If it was not, the gain is wrong; step back too, or record from earlier."
        )
    if shape.integrates:
        found.append(
            "A slow lag that has not had time to settle looks the same. The model serves for "
            "tuning either way; to find a steady-state gain, record for longer."
        )
    return found


def _not_fixed(fit: Fit, shape: Shape, input: str, loose: Sequence[str]) -> str:
    mend = "make larger steps, and hold each until the output settles"
    if set(loose) == {"tau2"}:
        mend = "a first-order model may do as well"
    elif not shape.integrates and 3 * shape.a1 > fit.record.span:
        mend = "the record is too short to settle; record for longer, or use --model integrating"
    elif set(loose) <= {"tau", "delay", "damping"} and shape.a1 <= 2 * fit.record.dt:
        mend = "the lag is too short for this sampling; sample faster"
    elif len(fit.shapes) > 1:
        mend = "move each input by itself, and further"
    return f"The data do not fix {' or '.join(loose)} for {input}: {mend}."
