"""The maximum severity of ruin: the deepest deficit between ruin and the return to zero.

Everything here is conditional on ruin. Without a positive loading the return may never come, or
come after a fall with no mean, so the moments are infinite.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arguments import NON_NEGATIVE, Numeric
from phjax._core.arrays import set_at, stop_gradient
from phjax._core.autodiff.primitives import as_probability, nan_unless
from phjax._core.namespace import xp
from phjax._numerics.action import propagate
from phjax._numerics.quadrature import TOLERANCE, geometric_edges, integrate, tabulate
from phjax._numerics.small_matrices import dot, identity, matvec, vecmat
from phjax._surplus import barrier, by_matrices, costs
from phjax._surplus.barrier import Passages
from phjax._surplus.by_inversion import TransformPassages
from phjax._surplus.problem import Surplus, over_surpluses, surplus_of
from phjax.laws.formulas import Formulas
from phjax.laws.phase_type import unchecked_phase_type
from phjax.models.base import Model, ModelLike
from phjax.ruin.rules import GIVEN_RUIN_FAILURE, with_premium

_FARTHEST = 1e8  # in typical claims, up to which other claims' passages are tabulated
_EDGES = 24  # a quadrature's mesh starts with this many edges
_PROBES = 64  # points at which the end of a tail is sought
_SLACK = 100  # a quadrature's cautious error estimate may be this many times its aim
_UNDERFLOWING = 1e-200  # an excess this small has lost its digits
_GONE = 45.0  # factors of e by which a phase-type tail is below rounding, with two more for each phase


class _Reach(NamedTuple):
    """How far the tail of the severity is integrated."""

    farthest: float  # in typical claims
    least: float  # the tail probability that still has digits
    tolerance: float


_BY_INVERSION, _BY_MATRICES = _Reach(_FARTHEST, 1e-8, 1e-6), _Reach(1e17, 1e-18, 1e-9)


@with_premium(z=NON_NEGATIVE, u=NON_NEGATIVE, failure=GIVEN_RUIN_FAILURE)
def max_severity_cdf(model: ModelLike, z: Numeric, u: Numeric, *, premium: Numeric) -> Array:
    """The probability, given ruin, that the surplus returns to zero without falling below -z.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(f"{ph.ruin.max_severity_cdf(model, 1.0, 0.0, premium=1.0):.6f}")
    0.500000
    """

    def row(rate: Array, depths: Array, starts: Array) -> Array:
        surplus = surplus_of(model, rate)
        if not surplus.has_phase_type_claims:
            return 1 - _tail(surplus, barrier.passages(surplus), starts, depths)
        # The law of the claim that ruins has a kink at zero loading, so it is not interpolated.
        phases = by_matrices.descent(surplus).phases_at_ruin(surplus.chain.entry, starts)
        return 1 - barrier.through_zero_loading(
            lambda s: _tail(s, barrier.passages(s), phases, depths), surplus, depths
        )

    return as_probability(over_surpluses(model, row, (premium,), (z, u), points_at_once=8192))


@with_premium(u=NON_NEGATIVE, failure=GIVEN_RUIN_FAILURE)
def max_severity_mean(model: ModelLike, u: Numeric, *, premium: Numeric) -> Array:
    """The mean of the maximum severity, given ruin.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(f"{ph.ruin.max_severity_mean(model, 0.0, premium=1.05):.4f}")
    3.1967
    """
    moments, finite = _moments(model, u, premium, 1)
    return xp.where(finite, moments[..., 0], xp.inf)


@with_premium(u=NON_NEGATIVE, failure=GIVEN_RUIN_FAILURE)
def max_severity_std(model: ModelLike, u: Numeric, *, premium: Numeric) -> Array:
    """The standard deviation of the maximum severity, given ruin.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(f"{ph.ruin.max_severity_std(model, 0.0, premium=1.05):.4f}")
    7.3244
    """
    moments, finite = _moments(model, u, premium, 2)
    return xp.where(finite, xp.sqrt(moments[..., 1] - moments[..., 0] ** 2), xp.inf)


@with_premium(u=NON_NEGATIVE, failure=GIVEN_RUIN_FAILURE)
def max_severity_at_ruin(model: ModelLike, u: Numeric, *, premium: Numeric) -> Array:
    """The probability, given ruin, that the surplus returns to zero without falling any lower.

    >>> model = ph.CompoundRenewal(ph.erlang(3, 3.0), ph.exponential(1.0))
    >>> print(f"{ph.ruin.max_severity_at_ruin(model, 0.0, premium=1.05):.4f}")
    0.7357
    """

    def row(rate: Array, starts: Array) -> Array:
        surplus = surplus_of(model, rate)
        return (_at_ruin_by_phase if surplus.has_phase_type_claims else _at_ruin_by_penalty)(surplus, starts)

    return as_probability(over_surpluses(model, row, (premium,), (u,), rows_at_once=16, points_at_once=256))


def _tail(surplus: Surplus, found: Passages, start: Array, z: Array) -> Array:
    """P(maximum severity > z). `start` holds the phases at ruin, or for other claims the surplus."""
    n, solutions = len(found.K), barrier.band(surplus, found, z, z)
    if isinstance(found, TransformPassages):
        both = found.at_ruin(xp.concatenate([start + z, start]))
        deeper, at_ruin = xp.split(vecmat(surplus.chain.entry, both.value), 2)
        chance = nan_unless(sum(xp.split(both.error, 2)) <= costs.TOLERANCE * at_ruin[:, n], at_ruin[:, n])[
            :, None
        ]
        deeper, way_back = deeper[:, :n] / chance, at_ruin[:, :n] / chance
    else:
        deeper, way_back = found.given_ruin(start, z)
    onward = matvec(solutions.whole_way, solutions.solver(0).sum(-1))
    never_back = xp.where(surplus.is_ruin_certain, 1 - way_back.sum(-1), 0)
    return never_back + dot(deeper - vecmat(way_back, solutions.at_top.value[..., :n]), onward)


def _moments(model: Model, u: Array, premium: Array, highest: int) -> tuple[Array, Array]:
    orders = np.arange(1, highest + 1)

    def row(rate: Array, starts: Array) -> tuple[Array, Array]:
        surplus = surplus_of(model, rate)
        deciding = surplus.claims.moment(highest + 1)
        finite = ~(surplus.is_ruin_certain | xp.isinf(deciding))
        surplus = surplus.with_safe_premium(finite)
        found, scale = barrier.passages(surplus), surplus.claims.scale()
        if isinstance(found, TransformPassages):
            found, origins = found.tabulated(starts.max() + _FARTHEST * scale), starts
        else:
            origins = found.descent.phases_at_ruin(surplus.chain.entry, starts)
        farthest, cut, tolerance = _BY_MATRICES if surplus.has_phase_type_claims else _BY_INVERSION
        probes = scale * np.geomspace(1, farthest, _PROBES)

        def at(origin: Array) -> Array:
            def tail(z: Array) -> Array:
                return _tail(surplus, found, xp.broadcast_to(origin, (len(z), *origin.shape)), z)

            heights = tail(probes)
            last = xp.argmax(set_at(stop_gradient(heights) < cut, -1, True))
            end = probes[last]
            edges = geometric_edges(surplus.finest_scale() / 4, end, _EDGES)
            body = integrate(
                lambda z: tail(z)[:, None] * orders * (z[:, None] / end) ** (orders - 1),
                edges,
                tolerance=tolerance,
            )
            value = nan_unless(body.meets(_SLACK * tolerance), body.value) * end ** (orders - 1)
            return (
                value
                if surplus.has_phase_type_claims
                else value + heights[last] * _remainders(surplus, end, origin, highest)
            )

        return nan_unless(~xp.isnan(deciding), control.vmap(at)(origins)), xp.broadcast_to(
            finite, starts.shape
        )

    return over_surpluses(model, row, (premium,), (u,), points_at_once=32)


def _remainders(surplus: Surplus, end: Array, u: Array, highest: int) -> Array:
    """The moments beyond `end`, per unit of tail there. A heavy tail follows the claims' integrated tail."""
    excess = [surplus.claims.excess_moment(end + u, k) / math.factorial(k) for k in range(1, highest + 2)]
    usable = ~((excess[0] <= _UNDERFLOWING) | xp.isinf(excess[-1]))
    ratios = [xp.where(usable, e, 0) / xp.where(usable, excess[0], 1) for e in excess[1:]]
    return xp.stack([ratios[0], 2 * (end * ratios[0] + ratios[-1])][:highest])


