"""Whatever a project lacks is derived, or that part of the result is left out and said to be."""

import shutil
from types import SimpleNamespace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from support.tile_server import TOKEN, serving

import geocarbon
from geocarbon.grid import Cells, Grid
from geocarbon.io.rasters import write_cells
from geocarbon.pipeline import passes

WEST, SOUTH = 540_000, 6_672_000  # the sample's corner; its four tiles are 300 m wide
LIVING = ["c_living_2001", "c_living_2016", "dc_living", "volume_2016"]


@pytest.fixture
def saved(project, sample_results):
    """The sample with its own saved models."""
    project.set("", f"models = '{sample_results.folder / 'models.json'}'")
    return project


def test_the_changed_default_is_said_once_unless_the_method_is_set(project, quick_run):
    summary = quick_run(project).summary
    assert summary["settings"]["method"] == "recommended"
    assert sum('method = "paper"' in text for text in summary["actions"]) == 1
    project.set("", 'method = "recommended"')
    assert not any("default method" in text for text in quick_run(project).summary["warnings"])


def test_without_climate_the_living_results_stay(project, run_without_files, sample_results):
    project.replace('[climate]\nfile = "climate.csv"', "")
    results = run_without_files(project.file, draws=100, workers=1)
    columns = [*LIVING, "dc_living_se_full", "disturbed_share"]
    pd.testing.assert_frame_equal(
        results.stands[columns], sample_results.stands[columns], rtol=1e-4
    )
    assert not {"dc_dead", "dc_total"} & set(results.stands) and results.soil_state is None
    assert "no weather" in results.summary["left_out"][0]


def test_without_a_stand_map_stands_are_delineated(project, quick_run, sample_results):
    text = project.file.read_text()
    project.replace(text[text.index("[stands]") : text.index("[climate]")], "")
    results = quick_run(project)
    stands, total = results.stands, results.summary["total"]
    assert 12 < len(stands) < 48 and stands["dc_total"].notna().all()
    assert set(stands["site_index_source"]) <= {"scans", "neighbours"}
    for name in LIVING[:3]:  # the same forest, whoever drew the borders
        assert total[name] == pytest.approx(sample_results.summary["total"][name], rel=0.1)


def test_plots_with_only_volume_give_volume_and_no_carbon(project, quick_run, sample_results):
    (model,) = (one for one in _all_models(sample_results) if one["response"] == "volume")
    pairs = pd.DataFrame(model["pairs"]).query("t == 1")
    sheet = pairs.rename(columns={"observed": "volume"})[["plot_id", "volume"]]
    sheet.to_csv(project.folder / "sheet.csv", index=False)
    project.replace('trees = "trees_2001.csv"', "")
    project.replace('trees = "trees_2016.csv"', 'measured = "sheet.csv"')
    summary = quick_run(project).summary
    expected = sample_results.summary["total"]["volume_2016"]
    assert summary["total"]["volume_2016"] == pytest.approx(expected, rel=0.1)
    assert summary["total"]["volume_change"] > 0
    assert "dc_total" in summary["total"] or summary["left_out"]


def _all_models(results):
    return [*results.models["models"], *results.models.get("inventory", [])]


def test_an_area_of_interest_gives_the_same_cells_and_stands(saved, quick_run, sample_results):
    area = shapely.box(WEST + 20, SOUTH + 20, WEST + 350, SOUTH + 350)
    gpd.GeoSeries([area], crs=sample_results.stands.crs).to_file(saved.folder / "estate.gpkg")
    saved.set("", 'aoi = "estate.gpkg"')
    results, whole = quick_run(saved), sample_results.stands
    stands, inside, outside = results.stands, whole.within(area), ~whole.intersects(area)
    assert inside.any() and set(stands["reason"][outside]) == {"outside the area of interest"}
    np.testing.assert_allclose(stands[LIVING][inside], whole[LIVING][inside], rtol=1e-9)
    assert results.summary["total"]["covered_ha"] == pytest.approx(area.area / 1e4, rel=0.02)
    cells = results.maps.to_frame().merge(sample_results.maps.to_frame(), on=["ix", "iy"])
    assert len(cells) == len(results.maps) < len(sample_results.maps) * 0.4
    np.testing.assert_allclose(cells["dc_living_x"], cells["dc_living_y"], rtol=1e-9)


def _with_third_survey(project, tiles):
    project.set("model", "widen_saved = false")  # which would thin the scans
    project.replace("[plots]", f'[[survey]]\nyear = 2020\ntiles = "{tiles}"\n[plots]')
    project.table(
        "climate.csv",
        lambda weather: (
            weather.set_index("year").reindex(range(1975, 2021)).ffill().bfill().reset_index()
        ),
    )


