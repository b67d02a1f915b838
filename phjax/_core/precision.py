"""The floating-point precision, which belongs to the caller."""

import jax
import numpy as np


def enable_x64() -> None:
    """Switch JAX to double precision. Call it once, before building any law.

    >>> ph.enable_x64()
    >>> ph.exponential(2.0).mean().dtype.name
    'float64'
    """
    jax.config.update("jax_enable_x64", True)


def real_dtype() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def complex_dtype() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.complex128))


def epsilon() -> float:
    return float(np.finfo(real_dtype()).eps)


def tiny() -> float:
    """The smallest normal number; XLA flushes anything below it to zero."""
    return float(np.finfo(real_dtype()).tiny)


def require_x64(name: str) -> None:
    if real_dtype() != np.float64:
        raise ValueError(
            f"{name} needs float64, but JAX is in float32 mode. "
            "Call phjax.enable_x64() before building any law."
        )
