"""A setpoint program: ramp and soak."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from itertools import pairwise
from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from softpid.blocks import cascade
from softpid.blocks.block import Blocks, Restart, Standstill, Wiring
from softpid.blocks.keys import Duration, Number, SignalName, Wire, Word
from softpid.blocks.library.glue import KIND, MAX_POINTS
from softpid.blocks.orders import ABORT, NONE, RESTART, SKIP, START, Ordered
from softpid.blocks.ports import BAD, GOOD, HELD, Port, Role, Scale, Signal, flag, worst
from softpid.graph.kernel import Record, Unit, clamp, finite
from softpid.graph.terms import Cell, Keep, Term, minimum, pick, select, term
from softpid_plants.declare import Table

UNSEEN = 2.0  # seconds of missed ticks that still count


class Parameters(Record):
    """Of the present segment."""

    origin: float = 0.0
    to: float = 0.0
    over: float = 0.0
    soak: float = 0.0
    band: float = math.inf
    count: float = 0.0
    repeat: float = 0.0
    holdback: float = 0.0


class State(Record):
    segment: float = 0.0  # from 0; `count` once the program is over
    elapsed: float = 0.0
    arrived: float = 0.0
    repeated: float = 0.0
    interrupted: float = 0.0  # by a long outage, until the operator lets it go on
    final: float = math.nan  # the setpoint that it ended on, which no edit moves
    reached: float = math.nan  # the setpoint at `elapsed` in this segment, before any edit
    ramp_time: float = 0.0  # likewise
    joining: float = math.nan  # the setpoint from which this segment is to go on
    placed: float = 0.0  # it has found its place by the PV, or had no need to
    aborted: float = 0.0
    command: float = NONE


class Inputs(Record):
    pv: float = 0.0
    pv_good: float = 1.0
    paused: float = 0.0
    from_pv: float = 0.0
    place: float = math.nan  # the segment that passes the PV, if that is good
    dt: float = 0.0


class Outputs(Record):
    setpoint: float = 0.0
    segment: float = 0.0
    waiting: float = 0.0
    done: float = 0.0
    interrupted: float = 0.0
    aborted: float = 0.0


def step(p: Parameters, state: State, u: Inputs, out: Outputs) -> None:
    slack = 1e-6 * u.dt
    rejoin(p, state)
    position(p, state, u, out)
    was_held = state.interrupted > 0 or state.aborted > 0
    out.interrupted = state.interrupted = state.interrupted if u.paused else 0.0
    is_ordered = obey(p, state, out)
    if is_ordered and not state.placed:  # held until the setpoint is the first one
        out.interrupted = was_held or u.from_pv > 0
    out.aborted = state.aborted
    if is_ordered or out.done or u.paused or state.aborted:
        return
    if u.from_pv and not state.placed:
        out.waiting = out.interrupted = 1.0
        if finite(u.place):
            state.segment, state.joining, state.placed = u.place, u.pv, 1.0
        return
    state.placed = 1.0
    if state.elapsed >= p.over - slack and (p.holdback or not state.arrived):
        state.arrived = u.pv_good and abs(u.pv - p.to) <= p.band
        out.waiting = not state.arrived
    if p.holdback and not u.pv_good:
        out.waiting = 1.0
    if out.waiting:
        return
    state.elapsed += u.dt
    state.reached, end = ramp(p, state.elapsed), p.over + p.soak
    if state.elapsed >= end - slack and (state.arrived or p.band == math.inf):
        move_on(p, state, max(state.elapsed - end, 0.0))


def move_on(p: Parameters, state: State, elapsed: float) -> None:
    state.segment, state.reached = state.segment + 1, math.nan
    state.elapsed, state.arrived = elapsed, 0.0
    if state.segment == p.count and p.repeat:
        state.segment, state.repeated = 0.0, 1.0


def obey(p: Parameters, state: State, out: Outputs) -> bool:
    """Returns whether an order has moved it, which shows from the next tick on."""
    command, state.command = state.command, NONE
    if command == ABORT:
        state.aborted = 1.0
    elif command == RESTART or (command == START and (state.aborted > 0 or out.done > 0)):
        state.segment = state.elapsed = state.arrived = state.repeated = state.placed = 0.0
        state.final = state.reached = math.nan
        state.aborted = 0.0
        return True
    elif command == SKIP and not (out.done or state.aborted):
        move_on(p, state, 0.0)
        state.joining, state.placed = out.setpoint, 1.0
        return True
    return False


def ramp(p: Parameters, elapsed: float) -> float:
    return p.origin + (p.to - p.origin) * elapsed / p.over if elapsed < p.over else p.to


def rejoin(p: Parameters, state: State) -> None:
    """An edited ramp goes on from where it has the present setpoint. A soak keeps its time."""
    if finite(state.joining):  # at the ramp's own rate, even from before its beginning
        share = (state.joining - p.origin) / (p.to - p.origin) if p.to != p.origin else 0.0
        state.elapsed, state.joining = min(share, 1.0) * p.over, math.nan
    elif finite(state.reached) and state.elapsed >= state.ramp_time:
        state.elapsed += p.over - state.ramp_time
    elif finite(state.reached) and ramp(p, state.elapsed) != state.reached:
        share = (state.reached - p.origin) / (p.to - p.origin) if p.to != p.origin else 1.0
        state.elapsed = clamp(share, 0.0, 1.0) * p.over
    state.reached, state.ramp_time = ramp(p, state.elapsed), p.over


def position(p: Parameters, state: State, u: Inputs, out: Outputs) -> None:
    out.done = state.segment >= p.count
    out.segment = min(state.segment + 1, p.count)
    out.setpoint = ramp(p, state.elapsed)
    if out.done:
        out.setpoint = state.final = state.final if finite(state.final) else p.to


def rest(p: Parameters, state: State, u: Inputs, out: Outputs) -> None:
    out.setpoint, out.segment = p.origin, 1.0


PROGRAM = Unit("program", step, rest, Keep.ALWAYS)


class Segment(Table):
    """One ramp, and the soak after it."""

    to: Number = Field(description="the setpoint to reach")
    over: Duration = Field(0.0, description="the time that the ramp takes")
    soak: Duration = Field(0.0, description="how long to stay there")


class Program(Ordered):
    """A setpoint that ramps and soaks through segments, and then stays at the last.

    With `pv` and `band`, a soak counts only the time that the PV spends within the band, and a
    ramp stands still while the PV is not good or no controller follows it: one is held or tripped,
    or none is in auto. An edited ramp goes on from the present setpoint, at its new rate.
    """

    type: Word[Literal["program"]] = Field(description=KIND)
    start: Number = Field(description="the setpoint before the first ramp")
    segments: list[Segment] = Field(min_length=1, max_length=MAX_POINTS, description="in order")
    pv: Wire | None = Field(None, description="the measurement to wait for")
    band: Number | None = Field(None, gt=0, description="how near counts as arrived")
    holdback: bool = Field(
        True, description="false: wait for the PV only once, at the start of each soak"
    )
    repeat: bool = Field(False, description="start again after the last segment")
    from_pv: bool = Field(
        False, description="begin where the program first passes the PV, as for a kiln that is warm"
    )

    PORTS: ClassVar = {
        "out": Port("the setpoint", Role.RESULT),
        "segment": Port("the present segment, counted from 1", Role.STATUS, milestone=True),
        "waiting": flag("1 while it waits for the PV, or for a loop that is held"),
        "done": flag("1 after the last segment")._replace(
            milestone=True, news=("begins again", "is done")
        ),
        "aborted": Port(
            "1 after an abort, which holds all that it drives",
            Role.STATUS,
            flag=True,
            milestone=True,
            news=("begins again", "is aborted"),
        ),
    }

    @model_validator(mode="after")
    def _waits_for_something(self) -> Self:
        if (self.pv is None) != (self.band is None):
            raise ValueError("pv and band go together; give both to wait for the PV, or neither")
        if self.from_pv and self.pv is None:
            raise ValueError("from_pv needs pv and band")
        return self

    def scale(self, port: str, blocks: Blocks) -> Scale:
        """In the unit of the PV, so that a trend draws the two together."""
        if port == "out" and self.pv and self.pv.port == "pv":
            return Scale(blocks[self.pv.block].scale("pv", blocks).unit)
        return super().scale(port, blocks)

    def planned(self, port: str, blocks: Blocks) -> list[float]:
        return [self.start, *(segment.to for segment in self.segments)] if port == "out" else []

    def obstacle(self, name: str, value: object, now: Mapping[str, float]) -> str | None:
        is_over = now[f"{name}.done"] or now[f"{name}.aborted"]
        is_idle = is_over and value in ("hold", "skip")
        return f"it has ended, so there is nothing to {value}" if is_idle else None

    def settings(self, now: Callable[[str], object]) -> dict[str, object]:
        return {"interrupted": bool(now("program.interrupted"))}

    def drivers(self) -> dict[str, SignalName]:
        return {}

    def build(self, wiring: Wiring) -> dict[str, Signal]:
        segment, repeated = Cell(0.0, keep=Keep.ALWAYS), Cell(0.0, keep=Keep.ALWAYS)

        def column(key: str) -> list[Term]:
            return [wiring.number(f"segments.{i}.{key}") for i in range(len(self.segments))]

        present, targets = partial(pick, segment), column("to")
        pv = wiring.signal("pv") if self.pv else Signal(term(0.0))
        holdback = wiring.choice("holdback", ())
        is_unheeded, dt = Cell(0.0, "program.unheeded", Keep.NEVER), wiring.dt
        if self.pv:
            is_unheeded.next = holdback & _is_unheeded(wiring)
            # Nobody has seen the PV while the run stood still.
            dt = select(holdback, minimum(dt, wiring.tick + UNSEEN), dt)
        start, order = wiring.number("start"), self.order(wiring)
        program = PROGRAM(
            origin=present([select(repeated, targets[-1], start), *targets[:-1]]),
            to=present(targets),
            over=present(column("over")),
            soak=present(column("soak")),
            band=wiring.number("band") if self.pv else math.inf,
            count=len(self.segments),
            repeat=wiring.choice("repeat", ()),
            holdback=holdback,
            segment=segment,
            repeated=repeated,
            pv=pv.value,
            pv_good=pv.quality.equals(GOOD) & ~is_unheeded,
            interrupted=wiring.register("program.interrupted", term(0.0), Keep.ALWAYS),
            paused=wiring.choice("paused", ()),
            command=order,
            from_pv=float(self.from_pv),
            place=select(pv.quality, math.nan, _place(pv.value, [start, *targets])),
            dt=dt,
        )
        ports = ("segment", "waiting", "done", "aborted")
        others = {port: Signal(getattr(program, port)) for port in ports}
        may_wait = wiring.live or self.from_pv or isinstance(order, Term)
        interrupted = program.interrupted | program.aborted if may_wait else term(0.0)
        out = Signal(program.setpoint, interrupted * BAD, forced=interrupted * HELD)
        return {"out": out, **others}

    def settled(self, at: Standstill) -> dict[str, Signal]:
        return {}

    @property
    def runs_unchecked(self) -> bool:
        return not (self.pv or self.repeat)

    def awaiting(
        self, setting: Callable[[str], object], signal: Callable[[str], float]
    ) -> dict[str, float | str]:
        return {} if signal("done") else {"paused": True, "program.interrupted": 1.0}

    def restarted(self, restart: Restart) -> None:
        segment, elapsed, repeated = (
            restart.stored(f"program.{cell}") for cell in ("segment", "elapsed", "repeated")
        )
        under_way = segment + abs(elapsed) + repeated > 0
        is_resumed = self.take_over_order(restart, "program.command")
        if under_way:
            restart.set_cells({"program.placed": 1.0})
        if restart.cell("program.aborted") > 0:
            restart.warn('it was aborted; to run it again, send {"command": "restart"}')
        elif segment >= min(len(restart.table.get("segments", ())), len(self.segments)):
            restart.set_cells({"program.segment": len(self.segments)})
            if restart.stored("program.last_done") > 0:
                restart.set_cells({"program.final": restart.stored("program.last_setpoint")})
            restart.warn(
                'it has finished; to run it again, send {"command": "restart"}, or start once '
                f"with --set history.forget={restart.name}"
            )
        elif under_way and not (restart.warm or is_resumed):
            # The process has gone cold, so even the present setpoint would be a shock.
            restart.set("paused", True)
            restart.set_cells({"program.interrupted": 1.0})
        if restart.setting("paused") and restart.cell("program.interrupted") > 0:
            restart.warn(
                f"it was interrupted in segment {segment + 1:g}, and holds what it drives at the "
                'safe output; send {"paused": false} to go on'
            )


def _place(pv: Term, points: list[Term]) -> Term:
    """The segment in which the first rise, or the first fall, passes the PV. It never passes over
    the segment that ends it, so a peak is never left out."""
    moves = [b - a for a, b in pairwise(points)]
    way = term(0.0)
    for move in reversed(moves):
        way = select(move.equals(0.0), way, select(move > 0, 1.0, -1.0))
    place, is_onward = term(0.0), term(1.0)
    for index, move in enumerate(moves[1:], 1):
        is_onward = is_onward & (way * move >= 0) & (way * (pv - points[index]) > 0)
        place = select(is_onward & ~move.equals(0.0), index, place)
    return place


def _is_unheeded(wiring: Wiring) -> Term:
    """One zone of several may be off, but a guard stops them all."""
    blocks = wiring.neighbours()
    names = cascade.followers(wiring.name, blocks)
    primaries = [name for name in names if not set(cascade.leaders(name, blocks)) & set(names)]
    is_followed = worst(wiring.named(f"{name}.follows").value for name in primaries)
    is_forced = worst(wiring.named(f"{name}.out").forced for name in names)
    return is_forced | (~is_followed if primaries else 0.0)
