"""Firmware in its own process, on Mosquitto. `make rigs` runs all of it in real time too."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import softpid
from support import CONFIGS, event
from support.broker import wait_until
from support.needs import need
from support.rig import Peer, heater

pytestmark = pytest.mark.usefixtures("mosquitto")
RIG = CONFIGS / "thermostat_rig.toml"
PYTHON = [sys.executable, str(Path(__file__).with_name("firmware.py"))]
IS_FULL = bool(os.environ.get("RIGS"))
CAUGHT_BY = {
    "windup": "saturation and recovery",
    "wrong_sign": "setpoint step",
    "kick": "derivative kick",
    "ignores_dead_probe": "dead probe",
}
IN_C = {
    "windup": ("if (0 < heat && heat < 100) now", "now"),
    "wrong_sign": ("#define KC 6.0", "#define KC -6.0"),
    "kick": (
        "double slope = was_alive ? (now.reading - before) / dt : 0;",
        "static double was; double slope = was_alive ? (was - error) / dt : 0; was = error;",
    ),
    "ignores_dead_probe": ("if (now.age >= DEAD_AFTER) return 0;", ""),
}
HOW = {"lockstep": {"lockstep": True}} | ({"real time": {"speed": 100}} if IS_FULL else {})


def short(*events, duration=200):
    expect = [{"signal": "heat", "from": 150, "max": 0}] if events else []
    return {"scenario": [{"name": "s", "duration": duration, "event": events, "expect": expect}]}


def in_c(folder, fault):
    need(shutil.which("cc") and Path("/usr/include/mosquitto.h").exists(), "cc and libmosquitto")
    source = (CONFIGS / "thermostat_firmware.c").read_text(encoding="utf-8")
    if fault:
        assert source.count(IN_C[fault][0]) == 1
        source = source.replace(*IN_C[fault])
    (folder / "f.c").write_text(source, encoding="utf-8")
    subprocess.run(["cc", "f.c", "-o", "f", "-lmosquitto", "-lm"], cwd=folder, check=True)
    return [str(folder / "f")]


def has_ended(output):
    stat = Path("/proc", re.search(r"pid (\d+)", output)[1], "stat")
    return not stat.exists() or " Z " in stat.read_text()


@pytest.mark.parametrize("fault", [None, *CAUGHT_BY])
@pytest.mark.parametrize("language", ["python", "c"])
@pytest.mark.parametrize("how", HOW)
def test_the_stock_scenarios_tell_good_firmware_from_bad(how, language, fault, broker, tmp_path):
    device = in_c(tmp_path, fault) if language == "c" else [*PYTHON, fault or "none"]
    only = CAUGHT_BY.get(fault, ())
    result = softpid.test(RIG, device=device, broker=broker.url, only=only, **HOW[how])
    assert result.verdict == ("fail" if fault else "pass"), str(result)


def test_lockstep_repeats_exactly_even_if_the_first_answer_is_slow(broker):
    noisy = short() | {"sensor.probe.noise": 0.2, "output.temperature.link.loss": 0.1}
    options = {"values": noisy, "lockstep": True, "broker": broker.url}
    hogs = [subprocess.Popen([sys.executable, "-c", "while 1: pass"]) for _ in range(4 * IS_FULL)]
    try:
        faults = ["slow_start", *["none"] * (19 if IS_FULL else 1)]
        runs = [softpid.test(RIG, device=[*PYTHON, fault], **options) for fault in faults]
    finally:
        for hog in hogs:
            hog.kill()
            hog.wait()
    first = runs[0].scenarios[0].signals
    assert np.ptp(first["FW.out"]) > 10
    for run in runs[1:]:
        assert run.to_dict() == runs[0].to_dict()
        assert all(np.array_equal(run.scenarios[0].signals[k], first[k]) for k in first)


def test_softpids_own_pid_on_the_embedded_broker_gives_the_internal_loops_iae():
    firmware = """
import json, os, softpid, paho.mqtt.client as mqtt
pid = softpid.PID(kc=3.3, ti=140, bias=0)
def answer(client, _, message):
    now = json.loads(message.payload)
    heat = pid.step(now["outputs"]["setpoint"], now["outputs"]["temperature"], now["dt"])
    client.publish(f"{message.topic}/done", json.dumps({"tick": now["tick"], "inputs": {"heat": heat}}))
