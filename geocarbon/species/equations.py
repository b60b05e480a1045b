"""Log-log biomass equations by component (Ochał et al. 2022), published or fitted."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import exp, inf, log, pi

import numpy as np
import scipy

from geocarbon.errors import InputError, listed
from geocarbon.grid import Bools, Floats, Ints
from geocarbon.species.allometry import COEFFICIENTS, PARTS, Allometry, PowerTerm, complete
from geocarbon.species.sources import Source, published

# dcb and d05 are the stem's diameters at the crown base and at half height.
UNITS = {"dbh": "cm", "height": "m", "dcb": "cm", "d05": "cm", "volume": "m3", "volume_ub": "m3"}

_DERIVED: dict[str, tuple[tuple[str, str], Callable[[Floats, Floats], Floats]]] = {
    "dbh2h": (("dbh", "height"), lambda dbh, height: dbh**2 * height),
    "qcb1": (("dcb", "dbh"), lambda dcb, dbh: dcb / dbh),
    "qcb2": (("dcb", "d05"), lambda dcb, d05: dcb / d05),
}


def measures_behind(predictors: Iterable[str]) -> tuple[str, ...]:
    """The measurements that these predictors need. A name that is not derived stands for itself."""
    needs = (_DERIVED[name][0] if name in _DERIVED else (name,) for name in predictors)
    return tuple(dict.fromkeys(measure for measures in needs for measure in measures))


def predictor(name: str, measured: Mapping[str, Floats]) -> Floats:
    if name not in _DERIVED:
        return measured[name]
    measures, formula = _DERIVED[name]
    return formula(*(measured[measure] for measure in measures))


# The predictors that the carbon chain can supply, as powers of diameter and height.
_POWERS = {"dbh": (1.0, 0.0), "height": (0.0, 1.0), "dbh2h": (2.0, 1.0)}


@dataclass(frozen=True)
class Equation:
    """Dry kg = exp(b0 + b1 ln x1 + b2 ln x2 ...) times the correction factor."""

    component: str
    predictors: tuple[str, ...]
    coefficients: tuple[float, ...]
    see: float  # the standard error of the regression, on the log scale
    adj_r2: float
    trees: int
    chosen: bool = False
    covariance: Sequence[Sequence[float]] | None = None

    @property
    def correction_factor(self) -> float:
        return exp(self.see**2 / 2)

    @property
    def aic(self) -> float:
        size = len(self.coefficients)
        mean_square = self.see**2 * (self.trees - size) / self.trees
        if mean_square == 0:
            return -inf
        return self.trees * (log(2 * pi * mean_square) + 1) + 2 * (size + 1)

    @property
    def label(self) -> str:
        return "+".join(self.predictors)

    def predict(self, measured: Mapping[str, Floats]) -> Floats:
        """Dry kg; NaN where a measurement is missing."""
        ln_kg = log_design(self.predictors, measured) @ np.array(self.coefficients)
        return np.exp(ln_kg) * self.correction_factor


def log_design(predictors: Sequence[str], measured: Mapping[str, Floats]) -> Floats:
    logs = [np.log(predictor(name, measured)) for name in predictors]
    return np.column_stack([np.ones(len(logs[0])), *logs])


@dataclass(frozen=True)
class EquationSet:
    """Several equations for each component, of which one is chosen."""

    equations: tuple[Equation, ...]
    ranges: Mapping[str, tuple[float, float]]  # of each measurement, among the trees behind them
    source: Source
    carbon_fractions: Mapping[str, float] = field(default_factory=dict)
    # Of the coefficients of `for_chain()`, one equation after another.
    chain_covariance: Sequence[Sequence[float]] | None = None

    @property
    def components(self) -> list[str]:
        return list(dict.fromkeys(equation.component for equation in self.equations))

    def ranked(self, component: str, available: Iterable[str]) -> list[Equation]:
        """The equations that need only these measurements: the chosen one, then by AIC."""
        measures = set(available)
        usable = [
            equation
            for equation in self.equations
            if equation.component == component
            and measures.issuperset(measures_behind(equation.predictors))
        ]
        return sorted(usable, key=lambda equation: (not equation.chosen, equation.aic))

    def predict(self, component: str, measured: Mapping[str, Floats]) -> tuple[Floats, Ints]:
        """Each tree's dry kg by the best equation that it has the measurements for.

        Also gives that equation's position in `ranked`; where there is none, NaN and -1.
        """
        count = len(next(iter(measured.values())))
        kg, used = np.full(count, np.nan), np.full(count, -1)
        for position, equation in enumerate(self.ranked(component, measured)):
            values = equation.predict(measured)
            fill = (used < 0) & np.isfinite(values)
            kg[fill], used[fill] = values[fill], position
        return kg, used

    def outside(self, measure: str, values: Floats) -> Bools:
        low, high = self.ranges.get(measure, (-inf, inf))
        return (values < low) | (values > high)

    def for_chain(self) -> list[Equation]:
        """The best equation in diameter and height for each part that the chain follows."""
        ranked = {name: self.ranked(name, ("dbh", "height")) for name in self.components}
        usable = [name for name in self.components if ranked[name] and name in PARTS]
        return [ranked[name][0] for name in summable(usable)]

    def carbon_fraction(self) -> float | None:
        """That of all the parts in `for_chain()`, in a tree of middle size; if all are known."""
        equations = self.for_chain()
        needed = measures_behind(name for equation in equations for name in equation.predictors)
        parts = {equation.component for equation in equations}
        if not parts <= self.carbon_fractions.keys() or not self.ranges.keys() >= set(needed):
            return None
        tree = {measure: np.array([np.mean(self.ranges[measure])]) for measure in needed}
        kg = [equation.predict(tree)[0] for equation in equations]
        return float(
            np.average([self.carbon_fractions[e.component] for e in equations], weights=kg)
        )

    def allometry(self, name: str, group: str) -> Allometry:
        """These equations in the chain's layout, completed as suits the `group`."""
        equations = self.for_chain()
        if not equations:
            raise InputError(
                f"{name}: the carbon chain needs equations in dbh and height alone, for components "
                f"named {listed(PARTS, most=20)}. Fit them again with such columns."
            )
        maps = [_to_chain_layout(equation) for equation in equations]
        terms = []
        for equation, to_layout in zip(equations, maps, strict=True):
            b0, _, d_power, _, h_power = to_layout @ equation.coefficients
            scale = exp(b0) * equation.correction_factor
            terms.append(PowerTerm(equation.component, scale, d_power, h_power))
        allometry = complete(name, terms, group)
        words = [f"{equation.component} from {equation.label}" for equation in equations]
        if unused := [c for c in self.components if c not in allometry.labels]:
            words.append(f"{listed(unused)} not used")
        allometry = replace(
            allometry,
            dbh_range_cm=self.ranges.get("dbh"),
            completion=(*words, *allometry.completion),
        )
        if self.chain_covariance is None:
            return allometry
        to_layout = scipy.linalg.block_diag(*maps)
        return replace(allometry, covariance=to_layout @ self.chain_covariance @ to_layout.T)


