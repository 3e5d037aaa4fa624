"""Config files as people save them, and what they are told when one is wrong."""

import pytest

import softpid
from softpid.blocks.keys import seconds
from support import CONFIGS

TEXT = (CONFIGS / "heated_tank.toml").read_text(encoding="utf-8")


@pytest.fixture
def file(tmp_path):
    return tmp_path / "heated_tank.toml"


@pytest.mark.parametrize(
    "saved",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-le"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace("kc =", "Kc =")
        .replace("[loop.", "[Loop.")
        .replace("2 min", "2,0 Min")
        .encode(),
        TEXT.replace("tank.temperature", "Tank.Temperature")
        .replace("TIC101.v", "tic101.v")
        .encode(),
    ],
)
def test_ways_of_saving_give_the_same_config(file, saved):
    file.write_bytes(saved)
    assert softpid.load(file).to_dict() == softpid.load(CONFIGS / file.name).to_dict()


@pytest.mark.parametrize(
    ("text", "value"), [("250 ms", 0.25), ("2.5min", 150), ("1 h", 3600), ("3", 3), ("0,5 s", 0.5)]
)
def test_durations(text, value):
    assert seconds(text) == value


ALGEBRAIC = """
[plant.a]
model = "transfer"
paths = { u = "2" }
inputs = { u = "b.y" }
[plant.b]
model = "transfer"
paths = { u = "(s+1)/(2s+1)" }
inputs = { u = "a.y" }
[loop.TIC101]"""


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "setpoint = 75",
            "setpiont = 75",
            "loop.TIC101.setpiont: unknown key; did you mean 'setpoint'",
        ),
        ("volume", "volum", "plant.tank.volum: unknown key; did you mean 'volume'"),
        (
            '"heated_tank"',
            '"heated_tnak"',
            "unknown model 'heated_tnak'; did you mean 'heated_tank'",
        ),
        (
            "tank.temperature",
            "tank.temprature",
            "loop.TIC101.pv: unknown signal 'tank.temprature'; did you mean 'tank.temperature'",
        ),
        ("flow = 0.0033333333", "flwo = 1", "unknown input 'flwo'; did you mean 'flow'"),
        (", flow = 0.0033333333", "", "give a number or a signal for flow"),
        (
            "[50, 100]",
            "[100, 50]",
            "sensor.range: [100, 50] must run from low to high; write [50, 100]",
        ),
        ("[50, 100]", "[50,5, 100]", "write decimals with a point"),
        ("volume = 1.0", "volume = 1,5", "line 8: write decimals with a point"),
        ("volume = 1.0", "volume = true", "'volume' must be a number"),
        ("volume = 1.0", "volume = nan", "plant.tank.volume: must be a finite number"),
        ('tick = "1 s"', "tick = 1 s", "line 3: put a duration in quotes"),
        ('tick = "1 s"', "tick = “1 s”", "line 3: use plain quotes"),
        ('tick = "1 s"', 'tick = "1 m"', "tick: '1 m' is not a duration"),
        ('tick = "1 s"', 'tick = "1,500 s"', "could mark decimals or thousands"),
        ('tick = "1 s"', "tick = 0", "tick: must be above 0"),
        ('tick = "1 s"', "tick = 1e-8", "ticks is above the limit"),
        ("version = 1", "version = 2", "needs a newer softpid"),
        ("kc = 8", "kc = -8", 'turn the sign with action = "direct"'),
        ("kc = 8", "kc = 8, Kc = 9", "given twice"),
        ("kc = 8", "kc = 8, band = 9", "either kc or band"),
        ("setpoint = 75", "setpoint = 175", "outside the sensor's range"),
        ("setpoint = 75", "setpoint = 75\nevery = 2.5", "multiple of the tick"),
        ("[loop.TIC101]", ALGEBRAIC, "algebraic loop: "),
        (
            "[loop.TIC101]",
            ALGEBRAIC.replace('"2"', '"s+2"'),
            "plant.a: paths.u: cannot use the transfer function 's+2': it is improper",
        ),
        ('lag = "3 s"', 'dead_time = "1e9 h"', "loop.TIC101: its dead time at a tick of 1 s needs"),
        (
            "loop.TIC101.setpoint",
            "loop.TIC101.setpont",
            "(at 2 min): loop.TIC101.setpont: there is no 'setpont'; did you mean 'setpoint'",
        ),
        ("loop.TIC101.setpoint", "loop.TIC101.sensor.lag", "cannot change during a run"),
        ("to = 78", "to = 780", "event.0 (at 2 min): loop.TIC101: setpoint 780 is outside"),
        ("to = 45", 'to = "TIC101.out"', "cannot change the wiring"),
        ("[plant.tank]", '[plant."a/b"]', "rename it"),
        ("version = 1", "x = " + "[" * 5000, "nested deeper"),
    ],
)
def test_a_mistake_gets_one_clear_message(cli, file, old, new, message):
    assert old in TEXT
    file.write_text(TEXT.replace(old, new, 1), encoding="utf-8")
    done = cli("check", file)
    assert (done.code, done.out) == (2, "")
    assert done.err.startswith(f"error: {file}")
    assert message in done.err


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "cannot read it"),
        (b"\x89PNG\0\0\1", "not a text file"),
        (b"#" * 9_000_000, "larger than"),
    ],
    ids=["missing", "binary", "huge"],
)
def test_a_file_that_is_no_config(cli, file, content, message):
    if content:
        file.write_bytes(content)
    done = cli("check", file)
    assert done.code == 2 and message in done.err


def test_values_by_path():
    values = {
        "tick": "500 ms",
        "loop.TIC101.pid.band": 25,
        "loop.tic101.pid.limits.1": 80,
        "loop.TIC101.sensor.lag": None,
        "event[1].to": 40,
    }
    loaded = softpid.load(CONFIGS / "heated_tank.toml", values)
    loop = loaded.loop["TIC101"]
    assert (loaded.tick, loaded.event[1].to, loop.sensor.lag) == (0.5, 40, None)
    assert (loop.pid.kc, loop.pid.band, loop.pid.limits) == (None, 25, (0, 80))


def test_an_inputs_name_may_end_in_a_stray_full_stop():
    tables = {"input": {"probe": {"topic": "t"}}, "loop": {"l": {"pv": "probe.", "mode": "off"}}}
    system = softpid.Config.from_dict({"tick": 1} | tables)
    assert system.loop["l"].pv == "probe" and softpid.check(system)["ok"]


@pytest.mark.parametrize("limits", [[0, 90], (0, 90)])
def test_values_that_are_set_over_each_other_leave_the_callers_own_as_they_were(limits):
    pid = {"kc": 3, "limits": limits}
    values = {"loop.TIC101.pid": pid, "loop.TIC101.pid.limits.1": 70, "loop.TIC101.pid.band": 20}
    loaded = softpid.load(CONFIGS / "heated_tank.toml", values).loop["TIC101"].pid
    assert (loaded.band, tuple(loaded.limits)) == (20, (0, 70))
    assert pid == {"kc": 3, "limits": limits} and limits[1] == 90
