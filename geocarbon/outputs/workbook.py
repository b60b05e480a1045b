"""`stands.xlsx`: the short stand table, the same by group, table 4.A, and what the columns mean."""

import math
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from xlsxwriter import Workbook
from xlsxwriter.exceptions import FileCreateError

from geocarbon.errors import OutputError
from geocarbon.outputs.figures import (
    TABLE_4A_NOTE,
    TABLE_4A_POOLS,
    named_areas,
    table_4a,
)
from geocarbon.outputs.results import Figures, Summary
from geocarbon.outputs.stand_view import StandView
from geocarbon.quantities import CO2_PER_CARBON, Quantity

_AUTHOR = "geocarbon"
_ROWS_IN_A_SHEET = 1_000_000
_HEAD = {"bold": True, "text_wrap": True, "valign": "top", "bg_color": "#e3eee7", "bottom": 1}
_DOUBTFUL = {"italic": True, "font_color": "#9a5b00"}
_A4 = 9  # Excel's number for the paper

# A column's head, and how its values are written: their decimals, or None for text.
_Column = tuple[str, int | None]


@dataclass(frozen=True)
class WorkbookContents:
    """What the workbook shows, which is little enough to send to a worker process."""

    stands: pd.DataFrame  # the columns that name a stand, and then those of `short_table`
    short_table: list[Quantity]
    has_low_coverage: bool
    summary: Summary
    means: list[Quantity]
    means_with_errors: list[Quantity]

    @classmethod
    def of(cls, view: StandView) -> "WorkbookContents":
        short_table, total = view.short_table, view.summary["total"]
        stands = view.stands[[*view.name_columns, *(one.name for one in short_table)]]
        wanted = [one.name for one in short_table if one.has_errors and not one.error]
        wanted += [name for name in ("dc_living", "dc_dead") if name not in wanted]
        means = [
            one for one in view.quantities(wanted) if one.sums != "total" and one.name in total
        ]
        shown = view.quantities(f"{one.name}{end}" for one in means for end in ("", "_se_full"))
        return cls(stands, short_table, bool(view.low_coverage.any()), view.summary, means, shown)


def write_workbook(contents: WorkbookContents, path: Path) -> None:
    """Write the workbook. Users' text is stored as text, and can never be a formula."""
    try:
        # Rows go to a scratch file as they are written, so many stands take no more memory.
        with Workbook(path, {"constant_memory": True, "tmpdir": path.parent}) as book:
            book.set_properties({"title": contents.summary["title"], "author": _AUTHOR})
            _stand_sheets(book, contents)
            _group_sheet(book, contents)
            _table_4a_sheet(book, contents)
            _about_sheet(book, contents)
    except FileCreateError as error:
        raise OutputError(f"{path} cannot be written ({error}). Check the disk space.") from error


def is_our_workbook(path: Path) -> bool:
    """Whether a run wrote this file."""
    try:
        with zipfile.ZipFile(path) as archive:
            return f"<dc:creator>{_AUTHOR}<".encode() in archive.read("docProps/core.xml")
    except (zipfile.BadZipFile, KeyError):
        return False


def _sheet(
    book: Workbook, name: str, columns: Sequence[_Column], rows: Iterable[Sequence[Any]]
) -> tuple[Any, int]:
    """Add a sheet with a head that stays in sight and can filter. Gives it and its last row."""
    sheet, head = book.add_worksheet(name), book.add_format(_HEAD)
    sheet.set_row(0, 62)
    for at, (label, digits) in enumerate(columns):
        look = {} if digits is None else {"num_format": f"#,##0.{'0' * digits}".rstrip(".")}
        sheet.set_column(at, at, 16 if digits is None else 13, book.add_format(look))
        sheet.write_string(0, at, label, head)
    last = 0
    for last, row in enumerate(rows, start=1):
        for at, value in enumerate(row):
            if isinstance(value, float | int):
                if math.isfinite(value):
                    sheet.write_number(last, at, value)
            elif value is not None and value != "":
                sheet.write_string(last, at, str(value))
    sheet.freeze_panes(1, 1)
    sheet.autofilter(0, 0, last, len(columns) - 1)
    sheet.set_landscape()
    sheet.set_paper(_A4)
    sheet.fit_to_pages(1, 0)
    sheet.repeat_rows(0)
    return sheet, last


