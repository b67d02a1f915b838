"""`fit` and `fit_claims`."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from phjax._core import limits
from phjax._core.arguments import Numeric, one_of, random_key, whole_number
from phjax._core.progress import progress_bar
from phjax.fitting import starts
from phjax.fitting.candidates import embedded
from phjax.fitting.columns import as_column, require_equal_lengths
from phjax.fitting.dates import timeline
from phjax.fitting.observations import Observations, observe, require_information, waits_between
from phjax.fitting.polish import at_observed_rate, descend_with, evaluate, is_flat, polish
from phjax.fitting.results import ClaimsFit, Fit
from phjax.fitting.search import FORMS, Search, stages
from phjax.fitting.structures import STRUCTURES
from phjax.fitting.terms import PAGE, Terms, density_weight, terms_of
from phjax.laws.phase_type import PhaseType


class ConvergenceWarning(RuntimeWarning):
    """A fit stopped where its likelihood was still rising; its `converged` is False."""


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
    criterion: str = "bic",
    optimizer: Any = None,
    steps: int = 1000,
    key: jax.Array | None = None,
    progress: bool = True,
) -> Fit:
    """Fit a phase-type law by maximum likelihood, with a global search that needs no tuning.

    Args:
        data: A column of non-negative values, in any unit.
        order: The number of phases, or several from which `criterion` chooses.
        structure: "acyclic", "general", "hyperexponential", "hypererlang" or "erlang".
        weights: How many times each row was observed; they need not be whole.
        censored: True where the value is known only to exceed `data`.
        upper: Upper ends, for values known to lie between `data` and `upper`. An end equal to
            `data` marks an exact value, and `inf` a censored one.
        resolution: The step to which exact values were rounded. Zeros need it.
        truncated_at: The deductible, below which values go unobserved. The law is that of the
            values before truncation.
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
    request = _request("order", order, structure, criterion, key, progress)
    rows = require_information("data", observe(data, weights, censored, upper, resolution, truncated_at))
    return fit_observations(
        rows, dataclasses.replace(request, optimizer=optimizer, steps=whole_number("steps", steps, 1, 10**7))
    )


def fit_claims(
    dates: Any,
    amounts: Numeric,
    *,
    wait_order: int | Sequence[int] = 2,
    claim_order: int | Sequence[int] = 8,
    period: Any = None,
    structure: str = "acyclic",
    censored: Numeric = None,
    resolution: Numeric = None,
    truncated_at: Numeric = None,
    criterion: str = "bic",
    key: jax.Array | None = None,
    progress: bool = True,
) -> ClaimsFit:
    """Fit a compound renewal model to a table of claims, with time in years of 365.25 days.

    Args:
        dates: Datetimes of any unit, date objects, ISO strings or decimal years, in any order.
            The step to which they were recorded is detected, so claims may share a day.
        amounts: The size of each claim.
        wait_order: The order of the waits' law, or several to choose from.
        claim_order: The same for the amounts.
        period: The first and the last date observed, so that quiet spells at the ends count.
        structure: As in `fit`, for both laws.
        censored: As in `fit`, for amounts that reached a policy limit.
        resolution: As in `fit`, for the amounts.
        truncated_at: The deductible. `claims.law` is then the law before it, as in `fit`. The
            waits are those between reported claims, so `model` has what the insurer pays on
            them: the amounts in excess of the deductible.
        criterion: As in `fit`.
        key: As in `fit`.
        progress: As in `fit`.

    Examples:
        >>> dates = np.datetime64("2020-01-01") + np.random.default_rng(0).integers(0, 3653, 500)
        >>> amounts = ph.exponential(0.001).sample(jax.random.key(0), (500,))
        >>> found = ph.fit_claims(dates, amounts, wait_order=1, claim_order=1)
        >>> print(f"{1 / found.model.wait.mean():.0f} claims a year")
        50 claims a year
    """
    for_waits = _request("wait_order", wait_order, structure, criterion, key, progress)
    for_claims = _request("claim_order", claim_order, structure, criterion, key, progress)
    require_equal_lengths("dates", as_column("dates", dates), "amounts", as_column("amounts", amounts))
    times = timeline(dates, period)
    sizes = observe(amounts, None, censored, None, resolution, truncated_at, "amounts")
    if np.all(times.ticks == times.ticks[0]):
        raise ValueError(
            "dates has one distinct value in every row from row 0 on, so there is no wait to fit."
        )
    if np.any(sizes.truncated_at != sizes.truncated_at[0]):
        raise ValueError(
            "truncated_at must be one number here, since the rate of reported claims depends on it. "
            "Use phjax.fit for the amounts alone."
        )
    waits = require_information("The wait between dates", waits_between(times))
    return ClaimsFit(
        fit_observations(waits, for_waits),
        fit_observations(require_information("amounts", sizes), for_claims),
    )


