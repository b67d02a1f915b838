"""Laplace inversion by a damped Fourier series that chooses its own length.

The trapezoid rule on the Bromwich line gives the function plus damped copies of it, one period
apart. A smooth filter on the terms removes the effect of the jump at the origin, as Euler
summation does, but over a whole window of points, which so share their transform values. The
series grows, a block at a time, until two filters of different lengths agree.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from phjax._core import control
from phjax._core.loops import bounded_while, select
from phjax._core.precision import epsilon
from phjax._core.primitives import nan_unless
from phjax._numerics.small import magnitude
from phjax._numerics.special import powers

BLOCK = 128
MOST_BLOCKS = 32
_FINE = 16
# The next copy weighs exp(-DAMPING), and rounding is amplified by exp(DAMPING t / period).
DAMPING = 27.0
# The window, in periods: nearer the origin the filter is weak, and further out rounding grows.
NEAREST, ANCHOR, FARTHEST = 0.16, 0.2, 0.42


def _taper(length: int) -> np.ndarray:
    """1 on the first third of the terms, then the integral of a Kaiser window down to 0."""
    flat = length // 3
    fall = np.cumsum(np.kaiser(length - flat, 30.0))
    return np.concatenate([np.ones(flat), 1 - fall / fall[-1], np.zeros(BLOCK * MOST_BLOCKS - length)])


# The numbers of blocks after which a series may stop, each with its filter and a shorter check.
STOPS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, MOST_BLOCKS])
_FILTERS = np.array([[_taper(BLOCK * n), _taper(BLOCK * n * 3 // 4)] for n in STOPS])


class Window(NamedTuple):
    """Inverts F(s) exp(s origin), damped by a further exp(-tilt t), around t = origin + period / 4."""

    period: Array
    origin: Array
    tilt: Array
    least_frequency: Array

    @property
    def abscissa(self) -> Array:
        return self.tilt + DAMPING / self.period

    def nodes(self, block: Array | int) -> Array:
        # Half-integer frequencies stay off the real axis, where removable singularities lie.
        return self.abscissa + 2j * np.pi * (block * BLOCK + np.arange(BLOCK) + 0.5) / self.period

    def covers(self, t: Array) -> Array:
        position = (t - self.origin) / self.period
        return (position >= NEAREST) & (position <= FARTHEST)

    def resolves(self, blocks: Array) -> Array:
        return np.pi * BLOCK * blocks / self.period >= self.least_frequency

    def series(self, terms: Array, t: Array, block: Array | int) -> Array:
        """One block of terms, with any columns, summed at a vector of t.

        The waves factor into a fine and a coarse power, which saves forming one for every term.
        """
        turn = 2j * np.pi * (t - self.origin) / self.period
        fine, coarse, first = jnp.exp(turn * jnp.array([1, _FINE, block * BLOCK + 0.5])[:, None])
        waves = control.scan(lambda wave, _: (wave * fine, wave), first, length=_FINE)[1]
        table = terms.reshape(BLOCK // _FINE, _FINE, -1).swapaxes(1, 2).reshape(-1, _FINE)
        blocks = jnp.block([[table.real, -table.imag], [table.imag, table.real]])
        parts = (blocks @ jnp.concatenate([waves.real, waves.imag])).reshape(2, BLOCK // _FINE, -1, len(t))
        total = control.scan(
            lambda tail, part: (tail * coarse + part, None),
            jnp.zeros(parts.shape[2:], complex),
            lax.complex(*parts),
            reverse=True,
        )[0]
        return total.real.T

    def envelope(self, t: Array, log_unit: Array | float = 0.0) -> Array:
        return 2 / self.period * jnp.exp(self.abscissa * (t - self.origin) + log_unit)


def plain_window(t: Array, least_frequency: Array | float = 0.0) -> Window:
    zero = jnp.zeros_like(t)
    return Window(t / ANCHOR, zero, zero, zero + least_frequency)


def filters(stop: Array | int, block: Array | int) -> Array:
    """One block of the filter for a stop, and of its check."""
    return lax.dynamic_slice_in_dim(jnp.asarray(_FILTERS)[stop], block * BLOCK, BLOCK, axis=-1)


def rounding(terms: Array) -> Array:
    """The noise to expect in a sum of these terms, over the first axis."""
    return 3 * epsilon() * jnp.sum(magnitude(lax.stop_gradient(terms)), axis=0)


class _Progress(NamedTuple):
    value: Array
    error: Array
    pending: Array
    window: Window
    inside: Array
    block: Array
    terms: Array
    noise: Array


def invert(
    transform: Callable[[Array, Window], tuple[Array, Array | float]],
    t: Array,
    tolerance: Callable[[Array], Array],
    plan: Callable[[Array, Array], tuple[Window, Array]],
    wanted: Array | None = None,
) -> tuple[Array, Array]:
    """The inverse at a vector of t > 0, and an estimate of its error, which is inf on failure.

    `transform(s, window)` returns values with s on the leading axis, and the logarithm of their
    unit, which depends on the window alone. `tolerance(value)` is the error to aim at.
    `plan(anchor, t)` returns a window that covers the anchor, and says which other t may use it.
    """
    frozen_t = lax.stop_gradient(t)
    zero = jnp.zeros(())
    blank = Window(zero + 1, zero, zero, zero)
    shape = jax.eval_shape(lambda: transform(blank.nodes(0), blank)[0]).shape[1:]
    width = int(np.prod(shape))

    def advance(p: _Progress) -> _Progress:
        anchor = jnp.min(jnp.where(p.pending, frozen_t, jnp.inf))
        window, allowed = lax.stop_gradient(
            plan(jnp.where(jnp.any(p.pending), anchor, frozen_t[0]), frozen_t)
        )
        opening = p.block == 0
        inside = jnp.where(
            opening, p.pending & ((window.covers(frozen_t) & allowed) | (frozen_t == anchor)), p.inside
        )
        window = select(opening, window, p.window)

        fresh, log_unit = transform(window.nodes(p.block), window)
        fresh = fresh.reshape(BLOCK, width)
        terms = lax.dynamic_update_index_in_dim(p.terms, fresh, p.block, axis=0)
        noise = jnp.where(opening, 0, p.noise) + rounding(fresh)
        blocks = p.block + 1
        stop = jnp.sum(blocks > STOPS)
        may_stop = jnp.any(blocks == STOPS) & (window.resolves(blocks) | (blocks == MOST_BLOCKS))

        points = jnp.where(inside, t, window.origin + ANCHOR * window.period)
        sums = partial_sums(terms, window, points, stop, jnp.where(may_stop, blocks, 0))
        envelope = window.envelope(points, log_unit)[:, None]
        value = sums[:, 0] * envelope
        gap, floor = lax.stop_gradient((abs(sums[:, 0] - sums[:, 1]) * envelope, noise * envelope))
        aim = tolerance(lax.stop_gradient(value).reshape(len(t), *shape)).reshape(len(t), -1)
        settled = (
            inside
            & may_stop
            & (~jnp.any(gap > jnp.maximum(aim, 8 * floor), axis=1) | (blocks == MOST_BLOCKS))
        )
        inside &= ~settled
        return _Progress(
            jnp.where(settled[:, None], value, p.value),
            jnp.where(settled[:, None] & window.resolves(blocks), gap + floor, p.error),
            p.pending & ~settled,
            window,
            inside,
            jnp.where(jnp.any(inside), blocks, 0),
            terms,
            noise,
        )

    pending = jnp.ones(len(t), bool) if wanted is None else wanted
    start = _Progress(
        jnp.zeros((len(t), width)),
        jnp.full((len(t), width), jnp.inf),
        pending,
        blank,
        pending,
        jnp.array(0),
        jnp.zeros((MOST_BLOCKS, BLOCK, width), complex),
        jnp.zeros(width),
    )
    final = bounded_while(
        lambda p: jnp.any(p.pending), advance, start, groups=min(MOST_BLOCKS + 8 * len(t), 256), group_size=1
    )
    return final.value.reshape(len(t), *shape), lax.stop_gradient(final.error).reshape(len(t), *shape)


def partial_sums(terms: Array, window: Window, t: Array, stop: Array, blocks: Array) -> Array:
    """The series at each t under the filter and under its check, with shape (t, 2, width)."""
    width = terms.shape[-1]

    def add_block(state: tuple[Array, Array]) -> tuple[Array, Array]:
        total, block = state
        filtered = (filters(stop, block).T[:, :, None] * terms[block][:, None, :]).reshape(BLOCK, 2 * width)
        return total + window.series(filtered, t, block), block + 1

    start = (jnp.zeros((len(t), 2 * width)), jnp.array(0))
    total, _ = bounded_while(lambda s: s[1] < blocks, add_block, start, groups=MOST_BLOCKS, group_size=1)
    return total.reshape(len(t), 2, width)


def invert_plain(
    transform: Callable[[Array], Array],
    t: Array,
    tolerance: Callable[[Array], Array],
    least_frequency: Callable[[Array], Any] = jnp.zeros_like,
    wanted: Array | None = None,
) -> tuple[Array, Array]:
    """`invert` for a function that starts at zero and grows no faster than a power."""
    return invert(
        lambda s, window: (transform(s), 0.0),
        t,
        tolerance,
        lambda anchor, points: (plain_window(anchor, least_frequency(anchor)), jnp.array(True)),
        wanted,
    )


def replay(
    transform: Callable[[Array, Window], tuple[Array, Array | float]],
    t: Array,
    windows: Window,
    blocks: Array,
    width: int,
) -> Array:
    """The inverse at each t, on a window and a number of blocks already found to suit it.

    Nothing here depends on the values, so a derivative need not compute them an extra time.
    """

    def add_block(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        total, pending, block = state
        leader = jnp.argmax(pending)
        window, count = Window(*(field[leader] for field in windows)), blocks[leader]
        inside = pending & (windows.period == window.period) & (blocks == count)
        terms, log_unit = transform(window.nodes(block), window)
        points = jnp.where(inside, t, window.origin + ANCHOR * window.period)
        part = window.series(terms * filters(jnp.sum(count > STOPS), block)[0, :, None], points, block)
        total += jnp.where(inside[:, None], part * window.envelope(points, log_unit)[:, None], 0)
        return total, pending & ~(inside & (block + 1 == count)), (block + 1) % jnp.maximum(count, 1)

    start = (jnp.zeros((len(t), width)), blocks > 0, jnp.array(0))
    total, pending, _ = bounded_while(
        lambda s: jnp.any(s[1]), add_block, start, groups=min(MOST_BLOCKS * len(t), 512), group_size=1
    )
    return nan_unless(~pending[:, None], total)


def fixed_nodes(period: Array, blocks: int) -> Array:
    """The nodes of a series whose length is fixed in advance, to be summed many times."""
    window = plain_window(period * ANCHOR)
    return jnp.concatenate([window.nodes(block) for block in range(blocks)])


def fixed_sum(terms: Array, period: Array, t: Array) -> tuple[Array, Array]:
    """The inverse at one t and its error, from the transform at `fixed_nodes` on the first axis."""
    window, blocks = plain_window(period * ANCHOR), len(terms) // BLOCK
    turn = 2j * np.pi * t / period
    weights = (
        _FILTERS[np.searchsorted(STOPS, blocks), :, : len(terms)]
        * powers(jnp.exp(turn), len(terms))
        * jnp.exp(turn / 2)
    )
    value, check = (weights.real @ terms.real - weights.imag @ terms.imag) * window.envelope(t)
    return value, lax.stop_gradient(abs(value - check) + rounding(terms) * window.envelope(t))
