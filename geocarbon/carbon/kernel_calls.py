"""The compiled chain on some cells of one climate zone. A job holds all else that it needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from geocarbon.carbon import layout, results
from geocarbon.carbon.cells import REPLACED_AGES, CarbonCells, Sites, groups
from geocarbon.carbon.chain import Chain, falling_shares
from geocarbon.carbon.draws import Draws, Sampler
from geocarbon.carbon.forest import CarbonModel, positions
from geocarbon.carbon.history import KNOTS, knot_weights
from geocarbon.carbon.kernel import DrawnStand, run_draws
from geocarbon.carbon.kernel_soil import FATES, OLD_ROWS
from geocarbon.carbon.lanes import LANES
from geocarbon.carbon.layout import SoilArrays, aligned, in_blocks, single
from geocarbon.carbon.old_soil import CLASS_VALUES, SPIN_UPS, class_keys, spin_ups
from geocarbon.grid import Array, Floats, Ints
from geocarbon.inventory.model_set import RESPONSES
from geocarbon.inventory.residuals import RESIDUAL_ORDER
from geocarbon.soil.responses import PARTS, responses
from geocarbon.species.catalogue import COMPONENTS

_LEAST_SHARE = 1e-9  # of the largest share in the same unit


@dataclass(frozen=True)
class DrawInputs:
    """What all tasks share."""

    model: CarbonModel
    trees: layout.TreeArrays
    draws: int
    class_values: bool = False
    class_keys: Ints | None = None
    soils: Sequence[SoilArrays] = ()  # by zone; `left` is by year of fall, which is smaller


def class_job(model: CarbonModel, draws: Draws) -> DrawInputs:
    """A job whose amounts are the `CLASS_VALUES` that the old soil's baselines need."""
    return replace(draw_job(model, None, draws, None), class_values=True)


def draw_job(
    model: CarbonModel, chain: Chain | None, draws: Draws, class_means: Floats | None
) -> DrawInputs:
    """The whole chain in every draw; `class_means` (class, value, draw) come from `class_job`."""
    assert model.models is not None
    job = DrawInputs(model, layout.trees_of(model.models, model.species, draws), len(draws))
    if chain is None or class_means is None:
        return job
    soils = _zone_soils(model, chain, draws.yasso, class_means)
    return replace(job, class_keys=chain.classes.keys, soils=soils)


def variant_job(model: CarbonModel, chain: Chain | None) -> DrawInputs:
    """A job for `evaluate_variants`: every parameter and baseline at its best estimate."""
    assert model.models is not None
    estimates = Sampler(model.models, model.species, model.soil.yasso, None, seed=0).draw(1, ())
    return draw_job(model, chain, estimates, chain.class_means[..., None] if chain else None)


def _zone_soils(model: CarbonModel, chain: Chain, yasso: Floats, means: Floats) -> list[SoilArrays]:
    litter, years, drawn = chain.litter, model.years, type(model.soil.yasso)(yasso)
    ends = [year - years[0] for year in years[1:]]
    soil = responses(drawn, model.climates, (years[0], years[-1]), litter.diameters_cm, ends)
    starts, loss = spin_ups(chain.classes, means, litter, soil), soil.decay - PARTS
    start = np.concatenate([starts.start, starts.deadwood[[chain.spin_up]]])
    inputs = np.einsum("snkec,scdp->snkedpc", falling_shares(litter), litter.carbon)

    ground = np.zeros((len(loss), len(yasso), len(ends), len(results.OF_PERIOD)))
    new = np.einsum("zdrtyop,dp->zrto", soil.left, litter.ground)
    old = np.einsum("zdrtoi,zdrip,dp->zrto", loss, soil.steady, litter.ground)
    ground[..., [results.LITTER, results.HUMUS]] = new
    ground[..., [results.OLD_LITTER, results.OLD_HUMUS]] = old
    ground[..., results.OLD_OTHERWISE] = old.sum(axis=-1)

    def readings(table: Floats) -> Floats:
        return table.reshape(*table.shape[:-3], -1, table.shape[-1])

    return [
        SoilArrays(
            inputs,
            in_blocks(readings(np.moveaxis(soil.left[zone], 3, 0)), draw_axis=2),
            in_blocks(readings(loss[zone]), draw_axis=1),
            in_blocks(soil.carry[zone], draw_axis=1),
            in_blocks(soil.gain[zone], draw_axis=1),
            in_blocks(start[:, zone], draw_axis=3),
            in_blocks(starts.mortality, draw_axis=2),
            chain.classes.rises,
            in_blocks(ground[zone]),
            starts.thinning,
        )
        for zone in range(len(loss))
    ]


class DrawnSums(NamedTuple):
    """The amounts of some units in every draw, and the standard errors of their cells."""

    first: Floats  # (unit, amount) in the first draw
    deviations: Array  # (unit, amount, draw) from that
    cell_errors: Array  # (result, cell)

    @property
    def whole(self) -> Floats:
        """(unit, amount, draw)."""
        return self.first[..., None] + self.deviations


