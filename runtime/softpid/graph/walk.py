"""Walking and rewriting the graph of terms, without recursion."""

from collections.abc import Callable, Iterable, Sequence
from operator import is_

from softpid.graph.operations import ARITHMETIC, Op
from softpid.graph.terms import Cell, ContinuousState, Term, apply

Children = Callable[[Term], Sequence[Term]]


class CycleError(Exception):
    def __init__(self, terms: list[Term]) -> None:
        self.terms = terms


def arguments(node: Term) -> Sequence[Term]:
    return node.args


def running(node: Term) -> Sequence[Term]:
    """What a term is computed from while the scan runs."""
    return node.args[:1] if node.op in (Op.RESTING, Op.DELAYED) else node.args


def upstream(node: Term) -> Sequence[Term]:
    """What a continuous term follows, back to the scan's held outputs."""
    if isinstance(node, ContinuousState):
        return node.rate, node.limited
    return () if node.op is Op.HELD else running(node)


def everything(node: Term) -> Sequence[Term]:
    """All that a term refers to, now, later or at rest."""
    links: Sequence[object]
    if isinstance(node, ContinuousState):
        links = (node.rate, node.limited, node.rest, node.drift)
    elif isinstance(node, Cell):
        links = (node.next, node.rest)
    else:
        return node.args
    return [link for link in links if isinstance(link, Term)]


def reach(roots: Iterable[Term], children: Children) -> list[Term]:
    """The roots and all below them, in a repeatable order. Cycles are fine."""
    found = list(dict.fromkeys(roots))
    seen = set(found)
    for node in found:
        for child in children(node):
            if child not in seen:
                seen.add(child)
                found.append(child)
    return found


def order(roots: Iterable[Term], children: Children = arguments) -> list[Term]:
    """The roots and all below them, each after its children."""
    done: dict[Term, None] = {}
    for root in roots:
        if root in done:
            continue
        path = {root: iter(children(root))}
        while path:
            node = next(reversed(path))
            for child in path[node]:
                if child in path:
                    trail = list(path)
                    raise CycleError(trail[trail.index(child) :])
                if child not in done:
                    path[child] = iter(children(child))
                    break
            else:
                done[node] = None
                del path[node]
    return list(done)


def rebuilt(node: Term, args: Sequence[Term]) -> Term:
    """The same operation on other arguments, with constants folded."""
    if all(map(is_, args, node.args)):
        return node
    return apply(node.op, *args) if node.op in ARITHMETIC else Term(node.op, tuple(args), node.data)


class Rewriter:
    """Maps terms to terms. `replace` gives a node's stand-in, itself rewritten, or None."""

    def __init__(self, replace: Callable[[Term], Term | None]) -> None:
        self.replace = replace
        self.stand_ins: dict[Term, Term | None] = {}
        self.done: dict[Term, Term] = {}

    def _children(self, node: Term) -> Sequence[Term]:
        if node in self.done:
            return ()
        if node not in self.stand_ins:
            self.stand_ins[node] = self.replace(node)
        stand_in = self.stand_ins[node]
        return node.args if stand_in is None else (stand_in,)

    def __call__(self, root: Term) -> Term:
        done = self.done
        for node in order([root], self._children):
            if node not in done:
                stand_in = self.stand_ins[node]
                if stand_in is None:
                    done[node] = rebuilt(node, [done[arg] for arg in node.args])
                else:
                    done[node] = done[stand_in]
        return done[root]
