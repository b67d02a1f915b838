"""A reverse pass of our own for a value that also has forward and higher derivatives.

`jax.custom_vjp` would forbid `jacfwd`, and `jax.custom_jvp` leaves the reverse pass to JAX, which
cannot take it through a while loop. Here the tangent is a linear primitive with a given transpose.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from phjax._core.autodiff.custom_rules import is_moving, sparse_jvp
from phjax._core.autodiff.interpreter import interpret
from phjax._core.autodiff.numpy_rules import RULES
from phjax._core.autodiff.primitives import in_front
from phjax._core.chunks import few_at_a_time, map_elements
from phjax._core.compilation import jit
from phjax._core.engines import plain_call
from phjax._core.namespace import on_numpy
from phjax._core.settings import own_settings

Value = TypeVar("Value")
# From the arguments and the cotangent of the value, to the cotangents of the differentiated leaves.
Pullback = Callable[["Moving", Any], list[Array]]


@dataclass(frozen=True)
class Moving:
    """Arguments with the indexes of their moving leaves, which are those that are being differentiated."""

    structure: Any
    leaves: tuple[Any, ...]
    places: tuple[int, ...]

    @property
    def arguments(self) -> Any:
        return self.structure.unflatten(self.leaves)

    def zeros(self) -> list[Array]:
        return [jnp.zeros_like(self.leaves[i]) for i in self.places]

    def pull(self, function: Callable[..., Any], cotangent: Any) -> list[Array]:
        """The cotangents of the moving leaves, by JAX's reverse mode through `function(*arguments)`."""
        return self.linearised(function)[1](cotangent)

    def linearised(self, function: Callable[..., Any]) -> tuple[Any, Callable[[Any], list[Array]]]:
        """The value of `function(*arguments)`, and the map from its cotangent to the moving leaves'."""

        def of_moving(*moved: Array) -> Any:
            replaced = dict(zip(self.places, moved, strict=True))
            return function(
                *self.structure.unflatten([replaced.get(i, v) for i, v in enumerate(self.leaves)])
            )

        value, pull = jax.vjp(of_moving, *(self.leaves[i] for i in self.places))
        return value, lambda cotangent: list(pull(cotangent))


def with_adjoint(
    value: Value,
    like: Callable[..., Value],
    arguments: tuple[Any, ...],
    pullback: Pullback | None = None,
    *,
    at_once: int | None = None,
) -> Value:
    """A pytree, with the derivatives of `like(*arguments)`, which is not run for the value.

    A first derivative in reverse mode calls `pullback` instead, which need not be differentiable.
    Neither function may close over anything traced. Outside `jit` their code is compiled once for
    functions that compare equal. Under `vmap` the derivatives take `at_once` elements at a time, or all.
    """
    if on_numpy():
        return value
    leaves, structure = jax.tree.flatten(arguments)
    floats = _floats(value)
    known = iter(
        _known.bind(*floats, *leaves, count=len(floats), tangent=_Tangent(like, pullback, structure, at_once))
    )
    return jax.tree.map(lambda leaf: next(known) if _is_float(leaf) else leaf, value)


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)


def _floats(tree: Any) -> list[Array]:
    """The leaves that can have a derivative."""
    return list(filter(_is_float, jax.tree.leaves(tree)))


@dataclass(frozen=True)
class _Direction:
    """One direction of the derivative, as a function of the leaves and then of the linear inputs."""

    like: Callable[..., Any]
    pullback: Pullback | None
    structure: Any
    places: tuple[int, ...]
    at_once: int | None
    is_reverse: bool = False
    batches: tuple[tuple[int | None, ...], ...] = ()  # the leaves' axes in each vmap, from the inside out

    def __call__(self, *operands: Array) -> list[Array]:
        count = self.structure.num_leaves
        run: Callable[..., list[Array]] = self._unbatched
        for axes in self.batches:
            run = (
                functools.partial(_mapped, run, axes, self.at_once)
                if self.at_once
                else jax.vmap(run, (axes, 0))
            )
        with own_settings():
            return run(operands[:count], operands[count:])

    def _unbatched(self, leaves: tuple[Array, ...], linear: tuple[Array, ...]) -> list[Array]:
        moving = Moving(self.structure, leaves, self.places)

        def floats(*arguments: Any) -> list[Array]:
            return _floats(self.like(*arguments))

        if self.is_reverse:
            return self.pullback(moving, *linear) if self.pullback else moving.pull(floats, list(linear))
        given = dict(zip(self.places, linear, strict=True))
        tangents = self.structure.unflatten([given.get(i) for i in range(len(leaves))])
        return sparse_jvp(floats, moving.arguments, tangents)[1]


def _mapped(
    run: Callable[..., list[Array]], axes: tuple[int | None, ...], at_once: int, leaves: Any, linear: Any
) -> list[Array]:
    batched = {i: jnp.moveaxis(leaves[i], axis, 0) for i, axis in enumerate(axes) if axis is not None}
    return map_elements(
        lambda one: run(tuple(one[0].get(i, leaf) for i, leaf in enumerate(leaves)), one[1]),
        (batched, linear),
        at_once,
    )


def in_turn(function: Callable[..., Any], *arguments: Any) -> Any:
    """`few_at_a_time`, with derivatives. All arguments but arrays are static."""
    if on_numpy():
        return function(*arguments)
    structure: Any
    leaves, structure = jax.tree.flatten(arguments)
    arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
    static = [None if i in arrays else leaf for i, leaf in enumerate(leaves)]

    def of_arrays(given: dict[int, Array]) -> Any:
        return function(*structure.unflatten([given.get(i, leaf) for i, leaf in enumerate(static)]))

    value = few_at_a_time(of_arrays, jax.lax.stop_gradient(arrays))
    return with_adjoint(value, of_arrays, (arrays,), at_once=1)


