"""One rule's tuning for one loop: checked for stability, and spelled as the config spells gains."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

from softpid.analysis.loops.gains import Gains, standard
from softpid.analysis.loops.process import Process
from softpid.analysis.loops.reduction import Reduced, UnfitError
from softpid.blocks.loop.pid_table import Tuning
from softpid.tuning.optimal import Search, TooStrictError, UnboundedError
from softpid.tuning.rules import RULES
from softpid.tuning.tuned import Cycle, Tuned

NAMES = (*RULES, "optimal")
FRAGILE_MS = 2.0
_FAIR_MS = 3.0  # a rule is recommended in place of another only below this


@dataclass(frozen=True)
class Method:
    rule: str = "simc"
    kind: str = "pi"
    tau_c: float | None = None
    score: str = "iae"  # the optimal tuning has the least `score` after a `step`, within `ms`
    step: str = "load"
    ms: float = 1.6
    is_named: bool = True  # otherwise the rule is slowed until it is robust


@dataclass(frozen=True)
class Proposal:
    method: Method
    gains: Gains
    form: str = "ideal"
    model: Reduced | None = None
    detuned: float = 1.0
    slowed: bool = False  # from what the rule says, to keep Ms within its limit
    relay: Cycle | None = None
    rivals: dict[str, "Proposal"] = field(default_factory=dict)  # in a comparison, by rule
    unfit: dict[str, str] = field(default_factory=dict)  # why the other rules give nothing

    def report(self, current: Tuning | None = None) -> Tuned:
        """The JSON fields. With a `current` tuning, they are in its form where they can be."""
        wanted = self.form if current is None else current.form.replace("parallel", "ideal")
        form = wanted if standard(self.gains, wanted) else "ideal"
        kc, ti, td = standard(self.gains, form) or (0.0, None, None)
        parallel = {key: float(getattr(self.gains, key)) for key in ("kp", "ki", "kd")}
        if not kc or (current and current.is_parallel):
            table: dict[str, float | str | None] = dict(parallel)
        else:
            gain = {"band": 100 / kc} if current and current.band else {"kc": kc}
            table = {**gain, "ti": ti, "td": td, "form": form if form == "series" else None}
        table["action"] = "direct" if self.gains.sign < 0 else None
        found = Tuned(rule=self.method.rule, kind=self.method.kind)
        found |= {"kc": kc, "ti": ti, "td": td, "form": form, "action": self.gains.action}
        found |= parallel
        found["pid"] = {key: value for key, value in table.items() if value}
        found["model"] = self.model and {**self.model._asdict(), "tf": self.model.zpk().text()}
        if self.relay:
            found["relay"] = self.relay
        return found


Propose = Callable[[Process, Method], Proposal]


def propose(process: Process, method: Method) -> Proposal:
    """Raises UnfitError, with the bare reason, rather than give an unstable tuning."""
    if method.rule == "optimal":
        search = Search(process, method.kind)
        return Proposal(method, search.best(method.score, method.step, method.ms))
    apply, kinds = RULES[method.rule]
    if method.kind not in kinds:
        raise UnfitError(f"it has no {method.kind.upper()} setting")
    setting = apply(process, method.kind, method.tau_c)
    gains = setting.gains(process.gains, process.sign)
    if not 1e-15 <= max(gains.kp, gains.ki) <= 1e15:
        raise UnfitError("its gain would be out of range; check the plant's units")
    found, plain = process.margins(gains), Proposal(method, gains, setting.form, setting.model)
    if not method.is_named and not (found.stable and found.ms <= FRAGILE_MS):
        return _slowed(process, plain)
    if not found.stable:
        raise UnfitError("its tuning would be unstable")
    return plain


def _slowed(process: Process, plain: Proposal) -> Proposal:
    """SIMC with a longer closed-loop time or, where that does not help, the optimal tuning."""
    assert plain.model
    first = plain.model.delay + process.predictor.delay / 2
    for power in range(1, 40):
        setting = RULES["simc"].apply(process, plain.method.kind, first * 1.1**power)
        gains = setting.gains(process.gains, process.sign)
        found = process.margins(gains)
        if found.stable and found.ms <= FRAGILE_MS - 0.02:  # rounded gains must pass too
            return replace(plain, gains=gains, form=setting.form, slowed=True)
    return propose(process, replace(plain.method, rule="optimal"))


def advise(process: Process, method: Method, how: Propose = propose) -> Proposal:
    """As `how`, but an error also names a method that does fit."""
    try:
        return how(process, method)
    except UnfitError as error:
        raise UnfitError(
            f"{method.rule} does not fit: {error}. {_alternative(process, method)}"
        ) from None


def _alternative(process: Process, method: Method) -> str:
    kinds = dict.fromkeys([method.kind, "pi", "pid", "p"])

    def spelled(rule: str, kind: str) -> str:
        return f"Use --rule {rule}" + ("" if kind == method.kind == "pi" else f" --kind {kind}")

    # Where SIMC wants a derivative, that serves better than a PI from the ultimate cycle.
    preferred = [("simc", "pi"), ("simc", "pid")] if method.kind == "pi" else []
    for rule, kind in dict.fromkeys([*preferred, *((r, k) for k in kinds for r in RULES)]):
        with suppress(UnfitError):
            if process.margins(propose(process, Method(rule, kind)).gains).ms < _FAIR_MS:
                return spelled(rule, kind)
    if not process.delay and not process.period:
        speed = max(map(abs, process.corners), default=1.0)
        for kind in kinds:
            with suppress(UnfitError):
                propose(process, Method("simc", kind, 1 / speed))
                return f"{spelled('simc', kind)} --tau-c {1 / speed:.3g}"
    needs: list[tuple[float, str]] = []
    for kind in kinds:
        try:
            Search(process, kind).start(method.ms)
            needs.append((0.0, spelled("optimal", kind)))
        except TooStrictError as strict:
            needs.append((strict.enough, f"{spelled('optimal', kind)} --ms {strict.enough:g}"))
        except UnboundedError:
            needs.append((0.0, f"{spelled('optimal', kind)}, with the loop's real --tick"))
        except UnfitError:
            continue
    nothing = (math.inf, "No tuning was found that makes this loop stable")
    return min([*needs, nothing], key=lambda need: need[0])[1]
