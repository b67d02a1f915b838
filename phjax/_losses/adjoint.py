"""The gradient of the transform, by one pass forward and one back.

With p' = p A, the column r' = -A r from r(t) = 1 gives d(p(t) 1) as the integral of p dA r. The pass
back solves the transposed stage equations on the steps of the pass forward. It holds r as a level
times 1, plus a deviation of the size of 1 - L, so that nothing cancels where L is near 1.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from phjax._core.adjoints import Moving
from phjax._core.loops import retrace, when_needed
from phjax._losses import radau
from phjax._losses.march import MOST_STEPS, Accuracy, March, State, Step, advance, is_unfinished
from phjax._losses.stages import StageSystem, solve_adjoint
from phjax._numerics.small import matmul


class _Adjoint(NamedTuple):
    level: Array
    deviation: Array
    flux: Array  # the rate of claims at the end, times the cotangent, until the last step has used it
    gradient: list[Array]


def pull_back(accuracy: Accuracy, moving: Moving, cotangent: Array) -> list[Array]:
    """For the arguments (march, log_factor) of exp(log_mass + log_factor), at all s but the last."""
    march, log_factor = moving.arguments

    def seed(final: State) -> _Adjoint:
        transform = jnp.where(final.finished, jnp.exp(final.log_mass[:-1] + log_factor), jnp.nan)
        level = jnp.append(cotangent * transform, 0)
        flux = level * (march.chain.exits @ final.q)
        return _Adjoint(level=level, deviation=jnp.zeros_like(final.q), flux=flux, gradient=moving.zeros())

    def undo(adjoint: _Adjoint, step: Step) -> _Adjoint:
        return when_needed(step.is_accepted, lambda: _step_back(moving, adjoint, step), adjoint)

    forward = functools.partial(advance, march, accuracy)
    first = retrace(is_unfinished, forward, march.start(), seed, undo, most=MOST_STEPS)
    of_entry = moving.pull(lambda march, _: jnp.sum(march.start().q * first.deviation).real, 1.0)
    return jax.tree.map(jnp.add, first.gradient, of_entry)


def _step_back(moving: Moving, adjoint: _Adjoint, step: Step) -> _Adjoint:
    march: March = moving.arguments[0]
    chain, rows = march.chain, step.start.q + step.change
    mass = rows[-1].sum(0)
    level, deviation = (jnp.where(step.alive, part / mass, 0) for part in (adjoint.level, adjoint.deviation))

    def claims_of(march: March, _: Array) -> tuple[Array, Array]:
        transform, complement = march.claim_transforms(step.start.tau, step.h)
        return jnp.where(step.alive, transform, 1), jnp.where(step.alive, complement, 0)

    claims, pull_claims = moving.linearised(claims_of)
    columns = _deviations(march, step, claims, level, deviation)
    integrand = _integrand(step, rows, columns, level, adjoint.flux)
    of_claims = pull_claims(jax.grad(functools.partial(integrand, march))(claims))
    of_chain = moving.pull(lambda march, _: integrand(march, claims), 1.0)
    deviation = radau.adjoint_at_start(columns)
    # The part of the deviation that a fresh wait would see moves into the level.
    common = chain.restart @ deviation
    return _Adjoint(
        level=level + common,
        deviation=deviation - common,
        flux=jnp.zeros_like(adjoint.flux),
        gradient=[a + b + c for a, b, c in zip(adjoint.gradient, of_claims, of_chain, strict=True)],
    )


def _deviations(march: March, step: Step, claims: tuple[Array, Array], level: Array, at_end: Array) -> Array:
    """The deviation at the stages, times their weights. The level drives it through A 1 = -(1 - L) exits."""
    transform, complement = claims
    if len(at_end) == 1:
        return jnp.zeros_like(step.change)
    forcing = (step.h * level * radau.WEIGHTS[:, None] * complement)[:, None] * (
        step.rate - march.chain.exits[:, None]
    )
    system = StageSystem(march.chain.transposed(), step.h, transform, -complement * step.rate)
    return solve_adjoint(system, forcing.at[-1].add(at_end), step.tolerance)


def _integrand(
    step: Step, rows: Array, columns: Array, level: Array, flux: Array
) -> Callable[[March, tuple[Array, Array]], Array]:
    """The step's share of the integral of p A r with p and r held, and of the move of its end."""
    pairs = (
        rows.swapaxes(0, 1).reshape(len(rows[0]), -1) @ columns.swapaxes(0, 1).reshape(len(rows[0]), -1).T
    ).real

    def share(march: March, claims: tuple[Array, Array]) -> Array:
        chain, (transform, complement) = march.chain, claims
        leaving, restarting = (
            matmul(chain.exits[None], rows)[:, 0],
            matmul(chain.restart[None], columns)[:, 0],
        )
        at_claims = leaving * (transform * restarting - complement * level * radau.WEIGHTS[:, None])
        at_the_end = -jnp.sum(jax.lax.stop_gradient(complement[-1]) * flux).real * march.ends
        return step.h * (jnp.sum(chain.T * pairs) + jnp.sum(at_claims).real) + at_the_end

    return share
