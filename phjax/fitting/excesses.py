"""The generalised Pareto law of the values above a threshold, and the choice of that threshold.

It is fitted with SciPy on the host: each threshold has its own number of rows, for which JAX would
compile again.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from phjax._core.precision import epsilon
from phjax.fitting.observations import Observations, kolmogorov_distance, product_limit
from phjax.fitting.rejections import accepts_tail

LEAST_EXCESSES = 10  # fewer say nothing of a tail's shape
# The shares of the values that a chosen threshold may leave above it, tried in this order.
_SHARES = (0.1, 0.07, 0.05, 0.03, 0.02, 0.01, 0.005, 0.002, 0.001)
_SHARES_IF_FEW, _ENOUGH = (0.5, 0.3, 0.2), 30
_GOOD_FIT = 0.85  # Kolmogorov's statistic, which fitted parameters exceed about one time in ten
_MOST_SHAPE, _LOG_SCALE_RANGE = 20.0, 40.0
_TOLERANCE = 1e-14
_JUST_ABOVE = 4  # roundings


class Excess(NamedTuple):
    threshold: float
    shape: float
    scale: float

    def logsf(self, x: np.ndarray) -> np.ndarray:
        z = np.maximum(x - self.threshold, 0) / self.scale
        return -np.log1p(self.shape * z) / self.shape if self.shape else -z

    def sf(self, x: np.ndarray) -> np.ndarray:
        return np.exp(self.logsf(x))

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        return (1 + self.shape) * self.logsf(x) - np.log(self.scale)


def host_loglik(
    rows: Observations, logpdf: Callable[..., np.ndarray], logsf: Callable[..., np.ndarray]
) -> float:
    """`log_likelihood` for functions of NumPy arrays."""
    is_exact, terms = rows.lower == rows.upper, np.zeros(len(rows.lower))
    terms[is_exact] = logpdf(rows.lower[is_exact])
    if not is_exact.all():
        above, beyond = np.split(logsf(np.append(rows.lower[~is_exact], rows.upper[~is_exact])), 2)
        terms[~is_exact] = above + np.log(-np.expm1(np.minimum(beyond - above, -np.finfo(float).eps)))
    floors = rows.truncated_at[: 1 if np.all(rows.truncated_at == rows.truncated_at[0]) else None]
    return float(rows.weights @ (terms - (logsf(floors) if floors.any() else 0)))


def rows_above(rows: Observations, threshold: float, shares: np.ndarray | float = 0.0) -> Observations:
    """The values known to exceed the threshold, and these shares of the intervals that hold it."""
    is_shared = rows.straddles(threshold) & (rows.upper < np.inf)
    clipped = rows._replace(
        lower=np.maximum(rows.lower, threshold), truncated_at=np.maximum(rows.truncated_at, threshold)
    )
    return clipped.with_weights(rows.weights * np.where(rows.exceeds(threshold), 1, is_shared * shares))


def fit_excess(above: Observations, threshold: float, least_shape: float = 0.0) -> Excess:
    """A bounded tail is no basis for capital, so the shape is zero or more."""
    unit = float(
        np.exp(
            np.average(
                np.log(np.maximum(above.centres - threshold, np.spacing(threshold))), weights=above.weights
            )
        )
    )

    def law(point: np.ndarray) -> Excess:
        return Excess(threshold, float(point[0]), unit * float(np.exp(point[1])))

    def loss(point: np.ndarray) -> float:
        return -host_loglik(above, law(point).logpdf, law(point).logsf) / above.total - np.log(unit)

    found = scipy.optimize.minimize(
        loss,
        [least_shape + 1 / 4, 1 / 4],
        method="L-BFGS-B",
        jac="3-point",
        bounds=[(least_shape, least_shape + _MOST_SHAPE), (-_LOG_SCALE_RANGE, _LOG_SCALE_RANGE)],
        options={"ftol": _TOLERANCE, "gtol": np.sqrt(_TOLERANCE)},
    )
    return law(found.x)


def observed_above(above: Observations) -> float:
    """The weight of the values that are more than a lower bound."""
    return float(above.weights[above.upper < np.inf].sum())


def thresholds_leaving(rows: Observations, shares: np.ndarray) -> np.ndarray:
    """The observed values with about these shares above them, where enough are left to fit."""
    times, survival = product_limit(rows)
    found = np.unique(times[np.minimum(np.searchsorted(-survival, -shares), len(times) - 1)])
    return np.array([x for x in found if x > times[0] and has_a_tail(rows_above(rows, x))])


def has_a_tail(above: Observations) -> bool:
    return observed_above(above) >= LEAST_EXCESSES and len(above.weights) > 2


def chosen_threshold(rows: Observations) -> float | None:
    """The lowest above which the law fits and accounts for the largest value, or else the nearest to that."""
    shares = [
        share
        for share in _SHARES_IF_FEW
        if _SHARES[0] * rows.total < _ENOUGH and share * rows.total < 2 * _ENOUGH
    ]
    shares += [share for share in _SHARES if share * rows.total >= _ENOUGH]
    ranked = []
    for threshold in thresholds_leaving(rows, np.array(shares or _SHARES[:1])):
        above = rows_above(rows, threshold)
        law = fit_excess(above, threshold)
        statistic = np.sqrt(observed_above(above)) * kolmogorov_distance(above, law.sf)
        ranked.append((not accepts_tail(above, law.logsf), statistic, float(threshold)))
        if ranked[-1][:2] <= (False, _GOOD_FIT):
            break
    if not ranked:
        return None
    # A value on the threshold is fitted with the body, but a splice has the tail's density there.
    threshold = min(ranked)[2]
    return threshold * (1 + _JUST_ABOVE * epsilon()) if rows.has_exact(np.array(threshold)) else threshold
