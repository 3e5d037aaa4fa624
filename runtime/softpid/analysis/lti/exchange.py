"""A transfer function's text, which can also become a python-control or scipy system."""

from typing import Any, Self

import numpy as np

from softpid.errors import InputError
from softpid.graph.arrays import Array
from softpid_plants.notation import parse


class TransferText(str):
    """It shows a few digits, and its systems have all of them."""

    _exact: str

    def __new__(cls, text: str, exact: str | None = None) -> Self:
        made = super().__new__(cls, text)
        made._exact = exact or text
        return made

    def paths(self) -> list[tuple[Array, Array, float]]:
        """`(num, den, delay)` for each dead time in it. The whole is their sum."""
        try:
            branches = parse(self._exact)
        except ValueError:
            raise InputError(f"{self} has no closed form, so it cannot be converted") from None
        return [
            (np.array(b.numerator[::-1]), np.array(b.denominator[::-1]), float(b.delay))
            for b in branches
        ]

    def to_control(self, pade: int | None = None) -> Any:
        """That library has no dead time, so `pade` is the order of its approximation."""
        try:
            import control
        except ImportError:
            raise InputError("to_control needs python-control; pip install control") from None
        return control.tf(*self._rational(pade))

    def to_scipy(self, pade: int | None = None) -> Any:
        """Likewise."""
        from scipy.signal import TransferFunction

        return TransferFunction(*self._rational(pade))

    def _rational(self, pade: int | None) -> tuple[Array, Array]:
        top: Any = np.zeros(1)
        bottom: Any = np.ones(1)
        for num, den, delay in self.paths():
            if delay and not (isinstance(pade, int) and 0 <= pade <= 20):
                raise InputError(
                    f"it has a dead time of {delay:g} s; give pade, an order from 1 to 20 that "
                    "approximates it, or 0 to leave it out"
                )
            if delay and pade:
                ratios = [delay * (pade - k) / ((2 * pade - k) * (k + 1)) for k in range(pade)]
                lag = np.cumprod([1.0, *ratios])
                num = np.asarray(np.polymul(num, (lag * (-1) ** np.arange(pade + 1))[::-1]))
                den = np.asarray(np.polymul(den, lag[::-1]))
            top = np.polyadd(np.polymul(top, den), np.polymul(num, bottom))
            bottom = np.polymul(bottom, den)
        return np.trim_zeros(top, "f") if top.any() else top, bottom
