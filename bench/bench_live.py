"""Live runs against a real broker: lateness, 1,000 loops, a flood, and the round trip.

`python bench/bench_live.py 0.2` runs each part for a fifth of its time.
"""

import json
import os
import socket
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any

import paho.mqtt.client as paho

from measure import CONFIGS, best_times, cyclictest_median, report

sys.path.append(str(CONFIGS.parent / "tests"))
from support.broker import MOSQUITTO, Broker, wait_until

SCALE = float(sys.argv[1]) if sys.argv[1:2] not in ([], ["echo"]) else 1.0
FLOOD_RATE = 5000

TANK = """
[plant.p{n}]
model = "transfer"
paths = {{ u = "exp(-0.2s)/({lag}s+1)" }}
inputs = {{ u = "L{n}.valve" }}
[loop.L{n}]
pv = "p{n}.y"
setpoint = 50
sensor = {{ lag = 0.033, noise = 0.1 }}
valve = {{ lag = 0.02 }}
pid = {{ kc = 1, ti = 0.5, bias = 40 }}
"""
DEVICE = """
tick = "1 ms"
[input.probe]
topic = "bench/in"
path = "t"
[loop.L]
pv = "probe"
setpoint = 50
pid = { kc = 1, bias = 50 }
[output.heater]
from = "L.out"
topic = "bench/out"
refresh = "1 h"
"""


def tanks(folder: Path, count: int, head: str) -> Path:
    file = folder / f"tanks{count}.toml"
    file.write_text(head + "".join(TANK.format(n=n, lag=0.5 + n / 1000) for n in range(count)))
    return file


def start(file: Path, broker: Broker, seconds: float) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-m", "softpid", "run", file, "--broker", broker.url, "--json"]
    quiet: Any = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    return subprocess.Popen([*command, "--for", str(seconds)], **quiet)


def finish(child: subprocess.Popen[bytes]) -> Any:
    return json.loads(child.communicate()[0])


def client(port: int, topic: str, hear: Callable[[Any, Any], object]) -> paho.Client:
    ready, peer = threading.Event(), paho.Client(paho.CallbackAPIVersion.VERSION2)
    peer.on_message = lambda own, _, message: hear(own, message)
    peer.on_subscribe = lambda *_: ready.set()
    peer.connect("127.0.0.1", port)
    peer.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    peer.subscribe(topic)
    peer.loop_start()
    ready.wait()
    return peer


def report_lateness(what: str, summary: Any) -> None:
    median, peer = summary["lateness_us"]["p50"], cyclictest_median(10 * SCALE)
    report(f"{what}: median lateness", median, "µs")
    report(f"{what}: 99% within", summary["lateness_us"]["p99"], "µs")
    report(f"{what}: missed ticks", 100 * summary["missed"] / summary["ticks"], "%")
    if peer:
        report("cyclictest, same policy: median lateness", peer, "µs")
        report(f"{what}: against cyclictest", median / peer, "x", most=1.5)


def lateness(folder: Path, broker: Broker) -> None:
    file = tanks(folder, 1, 'tick = "1 ms"\nmqtt = { publish_every = "10 ms" }\n')
    report_lateness("1 ms tick, publishing at 100 Hz", finish(start(file, broker, 10 * SCALE)))


def thousand_loops(folder: Path, broker: Broker) -> None:
    one, many = (tanks(folder, count, 'tick = "10 ms"\n') for count in (1, 1000))
    starts = best_times(
        3,
        one=lambda: finish(start(one, broker, 0.01)),
        many=lambda: finish(start(many, broker, 0.01)),
    )
    arrivals: list[float] = []
    watcher = client(broker.port, "softpid/tanks1000/L999", lambda *_: arrivals.append(time.time()))
    summary = finish(start(many, broker, max(20 * SCALE, 4)))
    watcher.disconnect()
    periods = [b - a for a, b in pairwise(arrivals[:-1])]
    report("1,000 loops, 10 ms tick: median scan", summary["scan_us"]["p50"], "µs")
    report("  as a share of the tick", summary["scan_us"]["p50"] / 100, "%", most=5)
    report("  99% of scans within", summary["scan_us"]["p99"] / 100, "%")
    report("  the last loop is published every", statistics.mean(periods), "s")
    report("warm start and stop: one loop", starts["one"], "s")
    report(
        "warm start and stop: 1,000 loops take longer by",
        starts["many"] - starts["one"],
        "s",
        most=3,
    )


