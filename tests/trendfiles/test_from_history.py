import pytest

import softpid
from support import config, event, transfer


@pytest.fixture
def system():
    return config(
        plant={"p": transfer("2.5 exp(-12.4s)/(40s+1)", "FIC1.valve")},
        loop={"FIC1": {"pv": "p.y", "setpoint": 50, "pid": {"kc": 0.7, "ti": 40}}},
        event=[event(60, "loop.FIC1.setpoint", 60)],
    )


def test_a_run_is_identified_and_assessed_from_its_history(system, tmp_path):
    softpid.run(system, run_for=1.5, speed=200, history=(file := tmp_path / "run.db"))
    found = softpid.identify(file, input="FIC1.out", output="fic1.pv")
    assert (found.gain, found.tau, found.delay) == pytest.approx((2.5, 40, 12.4), rel=0.05)
    scores = softpid.assess(file, pv="pv", sp="sp", out="out")
    (step,) = scores.steps
    assert scores.travel < 24  # which is what the stop alone would add
    assert (step.size, step.offset) == pytest.approx((10, 0), abs=0.5)
    with pytest.raises(softpid.InputError, match=r"no signal 'level'.*'FIC1.pv'"):
        softpid.assess(file, pv="level", sp="sp", out="out")
