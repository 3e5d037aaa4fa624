"""However a trend is saved, it reads as the clean file does, or the error names the cause."""

import datetime
import os
import threading

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from softpid import InputError
from softpid.trendfiles import table
from softpid.trendfiles.trend import read_trend

TIME = np.arange(40) * 30.0
PV = 1200.25 + np.arange(40) ** 2 / 4
OUT = np.where(TIME >= 150, 62.5, -40.0)
START = datetime.datetime(2024, 3, 14, 23, 50)


def lines(time=TIME, sep=",", header=("time", "PV", "Out"), number=str):
    rows = [(str(t), number(a), number(b)) for t, a, b in zip(time, PV, OUT, strict=True)]
    return [sep.join(row) for row in ([header] if header else []) + rows]


def stamps(form, start=START):
    return [(start + datetime.timedelta(seconds=t)).strftime(form) for t in TIME]


@pytest.fixture
def read(tmp_path):
    def run(rows, wanted=("pv", "out"), saved_as="utf-8", end_of_line="\n", **options):
        path = tmp_path / "trend.csv"
        path.write_bytes("".join(row + end_of_line for row in rows).encode(saved_as))
        return read_trend(path, wanted, **options)

    return run


def assert_clean(trend):
    np.testing.assert_allclose(trend.time, TIME, atol=1e-6)
    np.testing.assert_array_equal(trend.series[0].held(), PV)
    np.testing.assert_array_equal(trend.series[1].held(), OUT)


def comma(value):
    return str(value).replace(".", ",")


def german(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


SAVED = {
    "tabs": lines(sep="\t"),
    "bars": lines(sep="|"),
    "blanks": ["  " + row for row in lines(sep="   ")],
    "whole lines in quotes": [f'"{row}"' for row in lines()],
    "blanks in names": lines(sep="  ", header=("Run time", "PV", "Out")),
    "numpy's header": ["# time pv out", *lines(sep=" ", header=None)],
    "blanks, with units": lines(sep=" ", header=("Time (s)", "PV (°C)", "Out [%]")),
    "blanks and stamps": lines(stamps("%F %T"), " ", ("Date Time", "PV", "Out")),
    "blanks and decimal commas": lines(sep=" ", number=comma),
    "spaces after commas": lines(sep=", "),
    "decimal commas": lines(sep=";", number=comma),
    "quoted decimal commas": lines(number=lambda v: f'"{comma(v)}"'),
    "thousands points": lines(sep=";", number=german),
    "thousands commas": lines(number=lambda v: f'"{v:,}"'),
    "thousands spaces": lines(sep="\t", number=lambda v: german(v).replace(".", "\u00a0")),
    "units in cells": lines(number=lambda v: f"{v} °C"),
    "title": ["Boiler 3, step test", "", "Interval,30", *lines()],
    "many details": [*(f"Setting {n},{n},s" for n in range(9)), *lines()],
    "sep line": ["sep=;", *lines(sep=";")],
    "units and descriptions": [
        lines()[0],
        "s,°C,%",
        "Elapsed,Drum temperature,Steam valve",
        *lines()[1:],
    ],
    "groups above": [",Boiler,Boiler", *lines()],
    "junk index": [
        ",Unnamed: 0," + lines()[0],
        *(f"{n},{n},{r}" for n, r in enumerate(lines()[1:])),
    ],
    "row names": ["time pv out", *(f'"{n}" {r}' for n, r in enumerate(lines(sep=" ")[1:], 1))],
    "trailing separators": [row + ",," for row in lines()],
    "trailing separators in the data": [lines()[0], *(row + "," for row in lines()[1:])],
    "empty rows": [*lines()[:2], "", ",,", "   ", *lines()[2:], ",,", ""],
    "totals": [*lines(), "Total,1,2"],
    "a cut last line": [*lines(), "1200,15"],
    "a repeated header": [*lines()[:20], lines()[0], *lines()[20:]],
    "a broken second row": [*lines()[:2], "restarting logger, please wait", *lines()[2:]],
    "newest first": [lines()[0], *lines()[:0:-1]],
    "a ring buffer": [lines()[0], *lines()[25:], *lines()[1:25]],
    "overlapping exports": [*lines()[:30], *lines()[10:]],
    "shuffled": [lines()[0], *np.random.default_rng(1).permutation(lines()[1:])],
    "every row twice": [lines()[0], *np.repeat(lines()[1:], 2)],
    "minutes": lines(TIME / 60, header=("Time (min)", "pv", "out")),
    "minutes in a unit row": ["t,pv,out", "[min],-,%", *lines(TIME / 60, header=None)],
    "millis": lines(TIME * 1000, header=("millis", "pv", "out")),
    "epoch": lines(TIME + 1710460200),
    "epoch, oddly named": lines(TIME + 1710460200, header=("when", "pv", "out")),
    "epoch milliseconds": lines((TIME.astype(int) + 1710460200) * 1000),
    "epoch nanoseconds": lines((TIME.astype(int) + 1710460200) * 10**9),
    "spreadsheet days": lines(45365.99 + TIME / 86400),
    "date and time apart": lines(stamps("%d.%m.%Y;%T"), ";", ("Datum;Uhrzeit", "pv", "out")),
    "stamps without seconds": lines(stamps("%m/%d/%Y %H:%M")),
    **{
        form: lines(stamps(form), sep=";")
        for form in (
            "%H:%M:%S",
            "%I:%M:%S %p",
            "%F %T",
            "%FT%T.%fZ",
            "%F %T+05:30",
            "%F %T,%f",
            "%F %T UTC",
            "%Y/%m/%d %T",
            "%Y%m%d%H%M%S",
            "%d/%m/%Y %T",
            "%d.%m.%y %T",
            "%m/%d/%Y %I:%M:%S %p",
            "%d-%b-%y %T",
            "%d %B %Y %T",
            "%b %d, %Y %I:%M:%S %p",
            "%a, %d %b %Y %T GMT",
            "%a %b %d %T CET %Y",
            "%M:%S.0",
        )
    },
}


@pytest.mark.parametrize("way", SAVED)
def test_reads_as_the_clean_file(read, way):
    assert_clean(read(SAVED[way]))


@pytest.mark.parametrize("end_of_line", ["\r\n", "\r"])
@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("utf-8-sig", "Température"),
        ("utf-16", "温度"),
        ("utf-16-be", "Temp"),
        ("utf-32", "Temp"),
        ("cp1252", "Kühler °C"),
        ("cp1251", "Температура"),
        ("gbk", "温度"),
        ("cp932", "温度計"),
    ],
)
def test_encodings(read, encoding, name, end_of_line):
    trend = read(lines(header=("time", name, "out")), (name.upper(), "out"), encoding, end_of_line)
    assert_clean(trend)
    assert trend.series[0].name == name


