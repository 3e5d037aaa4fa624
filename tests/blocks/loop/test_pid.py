"""The stand-alone controller, which is the loops' kernel."""

import copy
import math

import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from softpid import PID, InputError

INTEGRAL_STEP = 2 / 20 * 5  # kc/ti · error · dt, for an error of 5


def settled(**keys):
    pid = PID(**{"kc": 2, "ti": 20, "bias": 40} | keys)
    assert pid.step(50, 50, 1) == 40
    return pid


def run(pid, sp, pv, count):
    return [pid.step(sp, pv, 1.0) for _ in range(count)]


def test_pi_alone_drops_ramps_and_returns():
    pid = PID(kc=1, ti="1 min", bias=50)
    pid.step(40, 40, 0.01)
    pulse = [pid.step(40, 60, 0.01) for _ in range(6000)]
    assert pulse[0] == pytest.approx(30, abs=0.01)
    assert pulse[2999] == pytest.approx(20)
    assert pulse[-1] == pytest.approx(10)
    assert pid.step(40, 40, 0.01) == pytest.approx(30)


@pytest.mark.parametrize(
    ("keys", "kp", "ki", "kd"),
    [
        ({"kc": 1.7}, 1.7, 0, 0),
        ({"ki": 0.3}, 0, 0.3, 0),
        ({"kc": 1.7, "ti": 8}, 1.7, 1.7 / 8, 0),
        ({"kc": 1.7, "td": 3}, 1.7, 0, 5.1),
        ({"kc": 1.7, "ti": 8, "td": 3}, 1.7, 1.7 / 8, 5.1),
        ({"kc": 1.7, "ti": 8, "td": 3, "form": "series"}, 1.7 * 11 / 8, 1.7 / 8, 5.1),
        ({"band": 40, "ti": 8}, 2.5, 2.5 / 8, 0),
        ({"kp": 1.2, "ki": 0.4, "kd": 0.9}, 1.2, 0.4, 0.9),
        ({"kc": 1.7, "ti": 8, "td": 3, "action": "direct"}, -1.7, -1.7 / 8, -5.1),
    ],
)
def test_each_form_is_its_transfer_function_by_backward_differences(keys, kp, ki, kd):
    dt, b, c = 0.4, 0.6, 0.3
    sp, pv = np.random.default_rng(1).normal(size=(2, 200))
    sp[0] = pv[0] = 0
    z = ct.tf("z")
    s = (z - 1) / (dt * z)
    lag = kd / kp / 10 if kd else 0

    def response(p_weight, d_weight, signal):
        law = kp * p_weight + ki / s + kd * d_weight * s / (lag * s + 1)
        return ct.forced_response(law, U=signal).outputs

    pid = PID(**keys, b=b, c=c, limits=(-1e6, 1e6))
    outputs = [pid.step(*pair, dt) for pair in zip(sp, pv, strict=True)]
    assert outputs == pytest.approx(response(b, c, sp) - response(1, 1, pv), abs=1e-8)


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf, None])
def test_one_bad_pv_holds_is_flagged_and_the_next_carries_on(bad):
    pid = settled()
    assert (pid.step(50, bad, 1), pid.quality) == (40, "bad")
    assert (pid.step(50, 45, 1), pid.quality) == (pytest.approx(50 + INTEGRAL_STEP), "good")


@pytest.mark.parametrize(("resume", "start"), [("integral", 50), ("bumpless", 5)])
def test_safe_on_bad_pv_rides_out_one_sample_and_recovers(resume, start):
    pid = settled(on_bad_pv="safe", safe_output=5, resume=resume)
    assert run(pid, 50, math.nan, 3) == [40, 5, 5]
    assert pid.step(50, 45, 1) == pytest.approx(start + INTEGRAL_STEP)


def test_saturation_by_p_alone_stores_no_integral():
    pid = settled()
    assert run(pid, 100, 50, 60) == [100] * 60
    assert pid.step(50, 50, 1) == pytest.approx(40)


def test_the_integral_reaches_the_limit_and_leaves_it_at_once():
    pid = settled()
    assert run(pid, 55, 50, 500)[-1] == 100
    assert pid.step(55, 51, 1) == pytest.approx(100 - 2 + 0.4)


