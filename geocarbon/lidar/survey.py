"""One survey's tiles to metrics for cells and plots, with each tile decoded once."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from geocarbon import notes, progress
from geocarbon.grid import Bools, CellBox, Floats, Grid, Ints
from geocarbon.io.clouds import TileHeader, TilePath, bounds_in, damaged_together
from geocarbon.io.clouds.blocks import Decoders
from geocarbon.io.clouds.sources import file_state, pinned
from geocarbon.lidar import findings
from geocarbon.lidar.aoi import NEAR_M, AreaOfInterest, SurveyTiles
from geocarbon.lidar.block import PLOT_COUNTS, BlockSettings, Counts
from geocarbon.lidar.cache import Cache, digest, opened_cache
from geocarbon.lidar.classes import default_exclusions
from geocarbon.lidar.decode import Decoding
from geocarbon.lidar.findings import ScanFacts
from geocarbon.lidar.ground import Ground, check_dtm
from geocarbon.lidar.lattice import Block, BlockLayout, Box, boxes_touching, grown_box
from geocarbon.lidar.measure import Measures, Returns
from geocarbon.lidar.metrics import MetricFunction
from geocarbon.lidar.plot_returns import Plot
from geocarbon.lidar.settings import MOST_SUMMERS, ScanSection, is_flown_around
from geocarbon.lidar.survey_metrics import CachedBlock, SurveyMetrics
from geocarbon.lidar.sweep import Sweep, Tile
from geocarbon.parallel import Execution

if TYPE_CHECKING:
    import pandas as pd

    from geocarbon.lidar.plot_shapes import PlotShapes

# Rounded up from the benchmarks; see docs/figures/scans.md.
SECONDS_A_POINT = 0.8e-6
_YEAR_IN_NAME = re.compile(r"(?<!\d)(?:19|20)\d\d(?!\d)")


@dataclass(frozen=True)
class Extras:
    """What is wanted besides the standard set. `surfaces` may hold "dtm" and "chm".

    With `needs_terrain`, tiles that hold heights above ground are refused; else they give no dtm.
    """

    cells: bool = True
    stdmetrics: bool = False
    function: MetricFunction | None = None
    surfaces: Sequence[str] = ()
    resolution_m: float = 1.0
    needs_terrain: bool = False


@dataclass(frozen=True)
class SurveyScan:
    """Cells and plots have the standard set, `cover`, `flag` and `pulse_density`.

    `plots` has a row for each plot, in their order; one without returns has n = 0 and no metrics.
    If the survey's year was given, it also has each plot's `year` of flight.
    `tile_boxes` are the bounds of the tiles that were read, in the grid's CRS.
    """

    metrics: SurveyMetrics
    plots: pd.DataFrame | None
    facts: ScanFacts
    tile_boxes: list[Box]


def scan_survey(
    headers: Sequence[TileHeader],
    grid: Grid,
    settings: ScanSection,
    execution: Execution,
    *,
    cache: Path,
    year: int | None = None,
    plots: PlotShapes | None = None,
    aoi: AreaOfInterest | None = None,
    unreadable: Mapping[TilePath, str] = {},
    wider: Callable[[], SurveyTiles] | None = None,
    label: str = "Scanning tiles",
    extras: Extras | None = None,
) -> SurveyScan:
    """Scan one survey into the folder `cache`, which must last while its metrics are read.

    year: the survey's year, which is that of every cell unless it was flown over several summers.
    aoi: keeps the cells that touch it. Plots are measured wherever they lie.
    unreadable, wider: as `open_tiles` gives them beside the headers.
    """
    # The threads of this process share decoders, which also lend idle cores to a few large tiles.
    are_few = len(headers) < execution.workers
    cores = execution.workers - (0 if are_few else execution.processes)
    with (
        opened_cache(cache) as store,
        Decoders(cores) if execution.is_local and cores > 1 else nullcontext() as decoders,
    ):
        job = _ScanJob(
            SurveyTiles(list(headers), dict(unreadable), wider),
            grid,
            settings,
            extras or Extras(),
            year,
            plots.plots if plots else None,
            aoi,
            execution,
            store,
            decoders,
        )
        return job.results(*job.measure(label))


@dataclass
class _ScanJob:
    tiles: SurveyTiles
    grid: Grid
    settings: ScanSection
    extras: Extras
    year: int | None
    plots: Sequence[Plot | None] | None
    aoi: AreaOfInterest | None
    execution: Execution
    cache: Cache
    decoders: Decoders | None

    @cached_property
    def layout(self) -> BlockLayout:
        return BlockLayout(float(self.grid.cell), self.grid.origin)

    def measure(self, label: str) -> tuple[Sweep, BlockSettings]:
        """Start over if the classes prove to mean something else, or more tiles to be needed."""
        headers = self._wanted_tiles()
        asked = self._block_settings(headers)
        excluded = self._excluded({})
        points = sum(header.point_count for header in headers)
        is_first, wanted = True, self._cells_wanted if self.aoi else None
        with _percent_bar(label, points) as advance:
            while True:
                tiles = self._decodings(headers, excluded)
                sweep = Sweep(tiles, self.plots or [], self.cache, wanted)
                sweep.look(self.execution, advance)
                if not is_first or self._excluded(sweep.classes) == excluded:
                    used = self._measure_blocks(sweep, asked, advance)
                    more = self._tiles_across_gaps(sweep, headers) if self.aoi else []
                    if not more and self._excluded(sweep.classes) == excluded:
                        return sweep, used
                    headers = [*headers, *more]
                excluded, is_first = self._excluded(sweep.classes), False

    def results(self, sweep: Sweep, used: BlockSettings) -> SurveyScan:
        faults = {tile.header.path: tile.fault for tile in sweep.tiles if tile.fault}
        faults |= self.tiles.unreadable
        faults = {path: faults[path] for path in sorted(faults, key=str)}
        any_sound = any(tile.contents for tile in sweep.tiles)
        if faults and not (self.settings.skip_bad and any_sound):
            raise damaged_together(list(faults.values()), can_skip=any_sound)
        counts, flown_m2, blocks, names = _summed(sweep)
        metrics = SurveyMetrics(
            self.grid,
            self.cache,
            blocks,
            names,
            year=self.year,
            has_flight_years=self.settings.flight_years and is_flown_around(flown_m2, self.year),
            surface_pixel_m=used.resolution_m,
        )
        facts = findings.survey_facts(sweep, counts, used, faults, flown_m2)
        findings.tell(sweep, counts, used, metrics, facts, self.settings)
        boxes = [tile.box for tile in sweep.tiles if tile.contents]
        if self.plots is None:
            return SurveyScan(metrics, None, facts, boxes)
        import pandas as pd

        rows, flown = _plot_rows(sweep, self.plots, used)
        table = pd.DataFrame(rows).astype({"n": np.int64, "flag": np.int64})
        if self.year is not None:
            table["year"] = metrics.years_of(flown)
        return SurveyScan(metrics, table, facts, boxes)

    def _excluded(self, counts: Mapping[int, int]) -> tuple[int, ...]:
        chosen = self.settings.exclude_classes
        return default_exclusions(counts) if chosen is None else chosen

    def _boxes(self, headers: Sequence[TileHeader]) -> list[Box]:
        return [bounds_in(header, self.grid.crs) for header in headers]

    @cached_property
    def _plot_boxes(self) -> Floats:
        return np.reshape([plot.box for plot in self.plots or () if plot], (-1, 4))

    def _wanted_tiles(self) -> list[TileHeader]:
        headers = self.tiles.headers
        if self.aoi is None:
            return headers
        boxes = self._boxes(headers)
        if not (is_near := self.aoi.reaches(self.grid, boxes)).any():
            raise self.aoi.untouched()
        is_near |= [boxes_touching(self._plot_boxes, grown_box(box, NEAR_M)).any() for box in boxes]
        return [header for header, wanted in zip(headers, is_near, strict=True) if wanted]

    def _cells_wanted(self, block: Block) -> Bools:
        assert self.aoi
        return self.aoi.cells_in(self.grid, self.layout.cell_box(block))

    def _tiles_across_gaps(self, sweep: Sweep, read: Sequence[TileHeader]) -> list[TileHeader]:
        """The unread tiles whose ground returns may bear on the area of interest."""
        entries = (self.cache.get(key, "gaps")["gaps"] for key in sweep.results.values())
        gaps = np.concatenate([np.empty((0, 4)), *entries])
        if len(gaps) and self.tiles.wider and not _are_covered(gaps, self._boxes(read)):
            with notes.collecting(pass_on=False):  # They were made for the nearer tiles.
                wider = self.tiles.wider()
            self.tiles = SurveyTiles(wider.headers, self.tiles.unreadable)
            if unknown := wider.unreadable.keys() - self.tiles.unreadable.keys():
                findings.warn_of_unreadable_neighbours(unknown)
        known = {header.path for header in read}
        others = [header for header in self.tiles.headers if header.path not in known]
        pairs = zip(others, self._boxes(others), strict=True)
        return [header for header, box in pairs if boxes_touching(gaps, box).any()]

    def _measure_blocks(
        self, sweep: Sweep, asked: BlockSettings, advance: Callable[[float], None]
    ) -> BlockSettings:
        """The first tiles choose the ground. Should all together say otherwise, start over."""
        done = None
        while (used := self._by_evidence(sweep, asked)) != done:
            sweep.finish(used, used.key(self.cache), self.execution, advance)
            done = used
        return used

    def _by_evidence(self, sweep: Sweep, asked: BlockSettings) -> BlockSettings:
        ground, surfaces = asked.ground, asked.surfaces
        if ground.mode == "auto":
            ground = replace(ground, mode=sweep.evidence.best_mode())
        if ground.mode == "none":
            findings.refuse_elevations(sweep)
            if self.extras.needs_terrain and (self.settings.ground == "none" or sweep.knows_all):
                findings.refuse_terrain(sweep)
            surfaces = tuple(name for name in surfaces if name != "dtm")
        elif ground.dtm and sweep.evidence.returns and sweep.evidence.best_mode() == "none":
            from geocarbon.lidar.checks import refuse_dtm_under_heights

            refuse_dtm_under_heights([tile.header for tile in sweep.tiles], ground)
        return replace(asked, ground=ground, surfaces=surfaces)

    def _block_settings(self, headers: Sequence[TileHeader]) -> BlockSettings:
        settings, extras, crs = self.settings, self.extras, self.grid.crs
        if isinstance(settings.ground, str):
            ground = Ground(settings.ground, settings.buffer, crs)
        else:
            dtm = check_dtm(settings.ground, crs, self._boxes(headers))
            ground = Ground("dtm", settings.buffer, crs, dtm)
        measures = Measures(
            first_only=settings.returns == "first",
            pulse_density=settings.thinning,
            stdmetrics=extras.stdmetrics,
            function=extras.function,
            min_returns=settings.min_returns,
            min_cover=settings.min_cover,
        )
        surfaces = tuple(sorted(extras.surfaces))
        return BlockSettings(
            self.layout, ground, measures, extras.cells, surfaces, extras.resolution_m
        )

    def _decodings(self, headers: Sequence[TileHeader], excluded: tuple[int, ...]) -> list[Tile]:
        crs, boxes = self.grid.crs, self._boxes(headers)
        west, south, east, north = np.array(boxes).T
        texts = {id(one): one and one.to_wkt() for one in (crs, *(tile.crs for tile in headers))}
        named_years = _years_in_names(headers, self.year)
        tiles = []
        for header, box, year in zip(headers, boxes, named_years, strict=True):
            within = self._needed_part(box) if header.is_copc and self.aoi else None
            units = texts[id(header.crs)], header.xy_unit_m, header.z_unit_m, texts[id(crs)]
            reading = digest(units, self.layout, excluded, year, within)
            # GPS times tell a return delivered twice from two returns, but take time to decode.
            overlaps = (west < box[2]) & (east > box[0]) & (south < box[3]) & (north > box[1])
            decoding = Decoding(
                header=replace(header, path=pinned(header.path)),
                key=digest(file_state(header.path), reading),
                crs=crs,
                layout=self.layout,
                gps_time=bool(overlaps.sum() > 1 or self.settings.thinning),
                excluded=excluded,
                named_year=year,
                within=within,
                cache=self.cache,
                decoders=self.decoders,
            )
            tiles.append(Tile(decoding, box, reading))
        return tiles

    def _needed_part(self, tile: Box) -> Box | None:
        """The box around all that a tile can tell of the area of interest and the plots."""
        import shapely

        assert self.aoi
        reach = max(self.settings.buffer, 120) + self.grid.cell + NEAR_M
        around = grown_box(tile, reach)
        area = self.aoi.in_crs(self.grid.crs).intersection(shapely.box(*around))
        boxes = [*self._plot_boxes[boxes_touching(self._plot_boxes, around)]]
        boxes += [] if area.is_empty else [area.bounds]
        return grown_box(tuple(CellBox.around(boxes)), reach) if boxes else None  # type: ignore[arg-type]


def _are_covered(gaps: Floats, tiles: Sequence[Box]) -> bool:
    import shapely

    land = shapely.union_all([shapely.box(*grown_box(box, 1)) for box in tiles])
    return bool(shapely.covers(land, shapely.box(*gaps.T)).all())


def _years_in_names(headers: Sequence[TileHeader], year: int | None) -> list[int]:
    """For tiles whose times hold no date: the year in each one's name or folder, or 0 for all.

    A number in a name may be a coordinate, so all tiles must name a year near the survey's.
    """
    for part in ("stem", "parent"):
        names = [tile.path.stem if part == "stem" else tile.path.parent.name for tile in headers]
        found = [
            {
                int(text)
                for text in _YEAR_IN_NAME.findall(name)
                if year and abs(int(text) - year) <= MOST_SUMMERS
            }
            for name in names
        ]
        if all(len(years) == 1 for years in found) and 1 < len(set().union(*found)) <= MOST_SUMMERS:
            return [years.pop() for years in found]
    return [0] * len(headers)


@contextmanager
def _percent_bar(label: str, total: float) -> Iterator[Callable[[float], None]]:
    done, shown = 0.0, 0

    def advance(work: float) -> None:
        nonlocal done, shown
        done += work
        if (percent := min(int(100 * done / total), 99)) > shown:
            step(percent - shown)
            shown = percent

    with progress.stage(f"{label} (%)", 100) as step:
        yield advance
        step(100 - shown)


def _summed(
    sweep: Sweep,
) -> tuple[Counts, dict[int, float], dict[Block, CachedBlock], tuple[str, ...]]:
    """The blocks' counts, the area flown in each year, the blocks with cells, and the bands."""
    total, blocks = np.zeros(len(Counts._fields)), {}
    flown_m2: dict[int, float] = defaultdict(float)
    names: dict[str, None] = {}
    for block, key in sorted(sweep.results.items()):
        parts = "counts", "flown_m2", "places", "band_names", "patch_names", "patch_boxes"
        entry = sweep.cache.get(key, *parts)
        total += entry["counts"]
        for year, area in entry["flown_m2"].tolist():
            flown_m2[int(year)] += area
        if (places := entry["places"]).size:
            box = CellBox(*places.min(axis=1).tolist(), *(places.max(axis=1) + 1).tolist())
            pixels = map(CellBox._make, entry["patch_boxes"].tolist())
            patches = tuple(zip(entry["patch_names"].tolist(), pixels, strict=True))
            blocks[block] = CachedBlock(key, places.shape[1], box, patches)
            names |= dict.fromkeys(entry["band_names"].tolist())
    return Counts(*total.tolist()), dict(sorted(flown_m2.items())), blocks, tuple(names)


