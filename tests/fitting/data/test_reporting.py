"""Indexed claims above yearly thresholds, exposure by calendar year, and nil claims."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import phjax as ph
from tests.catalogue import KEY
from tests.helpers import close, fit_warnings, ideal, mostly_exhaustive

YEARS = np.arange(2001, 2009)
INDEX = {int(year): 1.06 ** int(2009 - year) for year in range(2001, 2010)}
THRESHOLDS = dict(zip(INDEX, [1.0] * 4 + [2.0] * 5, strict=True))
FLOORS = np.array([INDEX[year] * THRESHOLDS[year] for year in YEARS])
LOWEST = FLOORS.min()


def reported(rate=600, law=None):
    """The years, fractions of them and amounts as paid, of claims whose law is in the money of 2009."""
    rng = np.random.default_rng(0)
    years = np.repeat(YEARS, rng.poisson(rate, len(YEARS)))
    paid = (law or stats.expon(scale=2)).rvs(len(years), random_state=rng) / [INDEX[year] for year in years]
    seen = paid > [THRESHOLDS[year] for year in years]
    return years[seen], rng.random(seen.sum()), paid[seen]


YEAR, FRACTION, PAID = reported()
# Exponential claims have closed forms: the mean excess, and the count over the shares that were seen.
MEAN_EXCESS = np.mean(PAID * [INDEX[year] for year in YEAR] - FLOORS[YEAR - 2001])
SEEN = np.exp(-(FLOORS - LOWEST) / MEAN_EXCESS)
DAYS = (YEAR - 1970).astype("datetime64[Y]") + (FRACTION * 365).astype("timedelta64[D]")
FORMS = {
    "years": YEAR,
    "decimal years": YEAR + FRACTION,
    "months": DAYS.astype("datetime64[M]"),
    "days": DAYS,
    "seconds": DAYS + (FRACTION * 1e9 % 86400).astype("timedelta64[s]"),
    "mid-year dates": [f"{year}-07-01" for year in YEAR],
    "year ends": [f"{year}-12-31" for year in YEAR],
}


def fitted(dates=YEAR, amounts=PAID, **options):
    given = {"claim_order": 1, "arrivals": "poisson", "index": INDEX, "reported_above": THRESHOLDS}
    return ph.fit_claims(dates, amounts, **given | options)


@pytest.mark.parametrize("form", FORMS)
def test_whole_claims_at_a_rate_that_allows_for_the_unseen(form):
    found = fitted(FORMS[form], period=(2001, 2008) if form != "mid-year dates" else None)
    close(found.model.claims.mean(), LOWEST + MEAN_EXCESS, 1e-5)
    close(found.model.claims.sf(LOWEST), 1)
    close(found.model.rate, len(PAID) / SEEN.sum(), 5e-4)
    close(found.reporting.years, YEARS)


def test_the_printed_fit_the_plot_and_the_file(tmp_path):
    found = fitted(index=pd.Series(INDEX), reported_above={str(year): u for year, u in THRESHOLDS.items()})
    assert f"whole claims above {LOWEST:.7g}, in the money of 2009" in str(found)
    assert "EXCESSES" not in str(found)
    lengths = (365 + (YEARS % 4 == 0)) / 365.25
    close(ph.plot.claim_counts(found).patches[1].get_data().values, found.model.rate * SEEN * lengths, 1e-5)
    ph.save(tmp_path / "fit.json", found)
    opened = ph.load(tmp_path / "fit.json")
    assert (str(opened), repr(opened.model)) == (str(found), repr(found.model))


def test_a_year_without_claims_counts_but_does_not_set_the_lowest_threshold():
    found, _ = fit_warnings(lambda: fitted(period=(2001, 2009), reported_above=THRESHOLDS | {2009: 0.1}))
    close(found.claims.minimum, LOWEST)
    close(found.model.rate, len(PAID) / (SEEN.sum() + 1), 5e-4)


def test_thresholds_that_follow_the_index_allow_any_arrivals():
    thresholds = {year: 3.0 / factor for year, factor in INDEX.items()}
    above = np.flatnonzero([paid > thresholds[year] for year, paid in zip(YEAR, PAID, strict=True)])
    found = fitted(DAYS[above], PAID[above], reported_above=thresholds, arrivals="renewal", wait_order=1)
    assert found.arrivals is None
    close(found.model.claims.mean(), np.mean(PAID[above] * [INDEX[year] for year in YEAR[above]]), 1e-5)


def test_other_arrivals_under_uneven_thresholds():
    found, texts = fit_warnings(lambda: fitted(DAYS, arrivals="renewal"))
    assert "fitted as Poisson arrivals" in texts[0]
    close(found.model.rate, len(PAID) / SEEN.sum(), 2e-3)
    assert fitted(arrivals="negative_binomial").model.mixing_period == 1
    with pytest.raises(ValueError, match="do not show the waits"):
        fitted(arrivals="markov")


def test_each_draw_of_the_bootstrap_has_its_own_unseen_claims():
    years, _, paid = reported(4000)
    thresholds = dict.fromkeys(INDEX, 6.0) | {2008: 2.0}
    above = paid > [thresholds[year] for year in years]
    models = ph.bootstrap(fitted(years[above], paid[above], reported_above=thresholds), KEY, 60)
    assert np.corrcoef(models.rate, models.claims.mean())[0, 1] < -0.5


@pytest.mark.parametrize(
    "tail", mostly_exhaustive(["pareto", "spliced", "lognormal", "weibull", "auto"], "pareto")
)
def test_any_tail_prices_a_layer(tail):
    law = stats.lomax(3.0, scale=5.0)
    years, _, paid = reported(5000, law)
    found, _ = fit_warnings(lambda: fitted(years, paid, tail=tail, claim_order=2))
    expected = 5000 * law.expect(lambda x: np.clip(x - 6, 0, 10))
    close(ph.reinsurance.premium(found.model, retention=6.0, limit=10.0, t=1.0), expected, 0.05)
    close(found.model.rate, 5000 * law.sf(LOWEST), 0.04)


def test_a_threshold_that_was_left_out_is_noticed():
    texts = fit_warnings(lambda: fitted(reported_above=1.0))[1]
    assert any("is below 2.0" in text and "pass each year's threshold" in text for text in texts)


@pytest.mark.parametrize(
    ("index", "remedy"),
    [
        ({year: 100 / factor for year, factor in INDEX.items()}, "today's price over each year's price"),
        ({year: 1 / factor for year, factor in INDEX.items()}, "today's price over each year's price"),
        ({year: 100 * factor for year, factor in INDEX.items()}, "divide it by 100"),
    ],
)
def test_prices_or_percentages_passed_as_the_index_are_noticed(index, remedy):
    assert any(remedy in text for text in fit_warnings(lambda: fitted(index=index))[1])


def test_wide_counts_under_uneven_thresholds_are_not_sent_to_markov_arrivals():
    kept = (YEAR % 2 == 0) | (FRACTION < 0.5)
    texts = fit_warnings(lambda: fitted(YEAR[kept], PAID[kept]))[1]
    assert any("Pass arrivals='negative_binomial' to" in text for text in texts)
    assert not any("markov" in text for text in texts)


@pytest.mark.parametrize("form", ["years", "days", "decimal years"])
def test_exposure_by_calendar_year(form):
    sizes = {year: 100.0 + year % 3 for year in range(1999, 2011)}
    found = fitted(FORMS[form], exposure=sizes, period=(2001, 2008))
    rate = len(PAID) / (SEEN @ [sizes[year] for year in YEARS])
    close(found.arrivals.rate, rate, 5e-4)
    counts = np.diff(ph.renewal.function(found.model, np.arange(4.0)))
    close(counts / found.arrivals.rate, [sizes[2009], sizes[2010], sizes[2010]], 1e-9)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"index": {y: f for y, f in INDEX.items() if y != 2003}}, ValueError, "index has no entry for 2003"),
        ({"period": (2000, 2008)}, ValueError, "index has no entry for 2000"),
        ({"reported_above": THRESHOLDS | {2004: np.nan}}, ValueError, "reported_above has no entry for 2004"),
        ({"exposure": INDEX | {2011: 1.0}}, ValueError, "exposure has no entry for 2010"),
        ({"index": INDEX | {2002: 0}}, ValueError, r"index\[2002\] must be one number, positive"),
        ({"index": INDEX | {"2002": 1}}, ValueError, "two entries for the year 2002"),
        ({"index": list(INDEX.values())}, TypeError, "must map each year"),
        ({"index": {"2001/02": 1.0}}, TypeError, "whole years"),
        ({"reported_above": 1.5}, ValueError, "below reported_above for 2001, 1.5"),
        ({"reported_above": PAID}, TypeError, "one number, or map each year"),
        ({"truncated_at": 1.0}, ValueError, "Pass the deductible as reported_above"),
    ],
)
def test_what_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        fitted(**options)


POSITIVE = ideal(stats.expon(scale=3), 300)
WITH_NILS = np.append(POSITIVE, np.zeros(100))


def test_nil_claims_are_an_atom(tmp_path):
    with pytest.raises(ValueError, match=r'row 300.*zeros="atom"'):
        ph.fit(WITH_NILS, 1)
    found = ph.fit(WITH_NILS, [1, 2], zeros="atom")
    close(found.law.sf([0.0, 2.0]), 0.75 * np.exp(-np.array([0, 2]) / POSITIVE.mean()), 1e-6)
    close(found.loglik, ph.log_likelihood(found.law, WITH_NILS))
    close([found.bic, found.orders[0, 3]], 2 * np.log(400) - 2 * found.loglik)
    close(found.ks_distance, ph.fit(POSITIVE, 1).ks_distance)
    assert "100, an atom of 25.00% at 0" in str(found)
    close(np.std(ph.bootstrap(found, KEY, 100).cdf(0.0)), np.sqrt(0.25 * 0.75 / 400), 0.25)
    ph.save(tmp_path / "fit.json", found)
    assert str(ph.load(tmp_path / "fit.json")) == str(found)
    assert isinstance(ph.fit(POSITIVE, 1, zeros="atom").law, ph.PhaseType)


def test_truncated_rows_say_nothing_of_the_atom():
    data, floors = np.append(WITH_NILS, 2 + POSITIVE), np.repeat([0, 2], [400, 300])
    close(ph.fit(data, 1, truncated_at=floors, zeros="atom").law.cdf(0.0), 0.25)
    with pytest.raises(ValueError, match="below truncated_at"):
        ph.fit(WITH_NILS, 1, truncated_at=1e-9, zeros="atom")


@pytest.mark.parametrize("tail", mostly_exhaustive(["exponential", "spliced", "auto"], "exponential"))
def test_nil_claims_count_as_arrivals(tail):
    years = np.random.default_rng(1).choice(YEARS, 400)
    found = ph.fit_claims(years, WITH_NILS, claim_order=1, arrivals="poisson", zeros="atom", tail=tail)
    close([found.model.rate, found.model.claims.cdf(0.0)], [50, 0.25])
    close(ph.aggregate.atom(found.model, t=0.1), np.exp(-3.75))
    assert ph.bootstrap(found, KEY, 3).batch_shape == (3,)
