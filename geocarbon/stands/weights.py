"""The exact area that each stand shares with each cell, and which cells count.

Areas come from Green's theorem, edge by edge. No step decides whether a point is inside, so a
vertex a rounding error away from a cell's corner cannot fill a wrong cell, as it can in
exactextract 0.3.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.sparse import csr_array

from geocarbon.grid import Array, Bools, Cells, Floats, Ints, cell_keys
from geocarbon.lidar.measure import NAMES

BLOCK = 512
# Less than this share of a cell is the rounding of an edge that runs along the cell's side.
_NOISE = 1e-9


def cell_weights(polygons: Array, cells: Cells) -> csr_array:
    """Shared area in m2, as polygons x cells. The polygons are valid and in the cells' CRS."""
    side, origin = cells.grid.cell, cells.grid.origin
    in_cells = shapely.transform(
        np.asarray(polygons, dtype=object), lambda xy: (xy - origin) / side
    )
    tree = shapely.STRtree(in_cells)
    owners, positions, areas = [np.empty(0, np.int64)], [np.empty(0, np.int64)], [np.empty(0)]
    blocks = pd.Series(cells.ix).groupby(cell_keys(cells.ix // BLOCK, cells.iy // BLOCK))
    for members in blocks.indices.values():
        ix, iy = cells.ix[members], cells.iy[members]
        for owner, x, y, share in covered_shares(
            tree, ix.min(), iy.min(), ix.max() + 1, iy.max() + 1
        ):
            position = cells.find(x, y)
            held = position >= 0
            owners.append(owner[held])
            positions.append(position[held])
            areas.append(share[held] * side**2)
    where = (np.concatenate(owners), np.concatenate(positions))
    return csr_array((np.concatenate(areas), where), shape=(len(in_cells), len(cells)))


def covered_shares(
    polygons: shapely.STRtree, x0: int, y0: int, x1: int, y1: int
) -> Iterator[tuple[Ints, Ints, Ints, Floats]]:
    """Polygon, x, y and covered share for the unit squares of a box, in batches of bounded size.

    The polygons are in units of cells, and square (x, y) reaches to (x + 1, y + 1). A batch is
    sorted by polygon.
    """
    near = np.sort(polygons.query(shapely.box(x0, y0, x1, y1)))
    bounds = shapely.bounds(polygons.geometries[near])
    low = np.clip(np.floor(bounds[:, :2]), (x0, y0), (x1 - 1, y1 - 1)).astype(np.int64)
    high = np.clip(np.ceil(bounds[:, 2:]), low + 1, (x1, y1)).astype(np.int64)
    size = high - low
    batches = pd.Series(near).groupby((size + 1).prod(axis=1).cumsum() // BLOCK**2)
    for batch in batches.indices.values():
        owner, x, y, share = _shares(polygons.geometries[near[batch]], low[batch], size[batch])
        yield near[batch][owner], x, y, share


def _shares(polygons: Array, low: Ints, size: Ints) -> tuple[Ints, Ints, Ints, Floats]:
    """Each polygon's shares within a box of its own, from the corner `low` and of `size`."""
    # Each piece of an edge changes the share from its own square on, so a running sum along the
    # row gives the shares. A spare square ends each row, and takes the sum back to zero.
    stride = size[:, 0] + 1
    starts = np.concatenate([[0], np.cumsum(stride * size[:, 1])])
    owner, row, x, rise = _edge_pieces(polygons, low, size)
    column = np.minimum(x.astype(np.int64), size[owner, 0] - 1)
    at, beyond = starts[owner] + row * stride[owner] + column, x - column
    steps = np.bincount(at, rise * (beyond - 1), starts[-1])
    shares = np.cumsum(steps - np.bincount(at + 1, rise * beyond, starts[-1]))

    noise = _NOISE * np.minimum(shapely.length(polygons), 1)
    shares[np.repeat(stride, size[:, 1]).cumsum() - 1] = 0
    at = np.flatnonzero(shares > np.repeat(noise, np.diff(starts)))
    owner = np.searchsorted(starts, at, "right") - 1
    row, column = np.divmod(at - starts[owner], stride[owner])
    shares = np.where(shares[at] > 1 - _NOISE, 1.0, shares[at])
    return owner, low[owner, 0] + column, low[owner, 1] + row, shares


def _edge_pieces(polygons: Array, low: Ints, size: Ints) -> tuple[Ints, Ints, Floats, Floats]:
    """The edges cut at every grid line: each piece's polygon, row, middle x and rise in y.

    Positions count from the polygon's `low`. What lies beside its box is moved onto the side.
    """
    owner, start, end = _edges(polygons, low)
    (xa, ya), (xb, yb) = start.T, end.T
    first = np.maximum(np.floor(np.minimum(ya, yb)), 0)
    edge, row = spans(first, np.minimum(np.ceil(np.maximum(ya, yb)), size[owner, 1]))
    owner, x0, y0, slope = owner[edge], xa[edge], ya[edge], (xb - xa)[edge] / (yb - ya)[edge]
    ya, yb = np.clip(y0, row, row + 1), np.clip(yb[edge], row, row + 1)
    xa, xb = x0 + slope * (ya - y0), x0 + slope * (yb - y0)

    west, east, width = np.minimum(xa, xb), np.maximum(xa, xb), size[owner, 0]
    first, last = np.clip(np.floor([west, east]), -1, width)
    piece, column = spans(first, last + 1)
    left = np.where(column == first[piece], west[piece], column)
    right = np.where(column == last[piece], east[piece], column + 1)
    run = (east - west)[piece]
    part = np.divide(right - left, run, out=np.ones(len(run)), where=run > 0)
    middle = np.clip((left + right) / 2, 0, width[piece])
    return owner[piece], row[piece], middle, part * (yb - ya)[piece]


def _edges(polygons: Array, low: Ints) -> tuple[Ints, Floats, Floats]:
    """The polygon, start and end of each edge that is not level, with the inside on its left."""
    parts, polygon = shapely.get_parts(shapely.orient_polygons(polygons), return_index=True)
    rings, part = shapely.get_rings(parts, return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    owner = polygon[part[ring]]
    points = points - low[owner]
    at = np.flatnonzero((ring[:-1] == ring[1:]) & (np.diff(points[:, 1]) != 0))
    return owner[at], points[at], points[at + 1]


def spans(first: Floats, end: Floats) -> tuple[Ints, Ints]:
    """Every whole number from each `first` up to its `end`, with the position of that pair."""
    counts = np.maximum(end - first, 0).astype(np.int64)
    pair = np.repeat(np.arange(len(counts)), counts)
    return pair, first[pair].astype(np.int64) + np.arange(len(pair)) - (counts.cumsum() - counts)[
        pair
    ]


UNLIKE_COVER, ONE_SURVEY_ONLY, EXTRAPOLATED = 32, 64, 128
FLAG_NAMES = NAMES | {
    UNLIKE_COVER: "the surveys cover different parts of the cell",
    ONE_SURVEY_ONLY: "returns in only one of the surveys",
    EXTRAPOLATED: "outside the plots' range (the cell still counts)",
}
_PARTS_A_SIDE = 4
_WHOLE_CELL = 2 ** (_PARTS_A_SIDE**2) - 1


@dataclass(frozen=True)
class StandCells:
    """`touched` holds the scanned cells in stands, with their `flags`; the rest is of those `kept`.

    `shared` is the m2 that stands and cells share, as stands x cells. `weights` follows it within
    a stand, less at the border if there is an `edge_power`. It sums to the stand's covered m2,
    so that groups of stands are weighted by covered area.
    """

    touched: Cells
    kept: Bools
    shared: csr_array
    weights: csr_array
    owner: Ints  # the stand that covers most of each cell

    @property
    def cells(self) -> Cells:
        return self.touched.take(self.kept)

    @property
    def covered_m2(self) -> Floats:
        return np.asarray(self.weights.sum(axis=1))


def covered_areas(
    polygons: Array, surveys: Sequence[Cells], edge_power: float = 0.0
) -> tuple[Floats, Floats]:
    """Each stand's m2 that every survey scanned well, and the sum of its unscaled weights.

    Both add up over blocks. Each survey's cells have the bands `flag` and `scanned_parts`.
    """
    scanned, parts = _in_any_survey(surveys)
    return _covered_areas(polygons, scanned, parts, cell_weights(polygons, scanned), edge_power)


def area_scale(covered_m2: Floats, shared_m2: Floats) -> Floats:
    """The factor that makes each stand's weights sum to its covered area; 0 if it has none."""
    return np.divide(covered_m2, shared_m2, out=np.zeros(len(covered_m2)), where=covered_m2 > 0)


def stand_cells(
    polygons: Array,
    surveys: Sequence[Cells],
    precedence: Ints,
    scale: Floats | None = None,
    edge_power: float = 0.0,
) -> StandCells:
    """The cells of one block that lie in stands, and their weights.

    `scale` is the `area_scale` of the whole stands; without it the block is taken to be all there
    is. Of stands that share a cell equally, the one with the lowest `precedence` owns it.
    """
    scanned, parts = _in_any_survey(surveys)
    shared = cell_weights(polygons, scanned)
    if scale is None:
        scale = area_scale(*_covered_areas(polygons, scanned, parts, shared, edge_power))
    in_stands, counts = shared.sum(axis=0) > 0, (scale > 0).astype(float)
    kept = (scanned.bands["flags"] == 0) & (counts @ shared > 0)
    shared = csr_array(shared[:, np.flatnonzero(kept)].multiply(counts[:, None]))
    shared.eliminate_zeros()
    weights = csr_array(less_at_edges(shared, scanned, edge_power).multiply(scale[:, None]))
    owner = _owners(shared.tocoo(), precedence)
    return StandCells(scanned.take(in_stands), kept[in_stands], shared, weights, owner)


def _covered_areas(
    polygons: Array, scanned: Cells, parts: Ints, shared: csr_array, edge_power: float
) -> tuple[Floats, Floats]:
    is_sound, is_whole = scanned.bands["flags"] == 0, parts == _WHOLE_CELL
    edge = is_sound & ~is_whole
    covered = shared @ (is_sound & is_whole).astype(float)
    if len(near := np.flatnonzero(shared @ edge.astype(float))):
        pieces = _pieces(scanned.take(edge), parts[edge])
        covered[near] += cell_weights(np.asarray(polygons, object)[near], pieces).sum(axis=1)
    return covered, less_at_edges(shared, scanned, edge_power) @ is_sound.astype(float)


def less_at_edges(shared: csr_array, cells: Cells, power: float) -> csr_array:
    """Shared areas, each times its share of the cell raised to `power`."""
    weights = shared.copy()
    weights.data *= (weights.data / cells.grid.cell**2) ** power
    return weights


def _in_any_survey(surveys: Sequence[Cells]) -> tuple[Cells, Ints]:
    """The cells with their `flags`, and the bits of the parts of each that all surveys scanned."""
    ix, iy = (np.concatenate([getattr(one, axis) for one in surveys]) for axis in ("ix", "iy"))
    first = np.unique(cell_keys(ix, iy), return_index=True)[1]
    ix, iy = ix[first], iy[first]
    flag, in_any = np.zeros((2, len(ix)), np.int64)
    in_all = np.full(len(ix), _WHOLE_CELL)
    for survey in surveys:
        at = survey.find(ix, iy)  # -1 picks the value that is appended
        flag |= np.append(survey.bands["flag"].astype(np.int64), ONE_SURVEY_ONLY)[at]
        parts = np.append(survey.bands["scanned_parts"].astype(np.int64), 0)[at]
        in_all, in_any = in_all & parts, in_any | parts
    # Otherwise the difference between two places would pass for a change of one.
    unlike = (flag == 0) & (2 * np.bitwise_count(in_all) < np.bitwise_count(in_any))
    return Cells(surveys[0].grid, ix, iy, {"flags": flag + UNLIKE_COVER * unlike}), in_all


def _pieces(cells: Cells, parts: Ints) -> Cells:
    """The scanned parts of cells, as the cells of a finer grid."""
    cell, bit = np.nonzero(parts[:, None] >> np.arange(_PARTS_A_SIDE**2) & 1)
    row, column = np.divmod(bit, _PARTS_A_SIDE)
    ix, iy = _PARTS_A_SIDE * cells.ix[cell] + column, _PARTS_A_SIDE * cells.iy[cell] + row
    order = np.argsort(cell_keys(ix, iy))
    return Cells(
        replace(cells.grid, cell=cells.grid.cell / _PARTS_A_SIDE), ix[order], iy[order], {}
    )


def _owners(shared: sparse.coo_array, precedence: Ints) -> Ints:
    stand, cell = shared.coords
    order = np.lexsort((precedence[stand], -shared.data.round(3), cell))
    return stand[order][np.unique(cell[order], return_index=True)[1]].astype(np.int64)
