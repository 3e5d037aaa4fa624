"""What Home Assistant is left with after each run's discovery messages."""

import json

from softpid.io.mqtt.discovery import Discovery
from support.broker import wait_until
from support.rig import Peer, heater, needs_mosquitto, running

TOPIC = "homeassistant/device/softpid_rig/config"
STATUS = "softpid/rig/status"
pytestmark = needs_mosquitto


def entities_after(payloads):
    """As Home Assistant keeps them: by platform and key, until a message takes them away."""
    kept = set()
    for payload in payloads:
        if not payload:
            kept.clear()
            continue
        for key, entity in json.loads(payload)["components"].items():
            (kept.add if len(entity) > 1 else kept.discard)((entity["platform"], key))
    return kept


def retained(broker):
    with Peer(broker.port) as late:
        late.send("marker", "end")
        late.expect("marker", "end")
        return late.heard(TOPIC)


def test_entities_of_an_earlier_run_are_removed(broker, peer):
    first = heater(mqtt={"discovery": True, "commands": True})
    with running(first, broker.url):
        wait_until(lambda: ("select", "TIC_mode") in entities_after(peer.heard(TOPIC)))
    before = list(peer.heard(TOPIC))
    with running(first.with_values({"mqtt.commands": False}), broker.url):
        wait_until(lambda: ("select", "TIC_mode") not in entities_after(peer.heard(TOPIC)))
        wait_until(lambda: entities_after(peer.heard(TOPIC)) == entities_after(retained(broker)))
        left = entities_after(peer.heard(TOPIC))
        assert ("sensor", "TIC_mode") in left
        assert not {"select", "number", "button"} & {platform for platform, _ in left}
        # A Home Assistant that was cut off meanwhile catches up when it says that it is back.
        count = len(peer.heard(TOPIC))
        peer.send("homeassistant/status", "online")
        wait_until(lambda: entities_after(before + peer.heard(TOPIC)[count:]) == left)
    with running(first.with_values({"mqtt.discovery": False}), broker.url):
        peer.expect(TOPIC, "")
    assert retained(broker) == []


def test_a_retained_message_of_any_size_is_read_and_garbage_is_not():
    system = heater(mqtt={"discovery": True})
    discovery = Discovery("rig", system.mqtt, ["TIC"])
    for garbage in (b"", b"\xff", b"[]", b'{"components": 3}', b'{"components": {"a": 1}}'):
        assert not list(discovery.answer_retained(system, garbage))
    old = {f"L{n}_pv": {"platform": "sensor", "name": "x" * 100} for n in range(1000)}
    earlier = json.dumps({"components": old})
    sent = [message.payload for message in discovery.answer_retained(system, earlier.encode())]
    assert {key.partition("_")[0] for _, key in entities_after([earlier, *sent])} == {"TIC"}


def test_a_scan_that_hangs_makes_the_device_unavailable(broker, peer):
    with running(heater(mqtt={"discovery": True}), broker.url) as run:
        assert peer.state(TOPIC)["availability_topic"] == STATUS
        run.session.safe.is_stuck = lambda now: True
        peer.expect(STATUS, "offline")
        count = len(peer.heard("softpid/rig/TIC"))
        wait_until(lambda: len(peer.heard("softpid/rig/TIC")) > count + 5)
        assert peer.last(STATUS) == "offline"
        del run.session.safe.is_stuck
        peer.expect(STATUS, "online")
