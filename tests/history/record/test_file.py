import random
import sqlite3
import threading

import numpy as np
import pytest

import softpid
from softpid.history.reading import is_history, read_trends, signal_names
from softpid.history.record import writer
from support.history import sql


def test_alarms_and_commands_are_logged(start, kettle, path):
    run = start(kettle)
    run.tick(3, probe=56)
    run.tick(2, probe=95)
    run.command("TIC", acknowledge=True)
    run.session.commands.operate("'); DROP TABLE runs; --\ud800", {"kc": 1}, "web")
    run.tick(2, probe=56)
    run.stop()
    assert sql(path, "SELECT tick, alarm, change FROM alarms WHERE block = 'TIC'") == [
        (3, "high_high", "raised"),
        (3, "trip", "raised"),
        (5, "high_high", "cleared"),
        (5, "high_high", "acknowledged"),
        (5, "trip", "acknowledged"),
    ]
    accepted, refused = sql(path, "SELECT origin, target, command, error FROM commands")
    assert accepted == ("test", "TIC", '{"acknowledge": true}', None)
    assert refused[1].startswith("'); DROP TABLE") and "there is no" in refused[3]
    assert [file.name for file in path.parent.iterdir()] == [path.name]


def test_trends_are_read_by_name_and_span_while_the_run_goes_on(start, kettle, path):
    run = start(kettle.with_values({"history.trend_every": 5}))
    began = run.now + 1
    for k in range(3000):
        run.tick(probe=88 if k == 1235 else 50 + k / 1000, flush=k == 2999)
    assert is_history(path) and signal_names(path) == kettle.signals()
    part = read_trends(path, ["probe"], start=began + 100, end=began + 120)
    assert (part.time - began).tolist() == part.run_time.tolist() == [100, 105, 110, 115, 120]
    assert part.values["probe"] == pytest.approx(50 + part.run_time / 1000)
    thin = read_trends(path, ["probe", "TIC.sp"], most=40)
    assert len(thin.time) == 40 and (np.diff(thin.time) > 0).all()
    assert (thin.values["probe"].min(), thin.values["probe"].max()) == (50, 88)
    with pytest.raises(softpid.InputError, match=r"did you mean 'TIC\.pv'"):
        read_trends(path, ["TIC.pvv"])


def test_a_step_of_the_wall_clock_moves_only_the_timestamps(start, kettle, path):
    run = start(kettle)
    run.tick(10, probe=56)
    run.now -= 3600
    run.tick(10, probe=56)
    run.stop()
    trends = read_trends(path, ["TIC.out"])
    assert trends.run_time.tolist() == [*range(10, 21), *range(10)]
    assert softpid.replay(path).identical


def test_old_records_expire_but_not_the_last_state(start, kettle, path):
    brief = kettle.with_values({"history.keep": 600})
    first = start(brief)
    first.tick(5, probe=95)
    first.stop()
    second = start(brief, after=86400)
    for _ in range(20):
        second.tick(100, probe=56)
    trends = read_trends(path, ["probe"])
    assert 500 < second.now - trends.time[0] <= 600 + 60  # as of the last write
    assert sql(path, "SELECT count(*) FROM alarms") == [(0,)]
    assert sql(path, "SELECT run FROM checkpoints") == [(1,), (2,)]


def test_the_size_limit_holds(start, kettle, path):
    run = start(kettle.with_values({"history.max_megabytes": 1}))
    chance = random.Random(1)
    for _ in range(250):
        for _ in range(160):
            run.runtime.feed("probe", chance.gauss(60, 3))
            run.runtime.tick()
        run.now += 160
        run.tick()
    run.stop()
    assert 0.8e6 < path.stat().st_size < 1.2e6
    (replayed,) = softpid.replay(path).runs
    assert replayed.identical and 4000 < replayed.ticks < 30_000


