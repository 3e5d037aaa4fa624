"""The inputs of one unit, read in as few requests as touch no other register."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from pymodbus.pdu import ModbusPDU, bit_message, register_message

from softpid.config.modbus import BITS, Modbus
from softpid.io.inputs import Intake
from softpid.io.modbus import registers
from softpid.io.modbus.line import Line, Refused, Unanswered
from softpid.io.modbus.registers import Run
from softpid.live.scan import clock

STRIKES = 3  # failed requests in a row; one frame that is lost is no fault yet
_REQUESTS: dict[str, type[ModbusPDU]] = {
    "coil": bit_message.ReadCoilsRequest,
    "discrete": bit_message.ReadDiscreteInputsRequest,
    "holding": register_message.ReadHoldingRegistersRequest,
    "input": register_message.ReadInputRegistersRequest,
}

Take = Callable[[Intake, Sequence[int], float], None]


@dataclass
class Poll:
    run: Run
    due_at: float = 0.0
    failures: int = 0

    @property
    def request(self) -> ModbusPDU:
        return _REQUESTS[self.run.table](address=self.run.address, count=self.run.size)

    @property
    def start(self) -> bytes:
        """Of its reply: the function, and the number of bytes that follow."""
        size = -(-self.run.size // 8) if self.run.table in BITS else 2 * self.run.size
        return bytes([_REQUESTS[self.run.table].function_code, size])


class Reader:
    def __init__(
        self,
        line: Line,
        keys: Modbus,
        intakes: Mapping[str, Intake],
        speed: float = 1.0,
        take: Take = registers.take,
    ) -> None:
        self._line, self._keys, self.intakes, self._take = line, keys, intakes, take
        self._period = max(keys.every / speed, 0.001)
        tables = {name: intake.keys for name, intake in intakes.items()}
        self._places = {name: (keys.at.address, keys.size) for name, keys in tables.items()}
        self._polls = [Poll(run) for run in registers.runs(tables, 125, 2000)]

    def _ready_at(self, poll: Poll) -> float:
        return max(poll.due_at, self._line.quiet_at(self._keys.unit, poll.start))

    def due_at(self) -> float:
        return min(map(self._ready_at, self._polls), default=math.inf)

    async def read(self) -> None:
        """Make the request that is most overdue. Raises Unanswered or OSError."""
        poll, began = min(self._polls, key=self._ready_at), clock.now()
        run, start = poll.run, poll.start
        poll.due_at = max(poll.due_at + self._period, began + self._period / 2)
        try:
            reply = await self._line.ask(self._keys, poll.request, start, 2 + start[1])
        except Refused as refusal:
            if refusal.code in (2, 3) and len(run.names) > 1:
                return self._halve(poll)
            self._failed(poll, refusal)
            if refusal.code in (10, 11):
                raise Unanswered(str(refusal)) from None
            return
        except Unanswered as silence:
            self._failed(poll, silence)
            raise
        poll.failures, age = 0, clock.now() - began
        words = [*map(int, reply.bits)] if run.table in BITS else reply.registers
        for name in run.names:
            address, size = self._places[name]
            self._take(self.intakes[name], words[address - run.address :][:size], age)

    def _halve(self, poll: Poll) -> None:
        """One wrong address must not take its neighbours with it, and some units take less."""
        names, middle = poll.run.names, len(poll.run.names) // 2
        self._polls.remove(poll)
        for half in (names[:middle], names[middle:]):
            tables = {name: self.intakes[name].keys for name in half}
            self._polls += [Poll(run) for run in registers.runs(tables, 125, 2000)]

    def _failed(self, poll: Poll, why: Exception) -> None:
        poll.failures += 1
        for name in poll.run.names:
            intake = self.intakes[name]
            intake.runtime.traffic.complaints[name] = why
            if poll.failures >= STRIKES:  # silence is logged once, for the whole unit
                intake.fail(why) if isinstance(why, Refused) else intake.runtime.fail(name)

    def lose_all(self, why: str) -> None:
        for name, intake in self.intakes.items():
            intake.runtime.traffic.complaints[name] = why
            intake.runtime.fail(name)
