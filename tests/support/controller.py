"""The controller's kernel, called as plain Python."""

import dataclasses
import math

from softpid.blocks.loop import modes
from softpid.blocks.loop import pid_records as pid
from softpid.blocks.ports import BAD

DT = 0.5
STEP = 0.1 * DT * 5  # ki · dt · e, for an error of 5
STEADY = {"step": modes.regulate}  # a loop that nothing can disturb


class Controller:
    """At rest at 40%, with its setpoint and its PV at 50."""

    def __init__(self, first=(), step=None, **keys):
        self.step = step or modes.step
        keys = {"kp": 2, "ki": 0.1, "bias": 40, "low": 10, "high": 90, "safe_output": 5} | keys
        self.p, self.at_rest = pid.Parameters(**keys), pid.Outputs()
        self.state = pid.State(output=40, manual=40)
        modes.rest(self.p, self.state, self.inputs(dict(first)), self.at_rest)

    def inputs(self, given):
        return pid.Inputs(**{"sp": 50, "pv": 50, "dt": DT} | given)

    def scan(self, count=1, **given):
        for _ in range(count):
            out = pid.Outputs()
            self.step(self.p, self.state, self.inputs(given), out)
        return out

    def out(self, count=1, **given):
        return self.scan(count, **given).out

    def tune(self, **keys):
        self.p = dataclasses.replace(self.p, **keys)


def waiting(resume=math.nan, **keys):
    """On a real device, before its first reading."""
    loop = Controller({"pv_quality": BAD}, **keys)
    loop.state.output, loop.state.resume = 5, resume
    return loop
