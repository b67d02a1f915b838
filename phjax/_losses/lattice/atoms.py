"""A list of the atoms of a total, read from the jumps on one window after another."""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import cummax, gammaln, segment_sum, stop_gradient
from phjax._core.autodiff.primitives import nan_unless, with_value
from phjax._core.loops import bounded_while, when_needed
from phjax._core.namespace import xp
from phjax._losses.lattice.cdf_table import (
    FINEST_UNIT,
    UNDISCOUNTED,
    LatticeWindow,
    deviation_of_atoms,
    sums_of_atoms,
)
from phjax._losses.lattice.jumps import rounding_of, snapped
from phjax._losses.lattice.search import ORDINARY, SIZES, origin_and_start
from phjax._losses.lattice.totals import LatticeTotal

_LIGHTEST = 3e-8  # with no heavier atom than this, the sums of atoms are as good as a density
_LEFT_OVER = 1e-10  # the list ends where the later atoms have this fraction of the chance of any claim
_MOST_LEFT_OVER = 3e-7  # the same fraction, for atoms too light to be told from rounding
_MOST_MERGED = 2e-7  # sums that share a point may be merged if they have no more than this fraction
_POSITION = 0.3  # of a window's top in its period
_RATIO = 4.137  # between the tops of windows; an odd number keeps them off round ones, where atoms lie
_OVERLAP = 1e-4  # relative; an atom that two windows list has no mass the second time
_MOST_WINDOWS = 32
_SAME = 1e-12  # relative: an atom whose place is not exact is put this much lower, so that the cdf has it
_DIGITS = 15


class Listed(NamedTuple):
    """The atoms from zero on. The entries from `length` on repeat the last."""

    values: Array
    above: Array  # the chance of a greater total in which every claim is an atom
    length: Array


class _Listing(NamedTuple):
    rows: Array  # of `values` and `above`
    length: Array
    bottom: Array
    top: Array
    left_over: Array


def keeps_jumps(total: LatticeTotal, any_claim: Array) -> Array:
    """Whether a total has atoms above zero that matter, by an estimate of the heaviest."""
    total, any_claim = stop_gradient((total, any_claim))
    claims, count = total.claims, total.extent.claims
    values, masses = claims.atoms
    means = xp.where(values > 0, count * masses, 0)
    modes, all_atoms = xp.floor(means), -count * claims.continuous
    likeliest = xp.where(means > 0, modes * xp.log(means) - means - gammaln(modes + 1), 0).sum()

    def log_chance_of_few(line: LatticeTotal) -> Array:
        if line.counts is None:
            return -line.draws
        lost = line.claims.positive[None] * -np.expm1(-1)
        return line.counts.log_transform(1 - lost, lost)[0]

    grain = claims.unit / deviation_of_atoms(total)
    has_unit = rounding_of(total, claims.unit).is_exact & (grain >= FINEST_UNIT)
    estimates = [
        all_atoms + xp.maximum(likeliest, xp.where(has_unit, xp.log(grain), -xp.inf)),
        total.each(log_chance_of_few).sum(),
        xp.log1p(-any_claim),
    ]
    is_heavy = xp.stack(estimates).max() > np.log(_LIGHTEST)
    return (claims.unit > 0) & (any_claim > 0) & (total.e_folds <= UNDISCOUNTED) & is_heavy


def listed_atoms(total: LatticeTotal, any_claim: Array, capacity: int) -> Listed:
    """At most `capacity` atoms. They are NaN if more are needed."""
    origin, start = origin_and_start(total)
    values, masses = stop_gradient(total.claims.atoms)
    smallest = xp.min(xp.where((values > 0) & (masses > 0), values, xp.inf))
    is_kept, scale = keeps_jumps(total, any_claim), stop_gradient(any_claim)

    def advance(now: _Listing) -> _Listing:
        window = LatticeWindow(origin, now.top / _POSITION, xp.ones(()))
        read = functools.partial(_on_a_window, total, window, now, scale)
        following, is_clean = read(SIZES[ORDINARY[0]])
        for size in ORDINARY[1:]:
            finer = control.checkpoint(functools.partial(read, SIZES[size]))
            following, is_clean = when_needed(~is_clean, finer, (following, is_clean))
        return following

    first = xp.where(is_kept, _RATIO * xp.maximum(smallest, start - origin), 1)
    final = bounded_while(
        lambda now: (now.left_over > _LEFT_OVER * scale) & (now.length <= capacity),
        advance,
        _Listing(xp.zeros((capacity, 2)), xp.array(1), xp.zeros(()), first, xp.where(is_kept, 1.0, 0.0)),
        most=_MOST_WINDOWS,
        group_size=1,
    )
    count = xp.minimum(final.length, capacity)
    values, above = final.rows[xp.minimum(xp.arange(capacity), count - 1)].T
    is_whole = (final.left_over <= _LEFT_OVER * scale) & (final.length <= capacity)
    is_whole = is_whole & (above[-1] <= _MOST_LEFT_OVER * scale)
    falling = xp.clip(-cummax(-stop_gradient(above)), 0, scale)
    return Listed(
        with_value(cummax(stop_gradient(values)), values),
        nan_unless(is_whole, with_value(falling, above)),
        count,
    )


def _on_a_window(
    total: LatticeTotal, window: LatticeWindow, now: _Listing, any_claim: Array, size: int
) -> tuple[_Listing, Array]:
    """The list with this window's atoms, and whether the lattice told them apart."""
    sums = sums_of_atoms(total, window, size)[2]
    points = xp.arange(len(sums.masses))
    places = sums.origin + (points + 0.0) * sums.step + sums.offsets
    distances = stop_gradient(places) - window.origin
    is_listed = (sums.noise < xp.inf) & (points > 0)
    is_listed = is_listed & (distances > now.bottom * (1 - _OVERLAP)) & (distances <= now.top)
    is_clean = ~xp.any(is_listed & (sums.deviations > 0) & (sums.masses > _MOST_MERGED * any_claim))
    places = with_value(_tidied(*stop_gradient((total, places, sums.slack))), places)
    # The first mass is held less 1, so it must stay first.
    order = xp.argsort(xp.where(points > 0, distances, -xp.inf))
    above, is_listed = -sums.other - xp.cumsum(sums.masses[order]), is_listed[order]
    # The first window also gives the row of the atom at zero.
    slots = xp.where(is_listed, now.length + xp.cumsum(is_listed) - 1, -1)
    slots = xp.where((points == 0) & (now.bottom == 0), 0, slots)
    rows = xp.stack([xp.where(points > 0, places[order], 0), above], axis=1)
    following = _Listing(
        rows=now.rows + segment_sum(rows, xp.where(slots < 0, len(now.rows), slots), len(now.rows)),
        length=now.length + is_listed.sum(),
        bottom=now.top,
        top=now.top * _RATIO,
        left_over=stop_gradient(above[xp.sum(distances <= now.top) - 1]),
    )
    return following, is_clean


def _tidied(total: LatticeTotal, places: Array, slack: Array) -> Array:
    """An atom must not lie above the number that a user writes for it, such as 0.3 for three times 0.1."""
    exact, is_exact = snapped(total, places)
    power = 10.0 ** xp.clip(_DIGITS - 1 - xp.floor(xp.log10(exact)), 0, 22)
    rounded = xp.where(
        is_exact & (exact == xp.round(exact / total.claims.unit) * total.claims.unit),
        xp.round(exact * power) / power,
        exact,
    )
    return xp.where(is_exact, xp.minimum(exact, rounded), places * (1 - _SAME) - slack)
