"""Every kind of block, between a loop and an output, meets faults, trips, stops and restarts."""

import math

import pytest
from pytest import approx

import softpid
from safety.networks import TOTALS, driving_ports
from safety.samples import SECTIONS, put, sample, wire_keys, wired
from softpid.blocks.block import Block
from softpid.blocks.catalog import BLOCKS
from softpid.blocks.ports import Role
from softpid.config.fault_codes import FaultCodes
from softpid.engine.legend import Memory
from softpid.graph.terms import Keep
from softpid.io.mqtt.payloads import payload_for
from support import config

pytestmark = pytest.mark.usefixtures("quickly")
every_kind = pytest.mark.parametrize("kind", SECTIONS)
# A loop's PV and a program's are measurements, along which no trip travels.
MEASURED = {("loop", "pv"), ("program", "pv"), ("alarm", "input")}
INPUTS = [(kind, key) for kind in SECTIONS for key in wire_keys(sample(kind))]
every_input = pytest.mark.parametrize(("kind", "key"), INPUTS)


def rig(kind, key=None, source="lead.out"):
    """The block `b`, with one input on `source` and the rest on the device `other`."""
    wires = {k: source if k == key else "other" for k in wire_keys(sample(kind))}
    lead = {"pv": "probe", "mode": "manual", "manual": 80}
    tables = {"loop": {"lead": lead | {"alarms": {"high_high": 90, "trip": ["high_high"]}}}}
    tables.setdefault(SECTIONS[kind], {})["b"] = wired(kind, wires)
    outputs = {port: {"from": f"b.{port}", "topic": port} for port in driving_ports(kind)}
    outputs |= {f"{k}_safe": v | {"topic": f"{k}/safe", "safe": -7} for k, v in outputs.items()}
    inputs = {name: {"topic": name} for name in ("probe", "other", "failing")}
    return config(tick=5, input=inputs, output=outputs, **tables)


def sent(run):
    pairs = zip(run.config.output.items(), run.session.safe.values(0).tolist(), strict=True)
    return {name: payload_for(output, value) for (name, output), value in pairs}


@every_kind
def test_it_declares_its_ports_and_its_memory(kind, start):
    run = start(rig(kind))
    run.tick(8, probe=50, other=40)
    block, machine = run.config.blocks["b"], run.runtime.machine
    for name, port in {**block.ports, **block.extras}.items():
        assert port.meaning
        assert port.role.passes_trips == (name in driving_ports(kind))
        low, high = (0, 1) if port.flag else run.config.scale(f"b.{name}").range or (-1e9, 1e9)
        if port.flag or port.role is Role.COMMAND:
            assert all(low <= value <= high for value in run.trace(f"b.{name}"))
    group = machine._home("b")[0]
    cells = [cell for cell in (*group.plan.scan.assign, *group.states) if cell.owner == "b"]
    assert bool(cells) <= block.HAS_MEMORY
    assert type(block).settled is not Block.settled
    known = {h.cell for h in group.network.handles.values()} | {*group.states}
    assert all(cell.name for cell in cells if cell not in known | {group.network.last_scan})


@every_input
def test_a_bad_input_never_passes_for_a_good_one(kind, key, start):
    system = rig(kind, key, "failing")
    watch = {"type": "alarm", "alarms": {"high": 1e9, "trip": ["high"]}}
    for port in driving_ports(kind):
        seen = {"type": "gain", "input": f"b.{port}", "gain": 3}
        guard = {f"block.x{port}": seen, f"block.on_{port}": watch | {"input": f"x{port}.out"}}
        flag = {"from": f"on_{port}.tripped", "topic": f"{port}/alarm"}
        system = system.with_values(guard | {f"output.{port}_alarm": flag})
    run = start(system)
    run.tick(8, probe=50, other=40, failing=70)
    before = sent(run)
    run.runtime.fail("failing")
    run.tick(1, probe=50, other=40)
    if kind == "alarm":
        assert run["b.alarm_bad_pv"] == 1
    if kind in ("median", "program"):  # one votes it out, and the other waits for it
        assert all(payload is not None for payload in sent(run).values())
        assert kind == "median" or run["b.waiting"] == 1
        return
    stop = softpid.check(system)["outputs"]
    for port in driving_ports(kind):
        if key == "setpoint":  # it keeps the last good one
            assert run["b.sp"] == 70
        elif (kind, port) == ("sensor", "pv_ma"):
            assert (before[port], sent(run)[port]) == ("11.2", "0")
        elif port != "valve":  # which takes its time
            assert sent(run)[port] == stop[port]["on_stop"]
        assert (before[f"{port}_alarm"], sent(run)[f"{port}_alarm"]) == ("0", "1")


