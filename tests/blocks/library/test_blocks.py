import itertools

import numpy as np
import pytest

import softpid
from safety.samples import put, sample, wire_keys
from softpid import Simulation, simulate
from softpid.blocks.catalog import BLOCKS
from support import CONFIGS, config, event, transfer


def one(block, events=(), duration=10, tick=1, **more):
    return simulate(
        config(tick=tick, duration=duration, block={"b": block}, event=list(events), **more)
    )


def stretches(values):
    """The lengths of the on and of the off stretches, without the first and the last."""
    runs = [(value, len(list(run))) for value, run in itertools.groupby(values)][1:-1]
    return [[length for value, length in runs if value == level] for level in (100, 0)]


@pytest.mark.parametrize(
    ("block", "expected"),
    [
        ({"type": "sum", "inputs": [3, 5], "weights": [2, -0.5], "offset": 1}, 4.5),
        ({"type": "gain", "input": 3, "gain": -2, "offset": 1}, -5),
        ({"type": "ratio", "input": 80, "ratio": 0.25}, 20),
        ({"type": "min", "inputs": [3, -5, 4]}, -5),
        ({"type": "max", "inputs": [3, -5, 4]}, 4),
        ({"type": "median", "inputs": [3, -5, 4]}, 3),
        ({"type": "median", "inputs": [9, 3, -5, 4]}, 3.5),
    ],
)
def test_arithmetic(block, expected):
    assert one(block)["b.out"][0] == expected


def test_lookup_is_numpy_interp():
    x, y = [0, 2, 3, 7], [5, -1, 4, 4.5]
    result = one(
        {"type": "lookup", "input": -1, "x": x, "y": y},
        [event(0, "block.b.input", 9, over=10)],
        tick=0.1,
    )
    assert result["b.out"] == pytest.approx(np.interp(result.time - 1, x, y))


def reading(kind, wire):
    """The kind's sample, with every input on one wire but a setpoint, which is 90."""
    table = sample(kind)
    for key in wire_keys(table):
        put(table, key, 90 if key == "setpoint" else wire)
    return table | ({"min_off": 0} if kind == "on_off" else {})


@pytest.mark.parametrize(
    "kind", sorted(k for k, b in BLOCKS.items() if "quality" in b.PORTS and wire_keys(sample(k)))
)
def test_quality_travels_through_every_block(kind):
    fault = [event(3, "sensor.s.fault", "open_wire"), event(6, "sensor.s.fault", "none")]
    port = "heat" if kind == "split_range" else "out"
    loop = {"pv": f"b.{port}", "setpoint": 50, "pid": {"kc": 2}, "safe_output": 9}
    more = {"sensor": {"s": {"input": 70}}, "loop": {"l": loop}}
    result = one(reading(kind, "s.pv"), fault, 7, **more)
    assert list(result["b.quality"]) == [0, 0, 0, 2, 2, 2, 0, 0]
    if kind == "on_off":  # a controller's output is its safe answer, and so is good
        assert list(result["b.out"][2:7]) == [100, 0, 0, 0, 100]
    else:
        assert list(result["l.out"][3:6]) == [9, 9, 9]


def test_a_median_votes_out_a_failed_sensor():
    sensors = {name: {"input": value} for name, value in zip("xyz", (41, 43, 90), strict=True)}
    block = {"type": "median", "inputs": ["x.pv", "y.pv", "z.pv"]}
    result = one(block, [event(1, "sensor.z.fault", "open_wire")], 1, sensor=sensors)
    assert (list(result["b.out"]), result["b.quality"].max()) == ([43, 42], 0)


def test_split_range_never_heats_and_cools_at_once():
    block = {"type": "split_range", "input": 0, "split": 40, "gap": 10}
    result = one(block, [event(0, "block.b.input", 100, over=100)], 100)
    assert result["b.cool"] == pytest.approx(np.interp(result.time, [0, 35], [100, 0]))
    assert result["b.heat"] == pytest.approx(np.interp(result.time, [45, 100], [0, 100]))


def thermostat(**keys):
    block = {"type": "on_off", "pv": "p.y", "setpoint": 50, "hysteresis": 4} | keys
    return one(block, duration=600, tick=0.01, plant={"p": transfer("0.8/(30s+1)", "b.out")})


def test_on_off_cycles_between_its_switching_points():
    on, off = stretches(thermostat()["b.out"])
    assert np.array(on) / 100 == pytest.approx(30 * np.log(32 / 28), abs=0.04)
    assert np.array(off) / 100 == pytest.approx(30 * np.log(52 / 48), abs=0.04)


def test_on_off_keeps_its_minimum_times():
    on, off = stretches(thermostat(min_on=12, min_off=7)["b.out"])
    assert (min(on), min(off)) == (1200, 700)


@pytest.mark.parametrize("duty", [3, 50, 97])
def test_pwm_keeps_the_mean_with_no_short_pulse(duty):
    out = one({"type": "pwm", "input": duty, "period": 900, "min_pulse": 60}, duration=89_999)[
        "b.out"
    ]
    assert min(map(min, stretches(out))) >= 60
    assert out.sum() / 100 == pytest.approx(900 * duty, abs=60)


def test_pwm_keeps_the_mean_of_a_moving_duty():
    wave = {"type": "noise", "offset": 30, "amplitude": 12, "period": 7, "seed": 1}
    pwm = {"type": "pwm", "input": "w.out", "period": 20, "min_pulse": 3}
    result = simulate(config(duration=20_000, block={"w": wave, "b": pwm}))
    assert min(map(min, stretches(result["b.out"]))) >= 3
    assert result["b.out"].mean() == pytest.approx(result["w.out"].mean(), abs=0.3)


