"""How fine a Fourier series must be to see the ripples that nearly constant terms leave in a sum.

The transform of such a sum falls to nothing and then revives, so a series that stopped when it
seemed to have converged would be wrong without a sign of it.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_FREQUENCIES = np.geomspace(0.5, 2e4, 48)
_NUDGE = 1e-5
_SMOOTH_ORDER = 6


def ripple_frequency(
    law: Any, scale: Array, between: Callable[[Array], Array] = jnp.ones_like
) -> Callable[[Array], Array]:
    """The highest frequency still alive near x, in sums of draws from the law, as a function of x.

    `between` is the characteristic function of anything taken off the sum between two draws.
    """
    if getattr(law, "order", np.inf) <= _SMOOTH_ORDER:
        return jnp.zeros_like
    frequency = jnp.asarray(_FREQUENCIES) / scale
    here, beside = lax.stop_gradient(law)._transforms(1j * frequency * np.array([[1], [1 + _NUDGE]]))[0]
    # The group delay is the size of the terms that make up this frequency.
    turns = -jnp.angle(beside / here) / _NUDGE
    decay, smoothing = jnp.log(abs(here)), jnp.log(abs(between(frequency)) + 1e-300)

    def highest(x: Array) -> Array:
        draws = jnp.maximum(x * frequency / turns, 1)
        alive = (turns > 1.5 * np.pi) & (decay * draws + smoothing * (draws - 1) > np.log(1e-11))
        # If the transform is lost while ripples are still alive, nothing says where they end.
        is_lost = jnp.any(alive[:-1] & jnp.isnan(decay[1:]))
        return jnp.where(is_lost, jnp.inf, jnp.max(jnp.where(alive, frequency, 0)))

    return highest
