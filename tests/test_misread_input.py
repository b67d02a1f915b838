"""Input that could be read in two ways is read rightly, or with a warning."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import stats

import phjax as ph
from tests.helpers import MODEL, close, column, fit_warnings, ideal

pytestmark = pytest.mark.filterwarnings("error::phjax.FitWarning")

DAYS = pd.Series(pd.Timestamp("2010-01-01") + pd.to_timedelta(np.arange(1826) * 2, "D"))
SIZES = np.random.default_rng(0).permutation(ideal(stats.expon(), len(DAYS)))
RANDOM_DAYS = pd.Series(DAYS[0] + pd.to_timedelta(np.random.default_rng(0).integers(0, 3652, len(DAYS)), "D"))
VALUES, SORTED = pd.Series([1.0, 2.0, 5.0]), pd.Series([0.5, 0.3, 0.2]).sort_values()


def by_counts(dates, **options):
    return ph.fit_claims(dates, SIZES[: len(dates)], arrivals="poisson", claim_order=1, **options)


@pytest.mark.parametrize(
    "call",
    [
        lambda weights: ph.Empirical(VALUES, weights),
        lambda weights: ph.hyperexponential(weights, VALUES),
        lambda weights: ph.Curve(VALUES - 1, weights),
        lambda weights: ph.Curve.from_spot_rates(VALUES, weights),
        lambda weights: ph.aggregate.mean(MODEL, t=VALUES, delta=weights),
        lambda weights: ph.log_likelihood(MODEL.claims, VALUES, weights=weights),
    ],
)
def test_columns_with_different_indexes(call):
    with pytest.warns(ph.FitWarning, match="indexes of the columns disagree"):
        call(SORTED)
    call(SORTED.sort_index())


def test_a_matrix_with_its_columns_out_of_order():
    T = pd.DataFrame([[-3.0, 1.0], [1.0, -3.0]], index=["a", "b"], columns=["b", "a"])
    with pytest.warns(ph.FitWarning, match="rows and its columns in different orders"):
        ph.PhaseType([0.5, 0.5], T)


def test_decimals():
    cents = pd.Series([Decimal("120.50"), Decimal("80.25"), Decimal("999.25")])
    close(ph.Empirical(cents).mean(), 400)
    close(ph.exponential(Decimal("0.01")).sf(cents), np.exp([-1.205, -0.8025, -9.9925]))
    assert by_counts([Decimal(year) for year in RANDOM_DAYS.dt.year.tolist()]).period[1] == "2019-12-31"


@pytest.mark.parametrize("layout", ["%Y%m%d", "%Y%m%dT%H%M%S", "%G-W%V-%u", "%GW%V%u", "%Y-%j"])
def test_every_iso_date(layout):
    found, expected = by_counts(RANDOM_DAYS.dt.strftime(layout)), by_counts(RANDOM_DAYS)
    assert (found.step, found.period) == ("day", expected.period)
    close(found.yearly.claims, expected.yearly.claims, 0)


def test_eight_digits_with_the_year_last_are_refused():
    with pytest.raises(ValueError, match="no ISO date"):
        by_counts(["20012010", "19122011"])


def test_an_arrow_column_keeps_its_time_zone():
    local = RANDOM_DAYS.dt.tz_localize("Asia/Tokyo")
    assert by_counts(pa.chunked_array([pa.array(local)])).period == by_counts(RANDOM_DAYS).period


@pytest.mark.parametrize(
    "fraction",
    [
        lambda date: date.month / 100,
        lambda date: date.quarter / 10,
        lambda date: date.isocalendar().week.astype(float) / 100,
        lambda date: date.dayofyear / 1000,
        lambda date: date.month / 100 + date.day / 10_000,
    ],
    ids=["month", "quarter", "week", "day", "month and day"],
)
def test_a_label_after_the_point(fraction):
    told = fit_warnings(lambda: by_counts(RANDOM_DAYS.dt.year + fraction(RANDOM_DAYS.dt)))[1]
    assert any("digits after the point" in text for text in told)


@pytest.mark.parametrize(("first", "years"), [(1, 1), (2, 1), (4, 1), (6, 1), (5, 3)])
def test_years_without_exposure(first, years):
    days = RANDOM_DAYS[~RANDOM_DAYS.dt.year.between(2010 + first, 2009 + first + years)]
    found = by_counts(days, period=(2010, 2019), exposure=ph.Curve([0, first, first + years], [1, 0, 1]))
    close(found.arrivals.rate, len(days) / (10 - years), 1e-3)
    assert len(found.arrivals._exposed.claims) == 10 - years


def test_a_picture_of_a_year_without_exposure():
    years = np.repeat([2015, 2016, 2017, 2018, 2019], [20, 60, 15, 70, 30])
    options = {"arrivals": "negative_binomial", "exposure": ph.Curve([0, 1], [0, 1]), "period": (2014, 2019)}
    found = ph.fit_claims(years, SIZES[: len(years)], claim_order=1, **options)
    assert 70 < ph.plot.claim_counts(found).get_ylim()[1] < 150


def test_the_printed_fit_says_that_the_model_holds_excesses():
    found = ph.fit_claims(RANDOM_DAYS, SIZES + 1.2, arrivals="poisson", claim_order=1, truncated_at=1.2)
    assert "EXCESSES over truncated_at = 1.2" in str(found)
    close(found.model.claims.mean(), SIZES.mean(), 1e-6)


@pytest.mark.thorough
def test_a_chain_with_a_third_of_the_yearly_variance():
    dates = column("danish_fire.csv", "date", str)
    told = fit_warnings(
        lambda: ph.fit_claims(dates, np.resize(SIZES, len(dates)), arrivals="markov", claim_order=1)
    )[1]
    assert any("variance of 4.97 times their mean" in text for text in told)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ph.Curve.from_spot_rates([2026, 2027], [0.01, 0.02]), "run from 2026 to 2027"),
        (lambda: ph.Curve.from_spot_rates([6, 12, 24], [0.01, 0.02, 0.03]), "divide months"),
        (lambda: ph.Curve([0, 2026, 2027], [1.0, 2.0, 3.0]), "2026 looks like a calendar year"),
        (lambda: ph.CompoundPoisson(1.0, MODEL.claims, mixing=20), "If 20% is meant, write 0.2"),
        (
            lambda: ph.reinsurance.premium(MODEL, retention=1, limit=1, t=1, reinstatement_rate=[1, 100]),
            "reinstatement_rate = 100 is read as 10,000%",
        ),
    ],
)
def test_numbers_in_an_unlikely_unit(call, message):
    with pytest.warns(ph.FitWarning, match=message):
        call()


def test_the_random_variables_of_scipy():
    gamma = stats.make_distribution(stats.gamma)
    for variable in [
        stats.Uniform(a=1, b=2),
        stats.exp(stats.Normal(mu=1, sigma=0.5)),
        3 * gamma(a=2.0) + 1,
        2 * stats.make_distribution(stats.lognorm)(s=0.5),
        stats.truncate(gamma(a=2.0), 1, 5),
        stats.Mixture([gamma(a=2.0), gamma(a=3.0)], weights=[0.3, 0.7]),
    ]:
        close(ph.from_scipy(variable).sf([1.5, 1.9]), variable.ccdf([1.5, 1.9]))
    for variable in [stats.Normal(), gamma(a=2.0) ** 2]:
        with pytest.raises(ValueError, match="phjax has no law for"):
            ph.from_scipy(variable)
