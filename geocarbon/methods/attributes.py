"""Stands or plantings, as a table or a map: their columns, or one value for all of them."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from geocarbon import notes
from geocarbon.errors import InputError, listed, suggestion
from geocarbon.grid import Array, Bools, Floats
from geocarbon.io.crs import is_metric
from geocarbon.io.files import PathLike, check_chart_path, refuse_overwriting
from geocarbon.io.tables import Table
from geocarbon.io.tables.table import TableSource, rows_of
from geocarbon.io.vectors import check_vector_output, read_table_or_vector, usable_polygons
from geocarbon.methods.countries import country_codes
from geocarbon.species.names import Taxon, find_taxon, fold, known_names, taxa
from geocarbon.species.sources import published
from geocarbon.species.tree_table import Columns

FUNCTIONAL_TYPES = {
    **dict.fromkeys(("conifer", "conifers", "coniferous", "con", "softwood"), "conifer"),
    **dict.fromkeys(("broadleaf", "broadleaves", "broadleaved", "broad", "hardwood"), "broadleaf"),
    **dict.fromkeys(("shrub", "shrubs"), "shrub"),
}
COMMON_NAMES = {
    **{thing: thing for thing in ("species", "functional_type", "age", "area_ha")},
    **dict.fromkeys(("country", "region"), ""),
}
_EQUAL_AREA = "EPSG:6933"
_LIKELY_MISSPELT = 0.88


@dataclass(frozen=True)
class AttributeTable:
    """`defaults` serve where a column is absent or a cell is blank."""

    columns: Columns
    frame: pd.DataFrame  # the rows to hand back, with their shapes
    defaults: Mapping[str, Any]
    section: str | None = None  # of the project file, if the defaults come from there

    @classmethod
    def read(
        cls,
        source: TableSource,
        what: str,
        names: Mapping[str, str],
        *,
        layer: str | None = None,
        columns: Mapping[str, str] | None = None,
        **defaults: Any,
    ) -> "AttributeTable":
        """`names` are the columns of interest besides the common ones, as `Columns` takes them."""
        names = {**COMMON_NAMES, **names}
        expect = [*names, *(columns or {}).values()]
        table, frame = read_table_or_vector(source, what, layer=layer, expect=expect)
        return cls(Columns(table, names, columns or {}), frame, defaults)

    @property
    def table(self) -> Table:
        return self.columns.table

    def __len__(self) -> int:
        return len(self.table)

    def setting(self, name: str) -> str:
        """What the user calls the setting `name`, for a message."""
        return f"{name} under [{self.section}]" if self.section else f"--{name.replace('_', '-')}"

    def texts(self, name: str) -> Array:
        default = self.defaults.get(name)
        texts = np.full(len(self), "" if default is None else str(default).strip(), object)
        if column := self.columns.find(name):
            given = self.table.ids(column)
            texts[given != ""] = given[given != ""]
        return texts

    def numbers(self, name: str, limits: tuple[float, float] | None = None) -> Floats:
        """The values of `name`, NaN where blank, within `limits` or else the vocabulary's."""
        default = self.defaults.get(name)
        low, high = limits or self.columns.limits(name)
        if default is not None and not low <= default <= high:
            raise InputError(f"{self.setting(name)} is {default:g}. Give {low:g} to {high:g}.")
        values = np.full(len(self), np.nan)
        if column := self.columns.find(name):
            values = (
                self.table.numbers(column, low=low, high=high)
                if limits
                else self.columns.values(name)
            )
        return np.where(np.isnan(values), np.nan if default is None else default, values)

    def choices(self, name: str, known: Mapping[str, str], cure: str = "") -> Array:
        """What each text means by `known`, whatever its case and accents; "" where blank."""
        meanings = {fold(text): meaning for text, meaning in known.items()} | {"": ""}
        codes, texts = pd.factorize(self.texts(name))
        for position, text in enumerate(texts):
            if fold(text) not in meanings:
                options = cure or f"Write one of: {listed(dict.fromkeys(known.values()), 12)}."
                raise InputError(
                    f"{self.place(name, codes == position)}: the {name.replace('_', ' ')} {text!r} "
                    f"is not known.{suggestion(text, known)} {options}"
                )
        return np.array([meanings[fold(text)] for text in texts], object)[codes]

    def place(self, name: str, rows: Bools) -> str:
        """Where the first of `rows` has its value of `name` from."""
        first, column = int(np.argmax(rows)), self.columns.find(name)
        if column and (self.table.texts(column)[first] or self.defaults.get(name) is None):
            return f"{self.table.place(first)}, column {column!r}"
        return self.setting(name)

    def require(self, name: str, missing: Bools, why: str = "") -> None:
        """Stop if any row is `missing` a value of `name`."""
        if missing.any():
            where = "" if missing.all() else f" in {rows_of(self.table, missing)}"
            option = f", or give {self.setting(name)}" if name in self.defaults else ""
            raise InputError(
                f"{self.table.name} has no {name.replace('_', ' ')}{where}{why}. Fill in a column "
                f"named {name}{option}."
            )

    def countries(self) -> Array:
        return self.choices("country", country_codes(), "Write a European country's code, as DE.")

    def taxa(self) -> Array:
        """Each row's `Taxon`; None where it has neither a species nor a functional type."""
        kinds = self.choices("functional_type", FUNCTIONAL_TYPES)
        groups = pd.Series(kinds).groupby([self.texts("species"), kinds], sort=False).indices
        found, unknown = np.full(len(self), None, object), {}
        for (text, kind), rows in groups.items():
            found[rows] = taxon = _taxon(text, kind)
            if text and taxon is None:
                unknown[text] = rows[0]
            elif (
                taxon and kind in ("conifer", "broadleaf") and taxon.conifer != (kind == "conifer")
            ):
                raise InputError(
                    f"{self.table.place(rows[0])}: {text!r} is no {kind}. Correct the species or "
                    "the functional type."
                )
        if unknown:
            raise InputError(self._unknown_species(unknown))
        return found

    def _unknown_species(self, first_rows: Mapping[str, int]) -> str:
        place = self.place("species", np.arange(len(self)) == min(first_rows.values()))
        each = [f"{text!r} is not known.{suggestion(text, known_names())}" for text in first_rows]
        more = f" Nor are {len(each) - 8} more." if len(each) > 8 else ""
        codes = ", give the codes' meaning under [species]" if self.section else ""
        return (
            f"{place}: the species {' '.join(each[:8])}{more} Write the English or Latin name"
            f"{codes}, or say conifer, broadleaf or shrub in a column named functional_type."
        )

    def area_ha(self) -> Floats:
        return area_ha_of(self.columns, self.frame)

    def with_area(self, area_ha: Floats) -> dict[str, Floats]:
        """`area_ha` as a result column, unless it would only repeat the user's."""
        own = self.table.has("area_ha") and self.numbers("area_ha")
        is_known = np.array_equal(own, area_ha, equal_nan=True) or np.isnan(area_ha).all()
        return {} if is_known else {"area_ha": area_ha}

    def flag_column(self, flags: Mapping[str, Bools]) -> Array:
        """Each row's flags in words. Each flag that occurs is also one warning."""
        for flag, rows in flags.items():
            if rows.any():
                notes.warn(f"{self.table.name}: {flag} ({rows_of(self.table, rows)}).")
        return flags_in_words(flags, len(self))


