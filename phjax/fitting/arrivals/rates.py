"""Poisson and negative binomial laws for the yearly counts, in proportion to an exposure."""

from typing import Any

import numpy as np
import scipy.optimize
import scipy.special

from phjax.fitting.arrivals.counts import Counts
from phjax.models.curves import Curve

# Values of the squared mixing, among which the likelihood's peak is bracketed.
_SPREADS = np.geomspace(1e-8, 1e3, 45)
_RATE_STEPS = 50  # of a fixed-point iteration, which converges quickly
_LEAP_DAYS = 3 / 365.25  # how far leap days and rounding can move the edges of a year, as a fraction of it
_SLIVER = 1e-9  # years; a change so near the end of the period is at its end


def checked_exposure(exposure: Any) -> Curve | None:
    if exposure is not None and not isinstance(exposure, Curve):
        raise TypeError(
            "exposure must map each year to a size, as in {2020: 100, 2021: 110}, or be a phjax.Curve with "
            f"times in years from the start of the period, got {exposure!r:.80}."
        )
    if exposure is not None and (exposure.batch_shape or np.any(np.asarray(exposure.values) < 0)):
        raise ValueError(f"exposure must be one curve of values that are zero or positive, got {exposure!r}.")
    return exposure


def seen_in_each_span(
    yearly: Counts, exposure: Curve | None, starts: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """The mean, by exposure, of shares that hold from these starts on. Spans and years lie on a last axis."""
    edges = np.append(0, np.cumsum(yearly.years))
    overlaps = np.clip(np.append(starts, np.inf)[:, None], edges[:-1], edges[1:])
    sizes = np.diff(overlaps if exposure is None else np.asarray(exposure.integral(overlaps), float), axis=0)
    return np.where(sizes.any(0), shares @ sizes / np.where(sizes.any(0), sizes.sum(0), 1), 1)


def exposed(yearly: Counts, exposure: Curve | None, seen: np.ndarray | None = None) -> Counts:
    """The counts with each year's exposure in place of its length, and without the years that have none.

    Only the share of it counts whose claims could be `seen`.
    """
    shares = 1 if seen is None else seen
    if exposure is None:
        return yearly._replace(years=yearly.years * shares)
    edges = np.append(0, np.cumsum(yearly.years))
    sizes = np.diff(np.asarray(exposure.integral(edges), float))
    for year in np.flatnonzero((sizes <= 0) & (yearly.claims > 0))[:1]:
        raise ValueError(
            f"exposure is zero throughout year {year} of the period (counting from 0), which has "
            f"{yearly.claims[year]:,.0f} claims. Its times are years from the start of the period."
        )
    is_open = Curve._unchecked(**exposure._fields() | {"values": np.sign(np.asarray(exposure.values))})
    is_stub = np.diff(np.asarray(is_open.integral(edges), float)) < _LEAP_DAYS * yearly.years
    kept = np.flatnonzero((sizes > 0) & (~is_stub | is_stub.all()))
    # A year that is open for only a few days, by rounding, is merged into its nearest neighbour.
    nearest = abs(np.arange(len(sizes))[:, None] - kept).argmin(1)
    return Counts(np.bincount(nearest, yearly.claims), np.bincount(nearest, sizes * shares))


def from_the_end(exposure: Curve, end: float) -> tuple[np.ndarray, np.ndarray, float | None]:
    """The times, values and period of the same curve, with its time counted from `end`."""
    times, values = np.asarray(exposure.times, float), np.asarray(exposure.values, float)
    period = None if exposure.period is None else float(exposure.period)
    if period is not None:
        times, values, end = (
            np.append(times, times + period),
            np.tile(values, 2),
            (end + _SLIVER) % period - _SLIVER,
        )
    first = np.searchsorted(times, end + _SLIVER, "right") - 1
    last = len(times) if period is None else np.searchsorted(times, end + period - _SLIVER)
    return np.append(0, times[first + 1 : last] - end), values[first:last], period


def loglik(counts: Counts, rate: float, mixing: float) -> float:
    claims, means, spread = counts.claims, rate * counts.years, mixing**2
    poisson = scipy.special.xlogy(claims, means) - scipy.special.gammaln(claims + 1)
    if not spread:
        return float(np.sum(poisson - means))
    rising = np.append(0, np.cumsum(np.log1p(spread * np.arange(claims.max()))))[claims.astype(int)]
    return float(np.sum(poisson + rising - (claims + 1 / spread) * np.log1p(spread * means)))


def negative_binomial(counts: Counts) -> tuple[float, float]:
    """The rate and the mixing of greatest likelihood, where each year draws its own factor."""

    def rate_given(spread: float) -> float:
        rate = counts.rate
        for _ in range(_RATE_STEPS):
            weights = 1 / (1 + spread * rate * counts.years)
            rate = weights @ counts.claims / (weights @ counts.years)
        return rate

    def loss(log_spread: float) -> float:
        return -loglik(counts, rate_given(np.exp(log_spread)), np.exp(log_spread / 2))

    logs = np.log(_SPREADS)
    best = int(np.argmin([loss(one) for one in logs]))
    if not best or loss(logs[best]) >= -loglik(counts, counts.rate, 0.0):
        return counts.rate, 0.0
    bounds = logs[best - 1], logs[min(best + 1, len(logs) - 1)]
    spread = np.exp(scipy.optimize.minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-9}).x)
    return float(rate_given(spread)), float(np.sqrt(spread))


def drawn(counts: Counts, rate: float, mixing: float, rng: np.random.Generator) -> Counts:
    """Other counts that the fitted law could have given, not all zero."""
    factors = rng.gamma(mixing**-2, mixing**2, len(counts.years)) if mixing else 1
    claims = rng.poisson(rate * counts.years * factors).astype(float)
    return counts._replace(claims=claims) if claims.any() else drawn(counts, rate, mixing, rng)
