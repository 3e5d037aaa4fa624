"""Find a built-in plant by its name, and a user's own plant or block by the path of its file."""

import dis
import hashlib
import sys
import traceback
from collections.abc import Callable, Collection, Sequence
from functools import cache
from itertools import pairwise
from pathlib import Path
from types import FunctionType, ModuleType
from typing import TypeVar

import softpid_plants
from softpid.blocks.block import Block, check_port_name
from softpid.blocks.own.block import OwnBlock
from softpid.blocks.own.controller import OwnController
from softpid.blocks.plants.plant import EquationBlock, PlantBlock
from softpid.blocks.plants.transfer_block import TransferBlock
from softpid.config.text import read_text
from softpid.errors import nearest
from softpid_plants import MODELS
from softpid_plants.declare import Plant, Ports, Table
from softpid_plants.transfer import Transfer

Model = TypeVar("Model", bound=Table)


_scripted: dict[str, type] = {}


def name_for(model: type) -> str:
    """What stands for a class in a config. A cell that is run again makes another class."""
    for name, known in _scripted.items():
        if known is model:
            return name
    _scripted[name := f"<{model.__name__} {len(_scripted) + 1}>"] = model
    return name


def _from_script(
    name: str, base: type[Model], check: Callable[[type[Model], str], None]
) -> type[Model]:
    if (model := _scripted.get(name)) is None:
        raise ValueError(f"{name[:80]} was a class in another process; put it in a file")
    if not issubclass(model, base):
        raise ValueError(f"{model.__name__} must be a subclass of softpid_plants.{base.__name__}")
    check(model, model.__name__)
    return model


def find_model(name: str, folder: Path) -> type[PlantBlock]:
    """`name` is a built-in model, `file.py` or `file.py:Class`. A file's code is run."""
    if name.startswith("<"):
        return block_for(_from_script(name, Plant, _check))
    if ".py" in name:
        return block_for(_from_file(name, folder, Plant, _check))
    key = name.strip().lower().replace("-", "_").replace(" ", "_")
    if key not in MODELS:
        raise ValueError(f"unknown model {name!r}; {nearest(name, MODELS)}")
    return block_for(MODELS[key])


@cache
def block_for(model: type[Plant] | type[Transfer]) -> type[PlantBlock]:
    if model is Transfer:
        return TransferBlock
    return type(model.__name__, (EquationBlock, model), {"__doc__": model.__doc__})


def find_block(name: str, folder: Path) -> type[Block]:
    """`name` is `file.py` or `file.py:Class`. The file's code is run."""
    if name.startswith("<"):
        return _coded(_from_script(name, softpid_plants.Block, _check_block))
    return _coded(_from_file(name, folder, softpid_plants.Block, _check_block))


@cache
def _coded(model: type[softpid_plants.Block]) -> type[Block]:
    base = OwnController if issubclass(model, softpid_plants.Controller) else OwnBlock
    return type(model.__name__, (base, model), {"__doc__": model.__doc__})


def _from_file(
    name: str, folder: Path, base: type[Model], check: Callable[[type[Model], str], None]
) -> type[Model]:
    path, wanted = file_of(name, folder)
    module = _run(path)
    models = {
        key: value
        for key, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, base)
        if value.__module__ == module.__name__
    }
    if wanted and wanted not in models:
        kind = base.__name__.lower()
        raise ValueError(f"{path} has no {kind} {wanted!r}; {nearest(wanted, models)}")
    if not wanted and len(models) != 1:
        raise ValueError(
            f"{path} must define one subclass of softpid_plants.{base.__name__}, not "
            f'{len(models)}; name one of several as "{path.name}:ClassName"'
        )
    model = models[wanted] if wanted else next(iter(models.values()))
    check(model, f"{path}: {model.__name__}")
    return model


def file_of(name: str, folder: Path) -> tuple[Path, str]:
    """The file that `file.py:Class` names, and the class, if any."""
    file, marker, wanted = name.strip().partition(".py")
    return folder / (file.replace("\\", "/") + marker), wanted.lstrip(":")


def _run(path: Path) -> ModuleType:
    source = read_text(path)
    name = "softpid_user_" + hashlib.sha256(source.encode()).hexdigest()[:16]
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(source, path, "exec"), vars(module))
        except Exception as error:
            del sys.modules[name]
            frames = traceback.extract_tb(error.__traceback__)
            lines = [frame.lineno for frame in frames if frame.filename == str(path)]
            line = lines[-1] if lines else getattr(error, "lineno", "?")
            raise ValueError(f"{path}, line {line}: {type(error).__name__}: {error}") from None
    return sys.modules[name]


