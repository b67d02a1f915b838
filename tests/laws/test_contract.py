"""The one suite that every law passes, a user's own among them."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, stats

import phjax as ph
from tests import oracles
from tests.catalogue import COUNT, KEY, LAWS
from tests.contract import check_transformations
from tests.helpers import INF, close, mostly_exhaustive


def phase_type_density(x):
    return oracles.density(LAWS["PhaseType"], x)


DENSITIES = {
    "PhaseType": phase_type_density,
    "Gamma": stats.gamma(1.7, scale=1 / 1.3).pdf,
    "InverseGaussian": stats.invgauss(1.2 / 2.0, scale=2.0).pdf,
    "FoldedNormal": stats.foldnorm(0.7 / 0.9, scale=0.9).pdf,
    "LogNormal": stats.lognorm(0.8, scale=np.exp(-0.2)).pdf,
    "Weibull": stats.weibull_min(1.4, scale=1.1).pdf,
    "Lomax": stats.lomax(3.5, scale=2.0).pdf,
    "Burr": stats.burr12(1.6, 2.4, scale=2.0).pdf,
    "Law": stats.rayleigh(scale=0.9).pdf,
}
every_law = pytest.mark.parametrize("name", LAWS)


def everything(law, x, p, s):
    names = ("pdf", "logpdf", "cdf", "sf", "logsf", "hazard")
    return {name: getattr(law, name)(x) for name in names} | {
        "quantile": law.quantile(p),
        "laplace": law.laplace(jax.lax.complex(s, 4 * s)),
        "mgf": law.mgf(-s),
        "moment": law.moment(3),
        "mean": law.mean(),
        "var": law.var(),
    }


def expectation(name, function, low=0.0, high=INF):
    return integrate.quad(
        lambda x: function(x) * DENSITIES[name](x), low, high, epsabs=0, epsrel=1e-12, limit=400
    )[0]


@every_law
def test_methods_agree_with_the_density(name):
    x = np.array([0.01, 0.6, 5.0, -1.0, 0.0])
    got = jax.jit(everything)(LAWS[name], x, np.array([1e-9, 0.3, 1 - 1e-9, 0, 1]), np.array(0.7))
    pdf, inside = np.array([DENSITIES[name](point) for point in x[:3]]), slice(3)
    cdf, sf = np.array(
        [[expectation(name, np.ones_like, *ends) for ends in ((0, v), (v, INF))] for v in x[:3]]
    ).T
    for method, expected in {
        "pdf": pdf,
        "logpdf": np.log(pdf),
        "cdf": cdf,
        "sf": sf,
        "hazard": pdf / sf,
    }.items():
        close(got[method][inside], expected, 1e-9)
    close(got["logsf"][inside], np.where(cdf < 0.5, np.log1p(-cdf), np.log(sf)), 1e-9)
    assert [float(got[m][3]) for m in ("pdf", "logpdf", "cdf", "sf", "logsf", "hazard")] == [
        0,
        -INF,
        0,
        1,
        0,
        0,
    ]
    close([got["cdf"][4], got["sf"][4], got["pdf"][4]], [0, 1, DENSITIES[name](0.0)], atol=1e-15)

    low, middle, high, *ends = map(float, got["quantile"])
    assert ends == [0, INF]
    close([expectation(name, np.ones_like, 0, q) for q in (low, middle)], [1e-9, 0.3], 1e-8)
    close(expectation(name, np.ones_like, high, 1e3 * high), 1e-9, 1e-6)
    first, second, third = (expectation(name, lambda x, k=k: x**k) for k in (1, 2, 3))
    close([got["mean"], got["var"], got["moment"]], [first, second - first**2, third], 1e-8)
    close(got["mgf"], expectation(name, lambda x: np.exp(-0.7 * x)))
    parts = [
        expectation(name, lambda x, wave=wave: np.exp(-0.7 * x) * wave(-2.8 * x), high=80)
        for wave in (np.cos, np.sin)
    ]
    close(got["laplace"], complex(*parts))


@pytest.mark.parametrize("name", mostly_exhaustive(LAWS, *(set(LAWS) - {"PhaseType", "FoldedNormal"})))
@pytest.mark.thorough
def test_transformations(name):
    def with_draws(given):
        masked = jnp.array([-1.0, INF])
        outside = given["law"].pdf(masked).sum() + given["law"].cdf(masked).sum()
        return everything(**given), outside

    check_transformations(
        with_draws, {"law": LAWS[name], "x": np.array([0.4, 2.0]), "p": np.array([0.2, 0.8]), "s": 0.7}
    )


@every_law
@pytest.mark.thorough
def test_draws_follow_the_law_and_their_derivatives_are_unbiased(name):
    law = LAWS[name]
    _, direction = jax.tree.flatten(law)
    tangent = direction.unflatten([leaf * float(leaf.ndim != 1) for leaf in jax.tree.leaves(law)])
    draws, moves = jax.jit(lambda: jax.jvp(lambda law: law.sample(KEY, (20_000,)), (law,), (tangent,)))()
    assert stats.kstest(np.asarray(draws), lambda x: np.asarray(law.cdf(x))).pvalue > 1e-3
    expected = oracles.derivative(
        lambda h: jax.tree.map(lambda a, b: a + h * b, law, tangent).mean(), 0.0, 1e-4
    )
    assert abs(moves.mean() - expected) < 4 * moves.std() / np.sqrt(len(moves))


@pytest.mark.thorough
def test_discrete_transformations():
    def methods(given):
        law = given["law"]
        return law.pmf(2), law.cdf(3), law.sf(3), law.pgf(given["z"]), law.moment(3), law.mean(), law.var()

    check_transformations(methods, {"law": COUNT, "z": 0.8})


def rotated(log_density, s, angle, centre, spread):
    """The transform in multiple precision, along a ray of the test's own choosing."""
    ray = mp.expj(-angle * np.angle(s) / (np.pi / 2))
    cuts = sorted(
        {centre + k * spread for k in (-120, -40, -12, -6, -3, 0, 3, 6, 12, 40)}
        | {-np.log(abs(s)) + k for k in (-8, -3, 0, 2, 5)}
    )
    cuts = [cut for cut in cuts if cut <= -np.log(abs(s)) + 8] + [-np.log(abs(s)) + 8]
    return complex(
        mp.quad(lambda y: mp.exp(log_density(mp.exp(y) * ray) - s * mp.exp(y) * ray + y) * ray, cuts)
    )


