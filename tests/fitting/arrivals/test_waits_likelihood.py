"""`log_likelihood` for Markovian arrivals."""

import jax
import mpmath
import numpy as np
import pytest

import phjax as ph
from tests.arrival_oracles import stationary
from tests.helpers import close, column, fit_warnings

D0 = np.array([[-3.0, 1.0, 0.0], [0.5, -1.5, 0.2], [0.0, 0.1, -0.3]])
D1 = np.array([[1.5, 0.5, 0.0], [0.0, 0.5, 0.3], [0.1, 0.0, 0.1]])
WAITS = np.random.default_rng(0).exponential(1.0, 40)


def exactly(D0, D1, waits, initial=None, is_open=False):
    after_a_claim = stationary(D0 + D1) @ D1
    with mpmath.workdps(40):
        row = mpmath.matrix([list(after_a_claim / after_a_claim.sum() if initial is None else initial)])
        for i, wait in enumerate(waits):
            row = row * mpmath.expm(mpmath.matrix(D0) * wait)
            row = row if is_open and i == len(waits) - 1 else row * mpmath.matrix(D1)
        return float(mpmath.log(sum(row)))


@pytest.mark.parametrize("waits", [WAITS, [0.0, 1e-9, 5000.0, 1.0], [2.0]], ids=["usual", "extreme", "one"])
def test_against_products_of_matrices(waits):
    close(ph.log_likelihood((D0, D1), waits), exactly(D0, D1, waits))
    model, is_last = ph.CompoundMarkov(D0, D1, ph.Gamma(2.0, 1.0), initial=[0, 1, 0]), np.eye(len(waits))[-1]
    close(ph.log_likelihood(model, waits, censored=is_last), exactly(D0, D1, waits, [0, 1, 0], is_open=True))


def test_stiff_chains_phases_never_entered_and_impossible_waits():
    stiff = np.array([[-(2.0**30), 2.0**29], [0.25, -0.5]]), np.diag([2.0**29, 0.25])
    close(ph.log_likelihood(stiff, WAITS[:5] * 10), exactly(*stiff, WAITS[:5] * 10))
    apart = ph.CompoundMarkov(
        np.diag([-9.0, -0.01]), np.diag([9.0, 0.01]), ph.exponential(1.0), initial=[1, 0]
    )
    close(ph.log_likelihood(apart, [200.0]), np.log(9) - 1800)
    erlang = np.array([[-1.0, 1.0], [0.0, -1.0]]), np.array([[0.0, 0.0], [1.0, 0.0]])
    assert ph.log_likelihood(erlang, [1.0, 0.0, 1.0]) == -np.inf


@pytest.mark.parametrize(
    ("file", "name", "step"), [("geyser", "waiting", None), ("coal_intervals", "days", 1)]
)
def test_it_is_the_likelihood_of_the_fit(file, name, step):
    waits = column(f"{file}.csv", name)
    found, _ = fit_warnings(lambda: ph.fit_arrivals(waits, 2, resolution=step))
    close(ph.log_likelihood((found.D0, found.D1), waits, resolution=step), found.loglik, 1e-8)


def test_batches():
    speeds = np.array([0.5, 1.0, 3.0])[:, None, None]
    expected = [exactly(speed * D0, speed * D1, WAITS[:4]) for speed in speeds]
    close(ph.log_likelihood((speeds * D0, speeds * D1), WAITS[:4]), expected)


@pytest.mark.thorough
def test_two_derivatives_under_jit():
    def by(loglik, speed):
        return loglik((D0 + np.diag(D1.sum(1)) - speed * np.diag(D1.sum(1)), speed * D1), WAITS[:6])

    curvature = jax.jit(jax.hessian(lambda speed: by(ph.log_likelihood, speed)))(1.0)
    values = [by(lambda pair, waits: exactly(*pair, waits), 1 + h) for h in (-1e-3, 0, 1e-3)]
    close(curvature, np.diff(values, 2)[0] / 1e-6, 1e-5)


def test_what_is_refused():
    for options, message in [
        ({"weights": 2}, "so not weights"),
        ({"censored": WAITS > 1}, "only the last wait"),
    ]:
        with pytest.raises(ValueError, match=message):
            ph.log_likelihood((D0, D1), WAITS, **options)
    with pytest.warns(ph.AccuracyWarning, match="too fast for the step"):
        assert np.isnan(ph.log_likelihood((1e5 * D0, 1e5 * D1), WAITS, resolution=1.0))
    with pytest.raises(TypeError, match="for waits a CompoundMarkov"):
        ph.log_likelihood(ph.CompoundPoisson(1.0, ph.exponential(1.0)), WAITS)
