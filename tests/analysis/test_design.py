"""Poles, Routh arrays, controllability and averaging level control."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import softpid
from softpid.analysis.lti.routh import routh
from support import CONFIGS
from support.published import digits


def test_routh_array():
    found = softpid.analyze(poly="s⁴+3s³+5s²+4s+2")
    assert found.routh["first_column"] == approx([1, 3, 11 / 3, 26 / 11, 2])
    assert found.stable


@pytest.mark.parametrize(
    ("poly", "right", "on_axis", "remark"),
    [
        ("s^4+s^3+2s^2+2s+3", 2, 0, "zero pivot"),
        ("(s+7)(s^2+2)(s^2+4)", 0, 4, "all zero"),
        ("(s+0.3)(s^2+0.7)", 0, 2, "all zero"),
        ("(s+1)(s^4+4)", 2, 0, "all zero"),
        ("s(s+2)", 0, 1, "all zero"),
    ],
)
def test_zeros_in_the_array(poly, right, on_axis, remark):
    found = softpid.analyze(poly=poly)
    assert (found.routh["unstable_roots"], found.routh["axis_roots"]) == (right, on_axis)
    assert remark in "".join(found.routh["remarks"])
    assert not found.stable


@settings(max_examples=300)
@given(st.lists(st.tuples(st.integers(-2, 2), st.integers(0, 2)), min_size=1, max_size=4))
def test_the_array_counts_the_roots(places):
    roots = [complex(a, sign * b) for a, b in places for sign in ((1, -1) if b else (1,))]
    found = routh(np.poly(roots).real)
    assert found["unstable_roots"] == sum(root.real > 0 for root in roots)
    assert found["axis_roots"] == sum(root.real == 0 for root in roots)


@pytest.mark.parametrize(("ti", "limit"), [(0.1, 0.5), (0.4, 8), (0.5, math.inf), (2, math.inf)])
def test_stable_range_of_gain(ti, limit):
    # Stable while 4 + 2·Kc > Kc/Ti.
    assert softpid.analyze(poly=f"s^3+2s^2+(2+Kc)s+Kc/{ti}").stable_gains == [approx((0, limit))]
    if ti != 0.5:
        assert softpid.analyze(tf="1/(s^2+2s+2)", kc=0.3, ti=ti).stable_gains == [
            approx((0, limit))
        ]


def test_a_polynomial_at_one_gain():
    found = softpid.analyze(poly="(2s+1)^3+4K", kc=3)
    assert (found.stable, found.stable_gains) == (False, [approx((-0.25, 2))])


def test_offset_and_time_constant_of_p_control():
    found = softpid.analyze(tf="3/(14s+1)", kc=2)
    assert (found.offset, found.poles[0]["real"]) == approx((1 / 7, -0.5))
    assert softpid.analyze(tf="3/s", kc=2).offset == 0


def test_damping_of_i_and_pi_control():
    assert softpid.analyze(tf="3/(14s+1)", ki=0.1).damping == approx(0.5 / math.sqrt(4.2))
    found = softpid.analyze(tf="3/(14s+1)", kc=2, ti=1.5)
    assert found.damping == approx(3.5 * math.sqrt(1.5 / 84))
    assert found.poles[0]["frequency"] == approx(1 / math.sqrt(14 * 1.5 / 6))
    assert "poles" not in softpid.analyze(tf="3 exp(-s)/(14s+1)", kc=2)


PUBLISHED = {
    "scaled_gain": "28",
    "scaled_disturbance_gain": "24",
    "disturbance_frequency": "4.0",
    "effective_delay": "2.9",
    "feedback_limit": "0.345",
    "feedforward_limit": "4.35",
}
TYPED = {
    "tf": "20(0.1s+1)exp(-1.6s)/((6s+1)(2s+1)(0.4s+1))",
    "disturbance": "6exp(-4.1s)/(6s+1)",
    "input_range": 0.7,
}
CONFIGURED = {
    "config": CONFIGS / "feedforward.toml",
    "disturbance": "plant.feedback_plant.inputs.q2",
    "tick": 1e-4,
}


@pytest.mark.parametrize("given", [TYPED, CONFIGURED], ids=["typed", "config"])
def test_a_plant_that_feedback_cannot_control(given, tmp_path):
    report = softpid.analyze(**given, allowed_error=0.5, disturbance_size=2)
    found = (report.loops["feedback"] if "loops" in report else report)["controllability"]
    assert {key: found[key] for key in PUBLISHED} == {k: digits(v) for k, v in PUBLISHED.items()}
    assert (found["feedback_ok"], found["feedforward_ok"], found["saturates"]) == (
        False,
        True,
        True,
    )
    assert found["saturation_bands"] == [(digits("0.293"), digits("4.0"))]
    assert "Feedback is not fast enough" in found["advice"][1]
    report.plot(tmp_path / "plot.svg")
    assert "the input saturates" in (tmp_path / "plot.svg").read_text()


def test_plants_that_can_be_controlled():
    found = softpid.analyze(tf="8 exp(-s)/(20s+1)", disturbance="5/(30s+1)").controllability
    assert found["disturbance_frequency"] == approx(math.sqrt(24) / 30)
    assert (found["feedback_ok"], found["saturates"]) == (True, False)
    found = softpid.analyze(tf="8 exp(-s)/(20s+1)", disturbance="0.5/(30s+1)").controllability
    assert "No control is needed" in found["advice"][0]


def test_averaging_level_control_uses_just_the_allowed_swing():
    tank = softpid.load(CONFIGS / "surge_tank.toml")
    advice = softpid.analyze(tank, swing=15, flow_change=20).loops["p_level"]["level"]
    typed = softpid.analyze(residence_time="500 s", swing=15, flow_change=20).level
    assert (advice["residence_time"], advice["pi"]) == (approx(500), approx(typed["pi"]))
    gains = {
        "loop.p_level.pid.kc": advice["p"]["kc"],
        **{f"loop.pi_level.pid.{key}": advice["pi"][key] for key in ("kc", "ti")},
    }
    run = softpid.simulate(tank.with_values(gains))
    for name, overshoot in (("p_level", 0), ("pi_level", 0.135)):
        assert run[f"{name}.pv_pct"].max() == approx(65, abs=0.05)
        assert (run[f"{name}.out"].max() - 70) / 20 == approx(overshoot, abs=0.002)
    resonance = softpid.analyze(tank.with_values(gains), tick=1e-3).loops["pi_level"]["mt"]
    assert [resonance, advice["pi"]["peak"]] == [digits("1.1547")] * 2
