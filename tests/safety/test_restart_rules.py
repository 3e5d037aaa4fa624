"""Trips, off, programs and the operator's settings outlive any outage and any edit."""

import json

import pytest
from pytest import approx

import softpid
from support import config, event, transfer
from support.recorded import Run

pytestmark = pytest.mark.usefixtures("quickly")
DAY = 86400
WARM = "warm start from the state of run 1, 5 s old"
BREAKS = pytest.mark.parametrize(
    ("edits", "after", "warm"),
    [
        ({}, 5, True),
        ({"input.spare": {"topic": "x"}}, 5, True),
        ({"block.watch": {"type": "alarm", "input": "TIC.pv"}}, 5, True),
        ({"loop.TIC.alarms": None, "loop.TIC.description": "urn"}, 5, True),
        ({}, 3601, False),
        ({}, -7200, False),
        ({"name": "urn"}, 5, False),
        ({"loop.TIC.pid.action": "direct"}, 5, False),
        ({"loop.TIC.feedforward": "probe"}, 5, False),
        ({"input.probe.topic": "urn/t"}, 5, False),
        ({"output.heat.topic": "urn/heat"}, 5, False),
    ],
)


def kettle(**values):
    loop = {"pv": "probe", "setpoint": 60, "pid": {"kc": 2.5, "ti": 40}}
    system = config(
        loop={"TIC": loop | {"alarms": {"high_high": 90, "trip": ["high_high"]}}},
        input={"probe": {"topic": "t"}},
        output={"heat": {"from": "TIC.out", "topic": "heat"}},
    )
    return system.with_values({f"loop.TIC.{key}": value for key, value in values.items()})


def with_flags(start, monkeypatch, system, flags, after=5):
    """As `--set` starts it."""
    made = softpid.live.scan.runtime.Runtime
    with monkeypatch.context() as patch:
        patch.setattr(f"{Run.__module__}.Runtime", lambda c: made(c, overrides=flags))
        return start(system.with_values(flags), after)


@BREAKS
def test_a_trip_off_and_the_operators_settings_stay(start, edits, after, warm):
    first = start(kettle())
    first.command("TIC", setpoint=65, kc=3, mode="off")
    first.tick(3, probe=95)
    first.kill()
    second = start(kettle().with_values(edits), after)
    assert "still tripped" in second.note and "switched off" in second.note
    assert ("are kept" not in second.note) == warm
    second.tick(3, probe=56)
    assert [second[f"TIC.{port}"] for port in ("tripped", "mode", "sp", "out")] == [1, 2, 65, 0]
    assert second.session.commands.value("TIC", "pid.kc") == 3


@BREAKS
@pytest.mark.parametrize("in_file", [False, True])
def test_a_manual_output_waits_unless_the_start_is_warm(start, edits, after, warm, in_file):
    system = kettle(safe_output=4, **{"mode": "manual", "manual": 33} if in_file else {})
    first = start(system)
    first.command("TIC", mode="manual", manual=33)
    first.tick(3, probe=56)
    first.stop()
    second = start(system.with_values(edits), after)
    second.tick(3, probe=56)
    assert (second["TIC.mode"], set(second.trace("TIC.out"))) == (1, {33 if warm else 4})
    assert ("33% waits for the operator" in second.note) != warm
    second.command("TIC", manual=20)
    second.tick(probe=56)
    assert second["TIC.out"] == 20


def test_a_manual_loop_whose_limits_exclude_its_safe_output_waits_in_off(start):
    system = kettle(**{"mode": "manual", "manual": 33, "pid.limits": [20, 80]})
    first = start(system)
    first.tick(3, probe=56)
    first.stop()
    second = start(system, DAY)
    second.tick(probe=56)
    assert (second["TIC.mode"], second["TIC.out"]) == (2, 0)


@pytest.mark.parametrize("mode", ["auto", "manual"])
def test_a_loop_in_auto_starts_from_its_bias_after_a_long_outage(start, mode):
    system = kettle(
        **{"mode": mode, "manual": 70, "pid.bias": 8, "on_bad_pv": "hold", "alarms": None}
    )
    first = start(system)
    first.command("TIC", mode="auto")
    first.tick(50, probe=56)
    first.stop()
    second = start(system, DAY)
    second.tick(2)
    second.tick(probe=50)
    assert second.trace("TIC.out") == approx([0, 0, 8 + 25 + 25 / 40])


def test_a_loop_that_a_fault_had_paused_comes_back_with_its_integral(start):
    first = start(kettle())
    first.tick(100, probe=56)
    first.runtime.fail("probe")
    first.tick(3)
    first.stop()
    second = start(kettle())
    second.tick(probe=56)
    assert second["TIC.out"] == approx(10 + 101 * 10 / 40)


