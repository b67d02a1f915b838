"""The survival function, density and stop-loss transform of Z, by inverting its transform."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from phjax._core.loops import when_needed
from phjax._core.primitives import as_probability, nan_unless, with_value
from phjax._losses.moments import markov_mean
from phjax._losses.survey import Survey, survey
from phjax._losses.transform import Process, log_transform
from phjax._numerics import fourier
from phjax._numerics.exponential import block_triangular, expm
from phjax._numerics.fourier import Window
from phjax._numerics.small import identity
from phjax._numerics.talbot_euler import euler_rule, talbot_rule
from phjax.laws.phase_type import PhaseType, unchecked_phase_type

METHODS = ("auto", "euler", "talbot")
FAILURE = (
    "The inversion missed its tolerance. With method='auto' the law has features finer than "
    "4,096 Fourier terms resolve, or the level is too extreme; a forced method may not suit the law."
)


class Constants(NamedTuple):
    """What the three transforms need besides that of Z."""

    any_claim: Array
    mean: Array


class Values(NamedTuple):
    sf: Array
    pdf: Array
    stop_loss: Array


def first_wait(process: Process) -> PhaseType:
    return unchecked_phase_type(process.chain.entry, process.chain.T)


def constants_of(process: Process, *, with_mean: bool) -> Constants:
    chain, endless = process.chain, jnp.isinf(process.t)
    absorbing = block_triangular(chain.T, chain.exits[:, None], jnp.zeros((1, 1)))
    any_claim = jnp.where(
        endless, 1, as_probability(chain.entry @ expm(absorbing * jnp.where(endless, 0, process.t))[:-1, -1])
    )
    mean = markov_mean(chain, process.claims, process.t, process.delta) if with_mean else jnp.zeros(())
    return Constants(any_claim, mean)


def window_transforms(
    process: Process, constants: Constants, s: Array, window: Window
) -> tuple[Array, Array]:
    """The transforms of the three `Values` from the window's origin on, and the log of their unit."""
    logs = log_transform(process, s, window.abscissa)
    log_unit = lax.stop_gradient(jnp.maximum(logs[-1].real + window.abscissa * window.origin, 0))
    return _transforms(constants, s, logs[:-1] + s * window.origin, window.origin, log_unit), log_unit


def _transforms(
    constants: Constants, s: Array, logs: Array, origin: Array | float, log_unit: Array | float
) -> Array:
    one = jnp.exp(-log_unit)
    small = logs.real < 1
    less_one = jnp.where(small, jnp.expm1(jnp.where(small, logs, 0)) * one, jnp.exp(logs - log_unit) - one)
    survival = -less_one / s
    return jnp.stack(
        [survival, less_one + constants.any_claim * one, ((constants.mean - origin) * one - survival) / s],
        axis=-1,
    )


def evaluate(process: Process, x: Array, method: str, wanted: str) -> Array:
    """One of the `Values` at a vector of x >= 0; NaN where it misses its tolerance."""
    constants, rough = constants_of(process, with_mean=wanted == "stop_loss"), survey(process)
    values, errors = _invert(process, constants, rough, x, method, wanted)
    value, error, slack = getattr(values, wanted), getattr(errors, wanted), 1 if method == "auto" else 30
    if wanted == "sf":
        relative = jnp.where(rough.light & (method == "auto"), 1e-6 * jnp.maximum(value, 1e-15), jnp.inf)
        return nan_unless(error <= jnp.minimum(3e-9 * slack, relative), as_probability(value))
    if wanted == "stop_loss":
        return nan_unless(error <= 1e-9 * slack * constants.mean, with_value(jnp.maximum(value, 0), value))
    accurate = (x > 0) & (
        error <= slack * (1e-7 * value + 1e-9 * constants.any_claim / (rough.centre + rough.claim_size))
    )
    return _patch_near_zero(process, x, with_value(jnp.maximum(value, 0), value), accurate)


def _invert(
    process: Process, constants: Constants, rough: Survey, x: Array, method: str, wanted: str
) -> tuple[Values, Values]:
    """All three `Values` and their errors, where the series is made to converge for the one wanted."""
    beyond = (x == jnp.inf) | (rough.log_bound(jnp.minimum(x, 1e300)) < -650)
    inside = ~((x <= rough.start) | beyond)
    points = jnp.where(inside, x, rough.origin + rough.claim_size)
    if method == "auto":
        mask = jnp.array([name == wanted for name in Values._fields])
        position = 0.3 if len(x) == 1 else fourier.ANCHOR

        def aim(values: Array) -> Array:
            sizes = jnp.stack([constants.any_claim, jnp.inf, constants.mean])
            return jnp.where(
                mask,
                jnp.minimum(1e-8 * abs(values), 1e-10 * sizes)
                + 1e-24 * jnp.minimum(sizes, 1 / rough.claim_size),
                jnp.inf,
            )

        found, errors = fourier.invert(
            lambda s, window: window_transforms(process, constants, s, window),
            points,
            lambda values: lax.stop_gradient(aim(values)),
            lambda anchor, others: rough.window(anchor, position, others),
            inside,
        )
    else:
        found, errors = by_rule(process, constants, points, method)
    early = jnp.stack(
        [
            jnp.full_like(x, constants.any_claim),
            jnp.zeros_like(x),
            constants.mean - jnp.where(inside | beyond, 0, x) * constants.any_claim,
        ],
        -1,
    )
    values = jnp.where(inside[:, None], found, jnp.where(beyond[:, None], 0, early))
    return Values(*values.T), Values(*jnp.where(inside[:, None], errors, 0).T)


def by_rule(process: Process, constants: Constants, x: Array, method: str) -> tuple[Array, Array]:
    """The three `Values` and their errors as columns, by a fixed rule at each x apart."""
    rule = euler_rule(40) if method == "euler" else talbot_rule(20)

    def at(point: Array) -> tuple[Array, Array]:
        s = rule.nodes / point
        return rule.apply(_transforms(constants, s, log_transform(process, s), 0.0, 0.0).T, point)

    return lax.map(at, x)


def _patch_near_zero(process: Process, x: Array, density: Array, accurate: Array) -> Array:
    """Beside the atom the series drowns in rounding, and the density is that of a single claim."""
    chain, claims, t, delta = process

    def single_claim() -> Array:
        jump = chain.jumps
        n, span = len(chain.T), jnp.where(t < jnp.inf, t, 0)
        weight = chain.entry @ expm(
            block_triangular(chain.T + delta * identity(chain.T), jump, chain.T) * span
        )[:n, n:].sum(1)
        nearest, farthest = (
            claims.pdf(x * jnp.exp(side(delta * span, 0))) for side in (jnp.minimum, jnp.maximum)
        )
        small = x * jnp.exp(jnp.maximum(delta * span, 0)) <= 1e-6 * claims.scale()
        flat = (x == 0) | (small & (abs(nearest - farthest) <= 1e-6 * (nearest + 1 / claims.scale())))
        return nan_unless(flat & (t < jnp.inf) | (x == 0), jnp.where(weight > 0, nearest, 0) * weight)

    patched = when_needed(jnp.any(~accurate), single_claim, jnp.zeros_like(x))
    return jnp.where(accurate, density, patched)
