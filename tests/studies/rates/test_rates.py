"""Sample-rate studies, against closed forms, python-control and a loop stepped in numpy."""

import csv
import math

import control
import numpy as np
import pytest

import softpid
from support import CONFIGS, config, event, transfer

K, TAU, KC, TI = 1.5, 12.0, 1.2, 9.0
DURATION, UPSET_AT, UPSET, STEP_AT, STEP = 160, 10.3, 4.0, 81.7, 5.0


def plain(path, **pid):
    loop = {"pv": "P.y", "setpoint": 50, "pid": pid}
    return config(plant={"P": transfer(path, "L.valve")}, loop={"L": loop})


def disturbed():
    lag = f"{K}/({TAU}s+1)"
    plant = {"model": "transfer", "paths": {"u": lag, "d": lag}, "inputs": {"u": "L.valve", "d": 0}}
    loop = {"pv": "P.y", "setpoint": 50, "pid": {"kc": KC, "ti": TI}}
    events = [event(UPSET_AT, "plant.P.inputs.d", UPSET), event(STEP_AT, "loop.L.setpoint", 55)]
    return config(duration=DURATION, plant={"P": plant}, loop={"L": loop}, event=events)


def stepped(tick, kc=KC, ti=TI, delay=0.0, shift=0.0, dt=0.005):
    """The scores of `disturbed`, in deviations from rest, looking at the plant every `dt`."""
    time = np.arange(round((DURATION + shift) / dt)) * dt
    setpoint = STEP * (time >= STEP_AT + shift - dt / 2)
    upset = UPSET * (time >= UPSET_AT + shift - dt / 2)
    every, late, decay = round(tick / dt), round(delay / dt), math.exp(-dt / TAU)
    y, integral, outputs, seen = 0.0, 0.0, [0.0] * (late + 1), []
    for k, (sp, d) in enumerate(zip(setpoint.tolist(), upset.tolist(), strict=True)):
        if k % every == 0:
            integral += kc * tick / ti * (sp - y)
            out = kc * (sp - y) + integral
        outputs.append(out)
        seen.append(y)
        y = decay * y + (1 - decay) * K * (outputs[-1 - late] + d)
    error = np.abs(setpoint - seen)
    return {
        "iae": error.sum() * dt,
        "ise": (error**2).sum() * dt,
        "itae": (time * error).sum() * dt,
        "travel": np.abs(np.diff(outputs)).sum(),
        "overshoot": np.max(seen, where=setpoint > 0, initial=0) / STEP - 1,
    }


@pytest.fixture(scope="module")
def study():
    return softpid.rates(disturbed(), [0.5, "2 s", 3.14, 6, 20])


@pytest.mark.parametrize("index", [0, 1, 2, 3])
def test_scores_count_the_error_between_samples_from_the_true_time_of_each_event(study, index):
    row = study.loops["L"].rows[index]
    for name, value in stepped(row.tick).items():
        assert row[name] == pytest.approx(value, rel=0.005, abs=0.002), name


def test_the_continuous_limit_and_the_half_tick_rule(study):
    loop = study.loops["L"]
    assert loop.continuous["iae"] == pytest.approx(stepped(0.005)["iae"], rel=0.003)
    assert loop.rows[1].half_tick["iae"] == pytest.approx(stepped(0.005, delay=1)["iae"], rel=0.003)
    _, margin, _, crossover = control.margin(control.tf([K * KC * TI, K * KC], [TAU * TI, TI, 0]))
    assert loop.continuous["phase_margin"] == pytest.approx(margin)
    assert loop.rows[1].half_tick["phase_margin"] == pytest.approx(margin - math.degrees(crossover))
    assert loop.half_tick_max_stable_tick == pytest.approx(2 * math.radians(margin) / crossover)


def test_margins_are_those_of_the_sampled_loop(study):
    for row in study.loops["L"].rows:
        h = row.tick
        plant = control.c2d(control.tf(K, [TAU, 1]), h)
        around = plant * control.tf([KC + KC * h / TI, -KC], [1, -1], h)
        assert row.stable == (np.abs(control.feedback(around).poles()).max() < 1)
        values = around(np.exp(1j * np.linspace(1e-4, math.pi, 20_000)))
        assert row.ms == (pytest.approx(1 / np.abs(1 + values).min(), 1e-4) if row.stable else None)
    assert [row.stable for row in study.loops["L"].rows] == [True] * 4 + [False]


