"""Every public function composes with jit, vmap and derivatives, lowers for CUDA, and agrees with NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phjax as ph
from tests import catalogue
from tests.contract import check_transformations
from tests.helpers import CLAIMS, INF, MODEL, WAIT, close, poisson

pytestmark = pytest.mark.thorough

HEAVY = ph.CompoundRenewal(WAIT, ph.LogNormal(-0.6, 0.8))
UNIFORM = poisson(1.2, ph.Uniform(0.2, 1.7))
LOMAX = poisson(1.0, ph.Lomax(3.5, 2.0))
IRREGULAR = ph.CompoundRenewal(ph.Gamma(1.6, 2.0), CLAIMS)

# Arguments that send a function down another route.
ROUTES = {
    "ultimate": ("ruin.probability", {"horizon": INF}),
    "complex s": ("aggregate.laplace", {"s": 0.3 + 2j, "model": MODEL.aged(0.7)}),
    "heavy tvar": ("aggregate.tvar", {"model": HEAVY}),
    "lognormal ruin": ("ruin.time_transform", {"model": HEAVY}),
    "heavy ruin": ("ruin.time_transform", {"model": ph.CompoundRenewal(WAIT, ph.Lomax(3.5, 2.0))}),
    "heavy dividends": ("dividends.net_value", {"model": ph.CompoundRenewal(WAIT, ph.Lomax(3.5, 2.0))}),
    "threshold": ("dividends.net_value", {"rate": 0.3, "u": 3.5}),
    "rough quantile": ("aggregate.quantile", {"model": UNIFORM, "delta": 0.0}),
    "rough ruin": ("ruin.probability", {"model": UNIFORM, "horizon": INF}),
    "any waits": ("shot_noise.var", {"model": IRREGULAR.stationary()}),
    "ruin with any waits": ("ruin.time_transform", {"model": IRREGULAR}),
    "volatility": ("dividends.net_value", {"volatility": 0.6}),
    "volatility with heavy claims": ("ruin.time_transform", {"model": LOMAX, "volatility": 0.6}),
    "interest": ("ruin.time_transform", {"interest": 0.04}),
    "interest with heavy claims": ("ruin.probability", {"model": LOMAX, "horizon": INF, "interest": 0.04}),
    "dividends with interest": ("dividends.net_value", {"interest": 0.04}),
    "paths with both": ("ruin.simulate", {"volatility": 0.6, "interest": 0.04}),
}
# Student's copula takes gamma draws by rejection, whose derivatives in the degrees match differences only
# on average. `test_dependence.py` holds that average to its value.
GAUSSIAN = {"aggregate.scenarios": ("aggregate.scenarios", {"degrees": INF})}
CALLS = {name: (name, {}) for name in catalogue.FUNCTIONS} | ROUTES | GAUSSIAN
# A traced lognormal law brings the lattice along, and a batch of Hessians through both takes some 70 GB.
FIRST_ORDER = {"heavy tvar", "lognormal ruin", "summary", *catalogue.COMPOSED - {"aggregate.allocate"}}
LATTICE_CURVATURE = 1e-3  # as the manual says; the closed form for these uniform claims lies 6e-4 away
DEFAULTS = {("horizon", "inf"), ("degrees", "inf"), ("delta", "0.0")}
# One call for each family of solver. The arrivals' tests have those for curves and regimes.
PROBES = {
    "matrix exponential": "linalg.expm_action",
    "quadrature": "linalg.dickson_hipp",
    "fixed inversion": "inversion.euler",
    "moments by matrices": "aggregate.var",
    "moments by inversion": "any waits",
    "transform in time": "complex s",
    "Fourier series": "aggregate.tvar",
    "lattice": "rough quantile",
    "shares": "aggregate.allocate",
    "Riccati": "ruin.required_capital",
    "ruin by a horizon": "ruin.probability",
    "ladder": "heavy ruin",
    "ruin on a lattice": "rough ruin",
    "barrier": "dividends.optimal_barrier",
    "panels": "interest",
    "paths": "ruin.simulate",
}


def check(label, *, curved):
    name, changes = CALLS[label]
    arguments = catalogue.arguments_of(name) | changes
    # At its default, which is no parameter, an argument spares the code for other values.
    arguments = {key: value for key, value in arguments.items() if (key, str(value)) not in DEFAULTS}
    check_transformations(
        lambda given: catalogue.call(name, given),
        arguments,
        differentiable=name not in catalogue.SIMULATIONS,
        curved=curved,
        portable=name != "ruin.lundberg_roots",
        curvature_rtol=LATTICE_CURVATURE if label == "rough quantile" else None,
    )


@pytest.mark.parametrize("family", PROBES)
def test_a_family_of_solvers(family):
    check(PROBES[family], curved=False)


@pytest.mark.exhaustive
@pytest.mark.parametrize("label", CALLS)
def test_every_function_to_second_order(label):
    check(label, curved=label not in FIRST_ORDER)


@pytest.mark.exhaustive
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
