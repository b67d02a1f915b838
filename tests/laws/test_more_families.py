"""Burr's, the beta and Bernegger's laws at their edges; discrete laws from SciPy; pools."""

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, stats

import phjax as ph
from tests.catalogue import KEY, Rayleigh
from tests.helpers import INF, close


@pytest.mark.parametrize(("c", "d"), [(0.3, 0.5), (0.7, 20.0), (1.0, 2.0), (3.0, 0.2), (12.0, 1.5)])
def test_the_transform_of_burrs_law(c, d):
    """Along a ray below the poles of the density, on which exp(-sx) decays."""
    points = [1e-4, 0.5, 0.01 + 1j, 0.3 + 8j, 40 + 60j]

    def exact(s):
        turn = mp.expj(-min(mp.arg(s), mp.pi / (2 * c)))

        def integrand(y):
            x = turn * mp.exp(y)
            return c * d * x**c * (1 + x**c) ** (-d - 1) * mp.exp(-s * x)

        top = mp.log(60 / mp.re(s * turn))
        return complex(mp.quad(integrand, [-20 - 50 / c, *mp.linspace(min(top, 0) - 12, top, 40)]))

    close(ph.Burr(c, d).laplace(np.array(points)), list(map(exact, points)), 1e-9, 1e-14)
    x, law = np.array([1e-3, 1.0, 50.0]), stats.burr12(c, d)
    excess = [
        integrate.quad(lambda y: np.exp(law.logsf(np.exp(y)) + y), np.log(v), 40, epsabs=0)[0] for v in x
    ]
    close(ph.Burr(c, d).stop_loss(x), excess if c * d > 1 else INF, 1e-7)


@pytest.mark.parametrize(
    ("b", "g"), [(0.5, 20.0), (1.0, 7.0), (0.25, 4.0), (30.0, 3.0), (1e-9, 1e4), (2.0, 1.0)]
)
def test_exposure_curves(b, g):
    """Bernegger's four cases."""
    x = 0.5
    if g == 1:
        curve = x
    elif b == 1:
        curve = np.log1p((g - 1) * x) / np.log(g)
    elif b * g == 1:
        curve = (1 - b**x) / (1 - b)
    else:
        curve = np.log(((g - 1) * b + (1 - g * b) * b**x) / (1 - b)) / np.log(g * b)
    law = ph.MBBEFD(b, g, 8.0)
    close(law.limited_mean(4.0) / law.mean(), curve, 1e-9)
    close([law.sf(8 * (1 - 1e-13)), law.sf(8.0), law.quantile(1 - 0.5 / g)], [1 / g, 0, 8], 1e-9)


def test_the_swiss_re_curves():
    law = ph.MBBEFD.swiss_re([0.0, 3.0], 5.0)
    close([law.b, law.g], [np.exp([3.1, 1.3]), np.exp([0, 3.42])])
    with pytest.raises(ValueError, match="g must be at least 1"):
        ph.MBBEFD(0.5, 0.05)


@pytest.mark.thorough
def test_the_beta_cdf_and_its_slopes_in_compiled_code():
    """At a whole b the continued fraction ends early, and its slope does not."""
    probe = jax.jit(jax.value_and_grad(lambda a, b, x: ph.Beta(a, b).cdf(x), (0, 1)))
    for a, b, x in [(2.5, 3.0, 0.2), (0.1, 0.2, 0.9), (900.0, 1100.0, 0.46), (40.0, 1.0, 1e-3)]:

        def exact(a, b, x=x):
            return mp.betainc(a, b, 0, x, regularized=True)

        value, slopes = probe(a, b, x)
        close(
            [value, *slopes],
            [float(mp.diff(exact, (a, b), order)) for order in ((0, 0), (1, 0), (0, 1))],
            1e-9,
        )


@pytest.mark.parametrize(
    "frozen",
    [
        stats.burr12(2, 3, scale=2),
        stats.beta(2, 3, loc=1, scale=5),
        stats.poisson(1000.0),
        stats.binom(40, 0.3),
        stats.nbinom(0.5, 0.01),
        stats.randint(2, 7, loc=1),
        stats.rv_discrete(values=([1, 5.5], [0.3, 0.7])),
    ],
)
def test_from_scipy(frozen):
    law, levels = ph.from_scipy(frozen), np.array([0.01, 0.45, 1 - 1e-9])
    close(
        [law.mean(), law.var(), *law.quantile(levels)],
        [frozen.mean(), frozen.var(), *frozen.ppf(levels)],
        1e-7,
    )


