"""The log-likelihood and its gradient on one chunk of terms, tuned for thousands of small calls.

The laws' own methods carry scales against underflow and serve any order of derivative. A search
needs neither: it can step back from a law under which a data point underflows.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from phjax._core import control
from phjax._core.autodiff.primitives import batch_any
from phjax._numerics.small_matrices import dominant_inverse, identity
from phjax._numerics.special import powers
from phjax.fitting.phase_type import structures
from phjax.fitting.phase_type.terms import DENSITY, SURVIVAL, Page

_MOST_DIGITS = 56  # binary digits in a number of steps
# Terms of the series beyond those that first reach the last phase, which then has ten digits.
_SPARE_TERMS = 6
# An Erlang cdf comes from its series up to this fraction of the mean; beyond, it is above 1e-3 and 1 - sf
# serves.
_TAIL_REACH = 0.62
_TAIL_TERMS = 32  # terms that give it to 1e-11 at any shape up to 50
_STEP = 0.125  # in visits to the fastest phase, so that the short series suffices
_BESIDE_ZERO, _LARGEST_LOG = 1e-300, 200  # keep a logarithm and an exponential finite


def negative_loglik(
    structure: str, plain: bool, parameters: Array, shapes: Array, page: Page
) -> tuple[Array, Array]:
    """Minus the page's part of the log-likelihood, and its gradient. `plain` means densities alone."""

    def add_chunk(i: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        chunk = Page._make([*(jnp.asarray(column)[i] for column in page[:5]), page.chunks])

        def loss(parameters: Array) -> Array:
            if structure == "hypererlang":
                logs = _erlang_mixture_logs(parameters, shapes, chunk, plain)
            else:
                alpha, T = getattr(structures, structure)(parameters)
                logs = _chain_logs(alpha, T, structures.exit_rates(structure, parameters, T), chunk, plain)
            return -jnp.sum(chunk.weights * logs)

        return jax.tree.map(jnp.add, sums, jax.value_and_grad(loss)(parameters))

    return control.fori_loop(0, page.chunks, add_chunk, (jnp.zeros(()), jnp.zeros_like(parameters)))


def _combined(from_above: Array, from_below: Array, chunk: Page) -> Array:
    """The log of each term, from the logs of the values at its points on the last axis.

    A difference of survival probabilities cancels near zero. There the same term comes from the left tail:
    minus the cdf in place of the survival function, and E max(x - X, 0) in place of E max(X - x, 0). Each
    pair differs by a straight line, which the term's differences remove. The smaller values are used, since
    they lose fewer digits.
    """

    def members(values: Array) -> Array:
        return jnp.stack([jnp.roll(values, -shift, axis=-1) for shift in range(3)], axis=-2)

    counts = chunk.weights != 0
    factors = jnp.stack([jnp.ones_like(chunk.next), chunk.next, chunk.second])
    above, below = (
        jnp.where(factors != 0, members(logs) + _log(abs(factors)), -jnp.inf)
        for logs in (from_above, from_below)
    )
    is_low = ((chunk.next != 0) & (below.max(-2) < above.max(-2)))[..., None, :]
    logs = jnp.where(counts, jnp.where(is_low, below, above), 0)
    signs = jnp.sign(factors) * jnp.where(is_low & members(chunk.reads == SURVIVAL), -1, 1)
    top = lax.stop_gradient(jnp.where(logs.max(-2) > -jnp.inf, logs.max(-2), 0))
    return top + _log(jnp.where(counts, jnp.sum(signs * jnp.exp(logs - top[..., None, :]), axis=-2), 1))


def _log(x: Array) -> Array:
    """-inf at zero, without the NaN that the derivative would spread from there."""
    return jnp.where(x <= 0, -jnp.inf, jnp.log(jnp.where(x <= 0, 1, x)))


def _erlang_mixture_logs(parameters: Array, shapes: Array, chunk: Page, plain: bool) -> Array:
    count = len(shapes)
    log_rates, k = (jnp.log(shapes) - parameters[count:])[:, None], shapes[:, None]
    z = jnp.exp(log_rates) * chunk.x
    log_z = log_rates + jnp.log(jnp.where(chunk.x > 0, chunk.x, _BESIDE_ZERO))
    logs = log_rates - gammaln(k) + (k - 1) * log_z - z
    if not plain:
        per_rate = jnp.where(chunk.reads == SURVIVAL, 0, -log_rates)
        above = jnp.where(chunk.reads == DENSITY, logs, _poisson_head(k, log_z, chunk) - z + per_rate)
        logs = _combined(above, _poisson_tail(k, z, log_z, chunk) - z + per_rate, chunk)
    probs = structures.probabilities(parameters[:count])[:, None]
    top = lax.stop_gradient(jnp.where(probs > 0, logs, -jnp.inf).max(0))
    return top + jnp.log(jnp.sum(probs * jnp.exp(jnp.minimum(logs - top, _LARGEST_LOG)), axis=0))


def _poisson_head(k: Array, log_z: Array, chunk: Page) -> Array:
    """log of the sum of z^j / j! over j < k for the survival function, and times k - j for its integral."""
    done = np.arange(len(k), dtype=float)[:, None, None]
    left = jnp.maximum(k - done, 0)
    poisson = jnp.where(left > 0, done * log_z - gammaln(done + 1), -jnp.inf)
    top = lax.stop_gradient(poisson.max(0))
    return top + jnp.log(
        jnp.sum(jnp.where(chunk.reads == SURVIVAL, 1, left) * jnp.exp(poisson - top), axis=0)
    )


def _poisson_tail(k: Array, z: Array, log_z: Array, chunk: Page) -> Array:
    """The same over j >= k, times j - k for the integral. It is inf where the series would be too long."""
    converges, is_integral = z < _TAIL_REACH * k, chunk.reads != SURVIVAL
    ratio = lax.stop_gradient(jnp.where(converges, z / k, 0))
    beyond = np.arange(_TAIL_TERMS, dtype=float)[:, None, None]
    coefficients = jnp.cumprod(k / (k + beyond), axis=0)
    series = slope = jnp.zeros_like(z)
    for m in reversed(range(_TAIL_TERMS)):
        term = coefficients[m] * jnp.where(is_integral, m, 1)
        series, slope = term + ratio * series, m * term + ratio * slope
    # The slope in log z is written out, which costs a tenth of differentiating the sum.
    series += slope * (log_z - lax.stop_gradient(log_z))
    return jnp.where(converges, k * log_z - gammaln(k + 1) + _log(series), jnp.inf)


def _chain_logs(alpha: Array, T: Array, exits: Array, chunk: Page, plain: bool) -> Array:
    terms = len(T) + _SPARE_TERMS
    if plain:
        return jnp.log(jnp.where(chunk.weights != 0, _rows_at(alpha, T, chunk.x, terms) @ exits, 1))
    # Two extra phases accumulate the cdf and its integral. The second is scaled by the fastest rate.
    n, fastest_rate = len(T), lax.stop_gradient(abs(jnp.diagonal(T)).max())
    gathering = jnp.pad(T, (0, 2)).at[:n, n].set(exits).at[n, n + 1].set(fastest_rate)
    rows = _rows_at(jnp.pad(alpha, (0, 2)), gathering, chunk.x, terms)
    columns = jnp.stack([exits, jnp.ones(n), dominant_inverse(-T).sum(1)])
    above = jnp.sum(rows[:, :n] * columns[chunk.reads.astype(int)], axis=1)
    return _combined(
        _log(above),
        _log(jnp.where(chunk.reads == SURVIVAL, rows[:, n], rows[:, n + 1] / fastest_rate)),
        chunk,
    )


def _rows_at(alpha: Array, T: Array, x: np.ndarray, terms: int) -> Array:
    n = len(T)
    h = lax.stop_gradient(_STEP / abs(jnp.diagonal(T)).max())
    steps = jnp.asarray(x) / h
    whole = jnp.floor(steps)
    # One Taylor series serves both the first step and each point's fraction of one.
    table, square = identity(T)[None], T * h
    while len(table) < terms:
        table, square = (
            jnp.concatenate([table, (table.reshape(-1, n) @ square).reshape(table.shape)]),
            square @ square,
        )
    series = table / np.cumprod(np.maximum(np.arange(len(table), dtype=float), 1))[:, None, None]
    rows = powers(steps - whole, len(table)) @ (alpha[:, None] * series).sum(1)
    return jnp.where(whole.max() < 2.0**_MOST_DIGITS, _advance(rows, series[1:].sum(0), whole), jnp.nan)


@jax.custom_vjp
def _advance(rows: Array, less_identity: Array, steps: Array) -> Array:
    """Each row times (I + less_identity) to its number of steps.

    This is `by_digits` again with its adjoint written out, which is several times quicker.
    """
    return _advance_forward(rows, less_identity, steps)[0]


def _moves(steps: Array, level: Array, n: int) -> Array:
    """Which rows are multiplied by this digit's power.

    The power itself is stacked below them, and always is.
    """
    return (jnp.append(steps.astype(jnp.int64), np.full(n, -1)) >> level & 1 > 0)[:, None]


def _advance_forward(rows: Array, less_identity: Array, steps: Array) -> tuple[Array, Any]:
    levels, (count, n) = jnp.minimum(jnp.frexp(steps.max())[1], _MOST_DIGITS), rows.shape
    diagonal = np.eye(count + n, n, -count, dtype=bool)

    def apply_digit(state: tuple[Array, ...]) -> tuple[Array, ...]:
        level, stack, less_one, history = state
        power = stack[count:]
        # As in `Power`, a diagonal entry near 1 is rebuilt from its distance to 1.
        less_one = less_one * (2 + less_one) + jnp.sum(power * power.T * (1 - np.eye(n)), axis=1)
        moved = jnp.where(diagonal & (less_one > -0.5), 1 + less_one, stack @ power)
        history = lax.dynamic_update_index_in_dim(history, stack.T, level, 0)
        return level + 1, jnp.where(_moves(steps, level, n), moved, stack), less_one, history

    stack = jnp.concatenate([rows, identity(less_identity) + less_identity])
    start: tuple[Array, ...] = (
        jnp.array(0),
        stack,
        jnp.diagonal(less_identity),
        jnp.zeros((_MOST_DIGITS, n, count + n)),
    )
    # Under `vmap` all runs loop as long as the longest, so that they write to one place in the history.
    taken, stack, _, history = control.while_loop(lambda now: batch_any(now[0] < levels), apply_digit, start)
    return stack[:count], (history, steps, taken)


def _advance_backward(saved: Any, of_rows: Array) -> tuple[Array, Array, None]:
    history, steps, levels = saved
    count, n = of_rows.shape

    def undo_digit(i: Array, of_stack: Array) -> Array:
        transposed, moves = history[levels - 1 - i], _moves(steps, levels - 1 - i, n)
        of_power = transposed @ jnp.where(moves, of_stack, 0)
        return jnp.where(moves, of_stack @ transposed[:, count:], of_stack) + jnp.pad(
            of_power, ((count, 0), (0, 0))
        )

    of_stack = control.fori_loop(0, levels, undo_digit, jnp.pad(of_rows, ((0, n), (0, 0))))
    return of_stack[:count], of_stack[count:], None


_advance.defvjp(_advance_forward, _advance_backward)
