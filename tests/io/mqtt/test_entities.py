"""Home Assistant's entities, with their templates rendered on the states that are published."""

import json

import jinja2
import pytest

from softpid.io.mqtt.discovery import Discovery
from softpid.io.mqtt.payloads import to_json
from softpid.io.mqtt.publishing import published_blocks
from support import config

JINJA = jinja2.Environment(undefined=jinja2.StrictUndefined)
OVEN = {"pv": "probe", "setpoint": 50, "pid": {"kc": 2, "bias": 40}, "sensor": {"unit": "°C"}}
BOILER = {"type": "on_off", "pv": "probe", "setpoint": 55, "hysteresis": 2}
GUARD = {"type": "alarm", "input": "probe", "alarms": {"high": 70, "trip": ["high"]}}


def system(commands=True, block=None, sensor=None, **loop):
    return config(
        name="rig",
        mqtt={"discovery": True, "commands": commands},
        input={"probe": {"topic": "t"}},
        sensor=sensor or {},
        loop={"TIC": OVEN | {"alarms": {"high_high": 80, "trip": ["high_high"]}} | loop},
        block=block or {"TC": BOILER, "guard": GUARD},
    )


def entities(made):
    (message,) = Discovery(made.name, made.mqtt, published_blocks(made)).announce(made)
    return json.loads(message.payload)["components"]


class Home:
    """Shows and sets entities as Home Assistant does, by their topics and templates."""

    def __init__(self, session):
        self.session, self.entities = session, entities(session.config)

    def feed(self, reading):
        self.session.runtime.feed("probe", reading)
        self.session.runtime.tick()

    def shows(self, key, topic="state_topic", template="value_template"):
        entity = self.entities[key]
        name = entity[topic].removeprefix("softpid/rig/")
        state = json.loads(to_json(self.session.state(name, self.session.runtime.latest())))
        return JINJA.from_string(entity[template]).render(value_json=state)

    def climate(self):
        parts = ("current_temperature", "temperature_state", "mode_state", "action")
        return [self.shows("TIC_thermostat", f"{p}_topic", f"{p}_template") for p in parts]

    def sets(self, key, value=None, prefix=""):
        entity = self.entities[key]
        name = entity[f"{prefix}command_topic"].removeprefix("softpid/rig/").removesuffix("/set")
        template = entity.get("payload_press") or entity[f"{prefix}command_template"]
        command = json.loads(JINJA.from_string(template).render(value=value))
        assert self.session.commands.operate(name, command, "test")["ok"]
        self.session.runtime.tick()


@pytest.fixture
def home(session_for):
    return Home(session_for(system()))


def test_the_released_entities_keep_their_ids_and_platforms():
    shared = {"pv": "sensor", "output": "sensor", "quality": "sensor", "setpoint": "number"}
    shared |= {"alarm": "binary_sensor", "trip": "binary_sensor", "mode": "select"}
    shared |= {"acknowledge": "button", "reset_trip": "button"}
    released = {f"softpid_rig_{name}_{k}": v for name in ("TIC", "TC") for k, v in shared.items()}
    released["softpid_rig_TIC_manual_output"] = "number"
    found = {entity["unique_id"]: entity["platform"] for entity in entities(system()).values()}
    assert released.items() <= found.items()


def test_values_are_rounded_and_unknown_without_a_reading(home):
    home.session.runtime.tick()
    assert (home.shows("TIC_pv"), home.shows("TIC_alarm")) == ("None", "ON")
    for reading in (44.987, 45.031):  # the output is 40 + 2·(50 - PV)
        home.feed(reading)
        shown = [home.shows(f"TIC_{key}") for key in ("pv", "setpoint", "output", "alarm")]
        assert shown == ["45.0", "50.0", "50.0", "OFF"]
    home.sets("TIC_mode", "manual")
    home.sets("TIC_manual_output", 30.5)
    assert home.shows("TIC_manual_output") == "30.5"


