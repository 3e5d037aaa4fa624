"""A loop closed round a plant, against closed forms."""

import math

import numpy as np
import pytest

from softpid import PID, Simulation, simulate
from support import config, event, transfer

K, TAU = 1.6, 25.0


def closed(pid, events=(), tick=0.002, duration=120, path=f"{K}/({TAU}s+1)", **loop):
    loop = {"pv": "p.y", "setpoint": 40, "pid": pid} | loop
    plant = transfer(path, "l.valve")
    return config(
        tick=tick, duration=duration, plant={"p": plant}, loop={"l": loop}, event=list(events)
    )


STEP = [event(0, "loop.l.setpoint", 45)]


def test_p_control_leaves_its_offset_and_is_faster():
    result = simulate(closed({"kc": 2.5}, STEP))
    gain = K * 2.5
    exact = 40 + 5 * gain / (1 + gain) * (1 - np.exp(-result.time * (1 + gain) / TAU))
    assert result["l.pv"] == pytest.approx(exact, abs=1e-3)
    assert result.loops["l"]["steps"][0]["offset"] == pytest.approx(5 / (1 + gain))


@pytest.mark.parametrize(
    ("pid", "zeta", "tau"),
    [
        ({"ki": 0.1}, 0.5 / math.sqrt(K * 0.1 * TAU), math.sqrt(TAU / (K * 0.1))),
        # With b = 0 there is no zero, so PI too gives a pure second-order step.
        ({"kc": 1.5, "ti": 2, "b": 0}, 1.7 * math.sqrt(2 / (TAU * 2.4)), math.sqrt(TAU * 2 / 2.4)),
    ],
)
def test_integral_action_gives_a_second_order_step(pid, zeta, tau):
    (step,) = simulate(closed(pid, STEP, duration=900), signals=()).loops["l"]["steps"]
    root = math.sqrt(1 - zeta**2)
    overshoot = math.exp(-math.pi * zeta / root)
    t = np.linspace(0, 900, 900_001)
    error = np.exp(-zeta * t / tau) / root * np.sin(root * t / tau + math.acos(zeta))
    assert step == {
        "at": 0,
        "size": 5,
        "overshoot": pytest.approx(overshoot, rel=2e-3),
        "decay_ratio": pytest.approx(overshoot**2, rel=2e-3),
        "rise_time": pytest.approx(tau * (math.pi - math.acos(zeta)) / root, rel=2e-3),
        "response_time": pytest.approx(t[abs(error) > 0.05][-1], rel=2e-3),
        "period": pytest.approx(2 * math.pi * tau / root, rel=2e-3),
        "offset": pytest.approx(0, abs=1e-5),
    }


def test_scores_of_an_exponential_error():
    # With ti = τ the error is 5·exp(-t/τc), and the output steps by 5·kc, then falls to 5/K.
    scores = simulate(closed({"kc": 2.5, "ti": TAU}, STEP, duration=200), signals=()).loops["l"]
    tau = TAU / (K * 2.5)
    exact = {"ie": 5 * tau, "iae": 5 * tau, "ise": 12.5 * tau, "itae": 5 * tau**2}
    exact |= {"travel": 25 - 5 / K, "time_saturated": 0}
    assert {name: scores[name] for name in exact} == pytest.approx(exact, rel=1e-3)


def test_time_saturated():
    scores = simulate(closed({"kc": 90, "limits": [0, 60]}, STEP)).loops["l"]
    leaves_at = 45 - (60 - 25) / 90  # the PV at which P lets go
    assert scores["time_saturated"] == pytest.approx(
        TAU * math.log(56 / (96 - leaves_at)), abs=0.01
    )


def test_a_loop_is_the_stand_alone_controller_in_percent():
    pid = {"kc": 1.3, "ti": 18, "td": 2, "b": 0.7, "bias": 25, "pv_filter": 1.5, "rate_limit": 4}
    steps = [event(3, "loop.l.setpoint", 60), event(70, "loop.l.setpoint", 22)]
    result = simulate(closed(pid, steps, tick=0.5, sensor={"range": [20, 70], "noise": 0.1}))
    alone = PID(**pid)
    alone.step(40, 40, 0.5)
    rows = zip((result["l.sp"] - 20) * 2, result["l.pv_pct"], strict=True)
    assert result["l.out"] == pytest.approx([alone.step(sp, pv, 0.5) for sp, pv in rows])


def test_a_run_starts_at_rest_on_the_default_bias():
    loop = closed(
        {"kc": 3, "ti": 9, "td": 1, "b": 0.4}, tick=1, sensor={"lag": 2, "dead_time": 1.5}
    )
    result = simulate(loop)
    assert result["l.out"] == pytest.approx(40 / K, abs=1e-9)
    assert result["l.pv"] == pytest.approx(40, abs=1e-9)


