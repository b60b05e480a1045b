"""The carbon chain on a table of cells or stands."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import count, takewhile
from typing import Any, TypeVar, get_args

import numpy as np
import pandas as pd
from pydantic import ValidationError

from geocarbon import notes
from geocarbon.carbon.cells import OLDEST_AGE, CarbonCells, StandState, groups, living
from geocarbon.carbon.forest import CarbonModel, best_estimate, class_sums, make_chain, mortalities
from geocarbon.carbon.harvest import HarvestRules
from geocarbon.carbon.soil_settings import SoilSection, read_baselines, site_indices, soil_model
from geocarbon.climate.exports import read_climate
from geocarbon.climate.yearly import Climate
from geocarbon.columns import check_value
from geocarbon.disturbance.events import DisturbanceSection
from geocarbon.errors import InputError
from geocarbon.grid import Bools, Floats, Ints
from geocarbon.inventory import D_FLOOR_CM, H_FLOOR_M
from geocarbon.io.files import PathLike, refuse_overwriting
from geocarbon.io.tables import Table, read_table, with_results, write_table
from geocarbon.periods import Period
from geocarbon.settings import MethodName, Section
from geocarbon.soil.litter_table import whole_years
from geocarbon.soil.peat import PeatSection, read_peat
from geocarbon.soil.plausible import check_dead_change
from geocarbon.species.sets import load_species
from geocarbon.species.table import SpeciesTable

_MEASURED = ("d", "h", "hdom", "biomass")
_YEARS = (1900, 2200)
_YES, _NO = {"1", "1.0", "true", "yes"}, {"", "0", "0.0", "false", "no"}
USUAL_HEIGHT_SLOPE = 0.85
# Rows worked on at once, so that memory does not grow with the table.
_SLICE_ROWS = 16_384
# Fewer rows are single stands, which may well lie far from any national mean.
_ROWS_OF_AN_AREA = 20
# Of most stands whose mean tree is at least 10 cm thick, in m2/ha.
_USUAL_BASAL_AREA = (3.0, 120.0)

AnySection = TypeVar("AnySection", bound=Section)


def carbon_change(
    cells: PathLike | pd.DataFrame,
    climate: PathLike | pd.DataFrame | Sequence[PathLike] | None,
    out: PathLike | None = None,
    *,
    method: MethodName = "recommended",
    model: str = "yasso15",
    spin_up: str | None = None,
    rotation: int | None = None,
    woody: bool = False,
    diameters: Mapping[str, float] | None = None,
    baselines: PathLike | pd.DataFrame | None = None,
    litter: str | None = None,
    ground_vegetation: float | None = None,
    history: str | None = None,
    peat_zone: str | None = None,
    min_loss: float = 0.0,
    trust_map: bool = False,
    detection: str | None = None,
    mortality: str | None = None,
    species_set: str = "nordic",
    species_file: PathLike | None = None,
    site_index_age: float | None = None,
) -> pd.DataFrame:
    """The yearly change of every carbon pool, for each row of a table of cells or stands.

    `cells` has `species`, `site_index` (m), `age` at the first survey, `year_0` and `year_1`, and
    for each survey the mean diameter (cm), mean and dominant height (m) and living dry biomass
    (Mg/ha, roots included): `d_0`, `h_0`, `hdom_0`, `biomass_0`, and the same with `_1`. Further
    surveys end in `_2`, `_3` and so on. It may have `height_slope` (of mean on dominant height;
    else 0.85), `disturbance_year` (or `disturbance_year_1`, `_2`, ... for several events),
    `natural` (1 where a disturbance left its stems), `peat` ("drained", "undrained" or "mineral")
    and `area_ha` (else rows count alike in the baselines). `climate` is a weather table with every
    year after the first survey up to the last. Without it, or for species without litter and
    growth models, only living carbon is given. `out` is a table to write the result to.

    `method` is "recommended" or "paper", and decides every setting that is left at None. `model`,
    `spin_up`, `rotation`, `woody`, `diameters`, `baselines`, `litter`, `ground_vegetation` and
    `history` are the keys of a project file's [soil] table, and `peat_zone` is the `zone` of
    [peat]. `min_loss` (Mg/ha), `trust_map`, `detection` and `mortality` are the keys of
    [disturbance]. A table has no neighbours, so the recommended method calls a row disturbed if it
    lost over a tenth of its biomass plus 2.5 Mg/ha, or lost any and has a `disturbance_year`.
    `species_set`, `species_file` and `site_index_age` are as in a project file.

    Returns the table's own columns, then the changes in Mg C/ha a year (`dc_agb` to `dc_total`,
    `c_removed`), `event_year`, `harvest` (1 for thinning, 2 for final felling), `mortality`, and
    the living stocks (`c_agb_0`, ...) in Mg C/ha. With more than two surveys, each period has its
    own columns too. There are no standard errors, since a table does not say how its values were
    estimated.

    >>> stand = dict(species="spruce", year_0=2010, d_0=18, h_0=15, hdom_0=18, biomass_0=150)
    >>> stand |= dict(year_1=2020, d_1=21, h_1=17, hdom_1=20, biomass_1=190)
    >>> with notes.collecting(pass_on=False):
    ...     print(carbon_change(pd.DataFrame([stand]), None)["dc_living"].round(2).tolist())
    [2.0]
    """
    weather = climate if isinstance(climate, list | tuple) else [climate]
    refuse_overwriting(out, [cells, *weather, baselines, species_file])
    if method not in get_args(MethodName):
        raise InputError(f'method is {method!r}. Choose "recommended" or "paper".')
    check_value("biomass", min_loss, "min_loss")
    species = load_species(species_set, species_file, site_index_age=site_index_age)
    of_soil: dict[str, Any] = {
        "model": model,
        "spin_up": spin_up,
        "rotation": rotation,
        "woody": woody,
    }
    of_soil |= {"litter": litter, "ground_vegetation": ground_vegetation, "history": history}
    named = baselines if isinstance(baselines, str) and baselines == "paper" else None
    settings = _section(SoilSection, method, **of_soil, diameters=diameters, baselines=named)
    soil = soil_model(settings, species)
    peat = _section(PeatSection, method, column="peat", zone=peat_zone)
    if baselines is not None:
        soil = replace(soil, baselines=read_baselines(baselines, species))
    rules = HarvestRules.of(
        _section(DisturbanceSection, method, detection=detection, mortality=mortality)
    )
    rules = replace(rules, min_loss=min_loss, trust_map=trust_map)

    table = read_table(
        cells, "table of cells", expect=("species", "site_index", "age", *_columns(2))
    )
    index = _species(table, species)
    left_out = species.lacks_dead_pools(np.unique(index)) if climate is not None else _NO_CLIMATE
    surveys = max(len(list(takewhile(table.has, (f"year_{k}" for k in count())))), 2)
    table.require(*(() if left_out else ("site_index", "age")), *_columns(surveys))
    calendars, calendar_of_row = _survey_years(table, surveys)
    climates = []
    if left_out:
        notes.warn(left_out)
    else:
        needed = {year for years in calendars for year in Period(years[0], years[-1]).years}
        climates = [read_climate(climate, years=needed)]
    parts = []
    for number, rows in groups(calendar_of_row):
        carbon = CarbonModel(calendars[number], None, species.species, soil, rules, climates)
        own = _cells(table.take(rows), index[rows], species, carbon)
        parts.append(_changes(carbon, own).set_index(rows))
    changes = pd.concat(parts).sort_index()
    if climates:
        changes, mineral = _with_peat(changes, table, climates[0], peat, settings.find_peat)
        _warn_if_implausible(changes, mineral, _area(table))
    result = with_results(table.to_frame(), changes)
    if out is not None:
        write_table(result, out)
    return result


_NO_CLIMATE = "No climate is given, so litter, deadwood and soil are left out."


def _columns(surveys: int) -> list[str]:
    return [f"{name}_{survey}" for survey in range(surveys) for name in ("year", *_MEASURED)]


def _section(kind: type[AnySection], method: MethodName, **given: Any) -> AnySection:
    """The settings that are not None, and the method's for the rest."""
    try:
        return kind(**{key: value for key, value in given.items() if value is not None}).under(
            method
        )
    except ValidationError as error:
        fault = error.errors()[0]
        reason = fault["msg"].removeprefix("Value error, ")
        raise InputError(f"{fault['loc'][0]} is {fault['input']!r}: {reason}.") from error


