"""The values of a disturbance map as calendar years."""

import numpy as np

from geocarbon.errors import InputError, listed
from geocarbon.grid import Array, Bools, Ints

EARLIEST_YEAR, LATEST_YEAR = 1800, 2100
HANSEN_OFFSET = 2000
_NO_EVENT = (255, 9999, 32767, 65535, 2**31 - 1, 2**32 - 1)


def has_event(values: Array) -> Bools:
    """False for 0, for negative numbers and for the usual marks of nodata, declared or not."""
    return (values > 0) & (values < 1e30) & ~np.isin(values, _NO_EVENT)


def is_year(values: Array) -> Bools:
    return (values >= EARLIEST_YEAR) & (values <= LATEST_YEAR) & (values == np.round(values))


def are_flags(values: Array) -> bool:
    """Whether all are 0, 1 or marks of nodata, as in layers of disturbed and undisturbed."""
    known = values[(values > -9999) & (values < 1e30) & ~np.isin(values, _NO_EVENT)]
    return bool(np.isin(known, (-1, 0, 1)).all())


def calendar_years(values: Array, offset: int, name: str) -> Ints:
    """Each value plus `offset`, and 0 for no event. Anything that is not a year is refused."""
    events = has_event(values)
    years = np.where(events, values + offset, 0)
    wrong = events & ~is_year(years)
    if not wrong.any():
        return years.astype(np.int64)
    examples = np.unique(values[wrong])
    if offset:
        cure = f"They are not years after {offset}, as was declared: correct kind or year_offset."
    elif (examples != np.round(examples)).any() or (events & ~wrong).any():
        cure = (
            "If the map was resampled, use the original, on whatever grid it has: years must not "
            "be interpolated. If these values mean no disturbance, make them 0 or nodata."
        )
    else:
        cure = (
            'Declare the coding under [disturbance]: kind = "lossyear" for Hansen\'s map, '
            "year_offset for other years since a start, band for another band, or first_year for "
            "a band a year."
        )
    shown = listed((f"{value:g}" for value in examples), 5)
    raise InputError(f"{name}: the values {shown} cannot be calendar years. {cure}")
