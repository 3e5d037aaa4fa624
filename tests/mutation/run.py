"""Mutation testing: `make mutants`, with options in MUTANTS. It needs fork.

pytest collects once. Each mutant gets a fork, which runs the quick tests that reach its line until
one fails. Scans are not optimised, and call the mutated kernels as plain Python.
"""

import argparse
import ctypes
import gc
import json
import os
import shutil
import signal
import sys
import tempfile
import time
import tomllib
import zlib
from collections import Counter, defaultdict
from functools import cache, partial
from pathlib import Path

import hypothesis
import llvmlite.binding as llvm
import numpy as np
import pytest
from _pytest.runner import runtestprotocol

ROOT = Path(__file__).parents[2]
sys.path[0] = str(ROOT / "tests")

from mutation import mutants  # noqa: E402
from safety import quick  # noqa: E402
from softpid.engine import controller  # noqa: E402
from softpid.engine.building import evaluate  # noqa: E402
from softpid.engine.llvm import native  # noqa: E402

TESTS = [
    *("blocks", "safety", "io/test_outputs.py", "io/test_driver.py", "live/test_reload.py"),
    *("history/resume", "history/replay", "history/test_released.py"),
]
SLOW = 1.5  # processor seconds; a test that takes longer, while it is traced, is left out
HUNG = 5.0
LISTED = 1.0  # for a mutant that is expected to survive
KEPT = ROOT / ".mutants_cache"
_SURVIVORS = tomllib.loads(Path(__file__).with_name("survivors.toml").read_text("utf-8"))
REASONS = {key: reason for reason, keys in _SURVIVORS.items() for key in keys}
_load, _alive = native.load, []


def load(text, routines, entry):
    """In place of `native.load`: scans are not optimised, and are kept apart from their kernels."""
    if entry == "step" and routines["step"].function is controller._scan:
        return _as_python(controller._scan, (controller._Memory,))
    if entry != "scan":
        return _load(text, routines, entry)
    for name, routine in routines.items():
        text = text.replace(f"@{name}(", f"@{_symbol(routine)}(")
    return _scan(text)


@cache
def _symbol(routine):
    function = routine.function
    if function.__module__ in mutants.KERNELS:
        fields = ([(name, ctypes.c_double) for name in names] for names in routine.arguments)
        address = _as_python(function, tuple(map(controller._structure, fields)))
        symbol = f"{function.__module__}.{function.__name__}"  # whatever the mutant
    else:
        address = _load("", {"step": routine}, "step")
        symbol = f"kernel_{native._fingerprint(routine)}"
    llvm.add_symbol(symbol, address)
    return symbol


def _as_python(function, records):
    def call(*addresses):
        try:
            function(*[kind.from_address(at) for kind, at in zip(records, addresses, strict=True)])
        except Exception:  # it cannot pass through the scan
            os._exit(1)

    _alive.append(ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(records))(call))
    return ctypes.cast(_alive[-1], ctypes.c_void_p).value


@cache
def _scan(text):
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(*native._processor(), opt=0, jit=True)
    code = native._cached(
        native._digest(text) + ".quick", lambda: machine.emit_object(llvm.parse_assembly(text))
    )
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _alive.append(engine)
    return engine.get_function_address("scan")


class Log(dict):
    """A dict that outlasts the run, even an interrupted one."""

    def __init__(self, name):
        self.path = KEPT / name
        self.path.touch()
        super().__init__(map(json.loads, self.path.read_text().splitlines()))

    def add(self, key, value):
        self[key] = value
        with self.path.open("a") as file:
            print(json.dumps([key, value]), file=file)


