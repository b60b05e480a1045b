"""Laser metrics for the cells of a grid, or for field plots."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from pydantic import ValidationError

from geocarbon import notes
from geocarbon.errors import InputError, OutputError, counted, listed, suggestion
from geocarbon.grid import DEFAULT_CELL_M, Grid
from geocarbon.io.clouds import Tiles, working_crs
from geocarbon.io.clouds.sources import TileSource
from geocarbon.io.crs import crs_name, parse_crs, same_crs
from geocarbon.io.files import PathLike, refuse_overwriting
from geocarbon.io.patterns import is_pattern
from geocarbon.lidar.aoi import AreaOfInterest, SurveyTiles, open_tiles, read_aoi
from geocarbon.lidar.findings import ScanFacts
from geocarbon.lidar.lattice import BlockLayout
from geocarbon.lidar.measure import SPARSE_PULSES_M2
from geocarbon.lidar.metrics import NAMES, STDMETRICS_Z, MetricFunction
from geocarbon.lidar.settings import ScanSection
from geocarbon.lidar.survey import SECONDS_A_POINT, Extras, SurveyScan, scan_survey
from geocarbon.parallel import Execution
from geocarbon.parallel.tuning import give_back_memory, memory_reused

if TYPE_CHECKING:
    import pandas as pd

    from geocarbon.lidar.plot_shapes import PlotShapes

EXTRA_BANDS = {
    "stdmetrics": STDMETRICS_Z,
    "pulse_density": ("pulse_density",),
    "quality": ("cover", "flag"),
}
GROUND_MODES = ("auto", "class", "classify", "none")
FINEST_PIXEL_M, COARSEST_PIXEL_M = 0.2, 100.0
LARGEST_USUAL_CELL_M = 100.0
_LARGEST_USUAL_PLOT_M = 50.0
PARTLY_SCANNED = 0.9
CACHE_NAME = ".geocarbon-cache"
# For a band of one cell, while the table of all cells is put together.
_BYTES_PER_VALUE = 24
Rasters = PathLike | Sequence[PathLike]


@dataclass(frozen=True)
class ScanRequest:
    """The arguments that `grid_metrics` and `plot_metrics` share."""

    tiles: Tiles
    out: PathLike | None = None
    returns: str = "all"
    ground: Rasters = "auto"
    crs: object = None
    z_unit: str | None = None
    exclude_classes: Sequence[int] | None = None
    aoi: PathLike | Sequence[float] | None = None
    extra: Sequence[str] = ()
    function: MetricFunction | None = None
    thinning: float | None = None
    buffer: float = 100.0
    skip_bad: bool = False
    cache: PathLike | bool = True
    workers: int | None = None
    scheduler: Any = None

    @cached_property
    def settings(self) -> ScanSection:
        ground = self.ground
        is_name = isinstance(ground, str) and ground not in GROUND_MODES
        if is_name and not (is_pattern(path := Path(str(ground)).expanduser()) or path.exists()):
            raise InputError(
                f"ground is {ground!r}, which is neither a file nor one of "
                f"{listed(GROUND_MODES)}.{suggestion(str(ground), GROUND_MODES)}"
            )
        keys = ("returns", "ground", "exclude_classes", "thinning", "buffer", "skip_bad")
        try:
            return ScanSection.model_validate({key: getattr(self, key) for key in keys})
        except ValidationError as error:
            first = error.errors()[0]
            cause = first["msg"].removeprefix("Value error, ")
            raise InputError(
                f"{first['loc'][0]} is {first['input']!r}. {cause[0].upper()}{cause[1:]}."
            ) from None

    @cached_property
    def area(self) -> AreaOfInterest | None:
        return None if self.aoi is None else read_aoi(self.aoi, self.crs)

    def open(self, outputs: Sequence[Path], cell_m: float, *inputs: object) -> SurveyTiles:
        """Tiles with damaged headers are set aside, to be listed with those that fail later."""
        if not isinstance(self.settings.ground, str):
            from geocarbon.io.rasters import find_raster

            inputs += find_raster(self.settings.ground, "terrain raster").files
        one_name = isinstance(self.tiles, str | os.PathLike | TileSource)
        names: list[Any] = [self.tiles] if one_name else list(self.tiles)  # type: ignore[arg-type]
        options: dict[str, Any] = {"crs": self.crs, "z_unit": self.z_unit, "aoi": self.area}
        tiles = open_tiles(names, skip_bad=True, cell_m=cell_m, **options)
        paths = [*(header.path for header in tiles.headers), *tiles.unreadable]
        for output in outputs:
            refuse_overwriting(output, [*paths, *inputs, self.aoi])
        return tiles

    @contextmanager
    def scanned(
        self, tiles: SurveyTiles, grid: Grid, extras: Extras, plots: PlotShapes | None = None
    ) -> Iterator[SurveyScan]:
        """The scan, whose cells can be read until the block ends."""
        with ExitStack() as cleanup:
            if not isinstance(self.cache, bool):
                folder = Path(self.cache)
            elif self.cache and self.out is not None:
                folder = Path(self.out).parent / CACHE_NAME
            else:
                # The usual temporary folder is not shared between the machines of a cluster.
                parent = None if self.scheduler is None else Path.cwd()
                temporary = TemporaryDirectory("", "geocarbon-", parent, ignore_cleanup_errors=True)
                folder = Path(cleanup.enter_context(temporary))
            with Execution(self.workers, self.scheduler) as execution, memory_reused():
                if extras.function is None:  # A user's function may keep notes in this process.
                    points = sum(header.point_count for header in tiles.headers)
                    execution.use_processes(SECONDS_A_POINT * points, scan_survey.__module__)
                scan = scan_survey(
                    tiles.headers,
                    grid,
                    self.settings,
                    execution,
                    cache=folder,
                    plots=plots,
                    aoi=self.area,
                    unreadable=tiles.unreadable,
                    wider=tiles.wider,
                    extras=extras,
                )
            _warn_of_pulse_density(scan.facts)
            yield scan


def grid_metrics(
    tiles: Tiles,
    out: PathLike | None = None,
    *,
    cell: float = DEFAULT_CELL_M,
    like: Rasters | None = None,
    aoi: PathLike | Sequence[float] | None = None,
    returns: str = "all",
    ground: Rasters = "auto",
    crs: object = None,
    z_unit: str | None = None,
    exclude_classes: Sequence[int] | None = None,
    extra: Sequence[str] = (),
    function: MetricFunction | None = None,
    thinning: float | None = None,
    buffer: float = 100.0,
    dtm: PathLike | None = None,
    chm: PathLike | None = None,
    resolution: float = 1.0,
    skip_bad: bool = False,
    cache: PathLike | bool = True,
    workers: int | None = None,
    scheduler: Any = None,
) -> pd.DataFrame:
    """Height and density metrics for every cell that has returns.

    Gives a row per cell: `ix`, `iy`, its centre `x`, `y`, then `n`, `h10`..`h90`, `h95`, `hmean`,
    `hmax` (m) and `d1`..`d10` (0 to 1). Its `attrs` hold `cell`, `crs` and the scan's `facts`.

    tiles: LAS or LAZ files, folders, patterns, zips, http(s) links, a text file of links, or a
        .vpc or STAC file. How the points are cut into tiles does not matter.
    out: a GeoTIFF to write, with a band for each metric.
    cell: the side of a cell in metres. The grid starts at the origin of the coordinate system.
    like: a raster whose pixels and coordinate system the cells are to match, in place of `cell`.
    aoi: a vector file of polygons, or (west, south, east, north) in the system of the result.
        Only the cells that touch it are measured, and only the tiles near it are read.
    returns: "all" or "first".
    ground: "class" (classes 2 and 9), "classify", "none" (z is height already), "auto" to choose
        among these three, or a terrain raster, which may be a folder, pattern or list of sheets.
    crs: the coordinate system of the result, and of tiles that name none.
    z_unit: "m", "ft" or "us-ft", to overrule the tiles.
    exclude_classes: the LAS classes to leave out besides noise. By default those of built things.
    extra: more bands: "stdmetrics" (lidR's `stdmetrics_z`), "pulse_density", and "quality"
        (`cover`, the share scanned, and `flag`, which is 0 for a sound cell).
    function: gets the sorted heights of a cell's returns, and gives a dict of more metrics.
    thinning: pulses per m2 to thin to, wherever there are more.
    buffer: the widest gap in the ground returns, in metres, that is sure to be seamless.
    dtm, chm: GeoTIFFs of the terrain and the canopy height, with pixels of `resolution` metres.
    skip_bad: go on without damaged tiles.
    cache: a folder for finished work, so that a second run only does what is new. True is one
        beside `out`, if there is an `out`; False is none.
    workers: the cores to use; by default all.
    scheduler: the address of a Dask scheduler, or a Dask client, to run on instead.

    >>> cells = grid_metrics("als_2016", "metrics.tif", cell=16)  # doctest: +SKIP
    >>> cells.query("h95 > 20")[["x", "y", "h95", "d1"]]  # doctest: +SKIP
    """
    request = ScanRequest(
        tiles, out, returns, ground, crs, z_unit, exclude_classes, aoi, extra, function, thinning,
        buffer, skip_bad, cache, workers, scheduler,
    )  # fmt: skip
    side = None if cell == DEFAULT_CELL_M else cell
    with scanned_grid(request, side, like, dtm, chm, resolution) as (scan, names):
        _check_memory(scan.metrics.count, len(names))
        frame = scan.metrics.read(names=names).to_frame(copy=False).astype({"n": "int64"})
    frame.attrs["facts"] = scan.facts
    return frame


@contextmanager
def scanned_grid(
    request: ScanRequest,
    cell: float | None = None,
    like: Rasters | None = None,
    dtm: PathLike | None = None,
    chm: PathLike | None = None,
    resolution: float = 1.0,
) -> Iterator[tuple[SurveyScan, list[str]]]:
    """Scan, and write the rasters, without ever holding all cells. Gives the wanted bands too."""
    surfaces = {name: Path(path) for name, path in (("dtm", dtm), ("chm", chm)) if path}
    rasters = [Path(path) for path in (request.out, *surfaces.values()) if path]
    _check_rasters(rasters, resolution)
    unwanted = _unwanted_bands(request.extra)
    grid, matched = _wanted_grid(cell, like, request.crs)
    tiles = request.open(rasters, grid.cell, *matched)
    crs = working_crs(tiles.headers, grid.crs or request.crs)
    if grid.crs and not same_crs(crs, grid.crs):
        raise InputError(
            f"{like} is in {crs_name(grid.crs)}, in which areas are over 2 % wrong where the tiles "
            f"lie. Reproject it to {crs_name(crs)}."
        )
    stdmetrics = "zmax" not in unwanted
    extras = Extras(True, stdmetrics, request.function, tuple(surfaces), resolution, bool(dtm))
    with request.scanned(tiles, replace(grid, crs=crs), extras) as scan:
        give_back_memory()  # before writing takes its own
        names = [name for name in scan.metrics.names if name not in unwanted]
        if request.out is not None:
            units = {name: _unit(name) for name in names}
            scan.metrics.write(request.out, names, units=units, tags=_tags(scan.facts, request))
        for name, path in surfaces.items():
            if not scan.metrics.write_surface(name, path):
                notes.warn(f"{path} is not written: its pixels are larger than the scan.")
        _style(rasters)
        yield scan, names


def plot_metrics(
    tiles: Tiles,
    plots: PathLike | pd.DataFrame,
    out: PathLike | None = None,
    *,
    radius: float | str | None = None,
    plots_crs: object = None,
    layer: str | None = None,
    aoi: PathLike | Sequence[float] | None = None,
    returns: str = "all",
    ground: Rasters = "auto",
    crs: object = None,
    z_unit: str | None = None,
    exclude_classes: Sequence[int] | None = None,
    extra: Sequence[str] = (),
    function: MetricFunction | None = None,
    thinning: float | None = None,
    buffer: float = 100.0,
    skip_bad: bool = False,
    cache: PathLike | bool = True,
    workers: int | None = None,
    scheduler: Any = None,
) -> pd.DataFrame:
    """The metrics of `grid_metrics` for each plot, after the plot's own columns.

    Every plot keeps its row; one without returns has n = 0 and no other metrics.

    plots: a table with `x` and `y`, or a vector file or GeoDataFrame of points or polygons.
    out: a .csv to write, or a .gpkg if the plots come from a vector file.
    radius: of circular plots, in metres: a number or a column. By default the column `radius`.
    plots_crs: the coordinate system of plots that name none; by default that of the result.
    layer: the layer of a file that has several.
    aoi: as in `grid_metrics`. Plots whose centre lies outside it are left out of the result.
    tiles, returns, ground, crs, z_unit, exclude_classes, extra, function, thinning, buffer,
        skip_bad, cache, workers, scheduler: as in `grid_metrics`.

    >>> plot_metrics("als_2016", "plots.csv", "plot_metrics.csv", radius=8.92)  # doctest: +SKIP
    """
    import pandas as pd

    from geocarbon.io.tables import with_results
    from geocarbon.io.vectors import check_vector_output, write_vector
    from geocarbon.lidar.plot_shapes import read_plot_shapes

    request = ScanRequest(
        tiles, out, returns, ground, crs, z_unit, exclude_classes, aoi, extra, function, thinning,
        buffer, skip_bad, cache, workers, scheduler,
    )  # fmt: skip
    if out is not None:
        check_vector_output(out)
    unwanted = _unwanted_bands(extra)
    found = request.open([Path(out)] if out else [], _LARGEST_USUAL_PLOT_M, plots)
    grid = Grid(DEFAULT_CELL_M, working_crs(found.headers, crs))
    shapes = read_plot_shapes(plots, grid.crs, radius=radius, layer=layer, source_crs=plots_crs)
    if request.area:
        shapes = _plots_within(shapes, request.area, grid)
    extras = Extras(False, "zmax" not in unwanted, function)
    with request.scanned(found, grid, extras, shapes) as scan:
        metrics = pd.DataFrame(scan.plots)
    _check_plots(shapes, metrics)
    frame = with_results(shapes.frame, metrics.drop(columns=list(unwanted), errors="ignore"))
    if out is not None:
        write_vector(frame, out, layer="plots")
    frame.attrs["facts"] = scan.facts
    return frame


def _plots_within(shapes: PlotShapes, area: AreaOfInterest, grid: Grid) -> PlotShapes:
    import shapely

    inside = shapely.intersects(area.in_crs(grid.crs), shapely.centroid(shapes.geometries))
    if not inside.any():
        raise InputError(f"{shapes.table.name}: no plot lies in {area.name}. Look at both in QGIS.")
    if not inside.all():
        outside = counted((~inside).sum(), "plot")
        notes.assume(f"{shapes.table.name}: left out for lying outside {area.name}: {outside}.")
    return replace(
        shapes,
        ids=shapes.ids[inside],
        area_m2=shapes.area_m2[inside],
        frame=shapes.frame[inside].reset_index(drop=True),
        geometries=shapes.geometries[inside],
        plots=list(compress(shapes.plots, inside)),
    )


def _wanted_grid(
    cell: float | None, like: Rasters | None, crs: object
) -> tuple[Grid, Sequence[Path]]:
    """The grid, with a CRS only if a raster to match gives one; and that raster's files."""
    if like is None:
        grid = Grid(DEFAULT_CELL_M if cell is None else cell, None)
        BlockLayout(grid.cell)
        if grid.cell > LARGEST_USUAL_CELL_M:
            notes.warn(
                f"A cell of {grid.cell:g} m a side covers {grid.cell**2 / 1e4:.1f} ha. If you mean "
                f"an area of {grid.cell:g} m2, give its side: {grid.cell**0.5:.2f}."
            )
        return grid, ()
    from geocarbon.io.rasters import find_raster, grid_like

    grid = grid_like(source := find_raster(like, "raster to match"))
    BlockLayout(grid.cell)
    if cell is not None and abs(cell - grid.cell) > 1e-6:
        raise InputError(
            f"{source} has pixels of {grid.cell:g} m, but the cell is to be {cell:g} m. "
            "Give either the raster to match or the cell."
        )
    if grid.crs is None:
        notes.assume(f"{source} names no coordinate system; that of the result is assumed.")
    elif crs is not None and not same_crs(grid.crs, parse_crs(crs)):
        notes.assume(
            f"The result is in {crs_name(grid.crs)}, as {source} is. {crs_name(parse_crs(crs))} "
            "serves only for tiles that name no coordinate system."
        )
    return grid, source.files


def _check_memory(cells: int, bands: int) -> None:
    import psutil

    needed, memory = cells * bands * _BYTES_PER_VALUE, psutil.virtual_memory().total
    if needed > memory:
        raise InputError(
            f"A table of {cells:,} cells needs {needed / 1e9:,.0f} GB, and this machine has "
            f"{memory / 1e9:.0f} GB. Use larger cells, or the command `geocarbon metrics`, which "
            "writes a raster of any size."
        )


def _tags(facts: ScanFacts, request: ScanRequest) -> dict[str, object]:
    tags: dict[str, object] = {"GROUND": facts["ground"], "RETURNS": request.returns}
    if flown := facts["flight_years"]:
        tags["YEAR"] = max(flown, key=flown.__getitem__)
    if facts["excluded_classes"]:
        tags["EXCLUDED_CLASSES"] = json.dumps(facts["excluded_classes"])
    if facts["skipped"]:
        tags["SKIPPED_TILES"] = json.dumps(list(facts["skipped"]), ensure_ascii=False)
    return tags


def _unwanted_bands(extra: Sequence[str]) -> set[str]:
    """The bands that a scan may give, but that were not asked for.

    >>> sorted(_unwanted_bands(["stdmetrics,pulse-density"]))
    ['cover', 'flag']
    """
    wanted = [extra] if isinstance(extra, str) else extra
    wanted = [name.strip().replace("-", "_") for names in wanted for name in names.split(",")]
    for name in wanted:
        if name not in EXTRA_BANDS:
            raise InputError(
                f"There are no extra bands called {name!r}.{suggestion(name, EXTRA_BANDS)} "
                f"Choose among {listed(EXTRA_BANDS)}."
            )
    return {band for name, bands in EXTRA_BANDS.items() if name not in wanted for band in bands}


def _check_rasters(paths: list[Path], resolution: float) -> None:
    for path in paths:
        if path.suffix.lower() not in (".tif", ".tiff") or path.is_dir():
            raise OutputError(
                f"{path}: a raster is written as a GeoTIFF. End its name with .tif, or give "
                "--plots for a table."
            )
    if len({path.resolve() for path in paths}) < len(paths):
        raise OutputError(f"{listed(paths)}: give each raster a name of its own.")
    if not FINEST_PIXEL_M <= resolution <= COARSEST_PIXEL_M:
        raise InputError(
            f"A resolution of {resolution:g} m cannot be used. Give one from {FINEST_PIXEL_M:g} "
            f"to {COARSEST_PIXEL_M:g} m."
        )


def _warn_of_pulse_density(facts: ScanFacts) -> None:
    """A project is checked for these faults before it runs; a bare scan learns of them here."""
    if unnumbered := facts["without_return_numbers"]:
        notes.warn(
            f"{listed(unnumbered)}: return numbers are missing, so the pulse density is "
            "underestimated. The other metrics are sound."
        )
    elif 0 < (density := facts["pulse_density"] or 0) < SPARSE_PULSES_M2:
        notes.warn(
            f"The scan has {density:.2g} pulses per m2, which is too sparse for sound metrics. "
            f"Use a scan with {SPARSE_PULSES_M2:g} or more, or larger cells."
        )


def _unit(band: str) -> str:
    if band in NAMES:
        return {"n": "returns", "h": "m", "d": "share"}[band[0]]
    if band in STDMETRICS_Z and band not in ("zskew", "zkurt", "zentropy"):
        return "%" if band.startswith(("pz", "zpcum")) else "m"
    return {"pulse_density": "1/m2", "cover": "share"}.get(band, "")


def _style(rasters: list[Path]) -> None:
    for path in filter(Path.exists, rasters):
        from geocarbon.io.styles import write_style

        write_style(path)


def _check_plots(shapes: PlotShapes, metrics: pd.DataFrame) -> None:
    name, empty = shapes.table.name, (metrics["n"] == 0).to_numpy()
    if empty.all():
        raise InputError(
            f"{name}: no plot has any returns in these tiles. Check that x is east and y is north, "
            "and name the plots' coordinate system with --plots-crs if it differs from the tiles'."
        )
    if empty.any():
        notes.warn(f"{name}: no returns, and so no metrics, for plot {listed(shapes.ids[empty])}.")
    if (partly := ~empty & (metrics["cover"] < PARTLY_SCANNED).to_numpy()).any():
        notes.warn(f"{name}: the scan covers only part of plot {listed(shapes.ids[partly])}.")
