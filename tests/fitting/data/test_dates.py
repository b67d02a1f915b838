"""Ten years of Poisson claims, 200 a year, dated in every way that a table might have them."""

import datetime as dt
import warnings

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import optimize, stats

import phjax as ph
from phjax.fitting.arrivals.counts import dispersion_of
from tests.helpers import WAIT, close

pytestmark = pytest.mark.filterwarnings("error::phjax.FitWarning")

RNG = np.random.default_rng(0)
DAYS = pd.Series(pd.Timestamp("2002-01-01") + pd.to_timedelta(RNG.integers(0, 3652, 2000), "D"))
SIZES = RNG.exponential(1.0, 2000)
DECADE = ("2002-01-01", "2011-12-31")
TIMES_OF_DAY = pd.to_timedelta(RNG.integers(0, 86_400, 2000), "s")


def fitted(dates, wait_order=1, **options):
    return ph.fit_claims(dates, SIZES[: len(dates)], wait_order=wait_order, claim_order=1, **options)


def rate(found):
    return 1 / float(found.model.wait.mean())


def spread(found):
    return float(found.model.wait.var()) * rate(found) ** 2


def starts(code, days=DAYS):
    return days.dt.to_period(code).dt.start_time


def ends(code):
    return DAYS.dt.to_period(code).dt.end_time


def half_years():
    return starts("Y") + pd.to_timedelta(np.where(DAYS.dt.month > 6, 181 + DAYS.dt.is_leap_year, 0), "D")


def in_utc(dates, zone):
    return dates.dt.tz_localize(zone).dt.tz_convert("UTC")


ANCHORS = {
    "start": starts,
    "end": lambda code: ends(code).dt.normalize(),
    "last moment": ends,
    "middle": lambda code: starts(code) + (ends(code) - starts(code)) / 2,
    "first working day": lambda code: starts(code) + pd.offsets.BDay(0),
    "last working day": lambda code: ends(code).dt.normalize() + pd.Timedelta("1D") - pd.offsets.BDay(1),
    "any time of the first day": lambda code: starts(code) + TIMES_OF_DAY,
    "local start": lambda code: starts(code).dt.tz_localize("Europe/Berlin"),
    "start in Berlin": lambda code: in_utc(starts(code), "Europe/Berlin"),
    "start in London": lambda code: in_utc(starts(code), "Europe/London").dt.tz_localize(None),
    "start in Tokyo": lambda code: in_utc(starts(code), "Asia/Tokyo"),
    "start in Auckland": lambda code: in_utc(starts(code), "Pacific/Auckland"),
    "last moment in New York": lambda code: in_utc(ends(code), "America/New_York"),
    "period": lambda code: DAYS.dt.to_period(code),
    "period as text": lambda code: DAYS.dt.to_period(code).astype(str),
    "few exact": lambda code: ends(code).dt.normalize().where(DAYS.index >= 60, DAYS),
    "a tenth exact": lambda code: starts(code).where(DAYS.index >= 200, DAYS + TIMES_OF_DAY),
}


@pytest.mark.parametrize("anchor", ANCHORS)
@pytest.mark.parametrize(("code", "step"), [("M", "month"), ("Q", "quarter"), ("Y", "year")])
@pytest.mark.thorough
def test_any_anchor_of_a_calendar_step(code, step, anchor):
    for period in (None, DECADE):
        found = fitted(ANCHORS[anchor](code), period=period)
        assert (found.step, found.period) == (step, DECADE)
        close(rate(found), 200, 1e-9)


DECIMAL = DAYS.dt.year + (DAYS.dt.month - 1) / 12
FORMS = {
    "half-years": (half_years(), "half-year"),
    "half-year labels": (DAYS.dt.year.astype(str) + np.where(DAYS.dt.month > 6, "H2", "H1"), "half-year"),
    "the fifteenth": (starts("M") + pd.Timedelta("14D"), "month"),
    "the first of July": (starts("Y") + pd.DateOffset(months=6), "year"),
    "the end of June": (starts("Y") + pd.DateOffset(months=6, days=-1), "year"),
    "integers": (DAYS.dt.year, "year"),
    "polars integers": (pl.Series(DAYS.dt.year.to_numpy()), "year"),
    "NumPy months": (DAYS.to_numpy().astype("datetime64[M]"), "month"),
    "mid-years": (DAYS.dt.year + 0.5, "year"),
    "year ends as decimals": (DAYS.dt.year + 0.999, "year"),
    "decimal months": (DECIMAL, "month"),
    "decimal months to two places": (DECIMAL.round(2), "month"),
    "decimal quarters": (DAYS.dt.year + (DAYS.dt.quarter - 0.5) / 4, "quarter"),
    "few exact decimals": (DAYS.dt.year.where(DAYS.index >= 9, DECIMAL + 0.031), "year"),
}


