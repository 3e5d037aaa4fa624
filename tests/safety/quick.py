"""Compile scans without optimising them, for tests that need thousands of different ones.

The scan's text and the kernels are the product's. Each kernel is compiled once, and called.
"""

from collections import deque

import llvmlite.binding as llvm

from softpid.engine.llvm import native
from softpid.live.scan import runtime

_load = native.load
_engines = deque(maxlen=64)  # of the scans that may still be running
_symbols = {}


def load(text, routines, entry):
    if entry != "scan":
        return _load(text, routines, entry)
    for name, routine in routines.items():
        if routine not in _symbols:
            _symbols[routine] = symbol = f"quick{len(_symbols)}"
            llvm.add_symbol(symbol, _load("", {"step": routine}, "step"))
        text = text.replace(f"@{name}(", f"@{_symbols[routine]}(")
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(*native._processor(), opt=0, jit=True)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text), machine)
    engine.finalize_object()
    _engines.append(engine)
    return engine.get_function_address(entry)


def install(monkeypatch):
    monkeypatch.setattr(native, "load", load)
    monkeypatch.setattr(runtime, "RING_BYTES", 2**19)
    monkeypatch.setattr(runtime, "JOURNAL_ENTRIES", 2**12)
