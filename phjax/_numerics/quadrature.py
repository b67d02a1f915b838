"""Adaptive quadrature that runs under `jit` and `vmap` and differentiates in both modes.

The error of a panel is judged by its last Legendre coefficients (Gonnet, 2010). The mesh is chosen outside
the derivative; the integral is then a fixed sum over its panels.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from numpy.polynomial import legendre

from phjax._core import control
from phjax._core.arrays import set_at, set_slice_at, slice_at, stop_gradient, top_k
from phjax._core.autodiff.primitives import with_value
from phjax._core.loops import bounded_for
from phjax._core.namespace import on_numpy, xp
from phjax._numerics.small_matrices import magnitude

TOLERANCE = 1e-9  # of the last Legendre coefficients, which overstate the error
_POINTS = 15  # in a panel
_PANELS_AT_ONCE = 8  # 120 points, which is enough for a call to be worth its overhead
_PARTS = 4  # into which a panel is split
_SPLITS = 96  # a jump is located to rounding in 27 splits, so this allows for three jumps
_INSIDE = 1e-11  # how far the end nodes lie inside a panel
_TABLE_SLACK = 100  # a table that ran out of splits still serves within this factor of its aim
# X f(x) counts as not falling if at the end it is above this fraction of its earlier value.
_NOT_FALLING = 0.999
_SIZEABLE = 1e-3  # an integral diverges if x f(x) is not falling, and is above this fraction of the integral


def _lobatto_rule() -> tuple[np.ndarray, np.ndarray]:
    """Nodes on [0, 1], and the map from values there to Legendre coefficients.

    With nodes at the ends, a jump cannot hide between the last node and the edge of its panel.
    They sit a hair inside, so that a jump or pole exactly at an edge is not evaluated.
    """
    inner = np.sort(legendre.Legendre.basis(_POINTS - 1).deriv().roots().real)
    nodes = np.concatenate([[_INSIDE - 1], inner, [1 - _INSIDE]])
    to_coefficients = np.linalg.inv(legendre.legvander(nodes, _POINTS - 1))
    return (nodes + 1) / 2, to_coefficients


_NODES, _TO_COEFFICIENTS = _lobatto_rule()
_WEIGHTS = _TO_COEFFICIENTS[0]


class Integral(NamedTuple):
    value: Array
    error: Array
    size: Array  # the integral of the magnitude, by which to judge the error

    def meets(self, tolerance: float) -> Array:
        return self.error <= tolerance * self.size


class _QuadratureMesh(NamedTuple):
    left: Array
    right: Array
    values: Array
    error: Array
    size: Array
    panels: Array


def integrate(f: Callable[[Array], Array], edges: Array, *, tolerance: float = TOLERANCE) -> Integral:
    """The integral of f between the first and last of the sorted edges, which seed the mesh.

    f maps a vector of points to values with that leading axis. Only the two ends of `edges` carry
    derivatives. Each split quarters one of the two worst panels.
    For a batch of integrals, the edges have a column for each, and so have the points that f gets.
    """
    f, seeds = control.traced_once(f), stop_gradient(edges)
    mesh = _refine(f, seeds, tolerance)
    # When all panels are empty, the first one alone follows the ends.
    is_first = _down(xp.arange(len(mesh.left)) == 0, seeds)
    opens = (mesh.right > mesh.left) | ((seeds[0] == seeds[-1]) & is_first)
    left = xp.where(opens & (mesh.left == seeds[0]), with_value(mesh.left, edges[0]), mesh.left)
    right = xp.where(opens & (mesh.right == seeds[-1]), with_value(mesh.right, edges[-1]), mesh.right)
    means = xp.einsum("k,pk...->p...", _WEIGHTS, _differentiable_values(f, mesh, left, right))
    widths = xp.expand_dims(right - left, range(left.ndim, means.ndim))
    return Integral((widths * means).sum(0), mesh.error.sum(0), mesh.size.sum(0))


def _down(vector: Any, like: Array) -> Array:
    """The vector, shaped to broadcast along the first axis of `like`, which may have a second for a batch."""
    return vector.reshape(-1, *(1,) * (like.ndim - 1))


class PanelTable(NamedTuple):
    """A function as a polynomial on each of a sorted set of panels."""

    left: Array
    right: Array
    coefficients: Array
    accurate: Array

    def __call__(self, x: Array) -> Array:
        panel = xp.maximum(xp.sum(stop_gradient(x)[:, None] >= self.left, axis=1) - 1, 0)
        z = 2 * (x - self.left[panel]) / (self.right[panel] - self.left[panel]) - 1
        polynomials = [xp.ones_like(z), z]
        for k in range(2, _POINTS):
            polynomials.append(((2 * k - 1) * z * polynomials[-1] - (k - 1) * polynomials[-2]) / k)
        return xp.sum(xp.stack(polynomials, axis=1) * self.coefficients[panel], axis=1)


def tabulate(f: Callable[[Array], Array], edges: Array, *, tolerance: float) -> PanelTable:
    """A costly scalar function as a table, whose relative error averages `tolerance` or less."""
    f = control.traced_once(f)
    mesh = _refine(f, stop_gradient(edges), tolerance, relative=True)
    left = xp.where(mesh.right > mesh.left, mesh.left, xp.inf)
    order = xp.argsort(left)
    coefficients = _differentiable_values(f, mesh, mesh.left, mesh.right) @ _TO_COEFFICIENTS.T
    return PanelTable(
        left[order],
        mesh.right[order],
        coefficients[order],
        mesh.error.sum() <= _TABLE_SLACK * tolerance * mesh.size.sum(),
    )


def _differentiable_values(
    f: Callable[[Array], Array], mesh: _QuadratureMesh, left: Array, right: Array
) -> Array:
    """The values that refinement found. They are sampled again only if a derivative is taken."""
    if on_numpy():
        return mesh.values

    def sample_panels(batch: Array, values: Array) -> Array:
        start = batch * _PANELS_AT_ONCE
        a, b = (slice_at(side, start, _PANELS_AT_ONCE) for side in (left, right))
        return set_slice_at(values, start, _sample(f, a, b))

    batches, most = -(-mesh.panels // _PANELS_AT_ONCE), len(left) // _PANELS_AT_ONCE
    resampled = bounded_for(batches, sample_panels, xp.zeros_like(mesh.values), most=most)
    return with_value(mesh.values, resampled)


def geometric_edges(smallest: Array, largest: Array, count: int) -> Array:
    """0, then `count` edges in geometric progression."""
    steps = xp.linspace(1.0, 0.0, count)
    return xp.concatenate([xp.zeros(1), largest * xp.minimum(smallest / largest, 1) ** steps])


def _sample(f: Callable[[Array], Array], left: Array, right: Array) -> Array:
    points = left[:, None] + (right - left)[:, None] * _down(_NODES, left)
    values = f(points.reshape(-1, *left.shape[1:]))
    return values.reshape(len(left), _POINTS, *values.shape[1:])


def _refine(
    f: Callable[[Array], Array], seeds: Array, tolerance: float, *, relative: bool = False
) -> _QuadratureMesh:
    """Assess the seed panels in batches, then keep splitting the worst."""
    seeded = -(-(len(seeds) - 1) // _PANELS_AT_ONCE) * _PANELS_AT_ONCE
    capacity = -(-(seeded + (_PARTS - 1) * _SPLITS) // _PANELS_AT_ONCE) * _PANELS_AT_ONCE
    padded, batch = seeds[np.minimum(np.arange(capacity + 1), len(seeds) - 1)], seeds.shape[1:]
    chosen, columns = _PANELS_AT_ONCE // _PARTS, tuple(map(np.arange, batch))
    growth, shape = _PANELS_AT_ONCE - chosen, (_PANELS_AT_ONCE, *batch)

    def step(mesh: _QuadratureMesh) -> _QuadratureMesh:
        seeding = mesh.panels < seeded
        worst = top_k(mesh.error.T, chosen)[1].T
        a, b = mesh.left[worst, *columns], mesh.right[worst, *columns]
        cuts = xp.concatenate([a + (b - a) * _down(np.arange(_PARTS), a)[:, None] / _PARTS, b[None]])
        following = xp.minimum(mesh.panels + xp.arange(_PANELS_AT_ONCE), capacity - 1)
        fresh = xp.broadcast_to(_down(following, seeds), shape)
        slots = (xp.where(seeding, fresh, xp.concatenate([worst, fresh[:growth]])), *columns)
        left = xp.where(seeding, padded[following], cuts[:-1].reshape(shape))
        right = xp.where(seeding, padded[following + 1], cuts[1:].reshape(shape))

        sampled = stop_gradient(_sample(f, left, right))
        values = sampled.reshape(_PANELS_AT_ONCE, _POINTS, *batch, -1)
        error = magnitude(xp.einsum("ck,pk...->pc...", _TO_COEFFICIENTS[-2:], values)).sum((1, -1))
        size = xp.einsum("k,pk...->p...", _WEIGHTS, magnitude(values).sum(-1))
        if relative:
            error, size = xp.where(size == 0, 0, error / size), xp.ones_like(size)
        return _QuadratureMesh(
            left=set_at(mesh.left, slots, left),
            right=set_at(mesh.right, slots, right),
            values=set_at(mesh.values, (slots[0], slice(None), *columns), xp.moveaxis(sampled, 1, left.ndim)),
            error=set_at(mesh.error, slots, xp.where(right > left, error * (right - left), 0)),
            size=set_at(mesh.size, slots, xp.where(right > left, size * (right - left), 0)),
            panels=mesh.panels + xp.where(seeding, _PANELS_AT_ONCE, growth),
        )

    def unfinished(mesh: _QuadratureMesh) -> Array:
        inaccurate = xp.any(mesh.error.sum(0) > tolerance * mesh.size.sum(0))
        return (mesh.panels < seeded) | (inaccurate & (mesh.panels + growth <= capacity))

    count = 1 if on_numpy() else _PANELS_AT_ONCE * _POINTS
    zeros, example = (
        xp.zeros((capacity, *batch)),
        control.eval_shape(f, xp.broadcast_to(seeds[-1], (count, *batch))),
    )
    blank = xp.zeros((capacity, _POINTS, *example.shape[1:]), example.dtype)
    return control.while_loop(
        unfinished, step, _QuadratureMesh(padded[:-1], padded[1:], blank, zeros, zeros, xp.array(0))
    )


def integrate_to_infinity(
    f: Callable[[Array], Array], edges: Array, *, tolerance: float = TOLERANCE
) -> Integral:
    """`integrate` for a scalar f, where the last edge stands for infinity.

    What may lie beyond it counts as error, and if f has not begun to fall the integral is infinite.
    """
    return with_tail(integrate(f, edges, tolerance=tolerance), f, edges[-1])


def with_tail(found: Integral, f: Callable[[Array], Array], end: Array) -> Integral:
    """An integral of f up to `end`, judged as one to infinity."""
    ends = stop_gradient(xp.stack([end / 4, end]))
    earlier, last = stop_gradient(f(ends)) * ends
    diverges = (abs(last) >= _NOT_FALLING * abs(earlier)) & (abs(last) > _SIZEABLE * found.size)
    value = xp.where(diverges, xp.sign(last) * xp.inf, found.value)
    return Integral(value, xp.where(diverges, 0, found.error + abs(last)), found.size)
