"""The command path, and relay tests by command."""

import json
import math

import pytest

from softpid.io.mqtt import remote
from softpid.live.throttle import Throttle
from support import config, transfer
from support.rig import heater


def after(session, ticks=1, name="TIC"):
    for _ in range(ticks):
        session.runtime.tick()
    return session.state(name, session.runtime.latest())


@pytest.fixture
def session(session_for):
    session = session_for(heater(1, mqtt={"commands": True}))
    session.runtime.feed("probe", 45)
    after(session)
    return session


def operate(session, name="TIC", **command):
    return session.commands.operate(name, command, "test")


def test_a_command_lands_whole_on_one_tick(session):
    assert operate(session, mode="Manual", manual=30, setpoint=60, kc=4, ti="2 min")["ok"]
    state = after(session)
    assert [state[k] for k in ("mode", "out", "sp", "kc", "ti")] == ["manual", 30, 60, 4, 120]
    assert operate(session, mode="auto", ti=None)["ok"]
    state = after(session)
    assert (state["out"], state["ti"]) == (30, None)


def test_retuning_does_not_bump(session):
    before = after(session)["out"]
    operate(session, kc=8, td=30)
    assert after(session)["out"] - before == pytest.approx(8 * 5 / 2000)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ({"ti": 0}, "above 0"),
        ({"band": 0}, "band"),
        ({"kc": math.nan}, "kc"),
        ({"kc": 10**400}, "kc"),
        ({"setpoint": math.inf}, "finite"),
        ({"setpoint": 150}, "outside the sensor's range"),
        ({"setpoint": True}, "number"),
        ({"setpoint": "probe"}, "wiring"),
        ({"setpoint": {"a": 1}}, "number"),
        ({"mode": "fast"}, "not one of"),
        ({"mode": ["auto"]}, "not one of"),
        ({"manual": 30}, "not in manual"),
        ({"mode": "manual", "manual": 101}, "100"),
        ({"setpont": 60}, "did you mean 'setpoint'"),
        ({"halt": 1}, "unknown key"),
        ({"sp": 60}, "did you mean 'setpoint'"),
        ({"paused": True}, "paused: loop.TIC has no such setting"),
        ({"acknowledge": 0}, "must be true"),
    ],
)
def test_a_wrong_command_changes_nothing(session, command, message):
    reply = operate(session, **{"td": 5} | command)
    assert not reply["ok"] and message in reply["error"]
    state = after(session)
    assert [state[k] for k in ("mode", "sp", "kc", "ti", "td")] == ["auto", 50, 2, 2000, None]


def test_a_trip_is_reset_only_once_its_cause_has_gone(session):
    session.runtime.feed("probe", 90)
    assert after(session)["alarms"] == ["high_high", "trip"]
    assert "high_high is still active" in operate(session, reset_trip=True)["error"]
    session.runtime.feed("probe", 45)
    state = after(session)
    assert (state["tripped"], state["out"]) == (True, 7)
    assert operate(session, reset_trip=True, acknowledge=True)["ok"]
    state = after(session)
    assert (state["tripped"], state["alarms"], state["unacknowledged"]) == (False, [], [])


def test_commands_are_logged_and_told_to_listeners(session, caplog):
    heard = []
    session.commands.listeners.append(heard.append)
    with caplog.at_level("INFO", "softpid"):
        operate(session, setpoint=55)
        operate(session, "TIC\n2", setpoint=55)
    assert [(reply["ok"], reply["origin"]) for reply in heard] == [(True, "test"), (False, "test")]
    assert """'TIC' {"setpoint": 55} applied""" in caplog.text
    assert all("\n" not in message for message in caplog.messages)


@pytest.mark.parametrize(
    "payload", [b"75", b"[1]", b"{}", b"\xff", b"[" * 4000, b" " * 5000, b'{"kc": NaN, "id": NaN}']
)
def test_garbage_over_mqtt_gets_an_answer_that_is_json(session, payload):
    reply = remote.Remote(session).answer("TIC", payload)
    assert json.loads(json.dumps(reply, allow_nan=False))["ok"] is False


def test_a_throttle_allows_a_burst_and_then_its_rate():
    now = 0.0
    throttle = Throttle(0.25, 3, lambda: now)
    assert [throttle.allows() for _ in range(4)] == [True, True, True, False]
    now = 0.5
    assert [throttle.allows() for _ in range(3)] == [True, True, False]


