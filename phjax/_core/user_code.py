"""Functions that users write in `jax.numpy`: calls from either engine, and snapshots of what they compute.

A kernel on NumPy hands such a function back to JAX, which compiles it whole for a few input lengths. That
takes some hundredths of a second, where running it operation by operation would compile each.

JAX knows a function by its identity, and so keeps the values that its global variables had when it was first
compiled. A caller who never wrote `jit` does not expect that, so a snapshot compares the traced steps.
"""

import functools
import hashlib
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal
from jax.tree_util import Partial

from phjax._core.alerts import Cause
from phjax._core.arguments import is_traced
from phjax._core.compilation import jit, without_constants
from phjax._core.engines import as_numpy
from phjax._core.namespace import on_numpy, using
from phjax._core.pytree import Immutable
from phjax._core.work import meter

_LENGTHS = (512, 8192)  # inputs are padded to one of these lengths, to limit recompilation
# Primitives that are compared by their body alone, since their derivative rules are new in each trace.
_KNOWN_BY_THEIR_BODY = {"custom_jvp_call", "custom_vjp_call"}
# Powers of ten, from 1 outwards.
_PROBES = 10.0 ** np.array(sorted(range(-6, 10), key=abs))
_fingerprints: weakref.WeakKeyDictionary[Any, "_Fingerprint"] = weakref.WeakKeyDictionary()


def called_whole(function: Partial, *static: Any) -> Any:
    """`function(*static)`, for a function that holds its arrays as a `Partial`."""
    return _on_jax(_whole, function, static) if on_numpy() else function(*static)


def called_on_array(function: Partial, x: Array) -> Array:
    """`function(x)`, for a function that acts on each element alone."""
    if not on_numpy():
        return function(x)
    return _in_chunks(_on_vector, function, np.ravel(x)).reshape(np.shape(x))


def called_at_each(function: Any, *vectors: Array) -> Array:
    """A function of single numbers, at each entry of some vectors of one length. Its own axes come last."""
    return _in_chunks(_at_each, function, *vectors) if on_numpy() else _mapped(function, *vectors)


def _mapped(function: Partial, *vectors: Array) -> Array:
    return jax.vmap(lambda *numbers: jnp.asarray(function(*numbers)))(*vectors)


_at_each = jit(_mapped)


@jit
def _on_vector(function: Partial, x: Array) -> Array:
    return jnp.broadcast_to(function(x), x.shape)


@functools.partial(jit, static_argnums=1)
def _whole(function: Partial, static: tuple[Any, ...]) -> Any:
    return function(*static)


