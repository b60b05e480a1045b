"""A user's table: columns are asked for by name, and errors name the file, row and column."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from geocarbon import notes
from geocarbon.columns import (
    COLUMNS,
    as_text,
    check_typical,
    column_key,
    id_key,
    split_unit,
    unit_factor,
    unused_name,
)
from geocarbon.errors import InputError, listed, suggestion
from geocarbon.grid import Array, Bools, Floats, Ints
from geocarbon.io.files import PathLike
from geocarbon.io.tables.layout import Marks, NotANumber, parse_numbers

_SPELLINGS: tuple[Callable[[str], str], ...] = (
    str,
    lambda name: as_text(name).casefold(),
    column_key,
)
_NAME_OF_AN_ID = re.compile(r"(^|[\W_])(id|nr|no|code|name)$|^(plot|stand)(id|nr|no)?$", re.I)
_SPOILT_AS_NUMBER = re.compile(r"^(\+|-?0[0-9]|-?[0-9]{16}|[0-9]+[eE][0-9])", re.M)


@dataclass(frozen=True, eq=False)
class Table:
    """Columns are found in any letter case and with stray spaces; values are parsed on demand."""

    name: str
    cells: pd.DataFrame
    rows: Ints  # as the user counts them
    untyped: bool = False  # every cell is stripped text, as read from a file
    marks: Marks = field(default_factory=lambda: Marks(frozenset(".")))
    units: Mapping[str, str] = field(default_factory=dict)  # from a row below the header
    repeated: frozenset[str] = frozenset()  # names that head several different columns

    @classmethod
    def of(cls, frame: pd.DataFrame, name: str) -> Table:
        """A DataFrame, or the attributes of a GeoDataFrame, as a table. Rows count from 1."""
        if any(level is not None and level not in frame for level in frame.index.names):
            frame = frame.reset_index(allow_duplicates=True)
        cells = pd.DataFrame(frame).loc[:, [str(kind) != "geometry" for kind in frame.dtypes]]
        names, repeated = distinct_names(cells.set_axis(map(str, cells.columns), axis=1))
        cells = cells.set_axis(names, axis=1).reset_index(drop=True)
        return cls(name, cells, np.arange(1, len(cells) + 1), repeated=repeated)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def columns(self) -> list[str]:
        return list(self.cells.columns)

    def place(self, position: int) -> str:
        """Where the row at `position` is, for a message."""
        return f"{self.name}, row {self.rows[position]}"

    def take(self, which: Array) -> Table:
        """The rows picked by a mask or by positions. They keep their row numbers."""
        picked = np.arange(len(self))[np.asarray(which)]
        cells = self.cells.iloc[picked].reset_index(drop=True)
        return replace(self, cells=cells, rows=self.rows[picked])

    def find(self, *names: str) -> str | None:
        """The table's own spelling of the first of `names` that it has."""
        for name in names:
            found = self._matches(name)
            if len(found) > 1 or self.repeated.intersection(found):
                raise InputError(
                    f"{self.name}: several columns are called {name!r}. Rename or delete all "
                    "but the one to use."
                )
            if found:
                return found[0]
        return None

    def _matches(self, name: str) -> list[str]:
        for spell in _SPELLINGS:
            wanted = spell(name)
            if found := [column for column in self.columns if spell(column) == wanted]:
                return found
        return [column for column in self.columns if column_key(split_unit(column)[0]) == wanted]

    def has(self, name: str) -> bool:
        return bool(self._matches(name))

    def require(self, *names: str) -> None:
        """Stop, naming all the columns among `names` that are missing."""
        if missing := [name for name in names if not self.has(name)]:
            hints = "".join(suggestion(name, self.columns) for name in missing[:3])
            raise InputError(
                f"{self.name} has no column {listed(map(repr, missing))}.{hints} Its columns are: "
                f"{listed(self.columns, 30) or 'none'}. Add or rename the column, or name the "
                "one to use in the settings."
            )

    def column(self, thing: str, named: str | None = None, *, guess: bool = False) -> str | None:
        """The header that holds `thing`, a key of `COLUMNS`, under any of its spellings.

        `named` is the user's setting. A header of that name wins, and must exist unless the name
        is just the usual one.
        """
        known = COLUMNS[thing]
        if named and (self.has(named) or named not in (thing, *known.spellings[:1])):
            return self._column(named)
        found = known.among(self.columns, guess=guess)
        return found and self.find(found)

    def required_column(self, thing: str, named: str | None = None) -> str:
        """As `column`, but a table without it is refused."""
        return self.column(thing, named) or self._column(named or COLUMNS[thing].spellings[0])

    def values(
        self,
        thing: str,
        named: str | None = None,
        *,
        unit: str | None = None,
        required: bool = False,
        cure: str = "",
    ) -> Floats:
        """The numbers of `thing` in its usual unit, refused if no forest has them.

        `named` is as for `column`. `unit` is the unit that the user declared, if any; a header
        may state one too. Blank is NaN, or an error if `required`. `cure` tells the user how
        to state a unit here, for the message about a column that looks like something else.
        """
        column, known = self.required_column(thing, named), COLUMNS[thing]
        values = self.converted(thing, column, unit=unit, required=required)
        check_typical(thing, values, f"{self.name}, column {column!r}", cure)
        self.refuse_outside(column, values, known.low, known.high, known.mistaken_for)
        return values

    def converted(
        self, thing: str, column: str, *, unit: str | None = None, required: bool = False
    ) -> Floats:
        """The numbers of `column` in the usual unit of `thing`, whether plausible or not."""
        known, stated = COLUMNS[thing], self.unit(column)
        if unit and stated and unit_factor(stated, unit) != 1:
            raise InputError(
                f"{self.name}: column {column!r} is headed {stated}, but the project file says "
                f"{unit}. Correct one of the two."
            )
        given = unit or stated or known.unit_in(column)[1] or known.unit
        values = self.numbers(column, required=required, unit=stated)
        if not (given and known.unit):
            return values
        return values * self._conversion(column, given, known.unit, said=not unit)

    def _column(self, name: str) -> str:
        self.require(name)
        return str(self.find(name))

    def unit(self, name: str) -> str | None:
        """The unit that the column's header, or a row of units below it, states."""
        column = self._column(name)
        return self.units.get(column) or split_unit(column)[1]

    def texts(self, name: str) -> Array:
        """The values as stripped text, "" where blank."""
        return self._texts(self._column(name))

    def _texts(self, column: str) -> Array:
        values = self.cells[column].to_numpy(dtype=object, copy=True)
        return values if self.untyped else np.array([as_text(v) for v in values], dtype=object)

    def ids(self, name: str, *, unique: bool = False) -> Array:
        """Keys that match across files (see `id_key`). With `unique`, none is blank or repeated."""
        codes, distinct = pd.factorize(self.texts(name))
        keys = np.array([id_key(text) for text in distinct], dtype=object)[codes]
        if unique:
            self.refuse(keys == "", name, "the id is empty. Give every row an id")
            if (again := pd.Index(keys).duplicated()).any():
                key = keys[np.argmax(again)]
                first = self.rows[np.argmax(keys == key)]
                problem = f"the id {key!r} is also in row {first}. Give every row its own id"
                self.refuse(again, name, problem)
        return keys

    def numbers(
        self,
        name: str,
        *,
        required: bool = False,
        low: float | None = None,
        high: float | None = None,
        unit: str | None = None,
    ) -> Floats:
        """The values as numbers from `low` to `high`; blank is NaN, or an error if `required`.

        If the table states another unit than `unit`, the values are converted to `unit`.
        """
        column = self._column(name)
        try:
            values = self._numbers(column)
        except NotANumber as error:
            self.refuse(self._texts(column) == error.text, column, f"{error.text[:60]!r} {error}")
            raise
        values = values * self._factor(name, unit)
        if required:
            cure = "Fill it in, or delete the row"
            self.refuse(np.isnan(values), column, f"the value is missing. {cure}")
        self.refuse_outside(column, values, low, high)
        return values

    def refuse_outside(
        self, column: str, values: Floats, low: float | None, high: float | None, hint: str = ""
    ) -> None:
        """Stop at a value beyond the limits. The `hint` is given where many values are."""
        for limit, side, beyond in ((low, "below", np.less), (high, "above", np.greater)):
            if limit is not None and (bad := beyond(values, limit)).any():
                cure = "Check the value and its unit; a missing value must be an empty cell"
                if hint and bad.mean() > 0.25:
                    cure = f"{hint} {cure}"
                problem = f"{values[np.argmax(bad)]:g} is {side} {limit:g}. {cure}"
                self.refuse(bad, column, problem)

    def _numbers(self, column: str) -> Floats:
        if pd.api.types.is_numeric_dtype(self.cells[column]):
            values = self.cells[column].to_numpy(dtype=float, na_value=np.nan)
            if not np.isinf(values).any():
                return values
        texts = self._texts(column)
        if self.untyped:
            return parse_numbers(texts, self.marks)
        # Among typed values, only the real texts can be in doubt about their decimal mark.
        is_float = np.array([isinstance(v, float) and np.isfinite(v) for v in self.cells[column]])
        is_float = is_float.astype(bool)
        values = parse_numbers(np.where(is_float, "", texts), self.marks)
        values[is_float] = texts[is_float].astype(float)
        return values

    def _factor(self, name: str, wanted: str | None) -> float:
        column, stated = self._column(name), self.unit(name)
        if stated is None or wanted is None:
            if stated and column_key(name) != column_key(column):
                notes.assume(f"{self.name}: column {column!r} is used as {name!r}, unconverted.")
            return 1.0
        return self._conversion(column, stated, wanted)

    def _conversion(self, column: str, stated: str, wanted: str, *, said: bool = True) -> float:
        factor = unit_factor(stated, wanted)
        if factor is None:
            raise InputError(
                f"{self.name}: column {column!r} is in {stated}, but {wanted} is needed. Convert "
                "the values, or correct the unit in the table."
            )
        if factor != 1 and said:
            notes.assume(f"{self.name}: column {column!r} was converted from {stated} to {wanted}.")
        return factor

    def refuse(self, bad: Bools, name: str | None, problem: str) -> None:
        """Stop if any row is `bad`, naming the rows, and the column if there is one."""
        positions = np.flatnonzero(bad)
        if len(positions):
            first, others = positions[0], self.rows[positions[1:]]
            more = f" See also row {listed(others, 5)}." if len(others) else ""
            column = "" if name is None else f", column {self._column(name)!r}"
            raise InputError(f"{self.place(first)}{column}: {problem}.{more}")

    def to_frame(self) -> pd.DataFrame:
        """The table's own columns. Those of a file become numbers where that loses nothing."""
        if not self.untyped:
            return self.cells.copy()
        return pd.DataFrame({column: self._typed(column) for column in self.columns})

    def _typed(self, column: str) -> pd.Series:
        texts = self._texts(column)
        as_given = pd.Series([text or None for text in texts])
        lines = "\n".join(texts)
        if _SPOILT_AS_NUMBER.search(lines):
            return as_given
        try:
            values = self._numbers(column)
        except NotANumber:
            return as_given
        known = ~np.isnan(values)
        if not known.any():
            return as_given if lines.strip() else pd.Series(values)
        fractional = known & (values != np.floor(values))
        is_id = bool(_NAME_OF_AN_ID.search(column))
        merged = len(set(texts[fractional])) > len(np.unique(values[fractional]))  # 1.1 and 1.10
        if (is_id and fractional.any()) or (merged and len(set(texts)) == len(texts)):
            return as_given
        if fractional.any() or np.nanmax(np.abs(values)) > 2**53 or ("." in lines and not is_id):
            return pd.Series(values)
        return pd.Series(values).astype("int64" if known.all() else "Int64")


def distinct_names(cells: pd.DataFrame) -> tuple[list[str], frozenset[str]]:
    """A name of its own for each column, and the names that headed columns which differ."""
    given = list(cells.columns)
    names, repeated, first = list(given), set(), dict[str, int]()
    for position, name in enumerate(given):
        if first.setdefault(name, position) != position:
            names[position] = unused_name(name, names)
            if not cells.iloc[:, position].equals(cells.iloc[:, first[name]]):
                repeated.add(name)
    return names, frozenset(repeated)


TableSource: TypeAlias = PathLike | pd.DataFrame


def rows_of(table: Table, which: Bools) -> str:
    """The user's row numbers, for a note."""
    return f"row {listed(table.rows[which], 5)}"
