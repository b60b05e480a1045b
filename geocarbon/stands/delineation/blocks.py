"""A delineation block by block.

Each block is merged with a wide margin and with the same limit on the cost of a merge, so two
blocks find the same stands where they meet. Four passes go over the blocks: for the bands' spread,
for the limit that gives the mean area, for the stands, and for their means.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import scipy
import shapely
from affine import Affine
from rasterio import features as rasterizing
from scipy import sparse

from geocarbon import notes
from geocarbon.errors import InputError, counted
from geocarbon.grid import Array, Bools, CellBox, Cells, Floats, Ints, cell_keys
from geocarbon.io.rasters import RasterSource, sample_raster
from geocarbon.parallel import Execution
from geocarbon.stands.delineation import land, outlines
from geocarbon.stands.delineation.merging import merge_cells, refine_borders
from geocarbon.stands.delineation.settings import DelineationFacts, DelineationSection
from geocarbon.stands.delineation.sources import MetricsSource
from geocarbon.stands.weights import cell_weights, spans

BLOCK_CELLS = 512
_MARGIN_STANDS, _WIDEST_MARGIN_CELLS = 6, 256
_LIMITS = np.geomspace(1e-2, 1e7, 20_000)
_OVERHANG_CELLS = 3  # stands reach this far over an outline, and are then cut back to it
# Our heights are of the canopy's returns alone, so a few seed trees would pass for a tall stand.
_SPARSE_CANOPY = 0.3
_LEAST_SPREAD = 0.25  # of the mean height or density
_USUAL_NOISE = 0.2  # the features' variance between neighbouring cells in closed forest
_JITTER = 0.02  # breaks ties in even land, in the same way in every block


@dataclass(frozen=True)
class StandLimits:
    """Where stands may lie, in the grid's coordinate system.

    `borders` are lines of two points. `outline` and `mask` bound the area; `tells_forest` is set
    if one of them is a forest mask, so that the metrics need not be asked.
    """

    borders: Array
    outline: Array | None = None
    mask: RasterSource | None = None
    tells_forest: bool = False


@dataclass(frozen=True)
class Delineation:
    """`frame` has `stand_id` and the polygons; `means` has their means of each band."""

    frame: gpd.GeoDataFrame
    means: pd.DataFrame
    facts: DelineationFacts


class _Block(NamedTuple):
    core: CellBox
    window: CellBox
    source: MetricsSource
    limits: StandLimits

    @property
    def inner(self) -> tuple[slice, slice]:
        row, column = self.core.south - self.window.south, self.core.west - self.window.west
        return np.s_[row : row + self.core.shape[0], column : column + self.core.shape[1]]


class _Rules(NamedTuple):
    """What is the same for all blocks. `scales` and `shares` have a value for each band."""

    scales: Floats
    shares: Floats  # turns a density into a share from 0 to 1
    least_cells: int
    most_cost: float = math.inf


class _Prepared(NamedTuple):
    features: Floats
    forest: Bools
    barred: Bools
    is_open: Bools
    inside: Bools


def delineate_cells(
    source: MetricsSource,
    section: DelineationSection,
    limits: StandLimits,
    execution: Execution,
    block_cells: int = BLOCK_CELLS,
) -> Delineation:
    """Draw the stands of `source`. Memory grows with the number of stands, not with the cells."""
    cell, cell_ha = source.grid.cell, source.grid.cell**2 / 1e4
    extent = CellBox.around(source.boxes)
    margin = max(_MARGIN_STANDS * math.sqrt(section.mean_area / cell_ha), land.REACH_M / cell)
    blocks = list(_blocks(source, limits, block_cells, min(round(margin), _WIDEST_MARGIN_CELLS)))

    if not blocks:
        raise InputError(_nothing_left(source, limits, 0))

    def each(task: Callable[..., Any], label: str, shared: object = None) -> Iterator[Any]:
        return execution.map(task, blocks, label, shared=shared)

    # Smoothing takes a little from the smallest stands.
    least_cells = max(math.ceil(1.1 * section.least_area_ha / cell_ha), 1)
    rules = _rules(source, list(each(_band_sums, "Reading the metrics")), least_cells)
    counts = functools.reduce(np.add, each(_count_stands, "Sizing the stands", rules))
    forest_cells, open_cells, stands = counts[0], counts[1], counts[2] - np.cumsum(counts[3:])
    if not forest_cells:
        raise InputError(_nothing_left(source, limits, open_cells))
    wanted = max(forest_cells * cell_ha / section.mean_area, 1)
    rules = rules._replace(most_cost=_LIMITS[np.abs(stands[:-1] - wanted).argmin()])

    staircases = _stitched(list(each(_stand_pieces, "Drawing the stands", rules)))
    polygons = shapely.transform(
        outlines.smoothed(staircases, extent), lambda xy: xy * cell + source.grid.origin
    )
    polygons = _numbered(_within_limits(polygons, limits, section, cell), section)
    tree = shapely.STRtree(polygons)
    near = [tree.query(shapely.box(*source.grid.bounds(block.core))) for block in blocks]
    tasks = [
        (block.source, block.core, polygons[at]) for block, at in zip(blocks, near, strict=True)
    ]
    sums = np.zeros((len(polygons), 3, len(source.roles.names)))
    for at, part in zip(
        near, execution.map(_stand_sums, tasks, "Measuring the stands"), strict=True
    ):
        sums[at] += part
    return _result(source, polygons, sums, open_cells * cell_ha)


def _blocks(source: MetricsSource, limits: StandLimits, side: int, margin: int) -> Iterator[_Block]:
    overhang = 0 if limits.outline is None else _OVERHANG_CELLS
    extent = CellBox.around(source.boxes).grown(overhang)
    borders = shapely.STRtree(limits.borders)
    outline = None if limits.outline is None else shapely.STRtree(limits.outline)

    def clipped(box: CellBox, to: CellBox) -> CellBox:
        return CellBox(*np.maximum(box, to)[:2].tolist(), *np.minimum(box, to)[2:].tolist())

    held: dict[CellBox, list[CellBox]] = {}
    for box in source.boxes:
        for square in box.grown(overhang).squares(side):
            held.setdefault(square, []).append(clipped(box.grown(overhang), square))
    for square in sorted(held):
        core = CellBox.around(held[square])
        window = clipped(core.grown(margin), extent.grown(1))
        bounds = source.grid.bounds(window.grown(1))
        own = replace(limits, borders=limits.borders[borders.query(shapely.box(*bounds))])
        if outline is not None:
            near = outline.geometries[outline.query(shapely.box(*bounds), "intersects")]
            if not len(near):
                continue
            own = replace(own, outline=shapely.intersection(near, shapely.box(*bounds)))
        yield _Block(core, window, source.within(window), own)


def _allowed(limits: StandLimits, source: MetricsSource, box: CellBox) -> tuple[Bools, Bools]:
    """Whether each cell's centre is inside the outline, and whether it is in the mask too."""
    grid = source.grid
    inside = np.ones(box.shape, bool)
    if limits.outline is not None:
        west, south, _, _ = grid.bounds(box)
        transform = Affine(grid.cell, 0, west, 0, grid.cell, south)
        parts = shapely.get_parts(limits.outline)
        inside[:] = False
        if len(parts := parts[shapely.area(parts) > 0]):
            inside = rasterizing.geometry_mask(parts, box.shape, transform, invert=True)
    if limits.mask is None:
        return inside, inside
    iy, ix = np.mgrid[box.south : box.north, box.west : box.east]
    values = sample_raster(limits.mask, grid.x(ix), grid.y(iy), grid.crs)
    return inside, inside & (np.nan_to_num(values) > 0)


