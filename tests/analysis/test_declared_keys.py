"""What a type checker is told of a result is what the result holds."""

from pathlib import Path
from types import UnionType
from typing import Literal, Self, Union, get_args, get_origin, get_type_hints, is_typeddict

import pytest

import softpid
from softpid.analysis.analyze import Analysis
from softpid.analysis.report import Report
from softpid.studies.rates.rates import Rates
from softpid.studies.sweep.summary import SweepSummary
from softpid.tuning.tuned import Tuned

CONFIGS = Path(__file__).parents[2] / "configs"
PLANT = "2 exp(-3s)/(10s+1)"


def attributes(result):
    return {key: hint for key, hint in get_type_hints(result).items() if not key.startswith("_")}


def words(hint):
    """Those of a Literal, or of a union of them."""
    return [hint] if isinstance(hint, str) else [w for part in get_args(hint) for w in words(part)]


def check(value, hint, where, owner=None):
    hint = owner if hint is Self else hint
    origin, args = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType) and type(None) in args:
        if value is not None:
            check(value, args[0], where, owner)
    elif origin in (Literal, Union):
        assert value in words(hint), where
    elif origin is dict:
        for key, item in value.items():
            check(key, args[0], where)
            check(item, args[1], f"{where}.{key}", owner)
    elif origin in (list, tuple):
        assert isinstance(value, origin), where
        for item in value:
            check(item, args[0], f"{where}[]", owner)
    elif is_typeddict(hint) or issubclass(hint, Report):
        declared = attributes(hint)
        assert getattr(hint, "__required_keys__", set()) <= value.keys() <= declared.keys(), where
        for key, item in value.items():
            check(item, declared[key], f"{where}.{key}", hint)
    else:
        assert isinstance(value, (int, float) if hint is float else hint), where


@pytest.mark.parametrize(
    "options",
    [
        {"tf": PLANT},
        {"tf": PLANT, "kc": 9, "disturbance": "9/(5s+1)"},
        {"tf": "1/(s(s+1))", "kc": 1, "swing": 20},
        {"poly": "s^3+2s^2+4s+K", "kc": 2},
    ],
)
def test_an_analysis_is_as_declared(options):
    check(softpid.analyze(**options), Analysis, "analyze")


@pytest.mark.parametrize("options", [{"compare": True, "kind": "pid"}, {"rule": "relay"}])
def test_a_tuning_is_as_declared(options):
    check(softpid.tune(tf=PLANT, **options), Tuned, "tune")


def test_the_results_for_a_config_are_as_declared():
    column = softpid.load(CONFIGS / "wood_berry.toml")
    check(softpid.analyze(column), Analysis, "analyze")
    check(softpid.tune(column), Tuned, "tune")
    tank = softpid.load(CONFIGS / "heated_tank.toml")
    check(softpid.rates(tank, [5, 900], loss=0.1, repeats=2), Rates, "rates")
    vary = {"loop.TIC101.pid.kc": [1, 2], "loop.TIC101.pid.ti": "uniform(100,200)"}
    check(softpid.sweep(tank, vary, samples=2).to_dict(), SweepSummary, "sweep")
