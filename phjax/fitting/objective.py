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
from phjax._core.special import powers
from phjax.fitting import structures
from phjax.fitting.terms import DENSITY, SURVIVAL, Page
from phjax.linalg.small import dominant_inverse, identity

_MOST_DIGITS = 56


def negative_loglik(
    structure: str, plain: bool, parameters: Array, shapes: Array, page: Page
) -> tuple[Array, Array]:
    """Minus the page's share of the log-likelihood, and its gradient. `plain` means densities alone."""

    def add_chunk(i: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        chunk = Page._make([*(jnp.asarray(column)[i] for column in page[:5]), page.chunks])

        def loss(parameters: Array) -> Array:
            if structure == "hypererlang":
                logs = _erlang_mixture_logs(parameters, shapes, chunk, plain)
            else:
                alpha, T = getattr(structures, structure)(parameters)
                logs = _chain_logs(alpha, T, chunk, plain)
            return -jnp.sum(chunk.weights * (logs if plain else _combined(logs, chunk)))

        return jax.tree.map(jnp.add, sums, jax.value_and_grad(loss)(parameters))

    return control.fori_loop(0, page.chunks, add_chunk, (jnp.zeros(()), jnp.zeros_like(parameters)))


def _combined(logs: Array, chunk: Page) -> Array:
    others = sum(
        factor * jnp.exp(jnp.where(factor != 0, jnp.roll(logs, -shift) - logs, 0))
        for shift, factor in ((1, chunk.next), (2, chunk.second))
    )
    return logs + jnp.log1p(others)


def _erlang_mixture_logs(parameters: Array, shapes: Array, chunk: Page, plain: bool) -> Array:
    count = len(shapes)
    log_rates = jnp.log(shapes) - parameters[count:]
    z = jnp.exp(log_rates)[:, None] * chunk.x
    log_z = log_rates[:, None] + jnp.log(jnp.where(chunk.x > 0, chunk.x, 1e-300))
    logs = (log_rates - gammaln(shapes))[:, None] + (shapes - 1)[:, None] * log_z - z
    if not plain:
        # The survival function and its integral are sums of Poisson probabilities.
        done = np.arange(count, dtype=float)[:, None, None]
        left = jnp.maximum(shapes[:, None] - done, 0)
        factors = jnp.where(chunk.reads == SURVIVAL, left > 0, left * jnp.exp(-log_rates)[:, None])
        poisson = jnp.where(left > 0, done * log_z - gammaln(done + 1), -jnp.inf)
        top = lax.stop_gradient(poisson.max(0))
        logs = jnp.where(
            chunk.reads == DENSITY, logs, top + jnp.log(jnp.sum(factors * jnp.exp(poisson - top), axis=0)) - z
        )
    probs = structures.shares(parameters[:count])[:, None]
    top = lax.stop_gradient(jnp.where(probs > 0, logs, -jnp.inf).max(0))
    return top + jnp.log(jnp.sum(probs * jnp.exp(jnp.minimum(logs - top, 200)), axis=0))


def _chain_logs(alpha: Array, T: Array, chunk: Page, plain: bool) -> Array:
    n = len(T)
    h = lax.stop_gradient(0.125 / abs(jnp.diagonal(T)).max())
    steps = jnp.asarray(chunk.x) / h
    whole = jnp.floor(steps)
    # One Taylor series serves both the first step and each point's fraction of one.
    table, square = identity(T)[None], T * h
    while len(table) < n + 6:
        table, square = (
            jnp.concatenate([table, (table.reshape(-1, n) @ square).reshape(table.shape)]),
            square @ square,
        )
    series = table / np.cumprod(np.maximum(np.arange(len(table), dtype=float), 1))[:, None, None]
    rows = powers(steps - whole, len(table)) @ (alpha[:, None] * series).sum(1)
    rows = _advance(rows, series[1:].sum(0), whole)
    exits = -T.sum(1)
    values = rows @ exits
    if plain:
        values = jnp.where(chunk.weights != 0, values, 1)
    else:
        values = jnp.where(
            chunk.reads == DENSITY,
            values,
            jnp.where(chunk.reads == SURVIVAL, rows.sum(1), rows @ dominant_inverse(-T).sum(1)),
        )
    return jnp.where(whole.max() < 2.0**_MOST_DIGITS, jnp.log(values), jnp.nan)


@jax.custom_vjp
def _advance(rows: Array, less_identity: Array, steps: Array) -> Array:
    """Each row times (I + less_identity) to its number of steps. The adjoint is written out, since
    a loop whose length depends on the rates has no cheap automatic one."""
    return _advance_forward(rows, less_identity, steps)[0]


def _moves(steps: Array, level: Array, n: int) -> Array:
    """Which rows take this digit's power. The power itself is stacked below them, and always does."""
    return (jnp.append(steps.astype(jnp.int64), np.full(n, -1)) >> level & 1 > 0)[:, None]


def _advance_forward(rows: Array, less_identity: Array, steps: Array) -> tuple[Array, Any]:
    levels, (count, n) = jnp.minimum(jnp.frexp(steps.max())[1], _MOST_DIGITS), rows.shape
    diagonal = np.eye(count + n, n, -count, dtype=bool)

    def apply_digit(level: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        stack, less_one, history = state
        power = stack[count:]
        # As in `Power`, a diagonal entry near 1 is rebuilt from its distance to 1.
        less_one = less_one * (2 + less_one) + jnp.sum(power * power.T * (1 - np.eye(n)), axis=1)
        moved = jnp.where(diagonal & (less_one > -0.5), 1 + less_one, stack @ power)
        history = lax.dynamic_update_index_in_dim(history, stack.T, level, 0)
        return jnp.where(_moves(steps, level, n), moved, stack), less_one, history

    stack = jnp.concatenate([rows, identity(less_identity) + less_identity])
    start = (stack, jnp.diagonal(less_identity), jnp.zeros((_MOST_DIGITS, n, count + n)))
    stack, _, history = control.fori_loop(0, levels, apply_digit, start)
    return stack[:count], (history, steps, levels)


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
