"""The discounted claims and their number, under curves, mixing and regimes."""

import json

import jax
import numpy as np
import pytest
from scipy import stats

import phjax as ph
from tests import arrival_oracles as oracles
from tests.catalogue import KEY
from tests.helpers import INF, MODEL, ROOT, close, within_four_errors
from tests.models.examples import (
    D0,
    ENTRY,
    ERLANG,
    MARKS,
    SEASONAL,
    SEASONS,
    STORMS,
    YIELDS,
    erlang_transform,
    storms_transform,
)

LEVELS = np.array([0.05, 0.5, 0.995])
CASES = {
    "seasons": (SEASONAL, lambda t: oracles.poisson_transform(SEASONS, 0.3, erlang_transform, t, YIELDS)),
    "storms": (STORMS, lambda t: storms_transform(t, YIELDS)),
}


@pytest.mark.parametrize("name", CASES)
def test_moments_transforms_and_draws_under_a_curve(name):
    (model, transform_at), when = CASES[name], {"t": 4.6, "delta": YIELDS}
    transform, s = transform_at(4.6), np.array([0.02 + 0.1j, -0.01 + 0j])
    moments = oracles.taylor_moments(transform, 0.02, 3)
    close([ph.aggregate.mean(model, **when), ph.aggregate.moment(model, 3, **when)], moments[1::2], 1e-9)
    close(ph.aggregate.var(model, **when), moments[2] - moments[1] ** 2, 1e-9)
    close(ph.aggregate.laplace(model, s, **when), transform(s), 1e-8)
    draws = np.asarray(ph.aggregate.sample(model, KEY, (20_000,), **when))
    within_four_errors(
        np.column_stack([draws, np.exp(-0.03 * draws)]), [moments[1], *transform(np.array([0.03]))]
    )


@pytest.mark.parametrize("name", CASES)
def test_the_distribution_under_a_curve(name):
    model, transform_at = CASES[name]
    for t in (2.0, 4.6):
        var = np.asarray(ph.aggregate.quantile(model, LEVELS, t=t, delta=YIELDS))
        close(oracles.survival(transform_at(t), var, 4 * var[-1]), 1 - LEVELS, 0, 1e-8)
    none = transform_at(0.3)(np.array([1e12]))[0]
    close(ph.aggregate.atom(model, t=0.3, delta=YIELDS), none, 1e-9)
    close(ph.aggregate.cdf(model, 0.0, t=0.3, delta=YIELDS), none, 1e-9)


def test_a_flat_curve_gives_the_values_of_its_number():
    flat, horizons = ph.Curve([0.0, 1.0, 2.0, 4.0], [0.1] * 4), np.array([0.0, 0.5, 1.0, 7.0, INF])
    for function in (ph.aggregate.mean, ph.aggregate.var):
        close(function(MODEL, t=horizons, delta=flat), function(MODEL, t=horizons, delta=0.1), 1e-9)
    for function in (ph.aggregate.quantile, ph.aggregate.tvar):
        close(
            function(MODEL, 0.99, t=horizons, delta=flat), function(MODEL, 0.99, t=horizons, delta=0.1), 1e-9
        )


@pytest.mark.parametrize(("mean", "mixing"), [(0.05, 2.0), (30.0, 0.5), (1e5, 0.1), (30.0, 1e-7)])
def test_negative_binomial_counts_with_exponential_claims(mean, mixing):
    """Given the count, the total is a gamma variable. The far tail keeps its relative accuracy."""
    model, size = ph.CompoundPoisson(mean, ph.exponential(1.0), mixing=mixing), mixing**-2
    counts = np.arange(int(60 * mean * mixing + 3 * mean) + 400)
    chances = (stats.nbinom(size, size / (size + mean)) if size < 1e9 else stats.poisson(mean)).pmf(counts)
    x = np.asarray(ph.aggregate.quantile(model, [0.99, 1 - 1e-12], t=1.0))
    expected = stats.gamma.sf(x[:, None], counts[1:]) @ chances[1:]
    close(expected, [0.01, 1e-12], 2e-4)
    close(ph.aggregate.sf(model, x, t=1.0), expected, 1e-6)
    close(ph.aggregate.pdf(model, 0.0, t=1.0), chances[1], 1e-9)


