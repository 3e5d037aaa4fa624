"""How alarms and trips are checked and wired."""

import math

import pytest

from softpid import InputError, Simulation, check
from softpid.blocks.guards.alarms import ALARMS
from support import config

pytestmark = pytest.mark.usefixtures("quickly")
INPUTS = {"t": {"topic": "t", "stale_after": 0.5}, "door": {"topic": "d"}}
LOOP = {"pv": "t", "setpoint": 60, "pid": {"kc": 50}}
WATCH = {"type": "alarm", "input": "t"}
GAIN = {"type": "gain", "input": "t", "gain": 2}
HIGH = {"high": 80, "trip": ["high"]}


def system(blocks=(), **keys):
    return config(input=INPUTS, loop={"l": LOOP | keys}, block=dict(blocks))


def trace(run, signal, *readings, **others):
    """The signal after each reading of `t`. NaN is none, so it goes stale."""
    seen = []
    for reading in readings:
        for name, value in {"t": reading, **others}.items():
            run.feed(name, value)
        run.step()
        seen.append(run[signal])
    return seen


@pytest.mark.parametrize(
    ("keys", "listed"),
    [({}, False), ({"alarms": {"high": 80}}, True), ({"trip_on": "door"}, True)],
)
def test_a_loop_lists_its_alarm_signals_if_it_has_an_alarm_or_a_trip(keys, listed):
    signals = system({"w": WATCH}, **keys).signals()
    for port in ("alarms", "unacknowledged", "tripped"):
        assert (f"l.{port}" in signals, f"w.{port}" in signals) == (listed, True)
    assert "l.alarm_bad_pv" in system().signals(extras=True)


def test_trip_on_is_refused_only_for_the_trip_of_an_alarm_block_that_has_none():
    blocks = {"w": WATCH | {"alarms": {"high": 80}}}
    blocks["c"] = {
        "type": "on_off",
        "pv": "t",
        "setpoint": 9,
        "hysteresis": 1,
        "alarms": {"low": 2},
    }
    system(blocks, trip_on="w.alarm_high")
    system(blocks, trip_on="c.tripped")
    with pytest.raises(InputError, match="nothing can trip"):
        system(blocks, trip_on="w.tripped")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        *(
            ({"alarms": {key: 9}}, "need a controller")
            for key in ("deviation", "no_response", "frozen")
        ),
        ({"input": "l.pv", "alarms": {"high": 120}}, "could never sound"),
        ({"trip_on": "w.tripped"}, "nothing can trip"),
    ],
)
def test_an_alarm_block_that_could_not_work_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        system({"w": WATCH, "x": WATCH | keys})


@pytest.mark.parametrize(
    ("cause", "limit", "warns"),
    [
        *(("high", limit, limit <= 60) for limit in (59, 60, 60.5)),
        *(("low", limit, limit >= 60) for limit in (59.5, 60, 61)),
        *(("deviation", limit, False) for limit in (5, 60, 70)),
        *((cause, limit, limit < 60) for cause in ("frozen", "no_response") for limit in (59, 60)),
    ],
)
def test_a_trip_that_healthy_control_would_set_off_is_warned_of(cause, limit, warns):
    for trip in ([cause], []):
        blocks = system(pv="door", alarms={cause: limit, "trip": trip}).blocks
        assert len(list(blocks["l"].risks(blocks))) == (warns and bool(trip))


def test_what_the_page_is_told_of_alarms():
    blocks = system({"w": WATCH | {"alarms": HIGH}}).blocks
    assert blocks["w"].settings(str.upper) == {"alarms": {"high": "ALARMS.HIGH"}}
    assert blocks["w"].port("tripped").milestone
    assert blocks["w"].pens("w") == {"pv": "t"}


def echo(port="tripped", **keys):
    """`b` follows `a`, and trips it."""
    loops = {"a": LOOP | {"trip_on": f"b.{port}"}}
    loops["b"] = LOOP | {"setpoint": "a.valve", "alarms": HIGH} | keys
    return config(input=INPUTS, loop=loops)


