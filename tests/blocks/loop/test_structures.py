"""Cascade, override, feedforward, scheduling and the Smith predictor."""

import math

import numpy as np
import pytest
from scipy import signal

import softpid
from softpid import InputError, Simulation, simulate
from support import CONFIGS, config, event, transfer


def example(name, **values):
    return simulate(softpid.load(CONFIGS / f"{name}.toml", values))


def test_cascade_against_a_single_loop_on_the_heat_exchanger():
    result = example("heat_exchanger_cascade")
    for loop, iae, peak in (("single", 21.5, 1.44), ("primary", 2.00, 0.289)):
        assert result.loops[loop]["iae"] / 60 == pytest.approx(iae, rel=0.02)
        assert result[f"{loop}.pv"].max() - 50 == pytest.approx(peak, rel=0.02)


def test_surge_tank_p_leaves_an_offset_and_pi_does_not():
    result = example("surge_tank")
    assert 2.5 * (result["p_tank.level"][-1] - 2) == pytest.approx(0.004 * 400)  # ΔF/kc
    assert result["p_level.valve"].max() <= 0.014 + 1e-12
    assert result["pi_tank.level"][-1] == pytest.approx(2, abs=1e-4)
    assert result["pi_level.valve"].max() == pytest.approx(0.014 + 0.004 * math.exp(-2), rel=1e-3)


def test_surge_tank_pi_amplifies_a_swing_by_the_known_peak():
    omega = 1 / 400 / math.sqrt(8)
    wave = {"type": "sine", "offset": 0.01, "amplitude": 0.002, "period": 2 * math.pi / omega}
    document = softpid.load(CONFIGS / "surge_tank.toml").to_dict()
    document |= {"block": {"wave": wave}, "event": [], "duration": 40000}
    for plant in document["plant"].values():
        plant["inputs"]["inflow"] = "wave.out"
    result = simulate(softpid.Config.from_dict(document))
    gains = [np.ptp(result[f"{name}_level.valve"][10000:]) / 0.004 for name in ("p", "pi")]
    assert gains == pytest.approx([1 / math.hypot(1, 400 * omega), 1.1547], rel=2e-3)


def test_wood_berry_matches_an_independent_simulation():
    result = example("wood_berry")
    dt = 0.05  # minutes; every dead time is a whole number of ticks
    gain = np.array([[12.8, -18.9], [6.6, -19.4]])
    decay = np.exp(-dt / np.array([[16.7, 21], [10.9, 14.4]]))
    delay = np.round(np.array([[1, 3], [7, 3]]) / dt).astype(int)
    kc, ti = np.array([0.375, -0.075]), np.array([8.29, 23.6])
    u, y, x, total = np.zeros((9801, 2)), np.zeros((9601, 2)), np.zeros((2, 2)), 0
    for k in range(9601):
        y[k] = x.sum(1)
        error = np.array([k >= 200, k >= 4800]) - y[k]
        total += error * dt
        u[k] = kc * (error + total / ti)
        x = decay * x + (1 - decay) * gain * u[k - delay, [0, 1]]
    assert np.c_[result["top.y"], result["bottom.y"]] == pytest.approx(y, abs=1e-8)
    assert y[-1] == pytest.approx([1, 1], abs=0.01)


def test_decouplers_keep_each_step_out_of_the_other_loop():
    coupled, decoupled = example("wood_berry"), example("wood_berry_decoupled")
    assert abs(coupled["bottom.y"][:4800]).max() > 0.5
    assert abs(decoupled["bottom.y"][:4800]).max() < 0.005


def test_only_feedforward_holds_the_uncontrollable_plant():
    result = example("feedforward")
    assert abs(result["feedback.pv"]).max() > 2
    assert abs(result["feedforward.pv"]).max() < 0.5


def test_feedforward_block_is_its_transfer_function():
    block = {"type": "feedforward", "input": "d.out", "gain": -1.5, "lead": 8, "lag": 3}
    blocks = {"d": {"type": "gain", "input": 7, "gain": 1}, "f": block | {"dead_time": 2.5}}
    result = simulate(config(duration=20, block=blocks, event=[event(0, "block.d.input", 9)]))
    exact = signal.step(([-24, -3], [3, 1]), T=np.arange(36) / 2)[1][1::2]
    assert result["f.out"] == pytest.approx(np.r_[0, 0, 0, exact])


def test_a_smith_predictor_gives_the_delay_free_response_shifted():
    def response(path, **keys):
        loop = {"pv": "p.y", "setpoint": 40, "pid": {"kc": 1.25, "ti": 9}} | keys
        document = {"plant": {"p": transfer(path, "l.valve")}, "loop": {"l": loop}}
        return simulate(config(duration=200, event=[event(5, "loop.l.setpoint", 55)], **document))

    model = "2 exp(-40s)/((12s+1)(3s+1))"
    free, smith = response("2/((12s+1)(3s+1))"), response(model, smith={"model": model})
    assert smith["l.pv"][40:] == pytest.approx(free["l.pv"][:-40], abs=1e-9)


def test_a_schedule_interpolates_the_gain_without_a_bump():
    schedule = {"signal": "load.out", "points": [10, 30], "kc": [1, 5], "ti": [40, 10]}
    loop = {"pv": 45, "setpoint": 50, "pid": {"kc": 9, "bias": 30}, "schedule": schedule}
    load = {"type": "gain", "input": 0, "gain": 1}
    events = [event(5, "block.load.input", 20), event(10, "block.load.input", 99)]
    result = simulate(config(duration=14, block={"load": load}, loop={"l": loop}, event=events))
    assert result["l.p"] == pytest.approx(np.repeat([5, 15, 25], 5))
    assert np.diff(result["l.out"]) == pytest.approx(np.repeat([5 / 40, 15 / 25, 25 / 10], 5)[1:])


