"""Transforms of the discounted claims."""

import functools
import math
from typing import Any

import jax
import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arguments import COMPLEX, FINITE, NON_NEGATIVE, Numeric, Static, moment_order
from phjax._core.arrays import set_at, stop_gradient
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.chunks import map_in_chunks
from phjax._core.compilation import is_at_top_level, jit
from phjax._core.grids import Grid, over_grid, over_slices
from phjax._core.namespace import xp
from phjax._core.threads import split_over_cores
from phjax._losses.discount import discount_of
from phjax._losses.mixing_periods import MixingPeriod, over_mixing_periods
from phjax._losses.moments_by_pieces import exponential_series
from phjax._losses.process import Process
from phjax._losses.transform_table import log_table, transform_table
from phjax._numerics.action import propagate
from phjax._numerics.small_matrices import dominant_inverse, identity, vecmat
from phjax._numerics.special import product_of_series
from phjax.aggregate.rules import discounted
from phjax.laws.formulas import Formulas
from phjax.models.arrivals import Arrivals
from phjax.models.base import Model, ModelLike, markov_model
from phjax.models.book import each_line, over_lines
from phjax.models.compound_renewal import CompoundRenewal, renewal_model
from phjax.models.counted import CompoundCount
from phjax.models.mixing import mixed

_FAILURE = (
    "The differential equation could not be followed: s may be near a pole of the claims' transform, "
    "or left of the half-plane on which that is known."
)
_POINTS_AT_ONCE = 128  # values of s, to stay in the cache
_CELLS_AT_ONCE = 2**18  # values of s by t
_RADII = 1.2 * 0.7 ** np.arange(40)  # the radii to try for Cauchy's formula
_MARGIN = 1.4  # a radius is tested on a circle this much wider
_MOST_GROWTH = 1e3  # there the mgf may have grown by at most this factor, which bounds the aliasing
_ON_THE_CIRCLE = 128  # points on the circle

_by_passes = discounted(s=COMPLEX, failure=_FAILURE, uses_the_cores=True)


@_by_passes
def laplace(model: ModelLike, s: Numeric, *, t: Numeric, delta: Numeric = 0.0) -> Array:
    """E exp(-s Z(t)) for real or complex s. One pass in time serves a whole grid of s by t.

    For real s it is `inf` where the expectation diverges.

    >>> model = ph.CompoundRenewal(ph.exponential(2.0), ph.exponential(1.0))
    >>> print(f"{ph.aggregate.laplace(model, 1.0, t=1.0):.8f}")
    0.36787944
    """
    return _laplace(model, s, t, delta)


@_by_passes
def mgf(model: ModelLike, s: Numeric, *, t: Numeric, delta: Numeric = 0.0) -> Array:
    """E exp(s Z(t)), which for real s is `inf` where it diverges.

    >>> model = ph.CompoundRenewal(ph.exponential(2.0), ph.exponential(1.0))
    >>> print(ph.aggregate.mgf(model, [0.5, 1.5], t=1.0).round(6))
    [7.389056      inf]
    """
    return _laplace(model, -s, t, delta)


def _renewal_model(name: str, value: Any) -> CompoundRenewal:
    return markov_model(name, renewal_model(name, value, "Use phjax.aggregate.mgf, which takes any model."))


@discounted(model=_renewal_model, s=COMPLEX, t=NON_NEGATIVE, failure=_FAILURE)
def f_star(model: ModelLike, s: Numeric, *, t: Numeric, delta: Numeric = 0.0) -> Array:
    """Wang's vector f*(t; s) (theorem 2.3.4), with the wait's phases on a last axis.

    s is the argument of the moment generating function. The vector does not depend on the start.

    >>> wait = ph.canonical([0.5, 0.5], [0.01, 0.02])
    >>> model = ph.CompoundRenewal(wait, ph.exponential(1.0))
    >>> print(ph.aggregate.f_star(model, 0.5, t=100.0, delta=0.01).round(7))
    [0.0039958 0.0086466]
    """
    chain = model._restarted("ordinary", None)._arrivals()
    # The column g = f* + exp(Bt) exits solves the transposed system, which conserves the stationary law.
    transposed = chain.transposed()
    with_claims = _transform(model, transposed, -s, t, delta, chain.occupation)
    without = propagate(chain.exits, transposed.generator, t.ravel()).reshape(*t.shape, -1)
    return with_claims - without


