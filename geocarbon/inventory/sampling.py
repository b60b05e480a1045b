"""Errors of estimates from plots that were sampled in clusters, or visited twice."""

import numpy as np

from geocarbon.grid import Array, Floats, Ints

# A covariance clustered on fewer units than this is itself too uncertain to use.
FEWEST_CLUSTERS = 20


def codes(labels: Array) -> Ints:
    """A number from 0 for each distinct label, whatever the order of the rows."""
    return np.unique(labels.astype(str), return_inverse=True)[1]


def sampling_units(plot_id: Array, group: Array) -> Ints:
    """What was sampled as one: the groups if there are enough of them, else the plots."""
    groups = codes(group)
    return groups if groups.max() + 1 >= FEWEST_CLUSTERS else codes(plot_id)


def clustered_covariance(influence: Floats, units: Ints) -> Floats:
    """The covariance of estimates, from each row's pull on them as (rows, estimates)."""
    totals = np.zeros((units.max() + 1, influence.shape[1]))
    np.add.at(totals, units, influence)
    return totals.T @ totals * len(totals) / (len(totals) - 1)


def sample_mean(values: Floats, part: Ints, weights: Floats, units: Ints) -> tuple[float, float]:
    """The sum of each part's mean times its weight, and the standard error of that.

    A part is one stratum at one survey. On the models' residuals this gives the correction of the
    model-assisted estimator (Särndal, Swensson and Wretman 1992, chapter 6).
    """
    count = np.bincount(part, minlength=len(weights))
    means = np.bincount(part, values, len(weights)) / count
    influence = (values - means[part]) * (weights / count)[part]
    return float(weights @ means), clustered_covariance(influence[:, None], units).item() ** 0.5
