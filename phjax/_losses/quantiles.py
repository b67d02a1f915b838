"""Quantiles of Z and the stop-loss premiums above them.

The costly part is the transform, so the root is sought on the Fourier series of a whole window,
and the window moves only if the root lies outside it. Derivatives are implicit.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from phjax._core import control
from phjax._core.derivatives import keeping_its_rule, sparse_jvp
from phjax._core.loops import select
from phjax._core.primitives import nan_unless, with_value
from phjax._core.settings import own_settings
from phjax._losses.distribution import Constants, Values, by_rule, constants_of, window_transforms
from phjax._losses.survey import Survey, survey
from phjax._losses.transform import Process
from phjax._numerics import fourier
from phjax._numerics.fourier import BLOCK, MOST_BLOCKS, STOPS, Window
from phjax._numerics.roots import find_root_and_extras
from phjax.laws.outline import Tail


class _Search(NamedTuple):
    # These three are logarithms of distances from the origin.
    guess: Array
    low: Array
    high: Array
    values: Array
    errors: Array
    windows: Window
    blocks: Array
    pending: Array
    window: Window
    leader: Array  # the level for which the window was chosen
    block: Array
    terms: Array
    noise: Array
    rounds: Array


class _Found(NamedTuple):
    x: Array
    values: Values
    errors: Values
    windows: Window
    blocks: Array


def quantile_and_excess(method: str, with_excess: bool, process: Process, p: Array) -> tuple[Array, Array]:
    """The quantiles at a vector of levels below 1, and E max(Z - quantile, 0) if asked for."""
    constants = constants_of(process, with_mean=with_excess)
    frozen_process, frozen_constants, level = lax.stop_gradient((process, constants, p))
    any_claim, rough = frozen_constants.any_claim, survey(process)
    positive = (1 - level < any_claim) & (level > 0)
    guess = _first_guess(
        frozen_process, rough, frozen_constants, jnp.where(positive, level, 1 - any_claim / 2)
    )
    search = _search if method == "auto" else functools.partial(_search_by_rule, method=method)
    found = search(frozen_process, frozen_constants, rough, 1 - level, guess, positive)
    tolerance = 5e-7 if method == "auto" else 1e-5
    accurate = found.errors.sf <= tolerance * found.values.pdf * (found.x + 1e-3 * rough.claim_size)
    if with_excess:
        accurate &= found.errors.stop_loss <= tolerance * (found.values.stop_loss + found.x * (1 - level))
    usable = accurate & positive
    found = found._replace(
        x=jnp.where(usable, found.x, rough.claim_size),
        values=found.values._replace(pdf=jnp.where(usable, found.values.pdf, 1)),
        blocks=jnp.where(usable, found.blocks, 0),
    )
    x, excess = keeping_its_rule(functools.partial(_with_derivatives, method), process, constants, p, found)
    return jnp.where(positive, nan_unless(accurate, x), 0), jnp.where(
        positive, nan_unless(accurate, excess), constants.mean
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivatives(
    method: str, process: Process, constants: Constants, p: Array, found: _Found
) -> tuple[Array, Array]:
    return found.x, found.values.stop_loss


@functools.partial(_with_derivatives.defjvp, symbolic_zeros=True)
@own_settings()
def _implicit_derivatives(method: str, primals: Any, tangents: Any) -> tuple[Any, Any]:
    x, excess = keeping_its_rule(functools.partial(_with_derivatives, method), *primals)
    found = primals[-1]

    def held_at_quantile(process: Process, constants: Constants, p: Array) -> tuple[Array, Array]:
        if method == "auto":
            transform = functools.partial(window_transforms, process, constants)
            values = fourier.replay(transform, x, found.windows, found.blocks, len(Values._fields))
        else:
            values = by_rule(process, constants, x, method)[0]
        return values[:, 0] + p, values

    (_, values), (push, change) = sparse_jvp(held_at_quantile, primals[:-1], tangents[:-1])
    # The search already has these values; the replay lends them only their higher derivatives.
    shift = push / with_value(found.values.pdf, values[:, 1])
    return (x, excess), (shift, change[:, 2] - with_value(found.values.sf, values[:, 0]) * shift)


def _first_guess(process: Process, rough: Survey, constants: Constants, p: Array) -> Array:
    logs = rough.log_transforms[1:]
    log_excess = logs + jnp.log(jnp.maximum(1 - (1 - constants.any_claim) * jnp.exp(-logs), 1e-15))
    chernoff = jnp.min((jnp.log1p(-p)[:, None] - log_excess) / rough.tilts[1:], axis=1)
    typical = rough.centre / jnp.maximum(constants.any_claim, 1e-15)
    guess = jnp.where(
        rough.light & (chernoff > rough.start), 0.8 * chernoff + 0.2 * jnp.minimum(typical, chernoff), typical
    )
    if process.claims.outline.tail in (Tail.HEAVY, Tail.BY_PARAMETERS):
        # A heavy tail is reached by one large claim.
        level = jnp.clip(
            1 - (1 - p) / jnp.maximum(rough.expected_claims, constants.any_claim), 0.5, 1 - 1e-15
        )
        largest = process.claims.quantile(level) * rough.claim_size / process.claims.scale()
        guess = jnp.where(rough.light, guess, rough.centre + largest)
    return jnp.where((guess > rough.start) & (guess < jnp.inf), guess, rough.start + rough.claim_size)


def _search(
    process: Process, constants: Constants, rough: Survey, target: Array, guess: Array, wanted: Array
) -> _Found:
    # No tilt lifts a heavy tail clear of rounding, so there the root sits where rounding is least.
    position = jnp.where(rough.light, 0.3, fourier.ANCHOR)

    def advance(s: _Search) -> _Search:
        opening = s.block == 0
        leader = jnp.where(opening, jnp.argmax(s.pending), s.leader)
        anchor = rough.origin + jnp.exp(s.guess[leader])
        window = select(opening, rough.window(anchor, position, anchor[None])[0], s.window)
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
        centred = abs(root - jnp.log(position * window.period)) < 0.05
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
            select(settled, window, s.windows),
            jnp.where(settled, blocks, s.blocks),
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
        jnp.log(guess - rough.origin),
        -unbounded,
        unbounded,
        jnp.zeros((len(target), 3)),
        jnp.full((len(target), 3), jnp.inf),
        fourier.plain_window(guess),
        jnp.zeros(len(target), int),
        wanted,
        Window(zero + 1, zero, zero, zero),
        jnp.array(0),
        jnp.array(0),
        jnp.zeros((MOST_BLOCKS, BLOCK, 3), complex),
        jnp.zeros(3),
        jnp.array(0),
    )
    final = control.while_loop(lambda s: jnp.any(s.pending), lambda s: give_up(advance(s)), start)
    return _Found(
        rough.origin + jnp.exp(final.guess),
        Values(*final.values.T),
        Values(*final.errors.T),
        final.windows,
        final.blocks,
    )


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
    return control.while_loop(lambda s: ~jnp.all(s[5]) & (s[6] < 60), step, state)[:2]


def _search_by_rule(
    process: Process,
    constants: Constants,
    rough: Survey,
    target: Array,
    guess: Array,
    wanted: Array,
    method: str,
) -> _Found:
    def shortfall(log_x: Array) -> tuple[Array, tuple[Array, Array]]:
        values, errors = by_rule(process, constants, jnp.exp(log_x), method)
        return jnp.where(wanted, target - values[:, 0], 0), (values, errors)

    log_x, (values, errors) = find_root_and_extras(shortfall, jnp.log(guess), first_step=0.1, tolerance=1e-10)
    return _Found(
        jnp.exp(log_x), Values(*values.T), Values(*errors.T), fourier.plain_window(guess), 0 * wanted
    )
