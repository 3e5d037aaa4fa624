"""`softpid.PID`: the loop's kernel on its own, for a program that has its own clock and I/O."""

import ctypes
import math
from array import array
from collections.abc import Callable, Sequence
from functools import cache
from numbers import Real
from typing import Any, Literal, Protocol, Unpack, cast

from softpid.blocks.loop import modes
from softpid.blocks.loop import pid_records as pid
from softpid.blocks.loop.pid_table import MoreKeys, Tuning, TuningKeys
from softpid.blocks.ports import BAD
from softpid.config.messages import retuned, validate
from softpid.engine.llvm import native
from softpid.errors import InputError
from softpid.graph.kernel import Record, clamp, finite
from softpid.graph.terms import term

GAP = 10.0  # times the usual dt


class _Call(Record):
    sp: float = 0.0
    pv: float = 0.0
    dt: float = 0.0
    feedforward: float = 0.0
    output: float = 0.0
    started: float = 0.0
    usual_dt: float = math.inf


class _Records(Protocol):
    call: _Call
    p: pid.Parameters
    state: pid.State
    u: pid.Inputs
    out: pid.Outputs


_RECORDS = _Records.__annotations__
_FIELDS = tuple((name, tuple(vars(record()))) for name, record in _RECORDS.items())
_DEFAULTS = {f"{n}.{f}": x for n, record in _RECORDS.items() for f, x in vars(record()).items()}
# The first release pickled its memory as bytes, in this order.
_FIRST_LAYOUT = [
    f"{record}.{field}"
    for record, fields in {
        "call": "sp pv dt feedforward output started usual_dt",
        "p": "kp ki kd tf b c bias low high rate_limit deadband pv_filter sp_low sp_high "
        "sp_ramp anti_windup tracking_rate balance_time safe_output on_bad_pv "
        "has_integral has_derivative has_external_reset may_retune may_leave_auto",
        "state": "integral output manual demand setpoint first_setpoint moved pv error slope "
        "action open bad_scans waiting resume source",
        "u": "sp pv pv_quality dt mode gap feedforward track track_value reset cannot_rise "
        "cannot_fall source trip unheard",
        "out": "out working_sp p i d quality at_low at_high cannot_rise cannot_fall tracking "
        "waiting closed",
    }.items()
    for field in fields.split()
]


def _structure(fields: Sequence[tuple[str, type]]) -> Any:
    return type("Record", (ctypes.Structure,), {"_fields_": fields})


_Memory = _structure([(n, _structure([(f, ctypes.c_double) for f in fs])) for n, fs in _FIELDS])


def _scan(memory: _Records) -> None:
    p, state, u, out, call = memory.p, memory.state, memory.u, memory.out, memory.call
    sp, pv, dt = call.sp, call.pv, call.dt
    call.output = state.output
    if not (dt > 0 and finite(dt)):  # no time has passed, or nobody knows how much
        if u.mode == pid.OFF:
            call.output = state.output = state.manual = p.safe_output
            state.bad_scans += 1
            state.open = max(state.open, p.bumpless)
        return
    u.sp, u.pv, u.dt = sp, pv, dt
    if finite(call.feedforward):
        u.feedforward = call.feedforward
    if not call.started:
        if not (finite(sp) and finite(pv)) and u.mode == pid.AUTO and p.on_bad_pv == pid.HOLD:
            out.quality = BAD
            return
        call.started = finite(sp)
        integral, was_open = state.integral, state.open
        modes.rest(p, state, u, out)
        state.integral, state.open = integral, max(was_open, state.open)
    # A pause is a gap once integrating across it would outweigh the proportional action.
    u.gap = dt > GAP * call.usual_dt and (abs(p.ki) * dt > abs(p.kp) or not p.ki)
    call.usual_dt = min(dt, GAP * call.usual_dt)
    out.p = out.d = 0.0
    modes.step(p, state, u, out)
    call.output = out.out


@cache
def _compiled() -> Callable[..., None]:
    address = native.load("", {"step": native.Routine(_scan, (_FIELDS,))}, "step")
    # Dropping the GIL or converting arguments would each cost more than the step itself.
    function = ctypes.PYFUNCTYPE(None)(address)
    function.argtypes = None  # type: ignore[assignment]
    return function


