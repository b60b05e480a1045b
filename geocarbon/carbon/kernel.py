"""The chain of `carbon.forest`, for one cell and a block of draws at a time."""

import math
from typing import NamedTuple

from geocarbon.carbon import results
from geocarbon.carbon.cells import BASE_MORTALITY, REPLACED_AGES
from geocarbon.carbon.history import (
    AFTER,
    BEFORE,
    CUT,
    FIRST,
    INVERSE_STEPS,
    ROUNDING_SURVIVAL,
    SECOND,
)
from geocarbon.carbon.kernel_soil import CellPosition, add_new_soil, add_old_soil, fill_age_tables
from geocarbon.carbon.lanes import (
    Lanes,
    add_to,
    add_to_doubles,
    align_stack,
    exp,
    highest,
    lanes,
    load,
    log,
    lowest,
    maximum,
    minimum,
    store,
    total,
    where_above,
)
from geocarbon.carbon.layout import (
    CellArrays,
    CellOutputs,
    KernelPlan,
    Members,
    Scratch,
    SoilArrays,
    TreeArrays,
    UnitSums,
)
from geocarbon.carbon.old_soil import DYING, STANDING, STEM_LEFT_SHARE
from geocarbon.compiled import inlined, kernel
from geocarbon.grid import Floats
from geocarbon.inventory import D_FLOOR_CM, H_FLOOR_M
from geocarbon.species.catalogue import BELOW_GROUND, COMPONENTS, STEM_WOOD
from geocarbon.species.growth import MOST_INCREMENT_CM, STEMS_RANGE

PARTS = len(COMPONENTS)
PER_SURVEY, PER_PERIOD, PER_FLIGHT = map(
    len, (results.OF_SURVEY, results.OF_PERIOD, results.OF_FLIGHTS)
)
DIAMETER, DOMINANT_HEIGHT, BIOMASS, MEAN_HEIGHT, TREE_KG = range(5)
LN_SURVIVAL, LN_STEMS_RANGE = math.log(1 - BASE_MORTALITY), tuple(map(math.log, STEMS_RANGE))
# After a Newton's step of this share of the diameter, the next is about a millionth.
SETTLED_STEP = 0.01


class DrawnStand(NamedTuple):
    d: Lanes
    hdom: Lanes
    biomass: Lanes
    h: Lanes
    tree_kg: Lanes


@kernel
def run_draws(
    cells: CellArrays,
    trees: TreeArrays,
    soil: SoilArrays,
    plan: KernelPlan,
    members: Members,
    work: Scratch,
    sums: UnitSums,
    each: CellOutputs,
) -> None:
    """Add every cell's amounts, in every draw, to `sums`, as deviations from the first draw."""
    align_stack()
    for block in range(len(trees.coefficients)):
        if plan.has_soil and not plan.class_values:
            fill_age_tables(soil, block, work)
        for cell in range(len(cells.species)):
            _run_cell(cells, trees, soil, plan, block, cell, work)
            for variant in range(each.variants.shape[1]):
                for amount in range(each.variants.shape[2]):
                    each.variants[cell, variant, amount] = work.amounts[amount, variant]
            for amount in range(each.centre.shape[1]):
                if block == 0:
                    each.centre[cell, amount] = work.amounts[amount, 0]
                add_to(work.amounts, (amount,), lanes(-each.centre[cell, amount]))
            for member in range(members.first[cell], members.first[cell + 1]):
                unit, share = members.unit[member], members.share[member]
                for amount in range(each.centre.shape[1]):
                    _add_share(sums, (unit, amount, block), load(work.amounts, (amount,)) * share)
            _add_moments(each, cell, work.amounts)


@inlined
def _run_cell(
    cells: CellArrays,
    trees: TreeArrays,
    soil: SoilArrays,
    plan: KernelPlan,
    block: int,
    cell: int,
    work: Scratch,
) -> None:
    periods = len(plan.lengths)
    dead_amounts, table_row = (periods + 1) * PER_SURVEY, 0
    for period in range(-1, periods):  # the first survey ends no period
        at = CellPosition(block, cell, cells.species[cell], period, table_row, dead_amounts)
        if period > 0:
            for part in range(PARTS):
                store(work.knots, (FIRST, part), load(work.knots, (SECOND, part)))
        # The baselines need the second survey only for its stems. Else its row stays zero.
        if period < 0 or plan.deaths_from_stems or not plan.class_values:
            _survey(cells, trees, at, period + 1, work)
        if period < 0:
            continue
        if plan.has_soil:
            _run_period(cells, trees, soil, plan, at, work)
            table_row += plan.lengths[period] + 1
        if plan.class_values:
            return
        row = dead_amounts + periods * PER_PERIOD * plan.has_soil + period * PER_FLIGHT
        for part in range(PER_FLIGHT):
            gain = load(work.amounts, ((period + 1) * PER_SURVEY + part,))
            gain -= load(work.amounts, (period * PER_SURVEY + part,))
            store(work.amounts, (row + part,), gain * (cells.pace[cell, period] - 1))


