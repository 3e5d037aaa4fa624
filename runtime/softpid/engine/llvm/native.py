"""Machine code: numba turns kernels into LLVM IR, LLVM links them into a scan, and both are cached.

A warm start loads one object file and never imports numba.
"""

import contextlib
import ctypes
import hashlib
import os
import platform
import re
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import NamedTuple, cast

import llvmlite.binding as llvm
import numpy as np
from platformdirs import user_cache_path

from softpid.engine.llvm.stages import Kind
from softpid.errors import log

PLAIN = "; not worth optimising\n"  # as the first line of some IR

_lock = threading.RLock()
_loaded: dict[str, tuple[object, int]] = {}
_announced = False


class Routine(NamedTuple):
    """A Python function to compile.

    A type is "float", "int", "floats" or "ints" (pointers), a tuple of field names (a record of
    floats), or a tuple of (name, record) pairs.
    """

    function: Callable[..., object]
    arguments: tuple[Kind, ...]
    result: str | None = None


def external(symbol: str, result: str | None, *arguments: str) -> Callable[..., int]:
    """A function of the C library, or of the IR that a routine is linked with."""

    def stub(*_: float) -> int:
        raise NotImplementedError(f"{symbol} exists only in compiled code")

    stub.signature = (symbol, result, arguments)  # type: ignore[attr-defined]
    return stub


def load(text: str, routines: Mapping[str, Routine], entry: str) -> int:
    """The address of function `entry` of LLVM IR `text`, which calls `routines` by their keys."""
    key = identity(text, routines, entry)
    with _lock:
        if key not in _loaded:
            code = _cached(key + ".o", lambda: _build(text, routines, entry))
            needs_numba, code = code[0], code[1:]
            if needs_numba:
                from softpid.engine.llvm.lowering import load_runtime

                load_runtime()
            engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
            engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            engine.finalize_object()
            _loaded[key] = engine, engine.get_function_address(entry)
        return _loaded[key][1]


def identity(text: str, routines: Mapping[str, Routine], entry: str) -> str:
    """A digest of all that decides the machine code, the kernels' bodies included."""
    return _digest(text, entry, *(f"{k} {fingerprint(r)}" for k, r in routines.items()))


def vector_lanes() -> int:
    """Lanes in a tile. One vector is fastest, as its state can then stay in registers."""
    return 8 if "+avx512f" in _processor()[1] else 4


def cache_folder() -> Path:
    return Path(os.environ.get("SOFTPID_CACHE_DIR") or user_cache_path("softpid"))


def _build(text: str, routines: Mapping[str, Routine], entry: str) -> bytes:
    global _announced
    if not _announced:
        _announced = True
        log.info("compiling this kind of system; later runs will start from the cache")
    is_plain = text.startswith(PLAIN)
    module = _optimised(text, routines, entry, is_plain)
    outside = [f.name for f in module.functions if f.is_declaration]
    needs_numba = not all(name.startswith("llvm.") or _in_process(name) for name in outside)
    return bytes([needs_numba]) + bytes(_machine(0 if is_plain else 3).emit_object(module))


def _in_process(symbol: str) -> bool:
    return os.name == "posix" and hasattr(ctypes.CDLL(None), symbol)


def _optimised(
    text: str, routines: Mapping[str, Routine], entry: str, is_plain: bool = False
) -> llvm.ModuleRef:
    machine = _machine()
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    for name, routine in routines.items():
        ir = _cached(fingerprint(routine) + ".ll", partial(_lower, routine))
        part = llvm.parse_assembly(re.sub(r"@softpid_routine\b", f"@{name}", ir.decode()))
        part.data_layout = module.data_layout
        module.link_in(part)
    for function in module.functions:
        if not function.is_declaration and function.name != entry:
            function.linkage = "internal"
            function.add_function_attribute("alwaysinline")
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=3)
    options.loop_vectorization = True
    options.loop_interleaving = options.loop_unrolling = options.slp_vectorization = False
    builder = llvm.create_pass_builder(machine, options)
    passes = llvm.create_new_module_pass_manager() if is_plain else builder.getModulePassManager()
    if is_plain:
        passes.add_always_inliner_pass()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.add_aggressive_dce_pass()
    passes.run(module, builder)
    return module


def _lower(routine: Routine) -> bytes:
    from softpid.engine.llvm.lowering import to_ir

    return to_ir(_helpers(routine.function), routine.arguments, routine.result).encode()


def _machine(level: int = 3) -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    name, features = _processor()
    reloc = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(name, features, level, reloc, "jitdefault", jit=True)


@cache
def _processor() -> tuple[str, str]:
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return llvm.get_host_cpu_name(), ""


@cache
def _toolchain() -> str:
    here = Path(__file__)
    sources = [
        hashlib.sha256(p.read_bytes()).hexdigest() for p in (here, here.with_stem("lowering"))
    ]
    tools = (version("numba"), llvm.llvm_version_info, sys.version, platform.system())
    return repr((sources, tools, _processor()))


def _digest(*parts: str) -> str:
    return hashlib.sha256("\0".join((_toolchain(), *parts)).encode()).hexdigest()[:40]


@cache
def fingerprint(routine: Routine) -> str:
    """Changes with the function, with each function that it calls, and with their constants."""
    parts = [repr(routine[1:])]
    for function in _helpers(routine.function):
        parts += [_code(function.__code__), repr(function.__defaults__)]
        parts.append(repr(getattr(function, "signature", None)))
        for value in _referents(function):
            if isinstance(value, np.ndarray):
                parts.append(repr((value.shape, value.dtype, value.tobytes())))
            elif isinstance(value, int | float | tuple | str | np.generic):
                parts.append(repr(value))
            else:
                parts.append(getattr(value, "__name__", ""))
    return _digest(*parts)


def _code(code: CodeType) -> str:
    constants = [_code(c) if isinstance(c, CodeType) else c for c in code.co_consts]
    return repr((code.co_code, code.co_names, constants))


def _referents(function: FunctionType) -> Iterator[object]:
    codes = [function.__code__]
    for code in codes:
        codes += [c for c in code.co_consts if isinstance(c, CodeType)]
    names = [name for code in codes for name in code.co_names]
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    for value in (*values, *(cell.cell_contents for cell in function.__closure__ or ())):
        yield value
        if isinstance(value, ModuleType) and value.__name__ not in ("math", "numpy"):
            yield from (vars(value)[name] for name in names if name in vars(value))


def _helpers(function: Callable[..., object]) -> list[FunctionType]:
    """The function, then each plain function that it reaches."""
    found = [cast(FunctionType, getattr(function, "py_func", function))]
    for caller in found:
        for value in _referents(caller):
            value = getattr(value, "py_func", value)
            if isinstance(value, FunctionType) and value not in found:
                found.append(value)
    return found


def _cached(name: str, make: Callable[[], bytes]) -> bytes:
    """A file of the cache, made anew if it is missing or does not match its checksum."""
    path = cache_folder() / name

    def seal(content: bytes) -> bytes:
        return hashlib.sha256(name.encode() + content).digest()

    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == seal(stored[32:]):
            return stored[32:]
    content = make()
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            Path(folder, name).write_bytes(seal(content) + content)
            os.replace(Path(folder, name), path)
    return content
