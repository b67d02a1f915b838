import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, stats

import phjax as ph
from tests import oracles
from tests.catalogue import COUNT, KEY
from tests.helpers import CLAIMS, INF, WAIT, close, within_four_errors


@pytest.mark.parametrize("n", [2, 30, 150])
@pytest.mark.thorough
def test_erlang_far_past_underflow_at_both_ends(n):
    x, law = np.array([1e-200, 1e-9, 0.3, 1.2, n, 5e3, 1e9, 1e17, 1e300]), ph.erlang(n, 1.0)
    close(law.logpdf(x), stats.gamma.logpdf(x, n), 1e-9)
    with mp.workdps(400):
        close(
            law.logsf(x[2:8]),
            [float(mp.log(mp.gammainc(n, v, regularized=True))) for v in x[2:8]],
            1e-9,
            1e-300,
        )


def test_rates_a_billion_apart():
    law, x = ph.hyperexponential([0.5, 0.5], [1e5, 1e-4]), np.array([1e-14, 1e-5, 3e-4, 1.0, 1e4, 1e9])
    close(law.logpdf(x), np.logaddexp(np.log(5e4) - 1e5 * x, np.log(5e-5) - 1e-4 * x), 1e-12)
    close(law.cdf(x), -(np.expm1(-1e5 * x) + np.expm1(-1e-4 * x)) / 2, 1e-12)
    close(law.hazard(1e12), 1e-4, 1e-12)


def test_a_slow_phase_that_is_never_entered_sets_no_scale():
    law = ph.PhaseType([1, 0], [[-1000, 0], [0, -1]])
    close(law.logpdf([0.01, 50.0]), np.log(1000) - np.array([10, 5e4]), 1e-12)
    close(law.mgf([1.0, 500.0, 1000.0]), [1000 / 999, 2, INF])
    gradient = jax.grad(lambda law: law.logpdf(50.0))(law)
    assert np.isfinite(gradient.alpha).all()
    close(gradient.T[0, 0], 50 - 1e-3)


def test_mgf_diverges_at_the_dominant_eigenvalue_of_a_cycle():
    rate = -np.linalg.eigvals(CLAIMS.T).real.max()
    s = rate * np.array([0.999, 1.001, 1.1, 50])
    close(CLAIMS.mgf(s), [oracles.laplace(CLAIMS, -s[0]), INF, INF, INF])


@pytest.mark.parametrize("method", ["pdf", "logpdf", "cdf", "logsf"])
@pytest.mark.thorough
def test_derivatives_at_zeros_of_alpha_and_t_with_repeated_rates(method):
    law, x = ph.erlang(3, 2.0), 1.3
    gradient = jax.grad(lambda law: getattr(law, method)(jnp.array([x, -1.0]))[0])(law)
    rng = np.random.default_rng(1)
    da, dT = rng.normal(size=3), rng.normal(size=(3, 3))

    def exact(h):
        alpha, T = np.asarray(law.alpha) + h * da, np.asarray(law.T) + h * dT
        row = alpha @ oracles.linalg.expm(T * x)
        return {
            "pdf": -row @ T.sum(1),
            "logpdf": np.log(-row @ T.sum(1)),
            "cdf": 1 - row.sum(),
            "logsf": np.log(row.sum()),
        }[method]

    close(gradient.alpha @ da + (gradient.T * dT).sum(), oracles.derivative(exact, 0.0, 1e-4), 1e-8)


def test_many_points_take_the_table_and_stiff_ones_do_not():
    x = np.linspace(0, 6, 10_000)
    close(ph.erlang(20, 10.0).pdf(x), stats.gamma.pdf(x, 20, scale=0.1), 1e-11)
    close(ph.erlang(20, 10.0).pdf(8 * x), stats.gamma.pdf(8 * x, 20, scale=0.1), 1e-11)


def test_an_atom_at_zero():
    law = ph.PhaseType([0.25], [[-2.0]])
    close(law.cdf([-1, 0, 1]), [0, 0.75, 1 - np.exp(-2) / 4])
    close(law.quantile([0.5, 0.75, 0.875]), [0, 0, np.log(2) / 2])
    close([law.laplace(2.0), law.moment(0), law.mean()], [0.875, 1, 0.125])
    within_four_errors(law.sample(KEY, (4000,)) == 0, 0.75)