def chain(depth=2, every=None, tick=0.25, **innermost):
    """Loop 0 is the innermost."""
    plants = {
        f"p{i}": transfer(
            f"{1.2 if i == 0 else 0.9}/({3 * 5**i}s+1)", f"p{i - 1}.y" if i else "l0.valve"
        )
        for i in range(depth)
    }
    loops = {
        f"l{i}": {
            "pv": f"p{i}.y",
            "setpoint": f"l{i + 1}.out" if i < depth - 1 else 50,
            "sensor": {"range": [10, 90 + 10 * i]},
            "pid": {"kc": 1.5, "ti": 3 * 5**i},
        }
        for i in range(depth)
    }
    loops["l0"] |= innermost
    if every:
        loops[f"l{depth - 1}"]["every"] = every
    return Simulation(config(tick=tick, plant=plants, loop=loops))


@pytest.mark.parametrize("depth", [2, 3])
def test_a_cascade_starts_at_rest_and_follows_its_setpoint(depth):
    run, top = chain(depth, every=1), f"l{depth - 1}"
    run.step(100)
    assert run["l0.out"] == pytest.approx(50 / 0.9 ** (depth - 1) / 1.2)
    run.set(f"loop.{top}.setpoint", 55)
    run.step(8000)
    assert run[f"{top}.pv"] == pytest.approx(55)


@pytest.mark.parametrize("depth", [2, 3])
@pytest.mark.parametrize(
    ("opening", "closing"),
    [
        ({"mode": "manual", "manual": 20}, {"mode": "auto"}),
        ({"cascade": False, "local_setpoint": 30}, {"cascade": True}),
    ],
)
def test_the_primary_tracks_so_that_closing_the_cascade_does_not_bump(depth, opening, closing):
    run = chain(depth, every=0.008, tick=0.001)  # so short that integral steps are tiny
    run.step(4)
    for key, value in opening.items():
        run.set(f"loop.l0.{key}", value)
    run.step(100_001)
    assert all(run[f"l{i}.tracking"] for i in range(1, depth))
    for key, value in closing.items():
        run.set(f"loop.l0.{key}", value)
    for _ in range(20):
        before = run["l0.out"]
        run.step()
        assert abs(run["l0.out"] - before) < 0.1
    assert not any(run[f"l{i}.tracking"] for i in range(1, depth))


@pytest.mark.parametrize("depth", [2, 3])
@pytest.mark.parametrize("limit", [{"limits": [0, 60]}, {"setpoint_limits": [10, 70]}])
def test_the_primary_does_not_wind_up_behind_a_limited_secondary(depth, limit):
    run, top = chain(depth, pid={"kc": 1.5, "ti": 3} | limit), f"l{depth - 1}"
    run.set(f"loop.{top}.setpoint", 68)
    run.step(8000)
    stored = run[f"{top}.i"]
    run.step(8000)
    assert run[f"{top}.i"] == pytest.approx(stored)
    assert run[f"{top}.out"] < 95


def test_the_loop_not_selected_waits_one_p_term_above_the_selected_output():
    result = example("override")
    assert result["PIC602.out"][:300] == pytest.approx(50 + 2 * 20)  # kc · error in %
    overridden = int(235 / 0.2)
    assert (result["lowest.selected"][overridden], result["PIC602.pv"][overridden]) == (
        2,
        pytest.approx(7, abs=1e-3),
    )
    lead = result["FIC601.out"] - result["lowest.out"]
    assert lead[overridden] == pytest.approx(result["FIC601.p"][overridden], rel=1e-2)
    assert result["PIC602.pv"].max() < 7.6


def test_external_reset_from_any_signal():
    loop = {"pv": 45, "setpoint": 50, "pid": {"kc": 2, "ti": 20, "bias": 40}, "reset": "stem.out"}
    stem = {"type": "gain", "input": 22, "gain": 1}
    result = simulate(config(duration=600, loop={"l": loop}, block={"stem": stem}))
    assert result["l.out"][-1] == pytest.approx(22 + 2 * 5)


def test_output_tracking_hands_back_without_a_bump():
    loop = {"pv": 45, "setpoint": 50, "pid": {"kc": 2, "ti": 20}, "track": 1, "track_value": 63}
    result = simulate(config(duration=6, loop={"l": loop}, event=[event(5, "loop.l.track", 0)]))
    assert result["l.out"] == pytest.approx([63] * 5 + [63.5, 64])


def test_ratio_keeps_the_flows_in_proportion():
    result = example("ratio")
    assert result["FIC701.pv"] / result["wild.out"] == pytest.approx(0.25, abs=0.015)


def two_loops(a, b, c=50, **blocks):
    loops = {
        k: {"pv": 1, "setpoint": sp, "pid": {"kc": 2}}
        for k, sp in zip("ABC", (a, b, c), strict=True)
    }
    return softpid.check(config(loop=loops, block=blocks))


def test_a_cascade_in_a_circle_is_refused():
    with pytest.raises(InputError, match=r"algebraic loop: (A -> B -> A|B -> A -> B)"):
        two_loops("B.out", "A.out")


def test_two_primaries_are_refused_unless_a_selector_joins_them():
    both = ["A.out", "B.out"]
    with pytest.raises(InputError, match=r"loop.C.setpoint: A.out and B.out would both be prim"):
        two_loops(50, 50, both)
    with pytest.raises(InputError, match=r"loop.C: A and B would both be primaries"):
        two_loops(50, 50, "j.out", j={"type": "sum", "inputs": both})
    assert two_loops(50, 50, "j.out", j={"type": "min", "inputs": both})["ok"]