def tunable(session_for, gain=1.5):
    plant = transfer(f"{gain} exp(-2s)/(10s+1)", "TIC.out", rest=40, offset=50)
    loop = {"pv": "p.y", "setpoint": 50, "pid": {"kc": 0.5, "ti": 50, "bias": 40}}
    session = session_for(config(tick=0.05, plant={"p": plant}, loop={"TIC": loop}))
    assert after(session)["autotune"] is None
    return session


def test_an_autotune_proposes_and_only_accepting_changes_the_tuning(session_for):
    session = tunable(session_for)
    assert "no proposal" in operate(session, autotune="accept")["error"]
    assert operate(session, autotune="start", amplitude=5, pv_limits=[40, 60])["ok"]
    assert after(session, 2)["autotune"]["time_left"] is None
    midway = after(session, 300)["autotune"]
    assert "relay test" in operate(session, mode="manual", manual=3)["error"]
    while (test := (state := after(session, 5))["autotune"])["state"] == "testing":
        pass
    assert midway["time_left"] == pytest.approx(test["elapsed"] - midway["elapsed"], rel=0.3)
    assert midway["progress"] == pytest.approx(midway["elapsed"] / test["elapsed"], rel=0.3)
    assert (test["state"], state["kc"]) == ("done", 0.5)
    # atan(10ω) + 2ω = π at ω = 0.84434, where the gain is 1.5 / 8.5024.
    assert test["ultimate_period"] == pytest.approx(2 * math.pi / 0.84434, rel=0.1)
    assert test["ultimate_gain"] == pytest.approx(8.5024 / 1.5, rel=0.2)
    assert operate(session, autotune="accept")["ok"]
    state = after(session)
    assert state["autotune"] is None
    assert (state["kc"], state["ti"]) == (test["proposal"]["kc"], test["proposal"]["ti"])


def test_a_start_that_fails_at_once_says_why_after_an_earlier_test_too(session_for):
    session = tunable(session_for)
    operate(session, autotune="start")
    assert after(session, 6000)["autotune"]["state"] == "done"
    operate(session, mode="off")
    after(session)
    for _ in range(2):
        assert operate(session, autotune="start")["ok"]
        assert "was off" in after(session, 2)["autotune"]["reason"]
        assert operate(session, autotune="discard")["ok"]
        assert after(session)["autotune"] is None


def test_an_autotune_can_be_aborted_and_its_settings_do_not_linger(session_for):
    session = tunable(session_for)
    assert "no test" in operate(session, autotune="abort")["error"]
    assert "'amplitude'" in operate(session, autotune="start", amplitud=5)["error"]
    for key, bad in {"amplitude": 0, "pv_limits": [9, 1], "abort": 1, "rule": "best"}.items():
        assert key in operate(session, autotune="start", **{key: bad})["error"]
    assert "outside" in operate(session, autotune="start", pv_limits=[70, 80])["error"]
    operate(session, autotune="start", pv_limits=[49.99, 50.01])
    assert "PV reached a limit" in after(session, 2000)["autotune"]["reason"]
    assert operate(session, autotune="discard")["ok"]
    assert after(session, 2000)["autotune"] is None
    operate(session, autotune="start")
    assert after(session, 100)["autotune"]["state"] == "testing"
    assert operate(session, autotune="abort")["ok"]
    state = after(session)
    assert (state["autotune"]["state"], state["kc"]) == ("aborted", 0.5)


def test_a_proposal_with_the_other_action_cannot_be_accepted(session_for):
    session = tunable(session_for, gain=-1.5)
    operate(session, autotune="start", amplitude=3)
    while after(session, 2)["autotune"]["state"] == "testing":
        pass
    assert 'action = "direct"' in operate(session, autotune="accept")["error"]


def test_only_what_is_simulated_can_be_disturbed(session_for, session):
    simulated = tunable(session_for)
    assert simulated.commands.inject("loop.TIC.sensor.fault", "open_wire", "test")["ok"]
    state = after(simulated)
    assert (state["pv"], state["quality"]) == (None, "bad")
    assert not simulated.commands.inject("loop.TIC.pid.kc", 3, "test")["ok"]
    assert not session.commands.inject("loop.TIC.sensor.fault", "frozen", "test")["ok"]
