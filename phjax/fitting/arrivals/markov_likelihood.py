"""The likelihood of a history under Markovian arrivals, at a cost that is linear in its rows.

It is a product of one matrix for each row (Rydén, 1996). exp(D0 x) is tabulated at nodes that double from
octave to octave, and the logarithms of its entries are interpolated, so a row costs little more than a
look-up.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from phjax._core import control, limits
from phjax._numerics.exponential import first_power
from phjax._numerics.small_matrices import inverse
from phjax.fitting.arrivals.step_matrices import (
    SPARE_HALVINGS,
    ordered_product,
    padded_counts,
    step_matrices,
    times,
)
from phjax.fitting.data.histories import History

_NODES = 16  # in each octave
_STENCIL = 8  # nodes from which a gap is interpolated
# The first node, as a fraction of the least gap. It bounds the rates that can be fitted.
_BELOW_A_GAP = 2.0**-8
_BELOW_A_STEP = 0.5**SPARE_HALVINGS  # for rounded times, as a fraction of a step over its largest count
_MOST_OCTAVES = 96
_TINY = 1e-300  # added to an entry to keep its log finite
_LEAST = 1e-290  # the least entry that this leaves unchanged


class KernelShape(NamedTuple):
    """What compiled code depends on, beside the number of rows."""

    order: int
    octaves: int
    counts: int  # how many counts in a step have a matrix; 0 for exact times
    by_fft: bool
    starts_at_a_claim: bool


class PaddedHistory(NamedTuple):
    first_node: np.ndarray
    places: np.ndarray  # in the table, of the first node around each gap
    weights: np.ndarray  # on those nodes; all zero for no gap
    widths: np.ndarray  # the distinct ones
    steps: np.ndarray  # each row's index into a list of the identity, then the matrices by width and count
    total: np.ndarray


def laid_out(histories: list[History], order: int) -> tuple[KernelShape, list[PaddedHistory]]:
    """Histories of one kind, padded to one of few shapes."""
    gaps, widths, claims = (np.concatenate(columns) for columns in zip(*histories, strict=True))
    most = int(claims.max())
    first = widths.max() / most * _BELOW_A_STEP if widths.any() else gaps[gaps > 0].min() * _BELOW_A_GAP
    first = min(first, gaps[gaps > 0].min(initial=np.inf) / 2)
    octaves = 8 * math.ceil((math.log2(max(gaps.max(), first) / first) + 1) / 8)
    limits.check_size(
        "log2 of the longest wait over the shortest", octaves, _MOST_OCTAVES, "Pass resolution=."
    )
    size, distinct = _padded_length(max(len(one.gaps) for one in histories)), np.unique(widths[widths > 0])
    counts, by_fft = padded_counts(most, len(distinct)) if widths.any() else (0, False)
    shape = KernelShape(order, octaves, counts, by_fft, histories[0].starts_at_a_claim)
    return shape, [_rows(one, shape, first, distinct, size) for one in histories]


def _padded_length(rows: int) -> int:
    step = max(2 ** (rows.bit_length() - 3), 512)
    return -(-rows // step) * step


def _rows(history: History, shape: KernelShape, first: float, widths: np.ndarray, size: int) -> PaddedHistory:
    gaps, own_widths, claims = (np.pad(column, (0, size - len(column))) for column in history)
    position = np.log2(np.where(gaps > 0, gaps / first, 2)) * _NODES
    places = np.floor(position) - (_STENCIL // 2 - 1)
    others = np.array([np.delete(np.arange(_STENCIL), k) for k in range(_STENCIL)])
    weights = np.prod(
        ((position - places)[:, None, None] - others) / (np.arange(_STENCIL)[:, None] - others), -1
    )
    steps = np.where(claims > 0, np.searchsorted(widths, own_widths) * shape.counts + claims, 0)
    return PaddedHistory(
        np.array(first),
        places.astype(np.int32),
        weights * (gaps > 0)[:, None],
        widths,
        steps.astype(np.int32),
        np.array(max(history.total, 1)),
    )


def matrices(parameters: Array, order: int, rows: PaddedHistory) -> tuple[Array, Array]:
    """D0 and D1. A phase's parameters are the square roots of weights on its moves, and the log of its rate.

    The rates are capped smoothly at what the table can hold, since claims that share a step may be best
    explained by a burst of no length at all.
    """
    library = np if isinstance(parameters, np.ndarray) else jnp
    table, diagonal = parameters.reshape(order, 2 * order), np.eye(order, 2 * order) > 0
    weights = library.where(diagonal, 0, table**2)
    rates = 1 / (library.exp(-library.diagonal(table)) + 4 * rows.first_node)[:, None]
    both = rates * (weights / weights.sum(1, keepdims=True) - diagonal)
    return both[:, :order], both[:, order:]


def parameters_of(rates: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The parameters, from each phase's rate and its weights on the columns of D0 and then D1."""
    diagonal = np.eye(len(rates), 2 * len(rates), dtype=bool)
    weights = np.where(diagonal, 0, weights)
    return np.where(
        diagonal, np.log(rates)[:, None], np.sqrt(weights / weights.sum(1, keepdims=True))
    ).ravel()


def mean_loss(shape: KernelShape, parameters: Array, rows: PaddedHistory) -> Array:
    """Minus the log-likelihood per claim; inf if the chance of some row is lost in rounding."""
    D0, D1 = matrices(parameters, shape.order, rows)
    logs = _quiet_spells(shape, D0, rows)
    largest = lax.stop_gradient(logs.max((0, 1)))
    steps, has_digits = _steps(shape, D0, D1, rows)
    product, log_size = ordered_product(times(jnp.exp(logs - largest), steps[..., rows.steps]))
    size = lax.stop_gradient(abs(D0).max())
    entry = inverse(size - D0 - D1).sum(0)
    entry = entry @ D1 if shape.starts_at_a_claim else entry
    loglik = jnp.log(entry @ product.sum(1) / entry.sum()) + log_size + largest.sum()
    is_sound = has_digits[rows.steps].all() & (largest.min() > np.log(_LEAST))
    return jnp.where(is_sound, -loglik / rows.total, jnp.inf)


def _quiet_spells(shape: KernelShape, D0: Array, rows: PaddedHistory) -> Array:
    """log exp(D0 gap), entry by entry, with the rows on the last axis."""
    nodes, n = rows.first_node * 2.0 ** (np.arange(_NODES) / _NODES), shape.order
    first = first_power(D0 * nodes[:, None, None], n - 1)
    table = control.scan(lambda power, _: (power.squared(), power.matrix()), first, length=shape.octaves)[1]
    logs = jnp.log(table.reshape(-1, n * n) + _TINY)
    windows = jnp.stack([logs[k : len(logs) - _STENCIL + 1 + k] for k in range(_STENCIL)], axis=1)
    found = (windows[rows.places] * rows.weights[..., None]).sum(1).T.reshape(n, n, -1)
    return jnp.where(rows.weights.any(1), found, np.log(np.eye(n) + _TINY)[..., None])


def _steps(shape: KernelShape, D0: Array, D1: Array, rows: PaddedHistory) -> tuple[Array, Array]:
    """The matrices that `rows.steps` picks from, on a last axis, and whether each is clear of rounding."""
    eye = jnp.eye(shape.order)[..., None]
    if not shape.counts:
        return jnp.concatenate([eye, D1[..., None]], axis=-1), jnp.ones(2, bool)
    chances, has_digits = step_matrices(D0, D1, jnp.asarray(rows.widths), shape.counts, shape.by_fft)
    return chances.at[..., :1].set(eye), has_digits.at[0].set(True)
