import math

import numpy as np
import pytest
from scipy import signal

import softpid
from softpid.assessment.oscillation import find_irregular
from softpid.step_measures import step_response
from support import CONFIGS

TIME = np.arange(1200.0)


def assess(pv, sp=50.0, out=40.0, time=TIME, **keys):
    pv, sp, out, time = np.broadcast_arrays(pv, sp, out, time)
    columns = {"time": time, "pv": pv, "sp": sp, "out": out}
    return softpid.assess(columns, pv="pv", sp="sp", out="out", **keys)


def second_order(time, zeta, tau=20):
    """A unit step at 0, and the textbook's measures of it."""
    omega, t = math.sqrt(1 - zeta**2) / tau, np.maximum(time, 0)
    curve = 1 - np.exp(-zeta * t / tau) * (
        np.cos(omega * t) + zeta / tau / omega * np.sin(omega * t)
    )
    overshoot = math.exp(-math.pi * zeta / math.sqrt(1 - zeta**2))
    return curve, {
        "overshoot": overshoot,
        "decay_ratio": overshoot**2,
        "rise_time": (math.pi - math.acos(zeta)) / omega,
        "response_time": time[np.flatnonzero(np.abs(curve - 1) > 0.05)[-1]] + 0.5,
        "period": 2 * math.pi / omega,
    }


def noise(seed, memory=0.0, rows=1200):
    white = np.random.default_rng(seed).standard_normal(rows)
    return signal.lfilter([math.sqrt(1 - memory**2)], [1, -memory], white)


def test_each_row_counts_until_the_next():
    found = assess([48, 53, math.nan, 50, 90], out=[100, 60, 60, 70, 0], time=[0, 2, 5, 6, 10])
    assert (found.ie, found.iae, found.ise, found.itae) == (4 - 9, 4 + 9, 8 + 27, 2 * 9)
    assert (found.travel, found.reversals) == (120, 2)
    assert (found.time_saturated, found.time_scored) == (2, 9)
    assert assess([1, 2, 3], out=[70, 60, 65], time=[0, 2, 5], limits=(10, 70)).time_saturated == 2


def test_agrees_with_simulate(cli, tmp_path):
    file, plot = tmp_path / "run.csv", tmp_path / "loop.svg"
    simulated = cli("simulate", CONFIGS / "heated_tank.toml", "--csv", file, "--json")
    (expected,) = simulated.json["loops"].values()
    found = cli("assess", file, "--pv=pv", "--sp=sp", "--out=out", "--plot", plot, "--json").json
    for key in ("ie", "iae", "ise", "itae", "travel", "time_saturated"):
        assert found[key] == pytest.approx(expected[key], rel=1e-6)
    # The record does not say when the later disturbance came; it must not count as response.
    (step,), (wanted,) = found["steps"], expected["steps"]
    for key in ("at", "size", "overshoot", "response_time"):
        assert step[key] == pytest.approx(wanted[key], rel=0.01, abs=0.003)
    assert "setpoint" in plot.read_text()
    assert "no sustained oscillation" in cli("assess", file, "--pv=pv", "--sp=sp", "--out=out").out


SPOILT = {
    "clean": (lambda y, seed: y, 0.005),
    "white noise": (lambda y, seed: y + 0.1 * noise(seed), 0.05),
    "filtered noise": (lambda y, seed: y + 0.05 * noise(seed, 0.8), 0.05),
    "quantised": (lambda y, seed: 0.1 * np.round(y / 0.1 + seed / 5), 0.05),
    "both": (lambda y, seed: 0.25 * np.round((y + 0.1 * noise(seed)) / 0.25), 0.05),
}


@pytest.mark.parametrize("way", SPOILT)
@pytest.mark.parametrize("size", [5, -5])
def test_step_measures(way, size):
    spoil, within = SPOILT[way]
    curve, expected = second_order(TIME - 100, 0.25)
    settled, times = expected.pop("response_time"), []
    for seed in range(5):
        (step,) = assess(spoil(50 + size * curve, seed), 50.0 + size * (TIME >= 100)).steps
        assert (step.at, step.size) == (100, size)
        found = {key: getattr(step, key) for key in expected}
        assert found == pytest.approx(expected, rel=within, abs=0.6 * within)
        times.append(step.response_time)
    # Noise can push one more swing out of the band, which adds half a period at once.
    assert np.median(times) == pytest.approx(settled, rel=within)
    assert times == pytest.approx([settled] * 5, abs=0.5 * expected["period"])


@pytest.mark.parametrize("way", SPOILT)
def test_noise_is_not_taken_for_a_swing(way):
    pv = 50 + 5 * -np.expm1(-np.maximum(TIME - 200, 0) / 40)
    for seed in range(5):
        step = step_response(TIME, SPOILT[way][0](pv, seed), 50, 55)
        assert step.overshoot < 0.02
        assert step.period is None
        assert step.response_time == pytest.approx(200 + 40 * math.log(20), rel=0.06)


