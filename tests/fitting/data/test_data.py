import datetime as dt
import zoneinfo

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import phjax as ph
from tests.helpers import INF, close, column

TRUE = ph.hypererlang([0.6, 0.4], [2, 1], [4.0, 0.4])
DATES, LOSSES = column("danish_fire.csv", "date", str), column("danish_fire.csv", "loss")


def distorted(kind):
    rng = np.random.default_rng(3)
    x = np.where(rng.uniform(size=20_000) < 0.6, rng.gamma(2, 0.25, 20_000), rng.exponential(2.5, 20_000))
    limit, floor = rng.exponential(4, len(x)), rng.uniform(0, 0.6, len(x))
    edges = np.append(np.linspace(0, 2, 11), [3, 5, 9, INF])
    visits = np.sort(rng.exponential(1.5, (len(x), 3)), axis=1)
    visits = np.column_stack([0 * x, visits, np.full(len(x), INF)])
    cell = (visits < x[:, None]).sum(1)
    return {
        "censored": {"data": np.minimum(x, limit), "censored": x > limit},
        "truncated": {"data": x[x > floor], "truncated_at": floor[x > floor]},
        "rounded": {"data": np.round(x / 0.3) * 0.3, "resolution": 0.3},
        "grouped": {"data": edges[:-1], "upper": edges[1:], "weights": np.histogram(x, edges)[0]},
        "intervals": {"data": visits[np.arange(len(x)), cell - 1], "upper": visits[np.arange(len(x)), cell]},
        "everything": {
            "data": np.minimum(x, 6).round(1)[x > 0.15],
            "censored": x[x > 0.15] > 6,
            "resolution": 0.1,
            "truncated_at": 0.15,
        },
    }[kind]


@pytest.mark.parametrize("kind", ["censored", "truncated", "rounded", "grouped", "intervals", "everything"])
@pytest.mark.as_users
def test_a_known_law_is_recovered(kind):
    columns = distorted(kind)
    found, x = ph.fit(order=3, **columns), np.array([0.3, 0.6, 1.5, 5.0])
    assert found.converged
    close(found.law.sf(x) / found.law.sf(0.2), TRUE.sf(x) / TRUE.sf(0.2), atol=0.015)
    close(ph.log_likelihood(found.law, **columns), found.loglik, 1e-9)
    assert 0 <= 2 * (found.loglik - ph.log_likelihood(TRUE, **columns)) < stats.chi2.isf(1e-4, 5)


def test_censored_survival_times_in_closed_form():
    time, died = column("veteran.csv", "time"), column("veteran.csv", "status")
    found = ph.fit(time, 1, censored=died == 0)
    close(found.law.mean(), time.sum() / died.sum(), 1e-5)
    curve = stats.ecdf(stats.CensoredData.right_censored(time, died == 0)).sf
    fitted = np.exp(-time / float(found.law.mean()))
    close(
        found.ks_distance, max(abs(curve.evaluate(time + side) - fitted).max() for side in (0, -1e-9)), 1e-9
    )


def test_the_danish_claims_keep_their_rate_and_their_mean():
    found, days = (
        ph.fit_claims(DATES, LOSSES, wait_order=2, claim_order=5),
        DATES.astype("datetime64[D]").astype(int),
    )
    close(found.model.wait.mean(), np.diff(days).mean() / 365.25, 0.01)
    close(found.model.claims.mean(), LOSSES.mean(), 1e-4)
    close(
        found.claims.ks_distance,
        stats.kstest(LOSSES, lambda x: np.asarray(found.claims.law.cdf(x))).statistic,
        1e-9,
    )
    assert "claims a year" in str(found)


@pytest.mark.parametrize("per_day", [0.05, 1, 30])
@pytest.mark.parametrize("shape", [0.4, 1, 3])
@pytest.mark.thorough
def test_claims_on_one_day_do_not_bias_the_rate(per_day, shape):
    days = np.floor(np.cumsum(np.random.default_rng(0).gamma(shape, 1 / (shape * per_day), 6000))).astype(int)
    found = ph.fit_claims(np.datetime64("1700-01-01") + days, np.arange(1, 6001), wait_order=3, claim_order=1)
    close(found.model.wait.mean(), np.diff(days).mean() / 365.25, 0.01)


def rate(dates, **options):
    return 1 / float(
        ph.fit_claims(dates, LOSSES[: len(dates)], wait_order=1, claim_order=1, **options).model.wait.mean()
    )


def test_every_form_of_date_gives_one_fit():
    days = np.random.default_rng(0).permutation(DATES[:400]).astype("datetime64[D]")
    local = [
        dt.datetime.combine(day, dt.time(), zoneinfo.ZoneInfo("Europe/Copenhagen")) for day in days.tolist()
    ]
    forms = [
        days.astype("datetime64[ns]"),
        days.astype("datetime64[s]") + 3600,
        days.tolist(),
        days.astype(str),
        [f" {day}T00:00Z " for day in days],
        local,
        [moment.isoformat() for moment in local],
        pd.Series(days),
        pd.Series(days).dt.tz_localize("Europe/Copenhagen"),
        pd.Series(days.astype(str)),
        pl.Series(days),
        pl.Series(local),
        pl.Series(days.astype(str).tolist()),
        1970 + days.astype(int) / 365.25,
    ]
    close([rate(form) for form in forms], rate(days), 1e-6)


