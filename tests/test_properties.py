"""Seeded properties over random models: orders 1 to 20, rates up to 1e6 apart, units from 1e-9 to 1e9.

PHJAX_PROPERTY_SCALE multiplies the number of examples.
"""

import os

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import phjax as ph
from tests.helpers import close, within_four_errors

pytestmark = pytest.mark.thorough

SCALE = int(os.environ.get("PHJAX_PROPERTY_SCALE", "1"))
# The number of models at each pair of orders, of the waits and of the claims.
ORDERS = {(1, 1): 12, (1, 20): 8, (2, 2): 30, (3, 5): 20, (4, 17): 4, (7, 3): 8, (10, 11): 3, (20, 1): 2}
LEVELS = np.array([0.01, 0.5, 0.9, 0.995, 0.99999])
SETTINGS = {
    "derandomize": True,
    "deadline": None,
    "database": None,
    "suppress_health_check": list(HealthCheck),
    "phases": [Phase.generate],
}
# The seed, the decades between the rates, and the powers of ten in the units of time and money.
CHOICES = st.integers(0, 2**32), st.integers(0, 6), st.integers(-9, 9), st.integers(-9, 9)


def random_law(rng, order, decades, mean):
    rates = 10 ** rng.uniform(0, decades, order)
    form = rng.choice(["erlang", "mixture", "chain", "sparse", "dense"])
    jumps = rng.dirichlet(np.ones(order + 1), order)[:, :order] * (1 - np.eye(order))
    jumps = {
        "erlang": np.eye(order, k=1),
        "mixture": 0 * jumps,
        "chain": np.eye(order, k=1),
        "sparse": jumps * (rng.uniform(size=jumps.shape) < 0.3),
        "dense": jumps,
    }[form]
    alpha = rng.dirichlet(np.ones(order)) * (rng.uniform(size=order) < 0.7) + 1e-3 * np.eye(order)[0]
    if form == "erlang":
        alpha, rates = np.eye(order)[0], np.ones(order)
    alpha, T = alpha / alpha.sum(), rates[:, None] * (jumps - np.eye(order))
    return ph.PhaseType(alpha, T * np.linalg.solve(-T.T, alpha).sum() / mean)


def disguised(law, rng):
    """The same law with its phases in another order."""
    order = rng.permutation(law.order)
    return ph.PhaseType(np.asarray(law.alpha)[order], np.asarray(law.T)[np.ix_(order, order)])


class Case:
    """A model whose mean wait is `time` and mean claim `money`, and its twin in units of those."""

    def __init__(self, orders, seed, decades, time, money):
        self.rng, self.time, self.money = np.random.default_rng(seed), 10.0**time, 10.0**money
        wait, claims = (random_law(self.rng, order, decades, 1.0) for order in orders)
        self.model = ph.CompoundRenewal(ph.scale(wait, self.time), ph.scale(claims, self.money))
        self.twin = ph.CompoundRenewal(disguised(wait, self.rng), disguised(claims, self.rng))

    def spread(self, low, high):
        return 10 ** self.rng.uniform(np.log10(low), np.log10(high))


def for_random_models(check):
    @pytest.mark.parametrize("orders", ORDERS, ids=str)
    def test(orders):
        @settings(max_examples=ORDERS[orders] * SCALE + 1, **SETTINGS)
        @given(*CHOICES)
        def run(seed, decades, time, money):
            check(Case(orders, seed, decades, time, money))

        run()

    return test


@for_random_models
def test_laws(case):
    law = case.model.claims
    x = np.asarray(law.quantile(LEVELS))
    assert np.all(np.diff(x) > 0)
    close(law.cdf(x), LEVELS, 1e-9)
    close(case.twin.claims.cdf(x / case.money), LEVELS, 1e-9)


@for_random_models
def test_aggregate(case):
    t = case.spread(0.03, 1e4)
    delta = case.rng.choice([0, 1, 1, -0.3]) * case.spread(0.01, 10) / t
    when = {"t": t * case.time, "delta": delta / case.time}
    var, tvar = (
        np.asarray(measure(case.model, LEVELS, **when))
        for measure in (ph.aggregate.quantile, ph.aggregate.tvar)
    )
    assert np.all(np.diff(var) >= 0)
    assert np.all(tvar >= var)
    cdf = np.asarray(ph.aggregate.cdf(case.twin, np.append(var, tvar) / case.money, t=t, delta=delta))
    close(cdf[:5], np.maximum(LEVELS, ph.aggregate.atom(case.model, **when)), 0, 1e-8)
    assert np.all((cdf >= 0) & (cdf <= 1))
    assert np.all(np.diff(cdf[np.argsort(np.append(var, tvar))]) >= -1e-9)


