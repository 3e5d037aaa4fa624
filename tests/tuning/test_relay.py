import numpy as np
import pytest
from pytest import approx

import softpid
from softpid.blocks.loop import relay
from softpid.engine.machine import Machine
from softpid.tuning.autotune.rehearsal import rehearse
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
    ports = ("pv", "out", "relay_phase", "relay_gain", "relay_period")
    result = softpid.simulate(system, signals=[f"loop.{port}" for port in ports])
    return {port: result[f"loop.{port}"] for port in ports}


@pytest.mark.parametrize(("noise", "seed"), [(0.02, 0), (0.1, 1), (0.3, 2), (0.3, 3)])
@pytest.mark.parametrize("sign", [1, -1])
def test_finds_the_ultimate_cycle_through_noise(sign, noise, seed):
    signals = run(rig(f"{sign} {PLANT}", noise=noise, seed=seed, mode="manual", manual=40))
    assert signals["relay_phase"][-1] == relay.DONE
    found = signals["relay_gain"][-1], signals["relay_period"][-1]
    assert found == approx((sign * 8.50, 7.44), rel=0.12)


def test_a_stepped_simulation_is_judged_too():
    run = softpid.Simulation(rig().with_values({"event": []}))
    for _ in range(2):
        run.set("loop.loop.relay.start", True)
        run.step()
        assert run["loop.relay_phase"] == relay.TESTING
        run.step(1000)
        assert run["loop.relay_gain"] == approx(8.5, rel=0.1)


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
    assert found.relay == approx({"ultimate_gain": gain, "ultimate_period": period}, rel=0.05)
    assert found.stable and found.ms == approx(1.6, abs=0.2)


@pytest.mark.parametrize(("kind", "ms"), [("pi", 1.4), ("pid", 1.8)])
def test_tuning_a_config_by_relay_gives_the_optimum_at_the_stated_ms(kind, ms):
    found, best = (
        softpid.tune(rig(), rule=rule, kind=kind, ms=ms).loops["loop"]
        for rule in ("relay", "optimal")
    )
    assert found.relay == approx({"ultimate_gain": 8.50, "ultimate_period": 7.44}, rel=0.1)
    assert (found.kp, found.ki, found.ms) == approx((best.kp, best.ki, ms), rel=0.1)


def test_a_classic_rule_can_still_be_chosen():
    found = rehearse(rig(noise=0.01, relay={"rule": "Tyreus-Luyben"}), "loop").status()
    kc, ti = approx(8.50 / 3.2, rel=0.05), approx(7.44 * 2.2, rel=0.05)
    assert found["proposal"] == {"kc": kc, "ti": ti, "td": None, "action": "reverse"}


def test_the_predicted_response_is_what_the_tuning_gives():
    found = rehearse(rig(noise=0.01), "loop").status()
    step = [event(0, "loop.loop.setpoint", 51)]
    tuned = rig(noise=None, pid=found["proposal"] | {"td": 0}).with_values({"event": step})
    result, predicted = softpid.simulate(tuned), found["response"]
    actual = np.interp(predicted["time"], result.time, result["loop.pv"] - 50)
    assert actual == approx(predicted["setpoint"], abs=0.03)
    margins = softpid.analyze(tuned).loops["loop"]
    for key in ("ms", "gain_margin", "phase_margin"):
        assert found[key] == approx(margins[key], rel=0.03)


def test_a_slow_heater_is_not_timed_out():
    system = rig("2 exp(-600s)/((9000s+1)(500s+1))", mode="manual", manual=40)
    found = rehearse(system.with_values({"tick": 5}), "loop").status()
    assert found["state"] == "done" and found["elapsed"] > 3 * 3600


def test_a_pv_that_never_answers_ends_the_test_after_an_hour():
    found = rehearse(rig("1e-9/(10s+1)", mode="manual", manual=40), "loop").status()
    assert "timed out" in found["reason"] and found["elapsed"] == approx(3600, abs=10)


def test_a_swing_that_is_lost_in_the_noise_gives_no_tuning():
    system = rig("exp(-s)/(2000s+1)", noise=0.5, mode="manual", manual=40, relay={"cycles": 3})
    found = rehearse(system, "loop").status()
    assert found["state"] == "aborted" and "noise" in found["reason"] and "proposal" not in found


def test_the_swing_is_kept_small_enough_for_the_bounds():
    bounds = {"amplitude": 30, "pv_limits": [48, 52], "output_limits": [20, 60]}
    signals = run(rig(noise=0.01, relay=bounds))
    assert signals["relay_gain"][-1] == approx(8.5, rel=0.1)
    assert 48 < signals["pv"].min() < signals["pv"].max() < 52
    assert 20 <= signals["out"].min() < signals["out"].max() <= 60


