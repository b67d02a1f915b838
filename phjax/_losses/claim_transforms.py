"""The transform of a discounted claim at several times. Without interest, one time serves for all."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from phjax._core import control
from phjax._core.derivatives import keeping_its_rule, sparse_jvp
from phjax._core.loops import select
from phjax._core.primitives import batch_any
from phjax._core.settings import own_settings
from phjax._core.widths import is_wide
from phjax._losses.discount import Discount
from phjax.laws.formulas import Formulas


def claim_transforms(claims: Any, discount: Discount, times: Array, s: Array) -> tuple[Array, Array]:
    """L and 1 - L, by time and s."""
    points = discount.factor(times)[:, None] * s
    # A loop over the times would cost more than the transforms of a phase-type law do.
    if not isinstance(claims, Formulas) or claims.phases is not None or is_wide():
        return claims.transforms(points)
    return keeping_its_rule(_row_by_row, claims, points, discount.force != 0)


@jax.custom_jvp
def _row_by_row(claims: Formulas, points: Array, rows_differ: Array) -> tuple[Array, Array]:
    def add_row(i: Array, table: tuple[Array, Array]) -> tuple[Array, Array]:
        return select((jnp.arange(len(points)) >= i)[:, None], claims.transforms(points[i]), table)

    count, blank = jnp.where(batch_any(rows_differ), len(points), 1), jnp.zeros_like(points)
    return control.fori_loop(0, count, add_row, (blank, blank))


@functools.partial(_row_by_row.defjvp, symbolic_zeros=True)
@own_settings()
def _all_rows(primals: Any, tangents: Any) -> Any:
    """Rows that are equal still differ in their slopes in the force."""
    return sparse_jvp(Formulas.transforms, primals[:2], tangents[:2])
