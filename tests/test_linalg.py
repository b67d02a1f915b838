import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, linalg

import phjax as ph
from tests.catalogue import A, B
from tests.helpers import INF, close


def test_scalars_keep_relative_accuracy():
    x = np.array([0, 1e-300, -10.7, -687, 700, -1e30])
    close(ph.linalg.expm(x[:, None, None])[:, 0, 0], np.exp(x), 2e-13)


@pytest.mark.parametrize("unit", [1, 1j])
def test_batches_of_mixed_norms(unit):
    rng = np.random.default_rng(0)
    stack = (rng.normal(size=(2, 3, 7, 7)) + unit * rng.normal(size=(2, 3, 7, 7))) * np.array([1e-8, 1, 12])[
        :, None, None
    ]
    expected = linalg.expm(stack)
    assert np.all(abs(ph.linalg.expm(stack) - expected) <= 1e-12 * abs(expected).max((2, 3), keepdims=True))


def test_stiff_matrices_keep_every_entry():
    stiff = np.array([[-1e9, 1e9, 0], [0, -40, 39], [0, 1e-3, -1e-2]])
    with mp.workdps(60):
        close(
            ph.linalg.expm(stiff), np.array(mp.expm(mp.matrix(stiff.tolist())).tolist(), float), 1e-12, 1e-300
        )


def test_action_with_complex_matrices():
    M, row, x = A + 3j * B, np.array([1, -2.0]), np.array([[0, 1e-9], [0.7, 25]])
    close(
        ph.linalg.expm_action(row, M, x, [1, 1j]), row @ linalg.expm(x[..., None, None] * M) @ [1, 1j], 1e-11
    )
    close(ph.linalg.expm_action([1], [[0]], [0, 1e20], [2]), 2)


def test_kronecker_sum_and_integral():
    C = np.array([[0.0, 1, 0], [0, -1, 2], [0, 0, -0.5]])
    close(ph.linalg.kron_sum(A, C), np.kron(A, np.eye(3)) + np.kron(np.eye(2), C))
    expected = [
        integrate.quad_vec(lambda x: np.kron(linalg.expm(A * x), linalg.expm(C * x)), 0, t, epsrel=1e-12)[0]
        for t in (0, 2, 90)
    ]
    close(ph.linalg.kron_integral(A, C, [0, 2, INF]), expected, 1e-10, 1e-15)


def test_a_singular_kronecker_sum_has_an_integral_only_over_finite_times():
    with pytest.warns(ph.AccuracyWarning, match="does not decay"):
        got = ph.linalg.kron_integral([[1.0]], [[-1.0]], [3.0, INF])
    assert got[0, 0, 0] == 3
    assert np.isnan(got[1, 0, 0])


def test_dickson_hipp():
    x, R = np.array([0.0, 1.5]), -A
    expected = np.exp(-2 * x)[:, None, None] * np.linalg.inv(R + 2 * np.eye(2))
    close(ph.linalg.dickson_hipp(lambda y: jnp.exp(-2 * y), R, x), expected, 1e-9)
    stepped = [np.linalg.solve(R, linalg.expm(-R * (np.pi - start))) @ [1, 2] for start in x]
    close(ph.linalg.dickson_hipp(lambda y: (y > np.pi) * jnp.array([1, 2]), R, x), stepped, 1e-8)
    with pytest.warns(ph.AccuracyWarning, match="does not converge"):
        assert np.isnan(ph.linalg.dickson_hipp(lambda y: 1.0, [[0.0]], 0.0))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ph.linalg.expm(np.ones((2, 3))), "square"),
        (lambda: ph.linalg.expm_action([1, 0, 0], A, 1.0, [1, 1]), "shapes disagree"),
        (lambda: ph.linalg.kron_sum(np.eye(100), np.eye(100)), "limit"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
