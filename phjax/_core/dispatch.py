"""How a call runs, by what its arguments are: concrete, traced by a derivative alone, or traced outright."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax

from phjax._core.arguments import is_traced, without_derivatives
from phjax._core.autodiff.adjoints import with_adjoint
from phjax._core.compilation import jit
from phjax._core.devices import is_unplaced
from phjax._core.engines import plain_call
from phjax._core.namespace import on_numpy


def traced_call(plain: Callable[[Any], Any], compiled: Callable[[Any], Any], arguments: Any) -> Any:
    """`compiled(arguments)`, for a pytree with traced leaves. This is the rule for `jax.grad` outside `jit`.

    There the values behind the derivatives are concrete, so the result comes from `plain(values)`. JAX traces
    the derivative of `compiled` only once it is asked for, and that program then chooses its engine too.
    Functions that compare equal share it.
    """
    values = without_derivatives(arguments)
    if is_traced(values) or not is_unplaced(values):
        return compiled(arguments)
    try:
        with jax.core.eval_context():
            result = plain(values)
    except jax.errors.UnexpectedTracerError:
        # A user's function or law reads a traced variable that is not among the arguments.
        return compiled(arguments)
    return with_adjoint(result, compiled, (arguments,))


@dataclass(frozen=True)
class _WithStatic:
    """A function of the list of its arguments, which has None in the place of each static one."""

    function: Callable[..., Any]
    static: tuple[tuple[int, Any], ...]

    def __call__(self, arrays: list[Any]) -> Any:
        return self.function(*(dict(self.static).get(i, value) for i, value in enumerate(arrays)))


def on_either_engine(function: Callable[..., Any], static_argnums: tuple[int, ...] = ()) -> Any:
    """Like `jit`, for a kernel that the host calls: concrete arguments choose the engine as in any call."""
    jitted = jit(function, static_argnums=static_argnums)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if on_numpy() or not jax.sharding.get_abstract_mesh().empty:
            return jitted(*arguments)
        static = tuple((i, value) for i, value in enumerate(arguments) if i in static_argnums)
        arrays = [None if i in static_argnums else value for i, value in enumerate(arguments)]
        compiled = _WithStatic(jitted, static)

        def plain(values: list[Any]) -> Any:
            return plain_call(compiled, lambda: compiled(values), values, kind=compiled, given=values)

        return traced_call(plain, compiled, arrays) if is_traced(arrays) else plain(arrays)

    return call
