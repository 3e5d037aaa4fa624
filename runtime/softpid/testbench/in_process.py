"""Scenarios that need no broker: softpid's own loops, and a controller written in Python."""

import contextlib
import inspect
import traceback
from collections.abc import Callable, Mapping
from typing import cast

from softpid.engine.machine import status_of
from softpid.errors import DeviceError, DivergedError, InputError, show_duration
from softpid.io.inputs import Intake
from softpid.io.lockstep import Lockstep
from softpid.live.session import Session
from softpid.simulation.simulate import traced
from softpid.testbench.capture import Capture, Progress
from softpid.testbench.judge import Record
from softpid.testbench.results import ScenarioResult

Step = Callable[[float, float, dict[str, float | None]], Mapping[str, object] | float | None]
"""Takes t, dt and the outputs by name. Gives the inputs by name or, for a single one, its value."""
Controller = Step | Callable[[], Step]


def simulated(result: ScenarioResult, progress: Progress) -> None:
    signals = result.plan.signals
    try:
        run = traced(result.plan.config, [*signals], signals)
    except DivergedError as error:
        result.runaway = str(error)
    else:
        qualities = {str(wire): run[status_of(wire)[0]] for wire in signals}
        result.record = Record({wire: run[wire] for wire in signals}, qualities, run.loops)


def is_maker(controller: Controller) -> bool:
    """Whether it makes a controller, as a class does, rather than being one."""
    if isinstance(controller, type):
        return True
    if not callable(controller):
        raise InputError(f"controller: {repr(controller)[:60]} cannot be called")
    with contextlib.suppress(TypeError, ValueError):
        inspect.signature(controller).bind(0.0, 0.0, {})
        return False
    with contextlib.suppress(TypeError, ValueError):
        inspect.signature(controller).bind()
        return True
    raise InputError(
        "controller: it must take (t, dt, outputs), or take nothing and return such a call"
    )


def called(controller: Controller, result: ScenarioResult, progress: Progress) -> None:
    capture, config = Capture(result, None, progress), result.plan.config
    runtime = capture.runtime
    with contextlib.closing(runtime):
        intakes = [Intake(runtime, name, "the controller") for name in config.input]
        steps = Lockstep(Session(runtime).safe, intakes)
        result.log.clear()  # of the warnings about the scenario's own faults

        def guarded(call: Callable[..., object], *arguments: object) -> object:
            try:
                return call(*arguments)
            except (Exception, SystemExit) as error:
                result.device_output = "".join(traceback.format_exception(error))
                at = show_duration(runtime.time())
                raise DeviceError(f"the controller raised {error!r} at t = {at}") from None

        step = cast(Step, guarded(controller) if is_maker(controller) else controller)
        try:
            is_over = False
            while not is_over:
                time, outputs = round(runtime.time(), 9), steps.latest(steps.offer())
                answer = guarded(step, time, config.tick, outputs)
                is_bare = len(intakes) == 1 and not isinstance(answer, Mapping)
                steps.advance({intakes[0].name: answer} if is_bare else answer)
                is_over = capture.after_step()
        finally:
            capture.take()
        capture.finish()