def test_rounding_in_the_sums_is_tolerated():
    law = ph.PhaseType([0.3333334] * 3, [[-0.3, 0.1, 0.2], [0.3333334, -1, 0.6666667], [0, 0, -1]])
    assert law.exit_rates.tolist() == [0, 0, 1]
    assert law.cdf(0.0) == 0
    ph.CompoundRenewal(ph.PhaseType(np.float32([0.1, 0.2, 0.7]), -np.eye(3)), law)


def test_named_families():
    s = 0.7
    a, b, c = (rate / (rate + s) for rate in (1.0, 2.0, 5.0))
    expected = [
        (ph.hypoexponential([1, 2, 5]), a * b * c),
        (ph.hyperexponential([0.2, 0.3, 0.5], [1, 2, 5]), 0.2 * a + 0.3 * b + 0.5 * c),
        (ph.hypererlang([0.4, 0.6], [2, 1], [1, 5]), 0.4 * a * a + 0.6 * c),
        (ph.coxian([1, 2, 5], [0.5, 0.2]), a * (0.5 + 0.5 * b * (0.8 + 0.2 * c))),
        (ph.canonical([0.2, 0.3, 0.5], [1, 2, 5]), (0.2 * a * b + 0.3 * b + 0.5) * c),
        (ph.unicyclic([1, 0, 0], [1, 2, 5], 1.25), 0.75 * a * b * c / (1 - 0.25 * a * b * c)),
        (
            ph.unicyclic([1, 0, 0], [1, 2, 5], [0.5, 1.0]),
            0.7 * a * b * c / (1 - 0.1 * a * b * c - 0.2 * b * c),
        ),
    ]
    for law, transform in expected:
        close(law.laplace(s), transform)


def test_closure_operations_with_atoms():
    first, second, x, s = (
        ph.PhaseType(0.8 * WAIT.alpha, WAIT.T),
        ph.PhaseType(0.6 * CLAIMS.alpha, CLAIMS.T),
        np.array([0, 0.4, 3]),
        0.9,
    )
    close(ph.convolve(first, second).laplace(s), first.laplace(s) * second.laplace(s))
    close(ph.mixture([0.3, 0.7], [first, second]).cdf(x), 0.3 * first.cdf(x) + 0.7 * second.cdf(x))
    close(ph.minimum(first, second).sf(x), first.sf(x) * second.sf(x))
    close(ph.maximum(first, second, WAIT).cdf(x), first.cdf(x) * second.cdf(x) * WAIT.cdf(x), atol=1e-16)
    close(ph.scale(first, 3).cdf(3 * x), first.cdf(x))
    close(ph.compound(COUNT, second).laplace(s), COUNT.pgf(second.laplace(s)))


@pytest.mark.parametrize(
    "law",
    [
        ph.Gamma(2, 3),
        ph.InverseGaussian(1, 2),
        ph.FoldedNormal(1, 2),
        ph.LogNormal(0, 1),
        ph.Weibull(2, 1),
        ph.Lomax(3, 1),
    ],
    ids=repr,
)
def test_scale_of_other_laws(law):
    close(ph.scale(law, 7.0).moment(2), 49 * law.moment(2))


