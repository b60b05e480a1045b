"""A stack of yearly index values to a map of each pixel's greatest loss."""

import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy
from pydantic import Field, ValidationError
from rasterio.windows import Window

from geocarbon import notes
from geocarbon.climate.yearly import year_spans
from geocarbon.disturbance import landtrendr
from geocarbon.disturbance import stack as stacks
from geocarbon.disturbance.stack import IndexCoding, Loss, check_one_scale, index_coding
from geocarbon.errors import InputError, counted, suggestion
from geocarbon.grid import Array
from geocarbon.io.files import PathLike, refuse_overwriting
from geocarbon.io.rasters import RasterLayout, open_raster, write_blocks
from geocarbon.io.styles import write_style
from geocarbon.parallel import Execution
from geocarbon.settings import Section


def drop_small_patches(loss: Array, min_pixels: int) -> Array:
    """`loss` (year, magnitude, duration x rows x columns) without its small patches.

    A patch is pixels of one year that touch by a side or a corner. Within `min_pixels` - 1 of the
    edge of a part of a larger map, the result may differ from that of the whole map.
    """
    year = loss[0]
    small = np.zeros(year.shape, bool)
    for value in np.unique(year[year > 0]) if min_pixels > 1 else ():
        patches, _ = scipy.ndimage.label(year == value, np.ones((3, 3)))
        small |= (patches > 0) & (np.bincount(patches.ravel()) < min_pixels)[patches]
    return np.where(small, 0, loss)


_GUIDE = landtrendr.Settings()
# A step between two level stretches is three segments, and its F-test needs eight values.
_YEARS_FOR_A_STEP = 8
_LARGEST_INDEX_LOSS = 2.0


class StackSettings(Section):
    """How a stack of yearly index values is read and segmented."""

    first_year: int | None = None
    """The year of the first band or file, if their names do not hold their years."""
    min_magnitude: float = Field(0.15, ge=0)
    """The least loss that counts, in units of the index (NBR from -1 to 1)."""
    min_patch: int = Field(1, ge=1, le=500)
    """The least number of touching pixels with the same year."""
    max_duration: int | None = Field(None, ge=1, le=100)
    """Leave out losses that take more years than this."""
    scale: float | None = Field(None, ge=0.001, le=1e6)
    """What the index was multiplied by, such as 1000; found from the values if left out."""
    loss: Loss = "auto"
    """Whether a loss is a "fall" or a "rise" of the values; "auto" goes by their sign."""
    nodata: float | None = None
    """A mark for gaps that the file does not declare, other than the usual ones."""
    max_segments: int = Field(_GUIDE.max_segments, ge=1, le=30)
    """The most straight segments in a pixel's series (LandTrendr's maxSegments)."""
    spike_threshold: float = Field(_GUIDE.spike_threshold, gt=0, le=1)
    """How sharp a one-year spike may be; 1 removes none (LandTrendr's spikeThreshold)."""
    vertex_overshoot: int = Field(_GUIDE.vertex_overshoot, ge=0, le=30)
    """How many spare vertices are tried and then culled (LandTrendr's vertexCountOvershoot)."""
    recovery_threshold: float = Field(_GUIDE.recovery_threshold, gt=0, le=1)
    """The fastest recovery believed, as a share a year (LandTrendr's recoveryThreshold)."""
    p_value: float = Field(_GUIDE.p_value, ge=1e-6, le=1)
    """The highest p-value at which a fit shows a change (LandTrendr's pvalThreshold)."""
    best_model_proportion: float = Field(_GUIDE.best_model_proportion, ge=0, le=1)
    """How near the best fit one with more segments must be (LandTrendr's bestModelProportion)."""
    min_observations: int = Field(_GUIDE.min_observations, ge=4, le=100)
    """The fewest years with a value that a pixel needs (LandTrendr's minObservationsNeeded)."""


