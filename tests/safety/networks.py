"""Random networks of every block and port between controllers and outputs."""

import copy
from functools import cache

from safety.samples import SECTIONS, put, sample, wire_keys
from softpid.blocks.catalog import BLOCKS
from softpid.blocks.field.sensor import SensorBlock
from softpid.blocks.field.valve import ValveBlock
from softpid.blocks.loop.loop import Loop
from softpid.blocks.tables import leaves

LIMIT = 90  # every guard trips above this
DRIVING = ("out", "heat", "cool", "valve", "out_ma", "out_psi")
TOTALS = ("counter", "total")
MODELS = BLOCKS | {"loop": Loop, "sensor": SensorBlock, "valve": ValveBlock}


@cache
def driving_ports(kind):
    """By name, so that the test does not take the product's word for a port's role."""
    names = ("pv", "pv_pct", "pv_ma") if kind == "sensor" else DRIVING
    ports = sample(kind).get("outputs") or MODELS[kind].PORTS
    return [port for port in ports if port in names]


class Network:
    def __init__(self, chance):
        self.chance = chance
        self.document = {"name": "net", "tick": chance.choice([1, 7, 60]), "input": {}}
        self.kinds, self.tables = {}, {}
        self.sources = {}  # the wires along which a trip must reach each block
        self.probes = {}  # the input that each guard and controller measures
        self.permits = {}
        self.signals = []
        guards = [self._guard(f"G{i}") for i in range(chance.choice([0, 0, 1]))]
        self._controller("C0", guards)
        for i in range(1, chance.randint(2, 6)):
            if chance.random() < 0.25:
                self._controller(f"C{i}", guards)
            else:
                self._block(f"B{i}", chance.choice([k for k in SECTIONS if k != "alarm"]))
        self._close_a_cycle()
        self.document["output"] = {
            f"O{i}": self._output(f"o/{i}") for i in range(chance.randint(1, 3))
        }
        self.loops = [name for name, kind in self.kinds.items() if kind == "loop"]
        self.controllers = [k for k, kind in self.kinds.items() if kind in ("loop", "on_off")]
        self.programs = [name for name, kind in self.kinds.items() if kind == "program"]
        self.stepping = [k for k, kind in self.kinds.items() if kind in ("program", "sequence")]
        if self.loops and chance.random() < 0.2:
            drift = f"loop.{self.loops[0]}.sensor.drift"
            self.document["event"] = [{"at": 0, "set": drift, "to": 1e-12}]

    def _add(self, name, kind, table, sources=()):
        self.document.setdefault(SECTIONS[kind], {})[name] = self.tables[name] = table
        self.kinds[name], self.sources[name] = kind, list(sources)
        self.signals += [f"{name}.{port}" for port in driving_ports(kind)]

    def _probe(self, name):
        self.probes[name] = probe = f"p{name}"
        self.document["input"][probe] = {"topic": probe, "stale_after": "1 d"}
        return probe

    def _alarms(self):
        return {
            "high_high": LIMIT,
            "trip": ["high_high", "bad_pv"][: self.chance.choice([1, 1, 2])],
        }

    def _guard(self, name):
        self._add(
            name, "alarm", {"type": "alarm", "input": self._probe(name), "alarms": self._alarms()}
        )
        return name

    def _wire(self):
        """Mostly a recent block's, which makes long chains."""
        return self.chance.choice(self.signals[-6:] if self.chance.random() < 0.6 else self.signals)

    def _controller(self, name, guards):
        chance = self.chance
        led = self.signals and chance.random() < 0.6
        table = {
            "pv": self._probe(name),
            "setpoint": self._wire() if led else chance.randint(55, 80),
        }
        if chance.random() < 0.75:
            table["alarms"] = self._alarms()
        if guards and chance.random() < 0.5:
            table["trip_on"] = f"{chance.choice(guards)}.tripped"
        if "alarms" in table:
            guards.append(name)
        if chance.random() < 0.2:
            table["permit"] = self.permits[name] = self._probe(f"{name}door")
            del self.probes[f"{name}door"]
        if chance.random() < 0.25:
            tick = self.document["tick"]
            table |= {"type": "on_off", "hysteresis": 2, "min_on": 4 * tick, "min_off": 3 * tick}
            return self._add(name, "on_off", table, [table["setpoint"]] if led else [])
        table |= {
            "safe_output": chance.choice([0, 0, 15, 100]),
            "on_bad_pv": chance.choice(["safe", "safe", "hold"]),
            "pid": {"kc": chance.uniform(0.3, 3), "ti": 4000, "bias": chance.randint(20, 60)},
            "valve": chance.choice(
                [{}, {"lag": 40, "range": [0, 255]}, {"fail": "open", "stroke_time": 200},
                 {"trim": "equal_percentage"}]
            ),
        }  # fmt: skip
        if chance.random() < 0.2:
            table["every"] = 3 * self.document["tick"]
        return self._add(name, "loop", table, [table["setpoint"]] if led else [])

    def _block(self, name, kind):
        if kind == "loop":
            return self._controller(name, [])
        table = self._varied(kind, sample(kind))
        wires = {key: self._wire() for key in wire_keys(table)}
        for key in list(wires)[1:]:
            if self.chance.random() < 0.3:
                wires[key] = self.chance.choice(list(self.document["input"]))
        for key, wire in wires.items():
            put(table, key, wire)
        return self._add(name, kind, table, [] if kind == "program" else wires.values())

    def _varied(self, kind, table):
        """With other numbers, as far as the block takes them."""
        for key, value in list(leaves(table)):
            if isinstance(value, float | int) and not isinstance(value, bool):
                changed = copy.deepcopy(table)
                put(changed, key, value * self.chance.choice([1, 1, 0.4, 1.7, -1]))
                try:
                    MODELS[kind].model_validate(changed)
                except ValueError:
                    continue
                table = changed
        return table

    def _close_a_cycle(self):
        for name, table in self.tables.items():
            if self.kinds[name] == "feedforward" and self.chance.random() < 0.3:
                table |= {"input": self._wire(), "dead_time": 2 * self.document["tick"], "rest": 0}
                table["gain"] = 0.01
                self.sources[name] = [table["input"]]

    def _output(self, topic):
        guards = [name for name, table in self.tables.items() if "alarms" in table]
        from_guard = guards and self.chance.random() < 0.15
        source = f"{self.chance.choice(guards)}.tripped" if from_guard else self._wire()
        return {"from": source, "topic": topic} | (
            {"safe": 7} if self.chance.random() < 0.3 else {}
        )

    def behind(self, *wires):
        """The blocks whose trip must reach these wires."""
        names = [wire.split(".")[0] for wire in wires if not wire.endswith(".tripped")]
        for name in names:
            more = (wire.split(".")[0] for wire in self.sources.get(name, ()))
            names += [other for other in dict.fromkeys(more) if other not in names]
        return names
