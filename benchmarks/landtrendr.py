"""LandTrendr: agreement with Earth Engine, speed beside cdts, and memory as the stack grows.

    pip install --no-deps --target peer cdts
    python benchmarks/landtrendr.py --cdts peer

Only the compiled core of cdts is loaded, so its own dependencies are not needed. The comparison
with Earth Engine needs the reference data in ../shared. Times are processor time on one core.
"""

import argparse
import contextlib
import importlib.util
import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import rasterio

from geocarbon.disturbance.landtrendr import Segments, Settings, segment

REFERENCE = Path(__file__).resolve().parents[2] / "shared" / "data" / "landtrendr"
YEARS = np.arange(1984, 2017)
GAP = -32768.0
PIXELS = 50_000


def simulated(pixels, cut_share):
    """NBR x 1000 (pixels x years) with noise, gaps, and cuts that regrow in 15 years."""
    random = np.random.default_rng(1)
    since = YEARS - random.choice(YEARS[1:], (pixels, 1))
    cut = (since >= 0) & (random.random((pixels, 1)) < cut_share)
    index = 800 - 650 * cut * np.clip(1 - since / 15, 0, 1) + random.normal(0, 25, since.shape)
    return np.where(random.random(since.shape) < 0.05, np.nan, index.round())


def oregon():
    with rasterio.open(REFERENCE / "forest_or_source.tif") as raster:
        index = raster.read().reshape(raster.count, -1).T.astype(float)
    return np.where(index == GAP, np.nan, index)


def ours(index):
    return segment(YEARS, index, Settings())


def load_cdts(folder):
    """A function like `ours`, with the same settings."""
    spec = importlib.util.spec_from_file_location("_core", next(folder.glob("cdts/_core*")))
    core = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(core)
    settings = core.landtrendr.LandTrendrParams()
    settings.modifier, settings.best_model_proportion = -1.0, Settings().best_model_proportion

    def theirs(index):
        image = np.ascontiguousarray(index[None])  # the core reads memory as it lies
        vertices, counts, _ = core.landtrendr.fit_trajectory_batch(
            image, YEARS.astype(np.int32), settings, GAP, 1
        )
        vertices[np.arange(vertices.shape[1]) >= counts[:, None]] = np.nan
        return Segments(vertices[..., 0], vertices[..., 1])

    return theirs


def agreement(name, fit):
    """Earth Engine's reference holds the largest one-year drop of the fitted values."""
    pixels = json.loads((REFERENCE / "gee_truth.json").read_text())["pixels"]
    vertices = fit(np.array([pixel["source"] for pixel in pixels])).years.tolist()
    same = sum(a == pixel["vertex_years"] for a, pixel in zip(vertices, pixels, strict=True))
    with rasterio.open(REFERENCE / "forest_or_distyear.tif") as raster:
        their_year, their_drop = raster.read().reshape(2, -1)
    found = fit(oregon())
    rows = zip(found.years, found.values, strict=True)
    drops = -np.diff([np.interp(YEARS, x[np.isfinite(x)], y[np.isfinite(x)]) for x, y in rows])
    disturbed, reference = drops.max(axis=1) >= 150, their_drop >= 150
    overlap = (disturbed & reference).sum() / (disturbed | reference).sum()
    close = abs(YEARS[1:][drops.round(6).argmax(axis=1)] - their_year)[reference] <= 1
    print(
        f"{name} against Earth Engine: vertices of {same}/{len(pixels)} pixels, "
        f"intersection over union {overlap:.3f}, year within one {close.mean():.1%}"
    )


def microseconds_a_pixel(fit, index):
    fit(index[:10])
    times = []
    for _ in range(3):
        start = time.process_time()
        fit(index)
        times.append(time.process_time() - start)
    return min(times) / len(index) * 1e6


def write_stack(path, side):
    block = np.nan_to_num(simulated(256 * 256, 0.3), nan=GAP).T.reshape(-1, 256, 256)
    place = {"crs": "EPSG:25832", "transform": rasterio.Affine(30, 0, 6e5, 0, -30, 67e5)}
    layout = {"width": side, "height": side, "count": len(YEARS), "dtype": "int16", "tiled": True}
    with rasterio.open(path, "w", driver="GTiff", **layout, **place) as raster:
        for _, window in raster.block_windows():
            raster.write(block.astype(np.int16), window=window)


def command_cost(side):
    """Peak megabytes and processor seconds of the command on a square stack."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as log:
        write_stack(Path(folder) / "nbr.tif", side)
        command = [sys.executable, "-m", "geocarbon", "disturbance", "nbr.tif", "-o", "out.tif"]
        options = ["--first-year", str(YEARS[0]), "--workers", "2"]
        process = psutil.Popen(command + options, cwd=folder, stdout=log, stderr=log)
        peak = seconds = 0.0
        while process.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                peak = max(peak, process.memory_info().rss / 2**20)
                seconds = sum(process.cpu_times()[:2])
            time.sleep(0.05)
        if process.returncode:
            log.seek(0)
            sys.exit(log.read().decode())
    return peak, seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cdts", type=Path, required=True, help="the folder that holds cdts")
    theirs = load_cdts(parser.parse_args().cdts)
    series = {"simulated cuts": simulated(PIXELS, 1), "simulated, uncut": simulated(PIXELS, 0)}
    if REFERENCE.is_dir():
        agreement("geocarbon", ours)
        agreement("cdts", theirs)
        series["Oregon"] = np.resize(oregon(), (PIXELS, len(YEARS)))
    for name, index in series.items():
        own, other = (microseconds_a_pixel(fit, index) for fit in (ours, theirs))
        print(f"{name}: {own:.1f} us a pixel, cdts {other:.1f}: {other / own:.1f} times as fast")
    (small, _), (large, seconds) = command_cost(1024), command_cost(2048)
    print(
        f"The command on 4 times the pixels: {large / small:.2f} times the memory ({small:.0f} to "
        f"{large:.0f} MB); {2048**2 / 1e6:.1f} million pixels in {seconds:.0f} processor seconds"
    )


if __name__ == "__main__":
    main()
