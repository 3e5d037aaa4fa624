from softpid.cli import common
from softpid.cli.common import ConfigArgument, JsonOption, SetOption


def command(file: ConfigArgument, settings: SetOption = None, as_json: JsonOption = False) -> None:
    """Check a config without running it: where loops start, what a stop sends, what is risky."""
    from softpid.checking import check

    config = common.load_config(file, settings)
    report = check(config)
    if as_json:
        common.print_json(report)
        return
    counts = [f"{n} {kind}{'' if n == 1 else 's'}" for kind, n in report["counts"].items() if n]
    title = f"{file}: ok; {', '.join(counts)}"
    if report["loops"]:
        rows = [(k, v["mode"], v["sp"], v["pv"], v["out"]) for k, v in report["loops"].items()]
        header = ("loop", "mode", "setpoint", "PV at rest", "output, %")
        common.print_table(title, header, rows[:50])
    else:
        print(title)
    if report["outputs"]:
        sent = [
            (name, safe["on_stop"] or "nothing", safe["on_trip"] or "the live signal")
            for name, safe in report["outputs"].items()
        ]
        common.print_table("Safe values", ("output", "a stop sends", "a trip sends"), sent)
    for warning in report["warnings"]:
        print(f"warning: {warning}")
