import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import phjax as ph
from tests import oracles
from tests.helpers import CLAIMS, INF, MODEL, close, poisson

LEVELS = np.array([0.001, 0.3, 0.9, 0.995, 1 - 1e-7])
ERLANG = ph.erlang(2, 1.0)


@pytest.mark.parametrize("expected", [0.01, 0.3, 4, 60, 1000, 1e5, 1e7])
def test_from_few_claims_to_many_without_tuning(expected):
    model = ph.CompoundRenewal(ph.erlang(2, 2 * expected), ERLANG)
    x = np.maximum(
        2 * expected + np.sqrt(4 * expected + 4) * np.linspace(-9, 9, 25), np.geomspace(1e-9, 1, 25)
    )
    exact = oracles.erlang_renewal_sf(x, 2, expected, 2)
    close(ph.aggregate.sf(model, x, t=1), exact, 0, 1e-8)
    close(np.asarray(ph.aggregate.sf(model, x, t=1))[exact > 1e-15], exact[exact > 1e-15], 1e-5)
    quantiles = np.asarray(ph.aggregate.quantile(model, LEVELS, t=1))
    atom = float(ph.aggregate.atom(model, t=1))
    assert np.array_equal(quantiles == 0, atom >= LEVELS)
    close(oracles.erlang_renewal_sf(quantiles, 2, expected, 2), 1 - np.maximum(LEVELS, atom), 1e-6)


@pytest.mark.parametrize("shape", [0.2, 1.0, 7.0, 2e6])
def test_the_perpetuity_is_gamma(shape):
    """Poisson arrivals of exponential claims, for ever, give a gamma law of shape rate / delta."""
    model, exact, when = (
        poisson(0.05 * shape, ph.exponential(1)),
        stats.gamma(shape),
        {"t": INF, "delta": 0.05},
    )
    x = np.append(exact.ppf(LEVELS), exact.isf(1e-15))
    close(ph.aggregate.sf(model, x, **when), exact.sf(x), 1e-6)
    close(ph.aggregate.pdf(model, x, **when), exact.pdf(x), 1e-6)
    close(
        ph.aggregate.tvar(model, LEVELS, **when),
        shape * stats.gamma.sf(x[:-1], shape + 1) / (1 - LEVELS),
        1e-8,
    )
    close(
        ph.aggregate.stop_loss(model, x, **when), shape * stats.gamma.sf(x, shape + 1) - x * exact.sf(x), 1e-5
    )


def test_edges():
    model, t = poisson(2, ph.exponential(1)), np.array([[0.0], [1.0]])
    x = np.array([-INF, -1, 0, 1e-12, 1e6, INF])
    atom = np.exp(-2)
    close(ph.aggregate.sf(model, x, t=t), [[1, 1, 0, 0, 0, 0], [1, 1, 1 - atom, 1 - atom, 0, 0]], 1e-10)
    close(ph.aggregate.pdf(model, x, t=t), [[0] * 6, [0, 0, 2 * atom, 2 * atom, 0, 0]], 1e-9)
    close(ph.aggregate.stop_loss(model, x, t=t), [[INF, 1, 0, 0, 0, 0], [INF, 3, 2, 2, 0, 0]], 1e-10)
    close(ph.aggregate.tvar(model, [0, 0.1, 1], t=t), [[0, 0, 0], [2, 2 / 0.9, INF]])


def test_ripples_of_nearly_constant_claims_are_not_missed():
    x = 1000 * np.array([0.5, 2.0, 99.5, 100.25, 120.0])
    for expected in (2, 100):
        close(
            ph.aggregate.sf(poisson(expected, ph.Gamma(1000, 1)), x, t=1),
            oracles.erlang_renewal_sf(x, 1, expected, 1000),
            0,
            1e-8,
        )


def test_rare_huge_claims_among_many_small_ones():
    """A narrow peak that the standard deviation knows nothing of."""
    model, x = (
        poisson(2000, ph.hyperexponential([1 - 1e-4, 1e-4], [1, 1e-6])),
        np.array([1900.0, 2000, 2150, 1e6, 2e7]),
    )
    nodes, weights = oracles.gauss(1400, 2600, 200)
    small = oracles.erlang_renewal_sf(x[:3], 1, 1999.8, 1)
    density = -oracles.derivative(lambda z: oracles.erlang_renewal_sf(z, 1, 1999.8, 1), nodes, 0.1)
    large = oracles.erlang_renewal_sf(np.maximum(x[:, None] - nodes, 0) / 1e6, 1, 0.2, 1) @ (
        weights * density
    )
    close(ph.aggregate.sf(model, x, t=1), large + np.exp(-0.2) * np.append(small, [0, 0]), 0, 1e-8)


