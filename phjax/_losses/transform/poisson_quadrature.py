"""The transform of Poisson claims under curves, at a cost that hardly depends on how often they change.

By Campbell's theorem its log is minus the integral of rate (1 - L(s v)) over time. So all that matters of the
curves is how many claims come at each discount factor v. L is smooth in y = -log v. It is taken at nodes on
panels in y, and the curves give the weights of those nodes.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.adjoints import Moving, with_adjoint
from phjax._core.autodiff.primitives import nan_unless, with_value
from phjax._core.loops import bounded_while, retrace, select, when_needed
from phjax._core.namespace import xp
from phjax._core.settings import epsilon
from phjax._losses.discount import AnyDiscount
from phjax._losses.time_pieces import TimePiece, over_pieces
from phjax._losses.transform.adjoint import seeded
from phjax._losses.transform.claim_transforms import claim_transforms
from phjax._losses.transform.ode import VANISHED, importance, next_size
from phjax._numerics import radau
from phjax._numerics.small_matrices import magnitude
from phjax.models.arrivals import Arrivals

_MOST_PANELS = 512
_MARGIN = 0.02  # the range of y is widened by this, so that without interest there is still a slope in it
_FIRST_WIDTH = 2.0  # of a panel in y; a later panel may be wider by its distance from the first
# Tolerance on the last Legendre coefficients. The error is smooth in s, so an inversion hardly magnifies it.
_AIM = 1e-10
_LOOSEST = 1e-4  # the loosest tolerance, for an s that hardly matters
_ROUNDINGS = 16  # the noise in the error estimate
_LEAST_DISTANCE = 1e-6  # 1 less the transform has relative accuracy down to this size
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(radau.STAGES // 2)


class PoissonQuadrature(NamedTuple):
    chain: Arrivals
    claims: Any
    discount: AnyDiscount
    s: Array
    t: Array

    def rates(self, edges: Array) -> Array:
        """The rate times 1 - L, by node and s."""
        factors = xp.exp(-edges[0] - (edges[1] - edges[0]) * radau.NODES)
        complements = claim_transforms(self.claims, factors, self.s, xp.array(True))[1]
        return (complements * self.chain.outflows()).sum(1)

    def weights(self, edges: Array) -> Array:
        """The nodes' weights: the time integrals of the intensity times their polynomials."""

        def add(sums: Array, piece: TimePiece) -> Array:
            start = -xp.log(piece.factor)
            y, force, length = stop_gradient((start, piece.force, piece.length))
            is_before, is_past = (edges > y) == (force < 0), (edges > y + force * length) != (force < 0)
            inside = (edges - y) / xp.where(force == 0, 1, force)
            ends = xp.where(is_before, 0, xp.where(is_past, piece.length, inside))
            times = ends[0] + (ends[1] - ends[0]) * (_GAUSS_NODES + 1) / 2
            is_met = (is_before[0] != is_before[1]) | (is_past[0] != is_past[1]) | (ends[0] != ends[1])
            places = xp.where(is_met, (start + piece.force * times - edges[0]) / (edges[1] - edges[0]), 0)
            span = xp.where(force < 0, -1, 1) * (ends[1] - ends[0]) * piece.intensity / 2
            return sums + span * (_GAUSS_WEIGHTS @ radau.lagrange_basis(places))

        return over_pieces(self.chain, self.discount, self.t, add, xp.zeros(radau.STAGES))


class _QuadratureState(NamedTuple):
    y: Array
    width: Array  # of the next attempt
    logs: Array
    is_done: Array


class _Panel(NamedTuple):
    edges: Array
    rates: Array
    alive: Array
    is_accepted: Array


def _range(quadrature: PoissonQuadrature) -> tuple[Array, Array]:
    least, greatest = stop_gradient(quadrature.discount.extremes(quadrature.t))
    return -xp.log(greatest) - _MARGIN, -xp.log(least) + _MARGIN


