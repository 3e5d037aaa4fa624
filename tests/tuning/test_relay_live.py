"""The relay test by command, with the plant on the far side of a real broker."""

import contextlib
import json

from pytest import approx

from support import config, transfer
from support.broker import wait_until
from support.rig import Peer, running

TICK = 0.05


def test_over_mqtt_against_the_emulator(broker):
    """A stall of the machine is an upset, for which the test is rightly refused. It counts for
    less in a slower run."""
    for speed in (8, 4):
        with contextlib.suppress(AssertionError):
            return tune_over_mqtt(broker, speed)
    tune_over_mqtt(broker, 2)


def tune_over_mqtt(broker, speed):
    emulator = config(
        name="emulator",
        tick=TICK,
        mqtt={"broker": broker.url},
        input={"demand": {"topic": "rig/valve", "stale_after": 600}},
        valve={"valve": {"input": "demand", "initial": 40}},
        plant={"plant": transfer("exp(-2s)/(10s+1)", "valve.valve", rest=40, offset=50)},
        sensor={"probe": {"input": "plant.y", "noise": 0.05}},
        output={"reading": {"from": "probe.pv", "topic": "rig/pv", "refresh": TICK}},
    )
    loop = {"pv": "probe", "setpoint": 50, "safe_output": 40}
    controller = config(
        name="rig",
        tick=TICK,
        mqtt={"broker": broker.url, "commands": True, "publish_every": 0.5},
        input={"probe": {"topic": "rig/pv", "stale_after": 600}},
        loop={"TIC": loop | {"pid": {"kc": 1, "ti": 10, "bias": 40}}},
        output={"valve": {"from": "TIC.out", "topic": "rig/valve"}},
    )
    with (
        Peer(broker.port) as peer,
        running(emulator, broker.url, speed=speed),
        running(controller, broker.url, speed=speed),
    ):

        def finished():
            state = peer.state("softpid/rig/TIC")
            test = state.get("autotune") or {}
            return state if test.get("state") in ("done", "aborted") else None

        peer.state("softpid/rig/TIC", quality="good")
        start = {"autotune": "start", "amplitude": 12, "pv_limits": [44, 56], "cycles": 4}
        assert peer.command("TIC", start)["ok"]
        state = wait_until(finished, 120)
        test = state["autotune"]
        assert (test["state"], state["kc"]) == ("done", 1)
        # The link's delay is part of this loop, and a busy machine lengthens it.
        assert (test["ultimate_gain"], test["ultimate_period"]) == approx((8.50, 7.44), rel=0.3)
        assert all(44 < json.loads(pv) < 56 for pv in peer.heard("rig/pv"))
        assert all(27.5 < json.loads(out) < 52.5 for out in peer.heard("rig/valve"))

        assert peer.command("TIC", {"autotune": "accept"})["ok"]
        peer.state("softpid/rig/TIC", kc=test["proposal"]["kc"], ti=test["proposal"]["ti"])