def test_an_unreachable_setpoint_starts_from_the_safe_output():
    result = simulate(closed({"kc": 3}, tick=1, path="0.2/(9s+1)", safe_output=15))
    assert result["l.pv"][0] == pytest.approx(3)


def test_a_loop_with_a_period_acts_as_at_that_tick():
    pid = {"kc": 2, "ti": 15, "td": 2}
    slow = simulate(closed(pid, STEP, tick=3))
    fast = simulate(closed(pid, STEP, tick=0.1, every=3))
    assert fast["l.out"] == pytest.approx(np.repeat(slow["l.out"], 30)[:1201])


@pytest.mark.parametrize("resume", ["integral", "bumpless"])
def test_a_bad_pv_gives_the_safe_output_at_once_and_is_recovered_from(resume):
    events = [
        event(7, "loop.l.sensor.fault", "open_wire"),
        event(30, "loop.l.sensor.fault", "none"),
    ]
    pid = {"kc": 2, "ti": 20, "resume": resume}
    result = simulate(closed(pid, events, tick=1, every=5, safe_output=10))
    assert result["l.out"][[6, 7, 29]] == pytest.approx([25, 10, 10])
    error = 40 - result["l.pv"][30]
    start = 25 + 2 * error if resume == "integral" else 10
    assert result["l.out"][30] == pytest.approx(start + 0.1 * error)


def test_hold_on_a_bad_pv():
    events = [event(7, "loop.l.sensor.fault", "open_wire")]
    result = simulate(closed({"kc": 2, "ti": 20}, events, tick=1, on_bad_pv="hold"))
    assert result["l.out"] == pytest.approx(25)


def test_a_ramped_gain_neither_bumps_nor_freezes_the_loop():
    events = [*STEP, event(2, "loop.l.pid.kc", 4, over=60)]
    result = simulate(closed({"kc": 1, "ti": 20}, events, tick=0.1, duration=300))
    assert abs(np.diff(result["l.out"])).max() < 0.05
    assert result["l.pv"][-1] == pytest.approx(45, abs=1e-3)


def test_a_link_delays_loses_and_jitters():
    pid = {"kc": 1, "ti": 20}
    late = simulate(closed(pid, STEP, tick=0.5, link={"delay": 3.2}))
    same = simulate(closed(pid, STEP, tick=0.5, path=f"{K} exp(-3.2s)/({TAU}s+1)"))
    assert late["l.pv"] == pytest.approx(same["l.pv"])

    def sample_times(link):
        loop = closed(pid, tick=0.1, duration=5000, every=1, sensor={"noise": 1}, link=link)
        result = simulate(loop, signals=["l.out"])
        return result.time[1:][np.diff(result["l.out"]) != 0]

    assert len(sample_times({"loss": 0.3})) == pytest.approx(3500, rel=0.03)
    lateness = sample_times({"jitter": 0.4}) % 1
    assert (len(lateness), lateness.mean()) == pytest.approx((5000, 0.2), rel=0.03)


def on_device(stale_after=10, **loop):
    loop = {"pv": "probe", "setpoint": 50, "pid": {"kc": 2, "ti": 20, "bias": 40}} | loop
    probe = {"topic": "t", "stale_after": stale_after}
    return Simulation(config(input={"probe": probe}, loop={"l": loop}))


def test_a_sensor_that_never_reports_gives_the_safe_output_and_an_alarm():
    run = on_device(safe_output=7)
    for _ in range(3):
        run.step()
        assert (run["l.out"], run["l.quality"], run["l.alarm_bad_pv"]) == (7, 2, 1)
    run.feed("probe", 45)
    run.step()
    assert (run["l.out"], run["l.alarm_bad_pv"]) == (pytest.approx(50.5), 0)
    assert run["l.unacknowledged"] == 0


def test_a_steady_sensor_stays_good_until_it_falls_silent():
    run = on_device()
    for _ in range(20):
        run.feed("probe", 50)
        run.step(11)
        assert (run["l.out"], run["l.quality"]) == (40, 0)
    run.step()
    assert (run["l.out"], run["l.quality"]) == (0, 1)


def test_update_on_reading_integrates_the_true_elapsed_time():
    run = on_device(stale_after=100, update="reading")
    run.feed("probe", 50)
    run.step(37)
    run.feed("probe", 45)
    run.step()
    assert run["l.out"] == pytest.approx(50 + 37 * 0.5)
    run.step(20)
    assert run["l.out"] == pytest.approx(50 + 37 * 0.5)
