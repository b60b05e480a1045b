"""The arrays that the compiled chain takes. Drawn values are held as (block, ..., lane)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from geocarbon.carbon.draws import Draws
from geocarbon.carbon.lanes import LANES
from geocarbon.grid import Array, Bools, Floats, Ints
from geocarbon.inventory import ModelSet
from geocarbon.species.allometry import COEFFICIENTS
from geocarbon.species.catalogue import COMPONENTS, Species


class CellArrays(NamedTuple):
    """Some cells of one climate zone, those that share soil tables together; see `Sites`."""

    design: Floats  # (cell, survey, model, coefficient)
    canopy: Floats  # (cell, survey, model): the factor that takes a value to zero with the canopy
    given: Floats  # (cell, survey, model, variant): predictions to use instead; empty for none
    stratum: Ints
    species: Ints
    age: Ints  # (cell, period), as are the next five
    event_step: Ints
    mapped: Bools
    natural: Bools
    disturbed: Bools
    pace: Floats
    soil_class: Ints
    curve: Ints  # its row in the next three, which run over ages from 0
    height: Floats
    half_year_height: Floats  # half a year later: above it, an age rounds up
    ln_increment: Floats  # the logarithm of `Growth.increment_factor`


class TreeArrays(NamedTuple):
    """The drawn models, and each species' fixed figures; see `Allometry` and `Growth`."""

    coefficients: Floats  # (block, stratum, model, coefficient, lane)
    widths: Ints  # (stratum, model): how many coefficients it has
    logs: Bools  # (stratum, model): whether it predicts a logarithm
    allometry: Floats  # (block, species, term, coefficient, lane)
    mass_factor: Floats  # (block, species, lane): the equations' error in all living biomass
    terms: Ints
    powers: Bools  # (species): whether any of its equations has a power of the diameter
    k: Floats
    threshold_cm: Floats
    mix_first: Ints  # with the next two, a sparse matrix of (species and component) x term
    mix_term: Ints
    mix: Floats
    smallest_cm: Floats
    carbon_fraction: Floats
    exponents: Floats


class SoilArrays(NamedTuple):
    """The drawn soil of one climate zone; see `Responses` and `SpinUps`.

    It is read in two parts at the end of each period: `reading` runs over both.
    """

    inputs: Floats  # (species, natural, knot, state, diameter, AWEN, component)
    left: (
        Floats  # (block, first row of the period + event step, knot, diameter, reading, AWEN, lane)
    )
    loss: Floats  # (block, diameter, reading, AWENH, lane): the change of a unit of old soil
    carry: Floats  # (block, diameter, AWENH, AWENH, lane)
    gain: Floats  # (block, diameter, AWENH, AWEN, lane)
    start: (
        Floats  # (block, spin-up and then the chosen one's deadwood, class, diameter, AWENH, lane)
    )
    mortality: Floats  # (block, spin-up, class, lane)
    rises: Floats  # (spin-up, class, age), without blocks and lanes
    ground: Floats  # (block, period, amount, lane): what ground vegetation adds
    thinning: Floats  # (spin-up), without blocks and lanes

    @classmethod
    def none(cls) -> "SoilArrays":
        """For work that needs no soil."""
        return cls(*(np.zeros((1,) * axes) for axes in (7, 7, 5, 5, 5, 6, 4, 3, 4, 1)))


class KernelPlan(NamedTuple):
    """What the kernel is to do; see `HarvestRules`."""

    lengths: Ints  # of the periods, in years
    has_soil: bool
    class_values: bool  # stop at what the baselines need
    decide: bool  # judge in each draw anew whether a cell was disturbed
    min_loss: float
    trust_map: bool
    deaths_from_stems: bool
    fastest_growth: float
    spin_up: int


class Members(NamedTuple):
    """Each cell's units and its share of each, as a compressed sparse row matrix."""

    first: Ints
    unit: Ints
    share: Floats


