"""What the points themselves tell: above all, how their heights are to be found."""

from collections.abc import Iterable
from typing import NamedTuple

from geocarbon.compiled import kernel
from geocarbon.lidar.footprint import HAS_RETURN, NEAR_ZERO, coarsened
from geocarbon.lidar.lattice import RETURN_BITS, STEPS_PER_M, TAG, Mask, Points, Z
from geocarbon.lidar.outliers import DEEPEST_M, TALLEST_M

SQUARE_PIXELS = 16
LEAST_GROUND_SHARE = 0.002
AT_ZERO_M, ALOFT_M = 0.1, 5.0


class Evidence(NamedTuple):
    """Counts that add up over chunks and files."""

    returns: int = 0
    beyond_trees: int = 0
    ground: int = 0
    ground_at_zero: int = 0
    ground_aloft: int = 0
    unnumbered: int = 0
    squares: int = 0
    squares_reaching_zero: int = 0

    @classmethod
    def total(cls, parts: Iterable["Evidence"]) -> "Evidence":
        return cls(*map(sum, zip(*parts, strict=True)))

    @classmethod
    def of_points(cls, ground: Points, other: Points) -> "Evidence":
        beyond, unnumbered, at_zero, aloft = _count(ground)
        more_beyond, more_unnumbered, _, _ = _count(other)
        return cls(
            returns=len(ground) + len(other),
            beyond_trees=beyond + more_beyond,
            ground=len(ground),
            ground_at_zero=at_zero,
            ground_aloft=aloft,
            unnumbered=unnumbered + more_unnumbered,
        )

    @classmethod
    def of_footprint(cls, footprint: Mask) -> "Evidence":
        squares, at_zero = (
            int(coarsened(footprint & bit != 0, SQUARE_PIXELS).sum())
            for bit in (HAS_RETURN, NEAR_ZERO)
        )
        return cls(squares=squares, squares_reaching_zero=at_zero)

    @property
    def is_elevation(self) -> bool:
        """Whether z cannot be height above ground."""
        return self.beyond_trees > self.returns / 2 or self.ground_aloft > self.ground / 2

    @property
    def rests_on_zero(self) -> float:
        """The share of the scanned land that has returns near z = 0."""
        return self.squares_reaching_zero / max(self.squares, 1)

    def best_mode(self) -> str:
        """`class`, `none` or `classify`. In doubt z is elevation, which does heights no harm."""
        if self.ground > LEAST_GROUND_SHARE * self.returns:
            is_normalised = self.ground_at_zero >= 0.95 * self.ground and self.rests_on_zero >= 0.5
            return "none" if is_normalised else "class"
        return "none" if self.rests_on_zero >= 0.9 else "classify"


@kernel
def _count(points: Points) -> tuple[int, int, int, int]:
    beyond = unnumbered = at_zero = aloft = 0
    for i in range(len(points)):
        z = points[i, Z]
        beyond += (z > int(TALLEST_M * STEPS_PER_M)) | (z < -int(DEEPEST_M * STEPS_PER_M))
        unnumbered += points[i, TAG] & RETURN_BITS == 0
        at_zero += abs(z) <= int(AT_ZERO_M * STEPS_PER_M)
        aloft += abs(z) > int(ALOFT_M * STEPS_PER_M)
    return beyond, unnumbered, at_zero, aloft
