"""The calendar, against the standard library's own clock arithmetic."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

import softpid
from softpid.live.time_of_day import TimeOfDay
from support import config

ENTRIES = [
    {"days": "Mon-Fri", "time": "06:30", "value": 21},
    {"days": ["sat", "Sunday"], "time": "2:30", "value": 19},
    {"days": "sun", "time": "03:00", "value": 23},
    {"time": "22:15", "value": 16},
]


def week(zone="Europe/Berlin", **keys):
    return {"week": {"type": "calendar", "zone": zone, "entries": ENTRIES} | keys}


def scheduled(moment):
    """The value of the latest entry at or before a time on the wall."""
    for back in range(8):
        day = moment.date() - timedelta(back)
        times = [(22.25, 16), (6.5, 21)] if day.weekday() < 5 else [(22.25, 16), (2.5, 19)]
        for hour, value in sorted(times + [(3, 23)] * (day.weekday() == 6), reverse=True):
            if datetime(day.year, day.month, day.day) + timedelta(hours=hour) <= moment:
                return value
    raise AssertionError


@pytest.mark.parametrize(
    "zone", ["Europe/Berlin", "America/New_York", "Australia/Lord_Howe", "UTC"]
)
def test_a_year_with_both_changes_of_the_clocks(zone):
    system = config(tick=900, duration="370 d", block=week(zone, start="2026-01-03 05:00"))
    result, furthest, right = softpid.simulate(system), datetime.min, []
    first = datetime(2026, 1, 3, 5, tzinfo=ZoneInfo(zone)).timestamp()
    for time in result.time:
        local = datetime.fromtimestamp(first + time, ZoneInfo(zone)).replace(tzinfo=None)
        furthest = max(furthest, local)  # an hour that comes twice counts once
        right.append(scheduled(furthest))
    assert result["week.out"].tolist() == right


def test_a_simulation_starts_on_a_monday():
    result = softpid.simulate(config(tick=0.1, duration="6.6 h", block=week()))
    assert result["week.out"][233_999:234_001].tolist() == [16, 21]


def test_a_run_follows_steps_of_the_clock_and_replays(start, path):
    run = start(config(tick=60, block=week()))
    wall = [datetime(2027, 3, 26, 6, 28, tzinfo=ZoneInfo("Europe/Berlin")).timestamp()]
    teller = TimeOfDay(run.runtime, lambda: wall[0])
    for step in (0, 60, 60, -3600, 86400, -wall[0], wall[0] + 86400):
        wall[0] += step
        teller.tell(run.runtime.next_tick * 60)
        run.tick()
    assert run.trace("week.out") == [16, 16, 21, 16, 19, 0, 23]
    assert run.trace("week.quality") == [0, 0, 0, 0, 0, 2, 0]
    run.stop()
    assert softpid.replay(path).identical


def test_a_run_in_real_time_goes_by_the_computers_clock(tmp_path):
    now = datetime.now(ZoneInfo("Asia/Tokyo"))
    entries = [
        {"days": f"{at:%a}", "time": f"{at:%H:%M}", "value": value}
        for at, value in ((now - timedelta(minutes=9), 7), (now + timedelta(minutes=9), 3))
    ]
    system = config(tick=0.02, block=week("asia/tokyo", entries=entries))
    softpid.run(system, run_for=0.05, history=tmp_path / "h.db")
    softpid.replay(tmp_path / "h.db", csv=tmp_path / "h.csv")
    assert {row.split(",")[1] for row in (tmp_path / "h.csv").read_text().split()[1:]} == {"7.0"}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"zone": "Europe/Berlni"}, "did you mean 'Europe/Berlin'"),
        ({"zone": "../../etc/passwd"}, "not a time zone"),
        ({"start": "Monday"}, "not a date and time"),
        ({"entries": [{"time": "24:00", "value": 1}]}, "not a time of day"),
        ({"entries": [{"days": "mon-fry", "time": "1:00", "value": 1}]}, "'fry' is not a day"),
        ({"entries": [*ENTRIES, {"days": "fri-mon", "time": "6:30", "value": 1}]}, "on Monday"),
    ],
)
def test_mistakes_are_named(keys, message):
    with pytest.raises(softpid.InputError, match=message):
        config(block=week(**keys))