TRIP = 2 ** ALARMS.index("trip")


@pytest.mark.parametrize(
    ("make", "name", "now", "cause"),
    [
        (lambda: system(alarms=HIGH), "l", {"l.alarm_high": 1}, "the alarm high"),
        (lambda: system(alarms=HIGH), "l", {"l.alarm_high": 0}, None),
        (lambda: system(trip_on="door"), "l", {"door": 1}, "door"),
        (lambda: system(trip_on="door"), "l", {"door": 0}, None),
        (echo, "a", {"b.tripped": 1, "b.alarms": TRIP}, "b.tripped"),
        (echo, "a", {"b.tripped": 1, "b.alarms": 3 * TRIP - 1}, None),
        (echo, "b", {"b.alarm_high": 0, "b.alarms": 0, "a.alarms": TRIP}, "the trip of a"),
        (echo, "b", {"b.alarm_high": 0, "b.alarms": 0, "a.alarms": 0}, None),
        (echo, "b", {"b.alarm_high": 0, "a.alarms": TRIP}, None),
        (lambda: system({"g": GAIN}, setpoint="g.out"), "l", {"l.alarms": 0}, None),
        (lambda: echo(setpoint=50), "a", {"b.tripped": 1, "b.alarms": 0}, "b.tripped"),
        (lambda: echo(alarms={"high": 80}), "a", {"b.tripped": 1, "b.alarms": 0}, "b.tripped"),
        (lambda: echo("alarm_high"), "a", {"b.alarm_high": 1, "b.alarms": 0}, "b.alarm_high"),
    ],
)
def test_what_stands_in_the_way_of_a_reset(make, name, now, cause):
    blocks = make().blocks
    assert blocks[name].standing_cause(name, {f"{name}.alarms": TRIP} | now, blocks) == cause


def test_a_trip_that_comes_back_round_holds_only_for_a_probe_that_can_trip():
    keys = {"pv": "t", "alarms": {}, "trip_on": "door"}
    run = Simulation(
        echo(**keys).with_values(
            {"loop.a": {"pv": 5, "mode": "manual", "manual": 60, "trip_on": "b.tripped"}}
        )
    )
    assert trace(run, "a.out", math.nan, 50, door=0) == [60, 60]


def test_limit_alarms_do_not_go_on_with_a_bad_pv():
    run = Simulation(system(alarms={"low": 20, "high": 70, "delay": 2, "deadband": 3}))
    assert trace(run, "l.alarm_high", 80, *[math.nan] * 5, 80, 80, 68, 67) == [0] * 7 + [1, 1, 0]
    assert trace(run, "l.alarm_low", 20, 19, 19, 19) == [0, 0, 0, 1]


def test_the_wait_for_a_first_reading_needs_no_acknowledging_but_a_later_fault_does():
    run = Simulation(system(alarms={"low": 20, "high": 70, "delay": 2, "deadband": 3}))
    bit = 2 ** ALARMS.index("bad_pv")
    assert trace(run, "l.unacknowledged", math.nan, 50, math.nan, 50) == [bit, 0, bit, bit]
    assert trace(run, "l.unacknowledged", 80, 80, 80)[-1] == bit + 2 ** ALARMS.index("high")
    run.set("loop.l.acknowledge", True)
    assert trace(run, "l.unacknowledged", 50) == [0]


def test_deviation_acts_on_both_sides_and_only_in_auto():
    run = Simulation(system(alarms={"deviation": 5}))
    assert trace(run, "l.alarm_deviation", 60, 66, 65, 54, 55, 54) == [0, 1, 0, 1, 0, 1]
    run.set("loop.l.mode", "manual")
    assert trace(run, "l.alarm_deviation", 54, 54)[-1] == 0


