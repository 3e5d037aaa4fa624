"""The blocks that a `[block.NAME]` table can name as its `type`."""

from softpid.blocks.block import Block
from softpid.blocks.guards.protection import Alarm
from softpid.blocks.library.feedforward import Feedforward
from softpid.blocks.library.filter import Filter
from softpid.blocks.library.glue import Gain, Lookup, Ratio, Select, SplitRange, Sum
from softpid.blocks.library.on_off import OnOff
from softpid.blocks.library.program import Program
from softpid.blocks.library.pwm import Pwm
from softpid.blocks.library.waves import WAVES, Wave
from softpid.blocks.logic.calendar import Calendar
from softpid.blocks.logic.formula import Formula
from softpid.blocks.logic.memories import Counter, Latch, Total
from softpid.blocks.logic.sequence import Sequencer
from softpid.blocks.logic.switch import Switch
from softpid.blocks.logic.timer import Timer
from softpid.blocks.logic.value import Value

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
    "filter": Filter,
    "value": Value,
    "formula": Formula,
    "timer": Timer,
    "latch": Latch,
    "counter": Counter,
    "total": Total,
    "switch": Switch,
    "calendar": Calendar,
    "sequence": Sequencer,
}
