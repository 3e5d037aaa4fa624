"""A broker in its own process: Mosquitto if there is one, else the embedded broker."""

import getpass
import os
import shutil
import socket
import subprocess
import sys
import time

from support.needs import in_ci, need

MOSQUITTO = shutil.which("mosquitto", path=os.environ.get("PATH", "") + os.pathsep + "/usr/sbin")
OPEN = "allow_anonymous true"

_EMBEDDED = """
import asyncio, sys
from softpid.io.mqtt.client.broker import embedded_broker
async def serve():
    async with embedded_broker(int(sys.argv[1])):
        await asyncio.Event().wait()
asyncio.run(serve())
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, timeout=60.0, what="the condition"):
    """Poll another process or thread, whose clock cannot be injected."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"{what} did not come within {timeout} s"
        time.sleep(0.01)
    return result


class Broker:
    def __init__(self, folder, settings=OPEN):
        if in_ci() or settings != OPEN:
            need(MOSQUITTO, "Mosquitto")
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.file = folder / f"mosquitto-{self.port}.conf"
        self.file.write_text(
            f"user {getpass.getuser()}\nset_tcp_nodelay true\n"
            f"listener {self.port} 127.0.0.1\n{settings}\n"
        )
        self.process = None

    def start(self):
        command = [sys.executable, "-c", _EMBEDDED, str(self.port)]
        if MOSQUITTO:
            command = [MOSQUITTO, "-c", str(self.file)]
        self.process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        wait_until(self.listens, what="the broker")

    def listens(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()
