"""The one path by which anything changes in a running system: checked, applied whole, logged."""

import json
from collections.abc import Callable, Iterator, Mapping
from typing import NotRequired, TypedDict, cast

from softpid.blocks import cascade
from softpid.blocks.block import SWITCHED_OFF, Block
from softpid.blocks.catalog import BLOCKS
from softpid.blocks.keys import Setting, SignalName
from softpid.blocks.loop.loop import Loop
from softpid.blocks.loop.pid_records import MANUAL
from softpid.blocks.loop.pid_table import PARALLEL, STANDARD
from softpid.blocks.tables import leaves, lookup
from softpid.config.messages import retuned
from softpid.config.risks import left_running
from softpid.errors import InputError, log, nearest
from softpid.live.operator.autotuning import Autotuning
from softpid.live.scan.runtime import Runtime

GAINS = (*STANDARD, *PARALLEL)
BUTTONS = ("acknowledge", "reset_trip")
OPERATOR_KEYS = (*Loop.COMMANDS, *(key for block in BLOCKS.values() for key in block.COMMANDS))
_PUBLISHED_AS = {"sp": "setpoint", "out": "manual", "output": "manual"}

Checked = dict[str, Setting]
"""Values that may be written, by a block's keys."""


class Reply(TypedDict):
    ok: bool
    applied: NotRequired[Checked]
    warning: NotRequired[str]
    error: NotRequired[str]
    stored: NotRequired[bool]
    id: NotRequired[str | int]


class CommandRecord(Reply):
    """What listeners are told of a command or a reload."""

    origin: str
    target: str
    command: str
    before: NotRequired[Checked]  # the settings that it replaced


