"""Points in the search, and exact conversions from a structure to those that contain it."""

import math
from typing import Any, NamedTuple

import numpy as np

from phjax.fitting.phase_type import structures


class Candidate(NamedTuple):
    form: str  # "hypererlang", "acyclic" or "general"
    parameters: np.ndarray
    shapes: tuple[int, ...] = ()
    loss: float = np.inf
    gradient: Any = None
    inverse_hessian: np.ndarray | None = None

    @property
    def order(self) -> int:
        size = len(self.parameters)
        return {"hypererlang": sum(self.shapes), "acyclic": size // 2, "general": math.isqrt(size + 1) - 1}[
            self.form
        ]

    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        if self.form == "hypererlang":
            return structures.hypererlang(self.parameters, self.shapes, np)
        return getattr(structures, self.form)(self.parameters, np)

    def branches(self) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities and means of a hyper-Erlang candidate."""
        roots, log_means = np.split(self.parameters, 2)
        return structures.probabilities(roots), np.exp(log_means)

    def chain(self) -> tuple[np.ndarray, np.ndarray]:
        """The entry probabilities and rising rates of the canonical form (Cumani, 1982)."""
        if self.form == "acyclic":
            alpha, T = self.matrices()
            return alpha, -np.diag(T)
        probs, means = self.branches()
        rates = np.repeat(np.array(self.shapes) / means, self.shapes)
        alpha = np.zeros(len(rates))
        for prob, shape, end in zip(probs, self.shapes, np.cumsum(self.shapes), strict=True):
            alpha += prob * sorted_chain(np.eye(len(rates))[-shape], np.roll(rates, len(rates) - end))[0]
        return alpha, np.sort(rates)

    def rescaled(self, factor: float) -> "Candidate":
        """The law of `factor` times the variable."""
        n, parameters = self.order, self.parameters.copy()
        if self.form == "hypererlang":
            parameters[len(self.shapes) :] += np.log(factor)
        else:
            parameters[n : n + 1 if self.form == "acyclic" else 2 * n] -= np.log(factor)
        return self._replace(parameters=parameters)

    def no_faster_than(self, rate: float) -> "Candidate":
        """The candidate with no rate above this one. It is the same object if nothing changes."""
        n, parameters = self.order, self.parameters.copy()
        if self.form == "hypererlang":
            log_means = parameters[len(self.shapes) :]
            log_means[:] = np.maximum(log_means, np.log(np.array(self.shapes) / rate))
        elif self.form == "general":
            parameters[n : 2 * n] = np.minimum(parameters[n : 2 * n], np.log(rate))
        elif (log_rates := parameters[n] + np.append(0, parameters[n + 1 :] ** 2).cumsum())[-1] > np.log(
            rate
        ):
            log_rates = np.minimum(log_rates, np.log(rate))
            parameters[n:] = np.append(log_rates[0], np.sqrt(np.diff(log_rates)))
        return self if np.array_equal(parameters, self.parameters) else self._replace(parameters=parameters)


def mixture_of(probs: np.ndarray, means: np.ndarray, shapes: tuple[int, ...]) -> Candidate:
    return Candidate(
        "hypererlang",
        np.concatenate([np.sqrt(probs / np.sum(probs)), np.log(means)]),
        tuple(map(int, shapes)),
    )


def chain_of(alpha: np.ndarray, rates: np.ndarray) -> Candidate:
    alpha, rates = sorted_chain(alpha, rates)
    return Candidate(
        "acyclic",
        np.concatenate([np.sqrt(alpha / alpha.sum()), np.log(rates[:1]), np.sqrt(np.diff(np.log(rates)))]),
    )


def network_of(alpha: np.ndarray, T: np.ndarray) -> Candidate:
    rates = -np.diag(T)
    jumps = np.maximum(T + np.diag(rates - T.sum(1)), 0) / rates[:, None]
    return Candidate(
        "general", np.concatenate([np.sqrt(alpha / alpha.sum()), np.log(rates), np.sqrt(jumps).ravel()])
    )


def sorted_chain(alpha: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same law with rising rates. Two neighbours swap by moving some of the entry probability."""
    alpha, rates = np.array(alpha, float), np.array(rates, float)
    for end in range(len(rates) - 1, 0, -1):
        for i in range(end):
            if rates[i] > rates[i + 1]:
                kept = alpha[i + 1] * rates[i + 1] / rates[i]
                alpha[i], alpha[i + 1] = alpha[i] + max(alpha[i + 1] - kept, 0), kept
                rates[i], rates[i + 1] = rates[i + 1], rates[i]
    return alpha, rates


def embedded(candidate: Candidate, form: str, order: int) -> Candidate:
    """The same law in a form at least as rich, with phases that are never entered up to this order."""
    spare = order - candidate.order
    if form == "hypererlang":
        probs, means = candidate.branches()
        return mixture_of(
            np.pad(probs, (0, spare)), np.pad(means, (0, spare), "edge"), candidate.shapes + (1,) * spare
        )
    if form == "acyclic":
        alpha, rates = candidate.chain()
        return chain_of(np.pad(alpha, (spare, 0)), np.pad(rates, (spare, 0), "edge"))
    alpha, T = candidate.matrices()
    return network_of(
        np.pad(alpha, (0, spare)),
        np.pad(T, (0, spare)) + np.diag(np.append(0 * alpha, np.full(spare, T[-1, -1]))),
    )


def padding(candidate: Candidate) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A longer parameter vector, the places of the candidate's own in it, and the padded shapes.

    Candidates are padded to one of a few sizes, to limit recompilation. The padding has probability zero, and
    its gradient is zero too.
    """
    n = candidate.order
    size = next(
        size
        for size in ((10, 20, 50) if candidate.form == "hypererlang" else (5, 10, 15, 20, 30, 50))
        if size >= n
    )
    blank = np.zeros(2 * size)
    if candidate.form == "hypererlang":
        own = np.arange(len(candidate.shapes))
        places = np.concatenate([own, size + own])
    elif candidate.form == "acyclic":
        own = np.arange(size - n, size)
        places = np.concatenate([own, [size], size + own[1:]])
    else:
        own, blank = np.arange(n), np.append(blank, np.eye(size))
        places = np.concatenate([own, size + own, (2 * size + size * own[:, None] + own).ravel()])
    blank[places] = candidate.parameters
    return (
        blank,
        places,
        np.pad(np.array(candidate.shapes, float), (0, size - len(candidate.shapes)), constant_values=1),
    )
