"""The controller's kernel, called as plain Python, against the equations and the table of modes."""

import math

import pytest
from pytest import approx

from softpid.blocks.loop import pid_records as pid
from softpid.blocks.loop.pid_records import BACK_CALCULATION, HOLD, INITIALISE, MANUAL, OFF
from softpid.blocks.ports import BAD, STALE
from support.controller import DT, STEADY, STEP, Controller, waiting


@pytest.mark.parametrize(("value", "output"), [(-20, 10), (5, 10), (33, 33), (120, 90)])
def test_a_tracked_value_stays_within_the_limits(value, output):
    out = Controller().scan(track=1, track_value=value)
    assert (out.out, out.tracking, out.closed, out.paused) == (output, 1, 0, 0)


@pytest.mark.parametrize(
    ("blocked", "pv", "integral"),
    [
        ("cannot_rise", 45, 0),
        ("cannot_rise", 55, -3 * STEP),
        ("cannot_fall", 55, 0),
        ("cannot_fall", 45, 3 * STEP),
    ],
)
def test_a_primary_integrates_only_the_way_that_its_secondary_can_go(blocked, pv, integral):
    out = Controller().scan(3, pv=pv, **{blocked: 1})
    assert out.i == approx(integral)
    assert getattr(out, blocked) == out.cannot_rise + out.cannot_fall == 1


@pytest.mark.parametrize(("pv", "output"), [(0, 90), (50, 40), (100, 10)])
def test_it_tells_which_limit_it_is_at(pv, output):
    out = Controller().scan(pv=pv)
    assert (out.out, out.i) == (output, 0)
    assert out.at_low == out.cannot_fall == (output == 10)
    assert out.at_high == out.cannot_rise == (output == 90)


@pytest.mark.parametrize(("pv", "way", "limit"), [(0, 1, 90), (100, -1, 10)])
def test_the_rate_limit_holds_both_ways_and_ends_at_the_limits(pv, way, limit):
    loop = Controller(rate_limit=14)
    out = loop.scan(pv=pv)
    assert (out.out, out.at_low, out.at_high) == (40 + way * 7, 0, 0)
    assert (out.cannot_rise, out.cannot_fall) == (way > 0, way < 0)
    assert loop.out(9, pv=pv) == limit


@pytest.mark.parametrize(("sp", "way"), [(70, 1), (30, -1)])
def test_the_setpoint_ramps_both_ways_and_tells_what_is_left(sp, way):
    loop = Controller(sp_ramp=4)
    out = loop.scan(2, sp=sp)
    assert (out.working_sp, out.sp_shortfall) == (50 + way * 4, way * 16)
    assert loop.scan(sp=sp, gap=1).working_sp == 50 + way * 4


def test_a_ramp_that_is_tuned_in_starts_from_the_working_setpoint():
    loop = Controller()
    loop.scan(sp=60)
    loop.tune(sp_ramp=4)
    assert loop.scan(sp=70).working_sp == 62


def test_a_setpoint_that_is_not_a_number_is_a_bad_input_whatever_its_limits():
    out = Controller(sp_high=80).scan(sp=math.inf)
    assert (out.out, out.quality) == (40, BAD)


@pytest.mark.parametrize("given", [{"pv_quality": BAD}, {"held": 1}])
def test_a_declared_fault_is_not_ridden_out(given):
    assert Controller().out(pv=math.nan, **given) == 5


def test_nothing_is_ridden_out_on_the_way_back_from_manual():
    loop = Controller()
    loop.scan(mode=MANUAL)
    assert loop.out(pv=math.nan) == 5


@pytest.mark.parametrize("given", [{"trip": 1}, {"held": 1}, {"mode": OFF}, {"pv_quality": STALE}])
def test_the_safe_output_comes_at_once_whatever_the_limits(given):
    out = Controller(rate_limit=1).scan(**given)
    assert (out.out, out.closed, out.tracking, out.paused) == (5, 0, 0, "trip" not in given)


