"""Site index and age from the scans, for stands whose map has none.

Two dominant heights some years apart lie on one site-index curve only, and so do a height and a
mapped age. But a metre of error in the height growth moves the site index by several metres. So
each stand's evidence is weighed against the spread of site indices in the area, by Bayes' rule on
a grid of site indices, which also gives the error.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy
import shapely
from scipy.sparse import csr_array

from geocarbon import notes
from geocarbon.errors import counted
from geocarbon.grid import Array, Bools, Floats, Ints
from geocarbon.species.growth import Growth, UnknownGrowth
from geocarbon.species.table import SpeciesTable
from geocarbon.stands.stand_map import StandAttributes

OLDEST_DERIVED_AGE = 200.0
# A cell stands if it keeps this share of its canopy's height and of its density.
_KEPT_HEIGHT, _KEPT_DENSITY = 0.85, 0.4
_LEAST_STANDING_SHARE = 0.4
_LOWEST_HEIGHT_M = 4.0  # below this, a stand's height says little about its site
# Errors that averaging over a stand's cells does not remove.
_GROWTH_ERROR_M, _GROWTH_ERROR_SHARE = 0.5, 0.1
_HEIGHT_ERROR_M = 1.2
_MAPPED_AGE_ERROR_YEARS, _MAPPED_AGE_ERROR_SHARE = 3.0, 0.1
_SITES = 64
_PRIOR_STANDS = 5  # the species' whole range weighs as much as this many stands of the area
_LEAST_SPREAD_SHARE = 0.12  # of the species' range
_NEIGHBOURS, _NEIGHBOUR_LIKENESS = 5, 0.6


def height_sums(
    shared_m2: csr_array, metrics: Sequence[Mapping[str, Array]], hdom: Sequence[Floats] | None
) -> Floats:
    """One block's sums for `with_site_from_scans`, with a row per stand. They add up over blocks.

    Args:
        shared_m2: the area that each stand shares with each cell.
        metrics: each survey's `h95`, `hmax` and `d1` in those cells.
        hdom: each survey's predicted dominant height in m; without it, `h95` is used.
    """
    top = [np.nan_to_num(survey["h95"]) for survey in metrics]
    density = [np.nan_to_num(survey["d1"]) for survey in metrics]
    # A model that is held at its plots' range gives bare ground a height.
    heights = [
        np.fmin(predicted, 1.25 * np.nan_to_num(survey["hmax"]) + 1)
        for predicted, survey in zip(top if hdom is None else hdom, metrics, strict=True)
    ]
    values, squared = [np.ones(shared_m2.shape[1]), *heights], []
    for end in range(1, len(heights)):
        before, after = heights[end - 1], heights[end]
        stands = top[end] >= _KEPT_HEIGHT * top[end - 1] - 0.5
        stands &= density[end] >= _KEPT_DENSITY * density[end - 1] - 0.02
        values += [stands, stands * before, stands * after, stands * (after - before) ** 2]
        squared.append(stands)
    weights = shared_m2.power(3)  # a cell on the border also holds the neighbour's trees
    sums = weights @ np.column_stack(values)
    return np.column_stack([sums, *(weights.power(2) @ stands.astype(float) for stands in squared)])


@dataclass(frozen=True)
class StandHeights:
    """Mean dominant heights in m. `before` and `after` are of the cells that were not cut.

    Each has a row per stand, and a column per survey (`hdom`) or per period (the others).
    """

    hdom: Floats
    before: Floats
    after: Floats
    growth_variance: Floats  # of the mean growth, from the spread between cells
    felled: Bools

    @classmethod
    def of(cls, sums: Floats, surveys: int) -> "StandHeights":
        periods = surveys - 1
        weight, by_period = sums[:, :1], sums[:, 1 + surveys : sums.shape[1] - periods]
        standing, *moments = (by_period[:, part::4] for part in range(4))
        with np.errstate(divide="ignore", invalid="ignore"):
            before, after, squares = (moment / standing for moment in moments)
            cells = standing**2 / sums[:, sums.shape[1] - periods :]
            # A stand of a cell or two shows no spread of its own, so a usual one is added.
            variance = (np.maximum(squares - (after - before) ** 2, 0) + 1 / cells) / cells
            felled = standing < _LEAST_STANDING_SHARE * weight
            return cls(sums[:, 1 : 1 + surveys] / weight, before, after, variance, felled)

    def take(self, which: Array) -> "StandHeights":
        return StandHeights(*(values[which] for values in vars(self).values()))

    @property
    def last(self) -> Floats:
        """The height at the last survey, without the gaps that were cut in a standing stand."""
        if not self.felled.size:
            return self.hdom[:, -1]
        return np.where(self.felled[:, -1], self.hdom[:, -1], self.after[:, -1])


def with_site_from_scans(
    attributes: StandAttributes,
    sums: Floats,
    polygons: Array,
    species: SpeciesTable,
    years: Sequence[int],
) -> StandAttributes:
    """The attributes with every missing site index and age estimated, and with their errors.

    The site index comes from the height growth between the surveys, and from the height at the
    mapped age ("scans"). A stand that has neither, being felled or too low, borrows from the stands
    nearby ("neighbours"). If none has any, the middle of the species' range is "assumed".

    The age is that at which the site's curve reaches the stand's height at the last survey, moved
    to `attributes.age_year`. For the Nordic species it counts from breast height. In a felled
    stand it is the age of the new trees.
    """
    heights = StandHeights.of(sums, len(years))
    has_curves = [not isinstance(one.growth, UnknownGrowth) for one in species.species]
    scanned = np.array([*has_curves, False])[attributes.species] & (sums[:, 0] > 0)
    _warn_of_mismatch(attributes, heights, scanned, species, years)
    wants_site = scanned & attributes.from_scans & np.isnan(attributes.site_index)
    wants_age = scanned & attributes.from_scans & np.isnan(attributes.age)
    if not (wants_site | wants_age).any():
        return attributes
    own_age = np.where(attributes.sources["age"] == "map", attributes.age, np.nan)
    age_then = own_age[:, None] + (np.array(years) - attributes.age_year)
    nearest_survey = int(np.abs(np.array(years) - attributes.age_year).argmin())

    site, site_se = attributes.site_index.copy(), attributes.site_index_se.copy()
    informed, deviation = np.zeros(len(site), bool), np.full(len(site), np.nan)
    priors = {}
    for index in np.unique(attributes.species[scanned]):
        growth, own = species.species[index].growth, scanned & (attributes.species == index)
        rows, mapped = own & wants_site, own & (attributes.sources["site_index"] == "map")
        evidence, informed[rows] = _evidence(
            growth, heights.take(rows), np.diff(years), age_then[rows], nearest_survey
        )
        mean, spread = _area_prior(growth, evidence[informed[rows]], site[mapped])
        site[rows], site_se[rows] = _posterior(growth, evidence, mean, spread)
        lends = mapped | (rows & informed)
        deviation[lends] = site[lends] - mean
        priors[index] = growth, rows, evidence, mean, spread

    borrows = wants_site & ~informed
    shift = _NEIGHBOUR_LIKENESS * _mean_of_neighbours(polygons, deviation, borrows)
    for growth, rows, evidence, mean, spread in priors.values():
        own = rows & borrows
        site[own], site_se[own] = _posterior(
            growth, evidence[borrows[rows]], mean + shift[own, None], spread
        )
    site[wants_site] = site[wants_site].round(1)
    lacking = "assumed" if np.isnan(deviation).all() else "neighbours"
    site_source = np.select(
        [borrows, wants_site], [lacking, "scans"], attributes.sources["site_index"]
    )

    age, age_se = attributes.age.copy(), attributes.age_se.copy()
    for index in np.unique(attributes.species[wants_age]):
        rows = wants_age & (attributes.species == index)
        at_last, age_se[rows] = _age(
            species.species[index].growth, heights.take(rows), site[rows], site_se[rows], years
        )
        age[rows] = at_last.round() + attributes.age_year - years[-1]
    age_source = np.where(wants_age, "scans", attributes.sources["age"])
    _report(site_source, site_se, wants_age)
    sources = attributes.sources | {"site_index": site_source, "age": age_source}
    return replace(
        attributes, site_index=site, age=age, site_index_se=site_se, age_se=age_se, sources=sources
    )


def _sites(growth: Growth) -> Floats:
    """The site indices that are considered: the curves' own range, and a little more."""
    low, high = growth.site_range_m
    return np.linspace(0.9 * low, 1.15 * high, _SITES)


