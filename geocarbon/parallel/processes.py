"""Worker processes on this machine, which let tasks that spend their time in Python run at once.

They only ever speed things up. A task is run by the calling thread if no process is free, if it
cannot be sent, or if it fails there, so its errors are raised where they can be seen. The processes
of `multiprocessing` would import the user's script again, and would have to be waited for.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import IO, Any

from geocarbon.parallel.packing import packed
from geocarbon.parallel.tuning import memory_reused, own_process

_READY = b"geocarbon is ready"
_SIZE_BYTES = 8
# Ctrl-C reaches every process of a terminal, and the caller then ends the others.
_PROGRAM = """
import signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
sys.path[:] = sys.argv[3:]
from geocarbon.parallel.processes import serve
serve(int(sys.argv[1]), sys.argv[2].split())
"""
_spare: list["_WorkerProcess"] = []


def is_python() -> bool:
    """Whether `sys.executable` runs scripts. Inside QGIS, for one, it is the host program."""
    return Path(sys.executable or "").name.lower().startswith("python")


class Arguments:
    """What many tasks are called with. A process is sent it only once."""

    def __init__(self, values: tuple[Any, ...]) -> None:
        self.values = values

    @cached_property
    def message(self) -> bytes:
        return packed(self.values)


@contextmanager
def spare_process(modules: Sequence[str]) -> Iterator[None]:
    """Start a process now, for the first `WorkerProcesses` that grows within the block."""
    with suppress(OSError):
        _spare.extend([_WorkerProcess(modules)] if is_python() else [])
    try:
        yield
    finally:
        while _spare:
            _spare.pop().stop()


class WorkerProcesses:
    """Processes that any thread may hand a task to."""

    def __init__(self) -> None:
        self._started: list[_WorkerProcess] = []
        self._idle: queue.SimpleQueue[_WorkerProcess] = queue.SimpleQueue()
        self._is_stopped = False

    def __len__(self) -> int:
        return len(self._started)

    def grow_to(self, count: int, modules: Sequence[str]) -> None:
        """Start processes that import `modules`. Nothing waits for them."""
        with suppress(OSError):
            while _spare or (is_python() and len(self._started) < count):
                self._started.append(process := _spare.pop() if _spare else _WorkerProcess(modules))
                threading.Thread(target=self._welcome, args=(process,), daemon=True).start()

    def call(self, task: Callable[..., Any], arguments: Arguments) -> Any:
        """The task's result, from a free process or else from this thread."""
        with suppress(queue.Empty):
            process = self._idle.get_nowait()
            try:
                with suppress(Exception):
                    return process.call(task, arguments)
            finally:
                if process.is_sound:
                    self._idle.put(process)
        if self._is_stopped:
            raise RuntimeError("The work has been stopped.")
        return task(*arguments.values)

    def stop(self) -> None:
        self._is_stopped = True
        for process in self._started:
            process.stop()

    def _welcome(self, process: "_WorkerProcess") -> None:
        if process.becomes_ready():
            self._idle.put(process)


class _WorkerProcess:
    def __init__(self, modules: Sequence[str]) -> None:
        paths = [str(Path(folder).absolute()) for folder in sys.path]
        self._child: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM, str(os.getpid()), " ".join(modules), *paths],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
        self._holds: Arguments | None = None
        self.is_sound = False

    def becomes_ready(self) -> bool:
        with suppress(OSError, ValueError):
            self.is_sound = self._child.stdout.read(len(_READY)) == _READY
        return self.is_sound

    def call(self, task: Callable[..., Any], arguments: Arguments) -> Any:
        """Raises some exception if there is no result, whatever the cause."""
        messages = packed(task), b"" if arguments is self._holds else arguments.message
        self.is_sound = False  # until it has answered
        _send(self._child.stdin, *messages)
        answer = _receive(self._child.stdout)
        self.is_sound, self._holds = True, arguments if answer else None
        return pickle.loads(answer)

    def stop(self) -> None:
        self._child.kill()
        with suppress(OSError), self._child:  # closes the pipes and waits
            pass


def serve(caller: int, modules: Sequence[str]) -> None:
    """A worker process's whole life: answer each task with its result, or with nothing."""
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    for standard in (0, 1):  # so that nothing that is printed can pass for an answer
        os.dup2(os.open(os.devnull, os.O_RDWR), standard)
    own_process()
    threading.Thread(target=_end_with, args=(caller,), daemon=True).start()
    for name in modules:
        import_module(name)
    answers.write(_READY)
    answers.flush()
    arguments: tuple[Any, ...] = ()
    with memory_reused():
        while True:
            task, shared, answer = _receive(requests), _receive(requests), b""
            with suppress(Exception):
                arguments = pickle.loads(shared) if shared else arguments
                answer = packed(pickle.loads(task)(*arguments))
            _send(answers, answer)


def _end_with(caller: int) -> None:
    """A killed run must not leave a task behind that goes on writing."""
    import psutil

    with suppress(psutil.NoSuchProcess):
        psutil.Process(caller).wait()
    os._exit(1)


def _send(stream: IO[bytes], *messages: bytes) -> None:
    for message in messages:
        stream.writelines([len(message).to_bytes(_SIZE_BYTES), message])
    stream.flush()


def _receive(stream: IO[bytes]) -> bytes:
    size = stream.read(_SIZE_BYTES)
    message = stream.read(int.from_bytes(size))
    if len(size) < _SIZE_BYTES or len(message) < int.from_bytes(size):
        raise EOFError
    return message
