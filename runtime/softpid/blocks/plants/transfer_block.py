"""Wire transfer functions into the graph of terms."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from itertools import pairwise

from softpid.blocks.block import AnyBlock, Wiring
from softpid.blocks.plants.plant import PlantBlock, process_port
from softpid.blocks.ports import Port
from softpid.blocks.tables import leaves
from softpid.graph.arrays import Lanes
from softpid.graph.terms import ContinuousState, Term, delayed, term
from softpid_plants.notation import read_path
from softpid_plants.rational import (
    Branch,
    Polynomial,
    S,
    divide,
    integrators_cancel,
    is_stable,
    is_zero,
)
from softpid_plants.transfer import SECONDS, Transfer


class TransferBlock(PlantBlock, Transfer):
    __doc__ = Transfer.__doc__

    @property
    def input_defaults(self) -> dict[str, float | None]:
        return dict.fromkeys(self.paths)

    @property
    def ports(self) -> Mapping[str, Port]:
        return dict.fromkeys(self.paths, process_port("an input")) | {
            "y": process_port("the output")
        }

    def shape(self) -> Hashable:
        rests = tuple(self.rest) if isinstance(self.rest, dict) else None
        wires = tuple(isinstance(value, str) for _, value in leaves(self.inputs))
        paths = tuple((k, path_shape(text, self.constants)) for k, text in self.paths.items())
        return paths, rests, wires, self.time_unit

    def respond(self, wiring: Wiring, inputs: dict[str, Term]) -> dict[str, Term]:
        y = wiring.flowing("offset")
        for name, value in inputs.items():
            rest = wiring.flowing(f"rest.{name}" if isinstance(self.rest, dict) else "rest")

            def branches(plant: TransferBlock, name: str = name) -> list[Branch]:
                return read_path(plant.paths[name], plant.constants)

            y += realise(wiring, self, branches, SECONDS[self.time_unit], value - rest)
        return {"y": y}


def path_shape(text: str, constants: Mapping[str, float]) -> Hashable:
    branches = read_path(text, constants)
    return integrators_cancel(branches), *(
        (is_zero(b.delay), len(b.numerator), *((len(f), f is S, is_stable(f)) for f in b.poles))
        for b in branches
    )


def realise(
    wiring: Wiring,
    block: AnyBlock,
    branches: Callable[[AnyBlock], list[Branch]],
    unit: float,
    u: Term,
) -> Term:
    """The response to `u` of the transfer function that `branches` reads from a block.

    Each factor of the denominator is a section that feeds the next, which keeps a long chain
    well conditioned. The numerator becomes a weighted sum of the sections' states.
    """
    y, settles = term(0.0), integrators_cancel(branches(block))
    for index, branch in enumerate(branches(block)):
        factors, weights, _ = _sections(branch)
        numbers = iter(wiring.each(type(block), partial(_flat, branches, index)))
        gain, delay, direct = next(numbers), next(numbers), next(numbers)
        source = u if is_zero(branch.delay) else delayed(u, delay * unit)
        drift = gain * source
        total = direct * source if len(branch.numerator) == len(branch.denominator) else term(0.0)
        for factor, weight in zip(factors, weights, strict=True):
            a = [next(numbers) for _ in factor]
            states = [ContinuousState(term(0.0), stable=is_stable(factor)) for _ in factor[1:]]
            scales = [next(numbers) for _ in weight]
            if factor is S and settles:  # it starts as if `u` had always stood where it is
                states[0].rate, states[0].rest = source * (1 / unit), next(numbers) * u
            elif factor is S:
                states[0].rate = source * (1 / unit)
                states[0].drift, drift = drift, term(0.0)
                if scales and branch.integrators == 1:  # start at the offset, whatever the zeros
                    states[0].rest = -total / scales[0] if len(branch.zeros) else term(0.0)
            else:
                states[0].rest = source
                for lower, higher in pairwise(states):
                    lower.rate = higher * (1 / unit)
                pull = source - states[0]
                for coefficient, state in zip(a[1:], states[1:], strict=False):
                    pull -= coefficient * state
                states[-1].rate = pull * (1 / (a[-1] * unit))
            for scale, state in zip(scales, states, strict=False):
                total += scale * state
            source = states[0]
        y += total
    return y


def _sections(branch: Branch) -> tuple[list[Polynomial], list[Polynomial], Lanes]:
    """The factors, integrators last; the weights of each one's states; and the direct gain."""
    factors = sorted(branch.poles, key=lambda factor: factor is S)
    weights: list[Polynomial] = []
    quotient = branch.numerator
    for factor in reversed(factors):
        quotient, remainder = divide(quotient, factor)
        weights.insert(0, remainder)
    return factors, weights, quotient[0] if quotient else 0.0


def _flat(branches: Callable[[AnyBlock], list[Branch]], index: int, block: AnyBlock) -> list[Lanes]:
    every = branches(block)
    branch = every[index]
    factors, weights, direct = _sections(branch)
    starts = [*branch.series((1.0,))[1:]] if integrators_cancel(every) else []
    numbers = [branch.gain, branch.delay, direct]
    for factor, weight in zip(factors, weights, strict=True):
        numbers += [*factor, *weight, *([starts.pop(0)] if factor is S and starts else [])]
    return numbers
