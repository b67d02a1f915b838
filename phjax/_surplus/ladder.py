"""The matrices K and R for any claim law, which need its transform at a matrix argument.

They solve the matrix form of Lundberg's equation (Feng, 2009), by Newton's method. L(M) is the integral of
exp(-Mx) against the density, by the trapezoid rule in log x. Each octave of nodes is then the square of the
one before, and no eigenvalue is needed, repeated or not. The nodes must double exactly, so the rule is
checked against a coarser one and not by `trapezoid`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import slice_at, stop_gradient, to_index
from phjax._core.autodiff.custom_rules import system_root
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.loops import bounded_while
from phjax._core.namespace import xp
from phjax._core.repeats import done_once
from phjax._core.settings import epsilon
from phjax._numerics.exponential import SERIES_TERMS, Power, block_triangular
from phjax._numerics.lattice_masses import lagrange, scattered
from phjax._numerics.roots import converge
from phjax._numerics.small_matrices import dominant_inverse, identity, inverse, matmul, matvec, norm, vecmat
from phjax._surplus.problem import Surplus
from phjax.laws.formulas import Formulas
from phjax.laws.parts import sums_from
from phjax.laws.tables.tabulated import Tabulated

_OCTAVES_BELOW = 56  # octaves of nodes below the unit; what lies further below is lost in rounding
_OCTAVES = 64  # octaves of nodes above the unit
_NODES = 64  # in each octave
_COMPLEX_NODES = 160  # a complex force makes exp(-Mx) oscillate some thirty times faster than it decays
_SPARE_OCTAVES = 40  # for a tabulated law: how far the unit may lie below its scale
_STENCIL = 12  # the number of nodes among which each of its masses is split
_NODES_TO_A_CUT = 32  # its panels are cut after every so many nodes
# The gap allowed to a rule with three quarters of the nodes; the full one has far more digits.
_RULE_ERROR = 1e-9
_NEGLIGIBLE = 1e-24  # the sum stops when the remaining octaves can add no more than this
_NUDGE = 1e-8  # the step of the differences for the Jacobian: the square root of rounding
_NEWTON_AIM = 1e-13
_LARGEST_MOVE = 1e-10  # a last move below this passes
_MOST_NEWTON_STEPS = 60  # near zero loading the convergence is only linear
_NEAR_THE_PIN = 0.99  # the zero eigenvalue is enforced once the iterate's mass is this near to 1
# Rounding in a zero eigenvalue grows with x, so the squaring stops at this multiple of 1 / |M|.
_FARTHEST = 2.0**36


class _OctaveRule(NamedTuple):
    unit: Array  # the first node of the first octave
    low_moments: Array  # of x / unit over the nodes below it, where a Taylor series serves
    weights: Array  # by octave and node
    tail_masses: Array  # from each octave on
    tail_sizes: Array  # the same, if no weight were negative
    tail_means: Array
    last_octave: Array


@done_once
@functools.partial(control.traced_once, static_argnums=2)
def _rule(claims: Formulas, bound: Array, nodes: int) -> _OctaveRule:
    """Weights that serve every matrix with a norm up to `bound`."""
    unit = stop_gradient(xp.minimum(0.5 / bound, claims.scale()))
    x = 2.0 ** (np.arange(-_OCTAVES_BELOW * nodes, _OCTAVES * nodes) / nodes).reshape(-1, nodes)
    if claims.table is None:
        weights = claims.pdf(unit * x) * (unit * x) * (np.log(2) / nodes)
        mass_beyond = claims.sf(unit * 2.0**_OCTAVES)
    else:
        unit, weights, mass_beyond = _spread_weights(claims.table, unit, nodes)
    low, high = weights[:_OCTAVES_BELOW], weights[_OCTAVES_BELOW:]
    low_moments = xp.einsum("jq,jqk->k", low, x[:_OCTAVES_BELOW, :, None] ** np.arange(1, SERIES_TERMS + 1))
    tail_masses = sums_from(high.sum(1)) + mass_beyond
    head_means = unit * (low_moments[0] + xp.append(0, xp.cumsum((high * x[_OCTAVES_BELOW:]).sum(1))))
    mean = claims.mean()
    tail_means = xp.where(xp.isinf(mean), 0, mean - head_means)
    return _OctaveRule(
        unit,
        low_moments,
        high,
        tail_masses,
        sums_from(abs(high).sum(1)) + abs(mass_beyond),
        tail_means,
        xp.minimum(xp.log2(_FARTHEST / (unit * stop_gradient(bound))), _OCTAVES),
    )


def _spread_weights(claims: Tabulated, unit: Array, nodes: int) -> tuple[Array, Array, Array]:
    """A unit, the weights and the mass beyond them. Each of the law's masses is split among nearby nodes.

    The unit is a power of two times the scale, so that one set of weights serves every force.
    """
    scale, below = claims.scale, _OCTAVES_BELOW + _SPARE_OCTAVES
    cuts = nodes // _NODES_TO_A_CUT
    points, masses = claims.nodes(scale * 2.0 ** np.arange(-_OCTAVES_BELOW, _OCTAVES, 1 / cuts))
    size, counts = (below + _OCTAVES) * nodes, points > scale * 2.0 ** (1 - below)
    position = (xp.log2(xp.where(counts, points / scale, 1)) + below) * nodes
    first, stencil_weights = lagrange(xp.minimum(position, size + _STENCIL), _STENCIL)
    weights = scattered(first, stencil_weights * xp.where(counts, masses, 0)[:, None], size + 2 * _STENCIL)
    lowered = xp.ceil(xp.log2(scale / unit))
    start = to_index(xp.maximum(_SPARE_OCTAVES - lowered, 0)) * nodes
    kept = slice_at(weights, start, (_OCTAVES_BELOW + _OCTAVES) * nodes)
    mass_beyond = xp.where(xp.arange(len(weights)) >= start + len(kept), weights, 0).sum()
    return scale * 0.5**lowered, nan_unless(lowered <= _SPARE_OCTAVES, kept).reshape(-1, nodes), mass_beyond


class _OctaveSums(NamedTuple):
    power: Power
    total: Array
    earlier: Array  # exp(-Mx) - I at the first node of the octave before
    octave: Array


def _less_identity(power: Power) -> Array:
    return power.off_diagonal + power.diagonal_less_one[..., None] * identity(power.off_diagonal)


@control.traced_once
def _transform_less_identity(rule: _OctaveRule, M: Array) -> tuple[Array, Array]:
    """L(M) - I, and what a linear growth of exp(-Mx) would add, over any leading axes."""
    nodes = rule.weights.shape[1]
    orders = np.arange(1.0, SERIES_TERMS + 1)

    def next_term(term: Array, k: Array) -> tuple[Array, Array]:
        term = matmul(term, -rule.unit * M) / k
        return term, term

    series = control.scan(next_term, xp.broadcast_to(identity(M), M.shape), xp.asarray(orders))[1]
    first = xp.tensordot(2.0 ** (np.arange(nodes)[:, None] / nodes * orders), series, 1)
    less_one = xp.diagonal(first, axis1=-2, axis2=-1)

    def add_octave(s: _OctaveSums) -> _OctaveSums:
        values = _less_identity(s.power)
        total = s.total + xp.tensordot(rule.weights[s.octave], values, 1)
        return _OctaveSums(power=s.power.squared(), total=total, earlier=values[0], octave=s.octave + 1)

    def unfinished(s: _OctaveSums) -> Array:
        left = rule.tail_sizes[s.octave] * norm(Power(*(part[0] for part in s.power)).matrix())
        return (s.octave < rule.last_octave) & (left > _NEGLIGIBLE).any()

    low = xp.tensordot(rule.low_moments, series, 1)
    start = _OctaveSums(
        Power(first * (1 - identity(M)), 1 + less_one, less_one), low, xp.zeros_like(M), xp.array(0)
    )
    final = bounded_while(unfinished, add_octave, start, most=_OCTAVES)
    last, x = _less_identity(final.power)[0], rule.unit * 2.0**final.octave
    mass, mean = rule.tail_masses[final.octave], rule.tail_means[final.octave]
    return final.total + mass * last, (last - final.earlier) / (x / 2) * (mean - mass * x)


def _bound(surplus: Surplus) -> Array:
    return 2 * norm(surplus.climb).max() + 2 * xp.sum(surplus.chain.exits) / surplus.premium


def _nodes(surplus: Surplus) -> int:
    return _COMPLEX_NODES if xp.iscomplexobj(surplus.delta) else _NODES


class ClaimNodes(NamedTuple):
    """The rule for the claims' law, as masses at points from `unit` to `end`."""

    unit: Array
    end: Array
    points: Array
    weights: Array
    low_moments: Array  # of x / unit below the unit, from the first on
    mass_beyond: Array
    mean_beyond: Array

    def moment(self, k: int) -> Array:
        return self.weights @ self.points**k + self.low_moments[k - 1] * self.unit**k


