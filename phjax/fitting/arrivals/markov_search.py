"""The search for the Markovian arrivals of one order that suit a history best."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy.special
from jax import Array

from phjax._core.compilation import jit
from phjax._core.threads import on_cores
from phjax.fitting.arrivals.markov_likelihood import (
    KernelShape,
    PaddedHistory,
    laid_out,
    matrices,
    mean_loss,
    parameters_of,
)
from phjax.fitting.data.histories import History
from phjax.fitting.optimisers import FLAT, BfgsRun, Round, descend_by, distinct, race

_STARTS_PER_PHASE = 12
_BLOCKS = 8  # the starts race on this many runs of rows
_BLOCK = 128  # rows in each of those runs
_HEATS = ((30, 1e-5), (100, 1e-6))  # the evaluations and the tolerance in each round of the race
_FINALISTS = 3  # runs that go on to the whole history
_BUDGET = 600  # evaluations for each of them
_TOLERANCE = 1e-9
_RESTARTS = 3
_SAME_LOSS = 1e-5  # runs so close have found one optimum
_FAINT = 1e-3  # the weight of the moves that a start leaves out; at zero they could never grow
_CROWDED = 10  # with more claims than this in one step, the waits are a poor guide to the rates
STAGES = 2  # the race and the final


class ChainFit(NamedTuple):
    D0: np.ndarray
    D1: np.ndarray
    loglik: float
    converged: bool
    parameters: np.ndarray  # in the unit of the mean wait


def search(
    history: History, order: int, rng: np.random.Generator, on_stage: Callable[[], object]
) -> ChainFit:
    unit = history.length / history.total
    if order == 1:
        return poisson(history)
    whole = history.in_units_of(unit)
    shape, (rows,) = laid_out([whole.blocks(_BLOCKS, _BLOCK)], order)
    runs = [_begun(_start(whole, order, rng, i)) for i in range(_STARTS_PER_PHASE * order)]
    rounds = [Round(*heat, count) for heat, count in zip(_HEATS, (len(runs) // 3, _FINALISTS), strict=True)]

    def descend(field: Sequence[BfgsRun], budget: int, tolerance: float) -> list[BfgsRun]:
        return _carried_on(shape, [(run, rows) for run in field], budget, tolerance)

    finalists = race(runs, rounds, descend, _SAME_LOSS)
    on_stage()
    shape, (rows,) = laid_out([whole], order)
    winners = (
        distinct(_finished(shape, [(run, rows) for run in finalists]), 1, _SAME_LOSS) if finalists else []
    )
    on_stage()
    if not winners:
        raise ValueError(
            f"No chain of order {order} was found under which every wait or count has a chance above "
            "rounding. Look for a misread value, or try a higher order."
        )
    return _found(winners[0], rows, history, unit, FLAT)


def refits(found: ChainFit, like: History, histories: list[History], slope: float) -> list[ChainFit]:
    """A fit to each history, by descent from the fit to `like`."""
    order, unit = len(found.D0), like.length / like.total
    if order == 1:
        return list(map(poisson, histories))
    shape, tables = laid_out([history.in_units_of(unit) for history in histories], order)
    runs = _finished(shape, [(_begun(found.parameters), rows) for rows in tables])
    return [_found(*parts, unit, slope) for parts in zip(runs, tables, histories, strict=True)]


def poisson(history: History) -> ChainFit:
    rate, counts = history.total / history.length, history.claims[history.claims > 0]
    means = rate * (history.widths[history.claims > 0] if history.is_rounded else 1)
    loglik = np.sum(counts * np.log(means) - scipy.special.gammaln(counts + 1)) - history.total
    return ChainFit(np.array([[-rate]]), np.array([[rate]]), float(loglik), True, np.array([0.0, 1.0]))


def _found(run: BfgsRun, rows: PaddedHistory, history: History, unit: float, slope: float) -> ChainFit:
    order = math.isqrt(len(run.parameters) // 2)
    D0, D1 = (np.asarray(part) / unit for part in matrices(run.parameters, order, rows))
    loglik = -history.total * (run.loss + (0 if history.is_rounded else np.log(unit)))
    converged = np.isfinite(loglik) and abs(run.gradient).max() <= slope
    return ChainFit(D0, D1, float(loglik), bool(converged), run.parameters)


def _start(history: History, order: int, rng: np.random.Generator, number: int) -> np.ndarray:
    """A start.

    By its number: regimes that last, chains of phases as in an Erlang law, or moves of any kind.
    """
    is_claim = history.claims > 0
    if history.is_rounded and number % 2 and history.claims.max() > _CROWDED:
        return _spanning(history, order, rng)
    waits = (history.gaps + history.widths)[is_claim] / history.claims[is_claim]
    waits, eye = waits[waits > 0], np.eye(order)
    levels = (np.arange(order) + rng.uniform(size=order)) / order
    if number % 3 == 0:
        smooth = np.convolve(waits, np.ones(min(int(rng.choice([1, 4, 16])), len(waits))), "valid")
        rates, switching = (
            1 / np.quantile(smooth / smooth.mean() * waits.mean(), levels),
            10 ** rng.uniform(-3, -0.5),
        )
        weights = np.hstack([switching * rng.uniform(size=eye.shape), eye])
    elif number % 3 == 1:
        goes_on = np.append(rng.uniform(size=order - 1) < 0.7, False)
        chain = np.cumsum(np.append(0, ~goes_on[:-1]))
        rates = np.bincount(chain)[chain] / np.quantile(waits, rng.permutation(levels))[chain]
        restarts = rng.dirichlet(np.full(order, 0.5), order)
        weights = np.hstack(
            [np.eye(order, k=1) * goes_on[:, None], restarts * np.where(goes_on, 0.1, 1)[:, None]]
        )
    else:
        rates = rng.uniform(1, 2, order) / np.quantile(waits, levels)
        weights = rng.dirichlet(np.full(2 * order, 0.5), order)
    return parameters_of(rates, weights + _FAINT * weights.min(where=weights > 0, initial=1) ** 0.5)


def _spanning(history: History, order: int, rng: np.random.Generator) -> np.ndarray:
    """Regimes from the quietest step to the busiest, under which every count has some chance."""
    width, is_claim = np.median(history.widths[history.claims > 0]), history.claims > 0
    seen = history.claims[is_claim] / np.maximum(history.widths[is_claim], width / 2)
    rates = np.quantile(seen, np.concatenate([[0], np.sort(rng.uniform(size=order - 2)), [1]]))
    switching = 10 ** rng.uniform(-1.5, 0.3, (order, order)) / width * (1 - np.eye(order))
    switching[:, -1] *= rng.choice([1, 0.01])
    return parameters_of(
        rates + switching.sum(1), np.hstack([switching, np.diag(rates) + _FAINT * switching])
    )


def _begun(parameters: np.ndarray) -> BfgsRun:
    return BfgsRun(parameters, (), np.eye(len(parameters)), np.array(np.inf), 0 * parameters, np.array(0))


def _finished(shape: KernelShape, jobs: list[tuple[BfgsRun, PaddedHistory]]) -> list[BfgsRun]:
    """Run to convergence.

    A rate at its cap inflates the inverse Hessian, so runs that stall are restarted.
    """
    runs = _carried_on(shape, jobs, _BUDGET, _TOLERANCE)
    for _ in range(_RESTARTS):
        stalled = [i for i, run in enumerate(runs) if abs(run.gradient).max() > FLAT]
        if not stalled:
            break
        again = [(_begun(runs[i].parameters), jobs[i][1]) for i in stalled]
        for i, run in zip(stalled, _carried_on(shape, again, _BUDGET, _TOLERANCE), strict=True):
            runs[i] = run
    return runs


def _carried_on(
    shape: KernelShape, jobs: list[tuple[BfgsRun, PaddedHistory]], budget: int, tolerance: float
) -> list[BfgsRun]:
    def carry_on(job: tuple[BfgsRun, PaddedHistory], evaluations: int = budget) -> BfgsRun:
        with jax.enable_x64(True):
            return jax.device_get(_descend(shape, *job, np.array(evaluations), np.array(tolerance)))

    carry_on(jobs[0], 0)  # alone, so that the threads find the code compiled
    return on_cores(carry_on, jobs)


@functools.partial(jit, static_argnums=0)
def _descend(
    shape: KernelShape, run: BfgsRun, rows: PaddedHistory, budget: Array, tolerance: Array
) -> BfgsRun:
    objective = jax.value_and_grad(lambda parameters: mean_loss(shape, parameters, rows))
    return descend_by(objective, run, budget, tolerance)