def _band_sums(block: _Block) -> Floats:
    """For each band: the count, mean, sum of squared deviations and maximum in the block, and the
    count and sum of the squared steps from a cell to the next."""
    box = block.core._replace(east=block.core.east + 1)
    bands, allowed = block.source.read(box), _allowed(block.limits, block.source, box)[1]
    sums = np.zeros((6, len(block.source.roles.names)))
    for at, name in enumerate(block.source.roles.names):
        band = np.where(allowed, bands[name], np.nan)
        steps, values = np.diff(band) ** 2, band[:, :-1][~np.isnan(band[:, :-1])]
        if len(values):
            sums[:4, at] = len(values), values.mean(), len(values) * values.var(), values.max()
            sums[4:, at] = np.isfinite(steps).sum(), np.nansum(steps)
    return sums


def _rules(source: MetricsSource, sums: Sequence[Floats], least_cells: int) -> _Rules:
    by_block = np.reshape(sums, (-1, 6, len(source.roles.names))).swapaxes(0, 1)
    count, mean, squares, top, pairs, steps = by_block
    total = np.maximum(count.sum(axis=0), 1)
    overall = (count * mean).sum(axis=0) / total
    spread = np.sqrt((squares + count * (mean - overall) ** 2).sum(axis=0) / total)
    # In an even forest the spread is noise, which must not outweigh the other bands.
    is_known = np.isin(source.roles.names, source.roles.heights + source.roles.densities)
    spread = np.maximum(spread, _LEAST_SPREAD * np.abs(overall) * is_known)
    spread[spread <= 1e-9 * np.abs(overall)] = np.inf  # a constant band tells nothing
    shares = np.where(top.max(axis=0, initial=0) > 1.5, 0.01, 1.0)
    scales = np.sqrt(source.roles.weights) / spread
    # Where neighbouring cells differ much, as in open forest, shape has to count for more.
    noise = (steps.sum(axis=0) / np.maximum(2 * pairs.sum(axis=0), 1)) @ scales**2
    return _Rules(scales / max(noise / _USUAL_NOISE, 1), shares, least_cells)


