import functools

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import linalg, optimize

import phjax as ph
from tests import oracles
from tests.helpers import CLAIMS, INF, MODEL, STARTS, WAIT, close, poisson

CLASSICAL = poisson(1, ph.exponential(1))
# Exp(1), in three phases that all leave at that rate.
REDUNDANT = ph.PhaseType([0.5, 0.2, 0.3], [[-4.0, 2.0, 1.0], [0.5, -1.5, 0.0], [1.0, 3.0, -5.0]])
U = np.array([0, 0.7, 12.0])


def decay_rate(wait, premium, delta):
    """For claims that are Exp(1), the transform of the time of ruin is (1 - R) exp(-R u)."""
    return optimize.brentq(
        lambda r: oracles.laplace(wait, delta + premium * r) - (1 - r), 1e-9, 1, xtol=1e-15
    )


@pytest.mark.parametrize("start", STARTS)
def test_exponential_claims(start):
    model, delta = STARTS[start](ph.CompoundRenewal(WAIT, ph.exponential(1))), np.array([[0.0], [0.2]])
    R = np.array([[decay_rate(WAIT, 2.0, force)] for force in delta[:, 0]])
    expected = oracles.laplace(model.first_wait or WAIT, delta + 2.0 * R) * np.exp(-R * U)
    close(ph.ruin.time_transform(model, U, delta, premium=2.0), expected)
    close(ph.ruin.probability(model, U, premium=2.0), expected[0])


def test_near_zero_loading_and_beyond():
    premium, u = np.array([[1 + 1e-3], [1 + 1e-9], [1 + 1e-12]]), np.array([0, 1e3, 1e6])
    close(
        ph.ruin.probability(CLASSICAL, u, premium=premium),
        np.exp(-(premium - 1) / premium * u) / premium,
        1e-9,
        1e-300,
    )
    assert np.all(ph.ruin.probability(CLASSICAL, u, premium=[[1.0], [0.999], [1e-6]]) == 1)
    gradient = jax.grad(lambda model: ph.ruin.probability(model, 1.0, premium=1.0))(CLASSICAL)
    assert not any(np.any(leaf) for leaf in jax.tree.leaves(gradient))


def test_zero_loading_with_a_minute_or_complex_discount():
    model = ph.CompoundRenewal(ph.erlang(2, 2), ph.exponential(1))
    delta = np.array([1e-14, 1e-8 + 1e-7j, 0.1 - 30j, 5j])
    with mp.workdps(50):
        roots = [
            min(
                mp.eig(mp.matrix([[-3 - 2 * d, -(d * d + 2 * d), d * d + 4 * d], [1, 0, 0], [0, 1, 0]]))[0],
                key=lambda r: abs(1 - r),
            )
            for d in map(mp.mpc, delta)
        ]
        expected = [complex((1 - r) * mp.exp(-3 * r)) for r in roots]
    close(ph.ruin.time_transform(model, 3.0, delta, premium=1.0), expected, 1e-12)


def test_rates_a_million_times_apart():
    wait = ph.hyperexponential([0.5, 0.5], [1e6, 1])
    R = decay_rate(wait, 2.5, 0)
    close(
        ph.ruin.probability(ph.CompoundRenewal(wait, ph.exponential(1)), U, premium=2.5),
        (1 - R) * np.exp(-R * U),
        1e-9,
    )


def classical_integral(u, horizon, premium):
    """Ruin by a horizon for Poisson(1) arrivals and Exp(1) claims."""
    theta, weights = oracles.gauss(0, np.pi, 400)
    ultimate = np.where(premium > 1, np.exp(-(1 - 1 / premium) * u) / premium, 1)
    rate, time, u = (np.expand_dims(a, -1) for a in (1 / premium, premium * horizon, u))
    root = np.sqrt(rate)
    wave = np.cos(u * root * np.sin(theta)) - np.cos(u * root * np.sin(theta) + 2 * theta)
    body = rate * np.exp(2 * root * time * np.cos(theta) - (1 + rate) * time + u * (root * np.cos(theta) - 1))
    return ultimate - body * wave / (1 + rate - 2 * root * np.cos(theta)) @ weights / np.pi


