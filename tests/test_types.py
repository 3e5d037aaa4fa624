"""What a user's type checker sees of the public interface."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import softpid
from softpid.blocks.loop.pid_table import Tuning, TuningKeys
from support import ROOT

RIGHT = """
import softpid

config = softpid.load("tank.toml", {"loop.TIC.pid.kc": 6})
result: softpid.Result = softpid.simulate(config, signals=["TIC.pv"])
peak: float = float(result["TIC.pv"].max()) + result.loops["TIC"]["iae"]
overshoot: float | None = result.loops["TIC"]["steps"][0]["overshoot"]
pid = softpid.PID(kc=2, ti="20 s", bias=40, limits=(0, 80), on_bad_pv="safe")
pid.tune(kc=8, td=None)
output: float = pid.step(50, None, 1.0)
gain: float | None = config.loop["TIC"].pid.kc
tuned = softpid.tune(config)
print(tuned.loops["TIC"].kc, tuned["loops"]["TIC"]["kc"], softpid.analyze(tf="1/(s+1)").ms)
warnings: list[str] = softpid.check(config)["warnings"]
missed: int = softpid.run(config, run_for=5)["missed"]
print(softpid.identify("bump.csv", input="u", output="y").paths[0].gain)
print(softpid.replay("history.db").identical, softpid.InputError)
"""
SLIPS = {
    "a wrong function": "softpid.simulat(config)",
    "a wrong keyword": "softpid.simulate(config, nonsense=2)",
    "a wrong keyword of the controller": "softpid.PID(kc=2, limit=(0, 1))",
    "a wrong argument type": "softpid.simulate(1)",
    "a wrong type of an option": 'softpid.run(config, speed="fast")',
    "a wrong field of a result": "result.loop",
    "a wrong score": 'result.loops["TIC"]["iea"]',
    "a wrong field of an analysis": "softpid.analyze(config).mss",
    "a wrong field of a tuning": 'tuned.loops["TIC"].kcc',
    "a wrong key of a tuning": "pid.tune(kcc=2)",
    "a wrong key of a config's tuning": 'config.loop["TIC"].pid.kcc',
}


@pytest.fixture(scope="module")
def refused(tmp_path_factory):
    """The lines of a user's script that strict mypy refuses, with none of the project's options."""
    lines = [*RIGHT.splitlines(), *SLIPS.values()]
    folder = tmp_path_factory.mktemp("user")
    (folder / "script.py").write_text("\n".join(lines))
    command = [sys.executable, "-m", "mypy", "--strict", "--follow-imports=silent", "script.py"]
    command += ["--cache-dir", str(ROOT / ".pytest_cache" / "mypy")]
    paths = os.pathsep.join(str(ROOT / name) for name in ("runtime", "plants"))
    environment = os.environ | {"MYPYPATH": paths}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    return {lines[int(n) - 1] for n in re.findall(r"(?m)^script.py:(\d+): error", done.stdout)}


def test_a_type_checker_catches_each_slip_and_nothing_else(refused):
    assert refused == set(SLIPS.values())


def test_type_checkers_see_the_names_that_a_program_gets():
    tree = ast.parse(Path(softpid.__file__).read_text(encoding="utf-8"))
    imports = (node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom))
    shown = {alias.asname: node.module for node in imports for alias in node.names if alias.asname}
    assert shown == {name: getattr(softpid, name).__module__ for name in softpid.__all__}


def test_the_controllers_keywords_are_the_keys_of_its_table():
    assert TuningKeys.__annotations__.keys() == Tuning.model_fields.keys()


def test_any_is_rare():
    files = [file for name in ("runtime", "plants") for file in (ROOT / name).rglob("*.py")]
    assert sum(len(re.findall(r"\bAny\b", file.read_text("utf-8"))) for file in files) < 150
