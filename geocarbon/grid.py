"""The anchored grid as a value, and values held on some of its cells."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pandas as pd
    from pyproj import CRS

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Array = NDArray[Any]

DEFAULT_CELL_M = 15.26
# Far below any scanner's resolution, and far above the rounding of x / cell.
EDGE_MARGIN_M = 1e-6


def cell_side(plot_area_m2: float) -> float:
    """The side in metres, to the centimetre, of a cell as large as a field plot."""
    return round(plot_area_m2**0.5, 2)


def cell_keys(ix: Array, iy: Array) -> Ints:
    """One integer per cell, which sorts from south to north and then from west to east."""
    return (np.asarray(iy, np.int64) << 32) + np.asarray(ix, np.int64)


@dataclass(frozen=True)
class Grid:
    """Square cells from the origin of a CRS in metres: (ix, iy) starts at (ix, iy) x `cell`."""

    cell: float
    crs: CRS | None

    def index(self, coordinate: Array) -> Ints:
        """The column of each x, or the row of each y. A point on an edge goes east or north."""
        return np.floor((np.asarray(coordinate) + EDGE_MARGIN_M) / self.cell).astype(np.int64)

    def centre(self, index: Array) -> Floats:
        """The x of each column's middle, or the y of each row's."""
        return (np.asarray(index) + 0.5) * self.cell


@dataclass(frozen=True)
class Cells:
    """Named values on some cells of a grid, so the space between tiles costs nothing.

    Cells are distinct and sorted by `cell_keys`. Each band has one value a cell; NaN is nodata.
    """

    grid: Grid
    ix: Ints
    iy: Ints
    bands: Mapping[str, Array]

    def __len__(self) -> int:
        return len(self.ix)

    def take(self, which: Array) -> Cells:
        """The cells picked by a mask or by rising positions."""
        bands = {name: values[which] for name, values in self.bands.items()}
        return Cells(self.grid, self.ix[which], self.iy[which], bands)

    def with_bands(self, bands: Mapping[str, Array]) -> Cells:
        """The same cells with other values."""
        return replace(self, bands=bands)

    def find(self, ix: Array, iy: Array) -> Ints:
        """The position of each given cell among these, or -1 where it is absent."""
        own, wanted = cell_keys(self.ix, self.iy), cell_keys(ix, iy)
        if not len(own):
            return np.full(wanted.shape, -1, np.int64)
        position = np.minimum(np.searchsorted(own, wanted), len(own) - 1)
        return np.where(own[position] == wanted, position, -1)

    def to_frame(self, *, copy: bool = True) -> pd.DataFrame:
        """A row per cell: `ix`, `iy`, its centre `x`, `y` and the bands; the grid in `attrs`."""
        import pandas as pd

        centres = {"x": self.grid.centre(self.ix), "y": self.grid.centre(self.iy)}
        frame = pd.DataFrame({"ix": self.ix, "iy": self.iy, **centres, **self.bands}, copy=copy)
        frame.attrs.update(cell=self.grid.cell, crs=self.grid.crs)
        return frame
