"""Moments of the time of ruin, as the Taylor coefficients of its transform in minus the force.

With a heavy tail that transform has no Taylor series, so no difference or contour in the force would
do. The coefficient of each order solves the equation of ruin with the one before as a running cost.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from phjax._core import control, limits
from phjax._core.arrays import add_at, set_at, stop_gradient
from phjax._core.autodiff.primitives import ANY_ORDER, differentiable_up_to, nan_unless
from phjax._core.namespace import xp
from phjax._numerics import fourier
from phjax._numerics.action import propagate
from phjax._numerics.panels import NODES, WEIGHTS
from phjax._numerics.quadrature import geometric_edges
from phjax._numerics.riccati import solve_sylvester
from phjax._numerics.small_matrices import identity, inverse, matmul, matvec, norm
from phjax._surplus import by_matrices, ladder
from phjax._surplus.from_zero import from_zero
from phjax._surplus.problem import Surplus, solve_lundberg
from phjax._surplus.ruin_transform import STRAIGHT, inverted_on_lattice
from phjax.laws.phase_type import surviving_phases

_AIM = 1e-11  # relative
_LARGEST_ERROR = 1e-6  # the relative error estimate that passes, which overstates the error
_LARGEST_ERROR_ON_LATTICE = 3e-5
_WIDEST = 1.2  # a window serves points up to this multiple of its anchor
# Two circles around the spectrum of R check each other. They cross the real axis at these fractions of its
# least real part.
_NEAR_SIDES = np.array([1 / 2, 1 / 3])
_FAR_SIDES = np.array([8.0, 10.0])  # on the right they cross it at these multiples of a bound on the spectrum
_PANELS = 48  # of Gauss nodes on the upper half of a circle
_PROBES, _UNDERFLOWING = 2.0 ** np.arange(60), 1e-200


def moment(surplus: Surplus, k: int, u: Array) -> Array:
    """E[tau^k | ruin] at a vector of u, for k of 1 or more and a loading that is not zero."""
    frozen = stop_gradient(surplus)
    # The unit of time is about the time to ruin, so that the coefficients of all orders have a like size.
    unit = frozen.mean_wait * (1 + 1 / frozen.loading**2) / xp.maximum(1 + frozen.loading, 1)
    ratio = (_by_matrices if surplus.has_phase_type_claims else _by_inversion)(surplus, k, unit, u)
    return ratio * float(math.factorial(k)) * unit**k


def _lower_toeplitz(series: Array) -> Array:
    """Entry (i, j) is the term i - j, or zero."""
    gaps = np.subtract.outer(*[np.arange(len(series))] * 2)
    return xp.where((gaps >= 0)[:, :, None, None], series[abs(gaps)], 0)


def _by_matrices(surplus: Surplus, k: int, unit: Array, u: Array) -> Array:
    (first, U), jump = by_matrices.descent(surplus), by_matrices.fluid_of(surplus).B
    limits.check_size(
        "The moment order times the order of the claims",
        k * len(U),
        limits.MOMENT_SYSTEM,
        "Lower one of them.",
    )
    rising = matmul(first, jump) - surplus.climb

    def next_term(series: Array, j: Array) -> tuple[Array, None]:
        # The terms from j on are still zero.
        products = matmul(matmul(series, jump), series[(j - np.arange(k + 1)) % (k + 1)]).sum(0)
        source = series[j - 1] / (surplus.premium * unit) + products
        return set_at(series, j, solve_sylvester(rising, U, -source)), None

    drops = control.scan(next_term, set_at(xp.zeros((k + 1, *first.shape)), 0, first), xp.arange(1, k + 1))[0]
    blocks = _lower_toeplitz(set_at(matmul(jump, drops), 0, U))
    generator = blocks.transpose(1, 2, 0, 3).reshape((k + 1) * len(U), -1)
    row = xp.einsum("n,jnm->jm", surplus.chain.entry, drops).ravel()
    sums = surviving_phases(row / row.sum(), generator, u).reshape(len(u), k + 1, -1).sum(-1)
    return sums[:, k] / sums[:, 0]


class _Circle(NamedTuple):
    """Cauchy's formula for a transform at the matrix R, less the part of its zero eigenvalue."""

    s: Array
    weights: Array  # a matrix for each s, on the upper half


def _circles(surplus: Surplus, R: Array, resting: Array) -> _Circle:
    bound = stop_gradient(norm(surplus.climb))
    sizes = control.vmap(norm)(propagate(identity(R), -stop_gradient(R + bound * resting), _PROBES / bound))
    least = bound * xp.max(xp.where(sizes > _UNDERFLOWING, -xp.log(sizes) / _PROBES, 0))

    def circle(near: Array, far: Array) -> _Circle:
        radius = (far - near) / 2
        edges = geometric_edges(near / radius / 2, xp.asarray(np.pi), _PANELS)
        angles, lengths = (
            (edges[:-1, None] + xp.diff(edges)[:, None] * NODES).ravel(),
            xp.outer(xp.diff(edges), xp.asarray(WEIGHTS)).ravel(),
        )
        s = near - radius * xp.expm1(-1j * angles)
        steps = -radius / np.pi * xp.exp(-1j * angles) * lengths
        return _Circle(s, inverse(s[:, None, None] * identity(R) - R) * steps[:, None, None])

    return control.vmap(circle)(least * _NEAR_SIDES, bound * _FAR_SIDES)


