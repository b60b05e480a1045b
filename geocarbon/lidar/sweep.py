"""The order of a scan's work: tiles are decoded in a sweep, and blocks measured behind it.

A block is measured once no undecoded tile can reach it, and decoded points are deleted once no
block can want them. Headers only guide this. Where a tile's points turn out to lie elsewhere,
the blocks there are opened again.
"""

import heapq
import math
import shutil
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from geocarbon.grid import Bools
from geocarbon.io.clouds import TileHeader
from geocarbon.lidar.block import BlockSettings, Measuring
from geocarbon.lidar.cache import Cache, digest
from geocarbon.lidar.decode import KINDS, Contents, Decoding, Piece
from geocarbon.lidar.lattice import Block, Box, boxes_touch, boxes_touching, grown_box
from geocarbon.lidar.outliers import Evidence
from geocarbon.lidar.plot_returns import Plot
from geocarbon.lidar.store import Stored
from geocarbon.parallel import Execution, Task

# The part of a scan's time that goes into decoding, for the progress bar.
DECODING_SHARE = 0.7


@dataclass(eq=False)
class Tile:
    """A tile in the sweep. `reading` stands for the way its numbers are put into metres."""

    decoding: Decoding
    box: Box
    reading: str
    contents: Contents | None = None
    fault: str | None = None
    decoded: int = 0
    folder: Path = Path()
    held: set[Piece] = field(default_factory=set)

    @property
    def header(self) -> TileHeader:
        return self.decoding.header