def test_back_calculation_settles_where_its_two_pulls_balance():
    pid = settled(anti_windup="back_calculation", tracking_time=4)
    run(pid, 60, 50, 1000)
    p, i, _ = pid.terms
    assert 40 + p + i - 100 == pytest.approx(4 * 2 / 20 * 10)  # Tt · ki · e


def test_without_anti_windup_the_integral_runs_on():
    pid = settled(anti_windup="none")
    run(pid, 100, 50, 60)
    assert pid.terms[1] == pytest.approx(60 * 2 / 20 * 50)


@pytest.mark.parametrize("method", ["conditional", "back_calculation", "none"])
def test_without_integral_action_saturation_leaves_no_bias(method):
    pid = settled(ti=None, anti_windup=method)
    run(pid, 100, 0, 100)
    assert pid.step(50, 48, 1) == pytest.approx(44)


def test_manual_to_auto_is_bumpless():
    pid = settled(td=3)
    pid.mode, pid.manual = "manual", 40
    assert run(pid, 50, 45, 50) == [40] * 50
    pid.mode = "auto"
    assert pid.step(50, 45, 1) == pytest.approx(40 + INTEGRAL_STEP)


def test_a_controller_made_in_manual_starts_auto_from_there():
    pid = PID(kc=2, ti=20, mode="manual", manual=33)
    pid.mode = "auto"
    assert pid.step(50, 45, 1) == pytest.approx(33 + INTEGRAL_STEP)


def test_auto_to_manual_holds_the_output():
    pid = settled()
    last = run(pid, 50, 45, 7)[-1]
    pid.mode = "manual"
    assert pid.step(50, 20, 1) == last


def test_without_integral_action_a_transfer_fades_back_to_the_bias():
    pid = settled(ti=None, balance_time=30, mode="manual", manual=40)
    pid.mode = "auto"
    outputs = [pid.step(50, 45, 0.01) for _ in range(3001)]
    assert outputs[0] == 40
    assert outputs[-1] == pytest.approx(50 - 10 / math.e, abs=0.01)


def test_retuning_moves_the_output_by_one_integral_step():
    pid = settled()
    last = run(pid, 50, 45, 3)[-1]
    pid.tune(kc=8)
    assert pid.step(50, 45, 1) == pytest.approx(last + 4 * INTEGRAL_STEP)


def test_narrowed_limits_leave_no_windup():
    pid = settled(bias=40)
    pid.tune(limits=(0, 25))
    assert pid.step(50, 50, 1) == 25
    assert pid.step(50, 51, 1) == pytest.approx(25 - 2 - 0.1)


def test_no_derivative_kick_from_a_setpoint_step_or_on_the_first_scan():
    assert PID(kc=2, td=5, bias=40).step(50, 45, 1) == 50
    assert settled(ti=None, td=5).step(55, 50, 1) == 50


@pytest.mark.parametrize(("resume", "start"), [("integral", 50), ("bumpless", 0)])
def test_time_spent_off_is_not_integrated(resume, start):
    pid = settled(resume=resume)
    pid.mode = "off"
    assert set(run(pid, 50, 45, 3600)) == {0}
    pid.mode = "auto"
    assert pid.step(50, 45, 1) == pytest.approx(start + INTEGRAL_STEP)


def test_a_gap_of_three_hours_neither_integrates_nor_differentiates():
    pid = settled(td=5)
    assert pid.step(50, 45, 3 * 3600) == 50
    assert pid.step(50, 45, 1) == pytest.approx(50 + INTEGRAL_STEP)


def test_irregular_steps_are_integrated_in_full():
    pid = settled()
    steps = [0.001, 1.0, 0.002, 7.0, 3.0]
    outputs = [pid.step(50, 45, dt) for dt in steps]
    assert outputs[-1] == pytest.approx(50 + INTEGRAL_STEP * sum(steps))


@pytest.mark.parametrize(("resume", "start"), [("integral", 50), ("bumpless", 40)])
def test_a_pv_that_returns_after_a_dropout_gives_no_derivative_spike(resume, start):
    pid = settled(td=5, resume=resume)
    assert set(run(pid, 50, math.nan, 600)) == {40}
    assert pid.step(50, 45, 1) == pytest.approx(start + INTEGRAL_STEP)


