"""The checks and the simulation that continuous and discrete phase-type laws have in common."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from phjax._core import control, limits
from phjax._core.arguments import FINITE, Numeric, is_traced, parameter, refuse, refused_elements
from phjax._core.autodiff.primitives import with_value
from phjax._core.namespace import xp
from phjax._core.settings import epsilon
from phjax._numerics.draws import depth_of, looked_up, uniform
from phjax._numerics.small_matrices import row_sums

_PHASES_AT_ONCE = 8  # in one pass over the draws
# Sums may exceed their bound by this much, as figures printed to six or seven digits do.
SLACK = 2e-6
_SUM_ROUNDING = 1e-11  # an alpha that falls short of 1 by less has no atom
_SIGN_ROUNDINGS = 16  # an entry so little below zero is a zero that was computed
SUM_ROUNDINGS = 8  # for each term of a sum of probabilities


def library(*arrays: Any) -> Any:
    """NumPy for concrete parameters, so that they can be checked even inside a trace."""
    return xp if is_traced(arrays) else np


def entry_and_matrix(alpha: Numeric, name: str, matrix: Numeric) -> tuple[Any, Any]:
    """Parameters of matching shapes, with the rounding in a concrete alpha repaired."""
    limits.check_order(_last_length(matrix))
    entry: Any = parameter("alpha", alpha, FINITE, 1)
    square, n = parameter(name, matrix, FINITE, 2), entry.shape[-1]
    if square.shape[-2:] != (n, n) or not n:
        raise ValueError(
            f"The shapes disagree: alpha has shape {entry.shape} and {name} has shape {square.shape}. "
            f"{name} must be square, with a row for each entry of alpha, and at least one."
        )
    if not is_traced(entry):
        refuse("alpha", entry, entry >= -_SIGN_ROUNDINGS * epsilon(), "non-negative")
        entry = np.maximum(entry, 0)
        total = entry.sum(-1)
        for i, at in refused_elements((total <= 0) | (total > 1 + SLACK)):
            raise ValueError(
                f"{at}alpha must have a sum above 0 and at most 1, got {total[i]}. Divide it by its sum."
            )
        least = 1 - (SLACK if getattr(alpha, "dtype", None) == np.float32 else _SUM_ROUNDING)
        entry = entry / np.where((abs(total - 1) > 4 * n * epsilon()) & (total > least), total, 1)[..., None]
    return entry, square


def _last_length(nested: Any) -> int:
    """The length of the last axis, found without converting what may be too large."""
    while isinstance(nested, list | tuple) and nested and hasattr(nested[0], "__len__"):
        nested = nested[0]
    return len(nested) if isinstance(nested, list | tuple) else (0, *getattr(nested, "shape", ()))[-1]


def checked_generator(name: str, T: Any, row_bound: int) -> Any:
    """A concrete sub-generator with the rounding in its rows repaired, or a clear error."""
    if is_traced(T):
        return T
    eye = np.eye(T.shape[-1], dtype=bool)
    sizes = abs(np.diagonal(T, axis1=-2, axis2=-1))
    if ((T < 0) & ~eye).any():
        refuse(
            name,
            T,
            eye | (-_SIGN_ROUNDINGS * epsilon() * sizes[..., None] <= T),
            "non-negative off the diagonal",
        )
        T = np.where(eye, T, np.maximum(T, 0))
    sums, rounding = row_sums(T), _rounding(T)
    for i, at in refused_elements(sums > SLACK * sizes, own_axes=1):
        raise ValueError(
            f"{at}{name} is no {'sub-stochastic matrix' if row_bound else 'sub-generator'}: row {i[-1]} "
            f"sums to {sums[i] + row_bound}, and no row may sum to more than {row_bound}."
        )
    if (sums > rounding).any():
        T = T - eye * np.where(sums > rounding, sums, 0)[..., None]
    has_exit = -sums > rounding
    if not has_exit.all():
        for i, at in refused_elements(~reachable(T.mT, has_exit[..., None, :])[..., 0, :], own_axes=1):
            raise ValueError(
                f"{at}{name} never absorbs from phase {i[-1]}: give it, or a phase that it leads to, an exit."
            )
    return T


def admissible(alpha: Array, T: Array) -> Array:
    """The conditions of the two checks above as an array, for traced parameters."""
    slack = SLACK * abs(xp.diagonal(T))
    rows = xp.all(T + 2 * xp.diag(abs(xp.diagonal(T))) >= -slack[:, None]) & xp.all(row_sums(T) <= slack)
    entry = xp.all(alpha >= -SLACK) & (alpha.sum() <= 1 + SLACK) & (alpha.sum() > 0)
    return rows & entry & xp.all(xp.isfinite(T)) & xp.all(reachable(T.T, -row_sums(T) > _rounding(T)))


def reachable(T: Any, start: Any) -> Any:
    """The phases that can be reached from those marked in `start`."""

    lib = library(T, start)
    paths = lib.where(lib.eye(T.shape[-1], dtype=bool) | (T > 0), 1.0, 0.0)
    for _ in range((T.shape[-1] - 1).bit_length() - 1):
        paths = lib.minimum(paths @ paths, 1)
    return lib.where(start, 1.0, 0.0) @ paths @ paths > 0


def exits(T: Any) -> Any:
    """-T 1, where a remainder of rounding is no exit: it would swamp the density near zero."""
    rates = -row_sums(T)
    cleaned = library(T).where(abs(rates) > _rounding(T), rates, 0)
    return with_value(cleaned, rates) if is_traced(T) else cleaned


def shortfall(alpha: Any) -> Any:
    """1 - sum(alpha), where a remainder of rounding is no atom."""
    rest = 1 - alpha.sum(-1)
    cleaned = library(rest).where(abs(rest) > SUM_ROUNDINGS * alpha.shape[-1] * epsilon(), rest, 0)
    return with_value(cleaned, rest) if is_traced(rest) else cleaned


class _ChainWalk(NamedTuple):
    key: Array
    phase: Array
    time: Array


def absorption_times(
    key: Array, alpha: Array, moves: Array, rates: Array | None, shape: tuple[int, ...]
) -> Array:
    """Run the chain until it absorbs. A visit lasts an exponential time at its rate, or else 1."""
    n = len(alpha)
    thresholds = xp.cumsum(xp.concatenate([moves, xp.zeros((1, n)), alpha[None]]), axis=1)
    # Rounding must not open an exit where there is none.
    thresholds = xp.where(thresholds > 1 - SUM_ROUNDINGS * n * epsilon(), 1, thresholds)
    means = xp.append(xp.ones(n) if rates is None else 1 / rates, 0)
    leads_on = xp.append(xp.any(moves > 0, axis=1), False)

    def visit(walk: _ChainWalk) -> _ChainWalk:
        key, now = jax.random.split(walk.key)
        level = uniform(now, shape)

        def past(found: Any, column: Array) -> tuple[Any, None]:
            (phase, low, high), edge = found, looked_up(column, walk.phase)
            is_past = level >= edge
            return (
                phase + is_past.astype(xp.int32),
                xp.where(is_past, edge, low),
                xp.where(is_past, high, xp.minimum(high, edge)),
            ), None

        whole = xp.zeros_like(walk.phase), xp.zeros(shape), xp.ones(shape)
        phase, low, high = control.scan(past, whole, thresholds.T, unroll=_PHASES_AT_ONCE)[0]
        # Within the interval that chose the phase the level is uniform again, and gives the length.
        length = 1 if rates is None else depth_of((high - level) / (high - low))
        following = xp.where(looked_up(leads_on, phase), phase, n)
        return _ChainWalk(key, following, walk.time + looked_up(means, phase) * length)

    valid = admissible(alpha, moves - xp.eye(n))
    start = _ChainWalk(key, phase=xp.full(shape, n + 1, xp.int32), time=xp.zeros(shape))
    return control.while_loop(lambda walk: xp.any(walk.phase != n) & valid, visit, start).time


def _rounding(T: Any) -> Any:
    return 4 * epsilon() * row_sums(abs(T))
