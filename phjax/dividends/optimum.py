"""The best barrier. The value can have several local maxima, so a scan comes before the polish."""

from typing import Any, NamedTuple

from jax import Array

from phjax._core import control
from phjax._core.arguments import Numeric, Static, one_of
from phjax._core.arrays import stop_gradient
from phjax._core.loops import select
from phjax._core.namespace import xp
from phjax._core.primitives import nan_unless
from phjax._numerics.maxima import maximum
from phjax._numerics.small import inverse
from phjax._surplus import barrier, corners
from phjax._surplus.barrier import Passages
from phjax._surplus.by_inversion import TransformPassages
from phjax._surplus.problem import Surplus
from phjax._surplus.threshold import Threshold, threshold
from phjax.dividends.strategies import over_strategies, under_any_strategy, value_and_slope
from phjax.laws.tabulated import Tabulated
from phjax.model import ModelLike

# Barriers in the scan. More phases allow sharper laws, and so more and narrower maxima.
_LEVELS, _LEVELS_PER_PHASE, _MOST_LEVELS = 24, 4, 192
_PHASES_OF_OTHER_CLAIMS = 24
_SPARE_E_FOLDS = 10.0  # of discount, past where the last maximum can lie
_BULK_OF_A_CLAIM, _BULK_OF_THE_RANGE, _FINEST = (
    1 / 5,
    1 / 100,
    1 / 10,
)  # where the two parts of the scan begin
_LOST = 1e-8  # relative: a polish that falls so far short of the scan went astray
_MOST_ATOMS, _BESIDE = 4096, 1e-9  # that are tried as barriers, and the step to just short of each


class OptimalBarrier(NamedTuple):
    """The best barrier, and the value that it gives."""

    barrier: Array
    value: Array


@under_any_strategy(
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
) -> OptimalBarrier:
    """The barrier b >= 0 that maximises `value`, or with `objective="net"`, `net_value`.

    With a finite `rate` it is the best threshold above which to pay at that rate.

    >>> model = ph.CompoundRenewal(ph.erlang(2, 2.0), ph.erlang(2, 2.0))
    >>> best = ph.dividends.optimal_barrier(model, 1.0, premium=1.3, delta=0.01)
    >>> print(f"{best.barrier:.4f} {best.value:.4f}")
    10.2227 13.2783
    """
    net = objective == "net"

    def row(surplus: Surplus, paid: Array | None, starts: Array) -> OptimalBarrier:
        found: Any = barrier.passages(surplus)
        levels = _levels(*stop_gradient((surplus, found.K, starts.max())))
        if isinstance(found, TransformPassages):
            found = found.tabulated(levels[-1])
        if paid is not None:
            found = threshold(surplus, found, paid, xp.maximum(levels[-1], starts.max()))
        if (table := surplus.claims.table) is None:
            return control.vmap(lambda start: _optimum(surplus, found, start, levels, net))(starts)
        return control.map_rows(
            lambda start: _optimum_among_corners(surplus, found, start, levels, net, table), starts
        )

    best = over_strategies(model, row, (premium, delta, rate), (u,), points_at_once=128)
    hopeless = net & xp.isinf(model._claims().mean())
    return OptimalBarrier(xp.where(hopeless, xp.nan, best.barrier), xp.where(hopeless, -xp.inf, best.value))


def _levels(surplus: Surplus, K: Array, u: Array) -> Array:
    """Barriers to scan, from zero up to where reaching them is discounted to nothing."""
    phases = surplus.claims.phases
    count = min(
        _LEVELS
        + _LEVELS_PER_PHASE * (len(K) + (_PHASES_OF_OTHER_CLAIMS if phases is None else phases.order)),
        _MOST_LEVELS,
    )
    e_folds = xp.log1p(abs(surplus.chain.T).max() / surplus.delta) + _SPARE_E_FOLDS
    highest = inverse(K).sum(1).max() * e_folds + xp.minimum(u, surplus.premium / surplus.delta)
    bulk = xp.minimum(
        xp.minimum(surplus.claims.scale(), surplus.premium * surplus.mean_wait) * _BULK_OF_A_CLAIM,
        highest * _BULK_OF_THE_RANGE,
    )
    fine = xp.geomspace(xp.minimum(surplus.finest_scale(), bulk) * _FINEST, bulk, count // 8, endpoint=False)
    return xp.concatenate([xp.zeros(1), fine, xp.geomspace(bulk, highest, count)])


def _optimum_among_corners(
    surplus: Surplus, found: Passages | Threshold, u: Array, levels: Array, net: bool, claims: Tabulated
) -> OptimalBarrier:
    """The value jumps where the barrier passes an atom, and bends at a corner or a sum of two atoms."""
    atoms = claims.atoms.values
    if isinstance(found, Threshold):
        marks = corners.landmarks(claims)  # it is smoother by one order, and only bends at an atom
    else:
        heaviest, pairs = corners.heaviest_atoms(claims)[0], corners.pairs(claims)[0]
        marks = xp.concatenate([atoms[:: -(-len(atoms) // _MOST_ATOMS)], heaviest, pairs, claims.corners])
    marks = xp.where(marks < levels[-1], marks, 0)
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
    surplus: Surplus, found: Passages | Threshold, u: Array, levels: Array, net: bool
) -> OptimalBarrier:
    return _unless_lost(*_polished(surplus, found, u, levels, net), u)


def _unless_lost(best: OptimalBarrier, scanned: Array, u: Array) -> OptimalBarrier:
    ok = ~xp.isnan(scanned).any() & (best.value >= scanned.max() - 2 * _LOST * (abs(scanned.max()) + u))
    return OptimalBarrier(nan_unless(ok, best.barrier), nan_unless(ok, best.value))


def _polished(
    surplus: Surplus, found: Passages | Threshold, u: Array, levels: Array, net: bool
) -> tuple[OptimalBarrier, Array]:
    """The best stationary point, and the values at the levels."""

    def evaluate(given: tuple[Any, ...], b: Array) -> tuple[Array, Array]:
        return value_and_slope(given[0], given[1], xp.full_like(b, given[2]), b, net)

    best = maximum(evaluate, (surplus, found, u), levels)
    return OptimalBarrier(best.point, best.value), best.scanned
