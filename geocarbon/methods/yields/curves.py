"""Growth curves fitted to a yield table."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from geocarbon import notes
from geocarbon.errors import InputError, OutputError, listed
from geocarbon.io.charts import save_chart
from geocarbon.io.files import PathLike, check_chart_path, refuse_overwriting, write_json
from geocarbon.io.tables import write_table
from geocarbon.io.tables.table import TableSource
from geocarbon.methods.charts import curves_chart
from geocarbon.methods.yields.table import VARIABLES, Series, picked, read_yield_table
from geocarbon.species.curves import (
    Curve,
    FitError,
    SiteFit,
    fit_chapman_richards,
    fit_increment,
    fit_site_curves,
    site_height,
)
from geocarbon.species.names import find_taxon
from geocarbon.species.stored import (
    ClassCurves,
    TableGrowth,
    YieldCurves,
    curves_to_dict,
)
from geocarbon.species.wood import wood_of

HEIGHTS = ("top_height", "mean_height")
_POOR_RELATIVE_RMSE = 0.1


def fit_yield_curves(
    yield_table: TableSource,
    *,
    out: PathLike | None = None,
    species: str | None = None,
    site_class: str | None = None,
    table: str | None = None,
    shape: float | None = None,
    site_index_age: float = 100,
    columns: Mapping[str, str] | None = None,
    plot: PathLike | None = None,
) -> pd.DataFrame:
    """Fit growth and increment curves to each species and site class of a yield table.

    Sizes get Chapman-Richards curves A (1 - exp(-k t))^p, and increments scale t^b exp(-c t). A
    curve that does not converge is named in a warning and has no row; if none does, that is an
    error.

    Args:
        yield_table: rows of `age` and any of `top_height`, `mean_height` (m), `dbh` or
            `circumference` (cm), `volume` and `total_production` (m3/ha), and `current_increment`
            and `mean_increment` (m3/ha a year). `species`, `site_class` and `table` tell its
            series apart.
        out: a .csv file for the returned table, or a .json file of the curves, which serves
            `carbon_fixation` and species files.
        species, site_class, table: only the series with these values.
        shape: a fixed p, such as the 2 of Albers et al. (2019).
        site_index_age: the age in years at which the top height is the site index.
        columns: your names for our columns, such as {"top_height": "H100"}.
        plot: a .png, .svg or .pdf file for the rows and their curves.

    Returns:
        A row for each curve, with its parameters, `rmse` and `peak_age` (of the fastest growth).

    >>> ages = np.arange(20, 121, 20)
    >>> heights = 30 * (1 - np.exp(-0.03 * ages)) ** 2
    >>> curves = fit_yield_curves(pd.DataFrame({"age": ages, "top_height": heights}))
    >>> curves[["A", "k", "p"]].round(2).to_numpy().tolist()
    [[30.0, 0.03, 2.0]]
    """
    if out is not None and Path(out).suffix.lower() not in (".json", ".csv"):
        raise OutputError(
            f"{out}: curves are saved as .json or .csv. End the name with one of them."
        )
    if not 5 <= site_index_age <= 300:
        raise InputError(
            f"A site index at age {site_index_age:g} is not usable. Give 5 to 300 years."
        )
    check_chart_path(plot)
    refuse_overwriting(out, [yield_table])
    series, name = read_yield_table(yield_table, columns)
    series = with_species(picked(series, name, table, species, site_class), species)
    classes = fit_classes(series, name, shape, VARIABLES)
    result = _curve_table(classes)
    if plot is not None:
        panels = {name: f"{name.replace('_', ' ')} ({v.unit})" for name, v in VARIABLES.items()}
        points = [(one.age, one.values) for one in series]
        save_chart(curves_chart(classes, points, panels), plot)
    if out is not None and Path(out).suffix.lower() == ".csv":
        write_table(result, out)
    elif out is not None:
        curves = YieldCurves(Path(name).name, classes, _growth(series, name, site_index_age))
        write_json(curves_to_dict(curves), out)
    return result


def with_species(series: Sequence[Series], species: str | None) -> list[Series]:
    """A table without a species column is of the species that the user names."""
    return [replace(one, species=one.species or species or "") for one in series]


def fit_classes(
    series: Sequence[Series], name: str, shape: float | None, variables: Collection[str]
) -> list[ClassCurves]:
    """The curves of those `variables`, for each series in turn. Failures are reported."""
    if shape is not None and not 0.1 <= shape <= 20:
        raise InputError(f"The shape {shape:g} is not usable. Give 0.1 to 20; 2 is usual.")
    classes, failures, poor = [], defaultdict(list), []
    for one in series:
        curves: dict[str, Curve] = {}
        classes.append(fitted := ClassCurves(one.table, one.species, one.site_class, curves))
        for variable in (name for name in one.values if name in variables):
            try:
                curves[variable] = _fit(one, variable, shape)
            except FitError as error:
                failures[str(error)].append(f"{variable} of {fitted.label}")
                continue
            if curves[variable].rmse > _POOR_RELATIVE_RMSE * np.nanmean(one.values[variable]):
                poor.append(f"{variable} of {fitted.label}")
    reasons = " ".join(f"For {_some(curves)}: {reason}." for reason, curves in failures.items())
    cure = "Check the values" + ("." if shape else ", or fix the shape with --shape 2.")
    if failures and not any(one.curves for one in classes):
        raise FitError(f"{name}: no curve could be fitted. {reasons} {cure}")
    if failures:
        notes.warn(f"{name}: some curves are left out. {reasons} {cure}")
    if poor:
        notes.warn(f"{name}: the RMSE is over a tenth of the mean for {_some(poor)}. See the plot.")
    return classes


def _some(labels: Sequence[str]) -> str:
    return listed((f"({label})" for label in labels), most=4) if labels[1:] else labels[0]


def _fit(series: Series, variable: str, shape: float | None) -> Curve:
    if VARIABLES[variable].form == "increment":
        return fit_increment(series.age, series.values[variable])
    taxon = find_taxon(series.species)
    start = wood_of(taxon).start if taxon else None
    return fit_chapman_richards(series.age, series.values[variable], shape=shape, start=start)


def _growth(series: Sequence[Series], name: str, site_age: float) -> list[TableGrowth]:
    tables = defaultdict(list)
    for one in series:
        if "circumference" in one.values and one.values.keys() & set(HEIGHTS):
            tables[one.table, one.species].append(one)
    growth = []
    for (table, species), classes in tables.items():
        try:
            growth.append(TableGrowth(table, species, _site_fit(classes, site_age)))
        except FitError as error:
            which = " ".join(filter(None, (species, table))) or "this table"
            notes.warn(f"{name}: {which} cannot drive the carbon chain: {error}.")
    if any("top_height" not in one.values for classes in tables.values() for one in classes):
        notes.assume(f"{name} has no top height, so mean height stands for it in the carbon chain.")
    return growth


def _site_fit(classes: Sequence[Series], site_age: float) -> SiteFit:
    heights = [one.values[next(h for h in HEIGHTS if h in one.values)] for one in classes]
    sites = [site_height(one.age, h, site_age) for one, h in zip(classes, heights, strict=True)]
    return fit_site_curves(
        np.concatenate([one.age for one in classes]),
        np.repeat(sites, [len(one.age) for one in classes]),
        np.concatenate(heights),
        np.concatenate([one.values["circumference"] for one in classes]) / np.pi,
        site_age,
    )


def _curve_table(classes: Sequence[ClassCurves]) -> pd.DataFrame:
    rows = [
        {
            "table": one.table,
            "species": one.species,
            "site_class": one.site_class,
            "variable": variable,
            "unit": VARIABLES[variable].unit,
            "form": curve.form,
            "rows": curve.rows,
            "first_age": curve.ages[0],
            "last_age": curve.ages[1],
            "rmse": curve.rmse,
            "peak_age": curve.peak_age,
            # Spreadsheets and GIS tables do not tell `a` from `A`.
            **{("scale" if key == "a" else key): value for key, value in curve.parameters.items()},
        }
        for one in classes
        for variable, curve in one.curves.items()
    ]
    table = pd.DataFrame(rows)
    return table if table["table"].ne("").any() else table.drop(columns="table")
