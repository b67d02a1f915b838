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
from numpy.polynomial import legendre

from phjax._core import control
from phjax._core.arrays import stop_gradient
from phjax._core.loops import when_needed
from phjax._core.namespace import xp
from phjax._numerics.roots import converge
from phjax._numerics.small_matrices import inverse, magnitude, matmul

_ORDER = 12  # nodes in a panel
_MOST_PANELS = 128
_MOST_MESHES = 10  # each can home in on a sharp change by a factor of five
_AIM = 1e-9  # for the last Legendre coefficients, relative; the error is a tenth of them
# Below this fraction of its greatest value, a solution is held to an absolute error.
NEGLIGIBLE = 1e-15
_SECOND_LAST_WEIGHT = 0.05  # in case the last coefficient vanishes by chance
_DOUBLINGS = 2.0 ** np.arange(64) - 1  # a panel twice as long as the last resolves any decay

_POINTS, _WEIGHTS = legendre.leggauss(_ORDER)
_NODES = (_POINTS + 1) / 2
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_POINTS, _ORDER - 1))
_AT_BOTTOM, _AT_TOP = legendre.legvander([-1.0, 1.0], _ORDER - 1) @ _TO_LEGENDRE
# From the values at the nodes, less the value that flows in, to the derivative along the flow.
_UPWARD = legendre.legvander(_POINTS, _ORDER - 2) @ legendre.legder(_TO_LEGENDRE, scl=2) + np.outer(
    2 * _AT_BOTTOM / _WEIGHTS, _AT_BOTTOM
)
_DOWNWARD = _UPWARD[::-1, ::-1]


class Problem(NamedTuple):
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
    """Edges whose distances double away from zero and from a mark. Many of them coincide."""
    from_zero, from_mark = finest * _DOUBLINGS, finest_at_mark * _DOUBLINGS
    halves = xp.minimum(from_zero, mark / 2), mark - xp.minimum(from_mark, mark / 2)[::-1]
    return stop_gradient(xp.concatenate([*halves, xp.minimum(mark + from_mark, 1), xp.ones(1)]))


def solve(problem: Problem, edges: Array) -> Solution:
    """The solution, on a mesh that starts from these edges and splits the panels that need it."""
    frozen = stop_gradient(problem)

    def refined(edges: Array) -> tuple[Array, Array]:
        errors = _swept(frozen, edges)[2]
        pieces = xp.where(errors > _AIM, xp.ceil(1.2 * (errors / _AIM) ** (1 / _ORDER)), 1)
        fits = xp.where(xp.diff(edges) > 0, pieces, 0).sum() <= _MOST_PANELS
        return _split(edges, xp.where(fits, pieces, 1)), xp.where(fits, errors.max(), 0)

    # A mesh this close is split once more, and the last sweep, which carries the derivatives, checks it.
    edges = converge(refined, _split(edges, xp.ones(len(edges) - 1)), _AIM**0.5, _MOST_MESHES).point
    coefficients, at_top, errors = _swept(problem, edges)
    return Solution(Piecewise(edges, coefficients[:, :, : len(problem.given)]), at_top, errors.max())


def _split(edges: Array, pieces: Array) -> Array:
    """Each panel cut into so many equal pieces, and those without width moved to the end."""
    widths, places = xp.diff(edges), xp.arange(_MOST_PANELS + 1.0)
    ends = xp.cumsum(xp.where(widths > 0, pieces, 0))
    panel = xp.minimum(xp.searchsorted(ends, places, side="right"), len(widths) - 1)
    inside = edges[panel] + widths[panel] * (1 - (ends[panel] - places) / pieces[panel])
    return xp.where(places < ends[-1], inside, 1)


def _swept(problem: Problem, edges: Array) -> tuple[Array, Array, Array]:
    """The Legendre coefficients by panel, degree, phase and column; W(1); and each panel's error."""
    n, dtype = len(problem.given), problem.generator.dtype
    start, passed_on = problem.start.astype(dtype), xp.eye(problem.start.shape[1], dtype=dtype)
    top = xp.concatenate([problem.reflection, problem.given], axis=1).astype(dtype)
    blank = xp.zeros((_ORDER, len(problem.generator), top.shape[1]), dtype)

    @control.checkpoint
    def down(above: Array, panel: tuple[Array, Array]) -> tuple[Array, Array]:
        def solved() -> tuple[Array, Array]:
            values = _on_panel(problem, above, *panel)
            return xp.tensordot(_AT_BOTTOM.astype(dtype), values[:, :n], 1), values

        return when_needed(panel[1] > 0, solved, (above, blank))

    def up(below: Array, panel: tuple[Array, Array]) -> tuple[Array, Array]:
        values = matmul(panel[0], xp.concatenate([below, passed_on]))
        return xp.where(panel[1] > 0, xp.tensordot(_AT_TOP.astype(dtype), values[:, n:], 1), below), values

    widths = xp.diff(edges)
    at_top, values = control.scan(
        up, start, (control.scan(down, top, (edges[:-1], widths), reverse=True)[1], widths)
    )
    coefficients = xp.einsum("dq,pqic->pdic", _TO_LEGENDRE.astype(dtype), values)
    sizes = magnitude(stop_gradient(coefficients)).max(2)
    floor = NEGLIGIBLE * sizes[:, 0].max(0)
    errors = (sizes[:, -1] + _SECOND_LAST_WEIGHT * sizes[:, -2]) / xp.where(
        floor == 0, 1, sizes.max(1) + floor
    )
    return coefficients, at_top, errors.max(1)


def _on_panel(problem: Problem, above: Array, bottom: Array, width: Array) -> Array:
    """(V, W) at the nodes as an affine function of W at the bottom, from V as one of W at the top."""
    size, n = len(problem.generator), len(above)
    is_rising, m = np.arange(size) < n, size - n
    downward = (1 + problem.growth * (bottom + width * _NODES))[:, None] * _DOWNWARD
    inflow = downward.sum(1)
    system = (
        xp.kron(downward, np.diag(is_rising * 1.0))
        + np.kron(_UPWARD, np.diag(~is_rising * 1.0))
        - xp.kron(np.eye(_ORDER), width * problem.generator)
        - xp.kron(xp.outer(inflow, _AT_TOP), xp.pad(above[:, :m], ((0, m), (n, 0))))
    )
    from_below = np.kron(_UPWARD.sum(1)[:, None], np.eye(size, m, -n))
    from_above = xp.kron(inflow[:, None], xp.pad(above[:, m:], ((0, m), (0, 0))))
    return matmul(inverse(system), xp.concatenate([from_below, from_above], axis=1)).reshape(_ORDER, size, -1)
