"""Moments of the total of one model or of a book, whose lines may share a mixing."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from phjax._core.grids import over_grid
from phjax._core.namespace import xp
from phjax._losses import moments
from phjax._losses.discount import discount_of
from phjax._losses.moments_by_pieces import cumulants, exponential_series
from phjax._numerics.special import product_of_series
from phjax.models.base import Model
from phjax.models.book import Book, each_line, over_lines


@over_lines(np.sum)
def mean(model: Model, t: Array, delta: Array) -> Array:
    return moments.moment(model, 1, t, delta)


def variance(model: Model, t: Array, delta: Array) -> Array:
    def of_line(line: Model) -> Array:
        return moments.variance(line, t, delta, decays=False)

    if not isinstance(model, Book):
        return of_line(model)
    return each_line(model, of_line).sum(0) + covariances(model, lambda line: mean(line, t, delta))


def covariances(book: Any, mean_of: Callable[[Model], Array]) -> Array | float:
    """What the shared mixing adds to the lines' variances. An infinite mean has made one infinite."""
    if book._shared_mixing is None:
        return 0.0
    means = each_line(book, mean_of)
    means = xp.where(xp.isinf(means), 0, means)
    return book._shared_mixing**2 * (means * (means.sum(0)[None] - means)).sum(0)


def moment(model: Model, k: int, t: Array, delta: Array) -> Array:
    if not isinstance(model, Book):
        return moments.moment(model, k, t, delta)
    factorials = np.array([float(math.factorial(j)) for j in range(k + 1)])
    if model._shared_mixing is not None and k:
        return _under_one_mixing(model, factorials, t, delta)
    own = each_line(
        model, lambda line: xp.stack([moments.moment(line, j, t, delta) for j in range(k + 1)], -1)
    )
    series = product_of_series(xp.where(xp.isinf(own), 0, own) / factorials)
    return xp.where(xp.isinf(own[..., k]).any(0), xp.inf, series[..., k] * factorials[k])


def _under_one_mixing(book: Book, factorials: np.ndarray, t: Array, delta: Array) -> Array:
    """Before mixing, the lines' cumulants add."""

    def at(time: Array, force: Array) -> Array:
        def of_line(line: Model) -> tuple[Array, Array]:
            of_claims, is_infinite = line._claims().moments_by_mark(len(factorials) - 1)
            found = cumulants(line._arrivals(), of_claims, discount_of(line, force), time)
            return found, is_infinite & (found[-1] > 0)

        found, is_infinite = each_line(book, of_line)
        series = exponential_series(found.sum(0) / factorials[1:], book._shared_mixing)
        return xp.where(is_infinite.any(), xp.inf, series[-1] * factorials[-1])

    return over_grid(at, (t, delta))
