"""The species of a project."""

from collections.abc import Mapping
from typing import Any

from geocarbon.trees import catalogue
from geocarbon.trees.table import SpeciesTable


def load_species(
    species_set: str = "nordic",
    species_file: Any = None,
    mapping: Mapping[Any, str] | None = None,
    *,
    allometry_covariance: Any = None,
    felled_trees: Any = None,
    site_index_age: float | None = None,
) -> SpeciesTable:
    """The species of a set."""
    return SpeciesTable(catalogue.species_set(species_set), species_set, mapping)
