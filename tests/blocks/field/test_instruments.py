import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from softpid import Simulation, simulate
from support import config, event


def sensed(value, events=(), duration=20, **sensor):
    document = {"sensor": {"s": {"input": value} | sensor}, "event": list(events)}
    return simulate(config(duration=duration, **document))


def stroked(demands, duration=20, tick=1, **valve):
    events = [event(at, "valve.v.input", to) for at, to in demands[1:]]
    table = {"input": demands[0][1]} | valve
    return simulate(config(tick=tick, duration=duration, valve={"v": table}, event=events))


@pytest.mark.parametrize("celsius", [50, 62.5, 75, 100])
def test_range_to_current_to_percent(celsius):
    result = sensed(celsius, range=[50, 100])
    assert result["s.pv_ma"][0] == pytest.approx(0.32 * celsius - 12)
    assert result["s.pv_pct"][0] == pytest.approx(2 * (celsius - 50))


@pytest.mark.parametrize(("celsius", "ma"), [(0, 3.8), (500, 20.5)])
def test_a_measurement_saturates_inside_ne43_and_stays_good(celsius, ma):
    result = sensed(celsius, range=[50, 100])
    assert (result["s.pv_ma"][0], result["s.quality"][0]) == (pytest.approx(ma), 0)


@pytest.mark.parametrize(
    ("ma", "quality"), [(0, 2), (3.6, 2), (3.7, 0), (12, 0), (20.9, 0), (21, 2), (24, 2)]
)
def test_ne43_on_a_raw_current(ma, quality):
    result = sensed(12, [event(1, "sensor.s.input", ma)], range=[50, 100], signal="mA")
    assert result["s.quality"][1] == quality
    assert result["s.pv"][1] == pytest.approx(
        75 if quality else (np.clip(ma, 3.8, 20.5) + 12) / 0.32
    )


@given(st.floats(-1e4, 1e4), st.floats(1e-2, 1e4), st.floats(0, 1))
def test_scaling_survives_the_round_trip_through_a_current(low, span, share):
    value, limits = low + share * span, [low, low + span]
    sensors = {
        "out": {"input": value, "range": limits},
        "back": {"input": "out.pv_ma", "range": limits, "signal": "ma"},
    }
    result = simulate(config(duration=0, sensor=sensors))
    assert result["back.pv"][0] == pytest.approx(value, abs=1e-9 * span + 1e-11)
    assert result["back.pv_pct"][0] == pytest.approx(100 * share, abs=1e-6)


@pytest.mark.parametrize(
    ("keys", "denominator"),
    [
        ({"lag": 3.3}, [3.3, 1]),
        ({"lag": 3, "lag2": 1.5}, [4.5, 4.5, 1]),
        ({"lag": 2, "damping": 0.4}, [4, 1.6, 1]),
    ],
)
def test_sensor_dynamics_with_dead_time(keys, denominator):
    result = sensed(10, [event(0, "sensor.s.input", 30)], dead_time=2.5, **keys)
    exact = signal.step(([20], denominator), T=np.arange(36) / 2)[1][1::2]
    assert result["s.pv"] == pytest.approx(10 + np.r_[0, 0, 0, exact], abs=1e-9)


def test_noise_is_normal_white_and_seeded():
    one, again, other = (sensed(50, duration=40000, noise=0.7, seed=s)["s.pv"] for s in (4, 4, 5))
    assert (one == again).all()
    assert (one.mean(), one.std()) == pytest.approx((50, 0.7), abs=0.015)
    assert np.mean(abs(one - 50) > 1.96 * 0.7) == pytest.approx(0.05, abs=0.005)
    assert abs(np.corrcoef(one[1:], one[:-1])[0, 1]) < 0.02
    assert abs(np.corrcoef(one, other)[0, 1]) < 0.02


