"""The blocks that a `[block.NAME]` table can name as its `type`."""

from softpid.blocks.block import Block
from softpid.blocks.guards.protection import Alarm
from softpid.blocks.library.feedforward import Feedforward
from softpid.blocks.library.glue import Gain, Lookup, Ratio, Select, SplitRange, Sum
from softpid.blocks.library.on_off import OnOff
from softpid.blocks.library.program import Program
from softpid.blocks.library.pwm import Pwm
from softpid.blocks.library.value import Value
from softpid.blocks.library.waves import WAVES, Wave

BLOCKS: dict[str, type[Block]] = {
    "feedforward": Feedforward,
    "ratio": Ratio,
    **dict.fromkeys(("min", "max", "median"), Select),
    "on_off": OnOff,
    "pwm": Pwm,
    "split_range": SplitRange,
    "program": Program,
    **dict.fromkeys(WAVES, Wave),
    "alarm": Alarm,
    "sum": Sum,
    "gain": Gain,
    "lookup": Lookup,
    "value": Value,
}
