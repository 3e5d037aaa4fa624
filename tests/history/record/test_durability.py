"""What is on the disk when the process is killed. `Run.kill` writes nothing more."""

import asyncio
import random
import shutil
import sqlite3
import threading
import time
from contextlib import closing
from pathlib import Path
from unittest.mock import Mock

import pytest

import softpid
from softpid.history.reading import read_trends
from softpid.history.record import recorder
from softpid.live.scan import runtime as runtime_module
from softpid.live.scan.runtime import Runtime
from softpid.live.session import Session
from support import config
from support.history import sql


def answered(run, name, **command):
    """The reply to a command, with no tick in between."""

    async def ask():
        reply = run.session.commands.operate(name, command, "test")
        answer = asyncio.create_task(run.session.confirmed(reply))
        while not answer.done():
            await asyncio.sleep(0.001)
            run.recorder.writer.flush()
        return answer.result()

    return asyncio.run(ask())


@pytest.mark.parametrize("scans", [0, 3])
def test_an_answered_command_needs_no_tick(start, kettle, scans):
    first = start(kettle)
    first.tick(scans, probe=56)
    assert answered(first, "TIC", mode="manual", manual=33, setpoint=65)["stored"]
    first.kill()
    second = start(kettle)
    second.tick(probe=56)
    assert (second["TIC.out"], second["TIC.sp"]) == (33, 65)


@pytest.mark.parametrize(("button", "tripped"), [("reset_trip", 0), ("acknowledge", 1)])
def test_an_answered_button_needs_no_tick(start, kettle, button, tripped):
    first = start(kettle)
    first.tick(probe=95)
    first.tick(probe=56)
    assert answered(first, "TIC", **{button: True})["stored"]
    first.kill()
    second = start(kettle)
    second.tick(probe=56)
    assert second["TIC.tripped"] == tripped
    assert bool(second["TIC.unacknowledged"]) == (button == "reset_trip")


@pytest.mark.parametrize("gap", [0, 1])
def test_a_stored_reset_does_not_undo_a_later_trip(start, kettle, gap):
    system = kettle.with_values({"input.door": {"topic": "door"}, "loop.TIC.trip_on": "door"})
    first = start(system)
    first.tick(probe=56, door=1)
    first.tick(probe=56, door=0)
    assert answered(first, "TIC", reset_trip=True)["stored"]
    first.tick(gap, probe=56, door=0)
    first.tick(probe=56, door=1)  # with no gap, no signal of the loop changes
    first.kill()
    second = start(system)
    second.tick(2, probe=56, door=0)
    assert (second["TIC.tripped"], second["TIC.out"]) == (1, 0)


def test_a_command_during_the_stop_is_stored_and_the_halt_is_not(start, kettle):
    first = start(kettle)
    first.tick(3, probe=56)
    first.halt()
    assert answered(first, "TIC", mode="manual", manual=33)["stored"]
    first.kill()
    second = start(kettle)
    second.tick(probe=56)
    assert second["TIC.out"] == 33


@pytest.mark.parametrize(("ticks", "segment", "done"), [(4, 2, 0), (7, 2, 1)])
def test_a_programs_progress_is_stored_on_the_tick_that_shows_it(start, ticks, segment, done):
    segments = [{"to": 50, "soak": 3}, {"to": 20, "soak": 3}]
    system = config(block={"firing": {"type": "program", "start": 20, "segments": segments}})
    first = start(system)
    first.tick(ticks)
    first.kill()
    second = start(system)
    second.tick()
    assert (second["firing.segment"], second["firing.done"]) == (segment, done)


def live(system, path, scenario):
    """With the real threads, and a tick so long that only the first one comes."""

    async def run():
        session = Session(Runtime(system.with_values({"tick": "10 min"})))
        try:
            async with recorder.recording(path, session):
                session.runtime.feed("probe", 95)
                session.runtime.start()
                return await scenario(session)
        finally:
            session.runtime.close()

    return asyncio.run(run())


def ask(session, **command):
    return session.confirmed(session.commands.operate("TIC", command, "test"))


