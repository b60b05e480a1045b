"""Biomass and yearly carbon fixation over a rotation, from a yield table."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from geocarbon import notes
from geocarbon.columns import check_value
from geocarbon.errors import InputError, OutputError, listed, suggestion
from geocarbon.grid import Floats
from geocarbon.io.charts import save_chart
from geocarbon.io.files import PathLike, check_chart_path, refuse_overwriting
from geocarbon.io.tables import write_table
from geocarbon.io.tables.table import TableSource
from geocarbon.methods.charts import fixation_chart
from geocarbon.methods.yields.curves import HEIGHTS, fit_classes, with_species
from geocarbon.methods.yields.table import picked, read_yield_table
from geocarbon.species.curves import Curve
from geocarbon.species.equations import checked_fractions
from geocarbon.species.names import find_taxon, known_names
from geocarbon.species.stored import ClassCurves, load_curves
from geocarbon.species.wood import Wood, wood_of, woods

FLAGS = ("too_small", "before_table", "after_table")


def yearly_fixation(height: Curve, circumference: Curve, wood: Wood, rotation: int) -> pd.DataFrame:
    """A row for each year from 1 to `rotation`, with the masses of one tree in tonnes."""
    age = np.arange(1, rotation + 1)
    height_m, girth_cm = height(age), circumference(age)
    volume_m3 = wood.volume_m3(girth_cm / np.pi, height_m)
    biomass_t = volume_m3 * wood.density
    carbon_t = biomass_t * wood.carbon_fraction
    fixed_t = np.diff(carbon_t, prepend=0.0)
    return pd.DataFrame(
        {
            "age": age,
            "height_m": height_m,
            "circumference_cm": girth_cm,
            "volume_m3": volume_m3,
            "biomass_t": biomass_t,
            "carbon_t": carbon_t,
            "fixation_t_yr": fixed_t,
            "fixation_per_t_biomass": fixed_t / (biomass_t[-1] or np.nan),
            "fixation_share": fixed_t / (carbon_t[-1] or np.nan),
            "too_small": wood.too_small(girth_cm / np.pi),
            "before_table": age < max(height.ages[0], circumference.ages[0]),
            "after_table": age > min(height.ages[1], circumference.ages[1]),
        }
    )


def volume_weights(woods: Sequence[Wood]) -> Floats:
    """Shares of the French standing volume; species of one group divide its volume equally."""
    names = [wood.name for wood in woods]
    volumes = np.array([wood.standing_volume / names.count(wood.name) for wood in woods])
    return volumes / volumes.sum()


def mixed(tables: Sequence[pd.DataFrame], weights: Floats) -> pd.DataFrame:
    """The weighted mean of rotations of one length. A year is flagged if it is in any of them."""
    mix = tables[0].copy()
    for column in mix.columns.drop("age"):
        values = np.array([table[column] for table in tables])
        mix[column] = values.any(axis=0) if column in FLAGS else weights @ values
    return mix


MIX = "mix"


@dataclass(frozen=True)
class _MeanTree:
    fitted: ClassCurves
    height: Curve
    circumference: Curve
    wood: Wood

    @property
    def last_age(self) -> int:
        return max(int(min(self.height.ages[1], self.circumference.ages[1])), 1)


def carbon_fixation(
    source: TableSource,
    *,
    out: PathLike | None = None,
    species: str | None = None,
    site_class: str | None = None,
    table: str | None = None,
    rotation: int | None = None,
    mix: bool = False,
    shape: float | None = None,
    density: float | None = None,
    carbon_fraction: float | None = None,
    columns: Mapping[str, str] | None = None,
    plot: PathLike | None = None,
) -> pd.DataFrame:
    """The growth of a stand's mean tree and the carbon it fixes each year (Albers et al. 2019).

    The volume equation, wood density and carbon fraction are those of the French species, or of
    "Other conifers" or "Other broadleaves".

    Args:
        source: a yield table with heights and diameters, as for `fit_yield_curves`, or the .json
            file that it wrote.
        out: a .csv file to write.
        species, site_class, table: only the series with these values.
        rotation: its length in years; by default it ends with the table.
        mix: add the species "mix", which is the mean weighted by French standing volume.
        shape: a fixed shape p for the curves.
        density, carbon_fraction: your own wood density (t/m3) and carbon fraction.
        columns: your names for our columns, such as {"top_height": "H100"}.
        plot: a .png, .svg or .pdf file for the fixation against age.

    Returns:
        A row for each species, site class and year: the tree's size, `biomass_t`, `carbon_t`,
        `fixation_t_yr`, and `fixation_per_t_biomass`, which is per tonne of the final biomass and
        sums to the carbon fraction. `compartment` says what the volume covers; roots are never in
        it. `too_small`, `before_table` and `after_table` flag the years outside the range of the
        volume equation or of the table.
    """
    if out is not None and Path(out).suffix.lower() != ".csv":
        raise OutputError(f"{out}: the years are written as CSV. End the name with .csv.")
    if rotation is not None and rotation not in range(1, 1001):
        raise InputError(f"A rotation of {rotation} years is not usable. Give 1 to 1000.")
    check_chart_path(plot)
    refuse_overwriting(out, [source])
    classes, name = _curves(source, table, species, site_class, shape, columns)
    trees = _with_own_wood(_mean_trees(classes, name), density, carbon_fraction)
    _note_equations(trees)
    if mix:
        rotation = _mix_rotation(trees, rotation, name)
    years = [
        yearly_fixation(tree.height, tree.circumference, tree.wood, int(rotation or tree.last_age))
        for tree in trees
    ]
    _warn_of_ranges(trees, years, name)
    tables = [_labelled(rows, tree) for rows, tree in zip(years, trees, strict=True)]
    result = pd.concat([*tables, _mix(trees, years)] if mix else tables, ignore_index=True)
    if plot is not None:
        save_chart(fixation_chart(result), plot)
    if not result["table"].ne("").any():
        result = result.drop(columns="table")
    if out is not None:
        write_table(result, out)
    return result


def _curves(
    source: TableSource,
    table: str | None,
    species: str | None,
    site_class: str | None,
    shape: float | None,
    columns: Mapping[str, str] | None,
) -> tuple[list[ClassCurves], str]:
    if isinstance(source, pd.DataFrame) or Path(source).suffix.lower() != ".json":
        series, name = read_yield_table(source, columns)
        series = with_species(picked(series, name, table, species, site_class), species)
        return fit_classes(series, name, shape, (*HEIGHTS, "circumference")), name
    if shape is not None or columns:
        raise InputError(f"{source} is fitted already. Give the yield table to fit it otherwise.")
    classes = picked(load_curves(source).classes, str(source), table, species, site_class)
    return [replace(one, species=one.species or species or "") for one in classes], str(source)


def _mean_trees(classes: Sequence[ClassCurves], name: str) -> list[_MeanTree]:
    trees, lacking = [], []
    for one in classes:
        height = next(
            (one.curves[variable] for variable in HEIGHTS if variable in one.curves), None
        )
        if height is None or "circumference" not in one.curves:
            lacking.append(f"({one.label})")
        else:
            trees.append(
                _MeanTree(one, height, one.curves["circumference"], _wood(one.species, name))
            )
    if not trees:
        raise InputError(
            f"{name}: fixation needs a curve of height and one of diameter, and no series has "
            "both. Give columns top_height and dbh or circumference."
        )
    if lacking:
        notes.warn(
            f"{name}: left out, for want of a height or diameter curve: {listed(lacking, 4)}."
        )
    if any("top_height" not in tree.fitted.curves for tree in trees):
        notes.assume(f"{name}: mean height is used where there is no curve of top height.")
    return trees


def _wood(species: str, name: str) -> Wood:
    if not species:
        raise InputError(f"{name} does not say what species it is for. Give --species.")
    if (taxon := find_taxon(species)) is None:
        raise InputError(
            f"{name}: the species {species!r} is not known.{suggestion(species, known_names())} "
            "For one without equations, write 'other conifers' or 'other broadleaves'."
        )
    return wood_of(taxon)


def _with_own_wood(
    trees: Sequence[_MeanTree], density: float | None, carbon_fraction: float | None
) -> list[_MeanTree]:
    check_value("wood_density", density, "--density")
    if carbon_fraction is not None:
        checked_fractions({"*": carbon_fraction}, ())
    if (density or carbon_fraction) and len({tree.fitted.species for tree in trees}) > 1:
        raise InputError("A density or carbon fraction is for one species. Pick it with --species.")
    own = {"density": density, "carbon_fraction": carbon_fraction}
    changes = {key: value for key, value in own.items() if value is not None}
    return [replace(tree, wood=replace(tree.wood, **changes)) for tree in trees]  # type: ignore[arg-type]


def _note_equations(trees: Sequence[_MeanTree]) -> None:
    by_species = {tree.fitted.species: tree.wood for tree in trees}
    if proxies := [
        f"{wood.name.lower()} for {species}"
        for species, wood in by_species.items()
        if find_taxon(species) is not find_taxon(wood.name)
    ]:
        notes.assume(f"The volume equation and wood of a group are used: {listed(proxies, 20)}.")
    if doubted := [species for species, wood in by_species.items() if not wood.verified]:
        notes.warn(
            f"The volume equation of {listed(doubted)} is known only to two digits, and its unit "
            "is inferred. Check its volumes against local ones."
        )
    if len({wood.compartment for wood in by_species.values()}) > 1:
        stems = [species for species, wood in by_species.items() if wood.compartment == "stem"]
        notes.warn(
            f"The volume of {listed(stems)} is the stem's, and that of the others all wood above "
            "ground, so they are not directly comparable."
        )


def _warn_of_ranges(trees: Sequence[_MeanTree], years: Sequence[pd.DataFrame], name: str) -> None:
    pairs = list(zip(trees, years, strict=True))
    if empty := [
        f"({tree.fitted.label})" for tree, rows in pairs if rows["carbon_t"].iloc[-1] == 0
    ]:
        raise InputError(f"{name}: {listed(empty, 4)} has no volume yet. Give a longer rotation.")
    if late := [
        f"({t.fitted.label}: {t.last_age})" for t, rows in pairs if rows["after_table"].any()
    ]:
        notes.warn(
            f"{name}: the rotation goes beyond the table's last age, where the curves cannot be "
            f"trusted, for {listed(late, 4)}. The column after_table marks those years."
        )
    share = max(rows.loc[rows["too_small"], "fixation_share"].sum() for rows in years)
    if share > 0:
        (notes.warn if share > 0.25 else notes.assume)(
            f"The volume equations are also used for young trees, below their range; up to "
            f"{share * 100:.1f} % of the carbon is fixed then. The column too_small marks "
            "those years."
        )


def _mix_rotation(trees: Sequence[_MeanTree], rotation: int | None, name: str) -> int:
    counts = Counter(find_taxon(tree.fitted.species).latin for tree in trees)  # type: ignore[union-attr]
    if several := [latin for latin, count in counts.items() if count > 1]:
        raise InputError(
            f"{name}: a mix takes one series of each species, and there are several of "
            f"{listed(several)}. Pick one with --class, or remove the others from the table."
        )
    if rotation is None:
        rotation = min(tree.last_age for tree in trees)
        notes.assume(f"The mix has a rotation of {rotation} years, where the shortest table ends.")
    return rotation


def _mix(trees: Sequence[_MeanTree], years: Sequence[pd.DataFrame]) -> pd.DataFrame:
    weights = volume_weights([tree.wood for tree in trees])
    present = {tree.wood.name: tree.wood.standing_volume for tree in trees}
    covered = sum(present.values()) / sum(wood.standing_volume for wood in woods().values())
    shares = [f"{t.fitted.species} {w * 100:.1f} %" for t, w in zip(trees, weights, strict=True)]
    notes.assume(
        f"The mix is {listed(shares, 20)}, by their standing volumes in France, of which they "
        f"make up {covered * 100:.0f} %."
    )
    compartment = " or ".join(sorted({tree.wood.compartment for tree in trees}))
    labels = {
        "table": "",
        "species": MIX,
        "site_class": "",
        "equation": "",
        "compartment": compartment,
    }
    return _with_labels(mixed(years, weights), labels)


def _labelled(years: pd.DataFrame, tree: _MeanTree) -> pd.DataFrame:
    one, wood = tree.fitted, tree.wood
    labels = {"table": one.table, "species": one.species, "site_class": one.site_class}
    labels |= {"equation": f"{wood.name} ({wood.volume_source})", "compartment": wood.compartment}
    return _with_labels(years, labels)


def _with_labels(years: pd.DataFrame, labels: Mapping[str, str]) -> pd.DataFrame:
    return years.assign(**labels)[[*labels, *years.columns]]