@inlined
def _run_period(
    cells: CellArrays,
    trees: TreeArrays,
    soil: SoilArrays,
    plan: KernelPlan,
    at: CellPosition,
    work: Scratch,
) -> None:
    now = at.cell, at.period
    disturbed, mortality = lanes(int(cells.disturbed[now])), lanes(BASE_MORTALITY)
    if plan.decide and not (plan.trust_map and cells.mapped[now]):
        loss = _stand(work, at.period).biomass - _stand(work, at.period + 1).biomass
        disturbed = where_above(loss, plan.min_loss, 1.0, 0.0)
    if plan.deaths_from_stems:
        of_stems = _mortality(work, at.period, plan.lengths[at.period])
        mortality = where_above(disturbed, 0.0, mortality, of_stems)
    if plan.class_values:
        for part in range(PARTS):
            store(work.amounts, (part,), load(work.knots, (FIRST, part)))
        standing = _stand(work, 0).biomass + _stand(work, 1).biomass
        store(work.amounts, (STANDING,), standing)
        store(work.amounts, (DYING,), standing * mortality)
        return

    if at.period == 0:
        for period in range(len(plan.lengths)):
            for amount in range(PER_PERIOD):
                row = at.dead_amounts + period * PER_PERIOD + amount
                store(work.amounts, (row,), load(soil.ground, (at.block, period, amount)))
    age = _starting_age(cells, at, _stand(work, at.period).hdom)
    if highest(disturbed) > 0:
        _cut(cells, trees, at, age, plan, work)
        if not cells.natural[now]:
            taken = trees.carbon_fraction[at.species] * (1 - STEM_LEFT_SHARE) * cells.pace[now]
            removed = load(work.knots, (CUT, STEM_WOOD)) * taken * disturbed
            row = at.dead_amounts + at.period * PER_PERIOD
            store(work.amounts, (row + results.REMOVED,), removed)
            store(work.amounts, (row + results.CONFIRMED,), removed * int(cells.mapped[now]))
    add_new_soil(cells, soil, at, disturbed, mortality, plan.deaths_from_stems, work)
    if at.period == 0:
        add_old_soil(cells, soil, at, age, disturbed, plan.spin_up, work)


@inlined
def _survey(
    cells: CellArrays, trees: TreeArrays, at: CellPosition, survey: int, work: Scratch
) -> None:
    """Predict the stand, and fill in its row, its knot and the survey's amounts."""
    if len(cells.given):
        for model in range(len(work.given)):
            store(work.given, (model,), cells.given[at.cell, survey, model, 0])
            for variant in range(cells.given.shape[3]):
                work.given[model, variant] = cells.given[at.cell, survey, model, variant]
        d, hdom = load(work.given, (DIAMETER,)), load(work.given, (DOMINANT_HEIGHT,))
        biomass, h = load(work.given, (BIOMASS,)), load(work.given, (MEAN_HEIGHT,))
    else:
        d = maximum(_predicted(cells, trees, at, survey, DIAMETER), D_FLOOR_CM)
        hdom = maximum(_predicted(cells, trees, at, survey, DOMINANT_HEIGHT), H_FLOOR_M)
        biomass = _predicted(cells, trees, at, survey, BIOMASS)
        biomass *= load(trees.mass_factor, (at.block, at.species))
        # Its design holds a 1 where the drawn dominant height belongs.
        h = (
            _height_slope(cells, trees, at)
            * (hdom - 1.0)
            * cells.canopy[at.cell, survey, MEAN_HEIGHT]
        )
        h = maximum(h + _predicted(cells, trees, at, survey, MEAN_HEIGHT), H_FLOOR_M)
    store(work.stands, (survey, DIAMETER), d)
    store(work.stands, (survey, DOMINANT_HEIGHT), hdom)
    store(work.stands, (survey, BIOMASS), biomass)
    store(work.stands, (survey, MEAN_HEIGHT), h)
    knot = SECOND if survey else FIRST
    whole, kg = _tree(trees, at, d, h, work, knot)
    store(work.stands, (survey, TREE_KG), whole * kg)
    biomass = _stand(work, survey).biomass  # read again, so as not to carry it through `_tree`
    below = _scale(work.knots, knot, biomass / whole)
    row, fraction = survey * PER_SURVEY, trees.carbon_fraction[at.species]
    store(work.amounts, (row + results.ABOVE,), (biomass - below) * fraction)
    store(work.amounts, (row + results.BELOW,), below * fraction)
    store(work.amounts, (row + results.BIOMASS,), biomass)


