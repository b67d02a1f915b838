"""The matrix exponential, by scaling and squaring that keeps slow and fast modes alike.

`jax.scipy.linalg.expm` loses up to five digits on 1 by 1 matrices, gives NaN on stiff ones and
calls batched LAPACK, so it cannot serve here.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from phjax._core import control
from phjax._core.loops import bounded_while
from phjax._core.precision import tiny
from phjax._core.primitives import nan_unless
from phjax._numerics.small import identity, magnitude, matmul, norm

# Taylor terms that bring exp of a matrix of norm 1 to rounding error.
SERIES_TERMS = 18


class Power(NamedTuple):
    """exp(A h), with the diagonal held twice.

    A slow phase lives in the digits of `diagonal - 1`, which `diagonal` rounds away; a phase
    that has decayed lives in the digits of `diagonal`, which the difference rounds away.
    """

    off_diagonal: Array
    diagonal: Array
    diagonal_less_one: Array

    def matrix(self) -> Array:
        return self.off_diagonal + self.diagonal[..., None] * identity(self.off_diagonal)

    def squared(self) -> "Power":
        off, diagonal, less_one = self
        two_steps = matmul(off, off)
        returns = jnp.diagonal(two_steps, axis1=-2, axis2=-1)
        off = (two_steps + off * (diagonal[..., None] + diagonal[..., None, :])) * (1 - identity(off))
        diagonal, less_one = diagonal**2 + returns, less_one * (2 + less_one) + returns
        near_one = magnitude(less_one) < 0.5
        return Power(
            off, jnp.where(near_one, 1 + less_one, diagonal), jnp.where(near_one, less_one, diagonal - 1)
        )


def base_step(A: Array) -> Array:
    """A power of two, h, with |A| h between 1/2 and 1: dividing by it is exact."""
    size = jnp.maximum(norm(A), tiny() ** 0.5)
    return jnp.ldexp(jnp.ones_like(size), -jnp.frexp(size)[1])


def first_power(Ah: Array, depth: int) -> Power:
    """exp(Ah) for a norm up to 1, with relative accuracy in entries `depth` transitions away."""
    terms, eye = SERIES_TERMS + depth, identity(Ah)

    def horner(i: Array, tail: Array) -> Array:
        return matmul(Ah, eye + tail) / (terms - i).astype(Ah.real.dtype)

    less_identity = control.fori_loop(0, terms, horner, jnp.zeros_like(Ah))
    less_one = jnp.diagonal(less_identity, axis1=-2, axis2=-1)
    return Power(less_identity * (1 - eye), 1 + less_one, less_one)


def expm(A: Array, depth: int | None = None) -> Array:
    """exp(A) over any leading axes."""
    squarings = jnp.maximum(jnp.frexp(norm(A))[1], 0)
    step = jnp.ldexp(jnp.ones(squarings.shape, A.real.dtype), -squarings)

    def square(state: tuple[Power, Array]) -> tuple[Power, Array]:
        power, left = state
        active = (left > 0)[..., None]
        off, diagonal, less_one = power.squared()
        kept = Power(
            jnp.where(active[..., None], off, power.off_diagonal),
            jnp.where(active, diagonal, power.diagonal),
            jnp.where(active, less_one, power.diagonal_less_one),
        )
        return kept, left - 1

    start = first_power(A * step[..., None, None], min(A.shape[-1] - 1, 64) if depth is None else depth)
    power, left = bounded_while(lambda state: jnp.any(state[1] > 0), square, (start, squarings), groups=24)
    return nan_unless((left <= 0)[..., None, None], power.matrix())


def block_triangular(upper_left: Array, corner: Array, lower_right: Array) -> Array:
    """The matrix whose exponential has the integral of exp(Ax) corner exp(B(t-x)) as its corner."""
    zeros = jnp.zeros_like(corner.T)
    return jnp.block([[upper_left, corner], [zeros, lower_right]])
