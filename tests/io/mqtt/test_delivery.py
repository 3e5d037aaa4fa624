"""MQTT 5 and its fallback, refused outputs, expiry, and a broker's limits."""

import contextlib
import json
import signal
import socket
import threading
import time

import paho.mqtt.client as paho
import pytest

from softpid.io.mqtt import delivery
from support import config
from support.broker import OPEN, Broker, wait_until
from support.rig import Peer, heater, needs_mosquitto, running, written

pytestmark = needs_mosquitto
SCAN = "softpid/rig/scan"


@pytest.fixture
def strict(tmp_path):
    """A broker on which nobody may write `dev/heat`, until `allow` is called."""
    rules = tmp_path / "acl"
    rules.write_text("topic read #\ntopic softpid/#\ntopic dev/t\n")

    def allow():
        rules.write_text("topic #\n")
        broker.process.send_signal(signal.SIGHUP)

    with Broker(tmp_path, f"{OPEN}\nacl_file {rules}") as broker:
        broker.allow = allow
        yield broker


def test_a_refused_output_is_an_alarm_until_it_is_taken_again(strict, caplog):
    with Peer(strict.port) as peer, running(heater(output={"refresh": 0.05}), strict.url) as run:
        peer.state(SCAN, refused=["heat"], mqtt="5")
        assert "refuses the output heat" in run.session.broker_state
        strict.allow()
        peer.state(SCAN, refused=[])
        assert run.session.broker_state == "connected"
    (error,) = [record.message for record in caplog.records if record.levelname == "ERROR"]
    assert "output.heat" in error and "dev/heat" in error and "not authorized" in error
    assert run.summary["not_made_safe"] == []


def test_a_stop_that_leaves_a_device_on_exits_3(strict, cli, tmp_path):
    file = written(tmp_path, heater())
    done = cli("run", file, "--broker", strict.url, "--for", "0.2s", "--json")
    assert done.code == 3 and "the safe outputs were refused by" in done.err
    assert json.loads(done.out)["not_made_safe"] == ["heat"]


def test_a_stop_without_a_broker_fails_only_if_the_run_has_driven_anything(broker, cli, tmp_path):
    with running(heater(), broker.url) as run:
        broker.kill()
    assert run.summary["not_made_safe"] == ["heat"]
    done = cli("run", written(tmp_path, heater()), "--broker", broker.url, "--for", "0.2s")
    assert done.code == 0 and "the safe outputs could not be sent to" in done.err


def test_a_device_that_returns_gets_the_stop_value_and_no_old_output(broker, peer):
    got = []
    device = paho.Client(paho.CallbackAPIVersion.VERSION2, "device", clean_session=False)
    device.on_message = lambda _, __, message: got.append(message.payload)
    device.on_subscribe = lambda *_: device.disconnect()
    device.connect("127.0.0.1", broker.port)
    device.subscribe("dev/heat", qos=1)
    device.loop_forever()
    with running(heater(output={"refresh": 0.1}), broker.url):
        peer.send("dev/t", "45")
        peer.expect("dev/heat", "50")
    time.sleep(3.1)  # on the broker's clock: two seconds, and one for its rounding
    device.connect("127.0.0.1", broker.port)
    wait_until(lambda: device.loop(0.05) or got)
    assert set(got) == {b"7"}


@pytest.mark.parametrize(("refresh", "life"), [(0.01, 2), (2, 4), (2.2, 5), (3600, 60)])
def test_a_running_output_lives_for_two_refreshes_within_limits(refresh, life):
    assert delivery.life_of(refresh) == life


@contextlib.contextmanager
def gate(port, answer_to_5=lambda: None, deaf=None):
    """A proxy, which yields its URL and the packets that clients sent through it.

    `answer_to_5()` gives the bytes with which to turn an MQTT 5 client away, or None.
    While the event `deaf` is set, nothing from the broker is passed on.
    """
    packets = []

    def serve(client):
        with client, client.makefile("rb") as stream, contextlib.suppress(OSError, IndexError):
            packet = read_packet(stream)
            if packet[1][6] == 5 and (answer := answer_to_5()) is not None:
                return client.sendall(answer)
            with socket.create_connection(("127.0.0.1", port)) as broker:
                threading.Thread(target=copy, args=(broker, client), daemon=True).start()
                while True:
                    packets.append(packet)
                    broker.sendall(b"".join(packet))
                    packet = read_packet(stream)

    def copy(source, target):
        with contextlib.suppress(OSError):
            while chunk := source.recv(65536):
                wait_until(lambda: not (deaf and deaf.is_set()))
                target.sendall(chunk)

    def accept():
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=serve, args=server.accept()[:1], daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=accept, daemon=True).start()
        yield f"mqtt://127.0.0.1:{server.getsockname()[1]}", packets
        server.shutdown(socket.SHUT_RDWR)


