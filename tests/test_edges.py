"""Derivatives at the edges of domains, against closed forms and one-sided differences."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import stats

import phjax as ph
from phjax._core.compilation import jit
from tests.helpers import MODEL, close, ideal, mostly_exhaustive

STEP = 2e-3
FIRST = np.array([-137 / 60, 5, -5, 10 / 3, -5 / 4, 1 / 5]) / STEP
SECOND = np.array([15 / 4, -77 / 6, 107 / 6, -13, 61 / 12, -5 / 6]) / STEP**2
# The same law twice. The second is no phase-type law to the solvers.
EXPONENTIAL, GAMMA = ph.exponential(1.0), ph.Gamma(1.0, 1.0)
RENEWALS = ph.CompoundRenewal(ph.erlang(2, 2.0), GAMMA)


def poisson(claims):
    return ph.CompoundPoisson(1.0, claims)


def with_rare(rare, p, usual=GAMMA):
    return ph.mixture(jnp.array([p, 1 - p]), [rare, usual])


def formulas(law):
    return law.pdf(2.0), law.cdf(2.0), law.logsf(2.0), law.quantile(0.9), law.mean()


def integrals(law):
    return law.var(), law.laplace(0.3), law.limited_mean(3.0), law.stop_loss(3.0), law.tvar(0.9)


def at_points(law, x):
    names = "pdf", "logpdf", "cdf", "logsf", "hazard", "quantile", "laplace", "stop_loss", "tvar"
    return [getattr(law, name)(x) for name in names]


LAWS = {
    "weight of a narrow law": lambda p: with_rare(ph.LogNormal(2.0, 0.1), p),
    "weight beyond the support": lambda p: with_rare(ph.Pareto(3.5, 1.5), p, ph.Uniform(0.0, 2.2)),
    "weight of an atom": lambda p: ph.Empirical([1.0, 2.5, 9.0], jnp.array([1.0, 1.0, p])),
    "tail probability": lambda p: ph.splice(GAMMA, ph.Pareto(3.5, 2.5), 2.5, p),
    "attachment": lambda x: ph.layer(GAMMA, x, 5.0),
    "truncation": lambda x: ph.truncate(GAMMA, x),
    "location": lambda x: ph.GeneralizedPareto(0.1, 1.0, x),
    "Weibull shape": lambda x: ph.Weibull(1 + x, 1.0),
}
SMOOTH = GAMMA, ph.Weibull(1.0, 2.0), ph.Lomax(3.0, 2.0), ph.Uniform(0.0, 2.0), ph.FoldedNormal(0.5, 1.0)
# Each is a function of the distance from an edge.
EDGES = {
    **{f"formulas, {name}": lambda x, law=law: formulas(law(x)) for name, law in LAWS.items()},
    **{f"integrals, {name}": lambda x, law=law: integrals(law(x)) for name, law in LAWS.items()},
    **{f"zero in {type(law).__name__}": lambda x, law=law: at_points(law, x) for law in SMOOTH},
    "level 1": lambda x: ph.Uniform(0.0, 2.0).quantile(1 - x),
    "logpdf, weight": lambda p: with_rare(ph.LogNormal(0.0, 1.0), p).logpdf(2.0),
    "mgf, weight": lambda p: with_rare(ph.Gamma(2.0, 1.0), p).mgf(0.3),
    "cdf, amount": lambda x: ph.aggregate.cdf(poisson(EXPONENTIAL), x, t=1.0),
    "cdf, horizon": lambda t: ph.aggregate.cdf(poisson(EXPONENTIAL), 1.0, t=t),
    "stop loss, retention": lambda x: ph.aggregate.stop_loss(poisson(EXPONENTIAL), x, t=1.0),
    "sf, weight": lambda p: ph.aggregate.sf(poisson(with_rare(ph.LogNormal(2.0, 0.1), p)), 8.0, t=1.0),
    "counts, horizon": lambda t: ph.renewal.count_pmf(poisson(EXPONENTIAL), np.arange(3), t=t),
    "ruin, horizon": lambda t: ph.ruin.probability(poisson(EXPONENTIAL), 1.0, t, premium=1.25),
    "time of ruin, surplus": lambda u: ph.ruin.time_moment(RENEWALS, 1, u, premium=1.25),
    "dividends, surplus": lambda u: ph.dividends.value(RENEWALS, u, 3.0, premium=1.25, delta=0.1),
    "dividends, barrier": lambda b: ph.dividends.value(RENEWALS, 0.0, b, premium=1.25, delta=0.1),
    "variance, share": lambda x: ph.aggregate.var(ph.reinsurance.ceded(MODEL, retention=1.0, share=x), t=1.0),
}


def two_derivatives(function):
    def slope(x):
        return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]

    return jit(lambda x: jax.jvp(slope, (x,), (jnp.ones_like(x),)))


@pytest.mark.parametrize(
    "name",
    mostly_exhaustive(
        EDGES, "logpdf, weight", "formulas, weight of an atom", "zero in Lomax", "level 1", "counts, horizon"
    ),
)
def test_the_slope_is_right_and_the_curvature_right_or_nan(name):
    def function(x):
        return jnp.hstack(jax.tree.leaves(EDGES[name](x)))

    values = np.array([function(k * STEP) for k in range(6)])
    slope, curvature = map(np.asarray, two_derivatives(function)(0.0))
    close(slope, FIRST @ values, 3e-4, 1e-6)
    is_given = ~np.isnan(curvature)
    close(curvature[is_given], (SECOND @ values)[is_given], 1e-2, 1e-3)


@pytest.mark.parametrize("wait", [EXPONENTIAL, ph.erlang(2, 2.0)], ids=["Poisson", "Erlang"])
def test_a_force_near_zero(wait):
    deltas = np.array([0, 1e-20, 1e-14, 1e-10, 1e-6, 1e-4, 1e-3])
    for view in [
        lambda model: ph.ruin.time_transform(model, 2.0, deltas, premium=1.25),
        lambda model: ph.ruin.deficit_cdf(model, 1.0, 2.0, delta=deltas[:4], premium=1.25),
        lambda model: ph.ruin.probability(model, 2.0, 1e14, premium=1.25),
    ]:
        close(*(view(ph.CompoundRenewal(wait, claims)) for claims in (GAMMA, EXPONENTIAL)), 0, 1e-10)


@pytest.mark.thorough
def test_derivatives_of_ruin_near_no_surplus_and_no_force():
    def exact(point, premium=1.25):
        u, delta = point
        b = premium - 1 - delta
        root = (b + jnp.sqrt(b * b + 4 * premium * delta)) / (2 * premium)
        return (1 - root) * jnp.exp(-root * u)

    def found(point):
        return ph.ruin.time_transform(poisson(GAMMA), *point, premium=1.25)

    def derivatives(function):
        return jit(jax.jacfwd(lambda point: (jax.jacfwd(function)(point),) * 2, has_aux=True))

    compiled, expected = derivatives(found), derivatives(exact)
    for point in np.array([[2.0, 0.0], [2.0, 1e-10], [0.0, 0.0], [1e-7, 0.1]]):
        for pair in zip(compiled(point), expected(point), strict=True):
            close(*pair, 1e-5)


@pytest.mark.exhaustive
def test_the_slope_in_the_force_needs_a_variance():
    def slope(shape):
        model = poisson(ph.Lomax(shape, shape - 1))
        return jax.grad(lambda delta: ph.ruin.time_transform(model, 0.0, delta, premium=1.25))(0.0)

    # From a surplus of zero it is minus E[X^2] / (2 c (c - 1)).
    close(slope(2.2), -2 * 1.2 / 0.2 / (2 * 1.25 * 0.25), 1e-8)
    assert np.isnan(slope(1.8))


def test_the_curvature_of_a_censored_gamma_likelihood():
    x = ideal(stats.gamma(2.5), 50)
    found = jit(jax.hessian(lambda a: ph.log_likelihood(ph.Gamma(a, 1.0), np.minimum(x, 3), censored=x > 3)))
    for shape in (0.05, 2.5, 40.0):
        of_tail = mpmath.diff(lambda a: mpmath.log(mpmath.gammainc(a, 3, regularized=True)), shape, 2)
        close(found(shape), float((x > 3).sum() * of_tail - (x <= 3).sum() * mpmath.psi(1, shape)), 1e-8)


def test_a_bad_parameter_that_the_formula_skips_has_no_derivative():
    slopes = jit(jax.vmap(jax.grad(lambda a: ph.layer(ph.Lomax(2.0, 1.0), a, 1.0).quantile(0.9999))))
    np.testing.assert_array_equal(slopes(np.array([-1.0, 1.0])), [np.nan, 0])


@pytest.mark.parametrize(("rate", "shape"), [(0.1, 3.0), (0.001, 10.0)])
def test_the_cdf_at_the_least_claim(rate, shape):
    x = 1 + np.array([-1e-5, 0, 1e-6, 1e-5])
    expected = np.exp(-rate) * (1 + rate * stats.pareto.cdf(x, shape))
    model = ph.CompoundPoisson(rate, ph.Pareto(shape, 1.0))
    close(ph.aggregate.cdf(model, x, t=1.0), expected, 0, 1e-9)
    close(ph.aggregate.cdf(model, 1.0, t=1.0), np.exp(-rate), 0, 1e-9)


def test_rates_too_far_apart_are_nan():
    with pytest.warns(ph.AccuracyWarning):
        assert np.isnan(ph.hyperexponential([0.5, 0.5], [1.0, 1e25]).sf(1.0))
    close(ph.hyperexponential([0.5, 0.5], [1.0, 1e14]).sf([1.0, 1e9]), [np.exp(-1) / 2, 0])