@pytest.mark.parametrize(
    ("frozen", "message"),
    [(stats.zipf(2.5), "limit"), (stats.skellam(1, 2), "negative"), (stats.poisson([1, 2]), "single")],
)
def test_discrete_laws_that_are_refused(frozen, message):
    with pytest.raises(ValueError, match=message):
        ph.from_scipy(frozen)


@pytest.mark.parametrize(
    "batch",
    [
        ph.LogNormal([[0.0], [1.0]], [0.5, 1.0]),
        ph.erlang(2, [1.0, 3.0, 0.5]),
        ph.layer(ph.Pareto(3.5, [1.0, 1.5]), 1.2, [2.0, 3.0]),
        ph.Empirical([[1.0, 2.0], [2.0, 5.0]], [[1.0, 1.0], [30.0, 10.0]]),
        ph.MBBEFD(0.5, [3.0, 20.0], [1.0, 2.0]),
        Rayleigh(np.array([1.0, 2.0])),
    ],
)
def test_a_pool_is_the_mixture_of_its_laws(batch):
    laws = [batch[index] for index in np.ndindex(batch.batch_shape)]
    pool, mixture = ph.pool(batch), ph.mixture(np.full(len(laws), 1 / len(laws)), laws)
    assert pool.batch_shape == ()
    x, p = np.array([0.0, 0.9, 2.0, 40.0]), np.array([0.0, 0.25, 0.8, 0.97, 1.0])
    arguments = dict.fromkeys(["pdf", "cdf", "logsf", "stop_loss", "limited_mean"], x)
    for name, argument in (arguments | {"laplace": x + 1j, "quantile": p, "tvar": p, "moment": 3}).items():
        close(getattr(pool, name)(argument), getattr(mixture, name)(argument), 1e-8, 1e-14)
    close(
        [pool.var(), ph.layer(pool, [0.5, 1.0], 2.0).mean()[1]],
        [mixture.var(), ph.layer(mixture, 1.0, 2.0).mean()],
        1e-8,
    )


def test_a_pool_of_totals_is_the_total_of_an_uncertain_rate():
    rates = np.linspace(2, 4, 5)
    pool, counts = (
        ph.pool(ph.aggregate.law(ph.CompoundPoisson(rates, ph.exponential(1.0)), t=1.0)),
        np.arange(1, 60),
    )
    chances, var = stats.poisson.pmf(counts, rates[:, None]).mean(0), float(pool.quantile(0.995))
    close(chances @ stats.gamma.sf(var, counts), 0.005, 1e-6)
    tvar = chances @ (counts * stats.gamma.sf(var, counts + 1)) / 0.005
    close([pool.tvar(0.995), ph.pricing.price(pool, ph.pricing.tvar(0.995))], tvar, 1e-6)


def test_what_is_no_batch_is_refused():
    with pytest.raises(ValueError, match="must be a batch"):
        ph.pool(ph.exponential(1.0))
    with pytest.raises(TypeError, match=r"phjax\.mixture"):
        ph.pool([ph.exponential(1.0)])


@pytest.mark.thorough
def test_draws_from_a_pool_of_gamma_laws():
    shapes = np.array([0.2, 1.0, 40.0])
    draws = np.asarray(ph.pool(ph.Gamma(shapes, 1.0)).sample(KEY, (30_000,)))
    assert stats.kstest(draws, lambda x: stats.gamma.cdf(x[:, None], shapes).mean(1)).pvalue > 1e-3
    assert abs(np.corrcoef(draws[1:], draws[:-1])[0, 1]) < 0.025


@pytest.mark.thorough
def test_reverse_gradients_of_nested_power_tails():
    """A part that lies wholly below a point once cancelled there, and took the gradient with it."""

    def spliced(u):
        return ph.splice(ph.Uniform(0.0, 10.0), ph.Pareto(1.3, u), u, 0.1).mean()

    def net(retention):
        gross = ph.CompoundPoisson(1.0, ph.Pareto(1.5, 1.0))
        return ph.reinsurance.retained(gross, retention=retention, limit=3.0).claims.mean()

    close([jax.grad(spliced)(3.0), jax.grad(net)(3.0)], [0.45 + 0.13 / 0.3, 3**-1.5 - 6**-1.5], 1e-8)
