"""The deficit at ruin for any claims: its mean, and its tail."""

from collections.abc import Callable
from typing import Any

from jax import Array

from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import first_order_at_zero, nan_unless
from phjax._core.chunks import map_elements
from phjax._core.namespace import xp
from phjax._core.settings import epsilon
from phjax._numerics.action import expm_action, propagate
from phjax._numerics.small_matrices import dominant_inverse, dot, identity, inverse, norm
from phjax._numerics.stieltjes import graded, stieltjes
from phjax._surplus import barrier, by_inversion, by_matrices, corners, costs, ladder, ruin_time
from phjax._surplus.barrier import LARGEST_ERROR
from phjax._surplus.by_inversion import ERROR_AT_ZERO, TransformPassages
from phjax._surplus.from_zero import from_zero
from phjax._surplus.problem import Surplus
from phjax.laws.tables.tabulated import Tabulated

_FARTHEST = 1e10  # in typical claims; beyond, the time spent at each level no longer changes
_PANELS = 384
_POINTS_AT_ONCE = 8
_ROUNDINGS = 4  # the rounding in the chance of ruin from zero


def injections(surplus: Surplus, u: Array) -> Array:
    """The present value of capital injections, if it is finite. After each the surplus restarts from zero."""
    if surplus.links is not None:
        return _injections_by_phase(surplus, u)
    found, chain, noise = barrier.passages(surplus), surplus.chain, xp.zeros(())
    if isinstance(found, TransformPassages):
        start = stop_gradient(from_zero(surplus, ladder.ladder_matrix(surplus)))
        noise = ERROR_AT_ZERO * start.magnification * start.ruin.max() / start.deficit.max()
    at_ruin = found.at_ruin(xp.append(0, u))
    chance, deficit = chain.restart @ at_ruin.value[0, :, -2:]
    first = xp.einsum("n,pnc->cp", chain.entry, at_ruin.value[1:, :, -2:])
    is_sound = noise + at_ruin.error[0] / (1 - chance) + at_ruin.error[1:] <= costs.TOLERANCE
    return nan_unless(is_sound, first[1] + first[0] * deficit / (1 - chance))


def _injections_by_phase(surplus: Surplus, u: Array) -> Array:
    """`injections` under Markovian arrivals, where the restart is in the phase that follows the claim."""
    claims: Any = surplus.claims.phases
    down, times = by_matrices.descent(surplus), dominant_inverse(-claims.T)
    following, deficits = times @ surplus.falls.returns, times.sum(1)
    again = inverse(identity(surplus.chain.T) - down.first_drop @ following)
    costs_by_phase = deficits + following @ (again @ (down.first_drop @ deficits))
    value = expm_action(surplus.chain.entry @ down.first_drop, down.generator, u, costs_by_phase)
    return nan_unless(_ROUNDINGS * epsilon() * norm(again) <= costs.TOLERANCE, value)


def tail(surplus: Surplus, u: Array, y: Array) -> Array:
    """P(deficit > y | ruin) at one u and a vector of y, with each ruin weighted by its discount."""
    if (phases := surplus.claims.phases) is not None:
        return propagate(by_matrices.claim_phases_at_ruin(surplus, u[None])[0], phases.T, y).sum(-1)
    (chance,), (error,) = ruin_time.time_transform(surplus, u[None])

    def by_quadrature(depth: Array) -> tuple[Array, Array]:
        value = costs.present_value(
            surplus, surplus.chain.exits, lambda x: surplus.claims.sf(x + depth), u[None]
        )
        return value[0], xp.zeros(())

    table = surplus.claims.table
    beyond, more = map_elements(
        by_quadrature if table is None else _by_steps(surplus, table, u), y, _POINTS_AT_ONCE
    )
    return nan_unless(error + more <= LARGEST_ERROR * chance, beyond / chance) + first_order_at_zero(u)


def _by_steps(surplus: Surplus, claims: Tabulated, u: Array) -> Callable[[Array], tuple[Array, Array]]:
    """The tail for tabulated claims, as a Stieltjes integral against their continuous limited mean."""
    scale, finest, marks = surplus.claims.scale(), surplus.finest_scale() / 4, corners.mesh_points(claims)
    below, above, noise = by_inversion.occupation_density(surplus, surplus.chain.exits, u + scale)(u)
    end = u + stop_gradient(xp.minimum(claims.far + scale, _FARTHEST * scale))

    def at(y: Array) -> tuple[Array, Array]:
        def integral(density: costs.Cost, edges: Array) -> Array:
            found = stieltjes(
                lambda x: density(x)[:, None, None], lambda x: claims.capped_mean(x + y)[:, None, None], edges
            )
            return xp.stack(found).ravel()

        both = xp.append(marks - y, u - marks)
        value, error = integral(
            lambda x: below(xp.where(x < u, x, u)), graded(0 * u, u, finest, _PANELS, both, both_ends=True)
        )
        upper = integral(
            lambda x: above(xp.where(x > u, x - u, 0)), graded(u, end, finest, _PANELS, marks - y)
        )
        rest = surplus.claims.excess_moment((end + y)[None], 1)
        value = value + (upper[0] + dot(above((end - u)[None]), xp.where(xp.isinf(rest), 0, rest)))
        return nan_unless(noise <= costs.TOLERANCE, value), error + upper[1]

    return at
