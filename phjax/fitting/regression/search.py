"""The global search with covariates.

The baseline's own global search runs on the residuals at a few values of the coefficients. Each of its fits
climbs the profile likelihood, and the search is repeated wherever a best one ends.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import numpy as np

from phjax.fitting.data.covariates import Covariates
from phjax.fitting.data.observations import Observations, merged
from phjax.fitting.fitted_laws import family_from_minimum
from phjax.fitting.regression.effects import Regression, baseline_at_zero, profile_of
from phjax.fitting.regression.profile import Point, ProfileLikelihood, is_flat
from phjax.fitting.results import Fit

# Positions closer than this, in standard deviations of the log residuals, give the search the same data.
_NEARBY = 0.05
_RANDOM_STARTS = 4
_SCATTER = 1.5  # of those starts around the best position, in standard errors
_MOST_SEARCHES = 12
_WHILE_SEARCHING = 1e-3  # the gain in log-likelihood at which a climb stops, until it is known to be the best
_NO_RESIDUAL = 1e-9  # a smaller spread of the log residuals is rounding
# The log scale at a row of zeros may use this fraction of the floats' range, so that a variance still fits.
_OF_THE_RANGE = 1 / 4

# From residuals to the baseline's fit at each order.
Fitter = Callable[[Observations], list[Fit]]


def regression_fits(
    fitter: Fitter,
    rows: Observations,
    covariates: Covariates,
    minimum: float,
    tail: str,
    seed: Sequence[int] | None,
) -> list[Fit]:
    """The best fit of each order. Without a `seed` the baseline has one maximum, and one start is enough."""
    profile = profile_of(rows, covariates.matrix, minimum, tail)
    if not profile.spread > _NO_RESIDUAL:
        raise ValueError("The covariates explain every value exactly, which leaves no law to fit. Drop one.")
    farthest = _OF_THE_RANGE * np.log(np.finfo(jax.dtypes.canonicalize_dtype(float)).max)
    with jax.enable_x64(True):
        best = _searched(fitter, profile, seed)
        fits = [
            _result(profile, profile.climbed(point), rows, covariates, minimum, farthest) for point in best
        ]
    return [dataclasses.replace(fit, law=jax.device_put(jax.tree.map(np.asarray, fit.law))) for fit in fits]


def _searched(fitter: Fitter, profile: ProfileLikelihood, seed: Sequence[int] | None) -> list[Point]:
    best: dict[int, Point] = {}
    searched: list[np.ndarray] = []

    def search_at(position: np.ndarray) -> None:
        if len(searched) == _MOST_SEARCHES or any(
            np.linalg.norm(position - other) < _NEARBY for other in searched
        ):
            return
        searched.append(position)
        gained = []
        for baseline in fitter(profile.residuals(position)):
            if (start := profile.at(position, baseline)) is not None:
                point, known = profile.climbed(start, enough=_WHILE_SEARCHING), best.get(baseline.order)
                if known is None or point.loglik > known.loglik + _WHILE_SEARCHING / profile.rows.total:
                    best[baseline.order] = point
                    gained.append(point)
        for point in gained if seed is not None else ():
            search_at(point.position)

    search_at(profile.least_squares)
    if seed is not None and best:
        rng = np.random.default_rng(seed)
        for _ in range(_RANDOM_STARTS):
            centre = best[max(best)].position
            search_at(centre + _SCATTER * rng.normal(size=len(centre)) / np.sqrt(profile.rows.total))
    return [best[order] for order in sorted(best)]


def _result(
    profile: ProfileLikelihood,
    point: Point,
    rows: Observations,
    covariates: Covariates,
    minimum: float,
    farthest: float,
) -> Fit:
    design, matrix = covariates
    coefficients, loglik = profile.to_coefficients @ point.position, point.loglik * rows.total
    if abs(log_scale := profile.log_scale_at_zero(point.position)) > farthest:
        j = np.argmax(abs(matrix.mean(0) * coefficients))
        raise ValueError(
            f"The covariate {design.names[j]!r} is so far from zero that the law there cannot be "
            f"represented. Subtract a typical value from it, such as {matrix[:, j].mean():.4g}."
        )
    baseline = baseline_at_zero(profile, point)
    return dataclasses.replace(
        baseline,
        law=family_from_minimum(baseline.law, minimum),
        loglik=loglik,
        converged=baseline.converged and is_flat(point),
        history=np.array([loglik]),
        degrees_of_freedom=baseline.degrees_of_freedom + len(coefficients),
        observations=merged(profile.residuals(point.position).times(np.exp(log_scale))),
        minimum=minimum,
        regression=Regression(design, coefficients, rows, matrix),
    )
