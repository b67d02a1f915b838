"""The random numbers behind the simulations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import phjax as ph
from phjax._numerics import draws
from tests.catalogue import KEY
from tests.helpers import close, within_four_errors

LEAST_P_VALUE = 1e-3


@pytest.mark.parametrize("shape", [(), (0,), (7,), (3, 10)])
@pytest.mark.parametrize("x64", [True, False])
def test_uniform_draws_are_those_of_jax(shape, x64):
    with jax.enable_x64(x64):
        expected = np.asarray(jax.random.uniform(KEY, shape))
        np.testing.assert_array_equal(draws.uniform(KEY, shape), expected + np.finfo(expected.dtype).eps / 2)


def test_keys_of_another_kind():
    assert stats.kstest(draws.normal(jax.random.key(0, impl="rbg"), (5000,)), "norm").pvalue > LEAST_P_VALUE


def test_the_logarithm():
    levels = np.concatenate([np.geomspace(2.0**-106, 1, 5000), 1 - np.geomspace(2.0**-53, 0.5, 5000)])
    close(draws.depth_of(jnp.asarray(levels)), -np.log(levels), 1e-15)


@pytest.mark.parametrize("share", [0.0, 0.05, 1.0])
def test_each_wanted_place_gets_an_accepted_draw_of_its_own(share):
    def below_a_half(key, shape):
        levels = draws.uniform(key, shape)
        return levels, levels < 0.5

    wanted = np.random.default_rng(0).random((7, 3001)) < share
    found, is_missing = map(
        np.asarray, draws.draw_where(jnp.asarray(wanted), below_a_half, KEY, most_tries=1)
    )
    kept = found[wanted & ~is_missing]
    assert not (is_missing & ~wanted).any()
    assert is_missing.any() == (share > 0)
    assert len(np.unique(kept)) == len(kept)
    assert not share or stats.kstest(2 * kept, "uniform").pvalue > LEAST_P_VALUE


@pytest.mark.parametrize("order", [1, 3, 11])
def test_a_chain_that_returns_to_its_phases(order):
    rng = np.random.default_rng(order)
    moves = rng.random((order, order)) * (1 - np.eye(order))
    law = ph.PhaseType(
        rng.dirichlet(np.ones(order)), moves - np.diag(moves.sum(1) + rng.uniform(0.2, 5, order))
    )
    assert stats.kstest(law.sample(KEY, (100_000,)), lambda x: np.asarray(law.cdf(x))).pvalue > LEAST_P_VALUE


@pytest.mark.as_users
def test_blocks_of_spliced_years_are_exact_and_the_same_under_jit():
    body = ph.hyperexponential([0.7, 0.3], [1.0, 0.3])
    model = ph.CompoundPoisson(5.0, ph.splice(body, ph.GeneralizedPareto(0.2, 5.0, 4.0), 4.0, 0.05))

    def years(key):
        return ph.aggregate.sample(model, key, (3, 50_001), t=np.array([0.5, 1.0]))

    totals = np.asarray(years(KEY))
    close(jax.jit(years)(KEY), totals, 1e-12)
    x, last = np.array([0.0, 3.0, 10.0, 40.0]), totals[..., 1].ravel()
    within_four_errors(last[:, None] > x, ph.aggregate.sf(model, x, t=1.0))
    assert len(np.unique(last)) == np.count_nonzero(last) + 1
    assert np.all(totals[..., 0] <= totals[..., 1])
