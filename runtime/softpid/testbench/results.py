"""What `softpid.test` returns."""

from collections import Counter
from dataclasses import asdict, dataclass, field

import numpy as np

from softpid.graph.arrays import Array
from softpid.live.scan.traffic import Timing
from softpid.simulation.simulate import LoopResult
from softpid.testbench.judge import Finding, Record, Verdict
from softpid.testbench.plan import Plan

_SHOWN_BY_PYTEST = 230  # characters of a repr; it cuts the middle out of a longer one


@dataclass(repr=False)
class ScenarioResult:
    plan: Plan
    record: Record | None = None  # as far as the run got
    expectations: list[Finding] = field(default_factory=list)
    cause: str | None = None  # why it could not be judged
    doubt: str | None = None  # why it cannot pass, though it can fail
    runaway: str | None = None
    timing: dict[str, Timing] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    device_output: str = ""
    log: list[str] = field(default_factory=list)
    seconds: float = 0.0  # on the wall clock

    @property
    def name(self) -> str:
        return self.plan.name

    @property
    def verdict(self) -> Verdict:
        verdicts = {finding.verdict for finding in self.expectations}
        if self.runaway or "fail" in verdicts:
            return "fail"
        return "invalid" if self.cause or self.doubt or "invalid" in verdicts else "pass"

    @property
    def reasons(self) -> list[str]:
        """Why it did not pass."""
        messages = (finding.message for finding in self.expectations)
        return [reason for reason in (self.cause, self.runaway, *messages, self.doubt) if reason]

    @property
    def loops(self) -> dict[str, LoopResult]:
        return self.record.loops if self.record else {}

    @property
    def time(self) -> Array:
        return np.arange(self.plan.config.ticks + 1.0) * self.plan.config.tick

    @property
    def signals(self) -> dict[str, Array]:
        """What was judged or plotted, on each tick of `time`; NaN on one that was not run."""
        return {str(k): v for k, v in self.record.values.items()} if self.record else {}

    def to_dict(self) -> dict[str, object]:
        return {
            "name": self.name,
            "verdict": self.verdict,
            "cause": self.cause or self.runaway or self.doubt,
            "expectations": [*map(asdict, self.expectations)],
            "loops": self.loops,
            "timing": self.timing,
            "warnings": self.warnings,
            "device_output": None if self.verdict == "pass" else self.device_output,
        }

    def __bool__(self) -> bool:
        return self.verdict == "pass"

    def __repr__(self) -> str:
        return f"<{self.name!r} {self.verdict}{''.join(f': {r}' for r in self.reasons[:1])}>"


@dataclass(repr=False)
class Verdicts:
    """It is true if every scenario passed, so `assert softpid.test(...)` is a whole test."""

    name: str
    mode: str
    scenarios: list[ScenarioResult]

    @property
    def verdict(self) -> Verdict:
        verdicts = {scenario.verdict for scenario in self.scenarios}
        return "fail" if "fail" in verdicts else "invalid" if "invalid" in verdicts else "pass"

    @property
    def passed(self) -> bool:
        return self.verdict == "pass"

    @property
    def tally(self) -> str:
        counts = Counter(scenario.verdict for scenario in self.scenarios)
        words: dict[Verdict, str] = {"fail": "failed", "invalid": "invalid", "pass": "passed"}
        return ", ".join(f"{counts[v]} {word}" for v, word in words.items() if counts[v])

    def to_dict(self) -> dict[str, object]:
        scenarios = [scenario.to_dict() for scenario in self.scenarios]
        return {
            "name": self.name,
            "mode": self.mode,
            "verdict": self.verdict,
            "scenarios": scenarios,
        }

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        lines = [f"{s.name}: {s.verdict}: {reason}" for s in self.scenarios for reason in s.reasons]
        return "\n".join([f"{self.name}: {self.tally}", *lines])

    def __repr__(self) -> str:
        worst = (s for s in self.scenarios if s.verdict == self.verdict and s.reasons)
        text = self.tally + next((f"; {s.name[:60]!r}: {s.reasons[0]}" for s in worst), "")
        return f"<{text[:_SHOWN_BY_PYTEST]}>"
