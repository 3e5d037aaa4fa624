"""Modbus peers that are not pymodbus: a device on libmodbus, and mbpoll."""

import contextlib
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np

from support.broker import free_port, wait_until
from support.needs import need

FAULTS = ("healthy", "silent", "refusing", "cut", "fewer", "late", "late_once", "read_only")
MEMORY = np.dtype(
    [(name, "u2", 256) for name in ("holding", "input", "fault", "amount")]
    + [(name, "u1", 256) for name in ("coil", "discrete")]
)


def build_device(folder):
    need(shutil.which("gcc") and Path("/usr/include/modbus").is_dir(), "gcc and libmodbus-dev")
    source, program = Path(__file__).with_name("modbus_device.c"), folder / "modbus_device"
    subprocess.run(["gcc", "-O2", source, "-o", program, "-lmodbus"], check=True)
    return program


class Wire:
    """A port on loopback, a pair of pseudo-terminals, or a gateway from the one to the other."""

    def __init__(self, kind, folder):
        self.kind, self._cable = kind, None
        if kind == "tcp":
            self.far = str(free_port())
            self.url = f"tcp://127.0.0.1:{self.far}"
        else:
            self._near, self.far = folder / "near", str(folder / "far")
            self._port = free_port()
            self.url = (
                f"rtu://{self._near}" if kind == "rtu" else f"rtu+tcp://127.0.0.1:{self._port}"
            )

    def __enter__(self):
        if self.kind == "rtu":
            need(shutil.which("socat"), "socat")
            ends = [f"pty,raw,echo=0,link={end}" for end in (self._near, self.far)]
            self._cable = subprocess.Popen(["socat", *ends])
            wait_until(lambda: self._near.exists() and Path(self.far).exists())
        elif self.kind == "gateway":
            need(shutil.which("socat"), "socat")
            ends = [f"pty,raw,echo=0,link={self.far}"]
            ends.append(f"tcp-listen:{self._port},bind=127.0.0.1,reuseaddr,nodelay,fork")
            self._cable = subprocess.Popen(["socat", "-t0", *ends])
            wait_until(Path(self.far).exists)
        return self

    def __exit__(self, *_):
        if self._cable:
            self._cable.terminate()
            self._cable.wait()

    def mbpoll(self, table, address, *values, unit=1, options=()):
        """The number that it reads, or its complaint. It counts from 0 here."""
        need(shutil.which("mbpoll"), "mbpoll")
        place = ["-p", self.far, "127.0.0.1"]
        if self.kind == "rtu":
            place = ["-m", "rtu", "-b", "115200", "-P", "none", self.far]
        command = ["mbpoll", "-1", "-0", "-o", "3", "-a", unit, "-t", table, "-r", address]
        command += [*options, *place, *(["--", *values] if values else [])]
        done = subprocess.run([*map(str, command)], capture_output=True, text=True, check=False)
        found = re.search(r"^\[\d+\]:\s+(\S+)(?: \((\S+)\))?", done.stdout, re.MULTILINE)
        return float(found[2] or found[1]) if found else done.stderr.strip()


class Device(contextlib.AbstractContextManager):
    def __init__(self, program, wire, folder):
        self.wire, self._log = wire, folder / "requests"
        memory = np.memmap(folder / "memory", MEMORY, "w+", shape=1)
        self.holding, self.input, self._fault, self._amount, self.coil, self.discrete = (
            memory[name][0] for name in MEMORY.names
        )
        self._command = [program, folder / "memory", wire.far]
        self.start()

    def start(self):
        with self._log.open("w") as log:
            self._process = subprocess.Popen(self._command, stdout=log)
        wait_until(self._log.read_text, what="the device")

    def kill(self):
        self._process.kill()
        self._process.wait()

    def __exit__(self, *_):
        self.kill()

    def be(self, fault, amount=0, unit=1):
        """`amount` is an exception's code, or milliseconds."""
        self._amount[unit], self._fault[unit] = amount, FAULTS.index(fault)

    def echo(self):
        """As a two-wire adapter may."""
        self._fault[255] = 1

    def requests(self):
        """Each as unit, function, address and count."""
        return [tuple(map(int, line.split())) for line in self._log.read_text().split("\n")[1:-1]]

    def table(self, **keys):
        return {"address": self.wire.url, "every": 0.02, "timeout": 2, "baud": 115200} | keys
