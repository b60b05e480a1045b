"""Yasso alone, year by year, on a table of litter."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import pandas as pd

from geocarbon import notes
from geocarbon.climate.exports import Weather, read_climate
from geocarbon.climate.yearly import year_spans
from geocarbon.errors import InputError, listed
from geocarbon.grid import Floats, Ints
from geocarbon.io.files import PathLike, refuse_overwriting
from geocarbon.io.tables import Table, read_table, write_table
from geocarbon.soil.plausible import question_diameter, question_litter
from geocarbon.soil.responses import period_then_history
from geocarbon.soil.yasso import (
    LITTER_POOLS,
    MODELS,
    POOLS,
    rate_matrix,
    steady_matrix,
    step_matrices,
)

THICKEST_CM = 200


def soil_carbon(
    litter: PathLike | pd.DataFrame,
    climate: Weather,
    out: PathLike | None = None,
    *,
    model: str = "yasso15",
    start: str | Sequence[float] | None = None,
    diameter: float = 0.0,
) -> pd.DataFrame:
    """Soil carbon at the end of each year, from yearly litter.

    `litter` has `year` and the carbon that falls in it, as `A`, `W`, `E`, `N` and perhaps `H` (or
    `input_A`, ...), in any one unit. With an `id` column it holds several places. With a
    `diameter` column (cm) a year may have a row for each size of litter; otherwise all litter has
    the `diameter` given here. `climate` is a weather table that has those years.

    `model` is "yasso15", "yasso20" or "yasso07". `start` is the soil before the first year:
    "empty" (the default); "steady", in balance with the mean litter under the mean climate of the
    earlier years (of all, if there are none); or five numbers, which decay as the thinnest litter.

    Returns a row for each place and year: the state `A`, `W`, `E`, `N`, `H`, their `total`, and
    that year's `input`, `change` and `respiration`. `out` is a CSV file to write them to.

    A soil in balance with its litter gives off as much carbon as falls on it:

    >>> litter = pd.DataFrame({"year": [2020], "A": 1.0, "W": 0.2, "E": 0.1, "N": 0.7})
    >>> weather = pd.DataFrame(
    ...     {"year": [2020], "temperature": 5.0, "precipitation": 800.0, "amplitude": 11.0}
    ... )
    >>> soil_carbon(litter, weather, start="steady")["respiration"].round(6).tolist()
    [2.0]
    """
    refuse_overwriting(
        out, [litter, *(climate if isinstance(climate, list | tuple) else [climate])]
    )
    if model.lower() not in MODELS:
        raise InputError(f"There is no soil model {model!r}. Choose from {listed(MODELS)}.")
    yasso, initial = MODELS[model.lower()](), _start(start)
    table = read_table(litter, "litter table", expect=("year", *LITTER_POOLS))
    inputs, years = _inputs(table), whole_years(table, "year")
    diameters = _diameters(table, diameter)
    places = table.ids("id") if table.has("id") else np.full(len(table), "", object)
    rows = pd.DataFrame({"place": places, "year": years, "diameter": diameters})
    twice = "this year is there twice. Add the rows up, or tell them apart by `id` or `diameter`"
    table.refuse(rows.duplicated().to_numpy(), "year", twice)
    typical = (
        pd.Series(inputs.sum(axis=1))
        .groupby([places, years])
        .sum()
        .groupby(level=0)
        .mean()
        .median()
    )
    question_litter(typical, 0.0 if initial is None else initial.sum(), table.name)
    question_diameter(diameters.max(initial=0), table.name)
    yearly = read_climate(climate, years=np.unique(years).tolist())

    @cache
    def matrices(first: int, last: int, sizes: tuple[float, ...]) -> tuple[Floats, ...]:
        weather = period_then_history(yearly, yasso, range(first, last + 1), before=first)
        rates = rate_matrix(
            yasso.parameters, weather.levels, weather.rain_mm, np.array(sizes)[:, None]
        )
        return *step_matrices(rates[:, :-1]), rates[:, -1]

    parts = []
    for place, own in rows.groupby("place", sort=False).indices.items():
        span = _unbroken(years[own], f"{table.name}, id {place}" if place else table.name)
        sizes, size = np.unique(diameters[own], return_inverse=True)
        falling = np.zeros((len(span), len(sizes), len(POOLS)))
        falling[years[own] - span[0], size] = inputs[own]
        part = _run(falling, initial, *matrices(span[0], span[-1], tuple(sizes)))
        label = {"id": table.texts("id")[own[0]]} if table.has("id") else {}
        parts.append(pd.DataFrame({**label, "year": span, **part}))
    result = pd.concat(parts, ignore_index=True)
    if out is not None:
        write_table(result, out)
    return result


def _run(
    falling: Floats, initial: Floats | None, carry: Floats, gain: Floats, historic: Floats
) -> dict[str, Floats]:
    """`falling` is (year, diameter, pool). Without `initial`, the start is the steady state."""
    if initial is None:
        state = steady_matrix(historic) @ falling.mean(axis=0)[..., None]
    else:
        state = np.zeros((*falling.shape[1:], 1))
        state[0, :, 0] = initial
    states = [state]
    for year, litter in enumerate(falling):
        states.append(carry[:, year] @ states[-1] + gain[:, year] @ litter[..., None])
    pools = np.sum(states, axis=(1, 3))
    total, fallen = pools.sum(axis=1), falling.sum(axis=(1, 2))
    flows = {"input": fallen, "change": np.diff(total), "respiration": fallen - np.diff(total)}
    return {**dict(zip(POOLS, pools[1:].T, strict=True)), "total": total[1:], **flows}


def _start(start: str | Sequence[float] | None) -> Floats | None:
    if start is None:
        notes.assume(
            "The soil starts empty, so the results hold only what this litter adds. Start it "
            'with "steady" or five measured stocks for a whole soil.'
        )
        start = "empty"
    if isinstance(start, str) and start.lower() in ("empty", "steady"):
        return np.zeros(len(POOLS)) if start.lower() == "empty" else None
    try:
        stocks = np.array(start.split(",") if isinstance(start, str) else start, float)
    except ValueError:
        stocks = np.empty(0)
    if stocks.shape != (len(POOLS),) or not (np.isfinite(stocks) & (stocks >= 0)).all():
        raise InputError(
            f"The start is {start!r}. Give empty, steady, or the stocks of A, W, E, N and H, as in "
            "7.2,0.8,0.7,18.2,36.1."
        )
    return stocks


def _inputs(table: Table) -> Floats:
    names = [table.find(f"input_{pool}", f"litter_{pool}") or pool for pool in POOLS]
    table.require("year", *names[:4])
    columns = [
        table.numbers(name, required=True, low=0) if table.has(name) else np.zeros(len(table))
        for name in names
    ]
    return np.column_stack(columns)


def _diameters(table: Table, default: float) -> Floats:
    if not 0 <= default <= THICKEST_CM:
        raise InputError(f"The diameter is {default}. Give 0 to {THICKEST_CM} cm.")
    column = table.find("diameter", "diameter_cm")
    if column is None:
        return np.full(len(table), float(default))
    return table.numbers(column, required=True, low=0, high=THICKEST_CM, unit="cm")


def _unbroken(years: Ints, name: str) -> Ints:
    span = np.arange(years.min(), years.max() + 1)
    if len(missing := np.setdiff1d(span, years)):
        raise InputError(
            f"{name} has no litter for {year_spans(missing.tolist())}. Add a row for each year, "
            "with zeros if nothing fell."
        )
    return span


def whole_years(table: Table, column: str) -> Ints:
    years = table.numbers(column, required=True, low=0, high=9999)
    table.refuse(years % 1 > 0, column, "this is not a whole year. Give calendar years")
    return years.astype(np.int64)
