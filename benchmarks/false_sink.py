"""The carbon change that each spin-up gives simulated regulated forests, whose true change is 0.

Run: python benchmarks/false_sink.py
"""

import sys
from itertools import product
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

from carbon.regulated_forest import CLIMATE, open_grown, regulated_forest, self_thinning

from geocarbon.notes import collecting
from geocarbon.trees.catalogue import species_set
from geocarbon.workflow.change import carbon_change

# Species, site index, rotation, and years between the surveys.
FORESTS = (
    ("spruce", 8, 120, 15),
    ("spruce", 14, 90, 15),
    ("spruce", 17, 80, 15),
    ("spruce", 17, 100, 15),
    ("spruce", 23, 60, 15),
    ("pine", 11, 110, 15),
    ("pine", 17, 80, 15),
    ("birch", 17, 60, 15),
    ("spruce", 14, 90, 10),
    ("spruce", 14, 90, 5),
)


def main():
    species = {one.name: one for one in species_set("nordic")}
    print("Changes in Mg C/ha/yr; the true soil in Mg C/ha")
    print("stand         species site rotation years   soil    true   paper managed")
    for history, (name, site_index, rotation, years) in product(
        (open_grown, self_thinning), FORESTS
    ):
        table, first, second = regulated_forest(species[name], site_index, rotation, history, years)
        with collecting(pass_on=False):
            result = carbon_change(table, CLIMATE)
        print(
            f"{history.__name__:13} {name:7} {site_index:4} {rotation:8} {years:5} "
            f"{first.mean():6.0f} {(second - first).mean() / years:+7.3f} "
            f"{result.dc_total.mean():+7.3f} {result.dc_total_managed.mean():+7.3f}"
        )


if __name__ == "__main__":
    main()
