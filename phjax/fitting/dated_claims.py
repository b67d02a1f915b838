"""The public fits of claims in time: `fit_claims` and `fit_arrivals`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from phjax._core.alerts import FitWarning, warn
from phjax._core.arguments import NON_NEGATIVE, POSITIVE, Numeric, one_of
from phjax._core.labels import check_labels
from phjax.fitting.api import with_warnings
from phjax.fitting.arrival_fits import ArrivalsFit
from phjax.fitting.arrivals.counts import counts_by_step, counts_by_year
from phjax.fitting.arrivals.fitters import fit_history, fit_yearly
from phjax.fitting.arrivals.rates import checked_exposure, seen_in_each_span
from phjax.fitting.data import histories
from phjax.fitting.data.calendar_years import calendar_years, curve_by_year, is_by_year
from phjax.fitting.data.columns import as_column, numeric_column, refuse_rows, require_equal_lengths
from phjax.fitting.data.histories import of_timeline
from phjax.fitting.data.misreadings import check_voids
from phjax.fitting.data.observations import (
    Observations,
    require_information,
    waits_between,
)
from phjax.fitting.data.reporting import Reporting, in_todays_money
from phjax.fitting.data.samples import checked_rows, sample_of
from phjax.fitting.data.timeline import Timeline, timeline
from phjax.fitting.diagnostics.summaries import basis_in_counts
from phjax.fitting.phase_type.estimation import FitRequest, fit_counts, request_of, single_number, with_tail
from phjax.fitting.results import ClaimsFit, Fit
from phjax.fitting.tails.selection import fit_observations, fit_sample
from phjax.models.curves import Curve

_BY_COUNTS = ("poisson", "negative_binomial")


def fit_claims(
    dates: Any,
    amounts: Numeric,
    *,
    arrivals: str = "renewal",
    exposure: Any = None,
    wait_order: int | Sequence[int] = 2,
    claim_order: int | Sequence[int] = 8,
    period: Any = None,
    step: str | None = None,
    structure: str = "acyclic",
    censored: Numeric = None,
    resolution: Numeric = None,
    truncated_at: Numeric = None,
    minimum: Numeric = 0.0,
    tail: str = "exponential",
    threshold: Numeric = None,
    criterion: str = "bic",
    key: jax.Array | None = None,
    progress: bool = True,
    reported_above: Any = None,
    index: Any = None,
    zeros: str = "refuse",
) -> ClaimsFit:
    """Fit a model to a table of claims, with time in years of 365.25 days.

    There is a `FitWarning` if the dates look misread or are too coarse to show the waits, or if the
    largest amounts or the yearly counts reject the fit.

    Args:
        dates: Datetimes of any unit, date objects, pandas periods, ISO strings, labels such as
            "1997Q1" or decimal years, in any order. Claims may share a date.
        amounts: The size of each claim.
        arrivals: "renewal" for independent waits, "markov" for regimes, or for the yearly counts alone
            "poisson" or "negative_binomial".
        exposure: For the last two, the size of the book: a mapping from calendar year, or a `Curve` in years
            from the start of the period. The rate is in proportion to it, and the model's time 0 is the end
            of the period.
        wait_order: The order of the waits' law or of the Markov chain, or several to choose from.
        claim_order: The same for the amounts.
        period: The first and the last date observed, so that quiet spells at the ends count. A year,
            a month or a day stands for all of it.
        step: "day", "week", "month", "quarter" or "year": the step to which the dates were recorded.
            By default it is detected.
        structure: As in `fit`, for both laws.
        censored: As in `fit`, for amounts that reached a policy limit.
        resolution: As in `fit`, for the amounts.
        truncated_at: The deductible. `claims.law` is then the law before it, as in `fit`. The
            waits are those between reported claims, so `model` has what the insurer pays on
            them: the amounts in excess of the deductible.
        minimum: As in `fit`, for the amounts.
        tail: As in `fit`, for the amounts.
        threshold: As in `fit`, for the amounts.
        criterion: As in `fit`.
        key: As in `fit`.
        progress: As in `fit`.
        reported_above: The threshold below which claims went unreported, in the money of their year: one
            number, or a mapping from year. The model has whole claims above the lowest threshold, at a
            rate that allows for those that went unseen.
        index: A mapping from year to the factor that brings its amounts and its threshold to today's money.
            `minimum` and `threshold` are in today's money.
        zeros: As in `fit`, for nil claims. They count as arrivals.

    Examples:
        >>> days = np.random.default_rng(0).integers(0, 3653, 500).astype("timedelta64[D]")
        >>> dates = np.datetime64("2020-01-01") + days
        >>> amounts = ph.exponential(0.001).sample(jax.random.key(0), (500,))
        >>> found = ph.fit_claims(dates, amounts, wait_order=1, claim_order=1)
        >>> print(f"{1 / found.model.wait.mean():.0f} claims a year")
        50 claims a year
    """
    by_counts = one_of("renewal", "markov", *_BY_COUNTS)("arrivals", arrivals) in _BY_COUNTS
    if exposure is not None and not by_counts:
        raise ValueError(f"exposure needs arrivals='poisson' or 'negative_binomial', got {arrivals!r}.")
    for_waits = request_of("wait_order", wait_order, structure, criterion, key, progress)
    for_claims = request_of("claim_order", claim_order, structure, criterion, key, progress)
    for_claims = with_tail(for_claims, minimum, tail, threshold)
    require_equal_lengths("dates", as_column("dates", dates), "amounts", as_column("amounts", amounts))
    times = timeline(dates, period, step, has_exposure=exposure is not None)
    exposure = _exposure_curve(exposure, times, dates)
    columns = {"censored": censored, "resolution": resolution, "truncated_at": truncated_at}
    rows, reporting = _amounts(amounts, columns, zeros, times, reported_above, index)
    check_labels({"dates": dates, "amounts": amounts, **columns})
    if reporting is not None:
        for_claims = dataclasses.replace(for_claims, minimum=max(for_claims.minimum, reporting.lowest))
    sample = sample_of("amounts", amounts, rows, for_claims.minimum)
    is_uneven = reporting is not None and reporting.is_uneven
    if is_uneven and not by_counts:
        arrivals = _by_counts_instead(arrivals, for_waits)
    yearly, wait = counts_by_year(times), _fit_waits(times, for_waits) if arrivals == "renewal" else None
    others: Any = fit_history(of_timeline(times), for_waits, "wait_order") if arrivals == "markov" else None
    claims, seen = fit_sample(sample, for_claims), None
    if reporting is not None and is_uneven:
        seen = seen_in_each_span(yearly, exposure, reporting.starts, reporting.shares_seen(claims.law.sf))
    if arrivals in _BY_COUNTS:
        others = fit_yearly(arrivals, yearly, exposure, seen)
    return with_warnings(
        ClaimsFit(wait, claims, times.step, times.show(*times.extent), yearly, others, reporting)
    )


def _exposure_curve(exposure: Any, times: Timeline, dates: Any) -> Curve | None:
    if is_by_year(exposure):
        exposure = curve_by_year("exposure", exposure, calendar_years(times), NON_NEGATIVE)
    if checked_exposure(exposure) is not None:
        check_voids(
            (times.ticks - times.extent[0]) * times.years_per_tick, exposure, as_column("dates", dates)
        )
    return exposure


def _amounts(
    amounts: Numeric, columns: dict[str, Any], zeros: str, times: Timeline, reported_above: Any, index: Any
) -> tuple[Observations, Reporting | None]:
    rows = checked_rows("amounts", amounts, columns, zeros)
    if reported_above is None and index is None:
        if np.any(rows.truncated_at != rows.truncated_at[0]):
            raise ValueError(
                "truncated_at must be one number here, since the rate of reported claims depends on it. "
                "If it changes by year, pass reported_above=. Else use phjax.fit for the amounts alone."
            )
        return rows, None
    if rows.truncated_at.any():
        raise ValueError(
            "truncated_at cannot go with index or reported_above. Pass the deductible as reported_above=, "
            "and take it off the model's whole claims with phjax.reinsurance.ceded."
        )
    return in_todays_money(rows, amounts, times, reported_above, index)


def _by_counts_instead(arrivals: str, request: FitRequest) -> str:
    """Thresholds that differ leave gaps among the claims, through which only a rate can be told."""
    cause = "The thresholds differ between years in today's money, so the dates do not show the waits."
    if arrivals == "markov":
        raise ValueError(f"{cause} Pass arrivals='poisson' or 'negative_binomial'.")
    if max(request.orders) > 1:
        warn(
            f"{cause} The yearly counts are fitted as Poisson arrivals. Pass arrivals='poisson' to say so, "
            "or arrivals='negative_binomial'.",
            FitWarning,
        )
    return "poisson"


def _fit_waits(times: Timeline, request: FitRequest) -> Fit:
    gaps = waits_between(times)
    if not times.is_too_coarse:
        return fit_observations(require_information("The wait between dates", gaps), request)
    found = fit_counts(gaps, counts_by_step(times), request)
    if max(request.orders) > 1:
        warn(
            f"The dates' step ({times.step}) is too coarse to show the shape of the waits. "
            f"{basis_in_counts(found)} Finer dates would tell more; wait_order=1 asks for Poisson arrivals.",
            FitWarning,
        )
    return found


def fit_arrivals(
    waits: Numeric,
    order: int | Sequence[int],
    *,
    resolution: Numeric = None,
    criterion: str = "bic",
    key: jax.Array | None = None,
    progress: bool = True,
) -> ArrivalsFit:
    """Fit Markovian arrivals to a sequence of waits, by a global search that needs no tuning.

    The likelihood starts from the law of the phase that is stationary at claims.

    Args:
        waits: The times between claims, in the order in which they came and in any unit.
        order: The number of phases, or several from which `criterion` chooses.
        resolution: The step to which the claims' times were rounded. The likelihood is then that of the
            counts in each step. Zeros need it.
        criterion: As in `fit`.
        key: As in `fit`.
        progress: As in `fit`.

    Examples:
        >>> means = np.tile(np.repeat([1.0, 0.1], 50), 5)
        >>> found = ph.fit_arrivals(np.random.default_rng(0).exponential(means), [1, 2])
        >>> found.order, found.converged
        (2, True)
    """
    request, x = (
        request_of("order", order, "acyclic", criterion, key, progress),
        numeric_column("waits", waits),
    )
    if not x.any():
        raise ValueError("waits are zero in every row from row 0 on: there is nothing to fit.")
    if resolution is None:
        problem = "an exact zero makes the likelihood unbounded. Pass resolution=, the step of the rounding."
        refuse_rows("waits", x, x == 0, problem)
        return fit_history(histories.of_waits(x), request, "order")
    return fit_history(
        histories.of_rounded_waits(x, single_number("resolution", resolution, POSITIVE)), request, "order"
    )
