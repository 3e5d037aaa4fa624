"""softpid asks a device on libmodbus, over TCP and over a serial line."""

import json
import signal
import time

import pytest
from pytest import approx

import softpid
from support import CONFIGS, config
from support.broker import wait_until
from support.rig import Peer, process, running, written

only_tcp = pytest.mark.parametrize("wire", ["tcp"], indirect=True)
only_rtu = pytest.mark.parametrize("wire", ["rtu"], indirect=True)
any_wire = pytest.mark.parametrize("wire", ["tcp", "rtu", "gateway"], indirect=True)

# The words are from the IEEE 754 and two's complement forms of the numbers.
NUMBERS = [
    ("uint16", "high_first", 54321, [0xD431]),
    ("int16", "high_first", -1234, [0xFB2E]),
    ("uint32", "high_first", 3_000_000_001, [0xB2D0, 0x5E01]),
    ("uint32", "low_first", 3_000_000_001, [0x5E01, 0xB2D0]),
    ("int32", "high_first", -123456, [0xFFFE, 0x1DC0]),
    ("int32", "low_first", -123456, [0x1DC0, 0xFFFE]),
    ("float32", "high_first", -118.625, [0xC2ED, 0x4000]),
    ("float32", "low_first", -118.625, [0x4000, 0xC2ED]),
]


def at(register, unit="rack", **keys):
    return {"modbus": unit, "register": register} | keys


def heater(device, probe=(), output=(), **unit):
    """At 45.0 °C its output is 40 + 2·5 %, which is 12,000 µA."""
    device.input[:2] = 450, 7
    loop = {"pv": "probe", "setpoint": 50, "pid": {"kc": 2, "bias": 40}, "safe_output": 0}
    return config(
        name="rig",
        tick=0.02,
        modbus={"rack": device.table(**unit)},
        input={
            "probe": at("input:0", scale=0.1, stale_after=600) | dict(probe),
            "next": at("input:1", stale_after=600),
        },
        loop={"TIC": loop},
        output={"heat": at("holding:5", range=[4000, 20000], **{"from": "TIC.out"}) | dict(output)},
    )


def live(system, **options):
    return running(system, None, connected=False, **options)


def state(run, name="TIC"):
    return run.session.state(name, run.session.runtime.latest())


def heats(device, microamps):
    wait_until(lambda: device.holding[5] == microamps, 20, f"{microamps} µA")


@any_wire
def test_each_type_and_word_order_is_read_and_written(device):
    inputs, outputs = (
        {"d": at("discrete:3"), "c": at("coil:4")},
        {"k": at("coil:9", **{"from": 80})},
    )
    device.discrete[3] = 1
    for i, (kind, order, number, words) in enumerate(NUMBERS):
        device.input[3 * i : 3 * i + len(words)] = words
        keys = {"type": kind, "word_order": order}
        inputs[f"i{i}"] = at(f"input:{3 * i}", **keys)
        outputs[f"o{i}"] = at(f"holding:{3 * i}", **keys, **{"from": number})
    system = config(tick=0.02, modbus={"rack": device.table()}, input=inputs, output=outputs)
    values = [one["value"] for one in softpid.read_inputs(system).values()]
    assert values == [1, 0, *(number for _, _, number, _ in NUMBERS)]
    assert all(function <= 4 for _, function, _, _ in device.requests())
    with live(system):
        wait_until(lambda: list(device.holding[:30]) == list(device.input[:30]) and device.coil[9])


def test_neighbours_share_a_request_and_a_wrong_address_spares_them(device):
    device.holding[:] = range(256)
    inputs = {f"i{k}": at(f"holding:{k}") for k in (3, 4, 5, 7, 254, 255, 256)}
    found = softpid.read_inputs(config(modbus={"rack": device.table()}, input=inputs))
    assert [one["value"] for one in found.values()] == [3, 4, 5, 7, 254, 255, None]
    assert "no such register" in found["i256"]["note"]
    assert {(a, n) for _, _, a, n in device.requests() if a < 200} == {(3, 3), (7, 1)}


def test_a_number_that_does_not_fit_is_clamped(device):
    wanted = [("uint16", -5), ("uint16", 70000), ("int16", 40000), ("int16", -40000)]
    device.holding[0] = 9
    outputs = {
        f"o{i}": at(f"holding:{i}", type=kind, **{"from": number})
        for i, (kind, number) in enumerate(wanted)
    }
    with live(config(tick=0.02, modbus={"rack": device.table()}, output=outputs)):
        wait_until(lambda: list(device.holding[:4]) == [0, 0xFFFF, 0x7FFF, 0x8000])
    assert set(device.requests()) == {(1, 16, 0, 4)}


