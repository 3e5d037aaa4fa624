"""How slowly may a loop be sampled? Its scores and margins over a range of ticks."""

import csv
import math
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from softpid.analysis import options
from softpid.analysis.loops.linear_config import Model
from softpid.analysis.loops.part import NoModelError
from softpid.analysis.report import Report
from softpid.config.loading import ConfigLike, config_of
from softpid.config.text import replacing
from softpid.errors import InputError
from softpid.plotting import PlotPath
from softpid.studies.rates.advice import recommend
from softpid.studies.rates.loop_rates import LoopRates
from softpid.studies.rates.loop_study import LinkKey, LoopStudy, TickScores, variant
from softpid.tuning.proposal import NAMES
from softpid.viewing import Rows, scalars

if TYPE_CHECKING:
    from matplotlib.figure import Figure


MAX_ROWS = 200
MAX_REPEATS = 1000
_SCORES = tuple(TickScores.__annotations__)
_FIELDS = ("stable", *_SCORES, "gain_margin", "phase_margin", "delay_margin", "ms")
_VARIANTS = {
    "retuned": (*_FIELDS, "kc", "ti", "td"),
    "half_tick": _FIELDS,
    "any_timing": ("iae", "cost"),
    "without_link": _SCORES,
}


class Rates(Report):
    """The JSON object of `softpid rates`, which can also draw itself and write its rows."""

    name: str
    cost: float
    rule: str
    loops: dict[str, LoopStudy]
    skipped: dict[str, str]
    settings: dict[str, float]  # the values that put the recommended ticks in force

    def _view(self) -> tuple[str, Rows]:
        """A tick of 0 is the continuous limit."""
        rows = [
            {"loop": name, **{key: scalars(row).get(key) for key in ("tick", *_FIELDS)}}
            for name, loop in self.loops.items()
            for row in [{**loop["continuous"], "tick": 0.0}, *loop["rows"]]
        ]
        return f"{self.name}: recommended {self.settings}", rows

    def plot(self, path: PlotPath = None) -> "Figure":
        """Draw each loop's scores and margins against the tick. A `path` saves it too."""
        from softpid.studies.rates.plots import plot_rates

        return plot_rates(self.loops, self.cost, self.rule, path)

    def to_csv(self, path: str | Path) -> None:
        """A row for each loop and tick. A tick of 0 is the continuous limit."""
        others = [(other, key) for other, keys in _VARIANTS.items() for key in keys]
        with replacing(Path(path)) as draft, draft.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(["loop", "tick", *_FIELDS, *map("_".join, others), "worst_cost"])
            for name, loop in self.loops.items():
                for row in [{**loop["continuous"], "tick": 0.0}, *loop["rows"]]:
                    cells = [row[key] for key in ("tick", *_FIELDS)]
                    cells += [variant(row, other).get(key) for other, key in others]
                    cells.append(row.get("worst_cost"))
                    writer.writerow([name, *(int(c) if isinstance(c, bool) else c for c in cells)])


def rates(
    config: ConfigLike,
    ticks: Iterable[float | str] | None = None,
    *,
    loop: str | None = None,
    cost: float = 0.1,
    rule: str = "simc",
    jitter: options.Time = None,
    delay: options.Time = None,
    loss: float | None = None,
    seed: int | None = None,
    repeats: int = 8,
) -> Rates:
    """Study each loop, or one `loop`, at `ticks`; by default from fast to past the stable limit.

    Up to the recommended tick the loop stays robust and, whenever its upsets come, its IAE exceeds
    that of continuous control by less than the share `cost`.
    `rule` retunes the loop for each tick. `jitter`, `delay`, `loss` and `seed` set the loop's
    `link`; with jitter or loss, scores are means of `repeats` runs.

    For example:

        print(softpid.rates("heated_tank.toml", ["1 s", "10 s"]).to_frame())
    """
    periods = None if ticks is None else _periods(ticks)
    if not 0 < cost < math.inf:
        raise InputError(f"--cost: must be above 0, such as 10%, not {cost:g}")
    if loss is not None and not 0 <= loss < 1:
        raise InputError(f"--loss: must be a share from 0 to below 1, such as 5%, not {loss:g}")
    if not 1 <= repeats <= MAX_REPEATS:
        raise InputError(f"--repeats: must be from 1 to {MAX_REPEATS}, not {repeats}")
    if seed is not None and not 0 <= seed < 2**52:
        raise InputError(f"--seed: must be from 0 to 2^52, not {seed}")
    link: dict[LinkKey, float | None] = {
        "jitter": options.positive(jitter, "--jitter", or_zero=True),
        "delay": options.positive(delay, "--delay", or_zero=True),
        "loss": loss,
        "seed": seed,
    }
    rule = options.word(rule, NAMES, "--rule")
    model = Model(config := config_of(config))
    studies, skipped = {}, {}
    for name in model.find(loop) if loop else config.loop:
        try:
            studies[name] = LoopRates(model, name, link, rule, repeats, cost)
        except NoModelError as error:
            skipped[name] = str(error)
    if not studies:
        raise InputError(next(iter(skipped.values()), "there is no loop to study; add one"))
    found = {name: study.report(periods) for name, study in studies.items()}
    settings = recommend(model, studies, found)
    loops = {name: Report(one, rows=[*map(Report, one["rows"])]) for name, one in found.items()}
    return Rates(
        name=config.name, cost=cost, rule=rule, loops=loops, skipped=skipped, settings=settings
    )


def _periods(ticks: Iterable[float | str]) -> list[float]:
    if isinstance(ticks, str):
        ticks = ticks.split(";" if ";" in ticks else ",")
    periods = {options.positive(tick, "--ticks") or 0.0 for tick in ticks}
    if not 1 <= len(periods) <= MAX_ROWS:
        raise InputError(f"--ticks: give from 1 to {MAX_ROWS} ticks, not {len(periods)}")
    return sorted(periods)
