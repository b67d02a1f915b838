"""The distribution of the discounted claims and its risk measures."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from phjax._core.arguments import (
    PROBABILITY,
    REAL,
    UP_TO_INFINITY,
    Numeric,
    Static,
    one_of,
    random_key,
    sample_shape,
)
from phjax._core.autodiff.primitives import nan_unless, not_negative
from phjax._core.namespace import xp
from phjax._losses import paths
from phjax._losses.choose_method import MeasureRequest, distribution
from phjax._losses.counted import counted_claims
from phjax._losses.discount import discount_of
from phjax._losses.fourier.evaluation import FAILURE
from phjax._losses.fourier.measure_transforms import METHODS
from phjax._losses.lattice.evaluation import between_horizons
from phjax._losses.measure import Measure
from phjax.aggregate.rules import FORCE, discounted
from phjax.models.arrivals import Arrivals
from phjax.models.base import LARGEST_ATOM, Model, ModelLike, proper
from phjax.models.book import each_line, over_lines
from phjax.models.compound_renewal import CompoundRenewal
from phjax.models.counted import CompoundCount
from phjax.models.mixing import mixed
from phjax.models.portfolio import any_lines
from phjax.models.routing import interpolated_on_lattices, routed_lines

_AMOUNT = REAL.to_first_order_at(0)


def _inverted(measure: Measure, **rules: Any) -> Callable[..., Any]:
    return discounted(
        model=routed_lines,
        t=UP_TO_INFINITY.to_first_order_at(0),
        delta=FORCE.with_shortcut(0.0),
        method=Static(one_of(*METHODS)),
        failure=FAILURE,
        uses_the_cores=True,
        shares_volumes=True,
        interpolation=None
        if measure == Measure.PDF
        else interpolated_on_lattices("t", between_horizons(measure)),
        **rules,
    )


@discounted(model=any_lines, failure="Claims that may be zero need phase-type waits here.")
def atom(model: ModelLike, *, t: Numeric, delta: Numeric = 0.0) -> Array:
    """P(Z(t) = 0), the chance of no claim above zero.

    >>> model = ph.CompoundRenewal(ph.exponential(2.0), ph.exponential(1.0))
    >>> print(f"{ph.aggregate.atom(model, t=1.0):.6f}")
    0.135335
    """
    if model._shared_mixing is None:
        return _atom(model, t) * xp.ones_like(delta)
    count = each_line(model, lambda line: _expected_above_zero(line, t)).sum(0)
    logs = mixed(-xp.where(xp.isinf(count), 0, count), model._shared_mixing)
    return xp.where(xp.isinf(count), 0, xp.exp(logs)) * xp.ones_like(delta)


@over_lines(np.prod)
def _atom(model: Model, t: Array) -> Array:
    if isinstance(model, CompoundCount):
        return xp.where(t > 0, counted_claims(model, xp.ones(())).no_claim(), 1)
    claims = model._claims()
    may_be_zero = any(law.is_rough or not law.is_built_in for law in claims.marks)
    positive = claims.by_mark(lambda law: law.law.sf(0.0) if may_be_zero else xp.ones(()))
    if isinstance(model, CompoundRenewal) and not (may_be_zero and model._has_phase_type_waits()):
        return nan_unless(positive[0] >= 1 - LARGEST_ATOM, proper(model._first()).law.sf(t))
    return _no_claim(model._arrivals().thinned(positive), t)


def _expected_above_zero(line: Model, t: Array) -> Array:
    return line._arrivals().thinned(line._claims().law.sf(0.0)[None]).expected_claims(t)


def _no_claim(chain: Arrivals, t: Array) -> Array:
    if not chain.is_steady:
        return xp.exp(chain.log_no_claim(t))
    never = 1 - chain.any_claim_ever() if len(chain.by_mark) > 1 else 0 * chain.exits.sum()
    none = xp.where(t < xp.inf, chain.first_wait.sf(xp.where(t < xp.inf, t, 0)), not_negative(never))
    return xp.where(chain.exits.sum() == 0, 1, none)


@_inverted(Measure.PDF, x=REAL)
def pdf(model: ModelLike, x: Numeric, *, t: Numeric, delta: Numeric = 0.0, method: str = "auto") -> Array:
    """The density of the part of Z(t) above zero, which integrates to `1 - atom`.

    >>> model = ph.CompoundRenewal(ph.exponential(2.0), ph.exponential(1.0))
    >>> print(ph.aggregate.pdf(model, [0.0, 2.0], t=1.0).round(6))
    [0.270671 0.178751]
    """
    return distribution(MeasureRequest(Measure.PDF, method), model, x, t, delta)


@_inverted(Measure.SF, x=_AMOUNT)
def sf(model: ModelLike, x: Numeric, *, t: Numeric, delta: Numeric = 0.0, method: str = "auto") -> Array:
    """P(Z(t) > x), to 1e-8, and for light-tailed claims also to 1e-5 of its value down to 1e-15.

    `method` is "auto", or "euler" or "talbot" to force that inversion.

    >>> model = ph.CompoundRenewal(ph.exponential(2.0), ph.exponential(1.0))
    >>> print(f"{ph.aggregate.sf(model, 60.0, t=1.0):.5e}")
    7.13380e-20
    """
    return distribution(MeasureRequest(Measure.SF, method), model, x, t, delta)


@_inverted(Measure.CDF, x=_AMOUNT)
def cdf(model: ModelLike, x: Numeric, *, t: Numeric, delta: Numeric = 0.0, method: str = "auto") -> Array:
    """P(Z(t) <= x), to 1e-8, with the atom at zero included.

    >>> model = ph.CompoundRenewal(ph.exponential(2.0), ph.exponential(1.0))
    >>> print(ph.aggregate.cdf(model, [0.0, 2.0], t=1.0).round(6))
    [0.135335 0.603501]
    """
    return distribution(MeasureRequest(Measure.CDF, method), model, x, t, delta)


@_inverted(Measure.STOP_LOSS, retention=_AMOUNT)
def stop_loss(
    model: ModelLike, retention: Numeric, *, t: Numeric, delta: Numeric = 0.0, method: str = "auto"
) -> Array:
    """The stop-loss premium E max(Z(t) - retention, 0).

    >>> model = ph.CompoundRenewal(ph.exponential(50.0), ph.erlang(2, 0.002))
    >>> print(f"{ph.aggregate.stop_loss(model, 58_974.86, t=1.0, delta=0.04):.2f}")
    577.41
    """
    return distribution(MeasureRequest(Measure.STOP_LOSS, method), model, retention, t, delta)


@_inverted(Measure.QUANTILE, p=PROBABILITY)
def quantile(
    model: ModelLike, p: Numeric, *, t: Numeric, delta: Numeric = 0.0, method: str = "auto"
) -> Array:
    """The value at risk: the smallest x with P(Z(t) <= x) >= p.

    >>> model = ph.CompoundRenewal(ph.exponential(50.0), ph.erlang(2, 0.002))
    >>> print(f"{ph.aggregate.quantile(model, 0.95, t=1.0, delta=0.04):.2f}")
    63516.11
    """
    return distribution(MeasureRequest(Measure.QUANTILE, method), model, p, t, delta)


@_inverted(Measure.TVAR, p=PROBABILITY)
def tvar(model: ModelLike, p: Numeric, *, t: Numeric, delta: Numeric = 0.0, method: str = "auto") -> Array:
    """The tail value at risk: the mean of the quantiles of Z(t) above p.

    >>> model = ph.CompoundRenewal(ph.exponential(50.0), ph.erlang(2, 0.002))
    >>> print(f"{ph.aggregate.tvar(model, 0.95, t=1.0, delta=0.04):.2f}")
    67604.91
    """
    return distribution(MeasureRequest(Measure.TVAR, method), model, p, t, delta)


@discounted(model=any_lines, key=random_key, shape=Static(sample_shape))
def sample(
    model: ModelLike, key: Array, shape: tuple[int, ...] = (), *, t: Numeric, delta: Numeric = 0.0
) -> Array:
    """Exact draws of Z(t), with `shape` followed by the shape of the grid of t and delta.

    Along the grid's axes the draws follow one path.

    >>> model = ph.CompoundRenewal(ph.exponential(2.0), ph.exponential(1.0))
    >>> ph.aggregate.sample(model, jax.random.key(0), (1000,), t=[1.0, 2.0]).shape
    (1000, 2)
    """
    model, t, delta = paths.without_derivative((model, t, delta))
    horizon = discount_of(model, delta).horizon(t, paths.NEGLIGIBLE)
    return paths.total_of_lines(model, key, shape, horizon, delta)
