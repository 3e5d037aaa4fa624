"""The `softpid` command. Each subcommand is the function `command` of the module of its name."""

import contextlib
import logging
import os
import sys
from importlib import import_module
from typing import Annotated, TextIO

import typer

from softpid.errors import DeviceError, InputError, log
from softpid.live.os_signals import keeping_hangups

COMMANDS = {
    "Start": ("demo", "new", "check", "plants", "schema"),
    "Run": ("simulate", "test", "io", "run", "replay"),
    "Design": ("analyze", "tune", "sweep", "rates"),
    "From recorded data": ("identify", "assess"),
}


def _version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"softpid {version('softpid')}")
        raise typer.Exit


def _softpid(
    _: Annotated[
        bool, typer.Option("--version", callback=_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """A soft PID runtime with plant simulators."""


def _app(first_word: str) -> typer.Typer:
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
        callback=_softpid,
    )
    panels = {name: panel for panel, names in COMMANDS.items() for name in names}
    for name in [first_word] if first_word in panels else panels:
        app.command(name, rich_help_panel=panels[name])(import_module(f"{__name__}.{name}").command)
    return app


class _Stderr(logging.Handler):
    """Looks up stderr each time, so that a live view can keep messages above itself."""

    def emit(self, record: logging.LogRecord) -> None:
        level = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        try:
            # In one write, so that lines from two threads never run together.
            print(f"{level}{self.format(record)}\n", end="", file=sys.stderr, flush=True)
        except BrokenPipeError:
            mute(sys.stderr)
        except (OSError, ValueError):  # a closed terminal must not stop a loop
            return


def mute(stream: TextIO) -> None:
    """Nobody reads it any more, and Python would fail on flushing it at the exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _stand_in_for_closed_streams() -> None:
    """In this order, so that each takes its own descriptor, which a socket would get otherwise."""
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, mode))  # noqa: SIM115


def main(arguments: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    _stand_in_for_closed_streams()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    handler = _Stderr()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        first_word = arguments[0] if arguments else ""
        with keeping_hangups() if first_word == "run" else contextlib.nullcontext():
            _app(first_word)(arguments, prog_name="softpid")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except DeviceError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(3)
    except BrokenPipeError:
        mute(sys.stdout)
        sys.exit(1)
    finally:
        log.removeHandler(handler)
