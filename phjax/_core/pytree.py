"""The base of laws and models: immutable objects that JAX sees through."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax import Array

from phjax._core.alerts import Cause
from phjax._core.arguments import is_traced
from phjax._core.batches import Need, Parameter, batch_index, batch_shape_of, common_batch_shape
from phjax._core.devices import beside
from phjax._core.dispatch import on_either_engine
from phjax._core.labels import check_labels_of_call
from phjax._core.namespace import on_numpy, xp
from phjax._core.printing import describe
from phjax._core.settings import own_settings, real_dtype

_SEALED, _MEMORY = "_sealed", "_memory"
# The attribute that marks a law whose methods skip their checks. It is part of the pytree's structure.
BARE = "_is_bare"
# Also in the structure: the event ranks of the arrays in a user's law, whose class does not state them.
FOUND_RANKS = "_found_event_ranks"


class Immutable:
    """Subclasses are pytrees of their attributes, frozen once `__init__` returns.

    Attributes named in `_static` are part of the structure instead. Rebuilding from leaves skips
    `__init__`, since gradients and batches have the structure of a law but are not laws.
    An `equinox.Module` is no quicker, and would need users' laws to declare their fields.
    """

    _static: ClassVar[tuple[str, ...]] = ()
    _event_ranks: ClassVar[dict[str, int]] = {}  # by field, the axes that are not those of a batch

    def __init_subclass__(cls) -> None:
        if "__init__" in vars(cls):
            cls.__init__ = _sealing(cls.__init__)  # type: ignore[method-assign]
        jax.tree_util.register_pytree_with_keys(cls, cls._keyed_leaves, cls._rebuild, cls._leaves)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of a batch, which broadcasts with the other arguments of a call; () for a single one."""
        return remembered(self, "batch shape", lambda item: batch_shape_of(item._own_parts()))

    def __getitem__(self, index: Any) -> Self:
        """An element or a part of a batch, by any index that NumPy takes."""
        entries = batch_index(index, self._shape_as_a_batch())
        parts = [one.indexed(entries) for one in self._parameters()]
        shape = batch_shape_of(parts)
        return beside(self, self._of_parameters([part.compact(len(shape)) for part in parts], shape))

    def __len__(self) -> int:
        return self._shape_as_a_batch()[0]

    def __bool__(self) -> bool:
        return True

    def _shape_as_a_batch(self) -> tuple[int, ...]:
        if not self.batch_shape:
            raise TypeError(f"This {type(self).__name__} is no batch, so it has no length and no elements.")
        return self.batch_shape

    def _event_rank(self, name: str) -> int | None:
        return self._event_ranks.get(name)

    def _parameters(self, *, as_given: bool = False) -> Iterator[Parameter]:
        """The leaves. With `as_given`, as they were before they were spread over the batch, if known."""
        if as_given and "as given" in vars(self).get(_MEMORY, ()):
            yield from vars(self)[_MEMORY]["as given"]
            return
        for part in self._own_parts():
            yield from part._parameters(as_given=as_given) if isinstance(part, Immutable) else [part]

    def _own_parts(self) -> Iterator["Parameter | Immutable"]:
        values, (names, static) = self._leaves()
        found = iter(dict(static).get(FOUND_RANKS, ()))
        for name, value in zip(names, values, strict=True):
            rank = self._event_rank(name)
            for part in parts_of(value):
                if isinstance(part, Immutable):
                    yield part
                else:
                    yield Parameter(part, next(found, np.ndim(part)) if rank is None else rank)

    def _with_leaves(self, leaves: Any) -> Self:
        return jax.tree.unflatten(jax.tree.structure(self), leaves)

    def _compact(self) -> Self:
        """The same batch, with an axis of one wherever a parameter is known to be constant."""
        rank = len(self.batch_shape)
        return self._with_leaves(one.compact(rank).value for one in self._parameters(as_given=True))

    def _spread(self, shape: tuple[int, ...] | None = None) -> Self:
        """With each parameter spread over the whole batch, or over a larger shape."""
        return self._of_parameters(list(self._parameters(as_given=True)), shape or self.batch_shape)

    def _of_parameters(self, given: list[Parameter], shape: tuple[int, ...]) -> Self:
        whole = self._with_leaves(one.spread(shape) for one in given)
        # Nothing else could tell that a traced parameter repeats.
        remembered(whole, "as given", lambda _: given)
        return whole

    def _read_as_a_batch(self) -> None:
        """The last step of building. A subclass may first find out which of its arrays make a batch."""
        if any(one.batch_shape for one in self._own_parts()):
            self._check_batch_shapes()
            vars(self).update(vars(self._spread()))
        else:
            remembered(self, "batch shape", lambda _: ())

    def _check_batch_shapes(self) -> None:
        """That the fields which are set so far broadcast."""
        shapes = {}
        for name, value in self._fields().items():
            rank, parts = self._event_rank(name), [] if name in self._static else parts_of(value)
            for i, part in enumerate(parts):
                label = name.lstrip("_") + (f"[{i}]" if len(parts) > 1 else "")
                if isinstance(part, Immutable) or rank is not None:
                    shapes[label] = (
                        part if isinstance(part, Immutable) else Parameter(part, rank or 0)
                    ).batch_shape
        common_batch_shape(**shapes)

    def _fields(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in (_SEALED, _MEMORY)}

    def _leaves(self) -> tuple[list[Any], Any]:
        fields = self._fields()
        static = tuple((name, fields.pop(name)) for name in (*self._static, BARE) if name in fields)
        if not is_built_in(type(self)):
            ranks = fields.pop(FOUND_RANKS, None)
            ranks = tuple(map(np.ndim, self._unranked(fields))) if ranks is None else ranks
            static = (*static, (FOUND_RANKS, ranks))
        return list(fields.values()), (tuple(fields), static)

    def _unranked(self, fields: dict[str, Any]) -> list[Any]:
        """The arrays in these fields whose event rank the class does not state."""
        parts = (parts_of(value) for name, value in fields.items() if self._event_rank(name) is None)
        return [part for group in parts for part in group if not isinstance(part, Immutable)]

    def _keyed_leaves(self) -> tuple[list[Any], Any]:
        leaves, layout = self._leaves()
        return list(zip(map(jax.tree_util.GetAttrKey, layout[0]), leaves, strict=True)), layout

    @classmethod
    def _rebuild(cls, layout: Any, leaves: Any) -> Self:
        names, static = layout
        return cls._unchecked(**dict(zip(names, leaves, strict=True)), **dict(static))

    @classmethod
    def _unchecked(cls, **fields: Any) -> Self:
        instance = object.__new__(cls)
        vars(instance).update(fields, **{_SEALED: True})
        return instance

    def _valid(self) -> Array:
        """Whether the parameters are admissible, as an array, since they may be traced."""
        return xp.all(xp.array([child._valid() for child in self._children()], dtype=bool))

    def _is_admitted(self) -> bool:
        """`_valid` for concrete parameters. It is computed once, and so stays out of each compiled solver."""
        return remembered(self, "admitted", lambda item: bool(_validity(item)))

    def _why_nan(self, name: str) -> list[Cause]:
        """What in these admissible parameters could make a result NaN."""
        return [cause for key, part in self._named_children() for cause in part._why_nan(key.lstrip("_"))]

    def _need(self) -> Array:
        """The `Need` of a traced element of a batch, by its values."""
        return xp.array(Need.NOTHING.value)

    def _as_screened(self) -> Self:
        """A traced element for the shared method alone."""
        return self

    def _holds_float32(self) -> bool:
        return any(getattr(leaf, "dtype", None) == np.float32 for leaf in jax.tree.leaves(self))

    def _children(self) -> list["Immutable"]:
        return [child for _, child in self._named_children()]

    def _named_children(self) -> list[tuple[str, "Immutable"]]:
        groups = {key: value if type(value) is tuple else (value,) for key, value in self._fields().items()}
        return [(key, item) for key, group in groups.items() for item in group if isinstance(item, Immutable)]

    def __setattr__(self, name: str, value: Any) -> None:
        if vars(self).get(_SEALED):
            raise AttributeError(f"A {type(self).__name__} is immutable. Build a new one instead.")
        vars(self)[name] = value

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def _text(self) -> str:
        fields = {name: value for name, value in self._fields().items() if name != FOUND_RANKS}
        return describe(type(self).__name__, fields)

    def __repr__(self) -> str:
        # A Jacobian has the structure of a law, and shapes that are those of no batch.
        with contextlib.suppress(ValueError, TypeError):
            if self.batch_shape:
                shortest = self._with_leaves(map(_without_leading_ones, self._compact()._parameters()))
                return f"Batch of shape {self.batch_shape}: {shortest._text()}"
        return self._text()

    __repr__.states_the_batch = True  # type: ignore[attr-defined]


