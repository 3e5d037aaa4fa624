"""Structures in combination: where they rest, and that none leaves a heater on."""

import numpy as np
import pytest

import softpid
from softpid import PID, InputError, Simulation, simulate
from support import config, event, transfer


def cascade(primary=(), secondary=(), **tables):
    """The outer PV is 0.8·(20 + 3·valve), so it is 70 with the valve at 22.5%."""
    inner = {"pv": "inner.y", "setpoint": "outer_loop.out", "sensor": {"range": [0, 200]}}
    return config(
        duration=30,
        plant={
            "inner": transfer("3/(8s+1)", "inner_loop.valve", offset=20),
            "outer": transfer("0.8/(60s+1)", "inner.y"),
        },
        loop={
            "outer_loop": {"pv": "outer.y", "setpoint": 70, "pid": {"kc": 2, "ti": 60}}
            | dict(primary),
            "inner_loop": inner | {"pid": {"kc": 1.5, "ti": 8}} | dict(secondary),
        },
        **tables,
    )


def heater(loop=(), source="L.valve", **tables):
    keys = {"pv": "p.y", "setpoint": 60, "pid": {"kc": 2, "ti": 40}} | dict(loop)
    return config(plant={"p": transfer("1.5/(30s+1)", source)}, loop={"L": keys}, **tables)


@pytest.mark.parametrize("secondary", [{"mode": "manual"}, {"cascade": False}])
def test_an_open_cascade_with_no_value_given_rests_at_the_primarys_setpoint(secondary):
    loops = softpid.check(cascade(secondary=secondary))["loops"]
    assert (loops["outer_loop"]["pv"], loops["inner_loop"]["out"]) == pytest.approx((70, 22.5))


def test_a_trip_reaches_a_secondary_through_arithmetic():
    system = cascade(
        {"alarms": {"high": 80, "trip": ["high"]}},
        {"setpoint": "scaled.out"},
        block={"scaled": {"type": "gain", "input": "outer_loop.out", "gain": 0.9, "offset": 60}},
        event=[event(10, "loop.outer_loop.alarms.high", 65)],
    )
    out = simulate(system)["inner_loop.out"]
    assert out[:10] == pytest.approx(22.5)
    assert not out[10:].any()


def test_a_setpoint_may_depend_on_the_loops_own_delayed_output():
    model = {"type": "feedforward", "input": "L.out", "gain": 0.1, "dead_time": 5, "rest": 0}
    system = heater(
        {"setpoint": "sp.out"},
        block={"model": model, "sp": {"type": "sum", "inputs": [56, "model.out"]}},
    )
    assert softpid.check(system)["loops"]["L"]["out"] == pytest.approx(56 / (1.5 - 0.1))


def test_a_selector_that_only_watches_does_not_reset_the_loops():
    setpoints = {"A": 30, "B": 70}
    system = config(
        duration=300,
        plant={f"p{k}": transfer("1.2/(10s+1)", f"{k}.valve") for k in setpoints},
        loop={
            k: {"pv": f"p{k}.y", "setpoint": sp, "pid": {"kc": 0.8, "ti": 10}}
            for k, sp in setpoints.items()
        },
        block={"most_open": {"type": "max", "inputs": ["A.out", "B.out"]}},
    )
    assert simulate(system)["A.pv"] == pytest.approx(30)


def test_an_override_of_an_integral_only_loop_rests_at_its_setpoint():
    system = config(
        plant={
            "flow": transfer("1.2/(4s+1)", "lowest.out"),
            "level": transfer("0.5/(20s+1)", "flow.y", offset=35),
        },
        loop={
            "F": {"pv": "flow.y", "setpoint": 60, "pid": {"ki": 0.1}},
            "L": {"pv": "level.y", "setpoint": 80, "pid": {"kc": 2, "ti": 200}},
        },
        block={"lowest": {"type": "min", "inputs": ["F.out", "L.out"]}},
    )
    assert softpid.check(system)["loops"]["F"]["out"] == pytest.approx(50)


def test_a_loop_that_holds_has_nothing_to_hold_before_its_first_reading():
    loop = {"pv": "probe", "setpoint": 60, "on_bad_pv": "hold", "pid": {"kc": 2, "bias": 40}}
    run = Simulation(config(loop={"L": loop}, input={"probe": {"topic": "t"}}))
    run.step(5)
    assert run["L.out"] == 0
    run.feed("probe", 55)
    run.step()
    assert run["L.out"] == pytest.approx(50)


