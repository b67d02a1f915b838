"""The transform of the time of ruin for any claims, by inverting it in the initial surplus."""

from jax import Array

from phjax._core import control
from phjax._core.arrays import stop_gradient, to_complex
from phjax._core.autodiff.primitives import ANY_ORDER, differentiable_up_to, with_value
from phjax._core.namespace import xp
from phjax._numerics import dense_inversion, fourier
from phjax._numerics.small_matrices import magnitude
from phjax._surplus import corners, ladder
from phjax._surplus.from_zero import from_zero
from phjax._surplus.problem import Surplus, solve_lundberg
from phjax.laws.tables.tabulated import Tabulated

STRAIGHT = 1e-9  # in typical claims: nearer zero, a straight line is exact to rounding
# Below this fraction of the finest scale, Taylor's series gives better derivatives than the inversion.
_SERIES_FOR_SLOPES = 1e-4
_AIM = 1e-12  # the error to aim at in a probability; a second inversion magnifies it to 1e-9
_WIDEST = 1.7  # a window serves points up to this multiple of its anchor
_WIDEST_IF_NESTED = 1.2  # less if the result goes into a second inversion


def _time_terms(
    surplus: Surplus, starts: Array, s: Array, complement: Array, one_by_one: bool = False
) -> Array:
    """The transform in u at the nodes s, with a column for each force."""
    forces, chain = surplus.delta, surplus.chain

    def at(delta: Array, start: Array) -> Array:
        source = surplus.premium * start - (complement / s)[:, None] * chain.exits
        solved = solve_lundberg(surplus._replace(delta=delta), s, complement, source[..., None])
        return solved[..., 0] @ chain.entry

    if not xp.iscomplexobj(forces):
        return control.vmap(at, out_axes=1)(forces, starts)
    # The real and the imaginary part are each a real function of u.
    both = xp.append(forces, forces.conj()), xp.concatenate([starts, starts.conj()])
    if not one_by_one:
        columns = control.vmap(at, out_axes=1)(*both)
    else:
        columns = control.map_rows(control.checkpoint(lambda pair: at(*pair)), both).T
    plain, mirrored = xp.split(columns, 2, axis=1)
    return xp.concatenate([plain + mirrored, (plain - mirrored) / 1j], axis=1) / 2


def _rejoined(surplus: Surplus, columns: Array) -> Array:
    return to_complex(*xp.split(columns, 2, axis=1)) if xp.iscomplexobj(surplus.delta) else columns


def _near_zero(surplus: Surplus, starts: Array, u: Array) -> tuple[Array, Array]:
    """Taylor's series to the second order, from premium V' = (delta - T) V - exits V(after a claim).

    Also whether the claims have a finite density at zero, without which the second order is missing.
    """
    chain, table = surplus.chain, surplus.claims.table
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
    value = starts + u[:, None, None] * (slopes + u[:, None, None] * curvatures / 2)
    return value @ chain.entry, is_smooth


def time_transform(surplus: Surplus, u: Array, *, nested: bool = False) -> tuple[Array, Array]:
    """E[exp(-delta tau); ruin] and its error, with shape (u, delta), for a vector of forces.

    A `nested` result goes into a second inversion, so it uses only the part of each window with little
    rounding. For tabulated claims its error is then signed, so that it can be inverted too.
    """
    starts, scale = from_zero(surplus, ladder.ladder_matrix(surplus)).ruin, surplus.claims.scale()
    inside = u > STRAIGHT * scale
    points = xp.where(inside, u, scale)
    if surplus.claims.table is None:
        # At a complex force the premium between claims need not damp the ripples, so no damping is assumed.
        plan = fourier.plain_plan(surplus.claims.ripples(), _WIDEST_IF_NESTED if nested else _WIDEST)
        value, error = fourier.invert(
            lambda s: _time_terms(surplus, starts, s, surplus.claims.transforms(s)[1]),
            points,
            lambda v: xp.full_like(v, _AIM),
            plan,
            inside,
        )
        value, error = _rejoined(surplus, value), magnitude(_rejoined(surplus, error))
    else:
        value, gap, error = _time_transform_on_lattice(surplus, surplus.claims.table, starts, points)
        error = gap if nested else magnitude(error)
    # Derivatives divide the inversion's noise by u, so they come from the series further out than values do.
    is_near = ~inside | (u < _SERIES_FOR_SLOPES * surplus.finest_scale())
    series, is_smooth = _near_zero(surplus, starts, xp.where(is_near, u, 0))
    orders = xp.where(is_near, xp.where(is_smooth, 2, 1), ANY_ORDER)
    moving = xp.where((~inside | is_near & is_smooth)[:, None], series, value)
    value = with_value(xp.where(inside[:, None], value, series), moving)
    return value + differentiable_up_to(orders, u)[:, None], xp.where(inside[:, None], error, 0)


def _time_transform_on_lattice(
    surplus: Surplus, claims: Tabulated, starts: Array, u: Array
) -> dense_inversion.Inverse:
    def terms(s: Array, complement: Array) -> Array:
        return _time_terms(surplus, starts, s, complement, one_by_one=True)

    jumps = 1 - starts @ surplus.chain.restart
    columns = xp.append(jumps.real, jumps.imag) if xp.iscomplexobj(jumps) else jumps
    found = corners.inverted(surplus, claims, terms, columns, u)
    return dense_inversion.Inverse(*(_rejoined(surplus, part) for part in found))
