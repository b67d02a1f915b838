"""The law of the time of ruin, through its transform. Each result comes with its error."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from phjax._core.loops import when_needed
from phjax._numerics import fourier
from phjax._numerics.windows import DAMPING
from phjax._surplus import by_matrices, by_steps, ruin_transform
from phjax._surplus.problem import Surplus
from phjax.laws.formulas import Formulas

_AIM = 1e-9  # a tenth of the promise: relative, and for other claims absolute too
_TOLERANCE, _TOLERANCE_ON_LATTICE, _AIM_ON_LATTICE = 1e-8, 1e-6, 2e-7
_FEW_CLAIMS = 3
_FLOOR = 1e-14  # the rounding of a series whose transform is exact
_INNER_ERROR = 1e-10  # of an inversion in the surplus, which the one in time magnifies


def time_transform(surplus: Surplus, u: Array) -> tuple[Array, Array]:
    """E[exp(-delta T); T < inf] at a vector of u, which is exactly 1 if ruin is certain."""
    certain = (surplus.delta == 0) & surplus.is_doomed
    # Where the answer is known, a comfortable problem stands in, to keep the derivatives finite.
    stand_in = lax.stop_gradient(1 / surplus.mean_wait)
    surplus = surplus._replace(delta=jnp.where(certain & ~surplus.is_losing, stand_in, surplus.delta))
    if surplus.has_phase_type_claims:
        value, error = by_matrices.descent(surplus).transform(surplus.chain.entry, u), jnp.zeros_like(u)
    else:
        value, error = (
            part[:, 0]
            for part in ruin_transform.time_transform(surplus._replace(delta=surplus.delta[None]), u)
        )
    # Under a loss the time of ruin has a finite mean, so the derivative in delta is kept.
    sure = jnp.where(surplus.is_losing, 1 + (value - lax.stop_gradient(value)), 1)
    return jnp.where(certain, sure, value), jnp.where(certain, 0, error)


def ultimate(surplus: Surplus, u: Array) -> tuple[Array, Array]:
    doomed = surplus.is_doomed
    value, error = time_transform(surplus.at_ease(~doomed), u)
    return jnp.where(doomed, 1, value), jnp.where(doomed, 0, error)


def by_horizon(
    surplus: Surplus, horizon: Array | None, u: Array, *, may_be_inf: bool = True
) -> tuple[Array, Array]:
    """P(T <= horizon) for one horizon, which may be inf, or None if that is known beforehand."""
    if horizon is None:
        return ultimate(surplus, u)
    chain, zeros = surplus.chain, jnp.zeros_like(u)
    finite = (horizon > 0) & (horizon < jnp.inf)
    at_once = jnp.where(horizon == 0, horizon, 0) * (chain.entry @ chain.exits) * surplus.claims.sf(u)
    otherwise = (at_once, zeros)
    if may_be_inf:
        otherwise = when_needed(horizon == jnp.inf, lambda: ultimate(surplus, u), otherwise)
    mean_wait = lax.stop_gradient(surplus.mean_wait)
    solver = _inverted if surplus.claims.table is None else _on_lattices
    return when_needed(finite, lambda: solver(surplus, jnp.where(finite, horizon, mean_wait), u), otherwise)


def tolerance(claims: Formulas) -> float:
    """The error that is promised for a probability."""
    return _TOLERANCE if claims.table is None else _TOLERANCE_ON_LATTICE


def _on_lattices(surplus: Surplus, horizon: Array, u: Array) -> tuple[Array, Array]:
    """Steps serve few claims. Many are too small for their lattice, but leave no corners in time."""
    table: Any = surplus.claims.table
    value, error = by_steps.by_horizon(surplus, horizon, u)
    is_wanted = ~(error <= _AIM_ON_LATTICE) & (horizon * table.positive > _FEW_CLAIMS * surplus.mean_wait)

    def transform(delta: Array) -> Array:
        both = ruin_transform.time_transform(surplus._replace(delta=delta), u, nested=True)
        return jnp.concatenate(both).T / delta[:, None]

    def inverted() -> tuple[Array, Array]:
        plan = fourier.plain_plan(lambda _: jnp.zeros(()))
        found, doubt = fourier.invert(
            transform, horizon[None], lambda v: jnp.full_like(v, _AIM_ON_LATTICE), plan
        )
        return found[0, : len(u)], doubt[0, : len(u)] + abs(lax.stop_gradient(found[0, len(u) :]))

    other, other_error = when_needed(is_wanted.any(), inverted, (value, error))
    is_better = (other_error < error) | jnp.isnan(error)
    return jnp.where(is_better, other, value), jnp.where(is_better, other_error, error)


def _inverted(surplus: Surplus, horizon: Array, u: Array) -> tuple[Array, Array]:
    def transform(delta: Array) -> Array:
        if surplus.has_phase_type_claims:
            values = jax.vmap(
                lambda force: by_matrices.descent(surplus._replace(delta=force)).transform(
                    surplus.chain.entry, u
                )
            )(delta)
        else:
            values, errors = ruin_transform.time_transform(surplus._replace(delta=delta), u, nested=True)
            values = jnp.where(errors <= _INNER_ERROR, values, jnp.nan).T
        return values / delta[:, None]

    value, error = fourier.invert(
        transform,
        horizon[None],
        lambda v: _AIM * abs(v) + (_FLOOR if surplus.has_phase_type_claims else _AIM),
        fourier.plain_plan(surplus.chain.wait.ripples()),
    )
    # The nearest image in time is at most 1, damped.
    return value[0], error[0] + jnp.exp(-DAMPING)
