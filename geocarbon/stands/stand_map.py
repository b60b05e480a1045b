"""The stand map of a project, with each stand's species, site index and age."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pydantic import Field

from geocarbon import notes
from geocarbon.columns import id_key, unit_factor
from geocarbon.errors import InputError, Problems, counted, listed
from geocarbon.grid import Array, Bools, Floats, Ints
from geocarbon.io.tables import Table
from geocarbon.io.tables.layout import MISSING
from geocarbon.io.vectors import read_vector
from geocarbon.settings import OneOrMore, ProjectPath, Section, Year
from geocarbon.species.names import parse_site_index
from geocarbon.species.table import SpeciesTable
from geocarbon.stands import forest_centre

OLDEST_YEARS = 600
LOWEST_SITE_INDEX_M, HIGHEST_SITE_INDEX_M = 3, 60
# Overlaps below this share of the map are slivers of digitising.
_OVERLAP_SHARE = 0.001
_NEGATIVE = re.compile(r"-[0-9]+(\.[0-9]*)?")
_ROMAN_CLASS = re.compile(r"(I{1,3}|IV|VI{0,3})([ab]|[.,]5)?", re.IGNORECASE)
_HIGHEST_CLASS = 12
_KEYS_OF_A_FILE = ("layer", "crs", "shares", "site_classes", "forest", "stratum", "group_by")

SiteIndex = Annotated[float, Field(ge=LOWEST_SITE_INDEX_M, le=HIGHEST_SITE_INDEX_M)]


class StandsSection(Section):
    """The table [stands]: the stand map, and the names of its columns."""

    RECOMMENDED: ClassVar = {"fill_gaps": True, "edge_power": 8.0}

    file: ProjectPath | None = None
    """The stand map: polygons in any vector format. Without it, stands are delineated."""
    layer: str | None = None
    """The layer to read, if the file has several."""
    crs: str | None = None
    """The coordinate system of a file that states none."""
    year: Year | None = None
    """The year that the map's ages refer to. By default it is that of the last survey."""
    id: str = "stand_id"
    """The column that names each stand."""
    species: str = "species"
    """The column with the dominant species."""
    site_index: str = "site_index"
    """The column with the site index, in metres or as a Norwegian code such as G14."""
    site_classes: dict[str, SiteIndex] = Field(default_factory=dict)
    """The site index in metres of each class, if the column holds site classes such as 1 to 5."""
    age: str = "age"
    """The column with the age in years."""
    shares: dict[str, str] = Field(default_factory=dict)
    """A column of volume or share for each species. The largest gives the stand its species."""
    default_species: str | None = None
    """The species of stands that have none."""
    default_site_index: str | None = None
    """The site index of stands that have none. It takes the place of the scans' estimate."""
    default_age: float | None = Field(None, ge=0, le=OLDEST_YEARS)
    """The age of stands that have none. It takes the place of the scans' estimate."""
    fill_gaps: bool = False
    """Whether a stand with an empty species, site index or age gets one from the plots and the
    scans. If not, it gets no results. A column that the map lacks altogether is always derived."""
    forest: str | None = None
    """The column that tells forest from other land."""
    forest_values: OneOrMore[bool | str] = ("1", "true", "yes", "forest")
    """The values of that column which mean forest."""
    stratum: str | None = None
    """The column with each stand's stratum, if the models are fitted by stratum."""
    group_by: OneOrMore[str] = ()
    """Columns, such as the owner, for whose values the results are summed as well."""
    edge_power: float = Field(0.0, ge=0, le=10)
    """How much less a cell on a stand's border counts, as it also holds the neighbour's trees. Its
    area in the stand is multiplied by its share in the stand, raised to this power."""


@dataclass(frozen=True)
class StandMap:
    """Every row of the user's map. `id` is the column of `frame` that names the stands."""

    frame: gpd.GeoDataFrame
    table: Table
    id: str
    is_forest: Bools
    age_year: int | None = None  # if the project or the file states it


