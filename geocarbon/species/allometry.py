"""Dry mass of a tree's eight components from its diameter and height, in one layout.

1. A part that holds several components is divided as in a reference tree.
2. A missing part of stem or crown has the same ratio to the known ones as in that tree.
3. Missing roots are a root-to-shoot ratio times the mass above ground; they include the stump.
4. Of undivided roots, a fixed share is fine roots.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import log
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from geocarbon.errors import InputError
from geocarbon.grid import Bools, Floats
from geocarbon.species.sources import published

# `branches` are the living ones, without their foliage.
COMPONENTS = (
    "stem_wood",
    "stem_bark",
    "branches",
    "dead_branches",
    "foliage",
    "stump",
    "coarse_roots",
    "fine_roots",
)
MARKLUND_CODES = ("SW", "SB", "BR", "DB", "FL", "SU", "RC", "RF")
STEM_WOOD = COMPONENTS.index("stem_wood")
BELOW_GROUND = np.array([name.endswith("_roots") for name in COMPONENTS])

# What published equations and users' tables call a part, and the components that it holds.
PARTS: dict[str, tuple[str, ...]] = {
    **{name: (name,) for name in COMPONENTS},
    "wood": ("stem_wood",),
    "bark": ("stem_bark",),
    "shoots": ("branches",),
    "twigs": ("branches",),
    "needles": ("foliage",),
    "leaves": ("foliage",),
    "stem": ("stem_wood", "stem_bark"),
    "crown": ("branches", "foliage"),
    "roots": ("coarse_roots", "fine_roots"),
    "aboveground": COMPONENTS[:5],
    "total_aboveground": COMPONENTS[:5],
}


# The columns of `Allometry.parameters`.
COEFFICIENTS = ("b0", "b_d", "b_lnd", "b_h", "b_lnh")


@dataclass(frozen=True, eq=False)
class Allometry:
    """Equations ("terms"), and the constant matrix that turns them into the eight components.

    With d in cm and h in m, each term is, in kg,

        exp(b0 + b_d d / (d + k) + b_lnd ln(d - threshold) + b_h h + b_lnh ln h),

    or 0 where d does not exceed the threshold. The masses are `terms @ mix`, and never negative.
    """

    name: str
    labels: tuple[str, ...]  # one for each term
    parameters: Floats  # terms x COEFFICIENTS
    k: Floats
    threshold_cm: Floats
    mix: Floats  # terms x components
    smallest_cm: float = 0.0  # a thinner tree is one of this diameter, scaled by basal area
    dbh_range_cm: tuple[float, float] | None = None  # of the trees it was fitted to, if known
    covariance: Floats | None = None  # of `parameters.ravel()`
    completion: tuple[str, ...] = ()  # in words, what `mix` adds to the published equations
    wood_density: float | None = None  # dry t/m3, if the masses are proportional to a power of it
    density_power: float = 0.0

    def with_density(self, wood_density: float) -> "Allometry":
        """The same equations for a tree whose wood has another density, in dry t/m3."""
        parameters = self.parameters.copy()
        parameters[:, 0] += np.log(self.density_factor(wood_density))
        return replace(self, parameters=parameters, wood_density=wood_density)

    def density_factor(self, wood_density: ArrayLike) -> Floats:
        """What the masses are multiplied by at that wood density; 1 where it is blank."""
        ratio = np.asarray(wood_density, float) / (self.wood_density or np.nan)
        return np.where(np.isnan(ratio), 1.0, ratio) ** self.density_power

    def masses(self, d_cm: ArrayLike, h_m: ArrayLike, parameters: Floats | None = None) -> Floats:
        """Dry kg of each component, on a new last axis."""
        d_cm = np.asarray(d_cm, float)
        terms = self.terms(np.maximum(d_cm, self.smallest_cm), h_m, parameters)
        masses = np.maximum(terms @ self.mix, 0.0)
        if self.smallest_cm:
            masses *= np.minimum(d_cm / self.smallest_cm, 1.0)[..., None] ** 2
        return masses

    def terms(self, d_cm: ArrayLike, h_m: ArrayLike, parameters: Floats | None = None) -> Floats:
        """Each equation's own value in kg, on a new last axis."""
        b0, b_d, b_lnd, b_h, b_lnh = (self.parameters if parameters is None else parameters).T
        d, h = np.asarray(d_cm, float)[..., None], np.asarray(h_m, float)[..., None]
        ln_kg = b0 + b_d * (d / (d + self.k)) + b_h * h + b_lnh * np.log(h)
        too_thin = d <= self.threshold_cm
        if b_lnd.any():
            ln_kg = ln_kg + b_lnd * np.log(np.where(too_thin, 1.0, d - self.threshold_cm))
        return np.where(too_thin, 0.0, np.exp(ln_kg))

    def log_sd(self, d_cm: float, h_m: float) -> Floats:
        """The standard deviation of each term's logarithm for one tree, from the covariance."""
        if self.covariance is None:
            return np.zeros(len(self.labels))
        terms, size = self.parameters.shape
        blocks = self.covariance.reshape(terms, size, terms, size)
        design = self.design(np.array([d_cm]), np.array([h_m]))[0]
        return np.sqrt(np.maximum(np.einsum("ji,jijk,jk->j", design, blocks, design), 0.0))

    def design(self, d_cm: Floats, h_m: Floats) -> Floats:
        """What each coefficient multiplies: trees x terms x COEFFICIENTS."""
        d, h = d_cm[:, None], h_m[:, None]
        columns = (1.0, d / (d + self.k), np.log(d - self.threshold_cm), h, np.log(h))
        return np.stack(np.broadcast_arrays(*columns), axis=-1)