class UnitSums(NamedTuple):
    """(unit, amount, block, lane), in one of two precisions. The other array is empty.

    Single precision is faster, and enough for the few cells of a stand.
    """

    single: Floats
    double: Floats

    @classmethod
    def holding(cls, sums: Floats) -> "UnitSums":
        kinds = np.float32, np.float64
        return cls(*(sums if sums.dtype == kind else np.zeros((0,) * 4, kind) for kind in kinds))


class Scratch(NamedTuple):
    """Scratch space, lanes last."""

    knots: Floats  # (knot, component): dry Mg/ha
    given: Floats  # (model): the cell's variants at one survey
    stands: Floats  # (survey, field of `DrawnStand`)
    terms: Floats  # (term): the kg of each of the mean tree's equations
    kept: Floats  # (age, diameter, reading, AWENH): `loss` of a state from that many years earlier
    added: Floats  # (age, diameter, reading, AWEN): the same for a year's litter
    new: Floats  # (period and whether cut, survey after the first, fate, knot, component)
    old: Floats  # (age, survey after the first, row, component and then a constant)
    filled_new: Ints  # without lanes: what each first row of `new` holds
    filled_old: Ints  # (spin-up, age), without lanes: the class that `old` holds
    amounts: Floats


class CellOutputs(NamedTuple):
    """What is wanted of each cell by itself. The results are rows of a sparse matrix."""

    first: Ints
    amount: Ints
    weight: Floats
    centre: Floats  # (cell, amount) in the first draw, of those that are summed
    moments: Floats  # (cell, result, 2): the sums of deviations from that, and of their squares
    variants: Floats  # (cell, variant, amount); empty if none are given


def aligned(shape: tuple[int, ...], dtype: type = np.float32) -> Array:
    """Zeros that start on a cache line, where vector instructions are fastest."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    room = np.zeros(size + 64, np.uint8)
    start = -room.ctypes.data % 64
    return room[start : start + size].view(dtype).reshape(shape)


def single(arrays: Any) -> Any:
    """One of the tuples above, ready for the kernel: single precision, contiguous and writable.

    Numba would compile again for an array that came read-only over a network.
    """
    ready = (np.require(a, np.float32 if a.dtype.kind == "f" else None, ["C", "W"]) for a in arrays)
    return type(arrays)(*ready)


def in_blocks(values: Floats, draw_axis: int = 0) -> Floats:
    """(block, other axes..., lane). The last block is filled up with the first draw."""
    values = np.moveaxis(values, draw_axis, 0)
    filled = np.concatenate([values, np.repeat(values[:1], -len(values) % LANES, axis=0)])
    by_block = np.moveaxis(filled.reshape(-1, LANES, *values.shape[1:]), 1, -1)
    blocks = aligned(by_block.shape)
    blocks[:] = by_block
    return blocks


def trees_of(models: ModelSet, species: Sequence[Species], draws: Draws) -> TreeArrays:
    shape = draws.allometry.shape[1:3]
    k, threshold, mix = np.zeros(shape), np.zeros(shape), np.zeros((*shape, len(COMPONENTS)))
    for row, equations in enumerate(one.allometry for one in species):
        own = row, slice(len(equations.k))
        k[own], threshold[own], mix[own] = equations.k, equations.threshold_cm, equations.mix
    by_component = sparse.csr_array(mix.swapaxes(1, 2).reshape(-1, shape[1]))
    return TreeArrays(
        in_blocks(draws.coefficients),
        np.array([[len(one.coefficients) for one in part] for part in models.models], np.int64),
        np.array([[one.log for one in part] for part in models.models], bool),
        in_blocks(draws.allometry),
        in_blocks(draws.mass_factor),
        np.array([len(one.allometry.k) for one in species], np.int64),
        np.asarray(draws.allometry[..., COEFFICIENTS.index("b_lnd")].any(axis=(0, 2))),
        k,
        threshold,
        by_component.indptr.astype(np.int64),
        by_component.indices.astype(np.int64),
        by_component.data,
        np.array([one.allometry.smallest_cm for one in species], float),
        np.array([one.carbon_fraction for one in species], float),
        np.array(
            [
                one.growth.increment_exponents if one.has_dead_pools else (0, 0, 0)
                for one in species
            ],
            float,
        ),
    )
