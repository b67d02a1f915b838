"""From a model to the `SolvedLaw` of its total at one horizon, with derivatives."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.adjoints import with_adjoint
from phjax._core.autodiff.primitives import nan_unless, not_negative, with_value
from phjax._core.loops import on_needed_rows
from phjax._core.namespace import xp
from phjax._losses.choose_method import MeasureRequest, distribution
from phjax._losses.lattice.atoms import Listed, listed_atoms
from phjax._losses.lattice.totals import total_of
from phjax._losses.law.mesh import ACCEPTED, PANELS, Mesh, Sizes, handed_over, mesh_of
from phjax._losses.law.survey import DEEPEST, Survey, corners_of, log_one_large_claim, survey_of
from phjax._losses.lines import losses_of
from phjax._losses.measure import Measure
from phjax._numerics.log_panels import POINTS, Spans, ends_of, rising_from_zero
from phjax.laws.formulas import Formulas
from phjax.laws.tables.meshing import following
from phjax.laws.tables.screening import screen, table_of
from phjax.laws.tables.survival import SolvedLaw, SurvivalTable, level_of
from phjax.models.base import Model, Tabulation

# The edges of the far tail, as logarithms of their ratio to the end of the mesh.
_FAR = np.append(0, 2.0 ** np.arange(-4, 11))
_LOG_FARTHEST = 690.0  # of any edge
_LEAST_DENSITY = 1e-8  # a smaller fraction of the chance of any claim outside the atoms is only a far tail
_LEAST_TAIL = 1e-16  # the same fraction, that stands for the atoms past the last that can be told from noise
_BASELINE = 1e3  # the last hazard is the mean over this fall of the survival function
_FAIR = 0.9  # one large claim explains a tail if that is at least this fraction of its chance
_SAME = 1e-9  # relative


class _AtomsAndRest(NamedTuple):
    values: Array
    masses: Array
    weight: Array  # of all else
    has_density: Array  # if not, the rest is only the tail past the last atom
    hazard: Array  # of that tail


class _Near(NamedTuple):
    """The table up to the far tail."""

    edges: Array  # padded with the last
    levels: Array
    panels: Array  # how many are in use
    log_sf: Array  # at the end, as is the next
    hazard: Array


def solved_law(model: Model, routed: Model, t: Array, delta: Array | None, capacity: int) -> SolvedLaw:
    """NaN if it misses its tolerance. `routed` is from `routed_lines`, and `capacity` counts the atoms."""
    if routed._tabulation in (Tabulation.ALWAYS, Tabulation.COARSE_FIRST):
        routed = routed._with_claims(table_of(routed.claims))
    force = xp.zeros(()) if delta is None else delta
    survey, losses = survey_of(model, routed, t, force), losses_of(routed, t, force)
    any_claim = losses.totals(False).any_claim
    listed = Listed(xp.zeros(1), xp.zeros(1), xp.array(1))
    if capacity > 1:
        listed = listed_atoms(total_of(losses, delta is not None), any_claim, capacity)
    atoms = _atoms_and_rest(listed, any_claim, survey)
    corners = corners_of(model, t, force, survey, atoms.values, atoms.masses)
    sizes = Sizes(survey, any_claim, atoms.weight, _is_noisy(routed, survey), listed.length > 1)
    sf = functools.partial(_sf, MeasureRequest(Measure.SF, leaves_out_jumps=capacity > 1))
    frozen = stop_gradient((routed, t, delta))
    mesh = mesh_of(functools.partial(sf, *frozen), *stop_gradient((sizes, corners, atoms.has_density)))
    mean = xp.where(survey.mean < xp.inf, survey.mean, 0)
    asymptote = functools.partial(log_one_large_claim, *stop_gradient((model, t, delta)), mean)
    mesh = handed_over(mesh, stop_gradient(sizes), asymptote)
    near = _near_part(
        mesh, sizes, atoms, corners, lambda *at: with_adjoint(mesh.values, sf, (routed, t, delta, *at))
    )

    def log_large(x: Array) -> Array:
        weight = xp.where(atoms.weight > 0, atoms.weight, 1)
        return log_one_large_claim(model, t, delta, mean, x) - xp.log(weight)

    table, error = _with_the_far_tail(near, log_large, sizes, corners)
    is_sound = xp.all(mesh.is_known | ~mesh.is_used) & (error <= ACCEPTED * any_claim)
    return SolvedLaw._unchecked(
        _table=table,
        _weight=nan_unless(is_sound, atoms.weight),
        _top=survey.highest,
        _values=atoms.values,
        _masses=atoms.masses,
    )


def _sf(request: MeasureRequest, model: Model, t: Array, delta: Any, is_wanted: Array, x: Array) -> Array:
    return on_needed_rows(is_wanted, lambda rows: distribution(request, model, rows, t, delta), x)


def _is_noisy(routed: Model, survey: Survey) -> Array:
    """Only a Fourier series for light tails keeps its relative accuracy."""
    if not survey.is_light or Formulas(routed.claims).is_tabulated:
        return xp.array(True)
    return xp.asarray(routed._tabulation is not None and screen(routed.claims).needs_table)


def _atoms_and_rest(listed: Listed, any_claim: Array, survey: Survey) -> _AtomsAndRest:
    values, above, count = listed
    has_density = any_claim - above[0] > _LEAST_DENSITY * any_claim
    ends_there = has_density | (values[-1] >= survey.highest * (1 - _SAME)) | (any_claim == 0)
    least = stop_gradient(_LEAST_TAIL * any_claim)
    tail = xp.where(ends_there, 0, with_value(xp.maximum(above[-1], least), above[-1]))
    above = xp.where(xp.arange(len(above)) >= count - 1, tail, with_value(xp.maximum(above, tail), above))
    earlier = xp.maximum(xp.sum(above > _BASELINE * tail) - 1, 0)
    hazard = xp.log(above[earlier] / tail) / (values[-1] - values[earlier])
    return _AtomsAndRest(
        values,
        xp.append(not_negative(1 - any_claim), above[:-1] - above[1:]),
        xp.where(has_density, any_claim - above[0], tail + 0 * listed.above[0]),
        has_density,
        stop_gradient(xp.where((hazard > 0) & (hazard < xp.inf), hazard, 1 / survey.claim_size)),
    )


def _near_part(mesh: Mesh, sizes: Sizes, atoms: _AtomsAndRest, corners: Array, moving_sf: Any) -> _Near:
    """The mesh with its derivatives, or without a density one flat panel up to the last atom."""
    count, lowest = xp.maximum(mesh.is_used.sum(), 1), sizes.survey.lowest
    flat = stop_gradient(
        xp.where(atoms.values[-1] > lowest, atoms.values[-1], lowest + sizes.survey.claim_size)
    )
    end = xp.where(atoms.has_density, mesh.right[count - 1], flat)
    edges = xp.append(stop_gradient(lowest), xp.where(mesh.is_used, mesh.right, end))
    edges = following(edges, xp.append(lowest, corners))
    nodes = Spans(xp.where(mesh.is_used, edges[:-1], 1), xp.where(mesh.is_used, edges[1:], 2)).nodes()
    values = xp.where(mesh.is_used[:, None], moving_sf(mesh.is_used, nodes), 0)
    levels = sizes.levels(values)
    points, log_sfs, last = nodes.ravel(), -xp.expm1(levels.ravel()), count * POINTS - 1
    is_earlier = (xp.arange(len(points)) < last) & (log_sfs > log_sfs[last] + np.log(_BASELINE))
    earlier = xp.maximum(is_earlier.sum() - 1, 0)
    hazard = (log_sfs[earlier] - log_sfs[last]) / (points[last] - points[earlier])
    return _Near(
        edges,
        levels,
        count,
        -xp.expm1(ends_of(levels)[count - 1, 1]),
        xp.where(atoms.has_density & (hazard > 0), hazard, atoms.hazard),
    )


def _with_the_far_tail(
    near: _Near, log_large: Any, sizes: Sizes, corners: Array
) -> tuple[SurvivalTable, Array]:
    """The whole table, and a bound on the error of its survival function before the far tail."""
    end, rows = near.edges[-1], xp.arange(PANELS + len(_FAR) - 1)
    room = _LOG_FARTHEST - xp.log(xp.maximum(stop_gradient(end), 1))
    steps = xp.minimum(_FAR, room)
    is_real = xp.diff(steps) > 0
    far_edges = end * xp.exp(steps)
    nodes = Spans(far_edges[:-1], xp.where(is_real, far_edges[1:], 2 * far_edges[:-1])).nodes()
    log_sf, far_doubts = _far_tail(near, log_large, nodes)

    def joined(own: Array, far: Array) -> Array:
        places = xp.where(rows < near.panels, rows, PANELS + xp.minimum(rows - near.panels, len(far) - 1))
        return xp.concatenate([own, far])[places]

    edges = xp.append(near.edges[0], joined(near.edges[1:], far_edges[1:]))
    levels = joined(near.levels, level_of(log_sf))
    powers, errors = rising_from_zero(levels, edges[1:] > edges[:-1])
    levels, frozen = stop_gradient((levels, sizes))
    doubts = errors * xp.exp(levels[:, -1]) + joined(xp.zeros(PANELS), far_doubts)
    absolute = frozen.weight * errors * xp.exp(levels - xp.expm1(levels)).max(1)
    absolute = xp.where(frozen.is_blurred(*stop_gradient((edges[:-1], edges[1:]))), 0 * absolute, absolute)
    table = SurvivalTable._unchecked(
        edges=edges,
        powers=powers,
        doubts=xp.fmin(doubts, 1),
        corners=xp.append(
            xp.where(corners <= end, corners, xp.inf), xp.where(edges <= end, edges, xp.inf)[:PANELS]
        ),
        heavy=xp.where(sizes.survey.is_heavy, 1.0, 0.0),
    )
    # Mass that the mesh leaves to the far tail may lie anywhere in it.
    left_over = frozen.weight * xp.exp(stop_gradient(near.log_sf))
    return table, xp.maximum(absolute.max(), xp.where(end < frozen.survey.highest, left_over, 0))


def _far_tail(near: _Near, log_large: Any, x: Array) -> tuple[Array, Array]:
    """The log survival function at each panel's nodes, and the doubt in it.

    It is the chance of one large claim. What that leaves unexplained at the end of the mesh fades at the last
    hazard, which for a light tail is all that there is.
    """
    logs = log_large(xp.append(x.ravel(), near.edges[-1]))
    large, excess = logs[:-1].reshape(x.shape), near.log_sf - logs[-1]
    reach = stop_gradient(DEEPEST / near.hazard)
    faded = -near.hazard * xp.where(x < reach, x - near.edges[-1], reach)
    is_more = excess > 0
    unexplained = near.log_sf + xp.log(-xp.expm1(-xp.where(is_more, excess, 1))) + faded
    largest = stop_gradient(xp.maximum(large, unexplained))
    more = largest + xp.log(xp.exp(large - largest) + xp.exp(unexplained - largest))
    is_fair = excess > np.log(_FAIR)
    fading = xp.log1p(xp.expm1(xp.where(is_fair & ~is_more, excess, 0)) * xp.exp(faded))
    log_sf = xp.where(is_more, more, large + xp.where(is_fair, fading, excess))
    doubts = xp.where(is_fair, abs(xp.expm1(excess)) * near.edges[-1] / x[:, 0], 1)
    return log_sf, stop_gradient(doubts)
