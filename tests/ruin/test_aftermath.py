"""Capital injections, the moments of the time of ruin, the deficit's cdf and a cost for each claim."""

import jax.numpy as jnp
import numpy as np
import pytest

import phjax as ph
from phjax import ruin
from tests.catalogue import KEY
from tests.helpers import INF, close, poisson, within_four_errors

CLASSICAL = poisson(1.0, ph.exponential(1.0))
RENEWAL = ph.CompoundRenewal(ph.erlang(2, 2.0), ph.hyperexponential([0.75, 0.25], [2.0, 0.4]))
SIZES, CHANCES = np.array([0.0, 0.4, 2.5]), np.array([0.1, 0.6, 0.3])
OBSERVED = ph.CompoundRenewal(RENEWAL.wait, ph.Empirical(SIZES, CHANCES))


def faded_square(surplus, claim):
    return jnp.exp(-surplus) * claim**2


def test_closed_forms_for_exponential_claims():
    close(
        ruin.capital_injections(CLASSICAL, 2.0, [0, 0.03], premium=1.5),
        [2 * np.exp(-2 / 3), 0.8241164788713125],
        1e-9,
    )
    close([ruin.time_moment(CLASSICAL, k, 2.0, premium=1.5) for k in range(3)], [1, 14 / 3, 664 / 9], 1e-9)
    close(ruin.time_moment(CLASSICAL, 1, 2.0, premium=[0.5, 1.0]), [6, INF], 1e-9)
    close(ruin.deficit_cdf(CLASSICAL, [0, 1.5], 2.0, 0.1, premium=1.5), [0, 1 - np.exp(-1.5)], 1e-9)
    assert ruin.capital_injections(CLASSICAL, 2.0, 0.0, premium=1.0) == INF


@pytest.mark.thorough
def test_a_renewal_model_against_a_separate_solver():
    close(ruin.capital_injections(RENEWAL, 1.0, 0.02, premium=1.4), 2.302219496806786, 1e-9)
    close(
        [ruin.time_moment(RENEWAL, k, 1.0, premium=1.4) for k in (1, 2)],
        [7.658060331731175, 250.97423604974824],
        1e-7,
    )


@pytest.mark.thorough
@pytest.mark.parametrize(
    "quantity",
    [
        lambda model: ruin.capital_injections(model, [0, 2.0], [[0], [0.03]], premium=1.3),
        lambda model: ruin.time_moment(model, 2, [0, 2.0], premium=[[0.5], [1.3]]),
        lambda model: ruin.deficit_cdf(model, [0.3, 2.0], 1.0, 0.03, premium=1.3),
    ],
    ids=["injections", "time", "deficit"],
)
def test_other_claims_agree_with_the_matrices(quantity):
    close(
        *(quantity(ph.CompoundRenewal(RENEWAL.wait, law)) for law in (ph.Gamma(2.0, 2.5), ph.erlang(2, 2.5))),
        1e-7,
    )


@pytest.mark.thorough
def test_a_heavy_tail_has_only_so_many_moments():
    """From no surplus, E(T | ruin) is E X^2 / (2 E X (premium - E X)) at a Poisson rate of 1."""
    close(ruin.time_moment(poisson(1.0, ph.Lomax(2.5, 1.5)), 1, 0.0, premium=1.5), 6, 1e-6)
    assert ruin.time_moment(poisson(1.0, ph.Lomax(1.8, 0.8)), 1, 0.0, premium=1.5) == INF


@pytest.mark.thorough
def test_simulated_ruin_with_observed_claims():
    paths = ruin.simulate(OBSERVED, KEY, (40_000,), 1.0, 200.0, premium=1.6)
    time, deficit = (np.asarray(part)[np.asarray(paths.ruined)] for part in (paths.time, paths.deficit))
    within_four_errors(time**2, ruin.time_moment(OBSERVED, 2, 1.0, premium=1.6))
    within_four_errors(
        deficit[:, None] <= [0.3, 1.2], ruin.deficit_cdf(OBSERVED, [0.3, 1.2], 1.0, premium=1.6)
    )


@pytest.mark.thorough
def test_simulated_injections_and_costs_with_observed_claims():
    rng, paths = np.random.default_rng(0), 100_000
    level, (time, injected, cost) = np.ones(paths), np.zeros((3, paths))
    while time.min() < 60:
        wait, claim = rng.gamma(2, 1 / 2, paths), rng.choice(SIZES, paths, p=CHANCES)
        time, level = time + wait, level + 1.6 * wait
        cost += (injected == 0) * np.exp(-0.3 * time - level) * claim**2
        injected += np.exp(-0.3 * time) * np.maximum(claim - level, 0)
        level = np.maximum(level - claim, 0)
    within_four_errors(injected, ruin.capital_injections(OBSERVED, 1.0, 0.3, premium=1.6))
    within_four_errors(cost, ruin.claims_until_ruin(OBSERVED, 1.0, 0.3, faded_square, premium=1.6))


@pytest.mark.thorough
def test_the_cost_of_a_claim_is_its_size_unless_given():
    given = ruin.claims_until_ruin(RENEWAL, [0, 3.0], 0.1, lambda _, claim: claim, premium=1.4)
    close(given, ruin.claims_until_ruin(RENEWAL, [0, 3.0], 0.1, premium=1.4), 1e-7)
