"""The building blocks of our own derivative rules, for both engines."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from phjax._core.autodiff.interpreter import interpret
from phjax._core.autodiff.numpy_rules import RULES
from phjax._core.namespace import on_numpy
from phjax._core.settings import own_settings


def is_moving(tangent: Any) -> bool:
    is_zero = tangent is None or isinstance(tangent, SymbolicZero | ad.Zero)
    return not is_zero and tangent.dtype != jax.dtypes.float0


def sparse_jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp` that leaves alone the inputs whose tangent is a symbolic zero or None."""
    structure: Any
    values, structure = jax.tree.flatten(primals)
    directions = structure.flatten_up_to(tangents)
    moving = [i for i, direction in enumerate(directions) if is_moving(direction)]

    def of_moving(*moved: Array) -> Any:
        replaced = dict(zip(moving, moved, strict=True))
        return function(*structure.unflatten([replaced.get(i, v) for i, v in enumerate(values)]))

    return jax.jvp(of_moving, [values[i] for i in moving], [directions[i] for i in moving])


class CustomJvp:
    """`jax.custom_jvp`, which on NumPy is the function alone."""

    def __init__(self, function: Callable[..., Any], nondiff_argnums: tuple[int, ...] = ()) -> None:
        self._function, self._with_rule = function, jax.custom_jvp(function, nondiff_argnums)
        self.defjvp = self._with_rule.defjvp

    def __call__(self, *arguments: Any) -> Any:
        return (self._function if on_numpy() else self._with_rule)(*arguments)


def linear_solve(
    apply: Callable[[Any], Any], target: Any, solve: Callable[..., Any], solve_transposed: Callable[..., Any]
) -> Any:
    """`solve(apply, target)`, with the derivatives that `apply(result) = target` implies."""
    if on_numpy():
        return solve(apply, target)
    return jax.lax.custom_linear_solve(apply, target, solve, solve_transposed)


def system_root(
    residual: Callable[[Any], Any], start: Any, solve: Callable[..., Any], solve_tangent: Callable[..., Any]
) -> Any:
    """`solve(residual, start)`, with the derivatives that `residual(result) = 0` implies."""
    if on_numpy():
        return solve(residual, start)
    return jax.lax.custom_root(residual, start, solve, solve_tangent)


def keeping_its_rule(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function that is or contains a `custom_jvp`, so that its rule survives. It captures no tracer.

    In JAX 0.10, reverse mode through a `scan` inlines a plain call and drops its rule, so that a second
    derivative silently misses a term. It cannot inline a primitive.
    """
    if on_numpy():
        return function(*arguments)
    structure: Any
    leaves, structure = jax.tree.flatten(arguments)
    results: list[Any] = []

    @own_settings()
    def flat(*values: Array) -> list[Array]:
        found = function(*structure.unflatten(values))
        results[:] = [jax.tree.structure(found)]
        return jax.tree.leaves(found)

    # Through jit, so that the function is traced once for its type, its lowering and its batches.
    sealed = jax.jit(flat)
    sealed.eval_shape(*leaves)
    return results[0].unflatten(_sealed.bind(*leaves, function=sealed))


def _call(*values: Array, function: Callable[..., list[Array]]) -> list[Array]:
    return function(*values)


def _batched(_: Any, values: Any, axes: Any, *, function: Callable[..., list[Array]]) -> Any:
    if all(axis is None for axis in axes):
        results = _sealed.bind(*values, function=function)
        return results, [None] * len(results)
    results = _sealed.bind(*values, function=jax.vmap(function, tuple(axes)))
    return results, [0] * len(results)


_sealed = Primitive("phjax_sealed")
_sealed.multiple_results = True
_sealed.def_impl(_call)
RULES[_sealed.name] = lambda *values, function: interpret(function, *values)
_sealed.def_abstract_eval(lambda *kinds, function: jax.make_jaxpr(function)(*kinds).out_avals)
mlir.register_lowering(_sealed, mlir.lower_fun(_call, multiple_results=True))
batching.fancy_primitive_batchers[_sealed] = _batched
ad.primitive_jvps[_sealed] = lambda primals, tangents, function: sparse_jvp(
    function, list(primals), list(tangents)
)
