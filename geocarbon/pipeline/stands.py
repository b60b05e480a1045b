"""A project's stands: which of them can get results, and their climate and soil."""

from dataclasses import dataclass, replace

import geopandas as gpd
import numpy as np
import shapely

from geocarbon import notes
from geocarbon.climate.exports import project_climates
from geocarbon.climate.yearly import Climate
from geocarbon.errors import InputError, Problems
from geocarbon.grid import Array, Bools, Floats, Ints
from geocarbon.io.crs import crs_name
from geocarbon.io.vectors import usable_polygons
from geocarbon.pipeline.field_work import around
from geocarbon.pipeline.project import Project
from geocarbon.pipeline.surveys import Surveys
from geocarbon.soil.peat import Peat, read_peat
from geocarbon.species.table import SpeciesTable
from geocarbon.stands.stand_map import StandAttributes, StandMap, read_attributes, warn_of_overlap

OUTSIDE, OUTSIDE_AOI = "outside the scans", "outside the area of interest"
NOT_IN_EVERY_SURVEY = "not in every survey"
NO_CLIMATE = (
    "Litter, deadwood, soil and harvested carbon are left out, and with them the total change, "
    "because no weather is given. The soil model needs the temperature and precipitation of each "
    "year between the surveys."
)
# A smaller share of a stand inside the area of interest is a sliver along a shared border.
_LEAST_SHARE_IN_AOI = 0.01
_WELL_COVERED = 0.9


@dataclass(frozen=True)
class Stands:
    """Every row of the stand map. `reason` says why one has no results, and is else blank."""

    map: StandMap
    attributes: StandAttributes
    polygons: Array  # in the working coordinate system, and cut to the area of interest
    area_m2: Floats  # of the whole stands
    reason: Array
    stratum: Ints
    zone: Ints  # positions among the climates
    climates: dict[str, Climate]  # by zone; none where the dead pools are left out
    peat: Peat | None = None

    @property
    def usable(self) -> Bools:
        return np.asarray(self.reason == "")

    def excluding(self, which: Bools, reason: str) -> "Stands":
        return replace(self, reason=np.where(which & self.usable, reason, self.reason))

    def precedence(self) -> Ints:
        """Who owns a cell that stands share equally, whatever the order of the map's rows."""
        own = self.attributes
        return np.lexsort((self.stratum, own.age, own.site_index, own.species)).argsort()

    def broadleaf(self, species: SpeciesTable) -> Floats:
        """1 where the map says broadleaves, 0 where it says conifers, and else NaN."""
        of_species = np.array([not one.conifer for one in species.species], float)
        is_mapped = self.attributes.sources["species"] == "map"
        return np.where(is_mapped, of_species[self.attributes.species], np.nan)

    def require_cover(self, covered_m2: Floats) -> None:
        """Stop if the scans cover no stand, and say so if they cover some only in part."""
        name = self.map.table.name
        if not covered_m2.any():
            raise InputError(
                f"{name}: the stands do not overlap any cell that is well scanned in every survey "
                "and has models. Look at the scans with `geocarbon metrics`, beside the stands in "
                "QGIS."
            )
        if (
            partly := self.usable & (covered_m2 < _WELL_COVERED * shapely.area(self.polygons))
        ).any():
            notes.warn(
                f"{name}: the scans cover less than {_WELL_COVERED:.0%} of {partly.sum():,} of "
                f"{self.usable.sum():,} stands. Their results hold for the covered part alone: see "
                "the column coverage."
            )