def read_packet(stream):
    """Its fixed header, and the rest."""
    header = stream.read(2)
    while header[len(header) - 1] & 128 and len(header) < 5:
        header += stream.read(1)
    size = sum((byte & 127) << 7 * i for i, byte in enumerate(header[1:]))
    return header, stream.read(size)


@pytest.mark.parametrize(
    ("answers", "version"),
    [
        ([b"\x20\x02\x00\x01"] * 9, "3.1.1"),  # "unacceptable protocol version"
        ([b"\x20\x02\x00\x02"] * 9, "3.1.1"),  # "identifier rejected", having misread it
        ([b""] * 9, "3.1.1"),
        ([b"", None], "5"),  # a new broker that was just starting
    ],
)
def test_the_fallback_is_for_old_brokers_alone(broker, peer, answers, version):
    with gate(broker.port, iter(answers).__next__) as (url, packets), running(heater(), url) as run:
        peer.state(SCAN, mqtt=version)
        peer.send("dev/t", "45")
        peer.expect("dev/heat", "50")
    peer.expect("softpid/rig/status", "offline")
    assert peer.heard("softpid/rig/status") == ["online", "offline"]
    assert peer.last("dev/heat") == "7" and run.summary["not_made_safe"] == []
    headers = {header[0] for header, body in packets if body.startswith(b"\0\x08dev/heat")}
    assert headers == {0x32 if version == "5" else 0x30}  # QoS 1 or 0, and never retained


def test_a_thousand_inputs_are_subscribed_to_eight_at_a_time(broker, peer):
    inputs = {f"t{n}": {"topic": f"many/{n}"} for n in range(1000)}
    with gate(broker.port) as (url, packets):
        with running(config(name="rig", tick=0.02, input=inputs), url) as run:
            peer.send("many/999", "45")
            wait_until(lambda: run.session.runtime.latest()["t999"] == 45)
        counts = [body.count(b"many/") for header, body in packets if header[0] == 0x82]
    assert (sum(counts), max(counts)) == (1000, 8)


def test_outputs_do_not_pile_up_behind_a_broker_that_is_held_up(broker, peer):
    ramp = {"kc": 2, "ti": 20, "bias": 40}
    with running(heater(0.002, output={"decimals": 4}, pid=ramp), broker.url) as run:
        peer.send("dev/t", "45")
        peer.state("softpid/rig/TIC", quality="good")
        runtime = run.session.runtime
        broker.process.send_signal(signal.SIGSTOP)
        try:
            before = runtime.latest()["TIC.out"]
            wait_until(lambda: runtime.latest()["TIC.out"] > before + 0.4)  # 400 ticks
        finally:
            broker.process.send_signal(signal.SIGCONT)
        wait_until(lambda: float(peer.last("dev/heat")) > before + 0.5)
        outputs = [*map(float, peer.heard("dev/heat"))]
    assert outputs == sorted(outputs)
    assert sum(before < value < before + 0.39 for value in outputs) <= 21  # Mosquitto's window


def test_a_safe_value_does_not_wait_for_acknowledgements(broker, peer):
    deaf, ramp = threading.Event(), {"kc": 2, "ti": 20, "bias": 40}
    system = heater(
        0.005, output={"decimals": 4, "refresh": 0.05}, pid=ramp, mqtt={"keepalive": 60}
    )
    with gate(broker.port, deaf=deaf) as (url, _), running(system, url) as run:
        peer.send("dev/t", "45")
        wait_until(lambda: float(peer.last("dev/heat") or 0) > 50)
        deaf.set()
        try:
            time.sleep(0.8)
            run.loop.call_soon_threadsafe(run.session.runtime.fail, "probe")
            wait_until(lambda: peer.last("dev/heat") == "7.0000", 10)
        finally:
            deaf.clear()