def test_without_a_header_columns_go_by_number(read):
    assert_clean(read(lines(header=None), ("2", 3)))
    with pytest.raises(InputError, match="no header; give a number from 1 to 3"):
        read(lines(header=None))


def test_without_a_time_column_it_asks_for_dt(read):
    rows = lines(range(40), header=("", "pv", "out"))
    with pytest.raises(InputError, match="--dt"):
        read(rows)
    assert_clean(read(rows, dt="0.5 min"))


@pytest.mark.parametrize(
    ("rows", "message", "answer"),
    [
        (
            lines(stamps("%d/%m/%Y %T", START.replace(day=4))),
            "day first or month first",
            {"date_order": "dmy"},
        ),
        (
            lines(stamps("%m/%d/%y %T", START.replace(day=4))),
            "--date-order mdy",
            {"date_order": "mdy"},
        ),
        (lines(stamps("%M:%S", START.replace(minute=30))), "--time-unit", {"time_unit": "s"}),
        (lines(header=("x", "pv", "out")), "could be 1 'x'", {"time": "X"}),
    ],
)
def test_it_asks_where_it_cannot_know(read, rows, message, answer):
    with pytest.raises(InputError, match=message):
        read(rows)
    assert_clean(read(rows, **answer))


def test_a_comma_before_three_digits_is_ambiguous(read):
    rows = ["time;pv;out", *(f"{n};1,{200 + n};5" for n in range(9))]
    with pytest.raises(InputError, match=r"line 2: .*--decimal"):
        read(rows)
    assert read(rows, decimal="comma").series[0].cells[1] == 1.201
    assert read(rows, decimal=".").series[0].cells[1] == 1201


