import jax
import numpy as np
import pytest

import phjax as ph
from tests import oracles
from tests.helpers import CLAIMS, MODEL, close, poisson

CLASSICAL = poisson(1, ph.exponential(1))


def roots(premium, delta):
    return np.sort(np.roots([premium, premium - 1 - delta, -delta]))[::-1]


def value(u, b, premium, delta):
    (r, s), below = roots(premium, delta), np.minimum(u, b)
    top = (1 + r) * np.exp(-r * (b - below)) - (1 + s) * np.exp(s * below - r * b)
    return u - below + top / (r * (1 + r) - s * (1 + s) * np.exp((s - r) * b))


@pytest.mark.parametrize("premium", [0.7, 1.0, 1.5])
def test_exponential_claims_up_to_a_barrier_of_ten_thousand(premium):
    b = np.array([[0], [3], [1e4]])
    u = b * [0, 0.5, 0.999, 1] + [0, 0, 0, 2]
    close(
        ph.dividends.value(CLASSICAL, u, b, premium=premium, delta=0.002),
        value(u, b, premium, 0.002),
        1e-10,
        1e-300,
    )


@pytest.mark.parametrize("start", [MODEL.stationary(), MODEL.aged(0.7)], ids=["stationary", "aged"])
@pytest.mark.thorough
def test_other_starts(start):
    expected = oracles.band_solution(
        MODEL, 1.3, 0.05, 1, 6, slope=True, entry=np.asarray(start.first_wait.alpha)
    )
    close(ph.dividends.value(start, 1, 6, premium=1.3, delta=0.05), expected)


def test_bergels_integro_differential_equation():
    """For Erlang(2, rate) waits, (1 + delta / rate - c D / rate)^2 V is V convolved with the claims."""
    model, rate, premium, delta, u, h = (
        ph.CompoundRenewal(ph.erlang(2, 3.0), CLAIMS),
        3.0,
        1.8,
        0.05,
        2.0,
        0.02,
    )
    y, weights = oracles.gauss(0, u, 20)
    for k in (1, 2):
        values = np.asarray(
            ph.dividends.moment(
                model, k, np.append(u + h * np.arange(-2, 3), u - y), 5.0, premium=premium, delta=delta
            )
        )
        slope, curvature = (
            values[:5] @ [1, -8, 0, 8, -1] / (12 * h),
            values[:5] @ [-1, 16, -30, 16, -1] / (12 * h * h),
        )
        a, c = 1 + k * delta / rate, premium / rate
        close(
            a * a * values[2] - 2 * a * c * slope + c * c * curvature,
            weights @ (values[5:] * [oracles.density(CLAIMS, v) for v in y]),
            1e-8,
        )


@pytest.mark.thorough
def test_moments_above_the_barrier_include_the_lump_sum():
    first, second = (float(ph.dividends.moment(MODEL, k, 2.0, 2.0, premium=1.3, delta=0.05)) for k in (1, 2))
    close(ph.dividends.moment(MODEL, 2, 5.0, 2.0, premium=1.3, delta=0.05), second + 6 * first + 9)
    assert ph.dividends.moment(MODEL, 0, 5.0, 2.0, premium=1.3, delta=0.05) == 1


def classical_barrier(premium, delta):
    r, s = roots(premium, delta)
    return max(np.log(s * s * (1 + s) / (r * r * (1 + r))) / (r - s), 0)


@pytest.mark.thorough
def test_the_optimal_barrier_in_closed_form_with_its_derivative():
    premium, delta, u = (
        np.array([0.8, 1.05, 1.3, 3, 50]),
        np.array([1e-7, 1e-3, 0.05, 2]),
        np.array([0, 4, 1e4]),
    )
    best = ph.dividends.optimal_barrier(CLASSICAL, u, premium=premium[:, None, None], delta=delta[:, None])
    for i, j in np.ndindex(5, 4):
        b = classical_barrier(premium[i], delta[j])
        close(best.barrier[i, j], b, 1e-6, 1e-9)
        close(best.value[i, j], value(u, b, premium[i], delta[j]), 1e-8)
    slope = jax.vmap(
        jax.grad(lambda c: ph.dividends.optimal_barrier(CLASSICAL, 1.0, premium=c, delta=0.05).barrier)
    )(np.array([1.0, 1.5]))
    close(slope, [0, oracles.derivative(lambda c: classical_barrier(c, 0.05), 1.5, 1e-3)], 1e-8)


@pytest.mark.parametrize("objective", ["dividends", "net"])
@pytest.mark.as_users
def test_sharp_laws_have_many_local_maxima_and_none_is_better(objective):
    model, b = ph.CompoundRenewal(ph.erlang(8, 8.0), ph.erlang(8, 8.0)), np.linspace(0, 12, 1201)
    premium, u = np.linspace(1.0, 1.6, 13)[:, None], np.array([0, 0.6, 3.0])
    best = ph.dividends.optimal_barrier(model, u, objective, premium=premium, delta=0.02)
    curve = (ph.dividends.net_value if objective == "net" else ph.dividends.value)(
        model, u[:, None], b, premium=premium[..., None], delta=0.02
    )
    assert np.all(best.value >= curve.max(-1) - 1e-10)
    close(best.value, curve.max(-1), atol=1e-3)
