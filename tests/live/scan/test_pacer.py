"""The scan's timekeeping, on an injected clock."""

import math
import time

import pytest

from softpid import InputError
from softpid.live.scan import pacer
from softpid.live.scan.runtime import Runtime
from support import config, event, transfer
from support.broker import wait_until

MS = 1_000_000


def system(tick=0.1):
    loop = {"pv": 45, "setpoint": 50, "pid": {"kc": 2, "ti": 20, "bias": 40}}
    plant = transfer("3 exp(-0.25s)/(4s+1)", 0)
    step = event(0, "plant.p.inputs.u", 1)
    return config(tick=tick, loop={"l": loop}, plant={"p": plant}, event=[step])


@pytest.fixture
def make():
    made = []

    def runtime(*arguments, **keys):
        made.append(Runtime(*arguments, **keys))
        return made[-1]

    yield runtime
    for one in made:
        one.close()


def test_a_stall_is_counted_and_brings_no_burst_or_drift(make):
    runtime = make(system())
    for now in (0, 100 * MS, 2230 * MS, 2240 * MS):
        runtime.wake(now)
    frame, stats = runtime.latest(), runtime.stats()
    assert (stats["ticks"], stats["missed"], stats["late"]) == (3, 20, 1)
    assert (frame.tick, runtime.deadline) == (22, 2300 * MS)
    assert stats["lateness_us"]["max"] == 2_030_000
    # The controller did not integrate the time it missed, but the plant lived through it.
    assert frame["l.out"] == pytest.approx(50 + 3 * 0.05)
    assert frame["p.y"] == pytest.approx(3 * (1 - math.exp(-1.95 / 4)))
    assert [(entry.tick, entry.missed) for entry in runtime.journal(0).entries] == [(2, 20)]


def test_deadlines_come_from_the_ticks_number(make):
    runtime = make(system(), speed=3)
    for _ in range(3000):
        runtime.wake(runtime.deadline + 7 * MS)
    assert runtime.deadline == pytest.approx(100_000 * MS, abs=1)
    assert runtime.stats()["lateness_us"]["p50"] == pytest.approx(7000, rel=0.02)


def test_a_run_ends_after_its_time_and_high_speed_batches_ticks(make):
    runtime = make(system(), speed=1000, run_for=0.05)
    wakes = 0
    while runtime.wake(runtime.deadline):
        wakes += 1
    assert (wakes, runtime.stats()["ticks"], runtime.stats()["missed"]) == (50, 500, 0)


def test_the_latest_post_wins_and_lands_between_ticks(make):
    runtime = make(system())
    runtime.tick()
    for setpoint in (60, 70):
        number = runtime.post(runtime.machine.writes("l", "setpoint", setpoint))
    assert not runtime.is_applied(number)
    runtime.tick()
    assert runtime.is_applied(number)
    assert list(runtime.frames(0, [runtime.columns["l.sp"]]).values[:, 0]) == [50, 70]


def test_a_slow_reader_loses_old_frames_and_is_told(make):
    runtime = make(system(), speed=1e6, run_for=0.01)
    while runtime.wake(runtime.deadline):
        pass
    frames = runtime.frames(0)
    assert frames.lost > 0
    assert list(frames.ticks) == list(range(frames.lost, 100_000))


@pytest.mark.parametrize("compiled", {pacer.CAN_PACE, False})
def test_the_thread_accounts_for_every_tick_whatever_the_wall_clock_says(
    make, monkeypatch, compiled
):
    monkeypatch.setattr(pacer, "CAN_PACE", compiled)
    runtime = make(system(0.002), run_for=0.1)
    runtime.start()
    monkeypatch.setattr(time, "time", lambda: 3600.0)
    wait_until(lambda: not runtime.running)
    assert runtime.stats()["ticks"] + runtime.stats()["missed"] == 50


def test_a_tick_too_short_to_keep_is_refused():
    with pytest.raises(InputError, match="below the 1 ms"):
        Runtime(system(1e-4))
