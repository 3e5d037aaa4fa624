"""Loops in deviation variables, as textbooks write them."""

import control
import numpy as np
import pytest
from pytest import approx

import softpid
from support import config, event


def textbook(change, **keys):
    plant = {"model": "transfer", "paths": {"u": "1.5/((5s+1)(2s+1))", "d": "0.7/(5s+1)"}}
    return config(
        tick=0.005,
        duration=40,
        plant={"g": plant | {"inputs": {"u": "C.out", "d": 0}}},
        loop={"C": {"pv": "g.y", "setpoint": 0, "pid": {"kc": 2, "ti": 6}} | keys},
        event=[change],
    )


@pytest.mark.parametrize("size", [1, -1, 500])
@pytest.mark.parametrize("path", ["plant.g.inputs.d", "loop.C.setpoint"])
def test_steps_of_any_size_and_sign_give_the_linear_response(path, size, caplog):
    s = control.tf("s")
    around = 2 * (1 + 1 / (6 * s)) * 1.5 / ((5 * s + 1) * (2 * s + 1))
    closed = (around if "loop" in path else 0.7 / (5 * s + 1)) * control.feedback(1, around)
    result = softpid.simulate(textbook(event(0, path, size), deviation=True))
    expected = size * control.step_response(closed, result.time).outputs
    assert result["C.pv"] == approx(expected, abs=2e-3 * abs(size))
    assert (result["C.quality"] == 0).all() and "WARNING" not in caplog.text


def test_limits_that_are_given_still_hold():
    pid = {"kc": 2, "ti": 6, "limits": [-0.3, 0.3]}
    result = softpid.simulate(textbook(event(0, "plant.g.inputs.d", 1), deviation=True, pid=pid))
    assert np.min(result["C.out"]) == -0.3


def test_without_it_the_hint_names_it(caplog):
    softpid.simulate(textbook(event(1, "plant.g.inputs.d", 1)))
    assert "deviation = true" in caplog.text
    with pytest.raises(softpid.InputError, match="deviation = true"):
        textbook(event(1, "loop.C.setpoint", -1))


def test_it_never_drives_a_device():
    system = textbook(event(1, "plant.g.inputs.d", 1), deviation=True)
    with pytest.raises(softpid.InputError, match="simulation only"):
        system.with_values({"output.o": {"from": "C.out", "topic": "heater"}})
