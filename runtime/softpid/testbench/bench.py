"""`softpid.test`: choose how the scenarios are run, run each, and judge it."""

import contextlib
import logging
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Protocol

from softpid.config.devices import Address, broker_address, broker_option
from softpid.config.loading import ConfigLike, config_of
from softpid.config.model import Config
from softpid.config.risks import risks, safe_values
from softpid.errors import DeviceError, InputError, log
from softpid.io.lockstep import check_lockstep
from softpid.live.scan.runtime import check_speed
from softpid.testbench import in_process
from softpid.testbench.capture import Progress
from softpid.testbench.device import words_of
from softpid.testbench.judge import Finding, judge
from softpid.testbench.plan import Plan, plans
from softpid.testbench.results import ScenarioResult, Verdicts

MOST_LOG_LINES = 200
Runner = Callable[[ScenarioResult, Progress], None]


class Onlooker(Protocol):
    def progress(self, name: str, share: float) -> None: ...

    def judged(self, result: ScenarioResult) -> None: ...


def test(
    config: ConfigLike,
    controller: in_process.Controller | None = None,
    *,
    values: Mapping[str, object] | None = None,
    only: str | Sequence[str] = (),
    device: str | Sequence[str] | None = None,
    lockstep: bool = False,
    speed: float = 1.0,
    broker: str | None = None,
    timeout: float = 10.0,
    junit: str | Path | None = None,
    report: str | Path | None = None,
    _onlooker: Onlooker | None = None,
) -> Verdicts:
    """Run a config's scenarios, and judge each. The result is true if all passed.

    A config without inputs is simulated. Otherwise its inputs come from `controller`, or from a
    device on the broker. `controller(t, dt, outputs)` is called on every tick, and returns the
    inputs by name. Give its class, or a function that makes it, and each scenario gets a new one.
    The other arguments are the options of `softpid test`, such as
    `device="python firmware.py"` and `lockstep=True`.

    For example:

        (file,) = softpid.new("batch_reactor")
        assert softpid.test(file, only="no water")
    """
    for path in filter(None, (junit, report)):
        if isinstance(config, str | Path) and Path(path).resolve() == Path(config).resolve():
            raise InputError(f"{path}: that is the config itself; choose another name")
    remove_reports(junit, report)
    config = config_of(config, values)
    chosen = plans(config, [only] if isinstance(only, str) else only)
    if not 0 < timeout < math.inf:
        raise InputError(f"timeout: must be above 0 seconds, not {timeout}")
    with contextlib.ExitStack() as stack:
        runner: Runner
        if controller is not None:
            if device is not None or broker is not None:
                raise InputError(
                    "a controller is called in this process; leave out device and broker"
                )
            mode, runner = "in process", _called(config, controller, chosen)
        elif config.input or device is not None or lockstep:
            _need_input(config)
            from softpid.testbench.on_broker import Bench, lasting_broker, on_broker

            mode = "in lockstep" if lockstep else "in real time"
            command = None if device is None else words_of(device)
            if lockstep:
                check_lockstep(config, speed)
            for plan in () if lockstep else chosen:
                check_speed(plan.config, speed)
            for risk in risks(config, {k: safe_values(config, k) for k in config.output}):
                log.warning("%s", risk)
            address = None
            if config.has_topics:
                wanted = _address(config, broker, bool(command))
                address = stack.enter_context(lasting_broker(wanted))
            if not command:
                log.info("waiting for the device on %s", address or "Modbus")
            runner = partial(
                on_broker, Bench(address, command, None if lockstep else speed, timeout)
            )
        else:
            mode, runner = "in simulation", _simulated(chosen)
        verdicts = Verdicts(config.name, mode, [_run(p, runner, _onlooker) for p in chosen])
    if junit is not None:
        from softpid.testbench.junit import write_junit

        write_junit(verdicts, Path(junit))
    if report is not None:
        from softpid.testbench.report import write_report

        write_report(verdicts, Path(report))
    return verdicts


test.__test__ = False  # type: ignore[attr-defined]  # or pytest would collect it, once imported


def remove_reports(*paths: str | Path | None) -> None:
    """Or a run that ends early would leave an earlier pass on show."""
    for path in (Path(path) for path in paths if path is not None):
        if path.is_file() and not path.is_symlink():
            with contextlib.suppress(OSError):  # writing it says why
                path.unlink()


def _need_input(config: Config) -> None:
    if not config.input:
        raise InputError(
            f"{config.source or 'config'}: it has no [input], so nothing that a device or a "
            "controller does could reach it; add one, or test its own loops without either"
        )


def _called(config: Config, controller: in_process.Controller, chosen: list[Plan]) -> Runner:
    _need_input(config)
    if not in_process.is_maker(controller) and len(chosen) > 1:
        log.warning(
            "the controller keeps its state from one scenario to the next, unless it starts afresh "
            "at t = 0; pass its class, or a function that makes it"
        )
    return partial(in_process.called, controller)


def _simulated(chosen: list[Plan]) -> Runner:
    for plan in chosen:
        for place in plan.config.link_changes:
            raise InputError(
                f"scenario {plan.name!r}: the faults of {place}.link act on a device's messages, "
                "and this config has no [input] for one; use a loop's link or sensor.fault"
            )
    return in_process.simulated


def _address(config: Config, broker: str | None, is_told: bool) -> Address:
    """A device that `is_told` the address can do with any port."""
    if broker is not None:
        return broker_option(broker)
    if config.mqtt and "broker" in config.mqtt.model_fields_set:
        return broker_address(config.mqtt.broker)
    return broker_address("embedded:0" if is_told else "embedded")


def _run(plan: Plan, runner: Runner, onlooker: Onlooker | None) -> ScenarioResult:
    result, began = ScenarioResult(plan, warnings=list(plan.warnings)), time.monotonic()
    progress: Progress = partial(onlooker.progress, plan.name) if onlooker else lambda _: None
    progress(0.0)
    with _logging_to(result.log):
        try:
            runner(result, progress)
        except DeviceError as error:
            result.cause = str(error)
    for check in plan.checks:
        if result.record and not result.cause:
            result.expectations.append(judge(check, result.record, plan.config))
        else:
            result.expectations.append(Finding(check.text(plan.config), check.subject, "invalid"))
    if result.cause and result.record:
        result.record.loops.clear()
    result.seconds = time.monotonic() - began
    if onlooker:
        onlooker.judged(result)
    return result


@contextlib.contextmanager
def _logging_to(lines: list[str]) -> Iterator[None]:
    """The faults that a scenario brings about are no news, so their lines go to the report."""

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING and len(lines) < MOST_LOG_LINES:
            lines.append(record.getMessage())
        return record.levelno >= logging.ERROR

    log.addFilter(keep)
    try:
        yield
    finally:
        log.removeFilter(keep)