@for_random_models
def test_ruin(case):
    u, premium = (
        np.array([0, 0.3, 3, 40]) * case.spread(0.1, 100),
        1 + np.array([[1], [3]]) * case.spread(1e-4, 3),
    )
    terms = {"u": u * case.money, "premium": premium * case.money / case.time}
    ultimate = np.asarray(ph.ruin.probability(case.model, **terms))
    assert np.all((ultimate >= 0) & (ultimate < 1))
    assert np.all(np.diff(ultimate, axis=0) <= 0)
    assert np.all(np.diff(ultimate, axis=1) <= 0)
    close(ph.ruin.probability(case.twin, u, premium=premium), ultimate, 1e-6, 1e-290)
    assert np.all(
        ultimate
        <= np.exp(
            -np.asarray(ph.ruin.adjustment_coefficient(case.model, premium=terms["premium"])) * terms["u"]
        )
        * (1 + 1e-6)
    )
    horizons = np.array([[1], [10]]) * case.spread(0.1, 1e3) * case.time
    finite = ph.ruin.probability(case.model, terms["u"], horizons, premium=terms["premium"][0, 0])
    assert np.all(np.diff(np.vstack([0 * u, finite, ultimate[0]]), axis=0) >= -1e-9)


@for_random_models
def test_no_barrier_beats_the_optimal_one(case):
    u, premium, delta = case.rng.choice([0, 1, 30]), case.spread(0.7, 4), case.spread(1e-5, 0.3)
    best = ph.dividends.optimal_barrier(
        case.model, u * case.money, premium=premium * case.money / case.time, delta=delta / case.time
    )
    b = np.concatenate(
        [
            [float(best.barrier) / case.money, 0],
            np.geomspace(1e-4, premium / delta, 300),
            np.linspace(0, 12, 200),
        ]
    )
    values = np.asarray(ph.dividends.value(case.twin, u, b, premium=premium, delta=delta))
    close(values[0], best.value / case.money, 1e-7)
    assert values.max() <= values[0] * (1 + 1e-8)


def surplus_terms(case, **plain):
    """Terms in the units of the twin, in those of the model."""
    units = {"premium": (1, -1), "volatility": (1, -0.5), "interest": (0, -1), "delta": (0, -1)}
    return {
        name: term * case.money ** units[name][0] * case.time ** units[name][1]
        for name, term in plain.items()
    }


@pytest.mark.parametrize("term", ["volatility", "interest"])
@pytest.mark.parametrize("orders", [(1, 1), (2, 2), (3, 5)], ids=str)
@settings(max_examples=8 * SCALE, **SETTINGS)
@given(*CHOICES)
def test_volatility_and_interest(term, orders, seed, decades, time, money):
    case = Case(orders, seed, decades, time, money)
    u, premium = np.array([0.01, 0.3, 3, 40]) * case.spread(0.1, 10), 1 + case.spread(0.01, 3)
    sizes = np.array([[0], [1e-14], [1], [3]]) * case.spread(1e-3, 3)
    terms = surplus_terms(case, premium=premium, **{term: sizes})
    chances = np.asarray(ph.ruin.probability(case.model, u * case.money, **terms))
    close(ph.ruin.probability(case.twin, u, premium=premium, **{term: sizes[2]}), chances[2], 1e-6, 1e-20)
    close(chances[:2], [ph.ruin.probability(case.twin, u, premium=premium)] * 2, 0, 1e-6)
    assert np.all(np.diff(chances, axis=1) <= 1e-20)
    assert term == "volatility" or np.all(np.diff(chances[1:], axis=0) <= 1e-20)
    plain = {"premium": premium, "delta": case.spread(1e-3, 0.3), term: sizes[2]}
    paid = ph.dividends.value(case.model, u * case.money, u[2] * case.money, **surplus_terms(case, **plain))
    close(paid / case.money, ph.dividends.value(case.twin, u, u[2], **plain), 1e-6)


