"""The finer points of what a restart takes over, and of what it says."""

import json
import sqlite3
from contextlib import closing

import pytest
from pytest import approx

from safety.test_restart_rules import DAY, WARM, kettle, kiln, with_flags
from softpid.blocks.loop import relay
from softpid.history.resume import restart
from support import config, event
from support.history import sql

pytestmark = pytest.mark.usefixtures("quickly")
STEP = 2.5 / 40  # of the kettle's integral, for each degree of error
KEPT = "trips, off, programs and the operator's settings are kept"


def edited(*paths):
    return f"{WARM}; edited in the file since: {', '.join(paths)}"


@pytest.mark.parametrize(
    ("edits", "after", "note", "is_warning"),
    [
        ({}, 5, WARM, False),
        ({}, 0, WARM.replace("5 s", "0 s"), False),
        ({}, 5.26, WARM.replace("5 s", "5.3 s"), False),
        ({"loop.TIC.setpoint": 50}, 5, edited("loop.TIC.setpoint"), False),
        ({"loop.TIC.pid.action": "reverse"}, 5, edited("loop.TIC.pid.action"), False),
        ({"loop.TIC.description": "probe"}, 5, edited("loop.TIC.description"), False),
        ({"output.new": {"from": "TIC.pv", "topic": "pv"}}, 5, WARM, False),
        ({"input.new": {"topic": "x"}}, 5, WARM, True),
        (
            {"output.heat.topic": "x"},
            5,
            f"{WARM}; TIC started afresh, as output.heat.topic differs, but {KEPT}",
            True,
        ),
        (
            {},
            3600,
            "cold start: the state of run 1 is too old, at 60 min (history.max_age is 60 min); "
            + KEPT,
            True,
        ),
        (
            {"history.max_age": 0},
            5,
            "cold start: the state of run 1 is too old (history.max_age is 0); "
            "every mode, setpoint, tuning and program is the file's again",
            True,
        ),
    ],
)
def test_the_note_says_no_more_than_happened(again, edits, after, note, is_warning):
    assert again(kettle(), edits, after).recorder.start[:2] == (note, is_warning)


def test_a_block_that_has_gone_is_named_in_a_warning(again):
    run = again(kettle().with_values({"input.spare": {"topic": "x"}}), {"input.spare": None})
    gone = "spare is no longer in the file, so its state is not carried over"
    assert run.recorder.start[:2] == (f"{WARM}\n  {gone}", True)


def test_a_loop_is_new_to_a_probe_that_was_taken_away(again):
    system = kettle(feedforward="probe")
    assert "TIC started afresh" in again(system, {"loop.TIC.feedforward": None}).note


@pytest.mark.parametrize(("damaged", "used"), [(1, 5), (4, 2), (5, None)])
def test_the_five_latest_checkpoints_are_tried(start, path, damaged, used):
    for number in range(1, 7):
        run = start(kettle())
        run.command("TIC", setpoint=60 + number)
        run.tick(probe=56)
        run.stop()
    sql(path, "DELETE FROM images")
    sql(path, "UPDATE checkpoints SET memory = 'text' WHERE run > ?", 6 - damaged)
    run = start(kettle())
    run.tick(probe=56)
    assert run["TIC.sp"] == 60 + (used or 0) and "is damaged" in run.note


def test_a_state_that_fails_halfway_leaves_nothing_behind(start, path):
    first = start(kettle())
    first.command("TIC", setpoint=65)
    first.tick(3, probe=56)
    first.stop()
    legend = json.loads(sql(path, "SELECT legend FROM runs")[0][0])
    legend[0]["flows"] = {"rings": []}
    sql(path, "DELETE FROM images")
    sql(path, "UPDATE runs SET legend = ?", json.dumps(legend))
    second = start(kettle())
    second.tick(probe=56)
    assert second["TIC.sp"] == 60 and "is damaged" in second.note


def test_a_table_that_is_missing_cannot_be_read(start, path):
    first = start(kettle())
    first.tick(probe=56)
    first.stop()
    sql(path, "ALTER TABLE checkpoints RENAME COLUMN run TO other")
    assert "cannot be read" in start(kettle()).note