def _prepare(block: _Block, rules: _Rules) -> _Prepared:
    source, window, roles = block.source, block.window, block.source.roles
    bands, share = source.read(window), dict(zip(roles.names, rules.shares, strict=True))
    has_value = np.logical_or.reduce([~np.isnan(bands[name]) for name in roles.names])
    inside, allowed = _allowed(block.limits, source, window)
    densities = [bands[name] * share[name] for name in roles.densities]
    is_open = np.zeros(window.shape, bool)
    if not block.limits.tells_forest and (roles.heights or densities):
        bare = land.is_bare([bands[name] for name in roles.heights], densities)
        is_open = allowed & land.open_land(bare, bands, roles.span_years, source.grid.cell)
    forest = land.without_pinholes(has_value, source.grid.cell) & allowed & ~is_open

    if len(roles.heights) == len(densities) and all(n.startswith("d1") for n in roles.densities):
        for name, density in zip(roles.heights, densities, strict=True):
            stocked = np.fmin(density / _SPARSE_CANOPY, 1)
            bands[name] = np.where(stocked > 0, bands[name] * stocked, 0)
    for dated in (roles.heights, roles.densities):  # where a survey is missing, the others serve
        for name in dated:
            for other in dated[::-1]:
                bands[name] = np.where(np.isnan(bands[name]), bands[other], bands[name])
    doubtful = bands.get("doubtful", 0) > 0
    layers = [_filled(np.where(doubtful, np.nan, bands[name])) for name in roles.names]
    features = np.dstack([*(layers * rules.scales[:, None, None]), _jitter(window)])
    return _Prepared(features, forest, _barred(block), is_open, inside)


def _filled(values: Floats) -> Floats:
    """Each missing value taken from the nearest cell that has one."""
    missing = np.isnan(values)
    if missing.all() or not missing.any():
        return np.nan_to_num(values)
    nearest = scipy.ndimage.distance_transform_edt(
        missing, return_distances=False, return_indices=True
    )
    return values[tuple(nearest)]


def _jitter(box: CellBox) -> Floats:
    iy, ix = np.mgrid[box.south : box.north, box.west : box.east]
    return _JITTER * (pd.util.hash_array(cell_keys(ix, iy).ravel()) / 2.0**64).reshape(box.shape)


def _barred(block: _Block) -> Bools:
    """Whether a border runs between each cell's centre and the next to the east, and north."""
    grid, window = block.source.grid, block.window
    barred = np.zeros((2, *window.shape), bool)
    corner = np.array([grid.x(window.west), grid.y(window.south)])
    ends = (shapely.get_coordinates(block.limits.borders).reshape(-1, 2, 2) - corner) / grid.cell
    ends = ends.round(6)  # so that a border through a centre falls on the same side in all blocks
    for along, across in ((0, 1), (1, 0)):
        low, high = np.sort(ends[:, :, across], axis=1).T
        piece, line = spans(*np.clip(np.ceil([low, high]), 0, window.shape[along]))
        start, step = ends[piece, 0], ends[piece, 1] - ends[piece, 0]
        crossing = start[:, along] + (line - start[:, across]) * step[:, along] / step[:, across]
        before = np.ceil(crossing.round(6)).astype(int) - 1
        ok = (before >= 0) & (before < window.shape[across])
        barred[(along, line[ok], before[ok]) if along == 0 else (along, before[ok], line[ok])] = (
            True
        )
    return barred


