"""A file's points as blocks, each checked before it is decoded here or on several cores.

The commonest kinds of LAZ block are decoded by `laz_points`, and all others by lazrs.
lazrs holds the interpreter lock, so threads that call it stop each other and all other work. It
runs in small processes instead. Those of `multiprocessing` would import the user's script again.

lazrs ends the whole process when a damaged size makes it ask for too much memory, and returns
invented points from some damaged blocks. Both are caught here.
"""

import io
import mmap
import os
import queue
import struct
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Self, TypeVar

import lazrs
import numpy as np

from geocarbon.grid import Array
from geocarbon.io.clouds import decoder_process
from geocarbon.io.clouds.decoder_process import READY, REQUEST, SHARED_BYTES
from geocarbon.io.clouds.las_file import COPC_RECORD, LASZIP_RECORD, LasFile
from geocarbon.io.clouds.sources import DamagedTile, damaged
from geocarbon.io.crs import Bounds
from geocarbon.parallel.processes import is_python


class Packed(NamedTuple):
    """One compressed block, with LASzip's record and the `fields` that are wanted of it."""

    data: bytes
    settings: bytes
    points: int
    point_bytes: int
    fields: int

    @property
    def unpacked_bytes(self) -> int:
        return self.points * self.point_bytes

    def decode(self) -> Array:
        """The bytes of its points."""
        points, table = np.empty(self.unpacked_bytes, np.uint8), [(self.points, len(self.data))]
        selection = lazrs.DecompressionSelection(self.fields)
        lazrs.decompress_points_with_chunk_table(self.data, self.settings, points, table, selection)
        return points


class Decoders:
    """Up to `count` processes that any thread may use, inside a `with` block."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._threads = ThreadPoolExecutor(count, thread_name_prefix="geocarbon-laz")
        self._idle: queue.SimpleQueue[_Process] = queue.SimpleQueue()
        self._can_start = is_python()

    def __reduce__(self) -> tuple[Any, ...]:
        """In a worker's own process, a task has no decoders and needs none."""
        return type(None), ()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._threads.shutdown(cancel_futures=True)
        while not self._idle.empty():
            self._idle.get().stop()

    def map(self, decode: Callable[[Packed], Array], blocks: Iterable[Packed]) -> Iterator[Array]:
        """The decoded blocks in order, from several threads."""
        return self._threads.map(decode, blocks)

    def decode(self, block: Packed) -> Array:
        """As `Packed.decode`, but in another process."""
        if block.unpacked_bytes <= SHARED_BYTES and (process := self._borrow()):
            points = process.decode(block)
            if points is not None:
                self._idle.put(process)
                return points
            process.stop()
        return block.decode()  # which also raises the fault that ended a process

    def _borrow(self) -> "_Process | None":
        with suppress(queue.Empty):
            return self._idle.get_nowait()
        try:
            return _Process() if self._can_start else None
        except OSError:
            self._can_start = False
            return None