@pytest.mark.parametrize("start", ["2024-10-27 00:50", "2024-03-31 00:50"])
def test_summer_time(read, start):
    moments = pd.date_range(start, periods=40, freq="30s", tz="UTC").tz_convert("Europe/Berlin")
    assert_clean(read(lines(moments)))
    assert_clean(read(lines(moments.strftime("%d.%m.%Y %T %Z"))))
    local = lines(moments.strftime("%F %T"))
    assert_clean(read(local, timezone="Europe/Berlin"))
    assert_clean(read([local[0], *local[:0:-1]], timezone="Europe/Berlin"))
    try:
        said = read(local).notes[-1]
    except InputError as error:
        said = str(error)
    assert "--timezone" in said


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([], "empty"),
        (lines()[:1], "no rows of numbers"),
        (lines()[:3], "at least 3 rows"),
        (['{"time": [1, 2], "pv": [3, 4]}'], "JSON"),
        (lines(header=("time", "Level", "Out")), "there are: 1 'time', 2 'Level', 3 'Out'"),
        (lines(header=("time", "A.pv", "B.pv")), "could be any of 2 'A.pv', 3 'B.pv'"),
        (lines(TIME.astype(int), number=comma), "commas mark both"),
        (lines(TIME % 600), "line 22: time goes back by 9.5 min"),
        (lines(number=lambda v: "Bad"), "PV holds no numbers, only 'Bad' on line 2"),
        (lines(number=lambda v: f"{v} {'kW' if v > 1300 else 'W'}"), "from W to kW"),
        (lines(["noon"] * 40), "cannot read 'noon'"),
        (["1," * 600_000], "longer than the limit"),
        ([*lines()[:9], '240,"1216.25,62.5', *lines()[10:]], "quotation mark"),
    ],
)
def test_errors_name_the_file_and_the_cause(read, rows, message):
    with pytest.raises(InputError, match=rf"trend\.csv: .*{message}"):
        read(rows)


def test_the_row_limit(read, monkeypatch):
    monkeypatch.setattr(table, "MAX_ROWS", 39)
    with pytest.raises(InputError, match="limit of 39 rows"):
        read(lines())


def test_bad_and_empty_cells_are_skipped_and_reported(read):
    rows = lines()
    rows[1], rows[6], rows[9], rows[12] = "0,Bad,-40", "150,,62.5", "240,NaN,62.5", "330,1230.5,"
    trend = read(rows)
    expected = PV.copy()
    expected[[0, 5, 8]] = np.nan
    np.testing.assert_array_equal(trend.series[0].samples, expected)
    np.testing.assert_array_equal(trend.series[1].held(), OUT)
    assert "skipped 2 bad values of PV ('Bad' on line 2, 'NaN' on line 10)" in trend.notes
    assert "Out has 1 empty cell" in trend.notes


def test_late_surprises_in_a_long_file(read):
    rows = [f"{n};{n % 7};5" for n in range(70_000)]
    rows[50_000], rows[60_000] = "50000;2,5;5", "60000;I/O Timeout;5"
    trend = read(["time;pv;out", *rows])
    assert trend.series[0].cells[50_000] == 2.5
    assert "line 60002" in trend.notes[-1]


def test_start_and_end(read):
    np.testing.assert_array_equal(read(lines(), start="1 min", end=150).time, [60, 90, 120, 150])


def long_rows(form, time):
    """The output is logged only when it changes."""
    rows = [form.format(tag="pv", time=t, value=v) for t, v in zip(time, PV, strict=True)]
    rows += [form.format(tag="other", time=time[3], value=7)]
    return rows + [form.format(tag="out", time=time[n], value=OUT[n]) for n in (0, 5)]


def test_home_assistant(read):
    rows = long_rows("sensor.{tag},{value},{time}", stamps("%FT%T.000Z"))
    rows = ["entity_id,state,last_changed", *rows]
    assert_clean(read(rows, ("sensor.PV", "out")))
    rows += ["switch.pump,on,2024-03-14T23:50:00Z", "switch.pump,unavailable,2024-03-14T23:51:00Z"]
    rows += ["switch.pump,off,2024-03-14T23:52:00Z"]
    assert list(read(rows, ("pv", "pump")).series[1].held()[:5]) == [1, 1, 1, 1, 0]
    with pytest.raises(InputError, match=r"no tag 'flow'.*'sensor.other'.*'switch.pump'"):
        read(rows, ("pv", "flow"))