@dataclass(frozen=True)
class Search:
    """All that a worker needs to turn stored values into losses."""

    years: tuple[int, ...]
    coding: IndexCoding
    segmentation: landtrendr.Settings
    period: tuple[int, int]
    min_magnitude: float
    max_duration: float

    def losses(self, stored: Array) -> Array:
        """Year, magnitude and duration, on the first axis, of `stored` (years x rows x columns)."""
        index = self.coding.decode(stored).reshape(len(stored), -1).T
        segments = landtrendr.segment(np.array(self.years), index, self.segmentation)
        loss = landtrendr.greatest_loss(
            segments, self.period, self.min_magnitude, self.max_duration
        )
        return loss.astype(np.float32).reshape(3, *stored.shape[1:])


def plan_search(
    name: str,
    years: Sequence[int],
    sample: Array,
    settings: StackSettings,
    period: tuple[int, int] | None,
) -> Search:
    """Check a stack by a `sample` of it (years x pixels), and settle how it is read."""
    _check_length(name, years, settings.min_observations)
    period = period or (years[0] + 1, years[-1])
    check_period(name, (years[0] + 1, years[-1]), period)
    coding = index_coding(sample, name, settings.scale, settings.loss, settings.nodata)
    check_one_scale(sample, np.array(years), coding, name)
    segmentation = landtrendr.Settings._make(getattr(settings, key) for key in _GUIDE._fields)
    least = _in_index_units(settings.min_magnitude, coding)
    _warn_of_unreachable(name, least, coding.decode(sample))
    longest = settings.max_duration or np.inf
    return Search(tuple(years), coding, segmentation, period, least, longest)


def check_period(name: str, shown: tuple[int, int], period: tuple[int, int]) -> None:
    """Stop if a source can show no loss within `period`, and warn if it misses a part."""
    wanted = range(period[0], period[1] + 1)
    unseen = [year for year in wanted if not shown[0] <= year <= shown[1]]
    reach = f"{name} can show losses from {shown[0]} to {shown[1]}"
    if len(unseen) == len(wanted):
        raise InputError(
            f"{reach}, and none from {period[0]} to {period[1]}. Check its first year, or use "
            "layers that cover the period."
        )
    if unseen:
        notes.warn(f"{reach}, so those of {year_spans(unseen)} are not found.")


def with_margin(window: Window, margin: int, layout: RasterLayout) -> Window:
    """`window` widened on every side, as far as the raster goes."""
    left, top = max(window.col_off - margin, 0), max(window.row_off - margin, 0)
    right = min(window.col_off + window.width + margin, layout.width)
    bottom = min(window.row_off + window.height + margin, layout.height)
    return Window(left, top, right - left, bottom - top)


def _check_length(name: str, years: Sequence[int], needed: int) -> None:
    if len(years) < needed:
        raise InputError(
            f"{name}: the stack has {counted(len(years), 'year')}, and at least {needed} are "
            "needed. Give a band or a file for each year."
        )
    if len(years) < _YEARS_FOR_A_STEP + 2:
        notes.warn(
            f"{name}: {len(years)} years are too few to date most losses well. Add years before "
            "and after the period."
        )


def _warn_of_unreachable(name: str, least_loss: float, index: Array) -> None:
    """A wrong scale or magnitude would give an empty map, which looks like an untouched forest."""
    known = index[np.isfinite(index)]
    if len(known) and least_loss > 2 * (size := np.abs(known).max()):
        notes.act(
            f"{name}: as read, the index reaches only {size:.3g}, so no loss can be as large as "
            f"{least_loss:g}. Check the scale and the minimum magnitude."
        )


def _in_index_units(magnitude: float, coding: IndexCoding) -> float:
    if magnitude <= _LARGEST_INDEX_LOSS or not coding.bounded:
        return magnitude
    if magnitude / coding.scale > _LARGEST_INDEX_LOSS:
        raise InputError(
            f"No loss can reach a minimum magnitude of {magnitude:g}. Give it in units of the "
            "index, such as 0.15."
        )
    notes.assume(f"The minimum magnitude {magnitude:g} is taken as {magnitude / coding.scale:g}.")
    return magnitude / coding.scale


