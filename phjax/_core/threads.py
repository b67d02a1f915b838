"""Compiled calls on several cores, for work whose kernels are too small for XLA to spread."""

import contextvars
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from phjax._core.settings import own_settings

Item = TypeVar("Item")
Result = TypeVar("Result")

WORKERS = min(os.cpu_count() or 1, 4)  # each holds the memory of a solver


def on_cores(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`map`, in float64, on the caller's device and with the caller's engine. Nothing may be traced."""
    device, items, context = jax.default_device.value, list(items), contextvars.copy_context()

    def run(item: Item) -> Result:
        with jax.enable_x64(True), jax.default_device(device), own_settings():
            return context.copy().run(function, item)

    if len(items) < 2:
        return list(map(run, items))
    with ThreadPoolExecutor(WORKERS) as pool:
        return list(pool.map(run, items))


def split_over_cores(function: Callable[..., Any], *arrays: Any) -> np.ndarray:
    """Call a function that broadcasts on several cores, each with every n-th entry of the first array."""
    axis = int(np.argmax(arrays[0].shape)) - arrays[0].ndim
    count = arrays[0].shape[axis]

    def run(portion: np.ndarray) -> Any:
        own = (np.take(a, portion, axis) if a.ndim >= -axis and a.shape[axis] == count else a for a in arrays)
        return function(*own)

    return in_portions(run, count, axis)


def in_portions(run: Callable[[np.ndarray], Any], count: int, axis: int) -> Any:
    """`run(indexes)` on each core, for every n-th index below `count`. Its results have them on this axis."""
    portions = np.pad(np.arange(count), (0, -count % WORKERS), "edge").reshape(-1, WORKERS).T

    def joined(*parts: np.ndarray) -> np.ndarray:
        shape, place = list(parts[0].shape), axis % parts[0].ndim
        shape[place] = portions.size
        return np.stack(parts, place + 1).reshape(shape)[(slice(None),) * place + (slice(count),)]

    return jax.tree.map(joined, *on_cores(lambda portion: jax.device_get(run(portion)), portions))
