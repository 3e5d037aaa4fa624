"""The fail-safe rules hold in random networks, through faults, trips, edits, restarts and stops.

`make networks` runs 20,000 of them. What should happen is worked out here from the file alone.
"""

import copy
import gc
import os
import random
import tempfile
from pathlib import Path

import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from pytest import approx

import softpid
from safety import quick
from safety.networks import LIMIT, TOTALS, Network
from softpid.blocks.logic.stepper import BLIND, FAILED
from softpid.checking import safety
from softpid.io.mqtt.payloads import payload_for
from support.recorded import NOON, Run
from support.rig import schedule_of

COUNT = int(os.environ.get("NETWORKS", "120"))
PARTS = max(COUNT // 500, 4)
IN_MEMORY = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None  # spares thousands of fsyncs
HOLDING = BLIND, FAILED  # the states in which a sequence holds its loops by itself


class Trial:
    """One network, and what an operator who watched it knows."""

    def __init__(self, network, path):
        self.net, self.chance, self.path = network, network.chance, path
        self.document = copy.deepcopy(network.document)
        self.readings = dict.fromkeys(network.document["input"], 50.0)
        self.latched, self.waiting = set(), set()
        self.modes = dict.fromkeys(network.controllers, "auto")
        self.manual, self.set_by_operator = {}, {}
        self.run = None
        self.start(NOON)

    def start(self, now):
        self.config = softpid.Config.from_dict(self.document)
        if self.run is None:
            self.told, self.warnings = safety(self.config)
        self.run = Run(self.config, self.path, now)
        self.heard, self.learnt, self.scans = set(), {}, 0

    # What is expected.

    def is_good(self, name):
        return self.readings[self.net.probes[name]] is not None

    def is_held(self, name):
        """Tripped, blind or waiting, itself or by any guard or leader behind it."""
        names = [name]
        for one in names:
            table = self.net.tables.get(one, {})
            if one in self.latched | self.waiting or ("alarms" in table and not self.is_good(one)):
                return True
            if guard := table.get("trip_on", "").split(".")[0]:
                if any(map(self.is_stopped_by_permit, self.net.behind(f"{guard}.out")[1:])):
                    return True
                names += [k for k in self.net.behind(f"{guard}.out") if k not in names]
        return False

    def is_stopped(self, name):
        return any(map(self.is_withheld, self.net.behind(f"{name}.out")))

    def is_withheld(self, name):
        return self.is_held(name) or self.is_stopped_by_permit(name)

    def is_stopped_by_permit(self, name):
        return self.readings.get(self.net.permits.get(name), 0) is None

    def causes(self, name):
        table = self.net.tables[name]
        guard = table.get("trip_on", "").split(".")[0]
        if guard and not self.latched.isdisjoint(self.net.behind(f"{guard}.out")):
            yield guard
        if trips := table.get("alarms", {}).get("trip"):
            if self.is_good(name) and self.readings[self.net.probes[name]] > LIMIT:
                yield "high_high"
            if "bad_pv" in trips and name in self.heard and not self.is_good(name):
                yield "bad_pv"

    # One scan, and all that must hold after it.

    def scan(self):
        run = self.run
        for probe, reading in self.readings.items():
            run.runtime.fail(probe) if reading is None else run.runtime.feed(probe, reading)
        run.tick(flush=False)
        self.scans += 1
        self.heard |= {name for name in self.net.probes if self.is_good(name)}
        for _ in self.net.probes:  # a cycle may hand a trip back to an earlier block
            self.latched |= {name for name in self.net.probes if any(self.causes(name))}
        self.check_blocks()
        self.check_outputs()

    def check_blocks(self):
        run, net = self.run, self.net
        for name in net.probes:
            is_tripped = not self.latched.isdisjoint(net.behind(f"{name}.out"))
            assert run[f"{name}.tripped"] == is_tripped, name
        for name in net.controllers:
            table, out = net.tables[name], run[f"{name}.out"]
            if self.is_stopped(name) or self.modes[name] == "off":
                assert out == table.get("safe_output", 0), name
            if name in net.probes and self.scans * self.config.tick < table.get("min_off", 0):
                assert out == 0, name
            assert run.session.commands.value(name, "mode") == self.modes[name]
        for name in net.loops:
            self.check_loop(name)
        for (name, key), value in self.set_by_operator.items():
            assert run.session.commands.value(name, key) == value

    def check_loop(self, name):
        run = self.run
        if run[f"{name}.tripped"] or run[f"{name}.tracking"]:
            self.manual.pop(name, None)
        sequences = (
            k for k in self.net.behind(f"{name}.out") if self.net.kinds.get(k) == "sequence"
        )
        is_stopped = self.is_stopped(name) or any(run[f"{k}.state"] in HOLDING for k in sequences)
        if name in self.manual and not is_stopped:
            assert run[f"{name}.out"] == self.manual[name]
        if run[f"{name}.tripped"] or run[f"{name}.tracking"] or self.modes[name] == "manual":
            self.learnt.pop(name, None)
            return
        is_paused = is_stopped or not self.is_good(name) or self.modes[name] == "off"
        integral, was_paused = self.learnt.get(name, (None, False))
        if integral is not None and (is_paused or was_paused):
            step = 3 / 4000 * 104 * 3 * self.config.tick  # at most, for the largest gain and error
            assert run[f"{name}.i"] == approx(integral, abs=0 if is_paused else step), name
        if integral is not None or (not is_paused and run[f"{name}.p"]):
            self.learnt[name] = run[f"{name}.i"], is_paused

    def check_outputs(self):
        values = self.run.session.safe.values(0).tolist()
        for (name, output), value in zip(self.config.output.items(), values, strict=True):
            sent, told = payload_for(output, value), self.told[name]
            block = output.source.block
            if output.source.port == "tripped":
                leaders = self.net.behind(f"{block}.out")[1:]
                if self.is_held(block) or any(map(self.is_withheld, leaders)):
                    tripped = self.run[output.source]
                    assert sent == ("7" if output.safe and not tripped else "1"), name
            elif any(map(self.is_withheld, self.net.behind(output.source))):
                if output.safe is not None:
                    assert sent == "7", name
                elif told["on_trip"] is not None and not self.waiting:
                    assert sent == told["on_trip"], name
                elif not self.waiting:
                    assert self.is_warned_of(f"output.{name}: after a trip"), name

    def is_warned_of(self, text):
        return any(text in warning for warning in self.warnings)

    # What may happen.

    def reading(self):
        probe = self.chance.choice(list(self.readings))
        self.readings[probe] = self.chance.choice([None, None, 95.0, 30.0, 50.0, 70.0])

    def mend(self):
        self.readings = {probe: self.chance.uniform(20, 80) for probe in self.readings}

    def command(self, name, **command):
        return self.run.session.commands.operate(name, command, "test")["ok"]

    def switch(self):
        name = self.chance.choice(self.net.controllers)
        mode = self.chance.choice(["auto", "off", "manual"][: 2 + (name in self.net.loops)])
        output = {"manual": self.chance.randint(30, 99)} if mode == "manual" else {}
        assert self.command(name, mode=mode, **output)
        self.modes[name] = mode
        self.manual.pop(name, None)
        if output:
            self.manual[name] = output["manual"]

    def adjust(self):
        name = self.chance.choice(self.net.controllers)
        if not self.net.sources[name]:
            self.set_by_operator[name, "setpoint"] = value = self.chance.randint(40, 85)
            assert self.command(name, setpoint=value)
        elif name in self.net.loops:
            self.set_by_operator[name, "pid.kc"] = value = self.chance.uniform(0.3, 3)
            assert self.command(name, kc=value)
            if not self.learnt.get(name, (0, False))[1]:  # in a pause, it must move nothing
                self.learnt.pop(name, None)

    def reset(self):
        self.scan()
        for name in sorted(self.latched):
            is_clear = self.is_good(name) and not any(self.causes(name))
            if is_clear and self.command(name, reset_trip=True):
                self.latched.remove(name)
                self.scan()
        for name in sorted(self.waiting):
            assert self.command(name, paused=False)
        self.waiting.clear()

    def restart(self):
        run, chance = self.run, self.chance
        self.chance.choice([self.switch, self.adjust, self.scan])()
        places = {name: run.runtime.latest()[f"{name}.segment"] for name in self.net.programs}
        if chance.random() < 0.5:
            self.stop()
        else:  # as soon as the last command may be answered
            run.recorder.poll()
            run.recorder.writer.flush()
            run.kill()
        self.edit()
        is_long = chance.random() < 0.4
        self.start(run.now + (86400 if is_long else 5))
        if is_long:
            by_hand = [name for name, mode in self.modes.items() if mode == "manual"]
            self.manual = {name: self.net.tables[name]["safe_output"] for name in by_hand}
            paused = self.run.session.commands.value
            self.waiting = {k for k in self.net.stepping if paused(k, "paused")}
            assert all(name in self.run.note for name in self.waiting)
        for name in self.net.loops:
            assert not self.run.session.commands.value(name, "sensor.drift")
        self.scan()
        assert all(self.run[f"{name}.segment"] >= place for name, place in places.items())

    def edit(self):
        edit = self.chance.choice(["nothing", "input", "loop", "tick"])
        if edit == "input":
            self.document["input"]["spare"] = {"topic": "spare"}
        elif edit == "loop":
            self.document.setdefault("loop", {})["spare_loop"] = {"pv": 1, "mode": "off"}
        elif edit == "tick":
            self.document["tick"] = self.net.document["tick"] / 2

    def stop(self):
        self.run.halt()
        told = {name: output["on_stop"] for name, output in self.told.items()}
        sent = schedule_of(self.run.session.safe).last_words()
        assert sent == {name: payload for name, payload in told.items() if payload is not None}
        self.run.recorder.finish()
        self.run.recorder.writer.flush()
        self.run.kill()

    def check_announcements(self):
        """Where only controllers have a say, the scan itself comes to rest at the stop's value."""
        settled = self.run.runtime.machine.advance(int(3000 / self.config.tick) + 50)
        for name, output in self.config.output.items():
            behind, told = self.net.behind(output.source), self.told[name]
            if set(behind) & set(self.net.controllers):
                is_meter = any(self.net.kinds.get(k) in TOTALS for k in behind)
                is_warned = is_meter and self.is_warned_of(f"output.{name}: a stop leaves it")
                assert told["on_stop"] is not None or is_warned, name
            if output.safe is None and self.is_decided(output.source, []):
                assert float(told["on_stop"]) == approx(
                    settled[output.source][-1], rel=1e-5, abs=1e-4
                )
        assert self.is_warned_of("injects a fault") == ("event" in self.document)

    def is_decided(self, wire, path):
        name = wire.split(".")[0]
        if wire.endswith(".tripped") or name in path:
            return False
        if name in self.net.controllers:
            return True
        # A stop takes a latch or a timer to be withheld, whatever it happens to remember.
        moves = self.net.kinds.get(name) in ("pwm", "feedforward", "latch", "timer", *TOTALS)
        sources = self.net.sources.get(name)
        return not moves and sources and all(self.is_decided(w, [*path, name]) for w in sources)

    def play(self):
        steps = [self.reading] * 8 + [self.switch] * 3 + [self.mend, self.reset, self.adjust] * 3
        for _ in range(3):
            self.scan()
        restart_at = self.chance.sample(range(24), self.chance.choices([0, 1, 2], [11, 8, 1])[0])
        for step in range(24):
            self.restart() if step in restart_at else self.chance.choice(steps)()
            self.scan()
        self.stop()
        self.check_announcements()


@pytest.fixture(scope="module", autouse=True)
def _rarer_collections():
    """Building graphs makes so many objects that the collector would take a third of the time."""
    before = gc.get_threshold()
    gc.set_threshold(200_000, 50, 100)
    yield
    gc.set_threshold(*before)


@pytest.mark.parametrize("part", range(PARTS))
@settings(max_examples=COUNT // PARTS, phases=[Phase.generate])  # a seed does not shrink
@given(seed=st.integers(0, 2**64))
def test_the_rules_hold_in_random_networks(part, seed):
    network = Network(random.Random(f"{part} {seed}"))
    with (
        pytest.MonkeyPatch.context() as patch,
        tempfile.TemporaryDirectory(dir=IN_MEMORY) as folder,
    ):
        quick.install(patch)
        try:
            trial = Trial(network, Path(folder, "history.db"))
        except softpid.InputError as refusal:
            assert any(why in str(refusal) for why in ("algebraic loop", "primaries", "range"))
            assume(False)
        try:
            trial.play()
        except AssertionError as error:
            error.add_note(f"{network.document}")
            raise
        finally:
            trial.run.kill()
