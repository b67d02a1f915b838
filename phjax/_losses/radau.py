"""One step of Radau IIA collocation for q' = q (T + L(tau) a b - sigma(tau)), at many s at once.

The method is L-stable, so the step is set by how fast the solution varies and not by the rates.
Arrays have the stage first, the phase second and s last. Diffrax has no such rule: its implicit
solvers stop at order 5, and factor a matrix for each s with batched LAPACK.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from phjax._core import control
from phjax._core.precision import epsilon
from phjax._numerics.small import magnitude, matmul
from phjax.model import Arrivals

Linear = Callable[[Array], Array]
Solver = Callable[[Linear, Array], tuple[Array, tuple[Array, Array]]]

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


def split(z: Array) -> Array:
    """The real and imaginary parts on a new first axis: XLA vectorises real arithmetic, not complex."""
    return jnp.stack([z.real, z.imag])


def join(parts: Array, like: Array) -> Array:
    return lax.complex(parts[0], parts[1]) if jnp.iscomplexobj(like) else parts[0]


def _times(a: Any, b: Any) -> tuple[Array, Array]:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _real_form(matrix: np.ndarray) -> np.ndarray:
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def _mix(blocks: Any, parts: Array) -> Array:
    """A matrix in its real form, times the stage axis of a split array."""
    return (blocks @ parts.reshape(2 * STAGES, -1)).reshape(2, len(blocks) // 2, *parts.shape[2:])


def across_stages(matrix: np.ndarray, values: Array) -> Array:
    return join(_mix(_real_form(matrix), split(values)), values)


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
    n, jump = len(chain.T), chain.jumps
    transforms, shifts = split(transform)[:, :, None], split(shift)[:, :, None]

    def advance(rows: Array) -> Array:
        flux, shifted = _times(matmul(chain.exits[None], rows), transforms), _times(rows, shifts)
        return h * jnp.stack(
            [matmul(chain.T.T, rows[i]) + flux[i] * chain.restart[:, None] - shifted[i] for i in (0, 1)]
        )

    eye = np.eye(n)[..., None]
    frozen = lax.stop_gradient(
        h * (chain.T[..., None] + jump[..., None] * (WEIGHTS @ transform) - eye * (WEIGHTS @ shift))
    )
    resolvents = _invert(_EIGENVALUES[:, None, None, None] * eye - frozen)

    def precondition(residual: Array) -> Array:
        modes = _mix(_real_form(_TO_MODES), residual)
        terms = [_times([part[:, i] for part in resolvents], modes[:, :, i, None]) for i in range(n)]
        return _mix(
            _real_form(_FROM_MODES),
            jnp.stack([functools.reduce(jnp.add, parts) for parts in zip(*terms, strict=True)]),
        )

    def iterate(
        apply: Linear, target: Array, approximate: Linear, floor: Array, relative: float
    ) -> tuple[Array, tuple[Array, Array]]:
        def sweep(state: Any) -> Any:
            change, last, _, sweeps = state
            correction = approximate(target - apply(change))
            size, scale = (
                abs(part[:, STAGES // 2 - 1 :: STAGES // 2]).sum((0, 1, 2)) for part in (correction, change)
            )
            # What is left is about the size of the next correction, judged by the last two.
            left = size * jnp.where(sweeps > 0, jnp.minimum(3 * size / last, 1), 1)
            return change + correction, size, ~(left > floor + relative * scale), sweeps + 1

        start = (
            jnp.zeros_like(target),
            jnp.ones(target.shape[-1]),
            jnp.zeros(target.shape[-1], bool),
            jnp.array(0),
        )
        change, _, converged, sweeps = control.while_loop(
            lambda s: ~jnp.all(s[2]) & (s[3] < MOST_SWEEPS), sweep, start
        )
        return change, (converged, sweeps)

    def solve(apply: Linear, target: Array) -> tuple[Array, tuple[Array, Array]]:
        # Tangents come through here too, and their size has nothing to do with that of q.
        return iterate(
            apply, target, precondition, floor * jnp.clip(abs(target).max((0, 1, 2)), epsilon(), 1), 0
        )

    def solve_transposed(apply: Linear, target: Array) -> tuple[Array, tuple[Array, Array]]:
        transposed = jax.linear_transpose(precondition, target)
        return iterate(
            apply,
            target,
            lambda residual: transposed(residual)[0],
            floor * abs(target).max((0, 1, 2)) / 100,
            1e-12,
        )

    floor, start = lax.stop_gradient(tolerance), jnp.broadcast_to(split(q)[:, None], (2, STAGES, *q.shape))
    # Under shard_map, a linear solve takes all that its matrix reads to vary between devices.
    derivative = control.varying(_real_form(_DERIVATIVE))
    change, (converged, sweeps) = _solve_with_report(
        lambda change: _mix(derivative, change) - advance(change), advance(start), solve, solve_transposed
    )
    return Stages(join(change, q), converged, sweeps)


def _solve_with_report(
    apply: Linear, target: Array, solve: Solver, solve_transposed: Solver
) -> tuple[Array, tuple[Array, Array]]:
    """`lax.custom_linear_solve`, with whether each s converged and in how many sweeps.

    The report rides along as one more stage, without a derivative. As auxiliary output it would be
    batched by any `vmap`, even that of `jacfwd` over tangents alone, and the step sizes with it.
    """

    def padded(stages: Array) -> Array:
        return jnp.pad(stages, ((0, 0), (0, 1), (0, 0), (0, 0)))

    def reporting(solver: Solver) -> Callable[[Linear, Array], Array]:
        def solve_padded(apply_padded: Linear, right_side: Array) -> Array:
            found, (converged, sweeps) = solver(lambda x: apply_padded(padded(x))[:, :-1], right_side[:, :-1])
            report = jnp.stack(jnp.broadcast_arrays(converged, sweeps)).astype(found.dtype)
            return jnp.concatenate(
                [found, jnp.broadcast_to(report[:, None, None], found[:, :1].shape)], axis=1
            )

        return solve_padded

    found = lax.custom_linear_solve(
        lambda x: padded(apply(x[:, :-1])), padded(target), reporting(solve), reporting(solve_transposed)
    )
    converged, sweeps = lax.stop_gradient(found[:, -1, 0])
    return found[:, :-1], (converged > 0, sweeps[0])


def _invert(matrices: Array) -> tuple[Array, Array]:
    """The parts of the inverses over axes 1 and 2. They only precondition, so they need no pivoting."""
    n = matrices.shape[1]
    rows, columns = np.arange(n)[:, None, None], np.arange(n)[:, None]

    def eliminate(k: Array, work: tuple[Array, Array]) -> Any:
        row, column = ([lax.dynamic_slice_in_dim(part, k, 1, axis) for part in work] for axis in (1, 2))
        real, imaginary = (lax.dynamic_slice_in_dim(part, k, 1, 2) for part in row)
        size = real**2 + imaginary**2
        scaled = _times(
            [jnp.where(columns == k, 1 - i, row[i]) for i in (0, 1)], (real / size, -imaginary / size)
        )
        taken = _times(column, scaled)
        return tuple(
            jnp.where(rows == k, scaled[i], jnp.where(columns == k, 0, work[i]) - taken[i]) for i in (0, 1)
        )

    return control.fori_loop(0, n, eliminate, (matrices.real, matrices.imag))
