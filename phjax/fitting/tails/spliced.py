"""A phase-type body up to a threshold, and a generalised Pareto tail above it.

Given which side each value is on, the likelihood splits into the body's, the tail's and that of the tail's
probability. An interval or a censored value that may be on either side is divided between them by the EM
algorithm (Reynkens, Verbelen, Beirlant and Antonio, 2017).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from phjax.fitting.data.observations import Kind, Observations, less_minimum, merged
from phjax.fitting.phase_type.candidates import Candidate
from phjax.fitting.tails.excesses import Excess, fit_excess, rows_above

_ROUNDS = 3  # of EM, each of which changes the fit by a small part of the last
_EXACT_POINTS = 256  # the body's cdf is computed at this many points, and interpolated between them
_LOGIT_RANGE = 30.0  # the bracket for the log odds of the tail among the values seen, which no sample leaves
_LOGIT_TOLERANCE = 1e-9  # relative, in the tail's odds: far inside their sampling error


class Splice(NamedTuple):
    body: Candidate  # of the excess over the minimum, in the data's own unit
    excess: Excess
    probability: float


# From the rows of a body, less the minimum, and a fit to start from if there is one, to their fit.
BodyFitter = Callable[[Observations, Candidate | None], Candidate]


def fit_splice(
    rows: Observations, minimum: float, threshold: float, fit_body: BodyFitter, least_shape: float = 0.0
) -> Splice:
    straddles = rows.straddles(threshold)
    tail_fractions, body = np.where(straddles, np.where(np.isinf(rows.upper), 1 / 4, 1 / 2), 0), None
    for _ in range(_ROUNDS if straddles.any() else 1):
        body = fit_body(body_rows(rows, minimum, threshold, tail_fractions), body)
        excess = fit_excess(rows_above(rows, threshold, tail_fractions), threshold, least_shape)
        probability, tail_fractions = _probability(rows, body, minimum, excess)
    assert body is not None
    return Splice(body, excess, probability)


def body_rows(
    rows: Observations, minimum: float, threshold: float, tail_fractions: np.ndarray
) -> Observations:
    """The values up to the threshold, each known to lie between its truncation point and that."""
    is_below = ~rows.exceeds(threshold)
    clipped = rows._replace(upper=np.minimum(rows.upper, threshold))
    seen = less_minimum(clipped.with_weights(rows.weights * is_below * (1 - tail_fractions)), minimum)
    zeros = np.zeros(len(seen.lower))
    given = Observations(
        seen.truncated_at, zeros + threshold - minimum, zeros, zeros + Kind.GIVEN, seen.weights
    )
    return merged(Observations(*map(np.append, seen._replace(truncated_at=zeros), given)))


def _body_survival(body: Candidate, x: np.ndarray, end: float) -> np.ndarray:
    """The body's survival function, given X <= `end`.

    It keeps its digits even when tiny, under a deductible.
    """
    points = np.unique(np.clip(np.append(x, [0, end]), 0, end))
    points = points[np.unique(np.linspace(0, len(points) - 1, _EXACT_POINTS).round().astype(int))]
    alpha, T = body.matrices()
    generator = np.pad(np.column_stack([T, -T.sum(1)]), ((0, 1), (0, 0)))
    still_running = alpha @ scipy.linalg.expm(T * points[:, None, None])
    ends_in_time = scipy.linalg.expm(generator * (end - points)[:, None, None])[:, :-1, -1]
    between = np.maximum((still_running * ends_in_time).sum(1), 0)
    return np.interp(x, points, between) / between[0]


def _probability(
    rows: Observations, body: Candidate, minimum: float, excess: Excess
) -> tuple[float, np.ndarray]:
    """The tail's probability, and each straddling row's chance of being in the tail."""
    threshold = excess.threshold
    straddles = rows.straddles(threshold)
    floors, index = np.unique(np.minimum(rows.truncated_at, threshold), return_inverse=True)
    in_body, at_floors = np.split(
        _body_survival(body, np.append(rows.lower[straddles], floors) - minimum, threshold - minimum),
        [straddles.sum()],
    )
    in_tail, floor_weights = -np.expm1(excess.logsf(rows.upper[straddles])), np.bincount(index, rows.weights)
    above = rows.weights[rows.exceeds(threshold)].sum()

    def slope(logit: float) -> float:
        """The score in the logit: the weight seen in the tail, less that expected there."""
        odds = np.exp(logit)
        shared = rows.weights[straddles] @ (odds * in_tail / (in_body + odds * in_tail))
        return float(above + shared - floor_weights @ (odds / (at_floors + odds)))

    centre = np.log(max(at_floors[0], np.finfo(float).tiny))
    bracket = centre - _LOGIT_RANGE, centre + _LOGIT_RANGE
    odds = np.exp(scipy.optimize.brentq(slope, *bracket, xtol=_LOGIT_TOLERANCE))
    tail_fractions = np.zeros(len(rows.lower))
    tail_fractions[straddles] = odds * in_tail / (in_body + odds * in_tail)
    return float(odds / (1 + odds)), tail_fractions
