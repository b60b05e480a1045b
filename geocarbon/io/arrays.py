"""Named arrays in one file, for work that is kept between stages and runs.

The file is a checksum, a line of JSON that lists the arrays, and then their bytes. A stage reads
a few arrays from each of very many files, and finding them in an .npz took longer than using them.
"""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from isal.isal_zlib import crc32

from geocarbon.grid import Array

SUFFIX = ".arrays"
_CHECKSUM_DIGITS = 8


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write arrays of numbers or of text."""
    listed, contents, start = {}, [], 0
    for name, given in arrays.items():
        values = np.asarray(given, order="C")
        contents.append(_bytes_of(values))
        listed[name] = values.dtype.str, values.shape, start, crc32(contents[-1])
        start += values.nbytes
    listing = json.dumps(listed).encode() + b"\n"
    with path.open("wb") as stream:
        stream.writelines([_checksum(listing), listing, *contents])


def read_arrays(path: Path, names: Iterable[str] | None = None) -> dict[str, Array]:
    """Those of the named arrays that the file has, or all. Any damage raises an `OSError`."""
    found = {}
    with path.open("rb") as stream:
        listed, first = _listing(stream), stream.tell()
        for name in listed if names is None else filter(listed.__contains__, names):
            kind, shape, start, checksum = listed[name]
            found[name] = np.empty(shape, kind)
            content = _bytes_of(found[name])
            stream.seek(first + start)
            if stream.readinto(content) != len(content) or crc32(content) != checksum:
                raise OSError(f"{path}: the array {name} is damaged")
    return found


def array_names(path: Path) -> list[str]:
    with path.open("rb") as stream:
        return list(_listing(stream))


def is_intact(path: Path) -> bool:
    """Whether the file is there, with every array as it was written."""
    try:
        read_arrays(path)
    except OSError:
        return False
    return True


def _listing(stream: BinaryIO) -> dict[str, Any]:
    checksum, listing = stream.read(_CHECKSUM_DIGITS), stream.readline()
    if checksum != _checksum(listing):
        raise OSError(f"{stream.name}: the list of arrays is damaged")
    return dict(json.loads(listing))


def _checksum(listing: bytes) -> bytes:
    return f"{crc32(listing):0{_CHECKSUM_DIGITS}x}".encode()


def _bytes_of(values: Array) -> Any:
    # NumPy refuses this view of objects, so no pickle and no address gets in or out.
    return values.reshape(-1).view(np.uint8).data
