"""The whole run on large simulated regions: its CPU time, its memory, and two workers against one.

    python benchmarks/county.py [cpu] [workers] [memory] [largest] [again] [--side N] [--largest N]

cpu      CPU time of `run`, with 1,000 draws and the default outputs, over that of `metrics`
workers  wall time of two workers over that of one, and what two separate runs at once achieve
memory   peak memory and CPU time a km2 on four times the area
largest  the same on the largest region; it is run only when named
again    a second run with nothing changed, and one with one stand's age changed

A region is the sample laid N by N times: 12 is 52 km2, 24 is 207 km2, 36 is 467 km2 and 75 is
2,025 km2. Its scans are thin, so that the cells carry the cost and not the decoding. Every figure
is of a whole process, with the compiled code cached and the output folder empty. The regions are
built once in the work folder, by a script in the reference folder beside the checkout.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import mean, median

import geopandas as gpd
from scans import REFERENCE, compile_package, cost_of

import geocarbon

SAMPLE = Path(__file__).resolve().parents[1] / "sample_tiles"
GEOCARBON = [sys.executable, "-m", "geocarbon"]
SAMPLE_KM2 = 0.36


class County:
    def __init__(self, options):
        self.options, self.work, self.side = options, options.work, options.side
        self.out = self.work / "out"
        compile_package()
        # This also compiles the kernels.
        cost_of([*GEOCARBON, "run", SAMPLE, "-o", self.work / "sample", "--workers", "1"])

    def region(self, side):
        folder, models = self.work / f"region_{side}", self.work / "sample" / "models.json"
        if not (folder / "project.toml").exists():
            shutil.rmtree(folder, ignore_errors=True)
            script = self.options.reference / "make_region.py"
            subprocess.run([sys.executable, script, SAMPLE, models, folder, str(side)], check=True)
        shutil.copy(models, folder)
        return folder

    def fresh(self, *arguments, workers=1):
        shutil.rmtree(self.out, ignore_errors=True)
        return cost_of([*GEOCARBON, *arguments, "--workers", str(workers)])

    def run(self, side, workers):
        cost = self.fresh("run", self.region(side), "-o", self.out, workers=workers)
        kept, whole = _gigabytes(self.out / ".cache"), _gigabytes(self.out)
        print(
            f"run on {SAMPLE_KM2 * side**2:,.0f} km2, {workers} worker(s): {cost}; "
            f"{whole - kept:.2f} GB of results and {kept:.2f} GB of kept work",
            flush=True,
        )
        return cost

    def cpu(self):
        def metrics(survey):
            return self.fresh("metrics", survey, "-o", self.out / "m.tif").cpu_s

        first, second = sorted(self.region(self.side).glob("als_*"))
        runs, scans = [], []
        for _ in range(self.options.repeats):
            before = metrics(first)
            runs.append(self.run(self.side, 1).cpu_s)
            scans.append(before + metrics(second))
            print(f"metrics of both surveys: {scans[-1]:.1f} s CPU")
        _show_ratios("CPU time of run / metrics (target 3)", runs, scans)

    def workers(self):
        one, two, halved = [], [], []
        for _ in range(self.options.repeats):
            two.append(self.run(self.side, 2).wall_s)
            one.append(self.run(self.side, 1).wall_s)
            halved.append(self.two_at_once_s() / 2)
        _show_ratios("wall time of two workers / one (target 0.6)", two, one)
        _show_ratios("the least that this machine allows", halved, one)

    def two_at_once_s(self):
        """The mean wall time of two runs on one worker each, which share only the machine."""
        shutil.rmtree(self.out, ignore_errors=True)
        run = [*GEOCARBON, "run", self.region(self.side), "--workers", "1", "-o"]
        with ThreadPoolExecutor(2) as threads:
            costs = threads.map(cost_of, [[*run, self.out / name] for name in "ab"])
        return mean(cost.wall_s for cost in costs)

    def memory(self):
        small, large = self.run(self.side, 1), self.run(2 * self.side, 1)
        _show("peak memory on four times the area", large.peak_gb / small.peak_gb, 1.3)
        _show("CPU time a km2 on four times the area", large.cpu_s / small.cpu_s / 4, 1)

    def largest(self):
        side, workers = self.options.largest, self.options.largest_workers
        small, large = self.run(self.side, 1), self.run(side, workers)
        _show("peak memory in GB on the largest region", large.peak_gb, 1.5)
        found = geocarbon.check_project(self.region(side), workers=workers, out=self.out)
        print(*(text for text in found["text"] if text.startswith("Expected")))
        areas = (side / self.side) ** 2
        _show("CPU time a km2 on the largest region", large.cpu_s / small.cpu_s / areas, 1)

    def again(self):
        region = self.work / "changed"
        shutil.rmtree(region, ignore_errors=True)
        shutil.copytree(self.region(self.side), region)
        arguments = ["run", region, "-o", self.out]
        first = self.fresh(*arguments)
        same = cost_of([*GEOCARBON, *arguments, "--workers", "1"])
        stands = gpd.read_file(region / "stands.gpkg")
        stands.loc[0, "age"] += 10
        stands.to_file(region / "stands.gpkg")
        changed = cost_of([*GEOCARBON, *arguments, "--workers", "1"])
        print(f"CPU time with nothing changed / first run: {same.cpu_s / first.cpu_s:.2f}")
        print(f"CPU time with one stand changed / first run: {changed.cpu_s / first.cpu_s:.2f}")


def _show(label, value, target):
    print(f"{label}: {value:.2f} (target {target:g})", flush=True)


def _show_ratios(label, times, yardsticks):
    """A shared machine changes its speed, so each ratio is of runs that follow each other."""
    ratios = sorted(time / yardstick for time, yardstick in zip(times, yardsticks, strict=True))
    print(
        f"{label}: median {median(ratios):.2f}, from {ratios[0]:.2f} to {ratios[-1]:.2f}; "
        f"{min(times) / min(yardsticks):.2f} for the fastest run of each",
        flush=True,
    )


def _gigabytes(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e9


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", default=["cpu", "workers", "memory", "again"])
    parser.add_argument("--side", type=int, default=12, help="N of the region, a multiple of 3")
    parser.add_argument("--largest", type=int, default=75, help="N of the largest region")
    parser.add_argument("--largest-workers", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=5, help="of cpu and workers")
    parser.add_argument("--work", type=Path, default=Path(tempfile.gettempdir()) / "county")
    parser.add_argument("--reference", type=Path, default=REFERENCE)
    chosen = parser.parse_args()
    county = County(chosen)
    for case in chosen.cases:
        getattr(county, case)()