def _in_chunks(compiled: Callable[..., Array], function: Partial, *vectors: Any) -> Any:
    count = len(vectors[0])
    length = _LENGTHS[count > _LENGTHS[0]]
    # The padding repeats the last point, which is one that the function was meant to see.
    places = np.minimum(np.arange(max(-(-count // length), 1) * length), count - 1).reshape(-1, length)
    columns = vectors if count else [np.ones(1, vector.dtype) for vector in vectors]
    chunks = [_on_jax(compiled, function, *(column[chunk] for column in columns)) for chunk in places]
    return np.concatenate(chunks)[:count]


def _on_jax(compiled: Callable[..., Any], *arguments: Any) -> Any:
    meter.count(0)
    with using(numpy=False), jax.core.eval_context():
        return jax.tree.map(as_numpy, compiled(*arguments))


class Program:
    """A traced function without its constants. Two are equal if they take the same steps."""

    def __init__(self, traced: Any) -> None:
        self.jaxpr = without_constants(traced)
        self._fingerprint = _steps(self.jaxpr)

    def __call__(self, constants: list[Any], *arguments: Any) -> list[Any]:
        return jax.core.eval_jaxpr(self.jaxpr, constants, *arguments)

    def __hash__(self) -> int:
        return hash(self._fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._fingerprint == other._fingerprint


class _Snapshot:
    """A function that equals an earlier snapshot of itself only while it computes the same."""

    def __init__(self, function: Callable[..., Any], kinds: tuple[type, ...], fingerprint: Hashable) -> None:
        self.function, self.kinds = function, kinds
        # A bound method is a new object on each access, and a callable object need not be hashable.
        owner = getattr(function, "__self__", None)
        self._key = (id(owner), id(getattr(function, "__func__", function)), fingerprint)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Snapshot) and self._key == other._key


def user_function(*kinds: type) -> Callable[[str, Any], Partial]:
    """The rule for a function of numbers of these kinds. The data of a `Partial` stay traced."""

    def admit(name: str, value: Any) -> Partial:
        if not callable(value):
            raise TypeError(f"{name} must be a JAX function, got {value!r:.80}.")
        if isinstance(getattr(value, "__self__", None), Immutable):
            value = Partial(value.__func__, value.__self__)
        function, args, keywords = (
            (value.func, value.args, value.keywords) if isinstance(value, Partial) else (value, (), {})
        )
        numbers: list[Any] = [np.ones((), kind) for kind in kinds]
        traced = jax.make_jaxpr(lambda a, k, x: function(*a, *x, **k))(args, keywords, numbers)
        return Partial(_Snapshot(function, kinds, _of_parameter(traced)), *args, **keywords)

    return admit


def where_nan(name: str, function: Partial) -> list[Cause]:
    """A point at which an admitted function is NaN, if one is found."""
    kinds = function.func.kinds  # type: ignore[attr-defined]
    points = [
        axis.ravel().astype(kind)
        for axis, kind in zip(np.meshgrid(*[_PROBES] * len(kinds)), kinds, strict=True)
    ]
    is_nan = np.isnan(np.asarray(called_at_each(function, *points))).reshape(len(points[0]), -1).any(1)
    shown = [", ".join(f"{axis[i]:g}" for axis in points) for i in np.flatnonzero(is_nan)[:1]]
    return [Cause(f"{name}({point}) is NaN itself.") for point in shown]


class _Fingerprint:
    """The equations of a jaxpr as a hashable value. The hash is cached, since many calls share a solver's."""

    def __init__(self, parts: tuple[Any, ...]) -> None:
        self._contents, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, _Fingerprint)
            and self._hash == other._hash
            and self._contents == other._contents
        )


def _steps(jaxpr: Any) -> _Fingerprint:
    if jaxpr in _fingerprints:
        return _fingerprints[jaxpr]
    numbers: dict[Any, int] = {}

    def named(atom: Any) -> Hashable:
        return atom.aval, _of_array(atom.val) if isinstance(atom, Literal) else numbers.setdefault(
            atom, len(numbers)
        )

    def step(equation: Any) -> Hashable:
        body_alone = equation.primitive.name in _KNOWN_BY_THEIR_BODY
        parameters = [item for item in equation.params.items() if not body_alone or hasattr(item[1], "eqns")]
        return (
            equation.primitive,
            _of_parameter(parameters),
            *map(named, [*equation.invars, *equation.outvars]),
        )

    inputs = tuple(map(named, [*jaxpr.constvars, *jaxpr.invars]))
    found = _Fingerprint((inputs, *map(step, jaxpr.eqns), *map(named, jaxpr.outvars)))
    return _fingerprints.setdefault(jaxpr, found)


def _of_parameter(value: Any) -> Hashable:
    if hasattr(value, "eqns"):
        if not hasattr(value, "consts"):
            return _steps(value)
        return _steps(without_constants(value)), *map(_of_array, value.consts)
    if isinstance(value, tuple | list):
        return tuple(map(_of_parameter, value))
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def _of_array(value: Any) -> Hashable:
    """A hash of an array's contents. A traced one equals nothing, so it is never kept beyond its trace."""
    if is_traced(value):
        return object()
    is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    array = np.asarray(jax.device_get(value) if not is_key else _key_data(value))
    return array.shape, hashlib.blake2b(array.tobytes()).digest()


def _key_data(key: Any) -> Any:
    with jax.ensure_compile_time_eval():
        return jax.random.key_data(key)
