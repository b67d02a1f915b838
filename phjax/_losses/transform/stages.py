"""The stage equations of one Radau step for q' = q (T + sum of L(tau) D - shift(tau)).

They are solved at many s at once, by the simplified Newton iteration with coefficients frozen over the step
(Hairer and Wanner, section IV.8). The axes are: real and imaginary part, stage, phase and s.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import slice_at, stop_gradient
from phjax._core.autodiff.custom_rules import linear_solve
from phjax._core.namespace import xp
from phjax._core.settings import epsilon
from phjax._numerics import radau
from phjax._numerics.hessenberg import hessenberg
from phjax._numerics.radau import STAGES, Tableau, join, mix, split
from phjax._numerics.small_matrices import matmul
from phjax._numerics.special import times_in_parts
from phjax.models.arrivals import Arrivals

Linear = Callable[[Array], Array]

MOST_SWEEPS = 16
# The adjoint reuses the forward steps, so it cannot shorten one and must iterate longer.
_MOST_ADJOINT_SWEEPS = 4 * MOST_SWEEPS
_LEAST_ROTATED = 13  # measured: from this order on, a Hessenberg solve is quicker than the full inverse
_CAUTION = 3  # safety factor on the estimated rate of convergence
# The adjoint's relative tolerance, which an inversion magnifies to the 1e-8 of a gradient.
_OF_AN_ADJOINT = 1e-12
_COTANGENT_MARGIN = 100  # a cotangent's size is a loose bound on that of its solution


class Stages(NamedTuple):
    change: Array  # q at the stages, less q at the start
    converged: Array  # for each s
    sweeps: Array


class StageSystem(NamedTuple):
    chain: Arrivals
    h: Array
    transform: Array  # by stage, mark and s
    shift: Array  # by stage and s

    def slopes(self, rows: Array) -> Array:
        """h q' at the stages."""
        claims, shifted = self._at_claims(rows), times_in_parts(rows, split(self.shift)[:, :, None])
        return self.h * xp.stack([matmul(self.chain.T.T, rows[i]) + claims[i] - shifted[i] for i in (0, 1)])

    def _at_claims(self, rows: Array) -> list[Array]:
        chain, transforms = self.chain, split(self.transform)
        if chain.marks is None:
            flux = times_in_parts(matmul(chain.exits[None], rows), transforms)
            return [part * chain.restart[:, None] for part in flux]
        terms = [
            times_in_parts(matmul(mark.T, rows), transforms[:, :, k, None])
            for k, mark in enumerate(chain.marks)
        ]
        return [functools.reduce(xp.add, parts) for parts in zip(*terms, strict=True)]

    def operator(self, tableau: Tableau) -> Linear:
        # Under shard_map, a linear solve takes all that its matrix reads to vary between devices.
        derivative = control.varying(tableau.derivative)
        return lambda change: mix(derivative, change) - self.slopes(change)

    def preconditioner(self, tableau: Tableau) -> Linear:
        """The inverse of the operator for constant coefficients, whose stages decouple into modes."""
        chain, h, transform, shift = stop_gradient(self)
        if len(chain.T) >= _LEAST_ROTATED and chain.marks is None:
            return functools.partial(_by_rotation(stop_gradient(self)), tableau)
        eye = np.eye(len(chain.T))[..., None]
        frozen = chain.T[..., None] + (chain.by_mark[..., None] * _mean(transform)[:, None, None]).sum(0)
        frozen = frozen - eye * (radau.WEIGHTS @ shift)
        resolvents = _invert(radau.EIGENVALUES[:, None, None, None] * eye - h * frozen)

        def precondition(residual: Array) -> Array:
            modes = mix(tableau.to_modes, residual)
            terms = [
                times_in_parts([part[:, i] for part in resolvents], modes[:, :, i, None])
                for i in range(len(eye))
            ]
            solved = xp.stack([functools.reduce(xp.add, parts) for parts in zip(*terms, strict=True)])
            return mix(tableau.from_modes, solved)

        return precondition


def _mean(transform: Array) -> Array:
    return xp.tensordot(radau.WEIGHTS, transform, 1)


def _by_rotation(system: StageSystem) -> Callable[[Tableau, Array], Array]:
    """A preconditioner for renewals in Hessenberg form.

    At a high order the inverses would not fit the cache.
    """
    chain, h, transform, shift = system
    form, n = hessenberg(h * chain.T.T, chain.restart), len(chain.T)
    shifts = split((radau.EIGENVALUES[:, None] + h * (radau.WEIGHTS @ shift)).ravel())
    row = h * (chain.restart @ form.Q[:, 0]) * (chain.exits @ form.Q)
    first_row = tuple(row[:, None] * xp.tile(part, STAGES) for part in split(_mean(transform)[0]))

    def precondition(tableau: Tableau, residual: Array) -> Array:
        modes = mix(tableau.to_modes, residual).swapaxes(1, 2).reshape(2, n, -1)
        solved = xp.stack(form.solve(tuple(shifts), tuple(modes), first_row))
        return mix(tableau.from_modes, solved.reshape(2, n, STAGES, -1).swapaxes(1, 2))

    return precondition


