"""Each line's share of a TVaR on lattices: its mean less E[Z_i; Z <= VaR], over 1 - p.

Line i's masses, each times its position, are convolved with those of the other lines. That gives
E[Z_i; Z = x] at every point. Where the VaR is a jump of the total, the level says how much of it counts.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.adjoints import with_adjoint
from phjax._core.chunks import few_at_a_time
from phjax._core.loops import Counted, select
from phjax._core.namespace import xp
from phjax._losses.fourier.allocation import adding_up
from phjax._losses.lattice import jumps
from phjax._losses.lattice.cdf_table import (
    CdfTable,
    LatticeWindow,
    at_midpoints,
    atom_complements,
    cdf_table_of,
)
from phjax._losses.lattice.evaluation import finish, for_slopes, known_from, moving_quantile, prepare, settle
from phjax._losses.lattice.readings import TOLERANCES, root
from phjax._losses.lattice.search import ORDINARY, SIZES, LatticeAnswer, is_affordable, with_its_check
from phjax._losses.lattice.slices import Complements, line_transform, spread_claims
from phjax._losses.lattice.totals import LatticeTotal
from phjax._losses.lines import Lines
from phjax._losses.measure import Measure
from phjax._numerics.lattice_masses import BELOW_ZERO, exponents, interpolate, undamped
from phjax._numerics.small_matrices import magnitude

_TOLERANCE = TOLERANCES[Measure.TVAR]  # the error allowed in each share, as a fraction of the TVaR
_AIM = 0.25  # the fraction of that tolerance to aim at, while a finer lattice is available
# An inverse FFT gives positions modulo the period; they are read from this fraction of it on.
_LOWEST_POSITION = -0.35
# Factors on the finest period, tried in turn to separate two sums of atoms that fall on one point.
_STRETCHES = np.array([1, 1.13, 1.29, 1.41])
_VANISHED = 1e-100  # a transform below it counts as zero, since the derivative of its inverse could overflow


class _Attempt(NamedTuple):
    shares: Array
    error: Array
    window: LatticeWindow
    size: Array  # an index into SIZES
    var: Array


def shares(lines: Lines, p: Array, *, is_discounted: bool) -> Array:
    """The lines' shares at one level; NaN where they miss their tolerance."""
    plan, search_state = prepare(lines, Measure.TVAR, p[None], is_discounted)
    found, means, (is_inside,) = (
        settle(plan, Measure.TVAR, search_state, ORDINARY),
        lines.means(),
        plan.is_inside,
    )
    frozen = stop_gradient(plan)
    (tvar,) = finish(frozen, Measure.TVAR, found, known_from(frozen, found))
    given = (plan.question.total, means, plan.safe, plan.totals.any_claim)
    best = few_at_a_time(_refined, *stop_gradient(given), found, tvar)
    moving = with_adjoint(best.shares, _replayed, (*given, best), at_once=1)
    is_accurate = plan.totals.has_mean & (~is_inside | (best.error <= _TOLERANCE * tvar))
    return adding_up(xp.where(is_inside, moving, means / (1 - p)), tvar, is_accurate, _TOLERANCE)


def _refined(
    total: LatticeTotal, means: Array, p: Array, any_claim: Array, found: LatticeAnswer, tvar: Array
) -> _Attempt:
    """The shares on ever finer lattices. They may need more than the TVaR, in which their errors cancel."""
    first = LatticeWindow(*(field[0] for field in found.window))

    def attempt(size: int, window: LatticeWindow) -> _Attempt:
        def on_lattice(one: LatticeWindow) -> tuple[Array, Array, Array]:
            cdf_table = cdf_table_of(total, one, SIZES[size])
            var = root(cdf_table, window, 1 - p, any_claim)
            return *_read(total, means, p, one, SIZES[size], cdf_table, var), var

        (fine, check), error_estimates, roots = control.map_rows(on_lattice, with_its_check(window))
        error = (abs(fine - check) + error_estimates[0]).max()
        return _Attempt(fine, error, window, xp.array(size), roots[0])

    def improved(size: int, best: _Attempt) -> _Attempt:
        window = first._replace(slices=first.slices * (1 + size - found.size[0]))
        is_finer = (size > found.size[0]) & is_affordable(total, window, size)
        is_wanted = found.is_accurate[0] & ((size == found.size[0]) | is_finer)
        stretches = xp.asarray(_STRETCHES if size == len(SIZES) - 1 else _STRETCHES[:1])

        def is_open(now: Counted) -> Array:
            aim = xp.where(now.steps == 0, _AIM, 1) * _TOLERANCE * tvar
            return is_wanted & (now.steps < len(stretches)) & ~(now.state.error <= aim)

        def try_next(now: Counted) -> Counted:
            new = attempt(size, window._replace(period=window.period * stretches[now.steps]))
            return Counted(select(new.error > now.state.error, now.state, new), now.steps + 1)

        return control.while_loop(is_open, try_next, Counted(best, xp.array(0))).state

    best = _Attempt(xp.zeros_like(means), xp.array(np.inf), first, xp.array(-1), found.x)
    for size in ORDINARY:
        best = improved(size, best)
    return best


