"""Why a model was chosen, and how far to trust it, in plain words."""

import math
from collections.abc import Sequence

from softpid.errors import show_duration
from softpid.identification.choice import Choice
from softpid.identification.fitting import LONGEST, Fit
from softpid.identification.models import Record, Shape
from softpid.identification.uncertainty import Intervals, Noise, Parameter

_REASONS = {
    "integrating": ("as the output shows no clear sign of levelling off", "first order"),
    "first order": ("as the output tends to a level and a second lag adds little", "second order"),
    "integrating with a lag": ("as the output bends into a lasting ramp", "integrating"),
    "second order": ("as the second lag clearly improves the fit", "first order"),
}
_STARTS = {
    "rest": "",
    "moving": " The record does not start at rest, so its initial state was fitted too.",
    "busy": " The input moves from the start, so the initial state was fitted too.",
    "assumed": " The plant is taken to start at rest; this record cannot show whether it did.",
}


def reason(choice: Choice, asked: bool) -> str:
    fit, rivals = choice.fit, choice.rivals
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
    return f"{choice.kind.capitalize()}, {why}.{_STARTS[choice.start]}"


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


def doubts(fit: Fit, input: str, output: str, loose: Sequence[str]) -> list[str]:
    """What makes the first input's model unfit to tune on."""
    record, shape, found = fit.record, fit.shapes[0], []
    left = max(fit.squares / (len(record.time) * float(record.output.var())), 1e-30)
    # A wandering output can be matched by chance; the fewer its independent samples, the better.
    if left > 0.01 and -Noise.of(fit.residual).independent * math.log(left) < 15 * fit.size:
        found.append(
            f"The model leaves {min(left, 1):.0%} of the movement of {output} unexplained; "
            "something else moves it, or the input's effect is lost in noise. Make a larger "
            "step, or add the other cause as an input."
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
    if shape.integrates and len(fit.record.inputs[0].when) == 1:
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
