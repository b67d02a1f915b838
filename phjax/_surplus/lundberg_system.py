"""The equations behind the transforms in the initial surplus.

A function V of the surplus and the phase, with expected penalty w(x) for a claim that comes at x,
has the transform A(s)^-1 (premium V(0) - exits w(s)), where A is Lundberg's matrix.
"""

import numpy as np
from jax import Array

from phjax._core.arrays import add_at, set_at
from phjax._numerics.small import identity, inverse, matmul
from phjax._surplus.problem import Surplus


def solve_lundberg(surplus: Surplus, s: Array, complement: Array, right_side: Array) -> Array:
    """A(s)^-1 right_side, for Lundberg's matrix A.

    A function V of the surplus and the phase, with expected penalty w(x) for a claim that comes at x, has the
    transform A(s)^-1 (premium V(0) - exits w(s)). A's row sums cancel at small s, so they are taken from
    their own formula.
    """
    chain, shift = surplus.chain, (surplus.premium * s - surplus.delta)[:, None]
    A = shift[..., None] * identity(chain.T) + chain.generator - complement[:, None, None] * chain.jumps
    solved = matmul(inverse(set_at(A, np.s_[:, :, 0], shift - complement[:, None] * chain.exits)), right_side)
    return add_at(solved, np.s_[:, 1:], solved[:, :1])
