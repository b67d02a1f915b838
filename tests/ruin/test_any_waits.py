"""Ruin with waits that are not phase-type."""

import numpy as np
import pytest
from scipy import stats

import phjax as ph
from tests.helpers import CLAIMS, STARTS, close
from tests.surplus_oracles import exponential_claims, under

U = np.array([0.0, 1.5, 20.0])
CONSTANT = ph.Empirical([1.0])
WAITS = {
    "constant": (CONSTANT, lambda f: f(1.0)),
    "observed": (ph.Empirical([0.2, 0.5, 2.6]), lambda f: np.mean(f(np.array([0.2, 0.5, 2.6])))),
    "uniform": (ph.Uniform(0.5, 1.5), under(stats.uniform(0.5, 1.0))),
    "bursts": (ph.Gamma(0.3, 0.3), under(stats.gamma(0.3, scale=1 / 0.3))),
    "nearly constant": (ph.Gamma(300.0, 300.0), under(stats.gamma(300, scale=1 / 300))),
    "lognormal": (ph.LogNormal(-0.3, 0.9), under(stats.lognorm(0.9, scale=np.exp(-0.3)))),
    "no mean": (ph.Lomax(0.8, 0.3), under(stats.lomax(0.8, scale=0.3))),
}


@pytest.mark.parametrize(("wait", "expect"), WAITS.values(), ids=WAITS)
def test_exponential_claims(wait, expect):
    model = ph.CompoundRenewal(wait, ph.exponential(1.0))
    close(ph.ruin.probability(model, U, premium=1.3), exponential_claims(expect, U, 1.3), 1e-8)
    close(ph.ruin.time_transform(model, U, 0.1, premium=0.8), exponential_claims(expect, U, 0.8, 0.1), 1e-8)


@pytest.mark.parametrize("start", STARTS.values(), ids=STARTS)
@pytest.mark.parametrize(
    "ask",
    [
        lambda model: ph.ruin.probability(model, U, premium=[[0.5], [1.4]]),
        lambda model: ph.ruin.time_transform(model, U, 0.1 + 2j, premium=1.4),
        lambda model: ph.ruin.deficit(model, U, 0.1, premium=1.4).mean(),
        lambda model: ph.ruin.deficit_cdf(model, 0.6, U, premium=1.4),
        lambda model: ph.ruin.required_capital(model, 0.01, premium=1.4),
        lambda model: ph.ruin.required_premium(model, 0.01, u=8.0),
    ],
)
def test_gamma_waits_agree_with_erlang_waits(ask, start):
    found, exact = (
        ask(start(ph.CompoundRenewal(wait, CLAIMS))) for wait in (ph.Gamma(3.0, 3.0), ph.erlang(3, 3.0))
    )
    close(found, exact, 1e-9, 1e-12)


def test_the_age_of_a_constant_wait_is_premium_already_earned():
    model = ph.CompoundRenewal(CONSTANT, CLAIMS)
    close(
        ph.ruin.probability(model.aged(0.25), U + 0.25 * 1.4, premium=1.4),
        ph.ruin.probability(model, U, premium=1.4),
        1e-9,
    )


@pytest.mark.parametrize("wait", [CONSTANT, ph.Uniform(0.5, 1.5), ph.Lomax(3.0, 2.0)])
def test_from_a_stationary_start_and_no_capital(wait):
    """The chance is the net premium's share of the premium."""
    model = ph.CompoundRenewal(wait, CLAIMS).stationary()
    close(ph.ruin.probability(model, 0.0, premium=1.4), CLAIMS.mean() / 1.4, 1e-9)


def test_an_aged_wait_keeps_its_atoms_and_corners():
    observed = ph.CompoundRenewal(ph.Empirical([0.2, 0.5, 2.6]), CLAIMS).aged(0.3)
    close(observed.first_wait.laplace(1.0), np.mean(np.exp([-0.2, -2.3])))
    uniform = ph.CompoundRenewal(ph.Uniform(0.5, 1.5), CLAIMS)
    close(uniform.aged(0.7).first_wait.laplace(1.0), -np.expm1(-0.8) / 0.8)
    with pytest.raises(ValueError, match="No wait lasts longer than the age of 2"):
        uniform.aged(2.0)


def test_a_batch_of_waits():
    models = ph.CompoundRenewal(ph.Gamma(np.array([[1.0], [2.0]]), 1.0), CLAIMS)
    exact = [
        ph.ruin.probability(ph.CompoundRenewal(ph.erlang(k, 1.0), CLAIMS), U, premium=1.4) for k in (1, 2)
    ]
    close(ph.ruin.probability(models, U, premium=1.4), exact, 1e-9)


@pytest.mark.parametrize("change", [{"horizon": 3.0}, {"volatility": 0.5}, {"interest": 0.1}])
def test_what_needs_phase_type_waits(change):
    with pytest.raises(TypeError, match=r"phase-type waits.*simulate"):
        ph.ruin.probability(ph.CompoundRenewal(CONSTANT, CLAIMS), 1.0, premium=2.0, **change)
