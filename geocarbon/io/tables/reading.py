"""From a file or a DataFrame to a table."""

from collections.abc import Sequence

import pandas as pd

from geocarbon import notes
from geocarbon.errors import InputError
from geocarbon.grid import Array
from geocarbon.io.files import PathLike, existing_file
from geocarbon.io.tables.delimited import split_text
from geocarbon.io.tables.layout import find_layout
from geocarbon.io.tables.numerals import Marks, reads_two_ways
from geocarbon.io.tables.table import Table, distinct_names
from geocarbon.io.tables.workbook import is_workbook, read_sheet
from geocarbon.io.text import read_text

_SAMPLE_ROWS = 500


def read_table(
    source: PathLike | pd.DataFrame | Table,
    what: str = "table",
    *,
    expect: Sequence[str] = (),
    sheet: str | None = None,
) -> Table:
    """Read delimited text or a workbook, or wrap a DataFrame. A table has at least one row.

    `what` says what the table holds, for messages. `expect` lists column names that help to find
    the header row and the sheet; none of them has to be there.
    """
    if isinstance(source, Table):
        return source
    if isinstance(source, pd.DataFrame):
        table = Table.of(source, f"the {what}")
    else:
        table = _read_file(source, what, [name for name in expect if name], sheet)
    if not len(table):
        raise InputError(f"{table.name} has no rows of data. Check that the export is whole.")
    return table


def _read_file(source: PathLike, what: str, expect: Sequence[str], sheet: str | None) -> Table:
    path = existing_file(source, what)
    if is_workbook(path):
        (rows, name), separator = read_sheet(path, sheet, expect), None
    else:
        name = str(path)
        rows, separator = split_text(read_text(path, what), name)
    layout = find_layout(rows, name, expect)
    cells = pd.DataFrame(layout.body, columns=layout.names, dtype=object)
    names, repeated = distinct_names(cells)
    return Table(
        name,
        cells.set_axis(names, axis=1),
        layout.rows,
        untyped=True,
        marks=_marks(layout.body, separator, name),
        units={name: unit for name, unit in zip(names, layout.units, strict=True) if unit},
        repeated=repeated,
    )


def _marks(body: Array, separator: str | None, name: str) -> Marks:
    """The marks that the numbers show; or else those that go with the separator."""
    if separator is None:
        return Marks(frozenset("."))
    sample = set(body[:: max(1, len(body) // _SAMPLE_ROWS)].ravel())
    seen = Marks.seen_in(sample)
    if seen.decimal:
        return seen
    doubtful = sorted(filter(reads_two_ways, sample))
    mark = "," if separator == ";" and any("," in text for text in doubtful) else "."
    if separator != "," and (example := next((text for text in doubtful if mark in text), None)):
        notes.assume(
            f"{name}: the {mark!r} in numbers such as {example} is read as a decimal mark. If it "
            "separates thousands, save the table without it."
        )
    return Marks(frozenset(mark), seen.thousands)
