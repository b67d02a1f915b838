"""The best retention against a search over an FFT, and what an allocation costs."""

import jax
import numpy as np
from scipy import optimize

import phjax as ph
from benchmarks.harness import Race, benchmark, figure, peak_memory, relative_error, report, timed
from benchmarks.peers.lattices import lognormal_limited_mean, poisson_var

P, CLAIMS_A_YEAR, SIGMA = 0.995, 100.0, 1.5
MEAN = np.exp(SIGMA**2 / 2)
PREMIUM = 1.2 * CLAIMS_A_YEAR * MEAN


def capital(net, premium):
    return ph.aggregate.quantile(net, P, t=1.0) - premium


def capital_by_fft(retention, loading, size):
    """The lattice has a point at the retention, and reaches half as far again as the VaR."""
    kept = lognormal_limited_mean(retention, 0.0, SIGMA)
    steps = int(size * retention / (1.5 * CLAIMS_A_YEAR * kept + 4 * retention))
    means = lognormal_limited_mean(np.linspace(0, retention, steps + 1), 0.0, SIGMA)
    var = poisson_var(means, CLAIMS_A_YEAR, retention / steps, size, P)
    return var - PREMIUM + (1 + loading) * CLAIMS_A_YEAR * (MEAN - kept)


@benchmark
def retentions():
    """The retention that minimises VaR 99.5% less the net premium, at 100 loadings; 100 lognormal claims"""
    model = ph.CompoundRenewal(ph.exponential(CLAIMS_A_YEAR), ph.LogNormal(0.0, SIGMA))
    loadings = np.linspace(0.4, 2.0, 100)
    ours = timed(
        lambda: ph.reinsurance.optimal_retention(model, capital, premium=PREMIUM, loading=loadings)[:2]
    )
    peak_memory()

    def by_scipy(setting):
        size, tolerance = setting
        found = [
            optimize.minimize_scalar(
                lambda x, loading=loading: capital_by_fft(np.exp(x), loading, size),
                bounds=(-1, 6),
                method="bounded",
                options={"xatol": tolerance},
            )
            for loading in loadings
        ]
        return np.exp([one.x for one in found]), np.array([one.fun for one in found])

    retention, value = by_scipy((2**17, 1e-5))

    def error(got):
        """A minimum is flat, so its place is known to the square root of the error in its value."""
        return max(relative_error(got[1], value), relative_error(got[0], retention) ** 2)

    settings = [(2**k, tolerance) for k in range(9, 17) for tolerance in (1e-2, 3e-3, 1e-3)]
    Race(ours, error, 1e-5).against_tuned("SciPy's bounded search over NumPy's FFT", by_scipy, settings)
    report(
        "one loading",
        timed(lambda: ph.reinsurance.optimal_retention(model, capital, premium=PREMIUM, loading=0.5)),
    )


def book(lines, kinds):
    families = [
        lambda x: ph.Gamma(2.0, 1 / x),
        lambda x: ph.LogNormal(np.log(x), 1.0),
        lambda x: ph.Lomax(4.0, x),
    ]
    return ph.Portfolio(
        {
            f"line {i}": ph.CompoundRenewal(ph.exponential(5.0 + i), families[i % kinds](1 + i / 5))
            for i in range(lines)
        }
    )


@benchmark
def allocation():
    """TVaR 99% of a year, and its shares among Poisson lines with gamma, lognormal and Lomax claims"""
    for lines, kinds in ((2, 1), (20, 1), (20, 2), (20, 3)):
        jax.clear_caches()
        portfolio = book(lines, kinds)
        total = timed(lambda portfolio=portfolio: ph.aggregate.tvar(portfolio, 0.99, t=1.0))
        shares = timed(lambda portfolio=portfolio: ph.aggregate.allocate(portfolio, 0.99, t=1.0))
        report(f"TVaR of {lines} lines of {kinds} kinds", total)
        report("its shares", shares, relative_error(sum(shares.result.values()), total.result))
        figure("shares over TVaR", shares.warm / total.warm)
