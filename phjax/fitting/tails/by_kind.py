"""The fits with each kind of tail, at each order."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from phjax.fitting.data.observations import Observations, less_minimum
from phjax.fitting.fitted_laws import MIXTURE, from_minimum, matrix_pareto, spliced_law
from phjax.fitting.likelihood import loglik_of
from phjax.fitting.phase_type import starts
from phjax.fitting.phase_type.candidates import Candidate, embedded
from phjax.fitting.phase_type.estimation import FitRequest, fit_each_order, logliks, result_of
from phjax.fitting.phase_type.polish import evaluate, is_flat
from phjax.fitting.phase_type.search import FORMS, PhaseTypeSearch, settled
from phjax.fitting.phase_type.terms import terms_of
from phjax.fitting.results import Fit
from phjax.fitting.tails import log_mixtures, pareto_scale
from phjax.fitting.tails.excesses import LEAST_EXCESSES, chosen_threshold, has_a_tail, rows_above
from phjax.fitting.tails.spliced import Splice, fit_splice

_SCALES_TRIED = 3  # scales of a matrix-Pareto law that get a full search
_APART = 0.5  # their logs must differ by this, or the searches would repeat each other
# A scale whose mean log-likelihood trails by this over sqrt(n) will not catch up with more phases.
_HOPELESS = 0.1
_NO_LOSS = 0.1  # the log-likelihood that dropping unused phases may cost

OnProgress = Callable[[], object]


def searches_for(request: FitRequest) -> int:
    """How many searches report their progress."""
    return {"auto": 3, "pareto": _SCALES_TRIED}.get(request.tail, 1)


def _scales_tried(request: FitRequest) -> int:
    """Under `tail="auto"` the Pareto tail gets one search, as the other kinds do."""
    return 1 if request.tail == "auto" else _SCALES_TRIED


def exponential_fits(rows: Observations, request: FitRequest, progress: OnProgress) -> list[Fit]:
    return [
        dataclasses.replace(
            found, law=from_minimum(found.law, request.minimum), observations=rows, minimum=request.minimum
        )
        for found in fit_each_order(less_minimum(rows, request.minimum), request, progress)
    ]


def mixture_fits(tail: str, rows: Observations, request: FitRequest, _: OnProgress) -> list[Fit]:
    """The mixtures of each order.

    An order that the data do not support is replaced by the highest they do.
    """
    found = log_mixtures.mixtures_up_to(tail, less_minimum(rows, request.minimum), max(request.orders))
    wanted = {min(order, len(found)) for order in request.orders}
    return [
        Fit(
            law=from_minimum(one.law(tail), request.minimum),
            loglik=one.loglik,
            converged=one.converged,
            history=np.array([one.loglik]),
            structure=MIXTURE,
            parameters=one.parameters,
            shapes=None,
            degrees_of_freedom=3 * one.order - 1,
            observations=rows,
            minimum=request.minimum,
            tail=tail,
        )
        for one in found
        if one.order in wanted
    ]


def pareto_fits(rows: Observations, request: FitRequest, progress: OnProgress) -> list[Fit]:
    excesses, structure = less_minimum(rows, request.minimum), request.structure
    scanned = pareto_scale.promising_scales(
        excesses, structure, max(request.orders), request.seed, _scales_tried(request)
    )
    searches: dict[float, PhaseTypeSearch] = {}
    for loglik, scale, _ in scanned:
        if loglik > scanned[0].loglik - _HOPELESS / np.sqrt(rows.total) and all(
            abs(np.log(scale / other)) > _APART for other in searches
        ):
            searches[scale] = PhaseTypeSearch(
                pareto_scale.logarithms(excesses, scale)[0], request.seed, progress
            )
    fits = []
    for order in request.orders:
        begun = [
            (scale, found.rescaled(search.data_summary.unit))
            for scale, search in searches.items()
            if (found := search.best(structure, order))
        ]
        begun += [one[1:] for one in scanned[:1] if one.candidate.order <= order and request.tail != "auto"]
        if begun:
            problems = [(excesses, scale, embedded(found, FORMS[structure], order)) for scale, found in begun]
            followed = [
                pareto_scale.follow_scale([problem], is_quick=request.tail == "auto")[0]
                for problem in problems
            ]
            fits.append(_pareto_result(rows, request, max(followed, key=lambda one: one.loglik), order))
    return [found for found in fits if np.isfinite(found.loglik)]


def _pareto_result(rows: Observations, request: FitRequest, best: pareto_scale.ScaleFit, order: int) -> Fit:
    logs, jacobian = pareto_scale.logarithms(less_minimum(rows, request.minimum), best.scale)
    search = PhaseTypeSearch(logs, request.seed)
    unit = search.data_summary.unit
    exact = terms_of(logs, unit)
    winner, losses = settled(best.candidate.rescaled(1 / unit), search, exact)
    kept = evaluate(pareto_scale.pruned(winner, rows.total), exact)
    kept = kept if (kept.loss - winner.loss) * rows.total < _NO_LOSS else winner
    history = logliks(np.maximum([*losses, kept.loss], kept.loss), logs, exact, unit) + jacobian
    found = result_of(rows, kept, history, unit, request.structure, order)
    return dataclasses.replace(
        found,
        law=matrix_pareto(found._matrices(), best.scale, request.minimum),
        converged=is_flat(winner),
        degrees_of_freedom=found.degrees_of_freedom + 1,
        minimum=request.minimum,
        tail="pareto",
    )


def threshold_for(rows: Observations, request: FitRequest) -> float | None:
    if request.threshold is None:
        return chosen_threshold(rows)
    threshold, above = request.threshold, rows_above(rows, request.threshold)
    if not has_a_tail(above):
        raise ValueError(
            f"threshold = {threshold:g} leaves {above.total:g} values above it, and a tail needs "
            f"{LEAST_EXCESSES} that are not censored or all the same. Lower it, or leave it out."
        )
    if threshold <= request.minimum or np.count_nonzero(rows.upper <= threshold) < 2:
        raise ValueError(
            f"threshold = {threshold:g} leaves fewer than two distinct values for the body. Raise it."
        )
    return threshold


def _spliced_fits(rows: Observations, request: FitRequest, progress: OnProgress) -> list[Fit]:
    if (threshold := threshold_for(rows, request)) is None:
        raise ValueError(
            f"A spliced tail needs {LEAST_EXCESSES} values above a threshold, and as many below. "
            "Try tail='pareto'."
        )
    return spliced_fits_at(rows, request, threshold, progress, {})


def spliced_fits_at(
    rows: Observations,
    request: FitRequest,
    threshold: float,
    progress: OnProgress,
    hints: dict[int, Candidate],
    least_shape: float = 0.0,
) -> list[Fit]:
    """The spliced fits at one threshold.

    `hints` are fits to all the data by order, from which a body starts.
    """
    searches: dict[str, PhaseTypeSearch] = {}  # the first is kept, since each order builds on the ones below

    def at_order(order: int) -> Fit:
        def fit_body(body: Observations, earlier: Candidate | None) -> Candidate:
            search = PhaseTypeSearch(body, request.seed, progress)
            unit, hint = search.data_summary.unit, earlier or hints.get(order)
            if hint is None:
                found = searches.setdefault(request.structure, search).best(request.structure, order)
                field = [] if found is None else [found]
            else:
                rng = np.random.default_rng(request.seed)
                field = (
                    []
                    if earlier
                    else starts.from_scratch(search.data_summary, request.structure, order, rng)[-2:]
                )
                field = search.race(
                    [*field, starts.shaken(hint.rescaled(1 / unit), starts.FAINT_SHAKE, rng)],
                    order,
                    FORMS[request.structure],
                )
            if not field:
                raise ValueError(
                    "No body gives the values below the threshold a likelihood that can be represented."
                )
            winner = settled(field[0], search, terms_of(body, unit))[0]
            return (
                embedded(winner, FORMS[request.structure], order)
                ._replace(loss=winner.loss, gradient=winner.gradient)
                .rescaled(unit)
            )

        return _spliced_result(
            rows, request, fit_splice(rows, request.minimum, threshold, fit_body, least_shape), order
        )

    return [at_order(order) for order in request.orders]


def _spliced_result(rows: Observations, request: FitRequest, splice: Splice, order: int) -> Fit:
    found = result_of(rows, splice.body, np.zeros(1), 1.0, request.structure, order)
    found = dataclasses.replace(
        found,
        law=spliced_law(splice, request.minimum),
        degrees_of_freedom=found.degrees_of_freedom + 3 + (request.threshold is None),
        minimum=request.minimum,
        tail="spliced",
    )
    loglik = loglik_of(found.law, rows)
    return dataclasses.replace(found, loglik=loglik, history=np.array([loglik]))


FITTERS: dict[str, Callable[[Observations, FitRequest, OnProgress], list[Fit]]] = {
    "exponential": exponential_fits,
    "pareto": pareto_fits,
    "spliced": _spliced_fits,
    **{tail: functools.partial(mixture_fits, tail) for tail in log_mixtures.FAMILIES},
}
