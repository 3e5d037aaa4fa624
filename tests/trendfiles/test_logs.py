"""Logs that are not tables read as the table would."""

import numpy as np
import pytest

from softpid.trendfiles import table
from softpid.trendfiles.trend import read_trend

TIME = np.arange(30) * 5.0
HEAT = np.where(TIME >= 50, 0.6, 0.0)
TEMP = (21.25 + TIME / 8).round(3)
ROWS = list(zip(TIME.astype(int), HEAT, TEMP, strict=True))


def clock(seconds):
    return f"10:{seconds // 60:02}:{seconds % 60:02}"


def labview(row, mark=".", sep="\t"):
    head = ["LabVIEW Measurement|", "Writer_Version|2", "Date|2024/03/14", "***End_of_Header***|"]
    segment = ["|", "Channels|2||", "Y_Unit_Label|%|C|", "Delta_X|5.000|5.000|"]
    names = ["***End_of_Header***||", "X_Value|Heat|Temp|Comment"]
    lines = [*head, *segment, *names, *(row(*one) for one in ROWS)]
    return [line.replace("|", sep).replace(".", mark) for line in lines]


LOGS = {
    "serial monitor": [f"{clock(t)}.123 -> Heat:{u},Temp:{y}" for t, u, y in ROWS],
    "coloured": [f"\x1b[32m{clock(t)} \x1b[0mHeat:{u} Temp:{y}" for t, u, y in ROWS],
    "blanks": [f"{clock(t)}.123 -> Temp {y} Heat {u}" for t, u, y in ROWS],
    "bare": ["time,heat,temp", *(f"{clock(t)}.123 -> {u},{y}" for t, u, y in ROWS)],
    "milliseconds": [f"Time: {t}037 ms, Heat: {u}, Temp: {y}" for t, u, y in ROWS],
    "esp-idf": [f"I ({t * 1000 + 37}) pid: heat={u} temp={y}" for t, u, y in ROWS],
    "with units": [f"{clock(t)} Heat: {u} %, Temp: {y} °C" for t, u, y in ROWS],
    "decimal commas": [f"{clock(t)} Heat={u}; Temp={y}".replace(".", ",") for t, u, y in ROWS],
    "syslog": [
        line
        for t, u, y in ROWS
        for line in (
            f"Mar 14 {clock(t)} pi py[2]: 2024-03-14 {clock(t)},390 INFO: temp={y}, heat={u}",
            f"Mar 14 {clock(t)} pi cron[7]: nothing to do",
        )
    ],
    "its own time": ["booting", *(f"time={t} heat={u} temp={y}" for t, u, y in ROWS)],
    "klippy.log": [f"Stats {t + 900}.0: gcodein=0 bed: temp={y} heat={u}" for t, u, y in ROWS],
    "labview": labview(lambda t, u, y: f"{t}.0|{u}|{y}"),
    "labview, commented": labview(lambda t, u, y: f"{t}.0|{u}|{y}|OK", sep=","),
    "labview, no times": labview(lambda t, u, y: f"|{u}|{y}", mark=","),
}


def read(tmp_path, lines, wanted=("heat", "temp"), encoding="utf-8", end="\n"):
    (path := tmp_path / "log.txt").write_bytes(end.join([*lines, ""]).encode(encoding))
    return read_trend(path, wanted)


@pytest.mark.parametrize(("encoding", "end"), [("utf-8-sig", "\n"), ("utf-16", "\r\n")])
@pytest.mark.parametrize("name", LOGS)
def test_a_log(tmp_path, name, encoding, end):
    trend = read(tmp_path, LOGS[name], encoding=encoding, end=end)
    assert trend.time == pytest.approx(TIME)
    assert np.array([series.cells for series in trend.series]) == pytest.approx(np.r_[[HEAT, TEMP]])


def test_a_klipper_heater_test(tmp_path):
    trend = read(tmp_path, ["pwm: 50.000 0.600", *(f"{t}.000 {y}" for t, _, y in ROWS)], ["pwm", 2])
    assert np.array([series.cells for series in trend.series]) == pytest.approx(np.r_[[HEAT, TEMP]])


def test_home_assistants_words(tmp_path):
    words = ["idle", "heating", "off", "cooling"]
    trend = read(
        tmp_path, ["t,action", *(f"{n},{word}" for n, word in enumerate(words))], ["action"]
    )
    assert trend.series[0].cells.tolist() == [0, 1, 0, -1]


@pytest.mark.parametrize(("name", "zone"), [("timestamp", "Z"), ("clock", "+00:00")])
def test_our_own_exports_are_read_on_process_time(tmp_path, name, zone):
    rows = (f"{t},{u},{y},2026-01-02T10:00:00.{t:03}{zone}" for t, u, y in ROWS)
    assert read(tmp_path, [f"time,heat,temp,{name}", *rows]).time == pytest.approx(TIME)


def test_a_saved_replacement_character_is_utf_8_and_numbers_mean_tags(tmp_path):
    tags = ("Se\ufffdal [\ufffdV]", "Heat [%]", "Temp [\ufffdC]")
    rows = (
        f"{t};{tag};{v};1" for t, *values in ROWS for tag, v in zip(tags, [7, *values], strict=True)
    )
    trend = read(tmp_path, ["Time;VarName;VarValue;Validity", *rows], [3, 2])
    assert [series.name for series in trend.series] == [tags[2], tags[1]]


@pytest.mark.parametrize("odd", ["", "7000,nan,1", "7000,1", "7000,1,1_0", "7000,1e31,1", "9,1,1"])
def test_the_quick_way_reads_and_says_what_the_slow_way_does(tmp_path, monkeypatch, odd):
    lines = ["a title", "time,heat,temp", *(f"{n * 5},{n % 7},{n / 3}" for n in range(1400)), odd]
    quick = read(tmp_path, lines)
    monkeypatch.setattr(table.TableReader, "_at_once", lambda self: None)
    slow = read(tmp_path, lines)
    assert quick.notes == slow.notes and np.array_equal(quick.time, slow.time)
    for one, other in zip(quick.series, slow.series, strict=True):
        assert np.array_equal(one.cells, other.cells)
