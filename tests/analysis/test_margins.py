import math

import control
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.linalg import expm
from scipy.signal import tf2ss

import softpid
from softpid.engine.machine import Machine
from support import config, event, transfer
from support.published import digits


def spread(low, high):
    return st.integers(0, 997).map(lambda n: float(f"{low * (high / low) ** (n / 997):.5g}"))


def written(coefficients):
    terms = (f"({c!r})*s^{n}" for n, c in enumerate(map(float, reversed(coefficients))))
    return f"({'+'.join(terms)})"


@st.composite
def plants(draw):
    """Numerator and denominator, with integrators, resonances and unstable poles among them."""
    lag = spread(0.1, 30)
    factor = st.one_of(
        lag.map(lambda t: [t, 1]),
        st.tuples(lag, spread(0.02, 0.9)).map(lambda p: [p[0] ** 2, 2 * p[0] * p[1], 1]),
    )
    bottom = draw(st.sampled_from([[1], [1], [1, 0], [draw(lag), -1]]))
    for one in draw(st.lists(factor, min_size=1, max_size=3)):
        bottom = np.polymul(bottom, one)
    top = [draw(spread(0.2, 5))]
    if len(bottom) > 2:
        top = np.polymul(top, draw(st.sampled_from([[1], [1.01 * draw(lag), 1], [-draw(lag), 1]])))
    return np.array(top, float), np.array(bottom, float)


tunings = st.tuples(spread(0.03, 20), st.none() | spread(1.1, 90), st.none() | spread(0.05, 3))


@pytest.mark.parametrize(
    ("tf", "kc", "ti", "published"),
    [
        ("exp(-s)/s", 0.5, 8, "0.5145 1.487 2.963 46.86 1.590 1.704"),
        ("exp(-s)/s", math.pi / 4.4, 4 / 1.2, "0.7667 1.353 1.849 24.70 0.562 2.864"),
        ("exp(-s)/(4s+1)", 2, 4, "0.5 1.571 3.142 61.35 2.142 1.590"),
    ],
)
def test_published_margins(tf, kc, ti, published):
    found = softpid.analyze(tf=tf, kc=kc, ti=ti)
    keys = ("crossover", "phase_crossover", "gain_margin", "phase_margin", "delay_margin", "ms")
    assert found.stable
    assert [found[key] for key in keys] == [digits(value) for value in published.split()]


@pytest.mark.parametrize(
    ("tf", "tick", "gain", "period"),
    [
        ("exp(-s)/s", None, math.pi / 2, 4),
        ("exp(-0.5s)/s", None, math.pi, 2),
        ("exp(-0.5s)/s", 1, 2, 4),
        ("1/(10s+1)", 2, 1 / math.tanh(0.1), 4),
        ("-4 exp(-3s)", None, 0.25, 6),
        ("4", 0.5, 0.25, 1),
        ("2/(3s+1)^3", None, 4, 6 * math.pi / math.sqrt(3)),
        ("2/(3s+1)^2", None, math.inf, None),
        ("2/s^2", None, None, None),
        ("2 exp(-0.1s)/s^2", None, None, None),
        ("2 exp(-0.001s)/s^2", None, None, None),
        ("2/(9s^2+1)", 0.5, None, None),
    ],
)
def test_ultimate_cycle(tf, tick, gain, period):
    found = softpid.analyze(tf=tf, tick=tick)
    assert (found.ultimate_gain, found.ultimate_period) == approx((gain, period))


def test_sampled_p_control():
    assert softpid.analyze(tf="1/(10s+1)", kc=5, tick=2).ultimate_gain == digits("10.0333")
    assert softpid.analyze(tf="1/(10s+1)", kc=5, tick=4.05464).stable
    assert not softpid.analyze(tf="1/(10s+1)", kc=5, tick=4.05466).stable


@settings(max_examples=120)
@given(plants(), tunings)
def test_agrees_with_python_control(plant, tuning):
    kc, ti, td = tuning
    s = control.tf("s")
    loop = (
        control.tf(*plant)
        * kc
        * (1 + (1 / (ti * s) if ti else 0) + (td * s / (td / 10 * s + 1) if td else 0))
    )
    poles = control.feedback(loop).poles()
    assume(np.abs(poles.real / np.abs(poles)).min() > 1e-4)
    found = softpid.analyze(tf="/".join(map(written, plant)), kc=kc, ti=ti, td=td)
    assert found.stable == (poles.real.max() < 0)
    assert found.routh["unstable_roots"] == (poles.real > 0).sum()

    gains, phases, _, _, crossovers, _ = control.stability_margins(loop, returnall=True)
    assert found.crossovers == approx(sorted(crossovers), rel=1e-5)
    if len(phases):
        assert found.phase_margin == approx(min(phases, key=abs), abs=1e-3)
    if found.stable and found.phase_crossover != math.inf:
        above = [gain for gain in gains if 1 < gain < 1e12]
        assert found.gain_margin == approx(min(above, default=math.inf), rel=1e-5)
        assert (found.lower_gain_margin or 0) == approx(max(gains[gains < 1], default=0), abs=1e-6)
    frequency = np.r_[np.geomspace(1e-5, 1e5, 20_000), 1e12, np.abs(poles.imag[poles.imag > 0])]
    value = loop(1j * frequency)
    assert found.ms == approx(np.abs(1 / (1 + value)).max(), rel=5e-3)
    assert found.mt == approx(np.abs(value / (1 + value)).max(), rel=5e-3)