def _start(quadrature: PoissonQuadrature) -> _QuadratureState:
    return _QuadratureState(
        _range(quadrature)[0], xp.array(_FIRST_WIDTH), xp.zeros_like(quadrature.s), xp.array(False)
    )


def _is_unfinished(state: _QuadratureState) -> Array:
    return ~state.is_done & (state.width > 0)


def _advance(
    quadrature: PoissonQuadrature, has_reference: bool, state: _QuadratureState
) -> tuple[_QuadratureState, _Panel]:
    low, high = _range(quadrature)
    is_last = state.y + state.width >= high
    edges = xp.stack([state.y, xp.where(is_last, high, state.y + state.width)])
    weight = importance(quadrature.chain, state.logs, 0.0, quadrature.s, has_reference)
    rates, weights = quadrature.rates(edges), quadrature.weights(edges)
    alive = (weight > 0) & xp.isfinite(rates).all(0)
    rates = xp.where(alive, rates, 0)
    gains, earlier = stop_gradient((weights.sum() * rates, state.logs))
    largest = magnitude(gains).max(0)
    distance = xp.clip(magnitude(earlier) + largest, _LEAST_DISTANCE, 1)
    allowed = xp.minimum(_AIM / xp.sqrt(weight), _LOOSEST) * distance + _ROUNDINGS * epsilon() * largest
    excess = xp.max(xp.where(alive, radau.unresolved(gains) / allowed, 0))
    is_accepted = (excess <= 1) & _is_unfinished(state)
    logs = state.logs + xp.where(alive, -weights @ rates, xp.where(weight > 0, xp.nan, VANISHED))
    following = select(is_accepted, _QuadratureState(edges[1], state.width, logs, is_last), state)
    width = xp.minimum(next_size(edges[1] - edges[0], excess), _FIRST_WIDTH + following.y - low)
    return following._replace(width=width), _Panel(edges, rates, alive, is_accepted)


@functools.partial(control.traced_once, static_argnums=1)
def log_transform(quadrature: PoissonQuadrature, has_reference: bool) -> Array:
    """With `has_reference`, errors are judged against the transform at the last s."""
    final = bounded_while(
        _is_unfinished,
        lambda now: _advance(quadrature, has_reference, now)[0],
        _start(quadrature),
        most=_MOST_PANELS,
    )
    return nan_unless(final.is_done, quadrature.chain.mixed(final.logs))


def scaled_transform(quadrature: PoissonQuadrature, log_factor: Array) -> Array:
    """The transform times exp(log_factor), at all s but the last, which is the reference."""
    return with_adjoint(
        _scaled(*stop_gradient((quadrature, log_factor))), _scaled, (quadrature, log_factor), _pull_back
    )


def _scaled(quadrature: PoissonQuadrature, log_factor: Array) -> Array:
    return xp.exp(log_transform(quadrature, True)[:-1] + log_factor)


def _pull_back(moving: Moving, cotangent: Array) -> list[Array]:
    """The panels stay in place, so a gradient in the curves needs the claims' transform only once."""
    quadrature, log_factor = moving.arguments

    def seed(final: _QuadratureState) -> tuple[Array, list[Array]]:
        return seeded(moving, nan_unless(final.is_done, final.logs), log_factor, cotangent)

    def undo(adjoint: tuple[Array, list[Array]], panel: _Panel) -> tuple[Array, list[Array]]:
        level, gradient = adjoint

        def contribution(moved: PoissonQuadrature, _: Array) -> Array:
            rates = with_value(panel.rates, xp.where(panel.alive, moved.rates(panel.edges), 0))
            return -(moved.weights(panel.edges) @ rates @ xp.where(panel.alive, level, 0)).real

        return level, jax.tree.map(xp.add, gradient, moving.pull(contribution, 1.0))

    return retrace(
        _is_unfinished,
        functools.partial(_advance, quadrature, True),
        _start(quadrature),
        seed,
        lambda adjoint, panel: when_needed(panel.is_accepted, lambda: undo(adjoint, panel), adjoint),
        most=_MOST_PANELS,
    )[1]
