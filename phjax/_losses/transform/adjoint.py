"""The gradient of the transform, by one pass forward and one back.

This is the discrete adjoint of a Runge-Kutta method (Hager, 2000). With p' = p A, the column r' = -A r from
r(t) = 1 gives d(p(t) 1) as the integral of p dA r. The pass back solves the transposed stage equations on the
steps of the pass forward.

The column r is held as a `level` times 1, plus a `deviation` of the size of 1 - L, so that nothing cancels
where L is near 1. A system that conserves another vector than 1 has no level, and its entry is a constant. An
intensity that varies never comes here, but goes to `poisson_quadrature`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from phjax._core.arrays import set_at, stop_gradient, to_complex
from phjax._core.autodiff.adjoints import Moving
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.loops import retrace, when_needed
from phjax._core.namespace import xp
from phjax._losses.transform.dense_output import Readings
from phjax._losses.transform.ode import (
    Accuracy,
    OdeState,
    OdeStep,
    TransformOde,
    advance,
    is_unfinished,
    only_where,
)
from phjax._losses.transform.stages import StageSystem, solve_adjoint
from phjax._numerics import radau
from phjax._numerics.small_matrices import matmul
from phjax.models.arrivals import Arrivals


class _Adjoint(NamedTuple):
    level: Array
    deviation: Array
    flux: Array  # the rates of the marks at the end, times the cotangent, until the last step uses them
    gradient: list[Array]


class _ReadingCotangents(NamedTuple):
    """What the values read inside a step add to its adjoint, for each s."""

    rates: Array | float = 0.0  # the cotangent of the rate of the mass, at the stages
    level: Array | float = 0.0
    rows: Array | float = 0.0  # the cotangent of q at the stages
    deviation: Array | float = 0.0


def pull_back(accuracy: Accuracy, moving: Moving, cotangent: Array) -> list[Array]:
    """The gradient of exp(log_mass + log_factor) at all s but the last, in (ode, log_factor)."""
    ode, log_factor = moving.arguments

    def seed(final: OdeState) -> _Adjoint:
        level, gradient = seeded(moving, nan_unless(final.finished, final.log_mass), log_factor, cotangent)
        return _Adjoint(level, xp.zeros_like(final.q), level * (ode.chain.outflows() @ final.q), gradient)

    def undo(adjoint: _Adjoint, step: OdeStep) -> _Adjoint:
        return _step_back(moving, adjoint, step, _ReadingCotangents())

    return _back_and_forth(accuracy, moving, seed, undo)


def seeded(moving: Moving, logs: Array, log_factor: Array, cotangent: Array) -> tuple[Array, list[Array]]:
    """The cotangent of the logs before mixing, and the gradient in the mixing."""

    def scaled(system: Any, unmixed: Array) -> Array:
        return xp.exp(system.chain.mixed(unmixed[:-1]) + log_factor)

    level = jax.vjp(functools.partial(scaled, moving.arguments[0]), logs)[1](cotangent)[0]
    return level, moving.pull(lambda system, _: scaled(system, logs), cotangent)


def pull_back_readings(accuracy: Accuracy, moving: Moving, cotangent: Array) -> list[Array]:
    """The gradient of `dense_output.scaled`, for the arguments (ode, readings)."""

    def seed(final: OdeState) -> _Adjoint:
        level = xp.where(final.finished, 0, xp.nan) * xp.ones_like(final.log_mass)
        flux = xp.zeros((len(moving.arguments[0].chain.by_mark), len(level)), level.dtype)
        return _Adjoint(level, xp.zeros_like(final.q) + level, flux, moving.zeros())

    def undo(adjoint: _Adjoint, step: OdeStep) -> _Adjoint:
        readings: Readings = moving.arguments[1]
        is_inside, fraction = readings.place_in(step)
        counts = is_inside[:, None] & step.alive
        pulled = xp.where(counts, cotangent, 0)

        def read(_: TransformOde, readings: Readings) -> Array:
            logs, gain = readings.inside(step)
            return xp.sum(pulled * readings.exponential(xp.where(counts, logs, -xp.inf)) * (1 + gain)).real

        seeds = pulled * readings.exponential(xp.where(counts, readings.inside(step)[0], -xp.inf))
        if readings.column is None:
            inside = _ReadingCotangents(
                rates=_mixed(radau.integral_weights(fraction), seeds), level=seeds.sum(0)
            )
        else:
            stages, column = _mixed(radau.change_weights(fraction), seeds), readings.column[:, None]
            inside = _ReadingCotangents(
                rows=stages[:, None] * column, deviation=(seeds.sum(0) - stages.sum(0)) * column
            )
        gradient = jax.tree.map(xp.add, adjoint.gradient, moving.pull(read, 1.0))
        return _step_back(moving, adjoint._replace(gradient=gradient), step, inside)

    return _back_and_forth(accuracy, moving, seed, undo)


def _mixed(weights: Array, seeds: Array) -> Array:
    return to_complex(weights.T @ seeds.real, weights.T @ seeds.imag)


def _back_and_forth(
    accuracy: Accuracy,
    moving: Moving,
    seed: Callable[[OdeState], _Adjoint],
    undo: Callable[[_Adjoint, OdeStep], _Adjoint],
) -> list[Array]:
    ode: TransformOde = moving.arguments[0]
    first = retrace(
        is_unfinished,
        functools.partial(advance, ode, accuracy),
        ode.start(),
        seed,
        lambda adjoint, step: when_needed(step.is_accepted, lambda: undo(adjoint, step), adjoint),
        most=ode.most_steps,
    )
    if ode.conserved is not None:
        return first.gradient
    of_entry = moving.pull(lambda ode, _: xp.sum(ode.start().q * first.deviation).real, 1.0)
    return jax.tree.map(xp.add, first.gradient, of_entry)


def _step_back(moving: Moving, adjoint: _Adjoint, step: OdeStep, read: _ReadingCotangents) -> _Adjoint:
    ode: TransformOde = moving.arguments[0]
    chain, rows = ode.chain, step.start.q + step.change
    mass = ode.weights @ rows[-1]
    level, deviation = (xp.where(step.alive, part / mass, 0) for part in (adjoint.level, adjoint.deviation))
    of_rates = level * radau.WEIGHTS[:, None] + read.rates

    def claims_of(ode: TransformOde, _: Array) -> tuple[Array, Array]:
        return only_where(step.alive, *ode.claim_transforms(step.start.tau, step.h, first_order=True))

    claims, pull_claims = moving.linearised(claims_of)
    columns = _deviations(ode, step, claims, of_rates, set_at(xp.zeros_like(rows), -1, deviation) + read.rows)
    integrand = _integrand(step, rows, columns, of_rates, adjoint.flux)
    of_claims = pull_claims(jax.grad(functools.partial(integrand, ode))(claims))
    of_chain = moving.pull(lambda ode, _: integrand(ode, claims), 1.0)
    deviation = radau.adjoint_at_start(columns) + read.deviation
    # The part of the deviation that a fresh wait would see moves into the level.
    common = chain.restart @ deviation if ode.conserved is None else 0
    return _Adjoint(
        level=level + common + read.level,
        deviation=deviation - common,
        flux=xp.zeros_like(adjoint.flux),
        gradient=[a + b + c for a, b, c in zip(adjoint.gradient, of_claims, of_chain, strict=True)],
    )


def _deviations(
    ode: TransformOde, step: OdeStep, claims: tuple[Array, Array], of_rates: Array, of_rows: Array
) -> Array:
    """The deviation at the stages, times their weights. The level drives it through A 1 = -(1 - L) D 1."""
    transform, complement = claims
    if len(ode.chain.T) == 1:
        return xp.zeros_like(step.change)
    gaps = step.rate[:, None] - ode.chain.outflows()[..., None]
    forcing = (step.h * of_rates)[:, None] * (complement[:, :, None] * gaps).sum(1)
    system = StageSystem(ode.chain.transposed(), step.h, transform, -(complement * step.rate).sum(1))
    return solve_adjoint(system, forcing + of_rows, step.tolerance)


def _integrand(
    step: OdeStep, rows: Array, columns: Array, of_rates: Array, flux: Array
) -> Callable[[TransformOde, tuple[Array, Array]], Array]:
    """The step's part of the integral of p A r with p and r fixed, plus the term for a moving horizon."""
    pairs = (
        rows.swapaxes(0, 1).reshape(len(rows[0]), -1) @ columns.swapaxes(0, 1).reshape(len(rows[0]), -1).T
    ).real

    def contribution(ode: TransformOde, claims: tuple[Array, Array]) -> Array:
        chain, (transform, complement) = ode.chain, claims
        leaving = matmul(chain.outflows(), rows)
        at_claims = transform * _across(chain, rows, columns) - complement * leaving * of_rates[:, None]
        at_the_end = -xp.sum(stop_gradient(complement[-1]) * flux).real * ode.ends
        return step.h * (xp.sum(chain.T * pairs) + xp.sum(at_claims).real) + at_the_end

    return contribution


def _across(chain: Arrivals, rows: Array, columns: Array) -> Array:
    """p D r, by stage, mark and s."""
    if chain.marks is None:
        return matmul(chain.exits[None], rows) * matmul(chain.restart[None], columns)
    return xp.stack([(matmul(mark.T, rows) * columns).sum(1) for mark in chain.marks], axis=1)
