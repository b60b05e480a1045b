"""The models' residual error in the mean of a stand, a group or the whole area.

Each independent cause of error moves every cell's predictions one standard deviation up and
down, and the chain turns that into a change of each result. Part of a cause is common to a
stand and does not average out over its cells; the rest differs from cell to cell.

Two more errors do not average out: the bias that the plots show in the biomass model, and the
value that a stand borrows from its neighbours through the cells on its boundary.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from geocarbon.carbon.results import ResultMatrix
from geocarbon.carbon.units import CellShares, Units
from geocarbon.grid import Array, Floats, Ints
from geocarbon.inventory import D_FLOOR_CM, H_FLOOR_M
from geocarbon.inventory.residuals import RESIDUAL_ORDER, Residuals

Evaluate = Callable[[Array], Array]
"""From predictions as (variant, survey, response, cell) to amounts as (variant, amount, cell)."""

_FLOORS = {"biomass": 0.0, "d": D_FLOOR_CM, "hdom": H_FLOOR_M, "h": H_FLOOR_M}


@dataclass(frozen=True)
class ResidualErrors:
    """The plots' residuals, with the share of each cause's variance that is common to a stand."""

    residuals: Residuals
    common: Floats
    results: ResultMatrix

    def parts(
        self,
        evaluate: Evaluate,
        predictions: Sequence[Mapping[str, Array]],
        stratum: Ints | int,
        shares: CellShares,
    ) -> dict[str, Floats]:
        """What some cells add to each unit: the shifts of its amounts, and a variance by result."""
        amounts = evaluate(self._variants(predictions, stratum)).transpose(2, 0, 1)
        effects = np.subtract(*np.split(amounts, 2, axis=1))  # (cell, cause, amount)
        effects *= 0.5
        of_stands = shares.by_cell.T @ effects.reshape(len(effects), -1)
        shifts = of_stands.reshape(-1, *effects.shape[1:]).swapaxes(1, 2)
        return {
            "shifts": shares.unit_parts(shifts, self.results.dead),
            "scattered": self._scattered(effects[:, : len(self.common)], shares),
        }

    def variances(self, sums: Mapping[str, Floats]) -> dict[str, Floats]:
        """Of complete units, by result: what a stand's cells have in common, and all the rest."""
        squares = (self.results.matrix @ sums["shifts"]) ** 2
        causes, signs = len(self.common), self.residuals.bias_factors()[0]
        biased = np.maximum(squares[:, :, causes:] @ signs, 0)
        return {"common": squares[:, :, :causes] @ self.common, "rest": sums["scattered"] + biased}

    def _variants(self, predictions: Sequence[Mapping[str, Array]], stratum: Ints | int) -> Array:
        """The predictions moved up by each cause and each bias, and then moved down."""
        residuals = self.residuals
        centre = np.array([[one[name] for name in RESIDUAL_ORDER] for one in predictions])
        spread = np.array(
            [residuals.spread(one, t, stratum).T for t, one in enumerate(predictions)]
        )
        biomass = np.zeros_like(centre)
        biomass[:, 0] = centre[:, 0]
        of_causes = spread * residuals.factors()[..., None]
        of_biases = biomass * residuals.bias_factors()[1][..., None, None]
        steps = np.concatenate([of_causes, of_biases])
        moved = np.empty((2, *steps.shape), np.float32)  # the precision of the compiled chain
        np.add(centre, steps, out=moved[0])
        np.subtract(centre, steps, out=moved[1])
        floors = np.array([_FLOORS[name] for name in RESIDUAL_ORDER], np.float32)[:, None]
        return np.maximum(moved, floors, out=moved).reshape(-1, *centre.shape)

    def _scattered(self, effects: Array, shares: CellShares) -> Floats:
        """The variance (unit, result) from the part of each cause that differs between cells."""
        matrix, dead = self.results.matrix.astype(effects.dtype), self.results.dead
        effects = effects * np.sqrt(1 - self.common).astype(effects.dtype)[:, None]
        weights = shares.of_units @ shares.of_stands

        def of_results(rows: Floats) -> Floats:
            return np.tensordot(effects, rows, (2, 1))

        def summed(squared_weights: sparse.csr_array, first: Floats, second: Floats) -> Floats:
            return np.asarray(squared_weights @ np.einsum("ckr,ckr->cr", first, second))

        if (shares.mineral == 1).all():
            shifts = of_results(matrix)
            return summed(weights.power(2), shifts, shifts)
        on_mineral = shares.of_units @ sparse.diags_array(shares.mineral) @ shares.of_stands
        of_trees, of_soil = of_results(matrix * ~dead), of_results(matrix * dead)
        return (
            summed(weights.power(2), of_trees, of_trees)
            + summed(2 * weights.multiply(on_mineral), of_trees, of_soil)
            + summed(on_mineral.power(2), of_soil, of_soil)
        )


def mixing(weights: sparse.csr_array, areas: sparse.csr_array, cell_m2: float) -> sparse.coo_array:
    """Stand x stand: the m2 of a stand's weights that stand for another's trees.

    `areas` are the m2 that stands and cells share. It adds up over blocks.
    """
    own = sparse.coo_array(weights)
    shared = areas[own.row, own.col] if own.nnz else own.data
    others = areas.sum(axis=0)[own.col] - shared
    # Where stands overlap, only the part of the cell outside a stand can be foreign to it.
    foreign = np.minimum(others, np.maximum(cell_m2 - shared, 0)) / cell_m2
    lent = own.data * foreign / np.maximum(others, 1e-9)
    return sparse.coo_array(sparse.csr_array((lent, (own.row, own.col)), own.shape) @ areas.T)


def residual_variance(
    units: Units, common: Floats, rest: Floats, mixed: sparse.csr_array, means: Floats
) -> Floats:
    """One result's variance in each unit, from its `variances`, the `mixing` and its means."""
    common, means = (np.nan_to_num(values[: units.stands]) for values in (common, means))
    borrowed = units.means(mixed @ means - mixed.sum(axis=1) * means)
    return np.concatenate([common, units.shares.power(2) @ common]) + rest + borrowed**2
