"""Results with their intervals, and numbers as people read them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

# Two standard errors, as in the test of significance, so that interval and verdict agree.
INTERVAL_ERRORS = 2


@dataclass(frozen=True)
class Estimate:
    """A value and half its 95 % interval, which is None if no errors were drawn."""

    value: float
    margin: float | None = None
    includes_residuals: bool = True

    def __mul__(self, factor: float) -> "Estimate":
        margin = None if self.margin is None else self.margin * abs(factor)
        return replace(self, value=self.value * factor, margin=margin)

    @property
    def low(self) -> float:
        return self.value - (self.margin or 0)

    @property
    def high(self) -> float:
        return self.value + (self.margin or 0)

    @property
    def significant(self) -> bool | None:
        """Whether the interval leaves out zero; None if that cannot be told."""
        if self.margin is None or not self.includes_residuals:
            return None
        return abs(self.value) > self.margin


def estimate_of(row: Mapping[str, Any], name: str) -> Estimate | None:
    """A result of the whole area or a group, with its full standard error if it has one."""
    if row.get(name) is None:
        return None
    full = row.get(f"{name}_se_full")
    error = row.get(f"{name}_se") if full is None else full
    return Estimate(row[name], None if error is None else INTERVAL_ERRORS * error, full is not None)


def number(value: float | None, digits: int | None = None, signed: bool = False) -> str:
    """A number with a true minus and spaced thousands; to three figures without `digits`."""
    if value is None or not math.isfinite(value):
        return "–"
    if digits is None:
        digits = digits_for(value)
    size = f"{abs(value):,.{digits}f}".replace(",", "\u202f")
    if round(value, digits) == 0:
        return size
    return ("−" if value < 0 else "+" if signed else "") + size


def digits_for(value: float) -> int:
    """The decimals that show three figures of `value`, but no more than three."""
    return min(max(2 - math.floor(math.log10(abs(value))), 0), 3) if value else 0


def percent(share: float | None) -> str:
    """A share of 0-1, which is never rounded to none or to all."""
    if share is None:
        return "–"
    value = 100 * share
    if 0 < value < 0.05:
        return "under 0.1\u00a0%"
    near_an_end = 0 < value < 1 or 99 < value < 99.95
    return f"{value:.{int(near_an_end)}f}\u00a0%"
