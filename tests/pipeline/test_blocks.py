"""A run gives the same results however its work is cut up, placed, stopped or repeated."""

from collections import Counter
from contextlib import contextmanager

import distributed
import numpy as np
import pandas as pd
import pytest
from support.projects import Copy, with_values

import geocarbon
from geocarbon import progress
from geocarbon.parallel.processes import WorkerProcesses
from geocarbon.pipeline import passes, stages

DRAWS = 20


@pytest.fixture(scope="module")
def forest(sample, sample_results, tmp_path_factory):
    """The sample with two climates, some peat and some ages to derive, so that all stages run."""
    forest = Copy(sample, tmp_path_factory.mktemp("blocks"))
    forest.stands(with_values("age", dict.fromkeys(range(0, 40, 7), np.nan)))
    forest.stands(lambda stands: stands.assign(bog=stands.index % 6 == 0, zone=stands.index % 2))
    forest.table("climate.csv", lambda one: pd.concat([one.assign(zone=n) for n in (0, 1)]))
    forest.set("", f"models = '{sample_results.folder / 'models.json'}'")
    forest.set("climate", 'zone = "zone"')
    forest.set("uncertainty", "sample_cells = 100")
    forest.set("outputs", 'maps = ["dc_total", "dc_total_se", "chm", "dtm"]')
    forest.set("peat", 'column = "bog"\ndrained = true')
    return forest


@pytest.fixture
def run(forest, run_without_files, monkeypatch):
    def in_blocks(side, project=forest, draws=DRAWS, **options):
        monkeypatch.setattr(passes, "BLOCK_SIDE", side)
        return run_without_files(project.file, draws=draws, **options)

    return in_blocks


@pytest.fixture
def whole(run):
    """The results of one block, which are in the cache after the first test."""
    return run(1 << 20, workers=1)


@pytest.fixture
def done(monkeypatch):
    """Counts the blocks that each task works out, rather than finds in the cache."""
    counts, finish = Counter(), stages._finish

    def counting(item, job):
        task, *rest = job

        def counted(*arguments):
            counts[task.__name__] += 1
            return task(*arguments)

        return finish(item, (counted, *rest))

    monkeypatch.setattr(stages, "_finish", counting)
    return counts


def assert_same(found, expected):
    # The draws have single precision, so a baseline's last digit may round another way.
    close = {"rtol": 1e-5, "atol": 1e-7}
    for table in ("stands", "stand_years", "soil_state"):
        pd.testing.assert_frame_equal(getattr(found, table), getattr(expected, table), **close)
    pd.testing.assert_frame_equal(found.maps.to_frame(), expected.maps.to_frame(), atol=1e-5)
    for ours, theirs in zip(*(_unions(one.summary) for one in (found, expected)), strict=True):
        assert ours == pytest.approx(theirs, rel=1e-5, abs=1e-7)
    for key in ("disturbance_map", "warnings", "assumptions"):
        assert found.summary[key] == expected.summary[key]


def _unions(summary):
    rows = [summary["total"], *summary["groups"]["owner"], summary["error_shares"]["dc_total"]]
    return [{key: value for key, value in row.items() if type(value) is float} for row in rows]


@pytest.mark.parametrize(("side", "workers"), [(16, 1), (32, 3)])
def test_any_block_size_and_number_of_workers_give_the_same(run, whole, side, workers):
    assert whole.stands["dc_total_se_full"].notna().all() and whole.summary["total"]["dc_peat"] < 0
    assert_same(run(side, workers=workers), whole)


def test_every_stage_runs_in_a_worker_process_and_gives_the_same(
    whole, forest, monkeypatch, tmp_path
):
    def never_here(processes, task, arguments):
        process = processes._idle.get(timeout=300)
        try:
            sent.append(task)
            return process.call(task, arguments)
        finally:
            processes._idle.put(process)

    sent = []
    monkeypatch.setattr(WorkerProcesses, "call", never_here)
    monkeypatch.setattr("geocarbon.parallel.WORK_A_PROCESS_S", 1e-6)
    monkeypatch.setattr(passes, "BLOCK_SIDE", 32)
    assert_same(geocarbon.run(forest.file, tmp_path, draws=DRAWS, workers=2), whole)
    assert len(sent) > 40 and (tmp_path / "maps" / "chm.tif").exists()


def test_a_cluster_that_loses_a_worker_in_each_stage_gives_the_same(whole, forest, monkeypatch):
    lost = []
    loopback = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    settings = {"n_workers": 2, "threads_per_worker": 1, "processes": False, **loopback}

    @contextmanager
    def losing_a_worker(label, total):
        def advance(steps):
            if label not in lost:  # while the stage's other tasks run or wait there
                lost.append(label)
                name = min(cluster.workers)
                cluster.sync(cluster.workers[name].close, executor_wait=False)
                del cluster.workers[name], cluster.worker_spec[name]
                cluster.scale(2)

        yield advance

    monkeypatch.setattr(passes, "BLOCK_SIDE", 32)
    with distributed.LocalCluster(**settings) as cluster, progress.shown_by(losing_a_worker):
        found = geocarbon.run(forest.file, draws=DRAWS, scheduler=cluster.scheduler_address)
    assert_same(found, whole)
    assert len(lost) >= 11 and (found.folder / "maps" / "dc_total.tif").exists()


def test_a_sample_of_cells_changes_no_estimate_and_hardly_an_error(run, forest, tmp_path):
    sampled, all_cells = run(1 << 20, workers=1), Copy(forest.folder, tmp_path / "all")
    all_cells.replace("sample_cells = 100", "sample_cells = 100000")
    whole = run(1 << 20, all_cells, workers=1)
    np.testing.assert_allclose(sampled.stands["dc_total"], whole.stands["dc_total"], rtol=1e-12)
    np.testing.assert_allclose(sampled.stands["dc_total_se"], whole.stands["dc_total_se"], 0.05)
    assert not sampled.stands["dc_dead_se"].equals(whole.stands["dc_dead_se"])
    ours, exact = (one.summary["error_shares"]["dc_total"] for one in (sampled, whole))
    assert ours == pytest.approx(exact, abs=2)


def test_a_stopped_run_goes_on_where_it_was(run, done):
    @contextmanager
    def stopping(label, total):
        def advance(steps):
            if done["results"] == 1:
                raise KeyboardInterrupt

        yield advance

    with progress.shown_by(stopping), pytest.raises(KeyboardInterrupt):
        run(40, workers=1)
    blocks = done["baselines"]
    done.clear()
    resumed = run(40, workers=1)
    assert +done == {"results": blocks - 1} and blocks > 1
    assert_same(resumed, run(1 << 20, workers=1))


def test_a_change_redoes_only_what_depends_on_it(run, project, sample_results, done):
    project.set("", f"models = '{sample_results.folder / 'models.json'}'")

    def redone(**options):
        done.clear()
        run(24, project, workers=1, **{"draws": 0} | options)
        return +done

    blocks = redone()["locate"]
    project.replace("Simulated forest", "Another title")
    project.set("outputs", 'maps = ["default", "volume_se"]')
    assert redone() == {}
    project.table("climate.csv", lambda climate: climate.assign(precipitation=900))
    assert redone().keys() == {"baselines", "results"}
    project.stands(lambda stands: stands.iloc[:-1])
    assert 0 < redone()["coverage"] < blocks


def test_damaged_work_is_done_again(run, done):
    expected = run(1 << 20, workers=1)
    for path in (expected.folder / ".cache" / "blocks").glob("*.map"):
        path.write_bytes(path.read_bytes()[:-100])
    assert_same(run(1 << 20, workers=1), expected)
