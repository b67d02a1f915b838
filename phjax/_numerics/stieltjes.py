"""The integral of f dg on a fixed mesh, for continuous functions with more corners than panels.

`quadrature` would need the slope of g, and would chase each of its jumps. Here both functions are
polynomials on each panel, so a corner costs only the square of the distance between the nodes.
"""

from collections.abc import Callable

import numpy as np
from jax import Array
from numpy.polynomial import chebyshev, legendre

from phjax._core.arrays import stop_gradient
from phjax._core.namespace import xp
from phjax._numerics.quadrature import geometric_edges

_DEGREE = 12  # every other node gives the check
_NODES = (chebyshev.chebpts2(_DEGREE + 1) + 1) / 2


def _weights(degree: int) -> np.ndarray:
    """The integral of each Lagrange polynomial times the slope of each."""
    basis = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts2(degree + 1), degree))
    roots, weights = legendre.leggauss(degree)
    return chebyshev.chebval(roots, basis) * weights @ chebyshev.chebval(roots, chebyshev.chebder(basis)).T


_FINE, _COARSE = _weights(_DEGREE), _weights(_DEGREE // 2)


def stieltjes(f: Callable[[Array], Array], g: Callable[[Array], Array], edges: Array) -> tuple[Array, Array]:
    """The integral and its error. Each function maps a vector of points to matrices on the last two axes."""
    points = edges[:-1, None] * (1 - _NODES) + edges[1:, None] * _NODES
    left, right = (
        values.reshape(*points.shape, *values.shape[1:]) for values in (f(points.ravel()), g(points.ravel()))
    )
    right = right - right[:, :1]

    def by_panel(weights: np.ndarray, step: int) -> Array:
        return xp.einsum(
            "pirn,pinm->prm", left[:, ::step], xp.einsum("ij,pjnm->pinm", weights, right[:, ::step])
        )

    fine = by_panel(_FINE, 1)
    return fine.sum(0), stop_gradient(abs(fine - by_panel(_COARSE, 2)).sum(0))


def graded(
    start: Array, end: Array, finest: Array, count: int, marks: Array, *, both_ends: bool = False
) -> Array:
    """Edges that get closer towards the start or both ends. The `marks` in between become edges too."""
    fractions = geometric_edges(
        *stop_gradient((finest / (end - start), xp.ones(()))), count // (1 + both_ends)
    )
    if both_ends:
        fractions = xp.append(fractions / 2, 1 - fractions[-2::-1] / 2)
    inner = xp.where((marks > start) & (marks < end), marks, start)
    edges = xp.append(start * (1 - fractions) + end * fractions, inner)
    # Sorting by fraction keeps the order even for an empty range, and with it the derivative in its ends.
    places = xp.append(fractions, xp.where(inner > start, (inner - start) / (end - start), 0))
    return edges[xp.argsort(stop_gradient(places))]