@pytest.mark.parametrize("term", ["volatility", "interest"])
@settings(max_examples=6 * SCALE, **SETTINGS)
@given(*CHOICES)
def test_volatility_and_interest_against_simulation(term, seed, decades, time, money):
    case = Case((2, 2), seed, min(decades, 2), time, money)
    model, key, u = case.model, jax.random.key(seed), case.spread(0.1, 2) * case.money
    size = case.spread(0.2, 2) if term == "volatility" else case.spread(0.02, 0.3)
    terms, delta = surplus_terms(case, premium=case.spread(0.7, 2), **{term: size}), 0.4 / case.time
    paths = ph.ruin.simulate(model, key, (10_000,), u, 40 * case.time, **terms)
    within_four_errors(np.exp(-delta * paths.time), ph.ruin.time_transform(model, u, delta, **terms))
    terms |= {"u": u, "b": 2 * case.money, "delta": delta}
    within_four_errors(
        ph.dividends.simulate(model, key, (10_000,), **terms), ph.dividends.value(model, **terms)
    )


@settings(max_examples=6 * SCALE, **SETTINGS)
@given(*CHOICES)
def test_any_waits_against_simulation(seed, decades, time, money):
    case = Case((1, 3), seed, min(decades, 2), time, money)
    wait = ph.Weibull(case.spread(0.5, 5), case.time)
    model, u = ph.CompoundRenewal(wait, case.model.claims), case.spread(0.1, 2) * case.money
    terms, delta = surplus_terms(case, premium=case.spread(0.7, 2)), 0.4 / case.time
    paths = ph.ruin.simulate(model, jax.random.key(seed), (10_000,), u, 40 * case.time, **terms)
    within_four_errors(np.exp(-delta * paths.time), ph.ruin.time_transform(model, u, delta, **terms))


def random_curve(case, values, t, *, repeats):
    """In the units of the model, and of its twin."""
    times = np.append(0, np.sort(case.rng.uniform(0, t / 2, len(values) - 1)))
    return [
        ph.Curve(times * unit, values / unit, 0.6 * t * unit if repeats else None)
        for unit in (case.time, 1.0)
    ]


def random_regimes(case):
    """Two phases and two marks, at about one claim in the case's unit of time; and the twin, disguised."""
    marks = 10 ** case.rng.uniform(-2, 0.3, (2, 2, 2)) * (case.rng.uniform(size=(2, 2, 2)) < 0.7) + 0.01
    silent = 10 ** case.rng.uniform(-3, 3, (2, 2)) * (1 - np.eye(2))
    D0, other = silent - np.diag(silent.sum(1) + marks.sum((0, 2))), case.spread(0.1, 10)
    laws = [case.model.claims, ph.erlang(2, other / case.money)]
    return (
        ph.CompoundMarkov(D0 / case.time, marks / case.time, laws),
        ph.CompoundMarkov(D0[::-1, ::-1], marks[::-1, ::-1, ::-1], [ph.erlang(2, other), case.twin.claims]),
    )


@settings(max_examples=40 * SCALE, **SETTINGS)
@given(*CHOICES)
def test_arrivals_and_curves(seed, decades, time, money):
    case = Case((2, 2), seed, decades, time, money)
    t, regimes = case.spread(0.03, 1e4), random_regimes(case)
    forces = random_curve(case, case.rng.normal(1, 1, 4) * case.spread(0.01, 2) / t, t, repeats=False)
    seasons, mixing = random_curve(case, case.rng.uniform(0, 2, 3), t, repeats=True), case.spread(0.01, 1)
    claims = case.model.claims, case.twin.claims
    poissons = [ph.CompoundPoisson(*pair, mixing=mixing) for pair in zip(seasons, claims, strict=True)]
    for model, twin in (regimes, poissons):
        when = {"t": t * case.time, "delta": forces[0]}
        var = np.asarray(ph.aggregate.quantile(model, LEVELS, **when))
        assert np.all(ph.aggregate.tvar(model, LEVELS, **when) >= var)
        cdf = ph.aggregate.cdf(twin, var / case.money, t=t, delta=forces[1])
        close(cdf, np.maximum(LEVELS, ph.aggregate.atom(model, **when)), 0, 1e-8)
    premium = ph.aggregate.mean(regimes[1], t=1.0) * (1 + case.spread(1e-3, 3))
    u = np.array([0, 0.3, 3, 40]) * case.spread(0.1, 100)
    chances = ph.ruin.probability(regimes[1], u, premium=premium)
    close(
        ph.ruin.probability(regimes[0], u * case.money, premium=premium * case.money / case.time),
        chances,
        1e-6,
        1e-290,
    )
    # From a stationary start and no capital, the chance is the net premium's share of the premium.
    close(chances[0], ph.aggregate.mean(regimes[1], t=1.0) / premium, 1e-8)
