"""The folder of maps: a styled GeoTIFF for each result, and the metrics and surfaces of the scans.

Each map is a task that streams its band from the stored blocks, so memory does not grow with area.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from geocarbon import notes
from geocarbon.errors import InputError
from geocarbon.grid import Array, CellBox, Cells
from geocarbon.io.cog import raster_tiles, write_blocks
from geocarbon.io.palettes import scale_for
from geocarbon.io.rasters import open_raster
from geocarbon.io.styles import canopy_style, hillshade_style, raster_style, save_style, shown_band
from geocarbon.outputs.figures import quantity_in
from geocarbon.outputs.results import Results
from geocarbon.outputs.settings import CANOPY, METRICS, TERRAIN, OutputsSection
from geocarbon.outputs.stored_cells import CellReader, parts_of, sample_of, source_of
from geocarbon.parallel import Execution
from geocarbon.quantities import Quantity, describe, metric_unit

FOLDER = "maps"
# Holds the map's name, which tells our maps from users' files and from renamed copies.
_NAME_TAG = "GEOCARBON_MAP"
_CLASSED = ("year", "mark", "harvest", "flags")
_NOT_IN_FILE_NAMES = re.compile(r'[\\/:*?"<>|\x00-\x1f]')
_SAMPLED_CELLS = 20_000


@dataclass(frozen=True)
class Map:
    """A raster of the output folder. `band` is the one that its style shows, from 1."""

    quantity: Quantity
    band: int = 1
    style: Element | None = None

    @property
    def path(self) -> str:
        """Where it lies in the output folder."""
        # The user's own variables can have any name.
        return f"{FOLDER}/{_NOT_IN_FILE_NAMES.sub('_', self.quantity.name)}.tif"

    @property
    def tags(self) -> dict[str, str]:
        """What the file says of itself."""
        return {_NAME_TAG: Path(self.path).stem, "TIFFTAG_IMAGEDESCRIPTION": self.quantity.title}


# A task writes one map, and gives the values to style it by; None if there was nothing to write.
_Task = Callable[[], Array | None]


def write_maps(
    results: Results, folder: Path, settings: OutputsSection, execution: Execution
) -> list[Map]:
    """Write the maps that the settings ask for, with their styles, and give those written."""
    possible = [*_scan_maps(results, folder.absolute()), *_result_maps(results, folder.absolute())]
    for text in settings.unmatched([raster.quantity.name for raster, _ in possible]):
        notes.warn(text)
    wanted = [pair for pair in possible if settings.wants(pair[0].quantity.name)]
    found = execution.map(
        _perform, [task for _, task in wanted], "Writing maps", small_results=True
    )
    written = [
        (raster, values)
        for (raster, _), values in zip(wanted, list(found), strict=True)
        if values is not None
    ]
    styled = [replace(raster, style=_style(raster, written, results)) for raster, _ in written]
    for raster in styled:
        assert raster.style is not None
        save_style(raster.style, folder / raster.path)
    return styled


def _perform(task: _Task) -> Array | None:
    return task()


def _result_maps(results: Results, folder: Path) -> Iterator[tuple[Map, _Task]]:
    years = tuple(results.summary["years"])
    for name in results.maps.bands:
        quantity = quantity_in(results.summary, name) or Quantity(name, name)
        if len(quantity.years) == 2 and quantity.years == years:
            continue  # The only period is the whole span, which has its own map.
        label = f"{name} ({quantity.unit})" if quantity.unit else name
        raster, source = Map(quantity), source_of(results.maps, [name])
        yield raster, partial(_write, raster, source, folder, {name: quantity.unit}, {name: label})


def _scan_maps(results: Results, folder: Path) -> Iterator[tuple[Map, _Task]]:
    for year, cells in results.metrics.items():
        source = source_of(cells)
        units = {name: metric_unit(name) for name in source.names}
        band = shown_band(list(units))
        shown = source.names[band - 1]
        label = f"Laser metrics in {year}, showing {shown}"
        raster = Map(Quantity(f"{METRICS}_{year}", label, units[shown]), band)
        yield raster, partial(_write, raster, source, folder, units, {})
        if year == max(results.metrics) and hasattr(source, "write_surface"):
            for name, label in ((CANOPY, f"Canopy height in {year}"), (TERRAIN, "Terrain")):
                raster = Map(Quantity(name, label, "m"))
                yield raster, partial(_write_surface, raster, source, folder)


def _write(
    raster: Map,
    source: CellReader,
    folder: Path,
    units: Mapping[str, str],
    labels: Mapping[str, str],
) -> Array:
    names, is_classed = list(units), raster.quantity.kind in _CLASSED
    step = max(source.count // _SAMPLED_CELLS, 1)
    seen: list[Array] = [np.empty(0)]

    def layers(parts: list[Cells], box: CellBox) -> Iterator[Array]:
        places = [(box.north - 1 - part.iy) * box.shape[1] + part.ix - box.west for part in parts]
        for band, name in enumerate(names, start=1):
            layer = np.full(box.shape, np.nan, np.float32)
            for part, place in zip(parts, places, strict=True):
                layer.reshape(-1)[place] = part.bands[name]
            if band == raster.band:
                known = layer[np.isfinite(layer)]
                # A class that a sample missed would be invisible.
                seen.append(np.unique(known) if is_classed else known[::step].copy())
            yield layer

    layout, tiles = raster_tiles(source.occupied, source.grid)
    write_blocks(
        ((window, layers(parts_of(source, box, names), box)) for window, box in tiles),
        folder / raster.path,
        layout,
        names,
        dtype="int32" if is_classed else "float32",
        units=units,
        labels=labels,
        categorical=is_classed,
        tags=raster.tags,
    )
    return np.concatenate(seen, dtype=np.float32)


def _write_surface(raster: Map, source: CellReader, folder: Path) -> Array | None:
    write = source.write_surface  # type: ignore[attr-defined]
    name = raster.quantity.name
    try:
        if not write(name, folder / raster.path, fill_holes=name == CANOPY, tags=raster.tags):
            return None
    except InputError as error:  # too many pixels; it is only a backdrop
        notes.assume(f"The map {name} is left out. {error}")
        return None
    return sample_of(source, ["hmax"])["hmax"] if raster.quantity.name == CANOPY else np.empty(0)


def _style(raster: Map, written: list[tuple[Map, Array]], results: Results) -> Element:
    quantity = raster.quantity
    # All years of a quantity get one scale, so that equal colours mean equal values.
    values = np.concatenate(
        [
            values
            for other, values in written
            if (other.quantity.stem, other.quantity.error) == (quantity.stem, quantity.error)
        ]
    )
    if quantity.name == TERRAIN:
        return hillshade_style()
    if quantity.name == CANOPY:
        return canopy_style(scale_for("size", values).high)
    flags = {int(bit): text for bit, text in results.summary["flags"].items()}
    return raster_style(quantity.kind, values, band=raster.band, unit=quantity.unit, flags=flags)


def replaceable_maps(folder: Path) -> list[Path]:
    """The rasters in an output folder that have a name that a run can write."""
    return [
        path
        for path in (folder / FOLDER).glob("*.tif")
        if describe(path.stem)
        or path.stem.split("_")[0] == METRICS
        or path.stem in (TERRAIN, CANOPY)
    ]


def written_maps(folder: Path) -> Iterator[Path]:
    """The maps that an earlier run left in an output folder."""
    for path in sorted((folder / FOLDER).glob("*.tif")):
        try:
            with open_raster(path) as raster:
                ours = raster.tags().get(_NAME_TAG) == path.stem
        except InputError:
            continue
        if ours:
            yield path
