"""Tails that compete, and the cautions on a fit that no test rejects."""

import warnings

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import phjax as ph
from tests.helpers import close, fit_warnings, ideal

pytestmark = pytest.mark.filterwarnings("error::phjax.FitWarning")

LOMAX, LOGNORMAL = stats.lomax(1.5, scale=10.0), stats.lognorm(2.5)


@pytest.mark.parametrize(
    ("law", "tail"),
    [(LOMAX, "pareto"), (LOGNORMAL, "lognormal"), (stats.weibull_min(0.5), "weibull")],
    ids=["Lomax", "lognormal", "Weibull"],
)
def test_auto_finds_a_plain_tail_below_the_order_asked_for(law, tail):
    found = ph.fit(ideal(law, 1000), 2, tail="auto")
    assert (found.tail, found.order) == (tail, 1)
    close(found.law.quantile(0.9999), law.ppf(0.9999), 0.1)
    (chosen,) = (rival for rival in found.rivals if rival.tail == tail)
    close(chosen.far_quantile, found.law.quantile(0.9999), 1e-3)
    assert len(found.rivals) == 5 and found.tails.shape == (3, 4)


def test_tails_that_the_data_cannot_tell_apart_are_a_caution(tmp_path):
    between = np.sqrt(ideal(stats.lomax(1.2, scale=1.3), 100) * ideal(stats.lognorm(1.6), 100))
    with pytest.warns(ph.FitWarning, match="do not settle the tail. One value in 1,000"):
        found = ph.fit(between, 1, tail="auto")
    by_scipy = {
        tail: family(*family.fit(between, floc=0)).isf(0.001)
        for tail, family in [("pareto", stats.lomax), ("lognormal", stats.lognorm)]
    }
    plausible = {rival.tail: rival.far_quantile for rival in found.rivals if rival.is_plausible}
    close([plausible[tail] for tail in by_scipy], list(by_scipy.values()), 0.1)
    assert "about as good" in str(found) and "CAUTION" in str(found)
    ph.save(tmp_path / "fit.json", found)
    assert str(ph.load(tmp_path / "fit.json")) == str(found)


@pytest.mark.parametrize(("tail", "family"), [("lognormal", stats.lognorm), ("weibull", stats.weibull_min)])
def test_a_mixture_of_one_is_the_family_under_censoring_and_truncation(tail, family):
    x = ideal(family(0.8), 300)
    x, limit = x[x > 0.3], 3.0

    def loss(p):
        law = family(p[0], scale=p[1])
        return (
            len(x) * law.logsf(0.3) - law.logpdf(x[x < limit]).sum() - (x >= limit).sum() * law.logsf(limit)
        )

    found = ph.fit(np.minimum(x, limit), 1, tail=tail, censored=x >= limit, truncated_at=0.3)
    close(found.loglik, -optimize.minimize(loss, [0.7, 1.1], method="Nelder-Mead").fun, 1e-7)


def test_a_mixture_finds_its_components_and_is_refitted():
    x = 5 + np.append(ideal(stats.lognorm(0.5), 700), ideal(stats.lognorm(0.8, scale=30), 300))
    found = ph.fit(x, 2, tail="lognormal", minimum=5.0)
    close(found.loglik, ph.log_likelihood(found.law, x), 1e-10)
    close(found.law.sf(35.0), 0.15, 0.01)
    means = np.asarray(jax.vmap(lambda law: law.mean())(ph.bootstrap(found, jax.random.key(0), 100)))
    close(means.std(), x.std() / np.sqrt(1000), 0.25)


def test_a_spliced_fit_has_the_likelihood_of_its_law():
    x = ideal(stats.lomax(3.0), 500)
    found = ph.fit(x, 1, tail="spliced")
    close(found.loglik, ph.log_likelihood(found.law, x), 1e-12)


def test_the_sample_mean_is_printed_and_a_far_one_is_a_caution():
    x = ideal(stats.lognorm(2.0), 500)
    found, told = fit_warnings(lambda: ph.fit_law(x, ph.Lomax))
    assert f"sample mean     {x.mean():.6g}" in str(found)
    assert any(f"infinite mean, and the sample's is {x.mean():.4g}" in text for text in told)
    assert any(
        "The fitted mean is" in text
        for text in fit_warnings(lambda: ph.fit_law(ideal(stats.gamma(0.3), 500), ph.LogNormal))[1]
    )
    capped = ph.fit_law(np.minimum(x, 9), ph.LogNormal, censored=x > 9)
    assert f"sample mean     at least {np.minimum(x, 9).mean():.6g}" in str(capped)


