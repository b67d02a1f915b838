"""Feng's (2009) expected present value of a running cost, and the cost that a penalty amounts to."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import stop_gradient, to_index
from phjax._core.autodiff.primitives import first_order_at_zero, nan_unless, quotient
from phjax._core.chunks import map_in_chunks
from phjax._core.loops import when_needed
from phjax._core.namespace import xp
from phjax._core.settings import tiny
from phjax._core.user_code import called_at_each
from phjax._numerics.quadrature import (
    Integral,
    geometric_edges,
    integrate,
    integrate_to_infinity,
    tabulate,
    with_tail,
)
from phjax._numerics.trapezoid import hides_mass
from phjax._surplus import by_inversion, by_matrices
from phjax._surplus.problem import Surplus
from phjax.laws.formulas import Formulas
from phjax.laws.tables.tabulated import Tabulated

Cost = Callable[[Array], Array]
Penalty = Callable[[Array, Array], Array]

FAILURE = (
    "The quadrature missed its tolerance: the function may have too many jumps, or grow about as fast "
    "as the tail falls. Claims that are not phase-type also need a loading or a delta clear of zero."
)
TOLERANCE = 1e-6  # the documented tolerance; the estimates that are held to it overstate the error
_AIM_BY_MATRICES, _AIM_BY_INVERSION = 1e-9, 1e-8  # the second stays above the noise of an inversion
_AIM_AT_AN_ATOM = 1e-7  # the time at each level has a faint corner for every other atom
_PENALTY_AIM, _TABLE_AIM = 1e-10, 1e-9  # each a tenth of the aim of what is built on it
# An absolute error that passes, as a fraction of a typical cost: the noise of an inverted density.
_NOISE_FLOOR = 1e-10
_FARTHEST = 1e13  # in typical claims; it stands for infinity
_LAST_TABULATED = 1e-120  # the penalty is tabulated down to this survival probability
_LAST_INTEGRATED = 1e-290  # the penalty is integrated down to this survival probability
_LAST_FITTED = 1e-16  # for a tabulated law it is tabulated down to this, well inside that law's own last edge
# In typical claims, to find where the survival function reaches those.
_PROBES = 2.0 ** np.arange(0, 64, 1 / 8)
_FAR_OUT = 1e3  # in typical claims; beyond, the deficit's own scale grows with the surplus
_EDGES = 32  # a quadrature's mesh starts with this many edges
_EDGES_NEAR_AN_END = 8
_COSTS_AT_ONCE = 40
# The finest scale that is assumed for a law without rates, as a fraction of a typical claim.
FINEST_CLAIM = 1e-3


def present_value(
    surplus: Surplus, source: Array, cost: Callable[[Array], Array], u: Array, penalty: Penalty | None = None
) -> Array:
    """The integral of exp(-delta t) source[phase] cost(surplus) up to ruin, at a vector of u.

    With a `penalty`, the cost is its `expected_penalty`, and the claims' atoms are added to it here.
    """
    finest, scale = surplus.finest_scale(), surplus.claims.scale()
    if surplus.has_phase_type_claims:
        densities, aim = by_matrices.occupation_density(surplus, source), _AIM_BY_MATRICES
    else:
        densities, aim = by_inversion.occupation_density(surplus, source, u.max() + scale), _AIM_BY_INVERSION

    def weighted(density: Array, x: Array) -> Array:
        # The cost may overflow where the surplus never goes.
        return density * cost(xp.where(density != 0, x, scale))

    def at(start: Array) -> Array:
        below, above, noise = densities(start)
        half = geometric_edges(finest / 4, stop_gradient(start) / 2 + tiny(), _EDGES_NEAR_AN_END)
        lower_edges = xp.concatenate(
            [xp.where(start > 0, half, 0), start - xp.where(start > 0, half[-2::-1], 0)]
        )
        lower = integrate(lambda x: weighted(below(x), x), lower_edges, tolerance=aim)
        upper_edges = start + geometric_edges(finest / 4, _FARTHEST * scale, _EDGES)
        upper = integrate_to_infinity(
            lambda x: weighted(above(xp.where(x < start, 0, x - start)), x), upper_edges, tolerance=aim
        )
        if penalty is not None and (table := surplus.claims.table) is not None:
            lower = Integral(*map(xp.add, lower, _at_atoms(table, below, above, penalty, start, finest)))
        size = lower.size + upper.size
        floor = (
            0
            if surplus.has_phase_type_claims
            else _NOISE_FLOOR
            * abs(stop_gradient(cost(scale[None])))[0]
            * source.max()
            * scale
            / surplus.premium
        )
        return nan_unless(
            (lower.error + upper.error <= TOLERANCE * size + floor) & (noise <= TOLERANCE),
            lower.value + upper.value,
        )

    return control.vmap(at)(u) + first_order_at_zero(u)


def creeping_penalty(surplus: Surplus, penalty: Penalty, u: Array) -> Array:
    """The expected present value of the penalty for ruin by the Brownian part."""
    if surplus.volatility is None:
        return xp.zeros_like(u)
    if surplus.has_phase_type_claims:
        chance = by_matrices.creeping(surplus, u)
    else:
        chance, error = by_inversion.creeping(surplus, u)
        chance = nan_unless(error <= TOLERANCE, chance)
    return chance * penalty(xp.zeros(1), xp.zeros(1))


def _at_atoms(
    claims: Tabulated, below: Any, above: Any, penalty: Penalty, u: Array, finest: Array
) -> Integral:
    """The atoms' part of the present value, one at a time. Together they would be a cost with many jumps."""
    values, masses = claims.atoms
    counts = (values > 0) & (masses > 0)

    def one(atom: Array) -> Array:
        middle = xp.where(atom < u, atom, u)
        near = geometric_edges(finest / 4, stop_gradient(atom - middle) + tiny(), _EDGES_NEAR_AN_END)
        lower = integrate(
            lambda x: below(x) * penalty(x, atom - x),
            xp.linspace(0, middle, _EDGES_NEAR_AN_END + 1),
            tolerance=_AIM_AT_AN_ATOM,
        )
        upper = integrate(
            lambda y: above(y) * penalty(u + y, xp.where(atom > u, atom - u - y, atom)),
            xp.append(xp.where(atom > u, near[:-1], 0), atom - middle),
            tolerance=_AIM_AT_AN_ATOM,
        )
        return xp.stack(lower) + xp.stack(upper)

    def skipping(pair: tuple[Array, Array]) -> Array:
        return when_needed(pair[1], lambda: one(pair[0]), xp.zeros(3))

    return Integral(*masses @ control.map_rows(control.checkpoint(skipping), (values, counts)))


