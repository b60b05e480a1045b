"""From the living trees of field plots, with or without heights, to values per hectare.

Näslund's (1936) curve, h = 1.3 + (d / (a + b d))^m, is fitted by species. A tree of a given
diameter is taller among thick neighbours, so the curve is scaled by a power of the plot's mean
diameter, and then calibrated to the plot's own measured trees.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from geocarbon.grid import Bools, Floats, Ints

BREAST_HEIGHT_M = 1.3
FEWEST_HEIGHTS = 5
FEWEST_HEIGHTS_A_SPECIES = 10
_FEWEST_PLOTS_FOR_SCALING = 10


def filled_heights(d_cm: Floats, h_m: Floats, species: Ints, plot: Ints) -> Floats:
    """`h_m` with its NaNs filled. A species with few heights takes the curve of all species."""
    measured = ~np.isnan(h_m)
    if measured.all():
        return h_m
    plot_d = np.sqrt(np.bincount(plot, d_cm**2)[plot] / np.bincount(plot)[plot])
    curve = np.empty(len(d_cm))
    rare = (np.bincount(species, measured) < FEWEST_HEIGHTS_A_SPECIES)[species]
    if rare.any():
        curve[rare] = _curve(d_cm, h_m, plot_d, measured)[rare]
    for kind in np.unique(species[~rare]):
        own = species == kind
        curve[own] = _curve(d_cm[own], h_m[own], plot_d[own], measured[own])
    level = _calibration(h_m / curve - 1, np.log(curve), plot)
    return np.where(measured, h_m, np.maximum(curve * (1 + level), BREAST_HEIGHT_M))


def _curve(d: Floats, h: Floats, plot_d: Floats, measured: Bools) -> Floats:
    """Every tree's height on the curve that fits the measured ones best."""
    seen = plot_d[measured]
    scaling = len(np.unique(seen)) >= _FEWEST_PLOTS_FOR_SCALING
    size = np.clip(plot_d, seen.min(), seen.max()) / np.median(seen) if scaling else np.ones(len(d))

    def height(parameters: Floats, m: int, which: Bools | slice) -> Floats:
        a, b, c = parameters
        return BREAST_HEIGHT_M + size[which] ** c * (d[which] / (a + b * d[which])) ** m

    fits = {
        m: scipy.optimize.least_squares(
            lambda parameters, m=m: height(parameters, m, measured) - h[measured],
            [1.5, 30 ** (-1 / m), 0.1],
            # The lowest b keeps the asymptote below 100 m where only thin trees were measured.
            bounds=([0, 100 ** (-1 / m), -0.01], [np.inf, np.inf, 1]),
        )
        for m in (2, 3)
    }
    best = min(fits, key=lambda m: fits[m].cost)
    return height(fits[best].x, best, slice(None))


def _calibration(misses: Floats, size: Floats, plot: Ints) -> Floats:
    """Each tree's expected relative miss: its plot's level, and its plot's trend with `size`."""
    known = ~np.isnan(misses)
    count = np.maximum(np.bincount(plot, known), 1)
    centred = size - (np.bincount(plot, size * known) / count)[plot]
    misses = np.nan_to_num(misses)
    mean = np.bincount(plot, misses) / count
    level = _shrunk_slopes(known.astype(float), misses, plot, fitted=1)
    trend = _shrunk_slopes(centred * known, (misses - mean[plot]) * known, plot, fitted=2)
    return level[plot] + trend[plot] * centred


def _shrunk_slopes(x: Floats, y: Floats, plot: Ints, *, fitted: int) -> Floats:
    """Each plot's slope of y on x through the origin, shrunk to 0 as far as it may be chance.

    `fitted` is the number of values that each plot's own trees have then determined.
    """
    xx, xy = np.bincount(plot, x * x), np.bincount(plot, x * y)
    sampled = xx > 1e-12
    explained = np.sum(xy[sampled] ** 2 / xx[sampled])
    spare = np.count_nonzero(x) - fitted * sampled.sum()
    if spare <= 0:
        return xy / (xx + 1)  # too few trees a plot to tell the plot's part from the tree's
    within = max(y @ y - explained, 0) / spare
    between = max(explained - sampled.sum() * within, 0) / max(xx.sum(), 1e-12)
    return xy * between / np.maximum(xx * between + within, 1e-300)


DOMINANT_STEMS_HA = 100


@dataclass(frozen=True)
class Tally:
    """A value per tree, NaN where unknown. `per_ha` is the trees a hectare that it stands for."""

    plot: Ints
    d_cm: Floats
    h_m: Floats
    per_ha: Floats
    volume_m3: Floats
    dry_kg: Floats


def basal_area_m2(d_cm: Floats) -> Floats:
    """The cross-section of a stem."""
    return np.pi * (d_cm / 200) ** 2


def summarise(trees: Tally, plots: int) -> dict[str, Floats]:
    """The values of each plot, in the units of `COLUMNS`.

    A plot without trees has zero amounts, and no diameters or heights.
    """

    def total(values: Floats | float) -> Floats:
        if np.isnan(values).all():
            return np.full(plots, np.nan)
        return np.bincount(trees.plot, trees.per_ha * values, plots).astype(float)

    def mean(values: Floats, weight: Floats | float = 1.0) -> Floats:
        stems = total(weight)
        return total(values * weight) / np.where(stems > 0, stems, np.nan)

    basal_area = basal_area_m2(trees.d_cm)
    return {
        "d": mean(trees.d_cm),
        "h": mean(trees.h_m),
        "hdom": mean(trees.h_m, _dominant(trees)),
        "biomass": total(trees.dry_kg) / 1000,
        "stems": total(1.0),
        "basal_area": total(basal_area),
        "volume": total(trees.volume_m3),
        "h_lorey": mean(trees.h_m, basal_area),
        "dq": np.sqrt(mean(trees.d_cm**2)),
    }


def species_mix(species: Ints, plot: Ints, weight: Floats, plots: int) -> dict[str, object]:
    """Each plot's leading species by `weight`, or -1; and each species' share of all plots."""
    known = species >= 0
    sums = np.zeros((plots, species.max(initial=0) + 1))
    np.add.at(sums, (plot[known], species[known]), weight[known])
    return {
        "plot_species": np.where(sums.any(axis=1), sums.argmax(axis=1), -1).tolist(),
        "species_shares": {at: own / sums.sum() for at, own in enumerate(sums.sum(axis=0)) if own},
    }


def _dominant(trees: Tally) -> Floats:
    """1 for the thickest trees that come nearest to 100 a hectare, at least one a plot; else 0."""
    order = np.lexsort((-trees.h_m, -trees.d_cm, trees.plot))
    plot, per_ha = trees.plot[order], trees.per_ha[order]
    before = np.cumsum(per_ha) - per_ha
    thicker = before - before[np.searchsorted(plot, plot)]
    dominant = np.empty(len(order))
    dominant[order] = (thicker == 0) | (thicker + per_ha / 2 < DOMINANT_STEMS_HA - 1e-6)
    return dominant
