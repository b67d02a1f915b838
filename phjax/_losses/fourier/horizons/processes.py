"""The total at a vector of horizons, as the ODE whose one pass in time serves them all."""

from typing import NamedTuple

from jax import Array

from phjax._core.arrays import stop_gradient
from phjax._core.namespace import xp
from phjax._losses.process import FORGOTTEN, Process, process_of
from phjax._losses.transform.ode import Accuracy, TransformOde
from phjax._numerics.exponential import expm
from phjax.models.base import Model

# The ODE's remaining error is smooth in s, so an inversion hardly magnifies it.
ACCURACY = Accuracy(step=3e-7, stages=1e-13, last_is_reference=True, inside=1e-9)
# Shots that have decayed by more factors of e than this are left out; it must cover heavy tails.
_MEMORY = 80.0
# The pass runs this fraction longer, so that rounding cannot put a horizon past its last step.
_OVERHANG = 1e-12


class ClaimsAtHorizons(NamedTuple):
    """The discounted claims. `process.t` is the vector of horizons."""

    process: Process

    @property
    def times(self) -> Array:
        return self.process.discount.horizon(self.process.t, FORGOTTEN)

    @property
    def column(self) -> Array | None:
        """The vector that turns the ODE's row into the transform, or None if that is the row's sum."""
        return None

    def ode(self, s: Array, wanted: Array) -> TransformOde:
        (chain, claims, discount, _), times = self.process, stop_gradient(self.times)
        end, first = xp.max(xp.where(wanted, times, 0)), xp.min(xp.where(wanted, times, xp.inf))
        return TransformOde(chain, claims, discount, s, end * (1 + _OVERHANG), first_reading=first)


class ShotNoiseAtHorizons(ClaimsAtHorizons):
    """The shot noise, with the decay as the force. Its ODE runs backwards in time, in the age of a shot.

    The discounted claims at that force have nearly its law, which is enough to plan the windows.
    """

    @property
    def times(self) -> Array:
        chain, _, discount, t = self.process
        settled = stop_gradient(_MEMORY / discount.around(t).force + chain.mixing_time())
        return xp.where(t > settled, settled, t)

    @property
    def column(self) -> Array | None:
        # Poisson arrivals look the same backwards.
        return self.process.chain.entry if len(self.process.chain.T) > 1 else None

    def ode(self, s: Array, wanted: Array) -> TransformOde:
        forwards, chain = super().ode(s, wanted), self.process.chain
        if self.column is None:
            return forwards
        backwards = chain.transposed()._replace(entry=xp.ones_like(chain.entry))
        return forwards._replace(chain=backwards, conserved=chain.occupation / chain.occupation.sum())


def shot_noise_as_claims(model: Model, t: Array, decay: Array) -> tuple[Process, Array]:
    """The shot noise at one time is the claims at a negative force of interest, times the factor returned."""
    memory = stop_gradient(_MEMORY / decay)
    recent = xp.where(t > memory, memory, t)
    process = process_of(model, recent, -decay)
    chain = process.chain
    entry = chain.entry @ expm(chain.generator * xp.minimum(t - recent, chain.mixing_time()))
    return process._replace(chain=chain._replace(entry=entry / entry.sum())), xp.exp(-decay * recent)
