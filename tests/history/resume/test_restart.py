import numpy as np
import pytest

import softpid
from softpid.blocks.loop import relay
from support import CONFIGS, config, event, transfer
from support.history import sql

STEP = 2.5 / 40  # of the kettle's integral, for each degree of error


def cascade_on_sensors():
    pid = {"kc": 2.5, "ti": 40}
    return config(
        loop={
            "outer": {"pv": "a", "setpoint": 60, "pid": pid},
            "inner": {"pv": "b", "setpoint": "outer.out", "pid": pid},
        },
        input={name: {"topic": name} for name in "ab"},
    )


def test_setpoint_tuning_and_integral_come_back_without_a_bump(start, kettle):
    first = start(kettle)
    assert first.note == "cold start: there is no stored state yet"
    first.command("TIC", setpoint=65, kc=3, ti=50)
    first.tick(100, probe=61)
    assert first["TIC.out"] == pytest.approx(3 * 4 + 100 * 3 / 50 * 4)
    first.stop()

    second = start(kettle)
    assert second.note.startswith("warm start from the state of run 1, 10 s old")
    second.tick(5)
    assert (second["TIC.out"], second["TIC.quality"], second["TIC.tripped"]) == (0, 2, 0)
    second.tick(probe=61)
    assert second["TIC.sp"] == 65
    assert second["TIC.i"] == pytest.approx(101 * 3 / 50 * 4)
    assert second["TIC.out"] == pytest.approx(first["TIC.out"] + 3 / 50 * 4)


def test_no_bump_though_the_pv_moved_and_a_restart_came_before_any_reading(start, kettle):
    first = start(kettle)
    first.tick(100, probe=56)
    first.stop()
    second = start(kettle)
    second.tick(5)
    second.stop()
    third = start(kettle)
    third.tick(probe=50)
    assert third["TIC.out"] == pytest.approx(first["TIC.out"] + 10 * STEP)


def test_a_loop_that_holds_on_a_bad_pv_holds_from_the_first_tick(start, kettle):
    holding = kettle.with_values({"loop.TIC.on_bad_pv": "hold", "loop.TIC.alarms.trip": []})
    first = start(holding)
    first.tick(50, probe=56)
    first.stop()
    second = start(holding)
    second.tick(3)
    assert second.trace("TIC.out") == [first["TIC.out"]] * 3


def test_a_command_is_kept_at_once(start, kettle):
    rarely = kettle.with_values({"history.checkpoint_every": "10 min"})
    first = start(rarely)
    first.tick(10, probe=56)
    first.command("TIC", mode="manual", manual=33)
    first.tick(2, probe=56)
    first.kill()
    second = start(rarely)
    second.tick(probe=56)
    assert (second["TIC.mode"], second["TIC.out"]) == (1, 33)


def test_a_command_after_the_last_scan_is_kept_and_the_halt_is_not(start, kettle):
    first = start(kettle)
    first.tick(10, probe=56)
    first.command("TIC", mode="manual", manual=33)
    first.stop()
    assert first.runtime.latest()["TIC.out"] == 0
    second = start(kettle)
    second.tick(probe=56)
    assert second["TIC.out"] == 33


@pytest.mark.parametrize(("mode", "output"), [("manual", 80), ("auto", 10 + 51 * 4 * STEP)])
def test_a_loop_that_trips_on_a_bad_pv_does_not_heat_without_its_probe(start, kettle, mode, output):
    keys = {"mode": mode, "manual": 80, "on_bad_pv": "hold"}
    system = kettle.with_values({f"loop.TIC.{key}": value for key, value in keys.items()})
    first = start(system)
    first.tick(50, probe=56)
    first.stop()
    second = start(system)
    second.tick(100)
    assert set(second.trace("TIC.out")) == {0}
    second.tick(probe=56)
    assert (second["TIC.out"], second["TIC.tripped"]) == (pytest.approx(output), 0)


