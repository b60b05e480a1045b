"""Settings of the allocator and of linear algebra that suit work on many blocks."""

import atexit
import ctypes
import gc
import os
import platform
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

# Set by the `geocarbon` command. A program that calls the library keeps its process as it is.
OWN_PROCESS = threading.Event()
# The workers fill the cores already, and the idle threads of these libraries spin.
ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's numbers for these settings
_MB = 1 << 20


def own_process() -> None:
    """Tune a process that runs nothing but geocarbon. It must not have loaded NumPy yet."""
    OWN_PROCESS.set()
    os.environ.update(ONE_THREAD)
    # The libraries bring objects that live to the end; sweeping them costs half a second.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    # A worker process is idle while the thread that feeds it waits for the interpreter.
    sys.setswitchinterval(0.0003)


def one_thread_for_algebra() -> AbstractContextManager[object]:
    """The effect of `ONE_THREAD` for a while, in a program that calls the library."""
    if OWN_PROCESS.is_set():
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1, "blas")


@contextmanager
def memory_reused() -> Iterator[None]:
    """Stop glibc from giving back each block's memory, only to have it cleared for the next.

    This cannot be undone, so it is left out in a program that only calls the library.
    """
    if not (OWN_PROCESS.is_set() and (library := _glibc())):
        yield
        return
    library.mallopt(_MMAP_THRESHOLD, 128 * _MB)
    library.mallopt(_TRIM_THRESHOLD, 512 * _MB)
    try:
        yield
    finally:
        # The values that glibc arrives at by itself in a program with large arrays.
        library.mallopt(_MMAP_THRESHOLD, 32 * _MB)
        library.mallopt(_TRIM_THRESHOLD, 64 * _MB)
        give_back_memory()


def give_back_memory() -> None:
    """glibc keeps what arrays have freed, though libraries that are loaded next cannot use it."""
    if library := _glibc():
        library.malloc_trim(0)


def _glibc() -> ctypes.CDLL | None:
    if platform.system() == "Linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        return library
    return None
