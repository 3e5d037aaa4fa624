"""Averaging level control: the gentlest tuning that keeps a surge tank within its swing."""

import math
from typing import Literal, TypedDict

from softpid.errors import InputError

LevelTuning = dict[Literal["kc", "ti", "time_constant", "peak", "offset"], float | None]


class LevelReport(TypedDict):
    residence_time: float
    swing: float
    flow_change: float
    p: LevelTuning
    pi: LevelTuning
    advice: list[str]


def averaging_level(residence_time: float, swing: float, flow_change: float) -> LevelReport:
    """The level may move by `swing` % of its span when the inflow steps by `flow_change` % of the
    valve's range. At the valve's full flow, the level crosses its span in `residence_time`.

    Under P control the outflow follows the inflow through 1/(s·T/kc + 1) and the level moves by
    the change over kc. Under PI with ti = 4T/kc it moves 2/e as far, and the outflow overshoots.
    """
    for value, option in ((swing, "--swing"), (flow_change, "--flow-change")):
        if value > 100:
            raise InputError(f"{option}: is a percentage, so it must be 100 or less, not {value:g}")
    kc = flow_change / swing
    kc_pi = kc * 2 / math.e
    lag, ti, peak = residence_time / kc, 4 * residence_time / kc_pi, 2 / math.sqrt(3)
    return {
        "residence_time": residence_time,
        "swing": swing,
        "flow_change": flow_change,
        "p": {"kc": kc, "ti": None, "time_constant": lag, "peak": 1.0, "offset": swing},
        "pi": {"kc": kc_pi, "ti": ti, "time_constant": ti / 2, "peak": peak, "offset": 0.0},
        "advice": [
            f"Use P control with kc {kc:.3g}. The outflow then follows the inflow with a time "
            f"constant of {lag:.4g} s and never overshoots it, and a change of {flow_change:g}% in "
            f"flow leaves the level {swing:g}% from its setpoint.",
            f"If the level must come back, use PI with kc {kc_pi:.3g} and ti {ti:.4g} s. The "
            "outflow then overshoots a step by 13.5%, and swings with a period near "
            f"{math.pi * ti * math.sqrt(2):.4g} s come out 15% larger. "
            "A shorter ti makes it cycle.",
        ],
    }
