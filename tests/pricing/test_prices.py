"""Prices, calibration and the natural allocation, against closed forms and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import phjax as ph
from phjax import pricing
from tests.catalogue import Rayleigh
from tests.helpers import INF, close, fit_warnings

CP = ph.CompoundPoisson
DISTORTIONS = {
    pricing.wang: (0.4, lambda s: stats.norm.cdf(stats.norm.ppf(s) + 0.4)),
    pricing.proportional_hazard: (0.7, lambda s: s**0.7),
    pricing.dual: (2.5, lambda s: 1 - (1 - s) ** 2.5),
    pricing.tvar: (0.6, lambda s: np.minimum(1, s / 0.4)),
    pricing.cost_of_capital: (0.1, lambda s: np.where(s > 0, (s + 0.1) / 1.1, 0)),
}
every_family = pytest.mark.parametrize("family", DISTORTIONS, ids=lambda family: family.__name__)
# The law, its survival function, and where that jumps or bends.
LAWS = [
    (ph.Gamma(0.3, 1.0), stats.gamma(0.3).sf, []),
    (Rayleigh(2.0), stats.rayleigh(scale=2).sf, []),
    (ph.Beta(2.0, 0.5, 4.0), stats.beta(2, 0.5, scale=4).sf, [4]),
    (ph.layer(ph.Pareto(1.5, 1.0), 2.0, 3.0), lambda x: (x + 2) ** -1.5 * (x < 3), [3]),
    (ph.Empirical([0.0, 1.0, 1.0, 9.0]), lambda x: 0.25 + 0.5 * (x < 1), [1]),
    (
        ph.mixture([0.5, 0.5], [ph.Uniform(1.0, 2.0), ph.Empirical([4.0])]),
        lambda x: (np.clip(2 - x, 0, 1) + (x < 4)) / 2,
        [1, 2, 4],
    ),
]


@every_family
def test_prices_against_quadrature_and_calibration_back(family):
    parameter, g = DISTORTIONS[family]
    close(family(parameter)([0.0, 0.01, 0.5, 1.0]), g(np.array([0.0, 0.01, 0.5, 1.0])))
    for law, sf, corners in LAWS:
        points = [*corners, float(law.quantile(0.6))]
        exact = integrate.quad(lambda x, sf=sf: g(sf(x)), 0, 6, points=points, epsabs=1e-12, limit=200)[0]
        close(pricing.price(law, family(parameter), assets=[0.0, 6.0]), [0, exact], 1e-8)
    close(
        pricing.calibrate(
            LAWS[1][0], family, pricing.price(LAWS[1][0], family(parameter), assets=6.0), assets=6.0
        ).parameter,
        parameter,
        1e-9,
    )


def test_closed_forms_far_into_the_tail():
    sigma, power = np.array([0.001, 1.0, 6.0]), np.array([0.01, 0.5, 1.0])
    close(
        pricing.price(ph.LogNormal(0.0, sigma), pricing.wang(0.7)), np.exp(sigma**2 / 2 + 0.7 * sigma), 1e-9
    )
    close(pricing.price(ph.exponential(2.0), pricing.proportional_hazard(power)), 1 / (2 * power), 1e-9)
    close(pricing.price(ph.Weibull(0.25, 1.0), pricing.proportional_hazard(power)), 24 / power**4, 1e-9)
    close(
        pricing.price(ph.Pareto([2.001, 2.1, 3.0], 1.0), pricing.proportional_hazard(0.5)),
        [2001, 21, 3],
        1e-8,
    )
    close(pricing.price(ph.Pareto(1.5, 1.0), pricing.tvar(0.999)), 3 * 0.001 ** (-1 / 1.5), 1e-8)


def test_a_price_that_diverges_is_infinite():
    total = ph.aggregate.law(CP(2.0, ph.Pareto(2.0, 1.0)), t=1.0)
    for law, distortion in [
        (ph.Pareto([1.5, 2.0], 1.0), pricing.proportional_hazard(0.5)),
        (ph.Lomax([0.5, 1.0], 1.0), pricing.wang(0.1)),
        (ph.Burr(2.0, 0.5), pricing.dual(2.0)),
        (ph.Pareto(0.9, 1.0), pricing.tvar(0.5)),
        (ph.exponential(1.0), pricing.cost_of_capital(0.1)),
        (ph.aggregate.law(CP(2.0, ph.Empirical([1.0])), t=1.0), pricing.cost_of_capital(0.1)),
        (total, pricing.proportional_hazard([0.4, 0.5])),
    ]:
        assert np.all(pricing.price(law, distortion) == INF)
        assert np.all(pricing.price(law, distortion, assets=5.0) <= 5)


def test_a_price_that_rests_on_an_unknown_tail_is_nan():
    total, sf = ph.aggregate.law(CP(2.0, ph.Empirical([1.0])), t=1.0), stats.poisson.sf(np.arange(150), 2)
    close(pricing.price(total, pricing.proportional_hazard(0.5)), np.sqrt(sf).sum(), 1e-6)
    with pytest.warns(ph.AccuracyWarning, match="too far out"):
        assert np.isnan(pricing.price(total, pricing.proportional_hazard(0.1)))


def test_calibration_passes_over_infinite_prices_and_says_what_it_cannot_reach():
    prices = np.array([2.0, 3.0, 300.0])
    found = pricing.calibrate(ph.Pareto(2.0, 1.0), pricing.proportional_hazard, prices)
    close(found.parameter, prices / (prices - 1) / 2, 1e-9)
    for law, family, price in [
        (ph.exponential(1.0), pricing.tvar, 0.5),
        (ph.exponential(1.0), pricing.cost_of_capital, 2.0),
        (ph.Uniform(0.0, 1.0), pricing.wang, 1.5),
    ]:
        with pytest.warns(ph.AccuracyWarning, match="No distortion of this family"):
            assert np.isnan(pricing.calibrate(law, family, price).parameter)
    with pytest.raises(ValueError, match="price must be below the assets"):
        pricing.calibrate(ph.exponential(1.0), pricing.wang, 3.0, assets=2.0)


def test_mistaken_arguments_are_named():
    law = ph.exponential(1.0)
    with pytest.raises(TypeError, match=r"aggregate\.law"):
        pricing.price(CP(1.0, law), pricing.wang(0.1))
    with pytest.raises(TypeError, match="distortion must be"):
        pricing.price(law, pricing.wang)
    with pytest.raises(TypeError, match="without a parameter"):
        pricing.calibrate(law, pricing.wang(0.1), 2.0)
    with pytest.raises(ValueError, match=r"write 99\.5% as"):
        pricing.tvar(99.5)
    assert "1 / power" in fit_warnings(lambda: pricing.proportional_hazard(1.5))[1][0]
    assert "read as 1,000%" in fit_warnings(lambda: pricing.cost_of_capital(10.0))[1][0]


@every_family
def test_gamma_lines_share_by_their_shapes(family):
    """Given the total, each line's mean is in proportion to its shape."""
    book, distortion = (
        ph.Portfolio({"b": ph.Gamma(3.0, 1.0), "a": ph.Gamma(1.5, 1.0)}),
        family(DISTORTIONS[family][0]),
    )
    parts = pricing.allocate(book, distortion, t=1.0, assets=9.0)
    assert list(parts) == ["b", "a"]
    close(
        list(parts.values()),
        pricing.price(ph.Gamma(4.5, 1.0), distortion, assets=9.0) * np.array([2.0, 1]) / 3,
        1e-5,
    )


