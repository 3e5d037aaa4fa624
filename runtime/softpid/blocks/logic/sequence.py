"""A sequence of steps, as for a batch: its keys, its wiring, and what a restart makes of it."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from softpid.blocks import cascade
from softpid.blocks.block import Blocks, Restart, Settings, Standstill, Wiring, check_port_name
from softpid.blocks.keys import NumberOrFlag, SignalName, Wire, Word
from softpid.blocks.library.glue import KIND, MAX_POINTS
from softpid.blocks.logic import stepper, syntax
from softpid.blocks.logic.expression import Evaluation, Result
from softpid.blocks.logic.feedback import is_true, read
from softpid.blocks.logic.steps import ENDS, Step
from softpid.blocks.orders import Ordered
from softpid.blocks.ports import GOOD, HELD, TRIPPED, Port, Role, Signal, flag, worst
from softpid.errors import nearest
from softpid.graph.terms import Cell, Keep, Term, minimum, pick, resting, select, term

UNSEEN = 2.0  # seconds of missed ticks that still count towards `for`


class Sequencer(Ordered):
    """Steps that set outputs, each until a condition is met or a time has passed.

    An output has its value from `outputs` unless the present step sets another, and always once
    the sequence is done or stopped. If it has failed or been aborted, or while a signal that the
    present step needs is not good, it gives those values too, and holds all that it drives.
    """

    type: Word[Literal["sequence"]] = Field(description=KIND)
    inputs: syntax.NamedInputs = Field({}, description="a signal or a number for each name")
    outputs: Annotated[
        dict[str, NumberOrFlag],
        Field(max_length=syntax.MAX_INPUTS),
        AfterValidator(lambda given: {syntax.check_name(k): value for k, value in given.items()}),
    ] = Field({}, description="its signals, each with its safe value")
    step: list[Step] = Field(min_length=1, max_length=MAX_POINTS, description="in order")
    trip_on: Wire | None = Field(None, description="a signal that fails it when it is not 0")
    keep_on_hold: list[str] | None = Field(
        None, description="the outputs that a hold leaves as they are; by default the setpoints"
    )

    PORTS: ClassVar = {
        "step": Port("the present step, counted from 1", Role.STATUS, milestone=True),
        "state": Port(
            ", ".join(f"{code} {word}" for code, word in enumerate(stepper.STATES)),
            Role.STATUS,
            words=stepper.STATES,
            news=tuple(f"is {word}" for word in stepper.STATES),
            milestone=True,
        ),
        "elapsed": Port("the time that has counted in this step", Role.STATUS, "s"),
        "done": flag("1 after the last step"),
        "failed": flag("1 after a time-out or a trip"),
    }
    IS_LOGIC: ClassVar = True
    CUTS_CYCLES: ClassVar = True

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        for name in self.outputs:
            check_port_name(name, self.PORTS)
        for name in set(self.keep_on_hold or ()) - self.outputs.keys():
            raise ValueError(f"keep_on_hold: no output {name!r}; {nearest(name, self.outputs)}")
        names = [step.name.lower() for step in self.step]
        for index, step in enumerate(self.step):
            try:
                if names.count(names[index]) > 1:
                    raise ValueError("two steps have that name; rename one")
                if step.while_ and step.for_ is None:
                    raise ValueError("while says when the time of `for` counts, so it needs for")
                if step.timeout is not None and step.timeout < (step.for_ or 0):
                    raise ValueError("timeout is shorter than for, so it could only fail")
                for name in step.set.keys() - self.outputs.keys():
                    raise ValueError(f"set: no output {name!r}; {nearest(name, self.outputs)}")
                syntax.names_in(step.formulas(), self.inputs)
                for branch in step.next:
                    self._index(branch.to)
            except ValueError as error:
                raise ValueError(f"step {step.name!r}: {error}") from None
        return self

    def _index(self, name: str) -> float:
        known = dict(zip(ENDS, (len(self.step), stepper.FAIL), strict=True))
        known |= {step.name.lower(): index for index, step in enumerate(self.step)}
        if name.lower() not in known:
            raise ValueError(f"next: there is no step {name!r}; {nearest(name, known)}")
        return known[name.lower()]

    @property
    def ports(self) -> Mapping[str, Port]:
        own = {
            name: Port("set by the steps", Role.COMMAND, flag=isinstance(value, bool))
            for name, value in self.outputs.items()
        }
        return own | self.PORTS

    @property
    def _used(self) -> list[str]:
        return syntax.names_in(
            (text for step in self.step for text in step.formulas()), self.inputs
        )

    def drivers(self) -> dict[str, SignalName]:
        wires = ((name, self.inputs[name]) for name in self._used)
        return {f"inputs.{name}": wire for name, wire in wires if isinstance(wire, SignalName)}

    def guard(self) -> SignalName | None:
        return self.trip_on

    def pens(self, name: str) -> dict[str, str]:
        return {"pv": f"{name}.step"}

    def faceplate(self, name: str, blocks: Blocks) -> dict[str, object]:
        return {"steps": [step.name for step in self.step]}

    def planned(self, port: str, blocks: Blocks) -> list[float]:
        found = []
        for value in (self.outputs.get(port), *(step.set.get(port) for step in self.step)):
            given = self.inputs.get(value.strip()) if isinstance(value, str) else value
            if isinstance(given, float):
                found.append(given)
            elif isinstance(given, SignalName) and not isinstance(blocks[given.block], Sequencer):
                found += blocks[given.block].planned(given.port, blocks)
        return found

    def obstacle(self, name: str, value: object, now: Mapping[str, float]) -> str | None:
        state = stepper.STATES[int(now[f"{name}.state"])]
        if self.trip_on and now[self.trip_on] and value in ("start", "restart"):
            return f"{self.trip_on} is still active, and would fail it at once"
        if state == "failed" and value == "start":
            return "it has failed; find the cause, and then send restart or abort"
        if state in ("done", "failed", "aborted") and value in ("hold", "skip"):
            return f"it is {state}, so there is nothing to {value}"
        conditions = [branch.if_ for branch in self.step[int(now[f"{name}.step"]) - 1].next]
        if value == "skip" and any(conditions) and (all(conditions) or state == "blind"):
            return "only this step's conditions can say where it leads; wait for them, or abort"
        return None

    def risks(self, blocks: Blocks) -> Iterator[str]:
        name = next((name for name, block in blocks.items() if block is self), "")
        for other in cascade.followers(name, blocks) if self.trip_on is None else ():
            if blocks[other].can_trip and other not in cascade.leaders(name, blocks):
                yield (
                    f"it goes on through its steps after a trip of {other}; to fail it then, set "
                    f'trip_on = "{other}.tripped"'
                )

    def build(self, wiring: Wiring) -> dict[str, Signal]:
        names = {name: read(wiring, f"inputs.{name}") for name in self._used}
        steps = [_Wired(self, index, wiring, Evaluation(names)) for index in range(len(self.step))]
        trip = read(wiring, "trip_on")
        halt = wiring.register("halt", term(0.0), Keep.NEVER) if wiring.live else 0.0
        upstream = worst(signal.forced for signal in names.values())
        tripped = is_true(trip) | upstream.equals(TRIPPED)
        unguarded = trip.blind | upstream
        present = Cell(0.0, keep=Keep.ALWAYS)
        now = stepper.SEQUENCE(
            count=len(steps),
            lasts=pick(present, [step.lasts for step in steps]),
            timeout=pick(present, [step.timeout for step in steps]),
            after=pick(present, [step.after for step in steps]),
            step=present,
            interrupted=wiring.register("sequence.interrupted", term(0.0), Keep.ALWAYS),
            command=self.order(wiring),
            target=pick(present, [step.target for step in steps]),
            counts=pick(present, [step.counts for step in steps]),
            blind=unguarded | pick(present, [step.blind for step in steps]),
            paused=wiring.choice("paused", ()),
            tripped=tripped,
            dt=minimum(wiring.dt, wiring.tick + UNSEEN) if wiring.live else wiring.dt,
        )
        is_on = now.state.equals(stepper.RUNNING) | now.state.equals(stepper.HELD)
        blind = is_on & (unguarded | pick(now.step, [step.blind for step in steps]))
        stands = worst(now.state.equals(state) for state in stepper.STANDING)
        # Were `trip_on` passed on as a trip, that of a loop that it drives could never be reset.
        forced = select(upstream.equals(TRIPPED) | halt, TRIPPED, HELD * (blind | stands | tripped))
        signals = {
            "step": Signal(now.step + 1),
            "state": Signal(select(blind & ~now.state, stepper.BLIND, now.state)),
            "elapsed": Signal(now.elapsed),
            "done": Signal(now.state.equals(stepper.DONE)),
            "failed": Signal(now.state.equals(stepper.FAILED)),
        }
        kept = self._kept(wiring.name, wiring.neighbours())
        for name in self.outputs:
            safe = wiring.number(f"outputs.{name}")
            value = pick(now.step, [step.values.get(name, safe) for step in steps])
            applies = is_on if name in kept else now.state.equals(stepper.RUNNING)
            own = forced if name in kept else worst([forced, HELD * now.state.equals(stepper.HELD)])
            value = resting(select(applies & ~forced, value, safe), safe)
            signals[name] = Signal(value, forced=resting(own, 0.0))
        return signals

    def _kept(self, name: str, blocks: Blocks) -> list[str]:
        """A valve that stayed open on hold would overfill; a setpoint is safe to keep."""
        if self.keep_on_hold is not None:
            return self.keep_on_hold
        setpoints = (block.drivers().get("setpoint") for block in blocks.values() if block.MODES)
        return [wire.port for wire in setpoints if wire and wire.block == name]

    def settled(self, at: Standstill) -> dict[str, Signal]:
        names = self.outputs if at.stopped or at.tripped else ()
        return {k: Signal(at.number(f"outputs.{k}"), forced=term(TRIPPED)) for k in names}

    def awaiting(
        self, setting: Callable[[str], object], signal: Callable[[str], float]
    ) -> dict[str, float | str]:
        is_on = signal("state") in (stepper.RUNNING, stepper.HELD, stepper.BLIND)
        waits = is_on and self._is_under_way(signal("step") - 1)
        return {"paused": True, "sequence.interrupted": 1.0} if waits else {}

    def _is_under_way(self, index: float) -> bool:
        """A first step that only waits for a signal may go on doing so."""
        first = self.step[0]
        return index > 0 or bool(first.set) or first.for_ is not None

    def restarted(self, restart: Restart) -> None:
        may_go_on, ended = self.take_over_order(restart, "sequence.command"), "sequence.ended"
        before, index = restart.table.get("step", ()), restart.stored("sequence.step")
        if not 0 <= index < len(before):
            return
        name, names = before[int(index)]["name"], [step.name.lower() for step in self.step]
        is_known = name.lower() in names
        restart.set_cells({"sequence.step": names.index(name.lower()) if is_known else 0})
        if not is_known and not restart.cell(ended):
            restart.set_cells({ended: stepper.FAILED})
            restart.warn(f"its step {name!r} has left the file")
        if restart.cell(ended):
            word = stepper.STATES[int(restart.cell(ended))]
            return restart.warn(f'it is {word}; to run it again, send {{"command": "restart"}}')
        is_busy = restart.cell("sequence.begun") and self._is_under_way(
            restart.cell("sequence.step")
        )
        if is_busy and not (restart.warm or may_go_on):
            restart.set("paused", True)
            restart.set_cells({"sequence.interrupted": 1.0})
        if restart.setting("paused") and restart.cell("sequence.interrupted") > 0:
            restart.warn(
                f"it was interrupted in step {name!r}, and gives its safe values; send "
                '{"command": "start"} to go on'
            )


class _Wired:
    """One step's part of the graph."""

    def __init__(
        self, block: Sequencer, index: int, wiring: Settings, work_out: Evaluation
    ) -> None:
        step, at, count = block.step[index], f"step.{index}", len(block.step)
        self._work_out, self._qualities = work_out, [term(GOOD)]
        self.lasts, self.timeout = (
            wiring.number(f"{at}.for"),
            wiring.number(f"{at}.timeout", math.inf),
        )
        self.counts = self._holds(step.while_)
        self.values = {
            name: self._of(to).value if isinstance(to, str) else wiring.number(f"{at}.set.{name}")
            for name, to in step.set.items()
        }
        others = len(self._qualities)
        branched = term(math.nan if step.next else index + 1)
        for branch in reversed(step.next):
            branched = select(self._holds(branch.if_), block._index(branch.to), branched)
        # A skip never takes the last branch merely because the others cannot see.
        self.after = select(worst(self._qualities[others:]), math.nan, branched)
        is_closing = index == count - 1 and not step.set  # a last step that only marks the end
        ends = self._holds(step.until) & float(step.has_end or is_closing)
        self.target = select(ends, branched, math.nan)
        self.blind = worst(self._qualities)

    def _of(self, text: str) -> Result:
        result = self._work_out(syntax.parse(text))
        self._qualities.append(result.quality)
        return result

    def _holds(self, text: str | None) -> Term:
        return term(1.0) if text is None else self._of(text).holds
