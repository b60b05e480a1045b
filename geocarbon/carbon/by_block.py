"""Carbon for cells, stands and groups of stands, with its standard errors, block by block.

There are two passes over the blocks. The first gives the sums that the old soil's baselines come
from, and the second each block's maps and its part of every unit's results. `CarbonTotals` adds
those parts up. The numbers depend on neither the blocks nor the workers.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from geocarbon import notes
from geocarbon.carbon import forest, harvest, kernel_calls, residual
from geocarbon.carbon.cells import CarbonCells, groups
from geocarbon.carbon.chain import Chain
from geocarbon.carbon.draws import Draws, Sampler
from geocarbon.carbon.forest import CarbonModel
from geocarbon.carbon.kernel_calls import DrawInputs
from geocarbon.carbon.old_soil import CLASS_VALUES, SITE_CLASSES, class_keys, class_weights
from geocarbon.carbon.residual import ResidualErrors
from geocarbon.carbon.results import LIVING_POOLS, yearly_columns
from geocarbon.carbon.uncertainty import UncertaintySection, sampler_for
from geocarbon.carbon.units import BlockUnits, CellShares, OpenSums, Units
from geocarbon.grid import Array, Floats, Ints

ROUNDING = 1e-6  # a smaller result is zero, however small its error
# Cells are worked on in chunks, which are halved until their stands' sums in all draws fit in this.
CHUNK_CELLS = 16_384
CHUNK_BYTES = 40_000_000
# Each model is drawn alone an eighth as often, but 32 times: all six cost less than the main run.
SHARE_DRAWS = (8, 32)
_AREA, _MAIN, _ALONE, _OPEN = "class area", "all drawn", "each alone", "open "
_UNIT_ERRORS = ("se", "common", "rest")


@dataclass(frozen=True)
class UnitResults:
    units: pd.DataFrame  # the stands, then the unions; empty where there is no area
    years: pd.DataFrame  # `unit`, `year` and the stock of each pool
    soil_state: Floats | None  # (stand, AWENH) at the last survey, in Mg C/ha
    facts: dict[str, Any]


@dataclass(frozen=True)
class BaselinePass:
    """The first pass: the means over all cells of a soil class, at best and in every draw."""

    model: CarbonModel
    sampler: Sampler | None
    draws: Mapping[str, Draws]
    jobs: Mapping[str, DrawInputs]

    @classmethod
    def of(cls, model: CarbonModel, uncertainty: UncertaintySection) -> "BaselinePass":
        sampler, draws, count = None, {}, uncertainty.draws
        if count:
            sampler = sampler_for(model, uncertainty)
            alone = min(count, max(count // SHARE_DRAWS[0], SHARE_DRAWS[1]))
            draws = {
                _MAIN: sampler.draw(count, sampler.included),
                _ALONE: sampler.each_alone(alone),
            }
        of_soil = draws if model.has_soil else {}
        jobs = {name: kernel_calls.class_job(model, drawn) for name, drawn in of_soil.items()}
        return cls(model, sampler, draws, jobs)

    def sums(self, cells: CarbonCells, stand_for: Floats | float = 1.0) -> dict[str, Array]:
        """One block's part, to be added to those of the others.

        In the draws each cell counts `stand_for` times, which is 0 outside a sample.
        """
        sums: dict[str, Array] = dict(forest.class_sums(self.model, cells))
        if not self.jobs:
            return sums
        assert cells.site_index is not None
        keys = class_keys(self.model.species, cells.species, cells.site_index)
        hectares = class_weights(cells.area_m2) / 1e4 * stand_for
        count = len(self.model.species) * len(SITE_CLASSES)
        sums[_AREA], sample = np.bincount(keys, hectares, count), np.flatnonzero(hectares)
        classes, column = np.unique(keys[sample], return_inverse=True)
        place = np.arange(len(sample)), column
        shares = sparse.csr_array((hectares[sample], place), (len(sample), len(classes)))
        for name, job in self.jobs.items():
            sums[name] = np.zeros((count, CLASS_VALUES, job.draws))
            if len(sample):
                sums[name][classes] = kernel_calls.run_task(job, cells.take(sample), shares).whole
        return sums

    def estimator(
        self, sums: Mapping[str, Array], oldest_age: float, within_stand: float | None
    ) -> tuple["Estimator", dict[str, Any]]:
        """The second pass, from the `sums` of all blocks; and what its errors rest on."""
        model, jobs, means = self.model, {}, None
        chain = forest.make_chain(model, sums, oldest_age)
        for name, drawn in self.draws.items():
            if chain:  # A class that the sample missed keeps its best estimate in every draw.
                keys, means = (
                    chain.classes.keys,
                    np.repeat(chain.class_means[..., None], len(drawn), 2),
                )
                area = sums[_AREA][keys, None, None]
                np.divide(sums[name][keys], area, out=means, where=area > 0)
            jobs[name] = kernel_calls.draw_job(model, chain, drawn, means)
        facts: dict[str, Any] = {"draws": 0, "error_shares": {}, "not_included": []}
        if not self.sampler:
            return Estimator(model, chain), facts
        facts |= {"draws": jobs[_MAIN].draws, "not_included": self.sampler.not_included}
        facts |= {"tree_equations": self.sampler.equation_errors, "residual": {}}
        estimator = Estimator(
            model,
            chain,
            jobs[_MAIN],
            jobs[_ALONE],
            self.sampler.included,
            mapped=model.recipe.names,
        )
        if (residuals := self.sampler.models.residuals) is None:
            notes.warn(
                "The saved models hold no residual figures, so the full standard errors and the "
                "significance marks are empty. Fit the models again to get them."
            )
            return estimator, facts
        common, facts["residual"] = residuals.common_shares(within_stand)
        errors = ResidualErrors(residuals, common, model.recipe)
        variants = kernel_calls.variant_job(model, chain)
        return replace(estimator, residual=errors, variants=variants), facts


@dataclass(frozen=True)
class Estimator:
    """The second pass. Without `draws` it gives no errors."""

    model: CarbonModel
    chain: Chain | None
    draws: DrawInputs | None = None
    each_alone: DrawInputs | None = None
    sources: tuple[str, ...] = ()
    residual: ResidualErrors | None = None
    variants: DrawInputs | None = None
    mapped: tuple[str, ...] = ()  # the results whose error is wanted for each cell

    def block(
        self,
        cells: CarbonCells,
        weights: sparse.csr_array,
        areas: sparse.csr_array,
        units: BlockUnits,
        cell_m2: float,
        stand_for: Floats | float = 1.0,
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        """A block's bands, and its part for `CarbonTotals`.

        `weights` is stands x cells in m2, and `areas` the m2 that they share. `stand_for` is as
        in `BaselinePass.sums`.
        """
        bands, part = self._best_estimate(cells, weights, units)
        if self.draws:
            errors, of_units = self._errors(self.draws, cells, weights, units)
            bands |= {f"{name}_se": band for name, band in zip(self.mapped, errors, strict=True)}
            cell_m2 = max(cell_m2, (self.model.models and self.model.models.plot_area_m2) or 0)
            mixed = residual.mixing(weights, areas, cell_m2)
            part |= of_units | {"mixed": mixed.data, "mixed stands": np.array(mixed.coords)}
            part[_ALONE] = self._whole_area_alone(cells, weights, units, stand_for)
        return bands, part

    def completed(
        self, sums: OpenSums, units: Ints, parts: Mapping[str, Floats]
    ) -> dict[str, Array]:
        """Add `parts` to `sums`, and give the units that are `complete`, with their errors.

        Those are (unit, result): the standard error and the residual variances.
        """
        complete = sums.add(units, parts)
        errors = {"se": _spread(self.model.recipe.matrix, parts["draws"])}
        errors |= self.residual.variances(parts) if self.residual else {}
        return {name: values[complete] for name, values in {"complete": units, **errors}.items()}

    def _best_estimate(
        self, cells: CarbonCells, weights: sparse.csr_array, units: BlockUnits
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        best, recipe = forest.best_estimate(self.model, self.chain, cells), self.model.recipe
        extrapolated = np.any([one["extrapolated"] for one in cells.predictions], axis=0)
        marks = harvest.shares(best.marks) | {"extrapolated_share": extrapolated}
        pools = (weights @ best.pools.reshape(len(cells), -1)).reshape(-1, *best.pools.shape[1:])
        pools[:, :, len(LIVING_POOLS) :] *= units.mineral[:, None, None]
        amounts = weights @ best.amounts.T * np.where(recipe.dead, units.mineral[:, None], 1)
        part = {"amounts": amounts, "pools": pools, "disturbance": best.disturbance}
        part |= {name: weights @ marked.astype(float) for name, marked in marks.items()}
        if best.soil_state is not None:
            part["soil"] = weights @ best.soil_state * units.mineral[:, None]
        return recipe.named(best.amounts) | {"extrapolated": extrapolated} | best.marks, part

    def _errors(
        self, job: DrawInputs, cells: CarbonCells, weights: sparse.csr_array, units: BlockUnits
    ) -> tuple[Array, dict[str, Array]]:
        """The cells' errors, those of the units inside the block, and the others' open sums."""
        recipe, by_cell = self.model.recipe, sparse.csc_array(weights)
        most_stands = max(CHUNK_BYTES // (4 * recipe.matrix.shape[1] * job.draws), 1)
        chunks = [part for zone in _by_zone(cells) for part in _halved(zone, by_cell, most_stands)]
        shares = [CellShares.of(by_cell[:, chunk].tocsr(), units) for chunk in chunks]
        sums = OpenSums(
            np.bincount(np.concatenate([one.units for one in shares])) + ~units.is_inside
        )
        of_cells = np.empty((len(self.mapped), len(cells)), np.float32)
        finished = []
        for chunk, share in zip(chunks, shares, strict=True):
            some = cells.take(chunk)
            drawn = kernel_calls.run_task(job, some, share.by_cell, self.mapped, np.float32)
            of_cells[:, chunk] = drawn.cell_errors
            parts = {"draws": share.unit_parts(drawn.deviations, recipe.dead)}
            if self.residual and self.variants:
                evaluate = partial(kernel_calls.evaluate_variants, self.variants, some)
                stratum = 0 if some.stratum is None else some.stratum
                parts |= self.residual.parts(evaluate, some.predictions, stratum, share)
            finished.append(self.completed(sums, share.units, parts))
        part = {name: np.concatenate([one[name] for one in finished]) for name in finished[0]}
        part["open"], held = sums.held()
        return of_cells, part | {_OPEN + name: values for name, values in held.items()}

    def _whole_area_alone(
        self,
        cells: CarbonCells,
        weights: sparse.csr_array,
        units: BlockUnits,
        stand_for: Floats | float,
    ) -> Floats:
        """(amount, draw): the block's part of the whole area, with each source drawn alone."""
        job, dead = self.each_alone, self.model.recipe.dead
        assert job
        of_stands = units.shares[[-1]].toarray()[0] / units.covered_m2
        shares = (np.array([of_stands, of_stands * units.mineral]) @ weights * stand_for).T
        shares = shares[:, : 1 + (units.mineral < 1).any()]
        sums = np.zeros((shares.shape[1], len(dead), job.draws))
        for zone in _by_zone(cells):
            if len(own := zone[shares[zone, 0] > 0]):
                by_cell = sparse.csr_array(shares[own])
                sums += kernel_calls.run_task(job, cells.take(own), by_cell).whole
        return np.where(dead[:, None], sums[-1], sums[0])


