"""Numbers of claims in spans of time, and the waits that they support."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from phjax.fitting.data.timeline import Timeline
from phjax.fitting.phase_type.candidates import Candidate, mixture_of

_NOT_POISSON = 0.005  # the level of each one-sided test of Poisson counts
_WHOLE = 0.89  # a span below this fraction of the longest was cut by the period; February is just longer
# The variance of counts that alternate between two neighbours.
_ROUNDING = 0.25
# The fraction of the mean wait that passes inside bursts: small, so that a burst stays in its step.
_INSIDE_BURSTS = 1e-3


class Counts(NamedTuple):
    """The numbers of claims in consecutive spans, and the length of each span in years."""

    claims: np.ndarray
    years: np.ndarray

    @property
    def rate(self) -> float:
        return float(self.claims.sum() / self.years.sum())

    def whole(self) -> "Counts":
        """The counts without the spans that the period cut short, whose lengths are less sure."""
        kept = self.years >= _WHOLE * self.years.max()
        return Counts(self.claims[kept], self.years[kept])

    @property
    def dispersion(self) -> float:
        """The variance of the counts over their mean, which is 1 for Poisson arrivals."""
        expected = self.rate * self.years
        return float(np.sum((self.claims - expected) ** 2 / expected) / (len(expected) - 1))

    def chances(self, dispersion: float) -> tuple[float, float]:
        """The p-values of Fisher's test against this dispersion: for too even, and too uneven, counts."""
        spans, mean = len(self.claims), self.claims.mean()
        # Few claims, or bursts of them, have a kurtosis that widens the chi-squared law.
        kurtosis = max(3 * dispersion**2 - 1, 0) / (2 * dispersion * mean)
        freedom = 2 / (2 / (spans - 1) + kurtosis / spans)
        statistic = freedom * self.dispersion / dispersion
        # Whole numbers are often exactly equal, so evenness counts only down to their rounding.
        rounding = freedom * _ROUNDING / (mean * dispersion)
        return float(scipy.special.chdtr(freedom, statistic + rounding)), float(
            scipy.special.chdtrc(freedom, statistic)
        )


def counts_by_step(times: Timeline) -> Counts:
    start, stop = times.extent
    return _counts(times, np.arange(math.floor(start) + 1, math.ceil(stop)))


def counts_by_year(times: Timeline) -> Counts:
    """The counts in the equal spans nearest to a year that the period and the step allow."""
    start, stop = times.extent
    spans = max(round((stop - start) * times.years_per_tick), 1)
    edges = np.linspace(start, stop, spans + 1)[1:-1]
    edges = np.unique(np.round(edges)) if times.width else edges
    return _counts(times, edges[(edges > start) & (edges < stop)])


def _counts(times: Timeline, edges: np.ndarray) -> Counts:
    start, stop = times.extent
    claims = np.bincount(np.searchsorted(edges, times.ticks, side="right"), minlength=len(edges) + 1)
    return Counts(claims.astype(float), np.diff(times.elapsed(np.concatenate([[start], edges, [stop]]))))


def dispersion_of(waits: tuple[np.ndarray, np.ndarray], years: float, D1: np.ndarray | None = None) -> float:
    """The variance over the mean of the number of stationary renewals in this time, for (alpha, T).

    With `D1` they are Markovian arrivals, whose phase after a claim has the long-run law alpha.
    `renewal.var` has this too, but needs float64 and seconds to compile.
    """
    alpha, T = waits
    exits, occupation = -T.sum(1), np.linalg.solve(-T.T, alpha)
    rate, generator = 1 / occupation.sum(), T + (np.outer(exits, alpha) if D1 is None else D1)
    fundamental = np.outer(np.ones(len(T)), occupation * rate) * rate - generator
    excess = np.linalg.solve(fundamental, exits - rate)
    settling = np.linalg.solve(fundamental, excess)
    return float(
        1 + 2 * alpha @ (excess - (settling - scipy.linalg.expm(generator * years) @ settling) / years)
    )


def supported_waits(counts: Counts, structure: str, orders: Sequence[int]) -> Candidate:
    """Waits with the rate of the counts: exponential, unless the counts' variance rejects that."""
    whole, mean = counts.whole(), np.array([1 / counts.rate])
    can_tell = len(whole.claims) > 1 and whole.claims.any()
    as_even, as_uneven = whole.chances(1.0) if can_tell else (1.0, 1.0)
    if as_uneven < _NOT_POISSON and structure != "erlang" and max(orders) > 1:
        return _bursts(mean[0], whole.dispersion)
    if structure == "erlang":
        shapes = list(orders)
    else:
        shapes = [1] if structure == "hyperexponential" else list(range(1, max(orders) + 1))
    erlangs = [mixture_of(np.ones(1), mean, (shape,)) for shape in shapes]
    if as_even >= _NOT_POISSON:
        return erlangs[0]
    return min(erlangs, key=lambda c: abs(dispersion_of(c.matrices(), whole.years.mean()) - whole.dispersion))


def _bursts(mean: float, dispersion: float) -> Candidate:
    """Poisson bursts of geometric size, whose counts have this dispersion over any longer time."""
    between = 2 * (1 - _INSIDE_BURSTS) ** 2 / (1 + dispersion)
    probs = np.array([between, 1 - between])
    return mixture_of(probs, mean * np.array([1 - _INSIDE_BURSTS, _INSIDE_BURSTS]) / probs, (1, 1))


def redrawn(counts: Counts, dispersion: float, rng: np.random.Generator) -> Counts:
    """Counts with the same means and this dispersion; resampling would fail for a few spans."""
    means = counts.rate * counts.years
    if dispersion > 1:
        claims = rng.poisson(rng.gamma(means / (dispersion - 1), dispersion - 1)).astype(float)
    else:
        claims = np.maximum(rng.normal(means, np.sqrt(dispersion * means)), 0)
    return counts._replace(claims=claims) if claims.any() else redrawn(counts, dispersion, rng)