def read_stand_map(
    section: StandsSection, crs: str | None, delineated: gpd.GeoDataFrame | None = None
) -> StandMap:
    """The project's map, or the `delineated` one. `crs` serves a file that names none."""
    if section.file is None:
        check_without_file(section)
        assert delineated is not None
        table = Table.of(delineated, "The delineated map")
        return StandMap(delineated, table, "stand_id", np.ones(len(table), bool), section.year)
    finnish = forest_centre.is_delivery(section.file, section.layer)
    layer = forest_centre.LAYER if finnish else section.layer
    frame = read_vector(section.file, layer=layer, crs=section.crs or crs, id=section.id)
    if finnish:
        frame, year = forest_centre.with_tree_data(frame, section.file, section.year)
        unset = forest_centre.KEYS.keys() - section.model_fields_set
        keys = {key: forest_centre.KEYS[key] for key in unset}
        section = section.model_copy(update=keys | {"year": year})
    table = Table.of(frame, str(section.file))
    if not table.has(section.id) and "id" not in section.model_fields_set:
        frame.insert(0, section.id, np.arange(1, len(frame) + 1))
        table = Table.of(frame, table.name)
        notes.assume(
            f"{table.name} has no column {section.id!r}, so the stands are numbered by row. To "
            "use ids of your own, name their column as id under [stands]."
        )
    table.require(*filter(None, (section.id, section.forest, section.stratum, *section.group_by)))
    ids = pd.Series(table.ids(section.id))
    if len(repeated := ids[ids.duplicated()].unique()):
        notes.warn(
            f"{table.name}: several stands have the id {listed(map(repr, repeated))}. Each "
            "keeps its own row; the column stand_row tells them apart in the results."
        )
    is_forest = _is_forest(table, section)
    return StandMap(frame, table, str(table.find(section.id)), is_forest, section.year)


def check_without_file(section: StandsSection) -> None:
    """Refuse keys that describe a stand map, where none is named."""
    renamed = [key for key in ("id", "species", "site_index", "age") if _is_renamed(section, key)]
    if keys := renamed + [key for key in _KEYS_OF_A_FILE if getattr(section, key)]:
        raise InputError(
            f"[stands] sets {listed(keys)}, but names no file. Name the stand map as file, or "
            "remove those keys to have the stands delineated. A species for all stands is set "
            "as default_species."
        )


def _is_renamed(section: StandsSection, key: str) -> bool:
    return bool(getattr(section, key) != StandsSection.model_fields[key].default)


def _is_forest(table: Table, section: StandsSection) -> Bools:
    if section.forest is None:
        if "forest_values" in section.model_fields_set:
            raise InputError("[stands] has forest_values. Name their column too, as forest.")
        return np.ones(len(table), bool)
    wanted = {id_key(value).casefold() for value in section.forest_values}
    values = table.ids(section.forest)
    is_forest = np.array([value.casefold() in wanted for value in values], bool)
    if not is_forest.any():
        raise InputError(
            f"{table.name}: no stand is forest, as column {section.forest!r} holds "
            f"{listed(map(repr, dict.fromkeys(values)))} and none of {listed(sorted(wanted))}. "
            "List the values that mean forest as forest_values under [stands]."
        )
    return is_forest


def warn_of_overlap(polygons: Array, name: str) -> None:
    """Land in two stands counts twice in every sum over stands."""
    first, second = shapely.STRtree(polygons).query(polygons)
    first, second = first[first < second], second[first < second]
    inner = shapely.relate_pattern(
        polygons[first], polygons[second], "T********"
    )  # not just touching
    first, second = first[inner], second[inner]
    shared: Floats = shapely.area(shapely.intersection(polygons[first], polygons[second]))
    if shared.sum() > _OVERLAP_SHARE * shapely.area(polygons).sum():
        pairs = (f"{first[at] + 1} and {second[at] + 1}" for at in np.argsort(-shared)[:3])
        notes.warn(
            f"{name}: stands overlap on {shared.sum() / 1e4:,.2f} ha, most of all in rows "
            f"{'; '.join(pairs)}. Each stand's own result holds, but groups and the whole area "
            "count that land twice. Remove the overlaps if you report totals."
        )