@pytest.mark.parametrize(
    ("in_file", "command", "edits", "said"),
    [
        ({}, {"setpoint": 65}, {"setpoint": 50}, "setpoint = 65 is not resumed"),
        ({}, {"setpoint": 65}, {"setpoint": 65}, None),
        ({}, {"mode": "manual"}, {"mode": "off"}, "mode = manual is not resumed"),
        ({}, {}, {"mode": "off"}, "mode = auto is not resumed"),
        ({}, {}, {"pid.td": 3}, None),
        ({"pid.td": 3}, {"td": 0}, {"pid.td": 5}, "pid.td = 0 is not resumed"),
        ({"mode": "off"}, {}, {}, None),
        ({"mode": "off"}, {}, {"mode": "auto"}, "mode = off is not resumed"),
        ({}, {}, {"safe_output": 3}, None),
        ({}, {}, {"manual": 9}, None),
        ({}, {"ti": None}, {"pid.ti": 9}, "pid.ti = none is not resumed"),
    ],
)
def test_only_what_an_operator_had_set_is_missed(again, in_file, command, edits, said):
    edits = {f"loop.TIC.{key}": value for key, value in edits.items()}
    run = again(kettle(**in_file), edits, **command)
    lines = run.note.splitlines()[1:]
    assert [said in line for line in lines] == [True] * bool(said)
    assert all(run.session.commands.value("TIC", key[9:]) == v for key, v in edits.items())


def test_a_loop_that_can_no_longer_be_in_auto_is_off(again):
    run = again(kettle(mode="manual", manual=9), {"loop.TIC.pid": None}, mode="auto")
    run.tick(probe=40)
    assert (run["TIC.mode"], run["TIC.out"]) == (2, 0)


def test_a_setpoint_that_no_longer_fits_leaves_the_mode_alone(again):
    run = again(kettle(), {"loop.TIC.sensor.range": [50, 100]}, setpoint=20)
    run.tick(probe=56)
    assert (run["TIC.mode"], run["TIC.sp"]) == (0, 60)


def test_a_fault_that_the_file_sets_is_not_missed(again):
    system = kettle(**{"sensor.drift": 1}).with_values(
        {"event": [event(1, "loop.TIC.sensor.drift", 2)]}
    )
    assert "injected" not in again(system).note


@pytest.mark.parametrize(("after", "bias"), [(5, 7), (DAY, 0)])
def test_a_bias_that_came_from_the_run_is_kept_only_warm(again, after, bias):
    run = again(kettle(safe_output=7), {"loop.TIC.safe_output": 0}, after)
    assert run.runtime.machine.setting("TIC", "pid.bias") == bias


@pytest.mark.parametrize("after", [5, DAY])
@pytest.mark.parametrize(("manual", "output"), [(44, 44), (None, 33)])
def test_an_edited_manual_output_wins_but_waits_after_a_cold_start(again, after, manual, output):
    run = again(kettle(mode="manual", manual=33), {"loop.TIC.manual": manual}, after)
    run.tick(probe=56)
    assert run["TIC.out"] == (output if after == 5 else 0)
    assert ("manual = 33 is not resumed" in run.note) == bool(manual)


@pytest.mark.parametrize("safe", [20, 80])
def test_a_safe_output_at_a_limit_waits_in_manual_and_comes_at_once(again, safe):
    keys = {"pid.limits": [20, 80], "pid.rate_limit": 1, "safe_output": safe}
    run = again(kettle(mode="manual", manual=33, **keys), after=DAY)
    run.tick(probe=56)
    assert (run["TIC.mode"], run["TIC.out"]) == (1, safe)


def test_a_manual_output_that_was_safe_is_not_mentioned(again):
    assert "waits" not in again(kettle(mode="manual", manual=0), after=DAY).note


def remote(**keys):
    return kettle().with_values(
        {"input.wanted": {"topic": "w"}, "loop.TIC.setpoint": "wanted"}
        | {f"loop.TIC.{key}": value for key, value in keys.items()}
    )


