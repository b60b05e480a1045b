import threading
from pathlib import Path

import dask
import pytest
from distributed import Client, LocalCluster

from geocarbon import notes
from geocarbon import parallel as module
from geocarbon.errors import GeocarbonError, InputError
from geocarbon.parallel import Execution
from geocarbon.parallel import cluster as of_cluster

LOOPBACK = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def client():
    settings = {"n_workers": 2, "threads_per_worker": 1, "processes": False}
    with Client(**settings, **LOOPBACK, set_as_default=False) as client:
        yield client


@pytest.fixture(params=["one", "threads", "cluster"])
def execution(request):
    if request.param == "cluster":
        chosen = Execution(scheduler=request.getfixturevalue("client"))
    else:
        chosen = Execution(1 if request.param == "one" else 3)
    with chosen:
        yield chosen


def test_results_come_in_order(execution):
    assert list(execution.map(abs, range(-40, 0), "test")) == list(range(40, 0, -1))


def test_items_and_shared_values_are_not_read_as_dask_tasks(execution):
    items, shared = [(len, "ab"), [1, 2]], (len, "abc")
    results = execution.map(lambda item, shared: (item, shared), items, "test", shared=shared)
    assert list(results) == [(items[0], shared), (items[1], shared)]


def test_a_task_s_error_reaches_the_caller(execution):
    def fail(item):
        raise InputError(f"bad {item}")

    with pytest.raises(InputError, match="bad"):
        list(execution.map(fail, [1, 2], "test"))


def test_local_workers_run_at_once():
    both = threading.Barrier(2, timeout=30)
    with Execution(2) as execution:
        assert sorted(execution.map(lambda item: both.wait(), "ab", "test")) == [0, 1]


def test_tasks_start_in_their_order():
    started = []
    with Execution(2) as execution:
        blocked = threading.Event()
        execution.beside(blocked.wait)  # which leaves one worker
        list(execution.map(started.append, range(25), "test", small_results=True))
        blocked.set()
    assert started == list(range(25))


def test_no_queued_task_starts_after_an_error():
    started, failed = [], threading.Event()

    def fail_first(item):
        started.append(item)
        if item == 0:
            raise InputError("bad")
        failed.wait(30)

    with Execution(2) as execution:
        with pytest.raises(InputError, match="bad"):
            list(execution.map(fail_first, range(25), "test", small_results=True))
        failed.set()
        execution.beside(list).result()  # which is behind all that was queued
    assert len(started) <= 3  # the failed one, and one for each worker


def test_few_results_are_held():
    started = []
    with Execution(2) as execution:
        next(execution.map(started.append, range(1000), "test"))
    assert len(started) == 2 * module.TASKS_PER_WORKER


def test_bad_settings_are_named():
    with pytest.raises(InputError, match="1 or more"):
        Execution(0)
    with pytest.raises(InputError, match="address or a Dask client"), Execution(scheduler=3):
        pass


def test_a_task_s_notes_reach_the_caller_once(execution, noted):
    list(execution.map(notes.warn, ["the same", "the same", "another"], "test"))
    assert noted().splitlines() == ["the same", "another"]


def test_no_relative_path_reaches_a_cluster(client):
    with Execution(scheduler=client) as execution:
        both = execution.map(lambda *paths: paths, [Path("a.tif")], "test", shared={1: Path("b")})
        assert list(both) == [(Path.cwd() / "a.tif", {1: Path.cwd() / "b"})]


def test_cores_are_counted_by_affinity(monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: 64)
    monkeypatch.setattr("psutil.Process.cpu_affinity", lambda process: [5], raising=False)
    assert Execution().workers == 1


@pytest.fixture
def doomed():
    """A cluster of one worker, which a test may break."""
    settings = {"n_workers": 1, "threads_per_worker": 1, "processes": False}
    impatient = dask.config.set({"distributed.comm.timeouts.connect": "1s"})
    with impatient, LocalCluster(**settings, **LOOPBACK) as cluster:
        yield cluster


def test_a_lost_last_worker_is_said_and_ends_the_wait(doomed, noted, monkeypatch):
    monkeypatch.setattr(of_cluster, "_LOOK_EVERY_S", 0.1)
    limit = dask.config.set({"geocarbon.worker-timeout": 0.5})
    with limit, Execution(scheduler=doomed.scheduler_address) as execution:
        doomed.sync(doomed.workers[0].close)
        with pytest.raises(GeocarbonError, match=r"no worker for 0.5 seconds.*is kept"):
            list(execution.map(abs, [1, 2], "test"))
    assert "lost its last worker" in noted()


def test_a_lost_scheduler_is_one_sentence(doomed, monkeypatch):
    monkeypatch.setattr(of_cluster, "CONNECT_TIMEOUT_S", 1)
    with Execution(scheduler=doomed.scheduler_address) as execution:
        doomed.sync(doomed.scheduler.close)
        with pytest.raises(GeocarbonError, match="scheduler is lost"):
            list(execution.map(abs, [1, 2], "test", shared=3))
