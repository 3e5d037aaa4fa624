"""Formulas, against Python's own answers."""

import contextlib
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import softpid
from safety import quick
from support import config, transfer

NUMBERS = st.sampled_from([0, 1, -1, 2, 0.5, -2.5, 3, 7.25, 100, 1e-3])
FUNCTIONS = {"min": min, "max": max, "abs": abs, "sqrt": math.sqrt, "exp": math.exp}
FUNCTIONS |= {"log": math.log, "clamp": lambda x, low, high: min(max(x, low), high)}


def grown(parts):
    """Each is a pair: our text, and Python's, in which `and` and `or` give a truth value."""

    def both(form, python=None):
        def fill(pairs):
            ours, theirs = zip(*pairs, strict=True)
            return f"({form.format(*ours)})", f"finite({(python or form).format(*theirs)})"

        return st.tuples(*[parts] * form.count("{}")).map(fill)

    signs = ("+", "-", "*", "/", "//", "%", "**", "<", "<=", ">", ">=", "==", "!=")
    forms = [f"{{}} {sign} {{}}" for sign in signs] + ["-{}", "not {}", "{} if {} else {}"]
    forms += ["{} < {} <= {}", "min({}, {}, {})", "max({}, {})", "clamp({}, {}, {})"]
    forms += [f"{name}({{}})" for name in ("abs", "sqrt", "exp", "log")]
    logic = [both(form, f"bool({form})") for form in ("{} and {}", "{} or {}", "{} and {} or {}")]
    return st.one_of(*map(both, forms), *logic)


LEAVES = st.one_of(st.sampled_from("abc"), NUMBERS.map("({:.3f})".format)).map(lambda x: (x, x))


def finite(value):
    if not abs(value := float(value)) < 1e300:  # a complex number raises here too
        raise OverflowError
    return value


@settings(max_examples=12)
@given(
    st.lists(st.recursive(LEAVES, grown, max_leaves=8), min_size=25, max_size=25),
    st.lists(st.tuples(NUMBERS, NUMBERS, NUMBERS | st.none()), min_size=8, max_size=8),
)
def test_random_formulas_give_pythons_answers(formulas, readings):
    wires = {"a": "a", "b": "b", "c": "c"}
    blocks = {
        f"f{i}": {"type": "formula", "inputs": wires, "formula": ours}
        for i, (ours, _) in enumerate(formulas)
    }
    inputs = {name: {"topic": name, "sentinels": [-9]} for name in wires}
    with pytest.MonkeyPatch.context() as patch:
        quick.install(patch)
        run = softpid.Simulation(config(input=inputs, block=blocks))
        for values in readings:
            for name, value in zip(wires, values, strict=True):
                run.feed(name, -9 if value is None else value)
            run.step()
            names = {k: float(v) for k, v in zip(wires, values, strict=True) if v is not None}
            for i, (ours, theirs) in enumerate(formulas):
                try:
                    right = eval(theirs, {"finite": finite, **FUNCTIONS}, names)
                except NameError:  # c is bad, so an answer must hold whatever c is
                    for c in () if run[f"f{i}.quality"] else (-7.5, 0.0, 0.4, 3.0):
                        with contextlib.suppress(ArithmeticError, ValueError, TypeError):
                            right = eval(theirs, {"finite": finite, **FUNCTIONS}, names | {"c": c})
                            assert run[f"f{i}.out"] == approx(right), ours
                    assert not (run[f"f{i}.quality"] and run[f"f{i}.out"]), ours
                except (ArithmeticError, ValueError, TypeError):
                    assert (run[f"f{i}.quality"], run[f"f{i}.out"]) == (2, 0), ours
                else:
                    assert (run[f"f{i}.quality"], run[f"f{i}.out"]) == (0, approx(right)), ours


@pytest.mark.parametrize(
    ("text", "hot", "cool"),
    [
        ("dead > 500 or t > 500", (1, 0), (0, 2)),
        ("t > 500 or dead > 500", (1, 0), (0, 2)),
        ("not (dead < 500 and t < 500)", (1, 0), (0, 2)),
        ("1 / (t - t) > 0 or t > 500", (0, 2), (0, 2)),
    ],
)
def test_a_good_reading_settles_the_matter_beside_a_dead_one(text, hot, cool):
    table = {"type": "formula", "inputs": {"t": "t", "dead": "dead"}, "formula": text}
    run = softpid.Simulation(
        config(input={k: {"topic": k} for k in ("t", "dead")}, block={"f": table})
    )
    for reading, wanted in ((700, hot), (300, cool)):
        run.feed("t", reading)
        run.step()
        assert (run["f.out"], run["f.quality"]) == wanted


