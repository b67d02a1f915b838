"""`xp`, the array namespace of the kernels: `jax.numpy`, or NumPy while a call runs on that engine.

Each thread has its own. The array API's `array_namespace(x)` would not do, since kernels make most of
their arrays from nothing, as in `xp.zeros(n)`.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import scipy.special

from phjax._core.work import meter

__all__ = ["on_numpy", "using", "xp"]


def _where(condition: Any, chosen: Any, other: Any) -> np.ndarray:
    """`np.where`, which also counts work. Kernels call it at a steady rate, so it stands for all they do."""
    result = np.where(condition, chosen, other)
    meter.count(result.size)
    return result


def _clip(x: Any, low: Any, high: Any) -> Any:
    """NumPy's own takes several times as long on a small array."""
    return np.minimum(np.maximum(x, low), high)


def _log1p(x: Any) -> Any:
    """NumPy's own loses the real part of a small complex number."""
    return scipy.special.log1p(x) if np.iscomplexobj(x) else np.log1p(x)


def _expm1(x: Any) -> Any:
    """Where the exponential of a complex number is small, NumPy's own adds several roundings to -1."""
    if not np.iscomplexobj(x):
        return np.expm1(x)
    result, is_small = np.asarray(np.expm1(x)), np.real(x) < -1
    result[is_small] = np.exp(np.asarray(x)[is_small]) - 1
    return result


def _geomspace(start: Any, stop: Any, num: int, endpoint: bool = True) -> np.ndarray:
    """NumPy's own raises at an end of zero."""
    return np.exp(np.linspace(np.log(start), np.log(stop), num, endpoint=endpoint))


# Where NumPy's function differs from JAX's in its arguments, its digits or its warnings.
_ADAPTERS: dict[str, Callable[..., Any]] = {
    "argsort": lambda x: np.argsort(x, kind="stable"),
    "clip": _clip,
    "expand_dims": lambda x, axes: np.expand_dims(x, tuple(axes)),
    "geomspace": _geomspace,
    "log1p": _log1p,
    "expm1": _expm1,
    "nanmax": lambda x: np.fmax.reduce(x, axis=None),
    "searchsorted": lambda ordered, x, side="left", method=None: np.searchsorted(ordered, x, side),
    "take_along_axis": lambda x, indices, axis, mode=None: np.take_along_axis(x, indices, axis),
    "where": _where,
}
_SHARED = [name for name in np.__all__ if name in vars(jnp) and not name.startswith("_")]
_JAX = {name: getattr(jnp, name) for name in _SHARED} | {"is_numpy": False}
_NUMPY = {name: getattr(np, name) for name in _SHARED} | _ADAPTERS | {"is_numpy": True}


class _Namespace(threading.local):
    is_numpy: bool

    def __init__(self) -> None:
        vars(self).update(_JAX)


_current = _Namespace()
if TYPE_CHECKING:
    import jax.numpy as xp
else:
    xp = _current


def on_numpy() -> bool:
    """Whether this thread is inside a kernel that runs on NumPy."""
    return _current.is_numpy


@contextlib.contextmanager
def using(*, numpy: bool) -> Iterator[None]:
    """Switch this thread's kernels to NumPy, which is then as silent as JAX about NaN, or back to JAX."""
    before = _NUMPY if on_numpy() else _JAX
    vars(_current).update(_NUMPY if numpy else _JAX)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        vars(_current).update(before)