GUARD = {"type": "alarm", "input": "probe.pv", "alarms": {"high": 90, "trip": ["high"]}}


def guarded(guard, **tables):
    sensor = {"probe": {"input": "p.y"}}
    return heater({"trip_on": "guard.tripped"}, sensor=sensor, block={"guard": guard}, **tables)


def test_a_failed_guard_probe_stops_the_loop_until_it_is_back():
    faults = [event(t, "sensor.probe.fault", to) for t, to in ((5, "open_wire"), (10, "none"))]
    out = simulate(guarded(GUARD, duration=20, event=faults))["L.out"]
    assert out[:5] == pytest.approx(40)
    assert not out[5:10].any()
    assert out[10:].all()


@pytest.mark.parametrize(
    ("alarms", "message"),
    [({"high": 90}, "nothing can trip"), ({"high": 180, "trip": ["high"]}, "could never sound")],
)
def test_a_guard_that_could_never_trip_is_refused(alarms, message):
    with pytest.raises(InputError, match=message):
        guarded(GUARD | {"alarms": alarms})


@pytest.mark.parametrize(("first", "later"), [(120, 50), (50, 120)])
def test_a_thermostat_that_could_never_switch_off_is_refused(first, later):
    with pytest.raises(InputError, match="switches off at 121, outside the range"):
        config(
            plant={"p": transfer("1.5/(30s+1)", "stat.out")},
            sensor={"probe": {"input": "p.y"}},
            block={
                "stat": {"type": "on_off", "pv": "probe.pv", "setpoint": first, "hysteresis": 2}
            },
            event=[event(5, "block.stat.setpoint", later)],
        )


def test_setpoint_limits_beyond_the_sensor_are_refused():
    with pytest.raises(InputError, match="setpoint_limits allow no setpoint"):
        heater({"pid": {"kc": 2, "setpoint_limits": [110, 120]}})


@pytest.mark.parametrize("period", [0.2, 1, 2.5])
def test_pwm_keeps_the_mean_at_a_period_near_the_tick(period):
    system = config(duration=1000, block={"w": {"type": "pwm", "input": 30, "period": period}})
    assert simulate(system)["w.out"].mean() == pytest.approx(30, abs=0.3)


def test_a_simulation_takes_numpy_numbers_and_refuses_none_for_an_output():
    run = Simulation(heater())
    run.set("loop.L.setpoint", np.int64(61))
    run.set("loop.L.pid.ti", np.float32(20))
    run.step()
    assert run["L.out"] == pytest.approx(40 + 2 + 2 / 20)
    with pytest.raises(InputError, match="must be a value"):
        run.set("loop.L.manual", None)


def test_pid_is_safe_until_its_first_pv_if_asked():
    pid = PID(2, 20, bias=40, on_bad_pv="safe", safe_output=5)
    assert [pid.step(50, pv, 1) for pv in (None, None, 45)] == [5, 5, 50.5]


def test_a_held_output_obeys_new_limits():
    pid = PID(2, 20, bias=40)
    pid.step(50, 45, 1)
    pid.tune(limits=(0, 20))
    assert [pid.step(50, None, 1) for _ in range(2)] == [20, 20]


def test_off_acts_even_when_no_time_has_passed():
    pid = PID(2, 20, bias=40)
    pid.step(50, 45, 1)
    pid.mode = "off"
    assert pid.step(50, 45, 0) == 0
    pid.mode = "auto"
    assert pid.step(50, 45, 1) == pytest.approx(40 + 10 + 2 * 0.5)


def test_pid_refuses_an_output_that_is_no_number():
    with pytest.raises(InputError, match="manual"):
        PID(2).manual = None


def test_noise_that_lifts_the_output_off_its_limit_does_not_restart_no_response():
    loop = {
        "pv": 20,
        "setpoint": 40,
        "pid": {"kc": 2, "ti": 200, "td": 20, "bias": 30},
        "sensor": {"noise": 0.1, "seed": 1},
        "alarms": {"no_response": 60, "trip": ["no_response"]},
    }
    result = simulate(config(tick=0.5, duration=600, loop={"L": loop}))
    assert result["L.tripped"][-1]
    assert 0.5 * (result["L.out"] == 100).sum() == pytest.approx(60, abs=5)
