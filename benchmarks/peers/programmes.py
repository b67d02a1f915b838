"""A quote for a tower of Pareto claims, and scenarios, in NumPy and in the package aggregate."""

import numpy as np
from scipy import special

RATE, SHAPE, MINIMUM, SHIFT = 6.0, 2.2, 1.2, 0.3
# The retention, which is the limit too, the aggregate deductible, and the reinstatement rates.
TOWER = [(2.0, 1.0, [0.0, 0.5, 1.0]), (4.0, 0.0, [1.0, 1.0]), (8.0, 0.0, [1.0])]
_LIMITS = 32  # that a lattice spans


def _premium(sf, step, limit, deductible, rates):
    """From the survival function on each step."""
    loaded = special.ndtr(special.ndtri(np.clip(sf, 0, 1)) + SHIFT)
    ends = np.rint((deductible + limit * np.arange(len(rates) + 2)) / step).astype(int)
    slices = np.diff(np.append(0, np.cumsum(loaded))[ends]) * step
    return slices.sum() / (1 + slices[:-1] @ rates / limit)


def premiums_by_fft(steps):
    """With so many steps in a limit, and claims that keep their mean."""
    found = []
    for limit, deductible, rates in TOWER:
        step, edges = limit / steps, limit * np.linspace(1, 2, steps + 1)
        tails = np.diff(MINIMUM**SHAPE * edges ** (1 - SHAPE) / (1 - SHAPE)) / step
        masses = -np.diff(tails, prepend=1, append=0)
        total = np.fft.irfft(np.exp(RATE * (np.fft.rfft(masses, _LIMITS * steps) - 1)))
        found.append(_premium(1 - np.cumsum(total), step, limit, deductible, rates))
    return np.array(found)


def premiums_by_aggregate(steps):
    from aggregate import build

    found = []
    for limit, deductible, rates in TOWER:
        count = RATE * (limit / MINIMUM) ** -SHAPE
        program = f"agg L {count} claims {limit} xs {limit} sev {MINIMUM} * pareto {SHAPE} poisson"
        total = build(program, bs=limit / steps, log2=int(np.log2(_LIMITS * steps)))
        found.append(_premium(1 - np.cumsum(total.agg_density), limit / steps, limit, deductible, rates))
    return np.array(found)


def net_years(draws):
    rng = np.random.default_rng(0)
    year = np.repeat(np.arange(draws), rng.poisson(RATE, draws))
    claims = MINIMUM * (1 + rng.pareto(SHAPE, len(year)))
    net = np.bincount(year, claims, draws)
    for limit, deductible, rates in TOWER:
        total = np.bincount(year, np.clip(claims - limit, 0, limit), draws)
        net -= np.clip(total - deductible, 0, (len(rates) + 1) * limit)
    return net


def book_years(draws, correlation, degrees):
    """Motor, fire and storm lines by an FFT each, joined by a copula."""
    from scipy import stats

    rng, edges = np.random.default_rng(0), (np.arange(2**16 + 1) - 0.5) / 16
    lines = [(100, stats.lognorm(1)), (10, stats.gamma(2, scale=3)), (1, stats.weibull_min(0.8, scale=20))]
    scores = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(3)) @ rng.normal(size=(3, draws))
    if degrees == np.inf:
        levels = special.ndtr(scores)
    else:
        levels = special.stdtr(degrees, scores / np.sqrt(rng.chisquare(degrees, draws) / degrees))
    total = np.zeros(draws)
    for (rate, law), own in zip(lines, levels, strict=True):
        cdf = np.cumsum(np.fft.irfft(np.exp(rate * (np.fft.rfft(np.diff(law.cdf(edges))) - 1))))
        total += np.maximum(np.interp(own, cdf, edges[1:]), 0)
    return total