def _species(table: Table, species: SpeciesTable) -> Ints:
    if species.default >= 0 and not table.column("species"):
        return np.full(len(table), species.default)
    column = table.required_column("species")
    index = species.resolve(table.texts(column), f"{table.name}, column {column!r}")
    table.refuse(index < 0, None, "the species is empty. Give every row one")
    return index


def _survey_years(table: Table, surveys: int) -> tuple[list[tuple[int, ...]], Ints]:
    """The distinct series of survey years, and each row's."""
    years = np.column_stack([whole_years(table, f"year_{survey}") for survey in range(surveys)])
    for survey, year in enumerate(years.T):
        problem = f"year_{survey} is no calendar year. Give it in full, as in 2009"
        table.refuse((year < _YEARS[0]) | (year > _YEARS[1]), None, problem)
        problem = f"year_{survey} is not after year_{survey - 1}. Put the earlier survey first"
        table.refuse((year <= years[:, survey - 1]) & (survey > 0), None, problem)
    distinct, of_row = np.unique(years, axis=0, return_inverse=True)
    if len(distinct) > 1:
        notes.assume(
            f"{table.name} holds {len(distinct)} series of survey years. The rows of each are "
            "taken as a forest of their own, with their own soil baselines."
        )
    return [tuple(row) for row in distinct.tolist()], of_row.ravel()


