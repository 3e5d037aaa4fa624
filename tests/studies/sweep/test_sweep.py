"""A sweep's runs, against `simulate` and closed forms."""

import numpy as np
import pytest

import softpid
from softpid.engine.scores import SCORES
from support import CONFIGS, config, event, transfer

KC, TI = "loop.L.pid.kc", "loop.L.pid.ti"


def lag_loop(path="K exp(-theta s)/(tau s+1)", **more):
    plant = transfer(path, "L.valve", constants={"K": 1.5, "theta": 4.3, "tau": 12})
    loop = {"pv": "P.y", "setpoint": 50, "pid": {"kc": 0.6, "ti": 11, "bias": 25}}
    return config(**{"duration": 300, "plant": {"P": plant}, "loop": {"L": loop}} | more)


def assert_equals_simulate(base, vary, **options):
    result = softpid.sweep(base, vary, **options)
    assert result.runs == result.planned
    for run in range(result.runs):
        values = {path: float(result[path][run]) for path in vary}
        for loop, scores in softpid.simulate(base.with_values(values), signals=()).loops.items():
            got = [result[f"{loop}.{name}"][run] for name in SCORES]
            assert got == pytest.approx([scores[n] for n in SCORES], rel=1e-9, abs=1e-9), values
    return result


def test_tunings_plant_numbers_and_dead_times_equal_simulate():
    vary = {KC: [0.3, 4], "plant.P.constants.theta": [0, 2, 7.6], "plant.P.constants.K": "1:2:2"}
    assert assert_equals_simulate(lag_loop(), vary).runs == 12


def test_ticks_durations_and_events_equal_simulate():
    events = [event(50, "loop.L.setpoint", 60), event(100, "loop.L.setpoint", 45)]
    vary = {"tick": [0.7, 0.8, 3], "duration": [90, 100.5], "event.0.at": [20, 99.9, 100, 130]}
    assert_equals_simulate(lag_loop(event=events), vary)


def test_a_nonlinear_plant_with_random_draws_equals_simulate():
    vary = {"plant.tank.friction": "normal(5.2, 0.3)", "loop.LIC201.pid.kc": "uniform(0.1, 0.8)"}
    assert_equals_simulate(softpid.load(CONFIGS / "long_pipe_tank.toml"), vary, samples=9)


def test_noise_seeds_and_bits_equal_simulate():
    noisy = lag_loop().with_values({"loop.L.sensor.noise": 0.3})
    result = assert_equals_simulate(
        noisy, {"loop.L.sensor.bits": [6, 10], "loop.L.sensor.seed": "1:4:4"}
    )
    assert len(set(result["L.ise"][4:])) == 4
    assert set(result["status"]) == {"stable"}


def test_a_constant_that_cancels_a_term_in_one_run_equals_simulate():
    base = lag_loop("1.5 exp(-theta s)/((tau s+1)((K-1)s+1))")
    assert_equals_simulate(base, {"plant.P.constants.K": "1:4:7"})


def test_the_integrated_error_is_that_of_the_closed_form():
    result = softpid.sweep(lag_loop(duration=3000), {KC: "0.2:0.8:4", TI: [9, 14, 20]})
    change = 50 / 1.5 - 25  # of the output, which the integral alone must supply
    assert result["L.ie"] == pytest.approx(change * result[TI] / result[KC], rel=1e-9)
    assert result[KC].tolist() == np.repeat([0.2, 0.4, 0.6, 0.8], 3).tolist()


def test_each_of_thousands_of_runs_starts_from_its_own_bias():
    bias = np.concatenate([np.full(1500, 25.0), np.linspace(20, 30, 1100)])
    result = softpid.sweep(lag_loop(duration=3000), {"loop.L.pid.bias": bias})
    assert result["L.ie"] == pytest.approx((50 / 1.5 - bias) * 11 / 0.6, rel=1e-9)


@pytest.mark.parametrize("score", ["iae", "travel"])
def test_the_best_run_has_the_lowest_score_of_the_stable_ones(score):
    result = softpid.sweep(lag_loop(), {KC: "0.2:5:25", TI: "5:30:6"}, score=score, chunk=32)
    scores = np.where(result["status"] == "stable", result[f"L.{score}"], np.inf)
    run = int(scores.argmin())
    assert result.best["run"] == run
    assert result.best["values"] == {KC: result[KC][run], TI: result[TI][run]}
    assert result.best["loops"]["L"][score] == result.best["score"] == scores[run]


def test_the_best_on_average_is_the_best_of_the_points_that_are_always_stable():
    vary = {KC: "0.2:2:10", "plant.P.constants.theta": "uniform(2, 9)"}
    result = softpid.sweep(lag_loop(), vary, samples=40)
    means = {
        kc: result["L.iae"][runs].mean()
        for kc in set(result[KC])
        if (result["status"][runs := result[KC] == kc] == "stable").all()
    }
    kc = min(means, key=means.get)
    assert len(means) < 10 and kc != result.best["values"][KC]
    expected = {"values": {KC: kc}, "score": pytest.approx(means[kc]), "unstable_share": 0}
    assert result.best_on_average == expected


def test_a_cascade_is_ranked_by_its_primary():
    cascade = softpid.load(CONFIGS / "heat_exchanger_cascade.toml")
    (secondary,) = (name for name, loop in cascade.loop.items() if loop.primary(cascade.blocks))
    vary = {f"loop.{secondary}.pid.ti": [100, 200]}
    assert secondary not in softpid.sweep(cascade, vary).loops
    result = softpid.sweep(cascade, vary, loop=secondary.lower())
    assert result.best["score"] == result[f"{secondary}.iae"].min()


def test_results_do_not_depend_on_chunks_or_threads():
    vary = {KC: "0.2:5:7", "plant.P.constants.theta": "uniform(0, 9)", "tick": [0.5, 2]}
    first, *others = (
        softpid.sweep(lag_loop(), vary, samples=5, seed=3, **options)
        for options in ({}, {"chunk": 3, "threads": 3}, {"chunk": 25, "threads": 1})
    )
    for other in others:
        assert other.best == first.best
        for column in first:
            assert np.array_equal(other[column], first[column]), column


def test_a_machine_that_is_too_large_is_split(monkeypatch):
    vary = {"plant.P.constants.theta": "1:60:40"}
    whole = softpid.sweep(lag_loop(), vary)
    monkeypatch.setattr("softpid.studies.sweep.chunk.MACHINE_BYTES", 12_000)
    assert np.array_equal(softpid.sweep(lag_loop(), vary)["L.iae"], whole["L.iae"])


def test_progress_counts_up_to_the_last_run():
    seen = []
    softpid.sweep(lag_loop(), {KC: "0.2:1:20"}, chunk=8, progress=lambda *at: seen.append(at))
    assert seen == [(0, 20), (8, 20), (16, 20), (20, 20)]
