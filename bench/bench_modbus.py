"""100 loops on one libmodbus server at a 50 ms tick, beside a bare pymodbus loop."""

import random
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from measure import CONFIGS, report

sys.path.append(str(CONFIGS.parent / "tests"))
from support.broker import wait_until
from support.modbus import Device, Wire, build_device

LOOPS, TICK, SECONDS = 100, 0.05, 60
LOOP = """
[input.i{n}]
modbus = "rack"
register = "input:{n}"
scale = 0.01
stale_after = "200 ms"
[loop.L{n}]
pv = "i{n}"
setpoint = 50
pid = {{ kc = 1, bias = 50 }}
[output.o{n}]
from = "L{n}.out"
modbus = "rack"
register = "holding:{n}"
scale = 0.01
"""


def bare(port: int) -> None:
    from pymodbus.client import ModbusTcpClient

    with ModbusTcpClient("127.0.0.1", port=port) as client:
        while True:
            time.sleep(TICK - time.monotonic() % TICK)
            readings = client.read_input_registers(0, count=LOOPS).registers
            client.write_registers(0, [10_000 - reading for reading in readings])


def megabytes(pid: int) -> float:
    found = re.search(r"VmRSS:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(found[1]) / 1024 if found else 0.0


def delays(device: Device, seconds: float) -> list[float]:
    """From a change of all readings to the last output's write, in ms."""
    times, end = [], time.monotonic() + seconds
    while time.monotonic() < end:
        time.sleep(random.uniform(0, TICK))
        reading = 3000 + (int(device.input[0]) + 7) % 4000
        device.input[:], began = reading, time.perf_counter()
        while (device.holding[:LOOPS] != 10_000 - reading).any():
            time.sleep(0.0005)
        times.append(1000 * (time.perf_counter() - began))
    return times


def measure(device: Device, command: list[object], seconds: float) -> tuple[float, float, int]:
    """The median delay, the growth of memory, and the readings that were not good."""
    device.input[:], device.holding[:] = 4000, 0
    out, err = subprocess.DEVNULL, subprocess.PIPE
    with subprocess.Popen([*map(str, command)], stdout=out, stderr=err, text=True) as child:
        try:
            wait_until(lambda: device.holding[0] == 6000, 120)
            delays(device, seconds / 6)
            early = megabytes(child.pid)
            times = delays(device, seconds * 5 / 6)
            growth = megabytes(child.pid) - early
        finally:
            child.kill()
        lost = len(re.findall(r"input\.\w+ is (?:stale|bad)", child.communicate()[1]))
    return statistics.median(times), growth, lost


def main() -> None:
    with tempfile.TemporaryDirectory() as name, Wire("tcp", folder := Path(name)) as wire:
        head = f'tick = {TICK}\n[modbus.rack]\naddress = "{wire.url}"\nevery = {TICK}\n'
        (file := folder / "rack.toml").write_text(
            head + "".join(LOOP.format(n=n) for n in range(LOOPS))
        )
        run = [sys.executable, "-m", "softpid", "run", file]
        with Device(build_device(folder), wire, folder) as device:
            ours, growth, lost = measure(device, run, SECONDS)
            fast, *_ = measure(device, [*run, "--set", "modbus.rack.every=0.01"], SECONDS / 3)
            peer, *_ = measure(device, [sys.executable, __file__, wire.far], SECONDS / 3)
    report("100 loops: readings that went stale or bad", lost, most=0)
    report("growth of memory over the last five sixths", growth, "MB", most=1)
    report("register to output, a bare pymodbus loop: median", peer, "ms")
    for every, delay in (("50 ms", ours), ("10 ms", fast)):
        report(f"register to output, read every {every}: median", delay, "ms")
        report("  over the bare loop's", delay / peer)


if __name__ == "__main__":
    bare(int(sys.argv[1])) if sys.argv[1:] else main()