def collocate(system: StageSystem, q: Array, tolerance: Array) -> Stages:
    """The stages from the row q, to an absolute tolerance for each s. Derivatives are implicit."""
    precondition, floor = system.preconditioner(radau.FORWARD), stop_gradient(tolerance)

    def solve(apply: Linear, target: Array) -> Stages:
        # Tangents come through here too, and their size has nothing to do with that of q.
        return _iterate(apply, precondition, target, floor * xp.clip(_largest(target), epsilon(), 1), 0)

    def solve_transposed(apply: Linear, target: Array) -> Stages:
        # To transpose a complex product in its real form is to conjugate it.
        transposed = system._replace(chain=system.chain.transposed()).preconditioner(radau.ADJOINT)
        signs, least = (
            np.array([1.0, -1.0])[:, None, None, None],
            floor * _largest(target) / _COTANGENT_MARGIN,
        )
        found = _iterate(
            apply,
            lambda r: signs * transposed(signs * r),
            target,
            least,
            _OF_AN_ADJOINT,
            _MOST_ADJOINT_SWEEPS,
        )
        # A reverse pass has nowhere to report a failure, so it gives NaN.
        return found._replace(change=xp.where(found.converged, found.change, xp.nan))

    start = xp.broadcast_to(split(q)[:, None], (2, STAGES, *q.shape))
    found = _solve_with_report(system.operator(radau.FORWARD), system.slopes(start), solve, solve_transposed)
    return found._replace(change=join(found.change, q))


def solve_adjoint(system: StageSystem, forcing: Array, tolerance: Array) -> Array:
    """The transposed stage equations, to a relative tolerance; `system` has the transposed chain."""
    apply, precondition = system.operator(radau.ADJOINT), system.preconditioner(radau.ADJOINT)
    relative = xp.minimum(tolerance, 1) + _OF_AN_ADJOINT
    found = _iterate(apply, precondition, split(forcing), 0, relative, _MOST_ADJOINT_SWEEPS)
    return xp.where(found.converged, join(found.change, forcing), xp.nan)


class _Sweep(NamedTuple):
    stages: Stages
    last_size: Array


def _iterate(
    apply: Linear,
    approximate: Linear,
    target: Array,
    floor: Array | float,
    relative: Array | float,
    most: int = MOST_SWEEPS,
) -> Stages:
    def size_of(part: Array) -> Array:
        # Only the middle and the last stage are measured, which is enough and cheaper.
        return abs(part[:, STAGES // 2 - 1 :: STAGES // 2]).sum((0, 1, 2))

    def sweep(state: _Sweep) -> _Sweep:
        change, _, sweeps = state.stages
        correction = approximate(target - apply(change))
        size = size_of(correction)
        # What is left is about the size of the next correction, judged by the last two.
        left = size * xp.where(sweeps > 0, xp.minimum(_CAUTION * size / state.last_size, 1), 1)
        converged = ~(left > floor + relative * size_of(change))
        return _Sweep(Stages(change + correction, converged, sweeps + 1), last_size=size)

    points = target.shape[-1]
    start = _Sweep(Stages(xp.zeros_like(target), xp.zeros(points, bool), xp.array(0)), xp.ones(points))
    return control.while_loop(
        lambda state: ~xp.all(state.stages.converged) & (state.stages.sweeps < most), sweep, start
    ).stages


def _solve_with_report(
    apply: Linear,
    target: Array,
    solve: Callable[[Linear, Array], Stages],
    solve_transposed: Callable[[Linear, Array], Stages],
) -> Stages:
    """`linear_solve`, with whether each s converged and in how many sweeps.

    The report is stored as one more stage, without a derivative. As auxiliary output it would be batched by
    any `vmap`, even that of `jacfwd` over tangents alone, and the step sizes with it.
    """

    def padded(stages: Array) -> Array:
        return xp.pad(stages, ((0, 0), (0, 1), (0, 0), (0, 0)))

    def reporting(solver: Callable[[Linear, Array], Stages]) -> Callable[[Linear, Array], Array]:
        def solve_padded(apply_padded: Linear, right_side: Array) -> Array:
            found, converged, sweeps = solver(lambda x: apply_padded(padded(x))[:, :-1], right_side[:, :-1])
            report = xp.stack(xp.broadcast_arrays(converged, sweeps)).astype(found.dtype)
            return xp.concatenate([found, xp.broadcast_to(report[:, None, None], found[:, :1].shape)], axis=1)

        return solve_padded

    found = linear_solve(
        lambda x: padded(apply(x[:, :-1])), padded(target), reporting(solve), reporting(solve_transposed)
    )
    converged, sweeps = stop_gradient(found[:, -1, 0])
    return Stages(found[:, :-1], converged > 0, sweeps[0])


def _largest(parts: Array) -> Array:
    return abs(parts).max((0, 1, 2))


def _invert(matrices: Array) -> tuple[Array, Array]:
    """The parts of the inverses over axes 1 and 2. They only precondition, so they need no pivoting.

    This is `gauss_jordan` in real arithmetic, a fifth quicker at order 10, for `orders` in the benchmarks.
    """
    n = matrices.shape[1]
    rows, columns = np.arange(n)[:, None, None], np.arange(n)[:, None]

    def eliminate(k: Array, work: tuple[Array, Array]) -> Any:
        row, column = ([slice_at(part, k, 1, axis) for part in work] for axis in (1, 2))
        real, imaginary = (slice_at(part, k, 1, 2) for part in row)
        size = real**2 + imaginary**2
        scaled = times_in_parts(
            [xp.where(columns == k, 1 - i, row[i]) for i in (0, 1)], (real / size, -imaginary / size)
        )
        taken = times_in_parts(column, scaled)
        return tuple(
            xp.where(rows == k, scaled[i], xp.where(columns == k, 0, work[i]) - taken[i]) for i in (0, 1)
        )

    return control.fori_loop(0, n, eliminate, (matrices.real, matrices.imag))
