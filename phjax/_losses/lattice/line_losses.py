"""Each line's part in the totals up to x, E[Z_i; Z <= x], on a lattice.

Line i's masses, each times its position, are convolved with those of the other lines. That gives
E[Z_i; Z = x] at every point.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from phjax._core import control
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.loops import bounded_while
from phjax._core.namespace import xp
from phjax._losses.lattice import jumps
from phjax._losses.lattice.cdf_table import (
    CdfTable,
    LatticeWindow,
    at_midpoints,
    atom_complements,
    cdf_table_of,
)
from phjax._losses.lattice.evaluation import for_slopes
from phjax._losses.lattice.readings import NEAREST
from phjax._losses.lattice.search import POSITION, SIZES, origin_and_start, with_its_check
from phjax._losses.lattice.slices import Complements, from_logs, line_transform, spread_claims, unmixed_logs
from phjax._losses.lattice.totals import LatticeTotal, total_of
from phjax._losses.lines import Lines
from phjax._numerics.lattice_masses import BELOW_ZERO, exponents, interpolate, undamped
from phjax._numerics.small_matrices import magnitude
from phjax.models.mixing import log_of_the_others

# An inverse FFT gives positions modulo the period; they are read from this fraction of it on.
_LOWEST_POSITION = -0.35
_VANISHED = 1e-100  # a transform below it counts as zero, since the derivative of its inverse could overflow
_SIZE = SIZES[2]  # for many points, whose errors largely cancel in a sum over them
_MOST_WINDOWS = 48  # each spans a factor of five


def losses_below(lines: Lines, x: Array, *, is_discounted: bool) -> Array:
    """E[Z_i; Z <= x] at a vector of x. The next axes are for a lattice and its check, and for the lines."""
    total, frozen = total_of(lines, is_discounted), stop_gradient(x)
    origin, start = origin_and_start(total)

    def next_window(state: tuple[Array, Array]) -> tuple[Array, Array]:
        pending, found = state
        period = (xp.where(pending, frozen, 0).max() - origin) / POSITION
        is_served = pending & (frozen - origin >= NEAREST * period)
        points = xp.where(is_served, x, origin + POSITION * period)

        def on_lattice(window: LatticeWindow) -> Array:
            return losses_up_to(total, window, _SIZE, cdf_table_of(total, window, _SIZE), points)[0]

        both = control.map_rows(
            on_lattice, with_its_check(for_slopes(LatticeWindow(origin, period, xp.zeros(()))))
        )
        return pending & ~is_served, xp.where(is_served[:, None, None], both.transpose(2, 0, 1), found)

    pending, below = bounded_while(
        lambda state: state[0].any(),
        next_window,
        (frozen > start, xp.zeros((len(x), 2, sum(map(len, total.shares))))),
        most=_MOST_WINDOWS,
        group_size=1,
    )
    return nan_unless(~pending[:, None, None], below)


def losses_up_to(
    total: LatticeTotal, window: LatticeWindow, size: int, cdf_table: CdfTable, x: Array
) -> tuple[Array, Array, Array]:
    """By line and x: E[Z_i; Z <= x], E[Z_i | Z = x] if x is a jump, and the error that jumps may cause."""
    span, s, sums = cdf_table.span, exponents(size), cdf_table.jumps
    assert sums is not None
    rounding = jumps.rounding_of(total, span)

    def up_to_x(sized: Array) -> Array:
        totals = xp.cumsum(undamped(sized, len(cdf_table.sf) - BELOW_ZERO, BELOW_ZERO))
        return span * interpolate(at_midpoints(totals), cdf_table.position(x) - 1 / 2)

    def of_all_claims(line: _Line) -> Array:
        return up_to_x(line.times_position(1)[0] * line.others[0])

    def of_atoms(line: _Line) -> tuple[Array, Array, Array]:
        """Where every claim is an atom, the sums in their exact places replace those that were spread."""
        tilt, (spread, rounded) = jumps.tilt_of(total, rounding), line.times_position(1)
        own = xp.stack([rounded, (line.own[2] - line.own[3]) / (2 * tilt), line.times_position(2)[1]])
        places, remainders, squares = undamped(own * line.others[1], len(sums.masses))
        below, at_x = sums.mean_up_to(x, rounding.step * places + remainders)
        error_estimate = xp.where(cdf_table.is_exact, 0, sums.error_up_to(x, places, squares, tilt))
        return below - up_to_x(spread * line.others[0]), at_x, error_estimate

    def apart() -> tuple[Array, Array, Array]:
        origins = xp.append(points, xp.full(3, xp.round(sums.origin / sums.step)))
        return _each_line(total, window, s, origins, atom_complements(total, rounding, span, size), of_atoms)

    points = xp.round(cdf_table.origin / span)[None]
    below = _each_line(total, window, s, points, lambda line: spread_claims(line, span, size), of_all_claims)
    more, at_x, errors = control.cond(cdf_table.has_jumps, apart, lambda: (xp.zeros_like(below),) * 3)
    return below + more, at_x, errors


class _Line(NamedTuple):
    """Transforms, with a row for each way of putting the claims on the lattice."""

    own: Array  # of this line, up to an added constant
    shifts: Array  # the origin from which `own` is taken, in points
    others: Array  # of the sum of the other lines, from the rest of the lattice's origin

    def times_position(self, power: int) -> Array:
        """The transform of the masses times a power of their positions, for the first two rows."""
        size = 2 * (self.own.shape[1] - 1)
        lowest = round(_LOWEST_POSITION * size)
        positions = xp.roll(xp.arange(size + 0.0) + lowest, lowest) + self.shifts[:2]
        return xp.fft.rfft(xp.fft.irfft(self.own[:2], size) * positions**power)


def _each_line(
    total: LatticeTotal,
    window: LatticeWindow,
    s: Array,
    origins: Array,
    complements_of: Callable[[LatticeTotal], Complements],
    read: Callable[[_Line], Any],
) -> Any:
    """`read(line)` for each. Two passes over the lines keep only one of them in memory at a time."""
    rows, stacks = len(origins), list(zip(total.lines, total.shares, strict=True))

    def complements(one: LatticeTotal) -> Complements:
        return lambda *time: complements_of(one)(*time)[..., : rows * len(s)]

    passes = _independent if total.chain.mixing is None else _under_one_mixing
    transforms_of = passes(total, complements, window.slices, s, origins)

    def of_line(pair: Any) -> Any:
        shifts = xp.round(pair[1] * origins)[:, None]
        transform, defect, others = (part.reshape(rows, -1) for part in transforms_of(pair[0], shifts))
        # 1 - L keeps the digits of a rare claim. The 1 that it lacks lies at position zero, and adds nothing.
        return read(_Line(xp.where(shifts == 0, -defect, transform), shifts, others))

    results = [control.map_rows(control.checkpoint(of_line), stack) for stack in stacks]
    return jax.tree.map(lambda *parts: xp.concatenate(parts), *results)


# From a line and its shifts, to its transform, 1 less that, and the factor for the other lines.
_LineTransforms = Callable[[LatticeTotal, Array], tuple[Array, Array, Array]]


def _independent(
    total: LatticeTotal, complements: Any, slices: Array, s: Array, origins: Array
) -> _LineTransforms:
    def multiply(so_far: tuple[Array, Array], pair: Any) -> tuple[tuple[Array, Array], None]:
        shifts = xp.round(pair[1] * origins)[:, None]
        transform = line_transform(pair[0], complements, (s * shifts).ravel(), slices)[0]
        return (so_far[0] * transform, so_far[1] - shifts), None

    whole = xp.ones(len(origins) * len(s), complex), origins[:, None]
    for stack in zip(total.lines, total.shares, strict=True):
        whole = control.scan(control.checkpoint(multiply), whole, stack)[0]
    product = whole[0] * xp.exp(s * whole[1]).ravel()

    def of_line(line: LatticeTotal, shifts: Array) -> tuple[Array, Array, Array]:
        transform, defect = line_transform(line, complements, (s * shifts).ravel(), slices)
        is_alive = ~(magnitude(transform) <= _VANISHED)
        return transform, defect, xp.where(is_alive, product / xp.where(is_alive, transform, 1), 0)

    return of_line


def _under_one_mixing(
    total: LatticeTotal, complements: Any, slices: Array, s: Array, origins: Array
) -> _LineTransforms:
    chain, log_factor = total.chain, (s * origins[:, None]).ravel()
    whole = chain.mixed(unmixed_logs(total, complements, log_factor, slices))

    def of_line(line: LatticeTotal, shifts: Array) -> tuple[Array, Array, Array]:
        own, own_factor = (
            chain.mixed(unmixed_logs(line, complements, log_factor, slices)),
            (s * shifts).ravel(),
        )
        others = xp.exp(log_of_the_others(whole, own, chain.mixing) + log_factor - own_factor)
        return *from_logs(own, own_factor), others

    return of_line
