"""Sequences and programs: their steps, an operator's orders, and restarts."""

import json
import signal
import subprocess
import sys
from itertools import groupby

import numpy as np
import pytest
from pytest import approx

import softpid
from softpid.history.reading import read_trends
from support import CONFIGS, ROOT, config, event, transfer
from support.recorded import NOON

BATCH = CONFIGS / "batch_reactor.toml"
STEPS = [
    {"name": "fill", "set": {"valve": 80}, "until": "level >= 5", "timeout": 9},
    {"name": "cook", "set": {"wanted": "level * 10"}, "for": 4, "while": "level < 8"},
    {"name": "check", "next": [{"if": "level > 6", "to": "cook"}, {"to": "done"}]},
]


def batch(steps=STEPS, **keys):
    table = {"type": "sequence", "inputs": {"level": "level"}, "step": steps}
    table["outputs"] = {"valve": 0, "wanted": 12}
    loop = {"pv": 40, "setpoint": "b.wanted", "pid": {"kc": 2, "bias": 9}}
    inputs = {k: {"topic": k, "sentinels": [-9]} for k in ("level", "danger")}
    return config(input=inputs, block={"b": table | keys}, loop={"L": loop})


def seen(run):
    state = run.session.state("b", run.frames[-1])
    return state["state"], state["step"], state["valve"], state["wanted"]


def order(run, word, name="b"):
    return run.session.commands.operate(name, {"command": word}, "test")


def test_steps_branches_and_times(start):
    run = start(batch())
    for level in (0, 0, 7, 7, 9, 9, 7, 7, 7, 7, 6, 6, 6, 6, 6, 6):
        run.tick(level=level)
    assert run.trace("b.step") == [1, 1, 2, 2, 2, 2, 2, 2, 3, 2, 2, 2, 2, 3, 3, 3]
    assert run.trace("b.valve")[:3] == [80, 80, 0] and run.trace("L.sp")[1:5] == [12, 70, 70, 90]
    assert run.trace("b.done")[-3:] == [0, 1, 1] and seen(run) == ("done", 3, 0, 12)


def test_a_time_out_fails_it_until_it_is_restarted(start):
    run = start(batch())
    run.tick(9, level=0)
    assert seen(run) == ("running", 1, 80, 12)
    run.tick(2, level=0)
    assert run.trace("b.failed")[-3:] == [0, 1, 1] and seen(run) == ("failed", 1, 0, 12)
    assert "send restart" in order(run, "start")["error"]
    assert order(run, "Restart")["ok"] and "waits for the next tick" in order(run, "skip")["error"]
    run.tick(level=0)
    assert seen(run) == ("running", 1, 80, 12)


def test_hold_skip_abort_and_start(start):
    run = start(batch(paused=True))
    wanted = [
        (None, ("ready", 1, 0, 12)),
        ("start", ("running", 1, 80, 12)),
        ("hold", ("held", 1, 0, 12)),
        ("skip", ("held", 2, 0, 30)),
        ("start", ("running", 2, 0, 30)),
        ("abort", ("aborted", 2, 0, 12)),
        ("start", ("running", 1, 80, 12)),
    ]
    for word, state in wanted:
        assert word is None or order(run, word)["ok"]
        run.tick(20 if word == "hold" else 1, level=3)
        assert seen(run) == state


def test_it_waits_at_its_safe_values_while_it_cannot_see_and_a_trip_fails_it(start):
    run = start(batch(trip_on="danger"))
    run.tick(level=0, danger=0)
    for lost in ("level", "danger"):
        run.runtime.fail(lost)
        run.tick()
        assert (seen(run), run["L.out"], run["L.held"]) == (("blind", 1, 0, 12), 0, 1)
        run.tick(level=0, danger=0)
        assert seen(run) == ("running", 1, 80, 12)
    run.tick(level=0, danger=1)
    assert (run["L.held"], run["L.out"]) == (1, 0)
    run.tick(level=0, danger=0)
    assert (seen(run), run["L.held"]) == (("failed", 1, 0, 12), 1)


def test_a_restart_finds_its_step_by_name_and_a_long_outage_makes_it_wait(start, path):
    first = start(batch())
    first.tick(4, level=7)
    first.stop()
    edited = batch([{"name": "rinse", "for": 1}, *STEPS])
    second = start(edited, 1e5)
    second.tick(9, level=7)
    assert seen(second) == ("interrupted", 3, 0, 12) and "in step 'cook'" in second.note
    assert order(second, "start")["ok"]
    second.tick(level=7)
    assert (seen(second), second["b.elapsed"]) == (("running", 3, 0, 70), 3)
    assert order(second, "abort")["ok"]
    second.recorder.poll()
    second.recorder.writer.flush()
    second.kill()  # before the scan has seen the command
    third = start(edited)
    third.tick(level=7)
    assert seen(third)[0] == "aborted"
    third.stop()
    assert softpid.replay(path).identical


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ({"name": "a", "until": "levl > 1"}, "step 'a': 'levl' is not among its inputs"),
        ({"name": "a", "set": {"valv": 1}}, "did you mean 'valve'"),
        ({"name": "a", "next": "fil"}, "did you mean 'fill'"),
        ({"name": "Fill"}, "two steps have that name"),
        ({"name": "a", "for": 9, "timeout": 5}, "could only fail"),
        ({"name": "a", "until": "level >"}, "step.3.until: .* is not a formula"),
    ],
)
def test_mistakes_are_named(step, message):
    with pytest.raises(softpid.InputError, match=message):
        batch([*STEPS, step])


