"""The best retention, against closed forms, fine grids and separate searches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phjax as ph
from phjax.reinsurance import optimal_retention, retained
from tests.catalogue import spread_less_profit
from tests.helpers import INF, close, poisson

CLASSICAL = poisson(1.0, ph.exponential(1.0))
OBSERVED = poisson(2.0, ph.Empirical([0.5, 2.0, 6.0], [5, 4, 1]))  # of mean 1.65


def ruin_from_ten(net, premium):
    return ph.ruin.probability(net, 10.0, premium=premium)


def less_adjustment(net, premium):
    return -ph.ruin.adjustment_coefficient(net, premium=premium)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("claims", "terms", "by_ruin", "by_adjustment"),
    [
        (ph.exponential(1.0), (1.1, 0.15), (0.8648538158183618, 0.18540494801010995), 0.8513188629417076),
        (ph.Lomax(4.0, 3.0), (1.2, 0.4), (1.7848667339472417, 0.12888835102444116), 1.7234309168511854),
    ],
)
def test_against_separate_solvers(claims, terms, by_ruin, by_adjustment):
    model, terms = poisson(1.0, claims), dict(zip(("premium", "loading"), terms, strict=True))
    best = optimal_retention(model, ruin_from_ten, **terms)
    close(best.retention, by_ruin[0], 5e-3)
    close(best.value, by_ruin[1], 0, 1e-6)
    best = optimal_retention(model, less_adjustment, **terms)
    close(best.retention, by_adjustment, 1e-5)
    close(-best.value * best.retention, np.log1p(terms["loading"]), 1e-5)  # Waters (1983)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(4))
def test_no_retention_on_a_fine_grid_beats_it(seed):
    rng = np.random.default_rng(seed)
    premium, loading = 1 + rng.uniform(0.05, 0.3), rng.uniform(0.31, 0.9)
    best, grid = (
        optimal_retention(CLASSICAL, ruin_from_ten, premium=premium, loading=loading),
        np.geomspace(0.3, 20, 60),
    )
    values = [
        ruin_from_ten(retained(CLASSICAL, retention=m), premium - (1 + loading) * np.exp(-m))
        for m in grid
        if premium > (1 + loading) * np.exp(-m)
    ]
    assert best.value <= min(values) + 1e-9
    close(best.premium, premium - (1 + loading) * np.exp(-best.retention), 1e-9)


@pytest.mark.thorough
def test_a_batch_under_jit_and_its_derivatives_in_closed_form():
    """Under Poisson arrivals the best retention is twice the loading, for any claims that reach it."""

    def best(loading, rate):
        model = poisson(rate, OBSERVED.claims)
        found = jnp.stack(optimal_retention(model, spread_less_profit, premium=4.0, loading=loading))
        return found, found

    loadings = np.array([0.15, 0.6, 1.7, 4.0])
    (by_loading, by_rate), found = jax.jit(jax.vmap(jax.jacfwd(best, (0, 1), has_aux=True), (0, None)))(
        loadings, 2.0
    )
    retention, weights = np.where(loadings < 3, 2 * loadings, INF), np.array([0.5, 0.4, 0.1])
    kept = np.minimum([0.5, 2.0, 6.0], retention[:, None])
    paid = 1.65 - kept @ weights
    each_claim = kept**2 @ weights / 4 + 1.65 + loadings * paid
    close(found.T, [retention, 2 * each_claim - 4, 4 - 2 * (1 + loadings) * paid], 1e-5)
    close(by_loading[:3, :2].T, [[2, 2, 2], 2 * paid[:3]], 1e-3)
    close(by_rate[:, 1], each_claim, 1e-5)


def test_the_lower_of_two_minima_wins():
    def two_dips(net, _):
        kept = ph.aggregate.mean(net, t=1.0)
        return -jnp.exp(-(((kept - 0.9) / 0.05) ** 2)) - 1.1 * jnp.exp(-(((kept - 0.3) / 0.05) ** 2))

    close(optimal_retention(CLASSICAL, two_dips, premium=5.0, loading=0.2).retention, -np.log(0.7), 1e-5)


def test_the_premium_bounds_the_cover_and_dear_cover_is_declined():
    def kept(net, _):
        return ph.aggregate.mean(net, t=1.0)

    best = optimal_retention(CLASSICAL, kept, premium=[0.6, 2.0], loading=0.2)
    close(best.retention, [np.log(2), 0], 1e-6)
    assert np.all(best.premium > 0)
    assert optimal_retention(CLASSICAL, lambda _, left: -left, premium=2.0, loading=0.2) == (INF, -2, 2)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("model", "wrap"), [(CLASSICAL, lambda f: f), (OBSERVED, jax.jit)], ids=["plain", "jit"]
)
def test_a_gradient_in_what_the_objective_closes_over(model, wrap):
    """With this weight on the variance, the best retention is the loading over twice the weight."""

    def retention(loading, weight):
        def objective(net, premium):
            return weight * ph.aggregate.var(net, t=1.0) + ph.aggregate.mean(net, t=1.0) - premium

        return optimal_retention(model, objective, premium=4.0, loading=loading).retention

    value, slopes = wrap(jax.value_and_grad(retention, (0, 1)))(0.5, 0.25)
    close([value, *slopes], [1, 2, -4], 1e-4)


@pytest.mark.thorough
def test_one_retention_serves_every_line():
    portfolio = ph.Portfolio({"small": CLASSICAL, "large": poisson(0.1, ph.exponential(0.1))})
    best = optimal_retention(portfolio, spread_less_profit, premium=3.0, loading=0.5)
    close([best.retention, best.premium], [1, 3 - 1.5 * (np.exp(-1) + np.exp(-0.1))], 1e-5)


@pytest.mark.parametrize(
    ("objective", "error", "message"),
    [
        (lambda net, left: jnp.nan * left, ValueError, "NaN at every retention"),
        (lambda net, left: jnp.ones(2), ValueError, "one real number"),
        ("var", TypeError, "objective must be a function"),
    ],
)
def test_errors(objective, error, message):
    with pytest.raises(error, match=message):
        optimal_retention(CLASSICAL, objective, premium=1.5, loading=0.2)


def test_an_objective_on_worker_threads_has_the_usual_promotion():
    """The tests' own setting is strict, and would refuse integers times floats."""

    def objective(net, premium):
        return jnp.sum(jnp.arange(2) * (jnp.asarray(premium) - 0.8) ** 2)

    model = ph.CompoundPoisson(1.0, ph.exponential(1.0))
    close(ph.reinsurance.optimal_retention(model, objective, premium=1.1, loading=0.15).premium, 0.8, 1e-3)
