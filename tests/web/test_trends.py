import asyncio
import csv
import time
from datetime import datetime

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import softpid
from softpid.history.reading import read_trends
from softpid.history.record.recorder import recording
from softpid.web import trend_keeper
from softpid.web.trend_memory import BUDGET_BYTES, TrendMemory
from support import event
from web.rig import Bench, in_event_loop, oven

ALL = slice(None)


@example(seed=102, count=19_997, batch=150, stride=1, width=2)  # two hand-overs close together
@given(
    seed=st.integers(0, 1000),
    count=st.integers(1, 20_000),
    batch=st.integers(150, 5000),
    stride=st.sampled_from([1, 2, 16, 64, 8192]),
    width=st.sampled_from([2, 70]),
)
def test_rows_tell_each_tick_once_and_keep_its_extremes(seed, count, batch, stride, width):
    random = np.random.default_rng(seed)
    ticks = np.cumsum(random.choice([1, 1, 1, 7], count)) - 1  # some are missed
    values = random.normal(size=(count, width)).astype(np.float32)
    values[random.random((count, width)) < 0.1] = np.nan
    trends = TrendMemory(width, budget=0)
    for start in range(0, count, batch):
        trends.add(ticks[start : start + batch], values[start : start + batch])
    rows = trends.between(0, ticks[-1] + 1, ALL, stride)
    starts = np.searchsorted(ticks, rows.ticks)
    assert starts[0] == 0
    assert (np.diff(starts) > 0).all()
    np.testing.assert_array_equal(rows.first, values[starts])
    for low, high, part in zip(rows.low, rows.high, np.split(values, starts[1:]), strict=True):
        np.testing.assert_array_equal([low, high], [np.fmin.reduce(part), np.fmax.reduce(part)])
    if stride == 1:
        np.testing.assert_array_equal(rows.ticks[-60:], ticks[-60:])


def test_a_spike_of_one_tick_survives_zooming_out():
    values = np.full((100_000, 1), 3.0)
    values[12_345] = 9
    trends = TrendMemory(1)
    trends.add(np.arange(100_000), values)
    ticks, line = trends.between(0, 100_000, ALL, 512).line(100_000)
    assert len(ticks) <= 400
    assert abs(ticks[line.argmax()] - 12_345) < 512
    assert line.max() == 9


@pytest.mark.parametrize("signals", [1, 4000, 40_000])
def test_memory_is_bounded(signals):
    rings = TrendMemory(signals)._rings
    assert sum(ring.ticks.nbytes + ring.arrays.nbytes for ring in rings) <= BUDGET_BYTES


@in_event_loop
async def test_a_live_trend_sends_only_what_is_new():
    async with Bench(oven()) as bench:
        bench.tick(30)
        page = await bench.page(block="TIC1", trend={"span": 100.0})
        assert (await page.update())["trend"]["t"] == list(range(30))
        await page.write("operate", "TIC1", {"setpoint": 130})
        bench.tick(2)
        trend = (await page.update())["trend"]
    assert (trend["t"], trend["pens"][1]) == ([30, 31], [130, 130])
    assert 29 < trend["since"] < 30


@in_event_loop
async def test_a_download_is_what_a_simulation_gives_and_can_be_assessed(tmp_path):
    system = oven().with_values({"duration": 99, "event": [event(10, "loop.TIC1.setpoint", 140)]})
    async with Bench(system) as bench:
        bench.tick(100)
        _, text = await bench.get("/trend.csv?block=TIC1")
        _, part = await bench.get("/trend.csv?block=TIC1&from=20&to=22")
        assert (await bench.get("/trend.csv?block=TIC2")) == (404, "block: did you mean 'TIC1'?\n")
        for query in ("from=soon", "to=nan"):
            assert (await bench.get(f"/trend.csv?block=TIC1&{query}"))[0] == 400
    rows, expected = list(csv.DictReader(text.splitlines())), softpid.simulate(system)
    for signal in ("TIC1.pv", "TIC1.sp", "TIC1.out"):
        assert [float(row[signal]) for row in rows] == pytest.approx(expected[signal], rel=1e-6)
    assert [row["time"] for row in csv.DictReader(part.splitlines())] == ["20", "21", "22"]
    (tmp_path / "trend.csv").write_text(text)
    found = softpid.assess(tmp_path / "trend.csv", pv="TIC1.pv", sp="TIC1.sp", out="TIC1.out")
    assert found.travel == pytest.approx(np.abs(np.diff(expected["TIC1.out"])).sum(), rel=1e-4)


