"""Fixtures for the tests of several packages."""

import pytest

from softpid.live.scan.runtime import Runtime
from softpid.live.session import Session
from support import ROOT
from support.rig import Peer


@pytest.fixture
def peer(broker):
    with Peer(broker.port) as client:
        yield client


@pytest.fixture
def session_for():
    """Makes sessions whose scan the test advances itself."""
    made = []

    def make(config, **keys):
        made.append(Session(Runtime(config, **keys)))
        return made[-1]

    yield make
    for session in made:
        session.runtime.close()


@pytest.fixture
def shared():
    """The folder of other people's trend files, which are not part of the project."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip(f"the public trend files are not in {folder}")
    return folder
