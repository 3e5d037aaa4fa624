"""Write a plan as LLVM IR. Only indices and constants reach the text, never a user's words."""

import ctypes
import platform
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache

from softpid.engine.llvm import event_table, native
from softpid.engine.llvm.stages import Ring, ScanPlan, Stage
from softpid.graph.kernel import Kernel
from softpid.graph.operations import ARITHMETIC, Op
from softpid.graph.terms import Term
from softpid.graph.walk import order

_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
# Lanes never touch each other's numbers, and cells never overlap rings. Told so, LLVM vectorises
# the lanes and keeps a single lane's state in registers.
_METADATA = [
    "!0 = distinct !{}",
    '!1 = !{!"llvm.loop.parallel_accesses", !0}',
    "!2 = distinct !{!2}",
    "!3 = distinct !{!3, !2}",
    "!4 = !{!3}",
]
_CELL = ", !llvm.access.group !0, !alias.scope !4"
_RING = ", !llvm.access.group !0, !noalias !4"
# Lines of IR. LLVM's time grows faster than their square: at 26,000 its best code takes 14 s to
# make, against 0.5 s, and is little faster.
HUGE = 16_000

# The layout array: these four, then the first row and the index mask of each ring.
ROWS, TILES, EVENT_ROW, EVENT_COUNT, RINGS = range(5)
SCAN = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, *[ctypes.c_int64] * 6)
"""scan(memory, layout, trace, first tick, first step, count, first tile, end tile, running)

A step is a tick that was really computed. The two counts part when a live run skips ticks.
"""


class _Writer:
    def __init__(self) -> None:
        self.entry: list[str] = []
        self.lines: list[str] = []
        self.metadata = list(_METADATA)
        self.count = 0

    def name(self) -> str:
        self.count += 1
        return f"v{self.count}"

    def do(self, instruction: str) -> None:
        self.lines.append(instruction)

    def let(self, instruction: str) -> str:
        name = "%" + self.name()
        self.lines.append(f"{name} = {instruction}")
        return name

    def local(self, kind: str) -> str:
        name = "%" + self.name()
        self.entry.append(f"{name} = alloca {kind}")
        return name

    def at(self, pointer: str, index: str | int) -> str:
        return self.let(f"getelementptr inbounds double, ptr {pointer}, i64 {index}")

    @contextmanager
    def when(self, condition: str) -> Iterator[None]:
        body, after = self.name(), self.name()
        self.do(f"br i1 {condition}, label %{body}, label %{after}\n{body}:")
        yield
        self.do(f"br label %{after}\n{after}:")

    @contextmanager
    def repeating(self) -> Iterator[Callable[[str], None]]:
        """End the body by calling what this gives, with the condition to go round again."""
        body, after = self.name(), self.name()
        self.do(f"br label %{body}\n{body}:")
        yield lambda again: self.do(f"br i1 {again}, label %{body}, label %{after}\n{after}:")

    @contextmanager
    def counting(self, start: str | int, stop: str | int, *, lanes: bool = False) -> Iterator[str]:
        counter, body, after = self.local("i64"), self.name(), self.name()
        self.do(f"store i64 {start}, ptr {counter}")
        self.do(f"br i1 {self.let(f'icmp slt i64 {start}, {stop}')}, label %{body}, label %{after}")
        self.do(f"{body}:")
        index = self.let(f"load i64, ptr {counter}")
        yield index
        following = self.let(f"add nsw i64 {index}, 1")
        self.do(f"store i64 {following}, ptr {counter}")
        more = self.let(f"icmp slt i64 {following}, {stop}")
        hint = ""
        if lanes:
            n = len(self.metadata)
            self.metadata.append(f"!{n} = distinct !{{!{n}, !1}}")
            hint = f", !llvm.loop !{n}"
        self.do(f"br i1 {more}, label %{body}, label %{after}{hint}\n{after}:")

    def function(self, header: str, declarations: Sequence[str]) -> str:
        return "\n".join(
            [
                f'define void {header} "prefer-vector-width"="512" {{',
                *self.entry,
                *self.lines,
                "ret void\n}",
                *declarations,
                *self.metadata,
            ]
        )


