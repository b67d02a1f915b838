"""Roots of monotone functions, elementwise, with implicit derivatives.

Optimistix solves one problem per call; these solve a whole array of them with one evaluation of
the function per step, so that the evaluations can share their work.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from phjax._core import control
from phjax._core.derivatives import keeping_its_rule
from phjax._core.precision import epsilon
from phjax._core.settings import own_settings


class _Search(NamedTuple):
    x: Array
    low: Array
    high: Array
    last_x: Array
    last_value: Array
    last_move: Array
    reach: Array
    done: Array
    steps: Array
    extras: Any


def find_root_and_extras(
    function: Callable[[Array], tuple[Array, Any]],
    start: Array,
    *,
    low: Array | float = -jnp.inf,
    high: Array | float = jnp.inf,
    first_step: Array | float = 0.5,
    tolerance: Array | float | None = None,
) -> tuple[Array, Any]:
    """Where an increasing function crosses zero, to an absolute tolerance; NaN if not found.

    Secant steps, with bisection once there is a bracket and growing strides until then.
    The function's second result is passed on, from its last call. Nothing is differentiable here:
    see `implicit_root`.
    """
    precision = 64 * epsilon() if tolerance is None else tolerance

    def step(s: _Search) -> _Search:
        value, extras = function(s.x)
        low, high = jnp.where(value < 0, s.x, s.low), jnp.where(value > 0, s.x, s.high)
        secant = -value * (s.x - s.last_x) / (value - s.last_value)
        usable = jnp.isfinite(s.last_value) & (s.x + secant >= low) & (s.x + secant <= high)
        bracketed = jnp.isfinite(low) & jnp.isfinite(high)
        allowed = jnp.where(bracketed, jnp.where(s.steps % 3 == 2, s.last_move / 2, jnp.inf), s.reach)
        stride = jnp.where(bracketed, (low + high) / 2 - s.x, -jnp.sign(value) * s.reach)
        move = jnp.where(usable & (abs(secant) <= allowed), secant, stride)
        move = jnp.where(value == 0, 0, jnp.where(jnp.isnan(value), jnp.nan, move))
        small = precision + 2 * epsilon() * abs(s.x)
        # A short secant step proves little when its other point is far away.
        settled = (abs(move) <= small) & ((abs(s.x - s.last_x) <= 1e4 * small**0.75) | (move == stride))
        done = s.done | settled | (value == 0) | jnp.isnan(move)
        move = jnp.where(done | (abs(move) > small), move, -jnp.sign(value) * small)
        # A stride stays near the size of the last move, so that noise near a root cannot fling it away.
        reach = jnp.minimum(2 * s.reach, 8 * abs(move))
        x = jnp.where(s.done, s.x, s.x + move)
        return _Search(x, low, high, s.x, value, abs(move), reach, done, s.steps + 1, extras)

    def like(value: Array | float) -> Array:
        return jnp.full_like(start, value)

    function = jax.jit(function)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, start)[1])
    initial = _Search(
        start,
        like(low),
        like(high),
        like(jnp.nan),
        like(jnp.nan),
        like(jnp.inf),
        like(first_step),
        jnp.zeros(start.shape, bool),
        jnp.array(0),
        blank,
    )
    final = control.while_loop(lambda s: ~jnp.all(s.done) & (s.steps < 200), step, initial)
    return jnp.where(final.done, final.x, jnp.nan), final.extras


def implicit_root(residual: Callable[[Any, Array], Array], parameters: Any, root: Array) -> Array:
    """`root`, with the derivatives of any order that `residual(parameters, root) = 0` implies.

    The residual acts elementwise on `root`, and closes over nothing that is traced.
    """

    def slope_at(parameters: Any, root: Array) -> Array:
        return jax.jvp(lambda x: residual(parameters, x), (root,), (jnp.ones_like(root),))[1]

    @jax.custom_jvp
    def attach(parameters: Any, root: Array) -> Array:
        return root

    @attach.defjvp
    @own_settings()
    def attach_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
        parameters, root = primals[0], keeping_its_rule(attach, *primals)
        slope = keeping_its_rule(slope_at, parameters, root)
        push = jax.jvp(lambda p: residual(p, root), (parameters,), (tangents[0],))[1]
        return root, -push / slope

    return keeping_its_rule(attach, parameters, lax.stop_gradient(root))


def solve(residual: Callable[[Any, Array], Array], parameters: Any, start: Array, **options: Any) -> Array:
    """The root of `residual(parameters, x)`, increasing in x, differentiable in the parameters."""
    frozen, start, options = lax.stop_gradient((parameters, start, options))
    return implicit_root(
        residual, parameters, find_root_and_extras(lambda x: (residual(frozen, x), None), start, **options)[0]
    )
