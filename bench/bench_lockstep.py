"""Ticks a second in lockstep, beside a bare paho ping-pong with the same device and broker."""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import paho.mqtt.client as mqtt

import softpid
from measure import CONFIGS, report

sys.path.append(str(CONFIGS.parent / "tests"))
from support.broker import MOSQUITTO, Broker

TICKS = 20_000
CLOCK = "softpid/rig/clock"
DEVICE = [sys.executable, str(CONFIGS / "thermostat_firmware.py")]


def ping_pong(port: int) -> float:
    """One message each way."""
    client, times = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2), []

    def ping() -> None:
        outputs = {"setpoint": 50.0, "temperature": 20 + len(times) % 100 / 7}
        message = {"tick": len(times), "t": 2.0 * len(times), "dt": 2.0, "outputs": outputs}
        client.publish(CLOCK, json.dumps(message))

    def on_message(client: mqtt.Client, _: None, message: mqtt.MQTTMessage) -> None:
        json.loads(message.payload)
        times.append(time.perf_counter())
        ping() if len(times) <= TICKS else client.disconnect()

    client.on_message = on_message
    client.connect("127.0.0.1", port)
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.subscribe(f"{CLOCK}/done")
    ping()
    client.loop_forever()
    return TICKS / (times[-1] - times[0])


def lockstep(url: str) -> float:
    """With both outputs on their own topics too, and with setting up and judging."""
    scenario = {"name": "long", "duration": 2 * TICKS, "expect": [{"signal": "pot.y", "max": 70}]}
    config = softpid.load(CONFIGS / "thermostat_rig.toml", {"scenario": [scenario]})
    result = softpid.test(config, lockstep=True, broker=url)
    assert result, result
    return TICKS / result.scenarios[0].seconds


def main() -> None:
    if not MOSQUITTO:
        print("Mosquitto is not installed, and the embedded broker would be what is measured")
        return
    with tempfile.TemporaryDirectory() as folder, Broker(Path(folder)) as broker:
        url, port = broker.url, broker.port
        variables = os.environ | {"SOFTPID_BROKER": url, "SOFTPID_LOCKSTEP": "1"}
        with subprocess.Popen(DEVICE, env=variables) as device:
            try:
                rates = [(lockstep(url), ping_pong(port)) for _ in range(3)]
            finally:
                device.kill()
    ours, bare = map(max, zip(*rates, strict=True))
    report("lockstep", ours, "ticks/s")
    report("a bare paho ping-pong", bare, "trips/s")
    report("lockstep over the ping-pong", ours / bare, least=0.5)


if __name__ == "__main__":
    main()
