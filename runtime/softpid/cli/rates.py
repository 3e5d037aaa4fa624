import textwrap
from collections import UserString
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated

import typer

from softpid.cli import common, findings
from softpid.cli.common import ConfigArgument, CsvOption, JsonOption, PlotOption, SetOption
from softpid.errors import InputError

if TYPE_CHECKING:
    from softpid.studies.rates.loop_study import LoopStudy, Performance, TickRow
    from softpid.studies.rates.rates import Rates

_MOST_TABLES = 2  # that fit a screen


def _option(metavar: str, text: str) -> object:
    return typer.Option(metavar=metavar, help=text)


def command(
    file: ConfigArgument,
    ticks: Annotated[
        str | None, _option("1s,2s,5s", "By default, from fast to past the stable limit.")
    ] = None,
    loop: Annotated[str | None, _option("NAME", "Study this loop alone.")] = None,
    cost: Annotated[str, _option("SHARE", "The IAE that sampling may add.")] = "10%",
    rule: Annotated[str, _option("NAME", "The rule of `softpid tune` that retunes.")] = "simc",
    jitter: Annotated[str | None, _option("TIME", "Take each sample up to this late.")] = None,
    delay: Annotated[str | None, _option("TIME", "Add this network delay.")] = None,
    loss: Annotated[str | None, _option("SHARE", "Lose this share of samples: 5%.")] = None,
    seed: Annotated[int | None, typer.Option(help="First seed of jitter and loss.")] = None,
    repeats: Annotated[int, typer.Option(help="Seeds to average over.")] = 8,
    everything: Annotated[
        bool, typer.Option("--all", help="Every tick and score, and the retuned loop.")
    ] = False,
    settings: SetOption = None,
    csv: CsvOption = None,
    plot: PlotOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find how slowly each loop may be sampled, and what each tick costs."""
    from softpid.studies.rates.rates import rates

    config = common.load_config(file, settings)
    common.check_outputs(file, csv, plot=plot)
    study = rates(
        config,
        ticks,
        loop=loop,
        cost=_share(cost, "--cost"),
        rule=rule,
        jitter=jitter,
        delay=delay,
        loss=None if loss is None else _share(loss, "--loss"),
        seed=seed,
        repeats=repeats,
    )
    if csv:
        study.to_csv(csv)
    if plot:
        study.plot(plot)
    if as_json:
        common.print_json(study)
        return
    _print_advice(study)
    for name, found in study.loops.items():
        if everything:
            _print_all(name, found, study.rule)
        elif len(study.loops) <= _MOST_TABLES:
            _print_near(name, found, every_row=ticks is not None)
    notes = (note for found in study.loops.values() for note in found["notes"])
    findings.say(dict.fromkeys(note for note in notes if everything or "not retuned" not in note))
    for reason in study.skipped.values():
        print(f"Left out: {reason}.")


def _share(text: str, option: str) -> float:
    number = text.strip().removesuffix("%")
    try:
        value = float(number.replace(",", "."))
    except ValueError:
        raise InputError(f"{option}: write a share as 10% or 0.1, not {text[:40]!r}") from None
    if number == text.strip() and value >= 1:
        raise InputError(f"{option}: write a percentage with its sign, as {value:g}%")
    return value if number == text.strip() else value / 100


def percent(share: object, form: str = "+.1%") -> UserString | None:
    """`print_table` aligns a str as prose, but a UserString as a number."""
    return None if share is None else UserString(format(share, form))


def _print_advice(study: "Rates") -> None:
    from softpid.studies.rates.loop_study import show_tick, verdict

    for name, loop in study.loops.items():
        print(f"{name}: {verdict(loop, study.cost)}")
        print(textwrap.fill(loop["reason"], 100, initial_indent="  ", subsequent_indent="  "))
    keys = (f'{path} = "{show_tick(tick)}"' for path, tick in study.settings.items())
    print(textwrap.fill(f"Set {', '.join(keys)}.", 100) + "\n" if study.settings else "")


def _print_near(name: str, loop: "LoopStudy", *, every_row: bool) -> None:
    """The present tick, and those around the recommended one."""
    from softpid.studies.rates.loop_study import show_tick

    def cells(row: "Performance", cost: float | None) -> list[object]:
        if not row["stable"]:
            return [UserString("unstable"), None, None, None]
        return [percent(cost), row["ms"], percent(row["overshoot"], ".1%"), row["travel"]]

    rows, chosen = loop["rows"], loop["recommended_tick"] or 0.0
    place = sum(row["tick"] < chosen for row in rows)
    marks = {loop["tick"]: " (now)"}
    marks[chosen] = marks.get(chosen, "") + " *"
    shown = [
        [show_tick(row["tick"]) + marks.get(row["tick"], ""), *cells(row, row["worst_cost"])]
        for index, row in enumerate(rows)
        if every_row or -1 <= index - place <= 2 or row["tick"] in marks
    ]
    header = (f"tick of {name}", "IAE, at worst", "Ms", "overshoot", "travel, %")
    common.print_table("", header, [["continuous", *cells(loop["continuous"], 0.0)], *shown])


def _print_all(name: str, loop: "LoopStudy", rule: str) -> None:
    from softpid.studies.rates.loop_study import show_tick, variant

    def main(label: str, row: "Performance") -> list[object]:
        if not row["stable"]:
            return [label, UserString("unstable"), *[None] * 8]
        scores = [row["ise"], row["itae"], percent(row["overshoot"], ".1%"), row["travel"]]
        margins = [row["gain_margin"], row["phase_margin"], row["ms"]]
        return [label, row["iae"], percent(row["cost"]), *scores, *margins]

    def stable(cells: Mapping[str, object] | None) -> Mapping[str, object]:
        return cells if cells and cells["stable"] else {}

    def beside(row: "TickRow") -> list[object]:
        late, retuned = stable(row["half_tick"]), stable(row["retuned"])
        tuning = [retuned.get(key) for key in gains]
        link = [percent(stable(row).get("link_cost"))] if loop["link"] else []
        link += [percent(variant(stable(row), "any_timing").get("cost"))]
        link += [percent(stable(row).get("worst_cost"))]
        costs = [percent(cells.get("cost")) for cells in (late, retuned)]
        return [label(row), *link, costs[0], late.get("ms"), costs[1], retuned.get("ms"), *tuning]

    def label(row: "TickRow") -> str:
        return show_tick(row["tick"]) + (" *" if row["tick"] == loop["recommended_tick"] else "")

    rows = loop["rows"]
    gains = [key for key in ("kc", "ti", "td") if any(stable(r["retuned"]).get(key) for r in rows)]
    common.print_table(
        name,
        ("tick", "IAE", "cost", "ISE", "ITAE", "overshoot", "travel, %", "GM", "PM, °", "Ms"),
        [main("continuous", loop["continuous"]), *(main(label(row), row) for row in rows)],
    )
    header = ["tick", "link adds"] if loop["link"] else ["tick"]
    header += ["any timing", "at worst", "half-tick rule", "Ms", f"retuned ({rule})", "Ms"]
    header += [key if key == "kc" else f"{key}, s" for key in gains]
    common.print_table("Cost in IAE, for comparison", header, map(beside, rows))
