from softpid.cli import common
from softpid.cli.common import ConfigArgument, CsvOption, JsonOption, PlotOption, SetOption
from softpid.errors import show_duration


def command(
    file: ConfigArgument,
    settings: SetOption = None,
    csv: CsvOption = None,
    plot: PlotOption = None,
    as_json: JsonOption = False,
) -> None:
    """Simulate a config for its duration, and score each loop."""
    from softpid.simulation.plots import plotted_signals
    from softpid.simulation.simulate import simulate
    from softpid.step_measures import StepResponse

    config = common.load_config(file, settings)
    common.check_outputs(file, csv, plot=plot)
    plotted = (plotted_signals(config) or None) if plot else ()
    result = simulate(config, signals=None if csv else plotted)
    if csv:
        result.to_csv(csv)
    if plot:
        result.plot(plot)
    if as_json:
        common.print_json({"ticks": result.ticks, "tick": config.tick, "loops": result.loops})
        return
    title = f"{config.name}: {result.ticks:,} ticks of {show_duration(config.tick)}"
    if not result.loops:
        print(f"{title}. There is no loop to score; --csv and --plot show the signals.")
        return
    common.print_scores(title + " (errors in sensor units, time in seconds)", result.loops)
    loops = result.loops.items()
    common.print_steps([(k, StepResponse(**step)) for k, loop in loops for step in loop["steps"]])
