import jax
import numpy as np
import pytest
from scipy import integrate

import phjax as ph
from tests import oracles
from tests.helpers import CLAIMS, INF, MODEL, WAIT, close, poisson

pytestmark = pytest.mark.thorough

CLASSICAL = poisson(1, ph.exponential(1))
NET = float(CLAIMS.mean() / WAIT.mean())


def reach(u, b, premium):
    R = (premium - 1) / premium
    return (
        (u + 1) / (b + 1)
        if premium == 1
        else (premium - 1 - np.expm1(-R * u)) / (premium - 1 - np.expm1(-R * b))
    )


@pytest.mark.parametrize("premium", [0.99, 1 - 1e-9, 1.0, 1 + 1e-13, 1 + 1e-6, 1.001, 3.0])
def test_reaching_a_level_at_any_loading(premium):
    for b in (5.0, 1e4):
        u = np.array([0, 0.3, 0.999]) * b
        close(
            ph.ruin.reach_probability(CLASSICAL, np.append(u, 2 * b), b, premium=premium),
            np.append(reach(u, b, premium), 1),
            2e-8,
        )


def test_the_derivative_in_the_premium_is_smooth_through_zero_loading():
    def at(premium):
        return ph.ruin.reach_probability(MODEL, 1.0, 6.0, premium=premium)

    value, slope = jax.value_and_grad(at)(NET)
    close(value, oracles.band_solution(MODEL, NET, 0, 1, 6))
    close(slope, oracles.derivative(lambda c: oracles.band_solution(MODEL, c, 0, 1, 6), NET, 1e-3), 1e-8)


def test_discounted_passage_before_ruin_from_an_aged_start():
    model = MODEL.aged(0.7)
    expected = oracles.band_solution(MODEL, 1.3, 0.2, 1, 6, entry=np.asarray(model.first_wait.alpha))
    close(ph.ruin.passage_transform(model, 1, 6, 0.2, premium=1.3, before_ruin=True), expected)


@pytest.mark.parametrize("premium", [0.8, 1.0, 1.3])
def test_maximum_severity_for_exponential_claims(premium):
    """The deficit is Exp(1), and from there the surplus must reach z above the level -z."""

    def cdf(z):
        return integrate.quad(lambda y: np.exp(-y) * reach(z - y, z, premium), 0, z)[0]

    z = np.array([0, 0.5, 7.0])
    close(
        ph.ruin.max_severity_cdf(CLASSICAL, z, [[0], [1e5]], premium=premium),
        [[cdf(v) for v in z]] * 2,
        1e-9,
        1e-12,
    )
    at_ruin = integrate.quad(lambda y: np.exp(-y) * reach(0, y, premium), 0, 60)[0]
    close(ph.ruin.max_severity_at_ruin(CLASSICAL, 2.0, premium=premium), at_ruin, 1e-8)
    mean = integrate.quad(lambda z: 1 - cdf(z), 0, 150, limit=200)[0] if premium > 1 else INF
    close(ph.ruin.max_severity_mean(CLASSICAL, 2.0, premium=premium), mean, 1e-8)


def test_maximum_severity_under_a_heavy_tail():
    """From zero, under Poisson arrivals, the tail of the maximum severity is psi(z) / (1 - psi(z)) scaled."""
    model, premium = poisson(1, ph.Lomax(3.0, 2.0)), 1.5
    y, weights = oracles.gauss(0, 14, 120)
    psi = np.asarray(ph.ruin.probability(model, np.expm1(y), premium=premium))
    mean = weights @ (np.exp(y) * psi / (1 - psi)) * 0.5 + 0.5 * 2 * 4 / np.exp(14)
    close(ph.ruin.max_severity_mean(model, 0.0, premium=premium), mean, 1e-5)
    assert ph.ruin.max_severity_std(model, 0.0, premium=premium) == INF
