"""Records are made with scipy, from plants whose parameters are known."""

import math

import numpy as np
import pytest
from scipy import signal
from scipy.optimize import curve_fit

import softpid
from softpid import InputError
from softpid.analysis.lags import respond

ROWS = 600
TIME = np.arange(ROWS, dtype=float)
STEP = 10.0 * (TIME >= 50)
FIRST = ([2.5], [40, 1], 12.4)
FIRST_TRUTH = {"gain": 2.5, "tau": 40, "delay": 12.4}


def response(numerator, denominator, delay, u):
    """To an input held for 1 s a row, with the delay in tenths of that."""
    fine = np.r_[np.zeros(round(10 * delay)), np.repeat(u, 10)][: 10 * len(u)]
    b, a, _ = signal.cont2discrete((numerator, denominator), 0.1)
    return signal.lfilter(b[0], a, fine)[::10]


def switching(rng, rows, hold):
    return np.repeat(rng.choice([-5.0, 5.0], rows // hold + 1), hold)[:rows]


def closed_loop(rng):
    """PI on 2.5 exp(-12.4s)/(40s+1). The controller acts on the noise too."""
    y = integral = 0.0
    u, measured = np.zeros(ROWS + 13), np.zeros(ROWS)
    whole, part = math.exp(-1 / 40), math.exp(-0.6 / 40)
    for k in range(ROWS):
        measured[k] = y + 0.15 * rng.standard_normal()
        error = 10 * (k > 50) - 15 * (k > 300) - measured[k]
        integral += error / 40
        u[k + 13] = 0.7 * (error + integral)
        y = whole * y + 2.5 * ((1 - part) * u[k + 1] + (part - whole) * u[k])
    return u[13:], measured


def open_loop(plant, u, noise=0.25, extra=0.0):
    return lambda rng: (u, response(*plant, u) + extra + noise * rng.standard_normal(ROWS))


def cut_from_a_longer_test(rng):
    u = switching(rng, 2 * ROWS, 7)
    y = response([2.5], [900, 75, 1], 30.4, u) + 0.05 * rng.standard_normal(len(u))
    return u[ROWS:], y[ROWS:]


def coloured(rng):
    noise = signal.lfilter([0.05], [1, -0.9], rng.standard_normal(ROWS))
    return STEP, response(*FIRST, STEP) + noise


RAMP = ([0.02], [1, 0], 12.4)
CASES = {
    "a step": (open_loop(FIRST, STEP), "fopdt", FIRST_TRUTH),
    "filtered noise": (coloured, "fopdt", FIRST_TRUTH),
    "closed loop": (closed_loop, "fopdt", FIRST_TRUTH),
    "not at rest": (open_loop(FIRST, STEP, extra=8 * np.exp(-TIME / 40)), "fopdt", FIRST_TRUTH),
    "a long delay and a falling output": (
        open_loop(([-2.5], [8, 1], 80.4), switching(np.random.default_rng(5), ROWS, 5)),
        "fopdt",
        {"gain": -2.5, "tau": 8, "delay": 80.4},
    ),
    "two lags": (
        open_loop(([2.5], [900, 75, 1], 12.4), STEP, 0.05),
        "sopdt",
        {"gain": 2.5, "tau": 60, "tau2": 15, "delay": 12.4},
    ),
    "two lags, cut from a longer test": (
        cut_from_a_longer_test,
        "sopdt",
        {"gain": 2.5, "tau": 60, "tau2": 15, "delay": 30.4},
    ),
    "underdamped": (
        open_loop(([2.5], [225, 6, 1], 12.4), STEP),
        "sopdt",
        {"gain": 2.5, "tau": 15, "damping": 0.2, "delay": 12.4},
    ),
    "integrating": (
        open_loop(RAMP, STEP - 10 * (TIME > 300)),
        "integrating",
        {"gain": 0.02, "delay": 12.4},
    ),
    "integrating, out of balance": (
        open_loop(RAMP, STEP, 0.1, -0.08 * TIME),
        "integrating",
        {"gain": 0.02, "delay": 12.4},
    ),
    "integrating, with a lag": (
        open_loop(([0.02], [30, 1, 0], 12.4), STEP - 10 * (TIME > 300), 0.05),
        "integrating",
        {"gain": 0.02, "tau": 30, "delay": 12.4},
    ),
}


def identify(u, y, **keys):
    return softpid.identify({"u": u + 30, "y": y + 60}, input="u", output="y", dt=1, **keys)


def identified(case, seed=0, **keys):
    return identify(*CASES[case][0](np.random.default_rng(seed)), **keys)


@pytest.mark.parametrize("denominator", [[0, 40], [900, 75], [400, 40], [225, 6]])
def test_the_response_is_exact(denominator):
    u = switching(np.random.default_rng(0), ROWS, 3)
    expected = response([1], np.trim_zeros([*denominator, 1]), 12.4, u)
    found = respond(*denominator[::-1], TIME[::7], TIME, u, 12.4)
    np.testing.assert_allclose(found, expected[::7], atol=1e-7)


@pytest.mark.parametrize("case", CASES)
def test_finds_the_model_and_its_parameters(case):
    _, model, truth = CASES[case]
    found = identified(case)
    assert (found.model, found.reliable, found.unfixed) == (model, True, [])
    assert {key: getattr(found, key) for key in truth} == pytest.approx(truth, rel=0.05)


def test_intervals_hold_the_truth_about_95_times_in_100():
    held = []
    for case in ("a step", "filtered noise", "closed loop", "two lags", "integrating"):
        _, model, truth = CASES[case]
        for seed in range(14):
            bounds = identified(case, seed, model=model).intervals
            held += [bounds[key][0] <= value <= bounds[key][1] for key, value in truth.items()]
    assert 0.89 <= np.mean(held) <= 0.99


def test_intervals_agree_with_scipy():
    u, y = CASES["a step"][0](np.random.default_rng(0))

    def curve(t, gain, tau, delay, start):
        return start + 10 * gain * -np.expm1(-np.maximum(t - 50 - delay, 0) / tau)

    best, spread = curve_fit(curve, TIME, y, [2.5, 40, 12.4, 0])
    found = identify(u, y)
    for key, value, error in zip(FIRST_TRUTH, best, np.sqrt(np.diag(spread)), strict=False):
        assert getattr(found, key) == pytest.approx(value, rel=1e-3)
        assert np.ptp(found.intervals[key]) == pytest.approx(2 * 1.96 * error, rel=0.15)


def test_says_whether_the_record_starts_at_rest():
    assert identified("a step").at_rest
    assert "does not start at rest" in identified("not at rest").reason


def test_several_inputs():
    rng = np.random.default_rng(3)
    u, d = switching(rng, ROWS, 40), switching(rng, ROWS, 55)
    y = response(*FIRST, u - u[0]) + response([-0.8], [15, 1], 31.7, d - d[0])
    columns = {"time": TIME, "u": u, "d": d, "y": y + 0.1 * rng.standard_normal(ROWS)}
    first, second = softpid.identify(columns, input=["u", "d"], output="y").paths
    assert (first.gain, first.tau, first.delay) == pytest.approx((2.5, 40, 12.4), rel=0.03)
    assert (second.gain, second.tau, second.delay) == pytest.approx((-0.8, 15, 31.7), rel=0.03)
    columns["d"] = 2 * u
    assert not softpid.identify(columns, input=["u", "d"], output="y").reliable


def test_uneven_times_and_missing_samples():
    rng = np.random.default_rng(0)
    time = np.sort(np.r_[rng.uniform(0, 600, 300), 50])
    y = 25 * -np.expm1(-np.maximum(time - 62.4, 0) / 40)
    y[100:130] = np.nan
    found = softpid.identify({"t": time, "u": 10 * (time >= 50), "y": y}, input="u", output="y")
    assert (found.model, found.tf) == ("fopdt", "2.5 exp(-12.4s) / (40s+1)")


def test_a_long_record_of_a_quick_plant():
    u = 10.0 * (np.arange(30_000) >= 17_000)
    y = response([2.5], [8, 1], 5.4, u) + 0.05 * np.random.default_rng(0).standard_normal(len(u))
    found = identify(u, y)
    assert (found.gain, found.tau, found.delay) == pytest.approx((2.5, 8, 5.4), rel=0.02)


@pytest.mark.parametrize(("noise", "within"), [(0, 0.01), (0.1, 0.1)])
def test_the_tangent(noise, within):
    """Two equal lags T are steepest at T: the tangent gives tau = eT and delay = (3 - e)T."""
    u, y = open_loop(([2.5], [1600, 80, 1], 10), STEP, noise)(np.random.default_rng(0))
    found = identify(u, y, model="tangent")
    expected = (2.5, 40 * math.e, 10 + 40 * (3 - math.e))
    assert (found.gain, found.tau, found.delay) == pytest.approx(expected, rel=within)
    assert not identify(u[:150], y[:150], model="tangent").reliable


def test_swapped_columns_give_no_confident_model():
    y = response(*FIRST, STEP) + np.random.default_rng(0).normal(0, 0.1, ROWS)
    assert not identify(y, STEP).reliable


def test_an_input_that_never_moves():
    y = response(*FIRST, np.full(ROWS, 10.0))
    with pytest.raises(InputError, match=r"u never moves from 30.*--input-before"):
        identify(0 * STEP, y)
    assert identify(0 * STEP, y, input_before=20).tf == "2.5 exp(-12.4s) / (40s+1)"
    with pytest.raises(InputError, match="y never moves from 60"):
        identify(STEP, 0 * y)


@pytest.mark.parametrize("memory", [0.0, 1.0])
def test_an_output_that_ignores_the_input_gives_no_confident_model(memory, tmp_path):
    y = signal.lfilter([1], [1, -memory], np.random.default_rng(0).standard_normal(ROWS))
    found = identify(STEP, y)
    assert not found.reliable
    with pytest.raises(InputError, match="in doubt"):
        found.write(tmp_path / "loop.toml")


def test_a_record_too_short_to_settle_does_not_fix_the_gain(cli, tmp_path):
    u, y = open_loop(([2.5], [4000, 1], 12.4), STEP, 0.1)(np.random.default_rng(0))
    found = identify(u, y, model="fopdt")
    assert {"gain", "tau"} <= set(found.unfixed)
    np.savetxt(path := tmp_path / "short.txt", np.c_[TIME, u, y])
    done = cli("identify", path, "--input", 2, "--output", 3, "--model", "fopdt")
    assert "record for longer" in done.out
    assert "tf =" not in done.out


@pytest.mark.parametrize(
    "case",
    ["a step", "a long delay and a falling output", "underdamped", "integrating, out of balance"],
)
def test_the_written_config_rests_and_then_follows_its_setpoint(case, tmp_path):
    identified(case).write(path := tmp_path / "loop.toml")
    result = softpid.simulate(softpid.load(path))
    error = result["loop1.sp"] - result["loop1.pv"]
    (step,) = result.loops["loop1"]["steps"]
    assert np.abs(error[result.time < step["at"]]).max() < 1e-4 * step["size"]
    assert abs(error[-1]) < 0.02 * step["size"]


def test_names_stay_text_in_the_config(tmp_path):
    name = 'a "b" {c} \\ = 1 (m³/h")'
    columns = {name: 1000 + 20 * STEP, "y": 900 + response(*FIRST, 20 * STEP)}
    found = softpid.identify(columns, input=name, output="y", dt=1)
    found.write(path := tmp_path / "loop.toml")
    loop = softpid.load(path).loop["loop1"]
    assert loop.valve.unit == 'm³/h"'
    assert loop.valve.range[0] < 1000 < 1200 < loop.valve.range[1]


def test_from_a_file_to_a_tuning(cli, tmp_path):
    np.savetxt(file := tmp_path / "step.csv", np.c_[TIME, 30 + STEP, 60 + response(*FIRST, STEP)])
    config, plot = tmp_path / "loop.toml", tmp_path / "fit.png"
    command = ("identify", file, "--input", 2, "--output", 3, "--write", config)
    done = cli(*command, "--plot", plot, "--json")
    assert (done.json["tau2"], done.json["read"]["rows"]) == (None, ROWS)
    assert plot.read_bytes().startswith(b"\x89PNG")
    simc = 40 / (2.5 * 2 * 12.4)
    assert cli("tune", "--tf", done.json["tf"], "--json").json["kc"] == pytest.approx(
        simc, rel=1e-3
    )
    # Half a tick of 1 s joins the dead time.
    assert softpid.load(config).loop["loop1"].pid.kc == pytest.approx(simc * 12.4 / 12.9, rel=1e-3)
    config.write_text("mine")
    again = cli(*command)
    assert (again.code, config.read_text()) == (2, "mine")
    assert "exists already" in again.err


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"model": "fodpt"}, "did you mean 'fopdt'"),
        ({"input": "y"}, "two signals"),
        ({"dt": "fast"}, "not a duration"),
        ({"end": 5}, "needs 10 or more"),
        ({"tiem": 1}, "did you mean 'time'"),
    ],
)
def test_bad_arguments(keys, message):
    with pytest.raises(InputError, match=message):
        softpid.identify({"u": STEP, "y": TIME}, **{"input": "u", "output": "y", "dt": 1} | keys)