class Sweep:
    """Brings the result of every block into the cache, and notes it in `results`.

    `wanted` gives the cells of a block that lie in the area of interest, if there is one.
    """

    def __init__(
        self,
        tiles: Sequence[Tile],
        plots: Sequence[Plot | None],
        cache: Cache,
        wanted: Callable[[Block], Bools] | None = None,
    ) -> None:
        self._wanted = wanted
        self.tiles, self.cache = _in_sweep_order(tiles), cache
        self.results: dict[Block, str] = {}
        self._plots = plots
        nowhere = (math.nan,) * 4
        self._plot_boxes = np.array([plot.box if plot else nowhere for plot in plots]).reshape(
            -1, 4
        )
        self._boxes = np.array([tile.box for tile in self.tiles])
        self._is_unknown = np.ones(len(tiles), np.bool_)
        self._pieces: dict[Block, dict[int, Piece]] = defaultdict(dict)
        self._queue: list[int] = []
        self._queued: set[int] = set()
        self._open: set[Block] = set()
        self._awake: set[Block] = set()
        self._asleep: dict[int, set[Block]] = defaultdict(set)
        for rank, tile in enumerate(self.tiles):
            if contents := Contents.load(cache, tile.decoding.key):
                self._learn(rank, contents)
            else:
                self._ask_for(rank)
        self._take_over_scratch()

    @property
    def evidence(self) -> Evidence:
        """What the tiles that are known so far say of their ground."""
        return Evidence.total(tile.contents.evidence for tile in self.tiles if tile.contents)

    @property
    def classes(self) -> Counter[int]:
        """The returns of each class in the tiles that are known so far."""
        counts: Counter[int] = Counter()
        for tile in self.tiles:
            counts.update(tile.contents.classes if tile.contents else {})
        return counts

    @property
    def knows_all(self) -> bool:
        return not self._is_unknown.any()

    def look(self, execution: Execution, advance: Callable[[float], None]) -> None:
        """Decode the first tiles, until something is known."""
        while self._queue and not self.evidence.returns:
            self._run(self._next_tiles(execution), [], execution, advance)

    def finish(
        self,
        settings: BlockSettings,
        salt: str,
        execution: Execution,
        advance: Callable[[float], None],
    ) -> None:
        """Measure all blocks. `salt` stands for the settings in the keys of the results."""
        self._settings, self._salt = settings, salt
        self.results.clear()
        self._open = {block for block, pieces in self._pieces.items() if pieces}
        self._awake = set(self._open)
        while self._open or self._queue:
            blocks = [task for block in sorted(self._awake) if (task := self._examine(block))]
            self._awake.clear()
            spent = self._release()
            blocks.sort(key=lambda task: -self._points_in(task.block))
            learnt = self._run(self._next_tiles(execution), blocks, execution, advance, spent)
            for piece in learnt:
                self._reopen_around(piece)
        _delete(self._release())

    def plots_in(self, block: Block) -> list[int]:
        """The numbers of the plots that may reach into a block."""
        box = self._settings.layout.window(block).box
        return np.flatnonzero(boxes_touching(self._plot_boxes, grown_box(box, 0.01))).tolist()

    def _examine(self, block: Block) -> Measuring | None:
        """The task of a block that is ready. Any other is closed, or sleeps till a tile is read."""
        plots = [plot for number in self.plots_in(block) if (plot := self._plots[number])]
        wanted = self._wanted(block) if self._wanted else None
        has_cells = self._settings.cells and (wanted is None or wanted.any())
        if not self._pieces[block] or not (plots or has_cells):
            self._open.discard(block)
            return None
        unknown = np.flatnonzero(self._is_unknown & boxes_touching(self._boxes, self._reach(block)))
        if len(unknown):
            self._asleep[int(unknown[-1])].add(block)
            return None
        sources = list(self._sources(block))
        tiles = [self.tiles[rank] for rank in {rank for rank, _ in sources}]
        names = sorted((tile.contents.fingerprint, tile.reading) for tile in tiles if tile.contents)
        key = digest(self._salt, block, names, plots, None if wanted is None else wanted.tobytes())
        if self.cache.has(key):
            self._close(block, key)
            return None
        if missing := {rank for rank, piece in sources if piece not in self.tiles[rank].held}:
            for rank in missing:
                self._ask_for(rank)
            self._asleep[max(missing)].add(block)
            return None
        stored = [Stored(self.tiles[rank].folder, piece) for rank, piece in sources]
        return Measuring(
            block, key, stored, plots, wanted, self._settings.for_block(block), self.cache
        )

    def _run(
        self,
        ranks: list[int],
        blocks: list[Measuring],
        execution: Execution,
        advance: Callable[[float], None],
        spent: Sequence[Path] = (),
    ) -> list[Piece]:
        """One wave of tasks. Gives the pieces that have appeared, or gone with a damaged tile."""
        decodings = [self.tiles[rank].decoding for rank in ranks]
        work = [DECODING_SHARE * task.header.point_count for task in decodings]
        work += [(1 - DECODING_SHARE) * self._points_in(task.block) for task in blocks]
        tasks: list[Task] = [*decodings, *blocks]
        if spent:  # Deleting is slow enough to be shared out too.
            tasks.insert(len(decodings), partial(_delete, spent))
            work.insert(len(decodings), 0)
        outcomes = list(execution.run(tasks, lambda task: advance(work[task]), small_results=True))
        for task in blocks:
            self._close(task.block, task.key)
        changed: list[Piece] = []
        for rank, outcome in zip(ranks, outcomes, strict=False):
            changed += self._take_in(rank, outcome)
            self._awake |= self._asleep.pop(rank, set()) & self._open
        return changed

    def _take_in(self, rank: int, outcome: tuple[Contents, Path] | str) -> set[Piece]:
        tile = self.tiles[rank]
        before = tile.contents
        if tile.held:
            shutil.rmtree(tile.folder, ignore_errors=True)
        for piece in before.pieces if before else ():
            del self._pieces[piece.block][rank]
        tile.decoded += 1
        if isinstance(outcome, str):
            tile.contents, tile.fault, tile.held = None, outcome, set()
            self._is_unknown[rank] = False
        else:
            self._learn(rank, outcome[0])
            tile.folder, tile.held = outcome[1], set(outcome[0].pieces)
        if tile.contents == before:
            return set()
        return {piece for known in (before, tile.contents) if known for piece in known.pieces}

    def _learn(self, rank: int, contents: Contents) -> None:
        self.tiles[rank].contents, self._is_unknown[rank] = contents, False
        for piece in contents.pieces:
            self._pieces[piece.block][rank] = piece

    def _take_over_scratch(self) -> None:
        """Use the points that a stopped run had decoded, and delete whatever else it left."""
        tiles = {tile.decoding.folder_prefix: tile for tile in self.tiles}
        for folder in self.cache.scratch.glob("*-*-*"):
            tile = tiles.get(folder.name.rpartition("-")[0] + "-")
            if tile and tile.contents and not tile.held:
                tile.folder = folder
                tile.held = {piece for piece in tile.contents.pieces if piece.is_in(folder)}
            else:
                shutil.rmtree(folder, ignore_errors=True)

    def _ask_for(self, rank: int) -> None:
        if rank not in self._queued:
            self._queued.add(rank)
            heapq.heappush(self._queue, rank)

    def _next_tiles(self, execution: Execution) -> list[int]:
        count = min(len(self._queue), 2 * execution.workers - 1 + (execution.workers > 1))
        ranks = [heapq.heappop(self._queue) for _ in range(count)]
        self._queued.difference_update(ranks)
        return ranks

    def _close(self, block: Block, key: str) -> None:
        self.results[block] = key
        self._open.discard(block)

    def _reopen_around(self, piece: Piece) -> None:
        for block in self._reached_by(piece):
            if block in self._pieces:
                self.results.pop(block, None)
                self._open.add(block)
                self._awake.add(block)

    def _release(self) -> list[Path]:
        """Give up the pieces that no open block needs, and that lie far from undecoded tiles."""
        files = []
        for tile in self.tiles:
            for piece in list(tile.held):
                if not self._may_be_wanted(piece):
                    tile.held.remove(piece)
                    files += [piece.path(tile.folder, kind) for kind in KINDS]
        return files

    def _may_be_wanted(self, piece: Piece) -> bool:
        blocks = list(self._reached_by(piece))
        if not self._open.isdisjoint(blocks):
            return True
        box = (*self._reach(min(blocks))[:2], *self._reach(max(blocks))[2:])
        return bool((self._is_unknown & boxes_touching(self._boxes, box)).any())

    def _reach(self, block: Block) -> Box:
        """With a pixel to spare, since the box of a piece is made of whole pixels."""
        layout = self._settings.layout
        return grown_box(layout.window(block).box, self._settings.reach_m + layout.pixel_m)

    def _around(self, block: Block) -> Iterator[Block]:
        rings = math.ceil(self._settings.reach_m / self._settings.layout.block_m)
        for east in range(block[0] - rings, block[0] + rings + 1):
            for north in range(block[1] - rings, block[1] + rings + 1):
                yield east, north

    def _matters_to(self, piece: Piece, block: Block) -> bool:
        box = self._settings.layout.window(block).box
        return boxes_touch(piece.box, grown_box(box, self._settings.reach_m - 1e-3))

    def _reached_by(self, piece: Piece) -> Iterator[Block]:
        return (block for block in self._around(piece.block) if self._matters_to(piece, block))

    def _sources(self, block: Block) -> Iterator[tuple[int, Piece]]:
        for near in self._around(block):
            for rank, piece in self._pieces.get(near, {}).items():
                if self._matters_to(piece, block):
                    yield rank, piece

    def _points_in(self, block: Block) -> int:
        return sum(piece.ground + piece.other for piece in self._pieces[block].values())


def _delete(files: Sequence[Path]) -> None:
    for path in files:
        path.unlink(missing_ok=True)


def _in_sweep_order(tiles: Sequence[Tile]) -> list[Tile]:
    """Along the survey's longer side, so that the front, whose points are kept, is short."""
    corners = np.array([tile.box[:2] for tile in tiles])
    along = int(np.ptp(corners, axis=0).argmax())
    step = max(float(np.median([tile.box[along + 2] - tile.box[along] for tile in tiles])), 1.0)
    rows = np.round((corners[:, along] - corners[:, along].min()) / step)
    return [tiles[position] for position in np.lexsort((corners[:, 1 - along], rows))]
