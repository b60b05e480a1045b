"""Dealing a chunk of decoded points out to the blocks, without its noise."""

import math
from typing import NamedTuple

import numpy as np

from geocarbon.compiled import inlined, kernel
from geocarbon.grid import Array
from geocarbon.io.clouds import Chunk
from geocarbon.lidar.lattice import (
    EDGE_MARGIN,
    PULSE_SHIFT,
    STEPS_PER_M,
    TAG,
    Block,
    Layout,
    Points,
    X,
    Y,
    Z,
    mixed,
)

GROUND_CLASSES = (2, 9)
NOISE_CLASSES = (7, 18)
MOST_BLOCKS = 4096
# Beyond any place or elevation on Earth, and within what the integers hold.
FURTHEST_STEPS = 1e8 * STEPS_PER_M
HIGHEST_STEPS = 1e4 * STEPS_PER_M

_OTHER, _GROUND, _NOISE = range(3)
_KIND_OF_CLASS = np.zeros(256, np.uint8)
_KIND_OF_CLASS[list(GROUND_CLASSES)] = _GROUND
_KIND_OF_CLASS[list(NOISE_CLASSES)] = _NOISE


class Scattered(ValueError):
    """The points lie in more places than those of any real tile."""


class Share(NamedTuple):
    """The points of a chunk that fall in one block."""

    block: Block
    other: Points
    ground: Points


def split_by_block(chunk: Chunk, layout: Layout) -> list[Share]:
    """The chunk's points, less the withheld ones and the noise classes."""
    scale, offset = (np.array(values) * STEPS_PER_M for values in (chunk.scale, chunk.offset))
    times = np.empty(0, np.int64) if chunk.gps_time is None else chunk.gps_time.view(np.int64)
    fields = (chunk.x, chunk.y, chunk.z, chunk.classification, chunk.withheld, chunk.return_number)
    side = layout.block_m * STEPS_PER_M
    points, bins, blocks = _on_lattice(*fields, times, scale, offset, side)
    if len(blocks) > MOST_BLOCKS:
        raise Scattered
    points, ends = _by_bin(points, bins, 2 * len(blocks) + 1)
    parts = np.split(points, ends)[1:]
    return [
        Share((east, north), parts[2 * number], parts[2 * number + 1])
        for number, (east, north) in enumerate(blocks.tolist())
    ]


@kernel
def _on_lattice(
    x: Array,
    y: Array,
    z: Array,
    classes: Array,
    withheld: Array,
    returns: Array,
    times: Array,
    scale: Array,
    offset: Array,
    side: float,
) -> tuple[Points, Array, Array]:
    """The points, the bin of each (0 for noise, then two to a block), and the blocks."""
    points, bins = np.empty((len(x), 4), np.int32), np.zeros(len(x), np.int16)
    blocks, known = np.empty((MOST_BLOCKS + 1, 2), np.int64), 0
    x_scale, y_scale, z_scale = scale[X], scale[Y], scale[Z]
    x_offset, y_offset, z_offset = offset[X], offset[Y], offset[Z]
    west = south = east = north = 0.0
    number = 0
    for i in range(len(x)):
        kind = _KIND_OF_CLASS[classes[i]]
        if kind == _NOISE or withheld[i]:
            continue
        at_x, at_y = np.rint(x[i] * x_scale + x_offset), np.rint(y[i] * y_scale + y_offset)
        if not (west <= at_x < east and south <= at_y < north):
            if not max(abs(at_x), abs(at_y)) < FURTHEST_STEPS:
                return points, bins, blocks
            column, west, east = _block_around(at_x, side)
            row, south, north = _block_around(at_y, side)
            number = known - 1
            while number >= 0 and (blocks[number, 0] != column or blocks[number, 1] != row):
                number -= 1
            if number < 0:
                if known == MOST_BLOCKS:
                    return points, bins, blocks
                number, known = known, known + 1
                blocks[number, 0], blocks[number, 1] = column, row
        pulse = (mixed(times[i], 0) >> PULSE_SHIFT) | 1 if len(times) and times[i] else 0
        points[i, X], points[i, Y] = at_x - west, at_y - south
        points[i, Z] = np.rint(min(max(z[i] * z_scale + z_offset, -HIGHEST_STEPS), HIGHEST_STEPS))
        points[i, TAG] = pulse << PULSE_SHIFT | (returns[i] & 15) << 1 | kind
        bins[i] = 1 + 2 * number + kind
    return points, bins, blocks[:known]


@inlined
def _block_around(coordinate: float, side: float) -> tuple[int, float, float]:
    """A block's number along one axis, with its first step and that of the next block."""
    number = math.floor(coordinate / side) + 1
    while np.ceil(number * side - EDGE_MARGIN) > coordinate:
        number -= 1
    return number, np.ceil(number * side - EDGE_MARGIN), np.ceil((number + 1) * side - EDGE_MARGIN)


@kernel
def _by_bin(points: Points, bins: Array, count: int) -> tuple[Points, Array]:
    """The points in order of their bins, and where each bin ends."""
    ends = np.zeros(count + 1, np.int64)
    for number in bins:
        ends[np.uint32(number + 1)] += 1
    for number in range(count):
        ends[number + 1] += ends[number]
    ordered = np.empty_like(points)
    for i in range(len(points)):
        number = np.uint32(bins[i])
        place = np.uint64(ends[number])
        ends[number] += 1
        for field in range(4):
            ordered[place, field] = points[i, field]
    return ordered, ends[:-1]