def test_manual_needs_no_pv_and_obeys_the_limits():
    loop = Controller(rate_limit=60)
    loop.state.manual = 99
    assert [loop.out(mode=MANUAL, pv_quality=BAD) for _ in range(2)] == [70, 90]


@pytest.mark.parametrize(
    ("given", "after"),
    [({"trip": 1}, 10), ({"held": 1}, 40), ({"track": INITIALISE, "track_value": 33}, 33)],
)
def test_what_manual_goes_on_from(given, after):
    loop = Controller()
    loop.scan(mode=MANUAL, **given)
    assert loop.out(mode=MANUAL) == after


def test_manual_ignores_plain_tracking():
    assert Controller().out(mode=MANUAL, track=1, track_value=33) == 40


def test_a_held_output_obeys_new_limits():
    loop = Controller(on_bad_pv=HOLD)
    loop.tune(high=25)
    assert loop.out(pv_quality=BAD) == 25
    loop.tune(high=90)
    assert loop.out() == 40


def test_a_pause_keeps_the_integral():
    for pause in ({"held": 1}, {"mode": OFF}, {"pv_quality": BAD}, {"wait": 1}):
        loop = Controller(kd=3, anti_windup=BACK_CALCULATION, tracking_rate=0.2)
        loop.scan(4, pv=45)
        assert loop.scan(3, pv=20, **pause).i == approx(4 * STEP)
        assert loop.out(pv=45, source=1) == approx(50 + 5 * STEP)


def test_after_manual_and_a_pause_the_last_output_stands_in_for_bias_and_integral():
    loop = Controller(kd=3, b=0.5)
    loop.state.manual = 33
    loop.scan(mode=MANUAL, sp=60, pv=45, feedforward=7)
    assert loop.scan(mode=OFF, feedforward=7).i == 33 - 40 - 7
    assert loop.out(pv=45, feedforward=7) == approx(33 + 10 + STEP)


def test_in_manual_the_terms_add_up_to_the_output():
    loop = Controller()
    loop.state.manual = 33
    out = loop.scan(mode=MANUAL, pv=45, feedforward=7)
    assert (out.p, out.i) == (10, 33 - 40 - 10 - 7)


def test_a_change_of_source_is_bumpless_once():
    loop = Controller({"source": 3})
    assert loop.out(pv=45, source=3) == approx(50 + STEP)
    assert loop.out(sp=55, pv=45, source=1) == approx(50 + 3 * STEP)
    assert loop.out(sp=50, pv=45, source=1) == approx(40 + 4 * STEP)


def test_back_calculation_does_not_pull_on_the_scan_of_a_transfer():
    loop = Controller(anti_windup=BACK_CALCULATION, tracking_rate=0.2)
    loop.state.manual = 33
    loop.scan(mode=MANUAL, pv=45)
    assert loop.out(pv=45) == approx(33 + STEP)


@pytest.mark.parametrize(("rate", "share"), [(0.2, 0.1), (50, 1)])
@pytest.mark.parametrize("keys", [{}, STEADY])
def test_back_calculation_takes_its_share_of_the_excess(keys, rate, share):
    loop = Controller(anti_windup=BACK_CALCULATION, tracking_rate=rate, **keys)
    assert loop.scan(pv=0).i == 10 * STEP
    assert loop.scan(pv=0).i == approx(20 * STEP - share * (140 + 10 * STEP - 90))


@pytest.mark.parametrize("keys", [{}, STEADY])
def test_external_reset_pulls_towards_what_was_applied(keys):
    loop = Controller(anti_windup=pid.EXTERNAL_RESET, tracking_rate=0.2, **keys)
    first = loop.scan(pv=0, reset=30).i
    assert first == approx(10 * STEP + 0.1 * (30 - 40))
    assert loop.scan(pv=0, reset=30).i == approx(first + 10 * STEP + 0.1 * (30 - 140 - first))


