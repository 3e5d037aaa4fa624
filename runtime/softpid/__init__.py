"""softpid: a soft PID runtime with plant simulators."""

from importlib import import_module
from typing import Any

from softpid.errors import DivergedError, InputError

# Each name is imported on first use, so that `softpid --help` and `softpid.PID` start quickly.
_HOMES = {
    "Config": "softpid.config.model",
    "check": "softpid.checking",
    "new": "softpid.config.examples",
    "plants": "softpid.config.reference",
    "schema": "softpid.config.json_schema",
    "load": "softpid.config.loading",
    "PID": "softpid.engine.controller",
    "Result": "softpid.simulation.simulate",
    "Simulation": "softpid.simulation.simulate",
    "simulate": "softpid.simulation.simulate",
    "demo": "softpid.demonstration",
    "run": "softpid.running",
    "replay": "softpid.history.replay.replay",
    "analyze": "softpid.analysis.analyze",
    "tune": "softpid.tuning.tune",
    "sweep": "softpid.studies.sweep.sweep",
    "rates": "softpid.studies.rates.rates",
    "identify": "softpid.identification.identify",
    "assess": "softpid.assessment.assess",
}
__all__ = ["DivergedError", "InputError", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'softpid' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(_HOMES[name]), name)
    return value


def __dir__() -> list[str]:
    return __all__
