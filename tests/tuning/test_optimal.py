import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq, minimize_scalar
from scipy.signal import lfilter

import softpid
from support import CONFIGS, config, event, transfer


def errors(gain, tau, delay, kc, ti, step, tick=0.01, span=120):
    """PI on gain·exp(-delay·s)/(tau·s + 1), or on gain·exp(-delay·s)/s, by the trapezium rule."""
    late = np.r_[np.zeros(round(delay / tick)), 1, 1] * gain * tick / 2
    lag = [tau + tick / 2, tick / 2 - tau] if tau else [1, -1]
    top, bottom = kc * np.array([1 + tick / 2 / ti, tick / 2 / ti - 1]), [1, -1]
    closed = np.polynomial.polynomial.polyadd(np.convolve(lag, bottom), np.convolve(late, top))
    source = np.convolve(late if step == "load" else lag, bottom)
    return lfilter(source, closed, np.ones(round(span / tick))), tick


def peak(gain, tau, delay, kc, ti):
    s = 1j * np.geomspace(1e-3, 30, 5000)
    plant = gain * np.exp(-delay * s) / (tau * s + 1 if tau else s)
    return np.abs(1 / (1 + kc * (1 + 1 / (ti * s)) * plant)).max()


@pytest.mark.parametrize(
    ("tf", "tau", "kc", "ti", "iae"),
    [("exp(-s)/(8s+1)", 8, 3.33, 3.65, 1.135), ("exp(-s)/s", 0, 0.40, 5.8, 15.09)],
)
def test_published_optima(tf, tau, kc, ti, iae):
    found = softpid.tune(tf=tf, rule="optimal", ms=1.59)
    error, tick = errors(1, tau, 1, found.kc, found.ti, "load")
    assert np.abs(error).sum() * tick < 1.01 * iae
    assert found.load["iae"] == approx(np.abs(error).sum() * tick, rel=1e-3)
    assert peak(1, tau, 1, found.kc, found.ti) < 1.59 + 1e-6
    assert (found.kc, found.ti) == approx((kc, ti), rel=0.03)


@pytest.mark.parametrize(
    ("score", "step"), [("iae", "setpoint"), ("ise", "load"), ("itae", "load")]
)
def test_no_tuning_on_the_limit_does_better(score, step):
    plant = 2.5, 6, 1.5

    def cost(kc, ti):
        error, tick = errors(*plant, kc, ti, step, 0.03)
        weight = {"iae": 1, "ise": np.abs(error), "itae": np.arange(len(error)) * tick}[score]
        return (weight * np.abs(error)).sum() * tick

    def on_limit(ti):
        return cost(brentq(lambda kc: peak(*plant, kc, ti) - 1.5, 1e-3, 1.5), ti)

    best = minimize_scalar(on_limit, bounds=(2.5, 12), options={"xatol": 0.01}).fun
    found = softpid.tune(tf="2.5 exp(-1.5s)/(6s+1)", rule="optimal", score=score, step=step, ms=1.5)
    assert found.ms <= 1.5
    assert cost(found.kc, found.ti) < 1.005 * best


def test_derivative_action_helps():
    tf = "-2 exp(-s)/((9s+1)(3s+1))"
    pi, pid = (softpid.tune(tf=tf, rule="optimal", kind=kind, tick=0.2) for kind in ("pi", "pid"))
    assert pid.load["iae"] < 0.5 * pi.load["iae"]
    assert (pid.ms <= 1.6, pid.action) == (True, "direct")


def test_comparison_scores_are_those_of_the_simulator():
    found = softpid.tune(tf="1.5 exp(-3.3s)/(12s+1)", tick=1, kind="pid", compare=True)
    assert len(found.compare) == 7
    for row in found.compare.values():
        loop = {"pv": "plant.y", "setpoint": 45, "pid": row["pid"]}
        run = config(
            duration=600,
            plant={"plant": transfer("1.5 exp(-3.3s)/(12s+1)", "loop.valve")},
            loop={"loop": loop},
            event=[event(0, "loop.loop.setpoint", 46)],
        )
        scores = softpid.simulate(run, signals=()).loops["loop"]
        for key in ("iae", "ise", "itae", "travel"):
            assert row["setpoint"][key] == approx(scores[key], rel=1e-3)


def test_a_comparison_says_what_does_not_fit(cli, tmp_path):
    shown = cli("tune", "--tf", "0.2 exp(-3s)/s", "--compare", "--plot", tmp_path / "all.png")
    assert "cohen-coon does not fit: the plant integrates" in shown.out
    assert "valve travel" in shown.out
    assert (tmp_path / "all.png").stat().st_size > 20_000


def test_a_cascade_is_searched_from_the_inside_out():
    system = softpid.load(CONFIGS / "heat_exchanger_cascade.toml", {"tick": 3})
    found = softpid.tune(system, rule="optimal", ms=1.7).loops
    tuned = system.with_values({f"loop.{name}.pid": one["pid"] for name, one in found.items()})
    assert [one["ms"] for one in softpid.analyze(tuned).loops.values()] == approx(
        [1.7] * 3, abs=0.02
    )
    # A load's integrated error is ti/kc, and a tuning that hardly overshoots adds little to it.
    primary = found["primary"]
    assert 1 <= primary["load"]["iae"] * primary["ki"] * 1.001 < 1.2
