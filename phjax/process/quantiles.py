"""Quantiles of Z and the stop-loss premiums above them.

The costly part is the transform, so the root is sought on the Fourier series of a whole window,
and the window moves only if the root lies outside it. Derivatives are implicit.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from phjax._core.loops import select, sparse_jvp
from phjax._core.primitives import nan_unless
from phjax._core.roots import find_root
from phjax.inversion import fourier
from phjax.inversion.fourier import BLOCK, MOST_BLOCKS, STOPS, Window
from phjax.laws.heavy_tailed import ByContour
from phjax.process.distribution import Constants, Values, constants_of, invert, window_transforms
from phjax.process.survey import Survey, survey
from phjax.process.transform import Process

_POSITION = 0.3


class _Search(NamedTuple):
    # These three are logarithms of distances from the origin.
    guess: Array
    low: Array
    high: Array
    values: Array
    errors: Array
    pending: Array
    window: Window
    leader: Array  # the level for which the window was chosen
    block: Array
    terms: Array
    noise: Array
    rounds: Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def quantile_and_excess(method: str, with_excess: bool, process: Process, p: Array) -> tuple[Array, Array]:
    """The quantiles at a vector of levels below 1, and E max(Z - quantile, 0) if asked for."""
    constants, rough = constants_of(process, with_mean=with_excess), survey(process)
    positive = (1 - p < constants.any_claim) & (p > 0)
    guess = _first_guess(process, rough, constants, jnp.where(positive, p, 1 - constants.any_claim / 2))
    if method == "auto":
        x, values, errors = _search(process, constants, rough, 1 - p, guess, positive)
    else:
        x, values, errors = _search_by_rule(process, constants, rough, 1 - p, guess, positive, method)
    accurate = errors.sf <= (1e-7 if method == "auto" else 1e-5) * values.pdf * (x + 1e-3 * rough.claim_size)
    if with_excess:
        accurate &= errors.stop_loss <= (1e-7 if method == "auto" else 1e-5) * (
            values.stop_loss + x * (1 - p)
        )
    x, excess = nan_unless(accurate, x), nan_unless(accurate, values.stop_loss)
    return jnp.where(positive, x, 0), jnp.where(positive, excess, constants.mean)


@functools.partial(quantile_and_excess.defjvp, symbolic_zeros=True)
def _implicit_derivative(method: str, with_excess: bool, primals: Any, tangents: Any) -> tuple[Any, Any]:
    x, excess = quantile_and_excess(method, with_excess, *primals)
    found = ~jnp.isnan(x)
    at = jnp.where(found, x, 0)

    def held_at_quantile(process: Process, p: Array) -> tuple[Array, Values]:
        constants = constants_of(process, with_mean=with_excess)
        values, _ = invert(process, constants, survey(process), at, method, ("sf",))
        return values.sf + p, values

    (_, values), (push, change) = sparse_jvp(held_at_quantile, primals, tangents)
    shift = jnp.where(at > 0, push / jnp.where(at > 0, values.pdf, 1), 0)
    return (x, excess), (nan_unless(found, shift), nan_unless(found, change.stop_loss - values.sf * shift))


def _first_guess(process: Process, rough: Survey, constants: Constants, p: Array) -> Array:
    logs = rough.log_transforms[1:]
    log_excess = logs + jnp.log(jnp.maximum(1 - (1 - constants.any_claim) * jnp.exp(-logs), 1e-15))
    chernoff = jnp.min((jnp.log1p(-p)[:, None] - log_excess) / rough.tilts[1:], axis=1)
    typical = rough.centre / jnp.maximum(constants.any_claim, 1e-15)
    guess = jnp.where(
        rough.light & (chernoff > rough.start), 0.8 * chernoff + 0.2 * jnp.minimum(typical, chernoff), typical
    )
    if isinstance(process.claims, ByContour):
        # A heavy tail is reached by one large claim.
        level = jnp.clip(1 - (1 - p) / jnp.maximum(rough.count, constants.any_claim), 0.5, 1 - 1e-15)
        largest = process.claims._formula("quantile")(level) * rough.claim_size / process.claims._scale()
        guess = jnp.where(rough.light, guess, rough.centre + largest)
    return jnp.where((guess > rough.start) & (guess < jnp.inf), guess, rough.start + rough.claim_size)


def _search(
    process: Process, constants: Constants, rough: Survey, target: Array, guess: Array, wanted: Array
) -> tuple[Array, Values, Values]:
    def advance(s: _Search) -> _Search:
        opening = s.block == 0
        leader = jnp.where(opening, jnp.argmax(s.pending), s.leader)
        anchor = rough.origin + jnp.exp(s.guess[leader])
        window = select(opening, rough.window(anchor, _POSITION, anchor[None])[0], s.window)
        fresh, log_unit = window_transforms(process, constants, window.nodes(s.block), window)
        terms = lax.dynamic_update_index_in_dim(s.terms, fresh, s.block, axis=0)
        noise, blocks = jnp.where(opening, 0, s.noise) + fourier.rounding(fresh), s.block + 1
        stop, exhausted = jnp.sum(blocks > STOPS), blocks == MOST_BLOCKS
        may_stop = jnp.any(blocks == STOPS) & (window.resolves(blocks) | exhausted)

        def series(log_distance: Array) -> tuple[Array, Array, Array]:
            x = window.origin + jnp.exp(log_distance)
            envelope = window.envelope(x, log_unit)[:, None]
            sums = fourier.partial_sums(terms, window, x, stop, jnp.where(may_stop, blocks, 0))
            return sums[:, 0] * envelope, abs(sums[:, 0] - sums[:, 1]) * envelope, noise * envelope

        near, far = jnp.log(fourier.NEAREST * window.period), jnp.log(fourier.FARTHEST * window.period)
        root, (values, gap, floor) = _newton(series, target, jnp.clip(s.guess, near, far), near, far)
        miss, slope = values[:, 0] - target, values[:, 1] * jnp.exp(root)
        outside = ((root == near) & (miss < 0)) | ((root == far) & (miss > 0))
        aim = jnp.where(outside, 0.01 * abs(miss), 1e-10 * values[:, 1] * (window.origin + jnp.exp(root)))
        converged = may_stop & (~(gap[:, 0] > jnp.maximum(aim, 8 * floor[:, 0])) | exhausted)
        centred = abs(root - jnp.log(_POSITION * window.period)) < 0.05
        failed = (jnp.arange(len(target)) == leader) & (jnp.isnan(miss) | exhausted & ~outside)
        settled = s.pending & converged & (failed | ~outside & (centred | (floor[:, 0] <= aim)))

        # Outside the window, extrapolate as if the nearer tail were a power, within what is known.
        certain = s.pending & converged & outside & (abs(miss) > 10 * (gap + floor)[:, 0])
        low, high = (
            jnp.where(certain & (miss > 0), root, s.low),
            jnp.where(certain & (miss < 0), root, s.high),
        )
        below = constants.any_claim - values[:, 0]
        leap = jnp.where(
            (miss < 0) & (below < values[:, 0]),
            jnp.log((constants.any_claim - target) / below) * below / slope,
            jnp.log(values[:, 0] / target) * values[:, 0] / slope,
        )
        leap = jnp.sign(miss) * jnp.clip(jnp.where(leap * miss > 0, abs(leap), 1), 0.2, 1.5 + s.rounds / 2)
        proposal = jnp.where((root + leap > low) & (root + leap < high), root + leap, (low + high) / 2)
        proposal = jnp.where(jnp.isfinite(proposal), proposal, root + leap)
        leads = jnp.arange(len(target)) == leader
        moves = s.pending & converged & (leads | ~outside)
        errors = jnp.where(
            window.resolves(blocks), gap + floor + abs(miss)[:, None] * (jnp.arange(3) == 0), jnp.inf
        )
        return _Search(
            jnp.where(moves, jnp.where(outside, proposal, root), s.guess),
            low,
            high,
            jnp.where(settled[:, None], values, s.values),
            jnp.where(settled[:, None], errors, s.errors),
            s.pending & ~settled,
            window,
            leader,
            jnp.where(converged[leader], 0, blocks),
            terms,
            noise,
            jnp.where(settled[leader], 0, s.rounds + converged[leader]),
        )

    def give_up(s: _Search) -> _Search:
        stuck = s.rounds > 40
        pending = s.pending & ~(stuck & (jnp.arange(len(target)) == s.leader))
        return s._replace(pending=pending, rounds=jnp.where(stuck, 0, s.rounds))

    zero, unbounded = jnp.zeros(()), jnp.full_like(target, jnp.inf)
    start = _Search(
        jnp.log(guess - rough.origin), -unbounded, unbounded, jnp.zeros((len(target), 3)), jnp.full((len(target), 3), jnp.inf),
        wanted, Window(zero + 1, zero, zero, zero), jnp.array(0), jnp.array(0), jnp.zeros((MOST_BLOCKS, BLOCK, 3), complex),
        jnp.zeros(3), jnp.array(0),
    )  # fmt: skip
    final = lax.while_loop(lambda s: jnp.any(s.pending), lambda s: give_up(advance(s)), start)
    return rough.origin + jnp.exp(final.guess), Values(*final.values.T), Values(*final.errors.T)


def _newton(
    series: Any, target: Array, start: Array, near: Array, far: Array
) -> tuple[Array, tuple[Array, ...]]:
    """The root within [near, far], or the end beyond which it lies, and the series there."""

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        _, _, at, low, high, _, count = state
        found = series(at)
        sf, slope = found[0][:, 0], found[0][:, 1] * jnp.exp(at)
        low, high = jnp.where(sf > target, at, low), jnp.where(sf > target, high, at)
        newton = at + jnp.log(sf / target) * sf / slope
        following = jnp.clip(
            jnp.where((newton >= low) & (newton <= high), newton, (low + high) / 2), near, far
        )
        done = (abs(following - at) < 1e-13) | (abs(sf - target) <= found[2][:, 0] / 16) | jnp.isnan(sf)
        return at, found, jnp.where(done, at, following), low, high, done, count + 1

    blank, unbounded = jnp.zeros((len(target), 3)), jnp.full_like(target, jnp.inf)
    state = (start, (blank,) * 3, start, -unbounded, unbounded, jnp.zeros(len(target), bool), 0)
    return lax.while_loop(lambda s: ~jnp.all(s[5]) & (s[6] < 60), step, state)[:2]


def _search_by_rule(
    process: Process,
    constants: Constants,
    rough: Survey,
    target: Array,
    guess: Array,
    wanted: Array,
    method: str,
) -> tuple[Array, Values, Values]:
    def at(log_x: Array) -> tuple[Values, Values]:
        return invert(process, constants, rough, jnp.exp(log_x), method, ())

    log_x = find_root(
        lambda y: jnp.where(wanted, target - at(y)[0].sf, 0), jnp.log(guess), first_step=0.1, tolerance=1e-9
    )
    return jnp.exp(log_x), *at(jnp.where(jnp.isnan(log_x), 0, log_x))
