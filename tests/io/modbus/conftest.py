import pytest

from support.modbus import Device, Wire, build_device


@pytest.fixture(scope="session")
def program(tmp_path_factory):
    return build_device(tmp_path_factory.mktemp("libmodbus"))


@pytest.fixture(params=["tcp", "rtu"])
def wire(request, tmp_path):
    with Wire(request.param, tmp_path) as wire:
        yield wire


@pytest.fixture
def device(program, wire, tmp_path):
    with Device(program, wire, tmp_path) as device:
        yield device