def ten_thousand_loops(folder: Path, broker: Broker) -> None:
    def cost(file: Path, seconds: float) -> tuple[float, float]:
        began, before = time.perf_counter(), os.times()
        finish(start(file, broker, seconds))
        return time.perf_counter() - began, sum(os.times()[2:4]) - sum(before[2:4])

    few, many = (tanks(folder, count, 'tick = "10 ms"\n') for count in (1000, 10_000))
    small, large = (min(cost(file, 0.01) for _ in range(2)) for file in (few, many))
    report("warm start and stop: 10,000 loops", large[0], "s")
    report("  over 1,000 loops", large[0] / small[0], most=4)
    report("  then, of one core", 100 * (cost(many, 30)[1] - large[1]) / 30, "%", most=60)


def resident_mb(pid: int) -> float:
    lines = subprocess.check_output(["ps", "-o", "rss=", "-p", str(pid)])
    return int(lines) / 1024


def flood(file: Path, broker: Broker) -> None:
    seconds, reports = 60 * SCALE, []
    sender = client(broker.port, "softpid/device/scan", lambda _, m: reports.append(m.payload))
    child = start(file, broker, 3600)
    wait_until(lambda: reports, 120)
    began, sent, early = time.monotonic(), 0, None
    while (elapsed := time.monotonic() - began) < seconds:
        while sent < elapsed * FLOOD_RATE:
            sender.publish("bench/in", f'{{"t": {40 + sent % 1000 / 100}}}')
            sent += 1
        if early is None and elapsed > seconds / 6:
            early = resident_mb(child.pid)
        time.sleep(0.002)
    late, count = resident_mb(child.pid), len(reports)
    wait_until(lambda: len(reports) > count + 1)
    child.terminate()
    summary = finish(child)
    sender.disconnect()
    report(
        f"flood of {sent / seconds:,.0f} a second: handled",
        json.loads(reports[-1])["received"] / seconds,
        "/s",
    )
    report("flood: memory at its end", late, "MB")
    report("flood: growth over the last five sixths", late - (early or late), "MB", most=1)
    report_lateness("flood, 1 ms tick", summary)


def round_trips(broker: Broker) -> list[float]:
    """From a reading that moves the output to the message with that output, in ms."""
    answered, times = threading.Event(), []
    sensor = client(broker.port, "bench/out", lambda *_: answered.set())
    while len(times) < 1000 * SCALE + 20:
        time.sleep(0.003 + len(times) % 17 / 17_000)  # in every phase of the tick
        answered.clear()
        began = time.perf_counter()
        sensor.publish("bench/in", f'{{"t": {30 + time.monotonic() % 10:.4f}}}')
        if answered.wait(0.5):
            times.append(1000 * (time.perf_counter() - began))
    sensor.disconnect()
    return sorted(times[20:])


def round_trip(file: Path, broker: Broker) -> None:
    medians = {}
    for name, launch in {
        "softpid, 1 ms tick": lambda: start(file, broker, 3600),
        "bare paho echo": lambda: subprocess.Popen(
            [sys.executable, __file__, "echo", str(broker.port)]
        ),
    }.items():
        with launch() as child:
            try:
                times = round_trips(broker)
            finally:
                child.terminate()
        medians[name] = statistics.median(times)
        report(f"sensor to output message, {name}: median", medians[name], "ms")
        report(f"sensor to output message, {name}: 99% within", times[len(times) * 99 // 100], "ms")
    ours, echo = medians.values()
    report("softpid adds, the wait for the next tick included", ours - echo, "ms")


def main() -> None:
    if sys.argv[1:2] == ["echo"]:
        client(int(sys.argv[2]), "bench/in", lambda own, m: own.publish("bench/out", m.payload))
        threading.Event().wait()
    if not MOSQUITTO:
        print("Mosquitto is not installed, and the embedded broker would be what is measured")
        return
    with tempfile.TemporaryDirectory() as name, Broker(folder := Path(name)) as broker:
        device = folder / "device.toml"
        device.write_text(DEVICE)
        finish(start(device, broker, 0.01))
        lateness(folder, broker)
        thousand_loops(folder, broker)
        ten_thousand_loops(folder, broker)
        flood(device, broker)
        round_trip(device, broker)


if __name__ == "__main__":
    main()
