"""Thinning to a pulse density, by lots that depend on neither tiling nor order."""

import numpy as np

from geocarbon.compiled import kernel
from geocarbon.grid import Array, Bools, Floats
from geocarbon.lidar.lattice import PULSE_SHIFT, TAG, Points, X, Y, Z, is_first_return, mixed

SQUARE_PIXELS = 16


def kept_by_thinning(points: Points, squares: Array, area_m2: Floats, density: float) -> Bools:
    """Which returns stay, for about `density` pulses per m2 in each square that has more.

    `squares` has the square of each return (-1: none), and `area_m2` what is scanned of each.
    The returns of a pulse stay or go together where GPS times tell the pulses apart.
    """
    first = is_first_return(points) & (squares >= 0)
    pulses = np.bincount(squares[first], minlength=len(area_m2))
    chance = density * area_m2 / np.maximum(pulses, 1)
    times = np.sort(points[first, TAG] >> PULSE_SHIFT)
    times_differ = np.count_nonzero(np.diff(times)) > len(times) / 5
    return _lots(points, bool(times_differ)) < chance[squares]


@kernel
def _lots(points: Points, by_time: bool) -> Floats:
    lots = np.empty(len(points))
    for i in range(len(points)):
        pulse = points[i, TAG] >> PULSE_SHIFT
        if by_time and pulse:
            lots[i] = mixed(pulse, 1) / 2**31
        else:
            lots[i] = mixed(points[i, X] << 32 | points[i, Y], points[i, Z]) / 2**31
    return lots