def _cells(table: Table, index: Ints, species: SpeciesTable, model: CarbonModel) -> CarbonCells:
    cells = CarbonCells(
        predictions=[_survey(table, k, species, index) for k in range(len(model.years))],
        species=index,
        area_m2=_area(table) * 1e4,
        event_year=_event_years(table, model.periods),
        natural=np.tile(_natural(table), (len(model.periods), 1)),
        height_slope=_height_slope(table) if model.has_soil else np.zeros(len(table)),
    )
    if not model.has_soil:
        return cells
    site_index = species.site_index_of_codes(index, *site_indices(table))
    species.warn_of_site_index(index, site_index, table.name)
    age = table.numbers("age", required=True, low=-OLDEST_AGE, high=OLDEST_AGE)
    return replace(cells, site_index=site_index, age=age)


def _changes(model: CarbonModel, cells: CarbonCells) -> pd.DataFrame:
    blocks = [cells.take(slice(k, k + _SLICE_ROWS)) for k in range(0, len(cells), _SLICE_ROWS)]
    sums = [class_sums(model, block) for block in blocks]
    totals = {key: np.sum([one[key] for one in sums], axis=0) for key in sums[0]}
    chain = make_chain(model, totals, 0 if cells.age is None else cells.age.max())
    parts = []
    for block in blocks:
        found = best_estimate(model, chain, block)
        values = model.recipe.named(found.amounts)
        columns: dict[str, Any] = {
            name: values[name] for name in values if name.startswith(("dc_", "c_removed"))
        }
        for name, mark in found.marks.items():
            if name.startswith("event_year"):
                columns[name] = pd.arrays.IntegerArray(mark, mask=mark == 0)
            elif name.startswith("harvest"):
                columns[name] = mark
        if chain is not None:
            lengths = [period.length for period in model.periods]
            columns["mortality"] = np.average(mortalities(model, block), axis=0, weights=lengths)
        for survey, year in enumerate(model.years):
            columns |= {f"{pool}_{survey}": values[f"{pool}_{year}"] for pool in ("c_agb", "c_bgb")}
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts)


def _with_peat(
    changes: pd.DataFrame, table: Table, climate: Climate, section: PeatSection, use: bool
) -> tuple[pd.DataFrame, Floats]:
    """The results with the rows on peat kept out of Yasso, and each row's share of mineral soil."""
    column = table.column("peat")
    words = pd.Series(
        table.texts(column) if column else "", changes.index, dtype=object
    ).str.lower()
    if words.isin(_NO | {"mineral"}).all():
        return changes, np.ones(len(table))
    if not (use or section.zone) or not words.isin(("drained", "undrained", "mineral", "")).all():
        notes.warn(
            f"{table.name}: column {column!r} is not used, so peat is modelled as mineral soil. "
            'The recommended method uses it if it says "drained", "undrained" or "mineral".'
        )
        return changes, np.ones(len(table))
    with notes.collecting(pass_on=False):  # those notes speak of a project file
        peat = read_peat(section, words.to_frame("peat"), climate)
    assert peat and peat.stand_shares is not None
    notes.assume(
        f"{table.name}: the rows on peat are kept out of the soil model. Drained peat loses carbon "
        f"as nutrient-rich peat of the {peat.zone} zone does; --peat-zone chooses another zone."
    )
    bands = peat.mapped(dict(changes.items()), peat.stand_shares)
    return pd.DataFrame(bands), 1 - peat.stand_shares.sum(axis=1)


def _warn_if_implausible(changes: pd.DataFrame, mineral: Floats, area_ha: Floats) -> None:
    if len(changes) >= _ROWS_OF_AN_AREA:
        values = changes["dc_dead"], mineral, changes["c_removed"]
        dead, share, removed = np.average(values, axis=1, weights=area_ha)
        check_dead_change(dead, share, removed, area_ha.sum())


