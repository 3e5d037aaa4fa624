"""What textbook exercises ask of a plant alone and of a closed loop, against closed forms."""

import math

import numpy as np
import pytest
from pytest import approx

import softpid
from softpid.analysis.lti.zpk import read
from support import config, transfer


def test_step_measures_of_an_underdamped_plant():
    tau, damping, delay = 5, 0.4, 2
    root = math.sqrt(1 - damping**2)
    overshoot = math.exp(-math.pi * damping / root)
    expected = {
        "gain": 3,
        "rise_time": delay + tau * (math.pi - math.acos(damping)) / root,
        "peak_time": delay + math.pi * tau / root,
        "period": 2 * math.pi * tau / root,
        "overshoot": overshoot,
        "decay_ratio": overshoot**2,
    }
    step = softpid.analyze(tf="3 exp(-2s)/(25s^2+4s+1)").step
    assert {key: step[key] for key in expected} == approx(expected, rel=2e-3)


def test_a_plant_of_a_config(tmp_path):
    system = config(plant={"p": transfer("-0.7 exp(-3s)/(40s+1)", 0)})
    found = softpid.analyze(system, plant="p.u")
    step = found.steps["p"]["y/u"]
    assert (step["gain"], step["time_to_63"]) == approx((-0.7, 43), rel=1e-3)
    assert step["response_time"] == approx(3 + 40 * math.log(20), rel=1e-3)
    found.plot(tmp_path / "plant.png")
    assert (tmp_path / "plant.png").stat().st_size > 10_000
    with pytest.raises(softpid.InputError, match="no input 'x'"):
        softpid.analyze(system, plant="p.x")


@pytest.mark.parametrize(("tf", "slope"), [("0.4/(s(3s+1))", approx(0.4)), ("2/(3s-1)", None)])
def test_a_plant_that_never_settles_has_no_final_value(tf, slope):
    step = softpid.analyze(tf=tf).step
    assert (step["gain"], step["slope"], step["overshoot"]) == (None, slope, None)


def test_the_closed_loops_transfer_functions():
    found = softpid.analyze(tf="2/((5s+1)(2s+1))", kc=3, ti=4).closed_loop
    s = 1j * np.geomspace(0.01, 10, 7)
    plant, controller = 2 / ((5 * s + 1) * (2 * s + 1)), 3 * (1 + 1 / (4 * s))
    load = plant / (1 + plant * controller)
    assert read(found["load"])(s) == approx(load, rel=1e-3)
    assert read(found["setpoint"])(s) == approx(load * controller, rel=1e-3)


@pytest.mark.parametrize("tf", ["(s-1)/((s-1)(s+2))", "(s-1)/(s^2+s-2)"])
def test_a_zero_does_not_hide_an_unstable_pole(tf):
    assert not softpid.analyze(tf=tf, kc=1, ti=2).stable


def test_a_moving_average_has_a_steady_gain():
    path = "0.8/(10s) - 0.8 exp(-10s)/(10s)"
    loop = {"pv": "p.y", "setpoint": 16, "pid": {"kc": 0.3, "ti": 9}}
    system = config(duration=20, plant={"p": transfer(path, "L.out")}, loop={"L": loop})
    assert softpid.simulate(system)["L.out"] == approx(20)
    assert softpid.analyze(tf=path).ultimate_gain == math.inf


def test_tune_reports_the_ms_of_the_filtered_derivative():
    found = softpid.tune(tf="exp(-s)/(100s+1)^2", rule="simc", kind="pid")
    s = 1j * np.geomspace(1e-3, 10, 20_000)
    derivative = found.kd * s / (1 + found.kd / found.kp / 10 * s)
    loop = (found.kp + found.ki / s + derivative) * np.exp(-s) / (100 * s + 1) ** 2
    assert found.ms == approx(np.abs(1 / (1 + loop)).max(), rel=1e-3) and found.ms > 2.8


def test_tune_states_the_travel_that_noise_will_cause():
    loop = {"pv": "p.y", "setpoint": 40, "pid": {"kc": 1}, "sensor": {"noise": 0.2}}
    plant = transfer("1.5 exp(-8s)/(90s+1)", "L.valve")
    system = config(duration=6000, plant={"p": plant}, loop={"L": loop})
    found = softpid.tune(system).loops["L"]
    tuned = system.with_values({"loop.L.pid": found.pid})
    assert found.noise["travel"] == approx(softpid.simulate(tuned).loops["L"]["travel"] / 100, 0.05)
    assert any("pv_filter" in note for note in found.notes)


def test_a_plant_that_jumps_at_once():
    step = softpid.analyze(tf="0.6(10s+1)/(2s+1)").step
    assert (step["rise_time"], step["peak_time"], step["overshoot"]) == (0, 0, approx(4, rel=1e-4))


def test_no_filter_is_advised_where_it_would_cut_nothing():
    inner = {"pv": "a.y", "setpoint": "T.out", "pid": {"kc": 1}, "sensor": {"noise": 0.3}}
    plants = {"a": transfer("1.2 exp(-s)/(6s+1)", "F.valve"), "b": transfer("0.9/(200s+1)", "a.y")}
    outer = {"pv": "b.y", "setpoint": 40, "pid": {"kc": 1}}
    found = softpid.tune(config(plant=plants, loop={"T": outer, "F": inner}), tau_c=40).loops
    assert "would not cut" in found["T"].notes[-1] and "pv_filter" in found["F"].notes[-1]
