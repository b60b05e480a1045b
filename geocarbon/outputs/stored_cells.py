"""Cells that lie on disk block by block, and are read only when asked for."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

import numpy as np

from geocarbon.errors import GeocarbonError
from geocarbon.grid import Array, CellBox, Cells, Grid, Ints
from geocarbon.io.arrays import array_names, read_arrays, write_arrays
from geocarbon.io.files import PathLike, atomic_write

if TYPE_CHECKING:
    import pandas as pd

# So few are read at once, and then outlive the cache that they came from.
_FEW_CELLS = 50_000
_SAMPLED_BOXES = 24
_EXTENT, *_PLACES = "(box and count)", "(column)", "(row)"


class CellReader(Protocol):
    """A small, picklable value that can read any part of many cells."""

    @property
    def grid(self) -> Grid: ...
    @property
    def names(self) -> Sequence[str]: ...
    @property
    def count(self) -> int: ...
    @property
    def occupied(self) -> Sequence[CellBox]: ...
    def read(self, box: CellBox | None = None, names: Sequence[str] | None = None) -> Cells: ...


@dataclass(frozen=True)
class BlockFile:
    """The cells of one block in a file, with their columns and rows counted within `box`."""

    path: Path
    box: CellBox
    cells: int

    @property
    def names(self) -> list[str]:
        """The names of its bands."""
        return [name for name in array_names(self.path) if name not in (_EXTENT, *_PLACES)]

    def read(self, grid: Grid, names: Sequence[str]) -> Cells:
        """The block's cells with the named bands."""
        try:
            found = read_arrays(self.path, (*_PLACES, *names))
        except OSError as error:
            raise GeocarbonError(
                f"{self.path}, which holds a part of the results, is gone or damaged. Run the "
                "project again, or read the maps from the output folder."
            ) from error
        ix, iy = (found[name].astype(np.int64) for name in _PLACES)
        bands = {name: found[name] for name in names}
        return Cells(grid, ix + self.box.west, iy + self.box.south, bands)


def save_block(cells: Cells, path: PathLike) -> None:
    """Write the cells of one block, whole or not at all."""
    box = _box_of(cells)
    offsets = np.array([cells.ix - box.west, cells.iy - box.south])
    places = dict(zip(_PLACES, offsets.astype(np.min_scalar_type(max(box.shape))), strict=True))
    with atomic_write(path) as scratch:
        write_arrays(scratch, {_EXTENT: [*box, len(cells)], **places, **cells.bands})


def open_block(path: PathLike) -> BlockFile:
    """A block that `save_block` wrote earlier."""
    *box, count = read_arrays(Path(path), [_EXTENT])[_EXTENT].tolist()
    return BlockFile(Path(path).absolute(), CellBox(*box), count)


def _box_of(cells: Cells) -> CellBox:
    if not len(cells):
        return CellBox(0, 0, 0, 0)
    ix, iy = cells.ix, cells.iy
    return CellBox(int(ix.min()), int(iy.min()), int(ix.max()) + 1, int(iy.max()) + 1)


class BlockFiles:
    """The source that is made of saved blocks, which have the same bands and share no cell."""

    def __init__(self, grid: Grid, files: Sequence[BlockFile]) -> None:
        self.grid, self.files = grid, [file for file in files if file.cells]
        self.names = self.files[0].names if self.files else []
        self.count = sum(file.cells for file in self.files)
        self.occupied = [file.box for file in self.files]

    def read(self, box: CellBox | None = None, names: Sequence[str] | None = None) -> Cells:
        """The cells in a box, or all, with the named bands, or all."""
        return Cells.joined(self.grid, self.parts(box, names))

    def parts(self, box: CellBox | None, names: Sequence[str] | None) -> list[Cells]:
        """The same, block by block, which saves sorting them."""
        return [
            file.read(self.grid, self.names if names is None else names).within(box or file.box)
            for file in self.files
            if box is None or file.box.overlaps(box)
        ]


class _InMemory:
    def __init__(self, cells: Cells) -> None:
        self.cells, self.grid, self.names = cells, cells.grid, list(cells.bands)
        self.count, self.occupied = len(cells), [_box_of(cells)]

    def read(self, box: CellBox | None = None, names: Sequence[str] | None = None) -> Cells:
        cells = self.cells
        if names is not None:
            cells = cells.with_bands({name: cells.bands[name] for name in names})
        return cells.within(box) if box else cells


class _StoredBands(Mapping[str, Array]):
    def __init__(self, source: CellReader) -> None:
        self._source = source
        self._read: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Array:
        if name not in self:
            raise KeyError(name)
        if name not in self._read:
            self._read |= self._source.read(None, [name]).bands
        return self._read[name]

    def __contains__(self, name: object) -> bool:
        return name in self._source.names

    def __iter__(self) -> Iterator[str]:
        return iter(self._source.names)

    def __len__(self) -> int:
        return len(self._source.names)


class StoredCells(Cells):
    """`Cells` that read their places, and each band, from a source when these are first used."""

    source: CellReader
    _loaded: CellReader

    def __init__(self, source: CellReader) -> None:
        loaded = _InMemory(source.read()) if source.count <= _FEW_CELLS else source
        vars(self).update(
            source=source, _loaded=loaded, grid=source.grid, bands=_StoredBands(loaded)
        )

    @cached_property
    def _places(self) -> Cells:
        return self._loaded.read(None, [])

    @property
    def ix(self) -> Ints:  # type: ignore[override]
        return self._places.ix

    @property
    def iy(self) -> Ints:  # type: ignore[override]
        return self._places.iy

    def __len__(self) -> int:
        return self.source.count

    def __repr__(self) -> str:
        return f"<{len(self):,} cells with {len(self.bands)} bands, read on demand>"

    def with_bands(self, bands: Mapping[str, Array]) -> Cells:
        """The same cells with other values."""
        return self._places.with_bands(bands)

    def to_frame(self, *, copy: bool = True) -> pd.DataFrame:
        """A row per cell, with every band. This reads them all."""
        return self._loaded.read().to_frame(copy=copy)


def source_of(cells: Cells, names: Sequence[str] | None = None) -> CellReader:
    """What a task needs to read any cells part by part: the named bands at least, or all."""
    if not isinstance(cells, StoredCells):
        return _InMemory(_InMemory(cells).read(None, names))
    return cells.source


def parts_of(source: CellReader, box: CellBox, names: Sequence[str]) -> list[Cells]:
    """The cells of a box, in as many parts as is quickest."""
    return source.parts(box, names) if isinstance(source, BlockFiles) else [source.read(box, names)]


def sample_of(source: CellReader, names: Sequence[str]) -> dict[str, Array]:
    """Values of some bands from all over a source: every one in a small area, else a sample."""
    boxes = source.occupied
    chosen = np.unique(np.linspace(0, len(boxes) - 1, min(len(boxes), _SAMPLED_BOXES)).astype(int))
    parts = [source.read(boxes[at], names).bands for at in chosen]
    return {name: np.concatenate([[], *(part[name] for part in parts)]) for name in names}