client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
client.on_message = answer
client.connect("127.0.0.1", int(os.environ["SOFTPID_BROKER"].rpartition(":")[2]))
client.subscribe("softpid/rig/clock")
client.loop_forever()
"""  # noqa: E501
    device = [sys.executable, "-c", firmware]
    result = softpid.test(RIG, values=short(duration=400), device=device, lockstep=True, timeout=60)
    loop = {"pv": "pot.y", "setpoint": 50, "pid": {"kc": 3.3, "ti": 140, "bias": 0}}
    own = dict.fromkeys(("external", "input", "output", "scenario")) | {"duration": 400}
    inside = softpid.load(RIG, own | {"loop.FW": loop, "plant.pot.inputs.heat": "FW.out"})
    iae = softpid.simulate(inside).loops["FW"]["iae"]
    assert result, result.scenarios[0].device_output
    assert result.scenarios[0].loops["FW"]["iae"] == approx(iae, rel=1e-9)


@pytest.mark.parametrize(("fault", "verdict"), [("none", "pass"), ("ignores_dead_probe", "fail")])
def test_in_real_time_with_its_timing(fault, verdict, broker):
    cut = short(event(100, "output.temperature.link.silent", True), duration=160)
    for _ in range(3):  # a stall of the machine rightly makes a run invalid
        options = {"values": cut, "speed": 50, "broker": broker.url}
        result = softpid.test(RIG, device=[*PYTHON, fault], **options).scenarios[0]
        if not result.cause:
            break
    assert result.verdict == verdict, result
    timing = result.timing["FW"]
    assert timing["period"] == approx(2, rel=0.1)
    assert timing["jitter"] >= 0 and 0 <= timing["reply_delay"] <= 2.2


@pytest.mark.parametrize("how", [{"lockstep": True}, {"speed": 50}], ids=["lockstep", "real time"])
@pytest.mark.parametrize(
    ("fault", "cause"), [("exits", "exited with code 1"), ("hangs", "hangs"), ("mute", "never")]
)
def test_a_device_that_lets_the_test_down_makes_it_invalid(fault, cause, how, broker):
    deaf = "import os, signal, time; signal.signal(15, signal.SIG_IGN); print('pid', os.getpid())"
    mute = [sys.executable, "-c", f"{deaf}; time.sleep(600)"]
    options = {"values": short(duration=4000), "broker": broker.url, "timeout": 2} | how
    result = softpid.test(RIG, device=mute if fault == "mute" else [*PYTHON, fault], **options)
    scenario = result.scenarios[0]
    assert (result.verdict, scenario.loops) == ("invalid", {}) and cause in scenario.cause
    assert has_ended(scenario.device_output)
    assert (fault == "exits") == ("out of <memory>" in scenario.device_output)


@pytest.mark.parametrize("how", [["--lockstep"], ["--speed", 50]], ids=["lockstep", "real time"])
def test_a_lost_broker_makes_it_invalid(how, broker, cli):
    def kill(client, topic, payload):
        if topic == "pot/heat":
            broker.process.kill()

    options = ["--device", " ".join(PYTHON), "--broker", broker.url, "--only", "load", *how]
    with Peer(broker.port, on_message=kill):
        done = cli("test", RIG, *options, "--json")
    assert done.code == 3 and "was lost" in json.loads(done.out)["scenarios"][0]["cause"]
    absent = cli("test", RIG, *options)
    assert absent.code == 3 and "1 invalid" in absent.out
    assert cli("test", RIG, "--device", "'open quote").code == 2


@pytest.mark.parametrize("number", [signal.SIGSTOP, signal.SIGTERM, signal.SIGKILL])
def test_a_stall_is_invalid_and_no_signal_leaves_the_device_behind(number, broker, peer):
    options = ["--device", " ".join(PYTHON), "--broker", broker.url, "--speed", "100", "--json"]
    command = [sys.executable, "-m", "softpid", "test", RIG, "--only", "frozen probe", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        wait_until(lambda: len(peer.heard("pot/temperature")) > 20)
        child = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text()
        process.send_signal(number)
        threading.Timer(0.7, process.send_signal, [signal.SIGCONT]).start()
        out = process.communicate()[0]
    wait_until(lambda: has_ended(f"pid {child}"))
    assert process.returncode not in (0, 1)
    if number == signal.SIGSTOP:
        assert "ticks were missed" in json.loads(out)["scenarios"][0]["cause"]


@pytest.mark.parametrize("in_lockstep", [True, False])
def test_a_device_that_was_left_running_does_not_stand_in(in_lockstep, broker):
    def answer(client, topic, payload):
        if topic == "softpid/rig/clock":
            client.publish(f"{topic}/done", json.dumps({"tick": json.loads(payload)["tick"]}))
        if topic == "pot/temperature":
            client.publish("pot/heat", 5)

    options = {"values": short(), "lockstep": in_lockstep, "broker": broker.url, "timeout": 1}
    with Peer(broker.port, on_message=answer):
        causes = (softpid.test(RIG, device="sleep 9", **options).scenarios[0].cause for _ in "123")
        assert any("another device answers" in (cause or "") for cause in causes)


def test_a_run_in_lockstep_is_recorded_and_replays(broker, peer, tmp_path):
    variables = {"SOFTPID_BROKER": broker.url, "SOFTPID_NAME": "rig", "SOFTPID_LOCKSTEP": "1"}
    history, options = tmp_path / "h.db", {"lockstep": True, "broker": broker.url, "timeout": 1}
    example = [sys.executable, CONFIGS / "thermostat_firmware.py"]
    with subprocess.Popen(example, env=os.environ | variables) as device:
        stop = threading.Event()
        peer.hook = lambda _, topic, payload: payload.startswith('{"tick":500,') and stop.set()
        try:
            summary = softpid.run(RIG, history=history, stop=stop, **options)
        finally:
            device.kill()
    replayed = softpid.replay(history, csv=tmp_path / "h.csv")
    assert (replayed.identical, replayed.runs[0].same_code) == (True, True)
    assert replayed.ticks == summary["ticks"] + 1 > 500
    table = np.genfromtxt(tmp_path / "h.csv", delimiter=",", names=True)
    assert table["FWpv"][499] == approx(50, abs=0.05)
    first = {"tick": 0, "t": 0, "dt": 2, "outputs": {"setpoint": 50, "temperature": 20}}
    assert peer.objects("softpid/rig/clock")[0] == first


def test_no_fault_and_no_silent_device_keeps_a_safe_value_from_its_output(broker, peer):
    system = heater(output={"link": {"silent": True}})
    with pytest.raises(ConnectionError, match="never answered"):
        softpid.run(system, lockstep=True, broker=broker.url, timeout=0.2)
    peer.expect("softpid/rig/status", "offline")
    assert peer.last("dev/heat") == "7"
