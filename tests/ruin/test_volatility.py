"""The surplus with a Brownian part."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import phjax as ph
from tests.helpers import CLAIMS, MODEL, WAIT, close, poisson
from tests.models.examples import STORMS
from tests.oracles import gauss
from tests.surplus_oracles import Perturbed, mean_deficits

U = np.array([0.0, 0.02, 0.7, 4.0, 25.0])
ERLANG = poisson(1.0, ph.erlang(2, 2.0))
# The same claims, in a form that goes by inversion, and in one that goes to the lattice.
GAMMA, TABULATED = poisson(1.0, ph.Gamma(2.0, 2.0)), poisson(1.0, ph.shift(ph.Gamma(2.0, 2.0), 0.0))
MODELS = {
    "ordinary": (MODEL, 1.5),
    "stationary": (MODEL.stationary(), 1.5),
    "aged": (MODEL.aged(0.7), 1.5),
    "storms": (STORMS, 16.0),
}
every_model = pytest.mark.parametrize(("model", "premium"), MODELS.values(), ids=MODELS)


@every_model
@pytest.mark.parametrize("volatility", [0.1, 1.0, 8.0])
def test_ruin_and_its_transform(model, premium, volatility):
    terms = {"premium": premium, "volatility": volatility}
    close(ph.ruin.probability(model, U, **terms), Perturbed(model, **terms).ruin(U), 1e-9)
    close(ph.ruin.time_transform(model, U, 0.2, **terms), Perturbed(model, delta=0.2, **terms).ruin(U), 1e-9)


@every_model
def test_creeping_is_an_atom_of_the_deficit(model, premium):
    terms = {"delta": 0.1, "premium": premium, "volatility": 0.9}
    exact = Perturbed(model, **terms)
    law, creeps = ph.ruin.deficit(model, U, **terms), exact.ruin(U, by_claim=0.0) / exact.ruin(U)
    close(law.cdf(0.0), creeps, 1e-9)
    close(ph.ruin.deficit_cdf(model, 0.0, U, **terms), creeps, 1e-9)
    close(law.mean(), exact.ruin(U, 0.0, mean_deficits(model)) / exact.ruin(U), 1e-9, 1e-14)


def one_plus_the_deficit(surplus, deficit):
    return 1 + deficit


@pytest.mark.parametrize(("model", "same"), [(MODEL, MODEL), (GAMMA, ERLANG)])
def test_a_penalty_counts_creeping_too(model, same):
    terms, u = {"delta": 0.1, "premium": 1.5, "volatility": 0.9}, U[:3]
    exact = Perturbed(same, **terms)
    found = ph.ruin.gerber_shiu(model, u, penalty=one_plus_the_deficit, **terms)
    close(found, exact.ruin(u, 1.0, 1 + mean_deficits(same)), 1e-7)
    close(ph.ruin.running_cost(model, u, cost=lambda x: 0.1 + 0 * x, **terms), 1 - exact.ruin(u), 1e-6, 1e-10)


@pytest.mark.parametrize(("model", "atol"), [(GAMMA, 1e-8), (TABULATED, 1e-6)])
@pytest.mark.parametrize("volatility", [0.05, 1.0])
def test_claims_that_are_not_phase_type(model, atol, volatility):
    terms = {"premium": 1.3, "volatility": volatility}
    exact = Perturbed(ERLANG, **terms)
    close(ph.ruin.probability(model, U, **terms), exact.ruin(U), 0, atol)
    creeps = exact.ruin(U[:4], by_claim=0.0) / exact.ruin(U[:4])
    close(ph.ruin.deficit_cdf(model, 0.0, U[:4], **terms), creeps, 0, 10 * atol)


@every_model
def test_reaching_a_level(model, premium):
    terms, u = {"premium": premium, "volatility": 0.8}, U[:4]
    reached = ph.ruin.reach_probability(model, u, 6.0, **terms)
    close(reached, Perturbed(model, **terms).band(u, 6.0, slope=False), 1e-9, 1e-13)
    found = ph.ruin.passage_transform(model, u, 6.0, 0.1, before_ruin=True, **terms)
    close(found, Perturbed(model, delta=0.1, **terms).band(u, 6.0, slope=False), 1e-9, 1e-13)
    close(ph.ruin.reach_probability(model, 0.0, 0.0, **terms), 1, 1e-14)


def test_without_claims_ruin_by_a_horizon_is_that_of_a_brownian_motion():
    model, u, t = poisson(1e-12, CLAIMS), U[:4], np.array([[0.1], [3.0]])
    spread = 1.3 * np.sqrt(t)
    reflected = np.exp(-2 * 0.4 * u / 1.3**2) * stats.norm.cdf((0.4 * t - u) / spread)
    exact = stats.norm.cdf(-(u + 0.4 * t) / spread) + reflected
    close(ph.ruin.probability(model, u, t, premium=0.4, volatility=1.3), exact, 0, 1e-8)


def test_ruin_by_a_horizon_has_the_transform_of_its_time():
    terms, (t, weights) = {"premium": 1.5, "volatility": 0.9}, gauss(0, np.sqrt(30), 80)
    by_time = ph.ruin.probability(MODEL, 2.0, t**2, **terms)
    close(
        by_time @ (2 * t * np.exp(-(t**2)) * weights),
        Perturbed(MODEL, delta=1.0, **terms).ruin([2.0]),
        0,
        1e-8,
    )


@pytest.mark.parametrize("model", [MODEL, GAMMA])
def test_targets(model):
    capital = ph.ruin.required_capital(model, 0.01, premium=1.5, volatility=0.9)
    close(Perturbed(MODEL if model is MODEL else ERLANG, 1.5, 0.9).ruin([capital]), 0.01, 1e-7)
    close(ph.ruin.required_premium(model, 0.01, u=[0.0, capital], volatility=0.9), [np.inf, 1.5], 1e-7)


@pytest.mark.parametrize("model", [MODEL, GAMMA, poisson(1.0, ph.Uniform(0.2, 1.7))])
def test_it_is_continuous_at_no_volatility_except_from_zero(model):
    found = ph.ruin.probability(model, U, premium=1.5, volatility=[[0.0], [1e-5], [1e-200]])
    plain = ph.ruin.probability(model, U, premium=1.5)
    close(found[0], plain)
    close(found[1:], [[1, *plain[1:]]] * 2, 0, 1e-8)


def test_ruin_is_certain_without_a_loading():
    assert np.all(ph.ruin.probability(ERLANG, 5.0, premium=[0.5, 1.0], volatility=0.5) == 1)


def test_the_slope_in_the_volatility():
    def ruin(volatility):
        return ph.ruin.probability(MODEL, 2.0, premium=1.5, volatility=volatility)

    sides = [Perturbed(MODEL, 1.5, 0.8 + step).ruin([2.0])[0] for step in (-1e-4, 1e-4)]
    close(jax.grad(ruin)(0.8), np.diff(sides)[0] / 2e-4, 1e-7)
    assert jax.grad(ruin)(0.0) == 0


@pytest.mark.parametrize("volatility", [0.0, 0.7])
@pytest.mark.parametrize(
    ("claims", "transform", "rtol"),
    [
        (ph.erlang(2, 2.0), (2 / 5) ** 2, 1e-9),
        (ph.Gamma(2.5, 2.0), (2 / 5) ** 2.5, 1e-7),
        (ph.Empirical([0.5, 1.0]), (np.exp(-1.5) + np.exp(-3)) / 2, 1e-6),
    ],
)
def test_the_scale_function_has_its_transform(claims, transform, rtol, volatility):
    """At s = 3, piece by piece between the sums of the atoms."""
    x, weights = np.hstack([gauss(low, low + 0.5, 12) for low in np.arange(0, 12, 0.5)])
    W = ph.ruin.scale_function(poisson(1.0, claims), x, 0.1, premium=1.5, volatility=volatility)
    close(W @ (weights * np.exp(-3 * x)), 1 / (4.5 + 4.5 * volatility**2 + transform - 1 - 0.1), rtol)


def test_the_scale_function_at_and_below_zero():
    W = ph.ruin.scale_function(ERLANG, [-1.0, 0.0], 0.1, premium=1.6, volatility=[[0.0], [0.5]])
    close(W, [[0, 1 / 1.6], [0, 0]], atol=1e-14)


@pytest.mark.parametrize("premium", [0.6, 1.0, 1.5])
def test_the_scale_function_at_any_loading(premium):
    """For exponential claims, W' = exp((1 / c - 1) x) / c^2."""
    rise = integrate.quad(lambda x: np.exp((1 / premium - 1) * x), 0, 7)[0] / premium**2
    model = poisson(1.0, ph.exponential(1.0))
    close(ph.ruin.scale_function(model, 7.0, 0.0, premium=premium), 1 / premium + rise, 1e-9)


@pytest.mark.parametrize(
    ("message", "call"),
    {
        "Poisson arrivals alone.*passage_transform": lambda: ph.ruin.scale_function(MODEL, 1, 0, premium=2),
        "Unless the arrivals are Poisson.*approximate": lambda: ph.ruin.probability(
            ph.CompoundRenewal(WAIT, ph.Gamma(2.0, 2.0)), 1, premium=2, volatility=1
        ),
        "at once.*simulate": lambda: ph.ruin.probability(MODEL, 1, premium=2, volatility=1, interest=0.1),
    }.items(),
)
def test_refusals(message, call):
    with pytest.raises(TypeError, match=message):
        call()