def test_a_failing_probes_spikes_are_left_out():
    u, y = CASES["a step"][0](np.random.default_rng(0))
    y[69::100] = -187
    found = identify(u, y)
    assert (found.gain, found.tau, found.delay) == pytest.approx((2.5, 40, 12.4), rel=0.05)
    assert "6 spikes in y, the first -127" in found.to_dict()["read"]["notes"][-1]


def test_an_inverse_response_is_not_taken_for_a_moving_start():
    u, y = open_loop(([-24, 2.5], [240, 38, 1], 0), 10.0 * (TIME >= 20))(np.random.default_rng(0))
    found = identify(u, y)
    assert found.at_rest
    assert found.gain == pytest.approx(2.5, rel=0.03)


def test_a_long_gap():
    time, y = np.r_[TIME, 1e6], np.r_[response(*FIRST, STEP), 25]
    found = softpid.identify({"t": time, "u": np.r_[STEP, 10], "y": y}, input="u", output="y")
    assert found.tf == "2.5 exp(-12.4s) / (40s+1)"


def test_an_output_that_is_logged_on_change():
    u = STEP - 20 * (TIME >= 330)
    y = 0.2 * np.round(response(*FIRST, u) / 0.2)
    rows = np.flatnonzero((np.diff(y, prepend=1) != 0) | (np.diff(u, prepend=0) != 0))
    logged = [y[row] if row == 0 or y[row] != y[row - 1] else None for row in rows]
    found = softpid.identify({"t": TIME[rows], "u": u[rows], "y": logged}, input="u", output="y")
    assert (found.gain, found.tau, found.delay) == pytest.approx((2.5, 40, 12.4), rel=0.01)
    assert "logged on change" in found.to_dict()["read"]["notes"][-1]


