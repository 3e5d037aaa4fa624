"""Open-loop responses, which must not depend on the tick."""

import numpy as np
import pytest
import tclab
from scipy import signal
from scipy.integrate import solve_ivp
from scipy.special import gammainc

import softpid
from softpid import DivergedError, InputError, simulate
from support import CONFIGS, config, event, transfer

TANK = {"model": "heated_tank", "volume": 1, "ua": 7500, "density": 1000, "heat_capacity": 4200}
TANK_INPUTS = {"steam_temperature": 120, "inlet_temperature": 50, "flow": 0.2 / 60}
QIN = 1.309e-3


def stepped(plant, key, to, tick, duration, **keys):
    events = [event(0, f"plant.p.inputs.{key}", to, **keys)]
    return simulate(config(tick=tick, duration=duration, plant={"p": plant}, event=events))


def step_of(numerator, denominator, time, delay=0.0):
    system = signal.lti(numerator, denominator)
    return np.array([signal.step(system, T=[0, t - delay])[1][1] if t > delay else 0 for t in time])


@pytest.mark.parametrize("tick", [5, 400])
@pytest.mark.parametrize(
    ("key", "gain"), [("inlet_temperature", 0.651163), ("steam_temperature", 0.348837)]
)
def test_heated_tank(key, gain, tick):
    result = stepped(TANK | {"inputs": TANK_INPUTS}, key, TANK_INPUTS[key] + 10, tick, 1200)
    start = 0.651163 * 50 + 0.348837 * 120
    exact = start + 10 * gain * (1 - np.exp(-result.time / 195.349))
    assert result["p.temperature"] == pytest.approx(exact, abs=3e-5)


@pytest.mark.parametrize("tick", [5, 400])
def test_a_second_inlet_whose_flow_steps(tick):
    inputs = TANK_INPUTS | {"inlet2_temperature": 15, "flow2": 0}
    result = stepped(TANK | {"inputs": inputs}, "flow2", 0.002, tick, 1200)
    flows, temperatures = np.array([0.2 / 60, 7500 / 4.2e6, 0.002]), np.array([50, 120, 15])
    start, end = (
        np.average(temperatures[:2], weights=flows[:2]),
        np.average(temperatures, weights=flows),
    )
    exact = end + (start - end) * np.exp(-result.time * flows.sum())
    assert result["p.temperature"] == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("tick", [0.1, 1, 5])
def test_long_pipe_tank(tick):
    result = stepped(
        {"model": "long_pipe_tank", "inputs": {"inflow": QIN}}, "inflow", 1.1 * QIN, tick, 60
    )
    levels = {0: 0.0997976, 1: 0.127406, 2: 0.149881, 5: 0.178678, 10: 0.174785, 60: 0.173255}
    for time, level in levels.items():
        if tick < 5 or time % 5 == 0:
            assert result["p.level"][round(time / tick)] == pytest.approx(level, abs=6e-7)


def test_long_pipe_tank_is_its_linear_model_for_a_small_step():
    plant = {"model": "long_pipe_tank", "inputs": {"inflow": QIN}}
    result = stepped(plant, "inflow", QIN + 1e-8, 0.5, 20)
    exact = step_of([534.45 * 1.5073, 534.45], [3.6735, 2.4371, 1], result.time)
    assert (result["p.level"] - result["p.level"][0]) / 1e-8 == pytest.approx(exact, abs=0.05)


def test_long_pipe_tank_empties_and_refills_alike_at_any_tick():
    def run(tick):
        events = [event(0, "plant.p.inputs.inflow", 2e-4), event(12, "plant.p.inputs.inflow", QIN)]
        plant = {"model": "long_pipe_tank", "inputs": {"inflow": QIN}}
        return simulate(config(tick=tick, duration=36, plant={"p": plant}, event=events))

    fine, coarse = run(0.01), run(3)
    assert fine["p.level"].min() == 0
    assert fine["p.outflow"][1000] == pytest.approx(2e-4)
    assert coarse["p.level"] == pytest.approx(fine["p.level"][::300], abs=1e-6)


