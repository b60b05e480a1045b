"""LandTrendr's second half: fit ever simpler lines through the vertices, and choose one.

Names are as in `vertices`; `levels` holds the fitted value at each vertex.
"""

import math

from geocarbon.compiled import kernel
from geocarbon.disturbance.vertices import regression, remove, spread, squared_error
from geocarbon.grid import Floats, Ints

# The original takes 1 - probability in single precision, where smaller p-values are all equal.
# Among such fits the fullest wins, and Earth Engine's output shows the same.
_SMALLEST_P = 2.0**-25


@kernel
def fit_in_order(x: Floats, y: Floats, vertices: Ints, count: int, levels: Floats) -> None:
    """Fit early to late: each segment is the least-squares line from where the last one ended.

    The paper takes the better of that and a line to the next vertex, which is never better.
    """
    levels[0], slope = regression(x, y, vertices[0], vertices[1])
    levels[1] = levels[0] + slope * (x[vertices[1]] - x[vertices[0]])
    for segment in range(1, count - 1):
        first, last = vertices[segment], vertices[segment + 1]
        sum_xx = sum_xy = 0.0
        for i in range(first + 1, last + 1):
            sum_xx += (x[i] - x[first]) ** 2
            sum_xy += (x[i] - x[first]) * (y[i] - levels[segment])
        levels[segment + 1] = levels[segment] + sum_xy / sum_xx * (x[last] - x[first])


@kernel
def fit_jointly(
    x: Floats, y: Floats, vertices: Ints, count: int, levels: Floats, ratios: Floats
) -> None:
    """Fit all levels at once. The normal equations are tridiagonal, so one sweep each way does."""
    diagonal, right = 1.0, y[0]
    for segment in range(count - 1):
        first, last = vertices[segment], vertices[segment + 1]
        coupling = next_diagonal = next_right = 0.0
        for i in range(first + 1, last + 1):
            share = (x[i] - x[first]) / (x[last] - x[first])
            diagonal += (1 - share) ** 2
            right += (1 - share) * y[i]
            coupling += share * (1 - share)
            next_diagonal += share**2
            next_right += share * y[i]
        ratios[segment], levels[segment] = coupling / diagonal, right / diagonal
        diagonal = next_diagonal - coupling * ratios[segment]
        right = next_right - coupling * levels[segment]
    levels[count - 1] = right / diagonal
    for segment in range(count - 2, -1, -1):
        levels[segment] -= ratios[segment] * levels[segment + 1]


@kernel
def p_value(x: Floats, y: Floats, vertices: Ints, count: int, levels: Floats) -> float:
    """The F-test of the fit against a flat line, with two degrees of freedom a segment."""
    half_freedom = (len(y) - 2 * count + 1) / 2
    mean = y.sum() / len(y)
    total = squared_error(x, y, vertices[0], vertices[count - 1], mean, 0.0)
    residual = (y[0] - levels[0]) ** 2
    for segment in range(count - 1):
        first, last = vertices[segment], vertices[segment + 1]
        slope = (levels[segment + 1] - levels[segment]) / (x[last] - x[first])
        for i in range(first + 1, last + 1):
            residual += (y[i] - levels[segment] - slope * (x[i] - x[first])) ** 2
    if half_freedom <= 0 or residual >= total:
        return 1.0
    # With an even first degree of freedom the tail is a finite sum (Abramowitz & Stegun 26.6.4).
    unexplained = residual / total
    tail = term = unexplained**half_freedom
    for j in range(1, count - 1):
        term *= (half_freedom + j - 1) / j * (1 - unexplained)
        tail += term
    return max(tail, _SMALLEST_P)


@kernel
def too_fast_recovery(x: Floats, vertices: Ints, count: int, levels: Floats, limit: float) -> int:
    """The segment that recovers fastest, if by more than `limit` x the range a year; else -1."""
    fastest, rate = -1, limit * spread(levels, count)
    for segment in range(count - 1):
        years = x[vertices[segment + 1]] - x[vertices[segment]]
        if levels[segment] - levels[segment + 1] > rate * years:
            fastest, rate = segment, (levels[segment] - levels[segment + 1]) / years
    return fastest


@kernel
def simplify(
    x: Floats, y: Floats, vertices: Ints, count: int, levels: Floats, too_fast: int
) -> None:
    """Drop the end of segment `too_fast`, or else the vertex that is missed least.

    The value that made a recovery too fast is replaced in `y`, so that it bends no later fit.
    """
    if 0 <= too_fast < count - 2:
        i = vertices[too_fast + 1]
        y[i] = y[i - 1] + (y[i + 1] - y[i - 1]) * (x[i] - x[i - 1]) / (x[i + 1] - x[i - 1])
        remove(vertices, count, too_fast + 1)
        return
    last_level = levels[count - 1]
    if too_fast >= 0:
        y[-1] = last_level = y[-2]
    weakest, least = 1, math.inf
    for i in range(1, count - 1):
        first, last = vertices[i - 1], vertices[i + 1]
        years = x[last] - x[first]
        slope = ((last_level if i == count - 2 else levels[i + 1]) - levels[i - 1]) / years
        error = squared_error(x, y, first, last, levels[i - 1], slope) / years
        if error < least:
            weakest, least = i, error
    remove(vertices, count, weakest)


@kernel
def best_model(p_values: Floats, barred: Ints, most: int, proportion: float) -> int:
    """The vertex count of the fullest allowed model whose p-value is near the best; 0 if none.

    `p_values` and `barred` (negative if allowed) are indexed by vertex count, from 2 to `most`.
    """
    least = math.inf
    for count in range(2, most + 1):
        if barred[count] < 0:
            least = min(least, p_values[count])
    for count in range(most, 1, -1):
        if barred[count] < 0 and p_values[count] <= (2 - proportion) * least:
            return count
    return 0
