"""Forest told from open land, water and buildings, on the arrays of one window.

A fresh clear-cut must stay forest. With surveys some years apart, land is open if it is bare in
all of them. One survey shows a clear-cut as bare too, though seldom wholly, as some trees and
bushes are left. There, bare land is open only if its ground is as smooth as a field or a bog, or
if it is wider than clear-cuts are.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy

from geocarbon.grid import Bools, Floats

LEAST_SPAN_YEARS = 5  # a clear-cut may well stay bare for less
REACH_M = 520.0  # how far the cells lie that can decide about a cell
_BARE_DENSITY, _BARE_HEIGHT_M = 0.003, 0.5
_NARROWEST_M, _NARROWEST_FIELD_M, _WIDEST_CLEAR_CUT_M = 45.0, 75.0, 300.0
_SMOOTH_M = 0.1  # between a cell's ground and the mean of its four neighbours'
_SPREAD_M = 210.0
_WATER_SHARE, _BUILT_SHARE = 0.4, 0.15
_LARGEST_FILLED_HOLE_M2 = 1000.0


def is_bare(heights: Sequence[Floats], densities: Sequence[Floats]) -> Bools:
    """Whether no survey has a tree in the cell. Densities are shares from 0 to 1."""
    if densities:
        return np.asarray(np.fmax.reduce(densities) <= _BARE_DENSITY)
    return np.asarray(np.fmax.reduce(heights) <= _BARE_HEIGHT_M)


def open_land(bare: Bools, bands: Mapping[str, Floats], span_years: int, cell_m: float) -> Bools:
    """The cells that are not forest. `bands` may hold `water`, `built` and `elevation`."""

    def cells(metres: float) -> int:
        return max(round(metres / cell_m), 2)

    def wider_than(metres: float, land: Bools) -> Bools:
        return np.asarray(scipy.ndimage.grey_opening(land, size=cells(metres), mode="constant"))

    if span_years >= LEAST_SPAN_YEARS:
        sure = wider_than(_NARROWEST_M, bare)
    else:
        sure = wider_than(_WIDEST_CLEAR_CUT_M, bare)
        if "elevation" in bands:
            rough = np.abs(scipy.ndimage.laplace(bands["elevation"], mode="nearest")) / 4
            side = cells(_NARROWEST_FIELD_M)
            is_smooth = scipy.ndimage.uniform_filter(1.0 * (rough < _SMOOTH_M), side) > 0.51
            sure |= is_smooth & scipy.ndimage.minimum_filter(bare, side, mode="constant")
    is_open = scipy.ndimage.binary_dilation(sure, iterations=cells(_SPREAD_M), mask=bare)
    for name, share in (("water", _WATER_SHARE), ("built", _BUILT_SHARE)):
        if name in bands:  # the middle of a pond or a roof may have no returns left
            covered = bands[name] > share
            is_open |= scipy.ndimage.binary_dilation(covered, mask=np.isnan(bands[name]))
    return np.asarray(is_open)


def without_pinholes(has_value: Bools, cell_m: float) -> Bools:
    """A few cells without a value inside the forest belong to it."""
    holes = scipy.ndimage.label(~has_value, np.ones((3, 3)))[0]
    is_small = np.bincount(holes.ravel()) * cell_m**2 <= _LARGEST_FILLED_HOLE_M2
    return np.asarray(has_value | is_small[holes])
