"""What a restart makes of simulated plants and of events."""

import json

import numpy as np
import pytest
from pytest import approx

import softpid
from safety.test_restart_rules import DAY, WARM, kettle
from support import config, event, transfer
from support.history import sql

pytestmark = pytest.mark.usefixtures("quickly")


def pot(path="1.7 exp(-2.5s)/(12s+1)", **tables):
    """A simulated plant, whose loop is by hand."""
    loop = {"pv": "P.y", "mode": "manual", "manual": 20}
    return config(**{"plant": {"P": transfer(path, "TIC.valve")}, "loop": {"TIC": loop}} | tables)


@pytest.mark.parametrize(
    ("edits", "after", "goes_on"),
    [
        ({}, 5, True),
        ({"loop.TIC.description": "urn"}, 5, True),
        ({"loop.TIC.alarms": {"high": 99, "trip": ["high"]}}, 5, True),
        ({"loop.TIC.safe_output": 3}, 5, True),
        ({"loop.TIC.safe_output": 3, "plant.P.paths.u": "1.7 exp(-2.6s)/(12s+1)"}, 5, False),
        ({"plant.P.description": "urn", "plant.P.paths.u": "1.7 exp(-2.6s)/(12s+1)"}, 5, False),
        ({"block.watch": {"type": "alarm", "input": "P.y"}}, 5, False),
        ({"tick": 0.9}, 5, False),
        ({}, DAY, False),
    ],
)
def test_which_edits_let_a_simulated_plant_go_on(again, edits, after, goes_on):
    run = again(pot(), edits, after, ticks=7, manual=30)
    run.tick()
    assert run["P.y"] == approx(34 + goes_on * 17 * (1 - np.exp(-4.5 / 12)))
    assert ("from rest: P" in run.note) == (after == 5 and not goes_on)


def test_a_plant_that_ran_away_starts_at_rest(again):
    run = again(pot("1/(1-0.1s)"), ticks=6, manual=30)
    assert "from rest: P" in run.note


@pytest.mark.parametrize("cut", [2, 3, 4, 5, 6, 7, 8])
def test_events_fall_on_their_own_ticks_wherever_the_run_is_cut(start, cut):
    events = [event(0.3, "loop.TIC.setpoint", 50), event(0.4, "loop.TIC.setpoint", 56, over=0.3)]
    system = kettle().with_values({"tick": 0.1, "event": events})
    first = start(system)
    first.tick(cut, probe=56)
    first.stop()
    second = start(system)
    second.tick(10 - cut, probe=56)
    expected = [60, 60, 60, 50, 50, 52, 54, 56, 56, 56]
    assert first.trace("TIC.sp") + second.trace("TIC.sp") == approx(expected)


@pytest.mark.parametrize("tick", [1, 0.1, 0.7])
def test_the_event_of_the_last_tick_is_not_applied_again(start, tick):
    system = kettle().with_values(
        {"tick": tick, "event": [event(3 * tick, "loop.TIC.mode", "auto")]}
    )
    first = start(system)
    first.tick(4, probe=56)
    first.command("TIC", mode="off")
    first.stop()
    second = start(system)
    second.tick(probe=56)
    assert second["TIC.mode"] == 2


def test_a_later_image_is_replayed_by_name(start, path):
    events = [event(1, "loop.TIC.sensor.drift", 3, over=900), event(2, "loop.TIC.setpoint", 30)]
    events += [event(t, "loop.TIC.setpoint", t / 3, over=7) for t in range(9, 150, 9)]
    loop = {"pv": "P.y", "setpoint": 20, "pid": {"kc": 0.5, "ti": 12}, "sensor": {"drift": 0}}
    loop["alarms"] = {"high": 25, "delay": 9}
    timer = {"timer": {"type": "program", "start": 0, "segments": [{"to": 9, "over": 900}]}}
    run = start(pot(loop={"TIC": loop}, block=timer, event=events, history={"keep": 100}))
    run.command("TIC", kc=0.4)
    for _ in range(15):
        run.tick(10, poll=False)
        run.recorder.poll()
    run.stop()
    assert sql(path, "SELECT min(tick) FROM images")[0][0] > 0
    legend = json.loads(sql(path, "SELECT legend FROM runs")[0][0])
    legend[0]["shape"] = "of another release"
    sql(path, "UPDATE runs SET legend = ?", json.dumps(legend))
    (replayed,) = softpid.replay(path).runs
    assert (replayed.same_code, replayed.identical) == (False, True)


