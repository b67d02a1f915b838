"""Every public function composes with jit, vmap and derivatives, and lowers for CUDA."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phjax as ph
from tests import catalogue
from tests.contract import along_a_line, check_curvature, check_transformations
from tests.helpers import CLAIMS, INF, MODEL, WAIT, close

pytestmark = pytest.mark.thorough

HEAVY = ph.CompoundRenewal(WAIT, ph.LogNormal(-0.6, 0.8))
IRREGULAR = ph.CompoundRenewal(ph.Gamma(1.6, 2.0), CLAIMS)

# Arguments that send a function down another route.
ROUTES = {
    "ultimate": ("ruin.probability", {"horizon": INF}),
    "complex s": ("aggregate.laplace", {"s": 0.3 + 2j, "model": MODEL.aged(0.7)}),
    "heavy tvar": ("aggregate.tvar", {"model": HEAVY}),
    "heavy ruin": ("ruin.time_transform", {"model": HEAVY}),
    "heavy dividends": ("dividends.net_value", {"model": ph.CompoundRenewal(WAIT, ph.Lomax(3.5, 2.0))}),
    "threshold": ("dividends.net_value", {"rate": 0.3, "u": 3.5}),
    "any waits": ("shot_noise.var", {"model": IRREGULAR.stationary()}),
}
# Each shares its solver with a neighbour, or is put under `jit` in its own tests.
NEAR_REPEATS = {
    *("aggregate.cdf", "aggregate.pdf", "aggregate.stop_loss", "shot_noise.cdf", "ruin.running_cost"),
    *("ruin.max_severity_std", "ruin.max_severity_at_ruin", "reinsurance.optimal_retention"),
    *("heavy tvar", "heavy ruin"),
}


def marked(names):
    return [pytest.param(name, marks=[pytest.mark.exhaustive] * (name in NEAR_REPEATS)) for name in names]


@pytest.mark.parametrize("name", marked(catalogue.FUNCTIONS))
def test_public_function(name):
    check_transformations(
        lambda arguments: catalogue.call(name, arguments),
        catalogue.arguments_of(name),
        differentiable=name not in catalogue.SIMULATIONS,
        portable=name != "ruin.lundberg_roots",
    )


@pytest.mark.parametrize("route", marked(ROUTES))
def test_other_route(route):
    name, changes = ROUTES[route]
    arguments = catalogue.arguments_of(name) | changes
    if arguments.get("horizon") == INF:
        del arguments["horizon"]
    check_transformations(lambda given: catalogue.call(name, given), arguments)


# Between them these pass through every derivative rule. For the rest, see docs/architecture.md.
CURVED = {
    "aggregate.tvar",
    "aggregate.laplace",
    "ruin.required_capital",
    "ruin.lundberg_roots",
    "dividends.optimal_barrier",
    "linalg.dickson_hipp",
}


@pytest.mark.parametrize(
    "name", marked(name for name in catalogue.FUNCTIONS if name not in catalogue.SIMULATIONS)
)
def test_hessian(name):
    function = along_a_line(lambda arguments: catalogue.call(name, arguments), catalogue.arguments_of(name))
    if name in CURVED or os.environ.get("PHJAX_EVERY_HESSIAN"):
        check_curvature(function)
    else:
        assert jax.eval_shape(jax.hessian(function), 0.0).shape == ()


def test_second_derivatives_through_a_users_loop():
    """For exponential waits and claims, the capital is log(a / (c p)) / (1 - a / c)."""
    premiums = np.array([1.5, 2.0])

    def total(rate):
        model = ph.CompoundRenewal(ph.exponential(rate), ph.exponential(1.0))
        return jax.lax.map(lambda c: ph.ruin.required_capital(model, 0.01, premium=c), premiums).sum() ** 2

    def by_hand(rate):
        return jnp.sum(jnp.log(rate / premiums / 0.01) / (1 - rate / premiums)) ** 2

    close(jax.jit(jax.hessian(total))(1.0), jax.hessian(by_hand)(1.0), 1e-8)
    close(jax.jit(jax.grad(jax.grad(total)))(1.0), jax.hessian(by_hand)(1.0), 1e-8)


def test_mixed_derivatives_through_a_users_loop():
    """The law is built inside the loop, and the first derivative does not touch it."""

    def total(weight, rate):
        def term(factor):
            law = ph.exponential(factor * rate)
            return weight**2 * (law.quantile(0.5) + law.pdf(1.0))

        return jax.lax.map(term, jnp.array([1.0, 2.0])).sum()

    close(jax.jit(jax.jacfwd(jax.grad(total), 1))(0.5, 1.0), -1.5 * np.log(2) - 2 * np.exp(-2), 1e-9)


@pytest.mark.parametrize("name", sorted(catalogue.SIMULATIONS))
def test_simulations_refuse_a_biased_derivative(name):
    arguments = catalogue.arguments_of(name)
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.eval_shape(
            lambda m: jax.jvp(lambda m: catalogue.call(name, arguments | {"model": m}), (m,), (m,)), MODEL
        )
