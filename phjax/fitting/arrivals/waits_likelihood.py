"""The log-likelihood of waits under any Markovian arrivals, for objectives and samplers of the user's own.

The search reads exp(D0 x) from a table, and caps the rates at what that holds. Here the rates are free.
"""

from typing import Any

import numpy as np
from jax import Array

from phjax._core.arguments import NON_NEGATIVE, POSITIVE, Numeric, Static, checked, is_traced, parameter
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.boundary import public
from phjax._core.namespace import xp
from phjax._numerics.exponential import dominant_expm, expm
from phjax._numerics.small_matrices import identity
from phjax.fitting.arrivals.step_matrices import ordered_product, padded_counts, step_matrices, times
from phjax.fitting.data.columns import numeric_column, refuse_rows
from phjax.fitting.data.histories import History, of_rounded_waits
from phjax.laws.chains import reachable
from phjax.laws.families.named_phase_types import exponential
from phjax.models.base import require_model
from phjax.models.markov import CompoundMarkov


def are_markovian_arrivals(value: Any) -> bool:
    return isinstance(value, CompoundMarkov) or (isinstance(value, tuple | list) and len(value) == 2)


def log_likelihood_of_waits(
    arrivals: Any, data: Numeric, censored: Any, resolution: Any, **others: Any
) -> Array:
    if given := [name for name, column in others.items() if column is not None]:
        raise ValueError(f"Markovian arrivals take the waits whole and in their order, so not {given[0]}.")
    is_model = isinstance(arrivals, CompoundMarkov)
    model = arrivals if is_model else CompoundMarkov(arrivals[0], arrivals[1], exponential(1.0))
    waits = checked("data", data, NON_NEGATIVE) if is_traced(data) else numeric_column("data", data)
    if waits.ndim != 1 or not len(waits):
        raise ValueError(f"data must be one column of waits, got shape {waits.shape}.")
    claims = np.ones(len(waits))
    if censored is not None:
        flags = numeric_column("censored", censored, like=claims)
        is_bad = (flags != 0) & (
            (flags != 1) | (np.arange(len(flags)) < len(flags) - 1) | (resolution is not None)
        )
        refuse_rows(
            "censored", flags, is_bad, "only the last wait can be left open, and only if times are exact."
        )
        claims = claims - flags
    if resolution is None:
        return _log_likelihood(model, History(waits, np.zeros(0), claims), None)
    if is_traced(waits, resolution):
        raise TypeError("Rounded waits set array sizes, so neither data nor resolution can be traced.")
    step = float(parameter("resolution", resolution, POSITIVE))
    history = of_rounded_waits(waits, step)
    return _log_likelihood(
        model, history._replace(widths=np.array([step])), padded_counts(int(history.claims.max()), 1)
    )


@public(
    model=require_model,
    history=lambda _, rows: rows,
    counting=Static(lambda _, sizes: sizes),
    failure="The chance of some step's count is lost in rounding, or a rate is far too fast for the step.",
)
def _log_likelihood(model: CompoundMarkov, history: History, counting: tuple[int, bool] | None) -> Array:
    chain, (gaps, widths, claims) = model._arrivals(), history
    entry = chain.restart if model.initial is None and counting is None else chain.entry
    # A phase that is never entered could decay most slowly, and leave the others to underflow.
    entered = reachable(chain.generator, entry > 0)[:, None]
    longest = stop_gradient(xp.where(gaps.max() > 0, gaps.max(), 1 / abs(chain.T).max()))
    growth = dominant_expm(stop_gradient(chain.T) * longest, entered)[1] / longest
    shifted = chain.T - growth * identity(chain.T)
    shifted = shifted - xp.where(entered, 0, abs(growth)) * identity(chain.T)
    quiet = xp.moveaxis(expm(shifted[None] * gaps[:, None, None]), 0, -1)
    if counting is None:
        steps, has_digits = chain.jumps[..., None], xp.array(True)
    else:
        chances, is_clear = step_matrices(chain.T, chain.jumps, xp.asarray(widths), *counting)
        steps, has_digits = chances[..., claims.astype(int)], is_clear[claims.astype(int)].all()
    steps = xp.where(claims[None, None] > 0, steps, identity(chain.T)[..., None])
    product, log_size = ordered_product(times(xp.where(entered[..., None], quiet, 0), steps))
    loglik = xp.log(entry @ product.sum(1)) + log_size + growth * gaps.sum()
    return nan_unless(has_digits & (gaps >= 0).all(), loglik)
