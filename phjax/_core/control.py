"""Loops, branches and maps for both engines. On NumPy they are Python's own.

On JAX they also serve inside `jax.shard_map`. There a value's type says whether it varies between
devices, and a loop's state must keep its type. A state that starts from constants would not, so these mark
all of it as varying.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax

from phjax._core.namespace import on_numpy
from phjax._core.work import rounds

State = TypeVar("State")
Function = TypeVar("Function", bound=Callable[..., Any])


def varying_axes(tree: Any) -> frozenset[Any]:
    """The axes of a `shard_map` along which any leaf may differ between devices."""
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in jax.tree.leaves(tree)))


def varying(tree: State) -> State:
    """The same values, typed as varying along every axis of the `shard_map` around them, if any."""
    if on_numpy() or not (axes := jax.sharding.get_abstract_mesh().manual_axes):
        return tree

    def cast(leaf: Any) -> Array:
        missing = tuple(axis for axis in axes if axis not in varying_axes(leaf))
        return lax.pcast(leaf, missing, to="varying")

    return jax.tree.map(cast, tree)


def while_loop(unfinished: Callable[[State], Any], advance: Callable[[State], State], state: State) -> State:
    if not on_numpy():
        return lax.while_loop(unfinished, lambda now: varying(advance(now)), varying(state))

    def goes_on() -> bool:
        return bool(unfinished(state))

    for _ in rounds(iter(goes_on, False)):
        state = advance(state)
    return state


def fori_loop(first: Any, end: Any, advance: Callable[[Any, State], State], state: State) -> State:
    if not on_numpy():
        return lax.fori_loop(first, end, lambda i, now: varying(advance(i, now)), varying(state))
    for i in rounds(np.arange(first, end)):
        state = advance(i, state)
    return state


def scan(
    advance: Callable[[State, Any], tuple[State, Any]],
    state: State,
    inputs: Any = None,
    *,
    length: int | None = None,
    reverse: bool = False,
    unroll: int = 1,
) -> tuple[State, Any]:
    if not on_numpy():
        return lax.scan(
            lambda now, x: varying(advance(now, x)), varying(state), inputs, length, reverse, unroll
        )
    elements, outputs = [None] * length if length is not None else _unstacked(inputs), []
    if not elements:
        return state, _no_rows(advance(state, _stand_in(inputs))[1])
    for element in rounds(elements[::-1] if reverse else elements):
        state, output = advance(state, element)
        outputs.append(output)
    return state, _stacked(outputs[::-1] if reverse else outputs)


def cond(test: Any, if_true: Callable[..., State], if_false: Callable[..., State], *operands: Any) -> State:
    if on_numpy():
        return (if_true if test else if_false)(*operands)
    return lax.cond(test, lambda *x: varying(if_true(*x)), lambda *x: varying(if_false(*x)), *operands)


def switch(index: Any, branches: Sequence[Callable[[], State]]) -> State:
    if on_numpy():
        return branches[min(max(int(index), 0), len(branches) - 1)]()
    return lax.switch(index, [lambda branch=branch: varying(branch()) for branch in branches])


def map_rows(function: Callable[[Any], Any], inputs: Any) -> Any:
    """`lax.map`: the function of each row in turn, with the results stacked."""
    if not on_numpy():
        return lax.map(function, inputs)
    if not (elements := _unstacked(inputs)):
        return _no_rows(function(_stand_in(inputs)))
    return _stacked([function(element) for element in rounds(elements, len(elements))])


def vmap(
    function: Callable[..., Any], in_axes: tuple[int | None, ...] | None = None, out_axes: int = 0
) -> Callable[..., Any]:
    """`jax.vmap` over the first axis of each argument whose entry in `in_axes` is 0; by default, of all.

    On NumPy it is a loop, so a kernel with a long axis of cheap work should broadcast by hand.
    """

    def mapped(*arguments: Any) -> Any:
        if not on_numpy():
            return jax.vmap(function, 0 if in_axes is None else in_axes, out_axes)(*arguments)
        own = {i: value for i, value in enumerate(arguments) if in_axes is None or in_axes[i] is not None}
        results = map_rows(lambda row: function(*(row.get(i, v) for i, v in enumerate(arguments))), own)
        return jax.tree.map(lambda leaf: np.moveaxis(leaf, 0, out_axes), results) if out_axes else results

    return mapped


def _unstacked(tree: Any) -> list[Any]:
    if isinstance(tree, np.ndarray):
        return list(tree)
    structure: Any
    leaves, structure = jax.tree.flatten(tree)
    return [structure.unflatten(row) for row in zip(*leaves, strict=True)]


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.array(leaves), *trees)


def _stand_in(empty: Any) -> Any:
    """A dummy row for empty inputs, so that a function can be run to find the shapes of its results."""
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape[1:], leaf.dtype), empty)


def _no_rows(row: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None][:0], row)


def eval_shape(function: Callable[..., Any], *arguments: Any) -> Any:
    """The shapes and types of the results. NumPy has to compute them, so pass the least that will do."""
    return function(*arguments) if on_numpy() else jax.eval_shape(function, *arguments)


def _on_jax_alone(transform: Callable[..., Any], function: Function, **options: Any) -> Function:
    transformed = functools.cache(lambda: transform(function, **options))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return (function if on_numpy() else transformed())(*arguments)

    return call  # type: ignore[return-value]


def checkpoint(function: Function) -> Function:
    """`jax.checkpoint`: a reverse pass computes the function again, and stores nothing inside it."""
    return _on_jax_alone(jax.checkpoint, function)


def traced_once(function: Function, static_argnums: int | tuple[int, ...] = ()) -> Function:
    """An inner `jit`, so that JAX traces a function once though a kernel calls it in several places."""
    return _on_jax_alone(jax.jit, function, static_argnums=static_argnums)