def test_retuning_follows_simc_with_half_the_tick_as_dead_time(study):
    retuned = study.loops["L"].rows[-1].retuned
    kc, ti = TAU / (K * 20), TAU
    assert (retuned["kc"], retuned["ti"], retuned["stable"]) == pytest.approx((kc, ti, True))
    assert retuned["iae"] == pytest.approx(stepped(20, kc, ti)["iae"], rel=0.005)


def test_any_timing_is_the_mean_over_where_the_events_fall(study):
    mean = np.mean([stepped(6, shift=0.2 * k, dt=0.02)["iae"] for k in range(30)])
    assert study.loops["L"].rows[3].any_timing["iae"] == pytest.approx(mean, rel=0.03)


@pytest.mark.parametrize("cost", [0.001, 0.1, 0.6])
def test_the_recommended_tick_is_within_the_cost_whenever_the_upsets_come(cost):
    ticks, limit = [0.5, 2, 4], stepped(0.02, dt=0.02)["iae"]
    worst = [max(stepped(h, shift=h * k / 25, dt=0.02)["iae"] for k in range(25)) for h in ticks]
    within = [h for h, iae in zip(ticks, worst, strict=True) if iae < (1 + cost) * limit]
    study = softpid.rates(disturbed(), ticks, cost=cost)
    found = study.loops["L"]
    assert found.recommended_tick == max(within, default=None)
    assert [1 + row.worst_cost for row in found.rows] == pytest.approx(worst / limit, rel=0.02)
    assert study.settings == ({"tick": max(within)} if within else {})


def ringing(**sensor):
    lags = "2 exp(-4s)/((60s+1)(12s+1))"
    plant = {"model": "transfer", "paths": {"u": lags, "d": lags}, "inputs": {"u": "C.out", "d": 0}}
    loop = {"pv": "P.y", "setpoint": 50, "pid": {"kc": 3, "ti": 44, "td": 8}, "sensor": sensor}
    events = [event(60, "loop.C.setpoint", 53), event(600, "plant.P.inputs.d", 5)]
    return config(duration=1200, plant={"P": plant}, loop={"C": loop}, event=events)


def test_a_tick_at_which_the_loop_rings_is_not_recommended():
    loop = softpid.rates(ringing(), [1, 3, 5, 7]).loops["C"]
    assert (loop.recommended_tick, loop.noise) == (3, None)
    assert "At 5 s C rings" in loop.reason


def test_noise_brings_advice_on_the_valves_travel_that_a_run_bears_out():
    noisy = ringing(noise=0.2)
    study = softpid.rates(noisy, [0.3, 3, 5])
    loop = study.loops["C"]
    assert loop.recommended_tick == 3 and "pv_filter" in loop.reason
    at_rest = noisy.with_values({**study.settings, "event": None, "duration": "10 h"})
    for lag, key in ((0, "travel"), (loop.noise["pv_filter"], "filtered_travel")):
        run = softpid.simulate(at_rest.with_values({"loop.C.pid.pv_filter": lag}))
        assert loop.noise[key] == pytest.approx(run.loops["C"]["travel"] / 600, rel=0.06)


def test_a_narrow_band_of_unstable_ticks_ends_the_stable_range():
    top, bottom = [0.7734, 0.1374, 1], np.polymul([11.8, 1], [0.9742, 0.05034, 1])
    path = "1.67(0.7734s^2+0.1374s+1)/((11.8s+1)(0.9742s^2+0.05034s+1))"

    def radius(h):
        plant = control.c2d(1.67 * control.tf(top, bottom), h)
        around = plant * control.tf([1.16 + 1.16 * h / 51.6, -1.16], [1, -1], h)
        return np.abs(control.feedback(around).poles()).max()

    first = next(h for h in np.arange(1, 20, 0.02) if radius(h) > 1)
    assert radius(first + 0.6) < 1
    found = softpid.rates(plain(path, kc=1.16, ti=51.6), [0.3, first + 0.6]).loops["L"]
    assert found.max_stable_tick == pytest.approx(first, abs=0.02)
    assert found.rows[1].stable and found.rows[1].objection


