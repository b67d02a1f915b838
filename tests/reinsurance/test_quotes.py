"""Layers, their quotes and the net of a tower, against counts of full limits and a plain simulation."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import phjax as ph
from phjax.reinsurance import Layer
from tests.catalogue import KEY
from tests.helpers import INF, close, fit_warnings, within_four_errors

CP = ph.CompoundPoisson
GROSS = CP(6.0, ph.Pareto(2.2, 1.2))
TOWER = [
    Layer(retention=2.0, limit=2.0, aggregate_deductible=1.0, reinstatement_rates=[0.0, 0.5, 1.0]),
    Layer(retention=4.0, limit=4.0, share=0.6, reinstatement_rates=[]),
    Layer(retention=8.0, limit=8.0),
]
PREMIUMS = [1.0, 0.5, 0.3]


def plain_years(count=400_000):
    """The recoveries of each layer, the net, and the reinstatement premiums."""
    rng = np.random.default_rng(1)
    year = np.repeat(np.arange(count), rng.poisson(6.0, count))
    claims = 1.2 * (1 + rng.pareto(2.2, len(year)))
    first, second, third = (np.bincount(year, np.clip(claims - r, 0, r), count) for r in (2, 4, 8))
    paid = [np.clip(first - 1, 0, 8), 0.6 * np.minimum(second, 4), third]
    due = 0.5 * np.clip(paid[0] / 2 - 1, 0, 1) + np.clip(paid[0] / 2 - 2, 0, 1)
    return paid, np.bincount(year, claims, count) - sum(paid), due


@pytest.mark.parametrize("distortion", [None, ph.pricing.proportional_hazard(0.6)])
def test_full_limits_are_counted(distortion):
    """Every claim exhausts a limit of 0.1. Three of them must not pass a deductible of 0.3 by rounding."""
    layer = Layer(
        retention=1.0, limit=0.1, share=0.5, aggregate_deductible=0.3, reinstatement_rates=[0.5, 1.0]
    )
    table = ph.reinsurance.quote(CP(2.0, ph.Uniform(5.0, 6.0)), layer, t=2.0, distortion=distortion)
    counts, used = stats.poisson(4), np.clip(np.arange(60) - 3, 0, 3)
    chances, slices = counts.pmf(np.arange(60)), counts.sf([3, 4, 5]) ** (0.6 if distortion else 1)
    premium = 0.05 * slices.sum() / (1 + slices[:2] @ [0.5, 1.0])
    std = 0.05 * np.sqrt(chances @ used**2 - (chances @ used) ** 2)
    expected = [0.05 * chances @ used, std, counts.sf(3), counts.sf(5), premium, premium / 0.05]
    close([table[column][0] for column in table.columns], expected, 1e-7)


def test_a_quote_and_the_recoveries_against_a_plain_simulation():
    table, (paid, _, due) = ph.reinsurance.quote(GROSS, TOWER, t=1.0), plain_years()
    assert table.rows == ("layer 1", "layer 2", "layer 3")
    for i, (layer, own, top) in enumerate(zip(TOWER, paid, (8, 2.4, INF), strict=True)):
        mean, std = table["expected"][i], table["std"][i]
        law = ph.reinsurance.recoveries(GROSS, layer, t=1.0)
        facts = [own, (own - mean) ** 2, own > 0, own > 1.5]
        within_four_errors(
            np.stack(facts, 1), [mean, std**2, table["attachment_probability"][i], law.sf(1.5)]
        )
        close([law.mean(), law.quantile(1.0)], [mean, top], 1e-7)
        if top < INF:
            within_four_errors(own >= top, table["exhaustion_probability"][i])
    within_four_errors(table["premium"][0] * (1 + due) - paid[0], 0)
    assert table["exhaustion_probability"][2] == 0


def test_equal_rates_give_the_pure_premium_and_terms_broadcast():
    terms, t = (
        {"retention": np.array([2.0, 3.0]), "limit": 2.0, "share": 0.8, "aggregate_deductible": 0.5},
        [[1.0], [2.0]],
    )
    table = ph.reinsurance.quote(GROSS, {"low": Layer(**terms, reinstatement_rates=[0.7])}, t=t)
    assert (table.batch_shape, table.rows) == ((2, 2), ("low",))
    pure = ph.reinsurance.premium(GROSS, **terms, t=t, reinstatements=1, reinstatement_rate=0.7)
    close(table["premium"][..., 0], pure, 2e-6)


def test_layers_without_a_limit_or_out_of_reach():
    unlimited = [Layer(retention=8.0), Layer(retention=8.0, aggregate_deductible=3.0)]
    table = ph.reinsurance.quote(CP(6.0, ph.Pareto(1.9, 1.0)), unlimited, t=1.0)
    close(table["expected"][0], 6 * 8**-0.9 / 0.9, 1e-9)
    assert table["std"].tolist() == [INF, INF]
    assert ph.reinsurance.quote(CP(6.0, ph.Pareto(0.9, 1.0)), unlimited, t=1.0)["premium"].tolist() == [
        INF,
        INF,
    ]
    idle = ph.reinsurance.quote(CP(6.0, ph.Uniform(0.0, 1.0)), TOWER, t=1.0, distortion=ph.pricing.wang(0.5))
    assert not any(idle[column].any() for column in idle.columns)


@pytest.mark.thorough
def test_the_scenarios_of_a_tower():
    years, (paid, net, due) = (
        ph.reinsurance.scenarios(GROSS, TOWER, KEY, 100_000, t=1.0, premiums=PREMIUMS),
        plain_years(),
    )
    assert years.names == ("layer 1", "layer 2", "layer 3", "net")
    for name, own in zip([*years.names, "reinstatement_premiums"], [*paid, net, due], strict=True):
        assert stats.ks_2samp(np.asarray(years[name]).round(9), np.round(own, 9)).pvalue > 1e-3
    within_four_errors(sum(years[name] for name in years.names) > 20, ph.aggregate.sf(GROSS, 20.0, t=1.0))
    close(years.total().mean(), sum(years[name].mean() for name in years.names))
    labelled = pd.Series(PREMIUMS, years.names[:3])[::-1]
    again = ph.reinsurance.scenarios(GROSS, TOWER, KEY, 100_000, t=1.0, premiums=labelled)
    close(again["reinstatement_premiums"], years["reinstatement_premiums"], 0)


def test_a_tower_in_any_order():
    layers = [
        Layer(retention=0.1, limit=0.2),
        Layer(retention=0.3, limit=2.0, share=0.3),
        Layer(retention=1.0, share=0.7),
    ]
    values = np.array([0.05, 0.25, 0.7, 2.0, 9.0])

    def ceded(x):
        return np.clip(x - 0.1, 0, 0.2) + 0.3 * np.clip(x - 0.3, 0, 2) + 0.7 * np.maximum(x - 1, 0)

    observed, smooth, x = (
        CP(1.0, ph.Empirical(values)),
        CP(1.0, ph.exponential(1.0)),
        np.array([0.05, 0.5, 3.0]),
    )
    for order in itertools.permutations(layers):
        close(
            ph.reinsurance.retained(observed, order).claims.moment(2), np.mean((values - ceded(values)) ** 2)
        )
        close(ph.reinsurance.retained(smooth, order).claims.sf(x - ceded(x)), np.exp(-x))
        close(ph.reinsurance.ceded(smooth, order).claims.sf(ceded(x[1:])), np.exp(-x[1:]))
    close(ph.reinsurance.retained(smooth, layers).claims.cdf(0.1), -np.expm1(-0.3))


def test_a_tower_from_below_warns_and_from_above_does_not():
    def nested(*retentions):
        net = GROSS
        for retention in retentions:
            net = ph.reinsurance.retained(net, retention=retention, limit=retention)
        return net

    assert "pass the layers as one list" in fit_warnings(lambda: nested(2.0, 4.0))[1][0]
    net, warnings = fit_warnings(lambda: nested(4.0, 2.0))
    assert not warnings
    tower = ph.reinsurance.retained(GROSS, [Layer(retention=r, limit=r) for r in (2.0, 4.0)])
    close(ph.aggregate.quantile(tower, 0.995, t=1.0), ph.aggregate.quantile(net, 0.995, t=1.0), 1e-6)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: ph.reinsurance.retained(GROSS, TOWER), ValueError, "'layer 1' has an aggregate deductible"),
        (lambda: ph.reinsurance.ceded(GROSS, TOWER[2:], retention=1.0), TypeError, "either retention"),
        (lambda: ph.reinsurance.ceded(GROSS), TypeError, "either retention"),
        (lambda: ph.reinsurance.ceded(GROSS, TOWER[2:], share=0.5), TypeError, "belong in each Layer"),
        (
            lambda: ph.reinsurance.retained(GROSS, [TOWER[2], Layer(retention=4.0, limit=8.0)]),
            ValueError,
            "overlap: 200%.*above 8",
        ),
        (lambda: Layer(retention=1.0, reinstatement_rates=[1.0]), ValueError, "need a limit"),
        (lambda: Layer(retention=1.0, limit=1.0, reinstatement_rates=2), ValueError, "a rate for each"),
        (lambda: Layer(retention=1.0, share=60.0), ValueError, "write 40% as"),
        (lambda: ph.reinsurance.quote(GROSS, [], t=1.0), ValueError, "layers is empty"),
        (lambda: ph.reinsurance.quote(GROSS, [{"retention": 1.0}], t=1.0), TypeError, "must be a phjax"),
        (
            lambda: ph.reinsurance.scenarios(GROSS, TOWER, KEY, 9, t=1.0, premiums=[1.0]),
            ValueError,
            "each of the 3",
        ),
        (
            lambda: ph.reinsurance.scenarios(GROSS, {"net": TOWER[0]}, KEY, 9, t=1.0),
            ValueError,
            "cannot be named",
        ),
    ],
)
def test_mistaken_terms_are_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.thorough
def test_the_gradient_of_a_tower():
    """A power tail reaches so far that a reverse pass once lost this gradient to rounding."""

    def mean(retention, share):
        layers = [
            Layer(retention=retention + 2, limit=3.0, share=share),
            Layer(retention=retention, limit=2.0),
        ]
        return ph.reinsurance.retained(CP(1.0, ph.Pareto(1.5, 1.0)), layers).claims.mean()

    def exact(retention, share):
        return 3 - 2 * (
            retention**-0.5 - (1 - share) * (retention + 2) ** -0.5 - share * (retention + 5) ** -0.5
        )

    close(*(jax.grad(f, (0, 1))(3.0, 0.6) for f in (mean, exact)), 1e-8)


@pytest.mark.exhaustive
def test_the_gradient_of_a_quote():
    def premium(terms):
        layer = Layer(
            retention=terms[0],
            limit=terms[1],
            aggregate_deductible=terms[2],
            reinstatement_rates=[0.0, terms[3]],
        )
        model = CP(terms[4], ph.Pareto(terms[5], 1.2))
        return ph.reinsurance.quote(model, layer, t=1.0, distortion=ph.pricing.wang(0.3))["premium"][0]

    terms = np.array([2.0, 2.0, 1.0, 0.5, 6.0, 2.2])
    differences = [(premium(terms + step) - premium(terms - step)) / 2e-3 for step in 1e-3 * np.eye(6)]
    close(jax.grad(premium)(terms), differences, 1e-4)
