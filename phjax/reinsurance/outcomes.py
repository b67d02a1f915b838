"""The choice of a retention as a problem, and from where its search ended to results with derivatives."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from phjax._core.arguments import without_derivatives
from phjax._core.compilation import jit
from phjax._core.primitives import nan_unless, with_value
from phjax._numerics import sampling
from phjax._numerics.roots import implicit_root
from phjax.laws.treaties import Retained
from phjax.model import Model
from phjax.reinsurance.market import SCANNED, Market, Scale, market_of, net_premium, scale_of


def on_net_model(objective: Any, model: Model, limit: Array | None, retention: Array, premium: Any) -> Array:
    """Every net model has one form, even without cover, so the objective compiles once."""
    value = jnp.asarray(
        objective(model._mapping_claims(lambda law: Retained(law, retention, limit)), premium)
    )
    if value.shape or jnp.iscomplexobj(value):
        raise ValueError(
            f"objective must return one real number, got {value.dtype} of shape {value.shape}. "
            "For several objectives, use jax.vmap."
        )
    return value.astype(float)


class Problem(NamedTuple):
    model: Model
    market: Market
    scale: Scale
    premium: Array
    loading: Array

    def scanned(self) -> Array:
        """The retentions of the scan, and then inf."""
        return jnp.append(self.scale.retention(jnp.arange(SCANNED + 0.0)), jnp.inf)

    def left(self, retention: Array) -> Array:
        return net_premium(self.market, retention, self.premium, self.loading)

    def value(self, function: Any, retention: Array) -> Array:
        return function(self.model, self.market.limit, retention, self.left(retention))

    def allowed_value(self, function: Any, retention: Array) -> Array:
        left = self.left(retention)
        value = function(self.model, self.market.limit, retention, jnp.where(left <= 0, self.premium, left))
        return jnp.where(left <= 0, jnp.inf, nan_unless(left > 0, value))

    def with_premium(self, results: Array) -> tuple[Array, Array, Array]:
        return results[0], results[1], nan_unless(~jnp.isnan(results[0]), self.left(results[0]))


def problem_of(model: Model, premium: Any, loading: Any, limit: Any) -> Problem:
    market = market_of(model, limit)
    return Problem(model, market, scale_of(market), premium, loading)


def value_on_the_host(problem: Problem, objective: Any, retention: Any, *, is_optional: bool = False) -> Any:
    """As `allowed_value`. Where it is optional, an objective that refuses the model is NaN.

    So does an adjustment coefficient, which a heavy tail has only under a cover.
    """
    left = np.asarray(problem.left(retention))
    if not left > 0:
        return np.array(np.nan if np.isnan(left) else np.inf)
    try:
        value = on_net_model(objective, problem.model, problem.market.limit, retention, left)
    except ValueError:
        if not is_optional:
            raise
        return np.array(np.nan)
    return np.asarray(without_derivatives(value))


class Settled(NamedTuple):
    results: Array  # the retention and the value
    least: sampling.Least
    corner: Array  # the one that holds the retention, or -1
    is_at_no_premium: Array
    has_derivatives: Array
    is_blank: Array


@jit
def settled(problem: Problem, least: sampling.Least, scan: Array) -> Settled:
    gains, retention = least.value < jnp.inf, problem.scale.retention(least.position)
    least = least._replace(is_smooth=least.is_smooth & gains)
    low, high = problem.scale.retention(least.position + least.stencil.spacing * jnp.array([-1.0, 1.0]))
    corners, is_pinned = problem.market.corners(), gains & ~least.is_smooth
    nearest, is_at_zero = jnp.argmin(abs(corners - retention)), least.position == 0
    is_at_no_premium = is_pinned & ~is_at_zero & (problem.left(low) <= 0)
    is_at_corner = (
        is_pinned & ~is_at_zero & ~is_at_no_premium & (corners[nearest] >= low) & (corners[nearest] <= high)
    )
    results = jnp.where(
        gains,
        jnp.stack([jnp.where(is_at_corner, corners[nearest], retention), least.value]),
        jnp.stack([jnp.inf, scan[-1]]),
    )
    return Settled(
        nan_unless(~(gains & least.is_beside_nan) & ~jnp.isnan(results[1]), results),
        least,
        jnp.where(is_at_corner, nearest, -1),
        is_at_no_premium,
        ~is_pinned | is_at_zero | is_at_no_premium | is_at_corner,
        jnp.all(jnp.isnan(scan) | ~(problem.left(problem.scanned()) > 0)),
    )


@jit
def retentions_to_replay(problem: Problem, end: Settled) -> Array:
    """The last stencil, or else the retention itself, moving with what pins it."""

    def premium_left(given: tuple[Problem, Array], retention: Array) -> Array:
        return jnp.where(given[1], given[0].left(jnp.where(given[1], retention, jnp.inf)), retention)

    found = lax.stop_gradient(end.results[0])
    at_no_premium = implicit_root(premium_left, (problem, end.is_at_no_premium), found)
    pinned = jnp.where(end.corner >= 0, problem.market.corners()[end.corner], at_no_premium)
    return jnp.where(
        end.least.is_smooth, problem.scale.retention(end.least.stencil.positions), with_value(found, pinned)
    )


@jit
def moving(problem: Problem, end: Settled, retentions: Array, values: Array) -> Array:
    """The results as functions of the values there, so that a slope needs no curvature of the objective."""
    stencil, is_smooth = end.least.stencil, end.least.is_smooth
    offset, value = sampling.vertex_of(stencil._replace(values=values), sampling.best_of(stencil), is_smooth)
    smooth = jnp.stack([problem.scale.retention(stencil.centre + stencil.spacing * offset), value])
    results = jnp.where(is_smooth, smooth, jnp.stack([retentions[0], values[0]]))
    return nan_unless(end.has_derivatives & ~jnp.isnan(end.results), results)