def test_the_mgf_ends_at_the_pole_of_the_gamma_factor():
    model = ph.CompoundPoisson(4.0, ph.exponential(1.0), mixing=0.5)
    close(ph.aggregate.mgf(model, [0.25, 0.6, 2.0], t=1.0), [1.5**4, INF, INF])
    close(ph.aggregate.mgf_series(model, 0.25, 2), [1, 4 / 3, 10 / 9])


def test_the_series_of_the_mgf_by_mark():
    terms = np.asarray(ph.aggregate.mgf_series(STORMS, 0.1, 12, delta=YIELDS))
    close(np.polyval(terms[::-1], 0.02), storms_transform(0.02, YIELDS)(np.array([-0.1])), 1e-11)


def test_a_season_without_claims():
    late = ph.CompoundPoisson(ph.Curve([0.0, 1.0, 2.0], [0.0, 3.0, 0.0]), ph.exponential(1.0))
    close(ph.aggregate.tvar(late, [0.5, 1.0], t=0.5), 0)
    close(ph.aggregate.sf(late, 0.0, t=[1.0, 1.5, INF], delta=0.1), -np.expm1([0, -1.5, -3]))
    close(
        [ph.renewal.function(late, INF), ph.renewal.var(late, INF), ph.renewal.density(late, INF)], [3, 3, 0]
    )
    within_four_errors(
        ph.aggregate.sample(late, KEY, (9000,), t=INF, delta=0.1), 30 * np.diff(np.exp([-0.2, -0.1]))
    )


def test_counts():
    k = np.arange(150)
    by_mark = oracles.whole_number_chances(ENTRY, D0, MARKS, [1, 1], 2.5, len(k))
    by_season = stats.nbinom(1 / 0.09, 1 / (1 + 0.09 * 13.5)).pmf(k)
    book = ph.Portfolio({"storms": STORMS, "seasons": SEASONAL})
    for model, chances in [
        (STORMS, by_mark),
        (SEASONAL, by_season),
        (book, np.convolve(by_mark, by_season)[k]),
    ]:
        close(ph.renewal.count_pmf(model, k, t=2.5), chances, 1e-9, 1e-10)
        close(ph.renewal.function(model, 2.5), chances @ k, 1e-9)
        close(ph.renewal.var(model, 2.5), chances @ k**2 - (chances @ k) ** 2, 1e-9)
    close(ph.renewal.density(book, [0.5, 0.8, INF]), ENTRY @ MARKS.sum((0, 2)) + np.array([0, 9, 5.25]))


def test_a_slow_regime_is_not_taken_for_settled():
    model = ph.CompoundMarkov([[-1e3 - 1e-6, 1e-6], [1e-6, -1 - 1e-6]], np.diag([1e3, 1]), ERLANG, [1, 0])
    close(ph.renewal.density(model, [1e5, INF]), 500.5 + 499.5 * np.exp([-0.2, -INF]), 1e-9)


def test_the_limits_for_many_claims_are_the_slopes_of_the_moments():
    normal = ph.aggregate.normal_approximation(STORMS, t=1.0, moments="heavy_traffic")
    moments = (np.diff(moment(STORMS, t=[50.0, 51.0]))[0] for moment in (ph.aggregate.mean, ph.aggregate.var))
    close([normal.mean, normal.std**2], list(moments), 1e-9)