def test_a_block_between_two_plants_is_sampled_at_the_tick_under_study():
    plants = {"A": transfer("2/(5s+1)", "L.valve"), "B": transfer("0.4/(7s+1)", "G.out")}
    block = {"type": "gain", "input": "A.y", "gain": 1.5}
    loop = {"pv": "B.y", "setpoint": 50, "pid": {"kc": 2, "ti": 8}}
    events = [event(10, "loop.L.setpoint", 51)]
    system = config(duration=200, plant=plants, block={"G": block}, loop={"L": loop}, event=events)
    row = softpid.rates(system, [2]).loops["L"].rows[0]
    run = softpid.simulate(system.with_values({"tick": 2}))
    assert row.travel == pytest.approx(run.loops["L"]["travel"], rel=1e-3)


def test_the_stable_limit_of_p_control_and_the_default_ticks():
    loop = softpid.rates(plain("1/(10s+1)", kc=5)).loops["L"]
    assert loop.max_stable_tick == pytest.approx(10 * math.log(6 / 4), abs=1e-5)  # 4.05465
    assert [row.stable for row in loop.rows] == [True] * (len(loop.rows) - 1) + [False]
    assert loop.rows[0].tick < 0.1 and 1 in [row.tick for row in loop.rows]
    assert "steps the setpoint of L from 50 to 55" in loop.notes[0]


def test_loops_that_are_stable_at_every_tick_or_at_none():
    assert softpid.rates(plain("2/(10s+1)", kc=0.3), [1]).loops["L"].max_stable_tick == math.inf
    wrong = softpid.rates(plain("2/(10s+1)", kc=3, action="direct"), [1]).loops["L"]
    assert (wrong.max_stable_tick, wrong.recommended_tick) == (0, None)
    assert wrong.rows[0].retuned["stable"] and wrong.rows[0].retuned["cost"] is None


def test_a_loop_that_always_tracks_is_not_studied():
    with pytest.raises(softpid.InputError, match="always tracks"):
        softpid.rates(softpid.load(CONFIGS / "step_test.toml"))


def test_a_slow_decoupler_is_not_called_stable_where_it_cycles():
    column = softpid.load(CONFIGS / "wood_berry_decoupled.toml")
    loop = softpid.rates(column, [300], loop="distillate").loops["distillate"]
    assert not loop.rows[0].stable

    def last_swing(every):
        values = {"tick": 0.25, "loop.bottoms.every": 3, "loop.distillate.every": every}
        slow = column.with_values(values | {"duration": "60 h"})
        return np.ptp(softpid.simulate(slow, signals="distillate.out")["distillate.out"][-9000:])

    # Just under half of the decouplers' round trip of 6 min, there is a narrow unstable band.
    assert 175 < loop.max_stable_tick < 179.75
    assert last_swing(175) < 0.01 and last_swing(179.75) > 10 and last_swing(180) < 0.01
    slow = softpid.analyze(column.with_values({"loop.distillate.every": 300}), loop="distillate")
    assert not slow.loops["distillate"].stable
    tied = softpid.analyze(column.with_values({"loop.distillate.every": 180}), loop="distillate")
    assert tied.loops["distillate"].stable


def test_network_delay_costs_what_a_dead_time_does():
    loop = softpid.rates(disturbed(), [2], delay="1.3 s").loops["L"]
    late, prompt = stepped(2, delay=1.3)["iae"], stepped(2)["iae"]
    assert loop.rows[0].iae == pytest.approx(late, rel=0.005)
    assert loop.rows[0].link_cost == pytest.approx(late / prompt - 1, abs=0.005)
    in_file = softpid.rates(disturbed().with_values({"loop.L.link.delay": 1.3}), [2])
    assert in_file.loops["L"] == loop


@pytest.mark.parametrize("link", [{"jitter": 1.8}, {"loss": 0.4}])
def test_jitter_and_lost_samples_cost_something_and_repeat_with_their_seed(link):
    first, again, other = (
        softpid.rates(disturbed(), [2], seed=seed, repeats=4, **link).loops["L"].rows[0]
        for seed in (1, 1, 9)
    )
    assert first == again and first.iae != other.iae
    assert first.without_link["iae"] == pytest.approx(stepped(2)["iae"], rel=0.005)
    assert first.link_cost > 0.01


