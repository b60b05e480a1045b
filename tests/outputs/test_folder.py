import json
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
from support.invented_results import invented_results

from geocarbon.errors import GeocarbonError, OutputError
from geocarbon.grid import CellBox, Cells
from geocarbon.outputs import stored_cells
from geocarbon.outputs.folder import check_folder, write_results
from geocarbon.outputs.settings import OutputsSection
from geocarbon.outputs.stored_cells import BlockFiles, StoredCells, open_block, save_block
from geocarbon.parallel import Execution


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def small(year):
    """One survey with one map, so that writing it is quick."""
    results = invented_results(4, (year,))
    name = f"c_living_{year}"
    return replace(results, maps=results.maps.with_bands({name: results.maps.bands[name]}))


@pytest.fixture
def used_folder(tmp_path, monkeypatch):
    """A folder with the results for 2001. From here on reports are blank, to save time."""
    monkeypatch.setattr("geocarbon.outputs.report.write_report", lambda _, path: path.touch())
    write_results(small(2001), tmp_path)
    return tmp_path


def test_the_folder_holds_the_promised_files_and_no_others(invented, invented_folder):
    lean = ("volume", "basal_area", "stems", "hdom", "dq", "dc_litter", "dc_deadwood", "dc_soil")
    names = [name for name in invented.maps.bands if not (name.startswith(lean) and "_se" in name)]
    names += ["metrics_2001", "metrics_2016"]
    assert set(contents(invented_folder)) == {
        *("stands.gpkg", "stands.csv", "stand_years.csv", "summary.json", "models.json"),
        *("report.html", "project.qgz", "stands.xlsx"),
        *(f"maps/{name}.{ending}" for name in names for ending in ("tif", "qml")),
    }


def test_tables_hold_every_stand(invented, invented_folder):
    mapped = gpd.read_file(invented_folder / "stands.gpkg", layer="stands")
    for table in (mapped, pd.read_csv(invented_folder / "stands.csv")):
        assert list(table["stand_id"]) == list(invented.stands["stand_id"])
        np.testing.assert_allclose(table["dc_total"], invented.stands["dc_total"], atol=1e-6)
    assert len(pd.read_csv(invented_folder / "stand_years.csv")) == 29 * 16


def test_the_geopackage_is_sound_after_its_styles_are_added(invented_folder):
    with closing(sqlite3.connect(invented_folder / "stands.gpkg")) as database:
        assert database.execute("PRAGMA foreign_key_check").fetchall() == []
        defaults = database.execute("SELECT styleName FROM layer_styles WHERE useAsDefault")
        assert defaults.fetchall() == [("volume_2016",)]


def test_a_map_is_a_cog_with_its_values_unit_and_statistics(invented, invented_folder):
    values = invented.maps.bands["dc_total"]
    with rasterio.open(invented_folder / "maps/dc_total.tif") as raster:
        assert raster.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
        assert raster.crs.to_epsg() == 25832
        assert np.isnan(raster.nodata)
        assert raster.descriptions == ("dc_total (Mg C/ha/yr)",)
        assert float(raster.tags(1)["STATISTICS_MEAN"]) == pytest.approx(values.mean(), abs=1e-5)
        np.testing.assert_allclose(raster.read(1)[::-1].ravel(), values, rtol=1e-6)


def test_metric_bands_keep_bare_names(invented_folder):
    with rasterio.open(invented_folder / "maps/metrics_2016.tif") as raster:
        units = dict(zip(raster.descriptions, raster.units, strict=True))
    assert (units["h95"], units["d10"], units["n"]) == ("m", "0-1", "returns")


def test_overviews_of_years_hold_only_real_years(used_folder):
    results = small(2016)
    ix = np.arange(1100) + results.maps.ix[0]
    bands = {"event_year": np.where(ix % 2, 2004, 2010), "dc_total": np.where(ix % 2, 1.0, 3.0)}
    row = replace(results.maps, ix=ix, iy=np.full(1100, results.maps.iy[0]), bands=bands)
    write_results(replace(results, maps=row), used_folder)
    for name, allowed in (("event_year", {2004, 2010}), ("dc_total", {2})):
        with rasterio.open(used_folder / f"maps/{name}.tif", overview_level=0) as raster:
            assert set(raster.read(1).ravel()) <= allowed


