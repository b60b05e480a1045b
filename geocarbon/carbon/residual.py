"""The models' residual error in the mean of a stand, a group or the whole area.

Each independent cause of error moves every cell's predictions one standard deviation up and
down, and the chain turns that into a change of each result. Part of a cause is common to a
stand and does not average out over its cells; the rest differs from cell to cell.

Two more errors do not average out: the bias that the plots show in the biomass model, and the
value that a stand borrows from its neighbours through the cells on its boundary.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from geocarbon import notes, progress
from geocarbon.grid import Array, Floats, Ints
from geocarbon.inventory import D_FLOOR_CM, H_FLOOR_M, ModelSet
from geocarbon.inventory.residuals import (
    DEFAULT_WITHIN_STAND,
    FEWEST_PAIRS,
    RESIDUAL_ORDER,
    Residuals,
)

Predictions = Sequence[Mapping[str, Array]]
Evaluate = Callable[[slice, Predictions], Mapping[str, Floats]]

_CHUNK_CELLS = 20_000
_FLOORS = {"biomass": 0.0, "d": D_FLOOR_CM, "hdom": H_FLOOR_M, "h": H_FLOOR_M}


class _Sums(NamedTuple):
    """Sums over cells, weighted by area, with the results on the last axis."""

    results: Floats  # by stand
    common: Floats  # by cause and stand: the effect of the part that a stand's cells share
    bias: Floats  # by cause and stand: the effect of what all cells share
    scattered: Floats  # by unit: the variance from what differs between cells


def residual_variance(
    evaluate: Evaluate,
    predictions: Predictions,
    models: ModelSet,
    stratum: Ints | None,
    weights: sparse.csr_array,
    unions: sparse.csr_array,
    *,
    within_stand: float | None = None,
) -> tuple[dict[str, Floats], dict[str, Any]]:
    """The variance of each result for the stands and then the unions, and what it rests on.

    `evaluate` gives the results of some cells from their predictions, one mapping per survey.
    `weights` is stands x cells in m2, and `unions` marks the stands of each group.
    """
    units = sparse.vstack([sparse.eye_array(weights.shape[0]), unions], format="csr")
    names = list(evaluate(slice(0, 1), _cells_of(predictions, slice(0, 1))))
    residuals = models.residuals
    if residuals is None:
        notes.warn(
            "The saved models hold no residual figures, so the full standard errors and the "
            "significance marks are empty. Fit the models again to get them."
        )
        return {name: np.full(units.shape[0], np.nan) for name in names}, {}

    common, facts = _common_shares(residuals, len(predictions), within_stand)
    by_cell = sparse.csc_array(weights)
    sums: Any = [0.0] * len(_Sums._fields)
    for cells in _chunks(weights.shape[1]):
        own, strata = _cells_of(predictions, cells), 0 if stratum is None else stratum[cells]
        chunk = _sums(
            partial(evaluate, cells), own, residuals, strata, common, by_cell[:, cells], units
        )
        sums = _Sums(*map(np.add, sums, chunk))

    signs = residuals.bias_factors()[0]
    biased = sum(sign * (units @ shift) ** 2 for sign, shift in zip(signs, sums.bias, strict=True))
    borrowed = units @ _borrowed(weights, sums.results, models.plot_area_m2 or 0.0)
    squares = units @ (sums.common**2).sum(axis=0) + sums.scattered
    squares += np.maximum(biased, 0) + borrowed**2
    unit_area = units @ weights.sum(axis=1)
    variance = squares / np.where(unit_area > 0, unit_area, np.nan)[:, None] ** 2
    return dict(zip(names, variance.T, strict=True)), facts


def _chunks(count: int) -> Iterator[slice]:
    starts = range(0, count, _CHUNK_CELLS)
    with progress.stage("Residual errors", len(starts)) as advance:
        for start in starts:
            yield slice(start, min(start + _CHUNK_CELLS, count))
            advance(1)


def _sums(
    evaluate: Callable[[Predictions], Mapping[str, Floats]],
    predictions: Predictions,
    residuals: Residuals,
    stratum: Ints | int,
    common: Floats,
    area: sparse.csc_array,
    units: sparse.csr_array,
) -> _Sums:
    def effect(steps: Floats) -> Floats:
        up, down = (_stacked(evaluate(_moved(predictions, steps, sign))) for sign in (1, -1))
        return (up - down) / 2

    spread = np.array([residuals.spread(one, t, stratum) for t, one in enumerate(predictions)])
    shifts, cell_variance = [], 0.0
    for factor, share in zip(residuals.factors(), common, strict=True):
        shift = effect(spread * factor[:, None])
        shifts.append(np.sqrt(share) * (area @ shift))
        cell_variance = cell_variance + (1 - share) * shift**2

    biomass = np.zeros_like(spread)
    biomass[:, :, 0] = [one["biomass"] for one in predictions]
    bias = [area @ effect(biomass * share[:, None, None]) for share in residuals.bias_factors()[1]]
    scattered = (units @ area).power(2) @ cell_variance
    return _Sums(
        area @ _stacked(evaluate(predictions)), np.array(shifts), np.array(bias), scattered
    )


def _common_shares(
    residuals: Residuals, surveys: int, given: float | None
) -> tuple[Floats, dict[str, Any]]:
    """The share of each cause's variance that is common to a stand, and where it came from."""
    if given is not None:
        source, (stock, change) = "project file", (given, given)
    elif residuals.within_stand:
        source, (stock, change) = "plots", residuals.within_stand
    else:
        source, (stock, change) = "default", DEFAULT_WITHIN_STAND
        notes.assume(
            "Too few stands hold several plots to tell how alike the models' errors are within a "
            f"stand. The full standard errors use a correlation of {stock} for stocks and {change} "
            "for changes; set `within_stand` under [uncertainty] to use another."
        )
    if surveys == 2 and residuals.remeasured_plots < FEWEST_PAIRS:
        notes.assume(
            f"Fewer than {FEWEST_PAIRS} plots were measured in both surveys, so the models' errors "
            "in the two are taken as unrelated. The full standard errors of change are then "
            "likely too large."
        )
        change = stock  # the difference of two unrelated errors is as alike as each of them
    count = len(RESIDUAL_ORDER)
    facts = {
        "within_stand_source": source,
        "within_stand_stock": stock,
        "within_stand_change": change if surveys == 2 else None,
        "between_surveys": residuals.correlation[0, count] if surveys == 2 else None,
        "remeasured_plots": residuals.remeasured_plots,
        "shared_stands": residuals.shared_stands,
        "biomass_bias": residuals.bias.tolist(),
    }
    return np.repeat([change, stock][-surveys:], count), facts


