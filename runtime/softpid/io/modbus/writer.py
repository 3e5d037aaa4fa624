"""The outputs of one unit: the latest value of each, written together where they are neighbours."""

import contextlib
import struct
from collections.abc import Collection

from pymodbus.pdu import ModbusPDU, bit_message, register_message

from softpid.config.modbus import Modbus
from softpid.errors import log
from softpid.io.modbus import registers
from softpid.io.modbus.line import Line, Refused, Unanswered
from softpid.io.modbus.reader import Poll
from softpid.io.modbus.registers import Run
from softpid.live.session import Session
from softpid.live.throttle import Throttle

HURRY = 1.5  # seconds within which a unit that does not answer is sent all its stop values
LEAST_TIMEOUT = 0.05


class Writer:
    def __init__(self, session: Session, line: Line, keys: Modbus) -> None:
        self._session, self._line, self._keys = session, line, keys
        self.waiting: dict[str, float] = {}
        self._turns: dict[str, int] = {}  # when each was last sent, even if no reply came
        self._turn = 0
        self._sent: dict[str, float] = {}
        self.written: dict[str, float] = {}  # as the unit has confirmed
        self.refused: dict[str, str] = {}
        self._alone: set[str] = set()  # they were part of a request that was refused
        self._has_single_writes = True
        self._lines = Throttle(10.0, 20)

    @property
    def unsent(self) -> list[str]:
        return [name for name, count in self.waiting.items() if self._sent.get(name) != count]

    def forget(self) -> None:
        """What has been sent and confirmed so far."""
        self.written.clear()
        self._sent.clear()

    async def write(self, *, in_a_hurry: bool) -> None:
        """Make one request. Raises Unanswered or OSError, and then its values still wait."""
        outputs, keys = self._session.config.output, self._keys
        names: Collection[str] = self.unsent if in_a_hurry else self.waiting
        first = min(names, key=lambda name: self._turns.get(name, 0))
        names = [first] if first in self._alone else self.waiting.keys() - self._alone
        every = registers.runs({name: outputs[name] for name in names}, 123, 1968)
        run = next(run for run in every if first in run.names)
        counts = {name: self.waiting[name] for name in run.names}
        words = [word for k in run.names for word in registers.words_of(outputs[k], counts[k])]
        self._turn += 1
        self._turns |= dict.fromkeys(run.names, self._turn)
        refusal = None
        self._sent |= counts
        if in_a_hurry:
            timeout = min(max(HURRY / len(every), LEAST_TIMEOUT), keys.timeout)
            keys = keys.model_copy(update={"timeout": timeout})
        if self._line.may_echo and run.size == 1:
            poll = Poll(run)
            with contextlib.suppress(Refused, Unanswered):
                await self._line.ask(keys, poll.request, poll.start, 2 + poll.start[1])
        try:
            await self._line.ask(keys, *self._request(run, words), 5)
        except Refused as error:
            if error.code in (5, 6, 10, 11):  # worth another try
                raise Unanswered(str(error)) from None
            if len(run.names) > 1:
                return self._alone.update(run.names)
            if error.code == 1 and run.size == 1:  # some units have only one of the two functions
                self._has_single_writes ^= True
                if not self._has_single_writes:
                    return
            refusal = str(error)
        for name, count in counts.items():
            if self.waiting.get(name) == count:
                del self.waiting[name]
            self.written[name] = count
            self._note(name, refusal)

    def _request(self, run: Run, words: list[int]) -> tuple[ModbusPDU, bytes]:
        """With the echo that confirms it."""
        request: ModbusPDU
        is_single, bits = run.size == 1 and self._has_single_writes, [*map(bool, words)]
        if run.table == "coil" and is_single:
            request, echo = bit_message.WriteSingleCoilRequest(bits=bits), 0xFF00 * words[0]
        elif run.table == "coil":
            request, echo = bit_message.WriteMultipleCoilsRequest(bits=bits), run.size
        elif is_single:
            request, echo = register_message.WriteSingleRegisterRequest(registers=words), words[0]
        else:
            request = register_message.WriteMultipleRegistersRequest(registers=words)
            echo = run.size
        request.address = run.address
        return request, struct.pack(">BHH", request.function_code, run.address, echo)

    def _note(self, name: str, refusal: str | None) -> None:
        if refusal == self.refused.get(name):
            return
        if refusal:
            self.refused[name] = refusal
        else:
            del self.refused[name]
        self._session.note_output(name, has_failed=bool(refusal))
        place = self._session.config.output[name].place
        if refusal and self._lines.allows():
            log.error("output.%s: alarm: a write to %s is refused (%s)", name, place, refusal)
        elif self._lines.allows():
            log.info("output.%s: %s takes writes again", name, place)
