"""The exact area that each polygon shares with each cell."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import shapely
from exactextract import exact_extract
from exactextract.feature import Feature, FeatureSource
from exactextract.raster import NumPyRasterSource
from scipy.sparse import csr_array

from geocarbon.grid import Array, Cells, Floats, Ints, cell_keys

BLOCK = 512
# Less than this share of a cell is the rounding of an edge that runs along the cell's side.
_NOISE = 1e-9


def cell_weights(polygons: Array, cells: Cells) -> csr_array:
    """Shared area in m2, as polygons x cells. The polygons are valid and in the cells' CRS."""
    side = cells.grid.cell
    in_cells = shapely.transform(np.asarray(polygons, dtype=object), lambda xy: xy / side)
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

    The polygons are in units of cells, and square (x, y) reaches to (x + 1, y + 1).
    """
    near = np.sort(polygons.query(shapely.box(x0, y0, x1, y1)))
    boxes = np.clip(shapely.bounds(polygons.geometries[near]), [x0, y0] * 2, [x1, y1] * 2)
    squares = (boxes[:, 2:] - boxes[:, :2] + 2).prod(axis=1)
    grid = NumPyRasterSource(np.zeros((y1 - y0, x1 - x0), np.int32), x0, y0, x1, y1)
    for batch in pd.Series(near).groupby(squares.cumsum() // (4 * BLOCK**2)).indices.values():
        found = exact_extract(
            grid, _Shapes(polygons.geometries[near[batch]]), ["cell_id", "coverage"]
        )
        numbers = [feature["properties"]["cell_id"] for feature in found]
        share = np.concatenate([feature["properties"]["coverage"] for feature in found])
        owner = np.repeat(near[batch], [len(part) for part in numbers])
        row, column = np.divmod(np.concatenate(numbers).astype(np.int64), x1 - x0)
        real = share > _NOISE
        yield owner[real], x0 + column[real], y1 - 1 - row[real], share[real].astype(float)


class _Shape(Feature):
    def __init__(self, wkb: bytes) -> None:
        Feature.__init__(self)
        self.wkb = wkb

    def geometry(self) -> bytes:
        return self.wkb

    def set_geometry_format(self) -> str:
        return "wkb"

    def fields(self) -> list[str]:
        return []


class _Shapes(FeatureSource):
    """Hands shapes to exactextract in binary, which is many times faster than its GeoJSON."""

    def __init__(self, shapes: Array) -> None:
        super().__init__()
        self.features = [_Shape(wkb) for wkb in shapely.to_wkb(shapes)]

    def count(self) -> int:
        return len(self.features)

    def __iter__(self) -> Iterator[_Shape]:
        return iter(self.features)

    def srs_wkt(self) -> None:
        return None
