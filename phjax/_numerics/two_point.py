"""A Markov fluid that rises faster the higher it is, between two boundaries.

With x the level as a fraction of the top, the problem is

    -(1 + growth x) V' = A V + C W,    W' = B V + D W,    W(0) = start,    V(1) = reflection W(1) + given.

Each panel has the discontinuous Galerkin rule with upwind fluxes (Lesaint and Raviart, 1974), which is
L-stable downward for V and upward for W. So the mesh follows the solution and not the rates. A sweep from the
top carries V as an affine function of W, which is the Riccati equation in the level, and a sweep from the
bottom carries W. SciPy's solvers cannot be traced, and Diffrax has none for two boundaries.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.adjoints import with_adjoint
from phjax._core.loops import when_needed
from phjax._core.namespace import xp
from phjax._numerics.roots import converge
from phjax._numerics.small_matrices import identity, inverse, magnitude, matmul

_ORDER = 20  # Legendre coefficients in a panel
_MOST_PANELS = 64
_MOST_MESHES = 10  # each can home in on a sharp change by a factor of four
_AIM = 3e-9  # for the last Legendre coefficients, relative; the error is a tenth of them
_SPARE = 1.4  # times the pieces that the error of a panel asks for, since that saves a sweep
# Below this fraction of its greatest value, a solution is held to an absolute error.
NEGLIGIBLE = 1e-15
_SECOND_LAST_WEIGHT = 0.05  # in case the last coefficient vanishes by chance
_GRADES = 4.0 ** np.arange(32) - 1  # a panel four times as long as the last resolves any decay

_PANELS_AT_ONCE = 4  # a group without width is skipped

# By Legendre degree, the three bands of the product with a level on [0, 1], and of the rule's integral.
_DEGREES = np.arange(_ORDER)
_FROM_LOWER, _FROM_HIGHER = 1 / (4 * _DEGREES - 2), 1 / (4 * _DEGREES + 6)
_TIMES_LEVEL = np.column_stack(
    [_DEGREES * _FROM_LOWER, np.full(_ORDER, 1 / 2), (_DEGREES + 1) * _FROM_HIGHER]
)
_AT_ENDS = np.array([[-1.0], [1.0]]) ** _DEGREES
_INTEGRAL = np.column_stack([_FROM_LOWER, np.zeros(_ORDER), -_FROM_HIGHER])
_INTEGRAL[0, 1], _INTEGRAL[-1, 1] = 1 / 2, 1 / (4 * _ORDER - 2)


class TwoPointProblem(NamedTuple):
    generator: Array  # [[A, C], [B, D]]
    growth: Array
    reflection: Array
    given: Array  # this and `start` have a column for each solution
    start: Array


class Piecewise(NamedTuple):
    """A polynomial on each panel. Spare panels come last, and have no width."""

    edges: Array
    coefficients: Array  # by panel and degree, then any axes

    def at(self, x: Array) -> Array:
        last = xp.sum(self.edges < self.edges[-1]) - 1
        panel = xp.clip(xp.searchsorted(self.edges, stop_gradient(x), side="right") - 1, 0, last)
        low, high = self.edges[panel], self.edges[panel + 1]
        z = (2 * (x - low) / (high - low) - 1).reshape(-1, *(1,) * (self.coefficients.ndim - 2))
        later: Any = 0
        total = self.coefficients[panel, _ORDER - 1]
        for k in range(_ORDER - 2, -1, -1):
            following = self.coefficients[panel, k] + (2 * k + 1) / (k + 1) * z * total
            total, later = following - (k + 1) / (k + 2) * later, total
        return total


class Solution(NamedTuple):
    rising: Piecewise  # V, by phase and column
    at_top: Array  # W(1)
    error: Array  # relative


def graded(finest: Array, mark: Array, finest_at_mark: Array) -> Array:
    """Edges that grow further apart away from zero and from a mark. Many of them coincide."""
    from_zero, from_mark = finest * _GRADES, finest_at_mark * _GRADES
    halves = xp.minimum(from_zero, mark / 2), mark - xp.minimum(from_mark, mark / 2)[::-1]
    return stop_gradient(xp.concatenate([*halves, xp.minimum(mark + from_mark, 1), xp.ones(1)]))


def solve(problem: TwoPointProblem, edges: Array) -> Solution:
    """The solution, on a mesh that starts from these edges and splits the panels that need it."""
    frozen, edges = stop_gradient(problem), _split(edges, xp.ones(len(edges) - 1))

    def refined(state: tuple[Array, Solution]) -> tuple[tuple[Array, Solution], Array]:
        edges = state[0]
        found, errors = _swept(frozen, edges)
        pieces = xp.where(errors > _AIM, xp.ceil(_SPARE * (errors / _AIM) ** (1 / _ORDER)), 1)
        fits = xp.where(xp.diff(edges) > 0, pieces, 0).sum() <= _MOST_PANELS
        return (_split(edges, xp.where(fits, pieces, 1)), found), xp.where(fits, found.error, 0)

    (n, m), columns, dtype = problem.reflection.shape, problem.start.shape[1], problem.generator.dtype
    rising = Piecewise(edges, xp.zeros((_MOST_PANELS, _ORDER, n, columns), dtype))
    blank = Solution(rising, xp.zeros((m, columns), dtype), xp.zeros(()))
    found = converge(refined, (edges, blank), _AIM, _MOST_MESHES).point[1]
    return with_adjoint(found, _on_this_mesh, (problem, found.rising.edges))


def _on_this_mesh(problem: TwoPointProblem, edges: Array) -> Solution:
    return _swept(problem, stop_gradient(edges))[0]


def _split(edges: Array, pieces: Array) -> Array:
    """Each panel cut into so many equal pieces, and those without width moved to the end."""
    widths, places = xp.diff(edges), xp.arange(_MOST_PANELS + 1.0)
    ends = xp.cumsum(xp.where(widths > 0, pieces, 0))
    panel = xp.minimum(xp.searchsorted(ends, places, side="right"), len(widths) - 1)
    inside = edges[panel] + widths[panel] * (1 - (ends[panel] - places) / pieces[panel])
    return xp.where(places < ends[-1], inside, 1)


def _swept(problem: TwoPointProblem, edges: Array) -> tuple[Solution, Array]:
    """The solution, and each panel's error."""
    (n, m), dtype = problem.reflection.shape, problem.generator.dtype
    start, passed_on = problem.start.astype(dtype), xp.eye(problem.start.shape[1], dtype=dtype)
    top = xp.concatenate([problem.reflection, problem.given], axis=1).astype(dtype)
    from_below = xp.eye(m, top.shape[1], dtype=dtype)

    def down_a_panel(above: Array, outflow: Array) -> tuple[Array, Array]:
        """V at the bottom, and all that flows in, as affine functions of W at the bottom."""
        back = matmul(above[:, :m], outflow[n:])
        at_top = matmul(inverse(identity(back[:, :n]) - back[:, :n]), xp.hstack([back[:, n:], above[:, m:]]))
        inflow = xp.vstack([at_top, from_below])
        return matmul(outflow[:n], inflow), inflow

    @control.checkpoint
    def down(above: Array, group: tuple[Array, Array]) -> tuple[Array, Array]:
        def solved() -> tuple[Array, Array]:
            coefficients, outflow = _responses(problem, *group)
            below, inflows = control.scan(down_a_panel, above, outflow, reverse=True)
            return below, matmul(coefficients.reshape(_PANELS_AT_ONCE, -1, n + m), inflows)

        blank = xp.zeros((_PANELS_AT_ONCE, _ORDER * (n + m), top.shape[1]), dtype)
        return when_needed(group[1][0] > 0, solved, (above, blank))

    def up_a_panel(below: Array, panel: tuple[Array, Array]) -> tuple[Array, Array]:
        found = matmul(panel[0], xp.vstack([below, passed_on])).reshape(_ORDER, n + m, -1)
        return xp.where(panel[1] > 0, found[:, n:].sum(0), below), found

    def up(below: Array, group: tuple[Array, Array]) -> tuple[Array, Array]:
        blank = xp.zeros((_PANELS_AT_ONCE, _ORDER, n + m, len(passed_on)), dtype)
        return when_needed(group[1][0] > 0, lambda: control.scan(up_a_panel, below, group), (below, blank))

    bottoms, widths = (part.reshape(-1, _PANELS_AT_ONCE) for part in (edges[:-1], xp.diff(edges)))
    at_top, found = control.scan(
        up, start, (control.scan(down, top, (bottoms, widths), reverse=True)[1], widths)
    )
    coefficients = found.reshape(_MOST_PANELS, *found.shape[2:])
    errors = _errors(stop_gradient(coefficients))
    return Solution(Piecewise(edges, coefficients[:, :, :n]), at_top, errors.max()), errors