@discounted(
    t=None,
    s=FINITE,
    order=Static(moment_order),
    failure="The claims' moment generating function diverges at or just beyond s.",
)
def mgf_series(model: ModelLike, s: Numeric, order: int, *, delta: Numeric = 0.0) -> Array:
    """The Taylor coefficients in t of E exp(s Z(t)), from t^0 to t^order, on a last axis.

    >>> model = ph.CompoundRenewal(ph.exponential(2.0), ph.exponential(1.0))
    >>> print(ph.aggregate.mgf_series(model, 0.5, 3).round(6))
    [1.       2.       2.       1.333333]
    """
    if model._shared_mixing is None:
        return _series_in_time(model, s, order, delta)

    def at(point: Array, rate: Array) -> Array:
        logs = each_line(model, lambda line: _series_in_time(line, point, order, rate, is_unmixed_log=True))
        return nan_unless(~xp.isnan(logs).any(), exponential_series(logs.sum(0), model._shared_mixing)[:-1])

    return over_grid(at, (s, delta))


@over_lines(product_of_series)
def _series_in_time(model: Model, s: Array, order: int, delta: Array, is_unmixed_log: bool = False) -> Array:
    """With `is_unmixed_log`, the terms from t^1 on of the logarithm before mixing."""
    if isinstance(model, CompoundCount):
        raise TypeError("A line that is a single loss jumps at t = 0, so there is no series in t.")
    chain, claims, j = model._arrivals(), model._claims(), np.arange(order + 1)
    intensity = chain.intensity_at(xp.zeros(()))

    def at(point: Array, rate: Array) -> Array:
        finite = xp.isfinite(claims.mgf(stop_gradient(point)))
        force = discount_of(model, rate).around(xp.zeros(())).force
        series = claims.by_mark(lambda law: _claim_series(law, xp.where(finite, point, 0), order))
        jumps = intensity * series * xp.cumprod(xp.where(j > 0, -force, 1))
        if not chain.is_steady:
            logs = chain.exits[0] * jumps[0] / (j + 1)
            return nan_unless(finite, logs if is_unmixed_log else exponential_series(logs, chain.mixing)[:-1])

        def next_term(rows: Array, i: Array) -> tuple[Array, Array]:
            """The rows are the terms so far, the latest first."""
            gains = xp.einsum("kn,knm->m", jumps @ rows, chain.by_mark) / (i + 1)
            return set_at(
                xp.roll(rows, 1, axis=0), 0, rows[0] @ chain.generator / (i + 1) + gains
            ), gains.sum()

        gains = control.scan(next_term, xp.pad(chain.entry[None], ((0, order), (0, 0))), xp.arange(order))[1]
        return nan_unless(finite, xp.append(1, gains))

    return over_grid(at, (s, delta))


def _claim_series(claims: Formulas, s: Array, order: int) -> Array:
    """The Taylor coefficients in y of M(s exp(y)) - 1."""
    if (phases := claims.phases) is not None:
        resolvent = dominant_inverse(-phases.T - s * identity(phases.T))
        growth = s / np.array([float(math.factorial(i)) for i in range(order + 1)])

        def next_term(rows: Array, _: None) -> tuple[Array, Array]:
            following = vecmat(xp.append(growth[1:], 0) @ rows, resolvent)
            return set_at(xp.roll(rows, 1, axis=0), 0, following), growth @ rows.sum(1)

        first = set_at(xp.zeros((order + 1, phases.order)), 0, vecmat(phases.alpha, resolvent))
        return control.scan(next_term, first, length=order + 1)[1]
    # Cauchy's formula, on the largest circle that stays well inside the domain of M.
    frozen_claims, frozen_s = stop_gradient((claims, s))
    reach = frozen_claims.mgf(frozen_s * xp.exp(_MARGIN * _RADII))
    radius = xp.max(xp.where(reach <= _MOST_GROWTH * frozen_claims.mgf(frozen_s) + 1, _RADII, 0))
    circle = radius * np.exp(2j * np.pi * np.arange(_ON_THE_CIRCLE) / _ON_THE_CIRCLE)
    return (
        xp.fft.fft(-claims.transforms(-s * xp.exp(circle))[1])[: order + 1].real
        / _ON_THE_CIRCLE
        / radius ** np.arange(order + 1)
    )


def _laplace(model: Model, s: Array, t: Array, delta: Array) -> Array:
    if not is_at_top_level():
        return _of_lines(model, s, t, delta)
    if s.size <= _POINTS_AT_ONCE:
        return _compiled(model, s, t, delta)
    return jax.device_put(split_over_cores(functools.partial(_compiled, model), s, t, delta))


_compiled = jit(_laplace)


