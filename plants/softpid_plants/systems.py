"""Take a python-control or scipy system, or coefficients, where a transfer function is wanted."""

from numbers import Real
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator

Array = NDArray[np.float64]


def as_text(given: Any) -> Any:
    """Of `system`, `(system, delay)`, `(num, den)` or `(num, den, delay)`. All else is kept."""
    parts = [*given] if isinstance(given, tuple | list) else [given]
    is_system = bool(parts) and any(
        hasattr(parts[0], key) for key in ("den", "A", "to_tf", "omega")
    )
    if isinstance(given, str) or not (is_system or len(parts) > 1):
        return given
    if isinstance(parts[0], str):
        raise ValueError('write the dead time into the text, as in "2 exp(-3s)/(10s+1)"')
    if is_system:
        parts[:1] = _coefficients(parts[0])
    delay = parts[2] if len(parts) == 3 else 0.0
    if len(parts) > 3 or not isinstance(delay, Real):
        raise ValueError(
            "give a system, (system, delay), (num, den) or (num, den, delay), with the delay as a "
            "number"
        )
    if len(parts) == 3 and not is_system and _are_poles(parts[1]):
        raise ValueError("it looks like (zeros, poles, gain); give scipy's ZerosPolesGain of those")
    if delay < 0:
        raise ValueError("its dead time is negative")
    late = f"*exp(-{float(delay)!r}*s)" if delay else ""
    return f"{_polynomial(parts[0])}{late}/{_polynomial(parts[1])}"


TransferFunction = Annotated[str, BeforeValidator(as_text)]


def _are_poles(given: Any) -> bool:
    """Nobody writes a denominator that is complex, or negative throughout."""
    numbers = np.ravel(given)
    is_real = numbers.dtype.kind in "if"
    return numbers.dtype.kind == "c" or bool(is_real and numbers.any() and (numbers <= 0).all())


def _coefficients(system: Any) -> tuple[Any, Any]:
    if getattr(system, "dt", None):
        raise ValueError("the system is discrete; give the continuous one, which softpid samples")
    if hasattr(system, "omega"):
        raise ValueError("a frequency response has no transfer function; fit one to it")
    if hasattr(system, "A"):
        a, b, c, d = (np.array(getattr(system, key), float, ndmin=2) for key in "ABCD")
        if d.size == 1:
            return _of_states(a, b, c, d.item()) if b.size else ([d.item()], [1.0])
    elif hasattr(system, "to_tf") and not hasattr(system, "den"):
        return _coefficients(system.to_tf())
    elif not hasattr(system, "ninputs") and np.ndim(system.num) == 1:
        return system.num, system.den
    elif getattr(system, "ninputs", 0) == getattr(system, "noutputs", 0) == 1:
        return system.num[0][0], system.den[0][0]
    raise ValueError("the system has several inputs or outputs; give one path, as system[0, 0]")


def _of_states(a: Array, b: Array, c: Array, d: float) -> tuple[Array, Array]:
    """From its Markov parameters. Rounding is taken out, or it would show as very fast zeros."""
    poles = np.linalg.eigvals(a)
    poles[np.abs(poles) < 1e-13 * np.abs(poles).max()] = 0
    den = np.real(np.poly(poles))
    markov, sizes, state, bound = [d], [abs(d)], b, np.abs(b)
    for _ in poles:
        markov.append((c @ state).item())
        sizes.append((np.abs(c) @ bound).item())
        state, bound = a @ state, np.abs(a) @ bound
    num = np.convolve(den, markov)[: len(den)]
    num[np.abs(num) < 1e-13 * np.convolve(np.abs(den), sizes)[: len(den)]] = 0
    for s in (0.3 + 1j) * np.abs(poles[poles != 0]):
        true = (c @ np.linalg.solve(s * np.eye(len(a)) - a, b)).item() + d
        if not np.isclose(np.polyval(num, s) / np.polyval(den, s), true, rtol=1e-5, atol=0):
            raise ValueError("its states give no accurate transfer function; give that instead")
    return num, den


def _polynomial(given: Any) -> str:
    try:
        numbers = np.array(given, float, ndmin=1)
    except (TypeError, ValueError):
        numbers = np.zeros((0, 0))
    if numbers.ndim != 1 or not np.isfinite(numbers).all():
        raise ValueError("num and den are lists of finite numbers, from the highest power down")
    terms = [
        f"{number!r}*s^{power}" if power else repr(number)
        for power, number in reversed([*enumerate(numbers[::-1].tolist())])
        if number
    ]
    return f"({' + '.join(terms).replace('+ -', '- ').replace('s^1 ', 's ') or 0})"
