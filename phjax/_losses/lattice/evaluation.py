"""From the search on lattices to the measure that was asked, with its derivatives."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from phjax._core import control
from phjax._core.batches import few_at_a_time
from phjax._core.interpolation import Allowed
from phjax._core.primitives import as_probability, nan_unless, not_negative, with_value
from phjax._core.shares import Place, with_shares
from phjax._losses.lattice.picture import Frame, picture_of
from phjax._losses.lattice.readings import PROMISED, Question, value_at
from phjax._losses.lattice.search import SIZES, Found, Hunt, origin_and_start, search, sizes_for, start_hunt
from phjax._losses.lattice.totals import Total, total_of
from phjax._losses.lines import Lines
from phjax._losses.measures import beside_the_atom
from phjax._losses.process import Process
from phjax._losses.protocol import Totals
from phjax._losses.solver import Measure
from phjax._numerics.special import rank
from phjax.laws.tabulated import Tabulated

_NEWTON_STEPS = 2  # each doubles the order up to which a quantile's derivatives are right
_SLICES_FOR_A_SLOPE = 24  # the value at no interest needs one slice, but its slope in the interest many
SKETCHES_AT_ONCE = 16
_MOST_REPLAYED = 64  # lattices
_SAME = 1e-9  # relative: a jump so near to an atom or to a multiple of their unit is that


class Plan(NamedTuple):
    process: Process | Lines
    totals: Totals
    question: Question
    asked: Array
    safe: Array  # with stand-ins where the result is known
    is_inside: Array


def evaluate(
    process: Process | Lines, measure: Measure, asked: Array, *, is_discounted: bool = True
) -> Array:
    """A measure at a vector of points or levels; NaN where it misses its tolerance."""
    plan, hunt = prepare(process, measure, asked, is_discounted)

    # Every traced smooth law carries this path in case it is nearly constant, so it compiles one lattice.
    claims = plan.question.total.claims
    sizes = sizes_for(claims)[-1 if claims.is_smooth else 0 :]
    hunt = hunt._replace(found=hunt.found._replace(size=jnp.full_like(hunt.found.size, sizes[0])))

    def on_each_lattice(question: Question, hunt: Hunt) -> Found:
        for size in sizes:
            hunt = search(size, question._replace(measure=measure), hunt)
        return hunt.found

    found = few_at_a_time(on_each_lattice, *lax.stop_gradient((plan.question, hunt)), at_once=at_once(claims))
    return with_derivatives(plan, measure, found, sizes)


def at_once(claims: Tabulated) -> int:
    """How many lattices fit the cache of a CPU."""
    return SKETCHES_AT_ONCE if claims.is_sketch else 1


def with_derivatives(plan: Plan, measure: Measure, found: Found, sizes: range) -> Array:
    """`sizes` are the indexes of the lattices, among which the search has settled everything."""
    known = with_shares(
        known_from(plan, found),
        functools.partial(_share, measure, sizes),
        lambda place, record: place._replace(pending=place.pending & ~_members(place, record)),
        (plan.question.total, plan.safe, found),
        found.is_accurate,
        most=min(len(found.x), _MOST_REPLAYED),
        at_once=at_once(plan.question.total.claims),
    )
    return finish(plan, measure, found, known)


def prepare(
    process: Process | Lines, measure: Measure | Array, asked: Array, is_discounted: bool
) -> tuple[Plan, Hunt]:
    total = total_of(process, is_discounted)
    claims, seeks, totals = total.claims, measure >= Measure.QUANTILE, process.totals(True)
    origin, start = origin_and_start(total)
    is_inside = jnp.where(
        seeks, (1 - asked < totals.any_claim) & (asked > 0) & (asked < 1), (asked > start) & (asked < jnp.inf)
    )
    is_inside &= (totals.any_claim > 0) & (
        totals.has_mean | ((measure != Measure.STOP_LOSS) & (measure != Measure.TVAR))
    )
    stand_in = jnp.where(seeks, 1 - totals.any_claim / 2, start + claims.pieces.scale)
    safe = jnp.where(is_inside, asked, lax.stop_gradient(stand_in))
    question = Question(
        total, jnp.asarray(measure, int), 1 - safe, totals.any_claim, totals.mean, (origin, start)
    )
    return Plan(process, totals, question, asked, safe, is_inside), start_hunt(
        *lax.stop_gradient((question, safe, is_inside))
    )


def known_from(plan: Plan, found: Found) -> Array:
    """The points and the values, as two columns."""
    x = _snapped(lax.stop_gradient(plan.question.total), found.x)
    return jnp.stack([x, found.value], axis=1)


def _snapped(total: Total, x: Array) -> Array:
    """A jump's place has a few roundings in it, and 50 should not come out as 49.999999999999993."""
    values, unit = total.claims.pieces.atoms.values, total.claims.unit
    for exact in (unit * jnp.round(x / unit), values[jnp.maximum(rank(values, x * (1 + _SAME)) - 1, 0)]):
        x = jnp.where(abs(exact - x) <= _SAME * x, exact, x)
    return x