@pytest.mark.parametrize("tick", [1, 70])
def test_level_tank_overflows_and_empties(tick):
    plant = {"model": "level_tank", "area": 2, "height": 3, "initial_level": 1}
    plant["inputs"] = {"inflow": 0.05, "outflow": 0.01}
    events = [event(210, "plant.p.inputs.outflow", 0.1), event(420, "plant.p.inputs.outflow", 0.04)]
    result = simulate(config(tick=tick, duration=560, plant={"p": plant}, event=events))
    exact = np.interp(result.time, [0, 100, 210, 330, 420, 560], [1, 3, 3, 0, 0, 0.7])
    assert result["p.level"] == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("tick", [0.1, 1, 7])
def test_a_valve_plant_sensor_chain_is_exact(tick):
    loop = {"pv": "p.y", "mode": "manual", "manual": 0, "sensor": {"lag": 3.3}, "valve": {"lag": 2}}
    document = {"plant": {"p": transfer("exp(-20.4s)/(50s+1)", "l.valve")}, "loop": {"l": loop}}
    result = simulate(
        config(tick=tick, duration=70, event=[event(0, "loop.l.manual", 1)], **document)
    )
    readings = result["l.pv"][[round(t / tick) for t in (21, 28, 70)]]
    assert readings == pytest.approx([0.000096571, 0.058487742, 0.586417924], abs=1e-9)


@pytest.mark.parametrize("tick", [0.3, 6])
@pytest.mark.parametrize(
    ("text", "numerator", "denominator", "delay"),
    [
        ("2.5", [2.5], [1], 0),
        ("2.5 exp(-4.1s)", [2.5], [1], 4.1),
        ("3(5s+1)/(2s+1) exp(-0.1s)", [15, 3], [2, 1], 0.1),
        ("2(-3s+1) exp(-1.6s)/((6s+1)(2s+1))", [-6, 2], [12, 8, 1], 1.6),
        ("1.5/(9s^2 + 1.2s + 1)", [1.5], [9, 1.2, 1], 0),
        ("0.2(4s+1) exp(-2.2s)/(s(3s+1))", [0.8, 0.2], [3, 1, 0], 2.2),
        ("0.01/s^2", [0.01], [1, 0, 0], 0),
        ("2 exp(-0.7s)/(15s-1)", [2], [15, -1], 0.7),
        ("1/(2s+1)^6", [1], np.poly([-0.5] * 6) * 64, 0),
        ("4/((1e-5 s+1)(20s+1))", [4], [2e-4, 20.00001, 1], 0),
        ("2s/(s^3+3s^2+4s+1.5)", [2, 0], [1, 3, 4, 1.5], 0),
    ],
)
def test_transfer_steps(text, numerator, denominator, delay, tick):
    result = stepped(transfer(text, 3, rest=3, offset=7), "u", 4, tick, 30)
    exact = 7 + step_of(numerator, denominator, result.time[1:], delay)
    assert result["p.y"][1:] == pytest.approx(exact, abs=1e-8)


def test_a_whole_number_of_ticks_of_dead_time_arrives_on_its_tick():
    result = stepped(transfer("2 exp(-0.3s)", 0), "u", 1, 0.1, 0.5)
    assert list(result["p.y"]) == [0, 0, 0, 2, 2, 2]


def test_several_paths_in_minutes():
    paths = {"u": "2/(0.1s+1) - exp(-0.05s)", "d": "6 e^(-0.1s)/(0.2*s+1)"}
    plant = {"model": "transfer", "time_unit": "min", "paths": paths, "inputs": {"u": 0, "d": 0.5}}
    result = stepped(plant, "u", 1, 2, 20)
    assert result["p.y"] == pytest.approx(
        3 + 2 * (1 - np.exp(-result.time / 6)) - (result.time > 3)
    )


@pytest.mark.parametrize("tick", [0.5, 10])
def test_a_ramp_moves_between_ticks(tick):
    result = stepped(transfer("2 exp(-1.7s)/(4s+1)", 0), "u", 15, tick, 60, over=30)
    exact = [step_of([1], [4, 1, 0], result.time, delay) for delay in (1.7, 31.7)]
    assert result["p.y"] == pytest.approx(exact[0] - exact[1], abs=1e-6)


def test_an_unbalanced_integrator_reaches_a_delayed_sensor_on_time():
    document = {"plant": {"p": transfer("0.2(3s+1)/(s(2s+1))", 4, offset=10)}}
    result = simulate(
        config(duration=20, sensor={"s": {"input": "p.y", "dead_time": 5.5}}, **document)
    )
    assert result["p.y"] == pytest.approx(10 + 0.8 * result.time)
    assert result["s.pv"] == pytest.approx(10 + 0.8 * np.maximum(result.time - 5.5, 0))


