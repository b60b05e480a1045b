"""The one coordinate system, in metres, in which a set of tiles is measured."""

import math
from collections.abc import Sequence

import numpy as np
from pyproj import CRS

from geocarbon import notes
from geocarbon.errors import InputError
from geocarbon.io.clouds.header import GIVE_CRS, TileHeader, tile_names
from geocarbon.io.crs import (
    Bounds,
    centre_degrees,
    conversion_accuracy_m,
    crs_name,
    horizontal,
    metric_crs,
    parse_crs,
    plain_factor,
    same_crs,
    transform_bounds,
    unit_name,
)

# A tile without a CRS is believed to share that of tiles no further away than this.
_NEAR_M = 20_000
# Degrees of longitude and latitude by which a CRS is used beyond its official area: Norway
# maps the whole country in UTM zone 33, up to 13 degrees outside the zone.
_AREA_SLACK = (15, 2)


def working_crs(headers: Sequence[TileHeader], crs: object = None) -> CRS | None:
    """`crs` if given, else that of most points; replaced by one in true metres if need be.

    None if nothing names a CRS. Tells the user which tiles will be converted.
    """
    groups = _by_crs([header for header in headers if header.crs])
    unnamed = [header for header in headers if header.crs is None]
    if crs is None and not groups:
        _note_no_crs(unnamed)
        return None
    for own, group in groups:
        _check_position(own, group)
    wanted = groups[0][0] if crs is None else horizontal(parse_crs(crs))
    first = groups[0][1] if groups else unnamed
    middle = sorted(first, key=lambda header: header.bounds)[len(first) // 2]
    working = metric_crs(wanted, transform_bounds(middle.bounds, middle.crs, wanted))
    for own, group in groups:
        _note_conversion(own, working, group)
    if unnamed:
        _check_unnamed(unnamed, groups, working, is_given=crs is not None)
    return working


def bounds_in(header: TileHeader, crs: CRS | None) -> Bounds:
    """A tile's bounds, in metres of the working CRS."""
    if (factor := xy_factor(header, crs)) is not None:
        west, south, east, north = (factor * value for value in header.bounds)
        return west, south, east, north
    bounds = transform_bounds(header.bounds, header.crs, crs)
    if not all(map(math.isfinite, bounds)):
        raise InputError(
            f"{header.path}: its positions, in {crs_name(header.crs)}, have no place in "
            f"{crs_name(crs)}. One of the two is the wrong coordinate system: correct it."
        )
    return bounds


def xy_factor(header: TileHeader, crs: CRS | None) -> float | None:
    """What takes a tile's x and y into the working CRS; None if they must be reprojected."""
    if header.crs is not None and crs is not None:
        return plain_factor(header.crs, crs)
    if header.xy_unit_m is None:
        raise InputError(f"{header.path}: degrees cannot be measured. Name a projected system.")
    return header.xy_unit_m


def _by_crs(headers: list[TileHeader]) -> list[tuple[CRS, list[TileHeader]]]:
    """Tiles that share a CRS, the group with most points first."""
    groups: list[tuple[CRS, list[TileHeader]]] = []
    for header in headers:
        group = next((group for crs, group in groups if same_crs(crs, header.crs)), None)
        if group is not None:
            group.append(header)
        elif header.crs is not None:
            groups.append((header.crs, [header]))
    return sorted(groups, key=lambda pair: -sum(header.point_count for header in pair[1]))


def _note_no_crs(headers: list[TileHeader]) -> None:
    units = " and ".join(sorted({unit_name(header.xy_unit_m or 1) for header in headers}))
    notes.warn(
        f"{tile_names(headers)}: no coordinate system is named. Positions are read in {units}, "
        f"and results will have no place on a map. Name the system {GIVE_CRS}."
    )


def _check_position(crs: CRS, headers: list[TileHeader]) -> None:
    """A position far from where a CRS is meant for betrays the wrong CRS or the wrong unit."""
    if not crs.is_projected:
        return
    area = _as_registered(crs).area_of_use
    for header in (headers[0], headers[-1]):
        try:
            lon, lat = centre_degrees(crs, header.bounds)
        except InputError as error:
            raise InputError(f"{header.path}: {error}") from error
        if area is None:
            continue
        width = (area.east - area.west) % 360 or 360
        beside = abs((lon - area.west - width / 2 + 180) % 360 - 180) - width / 2
        if beside > _AREA_SLACK[0] or max(area.south - lat, lat - area.north) > _AREA_SLACK[1]:
            notes.warn(
                f"{header.path}: in {crs_name(crs)} it lies at latitude {lat:.1f}, longitude "
                f"{lon:.1f}, far outside the area of that system. The system or its unit is "
                "probably wrong, and with them all areas: check the tile against a map."
            )
            return


def _as_registered(crs: CRS) -> CRS:
    """The older form of WKT leaves the area of use out, but may give a code to look it up by."""
    code = crs.to_json_dict().get("id", {})
    if crs.area_of_use or code.get("authority") != "EPSG":
        return crs
    try:
        return parse_crs(code["code"])
    except InputError:
        return crs


def _note_conversion(own: CRS, working: CRS, headers: list[TileHeader]) -> None:
    factor = plain_factor(own, working)
    if factor == 1:
        return
    names = tile_names(headers)
    if factor is not None:
        notes.assume(f"{names}: positions are converted from {unit_name(factor)} to metres.")
        return
    notes.assume(f"{names}: reprojected from {crs_name(own)} to {crs_name(working)}.")
    bounds_in(headers[0], working)
    if (accuracy := conversion_accuracy_m(own, working, headers[0].bounds)) > 2:
        error = f"{accuracy:g} m" if math.isfinite(accuracy) else "many metres"
        notes.warn(
            f"{names}: the change of datum to {crs_name(working)} may be off by {error}. "
            "Convert the tiles with your mapping agency's tool, or check them against a map."
        )


def _check_unnamed(
    unnamed: list[TileHeader],
    groups: list[tuple[CRS, list[TileHeader]]],
    working: CRS,
    *,
    is_given: bool,
) -> None:
    """Tiles without a CRS join the others only where that can hardly be wrong."""
    if not is_given:
        named = np.array([header.bounds for header in groups[0][1]])
        own = np.array([header.bounds for header in unnamed])
        low, high = named[:, :2].min(axis=0), named[:, 2:].max(axis=0)
        gap = np.maximum(low - own[:, 2:], own[:, :2] - high).max()
        if len(groups) > 1 or not same_crs(groups[0][0], working) or gap > _NEAR_M:
            raise InputError(
                f"{tile_names(unnamed)}: no coordinate system is named, and it cannot be told "
                f"from the other tiles, which are in {crs_name(groups[0][0])}. Name it {GIVE_CRS}."
            )
    notes.assume(
        f"{tile_names(unnamed)}: no coordinate system is named; {crs_name(working)} is assumed."
    )
