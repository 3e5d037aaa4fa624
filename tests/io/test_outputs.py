"""What is sent to devices, when, and what they are left with."""

import pytest

from softpid import InputError
from softpid.config.devices import Output, broker_address
from softpid.io.mqtt.payloads import payload_for
from support import config, transfer
from support.rig import heater, schedule_of

SWITCH = {"on": "ON", "off": "OFF"}


@pytest.mark.parametrize(
    ("keys", "value", "payload"),
    [
        ({}, 42.0, "42"),
        ({}, 100 / 3, "33.33333"),
        ({}, 1.5e-7, "0.00000015"),
        ({}, -1e-300, "0"),
        ({"decimals": 0}, 41.6, "42"),
        ({"decimals": 2}, -0.001, "0.00"),
        ({"decimals": 0, "range": [0, 255]}, 40, "102"),
        (SWITCH, 100, "ON"),
        (SWITCH, 30, "OFF"),
        (SWITCH | {"on_above": 20}, 30, "ON"),
        (SWITCH | {"from": "TIC.tripped"}, 1, "ON"),
        (SWITCH | {"template": '{"state": "{value}"}'}, 0, '{"state": "OFF"}'),
        ({"on": True, "off": False, "template": '{"on":{value}}'}, 100, '{"on":true}'),
        ({"template": "Dimmer {value} {0} %s", "decimals": 1}, 5, "Dimmer 5.0 {0} %s"),
        ({}, float("nan"), None),
        (SWITCH, float("inf"), None),
    ],
)
def test_payloads(keys, value, payload):
    assert payload_for(Output(**{"from": "TIC.out", "topic": "t"} | keys), value) == payload


def sent_over_time(session, outputs, script):
    """Each (time, command) in turn. Returns the (time, payload) of what was sent."""
    sent = []
    for now, command in script:
        if command:
            assert session.commands.operate("TIC", command, "test")["ok"]
            session.runtime.feed("probe", 45)
        session.runtime.tick()
        sent += [(now, payload) for _, payload in outputs.due(now)]
    return sent


def manual(value):
    return {"mode": "manual", "manual": value}


def test_an_output_goes_on_a_visible_change_and_again_after_refresh(session_for):
    session = session_for(heater(output={"refresh": 10}))
    script = [(0, None), (1, manual(30)), (2, manual(30.2)), (10.5, None), (11, None), (12, None)]
    assert sent_over_time(session, schedule_of(session.safe), script) == [
        (0, "7"),
        (1, "30"),
        (11, "30"),
    ]


def test_min_interval_sends_the_latest_value_and_never_delays_the_safe_one(session_for):
    session = session_for(heater(output={"refresh": 60, "min_interval": 5}))
    script = [(0, manual(20)), (1, manual(30)), (2, manual(40)), (5, None), (6, {"mode": "off"})]
    assert sent_over_time(session, schedule_of(session.safe), script) == [
        (0, "20"),
        (5, "40"),
        (6, "7"),
    ]


@pytest.mark.parametrize(("keys", "first"), [({}, []), ({"safe": -1}, [(0, "-1")])])
def test_a_reading_that_is_not_good_is_never_passed_on(session_for, keys, first):
    session = session_for(heater(output={"from": "TIC.pv"} | keys))
    outputs = schedule_of(session.safe)
    assert sent_over_time(session, outputs, [(0, None)]) == first
    session.runtime.feed("probe", 45)
    assert sent_over_time(session, outputs, [(1, None)]) == [(1, "45")]


def test_safe_values_through_every_kind_of_wiring(session_for):
    loop = {"pv": "p.y", "setpoint": 60, "pid": {"kc": 2, "ti": 20}, "safe_output": 30}
    sources = {
        "current": "a.out_ma",
        "lagged": "a.valve",
        "selected": "floor.out",
        "pulsed": "pwm.out",
        "pulsed_by_hand": "timer.out",
        "reading": "a.pv",
        "plant": "p.y",
        "flag": "a.tripped",
    }
    outputs = {name: {"from": source, "topic": name} for name, source in sources.items()}
    system = config(
        plant={"p": transfer("0.5/(9s+1)", "a.valve")},
        loop={"a": loop | {"valve": {"range": [0, 200], "lag": 40, "fail": "open"}}},
        block={
            "floor": {"type": "max", "inputs": ["a.out", 55]},
            "pwm": {"type": "pwm", "input": "a.out", "period": 20},
            "timer": {"type": "pwm", "input": 80, "period": 20},
        },
        output=outputs | {"told": {"from": "p.y", "topic": "told", "safe": 3}},
    )
    assert session_for(system).safe.on_stop == pytest.approx(
        {"current": 20 - 0.16 * 30, "lagged": 60, "selected": 30, "told": 3}
        | {"pulsed": 0, "pulsed_by_hand": 0}
    )


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("mqtt://pi.example", ("pi.example", 1883, False, False)),
        ("MQTTS://pi.example/", ("pi.example", 8883, True, False)),
        ("pi.example:1884", ("pi.example", 1884, False, False)),
        ("mqtt://[::1]:99", ("::1", 99, False, False)),
        ("Embedded", ("127.0.0.1", 1883, False, True)),
        ("embedded:0", ("127.0.0.1", 0, False, True)),
    ],
)
def test_broker_addresses(text, address):
    assert broker_address(text) == address


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"mqtt": {"broker": "http://pi.example"}}, "mqtt.broker: .* mqtts://"),
        ({"mqtt": {"broker": "mqtt://pi.example:99999"}}, "is not a broker"),
        ({"mqtt": {"broker": "mqtt://me:hunter2@pi.example"}}, "SOFTPID_MQTT_PASSWORD"),
        ({"mqtt": {"password": "hunter2"}}, "keep the password out of the file"),
        ({"mqtt": {"username": "me", "password_env": "hunter2!"}}, "not the password"),
        ({"probe": {"topic": "tele/+/SENSOR"}}, "input.probe.topic: .*wildcard"),
        ({"probe": {"topic": "tele/a "}}, "stray space"),
        ({"probe": {"raw": [0, 4095]}}, "range goes together with raw"),
        ({"probe": {"raw": [5, 5], "range": [0, 1]}}, "must differ"),
        ({"probe": {"timestamp": "seen"}}, "needs path"),
        ({"output": {"on": "ON"}}, "on and off go together"),
        ({"output": {"template": '{"a": 1}'}}, "must hold"),
        ({"output": SWITCH | {"decimals": None, "template": '{"a": {value}}'}}, "in quotes"),
        ({"output": {"min_interval": 30}}, "above refresh"),
        ({"output": {"from": "TIC.output"}}, "output.heat.from: .*'TIC.out'"),
    ],
)
def test_a_wrong_device_table_is_refused_and_no_secret_is_echoed(tables, message):
    with pytest.raises(InputError, match=message) as refusal:
        heater(**tables)
    assert "hunter2" not in str(refusal.value)