@pytest.mark.parametrize(
    "u",
    [
        3 * np.sin(TIME / 9) + 4 * np.sin(TIME / 23) + 5 * np.sin(TIME / 61),
        8 * np.sin(TIME**2 / 9000),
        np.abs((TIME / 8) % 20 - 10) - 10,
    ],
    ids=["sines", "a chirp", "ramps"],
)
def test_a_smooth_test_in_manual_is_not_taken_for_a_controller(u):
    found = identify(*open_loop(FIRST, u, 0.1)(np.random.default_rng(0)))
    assert found.reliable and not found.in_auto
    assert (found.gain, found.tau, found.delay) == pytest.approx((2.5, 40, 12.4), rel=0.03)


@pytest.mark.parametrize("gain", [2.5, -2.5])
def test_a_thermostat_at_one_setpoint_gives_no_confident_model(gain):
    u, y = np.zeros(ROWS + 13), np.zeros(ROWS)
    for k in range(1, ROWS):
        y[k] = y[k - 1] + (gain * (u[k] - 4 - 2 * (k > 250)) - y[k - 1]) / 40
        u[k + 13] = 10 * (y[k] / gain < (0.3 if u[k + 12] else -0.3))
    found = identify(u[13:], y)
    assert found.in_auto and not found.reliable


def test_a_long_record_of_a_loop_in_auto():
    noise = 0.15 * np.random.default_rng(9).standard_normal(30_000)
    u, y = closed_loop(np.random.default_rng(0))
    u, y = np.r_[-0.7 * noise, u], np.r_[noise, y]
    found = identify(u, y)
    assert found.in_auto and "only" in found.to_dict()["read"]["notes"][-1]
    assert (found.gain, found.tau, found.delay) == pytest.approx((2.5, 40, 12.4), rel=0.05)


def test_many_steps_by_hand_on_a_quick_plant_are_no_feedback():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.normal(0, 5, 100), 6)
    assert not identify(u, 2.5 * (0.6 * u + 0.4 * np.roll(u, 1)) + rng.normal(0, 0.1, 600)).in_auto
