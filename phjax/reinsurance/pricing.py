"""The pure premium of a layer, with an aggregate deductible and paid reinstatements."""

import math
from typing import Any

import numpy as np
from jax import Array

from phjax._core.arguments import NON_NEGATIVE, UP_TO_INFINITY, NoShortcut, Numeric, Requires
from phjax._core.autodiff.primitives import not_negative
from phjax._core.boundary import public
from phjax._core.compilation import is_at_top_level, jit
from phjax._core.grids import Grid, over_grid
from phjax._core.namespace import xp
from phjax._core.threads import on_cores
from phjax._losses import moments
from phjax._losses.choose_method import MeasureRequest, distribution
from phjax._losses.fourier.evaluation import FAILURE
from phjax._losses.measure import Measure
from phjax.laws.operations.modified import LIMIT
from phjax.laws.operations.treaties import SHARE, Ceded
from phjax.models.base import Model, require_model
from phjax.models.book import over_lines
from phjax.models.portfolio import any_lines
from phjax.models.routing import routed_lines
from phjax.reinsurance.layers import REINSTATEMENT_RATE


def _has_a_limit(limit: Any) -> Any:
    return limit is not None and limit < np.inf


@public(
    Requires(
        "reinstatements",
        "inf where there is no limit, since it is the limit that they restore",
        lambda reinstatements, limit: (
            reinstatements is None or (reinstatements == np.inf) | _has_a_limit(limit)
        ),
    ),
    Requires(
        "reinstatement_rate",
        "0 where there is no limit, since it is the limit that reinstatements restore",
        lambda reinstatement_rate, limit: (reinstatement_rate == 0) | _has_a_limit(limit),
    ),
    model=require_model,
    retention=UP_TO_INFINITY,
    limit=LIMIT.with_shortcut(np.inf),
    share=SHARE,
    t=NON_NEGATIVE,
    aggregate_deductible=NON_NEGATIVE.with_shortcut(0.0).to_first_order_at(0),
    reinstatements=UP_TO_INFINITY.with_shortcut(np.inf),
    reinstatement_rate=REINSTATEMENT_RATE,
    failure=FAILURE,
    uses_the_cores=True,
    row_by_row=True,
)
def premium(
    model: Model,
    *,
    retention: Numeric,
    limit: Numeric = math.inf,
    share: Numeric = 1.0,
    t: Numeric,
    aggregate_deductible: Numeric = 0.0,
    reinstatements: Numeric = math.inf,
    reinstatement_rate: Numeric = 0.0,
) -> Array:
    """The pure initial premium for a layer over a term t, undiscounted.

    The layer's total, less `aggregate_deductible`, is covered up to `reinstatements + 1` limits. A limit
    that is used is restored pro rata for `reinstatement_rate` times this premium, so 1.0 is "at 100%".

    >>> model = ph.CompoundRenewal(ph.exponential(0.5), ph.Pareto(1.2, 100.0))
    >>> terms = {"retention": 100.0, "limit": 100.0, "t": 1.0, "reinstatement_rate": 1.0}
    >>> print(ph.reinsurance.premium(model, reinstatements=[0, 1], **terms).round(2))
    [27.85 24.98]
    """
    width, deductible, count = (
        term.value if isinstance(term, NoShortcut) else term
        for term in (limit, aggregate_deductible, reinstatements)
    )
    needs_the_total = deductible is not None or count is not None
    outer: Any = (retention, np.array(np.inf) if width is None else width)
    inner = (
        t,
        np.array(0.0) if deductible is None else deductible,
        np.array(np.inf) if count is None else count,
    )

    def layer(low: Array, size: Array, *terms: Array) -> Array:
        paid = model._mapping_claims(lambda law: Ceded(law, low, None if width is None else size))
        time, points = _thresholds(size, *terms)
        if not needs_the_total:
            return _without_aggregate_terms(any_lines("model", paid), time)
        horizons = time[:1] if t.size == 1 else time
        return distribution(
            MeasureRequest(Measure.STOP_LOSS), routed_lines("model", paid), points, horizons, None
        ).T

    if is_at_top_level():
        excess = _on_the_host(layer, Grid(outer, inner))
    else:
        excess = over_grid(layer, outer, tuple(map(xp.asarray, inner)), rows_at_once=1)
    return _balanced(excess, outer[1], share, reinstatement_rate)


def _on_the_host(layer: Any, grid: Grid) -> Any:
    """The grid of layers, one plain call for each. All concrete layers share their compiled code."""
    if not grid.rows * grid.columns:
        return np.zeros((*grid.shape, 3))
    tables = (np.broadcast_to(table, (grid.rows, grid.columns)) for table in grid.inner)
    first, *others = zip(*grid.outer, *tables, strict=True)
    return grid.restore(np.stack([layer(*first), *on_cores(lambda row: layer(*row), others)]))


@jit
def _thresholds(limit: Array, t: Array, deductible: Array, count: Array) -> tuple[Array, Array]:
    """The totals at which the cover begins, the reinstatements end, and the cover ends."""
    is_endless = (count == xp.inf) | (limit == xp.inf)
    size, times = xp.where(is_endless, 0, limit), xp.where(is_endless, 0, count)
    ends = xp.where(is_endless, xp.inf, deductible + size * xp.stack([times, times + 1]))
    return t, xp.concatenate([deductible[None], ends])


@jit
@over_lines(np.sum)
def _without_aggregate_terms(model: Model, t: Array) -> Array:
    return xp.pad(moments.moment(model, 1, t, xp.zeros(()))[:, None], ((0, 0), (0, 2)))


@jit
def _balanced(excess: Array, limit: Array, share: Array, rate: Array) -> Array:
    """The premium that meets the expected recoveries, with reinstatement premiums (Sundt, 1991)."""
    is_endless = xp.isinf(excess[..., 0])
    excess = xp.where(is_endless[..., None], 0, excess)
    restored, recovered = (not_negative(excess[..., 0] - excess[..., i]) for i in (1, 2))
    return xp.where(is_endless & (share > 0), xp.inf, share * recovered / (1 + rate * restored / limit))
