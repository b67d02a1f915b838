"""What a batch refuses, and how it meets JAX, files and the user's own laws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import phjax as ph
from tests.catalogue import KEY, Rayleigh
from tests.helpers import CLAIMS, MODEL, close

LAWS = ph.LogNormal(0.0, [0.5, 1.0, 1.5])
MODELS = ph.CompoundPoisson(2.0, LAWS)
WITH_A_BAD_ONE = jax.tree.map(lambda leaf: np.array(leaf) * [1, 1, -1], LAWS)
REFUSALS = {
    r"sigma\[1, 0\] = -1": lambda: ph.LogNormal(0.0, [[1.0], [-1.0]]),
    r"index \[1\].*alpha must have a sum": lambda: ph.PhaseType([[0.5, 0.5], [0.9, 0.5]], CLAIMS.T),
    r"index \[1\].*row 0 sums to": lambda: ph.PhaseType([1, 0], [CLAIMS.T, [[-1, 2], [0, -1]]]),
    r"index \[1\].*has an atom": lambda: ph.CompoundPoisson(1.0, ph.PhaseType([[1.0], [0.5]], [[-1.0]])),
    r"index \[2\].*low must be below": lambda: ph.Uniform([0.0, 1.0, 2.0], 1.5),
    r"index \[0\].*no mass": lambda: ph.truncate(ph.Uniform(0.0, [1.0, 3.0]), lower=2.0),
    r"index \[2\].*LogNormal": lambda: WITH_A_BAD_ONE.mean(),
    r"index \[0, 2\]": lambda: WITH_A_BAD_ONE.sf([[1.0], [2.0]]),
    r"index \[1\].*starts at -1": lambda: ph.from_scipy(stats.expon([0, -1])),
    r"mu has shape \(2,\), sigma has shape \(3,\)": lambda: ph.LogNormal([0, 1], [1, 2, 3]),
    r"rate has shape \(2,\), claims has shape \(3,\)": lambda: ph.CompoundPoisson([1, 2], LAWS),
    r"model has shape \(3,\), p has shape \(2,\)": lambda: ph.aggregate.quantile(MODELS, [0.9, 0.99], t=1.0),
    r"limit of": lambda: ph.LogNormal(np.zeros((10**5, 1)), np.ones(10**5)),
    r"law is a batch of shape \(3,\)": lambda: ph.approximate(LAWS, 2),
    r"model is a batch": lambda: ph.plot.ruin_curves(MODELS, [0.0, 1.0, 2.0], premium=9.0),
    r"empty batch": lambda: ph.save("never written", LAWS[:0]),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises(ValueError, match=message):
        REFUSALS[message]()


def test_indexes():
    assert [float(law.sigma) for law in LAWS] == [0.5, 1.0, 1.5]
    close(LAWS[np.array([True, False, True])].sigma, [0.5, 1.5])
    close(LAWS[jnp.array([2, 0])].sigma, [1.5, 0.5])
    assert LAWS[:0].mean().shape == ph.aggregate.sf(MODELS[:0], 1.0, t=1.0).shape == (0,)
    with pytest.raises(IndexError, match=r"shape \(3,\)"):
        LAWS[3]
    with pytest.raises(TypeError, match="no batch"):
        CLAIMS[0]


def test_a_batch_of_equal_laws_keeps_its_shape(tmp_path):
    ph.save(tmp_path / "laws.json", ph.exponential(np.full((2, 3), 4.0)))
    close(ph.load(tmp_path / "laws.json").mean(), np.full((2, 3), 0.25))
    assert ph.load(tmp_path / "laws.json").mean().shape == (2, 3)


def test_a_file_holds_a_shared_parameter_once(tmp_path):
    data = ph.Empirical(np.arange(1.0, 1001.0))
    ph.save(tmp_path / "one.json", ph.layer(data, 1.0, 5.0))
    ph.save(tmp_path / "many.json", ph.layer(data, np.arange(200.0), 5.0))
    assert (tmp_path / "many.json").stat().st_size < 1.2 * (tmp_path / "one.json").stat().st_size


def test_what_vmap_returns_is_a_batch_and_a_batch_can_be_mapped():
    sigmas = np.array([0.5, 1.0, 1.5])
    close(jax.vmap(lambda sigma: ph.LogNormal(0.0, sigma))(sigmas).mean(), np.exp(sigmas**2 / 2))
    close(jax.vmap(lambda model: ph.aggregate.mean(model, t=1.0))(MODELS), 2 * np.exp(sigmas**2 / 2))
    close(jax.jit(lambda i: LAWS[i].mean())(2), np.exp(1.5**2 / 2))


def test_a_bad_traced_element_spoils_only_itself():
    means = jax.jit(lambda rates: ph.exponential(rates).mean())
    np.testing.assert_array_equal(means(np.array([2.0, -1.0, 4.0])), [0.5, np.nan, 0.25])


def test_the_gradient_of_a_batch():
    def total(rates):
        return ph.ruin.probability(ph.CompoundPoisson(1.0, ph.exponential(rates)), 3.0, premium=2.0).sum()

    rates = np.array([0.8, 1.0, 2.0])
    exact = np.exp(-3 * (rates - 0.5)) / (2 * rates)
    close(jax.grad(total)(rates), -exact * (3 + 1 / rates))


def test_draws_of_the_elements_are_independent():
    draws = np.asarray(ph.exponential([1.0, 1.0, 5.0]).sample(KEY, (20_000,)))
    close(draws.mean(0), [1.0, 1.0, 0.2], 0.03)
    assert abs(np.corrcoef(draws.T) - np.eye(3)).max() < 0.03


def test_a_frozen_scipy_law_with_arrays():
    frozen = stats.lognorm([0.5, 1.0], loc=[[0.0], [2.0]], scale=3.0)
    close(ph.from_scipy(frozen).sf(4.0), frozen.sf(4.0))


def test_a_deficit_is_a_batch():
    laws = ph.ruin.deficit(MODEL, [0.0, 2.0], premium=1.4)
    close(laws.mean(), [ph.ruin.deficit(MODEL, u, premium=1.4).mean() for u in (0.0, 2.0)])


def test_the_arrays_of_a_users_law_may_belong_to_one_law():
    class Exponentials(ph.Law):
        def __init__(self, weights, rates):
            self.weights, self.rates = weights, rates

        def pdf(self, x):
            return jnp.exp(-jnp.outer(x, self.rates)).dot(self.weights * self.rates).reshape(x.shape)

        def sf(self, x):
            return jnp.exp(-jnp.outer(x, self.rates)).dot(self.weights).reshape(x.shape)

    law = Exponentials([0.5, 0.5], [1.0, 2.0])
    assert law.batch_shape == ()
    close(law.mean(), 0.75)


def test_a_users_law_with_a_parameter_for_each_value_pairs_them():
    scales, data = np.array([1.0, 2.0, 3.0]), np.array([0.5, 1.0, 2.0])
    close(ph.log_likelihood(Rayleigh(scales), data), stats.rayleigh.logpdf(data, scale=scales).sum())
    each = stats.lognorm.logpdf(data, np.array([[0.5], [1.0], [1.5]])).sum(1)
    close(ph.log_likelihood(LAWS, data), each)


def test_sweep_takes_phase_type_laws_of_different_orders():
    shapes = np.array([1, 4, 2])
    laws = [ph.erlang(int(k), 2.0 * k) for k in shapes]
    close(ph.sweep(lambda law: law.sf(0.7), law=laws), stats.gamma.sf(1.4 * shapes, shapes))
    models = [ph.CompoundRenewal(wait, claims) for wait, claims in zip(laws, laws[::-1], strict=True)]

    def ruin(model):
        return ph.ruin.probability(model, 2.0, premium=1.5)

    close(ph.sweep(ruin, model=models), list(map(ruin, models)))
