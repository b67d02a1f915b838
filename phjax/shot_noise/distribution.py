"""The distribution of the shot noise, which is the aggregate claims at a negative force, rescaled."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from phjax._core.arguments import PROBABILITY, REAL, Numeric
from phjax._core.arrays import stop_gradient
from phjax._core.grids import over_grid
from phjax._core.namespace import xp
from phjax._losses import measures
from phjax._losses.horizons.grids import has_many_horizons, shared_first, skipping_idle_rows
from phjax._losses.horizons.span import MEMORY, Decaying
from phjax._losses.lattice import evaluation
from phjax._losses.process import process_of
from phjax._losses.shared import POINTS_AT_ONCE
from phjax._losses.solver import Measure
from phjax._numerics.exponential import expm
from phjax.laws.formulas import Formulas
from phjax.model import Model, ModelLike
from phjax.routing import filled_in, interpolated_on_lattices, routed_model
from phjax.shot_noise.rules import decaying


def _inverted(measure: Measure, **rules: Any) -> Callable[..., Any]:
    plain = interpolated_on_lattices("t", evaluation.between_horizons(measure))
    # As the initial value fades past x, the cdf may leap and fall again between two horizons.
    from_zero = plain._replace(
        allowed=lambda given: None if np.any(given["initial"]) else plain.allowed(given)
    )
    interpolation = from_zero if measure == Measure.CDF else plain
    return decaying(model=routed_model, failure=measures.FAILURE, interpolation=interpolation, **rules)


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
    def kernel(routed: Model) -> Array:
        def one_by_one(rest: Array) -> Array:
            row = functools.partial(_at_one_time, measure, routed)
            lazy = skipping_idle_rows(measure, row) if has_many_horizons(t, decay) else row
            return over_grid(lazy, (t, decay), (rest,), rows_at_once=1, points_at_once=POINTS_AT_ONCE)

        if Formulas(routed.claims).is_tabulated:
            return one_by_one(asked)
        return shared_first(Decaying, measure, routed, (asked, t, decay), one_by_one)

    return filled_in(kernel, model)


def _at_one_time(measure: Measure, model: Model, t: Array, decay: Array, asked: Array) -> Array:
    memory = stop_gradient(MEMORY / decay)
    recent = xp.where(t > memory, memory, t)
    process, shrink = process_of(model, recent, -decay), xp.exp(-decay * recent)
    chain, evaluate = process.chain, (evaluation if process.claims.is_tabulated else measures).evaluate
    entry = chain.entry @ expm(chain.generator * xp.minimum(t - recent, chain.mixing_time()))
    process = process._replace(chain=chain._replace(entry=entry / entry.sum()))
    if measure == Measure.QUANTILE:
        return shrink * evaluate(process, measure, asked)
    return evaluate(process, measure, asked / shrink)
