"""Run a config over a grid or random draws of its numbers."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import NDArray

from softpid.config import paths
from softpid.config.loading import ConfigLike, config_of
from softpid.config.model import Config
from softpid.engine.scores import SCORES, Scores
from softpid.errors import InputError, nearest
from softpid.plotting import PlotPath
from softpid.studies.sweep import workers
from softpid.studies.sweep.chunk import ChunkResult
from softpid.studies.sweep.plan import Values, effort, last_ticks, prepare
from softpid.studies.sweep.rows import RowFile
from softpid.studies.sweep.settling import DIVERGED, SATURATED, STATUSES, UNSTABLE
from softpid.studies.sweep.space import AxisValues, Space
from softpid.studies.sweep.summary import BestPoint, BestRun, SweepSummary
from softpid.viewing import Columns, Rows, data_frame

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


OBJECTIVES = ("iae", "ise", "itae", "travel", "time_saturated")
MAX_LOOP_TICKS = 10**13  # on one machine: some hours
MAX_CLUSTER_LOOP_TICKS = 10**15
MAX_KEPT_BYTES = 2**31
MAX_THREADS = 1024


class Sweep(Columns):
    """The finished runs, as columns: each varied path, `LOOP.SCORE`, and `status`."""

    def __init__(
        self, config: Config, space: Space, score: str, loops: list[str], keep: bool
    ) -> None:
        self.config, self.score, self.loops = config, score, loops
        self.runs, self.planned = 0, space.runs
        self.best: BestRun | None = None
        """The run with the lowest score among those that are not unstable."""
        self._space = space
        self._columns = [f"{loop}.{name}" for loop in config.scored for name in SCORES]
        self._scores = np.empty((len(self._columns) if keep else 0, space.runs))
        self._objective = np.empty(space.runs, np.float32)  # for the plot
        self._status = np.empty(space.runs, np.int8)

    def _add(self, values: Values, outcome: ChunkResult) -> None:
        scores, status = outcome.scores, outcome.status
        runs = slice(self.runs, self.runs + len(status))
        counted = [loop in self.loops for loop in self.config.scored]
        objective = scores[counted, SCORES.index(self.score)].sum(0)
        self._scores[:, runs] = scores.reshape(-1, len(status))[: len(self._scores)]
        self._objective[runs], self._status[runs] = np.minimum(objective, 1e38), status
        i = int(np.argmin(np.where(status < UNSTABLE, objective, np.inf)))
        if status[i] < UNSTABLE and (self.best is None or objective[i] < self.best["score"]):
            self.best = {
                "run": runs.start + i,
                "score": float(objective[i]),
                "status": STATUSES[status[i]],
                "values": {path: float(lanes[i]) for path, lanes in values.items()},
                "loops": {
                    loop: cast(Scores, dict(zip(SCORES, row.tolist(), strict=True)))
                    for loop, row in zip(self.config.scored, scores[..., i], strict=True)
                },
            }
        self.runs = runs.stop

    def __getitem__(self, column: str) -> NDArray[Any]:
        if column == "status":
            return np.array(STATUSES)[self._status[: self.runs]]
        name = paths.match(column, list(self))
        if name is None:
            raise KeyError(f"there is no column {column!r}; {nearest(column, self)}")
        if name in self._space.axes:
            return self._space.values(0, max(self.runs, 1))[name][: self.runs]
        return self._scores[self._columns.index(name), : self.runs]

    def __iter__(self) -> Iterator[str]:
        return iter([*self._space.axes, *self._columns[: len(self._scores)], "status"])

    def __len__(self) -> int:
        return len(self._space.axes) + len(self._scores) + 1

    @property
    def unstable_share(self) -> float:
        """Of the finished runs, counting those that diverged."""
        return np.count_nonzero(self._status[: self.runs] >= UNSTABLE) / max(self.runs, 1)

    @property
    def best_on_average(self) -> BestPoint | None:
        """With a grid and random draws: of the points least often unstable, the best in the mean.

        The best single run is then merely the luckiest draw.
        """
        space = self._space
        samples = self.runs // space.points
        if not space.grid or samples < 2:
            return None
        done, shape = slice(samples * space.points), (samples, space.points)
        stable = self._status[done].reshape(shape) < UNSTABLE
        count = stable.sum(0)
        if not count.any():
            return None
        total = self._objective[done].reshape(shape).sum(0, np.float64, where=stable)
        point = int(np.argmin(np.where(count == count.max(), total, np.inf)))
        values = space.values(point, point + 1)
        return {
            "values": {path: float(values[path][0]) for path in space.grid},
            "score": float(total[point] / count[point]),
            "unstable_share": float(1 - count[point] / samples),
        }

    def to_dict(self) -> SweepSummary:
        """What `softpid sweep --json` prints."""
        status = self._status[: self.runs]
        return {
            "runs": self.runs,
            "planned": self.planned,
            "score": self.score,
            "scored_loops": self.loops,
            "best": self.best,
            "best_on_average": self.best_on_average,
            "unstable": int(np.count_nonzero(status >= UNSTABLE)),
            "unstable_share": float(self.unstable_share),
            "diverged": int(np.count_nonzero(status == DIVERGED)),
            "saturated": int(np.count_nonzero(status == SATURATED)),
        }

    def _view(self) -> tuple[str, Rows]:
        title = f"{self.config.name}: {self.runs:,} runs, {self.unstable_share:.1%} unstable"
        if self.best is None:
            return title, []
        return f"{title}; the best", [{**self.best["values"], self.score: self.best["score"]}]

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each run."""
        return data_frame(dict(self))

    def plot(self, path: PlotPath = None) -> "Figure":
        """Draw the score: a curve for one varied key, a heat map for two. A `path` saves it too."""
        from softpid.studies.sweep.plots import plot_sweep

        score, unstable = self._objective[: self.runs], self._status[: self.runs] >= UNSTABLE
        return plot_sweep(self.config.name, self.to_dict(), self._space, score, unstable, path)


