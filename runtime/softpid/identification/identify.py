"""From a trend file to a transfer function."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Unpack

from softpid.errors import InputError, nearest
from softpid.identification import verdict
from softpid.identification.choice import KINDS, choose
from softpid.identification.fitting import Fit
from softpid.identification.models import Record, Shape
from softpid.identification.prepare import record_of
from softpid.identification.tangent import tangent
from softpid.identification.uncertainty import Intervals, Parameter, intervals
from softpid.trendfiles.read_options import Column, ReadingKeys
from softpid.trendfiles.trend import Source, Trend, read_trend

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
    tf: str
    intervals: Intervals  # 95%
    unfixed: list[Parameter]  # the parameters that the data do not fix


@dataclass(frozen=True)
class Identified(PathModel):
    """What `identify` found. Its own gain, tau and so on are those of the first input."""

    output: str
    model: str
    paths: list[PathModel]
    rmse: float
    at_rest: bool
    reliable: bool
    reason: str
    warnings: list[str]
    candidates: dict[str, float]  # the RMSE of each kind of model
    _trend: Trend = field(repr=False)
    _fit: Fit = field(repr=False)
    _origin: float = field(repr=False)  # the trend's time at which the record starts

    def to_dict(self) -> dict[str, object]:
        """What `softpid identify --json` prints."""
        shown = {key: value for key, value in vars(self).items() if key[0] != "_"}
        return shown | {"paths": list(map(asdict, self.paths)), "read": self._trend.to_dict()}

    def plot(self, path: str | Path) -> None:
        """Draw the fit, its residual and the inputs to a .png, .svg or .pdf file."""
        from softpid.identification.plots import plot_fit

        plot_fit(self._trend, self._fit, self._origin, self.model, self.reliable, path)

    def write(self, path: str | Path) -> dict[str, float | str]:
        """Write a new config with this plant under SIMC tuning, and return its `pid` keys."""
        from softpid.identification.starter import write_config

        if not self.reliable:
            raise InputError(f"{path}: not written, for the model is in doubt. {self.warnings[0]}")
        return write_config(self._trend, self._fit, Path(path))


def identify(
    file: Source,
    *,
    input: Column | Sequence[Column],
    output: Column,
    model: str = "auto",
    input_before: float | None = None,
    **reading: Unpack[ReadingKeys],
) -> Identified:
    """Fit a model with dead time from one or more `input` columns to the `output` column.

    `input_before` is the first input's value before the record, for one that starts just after
    its step. `reading` takes `time`, `dt`, `start`, `end` and the reader's other options.
    """
    inputs = [input] if isinstance(input, str | int) else list(input)
    if (model := model.strip().lower()) not in MODELS:
        raise InputError(f"unknown model {model!r}; {nearest(model, MODELS)}")
    if not 1 <= len(inputs) <= MAX_INPUTS:
        raise InputError(f"give from 1 to {MAX_INPUTS} inputs, not {len(inputs)}")
    if input_before is not None and not abs(input_before) <= 1e30:
        raise InputError("--input-before must be a finite number")
    trend = read_trend(file, [output, *inputs], **reading)
    record, origin = record_of(trend, input_before)
    names = [series.name for series in trend.series[1:]]
    if model == "tangent":
        try:
            fit, warnings = tangent(record)
        except InputError as error:
            raise trend.error(str(error)) from None
        paths = [_path(names[0], fit.shapes[0], float(fit.gains[0]), {}, record, model)]
        reason = "First order, from the tangent at the steepest point of the first step."
        candidates, doubts = {"tangent": fit.rmse}, warnings
    else:
        asked = model != "auto"
        choice = choose(record, model if asked else None)
        fit, model = choice.fit, KINDS[choice.kind]
        found = zip(names, fit.shapes, fit.gains.tolist(), intervals(fit), strict=True)
        paths = [_path(*parts, record, model) for parts in found]
        reason = verdict.reason(choice, asked)
        candidates = {kind: rival.rmse for kind, rival in choice.rivals.items()}
        doubts = verdict.doubts(fit, names[0], trend.series[0].name, paths[0].unfixed)
        cautions = verdict.cautions(fit, names, [path.unfixed for path in paths])
        warnings = list(dict.fromkeys([*doubts, *cautions]))
    return Identified(
        **vars(paths[0]),
        output=trend.series[0].name,
        model=model,
        paths=paths,
        rmse=fit.rmse,
        at_rest=fit.at_rest,
        reliable=not doubts,
        reason=reason,
        warnings=warnings,
        candidates=candidates,
        _trend=trend,
        _fit=fit,
        _origin=origin,
    )


def _path(
    name: str, shape: Shape, gain: float, bounds: Intervals, record: Record, model: str
) -> PathModel:
    tau, tau2 = (shape.a1 or None), (0.0 if model == "sopdt" else None)
    if shape.a2:
        tau, tau2 = shape.lags() if shape.damping >= 1 else (math.sqrt(shape.a2), None)
    unfixed = verdict.unfixed(shape, gain, bounds, record)
    damping = shape.damping if shape.a2 else None
    return PathModel(name, gain, tau, tau2, damping, shape.delay, shape.text(gain), bounds, unfixed)