@pytest.mark.parametrize("form", FORMS)
def test_other_forms_of_coarse_dates(form):
    dates, step = FORMS[form]
    for period in (None, (2002, 2011), ("2002", "2011")):
        found = fitted(dates, period=period)
        assert (found.step, found.period) == (step, DECADE)
        close(rate(found), 200, 1e-9)


@pytest.mark.parametrize(
    ("dates", "step"),
    [
        (starts("W"), "week"),
        (ends("W"), "week"),
        (starts("W-SAT"), "week"),
        (in_utc(starts("W"), "Europe/Berlin"), "week"),
        (starts("W-WED").where(DAYS.index >= 50, DAYS), "week"),
        (DAYS.dt.to_period("W"), "week"),
        (DAYS.dt.strftime("%G-W%V"), "week"),
        (DAYS.dt.floor("14D"), "14 days"),
        (DAYS.dt.floor("10D"), "10 days"),
        (DAYS, "day"),
        (DAYS.dt.to_period("D"), "day"),
        (in_utc(DAYS, "Europe/Berlin"), "day"),
        (DAYS.where(DAYS.index >= 50, DAYS + TIMES_OF_DAY), "day"),
        ((DAYS + TIMES_OF_DAY).dt.floor("12h"), "12 hours"),
        ((DAYS + TIMES_OF_DAY).dt.floor("30min"), "30 minutes"),
        ((DAYS + TIMES_OF_DAY).dt.floor("h").where(DAYS.index >= 50, DAYS + TIMES_OF_DAY), "hour"),
        (DAYS + TIMES_OF_DAY, "second"),
        (2002 + np.floor((DAYS - DAYS.min()).dt.days / 365.25 * 52) / 52, "0.01923 years"),
    ],
)
def test_steps_of_a_fixed_length(dates, step):
    found = fitted(dates)
    assert found.step == step
    close(rate(found), 200, 0.005)
    close(rate(fitted(dates, period=DECADE)), 200, 0.002)


def test_fiscal_years_keep_their_own_boundaries():
    days = DAYS + pd.DateOffset(months=3)
    fiscal = days.dt.to_period("Y-MAR")
    for dates in (fiscal, fiscal.dt.start_time, fiscal.dt.end_time.where(DAYS.index >= 20, days)):
        assert fitted(dates).period == ("2002-04-01", "2012-03-31")
    july = starts("Y") + pd.DateOffset(months=6)
    close(rate(fitted(july, period=("2002-07-01", "2012-06-30"))), 200, 1e-9)


def test_exact_dates_are_left_alone():
    """Even few of them, and even with a storm that brings most of the claims."""
    for count in (3, 5, 10, 30, 300):
        for first in range(0, 1500, 300):
            assert fitted(DAYS[first : first + count].to_numpy()).step == "day"
    with (
        pytest.warns(ph.FitWarning, match="point of the year"),
        pytest.warns(ph.FitWarning, match="yearly counts"),
    ):
        assert fitted(DAYS.where(DAYS.index < 100, pd.Timestamp("2005-12-31"))).step == "day"


@pytest.mark.parametrize("anchor", ["start", "end", "few exact"])
@pytest.mark.parametrize("code", "WMQY")
def test_ties_are_not_taken_for_bursts(code, anchor):
    count = np.arange(1, 600)

    def excess(x):
        return stats.poisson.pmf(count, rate(found)) @ stats.gamma.cdf(x / SIZES.mean(), count) - 0.995

    with pytest.warns(ph.FitWarning, match="too coarse.*Poisson arrivals") as seen:
        found = fitted(ANCHORS[anchor](code), wait_order=2)
    assert [warning.filename for warning in seen] == [__file__]
    assert found.model.wait.order == 2
    close(ph.aggregate.quantile(found.model, 0.995, t=1.0), optimize.brentq(excess, 1, 1e3), 1e-5)
    assert "too coarse" in str(found)
    assert f"{found.period[0]} to {found.period[1]}" in str(found)


