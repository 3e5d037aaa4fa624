import json
import os
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from support.broker import MOSQUITTO, Broker
from support.needs import need

# Two test processes, each with spinning BLAS threads, slow each other many times over.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tests keep their compiled code apart from the user's.
os.environ["SOFTPID_CACHE_DIR"] = str(Path(__file__).parents[1] / ".pytest_cache" / "softpid")

pytest_plugins = ["support.fixtures", "support.recorded"]

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture
def cli(capsys):
    """Run the command line in this process. With --json, `.json` is what it printed."""
    from softpid.cli import main

    def run(*arguments):
        capsys.readouterr()
        code = 0
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code or 0
        out, err = capsys.readouterr()
        parsed = json.loads(out) if "--json" in arguments and code == 0 else None
        return SimpleNamespace(code=code, out=out, err=err, json=parsed)

    return run


@pytest.fixture
def mosquitto():
    need(MOSQUITTO, "Mosquitto")


@pytest.fixture
def broker(tmp_path):
    """A real broker on a free loopback port."""
    with Broker(tmp_path) as running:
        yield running