class PID:
    """A PID controller with no clock and no scaling.

    The keywords are those of a loop's `pid` table, and `mode`, `manual`, `safe_output` and
    `on_bad_pv`. Here a bad PV holds the output by default, and `limits` may be any range.

    For example:

        pid = softpid.PID(kc=2, ti="20 s", bias=40)
        out = pid.step(setpoint=50, pv=45, dt=1.0)
    """

    __slots__ = ("_address", "_call", "_memory", "_scan", "_tuning")

    def __init__(
        self,
        kc: float | None = None,
        ti: float | str | None = None,
        td: float | str | None = None,
        *,
        mode: str = "auto",
        manual: float | None = None,
        safe_output: float = 0.0,
        on_bad_pv: str = "hold",
        **keys: Unpack[MoreKeys],
    ) -> None:
        tuning = validate(Tuning, {"kc": kc, "ti": ti, "td": td} | dict(keys))
        if not tuning.has_gain:
            raise InputError("a controller needs a gain: kc, band, kp or ki")
        block = _Memory()
        self._memory = memory = cast(_Records, block)
        self._address = ctypes.byref(block)
        self._call = memoryview(block).cast("B").cast("d")
        self._scan = _compiled()
        self._call[:] = array("d", _DEFAULTS.values())
        memory.p.safe_output = memory.p.bias = _number("safe_output", safe_output)
        memory.p.on_bad_pv = _choice("on_bad_pv", on_bad_pv, pid.BAD_PV)
        self._load(tuning)
        memory.state.output = memory.state.manual = clamp(memory.p.bias, *tuning.limits)
        self.mode = mode
        if manual is not None:
            self.manual = manual
        if self.mode != "auto":
            start = clamp(self.manual, *tuning.limits) if self.mode == "manual" else safe_output
            memory.state.output = start
            memory.state.open = self.mode == "manual" or tuning.resume == "bumpless"

    def step(self, setpoint: float, pv: float | None, dt: float, feedforward: float = 0.0) -> float:
        """The output, `dt` after the last step. It is always finite.

        With a PV that is None, NaN or infinite, or a dt that is not positive, the output holds.
        """
        call = self._call  # the fields of _Call, in order
        try:
            call[0], call[1], call[2] = setpoint, pv, dt  # type: ignore[assignment]
            call[3] = feedforward
        except TypeError:
            for field, value in enumerate((setpoint, pv, dt, feedforward)):
                call[field] = math.nan if value is None else float(value)
        self._scan(self._address)
        return call[4]

    def tune(self, **keys: Unpack[TuningKeys]) -> None:
        """Change any keys of the tuning without a bump. If one is refused, nothing changes."""
        self._load(retuned(self._tuning, keys))

    def _load(self, tuning: Tuning) -> None:
        values = tuning.parameters(lambda *key: term(tuning.plain(*key)), term(1.0))
        for name, value in values.items():
            setattr(self._memory.p, name, value.number)
        if tuning.bias is not None:
            self._memory.p.bias = tuning.bias
        self._tuning = tuning

    @property
    def tuning(self) -> TuningKeys:
        """The keys in force."""
        return cast(TuningKeys, self._tuning.model_dump(exclude_none=True))

    @property
    def mode(self) -> str:
        """`auto`, `manual` or `off`. Changing it does not bump the output, except to off."""
        return pid.MODES[int(self._memory.u.mode)]

    @mode.setter
    def mode(self, mode: str) -> None:
        self._memory.u.mode = _choice("mode", mode, pid.MODES)

    @property
    def manual(self) -> float:
        """The output in manual. In other modes it follows the output."""
        return float(self._memory.state.manual)

    @manual.setter
    def manual(self, output: float) -> None:
        self._memory.state.manual = _number("manual", output)

    @property
    def output(self) -> float:
        return float(self._memory.state.output)

    @property
    def terms(self) -> tuple[float, float, float]:
        """P, I and D on the last step."""
        out = self._memory.out
        return out.p, out.i, out.d

    @property
    def quality(self) -> Literal["good", "bad"]:
        """`good`, or `bad` if the last PV could not be used."""
        return "bad" if self._memory.out.quality == BAD else "good"

    def __reduce__(self) -> tuple[object, ...]:
        return _restore, (self.tuning, dict(zip(_DEFAULTS, self._call, strict=True)))

    def __repr__(self) -> str:
        keys = self._tuning.model_dump(exclude_none=True, exclude_defaults=True)
        return f"PID({', '.join(f'{key}={value!r}' for key, value in keys.items())})"


def _restore(keys: TuningKeys, numbers: dict[str, float] | bytes) -> PID:
    """Pickles name this function and its module, so it must stay where it is."""
    if isinstance(numbers, bytes):
        numbers = dict(zip(_FIRST_LAYOUT, memoryview(numbers).cast("d"), strict=True))
    controller = PID(**keys)
    for position, name in enumerate(_DEFAULTS):
        controller._call[position] = numbers.get(name, controller._call[position])
    controller._load(controller._tuning)  # what follows from the keys may have changed its form
    return controller


def _number(name: str, value: float) -> float:
    if not (isinstance(value, Real) and finite(float(value))):
        raise InputError(f"{name}: must be a finite number, not {value!r}")
    return float(value)


def _choice(name: str, word: str, words: tuple[str, ...]) -> int:
    if str(word).lower() not in words:
        raise InputError(f"{name}: {word!r} is not one of {', '.join(words)}")
    return words.index(word.lower())
