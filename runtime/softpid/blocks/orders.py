"""Blocks that go through steps, and the orders that an operator gives them."""

from collections.abc import Mapping
from typing import ClassVar, Literal

from pydantic import Field

from softpid.blocks.block import Block, Restart, Wiring
from softpid.blocks.keys import Word
from softpid.graph.terms import Keep, Term, term

ORDERS = ("none", "start", "hold", "skip", "abort", "restart")
NONE, START, HOLD, SKIP, ABORT, RESTART = map(float, range(len(ORDERS)))


class Ordered(Block):
    """Its kernel has a state field `command`, which it clears when it has carried that out."""

    paused: bool = Field(False, description="hold it where it is")
    command: Word[Literal["none", "start", "hold", "skip", "abort", "restart"]] = Field(
        "none", description="set by an event, or given by an operator"
    )

    MAY_SWING: ClassVar = True
    COMMANDS: ClassVar = ("paused", "command")

    def shown(self) -> dict[str, str]:
        return {"paused": "paused"}

    def implied(self, key: str, value: object) -> Mapping[str, float]:
        if key == "command" and value in ("start", "hold", "restart"):
            return {"paused": value == "hold"}
        return {}

    def order(self, wiring: Wiring) -> Term | float:
        """Kept until a scan has taken it, so that no crash loses one that was answered."""
        if not wiring.changes("command") and self.command == "none":
            return NONE
        return wiring.register("command", term(ORDERS.index(self.command)), Keep.ALWAYS, ORDERS)

    def take_over_order(self, restart: Restart, cell: str) -> bool:
        """Returns whether this start itself says that the block may go on."""
        if restart.is_overridden("command"):
            restart.set("command", self.command)
            for key, value in self.implied("command", self.command).items():
                restart.set(key, value)
            return self.command in ("start", "restart")
        if not restart.warm and restart.cell(cell) in (START, RESTART, SKIP):
            restart.set_cells({cell: NONE})
            restart.set("paused", True)
            restart.warn("its last command had not been carried out, and is dropped; send it again")
        return restart.is_overridden("paused") and not self.paused
