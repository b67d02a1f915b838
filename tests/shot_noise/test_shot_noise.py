import jax
import numpy as np
import pytest
from scipy import stats

import phjax as ph
from tests import oracles
from tests.catalogue import KEY, LAWS
from tests.helpers import CLAIMS, INF, MODEL, STARTS, close, poisson

pytestmark = pytest.mark.thorough

T = np.array([0, 0.4, 6, 1e9, INF])


def test_poisson_shots_settle_to_a_gamma_law():
    model, exact, x = poisson(1.5, ph.exponential(1)), stats.gamma(3), np.array([0.3, 3, 15])
    close(ph.shot_noise.moment(model, 6, t=T[3:], decay=0.5, initial=7), exact.moment(6))
    close(ph.shot_noise.cdf(model, x, t=[[200.0], [INF]], decay=0.5, initial=7), [exact.cdf(x)] * 2, 0, 1e-9)
    close(ph.shot_noise.quantile(model, exact.cdf(x), t=INF, decay=0.5, initial=7), x, 1e-8)


def test_poisson_mean_and_variance():
    fade = np.exp(-0.5 * T)
    close(
        ph.shot_noise.mean(poisson(1.5, ph.exponential(1)), t=T, decay=0.5, initial=7),
        7 * fade + 3 * (1 - fade),
    )
    close(ph.shot_noise.var(poisson(1.5, ph.exponential(1)), t=T, decay=0.5), 3 * (1 - fade**2))


@pytest.mark.parametrize("start", STARTS)
def test_the_transform_route_agrees_with_the_matrix_route(start):
    gamma, erlang = (
        STARTS[start](ph.CompoundRenewal(wait, CLAIMS)) for wait in (ph.Gamma(2, 3), ph.erlang(2, 3))
    )
    terms = {"t": T, "decay": 0.5, "initial": 2.0}
    close(ph.shot_noise.moment(gamma, 4, **terms), ph.shot_noise.moment(erlang, 4, **terms), 1e-8)


def test_the_moment_transform_is_the_transform_of_the_moment():
    model, (t, weights), theta = MODEL.aged(0.7), oracles.gauss(0, 30, 100), np.array([1.0, 1.5 + 2j])
    expected = np.exp(-theta[:, None] * t) @ np.asarray(
        weights * ph.shot_noise.moment(model, 3, t=t, decay=0.5, initial=2)
    )
    close(ph.shot_noise.moment_transform(model, 3, theta, decay=0.5, initial=2), expected)


def test_what_is_left_of_the_initial_value_is_an_atom():
    model, left = poisson(1.5, ph.exponential(1)), 7 * np.exp(-0.5)
    close(
        ph.shot_noise.cdf(
            model, [0, left * (1 - 1e-9), left * (1 + 1e-12)], t=[[1.0]] * 2, decay=0.5, initial=7
        )[0],
        [0, 0, np.exp(-1.5)],
        1e-9,
    )


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "start"),
    [
        *((name, "stationary") for name in ("PhaseType", "Gamma", "InverseGaussian", "FoldedNormal")),
        ("Gamma", "ordinary"),
        ("PhaseType", "aged"),
    ],
)
@pytest.mark.as_users
def test_the_decomposition_estimates_the_variance_and_its_own_error(name, start):
    model, terms = (
        STARTS[start](ph.CompoundRenewal(LAWS[name], CLAIMS)),
        {"t": np.array([2.0, 6.0]), "decay": 0.4},
    )
    found = jax.vmap(lambda key: ph.shot_noise.var_monte_carlo(model, key, 3000, **terms))(
        jax.random.split(KEY, 40)
    )
    typical = found.standard_error.mean(0)
    assert np.all(abs(found.estimate.mean(0) - ph.shot_noise.var(model, **terms)) < 4 * typical / np.sqrt(40))
    close(found.estimate.std(0), typical, 0.4)
