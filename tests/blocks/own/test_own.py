"""Blocks and controllers from a user's file."""

import numpy as np
import pytest
from pytest import approx

import softpid
from support import event, transfer

SOURCE = """
import math
from softpid_plants import Block, Controller, Ports, quantity

class PI(Controller):
    kc: float = quantity("%/K", "gain", 2.5)
    ti: float = 40.0
    class State(Ports):
        integral: float = 0.0
    def step(self, state, u, y):
        state.integral += self.kc * (u.sp - u.pv) * u.dt / self.ti
        y.out = self.kc * (u.sp - u.pv) + state.integral

class Root(Block):
    class Inputs(Ports):
        x: float
        scale: float = 3.0
    class Outputs(Ports):
        root: float
        heat: float = 7.0
    def step(self, state, u, y):
        y.root = y.heat = u.scale * math.sqrt(u.x)

class Average(Block):
    class Inputs(Ports):
        x: float
    class State(Ports):
        mean: float = 0.0
    class Outputs(Ports):
        out: float
    def step(self, state, u, y):
        y.out = state.mean = u.x if u.first else 0.9 * state.mean + 0.1 * u.x
"""


@pytest.fixture
def made(tmp_path):
    def made(source=SOURCE, **document):
        (tmp_path / "own.py").write_text(source, encoding="utf-8")
        return softpid.Config.from_dict({"tick": 0.5} | document, folder=tmp_path)

    return made


def test_a_controller_has_a_loops_answers_scores_and_sweeps(made):
    shared = {"duration": 300, "plant": {"p": transfer("1.7/((30s+1)(5s+1))", "C.out")}}
    keys = {"pv": "p.y", "setpoint": 15}
    own = made(block={"C": keys | {"type": "own.py:PI"}}, **shared)
    loop = made(loop={"C": keys | {"pid": {"kc": 2.5, "ti": 40, "bias": 0}}}, **shared)
    ours, theirs = softpid.simulate(own), softpid.simulate(loop)
    assert ours["C.out"] == approx(theirs["C.out"], rel=1e-9)
    assert ours.loops["C"]["ie"] == approx(15 * 40 / (1.7 * 2.5), rel=1e-3)
    assert ours.loops["C"]["steps"][0]["size"] == 15
    swept = softpid.sweep(own, {"block.C.kc": [1, 1.5, 2, 2.5]})
    assert swept["C.iae"][3] == approx(theirs.loops["C"]["iae"])


def test_a_controller_is_guarded_and_keeps_its_state_through_a_restart(made, start):
    table = {"type": "own.py:PI", "pv": "t", "setpoint": 50, "safe_output": 4}
    table["alarms"] = {"high": 90, "trip": ["high"]}
    output = {"heat": {"from": "C.out", "topic": "h"}}
    system = made(input={"t": {"topic": "t"}}, block={"C": table}, output=output)
    assert softpid.check(system)["outputs"]["heat"] == {"on_stop": "4", "on_trip": "4"}
    first = start(system)
    first.tick(8, t=40)
    first.stop()
    run = start(system)
    run.tick()
    run.tick(t=40)
    run.tick(t=95)
    run.tick(t=40)
    assert run.trace("C.out") == approx([4, 25 + 9 * 25 * 0.5 / 40, 4, 4])


def test_a_controller_that_gives_no_number_shows_as_held(made):
    source = SOURCE.replace("+ state.integral\n", "+ math.sqrt(45 - u.pv)\n")
    table = {"type": "own.py:PI", "pv": "t", "setpoint": 50, "safe_output": 4}
    run = softpid.Simulation(made(source, input={"t": {"topic": "t"}}, block={"C": table}))
    for reading, wanted in ((41, (2.5 * 9 + 2, 0)), (46, (4, 1)), (44, (2.5 * 6 + 1, 0))):
        run.feed("t", reading)
        run.step()
        assert (run["C.out"], run["C.held"]) == wanted


def test_a_block_gives_its_safe_values_for_what_is_bad_or_not_finite(made):
    blocks = {"r": {"type": "own.py:Root", "inputs": {"X": "x"}}}
    outputs = {port: {"from": f"r.{port}", "topic": port} for port in ("root", "heat")}
    system = made(input={"x": {"topic": "x", "sentinels": [9]}}, block=blocks, output=outputs)
    run, seen = softpid.Simulation(system), []
    for reading in (16, -4, 9, 4):
        run.feed("x", reading)
        run.step()
        seen.append((run["r.heat"], run["r.quality"]))
    assert seen == [(12, 0), (7, 2), (7, 2), (6, 0)]
    report = softpid.check(system)
    assert [sent["on_stop"] for sent in report["outputs"].values()] == [None, "7"]
    assert any("own.py:Root is Python code" in warning for warning in report["warnings"])


def test_analysis_sees_through_a_block_without_memory_and_refuses_one_with(made):
    def system(block, port):
        loop = {"pv": "p.y", "setpoint": 30, "pid": {"kc": 1.5, "ti": 40}}
        plant = {"p": transfer("2 exp(-4s)/(40s+1)", f"b.{port}")}
        own = {"b": {"type": f"own.py:{block}", "inputs": {"x": "L.out"}}}
        steps = [event(5, "loop.L.setpoint", 31)]
        return made(tick=0.01, duration=9, loop={"L": loop}, plant=plant, block=own, event=steps)

    margin = softpid.analyze(system("Root", "root")).loops["L"].gain_margin
    assert margin == approx(np.pi / 2 / 4 * 40 / (1.5 * 2 * 0.3), rel=0.01)
    assert "no linear model shows" in softpid.analyze(system("Average", "out")).skipped["L"]


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("y.out = self.kc", "y.ouput = self.kc", "y has no 'ouput'"),
        ("y.out = self.kc", "return self.kc", "gives no result"),
        (
            "def step(self, state, u, y):\n        state",
            "def step(self, u):\n        state",
            "needs a",
        ),
        ("ti: float", "mode: float", "cannot be called 'mode'"),
        ("u.dt / self.ti", "u.td / self.ti", "PI.step: u has no 'td'"),
        ("u.dt / self.ti", "len(open('x').read())", r"own.py, line 11"),
    ],
)
def test_mistakes_are_named(made, right, wrong, message):
    table = {"type": "own.py:PI", "pv": "v.out", "setpoint": 3}
    blocks = {"v": {"type": "value", "value": 1}, "C": table}
    with pytest.raises(softpid.InputError, match=message):
        softpid.simulate(made(SOURCE.replace(right, wrong), duration=1, block=blocks))
