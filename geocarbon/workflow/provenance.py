"""What a result was made from, so that it can be traced and made again."""

import hashlib
import platform
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

from geocarbon import __version__
from geocarbon.workflow.inputs import Inputs

_LIBRARIES = ("numpy", "scipy", "numba", "laspy", "lazrs", "rasterio", "pyproj", "shapely", "dask")
# A larger file, such as a national map, is known by its size and time alone.
_HASHED_BYTES = 200_000_000
_SHAPEFILE_PARTS = (".dbf", ".prj")


def provenance(inputs: Inputs, project_file: Path) -> dict[str, Any]:
    """`settings`, `versions` and `inputs` of summary.json. Paths are as in the project file."""
    folder, project = project_file.parent, inputs.project
    settings = _relative(project.model_dump(exclude_none=True), folder)
    versions = {"geocarbon": __version__, "python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in _LIBRARIES}
    tiles = {tile.path for survey in inputs.surveys.each for tile in survey.headers}
    files = [project_file, *(path for path in project.files if path not in tiles)]
    files += [
        path.with_suffix(part)
        for path in files
        if path.suffix == ".shp"
        for part in _SHAPEFILE_PARTS
    ]
    fingerprints = {_relative(path, folder): _fingerprint(path) for path in files if path.is_file()}
    return {
        "settings": settings | {"cell": inputs.grid.cell},
        "versions": versions,
        "inputs": fingerprints,
    }


def tile_fingerprints(hashes: Mapping[str, str], project_file: Path) -> dict[str, str]:
    """The tiles' part of `inputs`, from the hashes made while scanning."""
    folder = project_file.parent
    return {_relative(Path(path), folder): f"sha256:{value}" for path, value in hashes.items()}


def _relative(value: Any, folder: Path) -> Any:
    if isinstance(value, Path):
        value, folder = value.absolute(), folder.absolute()
        return (value.relative_to(folder) if value.is_relative_to(folder) else value).as_posix()
    if isinstance(value, dict):
        return {key: _relative(item, folder) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_relative(item, folder) for item in value]
    return value


def _fingerprint(path: Path) -> str:
    status = path.stat()
    if status.st_size > _HASHED_BYTES:
        return f"{status.st_size} bytes, changed at {status.st_mtime:.0f}"
    with path.open("rb") as file:
        return f"sha256:{hashlib.file_digest(file, 'sha256').hexdigest()}"
