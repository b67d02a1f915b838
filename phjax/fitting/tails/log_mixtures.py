"""Mixtures of lognormal or Weibull laws, whose tails lie between the exponential and the Pareto.

In log x each component is a location and a scale of one standard law: the normal, or Gumbel's for minima.
The gradient is written out for SciPy, since JAX would compile again for each order and number of rows.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy

from phjax.fitting.data.observations import LEAST_SEEN, Observations, merged
from phjax.fitting.optimisers import FLAT, minimise
from phjax.fitting.tails.excesses import LEAST_EXCESSES
from phjax.laws.base import Law
from phjax.laws.families.heavy_tailed import LogNormal, Weibull
from phjax.laws.operations.mixed import Mixture

# The least scale, in standard deviations of log x; a narrower component would fit a heap of ties.
_NARROWEST = 0.2
_WIDEST = 20.0  # the greatest scale, likewise
_FARTHEST = 50.0  # how far a location may lie from the mean, likewise
_LOGIT_RANGE = 20.0  # a rarer component holds none of any sample
_NARROW_INTERVAL = 1e-5  # in log x, below which the density at the middle is more accurate than a difference
_MOST_SEARCHED_ROWS = 2000  # with more rows, the search rounds them
_SEARCH_STEP = 1 / 256  # the step of that rounding, in standard deviations of log x
_MOST_STEPS = 500
_FARTHEST_DEVIATE = 600.0  # keeps Gumbel's exponential finite


class _LogFamily(NamedTuple):
    """A standard law of log x, and the law of x for a location and a scale."""

    logpdf: Callable[[np.ndarray], np.ndarray]
    slope_of_logpdf: Callable[[np.ndarray], np.ndarray]
    logsf: Callable[[np.ndarray], np.ndarray]
    law: Callable[[float, float], Law]
    least_scale: float


FAMILIES = {
    "lognormal": _LogFamily(
        lambda z: -(z**2 + np.log(2 * np.pi)) / 2,
        np.negative,
        lambda z: scipy.special.log_ndtr(-z),
        LogNormal,
        least_scale=0.0,
    ),
    # A scale below 1 is a shape above 1, whose tail is lighter than the exponential one.
    "weibull": _LogFamily(
        lambda z: z - np.exp(z),
        lambda z: -np.expm1(z),
        lambda z: -np.exp(z),
        lambda location, scale: Weibull(1 / scale, np.exp(location)),
        least_scale=1.0,
    ),
}


class LogMixture(NamedTuple):
    parameters: np.ndarray  # the logits, the locations and the logs of the scales, one after another
    loglik: float
    converged: bool

    @property
    def order(self) -> int:
        return len(self.parameters) // 3

    def rescaled(self, factor: float) -> "LogMixture":
        return self._replace(parameters=self.parameters + np.repeat([0, np.log(factor), 0], self.order))

    def law(self, tail: str) -> Law:
        logits, locations, log_scales = self.parameters.reshape(3, -1)
        laws = list(map(FAMILIES[tail].law, locations, np.exp(log_scales)))
        return laws[0] if len(laws) == 1 else Mixture(scipy.special.softmax(logits), laws)


class _MixtureLikelihood:
    """The likelihood of rows in log x. A truncation point is a censored row with a negative weight."""

    def __init__(self, tail: str, rows: Observations, step: float = 0.0) -> None:
        self.family, self.total = FAMILIES[tail], rows.total
        zeros = np.zeros(len(rows.weights))
        with np.errstate(divide="ignore"):
            lower, upper, floor, centres = map(np.log, (*rows[:3], rows.centres))
        self.centre = np.average(centres, weights=rows.weights)
        self.spread = np.sqrt(np.average((centres - self.centre) ** 2, weights=rows.weights)) or 1.0
        self.centres, self.proportions = centres, rows.weights / rows.total

        def tidied(low: np.ndarray, high: np.ndarray) -> Observations:
            ends = (
                np.round(end / (step * self.spread)) * step * self.spread if step else end
                for end in (low, high)
            )
            return merged(Observations(*ends, zeros, zeros, self.proportions))  # type: ignore[call-arg]

        seen, self.floors = tidied(lower, upper), tidied(floor, zeros + np.inf)
        width = seen.upper - seen.lower
        is_narrow = width <= _NARROW_INTERVAL
        self.points, self.point_weights = (
            seen.lower[is_narrow] + width[is_narrow] / 2,
            seen.weights[is_narrow],
        )
        self.lower, self.upper, self.interval_weights = (
            np.append(own[~is_narrow], other)
            for own, other in zip(
                (seen.lower, seen.upper, seen.weights), (*self.floors[:2], -self.floors.weights), strict=True
            )
        )
        self.constant = self.point_weights @ np.where(
            width[is_narrow] > 0, np.log(np.maximum(width[is_narrow], np.finfo(float).tiny)), -self.points
        )

    def _deviates(self, y: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        _, locations, log_scales = parameters.reshape(3, -1, 1)
        return np.clip((y - locations) * np.exp(-log_scales), -_FARTHEST_DEVIATE, _FARTHEST_DEVIATE)

    def __call__(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the mean log-likelihood, and its gradient."""
        family, (logits, _, log_scales) = self.family, parameters.reshape(3, -1, 1)
        z, low, high = (self._deviates(y, parameters) for y in (self.points, self.lower, self.upper))
        slope, above = family.slope_of_logpdf(z), family.logsf(low)
        inside = np.maximum(-np.expm1(family.logsf(high) - above), np.finfo(float).tiny)
        log_mass = above + np.log(inside)
        at_low, at_high = (
            np.exp(np.minimum(family.logpdf(end) - log_mass, _FARTHEST_DEVIATE)) for end in (low, high)
        )
        # By component and row: the log of its term, and the slopes of that in its location and log scale.
        logs = np.hstack([family.logpdf(z) - log_scales, log_mass]) + scipy.special.log_softmax(logits)
        by_location = np.hstack([-slope, at_low - at_high]) * np.exp(-log_scales)
        by_scale = np.hstack([-slope * z - 1, low * at_low - high * at_high])
        weights, largest = np.append(self.point_weights, self.interval_weights), logs.max(0)
        terms = np.exp(logs - largest)
        posterior = terms / terms.sum(0) * weights
        gradient = [
            posterior.sum(1) - scipy.special.softmax(logits[:, 0]) * weights.sum(),
            (posterior * by_location).sum(1),
            (posterior * by_scale).sum(1),
        ]
        return -float(weights @ (largest + np.log(terms.sum(0))) + self.constant), -np.concatenate(gradient)

    def descend(self, start: np.ndarray) -> LogMixture:
        least_scale = max(self.family.least_scale, _NARROWEST * self.spread)
        ranges = [
            (-_LOGIT_RANGE, _LOGIT_RANGE),
            self.centre + _FARTHEST * self.spread * np.array([-1, 1]),
            np.log([least_scale, max(least_scale, _WIDEST * self.spread)]),
        ]
        low, high = np.repeat(np.array(ranges), len(start) // 3, axis=0).T
        found = minimise(self, start, slope=FLAT / 100, steps=_MOST_STEPS, bounds=(low, high))
        free_slope = np.clip(found.x - found.jac, low, high) - found.x
        loglik = float(np.nan_to_num(-found.fun * self.total, nan=-np.inf, neginf=-np.inf))
        return LogMixture(found.x, loglik, bool(abs(free_slope).max() <= FLAT))

    def is_supported(self, found: LogMixture) -> bool:
        """Whether each component holds enough values.

        One of a few outliers, or below the deductible, is no tail.
        """
        logits = found.parameters[: found.order, None]
        seen = scipy.special.softmax(logits) * np.exp(
            self.family.logsf(self._deviates(self.floors.lower, found.parameters))
        )
        if not np.isfinite(found.loglik) or seen.sum(0).max() < LEAST_SEEN:
            return False
        counts = seen / np.maximum(seen.sum(0), np.finfo(float).tiny) @ self.floors.weights * self.total
        return found.order == 1 or bool(counts.min() >= LEAST_EXCESSES)

    def starts(self, order: int, parent: LogMixture | None) -> Iterator[np.ndarray]:
        """Equal components at the quantiles of the data, then the fit one order below with one more."""
        log_spread = np.log(self.spread)
        locations = np.quantile(
            self.centres, (np.arange(order) + 0.5) / order, weights=self.proportions, method="inverted_cdf"
        )
        yield np.concatenate([np.zeros(order), locations, np.full(order, log_spread - np.log(order) / 2)])
        if parent is not None:
            table = parent.parameters.reshape(3, -1)
            rare = scipy.special.logsumexp(table[0]) - 2
            for away, wider in [(0, 0.5), (0, -1), (-1.5, -0.5), (1.5, -0.5)]:
                yield np.column_stack(
                    [table, [rare, self.centre + away * self.spread, log_spread + wider]]
                ).ravel()


def mixtures_up_to(tail: str, rows: Observations, order: int) -> list[LogMixture]:
    """The best mixture of each order, for as long as the data support one more component."""
    exact = _MixtureLikelihood(tail, rows)
    rounded = (
        exact if len(rows.weights) <= _MOST_SEARCHED_ROWS else _MixtureLikelihood(tail, rows, _SEARCH_STEP)
    )
    found: list[LogMixture] = []
    for size in range(1, order + 1):
        ends = map(rounded.descend, rounded.starts(size, found[-1] if found else None))
        if not (supported := list(filter(rounded.is_supported, ends))):
            break
        found.append(exact.descend(max(supported, key=lambda one: one.loglik).parameters))
    return found


def refitted(tail: str, rows: Observations, start: np.ndarray, *, is_rough: bool = True) -> LogMixture:
    """The nearest maximum. A rough one rounds the rows, which is far within the error of a resample."""
    step = _SEARCH_STEP * (is_rough and len(rows.weights) > _MOST_SEARCHED_ROWS)
    return _MixtureLikelihood(tail, rows, step).descend(start)