def test_a_flag_wins_at_every_start_but_does_not_undo_off(start, monkeypatch):
    off = {"loop.TIC.mode": "off", "loop.tic.setpoint": 50}
    first = with_flags(start, monkeypatch, kettle(), off)
    first.command("TIC", mode="auto", setpoint=70)
    first.tick(3, probe=56)
    first.stop()
    second = with_flags(start, monkeypatch, kettle(), off)
    second.tick(probe=40)
    assert (second["TIC.mode"], second["TIC.sp"]) == (2, 50)
    assert "setpoint = 70 is not resumed" in second.note
    second.stop()
    third = start(kettle())
    third.tick(probe=40)
    assert third["TIC.mode"] == 0
    third.command("TIC", mode="off")
    third.tick(probe=40)
    third.stop()
    fourth = with_flags(
        start, monkeypatch, kettle(), {"loop.TIC.mode": "manual", "loop.TIC.manual": 9}
    )
    fourth.tick(probe=40)
    assert (fourth["TIC.mode"], fourth["TIC.out"]) == (2, 0)


@pytest.mark.parametrize("in_file", [False, True])
def test_a_commanded_off_outlives_a_file_or_a_flag_that_also_said_off(start, monkeypatch, in_file):
    off = {"loop.TIC.mode": "off"}
    first = start(kettle().with_values(off) if in_file else kettle())
    first.command("TIC", mode="off")
    first.tick(probe=40)
    first.stop()
    second = with_flags(start, monkeypatch, kettle(), off)
    second.tick(probe=40)
    second.stop()
    third = start(kettle())
    third.tick(probe=40)
    assert (third["TIC.mode"], third["TIC.out"]) == (2, 0)


def test_what_cannot_be_carried_is_named(start):
    first = start(kettle())
    first.command("TIC", kc=3, setpoint=65, mode="manual")
    first.tick(probe=95)
    first.stop()
    thermostat = {"type": "on_off", "pv": "probe", "setpoint": "probe", "hysteresis": 1}
    second = start(kettle().with_values({"loop.TIC": None, "block.TIC": thermostat}))
    for lost in ("kc = 3", "setpoint = 65", "manual"):
        assert f"{lost} is not resumed" in second.note
    second.tick(probe=50)
    assert (second["TIC.tripped"], second.session.commands.value("TIC", "mode")) == (1, "off")
    second.stop()
    other = {"loop.TIC": None, "block.TC": thermostat | {"hysteresis": 3, "pv": "probe.quality"}}
    third = start(kettle().with_values(other | {"output.heat.from": "TC.out"}))
    assert "TIC is no longer in the file, so its latched trip is not carried" in third.note


def test_a_block_that_is_only_renamed_keeps_its_trip_and_its_place(start):
    first = start(kiln())
    first.tick(15, probe=95)
    first.stop()
    text = json.dumps(kiln().to_dict()).replace("TIC", "kiln").replace("firing", "bisque")
    second = start(softpid.Config.from_dict(json.loads(text)))
    second.tick(probe=10)
    assert "bisque is taken to be firing" in second.note
    assert (second["kiln.tripped"], second["bisque.out"], second["kiln.out"]) == (1, 50, 0)


def test_one_block_can_be_forgotten(start, monkeypatch):
    first = start(kiln())
    first.command("TIC", mode="off")
    first.tick(35, probe=10)
    first.stop()
    second = with_flags(start, monkeypatch, kiln(), {"history.forget": "firing"})
    second.tick(probe=10)
    assert (second["firing.done"], second["firing.out"], second["TIC.mode"]) == (0, 20, 2)
    with pytest.raises(softpid.InputError, match="did you mean 'firing'"):
        kiln().with_values({"history.forget": "TIC, fring"})


@pytest.mark.parametrize(("setpoint", "pv", "output"), [(58, 50, 30), (20, 56, 0), (60, 88, 30)])
def test_a_warm_start_absorbs_no_setpoint_step_and_no_more_than_a_full_output(
    start, setpoint, pv, output
):
    first = start(kettle())
    first.tick(100, probe=56)  # 10% from P, and 25% from the integral
    first.stop()
    second = start(kettle(setpoint=setpoint))
    second.tick(probe=pv)
    step = 2.5 / 40 * (setpoint - pv) if output else 0
    assert second["TIC.out"] == approx(output + step)


@pytest.mark.parametrize(("ends", "expected"), [([0, 100], (0, 35)), ([40, 100], (1, 70))])
def test_a_local_setpoint_is_kept_if_it_still_fits(start, ends, expected):
    system = kettle().with_values({"input.wanted": {"topic": "w"}, "loop.TIC.setpoint": "wanted"})
    first = start(system)
    first.command("TIC", cascade=False, setpoint=35)
    first.tick(3, probe=56, wanted=70)
    first.stop()
    second = start(system.with_values({"loop.TIC.sensor.range": ends}), DAY)
    second.tick(probe=56)
    assert (second["TIC.cascade"], second["TIC.sp"]) == expected


