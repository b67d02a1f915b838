"""How fine a Fourier series must be to see the ripples that nearly constant terms leave in a sum.

The transform of such a sum decays to nothing, and then rises again near multiples of 2 pi over a term's size.
A series that stopped when it seemed to have converged would be wrong without a sign of it.
"""

from collections.abc import Callable

import numpy as np
from jax import Array

from phjax._core.loops import when_needed
from phjax._core.namespace import xp
from phjax._core.settings import tiny

# A phase-type law of this order or less varies too much for any sum of draws to ripple.
SMOOTH_ORDER = 6
_FREQUENCIES = np.geomspace(0.5, 2e4, 48)  # in units of one over a typical draw
_NUDGE = 1e-5  # the relative step of the difference that gives the group delay
_LEAST_TURN = 1.5 * np.pi  # a ripple needs a phase of most of a whole turn for each draw
_LOG_FAINTEST = np.log(1e-11)  # a ripple below this is under every tolerance


def ripple_frequency(
    transforms: Callable[[Array], tuple[Array, Array]],
    scale: Array,
    between: Callable[[Array], Array],
    may_ripple: Array,
) -> Callable[[Array], Array]:
    """The highest frequency in the density of sums of draws from a law near x, as a function of x.

    `between` is the characteristic function of anything taken off the sum between two draws.
    """
    frequency = xp.asarray(_FREQUENCIES) / scale
    s = 1j * frequency * np.array([[1], [1 + _NUDGE]])
    here, beside = when_needed(may_ripple, lambda: transforms(s)[0], xp.ones_like(s))
    # The group delay is the size of the terms that make up this frequency.
    turns = -xp.angle(beside / here) / _NUDGE
    decay, smoothing = xp.log(abs(here)), xp.log(abs(between(frequency)) + tiny())

    def highest(x: Array) -> Array:
        draws = xp.maximum(x * frequency / turns, 1)
        alive = (turns > _LEAST_TURN) & (decay * draws + smoothing * (draws - 1) > _LOG_FAINTEST)
        # If the transform is NaN while ripples remain, their highest frequency is unknown.
        is_lost = xp.any(alive[:-1] & xp.isnan(decay[1:]))
        return xp.where(is_lost, xp.inf, xp.max(xp.where(alive, frequency, 0)))

    return highest
