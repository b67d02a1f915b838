"""Models that differ only in their Poisson rate share the claims' transform."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import phjax as ph
from phjax._losses import choose_method
from tests.helpers import CLAIMS, close

RATES = np.array([40.0, 0.001, 0.3, 3.0, 900.0, 7.0, 3.0, 150.0, 20.0])


def exact_sf(x, rate, mixing=0.0):
    """For claims that are Gamma(2, 1), whose sums are gamma too."""
    n = np.arange(1, 20_000)
    counts = stats.nbinom(mixing**-2, 1 / (1 + rate * mixing**2)) if mixing else stats.poisson(rate)
    return counts.pmf(n) @ stats.gamma.sf(x, 2 * n)


@pytest.mark.parametrize("mixing", [0.0, 0.3])
def test_tails_and_quantiles_are_those_of_the_series(mixing):
    model = ph.CompoundPoisson(RATES, ph.Gamma(2.0, 1.0), mixing=mixing)
    x = np.array([[0.8], [1.6]]) * (2 * RATES + 3)
    close(ph.aggregate.sf(model, x, t=1.0), np.vectorize(exact_sf)(x, RATES, mixing), 1e-5, 1e-15)
    roots = [
        optimize.brentq(lambda x, rate=rate: exact_sf(x, rate, mixing) - 1e-4, 0, 1e4, xtol=1e-12)
        for rate in RATES
    ]
    close(ph.aggregate.quantile(model, 1 - 1e-4, t=1.0), roots, 1e-7)


def test_the_rates_share_one_solver(monkeypatch):
    monkeypatch.setattr(choose_method, "_invert", lambda *_: pytest.fail("A model was solved alone."))
    model = ph.CompoundPoisson(np.linspace(60, 140, 12), ph.LogNormal(0.0, [[0.8], [1.5]]))
    assert np.all(np.diff(ph.aggregate.quantile(model, 0.995, t=1.0)) > 0)


@pytest.mark.parametrize(
    "when",
    [
        {"t": np.array([[0.0], [2.0], [np.inf]]), "delta": 0.5},
        {"t": np.linspace(1, 2, 10)[:, None]},
        {"t": 3.0, "delta": ph.Curve([0, 1], [0.1, -0.05])},
        {"t": np.linspace(1, 2, len(RATES))},
    ],
    ids=["a few horizons", "more horizons than rates", "a curve", "a horizon for each"],
)
def test_with_horizons_and_interest(when):
    got = ph.aggregate.tvar(ph.CompoundPoisson(RATES, CLAIMS), 0.99, **when)
    horizons = np.broadcast_to(when["t"], got.shape)
    for i, rate in enumerate(RATES):
        alone = ph.aggregate.tvar(ph.CompoundPoisson(rate, CLAIMS), 0.99, **when | {"t": horizons[..., i]})
        close(got[..., i], alone, 1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("transform", "mixing"),
    [
        (jax.jacrev, 0.3),
        *(
            pytest.param(*case, marks=pytest.mark.exhaustive)
            for case in [(jax.jacfwd, 0.3), (jax.jacrev, 0.0)]
        ),
    ],
)
def test_derivatives(transform, mixing):
    rates, point = np.linspace(2, 12, 8), np.array([1.0, 1.0, 1.0, 1.0])

    def tails(at):
        model = ph.CompoundPoisson(at[0] * rates, ph.Gamma(2.0, at[1]), mixing=mixing and mixing * at[2])
        return ph.aggregate.sf(model, 20.0, t=at[3])

    def exact(at):
        return np.vectorize(exact_sf)(20 * at[1], at[0] * at[3] * rates, mixing * at[2])

    slopes = [(exact(point + step) - exact(point - step)) / 2e-5 for step in 1e-5 * np.eye(4)]
    close(transform(tails)(point), np.transpose(slopes), 1e-6, 1e-9)
