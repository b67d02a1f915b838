"""The panels on which a law's density is a polynomial, found by halving those on which it is not.

Each panel's mass is checked against the cdf, so a narrow peak or an unstated atom cannot hide
between nodes, as it could from `quadrature`, which sees one function alone.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import add_at, set_at, stop_gradient
from phjax._core.autodiff.primitives import nan_unless, with_value
from phjax._core.loops import when_needed
from phjax._core.namespace import xp
from phjax._core.repeats import done_once
from phjax._core.settings import epsilon, tiny
from phjax._numerics.panels import NODES, POINTS, TO_COEFFICIENTS, WEIGHTS, Panels, times
from phjax._numerics.special import rank
from phjax.laws.parts import Atoms, Parts, sums_from
from phjax.laws.tables.law_table import LawTable, law_table

_PANELS = 144
_CORNERS_AT_ONCE = 32  # corners add panels in multiples of this, so that most laws have one shape
_COARSE_PANELS = 26  # enough for a layer, and for most laws without an infinite density
_OCTAVES_AT_ONCE = 32
# In medians. A density may be smooth at its start while its slope in a shape has a logarithm there.
_FIRST_PANELS = np.array([2.0**-7, 2.0**-3])
_LEAST_ATOMS = 8  # they are padded to a power of two, so that laws share compiled solvers
_AIM_POWER = 0.65  # a panel's misfit should be below this power of rounding, times the mass above the panel
_ACCEPTED_POWER = 0.5  # the misfit that is still accepted, likewise
_TRUNCATION_POWER = (
    1.9  # the table ends where the mass above is this power of rounding, times the mass above zero
)
_FITTED_POWER = 0.4  # below this power, the tail need no longer be fitted to relative accuracy
_MOST_DOUBT = 1e-3  # a law that is itself a result need not be fitted better than it is known, down to this
_DOUBT_WEIGHT = 0.03  # that doubt may move a moment or a transform by 1e-4, which is more than a misfit may
_MASS_ROUNDINGS = 64  # the noise in a difference of two cdfs, in roundings of the smaller tail
_LEAST_WIDTH = 2**10  # a panel narrower than this many roundings of its position would have misplaced nodes
_MOST_ROUNDS = 120  # of splitting; a peak as narrow as rounding is found in half of them
_WIDE = 8  # a panel whose ends differ by this ratio is cut at its geometric middle
_TOWARDS_A_CORNER = 1 / 4  # a panel beside a corner is cut at this fraction from it
# The table stays within this fraction of the range of floating point, so that squares are finite.
_FRACTION_OF_RANGE = 0.45
_UNSTATED_ATOM_POWER = 0.6  # a mass above this power of rounding, on a panel of no width, is an atom
# The extent of a nearly constant law, in standard deviations of log x; a Weibull law's left tail is long.
_NARROW_RANGE = (-45.0, 15.0)
# The error allowed in its total mass; so narrow a density is a difference of huge logarithms.
_NARROW_NOISE = 1e-5


class _DensityMesh(NamedTuple):
    edges: Array
    masses: Array
    exact: Array
    misfits: Array  # as fractions of what is accepted
    is_settled: Array
    rounds: Array


def padded_size(corners: Array) -> int:
    return _CORNERS_AT_ONCE * -(-len(corners) // _CORNERS_AT_ONCE)


def _sample(parts: Parts, edges: Array) -> tuple[Array, Array]:
    """The masses at the nodes from the density; and from the cdf, those of the panels and beyond them."""
    widths, dtype = xp.diff(edges)[:, None], edges.dtype
    points = edges[:-1, None] + widths * NODES.astype(dtype)
    # A padding panel has no width and sits on a corner, where the density may be infinite.
    is_inside = (points > edges[:-1, None]) & (points < edges[1:, None])
    density = parts.pdf(xp.where(is_inside, points, -1))
    return density * widths * WEIGHTS.astype(dtype), parts.continuous_mass(
        edges, xp.append(edges[1:], xp.inf)
    )


def _misfits(masses: Array, exact: Array) -> tuple[Array, Array]:
    """A bound on each panel's misplaced mass, and the part of it that the cdf shows."""
    noise = _MASS_ROUNDINGS * epsilon() * xp.minimum(xp.cumsum(exact), sums_from(exact)[:-1])
    missing = xp.maximum(abs(masses.sum(1) - exact) - noise, 0)
    return abs(times(masses, TO_COEFFICIENTS[:, -2:])).sum(1) + missing, missing


def _extent(parts: Parts, corners: Array) -> tuple[Array, Array, Array]:
    """The mass above zero, about its median, and where the panels end."""
    last = xp.max(xp.where(corners < xp.inf, corners, 0))
    last = xp.maximum(last, xp.max(parts.atoms.values, initial=0))
    positive = parts.tails(xp.zeros_like(last))[1]

    def has_passed(probes: Array) -> Array:
        halves, ends = parts.continuous_mass(add_at(probes, 1, last), xp.array(xp.inf))
        # A user's formula may overflow to NaN far out, which is harmless once the tail has died away.
        above = xp.stack([halves + parts.atoms.above(probes[0]), ends])
        return ~(above > positive * xp.array([[1 / 2], [epsilon() ** _TRUNCATION_POWER]], above.dtype))

    scale, reach = _first_octaves(has_passed, corners.dtype)
    return positive, xp.where(positive > 0, scale, 1), last + reach


