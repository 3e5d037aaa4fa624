"""`softpid sweep`: its output, its files, its refusals and Ctrl-C."""

import csv
import json
import signal
import subprocess
import sys
import time

import pytest

import softpid
from support import CONFIGS

REFERENCE = CONFIGS / "reference.toml"
KC, TI = "loop.loop1.pid.kc", "loop.loop1.pid.ti"
SHORT = ("sweep", REFERENCE, "--set", "duration=500")


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_json_table_and_csv_tell_the_same(cli, tmp_path):
    vary = ("--vary", f"{KC}=0.5:6:12", "--vary", "LOOP.loop1.pid.TI=20s:2min:6")
    summary = cli(*SHORT, *vary, "--json", "--csv", tmp_path / "runs.csv").json
    table = rows(tmp_path / "runs.csv")
    assert [int(row["run"]) for row in table] == list(range(summary["runs"])) == list(range(72))
    assert summary["unstable"] == sum(row["status"] == "unstable" for row in table) > 0
    best = min(table, key=lambda row: float(row["loop1.iae"]))
    assert summary["best"]["values"] == {KC: float(best[KC]), TI: float(best[TI])}
    alone = softpid.simulate(softpid.load(REFERENCE, summary["best"]["values"] | {"duration": 500}))
    assert float(best["loop1.iae"]) == pytest.approx(alone.loops["loop1"]["iae"], rel=1e-9)
    printed = cli(*SHORT, *vary).out
    assert f"72 runs, {summary['unstable']} unstable" in printed
    assert f"run {best['run']}," in printed


@pytest.mark.parametrize(
    ("vary", "words"),
    [
        ([f"{KC}=0.5:6:12"], ["IAE of loop1", "unstable"]),
        ([f"{KC}=0.5:6:12", f"{TI}=10:300:8:log"], [KC, TI, "best run"]),
        ([f"{KC}=uniform(0.5,6)", f"{TI}=normal(50,5)"], ["mean of stable runs", "some runs"]),
        ([f"{KC}=20,30", f"{TI}=5,6"], ["100.0% unstable"]),
        ([f"{KC}=1"], ["best run: kc 1"]),
        ([f"{KC}=1", f"{TI}=uniform(30,60)"], ["best run: ti"]),
        ([f"{KC}=1,9", f"{TI}=uniform(30,60)"], ["best on average: kc 1"]),
    ],
)
def test_plots_say_what_they_show(cli, tmp_path, vary, words):
    done = cli(*SHORT, *(f"--vary={v}" for v in vary), "--plot", tmp_path / "a.svg")
    assert done.code == 0
    assert all(word in (tmp_path / "a.svg").read_text() for word in words)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("", "nothing to vary"),
        (f"--vary {KC}", "PATH=START:STOP:COUNT"),
        (f"--vary {KC}=1:2", "START:STOP:COUNT"),
        (f"--vary {KC}=1:2:0.1", "COUNT is how many values"),
        (f"--vary {KC}=1:nan:3", "'nan' is not a number"),
        (f"--vary {KC}=0:2:3:log", "above 0"),
        (f"--vary {KC}=-1:2:3", f"in the run with {KC} = -1"),
        (f"--vary {KC}=1s:2s:3", "leave the unit out"),
        (f"--vary {KC}=normal(1,0.5)", "3 standard deviations"),
        (f"--vary {KC}=unifrom(1,2)", "did you mean 'uniform'"),
        (f"--vary {KC}=1,2 --vary {KC.upper()}=3,4", "varied twice"),
        (f"--vary {KC}=1,2 --samples 5", "nothing is drawn at random"),
        (f"--vary {KC}=1,2 --score ia", "did you mean 'iae'"),
        (f"--vary {KC}=1,2 --loop loop2", "did you mean 'loop1'"),
        (f"--vary {KC}=1,2 --threads 0", "threads: must be"),
        (f"--vary {KC}=1,2 --set duration=none", "duration is needed"),
        ("--vary loop.loop1.pid.kk=1,2", "there is no 'kk'"),
        ("--vary loop.loop1.mode=1,2", "mode"),
        ("--vary plant.process.dead_time=1,2", "vary plant.process.constants.theta"),
        ("--vary plant.process.constants.theta=1,2", "constants = { theta = 20 }"),
        ("--vary plant.process.paths.u=1,2", "a transfer function is text"),
        ("--vary loop.loop1.every=1:4:3", "multiple of the tick"),
        ("--vary loop.loop1.sensor.bits=8:11:3", "bits = 9.5"),
        ("--vary loop.loop1.pid.limits.0=0,60 --vary loop.loop1.pid.limits.1=50,90", "low to high"),
        (f"--vary {KC}=1:2:1e9 --vary {TI}=1:9:1000", "1,000,000,000 × 1,000 = 1,000,000,000,000"),
        (f"--vary {KC}=1:2:1e7 --set duration=1e9", "10,000,000 runs of 1,000,000,000 ticks"),
    ],
)
def test_bad_input_is_refused_and_leaves_the_old_file(cli, tmp_path, arguments, words):
    old = tmp_path / "runs.csv"
    old.write_text("earlier work")
    done = cli("sweep", REFERENCE, "--csv", old, *arguments.split())
    assert (done.code, done.out, old.read_text()) == (2, "", "earlier work")
    assert words in done.err


def test_an_interruption_carries_the_finished_runs(tmp_path):
    def interrupt(done, runs):
        if done >= 16:
            raise KeyboardInterrupt

    config, path = softpid.load(REFERENCE), tmp_path / "runs.csv"
    with pytest.raises(KeyboardInterrupt, match="after 16 of 100 runs") as caught:
        softpid.sweep(config, {KC: "0.1:1:100"}, chunk=8, csv=path, progress=interrupt)
    kept = [float(row["loop1.iae"]) for row in rows(path)]
    assert len(kept) == 16 and caught.value.result["loop1.iae"].tolist() == kept


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_keeps_whole_rows_and_reports_them(tmp_path):
    path = tmp_path / "runs.csv"
    options = ["--vary", f"{KC}=0.1:3:5e7", "--csv", path, "--json", "--chunk=400", "--threads=1"]
    with subprocess.Popen(
        [sys.executable, "-m", "softpid", "sweep", REFERENCE, *options],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            while process.poll() is None and not (path.exists() and path.stat().st_size > 200_000):
                time.sleep(0.02)
            process.send_signal(signal.SIGINT)
            out, err = process.communicate(timeout=60)
        finally:
            process.kill()
    assert process.returncode == 130 and "Traceback" not in err
    table = rows(path)
    assert len(table) == json.loads(out)["runs"] >= 400
    assert {row["status"] for row in table} == {"stable"}
