"""The public fitting functions: `fit`, `fit_law`, `fit_claims` and `fit_arrivals`."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from phjax._core.alerts import ConvergenceWarning, FitWarning, warn
from phjax._core.arguments import NON_NEGATIVE, POSITIVE, Numeric, one_of, whole_number
from phjax._core.labels import check_labels
from phjax.fitting.arrival_fits import ArrivalsFit
from phjax.fitting.arrivals.counts import counts_by_step, counts_by_year
from phjax.fitting.arrivals.fitters import fit_history, fit_yearly
from phjax.fitting.arrivals.rates import checked_exposure
from phjax.fitting.data import histories
from phjax.fitting.data.columns import as_column, numeric_column, refuse_rows, require_equal_lengths
from phjax.fitting.data.histories import of_timeline
from phjax.fitting.data.observations import (
    Observations,
    from_minimum_on,
    observe,
    optional_columns,
    require_information,
    waits_between,
)
from phjax.fitting.data.timeline import Timeline, timeline
from phjax.fitting.diagnostics.summaries import basis_in_counts
from phjax.fitting.named_families import FAMILIES, degrees_of_freedom, fit_family
from phjax.fitting.phase_type.estimation import FitRequest, fit_counts, request_of, single_number, with_tail
from phjax.fitting.results import ClaimsFit, Fit
from phjax.fitting.tails.selection import fit_observations
from phjax.laws.base import Law
from phjax.models.curves import Curve

Result = TypeVar("Result", Fit, ClaimsFit)
_BY_COUNTS = ("poisson", "negative_binomial")


def fit(
    data: Numeric,
    order: int | Sequence[int],
    *,
    structure: str = "acyclic",
    weights: Numeric = None,
    censored: Numeric = None,
    upper: Numeric = None,
    resolution: Numeric = None,
    truncated_at: Numeric = None,
    minimum: Numeric = 0.0,
    tail: str = "exponential",
    threshold: Numeric = None,
    criterion: str = "bic",
    optimizer: Any = None,
    steps: int = 1000,
    key: jax.Array | None = None,
    progress: bool = True,
) -> Fit:
    """Fit a phase-type law, or one with a heavy tail, by a global search that needs no tuning.

    There is a `FitWarning` for each of the result's `rejections` and `cautions`: if the data reject its tail
    or its body, if its mean is far from theirs, if another tail fits as well and gives other capital, or
    if they look misread.

    Args:
        data: A column of non-negative values, in any unit.
        order: The number of phases, or of a mixture's components, or several from which `criterion`
            chooses. With `tail="auto"`, every order up to the highest is tried.
        structure: "acyclic", "general", "hyperexponential", "hypererlang" or "erlang".
        weights: How many times each row was observed; they need not be whole. Shares or rates are
            taken at their effective sample size, with a warning.
        censored: True where the value is known only to exceed `data`.
        upper: Upper ends, for values known to lie between `data` and `upper`. An end equal to
            `data` marks an exact value, and `inf` a censored one.
        resolution: The step to which exact values were rounded. Zeros need it.
        truncated_at: The deductible, below which values go unobserved. The law is that of the
            values before truncation. For peaks over a threshold, use `minimum`.
        minimum: The least value that can occur. The excess over it is fitted, and the law is on the
            data's own scale. A value equal to it counts as lying below half the step to the next.
        tail: "exponential" for a phase-type law; "pareto" for a `MatrixPareto`; "spliced" for a
            phase-type body with a generalised Pareto tail; "lognormal" or "weibull" for a mixture of
            such laws; or "auto" for the best by `criterion` among those that the largest values accept.
        threshold: Where a spliced tail begins. By default it is chosen from the data.
        criterion: "aic" or "bic".
        optimizer: An optax optimiser to run from informed starts, instead of the search.
        steps: The number of steps that `optimizer` takes.
        key: Seeds the random starts. The default is `jax.random.key(0)`.
        progress: Whether long fits show a bar, which they do in a terminal or notebook only.

    Examples:
        >>> data = ph.erlang(3, 2.0).sample(jax.random.key(0), (2000,))
        >>> found = ph.fit(data, range(1, 6), structure="erlang")
        >>> found.law.order, found.converged
        (3, True)
    """
    request = request_of("order", order, structure, criterion, key, progress)
    request = dataclasses.replace(request, optimizer=optimizer, steps=whole_number("steps", steps, 1, 10**7))
    request = with_tail(request, minimum, tail, threshold)
    rows = _rows(data, request.minimum, optional_columns(weights, censored, upper, resolution, truncated_at))
    return _with_warnings(_in_own_weights(fit_observations(rows.as_frequencies(), request), rows))


def fit_law(
    data: Numeric,
    family: type[Law],
    *,
    weights: Numeric = None,
    censored: Numeric = None,
    upper: Numeric = None,
    resolution: Numeric = None,
    truncated_at: Numeric = None,
    minimum: Numeric = 0.0,
) -> Fit:
    """Fit a named family, such as `LogNormal`, by maximum likelihood. The options are those of `fit`.

    A `Pareto` or `Uniform` law starts at `minimum`, or if that is zero at the smallest value. A
    `GeneralizedPareto` has it as its location, and any other family is shifted by it.

    >>> data = ph.LogNormal(1.0, 0.5).sample(jax.random.key(0), (5000,))
    >>> print(f"{ph.fit_law(data, ph.LogNormal).law.sigma:.1f}")
    0.5
    """
    if not isinstance(family, type) or family not in FAMILIES.values():
        raise TypeError(
            f"family must be one of the classes {', '.join(FAMILIES)}, got {family!r:.80}. Phase-type and "
            "matrix-Pareto laws come from phjax.fit, and for a law of your own there is phjax.log_likelihood."
        )
    least = single_number("minimum", minimum, NON_NEGATIVE)
    rows = _rows(data, least, optional_columns(weights, censored, upper, resolution, truncated_at))
    law, loglik, converged, point = fit_family(family, rows, least)
    if not converged:
        warn(
            f"The likelihood has no maximum among {family.__name__} laws. Try another family.",
            ConvergenceWarning,
        )
    history, free = np.array([loglik]), degrees_of_freedom(family, least)
    found = Fit(
        law,
        loglik,
        converged,
        history,
        family.__name__,
        point,
        None,
        free,
        rows,
        minimum=least,
        tail="family",
    )
    return _with_warnings(found)


def _rows(data: Numeric, minimum: float, columns: dict[str, Any]) -> Observations:
    rows = require_information("data", observe(data, **columns))
    check_labels({"data": data, **columns})
    return from_minimum_on(rows, minimum, data)


def _in_own_weights(found: Fit, rows: Observations) -> Fit:
    """Weights that are proportions were fitted as counts.

    Report the log-likelihood for the weights as given.
    """
    if rows.are_frequencies:
        return found
    per_weight = rows.count_per_weight
    of_loglik = np.array([1, per_weight, 1, 1])
    return dataclasses.replace(
        found,
        observations=rows,
        loglik=found.loglik / per_weight,
        history=found.history / per_weight,
        orders=None if found.orders is None else found.orders / of_loglik,
        tails=None if found.tails is None else found.tails / np.roll(of_loglik, -1),
        rivals=found.rivals
        and tuple(dataclasses.replace(one, loglik=one.loglik / per_weight) for one in found.rivals),
    )


def _with_warnings(found: Result) -> Result:
    for text in (*found.rejections, *found.cautions):
        warn(text, FitWarning)
    return found


def fit_claims(
    dates: Any,
    amounts: Numeric,
    *,
    arrivals: str = "renewal",
    exposure: Curve | None = None,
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
        exposure: For the last two, the size of the book, with times in years from the start of the
            period. The rate is in proportion to it, and the model's time 0 is the end of the period.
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

    Examples:
        >>> days = np.random.default_rng(0).integers(0, 3653, 500).astype("timedelta64[D]")
        >>> dates = np.datetime64("2020-01-01") + days
        >>> amounts = ph.exponential(0.001).sample(jax.random.key(0), (500,))
        >>> found = ph.fit_claims(dates, amounts, wait_order=1, claim_order=1)
        >>> print(f"{1 / found.model.wait.mean():.0f} claims a year")
        50 claims a year
    """
    by_counts = one_of("renewal", "markov", *_BY_COUNTS)("arrivals", arrivals) in _BY_COUNTS
    if checked_exposure(exposure) is not None and not by_counts:
        raise ValueError(f"exposure needs arrivals='poisson' or 'negative_binomial', got {arrivals!r}.")
    for_waits = request_of("wait_order", wait_order, structure, criterion, key, progress)
    for_claims = request_of("claim_order", claim_order, structure, criterion, key, progress)
    for_claims = with_tail(for_claims, minimum, tail, threshold)
    require_equal_lengths("dates", as_column("dates", dates), "amounts", as_column("amounts", amounts))
    times = timeline(dates, period, step, exposure)
    sizes = require_information(
        "amounts", observe(amounts, None, censored, None, resolution, truncated_at, "amounts")
    )
    check_labels(
        {
            "dates": dates,
            "amounts": amounts,
            **optional_columns(None, censored, None, resolution, truncated_at),
        }
    )
    sizes = from_minimum_on(sizes, for_claims.minimum, amounts, "amounts")
    if np.any(sizes.truncated_at != sizes.truncated_at[0]):
        raise ValueError(
            "truncated_at must be one number here, since the rate of reported claims depends on it. "
            "Use phjax.fit for the amounts alone."
        )
    yearly, wait = counts_by_year(times), _fit_waits(times, for_waits) if arrivals == "renewal" else None
    others = fit_history(of_timeline(times), for_waits, "wait_order") if arrivals == "markov" else None
    found = ClaimsFit(
        wait,
        fit_observations(sizes, for_claims),
        times.step,
        times.show(*times.extent),
        yearly,
        fit_yearly(arrivals, yearly, exposure) if by_counts else others,
    )
    return _with_warnings(found)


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
    step = single_number("resolution", resolution, POSITIVE)
    ticks = np.round(np.append(0, np.cumsum(x)) / step)
    return fit_history(histories.of_steps(ticks, step, int(ticks[-1]) + 1), request, "order")