def _age_at(growth: Growth, hdom: Floats, site_index: Floats) -> Floats:
    return np.minimum(growth.age_at(hdom, site_index), 2 * OLDEST_DERIVED_AGE)


def _evidence(
    growth: Growth, heights: StandHeights, intervals: Ints, mapped_age: Floats, survey: int
) -> tuple[Floats, Bools]:
    """Each stand's log likelihood of each of `_sites`, and whether growth or age went into it."""
    sites = _sites(growth)
    # A tall stand cannot be on a site that would take centuries to grow it.
    tallest = heights.hdom.max(axis=1, initial=0)[:, None]
    evidence = -((_age_at(growth, tallest, sites) / OLDEST_DERIVED_AGE) ** 4)

    usable = ~heights.felled & (heights.before + heights.after >= 2 * _LOWEST_HEIGHT_M)
    missed = np.zeros_like(evidence)
    for period, interval in enumerate(intervals):
        rows = usable[:, period]
        before, after = heights.before[rows, period, None], heights.after[rows, period, None]
        age = _age_at(growth, before, sites)
        grown = growth.height(age + interval, sites) - growth.height(age, sites)
        missed[rows] += after - before - grown
    # The error of a survey between two usable periods cancels, so it counts once for each run.
    runs = (np.diff(usable.astype(int), axis=1, prepend=0) == 1).sum(axis=1)
    variance = _GROWTH_ERROR_M**2 + np.where(usable, heights.growth_variance, 0).max(1, initial=0)
    total_growth = np.where(usable, heights.after - heights.before, 0).sum(axis=1)
    variance = np.maximum(runs, 1) * variance + (_GROWTH_ERROR_SHARE * total_growth) ** 2
    evidence -= missed**2 / (2 * variance[:, None])

    hdom, age = heights.hdom[:, survey], mapped_age[:, survey]
    aged = (age > 0) & (hdom >= _LOWEST_HEIGHT_M) & ~heights.felled.any(axis=1)
    hdom, age = hdom[aged, None], age[aged, None]
    error = _MAPPED_AGE_ERROR_YEARS + _MAPPED_AGE_ERROR_SHARE * age
    of_age = (growth.height(age + error, sites) - growth.height(age - error, sites)) / 2
    evidence[aged] -= (hdom - growth.height(age, sites)) ** 2 / (_HEIGHT_ERROR_M**2 + of_age**2) / 2

    # Otherwise all ages are as likely, so a site is as likely as its stands stay at that height.
    informed = aged | (runs > 0)
    tallest = np.maximum(tallest[~informed], _LOWEST_HEIGHT_M)
    stay = _age_at(growth, tallest + 0.5, sites) - _age_at(growth, tallest - 0.5, sites)
    evidence[~informed] += np.log(np.clip(stay, 0.5, 10))
    return evidence, informed