def _first_octaves(has_passed: Callable[[Array], Array], dtype: Any) -> Array:
    """For each of two tests, the first of 0 and the powers of two at which it holds, found in two passes."""
    bound = _FRACTION_OF_RANGE * -np.log2(tiny())
    probes = xp.asarray(np.append(0, 2.0 ** np.arange(-bound, bound)), dtype)

    def narrow(first: Array, stride: Array) -> tuple[Array, None]:
        places = xp.minimum(first[:, None] + stride * np.arange(1, _OCTAVES_AT_ONCE + 1) - 1, len(probes) - 1)
        return first + stride * xp.argmax(
            set_at(has_passed(probes[places]), np.s_[:, -1], True), axis=1
        ), None

    first = control.scan(narrow, xp.zeros(2, int), xp.array([_OCTAVES_AT_ONCE, 1]))[0]
    return probes[xp.minimum(first, len(probes) - 1)]


def _refined(
    parts: Parts, corners: Array, scale: Array, far: Array, positive: Array, size: int
) -> _DensityMesh:
    def split(mesh: _DensityMesh) -> _DensityMesh:
        left, right = mesh.edges[:-1], mesh.edges[1:]
        masses, with_tail = _sample(parts, mesh.edges)
        exact = xp.where(xp.isnan(with_tail), 0, with_tail)[:-1]
        above = sums_from(exact)[:-1] + parts.atoms.above(left)
        # Mass that is misplaced within a short panel has not gone far.
        misfits = _misfits(masses, exact)[0] * xp.minimum((right - left) / scale, 1)
        misfits = xp.where(xp.isnan(misfits) & ~(above > epsilon() * positive), 0, misfits)
        aim = epsilon() ** _AIM_POWER * (above + epsilon() ** _TRUNCATION_POWER * positive)
        accepted = epsilon() ** _ACCEPTED_POWER * (above + epsilon() ** _FITTED_POWER * positive) + tiny()
        accepted = accepted + above * xp.minimum(parts.doubt(right), _MOST_DOUBT)
        is_wide = right - left > _LEAST_WIDTH * epsilon() * right
        # The worst panels are split first, so that a far tail cannot use up the panels that the body needs.
        needs = xp.where((misfits > aim) & is_wide, misfits, 0)
        spare = xp.sum(left == far)
        urgent = (misfits > accepted) & is_wide
        needs = xp.where(urgent | ~urgent.any(), needs, 0)
        is_cut = (needs > 0) & (mesh.rounds < _MOST_ROUNDS) & ((needs[:, None] <= needs).sum(1) <= spare)
        cuts = xp.where(is_cut, _middles(left, right, corners, scale), far)
        edges = xp.sort(xp.append(mesh.edges, cuts))[: size + 1]
        return _DensityMesh(
            edges,
            masses,
            with_tail,
            xp.where(is_wide, misfits / accepted, 0),
            ~is_cut.any(),
            mesh.rounds + 1,
        )

    first = corners.min() + scale * _FIRST_PANELS.astype(corners.dtype)
    seeds = xp.sort(xp.minimum(xp.concatenate([corners, first, xp.maximum(scale, corners.min())[None]]), far))
    start = _DensityMesh(
        xp.pad(seeds, (0, size + 1 - len(seeds)), constant_values=far),
        xp.zeros((size, POINTS)),
        xp.zeros(size + 1),
        xp.zeros(size),
        xp.array(False),
        xp.array(0),
    )
    return control.while_loop(lambda mesh: ~mesh.is_settled, split, start)


def _middles(left: Array, right: Array, corners: Array, scale: Array) -> Array:
    starts, ends = ((edge[:, None] == corners).any(1) for edge in (left, right))
    fraction = xp.where(starts == ends, 1 / 2, xp.where(starts, _TOWARDS_A_CORNER, 1 - _TOWARDS_A_CORNER))
    base = xp.where(left > 0, left, scale)
    return xp.where(right > _WIDE * base, xp.sqrt(base) * xp.sqrt(right), left + fraction * (right - left))


def following(edges: Array, corners: Array) -> Array:
    """The edges, with derivatives that follow the corners on either side, so that no panel ever holds one."""
    ordered = corners[xp.argsort(stop_gradient(corners))]
    frozen = stop_gradient(ordered)
    before = xp.clip(rank(frozen, edges) - 1, 0, len(corners) - 1)
    after = xp.minimum(before + 1, len(corners) - 1)
    motion, gap = xp.where(frozen < xp.inf, ordered, 0), frozen[after] - frozen[before]
    fraction = xp.where(gap > 0, (edges - frozen[before]) / gap, 0)
    return with_value(edges, motion[before] * (1 - fraction) + motion[after] * fraction)