@dataclass(frozen=True)
class StandAttributes:
    """A value for each stand: -1 or NaN where it has none.

    `age` is the age on the species' height curve, which for the Nordic species counts from breast
    height, in the year `age_year`. A map's age is taken for that as it is. The age at a survey is
    `age + survey year - age_year`.
    """

    species: Ints
    site_index: Floats
    age: Floats
    age_year: int
    sources: dict[str, Array]  # where each of the three came from; "" where it is missing
    from_scans: Bools  # the stands whose missing values may be derived
    site_index_se: Floats
    age_se: Floats

    @property
    def needs_heights(self) -> bool:
        """Whether any site index or age is still to come from the scans."""
        return bool((self.from_scans & np.isnan(self.site_index + self.age)).any())

    def columns(self, species_names: Sequence[str], usable: Bools) -> dict[str, Array]:
        """The columns of the stand table, which are empty for stands that are not `usable`."""
        names = np.array([*species_names, ""], object)[self.species]
        columns = {"species_used": names, "species_source": self.sources["species"]}
        for key in ("site_index", "age"):
            columns[f"{key}_used"] = getattr(self, key)
            columns[f"{key}_used_se"] = getattr(self, f"{key}_se")
            columns[f"{key}_source"] = self.sources[key]
        return {
            name: np.where(usable, values, "" if values.dtype == object else np.nan)
            for name, values in columns.items()
        }


def read_attributes(
    stands: StandMap, section: StandsSection, species: SpeciesTable, years: tuple[int, ...]
) -> StandAttributes:
    """Rows that are not forest are not read, so they may hold anything."""
    table, problems = stands.table.take(stands.is_forest), Problems()
    section = _with_other_spellings(table, section)
    site_index, age = np.full((2, len(table)), np.nan)
    coded = np.full(len(table), "", object)
    with problems.kept():
        site_index, coded = _mapped_site_index(table, section)
    with problems.kept():
        age = _mapped_age(table, section)
    if len(years) == 1:  # the stock needs neither, so a fault in them must not stop the run
        for message in problems.messages:
            notes.warn(f"The column is not used. {message}")
        problems = Problems()
    mapped = {"site_index": ~np.isnan(site_index), "age": ~np.isnan(age)}
    is_code = coded != ""
    with problems.kept():
        site_index, is_code, default_letter = _with_default_site(
            site_index, is_code, table, section
        )
    with problems.kept():
        index = _mapped_species(table, section, species, coded)
    problems.raise_any()
    mapped["species"] = index >= 0
    if name := section.default_species or default_letter:
        lacking = (index < 0) & (bool(section.default_species) | ~mapped["site_index"])
        default = species.resolve([name], "default_species under [stands]")[0]
        index = _filled(index, lacking, default, f"species, {species.names[default]}", table)
    if species.default >= 0:  # a set with one equation for all trees
        index = np.where(index < 0, species.default, index)
    said = f"age, {section.default_age or 0:g} years"
    age = _filled(age, np.isnan(age), section.default_age, said, table).round()
    site_index = species.site_index_of_codes(index, site_index, is_code)
    species.warn_of_site_index(np.where(np.isnan(site_index), -1, index), site_index, table.name)
    if stands.age_year is None and not np.isnan(age).all():
        notes.assume(
            f"The stands' ages are taken to refer to {years[-1]}, the last survey. If the map is "
            "from another year, give that as year under [stands]."
        )

    def on_all_rows(values: Array, missing: object) -> Array:
        spread = np.full(len(stands.is_forest), missing, values.dtype)
        spread[stands.is_forest] = values
        return spread

    known = {"species": index >= 0, "site_index": ~np.isnan(site_index), "age": ~np.isnan(age)}
    from_scans, sources = np.ones(len(table), bool), {}
    for key, is_known in known.items():
        source = np.select([mapped[key], is_known], ["map", "default"], "").astype(object)
        sources[key] = on_all_rows(source, "")
        is_needed = key == "species" or len(years) > 1
        if is_needed and is_known.any() and not section.fill_gaps:
            from_scans &= is_known
    no_errors = np.full(len(stands.is_forest), np.nan)
    return StandAttributes(
        on_all_rows(index, -1),
        on_all_rows(site_index, np.nan),
        on_all_rows(age, np.nan),
        stands.age_year or years[-1],
        sources,
        on_all_rows(from_scans, False),
        no_errors,
        no_errors,
    )


