"""Growth and increment curves fitted to the rows of a yield table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy
from numpy.typing import ArrayLike

from geocarbon.errors import InputError
from geocarbon.grid import Floats
from geocarbon.species.growth import SiteCurves, richards

# Beyond this, some combination of the parameters is not determined by the data.
_WORST_CONDITION = 1e6
_FARTHEST_ASYMPTOTE = 100  # times the largest value in the table
_NO_CONVERGENCE = "the fit does not converge, as the values never level off or have another shape"


class FitError(InputError):
    """The data determine no curve. The message gives the reason; callers add the place."""


@dataclass(frozen=True)
class Curve:
    """A fitted curve, to be called with ages.

    `chapman_richards` is `A (1 - exp(-k t))^p`; `increment` is `a t^b exp(-c t)`.
    """

    form: str
    parameters: dict[str, float]
    rmse: float
    rows: int
    ages: tuple[float, float]

    def __call__(self, age: ArrayLike) -> Floats:
        names, function = FORMS[self.form]
        return function(np.asarray(age, float), *(self.parameters[name] for name in names))

    @property
    def peak_age(self) -> float:
        """The age of the fastest growth; NaN if growth slows from the start or never does."""
        if self.form == "increment":
            rise, rate = self.parameters["b"], self.parameters["c"]
        else:
            rise, rate = np.log(self.parameters["p"]), self.parameters["k"]
        return rise / rate if rise > 0 and rate > 0 else np.nan


def _increment(age: Floats, a: float, b: float, c: float) -> Floats:
    return a * age**b * np.exp(-c * age)


FORMS: dict[str, tuple[tuple[str, ...], Callable[..., Floats]]] = {
    "chapman_richards": (("A", "k", "p"), richards),
    "increment": (("a", "b", "c"), _increment),
}


def fit_chapman_richards(
    age: Floats, values: Floats, *, shape: float | None = None, start: Sequence[float] | None = None
) -> Curve:
    """Least squares for A, k and p, or for A and k with p fixed at `shape`.

    `start` (A, k, p) is tried first, then values taken from the data. Rows with NaN are left out.
    """
    fixed = [] if shape is None else [shape]
    age, values = usable_rows(age, values, 3 - len(fixed))
    starts = [(1.2 * values.max(), 2 / age.max(), 2.0), (3 * values.max(), 0.5 / age.max(), 1.0)]
    logs = _solve(
        lambda logs: richards(age, *np.exp(logs), *fixed) - values,
        [np.log(guess[: 3 - len(fixed)]) for guess in ([start] if start else []) + starts],
    )
    if logs[0] > np.log(_FARTHEST_ASYMPTOTE * values.max()):
        raise FitError(_NO_CONVERGENCE)
    return _curve("chapman_richards", [*np.exp(logs), *fixed], age, values)


def fit_increment(age: Floats, values: Floats) -> Curve:
    """Least squares for `a t^b exp(-c t)`, started from the straight fit of its logarithm."""
    age, values = usable_rows(np.where(age > 0, age, np.nan), values, 3)
    design = np.column_stack([np.ones(len(age)), np.log(age), -age / age.max()])
    start = np.linalg.lstsq(design[values > 0], np.log(values[values > 0]))[0]
    ln_a, b, c = _solve(lambda guess: np.exp(design @ guess) - values, [start])
    return _curve("increment", [np.exp(ln_a), b, c / age.max()], age, values)


def usable_rows(age: Floats, values: Floats, parameters: int) -> tuple[Floats, Floats]:
    """The rows without gaps, which must be enough for a curve with that many parameters."""
    rows = np.isfinite(age) & np.isfinite(values)
    ages = len(np.unique(age[rows & (values > 0) & (age > 0)]))
    if ages <= parameters:
        raise FitError(
            f"a curve needs values at {parameters + 1} ages or more, and there are {ages}"
        )
    return age[rows], values[rows]


def _solve(residuals: Callable[[Floats], Floats], starts: Sequence[Floats]) -> Floats:
    """The best Levenberg-Marquardt solution, which must be one that the data determine."""
    with np.errstate(all="ignore"):
        fits = [
            scipy.optimize.least_squares(
                residuals, start, method="lm", xtol=1e-12, ftol=1e-12, max_nfev=400
            )
            for start in starts
            if np.isfinite(residuals(start)).all()
        ]
    fits = [fit for fit in fits if np.isfinite(fit.cost) and np.isfinite(fit.jac).all()]
    best = min(fits, key=lambda fit: fit.cost, default=None)
    if best is None or not best.success or np.linalg.cond(best.jac) > _WORST_CONDITION:
        raise FitError(_NO_CONVERGENCE)
    return best.x


def _curve(form: str, numbers: Sequence[float], age: Floats, values: Floats) -> Curve:
    names, function = FORMS[form]
    return Curve(
        form=form,
        parameters=dict(zip(names, map(float, numbers), strict=True)),
        rmse=rmse(function(age, *numbers) - values),
        rows=len(age),
        ages=(float(age.min()), float(age.max())),
    )


def rmse(residuals: Floats) -> float:
    return float(np.sqrt(np.mean(residuals**2)))


# Start, least and most. Many tables' diameters never level off, which leaves the asymptote
# undetermined; the chain needs only the curve's course, so the rate is kept from reaching zero.
_PARAMETERS = {
    "height_k": (0.02, 0.001, 1.0),
    "height_p": (1.5, 0.2, 10.0),
    "height_q": (0.0, -3.0, 3.0),
    "diameter_cm": (80.0, 1.0, 5000.0),
    "diameter_k": (0.01, 0.001, 1.0),
    "diameter_p": (1.5, 0.2, 10.0),
    "diameter_a": (1.0, -3.0, 3.0),
    "diameter_q": (0.0, -3.0, 3.0),
    "diameter_r": (0.0, -3.0, 3.0),
}
_BY_SITE = ("height_q", "diameter_a", "diameter_q", "diameter_r")
_WORST_RELATIVE_RMSE = 0.15


@dataclass(frozen=True)
class SiteFit:
    """The curves and how closely they follow the table."""

    curves: SiteCurves
    height_rmse_m: float
    diameter_rmse_cm: float


def site_height(age: Floats, height_m: Floats, site_age: float) -> float:
    """One class's height at `site_age`: from its rows, or from its curve if they end before."""
    rows = np.flatnonzero(np.isfinite(height_m))
    rows = rows[np.argsort(age[rows])]
    if len(rows) and age[rows[0]] <= site_age <= age[rows[-1]]:
        return float(np.interp(site_age, age[rows], height_m[rows]))
    return float(fit_chapman_richards(age, height_m)(site_age))


