"""Dividends at a bounded rate above a threshold b, for any claims.

This is the threshold strategy of Gerber and Shiu (2006). Below b the value has the form that it has on a
band. Above b the surplus earns a lower premium until it falls back, and the value where it lands fixes the
unknown vector.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from phjax._core import control
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.grids import over_points
from phjax._core.loops import when_needed
from phjax._core.namespace import xp
from phjax._core.settings import epsilon
from phjax._numerics.action import propagate
from phjax._numerics.small_matrices import dot, identity, inverse, matmul, matvec, norm, vecmat
from phjax._numerics.stieltjes import graded, stieltjes
from phjax._surplus import barrier, by_inversion, by_matrices, corners, ladder
from phjax._surplus.barrier import LARGEST_ERROR, Passages
from phjax._surplus.by_inversion import TransformPassages
from phjax._surplus.problem import Surplus
from phjax._surplus.profiles import Profile, profile

# The time spent at a level falls exponentially, and after this many factors of e is below rounding.
_E_FOLDS = 40.0
_PANELS, _PANELS_WITH_CORNERS = 28, 112
# The first panel, as a fraction of the surplus's finest scale; a density may be infinite at zero.
_FINEST = 1e-3
_POINTS_AT_ONCE = 4  # each takes thousands of nodes


class Fall(NamedTuple):
    """Discounted functionals of the first fall below b, by point and starting phase."""

    onward: Array  # the transform of the time to rise to b again, ruined or not
    chance: Array
    at_ruin: Array  # the columns of `AtRuin` from where it lands
    error: Array  # for each point


class _ByPhase(NamedTuple):
    """Falls under phase-type claims, where the undershoot of b is phase-type too."""

    upper: Surplus
    descent: by_matrices.Descent

    def falls(self, below: Any, heights: Array, b: Array) -> tuple[Fall, Fall]:
        first, lower = self.descent.first_drop, below.descent
        later = matmul(propagate(identity(lower.generator), lower.generator, b), below.payoffs)

        def landing(rows: Array) -> Fall:
            rows, error = xp.broadcast_to(rows, (len(b), *rows.shape[1:])), xp.full_like(b, 4 * epsilon())
            return Fall(matmul(rows, below.payoffs[:, :-2]), rows.sum(-1), matmul(rows, later), error)

        start = self.upper.chain.entry[None] @ first
        return landing(first[None]), landing(propagate(start, self.descent.generator, heights))


class _ByIntegrals(NamedTuple):
    """Falls under other claims.

    The solution for below b misses the equation above b by the dividend rate times its slope. That residual
    acts as a running cost, and so is integrated against the time spent at each level.
    """

    upper: Surplus
    K: Array  # above b
    # Stacked: below b; above it; and above it, with the return to zero at the premium below b.
    profiles: Profile

    def falls(self, _: Passages, heights: Array, b: Array) -> tuple[Fall, Fall]:
        starts, levels, one = xp.append(0 * b, heights), xp.tile(b, 2), control.checkpoint(self._fall)
        both = over_points(
            lambda i: control.vmap(one)(starts[i], levels[i]),
            xp.arange(len(starts)),
            points_at_once=_POINTS_AT_ONCE,
        )
        at_b, above = (Fall._make(xp.split(part, 2)[half] for part in both) for half in (0, 1))
        start = (xp.einsum("n,pn...->p...", self.upper.chain.entry, part)[:, None] for part in above[:3])
        return at_b, Fall._make([*start, above.error])

    def _fall(self, height: Array, b: Array) -> Fall:
        n, u, table, eye = len(self.K), b + height, self.upper.claims.table, identity(self.K)
        rate, marks = (
            self.profiles.premium[0] - self.upper.premium,
            xp.zeros(0) if table is None else corners.mesh_points(table),
        )
        mesh = _FINEST * self.upper.finest_scale(), _PANELS if table is None else _PANELS_WITH_CORNERS
        below, above = (jax.tree.map(lambda part, i=i: part[i], self.profiles) for i in (0, 1))
        (here, upper, fall), errors = control.vmap(Profile.at, (0, None, 0))(
            self.profiles, self.upper, xp.stack([u, height, height])[:, None]
        )
        visits = inverse(eye - above.from_zero[:, :n]) * rate / self.upper.premium
        after_ruin = upper[0, :, :n]
        escaping = eye - propagate(after_ruin, -self.K, height[None])[0]

        def visits_beyond(x: Array) -> Array:
            return matmul(propagate(escaping, -self.K, xp.where(x > u, x - u, 0)), visits)

        def visits_between(x: Array) -> Array:
            fresh = above.at(self.upper, xp.where(x < u, u - x, 0))[0][..., :n]
            return matmul(fresh - propagate(after_ruin, -self.K, xp.where(x > b, x - b, 0)), visits)

        def cost(density: Callable[[Array], Array], edges: Array) -> tuple[Array, Array]:
            value, error = stieltjes(density, lambda x: below.at(self.upper, x)[0], edges)
            return value, error[:, :-1].max()

        edges = graded(u, u + _reach(self.K), *mesh, marks)
        beyond, error = cost(visits_beyond, edges)
        inner = graded(b, u, *mesh, xp.append(marks, u - marks), both_ends=True)
        between, more = when_needed(
            height > 0, lambda: cost(visits_between, inner), (xp.zeros_like(beyond), xp.zeros(()))
        )
        noise = xp.max(below.at(self.upper, edges)[1] * control.vmap(norm)(visits_beyond(edges)))
        error = stop_gradient(errors.sum() + error + more + noise)
        return Fall(fall[0, :, :n], fall[0, :, n], here[0] - between - beyond, error)


def _reach(K: Array) -> Array:
    return stop_gradient(_E_FOLDS * inverse(K).sum(1).max())


class Threshold(NamedTuple):
    rate: Array
    below: Passages
    above: _ByPhase | _ByIntegrals


def threshold(surplus: Surplus, below: Passages, rate: Array, farthest: Array) -> Threshold:
    """The threshold strategy, prepared for starts and thresholds up to `farthest`."""
    upper = surplus._replace(premium=surplus.premium - rate)
    if not isinstance(below, TransformPassages):
        return Threshold(rate, below, _ByPhase(upper, by_matrices.descent(upper)))
    R, (K, way_back) = ladder.ladder_matrix(upper), ladder.passage_and_return(upper)
    both = xp.stack([K, below.K]), xp.stack([way_back, below.from_claim[: len(K)]])

    def fields(found: TransformPassages) -> tuple[Array, ...]:
        return found.surplus.premium, found.K, found.from_zero, found.from_claim

    def one_profile(own: tuple[Array, ...]) -> Profile:
        premium, passage, from_zero, from_claim = own
        found = TransformPassages(passage, surplus._replace(premium=premium), from_zero, from_claim, None)
        return profile(found, farthest + surplus.claims.scale() + _reach(K))

    above = control.vmap(lambda *way: fields(by_inversion.assembled(upper, R, *way)))(*both)
    stack = jax.tree.map(lambda first, rest: xp.concatenate([first[None], rest]), fields(below), above)
    return Threshold(rate, below, _ByIntegrals(upper, K, control.map_rows(one_profile, stack)))


def value_and_slope(surplus: Surplus, found: Threshold, u: Array, b: Array, net: bool) -> tuple[Array, Array]:
    """The value, net or not, at vectors of u and b, and its derivative in b."""
    is_above, n, forever = u > b, len(surplus.chain.T), found.rate / surplus.delta
    band = barrier.band(surplus, found.below, xp.where(is_above, b, u), b)
    at_b, at_u = found.above.falls(found.below, xp.where(is_above, u - b, 0), b)

    def landing(fall: Fall) -> tuple[Array, Array]:
        """The value from there is this matrix times the unknown vector, plus this column."""
        paid = forever * (1 - fall.chance) - (fall.at_ruin[..., -1] if net else 0)
        return fall.onward - matmul(fall.at_ruin[..., :n], band.whole_way), paid

    (returns, paid), (row, paid_from_u) = landing(at_b), landing(at_u)
    solver = inverse(band.matrix(0) - returns)
    deficit, deficit_slope = (part[..., -1] * net for part in band.at_top[:2])
    weights = matvec(solver, paid + deficit)
    row = xp.where(is_above[:, None], row[:, 0], band.from_start)
    total = dot(row, weights) + xp.where(is_above, paid_from_u[:, 0], -band.deficit * net)
    size = abs(weights).max(-1)
    is_sound = (abs(solver).sum(-1).max(-1) * at_b.error + band.at_top.error <= LARGEST_ERROR) & (
        ~is_above | (at_u.error * (forever + size) <= LARGEST_ERROR * (abs(total) + size))
    )
    # At each rise through b, a higher threshold keeps a little money, which is worth the slope of the value.
    worth = matvec(band.matrix(1), weights) - deficit_slope
    slope = found.rate / surplus.premium * dot(vecmat(row, solver), worth - 1)
    return nan_unless(is_sound, total - u * net), nan_unless(is_sound, slope)
