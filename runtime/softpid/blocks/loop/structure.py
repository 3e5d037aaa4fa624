"""What else acts on a loop's output: feedforward, external reset, tracking and secondaries."""

import math

from softpid.blocks import cascade
from softpid.blocks.block import Wiring
from softpid.blocks.last_good import last_good
from softpid.blocks.loop.handshake import Secondaries, hear
from softpid.blocks.loop.loop_table import LoopTable
from softpid.blocks.loop.pid_records import FEEDFORWARD_GOOD
from softpid.blocks.ports import HELD
from softpid.graph.terms import Term, previous, select, term


class Structure:
    """A feature that the loop does not use stays a constant 0, and adds nothing to the scan."""

    def __init__(self, loop: LoopTable, wiring: Wiring) -> None:
        self.feedforward = self.source = self.lead = self.stand_by = term(0.0)
        self.track = self.track_value = term(0.0)
        self.reset: Term | None = None
        blocks = wiring.neighbours()
        self.selector = None if loop.reset else cascade.selector(wiring.name, blocks)
        self.followers = cascade.secondaries(wiring.name, blocks)
        self.below = below = hear(wiring, self.followers) if self.followers else Secondaries()

        if loop.feedforward is not None:
            self.feedforward, good, _ = last_good(wiring, "feedforward", 0.0)
            if not good.is_constant(1):
                self.source = FEEDFORWARD_GOOD * good
        if loop.reset or self.selector:
            self._wire_reset(wiring)
        if loop.track is None:
            self.track, self.track_value = below.track, below.track_value
            return
        value = last_good(wiring, "track_value", math.nan).value
        if wiring.name in cascade.origins(loop.track_value, blocks):
            value = previous(value, "loop.track_value")
        value = select(value.equals(value), value, wiring.number("safe_output"))
        tracks = ~last_good(wiring, "track", 0.0).value.equals(0.0)
        self.track = select(below.track, below.track, tracks)
        self.track_value = select(below.track, below.track_value, value)

    def _wire_reset(self, wiring: Wiring) -> None:
        own = wiring.own("out")
        result = wiring.named(f"{self.selector}.out") if self.selector else wiring.signal("reset")
        self.reset = previous(select(result.quality, own, result.value), "loop.reset")
        self.lead = previous(own, "loop.was_out") - self.reset  # of the output, over the result
        if self.selector:  # while another loop's hold has it, there is nothing to learn from it
            passed_over = result.forced.equals(HELD) & ~result.value.equals(own)
            self.stand_by = previous(passed_over, "selector.held")