def _column(quantity: Quantity) -> _Column:
    return quantity.title, None if quantity.kind == "text" else quantity.digits


def _stand_sheets(book: Workbook, contents: WorkbookContents) -> None:
    names = list(contents.stands.columns)
    columns: list[_Column] = [(name, None) for name in names[: -len(contents.short_table)]]
    columns += map(_column, contents.short_table)
    values = (column.to_numpy(object, na_value=None) for _, column in contents.stands.items())
    rows = zip(*values, strict=True)
    for number in range(math.ceil(len(contents.stands) / _ROWS_IN_A_SHEET)):
        name = f"Stands {number + 1}" if number else "Stands"
        sheet, last = _sheet(book, name, columns, islice(rows, _ROWS_IN_A_SHEET))
        if "coverage" in names and contents.has_low_coverage:
            rule = f"=INDEX($A2:$ZZ2,{names.index('coverage') + 1})<0.5"
            look = {"type": "formula", "criteria": rule, "format": book.add_format(_DOUBTFUL)}
            sheet.conditional_format(1, 0, last, len(names) - 1, look)


def _group_sheet(book: Workbook, contents: WorkbookContents) -> None:
    """The whole area and each group: means with their errors, and then totals."""
    total, shown = contents.summary["total"], contents.means_with_errors
    summed = [one for one in contents.means if one.sums == "per_hectare" and one.kind != "size"]
    summed = [one for one in summed if one.stem != "basal_area"]
    uptake = next((name for name in ("dc_total", "dc_living") if total.get(name) is not None), "")

    def row(name: str, figures: Figures) -> Iterator[Any]:
        yield from (name, figures["area_ha"], figures["covered_ha"])
        yield from (figures.get(one.name) for one in shown)
        yield from (_times(figures, one.name, figures["covered_ha"]) for one in summed)
        if uptake:
            yield _times(figures, uptake, figures["covered_ha"] * CO2_PER_CARBON)

    columns: list[_Column] = [("Group", None), ("Area (ha)", 1), ("Area with results (ha)", 1)]
    columns += map(_column, shown)
    columns += [(f"{one.label}, total ({one.total_unit})", 0) for one in summed]
    columns += [("CO₂ taken up, total (t/yr)", 0)] if uptake else []
    sheet, _ = _sheet(
        book, "Groups", columns, (list(row(*one)) for one in named_areas(contents.summary))
    )
    sheet.set_column(0, 0, 26)


def _times(figures: Figures, name: str, factor: float) -> float:
    return np.nan if figures.get(name) is None else figures[name] * factor


def _table_4a_sheet(book: Workbook, contents: WorkbookContents) -> None:
    tables = [(name, one) for name, row in named_areas(contents.summary) if (one := table_4a(row))]
    if not tables:
        return
    columns: list[_Column] = [("Forest land", None)]
    columns += [(f"{name} (ha)", 1) for name in tables[0][1].areas_ha]
    columns += [(f"{pool}, per area (t C/ha/yr)", 3) for pool in TABLE_4A_POOLS]
    columns += [(f"{pool} (t C/yr)", 1) for pool in TABLE_4A_POOLS]
    columns.append(("Net CO₂ emissions (+) or removals (−) (t CO₂/yr)", 1))
    rows = (
        [name, *one.areas_ha.values(), *one.per_hectare, *one.carbon, one.net_co2]
        for name, one in tables
    )
    sheet, last = _sheet(book, "Table 4.A", columns, rows)
    sheet.set_column(0, 0, 26)
    sheet.set_row(last + 2, 64)
    wrapped = book.add_format({"text_wrap": True, "valign": "top"})
    sheet.merge_range(last + 2, 0, last + 2, 10, TABLE_4A_NOTE, wrapped)


def _about_sheet(book: Workbook, contents: WorkbookContents) -> None:
    rows = [[one.title, one.name, one.description] for one in contents.short_table]
    rows.append(["Rows in brown italics", "", "Less than half of the stand has results."])
    rows.append(["All other columns", "", "They are in stands.csv and stands.gpkg."])
    columns: list[_Column] = [("Column", None), ("Name in stands.csv", None), ("Meaning", None)]
    sheet, _ = _sheet(book, "About", columns, rows)
    for at, width in enumerate((50, 24, 110)):
        sheet.set_column(at, at, width)
