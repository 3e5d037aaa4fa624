"""A controller in Python, and the faults of links, which a stepped run makes exact."""

import math
import runpy
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import softpid
from support import CONFIGS, config, event, transfer

RIG = CONFIGS / "thermostat_rig.toml"


def ramp(*events, link=(), **output):
    """Its output `t` is the time, and its input `back` is judged."""
    expect = [{"signal": "back", "min": -1e6}]
    return config(
        tick=2,
        duration=2000,
        block={"r": {"type": "value", "value": 0}},
        output={"t": {"from": "r.out", "topic": "t", "link": dict(link)} | output},
        input={"back": {"topic": "back", "stale_after": 7, "sentinels": [-127]}},
        event=[event(0, "block.r.value", 2000, over=2000)],
        scenario=[{"name": "s", "event": list(events), "expect": expect}],
    )


def seen(system):
    values = []
    softpid.test(system, lambda t, dt, outputs: values.append(outputs["t"]) or t)
    return np.array(values, float)


def test_the_examples_firmware_and_softpids_own_loop_pass_the_same_scenarios():
    assert softpid.test(RIG, runpy.run_path(str(CONFIGS / "thermostat_firmware.py"))["Thermostat"])
    loop = {"pv": "probe.pv", "setpoint": "sp.out", "pid": {"kc": 6, "ti": 100, "td": 5, "bias": 0}}
    loop |= {"alarms": {"no_response": "2 min", "response": 0.01, "trip": ["no_response"]}}
    loop |= {"sensor": {"range": [10, 110]}}
    own = {"external": None, "input": None, "output": None, "loop.FW": loop}
    result = softpid.test(RIG, values=own | {"plant.pot.inputs.heat": "FW.out"})
    assert result.mode == "in simulation"
    assert result, str(result)


@settings(max_examples=5)
@given(st.floats(0.3, 3), st.floats(20, 200), st.floats(4, 9), st.sampled_from([0.53, 3.01]))
def test_the_link_adds_no_dead_time(kc, ti, delay, tick):
    keys = {"kc": kc, "ti": ti, "td": 2, "bias": 25}
    shared = {"tick": tick, "duration": 300, "block": {"sp": {"type": "value", "value": 40}}}
    shared["event"] = [event(9, "block.sp.value", 47), event(150, "plant.p.offset", -4)]
    path = f"1.6 exp(-{delay + 0.1:.2f}s)/(45s+1)"
    loop = {"pv": "p.y", "setpoint": "sp.out", "pid": keys}
    inside = config(plant={"p": transfer(path, "L.out")}, loop={"L": loop}, **shared)
    outside = config(
        plant={"p": transfer(path, "u")},
        input={"u": {"topic": "u", "initial": 25}},
        output={k: {"from": s, "topic": k} for k, s in (("y", "p.y"), ("sp", "sp.out"))},
        external={"L": {"pv": "p.y", "setpoint": "sp.out", "out": "u"}},
        scenario=[{"name": "s"}],
        **shared,
    )
    pid = softpid.PID(**keys)
    result = softpid.test(outside, lambda t, dt, now: {"u": pid.step(now["sp"], now["y"], dt)})
    ours, theirs = softpid.simulate(inside).loops["L"], result.scenarios[0].loops["L"]
    (step,), (same,) = ours.pop("steps"), theirs.pop("steps")
    assert all(same[key] == approx(value, abs=1e-6) for key, value in step.items() if value)
    assert theirs == approx(ours, rel=1e-9)


def test_delay_silence_and_a_code_on_an_output():
    values = seen(
        ramp(
            event(100, "output.t.link.delay", "5 s"),
            event(200, "output.t.link", {"delay": 0, "silent": True}),
            event(300, "OUTPUT.t.link.Silent", False),
            event(400, "output.t.link.code", -127),
            event(500, "output.t.link.code", "none"),
        )
    )
    expected = 2.0 * np.arange(1001)
    expected[50:53], expected[53:103], expected[103:150] = np.nan, expected[50:100].copy(), np.nan
    expected[200:250] = -127
    assert values == approx(expected, nan_ok=True)


def test_loss_and_jitter_are_seeded_and_keep_the_order():
    lossy = seen(ramp(link={"loss": 0.3}))
    assert np.isnan(lossy).mean() == approx(0.3, abs=4 * math.sqrt(0.21 / 1001))
    assert np.array_equal(lossy, seen(ramp(link={"loss": 0.3})), equal_nan=True)
    assert not np.array_equal(lossy, seen(ramp(link={"loss": 0.3, "seed": 1})), equal_nan=True)
    late = seen(ramp(link={"delay": 2, "jitter": 6}))
    ages = (2.0 * np.arange(1001) - late)[np.isfinite(late)][1:]
    assert set(ages.round(6)) == {4, 6, 8} and (np.diff(late[np.isfinite(late)]) > 0).all()


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [("silent", True, "stale at 106 s"), ("code", -127, "bad at 100 s"), ("delay", 9, "stale")],
)
def test_faults_on_an_input(key, value, message):
    result = softpid.test(ramp(event(100, f"input.back.link.{key}", value)), lambda t, dt, _: t)
    assert result.verdict == "fail" and f"back is {message}" in str(result)


