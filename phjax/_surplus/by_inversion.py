"""First passages with any claim law, by inverting their transforms in the initial surplus."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import stop_gradient, to_index
from phjax._core.autodiff.primitives import differentiable_up_to
from phjax._core.grids import over_points
from phjax._core.namespace import xp
from phjax._numerics import dense_inversion
from phjax._numerics.action import propagate
from phjax._numerics.fourier_windows import ANCHOR, plain_window
from phjax._numerics.small_matrices import identity, inverse, matmul, matvec, norm, vecmat
from phjax._surplus import corners, ladder, rounded_corners
from phjax._surplus.boundary_layer import BoundaryLayer, creeping_source, layer_of
from phjax._surplus.from_zero import from_zero
from phjax._surplus.problem import AtRuin, Surplus, solve_lundberg
from phjax.laws.tables.tabulated import Tabulated

_WINDOWS = 44  # a table has this many windows, in geometric progression
RATIO = 2.4  # of one window's period to the next
FARTHEST_POSITION = 0.27  # a window's end, as a fraction of its period
_BLOCKS = 2  # of terms in each window; two give a wider range than one
_NEAREST_POSITION = 1 / 8
_ON_THE_EDGE = 1e-9  # rounding must not push the farthest point out of the first window
_NEAREST_IN_TABLE = 1e-8  # in typical claims: nearer zero, a straight line is exact to rounding
ERROR_AT_ZERO = 1e-14  # that of the matrices K and R
# The error is checked at the start and at this many halvings of it; the rest is too short to count.
_OCTAVES_CHECKED = 12


def _ripples(surplus: Surplus) -> Callable[[Array], Array]:
    """The highest frequency near x. The random premium between claims damps the ripples of their sums."""
    frozen = stop_gradient(surplus)
    return frozen.claims.ripples(lambda w: frozen.chain.wait.transforms(1j * frozen.premium * w)[0])


class WindowStack(NamedTuple):
    periods: Array
    terms: Any  # by window, term and column
    resolved: Array

    def holding(self, x: Array) -> tuple[Array, Array]:
        """The window of each x, in geometric progression, and whether that serves it."""
        reach = self.periods[0] * FARTHEST_POSITION / stop_gradient(x)
        index = to_index(xp.floor(xp.log(reach) / np.log(RATIO) + _ON_THE_EDGE))
        chosen = xp.clip(index, 0, len(self.periods) - 1)
        return chosen, self.resolved[chosen] & (chosen == index)


class TransformPassages(NamedTuple):
    K: Array
    surplus: Surplus
    from_zero: Array  # the columns of `AtRuin` at a surplus of zero
    from_claim: Array  # the same, given that a claim comes at a surplus of zero
    table: Any

    def at_ruin(self, x: Array) -> AtRuin:
        n, claims = len(self.K), self.surplus.claims.table
        points = xp.where(x > self.nearest, x, self.nearest)
        values, errors = self._by_series(points) if claims is None else self._on_lattice(claims, points)
        close = (x <= self.nearest)[:, None, None]
        errors = xp.where(close[:, 0, 0], ERROR_AT_ZERO, errors)
        if self.surplus.volatility is not None:
            return AtRuin._make([*self._with_layer(x, values, close), errors])
        # Near zero, Taylor's series. The slope after a claim is that at the nearest point.
        near, after_slope = xp.where(close, x[:, None, None], 0), values[:, n + 1 :]
        after_claim = self._after_claim_at_zero() + near * after_slope + differentiable_up_to(1, near)
        curvature = self._slope(self.slope_at_zero, after_slope)
        series = self.from_zero + near * (self.slope_at_zero + near * curvature / 2)
        value = xp.where(close, series + differentiable_up_to(2, near), values[:, :n])
        slope = self._slope(value, xp.where(close, after_claim, values[:, n : n + 1]))
        return AtRuin(value, slope, self._slope(slope, after_slope), errors)

    def _with_layer(self, x: Array, values: Array, close: Array) -> list[Array]:
        layer, near = self.layer, xp.where(close[:, 0, 0], x, 0)
        series = [
            layer.series(near),
            layer.slope + near[:, None] * layer.curvature,
            layer.curvature + 0 * values[:, 0],
        ]
        limits = xp.stack([differentiable_up_to(order, near) for order in (2, 1, 0)], axis=1)
        inverted = values + xp.pad(layer.fading(x), ((0, 0), (1, 0), (0, 0)))
        return xp.split(xp.where(close, xp.stack(series, axis=1) + limits[..., None], inverted), 3, axis=1)

    @property
    def layer(self) -> BoundaryLayer:
        return layer_of(
            self.surplus, self.K[0], xp.array([1.0, 1.0, 0.0]), self.from_zero[0], self.from_claim
        )

    def tabulated(self, farthest: Array) -> "TransformPassages":
        claims, farthest = self.surplus.claims.table, stop_gradient(farthest)
        if claims is None:
            return self._replace(table=self._up_to(farthest))
        terms = functools.partial(self.smooth_terms, claims)
        return self._replace(
            table=dense_inversion.tabulate(terms, (len(self.K) + 2) ** 2, self.nearest, farthest, self._worst)
        )

    @property
    def nearest(self) -> Array:
        return _NEAREST_IN_TABLE * self.surplus.nearest_scale()

    @property
    def slope_at_zero(self) -> Array:
        return self._slope(self.from_zero, self._after_claim_at_zero()[None])

    def _by_series(self, x: Array) -> tuple[Array, Array]:
        """In rows: the function by phase, its value just after a claim, and the slope of that.

        With a Brownian part they are the function, and its two derivatives less `BoundaryLayer.fading`.
        Also the error.
        """
        n, frozen = len(self.K), stop_gradient(x)
        if self.table is None and len(x) <= _WINDOWS:
            table = self._tabulate(frozen / ANCHOR)
            chosen, is_served = xp.arange(len(x)), table.resolved
        else:
            table = self.table or self._up_to(frozen.max())
            chosen, is_served = table.holding(x)

        def look_up(point: Array, window: Array) -> tuple[Array, Array]:
            sums = plain_window(ANCHOR * table.periods[window]).sum_at_one_point(table.terms[window], point)
            return sums.value, sums.error

        values, errors = over_points(
            lambda i: control.vmap(look_up)(x[i], chosen[i]), xp.arange(len(x)), points_at_once=256
        )
        errors = errors.reshape(len(x), n + 2, n + 2)[:, :n, : n + 1].max((1, 2))
        return values.reshape(len(x), n + 2, n + 2), xp.where(is_served, errors, xp.inf)

    def _on_lattice(self, claims: Tabulated, x: Array) -> tuple[Array, Array]:
        if self.table is None:
            found, periods = dense_inversion.invert(
                functools.partial(self.smooth_terms, claims), (len(self.K) + 2) ** 2, x
            )
            values, errors = found.value, self._worst(found.error)
        else:
            values, errors, periods = self.table.at(x)
        is_resolved = corners.is_resolved(self.surplus, periods)
        if self.surplus.volatility is None:
            rough = self._rough_part(claims, *corners.shapes(claims, x), is_resolved)
        else:
            rough = self._rounded_part(claims, rounded_corners.at_points, x, is_resolved)
        return values.reshape(rough.shape) + rough, errors

    def _worst(self, errors: Array) -> Array:
        n = len(self.K)
        return errors.reshape(-1, n + 2, n + 2)[:, : n + 1, : n + 1].max((1, 2))

    def smooth_terms(self, claims: Tabulated, period: Array) -> Array:
        s, complement, shapes = corners.transforms(claims, period)
        is_resolved = corners.is_resolved(self.surplus, period)
        if self.surplus.volatility is None:
            slopes = corners.Shapes(s * shapes.sf - claims.positive, *(s * shape for shape in shapes[1:]))
            rough = self._rough_part(claims, shapes, slopes, is_resolved)
        else:
            rough = self._rounded_part(claims, rounded_corners.as_transform, period, is_resolved)
        return (self._terms(s, 1 - complement, complement) - rough).reshape(len(s), -1)

    def _rounded_part(
        self, claims: Tabulated, shape: Callable[..., Any], at: Array, is_resolved: Array
    ) -> Array:
        shapes = [shape(masses, self.surplus.layer, at) for masses in rounded_corners.point_masses(claims)]
        rough = rounded_corners.rough_part(claims, self.layer, self.penalty_slope, shapes)
        return xp.where(is_resolved[..., None, None], rough, 0)

    def _rough_part(
        self, claims: Tabulated, shapes: corners.Shapes, slopes: corners.Shapes, is_resolved: Array
    ) -> Array:
        restart = self.surplus.chain.restart
        slope = restart @ self.slope_at_zero
        weights = corners.weights(self.surplus, claims.positive, self.jump, -self.penalty_slope - slope)
        after_claim = [weights.after_claim(part, is_resolved)[:, None] for part in (shapes, slopes)]
        return xp.concatenate([weights.value(shapes, is_resolved), *after_claim], axis=1)

    @property
    def penalty_slope(self) -> Array:
        """In the deficit, at zero."""
        return xp.append(-self.surplus.chain.restart @ self.K, xp.array([0, 1.0]))

    @property
    def jump(self) -> Array:
        restart = self.surplus.chain.restart
        return xp.append(restart, xp.array([1, 0.0])) - restart @ self.from_zero

    def _after_claim_at_zero(self) -> Array:
        """The function just after a claim at a surplus of zero. A claim of size zero does not ruin."""
        claims = self.surplus.claims.table
        return self.from_claim if claims is None else self.from_claim - (1 - claims.positive) * self.jump

    def _slope(self, value: Array, after_claim: Array) -> Array:
        return (
            matmul(self.surplus.climb, value)
            - self.surplus.chain.exits[:, None] * after_claim / self.surplus.premium
        )

    def _up_to(self, farthest: Array) -> WindowStack:
        return self._tabulate(farthest / FARTHEST_POSITION / RATIO ** np.arange(_WINDOWS))

    def _terms(self, s: Array, transform: Array, complement: Array) -> Array:
        surplus, chain, n = self.surplus, self.surplus.chain, len(self.K)
        lost = self.from_claim[:n] - chain.restart + complement[:, None] * chain.restart
        way_back = vecmat(lost, inverse(s[:, None, None] * identity(self.K) - self.K))
        penalty = xp.column_stack([way_back, complement / s, (self.from_claim[-1] - complement / s) / s])
        source = surplus.premium * self.from_zero - chain.exits[:, None] * penalty[:, None]
        if surplus.volatility is not None:
            source = source + (creeping_source(surplus, self.K[0], s) * self.layer.value)[:, None]
        value = solve_lundberg(surplus, s, complement, source)
        after_claim = (transform[:, None] * vecmat(chain.restart, value) + penalty)[:, None]
        if surplus.volatility is None:
            after_claim_slope = s[:, None, None] * after_claim - self._after_claim_at_zero()
            return xp.concatenate([value, after_claim, after_claim_slope], axis=1)
        smoothing = 1 / (1 + s[:, None, None] * surplus.layer)
        slope = smoothing * self._slope(value, after_claim)
        whole_slope = slope - smoothing * self.layer.jump
        curvature = smoothing * self._slope(whole_slope, s[:, None, None] * after_claim - self.from_claim)
        return xp.concatenate([value, slope, curvature], axis=1)

    def _tabulate(self, periods: Array) -> WindowStack:
        ripples = _ripples(self.surplus)

        def terms(period: Array) -> Array:
            s = plain_window(ANCHOR * period).nodes(0, _BLOCKS)
            return self._terms(s, *self.surplus.claims.transforms(s)).reshape(len(s), -1)

        resolved = plain_window(
            ANCHOR * periods, control.vmap(ripples)(periods * _NEAREST_POSITION)
        ).resolves(_BLOCKS)
        return WindowStack(periods, control.map_rows(terms, periods), resolved)


def passages(surplus: Surplus) -> TransformPassages:
    return assembled(surplus, ladder.ladder_matrix(surplus), *ladder.passage_and_return(surplus))


def assembled(surplus: Surplus, R: Array, K: Array, way_back: Array) -> TransformPassages:
    """The passages from R, K and `way_back`, which is restart L(K).

    Those two may belong to another premium.
    """
    ruin, deficit, _ = from_zero(surplus, R)
    mean = surplus.finite_mean_claim
    at_zero = xp.column_stack([ladder.return_from_zero(surplus, R, K), ruin, deficit])
    return TransformPassages(
        K, surplus, at_zero, xp.concatenate([way_back, xp.stack([xp.ones(()), mean])]), None
    )


def creeping(surplus: Surplus, u: Array) -> tuple[Array, Array]:
    """The transform of ruin by the Brownian part, which is diffusion (W' - K W) for the scale function W.

    Also its error.
    """
    found = passages(surplus)
    at_ruin = found.at_ruin(xp.append(0, u))
    scaled = found.K[0] * at_ruin.value[:, 0, 0] - at_ruin.slope[:, 0, 0]
    return scaled[1:] / scaled[0], stop_gradient(at_ruin.error[1:] / abs(scaled[0] * surplus.layer))


def occupation_density(
    surplus: Surplus, source: Array, farthest: Array
) -> Callable[[Array], tuple[Any, Any, Array]]:
    """`by_matrices.occupation_density` for any claims: the time at each level, less the time after ruin."""
    found = passages(surplus).tabulated(farthest)
    K, entry, n = found.K, surplus.chain.entry, len(source)
    escape = identity(K) - found.from_zero[:, :n]
    visits = inverse(escape if surplus.volatility is None else escape + 2 * surplus.layer * K)
    column = matvec(visits, source) / surplus.premium

    def from_start(u: Array) -> tuple[Any, Any, Array]:
        start = found.at_ruin(u[None])
        after_ruin = entry @ start.value[0, :, :n]

        def below(x: Array) -> Array:
            return (
                vecmat(entry, found.at_ruin(u - x).value[..., :n]) @ column
                - propagate(after_ruin, -K, x) @ column
            )

        row = entry - propagate(after_ruin, -K, u[None])[0]
        worst = (
            stop_gradient(found).at_ruin(stop_gradient(u) * 2.0 ** -np.arange(_OCTAVES_CHECKED)).error.max()
        )
        return below, lambda y: propagate(row, -K, y) @ column, worst * norm(visits)

    return from_start