def _survey(table: Table, survey: int, species: SpeciesTable, index: Ints) -> dict[str, Floats]:
    values = {
        name: table.values(name, f"{name}_{survey}", required=name == "biomass")
        for name in _MEASURED
    }
    bare = values["biomass"] == 0
    for name, floor in (("d", D_FLOOR_CM), ("h", H_FLOOR_M), ("hdom", H_FLOOR_M)):
        column = f"{name}_{survey}"
        problem = f"{column} is empty or 0 although there is biomass. Fill it in"
        table.refuse(~(values[name] > 0) & ~bare, None, problem)
        if raised := np.count_nonzero((values[name] < floor) & ~bare):
            notes.assume(f"{table.name}: {column} is raised to {floor:g} in {raised} rows.")
        values[name] = np.fmax(values[name], floor)
    _warn_of_misfits(table.name, survey, StandState.of(values), species, index)
    return values


def _warn_of_misfits(
    place: str, survey: int, stands: StandState, species: SpeciesTable, index: Ints
) -> None:
    """Values that are each possible, but not together."""
    grown = (stands.d >= 10) & (stands.biomass > 0)
    if not grown.any():
        return
    stands = stands.take(grown)
    if np.median(stands.h / stands.hdom) > 1.05:
        notes.warn(
            f"{place}: the mean height h_{survey} is mostly above the dominant height "
            f"hdom_{survey}. Check that the two columns have not changed places."
        )
    stems = living(stands, species.species, index[grown]).stems(stands.biomass)
    basal_area = np.median(stems * np.pi * (stands.d / 200) ** 2)
    if not _USUAL_BASAL_AREA[0] <= basal_area <= _USUAL_BASAL_AREA[1]:
        notes.warn(
            f"{place}: biomass_{survey} in trees of d_{survey} and h_{survey} means a "
            f"basal area of {basal_area:.3g} m2/ha, which few forests have. Check that they are "
            "dry Mg/ha, cm and m."
        )


def _height_slope(table: Table) -> Floats:
    slope = np.full(len(table), np.nan)
    if table.has("height_slope"):
        slope = table.numbers("height_slope", low=0, high=2)
    if np.isnan(slope).any():
        notes.assume(
            f"{table.name}: where height_slope is not given, mean height is taken to grow "
            f"{USUAL_HEIGHT_SLOPE} m for each metre of dominant height."
        )
    return np.where(np.isnan(slope), USUAL_HEIGHT_SLOPE, slope)


def _event_years(table: Table, periods: Sequence[Period]) -> Ints:
    """(period, row): the last mapped event in each period, from one column or several."""
    found = np.zeros((len(periods), len(table)), np.int64)
    columns = ("disturbance_year", *(f"disturbance_year_{k + 1}" for k in range(len(periods))))
    for column in filter(table.has, columns):
        years = np.nan_to_num(table.numbers(column, low=0, high=_YEARS[1]))
        problem = f"{column} is no calendar year. Give it in full, as in 2009, or leave it empty"
        table.refuse(((years > 0) & (years < _YEARS[0])) | (years % 1 > 0), None, problem)
        inside = [(years > period.start) & (years <= period.end) for period in periods]
        found = np.maximum(found, years.astype(np.int64) * inside)
    return found


def _natural(table: Table) -> Bools:
    if not table.has("natural"):
        return np.zeros(len(table), bool)
    words = pd.Series(table.texts("natural"), dtype=object).str.lower()
    table.refuse(
        ~words.isin(_YES | _NO).to_numpy(), None, "natural is neither 1 nor 0. Give one of them"
    )
    return words.isin(_YES).to_numpy()


def _area(table: Table) -> Floats:
    column = table.find("area_ha", "area")
    area = table.values("area_ha", column, required=True) if column else np.ones(len(table))
    table.refuse(area == 0, None, f"{column} is 0. Give the row its area, or delete it")
    return area


def mean_changes(result: pd.DataFrame) -> dict[str, float]:
    """The main columns of `carbon_change`, averaged by area."""
    area = _area(Table.of(result, "results"))
    names = (
        "dc_living",
        "dc_dead",
        "dc_peat",
        "dc_total",
        "dc_total_managed",
        "dc_total_paper",
        "c_removed",
    )
    return {name: float(np.average(result[name], weights=area)) for name in names if name in result}