def test_a_simulated_loop_keeps_its_derivative(again):
    loop = {"pv": "P.y", "setpoint": 40, "pid": {"kc": 0.5, "ti": 12, "td": 4}}
    system = pot(loop={"TIC": loop}, event=[event(0, "loop.TIC.setpoint", 50)], duration=9)
    run = again(system, ticks=7)
    run.tick(3)
    assert run.trace("TIC.out") == approx(softpid.simulate(system)["TIC.out"][7:])


def test_a_plant_without_a_lag_still_shows_what_it_was_fed(again):
    run = again(pot("1.7"), manual=30)
    run.tick()
    assert run["TIC.pv"] == approx(1.7 * 30)


def test_a_plant_starts_at_rest_if_a_block_was_taken_away(again):
    system = pot(block={"watch": {"type": "alarm", "input": "P.y"}})
    assert "from rest: P" in again(system, {"block.watch": None}).note


RECYCLE = {"plant.P.paths.r": "0.3 exp(-2s)/(4s+1)", "plant.P.inputs.r": "P.y"}


@pytest.mark.parametrize(
    ("values", "edits", "goes_on"),
    [
        (RECYCLE, {"loop.TIC.safe_output": 3}, False),
        (RECYCLE, {"loop.TIC.alarms.high": 99}, True),
        ({"loop.TIC.valve.stroke_time": 30}, {"loop.TIC.safe_output": 3}, True),
        (
            {"input.x": {"topic": "x"}, "loop.TIC.feedforward": "x"},
            {"input.x.poll": {"topic": "ask", "payload": "?"}},
            True,
        ),
    ],
)
def test_only_a_recycle_minds_a_new_setting(again, values, edits, goes_on):
    assert ("from rest" not in again(pot("1.7/(12s+1)").with_values(values), edits).note) == goes_on


@pytest.mark.parametrize("part", ["owners", "rings", "states"])
def test_a_plant_that_another_release_laid_out_otherwise_starts_at_rest(start, path, part):
    first = start(pot())
    first.tick()
    first.stop()
    legend = json.loads(sql(path, "SELECT legend FROM runs")[0][0])
    legend[0]["flows"][part].append(1)
    sql(path, "UPDATE runs SET legend = ?", json.dumps(legend))
    assert start(pot(), 5).note == f"{WARM}; simulated again from rest: P"


def test_an_event_is_due_after_the_time_that_was_left_at_a_new_tick(again):
    system = kettle().with_values({"event": [event(4, "loop.TIC.setpoint", 50)]})
    run = again(system, {"tick": 2})
    run.tick(2, probe=56)
    assert run.trace("TIC.sp") == [60, 50]


def test_a_new_block_may_have_an_event_that_has_passed(again):
    new = {"block.g": {"type": "gain", "input": 1, "gain": 2}}
    assert again(kettle(), new | {"event": [event(1, "block.g.gain", 3)]}).note == WARM


@pytest.mark.parametrize("ticks", [1, 2, 3])
def test_a_step_that_is_within_a_dead_time_arrives_on_time(again, ticks):
    run = again(pot("1.7 exp(-6.5s)/(12s+1)"), ticks=ticks, manual=30)
    run.tick(8)
    since = np.maximum(np.arange(8) + ticks - 6.5, 0)
    assert run.trace("P.y") == approx(34 + 17 * (1 - np.exp(-since / 12)))


def test_a_ramp_that_an_edit_has_put_off_leaves_its_value_where_it_was(again):
    ramp = event(0, "loop.TIC.setpoint", 80) | {"over": 20}
    run = again(kettle().with_values({"event": [ramp]}), {"event.0.at": 500}, ticks=4)
    run.tick(3, probe=56)
    assert run.note.startswith(WARM) and run.trace("TIC.sp") == approx([63] * 3)