class CarbonTotals:
    """The results of all units, from the parts that `Estimator.block` gives."""

    def __init__(self, estimator: Estimator, units: Units) -> None:
        self._estimator, self._units = estimator, units
        self._open = OpenSums(units.block_counts)
        self._of_stands: dict[str, Floats] = {}
        self._of_area: dict[str, Floats] = {}
        self._errors: dict[str, Floats] = {}
        self._mixed: list[tuple[Floats, Ints]] = []

    def add(self, block: int, part: Mapping[str, Array]) -> None:
        stands, units = self._units.stands_by_block[block], self._units.by_block[block]
        for name, values in part.items():
            if name in ("amounts", "pools", "soil") or "_share" in name:
                if name not in self._of_stands:
                    kind = self._units.precision if name == "pools" else float
                    shape = self._units.stands, *values.shape[1:]
                    self._of_stands[name] = np.zeros(shape, kind)
                self._of_stands[name][stands] += values
            elif name in ("disturbance", _ALONE):
                self._of_area[name] = self._of_area.get(name, 0) + values
        if self._estimator.draws:
            self._mixed.append((part["mixed"], stands[part["mixed stands"]]))
            self._keep_errors(units[part["complete"]], part)
            held = {
                name.removeprefix(_OPEN): values.astype(float)
                for name, values in part.items()
                if name.startswith(_OPEN)
            }
            if held:
                errors = self._estimator.completed(self._open, units[part["open"]], held)
                self._keep_errors(errors["complete"], errors)

    def finish(self) -> UnitResults:
        model, units, sums = self._estimator.model, self._units, self._of_stands
        columns: dict[str, Any] = model.recipe.named(units.means(sums.pop("amounts")).T)
        facts: dict[str, Any] = {}
        if self._estimator.draws:
            columns, facts["error_shares"] = self._with_errors(columns), self._error_shares()
        self._errors.clear()
        self._mixed.clear()
        if self._estimator.chain:
            facts["spin_up"] = model.soil.spin_up
            facts["disturbance"] = forest.finish_disturbance(model, self._of_area["disturbance"])
        columns = {name: units.compact(values) for name, values in columns.items()}
        years = self._yearly_table(sums.pop("pools"))
        soil = units.means(sums.pop("soil"))[: units.stands] if "soil" in sums else None
        columns |= {name: units.compact(units.means(values)) for name, values in sums.items()}
        return UnitResults(pd.DataFrame(columns, copy=False), years, soil, facts)

    def _keep_errors(self, units: Ints, errors: Mapping[str, Floats]) -> None:
        for name in errors.keys() & set(_UNIT_ERRORS):
            if name not in self._errors:
                shape = errors[name].shape[1], len(self._units)
                self._errors[name] = np.full(shape, np.nan, self._units.precision)
            self._errors[name][:, units] = errors[name].T

    def _with_errors(self, means: Mapping[str, Floats]) -> dict[str, Any]:
        errors, count = self._errors, self._units.stands
        shared, stands = (
            np.concatenate(parts, axis=-1) for parts in zip(*self._mixed, strict=True)
        )
        mixed = sparse.csr_array((shared, tuple(stands)), (count, count))
        columns: dict[str, Any] = {}
        for row, (name, values) in enumerate(means.items()):
            variance: Any = np.nan
            if self._estimator.residual:
                common, rest = errors["common"][row], errors["rest"][row]
                variance = residual.residual_variance(self._units, common, rest, mixed, values)
            full = np.sqrt(errors["se"][row] ** 2 + variance)
            columns |= {name: values, f"{name}_se": errors["se"][row]}
            columns[f"{name}_se_full"] = self._units.compact(full)
            columns[f"{name}_sig"] = significant(values, full)
        return columns

    def _error_shares(self) -> dict[str, dict[str, float]]:
        """For each result of the whole area, each model's percentage of the summed errors."""
        recipe, sources = self._estimator.model.recipe, self._estimator.sources
        amounts = self._of_area[_ALONE]
        by_source = amounts.reshape(len(amounts), len(sources), -1).swapaxes(0, 1)
        errors = _spread(recipe.matrix, by_source - by_source[..., :1]).T
        # A spread below this share of the amounts behind a result is the kernel's rounding.
        errors[
            errors < ROUNDING * (np.abs(recipe.matrix) @ np.abs(amounts).mean(axis=1))[:, None]
        ] = 0
        return {
            name: dict(zip(sources, (100 * row / row.sum()).tolist(), strict=True))
            for name, row in zip(recipe.names, errors, strict=True)
            if row.any()
        }

    def _yearly_table(self, of_stands: Floats) -> pd.DataFrame:
        times, units = of_stands.shape[1], np.flatnonzero(self._units.covered_m2).astype(np.int32)
        means = np.empty((of_stands.shape[2], len(units) * times), of_stands.dtype)
        for pool, row in enumerate(means):
            row[:] = self._units.means(of_stands[:, :, pool])[units].ravel()
        del of_stands
        years = self._estimator.model.years[0] + np.arange(times)
        table = {"unit": np.repeat(units, times), "year": np.tile(years, len(units))}
        return pd.DataFrame(table | yearly_columns(means.T), copy=False)


