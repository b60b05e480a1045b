"""The carbon chain: from two surveys of each cell to its living and dead carbon."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from geocarbon.carbon import harvest
from geocarbon.carbon.cells import Living, Sites, Survey, groups, living, starting_age
from geocarbon.carbon.litter import (
    AFTER,
    BEFORE,
    CUT,
    FIRST,
    KNOTS,
    RESIDUE,
    SECOND,
    Litter,
    knot_weights,
)
from geocarbon.carbon.old_soil import SPIN_UPS, SoilClasses, SpinUps
from geocarbon.grid import Floats, Ints
from geocarbon.soil.responses import Responses, age_tables
from geocarbon.trees.species import BELOW_GROUND, COMPONENTS, STEM_WOOD, Species

Surveys = tuple[Survey, Survey]


@dataclass(frozen=True)
class Course:
    """What happened in each cell. The stocks are dry Mg/ha."""

    knots: Floats  # (cell, knot, component)
    event_step: Ints  # 0 where undisturbed
    mortality: Floats
    age: Ints  # at the first survey


@dataclass(frozen=True)
class DeadCarbon:
    """Mg C/ha as (cell, time, part): the parts are A + W + E + N, and humus."""

    litter: Floats
    deadwood: Floats
    old: Floats  # with a first axis for the spin-up


@dataclass(frozen=True)
class Chain:
    """Everything but the cells. `soil` and `spin_ups` are those of one set of parameters."""

    species: Sequence[Species]
    years: int
    rules: harvest.HarvestRules
    litter: Litter
    soil: Responses
    classes: SoilClasses
    spin_ups: SpinUps
    spin_up: int  # the one that the results use

    def ends_only(self) -> "Chain":
        """The same chain for the two surveys alone, which is quicker."""
        ends = {name: getattr(self.soil, name)[:, :, :, [0, -1]] for name in ("left", "decay")}
        return replace(self, soil=replace(self.soil, **ends))

    def course(self, sites: Sites, surveys: Surveys) -> Course:
        trees, step, mortality = surveyed(self.species, sites, surveys, self.rules, self.years)
        age = starting_age(sites, surveys[0].hdom, self.species)
        knots = np.zeros((len(step), len(KNOTS), len(COMPONENTS)))
        knots[:, FIRST], knots[:, SECOND] = trees[0].stocks, trees[1].stocks
        stems = [tree.stems(survey.biomass) for tree, survey in zip(trees, surveys, strict=True)]
        disturbed = np.flatnonzero(step)
        for position, members in groups(sites.species[disturbed]):
            cells = disturbed[members]
            species, there = self.species[position], sites.take(cells)
            before = harvest.before_event(
                species, there, surveys[0].take(cells), stems[0][cells], age[cells], step[cells]
            )
            after = harvest.after_event(
                species, there, surveys[1].take(cells), stems[1][cells], step[cells], self.years
            )
            knots[cells, BEFORE], knots[cells, AFTER] = before, after
            knots[cells, CUT] = np.maximum(before - after, 0)
        return Course(knots, step, mortality, age)

    def dead_carbon(self, sites: Sites, course: Course) -> DeadCarbon:
        """At each of the times that `soil` was made for."""
        shape = (len(course.age), self.soil.decay.shape[3], 2)
        old = np.empty((len(SPIN_UPS), *shape))
        for zone, cells in groups(sites.zone):
            old[:, cells] = self._old_soil(zone, sites.take(cells), course, cells)
        return DeadCarbon(*self._new_soil(sites, course, shape), old)

    def amounts(self, sites: Sites, course: Course, dead: DeadCarbon) -> Floats:
        """(amount, cell), in the order of `results.AMOUNTS`."""
        old = dead.old[:, :, -1] - dead.old[:, :, 0]
        stems_cut = course.knots[:, CUT, STEM_WOOD] * carbon_fractions(self.species)[sites.species]
        removed = np.where(sites.natural, 0.0, stems_cut * (1 - RESIDUE[STEM_WOOD]))
        return np.vstack(
            [
                living_amounts(self.species, sites.species, course.knots[:, FIRST]),
                living_amounts(self.species, sites.species, course.knots[:, SECOND]),
                dead.litter[:, -1, 0],
                dead.deadwood[:, -1, 0],
                dead.litter[:, -1, 1] + dead.deadwood[:, -1, 1],
                old[self.spin_up].T,
                old[1 - self.spin_up].sum(axis=1),
                removed,
                removed * (sites.mapped_step > 0),
            ]
        )

    def yearly_pools(self, sites: Sites, course: Course, dead: DeadCarbon) -> Floats:
        """(cell, year, pool), for `results.POOLS`; `soil` must have been made for every year."""
        weights = np.zeros((self.years + 1, CUT, self.years + 1))
        weights[:, FIRST, 0] = 1
        weights[:, :, 1:] = knot_weights(self.years)[:, :CUT]
        # Stocks are those at a year's end. The trees cut in it shed litter, but stand no more.
        for step in range(1, self.years + 1):
            weights[step, :, step] = np.eye(CUT)[AFTER if step < self.years else SECOND]
        parts = course.knots[:, :CUT] @ np.column_stack([~BELOW_GROUND, BELOW_GROUND])
        alive = weights[course.event_step].transpose(0, 2, 1) @ parts
        alive *= carbon_fractions(self.species)[sites.species, None, None]
        humus = dead.litter[..., 1:] + dead.deadwood[..., 1:]
        new = [dead.litter[..., :1], dead.deadwood[..., :1], humus]
        return np.concatenate([alive, *new, dead.old[self.spin_up]], axis=2)

    def _new_soil(
        self, sites: Sites, course: Course, shape: tuple[int, ...]
    ) -> tuple[Floats, Floats]:
        """The litter and the deadwood that fell between the surveys."""
        litter, deadwood = np.empty(shape), np.empty(shape)
        shares, weights = self.litter.shares()[..., None, None], knot_weights(self.years)
        kinds = (len(self.soil.left), len(self.species), 2, self.years + 1)
        keys = np.ravel_multi_index(
            (sites.zone, sites.species, sites.natural, course.event_step), kinds
        )
        for key, cells in groups(keys):
            zone, species, natural, step = np.unravel_index(key, kinds)
            by_knot = np.tensordot(weights[step], self.soil.left[zone, :, 0], (1, 2))
            # What is left at each time, in each part, of a Mg of each component at each knot.
            table = np.einsum("cdp,kdtop->kcto", self.litter.carbon[species], by_knot)
            knots = course.knots[cells]
            litter[cells] = np.tensordot(knots, table * shares[species, natural, :, 0], 2)
            knots[:, :CUT] *= course.mortality[cells, None, None]
            deadwood[cells] = np.tensordot(knots, table * shares[species, natural, :, 1], 2)
        return litter, deadwood

    def _old_soil(self, zone: int, sites: Sites, course: Course, cells: Ints) -> Floats:
        """(spin-up, cell, time, part)."""
        age, stocks, soil = course.age[cells], course.knots[cells, FIRST], self.soil
        kept, ramp = age_tables(soil.carry[zone, :, 0], soil.gain[zone, :, 0], np.eye(5), age.max())
        start = self.spin_ups.start[:, zone, :, :, 0]
        state = np.einsum("daij,skdj->skadi", kept, start)[:, sites.soil_class, age]
        for species, members in groups(sites.species):
            mortality = self.spin_ups.mortality[:, sites.soil_class[members]]
            falling = stocks[members] * (self.litter.turnover[species] + mortality)
            first_input = np.tensordot(falling, self.litter.carbon[species], 1)
            state[:, members] += np.einsum("dnip,sndp->sndi", ramp[:, age[members]], first_input)
        return np.tensordot(state, soil.decay[zone, :, 0], ((2, 3), (0, 3)))


def surveyed(
    species: Sequence[Species],
    sites: Sites,
    surveys: Surveys,
    rules: harvest.HarvestRules,
    years: int,
) -> tuple[tuple[Living, Living], Ints, Floats]:
    """What the surveys say by themselves: both stocks, the event's step and the mortality."""
    trees = living(surveys[0], species, sites.species), living(surveys[1], species, sites.species)
    step = rules.event_step(sites, *surveys, years)
    return trees, step, harvest.mortality(surveys, trees, step > 0, years)


def carbon_fractions(species: Sequence[Species]) -> Floats:
    return np.array([one.carbon_fraction for one in species])


def living_amounts(species: Sequence[Species], index: Ints, stocks: Floats) -> Floats:
    """(3, cell): carbon above and below ground, and dry biomass."""
    above, below = np.array([~BELOW_GROUND, BELOW_GROUND], float) @ stocks.T
    fraction = carbon_fractions(species)[index]
    return np.array([above * fraction, below * fraction, above + below])
