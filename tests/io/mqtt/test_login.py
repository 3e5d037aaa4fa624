"""Passwords and TLS, against Mosquitto."""

import shutil
import subprocess

import pytest

import softpid
from support.broker import Broker, wait_until
from support.needs import need
from support.rig import heater, needs_mosquitto, running

pytestmark = needs_mosquitto


def outcome(url, **mqtt):
    with running(heater(mqtt=mqtt), url, connected=False) as run:
        wait_until(lambda: run.session.broker_state != "connecting")
        return run.session.broker_state


def test_a_password_comes_from_the_environment_and_is_never_logged(tmp_path, monkeypatch, caplog):
    file = tmp_path / "passwords"
    subprocess.run(["mosquitto_passwd", "-b", "-c", file, "kettle", "right-secret"], check=True)
    caplog.set_level("DEBUG")
    with Broker(tmp_path, f"allow_anonymous false\npassword_file {file}") as broker:
        monkeypatch.setenv("SOFTPID_MQTT_PASSWORD", "wrong-secret")
        assert "not authorised" in outcome(broker.url, username="kettle")
        monkeypatch.setenv("KETTLE", "right-secret")
        assert outcome(broker.url, username="kettle", password_env="KETTLE") == "connected"
    assert "SOFTPID_MQTT_PASSWORD" in caplog.text and "-secret" not in caplog.text


@pytest.fixture(scope="module")
def pem(tmp_path_factory):
    """Self-signed certificates, each its own authority. `elsewhere` is for another host."""
    need(shutil.which("openssl"), "openssl")
    folder = tmp_path_factory.mktemp("pem")
    hosts = {"broker": "IP:127.0.0.1", "client": "DNS:client", "elsewhere": "DNS:elsewhere.invalid"}
    for name, host in hosts.items():
        command = "openssl req -x509 -nodes -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256"
        command += f" -subj /CN={name} -addext subjectAltName={host}"
        command += f" -keyout {name}.key -out {name}.crt"
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    return lambda name: str(folder / name)


def secured(folder, pem, name="broker", more=""):
    files = f"certfile {pem(name + '.crt')}\nkeyfile {pem(name + '.key')}"
    broker = Broker(folder, f"allow_anonymous true\n{files}\n{more}")
    broker.secure_url = broker.url.replace("mqtt:", "mqtts:")
    return broker


def test_tls_verifies_the_broker(tmp_path, pem):
    with secured(tmp_path, pem) as broker:
        assert outcome(broker.secure_url, ca_file=pem("broker.crt")) == "connected"
        assert "certificate is not trusted" in outcome(broker.secure_url)
        assert "may want TLS" in outcome(broker.url)
    with secured(tmp_path, pem, "elsewhere") as broker:
        assert "mismatch" in outcome(broker.secure_url, ca_file=pem("elsewhere.crt"))


def test_a_client_certificate(tmp_path, pem):
    demand = f"cafile {pem('client.crt')}\nrequire_certificate true"
    trust = {"ca_file": pem("broker.crt")}
    mine = {"cert_file": pem("client.crt"), "key_file": pem("client.key")}
    with secured(tmp_path, pem, more=demand) as broker:
        assert outcome(broker.secure_url, **trust, **mine) == "connected"
        assert "a client certificate" in outcome(broker.secure_url, **trust)


def test_a_login_that_cannot_work_is_refused_before_the_run(broker, pem):
    secure = broker.url.replace("mqtt:", "mqtts:")
    for url, mqtt, message in (
        (secure, {"ca_file": pem("none.crt")}, "ca_file: cannot read"),
        (secure, {"ca_file": pem("broker.key")}, "ca_file: it is not a certificate"),
        (secure, {"cert_file": pem("client.crt"), "key_file": pem("broker.key")}, "not match"),
        (broker.url, {"ca_file": pem("broker.crt")}, "use mqtts://"),
        (broker.url, {"username": "me", "password_env": "NOT_SET_ANYWHERE"}, "is not set"),
    ):
        with pytest.raises(softpid.InputError, match=message):
            softpid.run(heater(mqtt=mqtt), broker=url, run_for=1)
