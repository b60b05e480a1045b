"""Delaunay triangulation by insertion (Bowyer 1981, Watson 1981), with exact predicates.

The mesh is one flat array with eight slots to a triangle. A triangle at offset t holds its
anticlockwise corners at t, t + 1 and t + 2. The edge that faces a corner goes by that corner's
slot, and four slots on stands the same edge as its other triangle names it. Each edge of the hull
has a ghost triangle outside it, whose third corner is GHOST.
"""

from typing import NamedTuple

import numpy as np

from geocarbon.compiled import inlined, kernel
from geocarbon.grid import Array
from geocarbon.lidar.lattice import Points, X, Y, Z
from geocarbon.lidar.ordering import insertion_order
from geocarbon.lidar.predicates import in_circle, orientation

GHOST = -1
SLOTS, ACROSS = 8, 4


class Triangulation(NamedTuple):
    """`mesh` is empty where the vertices span no area.

    Of vertices at one place the first has the lowest z of them all, and the others are `spare`.
    """

    vertices: Points
    mesh: Array
    spare: Array

    def triangles(self) -> Array:
        """The corners of each real triangle."""
        corners = self.mesh.reshape(-1, SLOTS)[:, :3]
        return corners[(corners != GHOST).all(axis=1)]


def triangulate(points: Points) -> Triangulation:
    """The one Delaunay triangulation of the points' x and y."""
    vertices = points.take(insertion_order(points), axis=0)
    spare = np.zeros(len(vertices), np.bool_)
    if not _lead_with_a_triangle(vertices):
        vertices = vertices[np.lexsort((vertices[:, Z], vertices[:, Y], vertices[:, X]))]
        spare[1:] = (vertices[1:, :Z] == vertices[:-1, :Z]).all(axis=1)
        return Triangulation(vertices, np.empty(0, np.int32), spare)
    mesh = np.empty(2 * len(vertices) * SLOTS, np.int32)
    # The tetrahedron of the first triangle and its three ghosts.
    mesh[: 4 * SLOTS] = (
        0, 1, 2, 0, 8, 16, 24, 0,
        GHOST, 2, 1, 0, 0, 26, 17, 0,
        GHOST, 0, 2, 0, 1, 10, 25, 0,
        GHOST, 1, 0, 0, 2, 18, 9, 0,
    )  # fmt: skip
    work = np.empty((4, 2 * len(vertices) + 4), np.int32)
    used = _insert_all(vertices.reshape(-1), mesh, spare, work[0], work[1], work[2], work[3])
    return Triangulation(vertices, mesh[:used], spare)


def _lead_with_a_triangle(vertices: Points) -> bool:
    """Reorder so that the first three turn anticlockwise; false if all lie on one line."""
    for looked_at in (16, len(vertices)):
        offsets = vertices[:looked_at, :Z].astype(np.int64) - vertices[:1, :Z]
        if not offsets.any():
            continue
        second = offsets.any(axis=1).argmax()
        areas = offsets[second, X] * offsets[:, Y] - offsets[second, Y] * offsets[:, X]
        if areas.any():
            third = (areas != 0).argmax()
            vertices[[1, second]] = vertices[[second, 1]]
            vertices[[2, third]] = vertices[[third, 2]]
            if areas[third] < 0:
                vertices[[1, 2]] = vertices[[2, 1]]
            return True
    return False


@inlined
def at(values: Array, position: int) -> int:
    """`values[position]`, without the cost of allowing for a negative position."""
    return values[np.uint32(position)]


@inlined
def offset_of(flat: Array, vertex: int, x: int, y: int) -> tuple[int, int]:
    """Where a vertex lies, seen from (x, y). `flat` holds the vertices row after row."""
    return at(flat, 4 * vertex + X) - x, at(flat, 4 * vertex + Y) - y


@inlined
def is_ghost(mesh: Array, triangle: int) -> bool:
    return (at(mesh, triangle) | at(mesh, triangle + 1) | at(mesh, triangle + 2)) < 0


