"""Whether the arrays in a user's law make a batch of laws, or are vectors that belong to one law."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_elementwise(law: Any) -> bool:
    """Whether its formulas take each array entry by entry, as they would take a single number.

    Each array is given an axis of its own. The values at one point must then have all those axes, which a sum
    over a vector of weights, or an index into one, does not leave.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(law._bare())
    arrays = [i for i, leaf in enumerate(leaves) if np.ndim(leaf)]
    shape = tuple(range(2, len(arrays) + 2))

    def at_one_point(*trial: jax.Array) -> jax.Array:
        given = dict(zip(arrays, trial, strict=True))
        one, x = structure.unflatten([given.get(i, leaf) for i, leaf in enumerate(leaves)]), jnp.ones(())
        ends = one.outline()[:2] if one._states_outline() else ()
        return sum(ends, one.logpdf(x) + one.logsf(x))

    kinds = [
        jax.ShapeDtypeStruct(tuple(size if size == own else 1 for size in shape), jnp.result_type(leaves[i]))
        for i, own in zip(arrays, shape, strict=True)
    ]
    try:
        return bool(jax.eval_shape(at_one_point, *kinds).shape == shape)
    except Exception:  # the user's formulas may fail in any way on shapes that they were not written for
        return False