def _check(plant: type[Plant], where: str) -> None:
    for part in ("Inputs", "State", *(["Outputs"] if hasattr(plant, "output") else [])):
        ports = getattr(plant, part, None)
        if not (isinstance(ports, type) and issubclass(ports, Ports)):
            raise ValueError(f"{where} needs a nested `class {part}(Ports)`")
    for method in ("derivative", *(["output"] if plant.Outputs else [])):
        if not hasattr(plant, method):
            raise ValueError(f"{where} needs a method `{method}`")
    for method in ("derivative", "rest", "limit", "output"):
        if hasattr(plant, method):
            ports = (plant.Outputs if method == "output" else None) or plant.State
            function = getattr(plant, method)
            _check_stores(function, ports.model_fields, ports.__name__, f"{where}.{method}")
    _check_parameters(plant, PlantBlock.model_fields, where)


def _check_block(model: type[softpid_plants.Block], where: str) -> None:
    is_controller = issubclass(model, softpid_plants.Controller)
    for part in (model.Inputs, model.State, model.Outputs):
        if not (isinstance(part, type) and issubclass(part, Ports)):
            raise ValueError(f"{where}: Inputs, State and Outputs must be subclasses of Ports")
    outputs = list(model.Outputs.model_fields)
    if is_controller and outputs not in ([], ["out"]):
        raise ValueError(f"{where}: a controller has the one output `out`; leave Outputs out")
    if not (is_controller or outputs):
        raise ValueError(f"{where} needs a nested `class Outputs(Ports)`")
    base = OwnController if is_controller else OwnBlock
    _check_parameters(model, [*base.model_fields, *dir(base)], where)
    for name in outputs:
        check_port_name(name)
    for name in model.Inputs.model_fields.keys() & {"dt", "first", *("sp", "pv") * is_controller}:
        raise ValueError(f"{where}: u.{name} is always there; leave it out of Inputs")
    for method in ("step", *(["rest"] if hasattr(model, "rest") else [])):
        function = getattr(model, method, None)
        if not isinstance(function, FunctionType) or function.__code__.co_argcount != 4:
            raise ValueError(f"{where} needs a method `{method}(self, state, u, y)`")
        always = ("dt", "first", *("sp", "pv") * is_controller)
        records = (
            model.model_fields,
            model.State.model_fields,
            [*model.Inputs.model_fields, *always],
        )
        _check_reads(function, [*records, outputs or ["out"]], f"{where}.{method}")
        stores = [*(outputs or ["out"]), *model.State.model_fields]
        _check_stores(function, stores, "Outputs or State", f"{where}.{method}", method == "step")


def _check_reads(method: FunctionType, records: Sequence[Collection[str]], where: str) -> None:
    known = dict(zip(method.__code__.co_varnames, records, strict=False))
    for load, read in pairwise(dis.get_instructions(method)):
        owner = load.argval[-1] if isinstance(load.argval, tuple) and load.argval else load.argval
        is_field = load.opname.startswith("LOAD_FAST") and read.opname.endswith("_ATTR")
        if is_field and owner in known and read.argval not in known[owner]:
            hint = nearest(read.argval, known[owner])
            raise ValueError(f"{where}: {owner} has no {read.argval!r}; {hint}")


def _check_parameters(model: type[Table], taken: Collection[str], where: str) -> None:
    for name, field in model.model_fields.items():
        if field.annotation not in (float, int):
            raise ValueError(f"{where}: parameter {name!r} must be a float")
        if name in taken:
            raise ValueError(f"{where}: a parameter cannot be called {name!r}; rename it")


def _check_stores(
    method: FunctionType, known: Collection[str], what: str, where: str, has_result: bool = True
) -> None:
    """A result that is misspelled, or returned, would quietly stay 0."""
    steps = list(dis.get_instructions(method))
    stored = [step.argval for step in steps if step.opname == "STORE_ATTR"]
    for name in stored:
        if name not in known:
            raise ValueError(
                f"{where} sets {name!r}, which is not in {what}; {nearest(name, known)}"
            )
    code = method.__code__
    if code.co_argcount == 4 and has_result:
        result = code.co_varnames[3]
        # Newer Pythons load two locals in one step.
        loads = (step.argval for step in steps if step.opname.startswith(("LOAD", "STORE_FAST")))
        if not any(result in (v if isinstance(v, tuple) else (v,)) for v in loads):
            first = next(iter(known), "x")
            raise ValueError(f"{where} gives no result; set it, as in {result}.{first} = ...")
