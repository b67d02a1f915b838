"""The law of the time of ruin, through its transform. Each result comes with its error."""

from typing import Any

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import ANY_ORDER, differentiable_up_to
from phjax._core.loops import when_needed
from phjax._core.namespace import xp
from phjax._numerics import fourier
from phjax._numerics.fourier_windows import DAMPING, Window, plain_window
from phjax._surplus import by_matrices, by_panels, by_steps, interest_transform, ruin_transform
from phjax._surplus.problem import Surplus
from phjax.laws.formulas import Formulas

_AIM = 1e-9  # a tenth of the tolerance: relative, and for claims that are not phase-type absolute too
_TOLERANCE = 1e-8  # the documented error of a probability
TOLERANCE_ON_LATTICE = 1e-6  # the same for tabulated claims
_AIM_ON_LATTICE = 2e-7
_FEW_CLAIMS = 3  # with fewer expected by the horizon, an inversion in time would not beat the recursion
_WIDEST = 1.7  # a window serves horizons up to this multiple of its anchor
_WIDEST_IF_NESTED = 1.25  # less if the transform is itself an inversion, whose error the window magnifies
_LEAD_IF_NESTED = 1.2  # the anchor then lies this much after the first horizon
_FLOOR = 1e-14  # the rounding of a series whose transform is exact
_INNER_ERROR = 1e-10  # the error allowed in an inversion in the surplus, which the one in time magnifies


def time_transform(surplus: Surplus, u: Array) -> tuple[Array, Array]:
    """E[exp(-delta tau); tau < inf] at a vector of u, which is exactly 1 if ruin is certain."""
    certain = (surplus.delta == 0) & surplus.is_ruin_certain
    # Where ruin is certain, a problem with a positive force is solved instead, to keep derivatives finite.
    stand_in = stop_gradient(1 / surplus.typical_wait)
    if surplus.interest is not None:
        value, error = _with_interest(surplus._replace(delta=xp.where(certain, stand_in, surplus.delta)), u)
        sure = 1 + differentiable_up_to(xp.where(certain, 0, ANY_ORDER), surplus.delta.real)
        return xp.where(certain, sure, value), xp.where(certain, 0, error)
    surplus = surplus._replace(delta=xp.where(certain & ~surplus.is_losing, stand_in, surplus.delta))
    if surplus.has_phase_type_claims:
        value, error = by_matrices.descent(surplus).transform(surplus.chain.entry, u), xp.zeros_like(u)
    else:
        value, error = (
            part[:, 0]
            for part in ruin_transform.time_transform(surplus._replace(delta=surplus.delta[None]), u)
        )
    # Under a loss the time of ruin has a finite mean, so the derivative in delta is kept.
    sure = xp.where(surplus.is_losing, 1 + (value - stop_gradient(value)), 1)
    return xp.where(certain, sure, value), xp.where(certain, 0, error)


def _with_interest(surplus: Surplus, u: Array) -> tuple[Array, Array]:
    """For claims that are not phase-type, the force must be zero."""
    if surplus.has_phase_type_claims:
        return by_panels.ruin_curve(surplus).at(u)
    is_sure, surplus = interest_transform.is_sure(surplus, u), surplus._replace(delta=surplus.delta[None])
    value, error = when_needed(
        ~is_sure[:, None],
        lambda: ruin_transform.time_transform(surplus, u),
        (xp.ones((len(u), 1)), xp.zeros((len(u), 1))),
    )
    return value[:, 0], error[:, 0]


def ultimate(surplus: Surplus, u: Array) -> tuple[Array, Array]:
    is_certain = surplus.is_ruin_certain
    value, error = time_transform(surplus.with_safe_premium(~is_certain), u)
    return xp.where(is_certain, 1, value), xp.where(is_certain, 0, error)


