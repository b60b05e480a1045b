"""Choosing one of Boudewyn's Canadian equations for a European forest (Pilli et al. 2024)."""

import re

import numpy as np
import pandas as pd

from geocarbon import notes
from geocarbon.columns import check_value
from geocarbon.errors import InputError
from geocarbon.grid import Floats
from geocarbon.io.files import PathLike
from geocarbon.io.tables.table import TableSource
from geocarbon.io.vectors import write_vector
from geocarbon.methods.attributes import AttributeTable, check_outputs, named_taxon
from geocarbon.methods.biomass.conversion import (
    VOLUME_NAMES,
    age_classes,
    merchantable_column,
    read_volume,
)
from geocarbon.methods.biomass.equations import (
    PARAMETERS,
    aboveground,
    merchantable_wood,
    read_equations,
)
from geocarbon.methods.biomass.jrc import downloaded_files
from geocarbon.species.names import Taxon, find_taxon, fold
from geocarbon.species.sources import published
from geocarbon.species.wood import wood_of

# The equations' stem wood has its top and stump, and merchantable volume has not.
WITHOUT_TOP_AND_STUMP = 0.92
STEM_SHARE = (0.5, 0.85)
SHORTLIST = 100
KINSHIP = ("species", "genus", "group", "none")

# The first of these words in an equation's English name gives its genus.
_GENERA = {
    "hardwoods?|broad ?leaved|genh": "Other broadleaves",
    "softwoods?|conif[ei]rs|genc": "Other conifers",
    "douglas": "Pseudotsuga", "spruce": "Picea", "pine": "Pinus", "fir": "Abies",
    "larch|tamarack": "Larix", "hemlock": "Tsuga", "(red)?cedar": "Thuja",
    "cypress": "Chamaecyparis", "birch": "Betula", "maple": "Acer", "alder": "Alnus",
    "poplar|aspen|cottonwood": "Populus", "mountain ash": "Sorbus", "ash": "Fraxinus",
    "beech": "Fagus", "oak": "Quercus", "elm": "Ulmus", "willow": "Salix", "basswood": "Tilia",
    "cherry": "Prunus", "butternut": "Juglans", "hickory": "Carya", "ironwood": "Ostrya",
}  # fmt: skip


def rank_equations(
    equations: pd.DataFrame,
    volume: Floats,
    taxon: Taxon,
    density: float,
    *,
    stem_share: tuple[float, float] = STEM_SHARE,
    shortlist: int = SHORTLIST,
) -> pd.DataFrame:
    """The `shortlist` of distinct equations by RMSE against volume x density, the best first.

    Adds `rmse_t_ha`, `stem_share` (the mean along the volumes), `plausible`, `kinship` and
    `chosen`: the plausible equation of the nearest kin that has the least RMSE, if there is one.
    """
    each = {name: equations[name].to_numpy(float)[:, None] for name in PARAMETERS}
    misses = WITHOUT_TOP_AND_STUMP * merchantable_wood(each, volume) - density * volume
    masses = aboveground(each, volume)
    kinship = {name: _kinship(name, taxon) for name in set(equations["taxon"])}
    ranked = equations.assign(
        rmse_t_ha=np.sqrt(np.mean(misses**2, axis=1)),
        stem_share=np.mean(masses.stem_wood / masses.total, axis=1),
        kinship=pd.Categorical(equations["taxon"].map(kinship), KINSHIP, ordered=True),
    )
    ranked = ranked.sort_values(["rmse_t_ha", "kinship"], kind="stable")
    ranked = ranked.drop_duplicates(list(PARAMETERS)).head(shortlist).reset_index(drop=True)
    ranked["plausible"] = ranked["stem_share"].between(*stem_share)
    best = ranked[ranked["plausible"]].sort_values("kinship", kind="stable").index[:1]
    return ranked.assign(kinship=ranked["kinship"].astype(str), chosen=ranked.index.isin(best))


def _kinship(name: str, taxon: Taxon) -> str:
    """`name` is English, as in libcbm, or a code such as PICE.ABI, as in Canada's inventory."""
    words, (genus, _, epithet) = fold(name).split(), fold(taxon.latin).partition(" ")
    # A name of one word, such as Beech, means the American species.
    if len(words) > 1 and (find_taxon(name) == taxon or words[:2] == [genus[:4], epithet[:3]]):
        return "species"
    if not (own := _genus(fold(name))):
        return "none"
    if fold(own) == genus:
        return "genus"
    conifer = own in (*published("genera")["conifer"], "Other conifers")
    return "group" if conifer == taxon.conifer else "none"


def _genus(name: str) -> str | None:
    for words, genus in _GENERA.items():
        if re.search(rf"\b({words})\b", name):
            return genus
    genera = published("genera")["conifer"] + published("genera")["broadleaf"]
    return next((genus for genus in genera if name.split()[:1] == [fold(genus)[:4]]), None)


_USUAL_VOLUMES = np.arange(50.0, 501.0, 50.0)
_SKIPPED_CLASSES = 3  # as in the JRC's own selection: young stands have little merchantable wood
_POOR_FIT = 0.1


