"""The generating function of the number of claims, by phase, at many arguments at once.

The arguments lie on the last axis. Each is given as 1 - L, which keeps the digits of a rare claim.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from phjax._core.batches import map_in_chunks
from phjax._core.loops import bounded_for
from phjax._numerics.exponential import expm
from phjax._numerics.special import powers
from phjax.model import Arrivals

_TERMS = 20  # in a step with at most one claim to expect, more have a chance below rounding
_MOST_SQUARINGS = 48
_ENTRIES_AT_ONCE = 2**16  # of matrices, to stay in the cache


class Step(NamedTuple):
    matrix: Array  # E[L^N; the phase at the end], by the phase at the start
    defect: Array  # 1 less its row sums

    def squared(self) -> "Step":
        matrix = (self.matrix[:, :, None] * self.matrix[None]).sum(1)
        return Step(matrix, self.defect + (self.matrix * self.defect[None]).sum(1))


class Counter(NamedTuple):
    """A stretch of time, cut into 2^squarings steps in each of which the function is a short polynomial."""

    chain: Arrivals
    length: Array
    squarings: Array
    coefficients: Array  # by the number of claims, and the phases at the start and at the end

    def step(self, complement: Array, log_factor: Array | float = 0.0) -> Step:
        """With a factor on the matrix, which keeps it in range. The defect is then of no use."""
        n = len(self.chain.T)
        if n == 1:
            exponent = -self.chain.exits[0] * self.length * complement
            return Step(jnp.exp(exponent + log_factor)[None, None], -jnp.expm1(exponent)[None])
        more_than = jnp.pad(lax.cumsum(self.coefficients.sum(2), reverse=True)[1:], ((0, 1), (0, 0)))
        table = jnp.concatenate([self.coefficients.reshape(_TERMS, -1), more_than], axis=1).T
        terms = powers(1 - complement, _TERMS).T
        sums = lax.complex(table @ terms.real, table @ terms.imag)
        factor = jnp.exp(log_factor * 0.5**self.squarings)
        first = Step(sums[:-n].reshape(n, n, -1) * factor, sums[-n:] * complement)
        return bounded_for(
            self.squarings, lambda _, step: step.squared(), first, most=_MOST_SQUARINGS, group_size=8
        )

    def advance(self, row: Array, complement: Array, log_factor: Array) -> tuple[Array, Array]:
        """The rows after the stretch, with the arguments on the first axis, and what their sums lose."""

        def piece(rows: Array, complements: Array, log_factors: Array) -> tuple[Array, Array]:
            matrix, defect = self.step(complements, log_factors)
            return (rows.T[:, None] * matrix).sum(0).T, (rows.T * defect).sum(0)

        n = len(self.chain.T)
        return map_in_chunks(
            piece, (row, complement, log_factor), len(row) if n == 1 else max(64, _ENTRIES_AT_ONCE // n**2)
        )


def counter(chain: Arrivals, length: Array) -> Counter:
    if len(chain.T) == 1:
        return Counter(chain, length, jnp.zeros(()), jnp.zeros((_TERMS, 1, 1)))
    squarings = lax.stop_gradient(jnp.maximum(jnp.ceil(jnp.log2(chain.exits.max() * length)), 0))
    circle = np.exp(2j * np.pi * np.arange(_TERMS // 2 + 1) / _TERMS)[:, None, None]
    on_circle = expm((chain.T + circle * chain.jumps) * (length * 0.5**squarings))
    coefficients = jnp.fft.irfft(on_circle.conj(), _TERMS, axis=0)
    return Counter(chain, length, squarings, jnp.where(squarings <= _MOST_SQUARINGS, coefficients, jnp.nan))
