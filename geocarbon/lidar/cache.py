"""Finished work on disk, found again by a digest of all that it depends on.

Entries appear whole and never change, so any number of runs may share a cache.
"""

import hashlib
import os
import shutil
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from filelock import FileLock, Timeout

import geocarbon
from geocarbon import notes
from geocarbon.errors import GeocarbonError, OutputError
from geocarbon.grid import Array
from geocarbon.io.arrays import SUFFIX, is_intact, read_arrays, write_arrays

FORMAT_VERSION = 2
KEPT_FOR_S = 60 * 24 * 3600
_ENTRY_SUFFIXES = (SUFFIX, ".npz")  # The second is that of earlier versions.


def digest(*parts: object) -> str:
    """A key for plain values, which also changes with the code that would compute from them."""
    return hashlib.sha256(repr((_code_digest(), *parts)).encode()).hexdigest()[:32]


@cache
def _code_digest() -> str:
    # An install from a git URL may bring new code under an old version number.
    package = Path(geocarbon.__file__).parent
    folders = ("lidar", "io/clouds")
    code = hashlib.sha256(f"{geocarbon.__version__} {FORMAT_VERSION}".encode())
    for path in sorted(path for folder in folders for path in (package / folder).iterdir()):
        if path.suffix == ".py":
            code.update(path.read_bytes())
    return code.hexdigest()


def fingerprint(path: Path) -> str:
    """The SHA-256 of a file's content."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


@dataclass(frozen=True)
class Cache:
    """Sets of named arrays, and this run's own folder for the points that are in use."""

    folder: Path
    scratch: Path

    def has(self, key: str) -> bool:
        """Whether there is an undamaged entry, which then counts as used today."""
        with suppress(OSError):
            os.utime(self._path(key))
        return is_intact(self._path(key))

    def put(self, key: str, arrays: Mapping[str, Array]) -> None:
        finished = self.scratch / f"{uuid.uuid4().hex}{SUFFIX}"
        write_arrays(finished, arrays)
        # On Windows, an entry that another run is reading cannot be replaced; it is the same.
        with suppress(PermissionError):
            finished.replace(self._path(key))

    def get(self, key: str, *names: str) -> dict[str, Array]:
        try:
            return read_arrays(self._path(key), names)
        except OSError as error:
            self._path(key).unlink(missing_ok=True)
            raise GeocarbonError(
                f"{self._path(key)} was removed or damaged while in use. Run the command again."
            ) from error

    def _path(self, key: str) -> Path:
        return self.folder / f"{key}{SUFFIX}"


@contextmanager
def opened_cache(folder: Path) -> Iterator[Cache]:
    """The cache in `folder`. What a stopped run had decoded is taken over by the next one."""
    folder = folder.resolve() / "scans"
    scratch = folder / f"run-{uuid.uuid4().hex[:12]}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = _lock_of(scratch).acquire()
        scratch.mkdir()
    except OSError as error:
        raise OutputError(
            f"{folder}: cannot keep work in this folder ({error.strerror}). Choose another output."
        ) from error
    with lock:
        _tell_of_other_version(folder)
        _take_over_stopped_runs(folder, scratch)
        yield Cache(folder, scratch)
        shutil.rmtree(scratch, ignore_errors=True)
    with suppress(OSError):
        scratch.with_suffix(".lock").unlink()
    _forget_unused(folder)


def _tell_of_other_version(folder: Path) -> None:
    mark = folder / "version"
    with suppress(OSError):
        if mark.exists() and mark.read_bytes() in (b"", _code_digest().encode()):
            return  # It is empty while another run writes it.
        if any(_entries(folder)):
            notes.assume(
                "The cache was written by another version of geocarbon, so the tiles are read "
                f"anew. The old entries are deleted after {KEPT_FOR_S // 86_400} days."
            )
        mark.write_bytes(_code_digest().encode())


def _lock_of(scratch: Path) -> FileLock:
    return FileLock(scratch.with_suffix(".lock"), timeout=0)


def _take_over_stopped_runs(folder: Path, scratch: Path) -> None:
    for other in folder.glob("run-*"):
        if other == scratch or not other.is_dir():
            continue
        with suppress(Timeout, OSError):
            with _lock_of(other):
                # After a crash of the machine, files may have their size but not their content.
                if other.stat().st_mtime > _last_start_of_machine():
                    for path in other.iterdir():
                        path.rename(scratch / path.name)
                shutil.rmtree(other)
            other.with_suffix(".lock").unlink()


def _last_start_of_machine() -> float:
    import psutil

    return psutil.boot_time()


def _entries(folder: Path) -> Iterator[Path]:
    return (path for path in folder.iterdir() if path.suffix in _ENTRY_SUFFIXES)


def _forget_unused(folder: Path) -> None:
    oldest = time.time() - KEPT_FOR_S
    for path in _entries(folder):
        with suppress(OSError):
            if path.stat().st_mtime < oldest:
                path.unlink()
