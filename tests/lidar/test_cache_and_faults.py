import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
import rasterio
from support.scan_helpers import CORNER, assert_same, forest, in_columns, write_tile, write_tiles

from geocarbon.grid import Grid
from geocarbon.io.clouds import read_headers
from geocarbon.lidar import block, decode
from geocarbon.lidar.plot_shapes import read_plot_shapes
from geocarbon.lidar.survey import ScanSection, scan_survey
from geocarbon.lidar.tile_metrics import grid_metrics
from geocarbon.parallel import Execution

PARTS = in_columns(forest(size=(4800, 20), density=0.4), 8)
ALL = [f"t{i}" for i in range(8)]


@pytest.fixture
def tiles(tmp_path):
    return write_tiles(tmp_path / "tiles", PARTS)


@pytest.fixture
def decoded(monkeypatch):
    """Gives the names of the tiles decoded since it was last asked."""
    names, read_chunks = [], decode.read_chunks

    def counting(header, *arguments, **options):
        names.append(header.path.stem)
        return read_chunks(header, *arguments, **options)

    def since():
        taken, names[:] = sorted(names), []
        return taken

    monkeypatch.setattr(decode, "read_chunks", counting)
    return since


@pytest.fixture
def scan(tiles, tmp_path):
    return lambda **options: grid_metrics(
        tiles, **{"cache": tmp_path / "cache", "workers": 1, **options}
    )


@pytest.mark.parametrize("workers", [1, 2])
def test_each_tile_is_decoded_once_for_cells_plots_and_buffers(tiles, decoded, workers, tmp_path):
    centres = pd.DataFrame({"x": [CORNER[0], CORNER[0] + 600], "y": CORNER[1]})
    plots = read_plot_shapes(centres, None, area=200)
    with Execution(workers) as execution:
        headers = read_headers(tiles)[0]
        result = scan_survey(
            headers, Grid(15.26, None), ScanSection(), execution, cache=tmp_path, plots=plots
        )
    assert decoded() == ALL
    assert result.metrics.read().bands["n"].sum() == sum(map(len, PARTS))
    assert (result.plots.n > 50).all()


def test_decoded_points_are_deleted_as_the_sweep_goes(scan, tmp_path, monkeypatch):
    sizes, measure = [], block.Measuring.__call__

    def watching(task):
        sizes.append(sum(path.stat().st_size for path in tmp_path.rglob("*.other")))
        measure(task)

    monkeypatch.setattr(block.Measuring, "__call__", watching)
    scan()
    everything = 16 * sum((part.classification == 1).sum() for part in PARTS)
    assert 0 < max(sizes) < everything / 2
    assert {path.suffix for path in (tmp_path / "cache/scans").glob("*.*")} == {".arrays"}


def test_a_second_run_decodes_nothing(scan, decoded):
    first = scan()
    decoded()
    again = scan()
    assert_same(again, first)
    assert decoded() == []
    assert again.attrs["facts"] == first.attrs["facts"] | {"tiles_from_cache": 8}


@pytest.mark.parametrize("change", [{"returns": "first"}, {"cell": 20}, {"thinning": 0.1}])
def test_other_settings_are_not_answered_from_the_cache(scan, decoded, change):
    scan()
    decoded()
    cells = scan(**change)
    assert decoded() == ALL
    assert_same(cells, scan(cache=False, **change))


def test_replacing_a_tile_redoes_its_neighbourhood(scan, tiles, decoded):
    before = scan()
    times = tiles[0].stat()
    write_tile(tiles[0], PARTS[0].assign(z=PARTS[0].z + PARTS[0].height / 10))
    os.utime(tiles[0], ns=(times.st_atime_ns, times.st_mtime_ns))
    decoded()
    after = scan()
    assert decoded() == ["t0", "t1"]
    assert after.hmax[0] > before.hmax[0] + 1
    assert_same(after, scan(cache=False))


def test_a_removed_tile_leaves_no_trace(scan, tiles):
    scan()
    del tiles[3]
    assert_same(scan(), scan(cache=False))


def test_a_damaged_cache_heals(scan, tmp_path):
    expected = scan()
    for entry in sorted((tmp_path / "cache/scans").iterdir())[::2]:
        entry.write_bytes(entry.read_bytes()[:200])
    assert_same(scan(), expected)


def test_ctrl_c_loses_no_decoded_tile(scan, decoded, monkeypatch):
    measure = block.Measuring.__call__

    def interrupted(task):
        if task.block[0] >= 1024:
            raise KeyboardInterrupt
        measure(task)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(block.Measuring, "__call__", interrupted)
        scan()
    before, cells = decoded(), scan()
    assert 2 < len(before) < 8
    assert before + decoded() == ALL
    assert_same(cells, scan(cache=False))


KILLED_MIDWAY = """
import os, sys
from geocarbon.cli import main
from geocarbon.lidar import decode
read_chunks = decode.read_chunks
def dying(header, *arguments, **options):
    yield from read_chunks(header, *arguments, **options)
    if header.path.stem == "t4":
        os._exit(9)
decode.read_chunks = dying
main(sys.argv[1:])
"""


def test_the_same_command_continues_after_a_kill(cli, tiles, tmp_path, decoded):
    command = ["metrics", tiles[0].parent, "--workers", "1", "-o", tmp_path / "out/m.tif"]
    assert subprocess.run([sys.executable, "-c", KILLED_MIDWAY, *command]).returncode == 9
    assert not command[-1].exists()
    assert cli(*command).status == 0
    assert decoded() == ALL[4:]
    cli(*command[:-1], tmp_path / "fresh/m.tif")
    assert command[-1].read_bytes() == (tmp_path / "fresh/m.tif").read_bytes()
    assert not list(tmp_path.rglob("run-*"))


def test_runs_may_share_a_folder(scan):
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda returns: scan(returns=returns), ["all", "first", "all"]))
    assert_same(results[0], scan(cache=False))
    assert_same(results[1], scan(cache=False, returns="first"))
    assert_same(results[2], results[0])


def damage(tiles):
    """One tile is cut short, one is no LAS file, and one fails only when it is decoded."""
    tiles[1].write_bytes(tiles[1].read_bytes()[:-2000])
    tiles[4].write_text("<html>Not found</html>")
    data = tiles[6].read_bytes()
    tiles[6].write_bytes(data[:5000] + b"\xff" * 9000 + data[14000:])


def test_bad_tiles_are_listed_together_and_the_other_work_is_kept(cli, tiles, tmp_path, decoded):
    damage(tiles)
    command = ["metrics", tiles[0].parent, "-o", tmp_path / "m.tif"]
    failed = cli(*command)
    error = failed.err[failed.err.index("Error") :]
    assert failed.status == 1
    assert [name for name in ALL if f"{name}.laz" in error] == ["t1", "t4", "t6"]
    assert "--skip-bad" in error
    assert not command[-1].exists()

    decoded()
    done = cli(*command, "--skip-bad")
    assert (done.status, decoded()) == (0, ["t6"])
    assert "leave a gap" in done.err
    with rasterio.open(command[-1]) as raster:
        assert "t6.laz" in raster.tags()["SKIPPED_TILES"]
        returns = raster.read(1, masked=True).sum()
    assert returns == sum(len(PARTS[i]) for i in (0, 2, 3, 5, 7))
