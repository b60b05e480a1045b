"""How the stands' results go with their site index, age and species."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from geocarbon.grid import Floats
from geocarbon.outputs.results import Results
from geocarbon.outputs.themes import stand_values

_MOST_CLASSES = 8
_SPREAD_PERCENTILES = (10, 90)


@dataclass(frozen=True)
class Pattern:
    """For each result, three rows over the `classes`: low end, mean by area, and high end."""

    title: str
    classes: list[str]
    series: list[Floats]


def find_patterns(results: Results, names: list[str]) -> list[Pattern]:
    """The results `names` against each attribute in which the stands differ."""
    table = pd.DataFrame({name: stand_values(results, name) for name in names})
    table["weight"] = stand_values(results, "area_ha") * stand_values(results, "coverage")
    usable = table.notna().all(axis=1) & (table["weight"] > 0)
    table = table[usable]
    species = pd.Series(results.stands["species_used"].to_numpy())[usable]
    attributes = {
        "Site index (m)": _site_classes(stand_values(results, "site_index_used")[usable]),
        "Age on the stand map (years)": _even_classes(stand_values(results, "age_used")[usable]),
        "Species": _commonest(species, table["weight"]),
    }
    return [
        _pattern(title, table.groupby(classes, observed=True), names)
        for title, classes in attributes.items()
        if len(classes.categories) > 1
    ]


def _pattern(title: str, groups: pd.api.typing.DataFrameGroupBy, names: list[str]) -> Pattern:
    def spread(part: pd.DataFrame, name: str) -> list[float]:
        low, high = np.percentile(part[name], _SPREAD_PERCENTILES)
        return [low, np.average(part[name], weights=part["weight"]), high]

    series = [np.transpose([spread(part, name) for _, part in groups]) for name in names]
    return Pattern(title, [str(key) for key, _ in groups], series)


def _site_classes(values: Floats) -> pd.Categorical:
    """Site indices usually come in a few classes already."""
    as_given = pd.Categorical(values)
    if len(as_given.categories) > _MOST_CLASSES:
        return _even_classes(values)
    return as_given.rename_categories(lambda value: f"{value:.10g}")


def _even_classes(values: Floats) -> pd.Categorical:
    """The lower end of each value's class, for the least round width that gives few classes."""
    for width in (2, 5, 10, 20, 25, 50, 100):
        classes = pd.Categorical(values // width * width)
        if len(classes.categories) <= _MOST_CLASSES:
            break
    return classes.rename_categories(lambda low: f"{low:g}–")


def _commonest(names: pd.Series, weights: pd.Series) -> pd.Categorical:
    ranked = list(weights.groupby(names).sum().sort_values(ascending=False).index)
    if len(ranked) > _MOST_CLASSES:
        ranked = [*ranked[: _MOST_CLASSES - 1], "others"]
        names = names.where(names.isin(ranked), "others")
    return pd.Categorical(names, ranked)