@pytest.mark.parametrize(
    ("keys", "gain", "alarm"),
    [({}, 1.5, 1), ({}, 2.5, 0), ({"response": 4}, 2.5, 1), ({"response": 4}, 4.5, 0)],
)
def test_the_response_is_1_percent_of_the_range_unless_it_is_given(keys, gain, alarm):
    run = Simulation(system(sensor={"range": [0, 200]}, alarms={"no_response": 6} | keys))
    assert trace(run, "l.alarm_no_response", *[20] * 4, *[20 + gain] * 4) == [0] * 7 + [alarm]


@pytest.mark.parametrize(
    ("keys", "alarm"), [({}, 1), ({"response": 9}, 0), ({"response": 9, "rise": 2}, 1)]
)
def test_the_rise_is_the_response_unless_it_is_given(keys, alarm):
    run = Simulation(system(sensor={"range": [0, 200]}, alarms={"no_response": 6} | keys))
    assert trace(run, "l.alarm_no_response", *range(70, 78)) == [0] * 7 + [alarm]


@pytest.mark.parametrize(("cause", "readings"), [("no_response", [20] * 9), ("frozen", [60] * 9)])
def test_no_response_and_frozen_stay_as_they_are_with_a_bad_pv(cause, readings):
    run = Simulation(system(alarms={cause: 6}))
    trace(run, "l.out", *readings[:1])
    run.set("loop.l.setpoint", 70)
    assert trace(run, f"l.alarm_{cause}", *readings, *[math.nan] * 4)[-5:] == [1] * 5


def test_a_moment_off_the_limit_does_not_count_towards_no_response():
    run = Simulation(system(alarms={"no_response": 30}))
    readings = [57.9] * 10 + [58.1] * 2 + [57.9] * 22
    assert trace(run, "l.alarm_no_response", *readings) == [0] * 33 + [1]


@pytest.mark.parametrize(("step", "alarm"), [(59, 0), (60, 1)])
def test_the_output_that_p_gives_for_a_step_of_the_probe_does_not_make_it_frozen(step, alarm):
    run = Simulation(system(alarms={"frozen": 6}))
    trace(run, "l.out", 60, 60)
    run.set("loop.l.setpoint", 60 + alarm)
    assert trace(run, "l.alarm_frozen", *[step] * 9)[-1] == alarm


@pytest.mark.parametrize("port", ["tripped", "alarm_high"])
def test_an_alarm_block_without_its_reading_holds_the_loop_that_it_guards(port):
    watch = WATCH | {"alarms": HIGH}
    keys = {"pv": 5, "mode": "manual", "manual": 45, "trip_on": f"w.{port}"}
    run = Simulation(system({"w": watch}, **keys))
    assert trace(run, "l.out", 50, math.nan, 50, 90, 50) == [45, 0, 45, 0, 0]


def test_an_alarm_block_that_trips_only_on_a_signal_still_needs_its_reading():
    keys = {"pv": 5, "mode": "manual", "manual": 45, "trip_on": "w.tripped"}
    run = Simulation(system({"w": WATCH | {"trip_on": "door"}}, **keys))
    assert trace(run, "l.out", 50, math.nan, 50, door=0) == [45, 0, 45]


@pytest.mark.parametrize(
    ("keys", "guards"),
    [
        ({"alarms": HIGH}, True),
        ({"trip_on": "door"}, True),
        ({"alarms": {"low": 5, "trip": ["low", "bad_pv"]}}, False),
    ],
)
def test_what_guards_against_heat(keys, guards):
    assert system(**keys).blocks["l"].guards_heat == guards


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"input": "l.out", "alarms": {"high": 120}}, "could never sound"),
        ({"input": "l.out", "alarms": {"high": 99}}, None),
        ({"input": "flat.out", "alarms": {"high": 120}}, None),
        ({"trip_on": "l.tripped"}, "nothing can trip"),
        ({"trip_on": "l.alarm_high"}, None),
        ({"trip_on": "led.tripped"}, None),
    ],
)
def test_a_guard_that_can_never_act_is_warned_of(keys, words):
    plain = LOOP | {"alarms": {"high": 80}}
    loops = {"l": plain, "lead": LOOP | {"alarms": HIGH}, "led": plain | {"setpoint": "lead.out"}}
    flat = {"type": "gain", "input": "l.out", "gain": 1e-30, "offset": 5}
    blocks = config(input=INPUTS, loop=loops, block={"w": WATCH | keys, "flat": flat}).blocks
    assert [words in risk for risk in blocks["w"].risks(blocks)] == [True] * bool(words)


