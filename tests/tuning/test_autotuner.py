"""What the autotuner proposes, judged on the true plant. `make bench` runs every plant."""

import math
from itertools import product

import numpy as np
import pytest
from scipy.signal import lfilter

import softpid
from softpid.live.scan.runtime import Runtime
from softpid.live.session import Session
from support import config
from support.autotuner import BATCH, HEATERS, PROBES, trial


@pytest.mark.parametrize(("kind", "every"), [("pi", 23), ("pid", 59)])
def test_a_part_of_the_batch(kind, every):
    cases = list(enumerate(product([*BATCH, *HEATERS], PROBES)))[::every]
    trials = [trial(tf, probe, kind, seed) for seed, (tf, probe) in cases]
    done = [one for one in trials if not one.reason]
    assert len(done) >= 0.9 * len(trials)
    assert max(one.ms for one in done) < 2
    assert np.median([one.iae for one in done]) < 1.25
    assert np.median([one.periods for one in done]) < 6


@pytest.mark.parametrize("kind", ["pi", "pid"])
def test_the_default_tuning_is_robust_on_all_of_the_batch(kind):
    assert max(softpid.tune(tf=tf, kind=kind).ms for tf in BATCH) <= 2


def on_a_heater(probe, load=lambda k: 0, every=1, stiction=0.0, start=0.0):
    """A test of 1.2·exp(-20s)/((600s+1)(30s+1)), which is simulated here, not by the product."""
    loop = {"pv": "t", "mode": "manual", "manual": 40, "pid": {"kc": 1}}
    runtime = Runtime(config(input={"t": {"topic": "t", "stale_after": 99}}, loop={"L": loop}))
    commands, pipe = Session(runtime).commands, [0.0] * 20
    water, glass, valve, found = start, start, 40.0, {}
    for k in range(40_000):
        if k % every == 0:
            runtime.feed("t", probe(50 + glass, k))
        runtime.tick()
        if abs((out := runtime.latest()["L.out"]) - valve) > stiction:
            valve = out
        pipe.append(valve - 40 + load(k))
        water -= (1.2 * pipe.pop(0) - water) * math.expm1(-1 / 600)
        glass -= (water - glass) * math.expm1(-1 / 30)
        if k == 50:
            assert commands.operate("L", {"autotune": "start"}, "test")["ok"]
        elif k > 50 and (found := commands.autotuning.status("L"))["state"] != "testing":
            break
    runtime.close()
    return found


WHITE = np.random.default_rng(5).standard_normal(40_000)
COLOURED = lfilter([math.sqrt(1 - 0.95**2)], [1, -0.95], WHITE)


def good(pv, k):
    return pv + 0.05 * WHITE[k]


@pytest.mark.parametrize(
    "trouble",
    [
        {"probe": lambda pv, k: pv + 0.2 * COLOURED[k]},
        {"probe": lambda pv, k: round(2 * pv + 0.3) / 2},
        {"probe": lambda pv, k: round(16 * good(pv, k)) / 16, "every": 10},
        {"probe": good, "load": lambda k: -4 * (k > 200)},
        {"probe": good, "load": lambda k: 3 * (k > 350)},
        {"probe": good, "load": lambda k: 4 * math.sin(k / 90)},
        {"probe": good, "stiction": 4.6},
        {"probe": good, "start": -4},
    ],
    ids=["coloured", "coarse", "slow", "less", "more", "wandering", "sticky", "warming"],
)
def test_real_troubles_do_not_make_the_proposal_fragile(trouble):
    tuning = on_a_heater(**trouble)["proposal"]
    delay = 20 + (trouble.get("every", 1) - 1) / 2
    tf = f"1.2 exp(-{delay}s)/((600s+1)(30s+1))"
    found = softpid.analyze(tf=tf, kc=tuning["kc"], ti=tuning["ti"], tick=1)
    assert found.stable and 1.2 < found.ms < 2
