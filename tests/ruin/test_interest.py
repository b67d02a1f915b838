"""The surplus that earns interest."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import phjax as ph
from tests.helpers import INF, MODEL, close, poisson
from tests.models.examples import STORMS
from tests.surplus_oracles import segerdahl, survival_ratios, with_interest

U = np.array([0.0, 0.25, 5.0, 30.0])
EXPONENTIAL = poisson(1.0, ph.exponential(1.0))
# The same claims, in a form that goes by inversion.
GAMMA = poisson(1.0, ph.Gamma(1.0, 1.0))


@pytest.mark.parametrize("premium", [0.1, 0.99, 1.2, 5.0])
@pytest.mark.parametrize("interest", [1e-4, 0.05, 100.0])
def test_segerdahls_formula(premium, interest):
    terms = {"premium": premium, "interest": interest}
    close(ph.ruin.probability(EXPONENTIAL, U, **terms), segerdahl(U, **terms), 1e-8)
    close(ph.ruin.probability(GAMMA, U, **terms), segerdahl(U, **terms), 0, 1e-8)


@pytest.mark.parametrize(
    ("model", "premium", "interest"),
    [(MODEL, 1.5, 0.02), (MODEL.stationary(), 0.6, 0.2), (MODEL.aged(0.7), 1.0, 0.1), (STORMS, 12.0, 0.5)],
)
@pytest.mark.parametrize("delta", [0.0, 0.3])
def test_renewals_and_chains(model, premium, interest, delta):
    found = ph.ruin.time_transform(model, U, delta, premium=premium, interest=interest)
    close(found, with_interest(model, U, 130.0, premium, interest, delta), 1e-8, 1e-11)


def test_a_complex_delta():
    """The transform is analytic, so its mean over a circle is its value at the centre."""
    circle = 1 + 0.4 * np.exp(2j * np.pi * np.arange(24) / 24)
    found = ph.ruin.time_transform(MODEL, 2.0, circle, premium=1.5, interest=0.1)
    close(found.mean(), with_interest(MODEL, 2.0, 60.0, 1.5, 0.1, 1.0), 1e-8)
    assert abs(found.imag).max() > 1e-3


@pytest.mark.parametrize(
    ("claims", "sf", "rtol"),
    [
        (ph.Lomax(2.5, 1.5), stats.lomax(2.5, scale=1.5).sf, 1e-7),
        (ph.Lomax(0.8, 1.0), stats.lomax(0.8).sf, 1e-7),
        (ph.LogNormal(-0.5, 1.0), stats.lognorm(1.0, scale=np.exp(-0.5)).sf, 1e-7),
        (ph.Uniform(0.25, 1.75), stats.uniform(0.25, 1.5).sf, 1e-5),
    ],
)
def test_any_claims_solve_volterras_equation(claims, sf, rtol):
    u = [0.0, 0.25, 1.5, 6.0]
    survival = 1 - ph.ruin.probability(poisson(1.0, claims), u, premium=1.1, interest=0.3)
    close(survival / survival[0], survival_ratios(sf, u, 1.1, 0.3), rtol)


def test_constant_claims_from_zero():
    """Sundt and Teugels' integral, whose exponent is then in closed form."""
    z, weights = special.roots_legendre(400)
    s = 15 * (z + 1)
    exponent = (np.euler_gamma + np.log(s) + special.exp1(s) - 1.1 * s) / 0.3
    found = ph.ruin.probability(poisson(1.0, ph.Empirical([1.0])), 0.0, premium=1.1, interest=0.3)
    close(1 - found, 0.3 / 1.1 / (15 * weights @ np.exp(exponent)), 0, 1e-6)


@pytest.mark.parametrize("model", [EXPONENTIAL, GAMMA])
def test_targets_with_a_premium_short_of_the_claims(model):
    capital = float(ph.ruin.required_capital(model, 0.01, premium=0.8, interest=0.05))
    close(segerdahl([capital], 0.8, 0.05), 0.01, 1e-6)
    close(ph.ruin.required_premium(model, 0.01, u=[capital, 500.0], interest=0.05), [0.8, 0.0], 1e-6)


@pytest.mark.parametrize("model", [MODEL, GAMMA])
def test_it_is_continuous_at_no_interest(model):
    found = ph.ruin.probability(model, U, premium=1.5, interest=[[0.0], [1e-13]])
    close(found, [ph.ruin.probability(model, U, premium=1.5)] * 2, 0, 1e-8)
    assert ph.ruin.probability(model, 3.0, premium=0.5, interest=[0.0, 0.1])[0] == 1
    assert ph.ruin.required_capital(model, 0.1, premium=0.5, interest=[0.0, 0.1])[0] == INF


@pytest.mark.parametrize(
    ("model", "engine"),
    [(EXPONENTIAL, "numpy"), pytest.param(GAMMA, "xla", marks=pytest.mark.exhaustive)],
)
def test_the_slopes_over_a_grid_of_interest(model, engine):
    """Compiled rows share a loop, which they leave at different steps."""
    forces = np.array([0.001, 0.05])
    below, above = (np.hstack([segerdahl([3.0], 1.2, r) for r in forces + step]) for step in (-1e-7, 1e-7))
    with ph.engine(engine):
        slopes = jax.grad(lambda r: ph.ruin.probability(model, 3.0, premium=1.2, interest=r).sum())(forces)
    close(slopes, (above - below) / 2e-7, 1e-7)


def test_absolute_ruin_is_a_tail_of_the_discounted_claims():
    """From just above -c / r the income is nothing, so a premium near zero gives the same."""
    below = ph.aggregate.sf(MODEL, 3.0 + 0.9 / 0.1, t=INF, delta=0.1)
    close(ph.ruin.probability(MODEL, 3.0 + 0.9 / 0.1, premium=1e-9, interest=0.1), below, 0, 1e-7)


def test_refusals():
    with pytest.raises(TypeError, match=r"horizon.*simulate"):
        ph.ruin.probability(MODEL, 1.0, 5.0, premium=2.0, interest=0.1)
    with pytest.raises(ValueError, match="interest must be zero or positive"):
        ph.ruin.probability(MODEL, 1.0, premium=2.0, interest=-0.01)
    with pytest.raises(ValueError, match=r"number of phases.*64"):
        ph.ruin.probability(poisson(1.0, ph.erlang(64, 64.0)), 1.0, premium=2.0, interest=0.1)