def test_at_a_long_tick_a_trip_and_a_burst_of_commands_are_stored(kettle, path, start, monkeypatch):
    saved, put = [], recorder.Writer.put
    monkeypatch.setattr(recorder.Writer, "put", lambda *row: saved.append(row[1]) or put(*row))
    copy = path.with_name("copy.db")

    async def scenario(session):
        async with asyncio.timeout(30):
            while not sql(path, "SELECT 1 FROM checkpoints WHERE tick = 1"):
                await asyncio.sleep(0.01)
        replies = await asyncio.gather(*(ask(session, setpoint=k / 4) for k in range(201)))
        assert all(reply["stored"] for reply in replies)
        assert saved.count("checkpoints") == 2
        sql(path, "VACUUM INTO ?", str(copy))

    live(kettle, path, scenario)
    copy.replace(path)
    second = start(kettle, now=time.time())
    second.tick(probe=56)
    assert (second["TIC.tripped"], second["TIC.sp"]) == (1, 50)


def test_the_memory_is_not_copied_while_a_tick_may_be_running(kettle, path, monkeypatch):
    async def scenario(session):
        runtime = session.runtime
        while not runtime.latest():
            await asyncio.sleep(0.01)
        with monkeypatch.context() as patch:
            patch.setattr(runtime_module, "clock", Mock(now_ns=lambda: runtime.deadline))
            assert runtime.image_now() is None
        assert runtime.image_now().next_tick == 1

    live(kettle, path, scenario)


def test_a_stuck_disk_is_reported_in_bounded_time(kettle, path, monkeypatch):
    freed = threading.Event()
    monkeypatch.setattr(recorder, "ANSWER_WITHIN", 0.1)
    monkeypatch.setattr(recorder.Store, "write", lambda *_: freed.wait())

    async def scenario(session):
        reply = await ask(session, mode="off")
        freed.set()
        return reply

    reply = live(kettle, path, scenario)
    assert reply["ok"] and not reply["stored"] and "has not answered" in reply["warning"]


def test_a_deleted_folder_is_reported_until_it_is_back(start, kettle, path):
    first = start(kettle)
    first.tick(3, probe=56)
    shutil.rmtree(path.parent)
    reply = answered(first, "TIC", setpoint=65)
    assert not reply["stored"] and "cannot write the history" in reply["warning"]
    path.parent.mkdir()
    first.tick(probe=56)
    first.kill()
    second = start(kettle)
    second.tick(probe=56)
    assert second["TIC.sp"] == 65


def delete_all(path):
    for file in path.parent.glob(f"{path.name}*"):
        file.unlink()


LOSSES = {
    "deleted": Path.unlink,
    "deleted with its log and lock": delete_all,
    "its log deleted": lambda path: Path(f"{path}-wal").unlink(),
    "renamed": lambda path: path.rename(path.with_name("moved.db")),
    "replaced": lambda path: path.with_name("backup.db").replace(path),
    "written over": lambda path: shutil.copy(path.with_name("backup.db"), path),
    "emptied": lambda path: path.write_bytes(b""),
}


@pytest.mark.parametrize("loss", LOSSES)
def test_a_lost_file_is_begun_again_with_the_state(start, kettle, path, caplog, loss):
    earlier = start(kettle)
    earlier.tick(3, probe=56)
    earlier.stop()
    shutil.copy(path, path.with_name("backup.db"))
    first = start(kettle)
    first.command("TIC", setpoint=65)
    first.tick(3, probe=95)
    LOSSES[loss](path)
    for _ in range(2):  # as the writer's thread does each second, with nothing new to write
        first.recorder.writer.flush()
    assert caplog.text.count("deleted, renamed or replaced") == 1
    assert sql(
        path, "SELECT 1 FROM checkpoints c JOIN runs r USING (run) WHERE c.time > ?", earlier.now
    )
    with pytest.raises(softpid.InputError, match="another run is writing"):
        start(kettle)
    first.tick(70, probe=56)
    first.kill()
    assert softpid.replay(path).identical and softpid.replay(path).runs[-1].ticks >= 59
    second = start(kettle, after=70)
    second.tick(probe=56)
    assert (second["TIC.tripped"], second["TIC.sp"]) == (1, 65)
    if loss == "renamed":
        assert 95 in read_trends(path.with_name("moved.db"), ["probe"]).values["probe"]