def test_a_full_disk_loses_nothing_while_the_backlog_has_room(start, kettle, path, caplog):
    run = start(kettle)
    run.tick(5, probe=56)
    db = run.recorder.writer.store._db
    db.execute("PRAGMA max_page_count = 1")
    for k in range(600):
        run.tick(probe=56 + np.sin(k), flush=k % 50 == 0)
    assert caplog.text.count("disk is full") == 1
    db.execute("PRAGMA max_page_count = 1000000")
    run.stop()
    assert "writing again; 0 records were lost" in caplog.text
    (replayed,) = softpid.replay(path).runs
    assert (replayed.identical, replayed.ticks) == (True, 606)


def test_a_stuck_disk_stalls_nothing_and_takes_bounded_memory(start, kettle, path, monkeypatch):
    monkeypatch.setattr(writer, "MAX_BACKLOG", 100_000)
    run = start(kettle)
    store, stuck, freed = run.recorder.writer.store, threading.Event(), threading.Event()
    write = store.write

    def slow_write(*arguments):
        stuck.set()
        freed.wait()
        write(*arguments)

    monkeypatch.setattr(store, "write", slow_write)
    run.tick(5, probe=56, flush=False)
    disk = threading.Thread(target=run.recorder.writer.flush)
    disk.start()
    try:
        stuck.wait()
        run.command("TIC", setpoint=57)
        run.tick(3000, probe=56, flush=False)
        assert run.recorder.writer._size < 200_000
    finally:
        freed.set()
        disk.join()
    run.tick(probe=56)
    run.tick(20, probe=56)
    run.stop()
    (replayed,) = softpid.replay(path).runs
    assert (replayed.identical, replayed.gaps) == (True, 1)
    again = start(kettle)
    again.tick(probe=56)
    assert (again["TIC.sp"], again["TIC.out"]) == (57, run["TIC.out"])


@pytest.mark.parametrize(
    "spoil",
    [
        lambda data: bytes(100) + data[100:],
        lambda data: data[: len(data) // 2],
        lambda data: data[:4096] + b"\xff" * (len(data) - 4096),
    ],
)
def test_a_damaged_file_is_set_aside_whole(start, kettle, path, spoil):
    first = start(kettle)
    first.tick(5, probe=56)
    first.stop()
    path.write_bytes(damaged := spoil(path.read_bytes()))
    second = start(kettle)
    second.tick(5, probe=56)
    second.stop()
    (aside,) = path.parent.glob("*.damaged-*")
    assert second.note.startswith("cold start: the file was damaged") and aside.name in second.note
    assert aside.read_bytes() == damaged
    assert softpid.replay(path).identical


def test_files_that_are_not_ours_are_refused_and_left_alone(kettle, tmp_path):
    notes, other, newer = (tmp_path / name for name in ("kettle.toml", "other.db", "newer.db"))
    notes.write_text("tick = 1\n" * 50)
    sql(other, "CREATE TABLE recipes (name)")
    softpid.run(kettle, history=newer, run_for=0.01)
    sql(newer, "PRAGMA user_version = 2")
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    for file, reason in [
        (notes, "not a history file"),
        (other, "not a history file"),
        (newer, "needs a newer softpid"),
        (tmp_path, "is a folder"),
        (tmp_path / "no" / "h.db", "there is no folder"),
    ]:
        with pytest.raises(softpid.InputError, match=reason):
            softpid.run(kettle, history=file, run_for=0.01)
        assert is_history(file) == (file == newer)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_two_runs_cannot_share_a_file(start, kettle):
    first = start(kettle)
    for _ in range(2):
        with pytest.raises(softpid.InputError, match="another run is writing"):
            start(kettle)
    first.tick(3, probe=56)
    first.stop()
    assert start(kettle).note.startswith("warm")


def test_a_reader_holding_the_file_does_not_stop_the_writer(start, kettle, path):
    run = start(kettle)
    run.tick(5, probe=56)
    reader = sqlite3.connect(path)
    reader.execute("BEGIN")
    reader.execute("SELECT * FROM trends").fetchall()
    run.tick(5, probe=56)
    run.stop()
    reader.close()
    assert softpid.replay(path).ticks == 11
