"""The values that a sweep visits."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from softpid.studies.sweep.space import Space, read_axis


def space(samples=None, seed=0, **axes):
    return Space({name: read_axis(text)[0] for name, text in axes.items()}, samples, seed)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0.1:0.5:5", [0.1, 0.2, 0.3, 0.4, 0.5]),
        ("3 : -3 : 3", [3, 0, -3]),
        ("0.1:100:4:LOG", [0.1, 1, 10, 100]),
        ("30s:2 min:4", [30, 60, 90, 120]),
        ("0,5:1,5:3", [0.5, 1, 1.5]),
        ("2:2:1", [2]),
        ("1, 2.5, 1e3", [1, 2.5, 1000]),
        ("[250ms,1s]", [0.25, 1]),
        ("0,5; 2", [0.5, 2]),
        (range(3), [0, 1, 2]),
        ((x for x in (2.5, "1 min")), [2.5, 60]),
        (7, [7]),
    ],
)
def test_values_are_those_that_the_user_would_type(text, values):
    grid = space(x=text)
    assert grid.values(0, grid.runs)["x"].tolist() == values


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("uniform(2, 7)", stats.uniform(2, 5)),
        ("loguniform(0.1, 30)", stats.loguniform(0.1, 30)),
        ("normal(20, 1.5)", stats.truncnorm(-3, 3, 20, 1.5)),
    ],
)
def test_draws_follow_their_distribution_and_are_independent(text, law):
    drawn = space(20_000, x=text, y=text).values(0, 20_000)
    assert stats.kstest(drawn["x"], law.cdf).pvalue > 0.001
    assert abs(np.corrcoef(drawn["x"], drawn["y"])[0, 1]) < 0.03


def test_draws_depend_on_the_seed_and_path_alone():
    alone = space(4, x="uniform(0,1)").values(0, 4)["x"]
    beside = space(4, y="normal(0,1)", g="1:3:3", x="uniform(0,1)").values(0, 12)
    assert beside["x"].tolist() == np.repeat(alone, 3).tolist()
    assert beside["g"].tolist() == [1, 2, 3] * 4
    assert not np.isin(space(4, seed=1, x="uniform(0,1)").values(0, 4)["x"], alone).any()


@given(st.integers(0, 119), st.integers(1, 120))
def test_any_stretch_of_runs_is_a_slice_of_the_whole(start, count):
    runs = space(10, a="1:2:4", x="normal(5,1)", b="1,5,9")
    stop = min(start + count, 120)
    for path, values in runs.values(start, stop).items():
        assert values.tolist() == runs.values(0, 120)[path][start:stop].tolist()