class SweepInterrupted(KeyboardInterrupt):
    """Ctrl-C during a sweep. `result` holds the runs that were finished."""

    def __init__(self, result: Sweep) -> None:
        super().__init__(f"interrupted after {result.runs:,} of {result.planned:,} runs")
        self.result = result


def sweep(
    config: ConfigLike,
    vary: Mapping[str, AxisValues],
    *,
    samples: int | None = None,
    seed: int = 0,
    score: str = "iae",
    loop: str | None = None,
    csv: str | Path | None = None,
    keep: bool = True,
    threads: int | None = None,
    scheduler: str | None = None,
    chunk: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Sweep:
    """Simulate and score every combination of the values in `vary`.

    `vary` maps each path to a sequence of values, or to text: "START:STOP:COUNT", the same with
    ":log", "uniform(LOW,HIGH)", "loguniform(LOW,HIGH)" or "normal(MEAN,SD)". Each point of the
    grid meets the same `samples` random draws. The best run has the lowest `score` of `loop`; by
    default, of all loops together, less the secondaries of cascades.

    Rows go to `csv` as they finish. With `keep` false, the scores are not also held in memory.
    `scheduler` is the address of a Dask scheduler. `chunk` fixes the runs in each piece of work,
    which changes no result. `progress` is called with the runs finished and the runs planned.

    For example:

        runs = softpid.sweep("heated_tank.toml", {"loop.TIC101.pid.kc": "2:20:10"})
        print(runs.best, runs.to_frame())
    """
    if score.lower() not in OBJECTIVES:
        raise InputError(f"score: cannot rank by {score[:40]!r}; {nearest(score, OBJECTIVES)}")
    if threads is not None and not 1 <= threads <= MAX_THREADS:
        raise InputError(f"threads: must be from 1 to {MAX_THREADS}, not {threads}")
    if chunk is not None and not 1 <= chunk <= 10**6:
        raise InputError(f"chunk: must be from 1 to 1,000,000 runs, not {chunk}")
    config = config_of(config)
    plan, space = prepare(config, vary, samples, seed)
    run_effort = effort(config) * _check_size(config, space, keep, scheduler is not None)
    result = Sweep(config, space, score.lower(), _scored(config, loop), keep)
    try:
        with ExitStack() as stack:
            header = ["run", *space.axes, *result._columns, "status"]
            file = stack.enter_context(closing(RowFile(Path(csv), header))) if csv else None
            pool: workers.Workers
            if scheduler is None:
                short = not chunk and workers.is_short(space, run_effort)
                pool = workers.Threads(plan, threads or workers.cores(), one_chunk=short)
            else:
                from softpid.studies.sweep.cluster import Cluster

                pool = Cluster(plan, scheduler)
            stack.callback(pool.close)
            if progress:
                progress(0, space.runs)
            for values, outcome in workers.outcomes(pool, space, run_effort, chunk):
                if file:
                    file.append(result.runs, values, outcome)
                result._add(values, outcome)
                if progress:
                    progress(result.runs, space.runs)
    except KeyboardInterrupt:
        raise SweepInterrupted(result) from None
    return result


def _scored(config: Config, loop: str | None) -> list[str]:
    if loop is not None:
        if name := paths.match(loop, config.scored):
            return [name]
        raise InputError(f"loop.{loop}: there is no {loop[:80]!r}; {nearest(loop, config.scored)}")
    inner = {name for name, block in config.loop.items() if block.primary(config.blocks)}
    return [name for name in config.scored if name not in inner] or list(config.scored)


def _check_size(config: Config, space: Space, keep: bool, on_cluster: bool) -> float:
    """Refuse what could never finish or fit. Returns the ticks of a typical run."""
    spread = np.linspace(0, space.runs - 1, 17).astype(int).tolist()
    clocks = space.axes.keys() & {"tick", "duration"}
    probes = [space.values(run, run + 1) for run in spread] if clocks else [{}]
    ticks = float(np.array([last_ticks(config, values) for values in probes]).mean())
    loop_ticks = ticks * len(config.scored)
    limit = MAX_CLUSTER_LOOP_TICKS if on_cluster else MAX_LOOP_TICKS
    if space.runs * loop_ticks > limit:
        hint = "" if on_cluster else ", or use a cluster with --scheduler"
        raise InputError(
            f"{space.size()} of {ticks:,.0f} ticks make {space.runs * loop_ticks:.2g} loop-ticks, "
            f"above the limit of {limit:.0e}; take fewer values, or shorten the duration{hint}"
        )
    size = 8 * space.runs * len(config.scored) * len(SCORES)
    if keep and size > MAX_KEPT_BYTES:
        raise InputError(
            f"the scores of {space.size()} need {size / 2**30:.3g} GB, above the limit of "
            f"{MAX_KEPT_BYTES / 2**30:g} GB; pass keep=False, and csv= to write them to a file"
        )
    return ticks
