"""The alarms' kernels, called as plain Python, against the manual's table of alarms."""

from types import SimpleNamespace

import pytest

from softpid.blocks.guards.alarms import ALARM
from softpid.blocks.guards.response import FREEZE, RISE, STALL


def unit(kind, **fixed):
    """A function that runs some scans, and lists one output."""
    p, state, u, zeros = kind.defaults
    state = SimpleNamespace(**state)

    def records(given):
        keys = [{k: (fixed | given).get(k, v) for k, v in r.items()} for r in (p, u, zeros)]
        return [SimpleNamespace(**keys[0]), state, *(SimpleNamespace(**k) for k in keys[1:])]

    def scan(count=1, port=None, **given):
        seen = []
        for _ in range(count):
            kind.step(*(arguments := records(given)))
            seen.append(getattr(arguments[-1], port or next(iter(zeros))))
        return seen

    if kind.rest:
        kind.rest(*records({}))
    return scan


@pytest.mark.parametrize("dt", [0.1, 1e-4, 3600])
def test_the_delay_is_exact_and_starts_anew_each_time(dt):
    alarm = unit(ALARM, delay=10 * dt, dt=dt)
    for _ in range(2):
        assert alarm(11, excess=0.5) == [0] * 10 + [1]
        assert alarm(excess=0) == [0]


def test_an_acknowledged_alarm_stays_so_while_it_lasts():
    alarm = unit(ALARM, dt=1, excess=1)
    assert alarm(port="unacknowledged") == [1]
    assert alarm(port="unacknowledged", acknowledge=1) + alarm(port="unacknowledged") == [0, 0]


def test_an_alarm_stays_as_it_is_while_nothing_is_known():
    alarm = unit(ALARM, dt=1)
    assert alarm(excess=9, unknown=1) + alarm(excess=9) + alarm(excess=-9, unknown=1) == [0, 1, 1]


def stall(side=1):
    return unit(STALL, time=20, distance=2, dt=0.5, pv=50, sp=50 + 10 * side, auto=1)


@pytest.mark.parametrize("side", [1, -1])
def test_a_stall_ends_with_each_response(side):
    scan = stall(side)
    seen = [scan(way=side, pv=50 + side * gain)[0] for gain in (0, 1.5, 2, 3.5, 4)]
    assert seen == [1, 1, 0, 1, 0]


@pytest.mark.parametrize(("sp", "stalled"), [(50.5, 1), (50, 1), (49.5, 0)])
def test_a_pv_past_its_setpoint_has_not_stalled(sp, stalled):
    assert stall()(way=1, sp=sp) == stall()(way=-1, sp=100 - sp) == [stalled]


def test_leaving_the_limit_for_a_tenth_of_the_time_only_pauses_a_stall():
    scan = stall()
    assert scan(port="paused") + scan() == [0, 0]
    for _ in range(2):
        assert scan(3, "paused", way=1) == [0] * 3
        assert scan(5, "paused") == [1] * 4 + [0]
        assert scan() == [0]


def test_a_pause_is_measured_against_the_whole_time():
    scan = unit(STALL, time=200, distance=2, dt=1, pv=50, sp=60, auto=1)
    assert scan(way=1) + scan(21, "paused") == [1] * 21 + [0]


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(("gain", "stalled"), [(0, [1, 1, 0]), (0.5, [1, 1, 0]), (-0.5, [1, 0, 1])])
def test_after_a_fault_a_stall_counts_from_any_ground_that_was_lost(side, gain, stalled):
    scan = stall(side)
    scan(way=side)
    assert scan(9, "paused", paused=1, pv=50 + side * gain) == [1] * 9
    assert [scan(way=side, pv=50 + side * up)[0] for up in (1, 1.5, 2)] == stalled


def test_leaving_auto_ends_a_stall_at_once():
    scan = stall()
    assert scan(way=1) + scan(auto=0) == [1, 0]


def halves(*rises, side=-1, time=20):
    """The alarm at the end of each half of the time, with the PV so much further away in each."""
    scan, pv = (
        unit(RISE, auto=1, time=time, distance=4, dt=time / 20, sp=50, way=side),
        50 - side / 2,
    )
    seen = scan(pv=pv)
    for rise in rises:
        pv -= side * rise
        *during, last = scan(10, pv=pv)
        assert during == [seen[-1]] * 9
        seen.append(last)
    return seen[1:]


@pytest.mark.parametrize(
    ("rises", "alarm"),
    [
        ((2.25, 2.25, 2.25, 0), [0, 1, 1, 0]),
        ((2, 3), [0, 0]),
        ((3, 2), [0, 0]),
        ((3, 0, 3), [0, 0, 0]),
        ((41, -1.5), [0, 1]),
        ((41, -2), [0, 0]),
        ((40, 0), [0, 0]),
    ],
)
@pytest.mark.parametrize("side", [1, -1])
def test_a_rise_counts_in_two_halves_running_or_if_it_is_great_and_stays(rises, alarm, side):
    assert halves(*rises, side=side) == alarm


