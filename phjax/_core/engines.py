"""The choice between the two engines that run the same kernels: NumPy, and code compiled by XLA.

NumPy answers at once, and compiled code answers faster. So a call with concrete arguments starts on NumPy.
It is compiled once calls of its kind have done as much work as compiling costs, or its own grid would.
"""

import contextlib
import math
import os
import threading
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from phjax._core.arguments import one_of
from phjax._core.chunks import is_wide
from phjax._core.devices import beside, is_unplaced
from phjax._core.namespace import using
from phjax._core.repeats import keeping_repeats
from phjax._core.work import Meter, TooMuchWork, meter

_VARIABLE = "PHJAX_ENGINE"
_known_engine = one_of("auto", "numpy", "xla")
_MOST_CELLS = 2**20  # with more, even one vectorised pass on NumPy takes about as long as compiling
_MOST_KINDS = 4096  # kinds of call whose work is remembered

_override: ContextVar[str | None] = ContextVar("phjax_engine", default=None)
_is_ending: ContextVar[bool] = ContextVar("phjax_ending", default=False)
_loop: ContextVar["Loop | None"] = ContextVar("phjax_loop", default=None)
_work_done: dict[int, float] = {}  # by kind of call; inf once it is compiled
_lock = threading.Lock()


def engine(name: str) -> contextlib.AbstractContextManager[None]:
    """Choose how plain calls run inside a `with` block, in this thread: "numpy", "xla" or "auto".

    "auto" is the default, which the variable `PHJAX_ENGINE` changes. It answers on NumPy, and compiles
    large grids and calls that are often repeated. Random draws, and calls under `jit` or `vmap`, always run
    on JAX.

    >>> with ph.engine("numpy"):
    ...     print(f"{ph.erlang(2, 1.0).sf(1.0):.6f}")
    0.735759
    """
    return _setting(_override, _known_engine("name", name))


def last_repeats() -> contextlib.AbstractContextManager[None]:
    """For the end of a loop, where too few calls are left to repay compiling. Their work still counts."""
    return _setting(_is_ending, True)


@dataclass
class Loop:
    calls_left: int
    compiled: bool = False  # whether those calls will run compiled code


@contextlib.contextmanager
def calls_to_follow(count: int) -> Iterator[Loop]:
    """For the first call of a loop. If compiling would repay itself over the others, it is done at once."""
    with _setting(_loop, loop := Loop(count)):
        yield loop


@contextlib.contextmanager
def _setting(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def chosen_engine() -> str:
    return _override.get() or _known_engine(_VARIABLE, os.environ.get(_VARIABLE) or "auto")


def plain_call(
    kernel: Callable[[Any], Any],
    compiled: Callable[[], Any],
    arguments: Any,
    *,
    kind: Hashable,
    given: Any,
    cells: Callable[[], int] = lambda: 1,
) -> Any:
    """`kernel(arguments)` on NumPy, or else `compiled()`, for a pytree of concrete arguments.

    Calls of one `kind` and the same shapes would share their compiled code. `given` are the arguments as
    the caller passed them, which may lie on a chosen device.
    """
    choice, loop = chosen_engine(), _loop.get() or Loop(0)
    if choice == "numpy":
        return beside(given, _on_numpy(kernel, arguments, Meter()))
    if choice == "auto" and not is_wide() and is_unplaced(given):
        leaves, structure = jax.tree.flatten(arguments)
        key = hash((kind, structure, *map(np.shape, leaves)))
        if _work_done.get(key) != math.inf and cells() <= _MOST_CELLS:
            counted = Meter(may_give_up=True)
            with contextlib.suppress(TooMuchWork):
                result = _on_numpy(kernel, arguments, counted)
                price = counted.price - counted.work * loop.calls_left
                _add_work(key, counted.work, math.inf if _is_ending.get() else price)
                loop.compiled = loop.compiled or _work_done.get(key) == math.inf
                return result
        _add_work(key, math.inf, 0)
    loop.compiled = True
    # The parts that the host calls one by one must not choose again.
    with _setting(_override, "xla"):
        return compiled()


def _add_work(key: int, work: float, price: float) -> None:
    with _lock:
        total = _work_done.pop(key, 0) + work
        _work_done[key] = math.inf if total >= price else total
        if len(_work_done) > _MOST_KINDS:
            del _work_done[next(iter(_work_done))]


def _on_numpy(kernel: Callable[[Any], Any], arguments: Any, counted: Meter) -> Any:
    """Run the kernel in double precision, and round its results to the caller's precision."""
    outer, meter.current = meter.current, counted
    try:
        with using(numpy=True), keeping_repeats():
            results = jax.tree.map(_as_result, kernel(jax.tree.map(as_numpy, arguments)))
    finally:
        meter.current = outer
    with jax.core.eval_context():
        return jax.device_put(results)


def as_numpy(leaf: Any) -> Any:
    """A leaf as a NumPy array in double precision. A random key stays as it is."""
    if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return leaf
    array = np.asarray(leaf)
    if array.dtype.kind in "fc":
        return array.astype(np.promote_types(array.dtype, np.float64), copy=False)
    return array


def _as_result(leaf: Any) -> np.ndarray:
    """A copy, since the device may share its memory. Denormal numbers become zero, as on XLA."""
    array = np.array(leaf, jax.dtypes.canonicalize_dtype(np.result_type(leaf)))
    if array.dtype.kind in "fc":
        array[abs(array) < np.finfo(array.dtype).tiny] = 0
    return array


def on_the_host(kernel: Callable[..., Any], *arguments: Any) -> Any:
    """The kernel on NumPy whatever the engine, with results in float64, for a search that the host runs."""
    with using(numpy=True), keeping_repeats():
        return kernel(*jax.tree.map(as_numpy, arguments))