def run_task(
    job: DrawInputs,
    cells: CarbonCells,
    shares: sparse.csr_array,
    mapped: Sequence[str] = (),
    precision: type = np.float64,
) -> DrawnSums:
    """Sums by `shares` (cells x units), and each cell's errors of the `mapped` results."""
    recipe = job.model.recipe
    amounts = summed = CLASS_VALUES if job.class_values else recipe.matrix.shape[1]
    if cells.flight_year is None and not job.class_values:  # those amounts are zero
        summed -= len(job.model.periods) * len(results.OF_FLIGHTS)
    wanted = recipe.matrix[[recipe.names.index(name) for name in mapped], :summed]
    distinct, row = np.unique(wanted, axis=0, return_inverse=True)
    each = _cell_outputs(distinct, len(cells), summed)
    order = _sharing_tables(job, cells, np.append(shares.indices, 0)[shares.indptr[:-1]])
    # Rows that lie a power of two apart would drive each other out of the processor's cache.
    units, blocks, shares = shares.shape[1], len(job.trees.coefficients) | 1, shares[order]
    sums, first = aligned((units, amounts, blocks, LANES), precision), np.zeros((units, amounts))
    counted = _without_slivers(shares) if precision is np.float32 else shares
    _run(job, cells.take(order), counted, sums, each)

    first[:, :summed] = shares.T @ each.centre
    deviations, squares = each.moments[np.argsort(order)].T
    variance = np.maximum(squares - deviations**2 / job.draws, 0) / (job.draws - 1)
    return DrawnSums(
        first,
        sums.reshape(units, amounts, blocks * LANES)[..., : job.draws],
        np.sqrt(variance).astype(np.float32)[row.ravel()],
    )


def _without_slivers(shares: sparse.csr_array) -> sparse.csr_array:
    """An eighth of all shares are too small for a sum in single precision to feel them."""
    counted, largest = shares.copy(), np.zeros(shares.shape[1])
    np.maximum.at(largest, shares.indices, shares.data)
    counted.data[counted.data < _LEAST_SHARE * largest[counted.indices]] = 0
    counted.eliminate_zeros()
    return counted


def evaluate_variants(job: DrawInputs, cells: CarbonCells, predictions: Floats) -> Array:
    """The amounts (variant, amount, cell) under other `predictions`, with the baselines held.

    Those are (variant, survey, response in `RESIDUAL_ORDER`, cell). Each variant takes a lane.
    """
    count, order = job.model.recipe.matrix.shape[1], _sharing_tables(job, cells)
    models = [RESIDUAL_ORDER.index(name) for name in RESPONSES]
    values = predictions[:, :, models].astype(np.float32, copy=False).transpose(3, 1, 2, 0)[order]
    in_no_unit, no_sums = sparse.csr_array((len(cells), 0)), aligned((0, 0, 1, LANES))
    amounts = np.empty((len(cells), len(predictions), count), np.float32)
    for first in range(0, len(predictions), LANES):
        given = values[..., first : first + LANES]
        each = _cell_outputs(np.zeros((0, count)), len(cells), 0, given.shape[3])
        _run(job, cells.take(order), in_no_unit, no_sums, each, given)
        amounts[order, first : first + LANES] = each.variants
    return amounts.transpose(1, 2, 0)


def _sharing_tables(job: DrawInputs, cells: CarbonCells, *then_by: Ints) -> Ints:
    """An order in which the cells that need the same soil tables follow one another."""
    sites = job.model.sites(cells)
    cuts = [one.event_step * (one.harvest > 0) + one.natural / 2 for one in sites]
    ages = [one.age for one in sites[:1]]
    return np.lexsort((*then_by, *ages, *cuts, _soil_classes(job, cells, sites)))


def _soil_classes(job: DrawInputs, cells: CarbonCells, sites: Sequence[Sites]) -> Ints:
    if job.class_keys is None:
        return np.zeros(len(cells), np.int64)
    keys = class_keys(job.model.species, cells.species, sites[0].site_index)
    return np.searchsorted(job.class_keys, keys)


def _cell_outputs(matrix: Floats, cells: int, summed: int, variants: int = 0) -> layout.CellOutputs:
    rows = sparse.csr_array(matrix)
    return layout.CellOutputs(
        rows.indptr.astype(np.int64),
        rows.indices.astype(np.int64),
        rows.data.astype(np.float32),
        np.zeros((cells, summed), np.float32),
        np.zeros((cells, len(matrix), 2)),
        np.empty((cells, variants, matrix.shape[1]), np.float32),
    )


