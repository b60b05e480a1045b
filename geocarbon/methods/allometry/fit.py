"""Biomass equations fitted to felled trees."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from geocarbon import notes
from geocarbon.errors import InputError, OutputError, listed
from geocarbon.grid import Floats
from geocarbon.io.charts import save_chart
from geocarbon.io.files import PathLike, check_chart_path, refuse_overwriting, write_json
from geocarbon.io.tables import Table, read_table
from geocarbon.io.tables.table import TableSource
from geocarbon.methods.charts import equations_chart
from geocarbon.species.allometry import PARTS
from geocarbon.species.curves import FitError
from geocarbon.species.equations import (
    EquationSet,
    checked_fractions,
    measures_behind,
    summable,
)
from geocarbon.species.felled import CANDIDATES, fit_equations
from geocarbon.species.names import fold, same_tree
from geocarbon.species.sources import Source
from geocarbon.species.stored import (
    equations_to_dict,
)
from geocarbon.species.tree_table import (
    TREE_COLUMNS,
    Columns,
    read_masses,
    read_measures,
    tree_columns,
)

_USUAL_COMPONENTS = (*PARTS, "cones")
_FEW_TREES = 10
_POOR_R2 = 0.7
_LEAST_MEASURED_SHARE = 0.75


def fit_allometry(
    felled: TableSource,
    *,
    out: PathLike | None = None,
    components: Sequence[str] | None = None,
    predictors: Sequence[str] | None = None,
    species: str | None = None,
    carbon_fractions: Mapping[str, float] | None = None,
    columns: Mapping[str, str] | None = None,
    plot: PathLike | None = None,
) -> pd.DataFrame:
    """Fit ln(mass) = b0 + b1 ln x1 + b2 ln x2 to felled trees, for each component and candidate.

    Args:
        felled: a row for each tree, with `dbh` (cm) and, if measured, `height` (m), `dcb` and `d05`
            (diameters at crown base and half height, cm) and `volume` (m3 over bark); and dry kg in
            columns such as `stem_wood`, `stem_bark`, `branches`, `foliage` and `roots`.
        out: a .json file for the equations and their covariances, which serves `tree_biomass` and
            species files.
        components: the columns of masses, if they have other names.
        predictors: the candidates, such as ["dbh", "dbh+height"]; by default all those of Ochał et
            al. (2022) that were measured.
        species: the one to fit, in a table of several.
        carbon_fractions: by component; they are saved with the equations.
        columns: your names for our columns, such as {"dbh": "D13"}.
        plot: a .png, .svg or .pdf file for the trees and the chosen equations.

    Returns:
        A row for each equation, with its coefficients and their standard errors, `adj_r2`, `aic`,
        `see` and `correction_factor`. `chosen` marks each component's lowest AIC.
    """
    if out is not None and Path(out).suffix.lower() != ".json":
        raise OutputError(f"{out}: equations are saved as JSON. End the name with .json.")
    check_chart_path(plot)
    refuse_overwriting(out, [felled])
    table = read_table(felled, "table of felled trees", expect=[*TREE_COLUMNS, *PARTS])
    found = tree_columns(table, columns, [*_USUAL_COMPONENTS, *(components or ())])
    found = replace(found, table=_one_species(found, species))
    asked = [tuple(name.strip().lower() for name in text.split("+")) for text in predictors or ()]
    measured = read_measures(found, measures_behind(name for names in asked for name in names))
    masses = read_masses(found.table, _mass_columns(found, components), measured)
    source = Source(f"Fitted to {Path(table.name).name}", "user")
    try:
        fitted = fit_equations(masses, measured, _candidates(found, measured, asked), source)
    except FitError as error:
        raise FitError(f"{table.name}: {error}. Add trees, or leave that column out.") from error
    fitted = replace(
        fitted, carbon_fractions=checked_fractions(carbon_fractions, fitted.components)
    )
    _warn_of_weak_fits(fitted, table.name)
    if plot is not None:
        save_chart(equations_chart(fitted, masses, measured), plot)
    if out is not None:
        write_json(equations_to_dict(fitted), out)
    return _equation_table(fitted)


def _equation_table(equations: EquationSet) -> pd.DataFrame:
    rows = []
    for equation in equations.equations:
        row = {"component": equation.component, "predictors": equation.label} | {
            figure: getattr(equation, figure)
            for figure in ("chosen", "trees", "adj_r2", "aic", "see", "correction_factor")
        }
        errors = np.sqrt(np.diag(np.array(equation.covariance)))
        for position, (value, error) in enumerate(zip(equation.coefficients, errors, strict=True)):
            row |= {f"b{position}": value, f"b{position}_se": error}
        rows.append(row)
    return pd.DataFrame(rows)


def _one_species(columns: Columns, species: str | None) -> Table:
    table, column = (
        columns.table,
        columns.require("species") if species else columns.find("species"),
    )
    names = table.ids(column) if column else np.array([])
    if species is None:
        if len(kinds := sorted(set(names) - {""})) > 1:
            notes.warn(
                f"{table.name}: {listed(kinds)} are fitted together. To fit one, give --species."
            )
        return table
    rows = np.array([same_tree(name, species) for name in names])
    if not rows.any():
        raise InputError(
            f"{table.name} has no {species!r}. Choose from {listed(sorted(set(names)))}."
        )
    return table.take(rows)


def _mass_columns(columns: Columns, components: Sequence[str] | None) -> dict[str, str]:
    if components:
        names = [fold(name).removesuffix(" kg").replace(" ", "_") for name in components]
        found = dict(zip(names, map(columns.require, components), strict=True))
    else:
        found = {name: column for name in _USUAL_COMPONENTS if (column := columns.find(name))}
    if not found:
        raise InputError(
            f"{columns.table.name} has no column of dry masses. Name them "
            f"{listed(_USUAL_COMPONENTS, most=20)}, or say which they are with --component."
        )
    if unclear := [name for name in found if "total" in name and name not in PARTS]:
        raise InputError(
            f"{columns.table.name}: it is not clear what {unclear[0]!r} is the total of, and it "
            f"would be added to its parts. If it is all above ground, give --column "
            f"aboveground={found[unclear[0]]}; otherwise leave it out."
        )
    return dict(sorted(found.items(), key=lambda item: columns.table.columns.index(item[1])))


def _candidates(
    columns: Columns, measured: Mapping[str, Floats], asked: Sequence[tuple[str, ...]]
) -> list[tuple[str, ...]]:
    name = columns.table.name
    usual = {
        m for m, values in measured.items() if np.isfinite(values).mean() >= _LEAST_MEASURED_SHARE
    }
    candidates = list(dict.fromkeys(asked)) or [
        predictors for predictors in CANDIDATES if usual.issuperset(measures_behind(predictors))
    ]
    needed = measures_behind(name for predictors in candidates or [("dbh",)] for name in predictors)
    for measure in needed:
        if measure not in measured or not candidates:
            raise InputError(
                f"{name}: column {columns.require(measure)!r} is mostly empty. Fill it in."
            )
    if not asked and (rare := measured.keys() - usual - {"volume_ub"}):
        notes.assume(f"{name}: too many trees lack {listed(sorted(rare))}, so it is not tried.")
    if gaps := np.any([np.isnan(measured[measure]) for measure in needed], axis=0).sum():
        notes.assume(
            f"{name}: {gaps} of {len(columns.table)} trees lack one of {listed(needed)} and are "
            "left out, so that all candidates are compared on the same trees."
        )
    return candidates


def _warn_of_weak_fits(fitted: EquationSet, name: str) -> None:
    chosen = [equation for equation in fitted.equations if equation.chosen]
    if few := [f"{e.component} ({e.trees})" for e in chosen if e.trees < _FEW_TREES]:
        notes.warn(f"{name}: these equations rest on very few trees: {listed(few)}.")
    if poor := [f"{e.component} ({e.adj_r2:.2f})" for e in chosen if e.adj_r2 < _POOR_R2]:
        notes.warn(f"{name}: even the best equation has a low adjusted R2 for {listed(poor)}.")
    if left_out := [c for c in fitted.components if c not in summable(fitted.components)]:
        notes.assume(
            f"{name}: a tree's total will be {' + '.join(summable(fitted.components))}. "
            f"Adding {listed(left_out)} would count some of it twice."
        )
