"""`rates` on the Wood-Berry column with decouplers. The peer is the same column without them."""

from functools import partial

import softpid
from measure import CONFIGS, best_times, report


def main():
    files = {"plain": "wood_berry.toml", "decoupled": "wood_berry_decoupled.toml"}
    jobs = {
        key: partial(softpid.rates, softpid.load(CONFIGS / file)) for key, file in files.items()
    }
    times = best_times(2, **jobs)
    report("rates on the decoupled column", times["decoupled"], "s")
    report("  over the plain column", times["decoupled"] / times["plain"], "x", most=5)


if __name__ == "__main__":
    main()