BANDS = ("year", "magnitude", "duration")
_PATCH_BLOCK = 1024
_UNFITTED = -1
Block = tuple[Window, Array]


@dataclass(frozen=True)
class Disturbance:
    """Each pixel's greatest loss. `by_year` counts the `pixels` of each `year`; year 0 is none.

    The three maps (rows x columns) are 0 where there is no loss, and NaN where there are too few
    observations. If they were written to a file, each is read from it when asked for.
    """

    by_year: pd.DataFrame
    _maps: Array | Path = field(repr=False)

    @property
    def year(self) -> Array:
        """The first year of the loss."""
        return self._band(0)

    @property
    def magnitude(self) -> Array:
        """The size of the loss in units of the index, whatever the scale of the stack."""
        return self._band(1)

    @property
    def duration(self) -> Array:
        """The years that the loss took."""
        return self._band(2)

    def _band(self, position: int) -> Array:
        if not isinstance(self._maps, Path):
            return self._maps[position]
        with open_raster(self._maps) as raster:
            return raster.read(position + 1)


def detect_disturbance(
    stack: PathLike | Sequence[PathLike] | Array,
    out: PathLike | None = None,
    *,
    first_year: int | None = None,
    period: tuple[int, int] | None = None,
    min_magnitude: float = 0.15,
    min_patch: int = 1,
    workers: int | None = None,
    scheduler: Any = None,
    **settings: Any,
) -> Disturbance:
    """Find each pixel's greatest loss of forest with LandTrendr.

    `stack` holds one value of an index such as NBR a year: a raster with a band a year, a file a
    year (a list, folder or pattern), either of them in sheets, or an array (years x rows x
    columns). `first_year` is needed unless the names of the bands or files hold their years.
    Scale, direction and gaps are found from the values, and reported.

    A loss counts if it begins within `period` (first and last year), is at least `min_magnitude`
    in units of the index, and lies in a patch of `min_patch` touching pixels of the same year.
    Further `settings` are `max_duration`, `scale`, `loss`, `nodata` and LandTrendr's own:
    `max_segments`, `spike_threshold`, `vertex_overshoot`, `recovery_threshold`, `p_value`,
    `best_model_proportion` and `min_observations`.

    Returns the maps `.year`, `.magnitude` and `.duration`, and a count `.by_year`. With `out` they
    are written as the bands of a GeoTIFF, block by block, so the stack may be of any size.
    `workers` is the number of local cores, and `scheduler` the address or client of a Dask cluster.

    >>> index = np.where(np.arange(2000, 2015) < 2008, 0.8, 0.2)[:, None, None]
    >>> detect_disturbance(index, first_year=2000, scale=1).year.tolist()
    [[2008.0]]
    """
    chosen = _checked(
        first_year=first_year, min_magnitude=min_magnitude, min_patch=min_patch, **settings
    )
    if period is not None and period[0] > period[1]:
        raise InputError(f"The period {period} ends before it begins. Give the first year first.")
    if isinstance(stack, np.ndarray):
        return _of_array(stack, out, chosen, period)
    files = stacks.raster_files(stack, "stack")
    refuse_overwriting(out, files)
    source = stacks.open_stack(files, first_year)
    search = plan_search(source.name, source.years, source.sample(), chosen, period)
    counts: Counter[int] = Counter()
    with Execution(workers, scheduler) as execution:
        windows = source.blocks()
        losses = execution.map(_block_losses, windows, "Segmenting", shared=(source, search))
        blocks: Iterable[Block] = zip(windows, losses, strict=True)
        if min_patch > 1:
            blocks = _in_patches(blocks, source.layout, min_patch)
        blocks = _counted(blocks, counts, source.name, chosen)
        maps = _gather(blocks, source.layout) if out is None else _write(blocks, source, out)
    return Disturbance(_by_year(counts), maps)


