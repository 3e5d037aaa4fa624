"""What `check` and a run say that a stop and a trip send, and what they warn of."""

import logging

import pytest

import softpid
from softpid.live.lookout import Lookout
from support import CONFIGS, config, event, transfer
from support.rig import schedule_of

pytestmark = pytest.mark.usefixtures("quickly")
GUARD = {"high_high": 80, "trip": ["high_high"]}
LOOP = {"pv": "probe", "setpoint": 65, "pid": {"kc": 2, "ti": 600}}
B_WITH_A = {"loop.B.trip_on": "A.tripped", "loop.B.alarms": None}


def heater(values=(), **blocks):
    """Its output is the last of the blocks, or the loop."""
    source = f"{[*blocks][-1]}.out" if blocks else "A.out"
    system = config(
        input={"probe": {"topic": "t"}, "other": {"topic": "o"}},
        loop={"A": LOOP | {"alarms": GUARD}, "B": LOOP | {"pv": "other", "alarms": GUARD}},
        block=blocks,
        output={"heat": {"from": source, "topic": "heat"}},
    )
    return system.with_values(dict(values))


def of(kind, *inputs, **keys):
    return (
        {"type": kind}
        | ({"inputs": list(inputs)} if kind in ("sum", "min", "max") else {"input": inputs[0]})
        | keys
    )


@pytest.mark.parametrize(
    ("system", "on_stop", "on_trip"),
    [
        (heater(g=of("gain", "A.valve", gain=2.55)), "0", "0"),
        (heater({"loop.A.safe_output": 20}, g=of("gain", "A.out_ma", gain=1000)), "7200", "7200"),
        (heater(m=of("max", "A.valve", "B.valve")), "0", "0"),
        (heater(m=of("min", "A.out", "B.out")), "0", "0"),
        (heater({"loop.A.safe_output": 100}, m=of("min", "A.out", 60)), "60", "60"),
        (heater({"loop.A.safe_output": 100}, m=of("min", "A.out", "B.out")), "0", None),
        (heater({"loop.A.safe_output": 9}, m=of("max", "A.out", "B.out")), "9", None),
        (heater(s=of("sum", "A.out", "other", offset=2)), "2", None),
        (heater({"output.heat.safe": 1.5}, s=of("sum", "A.out", "other")), "1.5", "1.5"),
        (heater(B_WITH_A, s=of("sum", "A.out", "B.out")), "0", "0"),
        (heater({"loop.A.safe_output": 30}, p=of("pwm", "A.out", period=60)), "0", None),
        (heater({"loop.A.safe_output": 100}, p=of("pwm", "A.out", period=60)), "100", "100"),
        (heater(p=of("pwm", 100, period=60)), "0", None),
        (heater(f=of("feedforward", "A.out", gain=2, lag=30)), "0", None),
        (heater(g=of("gain", "A.tripped", gain=-100, offset=100)), "0", "0"),
        (heater({"output.heat.from": "A.tripped", "output.heat.safe": 0}), "0", "1"),
        (heater({"output.heat.from": "A.pv"}), None, None),
        (heater(g=of("gain", "probe", gain=3)), None, None),
    ],
)  # fmt: skip
def test_what_a_stop_and_a_trip_send(system, on_stop, on_trip):
    assert softpid.check(system)["outputs"] == {"heat": {"on_stop": on_stop, "on_trip": on_trip}}


PROGRAM = {"type": "program", "start": 20, "segments": [{"to": 60}, {"to": 85}], "repeat": True}
THERMOSTAT = {"type": "on_off", "pv": "probe", "setpoint": 79, "hysteresis": 3, "alarms": GUARD}
CONE = {"model": str(CONFIGS / "conical_tank.py"), "top_radius": 0.5}
WATCH = of("alarm", "probe", alarms=GUARD)
TOO_HIGH = of("alarm", "m.out", alarms={"high": 105})
A_BY_B = {"loop.A.alarms": None, "loop.A.trip_on": "B.tripped"}
RISKS = [
    ({"output.twin": {"from": "B.out", "topic": "heat"}}, "output.heat and output.twin share"),
    ({"loop.A.alarms": None}, "loop.A: it drives a device and has no guard"),
    ({"loop.A.alarms": {"low": 5, "trip": ["low", "bad_pv"]}}, "has no guard"),
    ({"loop.B.alarms": None, "loop.A.trip_on": "B.tripped"}, "which nothing can trip"),
    ({"block.G": WATCH}, "block.G: its trip is wired to nothing"),
    ({"block.m": of("max", "A.pv", "B.pv"), "block.G": TOO_HIGH}, "could never sound"),
    ({"block.s": of("split_range", "A.out"), "output.heat.from": "s.cool"}, "switches it on"),
    (A_BY_B | {"block.m": of("max", "A.out", 20), "output.heat.from": "m.out"}, "probe of A fails"),
    ({"loop.A.setpoint": "B.sp"}, "it reads B.sp for its setpoint"),
    ({"output.heat.range": [255, 0], "output.heat.safe": -5}, "outside the range"),
    ({"plant.lag": transfer("1/(9s+1)", "probe"), "loop.A.pv": "lag.y"}, "when probe fails"),
    ({"loop.A.alarms.deadband": -2}, "alarms.deadband is a distance"),
    ({"output.heat.safe": 100}, "a trip of A switches it on"),
    ({"loop.A.setpoint": "B.out"}, "B can ask for that much"),
    ({"loop.A.setpoint": 80}, "loop.A: the setpoint 80 is at or beyond"),
    ({"loop.A.alarms.low": 70, "loop.A.alarms.trip": ["low", "high_high"]}, "low = 70"),
    ({"block.p": PROGRAM, "loop.A.setpoint": "p.out"}, "the setpoint 85"),
    ({"block.T": THERMOSTAT}, "block.T: the setpoint 80.5"),
    ({"event": [event(9, "loop.A.setpoint", 88)]}, "event.0: loop.A: the setpoint 88"),
    ({"loop.A.sensor.drift": 0.1}, "loop.A.sensor.drift injects a fault"),
    ({"event": [event(9, "loop.A.sensor.fault", "frozen")]}, "event.0: loop.A.sensor.fault"),
    ({"event": [event(9, "loop.A.safe_output", 5)]}, "changes what a stop sends to output.heat"),
    ({"loop.A.on_bad_pv": "hold"}, '"hold" has no effect'),
    ({"loop.A.alarms": {"frozen": 30, "trip": ["frozen"]}}, "frozen is shorter than the 60 s"),
    ({"loop.A.feedforward": "B.out"}, 'trip_on = "B.tripped"'),
    ({"block.s": of("sum", "A.out", "other"), "output.heat.from": "s.out"}, "depends on other"),
    ({"block.p": PROGRAM, "output.heat.from": "p.out"}, "a stop leaves it as it is"),
    ({"loop.A.valve.stiction": 3, "output.heat.from": "A.valve"}, "simulated friction"),
    ({"plant.cone": CONE | {"inputs": {"inflow": 0.003}}}, "is run"),
]  # fmt: skip


