import json
import random

import numpy as np
import pytest

import softpid
from softpid.history import schema
from softpid.live.scan import runtime as runtime_module
from support import CONFIGS, config, event, transfer
from support.history import bits, columns, sql


@pytest.fixture
def mixed():
    """Five like loops on one real sensor, and a noisy simulated loop with dead time and a ramp."""
    pid = {"kc": 2.5, "ti": 40, "td": 3}
    loops = {f"R{i}": {"pv": "probe", "setpoint": 55 + i, "pid": pid} for i in range(5)}
    loops["S"] = {"pv": "P.y", "setpoint": 40, "sensor": {"noise": 0.2}, "pid": {"kc": 0.5}}
    return config(
        tick=0.5,
        loop=loops,
        plant={"P": transfer("1.7 exp(-6.3s)/(12s+1)", "S.valve")},
        input={"probe": {"topic": "t", "stale_after": 4}},
        event=[event(20, "loop.S.setpoint", 60, over=90)],
    )


def eventful(run, seed, count=150, **keys):
    chance = random.Random(seed)
    for _ in range(count):
        if chance.random() < 0.1:
            run.command(chance.choice(["R0", "R3"]), setpoint=chance.uniform(50, 70), kc=3)
        if chance.random() < 0.05:
            run.command("R4", mode=chance.choice(["auto", "manual", "off"]))
        if chance.random() < 0.02:
            run.runtime.fail("probe")
        readings = {"probe": chance.gauss(54, 2)} if chance.random() < 0.6 else {}
        miss = chance.choice([0] * 12 + [1, 7])
        run.tick(chance.choice([1, 1, 2, 11]), miss=miss, flush=False, **keys, **readings)


def test_inputs_commands_and_missed_ticks_repeat_bit_for_bit(start, mixed, path, tmp_path):
    runs = []
    for seed in range(2):
        runs.append(run := start(mixed))
        eventful(run, seed, poll=bool(seed))
        run.stop()
        run.frames.append(run.runtime.latest())
    result = softpid.replay(path, csv=tmp_path / "out.csv")
    assert result.identical is True
    assert [(r.ticks, r.checked, r.missed) for r in result.runs] == [
        (len(run.frames), len(run.frames), run.runtime.stats()["missed"]) for run in runs
    ]
    assert result.runs[0].missed > 0 and result.runs[1].start.startswith("warm")
    table = columns(tmp_path / "out.csv")
    for signal in mixed.signals():
        assert bits(table[signal]) == bits(runs[0].trace(signal) + runs[1].trace(signal)), signal
    time = np.array(table["time"], float)
    assert time[: len(runs[0].frames)].tolist() == [frame.time for frame in runs[0].frames]
    assert (np.diff(time) > 0).all()
    assert table["timestamp"][0] == f"2027-01-15T08:00:{0.5 + time[0]:06.3f}Z"


def test_more_missed_ticks_than_a_plant_is_taken_through(start, path):
    run = start(softpid.load(CONFIGS / "long_pipe_tank.toml"))
    run.tick(20)
    run.tick(20, miss=12_345)
    run.stop()
    (replayed,) = softpid.replay(path).runs
    assert (replayed.identical, replayed.missed, replayed.checked) == (True, 12_345, 41)


def test_one_changed_bit_in_a_reading_is_noticed(start, kettle, path, cli):
    run = start(kettle)
    run.tick(30, probe=56.3)
    run.stop()
    assert cli("replay", path, "--json").json["identical"] is True
    entries = schema.unpack(sql(path, "SELECT entries FROM journal")[0][0]).reshape(4, -1).copy()
    entries[3, (entries[0] == 17) & (entries[3] == 56.3)] = np.nextafter(56.3, 100)
    sql(path, "UPDATE journal SET entries = ?", schema.pack(entries))
    done = cli("replay", path)
    assert done.code == 1 and "differ" in done.out
    assert 0 < softpid.replay(path).runs[0].largest_difference < 1e-12


def test_a_record_from_other_code_is_replayed_by_name(start, mixed, path):
    run = start(mixed)
    eventful(run, 3)
    run.stop()
    legend = json.loads(sql(path, "SELECT legend FROM runs")[0][0])
    legend[0]["shape"] = "of another release"
    sql(path, "UPDATE runs SET legend = ?", json.dumps(legend))
    (replayed,) = softpid.replay(path).runs
    assert (replayed.same_code, replayed.identical) == (False, True)
    assert replayed.checked > 200


def test_a_replay_takes_up_again_after_the_journal_overflowed(start, kettle, path, monkeypatch):
    monkeypatch.setattr(runtime_module, "JOURNAL_ENTRIES", 1)
    run = start(kettle)
    run.tick(20, probe=56)
    run.tick(500, probe=57, poll=False)
    run.tick(20, probe=58)
    run.stop()
    (replayed,) = softpid.replay(path).runs
    assert (replayed.identical, replayed.gaps) == (True, 1)
    assert 35 <= replayed.ticks <= 41


@pytest.mark.parametrize("before", [0, 20])
def test_frames_that_were_lost_are_replayed_but_not_checked(
    start, kettle, path, monkeypatch, before
):
    monkeypatch.setattr(runtime_module, "RING_BYTES", 1)
    run = start(kettle)
    run.tick(before, probe=56)
    run.tick(50, probe=57, poll=False)
    run.tick(20, probe=58)
    run.stop()
    (replayed,) = softpid.replay(path).runs
    assert (replayed.identical, replayed.ticks, replayed.gaps) == (True, before + 71, 0)
    assert before + 21 <= replayed.checked < before + 30


def test_the_end_of_a_long_run_replays_after_its_start_has_expired(start, mixed, path, tmp_path):
    run = start(mixed.with_values({"history.keep": 100}))
    for seed in range(10):
        eventful(run, seed, 30)
        run.tick()
    run.stop()
    (replayed,) = softpid.replay(path).runs
    assert replayed.identical and 170 < replayed.ticks + replayed.missed <= 202
    softpid.replay(path, last=20, csv=tmp_path / "end.csv")
    time = np.array(columns(tmp_path / "end.csv")["time"], float)
    assert 16 <= time[-1] - time[0] <= 21


def test_recorded_trends_are_exported_across_different_configs(start, kettle, path, tmp_path, cli):
    for system in (kettle, kettle.with_values({"loop.TIC.alarms.high": 80})):
        run = start(system)
        run.tick(4, probe=85)
        run.stop()
    assert cli("replay", path, "--recorded", "--csv", tmp_path / "t.csv").code == 0
    table = columns(tmp_path / "t.csv")
    assert table["TIC.alarm_high"] == [""] * 5 + ["1.0"] * 5
    assert table["run"] == ["1"] * 5 + ["2"] * 5
    assert cli("replay", path, "--run", 2, "--json").json["ticks"] == 5


def test_bad_input_is_explained(start, kettle, path, tmp_path, cli):
    def refusal(*arguments):
        done = cli("replay", *arguments)
        assert done.code == 2
        return done.err

    assert "no such file" in refusal(path)
    assert "not a history file" in refusal(CONFIGS / "reference.toml")
    run = start(kettle)
    run.tick(5, probe=56)
    run.stop()
    assert "runs 1 to 1" in refusal(path, "--run", 7)
    assert "another name" in refusal(path, "--csv", path)
    sql(path, "UPDATE images SET memory = zeroblob(40)")
    assert "damaged" in refusal(path, "--csv", tmp_path / "out.csv")
    assert not (tmp_path / "out.csv").exists()
    sql(path, "PRAGMA user_version = 2")
    assert "needs a newer softpid" in refusal(path)
