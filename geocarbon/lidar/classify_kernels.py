"""The loops of the ground filter.

A grid of points has the shape (rows, columns, 3): x, y, z, with z = NaN in a cell without one.
A grid of planes has five values a cell: a point x, y, z and the rise per metre east and north.
"""

import numpy as np

from geocarbon.compiled import kernel
from geocarbon.grid import Bools, Floats, Ints

_COMPANY_M, _SAME_LEVEL_M, _SAME_LEVEL_SLOPE = 5, 0.4, 0.12
_REACH_CELLS = 2
# Added to squared distances, in cells, so that no point's weight is infinite.
_SOFTENING = 0.05
# A prior's level and slope count for about as much as one point four cells away.
_PRIOR_LEVEL_WEIGHT, _PRIOR_SLOPE_WEIGHT = 0.005, 0.05


@kernel
def lowest_points(x: Floats, y: Floats, z: Floats, rows: int, columns: int) -> Floats:
    """The lowest point of each square metre. Position settles a tie, so order plays no part."""
    lowest = np.full((rows, columns, 3), np.nan)
    for i in range(len(x)):
        row, column = int(y[i]), int(x[i])
        held = (lowest[row, column, 2], lowest[row, column, 0], lowest[row, column, 1])
        if np.isnan(held[0]) or (z[i], x[i], y[i]) < held:
            lowest[row, column, 0] = x[i]
            lowest[row, column, 1] = y[i]
            lowest[row, column, 2] = z[i]
    return lowest


@kernel
def count_company(lowest: Floats, enough: int) -> Ints:
    """How many others near a point lie at about its level. Counting may stop at `enough`."""
    rows, columns, _ = lowest.shape
    company = np.zeros((rows, columns), np.int64)
    for row in range(rows):
        for column in range(columns):
            if np.isnan(lowest[row, column, 2]):
                continue
            count = -1  # A point finds itself.
            for k in range(2 * _COMPANY_M + 1):
                r = row + (k + 1) // 2 * (1 if k % 2 else -1)  # Nearest rows first.
                if not 0 <= r < rows:
                    continue
                for c in range(max(column - _COMPANY_M, 0), min(column + _COMPANY_M + 1, columns)):
                    dx = lowest[r, c, 0] - lowest[row, column, 0]
                    dy = lowest[r, c, 1] - lowest[row, column, 1]
                    excess = abs(lowest[r, c, 2] - lowest[row, column, 2]) - _SAME_LEVEL_M
                    count += excess * abs(excess) <= _SAME_LEVEL_SLOPE**2 * (dx * dx + dy * dy)
                if count >= enough:
                    break
            company[row, column] = count
    return company


@kernel
def lowest_above(lowest: Floats, planes: Floats, depth: float) -> Floats:
    """For each plane's cell, the point lowest against it, but no more than `depth` below it."""
    rows, columns, _ = planes.shape
    size = len(lowest) // rows
    picked = np.full((rows, columns, 3), np.nan)
    for row in range(rows):
        for column in range(columns):
            least = np.inf
            for r in range(row * size, (row + 1) * size):
                for c in range(column * size, (column + 1) * size):
                    x, y, z = lowest[r, c, 0], lowest[r, c, 1], lowest[r, c, 2]
                    height = z - _level(planes, row, column, x, y)
                    if -depth <= height < least:
                        least = height
                        picked[row, column, 0] = x
                        picked[row, column, 1] = y
                        picked[row, column, 2] = z
    return picked