def renewals(shape, count, per_year):
    waits = np.random.default_rng(1).gamma(shape, 365.25 / (shape * per_year), count)
    return pd.Series(pd.Timestamp("2002-01-01") + pd.to_timedelta(np.cumsum(waits), "D"))


@pytest.mark.parametrize("shape", [0.2, 3])
def test_the_variance_of_coarse_counts_is_kept(shape):
    days = renewals(shape, 40_000, 1000)
    months = starts("M", days[days < "2040"])
    with pytest.warns(ph.FitWarning, match="too coarse"):
        found = ph.fit_claims(
            months, np.random.default_rng(0).exponential(size=len(months)), wait_order=4, claim_order=1
        )
    close(spread(found), 1 / shape, 0.15)
    close(ph.renewal.function(found.model, 1.0), found.yearly.rate, 1e-9)


def test_sparse_coarse_dates_still_show_the_waits():
    found = fitted(starts("M", renewals(3, 1000, 4)), wait_order=3)
    assert found.wait.counts is None
    close(spread(found), 1 / 3, 0.1)


def test_the_dispersion_of_counts_agrees_with_the_moments():
    model = ph.CompoundRenewal(WAIT, ph.exponential(1.0)).stationary()
    for t in (0.01, 1.0, 300.0):
        mean, var = (float(f(model, t=t)) for f in (ph.aggregate.mean, ph.aggregate.var))
        close(dispersion_of((np.asarray(WAIT.alpha), np.asarray(WAIT.T)), t), var / mean - 1, 1e-8)


def test_the_bootstrap_of_coarse_dates_has_the_spread_of_a_count():
    with pytest.warns(ph.FitWarning, match="too coarse"):
        found = fitted(DAYS.dt.year, wait_order=2)
    means = jax.vmap(lambda law: law.mean())(ph.bootstrap(found.wait, jax.random.key(0), 1000))
    close(np.std(1 / np.asarray(means)), np.sqrt(2000) / 10, 0.1)


@pytest.mark.parametrize(
    "period",
    [
        DECADE,
        ("2002-01", "2011-12"),
        ("2002Q1", "2011Q4"),
        (2002, 2011),
        ("2002", "2011-12-31"),
        (dt.date(2002, 1, 1), dt.date(2011, 12, 31)),
        (np.datetime64("2002-01-01"), np.datetime64("2011")),
        (pd.Period("2002"), pd.Period("2011-12")),
        pd.to_datetime(DECADE),
        pd.to_datetime(DECADE).tz_localize("Asia/Tokyo"),
    ],
)
@pytest.mark.parametrize("zone", [None, "Europe/Berlin", "America/Los_Angeles"])
@pytest.mark.thorough
def test_a_period_includes_its_last_year_month_or_day(period, zone):
    stamps = DAYS + pd.Timedelta("9h") + TIMES_OF_DAY / 2
    stamps[:2] = pd.to_datetime(["2002-01-01 00:00:01", "2011-12-31 23:59:59"])
    for dates in (DAYS, stamps.dt.round("s")):
        close(rate(fitted(dates.dt.tz_localize(zone), period=period)), 2000 / 3652 * 365.25, 1e-6)


def test_a_period_written_like_the_dates_or_cutting_a_step():
    for dates in (starts("Y"), ends("Y").dt.normalize(), starts("M"), DAYS.dt.year + 0.5):
        close(rate(fitted(dates, period=(dates.min(), dates.max()))), 200, 1e-9)
    kept = DAYS < "2011-07"
    close(rate(fitted(DAYS.dt.year[kept].to_numpy(), period=("2002", "2011-06"))), kept.sum() / 9.5, 1e-9)
    exact = 2002 + np.random.default_rng(0).uniform(0, 10, 2000)
    close([rate(fitted(exact, period=(2002, last))) for last in (2011, 2012)], 200, 1e-9)


def test_a_step_can_be_given():
    assert fitted(starts("M"), step="day").step == "day"
    for step in ("month", "quarter", "year"):
        for dates in (DAYS, DECIMAL, DAYS.dt.to_period("M")):
            found = fitted(dates, step=step)
            assert (found.step, found.period) == (step, DECADE)
    close(rate(fitted(["2011"] * 50)), 50, 1e-9)