class _Process:
    def __init__(self) -> None:
        libraries = Path(lazrs.__file__).parents[1]
        with tempfile.TemporaryFile() as file:
            file.truncate(SHARED_BYTES)
            self._shared = mmap.mmap(file.fileno(), SHARED_BYTES)
            self._child: Any = subprocess.Popen(
                [sys.executable, "-I", "-S", decoder_process.__file__, libraries],
                stdin=subprocess.PIPE,
                stdout=file,
                stderr=subprocess.PIPE,
                env=os.environ | {"RAYON_NUM_THREADS": "1"},
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
        if not self._is_ready():
            self.stop()
            raise OSError("the decoder did not start")

    def decode(self, block: Packed) -> Array | None:
        """None if the process has ended."""
        sizes = block.points, block.point_bytes, len(block.settings), len(block.data)
        with suppress(OSError):
            for part in (REQUEST.pack(block.fields, *sizes), block.settings, block.data):
                self._child.stdin.write(part)
            self._child.stdin.flush()
            if self._is_ready():
                return np.frombuffer(self._shared, np.uint8, block.unpacked_bytes).copy()
        return None

    def _is_ready(self) -> bool:
        return bool(self._child.stderr.read(len(READY)) == READY)

    def stop(self) -> None:
        self._child.kill()
        with suppress(OSError), self._child:  # closes the pipes and waits
            self._shared.close()


Item = TypeVar("Item")

BLOCK_POINTS = 50_000
MAX_BLOCK_BYTES = 1 << 30

_UNCHUNKED, _CHUNKED, _LAYERED = 1, 2, 3
_VARIABLE_SIZES = (0, 0xFFFFFFFF)
# LASzip's kinds of item: bytes in a point and layers in a block. 0 and 14 are extra bytes.
_ITEM_BYTES = {6: 20, 7: 8, 8: 6, 9: 29, 10: 30, 11: 6, 12: 8, 13: 29}
_ITEM_LAYERS = {10: 9, 11: 1, 12: 2, 13: 1}
# A node of a COPC octree: level, x, y, z, then the start, bytes and points of its block.
_COPC_NODE = struct.Struct("<4iQii")
_NEEDED = (
    lazrs.SELECTIVE_DECOMPRESS_XY_RETURNS_CHANNEL
    | lazrs.SELECTIVE_DECOMPRESS_Z
    | lazrs.SELECTIVE_DECOMPRESS_CLASSIFICATION
    | lazrs.SELECTIVE_DECOMPRESS_FLAGS
)


class LasBlock(NamedTuple):
    start: int
    size: int
    points: int


class BlockReader:
    """Reads the blocks of an open file as arrays of `file.dtype`."""

    def __init__(self, file: LasFile, stream: BinaryIO) -> None:
        self.file, self._stream = file, stream
        self.blocks = self._compressed_blocks() if file.compressed else self._plain_blocks()

    def blocks_within(self, bounds: Bounds) -> list[LasBlock]:
        """The blocks that may hold points within `bounds`. Only COPC files tell where they lie."""
        record = self.file.records.get(COPC_RECORD, b"")
        if len(record) < 56:
            return self.blocks
        x, y, _, half, _, *root = struct.unpack_from("<5d2Q", record)
        west, south, east, north = bounds
        pages, elsewhere = [tuple(root)], set()
        for start, size in pages:
            if size % _COPC_NODE.size or start + size > self.file.size:
                raise self._fault("its COPC index is damaged")
            for node in _COPC_NODE.iter_unpack(self._bytes(start, size)):
                level, column, row, _, offset, length, points = node
                if points == -1 and (offset, length) not in pages:
                    pages.append((offset, length))
                side = 2 * half * 0.5 ** abs(level)
                left, bottom = x - half + column * side, y - half + row * side
                if left > east or left + side < west or bottom > north or bottom + side < south:
                    elsewhere.add(offset)
        return [block for block in self.blocks if block.start not in elsewhere]

    def first_points(self, blocks: list[LasBlock]) -> Array:
        """The point that opens each block. LAZ stores it as it is, so nothing is decoded."""
        data = b"".join(self._bytes(block.start, self.file.point_bytes) for block in blocks)
        return np.frombuffer(data, self.file.dtype)

    def read(
        self,
        blocks: list[LasBlock],
        *,
        gps_time: bool = False,
        decoders: Decoders | None = None,
        is_sample: bool = True,
    ) -> Iterator[Array]:
        """The points of each block. Their times may be meaningless unless `gps_time` is set.

        A sample is left to lazrs, so that a first look at some tiles need not wait for a compiler.
        """
        if not self.file.compressed:
            for block in blocks:
                yield np.frombuffer(self._bytes(block.start, block.size), self.file.dtype)
            return
        fields = _NEEDED | (lazrs.SELECTIVE_DECOMPRESS_GPS_TIME if gps_time else 0)
        packed = [self._packed(block, fields) for block in blocks]

        def decode(block: Packed) -> Array:
            if not is_sample:
                from geocarbon.io.clouds.laz_points import decode_block

                layout = block.points, block.point_bytes, self._layers
                if (points := decode_block(block.data, self._items, *layout, gps_time)) is not None:
                    return points
            with self._decoding():
                return (decoders.decode(block) if decoders else block.decode()).view(
                    self.file.dtype
                )

        yield from decoders.map(decode, packed) if decoders else map(decode, packed)

    def verify(self, block: LasBlock) -> None:
        """Tell a damaged block from a sound one that disagrees with the header. This is slow.

        LAZ has no checksum, but only a sound block compresses back to the bytes that it had.
        """
        if self.file.compressed:
            packed = self._packed(block, lazrs.SELECTIVE_DECOMPRESS_ALL)
            with self._decoding():
                points = packed.decode()
                again = lazrs.compress_points(lazrs.LazVlr(self._settings), points, False)
            old = self._positions(packed.data)
            new = self._positions(again[8 : int.from_bytes(again[:8], "little")])
            # Writers differ in how many zeros they close a block with.
            sound = abs(len(old) - len(new)) <= 4 and old.rstrip(b"\0") == new.rstrip(b"\0")
        else:
            data = self._bytes(block.start, block.size)
            points = np.frombuffer(data, np.uint8).reshape(block.points, -1)
            sound = bool(points.any(axis=1).all())  # An unfinished copy leaves zeros.
        if not sound:
            raise self._fault(f"its points are damaged near byte {block.start:,}")

    def _positions(self, data: bytes) -> bytes:
        """The part of a compressed block that holds x, y and z."""
        if not self._layers:
            return data
        start = self.file.point_bytes + 4 * (1 + self._layers)
        return data[start : start + sum(struct.unpack_from("<4xII", data, self.file.point_bytes))]

    def _fault(self, cause: str) -> DamagedTile:
        return damaged(self.file.path, cause)

    def _wrong_count(self, holds: str) -> DamagedTile:
        cause = f"its header announces {self.file.point_count:,} points, but it holds {holds}"
        cure = "It is cut short or was never finished: copy or download it again."
        return damaged(self.file.path, cause, cure)

    def _bytes(self, start: int, size: int) -> bytes:
        self._stream.seek(start)
        data = self._stream.read(size)
        if len(data) < size:
            raise self._fault("this file is cut short")
        return data

    def _plain_blocks(self) -> list[LasBlock]:
        file = self.file
        room, rest = divmod(file.points_end - file.points_start, file.point_bytes)
        # Bytes after the points are harmless, unless they look like more points.
        uncounted = room > file.point_count and (not rest or not file.point_count)
        if room < file.point_count or uncounted:
            raise self._wrong_count(f"{room:,}")
        counts = [min(BLOCK_POINTS, left) for left in range(file.point_count, 0, -BLOCK_POINTS)]
        return _in_a_row(file.points_start, [(n, n * file.point_bytes) for n in counts])

    def _compressed_blocks(self) -> list[LasBlock]:
        file = self.file
        if not file.point_count and file.points_end - file.points_start < 16 + file.point_bytes:
            return []
        kind, block_points = self._read_settings()
        if kind == _UNCHUNKED:  # LASzip 1 wrote one block and no table.
            blocks = [
                LasBlock(file.points_start, file.points_end - file.points_start, file.point_count)
            ]
        else:
            blocks = _in_a_row(file.points_start + 8, self._read_table(block_points))
        for block in blocks:
            if block.size < file.point_bytes or block.start + block.size > file.size:
                raise self._fault("this file is cut short, or its table of blocks is damaged")
            if not block.points:
                raise self._wrong_count("more")
            if block.points * file.point_bytes > MAX_BLOCK_BYTES:
                cause = f"it claims {block.points:,} points in one compressed block, far too many"
                raise damaged(file.path, cause, "Compress it anew with a recent LASzip or PDAL.")
        return blocks

    def _read_settings(self) -> tuple[int, int]:
        """Check and keep LASzip's record; give the kind of compression and the block size."""
        record = self.file.records.get(LASZIP_RECORD, b"")
        if len(record) < 40 or len(record) < 34 + 6 * (
            n := int.from_bytes(record[32:34], "little")
        ):
            raise self._fault("its header does not say how it is compressed")
        kind, block_points = struct.unpack_from("<H10xI", record)
        items = [struct.unpack_from("<HH", record, 34 + 6 * i) for i in range(n)]
        layered = self.file.point_format >= 6
        if (
            kind not in ((_LAYERED,) if layered else (_UNCHUNKED, _CHUNKED))
            or sum(size for _, size in items) != self.file.point_bytes
            or items[0][0] != (10 if layered else 6)
            or any(size != _ITEM_BYTES.get(item, size or 1) for item, size in items)
            or any((item >= 10) != layered for item, _ in items)
        ):
            raise self._fault("its compression does not fit its point format")
        self._layers = sum(_ITEM_LAYERS.get(item, size) for item, size in items) if layered else 0
        self._items = [struct.unpack_from("<H2xH", record, 34 + 6 * i) for i in range(n)]
        # lazrs is always told the blocks' sizes, so every file can be presented as one with blocks.
        plain_kind = struct.pack("<H", max(kind, _CHUNKED))
        self._settings = plain_kind + record[2:12] + struct.pack("<I", 2**31) + record[16:]
        return kind, block_points

    def _read_table(self, block_points: int) -> list[tuple[int, int]]:
        """The points and the bytes of each block."""
        file = self.file
        (at,) = struct.unpack("<q", self._bytes(file.points_start, 8))
        if at == -1:  # A writer that could not seek puts the table's place last.
            (at,) = struct.unpack("<q", self._bytes(file.size - 8, 8))
        if not file.points_start + 8 <= at <= file.size - 8:
            raise self._fault("this file is cut short or was never finished")
        version, count = struct.unpack("<II", self._bytes(at, 8))
        if version or count > (at - file.points_start) // (file.point_bytes + 4) + 1:
            raise self._fault("its table of blocks is damaged")
        variable = block_points in _VARIABLE_SIZES
        size = struct.pack("<I", _VARIABLE_SIZES[1] if variable else block_points)
        packed = io.BytesIO(self._bytes(at, min(file.size - at, 64 + 16 * count)))
        with self._decoding():
            settings = lazrs.LazVlr(self._settings[:12] + size + self._settings[16:])
            table = lazrs.read_chunk_table_only(packed, settings)
        if variable:
            table = [(points, size) for points, size in table if points]
            if (held := sum(points for points, _ in table)) != file.point_count:
                raise self._wrong_count(f"{held:,}")
            return table
        sizes = [size for _, size in table if size >= file.point_bytes]
        if len(sizes) != -(-file.point_count // block_points):
            raise self._wrong_count(f"at most {len(sizes) * block_points:,}")
        counts = (min(block_points, left) for left in range(file.point_count, 0, -block_points))
        return list(zip(counts, sizes, strict=True))

    def _packed(self, block: LasBlock, fields: int) -> Packed:
        data = self._bytes(block.start, block.size)
        if self._layers:
            self._check_layers(block, data)
        return Packed(data, self._settings, block.points, self.file.point_bytes, fields)

    def _check_layers(self, block: LasBlock, data: bytes) -> None:
        head = self.file.point_bytes + 4 * (1 + self._layers)
        if head <= block.size:
            count, *sizes = struct.unpack_from(f"<{1 + self._layers}I", data, self.file.point_bytes)
            if count == block.points and head + sum(sizes) <= block.size:
                return
        raise self._fault(f"its points are damaged near byte {block.start:,}")

    @contextmanager
    def _decoding(self) -> Iterator[None]:
        try:
            yield
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # A panic in Rust is no Exception.
            cause = f"its compressed points are damaged or cut short ({error})"
            raise self._fault(cause) from error


def _in_a_row(start: int, table: list[tuple[int, int]]) -> list[LasBlock]:
    blocks = []
    for points, size in table:
        blocks.append(LasBlock(start, size, points))
        start += size
    return blocks


def spread(items: Sequence[Item], most: int) -> list[Item]:
    """Up to `most` items, evenly spaced from the first to the last."""
    positions = np.linspace(0, len(items) - 1, min(most, len(items)))
    return [items[round(position)] for position in positions]