def _checked(**settings: Any) -> StackSettings:
    try:
        return StackSettings(**settings)
    except ValidationError as error:
        problem = error.errors()[0]
        key = str(problem["loc"][0])
        if problem["type"] == "extra_forbidden":
            hint = suggestion(key, StackSettings.model_fields)
            raise InputError(f"There is no setting {key!r}.{hint}") from None
        raise InputError(f"{key} is {problem['input']!r}. {problem['msg']}.") from None


def _of_array(
    stack: Array, out: PathLike | None, settings: StackSettings, period: tuple[int, int] | None
) -> Disturbance:
    if stack.ndim != 3 or not stack.size or out is not None:
        raise InputError(
            "An array must be years x rows x columns, and has no place on the map to write to. "
            "Give such an array without `out`, or give the raster's path."
        )
    name, stored = "The stack", np.ma.filled(stack.astype(np.float32), np.nan)
    years = stacks.counted_years(settings.first_year, len(stored), name)
    sample = stacks.sample_of(stored)
    search = plan_search(name, years, sample if sample.size else stored[:, 0], settings, period)
    maps = drop_small_patches(search.losses(stored), settings.min_patch)
    counts = _year_counts(maps)
    _report_unfitted(counts, name, settings)
    return Disturbance(_by_year(counts), maps)


def _block_losses(window: Window, shared: tuple[stacks.Stack, Search]) -> Array:
    source, search = shared
    return search.losses(source.read(window))


def _in_patches(blocks: Iterable[Block], layout: RasterLayout, min_patch: int) -> Iterator[Block]:
    """Patches cross the edges of blocks, so the whole map waits on disk for a second pass."""
    with tempfile.TemporaryDirectory(prefix="geocarbon-") as folder:
        path = Path(folder) / "losses.tif"
        write_blocks(blocks, path, layout, BANDS, categorical=True)
        for window in stacks.windows(layout, _PATCH_BLOCK, _PATCH_BLOCK):
            wide = with_margin(window, min_patch - 1, layout)
            with open_raster(path) as raster:
                loss = drop_small_patches(raster.read(window=wide), min_patch)
            top, left = window.row_off - wide.row_off, window.col_off - wide.col_off
            yield window, loss[:, top : top + window.height, left : left + window.width]


def _counted(
    blocks: Iterable[Block], counts: Counter[int], name: str, settings: StackSettings
) -> Iterator[Block]:
    """Pass the blocks on, counting their years, and fail before the end if none has a fit."""
    for window, loss in blocks:
        counts.update(_year_counts(loss))
        yield window, loss
    _report_unfitted(counts, name, settings)


def _year_counts(loss: Array) -> Counter[int]:
    years, pixels = np.unique(np.nan_to_num(loss[0], nan=_UNFITTED), return_counts=True)
    return Counter(dict(zip(years.astype(int).tolist(), pixels.tolist(), strict=True)))


def _report_unfitted(counts: Counter[int], name: str, settings: StackSettings) -> None:
    unfitted = counts[_UNFITTED]
    lack = f"fewer than {settings.min_observations} years with a value"
    if unfitted == counts.total():
        raise InputError(f"{name}: every pixel has {lack}. Check the stack and its nodata value.")
    if unfitted:
        notes.warn(f"{name}: {unfitted:,} pixels have {lack}, and are nodata.")


def _gather(blocks: Iterable[Block], layout: RasterLayout) -> Array:
    maps = np.empty((len(BANDS), layout.height, layout.width), np.float32)
    for window, loss in blocks:
        maps[(slice(None), *window.toslices())] = loss
    return maps


def _write(blocks: Iterable[Block], source: stacks.Stack, out: PathLike) -> Path:
    units = {"magnitude": "index", "duration": "years"}
    write_blocks(blocks, out, source.layout, BANDS, units=units, categorical=True)
    write_style(out)
    return Path(out).resolve()


def _by_year(counts: Counter[int]) -> pd.DataFrame:
    rows = sorted(item for item in counts.items() if item[0] != _UNFITTED)
    return pd.DataFrame(rows, columns=["year", "pixels"])
