"""The search for a window, a size of lattice and a number of slices that settle each point or level."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import segment_sum, set_at, stop_gradient, to_index
from phjax._core.loops import select, when_needed
from phjax._core.namespace import xp
from phjax._core.settings import epsilon
from phjax._losses.chernoff import approximate_log_transform, lower_bounds, usable_together
from phjax._losses.lattice.cdf_table import COARSE_SIZE, FARTHEST, LatticeWindow, cdf_table_of, has_jumps
from phjax._losses.lattice.jumps import rounding_of
from phjax._losses.lattice.readings import NEAREST, LatticeReading, Question, root
from phjax._losses.lattice.slices import SLICES_FOR_ONE_A_PIECE
from phjax._losses.lattice.totals import LatticeTotal
from phjax._losses.measure import Measure
from phjax._numerics.lattice_masses import DAMPING
from phjax._numerics.panels import exponential_sums
from phjax.laws.tables.tabulated import Tabulated

SIZES = (COARSE_SIZE, 2**12, 2**15, 2**19)
COARSE, ORDINARY = range(1), range(1, len(SIZES))  # the indexes of the sizes that a method tries in turn
# Allowed error for each lattice size, as a fraction of the documented tolerance. The coarse one is strictest,
# since it blurs the jumps and may leave ripples of thirty times its error estimate.
_AIMS = (0.02, 0.1, 0.5, 1.0)
POSITION = 0.33  # where a point is placed in its window, as a fraction of the period
_LOWEST_POSITION = 0.1  # an extreme level is placed earlier, down to this, since rounding is less there
# A point within this ratio of its intended position counts as a fair trial of the lattice.
_WELL_PLACED = 0.75
_QUIET = 1e-7  # the rounding allowed at a level's position, as a fraction of its tail probability
_STRETCH = 1.5  # the check's period, over that of the lattice that it checks
_FIRST_SLICES = 8  # time slices at the first try
_MORE_SLICES = 3  # the factor by which they grow
_MOST_SLICES = 648
_MOST_COARSE_SLICES = 72
_MOST_WORK = 2**25  # points times slices
_LEAP = 4.0  # the factor by which a window moves out when the quantile lies beyond it
_MOST_WINDOWS = 120  # for one point
_PROBES = 2.0 ** np.arange(-4, 60)  # in typical claims
_MANY = 200  # with more claims than this, a lattice starts near the total and not at zero
_BINS = 128
_PAST_A_CORNER = 10  # at a jump in the density, it is read this many points to the right


class LatticeAnswer(NamedTuple):
    """What the search found for each point or level."""

    x: Array
    value: Array
    is_jump: Array
    is_accurate: Array
    window: LatticeWindow
    size: Array  # an index into SIZES


class LatticeSearch(NamedTuple):
    found: LatticeAnswer  # for a pending point, the guess and the lattice to try next
    pending: Array
    windows: Array

    def waiting(self, size: int) -> Array:
        return self.pending & (self.found.size == size)


class _Binned(NamedTuple):
    """The claims as two points in each half octave, which have its mean and variance."""

    points: Array
    masses: Array

    def transforms(self, s: Array) -> tuple[Array, Array]:
        complement = exponential_sums(s[..., None], self.points, self.masses)[1]
        return 1 - complement, complement


class _BinnedMarks(NamedTuple):
    marks: tuple[_Binned, ...]


def _binned(claims: Tabulated) -> _Binned:
    (points, masses), scale = claims.nodes(), claims.scale
    points = xp.minimum(points / scale, 2.0 ** (_BINS / 4))
    bins = to_index(xp.clip(2 * xp.log2(points) + _BINS / 2, 0, _BINS))
    mass, first, second = (segment_sum(masses * points**k, bins, _BINS + 1) for k in range(3))
    mean, square = (xp.where(mass > 0, moment / mass, 0) for moment in (first, second))
    deviation = xp.minimum(xp.sqrt(xp.maximum(square - mean**2, 0)), mean)
    return _Binned(scale * xp.append(mean - deviation, mean + deviation), xp.tile(mass / 2, 2))


def origin_and_start(total: LatticeTotal) -> tuple[Array, Array]:
    """`Bounds.origin` and `Bounds.start`, or zeros where there are too few claims for them to matter."""
    total = stop_gradient(total)
    shared = total.chain.mixing if total.lines else None

    def log_transform(line: LatticeTotal, s: Array) -> Array:
        binned = _BinnedMarks(tuple(map(_binned, line.marks or [line.claims])))
        if line.counts is None:
            return approximate_log_transform(line.chain, binned, line.discount, line.t, s)
        # The bound of Poisson counts stays clear of the rounding in a small transform.
        transform, complement = binned.marks[0].transforms(s)
        logs = line.counts.log_transform(xp.maximum(transform, 0), complement)
        return xp.maximum(logs, -line.extent.claims * complement)

    def bounds() -> tuple[Array, Array]:
        size = total.claims.scale * (1 + total.draws) * total.discount.extremes(total.t)[1]
        return lower_bounds(
            lambda s: usable_together(total.each(lambda line: log_transform(line, s)), shared), size
        )

    return when_needed(total.draws > _MANY, bounds, (xp.zeros(()), xp.zeros(())))


def _first_guess(question: Question, start: Array) -> Array:
    """A first guess at each quantile: one large claim, plus the usual total of the others."""
    total, claims = question.total, question.total.claims
    probes = claims.scale * _PROBES
    above, count = claims.above(probes)[0] / claims.positive, total.draws
    largest = probes[
        xp.argmax(
            set_at(
                above * xp.maximum(count, question.any_claim) <= question.target[:, None], np.s_[:, -1], True
            ),
            axis=1,
        )
    ]
    usual = count * claims.size_below(largest) / claims.positive
    greatest = total.discount.extremes(total.t)[1]
    return xp.maximum(
        greatest * (usual + largest * (1 + xp.sqrt(usual / largest))), start + largest * greatest
    )


def start_search(question: Question, x: Array, wanted: Array) -> LatticeSearch:
    ones, no, (origin, start) = xp.ones_like(x), xp.zeros(x.shape, bool), question.bounds
    slices = ones * xp.where(question.total.e_folds > 0, _FIRST_SLICES, 1)
    guess = xp.where(question.seeks, _first_guess(question, start), x)
    zeros = xp.zeros(x.shape, int)
    size = zeros + ORDINARY[0]
    return LatticeSearch(
        LatticeAnswer(guess, 0 * ones, no, no, LatticeWindow(origin * ones, ones, slices), size),
        wanted,
        zeros,
    )


def search(size: int, question: Question, search_state: LatticeSearch) -> LatticeSearch:
    """Settle all that wait for the lattice of this index, or pass them on to the next."""
    quiet = xp.log(_QUIET * question.target / question.any_claim / epsilon()) / DAMPING
    positions = xp.where(question.seeks, xp.clip(quiet, _LOWEST_POSITION, POSITION), POSITION)
    origin, start = question.bounds

    def advance(search_state: LatticeSearch) -> LatticeSearch:
        old, waiting = search_state.found, search_state.waiting(size)
        first = xp.argmax(xp.where(waiting, xp.nan_to_num(old.x), -xp.inf))
        is_current = xp.arange(len(waiting)) == first
        window = LatticeWindow(origin, (old.x[first] - origin) / positions[first], old.window.slices[first])
        is_finest = ~is_affordable(question.total, window, size + 1) & (size in ORDINARY)
        reading = _read_lattice(size, question, window, old.x, is_finest)

        position = (reading.x - origin) / window.period
        is_inside = (position >= NEAREST) & (position < FARTHEST * (1 - _QUIET))
        is_placed = waiting & is_inside & (abs(xp.log(position / positions)) <= -np.log(_WELL_PLACED))
        settled = waiting & reading.is_good & xp.where(is_finest, is_placed, is_inside)
        failed = is_placed & ~reading.is_good & (old.window.slices <= window.slices)
        slices_help = reading.lacks_slices & (
            window.slices < (_MOST_SLICES if size in ORDINARY else _MOST_COARSE_SLICES)
        )
        windows = search_state.windows + is_current
        is_hopeless = failed & is_finest & ~slices_help | is_current & (
            xp.isnan(reading.value) | (windows > _MOST_WINDOWS)
        )
        leap = origin + (reading.x - origin) * xp.where(is_inside | (position < NEAREST), 1, _LEAP)
        retry = old._replace(
            x=xp.where(question.seeks & (is_current | is_inside), xp.maximum(leap, start), old.x),
            window=old.window._replace(
                slices=xp.where(failed & slices_help, window.slices * _MORE_SLICES, old.window.slices)
            ),
            size=xp.where(failed & ~slices_help & ~is_finest, size + 1, size),
        )
        done = LatticeAnswer(reading.x, reading.value, reading.is_jump, settled, window, old.size)
        return LatticeSearch(
            select(settled, done, select(waiting, retry, old)),
            search_state.pending & ~settled & ~is_hopeless,
            windows,
        )

    return control.while_loop(lambda now: now.waiting(size).any(), advance, search_state)


def _slices_taken(total: LatticeTotal, window: LatticeWindow) -> Array:
    changes = 0 if total.interest is None else total.extent.changes
    by_request = window.slices * (1 + changes / SLICES_FOR_ONE_A_PIECE) if total.is_sliced else changes
    return 1 + 2 * total.e_folds + by_request


def is_affordable(total: LatticeTotal, window: LatticeWindow, size: int) -> Array:
    """Whether there is a lattice of this index, and its slices are not too much work."""
    return ~((*SIZES, np.inf)[size] * _slices_taken(total, window) > _MOST_WORK)


def with_its_check(window: LatticeWindow) -> LatticeWindow:
    """Two windows: this one, and a check with a longer span and fewer slices."""
    return LatticeWindow(
        xp.full(2, window.origin),
        window.period * np.array([1, _STRETCH]),
        xp.ceil(window.slices / np.array([1, 2])),
    )


def _read_lattice(
    index: int, question: Question, window: LatticeWindow, x: Array, is_finest: Array
) -> LatticeReading:
    cdf_tables = control.map_rows(
        lambda one: cdf_table_of(question.total, one, SIZES[index]), with_its_check(window)
    )
    fine = jax.tree.map(lambda both: both[0], cdf_tables)
    # Only a jump brings the density to the finest lattice, and it is then read just right of the jump.
    x = x + xp.where(is_finest & (question.measure == Measure.PDF), _PAST_A_CORNER * fine.span, 0)
    x = control.cond(
        question.seeks, lambda: root(fine, window, question.target, question.any_claim), lambda: x
    )
    x = xp.clip(x, window.origin, window.origin + FARTHEST * window.period)
    finest = rounding_of(question.total, _STRETCH * window.period / SIZES[-1])
    could_be_exact = (
        finest.is_exact & has_jumps(question.total, finest) & (question.total.claims.continuous == 0)
    )
    return question.read(cdf_tables, x, xp.where(is_finest, 1, _AIMS[index]), is_finest, could_be_exact)
