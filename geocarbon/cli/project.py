"""`init`, `check`, `run` and `simulate`: the commands that make or take a project file."""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from geocarbon import notes
from geocarbon.cli import console
from geocarbon.cli.options import Scheduler, Workers
from geocarbon.errors import HOW_TO_RESUME, counted
from geocarbon.parallel import head_start
from geocarbon.pipeline import TASK_MODULES

if TYPE_CHECKING:
    from geocarbon.outputs.results import Summary

app = typer.Typer()

ProjectFile = Annotated[
    Path, typer.Argument(metavar="PROJECT.toml", help="The project file.", show_default=False)
]
OutputFolder = Annotated[
    Path | None,
    typer.Option(
        "--out",
        "-o",
        metavar="DIR",
        help="The output folder of the run.",
        show_default="results, beside the project file",
    ),
]
_MOST_ACTIONS = 5
_MOSTLY = 0.5


@app.command()
def run(
    project: ProjectFile,
    out: OutputFolder = None,
    draws: Annotated[
        int | None,
        typer.Option(
            help="The number of random draws behind the standard errors; 0 gives none.",
            show_default="the project's",
        ),
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    skip_bad: Annotated[
        bool, typer.Option("--skip-bad", help="Go on without damaged tiles, and record the gap.")
    ] = False,
) -> None:
    """Turn scans and field plots into a stand map with volume and carbon."""
    import geocarbon

    with head_start(workers, scheduler, *TASK_MODULES), _held_back(), notes.collecting() as noted:
        results = geocarbon.run(
            project, out, draws=draws, workers=workers, scheduler=scheduler, skip_bad=skip_bad
        )
    _show_totals(results.summary, int((results.stands["reason"] == "").sum()))
    _show_actions(results.summary, noted)
    console.say(f"Results are in {results.folder}: report.html, stands.xlsx and project.qgz.")


@app.command()
def check(project: ProjectFile, out: OutputFolder = None, workers: Workers = None) -> None:
    """List every problem of a project's inputs, in seconds, before a long run."""
    import geocarbon

    findings = geocarbon.check_project(project, out=out, workers=workers)
    for kind, text in findings.itertuples(index=False):
        if kind == "fact":
            console.say(text)
        elif kind == "error":
            console.show_error(text)
        else:
            console.show_note(notes.Note(kind, text))
    errors, warnings = (int((findings["kind"] == kind).sum()) for kind in ("error", "warning"))
    verdict = "Mend the errors, and check again." if errors else "The project is ready to run."
    console.say(f"{counted(errors, 'error')}, {counted(warnings, 'warning')}. {verdict}")
    raise typer.Exit(1 if errors else 0)


@contextmanager
def _held_back() -> Iterator[None]:
    """Show plain warnings as they come. The other notes wait for the end, or for an error."""
    held: list[notes.Note] = []

    def show_or_hold(note: notes.Note) -> None:
        is_plain_warning = note.kind == "warning" and not note.urgent
        (console.show_note if is_plain_warning else held.append)(note)

    try:
        with notes.listening(show_or_hold):
            yield
    except KeyboardInterrupt:
        console.say(f"Stopped. {HOW_TO_RESUME}")
        raise
    except BaseException:
        for note in held:  # An assumption is often the cause.
            console.show_note(note)
        raise


def _show_totals(summary: "Summary", stands: int) -> None:
    from geocarbon.outputs.figures import area_figures, key_figures, number

    total, years = summary["total"], summary["years"]
    names = [
        f"volume_{years[-1]}",
        "volume_change",
        f"c_living_{years[-1]}",
        "dc_living",
        "dc_dead",
    ]
    names += ["dc_peat"] * bool(total.get("dc_peat")) + ["dc_total", "c_removed"]
    if len(years) == 1:
        names[1:1] = [f"{name}_{years[0]}" for name in ("basal_area", "hdom", "stems")]
    rows = []
    for one in area_figures(summary, *names) or key_figures(summary):
        quantity, margin, sign = one.quantity, one.mean.margin, "+" * one.signed
        label = quantity.label.replace("Carbon change in", "Change,")
        rows.append(
            (
                label + " (poor)" * quantity.poor,
                f"{one.mean.value:{sign}.{quantity.digits}f}",
                "" if margin is None else f"{margin:.{quantity.digits}f}",
                quantity.unit.replace("³", "3").replace("²", "2"),
                f"{one.total.value:{sign},.0f}" if one.total else "",
            )
        )
    span = " to ".join(map(str, dict.fromkeys([years[0], years[-1]])))
    title = f"\n{counted(stands, 'stand')}, {total['covered_ha']:,.1f} ha, {span}"
    console.show_table(title, ["", "mean", "95 % +/-", "unit", "whole area"], rows)
    if summary.get("spin_up") == "paper" and total.get("dc_total_managed") is not None:
        console.say(
            "The published spin-up of the soil can show a sink where there is none. With the "
            f"managed spin-up, all pools come to {number(total['dc_total_managed'], 2, True)}."
        )


def _show_actions(summary: "Summary", noted: list[notes.Note]) -> None:
    """The few lines that need action, and where to read the rest."""
    actions = [note.text for note in noted if note.urgent]
    beyond = summary["total"].get("extrapolated_share") or 0
    if beyond > _MOSTLY and not any("extrapolated" in text for text in actions):
        how_much = "Every cell" if beyond > 1 - 1e-6 else f"{min(beyond, 0.99):.0%} of the area"
        actions.insert(
            0,
            f"{how_much} is extrapolated: this forest is unlike the field plots that the models "
            "were fitted to. Do not report these figures without plots from this forest.",
        )
    for text in actions[:_MOST_ACTIONS]:
        console.show_note(notes.Note("warning", text))
    for text in summary.get("left_out", [])[: max(_MOST_ACTIONS - len(actions), 0)]:
        if text not in actions:
            console.say(text)
    unseen = f"{len(actions) - _MOST_ACTIONS} more that need action, " * (
        len(actions) > _MOST_ACTIONS
    )
    console.say(
        f"The report has {unseen}{counted(len(summary['warnings']), 'warning')} and "
        f"{counted(len(summary['assumptions']), 'assumption')}."
    )


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(help="The folder with the scans, maps and tables.")],
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", help="The file to write.", show_default="FOLDER/project.toml"),
    ] = None,
) -> None:
    """Look through a folder and write a project file for it.

    Comments in the file mark each guess with CHECK, and what could not be told with TODO. Nothing
    is overwritten.
    """
    from geocarbon.pipeline.init import init_project

    path = init_project(folder, out)
    text = path.read_text(encoding="utf-8")
    console.say(
        f"Wrote {path}, with {text.count('# TODO:')} TODO to fill in and {text.count('# CHECK:')} "
        f'CHECK to confirm.\nOpen it in a text editor, then run: geocarbon check "{path}"'
    )


