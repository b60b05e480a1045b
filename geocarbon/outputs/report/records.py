"""Nested settings and facts as rows of text."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from geocarbon.errors import listed
from geocarbon.outputs.report.estimates import number

_MOST_LISTED = 20


def listing(value: Any, name: str = "") -> Iterator[tuple[str, str]]:
    """A dotted name and a text for every value within `value`, as it would be typed."""
    if isinstance(value, Mapping) and value:
        for key, item in value.items():
            yield from listing(item, f"{name}.{key}" if name else key)
    elif isinstance(value, list) and any(isinstance(item, Mapping) for item in value):
        for position, item in enumerate(value, start=1):
            yield from listing(item, f"{name} {position}")
    else:
        yield name, _typed(value)


def _typed(value: Any) -> str:
    if value is None or value in ([], {}):
        return "not set"
    if isinstance(value, list):
        return ", ".join(map(_typed, value))
    return str(value).lower() if isinstance(value, bool) else str(value)


def side_by_side(surveys: Sequence[Mapping[str, Any]]) -> list[tuple[str, list[str]]]:
    """A row for each fact of the surveys, with its text in each."""
    names = dict.fromkeys(name for survey in surveys for name in survey if name != "year")
    return [
        (name.replace("_", " ").capitalize(), [_readable(one.get(name)) for one in surveys])
        for name in names
    ]


def _readable(value: Any) -> str:
    if isinstance(value, list):
        return listed(value, _MOST_LISTED) or "none"
    if isinstance(value, int | float) and not isinstance(value, bool):
        return number(value, 0 if isinstance(value, int) else None)
    return "–" if value is None else _typed(value)