def test_outputs_come_on_the_devices_scale_and_may_be_plain_numbers():
    assert seen(ramp(range=[4, 20], decimals=1))[:3].tolist() == [4, 4.3, 4.6]
    constant = ramp(**{"from": 60.5})
    assert set(seen(constant)) == {60.5}
    changed = constant.with_values({"output.t.from": 7})
    assert set(seen(changed)) == {7} and list(changed.block) == ["r", "t_value"]


@pytest.mark.parametrize(
    ("answer", "verdict", "message"),
    [
        (lambda t: 1 / (t - 8), "invalid", "raised ZeroDivisionError"),
        (lambda t: sys.exit(), "invalid", "raised SystemExit"),
        (lambda t: None, "fail", "never gave a usable value to back"),
        (lambda t: {"bakc": 1}, "invalid", "did you mean 'back'"),
        (lambda t: math.nan if t == 8 else 1, "fail", "back is bad at 8 s"),
        (lambda t: "high", "fail", "back is bad at 0 s"),
    ],
)
def test_a_controller_that_goes_wrong(answer, verdict, message):
    result = softpid.test(ramp(), lambda t, dt, outputs: answer(t))
    assert (result.verdict, message in str(result), bool(result)) == (verdict, True, False)


@pytest.mark.parametrize("answer", [lambda t: "ON", lambda t: math.nan, lambda t: None if t else 1])
@pytest.mark.parametrize("link", ["output.t.link.loss", "input.back.link.loss"])
def test_without_values_it_cannot_pass_even_behind_a_poor_link(answer, link):
    system = ramp().with_values({link: "1%", "scenario.0.expect": [{"signal": "r.out", "min": 0}]})
    assert softpid.test(system, lambda t, dt, outputs: answer(t)).verdict == "invalid"
    assert softpid.test(system, lambda t, dt, outputs: np.bool_(t)).verdict == "pass"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (event(1, "output.t.link.los", 0.1), "did you mean 'loss'"),
        (event(1, "output.t.link.loss", 30), "less than or equal to 1"),
        (event(1, "output.tt.link.loss", 0.1), "did you mean 't'"),
        (event(1, "output.t.link.delay", 3, over=5), "cannot be ramped"),
    ],
)
def test_a_fault_that_cannot_be_made_is_refused(change, message):
    with pytest.raises(softpid.InputError, match=message):
        softpid.check(ramp(change))


def test_a_fault_outside_a_scenario_is_announced():
    warnings = softpid.check(ramp(link={"loss": 0.1}))["warnings"]
    assert any("output.t.link injects a fault" in warning for warning in warnings)


def tank(expect):
    """A controller that returns the level which it wants, as the plant's gain is 1."""
    return config(
        duration=400,
        block={"sp": {"type": "value", "value": 40}},
        plant={"p": transfer("1/(17s+1)", "u")},
        input={"u": {"topic": "u", "stale_after": 10, "fallback": 40}},
        output={"sp": {"from": "sp.out", "topic": "sp"}},
        external={"FW": {"pv": "p.y", "setpoint": "sp.out", "out": "u"}},
        event=[event(100, "block.sp.value", 50)],
        scenario=[{"name": "s", "expect": [expect]}],
    )


@pytest.mark.parametrize("measure", ["overshoot", "decay_ratio", "response_time"])
@pytest.mark.parametrize(("share", "passes"), [(1, True), (0.7, True), (0.1, False), (-1, False)])
def test_a_pv_that_does_not_follow_its_setpoint_passes_no_step_measure(measure, share, passes):
    limit = 99 if measure == "response_time" else 0.2
    system = tank({"score": f"FW.{measure}", "from": 100, "max": limit})
    result = softpid.test(system, lambda t, dt, outputs: 40 + share * (outputs["sp"] - 40))
    assert bool(result) == passes and passes != ("does not follow" in str(result))


@pytest.mark.parametrize(("until", "verdict"), [(55, "pass"), (999, "invalid")])
def test_a_controller_that_goes_on_giving_nan_cannot_pass(until, verdict, tmp_path):
    system = tank({"signal": "p.y", "max": 99})
    result = softpid.test(system, lambda t, dt, outputs: math.nan if 50 < t < until else 40)
    assert result.verdict == verdict
    assert ("no usable value since t = 50 s" in str(result)) == (verdict == "invalid")


def test_a_call_that_is_refused_leaves_no_earlier_report(tmp_path):
    system, junit = tank({"signal": "p.y", "max": 99}), tmp_path / "j.xml"
    assert softpid.test(system, lambda t, dt, outputs: 40, junit=junit) and junit.exists()
    with pytest.raises(softpid.InputError):
        softpid.test(system, lambda t, dt, outputs: 40, junit=junit, only="none such")
    assert not junit.exists()