def is_built_in(cls: type) -> bool:
    return cls.__module__.startswith("phjax.")


def parts_of(value: Any) -> list[Any]:
    """The arrays, laws and models in a field."""
    if isinstance(value, Immutable | np.ndarray):
        return [value]
    return [] if value is None else jax.tree.leaves(value, lambda part: isinstance(part, Immutable))


def _without_leading_ones(parameter: Parameter) -> Any:
    varying = np.flatnonzero(np.array(parameter.batch_shape) != 1)
    return parameter.value[(0,) * min(varying, default=len(parameter.batch_shape)) + (...,)]


def remembered(item: Immutable, key: Hashable, compute: Callable[[Any], Any]) -> Any:
    """`compute(item)`, cached on an object with concrete parameters."""
    memory = vars(item).setdefault(_MEMORY, {})
    if key not in memory:
        memory[key] = compute(item)
    return memory[key]


@on_either_engine
def _validity(item: Immutable) -> Array:
    return item._valid()


def _sealing(initialise: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(initialise)
    @own_settings()
    def sealed(self: Immutable, *args: Any, **kwargs: Any) -> None:
        outermost = _SEALED not in vars(self)
        vars(self)[_SEALED] = False
        initialise(self, *args, **kwargs)
        if outermost:
            check_labels_of_call(initialise, (self, *args), kwargs)
            for name, value in self._fields().items():
                if name not in self._static and isinstance(
                    value, int | float | list | np.ndarray | np.number
                ):
                    vars(self)[name] = beside((args, kwargs), as_leaf(value))
            vars(self).pop(_MEMORY, None)
            self._read_as_a_batch()
            vars(self)[_SEALED] = True

    return sealed


def as_leaf(value: Any) -> Any:
    if isinstance(value, list) and any(isinstance(item, Immutable) for item in value):
        return tuple(value)
    if is_traced(value):
        return xp.array(value, dtype=float)
    array = np.array(value, real_dtype())
    if on_numpy():
        return array
    # Stays concrete even inside a trace, so that later checks can still raise.
    with jax.core.eval_context():
        return jax.device_put(array)