@pytest.mark.parametrize(
    ("fault", "amount"), [("silent", 0), ("refusing", 4), ("cut", 0), ("fewer", 0), ("late", 150)]
)
def test_a_reply_that_cannot_be_trusted_is_no_reading(device, fault, amount):
    with live(heater(device, timeout=0.1)) as run:
        heats(device, 12000)
        device.be(fault, amount)
        asked = len(device.requests())
        wait_until(lambda: len(device.requests()) > asked + 1)
        device.input[0] = 400
        wait_until(lambda: "bad_pv" in state(run)["alarms"], 20)
        assert (state(run)["pv"], state(run)["out"]) in [(45, 0), (None, 0)]
        device.be("healthy")
        heats(device, 13600)
    assert device.holding[5] == 4000


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"fault_bits": 3}, [0x0003]),
        ({"signal": "ma", "scale": 0.001, "range": [0, 100]}, [0]),
        ({"type": "int16"}, [0x7FFF]),
        ({"type": "float32"}, [0x7FC0, 0]),
        ({"type": "float32", "scale": 1}, [0, 0x42B4]),  # 90.0, with its words swapped
        ({"type": "int16"}, [0x10000 - 2000]),
    ],
)
@only_tcp
def test_a_wire_break_or_a_nan_is_no_reading(device, keys, words):
    system = heater(device, keys)
    device.input[: len(words)], device.holding[5] = words, 9000
    with live(system) as run:
        wait_until(lambda: state(run, "next")["quality"] == "good")
        heats(device, 4000)
        assert state(run, "probe")["quality"] == "bad"


@only_rtu
@pytest.mark.parametrize("late", [130, 250, 450])
def test_a_late_serial_reply_is_not_taken_for_the_next(device, late):
    device.holding[:] = range(1000, 1256)
    inputs = {f"i{k}": at(f"holding:{k}") for k in (4, 6, 8)}
    system, fed = config(tick=0.02, modbus={"rack": device.table(timeout=0.1)}, input=inputs), []
    with live(system) as run:
        run.session.runtime.feed = lambda name, value, age=0: fed.append((name, value))
        for _ in range(2):
            enough = len(fed) + 12
            device.be("late_once", late)
            wait_until(lambda enough=enough: len(fed) > enough, 20)
    assert set(fed) == {("i4", 1004), ("i6", 1006), ("i8", 1008)}


@any_wire
@pytest.mark.parametrize(("fault", "amount"), [("late", 150), ("cut", 0)])
def test_a_unit_that_hears_but_is_not_heard_is_made_safe(device, fault, amount, monkeypatch):
    monkeypatch.setattr("softpid.io.driver.FAREWELL", 2.0)
    system = heater(device, timeout=0.1).with_values(
        {"output.apart": at("holding:9", safe=3, **{"from": 70})}
    )
    with live(system):
        wait_until(lambda: (device.holding[5], device.holding[9]) == (12000, 70))
        device.be(fault, amount)
        wait_until(lambda: (device.holding[5], device.holding[9]) == (4000, 3), 20)
        device.be("healthy")
        wait_until(lambda: (device.holding[5], device.holding[9]) == (12000, 70), 20)
        device.be(fault, amount)
    wait_until(lambda: (device.holding[5], device.holding[9]) == (4000, 3), 20)


@only_rtu
def test_a_mute_output_module_is_sent_all_its_safe_values_at_once(device):
    outputs = {
        f"o{k}": at(f"holding:{2 * k}", safe=3, refresh=0.1, **{"from": 70}) for k in range(12)
    }
    with live(config(tick=0.02, modbus={"rack": device.table(timeout=0.2)}, output=outputs)):
        wait_until(lambda: set(device.holding[:24:2]) == {70})
        device.be("cut")
        wait_until(lambda: set(device.holding[:24:2]) == {3}, 8)  # in turns it would take 10 s
        device.be("healthy")
        wait_until(lambda: set(device.holding[:24:2]) == {70}, 20)


@only_tcp
def test_a_long_outage_of_an_output_module_switches_a_manual_loop_off(device):
    manual = {"loop.TIC": {"pv": 45, "setpoint": 50, "mode": "manual", "manual": 50}}
    system = heater(device, timeout=0.1).with_values(manual | {"input": {}, "history.max_age": 0.3})
    with live(system) as run:
        heats(device, 12000)
        device.kill()
        wait_until(lambda: "output" in state(run)["alarms"], 20)
        time.sleep(0.3)  # the outage
        device.start()
        wait_until(lambda: state(run)["mode"] == "off", 20)
        heats(device, 4000)


def test_a_refused_write_raises_an_alarm_and_fails_the_stop(device):
    with live(heater(device)) as run:
        heats(device, 12000)
        device.be("read_only", 3)
        device.input[0] = 400
        wait_until(lambda: state(run)["alarms"] == ["output"], 20)
        device.be("healthy")
        device.input[0] = 450
        wait_until(lambda: not state(run)["alarms"], 20)
        device.be("read_only", 3)
    assert run.summary["not_made_safe"] == ["heat"]


def test_a_device_that_is_killed_gets_its_output_again_and_the_log_says_why(device, caplog):
    with live(heater(device, timeout=0.1)) as run:
        heats(device, 12000)
        device.kill()
        wait_until(lambda: {"bad_pv", "output"} == set(state(run)["alarms"]), 20)
        device.holding[5] = 0
        device.start()
        heats(device, 12000)
        wait_until(lambda: not state(run)["alarms"], 20)
    assert ("refused" if device.wire.kind == "tcp" else "no reply within") in caplog.text


