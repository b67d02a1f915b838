"""row (sI - T)^-1 at many s, with the points on the last axis so that the arithmetic vectorises."""

import functools

from jax import Array

from phjax._core import control
from phjax._core.arrays import set_at, stop_gradient
from phjax._core.autodiff.custom_rules import linear_solve
from phjax._core.autodiff.primitives import batch_any
from phjax._core.loops import when_needed
from phjax._core.namespace import xp
from phjax._core.settings import epsilon, tiny
from phjax._numerics.hessenberg import LEAST_ORDER, ComplexParts, hessenberg
from phjax._numerics.roots import converge
from phjax._numerics.small_matrices import gauss_jordan, identity, magnitude, matmul, over_pivot
from phjax._numerics.special import from_parts, times_in_parts

_RESIDUAL_ROUNDINGS = 4  # refinement stops at a residual as small as elimination would leave
_MOST_REFINEMENTS = 4


def resolvent_rows(row: Array, T: Array, s: Array) -> Array:
    """The solutions as columns, one for each s in a vector. T is a sub-generator.

    An acyclic law has a triangular T. Any other of a high order is brought to Hessenberg form.
    """
    frozen_t, frozen_s = stop_gradient((T, s))
    cyclic = batch_any(xp.any(xp.tril(frozen_t, -1) != 0))

    def solve(matrix: Array, b: Array, *, downwards: bool) -> Array:
        if len(T) <= 2:
            return _eliminate(matrix, frozen_s, b)
        return control.cond(
            cyclic,
            lambda: (_eliminate if len(T) < LEAST_ORDER else _rotate)(matrix, frozen_s, b),
            lambda: _substitute(matrix, frozen_s, b, downwards),
        )

    return linear_solve(
        lambda x: s * x - matmul(T.T, x),
        xp.broadcast_to(row[:, None], (len(T), len(s))).astype(xp.result_type(s, T)),
        lambda _, b: solve(frozen_t.T, b, downwards=True),
        lambda _, b: solve(frozen_t, b, downwards=False),
    )


def _substitute(M: Array, s: Array, b: Array, downwards: bool) -> Array:
    """(sI - M)^-1 b for triangular M."""
    n, off_diagonal = len(M), M * (1 - identity(M))

    def step(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        pending, x = state
        k = i if downwards else n - 1 - i
        solved = over_pivot(pending[k], s - M[k, k])
        return pending + off_diagonal[:, k, None] * solved, set_at(x, k, solved)

    return control.fori_loop(0, n, step, (b, xp.zeros_like(b)))[1]


def _rotate(M: Array, s: Array, b: Array) -> Array:
    """(sI - M)^-1 b, refined until each equation holds to its own rounding, or else by elimination."""
    form = hessenberg(M, xp.ones(len(M), M.dtype))
    shift, target = ((z.real, z.imag)[: 1 + xp.iscomplexobj(b)] for z in (s.astype(b.dtype), b))

    def refine(state: tuple[ComplexParts, ComplexParts]) -> tuple[tuple[ComplexParts, ComplexParts], Array]:
        x = tuple(map(xp.add, state[0], form.solve(shift, state[1])))
        terms = zip(target, times_in_parts(shift, x), x, strict=True)
        residual = tuple(given - shifted + matmul(M, part) for given, shifted, part in terms)
        size = functools.reduce(xp.add, map(abs, x))
        scale = magnitude(s) * size + matmul(abs(M), size) + tiny()
        return (x, residual), xp.max(sum(map(abs, residual)) / scale).astype(float)

    allowed = _RESIDUAL_ROUNDINGS * epsilon()
    final = converge(refine, (tuple(map(xp.zeros_like, target)), target), allowed, _MOST_REFINEMENTS)
    return when_needed(~(final.change <= allowed), lambda: _eliminate(M, s, b), from_parts(final.point[0]))


def _eliminate(M: Array, s: Array, b: Array) -> Array:
    """(sI - M)^-1 b by Gauss-Jordan elimination, which diagonal dominance spares from pivoting."""
    n = len(M)
    if n == 1:
        return b / (s - M[0, 0])
    system = identity(M)[..., None] * s - M[..., None]
    return gauss_jordan(xp.concatenate([system, b[:, None]], axis=1), trailing=1)[:, n]
