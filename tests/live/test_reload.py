import asyncio

import pytest

import softpid
from softpid.io.outputs import OutputSchedule
from softpid.live.reload import reload
from support.history import sql

KETTLE = """
tick = 1
[loop.TIC]
pv = "probe"
setpoint = 60
pid = { kc = 2.5, ti = 40 }
alarms = { high = 80 }
[input.probe]
topic = "kettle/temperature"
[output.heater]
from = "TIC.out"
topic = "kettle/heater"
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "kettle.toml").write_text(KETTLE)
    return tmp_path / "kettle.toml"


@pytest.fixture
def run(start, file):
    running = start(softpid.load(file))
    running.tick(50, probe=56)
    return running


def edit(run, file, old, new, values=None):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))
    return asyncio.run(reload(run.session, file, values))


def test_new_gains_take_over_without_a_bump_and_commands_stay(run, file, path):
    run.command("TIC", setpoint=62)
    run.tick(probe=56)
    before = run["TIC.out"]
    assert edit(run, file, "kc = 2.5, ti = 40", "kc = 8, ti = 32, td = 5")
    run.tick(probe=56)
    assert (run["TIC.sp"], run["TIC.p"]) == (62, 8 * 6)
    assert run["TIC.out"] == pytest.approx(before + 8 / 32 * 6)
    assert run.session.config.loop["TIC"].pid.kc == 8
    run.stop()
    assert softpid.replay(path).identical
    (logged,) = sql(path, "SELECT command FROM commands WHERE origin = 'SIGHUP'")
    assert "loop.TIC.pid.kc 2.5 -> 8" in logged[0]


def test_integral_action_can_be_taken_out(run, file):
    assert edit(run, file, ", ti = 40", "")
    run.tick(probe=56)
    assert run["TIC.i"] == pytest.approx(50 * 2.5 / 40 * 4 * 60 / 61)


def test_numbers_outside_the_scan_are_handed_on(run, file):
    heard = []
    run.session.on_reload.append(lambda: heard.append(run.session.config.output["heater"]))
    assert edit(run, file, 'topic = "kettle/heater"', 'topic = "kettle/heater"\ndecimals = 1')
    assert [output.decimals for output in heard] == [1]


def test_values_from_the_command_line_stay_on_top(start, file):
    values = {"loop.TIC.pid.kc": 4}
    run = start(softpid.load(file, values))
    assert edit(run, file, "kc = 2.5, ti = 40", "kc = 8, ti = 32", values)
    run.tick(probe=56)
    assert (run["TIC.p"], run["TIC.i"]) == (4 * 4, 4 / 32 * 4)


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ("ti = 40", "ti = 0", "must be above 0"),
        ("ti = 40", "ti = ", "line 6"),
        ("tick = 1", "tick = 2", "tick cannot change"),
        ("high = 80", "high = 80, low = 10", "loop.TIC.alarms.low cannot change"),
        ("high = 80", "", "loop.TIC.alarms.high cannot change"),
        ("setpoint = 60", 'setpoint = "probe"', "loop.TIC.setpoint cannot change"),
        ("kettle/heater", "urn/heater", "output.heater.topic cannot change"),
        ("[output.heater]", '[input.b]\ntopic = "b"\n[output.heater]', "adding or removing b"),
    ],
)
def test_a_file_that_cannot_be_applied_whole_changes_nothing(run, file, caplog, old, new, reason):
    running = run.session.config
    file.write_text(KETTLE.replace("kc = 2.5", "kc = 8"))
    assert not edit(run, file, old, new)
    run.tick(probe=56)
    assert run["TIC.p"] == 2.5 * 4 and run.session.config is running
    assert reason in caplog.text and file.name in caplog.text


def test_a_missing_file_changes_nothing(run, file, caplog):
    file.unlink()
    assert not asyncio.run(reload(run.session, file))
    assert "cannot read it" in caplog.text


@pytest.mark.parametrize("ticks", [0, 3])
def test_a_restart_tells_a_reload_from_a_later_command(run, start, file, ticks):
    assert edit(run, file, "kc = 2.5", "kc = 8")
    run.tick(ticks, probe=56)
    if ticks:
        run.command("TIC", kc=6)
        run.tick(ticks, probe=56)
    run.recorder.poll()
    run.recorder.poll()
    run.recorder.writer.flush()
    run.kill()
    again = start(softpid.load(file))
    again.tick(probe=56)
    assert again["TIC.p"] == (6 if ticks else 8) * 4


def test_tables_that_change_places_keep_their_own_values(start, file):
    def text(names, safe):
        loops = (f'[loop.{k}]\npv = 1\nmode = "manual"\nmanual = {ord(k)}\n' for k in names)
        outputs = (f'[output.{k}]\nfrom = "{k}.out"\ntopic = "{k}"\nsafe = {safe}\n' for k in names)
        return "".join(["tick = 1\n", *loops, *outputs])

    file.write_text(text("AB", 0))
    run = start(softpid.load(file))
    schedule = OutputSchedule(run.session.safe, "AB", lambda _, level: level, "")
    run.session.on_reload.append(schedule.start_over)
    assert edit(run, file, text("AB", 0), text("BA", 1))
    run.tick()
    assert dict(schedule.due(0)) == {"A": ord("A"), "B": ord("B")}
    assert list(run.session.config.blocks) == ["A", "B"]
