"""The choice of an order, and of a kind of tail."""

import dataclasses
import functools

import numpy as np

from phjax._core.alerts import FitWarning, warn
from phjax._core.progress import progress_bar
from phjax.fitting.data.observations import Observations, merged
from phjax.fitting.data.samples import Sample
from phjax.fitting.diagnostics.rejections import LogSurvival, accepts_tail, expects_largest
from phjax.fitting.fitted_laws import TAILS, with_nils
from phjax.fitting.likelihood import loglik_of
from phjax.fitting.phase_type.candidates import Candidate
from phjax.fitting.phase_type.estimation import FitRequest, best_order, require_convergence, with_orders
from phjax.fitting.phase_type.search import stages
from phjax.fitting.regression.search import regression_fits
from phjax.fitting.results import Fit
from phjax.fitting.rivals import Rival, return_period
from phjax.fitting.tails import by_kind, log_mixtures
from phjax.fitting.tails.excesses import fit_excess, rows_above

_HEAVIER_BY = 0.05  # each step by which a shape is raised to account for the largest value
_MOST_HEAVIER = 200
_IN_THE_TABLE = TAILS[:3]  # the rows of `Fit.tails`
_CLOSE = 2.0  # in the criterion: Kass and Raftery (1995) count a smaller difference as no evidence
# The criterion is decided by the body; a rival this much likelier on the largest values is plausible too.
_BETTER_IN_THE_TAIL = 4.0
_FARTHEST = 1e30  # the search for a far quantile reaches this many times the largest value
_POINTS = 64  # each pass narrows its bracket 63-fold
_PASSES = 3


def fit_observations(rows: Observations, request: FitRequest) -> Fit:
    return fit_sample(Sample(rows), request)


def fit_sample(sample: Sample, request: FitRequest) -> Fit:
    if sample.covariates is not None and (request.tail == "spliced" or request.threshold is not None):
        raise ValueError(
            "A spliced tail begins at one amount, which covariates would move from row to row. Use "
            "tail='pareto' or 'auto' without a threshold, or fit_law with GeneralizedPareto above a minimum."
        )
    if sample.covariates is not None and request.optimizer is not None:
        raise ValueError(
            "An optimizer of your own takes no covariates. Leave it out, or use phjax.log_likelihood."
        )
    searches = by_kind.searches_for(request) * len(stages(request.structure, request.orders))
    # A trial that overflows has no finite likelihood, and loses.
    with progress_bar(searches, "Fitting", request.progress) as bar, np.errstate(all="ignore"):
        if request.tail == "auto":
            found = _best_tail(sample, request, bar.update)
        else:
            found = best_order(_fits_with(request.tail, sample, request, bar.update), request)
    return require_convergence(found, request)


def _fits_with(tail: str, sample: Sample, request: FitRequest, progress: by_kind.OnProgress) -> list[Fit]:
    fitter, (rows, _, covariates) = by_kind.FITTERS[tail], sample
    if covariates is None:
        return with_their_nils(fitter(rows, request, progress), sample)
    # The bar follows the first of the searches, whose number is not known beforehand.
    of_excesses, bars = dataclasses.replace(request, minimum=0.0), iter([progress])

    def of_residuals(residuals: Observations) -> list[Fit]:
        return fitter(merged(residuals), of_excesses, next(bars, lambda: None))

    seed = request.seed if max(request.orders) > 1 else None
    return with_their_nils(
        regression_fits(of_residuals, rows, covariates, request.minimum, tail, seed), sample
    )


def with_their_nils(fits: list[Fit], sample: Sample) -> list[Fit]:
    """The likelihood splits into that of the atom at 0, and that of the other values."""
    if (nils := sample.nils) is None:
        return fits
    return [
        dataclasses.replace(
            fit,
            law=with_nils(fit.law, nils.share),
            loglik=fit.loglik + nils.loglik,
            history=fit.history + nils.loglik,
            degrees_of_freedom=fit.degrees_of_freedom + 1,
            nils=nils,
        )
        for fit in fits
    ]


