"""A plain paho client, and softpid running beside the test in a thread or a process."""

import asyncio
import contextlib
import json
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import paho.mqtt.client as paho
import pytest
import tomlkit

import softpid
from softpid.io.mqtt.payloads import text_for
from softpid.io.outputs import OutputSchedule
from support import config
from support.broker import wait_until

needs_mosquitto = pytest.mark.usefixtures("mosquitto")


def heater(tick=0.02, probe=(), output=(), mqtt=(), **loop):
    """A real device's loop. At PV 45 its first output is 40 + 2·5, and it integrates slowly."""
    keys = {"pv": "probe", "setpoint": 50, "safe_output": 7}
    keys |= {"pid": {"kc": 2, "ti": 2000, "bias": 40}}
    keys |= {"alarms": {"high_high": 80, "trip": ["high_high"]}}
    return config(
        name="rig",
        tick=tick,
        mqtt={"broker": "embedded:0", "publish_every": 0.02} | dict(mqtt),
        input={"probe": {"topic": "dev/t", "stale_after": 600} | dict(probe)},
        loop={"TIC": keys | loop},
        output={"heat": {"from": "TIC.out", "topic": "dev/heat", "decimals": 0} | dict(output)},
    )


def schedule_of(safe):
    """Of all outputs, with MQTT's payloads."""
    return OutputSchedule(safe, safe.runtime.config.output, text_for, "test")


def written(folder, system):
    (file := folder / "rig.toml").write_text(tomlkit.dumps(system.to_dict()))
    return file


class Peer:
    """Hears everything on a broker, and keeps it by topic."""

    def __init__(self, port, prepare=None, on_message=None):
        self.messages, self.hook = [], on_message
        self.subscribed = threading.Event()
        self.client = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_connect = self._on_connect
        client.on_subscribe = lambda *_: self.subscribed.set()
        client.on_message = self._on_message
        client.reconnect_delay_set(0.1, 0.1)
        if prepare:
            prepare(client)
        client.connect("127.0.0.1", port)
        client.loop_start()
        assert self.subscribed.wait(20)

    def _on_connect(self, client, *_):
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.subscribe("#")

    def _on_message(self, client, userdata, message):
        self.messages.append((message.topic, message.payload.decode(errors="replace")))
        if self.hook:
            self.hook(client, *self.messages[-1])

    def send(self, topic, payload, retain=False):
        payload = json.dumps(payload) if isinstance(payload, dict) else payload
        self.client.publish(topic, payload, qos=1, retain=retain).wait_for_publish(20)

    def heard(self, topic):
        return [payload for name, payload in list(self.messages) if name == topic]

    def objects(self, topic):
        return [*map(json.loads, self.heard(topic))]

    def last(self, topic):
        return next((p for name, p in reversed(list(self.messages)) if name == topic), None)

    def expect(self, topic, payload):
        wait_until(lambda: self.last(topic) == payload, what=f"{payload} on {topic}")

    def state(self, topic, **wanted):
        """The newest JSON object on a topic, once it has these values."""

        def found():
            state = json.loads(self.last(topic) or "{}")
            return state if wanted.items() <= state.items() else None

        return wait_until(found, what=f"{wanted} on {topic}")

    def command(self, block, payload):
        topic = f"softpid/rig/{block}"
        count = len(self.heard(f"{topic}/reply"))
        self.send(f"{topic}/set", payload)
        return json.loads(wait_until(lambda: self.heard(f"{topic}/reply")[count:])[0])

    def worst_delay(self, until):
        """The longest round trip through the broker, in seconds, from now until a condition."""
        worst, echoed = 0.0, threading.Event()
        self.client.message_callback_add("echo", lambda *_: echoed.set())
        while not until():
            began = time.monotonic()
            echoed.clear()
            self.client.publish("echo")
            if echoed.wait(0.02) or not until():
                wait_until(lambda: echoed.is_set() or until())
                worst = max(worst, time.monotonic() - began)
            time.sleep(0.02)
        return worst

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()


@contextlib.contextmanager
def running(system, broker, connected=True, **options):
    """Yields `.session`, `.loop` and, after the block, `.summary`. Its error is raised then."""
    run, stop = SimpleNamespace(session=None), threading.Event()

    def catch(session):
        run.session, run.loop = session, asyncio.get_running_loop()
        return contextlib.nullcontext()

    with ThreadPoolExecutor(1) as pool:
        run.future = future = pool.submit(
            softpid.run, system, broker=broker, stop=stop, _services=[catch], **options
        )
        try:
            wait_until(lambda: future.done() or (run.session and run.session.runtime.latest()), 120)
            if connected:
                wait_until(
                    lambda: future.done() or run.session.broker_state.startswith("connected")
                )
            if future.done():
                future.result()
            yield run
        finally:
            stop.set()
    run.summary = future.result()


_ON_CUE = """
import softpid.cli.view, softpid.io.mqtt.link, softpid.live.reload, softpid.running
print(flush=True)
input()
softpid.cli.main()
"""


@contextlib.contextmanager
def process(*arguments, on_cue=False, **keys):
    """With `on_cue`, it does its slow imports, prints a line, and waits to be sent one."""
    start = ("-c", _ON_CUE) if on_cue else ("-m", "softpid")
    command = [sys.executable, *start, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes | keys) as child:
        try:
            yield child
        finally:
            child.kill()
