"""`softpid run` and `softpid demo`, as their users start and stop them."""

import json
import os
import re
import select
import signal
import socket
import sys
import threading
import urllib.request
from subprocess import PIPE

import pytest
import tomlkit
from rich.console import Console

import softpid
from softpid.cli.view import picture
from softpid.live.scan.priority import thread_setup
from support import CONFIGS, config, event, transfer
from support.broker import wait_until
from support.rig import Peer, heater, needs_mosquitto, process

TANK = CONFIGS / "heated_tank.toml"
linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


@pytest.fixture(scope="module")
def offline_iae():
    return softpid.simulate(softpid.load(TANK), signals=()).loops["TIC101"]["iae"]


def test_a_timed_run_needs_no_broker_applies_events_and_outlasts_duration(cli):
    done = cli("run", TANK, "--for", "0.3s", "--speed", 10_000, "--json")
    assert done.json["ticks"] + done.json["missed"] == 3000
    assert done.json["broker"] == "off"
    assert done.json["loops"]["TIC101"]["iae"] > 0
    for key in ("lateness_us", "scan_us"):
        assert 0 < done.json[key]["p50"] <= done.json[key]["p99"] <= done.json[key]["max"]
    assert re.search(r"(?s)ticks.*lateness.*IAE", cli("run", TANK, "--for", "50ms").out)


def test_a_timed_run_does_not_sit_out_a_long_tick():
    stop = threading.Event()
    rescue = threading.Timer(180, stop.set)
    rescue.start()
    summary = softpid.run(heater(3600), run_for=0.1, stop=stop)
    rescue.cancel()
    assert summary["ticks"] == 1 and not stop.is_set()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--for", "soon"), "--for: 'soon' is not a duration"),
        (("--for", "0"), "above 0"),
        (("--speed", "0"), "--speed"),
        (("--speed", "nan"), "--speed"),
        (("--set", "tick=0.1 ms"), "below the 1 ms"),
        (("--broker", "ftp://127.0.0.1"), "--broker: "),
        (("--priority", "100"), "--priority"),
        (("--cpu", "4096"), "--cpu"),
        (("--history", TANK), "already uses that file"),
        (("--broker", "embedded:0", "--set", 'mqtt.publish=["tnak"]'), "did you mean 'tank'"),
    ],
)
def test_a_wrong_option_exits_2(cli, options, message):
    done = cli("run", TANK, "--for", "0.1s", *options)
    assert done.code == 2 and message in done.err


def test_a_simulated_plant_that_runs_away_ends_the_run():
    system = config(plant={"p": transfer("2/(3s-1)", 0)}, event=[event(0, "plant.p.inputs.u", 1)])
    with pytest.raises(softpid.DivergedError, match=r"plant\.p by t = "):
        softpid.run(system, speed=1000, run_for=30)


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_signal_stops_a_run_safely_and_a_kill_leaves_the_will(tmp_path, broker, peer, name):
    file = tmp_path / "rig.toml"
    file.write_text(tomlkit.dumps(heater().to_dict()))
    with process("run", file, "--broker", broker.url, "--json") as child:
        wait_until(lambda: peer.last("softpid/rig/status") == "online", 120)
        peer.send("dev/t", "45")
        peer.expect("dev/heat", "50")
        child.send_signal(getattr(signal, name))
        out, err = child.communicate(timeout=60)
    peer.expect("softpid/rig/status", "offline")
    if name != "SIGKILL":
        assert (child.returncode, peer.last("dev/heat")) == (0, "7")
        assert json.loads(out)["ticks"] > 0 and "Traceback" not in err


def stall(speed, delay, summary):
    """The longest hold-up of a broker or a scan, in process time: dead time, to the loop."""
    return speed * max(delay, summary["lateness_us"]["max"] / 1e6)


@needs_mosquitto
def test_a_controller_and_an_emulator_process_agree_with_the_simulation(broker, peer, offline_iae):
    for name in ("tank_controller", "tank_emulator"):  # so that no compile comes between them
        softpid.run(softpid.load(CONFIGS / f"{name}.toml", {"mqtt": None}), run_for=0.01)

    def ready(name, speed, *options):
        options += ("--broker", broker.url, "--speed", speed, "--json")
        return process("run", CONFIGS / f"{name}.toml", *options, on_cue=True, stdin=PIPE)

    def attempt(speed):
        peer.messages.clear()
        late = ("--set", "input.demand.stale_after=1 h", "--set", "event.0.at=25 min")
        timed = ("--set", "input.probe.stale_after=1 h", "--for", 2400 / speed)
        with (
            ready("tank_emulator", speed, *late) as emulator,
            ready("tank_controller", speed, *timed) as controller,
        ):
            assert emulator.stdout.readline() and controller.stdout.readline()
            print(file=emulator.stdin, flush=True)
            wait_until(lambda: peer.last("tank/temperature"))
            print(file=controller.stdin, flush=True)
            return json.loads(controller.stdout.read())["loops"]["TIC101"]["iae"]

    # A busy machine adds dead time, which counts for less in a slower run.
    assert pytest.approx(offline_iae, rel=0.05) in map(attempt, (250, 150, 100, 50, 25))


