"""Grids of models, and simulation."""

import jax
import numpy as np

import phjax as ph
from benchmarks.aggregate import SIZES, P
from benchmarks.harness import (
    Race,
    benchmark,
    duration,
    figure,
    in_turn,
    peak_memory,
    relative_error,
    report,
    timed,
)
from benchmarks.peers import eigenvectors
from benchmarks.peers.lattices import lognormal_limited_mean, poisson_var

PROBS, SURPLUSES, PREMIUM = np.array([0.6, 0.3, 0.1]), np.linspace(0, 50, 10), 1.5


def lognormal_var(rate, sigma):
    return ph.aggregate.quantile(ph.CompoundPoisson(rate, ph.LogNormal(0.0, sigma)), P, t=1.0)


def hyperexponential_rates(count):
    return np.random.default_rng(0).uniform([2, 0.8, 0.2], [4, 1.6, 0.4], (count, 3))


def hyperexponential_ruin(rates):
    model = ph.CompoundPoisson(1.0, ph.hyperexponential(PROBS, rates[:, None]))
    return ph.ruin.probability(model, SURPLUSES, premium=PREMIUM)


@benchmark
def var_models():
    """VaR 99.5% of 32 Poisson rates by 32 lognormal laws, with the building of the batch"""
    rates, sigmas = np.linspace(60, 140, 32), np.linspace(0.8, 1.5, 32)

    def at_one_sigma(sigma, size):
        top = 420 * np.exp(sigma**2 - 0.64)
        means = lognormal_limited_mean(np.linspace(0, top, size + 1), 0.0, sigma)
        return poisson_var(means, rates[:, None], top / size, size, P)

    def by_fft(size):
        coarse, fine = (np.array([at_one_sigma(sigma, n) for sigma in sigmas]) for n in (size // 2, size))
        return fine + (fine - coarse) / 3

    ours, exact = timed(lambda: lognormal_var(rates, sigmas[:, None])), by_fft(2**17)
    Race(ours, lambda got: relative_error(got, exact), 1e-6).against_tuned("NumPy's FFT", by_fft, SIZES)


@benchmark
def ruin_models():
    """ruin for 10,000 hyperexponential laws by 10 surpluses, with the building of the batch"""
    rates = hyperexponential_rates(10_000)
    ours, theirs = in_turn(
        lambda: hyperexponential_ruin(rates),
        lambda: eigenvectors.poisson_ruin(PROBS, rates, PREMIUM, SURPLUSES),
    )
    Race(ours, lambda got: relative_error(got, theirs.result), 1e-8).against("NumPy's eigenvectors", theirs)


@benchmark
def many_models():
    """how time and memory grow with the number of models"""
    jobs = {
        "ruin": lambda count: hyperexponential_ruin(hyperexponential_rates(count)),
        "VaR, 100 rates for each law": lambda count: lognormal_var(
            np.linspace(60, 140, 100), np.linspace(0.8, 1.5, count // 100)[:, None]
        ),
        "VaR, all laws different": lambda count: ph.aggregate.quantile(
            ph.CompoundPoisson(100.0, ph.hyperexponential(PROBS, hyperexponential_rates(count))), P, t=1.0
        ),
    }
    for name, job in jobs.items():
        few, many = (timed(lambda job=job, count=count: job(count), 1).warm for count in (10_000, 100_000))
        print(f"  {name}: {duration(few)} for 10,000 and {duration(many)} for 100,000", flush=True)
    peak_memory()


@benchmark
def ways_over_models():
    """VaR 99.5% of 16 Poisson rates by 16 lognormal laws, in four ways"""
    rates, sigmas = np.linspace(60, 140, 16), np.linspace(0.8, 1.5, 16)
    mapped = jax.vmap(jax.vmap(lognormal_var, (None, 0)), (0, None))
    ways = {
        "a loop": lambda: np.array([[lognormal_var(rate, sigma) for sigma in sigmas] for rate in rates]),
        "a batch": lambda: lognormal_var(rates[:, None], sigmas),
        "vmap": lambda: mapped(rates, sigmas),
        "sweep": lambda: ph.sweep(lognormal_var, rate=rates, sigma=sigmas),
    }
    found = {name: timed(way, 3) for name, way in ways.items()}
    for name, timing in found.items():
        report(name, timing, relative_error(timing.result, found["a loop"].result))


@benchmark
def spliced_years():
    """100,000 simulated years of 20 spliced claims"""
    body, years = ph.hyperexponential([0.7, 0.3], [1.0, 0.3]), 100_000
    model = ph.CompoundPoisson(20.0, ph.splice(body, ph.GeneralizedPareto(0.4, 5.0, 10.0), 10.0, 0.05))
    x = np.linspace(0, 10, 1024)
    levels = 0.95 * np.asarray(body.cdf(x) / body.cdf(10.0))

    def by_inversion():
        rng = np.random.default_rng(0)
        owners = np.repeat(np.arange(years), rng.poisson(20, years))
        drawn = rng.random(len(owners))
        claims, in_tail = np.interp(drawn, levels, x), drawn >= 0.95
        claims[in_tail] += 12.5 * ((20 * (1 - drawn[in_tail])) ** -0.4 - 1)
        return np.bincount(owners, claims, years)

    ours, theirs = in_turn(
        lambda: ph.aggregate.sample(model, jax.random.key(0), (years,), t=1.0), by_inversion
    )
    median = ph.aggregate.quantile(model, 0.5, t=1.0)
    Race(ours, lambda got: relative_error(np.median(got), median), 1e-2).against("NumPy, by a table", theirs)
    figure("phjax, for each claim", 1e9 * ours.warm / (20 * years), " ns")