def test_the_thermostat_follows_and_commands_its_loop(home):
    home.feed(45)
    home.sets("TIC_thermostat", 52.5, "temperature_")
    assert home.climate() == ["45.0", "52.5", "heat", "heating"]
    home.feed(79)
    assert home.climate()[2:] == ["heat", "idle"]
    home.sets("TIC_thermostat", "off", "mode_")
    assert home.climate()[2:] == ["off", "off"]
    home.sets("TIC_mode", "manual")
    assert home.climate()[2] == "None"
    home.sets("TIC_thermostat", "heat", "mode_")
    home.feed(81)
    assert (home.shows("TIC_mode"), home.climate()[3]) == ("auto", "off")


def test_an_alarm_block_shows_its_trip_and_can_be_reset(home):
    home.feed(71)
    assert (home.shows("guard_alarm"), home.shows("guard_trip")) == ("ON", "ON")
    home.feed(60)
    home.sets("guard_reset_trip")
    assert (home.shows("guard_alarm"), home.shows("guard_trip")) == ("OFF", "OFF")


def test_without_commands_nothing_can_be_sent_and_sensors_expire():
    found = entities(system(commands=False).with_values({"mqtt.publish_every": "1 min"}))
    assert "command_topic" not in json.dumps(found)
    assert {e["expire_after"] for e in found.values() if e["platform"] != "climate"} == {180}


@pytest.mark.parametrize(
    ("unit", "device_class", "climate"),
    [
        ("°F", "temperature", "F"),
        ("bar", "pressure", None),
        ("degC", None, None),
        ("{{ 1 }}", None, None),
    ],
)
def test_the_unit_decides_the_class_and_stays_out_of_templates(unit, device_class, climate):
    found = entities(system().with_values({"loop.TIC.sensor.unit": unit}))
    for key in ("TIC_pv", "TIC_setpoint"):
        assert found[key].get("device_class") == device_class
        assert found[key]["unit_of_measurement"] == unit
    assert found.get("TIC_thermostat", {}).get("temperature_unit") == climate
    assert not any(unit in v for e in found.values() for k, v in e.items() if "template" in k)


@pytest.mark.parametrize(
    ("keys", "ends"),
    [
        ({"alarms": {"high_high": 75}}, (0, 75)),
        ({"setpoint": 4, "action": "direct", "alarms": {"low_low": -2}}, (-2, 24)),
        ({"setpoint": 900}, (0, 1350)),
        ({"setpoint": 90, "alarms": {"high_high": 75}}, (0, 135)),
        ({"pv": "TT.pv"}, (10, 90)),
    ],
)
def test_a_thermostat_offers_setpoints_that_make_sense(keys, ends):
    sensor = {"TT": {"input": "probe", "range": [10, 90], "unit": "°C"}}
    found = entities(system(block={"TC": BOILER | keys}, sensor=sensor))
    assert (found["TC_setpoint"]["min"], found["TC_setpoint"]["max"]) == ends
    assert ("TC_thermostat" in found) == ("pv" in keys)


def test_a_cooler_cools_and_a_remote_setpoint_cannot_be_set():
    pid = {"kc": 2, "action": "direct", "setpoint_limits": [2, 8]}
    climate = entities(system(setpoint="TC.out", pid=pid))["TIC_thermostat"]
    assert (climate["modes"], climate["min_temp"], climate["max_temp"]) == (["off", "cool"], 2, 8)
    assert "temperature_command_topic" not in climate


def test_values_and_a_sequence_are_worked_from_home_assistant(start):
    steps = [{"name": "wait", "until": "go"}, {"name": "{{ 'fill' }}", "set": {"v": "size"}}]
    batch = {"type": "sequence", "inputs": {"go": "go.out", "size": "size.out"}, "step": steps}
    blocks = {
        "go": {"type": "value", "value": False, "momentary": True},
        "size": {"type": "value", "value": 3, "range": [0, 9]},
        "b": batch | {"outputs": {"v": 0}},
    }
    home = Home(start(system(block=blocks)).session)
    home.feed(40)
    home.sets("size_value", 7.5), home.sets("go_value")
    home.feed(40)
    assert [home.shows(k) for k in ("size_value", "b_step")] == ["7.5", "{{ 'fill' }}"]
    home.sets("b_abort")
    home.feed(40)
    assert home.shows("b_state") == "aborted"
