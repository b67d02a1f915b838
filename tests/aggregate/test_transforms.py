import numpy as np
import pytest
from scipy import integrate, linalg

import phjax as ph
from tests import oracles
from tests.helpers import CLAIMS, INF, MODEL, STARTS, WAIT, close, poisson

ALPHA, T, EXITS = oracles.parts(WAIT)
RENEWING = T + np.outer(EXITS, ALPHA)


def test_poisson_closed_form():
    s, t, delta = (
        np.array([0.3, 2j, 40 - 7j])[:, None, None],
        np.array([0, 0.1, 5, 60])[:, None],
        np.array([0.2, -0.1]),
    )
    expected = ((1 + s * np.exp(-delta * t)) / (1 + s)) ** (3 / delta)
    close(ph.aggregate.laplace(poisson(3, ph.exponential(1)), s, t=t, delta=delta), expected, 1e-8)
    close(ph.aggregate.laplace(poisson(3, ph.exponential(1)), 0.5, t=INF, delta=0.2), 1.5**-15)


def test_kronecker_sum_formula():
    """Wang's (2.70), which holds without interest."""
    s, t = 0.4, 2.5
    m = oracles.laplace(CLAIMS, -s) - 1
    tilted = RENEWING + m * np.outer(EXITS, ALPHA)
    renewals = integrate.quad(lambda x: ALPHA @ linalg.expm(RENEWING * x) @ EXITS, 0, t)[0]
    row = ALPHA @ np.linalg.inv(tilted)
    integral = np.asarray(ph.linalg.kron_integral(-tilted, RENEWING, t))
    second = (
        row @ linalg.expm(tilted * t) @ np.kron(np.eye(2), ALPHA) @ integral @ np.kron(EXITS, EXITS)
        - renewals * row @ EXITS
    )
    close(ph.aggregate.mgf(MODEL, s, t=t), 1 + m * renewals + m**2 * second)


def test_second_order_equation_for_two_phase_waits():
    """Wang's theorem 2.3.1, for generalised Erlang(2) waits and exponential claims."""
    a, b, s, delta = 1.0, 2.5, 0.6, 0.3

    def slope(t, y):
        x = s * np.exp(-delta * t)
        return y[1], (-delta / (1 - x) - a - b) * y[1] + a * b * x / (1 - x) * y[0]

    expected = integrate.solve_ivp(
        slope, (0, 4), [1, 0], t_eval=[1, 4], rtol=1e-12, atol=1e-14, method="DOP853"
    ).y[0]
    model = ph.CompoundRenewal(ph.hypoexponential([a, b]), ph.exponential(1))
    close(ph.aggregate.mgf(model, s, t=[1, 4], delta=delta), expected, 1e-9)


def test_f_star_in_example_2_4_3():
    model = ph.CompoundRenewal(ph.canonical([0.5, 0.5], [0.01, 0.02]), ph.exponential(1))
    s, t = np.array([-3, 0.5])[:, None], np.array([0, 10, 250])
    expected = (s / (100 * (1 - s)))[..., None] * np.stack(
        [(1 - np.exp(-0.01 * t)) ** 2, 1 - np.exp(-0.02 * t)], axis=-1
    )
    close(ph.aggregate.f_star(model, s, t=t, delta=0.01), expected, 1e-8, 1e-15)


@pytest.mark.parametrize(
    ("wait", "delta", "entry"),
    [
        (WAIT, 0.4, None),
        (WAIT, -0.5, [0.1, 0.9]),
        (ph.erlang(2, 300), 0.04, None),
        (ph.hyperexponential([0.9, 0.1], [900, 2]), 1.0, None),
        (ph.erlang(12, 100), 0.1, None),
        (ph.erlang(14, 100), 0.1, None),
    ],
)
def test_against_scipy_on_paired_points(wait, delta, entry):
    s, t = np.array([0.01j, 0.2 - 0.3j, 1.5 + 0j, 3 + 9j]), np.array([2.0, 0.3, 0.05, 0.01])
    model = ph.CompoundRenewal(wait, CLAIMS, None if entry is None else ph.PhaseType(entry, wait.T))
    expected = [
        oracles.aggregate_transform(wait, lambda z: oracles.laplace(CLAIMS, z), *point, delta, entry)[0]
        for point in zip(s, t, strict=True)
    ]
    close(ph.aggregate.laplace(model, s, t=t, delta=delta), expected, 1e-8, 1e-14)


def test_the_mgf_diverges_when_inflation_carries_s_past_the_pole():
    got = ph.aggregate.mgf(poisson(1, ph.exponential(1)), np.array([[0.5], [2.0]]), t=[0, 1, 8], delta=-0.1)
    close(got, [[1, (2 - np.exp(0.1)) ** -10, INF], [1, INF, INF]], 1e-8)


@pytest.mark.parametrize("claims", [CLAIMS, ph.Gamma(0.7, 1.0)], ids=["phase-type", "gamma"])
@pytest.mark.thorough
def test_series_in_t_sums_to_the_mgf(claims):
    model, s = STARTS["aged"](ph.CompoundRenewal(WAIT, claims)), np.array([-2.0, 0.4])
    transform = (lambda z: oracles.laplace(CLAIMS, z)) if claims is CLAIMS else (lambda z: (1 + z) ** -0.7)
    expected = oracles.aggregate_transform(WAIT, transform, -s, 0.5, 0.3, np.asarray(model.first_wait.alpha))
    close(ph.aggregate.mgf_series(model, s, 25, delta=0.3) @ 0.5 ** np.arange(26), expected, 1e-10)


@pytest.mark.parametrize("t_shape", [(), (3, 1, 1), (131, 1), (0, 1, 1)])
def test_many_points_are_dealt_to_the_cores_and_put_back_in_order(t_shape):
    rng = np.random.default_rng(0)
    s, t = rng.random((131, 2)) + 1j * rng.normal(size=(131, 2)), rng.random(t_shape)
    got = ph.aggregate.laplace(poisson(3.0, ph.exponential(1.0)), s, t=t, delta=0.5)
    close(got, ((1 + s * np.exp(-0.5 * t)) / (1 + s)) ** 6, 1e-8)