@pytest.mark.parametrize("time", [0.002, 2, 72000])
def test_the_halves_are_exact(time):
    assert halves(3, 3, time=time) == [0, 1]


@pytest.mark.parametrize(
    ("before", "pv", "alarm"),
    [((45, 47), 52, 0), ((45, 43), 50.5, 0), ((45, 43), 52, 1), ((55,), 57, 0)],
)
def test_a_rise_counts_from_the_far_side_of_the_setpoint(before, pv, alarm):
    scan = unit(RISE, auto=1, time=20, distance=12, dt=1, sp=50, way=-1)
    for reading in before:
        scan(pv=reading)
    assert (scan(10, pv=pv) + scan(10, pv=pv + 9))[-1] == alarm


def test_a_fault_only_pauses_a_rise():
    scan = unit(RISE, auto=1, time=20, distance=1, dt=1, sp=50, way=-1)
    scan(pv=51)
    scan(10, pv=54)
    assert scan(5, paused=1, way=0) + scan(10, pv=57) + scan(paused=1) == [0] * 14 + [1, 1]


@pytest.mark.parametrize("side", [1, -1])
def test_a_pv_at_its_setpoint_starts_no_count(side):
    scan = unit(RISE, auto=1, time=20, distance=1, dt=1, sp=50, way=side)
    assert scan(paused=1) + scan(2, pv=50) == [0] * 3
    assert scan(10, pv=50 - 0.75 * side) + scan(10, pv=50 - 7 * side) == [0] * 19 + [1]


@pytest.mark.parametrize("given", [{"way": 0}, {"sp": 57}, {"sp": 99}])
def test_a_rise_is_forgotten_once_the_heater_may_be_on(given):
    scan = unit(RISE, auto=1, time=20, distance=1, dt=1, sp=50, way=-1)
    assert (scan(pv=51) + scan(10, pv=54) + scan(10, pv=57))[-1] == 1
    assert scan(pv=57, **given) + scan(pv=60) == [0, 0]
    assert scan(10, pv=63) + scan(9, pv=66) == [0] * 18 + [1]


@pytest.mark.parametrize(("spike", "alarm"), [(3.9, 0), (4.1, 1)])
def test_one_reading_counts_for_its_share_of_a_twentieth_of_the_time(spike, alarm):
    scan = unit(RISE, auto=1, time=20, distance=4, dt=0.5, sp=50, way=-1)
    scan(pv=51)
    scan(20, pv=55)
    scan(19, pv=55)
    assert scan(pv=55 + spike) == [alarm]


def freeze(dt=0.5):
    keys = {"good": 1, "driving": 1, "pv": 50, "baseline": 40, "output": 40}
    return unit(FREEZE, time=30 * dt, move=5, gain=4, dt=dt, **keys)


@pytest.mark.parametrize("dt", [0.1, 1e-4, 3600])
@pytest.mark.parametrize("output", [35, 45])
def test_frozen_takes_the_whole_time_and_a_third_of_it_away(dt, output):
    scan = freeze(dt)
    assert scan(31, output=output) == [0] * 30 + [1]
    assert scan(40, pv=50.01) + scan(10, pv=50.01, output=30) == [0] * 49 + [1]


def test_a_small_move_is_not_enough():
    assert not any(freeze()(99, output=44.5))


@pytest.mark.parametrize(("output", "frozen"), [(52, 0), (48, 0), (40, 0), (57, 1), (35, 1)])
def test_what_p_makes_of_one_step_of_the_probe_is_no_move(output, frozen):
    scan = freeze()
    scan()
    assert scan(31, pv=47, output=output)[-1] == frozen


@pytest.mark.parametrize("given", [{"good": 0}, {"good": 0, "pv": 9}, {"driving": 0}])
def test_a_fault_or_off_only_pauses_the_count(given):
    scan = freeze()
    scan(29, output=50)
    assert scan(9, output=50, **given) + scan(2, output=50) == [0] * 10 + [1]


@pytest.mark.parametrize("pv", [0, 1, 3])
def test_the_first_reading_is_no_step(pv):
    assert freeze()(31, pv=pv, output=28) == [0] * 30 + [1]


def test_the_smoothing_of_a_rise_starts_at_the_pv_however_large():
    scan = unit(RISE, auto=1, time=20, distance=4, dt=0.5, sp=50, way=-1)
    assert (scan(pv=1e7) + scan(20, pv=1e7 + 3) + scan(20, pv=1e7 + 6))[-1] == 1
