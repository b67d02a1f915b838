import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import linalg

import phjax as ph
from tests import oracles
from tests.helpers import CLAIMS, INF, MODEL, WAIT, close, poisson

pytestmark = pytest.mark.thorough

CLASSICAL = poisson(1, ph.exponential(1))


def within(x, y, surplus, deficit):
    return (surplus <= x) & (deficit <= y)


def fading(rate, surplus):
    return jnp.exp(-rate * surplus)


@pytest.mark.parametrize(("premium", "u"), [(1.25, 0.0), (1.25, 1.0), (1.25, 90.0), (1.0, 5.0)])
def test_indicator_penalties_against_dicksons_formula(premium, u):
    """With Exp(1) claims, the surplus before ruin has density exp(-x) (psi(u - x) - psi(u)) / (c - 1)."""
    x, y, R = 2.3, 0.9, 1 - 1 / premium
    total = 0
    for ends in ((0, min(u, x)), (min(u, x), x)):
        z, weights = oracles.gauss(*ends)
        if premium == 1:
            kernel = np.where(z < u, z, u + 1)
        else:
            kernel = (
                (np.where(z < u, np.exp(-R * (u - z)), premium) - np.exp(-R * u)) / premium / (premium - 1)
            )
        total += weights @ (np.exp(-z) * kernel)
    close(
        ph.ruin.gerber_shiu(CLASSICAL, u, 0.0, Partial(within, x, y), premium=premium),
        total * -np.expm1(-y),
        1e-7,
    )


@pytest.mark.parametrize("start", ["ordinary", "stationary", "aged"])
def test_fengs_defective_renewal_equation(start):
    """H(u) = entry (the integral of T_R q(y) exits H(u - y), plus T_R l(u)) / c, with H ordinary inside."""
    model = {"ordinary": MODEL, "stationary": MODEL.stationary(), "aged": MODEL.aged(0.7)}[start]
    entry, exits = np.asarray((model.first_wait or WAIT).alpha), oracles.parts(WAIT)[2]
    u, delta, premium, cost = 2.0, 0.15, 1.4, Partial(fading, 0.4)
    (y, weights), (z, far_weights) = oracles.gauss(0, u, 16), oracles.gauss(0, 40, 120)
    R = np.asarray(ph.ruin.ladder_matrix(MODEL, delta, premium=premium))
    rows = far_weights[:, None] * (entry @ linalg.expm(-z[:, None, None] * R))
    drops = np.asarray(CLAIMS.pdf(y[:, None] + z)) @ rows @ exits
    inside = np.asarray(ph.ruin.running_cost(MODEL, u - y, delta, cost, premium=premium))
    expected = (weights @ (drops * inside) + np.exp(-0.4 * (u + z)) @ rows.sum(1)) / premium
    delayed = ph.CompoundRenewal(WAIT, CLAIMS, ph.PhaseType(entry, WAIT.T)) if start == "ordinary" else model
    close(ph.ruin.running_cost(delayed, u, delta, cost, premium=premium), expected, 1e-9)


def test_the_expected_time_to_ruin_and_the_claims_paid_in_it():
    u, premium = np.array([0.0, 4.0]), np.array([[0.8], [1.2]])
    expected = [(u + 1) / 0.2, [INF, INF]]
    close(ph.ruin.running_cost(CLASSICAL, u, 0.0, lambda surplus: 1, premium=premium), expected, 1e-8)
    close(ph.ruin.claims_until_ruin(CLASSICAL, u, 0.0, premium=premium), expected, 1e-8)


def test_an_accumulated_utility_that_grows():
    """Without ruin the surplus is u + drift t, and after ruin the same holds from minus the deficit."""
    u, delta, drift = np.array([0.0, 4.0]), 0.1, np.array([[0.2], [-0.2]])
    ruin = ph.ruin.time_transform(CLASSICAL, u, delta, premium=1 + drift)
    expected = u / delta + drift / delta**2 - ruin * (drift / delta**2 - 1 / delta)
    close(
        ph.ruin.running_cost(CLASSICAL, u, delta, lambda surplus: surplus, premium=1 + drift), expected, 1e-8
    )


def test_a_heavy_tailed_deficit():
    """From zero, under Poisson arrivals, the deficit has density rate / premium times the claims' sf."""
    power = Partial(lambda k, surplus, deficit: deficit**k, 1.0)
    close(
        ph.ruin.gerber_shiu(poisson(1, ph.Lomax(2.6, 1)), 0.0, 0.0, power, premium=2.0),
        1 / (1.6 * 0.6) / 2,
        1e-6,
    )
    assert (
        ph.ruin.gerber_shiu(poisson(1, ph.Lomax(2.6, 1)), 0.0, 0.0, Partial(power.func, 3.0), premium=2.0)
        == INF
    )