def test_a_dead_unit_does_not_starve_the_others(device):
    device.be("silent", unit=2)
    system = heater(device).with_values(
        {"modbus.dead": device.table(unit=2, timeout=0.1), "input.lost": at("input:0", "dead")}
    )
    with live(system) as run:
        wait_until(lambda: "no reply" in run.session.links["modbus.dead"], 20)
        asked = len(device.requests())
        wait_until(lambda: len(device.requests()) > asked + 30)
        device.input[0] = 400
        heats(device, 13600)
    assert [unit for unit, *_ in device.requests()[asked:]].count(2) < 10


@only_tcp
def test_outputs_are_refreshed_but_not_while_the_scan_is_stuck(device):
    with live(heater(device, output={"refresh": 0.05})) as run:
        wait_until(lambda: device.requests().count((1, 6, 5, 1)) > 5)
        run.session.safe.is_stuck = lambda now: True
        heats(device, 4000)
        time.sleep(0.1)  # for a request that is under way
        asked = len(device.requests())
        time.sleep(0.3)
        assert len(device.requests()) == asked


def test_a_stop_by_signal_and_the_replay(device, tmp_path):
    history = tmp_path / "history.db"
    with process("run", written(tmp_path, heater(device)), "--history", history) as child:
        wait_until(lambda: device.holding[5] == 12000, 120)
        child.send_signal(signal.SIGTERM)
        assert (child.wait(30), device.holding[5]) == (0, 4000)
    assert softpid.replay(history).identical


@only_tcp
def test_it_bridges_modbus_and_mqtt(device, broker):
    device.input[0] = 215
    system = config(
        tick=0.02,
        modbus={"rack": device.table()},
        input={"t": at("input:0", scale=0.1), "wish": {"topic": "wish"}},
        output={"a": {"from": "t", "topic": "t"}, "b": at("holding:5", **{"from": "wish"})},
    )
    with Peer(broker.port) as peer, running(system, broker.url):
        peer.expect("t", "21.5")
        peer.send("wish", "77")
        heats(device, 77)


@only_tcp
def test_io_shows_the_other_word_order_and_sign(device, tmp_path, cli):
    system = heater(device, {"type": "float32", "scale": 1})
    device.input[:2] = 0x4000, 0xC2ED
    assert "float32 low_first: -118.625" in cli("io", written(tmp_path, system)).out
    assert cli("io", tmp_path / "rig.toml").code == 0
    assert cli("io", tmp_path / "rig.toml", "--set", "input.probe.register=input:300").code == 1
    found = json.loads(cli("io", tmp_path / "rig.toml", "--json").out)["inputs"]
    assert found["next"]["otherwise"] == {"int16": 0xC2ED - 0x10000}


@only_tcp
@pytest.mark.parametrize(
    ("example", "half", "broken", "off"), [("waveshare", 12000, 0, 4000), ("wago", 0x3FF8, 3, 0)]
)
def test_the_examples_against_their_register_maps(device, example, half, broken, off):
    system = softpid.load(CONFIGS / f"{example}.toml")
    system = system.with_values({f"modbus.{k}.address": device.wire.url for k in system.modbus})
    assert not softpid.check(system)["warnings"]
    device.input[0] = half
    with live(system, speed=20) as run:
        wait_until(lambda: device.holding[0] > off)
        assert state(run, "TIC1")["pv"] == approx(50, abs=0.02)
        device.input[0] = broken
        wait_until(lambda: device.holding[0] == off)


@only_rtu
@pytest.mark.parametrize("has_inputs", [True, False])
def test_an_adapters_echo_is_not_taken_for_a_reply(device, has_inputs):
    device.echo()
    system = heater(device, output={"refresh": 0.1}, timeout=0.1)
    if not has_inputs:
        system = system.with_values({"loop.TIC.pv": 45, "input": {}})
    with live(system) as run:
        heats(device, 12000)
        device.be("silent")
        wait_until(lambda: "output" in state(run)["alarms"], 20)
        device.be("healthy")
        wait_until(lambda: not state(run)["alarms"], 20)
    assert device.holding[5] == 4000


@only_tcp
def test_a_second_run_a_reload_and_a_suspension(device, tmp_path, cli):
    file = written(tmp_path, heater(device, timeout=0.3))
    with process("run", file) as child:
        wait_until(lambda: device.holding[5] == 12000, 120)
        assert "another run on this computer" in cli("run", file, "--for", 1).err
        written(tmp_path, heater(device, timeout=0.3, unit=2))
        child.send_signal(signal.SIGHUP)
        assert "modbus.rack.unit cannot change" in next(k for k in child.stderr if "reload" in k)
        child.send_signal(signal.SIGTSTP)
        heats(device, 4000)
        time.sleep(1.5)
        device.input[0], asked = 0x7FFF, len(device.requests())
        device.be("late", 100)
        child.send_signal(signal.SIGCONT)
        while len(device.requests()) < asked + 5:
            assert device.holding[5] == 4000
            time.sleep(0.002)
