"""Elementary functions with their removable singularities filled in, derivatives included."""

import math

import jax.numpy as jnp
from jax import Array


def exprel(z: Array) -> Array:
    """(exp(z) - 1) / z."""
    small = abs(z) < 0.1
    series = jnp.polyval(
        jnp.array([1 / math.factorial(k) for k in range(11, 0, -1)], z.dtype), jnp.where(small, z, 0)
    )
    away = jnp.where(small, 1, z)
    return jnp.where(small, series, jnp.expm1(away) / away)


def annuity(delta: Array, t: Array) -> Array:
    """The integral of exp(-delta x) over [0, t], where t may be inf."""
    endless = jnp.isinf(t)
    finite_t = jnp.where(endless, 0, t)
    return jnp.where(endless, 1 / jnp.where(endless, delta, 1), finite_t * exprel(-delta * finite_t))


def powers(z: Array, count: int) -> Array:
    """1, z, ..., z^(count - 1) along a new last axis, by doubling."""
    table, square = jnp.ones_like(z)[..., None], z[..., None]
    while table.shape[-1] < count:
        table = jnp.concatenate([table, table[..., : count - table.shape[-1]] * square], axis=-1)
        square = square * square
    return table
