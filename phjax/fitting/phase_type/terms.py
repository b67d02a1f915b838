"""The log-likelihood as a short list of terms of fixed shape, however long the data.

The logarithm of a phase-type density is smooth, so its sum over the points in a narrow bin equals,
to many digits, a sum over three Gauss nodes of those points. The search runs on such nodes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from phjax.fitting.data.observations import Kind, Observations

CHUNK = 96  # points that the objective takes at once
PAGE = 16  # chunks in one compiled call
DENSITY, SURVIVAL, EXCESS = 0, 1, 2
_NODES_PER_BIN = 3
# In an interval narrower than this, relatively, the density at the middle is more accurate than a difference.
_NARROW = 1e-5
_NARROW_GAP = 2e-3  # the same for a gap between rounded dates, whose term is a second difference
# Values are rounded to these numbers of bits, so that a change of unit does not change the search.
_X_BITS = 28
_WIDTH_BITS = 22
_WEIGHT_BITS = 30
_SAME_WIDTH_BITS = 16
_LEAST_TERMS = 12  # for a group of terms, which so has four bins
_BY_POSITION = 0.7  # the weight of log x in placing the bins' edges
_BY_MASS = 0.3  # the weight of the cumulative mass in placing them
_INSIDE_THE_BIN = 1 - 1e-7  # so that rounding cannot move a point on an edge
# Below this off-diagonal entry of the Jacobi matrix, a bin has no further distinct point.
_LEAST_COUPLING = 1e-6
_LEAST_NODE = 1e-20  # a node with less weight is dropped
_TINY = 1e-300


class Page(NamedTuple):
    """Points in chunks, of which the first `chunks` are in use.

    A term is weight * log(own + next * following + second * the one after).

    Each point reads the density, the survival function or E max(X - x, 0), as `reads` says.
    """

    x: np.ndarray
    reads: np.ndarray
    next: np.ndarray
    second: np.ndarray
    weights: np.ndarray
    chunks: np.ndarray


class LikelihoodTerms(NamedTuple):
    pages: list[Page]
    constant: float
    is_exact: bool


class _TermGroup(NamedTuple):
    """Terms of one form, which differ in their position x and their width."""

    x: np.ndarray
    width: np.ndarray
    weights: np.ndarray
    reads: tuple[int, ...]
    sign: int = 1


def terms_of(rows: Observations, unit: float, chunks: int | None = None) -> LikelihoodTerms:
    """The mean log-likelihood in this unit, on about `chunks` chunks, or exactly."""
    term_groups, constant = _term_groups(rows, unit)
    term_groups = [term_group for term_group in term_groups if len(term_group.x)]
    exact = chunks is None or sum(len(f.x) * len(f.reads) for f in term_groups) <= chunks * CHUNK
    if chunks is not None:
        term_groups = [
            _quantised(term_group)
            for term_group in (term_groups if exact else _compressed(term_groups, chunks * CHUNK))
        ]
    return LikelihoodTerms(list(_pages(term_groups)), constant, exact)


def density_weight(rows: Observations) -> float:
    """The weight of the rows whose likelihood is a density, and so depends on the unit."""
    return float(rows.weights[(rows.lower == rows.upper) | (rows.kind == Kind.FIRST_GAP)].sum())


def _term_groups(rows: Observations, unit: float) -> tuple[list[_TermGroup], float]:
    lower, upper, floor, weights = (
        rows.lower / unit,
        rows.upper / unit,
        rows.truncated_at / unit,
        rows.weights / rows.total,
    )
    width, censored, gap = upper - lower, np.isinf(upper), rows.kind == Kind.GAP
    given = rows.kind == Kind.GIVEN
    narrow = ~censored & ~given & (width <= np.where(gap, _NARROW_GAP, _NARROW) * lower)
    width, zeros = np.where(gap, width / 2, width), np.zeros_like(lower)

    def term_group(mask: np.ndarray, x: np.ndarray, reads: tuple[int, ...], sign: int = 1) -> _TermGroup:
        widths = width if len(reads) > 1 else zeros
        if sign < 0 and len(reads) == 1:
            distinct, index = np.unique(x[mask], return_inverse=True)
            return _TermGroup(
                distinct, np.zeros_like(distinct), np.bincount(index, weights[mask]), reads, sign
            )
        return _TermGroup(x[mask], widths[mask], weights[mask], reads, sign)

    term_groups = [
        term_group(narrow, (lower + upper) / 2, (DENSITY,)),
        term_group(censored & (lower > 0), lower, (SURVIVAL,)),
        term_group(floor > 0, floor, (SURVIVAL,), -1),
        term_group(rows.kind == Kind.FIRST_GAP, zeros, (EXCESS,), -1),
        term_group(~censored & ~narrow & ~gap & ~given, lower, (SURVIVAL, SURVIVAL)),
        term_group(given, lower, (SURVIVAL, SURVIVAL), -1),
        term_group(gap & ~narrow & (lower > -width / 2), np.maximum(lower, 0), (EXCESS, EXCESS, EXCESS)),
        term_group(gap & (lower <= -width / 2), zeros, (SURVIVAL, EXCESS, EXCESS)),
    ]
    per_width = np.where(narrow & (width > 0), 1, 0) - np.where(gap & ~narrow & (lower > -width / 2), 1, 0)
    return term_groups, float(weights @ (per_width * np.log(np.where(per_width != 0, width, 1))))


def _quantised(term_group: _TermGroup) -> _TermGroup:
    """Drop the last digits, so that the same data in another unit take the very same search."""
    return term_group._replace(
        x=_rounded(term_group.x, _X_BITS),
        width=_rounded(term_group.width, _WIDTH_BITS),
        weights=_rounded(term_group.weights, _WEIGHT_BITS),
    )


def _rounded(values: np.ndarray, bits: int) -> np.ndarray:
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(np.ldexp(mantissa, bits)), exponent - bits)


def _compressed(term_groups: list[_TermGroup], points: int) -> list[_TermGroup]:
    """Compress to about this many points. Small groups stay whole, and the others divide what is left."""
    result = []
    for i, term_group in enumerate(sorted(term_groups, key=lambda f: len(f.x) * len(f.reads))):
        terms = max(points // (len(term_groups) - i) // len(term_group.reads), _LEAST_TERMS)
        result.append(term_group if len(term_group.x) <= terms else _compress(term_group, terms))
        points -= len(result[-1].x) * len(term_group.reads)
    return result


def _compress(term_group: _TermGroup, terms: int) -> _TermGroup:
    widths, group = np.unique(_rounded(term_group.width, _SAME_WIDTH_BITS), return_inverse=True)
    if len(widths) > 4:
        # Intervals of many widths fill a plane, and each cell of it keeps its centroid.
        side = max(int(terms**0.5), 2)
        columns = _bins(term_group.x + term_group.width / 2, term_group.weights, 2 * side)
        cell = np.unique(
            columns * side
            + _bins(term_group.width / (term_group.x + term_group.width), term_group.weights, side),
            return_inverse=True,
        )[1]
        mass = np.bincount(cell, term_group.weights)
        x, width = (np.bincount(cell, term_group.weights * column) / mass for column in term_group[:2])
        return term_group._replace(x=x, width=width, weights=mass)
    parts = []
    for i in range(len(widths)):
        x, width, weights = (column[group == i] for column in term_group[:3])
        bins = max(terms * len(x) // len(term_group.x) // _NODES_PER_BIN, 1)
        nodes, masses = _gauss_nodes(x, weights, _bins(x + width / 2, weights, bins))
        parts.append((nodes, np.full_like(nodes, width.mean()), masses))
    x, width, weights = map(np.concatenate, zip(*parts, strict=True))
    return term_group._replace(x=x, width=width, weights=weights)


def _bins(x: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Bins that are narrow both in log x and in mass."""
    order = np.argsort(x, kind="stable")
    strides = np.minimum(
        np.diff(np.log(np.maximum(x[order], _TINY)), prepend=np.log(max(x.min(), _TINY))), 1.0
    )
    position = (
        _BY_POSITION * np.cumsum(strides) / max(strides.sum(), _TINY)
        + _BY_MASS * np.cumsum(weights[order]) / weights.sum()
    )
    labels = np.empty(len(x), int)
    labels[order] = np.minimum(position * count * _INSIDE_THE_BIN, count - 1)
    return labels


