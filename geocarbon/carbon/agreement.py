"""How much was disturbed and when, and how far the disturbance map and the scans agree."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from geocarbon import notes
from geocarbon.grid import Array, Bools, Floats

# Below these the two sources tell different stories; over a smaller share it hardly matters.
POOR_AGREEMENT = 0.25
NOTABLE_SHARE = 0.02


def disturbance_facts(
    cells: Mapping[str, Array], area: Floats, lost: Bools, mapped: Bools
) -> dict[str, Any]:
    """Shares of the covered area. `lost` is what the scans say, and `mapped` what the map says."""

    def share(which: Array) -> float:
        return float(area @ which / area.sum())

    years, either = cells["event_year"], share(lost | mapped)
    removed = share(cells["c_removed"])
    return {
        "share": share(cells["disturbed"]),
        "by_year": {int(year): share(years == year) for year in np.unique(years[years > 0])},
        "mapped_share": share(mapped),
        "both_share": share(lost & mapped),
        "scans_only_share": share(lost & ~mapped),
        "map_only_share": share(mapped & ~lost),
        "agreement": share(lost & mapped) / either if either else None,
        "c_removed_confirmed_share": share(cells["c_removed_confirmed"]) / removed
        if removed
        else None,
    }


def note_disagreement(facts: Mapping[str, Any], middle_year: int, min_loss: float) -> None:
    if facts["scans_only_share"] > 0:
        loss = f"more than {min_loss:g} Mg/ha of biomass" if min_loss else "biomass"
        advice = " Small losses may be model noise: `min_loss` under [disturbance] leaves them out."
        notes.assume(
            f"{facts['scans_only_share']:.1%} of the area lost {loss} and has no year in a "
            f"disturbance map. It counts as disturbed in {middle_year}, halfway between the "
            f"surveys.{'' if min_loss else advice}"
        )
    unmatched = facts["scans_only_share"] + facts["map_only_share"]
    if facts["mapped_share"] and facts["agreement"] < POOR_AGREEMENT and unmatched > NOTABLE_SHARE:
        notes.warn(
            f"The disturbance map and the scans agree on only {facts['agreement']:.0%} of the area "
            "that either calls disturbed. Check the map's years and position, and read c_removed "
            "beside c_removed_confirmed."
        )