@pytest.mark.parametrize(
    ("in_file", "ends", "expected"),
    [
        ({}, [35, 100], (0, 35)),
        ({}, [0, 35], (0, 35)),
        ({}, [0, 30], (1, 30)),
        ({"cascade": False, "local_setpoint": 50}, [40, 100], (0, 50)),
        ({"cascade": False}, [40, 100], (0, 40)),
    ],
)
def test_a_local_setpoint_outside_a_new_range_gives_way_to_the_file(again, in_file, ends, expected):
    edits = {"loop.TIC.sensor.range": ends, "loop.TIC.alarms": None}
    run = again(remote(**in_file), edits, cascade=False, setpoint=35)
    run.tick(probe=20 + ends[0], wanted=56)
    assert (run["TIC.cascade"], run["TIC.sp"]) == expected
    assert ("local setpoint 35 is outside" in run.note) == (expected[1] != 35)


def test_a_loop_in_cascade_has_no_local_setpoint_to_lose(again):
    assert "local setpoint" not in again(remote(), {"loop.TIC.sensor.range": [60, 100]}).note


def test_an_edited_local_setpoint_wins(again):
    run = again(remote(cascade=False, local_setpoint=50), {"loop.TIC.local_setpoint": 45})
    run.tick(probe=56)
    assert run["TIC.sp"] == 45


def test_a_setpoint_from_another_signal_is_not_kept(again):
    run = again(remote(), {"input.new": {"topic": "n"}, "loop.TIC.setpoint": "new"})
    run.tick(2, probe=20)
    assert run["TIC.out"] == 0


@pytest.mark.parametrize("mode", ["manual", "off"])
def test_the_files_mode_does_not_change_how_auto_starts_cold(again, mode):
    keys = {"mode": mode, "manual": 70, "pid.bias": 8, "pid.resume": "bumpless"}
    run = again(kettle(**keys), after=DAY, mode="auto")
    run.tick(2)
    run.tick(probe=50)
    assert run.trace("TIC.out") == approx([0, 0, 8 + 25 + 10 * STEP])


def test_off_outlives_a_manual_output_in_the_file(again):
    run = again(kettle(mode="manual", manual=70, **{"pid.bias": 8}), after=DAY, mode="off")
    run.tick(probe=50)
    run.command("TIC", mode="auto")
    run.tick(probe=50)
    assert run["TIC.out"] == approx(8 + 25 + 10 * STEP)


def test_a_warm_start_gives_no_derivative_kick(again):
    run = again(kettle(**{"pid.td": 4}), ticks=8)
    run.tick(2, probe=55)
    assert run.trace("TIC.out") == approx([10 + 32 * STEP + n * 5 * STEP for n in (1, 2)])


@pytest.mark.parametrize(
    ("resume", "output"), [("integral", 10 + 36 * STEP), ("bumpless", 4 * STEP)]
)
def test_a_loop_that_had_just_been_paused_takes_up_as_its_resume_says(start, resume, output):
    system = kettle(**{"pid.resume": resume})
    first = start(system)
    first.tick(8, probe=56)
    first.runtime.fail("probe")
    first.tick()
    first.stop()
    second = start(system)
    second.tick(probe=56)
    assert second["TIC.out"] == approx(output)


def test_a_loop_that_never_had_a_reading_still_starts_from_its_bias(start):
    system = kettle(**{"pid.resume": "bumpless"})
    first = start(system)
    first.tick(2)
    first.stop()
    run = start(system)
    run.tick(probe=56)
    assert run["TIC.out"] == approx(10 + 4 * STEP)


def in_relay_test(start, mode="auto", swinging=True):
    """Of a loop that stood at 25%."""
    run = start(kettle(**{"pid.bias": 25, "alarms": None, "on_bad_pv": "hold"}))
    run.tick(2, probe=60)
    run.command("TIC", mode=mode)
    run.runtime.post(run.runtime.machine.writes("TIC", "relay.start", 1))
    run.tick(probe=60)
    while swinging and run["TIC.out"] == 25:
        run.tick(probe=60, poll=False, flush=False)
        assert run["TIC.relay_phase"] == relay.TESTING
    return run


