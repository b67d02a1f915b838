"""The Radau IIA collocation rule (Hairer and Wanner, Solving Ordinary Differential Equations II, IV.5).

The rule is L-stable, so the step is set by how fast the solution varies and not by the rates.
Arrays have the stage first, the phase second and s last. Diffrax has no such rule: its implicit
solvers stop at order 5, and factor a matrix for each s with batched LAPACK.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from numpy.polynomial import legendre

from phjax._core.arrays import to_complex
from phjax._core.namespace import xp
from phjax._numerics.small_matrices import magnitude

STAGES = 12  # of order 23; fewer take more steps, and with more the modes are ill-conditioned
# The weight of the second last coefficient in the error, in case the last vanishes by chance.
_SECOND_LAST_WEIGHT = 0.05


def _radau_nodes() -> np.ndarray:
    polynomial = legendre.Legendre.basis(STAGES) - legendre.Legendre.basis(STAGES - 1)
    roots = np.sort(polynomial.roots().real)
    return (roots - polynomial(roots) / polynomial.deriv()(roots) + 1) / 2


NODES = _radau_nodes()
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * NODES - 1, STAGES - 1))
# From a rate at the stages to the Legendre coefficients of its integral.
_INTEGRAL = legendre.legint(_TO_LEGENDRE, lbnd=-1, scl=0.5)
_BUTCHER = legendre.legvander(2 * NODES - 1, STAGES) @ _INTEGRAL
WEIGHTS = _BUTCHER[-1]
_DERIVATIVE = np.linalg.inv(_BUTCHER)
EIGENVALUES, _FROM_MODES = np.linalg.eig(_DERIVATIVE)
_TO_MODES = np.linalg.inv(_FROM_MODES)


def _real_form(matrix: np.ndarray) -> np.ndarray:
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


class Tableau(NamedTuple):
    """In real form: the matrix from changes at the stages to rates, and the basis that makes it diagonal."""

    derivative: np.ndarray
    to_modes: np.ndarray
    from_modes: np.ndarray


FORWARD = Tableau(*map(_real_form, (_DERIVATIVE, _TO_MODES, _FROM_MODES)))
ADJOINT = Tableau(*map(_real_form, (_DERIVATIVE.T, _FROM_MODES.T, _TO_MODES.T)))


def split(z: Array) -> Array:
    """The real and imaginary parts on a new first axis: XLA vectorises real arithmetic, not complex."""
    return xp.stack([z.real, z.imag])


def join(parts: Array, like: Array) -> Array:
    return to_complex(parts[0], parts[1]) if xp.iscomplexobj(like) else parts[0]


def mix(blocks: Any, parts: Array) -> Array:
    """A matrix in its real form, times the stage axis of a split array."""
    return (blocks @ parts.reshape(2 * STAGES, -1)).reshape(2, len(blocks) // 2, *parts.shape[2:])


def across_stages(matrix: np.ndarray, values: Array) -> Array:
    return join(mix(_real_form(matrix), split(values)), values)


def integral_weights(fraction: Array) -> Array:
    """Weights on a rate at the stages, on a new last axis, for its integral up to part of the step."""
    return change_weights(fraction) @ _BUTCHER


def change_weights(fraction: Array) -> Array:
    """Weights on the changes at the stages, on a new last axis, for the change up to part of the step."""
    # Lagrange's form over the start and the stages: exactly zero at the start, and stable.
    return lagrange_basis(fraction) * (fraction[..., None] / NODES)


def lagrange_basis(fraction: Array) -> Array:
    """The polynomials that are 1 at one stage and 0 at the others, on a new last axis."""
    others = np.array([np.delete(NODES, j) for j in range(STAGES)])
    terms = [fraction[..., None] - column for column in others.T]
    return functools.reduce(xp.multiply, terms) / np.prod(NODES[:, None] - others, axis=1)


def unresolved(rate: Array) -> Array:
    """The size of the last Legendre coefficients of the integral of a rate over the step."""
    second_last, last = magnitude(across_stages(_INTEGRAL[-2:], rate))
    return last + _SECOND_LAST_WEIGHT * second_last


def rate_of(change: Array) -> Array:
    """h times the derivative at the stages, of what has changed by this much at the stages."""
    return across_stages(_DERIVATIVE, change)


def linear_changes(inertia: Array, decay: Array, source: Array) -> Array:
    """The changes z at the stages, where inertia h z' + decay z = source. The inertia may be zero.

    The Butcher matrix is nearly triangular, so a few e-folds of growth need no pivoting. Elimination on
    shrinking blocks is then ten times quicker than `gauss_jordan`.
    """
    system = inertia * np.eye(STAGES)[..., None] + _BUTCHER[..., None] * decay
    block, rows = xp.concatenate([system, across_stages(_BUTCHER, source)[:, None]], axis=1), []
    for _ in range(STAGES):
        rows.append(block[0, 1:] * (1 / block[0, 0]))
        block = block[1:, 1:] - block[1:, :1] * rows[-1]
    changes = rows.pop()
    for row in reversed(rows):
        changes = xp.concatenate([row[-1:] - (row[:-1] * changes).sum(0), changes])
    return changes


def integral(rate: Array) -> Array:
    """Over the whole step, of a rate that is given at the stages in units of the step."""
    return across_stages(WEIGHTS[None], rate)[0]


def adjoint_at_start(columns: Array) -> Array:
    """The adjoint at the start of a step, from a solution of the transposed stage equations."""
    return across_stages(_DERIVATIVE.sum(1)[None], columns)[0]
