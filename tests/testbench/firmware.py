"""A thermostat on paho and simple-pid, for thermostat_rig. Its arguments give it faults."""

import json
import os
import socket
import sys
import time
from urllib.parse import urlsplit

import paho.mqtt.client as mqtt
from simple_pid import PID

FAULTS = set(sys.argv[1:])
CLOCK = f"softpid/{os.environ['SOFTPID_NAME']}/clock"
heard = {}


def start():
    global pid, quiet, still, last, heat, steps
    sign = -1 if "wrong_sign" in FAULTS else 1
    limits = (None, None) if "windup" in FAULTS else (0, 100)
    pid = PID(5 * sign, 0.035 * sign, 30 * sign, sample_time=None, output_limits=limits)
    pid.differential_on_measurement = "kick" not in FAULTS
    quiet, still, last, heat, steps = 0, 0, None, 0, 0


def step(dt):
    global quiet, still, last, heat, steps
    steps += 1
    if steps == 30 and "exits" in FAULTS:
        sys.exit("out of <memory>")
    if steps == 30 and "hangs" in FAULTS:
        time.sleep(600)
    pid.setpoint = heard.get("pot/setpoint", pid.setpoint)
    reading = heard.pop("pot/temperature", None)
    quiet = quiet + dt if reading is None else 0
    if reading is not None:
        still = still + dt if reading == last and reading < pid.setpoint - 1 else 0
        heat, last = min(max(pid(reading, dt), 0), 100), reading
    return 0 if still > 100 or (quiet > 10 and "ignores_dead_probe" not in FAULTS) else heat


def on_message(client, _, message):
    if message.topic != CLOCK:
        heard[message.topic] = float(message.payload)
        return
    now = json.loads(message.payload)
    if now["tick"] == 0 and "slow_start" in FAULTS and not steps:
        time.sleep(0.8)
    elif now["tick"] == 0 and "slow_start" not in FAULTS:
        start()
    client.publish("pot/heat", step(now["dt"]))
    client.publish(f"{CLOCK}/done", json.dumps({"tick": now["tick"]}))


start()
print("pid", os.getpid())
broker = urlsplit(os.environ["SOFTPID_BROKER"])
link = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
link.on_message = on_message
link.connect(broker.hostname, broker.port)
link.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
link.subscribe([("pot/setpoint", 0), ("pot/temperature", 0), (CLOCK, 0)])
if os.environ["SOFTPID_LOCKSTEP"] == "1":
    link.loop_forever()
due = time.monotonic()
while True:
    due = max(due + 2 / float(os.environ["SOFTPID_SPEED"]), time.monotonic())
    while (wait := due - time.monotonic()) > 0:
        link.loop(wait)
    link.publish("pot/heat", step(2))
