"""Plot centres in a table, which names no coordinate system."""

import geopandas as gpd
import pandas as pd
import pytest
import shapely
from pyproj import Transformer

from geocarbon.workflow.inputs import read_inputs
from geocarbon.workflow.problems import Problems
from geocarbon.workflow.project_file import load_project


def _centres(project):
    shapes = read_inputs(load_project(project.file), Problems()).field_work.shapes
    return shapely.get_coordinates(shapely.centroid(shapes.geometries))


def _table(project):
    return pd.read_csv(project.folder / "plots.csv")[["x", "y"]].to_numpy()


@pytest.mark.parametrize(("of_plots", "of_stands"), [(3006, 3006), (4326, 3006)])
def test_plots_are_found_in_the_stands_system_or_in_degrees(of_plots, of_stands, project, noted):
    true = _table(project)
    own = gpd.read_file(project.folder / "stands.gpkg").crs
    x, y = Transformer.from_crs(own, of_plots, always_xy=True).transform(*true.T)
    project.table("plots.csv", lambda plots: plots.assign(x=x, y=y))
    project.stands(lambda stands: stands.to_crs(of_stands))
    assert _centres(project) == pytest.approx(true, abs=0.01)
    assert f"(EPSG:{of_plots}), which puts the plots in the scans" in noted()


def test_two_systems_that_both_fit_are_warned_of(project, noted):
    project.stands(lambda stands: stands.to_crs(23032))  # the same zone on an older datum
    assert _centres(project) == pytest.approx(_table(project), abs=0.01)
    assert "(EPSG:23032) too" in noted()


def test_plots_in_the_scans_system_need_no_note(project, noted):
    assert _centres(project) == pytest.approx(_table(project), abs=0.01)
    assert "plots.csv names no" not in noted()