def lognormal(sigma):
    return (
        ph.LogNormal(0.0, sigma),
        lambda x: -(mp.log(x) ** 2) / (2 * sigma**2) - mp.log(x * sigma * mp.sqrt(2 * mp.pi)),
        min(sigma, 1.2),
        sigma,
    )


def weibull(k):
    return ph.Weibull(k, 1.0), lambda x: mp.log(k) + (k - 1) * mp.log(x) - x**k, min(0.9 / k, 1.2), 1 / k


def lomax(a):
    return ph.Lomax(a, 1.0), lambda x: mp.log(a) - (a + 1) * mp.log(1 + x), 1.0, 1.0


@pytest.mark.parametrize(
    ("family", "shape"),
    [
        (lognormal, 0.1),
        (lognormal, 1),
        (lognormal, 3),
        (weibull, 0.3),
        (weibull, 4),
        (lomax, 0.6),
        (lomax, 30),
    ],
)
def test_transform_on_the_whole_right_half_plane(family, shape):
    law, log_density, angle, spread = family(float(shape))
    s = np.array([1e-6j, 0.02 - 0.3j, 2j, 5 + 0j, 30j, 1e4 + 1e5j])
    close(law.laplace(s), [rotated(log_density, point, angle, 0, spread) for point in s], 1e-9, 1e-14)
    sweep = np.geomspace(1e-15, 1e15, 61)[:, None] * np.exp(1j * np.linspace(-1.5707, 1.5707, 7))
    assert np.all(abs(law.laplace(sweep)) <= 1 + 1e-14)


