"""Records of plants that `identify` has no model for, and how well it does on them.

Every plant has three lags and a dead time, and is simulated here, a second at a time.
"""

import logging
import math
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

import softpid

STEP_TESTS = ("third order", "asymmetric", "quantised", "drifting", "short start", "sticky")
UP_AND_BACK = "auto, up and back"
UNEXCITED = ("auto, loads alone", "manual, never moved")
KINDS = (*STEP_TESTS, "manual, with a load", UP_AND_BACK, "auto, wandering load", *UNEXCITED)


class Plant:
    def __init__(self, rng, cooling=1.0):
        self.gain = rng.choice([-1, 1, 1]) * math.exp(rng.uniform(-1.2, 1.2))
        slow = rng.uniform(20, 150)
        second = slow * rng.uniform(0.03, 0.5)
        self.lags = slow, second, second * rng.uniform(0.1, 0.9)
        self.delay, self.cooling = round(slow * rng.uniform(0.02, 0.5)), cooling
        self.time = self.delay + sum(self.lags)
        self._states, self._pipe = [0.0] * 3, [0.0] * self.delay

    @property
    def tf(self):
        return f"{self.gain} exp(-{self.delay}s)/({''.join(f'({t}s+1)' for t in self.lags)})"

    def step(self, value):
        self._pipe.append(value)
        value = self._pipe.pop(0)
        for n, lag in enumerate(self.lags):
            before = self._states[n]
            lag *= self.cooling if n == 0 and value < before else 1
            self._states[n] -= (value - before) * math.expm1(-1 / lag)
            value = (before + self._states[n]) / 2
        return self.gain * self._states[-1]


def record(kind, seed):
    """The columns, and the plant."""
    rng = np.random.default_rng([KINDS.index(kind), seed])
    plant = Plant(rng, rng.uniform(1.2, 2) if kind == "asymmetric" else 1.0)
    in_auto, size = kind.startswith("auto"), rng.choice([-1, 1]) * rng.uniform(5, 15)
    answer, hold = abs(plant.gain * size), round(plant.time * rng.uniform(3.5, 6))
    first = rng.integers(2, 7) if kind == "short start" else round(hold * rng.uniform(0.1, 0.5))
    goes_back = in_auto or kind in ("asymmetric", "sticky") or rng.random() < 0.4
    rows = first + hold * (1 + goes_back + (kind == UP_AND_BACK or "load" in kind))
    k = np.arange(rows)
    moves = size * ((k >= first) & (k < first + hold if goes_back else True))
    moves = moves * (kind not in UNEXCITED)

    load, drift = np.zeros(rows), np.zeros(rows)
    if kind in (UP_AND_BACK, "manual, with a load", "auto, loads alone"):
        # In manual, nothing could tell a load during the only response from that response.
        earliest = 0.1 * rows if in_auto else first + 0.7 * hold
        load = rng.choice([-0.5, 0.5]) * size * (k >= rng.uniform(earliest, 0.85 * rows))
    if kind == "auto, wandering load" or (kind == "auto, loads alone" and seed % 2):
        load = load + 0.3 * size * np.cumsum(rng.standard_normal(rows)) / math.sqrt(rows)
    if kind in ("drifting", "manual, never moved"):
        walk = np.cumsum(rng.standard_normal(rows)) / math.sqrt(rows)
        drift = answer * (rng.uniform(-0.15, 0.15) * k / rows + rng.uniform(0, 0.04) * walk)
    if in_auto and seed % 3 == 0:  # the load has a lag of its own
        lag, felt = plant.lags[0] * rng.uniform(0.3, 2), 0.0
        drift = np.array([felt := felt + (plant.gain * x - felt) / lag for x in load])
        load = 0 * load
    noise = answer * math.exp(rng.uniform(-6.2, -3.5)) * rng.standard_normal(rows)
    is_coarse = kind in ("quantised", "short start") or (in_auto and seed % 4 == 1)
    quantum = answer / rng.uniform(12, 60) if is_coarse else 1e-4
    noise *= rng.choice([0.05, 1]) if is_coarse else 1
    stiction = abs(size) * rng.uniform(0.03, 0.15) if kind == "sticky" else 0.0

    lag = plant.lags[0] + plant.lags[1] / 2
    speed = (plant.time - lag) * rng.uniform(2, 4)
    kc, ti = lag / plant.gain / speed, min(lag, 4 * speed)
    u, y, true, stem, integral = moves.copy(), np.zeros(rows), 0.0, 0.0, 0.0
    level = rng.uniform(40, 60)
    for n in k:
        y[n] = quantum * round((level + true + drift[n] + noise[n]) / quantum)
        if in_auto:
            error = level + plant.gain * moves[n] - y[n]
            integral += error / ti
            u[n] = kc * (error + integral)
        stem = min(max(stem, u[n] - stiction / 2), u[n] + stiction / 2)
        true = plant.step(stem + load[n])
    u = u + (0.02 * rng.standard_normal(rows) if kind == "manual, never moved" else 0)
    setpoint = level + plant.gain * moves
    return {"time": k, "OP": (50 + u).round(3), "PV": y, "SP": setpoint}, plant


class Score(NamedTuple):
    kind: str
    reliable: bool
    ratio: float = math.nan  # of the gain to the true one; an integrator's is taken over the lag
    covered: bool = False
    stable: bool = False


def score(kind, seed):
    columns, plant = record(kind, seed)
    logging.getLogger("softpid").disabled = True
    try:
        found = softpid.identify(columns, input="OP", output="PV")
        if not found.reliable:
            return Score(kind, False)
        with tempfile.TemporaryDirectory() as folder:
            found.write(path := Path(folder, "loop.toml"))
            written = softpid.load(path)
    finally:
        logging.getLogger("softpid").disabled = False
    true = written.with_values({"plant.process.paths.op": plant.tf})
    rest = written.plant["process"].rest["op"]  # so that both start within their limits
    true = true.with_values({"plant.process.offset": true.loop["loop1"].setpoint})
    true = true.with_values({"plant.process.rest.op": min(max(rest, 30), 70)})
    gain = plant.gain / (plant.lags[0] if found.model == "integrating" else 1)
    low, high = found.intervals["gain"]
    stable = softpid.analyze(true).loops["loop1"].stable
    return Score(kind, True, found.gain / gain, low <= gain <= high, stable)


def figures(scores):
    """In %."""
    trusted = [one for one in scores if one.reliable]

    def reliable(*kinds):
        return 100 * np.mean([one.reliable for one in scores if one.kind in kinds])

    return {
        "wrong sign": 100 * np.mean([one.ratio <= 0 for one in trusted]),
        "gain within 25%": 100 * np.mean([abs(one.ratio - 1) < 0.25 for one in trusted]),
        "interval holds the gain": 100 * np.mean([one.covered for one in trusted]),
        "tuning stable": 100 * np.mean([one.stable for one in trusted]),
        "step tests": reliable(*STEP_TESTS),
        "up and back": reliable(UP_AND_BACK),
        "unexcited": reliable(*UNEXCITED),
    }
