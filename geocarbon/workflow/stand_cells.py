"""Which cells count in which stands, and for how much."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from geocarbon.grid import Array, Bools, Cells, Floats, Ints, cell_keys
from geocarbon.lidar import flags
from geocarbon.zonal import cell_weights

ONE_SURVEY_ONLY, EXTRAPOLATED = 64, 128
FLAG_NAMES = flags.NAMES | {
    ONE_SURVEY_ONLY: "returns in only one of the surveys",
    EXTRAPOLATED: "outside the plots' range (the cell still counts)",
}


@dataclass(frozen=True)
class StandCells:
    """`touched` holds the scanned cells in stands, with their `flags`; the rest is of those `kept`.

    `weights` is stands x cells. Within a stand it follows the area shared, and it sums to the
    stand's covered m2, so that groups of stands are weighted by covered area.
    """

    touched: Cells
    kept: Bools
    weights: sparse.csr_array
    owner: Ints  # the stand that covers most of each cell

    @property
    def cells(self) -> Cells:
        return self.touched.take(self.kept)

    @property
    def covered_m2(self) -> Floats:
        return np.asarray(self.weights.sum(axis=1))


def stand_cells(polygons: Array, surveys: Sequence[Cells], precedence: Ints) -> StandCells:
    """Of stands that share a cell equally, the one with the lowest `precedence` owns it."""
    scanned = _in_any_survey(surveys)
    shared = cell_weights(polygons, scanned).tocsc()
    in_stands = np.flatnonzero(np.diff(shared.indptr))
    touched = scanned.take(in_stands)
    kept = touched.bands["flags"] == 0
    shared = shared[:, in_stands[kept]]
    # Where both the scan and the stands end within a cell, they are taken to end together.
    scanned_m2 = touched.bands["cover"][kept] * scanned.grid.cell**2
    in_stands_m2 = np.minimum(shared.sum(axis=0), scanned.grid.cell**2)
    covered, whole = shared @ np.minimum(scanned_m2 / in_stands_m2, 1), shared.sum(axis=1)
    scale = np.divide(covered, whole, out=np.zeros_like(covered), where=whole > 0)
    weights = sparse.csr_array(sparse.diags_array(scale) @ shared)
    return StandCells(touched, kept, weights, _owners(shared.tocoo(), precedence))


def _in_any_survey(surveys: Sequence[Cells]) -> Cells:
    ix, iy = (np.concatenate([getattr(one, axis) for one in surveys]) for axis in ("ix", "iy"))
    first = np.unique(cell_keys(ix, iy), return_index=True)[1]
    ix, iy = ix[first], iy[first]
    flag, cover = np.zeros(len(ix), np.int64), np.ones(len(ix))
    for survey in surveys:
        at = survey.find(ix, iy)
        flag |= np.append(survey.bands["flag"].astype(np.int64), ONE_SURVEY_ONLY)[at]
        cover = np.minimum(cover, np.append(survey.bands["cover"], 0)[at])
    return Cells(surveys[0].grid, ix, iy, {"flags": flag, "cover": cover})


def _owners(shared: sparse.coo_array, precedence: Ints) -> Ints:
    stand, cell = shared.coords
    order = np.lexsort((precedence[stand], -shared.data.round(3), cell))
    return stand[order][np.unique(cell[order], return_index=True)[1]].astype(np.int64)
