"""Check everything about a config that can be known without compiling it."""

from typing import TypedDict

from softpid.config.devices import Output
from softpid.config.loading import ConfigLike, config_of
from softpid.config.model import SECTIONS, Config
from softpid.config.risks import risks, safe_values
from softpid.engine.building.evaluate import uncompiled
from softpid.engine.machine import Machine
from softpid.io.modbus.registers import count_for
from softpid.io.mqtt.payloads import payload_for
from softpid.io.outputs import level_of


class LoopAtRest(TypedDict):
    mode: str
    sp: float
    pv: float
    out: float


class SafePayloads(TypedDict):
    on_stop: str | None  # None: nothing is sent
    on_trip: str | None  # None: there is no one value


class CheckReport(TypedDict):
    ok: bool
    name: str
    counts: dict[str, int]
    loops: dict[str, LoopAtRest]
    outputs: dict[str, SafePayloads]
    warnings: list[str]


def check(config: ConfigLike) -> CheckReport:
    """Raise InputError if the config cannot run. Else say what it holds, its state of rest,
    the payloads that a stop and a trip send, and what is risky in it.

    For example:

        print(softpid.check("heated_tank.toml")["warnings"])
    """
    config, loops = config_of(config), {}
    with uncompiled():
        machine = Machine(config)
        for name, loop in config.loop.items():
            sp, pv, out = (machine.at_rest(f"{name}.{port}") for port in ("sp", "pv", "out"))
            loops[name] = LoopAtRest(mode=loop.mode, sp=sp, pv=pv, out=out)
    kinds = (*SECTIONS, "output", "event", "scenario")
    counts = {kind: len(getattr(config, kind)) for kind in kinds}
    outputs, warnings = safety(config)
    if config.scenario:
        from softpid.testbench.plan import plans

        warnings += [f"scenario {p.name!r}: {doubt}" for p in plans(config) for doubt in p.warnings]
    return CheckReport(
        ok=True, name=config.name, counts=counts, loops=loops, outputs=outputs, warnings=warnings
    )


def _payload(output: Output, value: float) -> str | None:
    if output.modbus and (level := level_of(output, value)) is not None:
        return str(count_for(output, level))
    return payload_for(output, value)


def safety(config: Config) -> tuple[dict[str, SafePayloads], list[str]]:
    safe = {name: safe_values(config, name) for name in config.output}
    outputs = {}
    for name, output in config.output.items():
        on_stop, on_trip = (None if v is None else _payload(output, v) for v in safe[name][:2])
        outputs[name] = SafePayloads(on_stop=on_stop, on_trip=on_trip)
    return outputs, risks(config, safe)
