"""The wiring as a function-block diagram: signals flow to the right, and feedback runs below."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from graphlib import TopologicalSorter
from itertools import pairwise
from typing import NamedTuple, TypedDict

from softpid.blocks.keys import SignalName
from softpid.config.model import Config
from softpid.web.pens import full_name, kind

WIDTH, HEAD, ROW, TRACK, MARGIN = 204, 40, 20, 12, 18
Point = tuple[int, int]


class Wire(NamedTuple):
    signal: SignalName
    target: str
    label: str


class Route(TypedDict):
    signal: str
    to: str
    label: str
    points: list[Point]


@dataclass
class Box:
    """Inputs lie on whole rows and outputs on half rows, so two wires never share a line."""

    name: str
    kind: str
    inputs: dict[str, str] = field(default_factory=dict)  # the signal at each label
    outputs: dict[str, str] = field(default_factory=dict)
    column: int = 0
    x: int = 0
    y: int = 0

    @property
    def height(self) -> int:
        return HEAD + ROW * (len(self.inputs) + len(self.outputs)) + ROW * 3 // 4

    def inlet(self, label: str) -> int:
        return self.y + HEAD + ROW // 2 + ROW * list(self.inputs).index(label)

    def outlet(self, signal: str) -> int:
        row = len(self.inputs) + list(self.outputs.values()).index(signal)
        return self.y + HEAD + ROW + ROW * row


def draw(config: Config, systems: Sequence[Sequence[str]]) -> tuple[dict[str, object], list[str]]:
    """Boxes and wires, in pixels, and their signals. Each system lies below the one before."""
    placed: list[Box] = []
    routed: list[Route] = []
    width = height = 0
    for names in systems:
        boxes, wires = _parts(config, names)
        _rank(boxes, wires)
        routes, right, bottom = _route(boxes, wires, _stack(boxes, wires, height))
        placed += boxes.values()
        routed += routes
        width, height = max(width, right), bottom + ROW
    rows = (signal for box in placed for signal in (*box.inputs.values(), *box.outputs.values()))
    signals = list(dict.fromkeys(rows))
    parts = {"boxes": [_described(config, box) for box in placed], "wires": routed}
    size = {"width": width, "height": height}
    return {**parts, "joints": _joints(routed), **size, "signals": signals}, signals


def _parts(config: Config, names: Sequence[str]) -> tuple[dict[str, Box], list[Wire]]:
    boxes = {name: Box(name, kind(config, name)) for name in names}
    wires = []
    for name in names:
        block, box = config.blocks[name], boxes[name]
        shown = {SignalName(s).port: s for s in block.pens(name).values()}
        if plant := config.plant.get(name):
            box.kind = f"plant: {plant.model}"
            used = (key for key in plant.inputs if plant.inputs[key] != plant.input_defaults[key])
            box.inputs = {key: f"{name}.{key}" for key in used}
        elif "sp" in shown:
            box.inputs = {"setpoint": shown.pop("sp"), "pv": shown.pop("pv")}
        box.outputs = {k or "reading": s for k, s in shown.items() if SignalName(s).block == name}
        for key, signal in block.wires():
            label = key.removeprefix("inputs.")
            label = f"input {int(label) + 1}" if label.isdecimal() else label
            box.inputs.setdefault(label, signal)
            wires.append(Wire(signal, name, label))
    for name, output in config.output.items():
        if output.source.block in boxes:
            boxes[f"output.{name}"] = Box(name, "output", {"from": output.source})
            wires.append(Wire(output.source, f"output.{name}", "from"))
    for signal, _, _ in wires:
        boxes[signal.block].outputs[signal.port or "reading"] = full_name(signal.block, signal.port)
    return boxes, wires


def _rank(boxes: dict[str, Box], wires: list[Wire]) -> None:
    """Give each box a column. A loop is cut where it is measured."""
    feeds: dict[str, list[str]] = {name: [] for name in boxes}

    def reaches(start: str, goal: str) -> bool:
        found, edge = {start}, {start}
        while edge := {other for name in edge for other in feeds[name]} - found:
            found |= edge
        return goal in found

    def lateness(wire: Wire) -> tuple[bool, bool, bool]:
        is_measurement = boxes[wire.signal.block].kind.startswith(("plant", "sensor"))
        return wire.label == "pv", is_measurement, wire.label not in ("setpoint", "input")

    for signal, target, _ in sorted(wires, key=lateness):
        if target not in feeds[signal.block] and not reaches(target, signal.block):
            feeds[signal.block].append(target)
    last_first = list(TopologicalSorter(feeds).static_order())
    for name in reversed(last_first):
        for target in feeds[name]:
            boxes[target].column = max(boxes[target].column, boxes[name].column + 1)
    fed = {target for targets in feeds.values() for target in targets}
    for name in last_first:  # a source sits beside what it feeds
        if feeds[name] and name not in fed:
            boxes[name].column = min(boxes[target].column for target in feeds[name]) - 1


def _stack(boxes: dict[str, Box], wires: list[Wire], top: int) -> int:
    """Order each column as its sources are ordered. Returns the lowest edge."""
    sources = defaultdict(list)
    for signal, target, _ in wires:
        if boxes[signal.block].column < boxes[target].column:
            sources[target].append(boxes[signal.block])
    bottom = top
    for column in sorted({box.column for box in boxes.values()}):
        names = [name for name, box in boxes.items() if box.column == column]
        names.sort(key=lambda k: sum(box.y for box in sources[k]) / max(len(sources[k]), 1))
        y = top + 2
        for name in names:
            boxes[name].y = y
            bottom = max(bottom, y + boxes[name].height)
            y += (boxes[name].height // ROW + 2) * ROW
    return bottom


def _route(boxes: dict[str, Box], wires: list[Wire], bottom: int) -> tuple[list[Route], int, int]:
    """Each signal has its own upright track in each gap it uses, and its own lane below."""
    gaps: dict[int, dict[str, tuple[int, int]]] = defaultdict(dict)  # left of each column
    reach: dict[str, int] = {}
    for signal, name, label in wires:
        source, target = boxes[signal.block], boxes[name]
        start, end = source.outlet(signal), target.inlet(label)
        if target.column == source.column + 1:
            gaps[target.column].setdefault(signal, (1, start if end < start else -start))
        else:
            gaps[source.column + 1][signal] = (0, -start)
            gaps[target.column].setdefault(signal, (2, end))
            reach[signal] = max(reach.get(signal, 0), abs(target.column - source.column))
    shortest_first = sorted(reach, key=reach.__getitem__)
    lanes = {signal: bottom + MARGIN + TRACK * i for i, signal in enumerate(shortest_first)}
    tracks: dict[tuple[int, str], int] = {}
    columns = max(box.column for box in boxes.values()) + 1
    lefts, x = [], 2
    for column in range(columns + 1):
        x += MARGIN * (column > 0)
        for signal_name in sorted(gaps[column], key=gaps[column].__getitem__):
            tracks[column, signal_name] = x
            x += TRACK
        x += MARGIN - TRACK // 2 if gaps[column] and column < columns else 0
        lefts.append(x)
        x += WIDTH
    for box in boxes.values():
        box.x = lefts[box.column]

    routes: list[Route] = []
    for signal, name, label in wires:
        source, target = boxes[signal.block], boxes[name]
        start, end = source.outlet(signal), target.inlet(label)
        leave, enter = tracks[source.column + 1, signal], tracks[target.column, signal]
        detour = [] if leave == enter else [(leave, lanes[signal]), (enter, lanes[signal])]
        points = [(source.x + WIDTH, start), (leave, start), *detour, (enter, end), (target.x, end)]
        routes.append({"signal": signal, "to": target.name, "label": label, "points": points})
    return routes, lefts[-1], max([bottom, *lanes.values()])


def _joints(routes: list[Route]) -> list[Point]:
    """Where a signal branches, which a dot tells apart from a crossing."""
    segments: dict[str, set[tuple[Point, Point]]] = defaultdict(set)
    for route in routes:
        segments[route["signal"]] |= {(min(pair), max(pair)) for pair in pairwise(route["points"])}
    joints = []
    for net in segments.values():
        for x, y in sorted({point for segment in net for point in segment}):
            touching = [(a, b) for a, b in net if a[0] <= x <= b[0] and a[1] <= y <= b[1]]
            ends = (end for segment in touching for end in segment if end != (x, y))
            if len({(a > x, a < x, b > y, b < y) for a, b in ends}) > 2:
                joints.append((x, y))
    return joints


def _described(config: Config, box: Box) -> dict[str, object]:
    def row(label: str, signal: str, y: int) -> dict[str, object]:
        unit, span = config.scale(signal)
        return {"label": label, "signal": signal, "y": y, "unit": unit, "range": span}

    return {
        **{key: getattr(box, key) for key in ("name", "kind", "x", "y", "height")},
        "width": WIDTH,
        "inputs": [row(label, s, box.inlet(label)) for label, s in box.inputs.items()],
        "outputs": [row(label, s, box.outlet(s)) for label, s in box.outputs.items()],
    }
