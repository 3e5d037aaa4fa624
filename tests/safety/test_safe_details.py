"""What each output may be sent at a given moment, and what `fate` says of a signal."""

import logging
import math
from contextlib import closing

import pytest

from softpid.blocks.keys import SignalName
from softpid.blocks.standstill import fate
from softpid.live.operator.commands import Commands
from softpid.live.safe import SafeState, halting
from softpid.live.scan.runtime import Runtime
from support import config
from support.rig import schedule_of

pytestmark = pytest.mark.usefixtures("quickly")
SECOND = 10**9
LOOP = {"pv": "probe", "mode": "manual", "manual": 70, "safe_output": 4}
GUARDED = LOOP | {"alarms": {"high": 80, "trip": ["high"]}}
INPUTS = {"probe": {"topic": "t"}, "other": {"topic": "o"}}


@pytest.fixture
def safe_for():
    made = []

    def make(scans=1, **outputs):
        outputs = {name: {"from": "A.out", "topic": name} | keys for name, keys in outputs.items()}
        loops = {"A": GUARDED, "B": LOOP | {"pv": "other", "manual": 33}}
        made.append(Runtime(config(input=INPUTS, loop=loops, output=outputs)))
        safe = SafeState(Commands(made[-1]))
        for _ in range(scans):
            scan(safe)
        return safe

    yield make
    for runtime in made:
        runtime.close()


def scan(safe, probe=50):
    safe.runtime.feed("probe", probe)
    safe.runtime.tick()


def sent(safe, now=0):
    return [None if math.isnan(value) else value for value in safe.values(now).tolist()]


def set_safe_output(safe, value):
    machine = safe.runtime.machine
    machine.apply(machine.writes("A", "safe_output", value))


@pytest.mark.parametrize(
    ("running", "late", "expected"),
    [
        (True, 2 * SECOND, [70, 50]),
        (True, 2 * SECOND + 1, [4, None]),
        (False, 9 * SECOND, [70, 50]),
    ],
)
def test_a_scan_that_is_over_two_seconds_late_gives_the_stop_values(
    safe_for, monkeypatch, running, late, expected
):
    safe = safe_for(3, heat={}, reading={"from": "A.pv"})
    monkeypatch.setattr(Runtime, "running", running)
    monkeypatch.setattr(Runtime, "deadline", 3 * SECOND)
    assert sent(safe, 3 * SECOND + late) == expected


def test_nothing_is_sent_before_the_first_scan_unless_the_outputs_are_held(safe_for):
    safe = safe_for(0, heat={})
    assert sent(safe) == [None]
    safe.is_held = True
    assert sent(safe) == [4]
    scan(safe)
    assert sent(safe) == [4]


def test_a_trip_silences_only_the_others_on_its_topic(safe_for):
    twin = {"from": "B.out", "topic": "heat"}
    safe = safe_for(apart={"from": "B.out"}, heat={}, twin=twin)
    assert sent(safe) == [33, 70, 33]
    safe.runtime.fail("probe")
    safe.runtime.tick()
    assert sent(safe) == [33, 4, None]


@pytest.mark.parametrize(("keys", "value"), [({}, None), ({"safe": 0}, 0)])
def test_a_reading_that_is_not_good_is_replaced_by_its_safe_value(safe_for, keys, value):
    assert sent(safe_for(heat={}, reading={"from": "B.pv"} | keys)) == [70, value]


def test_halting_forces_every_loop_to_its_safe_output(safe_for):
    safe = safe_for(heat={}, other={"from": "B.out"})
    safe.runtime.post(halting(safe.runtime.machine))
    scan(safe)
    assert sent(safe) == [4, 4]


@pytest.mark.parametrize("reading", [95, None], ids=["tripped", "held"])
@pytest.mark.parametrize(
    ("source", "keys", "value"), [("A.valve", {}, 4), ("A.valve", {"safe": 0}, 0), ("x.out", {}, 9)]
)
def test_a_trip_sends_its_one_value_at_once_or_else_the_live_signal(reading, source, keys, value):
    system = config(
        input=INPUTS,
        loop={"A": GUARDED | {"valve": {"lag": 60}}},
        block={"x": of("sum", "A.out", "other")},
        output={"heat": {"from": source, "topic": "heat"} | keys},
    )
    with closing(Runtime(system)) as runtime:
        safe = SafeState(Commands(runtime))
        runtime.feed("other", 5)
        for _ in range(9):
            scan(safe)
        runtime.feed("probe", reading) if reading else runtime.fail("probe")
        runtime.tick()
        assert sent(safe) == [value]


def test_a_guards_flag_is_sent_as_it_is_whatever_its_safe_value(safe_for):
    safe = safe_for(flag={"from": "A.tripped", "safe": 0})
    scan(safe, 95)
    assert sent(safe) == [1]