class Commands:
    def __init__(self, runtime: Runtime) -> None:
        self.runtime = runtime
        self.listeners: list[Callable[[CommandRecord], None]] = []
        self.obstacle: str | None = None  # while set, every command is refused with it
        self.autotuning = Autotuning(runtime)
        self._posted: dict[tuple[str, str], tuple[int, Setting]] = {}

    def operate(self, name: str, command: object, origin: str) -> Reply:
        """An operator's command to a block, such as {"mode": "manual", "manual": 30}."""
        return self._carry_out(name, command, origin, lambda: self._operator(name, command))

    def inject(self, path: str, value: object, origin: str) -> Reply:
        """Disturb a simulated plant or instrument, by the path of the value."""

        def writes() -> tuple[str, Checked]:
            config = self.runtime.config
            name, key = config.locate(path)
            block = config.blocks[name]
            if not (block.IS_PROCESS or (key in block.FAULTS and config.plant)):
                raise InputError(f"{path}: only simulated plants and sensor faults can be injected")
            if cascade.is_real(block.measured(), config.blocks):
                raise InputError(f"{path}: that sensor is real; faults go into simulated ones only")
            return name, self._checked(name, {key: value}, self.present(name))

        return self._carry_out(str(path)[:200], value, origin, writes)

    def impose(self, name: str, values: Mapping[str, float | str], origin: str) -> None:
        """A change that the run itself makes, which is logged and stored as a command is."""
        obstacle, self.obstacle = self.obstacle, None
        self._carry_out(name, values, origin, lambda: (name, dict(values)))
        self.obstacle = obstacle

    def value(self, name: str, key: str) -> Setting:
        """A key's value in force, counting commands that wait for the next tick."""
        number, posted = self._posted.get((name, key), (0, None))
        if not self.runtime.is_applied(number):
            return posted
        return self.runtime.machine.setting(name, key)

    def present(self, name: str) -> Block:
        """A block as it stands now, after events and commands."""
        config, machine = self.runtime.config, self.runtime.machine
        block = config.blocks[name]
        now: dict[str, object] = {}
        for key in machine.writable(name):
            try:
                before = lookup(block, key)
            except AttributeError:  # a register that is no key of the config
                continue
            value = self.value(name, key)
            follows = key in ("manual", "local_setpoint", "pid.bias", "command", *BUTTONS)
            if follows or key.startswith("relay.") or value == before:
                continue
            pair, _, end = key.rpartition(".")
            if before is not None:
                now[key] = bool(value) if isinstance(before, bool) else value
            elif machine.is_set(name, key, value) and end in ("0", "1"):  # a range, new as a whole
                now[pair] = [self.value(name, f"{pair}.{i}") for i in (0, 1)]
            elif machine.is_set(name, key, value):
                now[key] = value
        return config.changed_block(name, block, now) if now else block

    def _carry_out(
        self, target: str, command: object, origin: str, check: Callable[[], tuple[str, Checked]]
    ) -> Reply:
        reply: Reply = {"ok": True}
        before: Checked = {}
        try:
            if self.obstacle:
                raise InputError(self.obstacle)
            name, values = check()
            machine = self.runtime.machine
            writes = [w for k, v in values.items() for w in machine.writes(name, k, v)]
            if "mode" in values and machine.can_write(name, SWITCHED_OFF):
                writes += machine.writes(name, SWITCHED_OFF, values["mode"] == "off")
            before = {key: self.value(name, key) for key in values}
            number = self.runtime.post(writes)
            self._posted |= {(name, key): (number, value) for key, value in values.items()}
            reply["applied"] = values
            if warning := next(self._warnings(name, values), None):
                reply["warning"] = warning
                log.warning("%s: %s", self.runtime.config.path_of(name), warning)
        except InputError as error:
            reply = {"ok": False, "error": str(error)}
        except RecursionError:
            reply = {"ok": False, "error": "the command is nested too deeply"}
        text = _shown(command)
        outcome = "applied" if reply["ok"] else f"refused: {reply['error']}"
        log.info("command from %s to %s %s %s", origin, ascii(str(target)[:80]), text, outcome)
        self.tell({**reply, "origin": origin, "target": target, "command": text, "before": before})
        return reply

    def tell(self, record: CommandRecord) -> None:
        for listener in self.listeners:
            listener(record)

    def _warnings(self, name: str, values: Checked) -> Iterator[str]:
        """What a command that has been taken may not do as its sender expects."""
        config, frame = self.runtime.config, self.runtime.latest()
        block = config.blocks[name]
        if "manual" in values and frame:
            if frame[f"{name}.tripped"]:
                yield "it is tripped, so the manual output is dropped; send it after the reset"
            elif frame[f"{name}.tracking"] and frame[f"{name}.mode"] == MANUAL:
                yield "it is tracking its secondary, so the manual output is dropped"
        if values.get("mode") == "off":
            yield from left_running(config, name)
        for key in values.keys() & {"setpoint", "local_setpoint", block.KNOB}:
            blocks = {**config.blocks, name: block.model_copy(update={key: values[key]})}
            for other in cascade.followers(name, blocks) if key == block.KNOB else [name]:
                known = set(config.blocks[other].risks(config.blocks))
                yield from (risk for risk in blocks[other].risks(blocks) if risk not in known)

    def _operator(self, name: str, command: object) -> tuple[str, Checked]:
        config = self.runtime.config
        if name not in config.blocks:
            raise InputError(f"there is no {name[:80]!r}; {nearest(name, config.blocks)}")
        if not isinstance(command, dict) or not command:
            raise InputError('a command is a JSON object, such as {"setpoint": 75}')
        command = {str(key).lower(): value for key, value in command.items()}
        if "autotune" in command:
            return name, self._autotune(name, command)
        for key, value in command.items():
            if key not in OPERATOR_KEYS:
                if key in type(config.blocks[name]).model_fields and key not in _PUBLISHED_AS:
                    raise InputError(f"{key}: no command sets this; change it in the file")
                known = config.blocks[name].COMMANDS or OPERATOR_KEYS
                hint = nearest(_PUBLISHED_AS.get(key, key), known)
                raise InputError(f"unknown key {key[:80]!r}; {hint}")
            if key not in config.blocks[name].COMMANDS:
                raise InputError(f"{key}: {config.path_of(name)} has no such setting")
            if value is None and key not in ("ti", "td"):
                raise InputError(f"{key}: must have a value")
            if key in BUTTONS and value is not True:
                raise InputError(f"{key}: must be true")
        block = self.present(name)
        if "reset_trip" in command:
            self._check_reset(name, block)
        if name in config.loop:
            command = self._for_loop(name, cast(Loop, block), command)
        checked, frame = self._checked(name, command, block), self.runtime.latest()
        if "command" in checked:
            waiting = self.value(name, "command")
            if waiting != "none" and checked["command"] != "abort":
                raise InputError(f"command: {waiting} waits for the next tick; send it after that")
            if frame and (why := block.obstacle(name, checked["command"], frame)):
                raise InputError(f"command: {why}")
        for key, value in list(checked.items()):
            checked |= block.implied(key, value)
        return name, checked

    def _check_reset(self, name: str, block: Block) -> None:
        frame = self.runtime.latest()
        if not frame or not frame[f"{name}.tripped"]:
            return
        if cause := block.standing_cause(name, frame, self.runtime.config.blocks):
            is_trip = cause.endswith(".tripped") or cause.startswith("the trip")
            mend = "reset that first" if is_trip else "reset once it has cleared"
            raise InputError(f"reset_trip: {cause} is still active; {mend}")

    def _autotune(self, name: str, command: dict[str, object]) -> Checked:
        if name not in self.runtime.config.loop:
            raise InputError("autotune: only a loop can be tuned")
        loop = cast(Loop, self.present(name))
        values = self.autotuning.keys(name, loop, command)
        if "kc" in values:
            values = self._checked(name, self._for_loop(name, loop, dict(values)), loop)
        self.autotuning.done(name, str(command["autotune"]))
        return values

    def _for_loop(self, name: str, loop: Loop, command: dict[str, object]) -> dict[str, object]:
        if "manual" in command and self.autotuning.is_testing(name):
            raise InputError(
                'manual: a relay test has the output; send {"autotune": "abort"} first'
            )
        if "manual" in command and str(command.get("mode", loop.mode)).lower() != "manual":
            raise InputError('manual: the loop is not in manual; send "mode": "manual" with it')
        if "setpoint" in command and loop.is_remote:
            if command.get("cascade", loop.cascade):
                raise InputError(
                    f'setpoint: it comes from {loop.setpoint}; send "cascade": false with it'
                )
            command["local_setpoint"] = command.pop("setpoint")
        gains = {key: command.pop(key) for key in GAINS if key in command}
        if gains:
            if loop.schedule and gains.keys() & {*loop.schedule.keys, *PARALLEL, "band"}:
                raise InputError("the loop's schedule sets that gain; change it in the file")
            tuning = retuned(loop.pid, gains)
            spelled = (k for k in GAINS if getattr(tuning, k) != getattr(loop.pid, k) or k in gains)
            machine = self.runtime.machine
            for key in spelled:
                if getattr(tuning, key) is not None or machine.can_write(name, f"pid.{key}"):
                    command[f"pid.{key}"] = getattr(tuning, key)
        return command

    def _checked(self, name: str, values: Mapping[str, object], block: Block) -> Checked:
        """The values as the block's declaration reads them."""
        changed = self.runtime.config.changed_block(name, block, values)
        checked: Checked = {}
        for key in values:
            value = lookup(changed, key)
            checked |= dict(leaves(value, key + ".")) if isinstance(value, tuple) else {key: value}
            if isinstance(value, SignalName) or isinstance(lookup(block, key), SignalName):
                raise InputError(f"{key}: must be a number; the wiring cannot change in a run")
        return checked


def _shown(command: object) -> str:
    try:
        return json.dumps(command, default=str)[:200]
    except (ValueError, RecursionError):
        return "..."
