"""Putting points in spatial order by counting, which is several times as fast as sorting."""

from typing import NamedTuple

import numpy as np

from geocarbon.compiled import at, inlined, kernel
from geocarbon.grid import Array
from geocarbon.lidar.lattice import Points, X, Y

CURVE_BITS, HALF = 12, 6
DIGIT_BITS = 13


@kernel
def bucket_order(keys: Array, buckets: int) -> tuple[Array, Array]:
    """The stable order of int32 keys below `buckets`, and where each bucket starts in it."""
    starts = np.zeros(buckets + 2, np.int32)
    for key in keys:
        starts[np.uint32(key + 2)] += 1
    for bucket in range(buckets):
        starts[bucket + 2] += starts[bucket + 1]
    order = np.empty(len(keys), np.int32)
    for i in range(len(keys)):
        slot = np.uint32(keys[i] + 1)
        order[np.uint32(starts[slot])] = i
        starts[slot] += 1
    return order, starts[:-1]


@kernel
def extent(points: Points) -> tuple[int, int, int, int]:
    """West, south, east and north."""
    west = south = 1 << 31
    east = north = -(1 << 31)
    for i in range(len(points)):
        west, east = min(west, points[i, X]), max(east, points[i, X])
        south, north = min(south, points[i, Y]), max(north, points[i, Y])
    return west, south, east, north


class Squares(NamedTuple):
    """Squares of 2**`shift` steps that cover some points, numbered row by row."""

    west: int
    south: int
    shift: int
    columns: int
    rows: int

    @property
    def total(self) -> int:
        return self.columns * self.rows


def squares_over(points: Points, about: int) -> Squares:
    """Between a quarter of `about` squares and that many."""
    west, south, east, north = extent(points) if len(points) else (0, 0, 0, 0)
    shift = 0
    while (((east - west) >> shift) + 1) * (((north - south) >> shift) + 1) > max(about, 1):
        shift += 1
    columns, rows = ((east - west) >> shift) + 1, ((north - south) >> shift) + 1
    return Squares(west, south, shift, columns, rows)


@inlined
def square_at(squares: Squares, x: int, y: int) -> tuple[int, int]:
    """The row and column of the nearest square."""
    row = min(max((y - squares.south) >> squares.shift, 0), squares.rows - 1)
    return row, min(max((x - squares.west) >> squares.shift, 0), squares.columns - 1)


class Index(NamedTuple):
    """Points square by square; those of square s are `starts[s]` up to `starts[s + 1]`."""

    points: Points
    starts: Array
    squares: Squares


def spatial_index(points: Points, per_square: int) -> Index:
    squares = squares_over(points, 2 * len(points) // per_square)
    order, starts = bucket_order(_square_numbers(points, squares), squares.total)
    return Index(points.take(order, axis=0), starts, squares)


@kernel
def _square_numbers(points: Points, squares: Squares) -> Array:
    numbers = np.empty(len(points), np.int32)
    for i in range(len(points)):
        row, column = square_at(squares, points[i, X], points[i, Y])
        numbers[i] = row * squares.columns + column
    return numbers


def insertion_order(points: Points) -> Array:
    """Ever denser rounds of points, each along a Hilbert curve.

    Each insertion into a triangulation is then near the last one, and changes few triangles
    (Amenta, Choi and Rote 2003).
    """
    west, south, east, north = extent(points)
    shift = max(0, max(east - west, north - south).bit_length() - CURVE_BITS)
    keys = _curve_keys(points, west, south, shift)
    by_low_digit, _ = bucket_order(keys & ((1 << DIGIT_BITS) - 1), 1 << DIGIT_BITS)
    by_high_digit, _ = bucket_order(keys.take(by_low_digit) >> DIGIT_BITS, 1 << DIGIT_BITS)
    return by_low_digit.take(by_high_digit)


def _curve_table() -> Array:
    """For half the bits of y and x: the way along the curve, and how the finer curve lies there."""
    y, x = np.divmod(np.arange(1 << CURVE_BITS), 1 << HALF)
    along, mirrored, swapped = np.zeros((3, len(x)), np.int64)
    for bit in reversed(range(HALF)):
        east, north = (x >> bit) & 1, (y >> bit) & 1
        along = along << 2 | (3 * east) ^ north
        mirror, swap = -(east & (north ^ 1)), north - 1
        x, y = x ^ mirror ^ ((x ^ y) & swap), y ^ mirror ^ ((x ^ y) & swap)
        mirrored, swapped = mirrored ^ (mirror & 1), swapped ^ (swap & 1)
    return (along << 2 | mirrored << 1 | swapped).astype(np.int16)


_CURVE = _curve_table()


@kernel
def _curve_keys(points: Points, west: int, south: int, shift: int) -> Array:
    keys, low = np.empty(len(points), np.int32), (1 << HALF) - 1
    for i in range(len(points)):
        x, y = (points[i, X] - west) >> shift, (points[i, Y] - south) >> shift
        coarse = at(_CURVE, (y >> HALF) << HALF | x >> HALF)
        turned = -((coarse >> 1) & 1) ^ ((x ^ y) & -(coarse & 1))
        fine = at(_CURVE, ((y ^ turned) & low) << HALF | (x ^ turned) & low)
        chance = (i * 0x9E3779B1) & 0xFFFFFFFF
        turn = (chance >= 1 << 20) + (chance >= 1 << 24) + (chance >= 1 << 28)
        keys[i] = (turn << CURVE_BITS | coarse >> 2) << CURVE_BITS | fine >> 2
    return keys
