"""Heights above the triangulated ground, by the rules of lidR's `tin()`."""

import math
from typing import NamedTuple

import numpy as np

from geocarbon.compiled import inlined, kernel
from geocarbon.grid import Array, Floats
from geocarbon.lidar.delaunay import SLOTS, at, is_ghost, offset_of, triangulate, walk
from geocarbon.lidar.lattice import GROUND_BIT, STEPS_PER_M, TAG, Points, X, Y, Z
from geocarbon.lidar.ordering import Index, Squares, spatial_index, square_at, squares_over

# A return further than this from every ground return gets no height.
REACH_M = 50.0
# Further than this, its height is doubtful.
FAR_M = 15.0
# A triangle whose unit normal rises no more than this is a wall, and no basis for a height.
WALL_NORMAL_Z = 0.03
NEIGHBOURS = 3
TWIN_MASK = (1 << 16) - 1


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
        self._twins = np.zeros(TWIN_MASK + 1, np.bool_)
        spare = self._tin.vertices[self._tin.spare]
        self._twins[(spare[:, X] ^ (spare[:, Y] >> 3)) & TWIN_MASK] = True

    def heights(self, points: Points) -> Heights:
        """The heights of points. Those tagged as ground must be among the terrain's own."""
        vertices, mesh, spare = self._tin
        values, loose = np.full(len(points), np.nan), np.arange(len(points), dtype=np.int32)
        if not len(vertices):
            return Heights.certain(values)
        if len(mesh):
            squares = squares_over(vertices, min(4 * len(vertices), max(len(points), 1024)))
            starts = _start_triangles(vertices.reshape(-1), mesh, squares)
            count = _interpolate(
                points, vertices.reshape(-1), mesh, squares, starts, self._twins, values, loose
            )
            loose = loose[:count].copy()
        if not len(loose):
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
def _start_triangles(flat: Array, mesh: Array, squares: Squares) -> Array:
    """A triangle in or near each square, from which a walk is short."""
    starts = np.full(squares.columns * squares.rows, -1, np.int32)
    last = 0
    for triangle in range(0, len(mesh), SLOTS):
        if not is_ghost(mesh, triangle):
            x = y = 0
            for corner in range(3):
                east, north = offset_of(flat, at(mesh, triangle + corner), 0, 0)
                x, y = x + east, y + north
            row, column = square_at(squares, x // 3, y // 3)
            starts[row * squares.columns + column] = last = triangle
    for square in range(len(starts)):
        last = starts[square] if starts[square] >= 0 else last
        starts[square] = last
    return starts


@kernel
def _interpolate(
    points: Points,
    flat: Array,
    mesh: Array,
    squares: Squares,
    starts: Array,
    twins: Array,
    heights: Floats,
    loose: Array,
) -> int:
    """Fill in the heights within triangles; list the loose points, and give their number."""
    count = 0
    for i in range(len(points)):
        x, y = points[i, X], points[i, Y]
        if points[i, TAG] & GROUND_BIT and not twins[(x ^ (y >> 3)) & TWIN_MASK]:
            heights[i] = 0.0
            continue
        row, column = square_at(squares, x, y)
        square = np.uint32(row * squares.columns + column)
        triangle, ghost, u, v, w = walk(flat, mesh, starts[square], x, y)
        starts[square] = triangle
        is_near = False
        if ghost < 0:
            heights[i], is_near = _height(flat, mesh, triangle, x, y, points[i, Z], u, v, w)
        if not is_near:
            loose[count] = i
            count += 1
    return count


@inlined
def _height(
    flat: Array, mesh: Array, triangle: int, x: int, y: int, z: int, u: int, v: int, w: int
) -> tuple[float, bool]:
    """The height above a triangle, and whether it is sure to rest on ground nearby."""
    a, b, c = at(mesh, triangle), at(mesh, triangle + 1), at(mesh, triangle + 2)
    ax, ay = offset_of(flat, a, x, y)
    bx, by = offset_of(flat, b, x, y)
    cx, cy = offset_of(flat, c, x, y)
    az, bz, cz = z - at(flat, 4 * a + Z), z - at(flat, 4 * b + Z), z - at(flat, 4 * c + Z)
    area = float(u + v + w)
    is_near = ax * ax + ay * ay <= int(FAR_M * STEPS_PER_M) ** 2
    if min(u, v, w) == 0:
        # On an edge, the answer must not depend on the side from which the walk came.
        if (u == 0) + (v == 0) + (w == 0) == 2:
            return (az if u else bz if v else cz) / STEPS_PER_M, True
        if u == 0:
            ax, ay, az = cx, cy, cz
        elif v == 0:
            bx, by, bz = cx, cy, cz
        to_a, to_b = float(abs(ax) + abs(ay)), float(abs(bx) + abs(by))
        return (az * to_b + bz * to_a) / ((to_a + to_b) * STEPS_PER_M), is_near
    normal_x = float((by - ay) * (cz - az) - (cy - ay) * (bz - az))
    normal_y = float((bx - ax) * (cz - az) - (cx - ax) * (bz - az))
    if area**2 * (1 / WALL_NORMAL_Z**2 - 1) <= normal_x**2 + normal_y**2:
        return math.nan, False
    # Added in order of size, since the order of the corners depends on that of the points.
    p, q, r = float(u) * az, float(v) * bz, float(w) * cz
    low, high = min(p, q), max(p, q)
    total = min(low, r) + max(high, r) + max(low, min(high, r))
    return total / (area * STEPS_PER_M), is_near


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
