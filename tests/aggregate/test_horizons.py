"""Grids of horizons, whose cells share their passes in time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import phjax as ph
from phjax._losses.fourier import evaluation
from phjax._losses.fourier.horizons import search
from tests.oracles import erlang_renewal_sf

A = ph.aggregate
HORIZONS = np.random.default_rng(0).permutation(np.append(np.geomspace(0.01, 100, 37), [0, 0, 3]))
COUNTS = np.arange(1, 4000)


def erlang_model(rate):
    return ph.CompoundRenewal(ph.erlang(2, 2 * rate), ph.exponential(0.5))


def chances(rate, t):
    """Of each number of claims: two events of a Poisson process make one."""
    return stats.poisson.pmf(2 * COUNTS, 2 * rate * t) + stats.poisson.pmf(2 * COUNTS + 1, 2 * rate * t)


def exact_sf(rate, x, t):
    return chances(rate, t) @ stats.gamma.sf(x, COUNTS, scale=2)


def exact_stop_loss(rate, x, t):
    above = 2 * COUNTS * stats.gamma.sf(x, COUNTS + 1, scale=2) - x * stats.gamma.sf(x, COUNTS, scale=2)
    return chances(rate, t) @ above


def exact_quantile(rate, p, t):
    if exact_sf(rate, 0, t) <= 1 - p:
        return 0.0
    return optimize.brentq(lambda x: exact_sf(rate, x, t) - (1 - p), 0, 1e5, xtol=1e-13)


def table(function, rate, asked):
    return np.array([[function(rate, x, t) for x in asked] for t in HORIZONS])


@pytest.mark.parametrize("rate", [0.7, 20.0])
def test_levels_over_unsorted_horizons(rate):
    p = np.array([0.1, 0.5, 0.995])
    var = table(exact_quantile, rate, p)
    excess = [[exact_stop_loss(rate, x, t) for x in row] for row, t in zip(var, HORIZONS, strict=True)]
    assert_allclose(A.quantile(erlang_model(rate), p, t=HORIZONS[:, None]), var, rtol=1e-7, atol=1e-10)
    assert_allclose(A.tvar(erlang_model(rate), p, t=HORIZONS[:, None]), var + excess / (1 - p), rtol=1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize("rate", [0.7, 20.0])
def test_points_over_unsorted_horizons(rate):
    model, x, t = erlang_model(rate), np.array([0.5, 6 * rate, 30 * rate, 1e5]), HORIZONS[:, None]
    assert_allclose(A.sf(model, x, t=t), table(exact_sf, rate, x), rtol=1e-5, atol=1e-20)
    assert_allclose(A.cdf(model, x, t=t), 1 - table(exact_sf, rate, x), atol=1e-9)
    errors = A.stop_loss(model, x, t=t) - table(exact_stop_loss, rate, x)
    assert np.all(abs(errors) <= 1e-8 * table(exact_stop_loss, rate, [0.0]))
    density = table(lambda rate, x, t: chances(rate, t) @ stats.gamma.pdf(x, COUNTS, scale=2), rate, x)
    assert_allclose(A.pdf(model, x, t=t), density, rtol=1e-6, atol=1e-10)


def binomial_mixture_sf(x, t, decay, k):
    """Exp(1) claims at the Poisson rate k decay, discounted or decayed, are a binomial number of them."""
    counts = np.arange(1, k + 1)
    return stats.binom.pmf(counts, k, -np.expm1(-decay * t)) @ stats.gamma.sf(x, counts)


def test_forces_by_horizons_with_an_endless_one():
    model, t = ph.CompoundRenewal(ph.exponential(2.0), ph.exponential(1.0)), np.append(HORIZONS, np.inf)
    var = np.asarray(A.quantile(model, 0.99, t=t[:, None], delta=[0.05, 0.25]))
    for column, delta in zip(var.T, [0.05, 0.25], strict=True):
        sf = [binomial_mixture_sf(*cell, delta, round(2 / delta)) for cell in zip(column, t, strict=True)]
        assert_allclose(np.array(sf)[column > 0], 0.01, rtol=1e-7)
        assert np.all(np.array(sf)[column == 0] <= 0.01)


def test_the_solver_for_one_horizon_has_nothing_to_do(monkeypatch):
    calls, evaluate = [], evaluation.evaluate
    monkeypatch.setattr(
        evaluation, "evaluate", lambda *given, **named: calls.append(1) or evaluate(*given, **named)
    )
    A.quantile(erlang_model(20.0), [0.1, 0.5, 0.995], t=np.linspace(1, 5, 50)[:, None], delta=0.04)
    assert calls == []
    A.quantile(erlang_model(20.0), 0.5, t=1.0)
    assert calls == [1]


@pytest.mark.parametrize(
    ("engine", "transformation"),
    [
        ("numpy", lambda f: f),
        pytest.param("xla", lambda f: f, marks=pytest.mark.exhaustive),
        pytest.param("xla", jax.jit, marks=pytest.mark.exhaustive),
    ],
)
def test_cells_that_the_search_gives_up_are_still_right(monkeypatch, engine, transformation):
    monkeypatch.setattr(search, "_SPARE_SEGMENTS", 4)
    monkeypatch.setattr(search, "_SEGMENTS_PER_HORIZON", 0)
    jax.clear_caches()
    with ph.engine(engine):
        var = transformation(lambda t: A.quantile(erlang_model(20.0), 0.9, t=t))(HORIZONS)
    jax.clear_caches()
    assert_allclose(var, table(exact_quantile, 20.0, [0.9])[:, 0], rtol=1e-7)


def central(function, at, step=1e-5):
    moves = np.eye(len(at)) * step
    return np.stack([(function(at + move) - function(at - move)) / (2 * step) for move in moves], axis=-1)


@pytest.mark.exhaustive
@pytest.mark.parametrize("measure", [A.quantile, A.tvar, A.stop_loss])
def test_derivatives_over_a_grid(measure):
    horizons = np.array([3.0, 0.0, 0.4, 30.0, np.inf, 0.01, 1.0, 2.0, 8.0])
    asked = 9.0 if measure is A.stop_loss else 0.99

    def values(x):
        model = ph.CompoundRenewal(ph.erlang(2, 4 * x[0]), ph.exponential(x[1]))
        t = jnp.where(horizons < np.inf, np.nan_to_num(horizons, posinf=0) * x[2], np.inf)
        return measure(model, asked * x[4], t=t, delta=0.1 * x[3])

    at, weights = np.ones(5), np.linspace(1, 2, len(horizons))
    slopes = central(values, at, 1e-6)
    assert_allclose(jax.jit(jax.jacfwd(values))(at), slopes, rtol=1e-5, atol=1e-5)
    assert_allclose(jax.grad(lambda x: weights @ values(x))(at), weights @ slopes, rtol=1e-5)


@pytest.mark.exhaustive
def test_a_batch_of_models_over_a_grid():
    rates = np.array([0.7, 20.0])
    var = jax.jit(jax.vmap(lambda rate: A.quantile(erlang_model(rate), 0.9, t=HORIZONS)))(rates)
    assert_allclose(var, [table(exact_quantile, rate, [0.9])[:, 0] for rate in rates], rtol=1e-7)


@pytest.mark.thorough
def test_shot_noise_over_a_grid():
    model, t = ph.CompoundRenewal(ph.exponential(2.0), ph.exponential(1.0)), np.append(HORIZONS, np.inf)
    exact = [1 - binomial_mixture_sf(3.0, one, 0.5, 4) for one in t]
    assert_allclose(ph.shot_noise.cdf(model, 3.0, t=t, decay=0.5), exact, atol=1e-9)


@pytest.mark.exhaustive
def test_shot_noise_over_a_grid_has_the_values_and_slopes_of_its_cells():
    """One cell runs forwards in time at a negative force, and a grid backwards in the age of a shot."""
    horizons = np.array([3.0, 0.4, 30.0, 0.1, 1.0, 2.0, 8.0, 500.0])

    def values(x, t=horizons):
        model = ph.CompoundRenewal(
            ph.erlang(3, 6 * x[0]), ph.exponential(x[1]), ph.hyperexponential([0.5, 0.5], [1.0, 3.0])
        )
        return ph.shot_noise.quantile(model, 0.99, t=t * x[2], decay=0.5 * x[3])

    def cells(x):
        return np.array([values(x, t) for t in horizons])

    at = np.ones(4)
    assert_allclose(values(at), cells(at), rtol=1e-7)
    assert_allclose(jax.jacrev(values)(at), central(cells, at), rtol=1e-5, atol=1e-5)


# The same law as `ph.exponential(1.0)`, but it goes to the lattices.
ROUGH = ph.GeneralizedPareto(0.0, 1.0)
MANY_HORIZONS = np.random.default_rng(1).permutation(np.append(np.geomspace(0.1, 10, 120), [0, np.inf]))


@pytest.mark.as_users
@pytest.mark.exhaustive
@pytest.mark.usefixtures("compiled")
def test_lattices_over_many_horizons_and_forces():
    model, t = ph.CompoundRenewal(ph.exponential(20.0), ROUGH), MANY_HORIZONS

    def sf(x, delta):
        cells = zip(np.broadcast_to(x, t.shape), t, strict=True)
        return np.array([binomial_mixture_sf(*cell, delta, round(20 / delta)) for cell in cells])

    var = np.asarray(A.quantile(model, 0.99, t=t, delta=[[0.1], [0.5]]))
    for row, delta in zip(var, [0.1, 0.5], strict=True):
        assert np.all(sf(row * (1 + 1e-5), delta) < 0.01)
        assert np.all((sf(row * (1 - 1e-5), delta) > 0.01) | (t == 0))
    assert_allclose(A.sf(model, 25.0, t=t, delta=0.5), sf(25.0, 0.5), atol=1e-6)
    assert_allclose(ph.shot_noise.cdf(model, 25.0, t=t, decay=0.5), 1 - sf(25.0, 0.5), atol=1e-6)


@pytest.mark.as_users
def test_a_quantile_that_steps_through_the_whole_numbers():
    model, t = ph.CompoundRenewal(ph.exponential(3.0), ph.Empirical([1.0])), np.linspace(0.5, 5, 60)
    np.testing.assert_array_equal(A.quantile(model, 0.9, t=t), stats.poisson.ppf(0.9, 3 * t))


@pytest.mark.exhaustive
@pytest.mark.usefixtures("compiled")
def test_a_high_order_over_a_grid():
    """Twelve events of a Poisson process make one claim."""
    t = np.geomspace(0.3, 30, 9)
    var = np.asarray(A.quantile(ph.CompoundRenewal(ph.erlang(12, 60.0), ph.erlang(10, 1.0)), 0.99, t=t))
    sf = [erlang_renewal_sf(x, 12, 5 * one, 10) for x, one in zip(var, t, strict=True)]
    assert_allclose(np.ravel(sf), 0.01, rtol=1e-7)
