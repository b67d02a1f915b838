"""A gamma factor that each period draws afresh."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import phjax as ph
from tests.catalogue import KEY
from tests.helpers import INF, close, within_four_errors

MIXING, CLAIMS = 0.4, ph.exponential(1.0)
SEASONS = ph.Curve([0, 0.25, 0.75], [8.0, 1.0, 5.0], period=1.0)
GROWTH = ph.Curve([0, 1, 2, 3.5], [3.0, 4.0, 0.0, 6.0])
YIELDS = ph.Curve([0, 1, 2.25], [0.02, -0.01, 0.05])
# The rate, the force of interest, the horizon and the period.
CASES = {
    "undiscounted": (5.0, 0.0, 3.5, 1.0),
    "negative force": (5.0, -0.05, 2.0, 0.3),
    "seasons": (SEASONS, 0.04, 3.3, 0.7),
    "two curves": (GROWTH, YIELDS, 5.0, 1.0),
    "for ever": (5.0, 0.5, INF, 2.0),
}


def model_of(rate=5.0, period=1.0, claims=CLAIMS, mixing=MIXING):
    return ph.CompoundPoisson(rate, claims, mixing=mixing, mixing_period=period)


def log_transform(s, rate, force, t, period, of_claims=lambda s: 1 / (1 + s)):
    """Campbell's formula in each period, by Gauss's rule between the quarters at which the curves change."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    total, t = 0.0, min(t, 80.0)
    for start in np.arange(0, t, period):
        edges = np.unique(np.clip(np.arange(0, t + 1, 0.25), start, min(start + period, t)))
        halves = np.diff(edges)[:, None] / 2
        times, lengths = (edges[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()
        factors = np.exp(-np.asarray(force.integral(times) if isinstance(force, ph.Curve) else force * times))
        expected = lengths * np.asarray(rate.at(times) if isinstance(rate, ph.Curve) else rate)
        total -= np.log(1 + MIXING**2 * (1 - of_claims(np.multiply.outer(s, factors))) @ expected) / MIXING**2
    return total


def cdf_by_euler(x, case):
    k = np.arange(80)
    s = (25 + 2j * np.pi * k) / (2 * x)
    terms = (np.exp(log_transform(s, *case)) / s).real * (-1.0) ** k / (1 + (k == 0))
    return np.exp(12.5) / x * np.cumsum(terms)[-21:] @ stats.binom.pmf(np.arange(21), 20, 0.5)


def cumulants(case):
    circle = 0.02 * np.exp(2j * np.pi * np.arange(32) / 32)
    return np.fft.fft(log_transform(-circle, *case)).real[1:4] / 32 / 0.02 ** np.arange(1, 4) * [1, 2, 6]


@pytest.mark.parametrize("name", CASES)
def test_the_total_against_quadrature(name):
    rate, force, t, period = case = CASES[name]
    model, when = model_of(rate, period), {"t": t, "delta": force}
    expected = [cdf_by_euler(x, case) for x in (8.0, 30.0)]
    close(ph.aggregate.cdf(model, [8.0, 30.0], **when), expected, 0, 1e-9)
    on_a_lattice = model_of(rate, period, ph.layer(CLAIMS, 0.0, 60.0))
    close(ph.aggregate.cdf(on_a_lattice, [8.0, 30.0], **when), expected, 0, 1e-7)
    s = np.array([0.3, -0.1])
    close(ph.aggregate.laplace(model, s, **when), np.exp(log_transform(s, *case)))
    assert ph.aggregate.laplace(model, -0.95, **when) == INF
    first, second, third = cumulants(case)
    close([ph.aggregate.mean(model, **when), ph.aggregate.var(model, **when)], [first, second])
    close(ph.aggregate.moment(model, 3, **when), third + 3 * second * first + first**3)
    none = np.exp(log_transform(1e200, *case)) * (t < INF)
    close(ph.aggregate.atom(model, **when), none)
    # Exponential claims give the transform the tail atom + density(0) / s.
    density = none * 1e7 * np.expm1(log_transform(1e7, *case) - log_transform(1e200, *case)) if none else 0
    close(ph.aggregate.pdf(model, 0.0, **when), density, 1e-5)


@pytest.mark.parametrize("name", list(CASES)[:4])
def test_the_counts_against_their_generating_function(name):
    rate, _, t, period = CASES[name]
    circle, counts = np.exp(2j * np.pi * np.arange(256) / 256), np.arange(256)
    times = np.array([0.2, t])
    pmf = (
        np.fft.fft(np.exp([log_transform(circle, rate, 0.0, one, period, lambda z: z) for one in times]))
        / 256
    )
    model = model_of(rate, period)
    close(ph.renewal.count_pmf(model, counts[:50], t=times[:, None]), pmf.real[:, :50], 0, 1e-13)
    close(ph.renewal.var(model, times), pmf.real @ counts**2 - (pmf.real @ counts) ** 2, 1e-8)


def test_whole_periods_keep_the_digits_of_a_rare_count_and_have_no_limit():
    size = 1 / MIXING**2
    close(ph.renewal.count_pmf(model_of(), 200, t=1.0), stats.nbinom.pmf(200, size, size / (size + 5)))
    close(ph.renewal.var(model_of(), [1e6, INF]), [9e6, INF])


def test_a_far_quantile_and_a_book():
    counts, size = np.arange(1, 600), 1 / MIXING**2
    pmf = stats.nbinom.pmf(counts, 8 * size, size / (size + 5))
    expected = optimize.brentq(lambda x: np.log(pmf @ stats.gamma.sf(x, counts) / 1e-8), 1, 300)
    close(ph.aggregate.quantile(model_of(), 1 - 1e-8, t=8.0), expected, 1e-7)
    book = ph.Portfolio({"north": model_of(), "south": model_of()})
    close(ph.aggregate.quantile(book, 1 - 1e-8, t=4.0), expected, 1e-7)


def test_batches_of_periods_and_of_rates():
    periods, rates = np.array([0.5, 3.0, INF]), np.array([[2.0], [5.0]])
    batch = model_of(rates, periods)
    expected = [[cdf_by_euler(9.0, (r, 0.0, 3.0, min(p, 3.0))) for p in periods] for r in rates[:, 0]]
    close(ph.aggregate.cdf(batch, 9.0, t=3.0), expected, 0, 1e-9)


def test_simulation():
    rate, force, t, period = case = CASES["seasons"]
    draws = np.asarray(ph.aggregate.sample(model_of(rate, period), KEY, (40_000,), t=t, delta=force))
    mean, variance, _ = cumulants(case)
    within_four_errors(np.column_stack([draws, (draws - mean) ** 2]), [mean, variance])


@pytest.mark.thorough
def test_gradients_also_where_a_rate_changes_at_the_end_of_a_period():
    def var(p):
        rate = ph.Curve(jax.numpy.stack([0 * p[0], p[0]]), p[1] * np.array([1.0, 2.0]))
        model = model_of(rate, p[2], mixing=p[3])
        return ph.aggregate.quantile(model, 0.99, t=2.5, delta=p[4])

    point = np.array([1.0, 4.0, 1.0, 0.3, 0.05])
    # There is a kink, and the derivative is that of a change inside the earlier period.
    steps = np.diag([-1e-6, 1e-6, 1e-6, 1e-6, 1e-6])
    close(jax.grad(var)(point), [(var(point + h) - var(point)) / h.sum() for h in steps], 1e-4)


def test_what_is_refused():
    with pytest.raises(ValueError, match="mixing_period must be positive"):
        model_of(period=0.0)
    with pytest.raises(ValueError, match="8,192 mixing periods"):
        ph.aggregate.cdf(model_of(period=1e-3), 1.0, t=10.0)
    with pytest.raises(TypeError, match="no mixing"):
        ph.ruin.probability(model_of(), 1.0, premium=10.0)
