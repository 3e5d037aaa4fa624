"""Timers, memories and switches, against timing diagrams with one character for each tick."""

import math
import random
from itertools import groupby

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import softpid
from support import config, event, transfer
from support.recorded import NOON, Run

TICK = 0.1


def played(table, port="out", **waves):
    """`#` is true, `_` is false, and `?` is bad."""
    inputs = {name: {"topic": name, "sentinels": [-9]} for name in waves}
    run = softpid.Simulation(config(tick=TICK, input=inputs, block={"b": table}))
    values = []
    for marks in zip(*waves.values(), strict=True):
        for name, mark in zip(waves, marks, strict=True):
            run.feed(name, {"#": 7, "_": 0, "?": -9}[mark])
        run.step()
        values.append(run[f"b.{port}"])
    return values


def drawn(values):
    return "".join("#" if value else "_" for value in values)


@pytest.mark.parametrize(
    ("kind", "wave", "q", "et"),
    [
        ("on_delay", "_#####__##__####_", "____##_________#_", "00123300010001230"),
        ("off_delay", "_##_____#__#____#", "_#####__#######_#", "00001233001001230"),
        ("pulse", "_#####__#_#___##__", "_###____###___###_", "001233000120000120"),
        ("on_delay", "_##??###?#", "______##_#", "0011123333"),
    ],
)
def test_the_timers_of_iec_61131_3(kind, wave, q, et):
    table = {"type": "timer", "kind": kind, "input": "x", "time": 3 * TICK}
    assert drawn(played(table, x=wave)) == q
    assert played(table, "elapsed", x=wave) == approx([int(digit) * TICK for digit in et])


def test_the_latch_and_the_counter_whose_reset_wins():
    waves = {"x": "_#__#_##_#?#_#", "r": "___#__#_______"}
    assert drawn(played({"type": "latch", "set": "x", "reset": "r"}, **waves)) == "_##_##_###_###"
    counts = played({"type": "counter", "input": "x", "reset": "r"}, **waves)
    assert counts == [int(digit) for digit in "01101100011112"]


def test_a_lockout_is_not_lifted_while_its_cause_stands_or_cannot_be_seen():
    waves = {"x": "_###??__#_?", "r": "__#__#_#___"}
    table = {"type": "latch", "set": "x", "reset": "r", "set_wins": True}
    assert drawn(played(table, **waves)) == "_######_###"


def test_a_reset_button_and_a_fan_behind_a_guard_are_warned_of():
    blocks = {"ack": {"type": "value", "value": False, "momentary": True}}
    blocks["k"] = {"type": "latch", "set": "L.pv", "reset": "ack.out"}
    blocks["fan"] = {"type": "switch", "input": "L.out", "run_on": 9}
    loop = {"pv": 4, "setpoint": 5, "pid": {"kc": 2}, "alarms": {"high": 90, "trip": ["high"]}}
    system = config(block=blocks, loop={"L": loop}, output={"f": {"from": "fan.out", "topic": "f"}})
    fan, latch = softpid.check(system)["warnings"]
    assert "ends the run-on of fan" in fan and "set_wins = true" in latch
    told = system.with_values({"block.k.set_wins": False, "output.f.safe": 0})
    assert not softpid.check(told)["warnings"]


def test_logic_that_feeds_back_is_one_scan_late():
    blocks = {
        "t": {"type": "timer", "kind": "on_delay", "input": "again.out", "time": 3},
        "again": {"type": "formula", "inputs": {"q": "t.out"}, "formula": "not q"},
        "n": {"type": "counter", "input": "t.out"},
    }
    result = softpid.simulate(config(duration=19, block=blocks))
    assert (drawn(result["t.out"]), result["n.out"][-1]) == (4 * "____#", 4)


def test_a_total_and_a_filter_in_closed_form():
    blocks = {
        "u": {"type": "value", "value": 2},
        "sum": {"type": "total", "input": "u.out", "per": "1 min"},
        "lag": {"type": "filter", "input": "u.out", "lag": 13},
        "slew": {"type": "filter", "input": "u.out", "max_rate": 0.25},
        "median": {"type": "filter", "input": "u.out", "median": 5},
    }
    steps = [event(6, "block.u.value", 90), event(7, "block.u.value", 2)]
    spike = softpid.simulate(config(tick=0.5, duration=20, block=blocks, event=steps))
    assert set(spike["median.out"]) == {2}
    step = [event(6, "block.u.value", 10)]
    result = softpid.simulate(config(tick=0.5, duration=60, block=blocks, event=step))
    since = np.maximum(result.time - 6, 0)
    assert result["sum.out"] == approx((2 * result.time + 8 * since) / 60)
    assert result["lag.out"] == approx(10 - 8 * np.exp(-since / 13))
    assert result["slew.rate"][12:76] == approx(0.25) and result["slew.out"][76] == 10


