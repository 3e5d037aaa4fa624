"""Linear models of configs, against closed forms and against the simulator."""

import math

import numpy as np
import pytest
from pytest import approx

import softpid
from softpid.analysis.lti.zpk import read
from softpid.engine.machine import Machine
from support import CONFIGS, config, event, transfer
from support.published import digits

MARGINS = ("gain_margin", "phase_margin", "ms", "mt", "ultimate_gain", "ultimate_period")


def example(name, values=None):
    return softpid.load(CONFIGS / f"{name}.toml", values)


def single(path, **keys):
    loop = {"pv": "plant.y", "setpoint": 40, "pid": {"kc": 0.5, "ti": 9}} | keys
    return config(plant={"plant": transfer(path, "loop.valve")}, loop={"loop": loop})


def test_long_pipe_tank():
    plant = {"model": "long_pipe_tank", "inputs": {"inflow": 1.309e-3}}
    found = softpid.analyze(config(plant={"tank": plant}))
    assert found.plants["tank"]["level/inflow"] == "534.45(1.5073s+1)/(3.6735s^2+2.4371s+1)"
    pole = read(found.plants["tank"]["level/inflow"]).paths[0].poles[0]
    assert (1 / abs(pole), -pole.real / abs(pole)) == (digits("1.9166"), digits("0.6358"))


def test_valve_sensor_and_ranges_are_included():
    found = softpid.analyze(example("heated_tank")).loops["TIC101"]
    typed = f"{0.348837 * 60 / 50}/((195.349s+1)(5s+1)(3s+1))"
    expected = softpid.analyze(tf=typed, kc=8, ti=120, tick=1)
    assert [found[key] for key in MARGINS] == approx([expected[key] for key in MARGINS], rel=1e-5)


def test_the_slope_of_the_trim_is_taken_at_the_setpoint():
    valve = {"trim": "equal_percentage", "rangeability": 30, "stiction": 2, "stroke_time": 20}
    found = softpid.analyze(single("2/(7s+1)", valve=valve, pid={"kc": 1, "bias": 5})).loops["loop"]
    assert read(found["tf"]).steady_gain == approx(0.4 * math.log(30), rel=1e-4)
    assert "Stiction" in found["notes"][0]


def test_heat_exchanger_cascade():
    found = softpid.tune(example("heat_exchanger_cascade", {"tick": "1 ms"})).loops
    published = {
        "single": "11.25 2.15 5.23 11.25",
        "secondary": "2.6 0.6 4.33 2.6",
        "primary": "10.3 1.3 3.96 10.3",
    }
    for name, values in published.items():
        model, loop = found[name]["model"], found[name]
        figures = model["tau"] / 60, model["delay"] / 60, loop["kc"], loop["ti"] / 60
        assert list(figures) == [digits(value) for value in values.split()]


def recycle():
    plant = {
        "model": "transfer",
        "paths": {"u": "0.8 exp(-2.3s)/(9s+1)", "back": "0.6 exp(-7.5s)/(4s+1)"},
        "inputs": {"u": "loop.valve", "back": "plant.y"},
    }
    loop = {"pv": "plant.y", "setpoint": 70, "pid": {"kc": 1.5, "ti": 20}}
    return config(plant={"plant": plant}, loop={"loop": loop})


CASCADE = {"tick": 5, "loop.primary.every": 60}