def sampled_poles(plant, delay, tick, kc, ti, td):
    """The closed loop's poles in z, from a plain state-space model with one state a tick."""
    a, b, c, _ = tf2ss(*plant)
    n, (whole, part) = len(a), divmod(delay, tick)
    size = n + int(whole) + 1 + 3
    old, integral, slope, last = n, size - 3, size - 2, size - 1
    state = np.eye(size)
    block = np.block([[a, b], [np.zeros((1, n + 1))]])
    full, late = expm(block * tick), expm(block * (tick - part))
    error = -c[0] @ state[:n]
    step = np.zeros((size, size))
    step[last] = error
    if ti:
        step[integral] = state[integral] + kc / ti * tick * error
    if td:
        step[slope] = (td / 10 * state[slope] + error - state[last]) / (td / 10 + tick)
    outputs = [kc * error + step[integral] + kc * (td or 0) * step[slope], *state[old:integral]]
    step[old:integral] = outputs[:-1]
    step[:n] = full[:n, :n] @ state[:n] + np.outer(late[:n, n], outputs[-2])
    step[:n] += np.outer(full[:n, n] - late[:n, n], outputs[-1])
    return np.linalg.eigvals(step)


@settings(max_examples=120)
@given(plants(), tunings, spread(0.05, 8), spread(0.2, 4))
def test_sampled_verdict_agrees_with_eigenvalues(plant, tuning, delay, tick):
    kc, ti, td = tuning
    radius = np.abs(sampled_poles(plant, delay, tick, *tuning)).max()
    assume(abs(radius - 1) > 1e-6)
    tf = f"exp(-{delay}s)*{written(plant[0])}/{written(plant[1])}"
    found = softpid.analyze(tf=tf, kc=kc, ti=ti, td=td, tick=tick)
    assert found.stable == (radius < 1)
    for low, high in found.stable_gains:
        for gain, stable in ((0.999 * high, True), (1.001 * high, False), (0.999 * low, False)):
            if gain and high > 1.01 * low:
                poles = sampled_poles(plant, delay, tick, gain, ti, td)
                assert (np.abs(poles).max() < 1) == stable