def _gauss_nodes(x: np.ndarray, weights: np.ndarray, bins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each bin, the nodes and weights that match its first five moments (Golub and Welsch)."""
    _, bins, sizes = np.unique(bins, return_inverse=True, return_counts=True)
    mass = np.bincount(bins, weights)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(bins, weights * values) / mass

    centre = mean(x)
    spread = np.sqrt(mean((x - centre[bins]) ** 2))
    z = (x - centre[bins]) / np.where(spread > 0, spread, 1)[bins]
    jacobi = np.zeros((len(mass), _NODES_PER_BIN, _NODES_PER_BIN))
    earlier, current, coupling = np.zeros_like(z), np.ones_like(z), np.zeros_like(mass)
    for k in range(_NODES_PER_BIN):
        jacobi[:, k, k] = mean(z * current**2)
        earlier, current = current, (z - jacobi[bins, k, k]) * current - coupling[bins] * earlier
        coupling = np.sqrt(mean(current**2))
        coupling[(coupling < _LEAST_COUPLING) | (sizes <= k + 1)] = 0
        current = current * np.divide(1, coupling, out=np.zeros_like(coupling), where=coupling > 0)[bins]
        jacobi[:, k + 1 : k + 2, k] = coupling[:, None]
    nodes, vectors = np.linalg.eigh(jacobi)
    fractions = vectors[:, 0] ** 2
    kept = fractions > _LEAST_NODE
    return np.maximum(centre[:, None] + spread[:, None] * nodes, x.min())[kept], (mass[:, None] * fractions)[
        kept
    ]


def _pages(term_groups: list[_TermGroup]) -> Iterator[Page]:
    # Wider terms come first and are padded to whole groups, so that none straddles two chunks.
    blocks, used = [], 0
    for term_group in sorted(term_groups, key=lambda f: -len(f.reads)):
        block, padding = _points(term_group), -used % len(term_group.reads)
        blocks.append(np.pad(block, ((0, 0), (padding, 0))))
        used += blocks[-1].shape[1]
    table = np.pad(np.concatenate(blocks, axis=1), ((0, 0), (0, -used % (PAGE * CHUNK))))
    # Points without a role sit at zero and read the survival function, which is 1 there.
    idle = table[5] == 0
    table[0, idle], table[1, idle] = 0, SURVIVAL
    for start in range(0, used, PAGE * CHUNK):
        columns = table[:5, start : start + PAGE * CHUNK].reshape(5, PAGE, CHUNK)
        yield Page._make([*columns, np.int32(min(PAGE, -(-(used - start) // CHUNK)))])


def _points(term_group: _TermGroup) -> np.ndarray:
    size = len(term_group.reads)
    block = np.zeros((6, len(term_group.x), size))
    block[0], block[1], block[5] = (
        term_group.x[:, None] + term_group.width[:, None] * np.arange(size),
        term_group.reads,
        1,
    )
    block[4, :, 0] = term_group.sign * term_group.weights
    if size == 2:
        block[2, :, 0] = -1
    elif term_group.reads == (EXCESS,) * 3:
        block[2, :, 0], block[3, :, 0] = -2, 1
    elif size == 3:
        block[0, :, 1:] -= term_group.width[:, None]
        block[2, :, 0], block[3, :, 0] = -1 / term_group.width, 1 / term_group.width
    return block.reshape(6, -1)
