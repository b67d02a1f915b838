"""The distribution of the shot noise, which is the aggregate claims at a negative force, rescaled."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from phjax._core.arguments import PROBABILITY, REAL, Numeric
from phjax._core.grids import over_grid
from phjax._losses import measures
from phjax._losses.lattice import evaluation
from phjax._losses.moments_by_matrices import mixing_time
from phjax._losses.process import Process, process_of
from phjax._losses.shared import POINTS_AT_ONCE
from phjax._losses.solver import Measure
from phjax._numerics.exponential import expm
from phjax.model import CompoundRenewal
from phjax.routing import filled_in, routed_model
from phjax.shot_noise.rules import decaying

# Shots that have decayed by more factors of e than this are left out; it must cover heavy tails.
_MEMORY = 80.0


@decaying(model=routed_model, x=REAL, failure=measures.FAILURE)
def cdf(model: CompoundRenewal, x: Numeric, *, t: Numeric, decay: Numeric, initial: Numeric = 0.0) -> Array:
    """P(S(t) <= x), for phase-type waits.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(f"{ph.shot_noise.cdf(model, 1.0, t=float('inf'), decay=1.0):.6f}")
    0.632121
    """

    def kernel(process: Process, shrink: Array, shots: Array) -> Array:
        return _evaluate(process, Measure.CDF, shots / shrink)

    return _over_processes(kernel, model, x - _left_of(initial, t, decay), t, decay)


@decaying(model=routed_model, p=PROBABILITY, failure=measures.FAILURE)
def quantile(
    model: CompoundRenewal, p: Numeric, *, t: Numeric, decay: Numeric, initial: Numeric = 0.0
) -> Array:
    """The smallest x in the support with P(S(t) <= x) >= p, for phase-type waits.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(f"{ph.shot_noise.quantile(model, 0.5, t=float('inf'), decay=1.0):.6f}")
    0.693147
    """

    def kernel(process: Process, shrink: Array, levels: Array) -> Array:
        return shrink * _evaluate(process, Measure.QUANTILE, levels)

    return _over_processes(kernel, model, p, t, decay) + _left_of(initial, t, decay)


def _evaluate(process: Process, measure: Measure, asked: Array) -> Array:
    return (measures if process.claims.table is None else evaluation).evaluate(process, measure, asked)


def _left_of(initial: Array, t: Array, decay: Array) -> Array:
    return jnp.where(t < jnp.inf, initial * jnp.exp(-decay * jnp.where(t < jnp.inf, t, 0)), 0)


def _over_processes(
    kernel: Callable[[Process, Array, Array], Array],
    model: CompoundRenewal,
    points: Array,
    t: Array,
    decay: Array,
) -> Array:
    def row(routed: CompoundRenewal, time: Array, rate: Array, inner: Array) -> Array:
        memory = lax.stop_gradient(_MEMORY / rate)
        recent = jnp.where(time > memory, memory, time)
        process = process_of(routed, recent, -rate)
        chain = process.chain
        entry = chain.entry @ expm(chain.generator * jnp.minimum(time - recent, mixing_time(chain)))
        return kernel(
            process._replace(chain=chain._replace(entry=entry / entry.sum())), jnp.exp(-rate * recent), inner
        )

    return filled_in(
        lambda routed: over_grid(
            functools.partial(row, routed),
            (t, decay),
            (points,),
            rows_at_once=1,
            points_at_once=POINTS_AT_ONCE,
        ),
        model,
    )
