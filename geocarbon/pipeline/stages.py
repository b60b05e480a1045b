"""A stage of a run: one task for each block, with its result kept on disk.

A result is filed under a key made of the task and all that it is given. So a run that was stopped
goes on where it was, and a changed input redoes only the blocks and stages that it reaches.
"""

import dataclasses
import hashlib
import os
import shutil
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from pydantic import BaseModel
from pyproj import CRS
from scipy import sparse

import geocarbon
from geocarbon import notes
from geocarbon.errors import GeocarbonError, OutputError
from geocarbon.grid import Array
from geocarbon.io.arrays import SUFFIX, is_intact, read_arrays, write_arrays
from geocarbon.io.files import atomic_write
from geocarbon.parallel import Execution

Arrays = dict[str, Array]
# What the last run did not use is kept this long, for a user who goes back to a setting.
UNUSED_KEPT_S = 24 * 3600
_RECORD = _NOTES, _KEY = "notes of the task", "key of the arrays"


@dataclasses.dataclass(frozen=True)
class Entry:
    """The arrays that one task gave. A task may leave one more file of arrays beside them."""

    path: Path
    content_key: str = ""  # of the arrays, so that work done again to no effect changes no more

    @property
    def companion(self) -> Path:
        return self.path.with_suffix(".map")

    def read(self, *names: str) -> Arrays:
        """Those of the named arrays that it has, or all."""
        try:
            stored = read_arrays(self.path, names or None)
        except OSError as error:
            raise GeocarbonError(
                f"{self.path} was removed or damaged while in use. Run the command again."
            ) from error
        return {name: values for name, values in stored.items() if name not in _RECORD}

    def finished(self, with_companion: bool) -> Arrays | None:
        """The record of its task, if that was finished and nothing is damaged."""
        paths = (self.path, self.companion)[: 1 + with_companion]
        with suppress(OSError):
            if all(map(is_intact, paths)):
                for path in paths:
                    os.utime(path)
                return read_arrays(self.path, _RECORD)
        return None


class Stages:
    """Runs the stages of one run, and keeps their results in `folder`."""

    def __init__(self, folder: Path, execution: Execution) -> None:
        self.folder, self.execution = folder.absolute(), execution
        self._started = time.time()

    def run(
        self,
        label: str,
        task: Callable[..., Mapping[str, Any]],
        blocks: Sequence[Any],
        shared: Any = None,
        *,
        with_companion: bool = False,
    ) -> Iterator[Entry]:
        """`task(block, shared)` for each block, in order; with a companion file, its path too."""
        stage = content_key(task, shared)
        entries = [Entry(self.folder / f"{content_key(stage, block)}{SUFFIX}") for block in blocks]
        items, job = zip(blocks, entries, strict=True), (task, shared, with_companion)
        yield from self.execution.map(_finish, items, label, shared=job, small_results=True)

    def forget_unused(self) -> None:
        """Remove what only earlier runs used, and what a killed one left half written."""
        for path in self.folder.glob("*"):
            with suppress(OSError):
                if path.stat().st_mtime < self._started - UNUSED_KEPT_S:
                    shutil.rmtree(path) if path.is_dir() else path.unlink()


def _finish(item: tuple[Any, Entry], job: tuple[Callable[..., Any], Any, bool]) -> Entry:
    (block, entry), (task, shared, with_companion) = item, job
    if record := entry.finished(with_companion):
        for kind, text, urgent in record[_NOTES].tolist():
            notes.emit(notes.Note(kind, text, bool(urgent)))
        return Entry(entry.path, str(record[_KEY]))
    with notes.collecting() as noted:
        arrays = task(block, shared, entry.companion) if with_companion else task(block, shared)
    said = [[note.kind, note.text, "urgent" * note.urgent] for note in noted]
    key = content_key(arrays)
    stored: dict[str, Any] = {**arrays, _NOTES: np.array(said, str), _KEY: np.array(key)}
    try:
        with atomic_write(entry.path) as scratch:
            write_arrays(scratch, stored)
    except OSError as error:
        raise OutputError(
            f"{entry.path.parent}: cannot keep work in this folder ({error.strerror}). Make room "
            "on the disk, and run the same command to continue."
        ) from error
    return Entry(entry.path, key)


def summed(parts: Iterable[Mapping[str, Array]]) -> Arrays:
    """Each named array added up over the parts that have it."""
    total: Arrays = {}
    for part in parts:
        for name, values in part.items():
            total[name] = total[name] + values if name in total else values
    return total


def content_key(*values: object) -> str:
    """A digest of values by their content, which also changes with geocarbon's code and data."""
    digest = hashlib.sha256(_code_digest())
    _feed(digest.update, values)
    return digest.hexdigest()[:32]


def _feed(update: Callable[[Any], None], value: Any) -> None:
    if value is None or isinstance(value, str | bytes | int | float | np.generic | range):
        update(f"{value!r},".encode())
    elif isinstance(value, np.ndarray) and value.dtype != object:
        update(f"{value.dtype}{value.shape}".encode())
        update(np.ascontiguousarray(value).data)
    elif isinstance(value, list | tuple):
        update(f"[{len(value)}".encode())
        for item in value:
            _feed(update, item)
    else:
        _feed(update, (type(value).__name__, _content(value)))


def _content(value: Any) -> Any:
    """What identifies a value, in simpler values."""
    if hasattr(value, "content_key"):
        return value.content_key
    if isinstance(value, np.ndarray):
        are_shapes = value.size and isinstance(value.flat[0], shapely.Geometry)
        return b"".join(shapely.to_wkb(value)).hex() if are_shapes else value.tolist()
    if isinstance(value, Path):
        state = value.stat() if value.is_file() else None
        return str(value.resolve()), state and (state.st_size, state.st_mtime_ns, state.st_ctime_ns)
    if isinstance(value, shapely.Geometry):
        return value.wkb_hex
    if isinstance(value, shapely.STRtree):
        return value.geometries
    if isinstance(value, CRS):
        return value.srs
    if sparse.issparse(value):
        return value.shape, value.indptr, value.indices, value.data
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, set | frozenset):
        return sorted(value)
    if isinstance(value, BaseModel):
        return list(value)
    if hasattr(value, "__qualname__"):
        return value.__module__, value.__qualname__
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return vars(value) if hasattr(value, "__dict__") else repr(value)


@cache
def _code_digest() -> bytes:
    # An install from a git URL may bring new code under an old version number.
    package, digest = Path(geocarbon.__file__).parent, hashlib.sha256()
    for path in sorted(package.rglob("*")):
        if path.suffix in (".py", ".toml", ".json"):
            digest.update(path.read_bytes())
    return digest.digest()
