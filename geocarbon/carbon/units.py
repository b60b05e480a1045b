"""The stands and their unions, and sums for them that arrive in parts.

A unit is a stand or a union of stands: a group, or the whole area. Stands are numbered first.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from geocarbon.grid import Array, Bools, Floats, Ints

# With more stands than this their results have seven digits, which halves the run's memory.
MANY_STANDS = 20_000


@dataclass(frozen=True)
class BlockUnits:
    """The stands that reach into one block, and after them the unions that hold any of these."""

    shares: sparse.csr_array  # unit x stand: the stand's share of the unit's covered area
    covered_m2: Floats  # of each whole stand, in all blocks
    mineral: Floats  # each stand's share of mineral soil, on which alone the dead pools count
    is_inside: Bools  # whether a unit lies in no other block


@dataclass(frozen=True)
class CellShares:
    """How some cells count in the means of the units that they touch."""

    units: Ints  # positions among the block's units
    of_stands: sparse.csr_array  # stand x cell
    of_units: sparse.csr_array  # unit x stand
    mineral: Floats

    @classmethod
    def of(cls, weights: sparse.csr_array, block: BlockUnits) -> "CellShares":
        """`weights` is the block's stands x these cells, in m2."""
        stands = np.flatnonzero(np.diff(weights.indptr))
        shares = block.shares[:, stands]
        units = np.flatnonzero(np.diff(shares.indptr))
        of_stands = sparse.diags_array(1 / block.covered_m2[stands]) @ weights[stands]
        return cls(units, sparse.csr_array(of_stands), shares[units], block.mineral[stands])

    @property
    def by_cell(self) -> sparse.csr_array:
        """Cell x unit: `of_stands`, with empty columns for the unions."""
        shares = sparse.csr_array(self.of_stands.T)
        shares.resize(shares.shape[0], len(self.units))
        return shares

    def unit_parts(self, sums: Floats, dead: Bools) -> Floats:
        """Complete `sums` (unit, amount, any) that were taken `by_cell`, in place.

        The `dead` amounts are scaled to the mineral soil, and the unions get their stands' parts.
        """
        stands = len(self.mineral)
        for stand in np.flatnonzero(self.mineral < 1):
            sums[stand, dead] *= self.mineral[stand]
        of_unions = self.of_units[stands:].toarray().astype(sums.dtype) @ sums[:stands].swapaxes(
            0, 1
        )
        sums[stands:] = of_unions.swapaxes(0, 1)
        return sums


class Units:
    """All units of a run, and the blocks that each lies in."""

    def __init__(
        self,
        covered_m2: Floats,
        unions: sparse.csr_array,
        stands_by_block: list[Ints],
        mineral: Floats | None = None,
    ) -> None:
        """`unions` marks the stands of each group and, in its last row, of the whole area."""
        self.stands, self.unions = len(covered_m2), unions
        self.mineral = np.ones(self.stands) if mineral is None else mineral
        self.precision: type[np.floating] = np.float32 if self.stands > MANY_STANDS else np.float64
        self.covered_m2 = self.with_unions(covered_m2)
        of_union = self.covered_m2[self.stands :]
        shares = sparse.diags_array(1 / np.where(of_union > 0, of_union, 1)) @ unions
        self.shares = sparse.csc_array(shares @ sparse.diags_array(covered_m2))
        self.shares.eliminate_zeros()
        self.stands_by_block = stands_by_block
        self.by_block = [
            np.concatenate([stands, self.stands + np.unique(self.shares[:, stands].indices)])
            for stands in stands_by_block
        ]
        self.block_counts = np.bincount(np.concatenate(self.by_block), minlength=len(self))

    def __len__(self) -> int:
        return len(self.covered_m2)

    def of_block(self, block: int) -> BlockUnits:
        stands, units = self.stands_by_block[block], self.by_block[block]
        unions = sparse.csr_array(self.shares[:, stands])[units[len(stands) :] - self.stands]
        shares = sparse.vstack([sparse.eye_array(len(stands)), unions], format="csr")
        is_inside = self.block_counts[units] == 1
        return BlockUnits(shares, self.covered_m2[stands], self.mineral[stands], is_inside)

    def compact(self, values: Any) -> Any:
        """A column of results in the precision that they are held in."""
        return values.astype(self.precision, copy=False) if values.dtype == float else values

    def with_unions(self, of_stands: Floats) -> Floats:
        """The stands' sums, followed by those of the unions."""
        return np.concatenate([of_stands, self.unions @ of_stands])

    def means(self, of_stands: Floats) -> Floats:
        """Each unit's mean from the stands' area-weighted sums; NaN for one without area."""
        sums = self.with_unions(of_stands)
        area = np.where(self.covered_m2 > 0, self.covered_m2, np.nan)
        return np.divide(sums.T, area, out=sums.T).T


class OpenSums:
    """Adds up parts by unit, and gives each unit up with its last part. Only open ones are held."""

    def __init__(self, parts_awaited: Ints) -> None:
        self._awaited = parts_awaited.copy()
        self._held: dict[int, dict[str, Array]] = {}

    def add(self, units: Ints, parts: Mapping[str, Array]) -> Bools:
        """Which of `units` are complete now. Their rows of `parts` then hold their whole sums."""
        self._awaited[units] -= 1
        complete = self._awaited[units] == 0
        for row, unit in enumerate(units.tolist()):
            if earlier := self._held.pop(unit, None):
                for name, values in earlier.items():
                    parts[name][row] += values
            if not complete[row]:
                self._held[unit] = {name: values[row].copy() for name, values in parts.items()}
        return np.asarray(complete)

    def held(self) -> tuple[Ints, dict[str, Array]]:
        """The units that still await a part, and their sums so far."""
        rows = list(self._held.values())
        sums = {name: np.array([row[name] for row in rows]) for name in (rows[0] if rows else ())}
        return np.array(list(self._held), np.int64), sums
