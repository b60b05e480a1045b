"""Shapes made fit for measuring."""

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS
from pyproj.exceptions import ProjError

from geocarbon import notes
from geocarbon.errors import InputError, listed
from geocarbon.grid import Array
from geocarbon.io.crs import horizontal, same_crs


def usable_polygons(frame: gpd.GeoDataFrame, crs: CRS | None, name: str) -> Array:
    """A valid, flat polygon or multipolygon in `crs` for each row; empty where the row has none."""
    shapes = shapely.force_2d(frame.geometry.to_numpy())
    if crs is not None:
        shapes = _reprojected(shapes, frame.crs, crs, name)
    coordinates, owner = shapely.get_coordinates(shapes, return_index=True)
    shapes[owner[~np.isfinite(coordinates).all(axis=1)]] = None
    invalid = ~shapely.is_valid(shapes) & ~shapely.is_missing(shapes)
    shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure", keep_collapsed=False)
    for position in np.flatnonzero(~np.isin(shapely.get_type_id(shapes), (3, 6))):
        shapes[position] = _polygons_within(shapes[position])
    empty = shapely.is_empty(shapes)
    if empty.all():
        raise InputError(
            f"{name} holds no polygons that can be placed. Check the layer and its coordinate "
            "system; points and lines have no area."
        )
    if (repaired := np.flatnonzero(invalid & ~empty) + 1).size:
        notes.assume(
            f"{name}: invalid polygons were repaired for measuring: row {listed(repaired)}."
        )
    if empty.any():
        notes.warn(
            f"{name}: no polygon, so no results, in row {listed(np.flatnonzero(empty) + 1)}."
        )
    return shapes


def _reprojected(shapes: Array, own: CRS | None, crs: CRS, name: str) -> Array:
    if own is None:
        raise InputError(
            f"{name} states no coordinate system, or one that does not fit its coordinates. Give "
            'it, as crs = "EPSG:25832" in the project file or --crs on the command line.'
        )
    if same_crs(own, crs):
        return shapes
    try:
        return gpd.GeoSeries(shapes, crs=horizontal(own)).to_crs(horizontal(crs)).to_numpy()
    except ProjError as error:
        raise InputError(
            f"{name}: its coordinate system ({own.name}) cannot be converted to {crs.name}. "
            "Assign the right one in QGIS, and export the layer again."
        ) from error


def _polygons_within(shape: shapely.Geometry | None) -> shapely.Geometry:
    parts = shapely.get_parts(shapely.get_parts(shape))
    polygons = parts[shapely.get_type_id(parts) == 3]
    return shapely.union_all(polygons) if len(polygons) else shapely.Polygon()