@pytest.mark.parametrize(
    ("keys", "wave", "on"),
    [
        ({"min_on": 0.3, "min_off": 0.2}, "_#___#####_", "_###__####_"),
        ({"run_on": 0.2}, "_##___#_#___", "_####_#####_"),
        ({"max_on": 0.3, "min_off": 0.2}, "#########_", "###__###__"),
        ({"max_on": 0.3}, "######_##", "###____##"),
        ({"max_on": 0.3}, "##?##?##_##", "##_#_____##"),
        ({"max_on": 0.3, "min_off": 0.2}, "##?######", "##__###__"),
        ({"min_on": 0.5, "min_off": 0.2}, "##?####", "##__###"),
    ],
)
def test_a_switch(keys, wave, on):
    assert drawn(played({"type": "switch", "input": "x"} | keys, x=wave)) == on


@settings(max_examples=12)
@given(seed=st.integers(0, 2**32))
def test_switches_keep_their_times_through_demands_trips_and_restarts(seed, tmp_path_factory):
    chance, path = random.Random(seed), tmp_path_factory.mktemp("switch") / "h.db"
    guard = {"pv": "probe", "mode": "manual", "manual": 1}
    guard["alarms"] = {"high": 90, "trip": ["high"]}
    blocks, keys = {}, {}
    for name in "abc":
        keys[name] = {key: chance.randint(1, 6) for key in ("min_on", "min_off", "run_on")}
        keys[name] |= {"max_on": chance.randint(6, 15), "changeover": chance.randint(1, 4)}
        wanted = {"type": "formula", "inputs": {"x": name, "g": "G.out"}, "formula": "x or not g"}
        blocks[f"want_{name}"] = wanted
        blocks[name.upper()] = {"type": "switch", "input": f"want_{name}.out"} | keys[name]
    blocks["A"]["not_with"], blocks["C"]["not_with"] = ["B"], "B"
    inputs = {name: {"topic": name} for name in (*"abc", "probe")}
    system = config(input=inputs, loop={"G": guard}, block=blocks)

    run, readings = Run(system, path, NOON), dict.fromkeys(inputs, 0)
    rows = [(0, 0, 0, True)]  # each switch, and whether it was cut off
    for _ in range(300):
        readings[chance.choice("abc")] = chance.choice([0, 1])
        readings["probe"] = 95 if chance.random() < 0.01 else 20
        if chance.random() < 0.01:
            run.stop() if chance.random() < 0.5 else run.kill()
            run = Run(system, path, run.now + chance.choice([1, 1e5]))
            rows.append((0, 0, 0, True))
        run.tick(flush=False, **readings)
        rows.append((run["A.out"], run["B.out"], run["C.out"], run["G.tripped"]))
        if run["G.tripped"] and chance.random() < 0.3:
            run.session.commands.operate("G", {"reset_trip": True}, "test")
    run.kill()

    *ons, cut = np.array(rows).T > 0
    assert not (np.array(ons) & cut).any() and sum(on.sum() for on in ons) > 30
    for name, on in zip("abc", ons, strict=True):
        end = 0
        for is_on, ticks in [(key, len([*group])) for key, group in groupby(on)][:-1]:
            end += ticks
            assert ticks >= keys[name]["min_on" if is_on else "min_off"] or (is_on and cut[end])
            assert not is_on or ticks <= keys[name]["max_on"]
    for name, on in (("a", ons[0]), ("c", ons[2])):
        gaps = np.abs(np.flatnonzero(on)[:, None] - np.flatnonzero(ons[1]))
        assert gaps.min(initial=99) > max(keys[name]["changeover"], keys["b"]["changeover"])


