"""A run through stalls, suspensions, hang-ups, closed streams and systemd."""

import asyncio
import contextlib
import os
import signal
import socket
import sys
import threading
import time
from pathlib import Path

import pytest

import softpid
from softpid.io.mqtt import remote
from softpid.live.scan import clock, pacer
from softpid.live.scan.runtime import Runtime
from support.broker import wait_until
from support.rig import heater, needs_mosquitto, process, running, written

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
STATUS, LOOP = "softpid/rig/status", "softpid/rig/TIC"
MANUAL = {"mode": "manual", "manual": 33}


@pytest.fixture
def hang(monkeypatch):
    """While this event is set, the scan's thread is stuck."""
    stuck, wake = threading.Event(), Runtime.wake

    def sticky(*arguments):
        wait_until(lambda: not stuck.is_set())
        return wake(*arguments)

    monkeypatch.setattr(pacer, "CAN_PACE", False)
    monkeypatch.setattr(Runtime, "wake", sticky)
    yield stuck
    stuck.clear()


@pytest.fixture
def skip_ahead(monkeypatch):
    """Moves the run's clock on, as if the machine had slept."""
    real = clock.now_ns
    monkeypatch.setattr(pacer, "CAN_PACE", False)
    return lambda seconds: monkeypatch.setattr(clock, "now_ns", lambda: real() + seconds * 10**9)


def test_a_stuck_scan_gets_the_stop_values_and_no_stale_refresh(broker, peer, hang, skip_ahead):
    with running(heater(output={"refresh": 0.02}), broker.url):
        peer.send("dev/t", "45")
        peer.expect("dev/heat", "50")
        hang.set()
        try:
            time.sleep(0.1)
            skip_ahead(3)
            wait_until(lambda: peer.last("dev/heat") == "7", 10)
            peer.messages.clear()
            wait_until(lambda: len(peer.heard("dev/heat")) > 5)
            assert set(peer.heard("dev/heat")) == {"7"}
        finally:
            hang.clear()
        peer.expect("dev/heat", "50")


@needs_mosquitto
def test_what_waited_out_a_stall_is_as_old_as_the_stall(broker, peer, skip_ahead):
    system = heater(probe={"stale_after": 20}, mqtt={"commands": True})
    stalled, over = threading.Event(), threading.Event()
    with running(system, broker.url) as run:
        run.loop.call_soon_threadsafe(lambda: (stalled.set(), over.wait(60)))
        assert stalled.wait(60)
        peer.send("dev/t", "45")
        peer.send(f"{LOOP}/set", MANUAL)
        skip_ahead(25)
        over.set()
        assert "send it again" in peer.state(f"{LOOP}/reply", ok=False)["error"]
        peer.state(LOOP, quality="stale", mode="auto")
        assert set(peer.heard("dev/heat")) == {"7"}
        wait_until(lambda: peer.send("dev/t", "45") or peer.last("dev/heat") != "7")
        assert peer.command("TIC", MANUAL)["ok"]


@pytest.mark.parametrize(("pause", "quality"), [(15, "good"), (25, "stale")])
def test_a_reading_ages_while_it_waits_for_the_scan(session_for, monkeypatch, pause, quality):
    session = session_for(heater(1, probe={"stale_after": 20}))
    runtime, start = session.runtime, 1000 * 10**9
    runtime._words[pacer.START_NS] = start
    runtime.wake(start)
    monkeypatch.setattr(clock, "now_ns", lambda: start + 10**8)
    runtime.feed("probe", 45)
    runtime.wake(start + pause * 10**9)
    assert session.state("probe", runtime.latest())["quality"] == quality


