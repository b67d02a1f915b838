"""The matrix-Pareto fit: a phase-type fit to log(1 + x / scale), with a search over the scale.

The law is that of Albrecher and Bladt (2019). The search maximises the profile likelihood of the scale.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from phjax.fitting.data.observations import Observations
from phjax.fitting.phase_type import starts
from phjax.fitting.phase_type.candidates import Candidate, embedded
from phjax.fitting.phase_type.descent import improve
from phjax.fitting.phase_type.search import FORMS, PhaseTypeSearch
from phjax.fitting.phase_type.terms import density_weight, terms_of

# The scales of the first scan, as logs of their ratio to the median.
_FIRST_LOG_SCALES = np.arange(-5.0, 4.5, 1.5)
_LOG_RANGE = 12.0  # a bound on that log; at the upper end the law is phase-type
_ORDER_OF_THE_SCAN = 5  # the scan fits at most this many phases
_FIRST_STEP, _LEAST_STEP, _MOST_ROUNDS = 0.4, 0.02, 24  # of the log scale
_BUDGET, _TOLERANCE, _CHUNKS = 150, 1e-9, 4
_ENOUGH = 1e-3  # a smaller gain in log-likelihood is not worth another round
_ENOUGH_IF_QUICK = 0.02  # the same for a resample or a first scan
_UNUSED = 1e-3  # a phase from which fewer observations than this are expected is dropped


class ScaleFit(NamedTuple):
    """A law of log(1 + x / scale) in its own unit, and the mean log-likelihood that it gives x."""

    loglik: float
    scale: float
    candidate: Candidate


def logarithms(rows: Observations, scale: float) -> tuple[Observations, float]:
    """The rows of log(1 + x / scale), and the log Jacobian to add to their log-likelihood."""
    lower, upper, floor = (np.log1p(column / scale) for column in rows[:3])
    is_exact = rows.lower == rows.upper
    jacobian = -float(rows.weights[is_exact] @ np.log(scale + rows.lower[is_exact]))
    return rows._replace(lower=lower, upper=upper, truncated_at=floor), jacobian


def _refitted(problems: Sequence[tuple[Observations, float, Candidate]], chunks: int) -> list[ScaleFit]:
    """Each candidate, in units of the mean, descends on its own rows at its own scale."""
    pages, begun, units, constants = [], [], [], []
    for rows, scale, candidate in problems:
        logs, jacobian = logarithms(rows, scale)
        units.append(_mean(logs))
        terms = terms_of(logs, units[-1], chunks)
        pages.append(terms.pages[0])
        begun.append(candidate)
        constants.append(terms.constant + (jacobian - density_weight(logs) * np.log(units[-1])) / rows.total)
    found = improve(begun, pages, _BUDGET, _TOLERANCE)
    return [
        ScaleFit(np.nan_to_num(constant - one.loss, nan=-np.inf), problem[1], one.rescaled(unit))
        for one, problem, unit, constant in zip(found, problems, units, constants, strict=True)
    ]


def _mean(rows: Observations) -> float:
    return float(np.average(rows.centres, weights=rows.weights))


def follow_scale(
    begun: Sequence[tuple[Observations, float, Candidate]], chunks: int = _CHUNKS, *, is_quick: bool = False
) -> list[ScaleFit]:
    """Improve each fit's scale, by parabolas through three refits. All the fits advance together."""

    def trial(i: int, origin: ScaleFit, step: float) -> tuple[Observations, float, Candidate]:
        rows = begun[i][0]
        return (
            rows,
            origin.scale * np.exp(step),
            origin.candidate.rescaled(1 / _mean(logarithms(rows, origin.scale)[0])),
        )

    best = _refitted(
        [trial(i, ScaleFit(0, scale, candidate), 0) for i, (_, scale, candidate) in enumerate(begun)], chunks
    )
    enough = _ENOUGH_IF_QUICK if is_quick else _ENOUGH
    steps, medians = dict.fromkeys(range(len(begun)), _FIRST_STEP), [median(rows) for rows, *_ in begun]
    for _ in range(_MOST_ROUNDS):
        if not steps:
            break
        sides = _refitted(
            [trial(i, best[i], sign * step) for i, step in steps.items() for sign in (-1, 1)], chunks
        )
        for i, left, right in zip(list(steps), sides[::2], sides[1::2], strict=True):
            better, middle = max(left, right, key=lambda side: side.loglik), best[i].loglik
            gain, curvature = (
                (better.loglik - middle) * begun[i][0].total,
                2 * middle - left.loglik - right.loglik,
            )
            if gain > 0:
                best[i], steps[i] = better, steps[i] * (2 if curvature < better.loglik - middle else 1)
                is_done = gain < enough or abs(np.log(better.scale / medians[i])) > _LOG_RANGE
            else:
                # The distance to the parabola's top, from which follows what is left to gain.
                offset = (
                    steps[i] * abs(right.loglik - left.loglik) / (2 * curvature)
                    if 0 < curvature < np.inf
                    else 0
                )
                is_done = (
                    curvature * (offset / steps[i]) ** 2 / 2 * begun[i][0].total < enough
                    or offset < _LEAST_STEP**2
                )
                # Over a long step the curve is no parabola, and may look level by chance.
                is_done &= is_quick or steps[i] <= _FIRST_STEP / 4
                steps[i] = max(offset, steps[i] / 4 * (not is_quick))
            if is_done:
                del steps[i]
    return best


def median(rows: Observations) -> float:
    data_summary = starts.DataSummary(rows)
    return float(data_summary.unit * data_summary.quantile(0.5))


def promising_scales(
    rows: Observations, structure: str, order: int, seed: Sequence[int], count: int
) -> list[ScaleFit]:
    """The best few of quick fits at a wide range of scales, each with its scale then improved.

    Where one is asked for, every other scale is tried, and the best is taken as it is.
    """
    order, rng, found = min(order, _ORDER_OF_THE_SCAN), np.random.default_rng(seed), []
    for scale in median(rows) * np.exp(_FIRST_LOG_SCALES[1::2] if count == 1 else _FIRST_LOG_SCALES):
        logs, jacobian = logarithms(rows, scale)
        search = PhaseTypeSearch(logs, seed)
        for one in search.race(
            starts.from_scratch(search.data_summary, structure, order, rng), order, "scan"
        )[:1]:
            unit = search.data_summary.unit
            loglik = (
                search.terms(_CHUNKS).constant
                - one.loss
                + (jacobian - density_weight(logs) * np.log(unit)) / rows.total
            )
            found.append(ScaleFit(loglik, scale, embedded(one, FORMS[structure], order).rescaled(unit)))
    found = sorted(found, key=lambda one: -one.loglik)[:count]
    if len(found) > 1:
        found = follow_scale([(rows, *one[1:]) for one in found], is_quick=True)
    return sorted(found, key=lambda one: -one.loglik)


def pruned(candidate: Candidate, total: float) -> Candidate:
    """Drop the phases that are all but never entered, since a slow one would still decide the tail index."""
    parameters = candidate.parameters.copy()
    roots = parameters[: len(candidate.shapes) or candidate.order]
    roots[roots**2 * total < _UNUSED * (roots @ roots)] = 0
    return candidate._replace(parameters=parameters)