@pytest.mark.parametrize(("kind", "key"), [pair for pair in INPUTS if pair not in MEASURED])
@pytest.mark.parametrize("reading", [95, None], ids=["tripped", "blind"])
def test_a_trip_comes_through(kind, key, reading, start):
    system = rig(kind, key)
    report, run = softpid.check(system), start(system)
    run.tick(8, probe=50, other=40)
    run.runtime.feed("probe", reading) if reading else run.runtime.fail("probe")
    for other in (40, 5, 77):
        run.tick(other=other)
        for port in driving_ports(kind):
            assert sent(run)[f"{port}_safe"] == "-7"
            told = report["outputs"][port]["on_trip"]
            warned = any(f"output.{port}: after a trip" in line for line in report["warnings"])
            assert warned if told is None else sent(run)[port] == told
    run.tick(probe=50, other=40)
    assert {sent(run)[f"{port}_safe"] == "-7" for port in driving_ports(kind)} == {bool(reading)}


@pytest.mark.parametrize(
    "kind", sorted({kind for kind, key in INPUTS if (kind, key) not in MEASURED})
)
@pytest.mark.parametrize("safe", [0, 100])
def test_a_stop_sends_what_the_block_comes_to_rest_at(kind, safe, start):
    wires = dict.fromkeys(wire_keys(sample(kind)), "lead.out")
    values = {f"{SECTIONS[kind]}.b": wired(kind, wires), "loop.lead.safe_output": safe}
    system = rig(kind).with_values(values | ({"block.b.rest": 30} if kind == "feedforward" else {}))
    told, run = softpid.check(system)["outputs"], start(system)
    run.tick(8, probe=50, other=40)
    run.halt()
    if kind in TOTALS:  # a stop must not send a meter back to 0
        assert "a stop leaves it as it is" in softpid.check(system)["warnings"][0]
        assert told["out_safe"]["on_stop"] == "-7"
        return
    at_rest = run.runtime.machine.advance(2000)
    for port in driving_ports(kind):
        assert float(told[port]["on_stop"]) == approx(at_rest[f"b.{port}"][-1], rel=1e-6, abs=1e-9)
        assert run.session.safe.on_stop[port] == approx(float(told[port]["on_stop"]), rel=1e-6)
        assert told[f"{port}_safe"]["on_stop"] == "-7"


@every_kind
@pytest.mark.parametrize("outage", [5, 86400])
def test_a_restart_keeps_what_the_block_says_and_drives_nothing_blindly(kind, outage, start):
    system = rig(kind, next(iter(wire_keys(sample(kind))), None))
    first = start(system)
    first.tick(30, probe=50, other=40)
    stored = Memory(first.recorder.legend, first.runtime.machine.copy())
    first.stop()

    second = start(system, outage)
    machine = second.runtime.machine
    now = machine.named.blocks["b"]
    least = Keep.WARM if outage == 5 else Keep.ALWAYS
    own = {*system.blocks["b"].AFTER_OUTAGE, "program.interrupted", "sequence.interrupted"}
    own |= {"latch.is_old"}
    own |= {"pid.waiting", "pid.resume", "pid.bad_scans"}
    for cell, keep in machine.keeps("b").items():
        if keep >= least and cell not in own:
            was = stored.blocks["b"].cell(cell)
            assert now.cell(cell) == was or math.isnan(was), cell
    second.tick(3)
    if wire_keys(sample(kind)) and kind != "program":
        for port in driving_ports(kind):
            if kind == "loop":  # whose PV is a safe output here, but which has no new setpoint
                assert second["b.sp"] == 40
            else:
                assert sent(second)[f"{port}_safe"] == "-7"


@pytest.mark.parametrize("kind", [k for k in BLOCKS if "out" in driving_ports(k)])
def test_a_probes_fault_code_is_known_through_any_block_that_passes_its_reading_on(kind):
    table = wired(kind, dict.fromkeys(wire_keys(sample(kind))[:1], "probe"))
    for key in wire_keys(table):
        put(table, key, 1)
    loop = {"pv": "b.out", "mode": "off", "sensor": {"range": [0, 40]}}
    system = config(input={"probe": {"topic": "t"}}, block={"b": table}, loop={"TIC": loop})
    block = system.blocks["b"]
    passes_it_on = block.port("out").role is Role.RESULT and "probe" in block.drivers().values()
    passes_it_on &= kind not in ("latch", *TOTALS)
    assert FaultCodes("probe").is_fault(system, -999) == (passes_it_on or bool(block.measured()))
