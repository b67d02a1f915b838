"""Fits of arrivals that are no renewal process."""

import warnings

import jax
import numpy as np
import pytest
from scipy import linalg, optimize, stats

import phjax as ph
from phjax.fitting.arrivals import markov_search
from phjax.fitting.arrivals.markov_likelihood import laid_out
from phjax.fitting.data.histories import of_steps
from tests.arrival_oracles import stationary, whole_number_chances
from tests.catalogue import KEY
from tests.helpers import close, column

DATES = column("danish_fire.csv", "date", str)
AMOUNTS = np.random.default_rng(0).exponential(size=len(DATES))
YEARLY = np.unique([date[:4] for date in DATES], return_counts=True)[1]
GEYSER, COAL = column("geyser.csv", "waiting"), column("coal_intervals.csv", "days")


def fitted(dates=DATES, **options):
    with warnings.catch_warnings(action="ignore", category=ph.FitWarning):
        return ph.fit_claims(dates, AMOUNTS[: len(dates)], claim_order=1, **options)


def log_product(row, matrices):
    total = 0.0
    for matrix in matrices:
        row = row @ matrix
        total, row = total + np.log(row.sum()), row / row.sum()
    return total


def by_steps(found, counts, width):
    """The log-likelihood of counts in equal steps, from the chain on count and phase."""
    levels, n = max(counts) + 1, found.order
    counting = np.kron(np.eye(levels), found.D0) + np.kron(np.eye(levels, k=1), found.D1)
    blocks = linalg.expm(counting * width)[:n].reshape(n, levels, n)
    return log_product(stationary(found.D0 + found.D1), (blocks[:, k] for k in counts))


@pytest.mark.parametrize(
    ("waits", "order", "by_mapfit"),
    [
        (GEYSER, 2, -1469.501),
        (GEYSER, 3, -1410.765),
        (COAL[COAL > 0], 2, -1175.654),
        (COAL[COAL > 0], 3, -1173.55),
    ],
)
def test_the_likelihood_is_right_and_as_high_as_mapfits(waits, order, by_mapfit):
    found = ph.fit_arrivals(waits, order)
    entry = stationary(found.D0 + found.D1) @ found.D1
    close(
        found.loglik,
        log_product(entry / entry.sum(), (linalg.expm(found.D0 * x) @ found.D1 for x in waits)),
        1e-9,
    )
    assert found.converged
    assert found.loglik >= by_mapfit


def test_units_do_not_matter_and_order_1_is_poisson():
    found, scaled = ph.fit_arrivals(COAL[COAL > 0], [1, 2]), ph.fit_arrivals(COAL[COAL > 0] * 1e-9, 2)
    close([scaled.loglik + 189 * np.log(1e-9), scaled.rate * 1e-9], [found.loglik, found.rate], 1e-6)
    close(found.orders[0, 1], stats.expon(scale=COAL[COAL > 0].mean()).logpdf(COAL[COAL > 0]).sum())
    assert "chosen" in str(found)


def test_rounded_times_with_a_freak_day():
    """Such a day has a chance far below rounding under most chains."""
    days = np.sort(np.append(np.random.default_rng(1).integers(0, 400, 300), np.full(30, 200)))
    found = ph.fit_arrivals(np.diff(days), 2, resolution=1)
    close(found.loglik, by_steps(found, np.bincount(days - days[0]), 1.0), 1e-8)
    assert found.converged


def test_a_descent_goes_on_after_the_rate_of_a_burst_has_levelled_off():
    """The state is like one in which a fit to daily fire claims stalled."""
    rng = np.random.default_rng(0)
    days = np.repeat(np.sort(rng.integers(0, 400, 150)), rng.geometric(0.4, 150))
    shape, (rows,) = laid_out([of_steps(days, 1.0, 400)], 2)
    stalled = markov_search._begun(np.array([0.1, 2.0, 1.0, 0.2, 1.0, 60.0, 0.1, 1.0]))
    stalled = stalled._replace(inverse_hessian=np.diag(np.where(np.arange(8) == 5, 1e35, 1.0)))
    (found,) = markov_search._finished(shape, [(stalled, rows)])
    assert abs(found.gradient).max() < 1e-4


@pytest.mark.thorough
def test_regimes_in_yearly_counts_and_their_bootstrap():
    found = fitted(arrivals="markov", step="year")
    close(found.arrivals.loglik, by_steps(found.arrivals, YEARLY, 1.0), 2e-3)  # leap years are longer
    assert not found.rejections
    chances = whole_number_chances(
        stationary(found.model.D0 + found.model.D1), found.model.D0, [found.model.D1], [1], 1, 400
    )
    band = ph.plot.claim_counts(found, 0.9).patches[0].get_data()
    close([band.baseline[1], band.values[1]], np.searchsorted(np.cumsum(chances), [0.05, 0.95]), 0, 1)
    assert ph.bootstrap(found, KEY, 4).D0.shape == (4, 2, 2)


