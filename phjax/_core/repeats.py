"""Work that a kernel on NumPy asks for again and again, such as the table of a law inside a loop.

XLA finds such repeats in the program, and does them once. On NumPy the results are kept until the call ends.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from phjax._core.namespace import on_numpy

Function = TypeVar("Function", bound=Callable[..., Any])

_MOST_KEPT = 64  # results in the cache; a portfolio may have a thousand laws, each needed only in its turn


class _KeptResults(threading.local):
    def __init__(self) -> None:
        self.results: dict[Hashable, Any] = {}


_kept = _KeptResults()


@contextlib.contextmanager
def keeping_repeats() -> Iterator[None]:
    outer, _kept.results = _kept.results, {}
    try:
        yield
    finally:
        _kept.results = outer


def done_once(function: Function) -> Function:
    """Cache a costly pure function for one call on NumPy. `control.traced_once` does the like for JAX."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not on_numpy():
            return function(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        key = (function, structure, *((np.shape(leaf), np.asarray(leaf).tobytes()) for leaf in leaves))
        results = _kept.results
        if key not in results:
            results[key] = function(*arguments)
        if len(results) > _MOST_KEPT:
            del results[next(iter(results))]
        return results[key]

    return call  # type: ignore[return-value]
