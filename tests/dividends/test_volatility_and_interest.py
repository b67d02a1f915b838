"""Dividends from a surplus that has a Brownian part or earns interest."""

import numpy as np
import pytest
from scipy import optimize

import phjax as ph
from tests.helpers import CLAIMS, MODEL, close, poisson
from tests.models.examples import STORMS
from tests.surplus_oracles import Perturbed, mean_deficits, with_interest

U = np.array([0.0, 0.05, 2.0, 6.0])
ERLANG, GAMMA = poisson(1.0, ph.erlang(2, 2.0)), poisson(1.0, ph.Gamma(2.0, 2.0))
every_model = pytest.mark.parametrize(
    ("model", "premium"),
    [(MODEL, 1.5), (MODEL.aged(0.7), 0.6), (STORMS, 16.0)],
    ids=["ordinary", "losing", "storms"],
)


@every_model
def test_values_with_volatility(model, premium):
    terms = {"premium": premium, "delta": 0.05, "volatility": 0.8}
    exact = Perturbed(model, **terms)
    close(ph.dividends.value(model, U, 6.0, **terms), exact.band(U, 6.0, slope=True), 1e-9, 1e-12)
    net = exact.band(U, 6.0, slope=True, by_claim=-mean_deficits(model)) - U
    close(ph.dividends.net_value(model, U, 6.0, **terms), net, 1e-9, 1e-12)


@every_model
def test_values_with_interest(model, premium):
    terms = {"premium": premium, "delta": 0.05, "interest": 0.08}
    value = with_interest(model, U, 6.0, slope=1.0, by_claim=0.0, **terms)
    close(ph.dividends.value(model, [*U, 7.5], 6.0, **terms), [*value, value[-1] + 1.5], 1e-8)
    net = with_interest(model, U, 6.0, slope=1.0, by_claim=-mean_deficits(model), **terms) - U
    close(ph.dividends.net_value(model, U, 6.0, **terms), net, 1e-8)


def test_a_barrier_at_zero():
    """The Brownian part ruins at once, and interest has nothing to earn on."""
    terms = {"u": np.array([0.0, 2.0]), "b": 0.0, "premium": 1.5, "delta": 0.05}
    close(ph.dividends.value(ERLANG, volatility=0.8, **terms), [0, 2], atol=1e-14)
    close(ph.dividends.value(ERLANG, interest=0.03, **terms), np.array([0, 2]) + 1.5 / 1.05)


@pytest.mark.parametrize(("model", "rtol"), [(ERLANG, 1e-9), (GAMMA, 1e-7)])
def test_the_second_moment(model, rtol):
    """Under Poisson arrivals it is twice the mean from the barrier times the mean at twice the force."""
    first, second = (Perturbed(ERLANG, 1.5, 0.8, delta).band(U, 6.0, slope=True) for delta in (0.05, 0.1))
    found = ph.dividends.moment(model, 2, U, 6.0, premium=1.5, delta=0.05, volatility=0.8)
    close(found, 2 * first[-1] * second, rtol, 1e-10)


def best_of(value):
    found = optimize.minimize_scalar(lambda b: -value(b)[0], bounds=(3, 30), options={"xatol": 1e-7})
    return found.x, -found.fun


@pytest.mark.parametrize(("model", "same"), [(MODEL, MODEL), (GAMMA, ERLANG)])
def test_the_best_barrier_with_volatility(model, same):
    terms = {"premium": 1.6, "delta": 0.02, "volatility": 0.8}
    barrier, value = best_of(lambda b: Perturbed(same, **terms).band([2.0], b, slope=True))
    best = ph.dividends.optimal_barrier(model, 2.0, **terms)
    close(best.barrier, barrier, 1e-5)
    close(best.value, value, 1e-7)


def test_from_zero_the_best_barrier_is_that_from_just_above():
    best = ph.dividends.optimal_barrier(ERLANG, [0.0, 1.0], premium=1.6, delta=0.02, volatility=0.8)
    close(best.barrier[0], best.barrier[1], 1e-6)
    close(best.value[0], 0, atol=1e-12)


def test_the_best_barrier_with_interest():
    terms = {"premium": 1.6, "delta": 0.03, "interest": 0.02}
    barrier, value = best_of(lambda b: with_interest(MODEL, [2.0], b, slope=1.0, by_claim=0.0, **terms))
    best = ph.dividends.optimal_barrier(MODEL, 2.0, **terms)
    close(best.barrier, barrier, 1e-4)
    close(best.value, value, 1e-8)


@pytest.mark.parametrize("term", ["volatility", "interest"])
def test_the_limit_at_zero(term):
    terms = {"u": U[1:], "b": 5.0, "premium": 1.5, "delta": 0.05}
    found = ph.dividends.value(MODEL, **terms, **{term: [[0.0], [1e-12]]})
    close(found, [ph.dividends.value(MODEL, **terms)] * 2, 1e-7)


@pytest.mark.parametrize("interest", [0.05, [0.01, 0.2]])
def test_there_is_no_best_barrier_if_the_interest_reaches_delta(interest):
    with pytest.raises(ValueError, match=r"interest must be below delta.*no barrier is the best"):
        ph.dividends.optimal_barrier(MODEL, 1.0, premium=1.5, delta=0.05, interest=interest)


@pytest.mark.parametrize("term", ["volatility", "interest"])
def test_a_threshold_has_no_formula(term):
    with pytest.raises(TypeError, match="for a barrier alone"):
        ph.dividends.value(poisson(1.0, CLAIMS), 1.0, 2.0, premium=1.5, delta=0.05, rate=0.2, **{term: 0.01})