def test_a_flood_of_new_stop_values_is_logged_ten_at_once_and_then_each_second(safe_for, caplog):
    safe, now = safe_for(heat={}), 0.0
    outputs = schedule_of(safe)
    outputs._announcements.clock = lambda: now
    caplog.set_level(logging.INFO)
    for value in range(20):
        set_safe_output(safe, value)
        for _ in range(3):
            list(outputs.due(0))
    for now in (0.5, 1.0):
        set_safe_output(safe, 40 * now)
        list(outputs.due(0))
    set_safe_output(safe, 55)
    assert outputs.last_words() == outputs.last_words() == {"heat": "55"}
    said = [int(m.split()[-1]) for m in caplog.messages if "a stop sends" in m]
    assert said == [*range(10), 40, 55]


@pytest.mark.parametrize(("count", "more"), [(50, []), (51, [1]), (53, [3])])
def test_fifty_warnings_are_logged_and_none_twice(safe_for, caplog, count, more):
    safe = safe_for(0, **{f"o{i}": {"topic": f"t{i // 2}"} for i in range(2 * count)})
    safe.renew()
    warnings = [r.message for r in caplog.records if r.levelno == logging.WARNING]
    assert warnings[50:] == [f"`softpid check` shows {n} more warnings" for n in more]
    assert len(set(warnings[:50])) == 50


def fate_of(wire="x.out", loops=(), **blocks):
    system = config(input=INPUTS, loop={"A": GUARDED} | dict(loops), block=blocks)
    return fate(SignalName(wire), system.blocks)


def of(kind, *inputs, **keys):
    return {"type": kind, "inputs": list(inputs)} | keys


def lookup(source, x, y):
    return {"type": "lookup", "input": source, "x": x, "y": y}


def test_a_loop_without_a_guard_is_taken_as_tripped():
    assert fate_of("A.out", {"A": LOOP}) == (4, 4, True, [], {}, [])


@pytest.mark.parametrize("wire", ["A.pv", "A.mode", "probe"])
def test_no_trip_comes_through_a_reading_or_a_status(wire):
    assert fate_of(wire) == (None, None, False, [], {}, [])
    assert fate_of(x=of("sum", wire, 3)) == (None, None, False, [], {}, [])


def test_other_signals_count_as_0_in_a_stop_and_are_named_after_a_trip():
    assert fate_of(x=of("sum", "A.out", "other", 3)) == (7, None, True, ["A"], {"A": ["other"]}, [])


def test_a_signal_that_cannot_matter_is_not_named():
    assert fate_of(x=of("max", "A.out", "other")) == (4, 4, True, ["A"], {}, [])


def test_the_guards_are_the_blocks_whose_trips_begin_with_them():
    loops = {"B": LOOP | {"trip_on": "A.tripped"}, "C": LOOP | {"trip_on": "A.out"}, "D": LOOP}
    assert fate_of("B.out", loops) == (4, 4, True, ["A"], {}, [])
    assert fate_of("C.out", loops) == (4, 4, True, ["C"], {}, [])
    assert fate_of(loops=loops, x=of("max", "A.out", "D.out"))[:4] == (4, 4, True, ["A"])


def test_a_guard_is_listed_once_however_many_paths_lead_to_it():
    found = fate_of(x=of("sum", "y.out", "A.out", "A.valve"), y=of("sum", "A.out", "A.out"))
    assert found == (16, 16, True, ["A"], {}, [])


def test_a_trip_reaches_a_secondary():
    secondary = {"pv": "other", "setpoint": "A.out", "pid": {"kc": 2}, "safe_output": 9}
    assert fate_of("B.out", {"B": secondary}) == (9, 9, True, ["A"], {}, [])


def test_a_guards_flag_is_a_value_and_no_trip():
    assert fate_of(x=of("sum", "A.tripped", weights=[3])) == (3, 3, False, ["A"], {}, [])


@pytest.mark.parametrize(
    ("source", "x", "y", "moves"),
    [
        ("other", [9e5, 1e6], [0, 1], True),
        ("other", [-1e6, -9e5], [1, 0], True),
        ("other", [-1e4, -1e3, 1e3, 1e4], [0, 1, 1, 0], True),
        ("other", [-2, 0, 2], [0, 1, 0], True),
        ("A.pv", [-1, 0, 100, 101], [1, 0, 0, 1], False),
        ("A.pv", [0, 0.001], [1, 0], True),
        ("A.pv", [99.999, 100], [0, 1], True),
        ("A.pv", [0, 50, 100], [0, 1, 0], True),
        ("A.saturated", [-1, 0, 1, 2], [1, 0, 0, 1], False),
        ("A.saturated", [0, 0.001], [1, 0], True),
        ("A.saturated", [0.999, 1], [0, 1], True),
    ],
)
def test_a_moving_signal_is_tried_at_its_ends_and_between_them(source, x, y, moves):
    found = fate_of(x=of("sum", "A.out", "y.out"), y=lookup(source, x, y))
    assert (found.on_trip, found.moves_with) == ((None, {"A": [source]}) if moves else (4, {}))


