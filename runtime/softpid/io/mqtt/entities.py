"""Home Assistant's entities for one block."""

import json
import math
from typing import cast

from softpid.blocks.orders import ORDERS
from softpid.config.devices import Mqtt
from softpid.config.model import Config

Entity = dict[str, object]

SHORTEST_EXPIRY = 30
# Home Assistant refuses an entity whose unit is not spelled as its class wants it.
_UNITS = {
    "temperature": ("°C", "°F"),
    "pressure": ("Pa", "hPa", "kPa", "bar", "mbar", "mmHg", "inHg", "psi"),
    "volume_flow_rate": ("m³/h", "L/min", "ft³/min", "gal/min"),
    "power": ("W", "kW"),
    "voltage": ("V", "mV"),
    "current": ("A", "mA"),
    "frequency": ("Hz", "kHz"),
    "illuminance": ("lx",),
}
_DEVICE_CLASSES = {unit: name for name, units in _UNITS.items() for unit in units}
# Each new digit would be a new row in Home Assistant's database.
_OUTPUT_DIGITS = "1 if value_json.mode == 'manual' else 0"


class Entities:
    def __init__(self, config: Config, settings: Mqtt, name: str) -> None:
        self.config, self.name, self.block = config, name, config.blocks[name]
        self.commands = self.block.COMMANDS if settings.commands else ()
        self.state_topic = f"softpid/{config.name}/{name}"
        self.command_topic = f"{self.state_topic}/set"
        self.expiry = max(math.ceil(3 * settings.publish_every), SHORTEST_EXPIRY)

    def by_label(self) -> dict[str, Entity]:
        entities = self._controller() if self.block.MODES else {}
        if self.block.KNOB:
            entities["value"] = self._knob()
        if "command" in self.block.COMMANDS:
            entities |= self._stepping()
        if self.block.has_alarms:
            entities |= {"alarm": self._problem("alarms"), "trip": self._problem("tripped")}
        if self.block.MODES:
            entities["held"] = self._problem("held")
        for label, key in (("acknowledge", "acknowledge"), ("reset trip", "reset_trip")):
            if key in self.commands:
                entities[label] = self._button({key: True})
        return entities

    def _stepping(self) -> dict[str, Entity]:
        """For a sequence or a program."""
        if names := self.block.faceplate(self.name, self.config.blocks).get("steps"):
            # Each letter as an escape, so that no name is read as a template.
            spelled = ("".join(f"\\U{ord(c):08x}" for c in name) for name in cast(list[str], names))
            listed = ", ".join(f"'{name}'" for name in spelled)
            entities = {
                "step": self._sensor(f"{{{{ [{listed}][value_json.step - 1] }}}}"),
                "state": self._sensor("{{ value_json.state }}"),
                "failed": self._problem("failed"),
            }
        else:
            state = (
                "{{ 'aborted' if value_json.aborted else 'done' if value_json.done"
                " else 'held' if value_json.paused else 'running' }}"
            )
            entities = {
                "segment": self._sensor("{{ value_json.segment }}"),
                "state": self._sensor(state),
            }
        for order in ORDERS[1:] if self.commands else ():
            entities[order] = self._button({"command": order})
        return entities

    def _button(self, command: dict[str, object]) -> Entity:
        press = json.dumps(command)
        return {"platform": "button", "command_topic": self.command_topic, "payload_press": press}

    def _knob(self) -> Entity:
        unit, ends = self.config.scale(f"{self.name}.out")
        if not self.block.port("out").flag:
            if not self.commands:
                return self._sensor("{{ value_json.out }}", unit)
            return self._number("value", "{{ value_json.out }}", unit, ends or (-1e6, 1e6), 0.001)
        state = "{{ 'ON' if value_json.out else 'OFF' }}"
        if not self.commands:
            return self._shown("binary_sensor", state)
        if self.block.faceplate(self.name, self.config.blocks).get("momentary"):
            return self._button({"value": True})
        return self._control("switch", state, """{"value": {{ (value == 'ON') | lower }} }""")

    def _controller(self) -> dict[str, Entity]:
        unit, ends = self.config.scale(f"{self.name}.pv")
        dial = self.block.dial(self.config.blocks)
        low, high = ends or dial.ends
        digits = max(round(3 - math.log10(high - low)), 0)
        step_digits = 1 if dial.ends[1] - dial.ends[0] >= 10 else 3
        pv, sp = _rounded("pv", digits), _rounded("sp", max(digits, step_digits))
        out, step = _rounded("out", _OUTPUT_DIGITS), 10**-step_digits
        entities = {
            "PV": self._sensor(pv, unit) | {"state_class": "measurement"},
            "setpoint": self._sensor(sp, unit),
            "output": self._sensor(out, "%") | {"state_class": "measurement"},
            "mode": self._sensor("{{ value_json.mode }}"),
            "quality": self._sensor("{{ value_json.quality }}") | {"entity_category": "diagnostic"},
        }
        if "mode" in self.commands:
            choice = self._control("select", "{{ value_json.mode }}", '{"mode": "{{ value }}"}')
            entities["mode"] = choice | {"options": list(self.block.MODES)}
        if "manual" in self.commands:
            entities["manual output"] = self._number("manual", out, "%", (0, 100), 0.1)
        can_be_set = "setpoint" in self.commands and dial.is_local
        if can_be_set:
            entities["setpoint"] = self._number("setpoint", sp, unit, dial.ends, step)
        if unit in _UNITS["temperature"]:
            entities["thermostat"] = self._climate(pv, sp, dial.raises_pv, can_be_set) | {
                "temperature_unit": unit[-1],
                "min_temp": dial.ends[0],
                "max_temp": dial.ends[1],
                "temp_step": 0.1,
                "precision": 0.1,
            }
        return entities

    def _climate(self, pv: str, sp: str, heats: bool, can_be_set: bool) -> Entity:
        mode, action = ("heat", "heating") if heats else ("cool", "cooling")
        entity: Entity = {
            "platform": "climate",
            "modes": ["off", mode],
            "current_temperature_topic": self.state_topic,
            "current_temperature_template": pv,
            "temperature_state_topic": self.state_topic,
            "temperature_state_template": sp,
            "mode_state_topic": self.state_topic,
            "mode_state_template": (
                "{{ 'off' if value_json.mode == 'off'"
                f" else '{mode}' if value_json.mode == 'auto' else none }}}}"
            ),
            "action_topic": self.state_topic,
            "action_template": (
                f"{{{{ '{action}' if value_json.out"
                " else 'off' if value_json.tripped or value_json.mode == 'off' else 'idle' }}"
            ),
        }
        if "mode" in self.commands:
            entity["mode_command_topic"] = self.command_topic
            entity["mode_command_template"] = (
                """{"mode": "{{ 'off' if value == 'off' else 'auto' }}"}"""
            )
        if can_be_set:
            entity["temperature_command_topic"] = self.command_topic
            entity["temperature_command_template"] = _command("setpoint")
        return entity

    def _shown(self, platform: str, template: str) -> Entity:
        return {"platform": platform, "state_topic": self.state_topic, "value_template": template}

    def _sensor(self, template: str, unit: str = "") -> Entity:
        return self._shown("sensor", template) | {"expire_after": self.expiry} | _measured_in(unit)

    def _problem(self, field: str) -> Entity:
        template = f"{{{{ 'ON' if value_json.{field} else 'OFF' }}}}"
        keys = {"device_class": "problem", "expire_after": self.expiry}
        return self._shown("binary_sensor", template) | keys

    def _control(self, platform: str, template: str, command: str) -> Entity:
        keys = {"command_topic": self.command_topic, "command_template": command}
        return self._shown(platform, template) | keys

    def _number(
        self, key: str, template: str, unit: str, ends: tuple[float, float], step: float
    ) -> Entity:
        keys = {"min": ends[0], "max": ends[1], "step": step, "mode": "box"}
        return self._control("number", template, _command(key)) | keys | _measured_in(unit)


def _rounded(field: str, digits: int | str) -> str:
    """A JSON null comes out as None, which is Home Assistant's unknown."""
    value = f"value_json.{field}"
    return f"{{{{ none if {value} is none else {value} | round({digits}) }}}}"


def _command(key: str) -> str:
    return '{"' + key + '": {{ value }} }'


def _measured_in(unit: str) -> Entity:
    keys = {"unit_of_measurement": unit, "device_class": _DEVICE_CLASSES.get(unit)}
    return {key: value for key, value in keys.items() if value}