def test_a_reload_reaches_inputs_and_outputs(tmp_path, broker, peer):
    file = tmp_path / "rig.toml"
    file.write_text(tomlkit.dumps(heater().to_dict()))
    with process("run", file, "--broker", broker.url) as child:
        wait_until(lambda: peer.last("softpid/rig/status") == "online", 120)
        peer.send("dev/t", "45")
        peer.expect("dev/heat", "50")
        edited = heater(probe={"sentinels": [46]}, output={"decimals": 3}, safe_output=9)
        file.write_text(tomlkit.dumps(edited.to_dict()))
        child.send_signal(signal.SIGHUP)
        wait_until(lambda: "." in peer.last("dev/heat"))
        peer.send("dev/t", "46")
        peer.expect("dev/heat", "9.000")


def test_the_demo_finds_a_port_is_watchable_and_keeps_the_users_file(tmp_path, offline_iae):
    (tmp_path / "softpid-demo.png").write_text("mine")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        options = ("--port", taken.getsockname()[1], "--speed", 200, "--json")
        with process("demo", *options, cwd=tmp_path) as child:
            said = ""
            while "http://" not in said or "mosquitto_sub" not in said:
                said += child.stderr.readline() or pytest.fail(said)
            port = int(re.search(r"mosquitto_sub -h 127.0.0.1 -p (\d+) ", said)[1])
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with direct.open(re.search(r"http://127\.0\.0\.1:\d+/", said)[0]) as page:
                assert page.status == 200
            with Peer(port) as watcher:
                status = "softpid/demo/status"
                delay = watcher.worst_delay(
                    until=lambda: watcher.last(status) == "offline" or child.poll() is not None
                )
                watcher.state("softpid/demo/TIC101", sp=78, quality="good")
            out, err = child.communicate(timeout=120)
    summary = json.loads(out)
    assert summary["offline_iae"] == pytest.approx(offline_iae) and "Traceback" not in err
    assert (tmp_path / "softpid-demo.png").read_text() == "mine"
    assert (tmp_path / summary["plot"]).read_bytes().startswith(b"\x89PNG")
    close_enough = pytest.approx(offline_iae, rel=0.5)
    if summary["loops"]["TIC101"]["iae"] != close_enough:
        assert stall(200, delay, summary) > 10, summary  # only that earns a second, slower try
        again = softpid.demo(speed=40, port=0, plot=tmp_path / "again.png")
        assert again["loops"]["TIC101"]["iae"] == close_enough


@linux
def test_a_terminal_that_takes_no_more_does_not_keep_outputs_from_devices(tmp_path, broker, peer):
    import termios

    file = tmp_path / "rig.toml"
    file.write_text(tomlkit.dumps(heater(mqtt={"commands": True}, alarms={}).to_dict()))
    screen, tty = os.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100", "LINES": "30"}
    with process("run", file, "--broker", broker.url, stderr=tty, env=environment) as child:
        shown = b""
        while b"Ctrl-C stops" not in shown:
            assert select.select([screen], [], [], 120)[0], shown
            shown += os.read(screen, 4096)
        termios.tcflow(tty, termios.TCOOFF)  # as Ctrl-S does
        peer.expect("softpid/rig/status", "online")
        assert peer.command("TIC", {"mode": "manual", "manual": 33})["ok"]
        peer.expect("dev/heat", "33")
        child.terminate()
        peer.expect("dev/heat", "7")
    os.close(screen)
    os.close(tty)


def in_a_thread(job):
    thread = threading.Thread(target=job)
    thread.start()
    thread.join()


@linux
def test_pinning_touches_the_scans_thread_alone():
    allowed, seen = os.sched_getaffinity(0), []
    in_a_thread(lambda: (thread_setup(None, max(allowed))(), seen.append(os.sched_getaffinity(0))))
    assert (seen, os.sched_getaffinity(0)) == ([{max(allowed)}], allowed)


@linux
def test_priority_is_either_granted_or_refused_with_the_mend(caplog):
    seen = []
    in_a_thread(lambda: (thread_setup(5, None)(), seen.append(os.sched_getscheduler(0))))
    assert (seen == [os.SCHED_FIFO]) != ("LimitRTPRIO=5" in caplog.text)


def test_the_terminal_view_shows_no_number_for_a_bad_pv(session_for):
    session = session_for(heater())

    def shown():
        session.runtime.tick()
        console = Console(width=100)
        with console.capture() as screen:
            console.print(picture(session, session.runtime.latest(), 10))
        return screen.get()

    assert re.search(r"TIC +auto +50 +bad +7\.0 .* bad_pv", shown())
    session.runtime.feed("probe", 45.25)
    assert re.search(r"TIC +auto +50 +45\.25 +49\.5 ", shown())
