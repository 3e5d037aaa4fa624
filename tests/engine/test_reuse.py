"""The short cuts give what the long way does."""

import random

import numpy as np
import pytest
from pytest import approx

import softpid
from softpid.blocks.tables import leaves
from softpid.config import paths
from softpid.engine import reuse
from support import CONFIGS, config, event, transfer

EXAMPLES = "heated_tank heat_exchanger_cascade smith_predictor wood_berry override kiln windup"


def the_long_way(base, values):
    document = base.to_dict()
    for path, value in values.items():
        paths.assign(base, document, paths.split(path), value)
    return softpid.Config.from_dict(document, folder=base.folder, source=base.source)


def outcome(make, base, values):
    try:
        return dict(softpid.simulate(make(base, values)))
    except softpid.InputError as error:
        return str(error)


@pytest.mark.parametrize("example", EXAMPLES.split())
def test_any_changed_number_gives_the_run_of_a_new_config(example):
    base, chance = softpid.load(CONFIGS / f"{example}.toml"), random.Random(example)
    base = base.with_values({"duration": 300 * base.tick})
    numbers = {
        f"{base.path_of(name)}.{key}": value
        for name, block in base.blocks.items()
        for key, value in leaves(paths.plain(block))
        if type(value) is float and value
    }
    before = base.to_dict()
    for path in chance.sample(sorted(numbers), min(len(numbers), 14)):
        values = {path: numbers[path] * chance.choice([0.83, 1.21, 1.21, -40])}
        softpid.simulate(base)
        short = outcome(softpid.Config.with_values, base, values)
        reuse._kept.clear()
        np.testing.assert_equal(short, outcome(the_long_way, base, values), path)
    assert base.to_dict() == before


def test_a_new_gain_builds_nothing_and_an_edit_in_place_is_seen(monkeypatch):
    base = softpid.load(CONFIGS / "reference.toml", {"duration": 50})
    softpid.simulate(base)
    monkeypatch.setattr(reuse, "Machine", None)
    assert softpid.simulate(base.with_values({"loop.loop1.pid.kc": 2}))["loop1.out"][0] == 60.4
    base.loop["loop1"].pid.kc = 3.0
    assert softpid.simulate(base)["loop1.out"][0] == 70.6


def test_setting_tick_by_tick_is_as_events_and_is_still_checked():
    loop = {"pv": "p.y", "setpoint": 50, "pid": {"kc": 2, "ti": 9}}
    base = config(duration=199, plant={"p": transfer("1.3/(7s+1)", "L.out")}, loop={"L": loop})
    wanted, run, seen = 50 + 50 * np.sin(np.arange(200) / 20), softpid.Simulation(base), []
    for setpoint in wanted:
        run.set("loop.L.setpoint", setpoint)
        run.step()
        seen.append(run["L.out"])
    events = [event(k, "loop.L.setpoint", float(sp)) for k, sp in enumerate(wanted)]
    assert seen == approx(softpid.simulate(base.with_values({"event": events}))["L.out"], abs=1e-9)
    for wrong in (100.001, np.nan, True):
        with pytest.raises(softpid.InputError):
            run.set("loop.L.setpoint", wrong)


def test_a_single_step_notices_a_runaway():
    run = softpid.Simulation(config(plant={"p": transfer("1/(s-1)", 0)}))
    run.set("plant.p.inputs.u", 1)
    with pytest.raises(softpid.DivergedError, match="at t = 28 s"):  # e^t passes 1e12
        for _ in range(99):
            run.step()


def test_a_long_chain_starts_at_rest():
    plants = {"p0": transfer("1.5/(20s+1)", "L0.out")}
    for n in range(1, 15):
        plants[f"p{n}"] = transfer("1.5/(20s+1)", f"L{n}.out")
        plants[f"p{n}"]["paths"]["d"] = "0.3/(15s+1)"
        plants[f"p{n}"]["inputs"]["d"] = f"p{n - 1}.y"
    loops = {f"L{n}": {"pv": f"p{n}.y", "setpoint": 40 + n, "pid": {"kc": 2}} for n in range(15)}
    report = softpid.check(config(plant=plants, loop=loops))["loops"]
    biases = [(40 + n - 0.3 * (39 + n) * (n > 0)) / 1.5 for n in range(15)]
    assert [loop["out"] for loop in report.values()] == approx(biases)
