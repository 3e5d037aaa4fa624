"""Expectations, against a lag whose response is known in closed form."""

import json
import math
import xml.etree.ElementTree as ET
from html.parser import HTMLParser

import pytest
from pytest import approx

import softpid
from support import config, event, transfer
from support.rig import written

LAG = {"p": transfer("2/(30s+1)", "u.out", offset=5)}
STEP = event(10, "block.u.value", 4)


def y(t):
    return 5 + 8 * (1 - math.exp(-(t - 10) / 30))


def lag(*expect, **scenario):
    one = {"name": "s", "event": [STEP], "expect": list(expect)} | scenario
    return config(
        tick=0.5,
        duration=200,
        plant=LAG,
        block={"u": {"type": "value", "value": 0}},
        sensor={"T": {"input": "p.y"}},
        scenario=[one],
    )


def loop(*expect, **scenario):
    """I control of a lag: ζ = 0.5/sqrt(K·Ki·τ) = 0.25."""
    steps = [event(20, "block.sp.value", 44), event(800, "block.sp.value", 41)]
    return config(
        tick=0.02,
        duration=1500,
        plant={"p": transfer("2/(20s+1)", "L.out")},
        block={"sp": {"type": "value", "value": 40}},
        loop={"L": {"pv": "p.y", "setpoint": "sp.out", "pid": {"kp": 0, "ki": 0.1}}},
        scenario=[{"name": "s", "event": steps, "expect": list(expect)} | scenario],
    )


def found(system):
    return softpid.test(system).scenarios[0].expectations[0]


def test_a_failure_names_the_signal_the_time_the_value_and_the_limit():
    crossing = math.ceil(2 * (10 + 30 * math.log(8 / 2))) / 2
    finding = found(lag({"signal": "p.y", "max": 11}))
    assert (finding.verdict, finding.time, finding.limit) == ("fail", crossing, 11)
    assert finding.value == approx(y(crossing))
    assert f"p.y is {y(crossing):.4g} at {crossing:g} s, above the limit of 11" in finding.message


@pytest.mark.parametrize(
    ("limits", "holds"),
    [
        ({"max": y(40) + 1e-9, "to": 40}, True),
        ({"max": y(40) - 1e-9, "to": 40}, False),
        ({"min": y(40) - 1e-9, "from": "40 s"}, True),
        ({"min": y(40) - 1e-9, "from": 39.5}, False),
        ({"min": y(40) - 1e-9, "from": 39.6}, True),
        ({"near": 13, "within": 13.001 - y(100), "from": 100}, True),
        ({"near": 13, "within": 12.999 - y(100), "from": 100}, False),
        ({"near": "U.OUT", "within": 9}, True),
        ({"near": "u.out", "within": 8.9}, False),
        ({"near": "13", "within": 0.1, "when": "once"}, True),
        ({"min": 13, "when": "once"}, False),
        ({"min": 8, "max": 8.2, "when": "once", "from": 30}, False),
    ],
)
def test_limits_over_a_window(limits, holds):
    assert bool(softpid.test(lag({"signal": "p.y"} | limits))) is holds


@pytest.mark.parametrize(
    "limits",
    [
        {"signal": "T.pv", "max": 1e6},
        {"signal": "p.y", "near": "T.pv", "within": 1e6},
        {"signal": "T.pv", "max": 1e6, "from": 60, "when": "once"},
    ],
)
def test_a_signal_that_is_not_good_fails(limits):
    finding = found(lag(limits, event=[event(60, "sensor.T.fault", "open_wire")]))
    assert (finding.verdict, finding.time, finding.value) == ("fail", 60, None)
    assert "T.pv" in finding.message and "bad at 60 s" in finding.message


def test_scores_and_step_measures():
    overshoot = math.exp(-math.pi * 0.25 / math.sqrt(1 - 0.25**2))
    result = softpid.test(
        loop(
            {"score": "L.overshoot", "near": overshoot, "within": "0.2%"},
            {"score": "l.Decay_Ratio", "near": overshoot**2, "within": 0.002, "from": 700},
            {"score": "L.period", "min": "1 min", "max": "1.1 min"},
            {"score": "L.ie", "near": (44 - 40 - 3) / (2 * 0.1), "within": 0.01},
            {"score": "L.overshoot", "max": "40%", "from": 700},
            {"score": "L.ie", "max": 1},
        )
    ).scenarios[0]
    assert [one.verdict for one in result.expectations] == 4 * ["pass"] + 2 * ["fail"]
    assert "for the step at 800 s" in result.reasons[0] and "limit of 40%" in result.reasons[0]


def test_a_score_cannot_pass_by_its_sign_or_for_want_of_a_reading():
    down = [event(20, "block.sp.value", 30)]
    assert not softpid.test(loop({"score": "L.ie", "max": 1}, event=down))
    blind = loop({"score": "L.iae", "max": 1}, set={"loop": {"L.sensor.fault": "open_wire"}})
    assert "L.pv is bad at 0 s" in found(blind).message
    dies = loop(
        {"score": "L.iae", "max": 1e9}, event=[event(9, "loop.L.sensor.fault", "open_wire")]
    )
    assert "L.pv is bad at 9 s" in found(dies).message
    unsettled = loop({"score": "L.response_time", "max": 1e6}, duration=60, event=down)
    assert "cannot be measured" in found(unsettled).message


@pytest.mark.parametrize("measure", ["overshoot", "decay_ratio", "offset"])
def test_a_step_that_is_cut_short_does_not_pass(measure):
    events = [event(20, "block.sp.value", 44), event(32, "plant.p.offset", 0)]
    assert (
        "still moves at 31.98 s"
        in found(loop({"score": f"L.{measure}", "max": 50}, event=events)).message
    )


