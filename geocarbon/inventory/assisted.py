"""Means of the whole area from a sample of plots (Särndal et al. 1992, chapters 4 and 6).

Applied to the models' residuals, this gives the correction that makes the map's mean nearly
unbiased however wrong the models are, provided the plots were placed without regard to the forest.
"""

import numpy as np

from geocarbon.grid import Array, Floats, Ints


def sample_mean(values: Floats, part: Ints, weights: Floats, group: Array) -> tuple[float, float]:
    """The sum of each part's mean times its weight, and the standard error of that.

    A part is one stratum at one survey. Rows of one `group`, such as the visits to a cluster of
    plots, were sampled together, so their errors may add up or cancel.
    """
    count = np.bincount(part, minlength=len(weights))
    means = np.bincount(part, values, len(weights)) / count
    cluster = np.unique(group.astype(str), return_inverse=True)[1]
    totals = np.bincount(cluster, (values - means[part]) * (weights / count)[part])
    variance = totals @ totals * len(totals) / (len(totals) - 1)
    return float(weights @ means), float(np.sqrt(variance))
