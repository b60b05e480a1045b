"""A Dask cluster as the place of work, and one sentence for each way in which it can fail."""

import logging
import pickle
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

from geocarbon import notes, progress
from geocarbon.errors import HOW_TO_RESUME, GeocarbonError, InputError
from geocarbon.parallel.packing import packed

CONNECT_TIMEOUT_S = 15
WORKER_TIMEOUT_S = 600
# Time for a lost worker to be restarted. Dask's setting geocarbon.worker-timeout replaces it.
LOST_WORKERS_TIMEOUT_S = 120
_LOOK_EVERY_S = 2


class Cluster:
    """The connection to `scheduler`, an address or a Dask client. It lasts until `cleanup`."""

    def __init__(self, scheduler: Any, cleanup: ExitStack) -> None:
        import distributed

        client = scheduler
        if isinstance(client, str):
            cleanup.enter_context(_without_dask_log())
            try:
                client = distributed.Client(client, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
            except (OSError, ValueError) as error:
                raise InputError(
                    f"No Dask scheduler answers at {client!r}. Start one with `dask scheduler` and "
                    "give its address, as in tcp://127.0.0.1:8786, or leave the scheduler out."
                ) from error
            cleanup.callback(_close, client)
        elif not isinstance(client, distributed.Client):
            raise InputError(f"scheduler must be an address or a Dask client, not {client!r}.")
        self._client = client
        with _cluster_faults():
            _wait_for_a_worker(client)

    @property
    def threads(self) -> int:
        """How many tasks it runs at once, for now: a cluster may grow."""
        with _cluster_faults():
            return max(1, sum(self._client.nthreads().values()))

    def share(self, value: Any) -> Any:
        """`value` as an argument that each worker fetches once."""
        # The result of a task, unlike scattered data, outlives the worker that holds it.
        with _cluster_faults():
            return self._client.submit(partial(pickle.loads, packed(value)), pure=False)

    def get(
        self,
        tasks: Mapping[Any, Callable[..., Any]],
        arguments: tuple[Any, ...],
        done: Callable[[Any], None],
    ) -> Sequence[Any]:
        """The result of each task, in order. `done` is told the key of each that ends."""
        graph = {
            key: (partial(_run_packed, packed(task)), *arguments) for key, task in tasks.items()
        }
        with _cluster_faults():
            futures = self._client.get(graph, list(graph), sync=False)
            try:
                for future in _as_finished(futures, self._client):
                    if future.status != "finished":
                        future.result()
                    done(future.key)
                return [_result_of(future, self._client) for future in futures]
            finally:
                for future in futures:
                    future.release()


def _run_packed(task: bytes, *arguments: Any) -> Any:
    return pickle.loads(task)(*arguments)


def _as_finished(futures: Sequence[Any], client: Any) -> Iterator[Any]:
    """Each future as it ends. Dask itself would wait for ever on a cluster without workers."""
    import dask
    import distributed

    limit_s = float(dask.config.get("geocarbon.worker-timeout", LOST_WORKERS_TIMEOUT_S))
    waiting, last_worker_seen, is_said = list(futures), time.monotonic(), False
    while waiting:
        with suppress(TimeoutError), client.as_current():
            distributed.wait(waiting, _LOOK_EVERY_S, return_when="FIRST_COMPLETED")
        ended = [future for future in waiting if future.status not in ("pending", "lost")]
        waiting = [future for future in waiting if future not in ended]
        yield from ended
        if client.status != "running":
            raise distributed.CancelledError("its scheduler is gone")
        if ended or client.nthreads():
            last_worker_seen, is_said = time.monotonic(), False
        elif time.monotonic() - last_worker_seen > limit_s:
            raise GeocarbonError(
                f"The Dask cluster has had no worker for {limit_s:g} seconds, so the work stops. "
                f"Its jobs may have reached their time limit. Start workers again. {HOW_TO_RESUME}"
            )
        elif not is_said:
            is_said = True
            notes.warn(
                f"The Dask cluster has lost its last worker. The work goes on if another joins "
                f"within {limit_s:g} seconds."
            )


def _result_of(future: Any, client: Any) -> Any:
    """A finished result can still be lost with its worker, and is then waited for again."""
    while True:
        try:
            return future.result(timeout=LOST_WORKERS_TIMEOUT_S)
        except TimeoutError:
            if future.status == "error":
                raise
            next(_as_finished([future], client))


@contextmanager
def _cluster_faults() -> Iterator[None]:
    import distributed
    from distributed.client import ClosedClientError
    from distributed.comm import CommClosedError

    gone = f"The connection to the Dask scheduler is lost. Start the cluster again. {HOW_TO_RESUME}"
    try:
        yield
    except distributed.KilledWorker as error:
        raise GeocarbonError(
            "Several Dask workers died on the same task. Check that each has 1 GB of memory for "
            f"each of its threads. {HOW_TO_RESUME}"
        ) from error
    except (distributed.CancelledError, ClosedClientError, CommClosedError) as error:
        raise GeocarbonError(gone) from error
    except (OSError, RuntimeError) as error:
        # Dask has no types of its own for a scheduler that it cannot reach again.
        if not str(error).startswith(("Timed out", "IOLoop is closed", "Client is")):
            raise
        raise GeocarbonError(gone) from error


@contextmanager
def _without_dask_log() -> Iterator[None]:
    """Dask logs a lost connection with tracebacks, and the user gets our sentence instead."""
    loggers = [logging.getLogger(name) for name in ("distributed", "tornado", "asyncio")]
    loggers.append(logging.getLogger("distributed.client"))
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _close(client: Any) -> None:
    with suppress(OSError, RuntimeError):  # the scheduler may be gone
        client.close(timeout=CONNECT_TIMEOUT_S)


def _wait_for_a_worker(client: Any) -> None:
    if not client.nthreads():
        with progress.stage("Waiting for a Dask worker", 1) as advance:
            try:
                client.wait_for_workers(1, timeout=WORKER_TIMEOUT_S)
            except TimeoutError as error:
                raise InputError(
                    f"The Dask scheduler at {client.scheduler.address} has no workers. "
                    "Start some with `dask worker ADDRESS`."
                ) from error
            advance(1)
