"""Plants to try the autotuner on, and one trial of it through a live run's commands."""

import math
from functools import cache
from typing import NamedTuple

import softpid
from softpid.analysis.loops.linear_steps import steps
from softpid.analysis.options import typed_process
from softpid.live.scan.runtime import Runtime
from softpid.live.session import Session
from softpid.tuning.optimal import Search

_LAGS = (0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 1, 1.3, 1.5, 2, 4, 6, 8, 10, 20, 50, 100, 200, 500)
_DELAYS = (0.01, 0.02, 0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 1)
_TENTHS = [n / 10 for n in range(1, 12)]


def _lag(time):
    return f"({time:g}s+1)" if time else ""


# P1 to P9 of Åström and Hägglund, J. Process Control 14 (2004).
BATCH = [
    *(f"exp(-s)/{_lag(t)}" for t in (*_LAGS, 1000)),
    *(f"exp(-s)/{_lag(t)}^2" for t in (0.01, *_LAGS)),
    *(f"1/((s+1){_lag(t)}^2)" for t in (0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 2, 5, 10)),
    *(f"1/(s+1)^{n}" for n in range(3, 9)),
    *(f"1/((s+1){_lag(a)}{_lag(a**2)}{_lag(a**3)})" for a in _TENTHS[:9]),
    *(f"exp(-{d}s)/(s{_lag(1 - d)})" for d in _DELAYS),
    *(f"{t} exp(-{d}s)/({_lag(t)}{_lag(1 - d)})" for t in (1, 2, 5, 10) for d in _DELAYS),
    *(f"(1-{a}s)/(s+1)^3" for a in _TENTHS),
    *(f"1/((s+1)({t * t:g}s^2+{1.4 * t:g}s+1))" for t in _TENTHS[:10]),
]
HEATERS = [
    f"{gain} exp(-{delay}s)/({_lag(lag)}{_lag(probe)})"
    for lag in (100, 300, 900, 1800, 3600)
    for gain, delay, probe in ((0.8, lag / 60, lag / 60), (2.5, lag / 20, lag / 10), (1.4, 10, 25))
]
PROBES = [{}, {"noise": 0.1}, {"noise": 0.5}, {"bits": 8}]


class Trial(NamedTuple):
    reason: str | None  # why there is no proposal
    ms: float  # on the true plant, and infinite if it is unstable
    iae: float  # after a step of load, over that of the optimal tuning
    periods: float  # the test's length, in ultimate periods
    found: dict


def _iae(process, gains):
    return steps(process, gains, process.margins(gains).crossover)["load"].scores()["iae"]


@cache
def _truth(tf, kind):
    """A heater is scanned each second, and the rest a hundred times in an ultimate period."""
    period = softpid.analyze(tf=tf, kc=1e-3).ultimate_period
    process = typed_process(tf, 1.0 if tf in HEATERS else float(f"{period / 100:.2g}"))
    return process, _iae(process, Search(process, kind).best("iae", "load", 1.6))


def trial(tf, probe, kind="pi", seed=0):
    process, optimum = _truth(tf, kind)
    plant = {"model": "transfer", "paths": {"u": tf}, "inputs": {"u": "L.valve"}}
    loop = {"pv": "p.y", "setpoint": 50, "mode": "manual", "manual": 40, "pid": {"kc": 1}}
    system = {
        "tick": process.period,
        "plant": {"p": plant | {"rest": 40, "offset": 50.1}},
        "loop": {"L": loop | {"sensor": probe | ({"seed": seed} if "noise" in probe else {})}},
    }
    runtime = Runtime(softpid.Config.from_dict(system), speed=min(process.period / 1e-3, 1))
    commands = Session(runtime).commands
    runtime.tick()
    assert commands.operate("L", {"autotune": "start", "kind": kind}, "test")["ok"]
    found = {"state": "testing"}
    while found["state"] == "testing":
        for _ in range(10):
            runtime.tick()
        found = commands.autotuning.status("L")
    runtime.close()
    periods = found["elapsed"] / process.ultimate.period
    if "proposal" not in found:
        return Trial(found["reason"], math.nan, math.nan, periods, found)
    kc, ti, td, action = found["proposal"].values()
    gains = process.gains.from_standard(kc, ti, td or 0, "ideal", 0)
    margins = process.margins(gains)
    if not margins.stable or action != "reverse":
        return Trial(None, math.inf, math.inf, periods, found)
    return Trial(None, margins.ms, _iae(process, gains) / optimum, periods, found)
