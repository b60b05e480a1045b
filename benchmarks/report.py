"""What the output folder costs for few and for many stands, and how quick the report is to use.

    python benchmarks/report.py [STANDS ...]

The results are invented: 16 years, and outlines with a vertex every 12 m. No maps are written;
benchmarks/maps.py times those. The page is timed in Chromium, if that is installed.
"""

import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from geocarbon.io.tables import write_table
from geocarbon.io.vectors import write_vector
from geocarbon.outputs.qgis_project import write_project
from geocarbon.outputs.report import write_report
from geocarbon.outputs.stand_view import StandView
from geocarbon.outputs.workbook import WorkbookContents, write_workbook

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from support.chromium_driver import Browser
from support.invented_results import invented_results

SIZES = (3_324, 33_240, 200_000)
NEXT_FRAME = "new Promise(done => requestAnimationFrame(() => setTimeout(done)))"


def seconds(work: Callable[[], object], clock: Callable[[], float] = time.process_time) -> float:
    start = clock()
    work()
    return clock() - start


def writing(stands: int, folder: Path) -> dict[str, float]:
    results = invented_results(stands)
    view = StandView(results)
    writers = {
        "stands.gpkg": lambda path: write_vector(results.stands, path, layer="stands"),
        "stands.csv": lambda path: write_table(results.stands, path),
        "stand_years.csv": lambda path: write_table(results.stand_years, path),
        "stands.xlsx": lambda path: write_workbook(WorkbookContents.of(view), path),
        "project.qgz": lambda path: write_project(view, [], path),
        "report.html": lambda path: write_report(view, path),
    }
    times = {
        f"{name} (CPU s)": seconds(lambda write=write, name=name: write(folder / name))
        for name, write in writers.items()
    }
    return times | {"report size (MB)": (folder / "report.html").stat().st_size / 1e6}


def reading(chromium: str, folder: Path) -> dict[str, float]:
    with Browser(chromium, folder / "profile") as page:

        def shown(act: Callable[[], object]) -> float:
            return seconds(lambda: (act(), page.run(NEXT_FRAME)), time.monotonic)

        times = {"open (s)": shown(lambda: page.open(folder / "report.html"))}
        if page.texts("#stand-table th"):
            times["sort (s)"] = shown(lambda: page.click("#stand-table th button"))
        return times


def main(sizes: list[int]) -> None:
    chromium, columns = shutil.which("chromium"), []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        writing(10, Path(scratch))  # loads the libraries
        for stands in sizes:
            column = writing(stands, Path(scratch))
            columns.append(column | (reading(chromium, Path(scratch)) if chromium else {}))
    print(f"{'stands':26}", *(f"{stands:>9,}" for stands in sizes))
    for name in columns[0]:
        print(f"{name:26}", *(f"{one[name]:9.2f}" if name in one else " " * 9 for one in columns))


if __name__ == "__main__":
    main([int(word) for word in sys.argv[1:]] or list(SIZES))
