import numpy as np
import pytest
from pytest import approx

import softpid
from softpid.tuning import autotune
from support import config, event, transfer

PLANT = "exp(-2s)/(10s+1)"


def rig(path=PLANT, events=(), noise=0.1, seed=1, **keys):
    loop = {"pv": "plant.y", "setpoint": 50, "pid": {"kc": 1, "ti": 10}} | keys
    loop["sensor"] = {"noise": noise, "seed": seed}
    return config(
        tick=0.1,
        duration=300,
        plant={"plant": transfer(path, "loop.valve", rest=40, offset=50)},
        loop={"loop": loop},
        event=[event(5, "loop.loop.relay.start", True), *events],
    )


def run(system):
    ports = ("pv", "pv_true", "out", *autotune.PORTS)
    result = softpid.simulate(system, signals=[f"loop.{port}" for port in ports])
    signals = {port: result[f"loop.{port}"] for port in ports}
    last = {port: float(values[-1]) for port, values in signals.items()}
    return signals, autotune.status(system.loop["loop"], last)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("noise", [0.02, 0.1, 0.3])
@pytest.mark.parametrize(("sign", "action"), [("", "reverse"), ("-", "direct")])
def test_finds_the_ultimate_cycle_through_noise(sign, action, noise, seed):
    found = run(rig(sign + PLANT, noise=noise, seed=seed, mode="manual", manual=40))[1]
    assert (found["ultimate_gain"], found["ultimate_period"]) == approx((8.50, 7.44), rel=0.1)
    assert found["proposal"] == {
        "kc": approx(found["ultimate_gain"] / 3.2),
        "ti": approx(found["ultimate_period"] * 2.2),
        "td": None,
        "action": action,
    }


@pytest.mark.parametrize(
    ("tf", "gain", "period"),
    [
        ("2/(3s+1)^3", 4, 6 * np.pi / np.sqrt(3)),
        ("-0.3 exp(-2s)/s", np.pi / 1.2, 8),
        ("2(1-s)/((2s+1)(s+1))", 1.5, np.pi * np.sqrt(2)),
    ],
)
def test_other_plants(tf, gain, period):
    found = softpid.tune(tf=tf, rule="relay")
    assert found.relay == approx({"ultimate_gain": gain, "ultimate_period": period}, rel=0.04)
    assert found.stable


def test_tuning_a_config_by_relay():
    found = softpid.tune(rig(), rule="relay", kind="pid").loops["loop"]
    assert found["relay"] == approx({"ultimate_gain": 8.50, "ultimate_period": 7.44}, rel=0.1)
    assert found["td"] == approx(found["relay"]["ultimate_period"] / 6.3)


def test_the_swing_is_kept_small_enough_for_the_bounds():
    bounds = {"amplitude": 30, "pv_limits": [48, 52], "output_limits": [20, 90]}
    signals, found = run(rig(noise=0.01, relay=bounds))
    assert found["ultimate_gain"] == approx(8.5, rel=0.1)
    assert 48 < signals["pv"].min() < signals["pv"].max() < 52
    assert 20 <= signals["out"].min() < signals["out"].max() <= 60.1


@pytest.mark.parametrize("keys", [{}, {"mode": "manual", "manual": 40}], ids=["auto", "manual"])
def test_the_loop_carries_on_as_it_was(keys):
    signals, found = run(rig(noise=1e-4, events=[event(250, "loop.loop.setpoint", 53)], **keys))
    end = int(np.argmax(signals["relay_phase"] == 2))
    assert found["state"] == "done"
    assert signals["out"][end : end + 2] == approx(40, abs=0.1)
    assert signals["out"][2500] - signals["out"][2499] == approx(0 if keys else 3.03, abs=0.01)


@pytest.mark.parametrize(
    ("path", "value", "reason", "output"),
    [
        ("loop.loop.sensor.fault", "open_wire", "PV was not good", 7),
        ("loop.loop.mode", "off", "stopped", 7),
        ("loop.loop.relay.abort", True, "stopped", 40),
        ("loop.loop.relay.timeout", 10, "timed out", 40),
        ("plant.plant.offset", 65, "PV reached a limit", 40),
    ],
)
def test_ends_on_the_tick_that_something_goes_wrong(path, value, reason, output):
    signals, found = run(rig(events=[event(30, path, value)], safe_output=7))
    assert found["state"] == "aborted"
    assert reason in found["reason"]
    assert "proposal" not in found
    end = int(np.argmax(signals["relay_phase"] > 2))
    assert end in (300, 301)
    assert signals["out"][end] == approx(output, abs=0.2)


def test_a_trip_wins():
    signals, found = run(rig(alarms={"high_high": 51, "trip": ["high_high"]}, safe_output=7))
    assert "tripped" in found["reason"]
    assert (signals["out"][np.argmax(signals["pv"] >= 51) :] == 7).all()


def test_an_output_at_its_limit_is_left_alone():
    signals, found = run(rig(pid={"kc": 1, "ti": 10, "limits": [40, 100]}, noise=1e-4))
    assert "at a limit" in found["reason"]
    assert signals["out"] == approx(40, abs=0.01)


@pytest.mark.parametrize(
    "options", [{"amplitude": 0}, {"amplitude": float("nan")}, {"pv_limits": [9, 1]}, {"abort": 1}]
)
def test_bad_settings_are_refused(options):
    with pytest.raises(softpid.InputError, match=next(iter(options))):
        autotune.start(rig().loop["loop"], options)
