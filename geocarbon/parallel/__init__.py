"""Where work runs: Dask's scheduler on this machine, or the same graph on a Dask cluster."""

from __future__ import annotations

import itertools
import os
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import copy_context
from functools import partial
from typing import Any, Self

from geocarbon import notes, progress
from geocarbon.errors import InputError
from geocarbon.parallel.cluster import Cluster
from geocarbon.parallel.processes import Arguments, WorkerProcesses, spare_process
from geocarbon.parallel.tuning import OWN_PROCESS, one_thread_for_algebra

Task = Callable[..., Any]

# A batch ends with idle workers, so it should be long; its results are held, so it must be bounded.
TASKS_PER_WORKER = 8
SMALL_TASKS_PER_WORKER = 100
MEMORY_PER_WORKER = 500_000_000
WORK_A_PROCESS_S = 10


class Execution:
    """Runs independent tasks, inside a `with` block.

    `workers` is the number of local cores; by default all that memory allows. Local workers are
    threads until `use_processes` is called, so a task must not change what it shares.
    `scheduler` is the address of a Dask scheduler, or a Dask client.

    A task's notes reach the caller. A cluster's workers have working folders of their own, so
    every `Path` in a task is made absolute on its way there; a name within a folder goes as text.
    """

    def __init__(self, workers: int | None = None, scheduler: Any = None) -> None:
        if workers is not None and workers < 1:
            raise InputError(f"workers is {workers}. Give 1 or more, or leave it out to use all.")
        self.workers = workers or default_workers()
        self.is_local = scheduler is None
        self._scheduler = scheduler
        self._cluster: Cluster | None = None
        self._threads: ThreadPoolExecutor | None = None
        self._processes = WorkerProcesses()
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as cleanup:
            cleanup.enter_context(one_thread_for_algebra())
            if not self.is_local:
                self._cluster = Cluster(self._scheduler, cleanup)
                self.workers = self._cluster.threads
            if self._cluster or self.workers > 1:
                self._threads = ThreadPoolExecutor(self.workers, thread_name_prefix="geocarbon")
                cleanup.callback(self._threads.shutdown, wait=False, cancel_futures=True)
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop_processes()
        self._cleanup.close()
        self._threads = self._cluster = None

    @property
    def processes(self) -> int:
        """How many of the local workers have a process."""
        return len(self._processes)

    def use_processes(self, work_s: float, *modules: str) -> None:
        """Give local workers a process each, as many as `work_s` seconds of work repay.

        One worker stays in this process. The others first import `modules`.
        Threads share the interpreter, so they gain only where a task runs in NumPy or in a kernel.
        A process takes a second or two to start, and the threads do the work until then.
        """
        if self.is_local:
            self._processes.grow_to(min(self.workers - 1, int(work_s / WORK_A_PROCESS_S)), modules)

    def stop_processes(self) -> None:
        """End the processes and free their memory. The end of the `with` block does it too."""
        self._processes.stop()
        self._processes = WorkerProcesses()

    def beside(self, work: Callable[[], Any]) -> Future[Any]:
        """Start `work` in this process, where it takes a local worker's place until it ends."""
        if self._threads:
            return self._threads.submit(copy_context().run, work)
        finished: Future[Any] = Future()
        finished.set_result(work())
        return finished

    def start(self, task: Task) -> Future[Any]:
        """As `beside`, for a task that a local worker's process may do instead."""
        return self.beside(partial(self._processes.call, task, Arguments(())))

    def map(
        self,
        function: Task,
        items: Iterable[Any],
        label: str,
        *,
        shared: Any = None,
        small_results: bool = False,
    ) -> Iterator[Any]:
        """`function(item)` for each item, in order, under a progress bar named `label`.

        With `shared` the call is `function(item, shared)`, and each worker is sent it only once.
        """
        tasks = [partial(function, item) for item in items]
        if shared is not None and self._cluster:
            shared = self._cluster.share(shared)
        arguments = () if shared is None else (shared,)
        with progress.stage(label, len(tasks)) as advance:
            yield from self.run(tasks, lambda position: advance(1), arguments, small_results)

    def run(
        self,
        tasks: Sequence[Task],
        done: Callable[[int], None],
        arguments: tuple[Any, ...] = (),
        small_results: bool = False,
    ) -> Iterator[Any]:
        """The result of each task, in order. `done` is told the position of each that ends."""
        if self._cluster:
            self.workers = self._cluster.threads
        size = self.workers * (SMALL_TASKS_PER_WORKER if small_results else TASKS_PER_WORKER)
        numbered, said = enumerate(partial(_with_notes, task) for task in tasks), set()
        shared = Arguments(arguments)
        while batch := dict(itertools.islice(numbered, size)):
            for result, noted in self._outcomes(batch, shared, done):
                for note in noted:
                    if note not in said:
                        said.add(note)
                        notes.emit(note)
                yield result

    def _outcomes(
        self, batch: Mapping[int, Task], shared: Arguments, done: Callable[[int], None]
    ) -> Iterator[Any]:
        name = f"geocarbon-{uuid.uuid4().hex}"
        if self._cluster:
            tasks = {(name, position): task for position, task in batch.items()}
            yield from self._cluster.get(tasks, shared.values, lambda key: done(key[1]))
        elif self._threads and len(batch) > 1:
            import dask.local

            # Dask starts with the last key.
            positions = {(name, f"{10**9 - 1 - position}"): position for position in batch}
            # Bound here, since Dask would take a shared list or tuple apart.
            graph = {
                key: (partial(self._processes.call, batch[position], shared),)
                for key, position in positions.items()
            }
            after_task = (None, None, None, lambda key, *state: done(positions[key]), None)
            # All are queued at once, so that a free worker never waits for the scheduler.
            with _cancelled_at_end(self._threads) as submit:
                outcomes = dask.local.get_async(
                    submit, len(graph), graph, list(graph), callbacks=[after_task]
                )
            yield from outcomes
        else:
            for position, task in batch.items():
                outcome = task(*shared.values)
                done(position)
                yield outcome


def head_start(workers: int | None, scheduler: Any, *modules: str) -> AbstractContextManager[None]:
    """Let a command's second worker import `modules` while the command loads its own."""
    is_wanted = OWN_PROCESS.is_set() and scheduler is None and (workers or default_workers()) > 1
    return spare_process(modules) if is_wanted else nullcontext()


@contextmanager
def _cancelled_at_end(threads: ThreadPoolExecutor) -> Iterator[Callable[..., Future[Any]]]:
    """A way to queue tasks, of which none will start after an error or Ctrl-C."""
    queued: list[Future[Any]] = []

    def submit(*task: Any) -> Future[Any]:
        queued.append(threads.submit(*task))
        return queued[-1]

    try:
        yield submit
    finally:
        for future in queued:
            future.cancel()


def _with_notes(task: Task, *arguments: Any) -> tuple[Any, list[notes.Note]]:
    with notes.collecting(pass_on=False) as noted:
        return task(*arguments), noted


def default_workers() -> int:
    """The cores that this process may use, or as many of them as the free memory allows."""
    import psutil

    process = psutil.Process()
    cores = len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else os.cpu_count()
    return max(1, min(cores or 1, psutil.virtual_memory().available // MEMORY_PER_WORKER))
