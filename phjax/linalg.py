"""Matrix functions that batch, differentiate and lower for any device."""

from collections.abc import Callable
from typing import Any

from jax import Array

from phjax._core import limits
from phjax._core.arguments import COMPLEX, FINITE, NON_NEGATIVE, UP_TO_INFINITY, Numeric, checked
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.boundary import public
from phjax._core.grids import over_grid
from phjax._core.loops import when_needed
from phjax._core.namespace import xp
from phjax._core.settings import epsilon
from phjax._core.user_code import called_at_each, user_function
from phjax._numerics import action, exponential
from phjax._numerics.quadrature import TOLERANCE, geometric_edges, integrate
from phjax._numerics.small_matrices import identity, inverse, matmul, norm

__all__ = ["dickson_hipp", "expm", "expm_action", "kron_integral", "kron_sum"]

_LONG = 0.01  # stability is tested at this fraction of the time at which rounding takes over
_DECAYED = 1e-3  # a stable matrix's exponential has then decayed to this
_OCTAVES = 40  # the Dickson-Hipp integral covers this many doublings on either side of 1 / |R|
_ROUNDINGS = 100  # its tolerance is at least this many roundings, which matters in float32
_SLACK = 10  # its error estimate may be this many times the tolerance


def _square_matrices(name: str, value: Numeric) -> Any:
    array = checked(name, value, COMPLEX)
    if array.ndim < 2 or array.shape[-1] != array.shape[-2] or array.shape[-1] == 0:
        raise ValueError(f"{name} must be a square matrix, got shape {array.shape}.")
    return array


def _square_matrix(name: str, value: Numeric) -> Any:
    array = _square_matrices(name, value)
    if array.ndim != 2:
        raise ValueError(f"{name} must be one matrix, got shape {array.shape}. For a batch use jax.vmap.")
    return array


def _vector(name: str, value: Numeric) -> Any:
    array = checked(name, value, COMPLEX)
    if array.ndim != 1:
        raise ValueError(f"{name} must be a vector, got shape {array.shape}. For a batch use jax.vmap.")
    return array


@public(x64=False, A=_square_matrices, failure="The exponential overflows, or the norm exceeds 1e57.")
def expm(A: Numeric) -> Array:
    """The exponential of a real or complex matrix, over any leading axes.

    Stiff matrices keep their slow modes, and entries that have decayed keep relative accuracy.

    >>> print(f"{ph.linalg.expm([[-687.0]])[0, 0]:.10e}")
    4.3620529438e-299
    """
    return exponential.expm(A)


@public(
    x64=False, row=_vector, A=_square_matrix, x=NON_NEGATIVE, column=_vector, failure="The result overflows."
)
def expm_action(row: Numeric, A: Numeric, x: Numeric, column: Numeric) -> Array:
    """`row @ expm(A * x) @ column` at every x >= 0, with the matrix powers shared among points.

    >>> print(ph.linalg.expm_action([1, 0], [[-1, 1], [0, -1]], [0, 1, 2], [0, 1]).round(4))
    [0.     0.3679 0.2707]
    """
    if not len(row) == len(A) == len(column):
        raise ValueError(
            f"The shapes disagree: row is {row.shape}, A is {A.shape} and column is {column.shape}."
        )
    return action.expm_action(row, A, x, column)


def _kronecker_sum(A: Array, B: Array) -> Array:
    size = A.shape[-1] * B.shape[-1]
    limits.check_size("The order of the Kronecker sum", size, 4 * limits.ORDER, "Use smaller matrices.")
    blocks = (
        A[..., :, None, :, None] * identity(B)[:, None, :]
        + identity(A)[:, None, :, None] * B[..., None, :, None, :]
    )
    return blocks.reshape(*blocks.shape[:-4], size, size)


@public(x64=False, A=_square_matrices, B=_square_matrices)
def kron_sum(A: Numeric, B: Numeric) -> Array:
    """The Kronecker sum A ⊗ I + I ⊗ B, whose exponential is exp(A) ⊗ exp(B).

    >>> ph.linalg.kron_sum([[-1.0]], [[-2.0, 2.0], [0.0, -2.0]]).tolist()
    [[-3.0, 2.0], [0.0, -3.0]]
    """
    return _kronecker_sum(A, B)


@public(
    x64=False,
    A=_square_matrix,
    B=_square_matrix,
    t=UP_TO_INFINITY,
    failure="The integral overflows, or t is inf and exp(Ax) ⊗ exp(Bx) does not decay.",
)
def kron_integral(A: Numeric, B: Numeric, t: Numeric) -> Array:
    """The integral of exp(Ax) ⊗ exp(Bx) over [0, t], with shape `t.shape` + that of the product.

    The Kronecker sum may be singular when t is finite, and t may be `inf` when it is stable.

    >>> ph.linalg.kron_integral([[-1.0]], [[-3.0]], float("inf")).tolist()
    [[0.25]]
    """
    C = _kronecker_sum(A, B)
    n, endless = len(C), xp.isinf(t)[..., None, None]
    span = xp.where(endless, 0, t[..., None, None])
    # The corner is scaled by t afterwards, so that it cannot inflate the norm.
    corner = exponential.block_triangular(xp.zeros_like(C), identity(C), xp.zeros_like(C))
    blocks = xp.pad(C, (0, n)) * span + corner
    finite = exponential.expm(blocks)[..., :n, n:] * span

    def limit() -> Array:
        frozen = stop_gradient(C)
        decays = norm(exponential.expm(frozen * (_LONG / epsilon() / norm(frozen)))) < _DECAYED
        return nan_unless(decays, -inverse(C))

    return xp.where(endless, when_needed(xp.any(endless), limit, xp.zeros_like(C)), finite)


@public(
    x64=False,
    f=user_function(float),
    R=_square_matrix,
    x=FINITE,
    failure="The integral does not converge, or f is too rough for the quadrature.",
)
def dickson_hipp(f: Callable[[Array], Array], R: Numeric, x: Numeric) -> Array:
    """Feng's matrix Dickson-Hipp operator: the integral of exp(-R y) f(x + y) over y >= 0.

    `f` takes one number. If it returns a number, the result is a matrix for each x; if a vector
    or a matrix, exp(-R y) multiplies it from the left. The eigenvalues of R have real parts of
    zero or more, and where one is zero f must decay.

    >>> print(ph.linalg.dickson_hipp(lambda y: jnp.exp(-y), [[3.0]], 0.0).round(8))
    [[0.25]]
    """
    unit = 1 / xp.where(norm(R) > 0, norm(R), 1)
    edges = geometric_edges(unit / 2.0**_OCTAVES, unit * 2.0**_OCTAVES, _OCTAVES)
    tolerance = max(TOLERANCE, _ROUNDINGS * epsilon())

    def at(start: Array) -> Array:
        def integrand(y: Array) -> Array:
            kernel = action.propagate(identity(R), -R, y)
            alive = xp.any(kernel != 0, axis=(1, 2))
            values = called_at_each(f, start + xp.where(alive, y, 0)) * xp.ones((), x.dtype)
            if values.ndim == 1:
                return kernel * values[:, None, None]
            return matmul(kernel, values.reshape(len(y), len(R), -1)).reshape(values.shape)

        integral = integrate(integrand, edges, tolerance=tolerance)
        beyond = abs(integrand(edges[-1:])).sum() * edges[-1]
        return nan_unless(
            integral.meets(_SLACK * tolerance) & (beyond <= _SLACK * tolerance * integral.size),
            integral.value,
        )

    return over_grid(at, (x,), rows_at_once=16)