@settings(max_examples=25)
@given(
    st.tuples(spread(0.3, 3), spread(2, 40), spread(0.3, 5), spread(0.4, 12)),
    st.tuples(spread(0.3, 2), spread(0.2, 2), spread(0.1, 2)),
    st.tuples(spread(15, 90), spread(0.1, 2), spread(0.1, 2)),
)
def test_simulator_turns_unstable_at_the_predicted_gain(plant, rig, tuning):
    (gain, tau, tau2, delay), (tick, valve, sensor), (ti, td, pv_filter) = plant, rig, tuning
    loop = {
        "pv": "plant.y",
        "setpoint": 60,
        "sensor": {"range": [20, 100], "lag": sensor},
        "valve": {"range": [0, 60], "lag": valve},
        "pid": {"kc": 0.01, "ti": ti, "td": td, "pv_filter": pv_filter},
    }
    path = f"{gain} exp(-{delay}s)/(({tau}s+1)({tau2 * 1.001}s+1))"
    system = config(
        tick=tick,
        plant={"plant": transfer(path, "loop.valve", rest=30, offset=60)},
        loop={"loop": loop},
        event=[event(0, "loop.loop.setpoint", 60 + 1e-6)],
    )
    found = softpid.analyze(system).loops["loop"]
    varied = {"loop.loop.pid.kc": 0.01 * found.gain_margin * np.array([0.98, 1.02])}
    ticks = int(120 * math.tau / found.phase_crossover / tick)
    out = Machine(system, varied=varied, record=["loop.out"]).advance(ticks)["loop.out"]
    early, late = (
        np.ptp(part, axis=0) for part in (out[ticks // 6 : ticks // 3], out[-ticks // 6 :])
    )
    assert late[0] < 0.7 * early[0]
    assert late[1] > 1.4 * early[1]


@pytest.mark.parametrize(("kc", "stable"), [(0.4, False), (0.6, True), (3.5, True), (3.7, False)])
def test_unstable_plant_needs_enough_gain(kc, stable):
    from scipy.optimize import brentq

    w = brentq(lambda w: math.atan(5 * w) - w, 0.1, 2)
    found = softpid.analyze(tf="2 exp(-s)/(5s-1)", kc=kc)
    assert found.stable == stable
    assert found.stable_gains == [approx((0.5, math.hypot(5 * w, 1) / 2))]
    assert found.unstable_plant_poles == 1


def test_no_gain_is_stable_if_ti_is_under_an_integrators_lag():
    assert softpid.analyze(tf="2/(s(3s+1))", kc=0.5, ti=2.9).stable_gains == []
    assert softpid.analyze(tf="2/(s(3s+1))", kc=0.5, ti=3.1).stable_gains == [(0, math.inf)]


def test_conditionally_stable():
    # s³ + K(2s + 1)² is stable for K > 1/16.
    found = softpid.analyze(tf="(2s+1)^2/s^3", kc=0.25)
    assert (found.stable, found.gain_margin) == (True, math.inf)
    assert found.lower_gain_margin == approx(0.25)
    assert not softpid.analyze(tf="(2s+1)^2/s^3", kc=0.06).stable


@pytest.mark.parametrize("delay", [0.2, 0.5, 0.9, 1.4, 2.0])
def test_a_resonance_crosses_over_three_times(delay):
    plant = [0.3], np.polymul([1, 0], [1 / 16, 0.01, 1])
    found = softpid.analyze(tf=f"0.3 exp(-{delay}s)/(s(s^2/16+0.01s+1))", kc=1)
    pade = control.feedback(control.tf(*plant) * control.tf(*control.pade(delay, 12)))
    assert len(found.crossovers) == 3
    assert found.stable == (pade.poles().real.max() < 0)


@pytest.mark.parametrize(
    ("tf", "keys", "stable"),
    [
        ("2/s^2", {"kc": 3}, False),
        ("2/s^2", {"kc": 3, "td": 0.5}, True),
        ("2/(4s^2+1)", {"kc": 3}, False),
        ("2/(4s^2+1)", {"kc": 3, "td": 0.5}, True),
        ("2/(3s+1)^3", {"kc": 4}, False),
        ("2s/(3s+1)^2", {"kc": 1, "ti": 4}, False),
        ("2s/(3s+1)^2", {"kc": 1}, True),
        ("-2/(3s+1)", {"kc": 1, "ti": 4}, False),
        ("-2/(3s+1)", {"kc": -1, "ti": 4}, True),
        ("-2/(3s+1)", {"kc": 0.4}, True),
        ("2 exp(-3s)", {"kc": 0.49}, True),
        ("2 exp(-3s)", {"kc": 0.51}, False),
        ("2 exp(-3s)", {"kc": 0.01, "td": 0.1}, False),
        ("2 exp(-0.01s)/(3s+1)", {"kc": 1, "td": 1.6}, False),
        ("2 exp(-0.01s)/(3s+1)", {"kc": 1, "td": 1.4}, True),
        ("2 exp(-1000s)/(0.001s+1)", {"kc": 0.51}, False),
        ("2 exp(-1000s)/(0.001s+1)", {"kc": 0.49}, True),
        ("2(1-3s)/(1+3s)", {"kc": 0.51}, False),
        ("1e-9 exp(-s)/s", {"kc": 1e-3}, True),
        ("2 exp(-s)/s", {"kc": 1e6}, False),
        ("2 exp(-s)/s", {"ki": 1e-3}, False),
        ("2/s", {"ki": 1}, False),
        ("(s-1)/(s^2-1)", {"kc": 2}, False),
        ("2/(s+1) + 0.1 exp(-5000s)/(s+1)", {"kc": 20, "ti": 1}, True),
        ("2/(s+1) + 3 exp(-5000s)/(s+1)", {"kc": 20, "ti": 1}, False),
    ],
)
def test_hard_verdicts(tf, keys, stable):
    assert softpid.analyze(tf=tf, derivative_filter=math.inf, **keys).stable == stable


def test_the_delay_margin_uses_up_the_stability():
    margin = softpid.analyze(tf="3 exp(-2s)/(7s+1)", kc=0.8, ti=6, td=0.4).delay_margin
    for share, stable in ((0.999, True), (1.001, False)):
        tf = f"3 exp(-{2 + share * margin}s)/(7s+1)"
        assert softpid.analyze(tf=tf, kc=0.8, ti=6, td=0.4).stable == stable


@pytest.mark.parametrize(
    ("tf", "kc", "gains"),
    [
        ("2/(3s+1)^3", 4, [0, 4]),
        ("2/(3s-1)", 0.5, [0.5, math.inf]),
        ("2/s^2", 3, []),
        ("2/(9s^2-1)", 0.2, []),  # more gain only moves the poles along the axis
    ],
)
def test_the_stable_gains_of_a_loop_on_the_edge(tf, kc, gains):
    found = softpid.analyze(tf=tf, kc=kc)
    assert not found.stable
    assert np.ravel(found.stable_gains).tolist() == approx(gains)
