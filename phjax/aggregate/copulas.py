"""Scenarios of a book whose lines are joined by a Gaussian or a Student copula."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from phjax._core import control, limits
from phjax._core.arguments import (
    UP_TO_INFINITY,
    Domain,
    Numeric,
    as_array,
    checked,
    is_traced,
    random_key,
    whole_number,
)
from phjax._core.arrays import ndtr, stop_gradient
from phjax._core.autodiff.primitives import nan_unless, no_slope_where, with_value
from phjax._core.batches import common_batch_shape
from phjax._core.compilation import jit
from phjax._core.devices import builder
from phjax._core.dispatch import on_either_engine
from phjax._core.grids import over_points
from phjax._core.namespace import xp
from phjax._core.settings import epsilon, require_x64, tiny
from phjax._numerics.draws import normal
from phjax._numerics.incomplete_beta import beta_tails
from phjax.aggregate.total import Total
from phjax.laws.chains import library
from phjax.laws.families.empirical import Empirical
from phjax.laws.families.light_tailed import Gamma
from phjax.models.base import Model
from phjax.models.counted import CompoundCount
from phjax.models.curves import Curve
from phjax.models.portfolio import Portfolio
from phjax.models.scenarios import Scenarios, simulated

_CORRELATION = Domain("from -1 to 1 (write 25% as 0.25)", lambda x: abs(x) <= 1 + _ROUNDING)
_DEGREES = Domain("at least 1, or inf for a Gaussian copula", lambda x: x >= 1)
_ROUNDING = 1e-10  # in a correlation matrix, and in its least eigenvalue
_FACTOR_ERROR = 1e-4  # a pivot as small as that rounding leaves an error of its square root
_NEAR_ZERO = 1e-6  # nearer the middle, Student's cdf is a straight line to rounding


def scenarios(
    portfolio: Portfolio,
    key: Array,
    draws: int,
    *,
    t: Numeric,
    delta: Numeric = 0.0,
    correlation: Numeric = None,
    degrees: Numeric = math.inf,
) -> Scenarios:
    """Draws of each line's total from its `law`, joined by a Gaussian copula or one of Student's.

    `correlation` is the copula's: one number for all pairs, or a matrix. One with labels is matched to the
    lines by them. The draws have derivatives, in the correlation and the `degrees` of freedom too. A batch
    shares its random numbers.

    >>> book = ph.Portfolio({"motor": ph.Gamma(100.0, 1.0), "storm": ph.LogNormal(3.0, 1.0)})
    >>> years = ph.aggregate.scenarios(book, jax.random.key(0), 100_000, t=1.0, correlation=0.25)
    >>> print(years, f"{years.total().mean():.0f}")
    Scenarios(100,000 rows of 'motor', 'storm') 133
    """
    require_x64("phjax.aggregate.scenarios")
    if not isinstance(portfolio, Portfolio):
        raise TypeError(
            f'portfolio must be a phjax.Portfolio({{"fire": model, ...}}), got {portfolio!r:.80}.'
        )
    if portfolio._mixing is not None:
        raise ValueError(
            "The lines share a mixing, and a copula would replace that dependence. The functions of "
            "phjax.aggregate are exact for it. For a copula, give each line its own mixing instead."
        )
    # A labelled matrix must lose its labels here, or the builder would warn that it is read by position.
    return _scenarios(portfolio, key, draws, t, delta, _in_order(correlation, list(portfolio.lines)), degrees)


@builder
def _scenarios(
    portfolio: Portfolio,
    key: Array,
    draws: int,
    t: Numeric,
    delta: Numeric,
    correlation: Numeric,
    degrees: Numeric,
) -> Scenarios:
    lines, count = portfolio._named_models(), whole_number("draws", draws, 1, limits.ATOMS)
    force = delta.batch_shape if isinstance(delta, Curve) else as_array("delta", delta).shape
    shape = common_batch_shape(
        portfolio=portfolio.batch_shape, t=checked("t", t, UP_TO_INFINITY).shape, delta=force
    )
    limits.check_grid(count * len(lines) * math.prod(shape))
    levels = _copula(random_key("key", key), count, _matrix(correlation, list(lines)), _degrees(degrees))
    lib, rank = library(levels), len(shape)
    columns = [
        _draws_at(line, own.reshape(count, *[1] * rank), t, delta)
        for line, own in zip(lines.values(), lib.asarray(levels), strict=True)
    ]
    lib = library(columns)
    whole = (lib.moveaxis(lib.broadcast_to(column, (count, *shape)), 0, -1) for column in columns)
    return simulated(dict(zip(lines, whole, strict=True)))


def _draws_at(line: Model, levels: Array, t: Numeric, delta: Numeric) -> Array:
    """A table's quantile is quick for any law, but adds nothing to one that is a table already."""
    if isinstance(line, CompoundCount) and line.count is None and isinstance(line.claims, Empirical | Total):
        draws, has_begun = line.claims.quantile(levels), as_array("t", t) > 0
        lib = library(draws, has_begun)
        return lib.where(has_begun, lib.asarray(draws), 0)
    return Total(line, t, delta).quantile(levels)


