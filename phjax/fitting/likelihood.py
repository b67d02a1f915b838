"""The log-likelihood of any law: for the fits, and for objectives of the user's own."""

import functools
from typing import Any

import numpy as np
from jax import Array

from phjax._core.arguments import NON_NEGATIVE, UP_TO_INFINITY, Domain, Numeric, Requires, as_array, is_traced
from phjax._core.boundary import public
from phjax._core.dispatch import on_either_engine
from phjax._core.engines import on_the_host
from phjax._core.labels import check_labels
from phjax._core.namespace import xp
from phjax._core.settings import epsilon, own_settings
from phjax.fitting.arrivals.waits_likelihood import are_markovian_arrivals, log_likelihood_of_waits
from phjax.fitting.data.observations import Observations, optional_columns
from phjax.laws.base import Law, require_law
from phjax.laws.chains import library
from phjax.laws.formulas import Formulas
from phjax.models.base import Model

_FLAG = Domain("True or False", lambda x: (x == 0) | (x == 1), 0.0)


@own_settings()
def log_likelihood(
    law: Any,
    data: Numeric,
    *,
    weights: Numeric = None,
    censored: Numeric = None,
    upper: Numeric = None,
    resolution: Numeric = None,
    truncated_at: Numeric = None,
) -> Array:
    """The log-likelihood of any law, which may be traced and differentiated to any order.

    The columns mean what they do in `fit`. Only those given are compiled. An exact value on an atom
    counts with that atom's probability. A batch gives a total for each of its laws, except that a law of
    your own whose arrays have the shape of the data pairs them with the values.

    >>> print(f"{ph.log_likelihood(ph.exponential(2.0), [1.0, 3.0], censored=[False, True]):.4f}")
    -7.3069

    For Markovian arrivals, `law` is a `CompoundMarkov` or the pair (D0, D1), and `data` are the waits in
    their order, as in `fit_arrivals`. The phase starts from the model's `initial` if it has one. The last
    wait may be `censored`.

    >>> D0, D1 = np.array([[-3.0, 1.0], [1.0, -1.5]]), np.diag([2.0, 0.5])
    >>> print(f"{ph.log_likelihood((D0, D1), [0.5, 2.0, 0.1]):.4f}")
    -2.6190
    """
    columns = optional_columns(weights, censored, upper, resolution, truncated_at)
    if are_markovian_arrivals(law):
        return log_likelihood_of_waits(law, data, **columns)
    if isinstance(law, Model):
        raise TypeError(
            f"law must be a phjax law, or for waits a CompoundMarkov or the pair (D0, D1), got a "
            f"{type(law).__name__}. Pass its claims, or the law of its waits."
        )
    if censored is not None:
        check_labels({"data": data, "censored": censored})
        columns["censored"] = as_array("censored", (xp if is_traced(censored) else np).multiply(censored, 1))
    batch = require_law("law", law).batch_shape
    if not batch or (not Formulas(law).is_built_in and batch == np.shape(data)):
        return _total(_log_likelihood(law, data, **columns), 0)
    rank = max(
        as_array(name, column).ndim
        for name, column in (columns | {"data": data}).items()
        if column is not None
    )
    return _total(_log_likelihood(law[(..., *[None] * rank)], data, **columns), len(batch))


@functools.partial(on_either_engine, static_argnums=(1,))
def _total(terms: Array, batch_rank: int) -> Array:
    return terms.sum(tuple(range(batch_rank, terms.ndim)))


@public(
    Requires("upper", "at least data", lambda data, upper: upper is None or upper >= data),
    Requires(
        "data",
        "at least truncated_at, or in an interval that ends above it",
        lambda data, censored, upper, resolution, truncated_at: (
            truncated_at is None
            or (data >= truncated_at) | (_ends(data, censored, upper, resolution)[1] > truncated_at)
        ),
    ),
    x64=False,
    law=require_law,
    data=NON_NEGATIVE,
    weights=NON_NEGATIVE.optional(),
    censored=_FLAG.optional(),
    upper=UP_TO_INFINITY.optional(),
    resolution=NON_NEGATIVE.optional(),
    truncated_at=NON_NEGATIVE.optional(),
)
def _log_likelihood(
    law: Law, data: Array, weights: Any, censored: Any, upper: Any, resolution: Any, truncated_at: Any
) -> Array:
    if censored is None and upper is None and resolution is None:
        terms = row_terms(law, data, None, truncated_at)
    else:
        (low, top), floor = (
            _ends(data, censored, upper, resolution),
            0 if truncated_at is None else truncated_at,
        )
        terms = row_terms(law, xp.where(low < floor, floor, low), top, truncated_at)
    return terms if weights is None else weights * xp.where((weights == 0) & xp.isinf(terms), 0, terms)


def _ends(data: Array, censored: Any, upper: Any, resolution: Any) -> tuple[Array, Array]:
    """The ends of the interval in which each value lies."""
    where = library(data, censored, upper, resolution).where
    top = data if upper is None else upper
    top = top if censored is None else where(censored == 1, np.inf, top)
    half_step = 0 if resolution is None else where(top == data, resolution / 2, 0)
    return data - half_step, top + half_step


def loglik_of(law: Law, rows: Observations) -> float:
    return float(rows.weights @ terms_on_the_host(law, rows))


def terms_on_the_host(law: Law, rows: Observations) -> np.ndarray:
    """`row_terms` for the fits. It runs on NumPy, since each resample has its own number of rows."""
    terms, is_exact, is_truncated = np.zeros(len(rows.lower)), rows.lower == rows.upper, rows.truncated_at > 0
    for subset, top in ((is_exact, None), (~is_exact, rows.upper[~is_exact])):
        if subset.any():
            terms[subset] = on_the_host(row_terms, law, rows.lower[subset], top, None)
    if is_truncated.any():
        floors, places = np.unique(rows.truncated_at[is_truncated], return_inverse=True)
        at_floors = on_the_host(lambda law, x: law.logsf(x), law, floors)
        terms[is_truncated] = terms[is_truncated] - at_floors[places]
    return terms


def row_terms(law: Law, low: Array, top: Array | None, truncated_at: Array | None) -> Array:
    """The log-likelihood of each row. Without upper ends, all are exact."""
    terms = law.logpdf(low) if top is None else _interval_terms(law, *xp.broadcast_arrays(low, top))
    if Formulas(law).is_rough and len(Formulas(law).outline.atoms):
        mass = xp.where(top is None or top == low, Formulas(law).atom_at(low), 0)
        terms = xp.where(mass > 0, xp.log(xp.where(mass > 0, mass, 1)), terms)
    return terms if truncated_at is None else terms - law.logsf(truncated_at)


def _interval_terms(law: Law, low: Array, top: Array) -> Array:
    # In a narrow interval, the density at the middle is more accurate than a difference of survivals.
    width, typical = xp.where(top < xp.inf, top - low, xp.inf), Formulas(law).typical()
    narrow = width <= epsilon() ** (1 / 3) * low
    density = law.logpdf(xp.where(narrow, low + xp.where(narrow, width, 0) / 2, typical)) + xp.log(
        xp.where(narrow & (width > 0), width, 1)
    )
    bounded = ~narrow & (top < xp.inf)
    above_low, above_top = law.logsf(xp.stack([low, xp.where(bounded, top, low + typical)]))
    return xp.where(
        narrow,
        density,
        above_low + xp.where(bounded, xp.log(-xp.expm1(xp.where(bounded, above_top - above_low, -1))), 0),
    )
