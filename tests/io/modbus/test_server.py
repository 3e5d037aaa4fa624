"""mbpoll, and other runs, ask softpid."""

import json
import socket
import sys

import numpy as np
import pytest
import tomlkit
from pytest import approx

import softpid
from support import CONFIGS, config
from support.broker import wait_until
from support.rig import process, running

only_tcp = pytest.mark.parametrize("wire", ["tcp"], indirect=True)
TYPES = [
    ({"type": "uint16"}, "", 4321, ()),
    ({"type": "int32", "word_order": "low_first"}, ":int", -123456, ()),
    ({"type": "int32"}, ":int", -123456, ["-B"]),
    ({"type": "float32", "word_order": "low_first"}, ":float", -118.625, ()),
    ({"type": "float32"}, ":float", -118.625, ["-B"]),
]


def at(register, **keys):
    return {"modbus": "me", "register": register} | keys


def echo(wire):
    inputs = {"bit": at("coil:0", on=1, off=0)}
    outputs = {"bit_out": at("discrete:0", **{"from": "bit"})}
    for i, (keys, *_) in enumerate(TYPES):
        inputs[f"i{i}"] = at(f"holding:{2 * i}", stale_after=600, **keys)
        outputs[f"o{i}"] = at(f"input:{2 * i}", **keys, **{"from": f"i{i}"})
    inputs["wish"] = at("holding:21", valid=[0, 75])
    inputs["beside"] = at("holding:22", stale_after=600)
    outputs["fixed"] = at("holding:20", **{"from": 7})
    unit = {"listen": wire.url, "baud": 115200}
    system = config(tick=0.02, modbus={"me": unit}, input=inputs, output=outputs)
    return running(system, None, connected=False)


def test_each_type_goes_in_and_out(wire):
    with echo(wire):
        for i, (_, kind, number, order) in enumerate(TYPES):
            assert wire.mbpoll(f"4{kind}", 2 * i, number, options=order) == ""
        for i, (_, kind, number, order) in enumerate(TYPES):
            assert wire.mbpoll(f"3{kind}", 2 * i, options=order) == number
        wire.mbpoll(0, 0, 1)
        wait_until(lambda: wire.mbpoll(1, 0) == 1)


def test_only_whole_mapped_inputs_are_written_and_no_value_is_made_up(wire):
    with echo(wire):
        for address in (20, 30, 2):  # an output, nothing, and half a number
            assert "Illegal data address" in wire.mbpoll(4, address, 5)
        assert wire.mbpoll(4, 20) == 7
        assert "failure" in wire.mbpoll(3, 0) and "failure" in wire.mbpoll(4, 0)
        assert "Illegal data value" in wire.mbpoll(4, 21, 76)
        assert np.isnan(wire.mbpoll("3:float", 6))


@only_tcp
def test_a_refused_number_leaves_its_neighbour_good(wire):
    with echo(wire) as run:
        runtime = run.session.runtime
        assert wire.mbpoll(4, 21, 60, 8) == ""
        assert "Illegal data value" in wire.mbpoll(4, 21, 76, 9)
        wait_until(lambda: runtime.latest()["wish.quality"] == 2)
        assert (runtime.latest()["beside"], runtime.latest()["beside.quality"]) == (8, 0)


@only_tcp
def test_rubbish_closes_only_its_own_connection(wire):
    with echo(wire), socket.create_connection(("127.0.0.1", int(wire.far)), 20) as client:
        client.sendall(b"GET / HTTP/1.1\r\n\r\n")
        with pytest.raises((ConnectionError, EOFError)):
            raise EOFError(client.recv(99))
        assert wire.mbpoll(4, 20) == 7


def on_modbus(example, folder, **unit):
    """One of the tank's two files, with registers in place of topics."""
    document = softpid.load(CONFIGS / f"{example}.toml").to_dict()
    del document["mqtt"]
    document["modbus"] = {"me": unit}
    for keys in (*document["input"].values(), *document["output"].values()):
        place = "holding:0" if keys.pop("topic") == "tank/valve" else "input:0"
        keys |= at(place, type="float32")
    (file := folder / f"{example}.toml").write_text(tomlkit.dumps(document))
    return file


@only_tcp
def test_two_processes_close_the_heated_tanks_loop(wire, tmp_path):
    plant = on_modbus("tank_emulator", tmp_path, listen=wire.url)
    loop = on_modbus("tank_controller", tmp_path, address=wire.url, every=0.25)
    values = ("--set", "event.0.at=100h", "--set", "input.demand.stale_after=1h")

    def live_iae(speed):
        with process("run", plant, "--speed", speed, *values):
            at_rest = approx(75, abs=0.01)
            wait_until(lambda: wire.mbpoll("3:float", 0, options=["-B"]) == at_rest, 120)
            with process(
                "run", loop, "--speed", speed, "--for", 720 / speed, "--json"
            ) as controller:
                summary = json.loads(controller.communicate(timeout=120)[0])
            assert wire.mbpoll("4:float", 0, options=["-B"]) == 0
        return summary["loops"]["TIC101"]["iae"]

    document = softpid.load(CONFIGS / "tank_emulator.toml").to_dict()
    whole = softpid.load(CONFIGS / "tank_controller.toml").to_dict()
    whole = {k: v for k, v in document.items() if k in ("plant", "valve", "sensor")} | {
        k: whole[k] for k in ("loop", "event")
    }
    whole["valve"]["TV101"]["input"], whole["loop"]["TIC101"]["pv"] = "TIC101.out", "TT101.pv"
    offline = softpid.simulate(config(duration=720, **whole))
    iae = np.abs(offline["TIC101.sp"] - offline["TIC101.pv"]).sum()
    # A busy machine adds dead time, which counts for less in a slower run.
    assert approx(iae, rel=0.05) in map(live_iae, (60, 30, 15))


@only_tcp
@pytest.mark.parametrize(("action", "verdict"), [("reverse", "pass"), ("direct", "fail")])
def test_a_plc_gets_a_verdict(wire, tmp_path, action, verdict):
    loop = on_modbus("tank_controller", tmp_path, address=wire.url, every=0.25)
    expect = [{"signal": "tank.temperature", "from": 220, "near": 78, "within": 0.7}]
    scenario = {"name": "step", "duration": 240, "expect": expect}
    plant = softpid.load(on_modbus("tank_emulator", tmp_path, listen=wire.url))
    plant = plant.with_values({"scenario": [scenario], "event": []})
    plc = [sys.executable, "-m", "softpid", "run", loop, "--speed", 50]
    plc += ["--set", "event.0.at=5", "--set", f"loop.TIC101.pid.action={action}"]
    for _ in range(3):  # a stall of the machine rightly makes a run invalid
        result = softpid.test(plant, device=[*map(str, plc)], speed=50, timeout=120)
        if result.verdict != "invalid":
            break
    assert result.verdict == verdict, result
