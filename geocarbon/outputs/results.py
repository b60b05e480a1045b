"""Everything that a run found, as one value."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from geocarbon.grid import Cells

if TYPE_CHECKING:
    import geopandas as gpd
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Results:
    """The results of a run. Stocks are in Mg C/ha; changes in Mg C/ha/yr, positive for a gain."""

    stands: gpd.GeoDataFrame = field(repr=False)
    """Every input stand with its attributes and results, as in `stands.gpkg`."""
    stand_years: pd.DataFrame = field(repr=False)
    """The stocks of each stand that has results, pool by pool and year by year."""
    maps: Cells = field(repr=False)
    """The results of each cell; `maps.to_frame()` gives them as a table."""
    metrics: dict[int, Cells] = field(repr=False)
    """The laser metrics of each cell, by survey year."""
    models: dict[str, Any] = field(repr=False)
    """The fitted models, as in `models.json`."""
    summary: dict[str, Any] = field(repr=False)
    """The whole area, groups, warnings and settings, as in `summary.json`."""
    folder: Path | None = None
    """Where the files are, if they were written."""
