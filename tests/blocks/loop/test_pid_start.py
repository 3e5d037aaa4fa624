"""The controller's kernel at rest, on its first reading and after a restart."""

import math

import pytest
from pytest import approx

from softpid.blocks.loop import pid_records as pid
from softpid.blocks.loop.pid_records import HOLD, INITIALISE, MANUAL, OFF
from softpid.blocks.ports import BAD, GOOD, STALE
from support.controller import DT, STEP, Controller, waiting


@pytest.mark.parametrize("keys", [{}, {"bumpless": 1}, {"b": 0.5, "kd": 3}, {"sp_ramp": 1}])
def test_the_first_reading_starts_it_from_bias_and_p(keys):
    loop = waiting(**keys)
    out = loop.scan(3, pv_quality=BAD)
    assert (out.out, out.waiting, out.i) == (5, 1, 0)
    out = loop.scan(sp=60, pv=55, source=1)
    assert (out.out, out.waiting) == (approx(50 + STEP), 0)
    assert loop.out(sp=60, pv=55, source=1) == approx(50 + 2 * STEP)


def test_the_rate_limit_of_a_first_reading_counts_from_within_the_limits():
    assert waiting(rate_limit=4).out() == 10 + 4 * DT


@pytest.mark.parametrize("given", [{"track": INITIALISE}, {"wait": 1}])
def test_a_primary_begins_without_waiting_for_its_secondary(given):
    assert waiting().out(pv=45, **given) == approx(50 + STEP)


def test_plain_tracking_acts_from_the_first_reading():
    assert waiting().out(track=1, track_value=33) == 33


def test_a_hold_puts_the_beginning_off():
    loop = waiting(resume=33)
    assert loop.scan(held=1).waiting == 1
    assert loop.out(pv=45) == approx(33 + STEP)
    assert math.isnan(loop.state.resume)


def test_a_trip_forgets_the_output_from_before_a_restart():
    loop = waiting(resume=33)
    loop.scan(trip=1, pv_quality=BAD)
    assert loop.out(pv=45) == approx(50 + STEP)


def test_manual_ends_the_wait_for_a_first_reading():
    loop = waiting(resume=70)
    loop.state.manual = 33
    assert loop.scan(mode=MANUAL, pv_quality=BAD).waiting == 0
    assert math.isnan(loop.state.resume)
    assert loop.out(pv=45) == approx(33 + STEP)


def test_after_a_restart_the_ramp_waits_for_the_first_reading():
    loop = waiting(resume=33, sp_ramp=4)
    assert loop.scan(3, sp=70, pv_quality=BAD).working_sp == 50
    assert loop.scan(3, sp=70).working_sp == 54


@pytest.mark.parametrize(
    ("first", "sp", "closed", "waits"),
    [
        ({}, 50, 1, 0),
        ({"sp": 99}, 80, 1, 0),
        ({"sp": math.nan}, 0, 0, 1),
        ({"pv": math.nan}, 50, 0, 1),
        ({"pv_quality": STALE}, 50, 0, 1),
        ({"mode": MANUAL}, 50, 0, 0),
        ({"mode": OFF, "pv_quality": BAD}, 50, 0, 0),
    ],
)
def test_the_signals_at_rest(first, sp, closed, waits):
    out = Controller(first, sp_high=80).at_rest
    assert (out.out, out.working_sp, out.closed, out.waiting) == (40, sp, closed, waits)
    assert out.quality == first.get("pv_quality", GOOD)


@pytest.mark.parametrize(
    ("mode", "bumpless", "start"), [(MANUAL, 0, 40), (OFF, 1, 40), (OFF, 0, 50), (pid.AUTO, 1, 50)]
)
def test_the_first_scan_in_auto_by_the_mode_at_rest(mode, bumpless, start):
    assert Controller({"mode": mode}, bumpless=bumpless).out(pv=45) == approx(start + STEP)


def test_a_first_reading_that_comes_on_the_first_scan_gives_no_derivative_kick():
    assert waiting(kd=3).out(pv=45) == approx(50 + STEP)


def test_a_weighted_setpoint_kicks_the_derivative_once():
    loop = Controller(kd=3, c=0.5)
    assert [loop.scan(sp=54).d for _ in range(2)] == [3 * 0.5 * 4 / DT, 0]


def test_without_a_weight_a_setpoint_step_moves_only_the_integral():
    assert Controller(b=0).out(sp=55) == approx(40 + STEP)


def test_a_feedforward_of_one_counts():
    assert Controller().out(feedforward=1) == 41


def test_a_loop_that_holds_gives_its_safe_output_until_the_first_reading():
    assert waiting(on_bad_pv=HOLD).out(2, pv_quality=BAD) == 5


def test_a_lasting_lack_of_a_setpoint_gives_the_safe_output():
    loop = Controller()
    assert [loop.out(sp=math.nan) for _ in range(2)] == [40, 5]
    assert loop.out(pv=45) == approx(50 + STEP)


def test_a_stale_pv_keeps_its_quality():
    assert Controller().scan(pv_quality=STALE).quality == STALE


def test_no_bad_number_is_stored_at_rest():
    assert Controller({"pv": math.nan}).state.pv == 0


@pytest.mark.parametrize("keys", [{}, {"kd": 3, "b": 0.5}])
def test_after_a_restart_the_pvs_move_is_absorbed_and_the_setpoints_is_a_step(keys):
    loop = Controller(**keys)
    loop.scan(sp=54, pv=49)
    loop.state.waiting, loop.state.resume, loop.state.bad_scans = 1, 33, 1
    step = 2 * keys.get("b", 1) * 3
    assert loop.out(sp=57, pv=52, feedforward=7) == approx(33 + step + STEP)


@pytest.mark.parametrize(("before", "after"), [(0, 90 - 40 - 7), (60, 60)])
def test_a_restart_stores_no_more_than_a_full_output(before, after):
    loop = waiting(resume=80)
    loop.state.integral = before
    assert loop.scan(pv=90, feedforward=7, cannot_fall=1).i == after


def test_without_a_ramp_a_gap_does_not_hold_the_setpoint_back():
    assert Controller().out(sp=55, gap=1) == 50


def test_after_a_restart_the_rate_limit_counts_from_the_output_before_it():
    assert waiting(resume=33, rate_limit=4).out(sp=70) == 33 + 4 * DT


def test_a_loop_that_stands_by_keeps_its_integral():
    loop = Controller(anti_windup=pid.EXTERNAL_RESET, tracking_rate=0.2)
    assert loop.out(3, pv=45, reset=0, stand_by=1) == 50