def _posterior(
    growth: Growth, evidence: Floats, mean: Floats | float, spread: float
) -> tuple[Floats, Floats]:
    """The mean and standard deviation of each stand's site index, given a normal prior."""
    sites = _sites(growth)
    logs = evidence - ((sites - mean) / spread) ** 2 / 2
    chance = np.exp(logs - logs.max(axis=1, keepdims=True))
    chance /= chance.sum(axis=1, keepdims=True)
    site = chance @ sites
    return site, np.sqrt(np.maximum(chance @ sites**2 - site**2, 0))


def _area_prior(growth: Growth, evidence: Floats, mapped: Floats) -> tuple[float, float]:
    """The mean and spread of one species' site indices here, by expectation maximisation."""
    low, high = growth.site_range_m
    mean, spread = usual, wide = (low + high) / 2, (high - low) / 4 + 0.05 * high
    count = len(evidence) + len(mapped) + _PRIOR_STANDS
    for _ in range(10):
        site, error = _posterior(growth, evidence, mean, spread)
        sites = np.concatenate([site, mapped])
        mean = (sites.sum() + _PRIOR_STANDS * usual) / count
        squares = ((sites - mean) ** 2).sum() + error @ error + _PRIOR_STANDS * wide**2
        spread = max(np.sqrt(squares / count), _LEAST_SPREAD_SHARE * (high - low))
    return mean, spread


