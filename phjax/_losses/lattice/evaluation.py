"""From the search on lattices to the measure that was asked, with its derivatives."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import as_probability, nan_unless, not_negative, with_value
from phjax._core.autodiff.replay import ReplayCursor, with_replay
from phjax._core.chunks import few_at_a_time
from phjax._core.dispatch import on_either_engine
from phjax._core.interpolation import Allowed
from phjax._core.namespace import on_numpy, xp
from phjax._losses.fourier.evaluation import beside_the_atom, mass_beside_the_atom
from phjax._losses.lattice.atoms import keeps_jumps
from phjax._losses.lattice.cdf_table import CdfTable, LatticeWindow, cdf_table_of
from phjax._losses.lattice.jumps import snapped
from phjax._losses.lattice.readings import TOLERANCES, Question, value_at
from phjax._losses.lattice.search import (
    COARSE,
    ORDINARY,
    SIZES,
    LatticeAnswer,
    LatticeSearch,
    origin_and_start,
    search,
    start_search,
)
from phjax._losses.lattice.totals import LatticeTotal, total_of
from phjax._losses.lines import AnyLosses
from phjax._losses.measure import Measure
from phjax._losses.protocol import Totals
from phjax.laws.tables.tabulated import Tabulated

_NEWTON_STEPS = 2  # each doubles the order up to which a quantile's derivatives are right
# Without interest the value needs one time slice, but its slope in the interest needs many.
_SLICES_FOR_A_SLOPE = 24
_COARSE_AT_ONCE = 16
_MOST_REPLAYED = 64  # lattices, in a forward or second derivative


class LatticePlan(NamedTuple):
    process: AnyLosses
    totals: Totals
    question: Question
    asked: Array
    safe: Array  # `asked`, with harmless values where the result is known without a lattice
    is_inside: Array


def evaluate(
    process: AnyLosses,
    measure: Measure,
    asked: Array,
    *,
    sizes: range,
    is_discounted: bool,
    leaves_out_jumps: bool,
) -> Array:
    """A measure at a vector of points or levels; NaN where it misses its tolerance on all these lattices."""
    plan, search_state = prepare(process, measure, asked, is_discounted, leaves_out_jumps)
    sizes = _worth_compiling(sizes, plan.question.total.claims)
    return _with_derivatives(plan, measure, settle(plan, measure, search_state, sizes), sizes)


def evaluate_step_by_step(plan: LatticePlan, search_state: LatticeSearch) -> Array:
    """`evaluate` on the host, after `prepare`. A lattice is compiled only if some point needs it."""
    for size in ORDINARY:
        if np.asarray(search_state.pending).any():
            search_state = _search_one_size(size, plan.question, search_state)
    return _finish_any_measure(plan, search_state.found)


_search_one_size = on_either_engine(search, static_argnums=(0,))


@on_either_engine
def _finish_any_measure(plan: LatticePlan, found: LatticeAnswer) -> Array:
    return finish(plan, plan.question.measure, found, known_from(plan, found))


def _worth_compiling(sizes: range, claims: Tabulated) -> range:
    """A traced smooth law needs a lattice only if it is nearly constant, so it compiles only the finest."""
    return sizes[-1 if claims.is_smooth and not on_numpy() else 0 :]


def settle(plan: LatticePlan, measure: Measure, search_state: LatticeSearch, sizes: range) -> LatticeAnswer:
    """The search, on one lattice after another."""
    search_state = search_state._replace(
        found=search_state.found._replace(size=xp.full_like(search_state.found.size, sizes[0]))
    )

    def on_each_lattice(question: Question, search_state: LatticeSearch) -> LatticeAnswer:
        for size in sizes:
            search_state = search(size, question._replace(measure=measure), search_state)
        return search_state.found

    return few_at_a_time(
        on_each_lattice, *stop_gradient((plan.question, search_state)), at_once=at_once(sizes)
    )


def at_once(sizes: range) -> int:
    """How many lattices fit the cache of a CPU."""
    return _COARSE_AT_ONCE if sizes == COARSE else 1


def _with_derivatives(plan: LatticePlan, measure: Measure, found: LatticeAnswer, sizes: range) -> Array:
    """The measure with its derivatives. `sizes` are the indexes of the lattices that the search used."""
    known = with_replay(
        known_from(plan, found),
        functools.partial(_contribution, measure, sizes),
        lambda cursor, record: cursor._replace(pending=cursor.pending & ~_members(cursor, record)),
        (plan.question.total, plan.safe, found),
        found.is_accurate,
        most=min(len(found.x), _MOST_REPLAYED),
        at_once=at_once(sizes),
    )
    return finish(plan, measure, found, known)


def prepare(
    process: AnyLosses,
    measure: Measure | Array,
    asked: Array,
    is_discounted: bool,
    leaves_out_jumps: bool = False,
) -> tuple[LatticePlan, LatticeSearch]:
    total = total_of(process, is_discounted)
    claims, seeks, totals = total.claims, measure >= Measure.QUANTILE, process.totals(True)
    if leaves_out_jumps:
        total = total._replace(leaves_out_jumps=keeps_jumps(total, totals.any_claim))
    origin, start = origin_and_start(total)
    is_inside = xp.where(
        seeks,
        (1 - asked < totals.any_claim) & (asked > 0) & (asked < 1),
        ~(asked <= start) & (asked < xp.inf),
    )
    is_inside = (
        is_inside
        & (totals.any_claim > 0)
        & (totals.has_mean | ((measure != Measure.STOP_LOSS) & (measure != Measure.TVAR)))
    )
    stand_in = xp.where(seeks, 1 - totals.any_claim / 2, start + claims.scale)
    safe = xp.where(is_inside, asked, stop_gradient(stand_in))
    question = Question(
        total, xp.asarray(measure, int), 1 - safe, totals.any_claim, totals.mean, (origin, start)
    )
    return LatticePlan(process, totals, question, asked, safe, is_inside), start_search(
        *stop_gradient((question, safe, is_inside))
    )


def known_from(plan: LatticePlan, found: LatticeAnswer) -> Array:
    """The points and the values, as two columns."""
    x = snapped(stop_gradient(plan.question.total), found.x)[0]
    return xp.stack([x, found.value], axis=1)


def finish(plan: LatticePlan, measure: Measure | Array, found: LatticeAnswer, known: Array) -> Array:
    process, totals, question, asked, _, is_inside = plan
    x, value = (nan_unless(found.is_accurate | ~is_inside, column) for column in known.T)
    claims = question.total.claims
    any_claim, is_far = totals.any_claim, asked == xp.inf

    def sf() -> Array:
        early = any_claim - mass_beside_the_atom(process, asked)
        return xp.where(asked < 0, 1, as_probability(xp.where(is_inside, value, xp.where(is_far, 0, early))))

    def pdf() -> Array:
        has_none = (claims.continuous == 0) & (question.total.e_folds == 0)
        inside = xp.where(is_inside & ~has_none, not_negative(value), 0)
        return beside_the_atom(process, asked, nan_unless(asked != 0, inside))

    def stop_loss() -> Array:
        early = xp.where(is_inside | is_far, 0, asked)
        limited = xp.where(
            is_inside, value, xp.where(is_far, totals.mean, early * xp.where(asked < 0, 1, any_claim))
        )
        return xp.where(totals.has_mean, not_negative(totals.mean - limited), xp.inf)

    def quantile() -> Array:
        return xp.where((asked == 1) & (any_claim > 0), xp.inf, xp.where(is_inside, x, 0))

    def tvar() -> Array:
        excess = (totals.mean - xp.where(is_inside, value, 0)) / (1 - xp.where(asked < 1, asked, 0))
        return xp.where(totals.has_mean, quantile() + excess, xp.inf)

    options = [sf, lambda: 1 - sf(), pdf, stop_loss, quantile, tvar]
    result = options[measure]() if isinstance(measure, Measure) else control.switch(measure, options)
    return nan_unless(~xp.isnan(any_claim), result)


def _members(cursor: ReplayCursor, found: LatticeAnswer) -> Array:
    return cursor.members(found.size, *found.window)


def _contribution(
    measure: Measure,
    sizes: range,
    cursor: ReplayCursor,
    total: LatticeTotal,
    asked: Array,
    found: LatticeAnswer,
) -> Array:
    """The point and the value of the cells that one lattice settled, as functions to differentiate."""
    first, members = cursor.first, _members(cursor, found)
    window = for_slopes(LatticeWindow(*(field[first] for field in found.window)))
    start, is_jump = (xp.where(members, part, part[first]) for part in (found.x, found.is_jump))
    asked = xp.where(members, asked, asked[first])

    def on_lattice(size: int) -> Array:
        cdf_table = cdf_table_of(total, window, size)
        seeks = measure >= Measure.QUANTILE
        x = moving_quantile(cdf_table, start, is_jump, asked) if seeks else with_value(start, asked)
        value = value_at(cdf_table, measure, x)
        return xp.where(members[:, None], xp.stack([x, value], axis=1), 0)

    # Without the checkpoints, every size would fill the memory that the largest needs for its reverse pass.
    return control.switch(
        found.size[first] - sizes[0],
        [control.checkpoint(functools.partial(on_lattice, SIZES[i])) for i in sizes],
    )


def for_slopes(window: LatticeWindow) -> LatticeWindow:
    return window._replace(slices=xp.maximum(window.slices, _SLICES_FOR_A_SLOPE))


def moving_quantile(cdf_table: CdfTable, quantile: Array, is_jump: Array, p: Array) -> Array:
    """A quantile that is known, with its derivatives: those of its jump, or else of Newton's steps."""
    x = quantile
    for _ in range(_NEWTON_STEPS):
        sf, slope = jax.jvp(lambda y: cdf_table.at(y).sf, (x,), (xp.ones_like(x),))
        step = with_value(xp.zeros_like(sf), sf + p) / xp.where(is_jump, 1, slope)
        x = with_value(quantile, xp.where(is_jump, cdf_table.nearest_jump(quantile)[1], x - step))
    return x


def between_horizons(measure: Measure) -> Allowed:
    """The error allowed when interpolating in t. It does not serve the density, which may spike."""
    return Allowed(TOLERANCES[measure], is_probability=measure <= Measure.CDF)
