"""A whole config: its tables, checked against each other."""

import re
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, PrivateAttr, SkipValidation

from softpid.blocks.block import AnyBlock, Block
from softpid.blocks.catalog import BLOCKS
from softpid.blocks.field.external import External
from softpid.blocks.field.sensor import SensorBlock
from softpid.blocks.field.valve import ValveBlock
from softpid.blocks.keys import Duration, Period, SignalName
from softpid.blocks.loop.loop import Loop
from softpid.blocks.plants.plant import PlantBlock
from softpid.blocks.ports import Scale
from softpid.blocks.spans import Span
from softpid.blocks.tables import leaves, lookup
from softpid.config import paths
from softpid.config.constants import with_value_blocks
from softpid.config.devices import Input, Mqtt, Output
from softpid.config.events import Change, Event
from softpid.config.link_faults import LinkChange
from softpid.config.messages import validate
from softpid.config.modbus import Modbus, check_map
from softpid.config.plant_files import find_block, find_model, name_for
from softpid.config.plausible import plausible_spans
from softpid.config.retention import History
from softpid.config.scenarios import MAX_SCENARIOS, Scenario
from softpid.config.ticks import last_tick
from softpid.config.timeline import timeline
from softpid.errors import InputError, nearest, placed, show_duration
from softpid_plants.declare import Table

VERSION = 1
MAX_BLOCKS = 20_000
MAX_EVENTS = 20_000
MAX_TICKS = 10**10
SECTIONS = ("plant", "loop", "sensor", "valve", "block", "input", "external")
_NAME = re.compile(r"[^\W\d][\w-]{0,63}|\d[\w-]{0,62}[^\W\d][\w-]{0,62}")
_RESERVED = ("status", "scan")  # topics beside the loops'


