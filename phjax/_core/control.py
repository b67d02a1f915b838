"""JAX's control flow, in a form that also serves inside `jax.shard_map`.

There a value's type says whether it varies between devices, and a loop's state must keep its type.
A state that starts from constants would not, so these mark all of it as varying.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array, lax

State = TypeVar("State")


def varying_axes(tree: Any) -> frozenset[Any]:
    """The axes of a `shard_map` along which any leaf may differ between devices."""
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in jax.tree.leaves(tree)))


def varying(tree: State) -> State:
    """The same values, typed as varying along every axis of the `shard_map` around them, if any."""
    axes = jax.sharding.get_abstract_mesh().manual_axes
    if not axes:
        return tree

    def cast(leaf: Any) -> Array:
        missing = tuple(axis for axis in axes if axis not in varying_axes(leaf))
        return lax.pcast(leaf, missing, to="varying")

    return jax.tree.map(cast, tree)


def while_loop(unfinished: Callable[[State], Any], advance: Callable[[State], State], state: State) -> State:
    return lax.while_loop(unfinished, lambda now: varying(advance(now)), varying(state))


def fori_loop(first: Any, end: Any, advance: Callable[[Any, State], State], state: State) -> State:
    return lax.fori_loop(first, end, lambda i, now: varying(advance(i, now)), varying(state))


def scan(
    advance: Callable[[State, Any], tuple[State, Any]], state: State, inputs: Any = None, **options: Any
) -> tuple[State, Any]:
    return lax.scan(lambda now, x: varying(advance(now, x)), varying(state), inputs, **options)


def cond(test: Any, if_true: Callable[..., State], if_false: Callable[..., State], *operands: Any) -> State:
    return lax.cond(test, lambda *x: varying(if_true(*x)), lambda *x: varying(if_false(*x)), *operands)


def switch(index: Any, branches: Sequence[Callable[[], State]]) -> State:
    return lax.switch(index, [lambda branch=branch: varying(branch()) for branch in branches])