@pytest.fixture
def earlier_run(tmp_path):
    """A history file of half a second at 95 °C, with an open wire at its end."""
    fault = event(0.3, "loop.TIC1.sensor.fault", "open_wire")
    values = {"tick": 0.01, "history.trend_every": 0.01}
    system = oven(setpoint=95).with_values(values | {"event": [fault]})
    softpid.run(system, run_for=0.5, history=tmp_path / "history.db")
    return tmp_path / "history.db", oven().with_values(values)


@in_event_loop
async def test_earlier_runs_come_from_the_history_file(earlier_run, monkeypatch):
    path, system = earlier_run
    async with Bench(system) as bench:
        bench.session.history = path
        bench.tick()
        bench.hub.board.epoch = time.time() + 100  # as if it had been stopped for that long
        page = await bench.page(block="TIC1", trend={"span": 1000.0})
        while (trend := (await page.update())["trend"])["t"][:1] >= [0] or not trend["t"]:
            pass
        _, text = await bench.get("/trend.csv?block=TIC1&from=-1000")
        monkeypatch.setattr(trend_keeper, "MOST_ROWS", 1)
        assert "shorter time" in (await bench.get("/trend.csv?block=TIC1&from=-1000"))[1]
    assert trend["t"] == sorted(trend["t"])
    setpoints = trend["pens"][1]
    assert (setpoints[0], *setpoints[-2:]) == (95, None, 120)  # a gap while it was stopped
    *earlier, present = csv.DictReader(text.splitlines())
    assert (present["time"], present["TIC1.pv"]) == ("0", "120.0")
    assert (earlier[0]["TIC1.pv"], earlier[-1]["TIC1.pv"]) == ("95.0", "")
    assert float(earlier[-1]["time"]) < -100
    assert time.time() - datetime.fromisoformat(earlier[-1]["clock"]).timestamp() < 100


@in_event_loop
async def test_the_history_file_has_the_detail_that_memory_has_let_go(tmp_path):
    path = tmp_path / "history.db"
    await asyncio.to_thread(softpid.run, oven(), speed=200, run_for=0.5, history=path)
    stored = read_trends(path, ["TIC1.pv"])
    async with Bench(oven()) as bench:
        bench.hub.keeper.trends = TrendMemory(4, budget=0)
        bench.tick(400)
        _, coarse = await bench.get("/trend.csv?block=TIC1&to=99")
        bench.session.history, bench.hub.board.epoch = path, stored.time[0]
        bench.session.runtime.speed, bench.session.runtime.period = 200, 1 / 200
        _, fine = await bench.get("/trend.csv?block=TIC1&to=99")
    coarse, fine = ([int(row.split(",")[0]) for row in k.split()[1:]] for k in (coarse, fine))
    assert coarse == list(range(0, 100, 16))
    assert fine == sorted(set(fine))
    assert set(stored.run_time.tolist()) - {100} <= set(fine)


@in_event_loop
async def test_detail_that_is_yet_to_be_written_is_written_for_the_page(tmp_path):
    rarely = oven().with_values({"history.checkpoint_every": "1 h"})
    async with Bench(rarely) as bench, recording(tmp_path / "history.db", bench.session):
        bench.hub.keeper.trends = TrendMemory(4, budget=0)
        bench.tick(2)
        await bench.session.store_commands()
        bench.tick(398)
        bench.hub.board.epoch = time.time() - 399
        _, text = await bench.get("/trend.csv?block=TIC1&from=2")
    assert [int(row.split(",")[0]) for row in text.split()[1:]] == list(range(2, 400))


@in_event_loop
async def test_a_damaged_history_file_leaves_the_trend_in_memory(tmp_path):
    async with Bench(oven()) as bench:
        bench.session.history = tmp_path / "history.db"
        bench.session.history.write_text("not a database" * 100)
        bench.tick(3)
        status, text = await bench.get("/trend.csv?block=TIC1&from=-1000")
    assert (status, len(text.splitlines())) == (200, 4)
