"""The optimisers that the fits share: a compiled one for many starts, their race, and SciPy's for one start.

The compiled one is BFGS with Armijo's backtracking (Nocedal and Wright, Numerical Optimization, chapter 6).
Optax has no full matrix, which on a badly conditioned likelihood needs far fewer evaluations than a limited
memory does. It can also be resumed, so that a race can drop the worst runs between its rounds.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from phjax._core import control

Entrant = TypeVar("Entrant", bound=Any)  # anything with a `loss` and `shapes`

FLAT = 1e-4  # a fit has converged when no slope of the mean log-likelihood exceeds this
_LEAST_GAIN = 1e-14  # relative; so small that the gradient decides when SciPy stops
_MEMORY = 30  # steps that L-BFGS keeps
_PATIENCE = 12  # evaluations without a gain, after which a run stops
_SUFFICIENT = 1e-4  # Armijo's condition: a step must gain this fraction of what its slope predicts
_LEAST_SHRINK, _MOST_SHRINK = 0.1, 0.5  # safeguards on the parabola's minimum
_STATIONARY = 1e-8  # a smaller slope can gain no more than rounding


class BfgsRun(NamedTuple):
    parameters: Any
    shapes: Any
    inverse_hessian: Any
    loss: Any
    gradient: Any
    evaluations: Any


class _BfgsState(NamedTuple):
    run: BfgsRun
    direction: Array
    step: Array
    milestone: Array  # the loss when it last fell by the tolerance
    idle: Array  # the evaluations since then


def descend_by(
    objective: Callable[[Array], tuple[Array, Array]], run: BfgsRun, budget: Array, tolerance: Array
) -> BfgsRun:
    """`objective` gives the loss and its gradient."""

    def advance(s: _BfgsState) -> _BfgsState:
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
        moved = _BfgsState(
            run=BfgsRun(run.parameters + move, run.shapes, inverse_hessian, loss, gradient, run.evaluations),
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
    start = _BfgsState(
        run, direction=run.gradient, step=jnp.zeros(()), milestone=run.loss, idle=0 * run.evaluations
    )
    return control.while_loop(
        lambda s: (s.idle < _PATIENCE) & (s.run.evaluations < budget), advance, start
    ).run


class Round(NamedTuple):
    evaluations: int  # for each run
    tolerance: float  # a run stops early if it gains less than this
    survivors: int


def race(
    field: Sequence[Entrant],
    rounds: Sequence[Round],
    descend: Callable[[Sequence[Entrant], int, float], list[Entrant]],
    same_loss: float,
) -> list[Entrant]:
    """Successive halving (Jamieson and Talwalkar, 2016): in each round all descend, and the best stay."""
    for evaluations, tolerance, survivors in rounds:
        field = distinct(descend(field, evaluations, tolerance), survivors, same_loss) if field else []
    return list(field)


def distinct(field: Sequence[Entrant], count: int, same_loss: float) -> list[Entrant]:
    """The best few with a finite loss. Two with the same shapes and so close a loss count as one optimum."""
    kept: list[Entrant] = []
    for one in sorted((one for one in field if np.isfinite(one.loss)), key=lambda one: one.loss):
        if all(
            one.loss - other.loss > same_loss or sorted(one.shapes) != sorted(other.shapes) for other in kept
        ):
            kept.append(one)
    return kept[:count]


def minimise(
    loss: Callable[[np.ndarray], Any],
    start: Any,
    *,
    slope: float,
    steps: int,
    bounds: tuple[Any, Any] = (-np.inf, np.inf),
    has_gradient: bool = True,
) -> Any:
    """SciPy's L-BFGS-B, until no slope exceeds this one. If it `has_gradient`, the loss returns that too."""
    low, high = (np.broadcast_to(np.asarray(bound, float), np.shape(start)) for bound in bounds)
    with np.errstate(all="ignore"):
        return scipy.optimize.minimize(
            loss,
            np.clip(start, low, high),
            jac=has_gradient or "3-point",
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(low, high),
            options={"maxiter": steps, "ftol": _LEAST_GAIN, "gtol": slope, "maxcor": _MEMORY},
        )
