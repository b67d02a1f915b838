"""What the claim laws and the counts say of their total, before any solver runs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from phjax._core.arrays import stop_gradient, top_k
from phjax._core.namespace import xp
from phjax._losses import book_moments, moments_by_matrices
from phjax._losses.discount import discount_of
from phjax.laws.formulas import Formulas
from phjax.laws.marks import laws_of
from phjax.laws.outline import Tail, distinct
from phjax.models.base import Model
from phjax.models.book import Book, each_line
from phjax.models.counted import CompoundCount

DEEPEST = 1e30  # a log survival function is cut off at minus this
MOST_CORNERS = 64
_CLAIM_CORNERS = 8  # the corners of the claims from whose sums those of the total are found
_HEAVIEST = 24  # atoms of the total, to which a claim's corners are added
_MULTIPLES = np.arange(3.0, 7.0)  # a sum of more claims has no corner that a polynomial would notice
_LEAST_PART = 1e-9  # of x, that the large claim must still supply
_FEW_ATOMS = 8  # more atoms of a claim law are not taken as corners when discounting smears them
_CELLS = 64  # of time, each with one discount factor
_FADED = 20.0  # claims that are discounted by more factors of e add nothing to a far tail


class Survey(NamedTuple):
    mean: Array  # it may be inf, as may the next
    deviation: Array
    claim_size: Array  # the least of the lines' typical claims
    lowest: Array
    highest: Array
    is_heavy: Array
    is_light: bool  # by the types of the claims


def by_line(model: Model, function: Callable[[Model], Any]) -> Any:
    """The function of each line on a first axis, also for a single model."""
    if isinstance(model, Book):
        return each_line(model, function)
    return jax.tree.map(lambda leaf: leaf[None], function(model))


def claim_laws(model: Model) -> list[Formulas]:
    """The laws of all the marks, and for a book a batch for each kind of line. They serve for their types."""
    lines = model.stacks if isinstance(model, Book) else [model]
    return [Formulas(law) for line in lines for law in laws_of(line.claims)]


def survey_of(model: Model, routed: Model, t: Array, delta: Array) -> Survey:
    """`routed` is the same model, with any tables in place of its claims."""

    def of_line(line: Model) -> tuple[Array, Array]:
        support = line._support() if isinstance(line, CompoundCount) else xp.array([0, xp.inf])
        is_heavy = stop_gradient(line)._claims().by_mark(lambda law: ~law.has_some_mgf()).any()
        return xp.where(t > 0, support, xp.array([0, xp.inf])), is_heavy

    (support, is_heavy), frozen = by_line(model, of_line), stop_gradient((routed, t, delta))
    return Survey(
        mean=book_moments.mean(*frozen),
        deviation=xp.sqrt(book_moments.variance(*frozen)),
        claim_size=by_line(frozen[0], lambda line: line._claims().scale()).min(),
        lowest=support[:, 0].sum(),
        highest=support[:, 1].sum(),
        is_heavy=is_heavy.any(),
        is_light=all(law.tail is Tail.LIGHT and not law.is_rough for law in claim_laws(model)),
    )


def corners_of(model: Model, t: Array, delta: Array, survey: Survey, values: Array, masses: Array) -> Array:
    """The likeliest corners of a total that has these atoms, padded with inf. They carry derivatives."""
    ends = xp.stack([survey.lowest, survey.highest])
    if not any(law.is_rough for law in claim_laws(model)):
        return distinct(ends, MOST_CORNERS)

    def of_law(law: Formulas) -> Array:
        stretches, atoms = law.parts.corners(), law.parts.atoms
        few = xp.where(atoms.masses > 0, atoms.values, 0) if len(atoms.values) <= _FEW_ATOMS else xp.zeros(0)
        return distinct(xp.append(few, stretches), _CLAIM_CORNERS)

    own = by_line(model, lambda line: distinct(line._claims().by_mark(of_law).ravel(), _CLAIM_CORNERS))
    discount = discount_of(model, delta)
    least, greatest = discount.extremes(discount.horizon(t, _FADED))
    single = distinct(own.ravel(), _CLAIM_CORNERS)
    single = distinct(_finite(single)[None] * xp.stack([greatest, least])[:, None], _CLAIM_CORNERS)
    is_real, single = single < xp.inf, _finite(single)
    heaviest = top_k(stop_gradient(masses), min(_HEAVIEST, len(masses)))[1]
    atoms = xp.where(masses[heaviest] > 0, values[heaviest], 0)
    sums = [
        ends,
        single,
        xp.where(is_real[:, None], single[:, None] + single[None], 0),
        atoms,
        xp.where(is_real[None], atoms[:, None] + single[None], 0),
        _MULTIPLES[:, None] * single[None],
    ]
    return distinct(xp.concatenate([part.ravel() for part in sums]), MOST_CORNERS)


def _finite(x: Array) -> Array:
    return xp.where(x < xp.inf, x, 0)


def log_one_large_claim(model: Model, t: Array, delta: Array | None, mean: Array, x: Array) -> Array:
    """The log of the expected number of claims that exceed x alone, with the others at their mean.

    For heavy tails P(Z > x) tends to that number (Embrechts, Klüppelberg and Mikosch, 1997, section 1.3).
    """
    discount = discount_of(model, xp.zeros(()) if delta is None else delta)
    cells = np.linspace(0, 1, _CELLS + 1) ** 2 if delta is not None or model._interest else np.array([0.0, 1])

    def of_line(line: Model) -> Array:
        others = mean
        if isinstance(line, CompoundCount):
            counts, factors, own = line._counts().by(t), xp.ones(1), line._claims().mean()
            count = counts.mean()
            others = mean - xp.where(own < xp.inf, own, 0) * (
                1 - counts.var() / xp.where(count > 0, count, 1)
            )
            expected = count[None, None]
        else:
            times = discount.horizon(t, _FADED) * cells
            expected = xp.diff(_expected_by_mark(line, times))
            factors = discount.factor((times[1:] + times[:-1]) / 2)
        sizes = xp.maximum(x[None] - xp.maximum(others, 0), x[None] * _LEAST_PART) / factors[:, None]
        logs = line._claims().by_mark(lambda law: _log_sf(law, sizes))
        return _log_sum(logs.reshape(-1, len(x)), expected.reshape(-1, 1))

    return _log_sum(by_line(model, of_line), xp.ones((1, 1)))


def _expected_by_mark(line: Model, times: Array) -> Array:
    chain = line._arrivals()
    if len(chain.T) == 1:
        return chain.expected_claims(times)[None] * (chain.outflows() / chain.exits[None])
    marks, zero = len(chain.by_mark), xp.zeros(())
    units = (xp.column_stack([xp.ones(marks), xp.eye(marks)[i]]) for i in range(marks))
    return xp.stack([moments_by_matrices.moment(chain, one, times, zero, zero, False) for one in units])


def _log_sf(law: Formulas, x: Array) -> Array:
    """Far out a formula may overflow, which must not reach a derivative."""
    if law.tail is Tail.LIGHT:
        return xp.full_like(x, -DEEPEST)
    is_alive = stop_gradient(law).logsf_anywhere(stop_gradient(x)) > -DEEPEST
    return xp.where(is_alive, law.logsf_anywhere(xp.where(is_alive, x, 0)), -DEEPEST)


def _log_sum(logs: Array, weights: Array) -> Array:
    """log sum(weights exp(logs)) over the first axis."""
    logs = xp.where(weights > 0, logs, -DEEPEST)
    largest = stop_gradient(logs).max(0)
    total = (weights * xp.exp(logs - largest[None])).sum(0)
    return xp.where(total > 0, largest + xp.log(xp.where(total > 0, total, 1)), -DEEPEST)