@dataclasses.dataclass(frozen=True)
class Request:
    orders: tuple[int, ...]
    structure: str
    criterion: str
    seed: tuple[int, ...]
    progress: bool
    optimizer: Any = None
    steps: int = 0


def _request(name: str, order: Any, structure: str, criterion: str, key: Any, progress: bool) -> Request:
    one_of(*STRUCTURES)("structure", structure)
    most = limits.GENERAL_FIT_ORDER if structure == "general" else limits.FIT_ORDER
    several = isinstance(order, list | tuple | range) or np.ndim(order) == 1
    orders = sorted({whole_number(name, n, 1, most) for n in (order if several else [order])})
    if not orders:
        raise ValueError(f"{name} must hold at least one order, got {order!r}.")
    return Request(
        tuple(orders), structure, one_of("aic", "bic")("criterion", criterion), seed_of(key), progress
    )


def seed_of(key: Any) -> tuple[int, ...]:
    return (0, 0) if key is None else tuple(np.asarray(jax.random.key_data(random_key("key", key))).tolist())


def fit_observations(rows: Observations, request: Request) -> Fit:
    with progress_bar(len(stages(request.structure, request.orders)), "Fitting", request.progress) as bar:
        search = Search(rows, request.seed, bar.update)
        exact = terms_of(rows, search.sketch.unit)
        fits = [_fit_one(rows, search, exact, order, request) for order in request.orders]
    best = min(fits, key=lambda found: getattr(found, request.criterion))
    if not best.converged:
        remedy = (
            "Try a lower order or another key."
            if request.optimizer is None
            else "Give the optimizer more steps, or leave it out."
        )
        warnings.warn(
            f"The fit of order {best.law.order} has not converged. {remedy}", ConvergenceWarning, stacklevel=3
        )
    if len(fits) == 1:
        return best
    return dataclasses.replace(best, orders=np.array([(f.law.order, f.loglik, f.aic, f.bic) for f in fits]))


def _fit_one(rows: Observations, search: Search, exact: Terms, order: int, request: Request) -> Fit:
    structure, unit = request.structure, search.sketch.unit
    if request.optimizer is None:
        winner, losses = polish(search.best(structure, order), exact)
        losses = [search.best(*stage).loss for stage in stages(structure, [order])] + losses
    else:
        field = starts.from_scratch(search.sketch, structure, order, np.random.default_rng(request.seed))
        winner, path = descend_with(request.optimizer, field, search.terms(PAGE // 4).pages[0], request.steps)
        winner = evaluate(winner, exact)
        losses = [*path, winner.loss]
    converged = is_flat(winner)
    if (matched := at_observed_rate(winner, rows, unit)) is not winner:
        winner = evaluate(matched, exact)
        losses.append(winner.loss)
    if not np.isfinite(winner.loss):
        raise ValueError(
            "The fit gives some value a likelihood too small to represent. "
            "Check the data for outliers of an impossible size."
        )
    # The search's own terms differ from the exact ones in the last digits, and must not seem to beat them.
    history = (
        exact.constant - np.maximum(np.minimum.accumulate(losses), winner.loss)
    ) * rows.total - density_weight(rows) * np.log(unit)
    result = embedded(winner, FORMS[structure], order).rescaled(unit)
    freedom = {"erlang": 1, "hypererlang": 3 * len(result.shapes) - 2}.get(structure, 2 * order - 1)
    shapes = result.shapes if structure in ("erlang", "hypererlang") else None
    return Fit(
        PhaseType(*result.matrices()),
        float(history[-1]),
        converged,
        history,
        structure,
        result.parameters,
        shapes,
        freedom,
        rows,
    )
