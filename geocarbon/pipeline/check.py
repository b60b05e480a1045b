"""A project's problems, found in seconds, and what a run of it will cost."""

import math
import shutil
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import psutil
import shapely

from geocarbon import notes
from geocarbon.errors import OutputError, Problems, counted
from geocarbon.grid import Array
from geocarbon.io.crs import crs_name
from geocarbon.io.files import PathLike
from geocarbon.lidar.decode import POINT_BYTES
from geocarbon.lidar.survey import SECONDS_A_POINT
from geocarbon.lidar.survey_metrics import surface_resolution
from geocarbon.parallel import MEMORY_PER_WORKER, default_workers
from geocarbon.pipeline.inputs import Inputs, read_inputs
from geocarbon.pipeline.passes import block_side
from geocarbon.pipeline.project import load_project, project_path
from geocarbon.pipeline.stands import check_overlap

RESULTS, CACHE = "results", ".cache"

# Rounded up from the benchmarks of two surveys; see docs/figures/pipeline.md.
_START_UP_SECONDS = 10
_SECONDS_A_CELL = 0.6e-4
_SECONDS_A_CELL_DRAW = 0.05e-6
_SECONDS_A_STAND = 0.7e-3  # in the calling process, whatever the workers
_BYTES_AT_REST = 0.15e9
_BYTES_A_STAND_HELD = 4000
_BYTES_A_CELL_KEPT = 1500
_BYTES_A_BLOCK_DRAW_KEPT = 10_000  # much the same in a block with few cells
_BYTES_A_CELL_WRITTEN = 480
_BYTES_A_STAND_WRITTEN = 6500
_BYTES_A_PIXEL = 12  # of the terrain and the canopy, kept and written


class Cost(NamedTuple):
    """What a first run is expected to take. `shared_seconds` is what the workers divide."""

    seconds: float
    shared_seconds: float
    memory_bytes: float
    disk_bytes: float


def check_project(
    project: PathLike, *, workers: int | None = None, out: PathLike | None = None
) -> pd.DataFrame:
    """List everything that is wrong or doubtful in a project's inputs, without running it.

    Args:
        project: The project file, or the folder that holds it as project.toml.
        workers: The number of cores that the run will use; by default all.
        out: The run's output folder, whose disk must hold it; by default `results` beside the
            project file.

    Returns:
        A row for each finding, with its `kind` and `text`. An `error` stops a run, a `warning`
        doubts its result, an `assumption` is a choice made for the user, and a `fact` describes
        the inputs or the time, memory and disk that a run will take. Bad input raises nothing.
    """
    problems, facts = Problems(), []
    folder = project_path(project).parent / RESULTS if out is None else Path(out)
    with notes.collecting(pass_on=False) as noted, problems.kept():
        inputs = read_inputs(load_project(project, problems), problems)
        check_overlap(inputs.stands)
        workers = workers or default_workers()
        cost = expected_cost(inputs, workers)
        facts = [*_described(inputs), _in_words(cost, workers)]
        require_room(cost, folder)
    rows = [("fact", text) for text in facts]
    real = [(note.kind, note.text) for note in noted if problems.is_real(note.text)]
    rows += sorted(real, key=lambda row: row[0])
    rows += [("error", text) for text in problems.messages]
    return pd.DataFrame(rows, columns=["kind", "text"])


def _described(inputs: Inputs) -> Iterator[str]:
    for survey in inputs.surveys.each:
        yield f"Survey {survey.year}: {survey.facts.describe()}."
    yield f"Grid: cells of {inputs.grid.cell:g} m in {crs_name(inputs.grid.crs)}."
    if stands := inputs.stands:
        polygons = stands.polygons[stands.usable]
        area = shapely.area(polygons).sum()
        at_edge = polygons[~shapely.covers(inputs.surveys.footprint, polygons)]
        outside = shapely.area(shapely.difference(at_edge, inputs.surveys.footprint)).sum()
        yield (
            f"Stands: {len(polygons):,} of {len(stands.reason):,} can get results. They cover "
            f"{area / 1e4:,.1f} ha, {1 - outside / area:.0%} of it within the tiles' bounds."
        )
    else:
        yield "Stands: there is no stand map, so they will be delineated from the scans."
    if work := inputs.field_work:
        counts = (
            f"{values.notna().any(axis=1).sum():,} with values in {inputs.project.years[t]}"
            for t, values in work.measured.items()
        )
        yield f"Plots: {len(work.labels):,} of {work.plot_area_m2:.1f} m2; {', '.join(counts)}."


