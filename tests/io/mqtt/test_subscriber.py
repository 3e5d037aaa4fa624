"""What a device's messages do to an input, on injected clocks."""

import json
import math
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from softpid.config.devices import Input
from softpid.io.inputs import Intake, SensorFault, scaled
from softpid.io.mqtt import payloads
from softpid.io.mqtt.inbox import Subscriber
from support.rig import heater

NOON = datetime(2026, 3, 1, 12, tzinfo=UTC).timestamp()


class Bench:
    """One input with a tick of 1 s, stale after 10."""

    def __init__(self, session):
        self.session, self.now, self.step = session, 0.0, 0.0
        clocks = lambda: self.now, lambda: NOON + self.now + self.step
        self.reader = Subscriber(Intake(session.runtime, "probe", "dev/t", *clocks))

    def hear(self, payload, retained=False):
        payload = json.dumps(payload) if isinstance(payload, dict) else payload
        self.reader.on_reading(payload.encode() if isinstance(payload, str) else payload, retained)
        return self.wait(1)

    def wait(self, seconds):
        for _ in range(seconds):
            self.session.runtime.tick()
            self.now += 1
        self.state = self.session.state("TIC", self.session.runtime.latest())
        return self.state["pv"], self.state["quality"]


@pytest.fixture
def bench(session_for):
    return lambda **keys: Bench(session_for(heater(1, probe={"stale_after": 10} | keys)))


@pytest.mark.parametrize("payload", ["45.5", " 45.50\r\n", "+4.55e1", "\ufeff45.5", "45.5\0"])
def test_a_bare_number_is_read_however_it_is_dressed(bench, payload):
    assert bench().hear(payload) == (45.5, "good")


@pytest.mark.parametrize(
    ("path", "document"),
    [
        ("DS18B20-1.Temperature", {"DS18B20-1": {"Temperature": 24.2}}),
        ("params.temperature:0.tC", {"params": {"temperature:0": {"tC": 24.2}}}),
        ("$.probes[1].t", {"probes": [{"t": 3}, {"t": 24.2}]}),
        ("probes.0", {"probes": ["24.2"]}),
        ("fw1.2.t", {"fw1.2": {"t": 24.2}}),
    ],
)
def test_a_json_path_finds_the_number(bench, path, document):
    assert bench(path=path).hear(document) == (24.2, "good")


BARE = ["", "nan", "None", "null", "inf", "-Infinity", "1e999", "1_0", "4 5", "٤٥", b"\xff\xfe4"]
BARE += ['{"t": 45}', "45" + " " * 70_000]
NESTED = ['{"t": null}', '{"t": NaN}', '{"t": Infinity}', '{"t": true}', '{"t": [45]}', '{"T": 45}']
NESTED += ['{"t": 45', "45", "[" * 60_000, '{"t": ' + "9" * 5000 + "}", '{"t": "nan"}']
NESTED += ['{"t": 45, "pad": "' + "x" * 70_000 + '"}']


@pytest.mark.parametrize(("path", "payloads"), [(None, BARE), ("t", NESTED)], ids=["bare", "json"])
def test_nothing_unreadable_refreshes_an_input(bench, path, payloads):
    rig = bench(path=path) if path else bench()
    rig.hear({"t": 42} if path else "42")
    heard = [rig.hear(payload) for payload in payloads]
    assert heard == [(42, "good")] * 10 + [(None, "stale")] * (len(payloads) - 10)
    assert (rig.state["out"], rig.state["alarms"]) == (7, ["bad_pv"])


def test_a_steady_sensor_stays_good_and_a_silent_one_comes_back_with_its_integral(bench):
    rig = bench()
    assert {rig.hear("45") for _ in range(30)} == {(45, "good")}
    assert rig.wait(11) == (None, "stale")
    rig.hear("30")
    assert rig.state["out"] == pytest.approx(40 + 2 * 20 + 2 / 2000 * (40 * 5 + 20))
    assert (rig.state["alarms"], rig.state["unacknowledged"]) == ([], ["bad_pv"])


def test_a_retained_value_counts_only_when_trusted_and_only_once(bench):
    assert bench().hear("45", retained=True) == (None, "bad")
    rig = bench(trust_retained=True)
    assert rig.hear("45", retained=True) == (45, "good")
    rig.wait(9)
    assert rig.hear("45", retained=True) == (45, "good")
    assert rig.wait(1) == (None, "stale")


@pytest.mark.parametrize(("retained", "after"), [("45", (45, "good")), ("46", (None, "bad"))])
def test_a_retained_value_that_differs_shows_that_a_message_was_missed(bench, retained, after):
    rig = bench()
    rig.hear("45")
    assert rig.hear(retained, retained=True) == after


def test_a_sentinel_is_an_option_and_fails_the_input_at_once(bench):
    assert bench().hear("85.0") == (85, "good")
    rig = bench(sentinels=[-127, 85])
    assert [rig.hear(p)[1] for p in ("45", "85.0", "45", "-127")] == ["good", "bad"] * 2


def test_a_usual_fault_code_gives_the_safe_output_and_follows_a_reload(bench, caplog):
    rig = bench()
    rig.hear("45")
    assert (rig.hear("-127.00"), rig.state["out"]) == ((None, "bad"), 7)
    assert "default_sentinels = false" in caplog.text
    rig.session.reloaded(heater(1, probe={"default_sentinels": False}))
    assert rig.hear("-127.00")[1] == "good"


