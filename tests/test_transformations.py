"""Every public function composes with jit, vmap and both derivatives, and lowers for CUDA."""

import jax
import pytest

import phjax as ph
from tests import catalogue
from tests.contract import check_transformations
from tests.helpers import CLAIMS, INF, MODEL, WAIT

HEAVY = ph.CompoundRenewal(WAIT, ph.LogNormal(-0.6, 0.8))
IRREGULAR = ph.CompoundRenewal(ph.Gamma(1.6, 2.0), CLAIMS)

# Arguments that send a function down another route.
ROUTES = {
    "ultimate": ("ruin.probability", {"horizon": INF}),
    "complex s": ("aggregate.laplace", {"s": 0.3 + 2j, "model": MODEL.aged(0.7)}),
    "heavy tvar": ("aggregate.tvar", {"model": HEAVY}),
    "heavy ruin": ("ruin.time_transform", {"model": HEAVY}),
    "heavy dividends": ("dividends.net_value", {"model": HEAVY}),
    "any waits": ("shot_noise.var", {"model": IRREGULAR.stationary()}),
}


@pytest.mark.parametrize("name", catalogue.FUNCTIONS)
def test_public_function(name):
    check_transformations(
        lambda arguments: catalogue.call(name, arguments),
        catalogue.arguments_of(name),
        differentiable=name not in catalogue.SIMULATIONS,
        portable=name != "ruin.lundberg_roots",
    )


@pytest.mark.parametrize("route", ROUTES)
def test_other_route(route):
    name, changes = ROUTES[route]
    arguments = catalogue.arguments_of(name) | changes
    if arguments.get("horizon") == INF:
        del arguments["horizon"]
    check_transformations(lambda given: catalogue.call(name, given), arguments)


@pytest.mark.parametrize("name", sorted(catalogue.SIMULATIONS))
def test_simulations_refuse_a_biased_derivative(name):
    arguments = catalogue.arguments_of(name)
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.eval_shape(
            lambda m: jax.jvp(lambda m: catalogue.call(name, arguments | {"model": m}), (m,), (m,)), MODEL
        )
