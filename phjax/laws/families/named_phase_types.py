"""Named phase-type families."""

from typing import Any

import numpy as np

from phjax._core import limits
from phjax._core.arguments import (
    NON_NEGATIVE,
    POSITIVE,
    PROBABILITY,
    Numeric,
    is_traced,
    parameter,
    refused_elements,
    whole_number,
)
from phjax._core.batches import common_batch_shape
from phjax._core.devices import builder
from phjax.laws.chains import SLACK, library
from phjax.laws.phase_type import PhaseType


@builder
def exponential(rate: Numeric) -> PhaseType:
    """The exponential law with mean `1 / rate`.

    >>> float(ph.exponential(4.0).mean())
    0.25
    """
    return erlang(1, rate)


@builder
def erlang(n: int, rate: Numeric) -> PhaseType:
    """The sum of `n` exponentials of one rate, with mean `n / rate`.

    >>> float(ph.erlang(3, 2.0).mean())
    1.5
    """
    phases = whole_number("n", n, 1, limits.ORDER)
    return hypoexponential(parameter("rate", rate, POSITIVE)[..., None] * np.ones(phases, np.float32))


@builder
def hypoexponential(rates: Numeric) -> PhaseType:
    """The sum of exponentials with these rates, also called generalised Erlang.

    >>> float(ph.hypoexponential([1.0, 4.0]).mean())
    1.25
    """
    rates = _rates(rates)
    return _chain(np.eye(rates.shape[-1])[0], rates, 1.0)


@builder
def hyperexponential(probs: Numeric, rates: Numeric) -> PhaseType:
    """A mixture of exponentials.

    >>> float(ph.hyperexponential([0.5, 0.5], [1.0, 2.0]).mean())
    0.75
    """
    rates = _rates(rates)
    return _chain(mixing_probabilities(probs, rates.shape[-1], "rates"), rates, 0.0)


@builder
def hypererlang(probs: Numeric, shapes: Any, rates: Numeric) -> PhaseType:
    """A mixture of Erlang laws, with whole-number `shapes`.

    >>> float(ph.hypererlang([0.5, 0.5], [1, 3], [1.0, 2.0]).mean())
    1.25
    """
    rates = _rates(rates)
    n = rates.shape[-1]
    if np.ndim(shapes) != 1 or len(shapes) != n:
        raise ValueError(f"shapes must have an entry for each of the {n} rates, got {shapes!r}.")
    lengths = [whole_number("shapes", shape, 1, limits.ORDER) for shape in shapes]
    limits.check_order(sum(lengths))
    branch = np.repeat(np.arange(n), lengths)
    opens = np.diff(branch, prepend=-1) > 0
    return _chain(
        mixing_probabilities(probs, n, "rates")[..., branch] * opens, rates[..., branch], ~opens[1:]
    )


@builder
def coxian(rates: Numeric, continue_probs: Numeric) -> PhaseType:
    """A chain that starts in the first phase and goes on from phase i with `continue_probs[i]`.

    >>> float(ph.coxian([1.0, 2.0], [0.5]).mean())
    1.25
    """
    rates, onward = _rates(rates), parameter("continue_probs", continue_probs, PROBABILITY, 1)
    n = rates.shape[-1]
    if onward.shape[-1] != n - 1:
        raise ValueError(
            f"continue_probs must have one entry fewer than the {n} rates, got {onward.shape[-1]}."
        )
    common_batch_shape(rates=rates.shape[:-1], continue_probs=onward.shape[:-1])
    return _chain(np.eye(n)[0], rates, onward)


@builder
def canonical(alpha: Numeric, rates: Numeric) -> PhaseType:
    """A chain that may start anywhere and then passes through every later phase.

    Every acyclic law has this bidiagonal form, which Wang (2010) calls Coxian.

    >>> float(ph.canonical([0.5, 0.5], [1.0, 2.0]).mean())
    1.0
    """
    return _chain(alpha, _rates(rates), 1.0)


@builder
def unicyclic(alpha: Numeric, rates: Numeric, feedback: Numeric) -> PhaseType:
    """The canonical chain, whose last phase may lead back instead of absorbing.

    `feedback` holds the rates from the last phase back to each earlier one (Wang's example 1.1.6),
    or is a single rate, back to the first. They are part of the last of `rates`.

    >>> float(ph.unicyclic([1.0, 0.0], [1.0, 2.0], [1.0]).mean())
    3.0
    """
    rates = _rates(rates)
    n, is_vector = rates.shape[-1], isinstance(feedback, list | tuple) or np.ndim(feedback) > 0
    back: Any = parameter("feedback", feedback, NON_NEGATIVE, int(is_vector))
    if is_vector and back.shape[-1] != n - 1:
        raise ValueError(
            f"feedback must be one number or have one entry fewer than the {n} rates, got {back.shape[-1]}."
        )
    row = back @ np.eye(n)[:-1] if is_vector else back * np.eye(n)[0]
    common_batch_shape(rates=rates.shape[:-1], feedback=row.shape[:-1])
    if not is_traced(back, rates):
        total, last = np.broadcast_arrays(row.sum(-1), rates[..., -1])
        for i, at in refused_elements(total >= last):
            raise ValueError(f"{at}feedback must sum to less than the last rate, {last[i]}, got {total[i]}.")
    return PhaseType(alpha, _bidiagonal(rates, 1.0) + np.eye(n)[:, -1:] * row[..., None, :])


def mixing_probabilities(probs: Numeric, count: int, of: str) -> Any:
    weights: Any = parameter("probs", probs, PROBABILITY, 1)
    if weights.shape[-1] != count:
        raise ValueError(f"probs must have an entry for each of the {count} {of}, got {weights.shape[-1]}.")
    total = weights.sum(-1)
    if not is_traced(weights):
        for i, at in refused_elements(abs(total - 1) > SLACK):
            raise ValueError(f"{at}probs must sum to 1, got {total[i]}. Divide them by their sum.")
    return weights / library(weights).where(abs(total - 1) <= SLACK, total, np.nan)[..., None]


def _rates(rates: Numeric) -> Any:
    vector = parameter("rates", rates, POSITIVE, 1)
    if not vector.shape[-1]:
        raise ValueError("rates must have at least one entry, got none.")
    limits.check_order(vector.shape[-1])
    return vector


def _bidiagonal(rates: Any, onward: Any) -> Any:
    n, lib = rates.shape[-1], library(rates, onward)
    forward = rates[..., :-1] * onward
    diagonal = lib.broadcast_to(-rates, (*forward.shape[:-1], n))
    entries = lib.concatenate([lib.zeros_like(diagonal[..., :1]), diagonal, forward], axis=-1)
    return entries.take(np.diag(1 + np.arange(n)) + np.diag(1 + n + np.arange(n - 1), 1), axis=-1)


def _chain(alpha: Numeric, rates: Any, onward: Any) -> PhaseType:
    return PhaseType(alpha, _bidiagonal(rates, onward))
