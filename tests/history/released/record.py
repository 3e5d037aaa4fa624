"""How the files beside this one were made, with commit 3634a25 and its tests on the path.

They stand for what users have stored, so they must never be made anew with a later release.
"""

import pickle
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from history.conftest import NOON, Run

import softpid

HERE = Path(__file__).parent


def devices(run):
    run.command("by_hand", mode="manual", manual=0)
    run.command("local", cascade=False, setpoint=23)
    run.command("outer", setpoint=62, ti=50)
    readings = {"kiln": 15, "pot": 56, "jacket": 10, "room": 18}
    run.tick(20, draught=4, **readings)
    run.command("by_hand", manual=70)
    run.command("thermostat", setpoint=22)
    run.tick(8, draught=4, **readings)
    run.command("by_hand", manual=67)  # too small a move to free the stem
    run.tick(2, draught=10, **readings)
    run.tick(25, draught=10, **readings)
    run.tick(2, draught=16, **readings)


def simulated(run):
    run.tick(30)


for script in (devices, simulated):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "history.db")
        run = Run(softpid.load(HERE / f"{script.__name__}.toml"), path, NOON)
        script(run)
        run.stop()
        with closing(sqlite3.connect(path)) as db:
            db.execute("UPDATE runs SET folder = '.'")
            pragmas = [
                f"PRAGMA {name} = {db.execute(f'PRAGMA {name}').fetchone()[0]};"
                for name in ("application_id", "user_version")
            ]
            text = "\n".join([*pragmas, *db.iterdump(), ""])
    (HERE / f"{script.__name__}.sql").write_text(text, encoding="utf-8")

pid = softpid.PID(kc=2.5, ti=40, td=6, bias=10, limits=(-20, 80), safe_output=5, on_bad_pv="safe")
for pv in (44, 45, 46.5):
    pid.step(50, pv, 2.0)
(HERE / "pid.pickle").write_bytes(pickle.dumps(pid))