def test_each_step_is_measured_but_no_ramp():
    sp = 50.0 + 4 * (TIME >= 100) - 6 * (TIME >= 500) + np.clip(TIME - 900, 0, 50) / 10
    pv = 50 + signal.lfilter([0, 1 - math.exp(-1 / 30)], [1, -math.exp(-1 / 30)], sp - 50)
    steps = assess(pv, sp).steps
    assert [(step.at, step.size) for step in steps] == [(100, 4), (500, -6)]
    assert [s.response_time for s in steps] == pytest.approx([30 * math.log(20)] * 2, rel=0.01)


WAVE = np.sin(2 * np.pi * TIME / 73)


@pytest.mark.parametrize(
    "swing",
    [WAVE, np.sign(WAVE), WAVE + TIME / 100, WAVE * (TIME > 550)],
    ids=["sine", "square", "drift", "late"],
)
def test_oscillation(swing):
    found = assess(50 + 2 * swing + noise(0))
    assert (found.oscillating, found.from_setpoint) == (True, False)
    assert found.period == pytest.approx(73, rel=0.02)


def test_oscillation_that_comes_from_the_setpoint():
    found = assess(50 + 1.8 * np.roll(WAVE, 4) + 0.1 * noise(0), 50 + 2 * WAVE)
    assert found.from_setpoint
    assert (found.period, found.amplitude) == pytest.approx((73, 1.8), rel=0.05)
    assert assess(50 + WAVE + 9 * (TIME > 300), 50.0 + 9 * (TIME > 295)).from_setpoint is False


@pytest.mark.parametrize("memory", [0, 0.9, 0.99])
def test_noise_does_not_oscillate(memory):
    assert not any(assess(50 + noise(seed, memory)).oscillating for seed in range(15))


def test_a_swing_that_dies_away_is_not_sustained():
    found = assess(50 + 5 * second_order(TIME - 20, 0.05, 10)[0], 50.0 + 5 * (TIME >= 20))
    assert (found.oscillating, found.period) == (False, None)


def test_a_steady_loop():
    found = assess(50.0)
    assert (found.iae, found.oscillating, found.steps) == (0, False, [])
    assert "manual" in found.summary[-1]


def test_the_top_of_a_slow_swing_is_not_taken_for_settling():
    t = np.maximum(TIME - 100, 0)
    curve = 1 - 1.25 * np.exp(-t / 12) + 0.25 * np.exp(-t / 200)
    (step,) = assess(50 + 5 * curve + 0.05 * noise(0), 50.0 + 5 * (TIME >= 100)).steps
    assert step.overshoot == pytest.approx(curve.max() - 1, abs=0.02)
    assert step.response_time == pytest.approx(200 * math.log(0.25 / 0.05), rel=0.1)


def test_a_rounding_error_at_the_start_is_no_step():
    time = np.arange(100.0)
    trend = {"time": time, "pv": 50 + 1e-14 * (time < 20), "sp": 50 + 0 * time, "out": 0 * time}
    assert not softpid.assess(trend, pv="pv", sp="sp", out="out").steps


@pytest.mark.parametrize("seed", range(5))
def test_irregular_cycles(seed):
    rng = np.random.default_rng(seed)
    lengths = rng.choice([25, 30, 40, 60, 150], 18)
    square = np.repeat((-1.0) ** np.arange(18) * rng.uniform(0.8, 1.2, 18), lengths)
    pv = 50 + signal.lfilter([0.4], [1, -0.6], square) + 0.06 * noise(seed, rows=len(square))
    found = assess(pv, time=np.arange(len(pv)))
    assert found.oscillating and found.amplitude == pytest.approx(1, rel=0.3)
    assert found.period == pytest.approx(2 * lengths.mean(), rel=0.3)


@pytest.mark.parametrize("memory", [0.5, 0.9, 0.98, 0.995])
def test_wandering_is_no_irregular_cycle(memory):
    assert not any(find_irregular(noise(seed, memory), 0) for seed in range(100))


@pytest.mark.parametrize("held", [1, 4, 12])
def test_a_ramp_that_is_written_now_and_then_has_no_steps(held):
    sp = np.clip(20 + (TIME // held * held - 100) / 60, 20, 30.0002)
    assert assess(20 + signal.lfilter([0.02], [1, -0.98], sp - 20), sp).steps == []


def test_without_a_setpoint():
    columns = {"time": TIME, "pv": 50 + 2 * np.sin(TIME / 15), "out": 0 * TIME}
    found = softpid.assess(columns, pv="pv", out="out")
    assert (found.period, found.mean_absolute_error) == pytest.approx((94.2, 4 / np.pi), rel=0.02)
    assert found.from_setpoint is None and "its median" in found.summary[0]


def test_a_growing_swing_is_an_oscillation():
    found = assess(50 + 0.05 * np.exp(TIME / 210) * np.sin(TIME / 9) + 0.02 * noise(0))
    assert found.period == pytest.approx(18 * np.pi, rel=0.05)