def test_a_heater_and_a_compressor_are_never_on_together():
    pulses = {"type": "pwm", "period": "20 min"}
    blocks = {
        "split": {"type": "split_range", "input": "T.out", "gap": 4},
        "heating": pulses | {"input": "split.heat", "min_pulse": "3 min"},
        "cooling": pulses | {"input": "split.cool", "min_pulse": "5 min"},
        "heater": {"type": "switch", "input": "heating.out", "not_with": ["compressor"]},
        "compressor": {"type": "switch", "input": "cooling.out"},
    }
    paths = {"heat": "0.2/(3600s+1)", "cool": "-0.25/(3600s+1)"}
    wires = {"heat": "heater.out", "cool": "compressor.out"}
    loop = {"pv": "box.y", "setpoint": 20, "sensor": {"range": [-10, 40]}}
    result = softpid.simulate(
        config(
            duration="2 h",
            plant={"box": {"model": "transfer", "paths": paths, "offset": 15, "inputs": wires}},
            loop={"T": loop | {"pid": {"kc": 10, "ti": "1 h"}}},
            block=blocks,
            event=[event(1210, "loop.T.setpoint", 4)],
        )
    )
    assert (result["heating.out"] * result["cooling.out"]).any() and result["compressor.out"].any()
    assert not (result["heater.out"] * result["compressor.out"]).any()
    assert result["box.y"][0] == approx(20)


def test_a_latch_outlives_an_outage_without_starting_anything(start):
    blocks = {"run": {"type": "latch", "set": "go", "reset": "halt"}}
    blocks["dose"] = {"type": "timer", "kind": "pulse", "input": "level", "time": 2}
    blocks["n"] = {"type": "counter", "input": "level"}
    system = config(input={k: {"topic": k} for k in ("go", "halt", "level")}, block=blocks)
    first = start(system)
    first.tick(3, go=1, halt=0, level=1)
    first.stop()
    for outage, wanted in ((5, (1, 0)), (1e5, (0, 2)), (5, (0, 2))):
        again = start(system, outage)
        again.tick(go=0, halt=0, level=1)
        assert (again["run.out"], again["run.quality"]) == wanted
        assert (again["dose.out"], again["n.out"]) == (0, 1)
        again.stop()
    last = start(system)
    last.tick(go=1, halt=0)
    assert (last["run.out"], last["run.quality"]) == (1, 0)


@pytest.mark.parametrize("kind", ["loop", "on_off"])
def test_a_permit_holds_a_controller_without_latching(kind):
    table = {"pv": "p.y", "setpoint": 60, "permit": "shut"}
    tables = {"loop": {"C": table | {"pid": {"kc": 2, "ti": 50, "bias": 5}, "safe_output": 3}}}
    if kind == "on_off":
        tables = {"block": {"C": table | {"type": "on_off", "hysteresis": 1, "min_on": 99}}}
    inputs = {"shut": {"topic": "s", "sentinels": [-9]}}
    system = config(input=inputs, plant={"p": transfer("0.5/(90s+1)", "C.out")}, **tables)
    run, seen = softpid.Simulation(system), []
    for reading in (1, 0, 100, -9, 1):
        run.feed("shut", reading)
        run.step(2)
        seen.append((run["C.out"], run["C.held"], run["C.tripped"]))
    safe = (3 if kind == "loop" else 0, 1, 0)
    assert seen == [(100, 0, 0), safe, (100, 0, 0), safe, (100, 0, 0)]


def test_zones_with_a_phase_take_turns():
    zone = {"type": "pwm", "input": 30, "period": 20}
    blocks = {f"z{i}": zone | {"phase": 6 * i} for i in range(3)}
    result = softpid.simulate(config(tick=0.5, duration=199.5, block=blocks))
    for i in range(3):
        on = [6 * i <= math.fmod(t, 20) < 6 * i + 6 for t in result.time]
        assert drawn(result[f"z{i}.out"]) == drawn(on)


@pytest.mark.parametrize("section", ["loop", "block"])
@pytest.mark.parametrize("cause", ["off", "open_wire"])
def test_min_on_does_not_outlast_a_controller_that_is_off_or_blind(section, cause):
    own = {"pid": {"kc": 9}} if section == "loop" else {"type": "on_off", "hysteresis": 1}
    switch = {"type": "switch", "input": "H.out", "min_on": 60}
    tables = {"block": {"relay": switch, "fan": switch | {"run_on": 2}}}
    tables.setdefault(section, {})["H"] = {"pv": "s.pv", "setpoint": 70, **own}
    change = event(3, f"{section}.H.mode" if cause == "off" else "sensor.s.fault", cause)
    result = softpid.simulate(
        config(tick=1, duration=6, sensor={"s": {"input": 20}}, event=[change], **tables)
    )
    assert (drawn(result["relay.out"]), drawn(result["fan.out"])) == ("###____", "#####__")


