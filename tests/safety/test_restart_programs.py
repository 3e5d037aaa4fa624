"""What a restart makes of a program that is under way."""

import pytest

from safety.test_restart_rules import DAY, WARM, kiln, with_flags

pytestmark = pytest.mark.usefixtures("quickly")


def test_a_firing_whose_present_segment_is_cut_ends_on_its_last_setpoint(again):
    run = again(kiln(), {"block.firing.segments": [{"to": 40, "over": 10}]}, ticks=15)
    run.tick(probe=10)
    assert (run["firing.done"], run["firing.out"]) == (1, 40)


def test_a_firing_that_a_flag_lets_go_on_is_not_called_interrupted(again, start, monkeypatch):
    waiting = again(kiln(), after=DAY)
    waiting.tick(probe=10)
    waiting.stop()
    run = with_flags(start, monkeypatch, kiln(), {"block.firing.paused": False})
    assert "interrupted" not in run.note


@pytest.mark.parametrize(("ticks", "keys"), [(1, {}), (10, {}), (11, {}), (30, {"repeat": True})])
def test_a_firing_is_under_way_from_its_first_tick_on(again, ticks, keys):
    run = again(kiln(**keys), after=DAY, ticks=ticks)
    run.tick(probe=10)
    assert run["TIC.out"] == 0 and "interrupted" in run.note


@pytest.mark.parametrize("paused", [False, True])
def test_a_warm_firing_is_not_interrupted(start, paused):
    first = start(kiln())
    first.tick(5, probe=10)
    first.command("firing", paused=paused)
    first.stop()
    second = start(kiln(), 5)
    second.tick(2, probe=10)
    assert (second.note, second["TIC.sp"]) == (WARM, 30 if paused else 32)


def test_a_firing_that_is_started_as_paused_is_interrupted(start, monkeypatch):
    first = start(kiln())
    first.tick(5, probe=10)
    first.stop()
    second = with_flags(start, monkeypatch, kiln(), {"block.firing.paused": True}, DAY)
    assert "interrupted in segment 1" in second.note
