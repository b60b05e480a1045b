"""Long runs of whole numbers as short text, which `page/packing.js` reads back.

Each number is stored as its difference from the one before, five bits to a letter, so outlines
and yearly stocks take a third of the room that they would as JSON.
"""

from itertools import pairwise

import numpy as np

from geocarbon.grid import Ints

_LETTERS = np.frombuffer(
    b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_", np.uint8
)
_BITS = 5
_MORE = 1 << _BITS


def pack(values: Ints, lengths: Ints) -> list[str]:
    """One text for each run of `lengths` rows of `values`. Columns are differenced apart."""
    edges = np.concatenate([[0], np.cumsum(lengths)])
    steps = np.diff(values, axis=0, prepend=values[:1])
    starts = edges[:-1][lengths > 0]
    steps[starts] = values[starts]
    text, ends = _letters(steps.ravel())
    return [text[start:end] for start, end in pairwise(ends[edges * values.shape[1]].tolist())]


def _letters(numbers: Ints) -> tuple[str, Ints]:
    """The text of all the numbers, and where each one starts, followed by where the last ends."""
    folded = np.where(numbers < 0, -2 * numbers - 1, 2 * numbers)
    widths = 1 + np.searchsorted(1 << np.arange(_BITS, 63, _BITS), folded, side="right")
    edges = np.concatenate([[0], np.cumsum(widths)])
    letters = np.empty(edges[-1], np.uint8)
    for place in range(widths.max(initial=0)):
        long = np.flatnonzero(widths > place)
        digit = (folded[long] >> _BITS * place) % _MORE
        letters[edges[long] + place] = _LETTERS[digit + _MORE * (widths[long] > place + 1)]
    return letters.tobytes().decode("ascii"), edges
