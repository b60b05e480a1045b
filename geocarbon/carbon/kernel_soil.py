"""The soil's part of the compiled chain; `carbon.chain` is the same in NumPy.

Every amount is a weighted sum of a cell's stocks. The weights are worked out when a cell first
needs them, and the cells come in an order in which many need the same.
"""

from typing import NamedTuple

from geocarbon.carbon import results
from geocarbon.carbon.cells import BASE_MORTALITY
from geocarbon.carbon.history import BEFORE, CUT, FIRST, SECOND
from geocarbon.carbon.lanes import (
    Lanes,
    add_to,
    highest,
    lanes,
    load,
    lowest,
    store,
    where_above,
)
from geocarbon.carbon.layout import CellArrays, Scratch, SoilArrays
from geocarbon.carbon.old_soil import SPIN_UPS
from geocarbon.compiled import inlined
from geocarbon.grid import Floats
from geocarbon.species.catalogue import COMPONENTS

PARTS = len(COMPONENTS)
PER_PERIOD = len(results.OF_PERIOD)
MANAGED = SPIN_UPS.index("managed")
DEADWOOD_START = len(SPIN_UPS)
# Where new carbon ends: that of litter and of dead trees, and then the humus of each.
FATES = (results.LITTER, results.DEADWOOD, results.HUMUS, results.HUMUS)
# The rows of the old soil's table, in the order of its amounts.
OLD_ROWS = LITTER, DEADWOOD, HUMUS, OTHERWISE = range(4)


class CellPosition(NamedTuple):
    block: int
    cell: int
    species: int
    period: int
    table_row: int  # the period's first in `SoilArrays.left`
    dead_amounts: int  # the first of the amounts that the periods have


@inlined
def add_new_soil(
    cells: CellArrays,
    soil: SoilArrays,
    at: CellPosition,
    disturbed: Lanes,
    mortality: Lanes,
    own_mortality: bool,
    work: Scratch,
) -> None:
    """Add what is left of a period's litter and deadwood, at its end and at every later survey.

    Without its `own_mortality` a cell has the base rate, and that is worked into the table.
    """
    for cut in range(int(lowest(disturbed)), int(highest(disturbed)) + 1):  # draws may disagree
        slot, share = 2 * at.period + cut, disturbed if cut else 1.0 - disturbed
        row = at.table_row + cut * cells.event_step[at.cell, at.period]
        kind = at.species, cut * cells.natural[at.cell, at.period]
        key = (row * len(soil.inputs) + kind[0]) * 2 + kind[1]
        if work.filled_new[slot] != key:
            work.filled_new[slot] = key
            _fill_new(soil, (at.block, row), kind, slot, work)
            if not own_mortality:
                _at_base_mortality(work.new, slot)
        for end in range(at.period, soil.ground.shape[1]):
            first = at.dead_amounts + end * PER_PERIOD
            for fate in range(len(FATES) - (not own_mortality)):
                table, state = (slot, end, fate), fate % 2
                left = _weighted(work.knots, FIRST, work.new, (*table, FIRST))
                left += _weighted(work.knots, SECOND, work.new, (*table, SECOND))
                for knot in range(BEFORE, BEFORE + 2 * cut):
                    left += _weighted(work.knots, knot, work.new, (*table, knot))
                if state and own_mortality:
                    left *= mortality
                if cut:
                    left += _weighted(work.knots, CUT, work.new, (*table, CUT))
                add_to(work.amounts, (first + FATES[fate],), left * share)


@inlined
def _weighted(knots: Floats, knot: int, table: Floats, row: tuple) -> Lanes:
    value = lanes(0.0)
    for part in range(PARTS):
        value += load(knots, (knot, part)) * load(table, (*row, part))
    return value


@inlined
def _fill_new(soil: SoilArrays, row: tuple, kind: tuple, slot: int, work: Scratch) -> None:
    """The table of one species and year of cut, which a run of cells shares."""
    for end in range(soil.ground.shape[1]):
        for fate in range(len(FATES)):
            state, reading = fate % 2, 2 * end + fate // 2
            for knot in range(CUT + 1):
                for part in range(PARTS):
                    left = lanes(0.0)
                    for size in range(soil.left.shape[3]):
                        for pool in range(4):
                            falling = soil.inputs[(*kind, knot, state, size, pool, part)]
                            left += load(soil.left, (*row, knot, size, reading, pool)) * falling
                    store(work.new, (slot, end, fate, knot, part), left)


@inlined
def _at_base_mortality(new: Floats, slot: int) -> None:
    """Scale the dead trees' rows, and add their humus to the litter's, which saves a fate."""
    for end in range(new.shape[1]):
        for knot in range(CUT + 1):
            dying = 1.0 if knot == CUT else BASE_MORTALITY
            for part in range(PARTS):
                deadwood = slot, end, 1, knot, part
                store(new, deadwood, load(new, deadwood) * dying)
                add_to(
                    new, (slot, end, 2, knot, part), load(new, (slot, end, 3, knot, part)) * dying
                )