def test_a_secondary_is_stable_only_while_its_cascade_is():
    cascade = softpid.load(CONFIGS / "heat_exchanger_cascade.toml")
    limit = softpid.rates(cascade, [20], loop="secondary").loops["secondary"].max_stable_tick
    periods = [round(0.97 * limit), round(1.03 * limit)]
    slow = (cascade.with_values({"loop.secondary.every": p, "duration": 2e5}) for p in periods)
    runs = (softpid.simulate(one, signals=["secondary.out"])["secondary.out"] for one in slow)
    settled, cycling = (np.ptp(out[-10_000:]) for out in runs)
    assert settled < 0.01 and cycling > 10


def test_a_cascade_gets_a_pair_of_ticks_that_hold_together():
    plants = {"F": transfer("1.5 exp(-0.4s)/(3s+1)", "I.valve")}
    plants["T"] = transfer("0.8 exp(-5s)/(60s+1)", "F.y")
    loops = {"O": {"pv": "T.y", "setpoint": 50, "pid": {"kc": 3, "ti": 50}}}
    loops["I"] = {"pv": "F.y", "setpoint": "O.out", "pid": {"kc": 1.2, "ti": 3}}
    events = [event(20, "loop.O.setpoint", 52)]
    system = config(tick=0.1, duration=400, plant=plants, loop=loops, event=events)
    study = softpid.rates(system, [0.1, 0.2, 0.5, 1, 2, 3, 5])
    inner, outer = (study.settings[f"loop.{name}.every"] for name in "IO")
    assert 0.1 < inner <= outer and outer / inner == pytest.approx(round(outer / inner))
    chosen = system.with_values(study.settings)
    assert all(loop.ms <= 2 for loop in softpid.analyze(chosen).loops.values())
    fast = softpid.simulate(system.with_values({"tick": 0.01})).loops["O"]["iae"]
    for at in 20 + np.arange(0, outer, 0.5):
        late = chosen.with_values({"event.0.at": at})
        assert softpid.simulate(late).loops["O"]["iae"] < 1.1 * fast


def test_the_command_prints_draws_and_writes_the_same_rows(cli, tmp_path):
    arguments = ("rates", CONFIGS / "heated_tank.toml", "--ticks", "2 min,5s,500ms", "--cost", "5%")
    files = ("--csv", tmp_path / "a.csv", "--plot", tmp_path / "a.svg")
    loop = cli(*arguments, *files, "--json").json["loops"]["TIC101"]
    assert [(row["tick"], row["stable"]) for row in loop["rows"]] == [(0.5, 1), (5, 1), (120, 0)]
    with (tmp_path / "a.csv").open(newline="") as file:
        limit, *rows = csv.DictReader(file)
    assert (limit["tick"], float(limit["iae"])) == ("0.0", loop["continuous"]["iae"])
    assert [float(r["retuned_kc"]) for r in rows] == [r["retuned"]["kc"] for r in loop["rows"]]
    verdict = "sample every 5 s or faster for under 5% more IAE"
    assert verdict in (tmp_path / "a.svg").read_text()
    assert cli(*arguments).out.startswith(f"TIC101: {verdict}")
    assert "retuned (simc)" in cli(*arguments, "--all").out


def test_the_default_report_fits_a_screen(cli):
    assert len(cli("rates", CONFIGS / "heated_tank.toml").out.splitlines()) <= 24


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--ticks 1s,0", "--ticks: must be above 0"),
        ("--ticks 1s,fast", "'fast' is not a duration"),
        ("--ticks 1us", "limit of 100,000,000 ticks"),
        ("--cost 10", "as 10%"),
        ("--cost nan", "--cost: must be above 0"),
        ("--loss 100%", "--loss: must be a share"),
        ("--jitter -1", "--jitter: must be 0 or more"),
        ("--seed -1", "--seed: must be"),
        ("--repeats 0", "--repeats: must be"),
        ("--rule simk", "did you mean 'simc'"),
        ("--loop TIC102", "did you mean 'TIC101'"),
        ("--set loop.TIC101.mode=manual", "is not in auto"),
    ],
)
def test_bad_input_is_refused(cli, arguments, words):
    done = cli("rates", CONFIGS / "heated_tank.toml", *arguments.split())
    assert (done.code, done.out) == (2, "")
    assert words in done.err
