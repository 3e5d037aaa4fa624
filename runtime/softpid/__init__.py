"""softpid: a soft PID runtime with plant simulators."""

from importlib import import_module
from typing import TYPE_CHECKING

from softpid.errors import DivergedError as DivergedError
from softpid.errors import InputError as InputError

if TYPE_CHECKING:
    from softpid.analysis.analyze import analyze as analyze
    from softpid.assessment.assess import assess as assess
    from softpid.checking import check as check
    from softpid.commissioning import read_inputs as read_inputs
    from softpid.config.examples import new as new
    from softpid.config.json_schema import schema as schema
    from softpid.config.loading import load as load
    from softpid.config.model import Config as Config
    from softpid.config.reference import plants as plants
    from softpid.demonstration import demo as demo
    from softpid.engine.controller import PID as PID
    from softpid.history.replay.replay import replay as replay
    from softpid.identification.identify import identify as identify
    from softpid.running import run as run
    from softpid.simulation.simulate import Result as Result
    from softpid.simulation.simulate import simulate as simulate
    from softpid.simulation.stepping import Simulation as Simulation
    from softpid.studies.rates.rates import rates as rates
    from softpid.studies.sweep.sweep import sweep as sweep
    from softpid.testbench.bench import test as test
    from softpid.tuning.tune import tune as tune
else:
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
        "Simulation": "softpid.simulation.stepping",
        "simulate": "softpid.simulation.simulate",
        "test": "softpid.testbench.bench",
        "read_inputs": "softpid.commissioning",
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

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'softpid' has no attribute {name!r}")
        globals()[name] = value = getattr(import_module(_HOMES[name]), name)
        return value

    def __dir__() -> list[str]:
        return __all__
