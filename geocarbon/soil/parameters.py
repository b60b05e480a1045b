"""Yasso's 35 parameters: the standard vectors, and Yasso15's uncertainty."""

import json
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from geocarbon.grid import Bools, Floats

POOLS = ("A", "W", "E", "N", "H")
LITTER_POOLS = POOLS[:4]
# Published vectors are rounded, so a pool's shares may add up to a shade over one.
SHARE_ROUNDING = 1e-4


@cache
def packaged(name: str) -> Any:
    """One of the soil model's own data files."""
    return json.loads(files("geocarbon.soil").joinpath("data", f"{name}.json").read_bytes())


NAMES = tuple(packaged("parameters")["Yasso15"]["values"])


def standard_parameters(model: str) -> Floats:
    values = packaged("parameters")[model]["values"]
    return np.array([values[name] for name in NAMES], float)


def named(parameters: Floats) -> dict[str, Floats]:
    """The last axis of `parameters` under FMI's names."""
    return dict(zip(NAMES, np.moveaxis(parameters, -1, 0), strict=True))


def flows(parameters: Floats) -> Floats:
    """(..., to, from): where decomposed carbon goes. What a column lacks of zero is CO2."""
    p = named(parameters)
    shares = np.zeros((*parameters.shape[:-1], 5, 5))
    for source, giver in enumerate(LITTER_POOLS):
        for target, taker in enumerate(LITTER_POOLS):
            if source != target:
                shares[..., target, source] = p[f"p{giver}{taker}"]
        shares[..., 4, source] = p["pH"]
    return shares - np.eye(5)


def is_valid(parameters: Floats) -> Bools:
    """Whether each vector is a model that neither creates carbon nor lets it grow by itself."""
    p, shares = named(parameters), flows(parameters)
    return (
        np.isfinite(parameters).all(axis=-1)
        & (shares + np.eye(5) >= 0).all(axis=(-2, -1))
        & (shares.sum(axis=-2) <= SHARE_ROUNDING).all(axis=-1)
        & np.all([p[name] < 0 for name in ("g", "gN", "gH")], axis=0)
        & np.all([p[f"a{pool}"] != 0 for pool in POOLS], axis=0)
    )


def nearest_version(parameters: Floats) -> str:
    """The Yasso whose standard vector is most like the middle of a sample (draws, 35)."""
    versions = list(packaged("parameters"))
    standard = np.array([standard_parameters(version) for version in versions])
    spread = np.ptp(standard, axis=0)
    telling = [name[0] in "abg" for name in NAMES]  # rates, and the responses to climate
    distance = np.abs(standard - np.median(parameters, axis=0))[:, telling] / spread[telling]
    return versions[distance.sum(axis=1).argmin()]


def copula_correlation() -> Floats:
    """The correlation of the normal scores that `from_normal_scores` takes."""
    return np.array(list(packaged("yasso15_copula")["correlation"].values()))


def from_normal_scores(scores: Floats) -> Floats:
    """Yasso15 vectors (draws, 35) from correlated standard normal scores (draws, 30).

    This Gaussian copula keeps each parameter's own distribution, where a multivariate normal
    would give negative shares in most draws.
    """
    copula = packaged("yasso15_copula")
    p = {
        name: np.interp(column, copula["normal_scores"], quantiles)
        for column, (name, quantiles) in zip(scores.T, copula["quantiles"].items(), strict=True)
    }
    # The three large shares are what the small ones and the CO2 leave.
    p["pAW"] = 1 - p["cA"] - p["pAE"] - p["pAN"] - p["pH"]
    p["pEN"] = 1 - p["cE"] - p["pEA"] - p["pEW"] - p["pH"]
    p["pNA"] = 1 - p["cN"] - p["pNW"] - p["pNE"] - p["pH"]
    unused = np.zeros(len(scores))  # the litter-bag leaching terms
    return np.column_stack([p.get(name, unused) for name in NAMES])