def finish(plan: Plan, measure: Measure | Array, found: Found, known: Array) -> Array:
    process, totals, question, asked, _, is_inside = plan
    x, value = (nan_unless(found.is_accurate | ~is_inside, column) for column in known.T)
    claims = question.total.claims
    any_claim, is_far = totals.any_claim, asked == jnp.inf

    def sf() -> Array:
        return jnp.where(
            asked < 0, 1, as_probability(jnp.where(is_inside, value, jnp.where(is_far, 0, any_claim)))
        )

    def pdf() -> Array:
        has_none = (claims.continuous == 0) & (question.total.e_folds == 0)
        inside = jnp.where(is_inside & ~has_none, not_negative(value), 0)
        return beside_the_atom(process, asked, nan_unless(asked != 0, inside))

    def stop_loss() -> Array:
        early = jnp.where(is_inside | is_far, 0, asked)
        limited = jnp.where(
            is_inside, value, jnp.where(is_far, totals.mean, early * jnp.where(asked < 0, 1, any_claim))
        )
        return jnp.where(totals.has_mean, not_negative(totals.mean - limited), jnp.inf)

    def quantile() -> Array:
        return jnp.where((asked == 1) & (any_claim > 0), jnp.inf, jnp.where(is_inside, x, 0))

    def tvar() -> Array:
        excess = (totals.mean - jnp.where(is_inside, value, 0)) / (1 - jnp.where(asked < 1, asked, 0))
        return jnp.where(totals.has_mean, quantile() + excess, jnp.inf)

    options = [sf, lambda: 1 - sf(), pdf, stop_loss, quantile, tvar]
    result = options[measure]() if isinstance(measure, Measure) else control.switch(measure, options)
    return nan_unless(~jnp.isnan(any_claim), result)


def _members(place: Place, found: Found) -> Array:
    return place.members(found.size, *found.frame)


def _share(measure: Measure, sizes: range, place: Place, total: Total, asked: Array, found: Found) -> Array:
    """The point and the value for those that one lattice settled, as functions of all that can move."""
    first, members = place.first, _members(place, found)
    frame = Frame(*(field[first] for field in found.frame))
    frame = frame._replace(slices=jnp.maximum(frame.slices, _SLICES_FOR_A_SLOPE))
    start, is_jump = (jnp.where(members, part, part[first]) for part in (found.x, found.is_jump))
    asked = jnp.where(members, asked, asked[first])

    def on_lattice(size: int) -> Array:
        picture, x = (
            picture_of(total, frame, size),
            start if measure >= Measure.QUANTILE else with_value(start, asked),
        )
        for _ in range(_NEWTON_STEPS * (measure >= Measure.QUANTILE)):
            sf, slope = jax.jvp(lambda y: picture.at(y).sf, (x,), (jnp.ones_like(x),))
            miss = with_value(jnp.zeros_like(sf), sf + asked)
            x = with_value(
                start,
                jnp.where(is_jump, picture.nearest_jump(start)[1], x - miss / jnp.where(is_jump, 1, slope)),
            )
        value = value_at(picture, measure, x)
        return jnp.where(members[:, None], jnp.stack([x, value], axis=1), 0)

    # Without the checkpoints, every size would fill the memory that the largest needs for its reverse pass.
    return control.switch(
        found.size[first] - sizes[0], [jax.checkpoint(functools.partial(on_lattice, SIZES[i])) for i in sizes]
    )


def between_horizons(measure: Measure) -> Allowed:
    """For any measure but the density, which may spike between two horizons."""
    return Allowed(PROMISED[measure], is_probability=measure <= Measure.CDF)