def placed_stands(
    stand_map: StandMap,
    project: Project,
    species: SpeciesTable | None,
    surveys: Surveys | None,
    problems: Problems,
) -> Stands | None:
    """The stands on the scans; None if a fault, which goes to `problems`, leaves none."""
    attributes = polygons = None
    if species:
        attributes = problems.attempt(
            read_attributes, stand_map, project.stands, species, project.years
        )
    if surveys:
        polygons = problems.attempt(_polygons, stand_map, surveys)
    if not (species and attributes and surveys) or polygons is None:
        return None
    within = _cut_to(surveys.area_of_interest, polygons)
    has_soil = len(project.years) > 1 and project.climate is not None
    needs_growth = has_soil and not species.lacks_dead_pools(np.unique(attributes.species))
    as_mapped = ~attributes.from_scans
    reasons = {
        "not forest": ~stand_map.is_forest,
        "no polygon": shapely.is_empty(polygons),
        OUTSIDE_AOI: shapely.is_empty(within),
        OUTSIDE: ~shapely.intersects(surveys.footprint, within),
        "no species": as_mapped & (attributes.species < 0),
        "no site index": as_mapped & needs_growth & np.isnan(attributes.site_index),
        "no age": as_mapped & needs_growth & np.isnan(attributes.age),
    }
    reason = np.select(list(reasons.values()), list(reasons), "").astype(object)
    none = np.zeros(len(reason), np.int64)
    stands = Stands(stand_map, attributes, within, shapely.area(polygons), reason, none, none, {})
    problems.attempt(_report_reasons, stands)
    if not stands.usable.any():
        return None
    stands = problems.attempt(_with_climates, stands, project) or stands
    frame = gpd.GeoDataFrame(stand_map.frame.drop(columns=stand_map.frame.geometry.name))
    frame = frame.set_geometry(gpd.GeoSeries(polygons, frame.index, surveys.crs))
    climate = next(iter(stands.climates.values()), None)
    peat = problems.attempt(read_peat, project.peat, frame, climate, find=project.soil.find_peat)
    return replace(stands, peat=peat)


def read_climates(project: Project, zones: Array | None = None) -> dict[str, Climate]:
    """The weather of each of the stands' `zones`; none if the run has no use for any."""
    if len(project.years) == 1 or project.climate is None:
        return {}
    span = (project.years[0], project.years[-1])
    if zones is None:
        return dict(project_climates(project.climate, span))
    return dict(project_climates(project.climate, span, zones))


def _with_climates(stands: Stands, project: Project) -> Stands:
    if len(project.years) == 1 or not (project.climate and project.climate.zone):
        return replace(stands, climates=read_climates(project))
    names = stands.map.table.ids(project.climate.zone)[stands.usable]
    climates, zone = read_climates(project, names), stands.zone.copy()
    position = {name: number for number, name in enumerate(climates)}
    zone[stands.usable] = [position[name] for name in names]
    return replace(stands, climates=climates, zone=zone)


def _polygons(stands: StandMap, surveys: Surveys) -> Array:
    polygons = usable_polygons(stands.frame, surveys.crs, stands.table.name)
    shapely.prepare(surveys.footprint)
    if not shapely.intersects(surveys.footprint, polygons).any():
        raise InputError(
            f"{stands.table.name}: the stands do not overlap the scans. They lie "
            f"{around(polygons)}, and the scans {around(surveys.footprint)} in "
            f"{crs_name(surveys.crs)}. Check that both are of the same forest, and that their "
            "coordinate systems are the right ones."
        )
    return polygons


def _cut_to(aoi: shapely.Geometry | None, polygons: Array) -> Array:
    if aoi is None:
        return polygons
    shapely.prepare(aoi)
    within = np.where(shapely.intersects(aoi, polygons), polygons, shapely.Polygon())
    for row in np.flatnonzero(~shapely.is_empty(within) & ~shapely.covers(aoi, within)):
        pieces = shapely.get_parts(shapely.intersection(aoi, polygons[row]))
        part = shapely.MultiPolygon(list(pieces[shapely.area(pieces) > 0]))
        # An area of interest may also be a small part of a large stand.
        is_sliver = part.area < _LEAST_SHARE_IN_AOI * min(polygons[row].area, aoi.area)
        within[row] = shapely.Polygon() if is_sliver else part
    return within


def _report_reasons(stands: Stands) -> None:
    name = stands.map.table.name
    reasons, counts = np.unique(stands.reason[~stands.usable].astype(str), return_counts=True)
    said = "; ".join(f"{reason}: {count:,}" for reason, count in zip(reasons, counts, strict=True))
    lacks_values = {"no species", "no site index", "no age"} & set(reasons)
    cure = "Fill in the map, or set default_species, default_site_index or default_age."
    if not stands.usable.any():
        cure = cure if lacks_values else "Check that the map, the scans and any aoi lie together."
        raise InputError(f"{name}: no stand can get results ({said}). {cure}")
    said = f"{name}: {counts.sum():,} of {len(stands.reason):,} stands get no results ({said})."
    if lacks_values:
        notes.warn(f"{said} {cure}")
    elif len(reasons):
        notes.assume(said)


def check_overlap(stands: Stands | None) -> None:
    """Warn if a stand map counts land twice. It is by far the slowest check of a large one."""
    if stands:
        polygons = np.where(stands.usable, stands.polygons, shapely.Polygon())
        warn_of_overlap(polygons, stands.map.table.name)
