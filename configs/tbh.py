"""A controller of your own: take back half."""

from softpid_plants import Controller, Ports, quantity


class TakeBackHalf(Controller):
    """An integrator that, whenever the error changes sign, goes halfway back to the last time."""

    gain: float = quantity("%/s for each unit", "of the error", 0.01, gt=0)

    class State(Ports):
        out: float = 0.0
        at_crossing: float = 0.0
        error: float = 0.0

    def step(self, state, u, y):
        error = u.sp - u.pv
        state.out = min(max(state.out + self.gain * error * u.dt, 0.0), 100.0)
        if error * state.error < 0:
            state.out = state.at_crossing = (state.out + state.at_crossing) / 2
        state.error = error
        y.out = state.out