class Tester:
    """A pytest plugin that takes the running of tests over."""

    def __init__(self, options):
        self.options, self.mutants = options, list(mutants.every_mutant())
        self.reach = Log("tests.jsonl")  # test: its seconds and its ways, or None if left out
        self.killers = Log("mutants.jsonl")  # mutant: the test that caught it, or None
        self.is_fork = False

    def pytest_runtestloop(self, session):
        if session.testsfailed:
            raise session.Failed("the tests cannot be collected")
        self.folders = session.config._tmp_path_factory
        needs = {"broker", "mosquitto"}
        self.tests = {  # an edit of its file makes a test a new one
            f"{test.nodeid} {zlib.crc32(test.path.read_bytes()):08x}": test
            for test in session.items
            if needs.isdisjoint(test.fixturenames)
        }
        os.environ["SOFTPID_CACHE_DIR"] = str(KEPT / "compiled")
        quick.load = load
        quick.install(pytest.MonkeyPatch())
        mutants.prepare_kernels()
        with evaluate.uncompiled(), np.errstate(all="ignore"):
            self.warm_up()
            self.survey()
            self.hunt()
        return True

    def pytest_runtest_makereport(self, call):
        if self.is_fork and call.excinfo and not call.excinfo.errisinstance(pytest.skip.Exception):
            os._exit(1)  # before pytest spends time on a traceback

    def warm_up(self):
        """Compile and import here what each fork would otherwise do again."""
        for name in ("declares_its_ports", "come_back_without_a_bump", "one_bad_pv_holds"):
            for test in (self.tests[key] for key in self.tests if name in key):
                assert all(r.passed for r in runtestprotocol(test, log=False)), test.nodeid
        gc.collect()
        gc.freeze()

    def forks(self, jobs):
        """Run each (key, work) in a fork. Gives the key, whether it passed, and its last note."""
        running = {}

        def reap():
            pid, status = os.wait()
            key, folder = running.pop(pid)
            note = json.loads((folder / "note").read_text())
            shutil.rmtree(folder)
            return key, status == 0, note

        for key, work in jobs:
            folder = Path(tempfile.mkdtemp(prefix="mutant")).resolve()
            (folder / "note").write_text("null")
            if not (pid := os.fork()):
                self.is_fork, self.folders._basetemp = True, folder
                signal.signal(signal.SIGALRM, signal.SIG_DFL)
                try:
                    work(lambda note, at=folder: (at / "note").write_text(json.dumps(note)))
                    os._exit(0)
                finally:
                    os._exit(1)
            running[pid] = key, folder
            if len(running) >= self.options.jobs:
                yield reap()
        while running:
            yield reap()

    def run(self, name, limit):
        # The signals end the process, even in compiled code.
        signal.setitimer(signal.ITIMER_PROF, limit)
        signal.alarm(60)
        runtestprotocol(self.tests[name], log=False)

    def survey(self):
        """Find the tests that pass quickly without a mutant, and their way through each line."""
        kernels = {sys.modules[name].__file__ for name in mutants.KERNELS}
        files = {mutant.module.__file__ for mutant in self.mutants}

        def trace(name, tell):
            steps = defaultdict(set)

            def on_call(frame, *_):
                file, line, at = frame.f_code.co_filename, None, None
                if file not in files:
                    return None

                def on_step(frame, *_):
                    nonlocal line, at
                    steps[file, line or frame.f_lineno].add((at or 0, frame.f_lasti))
                    line, at = frame.f_lineno, frame.f_lasti
                    return on_step

                frame.f_trace_opcodes = file not in kernels  # which run too often for that
                return on_step

            sys.settrace(on_call)
            self.run(name, SLOW)
            sys.settrace(None)
            ways = Counter()
            for (file, line), way in steps.items():
                ways[mutants.line_at(file, line or 1)] += hash(frozenset(way)) % 10**6
            tell([time.process_time(), ways])

        new = ((name, partial(trace, name)) for name in self.tests if name not in self.reach)
        for name, passed, note in self.forks(new):
            self.reach.add(name, note if passed else None)

    def likeliest_first(self, mutant):
        """Cheap tests, those that caught it or its neighbours, and rare ways through its line."""
        kills, lines = Counter(), set()
        for other in self.mutants:
            if (other.module, other.name) == (mutant.module, mutant.name):
                distance = abs(other.old.lineno - mutant.old.lineno)
                kills[self.killers.get(other.key)] += 4 / (1 + distance)
                lines.add(other.line)
        found = {name: reach for name in self.tests if (reach := self.reach[name])}
        own = {name: ways.get(mutant.line) for name, (_, ways) in found.items()}
        if not any(own.values()):  # a constant's line is run only on import
            stem = mutant.line.partition(" ")[0]
            lines = {line for _, ways in found.values() for line in ways if line.startswith(stem)}
        paths = {name: tuple(map(ways.get, lines)) for name, (_, ways) in found.items()}
        names = [n for n in found if own[n]] or [n for n in found if any(paths[n])]
        names = names or list(found)  # a file of records has no line that runs
        sizes, seen = Counter(own[name] for name in names), Counter()

        def cost(name):
            return found[name][0] / (1 + kills[self.tests[name].nodeid])

        def spread(name):
            seen[paths[name]] += 1
            is_known = self.killers.get(mutant.key) == self.tests[name].nodeid
            return not is_known, cost(name) * sizes[own[name]] ** 0.5 * seen[paths[name]]

        return sorted(sorted(names, key=cost), key=spread)

    def hunt(self):
        usable = sum(bool(self.reach[name]) for name in self.tests)
        print(f"\n{usable} of {len(self.tests)} tests pass quickly enough", flush=True)

        def attempt(mutant, tell):
            mutant.apply()
            for name in self.likeliest_first(mutant):
                if time.process_time() > (
                    LISTED if mutant.key in REASONS else self.options.seconds
                ):
                    break
                tell(self.tests[name].nodeid)
                self.run(name, HUNG)

        wanted = [m for m in self.mutants if any(part in m.key for part in self.options.only)]
        if self.options.again:
            wanted = [m for m in wanted if not self.killers.get(m.key)]
        if self.options.unexplained:
            wanted = [m for m in wanted if m.key not in REASONS]
        jobs = ((mutant.key, partial(attempt, mutant)) for mutant in wanted)
        for key, passed, test in self.forks(jobs):
            assert passed or test, f"{key} could not be made"
            self.killers.add(key, None if passed else test)

    def report(self):
        """Whether 95% of those that can be caught are, and each survivor has its reason."""
        counts = defaultdict(Counter)
        for mutant in (m for m in self.mutants if m.key in self.killers):
            reason, fate = REASONS.get(mutant.key, ""), "caught"
            if not self.killers[mutant.key]:
                fate = "equivalent" if reason.startswith("equivalent") else "missed"
                if not reason:
                    print(f"unexplained: {mutant.key}")
                    counts["all"]["unexplained"] += 1
            elif reason:
                print(f"listed, but caught: {mutant.key}")
            for area in (mutant.area, "all"):
                counts[area].update([fate, "mutants"])
        print(f"{'':12}mutants  caught  equivalent  missed     raw  without equivalents")
        for area in (area for area in (*mutants.AREAS, "all") if area in counts):
            n, caught, same, missed = map(
                counts[area].__getitem__, ("mutants", "caught", "equivalent", "missed")
            )
            rates = f"{caught / n:8.1%}{caught / max(n - same, 1):21.1%}"
            print(f"{area:12}{n:7}{caught:8}{same:12}{missed:8}{rates}")
        total = counts["all"]
        return not total["unexplained"] and total["caught"] >= 19 * total["missed"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", default=[""], help="parts of mutants' names")
    parser.add_argument("--again", action="store_true", help="skip those that were caught before")
    parser.add_argument("--unexplained", action="store_true", help="skip the listed survivors")
    parser.add_argument("--seconds", type=float, default=300, help="processor time for a mutant")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    KEPT.mkdir(exist_ok=True)
    if not options.again:
        (KEPT / "tests.jsonl").unlink(missing_ok=True)
    # Shrinking a failure would only cost time.
    hypothesis.settings.register_profile("default", phases=[hypothesis.Phase.generate])
    hypothesis.settings.load_profile("default")
    tester = Tester(options)
    paths = [str(ROOT / "tests" / path) for path in TESTS]
    flags = ["-qq", "--assert=plain", "--capture=sys", "-pno:cacheprovider", "-pno:faulthandler"]
    sys.exit(pytest.main([*flags, *paths], [tester]) or not tester.report())


if __name__ == "__main__":
    main()
