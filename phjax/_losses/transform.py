"""The Laplace transform of the discounted claims Z(t), from Wang's (2010) differential system.

The row p(tau) = E[exp(-s Z(tau)); phase] solves p' = p (T + L(s exp(-delta tau)) exits restart).
With many claims p spins and shrinks quickly, so each step factors out exp of the integral of
-(1 - L) times the present claim rate. What is left varies slowly, and the number of steps hardly
depends on the number of claims.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from phjax._core.loops import bounded_while, select
from phjax._core.precision import epsilon
from phjax._core.primitives import nan_unless
from phjax._losses import radau
from phjax._numerics.small import magnitude, matmul
from phjax.laws.formulas import Formulas
from phjax.model import Arrivals, CompoundRenewal, proper

# Claims discounted by more than exp(-_FORGOTTEN) add nothing, however heavy their tail.
_FORGOTTEN = 500.0


class Process(NamedTuple):
    """The claims up to one horizon, at one force of interest."""

    chain: Arrivals
    claims: Formulas
    t: Array
    delta: Array

    @property
    def span(self) -> Array:
        return finite_horizon(self.t, self.delta, _FORGOTTEN)


def process_of(model: CompoundRenewal, t: Array, delta: Array) -> Process:
    return Process(model._arrivals(), proper(model.claims), t, delta)


def finite_horizon(t: Array, delta: Array, e_folds: float) -> Array:
    """t, cut off where the discount has fallen by this many factors of e."""
    limit = lax.stop_gradient(jnp.where(delta > 0, e_folds / delta, jnp.where(jnp.isinf(t), 0, jnp.inf)))
    return jnp.where(t > limit, limit, t)


class _State(NamedTuple):
    tau: Array
    h: Array
    q: Array  # p over its mass
    log_mass: Array
    finished: Array
    outputs: tuple[Array, ...]


class Step(NamedTuple):
    """An accepted step, from which the solution anywhere inside it follows."""

    start: _State
    h: Array
    shift: Array  # h times the rate factored out, at the stages
    mass_rate: Array  # h times the rate of change of the mass that remains
    change: Array


def log_transform(process: Process, s: Array, reference: Array | None = None) -> Array:
    """log E exp(-s Z(t)) for a vector of s, with relative accuracy in E exp(-s Z) - 1 too.

    Given the real `reference` s whose transform bounds the rest, errors are judged against that
    one, and its own logarithm comes last in the result.
    """
    points = s if reference is None else jnp.append(s, reference)
    final = _march(process, points, None, 3e-7, reference is not None, lambda step, outputs: outputs, ())
    return nan_unless(final.finished, final.log_mass)


def transform_table(
    process: Process, s: Array, times: Array, conserved: Array | None = None, wanted: Array | bool = True
) -> Array:
    """E exp(-s Z(t)) in one pass, where `times` has a row for each s or a single row for all.

    Given `conserved`, the chain's right null vector, the result is the whole row p instead, on a
    last axis.
    """
    times = finite_horizon(times, process.delta, _FORGOTTEN)

    def record(step: Step, outputs: tuple[Array, ...]) -> tuple[Array, ...]:
        # The first channel is the logarithm factored out, and the others are what remains.
        if conserved is None:
            rest, rate = jnp.ones_like(s)[None], step.mass_rate[:, None]
        else:
            rest, rate = step.start.q, radau.rate_of(step.change)
        start = radau.split(jnp.concatenate([step.start.log_mass[None], rest]))
        rates = jnp.moveaxis(radau.split(jnp.concatenate([step.shift[:, None], rate], axis=1)), 1, 0)
        fraction = (times - step.start.tau) / step.h
        inside = (fraction >= 0) & (fraction <= 1 + 1e-9)
        weights = radau.integral_weights(jnp.where(inside, fraction, 0))
        if len(times) == 1:
            gains = (weights[0] @ rates.reshape(radau.STAGES, -1)).reshape(-1, *start.shape)
        else:
            gains = jnp.einsum("skj,jpcs->kpcs", weights, rates)
        return (jnp.where(inside.T[:, None, None], start + gains, outputs[0]),)

    channels = 2 if conserved is None else 1 + len(conserved)
    outputs = (jnp.full((times.shape[1], 2, channels, len(s)), jnp.nan),)
    # The pass ends a hair late, so that it has a step even when every t is zero.
    ends = lax.stop_gradient(jnp.where(wanted, times, 0).max(1)) + 1e-30 / abs(process.chain.T).max()
    # The whole row is wanted for its small difference from the row without claims.
    tolerance = 1e-7 if conserved is None else 1e-11
    (parts,) = _march(
        process._replace(t=lax.stop_gradient(ends)), s, conserved, tolerance, False, record, outputs
    ).outputs
    table = radau.join(parts.swapaxes(0, 1), s).transpose(2, 0, 1)
    values = jnp.exp(table[..., :1]) * table[..., 1:]
    return values[..., 0] if conserved is None else values


def _march(
    process: Process,
    s: Array,
    conserved: Array | None,
    tolerance: float,
    last_is_reference: bool,
    record: Callable[[Step, tuple[Array, ...]], tuple[Array, ...]],
    outputs: tuple[Array, ...],
) -> _State:
    chain, delta, ends = process.chain, process.delta, process.span
    n, end = len(chain.T), jnp.max(ends)
    w = jnp.ones(n) if conserved is None else conserved
    # Summing rows gives d(mass)/d(tau) = -(1 - L) (q . exits) (restart . w), free of cancellation.
    outflow = chain.exits * (chain.restart @ w)
    rates, force = lax.stop_gradient((abs(jnp.diagonal(chain.T)), delta))

    def longest(tau: Array) -> Array:
        # These bounds resolve what only a derivative would excite: unused phases, and the discount at s = 0.
        by_phases = jnp.maximum(2.5 / rates.max(), 6 * tau) if n > 1 else jnp.inf
        return jnp.minimum(by_phases, (4 + jnp.maximum(force, 0) * tau) / abs(force))

    def advance(state: _State) -> _State:
        tau, q = state.tau, state.q
        last = state.h * 1.1 >= end - tau
        h = jnp.where(last, end - tau, state.h)
        weight, size = _importance(state, s, last_is_reference), lax.stop_gradient(magnitude(q).sum(0))
        alive = (weight > 0) & (tau <= ends)
        transform, complement = process.claims.transforms(
            jnp.exp(-delta * (tau + h * radau.NODES))[:, None] * s
        )
        broken = alive & ~jnp.all(jnp.isfinite(complement), axis=0)
        alive &= ~broken
        transform, complement = jnp.where(alive, transform, 1), jnp.where(alive, complement, 0)

        if n == 1:
            shift, mass_rate = -complement * outflow[0] / w[0], jnp.zeros_like(complement)
            stages = radau.Stages(mass_rate[:, None], alive, jnp.array(0))
        else:
            # Near a zero of the mass the rate is meaningless, and any shift is as exact as another.
            rate = lax.stop_gradient((outflow @ q) / jnp.maximum(abs(w) @ magnitude(q) / 3, 1) ** 2)
            shift = -complement * rate
            noise = 4 * epsilon() * lax.stop_gradient(size + h * (rates @ magnitude(q)))
            aim = 3e-3 * tolerance if outputs else 1e-14
            stages = radau.collocate(
                chain, q, h, transform, shift, jnp.where(alive, noise + aim * size / weight, jnp.inf)
            )
            rows = q + stages.change
            mass_rate = h * complement * (rate * matmul(w[None], rows) - matmul(outflow[None], rows))[:, 0]
        change, shift = jnp.where(alive, stages.change, 0), h * shift

        frozen_change, frozen_shift, frozen_mass_rate = lax.stop_gradient((change, shift, mass_rate))
        remaining = jnp.minimum(size, lax.stop_gradient(magnitude(q + change[-1]).sum(0)))
        # With few claims the transform's distance from 1 is itself small, and is what must be accurate.
        so_far = jnp.clip(
            lax.stop_gradient(magnitude(state.log_mass)) + magnitude(frozen_shift + frozen_mass_rate).max(0),
            1e-6,
            1,
        )
        error = radau.unresolved(radau.rate_of(frozen_change)).sum(0) / remaining
        error += radau.unresolved(frozen_shift + frozen_mass_rate) / so_far + radau.unresolved(frozen_shift)
        rounding = (
            16
            * epsilon()
            * (magnitude(frozen_shift).max(0) + (lax.stop_gradient(h) * rates.max() if n > 1 else 0))
        )
        allowed = jnp.minimum(tolerance / jnp.sqrt(weight), 1e-2) + rounding
        excess = jnp.max(
            jnp.where(alive, jnp.where(stages.converged & (error < jnp.inf), error / allowed, 1e4), 0)
        )
        factor = jnp.clip(
            0.85 * excess ** (-1 / radau.STAGES), 0.2, jnp.where(stages.sweeps > radau.MOST_SWEEPS - 4, 1, 10)
        )
        accepted = excess <= 1

        gain = radau.across_stages(radau.WEIGHTS[None], mass_rate)[0]
        moved = q + change[-1]
        mass = jnp.where(accepted, w @ moved, 1)
        small = magnitude(gain) < 0.5
        log_gain = (
            jnp.log1p(jnp.where(small, gain, mass - 1)) + radau.across_stages(radau.WEIGHTS[None], shift)[0]
        )
        log_mass = jnp.where(
            broken, jnp.nan, jnp.where(weight > 0, state.log_mass + log_gain, state.log_mass - 1e4)
        )
        step = Step(
            state._replace(log_mass=jnp.where(alive, state.log_mass, log_mass)), h, shift, mass_rate, change
        )
        later = lax.stop_gradient(tau + h)
        taken = _State(later, lax.stop_gradient(h), moved / mass, log_mass, last, record(step, state.outputs))
        following = select(accepted, taken, state)
        return following._replace(
            h=jnp.minimum(lax.stop_gradient(h) * factor, longest(lax.stop_gradient(following.tau)))
        )

    mass = chain.entry @ w
    q = jnp.broadcast_to((chain.entry / mass)[:, None], (n, len(s))).astype(s.dtype)
    start = jnp.zeros(())
    first = jnp.minimum(longest(start), lax.stop_gradient(end))
    log_mass = jnp.zeros_like(s) + (0 if conserved is None else jnp.log(mass))
    state = _State(start, first, q, log_mass, jnp.array(False), outputs)
    return bounded_while(lambda state: ~state.finished & (state.h >= 0), advance, state, groups=192)


def _importance(state: _State, s: Array, last_is_reference: bool) -> Array:
    """How much an error in each s matters, from 1 down to 0 for a transform that has vanished."""
    level = lax.stop_gradient(state.log_mass.real + jnp.log(magnitude(state.q).sum(0)))
    if last_is_reference:
        below = jnp.minimum(level - level[-1], 0)
        return jnp.where(below > -45, jnp.exp(below), 0)
    frozen = lax.stop_gradient(s)
    # Off the real axis a tiny transform is what is left as phases cancel, and has absolute accuracy only.
    relative = (frozen.imag == 0) | (len(state.q) == 1)
    weight = jnp.where(relative, level > -760, jnp.where(level > -50, jnp.exp(jnp.minimum(level + 9, 0)), 0))
    return jnp.where(frozen.real < 0, 1.0, weight) * ~jnp.isnan(level)
