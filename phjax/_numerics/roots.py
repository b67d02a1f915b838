"""Roots, with implicit derivatives: of monotone functions elementwise, and of systems by iteration.

Optimistix solves one problem per call; `find_root` solves a whole array of them with one evaluation
of the function per step, so that the evaluations can share their work.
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

_ROUNDINGS = 64  # the default tolerance, in units of rounding
_MOST_STEPS = 200  # enough to stride across the range of floating point, and then to bisect
_PATIENCE = 3  # every third step in a bracket must halve the one before, or bisection takes over
_STRIDE_TO_MOVE = 8  # a stride stays near the last move, so that noise near a root cannot fling it away
# A secant proves convergence only if its other point is within _NEAR * tolerance ** _NEAR_POWER.
_NEAR, _NEAR_POWER = 1e4, 0.75


class Probe(NamedTuple):
    """A function at some points."""

    value: Array
    extras: Any = None  # passed on, from the last call
    newton: Array | None = None  # where Newton's method would go next, if the slope is at hand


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


def find_root(
    function: Callable[[Array], Probe],
    start: Array,
    *,
    low: Array | float = -jnp.inf,
    high: Array | float = jnp.inf,
    first_step: Array | float = 0.5,
    tolerance: Array | float | None = None,
) -> tuple[Array, Any]:
    """Where an increasing function crosses zero, to an absolute tolerance or NaN, and its extras.

    Secant or Newton steps, with bisection once there is a bracket and growing strides until then.
    Nothing is differentiable here: see `implicit_root`.
    """
    precision = _ROUNDINGS * epsilon() if tolerance is None else tolerance
    function = jax.jit(function)

    def like(value: Array | float) -> Array:
        return jnp.full_like(start, value)

    initial = _Search(
        x=start,
        low=like(low),
        high=like(high),
        last_x=like(jnp.nan),
        last_value=like(jnp.nan),
        last_move=like(jnp.inf),
        reach=like(first_step),
        done=jnp.zeros(start.shape, bool),
        steps=jnp.array(0),
        extras=jax.tree.map(jnp.zeros_like, jax.eval_shape(function, start).extras),
    )
    final = control.while_loop(
        lambda s: ~jnp.all(s.done) & (s.steps < _MOST_STEPS),
        lambda s: _step(s, function(s.x), precision),
        initial,
    )
    return jnp.where(final.done, final.x, jnp.nan), final.extras


def _step(s: _Search, probe: Probe, precision: Array | float) -> _Search:
    value, small = probe.value, precision + 2 * epsilon() * abs(s.x)
    low, high = jnp.where(value < 0, s.x, s.low), jnp.where(value > 0, s.x, s.high)
    if probe.newton is None:
        quick = jnp.where(
            jnp.isfinite(s.last_value), -value * (s.x - s.last_x) / (value - s.last_value), jnp.nan
        )
        is_local = abs(s.x - s.last_x) <= _NEAR * small**_NEAR_POWER
    else:
        quick, is_local = probe.newton - s.x, jnp.array(True)
    bracketed, must_halve = jnp.isfinite(low) & jnp.isfinite(high), (s.steps + 1) % _PATIENCE == 0
    allowed = jnp.where(bracketed, jnp.where(must_halve, s.last_move / 2, jnp.inf), s.reach)
    stride = jnp.where(bracketed, (low + high) / 2 - s.x, -jnp.sign(value) * s.reach)
    move = jnp.where((s.x + quick >= low) & (s.x + quick <= high) & (abs(quick) <= allowed), quick, stride)
    move = jnp.where(value == 0, 0, jnp.where(jnp.isnan(value), jnp.nan, move))
    settled = (abs(move) <= small) & (is_local | (move == stride))
    done = s.done | settled | (value == 0) | jnp.isnan(move)
    move = jnp.where(done | (abs(move) > small), move, -jnp.sign(value) * small)
    return _Search(
        x=jnp.where(s.done, s.x, s.x + move),
        low=low,
        high=high,
        last_x=s.x,
        last_value=value,
        last_move=abs(move),
        reach=jnp.minimum(2 * s.reach, _STRIDE_TO_MOVE * abs(move)),
        done=done,
        steps=s.steps + 1,
        extras=probe.extras,
    )


class Iterate(NamedTuple):
    point: Any
    change: Array  # what is left to do, relative to the size of the point
    steps: Array


def converge(improve: Callable[[Any], tuple[Any, Array]], start: Any, tolerance: float, most: int) -> Iterate:
    """Repeat a step on a system until the change that it reports is within the tolerance, or is NaN."""
    return control.while_loop(
        lambda s: (s.change > tolerance) & (s.steps < most),
        lambda s: Iterate(*improve(s.point), s.steps + 1),
        Iterate(start, jnp.ones(()), jnp.array(0)),
    )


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
        residual, parameters, find_root(lambda x: Probe(residual(frozen, x)), start, **options)[0]
    )