PROGRAM = {
    "type": "program",
    "start": 20,
    "segments": [{"to": 50, "over": 6, "soak": 4}, {"to": 30, "soak": 3}, {"to": 40, "over": 5}],
}


def test_a_program_ramps_soaks_and_stays():
    result = one(PROGRAM, duration=25, tick=0.1)
    exact = np.interp(result.time, [0, 6, 9.95, 9.96, 13, 18], [20, 50, 50, 30, 30, 40])
    assert result["b.out"] == pytest.approx(exact)
    assert result.time[result["b.done"] == 1][0] == pytest.approx(18)


def test_a_program_repeats_from_its_last_setpoint_and_can_pause():
    pause = [event(21, "block.b.paused", True), event(31, "block.b.paused", False)]
    out = one(PROGRAM | {"repeat": True}, pause, 40)["b.out"]
    assert out[[18, 21, 31, 34]] == pytest.approx([40, 45, 45, 50])


def test_a_soak_starts_only_once_the_pv_has_arrived():
    block = PROGRAM | {"pv": "s.pv", "band": 1}
    result = one(block, [event(15, "sensor.s.input", 49.5)], 20, sensor={"s": {"input": 20}})
    assert list(result.time[result["b.waiting"] == 1]) == [*range(6, 15), 19, 20]
    assert list(result["b.out"][18:20]) == [50, 30]


def test_sine_and_square():
    keys = {"amplitude": 3, "offset": 10, "period": 8, "start": 2}
    sine, square = (one({"type": kind} | keys, duration=12) for kind in ("sine", "square"))
    assert sine["b.out"] == pytest.approx(10 + 3 * np.sin(np.pi / 4 * np.maximum(sine.time - 2, 0)))
    assert list(square["b.out"]) == [10] * 2 + [13] * 4 + [7] * 4 + [13] * 3


@pytest.mark.parametrize("bits", range(3, 17))
def test_prbs_has_the_flat_spectrum_of_a_maximum_length_sequence(bits):
    length = 2**bits - 1
    out = one({"type": "prbs", "amplitude": 1, "bits": bits}, duration=length - 1)["b.out"]
    assert abs(np.fft.rfft(out)[1:]) ** 2 == pytest.approx(length + 1)


def watched(alarms, **loop):
    loop = {
        "pv": 50,
        "setpoint": 50,
        "pid": {"kc": 2, "ti": 20, "bias": 40},
        "alarms": alarms,
    } | loop
    return Simulation(config(loop={"l": loop}))


def after(run, ticks, *ports, **values):
    for key, value in values.items():
        run.set(f"loop.l.{key}", value)
    run.step(ticks)
    return [run[f"l.{port}"] for port in ports]


@pytest.mark.parametrize(
    ("name", "limit", "side"),
    [
        ("low_low", 20, -1),
        ("low", 30, -1),
        ("high", 70, 1),
        ("high_high", 80, 1),
        ("deviation", 9, 1),
    ],
)
def test_an_alarm_waits_for_its_delay_and_clears_past_its_deadband(name, limit, side):
    run, port = watched({name: limit, "delay": 3, "deadband": 2}), f"alarm_{name}"
    limit += 50 * (name == "deviation")
    assert after(run, 3, port, pv=limit + side) == [0]
    assert after(run, 1, port) == [1]
    assert after(run, 5, port, pv=limit - side) == [1]
    assert after(run, 1, port, pv=limit - 3 * side) == [0]
    assert after(run, 1, "unacknowledged") != [0]
    assert after(run, 1, "unacknowledged", acknowledge=True) == [0]


@pytest.mark.parametrize("mode", ["auto", "manual"])
def test_a_trip_wins_latches_and_resets_only_once_its_cause_is_gone(mode):
    run = watched({"high_high": 80, "trip": ["high_high"]}, mode=mode, safe_output=5, every=10)
    assert after(run, 3, "out") == [40]
    assert after(run, 1, "out", "tripped", pv=85) == [5, 1]
    assert after(run, 1, "out", "tripped", reset_trip=True) == [5, 1]
    assert after(run, 9, "out", "tripped", pv=50, manual=70) == [5, 1]
    assert after(run, 1, "out", "tripped", reset_trip=True) == [5, 0]


def test_a_trip_cuts_a_pwm_pulse_short():
    loop = {"pv": 50, "mode": "manual", "manual": 50, "trip_on": "guard.tripped"}
    guard = {"type": "alarm", "input": "s.pv", "alarms": {"high": 60, "trip": ["high"]}}
    pwm = {"type": "pwm", "input": "l.out", "period": 100, "min_pulse": 30}
    document = {
        "loop": {"l": loop},
        "sensor": {"s": {"input": 20}},
        "block": {"guard": guard, "b": pwm},
    }
    result = simulate(config(duration=5, event=[event(3, "sensor.s.input", 70)], **document))
    assert list(result["b.out"]) == [100, 100, 100, 0, 0, 0]


def test_no_response_trips_a_heater_with_a_frozen_probe_but_not_one_that_is_heating():
    path = CONFIGS / "alarms_and_trip.toml"
    frozen = simulate(softpid.load(path))
    assert frozen.time[frozen["TIC1.tripped"] == 1][[0, -1]] == pytest.approx([421, 1199], abs=1)
    sound = simulate(softpid.load(path, {"event.0.to": "none", "event.1.to": 165}))
    assert sound.loops["TIC1"]["time_saturated"] > 60
    assert not sound["TIC1.tripped"].any()
