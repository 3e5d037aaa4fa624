import pytest

from safety import quick


@pytest.fixture
def quickly(monkeypatch):
    quick.install(monkeypatch)


@pytest.fixture
def again(start):
    """Run for some ticks after a command, stop, and start again with edits."""

    def again(system, edits=(), after=5, ticks=3, **command):
        first = start(system)
        if command:
            first.command("TIC", **command)
        first.tick(ticks, **dict.fromkeys(system.input, 56))
        first.stop()
        return start(system.with_values(dict(edits)), after)

    return again