def test_converter_bits():
    result = sensed(50, [event(0, "sensor.s.input", 120, over=200)], 200, range=[50, 120], bits=3)
    assert np.unique(result["s.pv"]) == pytest.approx(np.arange(50, 121, 10))


@pytest.mark.parametrize(
    ("fault", "ma", "quality"), [("open_wire", 0, 2), ("short_circuit", 22, 2), ("frozen", 8, 0)]
)
def test_injected_faults(fault, ma, quality):
    events = [
        event(3, "sensor.s.fault", fault),
        event(5, "sensor.s.input", 60),
        event(9, "sensor.s.fault", "none"),
    ]
    result = sensed(25, events)
    assert [result[f"s.{port}"][7] for port in ("pv", "pv_ma", "quality")] == [25, ma, quality]
    assert (result["s.pv"][9], result["s.quality"][9]) == (60, 0)


def test_drift():
    result = sensed(25, [event(4, "sensor.s.drift", 0.3)])
    assert result["s.pv"] == pytest.approx(25 + 0.3 * np.maximum(result.time - 4, 0))


def test_a_real_device_gets_no_simulated_lag_or_noise():
    sensor = {"input": "probe", "lag": 30, "noise": 5}
    run = Simulation(config(input={"probe": {"topic": "t"}}, sensor={"s": sensor}))
    run.feed("probe", 61.5)
    run.step()
    assert run["s.pv"] == 61.5


@pytest.mark.parametrize(
    ("fail", "percent", "ma", "psi"),
    [("closed", 0, 4, 3), ("closed", 50, 12, 9), ("closed", 100, 20, 15), ("open", 0, 20, 15)],
)
def test_valve_signals(fail, percent, ma, psi):
    result = stroked([(0, percent)], fail=fail, range=[100, 160])
    got = [result[f"v.{port}"][0] for port in ("out_ma", "out_psi", "valve")]
    assert got == pytest.approx([ma, psi, 100 + 0.6 * percent])


@pytest.mark.parametrize(
    ("trim", "flow"), [("equal_percentage", 30**-0.64), ("quick_opening", 0.6)]
)
def test_trim(trim, flow):
    assert stroked([(0, 36)], trim=trim, rangeability=30)["v.valve"][0] == pytest.approx(100 * flow)


@pytest.mark.parametrize("tick", [0.25, 4])
def test_stroke_rate_then_lag_at_any_tick(tick):
    result = stroked([(0, 20), (0, 55)], tick=tick, stroke_time=20, lag=3)

    def ramp(t):
        t = np.maximum(t, 0)
        return 5 * (t - 3 * (1 - np.exp(-t / 3)))

    assert result["v.valve"] == pytest.approx(
        20 + ramp(result.time) - ramp(result.time - 7), abs=1e-5
    )


def test_backlash_loses_its_width_at_each_reversal():
    result = stroked([(0, 50), (1, 60), (2, 57), (3, 55), (4, 58)], 4, backlash=4)
    assert result["v.valve"] == pytest.approx([50, 58, 58, 57, 57])


def test_stiction_sticks_then_slips():
    result = stroked(
        [(0, 50), (1, 52), (2, 53.5), (3, 54), (4, 52), (5, 49)], 5, stiction=3, slip=2
    )
    assert result["v.valve"] == pytest.approx([50, 50, 52.5, 53, 53, 50])


@pytest.mark.parametrize(("fail", "position"), [("closed", 0), ("open", 100)])
def test_a_valve_goes_to_its_fail_position_when_its_signal_goes_stale(fail, position):
    valve = {"input": "demand", "fail": fail, "initial": 35}
    run = Simulation(config(input={"demand": {"topic": "t", "stale_after": 5}}, valve={"v": valve}))
    seen = []
    for reading, ticks in ((np.nan, 3), (62, 6), (np.nan, 1)):
        run.feed("demand", reading)
        run.step(ticks)
        seen.append(run["v.valve"])
    assert seen == pytest.approx([35, 62, position])