def _over_panels(claims: Tabulated, penalty: Penalty, x: Array) -> Integral:
    """E[penalty(x, claim - x); claim > x] over the density alone. Each panel maps to a unit interval."""
    panels, scale = claims.panels, claims.scale
    first, passed = panels.locate(x)

    def integrand(z: Array) -> Array:
        panel = xp.minimum(to_index(z), len(panels.masses) - 1)
        start = xp.where(panel == first, passed, panel < first)
        fraction = start + (z - panel) * (1 - start)
        mass = panels.height(panel.ravel(), fraction.reshape(-1, 1)).reshape(z.shape) * (1 - start)
        gap = xp.where(panel == first, xp.maximum(panels.edges[0] - x, 0), panels.edges[panel] - x)
        deficit = gap + (z - panel) * (1 - start) * panels.widths[panel]
        return mass * penalty(x, xp.where((mass != 0) & (deficit > 0), deficit, scale))

    def by_deficit(y: Array) -> Array:
        return xp.where(claims.truncated_mass > 0, claims.density(x + y) * penalty(x, y), 0)

    found = integrate(integrand, _for_each(x, xp.arange(len(panels.edges) + 0.0)), tolerance=_PENALTY_AIM)
    return with_tail(found, by_deficit, xp.maximum(claims.far * (1 - _PENALTY_AIM) - x, scale))


def _for_each(x: Array, edges: Array) -> Array:
    return xp.broadcast_to(edges[:, None], (len(edges), len(x)))


