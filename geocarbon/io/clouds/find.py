"""From what a user names (files, folders, patterns, virtual point clouds) to a list of tiles."""

import glob
import os
from collections.abc import Iterable
from pathlib import Path

from geocarbon import notes
from geocarbon.errors import InputError, listed
from geocarbon.io.clouds.vpc import VPC_SUFFIXES, vpc_tiles
from geocarbon.io.files import PathLike

TILE_SUFFIXES = (".las", ".laz")


def find_tiles(sources: PathLike | Iterable[PathLike]) -> list[Path]:
    """Every tile once, sorted by path.

    A folder gives the tiles that lie in it, or, if there are none, those in its subfolders.
    """
    sources = [sources] if isinstance(sources, str | os.PathLike) else list(sources)
    if not sources:
        raise InputError("No point clouds were given. Name LAS or LAZ files, or their folder.")
    tiles: dict[Path, Path] = {}
    for source in sources:
        for tile in _tiles_of(Path(source).expanduser()):
            tiles.setdefault(tile.resolve(), tile)
    return sorted(tiles.values())


def _tiles_of(source: Path) -> list[Path]:
    if os.path.isdir(source):  # noqa: PTH112 (Path.is_dir can raise on a pattern in Windows)
        return _in_folder(source)
    if os.path.exists(source):  # noqa: PTH110
        return vpc_tiles(source) if source.suffix.casefold() in VPC_SUFFIXES else [source]
    if not glob.has_magic(str(source)):
        raise InputError(f"{source}: there is no such point cloud or folder. Check the name.")
    matches = [path for path in _matches(source) if not _is_hidden(path.name)]
    tiles = [path for path in matches if _is_tile(path)]
    lists = [path for path in matches if path.suffix.casefold() in VPC_SUFFIXES]
    folders = [path for path in matches if path.is_dir()]
    found = tiles or [tile for path in lists for tile in vpc_tiles(path)]
    found = found or [tile for folder in folders for tile in _under(folder)]
    if not found:
        raise InputError(f"{source}: no LAS or LAZ file matches this pattern. Check the name.")
    return found


def _matches(pattern: Path) -> list[Path]:
    """Letter case is ignored in the file's name, as Windows does: *.laz finds A.LAZ."""
    root = next(folder for folder in pattern.parents if os.path.isdir(folder))  # noqa: PTH112
    *folders, name = pattern.relative_to(root).parts
    if "[" not in name:
        name = "".join(
            f"[{c.lower()}{c.upper()}]" if c.isascii() and c.isalpha() else c for c in name
        )
    found = glob.glob(str(Path(*folders, name)), root_dir=root, recursive=True)  # noqa: PTH207
    return [root / path for path in found]


def _in_folder(folder: Path) -> list[Path]:
    tiles = _under(folder)
    if not tiles:
        raise InputError(
            f"{folder}: this folder holds no LAS or LAZ files. "
            "Check the name, and unpack the tiles if they are zipped."
        )
    own = [tile for tile in tiles if tile.parent == folder]
    deeper = sorted({tile.relative_to(folder).parts[0] for tile in tiles if tile.parent != folder})
    if own and deeper:
        notes.warn(
            f"{folder}: only the tiles in this folder itself are used, not those under "
            f"{listed(deeper)}. To use all, give {folder / '**' / '*.la?'}."
        )
    elif len(deeper) > 1:
        notes.assume(f"{folder}: the tiles under {listed(deeper)} are taken as one survey.")
    return own or tiles


def _under(folder: Path) -> list[Path]:
    tiles: list[Path] = []
    seen = set()

    def refuse(error: OSError) -> None:
        raise InputError(
            f"{error.filename}: this folder cannot be read ({error.strerror}). "
            "Ask for access, or name the tiles with a pattern such as *.laz."
        ) from error

    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        if (real := Path(parent).resolve()) in seen:  # Links may form a loop.
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not _is_hidden(name))
        tiles += [Path(parent, name) for name in names if _is_tile(Path(name))]
    return tiles


def _is_tile(path: Path) -> bool:
    return path.suffix.casefold() in TILE_SUFFIXES and not _is_hidden(path.name)


def _is_hidden(name: str) -> bool:
    """Among these are the "._tile.laz" files that macOS leaves on shared disks."""
    return name.startswith((".", "$")) or name in ("__MACOSX", "System Volume Information")
