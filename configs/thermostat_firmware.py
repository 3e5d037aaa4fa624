"""A thermostat's firmware for thermostat_rig.toml, in real time or in lockstep."""

import json
import os
import socket
import time
from urllib.parse import urlsplit

import paho.mqtt.client as mqtt

KC, TI, TD = 6.0, 100.0, 5.0  # % for each K, and seconds
PERIOD = 2.0
DEAD_AFTER = 10.0  # seconds without a reading
FROZEN_AFTER = 120.0  # seconds of heating with no change in a reading that is too low


class Thermostat:
    def __init__(self) -> None:
        self.setpoint = self.reading = self.integral = self.unchanged = 0.0
        self.age = DEAD_AFTER

    def __call__(self, t: float, dt: float, outputs: dict[str, float | None]) -> float:
        """The heat, in %. `outputs` has what has come since the last call."""
        before, was_alive = self.reading, self.age < DEAD_AFTER
        self.age += dt
        if (setpoint := outputs.get("setpoint")) is not None:
            self.setpoint = setpoint
        if (reading := outputs.get("temperature")) is not None:
            self.reading, self.age = reading, 0.0
        if self.age >= DEAD_AFTER:
            return 0.0
        error = self.setpoint - self.reading
        self.unchanged = self.unchanged + dt if self.reading == before and error > 1 else 0.0
        if self.unchanged >= FROZEN_AFTER:
            return 0.0
        slope = (self.reading - before) / dt if was_alive else 0.0
        heat = KC * (error - TD * slope) + self.integral
        if 0 < heat < 100:
            self.integral += KC * error * dt / TI
        return min(max(heat, 0.0), 100.0)


def in_lockstep(client: mqtt.Client) -> None:
    clock, thermostat = f"softpid/{os.environ.get('SOFTPID_NAME', 'rig')}/clock", Thermostat()

    def on_clock(client: mqtt.Client, _: None, message: mqtt.MQTTMessage) -> None:
        nonlocal thermostat
        now = json.loads(message.payload)
        if now["tick"] == 0:  # a new scenario; this tick may come more than once
            thermostat = Thermostat()
        heat = thermostat(now["t"], now["dt"], now["outputs"])
        client.publish(f"{clock}/done", json.dumps({"tick": now["tick"], "inputs": {"heat": heat}}))

    client.message_callback_add(clock, on_clock)
    client.subscribe(clock)
    client.loop_forever()


def in_real_time(client: mqtt.Client) -> None:
    speed, thermostat = float(os.environ.get("SOFTPID_SPEED", "1")), Thermostat()
    heard: dict[str, float | None] = {}

    def on_message(client: mqtt.Client, _: None, message: mqtt.MQTTMessage) -> None:
        heard[message.topic.removeprefix("pot/")] = float(message.payload)

    client.on_message = on_message
    client.subscribe([("pot/setpoint", 0), ("pot/temperature", 0)])
    due = time.monotonic()
    while True:
        due = max(due + PERIOD / speed, time.monotonic())
        while (wait := due - time.monotonic()) > 0:
            client.loop(wait)
        client.publish("pot/heat", thermostat(0.0, PERIOD, heard))
        heard.clear()


if __name__ == "__main__":
    broker = urlsplit(os.environ.get("SOFTPID_BROKER", "mqtt://127.0.0.1:1883"))
    link = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    link.connect(broker.hostname or "127.0.0.1", broker.port or 1883)
    link.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    (in_lockstep if os.environ.get("SOFTPID_LOCKSTEP") == "1" else in_real_time)(link)