@pytest.mark.parametrize("claims", [ph.exponential(1), ph.Gamma(1, 1)], ids=["phase-type", "gamma"])
@pytest.mark.thorough
def test_finite_horizon_against_the_classical_integral(claims):
    premium, horizon = np.array([[1.3], [1.0], [0.5]]), np.array([[8.0], [40.0], [25.0]])
    expected = classical_integral(U, horizon, premium)
    close(ph.ruin.probability(poisson(1, claims), U, horizon, premium=premium), expected, 0, 1e-9)


HORIZONS = np.random.default_rng(0).permutation(np.geomspace(0.01, 100, 200))


@pytest.mark.exhaustive
def test_a_grid_of_horizons_with_its_slopes():
    def both(function):
        return lambda x: function(U * x[0], HORIZONS[:, None] * x[1], premium=1.3 * x[2])

    ours, exact = both(functools.partial(ph.ruin.probability, CLASSICAL)), both(classical_integral)
    at = np.ones(3)
    slopes = np.stack([(exact(at + move) - exact(at - move)) / 2e-5 for move in 1e-5 * np.eye(3)], -1)
    close(ours(at), exact(at), 0, 1e-9)
    close(jax.jacfwd(ours)(at), slopes, 0, 1e-7)
    close(jax.grad(lambda x: ours(x).sum())(at), slopes.sum((0, 1)), 1e-7)


@pytest.mark.exhaustive
@pytest.mark.parametrize("transformation", [lambda f: f, jax.jit], ids=["interpolated", "traced"])
def test_capital_over_a_grid_of_horizons(transformation):
    p = np.array([[0.1], [0.005]])
    capital = transformation(lambda t: ph.ruin.required_capital(CLASSICAL, p, t, premium=1.3))(HORIZONS)
    chance = classical_integral(capital, HORIZONS, 1.3)
    close(np.where(capital > 0, chance, np.maximum(chance, p)) / p, 1, 2e-7)


@pytest.mark.exhaustive
def test_premiums_over_a_grid_of_horizons():
    horizons = np.linspace(5, 50, 60)
    premium = np.asarray(ph.ruin.required_premium(CLASSICAL, 0.01, horizons, u=4.0))
    close(classical_integral(4.0, horizons, premium), 0.01, 2e-7)


@pytest.mark.thorough
@pytest.mark.parametrize("farthest", [50.0, 1e5], ids=["by one table", "too far for it"])
def test_many_premiums_at_common_surpluses(farthest):
    premium, u = np.linspace(1.001, 3, 300)[:, None], np.linspace(0, farthest, 40)
    exact = np.exp(-(1 - 1 / premium) * u) / premium
    close(ph.ruin.probability(poisson(1, REDUNDANT), u, premium=premium), exact, 1e-9, 1e-300)


def test_horizons_of_zero_and_infinity_among_finite_ones():
    got = ph.ruin.probability(CLASSICAL, U, [[0], [1e6], [INF]], premium=[[1.25]] * 3)
    close(got, np.array([[0], [1], [1]]) * 0.8 * np.exp(-0.2 * U), 1e-9)


def test_capital_and_premium_meet_their_targets():
    close(
        ph.ruin.required_capital(CLASSICAL, [1e-30, 0.01, 0.9], premium=[[1.25], [1.0]]),
        [[5 * np.log(8e29), 5 * np.log(80), 0], [INF] * 3],
    )
    close(
        ph.ruin.required_premium(
            CLASSICAL, [0.5, 0.8 * np.exp(-2), np.exp(-1e-2) / (1 + 1e-6)], u=[0, 10, 1e4 + 1e-2]
        ),
        [2, 1.25, 1 + 1e-6],
    )
    p = float(ph.ruin.probability(CLASSICAL, U, [[5.0]] * 3, premium=[[0.9]] * 3)[0, 2])
    close(ph.ruin.required_capital(CLASSICAL, p, 5.0, premium=0.9), 12, 1e-7)
    close(ph.ruin.required_premium(CLASSICAL, [p, 0.5], 5.0, u=12.0), [0.9, 0], 1e-7)


def test_the_deficit_has_the_equilibrium_law_from_zero_and_survives_underflow():
    model = poisson(1, CLAIMS)
    close(
        ph.ruin.deficit(model, 0.0, premium=2.0).alpha,
        ph.CompoundRenewal(CLAIMS, CLAIMS).stationary().first_wait.alpha,
    )
    R = float(ph.ruin.adjustment_coefficient(model, premium=2.0))
    beta, S, _ = oracles.parts(CLAIMS)
    limit = beta @ np.linalg.inv(-S) @ np.linalg.inv(-S - R * np.eye(2))
    close(ph.ruin.deficit(model, 1e5, premium=2.0).alpha, limit / limit.sum(), 1e-9)


