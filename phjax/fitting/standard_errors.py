"""Standard errors from the observed information.

That of the coefficients is the curvature of their profile likelihood (Murphy and van der Vaart, 2000). It
allows for the baseline's parameters even where those are not identified, as a phase-type law's seldom are.
"""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from phjax.fitting.data.covariates import Name
from phjax.fitting.data.observations import Observations, less_minimum
from phjax.fitting.fitted_laws import excess_law
from phjax.fitting.likelihood import loglik_of
from phjax.fitting.named_families import FAMILIES
from phjax.fitting.regression.effects import baseline_at_zero, resumed
from phjax.laws.operations.modified import Shifted

Fit = Any  # `results.Fit`, whose module imports this one

_ON_A_BOUND = {"Pareto": ("minimum",), "Uniform": ("low", "high"), "GeneralizedPareto": ("location",)}
_OF_ANY_SIGN = {("LogNormal", "mu"), ("GeneralizedPareto", "shape")}  # the others vary in their logarithms
_IRREGULAR_SHAPE = -0.5  # below it a generalised Pareto law has no finite information (Smith, 1985)
_STEP = 1e-3  # of a second difference, where the mean log-likelihood has a curvature of 1
_PASSES = 4  # each takes its steps along the axes that the last one found
_SINGULAR = 1e-8  # a smaller curvature of the mean log-likelihood is lost in the differences
_SINGULAR_PROFILE = 1e-4  # the same for the profile, whose refits stop short of their maxima
_OFF_THE_TOP = 0.1  # in standard errors: a fit with a higher point this far away lies on a bound

_NO_MAXIMUM = "the fit has not converged"
_IS_SINGULAR = "the information is singular, or a parameter is on its bound"


class StandardErrors(NamedTuple):
    values: dict[Name, float]
    why_missing: str | None = None


def parameter_names(family: str) -> list[str]:
    """Those that a named family fits and that have a standard error."""
    fields = inspect.signature(FAMILIES[family]).parameters if family in FAMILIES else ()
    return [name for name in fields if name not in _ON_A_BOUND.get(family, ())]


def standard_errors_of(fit: Fit) -> StandardErrors:
    if fit.regression is None and fit.structure not in FAMILIES:
        return StandardErrors({})
    if fit.structure == "Uniform":
        return StandardErrors({}, "the ends of a uniform law lie on their bounds")
    if not fit.converged:
        return StandardErrors({}, _NO_MAXIMUM)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        own, of_coefficients = _of_the_family(fit), _of_the_coefficients(fit)
    if own is None or of_coefficients is None:
        return StandardErrors({}, _IS_SINGULAR)
    names, law = parameter_names(fit.structure), _family_law(fit)
    variances = (of_coefficients + np.append(own, np.zeros(len(fit.coefficients)))) / _sample_size(fit)
    units = [1.0 if (fit.structure, name) in _OF_ANY_SIGN else float(getattr(law, name)) for name in names]
    errors = np.sqrt(variances) * np.append(units, np.ones(len(fit.coefficients)))
    is_estimated = fit.structure == "Pareto" and not fit.minimum
    return StandardErrors(
        dict(zip([*names, *fit.coefficients], errors.tolist(), strict=True)),
        "the minimum lies on its bound, the smallest value" if is_estimated else None,
    )


def _sample_size(fit: Fit) -> float:
    return fit.observations.as_frequencies().total


def _family_law(fit: Fit) -> Any:
    law = fit._tested.law
    return excess_law(law) if isinstance(law, Shifted) else law


def _coordinates(fit: Fit) -> np.ndarray:
    law = _family_law(fit)
    values = {name: float(getattr(law, name)) for name in parameter_names(fit.structure)}
    return np.array([x if (fit.structure, name) in _OF_ANY_SIGN else np.log(x) for name, x in values.items()])


def _of_the_family(fit: Fit) -> np.ndarray | None:
    """The variances of a named family's coordinates for one observation, with any coefficients held."""
    if fit.structure not in FAMILIES:
        return np.zeros(0)
    law, names, tested = _family_law(fit), parameter_names(fit.structure), fit._tested
    if fit.structure == "GeneralizedPareto" and law.shape <= _IRREGULAR_SHAPE:
        return None
    rows: Observations = less_minimum(tested.observations, tested.minimum * isinstance(tested.law, Shifted))
    # In single precision the lower end may have been rounded past the smallest value.
    ends = {
        name: min(float(getattr(law, name)), rows.lower.min()) for name in _ON_A_BOUND.get(fit.structure, ())
    }

    def loss(point: np.ndarray) -> float:
        values = [
            x if (fit.structure, name) in _OF_ANY_SIGN else np.exp(x)
            for name, x in zip(names, point, strict=True)
        ]
        return (
            -loglik_of(type(law)._unchecked(**ends, **dict(zip(names, values, strict=True))), rows)
            / rows.total
        )

    covariance = _inverse_curvature(loss, _coordinates(fit), _sample_size(fit))
    return None if covariance is None else np.diagonal(covariance)


def _inverse_curvature(
    loss: Callable[[np.ndarray], float], point: np.ndarray, size: float
) -> np.ndarray | None:
    """By differences, which take a moment where the Hessian of a law's formulas takes seconds to compile."""
    axes, at_point = np.eye(len(point)), loss(point)
    for _ in range(_PASSES):
        steps = _STEP * axes.T
        above, below = (
            np.array([[loss(point + sign * (a + b) / 2) for a in steps] for b in steps]) for sign in (1, -1)
        )
        bends = (above + below - 2 * at_point) / _STEP**2
        curvature = 2 * bends - np.add.outer(np.diagonal(bends), np.diagonal(bends)) / 2
        if not np.isfinite(curvature).all():
            return None
        slopes = np.diagonal(above - below) / (2 * _STEP)
        spectrum, turn = np.linalg.eigh(curvature)
        axes = axes @ turn / np.sqrt(np.maximum(abs(spectrum), _SINGULAR))
    covariance = axes @ axes.T
    is_regular = spectrum.min() > 0 and np.linalg.eigvalsh(covariance).max() < 1 / _SINGULAR
    return (
        covariance
        if is_regular and size * np.sum((slopes @ turn) ** 2 / spectrum) < _OFF_THE_TOP**2
        else None
    )


def _of_the_coefficients(fit: Fit) -> np.ndarray | None:
    """For one observation: the variances that they add to a family's coordinates, and then their own."""
    if fit.regression is None:
        return np.zeros(len(parameter_names(fit.structure)))
    profile, point = resumed(fit)
    if point is None or (around := profile.neighbours(point)) is None:
        return None
    (pairs, distance), count = around, len(fit.coefficients)
    information = np.array([below.gradient - above.gradient for below, above in pairs]) / distance
    information = (information + information.T) / 2
    # A matrix-Pareto scale that the data do not bound is held, since the law then hardly depends on it.
    size = len(pairs) if np.linalg.eigvalsh(information).min() > _SINGULAR_PROFILE else count
    if np.linalg.eigvalsh(information[:size, :size]).min() <= _SINGULAR_PROFILE:
        return None
    at_zero = [[_coordinates(baseline_at_zero(profile, one)) for one in pair] for pair in pairs]
    slopes = np.vstack([np.diff(at_zero, axis=1)[:, 0].T / distance, profile.to_coefficients])[:, :size]
    return np.diagonal(slopes @ np.linalg.solve(information[:size, :size], slopes.T))
