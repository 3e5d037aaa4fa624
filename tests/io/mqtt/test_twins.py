"""Two runs with one name."""

import json
from types import SimpleNamespace

import pytest

from softpid.io.mqtt.twins import Twins
from support.broker import wait_until
from support.rig import heater, needs_mosquitto, running

STATUS, SCAN = "softpid/rig/status", "softpid/rig/scan"


def newer():
    """Its outputs differ from the older's 7 and 50."""
    return heater(mqtt={"commands": True}, safe_output=9, setpoint=55)


@needs_mosquitto
def test_the_newer_holds_back_from_first_to_last(broker, peer, caplog):
    with running(heater(mqtt={"commands": True, "publish_every": 3600}), broker.url):
        with running(newer(), broker.url, connected=False) as run:
            wait_until(lambda: "holding back" in run.session.broker_state)
            peer.state(SCAN, duplicate=True, standby=True)
            peer.send("dev/t", "45")
            assert peer.command("TIC", {"setpoint": 51})["ok"]
            peer.expect("dev/heat", "52")
            assert run.session.commands.value("TIC", "setpoint") == 55
            assert not run.session.commands.operate("TIC", {"mode": "off"}, "web")["ok"]
        peer.send("done", "1")
        peer.expect("done", "1")
        assert peer.heard(STATUS) == ["online"] and run.summary["not_made_safe"] == []
    assert set(peer.heard("dev/heat")) <= {"7", "50", "52"}
    assert len(peer.heard("softpid/rig/TIC/reply")) == 1
    assert caplog.text.count("another softpid with the same name") == 2


@needs_mosquitto
def test_the_newer_takes_over_and_then_has_a_will(broker, peer):
    with (
        running(heater(), broker.url) as older,
        running(newer(), broker.url, connected=False) as run,
    ):
        wait_until(lambda: "holding back" in run.session.broker_state)
        older.session.runtime.stop()
        peer.expect("dev/heat", "9")
        peer.expect(STATUS, "online")
        assert peer.command("TIC", {"mode": "manual", "manual": 33})["ok"]
    peer.expect(STATUS, "offline")
    assert peer.heard(STATUS) == ["online", "offline"] * 2 and peer.last("dev/heat") == "9"


@needs_mosquitto
def test_a_run_that_drives_gives_way_to_an_older_one_that_returns(broker, peer):
    with running(newer(), broker.url) as run:
        peer.send(SCAN, {"ticks": 9, "instance": "older", "started": 1.0, "standby": False})
        peer.state(SCAN, standby=True)
        peer.messages.clear()
    assert "holding back" in run.summary["broker"]
    assert not peer.heard("dev/heat") and not peer.heard(STATUS)


@pytest.fixture
def pair():
    time = SimpleNamespace(now=0.0)
    first, second = (Twins("rig", lambda: time.now) for _ in "ab")
    first.started, second.started = 100.0, 200.0
    return time, first, second


def tell(speaker, hearer):
    hearer.on_report(json.dumps(speaker.report() | {"ticks": 1}).encode(), False)
    hearer.decide()


@pytest.mark.parametrize(("status", "wait"), [(b"", 0), (b"offline", 0), (b"online", 2)])
def test_only_a_status_left_by_a_power_cut_delays_a_start(pair, status, wait):
    time, run, _ = pair
    run.on_status(status, True)
    for time.now in (wait - 0.01, wait) if wait else (0,):
        run.decide()
        assert run.leads == (time.now == wait)


@pytest.mark.parametrize("started", [100.0, 200.0])
def test_two_that_start_at_once_settle_on_one(pair, started):
    _, first, second = pair
    second.started = started
    first.decide()
    second.decide()
    reports = [json.dumps(run.report() | {"ticks": 1}).encode() for run in (second, first)]
    for run, report in zip((first, second), reports, strict=True):
        run.on_report(report, False)
    assert first.leads != second.leads and (first.leads or started == 100)


def test_a_newcomer_with_a_slow_clock_waits_until_the_other_falls_silent(pair):
    time, newcomer, incumbent = pair
    incumbent.decide()
    newcomer.on_status(b"online", True)
    for time.now in range(10):
        tell(newcomer, incumbent)
        tell(incumbent, newcomer)
        assert incumbent.leads and not newcomer.leads
    for time.now, leads in ((14.9, False), (15, True)):
        newcomer.decide()
        assert newcomer.leads == leads


@pytest.mark.parametrize("payload", [b"", b"[]", b"\xff", b'{"instance": "x"}', b'{"ticks": 1}'])
def test_rubbish_is_no_twin(pair, payload):
    _, run, _ = pair
    run.decide()
    run.on_report(payload, False)
    assert run.leads and not run.has_company


@needs_mosquitto
def test_the_newer_does_not_undo_an_off_that_the_older_was_sent(broker, peer):
    with (
        running(heater(mqtt={"commands": True}), broker.url) as older,
        running(heater(safe_output=9), broker.url, connected=False) as run,
    ):
        wait_until(lambda: "holding back" in run.session.broker_state)
        assert peer.command("TIC", {"mode": "off"})["ok"]
        peer.send("dev/t", "45")
        older.session.runtime.stop()
        peer.expect("dev/heat", "9")
        peer.state("softpid/rig/TIC", mode="off")
    assert set(peer.heard("dev/heat")) == {"7", "9"}


@needs_mosquitto
@pytest.mark.parametrize(
    ("theirs", "mode"), [({"TIC": 50}, "auto"), ({"TIC": 20}, "off"), ({}, "off")]
)
def test_the_older_learns_what_the_newer_did_while_it_was_away(broker, peer, theirs, mode):
    with running(heater(), broker.url) as run:
        report = {"ticks": 9, "instance": "newer", "started": 1e12, "standby": True}
        peer.send(SCAN, report | {"in_auto": theirs})
        peer.state(SCAN, duplicate=True, in_auto={"TIC": 50} if mode == "auto" else {})
        assert run.session.commands.value("TIC", "mode") == mode


def test_what_the_older_had_in_auto_is_forgotten_on_reconnecting(pair):
    _, older, newer = pair
    older.decide()
    newer.on_report(json.dumps(older.report() | {"ticks": 1, "in_auto": {"A": 5}}).encode(), False)
    assert newer.theirs == {"A": 5}
    newer.on_connect()
    assert newer.theirs == {}