@pytest.mark.parametrize(("mode", "swinging"), [("auto", True), ("manual", True), ("auto", False)])
def test_a_relay_test_leaves_the_middle_of_its_swing(start, mode, swinging):
    first = in_relay_test(start, mode, swinging)
    first.stop()
    second = start(first.config)
    second.tick()
    second.tick(probe=56)
    assert second.trace("TIC.out") == approx([25, 25 + 4 * STEP * (mode == "auto")])


def test_a_relay_test_that_has_ended_leaves_nothing(start):
    first = in_relay_test(start)
    first.command("TIC", mode="off")
    first.tick(2, probe=60)
    first.command("TIC", mode="manual", manual=44)
    first.tick(2, probe=60)
    first.stop()
    second = start(first.config)
    second.tick()
    assert second["TIC.out"] == 44


@pytest.mark.parametrize(("manual", "output"), [(44, 44), (None, 0)])
def test_a_manual_output_given_as_a_flag_need_not_wait(start, monkeypatch, manual, output):
    first = start(kettle(mode="manual", manual=33))
    first.tick(probe=56)
    first.stop()
    second = with_flags(start, monkeypatch, first.config, {"loop.TIC.manual": manual}, DAY)
    second.tick(probe=56)
    assert second["TIC.out"] == output and ("waits" in second.note) == (manual is None)


def test_a_loop_that_was_another_block_has_no_manual_output_to_miss(again):
    gain = {"type": "gain", "input": "probe", "gain": 2}
    system = kettle().with_values({"loop.TIC": None, "block.TIC": gain})
    loop = {"pv": "probe", "mode": "manual"}
    assert "waits" not in again(system, {"block.TIC": None, "loop.TIC": loop}).note


def test_off_by_an_event_outlives_an_edit_of_the_mode(again):
    system = kettle().with_values({"event": [event(1, "loop.TIC.mode", "off")]})
    run = again(system, {"loop.TIC.mode": "manual", "loop.TIC.manual": 9})
    run.tick(probe=56)
    assert (run["TIC.mode"], run["TIC.out"]) == (2, 0)


def test_off_is_harmless_to_a_block_that_has_no_modes(again):
    gain = {"type": "gain", "input": "probe", "gain": 2}
    assert again(kettle(), {"loop.TIC": None, "block.TIC": gain}, mode="off").note.startswith(WARM)


def test_what_is_forgotten_is_named(again):
    assert again(kettle(), {"history.max_age": 0}, mode="off").note.endswith("; TIC had been off")


def test_a_forgotten_block_is_named(again):
    assert "TIC starts afresh" in again(kettle(), {"history.forget": ["TIC"]}).note


def test_a_loop_that_has_gone_had_no_trip_to_lose(again):
    edits = {"loop.TIC": None, "output.heat": None}
    assert "so its state is not carried" in again(kettle(), edits).note


def test_a_key_that_is_left_out_is_no_wire(again):
    system = kettle().with_values({"input.None": {"topic": "x"}})
    assert "afresh" not in again(system, {"loop.TIC.safe_output": 3}).note


def test_a_file_without_tables_has_no_checkpoint():
    with closing(sqlite3.connect(":memory:")) as db:
        assert restart._checkpoint(db, "kettle") is None


def doubling(source, **keys):
    return {"type": "gain", "input": source, "gain": 2} | keys


def switch(pv, setpoint):
    return {"type": "on_off", "pv": pv, "setpoint": setpoint, "hysteresis": 1}


@pytest.mark.parametrize(
    ("before", "after", "renamed"),
    [
        ({"a": switch("x", 5)}, {"b": switch("x", 6)}, {"b": "a"}),
        ({"a": switch("x", 5)}, {"b": switch("y", 6)}, {}),
        ({"a": doubling("x")}, {"b": doubling("y", description="new")}, {"b": "a"}),
        ({"a": doubling("x")}, {"b": doubling("x", gain=3)}, {}),
        ({"a": doubling("x")}, {"a": doubling("x"), "b": doubling("x")}, {}),
        ({"a": doubling("x"), "b": doubling("x")}, {"b": doubling("x")}, {}),
        ({"a": doubling("x")}, {"b": doubling("x"), "c": doubling("x")}, {"b": "a"}),
        ({"a": doubling("x"), "b": doubling("y")}, {"c": doubling("y")}, {"c": "b"}),
        ({"a": doubling("x"), "b": doubling("x")}, {"c": doubling("y")}, {}),
    ],
)
def test_a_new_block_is_an_old_one_only_if_just_one_is_like_it(before, after, renamed):
    inputs = {name: {"topic": name} for name in "xy"}
    old, new = (config(input=inputs, block=blocks) for blocks in (before, after))
    assert restart._renamed(new, old.to_dict(), new.to_dict()) == renamed


