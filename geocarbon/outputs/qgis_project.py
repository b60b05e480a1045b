"""A QGIS project of the whole output folder. Its paths are relative, so the folder can move."""

import zipfile
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from pyproj import CRS

from geocarbon.grid import Cells
from geocarbon.outputs.maps import Map
from geocarbon.outputs.results import Results
from geocarbon.outputs.stand_style import LAYER, stand_style
from geocarbon.outputs.themes import Theme, pool_themes, stand_themes
from geocarbon.outputs.xml import document, element

_MAP_GROUPS = {
    "change": "Cells: change",
    "removal": "Cells: change",
    "stock": "Cells: stocks",
    "error": "Cells: standard errors",
    "year": "Cells: disturbance and quality",
    "mark": "Cells: disturbance and quality",
    "flags": "Cells: disturbance and quality",
    "other": "Cells: laser metrics",
}
_VIEW_MARGIN = 0.04


@dataclass(frozen=True)
class _Layer:
    id: str
    name: str
    source: str
    provider: str
    content: list[Element]


def write_project(results: Results, maps: list[Map], path: Path) -> None:
    groups = _groups(results, maps)
    layers = [layer for members in groups.values() for layer in members]
    text = document(
        element("title", results.summary["title"]),
        element("projectCrs", _crs(results.maps.grid.crs)),
        _tree(groups, shown=layers[0]),
        _view(results.maps),
        element("projectlayers", *map(_map_layer, layers)),
        element(
            "properties",
            element("Paths", element("Absolute", "false", type="bool")),
            element("SpatialRefSys", element("ProjectionsEnabled", "1", type="int")),
        ),
        projectname=results.summary["title"],
    )
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(path.with_suffix(".qgs").name, text)


def _groups(results: Results, maps: list[Map]) -> dict[str, list[_Layer]]:
    groups: dict[str, list[_Layer]] = {
        "Stands": [_stand_layer(results, theme) for theme in stand_themes(results)],
        "Stands: change of each pool": [_stand_layer(results, one) for one in pool_themes(results)],
        **{name: [] for name in _MAP_GROUPS.values()},
        "Tables": [_Layer("table_years", "Stocks year by year", "./stand_years.csv", "ogr", [])],
    }
    crs = _crs(results.maps.grid.crs)
    for raster in maps:
        content = [element("srs", deepcopy(crs)), raster.style]
        layer = _Layer(
            f"cells_{raster.name}", raster.quantity.title, f"./{raster.path}", "gdal", content
        )
        groups[_MAP_GROUPS[raster.quantity.kind]].append(layer)
    return {name: layers for name, layers in groups.items() if layers}


def _stand_layer(results: Results, theme: Theme) -> _Layer:
    crs = results.stands.crs or results.maps.grid.crs
    content = [element("srs", _crs(crs)), *stand_style(results, theme)]
    source = f"./stands.gpkg|layername={LAYER}"
    return _Layer(f"stands_{theme.column}", theme.quantity.label, source, "ogr", content)


def _map_layer(layer: _Layer) -> Element:
    return element(
        "maplayer",
        element("id", layer.id),
        element("datasource", layer.source),
        element("layername", layer.name),
        element("provider", layer.provider, encoding="UTF-8"),
        *layer.content,
        type="raster" if layer.provider == "gdal" else "vector",
        labelsEnabled=int(layer.provider == "ogr"),
    )


def _tree(groups: dict[str, list[_Layer]], shown: _Layer) -> Element:
    """The layer panel, with only `shown` switched on and unfolded."""

    def entry(layer: _Layer) -> Element:
        return element(
            "layer-tree-layer",
            id=layer.id,
            name=layer.name,
            source=layer.source,
            providerKey=layer.provider,
            checked="Qt::Checked" if layer is shown else "Qt::Unchecked",
            expanded=int(layer is shown),
        )

    branches = [
        element(
            "layer-tree-group",
            *map(entry, layers),
            name=name,
            checked="Qt::Checked",
            expanded=int(layers[0] is shown),
        )
        for name, layers in groups.items()
    ]
    return element("layer-tree-group", *branches)


def _view(cells: Cells) -> Element:
    """The window at opening: the cells that have results."""
    low = np.array([cells.ix.min(), cells.iy.min()]) * cells.grid.cell
    high = (np.array([cells.ix.max(), cells.iy.max()]) + 1) * cells.grid.cell
    margin = _VIEW_MARGIN * (high - low).max()
    corners = zip(
        ("xmin", "ymin", "xmax", "ymax"), [*(low - margin), *(high + margin)], strict=True
    )
    return element(
        "mapcanvas",
        element("units", "meters"),
        element("extent", *(element(name, f"{value:.2f}") for name, value in corners)),
        element("destinationsrs", _crs(cells.grid.crs)),
        name="theMapCanvas",
    )


def _crs(crs: CRS | None) -> Element:
    if crs is None:
        return element("spatialrefsys")
    code = crs.to_epsg(min_confidence=100)
    return element(
        "spatialrefsys",
        element("wkt", crs.to_wkt()),
        element("authid", f"EPSG:{code}" if code else ""),
        element("description", crs.name),
    )