@pytest.mark.parametrize("interlock", ["door", "limit.tripped"])
def test_a_loop_waits_for_its_interlock_and_loses_nothing(start, interlock):
    limit = {"type": "alarm", "input": "door", "alarms": {"high": 50, "trip": ["high", "bad_pv"]}}
    loop = {"pv": "probe", "setpoint": 60, "pid": {"kc": 2.5, "ti": 40}, "trip_on": interlock}
    system = config(
        loop={"A": loop, "M": loop | {"mode": "manual", "manual": 33}},
        block={"limit": limit},
        input={name: {"topic": name} for name in ("probe", "door")},
    )
    for scans in (20, 40):
        run = start(system)
        run.tick(5, probe=56)
        assert (run["A.out"], run["M.out"]) == (0, 0)
        run.tick(20, probe=56, door=0)
        assert (run["A.out"], run["M.out"]) == (pytest.approx(10 + scans * 4 * STEP), 33)
        run.stop()


def test_a_setpoint_ramp_goes_on_from_where_it_was(start, kettle):
    system = kettle.with_values({"loop.TIC.pid.setpoint_ramp": 0.25})
    first = start(system)
    first.tick(5, probe=56)
    first.command("TIC", setpoint=85)
    first.tick(8, probe=56)
    first.stop()
    second = start(system)
    second.tick(10)
    second.tick(3, probe=56)
    assert second.trace("TIC.sp")[-4:] == [62, 62, 62.25, 62.5]


def test_a_pulse_is_not_finished_without_a_reading(start, kettle):
    pwm = {"type": "pwm", "input": "TIC.out", "period": 20, "min_pulse": 8}
    system = kettle.with_values({"block.relay": pwm, "loop.TIC.alarms.trip": []})
    first = start(system)
    first.tick(9, probe=10)
    assert first.trace("relay.out") == [0] * 7 + [100] * 2
    first.stop()
    second = start(system)
    second.tick(3)
    second.tick(7, probe=10)
    assert second.trace("relay.out") == [0] * 7 + [100] * 3


@pytest.mark.parametrize("by_hand", ["outer", "inner"])
def test_a_secondary_waits_for_a_probe_that_can_trip_its_primary(start, by_hand):
    pid = {"kc": 2.5, "ti": 40}
    system = config(
        loop={
            "outer": {"pv": "a", "setpoint": 60, "pid": pid, "alarms": {"trip": ["bad_pv"]}},
            "inner": {"pv": "b", "setpoint": "outer.out", "pid": pid},
        },
        input={name: {"topic": name} for name in "ab"},
    )
    first = start(system)
    first.tick(5, a=56, b=15)
    first.command(by_hand, mode="manual", manual=35)
    first.tick(5, a=56, b=15)
    first.stop()
    second = start(system)
    second.tick(5, b=15)
    assert set(second.trace("inner.out")) == {0}
    second.tick(a=56, b=15)
    assert second["inner.out"] == pytest.approx(first["inner.out"], abs=20.01 * STEP)


def test_a_secondary_out_of_cascade_does_not_wait_for_its_primary(start):
    system = cascade_on_sensors()
    first = start(system)
    first.tick(5, a=56, b=15)
    first.command("inner", cascade=False, setpoint=35)
    first.tick(5, a=56, b=15)
    first.stop()
    second = start(system)
    second.tick(b=15)
    assert second["inner.out"] == pytest.approx(first["inner.out"] + 20 * STEP)


def test_a_trip_stays_latched_until_it_is_reset(start, kettle):
    rarely = kettle.with_values({"history.checkpoint_every": "10 min"})
    first = start(rarely)
    first.tick(10, probe=56)
    first.tick(2, probe=95)
    first.kill()
    second = start(rarely)
    assert "TIC: it is still tripped" in second.note
    second.tick(5, probe=56)
    assert (second["TIC.tripped"], second["TIC.out"]) == (1, 0)
    second.command("TIC", reset_trip=True)
    second.tick(2, probe=56)
    assert (second["TIC.tripped"], second["TIC.out"]) == (0, pytest.approx(2 * 4 * STEP))


