"""Random structures are stable in simulation just where `analyze` and `rates` say so."""

import math

import numpy as np
import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

import softpid
from softpid.analysis.loops.linear_config import Model
from softpid.studies.rates.linear import Linear
from softpid.studies.rates.schedule import Schedule
from support import config, event

SAMPLES = 6000


def spread(low, high):
    return st.integers(0, 99).map(lambda n: float(f"{low * (high / low) ** (n / 99):.3g}"))


def plant(gain, lag, delay, source):
    paths = {"u": f"{gain} exp(-{delay}s)/({lag}s+1)"}
    return {"model": "transfer", "paths": paths, "inputs": {"u": source}, "rest": 50, "offset": 50}


@st.composite
def systems(draw):
    """Two plants in a row under loop L, with a block between them, feedforward, or a secondary."""
    first, second = (draw(st.tuples(spread(0.5, 2), spread(2, 20), spread(0.1, 3))) for _ in "ab")
    between = draw(st.sampled_from([None, "gain", "feedforward"]))
    structure = draw(st.sampled_from(["single", "feedforward", "cascade"]))
    plants = {"A": plant(*first, "S.valve" if structure == "cascade" else "L.valve")}
    plants["B"], blocks = plant(*second, "G.out" if between else "A.y"), {}
    if between:
        lags = {"lead": draw(spread(1, 4)), "lag": draw(spread(1, 4))}
        blocks["G"] = {"type": between, "input": "A.y", "gain": 1}
        if between == "feedforward":  # it passes on changes only
            blocks["G"] |= lags | {"rest": 50}
            plants["B"]["rest"] = 0
    pid = {"kc": draw(spread(0.4, 1.5)) / first[0] / second[0], "ti": first[1] + second[1]}
    pid["td"] = draw(st.sampled_from([0, 1.5]))
    loops = {"L": {"pv": "B.y", "setpoint": 50, "pid": pid}}
    if structure == "feedforward":
        blocks["F"] = {"type": "gain", "input": "A.y", "gain": -draw(spread(0.1, 0.45))}
        loops["L"]["feedforward"] = "F.out"
    if structure == "cascade":
        pid = {"kc": draw(spread(0.3, 1)) / first[0], "ti": first[1]}
        loops["S"] = {"pv": "A.y", "setpoint": "L.out", "pid": pid}
        for loop in loops.values():
            loop["every"] = 0.25 * draw(st.sampled_from([1, 2, 3, 4, 6]))
    tick = 0.25 if structure == "cascade" else draw(spread(0.2, 2))
    return config(tick=tick, plant=plants, block=blocks, loop=loops)


def grows(system):
    """Whether a nudge, too small to meet any limit soon, leaves a swing that does not die away."""
    period = max(loop.every or system.tick for loop in system.loop.values())
    duration = system.tick * round(SAMPLES * max(period, 4) / system.tick)
    nudged = {"duration": duration, "event": [event(0, "loop.L.setpoint", 50.0001)]}
    signal = f"{[*system.loop][-1]}.out"
    out = softpid.simulate(system.with_values(nudged), signals=[signal])[signal]
    early, late = (np.ptp(part) for part in np.array_split(out, 4)[1::2])
    return late > 1e-2 or late > max(early, 1e-8)


@settings(max_examples=60, phases=[Phase.generate])
@given(systems())
def test_the_gain_margin_is_the_simulators(system):
    found = softpid.analyze(system, loop="L").loops["L"]
    assert grows(system) != found.stable
    for share in (0.97, 1.03):
        kc = system.loop["L"].pid.kc * found.gain_margin * share
        near = system.with_values({"loop.L.pid.kc": kc})
        assert grows(near) == (share > 1)
        assert softpid.analyze(near, loop="L").loops["L"].stable == (share < 1)


@settings(max_examples=40, phases=[Phase.generate])
@given(systems(), st.booleans())
def test_the_longest_stable_tick_is_the_simulators(system, inner):
    loop = [*system.loop][-1 if inner else 0]
    limit = Linear(Model(system).config, loop, Schedule(system)).max_stable_period()
    assume(5 < limit < math.inf)
    for share, whole in ((0.97, math.floor), (1.03, math.ceil)):
        period = 0.25 * whole(share * limit / 0.25)
        near = system.with_values(Schedule(system).settings({loop: period}))
        assert grows(near) == (share > 1)


@pytest.mark.parametrize(("delay", "samples"), [(0, 1), (0.4, 1), (0.5, 1), (1, 2), (1.1, 3)])
def test_a_plant_without_lag_is_seen_as_soon_as_its_dead_time_is_over(delay, samples):
    """Integral control of n samples' delay cycles from K·ki·tick = 2·sin(π/(4n - 2))."""
    loop = {"pv": "A.y", "setpoint": 50, "pid": {"ki": 0.05}}
    path = plant(1, 1, 1, "L.valve") | {"paths": {"u": f"1.7 exp(-{delay}s)"}}
    system = config(tick=0.5, plant={"A": path}, loop={"L": loop})
    limit = 2 * math.sin(math.pi / (4 * samples - 2)) / (1.7 * 0.5)
    assert 0.05 * softpid.analyze(system).loops["L"].gain_margin == pytest.approx(limit, rel=1e-3)
    assert not grows(system.with_values({"loop.L.pid.ki": 0.97 * limit}))
    assert grows(system.with_values({"loop.L.pid.ki": 1.03 * limit}))


def test_a_secondary_far_slower_than_its_primary_and_out_of_step_with_it():
    system = config(
        tick=0.25,
        plant={"A": plant(0.9, 4, 0.6, "S.valve"), "B": plant(1.3, 14, 1.1, "G.out")},
        block={"G": {"type": "gain", "input": "A.y", "gain": 1}},
        loop={
            "L": {"pv": "B.y", "setpoint": 50, "pid": {"kc": 0.5, "ti": 18}, "every": 1.5},
            "S": {"pv": "A.y", "setpoint": "L.out", "pid": {"kc": 0.25, "ti": 8}, "every": 1},
        },
    )
    limit = Linear(Model(system).config, "S", Schedule(system)).max_stable_period()
    for share in (0.97, 1.03):
        every = 1.5 * round(share * limit / 1.5 - 0.17) + 0.25
        near = system.with_values({"loop.S.every": every})
        assert grows(near) == (every > limit) != softpid.analyze(near, loop="L").loops["L"].stable
