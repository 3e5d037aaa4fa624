"""The optimiser on Grimholt and Skogestad's two plants: how good, and how quick once compiled."""

import numpy as np
from scipy.optimize import minimize

import softpid
from measure import best_times, report
from softpid.analysis.loops.linear_steps import steps
from softpid.analysis.options import typed_process

PUBLISHED_IAE = {"exp(-s)/(8s+1)": 1.135, "exp(-s)/s": 15.09}
MS = 1.59


def one_at_a_time(tf):
    """The peer: scipy's SLSQP from the SIMC tuning, on the same model, one tuning to a call."""
    process, start = typed_process(tf, None), softpid.tune(tf=tf)

    def gains(point):
        return process.gains.retuned(*np.exp(point))

    def iae(point):
        return steps(process, gains(point), start.crossover)["load"].scores()["iae"]

    limit = {"type": "ineq", "fun": lambda point: MS - process.margins(gains(point)).ms}
    first = np.log([start.kp, start.ki])
    bounds = np.c_[first - 0.7, first + 0.7]
    return minimize(iae, first, bounds=bounds, constraints=limit, options={"eps": 1e-4}).fun


def main():
    for tf, published in PUBLISHED_IAE.items():

        def search(tf=tf):
            return softpid.tune(tf=tf, rule="optimal", ms=MS)

        found = search()
        times = best_times(3, ours=search, peer=lambda tf=tf: one_at_a_time(tf))
        report(f"optimal PI for {tf}: IAE over published", found.load["iae"] / published, most=1.01)
        report("  time, compiled", times["ours"], "s", most=2)
        report("  time over a local search from SIMC by scipy", times["ours"] / times["peer"], "x")


if __name__ == "__main__":
    main()
