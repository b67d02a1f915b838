"""The panels on which a total's survival function is a polynomial, found by cutting those where it is not.

Unlike `laws/tables/meshing.py`, this has no density to check against, and values that are costly and noisy.
So it asks for each panel once, and stops cutting where that no longer helps. Nothing here has a derivative.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import set_at
from phjax._core.namespace import xp
from phjax._losses.law.survey import Survey
from phjax._numerics.log_panels import POINTS, Spans, misfits_of, rising_from_zero
from phjax.laws.tables.survival import level_of

PANELS = 224
AT_ONCE = 80  # panels, whose nodes then fit one tile of a lattice
_MOST_ROUNDS = 64
# Errors in the survival function, as fractions of the chance of any claim.
_AIM = 5e-8
ACCEPTED = 6e-7
_RELATIVE_AIM = 1e-5
_NOISE = 1e-11  # the solvers' rounding. Beyond the mean it falls as 1 / x, and a light tail has none.
_END = 100  # the mesh ends where the survival function is this many times the noise
_DEEPEST = 1e-14  # or where it is this fraction of the chance of any claim
_NEAR_THE_END = 100  # a value within this factor of the end's will do for the last
_HELPS = 8  # a cut that does not lower the misfit by this factor has met noise
_NOISES = 10  # the misfit that rounding may cause, as a multiple of it
_WILD = 1e-2  # a misfit in the level
_NARROWEST = 1e-11  # of a panel, relative
_BLUR = 1e-4  # relative
_CANDIDATES = 12  # the last panels, at any of which an asymptote may take over
_AGREES = 0.01  # if it is this near, relatively
_DEVIATIONS = np.array([-7.0, -4, -2, 0, 2, 4, 8])
_RUNGS, _LEAST_RATIO = 24, 3.0  # of the edges up to the bulk
_TAIL_RATIOS = np.cumprod(
    [1, 1.5, 1.5, 2, 2, 3, 3, 4, 4, 8, 8, 16, 32, 64, 256, 1e3, 1e4, 1e6, 1e9, 1e12, 1e20]
)
_CLEAR_OF_A_CORNER = 0.25  # a slimmer panel beside a corner would need a fine lattice
_LEAST_EDGE = 1e-250


class Mesh(NamedTuple):
    """A row for each panel, in order. Those that are not in use come last, and start at inf."""

    left: Array
    right: Array
    values: Array
    is_known: Array
    misfit_before: Array  # that of the panel from which it was cut

    @property
    def is_used(self) -> Array:
        return self.left < xp.inf

    @property
    def spans(self) -> Spans:
        return Spans(xp.where(self.is_used, self.left, 1), xp.where(self.is_used, self.right, 2))


class Sizes(NamedTuple):
    """What the errors of the survival function are measured against."""

    survey: Survey
    any_claim: Array
    weight: Array  # the mass outside the atoms
    is_noisy: Array
    has_atoms: Array  # above zero

    def noise(self, x: Array) -> Array:
        mean = xp.where(self.survey.mean < xp.inf, self.survey.mean, self.survey.claim_size)
        return xp.where(self.is_noisy, _NOISE * xp.minimum(self.any_claim, mean / x), 0)

    def end(self, x: Array) -> Array:
        return xp.maximum(_END * self.noise(x), _DEEPEST * self.any_claim)

    def is_blurred(self, left: Array, right: Array) -> Array:
        """Whether a panel is as slim as a lattice's blur of the infinite density that may follow an atom."""
        return self.has_atoms & (right - left <= _BLUR * right)

    def levels(self, values: Array) -> Array:
        ratios = values / xp.where(self.weight > 0, self.weight, 1)
        return level_of(xp.log(xp.where(values <= 0, 1, ratios)))