def test_a_second_run_removes_stale_maps_and_sidecars_but_no_other_file(used_folder):
    stale = ["maps/c_living_2001.tif.aux.xml", "maps/c_living_2016.tif.ovr", "stands.gpkg-wal"]
    foreign = ["notes.txt", ".cache/tile.npz", "maps/c_agb_1990.tif", "maps/c_agb_1990.qml"]
    (used_folder / ".cache").mkdir()
    for name in stale + foreign:
        (used_folder / name).write_text("mine")
    shutil.copy(used_folder / "maps/c_living_2001.tif", used_folder / "maps/my_copy.tif")
    write_results(small(2016), used_folder)
    after = contents(used_folder)
    assert not [name for name in after if "2001" in name or name in stale]
    assert [after[name] for name in foreign] == [b"mine"] * 4
    assert {"maps/my_copy.tif", "maps/c_living_2016.tif"} <= set(after)


def test_a_failure_while_writing_leaves_the_old_results(used_folder, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    before = contents(used_folder)
    monkeypatch.setattr("geocarbon.outputs.report.write_report", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write_results(small(2016), used_folder)
    assert contents(used_folder) == before


@pytest.mark.parametrize("held", ["stands.gpkg", "maps/c_living_2001.tif"])
def test_a_file_held_open_loses_neither_the_old_results_nor_the_new(used_folder, monkeypatch, held):
    def as_on_windows(path, target, move=Path.replace):
        if used_folder / held in (path, target):
            raise PermissionError(13, "in use by another process", str(path))
        return move(path, target)

    before = contents(used_folder)
    monkeypatch.setattr(Path, "replace", as_on_windows)
    with pytest.raises(OutputError, match=rf"{Path(held).name} is held open.*QGIS.*new-results-1"):
        write_results(small(2016), used_folder)
    kept = contents(used_folder / "new-results-1")
    assert json.loads(kept["summary.json"])["years"] == [2016]
    assert len(kept) == len(before)
    shutil.rmtree(used_folder / "new-results-1")
    assert contents(used_folder) == before


def test_a_folder_in_a_files_place_is_named_and_left_alone(used_folder):
    (used_folder / "stands.csv").unlink()
    (used_folder / "stands.csv").mkdir()
    before = contents(used_folder)
    with pytest.raises(OutputError, match=r"stands\.csv cannot be replaced"):
        write_results(small(2016), used_folder)
    shutil.rmtree(used_folder / "new-results-1")
    assert contents(used_folder) == before


def test_runs_at_once_leave_the_whole_of_one(used_folder):
    with ThreadPoolExecutor() as pool:
        list(pool.map(write_results, map(small, (2010, 2011, 2012)), [used_folder] * 3))
    (year,) = json.loads((used_folder / "summary.json").read_text())["years"]
    maps = {path.stem for path in (used_folder / "maps").iterdir()}
    assert maps == {f"c_living_{year}", f"metrics_{year}"}
    assert f"c_living_{year}" in pd.read_csv(used_folder / "stands.csv")


def test_what_a_killed_run_left_does_not_join_the_results(used_folder):
    (used_folder / ".incoming/maps").mkdir(parents=True)
    (used_folder / ".incoming/maps/half.tif").touch()
    write_results(small(2016), used_folder)
    assert not [name for name in contents(used_folder) if "half" in name]


@pytest.mark.parametrize("name", ["stands.gpkg", "models.json", "maps/event_year.tif"])
def test_a_folder_where_an_input_would_be_lost_is_refused(used_folder, name):
    (used_folder / name).touch()
    with pytest.raises(OutputError, match="is an input"):
        check_folder(used_folder, [used_folder / "maps" / ".." / name])


def test_a_file_is_refused_as_the_folder_and_a_check_creates_nothing(tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(OutputError, match="taken is a file"):
        check_folder(tmp_path / "taken" / "results", [])
    check_folder(tmp_path / "new" / "results", [])
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize(
    ("maps", "wanted", "unwanted"),
    [
        (
            ["default"],
            "dc_soc_se dc_total_2001_2009 own_2016 chm",
            "volume_2016_se dc_agb_2001_2009",
        ),
        (["volume", "metrics"], "volume_2001 metrics_2016", "volume_change volume_2016_se chm"),
        (["volume_2016.tif", "own", "dc_*"], "volume_2016 own_2001 dc_agb_se", "volume_2001"),
        (["all"], "volume_2016_se dc_agb_2001_2009", ""),
        ([], "", "flags dc_total metrics_2016 dtm"),
    ],
)
def test_the_user_chooses_the_maps(maps, wanted, unwanted):
    wants = OutputsSection(maps=maps).wants
    assert list(filter(wants, f"{wanted} {unwanted}".split())) == wanted.split()


def test_a_map_that_the_run_lacks_is_named_and_the_project_is_written_without_maps(
    used_folder, noted
):
    write_results(small(2016), used_folder, settings=OutputsSection(maps=["volum"]))
    assert "'volum', which this run does not have" in noted() and "'volume'" in noted()
    assert not [name for name in contents(used_folder) if name.startswith("maps/")]
    assert "project.qgz" in contents(used_folder)


def test_a_users_own_workbook_is_not_lost(used_folder, noted):
    write_results(small(2016), used_folder)
    assert not list(used_folder.glob("*yours*"))
    pd.DataFrame({"mine": [1]}).to_excel(used_folder / "stands.xlsx")
    write_results(small(2016), used_folder)
    assert "mine" in pd.read_excel(used_folder / "stands-yours-1.xlsx", engine="openpyxl")
    assert "kept as stands-yours-1.xlsx" in noted()


def scattered_cells(grid):
    """Cells over four raster tiles, with holes, and two bands of different types."""
    rng = np.random.default_rng(2)
    iy, ix = np.divmod(np.sort(rng.choice(600 * 600, 3000, replace=False)), 600)
    bands = {"dc_total": rng.normal(size=3000), "harvest": rng.integers(0, 3, 3000, np.int8)}
    return Cells(grid, ix + 38_900, iy + 436_900, bands)


def in_blocks(cells, side, folder):
    boxes = list(CellBox(38_900, 436_900, 39_600, 437_600).squares(side))
    paths = [folder / f"{side}-{box}" for box in boxes]
    for box, path in zip(boxes, paths, strict=True):
        save_block(cells.within(box), path)
    return StoredCells(BlockFiles(cells.grid, [open_block(path) for path in paths[::-1]]))


@pytest.mark.parametrize(("side", "workers"), [(100, 1), (256, 2)])
def test_any_blocks_give_the_files_that_cells_in_memory_give(used_folder, side, workers):
    results = small(2016)
    cells = scattered_cells(results.maps.grid)
    write_results(replace(results, maps=cells), used_folder / "whole")
    with Execution(workers) as execution:
        stored = in_blocks(cells, side, used_folder)
        write_results(replace(results, maps=stored), used_folder / "blocks", execution)
    assert contents(used_folder / "blocks/maps") == contents(used_folder / "whole/maps")
    with rasterio.open(used_folder / "blocks/maps/dc_total.tif") as raster:
        read = raster.read(1)[cells.iy.max() - cells.iy, cells.ix - cells.ix.min()]
    np.testing.assert_allclose(read, cells.bands["dc_total"], rtol=1e-6)


def test_many_cells_are_read_on_demand_and_few_outlive_their_files(tmp_path, monkeypatch):
    cells = scattered_cells(small(2016).maps.grid)
    few = in_blocks(cells, 256, tmp_path / "blocks")
    monkeypatch.setattr(stored_cells, "_FEW_CELLS", 10)
    many = in_blocks(cells, 256, tmp_path / "blocks")
    pd.testing.assert_frame_equal(many.to_frame(), cells.to_frame())
    assert many.take(many.ix == cells.ix[0]).bands["harvest"][0] == cells.bands["harvest"][0]
    unread = in_blocks(cells, 256, tmp_path / "blocks")
    shutil.rmtree(tmp_path / "blocks")
    pd.testing.assert_frame_equal(few.to_frame(), cells.to_frame())
    assert (len(unread), list(unread.bands)) == (3000, ["dc_total", "harvest"])
    with pytest.raises(GeocarbonError, match="is gone or damaged"):
        unread.bands["dc_total"]
