"""A fit that its own data reject says so, and one that they accept seldom does."""

import numpy as np
import pytest

import phjax as ph
from benchmarks.false_alarms import SCENARIOS, share_warned
from phjax.fitting.diagnostics.summaries import table_of
from tests.helpers import INF, close, column, fit_warnings

pytestmark = pytest.mark.filterwarnings("error::phjax.FitWarning")

DATES, LOSSES = column("danish_fire.csv", "date", str), column("danish_fire.csv", "loss")
SIZES = np.random.default_rng(0).exponential(size=5000)


def test_a_lost_claim_is_counted_and_printed():
    x = np.append(SIZES, 50)
    with pytest.warns(ph.FitWarning, match="too light.* values of 50 or more, and the data have 1") as seen:
        found = ph.fit(x, 1)
    assert f"expects {len(x) * np.exp(-50 / x.mean()):.2g} " in str(seen[0].message)
    assert found.rejections == (str(seen[0].message),)
    last_row = str(found).partition("\n\nREJECTED")[0].splitlines()[-1]
    close(np.array(last_row.split(), float), [50, 1 / len(x), np.exp(-50 / x.mean())], 5e-3)


@pytest.mark.parametrize(
    "columns",
    [
        {"resolution": 0.5},
        {"censored": np.arange(5001) == 5000},
        {"truncated_at": np.append(SIZES, 1) * np.linspace(0, 0.01, 5001)},
        {"upper": np.append(SIZES + 0.1, INF)},
        {"weights": 1 + np.arange(5001) % 3},
    ],
    ids=lambda columns: next(iter(columns)),
)
def test_a_lost_claim_in_any_kind_of_data(columns):
    with pytest.warns(ph.FitWarning, match="too light"):
        found = ph.fit(np.append(SIZES, 50), 1, **columns)
    assert float(table_of(found).splitlines()[-1].split()[0]) >= 49.75


def test_a_policy_limit_needs_its_flag():
    capped = np.minimum(SIZES, 3)
    tail, ties = fit_warnings(lambda: ph.fit(capped, 1))[1]
    assert "too heavy" in tail and "censored=" in tail and "policy limit" in ties
    assert ph.fit(capped, 1, censored=capped == 3).rejections == ()


def test_the_danish_claims_reject_poisson_arrivals_and_a_light_tail():
    found, told = fit_warnings(lambda: ph.fit_claims(DATES, LOSSES, wait_order=1, claim_order=3))
    counts = np.unique([date[:4] for date in DATES], return_counts=True)[1]
    assert found.yearly.claims.sum() == len(DATES)
    close(found.yearly.claims, counts, 0, 3)
    assert tuple(told) == found.rejections
    tail, body, spread, trend = told
    assert "too light" in tail
    assert "minimum=" in body
    assert "too low" in spread
    close(float(spread.partition("variance of ")[2].split()[0]), counts.var(ddof=1) / counts.mean(), 0.05)
    assert "rise" in trend


@pytest.mark.parametrize("wait_order", [1, 2])
def test_a_trend_is_not_excused_as_bursts(wait_order):
    years = np.repeat(np.arange(2002, 2012), np.random.default_rng(0).poisson(np.linspace(400, 100, 10)))
    told = fit_warnings(
        lambda: ph.fit_claims(years, SIZES[: len(years)], wait_order=wait_order, claim_order=1)
    )[1]
    assert any("yearly counts fall" in message for message in told)


def test_seasons_that_are_fitted_as_bursts():
    rng = np.random.default_rng(0)
    times = rng.integers(2000, 2020, 3000) + rng.uniform(0.4, 0.6, 3000)
    told = fit_warnings(lambda: ph.fit_claims(times, SIZES[:3000], claim_order=1, period=(2000, 2020)))[1]
    assert any("too high" in message and "step=" in message for message in told)


@pytest.mark.exhaustive
@pytest.mark.parametrize("scenario", SCENARIOS)
@pytest.mark.as_users
def test_data_from_the_model_are_seldom_rejected(scenario):
    """At a rate of 2%, more than 4 in 40 would happen once in a thousand times."""
    assert share_warned(scenario, 40) <= 0.1