def sample_chances(
    model: CarbonModel, species: Ints, site_index: Floats, cells: Floats, wanted: int | None
) -> Floats:
    """The share of each stand's `cells` that gives its soil class `wanted` cells in all."""
    keys = class_keys(model.species, species, site_index) if model.has_soil else species
    # In steps of two, so that a changed stand seldom changes the sample elsewhere.
    return np.minimum(2 ** np.ceil(np.log2((wanted or np.inf) / np.bincount(keys, cells)[keys])), 1)


def sample_weights(ix: Ints, iy: Ints, chance: Floats) -> Floats:
    """The number of cells that each stands for in an even sample: 1 / `chance`, or else 0."""
    # Roberts's sequence spreads any share of a grid evenly, and depends on a cell's place alone.
    return ((ix * 0.7548776662466927 + iy * 0.5698402909980532) % 1 < chance) / chance


def significant(values: Any, full_error: Any) -> pd.arrays.BooleanArray:
    """Whether each value differs from zero by two full standard errors; unknown without one."""
    differs = np.asarray(np.abs(values) > np.maximum(2 * full_error, ROUNDING))
    return pd.arrays.BooleanArray(differs, mask=np.asarray(np.isnan(full_error)))


def _spread(matrix: Floats, draws: Floats) -> Floats:
    """(unit, result): standard deviations, from the amounts' `draws` (unit, amount, draw).

    Those are deviations from the first draw. The result is exactly 0 where all draws agree.
    """
    products = np.empty((len(draws), matrix.shape[1], matrix.shape[1]))
    for unit, own in enumerate(draws):  # One unit at a time stays in the processor's cache.
        deviations = own.astype(float)
        total = deviations.sum(axis=1)
        products[unit] = deviations @ deviations.T - total[:, None] * total / own.shape[1]
    squares = np.vecdot(matrix @ products, matrix)
    # Where amounts cancel, what is left below this share of their squares is rounding.
    rounding = 1e-13 * np.diagonal(products, axis1=1, axis2=2) @ matrix.T**2
    return np.sqrt(np.where(squares <= rounding, 0, squares) / (draws.shape[2] - 1))


def _by_zone(cells: CarbonCells) -> list[Ints]:
    zone = np.zeros(len(cells), np.int64) if cells.zone is None else cells.zone
    return [which for _, which in groups(zone)]


def _halved(cells: Ints, weights: sparse.csc_array, most_stands: int) -> Iterator[Ints]:
    stands = len(np.unique(weights[:, cells].indices))
    if len(cells) > CHUNK_CELLS or (stands > most_stands and len(cells) > 1):
        for half in np.array_split(cells, 2):
            yield from _halved(half, weights, most_stands)
    else:
        yield cells
