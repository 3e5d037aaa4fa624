"""Which runs a sweep calls unstable, against the roots of the sampled loop."""

import numpy as np
import pytest
from scipy.signal import cont2discrete

import softpid
from support import config, event, transfer

KC, TI = "loop.L.pid.kc", "loop.L.pid.ti"
GRID = {KC: "0.2:4:20", TI: "4:40:10"}
CONSTANTS = {"K": 1.5, "tau": 12}


def loop_on(path="K exp(-4s)/(tau s+1)", *, bias=25, duration=300, **more):
    plant = transfer(path, "L.valve", constants=CONSTANTS)
    loop = {"pv": "P.y", "setpoint": 50, "pid": {"kc": 0.6, "ti": 11, "bias": bias}}
    return config(duration=duration, plant={"P": plant}, loop={"L": loop}, **more)


def largest_pole(kc, ti):
    (top,), bottom, _ = cont2discrete(([1.5], [12, 1]), 1.0)
    open_poles = np.polymul(np.r_[bottom, np.zeros(4)], [1, -1])
    return np.abs(np.roots(np.polyadd(open_poles, np.polymul(top, [kc + kc / ti, -kc])))).max()


@pytest.mark.parametrize(
    "base",
    [
        pytest.param(loop_on(), id="from the start"),
        pytest.param(loop_on(duration=20), id="too short to show"),
        pytest.param(loop_on(duration=5000), id="long"),
        pytest.param(loop_on(bias=None), id="balanced at rest"),
        pytest.param(loop_on(event=[event(295, "loop.L.setpoint", 60)]), id="late step"),
        pytest.param(loop_on(event=[event(400, "loop.L.pid.kc", 0.1)]), id="event after the end"),
        pytest.param(
            loop_on().with_values({"loop.L.sensor.noise": 0.3, "loop.L.valve.stiction": 2}),
            id="noise and stiction",
        ),
    ],
)
def test_unstable_runs_are_those_with_a_pole_outside_the_unit_circle(base):
    result = softpid.sweep(base, GRID)
    poles = np.array([*map(largest_pole, result[KC], result[TI])])
    clear = np.abs(poles - 1) > 2e-4
    assert clear.sum() > 195 and 30 < (poles > 1).sum() < 170
    assert (result["status"] == np.where(poles > 1, "unstable", "stable"))[clear].all()
    assert result.unstable_share == pytest.approx((poles > 1).mean(), abs=0.01)


def test_a_very_slow_loop_is_stable():
    result = softpid.sweep(loop_on(), {KC: [1e-3, 0.01], TI: [1e3, 1e5]})
    assert set(result["status"]) == {"stable"}


def test_a_loop_that_follows_a_sine_is_stable_below_the_ultimate_gain():
    wave = {"type": "sine", "amplitude": 5, "offset": 50, "period": 60}
    base = loop_on(block={"wave": wave}).with_values({"loop.L.setpoint": "wave.out"})
    assert largest_pole(1.5, 11) < 1 < largest_pole(4, 11)
    assert softpid.sweep(base, {KC: [0.5, 1.5, 4]})["status"].tolist() == [
        *["stable"] * 2,
        "unstable",
    ]


def test_a_setpoint_out_of_reach_is_saturated_and_the_wrong_action_unstable():
    result = softpid.sweep(loop_on(), {"plant.P.constants.K": [-1.5, 0.3, 1.5]})
    assert result["status"].tolist() == ["unstable", "saturated", "stable"]


def test_a_diverging_run_is_marked_and_leaves_its_neighbours_alone():
    # exp(-s)/(10s - 1) is held only by a gain above 1.
    plant = transfer("exp(-s)/(10s-1)", "L.valve", rest=50, offset=50)
    loop = {"pv": "P.y", "setpoint": 52, "pid": {"kc": 3, "bias": 50}}
    base = config(duration=1000, plant={"P": plant}, loop={"L": loop})
    result = softpid.sweep(base, {KC: [3, 0.5] * 4})
    assert result["status"].tolist() == ["stable", "diverged"] * 4
    assert np.isnan(result["L.iae"][1::2]).all()
    alone = softpid.simulate(base, signals=()).loops["L"]["iae"]
    assert result["L.iae"][::2] == pytest.approx(alone, rel=1e-9)
    assert result.to_dict()["diverged"] == result.to_dict()["unstable"] == 4
    with pytest.raises(softpid.DivergedError):
        softpid.simulate(base.with_values({KC: 0.5}))

    short = softpid.sweep(base.with_values({"duration": 30}), {KC: [3, 0.5] * 4})
    assert short["status"].tolist() == ["stable", "unstable"] * 4


def test_with_no_stable_run_there_is_no_best():
    result = softpid.sweep(loop_on(), {KC: "10:20:5"})
    assert (result.best, result.unstable_share) == (None, 1)
