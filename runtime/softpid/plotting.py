"""One look for every figure. matplotlib is imported only when one is drawn."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from softpid.config.text import replacing
from softpid.errors import InputError
from softpid.graph.arrays import Array, Mask
from softpid.thinning import extreme_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.typing import RcKeyType

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
GREY = "#555555"
FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
PlotPath = str | Path | None

_STYLE: dict["RcKeyType", object] = {
    "axes.grid": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "axes.formatter.useoffset": False,
    "font.size": 9.5,
    "grid.color": "#e3e3e3",
    "legend.frameon": False,
    "lines.linewidth": 1.5,
}


def check_plot_path(path: str | Path) -> None:
    if Path(path).suffix.lower() not in FORMATS:
        raise InputError(f"{path}: a plot's name must end in one of {', '.join(FORMATS)}")


@contextmanager
def figure(path: PlotPath, width: float = 9, height: float = 6) -> Iterator["Figure"]:
    """A figure, in inches, that is saved to `path`, if there is one, at the end of the block."""
    if path is not None:
        check_plot_path(path)
    with styled(width, height) as drawing:
        yield drawing
        if path is not None:
            with replacing(Path(path)) as draft:
                drawing.savefig(draft, dpi=120)


@contextmanager
def styled(width: float, height: float) -> Iterator["Figure"]:
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.rcsetup import cycler

    colours = cycler(color=[BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY])
    with matplotlib.rc_context(_STYLE | {"axes.prop_cycle": colours}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        drawing = Figure((width, height), layout="constrained")
        # A notebook shows it by this, whether or not pyplot has been set up.
        vars(drawing)["_repr_png_"] = partial(_png, drawing)
        yield drawing


def _png(drawing: "Figure") -> bytes:
    drawing.savefig(picture := BytesIO(), format="png", dpi=100)
    return picture.getvalue()


def label(text: str) -> str:
    """A user's words, kept from being read as mathematics."""
    return text.replace("$", r"\$")


def time_unit(span: float) -> tuple[str, float]:
    """The unit for a time axis that covers `span` seconds, and the seconds in it."""
    return ("h", 3600.0) if span > 6 * 3600 else ("min", 60.0) if span > 600 else ("s", 1.0)


def thinned(x: Array, y: Array, points: int = 4000) -> tuple[Array, Array]:
    """A long line cut down to its peaks, troughs and gaps, which draws the same."""
    size = len(y) // points
    if size < 4:
        return x, y
    starts = np.arange(0, len(y), size)
    keep = np.append(extreme_rows(y, starts), [0, len(y) - 1])
    if (missing := np.isnan(y)).any():
        keep = np.append(keep, extreme_rows(missing.astype(float), starts))
    keep = np.unique(keep)
    return x[keep], y[keep]


class Panels:
    """Panels, one above the other, on one time axis. Times are given in seconds."""

    def __init__(
        self, drawing: "Figure", time: Array, heights: Sequence[float], margin: float = 0.005
    ) -> None:
        grid = drawing.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)
        self.axes: list[Axes] = list(grid[:, 0])
        unit, self._seconds = time_unit(float(time[-1] - time[0]))
        self.axes[-1].set_xlabel(f"time, {unit}")
        for axes in self.axes:
            axes.margins(x=margin)

    def draw(self, axes: "Axes", time: Array, y: Array, colour: str, **style: float | str) -> None:
        (line,) = axes.plot(*thinned(time / self._seconds, y), color=colour)
        line.set(**style)

    def shade(self, axes: "Axes", time: Array, flag: Mask, colour: str, name: str) -> None:
        if flag.any():
            x, y = thinned(time / self._seconds, flag.astype(float))
            band = axes.fill_between(x, 0, y, step="post", transform=axes.get_xaxis_transform())
            band.set(color=colour, alpha=0.15, lw=0, label=name)


def legend_above(axes: "Axes") -> None:
    handles, labels = axes.get_legend_handles_labels()
    once_each = dict(zip(labels, handles, strict=True))
    if once_each:
        axes.legend(
            once_each.values(), once_each, loc="lower right", bbox_to_anchor=(1, 0.98), ncols=5
        )
