"""A run that goes on after its devices have been without it, or whose parts cannot follow."""

import pytest

import softpid
from softpid.live.operator.outage import at_odds, in_auto
from softpid.live.scan import clock
from support import config, event

pytestmark = pytest.mark.usefixtures("quickly")
GUARD = {"high_high": 90, "trip": ["high_high"]}
LOOP = {"pv": "probe", "pid": {"kc": 2, "ti": 600}, "alarms": GUARD}
RAMP = {"type": "program", "start": 20, "segments": [{"to": 80, "over": 120}]}
SECOND = 10**9


def rig(source, **tables):
    inputs = {name: {"topic": name, "stale_after": 1e6} for name in ("probe", "door")}
    return config(input=inputs, output={"heat": {"from": source, "topic": "heat"}}, **tables)


def kiln(program=(), **loop):
    return rig(
        "A.out",
        loop={"A": LOOP | {"setpoint": "ramp.out", "trip_on": "door"} | loop},
        block={"ramp": RAMP | dict(program)},
    )


class Driver:
    def __init__(self, run):
        self.run, self.safe, self.now = run, run.session.safe, clock.now_ns()

    def sent(self, after=0.0):
        self.now += round(after * SECOND)
        return self.safe.values(self.now)[0]


@pytest.mark.parametrize(("away", "is_outage"), [(2.0, False), (2.1, True)])
@pytest.mark.parametrize(
    "block",
    [
        {"type": "on_off", "pv": "probe", "setpoint": 50, "hysteresis": 1, "min_off": 7},
        {"type": "pwm", "input": 100, "period": 20, "min_pulse": 7},
    ],
)
def test_a_relay_rests_for_its_minimum_after_an_outage(start, block, away, is_outage):
    run = start(rig("b.out", block={"b": block}))
    driver = Driver(run)
    run.tick(10, probe=30)
    assert driver.sent() == 100
    sent = [driver.sent(away)]
    for _ in range(8):
        run.tick()
        sent.append(driver.sent(1))
    assert sent == ([0] * 7 + [100] * 2 if is_outage else [100] * 9)


@pytest.mark.parametrize(
    ("max_age", "away", "waits"),
    [(600, 599, False), (600, 600, True), (0, 3599, False), (0, 3600, True)],
)
@pytest.mark.parametrize("by_hand", [True, False])
def test_manual_and_programs_wait_after_a_long_outage(start, caplog, max_age, away, waits, by_hand):
    system = kiln(**({"setpoint": 50, "mode": "manual", "manual": 40} if by_hand else {}))
    run = start(system.with_values({"history.max_age": max_age, "loop.A.safe_output": 3}))
    driver = Driver(run)
    run.tick(5, probe=10, door=0)
    before = driver.sent()
    assert before > 20 and driver.sent(away) == (3 if waits else before)
    run.tick(3)
    assert (driver.sent() == 3) == waits
    undo = '{"mode": "auto"} or a manual output' if by_hand else '{"paused": false}'
    assert (
        f"without this run for {away / 60:g} min; check it, and send {undo}" in caplog.text
    ) == waits
    if max_age:
        run.kill()
        run = start(run.config, after=0)
        run.tick(2, probe=10, door=0)
        assert (run["A.out"] == 3) == waits
    run.command(
        *(["A"] if by_hand else ["ramp"]), **({"mode": "auto"} if by_hand else {"paused": False})
    )
    run.tick(2, probe=10, door=0)
    assert run["A.out"] > 3


def test_one_drivers_outage_is_not_hidden_by_another_that_goes_on(start):
    run = start(kiln(setpoint=50, mode="manual", manual=40).with_values({"history.max_age": 60}))
    safe, now = run.session.safe, clock.now_ns()
    run.tick(2, probe=10, door=0)
    assert safe.values(now, "lost")[0] == 40
    assert {safe.values(now + k * SECOND, "steady")[0] for k in range(61)} == {40}
    assert safe.values(now + 60 * SECOND, "lost")[0] == 0


