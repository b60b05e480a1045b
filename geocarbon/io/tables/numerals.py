"""Numbers as people write them: with either decimal mark, and with marks between thousands."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from geocarbon.grid import Array, Floats

MISSING = frozenset(
    {"", "-", "--", ".", "..", "na", "n/a", "n.a.", "#n/a", "nan", "null", "<null>", "<na>", "none"}
)
_DASHES = str.maketrans("−–—’", "---'")
_PLAIN = re.compile(r"[+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?")
_GROUPED = re.compile(
    r"[+-]?[1-9][0-9]{0,2}(?P<group>[., '])[0-9]{3}(?:(?P=group)[0-9]{3})*"
    r"(?:(?!(?P=group))(?P<decimal>[.,])[0-9]+)?"
)
_TWO_WAYS = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_OTHER_MARK = {".": ",", ",": "."}


class NotANumber(ValueError):
    """A cell's text, and what is wrong with it."""

    def __init__(self, text: str, problem: str) -> None:
        super().__init__(problem)
        self.text = text


@dataclass(frozen=True)
class Marks:
    """The marks that some numbers beyond doubt use before decimals and between thousands."""

    decimal: frozenset[str] = frozenset()
    thousands: frozenset[str] = frozenset()

    @classmethod
    def seen_in(cls, texts: Iterable[str]) -> "Marks":
        decimal, thousands = set(), set()
        for text in map(_tidy, texts):
            if _TWO_WAYS.fullmatch(text):
                continue
            if grouped := _GROUPED.fullmatch(text):
                thousands.add(grouped["group"])
                decimal.add(grouped["decimal"] or _OTHER_MARK.get(grouped["group"], ""))
            elif _PLAIN.fullmatch(text):
                decimal.update(mark for mark in ".," if mark in text)
        return cls(frozenset(decimal - {""}), frozenset(thousands))


def _tidy(text: str) -> str:
    if text.isascii():
        return text
    # Only wide forms and spaces are folded: full normalisation would turn 10² into 102.
    signs = (
        unicodedata.normalize("NFKC", sign) if sign.isspace() or sign >= "\uff00" else sign
        for sign in text
    )
    return "".join(signs).translate(_DASHES)


def reads_two_ways(text: str) -> bool:
    """Whether the one mark in a number could stand before decimals or between thousands."""
    return bool(_TWO_WAYS.fullmatch(_tidy(text)))


def is_number(text: str) -> bool:
    text = _tidy(text)
    return bool(_PLAIN.fullmatch(text) or _GROUPED.fullmatch(text))


def parse_numbers(texts: Array, elsewhere: Marks) -> Floats:
    """The numbers of a column, NaN where missing. `elsewhere` is what the whole table shows.

    1,234 and 1.234 can be read in two ways. They are read as the column's other numbers show, or
    else as the table's do, and are refused if that leaves a doubt.
    """
    if (quick := _parse_plain(texts, elsewhere)) is not None:
        return quick
    distinct = dict.fromkeys(texts)
    own = Marks.seen_in(distinct)
    marks = Marks(own.decimal or elsewhere.decimal, own.thousands | elsewhere.thousands)
    values = {text: _parse(text, marks) for text in distinct}
    return np.array([values[text] for text in texts], dtype=float)


def _parse_plain(texts: Array, elsewhere: Marks) -> Floats | None:
    """The usual column, of digits and decimal points only, without a step in Python per cell."""
    if elsewhere.decimal != {"."} or re.search(r"[^0-9.eE+-]", "".join(texts)):
        return None
    try:
        values = np.where(texts == "", "nan", texts).astype(float)
    except ValueError:
        return None
    return None if np.isinf(values).any() else values


def _parse(original: str, marks: Marks) -> float:
    text = _tidy(original)
    if text.casefold() in MISSING:
        return math.nan
    if doubtful := _TWO_WAYS.fullmatch(text):
        text = text.replace(doubtful[1], "." if _is_decimal(doubtful[1], marks, original) else "")
    elif grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped["group"], "")
    if _PLAIN.fullmatch(text) and math.isfinite(value := float(text.replace(",", "."))):
        return value
    raise NotANumber(original, "is not a number. Correct it, or leave the cell empty")


def _is_decimal(mark: str, marks: Marks, text: str) -> bool:
    if marks.decimal == {mark}:
        return True
    if marks.decimal == {_OTHER_MARK[mark]} and mark in marks.thousands:
        return False
    raise NotANumber(
        text,
        f"could mean {text.replace(mark, '')} or {float(_tidy(text).replace(',', '.')):g}. Save "
        "the table with one kind of decimal mark and no thousands separators",
    )