def test_the_clock_on_windows_is_the_fine_one(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        patch.setattr(time, "perf_counter_ns", lambda: 1234)
        assert clock.now_ns() == 1234


def is_suspended(child):
    return Path(f"/proc/{child.pid}/stat").read_text().rpartition(")")[2].split()[0] == "T"


@pytest.mark.parametrize(("tick", "name"), [(0.02, "SIGTSTP"), (3600, "SIGTTIN")])
def test_ctrl_z_leaves_the_stop_values_and_the_run_goes_on(tmp_path, broker, peer, tick, name):
    file = written(tmp_path, heater(tick, alarms={}, **MANUAL))
    with process("run", file, "--broker", broker.url) as child:
        wait_until(lambda: peer.last("dev/heat") == "33", 120)
        child.send_signal(signal.SIGTTOU)
        child.send_signal(getattr(signal, name))
        wait_until(lambda: is_suspended(child))
        peer.expect("dev/heat", "7")
        child.send_signal(signal.SIGCONT)
        peer.expect("dev/heat", "33")
        child.terminate()
        assert child.wait(60) == 0
    peer.expect("dev/heat", "7")


def test_ctrl_z_is_refused_if_the_stop_values_do_not_arrive(monkeypatch, caplog):
    @contextlib.asynccontextmanager
    async def driver(session):
        async def flush():
            held.append(session.safe.is_held)
            session.request_stop()
            return False

        session.flushes.append(flush)
        os.kill(os.getpid(), signal.SIGTSTP)
        yield

    held = []
    softpid.run(heater(), broker="embedded:0", run_for=60, _services=[driver])
    assert held == [True] and "not suspended" in caplog.text


def test_ctrl_break_stops_a_run(monkeypatch, broker, peer):
    @contextlib.asynccontextmanager
    async def keyboard(session):
        signal.raise_signal(signal.SIGBREAK)
        yield

    monkeypatch.setattr(signal, "SIGBREAK", signal.SIGUSR1, raising=False)
    softpid.run(heater(3600), broker=broker.url, _services=[keyboard])
    peer.expect("dev/heat", "7")


def test_an_error_before_the_first_scan_sends_the_stop_values(broker, peer):
    with pytest.raises(ZeroDivisionError):
        softpid.run(heater(), broker=broker.url, _services=[lambda _: 1 / 0])
    peer.expect(STATUS, "offline")
    assert peer.heard("dev/heat") == ["7"]


def test_a_hangup_during_start_up_is_a_reload(tmp_path, broker, peer, monkeypatch):
    def slow_start(*arguments, **keys):
        written(tmp_path, heater(safe_output=9))
        signal.raise_signal(signal.SIGHUP)
        return Runtime(*arguments, **keys)

    monkeypatch.setattr("softpid.running.Runtime", slow_start)
    stop = threading.Event()
    peer.hook = lambda _, topic, payload: payload == "9" and stop.set()
    before = signal.signal(signal.SIGHUP, lambda *_: pytest.fail("it would have been killed"))
    try:
        softpid.run(written(tmp_path, heater()), broker=broker.url, run_for=60, stop=stop)
    finally:
        signal.signal(signal.SIGHUP, before)
    assert stop.is_set()


@pytest.mark.parametrize("is_pipe", [False, True])
def test_closed_streams_do_not_fail_a_run(tmp_path, broker, peer, is_pipe):
    close = None if is_pipe else lambda: (os.close(1), os.close(2))
    options = ("--broker", broker.url, "--for", "0.2s")
    with process("run", written(tmp_path, heater()), *options, preexec_fn=close) as child:
        child.stdout.close()
        child.stderr.close()
        assert child.wait(120) == 0
    peer.expect("dev/heat", "7")


@pytest.fixture
def systemd(tmp_path, monkeypatch):
    """Gives a function that returns what was said since it was last called."""

    def said():
        words = []
        with contextlib.suppress(BlockingIOError):
            while True:
                words.append(listener.recv(100, socket.MSG_DONTWAIT).decode())
        return words

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind("")  # the kernel picks an abstract name
        monkeypatch.setenv("NOTIFY_SOCKET", "@" + listener.getsockname()[1:].decode())
        monkeypatch.setenv("WATCHDOG_USEC", "200000")
        monkeypatch.delenv("WATCHDOG_PID", raising=False)
        yield said


def test_the_watchdog_is_fed_through_a_long_tick_and_not_by_a_stuck_scan(
    broker, systemd, hang, skip_ahead
):
    said = []
    with running(heater(3600), broker.url):
        wait_until(lambda: said.extend(systemd()) or len(said) > 3)
        assert said[:4] == ["READY=1", *["WATCHDOG=1"] * 3]
        hang.set()
        try:
            skip_ahead(3603)
            time.sleep(0.1)
            systemd()
            time.sleep(0.4)
            assert systemd() == []
        finally:
            hang.clear()
        wait_until(systemd)
    assert systemd()[-1] == "STOPPING=1"


def test_the_watchdogs_abort_sends_the_stop_values_and_fails(tmp_path, broker, peer, systemd):
    with process(
        "run", written(tmp_path, heater(alarms={}, **MANUAL)), "--broker", broker.url
    ) as child:
        wait_until(lambda: peer.last("dev/heat") == "33", 120)
        child.send_signal(signal.SIGABRT)
        assert child.wait(60) == 1 and "watchdog" in child.stderr.read()
    peer.expect("dev/heat", "7")


def test_replies_wait_for_the_store_in_order_and_outlast_a_stop(broker, peer, monkeypatch):
    async def store():
        while not run.session.halted:
            await asyncio.sleep(0.01)

    monkeypatch.setattr(remote, "MOST_WAITING", 3)
    with running(heater(mqtt={"commands": True}), broker.url) as run:
        run.session.store_commands = store
        for n, setpoint in enumerate([51, "hot", 52, 53]):
            peer.send(f"{LOOP}/set", {"setpoint": setpoint, "id": n})
        peer.send("dev/t", "45")
        peer.state(LOOP, sp=52, quality="good")
        assert not peer.heard(f"{LOOP}/reply")
    peer.expect(STATUS, "offline")
    answers = [(r["id"], r["ok"], r.get("stored")) for r in peer.objects(f"{LOOP}/reply")]
    assert answers == [(0, True, True), (1, False, None), (2, True, True), (3, False, None)]
