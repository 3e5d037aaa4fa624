"""From a trend file to a transfer function."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

import numpy as np

from softpid.analysis.lti.exchange import TransferText
from softpid.errors import InputError, nearest, show_duration
from softpid.identification import verdict
from softpid.identification.choice import KINDS, choose
from softpid.identification.feedback import find_feedback
from softpid.identification.fitting import Fit
from softpid.identification.models import Record, Shape
from softpid.identification.prepare import record_of
from softpid.identification.tangent import tangent
from softpid.identification.uncertainty import Intervals, Parameter, widened
from softpid.identification.upsets import is_noise
from softpid.plotting import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    RED,
    Panels,
    PlotPath,
    figure,
    label,
    legend_above,
)
from softpid.trendfiles.read_options import Column, ReadingKeys
from softpid.trendfiles.trend import Source, Trend, read_trend
from softpid.viewing import Rows, Viewed, scalars

if TYPE_CHECKING:
    from matplotlib.figure import Figure


MODELS = ("auto", "fopdt", "sopdt", "integrating", "tangent")
MAX_INPUTS = 8


@dataclass(frozen=True)
class PathModel:
    """The model from one input to the output. Times are in seconds.

    An underdamped path is gain/(tau²·s² + 2·damping·tau·s + 1), and has no tau2. The gain of an
    integrating path is per second, and its tau is that of a lag, if it has one.
    """

    input: str
    gain: float
    tau: float | None
    tau2: float | None
    damping: float | None
    delay: float
    tf: TransferText
    intervals: Intervals  # 95%
    unfixed: list[Parameter]  # the parameters that the data do not fix


@dataclass(frozen=True, repr=False)
class Identified(Viewed, PathModel):
    """What `identify` found. Its own gain, tau and so on are those of the first input."""

    output: str
    model: str
    paths: list[PathModel]
    rmse: float
    at_rest: bool
    in_auto: bool
    reliable: bool
    reason: str
    warnings: list[str]
    candidates: dict[str, float]  # the RMSE of each kind of model
    _trend: Trend = field(repr=False)
    _fit: Fit = field(repr=False)
    _rivals: list[Fit] = field(repr=False)

    def to_dict(self) -> dict[str, object]:
        """What `softpid identify --json` prints."""
        shown = {key: value for key, value in vars(self).items() if key[0] != "_"}
        return shown | {"paths": list(map(asdict, self.paths)), "read": self._trend.to_dict()}

    def _view(self) -> tuple[str, Rows]:
        verdict = "reliable" if self.reliable else f"not reliable: {self.reason}"
        title = "; ".join([f"{self.output}: {self.model}, {verdict}", *self.warnings])
        return title, [scalars(vars(path)) for path in self.paths]

    def plot(self, path: PlotPath = None) -> "Figure":
        """Draw the fit, its residual and the inputs. A `path` saves it too."""
        trend, fit = self._trend, self._fit
        output, *inputs = trend.series
        time, good = fit.record.time + fit.record.origin, np.isfinite(output.samples)
        heights = [3.0, 1.1] + [1.1] * len(inputs)
        words = {"fopdt": "first-order", "sopdt": "second-order"}.get(self.model, self.model)
        title = f"{Path(trend.source).name}: {words} model, RMSE {fit.rmse:.3g}"
        with figure(path, 9, sum(heights) + 1.2) as drawing:
            drawing.suptitle(label(title if self.reliable else f"{title} (in doubt)"))
            panels = Panels(drawing, trend.time, heights)
            top, middle, *lower = panels.axes
            panels.draw(top, trend.time[good], output.samples[good], BLUE, lw=1, label="measured")
            panels.draw(top, time, fit.record.output - fit.residual, ORANGE, lw=1.8, label="model")
            if self.model == "tangent":
                shape, moves = fit.shapes[0], fit.record.inputs[0]
                ends = fit.record.origin + moves.when[0] + shape.delay + np.array([0, shape.a1])
                levels = fit.weights[1] + np.array([0, fit.gains[0] * moves.level[0]])
                panels.draw(top, ends, levels, GREY, ls="--", lw=1.1, label="tangent")
            top.set_title(label(output.caption))
            legend_above(top)
            middle.axhline(0, color=GREY, lw=0.8)
            panels.draw(middle, time, fit.residual, GREEN, lw=0.8)
            middle.set_title("residual: measured less model", fontsize=9.5)
            for axes, series, shape, gain in zip(lower, inputs, fit.shapes, fit.gains, strict=True):
                panels.draw(axes, trend.time, series.held(), RED, drawstyle="steps-post")
                axes.set_title(label(series.caption), fontsize=9.5)
                axes.set_title(shape.text(float(gain)), loc="right", fontsize=9.5, color=GREY)
        return drawing

    def write(self, path: str | Path) -> dict[str, float | str]:
        """Write a new config with this plant under SIMC tuning, and return its `pid` keys."""
        from softpid.identification.starter import write_config

        if not self.reliable:
            raise InputError(f"{path}: not written, for the model is in doubt. {self.warnings[0]}")
        return write_config(self._trend, self._fit, self.intervals, self._rivals, Path(path))


def identify(
    file: Source,
    *,
    input: Column | Sequence[Column],
    output: Column,
    model: str = "auto",
    input_before: float | None = None,
    setpoint: Column | None = None,
    **reading: Unpack[ReadingKeys],
) -> Identified:
    """Fit a model with dead time from one or more `input` columns to the `output` column.

    `input_before` is the first input's value before the record, for one that starts just after
    its step. `setpoint` shows whether a loop in auto was excited.
    `reading` takes `time`, `dt`, `start`, `end` and the reader's other options.

    For example:

        found = softpid.identify("trend.csv", input="TIC101.out", output="TIC101.pv")
        print(found.tf, found.reliable)
    """
    inputs = [input] if isinstance(input, str | int) else list(input)
    if (model := model.strip().lower()) not in MODELS:
        raise InputError(f"unknown model {model!r}; {nearest(model, MODELS)}")
    if not 1 <= len(inputs) <= MAX_INPUTS:
        raise InputError(f"give from 1 to {MAX_INPUTS} inputs, not {len(inputs)}")
    if input_before is not None and not abs(input_before) <= 1e30:
        raise InputError("--input-before must be a finite number")
    trend = read_trend(
        file, [output, *inputs, *([] if setpoint is None else [setpoint])], **reading
    )
    wanted = None if setpoint is None else trend.series.pop().held()
    record = record_of(trend, input_before)
    if wanted is not None:  # at the record's own samples
        known = np.isfinite(wanted)
        wanted = np.interp(record.time + record.origin, trend.time[known], wanted[known])
    feedback = find_feedback(record, wanted)
    names = [series.name for series in trend.series[1:]]
    if model == "tangent":
        fit, warnings = tangent(trend, record)
        paths = [_path(names[0], fit.shapes[0], float(fit.gains[0]), {}, record, model)]
        reason = "First order, from the tangent at the steepest point of the first step."
        candidates, doubts = {"tangent": fit.rmse}, warnings
        rivals = []
    else:
        asked = model != "auto"
        choice = choose(record, model if asked else None, feedback)
        fit, model = choice.fit, KINDS[choice.kind]
        if fit.record.span < record.span:
            ends = (show_duration(fit.record.origin + t) for t in (0, fit.record.span))
            trend.tell(
                f"fitted {' to '.join(ends)} only; choose another part with --start and --end"
            )
        found = zip(names, fit.shapes, fit.gains.tolist(), widened(fit, choice.rivals), strict=True)
        paths = [_path(*parts, record, model) for parts in found]
        rivals = list(choice.rivals)
        if fit.shapes[0].order == 2 and not is_noise(fit):  # upsets can pass for a second lag
            rivals.append(choice.kinds["first order"])
        reason = verdict.reason(choice, asked, feedback)
        candidates = {kind: rival.rmse for kind, rival in choice.kinds.items()}
        doubts = verdict.doubts(
            fit, feedback, names[0], trend.series[0].name, paths[0].unfixed, paths[0].intervals
        )
        cautions = verdict.cautions(fit, names, [path.unfixed for path in paths])
        warnings = list(dict.fromkeys([*doubts, *cautions]))
    return Identified(
        **vars(paths[0]),
        output=trend.series[0].name,
        model=model,
        paths=paths,
        rmse=fit.rmse,
        at_rest=fit.upsets.at_rest,
        in_auto=bool(feedback and feedback.sign),
        reliable=not doubts,
        reason=reason,
        warnings=warnings,
        candidates=candidates,
        _trend=trend,
        _fit=fit,
        _rivals=rivals,
    )


def _path(
    name: str, shape: Shape, gain: float, bounds: Intervals, record: Record, model: str
) -> PathModel:
    tau, tau2 = (shape.a1 or None), (0.0 if model == "sopdt" else None)
    if shape.a2:
        tau, tau2 = shape.lags() if shape.damping >= 1 else (math.sqrt(shape.a2), None)
    unfixed = verdict.unfixed(shape, gain, bounds, record)
    damping = shape.damping if shape.a2 else None
    text = TransferText(shape.text(gain))
    return PathModel(name, gain, tau, tau2, damping, shape.delay, text, bounds, unfixed)