@inlined
def add_old_soil(
    cells: CellArrays,
    soil: SoilArrays,
    at: CellPosition,
    age: Lanes,
    disturbed: Lanes,
    chosen: int,
    work: Scratch,
) -> None:
    """Add the old soil's change up to each survey, under each spin-up."""
    soil_class = cells.soil_class[at.cell]
    for spin_up in range(2):
        if spin_up == MANAGED and cells.age[at.cell, 0] >= 0:
            age = where_above(disturbed, 0.0, age, cells.age[at.cell, 0])
        rows = (0, OTHERWISE) if spin_up == chosen else (OTHERWISE, OTHERWISE + 1)
        for years in range(int(lowest(age)), int(highest(age)) + 1):  # a replaced age is drawn too
            if work.filled_old[spin_up, years] != soil_class:
                work.filled_old[spin_up, years] = soil_class
                _fill_old(soil, at, (spin_up, soil_class), years, rows, work)
            share = where_above(years, age, 0.0, where_above(age, years, 0.0, 1.0))
            for end in range(soil.ground.shape[1]):
                first = at.dead_amounts + end * PER_PERIOD + results.OLD_LITTER
                for row in range(rows[0], rows[1]):
                    change = _weighted(work.knots, FIRST, work.old, (years, end, row))
                    change += load(work.old, (years, end, row, PARTS))
                    add_to(work.amounts, (first + row,), change * share)


@inlined
def _fill_old(
    soil: SoilArrays, at: CellPosition, which: tuple, age: int, rows: tuple, work: Scratch
) -> None:
    """Some rows of the table of one class and age, which a run of cells shares."""
    (spin_up, soil_class), chosen = which, rows[0] != OTHERWISE
    mortality = load(soil.mortality, (at.block, *which))
    for reading in range(soil.loss.shape[2]):
        end, is_humus = divmod(reading, 2)
        for row in range(rows[0], rows[0] if is_humus else rows[1]):
            for part in range(PARTS + 1):
                store(work.old, (age, end, row, part), 0.0)
        whole = age, end, (HUMUS if is_humus else LITTER) if chosen else OTHERWISE
        deadwood, has_deadwood = (age, end, DEADWOOD), chosen and not is_humus
        for size in range(soil.start.shape[3]):
            for pool in range(5):
                kept = load(work.kept, (age, size, reading, pool))
                start = load(soil.start, (at.block, *which, size, pool))
                add_to(work.old, (*whole, PARTS), kept * start)
                if has_deadwood:
                    start = load(soil.start, (at.block, DEADWOOD_START, soil_class, size, pool))
                    add_to(work.old, (*deadwood, PARTS), kept * start)
            for pool in range(4):
                ramp = lanes(0.0)
                for ago in range(age):
                    rise = soil.rises[spin_up, soil_class, age - ago]
                    ramp += load(work.added, (ago, size, reading, pool)) * rise
                if age:
                    ramp *= 1 / soil.rises[spin_up, soil_class, age]
                dying = ramp * mortality
                for part in range(PARTS):
                    standing = soil.inputs[at.species, 0, FIRST, 1, size, pool, part]
                    shed = soil.inputs[at.species, 0, FIRST, 0, size, pool, part]
                    shed += standing * soil.thinning[spin_up]
                    add_to(work.old, (*whole, part), ramp * shed + dying * standing)
                    if has_deadwood:
                        add_to(work.old, (*deadwood, part), dying * standing)


@inlined
def fill_age_tables(soil: SoilArrays, block: int, work: Scratch) -> None:
    """What no class changes, for a new block of draws."""
    for slot in range(len(work.filled_new)):
        work.filled_new[slot] = -1
    for age in range(len(work.kept)):
        work.filled_old[0, age] = work.filled_old[1, age] = -1
        for size in range(soil.loss.shape[1]):
            for reading in range(soil.loss.shape[2]):
                row = age, size, reading
                for pool in range(5):
                    kept = load(soil.loss, (block, size, reading, pool))
                    if age:
                        earlier = age - 1, size, reading
                        kept = _times_column(work.kept, earlier, soil.carry, (block, size), pool)
                    store(work.kept, (*row, pool), kept)
                for pool in range(4):
                    added = _times_column(work.kept, row, soil.gain, (block, size), pool)
                    store(work.added, (*row, pool), added)


@inlined
def _times_column(rows: Floats, row: tuple, matrices: Floats, matrix: tuple, column: int) -> Lanes:
    value = lanes(0.0)
    for pool in range(5):
        value += load(rows, (*row, pool)) * load(matrices, (*matrix, pool, column))
    return value
