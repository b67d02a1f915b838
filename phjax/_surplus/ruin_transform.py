"""The transform of the time of ruin for any claims, by inverting it in the initial surplus."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array

from phjax._core import control
from phjax._core.arrays import stop_gradient, to_complex
from phjax._core.autodiff.primitives import ANY_ORDER, differentiable_up_to, with_value
from phjax._core.namespace import xp
from phjax._numerics import dense_inversion, fourier
from phjax._numerics.small_matrices import magnitude
from phjax._surplus import corners, interest_transform, ladder, rounded_corners
from phjax._surplus.boundary_layer import BoundaryLayer, creeping_source, layer_of
from phjax._surplus.from_zero import from_zero
from phjax._surplus.problem import Surplus, solve_lundberg
from phjax.laws.parts import Atoms
from phjax.laws.tables.tabulated import Tabulated

STRAIGHT = 1e-9  # in typical claims: nearer zero, a straight line is exact to rounding
# Below this fraction of the finest scale, Taylor's series gives better derivatives than the inversion.
_SERIES_FOR_SLOPES = 1e-4
_FARTHEST_SHIFT = 2.0  # over the span; a lattice has the transform no further to the right
_AIM = 1e-12  # the error to aim at in a probability; a second inversion magnifies it to 1e-9
_WIDEST = 1.7  # a window serves points up to this multiple of its anchor
_WIDEST_IF_NESTED = 1.2  # less if the result goes into a second inversion


class _AtZero(NamedTuple):
    """With a row for each force."""

    starts: Array  # from `from_zero`
    layer: BoundaryLayer | None  # with a Brownian part
    log_survival: Array | None  # with interest, which comes with a force of zero alone


def _at_zero(surplus: Surplus) -> _AtZero:
    if surplus.interest is not None:
        log_survival = interest_transform.log_survival_from_zero(surplus)
        return _AtZero(-xp.expm1(log_survival)[None, None], None, log_survival)
    R = ladder.ladder_matrix(surplus)
    starts, ones = from_zero(surplus, R).ruin, xp.ones_like(surplus.delta)
    if surplus.volatility is None:
        return _AtZero(starts, None, None)
    return _AtZero(starts, layer_of(surplus, R[:, 0, 0], ones, starts[:, 0], ones), None)


def _smooth_terms(surplus: Surplus, zero: _AtZero, s: Array) -> Array:
    if zero.log_survival is None:
        return _time_terms(surplus, zero, s, surplus.claims.transforms(s)[1])
    # Every block of a series must take the same steps, or the inversion would magnify their errors.
    nodes = xp.append(s[0].real, s)
    return interest_transform.ruin_terms(
        surplus,
        zero.log_survival,
        nodes,
        lambda shifts: surplus.claims.transforms(nodes + shifts[:, None])[1],
    )[1:, None]


def _time_terms(
    surplus: Surplus, zero: _AtZero, s: Array, complement: Array, one_by_one: bool = False
) -> Array:
    """The transform in u at the nodes s, with a column for each force."""
    chain, by_force = surplus.chain, (surplus.delta, zero.starts, zero.layer and zero.layer.root)

    def at(delta: Array, start: Array, root: Array | None) -> Array:
        source = surplus.premium * start - (complement / s)[:, None] * chain.exits
        if root is not None:
            source = source + creeping_source(surplus, root, s)
        solved = solve_lundberg(surplus._replace(delta=delta), s, complement, source[..., None])
        return solved[..., 0] @ chain.entry

    if not xp.iscomplexobj(surplus.delta):
        return control.vmap(at, out_axes=1)(*by_force)
    # The real and the imaginary part are each a real function of u.
    both = jax.tree.map(lambda part: xp.concatenate([part, part.conj()]), by_force)
    if not one_by_one:
        columns = control.vmap(at, out_axes=1)(*both)
    else:
        columns = control.map_rows(control.checkpoint(lambda one: at(*one)), both).T
    plain, mirrored = xp.split(columns, 2, axis=1)
    return xp.concatenate([plain + mirrored, (plain - mirrored) / 1j], axis=1) / 2


def _rejoined(surplus: Surplus, columns: Array) -> Array:
    return to_complex(*xp.split(columns, 2, axis=1)) if xp.iscomplexobj(surplus.delta) else columns


def _near_zero(surplus: Surplus, zero: _AtZero, u: Array) -> tuple[Array, Array]:
    """Taylor's series to the second order, from premium V' = (delta - T) V - exits V(after a claim).

    Also whether the claims have a finite density at zero, without which the second order is missing.
    """
    if zero.layer is not None:
        return zero.layer.series(u), xp.array(True)
    chain, table, starts = surplus.chain, surplus.claims.table, zero.starts
    positive = 1 if table is None else table.positive

    def slope_of(values: Array, after_claim: Array) -> Array:
        drift = surplus.delta[:, None] * values - values @ chain.T.T
        return (drift - after_claim[..., None] * chain.exits) / surplus.premium

    survival = 1 - starts @ chain.restart
    slopes = slope_of(starts, 1 - (1 - positive) * survival)
    density = stop_gradient(surplus.claims).pdf(xp.append(0, stop_gradient(u)))
    is_smooth = density[0] < xp.inf
    density = xp.where(is_smooth, density[1:], 0)
    curvatures = slope_of(slopes, (1 - positive) * slopes @ chain.restart - density[:, None] * survival)
    if surplus.interest is not None:
        curvatures = curvatures - surplus.interest / surplus.premium * slopes
    value = starts + u[:, None, None] * (slopes + u[:, None, None] * curvatures / 2)
    return value @ chain.entry, is_smooth


def time_transform(surplus: Surplus, u: Array, *, nested: bool = False) -> tuple[Array, Array]:
    """E[exp(-delta tau); ruin] and its error, with shape (u, delta), for a vector of forces.

    A `nested` result goes into a second inversion, so it uses only the part of each window with little
    rounding. For tabulated claims its error is then signed, so that it can be inverted too.
    """
    zero, inside = _at_zero(surplus), u > STRAIGHT * surplus.nearest_scale()
    points = xp.where(inside, u, surplus.claims.scale())
    if surplus.claims.table is None:
        # At a complex force the premium between claims need not damp the ripples, so no damping is assumed.
        plan = fourier.plain_plan(surplus.claims.ripples(), _WIDEST_IF_NESTED if nested else _WIDEST)
        value, error = fourier.invert(
            lambda s: _smooth_terms(surplus, zero, s),
            points,
            lambda v: xp.full_like(v, _AIM),
            plan,
            inside,
        )
        value, error = _rejoined(surplus, value), magnitude(_rejoined(surplus, error))
    else:
        value, gap, error = _time_transform_on_lattice(surplus, surplus.claims.table, zero, points)
        error = gap if nested else magnitude(error)
    # Derivatives divide the inversion's noise by u, so they come from the series further out than values do.
    is_near = ~inside | (u < _SERIES_FOR_SLOPES * surplus.finest_scale())
    series, is_smooth = _near_zero(surplus, zero, xp.where(is_near, u, 0))
    orders = xp.where(is_near, xp.where(is_smooth, 2, 1), ANY_ORDER)
    moving = xp.where((~inside | is_near & is_smooth)[:, None], series, value)
    value = with_value(xp.where(inside[:, None], value, series), moving)
    return value + differentiable_up_to(orders, u)[:, None], xp.where(inside[:, None], error, 0)


def _time_transform_on_lattice(
    surplus: Surplus, claims: Tabulated, zero: _AtZero, u: Array
) -> dense_inversion.Inverse:
    def terms(period: Array, s: Array, complement: Array) -> Array:
        if zero.log_survival is None:
            return _time_terms(surplus, zero, s, complement, one_by_one=True)
        return _lattice_terms_with_interest(surplus, claims, zero.log_survival, period)

    jumps = 1 - zero.starts @ surplus.chain.restart if zero.layer is None else zero.layer.jump
    columns = xp.append(jumps.real, jumps.imag) if xp.iscomplexobj(jumps) else jumps
    found = inverted_on_lattice(surplus, _by_income(surplus, claims), terms, columns, u)
    return dense_inversion.Inverse(*(_rejoined(surplus, part) for part in found))


def inverted_on_lattice(
    surplus: Surplus, claims: Tabulated, terms: Callable[[Array, Array, Array], Array], jumps: Array, u: Array
) -> dense_inversion.Inverse:
    """The inverse of `terms(period, s, 1 - L)`, with the corners of the claims taken out and put back.

    It has a column for each function, and `jumps` are as in `corners.weights`.
    """
    bends, is_sharp = (
        surplus.chain.entry @ surplus.chain.exits / surplus.premium * jumps,
        surplus.volatility is None,
    )

    def smooth_terms(period: Array) -> Array:
        s, complement, shapes = corners.transforms(claims, period)
        shape = (
            shapes.limited_mean
            if is_sharp
            else rounded_corners.as_transform(claims.atoms, surplus.layer, period).value[1]
        )
        return (
            terms(period, s, complement)
            + xp.where(corners.is_resolved(surplus, period), shape, 0)[:, None] * bends
        )

    smooth, periods = dense_inversion.invert(smooth_terms, len(jumps), u)
    shape = (
        claims.capped_mean(u)
        if is_sharp
        else rounded_corners.at_points(claims.atoms, surplus.layer, u).value[1]
    )
    return smooth._replace(
        value=smooth.value - xp.where(corners.is_resolved(surplus, periods), shape, 0)[:, None] * bends
    )


def _lattice_terms_with_interest(
    surplus: Surplus, claims: Tabulated, log_survival: Array, period: Array
) -> Array:
    span = period / dense_inversion.SIZE
    masses = claims.on_lattice(span, dense_inversion.SIZE)

    def complements(shifts: Array) -> Array:
        return dense_inversion.complement(masses, shifts[:, None] * span)

    s, farthest = dense_inversion.nodes(period), _FARTHEST_SHIFT / span
    return interest_transform.ruin_terms(surplus, log_survival, s, complements, farthest)[:, None]


def _by_income(surplus: Surplus, claims: Tabulated) -> Tabulated:
    """With interest, an atom leaves a corner that is the slighter, the greater the income at its level."""
    if surplus.interest is None:
        return claims
    values, masses = claims.atoms
    return claims.replacing(atoms=Atoms(values, masses / (1 + surplus.interest / surplus.premium * values)))