def test_a_strangers_file_in_its_place_is_left_alone(start, kettle, path):
    run = start(kettle)
    run.tick(3, probe=56)
    sql(other := path.with_name("other.db"), "CREATE TABLE recipes (name)")
    before = other.read_bytes()
    other.replace(path)
    assert "not a history file" in answered(run, "TIC", mode="off")["warning"]
    assert path.read_bytes() == before


@pytest.mark.parametrize("journal_mode", ["WAL", "DELETE"])
def test_a_reader_in_a_transaction_does_not_stop_the_start(start, kettle, path, journal_mode):
    first = start(kettle)
    first.tick(3, probe=95)
    first.stop()
    if journal_mode == "DELETE":  # as the first release left its files
        sql(path, "PRAGMA journal_mode = DELETE")
    with closing(sqlite3.connect(path)) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT * FROM trends").fetchall()
        second = start(kettle)
        second.tick(probe=56, flush=False)
        assert second["TIC.tripped"] == 1
        assert answered(second, "TIC", setpoint=65)["stored"] == (journal_mode == "WAL")
    assert answered(second, "TIC", setpoint=66)["stored"]


def spoil_table(path, table):
    ((page,),) = sql(path, "SELECT rootpage FROM sqlite_master WHERE name = ?", table)
    with path.open("r+b") as file:
        file.seek((page - 1) * 4096)
        file.write(b"\xff" * 4096)


@pytest.mark.parametrize("damage", ["the last checkpoint", "checkpoints", "trends"])
def test_a_trip_and_a_setpoint_outlive_damage(start, kettle, path, damage):
    first = start(kettle)
    first.tick(3, probe=56)
    first.stop()
    second = start(kettle)
    second.tick(3, probe=56)
    second.command("TIC", setpoint=65)
    second.tick(3, probe=95)
    second.tick(3, probe=56)
    second.stop()
    if damage == "the last checkpoint":
        sql(path, "UPDATE checkpoints SET memory = substr(memory, 1, 90) WHERE run = 2")
    else:
        spoil_table(path, damage)
    third = start(kettle)
    assert "damaged" in third.note and "may have been lost" in third.note
    third.tick(probe=56)
    assert (third["TIC.tripped"], third["TIC.sp"]) == (1, 65)


def test_the_drives_cache_is_flushed_on_macos_too(start, kettle):
    db = start(kettle).recorder.writer.store._db
    pragmas = [db.execute(f"PRAGMA {name}").fetchone()[0] for name in ("fullfsync", "synchronous")]
    assert pragmas == [1, 2]


def test_a_steady_loop_writes_under_100_megabytes_a_day(start, kettle, path):
    run = start(kettle)
    run.tick(probe=60)
    run.recorder.writer.store._db.execute("PRAGMA wal_autocheckpoint = 0")  # the log only grows
    log = Path(f"{path}-wal")
    before = log.stat().st_size
    noise = random.Random(1)
    for _ in range(3600):
        count = run.recorder.writer.checkpoints
        run.tick(probe=noise.gauss(60, 0.1), flush=False)
        if run.recorder.writer.checkpoints > count:
            run.recorder.writer.flush()
    # The rest of the 100 MB is for copying the log into the file, and for expiry.
    assert 0 < 24 * (log.stat().st_size - before) < 70e6


@pytest.mark.parametrize(
    ("values", "every"),
    [
        ({}, 60),
        ({"history.max_age": 0}, 60),
        ({"history.max_age": 30}, 3),
        ({"history.max_age": 30, "tick": 600}, 3),
        ({"history.checkpoint_every": 2}, 2),
        ({"history.checkpoint_every": 40, "history.max_age": 30}, 40),
    ],
)
def test_how_often_a_steady_run_is_stored(start, kettle, values, every):
    run = start(kettle.with_values(values))
    run.tick(probe=60)
    for _ in range(120):
        if run.config.tick == 1:
            run.tick(probe=60, flush=False)
        else:
            run.now += 1
            run.recorder.poll()
    assert run.recorder.writer.checkpoints == 1 + 120 // every
