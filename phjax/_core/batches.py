"""The parameters of a batch of laws or models.

Each parameter has the whole batch shape in front of its own axes, as `jax.vmap` takes and returns it. Its own
axes are its event rank: none for a rate, two for a matrix. The compact form has an axis of one wherever a
parameter is constant, so that work on it is done once.
"""

import enum
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from phjax._core import limits
from phjax._core.arguments import common_shape, is_traced
from phjax._core.devices import is_unplaced
from phjax._core.namespace import xp


class Need(enum.IntEnum):
    """What an element of a batch needs beyond the method that all can share in one small program."""

    NOTHING = 0
    FALLBACK = 1  # a costlier method, but only where the shared one gives NaN
    OWN_METHOD = 2


class Parameter(NamedTuple):
    value: Any
    event_rank: int

    @property
    def batch_shape(self) -> tuple[int, ...]:
        shape = getattr(self.value, "shape", ())
        return shape[: max(len(shape) - self.event_rank, 0)]

    @property
    def event_shape(self) -> tuple[int, ...]:
        return np.shape(self.value)[len(self.batch_shape) :]

    def compact(self, rank: int) -> "Parameter":
        """With `rank` batch axes. Only concrete values on no chosen device can be seen to be constant."""
        can_compare = not is_traced(self.value) and is_unplaced(self.value)
        value = np.asarray(self.value) if can_compare else self.value
        if missing := rank - len(self.batch_shape):
            value = _on_the_host_unless_traced(value)[(None,) * missing]
        for axis in range(rank if can_compare else 0):
            first = value[(slice(None),) * axis + (slice(1),)]
            if value.shape[axis] > 1 and (value.strides[axis] == 0 or np.all(value == first)):
                value = first
        return self._replace(value=value)

    def spread(self, shape: tuple[int, ...]) -> Any:
        """The value with this batch shape. Concrete repeats are a view, which takes no memory."""
        if is_traced(self.value):
            return xp.broadcast_to(self.value, shape + self.event_shape)
        if self.batch_shape != shape:
            return np.broadcast_to(self.value, shape + self.event_shape)
        with jax.core.eval_context():
            return self.value if isinstance(self.value, jax.Array) else jax.device_put(self.value)

    def indexed(self, index: tuple[Any, ...]) -> "Parameter":
        value = xp.asarray(self.value) if is_traced(index) else _on_the_host_unless_traced(self.value)
        return self._replace(value=value[(*index, *[slice(None)] * self.event_rank)])


def _on_the_host_unless_traced(value: Any) -> Any:
    """Indexing a device's array would compile."""
    return value if is_traced(value) else np.asarray(value)


def without_batch_axes(tree: Any) -> Iterator[Parameter]:
    """The parameters of a solver's own form, whose leading axes make no batch: they run over its lines."""
    return (Parameter(leaf, np.ndim(leaf)) for leaf in jax.tree.leaves(tree))


def batch_shape_of(parts: Iterable[Any]) -> tuple[int, ...]:
    shapes = {part.batch_shape for part in parts}
    return shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)


def common_batch_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The batch shape of a law or model, from those of its named parts."""
    shape = common_shape(shapes, "The batch shapes of the parameters")
    limits.check_grid(int(np.prod(shape, dtype=object)))
    return shape


def batch_index(index: Any, shape: tuple[int, ...]) -> tuple[Any, ...]:
    """The index as a tuple that covers each batch axis. JAX would let one out of range pass."""
    entries = index if isinstance(index, tuple) else (index,)
    entries = tuple(
        np.asarray(one) if isinstance(one, jax.Array) and not is_traced(one) else one for one in entries
    )
    entries = entries if any(one is ... for one in entries) else (*entries, ...)
    stand_ins = tuple(
        np.zeros(one.shape, int) if isinstance(one, jax.core.Tracer) else one for one in entries
    )
    try:
        np.broadcast_to(False, shape)[stand_ins]
    except IndexError as error:
        raise IndexError(f"The batch has shape {shape}: {error}") from None
    return entries
