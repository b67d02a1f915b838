"""The generalised Pareto law of the values above a threshold, and the choice of that threshold.

This is the method of peaks over a threshold (Davison and Smith, 1990).
"""

from typing import NamedTuple

import numpy as np

from phjax._core.engines import on_the_host
from phjax._core.settings import epsilon
from phjax.fitting.data.observations import Observations, kolmogorov_distance, less_minimum, product_limit
from phjax.fitting.diagnostics.rejections import accepts_tail
from phjax.fitting.likelihood import loglik_of
from phjax.fitting.optimisers import minimise
from phjax.laws.families.pareto import GeneralizedPareto
from phjax.laws.formulas import Formulas

LEAST_EXCESSES = 10  # fewer say nothing of a tail's shape
# The fractions of the values that a chosen threshold may leave above it, tried in this order.
_FRACTIONS = (0.1, 0.07, 0.05, 0.03, 0.02, 0.01, 0.005, 0.002, 0.001)
_FRACTIONS_IF_FEW = (0.5, 0.3, 0.2)  # larger ones, for a small sample
_ENOUGH = 30  # the number of values that a threshold should leave above it
_GOOD_FIT = 0.85  # Kolmogorov's statistic, which fitted parameters exceed about one time in ten
_MOST_SHAPE, _LOG_SCALE_RANGE = 20.0, 40.0
_FLAT = 1e-7  # the slope at which the fit stops
_MOST_STEPS = 500
_JUST_ABOVE = 4  # a threshold that equals a value is raised by this many roundings


class Excess(NamedTuple):
    threshold: float
    shape: float
    scale: float

    @property
    def law(self) -> GeneralizedPareto:
        """The law, built without checks or a copy to the device, since a search makes many."""
        shape, scale, location = map(np.float64, (self.shape, self.scale, self.threshold))
        return GeneralizedPareto._unchecked(shape=shape, scale=scale, location=location)

    def logsf(self, x: np.ndarray) -> np.ndarray:
        return on_the_host(lambda: self.law.logsf(x))

    def sf(self, x: np.ndarray) -> np.ndarray:
        return np.exp(self.logsf(x))


def rows_above(rows: Observations, threshold: float, fractions: np.ndarray | float = 0.0) -> Observations:
    """The values known to exceed the threshold, and these fractions of the intervals that straddle it."""
    is_shared = rows.straddles(threshold) & (rows.upper < np.inf)
    clipped = rows._replace(
        lower=np.maximum(rows.lower, threshold), truncated_at=np.maximum(rows.truncated_at, threshold)
    )
    return clipped.with_weights(rows.weights * np.where(rows.exceeds(threshold), 1, is_shared * fractions))


def fit_excess(above: Observations, threshold: float, least_shape: float = 0.0) -> Excess:
    """The maximum likelihood fit. The shape is zero or more, since a bounded tail is no basis for capital."""
    excesses = less_minimum(above, threshold)
    logs = np.log(np.maximum(above.centres - threshold, np.spacing(threshold)))
    unit = float(np.exp(np.average(logs, weights=above.weights)))

    def at(point: np.ndarray, location: float) -> Excess:
        return Excess(location, float(point[0]), unit * float(np.exp(point[1])))

    def loss(point: np.ndarray) -> float:
        return -loglik_of(Formulas(at(point, 0.0).law).bare, excesses) / above.total - np.log(unit)

    bounds = [least_shape, -_LOG_SCALE_RANGE], [least_shape + _MOST_SHAPE, _LOG_SCALE_RANGE]
    start = [least_shape + 1 / 4, 1 / 4]
    found = minimise(loss, start, slope=_FLAT, steps=_MOST_STEPS, bounds=bounds, has_gradient=False)
    return at(found.x, threshold)


def observed_above(above: Observations) -> float:
    """The weight of the values that are more than a lower bound."""
    return float(above.weights[above.upper < np.inf].sum())


def thresholds_leaving(rows: Observations, fractions: np.ndarray) -> np.ndarray:
    """The observed values with about these fractions above them, where enough are left to fit."""
    times, survival = product_limit(rows)
    found = np.unique(times[np.minimum(np.searchsorted(-survival, -fractions), len(times) - 1)])
    return np.array([x for x in found if x > times[0] and has_a_tail(rows_above(rows, x))])


def has_a_tail(above: Observations) -> bool:
    return observed_above(above) >= LEAST_EXCESSES and len(above.weights) > 2


def chosen_threshold(rows: Observations) -> float | None:
    """The lowest threshold above which the law fits and allows for the largest value, or else the best."""
    fractions = [
        fraction
        for fraction in _FRACTIONS_IF_FEW
        if _FRACTIONS[0] * rows.total < _ENOUGH and fraction * rows.total < 2 * _ENOUGH
    ]
    fractions += [fraction for fraction in _FRACTIONS if fraction * rows.total >= _ENOUGH]
    ranked = []
    for threshold in thresholds_leaving(rows, np.array(fractions or _FRACTIONS[:1])):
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
