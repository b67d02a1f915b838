"""The checks of traced arguments. They run in the compiled code, and set only the bad elements to NaN."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from phjax._core.arguments import Domain, NoShortcut, Requires, grid_shapes
from phjax._core.autodiff.primitives import nan_unless, with_value
from phjax._core.namespace import on_numpy, xp
from phjax._core.pytree import Immutable


class Known(NamedTuple):
    """What the host has established, so that the compiled code can leave it out."""

    is_checked: bool
    general: tuple[str, ...]  # the single numbers that are not their domain's shortcut
    is_screened: bool = False  # whether no element of a batch needs a method of its own


def run_guarded(
    kernel: Callable[..., Any],
    arguments: dict[str, Any],
    domains: dict[str, Domain],
    requirements: Sequence[Requires],
    known: Known,
) -> Any:
    ok = xp.ones(np.broadcast_shapes(*grid_shapes(arguments, domains).values()), bool)
    link = None
    if known.is_checked:
        arguments = arguments | {name: NoShortcut(arguments[name]) for name in known.general}
    else:
        given, (arguments, ok) = arguments, _with_stand_ins(dict(arguments), domains, requirements, ok)
        link = None if on_numpy() else _link_to_inputs(given, domains, ok)
    leading = len(arguments.get("shape", ()))

    def set_to_nan(result: Array) -> Array:
        if not xp.issubdtype(result.dtype, xp.inexact):
            return result
        shape = ok.shape + (1,) * (result.ndim - leading - ok.ndim)
        linked = result if link is None else result + link.reshape(shape).astype(result.dtype)
        return nan_unless(ok.reshape(shape), linked)

    return jax.tree.map(set_to_nan, kernel(**arguments))


def _link_to_inputs(arguments: dict[str, Any], domains: dict[str, Domain], ok: Array) -> Array:
    """A zero that depends on the bad inputs, so that their gradient is NaN even if they are unused."""
    terms = [
        xp.real(leaf) if name in domains and not isinstance(value, Immutable) else xp.real(leaf).sum()
        for name, value in arguments.items()
        for leaf in jax.tree.leaves(value)
        if isinstance(leaf, jax.core.Tracer) and xp.issubdtype(leaf.dtype, xp.inexact)
    ]
    link = with_value(xp.zeros(()), xp.where(ok, 0, sum(terms, xp.zeros(()))))
    for name, domain in domains.items():
        if domain.first_order_at and isinstance(arguments[name], jax.core.Tracer):
            link = link + domain.second_order_nan(arguments[name])
    return link


def _with_stand_ins(
    arguments: dict[str, Any], domains: dict[str, Domain], requirements: Sequence[Requires], ok: Array
) -> tuple[dict[str, Any], Array]:
    """The arguments with their bad elements replaced, and where none was bad."""
    for name, value in arguments.items():
        if isinstance(value, Immutable):
            ok = ok & value._valid()
        elif name in domains and value is not None:
            holds = domains[name].holds(value)
            # The derivative stays, so that the NaN reaches the gradient in the bad element itself.
            arguments[name] = with_value(xp.where(holds, value, domains[name].stand_in), value)
            ok = ok & holds
    for requirement in requirements:
        ok = ok & requirement.test(arguments)
    return arguments, ok