@dataclass(frozen=True)
class _Tangent:
    like: Callable[..., Any]
    pullback: Pullback | None
    structure: Any
    at_once: int | None

    def __call__(self, values: list[Array], leaves: list[Array], tangents: list[Array | None]) -> list[Array]:
        places = tuple(i for i, tangent in enumerate(tangents) if tangent is not None)
        forward = _Direction(self.like, self.pullback, self.structure, places, self.at_once)
        operands: list[Any] = [*leaves, *(tangents[i] for i in places)]
        if jax.sharding.get_abstract_mesh().manual_axes:
            # Inside shard_map a cotangent may need a sum over devices, which only JAX's own rules know.
            return forward(*operands)
        return _linear.bind(*operands, run=forward, kinds=_kinds(values))


def _kinds(arrays: Any) -> tuple[tuple[tuple[int, ...], Any], ...]:
    return tuple((array.shape, array.dtype) for array in arrays)


def _known_jvp(primals: Any, tangents: Any, *, count: int, tangent: Callable[..., Any]) -> tuple[Any, Any]:
    values = _known.bind(*primals, count=count, tangent=tangent)
    moving = [direction if is_moving(direction) else None for direction in tangents[count:]]
    if all(direction is None for direction in moving):
        return values, [ad.Zero(jax.typeof(value).to_tangent_aval()) for value in values]
    return values, tangent(values, list(primals[count:]), moving)


def _known_batched(batch: Any, operands: Any, axes: Any, *, count: int, tangent: Callable[..., Any]) -> Any:
    if all(axis is None for axis in axes):
        return _known.bind(*operands, count=count, tangent=tangent), [None] * count
    batched = jax.vmap(tangent, (0, list(axes[count:]), list(axes[count:])))
    values = (in_front(x, axis, batch.size) for x, axis in zip(operands[:count], axes, strict=False))
    return _known.bind(*values, *operands[count:], count=count, tangent=batched), [0] * count


def _leading(*operands: Any, count: int, **_: Any) -> list[Any]:
    return list(operands[:count])


# Its operands are `count` values and then the arguments on which they depend. It returns the values.
_known = Primitive("phjax_known")
_known.multiple_results = True
_known.def_impl(_leading)
_known.def_abstract_eval(_leading)
mlir.register_lowering(_known, lambda context, *operands, **options: _leading(*operands, **options))
RULES[_known.name] = _leading
ad.primitive_jvps[_known] = _known_jvp
batching.fancy_primitive_batchers[_known] = _known_batched


def _run(*operands: Array, run: _Direction, kinds: Any) -> list[Array]:
    return run(*operands)


_compiled = jit(_run, static_argnames=("run", "kinds"))


def _interpreted(*operands: Any, run: _Direction, kinds: Any) -> list[Array]:
    return interpret(functools.partial(_compiled, run=run, kinds=kinds), *operands)


def _on_either_engine(*operands: Array, run: _Direction, kinds: Any) -> list[Array]:
    """Outside `jit` a derivative has concrete operands, and chooses its engine as any plain call does."""
    return plain_call(
        lambda arrays: _interpreted(*arrays, run=run, kinds=kinds),
        lambda: _compiled(*operands, run=run, kinds=kinds),
        operands,
        kind=run,
        given=operands,
    )


def _linear_jvp(primals: Any, tangents: Any, *, run: _Direction, kinds: Any) -> Any:
    exact = functools.partial(_compiled, run=replace(run, pullback=None), kinds=kinds)
    return sparse_jvp(exact, list(primals), list(tangents))


def _linear_transposed(cotangents: Any, *operands: Any, run: _Direction, kinds: Any) -> list[Any]:
    count = run.structure.num_leaves
    unknown = [ad.is_undefined_primal(operand) for operand in operands[count:]]
    found = _linear.bind(
        *operands[:count],
        *map(ad.instantiate_zeros, cotangents),
        run=replace(run, is_reverse=not run.is_reverse),
        kinds=_kinds(
            x.aval if is_unknown else x for x, is_unknown in zip(operands[count:], unknown, strict=True)
        ),
    )
    return [None] * count + [x if is_unknown else None for x, is_unknown in zip(found, unknown, strict=True)]


def _linear_batched(batch: Any, operands: Any, axes: Any, *, run: _Direction, kinds: Any) -> Any:
    if all(axis is None for axis in axes):
        return _linear.bind(*operands, run=run, kinds=kinds), [None] * len(kinds)
    count = run.structure.num_leaves
    found = _linear.bind(
        *operands[:count],
        *(in_front(x, axis, batch.size) for x, axis in zip(operands[count:], axes[count:], strict=True)),
        run=replace(run, batches=(*run.batches, tuple(axes[:count]))),
        kinds=tuple(((batch.size, *shape), dtype) for shape, dtype in kinds),
    )
    return found, [0] * len(found)


_linear = Primitive("phjax_linear")
_linear.multiple_results = True
_linear.def_impl(_on_either_engine)
RULES[_linear.name] = _interpreted
_linear.def_abstract_eval(lambda *_, run, kinds: [jax.core.ShapedArray(*kind) for kind in kinds])
mlir.register_lowering(_linear, mlir.lower_fun(_run, multiple_results=True))
ad.primitive_jvps[_linear] = _linear_jvp
ad.primitive_transposes[_linear] = _linear_transposed
batching.fancy_primitive_batchers[_linear] = _linear_batched
