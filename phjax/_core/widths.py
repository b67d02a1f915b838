"""How many pieces of like work run side by side: few on a CPU, and on an accelerator as many as fit."""

import functools
import heapq
import math
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params

from phjax._core.namespace import on_numpy

_VARIABLE = "PHJAX_BATCH_BYTES"
_FRACTION_OF_DEVICE = 1 / 8  # derivatives and the user's own arrays need the rest
_WITHOUT_A_REPORT = 1e9
_LARGEST_ARRAYS = 16  # about so many of a kernel's largest arrays are alive at once


@functools.cache
def batch_bytes() -> float | None:
    """The memory that a batch may take, or None on a CPU, whose caches favour narrow batches."""
    if (text := os.environ.get(_VARIABLE)) is not None:
        try:
            given = float(text)
        except ValueError:
            given = math.nan
        if not 0 < given < math.inf:
            raise ValueError(f"{_VARIABLE} must be a positive number of bytes, such as 2e9, got {text!r}.")
        return given
    if jax.default_backend() == "cpu":
        return None
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    return _WITHOUT_A_REPORT if limit is None else _FRACTION_OF_DEVICE * limit


def is_wide() -> bool:
    return batch_bytes() is not None and not on_numpy()


def width(function: Callable[..., Any], arguments: Any, on_cpu: int) -> int:
    """How much of the arguments' leading axis a vectorised function should take at once."""
    budget, count = batch_bytes(), len(jax.tree.leaves(arguments)[0])
    if budget is None or on_numpy() or count <= on_cpu:
        return on_cpu
    # A trial batch of one would hide the arrays that grow with the batch.
    trial = max(on_cpu, 2)
    example = jax.tree.map(lambda a: jax.ShapeDtypeStruct((trial, *a.shape[1:]), a.dtype), arguments)
    largest = heapq.nlargest(_LARGEST_ARRAYS, _array_bytes(jax.make_jaxpr(function)(*example).jaxpr))
    return max(on_cpu, int(budget * trial / max(sum(largest), 1)))


def _array_bytes(jaxpr: Any) -> Iterator[int]:
    for equation in jaxpr.eqns:
        kinds = [result.aval for result in equation.outvars if hasattr(result.aval, "shape")]
        yield from (kind.size * kind.dtype.itemsize for kind in kinds)
        for inner in jaxprs_in_params(equation.params):
            yield from _array_bytes(inner)