def test_discrete_phase_type_is_negative_binomial():
    law, exact, k = (
        ph.DiscretePhaseType([1, 0], [[0.7, 0.3], [0, 0.7]]),
        stats.nbinom(2, 0.3, loc=2),
        np.array([-1, 0, 2, 2.5, 9, 400]),
    )
    close(law.pmf(k), exact.pmf(k))
    close(law.sf(k), exact.sf(k))
    close(law.cdf(k), exact.cdf(k), atol=1e-15)
    close([law.mean(), law.var(), law.moment(3)], [exact.mean(), exact.var(), exact.moment(3)])
    close(law.pgf([0.5, 2.0]), [(0.15 / 0.65) ** 2, INF])
    within_four_errors(law.sample(KEY, (5000,)), exact.mean())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ph.PhaseType([1, 0], [[-1, 2], [0, -1]]), "no sub-generator: row 0"),
        (lambda: ph.PhaseType([1], [[1]]), "no sub-generator"),
        (lambda: ph.PhaseType([1, 0], [[-1, -0.5], [0, -1]]), r"off the diagonal, got T\[0, 1\] = -0.5"),
        (lambda: ph.PhaseType([1, 0], [[-1, 1], [1, -1]]), "never absorbs"),
        (lambda: ph.PhaseType([1, 0, 0], [[-2, 1, 0], [0, -1, 1], [0, 1, -1]]), "never absorbs from phase 1"),
        (lambda: ph.PhaseType([1, 0], [[-1]]), "shapes disagree"),
        (lambda: ph.PhaseType([], np.zeros((0, 0))), "shapes disagree"),
        (lambda: ph.PhaseType([0.7, 0.7], -np.eye(2)), "at most 1, got 1.4"),
        (lambda: ph.PhaseType([1.5, -0.5], -np.eye(2)), "non-negative"),
        (lambda: ph.PhaseType([1], [[np.nan]]), "T must be finite"),
        (lambda: ph.PhaseType([1, 0], [[-1, 1], [-1]]), "rectangular"),
        (lambda: ph.PhaseType(["1"], [[-1]]), "must be numeric"),
        (lambda: ph.exponential(0), "rate must be positive"),
        (lambda: ph.exponential([1, -2]), r"rate\[1\] = -2"),
        (lambda: ph.erlang(2.5, 1), "n must be an integer"),
        (lambda: ph.erlang(10**9, 1), "limit of 500"),
        (lambda: ph.minimum(*[ph.erlang(30, 1)] * 5), "limit of 500"),
        (lambda: ph.hyperexponential([0.5, 0.4], [1, 2]), "must sum to 1"),
        (lambda: ph.coxian([1, 2], [0.5, 0.5]), "one entry fewer"),
        (lambda: ph.minimum(ph.Gamma(1, 1)), "phjax.approximate"),
        (lambda: ph.DiscretePhaseType([1], [[1]]), "never absorbs"),
        (lambda: ph.LogNormal(0, -1), "sigma must be positive"),
        (lambda: WAIT.quantile(99.5), "0.995"),
        (lambda: WAIT.moment(-1), "at least 0"),
        (lambda: WAIT.moment(51), "limit of 50"),
        (lambda: WAIT.sample(0), "jax.random.key"),
        (lambda: jax.vmap(ph.exponential)(jnp.ones(3)).sf([1, 2]), "do not broadcast"),
        (lambda: jax.tree.map(jnp.negative, WAIT).mean(), "inadmissible"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_laws_are_immutable_and_print_readably():
    with pytest.raises(AttributeError, match="immutable"):
        WAIT.T = WAIT.T
    assert repr(ph.exponential(2)) == "PhaseType(alpha=[1], T=[[-2]])"
    assert (
        repr(ph.erlang(2, 0.5)) == "PhaseType(\n    alpha=[1, 0],\n    T=[[-0.5, 0.5],\n       [0, -0.5]],\n)"
    )


def test_float32():
    with jax.enable_x64(False):
        law, x = ph.erlang(30, 1.0), np.array([1e-6, 1.0, 30.0, 1e4])
        assert law.logpdf(x).dtype == np.float32
        close(law.logpdf(x), stats.gamma.logpdf(x, 30), 2e-5)
        close(law.quantile(0.99), stats.gamma.ppf(0.99, 30), 1e-5)
        cosine, sine = (
            integrate.quad(stats.lognorm(1).pdf, 0, np.inf, weight=part, wvar=1)[0] for part in ("cos", "sin")
        )
        close(ph.LogNormal(0, 1).laplace(1j), cosine - 1j * sine, 1e-5)
        close(ph.linalg.expm([[-10.7]]), [[np.exp(-10.7)]], 1e-5)


@pytest.mark.parametrize("farthest", [0.5, 60.0, 1e5], ids=["fine cells", "whole steps", "past the table"])
def test_a_long_vector_of_points(farthest):
    x = np.append(np.geomspace(1e-8, 0.1, 100), np.linspace(0.1, farthest, 8900)).reshape(3, -1)
    law, exact = ph.erlang(15, 1.0), stats.gamma(15)
    close(law.pdf(x), exact.pdf(x), 1e-9, 1e-300)
    close(law.cdf(x), exact.cdf(x), 1e-9)
    close(jax.grad(lambda y: law.cdf(y).sum())(x), exact.pdf(x), 1e-9, 1e-14)