def mesh_of(sf: Callable[[Array, Array], Array], sizes: Sizes, corners: Array, is_wanted: Array) -> Mesh:
    """`sf(wanted rows, x)` is the survival function without the atoms. A panel that failed is not known."""
    edges, bulk = _first_edges(sizes.survey, corners)
    is_used = (edges[1:] < xp.inf) & is_wanted
    start = Mesh(
        xp.where(is_used, edges[:-1], xp.inf),
        edges[1:],
        xp.zeros((PANELS, POINTS)),
        xp.zeros(PANELS, bool),
        xp.full(PANELS, xp.inf),
    )

    def advance(state: tuple[Mesh, Array]) -> tuple[Mesh, Array]:
        mesh = _cut(_ended(_sampled(state[0], sf, sizes, bulk), sizes), sizes, corners)
        return mesh, state[1] + 1

    def is_unfinished(state: tuple[Mesh, Array]) -> Array:
        mesh, rounds = state
        has_failed = xp.any(mesh.is_used[:, None] & mesh.is_known[:, None] & xp.isnan(mesh.values))
        return xp.any(mesh.is_used & ~mesh.is_known) & ~has_failed & (rounds < _MOST_ROUNDS)

    return control.while_loop(is_unfinished, advance, (start, xp.array(0)))[0]


def handed_over(mesh: Mesh, sizes: Sizes, log_asymptote: Callable[[Array], Array]) -> Mesh:
    """The mesh up to the panel that agrees best with an asymptote. Past it the solver is noisier."""
    rows = xp.maximum(mesh.is_used.sum() - 1 - xp.arange(_CANDIDATES), 0)
    values, nodes = mesh.values[rows], mesh.spans.nodes()[rows]
    gaps = abs(xp.log(values) - log_asymptote(nodes.ravel()).reshape(nodes.shape)).max(1)
    gaps = xp.where((values[:, -1] <= ACCEPTED / 2 * sizes.any_claim) & (gaps <= _AGREES), gaps, xp.inf)
    is_past = xp.arange(PANELS) > rows[xp.argmin(gaps)]
    return mesh._replace(left=xp.where(is_past & mesh.is_known, xp.inf, mesh.left))


def _first_edges(survey: Survey, corners: Array) -> tuple[Array, Array]:
    """The edges to start from, padded with inf, and the point up to which all panels are needed."""
    size = survey.claim_size
    mean, deviation = (xp.where(part < xp.inf, part, 0) for part in (survey.mean, survey.deviation))
    usual = mean + xp.where(deviation > 0, deviation * _DEVIATIONS, mean * (_DEVIATIONS > 0))
    bulk = xp.maximum(usual[-1], 2 * xp.maximum(size, xp.where(deviation > 0, 0, survey.lowest)))
    rungs = size * xp.maximum((bulk / size) ** (1 / _RUNGS), _LEAST_RATIO) ** np.arange(_RUNGS + 0.0)
    seeds = xp.concatenate([xp.where(rungs < bulk, rungs, 0), xp.where(usual > size, usual, 0)])
    seeds = xp.append(seeds, bulk * _TAIL_RATIOS)
    reach = _CLEAR_OF_A_CORNER * xp.where(deviation > 0, xp.minimum(seeds, 2 * deviation), seeds)
    seeds = xp.where((abs(seeds[:, None] - corners[None]) < reach[:, None]).any(1), 0, seeds)
    edges = xp.append(corners, seeds)
    edges = xp.sort(
        xp.where((edges > survey.lowest * (1 + _NARROWEST)) & (edges <= survey.highest), edges, xp.inf)
    )
    edges = xp.sort(xp.where(edges > xp.append(0, edges[:-1]) * (1 + _NARROWEST), edges, xp.inf))
    return xp.concatenate([survey.lowest[None], edges, xp.full(PANELS - len(edges), xp.inf)]), bulk


def _sampled(mesh: Mesh, sf: Callable[[Array, Array], Array], sizes: Sizes, bulk: Array) -> Mesh:
    """The mesh with more values. The tail is taken two panels at a time, since its end is not known."""
    follows = xp.roll(mesh.is_known, 1) | xp.roll(mesh.is_known, 2)
    is_due = (mesh.left <= xp.maximum(bulk, mesh.left[0])) | follows | (mesh.misfit_before < xp.inf)
    is_due = is_due & mesh.is_used & ~mesh.is_known
    rows = xp.argsort(~is_due)[:AT_ONCE]
    found = xp.minimum(sf(is_due[rows], mesh.spans.nodes()[rows]), sizes.weight)
    return mesh._replace(
        values=set_at(mesh.values, rows, xp.where(is_due[rows, None], found, mesh.values[rows])),
        is_known=set_at(mesh.is_known, rows, mesh.is_known[rows] | is_due[rows]),
    )