def kiln(**keys):
    segments = [{"to": 40, "over": 10}, {"to": 80, "over": 20}]
    program = {"type": "program", "start": 20, "segments": segments} | keys
    return kettle().with_values({"block.firing": program, "loop.TIC.setpoint": "firing.out"})


@pytest.mark.parametrize("after", [5, DAY])
@pytest.mark.parametrize("more", [0, 2])
def test_a_finished_firing_stays_finished(start, after, more):
    first = start(kiln())
    first.tick(35, probe=10)
    first.kill()
    second = start(kiln(segments=[{"to": 30, "soak": 50}] * (2 + more)), after)
    second.tick(3, probe=10)
    assert second.trace("firing.done") == [1] * 3 and "it has finished" in second.note
    assert second["firing.out"] == 80


@pytest.mark.parametrize("paused", [False, True])
@pytest.mark.parametrize("by_flag", [False, True])
def test_an_interrupted_firing_waits_with_its_heater_off(start, monkeypatch, paused, by_flag):
    run = start(kiln())
    run.tick(15, probe=10)
    run.command("firing", paused=paused)
    for after in (DAY, 5):
        run.stop()
        run = start(kiln(), after)
        run.tick(4, probe=10)
        assert "interrupted in segment 2" in run.note
        assert (set(run.trace("firing.out")), set(run.trace("TIC.out"))) == ({50}, {0})
    if by_flag:
        run.stop()
        run = with_flags(start, monkeypatch, kiln(), {"block.firing.paused": False}, DAY)
    else:
        run.command("firing", paused=False)
    run.tick(2, probe=10)
    assert (run["TIC.sp"], run["TIC.out"], run["TIC.tripped"]) == (52, 100, 0)
    run.stop()
    run = start(kiln(), DAY)
    run.tick(probe=10)
    assert (run["TIC.held"], run["TIC.out"]) == (1, 0)


def test_a_firing_that_had_not_begun_is_not_interrupted(start):
    first = start(kiln(paused=True))
    first.tick(3, probe=10)
    first.stop()
    second = start(kiln(paused=True), DAY)
    second.tick(probe=10)
    assert second["TIC.out"] == approx(25 + 25 / 40)


def test_an_event_that_has_passed_does_not_undo_off_after_a_long_outage(start):
    system = kettle(mode="off").with_values({"event": [event(2, "loop.TIC.mode", "auto")]})
    first = start(system)
    first.tick(5, probe=56)
    first.command("TIC", mode="off")
    first.stop()
    second = start(system, DAY)
    second.tick(5, probe=56)
    assert set(second.trace("TIC.out")) == {0}


@pytest.mark.parametrize("after", [None, 5, DAY])
def test_minimum_off_times_count_from_the_start(start, after):
    fridge = {"type": "on_off", "pv": "probe", "setpoint": 4, "hysteresis": 1, "action": "direct"}
    system = config(input={"probe": {"topic": "t"}}, block={"fridge": fridge | {"min_off": 6}})
    run = start(system)
    if after:
        run.tick(20, probe=2)
        run.stop()
        run = start(system, after)
    run.tick(7, probe=9)
    assert run.trace("fridge.out") == [0] * 5 + [100] * 2


@pytest.mark.parametrize("keeps_event", [True, False])
@pytest.mark.parametrize("fault", [("fault", "frozen", {}), ("drift", 3, {"over": 30})])
def test_an_injected_fault_is_not_resumed(start, keeps_event, fault):
    key, value, more = fault
    events = [event(2, f"loop.TIC.sensor.{key}", value, **more)]
    system = kettle(**{"sensor.drift": 0})
    first = start(system.with_values({"event": events}))
    first.tick(9, probe=40)
    first.stop()
    second = start(system.with_values({"event": events if keeps_event else []}))
    second.tick(4, probe=47)
    assert second.trace("TIC.pv") == [47] * 4 and f"injected sensor.{key}" in second.note


def test_a_fault_cannot_be_injected_into_a_real_sensor(start):
    plant = {"plant.pot": transfer("2/(9s+1)", "TIC.out"), "sensor.made": {"input": "pot.y"}}
    run = start(kettle().with_values(plant | {"sensor.copy": {"input": "TIC.pv"}}))
    paths = ("loop.TIC.sensor", "sensor.copy", "sensor.made")
    replies = [run.session.commands.inject(f"{path}.fault", "frozen", "test") for path in paths]
    assert [reply["ok"] for reply in replies] == [False, False, True]


def test_the_events_of_a_new_block_count_from_its_own_start(start):
    first = start(kettle())
    first.tick(9, probe=56)
    first.stop()
    new = {
        "block.g": {"type": "gain", "input": 3, "gain": 2},
        "event": [event(2, "block.g.gain", 5)],
    }
    second = start(kettle().with_values(new))
    second.tick(3)
    assert second.trace("g.out") == [6, 6, 15]