def _climbing_back(surplus: Surplus, found: Passages, phases: Array) -> Callable[[Array], Array]:
    """y -> the probability of rising by y, from this law of the phase, without falling below the start."""
    fresh = surplus._replace(chain=surplus.chain._replace(entry=phases))
    return lambda y: barrier.reach(fresh, found, xp.zeros_like(y), y)


def _at_ruin_by_phase(surplus: Surplus, u: Array) -> Array:
    claims: Any = surplus.claims.phases
    # A mark that comes only at the start has no weight in the long-run law.
    entered = claims.alpha if surplus.links is None else surplus.links.onsets.sum(0)
    farthest = (_GONE + 2 * claims.order) / Formulas(unchecked_phase_type(entered, claims.T)).tail_rate()
    # How a claim can end, and the law of the phase that follows each way.
    ends, phases = claims.exit_rates[None], surplus.chain.restart[None]
    if surplus.links is not None:
        ends, phases = surplus.links.returns.T, identity(surplus.chain.T)

    def by_phase(nearby: Surplus) -> Array:
        found = barrier.passages(nearby)

        def integrand(y: Array) -> Array:
            back = control.vmap(lambda start: _climbing_back(nearby, found, start)(y), out_axes=1)(phases)
            return vecmat(back, propagate(ends, claims.T.T, y))

        total = integrate(integrand, geometric_edges(nearby.finest_scale() / 4, farthest, _EDGES))
        return nan_unless(total.meets(_SLACK * TOLERANCE), total.value)

    chances = barrier.through_zero_loading(by_phase, surplus, xp.full(claims.order, farthest))
    return by_matrices.descent(surplus).phases_at_ruin(surplus.chain.entry, u) @ chances