def test_wincc_needs_no_date_order(read):
    start = START.replace(day=4)
    days = (start - datetime.datetime(1899, 12, 30)).total_seconds() / 86400 + TIME / 86400
    texts = stamps("%d.%m.%Y %T", start)
    time = [
        f'"{text}";VALUE;1;{comma(round(d * 1e6, 4))}' for text, d in zip(texts, days, strict=True)
    ]
    rows = [
        f'"{tag}";{rest.replace("VALUE", comma(value))}'
        for tag, rest, value in (row.split("|") for row in long_rows("{tag}|{time}|{value}", time))
    ]
    rows.append('"out";' + time[9].replace("VALUE;1", "0;0"))  # a lost connection
    header = '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"'
    assert_clean(read([header, *rows, '"$RT_COUNT$";44;;;;']))


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("Tag,Timestamp,Value,Quality", "{tag},{time},{value},Good"),
        ("DateTime,TagName,Value,OPCQuality", "{time},{tag},{value},192"),
        ("when,what,how much", "{time},{tag},{value}"),
        (",result,table,_time,_value,_field", ",_result,0,{time},{value},{tag}"),
        ("", "{time},{tag},{value}"),
    ],
)
def test_historians(read, header, form):
    assert_clean(read([header, *long_rows(form, stamps("%F %T"))]))


def test_a_historians_bad_quality_hides_its_value(read):
    rows = long_rows("{tag},{time},{value},Good", TIME)
    trend = read(["tag,time,value,quality", *rows, "out,600,0,Bad - comm failure"])
    assert_clean(trend)
    assert "skipped 1 bad value of out" in trend.notes


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Data")
    for row in (["Step test"], [], [None, "Time", "PV", "Out"]):
        sheet.append(row)
    for t, pv, out in zip(TIME, PV, OUT, strict=True):
        sheet.append([None, START + datetime.timedelta(seconds=t), pv, comma(out)])
    book.save(path := tmp_path / "trend.xlsx")
    assert_clean(read_trend(path, ("pv", "out")))
    with pytest.raises(InputError, match="did you mean 'Data'"):
        read_trend(path, ("pv", "out"), sheet="dta")
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match="damaged"):
        read_trend(path, ("pv", "out"))


def test_columns_in_memory():
    assert_clean(read_trend({"time": TIME, "pv": PV, "out": OUT}, ("pv", "out")))
    frame = pd.DataFrame({"pv": PV, "out": OUT}, pd.date_range(START, periods=40, freq="30s"))
    assert_clean(read_trend(frame, ("pv", "out")))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    threading.Thread(target=path.write_text, args=["\n".join(lines())], daemon=True).start()
    assert_clean(read_trend(path, ("pv", "out")))


CELLS = [
    "",
    "1",
    "2,5",
    "3.5",
    "Bad",
    "pv",
    "out",
    "time",
    '"',
    "10:00",
    "2024-01-01",
    "1e999",
    "-",
]


@given(
    st.lists(st.tuples(st.integers(0, 40), st.lists(st.sampled_from(CELLS), max_size=5))),
    st.sampled_from(",;\t "),
    st.integers(0, 41),
)
def test_damage_never_gives_a_traceback(tmp_path_factory, damage, sep, length):
    rows = lines(sep=sep)
    for row, cells in damage:
        rows[row] = sep.join(cells)
    path = tmp_path_factory.mktemp("damage") / "trend.csv"
    path.write_text("\n".join(rows[:length]))
    try:
        trend = read_trend(path, ("pv", "out"))
    except InputError as error:
        assert str(error).startswith(str(path))
    else:
        assert np.all(np.diff(trend.time) >= 0)


def test_a_time_column_for_each_signal(read):
    times = stamps("%d.%m.%Y %T")
    rows = [f"{t};{pv};;" for t, pv in zip(times, PV, strict=True)]
    rows[0], rows[1] = rows[0][:-1] + f"{times[0]};-40", rows[1][:-1] + f"{times[5]};62.5"
    trend = read(["PV Time;PV ValueY;Out Time;Out ValueY", *rows], ("pv valuey", "out valuey"))
    assert_clean(trend)
    assert len(trend.notes) == 1


def test_a_rising_temperature_called_t_is_not_the_time(read):
    with pytest.raises(InputError, match="no time column"):
        read(lines(PV, header=("T", "pv", "out")))
    assert_clean(read(lines(header=("T", "pv", "out"))))


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [("time,pv,out,PV quality", "Good", "Bad"), ("time,L.pv,out,L.quality", "0.0", "2.0")],
)
def test_a_quality_column_beside_its_signal(read, header, good, bad):
    rows = [f"{row},{bad if n == 7 else good}" for n, row in enumerate(lines(header=None))]
    assert list(np.flatnonzero(np.isnan(read([header, *rows]).series[0].samples))) == [7]
