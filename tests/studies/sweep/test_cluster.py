"""Sweeps on a real Dask scheduler with two worker processes, all on loopback."""

import socket
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest

import softpid
from support import CONFIGS
from support.needs import need

KC = "loop.loop1.pid.kc"
WORKER = """
import asyncio, sys
from distributed import Worker

async def main():
    options = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    async with Worker(sys.argv[1], nthreads=1, local_directory=".", **options) as worker:
        await worker.finished()

asyncio.run(main())
"""


@pytest.fixture(autouse=True)
def distributed():
    need(find_spec("distributed"), "Dask: softpid[cluster]")
    import distributed

    return distributed


@pytest.fixture
def cluster(tmp_path, distributed):
    """The scheduler's address, and the workers' processes."""
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 100}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, processes=True, **options) as local:
        command = [sys.executable, "-c", WORKER, local.scheduler_address]
        workers = [subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) for _ in "ab"]
        try:
            with distributed.Client(local, set_as_default=False) as client:
                client.wait_for_workers(2, timeout=120)
            yield local.scheduler_address, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def assert_same(one, other):
    assert one.to_dict() == other.to_dict()
    for column in one:
        assert np.array_equal(one[column], other[column]), column


def test_results_are_the_same_on_a_cluster_that_loses_a_worker(cluster, tmp_path):
    address, workers = cluster
    config = softpid.load(CONFIGS / "reference.toml")
    vary = {KC: "0.2:5:50", "loop.loop1.sensor.lag": "uniform(1, 9)"}

    def kill_midway(done, runs):
        if done >= runs / 3:
            workers[0].kill()

    options = {"scheduler": address, "chunk": 70, "progress": kill_midway}
    there = softpid.sweep(config, vary, samples=30, csv=tmp_path / "there.csv", **options)
    assert workers[0].wait(10) != 0 and workers[1].poll() is None
    assert_same(there, softpid.sweep(config, vary, samples=30, csv=tmp_path / "here.csv"))
    assert (tmp_path / "there.csv").read_bytes() == (tmp_path / "here.csv").read_bytes()

    # A user's plant travels with the work: its file is gone before the first chunk starts.
    (tmp_path / "own").mkdir()
    files = softpid.new("custom_plant", tmp_path / "own")
    custom = softpid.load(files[0])
    vary = {f"loop.{next(iter(custom.loop))}.pid.kc": "0.5:2:8"}
    here = softpid.sweep(custom, vary)

    def remove(done, runs):
        files[1].unlink(missing_ok=True)

    assert_same(softpid.sweep(custom, vary, scheduler=address, progress=remove), here)


def test_a_scheduler_that_is_not_there_is_reported(cli, monkeypatch):
    monkeypatch.setattr("softpid.studies.sweep.cluster.CONNECT_SECONDS", 0.3)
    with socket.socket() as reserved:  # bound, so that nothing else can listen there
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        done = cli("sweep", CONFIGS / "reference.toml", f"--vary={KC}=1,2", "--scheduler", address)
    assert done.code == 2 and "cannot reach a Dask scheduler" in done.err


def test_without_dask_the_message_names_the_extra(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    done = cli("sweep", CONFIGS / "reference.toml", f"--vary={KC}=1,2", "--scheduler", "unused")
    assert done.code == 2 and "softpid[cluster]" in done.err
