"""Roots, with implicit derivatives: of monotone functions elementwise, and of systems by iteration.

Optimistix solves one problem per call; `find_root` solves a whole array of them with one evaluation
of the function per step, so that the evaluations can share their work.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from phjax._core import control
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.adjoints import with_adjoint
from phjax._core.autodiff.custom_rules import system_root
from phjax._core.namespace import on_numpy, xp
from phjax._core.settings import epsilon

_ROUNDINGS = 64  # the default tolerance, in units of rounding
_MOST_STEPS = 200  # enough to stride across the range of floating point, and then to bisect
_PATIENCE = 3  # within a bracket, every third step must halve the one before, or bisection takes over
# Without a bracket, a step is at most this many times the last, so that noise cannot fling it away.
_STRIDE_TO_MOVE = 8
_NEAR = 1e4  # a secant step proves convergence only if its points are within _NEAR * tolerance ** _NEAR_POWER
_NEAR_POWER = 0.75


class Probe(NamedTuple):
    """A function at some points."""

    value: Array
    extras: Any = None  # passed on, from the last call
    newton: Array | None = None  # where Newton's method would go next, if the slope is at hand


class _RootSearch(NamedTuple):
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
    low: Array | float = -xp.inf,
    high: Array | float = xp.inf,
    first_step: Array | float = 0.5,
    tolerance: Array | float | None = None,
) -> tuple[Array, Any]:
    """Where an increasing function crosses zero, to an absolute tolerance or NaN, and its extras.

    Secant or Newton steps, safeguarded by bisection once there is a bracket (Brent, 1973), and by a growing
    limit until then. Nothing is differentiable here: see `implicit_root`.
    """
    precision = _ROUNDINGS * epsilon() if tolerance is None else tolerance
    function = control.traced_once(function)

    def like(value: Array | float) -> Array:
        return xp.full_like(start, value)

    initial = _RootSearch(
        x=start,
        low=like(low),
        high=like(high),
        last_x=like(xp.nan),
        last_value=like(xp.nan),
        last_move=like(xp.inf),
        reach=like(first_step),
        done=xp.zeros(start.shape, bool),
        steps=xp.array(0),
        extras=None if on_numpy() else jax.tree.map(xp.zeros_like, jax.eval_shape(function, start).extras),
    )
    final = control.while_loop(
        lambda s: ~xp.all(s.done) & (s.steps < _MOST_STEPS),
        lambda s: _step(s, function(s.x), precision),
        initial,
    )
    return xp.where(final.done, final.x, xp.nan), final.extras


def _step(s: _RootSearch, probe: Probe, precision: Array | float) -> _RootSearch:
    value, small = probe.value, precision + 2 * epsilon() * abs(s.x)
    low, high = xp.where(value < 0, s.x, s.low), xp.where(value > 0, s.x, s.high)
    if probe.newton is None:
        quick = xp.where(
            xp.isfinite(s.last_value), -value * (s.x - s.last_x) / (value - s.last_value), xp.nan
        )
        is_local = abs(s.x - s.last_x) <= _NEAR * small**_NEAR_POWER
    else:
        quick, is_local = probe.newton - s.x, xp.array(True)
    bracketed, must_halve = xp.isfinite(low) & xp.isfinite(high), (s.steps + 1) % _PATIENCE == 0
    allowed = xp.where(bracketed, xp.where(must_halve, s.last_move / 2, xp.inf), s.reach)
    stride = xp.where(bracketed, (low + high) / 2 - s.x, -xp.sign(value) * s.reach)
    move = xp.where((s.x + quick >= low) & (s.x + quick <= high) & (abs(quick) <= allowed), quick, stride)
    move = xp.where(value == 0, 0, xp.where(xp.isnan(value), xp.nan, move))
    settled = (abs(move) <= small) & (is_local | (move == stride))
    done = s.done | settled | (value == 0) | xp.isnan(move)
    move = xp.where(done | (abs(move) > small), move, -xp.sign(value) * small)
    return _RootSearch(
        x=xp.where(s.done, s.x, s.x + move),
        low=low,
        high=high,
        last_x=s.x,
        last_value=value,
        last_move=abs(move),
        reach=xp.minimum(2 * s.reach, _STRIDE_TO_MOVE * abs(move)),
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
        Iterate(start, xp.ones(()), xp.array(0)),
    )


def implicit_root(residual: Callable[[Any, Array], Array], parameters: Any, root: Array) -> Array:
    """`root`, with the derivatives of any order that `residual(parameters, root) = 0` implies.

    The residual acts elementwise on `root`, and closes over nothing that is traced.
    """
    root = stop_gradient(root)
    return with_adjoint(root, functools.partial(_as_a_root, residual), (parameters, root))


def _as_a_root(residual: Callable[[Any, Array], Array], parameters: Any, root: Array) -> Array:
    return system_root(
        functools.partial(residual, parameters), root, lambda _, known: known, solve_elementwise
    )


def solve_elementwise(linear: Callable[[Array], Array], target: Array) -> Array:
    return target / linear(xp.ones_like(target))


def solve(residual: Callable[[Any, Array], Array], parameters: Any, start: Array, **options: Any) -> Array:
    """The root of `residual(parameters, x)`, increasing in x, differentiable in the parameters."""
    frozen, start, options = stop_gradient((parameters, start, options))
    return implicit_root(
        residual, parameters, find_root(lambda x: Probe(residual(frozen, x)), start, **options)[0]
    )
