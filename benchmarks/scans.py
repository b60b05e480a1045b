"""The `metrics` command beside the decoding floor and lasR, and how it scales.

    python benchmarks/scans.py [speed] [workers] [campaign] [file] [apart] [start] [options]

speed     CPU time with one worker, over that of decoding alone and of lasR (--no-peer omits it)
workers   wall time of two workers over that of one
campaign  time per point and peak memory with ten times the tiles
file      peak memory on a single file of 100 million points
apart     CPU time for two tiles 300 km apart in x and in y, over that for two side by side
start     CPU time for one tiny tile, which is nearly all start-up

The options are --work FOLDER, --repeats N and --no-peer.

Every figure is of a whole process, with the compiled code cached and the cache of results empty;
of several runs, taken in turn, the best counts. The campaigns are built once in the work folder,
from the reference folder beside the checkout. All take about ten minutes and 4 GB of disk.
"""

import argparse
import compileall
import os
import shutil
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import laspy
import numpy as np

REFERENCE = Path(__file__).resolve().parents[2] / "shared" / "bench"
SAMPLE_TILE = Path(__file__).resolve().parents[1] / "sample_tiles/als_2001/540000_6672000.laz"
# A tile of the boreal campaign, in metres; an even number of them keeps the mosaic seamless.
BOREAL_TILE = (1500, 1000)
# Between a command and this process, so that the peak memory is the command's own.
METER = """
import os, subprocess, sys
quiet = subprocess.DEVNULL
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=quiet, stderr=quiet).pid, 0)
print(status, usage.ru_utime + usage.ru_stime, usage.ru_maxrss)
"""


class Cost(NamedTuple):
    cpu_s: float
    wall_s: float
    peak_gb: float

    def __str__(self):
        return f"{self.cpu_s:.1f} s CPU, {self.wall_s:.1f} s wall, {self.peak_gb:.2f} GB"


def compile_package():
    """Store geocarbon's byte code, as installing it does, even where Python is told not to."""
    compileall.compile_dir(find_spec("geocarbon").submodule_search_locations[0], quiet=1)


def cost_of(command):
    start = time.perf_counter()
    status, cpu_s, peak = subprocess.check_output([sys.executable, "-c", METER, *command]).split()
    if int(status):
        sys.exit(f"This failed: {' '.join(map(str, command))}")
    unit = 1 if sys.platform == "darwin" else 1024
    return Cost(float(cpu_s), time.perf_counter() - start, int(peak) * unit / 1e9)


def moved(tile, east, north):
    """A tile's bytes, moved by the offset and bounds in its header."""
    data = bytearray(tile.read_bytes())
    np.frombuffer(data, "<f8", 7, 155)[:] += (east, north, 0, east, east, north, north)
    return data


