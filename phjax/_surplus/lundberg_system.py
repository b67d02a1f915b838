"""The equations behind the transforms in the initial surplus.

A function V of the surplus and the phase, with expected penalty w(x) for a claim that comes at x,
has the transform A(s)^-1 (premium V(0) - exits w(s)), where A is Lundberg's matrix.
"""

import jax.numpy as jnp
from jax import Array

from phjax._numerics.small import identity, inverse, matmul, matvec
from phjax._surplus.problem import Surplus


def ruin_from_zero(surplus: Surplus, R: Array) -> Array:
    """The transform of the time of ruin from a surplus of zero, by phase."""
    pinned = (surplus.delta == 0) & ~surplus.is_losing
    occupation, ones = surplus.chain.occupation, jnp.ones(len(R))
    # Undiscounted, the chance of survival is R's null vector, scaled by the drift.
    pin = jnp.where(pinned, surplus.chain.exits / surplus.premium, 0)
    drift = occupation.sum() - jnp.where(pinned, surplus.mean_claim, 0) / surplus.premium
    return 1 - matvec(
        inverse(R + jnp.outer(pin, occupation / occupation.sum())),
        surplus.delta / surplus.premium * ones + pin * drift / occupation.sum(),
    )


def solve_lundberg(surplus: Surplus, s: Array, complement: Array, right_side: Array) -> Array:
    """A(s)^-1 right_side. A's row sums cancel at small s, so they are taken from their own formula."""
    chain, shift = surplus.chain, (surplus.premium * s - surplus.delta)[:, None]
    A = shift[..., None] * identity(chain.T) + chain.generator - complement[:, None, None] * chain.jumps
    solved = matmul(inverse(A.at[:, :, 0].set(shift - complement[:, None] * chain.exits)), right_side)
    return solved.at[:, 1:].add(solved[:, :1])
