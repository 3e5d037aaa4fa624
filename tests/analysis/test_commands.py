import shlex
import tomllib

import pytest
from pytest import approx

import softpid
from support import CONFIGS

KEYS = {
    *("stable", "gain_margin", "phase_margin", "delay_margin", "crossover", "phase_crossover"),
    *("ms", "mt", "ultimate_gain", "ultimate_period"),
}
HEAD = """\
# Four à pain, 20 °C
tick = 1

[plant.oven]
model = "transfer"
paths = { u = "-2 exp(-4.5s)/(30s+1)" }   # from a step test
offset = 150
inputs = { u = "oven_loop.valve" }

[loop.oven_loop]
pv = "oven.y"
setpoint = 50
"""
TAIL = """
# The door opens.
[[event]]
at = 100
set = "plant.oven.offset"
to = 140
"""
TUNED = {"kc": 1.5, "ti": "30 s", "action": "direct"}


def test_json_has_every_key_and_no_infinity(cli):
    found = cli("analyze", "--tf", "2/(3s+1)^2", "--kc", 1.5, "--json").json
    assert found.keys() >= KEYS
    assert found["gain_margin"] is None
    tuned = cli("tune", CONFIGS / "heated_tank.toml", "--json").json["loops"]["TIC101"]
    assert tuned.keys() >= KEYS | {"kc", "ti", "td", "form", "action"}


@pytest.mark.parametrize("example", sorted(CONFIGS.glob("*.toml")), ids=lambda path: path.stem)
def test_every_example_is_stable(cli, example):
    shown = cli("analyze", example)
    if softpid.load(example).plant:
        assert shown.code == 0
        assert "UNSTABLE" not in shown.out


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("--tf '2 exp(-s)/(5s-1)' --kc 1.5 --ti 20", "lower gain margin"),
        ("--tf '-2/(5s+1)^3' --kc 9", "this plant needs direct"),
        ("--tf '3/(14s+1)' --kc 2", "14.3% of a setpoint step"),
        ("--tf '3/(14s+1)' --kc 2 --tick 1", "if the controller were continuous"),
    ],
)
def test_tables_and_plots(cli, tmp_path, words, expected):
    assert expected in cli("analyze", *shlex.split(words), "--plot", tmp_path / "loop.svg").out
    assert "Nyquist" in (tmp_path / "loop.svg").read_text()


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("analyze", "either a config or --tf"),
        ("analyze TANK --tf 1/s", "either a config or --tf"),
        ("analyze TANK --kc 2", "--set"),
        ("analyze TANK --loop TIC1", "TIC101"),
        ("analyze TANK --disturbance tank.inlet", "tank.inlet_temperature"),
        ("analyze --tf 2/(s+1 --kc 1", "expected ')'"),
        ("analyze --tf 0 --kc 1", "is zero"),
        ("analyze --tf 1/(1e200s+1) --kc 1", "other units"),
        ("analyze --tf 1/s --kc nan", "--kc"),
        ("analyze --tf 1/s --kc 1 --ti 0", "--ti: must be above 0"),
        ("analyze --tf 1/s --kc 1 --tick -2", "--tick"),
        ("analyze --tf 1/s --ti 3", "needs --kc"),
        ("analyze --tf 1/s --kc 1 --form seris", "series"),
        ("analyze --tf 1/s --kc 1 --allowed-error 2", "needs --disturbance"),
        ("analyze --tf 1/s --set tick=1", "needs a config"),
        ("analyze --poly 1/s", "must be a polynomial"),
        ("analyze --poly s^2+K^2", "linearly"),
        ("analyze --poly 4", "no s"),
        ("analyze --residence-time 100", "needs --swing"),
        ("analyze --residence-time 100 --swing 120", "percentage"),
        ("tune --tf 1/s --rule simk", "simc"),
        ("tune --tf 1/s --write", "needs a config"),
        ("tune --tf 1/s --ms 1.5", "applies to --rule optimal"),
        ("tune --tf 1/s --rule optimal --ms 0.9", "--ms"),
        ("tune --tf 1/s --rule amigo --tau-c 2", "applies to --rule simc"),
        ("tune TANK --compare --write", "without --compare"),
    ],
)
def test_bad_input(cli, words, expected):
    refused = cli(*(CONFIGS / "heated_tank.toml" if w == "TANK" else w for w in words.split()))
    assert (refused.code, refused.out) == (2, "")
    assert expected in refused.err


@pytest.mark.parametrize(
    ("before", "expected"),
    [
        ("pid = { kc = 9, ti = 2, td = 1, limits = [5, 90] }  # old", TUNED | {"limits": [5, 90]}),
        ('pid = { kc = 9, ti = 2, action = "direct" }  # old', TUNED),
        ("pid.kc = 9  # old\npid.td = 1\nsafe_output = 3", TUNED),
        ('[loop.oven_loop.pid]\nband = 9  # old\nform = "ideal"', {"band": 66.67, "form": "ideal"}),
        ("PID = { KC = 9 }  # old", {"KC": 1.5}),
        ("pid = { kp = 9, kd = 1 }  # old", {"kp": 1.5, "ki": 0.05}),
        ('mode = "manual"  # old', TUNED),
    ],
)
def test_write_changes_only_the_tuning(cli, tmp_path, before, expected):
    path = tmp_path / "oven.toml"
    path.write_text(f"{HEAD}{before}\n{TAIL}", encoding="utf-8")
    assert "Wrote" in cli("tune", path, "--write").out
    text = path.read_text(encoding="utf-8")
    assert text.startswith(HEAD)
    assert text.endswith(TAIL)
    assert "# old" in text
    loop = tomllib.loads(text)["loop"]["oven_loop"]
    assert loop.get("pid", loop.get("PID")).items() >= expected.items()
    written = softpid.load(path).loop["oven_loop"].pid
    assert written.gains(written.plain) == approx((1.5, 0.05, 0), rel=1e-3)
    assert written.action == "direct"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_write_keeps_the_encoding_and_line_ends(tmp_path, encoding):
    def saved(pid):
        return f"{HEAD}pid = {{ {pid} }}\n{TAIL}".replace("\n", "\r\n").encode(encoding)

    path = tmp_path / "oven.toml"
    path.write_bytes(saved("kc = 9"))
    softpid.tune(softpid.load(path), write=True)
    assert path.read_bytes() == saved('kc = 1.5, ti = "30 s", action = "direct"')


def test_nothing_is_written_when_tuning_fails(cli, tmp_path):
    path = tmp_path / "oven.toml"
    schedule = 'schedule = { signal = "oven_loop.sp", points = [0, 99], kc = [1, 2] }'
    path.write_text(text := f"{HEAD}pid = {{ kc = 9 }}\n{schedule}\n", encoding="utf-8")
    assert "schedule" in cli("tune", path, "--write").err
    assert cli("tune", path, "--write", "--rule", "amigo", "--kind", "p").code == 2
    assert path.read_text(encoding="utf-8") == text