def select_biomass_equation(
    boudewyn: TableSource,
    out: PathLike | None = None,
    *,
    species: str,
    volumes: TableSource | None = None,
    density: float | None = None,
    stem_share: tuple[float, float] = STEM_SHARE,
    shortlist: int = SHORTLIST,
    plot: PathLike | None = None,
) -> pd.DataFrame:
    """Rank Boudewyn's equations for a species, and choose one (Pilli et al. 2024).

    The equations are ranked by the RMSE of their stem wood, less 8 % for top and stump, against
    volume times density. Of the best, those with an implausible share of stem wood are passed
    over; then the same species goes before the same genus, and that before the same group.

    Args:
        boudewyn: libcbm's database, a folder with the tables of Canada's forest inventory, or a
            table with libcbm's column names.
        out: a .csv file to write. It can serve as `boudewyn` in `volume_to_biomass`.
        species: the leading species.
        volumes: a table of merchantable `volume` (m3/ha), such as a curve. If it has `age` or
            `age_class`, the first 30 years are left out. By default 50 to 500 m3/ha.
        density: basic wood density in t/m3; by default that of Albers et al. 2019.
        stem_share: the least and the most stem wood, as a share of the biomass above ground.
        shortlist: how many of the best equations to consider.
        plot: a .png, .svg or .pdf file for the chosen equation and the others.

    Returns:
        The shortlist, the best RMSE first: `equation_id`, `taxon`, `rmse_t_ha`, `stem_share`,
        `plausible`, `kinship`, `chosen` and the parameters.
    """
    check_outputs(out, plot, *downloaded_files(boudewyn, volumes))
    taxon = named_taxon(species)
    if density is None:
        density = wood_of(taxon).density
        notes.assume(
            f"The wood density is {density:g} t/m3, that of {wood_of(taxon).name} in France."
        )
    check_value("wood_density", density, "--density")
    if not (0 <= stem_share[0] < stem_share[1] <= 1 and shortlist >= 1):
        raise InputError("Give stem shares such as 0.5 and 0.85, and a shortlist of 1 or more.")
    equations, name = read_equations(boudewyn)
    volume = _USUAL_VOLUMES if volumes is None else _volumes(volumes)
    ranked = rank_equations(
        equations, volume, taxon, density, stem_share=stem_share, shortlist=shortlist
    )
    _judge_choice(ranked, taxon, density * volume.mean(), name)
    ranked = ranked[[*ranked.columns.drop(list(PARAMETERS)), *PARAMETERS]]
    if out is not None:
        write_vector(ranked, out, layer="equations")
    if plot is not None:
        _save_selection_chart(ranked, volume, density, plot)
    return ranked


def equation_for(equations: pd.DataFrame, taxon: Taxon, name: str) -> str:
    """The id of the equation that the selection gives a species when left to its defaults."""
    density = wood_of(taxon).density
    ranked = rank_equations(equations, _USUAL_VOLUMES, taxon, density)
    chosen = _judge_choice(ranked, taxon, density * _USUAL_VOLUMES.mean(), name)
    notes.assume(
        f"{taxon.latin} takes equation {chosen['equation_id']} ({chosen['taxon']}), selected for a "
        f"wood density of {density:g} t/m3. `geocarbon biomass select` shows the others."
    )
    return chosen["equation_id"]


def _judge_choice(ranked: pd.DataFrame, taxon: Taxon, mean_t_ha: float, name: str) -> pd.Series:
    if not ranked["chosen"].any():
        raise InputError(
            f"{name}: none of the {len(ranked)} best equations for {taxon.latin} has a plausible "
            f"share of stem wood; theirs are {ranked['stem_share'].min():.2f} to "
            f"{ranked['stem_share'].max():.2f}. Widen --stem-share or --shortlist in "
            "`geocarbon biomass select`."
        )
    chosen = ranked[ranked["chosen"]].iloc[0]
    if (miss := chosen["rmse_t_ha"] / mean_t_ha) > _POOR_FIT:
        notes.warn(
            f"Equation {chosen['equation_id']} misses the stem wood of {taxon.latin} by "
            f"{miss:.0%}. Check the wood density, or name another equation."
        )
    return chosen


def _volumes(source: TableSource) -> Floats:
    rows = AttributeTable.read(source, "volume curve", VOLUME_NAMES)
    volume = read_volume(rows, merchantable_column(rows) or rows.columns.require("volume"))
    classes = age_classes(rows)
    volume = volume[(volume > 0) & ~((classes >= 1) & (classes <= _SKIPPED_CLASSES))]
    if not len(volume):
        raise InputError(f"{rows.table.name} has no volume at an age over 30. Add older stands.")
    return volume


def _save_selection_chart(
    ranked: pd.DataFrame, volume: Floats, density: float, path: PathLike
) -> None:
    """The shortlist's misses along the volumes, and its RMSE against its share of stem wood."""
    from geocarbon.io.charts import as_label, panel_figure, save_chart  # matplotlib loads slowly

    chosen = ranked[ranked["chosen"]].iloc[0]
    title = as_label(f"Chosen (green): equation {chosen['equation_id']}, {chosen['taxon']}")
    figure, (misses, shares) = panel_figure(2, title)
    along = np.linspace(volume.min(), volume.max(), 50)
    equations = {name: ranked[name].to_numpy() for name in "ab"}
    miss = (
        WITHOUT_TOP_AND_STUMP * merchantable_wood(equations, along[:, None])
        - density * along[:, None]
    )
    misses.plot(along, miss, color="#cccccc", linewidth=0.6)
    misses.plot(along, miss[:, ranked["chosen"]], color="#2a7f62", linewidth=2)
    misses.axhline(0, color="black", linewidth=0.8)
    misses.set(xlabel="volume (m3/ha)", ylabel=f"stem wood less {density:g} x volume (t/ha)")
    kinds = (
        ("x", "#c0703a", ~ranked["plausible"], "implausible"),
        (".", "#888888", ranked["plausible"], "plausible"),
        ("o", "#2a7f62", ranked["chosen"], "chosen"),
    )
    for marker, colour, rows, label in kinds:
        shares.plot(
            ranked["stem_share"][rows], ranked["rmse_t_ha"][rows], marker, color=colour, label=label
        )
    shares.set(xlabel="stem wood's share of the biomass", ylabel="RMSE (t/ha)", ylim=(0, None))
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    save_chart(figure, path)
