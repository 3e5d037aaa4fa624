"""The kernel of a sequence: which step it is in, for how long, and how it stands."""

import math

from softpid.blocks.orders import ABORT, NONE, RESTART, SKIP, START
from softpid.graph.kernel import Record, Unit
from softpid.graph.terms import Keep

STATES = ("running", "done", "failed", "aborted", "held", "ready", "interrupted", "blind")
RUNNING, DONE, FAILED, ABORTED, HELD, READY, INTERRUPTED, BLIND = map(float, range(len(STATES)))
STANDING = (FAILED, ABORTED, INTERRUPTED)  # until an operator has looked
FAIL = -1.0  # in place of a step to go to; the number of steps stands for done


class Parameters(Record):
    """Of the present step."""

    count: float = 0.0
    lasts: float = 0.0
    timeout: float = math.inf
    after: float = 0.0  # where a skip leads; NaN if no branch holds


class State(Record):
    step: float = 0.0  # from 0
    elapsed: float = 0.0  # towards `for`
    waited: float = 0.0  # towards `timeout`
    ended: float = RUNNING  # or DONE, FAILED or ABORTED
    begun: float = 0.0
    interrupted: float = 0.0  # by a long outage, until the operator lets it go on
    command: float = NONE


class Inputs(Record):
    target: float = math.nan  # where its conditions lead now; NaN while they are not met
    counts: float = 1.0  # its `while` holds
    blind: float = 0.0
    paused: float = 0.0
    tripped: float = 0.0
    dt: float = 0.0


class Outputs(Record):
    step: float = 0.0
    elapsed: float = 0.0
    state: float = RUNNING


def step(p: Parameters, state: State, u: Inputs, out: Outputs) -> None:
    command, state.command = state.command, NONE
    is_over = state.ended != RUNNING
    if command == RESTART or (command == START and is_over and state.ended != FAILED):
        state.ended, state.begun, state.interrupted = RUNNING, 0.0, 0.0
        enter(p, state, 0.0)
    if not u.paused:
        state.interrupted = 0.0
    if command == ABORT and state.ended != DONE:
        state.ended = ABORTED
    elif state.ended == RUNNING:
        if u.tripped and (state.begun or not u.paused):
            state.ended = FAILED
        elif command == SKIP and p.after == p.after:
            enter(p, state, p.after)
        elif state.begun and not u.paused:
            advance(p, state, u)
        state.begun = state.begun > 0 or not u.paused
    out.step, out.elapsed, out.state = state.step, state.elapsed, state.ended
    if state.ended == RUNNING and u.paused:
        out.state = INTERRUPTED if state.interrupted else HELD if state.begun else READY


def advance(p: Parameters, state: State, u: Inputs) -> None:
    slack = 1e-6 * u.dt
    state.waited += u.dt
    if u.counts and not u.blind:
        state.elapsed += u.dt
    if not u.blind and u.target == u.target and state.elapsed >= p.lasts - slack:
        enter(p, state, u.target)
    elif state.waited >= p.timeout - slack:
        state.ended = FAILED


def enter(p: Parameters, state: State, target: float) -> None:
    if target == FAIL or target >= p.count:
        state.ended = FAILED if target == FAIL else DONE
    else:
        state.step, state.elapsed, state.waited = target, 0.0, 0.0


def rest(p: Parameters, state: State, u: Inputs, out: Outputs) -> None:
    out.state = READY


SEQUENCE = Unit("sequence", step, rest, Keep.ALWAYS)