def fit_site_curves(
    age: Floats, site_m: Floats, height_m: Floats, diameter_cm: Floats, site_age: float
) -> SiteFit:
    """Least squares over all rows; `site_m` is the height of each row's class at `site_age`."""
    starts = {name: values[0] for name, values in _PARAMETERS.items()}
    curves = SiteCurves(site_age, float(site_m.min()), float(site_m.max()), **starts)
    curves, height_rmse = _fit(curves, "height", age, site_m, height_m)
    curves, diameter_rmse = _fit(curves, "diameter", age, site_m, diameter_cm)
    return SiteFit(curves, height_rmse, diameter_rmse)


def _fit(
    curves: SiteCurves, variable: str, age: Floats, site_m: Floats, values: Floats
) -> tuple[SiteCurves, float]:
    site_m = site_m[np.isfinite(age) & np.isfinite(values)]
    age, values = usable_rows(age, values, 3)
    names = [name for name in _PARAMETERS if name.startswith(variable)]
    if np.ptp(site_m) == 0:
        names = [name for name in names if name not in _BY_SITE]
    start, least, most = np.array([_PARAMETERS[name] for name in names]).T

    def trial(guess: Floats) -> SiteCurves:
        return replace(curves, **dict(zip(names, guess.tolist(), strict=True)))

    fit = scipy.optimize.least_squares(
        lambda guess: getattr(trial(guess), variable)(age, site_m) - values,
        start,
        bounds=(least, most),
        x_scale="jac",
        max_nfev=2000,
    )
    if not fit.success or rmse(fit.fun) > _WORST_RELATIVE_RMSE * values.mean():
        raise FitError(f"the fit does not converge, as {variable} does not follow a growth curve")
    return trial(fit.x), rmse(fit.fun)
