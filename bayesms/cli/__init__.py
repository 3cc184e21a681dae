"""The ``bayesms`` command. Its modules import the rest late, so that ``--help`` is quick."""

import gc
import io
import sys
from typing import Annotated

import typer

from bayesms import __version__
from bayesms.cli import inspect, predict, report, run
from bayesms.cli.terminal import guarded

app = typer.Typer(
    help="Bayesian multistate analysis. Try `bayesms demo`; begin your own with `bayesms inspect`.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    # Typer's own tracebacks can show local variables, and with them the subjects' data.
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (run.demo, inspect.inspect, run.run, report.report, predict.predict):
    app.command()(guarded(_command))


@app.callback(invoke_without_command=True)
def _options(
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
) -> None:
    if version:
        typer.echo(f"bayesms {__version__}")
        raise typer.Exit


def main() -> None:
    """The entry point."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A state's name may hold letters that a console or a pipe cannot encode.
        sys.stdout.reconfigure(errors="backslashreplace")
    # By default the collector searches the libraries' million objects many times, for nothing.
    gc.set_threshold(100_000)
    try:
        app(prog_name="bayesms")
    finally:
        gc.freeze()  # and again as Python ends
