"""Real exports, against values computed without softpid."""

import pytest

import softpid


@pytest.mark.parametrize(
    ("name", "iae", "travel", "steps"),
    [("stiction", 2190, 23.82, [0.5, 4]), ("no_stiction", 3200, 88.38, [])],
)
def test_flow_loops(shared, name, iae, travel, steps):
    found = softpid.assess(shared / f"plant_flow_{name}.txt", pv="PV", sp="SV", out="MV")
    read = found.to_dict()["read"]
    assert (read["rows"], read["dt"]) == (751, 10)
    assert (found.iae, found.travel) == pytest.approx((iae, travel), rel=0.002)
    assert [step.size for step in found.steps] == pytest.approx(steps, rel=0.01)


def test_a_house(shared):
    file = shared / "homeassistant_house.csv"
    for time in (None, "time_local"):
        found = softpid.assess(file, pv="indoor_temp", sp="target_temp", out="hvac_mode", time=time)
        assert found.to_dict()["read"]["dt"] == 60