def test_the_bootstrap_of_waits_has_the_spread_of_the_rate():
    found = ph.fit_arrivals(COAL[COAL > 0], 1)
    rates = ph.bootstrap(found, KEY, 2000)[1].ravel()
    close(rates.std(), found.rate / np.sqrt(189), 0.06)


def test_exact_dates_count_the_quiet_ends_of_a_period():
    times = np.cumsum(COAL[COAL > 0]) / 365.25
    found = fitted(1851 + times, arrivals="markov", period=(1850.5, 1970.5)).arrivals
    gaps = np.diff(times, prepend=-0.5)
    factors = [
        *(linalg.expm(found.D0 * x) @ found.D1 for x in gaps),
        linalg.expm(found.D0 * (119.5 - times[-1])),
    ]
    close(found.loglik, log_product(stationary(found.D0 + found.D1), factors), 1e-8)


def test_negative_binomial_counts_against_scipy():
    growth = 1.04 ** np.arange(12)
    found = fitted(arrivals="negative_binomial", step="year", exposure=ph.Curve(np.arange(12), growth))
    sizes = np.diff(
        np.interp(np.append(0, np.cumsum(found.yearly.years)), np.arange(13), np.append(0, np.cumsum(growth)))
    )

    def loss(logs):
        rate, size = np.exp(logs)
        return -stats.nbinom(size, size / (size + rate * sizes)).logpmf(YEARLY).sum()

    best = optimize.minimize(loss, [5, 5], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-13})
    close([found.arrivals.rate, found.arrivals.mixing**-2], np.exp(best.x), 1e-4)
    close(found.arrivals.loglik, -best.fun)
    close(found.model.rate, found.arrivals.rate * growth[-1])
    band, size = ph.plot.claim_counts(found).patches[0].get_data(), found.arrivals.mixing**-2
    close(band.values, stats.nbinom(size, size / (size + found.arrivals.rate * sizes)).ppf(0.975))
    models = ph.bootstrap(found, KEY, 300)
    close(models.rate.std(), np.sqrt(ph.renewal.var(found.model, 1.0) / 11), 0.25)


def test_a_season_goes_on_from_the_end_of_the_period():
    seasons = ph.Curve([0.0, 0.25], [3.0, 1.0], period=1.0)
    found = fitted(
        2000 + np.linspace(0.01, 2.49, 80) ** 1.001,
        arrivals="poisson",
        exposure=seasons,
        period=(2000, 2002.5),
    )
    close(found.model.rate.at([0.0, 0.49, 0.5, 0.74, 0.75]), np.array([1, 1, 3, 3, 1]) * 80 / 4, 1e-9)


def test_the_warnings_name_the_remedies():
    spread, trend = fitted(arrivals="poisson").rejections
    assert "arrivals='negative_binomial' or arrivals='markov'" in spread
    assert "exposure=" in trend
    assert (
        "against the exposure" in fitted(arrivals="poisson", exposure=ph.Curve([0, 5], [2, 1])).rejections[1]
    )
    assert fitted(DATES[::20], arrivals="negative_binomial").model.mixing == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ph.fit_arrivals(COAL, 2), "row 79.*Pass resolution="),
        (lambda: ph.fit_arrivals([1.0, -1.0], 1), "row 1"),
        (lambda: ph.fit_arrivals([1.0, 2.0, 3.0], 2), "4 parameters"),
        (lambda: ph.fit_arrivals(GEYSER, 11), "limit of 10"),
        (lambda: fitted(arrivals="nb"), "arrivals must be one of"),
        (lambda: fitted(exposure=ph.Curve([0], [1])), "exposure needs arrivals="),
        (lambda: fitted(arrivals="poisson", exposure=[1, 2]), "exposure must map each year.* phjax.Curve"),
        (lambda: fitted(arrivals="poisson", exposure=ph.Curve([0, 3], [0, 1])), "zero throughout year 0"),
        (lambda: fitted(arrivals="poisson", exposure=ph.Curve([0, 10.5], [1, 0])), "zero from the end"),
        (lambda: fitted(DATES[:100], arrivals="negative_binomial"), "the period holds one"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_fits_work_in_float32():
    with jax.enable_x64(False):
        close(ph.fit_arrivals(GEYSER, 2).loglik, -1469.491, 1e-6)
