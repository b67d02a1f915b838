"""Random numbers for the simulations, and draws that are made only where they are wanted."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from phjax._core import control
from phjax._core.arrays import take_rows
from phjax._core.loops import when_needed
from phjax._core.namespace import xp
from phjax._core.settings import real_dtype
from phjax._numerics.special import polynomial

# The constants of Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011).
_ROTATIONS, _PARITY, _INJECTIONS = ((13, 15, 26, 6), (17, 29, 16, 24)), 0x1BD11BDA, 5
_ARTANH = [2 / (2 * k + 1) for k in range(11)]  # the series of 2 artanh(z) / z, to rounding for |z| < 0.172
_LONGEST_COMPARED = 8
_GAMMA_TRIES = 32  # each fails less than once in twenty
_MOST_ROWS = 8  # of the table in `draw_where`; with more, its columns would even out little further
_FEWEST_COLUMNS = 1024  # a round of fewer draws costs more in calls than in arithmetic


def uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """The draws of `jax.random.uniform`, moved by half their spacing, so that none is 0 or 1.

    On a CPU JAX runs the rounds of its generator as a loop over whole arrays, which is five times slower.
    """
    dtype, count = real_dtype(), math.prod(shape)
    if str(jax.random.key_impl(key)) != "threefry2x32" or count >= 2**32:
        return jax.random.uniform(key, shape, dtype) + np.finfo(dtype).eps / 2
    words, half = jax.random.key_data(key), -(-count // 2)

    def from_counter(first: Array) -> Array:
        high, low = _threefry(words, first + lax.iota(np.uint32, half))
        if dtype == np.float32:
            return (((high ^ low) >> 9).astype(dtype) + 0.5) * 2.0**-23
        return high.astype(dtype) * 2.0**-32 + ((low >> 12).astype(dtype) + 0.5) * 2.0**-52

    # A loop makes XLA store the draws. Otherwise it repeats the rounds in each reader, without vectorising.
    return control.map_rows(from_counter, np.array([0, half], np.uint32)).ravel()[:count].reshape(shape)


def exponential(key: Array, shape: tuple[int, ...]) -> Array:
    return depth_of(uniform(key, shape))


def depth_of(level: Array) -> Array:
    """-log(level) on (0, 1]. In float64 XLA calls the C library, which keeps the code around it scalar."""
    if level.dtype != np.float64:
        return -xp.log(level)
    bits = lax.bitcast_convert_type(level, np.int64)
    octaves = (bits - np.sqrt(0.5).view(np.int64)) >> 52
    near_one = lax.bitcast_convert_type(bits - (octaves << 52), np.float64)
    z = (1 - near_one) / (1 + near_one)
    return z * polynomial(_ARTANH, z * z) - octaves.astype(np.int32).astype(z.dtype) * math.log(2)


def looked_up(table: Array, index: Array) -> Array:
    """`table[index]`. A short table is searched by comparisons, which vectorise where a gather does not."""
    if len(table) > _LONGEST_COMPARED:
        return take_rows(table, index)
    found = xp.broadcast_to(table[0], index.shape)
    for i in range(1, len(table)):
        found = xp.where(index == i, table[i], found)
    return found


def normal(key: Array, shape: tuple[int, ...]) -> Array:
    return math.sqrt(2) * lax.erf_inv(2 * uniform(key, shape) - 1)


def gamma(key: Array, a: Array, shape: tuple[int, ...]) -> Array:
    """By Marsaglia and Tsang (2000), for one shape a. JAX's own takes several times as long to compile."""
    for_rejection, for_boost = jax.random.split(key)
    d = xp.where(a < 1, a + 1, a) - 1 / 3

    def attempt(own: Array, size: tuple[int, ...]) -> tuple[Array, Array]:
        levels = uniform(own, (2, *size))
        z = math.sqrt(2) * lax.erf_inv(2 * levels[0] - 1)
        step = z / xp.sqrt(9 * d)
        less_one = step * (3 + step * (3 + step))
        is_accepted = depth_of(levels[1]) > d * (less_one - 3 * xp.log1p(step)) - z**2 / 2
        return d * (1 + step) ** 3, is_accepted & (step > -1)

    draws = draw_where(xp.ones(shape, bool), attempt, for_rejection, most_tries=_GAMMA_TRIES)[0]
    return when_needed(a < 1, lambda: draws * xp.exp(-exponential(for_boost, shape) / a), draws)


def choose(weights: Array, levels: Array) -> Array:
    """For each uniform level, an index drawn in proportion to the weights along their last axis."""
    thresholds = xp.cumsum(weights, axis=-1)
    return xp.sum(levels[..., None] * thresholds[..., -1:] >= thresholds[..., :-1], axis=-1)


@control.traced_once
def _threefry(words: Array, counters: Array) -> tuple[Array, Array]:
    schedule = [words[0], words[1], words[0] ^ words[1] ^ np.uint32(_PARITY)]
    high, low = schedule[0], counters + schedule[1]
    for turn in range(1, _INJECTIONS + 1):
        for bits in _ROTATIONS[(turn - 1) % 2]:
            high = high + low
            low = high ^ (low << bits | low >> (32 - bits))
        high, low = high + schedule[turn % 3], low + (schedule[(turn + 1) % 3] + turn)
    return high, low


class _Columns(NamedTuple):
    kept: Array  # by row and column, in the order in which they were accepted
    counts: Array
    rounds: Array


def draw_where(
    wanted: Array,
    draw: Callable[[Array, tuple[int, ...]], tuple[Array, Array]],
    key: Array,
    *,
    most_tries: int,
) -> tuple[Array, Array]:
    """An accepted draw for each wanted place, and the wanted places that have none after so many tries each.

    `draw(key, shape)` returns draws and whether each is accepted. The places form a table, and each round
    draws once for each column. So the work follows the number that is wanted, although shapes are fixed.
    """
    rows = min(max(wanted.size // _FEWEST_COLUMNS, 1), _MOST_ROWS)
    columns = -(-wanted.size // rows)
    table = xp.pad(wanted.ravel(), (0, rows * columns - wanted.size)).reshape(rows, columns)
    # The sums down the columns, which `cumsum` takes ten times as long to find.
    sums = (np.tri(rows + 1, rows, -1, np.float32) @ table.astype(np.float32)).astype(np.int32)
    ranks, needed, own = sums[:-1], sums[-1], xp.arange(columns, dtype=np.int32)

    def one_round(now: _Columns) -> _Columns:
        fresh, is_accepted = draw(jax.random.fold_in(key, now.rounds), (columns,))
        # A rejected draw is overwritten by the next.
        kept: Any = now.kept.at[now.counts * columns + own].set(fresh, mode="drop", unique_indices=True)
        return _Columns(kept, now.counts + is_accepted.astype(np.int32), now.rounds + 1)

    kept, counts, _ = control.while_loop(
        lambda now: xp.any(now.counts < needed) & (now.rounds < most_tries * rows),
        one_round,
        _Columns(xp.zeros(rows * columns), xp.zeros_like(own), xp.array(0)),
    )
    draws, is_missing = kept.at[ranks * columns + own[None]].get(mode="clip"), table & (ranks >= counts[None])
    return draws.ravel()[: wanted.size].reshape(wanted.shape), is_missing.ravel()[: wanted.size].reshape(
        wanted.shape
    )
