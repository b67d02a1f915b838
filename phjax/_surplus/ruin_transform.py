"""The transform of the time of ruin for any claims, by inverting it in the initial surplus."""

from jax import Array

from phjax._core import control
from phjax._core.arrays import to_complex
from phjax._core.namespace import xp
from phjax._numerics import dense, fourier
from phjax._numerics.small import magnitude
from phjax._surplus import corners, ladder
from phjax._surplus.lundberg_system import ruin_from_zero, solve_lundberg
from phjax._surplus.problem import Surplus
from phjax.laws.tabulated import Tabulated

STRAIGHT = 1e-9  # in typical claims: nearer zero, a straight line is exact to rounding
_AIM = 1e-12  # of a probability; a second inversion magnifies it to 1e-9
_WIDEST, _WIDEST_IF_NESTED = 1.7, 1.2  # how far past its anchor a window serves


def _time_terms(
    surplus: Surplus, starts: Array, s: Array, complement: Array, one_by_one: bool = False
) -> Array:
    """With a column for each force."""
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


def _near_zero(surplus: Surplus, starts: Array, u: Array) -> Array:
    chain, table = surplus.chain, surplus.claims.table
    after_claim = 1 if table is None else 1 - (1 - table.positive) * (1 - starts @ chain.restart)[:, None]
    slopes = (
        surplus.delta[:, None] * starts - starts @ chain.T.T - after_claim * chain.exits
    ) / surplus.premium
    return starts @ chain.entry + u[:, None] * (slopes @ chain.entry)


def time_transform(surplus: Surplus, u: Array, *, nested: bool = False) -> tuple[Array, Array]:
    """E[exp(-delta tau); ruin] and its error, with shape (u, delta), for a vector of forces.

    A `nested` result goes into a second inversion, so it keeps to the quiet part of each window. For
    tabulated claims its error then has a sign, and is a transform itself.
    """
    starts, scale = ruin_from_zero(surplus, ladder.ladder_matrix(surplus)), surplus.claims.scale()
    inside = u > STRAIGHT * scale
    points = xp.where(inside, u, scale)
    if surplus.claims.table is None:
        # Not `_ripples`: a complex force turns with the time of ruin, and can undo the premium's smoothing.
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
    return xp.where(inside[:, None], value, _near_zero(surplus, starts, u)), xp.where(
        inside[:, None], error, 0
    )


def _time_transform_on_lattice(surplus: Surplus, claims: Tabulated, starts: Array, u: Array) -> dense.Inverse:
    def terms(s: Array, complement: Array) -> Array:
        return _time_terms(surplus, starts, s, complement, one_by_one=True)

    jumps = 1 - starts @ surplus.chain.restart
    columns = xp.append(jumps.real, jumps.imag) if xp.iscomplexobj(jumps) else jumps
    found = corners.inverted(surplus, claims, terms, columns, u)
    return dense.Inverse(*(_rejoined(surplus, part) for part in found))
