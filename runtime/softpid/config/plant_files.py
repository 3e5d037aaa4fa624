"""Find a plant model: a built-in one by name, or a user's own by the path of its file."""

import dis
import hashlib
import sys
import traceback
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType

from softpid.blocks.plants.plant import EquationBlock, PlantBlock
from softpid.blocks.plants.transfer_block import TransferBlock
from softpid.config.text import read_text
from softpid.errors import nearest
from softpid_plants import MODELS
from softpid_plants.declare import Plant, Ports
from softpid_plants.transfer import Transfer


def find_model(name: str, folder: Path) -> type[PlantBlock]:
    """`name` is a built-in model, `file.py` or `file.py:Class`. A file's code is run."""
    file, marker, wanted = name.strip().partition(".py")
    if marker:
        return block_for(
            _from_file(folder / (file.replace("\\", "/") + marker), wanted.lstrip(":"))
        )
    key = name.strip().lower().replace("-", "_").replace(" ", "_")
    if key not in MODELS:
        raise ValueError(f"unknown model {name!r}; {nearest(name, MODELS)}")
    return block_for(MODELS[key])


@cache
def block_for(model: type[Plant] | type[Transfer]) -> type[PlantBlock]:
    if model is Transfer:
        return TransferBlock
    return type(model.__name__, (EquationBlock, model), {"__doc__": model.__doc__})


def _from_file(path: Path, wanted: str) -> type[Plant]:
    module = _run(path)
    plants = {
        name: value
        for name, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, Plant)
        if value.__module__ == module.__name__
    }
    if wanted and wanted not in plants:
        raise ValueError(f"{path} has no plant {wanted!r}; {nearest(wanted, plants)}")
    if not wanted and len(plants) != 1:
        raise ValueError(
            f"{path} must define one subclass of softpid_plants.Plant, not {len(plants)}; "
            f'name one of several as "{path.name}:ClassName"'
        )
    plant = plants[wanted] if wanted else next(iter(plants.values()))
    _check(plant, f"{path}: {plant.__name__}")
    return plant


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
            ports = plant.Outputs if method == "output" else plant.State
            _check_stores(getattr(plant, method), ports or plant.State, f"{where}.{method}")
    for name, field in plant.model_fields.items():
        if field.annotation not in (float, int):
            raise ValueError(f"{where}: parameter {name!r} must be a float")
        if name in PlantBlock.model_fields:
            raise ValueError(f"{where}: a parameter cannot be called {name!r}; rename it")


def _check_stores(method: FunctionType, ports: type[Ports], where: str) -> None:
    """A result that is misspelled, or returned, would quietly stay 0."""
    steps = list(dis.get_instructions(method))
    stored = [step.argval for step in steps if step.opname == "STORE_ATTR"]
    for name in stored:
        if name not in ports.model_fields:
            hint = nearest(name, ports.model_fields)
            raise ValueError(f"{where} sets {name!r}, which is not in {ports.__name__}; {hint}")
    code = method.__code__
    if code.co_argcount == 4:
        result = code.co_varnames[3]
        # Newer Pythons load two locals in one step.
        loads = (step.argval for step in steps if step.opname.startswith(("LOAD", "STORE_FAST")))
        if not any(result in (v if isinstance(v, tuple) else (v,)) for v in loads):
            first = next(iter(ports.model_fields), "x")
            raise ValueError(f"{where} gives no result; set it, as in {result}.{first} = ...")
