"""Simulation agrees with each of the four views, from every kind of start."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import phjax as ph
from tests.catalogue import KEY, LAWS
from tests.helpers import CLAIMS, INF, MODEL, STARTS, WAIT, poisson, within_four_errors

pytestmark = pytest.mark.as_users

PATHS = (20_000,)
every_start = pytest.mark.parametrize("start", STARTS)


@every_start
def test_aggregate(start):
    model, when = STARTS[start](MODEL), {"t": np.array([1.0, INF]), "delta": 2.0}
    draws = ph.aggregate.sample(model, KEY, PATHS, **when)
    within_four_errors(draws > 1.0, ph.aggregate.sf(model, 1.0, **when))


@every_start
def test_ruin(start):
    model = STARTS[start](MODEL)
    paths = ph.ruin.simulate(model, KEY, PATHS, 0.5, np.array([1.0, 60.0]), premium=1.3)
    within_four_errors(paths.ruined[:, 0], ph.ruin.probability(model, 0.5, 1.0, premium=1.3))
    assert np.array_equal(paths.deficit > 0, paths.time < INF)


@pytest.mark.exhaustive
@every_start
def test_dividends(start):
    model, terms = STARTS[start](MODEL), {"u": np.array([0.5, 4.0]), "b": 2.0, "premium": 1.3, "delta": 0.1}
    within_four_errors(
        ph.dividends.simulate(model, KEY, PATHS, **terms) ** 2, ph.dividends.moment(model, 2, **terms)
    )


@pytest.mark.exhaustive
@every_start
def test_shot_noise_with_weibull_waits(start):
    model, terms = (
        STARTS[start](ph.CompoundRenewal(LAWS["Weibull"], CLAIMS)),
        {"t": np.array([1.0, INF]), "decay": 2.0, "initial": 1.0},
    )
    within_four_errors(
        ph.shot_noise.sample(model, KEY, (8000,), **terms) ** 2, ph.shot_noise.moment(model, 2, **terms)
    )


@pytest.mark.exhaustive
def test_shot_noise_distribution():
    model, terms = MODEL.aged(0.7), {"t": np.array([1.0, INF]), "decay": 0.7, "initial": 1.0}
    within_four_errors(
        ph.shot_noise.sample(model, KEY, PATHS, **terms) <= 1.2, ph.shot_noise.cdf(model, 1.2, **terms)
    )


def test_a_users_own_claims():
    model = ph.CompoundRenewal(WAIT, LAWS["Law"])
    within_four_errors(
        ph.aggregate.sample(model, KEY, (5000,), t=2.0, delta=0.1) > 3,
        ph.aggregate.sf(model, 3.0, t=2.0, delta=0.1),
    )
    paths = ph.ruin.simulate(model, KEY, (5000,), 1.0, 30.0, premium=1.5)
    within_four_errors(np.exp(-0.5 * paths.time), ph.ruin.time_transform(model, 1.0, 0.5, premium=1.5))


def test_a_penalty_in_surplus_and_deficit_with_lognormal_claims():
    model = ph.CompoundRenewal(WAIT, LAWS["LogNormal"])
    paths = ph.ruin.simulate(model, KEY, PATHS, 1.0, 60.0, premium=1.5)
    expected = ph.ruin.gerber_shiu(model, 1.0, 0.3, lambda x, y: (x > 1) * y, premium=1.5)
    within_four_errors(np.exp(-0.3 * paths.time) * np.where(paths.surplus > 1, paths.deficit, 0), expected)


def test_there_is_no_cap_on_the_number_of_claims():
    total = ph.aggregate.sample(poisson(3e5, ph.exponential(1)), jax.random.key(1), t=1.0)
    assert abs(total - 3e5) < 4 * np.sqrt(6e5)


def test_creeping_with_interest_and_no_claims():
    """An Ornstein-Uhlenbeck process reaches zero with a ratio of normal tails as its chance."""
    u, quiet = np.array([0.05, 0.8]), poisson(1e-9, CLAIMS)
    paths = ph.ruin.simulate(quiet, KEY, PATHS, u, 40.0, premium=0.3, volatility=1.2, interest=0.5)
    within_four_errors(paths.ruined, stats.norm.sf((u + 0.6) / 1.2) / stats.norm.sf(0.6 / 1.2))
    assert np.all(paths.deficit == 0)


def test_no_crossing_is_missed_between_claims():
    model, u, terms = (
        poisson(0.3, LAWS["LogNormal"]),
        np.array([0.1, 1.0]),
        {"premium": 1.0, "volatility": 1.5},
    )
    paths = ph.ruin.simulate(model, KEY, PATHS, u, 40.0, **terms)
    discounts, transform = np.exp(-0.4 * paths.time), ph.ruin.time_transform(model, u, 0.4, **terms)
    within_four_errors(discounts, transform)
    creeps = ph.ruin.deficit_cdf(model, 0.0, u, 0.4, **terms)
    within_four_errors(np.where(paths.deficit == 0, discounts, 0), transform * creeps)


@pytest.mark.exhaustive
def test_dividends_with_both_terms_and_no_claims():
    """The value is g(u) / g'(b), for the solution g of the diffusion's equation that vanishes at zero."""

    def slopes(x, g):
        return g[1], 2 * (0.3 * g[0] - (0.5 + 0.2 * x) * g[1])

    g = integrate.solve_ivp(slopes, (0, 2), [0, 1], t_eval=[0.5, 2], rtol=1e-10, atol=1e-12).y
    terms = {"premium": 0.5, "delta": 0.3, "volatility": 1.0, "interest": 0.2}
    draws = ph.dividends.simulate(poisson(1e-9, CLAIMS), KEY, PATHS, np.array([0.5, 2]), 2.0, **terms)
    within_four_errors(draws, g[0] / g[1, 1])
