"""The discount factor, and all that the solvers ask about it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from phjax._numerics.special import annuity

_E_FOLDS_PER_STEP = 4.0  # twelve stages follow exp(-4 x) on [0, 1] to rounding


class Discount(NamedTuple):
    """A constant force of interest, which may be negative."""

    force: Array

    def factor(self, time: Array) -> Array:
        return jnp.exp(-self.force * time)

    def extremes(self, t: Array) -> tuple[Array, Array]:
        """The least and the greatest factor up to t."""
        at_the_end = self.factor(jnp.where(self.force == 0, 0, t))
        return jnp.minimum(at_the_end, 1), jnp.maximum(at_the_end, 1)

    def horizon(self, t: Array, e_folds: float) -> Array:
        """t, cut off where the factor has fallen by this many factors of e."""
        never = jnp.where(jnp.isinf(t), 0, jnp.inf)
        limit = lax.stop_gradient(jnp.where(self.force > 0, e_folds / self.force, never))
        return jnp.where(t > limit, limit, t)

    def weightiest(self, t: Array, e_folds: float) -> tuple[Array, Array]:
        """The start and length of the part of [0, t] within so many e-folds of the greatest factor."""
        length = jnp.minimum(t, e_folds / abs(self.force))
        return jnp.where(self.force < 0, t - length, 0), length

    def effective_time(self, t: Array) -> Array:
        """The integral of the factor up to t, over its greatest value."""
        return annuity(abs(self.force), t)

    def longest_step(self, time: Array) -> Array:
        """Over which a polynomial follows the factor; longer once that has fallen, and matters less."""
        return (_E_FOLDS_PER_STEP + jnp.maximum(self.force, 0) * time) / abs(self.force)