def _run(
    job: DrawInputs,
    cells: CarbonCells,
    shares: sparse.csr_array,
    sums: Floats,
    each: layout.CellOutputs,
    given: Array | None = None,
) -> None:
    if not len(cells):
        return
    model, rules = job.model, job.model.rules
    arrays, soil = _cell_arrays(job, cells, given), _soil(job, cells)
    periods, age = len(model.periods), arrays.age[:, :1]
    ages = np.where(age < REPLACED_AGES[0], REPLACED_AGES[1], age).max() + 1 if job.soils else 1
    sizes, readings = soil.loss.shape[1:3]
    work = layout.Scratch(
        knots=aligned((len(KNOTS), len(COMPONENTS), LANES)),
        given=aligned((len(RESPONSES), LANES)),
        stands=aligned((periods + 1, len(DrawnStand._fields), LANES)),
        terms=aligned((job.trees.k.shape[1], LANES)),
        kept=aligned((ages, sizes, readings, 5, LANES)),
        added=aligned((ages, sizes, readings, 4, LANES)),
        new=aligned((2 * periods, periods, len(FATES), len(KNOTS), len(COMPONENTS), LANES)),
        old=aligned((ages, periods, len(OLD_ROWS), len(COMPONENTS) + 1, LANES)),
        filled_new=np.zeros(2 * periods, np.int64),
        filled_old=np.zeros((len(SPIN_UPS), ages), np.int64),
        amounts=aligned((max(model.recipe.matrix.shape[1], CLASS_VALUES), LANES)),
    )
    plan = layout.KernelPlan(
        lengths=np.array([period.length for period in model.periods], np.int64),
        has_soil=bool(job.soils) or job.class_values,
        class_values=job.class_values,
        decide=not rules.detect,
        min_loss=float(rules.least_loss),
        trust_map=bool(rules.trust_map),
        deaths_from_stems=bool(rules.deaths_from_stems),
        fastest_growth=rules.fastest_growth,
        spin_up=SPIN_UPS.index(model.soil.spin_up),
    )
    first, unit = shares.indptr.astype(np.int64), shares.indices.astype(np.int64)
    members = layout.Members(first, unit, shares.data.astype(float))
    run_draws(
        single(arrays),
        single(job.trees),
        single(soil),
        plan,
        members,
        work,
        layout.UnitSums.holding(sums),
        each,
    )


def _soil(job: DrawInputs, cells: CarbonCells) -> SoilArrays:
    """The zone's soil, with `left` by event step and knot."""
    if not job.soils or not len(cells):
        return SoilArrays.none()
    soil = job.soils[positions(cells.zone, 1)[0]]
    blocks, years = soil.left.shape[:2]
    weights, first = np.zeros((years + len(job.model.periods), len(KNOTS), years), np.float32), 0
    for number, period in enumerate(job.model.periods):
        rows, own = first + number, slice(first, first + period.length)
        weights[rows : rows + period.length + 1, :, own] = knot_weights(period.length)
        first += period.length
    left = aligned((blocks, *weights.shape[:2], *soil.left.shape[2:]))
    by_knot = left.reshape(blocks, -1, soil.left[0, 0].size)
    np.matmul(weights.reshape(-1, years), soil.left.reshape(blocks, years, -1), out=by_knot)
    return soil._replace(left=left)


def _cell_arrays(job: DrawInputs, cells: CarbonCells, given: Array | None) -> layout.CellArrays:
    model, sites, stratum = job.model, job.model.sites(cells), positions(cells.stratum, len(cells))
    assert model.models is not None
    design, canopy = aligned((0, 0, 0, 0)), aligned((0, 0, 0))
    if given is None:
        terms = [model.models.terms(one, t, stratum) for t, one in enumerate(cells.metrics)]
        design, canopy = (
            np.stack(part, axis=1, dtype=np.float32) for part in zip(*terms, strict=True)
        )
    soil_class = _soil_classes(job, cells, sites)

    def by_period(name: str, kind: type) -> Array:
        values: Array = np.array([getattr(one, name) for one in sites], kind)
        return values.reshape(len(sites), len(cells)).T

    age, step = by_period("age", np.int64), by_period("event_step", np.int64)
    natural, disturbed = by_period("natural", bool), by_period("harvest", bool)
    return layout.CellArrays(
        design,
        canopy,
        aligned((0, 0, 0, 0)) if given is None else given,
        stratum,
        np.asarray(cells.species, np.int64),
        age,
        step,
        by_period("mapped", bool),
        natural,
        disturbed,
        by_period("pace", float),
        soil_class,
        *(_curves(model, sites[0], age.max()) if job.soils else (soil_class, *np.zeros((3, 1, 1)))),
    )


def _curves(model: CarbonModel, sites: Sites, oldest: int) -> tuple[Ints, Floats, Floats, Floats]:
    """Growth by age for each pair of species and site index, since no draw changes it."""
    ages = np.arange(max(oldest, REPLACED_AGES[1]) + model.years[-1] - model.years[0] + 1.0)
    curve, height, half_year, increment, known = np.zeros(len(sites.age), np.int64), [], [], [], 0
    for species, cells in groups(sites.species):
        site_index, row = np.unique(sites.site_index[cells], return_inverse=True)
        curve[cells], known = known + row, known + len(site_index)
        growth, column = model.species[species].growth, site_index[:, None]
        height.append(growth.height(ages, column))
        half_year.append(growth.height(ages + 0.5, column))
        increment.append(growth.increment_factor(ages, column))
    ln_increment = np.log(np.maximum(np.vstack(increment), np.finfo(float).tiny))
    return curve, np.vstack(height), np.vstack(half_year), ln_increment