def claim_nodes(surplus: Surplus) -> ClaimNodes:
    nodes = _nodes(surplus)
    rule = _rule(surplus.claims, _bound(surplus), nodes)
    return ClaimNodes(
        rule.unit,
        rule.unit * 2.0**_OCTAVES,
        rule.unit * 2.0 ** (np.arange(_OCTAVES * nodes) / nodes),
        rule.weights.ravel(),
        rule.low_moments,
        rule.tail_masses[_OCTAVES],
        rule.tail_means[_OCTAVES],
    )


def _solve(surplus: Surplus, T: Array, column: Array, row: Array) -> tuple[Array, Array]:
    """M and L(M) column, where premium M = delta I - T - L(M) column row, for one force or several."""
    rule, delta = _rule(surplus.claims, _bound(surplus), _nodes(surplus)), surplus.delta[..., None]
    n, scale = len(T), stop_gradient(column.max())
    column = column.astype(xp.result_type(delta, column))

    def matrix(image: Array) -> Array:
        M = (delta[..., None] * identity(T) - T - image[..., None] * row) / surplus.premium
        # A Brownian part, which comes with one phase only, adds diffusion M^2 to the left side.
        return M if surplus.volatility is None else 2 * M / (1 + xp.sqrt(1 + 4 * surplus.layer * M))

    def residual(image: Array) -> Array:
        return image - column - matvec(_transform_less_identity(rule, matrix(image))[0], column)

    # Without discount or loss, M has a zero eigenvalue, and pinning it keeps Newton's method quadratic.
    weights, pinned = stop_gradient(vecmat(row, dominant_inverse(-T))), (delta == 0) & ~surplus.is_losing
    pin = xp.where(pinned, stop_gradient(column), 0)

    def mass(image: Array) -> Array:
        return (image * weights).sum(-1, keepdims=True)

    def along_each(directions: Array) -> Array:
        """Each row as a direction of change in L(M) column, for all the forces at once."""
        return directions.reshape(len(directions), *(1,) * (pin.ndim - 1), n) + xp.zeros_like(pin)

    def is_held(image: Array) -> Array:
        # Far from the root the pinned method can diverge, while the plain one rises steadily from zero.
        return pinned & (mass(image).real > _NEAR_THE_PIN)

    def newton(function: Callable[[Array], Array], start: Array) -> Array:
        def step(image: Array) -> tuple[Array, Array]:
            nudge = _NUDGE / weights.sum()
            trials = image - nudge * along_each(xp.eye(n + 1, n, -1))
            values = control.vmap(function)(trials) + (mass(trials) - 1) * pin * is_held(image)
            move = matvec(inverse(xp.moveaxis(values[0] - values[1:], 0, -1) / nudge), values[0])
            settled = abs(values[0]).max(-1, keepdims=True) <= epsilon() * scale
            # Rescale, since a zero eigenvalue that came out slightly negative would blow up against a heavy
            # tail.
            moved = (image - move) / xp.where(is_held(image - move), mass(image - move), 1)
            return moved, xp.where(settled, 0, abs(move) / scale).max()

        final = converge(step, start, _NEWTON_AIM, _MOST_NEWTON_STEPS)
        return xp.where(final.change < _LARGEST_MOVE, final.point, xp.nan)

    def solve_tangent(linear: Callable[[Array], Array], target: Array) -> Array:
        return matvec(
            inverse(control.vmap(linear, out_axes=-1)(control.varying(along_each(xp.eye(n))))), target
        )

    # For one phase the pin is already the root.
    image = system_root(residual, control.varying(pin if n == 1 else 0 * pin), newton, solve_tangent)
    # Without discount, the sign of the loading chooses the root.
    image = nan_unless((delta != 0) | ~xp.isnan(surplus.loading), image)
    return matrix(image), image


