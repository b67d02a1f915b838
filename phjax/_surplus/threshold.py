"""Dividends at a bounded rate above a threshold b, for any claims.

Below b the value has the form that it has on a band. Above b the surplus earns a lower premium until it
falls back, and the value where it lands fixes the unknown vector.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from phjax._core.grids import over_points
from phjax._core.loops import when_needed
from phjax._core.precision import epsilon
from phjax._core.primitives import nan_unless
from phjax._numerics.action import propagate
from phjax._numerics.small import dot, identity, inverse, matmul, matvec, norm, vecmat
from phjax._numerics.stieltjes import graded, stieltjes
from phjax._surplus import barrier, by_inversion, by_matrices, corners, ladder
from phjax._surplus.barrier import LARGEST_ERROR, Passages
from phjax._surplus.by_inversion import ERROR_AT_ZERO, TransformPassages
from phjax._surplus.problem import Surplus

_E_FOLDS = 40.0  # of the time spent at a level, past which it is below rounding
_PANELS, _PANELS_WITH_CORNERS = 28, 112
_FINEST = 1e-3  # of the surplus's finest scale, since a density may be infinite at zero
_POINTS_AT_ONCE = 4  # each is thousands of nodes


class Fall(NamedTuple):
    """Discounted functionals of the first fall below b, by point and starting phase."""

    onward: Array  # of rising to b again, ruined or not
    chance: Array
    at_ruin: Array  # the columns of `AtRuin` from where it lands
    error: Array  # for each point


class Threshold(NamedTuple):
    rate: Array
    upper: Surplus
    below: Any  # `Passages`
    above: Any  # the `Descent`, or for other claims the passages
    crossed: TransformPassages | None  # those above, with the way back up of those below

    def falls(self, heights: Array, b: Array) -> tuple[Fall, Fall]:
        """From b itself, and from so far above it. The second has one row, for the model's own start."""
        entry = self.upper.chain.entry[None]
        if self.crossed is None:
            return self._by_phase(self.above.first_drop[None], b), self._by_phase(
                propagate(entry @ self.above.first_drop, self.above.generator, heights), b
            )

        def mapped(function: Any) -> Fall:
            one = jax.checkpoint(lambda i: function(heights[i], b[i]))
            return over_points(jax.vmap(one), jnp.arange(len(b)), points_at_once=_POINTS_AT_ONCE)

        at_b = mapped(lambda _, level: self._from_the_threshold(level))
        start = Fall(*(jnp.einsum("rn,pn...->pr...", entry, part) for part in at_b[:3]), at_b.error)
        return at_b, when_needed(jnp.any(heights > 0), lambda: mapped(self._from_above), start)

    def _by_phase(self, rows: Array, b: Array) -> Fall:
        rows, descent = jnp.broadcast_to(rows, (len(b), *rows.shape[1:])), self.below.descent
        later = matmul(propagate(identity(descent.generator), descent.generator, b), self.below.payoffs)
        error = jnp.full_like(b, 4 * epsilon())
        return Fall(matmul(rows, self.below.payoffs[:, :-2]), rows.sum(-1), matmul(rows, later), error)

    # For other claims, what holds below b fails above it by the rate times its slope. That is a running
    # cost, and so an integral against the time spent at each level.

    def _from_the_threshold(self, b: Array) -> Fall:
        assert self.crossed is not None
        n, from_zero = len(self.below.K), self.crossed.from_zero
        cost, error = self._cost_beyond(identity(self.below.K) - self.above.from_zero[:, :n], b)
        at_ruin = self._ruin(b[None])[0] - self.rate * cost
        return Fall(from_zero[:, :n], from_zero[:, n], at_ruin, ERROR_AT_ZERO + self.rate * error)

    def _from_above(self, height: Array, b: Array) -> Fall:
        assert self.crossed is not None
        n, entry, u = len(self.below.K), self.upper.chain.entry[None], b + height
        after_ruin = entry @ self.above.at_ruin(height[None]).value[0, :, :n]

        def density(x: Array) -> Array:
            fresh = matmul(entry, self.above.at_ruin(jnp.where(x < u, u - x, 0)).value[..., :n])
            return matmul(
                fresh - propagate(after_ruin, -self.above.K, jnp.where(x > b, x - b, 0)), self._visits
            )

        marks = jnp.append(self._marks, u - self._marks)
        between, error = stieltjes(density, self._ruin, graded(b, u, *self._mesh, marks, both_ends=True))
        beyond, more = self._cost_beyond(entry - propagate(after_ruin, -self.above.K, height[None])[0], u)
        fall, here = self.crossed.at_ruin(height[None]), self.below.at_ruin(u[None])
        value = entry @ fall.value[0]
        return Fall(
            value[:, :n],
            value[:, n],
            entry @ here.value[0] - self.rate * (between + beyond),
            fall.error[0] + here.error[0] + self.rate * (error[:, :-1].max() + more),
        )

    def _cost_beyond(self, rows: Array, start: Array) -> tuple[Array, Array]:
        def density(x: Array) -> Array:
            return matmul(propagate(rows, -self.above.K, jnp.where(x > start, x - start, 0)), self._visits)

        edges = graded(start, start + _reach(self.above.K), *self._mesh, self._marks)
        cost, error = stieltjes(density, self._ruin, edges)
        frozen, places = lax.stop_gradient((self, edges[:: len(edges) // _PANELS]))
        noise = jnp.max(
            frozen.below.at_ruin(places).error * jax.vmap(norm)(lax.stop_gradient(density(places)))
        )
        return cost, error[:, :-1].max() + noise

    def _ruin(self, x: Array) -> Array:
        return self.below.at_ruin(x).value

    @property
    def _visits(self) -> Array:
        n = len(self.above.K)
        return inverse(identity(self.above.K) - self.above.from_zero[:, :n]) / self.upper.premium

    @property
    def _mesh(self) -> tuple[Array, int]:
        return (
            _FINEST * self.upper.finest_scale(),
            _PANELS if self.upper.claims.table is None else _PANELS_WITH_CORNERS,
        )

    @property
    def _marks(self) -> Array:
        table = self.upper.claims.table
        return jnp.zeros(0) if table is None else corners.landmarks(table)


def _reach(K: Array) -> Array:
    return lax.stop_gradient(_E_FOLDS * inverse(K).sum(1).max())


def threshold(surplus: Surplus, below: Passages, rate: Array, farthest: Array) -> Threshold:
    """For starts and thresholds up to `farthest`."""
    upper = surplus._replace(premium=surplus.premium - rate)
    if not isinstance(below, TransformPassages):
        return Threshold(rate, upper, below, by_matrices.descent(upper), None)
    above, n, top = by_inversion.passages(upper), len(below.K), farthest + surplus.claims.scale()
    onward = ladder.return_from_zero(upper, ladder.ladder_matrix(upper), below.K)
    crossed = below._replace(surplus=upper, from_zero=above.from_zero.at[:, :n].set(onward))
    return Threshold(
        rate, upper, below.tabulated(top + _reach(above.K)), above.tabulated(top), crossed.tabulated(top)
    )


def value_and_slope(surplus: Surplus, found: Threshold, u: Array, b: Array, net: bool) -> tuple[Array, Array]:
    """The value, net or not, at vectors of u and b, and its derivative in b."""
    is_above, n, forever = u > b, len(surplus.chain.T), found.rate / surplus.delta
    band = barrier.band(surplus, found.below, jnp.where(is_above, b, u), b)
    at_b, at_u = found.falls(jnp.where(is_above, u - b, 0), b)

    def landing(fall: Fall) -> tuple[Array, Array]:
        """The value from there is this matrix times the unknown vector, plus this column."""
        paid = forever * (1 - fall.chance) - (fall.at_ruin[..., -1] if net else 0)
        return fall.onward - matmul(fall.at_ruin[..., :n], band.whole_way), paid

    (returns, paid), (row, paid_from_u) = landing(at_b), landing(at_u)
    solver = inverse(band.matrix(0) - returns)
    deficit, deficit_slope = (part[..., -1] * net for part in band.at_top[:2])
    weights = matvec(solver, paid + deficit)
    row = jnp.where(is_above[:, None], row[:, 0], band.from_start)
    total = dot(row, weights) + jnp.where(is_above, paid_from_u[:, 0], -band.deficit * net)
    size = abs(weights).max(-1)
    is_sound = (abs(solver).sum(-1).max(-1) * at_b.error + band.at_top.error <= LARGEST_ERROR) & (
        ~is_above | (at_u.error * (forever + size) <= LARGEST_ERROR * (abs(total) + size))
    )
    # At each rise through b, a higher threshold keeps a little money, which is worth the slope of the value.
    worth = matvec(band.matrix(1), weights) - deficit_slope
    slope = found.rate / surplus.premium * dot(vecmat(row, solver), worth - 1)
    return nan_unless(is_sound, total - u * net), nan_unless(is_sound, slope)
