"""The claims of one line or of several, as a lattice takes them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array

from phjax._core import control
from phjax._core.arrays import stop_gradient
from phjax._core.namespace import xp
from phjax._losses.counted import CountedClaims
from phjax._losses.discount import AnyDiscount, CurveDiscount, Discount
from phjax._losses.lines import AnyLosses, Lines
from phjax._losses.time_pieces import TimePiece, over_pieces
from phjax._numerics.special import annuity
from phjax.laws.marks import MarkedClaims
from phjax.laws.tables.stacks import pooled
from phjax.laws.tables.tabulated import Tabulated
from phjax.models.arrivals import Arrivals, unit_poisson
from phjax.models.counted import CountTable

# Claims discounted by more than exp(-_FORGOTTEN) add nothing, down to a tail index of a third.
_FORGOTTEN = 70.0
# Claims are capped at this many standard deviations of the total when the lines' shares are estimated.
_USUAL = 10.0
_LEAST_PROPORTION = 1e-3  # the weight, when planning, of a mark that occurs only at the start


class Extent(NamedTuple):
    """A summary of the time up to the horizon, for planning. Nothing here carries a derivative."""

    claims: Array  # their expected number, each weighted by its discount factor over the greatest
    e_folds: Array  # between the greatest and the least discount factor
    annuity: Array  # the integral of that factor
    changes: Array  # of the curves


class LatticeTotal(NamedTuple):
    """The claims up to a finite horizon.

    For several `lines`, the chain is a stand-in, and the claims are their mixture, by which the lattice
    is planned. Only the lines carry derivatives then, and the chain's mixing, which they share.
    """

    chain: Arrivals
    claims: Tabulated  # for several `marks`, their mixture, which likewise serves only to plan
    interest: AnyDiscount | None  # None if there is no discounting, and so no need for time slices
    t: Array
    extent: Extent
    marks: tuple[Tabulated, ...] = ()
    lines: tuple["LatticeTotal", ...] = ()  # a batch for each kind
    shares: tuple[Array, ...] = ()  # the lines' approximate shares of the total
    counts: CountTable | None = None  # if given, they take the place of the chain
    # If given, the sums of atoms are never kept apart: they are left out where this holds, and else spread.
    leaves_out_jumps: Array | None = None

    @property
    def discount(self) -> AnyDiscount:
        return Discount(xp.zeros(())) if self.interest is None else self.interest

    @property
    def is_sliced(self) -> bool:
        """Whether the result depends on the number of slices."""
        return self.interest is not None and self.has_phases

    @property
    def has_phases(self) -> bool:
        return any(line.chain.T.shape[-1] > 1 for line in self.lines or [self])

    @property
    def variations(self) -> Array:
        """For each line, the squared coefficient of variation of its waits."""
        return stop_gradient(self).each(lambda line: _variation(line.chain))

    @property
    def bursts(self) -> Array:
        """A bound on log P(no claim) for Poisson arrivals over that for these, which bursts raise."""

        def of_line(line: LatticeTotal) -> Array:
            chain = line.chain
            if line.counts is not None:
                return xp.array(1.0 if len(line.counts.values) == 1 else xp.inf)
            if chain.mixing is not None:
                return 1 + chain.mixing**2 * line.extent.claims
            if len(chain.T) == 1:
                return xp.ones(())
            return xp.maximum(_variation(chain), 1) if chain.marks is None else xp.array(xp.inf)

        frozen = stop_gradient(self)
        return frozen.each(of_line).max() if self.chain.mixing is None else of_line(frozen)

    def each(self, function: Callable[["LatticeTotal"], Array]) -> Array:
        """The function of each line, with the lines on a new first axis."""
        if not self.lines:
            return function(self)[None]
        return xp.concatenate([control.vmap(function)(stack) for stack in self.lines])

    @property
    def draws(self) -> Array:
        """About how many claims above zero weigh in the total."""
        return stop_gradient(self.claims).positive * self.extent.claims

    @property
    def e_folds(self) -> Array:
        return self.extent.e_folds


def _variation(chain: Arrivals) -> Array:
    return chain.wait.var() / chain.wait.mean() ** 2


def _extent(chain: Arrivals, discount: AnyDiscount, t: Array) -> Extent:
    def add(sums: Array, piece: TimePiece) -> Array:
        weight = piece.factor * annuity(piece.force, piece.length)
        return sums + xp.stack([weight * piece.intensity, weight, xp.ones(())])

    expected, plain, pieces = over_pieces(chain, discount, t, add, xp.zeros(3))
    count = expected / discount.extremes(t)[1] / chain.occupation.sum()
    return Extent(count, discount.e_folds(t), plain, pieces - 1)


def total_of(losses: AnyLosses, is_discounted: bool) -> LatticeTotal:
    if isinstance(losses, CountedClaims):
        zero, table = xp.zeros(()), losses.claims.table
        assert table is not None
        extent = Extent(stop_gradient(losses.counts).mean(), zero, losses.t, zero)
        return LatticeTotal(unit_poisson(), table, None, losses.t, extent, counts=losses.counts)
    discount, t = losses.discount, losses.discount.horizon(losses.t, _FORGOTTEN)
    interest = discount if is_discounted or isinstance(discount, CurveDiscount) else None
    if isinstance(losses, Lines):
        return _of_lines(losses, interest, t)
    tables = tuple(law.table for law in losses.claims.marks)
    extent = _extent(*stop_gradient((losses.chain, discount, t)))
    if len(tables) == 1:
        return LatticeTotal(losses.chain, tables[0], interest, t, extent)
    return LatticeTotal(
        losses.chain, _mixture(*stop_gradient((tables, losses.claims))), interest, t, extent, tables
    )


def _mixture(tables: tuple[Tabulated, ...], claims: MarkedClaims) -> Tabulated:
    """The mixture of the marks' laws. It keeps each mark's own ripples, since a regime may last long."""
    proportions = claims.proportions + _LEAST_PROPORTION * claims.occurs
    whole = pooled(
        jax.tree.map(lambda leaf: leaf[None], tables), list(proportions[:, None] / proportions.sum())
    )
    ripples = {
        name: xp.concatenate([getattr(table, name) for table in (whole, *tables)])
        for name in ("wavelengths", "log_ripples")
    }
    return whole.replacing(**ripples)


def _of_lines(losses: Lines, interest: AnyDiscount | None, t: Array) -> LatticeTotal:
    lines = tuple(
        control.vmap(lambda line: total_of(line, interest is not None))(kind) for kind in losses.stacks
    )
    frozen = stop_gradient(lines)
    count = sum((stack.extent.claims.sum() for stack in frozen), xp.zeros(()))
    weights = [xp.where(count > 0, stack.extent.claims / count, 1) for stack in frozen]
    claims = pooled([stack.claims for stack in frozen], weights)
    extent = jax.tree.map(lambda *parts: xp.concatenate(parts).max(), *(stack.extent for stack in frozen))
    chain = unit_poisson()._replace(mixing=losses.mixing)
    whole = LatticeTotal(chain, claims, interest, t, extent._replace(claims=count), (), lines)
    cap = _USUAL * claims.scale * xp.sqrt(1 + whole.draws)

    def size(line: LatticeTotal) -> Array:
        points, masses = line.claims.nodes()
        return masses @ xp.minimum(points, cap) * line.extent.claims

    sizes = [control.vmap(size)(stack) for stack in frozen]
    together = sum(part.sum() for part in sizes)
    return whole._replace(shares=tuple(xp.where(together > 0, part / together, 0) for part in sizes))
