"""Informed starting points: from moments and quantiles, and from the fits of one order less."""

import itertools
from collections.abc import Iterator

import numpy as np

from phjax.fitting.data.observations import Kind, Observations
from phjax.fitting.phase_type.candidates import (
    Candidate,
    chain_of,
    embedded,
    mixture_of,
    network_of,
    sorted_chain,
)

# Starts need only be varied and sensible, so no number here is critical. A shake is noise that moves a start
# off the saddle point on which its parent's symmetry leaves it.
FAINT_SHAKE, LIGHT_SHAKE, SHAKE, HARD_SHAKE = 0.02, 0.03, 0.04, 0.05
_LEAST_WEIGHT = 1e-4  # keeps a branch alive, since one without weight has no slope
# The least value, as a fraction of the mean; a faster phase would cost the slow ones their digits.
_LEAST_PLACE = 1e-12
_SAME_RATE = 0.2  # phases whose log rates are this close act as one Erlang block


class DataSummary:
    """The quantiles of the data, in units of their mean."""

    def __init__(self, rows: Observations) -> None:
        rows = rows.with_weights(np.where(rows.kind == Kind.GIVEN, 0, rows.weights))
        order = np.argsort(rows.centres, kind="stable")
        centres, weights = rows.centres[order], rows.weights[order] / rows.total
        self.unit = float(weights @ centres)
        # Rounded, so that data in another unit give the very same starts.
        self._values = np.maximum(centres / self.unit, _LEAST_PLACE).astype(np.float32).astype(float)
        self._levels = np.cumsum(weights).astype(np.float32)

    def quantile(self, p: np.ndarray | float) -> np.ndarray:
        return self._values[np.minimum(np.searchsorted(self._levels, p), len(self._values) - 1)]

    def places(self) -> np.ndarray:
        """Where a new component might belong, from the smallest value to the largest."""
        return np.array([*self.quantile(np.array([0.002, 0.03, 0.3, 0.8, 0.98])), self._values[-1] / 2])


def erlang_start(order: int) -> Candidate:
    return mixture_of(np.ones(1), np.ones(1), (order,))


def with_new_branch(parent: Candidate, data_summary: DataSummary) -> Iterator[Candidate]:
    probs, means = parent.branches()
    for place, weight in zip(data_summary.places(), (0.003, 0.03, 0.1, 0.1, 0.02, 0.002), strict=True):
        yield mixture_of(
            np.append(probs + _LEAST_WEIGHT, weight), np.append(means, place), (*parent.shapes, 1)
        )


def with_other_shapes(parent: Candidate) -> Iterator[Candidate]:
    """One more phase in a branch, or two neighbouring branches made into one."""
    probs, means = parent.branches()
    shapes = np.array(parent.shapes)
    for i in range(len(shapes)):
        yield mixture_of(probs + _LEAST_WEIGHT, means, tuple(shapes + (np.arange(len(shapes)) == i)))
    ranks = np.argsort(means)
    for i, j in itertools.pairwise(ranks):
        rest, pair = np.delete(np.arange(len(shapes)), [i, j]), probs[[i, j]] + _LEAST_WEIGHT
        yield mixture_of(
            np.append(probs[rest] + _LEAST_WEIGHT, pair.sum()),
            np.append(means[rest], pair @ means[[i, j]] / pair.sum()),
            (*shapes[rest], shapes[i] + shapes[j] + 1),
        )


def by_quantiles(data_summary: DataSummary, order: int, branches: int, rng: np.random.Generator) -> Candidate:
    """Branches of random shapes, on random slices of the data."""
    shapes = 1 + rng.multinomial(order - branches, rng.dirichlet(np.ones(branches)))
    probs = rng.dirichlet(np.ones(branches)) + 1e-3
    means = data_summary.quantile((np.cumsum(probs) - probs / 2) / probs.sum())
    return mixture_of(probs, means * rng.uniform(0.9, 1.1, branches), tuple(shapes))


def shaken(candidate: Candidate, size: float, rng: np.random.Generator) -> Candidate:
    """The candidate plus noise.

    Probabilities are squares, so one that starts at zero would have no gradient.
    """
    noise = size * rng.uniform(0.3, 1, len(candidate.parameters))
    return Candidate(
        candidate.form,
        candidate.parameters + np.where(candidate.parameters < 0, -noise, noise),
        candidate.shapes,
    )


def longer_chains(
    parent: Candidate, data_summary: DataSummary, rng: np.random.Generator
) -> Iterator[Candidate]:
    alpha, rates = parent.chain()
    n = len(rates)
    # A phase that is never entered changes nothing, wherever sorting then puts it.
    for rate in (
        rates[0] / 3,
        *np.exp(rng.uniform(np.log(rates[0]), np.log(rates[-1] * 2), 2)),
        max(3 * rates[-1], 1 / data_summary.places()[0]),
    ):
        entry, ordered = sorted_chain(np.append(0, alpha), np.append(rate, rates))
        yield shaken(chain_of(entry, ordered), SHAKE, rng)
    # Splitting a phase in two sharpens the law at that scale.
    for i in {n - 1, int(rng.integers(n))}:
        block = abs(np.log(rates / rates[i])) < _SAME_RATE
        faster = np.where(block, rates * (1 + 1 / block.sum()), rates)
        yield shaken(chain_of(np.insert(alpha, i + 1, 0), np.insert(faster, i, faster[i])), SHAKE, rng)