def test_waits_a_million_times_apart():
    wait, x = ph.hyperexponential([0.5, 0.5], [2e6, 2]), np.array([0.5, 8.0, 30.0])

    def exact(point):
        def transform(s):
            M = mp.matrix([[-2e6, 0], [0, -2]]) + mp.matrix([[1e6, 1e6], [1, 1]]) / (1 + s) ** 2
            return (1 - sum(mp.expm(M)) / 2) / s

        return float(mp.invertlaplace(transform, point, method="dehoog"))

    close(
        ph.aggregate.sf(ph.CompoundRenewal(wait, ERLANG), np.resize(x, 25), t=1)[:3],
        [exact(point) for point in x],
        1e-7,
    )


@pytest.mark.parametrize("t", [1, INF])
@pytest.mark.as_users
def test_an_infinite_mean_leaves_the_quantiles(t):
    model = poisson(3, ph.Lomax(0.7, 1))
    quantiles = ph.aggregate.quantile(model, [0.5, 0.999], t=t, delta=2)
    draws = ph.aggregate.sample(model, jax.random.key(0), (200_000,), t=t, delta=2)
    below = np.mean(np.asarray(draws)[:, None] <= np.asarray(quantiles), axis=0)
    assert np.all(abs(below - [0.5, 0.999]) < 4 * np.sqrt(np.array([0.25, 0.001]) / 2e5))
    assert ph.aggregate.tvar(model, 0.5, t=1) == INF


@pytest.mark.parametrize("method", ["euler", "talbot"])
@pytest.mark.thorough
def test_forced_methods(method):
    model, x = poisson(1.5, ERLANG), np.array([0.5, 6.0])
    exact = oracles.erlang_renewal_sf(x, 1, 1.5, 2)
    close(ph.aggregate.sf(model, x, t=1, method=method), exact, 0, 1e-8)
    close(ph.aggregate.quantile(model, 1 - exact, t=1, method=method), x, 1e-6)
    with pytest.warns(ph.AccuracyWarning, match="forced method"):
        assert np.isnan(ph.aggregate.sf(poisson(1e5, ERLANG), [2e5, 2.01e5], t=1, method=method)).all()


def test_derivatives_at_zeros_of_alpha_and_t_and_at_no_interest():
    """The unused phase is slow enough that nothing in the value would make the solver resolve it."""
    model = ph.CompoundRenewal(ph.PhaseType([1, 0], [[-30, 0], [0, -4]]), ERLANG)
    toward = jax.tree.unflatten(
        jax.tree.structure(model),
        [
            np.array([-0.1, 0.1]),
            np.array([[0, 1.0], [1, 0]]),
            np.array([-1.0, 1]),
            np.array([[0, 0], [0.5, 0]]),
        ],
    )

    def tvar(h):
        return ph.aggregate.tvar(jax.tree.map(lambda a, b: a + h * b, model, toward), 0.99, t=1.0, delta=h)

    values = np.array([tvar(k * 5e-4) for k in range(5)])
    close(jax.grad(tvar)(0.0), values @ [-25, 48, -36, 16, -3] / (12 * 5e-4), 1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ph.aggregate.quantile(MODEL, 99.5, t=1), r"0\.995.*p = 99\.5"),
        (lambda: ph.aggregate.mean(MODEL, t=[1, -1]), r"t\[1\] = -1"),
        (lambda: ph.aggregate.sf(MODEL, 1, t=INF), "delta must be positive where t is inf"),
        (lambda: ph.aggregate.sf(MODEL, [1, 2, 3], t=[1, 2]), r"x has shape \(3,\), t has shape \(2,\)"),
        (lambda: ph.aggregate.sf(MODEL, 1, t=1, method="fft"), "'auto', 'euler', 'talbot'"),
        (lambda: ph.aggregate.sf(CLAIMS, 1, t=1), "must be a phjax.CompoundRenewal"),
        (
            lambda: ph.aggregate.sf(ph.CompoundRenewal(ph.Gamma(2, 1), CLAIMS), 1, t=1),
            "phase-type waits, got Gamma.*approximate",
        ),
        (lambda: ph.aggregate.sf(MODEL, np.ones((10**5, 1)), t=np.ones(10**5)), "limit of 100,000,000"),
        (lambda: ph.aggregate.moment(MODEL, 500, t=1), "limit of 50"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