@pytest.mark.parametrize(
    ("system", "name"),
    [
        (lambda: example("heat_exchanger_cascade", {"tick": 7}), "primary"),
        (lambda: example("heat_exchanger_cascade", CASCADE), "primary"),
        (lambda: example("wood_berry", {"tick": 20}), "bottoms"),
        (lambda: example("wood_berry_decoupled", {"tick": 1}), "bottoms"),
        (lambda: example("smith_predictor"), "smith"),
        (lambda: example("long_pipe_tank"), "LIC201"),
        (lambda: example("level_control"), "LIC301"),
        (lambda: single("2 exp(-3s)/(9s+1)", every=4, link={"delay": 1.5}), "loop"),
        (lambda: single("2(3s+1)/(9s+1)"), "loop"),
        (recycle, "loop"),
    ],
    ids="cascade two-rates interacting decoupled smith long-pipe level link direct recycle".split(),  # noqa: SIM905
)
def test_the_simulator_agrees_on_the_gain_limit(system, name):
    system = system()
    found = softpid.analyze(system, loop=name).loops[name]
    setpoint, (low, high) = system.loop[name].setpoint, system.loop[name].sensor.range
    nudge = event(0, f"loop.{name}.setpoint", setpoint + 1e-8 * (high - low))
    system = system.with_values({"event": [nudge], f"loop.{name}.pid.bias": None})
    varied = {f"loop.{name}.pid.kc": found["stable_gains"][0][1] * np.array([0.98, 1.02])}
    ticks = int(120 * found["ultimate_period"] / system.tick)
    out = Machine(system, varied=varied, record=[f"{name}.out"]).advance(ticks)[f"{name}.out"]
    early, late = np.ptp(out[ticks // 6 : ticks // 3], 0), np.ptp(out[-ticks // 6 :], 0)
    assert late[0] < 0.7 * early[0] or late[0] < 1e-9
    assert late[1] > 1.4 * early[1] or late[1] > 1


def test_a_fast_secondary_under_a_long_dead_time():
    plants = {
        "flow": transfer("1.2 exp(-0.2s)/(2s+1)", "inner.valve"),
        "far": transfer("0.8 exp(-3000s)/(900s+1)", "flow.y"),
    }
    loops = {
        "inner": {"pv": "flow.y", "setpoint": "outer.out", "pid": {"kc": 3, "ti": 2}},
        "outer": {"pv": "far.y", "setpoint": 40, "pid": {"kc": 0.2, "ti": 900}},
    }
    found = softpid.analyze(config(tick=0.1, plant=plants, loop=loops)).loops["outer"]
    assert found["stable"]
    assert found["gain_margin"] == approx(math.pi / 2 * 900 / (0.16 * 3000), rel=1e-3)


def test_a_plant_alone_is_said_to_have_its_recycle_cut(caplog):
    softpid.analyze(single("2/(7s+1)"), plant="plant")
    assert not caplog.text
    softpid.analyze(recycle(), plant="plant.u")
    assert "comes back to its input back" in caplog.text


def test_a_recycle_can_make_a_plant_unstable():
    system = recycle().with_values({"plant.plant.paths.back": "1.2 exp(-7.5s)/(4s+1)"})
    system = system.with_values({"plant.plant.offset": -50})
    found = softpid.analyze(system).loops["loop"]
    assert (found["unstable_plant_poles"], found["stable"]) == (1, True)


def test_a_smith_predictor_is_judged_by_errors_in_the_plant():
    smith = {"model": "2 exp(-20s)/(9s+1)"}
    margin = softpid.analyze(single(smith["model"], smith=smith)).loops["loop"]["delay_margin"]
    for share, stable in ((0.97, True), (1.03, False)):
        late = single(f"2 exp(-{20 + share * margin}s)/(9s+1)", smith=smith)
        assert softpid.analyze(late).loops["loop"]["stable"] == stable


def test_a_schedule_is_read_at_the_operating_point():
    schedule = {"signal": "loop.sp", "points": [20, 60], "kc": [0.2, 1.0]}
    scheduled = softpid.analyze(single("2 exp(-3s)/(9s+1)", schedule=schedule)).loops["loop"]
    plain = softpid.analyze(tf="2 exp(-3s)/(9s+1)", kc=0.6, ti=9, tick=1)
    assert scheduled["gain_margin"] == approx(plain.gain_margin)


@pytest.mark.parametrize("duty", [15, 50, 90])
def test_the_gain_limit_behind_pulses_is_near_the_simulators_and_not_above_it(duty):
    plant = transfer("1.6 exp(-10s)/((3000s+1)(30s+1)(15s+1))", "relay.out", rest=duty, offset=50)
    system = config(
        tick=0.05,
        duration=20_000,
        plant={"kettle": plant},
        block={"relay": {"type": "pwm", "input": "T.out", "period": 20}},
        loop={"T": {"pv": "kettle.y", "setpoint": 50, "pid": {"kc": 1, "ti": 400}}},
    )
    found = softpid.analyze(system).loops["T"]

    def swing(share):
        near = system.with_values({"loop.T.pid.kc": share * found.gain_margin})
        return np.ptp(softpid.simulate(near, signals="T.out")["T.out"][-40_000::400])

    assert swing(0.9) < 3 and swing(1.45) > 10 and not found.notes
    slow = softpid.analyze(system.with_values({"block.relay.period": 60}))
    assert "ripple" in slow.loops["T"].notes[0]


def test_an_override_is_taken_as_selected():
    found = softpid.analyze(example("override")).loops["PIC602"]
    assert found["tf"] == "1/((8s+1)(2s+1)(s+1))"
    assert found["operating_point"]["pv"] == approx(7)


def test_wood_berry():
    (array,) = softpid.analyze(example("wood_berry")).rga
    assert array["rga"] == [
        [digits("2.0094"), digits("-1.0094")],
        [digits("-1.0094"), digits("2.0094")],
    ]
    assert array["pairing"] == {"distillate": "distillate", "bottoms": "bottoms"}


def crossed(cross):
    plants = {
        name: {
            "model": "transfer",
            "paths": {"a": f"{a} exp(-2s)/(10s+1)", "b": f"{b} exp(-2s)/(10s+1)"},
            "inputs": {"a": "a.valve", "b": "b.valve"},
            "rest": 50,
            "offset": 50,
        }
        for name, a, b in (("first", 2, cross), ("second", cross, 2))
    }
    pid = {"kc": 0.1, "ti": 10}
    loops = {
        k: {"pv": f"{p}.y", "setpoint": 50, "pid": pid} for k, p in zip("ab", plants, strict=True)
    }
    return config(plant=plants, loop=loops)


def test_a_bad_pairing_is_unstable_and_another_is_suggested():
    found = softpid.analyze(crossed(3))
    assert found.rga[0]["rga"][0] == approx([-0.8, 1.8])
    assert found.rga[0]["pairing"] == {"a": "b", "b": "a"}
    assert not found.loops["a"]["stable"]
    with pytest.raises(softpid.InputError, match="pairing"):
        softpid.tune(crossed(3))
    assert "cannot be held independently" in softpid.analyze(crossed(2)).rga[0]["advice"]


def test_loops_that_fight_are_slowed():
    found = softpid.tune(crossed(1.6), rule="ziegler-nichols").loops["a"]
    assert "interact" in found["notes"][0]
    # Moving together, the two loops see a gain of 2 + 1.6.
    together = softpid.analyze(tf="3.6 exp(-2s)/(10s+1)", kc=found["kc"], ti=found["ti"], tick=1)
    assert together.stable


def test_decouplers_leave_each_loop_its_own_plant():
    found = softpid.analyze(example("wood_berry_decoupled"), loop="distillate")
    alone = softpid.analyze(tf="12.8 exp(-60s)/(1002s+1)", kc=0.375, ti=497.4, tick=3)
    assert found.loops["distillate"]["ms"] == approx(alone.ms, rel=0.02)  # but for their holds


@pytest.mark.parametrize(
    ("pid", "expected"),
    [
        ({"band": 50}, {"band": 40, "ti": 30, "td": 20 / 3}),
        ({"kc": 1, "form": "series"}, {"kc": 5 / 3, "ti": 20, "td": 10, "form": "series"}),
        ({"kp": 1}, {"kp": 2.5, "ki": 1 / 12, "kd": 50 / 3}),
    ],
)
def test_gains_come_in_the_configs_own_terms(pid, expected):
    found = softpid.tune(single("2 exp(-2.5s)/((20s+1)(10s+1))", pid=pid), rule="simc", kind="pid")
    assert found.loops["loop"]["pid"] == approx(expected)


def test_a_loop_without_a_model_is_skipped_with_the_reason():
    system = single("2 exp(-3s)/(9s+1)").to_dict()
    system["mqtt"], system["input"] = {"broker": "embedded"}, {"probe": {"topic": "probe"}}
    system["loop"]["real"] = {"pv": "probe", "setpoint": 40, "pid": {"kc": 1}}
    system["loop"]["deaf"] = {"pv": "plant.y", "setpoint": 40, "pid": {"kc": 1}}
    for command in (softpid.analyze, softpid.tune):
        found = command(config(**system))
        assert list(found.loops) == ["loop"]
        assert "identify" in found.skipped["real"]
        assert "does not move" in found.skipped["deaf"]
        with pytest.raises(softpid.InputError, match="identify"):
            command(config(**system), loop="real")


def test_a_setpoint_out_of_reach_is_noted():
    assert "No output holds" in softpid.analyze(single("0.2/(9s+1)")).loops["loop"]["notes"][0]