def _errors(coefficients: Array) -> Array:
    """Each panel's last coefficients, relative to the solution at its lesser end."""
    sizes = magnitude(coefficients).max(2)
    ends = magnitude(xp.einsum("ed,pdic->peic", _AT_ENDS.astype(coefficients.dtype), coefficients)).max(2)
    floor = NEGLIGIBLE * sizes[:, 0].max(0)
    last = sizes[:, -1] + _SECOND_LAST_WEIGHT * sizes[:, -2]
    return (last / xp.where(floor == 0, 1, ends.min(1) + floor)).max(1)


def _responses(problem: TwoPointProblem, bottoms: Array, widths: Array) -> tuple[Array, Array]:
    """For each panel, (V, W) by degree and where they flow out, as linear functions of what flows in.

    With the equations integrated along their flows, each degree meets only its two neighbours. So the degrees
    are eliminated from the highest down, as in a continued fraction.
    """
    Q, is_rising = problem.generator, np.arange(len(problem.generator)) < len(problem.given)
    eye, rising = identity(Q), np.diag(is_rising * 1.0)
    bottom, width = bottoms[:, None, None], widths[:, None, None]
    speed, gain = eye + rising * problem.growth * bottom, rising * problem.growth * width
    rates = width * Q - gain
    # Rows of one size let the pivots be chosen well, however stiff the rates.
    scale = 1 / stop_gradient(magnitude(speed) + magnitude(rates)).max(-1, keepdims=True)
    speed, gain, rates = scale * speed, scale * gain, scale * rates
    upward = np.where(is_rising, -1.0, 1.0)[:, None] * rates

    def eliminate(following: Array, bands: tuple[Array, Array]) -> tuple[Array, Array]:
        level, integral = bands
        lower, higher = (level[side] * gain - integral[side] * upward for side in (0, 2))
        own = speed + level[1] * gain - integral[1] * rates + matmul(higher, following)
        ratio = matmul(inverse(own), xp.where(level[0] > 0, -lower, speed + gain))
        return ratio, ratio

    def raised(coefficient: Array, ratio: Array) -> tuple[Array, Array]:
        return (matmul(ratio, coefficient),) * 2

    bands = xp.asarray(_TIMES_LEVEL), xp.asarray(_INTEGRAL)
    ratios = control.scan(eliminate, xp.zeros_like(rates), bands, reverse=True)[1]
    coefficients = control.scan(raised, eye + xp.zeros_like(rates), ratios)[1]
    at_ends = np.where(is_rising, *_AT_ENDS[..., None])[:, None, :, None]
    return xp.moveaxis(coefficients, 0, 1), (at_ends * coefficients).sum(0)