def marklund(name: str) -> Allometry:
    """The equations of an entry of `data/marklund.toml`, such as "marklund-spruce"."""
    entry = published("marklund")[name]
    equations = entry["equations"]
    labels = tuple(equations)
    mix = np.array([[float(label == code) for code in MARKLUND_CODES] for label in labels])
    if "FL" in labels:  # the conifers' branch equations include the needles
        mix[labels.index("FL"), MARKLUND_CODES.index("BR")] = -1.0
    for code, ratio in entry.get("ratio_to_stem_wood", {}).items():
        mix[labels.index("SW"), MARKLUND_CODES.index(code)] = ratio
    return Allometry(
        name=name,
        labels=labels,
        parameters=np.array(
            [[row.get(b, 0.0) for b in COEFFICIENTS] for row in equations.values()]
        ),
        k=np.array([float(row["k"]) for row in equations.values()]),
        threshold_cm=np.zeros(len(labels)),
        mix=mix,
        completion=tuple(entry.get("completion", ())),
    )


_STEM_AND_CROWN = np.isin(COMPONENTS, PARTS["aboveground"])


@dataclass(frozen=True)
class PowerTerm:
    """`scale (d - threshold_cm)^d_power h^h_power` kg of a part; a part is the sum of its terms."""

    part: str
    scale: float
    d_power: float = 0.0
    h_power: float = 0.0
    threshold_cm: float = 0.0


def complete(name: str, terms: Sequence[PowerTerm], group: str) -> Allometry:
    """The allometry of `terms`, completed as suits a `group` of `data/completion.toml`."""
    rule = published("completion")["groups"][group]
    reference = _reference_masses(rule["reference"])
    holds = np.array([np.isin(COMPONENTS, PARTS[term.part]) for term in terms])
    known = np.asarray(holds.any(axis=0))
    if not known[COMPONENTS.index("stem_wood")]:
        raise InputError(
            f"{name}: no equation covers the stem wood, so the tree cannot be completed. "
            "Fit one to a column named stem_wood, stem or aboveground."
        )
    mix = holds * reference / (holds @ reference)[:, None]
    mix *= np.sign([term.scale for term in terms])[:, None]
    mix = _with_missing(mix, _STEM_AND_CROWN & known, _STEM_AND_CROWN & ~known, reference)
    if known[BELOW_GROUND].any():
        mix = _with_missing(mix, BELOW_GROUND & known, BELOW_GROUND & ~known, reference)
    else:
        roots = rule["root_to_shoot"] * mix.sum(axis=1)
        mix[:, BELOW_GROUND] = np.outer(roots, reference[BELOW_GROUND])
    return Allometry(
        name=name,
        labels=tuple(term.part for term in terms),
        parameters=np.array([[log(abs(t.scale)), 0.0, t.d_power, 0.0, t.h_power] for t in terms]),
        k=np.ones(len(terms)),
        threshold_cm=np.array([float(term.threshold_cm) for term in terms]),
        mix=mix,
        completion=_in_words(terms, known, rule),
    )


def _reference_masses(name: str) -> Floats:
    """The reference tree in kg, except that its two kinds of root are shares of all roots."""
    rule = published("completion")
    masses = marklund(name).masses(rule["reference_dbh_cm"], rule["reference_height_m"])
    masses[BELOW_GROUND] = 1 - rule["fine_root_share"], rule["fine_root_share"]
    return masses


def _with_missing(mix: Floats, known: Bools, missing: Bools, reference: Floats) -> Floats:
    return mix + np.outer(mix @ known, missing * reference / (known @ reference))


def _in_words(terms: Sequence[PowerTerm], known: Bools, rule: Mapping[str, Any]) -> tuple[str, ...]:
    tree = f"Marklund's {rule['reference'].removeprefix('marklund-')}"
    parts = dict.fromkeys(term.part for term in terms)
    words = [
        f"{part} divided as in {tree}" for part in parts if PARTS[part][1:] and part != "roots"
    ]
    if missing := [
        name for name, gap in zip(COMPONENTS, _STEM_AND_CROWN & ~known, strict=True) if gap
    ]:
        words.append(f"{', '.join(missing)} in the proportion of {tree}")
    if not known[BELOW_GROUND].any():
        words.append(f"roots {rule['root_to_shoot']} times the mass above ground (IPCC 2006)")
    if "roots" in parts or not known[BELOW_GROUND].all():
        share = published("completion")["fine_root_share"]
        words.append(f"fine roots {share * 100:.1f} % of all roots (Li et al. 2003)")
    return tuple(text.replace("_", " ") for text in words)
