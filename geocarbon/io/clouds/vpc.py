"""Virtual point clouds: a list of tiles as STAC items, as QGIS and PDAL write them."""

import json
import zipfile
import zlib
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse
from urllib.request import url2pathname

from geocarbon.errors import InputError, listed
from geocarbon.io.files import read_json

VPC_SUFFIXES = (".vpc", ".vpz")
_MAX_BYTES = 1 << 29
_CURE = "Build it again in QGIS, or give the folder of tiles instead."


def vpc_tiles(path: Path) -> list[Path]:
    """The tiles that a .vpc or a zipped .vpz lists. Their own headers say all the rest."""
    zipped = path.suffix.casefold() == ".vpz"
    collection = _unzipped(path) if zipped else read_json(path, "virtual point cloud")
    try:
        links = [_data_link(item["assets"]) for item in collection["features"]]
        tiles = [_local_path(link, path) for link in links]
    except InputError:
        raise
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        raise InputError(
            f"{path}: this is not a virtual point cloud with a file in each item. {_CURE}"
        ) from error
    if not tiles:
        raise InputError(f"{path}: this virtual point cloud lists no tiles. {_CURE}")
    if missing := [tile for tile in tiles if not _is_file(tile)]:
        raise InputError(
            f"{path}: {len(missing)} of the {len(tiles)} tiles that it lists are not there: "
            f"{listed(missing, 4)}. {_CURE}"
        )
    return tiles


def _unzipped(path: Path) -> Any:
    try:
        with zipfile.ZipFile(path) as archive:
            name = next(name for name in archive.namelist() if name.casefold().endswith(".vpc"))
            with archive.open(name) as member:
                return json.loads(member.read(_MAX_BYTES))
    except (
        *(OSError, ValueError, RuntimeError, EOFError, StopIteration),
        *(zipfile.BadZipFile, zlib.error),
    ) as error:
        raise InputError(f"{path}: this is not a zipped virtual point cloud. {_CURE}") from error


def _data_link(assets: dict[str, Any]) -> str:
    """An item's points; its other assets may be thinned previews."""
    data = [asset for name, asset in assets.items() if "data" in (name, *asset.get("roles", ()))]
    other = [asset for asset in assets.values() if "overview" not in asset.get("roles", ())]
    return (data or other)[0]["href"].replace("\\", "/")


def _local_path(link: str, vpc: Path) -> Path:
    if link.startswith("file:"):
        return Path(url2pathname(urlparse(link).path))
    if "://" in link:
        raise InputError(
            f"{vpc}: it lists {link}, which is not on this computer. "
            "Download the tiles and give their folder."
        )
    tile, unescaped = vpc.parent / link, vpc.parent / unquote(link)
    return unescaped if not _is_file(tile) and _is_file(unescaped) else tile


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:  # A name too long for the file system.
        return False
