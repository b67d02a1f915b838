"""Quasi-Newton descent from a batch of starts, resumable so that a search can prune between rounds.

This is BFGS with a full matrix, which optax lacks: with at most a few hundred parameters and a
badly conditioned likelihood it needs far fewer evaluations than a limited memory does.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from phjax._core import control
from phjax._core.batches import map_elements
from phjax._core.compilation import jit
from phjax._core.widths import is_wide
from phjax.fitting.objective import negative_loglik
from phjax.fitting.terms import Page

_BATCH, _WIDE_BATCH = 8, 64
_PATIENCE = 12
_SUFFICIENT = 1e-4  # Armijo's share of the promised fall
_LEAST_SHRINK, _MOST_SHRINK = 0.1, 0.5  # safeguards on the parabola's minimum
_STATIONARY = 1e-8  # a slope that can gain no more than rounding


class Run(NamedTuple):
    parameters: Any
    shapes: Any
    inverse_hessian: Any
    loss: Any
    gradient: Any
    evaluations: Any


class _State(NamedTuple):
    run: Run
    direction: Array
    step: Array
    milestone: Array  # the loss when it last fell by the tolerance
    idle: Array  # the evaluations since then


def batch_size() -> int:
    """Runs in one call: a CPU takes them in turn, and an accelerator side by side."""
    return _WIDE_BATCH if is_wide() else _BATCH


@functools.partial(jit, static_argnums=(0, 1))
def descend(
    structure: str, plain: bool, runs: Run, count: Array, page: Page, budget: Array, tolerance: Array
) -> Run:
    """Carry the first `count` runs on, each for `budget` evaluations or until it stops gaining.

    The page serves all the runs, or its fields have a leading axis with an entry for each.
    """

    def carry_on(i: Array) -> Run:
        run, own = jax.tree.map(lambda column: column[i], (runs, page if page.chunks.ndim else None))

        def objective(parameters: Array) -> tuple[Array, Array]:
            return negative_loglik(structure, plain, parameters, run.shapes, own or page)

        return descend_by(objective, run, jnp.where(i < count, budget, 0), tolerance)

    def store(i: Array, done: Run) -> Run:
        return jax.tree.map(lambda column, value: column.at[i].set(value), done, carry_on(i))

    if is_wide():
        return map_elements(carry_on, jnp.arange(len(runs.loss)))
    return control.fori_loop(0, count, store, runs)


def descend_by(
    objective: Callable[[Array], tuple[Array, Array]], run: Run, budget: Array, tolerance: Array
) -> Run:
    """`objective` gives the loss and its gradient."""

    def advance(s: _State) -> _State:
        run, first = s.run, s.run.evaluations == 0
        move = s.step * s.direction
        loss, gradient = objective(run.parameters + move)
        slope, finite = move @ run.gradient, jnp.isfinite(loss + gradient.sum())
        accepted = finite & (first | (loss <= run.loss + _SUFFICIENT * slope))

        change = gradient - run.gradient
        curvature, pulled = move @ change, run.inverse_hessian @ change
        outer = jnp.outer(move, (1 + change @ pulled / curvature) * move / 2 - pulled) / curvature
        # Without positive curvature the step was too short to learn from, so the next is longer.
        inverse_hessian = jnp.where(
            curvature > 0, run.inverse_hessian + outer + outer.T, run.inverse_hessian * jnp.where(first, 1, 2)
        )
        direction = -inverse_hessian @ gradient
        moved = _State(
            run=Run(run.parameters + move, run.shapes, inverse_hessian, loss, gradient, run.evaluations),
            direction=direction,
            step=jnp.minimum(1, 1 / abs(direction).max()),
            milestone=s.milestone,
            idle=s.idle,
        )
        shrink = jnp.where(
            finite,
            jnp.clip(-slope / (2 * (loss - run.loss - slope)), _LEAST_SHRINK, _MOST_SHRINK),
            _LEAST_SHRINK,
        )
        s = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), moved, s._replace(step=s.step * shrink))
        gained = s.run.loss < s.milestone - tolerance
        idle = jnp.where(
            first & ~finite | (abs(s.run.gradient).max() < _STATIONARY),
            _PATIENCE,
            jnp.where(gained, 0, s.idle + 1),
        )
        return s._replace(
            run=s.run._replace(evaluations=run.evaluations + 1),
            milestone=jnp.where(gained, s.run.loss, s.milestone),
            idle=idle,
        )

    run = run._replace(
        loss=jnp.array(jnp.inf, float), gradient=0 * run.parameters, evaluations=0 * run.evaluations
    )
    start = _State(
        run, direction=run.gradient, step=jnp.zeros(()), milestone=run.loss, idle=0 * run.evaluations
    )
    return control.while_loop(
        lambda s: (s.idle < _PATIENCE) & (s.run.evaluations < budget), advance, start
    ).run
