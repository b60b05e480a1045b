"""Worker processes take tasks, and no fault of theirs changes a result or outlives the run."""

import os
import subprocess
import sys
import threading
import time
from functools import partial
from pathlib import Path

import psutil
import pytest
from threadpoolctl import threadpool_info

from geocarbon import notes
from geocarbon.errors import InputError
from geocarbon.parallel import WORK_A_PROCESS_S, Execution, head_start
from geocarbon.parallel.tuning import OWN_PROCESS

LONG_WORK_S = 1e6


def other_process(execution):
    """The number of a worker process, once one is ready."""
    deadline = time.monotonic() + 120
    while time.monotonic() < deadline:
        if others := set(execution.map(lambda _: os.getpid(), "ab", "test")) - {os.getpid()}:
            return others.pop()
        time.sleep(0.02)
    raise AssertionError("no worker process took a task")


def has_ended(pid):
    deadline = time.monotonic() + 60
    try:
        while psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
            if time.monotonic() > deadline:
                return False
            time.sleep(0.02)
    except psutil.NoSuchProcess:
        pass
    return True


@pytest.fixture
def execution():
    with Execution(2) as execution:
        execution.use_processes(LONG_WORK_S)
        other_process(execution)
        yield execution


def test_results_notes_and_shared_values_cross_over(execution, noted):
    def task(item, shared):
        print("what a library might print", flush=True)
        notes.warn(f"in {os.getpid()}")
        return item * shared

    worker = other_process(execution)
    for shared in (2, 3):
        assert list(execution.map(task, range(50), "test", shared=shared)) == [
            *range(0, 50 * shared, shared)
        ]
    assert f"in {worker}" in noted()


def test_an_error_keeps_its_type_and_the_process_goes_on(execution):
    def fail(item):
        raise InputError(f"bad {item}")

    worker = other_process(execution)
    with pytest.raises(InputError, match="bad"):
        list(execution.map(fail, [1, 2], "test"))
    assert other_process(execution) == worker


def test_what_cannot_be_sent_or_returned_runs_here(execution):
    lock = threading.Lock()
    assert list(execution.map(lambda item: item is lock, [lock, lock], "test")) == [True, True]
    assert set(execution.map(lambda *_: os.getpid(), "ab", "test", shared=lock)) == {os.getpid()}
    assert not any(one.locked() for one in execution.map(lambda _: threading.Lock(), "ab", "test"))
    assert other_process(execution)


def test_the_task_of_a_process_that_dies_is_done_here(execution):
    def dying(caller, item):
        return item if os.getpid() == caller else os._exit(1)

    worker = other_process(execution)
    assert list(execution.map(partial(dying, os.getpid()), range(20), "test")) == [*range(20)]
    assert has_ended(worker)


def test_processes_end_with_the_block():
    with Execution(2) as execution:
        execution.use_processes(LONG_WORK_S)
        worker = other_process(execution)
    assert has_ended(worker)


def test_a_killed_script_leaves_no_task_running(tmp_path):
    """The script has no main guard, and lies beside a module that hides one of Python's."""
    (tmp_path / "work").mkdir()
    (tmp_path / "work" / "signal.py").write_text("raise SystemExit")
    (tmp_path / "script.py").write_text(
        "import os, time\n"
        "from geocarbon.parallel import Execution\n"
        "def task(caller):\n"
        "    if os.getpid() != caller:\n"
        "        with open('partial', 'w') as file: file.write(f'{caller} {os.getpid()}')\n"
        "        os.rename('partial', 'pids')\n"
        "        time.sleep(600)\n"
        "    time.sleep(0.02)\n"
        "with Execution(2) as execution:\n"
        "    execution.use_processes(1e6)\n"
        "    list(execution.map(task, [os.getpid()] * 5000, 'test'))\n"
    )
    pids = tmp_path / "work" / "pids"
    with subprocess.Popen([sys.executable, tmp_path / "script.py"], cwd=pids.parent) as script:
        while not pids.exists() and script.poll() is None:
            time.sleep(0.02)
        caller, worker = map(int, pids.read_text().split())
        psutil.Process(caller).kill()
    assert has_ended(worker)


@pytest.mark.parametrize(("workers", "shares", "expected"), [(1, 9, 0), (8, 0.9, 0), (8, 2, 2)])
def test_processes_are_started_only_for_work_that_repays_them(workers, shares, expected):
    with Execution(workers) as execution:
        execution.use_processes(shares * WORK_A_PROCESS_S)
        assert execution.processes == expected


@pytest.mark.parametrize("name", ["qgis-bin.exe", "python-that-is-gone"])
def test_without_a_python_to_start_the_threads_do_the_work(monkeypatch, tmp_path, name):
    monkeypatch.setattr(sys, "executable", str(tmp_path / name))
    with Execution(2) as execution:
        execution.use_processes(LONG_WORK_S)
        assert (execution.processes, list(execution.map(abs, [-1, -2], "test"))) == (0, [1, 2])


def test_linear_algebra_has_one_thread_in_every_worker_and_only_there():
    def threads(_=None):
        import numpy  # noqa: F401  (It loads the library that is asked about.)

        return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}

    before = threads()
    with Execution(2) as execution:
        execution.use_processes(LONG_WORK_S)
        other_process(execution)
        assert threads().union(*execution.map(threads, "ab", "test")) <= {1}
    assert threads() == before


def test_work_beside_the_tasks_stays_here_and_keeps_its_notes(execution, noted):
    def work():
        notes.assume("beside")
        return os.getpid(), Path("relative")

    assert execution.beside(work).result() == (os.getpid(), Path("relative"))
    assert noted() == "beside"


def test_a_started_task_goes_to_a_free_process(execution):
    worker = other_process(execution)
    assert execution.start(os.getpid).result() == worker


@pytest.mark.parametrize("is_used", [True, False])
def test_a_process_with_a_head_start_is_taken_over_or_ended(monkeypatch, is_used):
    monkeypatch.setattr(OWN_PROCESS, "is_set", lambda: True)
    before = set(psutil.Process().children())
    with head_start(2, None), Execution(2) as execution:
        (early,) = set(psutil.Process().children()) - before
        if is_used:
            execution.use_processes(LONG_WORK_S)
            assert (execution.processes, other_process(execution)) == (1, early.pid)
    assert has_ended(early.pid)


@pytest.mark.parametrize(("workers", "scheduler"), [(1, None), (2, "a cluster")])
def test_no_head_start_is_given_without_a_second_local_worker(monkeypatch, workers, scheduler):
    monkeypatch.setattr(OWN_PROCESS, "is_set", lambda: True)
    before = set(psutil.Process().children())
    with head_start(workers, scheduler):
        assert set(psutil.Process().children()) <= before