def test_back_calculation_that_is_tuned_in_starts_from_the_last_demand():
    loop = Controller()
    loop.scan(pv=45)
    loop.tune(anti_windup=BACK_CALCULATION, tracking_rate=0.2)
    assert loop.out(pv=45) == approx(50 + 2 * STEP)


def test_a_gap_restarts_the_filter_and_integrates_nothing():
    assert Controller(pv_filter=7).out(pv=45, gap=1) == 50


@pytest.mark.parametrize("keys", [{}, STEADY])
def test_a_short_filter_is_a_lag_too(keys):
    loop = Controller(ki=0, pv_filter=0.8, **keys)
    assert loop.out(2, pv=45) == approx(50 - 10 * math.exp(-2 * DT / 0.8))


def test_a_narrow_deadband_counts_on_both_sides():
    assert [Controller(ki=0, deadband=0.5).out(pv=pv) for pv in (45, 55)] == [49, 31]


def test_the_derivative_of_a_steady_loop():
    loop = Controller(ki=0, kd=3, **STEADY)
    assert [loop.scan(pv=pv).d for pv in (49, 47)] == [3 * 1 / DT, 3 * 2 / DT]


def test_new_weights_and_a_new_derivative_gain_do_not_bump():
    loop = Controller(ki=0, kd=3, balance_time=1e12)
    last = loop.out(sp=55, pv=49)
    loop.tune(kd=1, b=0.5, bias=20)
    assert loop.out(sp=55, pv=48) == approx(last + 2)


def test_new_gains_do_not_bump_a_plain_pi_loop():
    loop = Controller()
    loop.scan(pv=45)
    loop.tune(kp=6)
    assert loop.out(pv=45) == approx(50 + 2 * STEP)


def test_without_integral_action_the_offset_of_new_gains_fades():
    loop = Controller(ki=0, balance_time=1.5)
    loop.scan(pv=45)
    loop.tune(kp=6)
    assert loop.out(pv=45) == approx(70 - 20 * 1.5 / (1.5 + DT))


def test_without_integral_action_the_offset_of_a_transfer_fades():
    loop = Controller(ki=0, balance_time=1.5)
    assert loop.scan(mode=MANUAL, pv=45).i == -10
    assert [loop.out(pv=45) for _ in range(2)] == approx([40, 50 - 10 * 1.5 / (1.5 + DT)])


def test_an_overflow_holds_the_output_and_leaves_nothing_behind():
    loop = Controller(kp=1e3, kd=3, tf=1)
    out = loop.scan(pv=9e299)
    assert (out.out, out.quality, out.p, out.i, out.d) == (40, BAD, 0, 0, 0)
    loop.tune(kp=2)
    loop.scan(mode=MANUAL, sp=0, pv=0)
    assert loop.out(sp=0, pv=0) == 40


@pytest.mark.parametrize("kind", [{}, STEADY])
def test_a_loop_in_auto_is_closed(kind):
    assert Controller(**kind).scan().closed == 1


def test_a_loop_that_holds_through_a_bad_pv_is_not_closed():
    out = Controller(on_bad_pv=HOLD).scan(pv_quality=BAD)
    assert (out.out, out.closed, out.paused) == (40, 0, 1)


def test_a_ramped_setpoint_is_within_its_limits_before_the_first_reading():
    assert waiting(sp_high=60, sp_ramp=3).scan(sp=80, pv_quality=BAD).working_sp == 60


def test_a_derivative_on_the_error_gives_no_kick_after_a_gap():
    assert Controller(kd=6, tf=1.5, c=1).scan(sp=57, gap=1).d == 0


def test_a_wide_rate_limit_does_not_let_the_integral_pass_the_limits():
    assert Controller(rate_limit=1000).scan(3, pv=0).i == 0


def test_an_overflow_after_off_takes_the_output_into_its_limits():
    loop = Controller(kp=1e20)
    assert loop.out(mode=OFF) == 5
    assert loop.out(pv=-1e290) == 10