def _to_chain_layout(equation: Equation) -> Floats:
    """The matrix that turns an equation's coefficients into a row of `Allometry.parameters`."""
    matrix = np.zeros((len(COEFFICIENTS), len(equation.coefficients)))
    matrix[0, 0] = 1.0
    rows = [COEFFICIENTS.index("b_lnd"), COEFFICIENTS.index("b_lnh")]
    for column, name in enumerate(equation.predictors, start=1):
        matrix[rows, column] = _POWERS[name]
    return matrix


def summable(components: Sequence[str]) -> list[str]:
    """Those that add up to the tree with nothing counted twice.

    A whole, such as `stem`, gives way to its parts if all are there, and otherwise replaces them.
    """
    holds = {name: set(PARTS.get(name, (name,))) for name in components}
    kept = [name for name in components if len(holds[name]) == 1]
    for whole in sorted((n for n in components if n not in kept), key=lambda n: len(holds[n])):
        parts = [name for name in kept if holds[name] & holds[whole]]
        if holds[whole] - {"dead_branches"} - set().union(*(holds[name] for name in parts)):
            kept = [name for name in kept if name not in parts] + [whole]
    return [name for name in components if name in kept]


def checked_fractions(
    given: Mapping[str, float] | None, components: Sequence[str], place: str = ""
) -> dict[str, float]:
    """Carbon fractions by component; "*" stands for all that are not named."""
    given = dict(given or {})
    for name, fraction in given.items():
        if name not in (*components, "*"):
            raise InputError(
                f"{place}A carbon fraction is given for {name!r}. Name one of {listed(components)}."
            )
        if not 0.3 <= fraction <= 0.7:
            raise InputError(
                f"{place}The carbon fraction {fraction:g} is not a tree's. Give a share of the "
                "dry mass, such as 0.51."
            )
    rest = dict.fromkeys(components, given.pop("*")) if "*" in given else {}
    return rest | given


def black_pine() -> EquationSet:
    """The 26 equations of Ochał et al. (2022)."""
    paper = published("black_pine")
    equations = tuple(
        Equation(
            component=row["component"],
            predictors=tuple(row["predictors"]),
            coefficients=tuple(row["coefficients"]),
            see=row["see"],
            adj_r2=row["adj_r2"],
            trees=paper["trees"],
            chosen=row.get("chosen", False),
        )
        for row in paper["equations"]
    )
    ranges = {measure: (low, high) for measure, (low, high) in paper["ranges"].items()}
    return EquationSet(equations, ranges, Source.of(paper), paper["carbon_fractions"])


TOTAL = "total"
