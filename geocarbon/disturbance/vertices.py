"""LandTrendr's first half: remove spikes, and find the years in which a series turns.

`x` holds the observed years and `y` their values, signed so that a disturbance raises them.
A vertex is a position in both. The first `count` entries of `vertices` are in use, in order.
"""

import math

from geocarbon.compiled import kernel
from geocarbon.grid import Floats, Ints

# Differences below this share of a series' range are rounding, not signal.
NEGLIGIBLE = 1e-7
_DISTURBANCE_WEIGHT = 2.0


@kernel
def spread(values: Floats, count: int) -> float:
    """The range of the first `count` values."""
    low = high = values[0]
    for i in range(1, count):
        low, high = min(low, values[i]), max(high, values[i])
    return high - low


@kernel
def despike(y: Floats, threshold: float) -> None:
    """Pull in, worst first, points whose neighbours agree. A threshold of 1 does nothing."""
    for _ in range(10 * len(y)):
        score, worst = threshold, 0
        for i in range(1, len(y) - 1):
            step = max(abs(y[i] - y[i - 1]), abs(y[i] - y[i + 1]))
            excess = step - abs(y[i + 1] - y[i - 1])
            if excess > score * step:
                score, worst = excess / step, i
        if not worst:
            return
        y[worst] += score * ((y[worst - 1] + y[worst + 1]) / 2 - y[worst])


@kernel
def regression(x: Floats, y: Floats, first: int, last: int) -> tuple[float, float]:
    """The least-squares line through points `first` to `last`: its value at `first`, its slope."""
    sum_x = sum_y = sum_xx = sum_xy = 0.0
    for i in range(first + 1, last + 1):
        dx, dy = x[i] - x[first], y[i] - y[first]
        sum_x += dx
        sum_y += dy
        sum_xx += dx * dx
        sum_xy += dx * dy
    n = last - first + 1
    slope = (n * sum_xy - sum_x * sum_y) / (n * sum_xx - sum_x * sum_x)
    return y[first] + (sum_y - slope * sum_x) / n, slope


@kernel
def squared_error(x: Floats, y: Floats, first: int, last: int, start: float, slope: float) -> float:
    """The summed squared distance of points `first` to `last` from a line."""
    total = 0.0
    for i in range(first, last + 1):
        total += (y[i] - start - slope * (x[i] - x[first])) ** 2
    return total


@kernel
def remove(vertices: Ints, count: int, position: int) -> None:
    for i in range(position, count - 1):
        vertices[i] = vertices[i + 1]


@kernel
def _best_split(x: Floats, y: Floats, first: int, last: int) -> tuple[float, int]:
    """A segment's mean squared residual and its farthest inner point; zeros if it has none."""
    if last - first < 2:
        return 0.0, 0
    start, slope = regression(x, y, first, last)
    # A recovery seen only in the final year has no later year to confirm it.
    unconfirmed = last == len(y) - 1 and y[last] <= y[last - 1]
    farthest, split = 0.0, 0
    for i in range(first + 1, last - 1 if unconfirmed else last):
        distance = abs(y[i] - start - slope * (x[i] - x[first]))
        if distance > farthest:
            farthest, split = distance, i
    error = squared_error(x, y, first, last, start, slope) / (last - first + 1)
    return (error if split else 0.0), split


@kernel
def find_vertices(x: Floats, y: Floats, vertices: Ints, splits: Ints, errors: Floats) -> int:
    """Fill `vertices` by splitting the worst-fitting segment again and again. Gives their count.

    `splits` and `errors` are working space, as long as `vertices`.
    """
    exact = (NEGLIGIBLE * spread(y, len(y))) ** 2
    vertices[0], vertices[1], count = 0, len(y) - 1, 2
    errors[0], splits[0] = _best_split(x, y, vertices[0], vertices[1])
    while count < min(len(vertices), len(y) - 2):
        worst = 0
        for segment in range(1, count - 1):
            if errors[segment] > errors[worst]:
                worst = segment
        if errors[worst] <= exact:
            break
        for i in range(count, worst + 1, -1):
            vertices[i], errors[i - 1], splits[i - 1] = (
                vertices[i - 1],
                errors[i - 2],
                splits[i - 2],
            )
        vertices[worst + 1] = splits[worst]
        count += 1
        for half in range(worst, worst + 2):
            errors[half], splits[half] = _best_split(x, y, vertices[half], vertices[half + 1])
    return count


@kernel
def cull_vertices(x: Floats, y: Floats, vertices: Ints, count: int, most: int) -> int:
    """Drop the vertices between the flattest segments, sparing those that start a disturbance."""
    y_range = spread(y, len(y))
    to_square = (x[-1] - x[0]) / y_range
    while count > most:
        weakest, least = 1, math.inf
        for i in range(1, count - 1):
            before, here, after = vertices[i - 1], vertices[i], vertices[i + 1]
            rise = y[after] - y[here]
            slope_in = abs(y[here] - y[before]) / (x[here] - x[before])
            steepest = max(slope_in, abs(rise) / (x[after] - x[here]))
            weight = 1 + _DISTURBANCE_WEIGHT * max(rise, 0.0) / y_range
            strength = math.atan(steepest * to_square) * weight
            if strength < least:
                weakest, least = i, strength
        remove(vertices, count, weakest)
        count -= 1
    return count
