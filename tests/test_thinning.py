"""No extreme is lost, by the thinner or by any of those who draw with it."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from softpid import plotting
from softpid.history.reading import _thinned
from softpid.thinning import extreme_rows, extremes

VALUES = st.floats() | st.sampled_from([np.nan, 1.0, 2.0])


def tables(columns):
    return arrays(float, st.tuples(st.integers(1, 80), st.sampled_from(columns)), elements=VALUES)


def ends(values):
    return np.array([np.fmin.reduce(values), np.fmax.reduce(values)])


@given(tables([1, 3, 70]), st.sets(st.integers(1, 79)))
def test_each_stretch_keeps_its_lowest_and_highest_value(table, cuts):
    starts = np.array([0, *sorted(cut for cut in cuts if cut < len(table))])
    lows, highs = extremes(np.fmin, table, starts), extremes(np.fmax, table, starts)
    picked = extreme_rows(table[:, 0], starts)
    for n, rows in enumerate(np.split(np.arange(len(table)), starts[1:])):
        assert_array_equal([lows[n], highs[n]], ends(table[rows]))
        assert rows[0] <= picked[n, 0] <= picked[n, 1] <= rows[-1]
        assert_array_equal(ends(table[picked[n], 0]), ends(table[rows, 0]))


@given(tables([1]), st.integers(1, 10))
def test_a_plotted_line_keeps_its_ends_extremes_and_gaps(table, points):
    y = table[:, 0]
    rows, kept = plotting.thinned(np.arange(len(y)), y, points)
    assert (rows[0], rows[-1]) == (0, len(y) - 1)
    assert_array_equal(kept, y[rows])
    assert_array_equal(ends(kept), ends(y))
    assert np.isnan(kept).any() == np.isnan(y).any()


def test_a_gap_does_not_hide_the_trough_beside_it():
    y = np.full(100_000, 50.0)
    y[[1001, 1002, 1003]] = np.nan, 50, 20
    assert np.nanmin(plotting.thinned(np.arange(len(y)), y)[1]) == 20


@given(tables([1, 3]), st.integers(2, 40), st.integers(0, 1000))
def test_a_history_keeps_each_signals_extremes(table, most, seed):
    time = np.cumsum(np.random.default_rng(seed).choice([0, 1, 1, 30], len(table)))
    thin = _thinned(np.column_stack([time, np.ones(len(time)), time, table]), most)
    assert len(thin) <= most
    assert (thin[0, 0], thin[-1, 0]) == (time[0], time[-1])
    assert (np.diff(thin[:, 0]) >= 0).all()
    assert_array_equal(ends(thin[:, 3:]), ends(table))