def _resolved(surplus: Surplus, M: Array) -> Array:
    """Whether the rule is fine enough: then a coarser one gives the same answer."""
    surplus, M = stop_gradient((surplus, M))
    fine, coarse = (
        _transform_less_identity(_rule(surplus.claims, _bound(surplus), nodes), M)[0]
        for nodes in (_nodes(surplus), _nodes(surplus) * 3 // 4)
    )
    return (norm(fine - coarse) <= _RULE_ERROR)[..., None, None]


@done_once
def ladder_matrix(surplus: Surplus) -> Array:
    chain = surplus.chain
    R, _ = _solve(surplus, chain.T, chain.exits, chain.restart)
    return nan_unless(_resolved(surplus, R), R)


@done_once
def passage_and_return(surplus: Surplus) -> tuple[Array, Array]:
    """K, and restart L(K), which is the transform of the time to earn back one claim."""
    chain = surplus.chain
    transposed, image = _solve(surplus, chain.T.T, chain.restart, chain.exits)
    is_resolved = _resolved(surplus, transposed)
    return nan_unless(is_resolved, transposed.T), nan_unless(is_resolved[0], image)


def return_after_claim(surplus: Surplus, K: Array) -> Array:
    """restart L(K), for a K that may belong to other claims."""
    restart, rule = surplus.chain.restart, _rule(surplus.claims, _bound(surplus), _nodes(surplus))
    return nan_unless(
        _resolved(surplus, K)[0], restart + vecmat(restart, _transform_less_identity(rule, K)[0])
    )


def return_after_part_of_a_claim(surplus: Surplus, K: Array) -> Array:
    """The same for the claims' equilibrium law: restart times the mean integral of exp(-Kx) up to a claim."""
    bound = stop_gradient(_bound(surplus))
    M = xp.pad(xp.vstack([-bound * surplus.chain.restart, K]), ((0, 0), (1, 0)))
    transform, growth = _transform_less_identity(_rule(surplus.claims, 2 * bound, _nodes(surplus)), M)
    return nan_unless(_resolved(surplus, K)[0], (transform + growth)[0, 1:] / (bound * surplus.mean_claim))


def passage_matrix(surplus: Surplus) -> Array:
    return passage_and_return(surplus)[0]


def return_from_zero(surplus: Surplus, R: Array, K: Array) -> Array:
    """From a surplus of zero, the transform of ruin followed by the return to zero."""
    n, jump = len(R), surplus.chain.jumps / surplus.premium
    rule = _rule(surplus.claims, 2 * _bound(surplus), _nodes(surplus))
    transform, growth = _transform_less_identity(rule, block_triangular(R, -jump, K))
    is_linear = (surplus.delta == 0) & ~surplus.is_losing
    # Under a tiny discount the growth stops somewhere past the last node, and a heavy tail reaches there.
    is_sound = is_linear | (norm(growth[:n, n:]) <= _RULE_ERROR)
    return nan_unless(is_sound, transform + xp.where(is_linear, growth, 0))[:n, n:]