def test_tclab_agrees_with_the_public_model():
    lab = tclab.TCLabModel(synced=False)
    lab.maxstep = 0.005  # its Euler steps, made small enough to be right
    plant = {"model": "tclab"}
    events = [event(0, "plant.p.inputs.q1", 60), event(100, "plant.p.inputs.q2", 130)]
    result = simulate(config(tick=50, duration=400, plant={"p": plant}, event=events))
    lab.Q1(60)
    for row, time in enumerate(result.time):
        lab.update(time)
        lab.Q2(130 if time >= 100 else 0)
        assert (result["p.t1"][row], result["p.t2"][row]) == pytest.approx(
            (lab._T1, lab._T2), abs=2e-3
        )


@pytest.mark.parametrize("tick", [0.2, 8])
def test_a_nonlinear_network_with_dead_time(tick):
    plants = {
        "p": transfer("exp(-1.3s)/(2s+1)", QIN),
        "tank": {"model": "long_pipe_tank", "inputs": {"inflow": "p.y"}},
        "after": transfer("3 exp(-2.45s)/(1.5s+1)", "tank.level"),
    }
    events = [event(0, "plant.p.inputs.u", 1.3 * QIN)]
    result = simulate(config(tick=tick, duration=32, plant=plants, event=events))

    def rates(t, x):
        inflow = QIN * (1.3 - 0.3 * np.exp(-t / 2))
        push = 1.14e-3 * 9.8 * (0.25 + x[0]) / 9 - 5.2 * x[1] ** 2 / (18 * 1.14e-3)
        return (inflow - x[1]) / 4.56e-3, push, (3 * x[0] - x[2]) / 1.5

    level = 5.2 * (QIN / 1.14e-3) ** 2 / 19.6 - 0.25
    exact = solve_ivp(
        rates, (0, 32), [level, QIN, 3 * level], rtol=1e-11, atol=1e-14, dense_output=True
    )
    assert result["after.y"] == pytest.approx(
        exact.sol(np.maximum(result.time - 3.75, 0))[2], abs=1e-7
    )


@pytest.mark.parametrize("tick", [0.25, 3, 15])
@pytest.mark.parametrize("delay", [0.9, 7.3])
def test_a_recycle_with_dead_time(tick, delay):
    paths = {"u": "2/(4s+1)", "back": f"0.6 exp(-{delay}s)/(4s+1)"}
    plant = {"model": "transfer", "paths": paths, "inputs": {"u": 1, "back": "p.y"}}
    result = stepped(plant, "u", 2, tick, 45)

    # Each trip round the recycle adds one more lag and dead time.
    trips = (
        2 * 0.6**n * gammainc(n + 1, np.maximum(result.time - n * delay, 0) / 4) for n in range(60)
    )
    assert result["p.y"] == pytest.approx(5 + sum(trips), abs=1e-4)


def recycled(delay, late):
    paths = {"u": "2 exp(-late s)/(4s+1)", "back": "0.6 exp(-delay s)/(4s+1)"}
    plant = {"model": "transfer", "paths": paths, "inputs": {"u": "u.out", "back": "p.y"}}
    plant["constants"] = {"delay": delay, "late": late}
    blocks, step = {"u": {"type": "value", "value": 1}}, event(0, "block.u.value", 2)
    loop = {"pv": "p.y", "setpoint": 0, "mode": "manual"}  # for its scores
    return config(
        tick=3, duration=45, plant={"p": plant}, block=blocks, loop={"l": loop}, event=[step]
    )


@pytest.mark.parametrize("late", [0.4123, 3, 4.77])
def test_a_recycle_whose_input_switches_within_a_frame(late):
    result = simulate(recycled(2.9137, late))
    since = [np.maximum(result.time - late - n * 2.9137, 0) for n in range(60)]
    trips = (2 * 0.6**n * gammainc(n + 1, time / 4) for n, time in enumerate(since))
    assert result["p.y"] == pytest.approx(5 + sum(trips), abs=3e-5)
    assert result["p.y"][result.time <= late + 2.9137] == pytest.approx(
        5 + 2 * gammainc(1, since[0][result.time <= late + 2.9137] / 4), abs=1e-12
    )


