"""The choice of an order, and of a kind of tail."""

import dataclasses
import functools

import numpy as np

from phjax._core.alerts import FitWarning, warn
from phjax._core.progress import progress_bar
from phjax.fitting import log_mixtures, tails
from phjax.fitting.candidates import Candidate
from phjax.fitting.estimation import Request, best_order, require_convergence, with_orders
from phjax.fitting.excesses import fit_excess, rows_above
from phjax.fitting.fitted_laws import TAILS
from phjax.fitting.observations import Observations
from phjax.fitting.rejections import accepts_tail, expects_largest
from phjax.fitting.results import Fit
from phjax.fitting.rivals import rivals_of
from phjax.fitting.search import stages

_HEAVIER_BY = 0.05  # each step by which a shape is raised to account for the largest value
_MOST_HEAVIER = 200
_IN_THE_TABLE = TAILS[:3]  # the rows of `Fit.tails`


def fit_observations(rows: Observations, request: Request) -> Fit:
    searches = tails.searches_for(request) * len(stages(request.structure, request.orders))
    # A trial that overflows has no finite likelihood, and loses.
    with progress_bar(searches, "Fitting", request.progress) as bar, np.errstate(all="ignore"):
        if request.tail == "auto":
            found = _best_tail(rows, request, bar.update)
        else:
            found = best_order(tails.FITTERS[request.tail](rows, request, bar.update), request)
    return require_convergence(found, request)


def _best_tail(rows: Observations, request: Request, progress: tails.Progress) -> Fit:
    """Of every kind at every order, the best by the criterion among those that the largest values accept."""
    threshold = tails.threshold_for(rows, request)
    fits = {tail: tails.FITTERS[tail](rows, request, progress) for tail in ("exponential", "pareto")}
    hints = {found.order: found._candidate() for found in fits["exponential"]}
    if threshold is not None:
        fits["spliced"] = tails.spliced_fits_at(rows, request, threshold, progress, hints)
    fits |= {tail: tails.FITTERS[tail](rows, request, progress) for tail in log_mixtures.FAMILIES}

    @functools.cache
    def standing(found: Fit) -> tuple[bool, bool, float]:
        return (
            not expects_largest(rows, found._log_survival),
            not accepts_tail(rows, found._log_survival),
            getattr(found, request.criterion),
        )

    fits = {tail: [one for one in found if np.isfinite(one.loglik)] for tail, found in fits.items()}
    leaders = {tail: min(found, key=standing) for tail, found in fits.items() if found}
    best = min(leaders.values(), key=standing) if leaders else best_order([], request)
    if not expects_largest(rows, best._log_survival) and "spliced" in leaders:
        fits["spliced"] = _heavier(rows, request, leaders["spliced"], hints)
        best = leaders["spliced"] = best_order(fits["spliced"], request)
    rivals = rivals_of(list(leaders.values()), best, request.criterion)
    table = [(one.loglik, one.aic, one.bic, one.is_rejected) for one in rivals if one.tail in _IN_THE_TABLE]
    return dataclasses.replace(
        with_orders(best, fits[best.tail], request),
        tails=np.array(table, float).reshape(-1, 4),
        rivals=rivals,
    )


def _heavier(rows: Observations, request: Request, spliced: Fit, hints: dict[int, Candidate]) -> list[Fit]:
    """The spliced fits with the least shape under which the largest value is plausible."""
    threshold = float(spliced.law.threshold)
    above = rows_above(rows, threshold)
    shapes = 1 / spliced.tail_index + _HEAVIER_BY * np.arange(1, _MOST_HEAVIER)
    shape = next(
        (one for one in shapes if expects_largest(above, fit_excess(above, threshold, one).logsf)), shapes[-1]
    )
    warn(
        f"No fitted tail accounts for the largest value, {rows.lower.max():,.6g}, so the tail index was "
        f"lowered from {spliced.tail_index:.3g} until one does. "
        "Check that value: the capital now rests on it.",
        FitWarning,
    )
    return tails.spliced_fits_at(
        rows, request, threshold, lambda: None, hints, float(shape) + _HEAVIER_BY / 2
    )