def area_ha_of(columns: Columns, frame: pd.DataFrame) -> Floats:
    """From the column `area_ha`, or else from the polygons; NaN where there is neither."""
    name = columns.table.name
    area = columns.values("area_ha") if columns.find("area_ha") else np.full(len(frame), np.nan)
    shapes = getattr(frame, "active_geometry_name", None) and frame.geometry
    if shapes is None or not np.isnan(area).any() or not (shapely.area(shapes.array) > 0).any():
        return area
    if shapes.crs is None:
        notes.warn(f"{name} states no coordinate system, so it gives no areas.")
        return area
    crs = shapes.crs if is_metric(shapes.crs) else CRS(_EQUAL_AREA)
    measured = shapely.area(usable_polygons(frame, crs, name)) / 1e4
    return np.where(np.isnan(area) & (measured > 0), measured, area)


def flags_in_words(flags: Mapping[str, Bools], count: int) -> Array:
    texts = np.full(count, "", object)
    for flag, rows in flags.items():
        texts[rows] = [f"{text}; {flag}" if text else flag for text in texts[rows]]
    return texts


def is_listed_shrub(name: str) -> bool:
    """Whether a Latin name is that of a usual shrub, or of a species in a genus of shrubs."""
    words = fold(name).split()
    shrubs = {fold(latin) for latin in published("genera")["shrub"]} | {"shrub", "shrubs"}
    return not shrubs.isdisjoint((" ".join(words[:1]), " ".join(words[:2])))


def _taxon(text: str, kind: str) -> Taxon | None:
    """A known tree; or an unknown one whose genus, or whose `kind`, tells what it is."""
    if taxon := find_taxon(text):
        return taxon
    if not text:
        return (
            taxa()["Other conifers" if kind == "conifer" else "Other broadleaves"] if kind else None
        )
    genus, genera = "".join(fold(text).split()[:1]).capitalize(), published("genera")
    if not kind:
        if difflib.get_close_matches(fold(text), map(fold, known_names()), 1, _LIKELY_MISSPELT):
            return None
        if genus not in genera["conifer"] + genera["broadleaf"] and not is_listed_shrub(text):
            return None
    conifer = kind == "conifer" if kind in ("conifer", "broadleaf") else genus in genera["conifer"]
    return Taxon(fold(text).capitalize() or text, text, conifer, None, {})


def named_taxon(species: str) -> Taxon:
    """The tree that an option names."""
    if taxon := _taxon(species.strip(), ""):
        return taxon
    raise InputError(
        f"The species {species!r} is not known.{suggestion(species, known_names())} Write the "
        "English or Latin name, or conifer or broadleaf."
    )


def check_outputs(out: PathLike | None, plot: PathLike | None, *inputs: object) -> None:
    """Stop before the work starts if a table and a plot cannot be saved under these names."""
    if out is not None:
        check_vector_output(out)
    check_chart_path(plot)
    refuse_overwriting(out, inputs)
    refuse_overwriting(plot, inputs)
