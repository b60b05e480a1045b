"""The ground and the stand boundaries of a simulated forest, in metres from its corner."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import shapely
from scipy.spatial import KDTree

from geocarbon.grid import Array, Floats, Ints

_PATCH_M = 18.0


@dataclass(frozen=True)
class Waves:
    """A smooth random surface with mean 0 and standard deviation 1."""

    wave_x: Floats
    wave_y: Floats
    phase: Floats

    @classmethod
    def random(cls, rng: np.random.Generator, shortest_m: float, longest_m: float) -> Waves:
        number = 2 * np.pi / np.geomspace(shortest_m, longest_m, 8)
        direction, phase = rng.uniform(0, 2 * np.pi, (2, len(number)))
        return cls(number * np.cos(direction), number * np.sin(direction), phase)

    def __call__(self, x: Floats, y: Floats) -> Floats:
        waves = zip(self.wave_x, self.wave_y, self.phase, strict=True)
        total = sum(np.sin(along_x * x + along_y * y + phase) for along_x, along_y, phase in waves)
        return np.asarray(total) * np.sqrt(2 / len(self.phase))


@dataclass(frozen=True)
class Landscape:
    """A hilly square, divided into small patches that each belong to a stand."""

    side_m: float
    hills: Waves
    knolls: Waves
    patches: KDTree
    patch_stand: Ints

    @classmethod
    def random(cls, rng: np.random.Generator, side_m: float, stand_ha: float) -> Landscape:
        patches = rng.uniform(0, side_m, (round((side_m / _PATCH_M) ** 2), 2))
        centres = rng.uniform(0, side_m, (max(round(side_m**2 / 1e4 / stand_ha), 4), 2))
        nearest = KDTree(centres).query(patches)[1]
        # One step of Lloyd's relaxation leaves stands of varied size, but no slivers.
        centres = np.array([patches[nearest == k].mean(axis=0) for k in np.unique(nearest)])
        centres = centres[np.lexsort((centres[:, 0], -(centres[:, 1] // 100)))]
        stand = np.unique(KDTree(centres).query(patches)[1], return_inverse=True)[1]
        hills, knolls = Waves.random(rng, 300, 1200), Waves.random(rng, 40, 150)
        return cls(side_m, hills, knolls, KDTree(patches), stand)

    @property
    def stands(self) -> int:
        return int(self.patch_stand.max()) + 1

    def elevation(self, x: Floats, y: Floats) -> Floats:
        return 320 + 12 * self.hills(x, y) + 0.8 * self.knolls(x, y)

    def stand_at(self, x: Floats, y: Floats) -> Ints:
        return self.patch_stand[self.patches.query(np.column_stack([x, y]))[1]]

    def polygons(self) -> Array:
        """Each stand's outline. Together they fill the square without gaps or overlaps."""
        square = shapely.box(0, 0, self.side_m, self.side_m)
        diagram = shapely.voronoi_polygons(
            shapely.multipoints(self.patches.data), extend_to=square, ordered=True
        )
        patches = shapely.get_parts(diagram)
        merged = [
            shapely.coverage_union_all(patches[self.patch_stand == stand])
            for stand in range(self.stands)
        ]
        return shapely.intersection(merged, square)