def test_a_pv_that_stays_beyond_its_setpoint_has_overshot():
    events = [event(20, "block.sp.value", 44), event(20, "loop.L.mode", "manual")]
    events.append(event(20, "loop.L.manual", 25))
    assert found(loop({"score": "L.overshoot", "max": 0.1}, event=events)).value == approx(1.5)


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (lambda: lag({"signal": "p.yy", "max": 1}), "expect.0: unknown signal 'p.yy'; did you"),
        (lambda: lag({"signal": "p.y", "near": "q.y", "within": 1}), "unknown signal 'q.y'"),
        (lambda: lag({"signal": "p.y", "near": "p.y", "within": 1}), "always near itself"),
        (lambda: lag({"signal": "p.y"}), "it has no limit"),
        (lambda: lag({"signal": "p.y", "near": 1}), "near and within go together"),
        (lambda: lag({"signal": "p.y", "max": "5%"}), "max: must be a number"),
        (lambda: lag({"signal": "p.y", "max": True}), "must be a number"),
        (lambda: lag({"signal": "p.y", "min": 2, "max": 1}), "no value can meet"),
        (lambda: lag({"signal": "p.y", "max": 1, "from": 9, "to": 8}), "no tick"),
        (lambda: lag({"signal": "p.y", "max": 1, "from": 9.1, "to": 9.4}), "no tick"),
        (lambda: lag({"signal": "p.y", "max": 1, "from": "1 h"}), "after the scenario's end"),
        (lambda: lag({"score": "p.iae", "max": 1}), "only a .loop. or an .external."),
        (lambda: loop({"score": "L.iea", "max": 1}), "unknown score"),
        (lambda: loop({"score": "L.iae", "max": 1, "from": 5}), "whole scenario"),
        (lambda: loop({"score": "L.overshoot", "max": 0.1, "from": 900}), "needs a step"),
        (lambda: lag(event=[event(300, "block.u.value", 1)]), "event.0: it comes after"),
        (lambda: lag(event=[event(3, "block.u.valu", 1)]), "scenario 's': event.0"),
        (lambda: lag(set={"plant.p.ofset": 1}), "did you mean 'offset'"),
        (lambda: lag().with_values({"scenario": 2 * [{"name": "a"}]}), "two have that name"),
        (lambda: lag().with_values({"duration": None}), "no duration"),
    ],
)
def test_what_can_never_be_judged_is_bad_input(system, message):
    for call in (softpid.test, softpid.check):
        with pytest.raises(softpid.InputError, match=message):
            call(system())


def test_what_is_probably_not_meant_is_warned_of():
    late = {"signal": "L.pv", "max": 99, "to": "1 h"}
    warnings = softpid.check(loop({"score": "L.overshoot", "max": 10}, late))["warnings"]
    assert 'you may mean "10%"' in warnings[0] and "judged only up to" in warnings[1]
    assert "expects nothing" in softpid.check(lag())["warnings"][0]


def test_a_plant_that_runs_away_fails():
    result = softpid.test(lag(set={"plant.p.paths.u": "2/(3s-1)"}))
    assert result.verdict == "fail" and "diverged" in str(result)


def test_a_failed_result_explains_itself_in_an_assertion():
    with pytest.raises(AssertionError, match=r"1 failed; 's': p.y is 11.03 at 52 s, above the l"):
        assert softpid.test(lag({"signal": "p.y", "max": 11}))


def test_the_command_and_its_reports(cli, tmp_path):
    name = '<script>alert(1)</script> & [bold]"x" $a$ ]]> \x07'
    scenarios = [
        {"name": name, "event": [STEP], "expect": [{"signal": "p.y", "max": 11}]},
        {"name": "Calm", "description": name, "expect": [{"signal": "T.pv", "min": 4}]},
    ]
    system = lag().with_values({"scenario": scenarios, "sensor.T.unit": "<i>$x$"})
    file, junit, page = written(tmp_path, system), tmp_path / "j.xml", tmp_path / "r.html"
    done = cli("test", file, "--junit", junit, "--report", page)
    assert done.code == 1 and name[:-2] in done.out and "1 failed, 1 passed" in done.out

    (suite,) = ET.parse(junit).getroot()
    assert [part.tag for part in suite] == [
        *("properties", "testcase", "testcase", "system-out", "system-err")
    ]
    assert [suite.get(key) for key in ("tests", "failures", "errors")] == ["2", "1", "0"]
    assert suite[1].get("name")[:-1] == name[:-1]
    assert "limit of 11" in suite[1].find("failure").get("message") and not len(suite[2])

    tags, texts, links, parser = [], [], [], HTMLParser()
    parser.handle_starttag = lambda tag, keys: (tags.append(tag), links.extend(keys))
    parser.handle_data = texts.append
    parser.feed(page.read_text(encoding="utf-8"))
    assert tags.count("svg") == 2 and not {"script", "i", "link", "img"} & set(tags)
    assert all(value.startswith("#") for key, value in links if key.endswith(("href", "src")))
    assert {"breach", "not allowed", "<i>$x$"} <= set(texts)
    assert any(name[:-1] in text for text in texts)

    passed = cli("test", file, "--only", "calm", "--json").json
    assert [(one["name"], one["verdict"]) for one in passed["scenarios"]] == [("Calm", "pass")]
    assert json.loads(cli("test", file, "--json").out)["verdict"] == "fail"
    assert cli("test", file, "--only", "clam").code == cli("test", file, "--lockstep").code == 2


def test_bad_input_leaves_no_earlier_verdict(cli, tmp_path):
    (junit := tmp_path / "j.xml").write_text('<testsuites failures="0"/>')
    assert cli("test", tmp_path / "missing.toml", "--junit", junit).code == 2
    assert not junit.exists()
