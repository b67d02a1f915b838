"""From observations and a request to a `Fit`."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from phjax._core import limits
from phjax._core.alerts import ConvergenceWarning, warn
from phjax._core.arguments import (
    NON_NEGATIVE,
    POSITIVE,
    Domain,
    Numeric,
    one_of,
    parameter,
    random_key,
    whole_number,
)
from phjax.fitting.arrivals.counts import Counts, supported_waits
from phjax.fitting.data.observations import LEAST_SEEN, Observations
from phjax.fitting.fitted_laws import TAILS
from phjax.fitting.phase_type import starts
from phjax.fitting.phase_type.candidates import Candidate, embedded
from phjax.fitting.phase_type.polish import at_observed_rate, descend_with, evaluate, is_flat
from phjax.fitting.phase_type.search import FORMS, PhaseTypeSearch, settled, stages
from phjax.fitting.phase_type.structures import STRUCTURES
from phjax.fitting.phase_type.terms import PAGE, LikelihoodTerms, density_weight, terms_of
from phjax.fitting.results import Fit
from phjax.laws.phase_type import PhaseType


@dataclasses.dataclass(frozen=True)
class FitRequest:
    orders: tuple[int, ...]
    structure: str
    criterion: str
    seed: tuple[int, ...]
    progress: bool
    optimizer: Any = None
    steps: int = 0
    minimum: float = 0.0
    tail: str = "exponential"
    threshold: float | None = None


def request_of(name: str, order: Any, structure: str, criterion: str, key: Any, progress: bool) -> FitRequest:
    one_of(*STRUCTURES)("structure", structure)
    most = limits.GENERAL_FIT_ORDER if structure == "general" else limits.FIT_ORDER
    several = isinstance(order, list | tuple | range) or np.ndim(order) == 1
    orders = sorted({whole_number(name, n, 1, most) for n in (order if several else [order])})
    if not orders:
        raise ValueError(f"{name} must hold at least one order, got {order!r}.")
    return FitRequest(
        tuple(orders), structure, one_of("aic", "bic")("criterion", criterion), seed_of(key), progress
    )


def single_number(name: str, value: Numeric, domain: Domain) -> float:
    with jax.enable_x64(True):
        return float(parameter(name, value, domain))


def with_tail(request: FitRequest, minimum: Numeric, tail: str, threshold: Numeric) -> FitRequest:
    one_of(*TAILS, "auto")("tail", tail)
    if threshold is not None and tail not in ("spliced", "auto"):
        raise ValueError(f"threshold is where a spliced tail begins, got tail={tail!r}. Pass tail='spliced'.")
    if request.optimizer is not None and tail != "exponential":
        raise ValueError(
            f"An optimizer of your own fits an exponential tail alone, got tail={tail!r}. Leave it out."
        )
    return dataclasses.replace(
        request,
        # A heavy tail often needs fewer phases than a light one needs to imitate it.
        orders=tuple(range(1, max(request.orders) + 1)) if tail == "auto" else request.orders,
        minimum=single_number("minimum", minimum, NON_NEGATIVE),
        tail=tail,
        threshold=None if threshold is None else single_number("threshold", threshold, POSITIVE),
    )


def seed_of(key: Any) -> tuple[int, ...]:
    return (0, 0) if key is None else tuple(np.asarray(jax.random.key_data(random_key("key", key))).tolist())


def fit_each_order(rows: Observations, request: FitRequest, on_stage: Callable[[], object]) -> list[Fit]:
    search = PhaseTypeSearch(rows, request.seed, on_stage)
    exact = terms_of(rows, search.data_summary.unit)
    return [found for order in request.orders if (found := _fit_one(rows, search, exact, order, request))]


def best_order(fits: list[Fit], request: FitRequest) -> Fit:
    if not fits:
        raise ValueError(
            "No law of this structure and order gives the data a likelihood that can be represented. "
            "Check them for outliers of an impossible size."
        )
    return with_orders(min(fits, key=lambda found: getattr(found, request.criterion)), fits, request)


def with_orders(chosen: Fit, fits: list[Fit], request: FitRequest) -> Fit:
    if len(request.orders) == 1:
        return chosen
    return dataclasses.replace(chosen, orders=np.array([(f.order, f.loglik, f.aic, f.bic) for f in fits]))


def require_convergence(found: Fit, request: FitRequest) -> Fit:
    if not found.converged:
        remedy = (
            "Try a lower order or another key."
            if request.optimizer is None
            else "Give the optimizer more steps, or leave it out."
        )
        floor = found.observations.truncated_at.min(keepdims=True)
        if floor[0] > 0 and found._log_survival(floor)[0] < np.log(LEAST_SEEN):
            ties = ", as the values that lie on it make it do" * bool(found.observations.has_exact(floor)[0])
            remedy = (
                f"It puts nearly all of its mass below truncated_at = {floor[0]:g}{ties}. "
                "If only the values from there on matter, pass it as minimum= instead."
            )
        warn(f"The fit of order {found.order} has not converged. {remedy}", ConvergenceWarning)
    return found


def fit_counts(gaps: Observations, counts: Counts, request: FitRequest) -> Fit:
    """The waits that the counts support, at the lowest of the orders that holds them."""
    unit = 1 / counts.rate
    exact = terms_of(gaps, unit)
    winner = evaluate(supported_waits(counts, request.structure, request.orders).rescaled(1 / unit), exact)
    order = min(order for order in request.orders if order >= winner.order)
    found = result_of(gaps, winner, logliks([winner.loss], gaps, exact, unit), unit, request.structure, order)
    return dataclasses.replace(found, converged=True, degrees_of_freedom=min(winner.order, 2), counts=counts)


def _fit_one(
    rows: Observations, search: PhaseTypeSearch, exact: LikelihoodTerms, order: int, request: FitRequest
) -> Fit | None:
    unit = search.data_summary.unit
    if request.optimizer is None:
        winner, losses = _searched(search, exact, request.structure, order)
    else:
        field = starts.from_scratch(
            search.data_summary, request.structure, order, np.random.default_rng(request.seed)
        )
        winner, path = descend_with(request.optimizer, field, search.terms(PAGE // 4).pages[0], request.steps)
        winner = evaluate(winner, exact)
        losses = [*path, winner.loss]
    if winner is None or not np.isfinite(winner.loss):
        return None
    converged = is_flat(winner)
    if (matched := at_observed_rate(winner, rows, unit)) is not winner:
        winner = evaluate(matched, exact)
        losses.append(winner.loss)
    # The search's own terms differ from the exact ones in the last digits, and must not seem to beat them.
    history = logliks(np.maximum(np.minimum.accumulate(losses), winner.loss), rows, exact, unit)
    found = result_of(rows, winner, history, unit, request.structure, order)
    return dataclasses.replace(found, converged=converged) if np.isfinite(winner.loss) else None


def _searched(
    search: PhaseTypeSearch, exact: LikelihoodTerms, structure: str, order: int
) -> tuple[Candidate | None, list[float]]:
    """The best candidate of all stages, polished.

    One under which a value of the data underflows is skipped.
    """
    winners = [found for stage in stages(structure, [order]) if (found := search.best(*stage))]
    losses = [winner.loss for winner in winners]
    for candidate in winners[-1:] + sorted(winners[:-1], key=lambda c: c.loss):
        winner, polishing = settled(candidate, search, exact)
        if np.isfinite(winner.loss):
            return winner, losses + polishing
    return None, losses


def logliks(
    losses: Sequence[float] | np.ndarray, rows: Observations, exact: LikelihoodTerms, unit: float
) -> np.ndarray:
    return (exact.constant - np.asarray(losses)) * rows.total - density_weight(rows) * np.log(unit)


def result_of(
    rows: Observations, winner: Candidate, history: np.ndarray, unit: float, structure: str, order: int
) -> Fit:
    result = embedded(winner, FORMS[structure], order).rescaled(unit)
    return Fit(
        law=PhaseType(*result.matrices()),
        loglik=float(history[-1]),
        converged=is_flat(winner),
        history=history,
        structure=structure,
        parameters=result.parameters,
        shapes=result.shapes if structure in ("erlang", "hypererlang") else None,
        degrees_of_freedom={"erlang": 1, "hypererlang": 3 * len(result.shapes) - 2}.get(
            structure, 2 * order - 1
        ),
        observations=rows,
    )
