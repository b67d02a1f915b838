"""The generating function of the number of claims, by phase, at many arguments at once.

The arguments lie on the last axis. Each is given as 1 - L, which keeps the digits of a rare claim, and
for several marks has a row for each.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import cumsum_from_the_end, stop_gradient, to_complex
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.chunks import map_in_chunks
from phjax._core.loops import bounded_for
from phjax._core.namespace import xp
from phjax._numerics.exponential import expm
from phjax._numerics.special import powers
from phjax.models.arrivals import Arrivals

_TERMS = 20  # in a step with at most one expected claim, a larger count has a chance below rounding
_SERIES_TERMS = 15  # for a matrix of norm 1 / 2
_MOST_SQUARINGS = 48
_ENTRIES_AT_ONCE = 2**16  # entries of matrices, to stay in the cache


class CountMatrix(NamedTuple):
    matrix: Array  # E[L^N; the phase at the end], by the phase at the start
    defect: Array  # 1 less its row sums

    def squared(self) -> "CountMatrix":
        return CountMatrix(
            _product(self.matrix, self.matrix), self.defect + (self.matrix * self.defect[None]).sum(1)
        )


def _product(left: Array, right: Array) -> Array:
    return (left[:, :, None] * right[None]).sum(1)


class CountTransform(NamedTuple):
    """The generating function over a length of time, in 2^squarings steps of a short polynomial each."""

    chain: Arrivals
    length: Array
    squarings: Array
    coefficients: Array  # by the number of claims, and the phases at the start and at the end

    def step(self, complement: Array, log_factor: Array | float = 0.0) -> CountMatrix:
        """The matrix over the whole length, times exp(log_factor) against overflow.

        With one, ignore the defect.
        """
        n = len(self.chain.T)
        if n == 1:
            exponent = -self.length * (self.chain.outflows() * xp.atleast_2d(complement)).sum(0)
            return CountMatrix(xp.exp(exponent + log_factor)[None, None], -xp.expm1(exponent)[None])
        first = self._by_polynomial(complement) if complement.ndim == 1 else self._by_series(complement)
        first = first._replace(matrix=first.matrix * xp.exp(log_factor * 0.5**self.squarings))
        return bounded_for(
            self.squarings, lambda _, step: step.squared(), first, most=_MOST_SQUARINGS, group_size=8
        )

    def _by_polynomial(self, complement: Array) -> CountMatrix:
        n = len(self.chain.T)
        more_than = xp.pad(cumsum_from_the_end(self.coefficients.sum(2))[1:], ((0, 1), (0, 0)))
        table = xp.concatenate([self.coefficients.reshape(_TERMS, -1), more_than], axis=1).T
        terms = powers(1 - complement, _TERMS).T
        sums = to_complex(table @ terms.real, table @ terms.imag)
        return CountMatrix(sums[:-n].reshape(n, n, -1), sums[-n:] * complement)

    def _by_series(self, complements: Array) -> CountMatrix:
        """A polynomial in several marks would be too long, so each argument has a matrix exponential."""
        h = nan_unless(self.squarings <= _MOST_SQUARINGS, self.length * 0.5**self.squarings)
        lost = h * (self.chain.by_mark[..., None] * complements[:, None, None]).sum(0)
        system, eye = h * self.chain.generator[..., None] - lost, xp.eye(len(lost))[..., None]

        def horner(tail: Array, degree: Array) -> tuple[Array, None]:
            return eye + _product(system, tail) / degree, None

        integral = control.scan(horner, eye + 0 * system, xp.arange(_SERIES_TERMS, 1.0, -1))[0]
        return CountMatrix(eye + _product(system, integral), (integral * lost.sum(1)[None]).sum(1))

    def advance(self, row: Array, complement: Array, log_factor: Array) -> tuple[Array, Array]:
        """The rows after this time, with the arguments on the first axis, and what their sums lose."""

        def chunk(rows: Array, complements: Array, log_factors: Array) -> tuple[Array, Array]:
            matrix, defect = self.step(complements.T, log_factors)
            return (rows.T[:, None] * matrix).sum(0).T, (rows.T * defect).sum(0)

        n = len(self.chain.T)
        return map_in_chunks(
            chunk, (row, complement.T, log_factor), len(row) if n == 1 else max(64, _ENTRIES_AT_ONCE // n**2)
        )


def count_transform(chain: Arrivals, length: Array) -> CountTransform:
    if len(chain.T) == 1:
        return CountTransform(chain, length, xp.zeros(()), xp.zeros((_TERMS, 1, 1)))
    has_marks = len(chain.by_mark) > 1
    rate = 4 * abs(chain.T).max() if has_marks else chain.exits.max()
    squarings = stop_gradient(xp.maximum(xp.ceil(xp.log2(rate * length)), 0))
    if has_marks:
        return CountTransform(chain, length, squarings, xp.zeros(0))
    circle = np.exp(2j * np.pi * np.arange(_TERMS // 2 + 1) / _TERMS)[:, None, None]
    on_circle = expm((chain.T + circle * chain.jumps) * (length * 0.5**squarings))
    coefficients = xp.fft.irfft(on_circle.conj(), _TERMS, axis=0)
    return CountTransform(
        chain, length, squarings, xp.where(squarings <= _MOST_SQUARINGS, coefficients, xp.nan)
    )
