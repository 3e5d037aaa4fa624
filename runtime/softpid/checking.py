"""Check everything about a config that can be known without compiling it."""

from typing import Any

from softpid.config.model import SECTIONS, Config
from softpid.config.risks import risks, safe_values
from softpid.engine.building.evaluate import uncompiled
from softpid.engine.machine import Machine
from softpid.io.mqtt.payloads import payload_for


def check(config: Config) -> dict[str, Any]:
    """Raise InputError if the config cannot run. Else say what it holds, its state of rest,
    the payloads that a stop and a trip send, and what is risky in it."""
    loops = {}
    with uncompiled():
        machine = Machine(config)
        for name, loop in config.loop.items():
            rest = {port: machine.at_rest(f"{name}.{port}") for port in ("sp", "pv", "out")}
            loops[name] = {"mode": loop.mode} | rest
    counts = {kind: len(getattr(config, kind)) for kind in (*SECTIONS, "output", "event")}
    return {"ok": True, "name": config.name, "counts": counts, "loops": loops} | safety(config)


def safety(config: Config) -> dict[str, Any]:
    safe = {name: safe_values(config, name) for name in config.output}
    outputs = {
        name: {
            key: None if value is None else payload_for(config.output[name], value)
            for key, value in (("on_stop", on_stop), ("on_trip", on_trip))
        }
        for name, (on_stop, on_trip, _) in safe.items()
    }
    return {"outputs": outputs, "warnings": risks(config, safe)}
