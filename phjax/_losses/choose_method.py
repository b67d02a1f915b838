"""The one choice of method for the distribution of a total of claims. docs/methods.md has it as a table."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from phjax._core.arguments import NoShortcut
from phjax._core.compilation import is_at_top_level, jit
from phjax._core.dispatch import on_either_engine
from phjax._core.driver import Method, run_length, solve_grid
from phjax._core.grids import over_grid
from phjax._core.namespace import xp
from phjax._losses.fourier import allocation as fourier_allocation
from phjax._losses.fourier import evaluation as fourier_evaluation
from phjax._losses.fourier.horizons import evaluation as horizons
from phjax._losses.fourier.horizons.processes import (
    ClaimsAtHorizons,
    ClaimsAtVolumes,
    ShotNoiseAtHorizons,
    shot_noise_as_claims,
)
from phjax._losses.lattice import allocation as lattice_allocation
from phjax._losses.lattice import evaluation as lattice_evaluation
from phjax._losses.lines import losses_of
from phjax._losses.measure import Measure, takes_levels, trivial_point
from phjax._losses.process import process_of
from phjax.laws.formulas import Formulas
from phjax.laws.tables.screening import screen, table_of
from phjax.laws.tables.tabulated import tabulate
from phjax.models.base import Model, Tabulation
from phjax.models.book import Book


class MeasureRequest(NamedTuple):
    """What is asked of the total, as far as that is fixed at compile time."""

    measure: Measure
    inversion: str = "auto"  # or the fixed rule that the caller forces
    is_shot_noise: bool = False  # the rate is then that of decay, and not a force of interest
    is_by_line: bool = False  # for each line's share of a TVaR, on a last axis
    is_discounted: bool = True
    shares_volumes: bool = False  # whether Poisson rates, and not horizons, share a pass in time
    leaves_out_jumps: bool = False  # for an sf inside a kernel: without the atoms that `listed_atoms` gives


def distribution(request: MeasureRequest, model: Model, points: Any, t: Any, rate: Any) -> Array:
    """The measure at these points or levels. `rate` is as `Domain.with_shortcut` leaves it: None for zero."""
    request = request._replace(is_discounted=rate is not None)
    rate = np.zeros(()) if rate is None else rate.value if isinstance(rate, NoShortcut) else rate
    solve = functools.partial(solve_grid, points=points, trivial_point=trivial_point(request.measure))
    if (volumes := model._volumes) is None:
        values = solve(choose_methods(request, model), (rate, t))
        is_bounded = takes_levels(request.measure) and model._highest is not None and not request.is_by_line
        return _at_most(values, model._highest) if is_bounded else values
    by_horizon, by_volume = (rate, volumes, t), (rate, t, volumes)
    request = request._replace(shares_volumes=run_length(by_volume) > run_length(by_horizon))
    methods = [_taking_a_volume(request, one) for one in choose_methods(request, model._at_volumes(None))]
    return solve(methods, by_volume if request.shares_volumes else by_horizon)


@jit
def _at_most(values: Array, highest: Array) -> Array:
    """The solvers give inf at a level of 1, though single losses may all be bounded."""
    return xp.where(values == xp.inf, highest, values)


def _taking_a_volume(request: MeasureRequest, method: Method) -> Method:
    """The method for rows that hold a Poisson rate too, in place of the model's own."""

    def solve(model: Model, rate: Any, middle: Any, last: Any, points: Any) -> Array:
        t, volume = (middle, last) if request.shares_volumes else (last, middle)
        return method.solve(model._with_poisson_rate(volume), rate, t, points)

    return method if method.shares_rows and request.shares_volumes else method._replace(solve=solve)


def choose_methods(request: MeasureRequest, model: Model) -> list[Method]:
    """The methods in the order in which they are tried. The model comes from a rule in `routing`."""
    claims, tabulation, is_forced = model.claims, model._tabulation, request.inversion != "auto"

    def tabulated() -> Model:
        return model._with_claims(table_of(claims))

    if tabulation is Tabulation.IF_NEEDED and not is_forced:
        # Fourier inversion has more digits, but its result would be wrong at a corner without a sign of it.
        found = screen(claims)
        series = [method._replace(applies=~found.has_corners) for method in _by_fourier(request, model)]
        return [*series, _on_lattices(request, tabulated)._replace(applies=found.needs_table)]
    if tabulation in (None, Tabulation.IF_NEEDED) and not Formulas(claims).is_tabulated:
        return _by_fourier(request, model)
    if is_forced:
        raise ValueError(
            f"method must be 'auto' for claims with atoms, corners or ends, got {request.inversion!r}."
        )
    if tabulation is Tabulation.COARSE_ALONE:
        return [_on_a_coarse_lattice(request, model)]
    if tabulation is Tabulation.COARSE_FIRST:
        return [_on_a_coarse_lattice(request, model), _on_lattices(request, tabulated)]
    return [_on_lattices(request, tabulated if tabulation else lambda: model)]


