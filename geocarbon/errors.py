"""The exceptions that reach users. Each message names the file, the place and the cure."""

import difflib
from collections.abc import Iterable


class GeocarbonError(Exception):
    """A failure that the user can act on; the command prints it without a traceback."""


class InputError(GeocarbonError, ValueError):
    """An input file, value or setting cannot be used as it is."""


class OutputError(GeocarbonError):
    """A result cannot be written where it was asked for."""


def listed(values: Iterable[object], most: int = 8) -> str:
    """The first few values, and how many more there are."""
    texts = [str(value) for value in values]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def counted(count: float, noun: str) -> str:
    """As in "1 day" and "1,200 days"."""
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence, with a leading space, naming the known words nearest to `word`; or nothing."""
    spelling = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(word.casefold(), spelling, n=3, cutoff=0.6)
    if not nearest:
        return ""
    return f" Did you mean {' or '.join(repr(spelling[name]) for name in nearest)}?"
