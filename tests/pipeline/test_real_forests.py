"""Real scans through the whole job."""

import math

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from support.real_forests import quatre_montagnes

import geocarbon

PLOT_M2 = math.pi * 15**2
PROXIES = 'PIAB = "spruce"\nABAL = "spruce"\nPISY = "pine"\n"*" = "birch"'


@pytest.mark.parametrize(
    ("species_set", "species", "default"),
    [("nordic", PROXIES, "spruce"), ("europe", '"*" = "beech"', "fir")],
    ids=["proxies", "real species"],
)
def test_quatre_montagnes_from_tree_list_to_stocks(species_set, species, default, shared, tmp_path):
    data = shared / "data" / "quatre_montagnes"
    text = quatre_montagnes(data, species_set, species, default)
    (tmp_path / "project.toml").write_text(text)
    results = geocarbon.run(tmp_path, draws=50)
    stands, total = results.stands, results.summary["total"]

    plots = pd.read_csv(data / "plots.csv")
    circles = shapely.union_all(gpd.points_from_xy(plots.X, plots.Y).buffer(15))
    scanned_ha = stands.make_valid().intersection(circles).area / 1e4
    assert len(stands) == 85
    # The edge of a scan is known to a quarter of a cell, 6.6 m.
    assert (stands.distance(circles)[stands["c_agb_2011"].notna()] < 6.6).all()
    # Cells of which a circle covers only a sliver are left out.
    assert 0.7 < total["covered_ha"] / scanned_ha.sum() < 1.05
    # 40 m2/ha at a form height of 8 to 12 m, 0.4 to 0.55 t/m3 and a quarter more for crowns.
    assert 80 < total["c_agb_2011"] < 165
    assert total["c_agb_2011_se_full"] > 0

    used = {one["name"]: one["stands_in_for"] for one in results.summary["species"]}
    if species_set == "nordic":
        assert any("ABAL" in name for name in used["spruce"])
        assert any("FASY" in name for name in used["birch"])
    else:
        assert not any(code in str(used) for code in ("ABAL", "FASY", "PIAB"))
        assert len(used) > 3


def test_basal_area_from_the_raw_clouds_of_quatre_montagnes(shared):
    data = shared / "data" / "quatre_montagnes"
    plots = geocarbon.plot_metrics(data / "als_raw", data / "plots.csv", radius=15)
    assert geocarbon.fit_model(plots, "G_m2_ha", log=True).accuracy.loo_rmse < 8.5


def test_bratsberg_runs_through_to_all_pools(shared, sample_results, tmp_path):
    """Models of the simulated forest on real files: this shows that they pass, and no more."""
    data = shared / "data"
    (tmp_path / "project.toml").write_text(f"""
crs = "EPSG:25832"
models = '{sample_results.folder}/models.json'
[[survey]]
year = 2014
tiles = '{data}/bratsberg_repeat/2014'
[[survey]]
year = 2017
tiles = '{data}/bratsberg_repeat/2017'
[stands]
file = '{data}/bratsberg_repeat/plots.gpkg'
id = "plot_id"
year = 2017
default_species = "birch"
default_site_index = 14
default_age = 15
[climate]
file = '{data}/weather/seklima_bergen_monthly.csv'
""")
    results = geocarbon.run(tmp_path, draws=50)
    changes = results.stands.filter(regex="^dc_").astype(float)
    assert len(changes) == 2 and {"dc_soc_old", "dc_total_se_full"} <= set(changes)
    assert np.isfinite(changes).all(axis=None)
    assert (results.stands["coverage"] > 0.8).all()
    warnings = " ".join(results.summary["warnings"])
    assert "different seasons" in warnings and "saved models were fitted to" in warnings
