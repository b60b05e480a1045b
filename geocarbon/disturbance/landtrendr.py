"""LandTrendr: a yearly series as a few straight segments, and the greatest loss among them.

Kennedy, Yang and Cohen 2010, Remote Sensing of Environment 114, 2897-2910.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geocarbon.compiled import kernel
from geocarbon.disturbance import fitting
from geocarbon.disturbance.vertices import cull_vertices, despike, find_vertices, spread
from geocarbon.grid import Array, Floats, Ints


class Settings(NamedTuple):
    """Earth Engine's parameters, with the values that the LT-GEE guide advises."""

    max_segments: int = 6
    spike_threshold: float = 0.9
    vertex_overshoot: int = 3
    recovery_threshold: float = 0.25
    p_value: float = 0.05
    best_model_proportion: float = 0.75
    min_observations: int = 6


@dataclass(frozen=True)
class Segments:
    """The `years` and fitted `values` of the vertices (pixels x vertices, padded with NaN).

    A pixel with too few observations has none.
    """

    years: Floats
    values: Floats


def segment(years: Array, index: Array, settings: Settings) -> Segments:
    """Fit each row of `index` (pixels x `years`, NaN in gaps), in which a loss is a fall."""
    shape = (len(index), settings.max_segments + 1)
    found = Segments(np.full(shape, np.nan), np.full(shape, np.nan))
    # One set of types, so that the kernels are compiled once.
    typed = Settings._make(type(a)(b) for a, b in zip(Settings(), settings, strict=True))
    series = np.require(index, np.float32, ["C", "W"])
    _segment_all(np.array(years, np.float64), series, typed, found.years, found.values)
    return found


def greatest_loss(
    segments: Segments, period: tuple[int, int], min_magnitude: float, max_duration: float = np.inf
) -> Floats:
    """Year, magnitude and duration (3 x pixels) of the greatest fall that begins in `period`.

    The year is the one after the segment's first vertex. All three are 0 where there is no such
    fall, and NaN where the pixel has no fit.
    """
    year = segments.years[:, :-1] + 1
    magnitude, duration = -np.diff(segments.values), np.diff(segments.years)
    counts = (year >= period[0]) & (year <= period[1]) & (duration <= max_duration)
    # Single-precision input must not put a fall of just the minimum below it.
    counts &= (magnitude > 0) & (magnitude >= min_magnitude * (1 - 1e-6))
    pixels, greatest = np.arange(len(year)), np.where(counts, magnitude, 0).argmax(axis=1)
    loss = np.array([values[pixels, greatest] for values in (year, magnitude, duration)])
    loss[:, ~counts[pixels, greatest]] = 0
    loss[:, np.isnan(year[:, 0])] = np.nan
    return loss


@kernel
def _segment_all(
    years: Floats, index: Array, settings: Settings, out_years: Floats, out_values: Floats
) -> None:
    most = settings.max_segments + 1
    room = most + settings.vertex_overshoot
    all_x, all_y = np.empty(len(years)), np.empty(len(years))
    candidates, ints, floats = (
        np.empty(room, np.int64),
        np.empty(room + 1, np.int64),
        np.empty(room),
    )
    # Row k of these describes the model with k vertices.
    vertices, levels = np.empty((most + 1, most), np.int64), np.empty((most + 1, most))
    p_values = np.empty(most + 1)
    for pixel in range(len(index)):
        n = 0
        for i in range(len(years)):
            if np.isfinite(index[pixel, i]):
                all_x[n], all_y[n] = years[i], -index[pixel, i]
                n += 1
        if n < settings.min_observations:
            continue
        x, y = all_x[:n], all_y[:n]
        despike(y, settings.spike_threshold)
        count = 0
        if spread(y, n) > 0:
            count = find_vertices(x, y, candidates, ints, floats)
            count = cull_vertices(x, y, candidates, count, most)
            for i in range(count):
                vertices[count, i] = candidates[i]
            count = _choose(x, y, count, settings, vertices, levels, p_values, ints, floats)
        for i in range(count):
            out_years[pixel, i], out_values[pixel, i] = x[vertices[count, i]], -levels[count, i]
        if count == 0:
            out_years[pixel, 0], out_years[pixel, 1] = x[0], x[-1]
            out_values[pixel, 0] = out_values[pixel, 1] = -y.sum() / n


@kernel
def _choose(
    x: Floats,
    y: Floats,
    most: int,
    settings: Settings,
    vertices: Ints,
    levels: Floats,
    p_values: Floats,
    too_fast: Ints,
    scratch: Floats,
) -> int:
    """Fit every model from `most` vertices down. Gives the best one's count, or 0 if none holds."""
    for jointly in range(2):
        for count in range(most, 1, -1):
            turns, level = vertices[count], levels[count]
            if jointly:
                fitting.fit_jointly(x, y, turns, count, level, scratch)
            else:
                fitting.fit_in_order(x, y, turns, count, level)
            p_values[count] = fitting.p_value(x, y, turns, count, level)
            limit = settings.recovery_threshold
            too_fast[count] = fitting.too_fast_recovery(x, turns, count, level, limit)
            if count > 2:
                fewer = vertices[count - 1]
                for i in range(count):
                    fewer[i] = turns[i]
                fitting.simplify(x, y, fewer, count, level, -1 if jointly else too_fast[count])
        best = fitting.best_model(p_values, too_fast, most, settings.best_model_proportion)
        if best and p_values[best] <= settings.p_value:
            return best
    return 0
