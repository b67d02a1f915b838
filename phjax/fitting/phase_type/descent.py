"""BFGS for batches of phase-type candidates, each padded to one of a few sizes to limit recompilation."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.chunks import is_wide, map_elements
from phjax._core.compilation import jit
from phjax._core.threads import WORKERS, on_cores
from phjax.fitting.optimisers import BfgsRun, descend_by
from phjax.fitting.phase_type.candidates import Candidate, padding
from phjax.fitting.phase_type.objective import negative_loglik
from phjax.fitting.phase_type.terms import DENSITY, Page

_BATCH = 8  # runs in one compiled call on a CPU, which takes them in turn
_WIDE_BATCH = 64  # on an accelerator, which takes them side by side


def reads_densities_alone(page: Page) -> bool:
    return bool(np.all((page.reads == DENSITY) | (page.weights == 0)) and not page.next.any())


def improve(
    candidates: Sequence[Candidate], pages: Sequence[Page], budget: int, tolerance: float
) -> list[Candidate]:
    """Descend from candidates of one form and order, all on one page or each on its own.

    On a CPU, batches go to a few threads, since one run is too small to keep more than a core busy.
    """
    plain, batch_size = all(map(reads_densities_alone, pages)), _WIDE_BATCH if is_wide() else _BATCH

    def page_of(i: int) -> Page:
        if len(pages) == 1 or not is_wide():
            return pages[i % len(pages)]
        own = [*pages[i::count], *[pages[i]] * batch_size][:batch_size]
        return Page._make(map(np.stack, zip(*own, strict=True)))

    def run_batch(i: int) -> list[Candidate]:
        batch = candidates[i::count]
        padded = [padding(candidate) for candidate in batch]
        size = len(padded[0][0])
        vectors, matrices = np.zeros((batch_size, size)), np.zeros((batch_size, size, size))
        runs: Any = BfgsRun(
            vectors,
            np.ones((batch_size, len(padded[0][2]))),
            matrices,
            np.zeros(batch_size),
            0 * vectors,
            np.zeros(batch_size, np.int32),
        )
        for j, (candidate, (parameters, places, shapes)) in enumerate(zip(batch, padded, strict=True)):
            runs.parameters[j], runs.shapes[j] = parameters, shapes
            known = candidate.inverse_hessian
            matrices[j][np.ix_(places, places)] = np.eye(len(places)) if known is None else known
        runs = BfgsRun(
            *map(np.asarray, _descend(batch[0].form, plain, runs, len(batch), page_of(i), budget, tolerance))
        )
        return [
            candidate._replace(
                parameters=runs.parameters[j, places],
                loss=float(runs.loss[j]),
                gradient=runs.gradient[j, places],
                inverse_hessian=runs.inverse_hessian[j][np.ix_(places, places)],
            )
            for j, (candidate, (_, places, _)) in enumerate(zip(batch, padded, strict=True))
        ]

    if is_wide():
        count = -(-len(candidates) // batch_size)
    elif len(pages) > 1:
        count = len(pages)
    else:
        count = min(WORKERS * -(-len(candidates) // (batch_size * WORKERS)), len(candidates))
    batches = on_cores(run_batch, range(count))
    return [batches[i % count][i // count] for i in range(len(candidates))]


@functools.partial(jit, static_argnums=(0, 1))
def _descend(
    structure: str, plain: bool, runs: BfgsRun, count: Array, page: Page, budget: Array, tolerance: Array
) -> BfgsRun:
    """Carry the first `count` runs on, each for `budget` evaluations or until it stops gaining.

    The page serves all the runs, or its fields have a leading axis with an entry for each.
    """

    def carry_on(i: Array) -> BfgsRun:
        run, own = jax.tree.map(lambda column: column[i], (runs, page if page.chunks.ndim else None))

        def objective(parameters: Array) -> tuple[Array, Array]:
            return negative_loglik(structure, plain, parameters, run.shapes, own or page)

        return descend_by(objective, run, jnp.where(i < count, budget, 0), tolerance)

    def store(i: Array, done: BfgsRun) -> BfgsRun:
        return jax.tree.map(lambda column, value: column.at[i].set(value), done, carry_on(i))

    if is_wide():
        return map_elements(carry_on, jnp.arange(len(runs.loss)))
    return control.fori_loop(0, count, store, runs)