class _Scan:
    def __init__(self, plan: ScanPlan, width: int) -> None:
        self.plan, self.width = plan, width
        self.w = _Writer()
        self.kernels: dict[Kernel, str] = {}
        self.rings: dict[Ring, tuple[str, str]] = {}
        self.scalars: dict[Op, str] = {}
        self.integers: dict[str, str] = {}  # whole numbers, by the name of their double
        self.tile = self.trace = ""

    def layout(self, index: int) -> str:
        return self.w.let(f"load i64, ptr {self.w.at('%layout', index)}")

    def write(self) -> str:
        w, plan, width = self.w, self.plan, self.width
        with self.without_denormals(), w.counting("%first_tile", "%end_tile") as tile:
            size = w.let(f"mul i64 {self.layout(ROWS)}, {width}")
            self.tile = w.at("%memory", w.let(f"mul i64 {tile}, {size}"))
            for i, ring in enumerate(plan.rings):
                first = w.at(self.tile, w.let(f"mul i64 {self.layout(RINGS + 2 * i)}, {width}"))
                self.rings[ring] = first, self.layout(RINGS + 2 * i + 1)
            tiles = self.layout(TILES)
            with self.ticks() as i_tick:
                for op, start in ((Op.CLOCK, "%first_tick"), (Op.STEP, "%first_step")):
                    whole = w.let(f"add i64 {start}, {i_tick}")
                    self.scalars[op] = w.let(f"sitofp i64 {whole} to double")
                    self.integers[self.scalars[op]] = whole
                self.scalars[Op.RUNNING] = w.let("sitofp i64 %running to double")
                frame = w.let(f"add i64 {w.let(f'mul i64 {i_tick}, {tiles}')}, {tile}")
                offset = w.let(f"mul i64 {frame}, {len(plan.scan.record) * width}")
                self.trace = w.let(f"getelementptr double, ptr %trace, i64 {offset}")
                self.tick()
        declarations = [
            "declare double @apply_events(ptr, i64, i64, i64, double)",
            *(_declaration(name, kernel) for kernel, name in self.kernels.items()),
        ]
        counts = ["first_tick", "first_step", "count", "first_tile", "end_tile", "running"]
        header = "@scan(ptr noalias %memory, ptr noalias %layout, ptr noalias %trace, "
        return w.function(header + ", ".join(f"i64 %{n}" for n in counts) + ")", declarations)

    @contextmanager
    def without_denormals(self) -> Iterator[None]:
        """A settled loop decays into denormal numbers, which are slow; flush them to zero."""
        w = self.w
        if not _IS_X86:
            yield
            return
        saved, changed = w.local("i32"), w.local("i32")
        w.do(f"call void @llvm.x86.sse.stmxcsr(ptr {saved})")
        flags = w.let(f"load i32, ptr {saved}")
        w.do(f"store i32 {w.let(f'or i32 {flags}, {0x8040}')}, ptr {changed}")
        w.do(f"call void @llvm.x86.sse.ldmxcsr(ptr {changed})")
        yield
        w.do(f"call void @llvm.x86.sse.ldmxcsr(ptr {saved})")

    @contextmanager
    def ticks(self) -> Iterator[str]:
        """Count the ticks in stretches from one event to the next, which check for nothing."""
        w = self.w
        done = w.local("i64")
        w.do(f"store i64 0, ptr {done}")
        with w.repeating() as go_on:
            start = w.let(f"load i64, ptr {done}")
            clock = w.let(f"sitofp i64 {w.let(f'add i64 %first_tick, {start}')} to double")
            due = w.let(f"load double, ptr {self.tile}")
            with w.when(w.let(f"fcmp oge double {clock}, {due}")):
                table = f"i64 {self.layout(EVENT_ROW)}, i64 {self.layout(EVENT_COUNT)}"
                call = f"@apply_events(ptr {self.tile}, i64 {self.width}, {table}, double {clock})"
                w.do(f"store double {w.let(f'call double {call}')}, ptr {self.tile}")
                self.stage(self.plan.prepare)
            due = w.let(f"load double, ptr {self.tile}")
            due = w.let(f"call i64 @llvm.fptosi.sat.i64.f64(double {due})")
            stop = w.let(f"sub i64 {due}, %first_tick")
            stop = w.let(f"call i64 @llvm.smin.i64(i64 {stop}, i64 %count)")
            with w.counting(start, stop) as index:
                yield index
            w.do(f"store i64 {stop}, ptr {done}")
            go_on(w.let(f"icmp slt i64 {stop}, %count"))

    def tick(self) -> None:
        w, usual = self.w, self.plan.usual
        if usual and self.width > 1:  # a single lane can simply branch
            any_rare = self.stage(usual[0])
            for test, stage in (("ne", self.plan.scan), ("eq", usual[1])):
                with w.when(w.let(f"icmp {test} i64 {any_rare}, 0")):
                    self.stage(stage)
        else:
            self.stage(self.plan.scan)
        if self.plan.substep:
            with self.w.repeating() as go_on:
                go_on(self.w.let(f"icmp ne i64 {self.stage(self.plan.substep)}, 0"))

    def stage(self, stage: Stage) -> str:
        """All of a stage's terms are worked out before any is stored."""
        w, width = self.w, self.width
        unfinished = w.local("i64")
        w.do(f"store i64 0, ptr {unfinished}")
        values: dict[Term, str] = {}
        nodes = order(stage.terms())
        for node in nodes:
            if node.op is Op.SHARED:  # the same in every lane, so read once
                row = self.plan.rows[node.holding(Term)] * width
                values[node] = w.let(f"load double, ptr {w.at(self.tile, row)}{_CELL}")
                self.integers[values[node]] = w.let(f"fptosi double {values[node]} to i64")
        with w.counting(0, width, lanes=True) as lane:
            base = w.at(self.tile, lane)
            for node in nodes:
                if node not in values:
                    values[node] = self.value(node, [values[a] for a in node.args], base, lane)
            stores = [(w.at(base, self.plan.rows[c] * width), v) for c, v in stage.assign.items()]
            trace = w.at(self.trace, lane) if stage.record else ""
            stores += [(w.at(trace, i * width), value) for i, value in enumerate(stage.record)]
            for pointer, value in stores:
                w.do(f"store double {values[value]}, ptr {pointer}{_CELL}")
            if stage.repeat is not None:
                flag = w.let(f"zext i1 {self.truth(values[stage.repeat])} to i64")
                before = w.let(f"load i64, ptr {unfinished}")
                w.do(f"store i64 {w.let(f'or i64 {before}, {flag}')}, ptr {unfinished}")
        return w.let(f"load i64, ptr {unfinished}")

    def truth(self, value: str) -> str:
        return self.w.let(f"fcmp une double {value}, 0.0")

    def slot(self, ring: Ring, index: str, lane: str) -> str:
        w = self.w
        first, mask = self.rings[ring]
        whole = self.integers.get(index) or w.let(f"fptosi double {index} to i64")
        whole = w.let(f"freeze i64 {whole}")
        row = w.let(f"mul i64 {w.let(f'and i64 {whole}, {mask}')}, {self.width}")
        return w.at(w.at(first, row), lane)

    def value(self, node: Term, args: list[str], base: str, lane: str) -> str:
        w, op = self.w, node.op
        if op in ARITHMETIC:
            last = ""
            for instruction in ARITHMETIC[op].llvm:
                last = w.let(instruction.format(*args, last=last))
            if op is Op.SUB and all(arg in self.integers for arg in args):
                self.integers[last] = w.let(f"sub i64 {', '.join(self.integers[a] for a in args)}")
            return last
        if op is Op.CONSTANT:
            return "0x" + struct.pack(">d", node.number).hex().upper()
        if op is Op.CELL:
            return w.let(f"load double, ptr {w.at(base, self.plan.rows[node] * self.width)}{_CELL}")
        if op is Op.RARELY:
            return args[0]
        if op is Op.RECALL:
            return w.let(f"load double, ptr {self.slot(node.holding(Ring), args[0], lane)}{_RING}")
        if op is Op.REMEMBER:
            slot = self.slot(node.holding(Ring), args[0], lane)
            w.do(f"store double {args[1]}, ptr {slot}{_RING}")
            return ""
        if op is Op.FIELD:
            return w.let(f"load double, ptr {w.at(args[0], node.holding(int))}")
        if op is Op.CALL:
            kernel, frame = node.holding(Kernel), w.local(f"[{len(args) + 1} x double]")
            for i, arg in enumerate(args):
                w.do(f"store double {arg}, ptr {w.at(frame, i)}")
            _call(w, self.kernels.setdefault(kernel, f"kernel{len(self.kernels)}"), kernel, frame)
            return frame
        return self.scalars[op]


