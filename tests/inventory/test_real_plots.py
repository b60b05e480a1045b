"""A real tree list and raw clouds, through to the inventory and its held-out errors."""

import pandas as pd
import pytest
from support.real_forests import quatre_montagnes

import geocarbon


def test_quatre_montagnes_from_tree_list_to_inventory(shared, tmp_path):
    data = shared / "data" / "quatre_montagnes"
    (tmp_path / "project.toml").write_text(quatre_montagnes(data) + "[outputs]\nmaps = []\n")
    summary = geocarbon.run(tmp_path, draws=0, workers=1).summary
    found, total = summary["inventory"]["variables"], summary["total"]
    published = pd.read_csv(data / "plots.csv")

    # The cells lie on the plots, so the map's means are near the published ones of the plots.
    assert total["basal_area_2011"] == pytest.approx(published["G_m2_ha"].mean(), rel=0.06)
    assert total["stems_2011"] == pytest.approx(published["N_ha"].mean(), rel=0.06)
    form_factor = total["volume_2011"] / total["basal_area_2011"] / total["h_lorey_2011"]
    assert 0.4 < form_factor < 0.55
    # The reference's log-linear models miss by 9.52 m2/ha and 191 stems with clusters held out.
    assert found["basal_area"]["cv_rmse"] < 9.52 and found["stems"]["cv_rmse"] < 191
    assert len(found) == 6 and not any(variable["poor"] for variable in found.values())
