"""E max(X - x, 0)^k from a survival function alone, by the trapezoid rule in the log of the excess."""

from typing import Any

import numpy as np
from jax import Array

from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.grids import over_points
from phjax._core.namespace import xp
from phjax._core.settings import epsilon, tiny
from phjax._numerics.trapezoid import trapezoid

_NODES = 1537  # odd, so that every other one spans the same range
_E_FOLDS_BELOW = 40.0  # a smaller excess adds less than rounding
_FRACTION_OF_RANGE = 0.8  # the excess reaches this fraction of the range of floating point, in logs
_GAP_POWER = 0.4  # the sum over every other node must agree to this power of rounding
_LAST_TERM = 1e-9  # the tail has died away if the last term is below this fraction of the total
_LOOK_BACK = 8  # the number of last nodes over which the tail's fall is measured
_FLAT = 1e-6  # the integral diverges if the log term falls by less than this there
_FAR_TAIL = 1e4  # a survival function written as 1 - cdf may drop to zero from this many roundings


def excess_moment(law: Any, x: Array, k: int, *, may_bend: bool = False) -> Array:
    """E max(X - x, 0)^k for a bare law. It is inf if the tail does not fall, and NaN if that is unclear.

    A law that `may_bend` is itself an approximation, so the rule need not reach rounding.
    """
    frozen, span = stop_gradient(law), -_FRACTION_OF_RANGE * np.log(tiny())
    quartiles = xp.log(frozen.quantile(xp.array([1 / 4, 3 / 4])))
    centre, width = quartiles.mean(), xp.minimum(quartiles[1] - quartiles[0], 1)
    u = xp.linspace(-xp.arcsinh(_E_FOLDS_BELOW / width), xp.arcsinh(span / width), _NODES)

    def at(points: Array) -> Array:
        log_excess = xp.log(xp.exp(centre) + stop_gradient(points[:, None])) + width * xp.sinh(u)
        far = points[:, None] + xp.exp(log_excess)
        log_terms = k * log_excess + frozen.logsf(stop_gradient(far))
        counts = log_terms > k * centre - span
        alive = k * log_excess + law.logsf(xp.where(counts, far, xp.exp(centre)))
        terms = xp.exp(xp.where(counts, alive, -xp.inf)) * (k * width * xp.cosh(u) * (u[1] - u[0]))
        total, gap, _, is_whole = trapezoid(terms, xp.isnan(log_terms))
        has_ended, diverges = _judge_tail(log_terms, k * log_excess, total)
        is_found = has_ended & is_whole & (may_bend | (gap <= epsilon() ** _GAP_POWER * total))
        return xp.where(diverges, xp.inf, nan_unless(diverges | is_found, total))

    return over_points(at, x, points_at_once=128)


def _judge_tail(log_terms: Array, log_powers: Array, total: Array) -> tuple[Array, Array]:
    """Whether the terms have died away, or never will, by the last that can be computed."""
    computed = xp.sum(xp.cumsum(xp.isfinite(log_terms)[:, ::-1], -1) > 0, -1, keepdims=True)
    edge = xp.maximum(computed - 1, _LOOK_BACK)
    last, earlier = (xp.take_along_axis(log_terms, i, -1)[:, 0] for i in (edge, edge - _LOOK_BACK))
    has_ended = (xp.exp(last) <= _LAST_TERM * total) & (total < xp.inf)
    # A formula that stops while the survival is still sizeable says nothing about the tail.
    survival = xp.exp(last - xp.take_along_axis(log_powers, edge, -1)[:, 0])
    is_tail = (survival < _FAR_TAIL * epsilon()) | (edge[:, 0] == _NODES - 1)
    return has_ended, ~has_ended & (last >= earlier - _FLAT) & is_tail
