import numpy as np
import pytest
from scipy import stats

import phjax as ph
from tests.helpers import CLAIMS, INF, STARTS, close, poisson

ERLANG, GAMMA = (ph.CompoundRenewal(wait, CLAIMS) for wait in (ph.erlang(2, 2.0), ph.Gamma(2.0, 2.0)))
T = np.array([0, 1e-3, 0.8, 30.0, 1e4])


@pytest.mark.parametrize("model", [ERLANG, GAMMA], ids=["phase-type", "gamma"])
@pytest.mark.parametrize(("start", "first_phase"), [("ordinary", 1), ("stationary", 0.5), ("aged", 1 / 2.4)])
def test_closed_forms_for_two_stages(model, start, first_phase):
    model, lag = STARTS[start](model), 1 - 2 * first_phase
    close(ph.renewal.function(model, T), T - lag * np.expm1(-4 * T) / 4, 1e-9, 1e-12)
    close(ph.renewal.density(model, np.append(T, INF)), 1 + lag * np.exp(-4 * np.append(T, INF)), 1e-9, 1e-12)


def test_counts():
    k, t = np.arange(40)[:, None], np.array([0, 0.5, 9.0])
    close(ph.renewal.count_pmf(poisson(2.0, CLAIMS), k, t=t), stats.poisson.pmf(k, 2 * t), 1e-11)
    close(
        ph.renewal.count_pmf(GAMMA, k, t=t),
        stats.poisson.pmf(2 * k, 2 * t) + stats.poisson.pmf(2 * k + 1, 2 * t),
        atol=1e-10,
    )
    many = np.array([0, 9800, 10_000, 10_300])
    close(ph.renewal.count_pmf(poisson(1e4, CLAIMS), many, t=1.0), stats.poisson.pmf(many, 1e4), atol=1e-10)


def test_nearly_constant_waits_keep_their_ripples():
    t, n = np.array([3.5, 60.2]), np.arange(1, 200)
    expected = stats.gamma.cdf(t[:, None], 400 * n, scale=1 / 400).sum(1)
    close(ph.renewal.function(ph.CompoundRenewal(ph.Gamma(400, 400), CLAIMS), t), expected, 1e-9)


@pytest.mark.parametrize("k", [-1, 1.5, 10**6])
def test_bad_counts(k):
    with pytest.raises(ValueError, match="k must be"):
        ph.renewal.count_pmf(ERLANG, k, t=1.0)