def test_the_batch_example_passes_its_scenarios_and_its_steps_can_be_swept():
    assert softpid.test(BATCH)
    system = softpid.load(BATCH)
    swept = softpid.sweep(system, {"block.batch.step.3.for": [60, 300]})
    alone = softpid.simulate(system.with_values({"block.batch.step.3.for": 300})).loops["TIC1"]
    assert swept["TIC1.iae"][1] == approx(alone["iae"], rel=1e-12)


_UNTIL_KILLED = """
import json, os, signal, sys
from pathlib import Path
import softpid
from support.recorded import Run

file, history, now, step = sys.argv[1:]
run = Run(softpid.load(file, {"event.0.at": 150, "history.checkpoint_every": 10}), Path(history), float(now))
run.tick()
while run["batch.step"] != int(step) or run["batch.elapsed"] < 45:
    run.tick(flush=False)
run.recorder.writer.flush()
print(json.dumps([run.now, run.trace("batch.step")[0], run.trace("batch.elapsed")[0]]), flush=True)
os.kill(os.getpid(), signal.SIGKILL)
"""  # noqa: E501


def test_the_batch_example_resumes_each_step_after_kill_9(path):
    """Each run is killed 45 s into a step, and the next one starts five minutes later."""
    now, resumed = NOON, []
    for step in (1, 2, 3, 4, 5, 1):
        command = [sys.executable, "-c", _UNTIL_KILLED, BATCH, path, str(now + 300), str(step)]
        done = subprocess.run(command, cwd=ROOT / "tests", capture_output=True, check=False)
        assert done.returncode == -signal.SIGKILL, done.stderr
        now, *place = json.loads(done.stdout)
        resumed.append(place)
    steps, elapsed = zip(*resumed[1:], strict=True)
    assert steps == (1, 2, 3, 4, 5) and all(45 - 10 < seconds <= 46 for seconds in elapsed)
    trends = read_trends(path, ["batch.step", "batches.out"]).values
    assert [step for step, _ in groupby(trends["batch.step"])] == [1, 2, 3, 4, 5, 1]
    assert trends["batches.out"][-1] == 1


@pytest.mark.parametrize(
    ("branches", "level", "after"),
    [
        ("failed", 3, ("failed", 1)),
        ([{"if": "level > 40", "to": "heat"}, {"to": "failed"}], 3, ("failed", 1)),
        ([{"if": "level > 40", "to": "heat"}, {"to": "failed"}], 50, ("running", 2)),
        ([{"if": "level < 5", "to": "failed"}, {"to": "heat"}], None, ("blind", 1)),
        ([{"if": "level > 40", "to": "heat"}], 3, ("running", 1)),
    ],
)
def test_a_skip_goes_only_where_the_steps_branches_lead(branches, level, after, start):
    steps = [{"name": "fill", "for": 99, "next": branches}, {"name": "heat", "for": 99}]
    run = start(batch(steps).with_values({"event": [event(3, "block.b.command", "skip")]}))
    run.tick(5, **{} if level is None else {"level": level})
    assert seen(run)[:2] == after
    assert order(run, "skip")["ok"] == (after == ("running", 2))


def test_two_commands_on_one_tick_are_refused_unless_the_second_aborts():
    def with_events(*words):
        events = [event(12 + 6 * i, "block.b.command", word) for i, word in enumerate(words)]
        return batch().with_values({"tick": 10, "event": events})

    with pytest.raises(softpid.InputError, match=r"same tick as the abort of event\.0"):
        with_events("abort", "skip")
    assert len(with_events("skip", "abort", "restart").event) == 3


def test_it_is_not_restarted_into_a_trip(start):
    run = start(batch(trip_on="danger"))
    run.tick(2, level=0, danger=1)
    assert "danger is still active" in order(run, "restart")["error"]
    run.tick(level=0, danger=0)
    assert order(run, "restart")["ok"]


def kiln(bias=14, **keys):
    """It rests at 20 + 13 · bias."""
    segments = [{"to": 60, "over": 1800, "soak": 600}, {"to": 600, "over": 5400, "soak": 60}]
    program = {"type": "program", "start": 20, "segments": [*segments, {"to": 100, "over": 5000}]}
    loop = {"pv": "k.y", "setpoint": "b.out", "sensor": {"range": [0, 1300]}}
    return config(
        tick=2,
        duration=600,
        plant={"k": transfer("13/(1440s+1)", "L.out", offset=20)},
        block={"b": program | {"pv": "L.pv", "band": 30} | keys},
        loop={"L": loop | {"pid": {"kc": 10, "ti": 120, "bias": bias}}},
    )


