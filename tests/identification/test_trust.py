"""A model is right, or says that it is not, on records that are not of its own kind."""

import numpy as np
import pytest
from pytest import approx

import softpid
from support.records import KINDS, UP_AND_BACK, figures, record, score


def identify(columns, **keys):
    return softpid.identify(columns, input="OP", output="PV", **keys)


def test_a_part_of_the_corpus():
    found = figures([score(kind, seed) for kind in KINDS for seed in range(5)])
    assert (found["wrong sign"], found["unexcited"], found["tuning stable"]) == (0, 0, 100)
    assert found["gain within 25%"] >= 97 and found["interval holds the gain"] >= 88
    assert found["step tests"] >= 95 and found["up and back"] >= 80


@pytest.mark.parametrize("keys", [{}, {"setpoint": "SP"}])
def test_a_loop_in_auto_is_noticed_and_needs_a_moving_setpoint(keys):
    columns, plant = record(UP_AND_BACK, 7)
    found = identify(columns, **keys)
    assert found.in_auto and "in auto" in found.reason and "Something else" in found.reason
    assert found.reliable and found.gain == approx(plant.gain, rel=0.05)
    still = identify(record("auto, loads alone", 7)[0], **keys)
    assert not still.reliable and "setpoint stood still" in still.warnings[0]
    assert not identify(record("third order", 7)[0]).in_auto


@pytest.mark.parametrize("seed", range(4))
def test_a_converter_step_before_the_move_buys_no_initial_state(seed):
    columns, plant = record("third order", seed)
    step = abs(plant.gain) * np.ptp(columns["OP"]) / 35
    first = int(np.argmax(columns["OP"] != columns["OP"][0]))
    columns = {name: values[first - 10 :] for name, values in columns.items()}
    columns["PV"] = step * (np.round(columns["PV"] / step) - (np.arange(len(columns["PV"])) < 3))
    for dropped in (0, 3):
        found = identify({name: values[dropped:] for name, values in columns.items()})
        assert found.reliable and found.at_rest and found.gain == approx(plant.gain, rel=0.06)


def test_an_integrator_always_comes_with_its_caution():
    time = np.arange(160.0)
    pulse = 40.0 * ((time >= 10) & (time < 60))
    found = identify({"time": time, "OP": pulse, "PV": 45 + 0.002 * np.cumsum(pulse)})
    assert found.model == "integrating" and "slow lag" in found.warnings[0]
