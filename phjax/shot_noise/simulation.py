"""Exact draws of the shot noise, and the variance by the decomposition of Jang, Dassios and Zhao."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from phjax._core import control, limits
from phjax._core.arguments import Numeric, Static, random_key, sample_shape, whole_number
from phjax._core.grids import over_grid
from phjax._core.loops import when_needed
from phjax._core.namespace import xp
from phjax._core.settings import epsilon
from phjax._losses import paths
from phjax._numerics.draws import exponential, uniform
from phjax._numerics.special import annuity
from phjax.laws.formulas import Formulas
from phjax.models.base import ModelLike, proper
from phjax.models.compound_renewal import CompoundRenewal, renewal_model
from phjax.shot_noise.rules import decaying

_DRAWS_AT_ONCE = 32_768


class Estimate(NamedTuple):
    """A Monte Carlo estimate and its standard error."""

    estimate: Array
    standard_error: Array


class _Moments(NamedTuple):
    gap: Array
    time: Array
    squares: Array
    total: Array


class _Draws(NamedTuple):
    key: Array
    values: Array
    pending: Array


@decaying(
    key=random_key, shape=Static(sample_shape), failure="The limit at t = inf needs a finite mean wait."
)
def sample(
    model: ModelLike,
    key: Array,
    shape: tuple[int, ...] = (),
    *,
    t: Numeric,
    decay: Numeric,
    initial: Numeric = 0.0,
) -> Array:
    """Exact draws of S(t), with `shape` followed by the shape of the grid.

    Along the grid's axes the draws at finite t follow one path.

    >>> model = ph.CompoundRenewal(ph.Gamma(2.0, 2.0), ph.exponential(1.0))
    >>> ph.shot_noise.sample(model, jax.random.key(0), (5,), t=[1.0, 2.0], decay=0.5).shape
    (5, 2)
    """
    model, t, decay, initial = paths.without_derivative((model, t, decay, initial))
    t, decay, initial = xp.broadcast_arrays(t, decay, initial)
    endless, (forward, backward) = xp.isinf(t), jax.random.split(key)
    time = xp.where(endless, 0, t)
    so_far = initial * xp.exp(-decay * time) + paths.discounted_sum(model, forward, shape, time, -decay, time)

    def limit() -> Array:
        memory = xp.where(endless, paths.NEGLIGIBLE / decay, 0)
        if isinstance(model, CompoundRenewal):
            # Looking back from the distant future, the shots form a stationary renewal process.
            return paths.discounted_sum(model._restarted("stationary", None), backward, shape, memory, decay)
        return paths.discounted_sum(model._settled(), backward, shape, memory, -decay, memory)

    settles = model._long_run_rates().sum() > 0
    return xp.where(
        endless, when_needed(xp.any(endless) & settles, limit, xp.full_like(so_far, xp.nan)), so_far
    )


def _draws(name: str, value: Any) -> int:
    return whole_number(name, value, 2, limits.GRID)


def _renewal_model(name: str, value: Any) -> CompoundRenewal:
    return renewal_model(name, value, "Use phjax.shot_noise.var, or take the variance of shot_noise.sample.")


@decaying(model=_renewal_model, key=random_key, draws=Static(_draws))
def var_monte_carlo(
    model: ModelLike, key: Array, draws: int, *, t: Numeric, decay: Numeric, initial: Numeric = 0.0
) -> Estimate:
    """The variance of S(t) by the paper's algorithm 4.1, which needs no inversion and no paths.

    Tilted waits are drawn directly for phase-type, gamma and inverse Gaussian laws, and otherwise
    by acceptance and rejection (algorithm B.1). The paper assumes a stationary start; for any other
    the time of the earlier shot is simulated too.

    >>> model = ph.CompoundRenewal(ph.Gamma(2.0, 2.0), ph.exponential(1.0)).stationary()
    >>> found = ph.shot_noise.var_monte_carlo(model, jax.random.key(0), 100_000, t=2.0, decay=0.05)
    >>> bool(abs(found.estimate - 2.8325) < 4 * found.standard_error)
    True
    """
    model, t, decay = paths.without_derivative((model, t, decay))
    shots, infinite = proper(model.claims).finite_moments(2)
    wait = proper(model.wait)

    def row(rate: Array, times: Array) -> Estimate:
        transform, complement = wait.transforms(rate)
        pairs = 2 * shots[1] ** 2 * transform / complement
        endless, frequency = xp.isinf(times), 1 / wait.mean()
        finite_times = xp.where(endless, 0, times)
        size = min(draws, _DRAWS_AT_ONCE, max(256, 2**21 // len(times)))

        def add_batch(i: Array, sums: Array) -> Array:
            for_gap, for_path = jax.random.split(jax.random.fold_in(key, i))
            gap = _gap_between_shots(wait, for_gap, size, rate, complement, finite_times.max())
            squares, total = _given_gap(model, for_path, gap, finite_times, rate, frequency, shots, pairs)
            columns = (
                xp.stack([xp.ones_like(squares), squares, total])
                * (i * size + xp.arange(size) < draws)[:, None]
            )
            return sums + xp.einsum("ipt,jpt->ijt", columns, columns)

        sums = control.fori_loop(0, -(-draws // size), add_batch, xp.zeros((3, 3, len(times)))) / draws
        means = sums[0, 1:]
        covariance = (sums[1:, 1:] - means[:, None] * means) / (draws - 1)
        slope = xp.stack([xp.ones_like(times), -2 * means[1]])
        error = xp.sqrt(xp.maximum(xp.einsum("it,ijt,jt->t", slope, covariance, slope), 0))
        limit = frequency * (shots[2] + pairs) / (2 * rate) - (frequency * shots[1] / rate) ** 2
        return Estimate(
            xp.where(endless, limit, means[0] - means[1] ** 2 + covariance[1, 1]),
            xp.where(endless, 0 * limit, error),
        )

    found = over_grid(row, (decay,), (t + 0 * initial,), rows_at_once=1, points_at_once=4096)
    return Estimate(*(xp.where(infinite & (t > 0), xp.inf, part) for part in found))


def _given_gap(
    model: CompoundRenewal,
    key: Array,
    gap: Array,
    t: Array,
    decay: Array,
    frequency: Array,
    shots: Array,
    pairs: Array,
) -> tuple[Array, Array]:
    """Unbiased draws of the second and first moments, given the gap between a pair of shots."""
    if model._start == "stationary":
        # The paper's exponential time is integrated out, which only lowers the variance.
        late = annuity(2 * decay, xp.maximum(t - gap[:, None], 0))
        mean = frequency * shots[1] * annuity(decay, t)
        return frequency * (shots[2] * annuity(2 * decay, t) + pairs * late), xp.broadcast_to(
            mean, late.shape
        )

    def step(path: _Moments, wait: Array, _: Array) -> _Moments:
        time = path.time + wait
        age, later = t - time, t - time - path.gap
        squares = path.squares + xp.where(age < 0, 0, shots[2] * xp.exp(-2 * decay * age))
        squares = squares + xp.where(later < 0, 0, pairs * xp.exp(-2 * decay * later))
        total = path.total + xp.where(age < 0, 0, shots[1] * xp.exp(-decay * age))
        return _Moments(path.gap, time, squares, total)

    zeros = xp.zeros((len(gap), len(t)))
    start = _Moments(gap[:, None] + zeros, zeros, zeros, zeros)
    final = paths.run_paths(model, key, gap.shape, start, step, lambda path: path.time <= t)
    return final.squares, final.total


def _gap_between_shots(
    wait: Formulas, key: Array, size: int, decay: Array, stop_chance: Array, longest: Array
) -> Array:
    """A geometric number of exponentially tilted waits, summed until that ends or passes `longest`."""

    def add_wait(draws: _Draws) -> _Draws:
        key, for_wait, for_stop = jax.random.split(draws.key, 3)
        total = draws.values + xp.where(draws.pending, _tilted_sample(wait, for_wait, size, decay), 0)
        goes_on = (uniform(for_stop, (size,)) >= stop_chance) & (total <= longest)
        return _Draws(key, total, draws.pending & goes_on)

    # If the waits dwarf the decay time, pairs count for nothing and rejection would never end.
    matters = wait.law._valid() & (stop_chance < 1 - epsilon() / 2)
    return _until_done(add_wait, key, xp.full(size, matters))


def _tilted_sample(law: Formulas, key: Array, size: int, decay: Array) -> Array:
    """Draws from the density proportional to exp(-decay x) pdf(x)."""
    tilted = law.tilted(decay)
    if tilted is not None:
        return tilted.sample(key, (size,))

    def attempt(draws: _Draws) -> _Draws:
        key, for_draw, for_test = jax.random.split(draws.key, 3)
        draw = law.sample(for_draw, (size,))
        # A draw that is NaN is kept, or the loop might never end.
        rejected = exponential(for_test, (size,)) < decay * draw
        return _Draws(key, xp.where(draws.pending, draw, draws.values), draws.pending & rejected)

    return _until_done(attempt, key, xp.ones(size, bool))


def _until_done(advance: Callable[[_Draws], _Draws], key: Array, pending: Array) -> Array:
    start = _Draws(key, values=xp.zeros(len(pending)), pending=pending)
    return control.while_loop(lambda draws: xp.any(draws.pending), advance, start).values
