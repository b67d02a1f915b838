"""The best barrier. The value can have several local maxima, so a scan comes before the root search."""

from typing import Any, NamedTuple, cast

from jax import Array

from phjax._core import control
from phjax._core.arguments import Numeric, Requires, Static, one_of
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.loops import select
from phjax._core.namespace import xp
from phjax._numerics.maxima import maximum
from phjax._numerics.small_matrices import inverse
from phjax._surplus import barrier, corners
from phjax._surplus.barrier import Passages
from phjax._surplus.by_inversion import TransformPassages
from phjax._surplus.problem import Surplus
from phjax._surplus.terms import Terms
from phjax._surplus.threshold import Threshold, threshold
from phjax.dividends.strategies import over_strategies, under_any_strategy, value_and_slope
from phjax.laws.tables.tabulated import Tabulated
from phjax.models.base import ModelLike

_LEVELS = 24  # barriers in the scan
_LEVELS_PER_PHASE = 4  # more phases allow sharper laws, and so more and narrower maxima
_MOST_LEVELS = 192
_PHASES_OF_OTHER_CLAIMS = 24  # claims that are not phase-type count as this many phases
_SPARE_E_FOLDS = 10.0  # the scan goes this much log discount past where the last maximum can lie
_BULK_OF_A_CLAIM = 1 / 5  # the main part of the scan begins at this fraction of a claim
_BULK_OF_THE_RANGE = 1 / 100  # it begins at this fraction of its end, if that is less
_FINEST = 1 / 10  # a few levels before it begin at this fraction of the finest scale
_LOST = 1e-8  # a refined value this much below the scan's best, relatively, means that the root search failed
_JUST_ABOVE_ZERO = 1e-4  # of the finest scale; nearer zero, rounding would blur the values
_LAYERS_ACROSS = 30  # widths of the boundary layer, after which a jump is complete
_MOST_ATOMS = 4096  # atoms that are tried as barriers
_BESIDE = 1e-9  # a barrier this much below each is tried too, relatively


class OptimalBarrier(NamedTuple):
    """The best barrier, and the value that it gives."""

    barrier: Array
    value: Array


_BELOW_DELTA = Requires(
    "interest",
    "below delta: otherwise money is worth as much kept as paid out, and no barrier is the best",
    lambda interest, delta: interest is None or interest < delta,
)


@under_any_strategy(
    _BELOW_DELTA,
    objective=Static(one_of("dividends", "net")),
    failure=f"For an infinite mean claim, no barrier has the best net value. Otherwise: {barrier.FAILURE}",
)
def optimal_barrier(
    model: ModelLike,
    u: Numeric,
    objective: str = "dividends",
    *,
    premium: Numeric,
    delta: Numeric,
    rate: Numeric = xp.inf,
    volatility: Numeric = 0.0,
    interest: Numeric = 0.0,
) -> OptimalBarrier:
    """The barrier b >= 0 that maximises `value`, or with `objective="net"`, `net_value`.

    With a finite `rate` it is the best threshold above which to pay at that rate. There is no best barrier
    if `interest` reaches delta.

    >>> model = ph.CompoundRenewal(ph.erlang(2, 2.0), ph.erlang(2, 2.0))
    >>> best = ph.dividends.optimal_barrier(model, 1.0, premium=1.3, delta=0.01)
    >>> print(f"{best.barrier:.4f} {best.value:.4f}")
    10.2227 13.2783
    """
    net = objective == "net"

    def row(surplus: Surplus, paid: Array | None, starts: Array) -> OptimalBarrier:
        found: Any = barrier.passages(surplus) if surplus.interest is None else None
        levels = _levels(*stop_gradient((surplus, found and found.K, starts.max())))
        if isinstance(found, TransformPassages):
            found = found.tabulated(levels[-1])
        if paid is not None:
            found = threshold(surplus, found, paid, xp.maximum(levels[-1], starts.max()))
        if (table := surplus.claims.table) is None:
            return control.vmap(lambda start: _optimum(surplus, found, start, levels, net))(starts)
        if surplus.volatility is not None:
            # Each jump of the value is spread over the boundary layer.
            marks = _marks(table, found, levels)
            beyond = xp.minimum(marks + _LAYERS_ACROSS * surplus.layer, levels[-1])
            levels = xp.sort(stop_gradient(xp.concatenate([levels, marks, beyond])))
            return control.map_rows(lambda start: _optimum(surplus, found, start, levels, net), starts)
        return control.map_rows(
            lambda start: _optimum_among_corners(surplus, found, start, levels, net, table), starts
        )

    best = over_strategies(
        model,
        row,
        Terms(premium, delta, volatility, interest),
        rate,
        (),
        (u,),
        points_at_once=128 if interest is None else 1,
    )
    hopeless = net & xp.isinf(model._claims().mean())
    return OptimalBarrier(xp.where(hopeless, xp.nan, best.barrier), xp.where(hopeless, -xp.inf, best.value))