@pytest.mark.parametrize(
    ("bias", "segment", "setpoint"),
    [(14, 2, 202 + 59.6), (1, 1, 33 + 596 / 45), (0, 1, 20 + 596 / 45), (90, 2, 600)],
)
def test_a_program_starts_where_it_passes_the_pv(bias, segment, setpoint):
    """One tick finds the place, and on the next the loop takes up."""
    result = softpid.simulate(kiln(bias, from_pv=True))
    assert (result["b.segment"][-1], result["b.out"][-1]) == (segment, approx(setpoint))


def test_a_program_takes_the_same_orders():
    orders = {90: "hold", 180: "start", 270: "skip", 400: "abort", 500: "restart"}
    events = [event(at, "block.b.command", word) for at, word in orders.items()]
    result = softpid.simulate(kiln(0).with_values({"event": events}))
    out, power = (dict(zip(result.time, result[k], strict=True)) for k in ("b.out", "L.out"))
    assert [out[t] for t in (90, 180, 270, 372, 502)] == approx([22, 22, 24, 34, 20])
    assert power[398] > 0 and {power[t] for t in range(400, 502, 2)} == {0}


HEATERS = {
    "loop": {"pid": {"kc": 8}},
    "block": {"type": "on_off", "hysteresis": 1},
}


def mash(section, *events, **keys):
    steps = [{"name": "heat", "set": {"wanted": 65, "pump": 1}, "until": "t > 200"} | keys]
    blocks = {
        "probe": {"type": "value", "value": 4},
        "b": {"type": "sequence", "inputs": {"t": "H.pv"}, "step": steps, "trip_on": "H.tripped"},
        "pump": {"type": "switch", "input": "b.pump", "min_on": 60},
    }
    blocks["b"]["outputs"] = {"wanted": 10, "pump": 0}
    heater = {"pv": "probe.out", "setpoint": "b.wanted", **HEATERS[section]}
    heater["alarms"] = {"high_high": 85, "trip": ["high_high"]}
    tables = {"block": blocks}
    tables.setdefault(section, {})["H"] = heater
    return softpid.simulate(config(tick=1, duration=12, event=list(events), **tables))


@pytest.mark.parametrize("section", HEATERS)
def test_the_trip_of_a_loop_that_it_drives_can_be_reset(section):
    heat = [event(2, "block.probe.value", 90), event(4, "block.probe.value", 4)]
    reset = [event(6, f"{section}.H.reset_trip", True), event(9, "block.b.command", "restart")]
    result = mash(section, *heat, *reset)
    assert list(np.flatnonzero(result["H.tripped"])) == [2, 3, 4, 5]
    assert list(np.flatnonzero(result["H.out"] == 0)) == list(range(2, 9))


@pytest.mark.parametrize("end", ["abort", "timeout", "hold"])
def test_an_end_or_a_hold_stops_a_pump_at_once_and_an_end_the_heater_too(end):
    orders = [] if end == "timeout" else [event(4, "block.b.command", end)]
    result = mash("block", *orders, **({} if orders else {"timeout": 4}))
    assert list(result["pump.out"][2:7]) == [100, 100, 0, 0, 0]
    assert list(result["H.out"][3:6]) == ([100] * 3 if end == "hold" else [100, 0, 0])


def test_a_recipe_value_beyond_a_trip_limit_gets_a_warning(start):
    steps = [{"name": "heat", "set": {"wanted": "rest"}}]
    table = {"type": "sequence", "inputs": {"rest": "rest.out"}, "outputs": {"wanted": 10}}
    blocks = {"rest": {"type": "value", "value": 65}, "b": table | {"step": steps}}
    loop = {"pv": 40, "setpoint": "b.wanted", "pid": {"kc": 2}}
    loop["alarms"] = {"high_high": 85, "trip": ["high_high"]}
    run = start(config(block=blocks, loop={"L": loop}))
    reply = run.session.commands.operate("rest", {"value": 95}, "test")
    assert "95 is at or beyond the trip limit" in reply["warning"]


def test_a_program_from_the_pv_acts_on_no_other_setpoint_as_it_restarts():
    program = {"type": "program", "start": 20, "segments": [{"to": 90, "over": 7}]}
    program |= {"pv": "L.pv", "band": 99, "from_pv": True}
    loop = {"pv": 50, "setpoint": "b.out", "pid": {"kc": 2, "bias": 5}}
    again = [event(6, "block.b.command", "restart")]
    result = softpid.simulate(
        config(tick=1, duration=9, block={"b": program}, loop={"L": loop}, event=again)
    )
    assert result["L.out"] == approx([0, 5, 5, 25, 45, 65, 0, 0, 5, 5])