@pytest.mark.parametrize("delta", [0.0, 0.3])
@pytest.mark.parametrize("premium", [0.5, 1.6])
def test_lundberg_matrices_and_roots(premium, delta):
    (alpha, T, exits), (beta, S, claim_exits) = oracles.parts(WAIT), oracles.parts(CLAIMS)
    K, R = (
        np.asarray(matrix(MODEL, delta, premium=premium))
        for matrix in (ph.ruin.passage_matrix, ph.ruin.ladder_matrix)
    )

    def transform_at(M):
        return np.kron(beta, np.eye(2)) @ np.linalg.solve(
            np.kron(np.eye(2), M) - np.kron(S, np.eye(2)), np.kron(claim_exits[:, None], np.eye(2))
        )

    close(premium * K, delta * np.eye(2) - T - np.outer(exits, alpha) @ transform_at(K))
    close(premium * R, delta * np.eye(2) - T - transform_at(R) @ np.outer(exits, alpha))
    roots = np.asarray(ph.ruin.lundberg_roots(MODEL, delta, premium=premium))
    close(oracles.laplace(WAIT, delta - premium * roots) * oracles.laplace(CLAIMS, roots), 1, 1e-9)
    close(np.sort(linalg.eigvals(R).real)[::-1], roots[:2].real, 1e-10, 1e-14)
    assert roots[1].real > -1e-14
    assert roots[2].real < 1e-14
    close(np.linalg.det(ph.ruin.lundberg_matrix(MODEL, roots, delta, premium=premium)), 0, atol=1e-9)


def test_adjustment_coefficient():
    model = ph.CompoundRenewal(ph.Gamma(0.5, 0.5), ph.exponential(1))
    expected = optimize.brentq(lambda r: (1 + 3 * r) ** -0.5 - (1 - r), 1e-6, 1, xtol=1e-15)
    close(ph.ruin.adjustment_coefficient(model, premium=[1.5, 1.0, 0.2]), [expected, 0, 0])
    close(
        ph.ruin.adjustment_coefficient(CLASSICAL, premium=[1 + 1e-6, 1e6]),
        [1e-6 / (1 + 1e-6), 1 - 1e-6],
        1e-8,
    )
    with pytest.warns(ph.AccuracyWarning, match="ends before"):
        assert np.isnan(ph.ruin.adjustment_coefficient(poisson(1, ph.InverseGaussian(1, 1)), premium=10.0))


def test_heavy_tails_by_the_pollaczek_khinchine_formula():
    def survival_transform(s):
        return mp.exp(s) * mp.expint(1.25, s)

    expected = [0.5] + [
        float(mp.invertlaplace(lambda s: 1 / s - 4 / (s * (8 - survival_transform(s))), u, method="dehoog"))
        for u in (3, 1e5)
    ]
    close(ph.ruin.probability(poisson(1, ph.Lomax(1.25, 1)), [0, 3, 1e5], premium=8), expected, 1e-8)
    assert np.all(ph.ruin.probability(poisson(1, ph.Lomax(0.9, 1)), [0, 3, 1e5], premium=8) == 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ph.ruin.probability(MODEL, -1, premium=2), "u must be zero or positive"),
        (lambda: ph.ruin.probability(MODEL, 1, premium=0), "premium must be positive"),
        (lambda: ph.ruin.probability(MODEL, 1), "missing a required argument: 'premium'"),
        (lambda: ph.ruin.required_capital(MODEL, 0, premium=2), "strictly between"),
        (
            lambda: ph.ruin.simulate(MODEL, jax.random.key(0), (9,), 1, INF, premium=2),
            "horizon must be.*finite",
        ),
        (lambda: ph.ruin.deficit(poisson(1, ph.Gamma(2, 2)), 1, premium=2), "gerber_shiu"),
        (
            lambda: ph.ruin.adjustment_coefficient(poisson(1, ph.LogNormal(0, 1)), premium=2),
            "heavy.*ruin.probability",
        ),
        (lambda: ph.ruin.adjustment_coefficient(poisson(1, ph.Weibull(0.5, 1)), premium=3), "heavy"),
        (lambda: ph.dividends.value(MODEL, 1, 2, premium=2, delta=0), "delta must be positive"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