def _borrowed(weights: sparse.csr_array, totals: Floats, cell_area_m2: float) -> Floats:
    """What each stand's total gains because its boundary cells also hold other stands' trees."""
    area = weights.sum(axis=1)
    means = totals / np.where(area > 0, area, 1)[:, None]
    shared = sparse.coo_array(weights)
    mapped = weights.sum(axis=0)[shared.col]
    others = mapped - shared.data
    # Where stands overlap, only the part of the cell outside a stand can be foreign to it.
    cell = max(cell_area_m2, shared.data.max(initial=0))
    foreign = np.minimum(others, cell - shared.data) / cell
    lent = shared.data * foreign / np.maximum(others, 1e-9)
    mixing = sparse.csr_array((lent, (shared.row, shared.col)), weights.shape) @ weights.T
    return mixing @ means - mixing.sum(axis=1)[:, None] * means


def _moved(predictions: Predictions, steps: Floats, sign: int) -> Predictions:
    """The predictions after `steps`, which are (surveys, cells, responses)."""
    moved = [dict(survey) for survey in predictions]
    for survey, step in zip(moved, steps, strict=True):
        for name, size in zip(RESIDUAL_ORDER, step.T, strict=True):
            survey[name] = np.maximum(survey[name] + sign * size, _FLOORS[name])
    return moved


def _cells_of(predictions: Predictions, cells: slice) -> Predictions:
    return [{name: values[cells] for name, values in survey.items()} for survey in predictions]


def _stacked(results: Mapping[str, Floats]) -> Floats:
    return np.column_stack(list(results.values()))
