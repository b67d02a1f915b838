"""The transform of the total on a lattice. Under discounting, time goes by in slices.

Within a slice, a claim's law is averaged exactly over its discount factors, which no rule with a few nodes
could do for an atom. That is enough for Poisson arrivals. Phase-type waits also need the law's trend within
the slice, and take two half steps: the commutator-free Magnus rule of order 4 (Blanes and Moan, 2006).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.loops import bounded_for, bounded_while
from phjax._core.namespace import xp
from phjax._losses.discount import CurveDiscount
from phjax._losses.lattice.totals import LatticeTotal
from phjax._losses.mixing_periods import MixingPeriod, over_mixing_periods
from phjax._losses.time_pieces import next_change
from phjax._numerics.lattice_masses import Spread
from phjax._numerics.special import annuity
from phjax.models.counting import count_transform

# The most log discount in one slice. Claims that it moves onto the lattice then land past the usable window,
# and half of it is a factor that `Spread.rescaled` accepts.
_WIDEST = 0.6
_EVEN = 2.0  # slices are equal up to this log discount; later claims weigh less, and their slices grow
MOST_SLICES = 2048
_MOST_STATES = 2**27  # slices times values of s, which a reverse pass may have to store
SLICES_FOR_ONE_A_PIECE = 4  # each piece of a curve gets one slice for every so many that are asked for
# Near either end slices grow geometrically, and double in each step when this many are asked for.
_GRADED = 12
_MOST_GRADING = 1024  # the most by which they may be shorter than the even ones
# The average over a slice is built by doubling a log discount this small, which changes a variance by 1e-9.
_LAST_E_FOLDS = 1e-4
# That first log discount must also move no claim by more than this fraction of a lattice point.
_LAST_POINTS = 1 / 16
_MOST_HALVINGS = 28


# From a slice's start and length to 1 - L, with a row for each step in it.
Complements = Callable[[Array, Array], Array]


class _SliceState(NamedTuple):
    done: Array  # as a fraction of the horizon
    row: Array
    defect: Array  # for a rate that varies or is mixed, minus the log of the transform before mixing


def defects(
    total: LatticeTotal,
    complements_of: Callable[[LatticeTotal], Complements],
    log_factor: Array,
    slices: Array,
) -> Array:
    """1 less the transform of the total times exp(log_factor), with relative accuracy if that is 0."""

    def add_line(
        so_far: tuple[Array, Array], pair: tuple[LatticeTotal, Array]
    ) -> tuple[tuple[Array, Array], None]:
        transform, defect = line_transform(pair[0], complements_of, log_factor * pair[1], slices)
        return (so_far[0] * transform, so_far[1] + so_far[0] * defect), None

    found = (1 + 0 * log_factor, 0 * log_factor)
    if not total.lines:
        found = line_transform(total, complements_of, log_factor, slices)
    elif total.chain.mixing is not None:
        found = from_logs(
            total.chain.mixed(unmixed_logs(total, complements_of, log_factor, slices)), log_factor
        )
    else:
        for stack in zip(total.lines, total.shares, strict=True):
            found = control.scan(control.checkpoint(add_line), found, stack)[0]
    return xp.where(log_factor == 0, found[1], 1 - found[0])


def line_transform(
    total: LatticeTotal,
    complements_of: Callable[[LatticeTotal], Complements],
    log_factor: Array,
    slices: Array,
) -> tuple[Array, Array]:
    """For one line: its transform times the factor, and 1 less the transform if there is no factor."""
    if total.counts is not None:
        (complement,) = complements_of(total)(xp.zeros(()), total.t)
        return from_logs(total.counts.log_transform(1 - complement, complement), log_factor)
    if total.chain.mixing_period is not None:
        return from_logs(_sum_over_periods(total, complements_of, log_factor, slices), log_factor)
    if not total.chain.is_steady:
        return from_logs(
            total.chain.mixed(unmixed_logs(total, complements_of, log_factor, slices)), log_factor
        )
    row, defect = _through_the_slices(total, complements_of, log_factor, slices)
    return row.sum(1), defect


def from_logs(logs: Array, log_factor: Array) -> tuple[Array, Array]:
    return xp.exp(logs + log_factor), -xp.expm1(logs)


def unmixed_logs(
    total: LatticeTotal, complements_of: Callable[[LatticeTotal], Complements], like: Array, slices: Array
) -> Array:
    """The log transform before mixing, for a rate that varies or is mixed, or for lines with one mixing."""
    if not total.lines:
        return -_through_the_slices(total, complements_of, like, slices)[1]

    def add_line(so_far: Array, line: LatticeTotal) -> tuple[Array, None]:
        return so_far + unmixed_logs(line, complements_of, like, slices), None

    logs = 0 * like
    for stack in total.lines:
        logs = control.scan(control.checkpoint(add_line), logs, stack)[0]
    return logs


def _sum_over_periods(
    total: LatticeTotal, complements_of: Callable[[LatticeTotal], Complements], like: Array, slices: Array
) -> Array:
    """The log transform of a line whose gamma factor is drawn afresh in each period."""
    chain = total.chain
    if total.interest is None:
        (complement,) = complements_of(total)(xp.zeros(()), total.t)
        return chain.sum_over_draws(lambda mean: chain.mixed(-mean * complement), total.t)

    def add(logs: Array, period: MixingPeriod) -> Array:
        until_its_end = total._replace(t=period.start + period.t)
        done = period.start / xp.where(until_its_end.t > 0, until_its_end.t, 1)
        return logs + chain.mixed(-_through_the_slices(until_its_end, complements_of, like, slices, done)[1])

    return over_mixing_periods(chain, total.interest, total.t, add, 0 * like)


def _through_the_slices(
    total: LatticeTotal,
    complements_of: Callable[[LatticeTotal], Complements],
    log_factor: Array,
    slices: Array,
    skipped: Array | float = 0.0,
) -> tuple[Array, Array]:
    """The row and the defect of the last `_SliceState`, leaving out this first fraction of the horizon."""
    chain, complements = total.chain, _by_mark(total, complements_of)

    def advance(now: _SliceState) -> _SliceState:
        done = xp.ones(()) if total.interest is None else _end_of_slice(total, now.done, slices)
        start, length = now.done * total.t, (done - now.done) * total.t
        rows = complements(start, length)
        if chain.is_steady:
            return _SliceState(done, *_counted(total, now, rows, (start, length), log_factor))
        expected = (
            chain.expected_claims(length)
            if total.interest is None
            else chain.exits[0] * chain.intensity_at(start) * length
        )
        return _SliceState(done, now.row, now.defect + expected * rows[0])

    entry = xp.broadcast_to(chain.entry + 0j, (len(log_factor), len(chain.T)))
    start = _SliceState(xp.zeros(()) + skipped, entry, 0 * log_factor)
    if total.interest is None:
        final = advance(start)
    else:
        # A reverse pass keeps a state for each group of slices, and for each slice in one group.
        most = min(MOST_SLICES, 2 ** int(np.log2(_MOST_STATES / len(log_factor))))
        group = 2 ** (most.bit_length() // 2)
        final = bounded_while(
            lambda now: now.done < 1, control.checkpoint(advance), start, most=most, group_size=group
        )
    return nan_unless(final.done == 1, final.row), nan_unless(final.done == 1, final.defect)


def _by_mark(total: LatticeTotal, complements_of: Callable[[LatticeTotal], Complements]) -> Complements:
    if not total.marks:
        return complements_of(total)
    each = [complements_of(total._replace(claims=table)) for table in total.marks]
    return lambda start, length: xp.stack([complements(start, length) for complements in each], axis=1)


def _counted(
    total: LatticeTotal, now: _SliceState, rows: Array, time: tuple[Array, Array], log_factor: Array
) -> tuple[Array, Array]:
    """The row of transforms by phase, and 1 less its sum, after the slice with this start and length."""
    counting, local = count_transform(total.chain, time[1] / len(rows)), total.discount.around(time[0])
    # The factor exp(log_factor) is applied bit by bit as the claims come, so that nothing overflows.
    spent = stop_gradient(local.factor(time[0]) * annuity(local.force, time[1]) / total.extent.annuity)

    def half_step(state: tuple[Array, Array], complement: Array) -> tuple[tuple[Array, Array], None]:
        row, lost = counting.advance(state[0], complement, log_factor * spent / len(rows))
        return (row, state[1] + lost), None

    state = (now.row, now.defect)
    return (half_step(state, rows[0]) if len(rows) == 1 else control.scan(half_step, state, rows))[0]


def _end_of_slice(total: LatticeTotal, done: Array, slices: Array) -> Array:
    """The end of the next slice, as a fraction of the horizon. A slice always ends where a curve changes."""
    change = next_change(total.chain, total.discount, done * total.t)
    cut = xp.where(change < total.t, change, 1) / xp.where(change < total.t, total.t, 1)
    fraction = _next_fraction(*stop_gradient((total, done, cut, slices)))
    return xp.where(fraction * (1 + 1 / MOST_SLICES) >= cut - done, cut, done + fraction)


def _next_fraction(total: LatticeTotal, done: Array, cut: Array, slices: Array) -> Array:
    discount, time = total.discount, done * total.t
    force = discount.around(time).force
    e_folds = abs(force) * total.t  # over the horizon, if this force held
    fraction = _WIDEST / e_folds
    if not total.is_sliced:
        return fraction
    even = xp.minimum(_EVEN / e_folds, 1) / slices
    if isinstance(discount, CurveDiscount):
        # The check has half as many slices, and must differ however short the pieces are.
        piece = cut - discount.curve._place(time).start / total.t
        even = xp.minimum(even, piece * SLICES_FOR_ONE_A_PIECE / slices)
    faded = xp.log(discount.extremes(total.t)[1] / discount.factor(time)) - _WIDEST * (force < 0)
    even = even * xp.exp(xp.fmax(faded - _EVEN, 0) / 2)
    # A fast phase settles within one slice, so the slices at both ends must be shorter.
    growth, fastest = xp.minimum(_GRADED / slices, 1), abs(total.chain.T).max() * total.t
    finest = xp.maximum(growth / fastest / 2, even / _MOST_GRADING)
    graded = xp.maximum(finest, growth * xp.minimum(done, (1 - done) / (1 + growth)))
    return xp.fmin(fraction, xp.where(slices > 1, xp.minimum(even, graded), even))


def step_times(total: LatticeTotal, start: Array, length: Array) -> Array:
    """The times at which the steps of a slice see a law that changes slowly."""
    return start + length * xp.array([1 / 6, 5 / 6] if total.is_sliced else [1 / 2])


def spread_claims(total: LatticeTotal, span: Array, size: int, *, atoms_alone: bool = False) -> Complements:
    def undiscounted(start: Array, length: Array) -> Array:
        return total.claims.on_lattice(span, size, atoms_alone=atoms_alone).complement()[None]

    def discounted(start: Array, length: Array) -> Array:
        local = total.discount.around(start)
        force, sign = local.force, xp.where(local.force < 0, -1, 1)
        greatest, e_folds = (
            local.factor(start + xp.where(force < 0, length, 0)),
            sign * force * length,
        )
        extent = xp.minimum(total.claims.far * greatest / span, size)
        halvings = xp.log2(e_folds * xp.maximum(1 / _LAST_E_FOLDS, extent / _LAST_POINTS))
        halvings = stop_gradient(xp.clip(xp.ceil(halvings), 1, _MOST_HALVINGS))
        last = e_folds * 0.5**halvings
        first = total.claims.on_lattice(span, size, greatest * xp.exp(-last / 2), atoms_alone=atoms_alone)

        def doubled(i: Array, both: Spread) -> Spread:
            """The mean law over twice the time and, for phase-type waits, its trend about the middle."""
            later = control.vmap(lambda one: one.rescaled(xp.exp(-last * 2.0**i)))(both)

            def joined(a: Array, b: Array) -> Array:
                trend = [(a[1] + b[1]) / 4 + (b[0] - a[0]) / 8] if total.is_sliced else []
                return xp.stack([(a[0] + b[0]) / 2, *trend])

            return jax.tree.map(joined, both, later)

        both = jax.tree.map(lambda part: xp.stack([part, 0 * part][: 1 + total.is_sliced]), first)
        rows = control.vmap(Spread.complement)(
            bounded_for(halvings, doubled, both, most=_MOST_HALVINGS, group_size=4)
        )
        if not total.is_sliced:
            return rows
        trend = 4 * sign * rows[1] / (1 - 0.25**halvings)
        return xp.stack([rows[0] - trend, rows[0] + trend])

    return undiscounted if total.interest is None else discounted
