"""The transform of a discounted claim at several times. Without interest, one time serves for all."""

from typing import Any

import jax
from jax import Array

from phjax._core import control
from phjax._core.autodiff.custom_rules import CustomJvp, is_moving, keeping_its_rule, sparse_jvp
from phjax._core.autodiff.primitives import batch_any
from phjax._core.loops import select
from phjax._core.namespace import xp
from phjax._core.settings import own_settings
from phjax.laws.formulas import Formulas

# Up to so many parameters, forward mode in each is cheaper than reverse mode through a quadrature.
_MOST_FORWARD = 4


def claim_transforms(
    claims: Any, factors: Array, s: Array, rows_differ: Array, *, first_order: bool = False
) -> tuple[Array, Array]:
    """L and 1 - L, by factor, mark and s. With `first_order`, a second derivative in the force is wrong."""
    points = factors[:, None] * s[None]

    def of_mark(law: Any) -> tuple[Array, Array]:
        # A loop over the times would cost more than the transforms of a phase-type law do.
        if not isinstance(law, Formulas) or law.phases is not None:
            return law.transforms(points)
        return keeping_its_rule(_to_first_order if first_order else _to_any_order, law, points, rows_differ)

    transforms, complements = zip(*map(of_mark, claims.marks), strict=True)
    return xp.stack(transforms, axis=1), xp.stack(complements, axis=1)


def _row_by_row(claims: Formulas, points: Array, rows_differ: Array) -> tuple[Array, Array]:
    def add_row(i: Array, table: tuple[Array, Array]) -> tuple[Array, Array]:
        return select((xp.arange(len(points)) >= i)[:, None], claims.transforms(points[i]), table)

    count, blank = xp.where(batch_any(rows_differ), len(points), 1), xp.zeros_like(points)
    return control.fori_loop(0, count, add_row, (blank, blank))


_to_any_order, _to_first_order = CustomJvp(_row_by_row), CustomJvp(_row_by_row)


@own_settings()
def _all_rows(primals: Any, tangents: Any) -> Any:
    """Differentiate every row: without interest they are equal, but their slopes in the force are not."""
    return sparse_jvp(Formulas.transforms, primals[:2], tangents[:2])


@own_settings()
def _by_parameter(primals: Any, tangents: Any) -> Any:
    structure: Any
    leaves, structure = jax.tree.flatten(primals[0])
    moving = {i: step for i, step in enumerate(structure.flatten_up_to(tangents[0])) if is_moving(step)}
    if is_moving(tangents[1]) or len(moving) > _MOST_FORWARD or any(leaves[i].shape for i in moving):
        return _all_rows(primals, tangents)

    def along(unit: Array) -> Any:
        steps = dict(zip(moving, unit, strict=True))
        direction = structure.unflatten([steps.get(i) for i in range(len(leaves))])
        return sparse_jvp(_row_by_row, primals, (direction, None, None))

    values, slopes = jax.vmap(along, out_axes=(None, -1))(xp.eye(len(moving)))
    steps = xp.stack(list(moving.values()))
    return values, tuple(slope @ steps.astype(slope.dtype) for slope in slopes)


_to_any_order.defjvp(_all_rows, symbolic_zeros=True)
_to_first_order.defjvp(_by_parameter, symbolic_zeros=True)
