"""The output folder. It holds one run's files or another's, never a mixture."""

import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import wait
from contextlib import contextmanager, nullcontext
from functools import partial
from itertools import count
from pathlib import Path

from filelock import FileLock

from geocarbon import notes, progress
from geocarbon.errors import OutputError
from geocarbon.io.files import PathLike, refuse_overwriting, write_json
from geocarbon.io.tables import write_table
from geocarbon.io.vectors import write_vector
from geocarbon.outputs import maps
from geocarbon.outputs.qgis_project import LAYER, style_stand_map, write_project
from geocarbon.outputs.results import Results
from geocarbon.outputs.settings import OutputsSection
from geocarbon.outputs.stand_view import StandView
from geocarbon.outputs.workbook import WorkbookContents, is_our_workbook, write_workbook
from geocarbon.parallel import Execution

# The summary leaves first and arrives last, so a folder that has one is complete.
_SUMMARY = "summary.json"
_WORKBOOK = "stands.xlsx"
_FILES = (
    _SUMMARY,
    "stands.gpkg",
    "stands.csv",
    _WORKBOOK,
    "stand_years.csv",
    "soil_state.csv",
    "soil_climate.csv",
    "models.json",
    "report.html",
    "project.qgz",
)
# Left beside a file by QGIS, GDAL or SQLite; they would be applied to its successor.
_SIDECARS = {".tif": (".aux.xml", ".ovr", ".msk"), ".gpkg": ("-wal", "-shm", "-journal")}
_LOCK, _INCOMING, _OUTGOING = ".lock", ".incoming", ".outgoing"


def check_folder(folder: PathLike, inputs: Iterable[object]) -> None:
    """Stop now if results cannot be written in `folder`, or would replace one of the `inputs`."""
    folder, inputs = Path(folder), list(inputs)
    for target in (folder, folder / maps.FOLDER):
        nearest = next(path for path in (target, *target.absolute().parents) if path.exists())
        if not nearest.is_dir():
            raise OutputError(f"{nearest} is a file, not a folder. Choose another output folder.")
        if not os.access(nearest, os.W_OK):
            raise OutputError(f"{nearest}: cannot write here. Choose another output folder.")
    for path in [*(folder / name for name in _FILES), *maps.replaceable_maps(folder)]:
        refuse_overwriting(path, inputs)


def write_results(
    results: Results,
    folder: PathLike,
    execution: Execution | None = None,
    settings: OutputsSection | None = None,
) -> None:
    """Write every output, and remove those of an earlier run. Other files are left alone.

    The maps that `settings` ask for are written as tasks of `execution`; by default, the usual
    maps on one core.
    """
    folder = Path(folder)
    check_folder(folder, ())
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / _LOCK), _scratch(folder / _INCOMING) as incoming:
        _write_files(results, incoming, execution or Execution(1), settings or OutputsSection())
        files = [*(incoming / name for name in _FILES), *sorted((incoming / maps.FOLDER).iterdir())]
        names = [path.relative_to(incoming) for path in files if path.exists()]
        try:
            _spare_users_workbook(folder / _WORKBOOK)
            _exchange(folder, names)
        except OSError as error:
            raise OutputError(_kept_aside(folder, error)) from error


@contextmanager
def _scratch(folder: Path) -> Iterator[Path]:
    shutil.rmtree(folder, ignore_errors=True)  # left by a run that was killed
    (folder / maps.FOLDER).mkdir(parents=True, exist_ok=True)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _write_files(
    results: Results, folder: Path, execution: Execution, settings: OutputsSection
) -> None:
    view = StandView(results)
    contents = WorkbookContents.of(view)
    # The stand files are made here, where the stands are, while the other workers write the rest.
    is_alone = execution.is_local and execution.workers == 1
    with nullcontext() if is_alone else progress.shown_by(None):  # one bar at a time
        started = [execution.beside(partial(_write_stands, view, folder))]
    try:
        started.append(execution.start(partial(write_workbook, contents, folder / _WORKBOOK)))
        rasters = maps.write_maps(results, folder, settings, execution)
    finally:
        wait(started)  # since a fault removes the folder
    for work in started:
        work.result()
    write_project(view, rasters, folder / "project.qgz")
    write_json(results.models, folder / "models.json")
    write_json(results.summary, folder / _SUMMARY)


def _write_stands(view: StandView, folder: Path) -> None:
    results = view.results
    tables = {
        "stands.csv": results.stands,
        "stand_years.csv": results.stand_years,
        "soil_state.csv": results.soil_state,
        "soil_climate.csv": results.climate,
    }
    with progress.stage("Writing stands and report", 3) as advance:
        write_vector(results.stands, folder / "stands.gpkg", layer=LAYER)
        style_stand_map(view, folder / "stands.gpkg")
        advance(1)
        for name, table in tables.items():
            if table is not None:
                write_table(table, folder / name)
        advance(1)
        load_report()(view, folder / "report.html")
        advance(1)


def load_report() -> Callable[[StandView, Path], None]:
    """The report's writer. Its libraries load slowly, so a run loads them beside its scans."""
    from geocarbon.outputs.report import write_report

    return write_report


def _spare_users_workbook(path: Path) -> None:
    """Someone who saved stands.csv from Excel has a workbook of their own under our name."""
    if path.is_file() and not is_our_workbook(path):
        names = (path.with_stem(f"{path.stem}-yours-{number}") for number in count(1))
        spare = path.replace(next(name for name in names if not name.exists()))
        notes.act(f"{path} was not written by geocarbon, so it is kept as {spare.name}.")


def _exchange(folder: Path, names: list[Path]) -> None:
    """Move the old files out and the new ones in; if any move fails, undo them all."""
    (folder / maps.FOLDER).mkdir(exist_ok=True)
    with _scratch(folder / _OUTGOING) as outgoing:
        moves = [(folder / name, outgoing / name) for name in _replaced(folder, names)]
        moves += [(folder / _INCOMING / name, folder / name) for name in reversed(names)]
        done = []
        try:
            for source, target in moves:
                source.replace(target)
                done.append((source, target))
        except BaseException:
            for source, target in reversed(done):
                target.replace(source)
            raise


def _replaced(folder: Path, names: list[Path]) -> list[Path]:
    """The files now in `folder` that must make way for `names`."""
    old_maps = [path.relative_to(folder) for path in maps.written_maps(folder)]
    files = [
        *map(Path, _FILES),
        *names,
        *old_maps,
        *(path.with_suffix(".qml") for path in old_maps),
    ]
    files += [Path(f"{path}{end}") for path in files for end in _SIDECARS.get(path.suffix, ())]
    return [path for path in dict.fromkeys(files) if (folder / path).is_file()]


def _kept_aside(folder: Path, error: OSError) -> str:
    """Keep the new results in a folder of their own, and say what happened."""
    spare = next(path for n in count(1) if not (path := folder / f"new-results-{n}").exists())
    (folder / _INCOMING).replace(spare)
    blocked = Path(error.filename or folder)
    if blocked.is_relative_to(folder / _INCOMING):
        blocked = folder / blocked.relative_to(folder / _INCOMING)
    if isinstance(error, PermissionError) and not blocked.is_dir():  # Windows says so of both
        cause = "is held open by another program, such as QGIS or Excel"
    else:
        cause = f"cannot be replaced ({error.strerror})"
    return (
        f"{blocked} {cause}. The old results are unchanged, and the new ones are complete in "
        f"{spare}. Use them there, or free the file and run again."
    )