def in_manual(start, manual=40):
    system = kiln(setpoint=50, mode="manual", manual=manual)
    run = start(system.with_values({"history.max_age": 60}))
    run.tick(2, probe=10, door=0)
    return run, run.session.safe, clock.now_ns()


@pytest.mark.parametrize(("back", "sent"), [("steady", 40), ("lost", 0), (None, 0)])
def test_an_outage_lasts_from_when_its_own_devices_were_last_served(start, back, sent):
    """With no peer named, as after Ctrl-Z, the longest counts."""
    _, safe, now = in_manual(start)
    safe.values(now, "lost")
    for k in range(61):
        safe.values(now + k * SECOND, "steady")
    safe.recover(now + 61 * SECOND, peer=back)
    assert safe.values(now + 61 * SECOND, "steady")[0] == sent


def test_a_short_suspension_late_in_a_run_is_a_short_outage(start):
    _, safe, now = in_manual(start)
    for k in range(100):
        safe.values(now + k * SECOND)
    safe.recover(now + 110 * SECOND)
    assert safe.values(now + 110 * SECOND)[0] == 40


def test_an_outage_is_answered_once(start):
    run, safe, now = in_manual(start)
    safe.recover(now + 100 * SECOND, peer="")
    run.tick()
    run.command("A", mode="manual", manual=30)
    run.tick()
    assert safe.values(now + 101 * SECOND)[0] == 30


def test_a_loop_that_is_held_at_its_safe_output_by_hand_stays_in_manual(start):
    run, safe, now = in_manual(start, manual=0)
    safe.values(now + 100 * SECOND)
    run.tick()
    assert run.session.commands.value("A", "mode") == "manual"


def test_a_takeover_counts_as_a_long_outage(start, caplog):
    _, safe, now = in_manual(start)
    safe.recover(now, unknown=[])
    assert safe.values(now)[0] == 0
    assert "the devices were without this run; check it" in caplog.text


def test_a_takeover_before_the_first_scan_leaves_a_program_to_begin(start):
    run = start(kiln())
    assert at_odds(run.session.commands, in_auto(run.session.commands)) == []
    run.session.safe.recover(clock.now_ns(), unknown=[])
    run.tick(3, probe=20, door=0)
    assert run["ramp.out"] == pytest.approx(21)


def test_a_relays_rest_does_not_interrupt_another_output(start):
    relay = {"block.b": {"type": "pwm", "input": 100, "period": 20, "min_pulse": 7}}
    relay["output.fan"] = {"from": "b.out", "topic": "fan"}
    run = start(kiln(setpoint=50).with_values(relay))
    run.tick(10, probe=40, door=0)
    assert [*run.session.safe.values(clock.now_ns() + 3 * SECOND)] == [run["A.out"], 0]


@pytest.mark.parametrize(
    ("command", "left_alone", "odd"),
    [({"mode": "auto"}, "AB", "AB"), ({"cascade": False}, "A", "AB"), ({"mode": "off"}, "A", "A")],
)
def test_which_loops_two_runs_compare(start, command, left_alone, odd):
    run = start(kiln(setpoint=50).with_values({"loop.B": LOOP | {"setpoint": "A.out"}}))
    run.command("B", **command)
    run.tick(2, probe=40, door=0)
    assert list(in_auto(run.session.commands)) == list(left_alone)
    assert at_odds(run.session.commands, {}) == list(odd)


def test_after_a_suspension_nothing_is_driven_before_the_scan_has_the_new_readings(start):
    run = start(kiln(setpoint=50))
    driver = Driver(run)
    run.tick(3, probe=40, door=0)
    for door, output in ((0, 20), (1, 0)):
        driver.safe.is_held = True
        run.runtime.feed("door", door)
        driver.safe.recover(driver.now)
        driver.safe.is_held = False
        assert driver.sent() == 0
        run.tick()
        assert driver.sent() == pytest.approx(output, abs=0.2)


