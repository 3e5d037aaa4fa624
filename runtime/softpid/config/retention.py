"""The `[history]` table."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from softpid.blocks.keys import Duration, Period
from softpid_plants.declare import Table


def _names(given: object) -> object:
    """On the command line they are easier to write as `firing,TIC1`."""
    return [name.strip() for name in given.split(",")] if isinstance(given, str) else given


class History(Table):
    """What `softpid run --history FILE` keeps, and for how long."""

    keep: Period = Field(30 * 86400.0, description="records older than this are deleted")
    max_megabytes: float = Field(
        1000.0, ge=1, le=1e9, description="above this size, the oldest records are deleted early"
    )
    max_age: Duration = Field(
        3600.0, description="a restart resumes state up to this old; 0 always starts cold"
    )
    forget: Annotated[list[str], BeforeValidator(_names)] = Field(
        [], max_length=1000, description="blocks that a restart takes nothing over for"
    )
    trend_every: Period = Field(1.0, description="time between two trend rows; at least a tick")
    checkpoint_every: Period | None = Field(
        None,
        description="wall-clock time between two writes to the file; by default a minute, or a "
        "tenth of `max_age` if that is less",
    )

    @property
    def checkpoint_period(self) -> float:
        """An outage is counted from the last checkpoint, so a short `max_age` needs them often."""
        if self.checkpoint_every is not None:
            return self.checkpoint_every
        return min(self.max_age / 10, 60.0) or 60.0
