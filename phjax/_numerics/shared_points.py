"""row exp(Ax) column for many small matrices at the same points, as in a grid of premiums by surpluses.

With one step for all the matrices, the points' series are one matrix product, and their whole steps
pick rows of a table. The matrices lie on the last axis, along which the arithmetic vectorises.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.autodiff.custom_rules import keeping_its_rule, sparse_jvp
from phjax._core.autodiff.primitives import batch_any, in_front
from phjax._core.loops import select
from phjax._core.namespace import on_numpy, xp
from phjax._core.settings import own_settings
from phjax._numerics.exponential import SERIES_TERMS, base_step, by_digits
from phjax._numerics.small_matrices import identity, matmul
from phjax._numerics.special import powers

Action = Callable[[Array, Array, Array, Array], Array]

_FEWEST_MATRICES = 64  # measured: the sizes from which sharing pays
_FEWEST_POINTS = 2
_HIGHEST_ORDER = 6
_TABLE_DIGITS = 7  # the most binary digits of a number of steps that the table covers
_DIGITS = 11  # binary digits that are covered in all; plain squaring loses one rounding for each step


def sharing_points(general: Action, row: Array, A: Array, x: Array, column: Array) -> Array:
    """`general(row, A, x, column)`, whose values come quicker under a wide `vmap` that leaves x alone."""
    if (
        on_numpy()
        or len(A) > _HIGHEST_ORDER
        or x.size < _FEWEST_POINTS
        or any(map(xp.iscomplexobj, (row, A, column)))
    ):
        return general(row, A, x, column)
    return keeping_its_rule(functools.partial(_values, general), row, A, x, column)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _values(general: Action, *arguments: Array) -> Array:
    call = jax.custom_batching.custom_vmap(own_settings()(general))

    @call.def_vmap
    @own_settings()
    def batched(size: int, is_batched: Any, *given: Array) -> tuple[Array, bool]:
        axes = [0 if one else None for one in is_batched]
        one_by_one = functools.partial(jax.vmap(general, axes), *given)
        if size < _FEWEST_MATRICES or is_batched[2]:
            return one_by_one(), True
        rows, matrices, columns = (in_front(given[i], axes[i], size) for i in (0, 1, 3))
        h, x = base_step(matrices).min(), given[2]
        is_far = batch_any(~(x < h * (2.0 ** (_DIGITS + 1) - 1)))
        return control.cond(
            is_far,
            one_by_one,
            lambda: _together(rows, matrices * h, x.ravel() / h, columns).reshape(size, *x.shape),
        ), True

    return call(*arguments)


@functools.partial(_values.defjvp, symbolic_zeros=True)
@own_settings()
def _derivatives(general: Action, primals: Any, tangents: Any) -> Any:
    return sparse_jvp(general, primals, tangents)


def _together(rows: Array, Ah: Array, steps: Array, columns: Array) -> Array:
    """The table's entries lie two base steps apart, and a Taylor series covers one step on either side."""
    whole, n, small = xp.round(steps / 2), Ah.shape[-1], xp.moveaxis(Ah, 0, -1)
    shares = 1 / np.arange(1, SERIES_TERMS + n + 1, dtype=Ah.dtype)

    def times(left: Array, right: Array) -> Array:
        return functools.reduce(xp.add, (left[:, k, None] * right[None, k] for k in range(n)))

    eye = xp.broadcast_to(identity(Ah)[..., None], small.shape)
    terms = control.scan(lambda term, share: (times(small, term) * share, term), eye, shares)[1]
    step = functools.reduce(xp.add, terms[::-1])
    series = functools.reduce(xp.add, (terms[:, :, k] * columns[:, k] for k in range(n)))
    near = matmul(powers(steps - 2 * whole, len(series)), series.reshape(len(series), -1))
    table, digits = rows.T[None], min(len(steps).bit_length(), _TABLE_DIGITS)
    squares = control.scan(lambda last, _: (times(last, last),) * 2, step, length=digits + 1)[1]
    for square in squares[:-1]:
        table = xp.concatenate([table, times(table, square)])
    high = xp.floor(whole / len(table))
    far = by_digits(
        high[:, None, None],
        table.at[(whole - high * len(table)).astype(xp.int32)].get(mode="clip"),
        squares[-1],
        times,
        lambda square: times(square, square),
        _DIGITS,
        select,
    )
    return functools.reduce(xp.add, (far * near.reshape(far.shape)).swapaxes(0, 1)).T
