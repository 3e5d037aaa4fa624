"""A run and a real broker: topics, commands, stops, and a broker that fails."""

import re
import signal
import socket
import time
from contextlib import ExitStack

import pytest

from softpid.io.mqtt import link, publishing
from support.broker import Broker, free_port, wait_until
from support.rig import Peer, heater, needs_mosquitto, running

STATUS, LOOP, SCAN = (f"softpid/rig/{name}" for name in ("status", "TIC", "scan"))


def test_from_an_absent_sensor_through_control_to_a_safe_stop(broker, peer):
    peer.send("dev/t", "45", retain=True)
    with running(heater(output={"refresh": 0.05}), broker.url) as run:
        wait_until(lambda: len(peer.heard("dev/heat")) > 2)
        assert set(peer.heard("dev/heat")) == {"7"}
        peer.state(LOOP, pv=None, quality="bad", alarms=["bad_pv"], out=7, mode="auto", sp=50)
        peer.send("dev/t", "45")
        peer.expect("dev/heat", "50")
        assert peer.state(LOOP, pv=45, quality="good", alarms=[])["t"] > 0
        assert {"ticks", "missed", "late", "lateness_us", "scan_us"} <= set(peer.state(SCAN))
        assert peer.last(STATUS) == "online"
    peer.expect(STATUS, "offline")
    last = [message for message in peer.messages if message[0] in ("dev/heat", STATUS)][-2:]
    assert last == [("dev/heat", "7"), (STATUS, "offline")]
    assert run.summary["loops"]["TIC"]["iae"] > 0
    with Peer(broker.port) as late:  # the status is retained, and outputs are not
        late.expect(STATUS, "offline")
        assert not late.heard("dev/heat")


def test_an_output_is_refreshed_between_slow_ticks(broker, peer):
    with running(heater(3600, output={"refresh": 0.05}), broker.url) as run:
        wait_until(lambda: len(peer.heard("dev/heat")) > 3)
    assert run.summary["ticks"] == 1


def test_an_internal_error_leaves_the_outputs_safe(broker, peer, monkeypatch):
    with pytest.raises(ZeroDivisionError), running(heater(), broker.url) as run:
        peer.send("dev/t", "45")
        peer.expect("dev/heat", "50")
        monkeypatch.setattr(publishing, "to_json", lambda _: 1 / 0)
        wait_until(run.future.done)
    peer.expect(STATUS, "offline")
    assert peer.last("dev/heat") == "7"


def test_commands_are_off_unless_enabled(broker, peer):
    with running(heater(), broker.url) as run:
        assert "commands are off" in peer.command("TIC", {"setpoint": 60})["error"]
        assert run.session.commands.value("TIC", "setpoint") == 50


def test_commands_are_answered_and_a_retained_one_is_ignored(broker, peer):
    peer.send(f"{LOOP}/set", {"mode": "manual", "manual": 99}, retain=True)
    with running(heater(mqtt={"commands": True, "publish_every": 3600}, alarms={}), broker.url):
        reply = peer.command("TIC", {"setpoint": 60, "id": "a1"})
        assert reply == {"ok": True, "applied": {"setpoint": 60}, "id": "a1"}
        peer.state(LOOP, sp=60, mode="auto")
        assert "did you mean 'TIC'" in peer.command("TIC1", {"setpoint": 60})["error"]
        assert peer.command("TIC", {"mode": "manual", "manual": 33})["ok"]
        peer.expect("dev/heat", "33")
    assert "99" not in peer.heard("dev/heat")


def test_a_missing_broker_does_not_hold_up_the_scan(caplog):
    with running(heater(), f"mqtt://127.0.0.1:{free_port()}", connected=False) as run:
        wait_until(lambda: "refused" in run.session.broker_state)
        wait_until(lambda: run.session.runtime.stats()["ticks"] > 20)
    assert caplog.text.count("is a broker running there?") == 1
    assert "safe outputs could not be sent" in caplog.text


def test_a_broker_that_is_killed_and_restarted(broker, peer):
    with running(heater(mqtt={"commands": True}), broker.url) as run:
        peer.send("dev/t", "45")
        peer.expect("dev/heat", "50")
        broker.kill()
        wait_until(lambda: run.session.broker_state != "connected")
        peer.subscribed.clear()
        peer.messages.clear()
        ticks = run.session.runtime.stats()["ticks"]
        wait_until(lambda: run.session.runtime.stats()["ticks"] > ticks + 5)
        broker.start()
        assert peer.subscribed.wait(20)
        peer.expect(STATUS, "online")
        peer.send("dev/t", "40")
        peer.expect("dev/heat", "60")
        assert peer.command("TIC", {"setpoint": 55})["ok"]


