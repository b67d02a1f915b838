"""One step of Radau IIA collocation for q' = q (T + L(tau) a b - sigma(tau)), at many s at once.

The method is L-stable, so the step is set by how fast the solution varies and not by the rates.
Arrays have the stage first, the phase second and s last. Diffrax has no such rule: its implicit
solvers stop at order 5, and factor a matrix for each s with batched LAPACK.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from phjax._core.precision import epsilon
from phjax.linalg.small import inverse, magnitude, matmul
from phjax.model import Arrivals

STAGES = 12
MOST_SWEEPS = 16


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
_EIGENVALUES, _FROM_MODES = np.linalg.eig(_DERIVATIVE)
_TO_MODES = np.linalg.inv(_FROM_MODES)


class Stages(NamedTuple):
    change: Array  # q at the stages, less q at the start
    converged: Array
    sweeps: Array


def across_stages(matrix: np.ndarray | Array, values: Array) -> Array:
    """A matrix times the first axis, as real products: XLA's complex ones are far slower."""
    flat = values.reshape(len(values), -1)
    if not jnp.iscomplexobj(flat):
        product = matrix @ flat
    elif not jnp.iscomplexobj(matrix):
        product = lax.complex(matrix @ flat.real, matrix @ flat.imag)
    else:
        blocks = np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
        product = lax.complex(*jnp.split(blocks @ jnp.concatenate([flat.real, flat.imag]), 2))
    return product.reshape(len(matrix), *values.shape[1:])


def integral_weights(fraction: Array) -> Array:
    """Weights on a rate at the stages, on a new last axis, for its integral up to part of the step."""
    # Lagrange's form over the start and the stages: exactly zero at the start, and stable.
    others = np.array([np.delete(NODES, j) for j in range(STAGES)])
    spans = np.prod(NODES[:, None] - others, axis=1) * NODES
    basis = fraction[..., None] / spans
    for column in others.T:
        basis = basis * (fraction[..., None] - column)
    return basis @ _BUTCHER


def unresolved(rate: Array) -> Array:
    """The size of the last Legendre coefficients of the integral of a rate over the step."""
    second_last, last = magnitude(across_stages(_INTEGRAL[-2:], rate))
    return last + 0.05 * second_last


def rate_of(change: Array) -> Array:
    """h times the derivative at the stages, of what has changed by this much at the stages."""
    return across_stages(_DERIVATIVE, change)


def collocate(
    chain: Arrivals, q: Array, h: Array, transform: Array, shift: Array, tolerance: Array
) -> Stages:
    """Solve the stage equations, by iterating on the system with coefficients frozen over the step."""

    def advance(rows: Array) -> Array:
        flux = matmul(chain.exits[None], rows) * transform[:, None]
        return h * (matmul(chain.T.T, rows) + flux * chain.restart[:, None] - shift[:, None] * rows)

    def operator(change: Array) -> Array:
        return rate_of(change) - advance(change)

    T, exits, restart, frozen_h, mean_transform, mean_shift = lax.stop_gradient(
        (chain.T, chain.exits, chain.restart, h, WEIGHTS @ transform, WEIGHTS @ shift)
    )
    n = len(T)
    frozen = frozen_h * (
        T[..., None]
        + jnp.outer(exits, restart)[..., None] * mean_transform
        - np.eye(n)[..., None] * mean_shift
    )
    resolvents = _invert(_EIGENVALUES[:, None, None, None] * np.eye(n)[..., None] - frozen)

    def precondition(residual: Array, *, transposed: bool) -> Array:
        into, out_of = (_FROM_MODES.T, _TO_MODES.T) if transposed else (_TO_MODES, _FROM_MODES)
        modes = across_stages(into, residual.astype(complex))
        blocks = resolvents.swapaxes(1, 2) if transposed else resolvents
        solved = sum(
            (modes[:, i, None] * blocks[:, i] for i in range(1, n)), modes[:, 0, None] * blocks[:, 0]
        )
        correction = across_stages(out_of, solved)
        return correction if jnp.iscomplexobj(residual) else correction.real

    def iterate(
        apply: object, target: Array, *, transposed: bool, floor: Array
    ) -> tuple[Array, tuple[Array, Array]]:
        def sweep(state: tuple[Array, ...]) -> tuple[Array, ...]:
            change, last, _, sweeps = state
            correction = precondition(target - apply(change), transposed=transposed)  # type: ignore[operator]
            size = magnitude(correction[STAGES // 3 - 1 :: STAGES // 3]).sum((0, 1))
            # What is left is about the size of the next correction, judged by the last two.
            left = size * jnp.where(sweeps > 0, jnp.minimum(3 * size / last, 1), 1)
            scale = magnitude(change[-1] + correction[-1]).sum(0)
            return (
                change + correction,
                size,
                (size == 0) | ~(left > floor + 1e-12 * transposed * scale),
                sweeps + 1,
            )

        start = (
            jnp.zeros_like(target),
            jnp.ones(target.shape[-1]),
            jnp.zeros(target.shape[-1], bool),
            jnp.array(0),
        )
        change, _, converged, sweeps = lax.while_loop(
            lambda s: ~jnp.all(s[2]) & (s[3] < MOST_SWEEPS), sweep, start
        )
        return change, (converged, sweeps)

    def solve(apply: object, target: Array) -> tuple[Array, tuple[Array, Array]]:
        # Tangents come through here too, and their size has nothing to do with that of q.
        relative = jnp.minimum(magnitude(target).max((0, 1)), 1)
        return iterate(apply, target, transposed=False, floor=floor * jnp.maximum(relative, epsilon()))

    floor = lax.stop_gradient(tolerance)
    change, (converged, sweeps) = lax.custom_linear_solve(
        operator,
        advance(jnp.broadcast_to(q, (STAGES, *q.shape))),
        solve,
        lambda apply, target: iterate(
            apply, target, transposed=True, floor=floor * magnitude(target).max((0, 1)) / 100
        ),
        has_aux=True,
    )
    return Stages(change, converged, sweeps)


def _invert(matrices: Array) -> Array:
    """Inverses over axes 1 and 2. They only precondition, so a poor pivot costs time, not accuracy."""
    n = matrices.shape[1]
    if n == 2:
        return jnp.moveaxis(inverse(jnp.moveaxis(matrices, -1, 1)), 1, -1)
    rows, columns = np.arange(n)[:, None, None], np.arange(n)[:, None]

    def eliminate(k: Array, work: Array) -> Array:
        row, column = lax.dynamic_slice_in_dim(work, k, 1, 1), lax.dynamic_slice_in_dim(work, k, 1, 2)
        row = jnp.where(columns == k, 1, row) * (1 / lax.dynamic_slice_in_dim(row, k, 1, 2))
        return jnp.where(rows == k, row, jnp.where(columns == k, 0, work) - column * row)

    return lax.fori_loop(0, n, eliminate, matrices)
