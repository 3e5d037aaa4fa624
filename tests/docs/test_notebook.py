"""What a script and a notebook expect."""

import copy
import inspect
import json
import math
import pickle
import textwrap

import control
import nbformat
import numpy as np
import pandas as pd
import pytest
from nbclient import NotebookClient
from pytest import approx
from scipy import signal

import softpid
from softpid_plants import Plant, Ports, quantity
from support import CONFIGS, ROOT, config, event, transfer

TANK = CONFIGS / "heated_tank.toml"
SYSTEM = control.tf([-6, 2], [40, 14, 1])


def test_the_tour_runs_and_shows_its_tables_and_plots(tmp_path):
    tour = nbformat.read(ROOT / "docs" / "tour.ipynb", 4)
    NotebookClient(tour, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [set(out.get("data", ())) for cell in tour.cells for out in cell.get("outputs", ())]
    assert [sum(kind in kinds for kinds in shown) for kind in ("image/png", "text/html")] == [3, 5]


def test_each_public_name_has_an_example_that_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    softpid.simulate(*softpid.new("heated_tank")).to_csv("trend.csv")
    for name in softpid.__all__:
        example = inspect.getdoc(getattr(softpid, name)).partition("For example:")[2]
        assert "softpid." in example, name
        code = compile(textwrap.dedent(example), name, "exec")
        if name not in ("demo", "read_inputs"):  # they have tests of their own, with devices
            exec(code, {"softpid": softpid})


@pytest.mark.parametrize(
    "given",
    [
        (SYSTEM, 3),
        (control.ss(SYSTEM), 3),
        (control.similarity_transform(control.ss(SYSTEM), [[0.3, 7], [-2, 0.1]]), 3.0),
        (signal.lti([-6, 2], [40, 14, 1]), 3),
        (signal.ZerosPolesGain([1 / 3], [-0.1, -0.25], -0.15), 3),
        (signal.lti([-6, 2], [40, 14, 1]).to_ss(), 3),
        ([-6, 2], np.array([40, 14, 1]), 3),
    ],
)
def test_a_system_goes_in_and_comes_out(given):
    system = config(
        duration=60, plant={"p": transfer(given, 0)}, event=[event(0, "plant.p.inputs.u", 1)]
    )
    step = control.step_response(SYSTEM, np.arange(58)).outputs
    assert softpid.simulate(system)["p.y"][3:] == approx(step, abs=1e-9)
    found = softpid.analyze(tf=given).tf
    assert found.paths() == [(approx([-6, 2]), approx([40, 14, 1]), 3)]
    assert found.to_control(pade=3)(0.2j) == approx(
        (SYSTEM * control.tf(*control.pade(3, 3)))(0.2j)
    )
    assert found.to_scipy(pade=0).poles == approx([-0.25, -0.1])
    with pytest.raises(softpid.InputError, match="give pade"):
        found.to_control()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (control.c2d(SYSTEM, 1), "discrete"),
        (signal.dlti([1], [1, -0.5]), "discrete"),
        (control.ss(-np.eye(2), np.eye(2), np.eye(2), 0), "several inputs"),
        (([1], [2, math.nan]), "finite numbers"),
        (([1], [2, 1], -3), "negative"),
        (([-0.5], [-0.1, -2], 3), "zeros, poles, gain"),
        (([], np.array([-1 + 2j, -1 - 2j]), 3), "zeros, poles, gain"),
        (([1, 0, 0], [2, 1]), "--tf"),
    ],
)
def test_a_system_that_cannot_be_used_is_refused(given, message):
    with pytest.raises(softpid.InputError, match=message):
        softpid.tune(tf=given)


def test_a_plant_from_the_script_is_a_model():
    for lag in (20, 35):  # as when a cell is edited and run again

        class Pot(Plant):
            tau: float = quantity("s", "its lag", lag)

            class Inputs(Ports):
                heat: float = quantity("%", "the heater")

            class State(Ports):
                t: float = quantity("K", "above the room")

            def derivative(self, state, u, rate):
                rate.t = (0.7 * u.heat - state.t) / self.tau

        document = {"tick": 1, "duration": 50, "event": [event(0, "plant.p.inputs.heat", 10)]}
        result = softpid.simulate(
            document | {"plant": {"p": {"model": Pot, "inputs": {"heat": 0}}}}
        )
        assert result["p.t"] == approx(7 * (1 - np.exp(-result.time / lag)), abs=1e-7)


def test_results_become_frames_and_keep_names_as_text():
    named = softpid.load(TANK, {"name": "<b>tank"})
    result = softpid.simulate(named, ["TIC101.pv", "TIC101.out"])
    runs = softpid.sweep(named.to_dict(), {"loop.TIC101.pid.kc": [4, 6, 8]})
    for table in (result, runs):
        for frame in (pd.DataFrame(table), table.to_frame()):
            assert {k: list(frame[k]) for k in frame} == {k: list(v) for k, v in table.items()}
        assert "&lt;b&gt;tank" in table._repr_html_() and "<b>tank" in repr(table)
    assert list(result.to_frame().index) == list(result.time)
    report = softpid.analyze(TANK)
    assert (
        report.to_frame().loc["TIC101", "ms"]
        == json.loads(json.dumps(report))["loops"]["TIC101"]["ms"]
    )


GAIN = 2.0


def heating(power):
    return GAIN * power


class Jug(Plant):
    class Inputs(Ports):
        heat: float = quantity("%", "the heater")

    class State(Ports):
        t: float = quantity("K", "above the room")

    def derivative(self, state, u, rate):
        rate.t = (heating(u.heat) - state.t) / 10


def test_a_constant_that_the_script_changes_is_seen(monkeypatch):
    document = {"tick": 1, "duration": 50, "plant": {"p": {"model": Jug, "inputs": {"heat": 10}}}}
    for gain in (2.0, 3.0):
        monkeypatch.setitem(globals(), "GAIN", gain)
        assert softpid.simulate(document)["p.t"] == approx(10 * gain)


@pytest.mark.parametrize("lags", [[10] * 8, [7, 7, 7, 30], [1e-3, 1e-4, 2e-5, 1e-5]])
def test_a_system_is_tuned_as_its_text_is(lags):
    system = math.prod(control.tf([1], [lag, 1]) for lag in lags)
    wanted = softpid.tune(tf=f"1/({''.join(f'({lag}s+1)' for lag in lags)})", kind="pid")
    for given in (system, control.ss(system)):
        found = softpid.tune(tf=given, kind="pid")
        assert (found.kp, found.ki, found.kd) == approx((wanted.kp, wanted.ki, wanted.kd), rel=1e-4)


def test_runs_can_be_pickled_and_branched(tmp_path, caplog):
    result, runs = softpid.simulate(TANK), softpid.sweep(TANK, {"loop.TIC101.pid.kc": "4:8:3"})
    for table in (result, runs):
        assert pickle.loads(pickle.dumps(table)).to_frame().equals(table.to_frame())
    run = softpid.Simulation(TANK)
    run.step(130)
    branch = copy.deepcopy(run)
    branch.set("loop.TIC101.setpoint", 60)
    branch.step(), run.step(2)
    assert (branch.time, branch["TIC101.sp"]) == (130, 60)
    assert run["TIC101.out"] == approx(result["TIC101.out"][131])
    (file,) = softpid.new("heated_tank", tmp_path / "tank.toml")
    softpid.tune(softpid.load(file, {"plant.tank.volume": 10}), write=True)
    assert "another plant.tank.volume than the file has" in caplog.text