def test_too_much_feedforward_drives_the_integral_negative():
    pid, pv = PID(kc=2, ti=20), 0.0
    for _ in range(2000):
        out = pid.step(50, pv, 1, feedforward=20)
        pv += (5 * out - pv) / 30
    assert (pv, out, pid.terms[1]) == pytest.approx((50, 10, -10))


def test_the_output_is_continuous_across_the_deadband():
    errors = np.linspace(0, 4, 401)
    pid = settled(ti=None, deadband=1.5)
    outputs = [pid.step(50, 50 - error, 1) for error in errors]
    assert outputs == pytest.approx(40 + 2 * np.maximum(errors - 1.5, 0))


def test_pv_filter_is_a_first_order_lag():
    outputs = run(settled(ti=None, pv_filter=7), 50, 45, 20)
    assert outputs == pytest.approx(50 - 10 * np.exp(-np.arange(1, 21) / 7))


def test_setpoint_limits_and_ramp():
    outputs = run(settled(ti=None, setpoint_limits=(0, 53), setpoint_ramp=0.8), 70, 50, 5)
    assert outputs == pytest.approx([41.6, 43.2, 44.8, 46, 46])


def test_rate_limit_slews_without_winding_up():
    pid = settled(rate_limit=3)
    assert run(pid, 65, 50, 4) == pytest.approx([43, 46, 49, 52])
    assert pid.terms[1] == 0


@pytest.mark.parametrize(
    "keys",
    [{"ti": 0}, {"band": 0}, {"kc": math.nan}, {"kc": 3, "td": -1}, {"kcc": 1}, {"kc": None}],
)
def test_a_refused_tuning_leaves_the_old_one(keys):
    pid = settled()
    with pytest.raises(InputError):
        pid.tune(**keys)
    assert pid.step(50, 45, 1) == pytest.approx(50 + INTEGRAL_STEP)


@pytest.mark.parametrize("dt", [0, -3600, math.nan, math.inf])
def test_a_clock_that_stands_or_steps_back_changes_nothing(dt):
    assert settled().step(50, 10, dt) == 40


def test_a_copy_carries_on_by_itself():
    pid = settled()
    run(pid, 50, 45, 4)
    assert copy.deepcopy(pid).step(50, 45, 1) == pid.step(50, 45, 1) == pytest.approx(52.5)


tunings = st.fixed_dictionaries(
    {"kc": st.floats(0.05, 50)},
    optional={
        "ti": st.floats(2, 500),
        "td": st.floats(0, 20),
        "b": st.floats(0, 1),
        "c": st.floats(0, 1),
        "deadband": st.floats(0, 3),
        "action": st.sampled_from(["reverse", "direct"]),
        "form": st.sampled_from(["ideal", "series"]),
        "anti_windup": st.sampled_from(["conditional", "back_calculation", "none"]),
    },
)
wild = st.floats() | st.floats(-200, 200)


@given(tunings, st.lists(st.tuples(wild, wild, wild, wild), max_size=30))
def test_any_input_gives_a_finite_output_within_limits(tuning, inputs):
    pid = PID(**tuning, limits=(10, 85), pv_filter=2)
    assert all(10 <= pid.step(*row) <= 85 for row in inputs)
    assert 10 <= pid.step(50, 45, 1) <= 85


@given(tunings, tunings, st.floats(0, 100), st.floats(0, 100), st.floats(0, 100))
def test_transfer_and_retuning_never_bump(first, second, sp, pv, manual):
    def integral_step(pid):
        return pid.tuning["kc"] / pid.tuning.get("ti", math.inf) * abs(sp - pv) * dt

    dt = 1e-3
    pid = PID(**first | {"anti_windup": "conditional"}, mode="manual", manual=manual)
    pid.step(sp, pv, dt)
    pid.mode = "auto"
    before = pid.step(sp, pv, dt)
    assert abs(before - manual) <= integral_step(pid) + 1e-9
    pid.tune(**second)
    fading = abs(pid.terms[1]) + 1e4  # without ti, the offset fades over balance_time
    assert abs(pid.step(sp, pv, dt) - before) <= integral_step(pid) + fading * dt / 60 + 1e-9
