"""The one place that calls numba: a Python function in, LLVM IR out."""

import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from types import FunctionType

import llvmlite.binding as llvm
import numba
import numpy as np
from numba import types
from numba.core.errors import NumbaError
from numba.extending import overload, register_jitable

from softpid.engine.llvm.stages import Kind
from softpid.errors import InputError

# No allocation, and division by zero gives infinity, as in numpy. fastmath would drop NaN checks.
_OPTIONS = {"error_model": "numpy", "_nrt": False}
_SCALARS = {
    None: types.void,
    "float": types.float64,
    "int": types.int64,
    "int32": types.int32,
    "floats": types.CPointer(types.float64),
    "ints": types.CPointer(types.int64),
}


def to_ir(functions: Sequence[FunctionType], arguments: Sequence[Kind], result: str | None) -> str:
    """IR in which the first function is `softpid_routine` to C, and all else is private."""
    functions = [*_renewed(functions), *functions[1:]]
    for helper in functions[1:]:
        _register(helper)
    signature = _type(result)(*map(_type, arguments))
    try:
        compiled = numba.cfunc(signature, **_OPTIONS)(functions[0])
    except NumbaError as error:
        raise InputError(_explain(functions[0], error)) from None
    except KeyError as error:
        code = functions[0].__code__
        raise InputError(f"{code.co_filename}: {code.co_qualname} has no {error} to read") from None
    ir = compiled.inspect_llvm()
    if "numba.dynamic.globals" in ir:
        raise InputError(f"{functions[0].__qualname__} uses a large array or an address; it cannot")
    # numba's wrapper forbids inlining, and the scan's speed depends on it.
    module = llvm.parse_assembly(re.sub(r"(?m)^(attributes .*)\bnoinline\b", r"\1nounwind", ir))
    for function in module.functions:
        if function.name == compiled.native_name:
            function.name = "softpid_routine"
        elif not function.is_declaration:
            function.linkage = "internal"
    for variable in module.global_variables:
        if not variable.is_declaration:
            variable.linkage = "internal"
    return str(module)


def _renewed(functions: Sequence[FunctionType]) -> list[FunctionType]:
    """A user's functions as copies, since numba keeps the constants that it first saw in one."""
    copies = {
        f: FunctionType(f.__code__, dict(f.__globals__), f.__name__, f.__defaults__, f.__closure__)
        for f in functions
        if not str(f.__module__).startswith("softpid")
    }
    for copy in copies.values():
        names = copy.__globals__
        names |= {
            k: copies[v] for k, v in names.items() if isinstance(v, FunctionType) and v in copies
        }
    return [copies.get(function, function) for function in functions]


@cache
def load_runtime() -> None:
    """Make numba's own helper symbols known to LLVM, for kernels that call them."""
    numba.cfunc(types.void())(lambda: None)


def _type(kind: "Kind | None") -> types.Type:
    return (
        _SCALARS[kind] if kind is None or isinstance(kind, str) else numba.from_dtype(_dtype(kind))
    )


def _dtype(fields: Kind) -> np.dtype[np.void]:
    members = [(f, "f8") if isinstance(f, str) else (f[0], _dtype(f[1])) for f in fields]
    return np.dtype(members or [("_", "f8")], align=True)


@cache
def _register(function: FunctionType) -> None:
    if not hasattr(function, "signature"):
        register_jitable(**_OPTIONS)(function)
        return
    symbol, result, arguments = function.signature
    target = types.ExternalFunction(symbol, _type(result)(*map(_type, arguments)))
    if symbol.startswith("softpid_"):
        llvm.add_symbol(symbol, 1)  # numba links its own copy, which is never run

    @overload(function, jit_options=_OPTIONS, strict=False)  # type: ignore[untyped-decorator]
    def _(*args: object) -> object:
        return lambda *args: target(*args)


def _explain(function: FunctionType, error: Exception) -> str:
    text = re.sub(r"\x1b\[\d+m", "", str(error))
    lines = [line for line in text.splitlines() if line.strip() and "pipeline" not in line]
    file = function.__code__.co_filename
    places = re.findall(r'File "([^"]+)", line (\d+)', text)
    own = (f"{name}, line {line}" for name, line in places if Path(name).name == Path(file).name)
    where = next(own, file)
    return (
        f"{where}: {function.__qualname__} cannot be compiled: {lines[0][:200]}; "
        "use only numbers, `math` and plain functions"
    )