def test_periods_add_up_to_the_span(saved, quick_run):
    _with_third_survey(saved, "als_2016")
    results = quick_run(saved)
    stands = results.stands
    for name in ("dc_living", "dc_total", "dc_soil_all", "c_removed", "volume_change"):
        periods = 15 * stands[f"{name}_2001_2016"] + 4 * stands[f"{name}_2016_2020"]
        np.testing.assert_allclose(periods, 19 * stands[name], atol=1e-8)
    assert [one["end"] for one in results.summary["periods"]] == [2016, 2020]
    last = results.stand_years.query("year == 2020")
    dead = last["c_total"] - last["c_agb"] - last["c_bgb"]
    np.testing.assert_allclose(results.soil_state[list("AWENH")].sum(axis=1), dead)


def test_each_period_stands_for_the_ground_that_its_surveys_cover(
    saved, run_without_files, sample_results
):
    only_west = shutil.ignore_patterns(f"{WEST + 300}_*")
    shutil.copytree(saved.folder / "als_2016", saved.folder / "west", ignore=only_west)
    _with_third_survey(saved, "west")
    results, whole = run_without_files(saved.file, draws=20, workers=1), sample_results
    first, second = (period["covered_ha"] for period in results.summary["periods"])
    assert first == pytest.approx(whole.summary["total"]["covered_ha"], rel=0.01)
    assert second == results.summary["total"]["covered_ha"] == pytest.approx(first / 2, rel=0.05)
    stands, east = results.stands, results.stands.bounds["minx"] > WEST + 320
    assert set(stands["reason"][east]) == {"not in every survey"}
    assert stands["dc_living"][east].isna().all()
    assert stands["dc_total_2001_2016_se_full"].notna().all()
    np.testing.assert_allclose(stands["dc_living_2001_2016"][east], whole.stands["dc_living"][east])
    total = results.summary["total"]["dc_living_2001_2016"]
    assert total == pytest.approx(whole.summary["total"]["dc_living"], abs=0.01)
    assert any("different ground" in text for text in results.summary["warnings"])


def test_tiles_in_a_zip_and_behind_links_give_the_same_stands(
    saved, sample, sample_results, monkeypatch
):
    monkeypatch.setenv("GEOCARBON_DOWNLOADS", str(saved.folder / "downloads"))
    shutil.make_archive(saved.folder / "first", "zip", sample / "als_2001")
    saved.replace('"als_2001"', '"first.zip"')
    saved.set("outputs", "maps = []")
    with serving(sample / "als_2016") as server:
        links = [server.link(path.name) for path in (sample / "als_2016").iterdir()]
        saved.replace('"als_2016"', repr(links))
        results = geocarbon.run(saved.file, draws=0, workers=1)
    np.testing.assert_allclose(results.stands["dc_total"], sample_results.stands["dc_total"])
    assert TOKEN in links[0]
    written = [path for path in results.folder.rglob("*") if path.is_file()]
    assert not [path for path in written if TOKEN.encode() in path.read_bytes()]


def test_the_maps_take_the_grid_of_a_raster(saved, quick_run, sample_results):
    grid = Grid(16.0, sample_results.stands.crs, origin=(4.0, 7.0))
    write_cells(Cells(grid, *np.zeros((2, 1), int), {"a": np.ones(1)}), saved.folder / "like.tif")
    saved.set("", 'like = "like.tif"')
    results = quick_run(saved)
    cells = results.maps.to_frame()
    assert set(cells["x"] % 16) == {12} and set(cells["y"] % 16) == {15}
    ours, own_grid = (one.stands["c_living_2016"] for one in (results, sample_results))
    assert np.corrcoef(ours, own_grid)[0, 1] > 0.99 and results.stands["coverage"].min() > 0.9


def test_a_run_that_the_disk_cannot_hold_is_refused(project, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=2e6))
    (error,) = geocarbon.check_project(project.file).query("kind == 'error'")["text"]
    assert "of disk" in error and "2 MB free" in error
    with pytest.raises(geocarbon.GeocarbonError, match="2 MB free"):
        geocarbon.run(project.file)
    assert not (project.folder / "results").exists()


def test_the_disk_that_is_asked_for_holds_a_run_of_many_small_blocks(saved, monkeypatch):
    monkeypatch.setattr(passes, "BLOCK_SIDE", 12)
    folder = geocarbon.run(saved.file, workers=1).folder
    taken = sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
    for free, errors in ((taken, 1), (3 * taken, 0)):
        monkeypatch.setattr(shutil, "disk_usage", lambda _, free=free: SimpleNamespace(free=free))
        found = geocarbon.check_project(saved.file, out=saved.folder / "empty")
        assert (found["kind"] == "error").sum() == errors
