"""Metrics beyond the standard set: lidR's `stdmetrics_z`, and a user's own."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from geocarbon.errors import InputError
from geocarbon.grid import Array, Floats
from geocarbon.lidar.ordering import bucket_order

MetricFunction = Callable[[Floats], Mapping[str, float]]

_PERCENTILES = np.arange(5, 100, 5)
STDMETRICS_Z = (
    *("zmax", "zmean", "zsd", "zskew", "zkurt", "zentropy", "pzabovezmean", "pzabove2"),
    *(f"zq{percent}" for percent in _PERCENTILES),
    *(f"zpcum{tenth}" for tenth in range(1, 10)),
)


def stdmetrics_z(heights: Floats) -> dict[str, float]:
    """lidR's set (Roussel et al. 2020) from all the heights of one cell or plot, sorted."""
    heights = _as_lidr_reads(heights)
    count, top, mean = len(heights), heights[-1], heights.mean()
    deviations = heights - mean
    squares = deviations * deviations
    spread = squares.mean() if top > heights[0] else math.nan
    shape = (squares @ deviations / count / spread**1.5, squares @ squares / count / spread**2)
    deviation = math.sqrt(squares.sum() / (count - 1)) if count > 1 else math.nan
    above = 100 * (count - heights.searchsorted([mean, 2], side="right")) / count
    quantiles = np.interp(_PERCENTILES * (count - 1) / 100, np.arange(count), heights)
    values = (top, mean, deviation, *shape, _entropy(heights), *above, *quantiles)
    return dict(zip(STDMETRICS_Z, (*values, *_cumulative_percent(heights)), strict=True))


def _as_lidr_reads(heights: Floats) -> Floats:
    """Whole centimetres times 0.01: lidR has no margin for ties, so the last bit decides them."""
    centimetres = np.rint(heights * 100) * 0.01
    return centimetres if np.abs(centimetres - heights).max() < 1e-9 else heights


def _entropy(heights: Floats) -> float:
    if heights[-1] < 2 or heights[0] < 0:
        return math.nan
    layers = math.ceil(heights[-1])
    counts = np.diff(heights.searchsorted(np.arange(layers + 1)))
    shares = counts[counts > 0] / max(counts.sum(), 1)
    return -float(shares @ np.log(shares)) / math.log(layers)


def _cumulative_percent(heights: Floats) -> Floats:
    top = heights[-1]
    if top <= 0:
        return np.zeros(9)
    inner = heights[heights.searchsorted(0, side="right") : heights.searchsorted(top)]
    if not len(inner):
        return np.full(9, np.nan)
    return 100 * inner.searchsorted(np.arange(1, 10) * (top / 10)) / len(inner)


def apply_to_groups(
    function: MetricFunction, heights: Floats, groups: Array, count: int
) -> dict[str, Floats]:
    """What a function makes of each group's sorted heights; NaN for a group without any."""
    order, starts = bucket_order(groups + 1, count + 1)
    bands: dict[str, Floats] = {}
    for group in np.flatnonzero(np.diff(starts[1:])):
        own = np.sort(heights[order[starts[group + 1] : starts[group + 2]]])
        for name, value in _numbers(function(own)).items():
            if name not in bands:
                bands[name] = np.full(count, np.nan)
            bands[name][group] = value
    return bands


def _numbers(result: Mapping[str, float]) -> dict[str, float]:
    try:
        return {str(name): float(value) for name, value in result.items()}
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"The metric function gave {result!r:.60}. It must give a dict of single numbers, "
            "such as {'hsd': heights.std()}."
        ) from error
