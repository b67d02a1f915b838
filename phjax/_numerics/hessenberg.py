"""Systems (shift - M - gain column row) x = b at many shifts and gains, in n^2 operations each.

One orthogonal change of basis makes M a Hessenberg matrix (Golub and Van Loan, Matrix Computations, section
7.4), and puts the term of rank one in its first row. Nothing pivots, so a caller must check or refine what it
gets. `jax.lax.linalg.hessenberg` runs on CPU only.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import add_at, stop_gradient
from phjax._core.namespace import xp
from phjax._numerics.small_matrices import identity, matmul, matvec, vecmat
from phjax._numerics.special import times_in_parts

ComplexParts = tuple[Array, ...]  # the real part, and any imaginary one

LEAST_ORDER = 8  # measured: below it, elimination on the full matrices is as quick


class Hessenberg(NamedTuple):
    """M = Q H Q', and the column is a multiple of the first of Q."""

    H: Array
    Q: Array

    def solve(
        self, shift: ComplexParts, b: ComplexParts, first_row: ComplexParts | None = None
    ) -> ComplexParts:
        """The solutions, with the phase on the first axis and the points on the second.

        `first_row` adds to H's.
        """
        return tuple(matmul(self.Q, part) for part in self._eliminated(shift, b, first_row))

    def _eliminated(
        self, shift: ComplexParts, b: ComplexParts, first_row: ComplexParts | None
    ) -> ComplexParts:
        """Each column clears the one entry below the diagonal in the column before it, from the last."""
        n, rows = len(self.H), np.arange(len(self.H))[:, None]
        added = first_row or tuple(xp.zeros((n, 1), part.dtype) for part in shift)

        def column(k: Any) -> ComplexParts:
            real, *rest = (
                xp.where(rows == k, part, 0) - xp.where(rows == 0, more[k], 0)
                for part, more in zip(shift, added, strict=True)
            )
            return real - self.H[:, k, None], *rest

        def clear(
            state: tuple[ComplexParts, ComplexParts], k: Array
        ) -> tuple[tuple[ComplexParts, ComplexParts], tuple[ComplexParts, ComplexParts]]:
            last, rest = state
            inverse, before = _reciprocal([part[k] for part in last]), xp.maximum(k - 1, 0)
            quotient = times_in_parts([part[k] for part in rest], inverse)
            multiple = tuple(-self.H[k, before] * part for part in inverse)
            following = _less(column(before), multiple, last), _less(rest, quotient, last)
            return following, (quotient, multiple)

        def restore(
            before: ComplexParts, step: tuple[ComplexParts, ComplexParts]
        ) -> tuple[ComplexParts, ComplexParts]:
            return (_less(*step, before),) * 2

        start = column(n - 1), tuple(matmul(self.Q.T, part) for part in b)
        steps = control.scan(clear, start, xp.arange(n), reverse=True)[1]
        return control.scan(restore, tuple(xp.zeros_like(part[0]) for part in b), steps)[1]


def hessenberg(M: Array, column: Array) -> Hessenberg:
    """The Hessenberg form, by Householder's reflections."""
    places = np.arange(len(M))

    def reflect(k: Array, form: Hessenberg) -> Hessenberg:
        v = xp.where(places >= k, xp.where(k == 0, column, form.H[:, k - 1]), 0)
        v = v / xp.where(xp.any(v != 0), abs(v).max(), 1)
        v = add_at(v, k, xp.copysign(xp.linalg.norm(v), v[k]))
        w = 2 * v / xp.maximum(xp.sum(v * v), 1)
        H = form.H - w[:, None] * vecmat(v, form.H)
        return Hessenberg(*(A - matvec(A, v)[:, None] * w for A in (H, form.Q)))

    H, Q = control.fori_loop(0, len(M) - 1, reflect, Hessenberg(stop_gradient(M), identity(M)))
    return Hessenberg(xp.triu(H, -1), Q)


def _reciprocal(z: Any) -> ComplexParts:
    if len(z) == 1:
        return (1 / z[0],)
    size = z[0] ** 2 + z[1] ** 2
    return z[0] / size, -z[1] / size


def _less(total: ComplexParts, factor: ComplexParts, term: ComplexParts) -> ComplexParts:
    return tuple(a - b for a, b in zip(total, times_in_parts(factor, term), strict=True))