def _at_ruin_by_penalty(surplus: Surplus, u: Array) -> Array:
    found, scale = barrier.passages(surplus), surplus.claims.scale()
    assert isinstance(found, TransformPassages)
    finest, farthest = surplus.finest_scale(), _FARTHEST * scale
    back, end = (
        _climbing_back(surplus, found.tabulated(farthest), surplus.chain.restart),
        xp.log1p(farthest / finest),
    )
    # Adding 1 keeps the table from chasing the noise where a return is all but impossible.
    table = tabulate(lambda z: 1 + back(finest * xp.expm1(z)), xp.linspace(0, end, 17), tolerance=TOLERANCE)

    def penalty(_: Array, deficit: Array) -> Array:
        return table(xp.minimum(xp.log1p(deficit / finest), end).ravel()).reshape(deficit.shape)

    cost, inf_or_nan = costs.expected_penalty(surplus.claims, costs.FINEST_CLAIM * scale, penalty)
    ruin = found.at_ruin(u)
    chance = ruin.value[..., -2] @ surplus.chain.entry
    value = (costs.present_value(surplus, surplus.chain.exits, cost, u, penalty) + inf_or_nan) / chance - 1
    return nan_unless(table.accurate & (ruin.error <= costs.TOLERANCE * chance), value)