def test_a_safe_output_that_a_tick_takes_during_a_reload_is_the_one_sent(start, monkeypatch):
    run = start(kiln(setpoint=50, safe_output=7))
    run.runtime.post(run.runtime.machine.writes("A", "safe_output", 9.0))
    monkeypatch.setattr("softpid.live.safe.risks", lambda *_: run.tick() or [])
    run.session.reloaded(kiln(setpoint=50, safe_output=9))
    assert run.session.safe.on_stop == {"heat": 9}


def test_a_stop_sends_the_safe_output_that_an_event_has_set(start):
    system = kiln(setpoint=50, safe_output=7)
    run = start(system.with_values({"event": [event(2, "loop.A.safe_output", 11)]}))
    assert run.session.safe.on_stop == {"heat": 7}
    run.tick(4, probe=40, door=0)
    assert run.session.safe.on_stop == {"heat": 11}


@pytest.mark.parametrize(("action", "is_warned"), [("reverse", True), ("direct", False)])
def test_a_low_trip_guards_a_cooler_and_no_heater(action, is_warned):
    loop = LOOP | {"setpoint": 50, "alarms": {"low_low": 5, "trip": ["low_low"]}}
    system = rig("A.out", loop={"A": loop}).with_values({"loop.A.pid.action": action})
    assert any("has no guard" in line for line in softpid.check(system)["warnings"]) == is_warned


def test_a_finished_program_and_a_loop_in_auto_need_no_operator(start):
    run = start(kiln({"segments": [{"to": 60}]}))
    driver = Driver(run)
    run.tick(5, probe=50, door=0)
    assert driver.sent() == driver.sent(86400) > 0
    run.tick(2)
    assert driver.sent() == run["A.out"] > 0


@pytest.mark.parametrize(
    "upset", [{"mode": "off"}, {"mode": "manual"}, {"setpoint": 30}, {"probe": 95}, {}]
)
def test_a_run_that_takes_over_leaves_off_what_the_other_had_changed(start, upset):
    system = kiln(setpoint=50)
    older = start(system)
    if upset and "probe" not in upset:
        older.command("A", **upset)
    older.tick(2, probe=upset.get("probe", 40), door=0)
    theirs = in_auto(older.session.commands)
    older.kill()
    newer = start(system.with_values({"history.max_age": 0}))
    driver = Driver(newer)
    newer.tick(2, probe=40, door=0)
    driver.safe.recover(driver.now, at_odds(newer.session.commands, theirs))
    first = driver.sent()
    newer.tick(2)
    assert (first > 0) == (driver.sent() > 0) == (not upset)


@pytest.mark.parametrize(("holdback", "reached"), [(True, 25.5), (False, 40.5)])
def test_a_ramp_waits_for_a_loop_that_another_guard_has_stopped(start, holdback, reached):
    """Half a degree a second, for 41 s, of which the door is open for 30."""
    run = start(kiln({"pv": "probe", "band": 5, "holdback": holdback}))
    run.tick(10, probe=20, door=0)
    run.tick(29, door=1)
    run.tick(door=0)
    run.command("A", reset_trip=True)
    run.tick(2)
    assert run["ramp.out"] == pytest.approx(reached)


@pytest.mark.parametrize(("stopped", "reached"), [("A", 40), ("AB", 25.5), ("AC", 26), ("", 40)])
@pytest.mark.parametrize("mode", ["off", "manual"])
def test_a_ramp_waits_while_none_of_its_zones_is_in_auto(start, stopped, mode, reached):
    """C is the secondary of B, which hears of it a tick later."""
    zones = {"loop.B": LOOP | {"setpoint": "ramp.out"}, "loop.C": LOOP | {"setpoint": "B.out"}}
    run = start(kiln({"pv": "probe", "band": 5}).with_values(zones))
    run.tick(10, probe=20, door=0)
    for name in stopped:
        run.command(name, mode=mode)
    run.tick(31)
    assert run["ramp.out"] == pytest.approx(reached)