@pytest.mark.parametrize("shape", [4.1, 6, 12, 50])
def test_transform_of_a_narrow_weibull_law(shape):
    """Against Gauss's rule on the real axis, with panels shorter than a wave."""
    law, s = ph.Weibull(shape, 1.0), np.array([-3 + 0j, 5j, 60j, 8 + 250j, 700j, 2000j])
    nodes, weights = np.polynomial.legendre.leggauss(12)
    x = (np.arange(3000)[:, None] + (nodes + 1) / 2) / 1000
    mass = stats.weibull_min(shape).pdf(x) * weights / 2000
    close(law.laplace(s), [np.sum(mass * np.exp(-point * x)) for point in s], 1e-9, 1e-14)
    assert np.all(abs(law.laplace(1j * np.geomspace(1, 1e5, 400))) <= 1)


@pytest.mark.parametrize("centre", [0.0, 1.5, -40.0])
def test_folded_normal_transform(centre):
    s = np.array([1e-9j, 0.001 + 0.002j, 0.5j, 3 - 2j, 26.6 * 2**0.5 + 0j, 1e3 + 1e4j])
    with mp.workdps(40):
        expected = [
            complex(
                sum(mp.exp(z * z / 2 - z * m) * mp.erfc((z - m) / mp.sqrt(2)) / 2 for m in (centre, -centre))
            )
            for z in map(mp.mpc, s)
        ]
    close(ph.FoldedNormal(centre, 1.0).laplace(s), expected, 1e-11)


def test_log_survival_far_past_underflow():
    x = np.array([30.0, 2e3, 1e6, 1e12])
    with mp.workdps(60):
        gamma = [mp.gammainc(2.5, v, regularized=True) for v in x]
        inverse_gaussian = [
            mp.ncdf(-(mp.mpf(v) - 1) / mp.sqrt(v)) - mp.e**2 * mp.ncdf(-(mp.mpf(v) + 1) / mp.sqrt(v))
            for v in x
        ]
        folded = [mp.ncdf(1 - mp.mpf(v)) + mp.ncdf(-1 - mp.mpf(v)) for v in x]
        for law, tails in (
            (ph.Gamma(2.5, 1), gamma),
            (ph.InverseGaussian(1, 1), inverse_gaussian),
            (ph.FoldedNormal(1, 1), folded),
        ):
            close(law.logsf(x), [float(mp.log(tail)) for tail in tails], 1e-12)


def test_what_diverges_is_infinite():
    class Pareto(ph.Law):
        def __init__(self, shape):
            self.shape = shape

        def logsf(self, x):
            return -self.shape * jnp.log1p(x)

    close([Pareto(2.0).mean(), Pareto(2.0).moment(2), Pareto(0.5).moment(2)], [1, INF, INF])
    close([ph.Lomax(2, 1).moment(2), ph.Lomax(0.9, 1).mean(), ph.Lomax(0.9, 1).var()], INF)
    close(ph.LogNormal(0, 1).mgf([0.0, 1e-9]), [1, INF])
    close(ph.Gamma(2, 3).mgf([1.0, 3.0]), [2.25, INF])
    close(ph.Gamma(2, 3).laplace([-1.0, -4.0]), [2.25, INF])
    close(ph.InverseGaussian(1, 2).mgf([1.0, 1.01]), [np.exp(2), INF])
    close([ph.Weibull(k, 1).mgf(0.5) for k in (0.9, 1.0)], [INF, 2])
    close(ph.Weibull(2, 1).mgf(6.0), 1 + 6 * np.sqrt(np.pi) * np.exp(9) * stats.norm.cdf(3 * 2**0.5))
    with pytest.raises(TypeError, match="Pareto must define one of the methods pdf, logpdf"):
        Pareto(2.0).pdf(1.0)


@pytest.mark.thorough
def test_a_users_law_may_override_anything_and_call_its_own_methods():
    class Mixed(ph.Law):
        def __init__(self, inner):
            self.inner = inner

        def pdf(self, x):
            return self.inner.pdf(x)

        def cdf(self, x):
            return 1 - self.inner.sf(x)

        def laplace(self, z):
            return self.inner.laplace(z)

    law = Mixed(ph.Gamma(2.0, 1.0))
    close([law.hazard(1.0), law.mean(), law.laplace(1.0)], [0.5, 2, 0.25], 1e-8)
    with pytest.warns(ph.AccuracyWarning, match="must define mgf"):
        assert np.isnan(law.mgf(0.1))