@pytest.mark.parametrize("assets", [INF, 8.0])
def test_exponential_lines_against_quadrature(assets):
    """With rates of 1 and 1/3, E[X; Z in dz] and the density of Z have closed forms."""

    def sf(z):
        return (3 * np.exp(-z / 3) - np.exp(-z)) / 2

    def first(z):
        return 0.75 * np.exp(-z / 3) * special.gammainc(2, 2 * z / 3)

    exact = integrate.quad(lambda z: first(z) * 0.7 * sf(z) ** -0.3, 0, min(assets, 400))[0]
    if assets < INF:
        exact += assets * sf(assets) ** -0.3 * integrate.quad(lambda z: first(z) / z, assets, 400)[0]
    book = ph.Portfolio({"x": ph.exponential(1.0), "y": ph.exponential(1 / 3)})
    close(pricing.allocate(book, pricing.proportional_hazard(0.7), t=1.0, assets=assets)["x"], exact, 2e-5)


@pytest.mark.parametrize("assets", [INF, 2.0, 2.5])
def test_ties_are_distorted_alike(assets):
    """The totals 0 to 3 have chances of 1, 2, 2 and 1 in 6, and the first line's mean is known for each."""
    a, b = np.array([0.0, 1, 2] * 2), np.repeat([0.0, 1], 3)
    paid, exact = np.minimum(a + b, assets), 0
    for value in np.unique(paid[paid > 0]):
        weight = np.mean(paid <= value) ** 2 - np.mean(paid < value) ** 2
        exact += weight * np.mean((a * paid)[paid == value] / (a + b)[paid == value])
    book = ph.Portfolio({"a": ph.Empirical([0.0, 1, 2]), "b": ph.Empirical([0.0, 1])})
    close(pricing.allocate(book, pricing.dual(2.0), t=1.0, assets=assets)["a"], exact, 1e-7)
    for years in (
        ph.Scenarios({"a": a, "b": b}),
        ph.Scenarios({"a": a[::-1], "b": b[::-1]}, np.full(6, 7.0)),
    ):
        close(pricing.allocate(years, pricing.dual(2.0), assets=assets)["a"], exact)