def _replayed(total: LatticeTotal, means: Array, p: Array, any_claim: Array, best: _Attempt) -> Array:
    """The shares on the lattice that settled them, as a function to differentiate."""
    window = for_slopes(best.window)

    def on_lattice(size: int) -> Array:
        cdf_table = cdf_table_of(total, window, size)
        # With more slices than the search had, a jump may have moved by a rounding.
        start = root(*stop_gradient((cdf_table, window, 1 - p, any_claim)))
        var = moving_quantile(cdf_table, start, cdf_table.nearest_jump(start)[0], p)
        return _read(total, means, p, window, size, cdf_table, var)[0]

    branches: list[Callable[[], Array]] = [lambda: 0 * means]  # if no lattice was accurate
    branches.extend(control.checkpoint(functools.partial(on_lattice, SIZES[i])) for i in ORDINARY)
    return control.switch(xp.where(best.size < 0, 0, best.size - ORDINARY[0] + 1), branches)


def _read(
    total: LatticeTotal,
    means: Array,
    p: Array,
    window: LatticeWindow,
    size: int,
    cdf_table: CdfTable,
    var: Array,
) -> tuple[Array, Array]:
    """The shares on one lattice, and an estimate of the error that a second lattice might not reveal."""
    span, s, sums = cdf_table.span, exponents(size), cdf_table.jumps
    assert sums is not None
    rounding, at_the_var = jumps.rounding_of(total, span), cdf_table.at(var).sf

    def up_to_var(sized: Array) -> Array:
        totals = xp.cumsum(undamped(sized, len(cdf_table.sf) - BELOW_ZERO, BELOW_ZERO))
        return span * interpolate(at_midpoints(totals), cdf_table.position(var) - 1 / 2)[0]

    def of_all_claims(line: _Line) -> Array:
        return up_to_var(line.times_position(1)[0] * line.others[0])

    def of_atoms(line: _Line) -> tuple[Array, Array]:
        """Where every claim is an atom, the sums in their exact places replace those that were spread."""
        tilt, (spread, rounded) = jumps.tilt_of(total, rounding), line.times_position(1)
        own = xp.stack([rounded, (line.own[2] - line.own[3]) / (2 * tilt), line.times_position(2)[1]])
        places, remainders, squares = undamped(own * line.others[1], len(sums.masses))
        below, at_var = sums.mean_up_to(var, rounding.step * places + remainders)
        error_estimate = xp.where(cdf_table.is_exact, 0, sums.error_up_to(var, places, squares, tilt))
        return (below - at_var * (1 - p - at_the_var))[0] - up_to_var(
            spread * line.others[0]
        ), error_estimate[0]

    def apart() -> tuple[Array, Array]:
        origins = xp.append(points, xp.full(3, xp.round(sums.origin / sums.step)))
        return _each_line(total, window, s, origins, atom_complements(total, rounding, span, size), of_atoms)

    points = xp.round(cdf_table.origin / span)[None]
    below = _each_line(total, window, s, points, lambda line: spread_claims(line, span, size), of_all_claims)
    more, error_estimates = control.cond(cdf_table.has_jumps, apart, lambda: (xp.zeros_like(below),) * 2)
    return (means - below - more) / (1 - p), stop_gradient(
        (error_estimates + cdf_table.continuous_error(var) * var) / (1 - p)
    )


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
    rows = len(origins)

    def transforms(line: LatticeTotal, share: Array) -> tuple[Array, Array, Array]:
        shifts = xp.round(share * origins)[:, None]

        def complements(one: LatticeTotal) -> Complements:
            return lambda *time: complements_of(one)(*time)[..., : rows * len(s)]

        transform, defect = line_transform(line, complements, (s * shifts).ravel(), window.slices)
        return shifts, transform.reshape(rows, -1), defect.reshape(rows, -1)

    def multiply(so_far: tuple[Array, Array], pair: Any) -> tuple[tuple[Array, Array], None]:
        shifts, transform, _ = transforms(*pair)
        return (so_far[0] * transform, so_far[1] - shifts), None

    stacks, whole = (
        list(zip(total.lines, total.shares, strict=True)),
        (xp.ones((rows, len(s)), complex), origins[:, None]),
    )
    for stack in stacks:
        whole = control.scan(control.checkpoint(multiply), whole, stack)[0]
    product = whole[0] * xp.exp(s * whole[1])

    def of_line(pair: Any) -> Any:
        shifts, transform, defect = transforms(*pair)
        # 1 - L keeps the digits of a rare claim. The 1 that it lacks lies at position zero, and adds nothing.
        own, is_alive = xp.where(shifts == 0, -defect, transform), ~(magnitude(transform) <= _VANISHED)
        return read(_Line(own, shifts, xp.where(is_alive, product / xp.where(is_alive, transform, 1), 0)))

    results = [control.map_rows(control.checkpoint(of_line), stack) for stack in stacks]
    return jax.tree.map(lambda *parts: xp.concatenate(parts), *results)