@pytest.mark.parametrize(("values", "words"), RISKS, ids=[words for _, words in RISKS])
def test_a_risky_file_loads_with_one_warning_that_a_run_repeats(values, words, start, caplog):
    (warning,) = softpid.check(heater(values))["warnings"]
    assert words in warning
    start(heater(values))
    assert [r.message for r in caplog.records if r.levelno >= logging.WARNING] == [warning]


@pytest.mark.parametrize(
    "values",
    [
        {},
        {"loop.A.setpoint": "B.out", "loop.B.pid.limits": [0, 70]},
        {"loop.A.alarms": None, "loop.A.setpoint": "B.out"},
        {"loop.A.alarms": None, "loop.A.trip_on": "B.tripped", "loop.A.feedforward": "B.out"},
        {"loop.A.setpoint": 85, "loop.A.pid.setpoint_limits": [0, 75]},
        {"output.heat.template": "a={value}", "output.b": {"from": "B.out", "topic": "heat"}},
        {"plant.p": transfer("2/(9s+1)", "A.out"), "loop.A.pv": "p.y", "loop.A.sensor.drift": 1},
        {"output.reading": {"from": "A.pv", "topic": "pv"}},
    ],
)
def test_a_sound_file_gives_none(values):
    assert softpid.check(heater(values))["warnings"] == []


def test_the_table_shows_them(cli, tmp_path):
    result = cli("check", CONFIGS / "tasmota.toml", "--set", "loop.TIC1.setpoint=99")
    assert result.code == 0 and "warning: loop.TIC1: the setpoint 99" in result.out
    assert ["heater", "OFF", "OFF"] in [line.split() for line in result.out.splitlines()]


def test_a_stop_value_that_changes_is_announced_again(start, caplog):
    caplog.set_level(logging.INFO)
    values = {"event": [event(2, "loop.A.safe_output", 12)]}
    run = start(heater(values, g=of("gain", "A.valve", gain=2)))
    outputs = schedule_of(run.session.safe)
    outputs.announce()
    run.tick(3, probe=95)
    assert list(outputs.due(0)) == [("heat", "24")]
    run.runtime.machine.apply(run.runtime.machine.writes("g", "gain", 3))
    assert outputs.last_words() == {"heat": "36"}
    said = [r.message for r in caplog.records if r.message.startswith("output.heat: a stop sends")]
    assert [line.split()[-1] for line in said] == ["0", "24", "36"]


def test_a_trip_is_not_undone_by_another_output_on_its_topic(start):
    by_hand = {"loop.B.mode": "manual", "loop.B.manual": 70}
    run = start(heater(by_hand | {"output.twin": {"from": "B.out", "topic": "heat"}}))
    outputs = schedule_of(run.session.safe)
    run.tick(probe=95, other=40)
    assert [payload for now in (0, 9, 18) for _, payload in outputs.due(now)] == ["0"] * 3


def test_the_log_says_why_a_loop_is_held_or_tripped(start, caplog):
    run = start(heater({"loop.A.trip_on": "other", "input.other.stale_after": 2.5}))
    lookout = Lookout(run.runtime)
    for count, readings in ((1, {"other": 0}), (4, {}), (1, {"other": 1})):
        run.tick(count, probe=50, **readings)
        lookout.look()
    assert "A is held at its safe output at t = 3 s" in caplog.text
    assert "A: alarm trip at t = 5 s, by other" in caplog.text


def test_a_command_that_will_not_do_what_it_seems_to_says_so(start):
    run = start(heater({"loop.B.setpoint": "A.out", "loop.B.alarms": None}))

    def reply(name, **command):
        return run.session.commands.operate(name, command, "test")

    assert "warning" not in reply("A", setpoint=79)
    assert "beyond the trip limit" in reply("A", setpoint=81)["warning"]
    run.tick(probe=95, other=40)
    run.tick(probe=50, other=40)
    assert "the manual output is dropped" in reply("B", mode="manual", manual=30)["warning"]
    assert "the trip of A is still active" in reply("B", reset_trip=True)["error"]
