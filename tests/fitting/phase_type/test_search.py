import itertools
import json

import jax
import numpy as np
import optax
import pytest

import phjax as ph
from tests.helpers import ROOT, close, column, compilations

pytestmark = pytest.mark.thorough

# The Bellcore trace may not be redistributed, so its cells are left to the benchmark.
CELLS = [
    cell
    for cell in json.loads((ROOT / "tests/reference/fit.json").read_text())
    if not cell["file"].startswith("bcpaug")
]
COAL = column("coal_intervals.csv", "days")
COAL = COAL[COAL > 0]


@pytest.mark.parametrize(
    "cell",
    CELLS,
    ids=lambda cell: "-".join(str(cell[key]) for key in ("file", "minus", "order", "structure")),
)
@pytest.mark.as_users
def test_the_best_of_the_peers_is_reached(cell):
    x = column(cell["file"], cell["column"]) - cell["minus"]
    found = ph.fit(x[x > 0], cell["order"], structure=cell["structure"])
    assert found.converged
    assert found.law.order == cell["order"]
    close(found.law.logpdf(np.resize(x[x > 0], 2200))[: (x > 0).sum()].sum(), found.loglik, 1e-10)
    assert found.loglik >= cell["loglik"] - 0.01


@pytest.mark.as_users
def test_richer_structures_and_higher_orders_never_fit_worse():
    data = np.concatenate(
        [np.random.default_rng(0).gamma(5, 0.2, 150), np.random.default_rng(1).lognormal(1.5, 1, 80)]
    )
    structures = ("erlang", "hyperexponential", "hypererlang", "acyclic", "general")
    fits = {(name, order): ph.fit(data, order, structure=name) for name in structures for order in (1, 3, 4)}
    for order in (1, 3, 4):
        for simple, rich in [("erlang", "hypererlang"), *itertools.pairwise(structures[1:])]:
            assert fits[rich, order].loglik >= fits[simple, order].loglik - 1e-6
    for name, (low, high) in itertools.product(structures[1:], [(1, 3), (3, 4)]):
        assert fits[name, high].loglik >= fits[name, low].loglik - 1e-6
    for found in fits.values():
        rebuilt = ph.from_parameters(found.parameters, found.structure, found.shapes)
        close(rebuilt.T, found.law.T, atol=1e-15)
        close(ph.log_likelihood(rebuilt, data), found.loglik)
        assert np.all(np.diff(found.history) >= 0)
        assert found.history[-1] == found.loglik


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_unit_does_not_matter(factor):
    data = column("danish_fire.csv", "loss")
    plain, scaled = ph.fit(data, 4), ph.fit(data * factor, 4)
    close(scaled.law.T * factor, plain.law.T, 1e-7)
    close(scaled.law.alpha, plain.law.alpha, 1e-7, 1e-12)
    close(scaled.loglik + len(data) * np.log(factor), plain.loglik)


def test_ties_equal_weights_and_a_key_repeats_its_fit():
    values, counts = np.unique(column("geyser.csv", "duration").round(1), return_counts=True)
    repeated = np.random.default_rng(0).permutation(np.repeat(values, counts))
    first, second = (
        ph.fit(values, 4, weights=counts, key=jax.random.key(5)),
        ph.fit(repeated, 4, key=jax.random.key(5)),
    )
    assert np.array_equal(first.parameters, second.parameters)
    assert first.bic == second.bic


def test_a_new_length_compiles_nothing():
    ph.fit(COAL, 3)
    with compilations() as names:
        ph.fit(np.random.default_rng(0).gamma(2, size=4321), 3)
    assert names == []


def test_order_by_information_criterion():
    data = ph.hyperexponential([0.7, 0.3], [10, 0.5]).sample(jax.random.key(0), (1500,))
    found = ph.fit(data, [1, 2, 3, 4])
    assert found.law.order == 2
    close(found.orders[1], [2, found.loglik, 6 - 2 * found.loglik, 3 * np.log(1500) - 2 * found.loglik])
    assert "chosen" in str(found)


def test_an_optimiser_of_ones_own_and_an_honest_flag():
    close(ph.fit(COAL, 2, optimizer=optax.lbfgs(), steps=100).loglik, ph.fit(COAL, 2).loglik, 1e-8)
    with pytest.warns(ph.ConvergenceWarning, match="more steps"):
        stopped = ph.fit(COAL, 2, optimizer=optax.sgd(1e-4), steps=3)
    assert not stopped.converged
    assert "NOT CONVERGED" in stopped.summary()


@pytest.mark.exhaustive
def test_the_public_likelihood_is_twice_differentiable():
    found = ph.fit(COAL, 2, structure="hyperexponential")

    def loglik(parameters):
        return ph.log_likelihood(ph.from_parameters(parameters, "hyperexponential"), COAL)

    def by_hand(parameters):
        probs, rates = parameters[:2] ** 2 / (parameters[:2] ** 2).sum(), jax.numpy.exp(-parameters[2:])
        return jax.numpy.log(jax.numpy.exp(-COAL[:, None] * rates[None]) @ (probs * rates)).sum()

    close(jax.jit(jax.hessian(loglik))(found.parameters), jax.hessian(by_hand)(found.parameters), 1e-8, 1e-9)


def test_an_outlier_under_which_the_density_underflows():
    data = np.append(np.random.default_rng(0).exponential(size=3000), 1e7)
    close(ph.fit(data, 1).law.mean(), data.mean(), 1e-5)
    close(ph.fit(data, 3).law.sf(1e5), 1 / 3001, 0.05)


def test_float32():
    with jax.enable_x64(False):
        found = ph.fit(COAL, 3)
        assert found.law.T.dtype == np.float32
        close(found.loglik, -1190.513, atol=0.01)