def test_a_sweep_of_a_recycles_dead_times_gives_each_run_its_own_scores():
    vary = {"plant.p.constants.delay": [0.21, 2.9137, 6], "plant.p.constants.late": [0.4123, 3]}
    swept = softpid.sweep(recycled(1, 1), vary)
    alone = [
        simulate(recycled(*pair)).loops["l"]["iae"]
        for pair in zip(*map(swept.get, vary), strict=True)
    ]
    assert swept["l.iae"] == pytest.approx(alone, rel=1e-12)


@pytest.mark.parametrize("count", [8, 20])
def test_a_long_chain_of_plants_with_dead_time(count):
    plants = {
        f"p{i}": transfer("exp(-1.3s)/(2s+1)", f"p{i - 1}.y" if i else 0) for i in range(count)
    }
    result = simulate(
        config(tick=10, duration=120, plant=plants, event=[event(0, "plant.p0.inputs.u", 1)])
    )
    exact = gammainc(count, np.maximum(result.time - 1.3 * count, 0) / 2)
    assert result[f"p{count - 1}.y"] == pytest.approx(exact, abs=1e-4)


def test_a_recycle_without_dead_time_is_exact():
    plants = {
        "p": {
            "model": "transfer",
            "paths": {"u": "2", "back": "-3"},
            "inputs": {"u": 0, "back": "q.y"},
        },
        "q": transfer("0.5/(10s+1)", "p.y"),
    }
    result = simulate(
        config(tick=7, duration=28, plant=plants, event=[event(0, "plant.p.inputs.u", 1)])
    )
    assert result["q.y"] == pytest.approx(0.4 * (1 - np.exp(-result.time / 4)), abs=1e-12)


def test_an_unstable_plant_is_held_through_a_sensor_with_dead_time():
    loop = {"pv": "p.y", "setpoint": 50, "sensor": {"dead_time": 0.33}, "pid": {"kc": 3, "ti": 12}}
    document = {
        "plant": {"p": transfer("1/(5s-1)", "l.valve", offset=50, rest=50)},
        "loop": {"l": loop},
    }
    events = [event(1, "loop.l.setpoint", 52)]
    assert simulate(config(tick=0.2, duration=2000, event=events, **document))["p.y"][
        -1
    ] == pytest.approx(52)


def test_a_diverging_simulation_says_when_and_where():
    with pytest.raises(DivergedError, match=r"in plant\.p at t = 139 s"):  # exp(t/5) passes 1e12
        stepped(transfer("1/(5s-1)", 0), "u", 1, 1, 5000)


def own_plant(tmp_path, source=None):
    (tmp_path / "cone.py").write_text(source or (CONFIGS / "conical_tank.py").read_text())
    plant = {"model": "cone.py", "top_radius": 0.4, "inputs": {"inflow": 0.003}}
    document = {"tick": 20, "duration": 200, "plant": {"p": plant}}
    document["event"] = [event(0, "plant.p.inputs.inflow", 0.004)]
    return simulate(softpid.Config.from_dict(document, folder=tmp_path))


@pytest.mark.parametrize("spout", [0.05, 0.2])
def test_a_plant_of_ones_own_is_compiled_anew_when_edited(tmp_path, spout):
    result = own_plant(
        tmp_path, (CONFIGS / "conical_tank.py").read_text().replace("0.05", str(spout))
    )

    def rate(_, h):
        return (0.004 - 0.004 * np.sqrt(h)) / (np.pi * (spout + (0.4 - spout) * h / 1.2) ** 2)

    exact = solve_ivp(rate, (0, 200), [0.5625], t_eval=result.time, rtol=1e-11, atol=1e-13)
    assert result["p.level"] == pytest.approx(exact.y[0], abs=1e-7)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("import math", "import math(", r"cone\.py, line 1: SyntaxError"),
        ("import math", "import maths", r"cone\.py, line 1: ModuleNotFoundError"),
        ("self.cv *", "self.kv *", r"cone\.py, line \d+: AttributeError.*kv"),
        ("def derivative", "def rates", "needs a method `derivative`"),
        (
            "max(state.level, 0.0)",
            "max(state.level, len(open.__name__) * 0.0)",
            r"cone\.py, line \d+.*cannot be compiled",
        ),
        ("- self.cv * math.sqrt(level)", "", "no steady state"),
    ],
)
def test_a_broken_plant_file_is_explained(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        own_plant(tmp_path, (CONFIGS / "conical_tank.py").read_text().replace(old, new))
