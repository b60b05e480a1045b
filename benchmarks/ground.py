"""How near the ground filter comes to the suppliers' terrain, and what it costs beside decoding.

    python benchmarks/ground.py [REFERENCE_FOLDER]

The error is that of a 1 m terrain raster, triangulated from our ground points, against the one
from classes 2 and 9. As in lidR, cells outside the hull take the three nearest ground points.
"""

import sys
import time
from pathlib import Path

import numpy as np
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import ConvexHull, Delaunay, KDTree

from geocarbon.io.clouds import read_chunks, read_header
from geocarbon.lidar.classify import classify_ground

LIDR_BEST_RMSE_M = 0.228
SCANS = {
    "Topography": "lidr/Topography.laz",
    "Nome": "data/norway_tiles/Nome_Cappelen1.laz",
    "Verdal": "data/norway_tiles/Nsb_Verdal.laz",
    "Selbu": "data/norway_tiles/Selb_kl.laz",
    "Steinkjer": "data/norway_tiles/Steinkjer_1BBb.laz",
    "Quatre Montagnes": "data/quatre_montagnes/als_raw/*.laz",
    "Montmorency": "data/montmorency/fm_class.laz",
    "Bratsberg": "data/bratsberg_repeat/2014/*.las",
}


def read(path):
    """All points in metres, noise included, and which of them the supplier calls ground."""
    chunks = list(read_chunks(read_header(path), None))
    points = np.concatenate([chunk.metres() for chunk in chunks], axis=1)
    return points, np.isin(np.concatenate([chunk.classification for chunk in chunks]), (2, 9))


def terrain(xy, z, centres):
    heights = LinearNDInterpolator(xy, z)(centres)
    outside = np.isnan(heights)
    distance, nearest = KDTree(xy).query(centres[outside], 3)
    heights[outside] = np.average(z[nearest], axis=1, weights=1 / np.maximum(distance, 1e-9))
    return heights


def terrain_errors(points, ours, theirs):
    """Our terrain minus theirs, in every square metre of the scan."""
    xy = points[:2].T - np.floor(points[:2].min(axis=1))
    centres = np.indices(np.ceil(xy.max(axis=0)).astype(int)).reshape(2, -1).T + 0.5
    centres = centres[Delaunay(xy[ConvexHull(xy).vertices]).find_simplex(centres) >= 0]
    own, other = (terrain(xy[ground], points[2, ground], centres) for ground in (ours, theirs))
    return own - other


def measure(paths):
    errors, decoding_s, classifying_s = [], 0.0, 0.0
    for path in paths:
        start = time.process_time()
        points, theirs = read(path)
        decoded = time.process_time()
        ours = classify_ground(*points)
        decoding_s += decoded - start
        classifying_s += time.process_time() - decoded
        errors.append(terrain_errors(points, ours, theirs))
    return errors, classifying_s / decoding_s


def rmse(errors):
    return np.sqrt(np.mean(errors**2))


def main(folder):
    classify_ground(*np.zeros((3, 1)))  # Loads the compiled code.
    print(f"{'scan':18}{'RMSE m':>8}{'bias m':>8}{'worst file':>12}{'CPU / reading':>15}")
    for name, pattern in SCANS.items():
        errors, cost = measure(sorted(folder.glob(pattern)))
        pooled, worst = np.concatenate(errors), max(map(rmse, errors))
        print(f"{name:18}{rmse(pooled):8.3f}{pooled.mean():8.3f}{worst:12.3f}{cost:15.2f}")
        if name == "Topography":
            print(
                f"  {rmse(pooled) / LIDR_BEST_RMSE_M:.2f} of lidR's best, on {len(pooled):,} cells"
            )


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parents[2] / "shared")
