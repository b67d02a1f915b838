"""What the barrier and the threshold have in common: their arguments, their grids and their value."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arguments import NON_NEGATIVE, POSITIVE, Domain, NoShortcut, Requires
from phjax._core.boundary import public
from phjax._core.loops import when_needed
from phjax._core.namespace import xp
from phjax._numerics.small_matrices import dot, matvec
from phjax._surplus import barrier, by_panels, threshold
from phjax._surplus.barrier import Passages
from phjax._surplus.problem import Surplus
from phjax._surplus.terms import (
    INSTEAD,
    INTEREST,
    VOLATILITY,
    Terms,
    over_terms,
    require_phase_type_claims,
    value_of,
)
from phjax._surplus.threshold import Threshold
from phjax.models.base import Model
from phjax.models.routing import surplus_model, with_routed_claims

_DISCOUNT = Domain("positive and finite, since dividends are valued with a discount", POSITIVE.holds)
_RATE = Domain("positive, or inf for a barrier", lambda x: x > 0, np.inf).with_shortcut(np.inf)
_BELOW_THE_PREMIUM = Requires(
    "rate",
    "below premium, or inf for a barrier, which pays out all of the premium",
    lambda rate, premium: rate is None or (rate < premium) | (rate == np.inf),
)


def under_barrier(*requirements: Requires, **rules: Any) -> Callable[..., Any]:
    shared: dict[str, Any] = {
        "model": surplus_model,
        "u": NON_NEGATIVE,
        "premium": POSITIVE,
        "delta": _DISCOUNT,
        "failure": barrier.FAILURE,
        "volatility": VOLATILITY,
        "instead": INSTEAD,
    }
    return lambda kernel: public(*requirements, **shared | rules)(with_routed_claims(kernel))


def under_any_strategy(*requirements: Requires, **rules: Any) -> Callable[..., Any]:
    return under_barrier(_BELOW_THE_PREMIUM, *requirements, rate=_RATE, interest=INTEREST, **rules)


def over_strategies(
    model: Model,
    row: Callable[..., Any],
    terms: Terms,
    rate: Any,
    outer: tuple[Array, ...],
    inner: tuple[Array, ...],
    **options: Any,
) -> Any:
    """`row(surplus, rate, *outer, *inner)` over the grid. A barrier has a rate of None."""
    if rate is not None and (terms.volatility is not None or terms.interest is not None):
        raise TypeError(
            "With volatility or interest there is a formula for a barrier alone. Use the default rate, or "
            "with interest, phjax.dividends.simulate."
        )
    if terms.interest is not None:
        require_phase_type_claims(model, "With interest, the value of dividends")

    def kernel(surplus: Surplus, paid: Array, *points: Array) -> Any:
        if rate is None or isinstance(rate, NoShortcut):
            return row(surplus, None if rate is None else paid, *points)
        is_bounded = paid < surplus.premium
        return when_needed(
            is_bounded,
            lambda: row(surplus, xp.where(is_bounded, paid, surplus.premium / 2), *points),
            row(surplus, None, *points),
        )

    if rate is not None and not all(law.phases for law in model._claims().marks):
        options["rows_at_once"] = 1
    return over_terms(model, terms, kernel, (value_of(rate, np.inf), *outer), inner, **options)


def value_and_slope(
    surplus: Surplus, found: Passages | Threshold | None, u: Array, b: Array, net: bool
) -> tuple[Array, Array]:
    """The value, net or not, at vectors of u and b, and its derivative in b.

    With interest nothing is `found` beforehand, since each barrier is a problem of its own.
    """
    if found is None:
        value, slope = control.map_rows(
            lambda pair: by_panels.under_barrier(surplus, pair[0][None], pair[1], net), (u, b)
        )
        return value[:, 0], slope[:, 0]
    if isinstance(found, Threshold):
        return threshold.value_and_slope(surplus, found, u, b, net)
    below = xp.where(u > b, b, u)
    band = barrier.band(surplus, found, below, b)
    solver = band.solver(1)
    deficit_slope, deficit_curvature = (
        part[..., -1] if net else xp.zeros(part.shape[:-1]) for part in band.at_top[1:3]
    )
    weights = matvec(solver, 1 + deficit_slope)
    total = dot(band.from_start, weights) + (-band.deficit - below if net else u - below)
    # The value is stationary in b where, on average, its curvature at the barrier vanishes.
    return total, dot(band.from_start, matvec(solver, deficit_curvature - matvec(band.matrix(2), weights)))
