"""The output folder. It holds one run's files or another's, never a mixture."""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from filelock import FileLock

from geocarbon import progress
from geocarbon.errors import OutputError
from geocarbon.io.files import PathLike, refuse_overwriting, write_json
from geocarbon.io.tables import write_table
from geocarbon.io.vectors import write_vector
from geocarbon.outputs import maps
from geocarbon.outputs.qgis_project import write_project
from geocarbon.outputs.report import write_report
from geocarbon.outputs.results import Results
from geocarbon.outputs.stand_style import LAYER, store_styles

# The summary leaves first and arrives last, so a folder that has one is complete.
_SUMMARY = "summary.json"
_FILES = (
    _SUMMARY,
    "stands.gpkg",
    "stands.csv",
    "stand_years.csv",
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


def write_results(results: Results, folder: PathLike) -> None:
    """Write every output, and remove those of an earlier run. Other files are left alone."""
    folder = Path(folder)
    check_folder(folder, ())
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(folder / _LOCK), _scratch(folder / _INCOMING) as incoming:
        names = _write_files(results, incoming)
        try:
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


def _write_files(results: Results, folder: Path) -> list[Path]:
    """Write the outputs in an empty folder, and give their paths within it."""
    rasters = maps.plan_maps(results)
    with progress.stage("Writing results", len(rasters) + 2) as advance:
        for raster in rasters:
            maps.write_map(raster, folder)
            advance(1)
        write_vector(results.stands, folder / "stands.gpkg", layer=LAYER)
        store_styles(results, folder / "stands.gpkg")
        write_vector(results.stands, folder / "stands.csv", layer=LAYER)
        write_table(results.stand_years, folder / "stand_years.csv")
        advance(1)
        write_json(results.models, folder / "models.json")
        write_json(results.summary, folder / _SUMMARY)
        write_project(results, rasters, folder / "project.qgz")
        write_report(results, folder / "report.html")
        advance(1)
    written = [path.relative_to(folder) for path in sorted((folder / maps.FOLDER).iterdir())]
    return [*map(Path, _FILES), *written]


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
    files = [*names, *old_maps, *(path.with_suffix(".qml") for path in old_maps)]
    files += [Path(f"{path}{end}") for path in files for end in _SIDECARS.get(path.suffix, ())]
    return [path for path in dict.fromkeys(files) if (folder / path).is_file()]


def _kept_aside(folder: Path, error: OSError) -> str:
    """Keep the new results in a folder of their own, and say what happened."""
    spare = next(path for n in count(1) if not (path := folder / f"new-results-{n}").exists())
    (folder / _INCOMING).replace(spare)
    blocked = Path(error.filename or folder)
    if blocked.is_relative_to(folder / _INCOMING):
        blocked = folder / blocked.relative_to(folder / _INCOMING)
    if isinstance(error, PermissionError):
        cause = "is held open by another program, such as QGIS or Excel"
    else:
        cause = f"cannot be replaced ({error.strerror})"
    return (
        f"{blocked} {cause}. The old results are unchanged, and the new ones are complete in "
        f"{spare}. Use them there, or free the file and run again."
    )