def _plot_rows(
    sweep: Sweep, plots: Sequence[Plot | None], used: BlockSettings
) -> tuple[list[dict[str, float]], Ints]:
    """The metrics of each plot, and the year in which it was flown (0: unknown)."""
    blocks = {block: sweep.plots_in(block) for block in sorted(sweep.results)}
    awaited = Counter(number for numbers in blocks.values() for number in numbers)
    heights: dict[int, list[Floats]] = defaultdict(list)
    counts, flown = np.zeros((len(plots), PLOT_COUNTS)), np.zeros(len(plots), np.int64)
    rows = [_plot_row(None, np.empty(0), np.zeros(PLOT_COUNTS), used)] * len(plots)
    for block, numbers in blocks.items():
        if not numbers:
            continue
        parts = "plot_counts", "plot_sizes", "plot_heights", "plot_years"
        entry = sweep.cache.get(sweep.results[block], *parts)
        counts[numbers] += entry["plot_counts"]
        flown[numbers] = np.maximum(flown[numbers], entry["plot_years"])
        pieces = np.split(entry["plot_heights"], entry["plot_sizes"].cumsum())
        for number, piece in zip(numbers, pieces, strict=False):
            heights[number].append(piece)
            if len(heights[number]) == awaited[number]:
                whole = np.concatenate(heights.pop(number))
                rows[number] = _plot_row(plots[number], whole, counts[number], used)
    return rows, flown


def _plot_row(
    plot: Plot | None, heights: Floats, counts: Floats, used: BlockSettings
) -> dict[str, float]:
    """A plot without returns has only `n`, `cover` and `flag`."""
    scanned, pulses, far = counts
    cover, area_m2 = 0.0, 1.0
    if plot and len(heights):
        pixels, area_m2 = plot.pixel_count(used.layout.pixels), plot.area_m2
        cover = min(scanned / pixels, 1.0) if pixels else 1.0
    returns = Returns(heights, np.zeros(len(heights), np.int32), np.arange(int(far)))
    bands = used.measures.bands(returns, np.array([pulses]), np.array([cover]), area_m2)
    known = bands if len(heights) else ("n", "cover", "flag")
    return {name: float(band[0]) if name in known else np.nan for name, band in bands.items()}
