"""The base of laws and models: immutable objects that JAX sees through."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax import Array

from phjax._core.alerts import Cause
from phjax._core.arguments import is_traced
from phjax._core.devices import beside
from phjax._core.dispatch import on_either_engine
from phjax._core.labels import check_labels_of_call
from phjax._core.namespace import on_numpy, xp
from phjax._core.settings import own_settings, real_dtype

_SEALED, _MEMORY = "_sealed", "_memory"
# The attribute that marks a law whose methods skip their checks. It is part of the pytree's structure.
BARE = "_is_bare"


class Immutable:
    """Subclasses are pytrees of their attributes, frozen once `__init__` returns.

    Attributes named in `_static` are part of the structure instead. Rebuilding from leaves skips
    `__init__`, since gradients and batches have the structure of a law but are not laws.
    An `equinox.Module` is no quicker, and would need users' laws to declare their fields.
    """

    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        if "__init__" in vars(cls):
            cls.__init__ = _sealing(cls.__init__)  # type: ignore[method-assign]
        jax.tree_util.register_pytree_with_keys(cls, cls._keyed_leaves, cls._rebuild, cls._leaves)

    def _fields(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in (_SEALED, _MEMORY)}

    def _leaves(self) -> tuple[list[Any], Any]:
        fields = self._fields()
        static = tuple((name, fields.pop(name)) for name in (*self._static, BARE) if name in fields)
        return list(fields.values()), (tuple(fields), static)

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

    def _is_batched(self) -> bool:
        return any(child._is_batched() for child in self._children())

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

    def __repr__(self) -> str:
        return describe(type(self).__name__, self._fields())


def remembered(item: Immutable, key: str, compute: Callable[[Any], Any]) -> Any:
    """`compute(item)`, cached on an object with concrete parameters."""
    memory = vars(item).setdefault(_MEMORY, {})
    if key not in memory:
        memory[key] = compute(item)
    return memory[key]


@on_either_engine
def _validity(item: Immutable) -> Array:
    return item._valid()


def describe(name: str, fields: dict[str, Any]) -> str:
    """`name(field=value, ...)`, on one line if it fits and on a line per field otherwise."""
    parts = [_labelled(f"{key}=", value) for key, value in fields.items() if value is not None]
    line = f"{name}({', '.join(parts)})"
    if "\n" not in line and len(line) <= 80:
        return line
    body = "".join(f"\n{part}," for part in parts).replace("\n", "\n    ")
    return f"{name}({body}\n)"


def _labelled(label: str, value: Any) -> str:
    if type(value) is tuple and value and all(isinstance(item, Immutable) for item in value):
        items = "".join(f"\n{item!r}," for item in value).replace("\n", "\n    ")
        return f"{label}[{items}\n]"
    if not isinstance(value, jax.Array | np.ndarray) or is_traced(value):
        return label + repr(value)
    return label + np.array2string(
        np.asarray(value),
        separator=", ",
        prefix=label,
        threshold=144,
        max_line_width=120,
        formatter={"float_kind": "{:.6g}".format},
    )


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