def test_a_loop_without_alarms_has_no_risk():
    blocks = system(pv=5, alarms={"high": 80}).blocks
    assert not list(blocks["l"].risks(blocks))


def test_held_is_told_apart_from_tripped():
    run = Simulation(system(alarms=HIGH))
    assert trace(run, "l.held", 50, math.nan, 50, 90, math.nan) == [0, 1, 0, 0, 0]
    assert run["l.alarms"] == sum(2 ** ALARMS.index(name) for name in ("high", "bad_pv", "trip"))


def test_a_secondary_of_a_held_loop_cannot_see_either():
    loops = {"l": LOOP | {"alarms": HIGH}, "s": LOOP | {"pv": 5, "setpoint": "l.out"}}
    loops["m"] = {"pv": 5, "mode": "manual", "manual": 45, "trip_on": "s.tripped"}
    run = Simulation(config(input=INPUTS, loop=loops))
    assert trace(run, "m.out", 50, math.nan, 50) == [45, 0, 45]


def test_a_trip_ends_no_response_so_that_it_can_be_reset():
    run = Simulation(system(alarms={"no_response": 30, "trip": ["no_response"]}))
    assert trace(run, "l.alarm_no_response", *[20] * 34)[-4:] == [0, 1, 0, 0]
    run.set("loop.l.reset_trip", True)
    assert trace(run, "l.tripped", 20) == [0]


def test_dropouts_only_pause_no_response():
    run = Simulation(system(alarms={"no_response": 30}))
    readings = [20] * 20 + [math.nan] * 9 + [20] * 14
    assert trace(run, "l.alarm_no_response", *readings)[-6::5] == [0, 1]


def test_a_hold_by_another_guard_only_pauses_no_response():
    guard = {"type": "alarm", "input": "t", "alarms": HIGH}
    run = Simulation(system({"w": guard}, pv=20, trip_on="w.tripped", alarms={"no_response": 30}))
    readings = [20] * 20 + [math.nan] * 9 + [20] * 14
    assert trace(run, "l.alarm_no_response", *readings)[-6::5] == [0, 1]


def test_a_limit_that_is_taken_away_clears_its_alarm(start):
    run = start(system(alarms={"high": 80}))
    run.tick(t=90)
    run.runtime.post(run.runtime.machine.writes("l", "alarms.high", None))
    run.tick(t=90)
    assert run.trace("l.alarm_high") == [1, 0]


def test_the_bad_pv_alarm_itself_is_always_good():
    loops = {"l": LOOP, "m": {"pv": 5, "mode": "manual", "manual": 45, "trip_on": "w.alarm_bad_pv"}}
    run = Simulation(config(input=INPUTS, loop=loops, block={"w": WATCH | {"input": "l.out"}}))
    assert trace(run, "m.out", 50, math.nan) == [45, 45]


@pytest.mark.parametrize("width", [-0.5, 0, 0.5])
def test_only_a_distance_below_zero_is_warned_of(width):
    stat = {"type": "on_off", "pv": "t", "setpoint": 9, "hysteresis": width}
    made = system({"c": stat}, alarms=HIGH | {"deadband": width})
    said = [line for line in check(made)["warnings"] if "is a distance" in line]
    assert len(said) == (2 if width < 0 else 0)
