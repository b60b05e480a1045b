"""One area-based model: a plot value as a linear function of laser metrics."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from geocarbon.grid import Array, Bools, Floats

TIME = "T"
CANOPY_DENSITY = "d1"
STANDARD_PREDICTORS = (
    *(f"h{percent}" for percent in range(10, 100, 10)),
    "hmean",
    *(f"d{slice_}" for slice_ in range(1, 11)),
)
# How far beyond the plots' range a predictor is believed, as a share of that range.
RANGE_MARGIN = 0.1

Metrics = Mapping[str, Array]


@dataclass(frozen=True)
class Accuracy:
    """How well a model does, with errors in the response's own unit.

    `loo` leaves one plot out and keeps the predictors. `cv` holds out whole plots or groups and
    selects the predictors again each time, so it is the honest figure.
    """

    n: int
    plots: int
    mean: float
    adjusted_r2: float
    max_vif: float
    rmse: float
    loo_rmse: float
    cv_rmse: float
    cv_bias: float
    cv_r2: float
    cv_folds: int

    @property
    def poor(self) -> bool:
        """Whether the model misses more than half of the variation between new plots."""
        return not self.cv_r2 >= 0.5


@dataclass(frozen=True)
class Pairs:
    """The fitted rows: what was observed, and what was predicted while they were held out."""

    plot_id: Array
    t: Floats
    observed: Floats
    predicted: Floats


@dataclass(frozen=True)
class Model:
    """`response`, or its logarithm, is `coefficients[0]` plus the rest times the `predictors`.

    `s2` is the residual variance on that scale, and `ranges` the plots' lowest and highest value
    of each metric. With `lowest_d1`, the prediction falls to zero with the canopy density.
    """

    response: str
    predictors: tuple[str, ...]
    coefficients: Floats
    covariance: Floats | None
    log: bool
    s2: float
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    lowest_d1: float | None = None
    accuracy: Accuracy | None = None
    pairs: Pairs | None = None
    plot_area_m2: float | None = None

    @property
    def metrics(self) -> tuple[str, ...]:
        """The names of everything that `predict` reads."""
        names = [name for name in self.predictors if name != TIME]
        return tuple(dict.fromkeys([*names, CANOPY_DENSITY] if self.lowest_d1 else names))

    @property
    def equation(self) -> str:
        """The model as a line of text."""
        terms = "".join(
            f" {'-' if value < 0 else '+'} {abs(value):.4g} {name}"
            for name, value in zip(self.predictors, self.coefficients[1:], strict=True)
        )
        return f"{'ln ' if self.log else ''}{self.response} = {self.coefficients[0]:.4g}{terms}"

    def design(self, metrics: Metrics, t: Array | float = 0) -> tuple[Floats, Bools]:
        """A row of regressors per cell, and whether any metric had to be held at its limit."""
        cells = len(next(iter(metrics.values())))
        design = np.ones((cells, len(self.coefficients)))
        extrapolated = np.zeros(cells, bool)
        for column, name in enumerate(self.predictors, start=1):
            values = design[:, column]
            values[:] = t if name == TIME else metrics[name]
            if name in self.ranges:
                low, high = self.ranges[name]
                margin = RANGE_MARGIN * (high - low)
                extrapolated |= (values < low - margin) | (values > high + margin)
                np.clip(values, low - margin, high + margin, out=values)
        return design, extrapolated

    def canopy_scale(self, metrics: Metrics) -> Floats:
        """One, or less where the canopy is thinner than on any plot; zero without canopy."""
        if not self.lowest_d1:
            return np.ones(len(next(iter(metrics.values()))))
        return np.minimum(np.asarray(metrics[CANOPY_DENSITY], float) / self.lowest_d1, 1.0)

    def predict(self, metrics: Metrics, t: Array | float = 0) -> tuple[Floats, Bools]:
        """The response in its own unit, and whether it is extrapolated. `t` is 0 or 1."""
        design, extrapolated = self.design(metrics, t)
        linear = design @ self.coefficients
        values = np.exp(linear + self.s2 / 2) if self.log else linear
        return values * self.canopy_scale(metrics), extrapolated

    def with_times(self, first: int, second: int) -> Model:
        """The same model, with T = 0 and 1 standing for what were T = `first` and `second`."""
        if TIME not in self.predictors:
            return self
        column = 1 + self.predictors.index(TIME)
        change = np.eye(len(self.coefficients))
        change[[0, column], column] = first, second - first
        covariance = None if self.covariance is None else change @ self.covariance @ change.T
        return replace(self, coefficients=change @ self.coefficients, covariance=covariance)

    def to_dict(self) -> dict[str, Any]:
        """The model as it is stored, with its accuracy beside the coefficients."""
        stored = {"equation": self.equation, **asdict(self)}
        del stored["accuracy"], stored["pairs"]
        if self.accuracy:
            stored |= {**asdict(self.accuracy), "poor": self.accuracy.poor}
        return stored | ({"pairs": asdict(self.pairs)} if self.pairs else {})