def _padded(atoms: Atoms) -> Atoms:
    padding = (max(_LEAST_ATOMS, 1 << (len(atoms.values) - 1).bit_length()) - len(atoms.values), 0)
    return Atoms(xp.pad(atoms.values, padding), xp.pad(atoms.masses, padding))


@done_once
@functools.partial(control.traced_once, static_argnums=1)
def table_of_parts(parts: Parts, is_coarse: bool = False) -> LawTable:
    """A law's table. Its masses are NaN if the density cannot be fitted, or does not account for the cdf."""
    frozen, atoms, zero = stop_gradient(parts), _padded(parts.atoms), xp.zeros(())
    if not parts.stretches:
        values, masses = stop_gradient(atoms)
        above = sums_from(xp.where(values > 0, masses, 0))
        scale = xp.where(above[0] > 0, values[xp.argmax(above[1:] <= above[0] / 2)], 1)
        return law_table(
            Panels(xp.full(2, values[-1]), xp.zeros((1, POINTS))), atoms, zero, zero[None], scale
        )
    has_idle = xp.any(xp.array([(s.weight == 0) & (s.high > s.low) for s in frozen.stretches]))
    corners, frozen = frozen.corners(), frozen.with_every_stretch()
    positive, scale, far = _extent(frozen, corners)
    size = _COARSE_PANELS + len(corners) if is_coarse else _PANELS + padded_size(corners)
    mesh = _refined(frozen, corners, scale, far, positive, size)
    edges = following(mesh.edges, parts.corners())
    # The law is sampled again only if a derivative is taken.
    sampled = when_needed(
        has_idle, lambda: _sample(stop_gradient(parts), mesh.edges), (mesh.masses, mesh.exact)
    )
    masses, with_tail = map(with_value, sampled, _sample(parts, edges))
    exact, truncated_mass = with_tail[:-1], with_tail[-1]
    is_lost = xp.isnan(masses.sum(1) + exact) & (mesh.misfits == 0)
    masses, exact = xp.where(is_lost[:, None], 0, masses), xp.where(is_lost, 0, exact)
    misfits, missing = stop_gradient(_misfits(masses, exact))
    # Beside an infinite density the nodes miss mass, which the cdf supplies, and its derivative too.
    gap = exact - masses.sum(1)
    masses = masses + with_value(xp.where(missing > 0, gap, 0), gap)[:, None] * WEIGHTS.astype(gap.dtype)
    is_fitted = xp.all(mesh.misfits <= 1) & ~_has_unstated_atom(
        mesh.edges, corners, missing, exact, positive, scale
    )
    misfits = misfits * xp.minimum(xp.diff(mesh.edges) / scale, 1)
    misfits = misfits + stop_gradient(
        _DOUBT_WEIGHT * exact * parts.doubt((mesh.edges[:-1] + mesh.edges[1:]) / 2)
    )
    return law_table(
        Panels(edges, nan_unless(is_fitted, masses)),
        atoms,
        xp.where(xp.isnan(truncated_mass), 0, truncated_mass),
        misfits,
        scale,
    )


def table_of_narrow(law: Any) -> LawTable:
    """The table of a smooth law that is nearly constant. Even panels do, and spare its costly cdf."""
    frozen, size = stop_gradient(law)._bare(), _PANELS + _CORNERS_AT_ONCE
    mean = frozen.moment(1)
    edges = mean * xp.exp(xp.minimum(xp.sqrt(frozen.var()) / mean, 1) * np.linspace(*_NARROW_RANGE, size + 1))
    panels = Panels(edges, xp.zeros((size, POINTS)))
    masses = law._bare().pdf(panels.points) * panels.widths[:, None] * WEIGHTS
    masses = nan_unless(abs(masses.sum() - 1) <= _NARROW_NOISE, masses / masses.sum())
    return law_table(
        Panels(edges, masses),
        _padded(Atoms(xp.zeros(0), xp.zeros(0))),
        xp.zeros(()),
        xp.zeros(size),
        mean,
    )


def _has_unstated_atom(
    edges: Array, corners: Array, missing: Array, exact: Array, positive: Array, scale: Array
) -> Array:
    """Whether a very narrow panel has mass by the cdf that its density and its neighbours do not show."""
    is_slim = xp.diff(edges) < epsilon() ** (1 / 4) * xp.maximum(edges[1:], scale)
    is_inner = ~((edges[:-1, None] == corners) | (edges[1:, None] == corners)).any(1)
    beside = xp.maximum(xp.append(exact[1:], 0), xp.append(0, exact[:-1]))
    stands_out = missing > xp.where(is_inner, 2, 1 / epsilon() ** (1 / 4)) * beside
    return xp.any(is_slim & stands_out & (missing > epsilon() ** _UNSTATED_ATOM_POWER * positive))
