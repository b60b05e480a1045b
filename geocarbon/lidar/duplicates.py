"""Returns that are delivered in more than one file."""

from collections.abc import Sequence

import numpy as np

from geocarbon.compiled import inlined, kernel
from geocarbon.grid import Array, Bools
from geocarbon.lidar.footprint import pixel_within
from geocarbon.lidar.lattice import (
    GROUND_BIT,
    PULSE_SHIFT,
    RETURN_BITS,
    TAG,
    Frame,
    Points,
    X,
    Y,
    Z,
    mixed,
)


def without_duplicates(points: Points, ends: Sequence[int], frame: Frame, shared: Bools) -> Points:
    """Close up the points of several files, in place, so that each return stands once.

    The files end at `ends`, and `shared` marks the pixels that more than one of them reaches.
    Two returns are one if they agree in position, return number and, where both have it, GPS
    time. Equal returns within one file are that file's own affair, and all stay.
    """
    if len(ends) < 2 or not shared.any():
        return points
    return points[: _close_up(points, np.array(ends, np.int64), frame, shared)]


@kernel
def _close_up(points: Points, ends: Array, frame: Frame, shared: Bools) -> int:
    contested = 0
    for i in range(len(points)):
        contested += shared[pixel_within(frame, points[i, X], points[i, Y], len(shared))]
    size = 2
    while size < 2 * contested:
        size *= 2
    # An open hash table: the position of a kept return, and the last file that delivered it.
    table = np.full((size, 2), -1, np.int32)
    kept = file = 0
    for i in range(len(points)):
        while i >= ends[file]:
            file += 1
        if shared[pixel_within(frame, points[i, X], points[i, Y], len(shared))]:
            slot = mixed(points[i, X] << 32 | points[i, Y], points[i, Z]) & (size - 1)
            while table[slot, 0] >= 0 and (
                table[slot, 1] == file or not _same(points, table[slot, 0], i)
            ):
                slot = (slot + 1) & (size - 1)
            table[slot, 1] = file
            if table[slot, 0] >= 0:
                points[table[slot, 0], TAG] |= points[i, TAG] & GROUND_BIT
                continue
            table[slot, 0] = kept
        for field in range(4):
            points[kept, field] = points[i, field]
        kept += 1
    return kept


@inlined
def _same(points: Points, i: int, j: int) -> bool:
    first, second = points[i, TAG] >> PULSE_SHIFT, points[j, TAG] >> PULSE_SHIFT
    return (
        points[i, X] == points[j, X]
        and points[i, Y] == points[j, Y]
        and points[i, Z] == points[j, Z]
        and not (points[i, TAG] ^ points[j, TAG]) & RETURN_BITS
        and (first == second or first == 0 or second == 0)
    )