def test_an_infinite_price_has_no_parts_but_finite_assets_do():
    book = ph.Portfolio({"a": CP(1.0, ph.Pareto(0.8, 1.0)), "b": CP(3.0, ph.Pareto(0.8, 1.0))})
    parts = pricing.allocate(book, pricing.wang(0.3), t=1.0, assets=100.0)
    close(parts["b"], 3 * parts["a"], 1e-6)
    with pytest.warns(ph.AccuracyWarning, match="infinite price"):
        assert np.isnan(pricing.allocate(book, pricing.wang(0.3), t=1.0)["a"])


def test_scenarios_split_the_row_at_the_var_and_broadcast():
    years = ph.Scenarios(pd.DataFrame({"z": [0.0, 4, 1, 9], "a": [1.0, 1, 7, 1]}), [4, 3, 2, 1])
    shares = ph.aggregate.allocate(years, [0.0, 0.8])
    assert list(shares) == ["z", "a"]
    close(list(shares.values()), [[2.3, 5], [2.2, 4]])
    close(shares["z"] + shares["a"], years.total().tvar([0.0, 0.8]))
    for call in (lambda: ph.aggregate.allocate(years, 0.9, t=1.0), lambda: ph.summary(years, delta=0.1)):
        with pytest.raises(TypeError, match="no time"):
            call()
    with pytest.raises(TypeError, match="needs a horizon"):
        pricing.allocate(ph.Portfolio({"a": ph.exponential(1.0)}), pricing.wang(0.1))
    with pytest.raises(KeyError, match="'z', 'a'"):
        years["b"]


LOSSES = np.random.default_rng(0).lognormal(size=(2, 30))


@pytest.mark.parametrize(
    ("more", "weights", "message"),
    [
        ({"year": np.arange(1990, 2020)}, None, "'year' counts the rows"),
        ({"all": LOSSES.sum(0).round(6)}, None, "'all' is the sum of the others"),
        ({"p": np.full(30, 1 / 30)}, None, "'p' adds up to 1"),
        ({}, np.full(30, 0.001), "weights add up to 0.03"),
    ],
)
def test_a_table_that_looks_misread_warns(more, weights, message):
    (text,) = fit_warnings(lambda: ph.Scenarios({"a": LOSSES[0], "b": LOSSES[1]} | more, weights))[1]
    assert message in text
    assert not fit_warnings(lambda: ph.Scenarios({"a": LOSSES[0], "b": LOSSES[1]}))[1]


@pytest.mark.parametrize(
    ("columns", "weights", "error", "message"),
    [
        ({"a": [1.0, 2], "b": [1.0]}, None, ValueError, "'b' has 1 rows"),
        ({"a": [1.0, np.nan]}, None, ValueError, r"columns\['a'\] must be finite"),
        ({"a": [1.0, -2]}, None, ValueError, "total of the columns"),
        ({"a": ["1", "2"]}, None, TypeError, "must be numeric"),
        ({"a": [1.0]}, [0.0], ValueError, "positive sum"),
        ({"a": []}, None, ValueError, "no rows"),
        ({1: [1.0]}, None, TypeError, "must be text"),
        (pd.DataFrame([[1.0, 2]], columns=["a", "a"]), None, ValueError, "two columns named"),
        ([[1.0]], None, TypeError, "dict or a data frame"),
    ],
)
def test_bad_tables_are_refused(columns, weights, error, message):
    with pytest.raises(error, match=message):
        ph.Scenarios(columns, weights)


@pytest.mark.thorough
def test_gradients_of_a_price_whose_corner_moves():
    """The price is u + u p^r / (a r - 1) beyond the threshold u, and below it that of a uniform body."""

    def price(u, a, r):
        law = ph.splice(ph.Uniform(0.0, 10.0), ph.Pareto(a, u), u, 0.2)
        return pricing.price(law, pricing.proportional_hazard(r))

    def exact(u, a, r):
        return u * (1 - 0.2 ** (r + 1)) / (0.8 * (r + 1)) + u * 0.2**r / (a * r - 1)

    close(*(jax.grad(f, (0, 1, 2))(3.0, 2.0, 0.7) for f in (price, exact)), 1e-7)


@pytest.mark.thorough
def test_the_gradient_of_a_calibrated_parameter():
    def shift(sigma, price):
        return pricing.calibrate(ph.LogNormal(0.0, sigma), pricing.wang, price).parameter

    def exact(sigma, price):
        return jnp.log(price) / sigma - sigma / 2

    close(*(jax.grad(f, (0, 1))(0.8, 2.0) for f in (shift, exact)), 1e-8)