@pytest.mark.parametrize(
    ("key", "value", "at", "setpoints", "done_at"),
    [
        ("over", 15, 40, [39.5, 40, 44], 40 + 10 + 30),
        ("over", 240, 40, [39.5, 40, 40.25], 40 + 160 + 30),
        ("to", 140, 40, [39.5, 40, 41], 40 + 100 + 30),
        ("to", 30, 40, [39.5, 30, 30], 40 + 30),
        ("to", 20, 40, [39.5, 20, 20], 40 + 30),
        ("over", 500, 130, [80, 80, 80], 150),
        ("to", 82, 130, [80, 82, 82], 150),
    ],
)
def test_an_edited_ramp_goes_on_from_the_present_setpoint(key, value, at, setpoints, done_at):
    ramp = RAMP | {"segments": [{"to": 80, "over": 120, "soak": 30}]}
    edit = event(at, f"block.ramp.segments.0.{key}", value)
    result = softpid.simulate(config(duration=300, block={"ramp": ramp}, event=[edit]))
    assert result["ramp.out"][at - 1 : at + 2] == pytest.approx(setpoints)
    assert result["ramp.done"].argmax() == done_at


def test_a_ramp_that_is_edited_between_two_runs_does_not_jump_either(start):
    first = start(kiln())
    first.tick(40, probe=20, door=0)
    first.stop()
    second = start(first.config.with_values({"block.ramp.segments.0.over": 15}))
    second.tick(2, probe=20, door=0)
    assert second.trace("ramp.out") == pytest.approx([40, 44])


def test_a_ramp_that_watches_the_pv_does_not_count_a_suspension(start):
    run = start(kiln({"pv": "probe", "band": 5}))
    run.tick(10, probe=20, door=0)
    run.tick(2, miss=60)
    assert run["ramp.out"] == pytest.approx(20 + (10 + 3) / 2)


@pytest.mark.parametrize(
    ("program", "is_warned"),
    [({}, True), ({"pv": "probe", "band": 5}, False), ({"repeat": True}, False)],
)
def test_a_program_that_cannot_wait_is_warned_of(program, is_warned):
    warnings = softpid.check(kiln(program))["warnings"]
    assert any("block.ramp: it runs on by the clock" in line for line in warnings) == is_warned


@pytest.mark.parametrize(
    ("values", "floor"),
    [
        ({}, None),
        ({"loop.B.sensor.range": [-20, 100]}, None),
        ({"loop.B.pid.setpoint_limits": [30, 70]}, 30),
        ({"loop.B.sensor.range": [20, 120]}, 20),
        ({"loop.B.sensor.range": [0, 200], "loop.A.safe_output": 10}, 20),
        ({"loop.B.pid.action": "direct"}, 0),
        ({"loop.B.pid.action": "direct", "loop.A.safe_output": 100}, None),
    ],
)
def test_a_secondary_that_outlasts_off_is_warned_of(start, values, floor):
    loops = {"A": LOOP | {"setpoint": 50}, "B": LOOP | {"pv": "door", "setpoint": "A.out"}}
    system = rig("B.out", loop=loops).with_values(values)
    text = f"while A is off, B goes on controlling to a setpoint of {floor};"
    found = [line for line in softpid.check(system)["warnings"] if "is off" in line]
    assert [text in line for line in found] == ([] if floor is None else [True])
    run = start(system)
    reply = run.session.commands.operate("A", {"mode": "off"}, "test")
    assert (text in reply.get("warning", "")) == (floor is not None)
    run.tick(3, probe=40, door=40)
    assert floor is None or run["B.sp"] == floor


@pytest.mark.parametrize(("offset", "is_warned"), [(20, True), (0, False)])
def test_off_says_if_an_output_stays_above_its_safe_value(start, offset, is_warned):
    gain = {"type": "gain", "input": "A.out", "gain": 0.8, "offset": offset}
    system = rig("g.out", loop={"A": LOOP | {"setpoint": 50}}, block={"g": gain})
    run = start(system.with_values({"output.heat.safe": 0}))
    reply = run.session.commands.operate("A", {"mode": "off"}, "test")
    assert ("output.heat at 20" in reply.get("warning", "")) == is_warned
