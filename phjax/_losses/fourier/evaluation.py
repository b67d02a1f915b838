"""From what the solver found to the measure that was asked, with its derivatives."""

import functools
from collections.abc import Callable
from typing import Any

from jax import Array

from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.custom_rules import CustomJvp, keeping_its_rule, sparse_jvp
from phjax._core.autodiff.primitives import (
    as_probability,
    nan_unless,
    not_negative,
    slope_at_edge,
    with_value,
)
from phjax._core.loops import when_needed
from phjax._core.namespace import xp
from phjax._core.settings import own_settings
from phjax._losses.fourier.measure_transforms import METHODS, PDF, SF, STOP_LOSS, by_rule, replayed_terms
from phjax._losses.fourier.search import Answer, solve
from phjax._losses.measure import Measure, takes_levels
from phjax._losses.protocol import Losses, Totals
from phjax._numerics import fourier

# From the losses, their totals, x and an answer, to the answer's values as a differentiable function.
Replayed = Callable[[Any, Totals, Array, Answer], Array]

FAILURE = (
    "The inversion missed its tolerance. With method='auto' the law has features finer than the longest "
    "series or the finest lattice resolves, or the level is too extreme; a forced method may not "
    "suit the law."
)


def evaluate(losses: Losses, measure: Measure, asked: Array, method: str = "auto") -> Array:
    """A measure at a vector of points or levels; NaN where it misses its tolerance."""
    totals = losses.totals(needs_mean(measure))
    return from_answer(losses, totals, measure, asked, solve(losses, totals, measure, asked, method), method)


def from_answer(
    losses: Losses, totals: Totals, measure: Measure, asked: Array, answer: Answer, method: str = "auto"
) -> Array:
    value = finish(losses, totals, measure, asked, answer, _BY_METHOD[method])
    if measure in (Measure.SF, Measure.CDF):
        return value + (1 if measure == Measure.CDF else -1) * mass_beside_the_atom(losses, asked)
    return beside_the_atom(losses, asked, value) if measure == Measure.PDF else value


def needs_mean(measure: Measure) -> bool:
    return measure in (Measure.STOP_LOSS, Measure.TVAR)


def finish(
    losses: Any, totals: Totals, measure: Measure, asked: Array, answer: Answer, replayed: Replayed
) -> Array:
    """The measure with its derivatives. A density very near zero is still NaN, for `beside_the_atom`."""
    if takes_levels(measure):
        x, excess = keeping_its_rule(
            functools.partial(_quantile_and_excess, replayed), losses, totals, asked, answer
        )
        return _of_levels(totals, asked, answer, x, excess)[measure]
    values = replayed(losses, totals, xp.where(answer.is_inside, asked, answer.x), answer)
    return _of_points(totals, asked, answer, values)[measure]


def beside_the_atom(losses: Losses, x: Array, density: Array) -> Array:
    """The density, with a closed form near zero where the series failed."""
    is_lost = xp.isnan(density)
    near_zero = when_needed(
        xp.any(is_lost), lambda: losses.density_near_zero(xp.where(x < 0, 0, x)), xp.zeros_like(x)
    )
    return xp.where(is_lost, near_zero, density)


def mass_beside_the_atom(losses: Losses, x: Array) -> Array:
    """A zero to add to the cdf, which gives it the right slope at x = 0."""
    return slope_at_edge(x == 0, x, lambda: stop_gradient(losses).density_near_zero(xp.zeros(1)))


def _of_points(totals: Totals, x: Array, answer: Answer, values: Array) -> dict[Measure, Array]:
    def column(index: int, before_the_mass: Array | float) -> Array:
        known = xp.where(answer.is_beyond, 0, before_the_mass)
        return xp.where(answer.is_inside, values[:, index], known)

    early = xp.where(answer.is_inside | answer.is_beyond, 0, x)
    sf = nan_unless(answer.is_accurate, as_probability(column(SF, totals.any_claim)))
    pdf = nan_unless(answer.is_accurate & (x > 0), not_negative(column(PDF, 0.0)))
    stop_loss = column(STOP_LOSS, totals.mean - xp.where(x < 0, early, early * totals.any_claim))
    return {
        Measure.SF: xp.where(x < 0, 1, sf),
        Measure.CDF: xp.where(x < 0, 0, 1 - sf),
        Measure.PDF: xp.where(x < 0, 0, pdf),
        Measure.STOP_LOSS: xp.where(
            totals.has_mean, nan_unless(answer.is_accurate, not_negative(stop_loss)), xp.inf
        ),
    }


def _of_levels(totals: Totals, p: Array, answer: Answer, x: Array, excess: Array) -> dict[Measure, Array]:
    quantile = xp.where(answer.is_inside, nan_unless(answer.is_accurate, x), 0)
    excess = xp.where(answer.is_inside, nan_unless(answer.is_accurate, excess), totals.mean)
    is_top = answer.is_beyond & totals.is_unbounded
    return {
        Measure.QUANTILE: xp.where(is_top, xp.inf, quantile),
        Measure.TVAR: xp.where(
            is_top | ~totals.has_mean, xp.inf, quantile + excess / (1 - xp.where(p < 1, p, 0))
        ),
    }


def _by_series(losses: Losses, totals: Totals, x: Array, answer: Answer) -> Array:
    return fourier.with_series_derivatives(
        answer.values, replayed_terms, (losses, totals), x, answer.series_parameters
    )


def _by_rule(method: str, losses: Losses, totals: Totals, x: Array, answer: Answer) -> Array:
    return with_value(answer.values, by_rule(losses, totals, x, method)[0])


_BY_METHOD: dict[str, Replayed] = {name: functools.partial(_by_rule, name) for name in METHODS}
_BY_METHOD["auto"] = _by_series


@functools.partial(CustomJvp, nondiff_argnums=(0,))
def _quantile_and_excess(
    replayed: Replayed, losses: Losses, totals: Totals, p: Array, answer: Answer
) -> tuple[Array, Array]:
    return answer.x, answer.values[:, STOP_LOSS]


@functools.partial(_quantile_and_excess.defjvp, symbolic_zeros=True)
@own_settings()
def _implicit_derivatives(replayed: Replayed, primals: Any, tangents: Any) -> tuple[Any, Any]:
    """The quantile moves so that sf + p stays 1, and the excess over it falls at the rate sf."""
    x, excess = keeping_its_rule(functools.partial(_quantile_and_excess, replayed), *primals)

    def held_at_quantile(losses: Losses, totals: Totals, p: Array) -> tuple[Array, Array]:
        values = replayed(losses, totals, x, primals[-1])
        return values[:, SF] + p, values

    (_, values), (push, change) = sparse_jvp(held_at_quantile, primals[:-1], tangents[:-1])
    shift = push / values[:, PDF]
    return (x, excess), (shift, change[:, STOP_LOSS] - values[:, SF] * shift)
