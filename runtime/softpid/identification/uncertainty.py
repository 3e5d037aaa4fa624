"""How well the data fix a fit's parameters, allowing for residuals that are not white."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from scipy import fft
from scipy.linalg import solve_toeplitz
from scipy.special import stdtrit

from softpid.graph.arrays import Array
from softpid.identification.fitting import Fit, regressors
from softpid.identification.models import Shape

Parameter = Literal["gain", "tau", "tau2", "damping", "delay"]
Intervals = dict[Parameter, tuple[float, float]]
_FEWEST = 20  # independent samples: a smooth misfit still tells one model from another


class Noise(NamedTuple):
    """An autoregressive model of a residual."""

    coefficients: Array
    variance: float  # of what drives it
    independent: float  # the number of white samples that would be worth as much

    @classmethod
    def of(cls, residual: Array, faint: float = 0.0) -> "Noise":
        """As if white noise of the size `faint` were added."""
        count = len(residual)
        lags = range(min(30, count // 5) + 1)
        covariance = np.array([residual[: count - k] @ residual[k:] for k in lags]) / count
        covariance[0] += faint**2
        if covariance[0] < 1e-280:
            return cls(np.zeros(0), 0.0, count)
        models = [np.zeros(0)]
        models += [solve_toeplitz(covariance[:k], covariance[1 : k + 1]) for k in lags[1:]]
        left = np.array([covariance[0] - a @ covariance[1 : len(a) + 1] for a in models])
        left = np.maximum(left, 1e-12 * covariance[0])
        order = int(np.argmin(count * np.log(left) + 3 * np.array(lags)))
        worth = count * covariance[0] * (1 - models[order].sum()) ** 2 / left[order]
        worth = min(worth, count * left[order] / covariance[0])  # a swing is no more independent
        return cls(models[order], float(left[order]), min(max(float(worth), _FEWEST), count))


def squares(fit: Fit) -> float:
    """Errors below a ten-thousandth of the signal are rounding, and prove nothing."""
    return fit.squares + len(fit.record.time) * 1e-8 * float(fit.record.output.var())


def is_white(fit: Fit) -> bool:
    return Noise.of(fit.errors).independent > len(fit.record.time) / 3


def evidence(fit: Fit, other: Fit) -> float:
    """For one fit over another: twice the log of the likelihood ratio, by independent samples."""
    return Noise.of(min(fit, other, key=squares).errors).independent * math.log(
        squares(other) / squares(fit)
    )


def sensitivities(fit: Fit) -> Array:
    """The prediction's derivatives: by each weight, then by each path's delay, a1 and a2, and
    by the time of each load."""
    record, upsets = fit.record, fit.upsets
    rows = regressors(record, fit.shapes, upsets)
    base, slopes = fit.weights @ rows, []
    for path, shape in enumerate(fit.shapes):
        steps = (1e-4 * record.dt, 1e-6 * shape.a1, 1e-6 * shape.a2 + 1e-9 * shape.a1**2)
        for name, step in zip(shape._fields, steps[: 1 + shape.order], strict=False):
            shapes = list(fit.shapes)
            shapes[path] = shape._replace(**{name: getattr(shape, name) + step})
            slopes.append((fit.weights @ regressors(record, shapes, upsets) - base) / step)
    for move in 1e-4 * record.dt * np.eye(len(upsets.loads)):
        moved = replace(upsets, loads=tuple(upsets.loads + move))
        slopes.append(fit.weights @ regressors(record, fit.shapes, moved) - base)
    return upsets.whiten(np.vstack([rows, *slopes]))


def covariance(fit: Fit, noise: Noise) -> Array:
    """(JᵀJ)⁻¹ JᵀRJ (JᵀJ)⁻¹, where R is the covariance of the residual."""
    slopes = sensitivities(fit)
    count = slopes.shape[1]
    norms = np.sqrt(np.einsum("ij,ij->i", slopes, slopes)) + 1e-100
    slopes /= norms[:, None]
    gram = slopes @ slopes.T
    values, vectors = np.linalg.eigh(gram)
    # A direction that the data cannot see gets a huge variance, not a pseudo-inverse's zero.
    values = np.maximum(values, 1e-14)
    level = np.eye(len(values))
    if len(noise.coefficients):
        size = fft.next_fast_len(2 * count, real=True)
        colour = 1 / np.abs(fft.rfft(np.concatenate([[1], -noise.coefficients]), size))
        for i, row in enumerate(whitened := (vectors / np.sqrt(values)).T @ slopes):
            slopes[i] = fft.irfft(fft.rfft(row, size) * colour**2, size)[:count]
        level = whitened @ slopes.T
        level[np.diag_indices_from(level)] += values <= 1e-14
    root = vectors / np.sqrt(values) / norms[:, None]
    variance = noise.variance * count / max(count - fit.size, 1)
    floor = (1e-5 * fit.record.output.std()) ** 2
    return np.asarray(max(variance, floor) * root @ level @ root.T)


def intervals(fit: Fit) -> list[Intervals]:
    """For each path, 95% intervals of its gain, delay, tau, tau2 and damping."""
    noise = Noise.of(fit.errors)
    spread = covariance(fit, noise)
    freedom = max(min(len(fit.record.time) - fit.size, noise.independent / 2), 1)
    reach = float(stdtrit(freedom, 0.975))
    errors = reach * np.sqrt(np.abs(np.diag(spread)))
    found = []
    for path, (shape, gain) in enumerate(zip(fit.shapes, fit.gains.tolist(), strict=True)):
        at = len(fit.weights) + sum(1 + earlier.order for earlier in fit.shapes[:path])
        own: Intervals = {
            "gain": (gain - errors[path], gain + errors[path]),
            "delay": (max(shape.delay - errors[at], 0), shape.delay + errors[at]),
        }
        if shape.order == 1:
            factor = math.exp(min(errors[at + 1] / shape.a1, 30))
            own["tau"] = (shape.a1 / factor, shape.a1 * factor)
        elif shape.order == 2:
            own |= _second_order(shape, spread[at + 1 : at + 3, at + 1 : at + 3], reach / 1.96)
        found.append({key: (float(low), float(high)) for key, (low, high) in own.items()})
    return found


def widened(fit: Fit, rivals: Sequence[Fit]) -> list[Intervals]:
    """The intervals, stretched over each rival explanation and over what no model explains."""
    record, found = fit.record, intervals(fit)
    steps = np.abs(np.diff(record.output))
    quantum = steps[steps > 0].min() if np.mean(steps == 0) > 0.5 else 0.0
    smooth = math.sqrt(max(fit.errors.var() - np.diff(fit.errors).var() / 2, 0.0))
    unexplained = max(0.0 if is_white(fit) else 3 * smooth, 0.7 * quantum)
    # Each part that was added stands for something whose true form is not known.
    upsets = fit.upsets
    least = 0.003 * (fit.shapes[0].order > 1) + 0.025 * (upsets.drifts or bool(upsets.loads))
    least += 0.08 * bool(len(upsets.memory))
    for path, own in enumerate(found):
        shape, gain = fit.shapes[path], float(fit.gains[path])
        moves = record.inputs[path]
        slack = unexplained / (np.ptp(shape.forced(moves, record.time)) + 1e-100)
        alike = [one for one in rivals if one.shapes[0].integrates == shape.integrates]
        gains = [gain, *(gain + 1.3 * (float(one.gains[path]) - gain) for one in alike)]
        low, high = own["gain"]
        reach = max((high - low) / 2, slack, least * abs(gain))
        own["gain"] = float(min(gains) - reach), float(max(gains) + reach)
        for other in (one.shapes[path] for one in alike if one.shapes[path].order == shape.order):
            for key, value in _times(other).items() if other.swings == shape.swings else ():
                own[key] = min(own[key][0], value), max(own[key][1], value)
    return found


def _times(shape: Shape) -> dict[Parameter, float]:
    found: dict[Parameter, float] = {"delay": shape.delay}
    if shape.swings:
        return found | {"tau": math.sqrt(shape.a2), "damping": shape.damping}
    names: tuple[Parameter, ...] = ("tau", "tau2")
    return found | dict(zip(names[: shape.order], shape.lags() if shape.a1 else (), strict=False))


def _second_order(shape: Shape, spread: Array, widen: float) -> Intervals:
    """Two lags that are nearly equal have no derivative, so the intervals come from sampling."""
    first, second = np.random.default_rng(0).standard_normal((2, 8000)) * widen
    sizes = np.sqrt(np.abs(np.diag(spread))) + 1e-300
    link = float(np.clip(spread[0, 1] / sizes[0] / sizes[1], -1, 1))
    a1 = np.maximum(shape.a1 + sizes[0] * first, 1e-9 * shape.a1)
    a2 = shape.a2 + sizes[1] * (link * first + math.sqrt(1 - link**2) * second)
    a2 = np.maximum(a2, 1e-9 * shape.a2)
    draws: dict[Parameter, Array] = {"tau": np.sqrt(a2), "damping": a1 / (2 * np.sqrt(a2))}
    if shape.damping >= 1:
        gap = np.sqrt(np.maximum(a1**2 - 4 * a2, 0))
        draws |= {"tau": (a1 + gap) / 2, "tau2": (a1 - gap) / 2}
    return {key: tuple(np.percentile(values, [2.5, 97.5])) for key, values in draws.items()}