def with_plot_species(
    attributes: StandAttributes,
    species: SpeciesTable,
    polygons: Array,
    x: Floats,
    y: Floats,
    plot_species: Ints,
) -> StandAttributes:
    """Give stands without a species that of the plots in them, or else the commonest of all plots.

    `plot_species` is each plot's dominant species, or -1. Where no plot has one, the stands get
    the commonest of the other stands, or else the first of the species set.
    """
    lacking = attributes.from_scans & (attributes.species < 0)
    if not lacking.any():
        return attributes
    known, count = np.asarray(plot_species) >= 0, len(species.names)
    of_plots = np.asarray(plot_species, np.int64)[known]
    points = shapely.points(np.column_stack([x, y])[known])
    plot, stand = shapely.STRtree(polygons).query(points, predicate="intersects")
    votes = np.zeros((len(polygons), count))
    np.add.at(votes, (stand, of_plots[plot]), 1)
    others = of_plots if known.any() else attributes.species[attributes.species >= 0]
    votes += np.bincount(others, minlength=count) / (len(others) + 1)  # less than one vote
    usual = species.names[np.bincount(others, minlength=count).argmax()]
    said = f"No species is mapped for {counted(lacking.sum(), 'stand')}"
    cure = "To choose another, set default_species under [stands]."
    if known.any():
        notes.assume(
            f"{said}, so each gets that of the plots in it, or else {usual}, which dominates most "
            f"plots. {cure}"
        )
    else:
        notes.act(f"{said}, and no plot gives one, so {usual} is assumed. {cure}")
    source = np.where(lacking, "plots" if known.any() else "assumed", attributes.sources["species"])
    return replace(
        attributes,
        species=np.where(lacking, votes.argmax(axis=1), attributes.species),
        sources=attributes.sources | {"species": source},
    )


def _with_other_spellings(table: Table, section: StandsSection) -> StandsSection:
    """A column such as `bonitet` goes before the scans, if the project says nothing else."""
    found = {}
    for key in ("species", "site_index", "age"):
        said = _is_renamed(section, key) or getattr(section, f"default_{key}") is not None
        said = said or (key == "species" and bool(section.shares))
        if not said and not table.has(key) and (column := table.column(key)):
            notes.assume(f"{table.name}: the {key.replace('_', ' ')} is read from {column!r}.")
            found[key] = column
    return section.model_copy(update=found)


def _has_column(table: Table, section: StandsSection, key: str) -> bool:
    """A column that the project names must exist, but the usual one need not."""
    column = getattr(section, key)
    if _is_renamed(section, key):
        try:
            table.require(column)
        except InputError as error:
            raise InputError(f"{error} Under [stands], correct {key}, or remove it.") from error
    return table.has(column)


def _filled(values: Array, lacking: Bools, default: object, said: str, table: Table) -> Array:
    if default is None or not lacking.any():
        return values
    notes.assume(
        f"{table.name}: {lacking.sum():,} of {len(table):,} stands get the default {said}."
    )
    return np.where(lacking, np.asarray(default), values)


def _mapped_species(
    table: Table, section: StandsSection, species: SpeciesTable, coded: Array
) -> Ints:
    index = np.full(len(table), -1)
    if _has_column(table, section, "species"):
        place = f"{table.name}, column {section.species!r}"
        try:
            index = species.resolve(table.texts(section.species), place)
        except InputError as error:
            raise InputError(
                f"{error} To leave out land without forest, set forest and forest_values under "
                "[stands]."
            ) from error
    if section.shares:
        index = np.where(index < 0, _largest_share(table, section, species), index)
    if (by_code := (index < 0) & (coded != "")).any():
        index[by_code] = species.resolve(coded[by_code], f"{table.name}, site index codes")
        notes.assume(
            f"{table.name}: {by_code.sum():,} stands without a species get that of their site "
            "index code."
        )
    return index


def _largest_share(table: Table, section: StandsSection, species: SpeciesTable) -> Ints:
    table.require(*section.shares.values())
    volume = np.zeros((len(table), len(species.names)))
    indices = species.resolve(section.shares, "shares under [stands]")
    for index, column in zip(indices, section.shares.values(), strict=True):
        volume[:, index] += np.nan_to_num(table.numbers(column, low=0))
    return np.where(volume.any(axis=1), volume.argmax(axis=1), -1)


def _mapped_site_index(table: Table, section: StandsSection) -> tuple[Floats, Array]:
    """Metres, and the species that a code such as G14 tells of its stand."""
    metres, coded = np.full(len(table), np.nan), np.full(len(table), "", object)
    if not _has_column(table, section, "site_index"):
        return metres, coded
    column = f"{table.name}, column {section.site_index!r}"
    codes, texts = pd.factorize(table.ids(section.site_index))
    if section.site_classes:
        return _metres_of_classes(texts, section.site_classes, column)[codes], coded
    refuse_site_classes(texts, column)
    factor = unit_factor(table.unit(section.site_index) or "m", "m") or 1.0
    for number, text in enumerate(texts):
        rows = codes == number
        place = f"{table.place(int(rows.argmax()))}, column {section.site_index!r}"
        metres[rows], coded[rows] = _parsed_site_index(text, place, factor)
    too_low = metres < LOWEST_SITE_INDEX_M
    return _without_codes_for_none(metres, too_low, table, section.site_index), coded


