"""Volume to biomass, for a table, a stand map or a raster."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from rasterio.features import rasterize
from rasterio.io import DatasetReader
from rasterio.transform import Affine
from rasterio.windows import Window

from geocarbon import notes, progress
from geocarbon.columns import known_unit, unit_factor
from geocarbon.errors import InputError, OutputError, listed
from geocarbon.grid import Floats, Ints
from geocarbon.io.files import PathLike, refuse_overwriting
from geocarbon.io.rasters import (
    RasterLayout,
    RasterSource,
    band_names,
    find_raster,
    open_raster,
    raster_crs,
    read_window,
    windows_with_data,
    write_blocks,
)
from geocarbon.io.styles import write_style
from geocarbon.io.tables import with_results
from geocarbon.io.tables.table import TableSource
from geocarbon.io.vectors import read_vector, usable_polygons, write_vector
from geocarbon.methods.attributes import AttributeTable, check_outputs
from geocarbon.methods.biomass.conversion import (
    CARBON_FRACTION,
    COMPONENTS,
    LARGEST_M3_HA,
    Conversion,
    merchantable_column,
    read_volume,
)
from geocarbon.methods.biomass.jrc import downloaded_files
from geocarbon.methods.biomass.plan import COLUMNS, Method, plan_conversion


def volume_to_biomass(
    source: TableSource | Sequence[PathLike],
    out: PathLike | None = None,
    *,
    jrc: PathLike | None = None,
    boudewyn: TableSource | None = None,
    equation: str | int | None = None,
    species: str | None = None,
    country: str | None = None,
    forest_type: str | None = None,
    region: str | None = None,
    ipcc_zone: str | None = None,
    volume_kind: str | None = None,
    volume_factor: float | None = None,
    volume_from_age: bool = False,
    saplings: bool = False,
    foliage_rule: bool = True,
    carbon_fraction: float = CARBON_FRACTION,
    stands: TableSource | None = None,
    band: int | None = None,
    layer: str | None = None,
    columns: Mapping[str, str] | None = None,
    plot: PathLike | None = None,
) -> pd.DataFrame:
    """Turn volume in m3/ha into dry biomass by component, roots and carbon.

    With `jrc` or `boudewyn`, Boudewyn's equations are used in full. Without, and for stands that
    the JRC library lacks, the factors of the IPCC (2006) are. Roots follow the IPCC's ratios.
    `equation`, `species`, `country`, `forest_type`, `region`, `ipcc_zone` and `volume_factor` may
    each be a column; the option serves where there is none, or the cell is blank.

    Args:
        source: a table or stand map with `volume`, or a raster of it: one file, or its sheets as a
            folder, a pattern or a list.
        out: a .csv, .gpkg or .geojson file; for a raster a .tif, which is required.
        jrc: your copy of the JRC library: a folder, an archive, or its file of parameters.
        boudewyn: your copy of Boudewyn's parameters; see `select_biomass_equation`.
        equation: an id in `boudewyn`. By default one is selected for each species.
        species: an English, Latin or national name, or "conifer" or "broadleaf".
        country: a two-letter code or an English name.
        forest_type: a code of the JRC library. By default it is told from the species.
        region: a region of the JRC library, where the country's regions differ.
        ipcc_zone: "boreal", "temperate" or "mediterranean"; by default the country's usual one.
        volume_kind: "national" (as in the country's inventory, over bark) or "merchantable" (stems
            under bark). The volume is then converted to the kind that the method needs.
        volume_factor: merchantable over national volume, in place of the published factor.
        volume_from_age: take the JRC library's mean volume at each stand's `age`.
        saplings: include saplings, as libcbm does and Pilli et al. do not.
        foliage_rule: leave out foliage that outweighs the stem wood (three times, to age 10).
        carbon_fraction: of the dry mass.
        stands: for a raster, a stand map that gives each pixel its species and so on.
        band: the raster's band, from 1, if it has several.
        layer: the layer or sheet, in a file that has several.
        columns: your names for our columns, such as {"volume": "VOL_HA"}.
        plot: a .png, .svg or .pdf file for biomass and BCEF against volume; not for a raster.

    Returns:
        Every row with its attributes, then `volume_used_m3_ha`; dry t/ha in `stem_wood_t_ha`,
        `bark_t_ha`, `branches_t_ha`, `foliage_t_ha` (by equations only), `agb_t_ha`, `roots_t_ha`
        and `biomass_t_ha`; `carbon_t_ha`; `bcef_t_m3`; with an area, `biomass_t` and `carbon_t`;
        and `method`, `source` and `flags`. For a raster, each band's `mean` and `pixels`.

    >>> stands = pd.DataFrame({"species": ["spruce"], "volume": [200]})
    >>> volume_to_biomass(stands, ipcc_zone="boreal")["agb_t_ha"].tolist()  # 0.53 t/m3
    [106.0]
    """
    method = Method(jrc, boudewyn, volume_kind, saplings, foliage_rule, carbon_fraction)
    given = {
        "equation": equation,
        "species": species,
        "country": country,
        "region": region,
        "forest_type": forest_type,
        "ipcc_zone": ipcc_zone,
        "volume_factor": volume_factor,
    }

    def read(rows: TableSource, what: str) -> AttributeTable:
        return AttributeTable.read(rows, what, COLUMNS, layer=layer, columns=columns, **given)

    if _is_raster(source):
        _refuse_unused("a raster", plot=plot, volume_from_age=volume_from_age or None)
        rows = (
            read(pd.DataFrame(index=[0]), "raster") if stands is None else read(stands, "stand map")
        )
        return convert_raster(
            find_raster(source, "volume raster"),
            out,
            rows,
            method,
            band,
            has_map=stands is not None,
        )
    _refuse_unused("a table or stand map", stands=stands, band=band)
    check_outputs(out, plot, *downloaded_files(source, jrc, boudewyn))
    rows = read(source, "stand table")
    results = stand_biomass(rows, method, volume_from_age=volume_from_age)
    if results["biomass_t_ha"].isna().all():
        raise InputError(
            f"{rows.table.name}: no row has both a volume and a species. Fill them in."
        )
    result = with_results(rows.frame, _with_totals(results, rows))
    if out is not None:
        write_vector(result, out, layer="stands")
    if plot is not None:
        # Not at the top: a run converts its plots' volumes here, and matplotlib loads slowly.
        from geocarbon.io.charts import save_chart
        from geocarbon.methods.charts import biomass_chart

        save_chart(biomass_chart(results), plot)
    return result


def stand_biomass(
    rows: AttributeTable, method: Method, *, volume_from_age: bool = False
) -> pd.DataFrame:
    """The results per hectare of each row, with `method`, `source` and `flags`."""
    if volume_from_age:
        if method.jrc is None:
            raise InputError("Volumes by age come from the JRC library. Give --jrc too.")
        plan = plan_conversion(
            rows, replace(method, volume_kind="merchantable"), volume_from_age=True
        )
        volume = plan.library_volume
        notes.warn(
            f"{rows.table.name}: the volumes are the JRC library's regional means of about 2010, "
            "and single stands differ widely from them. Check them against local measurements."
        )
    else:
        if column := merchantable_column(rows):
            method = replace(method, volume_kind="merchantable")
            notes.assume(f"{rows.table.name}: the volume is read from {column!r}.")
        volume = read_volume(rows, column or rows.columns.require("volume"))
        plan = plan_conversion(rows, method)
    results, flags = plan.conversion.convert(volume, np.arange(len(rows)))
    flags = plan.flags | {"no volume, so no results": np.isnan(volume)} | flags
    return results.assign(method=plan.methods, source=plan.sources, flags=rows.flag_column(flags))


def _with_totals(results: pd.DataFrame, rows: AttributeTable) -> pd.DataFrame:
    area_ha = rows.area_ha()
    if np.isnan(area_ha).all():
        return results
    totals = {f"{name}_t": results[f"{name}_t_ha"] * area_ha for name in ("biomass", "carbon")}
    words = ["method", "source", "flags"]
    return (
        results.drop(columns=words).assign(**rows.with_area(area_ha), **totals).join(results[words])
    )


def _refuse_unused(what: str, **options: object) -> None:
    if given := [
        f"--{name.replace('_', '-')}" for name, value in options.items() if value is not None
    ]:
        raise InputError(f"{listed(given)} has no use with {what}. Leave it out.")


RASTER_SUFFIXES = (".tif", ".tiff", ".vrt", ".img", ".asc", ".jp2")
_TOTALS = ("biomass_t_ha", "carbon_t_ha", "agb_t_ha", "roots_t_ha", "bcef_t_m3")
_NO_VOLUME = f"below 0 or above {LARGEST_M3_HA:,} m3/ha, so taken as missing"
_NO_STAND = "in no stand that has a species, so left empty"
StandsIn = Callable[[Window], Ints]


def _is_raster(source: object) -> bool:
    if not isinstance(source, str | os.PathLike):
        return isinstance(source, list | tuple)
    path = Path(source)
    files = path.iterdir() if path.is_dir() else [path]
    return any(file.suffix.lower() in RASTER_SUFFIXES for file in files)


def convert_raster(
    path: RasterSource,
    out: PathLike | None,
    stands: AttributeTable,
    method: Method,
    band: int | None,
    *,
    has_map: bool,
) -> pd.DataFrame:
    """Write the biomass raster, and give each band's `mean` and `pixels`.

    Without a map, `stands` is one row that serves every pixel.
    """
    if out is None or Path(out).suffix.lower() not in (".tif", ".tiff"):
        raise OutputError(f"The biomass of {path} is a raster. Name an output that ends in .tif.")
    refuse_overwriting(out, path.files)
    if not has_map:
        if not (stands.defaults["species"] or stands.defaults["forest_type"]):
            raise InputError(
                f"{path} does not tell the species. Give --species, or a map as --stands."
            )
        columns = replace(stands.columns, table=replace(stands.table, name=str(path)))
        stands = replace(stands, columns=columns)
    with open_raster(path, "volume raster") as raster:
        band, factor = _volume_band(raster, band, path)
        plan = plan_conversion(stands, method)
        for flag in (flag for flag, rows in plan.flags.items() if rows.any() and not has_map):
            notes.warn(f"{path}: {flag}.")
        stands.flag_column(plan.flags if has_map else {})
        names = [*_TOTALS, *(COMPONENTS if set(plan.methods) - {"ipcc", ""} else ()), "flagged"]
        job = _WindowConverter(
            plan.conversion, names, _stands_in(raster, stands) if has_map else _one_stand
        )
        write_blocks(
            job.blocks(raster, band, factor, path),
            out,
            RasterLayout(raster.transform, raster.width, raster.height, raster_crs(raster)),
            names,
            units={name: "t/m3" if "bcef" in name else "t/ha" for name in names[:-1]},
            tags={"SOURCE": listed(dict.fromkeys(filter(None, plan.sources)), 30)},
        )
    write_style(out)
    for flag, pixels in (+job.flagged).items():
        notes.warn(f"{path}: {flag} ({pixels:,} pixels).")
    return pd.DataFrame({"band": names, "mean": job.sums / job.pixels, "pixels": job.pixels})


class _WindowConverter:
    """Converts windows, and keeps count of what it met."""

    def __init__(self, conversion: Conversion, names: list[str], stands_in: StandsIn) -> None:
        self.conversion, self.names, self.stands_in = conversion, names, stands_in
        self.sums, self.pixels = np.zeros(len(names)), np.zeros(len(names), int)
        self.flagged = Counter[str]()

    def blocks(
        self, raster: DatasetReader, band: int, factor: float, path: RasterSource
    ) -> Iterator[tuple[Window, Floats]]:
        windows = list(windows_with_data(raster))
        with progress.stage("Converting the raster", len(windows)) as advance:
            for window in windows:
                yield window, self._block(read_window(raster, band, window) * factor, window)
                advance(1)
        if not self.pixels.any():
            raise InputError(
                f"{path}: no pixel has a volume in m3/ha and a species. Check the band and its "
                "unit, and that any stand map covers the same place."
            )

    def _block(self, volume: Floats, window: Window) -> Floats:
        stand = self.stands_in(window)
        usable = (volume >= 0) & (volume <= LARGEST_M3_HA)
        placed = (stand >= 0) & (self.conversion.forest[stand] >= 0)
        self.flagged[_NO_VOLUME] += int(np.sum(~usable & ~np.isnan(volume)))
        self.flagged[_NO_STAND] += int(np.sum(usable & ~placed))
        results, flags = self.conversion.convert(volume[usable & placed], stand[usable & placed])
        self.flagged.update({flag: np.count_nonzero(rows) for flag, rows in flags.items()})
        values = results.assign(flagged=np.any(list(flags.values()), axis=0) * 1.0)[self.names]
        self.sums += values.sum().to_numpy()
        self.pixels += values.count().to_numpy()
        block = np.full((len(self.names), *volume.shape), np.nan)
        block[:, usable & placed] = values.to_numpy().T
        return block


def _volume_band(raster: DatasetReader, band: int | None, path: RasterSource) -> tuple[int, float]:
    """The band, and what turns its values into m3/ha."""
    if (band is None and raster.count > 1) or (band is not None and band not in raster.indexes):
        bands = [f"{number} ({name})" for number, name in enumerate(band_names(raster), start=1)]
        raise InputError(f"{path} has the bands {listed(bands)}. Name that of volume with --band.")
    unit = known_unit(raster.units[(band or 1) - 1] or "") or "m3/ha"
    factor = unit_factor(unit, "m3/ha")
    if factor is None:
        raise InputError(f"{path} is in {unit}. Give a raster of volume in m3/ha.")
    if factor != 1:
        notes.assume(f"{path} was converted from {unit} to m3/ha.")
    return band or 1, factor


def _one_stand(window: Window) -> Ints:
    return np.zeros((window.height, window.width), np.int64)


def _stands_in(raster: DatasetReader, stands: AttributeTable) -> StandsIn:
    """A pixel belongs to the stand that holds its centre; to the last one, where stands overlap."""
    frame, crs = read_vector(stands.frame), raster_crs(raster)
    if crs is None or frame.crs is None:
        crs = None
        notes.assume(f"{stands.table.name} is taken to be in the raster's coordinate system.")
    polygons = usable_polygons(frame, crs, stands.table.name)
    tree = shapely.STRtree(polygons)
    a, b, _, d, e, _ = raster.transform[:6]

    def stands_in(window: Window) -> Ints:
        (top, bottom), (left, right) = window.toranges()
        shape = (window.height, window.width)
        x, y = raster.xy([top, top, bottom, bottom], [left, right] * 2, offset="ul")
        transform = Affine(a, b, x[0], d, e, y[0])
        near = np.sort(tree.query(shapely.multipoints(np.column_stack([x, y])).envelope))
        if not len(near):
            return np.full(shape, -1)
        shapes = zip(polygons[near], near.tolist(), strict=True)
        return rasterize(shapes, shape, fill=-1, transform=transform, dtype="int32").astype(
            np.int64
        )

    return stands_in
