"""Lanes, events, stepping and the cache."""

import os
import subprocess
import sys

import numpy as np
import pytest

import softpid
from softpid import InputError, Simulation, simulate
from softpid.engine.machine import Machine
from support import CONFIGS, config, event, transfer

EXAMPLES = [p for p in sorted(CONFIGS.glob("*.toml")) if "\nduration" in p.read_text("utf-8")]


def numbered(indices):
    def loop(i):
        sensor = {"lag": 1 + i / 7, "noise": 0.1}
        return {
            "pv": f"p{i}.y",
            "setpoint": 30 + i,
            "sensor": sensor,
            "pid": {"kc": 0.5, "ti": 9 + i},
        }

    return config(
        duration=100,
        plant={
            f"p{i}": transfer(f"{1 + i / 9} exp(-{0.4 + i}s)/({8 + i}s+1)", f"l{i}.valve")
            for i in indices
        },
        loop={f"l{i}": loop(i) for i in indices},
        event=[event(3 + i, f"loop.l{i}.setpoint", 60 - i, over=1 + i) for i in indices],
    )


def test_like_loops_are_lanes_of_one_shape_and_answer_as_they_do_alone():
    many = numbered(range(11))
    assert [group.lanes for group in Machine(many)._groups] == [11]
    together = simulate(many)
    for i in (0, 7, 10):
        alone = simulate(numbered([i]))
        assert together[f"l{i}.out"] == pytest.approx(alone[f"l{i}.out"], abs=1e-10)
        assert together.loops[f"l{i}"]["iae"] == pytest.approx(alone.loops[f"l{i}"]["iae"])


def test_loops_that_share_a_test_signal_are_still_lanes():
    blocks = {
        "wave": {"type": "noise", "amplitude": 3},
        "wanted": {"type": "gain", "input": "wave.out", "gain": 2, "offset": 50},
    }
    loops = {f"l{i}": {"pv": 50, "setpoint": "wanted.out", "pid": {"kc": 2}} for i in range(400)}
    shared = config(duration=9, block=blocks, loop=loops, event=[event(5, "block.wanted.gain", 0)])
    assert [group.lanes for group in Machine(shared)._groups] == [400]
    result = simulate(shared)
    assert result["l399.sp"] == pytest.approx(50 + 2 * result["wave.out"] * (result.time < 5))


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_every_example_answers_alike_simulated_stepped_and_in_lanes(path):
    loaded = softpid.load(path)
    loaded = loaded.with_values({"duration": loaded.tick * min(loaded.ticks, 1500)})
    result = simulate(loaded)
    stepped = Simulation(loaded)
    stepped.step(loaded.ticks + 1)
    lanes = Machine(loaded, varied={"duration": [loaded.duration] * 5}).advance(loaded.ticks + 1)
    for name, values in result.items():
        assert np.isfinite(values).all()
        assert lanes[name][:, 4] == pytest.approx(values, rel=1e-9, abs=1e-9), name
        assert stepped[name] == pytest.approx(values[-1], rel=1e-5, abs=1e-5), name


def test_a_few_lanes_run_on_alone_as_they_would_among_the_rest():
    varied = {"event.0.at": np.linspace(5, 60, 50), "loop.l3.pid.kc": np.linspace(0.2, 0.9, 50)}
    whole, some = (Machine(numbered([3]), record=(), varied=varied) for _ in range(2))
    lanes = np.arange(50) % 5 == 2
    whole.advance(90)
    some.advance(20)
    for _ in range(2):
        some.advance(35, threads=2, lanes=lanes)
    assert list(some.swept_scores()["l3"]["iae"][lanes]) == list(
        whole.swept_scores()["l3"]["iae"][lanes]
    )


def values_under(*events, tick=1, duration=8):
    block = {"b": {"type": "gain", "input": 10, "gain": 1}}
    return list(
        simulate(config(tick=tick, duration=duration, block=block, event=list(events)))["b.out"]
    )


def test_an_event_applies_on_the_first_tick_at_or_after_its_time():
    assert values_under(event(2.5, "block.b.input", 4), duration=4) == [10, 10, 10, 4, 4]
    assert values_under(event(0.3, "block.b.input", 4), tick=0.1, duration=0.3) == [10, 10, 10, 4]


def test_a_later_event_takes_over_a_ramp_whatever_the_order_in_the_file():
    ramps = event(4, "block.b.input", 0, over=2), event(1, "block.b.input", 20, over=10)
    assert values_under(*ramps) == pytest.approx([10, 10, 11, 12, 13, 6.5, 0, 0, 0])


def test_a_written_value_ends_a_ramp():
    block = {"b": {"type": "gain", "input": 10, "gain": 1}}
    run = Simulation(config(block=block, event=[event(0, "block.b.input", 20, over=10)]))
    run.step(3)
    run.set("block.b.input", 5)
    run.step(3)
    assert (run.time, run["b.out"]) == (5, 5)


def test_a_refused_write_changes_nothing():
    run = Simulation(softpid.load(CONFIGS / "heated_tank.toml"))
    for path, value in (
        ("pid.ti", 0),
        ("setpoint", 500),
        ("sensor.lag", 9),
        ("pid.kc", float("nan")),
    ):
        with pytest.raises(InputError, match=path):
            run.set(f"loop.TIC101.{path}", value)
    run.step(50)
    assert run["TIC101.pv"] == pytest.approx(75)


def softpid_in(cache, *arguments):
    command = [sys.executable, "-X", "importtime", "-m", "softpid", *map(str, arguments)]
    environment = os.environ | {"SOFTPID_CACHE_DIR": str(cache)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    return done.stdout, "compiling this" in done.stderr, " numba\n" in done.stderr


def test_the_cache_spares_later_runs_and_damage_only_costs_a_compile(tmp_path):
    command = ("simulate", CONFIGS / "reference.toml", "--json")
    first, said, used_numba = softpid_in(tmp_path, *command)
    assert said and used_numba
    numbers = ("loop.loop1.pid.kc=0.7", "loop.loop1.valve.lag=5", "tick=0.3")
    assert softpid_in(tmp_path, *command, *(f"--set={n}" for n in numbers))[1:] == (False, False)
    for file in tmp_path.glob("*.o"):
        file.write_bytes(file.read_bytes()[:-200] + bytes(200))
    assert softpid_in(tmp_path, *command)[:2] == (first, True)


def test_a_cache_that_cannot_be_written_only_costs_a_compile(tmp_path):
    (tmp_path / "file").touch()
    assert (
        "iae"
        in softpid_in(
            tmp_path / "file" / "cache", "simulate", CONFIGS / "reference.toml", "--json"
        )[0]
    )


@pytest.mark.parametrize("arguments", [["--help"], ["check", CONFIGS / "surge_tank.toml"]])
def test_help_and_check_compile_nothing(tmp_path, arguments):
    assert softpid_in(tmp_path, *arguments)[1:] == (False, False)
    assert not list(tmp_path.iterdir())
