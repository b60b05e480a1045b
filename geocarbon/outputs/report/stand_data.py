"""What the report's script needs to draw the stand maps, the table and the yearly pools.

Each number is stored as its difference from the one before, five bits to a letter, so outlines
and yearly stocks take a third of the room that they would as JSON.
"""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import shapely

from geocarbon.grid import Array, Floats, Ints
from geocarbon.io.palettes import NO_RESULT
from geocarbon.io.polygon_styles import Theme
from geocarbon.outputs.figures import INTERVAL_ERRORS, percent
from geocarbon.outputs.stand_view import WELL_COVERED, StandView
from geocarbon.quantities import Quantity

_LETTERS = np.frombuffer(
    b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_", np.uint8
)
_BITS = 5
_MORE = 1 << _BITS
_NUMBERS_AT_ONCE = 100_000  # Packing takes ten times the memory of its numbers.


def pack(values: Ints, lengths: Ints) -> list[str]:
    """One text for each run of `lengths` rows of `values`. Columns are differenced apart."""
    edges = np.concatenate([[0], np.cumsum(lengths)])
    if values.size > _NUMBERS_AT_ONCE and (half := len(lengths) // 2):
        middle = edges[half]
        return pack(values[:middle], lengths[:half]) + pack(values[middle:], lengths[half:])
    steps = np.diff(values, axis=0, prepend=values[:1])
    starts = edges[:-1][lengths > 0]
    steps[starts] = values[starts]
    text, ends = _letters(steps.ravel())
    return [text[start:end] for start, end in pairwise(ends[edges * values.shape[1]].tolist())]


def _letters(numbers: Ints) -> tuple[str, Ints]:
    """The text of all the numbers, and where each one starts, followed by where the last ends."""
    folded = np.where(numbers < 0, -2 * numbers - 1, 2 * numbers)
    widths = 1 + np.searchsorted(1 << np.arange(_BITS, 63, _BITS), folded, side="right")
    edges = np.concatenate([[0], np.cumsum(widths)])
    letters = np.empty(edges[-1], np.uint8)
    for place in range(widths.max(initial=0)):
        long = np.flatnonzero(widths > place)
        digit = (folded[long] >> _BITS * place) % _MORE
        letters[edges[long] + place] = _LETTERS[digit + _MORE * (widths[long] > place + 1)]
    return letters.tobytes().decode("ascii"), edges


# Outlines are simplified until they fit, since a stand map can have any number of vertices.
_VERTICES_PER_STAND, _VERTICES_AT_LEAST = 30, 400_000
_OUTLINE_STEP_M = 0.5
_STOCK_STEP = 0.1
_MUCH_EXTRAPOLATED = 0.25
_MOST_COLUMNS = 10
# These would make the table too wide, and are shown for the chosen stand alone.
_DETAILS = ("site_index_used", "stems", "dq", "h_lorey", "volume_total", "dc_dead")


def stand_data(view: StandView, pools: list[Quantity]) -> dict[str, Any]:
    """The page's data. `pools` are the yearly stocks to draw for a chosen stand."""
    themes = [view.main_theme, *view.inventory_themes, *view.carbon_themes, *view.pool_themes]
    themes += [theme for years in view.periods for theme in view.period_themes(*years)]
    once = {theme.quantity.name: theme for theme in themes}
    return {
        "columns": _columns(view),
        "outlines": _outlines(view),
        "themes": [_theme(view, theme) for theme in once.values()],
        "hasResult": _marks(view.has_results),
        "partlyScanned": _marks(view.low_coverage),
        "noResult": NO_RESULT,
        "stocks": _stocks(view, pools) if pools else None,
    }


def _columns(view: StandView) -> list[dict[str, Any]]:
    """The stand table. A `detail` is shown only for the chosen stand."""
    stands, (id_column, *groups) = view.stands, view.name_columns
    shares = (view.values(name) for name in ("coverage", "extrapolated_share"))
    remarks = list(map(_remark, _texts(stands["reason"]), *shares))
    shown = [one for one in view.short_table if not one.error]
    shown = [one for one in shown if one.name not in ("coverage", "reason")]
    more = view.quantities(["dc_living", "dc_dead", "thinned_share", "felled_share"])
    columns: list[dict[str, Any]] = [{"label": one, "texts": _texts(stands[one])} for one in groups]
    for one in dict.fromkeys([*shown, *more]):
        is_detail = one not in shown or (one.stem in _DETAILS and len(shown) > _MOST_COLUMNS)
        columns.append(_column(view, one) | {"detail": is_detail})
    if any(remarks):
        columns.append({"label": "Remark", "texts": remarks})
    return [{"label": "Stand", "texts": _texts(stands[id_column])}, *columns]


def _remark(reason: str, coverage: float, extrapolated: float) -> str:
    doubts = [f"{percent(coverage)} covered"] if coverage < WELL_COVERED else []
    if extrapolated > _MUCH_EXTRAPOLATED:
        doubts.append(f"{percent(extrapolated)} extrapolated")
    return reason or ", ".join(doubts)


def _texts(column: pd.Series) -> list[str]:
    """Each value as a person would type it: 7.0 is "7", and a missing one is blank."""
    return [
        "" if missing else str(int(value) if isinstance(value, float) and value % 1 == 0 else value)
        for value, missing in zip(column.tolist(), column.isna(), strict=True)
    ]


def _column(view: StandView, quantity: Quantity) -> dict[str, Any]:
    name, digits = quantity.name, quantity.digits
    if quantity.kind == "text":
        return {"label": quantity.heading, "texts": _texts(view.stands[name])}
    label = quantity.heading
    if quantity.topic == "carbon" and quantity.stem != "biomass":
        label = f"{'Carbon' if quantity.kind == 'stock' else 'Change'}, {label.lower()}"
    column = {
        "label": label + " (poor)" * quantity.poor,
        "unit": quantity.unit,
        "digits": digits,
        "signed": quantity.kind == "change",
        "values": _scaled(view.values(name), digits),
    }
    if quantity.kind == "share":
        column |= {"digits": 0, "unit": "%"}  # hundredths of a share are whole percents
    margins = INTERVAL_ERRORS * view.values(f"{name}_se_full")
    if np.isfinite(margins).any():
        column["margins"] = _scaled(margins, digits)
    if column["signed"]:
        column["doubtful"] = _marks(view.values(f"{name}_sig") == 0)
    return column


def _scaled(values: Floats, digits: int) -> list[int | None]:
    """Whole numbers in units of the last digit shown."""
    known = np.isfinite(values)
    whole = np.rint(np.where(known, values, 0) * 10**digits).astype(np.int64)
    return np.ma.masked_array(whole, ~known).tolist()


def _marks(digits: Array) -> str:
    """A letter per stand: "0" for zero or false, and onwards."""
    return (np.asarray(digits, np.uint8) + ord("0")).tobytes().decode("ascii")


def _theme(view: StandView, theme: Theme) -> dict[str, Any]:
    """A stand's class is its place in `classes`; one past the end is no result."""
    values = view.values(theme.quantity.name)
    place = np.digitize(values, np.array([group.high for group in theme.classes[:-1]]))
    doubtful = theme.significance and _marks(view.values(theme.significance) == 0)
    return {
        "name": theme.quantity.name,
        "label": theme.quantity.label + ", poorly predicted" * theme.quantity.poor,
        "unit": theme.quantity.unit,
        "classes": [{"label": group.label, "colour": group.colour} for group in theme.classes],
        "classOf": _marks(np.where(np.isnan(values), len(theme.classes), place)),
        "doubtful": doubtful,
    }


def _outlines(view: StandView) -> dict[str, Any]:
    """Each stand's rings as packed x, y, parted by spaces; y runs south, as on a screen."""
    polygons = view.polygons
    west, south, east, north = view.main_bounds
    whole = (
        (view.bounds[[0, 3, 2, 1]] - [west, north, west, north]) * [1, -1, 1, -1] / _OUTLINE_STEP_M
    )
    parts, stand_of_part = shapely.get_parts(_simplified(polygons), return_index=True)
    rings, part_of_ring = shapely.get_rings(parts, return_index=True)

    def packed(shapes: Array) -> list[str]:
        points = (shapely.get_coordinates(shapes) - [west, north]) * [1, -1] / _OUTLINE_STEP_M
        return pack(np.rint(points).astype(np.int64), shapely.get_num_coordinates(shapes))

    by_stand: list[list[str]] = [[] for _ in polygons]
    for stand, ring in zip(stand_of_part[part_of_ring].tolist(), packed(rings), strict=True):
        by_stand[stand].append(ring)
    return {
        "rings": [" ".join(own) for own in by_stand],
        "namePlaces": packed(shapely.point_on_surface(polygons)),
        "whole": whole.tolist(),
        "metres": _OUTLINE_STEP_M,
        "size": [(east - west) / _OUTLINE_STEP_M, (north - south) / _OUTLINE_STEP_M],
    }


def _simplified(polygons: Array) -> Array:
    allowed = max(_VERTICES_AT_LEAST, _VERTICES_PER_STAND * len(polygons))
    tolerance_m = _OUTLINE_STEP_M
    while shapely.get_num_coordinates(polygons).sum() > allowed and tolerance_m < 100:
        polygons = shapely.simplify(polygons, tolerance_m)
        tolerance_m *= 2
    return polygons


def _stocks(view: StandView, pools: list[Quantity]) -> dict[str, Any]:
    """The yearly stocks of the whole area, and of each stand that has them for every year."""
    whole, yearly = pd.DataFrame(view.summary["total_years"]), view.results.stand_years
    columns = [pool.name for pool in pools]

    def packed(table: pd.DataFrame, lengths: Array) -> list[str]:
        steps = np.rint(np.nan_to_num(table[columns].to_numpy(float)) / _STOCK_STEP)
        return pack(steps.astype(np.int64), lengths)

    key = "stand_row" if "stand_row" in yearly else yearly.columns[0]
    ids = view.stands[key if key == "stand_row" else view.summary["id_column"]]
    stand = pd.Index(ids).get_indexer(yearly[key])
    known = yearly[columns].notna().all(axis=1).to_numpy() & (stand >= 0)
    complete = np.bincount(stand[known], minlength=len(ids)) == len(whole)
    rows = np.flatnonzero(known & complete[stand])
    return {
        "years": whole["year"].tolist(),
        "pools": [{"label": pool.heading, "colour": pool.colour} for pool in pools],
        "step": _STOCK_STEP,
        "whole": packed(whole, np.array([len(whole)]))[0],
        "stands": packed(
            yearly.iloc[rows[np.argsort(stand[rows], kind="stable")]], complete * len(whole)
        ),
    }