def rearranged_chains(parent: Candidate, rng: np.random.Generator) -> list[Candidate]:
    """Starts near a chain. Optima tend to be Erlang blocks in series, entered at their first phases.

    These starts keep each block's mean and weight, and move a phase between blocks or cut a block in two.
    """
    alpha, rates = parent.chain()
    n = len(rates)
    opens = np.flatnonzero(np.append(True, (np.diff(np.log(rates)) > _SAME_RATE) | (alpha[1:] > 0.02)))
    weights, means, sizes = (np.add.reduceat(v, opens) for v in (alpha, 1 / rates, np.ones(n, int)))
    unit = np.eye(len(sizes), dtype=int)
    trades = [
        sizes - unit[i] + unit[j] for i, j in itertools.permutations(range(len(sizes)), 2) if sizes[i] > 1
    ]
    # The longest blocks are the likeliest to have a phase to spare.
    trades.sort(key=lambda trade: rng.uniform() - np.sum(sizes * (trade < sizes)) / 2)
    found = [_blocks(weights, means, trade) for trade in trades[: 1 + n // 2]]
    for i in np.argsort(-sizes, kind="stable")[:2]:
        for cut in {1, sizes[i] // 2} & set(range(1, sizes[i])):
            fraction = 2 * cut / (cut + sizes[i])
            split = np.concatenate([means[:i], means[i] * np.array([fraction, 1 - fraction]), means[i + 1 :]])
            found.append(
                _blocks(np.insert(weights, i + 1, 0), split, np.insert(sizes - cut * unit[i], i, cut))
            )
    return [shaken(candidate, SHAKE, rng) for candidate in found]


def _blocks(weights: np.ndarray, means: np.ndarray, sizes: np.ndarray) -> Candidate:
    alpha = np.zeros(sizes.sum())
    alpha[np.cumsum(sizes) - sizes] = weights
    return chain_of(alpha, np.repeat(sizes / means, sizes))


def spread_chain(data_summary: DataSummary, order: int, rng: np.random.Generator) -> Candidate:
    places = data_summary.places()
    log_rates = np.sort(rng.uniform(-np.log(places[-1]), np.log(order / places[1]), order))
    log_rates[0] = -np.log(places[-1])
    return shaken(chain_of(rng.dirichlet(np.ones(order)), np.exp(log_rates)), SHAKE, rng)


def larger_networks(parent: Candidate, rng: np.random.Generator) -> Iterator[Candidate]:
    """Split the most visited phase, or a random one, into two in series."""
    alpha, T = parent.matrices()
    n, rates = len(alpha), -np.diag(T)
    visits = np.linalg.lstsq(-T.T, alpha)[0] * rates
    for i in {int(np.argmax(visits * rates)), int(rng.integers(n))}:
        block = abs(np.log(rates / rates[i])) < _SAME_RATE
        split = np.pad(T * np.where(block, 1 + 1 / block.sum(), 1)[:, None], (0, 1))
        split[n, :n], split[n, n], split[n, i] = split[i, :n], split[i, i], 0
        split[i], split[i, i], split[i, n] = 0, split[n, n], -split[n, n]
        yield shaken(network_of(np.append(alpha, 0), split), FAINT_SHAKE, rng)


def ring(data_summary: DataSummary, order: int, slow: int, rng: np.random.Generator) -> Candidate:
    """A chain that may start again, at once or through slow phases: a mode with a long tail."""
    fast, places = order - slow, data_summary.places()
    rates = np.append(
        np.full(fast, fast / data_summary.quantile(rng.uniform(0.2, 0.4))),
        1 / np.geomspace(places[-1], places[3], slow + 2)[1:-1],
    )
    jumps = np.eye(order, k=1) * (np.arange(order) < fast - 1)[:, None]
    back = rng.integers(max(fast // 2, 1))
    jumps[fast - 1, 0] += 0.2 * (fast > 1)
    jumps[fast - 1, fast:], jumps[fast:, back] = 0.1 / max(slow, 1), 0.7
    return shaken(network_of(np.eye(order)[0], rates[:, None] * (jumps - np.eye(order))), LIGHT_SHAKE, rng)


def from_scratch(
    data_summary: DataSummary, structure: str, order: int, rng: np.random.Generator
) -> list[Candidate]:
    """Starts that need no earlier fit, for an optimiser of the user's choice."""
    if structure == "erlang" or order == 1:
        return [erlang_start(order)]
    branches = [order] * 4 if structure == "hyperexponential" else [min(i, order) for i in (1, 2, 3, order)]
    mixtures = [by_quantiles(data_summary, order, count, rng) for count in branches]
    if structure in ("hyperexponential", "hypererlang"):
        return mixtures
    field = [*mixtures, spread_chain(data_summary, order, rng), spread_chain(data_summary, order, rng)]
    return [shaken(embedded(candidate, structure, order), HARD_SHAKE, rng) for candidate in field]