def test_the_variance_of_renewals_with_any_waits():
    gamma, erlang = (ph.CompoundRenewal(wait, ERLANG) for wait in (ph.Gamma(2.0, 2.0), ERLANG))
    t = np.array([0.4, 10.0])
    expected = t / 2 + 1 / 16 - t * np.exp(-4 * t) - np.exp(-8 * t) / 16
    close(ph.renewal.var(erlang, t), expected, 1e-9)
    close(ph.renewal.var(gamma, t), expected, 1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", CASES)
def test_key_rate_durations_and_the_other_slopes(name):
    """In every number at once, times and period too, against differences of the value."""

    def var(step):
        curve = ph.Curve(
            YIELDS.times * (1 + step[0]), YIELDS.values + step[1] * np.array([1.0, -2, 3, 5]) / 50
        )
        if name == "seasons":
            rate = ph.Curve(SEASONS.times * (1 + step[2]), SEASONS.values * (1 + step[3]), 1 + step[4])
            moved = ph.CompoundPoisson(rate, ph.erlang(2, 2 + step[5]), mixing=0.3 + step[6])
        else:
            marks, rest = MARKS * (1 + step[2:4, None, None]), step[4] * np.array([[-1.0, 1], [0, 0]])
            silent = D0 + rest - jax.numpy.diag((marks - MARKS).sum((0, 2)))
            moved = ph.CompoundMarkov(
                silent, marks, [ph.erlang(2, 2 + step[5]), ph.exponential(0.5 + step[6])]
            )
        return ph.aggregate.quantile(moved, 0.995, t=4.6 + step[7], delta=curve)

    differences = [(var(step) - var(-step)) / 2e-5 for step in 1e-5 * np.eye(8)]
    close(jax.grad(var)(np.zeros(8)), differences, 2e-6, 1e-6)
    close(jax.jacfwd(var)(np.zeros(8)), differences, 2e-6, 1e-6)


@pytest.mark.thorough
def test_horizons_share_a_pass_under_marks_and_a_curve():
    times = np.linspace(0.5, 6, 12)
    var = ph.aggregate.quantile(STORMS, 0.99, t=times, delta=YIELDS)
    close(var, [ph.aggregate.quantile(STORMS, 0.99, t=t, delta=YIELDS) for t in times], 1e-7)


@pytest.mark.thorough
def test_whole_claims_by_mark_go_to_the_lattice():
    model = ph.CompoundMarkov(D0, MARKS, [ph.Empirical([1.0]), ph.Empirical([3.0])])
    cdf = np.cumsum(oracles.whole_number_chances(ENTRY, D0, MARKS, [1, 3], 1.5, 200))
    close(ph.aggregate.cdf(model, [0.0, 7.0, 30.5], t=1.5), cdf[[0, 7, 30]], 0, 1e-6)
    close(ph.aggregate.quantile(model, LEVELS, t=1.5), np.searchsorted(cdf, LEVELS), 0)
    layer = ph.reinsurance.premium(model, retention=2.0, limit=5.0, t=1.5)
    close(layer, 1.5 * ENTRY @ MARKS[1].sum(1))


@pytest.mark.thorough
def test_treaties_on_a_portfolio_under_a_curve():
    def capped(rate):
        return lambda s: (rate + s * np.exp(-(rate + s) * 2.5)) / (rate + s)

    seasonal = ph.CompoundPoisson(SEASONS, ph.exponential(1.0), mixing=0.3)
    storms = ph.CompoundMarkov(D0, MARKS, [ph.exponential(1.0), ph.exponential(0.5)])
    net = ph.reinsurance.retained(ph.Portfolio({"seasons": seasonal, "storms": storms}), retention=2.5)
    first = oracles.poisson_transform(SEASONS, 0.3, capped(1.0), 4.6, YIELDS)
    second = oracles.markov_transform(ENTRY, D0, MARKS, [capped(1.0), capped(0.5)], 4.6, YIELDS)
    var = np.asarray(ph.aggregate.quantile(net, LEVELS, t=4.6, delta=YIELDS))
    close(oracles.survival(lambda s: first(s) * second(s), var, 4 * var[-1], 400), 1 - LEVELS, 0, 1e-6)


REFERENCES = json.loads((ROOT / "tests/reference/arrivals.json").read_text())


@pytest.mark.thorough
@pytest.mark.parametrize("case", REFERENCES, ids=lambda case: f"{case['name']}: {case['expr'].split('(')[0]}")
def test_reference_value(case):
    """From SciPy's ODE solvers, fine lattices and matrix formulas, computed apart from phjax."""
    got = eval(case["expr"], {"ph": ph, "m": eval(case["m"], {"ph": ph})})
    close(got, case["value"], case["rtol"], case["atol"])
