"""What a survey's headers and a sample of its points tell, and what can be wrong with them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np
import shapely
from pyproj import CRS

from geocarbon import notes
from geocarbon.errors import InputError, listed
from geocarbon.grid import Array
from geocarbon.io.clouds import (
    DamagedTile,
    TileHeader,
    TilePath,
    bounds_in,
    damaged_together,
    read_sample,
    read_times,
    tile_names,
)
from geocarbon.io.clouds.blocks import spread
from geocarbon.io.clouds.las_file import flight_days
from geocarbon.io.crs import centre_degrees
from geocarbon.lidar.aoi import AreaOfInterest
from geocarbon.lidar.classes import NOISE_CLASSES
from geocarbon.lidar.ground import Ground, TerrainRaster, check_dtm
from geocarbon.lidar.measure import SPARSE_PULSES_M2
from geocarbon.lidar.settings import MOST_SUMMERS, GroundSetting, is_flown_around

SAMPLED_TILES = 12
SAMPLED_BLOCKS = 36
_DATED_TILES = 200
_GROUND = 2
_RELIEF_CELL_M = 5
# The day of the northern year on which each state of a temperate forest's leaves begins.
_SEASONS = {1: "leaf-off", 106: "spring", 152: "summer", 264: "autumn", 305: "leaf-off"}
_TROPICS_DEGREES = 30


@dataclass(frozen=True)
class TileSample:
    """Shares are of the sampled points that are neither noise nor withheld.

    `places` are the x and y of a few of them, close together.
    """

    header: TileHeader
    area_m2: float
    box_m2: float
    pulses_per_point: float
    ground_share: float
    unnumbered_share: float
    misnumbered_share: float
    later_share: float
    normalised: bool
    tall_m: float
    places: tuple[Array, Array]


@dataclass(frozen=True)
class SurveyFacts:
    """A survey in brief. Densities are per m2; they and the shares are estimates from samples.

    `footprint` is the union of the tiles' boxes. `seasons` gives each season's share of points.
    """

    name: str
    paths: tuple[TilePath, ...]
    points: int
    size_bytes: int
    footprint: shapely.Geometry
    area_m2: float
    point_density: float
    pulse_density: float
    ground_share: float
    later_share: float
    normalised: bool
    dates: tuple[date, ...]
    seasons: dict[str, float]
    latitude: float | None

    @property
    def season(self) -> str | None:
        """The season in which most was flown; None without dates, and in the tropics."""
        return max(self.seasons, key=self.seasons.__getitem__, default=None)

    @property
    def flown(self) -> str:
        """The first and the last day, in words."""
        if not self.dates:
            return "on unknown dates"
        first, last = self.dates[0], self.dates[-1]
        return f"on {first}" if first == last else f"from {first} to {last}"

    def describe(self) -> str:
        """One line for the user."""
        tiles = f"{len(self.paths):,} tile{'s' * (len(self.paths) != 1)}"
        ground = f"{self.ground_share:.0%} ground" if self.ground_share else "no ground class"
        return (
            f"{tiles}, {self.points:,} points on {self.area_m2 / 1e4:,.1f} ha, about "
            f"{self.pulse_density:.1f} pulses/m2, {ground}, "
            f"{'heights above ground, ' * self.normalised}flown {self.flown}"
            + (f" ({self.season})" if self.season else "")
        )

    def to_dict(self) -> dict[str, Any]:
        """The figures, ready for JSON."""
        names = ("points", "size_bytes", "point_density", "pulse_density", "ground_share")
        return {
            "tiles": len(self.paths),
            "area_ha": self.area_m2 / 1e4,
            **{name: getattr(self, name) for name in (*names, "normalised", "season")},
            "first_date": self.dates[0].isoformat() if self.dates else None,
            "last_date": self.dates[-1].isoformat() if self.dates else None,
        }


def sample_tiles(
    headers: Sequence[TileHeader], crs: CRS | None
) -> tuple[list[TileSample], list[str]]:
    """Samples of some tiles from all over the list, and the faults of those found damaged."""
    chosen = spread(headers, SAMPLED_TILES)
    samples, faults = [], []
    for header in chosen:
        try:
            samples.append(_sample(header, crs, SAMPLED_BLOCKS // len(chosen)))
        except DamagedTile as error:
            faults.append(str(error))
    return samples, faults


def gather_facts(
    name: str, headers: Sequence[TileHeader], samples: Sequence[TileSample], crs: CRS | None
) -> SurveyFacts:
    """Scale the samples up to the survey."""
    footprint = shapely.union_all([_box(header, crs) for header in headers])
    points = sum(header.point_count for header in headers)
    counts = np.array([sample.header.point_count for sample in samples])
    areas = np.array([sample.area_m2 for sample in samples])
    area_m2 = footprint.area * areas.sum() / sum(sample.box_m2 for sample in samples)
    # Boxes overstate the area of half-filled tiles, and single files miss overlapping strips:
    # both estimates err low.
    density = max(points / area_m2, _weighted_median(counts / areas, counts))

    def mean(values: list[float]) -> float:
        return float(np.average(values, weights=counts))

    latitude = _latitude(crs, footprint)
    days, weights = _days_flown(headers)
    return SurveyFacts(
        name=name,
        paths=tuple(header.path for header in headers),
        points=points,
        size_bytes=sum(header.size for header in headers),
        footprint=footprint,
        area_m2=float(area_m2),
        point_density=float(density),
        pulse_density=float(density * mean([sample.pulses_per_point for sample in samples])),
        ground_share=mean([sample.ground_share for sample in samples]),
        later_share=mean([sample.later_share for sample in samples]),
        normalised=all(sample.normalised for sample in samples),
        dates=tuple(np.unique(days).tolist()),
        seasons=_season_shares(days, weights, latitude),
        latitude=latitude,
    )


def _box(header: TileHeader, crs: CRS | None) -> shapely.Geometry:
    west, south, east, north = bounds_in(header, crs)
    return shapely.box(west, south, max(east, west + 1), max(north, south + 1))


def _sample(header: TileHeader, crs: CRS | None, blocks: int) -> TileSample:
    chunks = read_sample(header, crs, blocks)
    x, y, z = np.concatenate([chunk.metres() for chunk in chunks], axis=1)
    classes, withheld, number, of = (
        np.concatenate([getattr(chunk, name) for chunk in chunks])
        for name in ("classification", "withheld", "return_number", "number_of_returns")
    )
    area_m2 = box_m2 = _box(header, crs).area
    if len(x) == header.point_count:  # Round plots and slanting strips do not fill their box.
        area_m2 = max(_hull_area(x, y), 1)
    kept = ~(withheld | np.isin(classes, NOISE_CLASSES))
    kept_share = float(kept.mean())
    if kept.any():
        x, y, z, classes, number, of = (values[kept] for values in (x, y, z, classes, number, of))
    low, high = _lowest_and_highest(x, y, z)
    ground = classes == _GROUND
    floor = z[ground] if ground.any() else low
    return TileSample(
        header=header,
        area_m2=area_m2,
        box_m2=box_m2,
        pulses_per_point=kept_share * float(np.mean(number <= 1) or 1),
        ground_share=float(ground.mean()),
        unnumbered_share=float(np.mean(number == 0)),
        misnumbered_share=float(np.mean((number > of) & (of > 0))),
        later_share=float(np.mean(number > 1)),
        normalised=bool(np.median(np.abs(floor)) < 0.25),
        tall_m=float(np.quantile(high - low, 0.9)),
        places=(x[:2000:20], y[:2000:20]),
    )


def _hull_area(x: Array, y: Array) -> float:
    return float(shapely.linestrings(np.append(x, x[0]), np.append(y, y[0])).convex_hull.area)


def _lowest_and_highest(x: Array, y: Array, z: Array) -> tuple[Array, Array]:
    """The range of z in each small square that has points."""
    squares = np.floor(x / _RELIEF_CELL_M) * 2**24 + np.floor(y / _RELIEF_CELL_M)
    order = np.argsort(squares)
    starts = np.flatnonzero(np.diff(squares[order], prepend=-np.inf))
    z = z[order]
    return np.minimum.reduceat(z, starts), np.maximum.reduceat(z, starts)


def _weighted_median(values: Array, weights: Array) -> float:
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))


def _latitude(crs: CRS | None, footprint: shapely.Geometry) -> float | None:
    if crs is None or crs.is_engineering:
        return None
    return centre_degrees(crs, footprint.representative_point().bounds)[1]


def _days_flown(headers: Sequence[TileHeader]) -> tuple[Array, Array]:
    """The days of points from many tiles, and how many points each stands for."""
    days, weights = [np.empty(0, "datetime64[D]")], [np.empty(0)]
    for header in spread(headers, _DATED_TILES):
        try:
            times = read_times(header)
        except DamagedTile:  # The run itself lists or skips it.
            continue
        days.append(flight_days(times))
        weights.append(np.full(len(days[-1]), header.point_count / max(len(times), 1)))
    return np.concatenate(days), np.concatenate(weights)


def _season_shares(days: Array, weights: Array, latitude: float | None) -> dict[str, float]:
    if latitude is None or abs(latitude) < _TROPICS_DEGREES:
        return {}
    day_of_year = (days - days.astype("datetime64[Y]")).astype(int)
    northern = (day_of_year + 182 * (latitude < 0)) % 365 + 1
    names = np.array(list(_SEASONS.values()))[
        np.searchsorted(list(_SEASONS), northern, "right") - 1
    ]
    return {
        str(name): float(weights[names == name].sum() / weights.sum()) for name in np.unique(names)
    }


UNLIKE_DENSITY_RATIO = 1.5
_FEW_GROUND_SHARE = 0.01
_BROKEN_SHARE = 0.01
_SEA_LEVEL_M = 2.0
_TALLEST_USUAL_M = 65
_SNOW_LATITUDE = 55
_SNOW_MONTHS = (12, 1, 2, 3)
_SAME_TIME_OF_YEAR_DAYS = 14


def flight_year(header: TileHeader) -> int | None:
    """The year in which most of a tile was flown; None if its GPS times hold no date.

    The date in the header is that of the file, often years later, and is never used.
    """
    years = [day.year for day in flight_days(read_times(header)).tolist()]
    return int(np.bincount(years).argmax()) if years else None


def inspect_survey(
    headers: Sequence[TileHeader],
    crs: CRS | None,
    *,
    year: int | None = None,
    returns: str = "all",
    ground: GroundSetting = "auto",
    skip_bad: bool = False,
    own_models: bool = False,
    flight_years: bool = False,
    aoi: AreaOfInterest | None = None,
) -> SurveyFacts:
    """Sample a survey's tiles, and warn of what may make its metrics wrong.

    `year`, `returns`, `ground`, `skip_bad` and `flight_years` are the survey's settings.
    `own_models` says that the models will be fitted to these scans. With `aoi`, only the tiles
    that touch it are looked at.
    """
    name = "The scan" if year is None else f"Survey {year}"
    if aoi is not None:
        area = aoi.in_crs(crs)
        headers = [header for header in headers if area.intersects(_box(header, crs))]
        if not headers:
            raise aoi.untouched()
    samples, faults = sample_tiles(headers, crs)
    if faults and not (skip_bad and samples):
        raise damaged_together(faults, can_skip=bool(samples))
    facts = gather_facts(name, headers, samples, crs)
    _check_density(facts)
    if aoi is not None:
        inside = facts.footprint.intersection(area)
        share = inside.area / facts.footprint.area
        facts = replace(facts, footprint=inside, area_m2=facts.area_m2 * share)
    _check_dates(facts, year, flight_years)
    _check_heights(facts, samples)
    problems = [
        _check_returns(facts, samples, returns, own_models),
        _check_ground(facts, samples, str(ground)),
    ]
    if not isinstance(ground, str):
        dtm = check_dtm(ground, crs, [bounds_in(header, crs) for header in headers])
        problems.append(_dtm_under_heights(samples, dtm, crs))
    if any(problems):
        raise InputError("\n".join(filter(None, problems)))
    return facts


def refuse_dtm_under_heights(headers: Sequence[TileHeader], ground: Ground) -> None:
    """Stop before a terrain raster is taken away from what is height above ground already."""
    assert ground.dtm
    samples, _ = sample_tiles(headers, ground.crs)
    if problem := _dtm_under_heights(samples, ground.dtm, ground.crs):
        raise InputError(problem)


def _dtm_under_heights(
    samples: Sequence[TileSample], dtm: TerrainRaster, crs: CRS | None
) -> str | None:
    """Land at sea level has its ground at zero too, but so has its terrain raster."""
    if not samples or not all(sample.normalised for sample in samples):
        return None
    elevations = np.concatenate([dtm.elevations(*sample.places, crs) for sample in samples])
    if np.isnan(elevations).all() or abs(level := np.nanmedian(elevations)) < _SEA_LEVEL_M:
        return None
    return (
        f"{_names(samples)}: the tiles are normalised already (z is height above ground), but the "
        f"terrain raster {dtm.name} lies at about {level:.0f} m there. Leave the terrain raster "
        'out by setting ground to "auto", or give the tiles with elevations.'
    )


def compare_surveys(first: SurveyFacts, second: SurveyFacts, *, thinned: bool = False) -> None:
    """Warn of differences between two scans that would pass for a change of the forest.

    `thinned` says that the project thins both to one pulse density.
    """
    pair = f"{first.name} and {second.name[0].lower()}{second.name[1:]}"
    tiles = [{path.resolve() for path in facts.paths} for facts in (first, second)]
    if tiles[0] == tiles[1]:
        notes.warn(
            f"{pair} are the same scan, so any change comes from the plots and models alone. "
            "Unless this is a trial, give each survey its own tiles."
        )
    elif both := tiles[0] & tiles[1]:
        raise InputError(
            f"{pair} share tiles: {listed(sorted(map(str, both)), 3)}. Give each its own folder."
        )
    _compare_footprints(first, second, pair)
    low, high = sorted((first.pulse_density, second.pulse_density))
    if high > UNLIKE_DENSITY_RATIO * low and not thinned:
        notes.warn(
            f"{pair} have about {first.pulse_density:.1f} and {second.pulse_density:.1f} "
            "pulses/m2. A denser scan finds more treetops, which can pass for growth. Models "
            "fitted on plots of both years allow for that; with saved models, or to be safe, "
            f"set thinning = {low:.2g} under [scans]."
        )
    if (first.later_share > 0) != (second.later_share > 0):
        notes.warn(
            f"{pair} differ in kind: one has several returns for a pulse, the other only one. "
            'Set returns = "first" under [scans], so that their metrics mean the same.'
        )
    if _seasons_differ(first, second):
        notes.warn(
            f"{pair} were flown in different seasons: {first.season} ({first.flown}) and "
            f"{second.season} ({second.flown}). Leaves change the metrics of broadleaved stands: "
            "read their change with caution, and have such stands among the plots."
        )


def _names(samples: Sequence[TileSample]) -> str:
    return tile_names([sample.header for sample in samples])


def _about(density: float) -> str:
    return f"about {density:.2f}" if density >= 0.01 else "under 0.01"


def _check_density(facts: SurveyFacts) -> None:
    if facts.pulse_density < SPARSE_PULSES_M2:
        notes.warn(
            f"{facts.name} is too sparse for sound metrics: {_about(facts.pulse_density)} "
            f"pulses/m2, where {SPARSE_PULSES_M2} are needed. Check that these are the full tiles, "
            "not a thinned preview, and that their coordinate system and unit are right."
        )


def _check_dates(facts: SurveyFacts, year: int | None, flight_years: bool) -> None:
    years = sorted({day.year for day in facts.dates})
    is_spread = is_flown_around(years, year)
    if is_spread and flight_years:
        notes.assume(
            f"{facts.name} was flown in {listed(years)}. Each cell takes the year of its flight."
        )
    elif year is not None and years and year not in years:
        notes.warn(
            f"{facts.name} was flown {facts.flown}, by its GPS times. Yearly rates depend on the "
            "years between the surveys: check its year and its tiles in the project file."
        )
    elif len(years) > 1:
        notes.warn(
            f"{facts.name} mixes flights of {listed(years)} ({facts.flown}). All count as one "
            "year, so rates are wrong where the true interval differs. To give each cell the "
            "year of its flight, set flight_years = true under [scans]; flights more than "
            f"{MOST_SUMMERS} years from the survey's belong in a survey of their own."
        )
    if min(facts.seasons.get("leaf-off", 0), facts.seasons.get("summer", 0)) > 0.05:
        notes.warn(
            f"{facts.name} was flown partly with leaves and partly without ({facts.flown}). "
            "One model cannot fit broadleaved stands in both parts: make a project for each."
        )
    snowy = [day for day in facts.dates if day.month in _SNOW_MONTHS]
    if snowy and (facts.latitude or 0) > _SNOW_LATITUDE:
        notes.warn(
            f"{facts.name} was flown in winter ({listed(snowy, 3)}). Snow raises the ground and "
            "lowers all heights: ask the supplier whether the ground was bare."
        )


def _check_heights(facts: SurveyFacts, samples: Sequence[TileSample]) -> None:
    tall = [sample for sample in samples if sample.tall_m > _TALLEST_USUAL_M]
    if tall:
        notes.warn(
            f"{facts.name}: much of the canopy in {_names(tall)} seems over "
            f"{min(sample.tall_m for sample in tall):.0f} m tall. If its heights are in feet, "
            'set z_unit = "ft" or "us-ft"; otherwise look for clouds or noise in the tiles.'
        )


def _check_returns(
    facts: SurveyFacts, samples: Sequence[TileSample], returns: str, own_models: bool
) -> str | None:
    """Warn of doubtful return numbers; give the message if they rule out the settings."""
    unnumbered = [sample for sample in samples if sample.unnumbered_share > _BROKEN_SHARE]
    misnumbered = [sample for sample in samples if sample.misnumbered_share > _BROKEN_SHARE]
    if unnumbered or misnumbered:
        fault = "0" if unnumbered else "higher than the pulse's number of returns"
        text = (
            f"{facts.name}: return numbers are broken in {_names(unnumbered or misnumbered)} "
            f"(many are {fault}), so first returns and pulse density cannot be told."
        )
        if returns == "first":
            return f'{text} Set returns = "all", or ask the supplier for sound files.'
        notes.warn(f"{text} Metrics of all returns are not affected.")
    elif not facts.later_share and returns != "first" and not own_models:
        notes.warn(
            f"{facts.name} has only first returns: later ones were removed, or all are numbered "
            "1. Its density metrics do not suit models fitted on a scan with all returns."
        )
    return None


def _check_ground(facts: SurveyFacts, samples: Sequence[TileSample], ground: str) -> str | None:
    """Warn of doubtful ground points; give the message if they rule out the settings."""
    raw = [sample for sample in samples if not sample.normalised]
    bare = [sample for sample in raw if not sample.ground_share]
    if ground == "none" and len(raw) == len(samples):
        return (
            f'{facts.name}: ground = "none" is for heights above ground, but {_names(raw)} '
            'seems to hold elevations. Set ground = "auto".'
        )
    if ground == "class" and not facts.ground_share:
        return (
            f"{facts.name}: no points are classed as ground in {_names(samples)}. "
            'Set ground = "classify", or give a terrain model.'
        )
    if facts.ground_share > 0.99:
        notes.warn(
            f"{facts.name} holds ground points only, so it shows no trees. "
            "Ask the supplier for the tiles with all classes."
        )
    elif raw and len(raw) < len(samples):
        notes.warn(
            f"{facts.name}: most ground lies at zero in some tiles, but not in {_names(raw)}. "
            "Unless those tiles are coast, the survey mixes heights above ground with elevations: "
            "use tiles of one kind."
        )
    elif ground in ("auto", "class") and bare and facts.ground_share:
        notes.warn(
            f"{facts.name}: {_names(bare)} seems to have no ground class, though other tiles "
            'have. Unless that is water, set ground = "classify".'
        )
    elif ground in ("auto", "class") and raw and 0 < facts.ground_share < _FEW_GROUND_SHARE:
        notes.warn(
            f"{facts.name}: only {facts.ground_share:.2%} of the points are classed as ground, so "
            'the terrain may be coarse. Compare with ground = "classify", or give a terrain model.'
        )
    return None


def _compare_footprints(first: SurveyFacts, second: SurveyFacts, pair: str) -> None:
    shared_m2 = first.footprint.intersection(second.footprint).area
    if not shared_m2:
        raise InputError(
            f"{pair} do not overlap: they lie {first.footprint.distance(second.footprint):,.0f} m "
            "apart. Check that the tiles show the same forest, and their coordinate systems."
        )
    shares = [shared_m2 / facts.footprint.area for facts in (first, second)]
    if min(shares) < 0.8:
        notes.warn(
            f"{pair} share about {shared_m2 / 1e4:,.1f} ha, which is {shares[0]:.0%} of the first "
            f"and {shares[1]:.0%} of the second. Change is estimated only there."
        )


def _seasons_differ(first: SurveyFacts, second: SurveyFacts) -> bool:
    if not (first.season and second.season) or first.season == second.season:
        return False
    middle = [facts.dates[len(facts.dates) // 2].timetuple().tm_yday for facts in (first, second)]
    apart = abs(middle[0] - middle[1])
    return min(apart, 365 - apart) > _SAME_TIME_OF_YEAR_DAYS
