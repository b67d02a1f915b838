"""The values of `AtRuin` alone, in tables that are cheap to read, for integrals that need millions."""

from typing import NamedTuple

import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from phjax._core import control
from phjax._core.arrays import stop_gradient
from phjax._core.namespace import xp
from phjax._numerics import dense_inversion
from phjax._numerics.fourier_windows import ANCHOR, plain_window
from phjax._surplus import corners
from phjax._surplus.by_inversion import (
    ERROR_AT_ZERO,
    FARTHEST_POSITION,
    RATIO,
    TransformPassages,
    WindowStack,
)
from phjax._surplus.problem import Surplus

_TERMS = 48  # of the Chebyshev series on each window
_LAST = 4  # the last few give its error
_MIDDLE, _HALF_WIDTH = FARTHEST_POSITION * (1 + 1 / RATIO) / 2, FARTHEST_POSITION * (1 - 1 / RATIO) / 2
_POINTS = chebyshev.chebpts1(_TERMS)
_FROM_VALUES = np.linalg.inv(chebyshev.chebvander(_POINTS, _TERMS - 1))


class _Polynomials(NamedTuple):
    windows: WindowStack  # without their terms
    coefficients: Array  # by degree, window and column
    errors: Array

    def at(self, x: Array) -> tuple[Array, Array]:
        window, is_covered = self.windows.holding(x)
        z = ((x / self.windows.periods[window] - _MIDDLE) / _HALF_WIDTH)[:, None]
        zeros = xp.zeros((len(x), self.coefficients.shape[-1]))
        last, before = control.scan(
            lambda sums, row: ((row[window] + 2 * z * sums[0] - sums[1], sums[0]), None),
            (zeros, zeros),
            self.coefficients,
            reverse=True,
        )[0]
        return last - z * before, xp.where(is_covered, self.errors[window], xp.inf)


class Profile(NamedTuple):
    premium: Array
    from_zero: Array
    slope_at_zero: Array
    nearest: Array
    bend: Array  # the coefficient of the claims' limited mean, which was subtracted before the inversion
    table: _Polynomials | dense_inversion.WindowTable

    def at(self, surplus: Surplus, x: Array) -> tuple[Array, Array]:
        """The values at a vector of x, and their errors. Any premium will do for the surplus."""
        is_close = x <= self.nearest
        points, claims = xp.where(is_close, self.nearest, x), surplus.claims.table
        values, errors, *periods = self.table.at(points)
        values = values.reshape(len(x), *self.from_zero.shape)
        if claims is not None:
            limited_mean = xp.where(
                corners.is_resolved(surplus._replace(premium=self.premium), *periods),
                claims.capped_mean(points),
                0,
            )
            values = values + limited_mean[:, None, None] * self.bend
        straight = self.from_zero + x[:, None, None] * self.slope_at_zero
        return xp.where(is_close[:, None, None], straight, values), xp.where(is_close, ERROR_AT_ZERO, errors)


def profile(found: TransformPassages, farthest: Array) -> Profile:
    n, claims = len(found.K), found.surplus.claims.table
    table: _Polynomials | dense_inversion.WindowTable

    def worst(errors: Array) -> Array:
        return errors.reshape(len(errors), n, n + 2)[..., :-1].max((1, 2))

    if claims is None:
        windows = found.tabulated(farthest).table
        terms = windows.terms[..., : n * (n + 2)] / windows.periods[:, None, None]
        unit, columns = plain_window(xp.asarray(ANCHOR)), terms.swapaxes(0, 1).reshape(terms.shape[1], -1)
        sums = control.vmap(lambda x: unit.sum_at_one_point(columns, x))(_MIDDLE + _HALF_WIDTH * _POINTS)
        coefficients = xp.matmul(_FROM_VALUES, sums.value).reshape(_TERMS, len(terms), -1)
        errors = sums.error.max(0).reshape(len(terms), -1) + abs(coefficients[-_LAST:]).sum(0)
        table = _Polynomials(windows._replace(terms=None), coefficients, stop_gradient(worst(errors)))
    else:
        table = dense_inversion.tabulate(
            lambda period: found.smooth_terms(claims, period)[:, : n * (n + 2)],
            n * (n + 2),
            found.nearest,
            stop_gradient(farthest),
            worst,
        )
    bend = corners.weights(found.surplus, xp.ones(()), found.jump, found.jump).of_value
    return Profile(found.surplus.premium, found.from_zero, found.slope_at_zero, found.nearest, bend, table)