def _best_tail(sample: Sample, request: FitRequest, progress: by_kind.OnProgress) -> Fit:
    """Of every kind at every order, the best by the criterion among those that the largest values accept."""
    rows = sample.rows
    threshold = by_kind.threshold_for(rows, request) if sample.covariates is None else None
    fits = {tail: _fits_with(tail, sample, request, progress) for tail in ("exponential", "pareto")}
    hints = {found.order: found._candidate() for found in fits["exponential"]}
    if threshold is not None:
        spliced = by_kind.spliced_fits_at(rows, request, threshold, progress, hints)
        fits["spliced"] = with_their_nils(spliced, sample)
    fits |= {tail: _fits_with(tail, sample, request, progress) for tail in log_mixtures.FAMILIES}

    @functools.cache
    def standing(found: Fit) -> tuple[bool, bool, float]:
        return (
            not expects_largest(found.observations, found._log_survival),
            not accepts_tail(found.observations, found._log_survival),
            getattr(found, request.criterion),
        )

    fits = {tail: [one for one in found if np.isfinite(one.loglik)] for tail, found in fits.items()}
    leaders = {tail: min(found, key=standing) for tail, found in fits.items() if found}
    best = min(leaders.values(), key=standing) if leaders else best_order([], request)
    if "spliced" in leaders and not expects_largest(rows, best._log_survival):
        fits["spliced"] = with_their_nils(_heavier(rows, request, leaders["spliced"], hints), sample)
        best = leaders["spliced"] = best_order(fits["spliced"], request)
    rivals = _rivals_of(list(leaders.values()), best, request.criterion)
    table = [(one.loglik, one.aic, one.bic, one.is_rejected) for one in rivals if one.tail in _IN_THE_TABLE]
    return dataclasses.replace(
        with_orders(best, fits[best.tail], request),
        tails=np.array(table, float).reshape(-1, 4),
        rivals=rivals,
    )


def _heavier(rows: Observations, request: FitRequest, spliced: Fit, hints: dict[int, Candidate]) -> list[Fit]:
    """The spliced fits with the least shape under which the largest value is plausible."""
    threshold = float(spliced._tested.law.threshold)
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
    return by_kind.spliced_fits_at(
        rows, request, threshold, lambda: None, hints, float(shape) + _HEAVIER_BY / 2
    )


def _rivals_of(leaders: list[Fit], chosen: Fit, criterion: str) -> tuple[Rival, ...]:
    largest = _largest_alone(chosen.observations)
    to_beat = loglik_of(chosen._tested.law, largest) + _BETTER_IN_THE_TAIL

    def rival(fit: Fit) -> Rival:
        rows = fit.observations
        is_accepted, far_quantile = (
            accepts_tail(rows, fit._log_survival),
            _far_quantile(rows, fit._log_survival),
        )
        is_supported = getattr(fit, criterion) < getattr(chosen, criterion) + _CLOSE
        if fit.regression is None:
            is_supported = is_supported or loglik_of(fit._tested.law, largest) > to_beat
        else:
            # Each has residuals of its own, so they are compared at the mean of the covariates.
            far_quantile = fit.minimum + far_quantile * float(np.exp(fit.regression.mean_log_scale))
        return Rival(
            fit.tail,
            fit.order,
            fit.loglik,
            fit.aic,
            fit.bic,
            far_quantile,
            is_rejected=not is_accepted,
            is_plausible=bool(is_accepted and is_supported),
        )

    return tuple(map(rival, leaders))


def _largest_alone(rows: Observations) -> Observations:
    """The rows with all but the 2 sqrt(n) largest values censored from the left."""
    level = max(1 - 2 / np.sqrt(rows.total), 0)
    cut = np.quantile(rows.upper, level, weights=rows.weights, method="inverted_cdf")
    is_below = (rows.upper <= cut) & (rows.truncated_at < cut) & np.isfinite(cut)
    return merged(
        rows._replace(
            lower=np.where(is_below, rows.truncated_at, rows.lower), upper=np.where(is_below, cut, rows.upper)
        )
    )


def _far_quantile(rows: Observations, logsf: LogSurvival) -> float:
    """The far quantile.

    It is found from the log survival, since under a high deductible the level rounds to 1.
    """
    target = logsf(rows.truncated_at.min(keepdims=True))[0] - np.log(return_period(rows))
    low, high = rows.centres.min(), rows.centres.max() * _FARTHEST
    for _ in range(_PASSES):
        x = np.geomspace(low, high, _POINTS)
        passed = np.flatnonzero(~(logsf(x[1:]) > target))
        if not len(passed):
            return np.inf
        low, high = x[passed[0]], x[passed[0] + 1]
    return float(np.sqrt(low * high))
