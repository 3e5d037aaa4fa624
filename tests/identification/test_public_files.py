"""Real exports, against published fits and values computed without softpid."""

import pytest

import softpid


def test_a_heater_step(shared):
    def fit(**keys):
        return softpid.identify(shared / "tclab_kantor_step.csv", input="q1", output="t1", **keys)

    second, first = fit(), fit(model="fopdt")
    assert (second.gain, second.tau, second.tau2) == pytest.approx((0.6954, 141.4, 19.7), rel=0.03)
    assert second.delay < 0.5
    assert second.rmse < 1.02 * 0.210
    assert (first.gain, first.tau, first.delay) == pytest.approx((0.688, 146.2, 19.0), rel=0.03)
    assert first.rmse < 1.02 * 0.259


def test_two_heaters(shared):
    found = softpid.identify(
        shared / "tclab_apm_mimo.txt",
        input=["heater 1", "heater 2"],
        output="temperature 1",
        model="fopdt",
    )
    assert found.rmse <= 0.41
    assert found.reliable
    assert found.at_rest


def test_a_house(shared):
    file = shared / "homeassistant_house.csv"
    assert not softpid.identify(file, input="hvac_mode", output="indoor_temp").reliable


def test_a_file_without_times(shared, cli):
    command = (
        "identify",
        shared / "pytunelogix_prc_reverseaction.csv",
        "--input=CV",
        "--output=PV",
    )
    assert "--dt" in cli(*command).err
    found = cli(*command, "--dt=100ms", "--json").json
    assert found["gain"] == pytest.approx((25.37 - 82.5) / 20, rel=0.03)
    assert found["at_rest"]