def _of_lines(model: Any, s: Array, t: Array, delta: Array) -> Array:
    if (mixing := model._shared_mixing) is None:
        return _of_independent_lines(model, s, t, delta)

    def before_mixing(line: Model) -> Array:
        return _transform(line, line._arrivals(), s, t, delta, is_unmixed_log=True)

    logs = each_line(model, before_mixing).sum(0)
    if xp.iscomplexobj(s):
        return xp.exp(mixed(logs, mixing))
    diverges = (logs == xp.inf) | (mixing**2 * logs >= 1)
    return xp.where(diverges, xp.inf, xp.exp(mixed(xp.where(diverges, 0, logs), mixing)))


@over_lines(np.prod)
def _of_independent_lines(model: Model, s: Array, t: Array, delta: Array) -> Array:
    if not isinstance(model, CompoundCount):
        return _transform(model, model._arrivals(), s, t, delta)
    counts, transform = model._counts(), model.claims.laplace(s)
    diverges = xp.isinf(transform)
    transform = xp.where(diverges, 1, transform)
    value = xp.where(
        diverges & (counts.mean() > 0), xp.inf, xp.exp(counts.log_transform(transform, 1 - transform))
    )
    return xp.where(t > 0, value, xp.ones(xp.broadcast_shapes(s.shape, t.shape, delta.shape), s.dtype))


def _transform(
    model: Model,
    chain: Arrivals,
    s: Array,
    t: Array,
    delta: Array,
    conserved: Array | None = None,
    *,
    is_unmixed_log: bool = False,
) -> Array:
    """Each force has its own pass, in which the points of s share steps and the times share it all."""
    claims = model._claims()

    def table_of(process: Process, nodes: Array, wanted: Array | bool = True) -> Array:
        if is_unmixed_log:
            return log_table(process, nodes, None, wanted)[..., 0]
        return transform_table(process, nodes, conserved, wanted)

    def under_one_draw(process: Process, nodes: Array) -> Array:
        if xp.iscomplexobj(nodes):
            return table_of(process, nodes)
        chain, table = process.chain, process.t
        frozen_claims, largest = stop_gradient(
            (claims, -nodes[:, None] * process.discount.extremes(table)[1])
        )
        diverges = (largest > 0) & xp.isinf(frozen_claims.mgf(xp.maximum(largest, 0)))
        never = xp.all(diverges | (table == 0), axis=1) & xp.any(diverges, axis=1)
        values = table_of(process, xp.where(never, 0, nodes), ~diverges)
        infinite = diverges & ((table if chain.is_steady else chain.expected_claims(table)) > 0)
        if chain.mixing is not None:
            infinite = infinite | _is_past_the_pole(
                *stop_gradient((process, xp.where(never, 0, nodes), ~diverges))
            )
        return xp.where(infinite if conserved is None else infinite[..., None], xp.inf, values)

    def one_force(force: Array, points: Array, times: Array) -> Array:
        grid = Grid((points,), (times,))
        (nodes,), (table,) = grid.outer, grid.inner

        def chunk(nodes: Array, table: Array = table) -> Array:
            process = Process(chain, claims, discount_of(model, force), table)
            if chain.mixing_period is None:
                return under_one_draw(process, nodes)

            def multiply(product: Array, period: MixingPeriod) -> Array:
                own = under_one_draw(process.within(period), nodes * period.factor)
                # An infinite factor must not spoil the derivatives of the other elements.
                diverges = xp.isinf(product) | xp.isinf(own)
                return xp.where(diverges, xp.inf, xp.where(diverges, 1, product) * xp.where(diverges, 1, own))

            ones = xp.ones((len(nodes), table.shape[1]), nodes.dtype)
            return over_mixing_periods(chain, process.discount, table, multiply, ones)

        size = max(1, min(_POINTS_AT_ONCE, _CELLS_AT_ONCE // grid.columns))
        return grid.restore(map_in_chunks(chunk, (nodes,) if len(table) == 1 else (nodes, table), size))

    shape = xp.broadcast_shapes(s.shape, t.shape, delta.shape)
    if 0 in shape:
        return xp.zeros(shape + (() if conserved is None else conserved.shape), s.dtype)
    return over_slices(one_force, delta, s, t)


def _is_past_the_pole(process: Process, s: Array, wanted: Array) -> Array:
    """Whether real s lies past the pole of the gamma factor's moment generating function."""
    chain: Any = process.chain
    logs = log_table(process._replace(chain=chain._replace(mixing=None)), s, None, wanted)[..., 0]
    return chain.mixing**2 * logs >= 1
