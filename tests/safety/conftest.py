import pytest

from safety import quick


@pytest.fixture
def quickly(monkeypatch):
    quick.install(monkeypatch)