def expected_penalty(
    claims: Formulas, finest: Array, penalty: Penalty
) -> tuple[Callable[[Array], Array], Array]:
    """x -> E[penalty(x, claim - x); claim > x], and a term to add to results: 0, or else inf or NaN.

    It is the same for every u, premium and delta, so it is tabulated once. The table holds it divided by the
    survival function, which keeps it of one size, against log(1 + x / finest).
    """
    if (whole := claims.table) is not None:
        if not whole.has_density:
            return xp.zeros_like, xp.zeros(())
        claims = Formulas(whole.without_atoms())
    scale, frozen = claims.scale(), stop_gradient(claims)
    probes = scale * _PROBES
    survival = frozen.sf(probes)
    top, farthest = (
        xp.max(xp.where(survival > least, probes, scale)) for least in (_LAST_TABULATED, _LAST_INTEGRATED)
    )
    if whole is not None:
        # A probe would fall short of the end of a bounded density.
        ends = xp.where(whole.panels.masses.any(1), whole.panels.edges[1:], 0).max()
        top = xp.max(xp.where(survival > _LAST_FITTED * survival[0], probes, scale))
        top = stop_gradient(xp.where(whole.truncated_mass > 0, top, xp.maximum(ends, finest)))
    top = xp.minimum(top, 2 * _FARTHEST * scale)
    edges = geometric_edges(finest / 4, farthest, _EDGES)

    def given_ruin(x: Array) -> Array:
        def integrand(y: Array) -> Array:
            density = claims.pdf(x + y)
            return density * penalty(x, xp.where(density > 0, y, scale))

        if whole is not None:
            # At the very end of a bounded density, the deficit is all rounding.
            found, sf = _over_panels(whole, penalty, x), claims.sf(x)
            is_sound = found.meets(TOLERANCE) | (x > top * (1 - TOLERANCE))
            return quotient(nan_unless(is_sound, found.value), xp.where(sf > 0, sf, 1))
        found = integrate_to_infinity(
            integrand,
            edges[:, None] * xp.maximum(x / (_FAR_OUT * scale), 1) ** xp.linspace(0, 1, len(edges))[:, None],
            tolerance=_PENALTY_AIM,
        )
        return quotient(nan_unless(found.meets(TOLERANCE), found.value), claims.sf(x))

    # A penalty with an infinite mean has one at every surplus.
    inf_or_nan = stop_gradient(given_ruin(scale[None] * (whole is None))[0])
    inf_or_nan = xp.where(xp.isinf(inf_or_nan), inf_or_nan, 0)

    def sample(z: Array) -> Array:
        return xp.where(inf_or_nan == 0, given_ruin(finest * xp.expm1(z)), 0)

    table = tabulate(
        sample, xp.linspace(0, xp.log1p(top / finest), _EDGES_NEAR_AN_END + 1), tolerance=_TABLE_AIM
    )

    def cost(x: Array) -> Array:
        return xp.where(
            x < top,
            table(xp.log1p(xp.minimum(x, top) / finest)) * claims.sf(xp.minimum(x, top)),
            0,
        )

    is_whole = ~hides_mass(xp.isnan(survival), survival)
    return cost, xp.where(table.accurate & is_whole, inf_or_nan, xp.nan)


def expected_cost(claims: Formulas, finest: Array, cost: Penalty) -> Cost:
    """x -> E cost(x, claim). It need not fade as x grows, so no table could cover it."""
    scale, table = claims.scale(), claims.table
    survival = stop_gradient(claims).sf(scale * _PROBES)
    edges = geometric_edges(
        finest / 4, scale * xp.max(xp.where(survival > _LAST_INTEGRATED, _PROBES, 1)), _EDGES
    )

    def at(x: Array) -> Array:
        def of_claim(weight: Array, y: Array) -> Array:
            return weight * cost(x, xp.where(weight != 0, y, scale))

        if table is None:
            found = integrate_to_infinity(
                lambda y: of_claim(claims.pdf(y), y), _for_each(x, edges), tolerance=_PENALTY_AIM
            )
            return nan_unless(found.meets(TOLERANCE) & ~hides_mass(xp.isnan(survival), survival), found.value)
        atoms = of_claim(table.atoms.masses[:, None], table.atoms.values[:, None]).sum(0)
        if not table.has_density:
            return atoms
        found = _over_panels(table, lambda _, y: cost(x, y), xp.zeros_like(x))
        return atoms + nan_unless(found.meets(TOLERANCE), found.value)

    return lambda x: map_in_chunks(at, (x,), _COSTS_AT_ONCE)


def elementwise(function: Any) -> Callable[..., Array]:
    """A user's function of numbers, which may return a constant or a truth value, over arrays."""

    def over_arrays(*arrays: Array) -> Array:
        spread = xp.broadcast_arrays(*arrays)
        values = called_at_each(function, *map(xp.ravel, spread))
        if shape := values.shape[1:]:
            raise ValueError(
                f"The function must return one number, got shape {shape}. For several, use jax.vmap."
            )
        return values.astype(float).reshape(spread[0].shape)

    return over_arrays