@pytest.mark.parametrize(
    ("keys", "sent", "reading"),
    [
        ({"signal": "ma", "range": [50, 100]}, 12, 75),
        ({"signal": "ma", "range": [50, 100]}, 3.7, 50 - 0.2 / 0.32),
        ({"signal": "ma", "range": [50, 100]}, 3.6, None),
        ({"signal": "ma", "range": [50, 100]}, 21, None),
        ({"raw": [0, 4095], "range": [-20, 130]}, 1365, 30),
        ({"raw": [1000, 200], "range": [0, 80]}, 800, 20),
        ({"raw": [0, 10], "range": [0, 200], "valid": [5, 90]}, 5, None),
        ({"on": "ON", "off": "OFF"}, "on", 100),
        ({"on": True, "off": False}, False, 0),
        ({"on": 1, "off": 0}, 1.0, 100),
        ({"on": "ON", "off": "OFF"}, "TOGGLE", None),
    ],
)
def test_scaling(keys, sent, reading):
    keys, sent = Input(topic="t", **keys), float(sent) if type(sent) is int else sent
    if reading is None:
        with pytest.raises((payloads.Unreadable, SensorFault)):
            scaled(keys, payloads.level_in(keys, sent))
    else:
        assert scaled(keys, payloads.level_in(keys, sent)) == pytest.approx(reading)


@pytest.mark.parametrize(
    ("online", "offline"),
    [("Online", "Offline"), ("true", "false"), ('{"state":"online"}', '{"state":"offline"}')],
)
def test_an_offline_device_is_bad_until_it_is_back_and_reports(bench, online, offline):
    rig = bench(availability="dev/lwt")
    rig.hear("45")
    rig.reader.on_availability(offline.encode(), False)
    assert rig.hear("46") == (None, "bad")
    rig.reader.on_availability(online.encode(), False)
    assert rig.wait(1) == (None, "bad")
    assert rig.hear("47") == (47, "good")


@pytest.mark.parametrize(
    "stamp", ["2026-03-01T11:59:56.000Z", "2026-03-01T13:59:56+02:00", NOON - 4, (NOON - 4) * 1000]
)
def test_a_timestamp_gives_the_age_and_a_cached_value_is_no_reading(bench, stamp):
    rig = bench(path="t", timestamp="seen")
    heard = [rig.hear({"t": 45, "seen": stamp}, retained=k == 0)[1] for k in range(9)]
    assert heard == ["good"] * 7 + ["stale"] * 2


def test_without_its_timestamp_a_number_is_no_reading_but_a_fault_code_counts(bench):
    rig = bench(path="t", timestamp="seen")
    assert rig.hear({"t": 45, "seen": NOON}) == rig.hear({"t": 46}) == (45, "good")
    assert rig.hear({"t": -127}) == (None, "bad")


def test_an_old_reading_never_replaces_a_newer_one(bench):
    rig = bench(path="t", timestamp="seen")
    assert rig.hear({"t": 40, "seen": NOON - 3600}) == (None, "stale")
    assert rig.hear({"t": 45, "seen": NOON + 1}) == (45, "good")
    assert rig.hear({"t": 44, "seen": NOON - 1}) == (45, "good")


@pytest.mark.parametrize("step", [3600, -3600])
def test_a_step_of_the_wall_clock_changes_nothing(bench, step):
    rig = bench(path="t", timestamp="seen")
    rig.hear({"t": 45, "seen": NOON})
    rig.step = step
    assert {rig.hear({"t": 46, "seen": NOON + rig.now}) for _ in range(15)} == {(46, "good")}
    last = NOON + rig.now
    rig.wait(30)
    assert rig.hear({"t": 47, "seen": last}) == (None, "stale")


def test_a_device_whose_clock_was_far_ahead_is_heard_once_it_is_set(bench):
    rig = bench(path="t", timestamp="seen")
    assert rig.hear({"t": 44, "seen": NOON + 1e6}, retained=True) == (None, "bad")
    assert rig.hear({"t": 45, "seen": NOON + 1e6}) == (45, "good")
    assert rig.hear({"t": 46, "seen": NOON + rig.now}) == (46, "good")


def test_complaints_name_the_mend_and_do_not_flood(bench, caplog):
    rig = bench(path="DS18B20.Temperature")
    for _ in range(50):
        rig.hear({"DS18B20-1": {"Temperature": 24.2}})
    assert len(caplog.records) <= 4
    assert "did you mean 'DS18B20-1'" in caplog.text


JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from("ab0"), inner),
    max_leaves=5,
)


@given(
    st.binary(max_size=30) | JSON.map(lambda v: json.dumps(v).encode()),
    st.text("ab0².[]", max_size=5),
)
def test_any_payload_gives_a_finite_number_or_a_reason(payload, path):
    try:
        text = payloads.text_of(payload)
        value = payloads.find(payloads.document_of(text), path) if path else text
        assert math.isfinite(payloads.number_of(value))
        assert math.isfinite(payloads.time_of(value))
    except payloads.Unreadable as error:
        assert str(error)
