"""Numerical inversion of Laplace transforms."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arguments import NON_NEGATIVE, Numeric, Static, whole_number
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.boundary import public
from phjax._core.grids import over_points
from phjax._core.namespace import xp
from phjax._core.user_code import called_at_each, user_function
from phjax._numerics.talbot_euler import InversionRule, euler_rule, talbot_rule

__all__ = ["euler", "talbot"]

Transform = Callable[[Array], Array]

_FAR = 1e60  # an s so large that s F(s) has reached f(0+), and whose square is still finite
_SETTLED = 1e-9  # s F(s) has a limit if its relative change out there is below this
_PROBE = 1.3 + 0.7j  # a node of moderate size, at which no common transform vanishes


def _tolerance(name: str, value: Any) -> float:
    if not isinstance(value, int | float) or not value > 0:
        raise ValueError(f"{name} must be a positive Python number, or inf to skip the check, got {value!r}.")
    return float(value)


def _inversion(most_terms: int, advice: str) -> Callable[..., Any]:
    return public(
        F=user_function(complex),
        t=NON_NEGATIVE,
        terms=Static(lambda name, value: whole_number(name, value, 4, most_terms)),
        tolerance=Static(_tolerance),
        failure=f"Two rules disagree by more than the tolerance. {advice}",
    )


@_inversion(40, "F may grow or have singularities to the left of the imaginary axis: try euler.")
def talbot(F: Transform, t: Numeric, *, terms: int = 20, tolerance: float = 1e-7) -> Array:
    """The function whose Laplace transform is F, by Talbot's contour.

    F takes one complex number and returns a number or an array; the result has the shape of t
    followed by that of F. The inverse must be real. At t = 0 the result is the limit f(0+).

    The contour wraps around the negative real axis, so F must be bounded there (no delays) and
    f must hardly oscillate. Where a second rule disagrees by more than `tolerance`, relative to the
    size of f on [0, t], the result is NaN. A fast oscillation escapes both rules: the manual's
    "Accuracy and limits" says how fast.

    >>> print(f"{ph.inversion.talbot(lambda s: 1 / (s + 1), 1.0):.10f}")
    0.3678794412
    """
    return _invert(F, t, talbot_rule(terms), tolerance)


@_inversion(1000, "The inverse may jump or oscillate near t: try more terms.")
def euler(F: Transform, t: Numeric, *, terms: int = 16, tolerance: float = 1e-7) -> Array:
    """The function whose Laplace transform is F, by Euler summation.

    Arguments and result are as for `talbot`. F is needed on the right half-plane only. The
    inverse must be smooth near t, and more cycles on [0, t] need more `terms`.

    >>> print(f"{ph.inversion.euler(lambda s: 1 / (s * s + 1), 1.0):.8f}")
    0.84147098
    """
    return _invert(F, t, euler_rule(terms), tolerance)


def _invert(F: Transform, t: Array, rule: InversionRule, tolerance: float) -> Array:
    def at(time: Array) -> Array:
        at_zero = time == 0
        time = xp.where(at_zero, 1 / _FAR, time)
        values = xp.moveaxis(called_at_each(F, np.append(rule.nodes, _PROBE) / time), 0, -1)
        result, error = rule.apply(values[..., :-1], time)
        # s F(s) is an average of f over about 1 / s, which gives a size to judge the error by.
        sizes = abs(values * np.append(rule.nodes, _PROBE) / time)
        typical, further = sizes[..., 0], sizes[..., -2]
        ok = (error <= tolerance * xp.maximum(abs(result), sizes[..., -1])) | (tolerance == np.inf)
        limit = (values[..., 0] * rule.nodes[0] / time).real
        has_limit = (abs(further - typical) <= _SETTLED * typical) | (further < typical)
        return nan_unless(xp.where(at_zero, has_limit, ok), xp.where(at_zero, limit, result))

    return over_points(control.vmap(at), t, points_at_once=2048)
