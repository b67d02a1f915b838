import jax
import numpy as np
import pytest
from scipy import stats

import phjax as ph
from tests.helpers import close, column

pytestmark = pytest.mark.thorough


@pytest.mark.parametrize(
    ("law", "exact"),
    [(ph.LogNormal(0, 1.5), stats.lognorm(1.5)), (ph.Lomax(0.8, 1), stats.lomax(0.8))],
    ids=["lognormal", "lomax"],
)
def test_the_reported_error_is_the_true_one_and_falls_with_the_order(law, exact):
    x = exact.ppf(np.linspace(1e-4, 1 - 1e-4, 3000))
    coarse, fine = (ph.approximate(law, order) for order in (3, 5))
    close(fine.error, abs(fine.law.cdf(x) - exact.cdf(x)).max(), 1e-3)
    assert 0 < fine.divergence < coarse.divergence
    close(fine.mean_error, fine.law.mean() / exact.mean() - 1)


def test_a_phase_type_law_is_its_own_approximation():
    assert ph.approximate(ph.Gamma(3, 2), 3).error < 1e-4


@pytest.mark.parametrize(
    "exact",
    [
        stats.expon(),
        stats.gamma(4),
        stats.gamma(2.5, scale=1e6),
        stats.lognorm(1.5),
        stats.uniform(),
        stats.lognorm(0.2, scale=1e-6),
    ],
)
@pytest.mark.parametrize("count", [1, 2, 3])
def test_moments_are_matched(exact, count):
    moments = [exact.moment(k) for k in range(1, count + 1)]
    law = ph.match_moments(moments)
    times = np.linalg.inv(-np.asarray(law.T))
    close(
        [
            np.prod(np.arange(1.0, k + 1)) * (law.alpha @ np.linalg.matrix_power(times, k)).sum()
            for k in range(1, count + 1)
        ],
        moments,
        1e-9,
    )
    if count == 2:
        assert law.order == max(
            np.ceil(exact.mean() ** 2 / exact.var() - 1e-9), 1 + (exact.var() > 1.001 * exact.mean() ** 2)
        )


@pytest.mark.parametrize(
    ("moments", "message"),
    [
        ([2, 3], "no variance"),
        ([1, 3, 8], "No law"),
        ([1, 1 + 1e-6], "limit"),
        ([1, 2, 6, 24], "one, two or three"),
    ],
)
def test_impossible_moments(moments, message):
    with pytest.raises(ValueError, match=message):
        ph.match_moments(moments)


def test_the_bootstrap_spreads_as_the_sample_mean_does():
    dates, losses = column("danish_fire.csv", "date", str)[:600], column("danish_fire.csv", "loss")[:600]
    models = ph.bootstrap(ph.fit_claims(dates, losses, wait_order=1, claim_order=3), jax.random.key(0), 150)
    means = jax.vmap(lambda model: model.claims.mean())(models)
    close(means.std(), stats.sem(losses), 0.25)
    close(means.mean(), losses.mean(), atol=stats.sem(losses) / 3)
    chances = jax.vmap(lambda model: ph.ruin.probability(model, 100.0, premium=1000.0))(models)
    assert chances.shape == (150,)
    assert np.corrcoef(means, chances)[0, 1] > 0.8