@inlined
def _stand(work: Scratch, survey: int) -> DrawnStand:
    """Stands are read where they are used: carried along, they would be copied at every branch."""
    return DrawnStand(
        load(work.stands, (survey, DIAMETER)),
        load(work.stands, (survey, DOMINANT_HEIGHT)),
        load(work.stands, (survey, BIOMASS)),
        load(work.stands, (survey, MEAN_HEIGHT)),
        load(work.stands, (survey, TREE_KG)),
    )


@inlined
def _predicted(
    cells: CellArrays, trees: TreeArrays, at: CellPosition, survey: int, model: int
) -> Lanes:
    value, stratum = lanes(0.0), cells.stratum[at.cell]
    for column in range(trees.widths[stratum, model]):
        coefficient = load(trees.coefficients, (at.block, stratum, model, column))
        value += coefficient * cells.design[at.cell, survey, model, column]
    if trees.logs[stratum, model]:
        value = exp(value)
    return value * cells.canopy[at.cell, survey, model]


@inlined
def _height_slope(cells: CellArrays, trees: TreeArrays, at: CellPosition) -> Lanes:
    return load(trees.coefficients, (at.block, cells.stratum[at.cell], MEAN_HEIGHT, 1))


@inlined
def _tree(
    trees: TreeArrays, at: CellPosition, true_d: Lanes, h: Lanes, work: Scratch, knot: int
) -> tuple[Lanes, Lanes]:
    """Fill a knot in the mean tree's proportions; as `Allometry.masses`.

    Gives the knot's sum, and the tree's kg for each unit of that.
    """
    d = maximum(true_d, trees.smallest_cm[at.species])
    ln_d, ln_h = log(d) if trees.powers[at.species] else d, log(h)
    for term in range(trees.terms[at.species]):
        row, threshold = (at.block, at.species, term), trees.threshold_cm[at.species, term]
        ln_kg = load(trees.allometry, (*row, 1)) * (d / (d + trees.k[at.species, term]))
        ln_kg += load(trees.allometry, (*row, 0)) + load(trees.allometry, (*row, 3)) * h
        ln_kg += load(trees.allometry, (*row, 4)) * ln_h
        if threshold:
            ln_kg += load(trees.allometry, (*row, 2)) * log(maximum(d - threshold, 0.0))
            store(work.terms, (term,), where_above(d, threshold, exp(ln_kg), 0.0))
            continue
        if trees.powers[at.species]:
            ln_kg += load(trees.allometry, (*row, 2)) * ln_d
        store(work.terms, (term,), exp(ln_kg))
    whole = lanes(0.0)
    for part in range(PARTS):
        kg, of_part = lanes(0.0), at.species * PARTS + part
        for entry in range(trees.mix_first[of_part], trees.mix_first[of_part + 1]):
            kg += load(work.terms, (trees.mix_term[entry],)) * trees.mix[entry]
        kg = maximum(kg, 0.0)
        store(work.knots, (knot, part), kg)
        whole += kg
    thinner = true_d / d
    return whole, thinner * thinner


@inlined
def _scale(knots: Floats, knot: int, factor: Lanes) -> Lanes:
    """Gives what then lies below ground."""
    below = lanes(0.0)
    for part in range(PARTS):
        stock = load(knots, (knot, part)) * factor
        store(knots, (knot, part), stock)
        if BELOW_GROUND[part]:
            below += stock
    return below


@inlined
def _mortality(work: Scratch, period: int, years: int) -> Lanes:
    first, second = _stand(work, period), _stand(work, period + 1)
    before = first.biomass * second.tree_kg
    after = maximum(second.biomass, first.biomass) * first.tree_kg
    died = 1.0 - exp(log(after / before) * (1 / years))
    return where_above(before * ROUNDING_SURVIVAL, after, died, BASE_MORTALITY)


@inlined
def _starting_age(cells: CellArrays, at: CellPosition, hdom: Lanes) -> Lanes:
    if cells.age[at.cell, at.period] >= REPLACED_AGES[0]:
        return lanes(cells.age[at.cell, at.period])
    curve, shortest, tallest = cells.curve[at.cell], lowest(hdom), highest(hdom)
    year = REPLACED_AGES[0]
    while year < REPLACED_AGES[1] and shortest > cells.half_year_height[curve, year]:
        year += 1
    age = lanes(year)
    while year < REPLACED_AGES[1] and tallest > cells.half_year_height[curve, year]:
        age = where_above(hdom, cells.half_year_height[curve, year], year + 1, age)
        year += 1
    return age