def _stated(texts: Array) -> list[str]:
    """The distinct values, without the usual ways of writing "none"."""
    return sorted(
        text
        for text in texts
        if text.casefold() not in (*MISSING, "0") and not _NEGATIVE.fullmatch(text)
    )


def refuse_site_classes(texts: Array, column: str) -> None:
    stated = _stated(texts)
    numbers = [
        float(text.replace(",", ".")) for text in stated if re.fullmatch(r"\d+([.,]\d+)?", text)
    ]
    # Most classes are then too low for any forest; the poorest Nordic site index is 6 m.
    are_ranks = bool(numbers) and max(numbers) <= _HIGHEST_CLASS and np.median(numbers) < 6
    if (are_ranks and len(numbers) == len(stated)) or any(map(_ROMAN_CLASS.fullmatch, stated)):
        example = ", ".join(f'"{text}" = ...' for text in stated[:3])
        raise InputError(
            f"{column}: the values {listed(stated)} look like site classes, not heights in metres. "
            f"Give the site index of each class under [stands], as site_classes = {{{example}}}, "
            "from the yield table that the classes belong to. Or remove the column, to have the "
            "site index estimated from the scans."
        )


def _metres_of_classes(texts: Array, classes: dict[str, float], column: str) -> Floats:
    metres = {id_key(name).casefold(): value for name, value in classes.items()}
    if unknown := [text for text in _stated(texts) if text.casefold() not in metres]:
        raise InputError(
            f"{column}: site_classes under [stands] lacks the class {listed(unknown, 20)}. Give "
            "the site index in metres of every class."
        )
    return np.array([metres.get(text.casefold(), np.nan) for text in texts])


def _with_default_site(
    metres: Floats, is_code: Bools, table: Table, section: StandsSection
) -> tuple[Floats, Bools, str]:
    """Metres, which of them are codes, and the species of the default's letter, if it has one."""
    if section.default_site_index is None:
        return metres, is_code, ""
    place, lacking = "default_site_index under [stands]", np.isnan(metres)
    value, letter = _parsed_site_index(section.default_site_index, place)
    if not value >= LOWEST_SITE_INDEX_M:
        raise InputError(f"{place} must be a height in metres, such as 14, and not a class.")
    metres = _filled(metres, lacking, value, f"site index, {value:g} m", table)
    return metres, np.where(lacking, bool(letter), is_code), letter


def _parsed_site_index(text: str, place: str, to_metres: float = 1.0) -> tuple[float, str]:
    if text.casefold() in MISSING:
        return np.nan, ""
    try:
        value, name = (float(text), None) if _NEGATIVE.fullmatch(text) else parse_site_index(text)
    except InputError as error:
        raise InputError(f"{place}: {error}") from error
    if value * to_metres > HIGHEST_SITE_INDEX_M:
        raise InputError(
            f"{place}: a site index of {value:g} is not a height in metres. Convert decimetres "
            "or feet, and leave an unknown value empty."
        )
    return value * to_metres, name or ""


def _mapped_age(table: Table, section: StandsSection) -> Floats:
    if not _has_column(table, section, "age"):
        return np.full(len(table), np.nan)
    age = table.numbers(section.age)
    if (too_old := np.flatnonzero(age > OLDEST_YEARS)).size:
        raise InputError(
            f"{table.place(too_old[0])}, column {section.age!r}: {age[too_old[0]]:g} is not "
            f"an age, as the limit is {OLDEST_YEARS} years. Give ages, not years of planting, "
            "and leave an unknown age empty."
        )
    return _without_codes_for_none(age, age < 0, table, section.age)


def _without_codes_for_none(values: Floats, is_code: Bools, table: Table, column: str) -> Floats:
    if is_code.any():
        codes = listed(f"{code:g}" for code in np.unique(values[is_code]))
        notes.assume(
            f"{table.name}, column {column!r}: {codes} is read as unknown, in "
            f"{is_code.sum():,} stands."
        )
    return np.where(is_code, np.nan, values)