def test_other_steps_of_time():
    instants = np.datetime64("2001-01-01", "s") + np.random.default_rng(0).integers(0, 20 * 31_557_600, 900)
    for unit in ("s", "h", "W", "M", "Y"):
        close(rate(instants.astype(f"datetime64[{unit}]")), 45, 0.06 if unit == "Y" else 0.01)


def test_the_period_counts_the_quiet_ends():
    days = DATES[:400]
    close(rate(days, period=("1978-01-01", "1985-12-31")), 400 / 8, 0.005)


@pytest.mark.parametrize(
    ("dates", "period", "row"),
    [
        (["1980-01-03", "1980-02-07"], ("1980-01-04", "1985-12-31"), 0),
        (["1980-01-03", "1980-02-07"], ("1980-01-03", "1980-02-06"), 1),
        (["1980-01", "1980-07"], ("1980-02", "1980-07"), 0),
        (["1980-01-03T09:00", "1980-01-03T23:00"], ("1980-01-03T10:00", "1980-01-03"), 0),
        ([1980.25, 1981.5], (1980.25, 1981.49), 1),
    ],
)
def test_a_claim_one_step_outside_the_period_is_refused(dates, period, row):
    with pytest.raises(ValueError, match=rf"row {row} .*outside the period"):
        ph.fit_claims(dates, [1.0, 2.0], period=period)


def test_a_deductible_gives_the_model_of_what_is_paid():
    found = ph.fit_claims(DATES[LOSSES > 2], LOSSES[LOSSES > 2], wait_order=1, claim_order=2, truncated_at=2)
    close(found.model.claims.mean(), LOSSES[LOSSES > 2].mean() - 2, 1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ph.fit([], 2), "data is empty"),
        (lambda: ph.fit([1, np.nan, 2], 2), "row 1 .*missing"),
        (lambda: ph.fit([1, 2, None], 2), "row 2 .*missing"),
        (lambda: ph.fit(pd.Series([1, pd.NA, 2], dtype="Int64"), 2), "row 1 .*missing"),
        (lambda: ph.fit(pl.Series([1, None, 2]), 2), "row 1 .*missing"),
        (lambda: ph.fit(np.ma.masked_array([1, 2, 3], [0, 1, 0]), 2), "row 1 .*missing"),
        (lambda: ph.fit([1, 2, INF], 2), "row 2 .*infinite"),
        (lambda: ph.fit([1, -2, 3], 2), "-2.0 in row 1 .*negative"),
        (lambda: ph.fit([1, "1,200", 3], 2), "'1,200' in row 1 .*text"),
        (lambda: ph.fit(pd.Series(["1.5", "2"]), 2), "row 0 .*text"),
        (lambda: ph.fit(np.array([1, 2], "timedelta64[D]"), 2), "row 0 .*timedelta64"),
        (lambda: ph.fit([1, 0, 3], 2), "row 1 .*resolution"),
        (lambda: ph.fit([2, 2, 2], 2), "one distinct value, 2"),
        (lambda: ph.fit(np.ones((3, 2)), 2), "one column"),
        (lambda: ph.fit([1, 2, 3], 2, weights=[1, 2]), "differ in length.*row 2"),
        (lambda: ph.fit([1, 2, 3], 2, weights=0), "weights are zero"),
        (lambda: ph.fit([1, 2, 3], 2, censored=True), "censored in every row"),
        (lambda: ph.fit([1, 2, 3], 2, censored=[0, 2, 1]), "row 1 .*True"),
        (lambda: ph.fit([1, 2, 3], 2, upper=[2, 1, 4]), "row 1 .*below"),
        (lambda: ph.fit([1, 2, 3], 2, truncated_at=1.5), "row 0 .*truncated_at"),
        (lambda: ph.fit([1, 2, 3], 0), "order must be at least 1"),
        (lambda: ph.fit([1, 2, 3], 1000), "limit of 50"),
        (lambda: ph.fit([1, 2, 3], 2, structure="coxian"), "structure must be one of"),
        (lambda: ph.fit([1, 2, 3], 2, optimizer="adam"), "optax"),
        (lambda: jax.jit(lambda x: ph.fit(x, 2))(np.arange(1.0, 4)), "log_likelihood"),
        (lambda: rate(["2020-01-01", "03/04/2020", "2020-05-01"]), "'03/04/2020' in row 1 .*not guessed"),
        (lambda: rate(["2020-01-01", "2020-02-30", "2020-05-01"]), "row 1"),
        (lambda: rate(["2020-01-01", "", "2020-05-01"]), "row 1 .*missing"),
        (lambda: rate(pd.to_datetime(["2020-01-01", None, "2020-05-01"])), "row 1 .*missing"),
        (lambda: rate(["2020-01-01T10:00", "2020-01-02T10:00+01:00"]), "row 1 .*time zone"),
        (lambda: rate([20200101, 20200304, 20200501]), "row 0 .*decimal years"),
        (lambda: rate(["2020-01-01"] * 3), "one distinct value"),
        (lambda: ph.fit_claims(DATES, LOSSES[:-1]), "differ in length.*row 2166"),
    ],
)
def test_bad_data(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