def _count_stands(block: _Block, rules: _Rules) -> Ints:
    """Forest cells, open cells, regions of the least size, and the merges at each of `_LIMITS`."""
    cells = _prepare(block, rules)
    labels, levels = merge_cells(*cells[:3], rules.least_cells, math.inf)
    is_large = np.bincount(labels.ravel() + 1)[labels + 1] >= rules.least_cells
    counted_cells = (cells.forest & is_large)[block.inner]
    levels = levels[block.inner][counted_cells]
    levels = levels[levels > -np.inf]
    merges = np.bincount(np.searchsorted(_LIMITS, levels), minlength=len(_LIMITS) + 1)
    return np.array([counted_cells.sum(), cells.is_open[block.inner].sum(), len(levels), *merges])


class _Pieces(NamedTuple):
    """The parts of stands in one block, in units of cells, and what they meet at its sides.

    `seams` has a row for each side of a cell on the block's edge: the side's key, the piece, and
    whether this block found the cell beyond it to be of the same stand.
    """

    polygons: Array
    seams: Ints


def _stand_pieces(block: _Block, rules: _Rules) -> _Pieces:
    cells = _prepare(block, rules)
    labels = merge_cells(*cells[:3], rules.least_cells, rules.most_cost).labels
    labels = refine_borders(cells.features, labels, cells.barred, rules.least_cells)
    for _ in range(_OVERHANG_CELLS if block.limits.outline is not None else 0):
        around = np.pad(labels, 1, constant_values=-1)
        for beside in (around[:-2, 1:-1], around[2:, 1:-1], around[1:-1, :-2], around[1:-1, 2:]):
            labels = np.where((labels < 0) & ~cells.inside, beside, labels)

    core, (rows, columns) = block.core, block.inner
    own = labels[block.inner].astype(np.int32)
    transform = Affine.translation(core.west, core.south)
    shapes = rasterizing.shapes(own, own >= 0, transform=transform)
    polygons = np.array([shapely.geometry.shape(shape) for shape, _ in shapes], object)
    around = np.pad(labels, 1, constant_values=-1)[
        rows.start : rows.stop + 2, columns.start : columns.stop + 2
    ]
    iy, ix = np.mgrid[core.south : core.north, core.west : core.east]
    seams = []
    for east, north, side in ((-1, 0, np.s_[:, 0]), (1, 0, np.s_[:, -1]), (0, -1, 0), (0, 1, -1)):
        beyond = np.roll(around, (-north, -east), (0, 1))[1:-1, 1:-1][side]
        centres = shapely.points(ix[side] + 0.5, iy[side] + 0.5)
        at, piece = shapely.STRtree(polygons).query(centres, "intersects")
        keys = cell_keys(2 * ix[side] + east, 2 * iy[side] + north)
        seams.append(np.column_stack([keys[at], piece, (beyond == own[side])[at]]))
    return _Pieces(polygons, np.concatenate(seams))


def _stitched(blocks: Sequence[_Pieces]) -> Array:
    """Join the pieces that the blocks on the two sides of a seam take for one stand."""
    starts = np.cumsum([0, *(len(block.polygons) for block in blocks)])
    polygons = np.concatenate([block.polygons for block in blocks])
    seams = np.concatenate(
        [
            block.seams + np.array([0, start, 0])
            for block, start in zip(blocks, starts, strict=False)
        ]
    )
    key, piece, same = seams[np.argsort(seams[:, 0], kind="stable")].T
    twin = np.flatnonzero(key[:-1] == key[1:])
    votes = pd.Series(same[twin] + same[twin + 1]).groupby([piece[twin], piece[twin + 1]])
    mean, count = votes.mean(), votes.size()
    # If the two blocks disagree along a whole side, one stand is better than a straight seam.
    pairs = np.array(mean.index[(mean > 1) | ((mean == 1) & (count > 2))].tolist(), int).reshape(
        -1, 2
    )
    links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(polygons),) * 2)
    stand = sparse.csgraph.connected_components(links, directed=False)[1]
    parts = pd.Series(stand).groupby(stand).indices.values()
    stands = [shapely.union_all(polygons[at]) if len(at) > 1 else polygons[at[0]] for at in parts]
    return shapely.get_parts(stands)