def test_a_relay_test_is_not_resumed(start, kettle):
    first = start(kettle)
    first.tick(100, probe=56)
    first.tick(probe=60)
    assert first["TIC.out"] == pytest.approx(25)
    first.runtime.post(first.runtime.machine.writes("TIC", "relay.start", 1))
    while abs(first["TIC.out"] - 25) < 1:
        first.tick(probe=60)
        assert first["TIC.relay_phase"] == relay.TESTING
    first.stop()
    second = start(kettle)
    second.tick(probe=60)
    assert (second["TIC.relay_phase"], second["TIC.out"]) == (relay.IDLE, pytest.approx(25))


@pytest.mark.parametrize(
    ("example", "cut"),
    [
        ("batch_program", 0.4),
        ("heat_exchanger_cascade", 0.55),
        ("long_pipe_tank", 0.3),
        ("smith_predictor", 0.15),
    ],
)
def test_a_simulation_goes_on_as_if_it_had_never_stopped(start, example, cut):
    system = softpid.load(CONFIGS / f"{example}.toml")
    expected, count = softpid.simulate(system), int(system.ticks * cut)
    first = start(system)
    first.tick(count, poll=False)
    first.stop()
    second = start(system)
    second.tick(system.ticks + 1 - count, poll=False)
    for signal, values in expected.items():
        assert np.allclose(second.trace(signal), values[count:], rtol=1e-6, atol=1e-6), signal


def simulated(*events, path="1.7 exp(-6.5s)/(12s+1)", count=1):
    loops = {f"L{i}": {"pv": f"P{i}.y", "setpoint": 40 + i} for i in range(count)}
    return config(
        plant={f"P{i}": transfer(path, f"L{i}.valve") for i in range(count)},
        loop={name: loop | {"pid": {"kc": 0.5, "ti": 12}} for name, loop in loops.items()},
        event=list(events),
    )


def test_past_events_are_not_applied_again_and_a_ramp_goes_on(start):
    system = simulated(event(5, "loop.L0.pid.kc", 0.3), event(10, "loop.L0.setpoint", 60, over=40))
    first = start(system)
    first.tick(20)
    first.command("L0", kc=0.4)
    first.tick()
    first.stop()
    second = start(system)
    second.tick(40)
    assert second.trace("L0.sp") == pytest.approx(np.interp(range(21, 61), [10, 50], [40, 60]))
    assert second.session.commands.value("L0", "pid.kc") == 0.4


def test_a_ramp_that_an_operator_ended_stays_ended(start):
    system = simulated(event(10, "loop.L0.setpoint", 60, over=40))
    first = start(system)
    first.tick(20)
    first.command("L0", setpoint=42)
    first.tick()
    first.stop()
    second = start(system)
    second.tick(40)
    assert set(second.trace("L0.sp")) == {42}


def test_like_loops_keep_their_own_state_in_whatever_order_they_are_listed(start):
    system = simulated(count=11)
    first = start(system)
    for i in range(11):
        first.command(f"L{i}", setpoint=60 - i)
    first.tick(15)
    first.stop()
    document = system.to_dict()
    document["plant"] = dict(reversed(document["plant"].items()))
    second = start(softpid.Config.from_dict(document))
    second.tick(10)
    events = [event(0, f"loop.L{i}.setpoint", 60 - i) for i in range(11)]
    expected = softpid.simulate(simulated(*events, count=11).with_values({"duration": 24}))
    for i in range(11):
        assert second.trace(f"L{i}.out") == pytest.approx(expected[f"L{i}.out"][15:])


def test_an_edited_plant_starts_at_rest_and_its_loop_does_not_bump(start):
    first = start(simulated())
    first.command("L0", setpoint=50)
    first.tick(300)
    first.stop()
    second = start(simulated(path="1.7 exp(-7.5s)/(12s+1)"))
    assert "simulated again from rest: P0" in second.note
    second.tick()
    assert second["L0.pv"] == pytest.approx(40)
    assert second["L0.out"] == pytest.approx(50 / 1.7 + 10 * 0.5 / 12, abs=1e-3)


