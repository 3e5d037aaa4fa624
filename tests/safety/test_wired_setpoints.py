"""A setpoint that comes from a device."""

import pytest

import softpid
from support import config


def remote(section):
    table = {"pid": {"kc": 2}} if section == "loop" else {"type": "on_off", "hysteresis": 1}
    inputs = {name: {"topic": name} for name in ("probe", "wish")}
    return config(input=inputs, **{section: {"C": table | {"pv": "probe", "setpoint": "wish"}}})


def test_the_scores_count_from_the_first_setpoint():
    run = softpid.Simulation(remote("loop"))
    run.feed("probe", 40)
    run.step(3)
    run.feed("wish", 47)
    run.step(5)
    assert run.loops["C"]["iae"] == 5 * 7


@pytest.mark.parametrize("section", ["loop", "block"])
def test_a_cold_start_warns_that_it_works_to_the_last_one(section, start):
    for outage, warns in ((0, False), (5, False), (1e5, True)):
        run = start(remote(section), outage)
        run.tick(probe=40, wish=60)
        run.stop()
        assert ("works to the last one, 60" in run.note) == warns
