import math
import re
import shlex

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import softpid
from support.published import digits

LONG = "(-0.3s+1)(0.08s+1)/((2s+1)(s+1)(0.4s+1)(0.2s+1)(0.05s+1)^3)"


@pytest.mark.parametrize(
    ("tf", "published"),
    [
        ("exp(-s)/s", "0.5 8 1.704"),
        ("exp(-s)/(4s+1)", "2 4 1.590"),
        ("exp(-s)/s^2", "0.0625 8 8 1.96"),
        ("1/((s+1)(0.2s+1))", "5.5 0.8 1.56"),
        (LONG, "0.85 2.5 1.66"),
        (LONG, "1.30 2 1.2 1.73"),
        ("2(15s+1)/((20s+1)(s+1)(0.1s+1)^2)", "2.33 1.05 1.55"),
        ("1/(s+1)^4", "0.3 1.5 1.46"),
        ("1/(s+1)^4", "0.5 1.5 1 1.43"),
        ("(6s+1)(3s+1)exp(-0.3s)/((10s+1)(8s+1)(s+1))", "7.41 1 1.66"),
        ("(2s+1)exp(-s)/((10s+1)(0.5s+1))", "2.88 4.5 1.74"),
    ],
)
def test_skogestads_table(tf, published):
    *gains, ms = published.split()
    plain = {"tf": tf, "derivative_filter": math.inf}  # as the paper has it
    found = softpid.tune(**plain, kind="pid" if len(gains) == 3 else "pi")
    assert [found.kc, found.ti, found.td][: len(gains)] == [digits(gain) for gain in gains]
    assert found.form == ("series" if found.td else "ideal")
    # The published Ms is that of the rounded gains.
    rounded = dict(zip(("kc", "ti", "td"), map(float, gains), strict=False))
    assert softpid.analyze(**plain, form="series", **rounded).ms == digits(ms)
    assert found.ms == approx(float(ms), abs=0.01)


def test_a_pure_dead_time_gets_integral_action_alone():
    found = softpid.tune(tf="exp(-s)")
    assert (found.kc, found.pid, found.ms) == (0, {"ki": approx(0.5)}, digits("1.59"))
    assert softpid.tune(tf="-4 exp(-5s)").pid == {"ki": approx(1 / 40), "action": "direct"}


@pytest.mark.parametrize(
    ("tf", "published"),
    [
        ("50 exp(-0.7s)/((2.5s+1)(10s+1)(0.2s+1))", "11.25 2.15 0.0523 11.25"),
        ("50 exp(-0.5s)/((2.5s+1)(0.2s+1))", "2.6 0.6 0.0433 2.6"),
        ("exp(-0.8s)/((0.6s+1)(10s+1)(0.2s+1))", "10.3 1.3 3.96 10.3"),
    ],
)
def test_heat_exchanger(tf, published):
    found = softpid.tune(tf=tf)
    values = found.model["tau"], found.model["delay"], found.kc, found.ti
    assert list(values) == [digits(value) for value in published.split()]


K, TAU, THETA, R = 2.5, 12.0, 3.0, 0.25


@pytest.mark.parametrize(
    ("rule", "kind", "expected"),
    [
        ("simc", "p", (0.8, None, None)),
        ("imc", "pi", (0.8, 12, None)),
        ("cohen-coon", "p", ((1 + R / 3) / (K * R), None, None)),
        ("cohen-coon", "pi", ((0.9 + R / 12) / (K * R), 3 * 30.75 / 14, None)),
        ("cohen-coon", "pid", ((4 / 3 + R / 4) / (K * R), 3 * 33.5 / 15, 12 / 11.5)),
        ("amigo", "pi", (0.06 + (0.35 - 36 / 225) * 1.6, 1.05 + 5616 / 639, None)),
        ("amigo", "pid", (0.8, 3 * 10.8 / 4.2, 18 / 12.9)),
    ],
)
def test_formulas(rule, kind, expected):
    found = softpid.tune(tf=f"{K} exp(-{THETA}s)/({TAU}s+1)", rule=rule, kind=kind)
    assert (found.kc, found.ti, found.td) == approx(expected)


KU, PU = math.pi / 2 / (0.2 * 3), 12


@pytest.mark.parametrize(
    ("rule", "kind", "expected"),
    [
        ("ziegler-nichols", "p", (KU / 2, None, None)),
        ("ZN", "PI", (KU / 2.2, PU / 1.2, None)),
        ("Ziegler Nichols", "pid", (KU / 1.7, PU / 2, PU / 8)),
        ("tyreus-luyben", "pi", (KU / 3.2, 2.2 * PU, None)),
        ("tyreus_luyben", "pid", (KU / 2.2, 2.2 * PU, PU / 6.3)),
    ],
)
def test_rules_from_the_ultimate_cycle(rule, kind, expected):
    found = softpid.tune(tf="-0.2 exp(-3s)/s", rule=rule, kind=kind)
    assert (found.kc, found.ti, found.td) == approx(expected)
    assert found.action == "direct"


