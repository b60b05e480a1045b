"""The minimum size of a disturbance."""

import numpy as np
from scipy import ndimage

from geocarbon.grid import Array


def drop_small_patches(loss: Array, min_pixels: int) -> Array:
    """`loss` (year, magnitude, duration x rows x columns) without its small patches.

    A patch is pixels of one year that touch by a side or a corner. Within `min_pixels` - 1 of the
    edge of a part of a larger map, the result may differ from that of the whole map.
    """
    year = loss[0]
    small = np.zeros(year.shape, bool)
    for value in np.unique(year[year > 0]) if min_pixels > 1 else ():
        patches, _ = ndimage.label(year == value, np.ones((3, 3)))
        small |= (patches > 0) & (np.bincount(patches.ravel()) < min_pixels)[patches]
    return np.where(small, 0, loss)