def test_a_push_button_lasts_one_tick_and_no_restart(start):
    button = {"type": "value", "value": False}
    blocks = {"go": button | {"momentary": True}, "run": {"type": "latch", "set": "go.out"}}
    run = start(config(block=blocks))
    for _ in range(2):
        assert run.session.commands.operate("go", {"value": True}, "test")["ok"]
        run.tick(), run.tick()
    assert [frame["go.out"] for frame in run.frames[-4:]] == [1, 0, 1, 0]
    assert run.frames[-1]["run.out"] == 1
    assert not softpid.check(config(block=blocks))["warnings"]
    assert "momentary" in softpid.check(config(block=blocks | {"go": button}))["warnings"][0]


def test_max_on_stays_used_up_through_a_crash(start):
    blocks = {"s": {"type": "switch", "input": "x", "max_on": 4}}
    system = config(input={"x": {"topic": "x"}}, block=blocks)
    for outage, on in ((5, "####__"), (5, "______"), (1e5, "______")):
        run = start(system, outage)
        run.tick(6, x=1)
        run.kill()
        assert drawn(run.trace("s.out")) == on


def test_a_counter_counts_a_relays_start_after_a_fault():
    blocks = {"s": {"type": "switch", "input": "x"}, "n": {"type": "counter", "input": "s.out"}}
    run = softpid.Simulation(config(input={"x": {"topic": "x", "sentinels": [-9]}}, block=blocks))
    for reading in (1, -9, 1, 0, 1):
        run.feed("x", reading)
        run.step()
    assert run["n.out"] == 3


def behind_a_sequence(memory, formula="not k", **output):
    """A pump runs for 3 s; `ok` is a formula of what a block remembers of that."""
    steps = [{"name": "run", "set": {"pump": 100}, "for": 3}, {"name": "rest", "for": 99}]
    blocks = {"s": {"type": "sequence", "outputs": {"pump": 0}, "step": steps}, "k": memory}
    blocks["ok"] = {"type": "formula", "inputs": {"k": "k.out"}, "formula": formula}
    mains = {"from": "ok.out", "topic": "mains", "on": "ON", "off": "OFF"} | output
    orders = [event(5, "block.s.command", "hold"), event(7, "block.s.command", "start")]
    return config(duration=9, block=blocks, output={"mains": mains}, event=orders)


@pytest.mark.parametrize("formula", ["not k", "k == 0", "0 if k else 100", "100 - 100 * k"])
@pytest.mark.parametrize(
    "memory",
    [
        {"type": "latch", "set": "s.pump"},
        {"type": "timer", "kind": "off_delay", "input": "s.pump", "time": 60},
        {"type": "timer", "kind": "pulse", "input": "s.pump", "time": 60},
    ],
    ids=["latch", "off_delay", "pulse"],
)
def test_no_hold_and_no_stop_lifts_a_lockout(memory, formula):
    system = behind_a_sequence(memory, formula)
    result = softpid.simulate(system)
    assert (drawn(result["k.out"]), drawn(result["ok.out"])) == ("#####__###", 10 * "_")
    assert softpid.check(system)["outputs"]["mains"]["on_stop"] == "OFF"


def test_logic_that_a_stop_switches_on_is_warned_of():
    plain = {"type": "formula", "inputs": {"p": "s.pump"}, "formula": "p > 0"}
    (warning,) = softpid.check(behind_a_sequence(plain))["warnings"]
    assert "a stop, a trip or a hold switches it on" in warning
    assert not softpid.check(behind_a_sequence(plain, safe=0))["warnings"]


def test_a_hold_does_not_shorten_an_on_delay():
    idle = {"type": "formula", "inputs": {"p": "s.pump"}, "formula": "not p"}
    timer = {"type": "timer", "kind": "on_delay", "input": "k.out", "time": 5}
    result = softpid.simulate(behind_a_sequence(idle).with_values({"block.t": timer}))
    assert drawn(result["t.out"]) == "________##"
