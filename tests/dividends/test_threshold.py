"""Dividends at a bounded rate above a threshold."""

import jax
import numpy as np
import pytest

import phjax as ph
from phjax import dividends
from tests.catalogue import KEY
from tests.helpers import CLAIMS, INF, WAIT, close, poisson, within_four_errors

TERMS, STARTS = {"premium": 1.6, "delta": 0.1}, np.array([0.0, 1.0, 3.0, 7.0])
MODEL = ph.CompoundRenewal(WAIT, CLAIMS, ph.exponential(3.0))


@pytest.mark.parametrize(
    ("model", "terms", "at", "expected"),
    [
        (
            poisson(1.0, ph.exponential(1.0)),
            {"premium": 1.5, "delta": 0.03, "rate": 0.4},
            (2.0, 5.0),
            (6.452923580957769, 3.5408049373835704, 3.1794636178561544),
        ),
        (
            ph.CompoundRenewal(ph.erlang(2, 2.0), ph.hyperexponential([0.75, 0.25], [2.0, 0.4])),
            {"premium": 1.4, "delta": 0.02, "rate": 0.3},
            (1.0, 6.0),
            (5.482720673055694, 2.589232823942324, 4.067874601871866),
        ),
    ],
)
@pytest.mark.thorough
def test_against_a_separate_solver(model, terms, at, expected):
    best = dividends.optimal_barrier(model, 0.0, **terms)
    close([dividends.value(model, *at, **terms), best.value], expected[::2], 1e-9)
    close(best.barrier, expected[1], 1e-5)


def test_it_nears_the_barrier_as_the_rate_nears_the_premium():
    rates = np.append(1.6 * (1 - np.array([1e-2, 1e-4, 1e-6])), INF)[:, None]
    found = np.asarray(dividends.value(MODEL, STARTS[:3], 3.0, **TERMS, rate=rates))
    close(found[-1], dividends.value(MODEL, STARTS[:3], 3.0, **TERMS))
    assert np.all(abs(found[:-1] / found[-1] - 1) < 2 * (1 - rates[:-1] / 1.6))


@pytest.mark.as_users
@pytest.mark.parametrize(
    "claims", [CLAIMS, ph.Empirical([0.0, 0.4, 2.5], [1, 6, 3])], ids=["phase-type", "observed"]
)
def test_simulation_agrees(claims):
    model = ph.CompoundRenewal(WAIT, claims, ph.exponential(3.0))
    draws = dividends.simulate(model, KEY, (10_000,), STARTS, 2.0, **TERMS, rate=0.9)
    within_four_errors(draws, dividends.value(model, STARTS, 2.0, **TERMS, rate=0.9))


@pytest.mark.exhaustive
def test_other_claims_agree_with_the_matrices():
    exact, general = (ph.CompoundRenewal(WAIT, law) for law in (ph.erlang(2, 2.5), ph.Gamma(2.0, 2.5)))

    def values_and_slopes(model):
        return jax.jvp(lambda b: dividends.net_value(model, STARTS, b, **TERMS, rate=0.5), (3.0,), (1.0,))

    close(values_and_slopes(general), values_and_slopes(exact), 1e-7)
    close(*(dividends.optimal_barrier(model, 1.0, **TERMS, rate=0.5) for model in (general, exact)), 1e-7)


@pytest.mark.exhaustive
def test_the_best_threshold_moves_with_the_rate():
    def best(rate):
        return np.array(dividends.optimal_barrier(MODEL, 1.0, premium=1.6, delta=0.02, rate=rate))

    slopes = jax.jacfwd(
        lambda rate: dividends.optimal_barrier(MODEL, 1.0, premium=1.6, delta=0.02, rate=rate)
    )(0.5)
    close(slopes, (best(0.50001) - best(0.49999)) / 2e-5, 1e-5)


@pytest.mark.parametrize("rate", [1.6, 2.0, [0.5, 1.7], 0.0])
def test_a_rate_must_be_positive_and_below_the_premium(rate):
    message = r"rate must be (below premium|positive), or inf for a barrier"
    with pytest.raises(ValueError, match=message):
        dividends.value(MODEL, 1.0, 2.0, **TERMS, rate=rate)
    with pytest.raises(ValueError, match=message):
        dividends.optimal_barrier(MODEL, 1.0, **TERMS, rate=rate)