def _by_fourier(request: MeasureRequest, model: Model) -> list[Method]:
    """One pass in time serves many Poisson rates, or many horizons of one line at a steady rate."""
    # A force of zero runs the same code as any other.
    request, smooth = request._replace(is_discounted=True), model._with_claims(model.claims)
    singly = Method(functools.partial(_invert, request), lambda: smooth, most_rows=1, most_columns=4096)
    can_share = request.shares_volumes or (not isinstance(model, Book) and model._is_steady())
    if request.inversion != "auto" or not can_share:
        return [singly]
    solve = functools.partial(
        _invert_at_many_volumes if request.shares_volumes else _invert_at_many_horizons, request
    )
    return [Method(solve, lambda: smooth, most_rows=512, most_columns=256, shares_rows=True), singly]


def _on_lattices(request: MeasureRequest, problem: Any) -> Method:
    solve = functools.partial(_search_lattices, request, lattice_evaluation.ORDINARY)
    return Method(solve, problem, most_rows=1, most_columns=1024, least_columns=8)


def _on_a_coarse_lattice(request: MeasureRequest, model: Model) -> Method:
    """Each law of a batch needs a table and a lattice of its own, and small ones are often enough."""
    table = tabulate(model.claims, True)
    return Method(
        functools.partial(_search_lattices, request, lattice_evaluation.COARSE),
        lambda: model._with_claims(table),
        most_rows=lattice_evaluation.at_once(lattice_evaluation.COARSE),
        most_columns=1024,
        applies=~xp.isnan(table.panels.masses).any(),
    )


@functools.partial(jit, static_argnums=0)
def _invert_at_many_horizons(
    request: MeasureRequest, model: Model, rate: Array, t: Array, points: Array
) -> Array:
    at_horizons = (ShotNoiseAtHorizons if request.is_shot_noise else ClaimsAtHorizons)(
        process_of(model, t, rate)
    )
    return horizons.evaluate(at_horizons, request.measure, points)


@functools.partial(jit, static_argnums=0)
def _invert_at_many_volumes(
    request: MeasureRequest, model: Model, rate: Array, t: Array, volumes: Array, points: Array
) -> Array:
    return horizons.evaluate(ClaimsAtVolumes(process_of(model, t, rate), volumes), request.measure, points)


@functools.partial(jit, static_argnums=0)
def _invert(request: MeasureRequest, model: Model, rate: Array, t: Array, points: Array) -> Array:
    evaluate = functools.partial(fourier_evaluation.evaluate, method=request.inversion)
    return _at_one_horizon(evaluate, fourier_allocation.shares, request, model, (rate, t, points))


def _search_lattices(
    request: MeasureRequest, sizes: range, model: Model, rate: Any, t: Any, points: Any
) -> Array:
    if is_at_top_level():
        # The measure is a number here, so that all measures share the compiled code.
        prepared = _prepare(request.is_discounted, np.int64(request.measure), model, rate, t, points)
        return lattice_evaluation.evaluate_step_by_step(*prepared)
    evaluate = functools.partial(
        lattice_evaluation.evaluate,
        sizes=sizes,
        is_discounted=request.is_discounted,
        leaves_out_jumps=request.leaves_out_jumps,
    )
    shares = functools.partial(lattice_allocation.shares, is_discounted=request.is_discounted)
    return _at_one_horizon(evaluate, shares, request, model, (rate, t, points))


@functools.partial(on_either_engine, static_argnums=(0,))
def _prepare(is_discounted: bool, measure: Array, model: Model, rate: Array, t: Array, points: Array) -> Any:
    return lattice_evaluation.prepare(losses_of(model, t, rate), measure, points, is_discounted)


def _at_one_horizon(
    evaluate: Any, shares: Any, request: MeasureRequest, model: Model, row: tuple[Array, ...]
) -> Array:
    """One row of the grid, by a method's `evaluate` for a measure or its `shares` for an allocation."""
    (rate, t, points), measure = row, request.measure
    if request.is_shot_noise:
        process, unit = shot_noise_as_claims(model, t, rate)
        if takes_levels(measure):
            return unit * evaluate(process, measure, points)
        return evaluate(process, measure, points / unit)
    losses = losses_of(model, t, rate)
    if request.is_by_line:
        return over_grid(functools.partial(shares, losses), (points,), rows_at_once=1)
    return evaluate(losses, measure, points)
