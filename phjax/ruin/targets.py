"""The capital or the premium that meets a target for the probability of ruin."""

from typing import Any

import numpy as np
from jax import Array

from phjax._core.arguments import (
    NON_NEGATIVE,
    OPEN_PROBABILITY,
    Numeric,
)
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.boundary import public
from phjax._core.interpolation import Allowed, Interpolation
from phjax._core.namespace import xp
from phjax._numerics.roots import solve
from phjax._surplus import by_panels, ruin_time
from phjax._surplus.horizon_grids import HORIZON, over_horizons, route, rows_at_once
from phjax._surplus.problem import Surplus
from phjax._surplus.terms import INTEREST, VOLATILITY, Terms, over_terms
from phjax.laws.formulas import Formulas
from phjax.models.base import ModelLike
from phjax.models.routing import model_with_any_waits, with_routed_claims
from phjax.ruin.rules import INVERSION_FAILURE, with_premium

_ROOT_TOLERANCE = 1e-11  # in the log of a capital or a premium
# The same where the probability is noisier: on a lattice, or by a double inversion.
_ROOT_TOLERANCE_IN_NOISE = 1e-8
# The error allowed in a probability, as a fraction of the target or of the distance from it.
_ROOT_NOISE = 1e-4
# A probability is floored at this fraction of the target, since a smaller one may be all noise.
_FAR_BELOW = 1e-3
_LOG_LEAST_PREMIUM = np.log(1e-7)  # in typical claims per wait; any less counts as none
# Each horizon has a root of its own. Its relative error is some ten times the error of a probability.
_BETWEEN_ROOTS = Interpolation(
    "horizon", lambda given: Allowed(10 * ruin_time.tolerance(Formulas(given["model"].claims)))
)
_RULES: dict[str, Any] = {
    "model": model_with_any_waits,
    "p": OPEN_PROBABILITY,
    "horizon": HORIZON,
    "volatility": VOLATILITY,
    "interest": INTEREST,
    "failure": INVERSION_FAILURE,
    "interpolation": _BETWEEN_ROOTS,
}


@with_premium(**_RULES)
def required_capital(
    model: ModelLike,
    p: Numeric,
    horizon: Numeric = np.inf,
    *,
    premium: Numeric,
    volatility: Numeric = 0.0,
    interest: Numeric = 0.0,
) -> Array:
    """The least initial surplus at which the probability of ruin is at most p; `inf` if none is.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(f"{ph.ruin.required_capital(model, 0.005, premium=1.25):.4f}")
    25.3759
    """
    terms = Terms(premium, None, volatility, interest)
    horizon, by_horizons = route(model, terms, horizon)

    def capital(surplus: Surplus, time: Array | None, levels: Array) -> Array:
        def shortfall(given: tuple[Any, ...], y: Array) -> Array:
            surplus, curve, time, targets, unit, hopeless = given
            u = unit * xp.expm1(xp.where(y > 0, y, 0))
            gap = _log_gap(targets, *(by_horizons(surplus, time, u) if curve is None else curve.at(u)))
            return xp.where(hopeless, y - 1, gap + xp.where(y > 0, 0, y))

        targets = xp.broadcast_to(levels, (1 if time is None else len(time), levels.shape[-1]))
        unit, hopeless = (
            surplus.claims.scale(),
            surplus.is_ruin_certain & (time is None or time[:, None] == xp.inf),
        )
        # Panels give the whole curve at once, so the search need not solve again.
        has_curve = surplus.interest is not None and surplus.has_phase_type_claims
        curve = by_panels.ruin_curve(surplus.with_safe_premium(~hopeless)) if has_curve else None
        y = solve(
            shortfall,
            (surplus, curve, time, targets, unit, hopeless),
            xp.ones_like(targets),
            tolerance=_root_tolerance(surplus, len(targets)),
        )
        return xp.where(hopeless, xp.inf, unit * xp.expm1(xp.where(y < 0, 0, y)))

    return over_horizons(capital, model, terms, horizon, p, has_own_points=True)


@public(u=NON_NEGATIVE, **_RULES)
@with_routed_claims
def required_premium(
    model: ModelLike,
    p: Numeric,
    horizon: Numeric = np.inf,
    *,
    u: Numeric,
    volatility: Numeric = 0.0,
    interest: Numeric = 0.0,
) -> Array:
    """The least premium rate at which the probability of ruin is at most p.

    It is 0 if the capital alone meets the target, and `inf` if no premium does.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(f"{ph.ruin.required_premium(model, 0.005, u=25.3759):.4f}")
    1.2500
    """
    terms = Terms(xp.ones(()), None, volatility, interest)
    horizon, by_horizons = route(model, terms, horizon)

    def rate(surplus: Surplus, target: Array, start: Array, time: Array | None = None) -> Array:
        needs_loading = (time is None or time == xp.inf) & (surplus.interest is None or surplus.interest == 0)
        creeps = surplus.volatility is not None and start == 0
        hopeless = needs_loading & xp.isinf(surplus.net_premium) | creeps
        unit = surplus.claims.scale() / stop_gradient(surplus.typical_wait)
        # Over an endless horizon the unknown is the loading, which may be minute.
        floor = xp.where(needs_loading & ~hopeless, surplus.net_premium, 0)
        least = xp.where(floor > 0, -xp.inf, _LOG_LEAST_PREMIUM)

        def shortfall(given: tuple[Any, ...], y: Array) -> Array:
            surplus, time, target, start, floor, unit, least, hopeless = given
            premium = floor + unit * xp.exp(xp.where(y > least, y, least))
            value, error = by_horizons(
                surplus._replace(premium=premium), None if time is None else time[None], start[None]
            )
            return xp.where(
                hopeless, y, _log_gap(target, value[0, 0], error[0, 0]) + xp.where(y > least, 0, y - least)
            )

        y = solve(
            shortfall,
            (surplus, time, target, start, floor, unit, least, hopeless),
            xp.zeros(()),
            tolerance=_root_tolerance(surplus),
        )
        return xp.where(hopeless, xp.inf, xp.where(y <= least, 0, floor + unit * xp.exp(y)))

    if horizon is None:
        return over_terms(model, terms, rate, (p, u), rows_at_once=rows_at_once(model))
    return over_terms(model, terms, rate, (p, u, horizon), rows_at_once=1)


def _log_gap(target: Array, value: Array, error: Array) -> Array:
    """log(target / value), kept finite, and NaN where the error could move the root."""
    gap = xp.log(target) - xp.log(xp.where(value > _FAR_BELOW * target, value, _FAR_BELOW * target))
    return nan_unless(error <= _ROOT_NOISE * xp.maximum(target, abs(value - target)), gap)


def _root_tolerance(surplus: Surplus, horizons: int = 1) -> float:
    """A root's tolerance.

    Horizons that share a double inversion move each other's windows, and with interest the mesh moves with
    the unknown. Both add noise.
    """
    claims, has_mesh = surplus.claims, surplus.interest is not None
    is_noisy = has_mesh or claims.table is not None or (horizons > 1 and claims.phases is None)
    return _ROOT_TOLERANCE_IN_NOISE if is_noisy else _ROOT_TOLERANCE