def _call(w: _Writer, name: str, kernel: Kernel, frame: str) -> None:
    """Call a kernel whose records lie one after another from `frame`."""
    starts = [sum(map(len, kernel.records[:i])) for i in range(len(kernel.records))]
    w.do(f"call void @{name}({', '.join([f'ptr {w.at(frame, start)}' for start in starts])})")


def _declaration(name: str, kernel: Kernel) -> str:
    return f"declare void @{name}({', '.join(['ptr'] * len(kernel.records))})"


def source(plan: ScanPlan, width: int) -> tuple[str, dict[str, native.Routine], str]:
    """The arguments for `native.load`."""
    scan = _Scan(plan, width)
    text = scan.write()
    if width == 1 and text.count("\n") > HUGE:  # lanes need the optimiser, to become vectors
        text = native.PLAIN + text
    routines = {name: native.Routine(k.function, k.records) for k, name in scan.kernels.items()}
    return text, routines | {"apply_events": event_table.ROUTINE}, "scan"


@cache
def mapped(kernel: Kernel) -> Callable[[int, int], None]:
    """A function that runs a kernel on each row of an array: (address, rows)."""
    w = _Writer()
    with w.counting(0, "%count") as row:
        offset = w.let(f"mul i64 {row}, {sum(map(len, kernel.records))}")
        _call(w, "kernel", kernel, w.at("%rows", offset))
    text = w.function("@map(ptr %rows, i64 %count)", [_declaration("kernel", kernel)])
    address = native.load(text, {"kernel": native.Routine(kernel.function, kernel.records)}, "map")
    return ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)(address)


def forget_kernels() -> None:
    """A script may have changed a constant or a function that a kernel uses."""
    mapped.cache_clear()
    native.fingerprint.cache_clear()
