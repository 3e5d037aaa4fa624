from itertools import combinations, pairwise

import pytest

import softpid
from softpid.engine.building.systems import systems
from softpid.web.diagram import draw
from support import CONFIGS, config
from web.rig import cascade


def drawn(system):
    return draw(system, [one.blocks for one in systems(system)])[0]


def overlap(first, second):
    """Of two rectangles (left, top, right, bottom), across and down. Below 0 they are apart."""
    return [min(first[i + 2], second[i + 2]) - max(first[i], second[i]) for i in (0, 1)]


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.toml")), ids=lambda path: path.stem)
def test_every_example_is_drawn_whole_and_legibly(path):
    system = softpid.load(path)
    drawing = drawn(system)
    assert {box["name"] for box in drawing["boxes"]} == {*system.blocks, *system.output}
    wires = [(signal, name) for name, block in system.blocks.items() for _, signal in block.wires()]
    wires += [(output.source, name) for name, output in system.output.items()]
    assert {(wire["signal"], wire["to"]) for wire in drawing["wires"]} == set(wires)
    rows = [row for box in drawing["boxes"] for row in box["inputs"] + box["outputs"]]
    assert {row["signal"] for row in rows} <= set(system.signals(extras=True))

    boxes = [(b["x"], b["y"], b["x"] + b["width"], b["y"] + b["height"]) for b in drawing["boxes"]]
    lines = [
        (wire["signal"], (*min(pair), *max(pair)))
        for wire in drawing["wires"]
        for pair in pairwise(wire["points"])
    ]
    for shape in boxes + [line for _, line in lines]:
        assert 0 <= shape[0] <= shape[2] <= drawing["width"]
        assert 0 <= shape[1] <= shape[3] <= drawing["height"]
    for first, second in combinations(boxes, 2):
        assert min(overlap(first, second)) < 0
    for _, line in lines:  # a wire touches a box only end-on
        assert all(min(shared := overlap(line, box)) < 0 or shared == [0, 0] for box in boxes)
    for (one, first), (other, second) in combinations(lines, 2):  # two signals only ever cross
        shared = overlap(first, second)
        assert one == other or min(shared) < 0 or shared == [0, 0]


def test_a_cascade_reads_from_left_to_right():
    drawing = drawn(cascade())
    boxes = sorted(drawing["boxes"], key=lambda box: box["x"])
    assert [box["name"] for box in boxes] == ["outer", "inner", "jacket", "vessel"]
    assert len(drawing["joints"]) == 1  # the jacket feeds both the vessel and the inner loop


def test_devices_stand_at_both_ends():
    system = config(
        input={"probe": {"topic": "in"}},
        loop={"TIC1": {"pv": "probe", "setpoint": 60, "pid": {"kc": 2}}},
        output={"TIC1": {"from": "TIC1.out", "topic": "out"}},
    )
    boxes = sorted(drawn(system)["boxes"], key=lambda box: box["x"])
    assert [box["kind"] for box in boxes] == ["input", "loop", "output"]
