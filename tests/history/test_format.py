"""format-1.sql was recorded by the first release. It must never be made anew.

It holds one run of the `kettle` fixture: 20 ticks at a PV of 56; the command setpoint 65 and kc 3;
10 ticks at 61, with 2 missed before them; a stop. `boiler` tripped on its first reading.
"""

import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import softpid
from softpid.history.reading import read_trends
from support.history import sql


@pytest.fixture(autouse=True)
def _old_file(path):
    with closing(sqlite3.connect(path)) as db:
        db.executescript(Path(__file__).with_name("format-1.sql").read_text(encoding="utf-8"))


def test_its_trends_are_read(path):
    trends = read_trends(path, ["TIC.sp", "TIC.out"])
    assert trends.run_time.tolist() == [*range(20), *range(22, 33)]
    assert trends.values["TIC.sp"].tolist() == [60] * 20 + [65] * 11
    assert trends.values["TIC.out"][:20] == pytest.approx([10 + 0.25 * k for k in range(1, 21)])


def test_it_replays(path):
    (run,) = softpid.replay(path).runs
    assert (run.ticks, run.missed, run.checked) == (31, 2, 31)
    assert run.largest_difference < 1e-9


def test_a_run_resumes_from_it_and_adds_to_it(path, start, kettle):
    before = read_trends(path, ["TIC.out"]).values["TIC.out"][-2]
    boiler = {"pv": "probe", "setpoint": 40, "pid": {"kc": 2}}
    alarms = {"high_high": 50, "trip": ["high_high"]}
    run = start(kettle.with_values({"loop.boiler": boiler | {"alarms": alarms}}))
    run.tick(probe=45)
    assert (run["TIC.sp"], run["TIC.p"], run["boiler.tripped"]) == (65, 3 * 20, 1)
    assert run["TIC.out"] == pytest.approx(before + 3 / 40 * 20)
    run.stop()
    assert len(softpid.replay(path).runs) == 2
    assert sql(path, "SELECT target FROM commands") == [("TIC",)]
    assert ("boiler", "trip", "raised") in sql(path, "SELECT block, alarm, change FROM alarms")