def test_the_files_manual_output_does_not_undo_the_operators(again):
    run = again(kettle(mode="manual", manual=33), manual=44)
    run.tick(probe=56)
    assert (run["TIC.out"], run.note) == (44, WARM)


def test_a_setpoint_from_a_signal_is_kept_until_the_next_one_comes(again):
    run = again(remote())
    run.tick(probe=50)
    assert run["TIC.sp"] == 56


def test_a_commanded_off_outlives_a_file_that_also_said_off(again):
    run = again(kettle(mode="off"), {"loop.TIC.mode": "auto"}, mode="off")
    run.tick(probe=40)
    assert run["TIC.mode"] == 2


def test_a_state_from_the_future_is_of_unknown_age(again):
    assert "is of unknown age" in again(kettle(), after=-7200).note


def test_an_interrupted_firing_sends_an_output_its_safe_value(again):
    values = {"block.x": {"type": "max", "inputs": ["firing.out", 5]}}
    values["output.heat"] = {"from": "x.out", "topic": "heat", "safe": 7}
    run = again(kiln().with_values(values), after=DAY)
    run.tick(probe=10)
    assert list(run.session.safe.values(0)) == [7]


def test_off_and_the_end_of_a_firing_are_found_in_a_state_without_their_cells(start, path):
    first = start(kiln())
    first.command("TIC", mode="off")
    first.tick(35, probe=10)
    first.stop()
    for name in ("program.final", "switched_off"):
        sql(path, "UPDATE runs SET legend = replace(legend, ?, 'unknown')", name)
    edits = {"block.firing.segments.1.to": 85, "loop.TIC.mode": "manual"}
    second = start(kiln().with_values(edits))
    second.tick(probe=10)
    assert (second["firing.out"], second["TIC.mode"]) == (80, 2)


def test_a_trip_outlives_the_edit_that_removes_every_alarm(start):
    first = start(kettle())
    first.tick(2, probe=95)
    first.stop()
    second = start(kettle(alarms=None))
    second.tick(2, probe=40)
    assert (second["TIC.tripped"], second["TIC.out"]) == (1, 0)


@pytest.mark.parametrize(("commands", "mode"), [(["auto", "off"], "off"), ([], "auto")])
def test_only_the_files_own_off_gives_way_to_an_edit(start, commands, mode):
    first = start(kettle(mode="off"))
    first.tick(probe=56)
    for word in commands:
        first.command("TIC", mode=word)
        first.tick(probe=56)
    first.stop()
    assert start(kettle(mode="auto")).session.commands.value("TIC", "mode") == mode


def test_a_loop_goes_on_with_its_last_good_setpoint_while_that_signal_is_silent(again):
    system = kettle().with_values({"input.dial": {"topic": "d"}, "loop.TIC.setpoint": "dial"})
    run = again(system)
    run.tick(2, probe=50)
    assert run["TIC.sp"] == 56


@pytest.mark.parametrize("local", [30, 70])
def test_a_local_setpoint_at_an_end_of_the_new_range_is_kept(again, local):
    system = kettle(alarms=None).with_values(
        {"input.dial": {"topic": "d"}, "loop.TIC.setpoint": "dial"}
    )
    run = again(system, {"loop.TIC.sensor.range": [30, 70]}, cascade=False, setpoint=local)
    run.tick(probe=50, dial=56)
    assert run["TIC.sp"] == local


def test_an_option_overrides_the_operator_even_with_the_files_own_value(start, monkeypatch):
    first = start(kettle())
    first.command("TIC", setpoint=75)
    first.tick(2, probe=56)
    first.stop()
    second = with_flags(start, monkeypatch, kettle(), {"loop.TIC.setpoint": 60})
    second.tick(probe=56)
    assert second["TIC.sp"] == 60
