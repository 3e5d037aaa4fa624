"""Mistakes in a register map."""

import pytest

import softpid
from support import config

RACK = {"address": "tcp://127.0.0.1:5020"}


def system(rack=RACK, probe=(), valve=()):
    output = {"from": "L.out", "modbus": "rack", "register": "holding:5", "range": [4000, 20000]}
    return config(
        modbus={"rack": rack},
        input={"probe": {"modbus": "rack", "register": "input:2"} | dict(probe)},
        loop={"L": {"pv": "probe", "setpoint": 50, "pid": {"kc": 2}}},
        output={"valve": output | dict(valve)},
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"probe": {"register": 40001}}, 'write "holding:0"'),
        ({"probe": {"register": "300003"}}, 'write "input:2"'),
        ({"probe": {"register": "inptu:2"}}, "did you mean 'input'"),
        ({"probe": {"register": "input:65535", "type": "int32"}}, "beyond 65535"),
        ({"probe": {"modbus": "rak"}}, "did you mean 'rack'"),
        ({"probe": {"topic": "t"}}, "topic is for MQTT"),
        ({"probe": {"scale": 0}}, "scale must not be 0"),
        ({"valve": {"register": "input:5"}}, "cannot write the input table"),
        ({"rack": {"address": "192.0.2.1:502"}}, "write tcp://HOST:PORT"),
        ({"rack": RACK | {"listen": "tcp://:5020"}}, "either address"),
        ({"rack": {"address": "rtu:///dev/ttyUSB0", "unit": 0}}, "from 1 to 247"),
    ],
)
def test_a_mistake_is_refused_with_its_mend(keys, message):
    with pytest.raises(softpid.InputError, match=message):
        system(**keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"probe": {"register": "holding:40003"}}, '40003 is "holding:2"'),
        ({"valve": {"range": [0, 70000]}}, "beyond what uint16 holds"),
        ({"valve": {"from": "probe"}}, "a stop leaves it as it is"),
        ({"valve": {"range": [4, 20]}}, "only 16 counts"),
        ({"rack": RACK | {"every": 3600}}, "shorten every"),
        ({"rack": {"listen": "tcp://0.0.0.0:5020"}, "probe": {"register": "coil:0"}}, "no login"),
    ],
)
def test_a_risk_gets_a_warning(keys, message):
    assert any(message in warning for warning in softpid.check(system(**keys))["warnings"])


def test_io_needs_a_broker_that_is_running():
    with pytest.raises(softpid.InputError, match="give its URL"):
        softpid.read_inputs(config(input={"t": {"topic": "t"}}), broker="embedded:0")


def test_a_server_without_a_host_is_on_loopback_and_letter_case_does_not_matter():
    made = system({"listen": "TCP://:5020"}, {"modbus": "Rack", "register": "Holding: 0x10"})
    assert (made.modbus["rack"].endpoint.host, made.input["probe"].at.address) == ("127.0.0.1", 16)