@pytest.mark.parametrize(
    ("dates", "options", "message"),
    [
        (DAYS, {"step": "fortnight"}, "step must be one of"),
        (DAYS.dt.to_period("Q"), {"step": "month"}, "stands for 3 months"),
        (DAYS, {"period": DECADE[::-1]}, "in that order"),
        (ends("Y"), {"period": (2003, 2011)}, "outside the period"),
        (DAYS.dt.year, {"period": (2002, 2010)}, "2011 in row .*outside the period"),
        (["2011-12", "2012-13"], {}, "row 1 .*fiscal years"),
        (["2011/12", "2012/13"], {}, "row 0 .*fiscal years"),
    ],
)
def test_refusals(dates, options, message):
    with pytest.raises(ValueError, match=message):
        fitted(dates, **options)


def replaced(dates, rows, value):
    return dates.where(~dates.index.isin(np.atleast_1d(rows)), value)


FISCAL = DAYS.dt.year.map(lambda year: f"{year - 1}-{year % 100:02}")
MISREAD = {
    "1900": (replaced(DAYS, 7, pd.Timestamp("1900-01-01")), "1900.* row 7 .*placeholder"),
    "1970, often": (replaced(DAYS, range(5, 400), pd.Timestamp("1970-01-01")), "row 5 .*placeholder"),
    "9999": (replaced(DAYS.astype(str), 3, "9999-12-31"), "row 3 .*placeholder"),
    "year 0": (replaced(DAYS.dt.year, 4, 0), "row 4 .*placeholder"),
    "among month ends": (replaced(ends("M"), 2, pd.Timestamp("1899-12-30")), "row 2 .*placeholder"),
    "two digits": ((DAYS.dt.year - 5) % 100, "97 in row .*four digits"),
    "two digits, parsed": (
        pd.to_datetime((DAYS - pd.DateOffset(years=36)).dt.strftime("%y-%j"), format="%y-%j"),
        "four digits",
    ),
    "fiscal": (FISCAL, "row 0 .*fiscal years"),
    "fiscal, parsed": (pd.to_datetime(FISCAL), "row 0 .*fiscal years"),
    "years as nanoseconds": (pd.to_datetime(DAYS.dt.year), "row 0 .*nanoseconds"),
    "digits as nanoseconds": (pd.to_datetime(DAYS.dt.strftime("%Y%m%d").astype(int)), "nanoseconds"),
    "one bare year": (replaced(DAYS.astype(str), 9, "2004"), "row 9 .*coarser"),
    "unknown days": (DAYS.where(DAYS.index >= 600, starts("M")), "step='month'"),
    "unknown months": (DAYS.where(DAYS.index >= 150, starts("Y")), "step='year'"),
    "old records by year": (DAYS.where(DAYS.dt.year > 2003, ends("Y").dt.normalize()), "step='year'"),
    "old records by month": (DAYS.where(DAYS.dt.year > 2002, starts("M")), "step='month'"),
    "old records by week": (DAYS.where(DAYS.dt.year > 2002, starts("W")), "step='week'"),
    "old decimal years": (
        DAYS.dt.year + (DAYS.dt.year > 2003) * (DAYS.dt.day_of_year - 1) / 366,
        "step='year'",
    ),
    "unknown, on the first day": (replaced(DAYS, range(100), pd.Timestamp("2002-01-01")), "row 0 .*the year"),
    "days as numbers": ((DAYS - DAYS.min()).dt.days // 2, "divide them by 365.25"),
    "sorted apart": (DAYS.sort_values(), "indexes .*row 0 .*reindex"),
}


@pytest.mark.parametrize("name", MISREAD)
def test_what_is_probably_misread_is_named(name):
    dates, message = MISREAD[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ph.FitWarning)
        with pytest.warns(ph.FitWarning, match=message):
            ph.fit_claims(dates, pd.Series(SIZES), wait_order=1, claim_order=1)


def test_columns_whose_indexes_disagree():
    x, weights = pd.Series([1.0, 2, 4, 7, 11]), pd.Series([2.3, 0.8, 0.8, 0.6, 0.7])
    with pytest.warns(ph.FitWarning, match=r"row 0 .*0 in data and 3 in weights.*weights\.reindex"):
        ph.fit(x, 1, weights=weights.sort_values())
    with pytest.warns(ph.FitWarning, match="indexes"):
        ph.log_likelihood(WAIT, x, weights=weights.sort_values())
    close(ph.fit(x[::-1], 1, weights=weights[::-1]).law.mean(), x @ weights / weights.sum(), 1e-6)