def expected_cost(inputs: Inputs, workers: int) -> Cost:
    """The time, memory and disk of a first run on `workers` cores."""
    project, aoi = inputs.project, inputs.surveys.area_of_interest
    surveys = [survey.facts for survey in inputs.surveys.each]
    shares = [
        1.0 if aoi is None else (one.footprint & aoi).area / one.footprint.area for one in surveys
    ]
    points = [share * facts.points for share, facts in zip(shares, surveys, strict=True)]
    area_m2 = max(share * facts.area_m2 for share, facts in zip(shares, surveys, strict=True))
    if inputs.stands:
        stands = float(len(inputs.stands.reason))
        forest_m2 = min(area_m2, shapely.area(inputs.stands.polygons[inputs.stands.usable]).sum())
    else:
        stands, forest_m2 = area_m2 / 1e4 / project.delineation.mean_area, area_m2
    size, draws = len(surveys) / 2, project.uncertainty.draws
    # A cell outside the stands has only its metrics, which are about a third of it all.
    cells, stands = size * (area_m2 + 2 * forest_m2) / 3 / inputs.grid.cell**2, size * stands
    shared = SECONDS_A_POINT * sum(points) + cells * (
        _SECONDS_A_CELL + _SECONDS_A_CELL_DRAW * draws
    )

    disk = cells * _BYTES_A_CELL_KEPT + size * _blocks(inputs) * draws * _BYTES_A_BLOCK_DRAW_KEPT
    disk += cells * _BYTES_A_CELL_WRITTEN * bool(project.outputs.maps)
    disk += stands * _BYTES_A_STAND_WRITTEN
    if project.outputs.wants("chm") or project.outputs.wants("dtm"):
        disk += (
            _BYTES_A_PIXEL * area_m2 / surface_resolution(surveys[-1].pulse_density, area_m2) ** 2
        )
    # The decoded points that wait on disk are a row of tiles, and those being worked on.
    tiles = [len(facts.paths) for facts in surveys]
    fronts = [min(1, (math.sqrt(count) + 4 * workers) / count) for count in tiles]
    disk += POINT_BYTES * max(count * front for count, front in zip(points, fronts, strict=True))
    return Cost(
        _START_UP_SECONDS + _SECONDS_A_STAND * stands + shared / workers,
        shared,
        _BYTES_AT_REST + MEMORY_PER_WORKER * workers + _BYTES_A_STAND_HELD * stands,
        disk + 5e6,
    )


def _blocks(inputs: Inputs) -> int:
    """About how many blocks hold both scans and stands."""
    side_m = block_side(inputs.project.uncertainty.draws) * inputs.grid.cell
    land, aoi = inputs.surveys.footprint, inputs.surveys.area_of_interest
    land = land if aoi is None else land & aoi
    if land.is_empty:
        return 0

    def reached_by(shapes: Array) -> set[tuple[int, int]]:
        corners = shapely.bounds(shapes[~shapely.is_empty(shapes)]).reshape(-1, 2, 2)
        corners = corners.clip(land.bounds[:2], land.bounds[2:]) - inputs.grid.origin
        spans = np.unique((corners // side_m).astype(int), axis=0).tolist()
        return {
            block
            for (west, south), (east, north) in spans
            for block in product(range(west, east + 1), range(south, north + 1))
        }

    blocks = reached_by(shapely.get_parts(land))
    if inputs.stands:
        blocks &= reached_by(inputs.stands.polygons[inputs.stands.usable])
    return len(blocks)


def require_room(cost: Cost, folder: Path) -> None:
    """Refuse a run that the disk of `folder` cannot hold, and warn if the memory is short."""
    if cost.memory_bytes > (installed := psutil.virtual_memory().total):
        notes.warn(
            f"The run may need {_size(cost.memory_bytes)} of memory, and this machine has "
            f"{_size(installed)}. Give fewer --workers, or work by district with aoi."
        )
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    free = shutil.disk_usage(existing).free
    if cost.disk_bytes <= free:
        return
    kept = sum(path.stat().st_size for path in (folder / CACHE).rglob("*") if path.is_file())
    if cost.disk_bytes - kept > free:
        raise OutputError(
            f"The run needs about {_size(cost.disk_bytes - kept)} of disk, and {existing} has "
            f"{_size(free)} free. Make room, choose another output folder, ask for fewer maps "
            "under [outputs], or work by district with aoi."
        )


def _in_words(cost: Cost, workers: int) -> str:
    return (
        f"Expected on {counted(workers, 'core')}: about {_duration(cost.seconds)}, "
        f"{_size(cost.memory_bytes)} of memory and {_size(cost.disk_bytes)} of disk. The first run "
        "after installing takes about a minute more, to compile."
    )


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{round(seconds, -1):.0f} seconds"
    return f"{seconds / 60:.0f} minutes" if seconds < 6000 else f"{seconds / 3600:,.1f} hours"