def formula(text, **inputs):
    return {"type": "formula", "inputs": inputs, "formula": text}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').system('true')", "is not a formula"),
        ("open(x)", "no function 'open'"),
        ("[x][0]", "is not a formula"),
        ("(lambda: 1)()", "is not a formula"),
        ("'a' * x", "is not a formula"),
        ("x ^ 2", r"a \*\* b"),
        ("x = 2", "compare with =="),
        ("x > 1 && x < 2", "as words"),
        ("TIC1.pv > 2", "under inputs"),
        ("0,5 * x", "with a point"),
        ("x if x > 1", "a if condition else b"),
        ("x > 5 min", "leave units out"),
        ("x # + 1", "is not a formula"),
        ("y + 1", "'y' is not among its inputs"),
        ("clamp(x, 1)", "exactly 3"),
        ("min(x, key=1)", "min takes"),
        ("1e999", "above the limit"),
        ("", "is not a formula"),
        ("-" * 101 + "x", "limit of 100"),
        ("(" * 900 + "x" + ")" * 900, "limit of 100"),
        ("x+" * 1001 + "x", "limit of 2,000"),
    ],
)
def test_what_is_no_formula_is_refused_with_the_mend(text, message):
    with pytest.raises(softpid.InputError, match=f"block.f.*{message}"):
        config(block={"f": formula(text, x=1)})


def test_letter_case_line_breaks_and_numbers_that_differ_between_lanes():
    blocks = {f"f{i}": formula(f"SQRT(X) * {i}\n IF x > 2 And TRUE Else 0", x=9) for i in range(6)}
    result = softpid.simulate(config(duration=1, block=blocks))
    assert [result[f"f{i}.out"][0] for i in range(6)] == [0, 3, 6, 9, 12, 15]


def test_analysis_goes_through_a_formula_a_filter_and_a_total():
    """At rest the loop gives 25, where the formula's slope is 0.8."""
    blocks = {
        "f": formula("0.016 * u ** 2 if u > 0 else 0", u="L.out"),
        "smooth": {"type": "filter", "input": "p.y", "lag": 7},
    }
    loop = {"pv": "smooth.out", "setpoint": 30, "pid": {"kc": 1.5, "ti": 40}}
    plant = {"p": transfer("3 exp(-4s)/(40s+1)", "f.out")}
    through = softpid.analyze(config(tick=0.01, block=blocks, loop={"L": loop}, plant=plant))
    plain = softpid.analyze(tf="2.4 exp(-4s)/((40s+1)(7s+1))", kc=1.5, ti=40)
    assert through.loops["L"].gain_margin == approx(plain.gain_margin, rel=0.01)
    blocks["smooth"] = {"type": "total", "input": "p.y", "per": 500}
    loop |= {"mode": "manual", "manual": 25}
    through = softpid.analyze(config(tick=0.01, block=blocks, loop={"L": loop}, plant=plant))
    plain = softpid.analyze(tf="2.4 exp(-4s)/(500s(40s+1))", kc=1.5, ti=40)
    assert through.loops["L"].ultimate_gain == approx(plain.ultimate_gain, rel=0.01)


def test_logic_switches_a_relay_and_a_stop_switches_it_off():
    blocks = {"f": formula("not door or L > 50", door="door", L="L.out")}
    blocks |= {"g": formula("t < 60", t="door"), "h": formula("not trip", trip="L.tripped")}
    loop = {"pv": "door", "mode": "off", "alarms": {"high": 9, "trip": ["high"]}}
    outputs = {k: {"from": f"{k}.out", "topic": k, "on": "ON", "off": "OFF"} for k in blocks}
    system = config(input={"door": {"topic": "d"}}, block=blocks, loop={"L": loop}, output=outputs)
    assert {sent["on_stop"] for sent in softpid.check(system)["outputs"].values()} == {"OFF"}
    assert [system.output["g"].is_on(value) for value in (0, 1, 100)] == [False, True, True]