@inlined
def walk(flat: Array, mesh: Array, triangle: int, x: int, y: int) -> tuple[int, int, int, int, int]:
    """Walk from a real triangle to the one that holds (x, y), or else to the hull.

    Gives the last real triangle, the ghost beyond it (or -1), and the weights of its corners.
    """
    a, b, c = at(mesh, triangle), at(mesh, triangle + 1), at(mesh, triangle + 2)
    while True:
        ax, ay = offset_of(flat, a, x, y)
        bx, by = offset_of(flat, b, x, y)
        cx, cy = offset_of(flat, c, x, y)
        u = orientation(bx, by, cx, cy)
        v = orientation(cx, cy, ax, ay)
        w = orientation(ax, ay, bx, by)
        if (u | v | w) >= 0:
            return triangle, -1, u, v, w
        side = (u >= 0) + ((u | v) >= 0)
        beyond = at(mesh, triangle + ACROSS + side) & -SLOTS
        a, b, c = at(mesh, beyond), at(mesh, beyond + 1), at(mesh, beyond + 2)
        if (a | b | c) < 0:
            return triangle, beyond, u, v, w
        triangle = beyond


@inlined
def _faces(flat: Array, start: int, end: int, x: int, y: int) -> bool:
    """Whether (x, y) is in the way of the ghost triangle on the hull edge from start to end."""
    ax, ay = offset_of(flat, start, x, y)
    bx, by = offset_of(flat, end, x, y)
    side = orientation(ax, ay, bx, by)
    return side > 0 or (side == 0 and ax * bx + ay * by < 0)


@inlined
def _must_go(flat: Array, a: int, b: int, c: int, x: int, y: int) -> bool:
    if (a | b | c) < 0:
        start, end = (b, c) if a < 0 else (c, a) if b < 0 else (a, b)
        return _faces(flat, start, end, x, y)
    ax, ay = offset_of(flat, a, x, y)
    bx, by = offset_of(flat, b, x, y)
    cx, cy = offset_of(flat, c, x, y)
    return in_circle(ax, ay, bx, by, cx, cy)


@inlined
def _turned(edge: int) -> tuple[int, int]:
    """The next two slots of the same triangle, anticlockwise."""
    corner, triangle = edge & 3, edge & -SLOTS
    return triangle + ((0b001001 >> 2 * corner) & 3), triangle + ((0b010010 >> 2 * corner) & 3)


@inlined
def _put(values: Array, position: int, value: int) -> None:
    values[np.uint32(position)] = value


@kernel
def _insert_all(
    flat: Array, mesh: Array, spare: Array, stack: Array, freed: Array, rim: Array, ends: Array
) -> int:
    """Insert every vertex after the first three, and give the slots of the mesh in use.

    The steps share their counters, so they stand in one function.
    """
    used, near = 4 * SLOTS, 0
    for vertex in range(3, len(spare)):
        x, y = at(flat, 4 * vertex + X), at(flat, 4 * vertex + Y)
        near, ghost, u, v, w = walk(flat, mesh, near, x, y)
        if ghost < 0 and (u == 0) + (v == 0) + (w == 0) == 2:
            twin = at(mesh, near + (v != 0) + 2 * (w != 0))
            flat[4 * twin + Z] = min(flat[4 * twin + Z], flat[4 * vertex + Z])
            spare[vertex] = True
            continue

        # The triangles that must go form a tree; depth first, its rim comes out anticlockwise.
        first = near if ghost < 0 else ghost
        freed[0], gone, sides = first, 1, 0
        stack[0], stack[1] = at(mesh, first + ACROSS + 2), at(mesh, first + ACROSS + 1)
        edge, waiting = at(mesh, first + ACROSS), 2
        while True:
            second, third = _turned(edge)
            if _must_go(flat, at(mesh, edge), at(mesh, second), at(mesh, third), x, y):
                _put(freed, gone, edge & -SLOTS)
                _put(stack, waiting, at(mesh, third + ACROSS))
                edge, gone, waiting = at(mesh, second + ACROSS), gone + 1, waiting + 1
                continue
            _put(rim, sides, edge)
            _put(ends, sides, at(mesh, second))
            sides, waiting = sides + 1, waiting - 1
            if waiting < 0:
                break
            edge = at(stack, waiting)

        # A fan of new triangles fills the hole; it has two more than were taken out.
        freed[gone], freed[gone + 1] = used, used + SLOTS
        used += 2 * SLOTS
        before, start = at(freed, sides - 1), at(ends, sides - 1)
        for side in range(sides):
            triangle, end, outer = at(freed, side), at(ends, side), at(rim, side)
            _put(mesh, triangle, vertex)
            _put(mesh, triangle + 1, start)
            _put(mesh, triangle + 2, end)
            _put(mesh, triangle + ACROSS, outer)
            _put(mesh, outer + ACROSS, triangle)
            _put(mesh, triangle + ACROSS + 2, before + 1)
            _put(mesh, before + ACROSS + 1, triangle + 2)
            if (start | end) >= 0:
                near = triangle
            before, start = triangle, end
    return used
