"""The command line. Modules here import JAX and pandas only once a command runs."""

import gc
from typing import Annotated

import typer

from jaxinc import __version__
from jaxinc.cli.cases import cases
from jaxinc.cli.demo import demo
from jaxinc.cli.multistate import multistate
from jaxinc.cli.prevalence import prevalence
from jaxinc.cli.prevalent_cohort import prevalent_cohort
from jaxinc.cli.runtime import use_utf8

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(demo)
app.command()(prevalence)
app.command()(multistate)
app.command()(cases)
app.command()(prevalent_cohort)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"jaxinc {__version__}")
        raise typer.Exit


@app.callback()
def _jaxinc(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Estimate how often a disease begins when no clean cohort study exists."""


def main() -> None:
    use_utf8()
    try:
        app(prog_name="jaxinc")
    finally:
        gc.freeze()  # Python would otherwise search all of JAX and pandas for garbage as it exits.
