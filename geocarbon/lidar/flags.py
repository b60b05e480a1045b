"""Why a cell is unfit for a stand's mean. A cell's `flag` is the sum of these bits."""

import numpy as np

from geocarbon.grid import Array, Floats, Ints

SLIVER = 1
FEW_RETURNS = 2
FAR_FROM_GROUND = 4

# First returns per m2, below which a whole scan is too sparse for sound metrics.
SPARSE_PULSES_M2 = 0.5

NAMES = {
    SLIVER: "the scan covers only a sliver of the cell",
    FEW_RETURNS: "too few returns",
    FAR_FROM_GROUND: "no ground returns nearby",
}


def quality_flags(
    returns: Floats, cover: Floats, far_returns: Array, min_returns: int, min_cover: float
) -> Ints:
    """The flag of each cell or plot; `far_returns` counts those far from any ground return."""
    return (
        SLIVER * (cover < min_cover)
        + FEW_RETURNS * (returns < min_returns)
        + FAR_FROM_GROUND * (far_returns > returns / 2)
    ).astype(np.int64)
