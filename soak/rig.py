"""One softpid, one broker and one client, and what is done to the first two."""

import contextlib
import getpass
import os
import random
import re
import shutil
import signal
import socket
import sqlite3
import subprocess
import threading
import time
from contextlib import closing
from multiprocessing.process import BaseProcess
from pathlib import Path

from client import Client
from judge import Judge
from launch import exit_code, launch

CONFIG = Path(__file__).with_name("heaters.toml")
MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ.get('PATH', '')}:/usr/sbin")
PATIENCE = 120.0  # for a start, which may have to compile
KILLS = ("while running", "on a reply", "in a write", "in a start", "in a stop", "with no broker")
CUTS = ("killed", "stopped", "frozen", "frozen and killed")
_FIRST_START = threading.Lock()  # one rig compiles, and the others find its code in the cache


class Rig:
    def __init__(self, folder: Path, port: int, tick: float, seed: str, sabotage: str) -> None:
        self.folder, self.port, self.sabotage = folder, port, sabotage
        self.chance = random.Random(seed)
        self.judge = Judge(tick)
        self.client = Client(port, self.judge, random.Random(f"{seed} operator"))
        self.log = folder / "softpid.log"
        self._log_from = 0
        self._start_takes = 1.0
        self._broker: subprocess.Popen[bytes]
        self._softpid: BaseProcess
        folder.mkdir()
        self.log.touch()
        (folder / "mosquitto.conf").write_text(
            f"user {getpass.getuser()}\nallow_anonymous true\nset_tcp_nodelay true\n"
            f"listener {port} 127.0.0.1\n"
        )

    def run(self, kills: int, cuts: int, give_up: threading.Event) -> None:
        """Until the first violation, after which the judge no longer knows the state."""
        chance, judge = self.chance, self.judge
        plan = [self._kill] * kills + [self._cut] * cuts + [self._stop] * (kills // 10 + 1)
        chance.shuffle(plan)
        self._start_broker()
        try:
            with _FIRST_START:
                self._start()
                self._await_outputs()
            self.client.play(1)
            for step in plan:
                if judge.violations or give_up.is_set():
                    break
                step()
                self._await_outputs()
                self.client.play(chance.uniform(0.3, 1.8))
        finally:
            self._signal(signal.SIGKILL)
            self._await_exit()
            self._end_broker(signal.SIGKILL)
            self.client.close()
        if "Traceback" in self.log.read_text():
            judge.violation("an internal error is in the log")
        with closing(sqlite3.connect(self.folder / "history.db")) as db:
            if (finding := db.execute("PRAGMA integrity_check").fetchone()[0]) != "ok":
                judge.violation(f"the history is damaged: {finding}")

    def _start(self) -> None:
        self.judge.on_new_run()
        self._log_from = self.log.stat().st_size
        arguments = [str(CONFIG), "--json", "--broker", f"mqtt://127.0.0.1:{self.port}"]
        arguments += ["--history", str(self.folder / "history.db")]
        arguments += ["--set", f"tick={self.judge.tick}"]
        self._softpid = launch(arguments, self.log, self.sabotage)

    def _signal(self, number: int) -> None:
        if self._softpid.pid and exit_code(self._softpid) is None:
            with contextlib.suppress(ProcessLookupError):  # a stop may have just ended it
                os.kill(self._softpid.pid, number)

    def _await_exit(self) -> None:
        if not self.client.play(PATIENCE, lambda: exit_code(self._softpid) is not None):
            self.judge.violation("softpid did not end")

    def _await_outputs(self) -> None:
        judge, beat = self.judge, self.judge.beat
        self.client.play(
            PATIENCE, lambda: judge.echo > beat or exit_code(self._softpid) is not None
        )
        if judge.echo <= beat:
            judge.violation(f"softpid is silent; its exit code is {exit_code(self._softpid)}")

    def _kill(self) -> None:
        chance, client = self.chance, self.client
        moment = chance.choice(KILLS)
        if moment in ("on a reply", "in a write"):
            number = client.command(chance.choice(list(self.judge.zones)))
            wait = 3 if moment == "on a reply" else chance.uniform(0, 0.015)
            client.play(wait, lambda: client.answered >= number)
        elif moment == "in a start":
            self._stop()
            client.play(chance.uniform(0, self._start_takes))
        elif moment == "in a stop":
            self._signal(signal.SIGTERM)
            client.play(chance.uniform(0, 0.08))
        elif moment == "with no broker":
            self._end_broker(signal.SIGKILL)
            client.play(chance.uniform(0, 0.3))
        self.judge.on_kill()
        self._signal(signal.SIGKILL)
        self._await_exit()
        if moment == "with no broker":
            self._start_broker()
        client.drain()
        is_late = exit_code(self._softpid) != -signal.SIGKILL
        if not is_late:
            self.judge.counts.update(["kills", f"kills {moment}"])
        began = time.monotonic()
        self._start()
        self._await_outputs()
        self._start_takes = time.monotonic() - began
        if is_late and not self.judge.violations:  # it had already stopped
            self._kill()

    def _stop(self) -> None:
        """A normal stop, and a new start."""
        self._signal(signal.SIGTERM)
        self._await_exit()
        self.client.drain()
        log = self.log.read_bytes()[self._log_from :].decode()
        self.judge.on_stop(dict(re.findall(r"output\.(\w+): a stop sends (\w+)", log)))
        if code := exit_code(self._softpid):
            self.judge.violation(f"a stop ended with the exit code {code}")
        self._start()

    def _cut(self) -> None:
        chance = self.chance
        kind = chance.choice(CUTS)
        if kind.startswith("frozen"):  # at times for so long that softpid gives the connection up
            self._broker.send_signal(signal.SIGSTOP)
            self.client.play(chance.uniform(0.1, 3.5 if kind == "frozen" else 1))
        if kind == "frozen":
            self._broker.send_signal(signal.SIGCONT)
        else:
            self._end_broker(signal.SIGTERM if kind == "stopped" else signal.SIGKILL)
            self.client.play(chance.uniform(0, 0.6))
            self._start_broker()
        self.judge.counts.update(["cuts", f"cuts, broker {kind}"])

    def _start_broker(self) -> None:
        command = [str(MOSQUITTO), "-c", str(self.folder / "mosquitto.conf")]
        self._broker = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        while self._broker.poll() is None:
            time.sleep(0.01)
            try:
                return self.client.connect()
            except ConnectionRefusedError:
                continue
        raise RuntimeError(f"Mosquitto did not start on port {self.port}")

    def _end_broker(self, number: int) -> None:
        self._broker.send_signal(number)
        self._broker.wait()


def free_ports(count: int) -> list[int]:
    probes = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [probe.getsockname()[1] for probe in probes]
    for probe in probes:
        probe.close()
    return ports