def test_two_moving_signals_do_not_cancel():
    found = fate_of(x=of("sum", "A.out", "other", "probe", weights=[1, 1, -1]))
    assert found.moves_with == {"A": ["other", "probe"]}


def test_a_stop_value_has_no_rounding_error_and_no_minus_zero():
    assert fate_of(x=of("sum", "A.out", weights=[0.025], offset=0.2)).on_stop == 0.3
    gain = {"type": "gain", "input": "A.out", "gain": -1, "offset": -0.0}
    found = fate_of(loops={"A": LOOP | {"safe_output": 0}}, x=gain)
    assert math.copysign(1, found.on_stop) == 1


def test_a_fixed_demand_does_not_outlast_the_run_but_a_fixed_number_does():
    split = {"type": "split_range", "input": 75}
    assert fate_of("x.heat", x=split).on_stop == 0
    found = fate_of(x=of("sum", "A.out", "y.heat"), y=split)
    assert (found.on_stop, found.on_trip) == (4, 54)
    assert fate_of(x=of("min", "A.out", 3, ignore_bad=True)).on_stop == 3


def test_after_a_stop_only_what_a_controller_made_safe_is_good():
    blocks = {"y": of("sum", 75), "x": {"type": "split_range", "input": "y.out"}}
    assert fate_of("x.heat", **blocks).on_stop == 0
    assert fate_of("x.cool", x=blocks["x"] | {"input": "A.out"}).on_stop == 92


@pytest.mark.parametrize(
    ("kind", "keys", "unstopped"),
    [("max", {}, ["B"]), ("min", {}, []), ("max", {"trip_on": "A.tripped"}, ["B"])],
)
def test_a_loop_without_a_trip_is_named_if_its_safe_output_may_be_passed_over(
    kind, keys, unstopped
):
    loops = {"A": GUARDED | {"safe_output": 0}, "B": LOOP | {"safe_output": 0} | keys}
    assert fate_of(loops=loops, x=of(kind, "A.out", "B.out")).unstopped == unstopped
    assert (
        fate_of(loops=loops | {"A": LOOP, "B": LOOP}, x=of(kind, "A.out", "B.out")).unstopped == []
    )


def test_a_safe_output_without_a_trip_does_not_trip_the_next_loop():
    loops = {"B": LOOP | {"trip_on": "A.tripped"}, "C": LOOP | {"trip_on": "B.tripped"}}
    assert fate_of("C.out", loops).unstopped == ["B"]


@pytest.mark.parametrize(("loop", "value"), [(GUARDED, 1), (LOOP | {"alarms": {"high": 80}}, None)])
def test_a_stop_raises_the_flag_of_a_block_that_can_trip(loop, value):
    assert fate_of("A.tripped", {"A": loop})[:2] == (value, 1)


def test_a_trip_raises_no_other_blocks_flag():
    found = fate_of(loops={"B": GUARDED}, x=of("sum", "A.tripped", "B.tripped"))
    assert found.moves_with == {"A": ["B.tripped"], "B": ["A.tripped"]}


def test_an_alarm_block_is_a_guard_too():
    watch = {"type": "alarm", "input": "probe", "alarms": GUARDED["alarms"]}
    assert fate_of("x.tripped", x=watch)[:4] == (1, 1, False, ["x"])


def test_guards_that_trip_each_other_are_both_listed():
    loops = {"A": GUARDED | {"trip_on": "B.tripped"}, "B": GUARDED | {"setpoint": "A.out"}}
    assert fate_of("B.out", loops)[:4] == (4, 4, True, ["A", "B"])


def test_what_no_trip_reaches_keeps_moving():
    loops = {"B": LOOP | {"setpoint": "other"}}
    assert "B.out" in fate_of(loops=loops, x=of("sum", "A.out", "B.out")).moves_with["A"]
    split = {"type": "split_range", "input": "other"}
    assert fate_of(x=of("sum", "A.out", "y.heat"), y=split).moves_with == {"A": ["other"]}


def test_a_sensor_passes_a_safe_output_on_as_a_current():
    system = config(input=INPUTS, loop={"A": GUARDED}, sensor={"s": {"input": "A.out"}})
    assert fate(SignalName("s.pv_ma"), system.blocks).on_stop == 4 + 16 * 4 / 100
