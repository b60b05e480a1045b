"""Rasters of the terrain and the canopy, and heights above a given terrain raster."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from geocarbon.compiled import kernel
from geocarbon.grid import Array, Bools, Floats, Grid
from geocarbon.lidar.lattice import Points, Window
from geocarbon.lidar.terrain import Heights

STRIP_ROWS = 512


class Patch(NamedTuple):
    """Part of an anchored raster: its south-west pixel, and rows from south to north."""

    column: int
    row: int
    values: Array


def canopy_patch(points: Points, heights: Floats, window: Window, grid: Grid) -> Patch:
    """The highest return in each pixel. Patches of neighbouring windows may share pixels."""
    columns, rows = (grid.index(values) for values in window.metres(points))
    west, south = int(columns.min()), int(rows.min())
    highest = np.full((rows.max() - south + 1, columns.max() - west + 1), -np.inf, np.float32)
    places = (rows - south) * highest.shape[1] + columns - west
    np.maximum.at(highest.reshape(-1), places, heights.astype(np.float32))
    return Patch(west, south, np.where(np.isinf(highest), np.nan, highest))


def terrain_patch(
    heights_of: Callable[[Points], Heights], scanned: Bools, window: Window, grid: Grid
) -> Patch:
    """The ground's elevation at each pixel's middle, where that is scanned and in the window."""
    west, south, east, north = -grid.index(grid.cell / 2 - np.array(window.box))
    x, y = grid.centre(np.arange(west, east)), grid.centre(np.arange(south, north))
    pixels = Grid(window.layout.pixel_m, None)
    columns, rows = (
        np.clip(pixels.index(middles) - first, 0, window.side - 1)
        for middles, first in zip((x, y), window.first_pixel, strict=True)
    )
    elevation = np.full((len(y), len(x)), np.nan, np.float32)
    for start in range(0, len(y), STRIP_ROWS):
        row, column = np.nonzero(scanned[np.ix_(rows[start : start + STRIP_ROWS], columns)])
        row += start
        if len(row):
            elevation[row, column] = -heights_of(window.points_at(x[column], y[row])).values
    return _trimmed(Patch(int(west), int(south), elevation))


def _trimmed(patch: Patch) -> Patch:
    columns, rows = (np.flatnonzero(np.isfinite(patch.values).any(axis=axis)) for axis in (0, 1))
    if not len(rows):
        return patch._replace(values=patch.values[:0, :0])
    values = patch.values[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    return Patch(patch.column + int(columns[0]), patch.row + int(rows[0]), values)


@kernel
def bilinear(raster: Floats, columns: Floats, rows: Floats) -> Floats:
    """Values between the middles of pixels; NaN for a position on nodata or off the raster."""
    height, width = raster.shape
    values = np.full(len(columns), np.nan)
    for i in range(len(columns)):
        if not (0 <= columns[i] < width and 0 <= rows[i] < height):
            continue
        if math.isnan(raster[int(rows[i]), int(columns[i])]):
            continue
        top, left = math.floor(rows[i] - 0.5), math.floor(columns[i] - 0.5)
        total = weights = 0.0
        for row in range(max(top, 0), min(top + 2, height)):
            for column in range(max(left, 0), min(left + 2, width)):
                if not math.isnan(raster[row, column]):
                    weight = (1 - abs(rows[i] - 0.5 - row)) * (1 - abs(columns[i] - 0.5 - column))
                    total, weights = total + weight * raster[row, column], weights + weight
        values[i] = total / weights
    return values