@inlined
def _cut(
    cells: CellArrays,
    trees: TreeArrays,
    at: CellPosition,
    age: Lanes,
    plan: KernelPlan,
    work: Scratch,
) -> None:
    """Fill in the knots of a disturbance."""
    for knot in range(BEFORE, AFTER + 1):
        stand = _stand(work, at.period + (knot == AFTER))
        if knot == BEFORE:
            d, hdom, stems = _grown(cells, trees, at, stand, age)
            most = stand.biomass + plan.fastest_growth * cells.event_step[at.cell, at.period]
        else:
            d, hdom, stems = _taken_back(cells, trees, at, stand, plan.lengths[at.period])
            most = stand.biomass
        h = maximum(stand.h + _height_slope(cells, trees, at) * (hdom - stand.hdom), H_FLOOR_M)
        whole, kg = _tree(trees, at, d, h, work, knot)
        _scale(work.knots, knot, minimum(stems * kg * 0.001, most / whole))
    for part in range(PARTS):
        lost = load(work.knots, (BEFORE, part)) - load(work.knots, (AFTER, part))
        store(work.knots, (CUT, part), maximum(lost, 0.0))


@inlined
def _grown(
    cells: CellArrays, trees: TreeArrays, at: CellPosition, stand: DrawnStand, age: Lanes
) -> Lanes:
    d, hdom, stems = stand.d, stand.hdom, 1000.0 * stand.biomass / stand.tree_kg
    ln_stems = log(stems)
    curve, youngest, oldest = cells.curve[at.cell], int(lowest(age)), int(highest(age))
    for year in range(cells.event_step[at.cell, at.period]):
        ln_factor = gain = lanes(0.0)
        for start in range(youngest, oldest + 1):  # a replaced age differs between draws
            now = start + year
            ln_factor = where_above(start, age, ln_factor, cells.ln_increment[curve, now])
            gain = where_above(
                start, age, gain, cells.height[curve, now + 1] - cells.height[curve, now]
            )
        d += _increment(trees, at, ln_factor + _ln_stand(trees, at, hdom, ln_stems), d)
        hdom += gain
        ln_stems += LN_SURVIVAL
    return d, hdom, stems * (1 - BASE_MORTALITY) ** cells.event_step[at.cell, at.period]


@inlined
def _taken_back(
    cells: CellArrays, trees: TreeArrays, at: CellPosition, stand: DrawnStand, years: int
) -> Lanes:
    d, hdom, stems = stand.d, stand.hdom, 1000.0 * stand.biomass / stand.tree_kg
    curve, power = cells.curve[at.cell], trees.exponents[at.species, 2]
    ln_stems, gained = log(stems), lanes(0.0)
    for year in range(years - 1, cells.event_step[at.cell, at.period] - 1, -1):
        now, then = (
            max(cells.age[at.cell, at.period] + year, 0),
            max(cells.age[at.cell, at.period] + year + 1, 0),
        )
        hdom = maximum(hdom - (cells.height[curve, then] - cells.height[curve, now]), H_FLOOR_M)
        ln_stems -= LN_SURVIVAL
        ln_factor = cells.ln_increment[curve, now] + _ln_stand(trees, at, hdom, ln_stems)
        later, thinnest = d, maximum(d - MOST_INCREMENT_CM, D_FLOOR_CM)
        d = maximum(d - gained, thinnest)  # One year's growth is much like the next one's.
        for _ in range(INVERSE_STEPS):
            increment = _increment(trees, at, ln_factor, d)
            step = (d + increment - later) / (d + power * increment)
            d = maximum(d - step * d, thinnest)
            if highest(step * step) < SETTLED_STEP**2:
                break
        gained = later - d
    return d, hdom, stems / (1 - BASE_MORTALITY) ** (years - cells.event_step[at.cell, at.period])


@inlined
def _ln_stand(trees: TreeArrays, at: CellPosition, hdom: Lanes, ln_stems: Lanes) -> Lanes:
    held = minimum(maximum(ln_stems, LN_STEMS_RANGE[0]), LN_STEMS_RANGE[1])
    return log(hdom) * trees.exponents[at.species, 0] + held * trees.exponents[at.species, 1]


@inlined
def _increment(trees: TreeArrays, at: CellPosition, ln_factor: Lanes, d: Lanes) -> Lanes:
    return minimum(exp(ln_factor + log(d) * trees.exponents[at.species, 2]), MOST_INCREMENT_CM)


@inlined
def _add_share(sums: UnitSums, row: tuple, share: Lanes) -> None:
    if len(sums.single):
        add_to(sums.single, row, share)
    else:
        add_to_doubles(sums.double, row, share)


@inlined
def _add_moments(each: CellOutputs, cell: int, deviations: Floats) -> None:
    for result in range(each.moments.shape[1]):
        deviation = lanes(0.0)
        for entry in range(each.first[result], each.first[result + 1]):
            deviation += load(deviations, (each.amount[entry],)) * each.weight[entry]
        each.moments[cell, result, 0] += total(deviation)
        each.moments[cell, result, 1] += total(deviation * deviation)