def _levels(surplus: Surplus, K: Array | None, u: Array) -> Array:
    """Barriers to scan, from zero up to where reaching them is discounted to nothing."""
    phases = surplus.claims.phases
    count = min(
        _LEVELS
        + _LEVELS_PER_PHASE
        * (len(surplus.chain.T) + (_PHASES_OF_OTHER_CLAIMS if phases is None else phases.order)),
        _MOST_LEVELS,
    )
    if K is None:
        # Half as high, a barrier's income for ever is already worth less than paying it all out at once.
        highest = 2 * surplus.premium / (surplus.delta - cast(Array, surplus.interest))
    else:
        e_folds = xp.log1p(abs(surplus.chain.T).max() / surplus.delta) + _SPARE_E_FOLDS
        highest = inverse(K).sum(1).max() * e_folds + xp.minimum(u, surplus.premium / surplus.delta)
    bulk = xp.minimum(
        xp.minimum(surplus.claims.scale(), surplus.premium * surplus.mean_wait) * _BULK_OF_A_CLAIM,
        highest * _BULK_OF_THE_RANGE,
    )
    fine = xp.geomspace(xp.minimum(surplus.finest_scale(), bulk) * _FINEST, bulk, count // 8, endpoint=False)
    return xp.concatenate([xp.zeros(1), fine, xp.geomspace(bulk, highest, count)])


def _marks(claims: Tabulated, found: Passages | Threshold, levels: Array) -> Array:
    atoms = claims.atoms.values
    if isinstance(found, Threshold):
        marks = corners.mesh_points(claims)  # it is smoother by one order, and only bends at an atom
    else:
        heaviest, pairs = corners.heaviest_atoms(claims)[0], corners.pairs(claims)[0]
        marks = xp.concatenate([atoms[:: -(-len(atoms) // _MOST_ATOMS)], heaviest, pairs, claims.corners])
    return xp.where(marks < levels[-1], marks, 0)


def _optimum_among_corners(
    surplus: Surplus, found: Passages | Threshold, u: Array, levels: Array, net: bool, claims: Tabulated
) -> OptimalBarrier:
    """The value jumps where the barrier passes an atom, and bends at a corner or a sum of two atoms."""
    marks = _marks(claims, found, levels)
    marks = xp.append(marks, marks * (1 - _BESIDE))
    scan = xp.append(levels, stop_gradient(marks))
    order = xp.argsort(scan)
    smooth, values = _polished(surplus, found, u, scan[order], net)
    at_marks = values[xp.argsort(order)][len(levels) :]
    # Of a corner and the point just short of it, the corner comes first, and wins a tie.
    mark = marks[xp.argmax(at_marks >= at_marks.max() - _LOST / 2 * (abs(at_marks.max()) + u))]
    value = value_and_slope(surplus, found, u[None], mark[None], net)[0][0]
    is_at_mark = ~(value < smooth.value - _LOST * (abs(value) + u))
    return _unless_lost(select(is_at_mark, OptimalBarrier(mark, value), smooth), values, u)


def _optimum(
    surplus: Surplus, found: Passages | Threshold | None, u: Array, levels: Array, net: bool
) -> OptimalBarrier:
    if surplus.volatility is None:
        return _unless_lost(*_polished(surplus, found, u, levels, net), u)
    # From zero every barrier is worth nothing, so the best is that from just above.
    start = xp.maximum(u, _JUST_ABOVE_ZERO * surplus.finest_scale())
    best = _unless_lost(*_polished(surplus, found, start, levels, net), start).barrier
    return OptimalBarrier(best, value_and_slope(surplus, found, u[None], best[None], net)[0][0])


def _unless_lost(best: OptimalBarrier, scanned: Array, u: Array) -> OptimalBarrier:
    ok = ~xp.isnan(scanned).any() & (best.value >= scanned.max() - 2 * _LOST * (abs(scanned.max()) + u))
    return OptimalBarrier(nan_unless(ok, best.barrier), nan_unless(ok, best.value))


def _polished(
    surplus: Surplus, found: Passages | Threshold | None, u: Array, levels: Array, net: bool
) -> tuple[OptimalBarrier, Array]:
    """The best stationary point, and the values at the levels."""

    def evaluate(given: tuple[Any, ...], b: Array) -> tuple[Array, Array]:
        return value_and_slope(given[0], given[1], xp.full_like(b, given[2]), b, net)

    best = maximum(evaluate, (surplus, found, u), levels)
    return OptimalBarrier(best.point, best.value), best.scanned
