"""The verdicts as one HTML file that needs nothing else, with a plot of each scenario."""

import html
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from softpid.config.text import replacing
from softpid.live.scan.traffic import shown
from softpid.testbench.junit import printable
from softpid.testbench.plots import svg_of
from softpid.testbench.results import ScenarioResult, Verdicts

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2228; background: #fff;
  max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.5rem } a { color: inherit } svg { width: 100%; height: auto }
table { border-collapse: collapse; margin: .8rem 0 }
th, td { text-align: left; padding: .25rem .9rem .25rem 0; border-bottom: 1px solid #ddd;
  vertical-align: top; overflow-wrap: break-word }
pre { background: #f4f5f6; padding: .7rem; white-space: pre-wrap;
  max-height: 24rem; overflow: auto }
b { padding: .05rem .45rem; border-radius: .25rem; color: #fff; white-space: nowrap }
.pass { background: #00704f } .fail { background: #b3261e } .invalid { background: #7a5b00 }
"""


def write_report(verdicts: Verdicts, path: Path) -> None:
    title = _text(f"{verdicts.name}: {verdicts.tally}")
    rows = [
        (
            _badge(s.verdict),
            f'<a href="#s{i}">{_text(s.name)}</a>',
            _text(next(iter(s.reasons), "")),
        )
        for i, s in enumerate(verdicts.scenarios)
    ]
    parts = [
        '<!doctype html>\n<html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}</style>",
        f"<h1>{title}</h1><p>Tested by softpid, {verdicts.mode}.</p>",
        _table(("verdict", "scenario", "first reason"), rows),
        *(part for i, s in enumerate(verdicts.scenarios) for part in _section(i, s)),
        "</html>\n",
    ]
    with replacing(path) as draft:
        draft.write_text("\n".join(parts), encoding="utf-8")


def _section(index: int, result: ScenarioResult) -> Iterator[str]:
    yield f'<h2 id="s{index}">{_text(result.name)} {_badge(result.verdict)}</h2>'
    notes = (result.plan.description, result.cause, result.runaway, result.doubt, *result.warnings)
    yield from (f"<p>{_text(note)}</p>" for note in notes if note)
    findings = [
        (_badge(one.verdict), _text(one.expect), _text(one.outcome(check)))
        for check, one in zip(result.plan.checks, result.expectations, strict=True)
    ]
    yield _table(("verdict", "expected", "found"), findings)
    if result.record:
        yield svg_of(result.plan, result.record, result.expectations, f"s{index}")
    scores = [
        (_text(name), *(f"{loop[key]:.5g}" for key in ("iae", "ise", "travel", "time_saturated")))
        for name, loop in result.loops.items()
    ]
    yield _table(("loop", "IAE", "ISE", "travel", "saturated, s"), scores)
    timings = [(_text(name), *shown(timing)) for name, timing in result.timing.items()]
    yield _table(("controller", "period", "jitter", "reply delay"), timings)
    is_open = "" if result else " open"
    for title, text in (
        ("The device's output", result.device_output),
        ("Log", "\n".join(result.log)),
    ):
        if text:
            yield f"<details{is_open}><summary>{title}</summary><pre>{_text(text)}</pre></details>"


def _text(text: str) -> str:
    return html.escape(printable(text))


def _badge(verdict: str) -> str:
    return f'<b class="{verdict}">{verdict}</b>'


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Cells are markup already."""
    body = "".join(f"<tr><td>{'</td><td>'.join(row)}</td></tr>" for row in rows)
    return f"<table><tr><th>{'</th><th>'.join(header)}</th></tr>{body}</table>" if body else ""
