"""Heights above the triangulated ground, by the rules of lidR's `tin()`."""

import math
from typing import NamedTuple

import numpy as np

from geocarbon.compiled import inlined, kernel
from geocarbon.grid import Array, Floats
from geocarbon.lidar.delaunay import triangulate
from geocarbon.lidar.interpolation import interpolated, prepared
from geocarbon.lidar.lattice import STEPS_PER_M, Points, X, Y, Z
from geocarbon.lidar.ordering import Index, spatial_index, square_at

# A return further than this from every ground return gets no height.
REACH_M = 50.0
NEIGHBOURS = 3


class Heights(NamedTuple):
    """Heights in metres, NaN where there is none.

    `loose` are the returns that lie outside the triangles or in large ones, and `distance_m` is
    how far each of those is from the nearest ground return.
    """

    values: Floats
    loose: Array
    distance_m: Floats

    @classmethod
    def certain(cls, values: Floats) -> "Heights":
        return cls(values, np.empty(0, np.int32), np.empty(0))


class Terrain:
    """The ground: linear on its Delaunay triangles, and weighted by distance outside them."""

    def __init__(self, ground: Points) -> None:
        self._tin = triangulate(ground)
        self._surface = prepared(self._tin) if len(self._tin.mesh) else None

    def heights(self, points: Points) -> Heights:
        """The heights of points. Those tagged as ground must be among the terrain's own."""
        vertices, _, spare = self._tin
        if self._surface:
            values, loose = interpolated(points, self._surface)
        else:
            values, loose = np.full(len(points), np.nan), np.arange(len(points), dtype=np.int32)
        if not len(loose) or not len(vertices):
            return Heights.certain(values)
        ground = vertices.compress(~spare & _within_reach(vertices, points[loose]), axis=0)
        distance_m = _from_nearest(points, loose, spatial_index(ground, 8), values)
        return Heights(values, loose, distance_m)


def _within_reach(ground: Points, points: Points) -> Array:
    """A generous choice of the ground that may lie within reach of the points."""
    shift = int(REACH_M * STEPS_PER_M).bit_length()
    size = 1 << (32 - shift)
    near = np.zeros((size, size), np.bool_)
    rows, columns = points[:, Y] >> shift, points[:, X] >> shift
    for north in (-1, 0, 1):
        for east in (-1, 0, 1):
            near[rows + north, columns + east] = True
    return near[ground[:, Y] >> shift, ground[:, X] >> shift]


@kernel
def _from_nearest(points: Points, loose: Array, index: Index, heights: Floats) -> Floats:
    """Give the loose points without a height one from the nearest ground; return its distance."""
    distance_m = np.full(len(loose), np.inf)
    nearest = np.empty((NEIGHBOURS, 4), np.int64)
    for position, i in enumerate(loose):
        found = _find_nearest(index, points[i, X], points[i, Y], nearest)
        if not found:
            heights[i] = np.nan
            continue
        distance_m[position] = math.sqrt(nearest[0, 0]) / STEPS_PER_M
        if math.isnan(heights[i]):
            total = weights = 0.0
            for rank in range(found if nearest[0, 0] else 1):
                weight = 1 / math.sqrt(max(nearest[rank, 0], 1))
                total += weight * (points[i, Z] - nearest[rank, 3])
                weights += weight
            heights[i] = total / weights / STEPS_PER_M
    return distance_m


@inlined
def _find_nearest(index: Index, x: int, y: int, nearest: Array) -> int:
    """Fill rows of (squared distance, x, y, z), nearest first, and give their number."""
    ground, squares = index.points, index.squares
    reach = int(REACH_M * STEPS_PER_M)
    radius = min(reach, max(1 << squares.shift, STEPS_PER_M))
    while True:
        found = 0
        south, west = square_at(squares, x - radius, y - radius)
        north, east = square_at(squares, x + radius, y + radius)
        for row in range(south * squares.columns, north * squares.columns + 1, squares.columns):
            for j in range(index.starts[row + west], index.starts[row + east + 1]):
                squared = (ground[j, X] - x) ** 2 + (ground[j, Y] - y) ** 2
                if squared <= radius**2:
                    found = _rank(nearest, found, squared, ground[j, X], ground[j, Y], ground[j, Z])
        if found == NEIGHBOURS or radius == reach:
            return found
        radius = min(reach, radius + radius // 2)


@inlined
def _rank(nearest: Array, found: int, squared: int, x: int, y: int, z: int) -> int:
    place = found
    while place and (squared, x, y) < (
        nearest[place - 1, 0],
        nearest[place - 1, 1],
        nearest[place - 1, 2],
    ):
        if place < NEIGHBOURS:
            for field in range(4):
                nearest[place, field] = nearest[place - 1, field]
        place -= 1
    if place < NEIGHBOURS:
        nearest[place, 0], nearest[place, 1], nearest[place, 2], nearest[place, 3] = (
            squared,
            x,
            y,
            z,
        )
    return min(found + 1, NEIGHBOURS)
