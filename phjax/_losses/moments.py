"""Moments of claims that are discounted to time 0, or that decay until time t.

Both are Z(t) at some force, times exp(-damping t): `damping` is 0 for aggregate claims, and for
shot noise it is the decay rate, with the force its negative. Phase-type waits give a triangular
linear system; other waits go through the transforms of Jang, Dassios and Zhao (2018).
"""

from collections.abc import Callable
from typing import Any

from jax import Array

from phjax._core.autodiff.primitives import nan_unless, not_negative
from phjax._core.grids import over_grid
from phjax._core.namespace import xp
from phjax._losses import moments_by_inversion, moments_by_matrices, moments_by_pieces
from phjax._losses.counted import counted_claims
from phjax._losses.discount import discount_of
from phjax.models.base import Model, with_phase_type_waits
from phjax.models.counted import CompoundCount

FAILURE = (
    "The inversion in time missed its tolerance: the waits may be nearly constant or have atoms, or "
    "the order or the number of claims very high. Phase-type waits have no such limit."
)
_MOMENT_ERROR = 1e-8  # the relative error of an inversion that passes, as documented
_VARIANCE_ERROR = 1e-6  # a variance loses digits to cancellation
_FLOOR = 1e-11  # an absolute error that passes, as a fraction of one claim's moment
_TIMES_AT_ONCE = 4096


class Units:
    """Claims of size 1, whose total is their number."""

    def moments_by_mark(self, k: int) -> tuple[Array, Array]:
        return xp.ones((1, k + 1)), xp.array(False)


def moment(
    model: Any, k: int, t: Array, force: Array, initial: Array | None = None, *, claims: Any = None
) -> Array:
    """E Z(t)^k at this force of interest; given `initial`, E S(t)^k at this rate of decay."""
    start = xp.zeros(()) if initial is None else initial
    if k == 0:
        return xp.ones(xp.broadcast_shapes(t.shape, force.shape, start.shape))
    if isinstance(model, CompoundCount):
        return _after_the_start(counted_claims(model, xp.ones(())).moment(k), t, force)
    moments, infinite = (claims or model._claims()).moments_by_mark(k)
    decays = initial is not None
    if _varies(model):
        return _by_pieces(moments_by_pieces.moment, model, moments, infinite, t, force)

    def row(rate: Array, times: Array, starts: Array) -> Array:
        if model._has_phase_type_waits():
            return moments_by_matrices.moment(model._arrivals(), moments, times, rate, starts, decays)
        value, error = moments_by_inversion.moment(model, moments[0], times, rate, starts, decays)
        return nan_unless(error <= _MOMENT_ERROR * abs(value) + _FLOOR * moments[0, k], not_negative(value))

    return xp.where(
        infinite & (t > 0), xp.inf, over_grid(row, (force,), (t, start), points_at_once=_TIMES_AT_ONCE)
    )


def variance(model: Any, t: Array, force: Array, *, decays: bool, claims: Any = None) -> Array:
    if isinstance(model, CompoundCount):
        return _after_the_start(counted_claims(model, xp.ones(())).variance(), t, force)
    moments, infinite = (claims or model._claims()).moments_by_mark(2)
    if _varies(model):
        return _by_pieces(moments_by_pieces.variance, model, moments, infinite, t, force)

    def markov(time: Array, rate: Array) -> Array:
        return moments_by_matrices.variance(model._arrivals(), moments, time, rate, decays)

    def inverted(rate: Array, times: Array) -> Array:
        value, error = moments_by_inversion.variance(model, moments[0], times, rate, decays)
        return nan_unless(error <= _VARIANCE_ERROR * abs(value) + _FLOOR * moments[0, 2], not_negative(value))

    if model._has_phase_type_waits():
        value = over_grid(markov, (t, force))
    else:
        value = over_grid(inverted, (force,), (t,), points_at_once=_TIMES_AT_ONCE)
    return xp.where(infinite & (t > 0), xp.inf, value)


def _after_the_start(value: Array, t: Array, force: Array) -> Array:
    return xp.where(t > 0, value, xp.zeros(xp.broadcast_shapes(t.shape, force.shape)))


def _varies(model: Model) -> bool:
    return model._interest is not None or not model._is_steady()


def _by_pieces(
    kernel: Callable[..., Array], model: Model, moments: Array, infinite: Array, t: Array, force: Array
) -> Array:
    chain = with_phase_type_waits(model)._arrivals()
    value = over_grid(lambda time, rate: kernel(chain, moments, discount_of(model, rate), time), (t, force))
    return xp.where(infinite & (value > 0), xp.inf, value)