def _within_limits(
    polygons: Array, limits: StandLimits, section: DelineationSection, cell: float
) -> Array:
    borders, least_m2 = shapely.STRtree(limits.borders), 1e4 * section.least_area_ha
    polygons, is_sliver = outlines.cut_at_borders(polygons, borders, cell)
    if limits.outline is not None:
        points = shapely.STRtree(shapely.point_on_surface(polygons))
        inside = np.unique(points.query(limits.outline, "intersects")[1])
        polygons, is_sliver = polygons[inside], is_sliver[inside]
    polygons, islands = outlines.without_small(polygons, is_sliver, least_m2, borders, cell)
    least = f"the least area of {section.least_area_ha:.3g} ha"
    if not len(polygons):
        raise InputError(f"No piece of the forest is as large as {least}. Give a smaller one.")
    if (left_ha := shapely.area(islands).sum() / 1e4) >= section.least_area_ha > 0:
        notes.assume(f"{left_ha:,.1f} ha lie in no stand, being isolated patches under {least}.")
    if hemmed_in := int((shapely.area(polygons) < least_m2).sum()):
        notes.assume(f"The borders keep {counted(hemmed_in, 'stand')} under {least}.")
    mean_ha = shapely.area(polygons).mean() / 1e4
    if len(polygons) > 10 and not 0.8 < mean_ha / section.mean_area < 1.25:
        cause = least if mean_ha > section.mean_area else "the borders and the forest's edges"
        notes.warn(
            f"The stands have a mean area of {mean_ha:.2g} ha, not {section.mean_area:g}, because "
            f"of {cause}."
        )
    return polygons


def _numbered(polygons: Array, section: DelineationSection) -> Array:
    """In the order of reading: in bands from the north, and from the west within each."""
    x, y = shapely.get_coordinates(shapely.centroid(polygons)).T
    return polygons[np.lexsort((x, (y.max() - y) // math.sqrt(1e4 * section.mean_area)))]


def _stand_sums(task: tuple[MetricsSource, CellBox, Array]) -> Floats:
    """For each stand and band: the area with a value, and its sums of values and of squares."""
    source, box, polygons = task
    bands = source.read(box)
    values = np.column_stack([bands[name].ravel() for name in source.roles.names])
    iy, ix = np.mgrid[box.south : box.north, box.west : box.east].reshape(2, -1)
    weights, known = cell_weights(polygons, Cells(source.grid, ix, iy, {})), ~np.isnan(values)
    return np.stack([weights @ np.where(known, values**power, 0) for power in range(3)], axis=1)


def _result(source: MetricsSource, polygons: Array, sums: Floats, open_ha: float) -> Delineation:
    means = sums[:, 1] / np.where(sums[:, 0] > 0, sums[:, 0], np.nan)
    weight, total, squares = sums[:, :, 0].sum(axis=0)
    spread = squares - total**2 / max(weight, 1e-9)
    within = squares - np.nansum(sums[:, 1, 0] * means[:, 0])
    area = shapely.area(polygons)
    shape_index = shapely.length(polygons) / np.sqrt(4 * np.pi * area)
    facts = DelineationFacts(
        stands=len(polygons),
        area_ha=float(area.sum() / 1e4),
        mean_area_ha=float(area.mean() / 1e4),
        open_ha=float(open_ha),
        height_variance_explained=float(1 - within / spread) if spread > 1e-9 * squares else 0.0,
        shape_index=float(np.average(shape_index, weights=area)),
    )
    ids = {"stand_id": np.arange(1, len(polygons) + 1)}
    frame = gpd.GeoDataFrame(ids, geometry=polygons, crs=source.grid.crs)
    return Delineation(frame, pd.DataFrame(means, columns=list(source.roles.names)), facts)


def _nothing_left(source: MetricsSource, limits: StandLimits, open_cells: int) -> str:
    if open_cells:
        return (
            f"{source.name}: no forest was found, as the land is bare. Check that the heights are "
            "in metres above the ground, or give a mask of the forest."
        )
    if limits.tells_forest:
        return (
            f"{source.name}: the mask leaves no forest as large as a stand. Check that it covers "
            "the same place, and that a raster mask is above 0 in the forest."
        )
    return (
        f"{source.name}: no area as large as a stand has values. Check the bands, the area of "
        "interest and the least area."
    )
