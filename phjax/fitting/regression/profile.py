"""The profile likelihood of the coefficients: at each value of them, the baseline is at its own maximum.

The baseline's fitters are quick on any number of rows, since they compress them. At their maximum, the
gradient in the coefficients is that with the baseline held, which each row gives by a slope in its own scale.
So nothing is compiled for a regression, and a step costs three passes over the rows.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy

from phjax.fitting.data.covariates import whitening
from phjax.fitting.data.observations import Observations
from phjax.fitting.likelihood import terms_on_the_host
from phjax.fitting.optimisers import FLAT
from phjax.fitting.regression import baselines

Fit = Any  # `results.Fit`, whose module imports this one

# Lengths are in standard deviations of the log residuals, and curvatures in their inverse squares.
_FOR_A_SLOPE = 3e-4  # the step of a central difference, at which rounding and truncation balance
_FOR_A_CURVATURE = 1e-2  # that between refits; it is longer, since each stops short of its maximum
_LONGEST_STEP = 1.0
_LEAST_CURVATURE = 1e-4  # bounds the first steps along a direction that the data hardly tell
_ENOUGH = 1e-9  # a smaller gain in log-likelihood moves a coefficient by under 5e-5 standard errors
_MOST_STEPS, _MOST_TRIALS = 100, 5
_SHRINK = 0.25  # of a step that gained nothing
_AT_ONCE = 2**16  # rows, so that memory does not grow with their number


class Point(NamedTuple):
    """A place on the profile. The log-likelihood and its derivatives are means over the rows."""

    position: np.ndarray
    baseline: Fit
    loglik: float
    gradient: np.ndarray
    curvature: np.ndarray  # minus the Hessian with the baseline held


class ProfileLikelihood:
    """A position holds the coefficients of uncorrelated columns of mean 0, in units of the residuals' spread.

    With `has_intercept` a column of ones follows, for a baseline whose refit holds its scale.
    """

    def __init__(self, rows: Observations, matrix: np.ndarray, *, has_intercept: bool) -> None:
        self.rows, self._shares = rows, rows.weights / rows.total
        self._centre, spreads, triangle = whitening(matrix, rows.weights)
        unmixing = scipy.linalg.solve_triangular(triangle, np.eye(len(triangle))) / spreads[:, None]
        columns = (matrix - self._centre) @ unmixing
        logs = np.log(rows.centres)
        logs = logs - self._shares @ logs
        slopes = (self._shares * logs) @ columns
        self.spread = float(np.sqrt(self._shares @ (logs - columns @ slopes) ** 2))
        self.least_squares = np.pad(slopes / self.spread, (0, int(has_intercept)))
        # From a position to the coefficients, and to each row's log scale.
        self.to_coefficients = np.pad(unmixing * self.spread, ((0, 0), (0, int(has_intercept))))
        self._columns = self.spread * np.pad(columns, ((0, 0), (0, int(has_intercept))), constant_values=1)

    def position_of(self, coefficients: np.ndarray) -> np.ndarray:
        own = np.linalg.solve(self.to_coefficients[:, : len(coefficients)], coefficients)
        return np.pad(own, (0, len(self.least_squares) - len(own)))

    def log_scale_at_zero(self, position: np.ndarray) -> float:
        """The log scale of a row whose covariates are all zero."""
        intercept = position[len(self._centre) :].sum() * self.spread
        return float(intercept - self._centre @ self.to_coefficients @ position)

    def residuals(self, position: np.ndarray, weights: np.ndarray | None = None) -> Observations:
        rows = self.rows.times(np.exp(-self._columns @ position))
        return rows if weights is None else rows._replace(weights=weights)

    def at(self, position: np.ndarray, baseline: Fit, weights: np.ndarray | None = None) -> Point | None:
        """The point, with the baseline refitted from this one; None if there is no likelihood.

        `weights` replace those of the rows, for a resample.
        """
        rows = self.residuals(position, weights)
        if (found := baselines.refitted(baseline, rows)) is None:
            return None
        below, terms, above = self._terms(found, rows)
        shares, step = rows.weights / rows.total, _FOR_A_SLOPE * self.spread
        is_exact, log_scales = rows.lower == rows.upper, self._columns @ position
        slopes, bends = (above - below) / (2 * step) - is_exact, (2 * terms - above - below) / step**2
        if not np.isfinite(bends).all():
            return None
        return Point(
            position,
            found,
            float(shares @ (terms - is_exact * log_scales)),
            (shares * slopes) @ self._columns,
            (self._columns.T * (shares * bends)) @ self._columns,
        )

    def _terms(self, baseline: Fit, rows: Observations) -> np.ndarray:
        """Each row's term at a slightly smaller scale, at its own, and at a slightly larger one."""
        factors, parts = np.exp(_FOR_A_SLOPE * self.spread * np.array([1, 0, -1])), []
        for start in range(0, len(rows.weights), _AT_ONCE):
            thrice = Observations(*(np.tile(column[start : start + _AT_ONCE], 3) for column in rows))
            moved = thrice.times(np.repeat(factors, len(thrice.weights) // 3))
            parts.append(terms_on_the_host(baseline.law, moved).reshape(3, -1))
        return np.where(rows.weights > 0, np.hstack(parts), 0)

    def climbed(self, point: Point, weights: np.ndarray | None = None, enough: float = _ENOUGH) -> Point:
        """The nearest maximum, by BFGS from the curvature with the baseline held.

        SciPy's line searches would try long steps, which throw the baseline into another of its maxima.
        """
        spectrum, axes = np.linalg.eigh(point.curvature)
        inverse = axes / np.maximum(abs(spectrum), _LEAST_CURVATURE) @ axes.T
        for _ in range(_MOST_STEPS):
            step = inverse @ point.gradient
            if self.rows.total * step @ point.gradient / 2 < enough:
                break
            if (following := self._gaining(point, step, weights)) is None:
                break
            move, change = following.position - point.position, point.gradient - following.gradient
            if (curvature := move @ change) > 0:
                projection = np.eye(len(move)) - np.outer(move, change) / curvature
                inverse = projection @ inverse @ projection.T + np.outer(move, move) / curvature
            else:
                inverse = 2 * inverse
            point = following
        return point

    def _gaining(self, point: Point, step: np.ndarray, weights: np.ndarray | None) -> Point | None:
        step = step * min(1, _LONGEST_STEP / np.linalg.norm(step))
        # At a flat point a step fails by the noise of the refit, and a shorter one would too.
        for trial in range(1 if is_flat(point) else _MOST_TRIALS):
            found = self.at(point.position + step * _SHRINK**trial, point.baseline, weights)
            if found is not None and found.loglik > point.loglik:
                return found
        return None

    def neighbours(self, point: Point) -> tuple[list[tuple[Point, Point]], float] | None:
        """The points just below and above this one on each axis, and their distance; None at an edge."""
        steps = _FOR_A_CURVATURE * np.eye(len(point.position))
        pairs: Any = [
            tuple(self.at(point.position + sign * step, point.baseline) for sign in (-1, 1)) for step in steps
        ]
        return None if any(one is None for pair in pairs for one in pair) else (pairs, 2 * _FOR_A_CURVATURE)


def is_flat(point: Point) -> bool:
    return bool(abs(point.gradient).max() <= FLAT)
