"""JAX's settings: the precision, which is the caller's, and those under which phjax's code is traced."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np

from phjax._core.namespace import on_numpy

# In single and in double precision.
_EPSILON = (float(np.finfo(np.float32).eps), float(np.finfo(np.float64).eps))
_TINY = (float(np.finfo(np.float32).tiny), float(np.finfo(np.float64).tiny))


def enable_x64() -> None:
    """Switch JAX to double precision. Call it once, before building any law.

    >>> ph.enable_x64()
    >>> ph.exponential(2.0).mean().dtype.name
    'float64'
    """
    jax.config.update("jax_enable_x64", True)


def _callers(dtype: type) -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(dtype))


def real_dtype() -> np.dtype:
    """NumPy computes in double precision throughout, though to the caller's `epsilon`."""
    return np.dtype(np.float64) if on_numpy() else _callers(np.float64)


def complex_dtype() -> np.dtype:
    return np.dtype(np.complex128) if on_numpy() else _callers(np.complex128)


def epsilon() -> float:
    return _EPSILON[jax.enable_x64.value]


def tiny() -> float:
    """The smallest normal number; XLA flushes anything below it to zero."""
    return _TINY[jax.enable_x64.value]


def require_x64(name: str) -> None:
    if real_dtype() != np.float64:
        raise ValueError(
            f"{name} needs float64, but JAX is in float32 mode. "
            "Call phjax.enable_x64() before building any law."
        )


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """NumPy's promotion rules, in which the formulas are written, `jit` left on, and exact products.

    Run operation by operation, a solver would take minutes. By default an accelerator keeps only three
    digits in the factors of a float32 product. JAX traces a derivative rule after the
    call that brought it in has returned, so each rule needs this as a decorator too.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.disable_jit(False),
        jax.default_matmul_precision("highest"),
    ):
        yield
