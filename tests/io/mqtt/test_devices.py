"""The shipped examples, spoken to as their devices speak, and other people's code in the loop."""

import json
import threading
import time
from datetime import UTC, datetime
from typing import NamedTuple

import pytest
from simple_pid import PID
from tclab import TCLabModel

import softpid
from support import CONFIGS
from support.broker import wait_until
from support.rig import Peer, heater, running


class Device(NamedTuple):
    sensor: str
    reading: object  # a cold one, as a function of the count of messages so far
    silences: list  # payloads that are no reading
    faults: list  # payloads that declare a failure
    availability: tuple
    actuator: str
    on: object
    off: object


def tasmota(value):
    return {"Time": "2026-03-01T12:00:00", "DS18B20": {"Id": "01144A", "Temperature": value}}


def zigbee(value, seen=None):
    seen = seen or datetime.now(UTC).isoformat(timespec="microseconds")
    return {"battery": 90, "temperature": value, "last_seen": seen}


def rpc(value):
    return {"id": 1, "src": "shellyplus1", "result": {"id": 100, "tC": value}}


def switch(**params):
    return {"id": 2, "src": "fermenter-belt", "method": "Switch.Set", "params": {"id": 0} | params}


DEVICES = {
    "tasmota": Device(
        *("tele/kettle/SENSOR", tasmota, [tasmota(None), {"Time": "x"}], [tasmota(85.0)]),
        *(("tele/kettle/LWT", "Online", "Offline"), "cmnd/kettle/POWER", "ON", "OFF"),
    ),
    "esphome": Device(
        *("incubator/sensor/air_temperature/state", str, ["nan", "None"], []),
        ("incubator/status", "online", "offline"),
        *("incubator/number/heater_power/command", "100.0", "0.0"),
    ),
    "zigbee2mqtt": Device(
        *("zigbee2mqtt/study_thermometer", zigbee, [zigbee(9, "2020-01-01T00:00:00.000Z")], []),
        ("zigbee2mqtt/study_thermometer/availability", {"state": "online"}, {"state": "offline"}),
        *("zigbee2mqtt/study_heater/set", {"state": "ON", "on_time": 180}, {"state": "OFF"}),
    ),
    "shelly_gen1": Device(
        *("shellies/shelly1-boiler/ext_temperature/0", str, [], ["999"]),
        ("shellies/shelly1-boiler/online", "true", "false"),
        *("shellies/shelly1-boiler/relay/0/command", "on", "off"),
    ),
    "shelly": Device(
        *("fermenter-probe/rpc", rpc, [rpc(None), {"id": 1, "error": {"code": -105}}], []),
        *(("fermenter/online", "true", "false"), "fermenter/rpc"),
        *(switch(on=True, toggle_after=30), switch(on=False)),
    ),
}


@pytest.mark.parametrize("name", DEVICES)
def test_a_devices_payloads_and_signs_of_failure(broker, peer, name):
    device, system = DEVICES[name], softpid.load(CONFIGS / f"{name}.toml")
    values = {f"input.{k}.stale_after": "100 h" for k in system.input}
    controller = [*system.loop, *system.block][0]
    # No plant answers here, which the guards would soon notice.
    values[f"{system.path_of(controller)}.alarms.trip"] = ["high_high"]
    system = system.with_values(values | {"mqtt.publish_every": 0.01})
    state = f"softpid/{name}/{controller}"
    lwt, online, offline = device.availability

    def switched():
        sent = [p for p in peer.heard(device.actuator) if "GetStatus" not in p]
        return sent and (json.loads(sent[-1]) if isinstance(device.on, dict) else sent[-1])

    peer.send(lwt, online, retain=True)
    with running(system, broker.url, speed=100 * system.tick):
        wait_until(lambda: switched() == device.off)
        peer.send(device.sensor, device.reading(2.5))
        wait_until(lambda: switched() == device.on)
        for payload in device.silences:
            peer.send(device.sensor, payload)
            count = len(peer.heard(state))
            wait_until(lambda: len(peer.heard(state)) > count + 3)  # noqa: B023
            peer.state(state, pv=2.5, quality="good")
        for topic, payload in [*((device.sensor, p) for p in device.faults), (lwt, offline)]:
            peer.send(topic, payload)
            peer.state(state, pv=None, quality="bad", out=0)
            wait_until(lambda: switched() == device.off)
            peer.send(lwt, online)
            peer.send(device.sensor, device.reading(2.5))
            peer.state(state, pv=2.5, quality="good")
    peer.expect(f"softpid/{name}/status", "offline")
    assert switched() == device.off
    assert any("Temperature.GetStatus" in p for _, p in peer.messages) == (name == "shelly")


def has_settled(readings, target, within):
    """A busy machine upsets a fast loop for a while, so wait for this rather than for a time."""
    last = readings[-150:]
    return len(last) == 150 and all(abs(reading - target) <= within for reading in last)


def test_the_public_tclab_model_behind_paho_is_brought_to_setpoint(broker):
    speed, lab, lock = 400, TCLabModel(synced=False), threading.Lock()
    lab.tlast = 0.0

    def on_message(client, topic, payload):
        if topic == "dev/heat":
            with lock:
                lab.Q1(float(payload))

    pid = {"kc": 6, "ti": 140}
    system = heater(2, output={"decimals": 2}, mqtt={"publish_every": 1}, safe_output=0, pid=pid)
    with Peer(broker.port, on_message=on_message) as device:
        with running(system, broker.url, speed=speed):
            readings, began = [], time.monotonic()
            while not has_settled(readings, 50, 0.5):
                assert time.monotonic() - began < 60, readings[-10:]
                time.sleep(2 / speed)
                with lock:  # on the controller's clock, however slowly this loop goes round
                    lab.update(speed * (time.monotonic() - began))
                    readings.append(lab.T1)
                device.client.publish("dev/t", f"{readings[-1]:.2f}")
        wait_until(lambda: lab.Q1() == 0)
    assert readings[0] < 22


def test_simple_pid_behind_paho_controls_the_emulator(broker):
    # 8% per % of a 50 K range, with an integral time of 2 min.
    pid = PID(16, 16 / 120, 0, 80, None, (0, 100), starting_output=36.111)
    temperatures = []

    def on_message(client, topic, payload):
        if topic == "tank/temperature":
            temperatures.append(float(payload))
            client.publish("tank/valve", pid(temperatures[-1], dt=1))

    values = {"input.demand.stale_after": "1 h", "event.0.at": "100 h"}
    system = softpid.load(CONFIGS / "tank_emulator.toml", values)
    with Peer(broker.port, on_message=on_message), running(system, broker.url, speed=200):
        wait_until(lambda: has_settled(temperatures, 80, 0.1), what="a steady 80 °C")
        integral = pid.components[1]
    assert temperatures[0] == pytest.approx(75, abs=0.01)
    # At rest, 80 = 0.651163·50 + 0.348837·steam, and the valve spans 100 to 160.
    assert integral == pytest.approx((136 - 100) / 0.6, abs=1)