def _ended(mesh: Mesh, sizes: Sizes) -> Mesh:
    """The mesh up to the first value that is lost in the noise. The panel that holds it is made shorter."""
    nodes, rows = mesh.spans.nodes(), xp.arange(PANELS)
    is_lost = ((mesh.values <= sizes.end(nodes)) & (mesh.is_known & mesh.is_used)[:, None]).ravel()
    first = xp.argmax(is_lost)
    panel, lost = first // POINTS, nodes.ravel()[first]
    last = xp.where(first % POINTS > 0, nodes.ravel()[first - 1], mesh.left[panel])
    is_near = (first > 0) & (mesh.values.ravel()[first - 1] <= _NEAR_THE_END * sizes.end(lost))
    has_rest = ~is_near & (lost - last > _NARROWEST * lost) & (lost > _LEAST_EDGE)
    is_own, is_rest = (rows == panel) & (last > mesh.left), (rows == panel + 1) & has_rest
    ended = Mesh(
        xp.where((rows < panel) | is_own, mesh.left, xp.where(is_rest, last, xp.inf)),
        xp.where(is_own, last, xp.where(is_rest, lost, mesh.right)),
        mesh.values,
        mesh.is_known & (rows < panel),
        xp.where(rows < panel, mesh.misfit_before, 1),
    )
    return _in_order(jax.tree.map(lambda new, old: xp.where(is_lost.any(), new, old), ended, mesh))


def _cut(mesh: Mesh, sizes: Sizes, corners: Array) -> Mesh:
    """The mesh with each panel that misses its aim in two, the worst first, as far as there is room."""
    is_known = mesh.is_known & mesh.is_used
    levels = sizes.levels(xp.where(is_known[:, None], mesh.values, 0))
    # A wild fit would raise the ends of all the later panels.
    is_tame = misfits_of(levels) <= _WILD
    errors = xp.where(is_tame, rising_from_zero(levels, is_known & is_tame)[1], misfits_of(levels))
    misfits = errors * (mesh.values * xp.exp(levels)).max(1) / sizes.any_claim
    noise = _NOISES * sizes.noise(mesh.spans.right) / mesh.values[:, -1]
    is_short = (misfits > _AIM) | (errors * xp.exp(levels[:, -1]) > _RELATIVE_AIM + noise)
    has_stalled = (misfits <= ACCEPTED / 2) & (misfits * _HELPS > mesh.misfit_before)
    is_wide = ~sizes.is_blurred(mesh.left, mesh.right) & (mesh.right - mesh.left > _NARROWEST * mesh.right)
    is_wide = is_wide & (mesh.right > _LEAST_EDGE)
    needs = xp.where(is_known & is_short & ~has_stalled & is_wide, misfits, 0)
    is_cut = (needs > 0) & ((needs[:, None] <= needs[None]).sum(1) < xp.sum(~mesh.is_used))
    cuts = _middles(mesh, sizes.survey, corners)
    kept = mesh._replace(
        right=xp.where(is_cut, cuts, mesh.right),
        is_known=mesh.is_known & ~is_cut,
        misfit_before=xp.where(is_cut, misfits, mesh.misfit_before),
    )
    added = kept._replace(left=xp.where(is_cut, cuts, xp.inf), right=mesh.right)
    return _in_order(jax.tree.map(lambda *halves: xp.concatenate(halves), kept, added))


def _middles(mesh: Mesh, survey: Survey, corners: Array) -> Array:
    """A density may be infinite at a corner, so where one cut has not sufficed the next close in faster."""
    spans, is_second = mesh.spans, mesh.misfit_before < xp.inf
    starts, ends = ((edge[:, None] == corners[None]).any(1) & is_second for edge in spans)
    place = xp.where(starts == ends, 0, xp.where(starts, -1 / 2, 1 / 2))
    towards_zero = spans.right * xp.clip(xp.sqrt(spans.right / survey.claim_size), _NARROWEST, 1 / 3)
    return xp.where(spans.left > 0, spans.at(place), towards_zero)


def _in_order(mesh: Mesh) -> Mesh:
    order = xp.argsort(mesh.left)[:PANELS]
    return jax.tree.map(lambda column: column[order], mesh)
