"""Each line's share of a TVaR on lattices: its mean less E[Z_i; Z <= VaR], over 1 - p.

Where the VaR is a jump of the total, the level says how much of it counts.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.adjoints import with_adjoint
from phjax._core.chunks import few_at_a_time
from phjax._core.loops import Counted, select
from phjax._core.namespace import xp
from phjax._losses.fourier.allocation import adding_up
from phjax._losses.lattice.cdf_table import (
    CdfTable,
    LatticeWindow,
    cdf_table_of,
)
from phjax._losses.lattice.evaluation import finish, for_slopes, known_from, moving_quantile, prepare, settle
from phjax._losses.lattice.line_losses import losses_up_to
from phjax._losses.lattice.readings import TOLERANCES, root
from phjax._losses.lattice.search import ORDINARY, SIZES, LatticeAnswer, is_affordable, with_its_check
from phjax._losses.lattice.totals import LatticeTotal
from phjax._losses.lines import Lines
from phjax._losses.measure import Measure

_TOLERANCE = TOLERANCES[Measure.TVAR]  # the error allowed in each share, as a fraction of the TVaR
_AIM = 0.25  # the fraction of that tolerance to aim at, while a finer lattice is available
# Factors on the finest period, tried in turn to separate two sums of atoms that fall on one point.
_STRETCHES = np.array([1, 1.13, 1.29, 1.41])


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
    below, at_var, error_estimates = (
        part[:, 0] for part in losses_up_to(total, window, size, cdf_table, var)
    )
    of_the_jump = at_var * (1 - p - cdf_table.at(var).sf)
    error_estimates = error_estimates + cdf_table.continuous_error(var) * var
    return (means - below + of_the_jump) / (1 - p), stop_gradient(error_estimates / (1 - p))