@kernel
def fit_planes(
    ground: Floats, priors: Floats, places: Floats, size: float, leave_out: bool, trust: float
) -> tuple[Floats, Floats]:
    """A plane at each place through the ground points around it, and how far it is from them.

    `ground` has cells of `size` metres; `places` and `priors` have the same or smaller ones.
    With `leave_out`, a place's own cell is not used. Weights fall with the fourth power of
    distance, so the nearest points rule as in a triangulation. Where points are too few to fix
    a plane the prior does, in proportion to `trust`; without any, the distance is infinite.
    """
    rows, columns, _ = priors.shape
    ratio = rows // len(ground)
    planes, gaps = priors.copy(), np.full((rows, columns), np.inf)
    for row in range(rows):
        for column in range(columns):
            if np.isnan(places[row, column, 2]):
                continue
            x, y = places[row, column, 0], places[row, column, 1]
            z = _level(priors, row, column, x, y)
            east, north = priors[row, column, 3], priors[row, column, 4]
            sums = _sums(
                ground, row // ratio, column // ratio, (x, y, z, east, north), size, leave_out
            )
            sw, sx, sy, sz, sxx, sxy, syy, sxz, syz = sums
            if sw == 0:
                continue
            sw += trust * _PRIOR_LEVEL_WEIGHT / size**4
            sxx += trust * _PRIOR_SLOPE_WEIGHT / size**2
            syy += trust * _PRIOR_SLOPE_WEIGHT / size**2
            # The normal equations, with the two slopes eliminated first.
            inverse = 1 / (sxx * syy - sxy * sxy)
            ux, uy = (syy * sx - sxy * sy) * inverse, (sxx * sy - sxy * sx) * inverse
            vx, vy = (syy * sxz - sxy * syz) * inverse, (sxx * syz - sxy * sxz) * inverse
            certainty = sw - sx * ux - sy * uy
            lift = (sz - sx * vx - sy * vy) / certainty
            planes[row, column, 0] = x
            planes[row, column, 1] = y
            planes[row, column, 2] = z + lift
            planes[row, column, 3] = east + vx - ux * lift
            planes[row, column, 4] = north + vy - uy * lift
            gaps[row, column] = 1 / np.sqrt(np.sqrt(certainty))
    return planes, gaps


@kernel
def _sums(
    ground: Floats, row: int, column: int, plane: tuple[float, ...], size: float, leave_out: bool
) -> tuple[float, ...]:
    """The weighted sums for least squares, over the points around a cell, relative to a plane."""
    x, y, z, east, north = plane
    rows, columns, _ = ground.shape
    sw = sx = sy = sz = sxx = sxy = syy = sxz = syz = 0.0
    for r in range(max(row - _REACH_CELLS, 0), min(row + _REACH_CELLS + 1, rows)):
        for c in range(max(column - _REACH_CELLS, 0), min(column + _REACH_CELLS + 1, columns)):
            if np.isnan(ground[r, c, 2]) or (leave_out and r == row and c == column):
                continue
            dx, dy = ground[r, c, 0] - x, ground[r, c, 1] - y
            dz = ground[r, c, 2] - z - east * dx - north * dy
            w = 1 / (dx * dx + dy * dy + _SOFTENING * size * size) ** 2
            sw, sx, sy, sz = sw + w, sx + w * dx, sy + w * dy, sz + w * dz
            sxx, sxy, syy = sxx + w * dx * dx, sxy + w * dx * dy, syy + w * dy * dy
            sxz, syz = sxz + w * dx * dz, syz + w * dy * dz
    return sw, sx, sy, sz, sxx, sxy, syy, sxz, syz


@kernel
def near_ground(
    x: Floats, y: Floats, z: Floats, ground: Floats, planes: Floats, band: float
) -> Bools:
    """The ground points themselves, and the others of their cells within `band` of the plane."""
    near = np.zeros(len(x), np.bool_)
    for i in range(len(x)):
        row, column = int(y[i]), int(x[i])
        dx, dy = x[i] - ground[row, column, 0], y[i] - ground[row, column, 1]
        dz = z[i] - ground[row, column, 2]
        near[i] = abs(dz - planes[row, column, 3] * dx - planes[row, column, 4] * dy) <= band
    return near


@kernel
def _level(planes: Floats, row: int, column: int, x: float, y: float) -> float:
    rise = planes[row, column, 3] * (x - planes[row, column, 0])
    return planes[row, column, 2] + rise + planes[row, column, 4] * (y - planes[row, column, 1])