def test_the_mean_above_a_deductible_that_almost_nothing_passes():
    """The fitted chance of passing it is exp(-1000), which underflows."""
    x = 1000 + ideal(stats.expon(), 300)
    found = ph.fit(x, 1, truncated_at=1000.0)
    assert f"{x.mean():.6g}  (above 1000, where the fit's is {x.mean():.6g})" in str(found)
    close(found._means.fitted - 1000, x.mean() - 1000, 1e-6)


def test_a_body_far_from_the_data_is_rejected():
    x = np.append(ideal(stats.expon(), 3000), np.full(1000, 0.5))
    with pytest.warns(ph.FitWarning, match="far from the body.*25% of the values equal 0.5"):
        assert ph.fit(x, 1).ks_distance > 0.1
    assert not ph.fit(np.round(ideal(stats.expon(), 3000)), 1, resolution=1.0).rejections


@pytest.mark.parametrize("total", [1.0, 30.0])
def test_shares_are_judged_as_the_sample_behind_them(total):
    x = ideal(LOMAX, 1000)
    plain, expected = fit_warnings(lambda: ph.fit(x, [1, 2]))
    found, told = fit_warnings(lambda: ph.fit(x, [1, 2], weights=np.full(1000, total / 1000)))
    assert told[:-1] == expected and "too light" in told[0] and "sample size to be 1,000" in told[-1]
    close(
        [found.loglik, found.bic, *found.orders[:, 3]],
        [plain.loglik * total / 1000, plain.bic, *plain.orders[:, 3]],
        1e-7,
    )


@pytest.mark.parametrize("limits", [60.0, np.where(np.arange(1000) % 2, 60.0, np.inf)], ids=["one", "some"])
def test_ties_at_a_limit_need_their_flag(limits):
    x = np.minimum(ideal(LOMAX, 1000), limits)
    assert any(
        "equal 60" in text and "censored=" in text
        for text in fit_warnings(lambda: ph.fit_law(x, ph.Lomax))[1]
    )
    close(ph.fit_law(x, ph.Lomax, censored=x == 60).law.shape, 1.5, 0.03)


def test_peaks_belong_in_the_minimum():
    law = stats.genpareto(0.5, 100.0, 10.0)
    told = fit_warnings(lambda: ph.fit_law(ideal(law, 400), ph.GeneralizedPareto, truncated_at=100.0))[1]
    assert any("minimum=" in text for text in told)
    close(
        ph.fit_law(ideal(law, 400), ph.GeneralizedPareto, minimum=100.0).law.quantile(0.999),
        law.ppf(0.999),
        0.03,
    )
    ph.fit_law(ideal(stats.genpareto(0.5, 10.0, 10.0), 400), ph.GeneralizedPareto, truncated_at=10.0)


def test_a_band_may_straddle_the_deductible():
    x = ideal(stats.lognorm(0.7), 300)
    x, law = x[x > 0.3], stats.lognorm(0.6)
    columns = {"upper": np.maximum(x, 1.2), "truncated_at": 0.3}
    in_band = (x < 1.2).sum() * np.log(law.cdf(1.2) - law.cdf(0.3))
    expected = in_band + law.logpdf(x[x >= 1.2]).sum() - len(x) * law.logsf(0.3)
    close(ph.log_likelihood(ph.LogNormal(0.0, 0.6), x * (x >= 1.2), **columns), expected)
    close(ph.fit_law(x * (x >= 1.2), ph.LogNormal, **columns).law.sigma, 0.7, 0.02)


@pytest.mark.parametrize("tail", ["exponential", "auto"])
def test_claims_over_a_hundred_decades(tail):
    x = ideal(stats.gamma(0.03, scale=1e6), 500)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        found = ph.fit(x, 2, tail=tail)
    assert {one.category for one in seen} == {ph.FitWarning, ph.ConvergenceWarning}
    close(found.loglik, ph.log_likelihood(found.law, x), 1e-9)
    close(found.law.mean(), x.mean(), 1e-6 if tail == "exponential" else 1)
