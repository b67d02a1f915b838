"""The distribution of the shot noise, which is the aggregate claims at a negative force, rescaled."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from phjax._core.arguments import PROBABILITY, REAL, Numeric
from phjax._core.namespace import xp
from phjax._losses.choose_method import MeasureRequest, distribution
from phjax._losses.fourier.evaluation import FAILURE
from phjax._losses.lattice.evaluation import between_horizons
from phjax._losses.measure import Measure
from phjax.models.base import Model, ModelLike
from phjax.models.routing import interpolated_on_lattices, routed_model
from phjax.shot_noise.rules import decaying


def _inverted(measure: Measure, **rules: Any) -> Callable[..., Any]:
    plain = interpolated_on_lattices("t", between_horizons(measure))
    # As the initial value fades past x, the cdf may leap and fall again between two horizons.
    from_zero = plain._replace(
        allowed=lambda given: None if np.any(given["initial"]) else plain.allowed(given)
    )
    interpolation = from_zero if measure == Measure.CDF else plain
    return decaying(model=routed_model, failure=FAILURE, interpolation=interpolation, **rules)


@_inverted(Measure.CDF, x=REAL)
def cdf(model: ModelLike, x: Numeric, *, t: Numeric, decay: Numeric, initial: Numeric = 0.0) -> Array:
    """P(S(t) <= x), for phase-type waits.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(f"{ph.shot_noise.cdf(model, 1.0, t=float('inf'), decay=1.0):.6f}")
    0.632121
    """
    return _of_the_shots(Measure.CDF, model, x - _left_of(initial, t, decay), t, decay)


@_inverted(Measure.QUANTILE, p=PROBABILITY)
def quantile(model: ModelLike, p: Numeric, *, t: Numeric, decay: Numeric, initial: Numeric = 0.0) -> Array:
    """The smallest x in the support with P(S(t) <= x) >= p, for phase-type waits.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(f"{ph.shot_noise.quantile(model, 0.5, t=float('inf'), decay=1.0):.6f}")
    0.693147
    """
    return _of_the_shots(Measure.QUANTILE, model, p, t, decay) + _left_of(initial, t, decay)


def _left_of(initial: Array, t: Array, decay: Array) -> Array:
    return xp.where(t < xp.inf, initial * xp.exp(-decay * xp.where(t < xp.inf, t, 0)), 0)


def _of_the_shots(measure: Measure, model: Model, asked: Array, t: Array, decay: Array) -> Array:
    return distribution(MeasureRequest(measure, is_shot_noise=True), model, asked, t, decay)
