"""The values that a signal can be expected to take, going by the blocks that measure it."""

from collections import defaultdict

from softpid.blocks.block import Blocks
from softpid.blocks.keys import SignalName
from softpid.blocks.spans import Span


def plausible_spans(blocks: Blocks) -> dict[str, Span]:
    """For each signal that is measured, the span that holds all that its readers expect."""
    found: dict[str, list[Span]] = defaultdict(list)
    for block in blocks.values():
        own = block.expected()
        expected = [(block.measured(), own)] if own else []
        followed: set[SignalName] = set()
        for wire, span in expected:
            if isinstance(wire, SignalName) and wire not in followed:
                found[wire].append(span)
                if wire.port == "out":
                    followed.add(wire)
                    expected += blocks[wire.block].expected_behind(span)
    return {wire: _joined(spans) for wire, spans in found.items()}


def _joined(spans: list[Span]) -> Span:
    spans = [span for span in spans if not span.is_guess] or spans
    return Span(min(s.low for s in spans), max(s.high for s in spans), spans[0].is_guess)
