"""Ruin by a horizon for claims on a lattice, in the steps of time in which the premium earns one point.

With atoms in the claims, the probability has corners in time that no inversion in time resolves. The
recursion of De Vylder and Goovaerts (1988) is exact for claims on the lattice, and otherwise errs as the
square of the span. So three spans give Richardson's extrapolation and its error. The recursion runs on
generating functions in the surplus, where a step is a product at each node.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import stop_gradient, to_index
from phjax._core.loops import bounded_for, bounded_while
from phjax._core.namespace import xp
from phjax._numerics.lattice_masses import exponents, lagrange, undamped
from phjax._surplus.problem import Surplus
from phjax.models.counting import CountMatrix, count_transform

_SIZE = 2**13
_LEVELS = 2816  # points of the finest lattice, up to the highest surplus that is possible by the horizon
_COARSER = np.array([1.0, 2.0, 4.0])  # the three spans, as multiples of the finest
# The first and the last step are partial, and are interpolated between these fractions of a step.
_FRACTIONS = np.array([0, 1 / 2, 1])
# This fraction of the extrapolation is added to the error, in case two results agree by chance.
_UNEXPLAINED = 0.02
_MOST_WINDOWS = 16
_RATIO = 2.0  # one lattice serves the starts whose highest surplus is within this ratio


def _ruin(surplus: Surplus, horizon: Array, u: Array, span: Array) -> Array:
    claims: Any = surplus.claims.table
    complement, s = claims.on_lattice(span, _SIZE).from_zero().complement(), exponents(_SIZE)
    steps, duration = horizon * surplus.premium / span, span / surplus.premium
    lengths = xp.append(_FRACTIONS, xp.where(steps < 1, steps, 1)) * duration
    parts = control.map_rows(lambda length: count_transform(surplus.chain, length).step(complement), lengths)
    parts = CountMatrix(parts.matrix * xp.exp(s), parts.defect / -xp.expm1(-s))
    to_first = np.concatenate([[1], np.full(_SIZE // 2 - 1, 2), [1]]) / _SIZE

    def earlier(part: CountMatrix, ruin: Array) -> Array:
        """By phase and level: ruin within the step, or after it from one level higher less the claims."""
        lifted = ruin - (ruin.real @ to_first)[..., None]
        return part.defect + (part.matrix * lifted[..., None, :, :]).sum(-2)

    whole, count = (
        jax.tree.map(lambda part: part[len(_FRACTIONS) - 1], parts),
        xp.floor(stop_gradient(steps)),
    )
    last = parts.defect[:-1]
    fewer = bounded_for(count - 1, lambda _, ruin: earlier(whole, ruin), last, most=_LEVELS, group_size=64)
    both = xp.stack([fewer, xp.where(count > 0, earlier(whole, fewer), last)])
    started = control.vmap(earlier, (0, None))(jax.tree.map(lambda part: part[:-1], parts), both)
    table = undamped(xp.einsum("p,...pk->...k", surplus.chain.entry + 0j, started), _LEVELS + 2)

    # The first step ends when the surplus would reach a point, and the last takes what is left.
    start, end = u / span, u / span + steps
    level, final = (xp.floor(stop_gradient(x)) for x in (start, end))
    place, extra = xp.minimum(to_index(level), _LEVELS + 1), xp.clip(final - level - count, 0, 1)
    first_weights, last_weights = (
        lagrange(2 * fraction, len(_FRACTIONS), least=0, most=0)[1]
        for fraction in (level + 1 - start, end - level - count - extra)
    )
    value = xp.einsum("ufg,uf,ug->u", table[:, to_index(extra), :, place], first_weights, last_weights)
    within_a_step = undamped(surplus.chain.entry @ parts.defect[-1], _LEVELS + 2)[place]
    return xp.where(final == level, within_a_step, value)


class _Pending(NamedTuple):
    pending: Array
    value: Array
    error: Array


def by_horizon(surplus: Surplus, horizon: Array, u: Array) -> tuple[Array, Array]:
    claims: Any = surplus.claims.table
    reach, unit = stop_gradient((u + surplus.premium * horizon, claims.unit))

    def advance(now: _Pending) -> _Pending:
        farthest = xp.max(xp.where(now.pending, reach, 0))
        served, coarsest = now.pending & ~(reach * _RATIO < farthest), farthest / _LEVELS * _COARSER[-1]
        span = xp.where(unit >= coarsest, unit / xp.floor(unit / coarsest), coarsest) / _COARSER[-1]
        fine, middle, coarse = control.map_rows(
            lambda one: _ruin(surplus, horizon, xp.where(served, u, 0), one), span * _COARSER
        )
        best, next_best = fine + (fine - middle) / 3, middle + (middle - coarse) / 3
        error = stop_gradient(abs(best - next_best) / 2 + _UNEXPLAINED * abs(best - fine))
        return _Pending(
            now.pending & ~served, xp.where(served, best, now.value), xp.where(served, error, now.error)
        )

    start = _Pending(xp.ones(len(u), bool), xp.zeros_like(u), xp.full_like(u, xp.inf))
    final = bounded_while(
        lambda now: now.pending.any(), advance, start, most=min(len(u), _MOST_WINDOWS), group_size=1
    )
    return final.value, final.error
