"""Files that appear whole or not at all, and never replace an input."""

import json
import math
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from geocarbon.errors import InputError, OutputError

PathLike = str | os.PathLike[str]


def existing_file(path: PathLike, what: str = "file") -> Path:
    """`path`, which must be there; `what` says what it was to hold, as in "stand map"."""
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path}: this {what} does not exist. Check the name and the folder.")
    return path


def refuse_overwriting(out: PathLike | None, inputs: Iterable[object]) -> None:
    """Stop if `out` is one of the inputs. Inputs that are not paths are passed over."""
    if out is None or not Path(out).exists():
        return
    for source in inputs:
        if isinstance(source, str | os.PathLike) and Path(source).exists():  # noqa: SIM102
            if Path(source).samefile(out):
                raise OutputError(f"{out} is an input and would be lost. Choose another output.")


def check_chart_path(path: PathLike | None) -> None:
    """Stop before the work starts if no picture can be saved under this name."""
    if path is not None and Path(path).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise OutputError(f"{path}: plots are saved as .png, .svg or .pdf. End the name with one.")


@contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """A scratch path with the same name, which takes the place of `path` if the block ends well."""
    path = Path(path)
    if path.is_dir():
        raise OutputError(f"{path} is a folder. Give the name of a file to write.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=".writing-", dir=path.parent))
    except OSError as error:
        raise OutputError(
            f"{path}: cannot write in this folder ({error.strerror}). Choose another output."
        ) from error
    try:
        yield scratch / path.name
        _move_into_place(scratch / path.name, path)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _move_into_place(finished: Path, path: Path) -> None:
    try:
        finished.replace(path)
    except PermissionError as error:
        number = 1
        while (spare := path.with_name(f"{path.stem}.new{number}{path.suffix}")).exists():
            number += 1
        finished.replace(spare)
        raise OutputError(
            f"{path} is held open by another program, such as QGIS or Excel. The new result is "
            f"kept as {spare.name}: close the old file there and rename the new one."
        ) from error


def write_json(data: Mapping[str, Any], path: PathLike) -> None:
    """Write strict JSON: NumPy values and paths become plain ones, NaN becomes null."""
    text = json.dumps(as_json_types(data), indent=1, ensure_ascii=False, allow_nan=False)
    with atomic_write(path) as scratch:
        scratch.write_text(text + "\n", encoding="utf-8")


def read_json(path: PathLike, what: str = "file") -> Any:
    """Parse a JSON file in any Unicode encoding."""
    path = existing_file(path, what)
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: this {what} is not readable JSON ({error}). Use an undamaged copy."
        ) from error


def as_json_types(value: Any) -> Any:
    """`value` in the types that JSON has."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): as_json_types(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json_types(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)