def test_an_edit_in_the_file_wins_and_other_commands_stay(start, kettle):
    first = start(kettle)
    first.command("TIC", setpoint=65, kc=3)
    first.tick(50, probe=61)
    first.stop()
    edited = {"loop.TIC.pid.kc": 5, "loop.TIC.alarms.high": 80, "tick": 0.5}
    second = start(kettle.with_values(edited))
    assert "warm" in second.note and "loop.TIC.pid.kc" in second.note
    second.tick(probe=61)
    assert (second["TIC.sp"], second["TIC.p"]) == (65, 5 * 4)
    assert second["TIC.out"] == pytest.approx(first["TIC.out"] + 5 / 40 * 4 * 0.5)


def test_a_setpoint_outside_an_edited_range_is_dropped(start, kettle, caplog):
    first = start(kettle)
    first.command("TIC", setpoint=20, kc=3)
    first.tick(5, probe=61)
    first.stop()
    second = start(kettle.with_values({"loop.TIC.sensor.range": [50, 100]}))
    second.tick(probe=61)
    assert (second["TIC.sp"], second["TIC.p"]) == (60, -3 * 2)
    assert "setpoint = 20.0 is not resumed" in caplog.text


@pytest.mark.parametrize(
    ("edits", "damage", "reason"),
    [
        ({"history.max_age": 0}, None, "too old"),
        ({}, "UPDATE checkpoints SET memory = substr(memory, 1, 90)", "damaged"),
        ({}, "UPDATE checkpoints SET memory = 'text'", "damaged"),
        ({}, "UPDATE checkpoints SET steps = NULL", "damaged"),
        ({}, "UPDATE runs SET legend = '[1]'", "damaged"),
        ({}, "DELETE FROM configs", "damaged"),
    ],
)
def test_unfit_state_gives_a_stated_cold_start_and_is_kept(
    start, kettle, path, caplog, edits, damage, reason
):
    first = start(kettle)
    first.command("TIC", setpoint=65, mode="manual", manual=33)
    first.tick(5, probe=61)
    first.stop()
    if damage:
        sql(path, damage)
    stored = sql(path, "SELECT * FROM checkpoints")
    second = start(kettle.with_values(edits), 1)
    second.tick(5, probe=61)
    second.stop()
    assert "cold start" in caplog.text and reason in caplog.text
    is_rebuilt = "checkpoints" in (damage or "")  # from the image and the journal
    assert (second["TIC.sp"], second["TIC.mode"]) == ((65, 1) if is_rebuilt else (60, 0))
    assert sql(path, "SELECT * FROM checkpoints WHERE run = 1") == stored
    assert reason in sql(path, "SELECT start FROM runs WHERE run = 2")[0][0]


def test_a_forced_cold_start_says_that_it_forgets_a_trip(start, kettle):
    first = start(kettle)
    first.tick(3, probe=95)
    first.stop()
    second = start(kettle.with_values({"history.max_age": 0}))
    assert "the latched trip of TIC is not carried over" in second.note
    second.tick(probe=56)
    assert second["TIC.tripped"] == 0


def test_a_run_that_never_scanned_leaves_the_state_alone(start, kettle, path):
    first = start(kettle)
    first.tick(3, probe=56)
    first.stop()
    refused = start(kettle.with_values({"loop.TIC.pid.action": "direct"}))
    refused.recorder.finish()
    refused.recorder.writer.flush()
    refused.kill()
    assert start(kettle).note.startswith("warm start from the state of run 1")


def test_a_cascade_on_real_sensors_takes_up_in_either_order(start):
    system = cascade_on_sensors()
    run = start(system)
    run.tick(80, a=56, b=15)
    for early in ({"a": 56}, {"b": 15}):
        outer, inner = run["outer.out"], run["inner.out"]
        assert outer > 20 and 10 < inner < 90
        run.stop()
        run = start(system)
        run.tick(4, **early)
        assert run["inner.out"] == 0
        run.tick(a=56, b=15)
        assert run["outer.out"] == pytest.approx(outer, abs=2.01 * 4 * STEP)
        setpoint_step = 2.5 * (run["outer.out"] - outer)
        assert run["inner.out"] == pytest.approx(
            inner + setpoint_step + STEP * (run["outer.out"] - 15)
        )