@needs_mosquitto
def test_a_frozen_broker_is_given_up_and_no_old_output_follows_a_newer_one(broker, peer):
    ramp = {"kc": 2, "ti": 20, "bias": 40}  # so that each output is above the last
    system = heater(0.005, output={"decimals": 4}, mqtt={"keepalive": 1}, pid=ramp)
    with running(system, broker.url) as run:
        peer.send("dev/t", "45")
        peer.state(LOOP, quality="good")
        broker.process.send_signal(signal.SIGSTOP)
        try:
            ticks = run.session.runtime.stats()["ticks"]
            wait_until(lambda: "stopped answering" in run.session.broker_state)
            assert run.session.runtime.stats()["ticks"] > ticks + 20
            time.sleep(2 * link.FIRST_RETRY)  # a new connection now waits beside the old
            reached = run.session.runtime.latest()["TIC.out"]
        finally:
            broker.process.send_signal(signal.SIGCONT)
        wait_until(lambda: float(peer.last("dev/heat")) > reached + 0.1)
        peer.expect(STATUS, "online")
        outputs = [*map(float, peer.heard("dev/heat"))]
    assert outputs == sorted(outputs)


def test_a_port_that_accepts_and_says_nothing_is_a_time_out():
    with socket.create_server(("127.0.0.1", 0)) as mute:
        url = f"mqtt://127.0.0.1:{mute.getsockname()[1]}"
        system = heater(mqtt={"keepalive": 1}, output={"from": "probe"})
        with running(system, url, connected=False) as run:
            wait_until(lambda: run.session.broker_state != "connecting")
            assert "no answer in time" in run.session.broker_state


def test_a_stop_during_an_outage_tries_once_more_to_send_the_safe_outputs(tmp_path, monkeypatch):
    monkeypatch.setattr(link, "FIRST_RETRY", 600)
    late = Broker(tmp_path)
    with running(heater(), late.url, connected=False) as run:
        wait_until(lambda: "refused" in run.session.broker_state)
        with late, Peer(late.port) as peer:
            run.session.runtime.stop()
            peer.expect(STATUS, "offline")
            assert peer.heard("dev/heat") == ["7"]


def test_a_late_will_of_an_earlier_run_is_corrected(broker, peer):
    with running(heater(), broker.url):
        peer.send(STATUS, "offline", retain=True)
        wait_until(lambda: peer.heard(STATUS)[-2:] == ["offline", "online"])


@pytest.mark.parametrize("commands", [False, True])
def test_home_assistant_discovery(broker, peer, commands):
    topic = "homeassistant/device/softpid_rig/config"
    with running(heater(mqtt={"discovery": True, "commands": commands}), broker.url):
        device, state = peer.state(topic), peer.state(LOOP)
        peer.send("homeassistant/status", "online")
        wait_until(lambda: len(peer.heard(topic)) == 2)
        assert device["device"]["identifiers"] and device["origin"]["name"]
        entities = list(device["components"].values())
        assert len({entity["unique_id"] for entity in entities}) == len(entities)
        assert any("command_topic" in entity for entity in entities) == commands
        for entity in sorted(entities, key=lambda entity: entity["platform"] != "select"):
            for key in re.findall(r"value_json\.(\w+)", entity.get("value_template", "")):
                assert key in state and entity["state_topic"] == LOOP
            if entity["platform"] == "number":
                assert entity["min"] < entity["max"] and entity["step"] >= 0.001
            if "command_topic" in entity:
                value = entity["options"][1] if entity["platform"] == "select" else "42.5"
                payload = entity.get("payload_press") or entity["command_template"]
                assert entity["command_topic"] == f"{LOOP}/set"
                assert peer.command("TIC", payload.replace("{{ value }}", value))["ok"]


def test_the_embedded_broker_serves_a_run_and_keeps_retained_messages_apart():
    port = free_port()
    with ExitStack() as stack:
        run = stack.enter_context(running(heater(mqtt={"commands": True}), f"embedded:{port}"))
        peer = stack.enter_context(Peer(port))
        peer.send("dev/t", "45", retain=True)  # live, so it counts
        peer.expect("dev/heat", "50")
        peer.send(f"{LOOP}/set", {"setpoint": 55}, retain=True)
        peer.state(LOOP, sp=55)
        with running(heater(), f"mqtt://127.0.0.1:{port}", connected=False) as second:
            wait_until(lambda: "holding back" in second.session.broker_state, 4)
            wait_until(lambda: second.session.runtime.stats()["ticks"] > 10)
            state = second.session.state("TIC", second.session.runtime.latest())
            assert (state["quality"], state["sp"]) == ("bad", 50)
        run.session.runtime.stop()
        wait_until(run.future.done)
        peer.expect(STATUS, "offline")
        assert peer.last("dev/heat") == "7"
    assert run.summary["broker"] == "connected"