def _mean_of_neighbours(polygons: Array, values: Floats, wanted: Bools) -> Floats:
    """For the `wanted` stands, the mean of the nearest values that are known; else 0."""
    means, known = np.zeros(len(values)), ~np.isnan(values)
    if known.any() and wanted.any():
        centres = [shapely.get_coordinates(shapely.centroid(polygons[w])) for w in (known, wanted)]
        ranks = range(1, min(_NEIGHBOURS, known.sum()) + 1)
        means[wanted] = values[known][
            scipy.spatial.KDTree(centres[0]).query(centres[1], ranks)[1]
        ].mean(axis=1)
    return means


def _age(
    growth: Growth, heights: StandHeights, site: Floats, site_se: Floats, years: Sequence[int]
) -> tuple[Floats, Floats]:
    """The age at the last survey, and its error from those of the height and the site index."""
    oldest = np.full(len(site), OLDEST_DERIVED_AGE)
    for period, start in enumerate(years[:-1]):  # what is left after a felling is not old
        oldest[heights.felled[:, period]] = years[-1] - start

    def age_at(hdom: Floats, site_index: Floats) -> Floats:
        return np.minimum(growth.age_at(hdom, np.maximum(site_index, _sites(growth)[0])), oldest)

    hdom, error = heights.last, np.nan_to_num(site_se)
    of_site = age_at(hdom, site - error) - age_at(hdom, site + error)
    of_height = age_at(hdom + _HEIGHT_ERROR_M, site) - age_at(hdom - _HEIGHT_ERROR_M, site)
    age = age_at(hdom, site)
    return age, np.maximum(np.hypot(of_site, of_height) / 2, 1 + 0.1 * age)


def _warn_of_mismatch(
    attributes: StandAttributes,
    heights: StandHeights,
    scanned: Bools,
    species: SpeciesTable,
    years: Sequence[int],
) -> None:
    """Age classes, or site indices in feet or of another age, put the map's curves far off."""
    sources, ratios = attributes.sources, []
    mapped = scanned & (sources["site_index"] == "map") & (sources["age"] == "map")
    mapped &= (heights.last >= 2 * _LOWEST_HEIGHT_M) & ~heights.felled.any(axis=1)
    for index in np.unique(attributes.species[mapped]):
        rows = mapped & (attributes.species == index)
        age = attributes.age[rows] + years[-1] - attributes.age_year
        curve = species.species[index].growth.height(age, attributes.site_index[rows])
        ratios += list(heights.last[rows] / curve)
    if len(ratios) >= 5 and not 0.65 < (ratio := np.median(ratios)) < 1.6:
        notes.act(
            f"In the scans the stands are {ratio:.2g} times as tall as the map's site index and "
            "age would make them. Check that the ages are years and not classes, and that the "
            "site index is in metres and refers to the right age (site_index_age)."
        )


def _report(source: Array, error: Floats, derived_age: Bools) -> None:
    texts = {
        "scans": "is estimated from the scans",
        "neighbours": "is borrowed from neighbours, as the scans do not show it",
        "assumed": "cannot be estimated without a second survey or an age, so a middling one is "
        "assumed",
    }
    for name, text in texts.items():
        if (rows := source == name).any():
            notes.assume(
                f"The site index of {counted(rows.sum(), 'stand')} {text}. Its error is about "
                f"{np.median(error[rows]):.1f} m."
            )
    if derived_age.any():
        notes.assume(
            f"The age of {counted(derived_age.sum(), 'stand')} is estimated from the dominant "
            "height and the site index."
        )