def _degrees(degrees: Numeric) -> Array | None:
    value = checked("degrees", degrees, _DEGREES)
    if value.ndim:
        raise ValueError(f"degrees must be one number, got shape {value.shape}.")
    return None if not is_traced(value) and value == np.inf else value


def _matrix(correlation: Numeric, names: list[str]) -> Array:
    size = len(names)
    matrix = checked("correlation", 0.0 if correlation is None else correlation, _CORRELATION)
    if not matrix.ndim:
        matrix = library(matrix).where(np.eye(size, dtype=bool), 1, matrix)
    if matrix.shape != (size, size):
        raise ValueError(
            f"correlation must be one number or a {size} by {size} matrix, with a row for each line, "
            f"got shape {matrix.shape}."
        )
    if is_traced(matrix):
        return matrix
    for i, j in np.argwhere(abs(matrix - np.where(np.eye(size), 1, matrix.T)) > _ROUNDING):
        if i == j:
            raise ValueError(f"correlation must have 1 on its diagonal, got {matrix[i, i]} for {names[i]!r}.")
        raise ValueError(
            f"correlation must be symmetric, got {matrix[i, j]} and {matrix[j, i]} for {names[i]!r} and "
            f"{names[j]!r}. Fill in both triangles."
        )
    if (least := np.linalg.eigvalsh(matrix)[0]) < -_ROUNDING:
        raise ValueError(
            f"correlation must be positive semi-definite, but its least eigenvalue is {least:.3g}. No lines "
            "can have these correlations all at once."
        )
    return matrix


def _in_order(correlation: Any, names: list[str]) -> Any:
    """A labelled matrix in the order of the lines. Rows without labels follow the columns."""
    if isinstance(correlation, Mapping):
        for labels in (correlation, *correlation.values()):
            _places(list(labels) if isinstance(labels, Mapping) else [], names)
        return [[correlation[row][column] for column in names] for row in names]
    if not hasattr(correlation, "columns"):
        return correlation
    sides = [list(getattr(correlation, "index", [])), list(correlation.columns)]
    rows, columns = (None if side == list(range(len(side))) else _places(side, names) for side in sides)
    matrix = as_array("correlation", correlation.to_numpy())
    if (rows or columns) is None or matrix.shape != (len(names),) * 2:
        return matrix
    return matrix[np.ix_(rows or columns, columns or rows)]  # type: ignore[arg-type]


def _places(labels: list[Any], names: list[str]) -> list[int]:
    if len(labels) != len(names) or set(labels) != set(names):
        raise ValueError(f"The labels of correlation must be the lines {names!r:.200}, got {labels!r:.200}.")
    return [labels.index(name) for name in names]


def _copula(key: Array, draws: int, matrix: Array, degrees: Array | None) -> Array:
    """Uniform levels, with a row for each line."""
    normals, for_spreads = _normals(key, (len(matrix), draws))
    if degrees is None:
        return _levels(normals, matrix, None, None)
    half = library(degrees).where(degrees == np.inf, 1, degrees / 2)
    return _levels(normals, matrix, degrees, Gamma(half, half).sample(for_spreads, (draws,)))


@functools.partial(jit, static_argnums=1)
def _normals(key: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
    own, other = jax.random.split(key)
    return normal(own, shape), other


@on_either_engine
def _levels(normals: Array, matrix: Array, degrees: Array | None, spreads: Array | None) -> Array:
    scores = _factor(matrix) @ normals
    levels = ndtr(scores)
    if degrees is not None and spreads is not None:
        finite = xp.where(degrees == xp.inf, 1, degrees)
        of_student = over_points(functools.partial(_student_cdf, finite), scores / xp.sqrt(spreads)[None])
        levels = nan_unless(degrees >= 1, xp.where(degrees == xp.inf, levels, of_student))
    return with_value(xp.clip(levels, tiny(), 1 - epsilon()), levels)


def _student_cdf(degrees: Array, x: Array) -> Array:
    is_central = abs(x) < _NEAR_ZERO
    square = xp.where(is_central, _NEAR_ZERO, x) ** 2
    tails, middle = beta_tails(
        degrees / 2, xp.array(1 / 2), degrees / (degrees + square), square / (degrees + square)
    )
    return xp.where(is_central, (1 + middle * x / _NEAR_ZERO) / 2, xp.where(x < 0, tails / 2, 1 - tails / 2))


def _factor(matrix: Array) -> Array:
    """Cholesky's factor, or NaN if there is none. The libraries' routines refuse a singular matrix."""
    rows, left = xp.arange(len(matrix)), (matrix + matrix.T) / 2

    def eliminate(left: Array, i: Array) -> tuple[Array, Array]:
        pivot = left[i, i]
        is_spent = pivot <= _ROUNDING
        column = xp.where(is_spent | (rows < i), 0, left[i] / xp.sqrt(xp.where(is_spent, 1, pivot)))
        column = column + no_slope_where(is_spent, pivot)
        return left - xp.outer(column, column), column

    factor = control.scan(eliminate, left, rows)[1].T
    error = stop_gradient(
        xp.maximum(abs(factor @ factor.T - matrix).max(), abs(xp.diagonal(matrix) - 1).max())
    )
    return nan_unless(error <= _FACTOR_ERROR, factor)
