"""The choice of a retention: the problem, and the results with their derivatives once a search has ended."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from phjax._core.arguments import without_derivatives
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import nan_unless, with_value
from phjax._core.dispatch import on_either_engine
from phjax._core.namespace import xp
from phjax._numerics import stencil_search
from phjax._numerics.roots import implicit_root
from phjax.laws.chains import library
from phjax.laws.operations.treaties import Retained
from phjax.models.base import Model
from phjax.reinsurance.market import SCANNED, Market, RetentionScale, market_of, net_premium, scale_of


def on_net_model(objective: Any, model: Model, limit: Array | None, retention: Array, premium: Any) -> Array:
    """The objective at a retention. Every net model has one form, even without cover, so it compiles once."""
    value = objective(model._mapping_claims(lambda law: Retained(law, retention, limit)), premium)
    value = library(value).asarray(value)
    if value.shape or xp.iscomplexobj(value):
        raise ValueError(
            f"objective must return one real number, got {value.dtype} of shape {value.shape}. "
            "For several objectives, use jax.vmap."
        )
    return value.astype(float)


class Problem(NamedTuple):
    model: Model
    market: Market
    scale: RetentionScale
    premium: Array
    loading: Array

    @on_either_engine
    def scanned(self) -> Array:
        """The retentions of the scan, and then inf."""
        return xp.append(self.scale.retention(xp.arange(SCANNED + 0.0)), xp.inf)

    def left(self, retention: Array) -> Array:
        return net_premium(self.market, retention, self.premium, self.loading)

    def value(self, function: Any, retention: Array) -> Array:
        return function(self.model, self.market.limit, retention, self.left(retention))

    def allowed_value(self, function: Any, retention: Array) -> Array:
        left = self.left(retention)
        value = function(self.model, self.market.limit, retention, xp.where(left <= 0, self.premium, left))
        return xp.where(left <= 0, xp.inf, nan_unless(left > 0, value))

    @on_either_engine
    def with_premium(self, results: Array) -> tuple[Array, Array, Array]:
        return results[0], results[1], nan_unless(~xp.isnan(results[0]), self.left(results[0]))


def problem_of(model: Model, premium: Any, loading: Any, limit: Any) -> Problem:
    market = market_of(model, limit)
    return Problem(model, market, scale_of(market), premium, loading)


def value_on_the_host(problem: Problem, objective: Any, retention: Any, *, is_optional: bool = False) -> Any:
    """`Problem.allowed_value` in a plain call.

    If `is_optional`, an objective that refuses the model gives NaN.

    An adjustment coefficient refuses a heavy tail without cover, for example.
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
    least: stencil_search.Minimum
    corner: Array  # the index of the corner at which the retention lies, or -1
    is_at_no_premium: Array
    has_derivatives: Array
    is_blank: Array


@on_either_engine
def settled(problem: Problem, least: stencil_search.Minimum, scan: Array) -> Settled:
    gains, retention = least.value < xp.inf, problem.scale.retention(least.position)
    least = least._replace(is_smooth=least.is_smooth & gains)
    low, high = problem.scale.retention(least.position + least.stencil.spacing * xp.array([-1.0, 1.0]))
    corners, is_pinned = problem.market.corners(), gains & ~least.is_smooth
    nearest, is_at_zero = xp.argmin(abs(corners - retention)), least.position == 0
    is_at_no_premium = is_pinned & ~is_at_zero & (problem.left(low) <= 0)
    is_at_corner = (
        is_pinned & ~is_at_zero & ~is_at_no_premium & (corners[nearest] >= low) & (corners[nearest] <= high)
    )
    results = xp.where(
        gains,
        xp.stack([xp.where(is_at_corner, corners[nearest], retention), least.value]),
        xp.stack([xp.inf, scan[-1]]),
    )
    return Settled(
        nan_unless(~(gains & least.is_beside_nan) & ~xp.isnan(results[1]), results),
        least,
        xp.where(is_at_corner, nearest, -1),
        is_at_no_premium,
        ~is_pinned | is_at_zero | is_at_no_premium | is_at_corner,
        xp.all(xp.isnan(scan) | ~(problem.left(problem.scanned()) > 0)),
    )


@on_either_engine
def retentions_to_replay(problem: Problem, end: Settled) -> Array:
    """The retentions to differentiate at: the last stencil, or the optimum, moving with what fixes it."""

    def premium_left(given: tuple[Problem, Array], retention: Array) -> Array:
        return xp.where(given[1], given[0].left(xp.where(given[1], retention, xp.inf)), retention)

    found = stop_gradient(end.results[0])
    at_no_premium = implicit_root(premium_left, (problem, end.is_at_no_premium), found)
    pinned = xp.where(end.corner >= 0, problem.market.corners()[end.corner], at_no_premium)
    return xp.where(
        end.least.is_smooth, problem.scale.retention(end.least.stencil.positions), with_value(found, pinned)
    )


@on_either_engine
def moving(problem: Problem, end: Settled, retentions: Array, values: Array) -> Array:
    """The results as functions of the objective's values there, which needs no second derivative of it."""
    stencil, is_smooth = end.least.stencil, end.least.is_smooth
    offset, value = stencil_search.vertex_of(
        stencil._replace(values=values), stencil_search.best_of(stencil), is_smooth
    )
    smooth = xp.stack([problem.scale.retention(stencil.centre + stencil.spacing * offset), value])
    results = xp.where(is_smooth, smooth, xp.stack([retentions[0], values[0]]))
    return nan_unless(end.has_derivatives & ~xp.isnan(end.results), results)