def by_horizons(
    surplus: Surplus, horizons: Array | None, u: Array, *, may_be_inf: bool = True
) -> tuple[Array, Array]:
    """P(tau <= horizon) with a row for each horizon, and None for a single one that is known to be inf.

    `u` is a vector for all the horizons, or has a row for each.
    """
    if horizons is None:
        value, error = ultimate(surplus, u.ravel())
        return value[None], error[None]
    column, shape = horizons[:, None], (len(horizons), u.shape[-1])
    at_once = xp.where(column == 0, column, 0) * surplus.rate_of_ruin(xp.atleast_2d(u))
    if surplus.volatility is not None:
        at_once = xp.where(u == 0, 1, at_once)
    found: Any = (at_once, xp.zeros(shape))
    if may_be_inf:
        found = when_needed(
            column == xp.inf,
            lambda: tuple(part.reshape(-1, shape[1]) for part in ultimate(surplus, u.ravel())),
            found,
        )
    finite = (horizons > 0) & (horizons < xp.inf)
    times = xp.where(finite, horizons, stop_gradient(surplus.mean_wait))
    if surplus.claims.table is None:
        return when_needed(finite[:, None], lambda: _inverted(surplus, times, u, finite), found)
    # Lattices share no work among horizons, so they are given one at a time.
    return when_needed(
        finite[:, None],
        lambda: tuple(part[None] for part in _on_lattices(surplus, times.reshape(()), u.ravel())),
        found,
    )


def tolerance(claims: Formulas) -> float:
    """The documented error of a probability."""
    return _TOLERANCE if claims.table is None else TOLERANCE_ON_LATTICE


def _on_lattices(surplus: Surplus, horizon: Array, u: Array) -> tuple[Array, Array]:
    """The recursion in time steps, or an inversion in time where many claims make that more accurate."""
    table: Any = surplus.claims.table

    def transform(delta: Array) -> Array:
        both = ruin_transform.time_transform(surplus._replace(delta=delta), u, nested=True)
        return xp.concatenate(both).T / delta[:, None]

    def inverted() -> tuple[Array, Array]:
        plan = fourier.plain_plan(lambda _: xp.zeros(()))
        found, inversion_error = fourier.invert(
            transform, horizon[None], lambda v: xp.full_like(v, _AIM_ON_LATTICE), plan
        )
        return found[0, : len(u)], inversion_error[0, : len(u)] + abs(stop_gradient(found[0, len(u) :]))

    if surplus.volatility is not None:
        # The recursion needs a steady climb, and a Brownian part smooths the corners in time.
        return inverted()
    value, error = by_steps.by_horizon(surplus, horizon, u)
    is_wanted = ~(error <= _AIM_ON_LATTICE) & (horizon * table.positive > _FEW_CLAIMS * surplus.mean_wait)
    other, other_error = when_needed(is_wanted.any(), inverted, (value, error))
    is_better = (other_error < error) | xp.isnan(error)
    return xp.where(is_better, other, value), xp.where(is_better, other_error, error)


def _inverted(surplus: Surplus, horizons: Array, u: Array, wanted: Array) -> tuple[Array, Array]:
    """An inversion in time. Nearby horizons share the transform, which is taken at every horizon's u."""
    points, count, is_exact = u.ravel(), len(horizons), surplus.has_phase_type_claims
    own = np.arange(u.size).reshape(-1, u.shape[-1]) + np.zeros((count, 1), int)
    is_own = np.zeros((count, u.size), bool)
    np.put_along_axis(is_own, own, True, axis=1)

    def transform(delta: Array) -> Array:
        if is_exact:
            descents = by_matrices.descent(surplus._replace(delta=delta))
            values = control.vmap(lambda one: one.transform(surplus.chain.entry, points))(descents)
        else:
            values, errors = ruin_transform.time_transform(surplus._replace(delta=delta), points, nested=True)
            values = xp.where(errors <= _INNER_ERROR, values, xp.nan).T
        return values / delta[:, None]

    ripples = surplus.chain.wait.ripples()
    lead = 1.0 if is_exact or count == 1 else _LEAD_IF_NESTED

    def plan(first: Array, t: Array) -> tuple[Window, Array]:
        last = first * lead * (_WIDEST if is_exact else _WIDEST_IF_NESTED)
        return plain_window(first * lead, xp.maximum(ripples(first), ripples(last))), t <= last

    def aim(values: Array) -> Array:
        return xp.where(is_own, _AIM * abs(values) + (_FLOOR if is_exact else _AIM), xp.inf)

    found = fourier.invert(transform, horizons, aim, plan, wanted)
    value, error = (xp.take_along_axis(part, own, axis=1) for part in found)
    # The aliasing error is at most a probability of 1, damped.
    return value, error + xp.exp(-DAMPING)