@pytest.mark.parametrize("events", [[], [event(16, "loop.loop.relay.abort", True)]])
@pytest.mark.parametrize("keys", [{}, {"mode": "manual", "manual": 40}], ids=["auto", "manual"])
def test_the_rate_limit_holds_there_and_back(keys, events):
    signals = run(rig(noise=0.01, events=events, pid={"kc": 1, "ti": 10, "rate_limit": 2}, **keys))
    assert np.abs(np.diff(signals["out"])).max() == approx(0.2)
    assert signals["relay_phase"][-1] == (relay.STOPPED if events else relay.DONE)
    assert signals["out"][-1] == approx(40, abs=0.05)


@pytest.mark.parametrize("keys", [{}, {"mode": "manual", "manual": 40}], ids=["auto", "manual"])
def test_the_loop_carries_on_as_it_was(keys):
    signals = run(rig(noise=1e-4, events=[event(250, "loop.loop.setpoint", 53)], **keys))
    end = int(np.argmax(signals["relay_phase"] == relay.DONE))
    assert signals["out"][end : end + 2] == approx(40, abs=0.1) and end > 100
    assert signals["out"][2500] - signals["out"][2499] == approx(0 if keys else 3.03, abs=0.01)


def test_with_no_judge_the_output_is_given_back_after_the_last_cycle():
    machine = Machine(rig(mode="manual", manual=40, relay={"cycles": 4}), record=["loop.out"])
    out = machine.advance(3000)["loop.out"]
    assert np.count_nonzero(np.diff(out) < -1) == 4 and out[-2000:] == approx(40)


@pytest.mark.parametrize(
    ("path", "value", "phase", "output"),
    [
        ("loop.loop.sensor.fault", "open_wire", relay.FAULT, 7),
        ("loop.loop.mode", "off", relay.STOPPED, 7),
        ("loop.loop.relay.abort", True, relay.STOPPED, 40),
        ("loop.loop.relay.timeout", 10, relay.TIMED_OUT, 40),
        ("loop.loop.setpoint", 30, relay.NEW_SETPOINT, approx(20, abs=2)),
        ("plant.plant.offset", 65, relay.PV_LIMIT, approx(25, abs=2)),
    ],
)
def test_ends_on_the_tick_that_something_goes_wrong(path, value, phase, output):
    signals = run(rig(events=[event(20, path, value)], safe_output=7))
    assert (signals["relay_phase"][-1], signals["relay_gain"][-1]) == (phase, 0)
    end = int(np.argmax(signals["relay_phase"] > 2))
    assert end in (200, 201)
    assert signals["out"][end] == (approx(output, abs=0.2) if isinstance(output, int) else output)


@pytest.mark.parametrize("start", [60, 700, 900, 1100])
def test_a_kettle_that_is_still_warming_is_left_to_arrive_first(start):
    kettle = transfer("1.6 exp(-10s)/((3000s+1)(30s+1))", "loop.valve", offset=20)
    loop = {"pv": "kettle.y", "setpoint": 25, "pid": {"kc": 10, "ti": 600}, "sensor": {"bits": 11}}
    events = [event(10, "loop.loop.setpoint", 66), event(start, "loop.loop.relay.start", True)]
    system = config(duration=9000, plant={"kettle": kettle}, loop={"loop": loop}, event=events)
    result = softpid.simulate(system)
    assert result["loop.relay_phase"][-1] == relay.DONE and result["loop.pv"].max() < 67.5
    ultimate = softpid.analyze(system).loops["loop"].ultimate_gain
    assert result["loop.relay_gain"][-1] == approx(ultimate, rel=0.15)


def test_a_loop_that_never_arrives_is_never_swung():
    found = rehearse(rig(setpoint=99, pid={"kc": 1, "ti": 10, "limits": [0, 60]}), "loop")
    assert "never settled" in found.status()["reason"] and found.swings.began is None


def test_an_upset_that_stops_the_cycle_gives_the_loop_back():
    system = rig("exp(-20s)/(300s+1)", noise=0.01, pid={"kc": 3, "ti": 200})
    second = rehearse(system, "loop").swings.ends[1]
    events = [event(0, "loop.loop.relay.start", True), event(second, "plant.plant.rest", 58)]
    signals = run(system.with_values({"duration": 3000, "event": events}))
    assert signals["relay_phase"][-1] == relay.UPSET and signals["pv"].min() > 42


def test_a_trip_wins():
    signals = run(rig(alarms={"high_high": 51, "trip": ["high_high"]}, safe_output=7))
    assert signals["relay_phase"][-1] == relay.FAULT
    assert (signals["out"][np.argmax(signals["pv"] >= 51) :] == 7).all()


def test_an_output_at_its_limit_is_left_alone():
    signals = run(rig(pid={"kc": 1, "ti": 10, "limits": [40, 100]}, noise=1e-4))
    assert signals["relay_phase"][-1] == relay.NO_ROOM
    assert signals["out"] == approx(40, abs=0.01)


def test_a_smith_predictor_gets_no_tuning():
    found = rehearse(rig(smith={"model": PLANT}), "loop").status()
    assert "Smith" in found["reason"] and found["cycles"] == 0
