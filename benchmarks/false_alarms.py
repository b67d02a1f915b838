"""How often a fit warns about data that come from its own model."""

import warnings

import numpy as np

import phjax as ph
from benchmarks.harness import benchmark


def claims(rng, per_year, years, unit, *, wait_order=1, claim_order=1, waits=None):
    draws = 4 * per_year * years + 100
    times = np.cumsum(rng.exponential(size=draws) if waits is None else waits(draws)) / per_year
    # From a moment long after the start, as a table of claims begins.
    times = times[(times > years) & (times < 2 * years)] - years
    dates = (np.datetime64("2000", "s") + (times * 31_557_600).astype(int)).astype(f"datetime64[{unit}]")
    sizes = mixed(rng, len(dates), 0.1, 10) if claim_order > 1 else rng.exponential(size=len(dates))
    return ph.fit_claims(dates, sizes, wait_order=wait_order, claim_order=claim_order)


def mixed(rng, count, rare, ratio):
    """Two exponential laws, with mean 1 together."""
    return (
        rng.exponential(size=count)
        * np.where(rng.uniform(size=count) < rare, ratio, 1)
        / (1 + rare * (ratio - 1))
    )


def incomplete(rng):
    floor = rng.uniform(0, 1, 1000)
    x = floor + rng.exponential(size=1000)
    return ph.fit(np.minimum(x, 4), 1, censored=x > 4, truncated_at=floor)


def above_thresholds(rng, per_year, thresholds):
    years = np.repeat(np.arange(len(thresholds)), rng.poisson(per_year, len(thresholds)))
    x = rng.exponential(size=len(years))
    seen, by_year = x > np.array(thresholds)[years], dict(enumerate(thresholds, 2000))
    return ph.fit_claims(
        2000 + years[seen], x[seen], arrivals="poisson", claim_order=1, reported_above=by_year
    )


SCENARIOS = {
    "20 exponential values": lambda rng: ph.fit(rng.exponential(size=20), 1),
    "5,000 exponential values": lambda rng: ph.fit(rng.exponential(size=5000), 1),
    "1,000 values of two phases": lambda rng: ph.fit(mixed(rng, 1000, 0.05, 20), 2),
    "1,000 censored and truncated values": incomplete,
    "Poisson, 2 a year, 20 years, by day": lambda rng: claims(rng, 2, 20, "D"),
    "Poisson, 200 a year, 3 years, by day": lambda rng: claims(rng, 200, 3, "D"),
    "Poisson, 200 a year, 10 years, by day, order 2": lambda rng: claims(
        rng, 200, 10, "D", wait_order=2, claim_order=2
    ),
    "Poisson, 200 a year, 10 years, by year": lambda rng: claims(rng, 200, 10, "Y"),
    "Poisson, 200 a year, half hidden in 5 years of 10": lambda rng: above_thresholds(
        rng, 200, [0.0] * 5 + [0.7] * 5
    ),
    "Poisson, 1,000 a year, 95% hidden in 9 years of 10": lambda rng: above_thresholds(
        rng, 1000, [3.0] * 9 + [0.0]
    ),
    "Bursts, 50 a year, 10 years, by day, order 2": lambda rng: claims(
        rng, 50, 10, "D", wait_order=2, waits=lambda n: mixed(rng, n, 0.2, 30)
    ),
    "Erlang, 50 a year, 10 years, by day, order 2": lambda rng: claims(
        rng, 50, 10, "D", wait_order=2, waits=lambda n: rng.gamma(2, 0.5, n)
    ),
    "200 gamma values, auto": lambda rng: ph.fit(rng.gamma(2.0, size=200), 2, tail="auto"),
    "1,000 lognormal values, auto": lambda rng: ph.fit(rng.lognormal(0.0, 1.5, 1000), 2, tail="auto"),
    "1,000 Lomax values, auto": lambda rng: ph.fit(rng.pareto(2.0, 1000), 2, tail="auto"),
}


def share_warned(scenario, samples):
    warned = 0
    for seed in range(samples):
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            SCENARIOS[scenario](np.random.default_rng(seed))
        warned += any(warning.category is ph.FitWarning for warning in seen)
    return warned / samples


@benchmark
def false_alarms():
    """the share of samples from the fitted model that get any FitWarning"""
    for scenario in SCENARIOS:
        samples = 200 if scenario.endswith(("order 2", "auto")) else 1000  # those fits are slower
        print(f"  {scenario}: {share_warned(scenario, samples):.1%} of {samples:,}", flush=True)