class Bench:
    def __init__(self, work, repeats, with_peer):
        self.work, self.repeats, self.with_peer = work, repeats, with_peer
        self.out = work / "out"
        compile_package()

    def best(self, *commands, repeats=None):
        costs = [[] for _ in commands]
        for _ in range(repeats or self.repeats):
            for runs, command in zip(costs, commands, strict=True):
                shutil.rmtree(self.out, ignore_errors=True)
                runs.append(cost_of(command))
        return [Cost(*map(min, zip(*runs, strict=True))) for runs in costs]

    def ours(self, tiles, workers=1):
        options = ["-o", self.out / "metrics.tif", "--workers", str(workers)]
        return [sys.executable, "-m", "geocarbon", "metrics", tiles, *options]

    def built(self, name, build):
        folder = self.work / name
        if not folder.exists():
            unfinished = Path(tempfile.mkdtemp(dir=self.work))
            build(unfinished)
            unfinished.rename(folder)
        return folder

    def tiles(self, name):
        script = [sys.executable, REFERENCE / "make_campaign.py", name]
        return self.built(name, lambda folder: subprocess.run([*script, folder], check=True))

    def speed(self):
        for name in ("boreal", "dense"):
            tiles = self.tiles(name)
            decoding = [sys.executable, REFERENCE / "decode_floor.py", tiles]
            ours, floor = self.best(self.ours(tiles), decoding)
            print(f"{name}: geocarbon {ours}; floor {floor}")
            print(f"{name}: {ours.cpu_s / floor.cpu_s:.2f} times the floor")
            if self.with_peer:
                lasr = [REFERENCE / "with_pylasr", REFERENCE / "lasr_peer.py", tiles, self.out]
                (peer,) = self.best(lasr, repeats=1)
                print(
                    f"{name}: lasR {peer}; geocarbon is {peer.cpu_s / ours.cpu_s:.1f} times as fast"
                )

    def workers(self):
        for name in ("boreal", "dense"):
            one, two = self.best(self.ours(self.tiles(name)), self.ours(self.tiles(name), 2))
            print(f"{name}: one worker {one}; two {two}")
            print(f"{name}: two workers take {two.wall_s / one.wall_s:.2f} of the wall time")

    def campaign(self):
        tenfold = self.built("boreal_x10", self.repeat_ten_times)
        small, large = self.best(self.ours(self.tiles("boreal")), self.ours(tenfold), repeats=1)
        print(f"4 tiles: {small}; 40 tiles: {large}")
        print(
            f"ten times the tiles: {large.cpu_s / 10 / small.cpu_s:.2f} of the time per point, "
            f"{large.peak_gb / small.peak_gb:.2f} of the memory"
        )

    def repeat_ten_times(self, folder):
        """Five by two copies."""
        for tile in sorted(self.tiles("boreal").iterdir()):
            for column, row in np.ndindex(5, 2):
                east, north = 2 * column * BOREAL_TILE[0], 2 * row * BOREAL_TILE[1]
                (folder / f"{column}_{row}_{tile.name}").write_bytes(moved(tile, east, north))

    def apart(self):
        def pair(east, north):
            def build(folder):
                (folder / "a.laz").write_bytes(SAMPLE_TILE.read_bytes())
                (folder / "b.laz").write_bytes(moved(SAMPLE_TILE, east, north))

            return self.ours(self.built(f"pair_{east}", build))

        near, far = self.best(pair(300, 0), pair(300_000, 300_000))
        print(f"side by side: {near}; far apart: {far}")
        print(f"far apart: {far.cpu_s / near.cpu_s:.2f} of the time")

    def start(self):
        (cost,) = self.best(self.ours(SAMPLE_TILE))
        print(f"one tile of 9 ha: {cost}")

    def file(self):
        (cost,) = self.best(self.ours(self.built("one_file", self.merge)), repeats=1)
        print(f"one file of 100 million points: {cost}")

    def merge(self, folder):
        tiles = sorted(self.built("boreal_x10", self.repeat_ten_times).iterdir())[:19]
        with laspy.open(tiles[0]) as first:
            header = first.header
        with laspy.open(folder / "all.laz", "w", header=header) as writer:
            for tile in tiles:
                points = laspy.read(tile).points
                points.change_scaling(offsets=header.offsets)
                writer.write_points(points)


def main():
    parts = ["speed", "workers", "campaign", "file", "apart", "start"]
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("parts", nargs="*", default=parts)
    parser.add_argument(
        "--work", type=Path, default=Path(tempfile.gettempdir()) / "geocarbon-bench"
    )
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--no-peer", action="store_true")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(parts):
        parser.error(f"unknown: {', '.join(unknown)}")
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    sys.stdout.reconfigure(line_buffering=True)
    given.work.mkdir(parents=True, exist_ok=True)
    bench = Bench(given.work, given.repeats, not given.no_peer)
    # One tile of each point format compiles the kernels, if that is still to do.
    for tile in (SAMPLE_TILE, REFERENCE / "dense_source.laz"):
        bench.best(bench.ours(tile), repeats=1)
    for part in given.parts:
        getattr(bench, part)()


if __name__ == "__main__":
    main()