class Config(Table):
    """A control system. Make one with `softpid.load` or `Config.from_dict`.

    For example:

        config = softpid.load("heated_tank.toml")
        slower = config.with_values({"loop.TIC101.pid.kc": 4})
        print(slower.loop["TIC101"].pid.kc, slower.to_dict())
    """

    version: Literal[1] = Field(1, description="the version of this file format")
    name: str = Field("softpid", description="used in topics; by default the file's stem")
    tick: Period = Field(description="the period of the scan")
    duration: Duration | None = Field(None, description="how long `simulate` runs")
    tolerance: float = Field(
        1e-9, ge=1e-13, le=1e-2, description="relative error of each step of a nonlinear plant"
    )
    plant: dict[str, SkipValidation[PlantBlock]] = Field({}, description="simulated plants")
    loop: dict[str, Loop] = Field({}, description="control loops")
    sensor: dict[str, SensorBlock] = Field({}, description="transmitters outside a loop")
    valve: dict[str, ValveBlock] = Field({}, description="valves outside a loop")
    block: dict[str, SkipValidation[Block]] = Field({}, description="other blocks, by `type`")
    input: dict[str, Input] = Field({}, description="readings from devices")
    output: dict[str, Output] = Field({}, description="signals sent to devices")
    external: dict[str, External] = Field({}, description="controllers outside softpid")
    mqtt: Mqtt | None = Field(None, description="the broker")
    modbus: dict[str, Modbus] = Field({}, description="Modbus units")
    history: History = Field(default_factory=History, description="what `--history` keeps")
    event: list[Event] = Field([], max_length=MAX_EVENTS, description="changes during the run")
    scenario: list[Scenario] = Field([], max_length=MAX_SCENARIOS, description="for `softpid test`")

    _folder: Path = PrivateAttr(Path())
    _source: str = PrivateAttr("")
    _blocks: dict[str, Block] = PrivateAttr({})
    _scored: dict[str, Block] = PrivateAttr({})
    _sections: dict[str, str] = PrivateAttr({})
    _changes: list[Change] = PrivateAttr([])
    _link_changes: dict[str, list[LinkChange]] = PrivateAttr({})
    _plausible: dict[str, Span] = PrivateAttr({})

    @classmethod
    def from_dict(
        cls, document: Mapping[str, object], *, folder: str | Path = ".", source: str = ""
    ) -> "Config":
        """Check a config given as a dict. Plant files are looked for in `folder`."""
        try:
            document = {
                k: int(v) if k == "version" and v == "1" else v for k, v in document.items()
            }
            version = document.get("version", VERSION)
            if isinstance(version, int) and version > VERSION:
                raise InputError(f"version: format {version} needs a newer softpid; upgrade it")
            config = validate(cls, with_value_blocks(document))
            config._folder, config._source = Path(folder).absolute(), source
            config._collect()
            config._connect()
            check_map(config.modbus, config.input, config.output)
            config._check_together()
            config._check_forgotten()
        except InputError as error:
            raise InputError(placed(source, error)) from None
        return config

    def __reduce__(self) -> tuple[Any, ...]:
        """Its plants' classes are made as it is read, so a pickle holds its keys."""
        return partial(Config.from_dict, folder=self.folder, source=self.source), (self.to_dict(),)

    def to_dict(self) -> dict[str, Any]:
        """The keys that were given, as plain values, with durations in seconds."""
        return dict(paths.plain(self))

    def with_values(self, values: Mapping[str, object]) -> "Config":
        """A checked copy with each path set to its value, or left out for None."""
        with suppress(InputError):  # the long way has the message
            if config := self._with_numbers(values):
                return config
        document = self.to_dict()
        for path, value in values.items():
            paths.assign(self, document, paths.split(path), value)
        return Config.from_dict(document, folder=self.folder, source=self.source)

    def _with_numbers(self, values: Mapping[str, object]) -> "Config | None":
        """For numbers in place of numbers: the blocks that keep theirs are not checked again."""
        edits: dict[str, dict[str, object]] = {}
        for path, value in values.items():
            section, _, rest = path.partition(".")
            name, _, key = rest.partition(".")
            if self._sections.get(name) != section or section == "input":
                return None
            if isinstance(value, bool) or not isinstance(value, float | int):
                return None
            edits.setdefault(name, {})[key] = value
        config = self.model_copy()
        config._blocks = blocks = dict(self._blocks)
        for name, keys in edits.items():
            block, section = self.changed_block(name, blocks[name], keys), self._sections[name]
            if [*block.wires()] != [*blocks[name].wires()]:
                return None
            blocks[name], vars(config)[section] = block, getattr(config, section) | {name: block}
        config._scored = {name: blocks[name] for name in self._scored}
        config._check_together()
        return config

    def _check_together(self) -> None:
        self._check_run()
        self._check_structure()
        self._changes, self._link_changes = timeline(self)
        self._plausible = plausible_spans(self.blocks) if self.input else {}

    def in_order_of(self, other: "Config") -> "Config":
        """The same config, with its blocks and outputs in the order that another has them."""
        document = self.to_dict()
        for section in document.keys() & {*SECTIONS, "output"}:
            tables = document[section]
            document[section] = {
                k: tables[k] for k in getattr(other, section) if k in tables
            } | tables
        return Config.from_dict(document, folder=self.folder, source=self.source)

    @property
    def folder(self) -> Path:
        return self._folder

    @property
    def source(self) -> str:
        """The file that this came from, for messages."""
        return self._source

    @property
    def blocks(self) -> Mapping[str, Block]:
        """Everything that gives signals, by name."""
        return self._blocks

    @property
    def changes(self) -> list[Change]:
        """The events as changes of single values, in the order that they apply."""
        return self._changes

    @property
    def link_changes(self) -> Mapping[str, list[LinkChange]]:
        """For each input or output with simulated faults, by its path: those faults over time."""
        return self._link_changes

    @property
    def has_topics(self) -> bool:
        return any(keys.topic for keys in (*self.input.values(), *self.output.values()))

    @property
    def scored(self) -> Mapping[str, Block]:
        """The controllers that have scores."""
        return self._scored

    @property
    def plausible(self) -> Mapping[str, Span]:
        """What each input that something measures can be expected to read."""
        return self._plausible

    @property
    def ticks(self) -> int:
        """The number of the last tick of a simulation."""
        if self.duration is None:
            raise InputError(
                f"{self.source or 'config'}: duration is needed to simulate; "
                'add one, as in duration = "10 min"'
            )
        return int(last_tick(self.duration, self.tick))

    def path_of(self, block: str) -> str:
        return f"{self._sections[block]}.{block}"

    def locate(self, path: str) -> tuple[str, str]:
        """The block that a path points into, and the key within it, as the config spells them."""
        section, *rest = paths.split(path)
        if section.lower() not in SECTIONS or len(rest) < 2:
            raise InputError(f"{path}: expected a key of a block, such as loop.TIC101.setpoint")
        blocks = getattr(self, section.lower())
        name = paths.match(rest[0], blocks)
        if name is None:
            raise InputError(f"{path}: there is no {rest[0]!r}; {nearest(rest[0], blocks)}")
        try:
            return name, ".".join(
                paths.assign(blocks[name], paths.plain(blocks[name]), rest[1:], 0)
            )
        except InputError as error:
            raise InputError(f"{self.path_of(name)}.{error}") from None

    def signal(self, name: str) -> SignalName:
        """A signal's name as the config spells it."""
        wanted = SignalName(name)
        block = paths.match(wanted.block, self._blocks)
        if block is not None and wanted.block == block and wanted.port in self._blocks[block].PORTS:
            return wanted if wanted.port else SignalName(block)
        if block is not None:
            ports = {**self._blocks[block].ports, **self._blocks[block].extras}
            port = paths.match(wanted.port, ports)
            if port is not None:
                return SignalName(f"{block}.{port}".rstrip("."))
        names = self.signals([block] if block else None)
        raise InputError(f"unknown signal {name[:80]!r}; {nearest(name, names)}")

    def signals(self, blocks: list[str] | None = None, *, extras: bool = False) -> list[str]:
        """The name of every signal."""
        every = self._blocks
        return [
            f"{name}.{port}".rstrip(".")
            for name in blocks or every
            for port in {**every[name].ports, **(every[name].extras if extras else {})}
        ]

    def scale(self, signal: str) -> Scale:
        """A signal's unit and range, as far as the config tells them."""
        wire = SignalName(signal)
        return self._blocks[wire.block].scale(wire.port, self._blocks)

    def changed_block(self, name: str, block: AnyBlock, values: Mapping[str, object]) -> AnyBlock:
        """A checked copy of one block, with values set at keys within it."""
        document = paths.plain(block)
        for key, value in values.items():
            paths.assign(block, document, paths.split(key), value)
        changed = validate(type(block), document, self.path_of(name))
        # A loop's own validation covers its numbers, and new wiring is for the caller to refuse.
        if name not in self.loop and [*changed.wires()] == [*block.wires()]:
            self._check_block(name, changed)
        return changed

    def _collect(self) -> None:
        if sum(len(getattr(self, section)) for section in SECTIONS) > MAX_BLOCKS:
            raise InputError(f"more blocks than the limit of {MAX_BLOCKS:,}")
        if not re.fullmatch(r"[^/+#$\x00-\x1f\x7f-\x9f]{1,100}", self.name):
            raise InputError(f"name: {self.name[:100]!r} goes into topics; leave out / + # and $")
        self.plant = {k: self._by_kind("plant", k, "model", v) for k, v in self.plant.items()}
        self.block = {k: self._by_kind("block", k, "type", v) for k, v in self.block.items()}
        self._blocks, self._sections = blocks, sections = {}, {}
        for section in SECTIONS:
            for name, block in getattr(self, section).items():
                if not _NAME.fullmatch(name) or (
                    section in ("loop", "external") and name in _RESERVED
                ):
                    raise InputError(
                        f"{section}.{name[:80]!r}: a name is up to 64 letters, digits, _ and -, "
                        f"has a letter, and is not {' or '.join(_RESERVED)}; rename it"
                    )
                if name in blocks:
                    raise InputError(f"{section}.{name}: {self.path_of(name)} has the same name")
                blocks[name], sections[name] = block, section
        self._scored = {name: block for name, block in blocks.items() if block.OUTPUT_CELL}
        if not blocks:
            raise InputError("there is nothing to run; add a [loop.NAME] or a [plant.NAME]")

    def _by_kind(self, section: str, name: str, key: str, table: object) -> Any:
        where = f"{section}.{name}"
        if not isinstance(table, dict):
            raise InputError(f"{where}: must be a table; start it with [{section}.NAME]")
        kind = table.get(written := paths.match(key, table))
        if isinstance(kind, type):
            kind = name_for(kind)
            table = table | {written: kind}
        if isinstance(kind, Table):
            raise InputError(f"{where}.{key}: give the class itself, with its parameters beside it")
        if not isinstance(kind, str):
            raise InputError(f'{where}.{key}: is required; add {key} = "..."')
        if section == "block" and ".py" not in kind and not kind.startswith("<"):
            known = paths.match(kind.strip(), BLOCKS)
            if known is None:
                raise InputError(f"{where}.type: unknown type {kind!r}; {nearest(kind, BLOCKS)}")
            return validate(BLOCKS[known], table, where)
        try:
            model = (find_block if section == "block" else find_model)(kind, self._folder)
        except ValueError as error:
            raise InputError(f"{where}.{key}: {error}") from None
        return validate(model, table, where)

    def _check_run(self) -> None:
        if self.duration is not None and self.ticks > MAX_TICKS:
            raise InputError(
                f"duration: {self.ticks:.3g} ticks is above the limit of {MAX_TICKS:.0e}; "
                "shorten it or lengthen the tick"
            )
        for name, block in self.block.items():
            if (self.duration or 0) > block.LONGEST:
                longest = f"{block.LONGEST / 86400:,.0f} days"
                raise InputError(f"duration: block.{name} can be simulated for {longest} at most")
        for name, loop in self.loop.items():
            if loop.deviation and (self.input or self.output):
                raise InputError(
                    f"loop.{name}.deviation: a loop without limits is for simulation only; leave "
                    "it out of a file with [input] or [output]"
                )
            ratio = (loop.every or self.tick) / self.tick
            if round(ratio) < 1 or abs(ratio - round(ratio)) > 1e-9 * ratio:
                raise InputError(
                    f"loop.{name}.every: must be a multiple of the tick, {show_duration(self.tick)}"
                )

    def _connect(self) -> None:
        """Check every wire, and spell it as its source does."""
        tables: dict[str, Table] = {self.path_of(k): block for k, block in self._blocks.items()}
        tables |= {f"output.{name}": output for name, output in self.output.items()}
        for where, table in tables.items():
            for key, wire in [(k, v) for k, v in leaves(table) if isinstance(v, SignalName)]:
                try:
                    spelled = self.signal(wire)
                except InputError as error:
                    key = "from" if isinstance(table, Output) and key == "source" else key
                    raise InputError(f"{where}.{key}: {error}") from None
                if spelled != wire:
                    above, _, last = key.rpartition(".")
                    holder = lookup(table, above) if above else table
                    store = holder if isinstance(holder, dict | list) else vars(holder)
                    store[int(last) if isinstance(store, list) else last] = spelled  # type: ignore[index]
        for output in self.output.values():
            output.read_as_logic(self._blocks[output.source.block].IS_LOGIC)

    def _check_structure(self) -> None:
        for name, block in self._blocks.items():
            self._check_block(name, block)

    def _check_block(self, name: str, block: Block) -> None:
        try:
            block.check(name, self._blocks)
        except ValueError as error:
            raise InputError(f"{self.path_of(name)}: {error}") from None

    def _check_forgotten(self) -> None:
        for name in set(self.history.forget) - self._blocks.keys():
            raise InputError(
                f"history.forget: there is no {name[:80]!r}; {nearest(name, self._blocks)}"
            )
