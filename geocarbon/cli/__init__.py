"""The `geocarbon` command. Commands import their work when called, so that help is instant."""

import io
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from geocarbon import __version__, notes, progress
from geocarbon.cli import (
    afforest,
    biomass,
    carbon,
    climate,
    console,
    disturbance,
    forecast,
    metrics,
    models,
    project,
    stands,
    trees,
)
from geocarbon.errors import GeocarbonError
from geocarbon.parallel.tuning import own_process

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _commands in (
    project, metrics, models, carbon, stands, forecast, disturbance, climate, trees, biomass,
    afforest,
):  # fmt: skip
    app.add_typer(_commands.app)


def _show_version(wanted: bool) -> None:
    if wanted:
        console.say(f"geocarbon {__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
    debug: Annotated[bool, typer.Option("--debug", help="Show the traceback of an error.")] = False,
) -> None:
    """Make stand maps, a forest inventory and carbon accounts from airborne laser scans.

    Start with `geocarbon init FOLDER` on your own data, or `geocarbon simulate FOLDER` for an
    example, then `geocarbon run FOLDER/project.toml`.
    """


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, and exit with 0 when done, 1 for bad input or 2 for bad usage."""
    given = list(sys.argv[1:] if arguments is None else arguments)
    if arguments is None:
        own_process()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # Windows code pages lack many letters
    try:
        with (
            notes.listening(console.show_note),
            notes.collecting(),
            progress.shown_by(console.progress_bar),
        ):
            # --debug is taken out here so that it works before and after the command's name.
            app([word for word in given if word != "--debug"], prog_name="geocarbon")
    except Exception as error:
        if "--debug" in given:
            raise
        console.show_error(_explained(error))
        sys.exit(1)


def _explained(error: Exception) -> str:
    if isinstance(error, GeocarbonError):
        return str(error)
    if isinstance(error, MemoryError):
        return "The memory ran out. Close other programs, or give fewer --workers."
    if isinstance(error, OSError) and error.strerror:
        place = f"{error.filename}: " if error.filename else ""
        return f"{place}{error.strerror}. Check the path, its permissions and the free disk space."
    return (
        f"geocarbon failed unexpectedly ({type(error).__name__}: {error}). "
        "Run the command again with --debug, and report what it prints."
    )
