"""From observations and a request to a `Fit`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from phjax._core import limits
from phjax._core.alerts import ConvergenceWarning, warn
from phjax._core.arguments import one_of, random_key, whole_number
from phjax._core.progress import progress_bar
from phjax.fitting import starts
from phjax.fitting.candidates import Candidate, embedded
from phjax.fitting.counts import Counts, supported_waits
from phjax.fitting.observations import Observations
from phjax.fitting.polish import at_observed_rate, descend_with, evaluate, is_flat, polish
from phjax.fitting.results import Fit
from phjax.fitting.search import FORMS, Search, stages
from phjax.fitting.structures import STRUCTURES
from phjax.fitting.terms import PAGE, Terms, density_weight, terms_of
from phjax.laws.phase_type import PhaseType


@dataclasses.dataclass(frozen=True)
class Request:
    orders: tuple[int, ...]
    structure: str
    criterion: str
    seed: tuple[int, ...]
    progress: bool
    optimizer: Any = None
    steps: int = 0


def request_of(name: str, order: Any, structure: str, criterion: str, key: Any, progress: bool) -> Request:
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
        fits = [found for order in request.orders if (found := _fit_one(rows, search, exact, order, request))]
    if not fits:
        raise ValueError(
            "No law of this structure and order gives the data a likelihood that can be represented. "
            "Check them for outliers of an impossible size."
        )
    best = min(fits, key=lambda found: getattr(found, request.criterion))
    if not best.converged:
        remedy = (
            "Try a lower order or another key."
            if request.optimizer is None
            else "Give the optimizer more steps, or leave it out."
        )
        warn(f"The fit of order {best.law.order} has not converged. {remedy}", ConvergenceWarning)
    if len(request.orders) == 1:
        return best
    return dataclasses.replace(best, orders=np.array([(f.law.order, f.loglik, f.aic, f.bic) for f in fits]))


def fit_counts(gaps: Observations, counts: Counts, request: Request) -> Fit:
    """The waits that the counts support, at the lowest of the orders that holds them."""
    unit = 1 / counts.rate
    exact = terms_of(gaps, unit)
    winner = evaluate(supported_waits(counts, request.structure, request.orders).rescaled(1 / unit), exact)
    order = min(order for order in request.orders if order >= winner.order)
    found = _result(gaps, winner, _logliks([winner.loss], gaps, exact, unit), unit, request.structure, order)
    return dataclasses.replace(found, converged=True, degrees_of_freedom=min(winner.order, 2), counts=counts)


def _fit_one(rows: Observations, search: Search, exact: Terms, order: int, request: Request) -> Fit | None:
    unit = search.sketch.unit
    if request.optimizer is None:
        winner, losses = _searched(search, exact, request.structure, order)
    else:
        field = starts.from_scratch(
            search.sketch, request.structure, order, np.random.default_rng(request.seed)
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
    history = _logliks(np.maximum(np.minimum.accumulate(losses), winner.loss), rows, exact, unit)
    found = _result(rows, winner, history, unit, request.structure, order)
    return dataclasses.replace(found, converged=converged) if np.isfinite(winner.loss) else None


def _searched(
    search: Search, exact: Terms, structure: str, order: int
) -> tuple[Candidate | None, list[float]]:
    """The best stage's winner, polished. One under which any value of the data underflows is passed over."""
    winners = [found for stage in stages(structure, [order]) if (found := search.best(*stage))]
    losses = [winner.loss for winner in winners]
    for candidate in winners[-1:] + sorted(winners[:-1], key=lambda c: c.loss):
        winner, polishing = polish(candidate, exact)
        if np.isfinite(winner.loss) and not is_flat(winner):
            again, further = polish(search.persist(winner), exact)
            winner, polishing = (
                (again, polishing + further) if again.loss < winner.loss else (winner, polishing)
            )
        if np.isfinite(winner.loss):
            return winner, losses + polishing
    return None, losses


def _logliks(
    losses: Sequence[float] | np.ndarray, rows: Observations, exact: Terms, unit: float
) -> np.ndarray:
    return (exact.constant - np.asarray(losses)) * rows.total - density_weight(rows) * np.log(unit)


def _result(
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
