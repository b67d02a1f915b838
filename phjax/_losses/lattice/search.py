"""The search for a window, a size of lattice and a number of slices that settle each point or level."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import segment_sum, set_at, stop_gradient, to_index
from phjax._core.loops import select, when_needed
from phjax._core.namespace import xp
from phjax._core.precision import epsilon
from phjax._losses.lattice.jumps import rounding_of
from phjax._losses.lattice.picture import COARSE_SIZE, FARTHEST, Frame, has_jumps, picture_of
from phjax._losses.lattice.readings import NEAREST, Question, Reading, root
from phjax._losses.lattice.slices import SLICES_FOR_ONE_A_PIECE
from phjax._losses.lattice.totals import Total
from phjax._losses.solver import Measure
from phjax._losses.survey import lower_bounds, rough_log_transform
from phjax._numerics.lattice import DAMPING
from phjax._numerics.panels import exponential_sums
from phjax.laws.tabulated import Tabulated

SIZES = (COARSE_SIZE, 2**12, 2**15, 2**19)
COARSE, ORDINARY = range(1), range(1, len(SIZES))  # the indexes of the sizes that a method tries in turn
# Allowed error for each lattice size, as a fraction of the documented tolerance. The coarse one is strictest,
# since it blurs the jumps and may leave ripples of thirty times its error estimate.
_AIMS = (0.02, 0.1, 0.5, 1.0)
_POSITION = 0.33  # where a point is placed in its window, as a fraction of the period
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


class Found(NamedTuple):
    """What the search found for each point or level."""

    x: Array
    value: Array
    is_jump: Array
    is_accurate: Array
    frame: Frame
    size: Array  # an index into SIZES


class Hunt(NamedTuple):
    found: Found  # for a pending point, the guess and the lattice to try next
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


def origin_and_start(total: Total) -> tuple[Array, Array]:
    """`Bounds.origin` and `Bounds.start`, or zeros where there are too few claims for them to matter."""
    total = stop_gradient(total)

    def log_transform(line: Total, s: Array) -> Array:
        binned = _BinnedMarks(tuple(map(_binned, line.marks or [line.claims])))
        return rough_log_transform(line.chain, binned, line.discount, line.t, s)

    def bounds() -> tuple[Array, Array]:
        size = total.claims.scale * (1 + total.draws) * total.discount.extremes(total.t)[1]
        return lower_bounds(lambda s: total.each(lambda line: log_transform(line, s)).sum(0), size)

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


def start_hunt(question: Question, x: Array, wanted: Array) -> Hunt:
    ones, no, (origin, start) = xp.ones_like(x), xp.zeros(x.shape, bool), question.bounds
    slices = ones * xp.where(question.total.e_folds > 0, _FIRST_SLICES, 1)
    guess = xp.where(question.seeks, _first_guess(question, start), x)
    zeros = xp.zeros(x.shape, int)
    size = zeros + ORDINARY[0]
    return Hunt(Found(guess, 0 * ones, no, no, Frame(origin * ones, ones, slices), size), wanted, zeros)


def search(size: int, question: Question, hunt: Hunt) -> Hunt:
    """Settle all that wait for the lattice of this index, or pass them on to the next."""
    quiet = xp.log(_QUIET * question.target / question.any_claim / epsilon()) / DAMPING
    positions = xp.where(question.seeks, xp.clip(quiet, _LOWEST_POSITION, _POSITION), _POSITION)
    origin, start = question.bounds

    def advance(hunt: Hunt) -> Hunt:
        old, waiting = hunt.found, hunt.waiting(size)
        first = xp.argmax(xp.where(waiting, xp.nan_to_num(old.x), -xp.inf))
        leads = xp.arange(len(waiting)) == first
        frame = Frame(origin, (old.x[first] - origin) / positions[first], old.frame.slices[first])
        is_finest = ~is_affordable(question.total, frame, size + 1) & (size in ORDINARY)
        reading = _look(size, question, frame, old.x, is_finest)

        position = (reading.x - origin) / frame.period
        is_inside = (position >= NEAREST) & (position < FARTHEST * (1 - _QUIET))
        is_placed = waiting & is_inside & (abs(xp.log(position / positions)) <= -np.log(_WELL_PLACED))
        settled = waiting & reading.is_good & xp.where(is_finest, is_placed, is_inside)
        failed = is_placed & ~reading.is_good & (old.frame.slices <= frame.slices)
        slices_help = reading.lacks_slices & (
            frame.slices < (_MOST_SLICES if size in ORDINARY else _MOST_COARSE_SLICES)
        )
        windows = hunt.windows + leads
        is_hopeless = failed & is_finest & ~slices_help | leads & (
            xp.isnan(reading.value) | (windows > _MOST_WINDOWS)
        )
        leap = origin + (reading.x - origin) * xp.where(is_inside | (position < NEAREST), 1, _LEAP)
        retry = old._replace(
            x=xp.where(question.seeks & (leads | is_inside), xp.maximum(leap, start), old.x),
            frame=old.frame._replace(
                slices=xp.where(failed & slices_help, frame.slices * _MORE_SLICES, old.frame.slices)
            ),
            size=xp.where(failed & ~slices_help & ~is_finest, size + 1, size),
        )
        done = Found(reading.x, reading.value, reading.is_jump, settled, frame, old.size)
        return Hunt(
            select(settled, done, select(waiting, retry, old)),
            hunt.pending & ~settled & ~is_hopeless,
            windows,
        )

    return control.while_loop(lambda now: now.waiting(size).any(), advance, hunt)


def _slices_taken(total: Total, frame: Frame) -> Array:
    changes = 0 if total.interest is None else total.extent.changes
    by_request = frame.slices * (1 + changes / SLICES_FOR_ONE_A_PIECE) if total.is_sliced else changes
    return 1 + 2 * total.e_folds + by_request


def is_affordable(total: Total, frame: Frame, size: int) -> Array:
    """Whether there is a lattice of this index, and its slices are not too much work."""
    return ~((*SIZES, np.inf)[size] * _slices_taken(total, frame) > _MOST_WORK)


def with_its_check(frame: Frame) -> Frame:
    """Two windows: this one, and a check with a longer span and fewer slices."""
    return Frame(
        xp.full(2, frame.origin),
        frame.period * np.array([1, _STRETCH]),
        xp.ceil(frame.slices / np.array([1, 2])),
    )


def _look(index: int, question: Question, frame: Frame, x: Array, is_finest: Array) -> Reading:
    pictures = control.map_rows(
        lambda one: picture_of(question.total, one, SIZES[index]), with_its_check(frame)
    )
    fine = jax.tree.map(lambda both: both[0], pictures)
    # Only a jump brings the density to the finest lattice, and it is then read just right of the jump.
    x = x + xp.where(is_finest & (question.measure == Measure.PDF), _PAST_A_CORNER * fine.span, 0)
    x = control.cond(
        question.seeks, lambda: root(fine, frame, question.target, question.any_claim), lambda: x
    )
    x = xp.clip(x, frame.origin, frame.origin + FARTHEST * frame.period)
    finest = rounding_of(question.total, _STRETCH * frame.period / SIZES[-1])
    could_be_exact = (
        finest.is_exact & has_jumps(question.total, finest) & (question.total.claims.continuous == 0)
    )
    return question.read(pictures, x, xp.where(is_finest, 1, _AIMS[index]), is_finest, could_be_exact)