class ForestKind(StrEnum):
    boreal = "boreal"
    beech_fir = "beech-fir"


@app.command()
def simulate(
    folder: Annotated[Path, typer.Argument(help="The folder to write; it is made if need be.")],
    seed: Annotated[int, typer.Option(min=0, help="Another seed gives another forest.")] = 1,
    forest: Annotated[ForestKind, typer.Option(help="The kind of forest.")] = ForestKind.boreal,
    side: Annotated[int, typer.Option(help="The side of the square, in metres.")] = 600,
    unchanged: Annotated[
        bool, typer.Option("--unchanged", help="Scan the same trees twice: the true change is 0.")
    ] = False,
    year: Annotated[
        list[int] | None,
        typer.Option(help="The year of a survey; repeat it for each.", show_default="2001, 2016"),
    ] = None,
) -> None:
    """Write a simulated campaign: scans, plots, stands, a project file and the true values."""
    from geocarbon.simulate.delivery import simulate_campaign

    truth = simulate_campaign(
        folder,
        seed=seed,
        forest=forest,
        side_m=side,
        unchanged=unchanged,
        years=year or (2001, 2016),
    )
    area = truth["area_ha"].sum()
    console.say(f"Simulated {len(truth)} stands on {area:.0f} ha; truth.csv has their true values.")
    if "dc_living" in truth:
        change = truth["dc_living"] @ truth["area_ha"] / area
        console.say(f"Their living carbon truly changed by {change:+.2f} Mg C/ha/yr.")
    console.say(f'Next: geocarbon run "{folder / "project.toml"}"')
