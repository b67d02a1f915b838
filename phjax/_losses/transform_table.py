"""The transform on a table of s by t, for `aggregate.laplace`.

Unlike `dense_output`, each s has its own times.
"""

from jax import Array

from phjax._core.arrays import stop_gradient
from phjax._core.namespace import xp
from phjax._losses.process import FORGOTTEN, Process
from phjax._losses.transform.ode import Accuracy, OdeStep, TransformOde, integrate_ode
from phjax._numerics import radau

# Inside a step the error is that of the last coefficients, not its square.
_OF_THE_MASS = Accuracy(step=1e-7, stages=3e-10)
# The whole row is wanted for its small difference from the row without claims.
_OF_THE_ROW = Accuracy(step=1e-11, stages=3e-14)
# A step is read this fraction past its end, so that rounding cannot put a time between two steps.
_OVERHANG = 1e-9
# The pass runs this much longer, in visits to the fastest phase, so that it has a step even at t = 0.
_HAIR = 1e-30


def transform_table(
    process: Process, s: Array, conserved: Array | None = None, wanted: Array | bool = True
) -> Array:
    """E exp(-s Z(t)), where `process.t` is a matrix with a row for each s, or a single row for all.

    Given `conserved`, the chain's right null vector, the result is the whole row p instead, on a
    last axis.
    """
    table = log_table(process, s, conserved, wanted)
    values = xp.exp(process.chain.mixed(table[..., :1])) * table[..., 1:]
    return values[..., 0] if conserved is None else values


def log_table(process: Process, s: Array, conserved: Array | None, wanted: Array | bool) -> Array:
    """The transform in two parts on a last axis: the log of a factor before mixing, and the rest."""
    times = process.discount.horizon(process.t, FORGOTTEN)

    def record(step: OdeStep, table: Array) -> Array:
        if conserved is None:
            rest, rate = xp.ones_like(s)[None], step.mass_rate[:, None]
        else:
            rest, rate = step.start.q, radau.rate_of(step.change)
        start = radau.split(xp.concatenate([step.start.log_mass[None], rest]))
        rates = xp.moveaxis(radau.split(xp.concatenate([step.shift[:, None], rate], axis=1)), 1, 0)
        # Under `vmap` a pass that has ended goes on with steps of no length.
        fraction = (times - step.start.tau) / xp.where(step.is_accepted, step.h, 1)
        inside = step.is_accepted & (fraction >= 0) & (fraction <= 1 + _OVERHANG)
        weights = radau.integral_weights(xp.where(inside, fraction, 0))
        if len(times) == 1:
            gains = (weights[0] @ rates.reshape(radau.STAGES, -1)).reshape(-1, *start.shape)
        else:
            gains = xp.einsum("skj,jpcs->kpcs", weights, rates)
        return xp.where(inside.T[:, None, None], start + gains, table)

    channels = 2 if conserved is None else 1 + len(conserved)
    blank = xp.full((times.shape[1], 2, channels, len(s)), xp.nan)
    ends = stop_gradient(xp.where(wanted, times, 0).max(1) + _HAIR / abs(process.chain.T).max())
    ode = TransformOde(process.chain, process.claims, process.discount, s, ends, conserved)
    parts = integrate_ode(ode, _OF_THE_MASS if conserved is None else _OF_THE_ROW, record, blank).outputs
    return radau.join(parts.swapaxes(0, 1), s).transpose(2, 0, 1)
