"""The adjoint pass, where it is hard: many or few claims, stiff waits, far tails and long passes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import phjax as ph
from phjax._core.loops import retrace
from tests import oracles
from tests.helpers import INF, close

pytestmark = pytest.mark.thorough


@jax.jit
@jax.grad
def erlang_slopes(given):
    model = ph.CompoundRenewal(ph.erlang(2, 2 * given["expected"]), ph.erlang(2, given["rate"]))
    return ph.aggregate.sf(model, given["x"], t=given["t"])


@pytest.mark.parametrize("expected", [1e-3, 0.3, 60.0, 1e5, 1e7])
@pytest.mark.parametrize("deviations", [0.0, 6.0])
def test_from_few_claims_to_many(expected, deviations):
    spread = np.sqrt(4 * expected + 4)
    x, step = 2 * expected + 1 + deviations * spread, 0.003 * min(1, expected**-0.5)
    slopes = erlang_slopes({"expected": expected, "rate": 1.0, "x": x, "t": 1.0})
    in_log_count = oracles.derivative(
        lambda y: oracles.erlang_renewal_sf(np.array([x]), 2, expected * np.exp(y), 2)[0], 0.0, step
    )
    in_x = oracles.derivative(
        lambda y: oracles.erlang_renewal_sf(np.array([y]), 2, expected, 2)[0], x, 0.003 * spread
    )
    close([slopes["expected"] * expected, slopes["t"]], in_log_count, 1e-5)
    close([slopes["x"], slopes["rate"] / x], in_x, 1e-5)


def test_poisson_arrivals_disguised_as_stiff_phases():
    """Both phases claim at one rate, so the switching between them changes nothing."""

    def quantile(rate, switching, delta):
        T = switching * jnp.array([[-1.0, 1.0], [2.0, -2.0]]) - rate * jnp.eye(2)
        model = ph.CompoundRenewal(ph.PhaseType([0.9, 0.1], T), ph.exponential(1.0))
        return ph.aggregate.quantile(model, 0.995, t=INF, delta=delta)

    slopes, in_shape = (
        jax.jit(jax.grad(quantile, (0, 1, 2))),
        oracles.derivative(lambda a: stats.gamma.ppf(0.995, a), 6.0, 1e-2),
    )
    for switching in (1.0, 1e5):
        in_rate, in_switching, in_delta = slopes(3.0, switching, 0.5)
        close([in_rate, in_delta], [2 * in_shape, -12 * in_shape], 1e-6)
        assert abs(in_switching * switching) < 1e-6


@pytest.mark.exhaustive
@pytest.mark.parametrize("claims", [lambda a: ph.LogNormal(0.0, a), lambda a: ph.Lomax(a, 1.0)])
def test_far_in_a_heavy_tail_against_forward_mode(claims):
    """There 1 - L is tiny, and a plain adjoint would lose it to cancellation."""

    def quantile(v):
        model = ph.CompoundRenewal(ph.hyperexponential([0.5, 0.5], v[:2]), claims(v[2]))
        return ph.aggregate.quantile(model.stationary(), 1 - 1e-6, t=v[3], delta=v[4])

    v, direction = np.array([30.0, 4000.0, 1.5, 2.0, -0.05]), np.array([3.0, -900.0, 0.02, 0.3, 0.1])
    forward = jax.jit(lambda v: jax.jvp(quantile, (v,), (direction,))[1])(v)
    close(jax.jit(jax.grad(quantile))(v) @ direction, forward, 1e-5)


def test_a_loop_longer_than_its_tape():
    """The notes 0, 1, ... are undone from the last to the first, each once."""

    def digits(count):
        return retrace(
            lambda i: i < count,
            lambda i: (i + 1, i),
            jnp.array(0),
            lambda _: jnp.array(0),
            lambda code, i: jnp.where(i < count, (3 * code + i) % 1009, code),
            most=1000,
        )

    counts = np.array([0, 1, 31, 32, 33, 64, 100])
    expected = [sum(i * 3**i for i in range(count)) % 1009 for count in counts.tolist()]
    assert [int(jax.jit(digits)(count)) for count in counts] == expected
    assert jax.jit(jax.vmap(digits))(counts).tolist() == expected


@pytest.mark.exhaustive
def test_a_quantile_that_fails_has_no_gradient_and_spoils_no_other():
    def quantiles(shape):
        model = ph.CompoundRenewal(ph.exponential(3.0), ph.Lomax(shape, 1.0))
        return ph.aggregate.quantile(model, np.array([0.9, 1 - 1e-15]), t=1.0)

    values, slopes = jax.jit(lambda a: (quantiles(a), jax.jacrev(quantiles)(a)))(1.5)
    assert np.isnan(values).tolist() == np.isnan(slopes).tolist() == [False, True]
    close(slopes[0], oracles.derivative(jax.jit(quantiles), 1.5, 1e-3)[0], 1e-6)