class _NearZero(NamedTuple):
    """Transforms as Taylor series in s times a typical claim, for a positive loading."""

    scale: Array
    tail: Array  # that of the claims' survival function
    solver: Array

    def solve(self, source: Array) -> Array:
        """As `solve_lundberg`. The last term is lost, since the first column was divided by s."""
        solved = xp.einsum("ijnm,jm->in", self.solver, source)
        return set_at(solved, np.s_[:, 0], 0) + self.scale * xp.append(solved[1:, 0], 0)[:, None]


def _near_zero(surplus: Surplus, k: int) -> _NearZero:
    chain, scale, orders = surplus.chain, surplus.claims.scale(), np.arange(k + 1)
    # Under a loss the series is not used, and any that is finite stands in.
    moments = xp.where(surplus.is_losing, 0, surplus.claims.finite_moments(k + 1)[0][1:])
    tail = moments / (-scale) ** orders / np.array([float(math.factorial(i + 1)) for i in orders])
    lundberg = -xp.append(0, tail[:-1])[:, None, None] / scale * chain.jumps
    lundberg = add_at(add_at(lundberg, 0, chain.generator), 1, surplus.premium / scale * identity(chain.T))
    lundberg = set_at(
        lundberg, np.s_[:, :, 0], surplus.premium * (orders == 0)[:, None] - tail[:, None] * chain.exits
    )
    first = inverse(lundberg[0])

    def next_term(series: Array, j: Array) -> tuple[Array, None]:
        return set_at(
            series, j, -matmul(first, matmul(lundberg, series[(j - orders) % (k + 1)]).sum(0))
        ), None

    series = control.scan(next_term, set_at(xp.zeros_like(lundberg), 0, first), xp.arange(1, k + 1))[0]
    return _NearZero(scale, tail, _lower_toeplitz(series))


def _solver(surplus: Surplus, s: Array, complement: Array) -> Array:
    return solve_lundberg(surplus, s, complement, identity(surplus.chain.T))


def _from_zero(surplus: Surplus, k: int, unit: Array) -> Array:
    """The coefficients at a surplus of zero, by circle, order and phase."""
    R, chain, premium = ladder.ladder_matrix(surplus), surplus.chain, surplus.premium
    ruin = from_zero(surplus, R).ruin
    escape = xp.where(surplus.is_losing, 1, 1 - ruin)
    resting = xp.where(surplus.is_losing, 0, xp.outer(escape, chain.occupation) / (chain.occupation @ escape))
    near, leading = _near_zero(surplus, k), (np.arange(k + 1) == 0)[:, None]

    def by_circle(circle: _Circle) -> Array:
        complement = surplus.claims.transforms(circle.s)[1]
        solver = _solver(surplus, circle.s, complement)

        def next_order(costs: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            on_circle, series = costs
            start = (matvec(circle.weights, on_circle).sum(0).real + matvec(resting, series[0])) / premium
            following = (
                matvec(solver, premium * start - on_circle),
                near.solve(premium * start * leading - series),
            )
            return (following[0] / unit, following[1] / unit), start

        on_circle = matvec(solver, premium * ruin - (complement / circle.s)[:, None] * chain.exits)
        series = near.solve(premium * ruin * leading - near.tail[:, None] * chain.exits)
        return xp.concatenate(
            [ruin[None], control.scan(next_order, (on_circle / unit, series / unit), length=k)[1]]
        )

    return control.vmap(by_circle)(_circles(surplus, R, resting))


def _by_inversion(surplus: Surplus, k: int, unit: Array, u: Array) -> Array:
    chain, premium, table, scale = (
        surplus.chain,
        surplus.premium,
        surplus.claims.table,
        surplus.claims.scale(),
    )
    starts, inside = _from_zero(surplus, k, unit), u > STRAIGHT * scale
    # The columns are the probability of ruin, and the coefficient by each circle.
    at_zero, penalties = xp.concatenate([starts[:1, 0], starts[:, k]]), np.array([1.0, 0, 0])
    jumps, points = penalties - at_zero @ chain.restart, xp.where(inside, u, scale)

    def terms(s: Array, complement: Array) -> Array:
        solver = _solver(surplus, s, complement)
        ruin = matvec(solver, premium * starts[0, 0] - (complement / s)[:, None] * chain.exits)[..., None]
        last = control.scan(
            lambda before, start: (matmul(solver, premium * start - before / unit), None),
            xp.repeat(ruin, len(starts), axis=-1),
            starts[:, 1:].transpose(1, 2, 0),
        )[0]
        return xp.einsum("n,snc->sc", chain.entry + 0j, xp.concatenate([ruin, last], axis=-1))

    if table is None:
        plan = fourier.plain_plan(surplus.claims.ripples(), _WIDEST)
        values, errors = fourier.invert(
            lambda s: terms(s, surplus.claims.transforms(s)[1]), points, lambda v: _AIM * abs(v), plan, inside
        )
    else:
        values, _, errors = inverted_on_lattice(surplus, table, lambda _, *at: terms(*at), jumps, points)
    after_claim = at_zero @ chain.restart + (1 if table is None else table.positive) * jumps
    costs = xp.concatenate([0 * starts[:1, 0], starts[:, k - 1]]) / unit
    slopes = -(at_zero @ chain.T.T + after_claim[:, None] * chain.exits + costs) / premium
    near = u + differentiable_up_to(xp.where(inside, ANY_ORDER, 1), u)
    values = xp.where(inside[:, None], values, at_zero @ chain.entry + near[:, None] * (slopes @ chain.entry))
    error = xp.where(inside[:, None], errors / abs(values), 0)[:, :2].sum(1) + abs(
        values[:, 2] / values[:, 1] - 1
    )
    allowed = _LARGEST_ERROR if table is None else _LARGEST_ERROR_ON_LATTICE
    return nan_unless(error <= allowed, values[:, 1] / values[:, 0])