def test_ziegler_nichols_as_published():
    found = softpid.tune(tf="exp(-s)/s", rule="ziegler-nichols")
    assert (found.kc, found.ti, found.ms) == (digits("0.714"), digits("3.333"), digits("2.864"))


@pytest.mark.parametrize("kind", ["pi", "pid"])
def test_amigo_for_an_integrator_is_the_limit_of_a_long_lag(kind):
    long, endless = (
        softpid.tune(tf=tf, rule="amigo", kind=kind)
        for tf in ("2e6 exp(-3s)/(1e7s+1)", "0.2 exp(-3s)/s")
    )
    assert endless.pid == approx(long.pid, rel=1e-4)


def test_tau_c_and_half_the_tick():
    found = softpid.tune(tf="2 exp(-3s)/(100s+1)", tau_c=6, tick=2)
    assert (found.kc, found.ti) == approx((100 / (2 * 10), 40))
    assert softpid.tune(tf="2 exp(-3s)/(100s+1)", rule="imc").ti == approx(100)


def test_pid_cancels_an_oscillation():
    found = softpid.tune(tf="3 exp(-2s)/(25s^2+2s+1)", kind="pid", derivative_filter=math.inf)
    assert (found.kc, found.ti, found.td) == approx((2 / 12, 2, 12.5))
    assert found.gain_margin == approx(math.pi)


def test_a_sum_of_paths_is_fitted():
    found = softpid.tune(tf="exp(-2s)/(9s+1) + 2 exp(-2.0001s)/(9s+1)")
    assert [found.model[key] for key in ("gain", "tau", "delay")] == approx([3, 9, 2], rel=1e-3)


@pytest.mark.parametrize(
    ("tf", "options", "reason"),
    [
        ("0.2 exp(-3s)/s", "--rule cohen-coon", "integrates"),
        ("0.2 exp(-3s)/s", "--rule imc", "no integral action"),
        ("2 exp(-3s)/s^2", "", "double integrator"),
        ("2 exp(-3s)/(9s+1)", "--rule amigo --kind p", "no P setting"),
        ("2/((9s+1)(s+1))", "--rule ziegler-nichols", "no ultimate gain"),
        ("2/(9s+1)", "", "no dead time"),
        ("2/(9s+1)", "--rule optimal", "more gain is always better"),
        ("3 exp(-2s)/(25s^2+2s+1)", "", "oscillates"),
        ("2 exp(-0.1s)/(25s^2+1)", "--kind pid", "oscillates"),
        ("2s exp(-s)/(5s+1)^2", "", "no steady gain"),
        ("2 exp(-s)/(5s-1)", "", "unstable on its own"),
        ("2 exp(-s)/(5s-1)", "--rule optimal --ms 1.2", "no tuning keeps Ms under 1.2"),
        ("2 exp(-3s)", "--rule ziegler-nichols --kind pid", "would be unstable"),
    ],
)
def test_an_unfit_rule_names_one_that_works(cli, tf, options, reason):
    refused = cli("tune", "--tf", tf, *options.split())
    assert refused.code == 2
    assert reason in refused.err
    advice = shlex.split(re.search(r"Use (--rule.*)", refused.err)[1])
    assert cli("tune", "--tf", tf, *advice, "--json").json["stable"]


def test_a_plant_that_swings_is_pointed_to_simc_with_a_derivative():
    with pytest.raises(softpid.InputError, match=r"Use --rule simc --kind pid$"):
        softpid.tune(tf="2 exp(-s)/(9s^2+1.2s+1)")


def test_a_hopeless_plant_is_called_so():
    with pytest.raises(softpid.InputError, match="No tuning was found"):
        softpid.tune(tf="exp(-3s)/(s-1)")


@settings(max_examples=30)
@given(
    st.lists(st.sampled_from([-3, 0.2, 2, 30]), max_size=1),
    st.lists(st.sampled_from([0.1, 0.7, 5, 40]), min_size=2, max_size=3),
    st.sampled_from(["simc", "imc", "amigo", "tl", "zn", "cc"]),
    st.sampled_from(["pi", "pid"]),
)
def test_what_is_offered_is_stable(leads, lags, rule, kind):
    top, bottom = ("".join(f"({t}s+1)" for t in times) for times in (leads, lags))
    try:
        found = softpid.tune(tf=f"3{top}/({bottom}(0.3s+1))", rule=rule, kind=kind)
    except softpid.InputError as error:
        assert "Use --rule" in str(error)
        return
    lag = found.kd / (found.kp or 1) / 10
    controller = np.polyadd(np.polymul([found.kp, found.ki], [lag, 1]), [found.kd, 0, 0])
    numerator = 3 * np.polymul([*leads, 1], controller)
    times = [*lags, 0.3, *filter(None, [lag])]
    denominator = np.polymul(np.poly([-1 / t for t in times]) * np.prod(times), [1, 0])
    assert np.roots(np.polyadd(numerator, denominator)).real.max() < 0
