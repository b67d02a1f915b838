"""Totals that grow along a vector of exposures, horizons or Poisson rates, and share a pass in time."""

import functools
from typing import NamedTuple

from jax import Array

from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.adjoints import with_adjoint
from phjax._core.namespace import xp
from phjax._losses.process import FORGOTTEN, Process, process_of
from phjax._losses.protocol import Bounds, Totals
from phjax._losses.time_pieces import weighty_claims
from phjax._losses.transform import adjoint, dense_output
from phjax._losses.transform.dense_output import LogsAndGains, Readings
from phjax._losses.transform.ode import Accuracy, TransformOde
from phjax._numerics.exponential import expm
from phjax.models.base import Model

# The ODE's remaining error is smooth in s, so an inversion hardly magnifies it.
_ACCURACY = Accuracy(step=3e-7, stages=1e-13, last_is_reference=True, inside=1e-9)
# Shots that have decayed by more factors of e than this are left out; it must cover heavy tails.
_MEMORY = 80.0
# The pass runs this fraction longer, so that rounding cannot put a horizon past its last step.
_OVERHANG = 1e-12
_SCALED = functools.partial(dense_output.scaled, _ACCURACY)
_PULL_BACK = functools.partial(adjoint.pull_back_readings, _ACCURACY)


class ClaimsAtHorizons(NamedTuple):
    """The discounted claims. `process.t` is the vector of horizons."""

    process: Process

    @property
    def exposures(self) -> Array:
        return self.process.discount.horizon(self.process.t, FORGOTTEN)

    @property
    def column(self) -> Array | None:
        """The vector that turns the ODE's row into the transform, or None if that is the row's sum."""
        return None

    def counts_and_factors(self) -> tuple[Array, Array]:
        """For each exposure, about how many claims matter, and the largest discount factor."""
        chain, _, discount, _ = self.process
        return weighty_claims(chain, discount, self.exposures), discount.extremes(self.exposures)[1]

    def bounds(self, exposure: Array) -> Bounds:
        return self.process._replace(t=exposure).bounds()

    def totals(self, with_mean: bool) -> Totals:
        return self.process.totals(with_mean)

    def read(self, s: Array, readings: Readings) -> LogsAndGains:
        """The transforms at the readings' exposures, where 0 is not wanted. The last s is the reference."""
        return dense_output.read(_ACCURACY, self._ode(s, readings.times), readings)

    def scaled(self, s: Array, readings: Readings, value: Array) -> Array:
        """The transforms times exp(log_factor), which have this value, with their derivatives."""
        return with_adjoint(value, _SCALED, (self._ode(s, readings.times), readings), _PULL_BACK)

    def _ode(self, s: Array, times: Array) -> TransformOde:
        (chain, claims, discount, _), times = self.process, stop_gradient(times)
        return TransformOde(
            chain, claims, discount, s, times.max() * (1 + _OVERHANG), first_reading=_least_wanted(times)
        )


class ClaimsAtVolumes(NamedTuple):
    """The discounted claims at many Poisson rates, to which the log of the transform is proportional."""

    process: Process  # at a rate of 1
    volumes: Array
    column: None = None

    @property
    def exposures(self) -> Array:
        return xp.where(self.process.t > 0, self.volumes, 0)

    def counts_and_factors(self) -> tuple[Array, Array]:
        count, largest = ClaimsAtHorizons(self.process).counts_and_factors()
        return count * self.volumes, xp.broadcast_to(largest, self.volumes.shape)

    def bounds(self, exposure: Array) -> Bounds:
        return self._at(exposure).bounds()

    def totals(self, with_mean: bool) -> Totals:
        (chain, _, _, t), unit = self.process, self.process.totals(with_mean)
        log_none = chain._replace(exits=chain.exits[:, None] * self.volumes).log_no_claim(t)
        varying = unit._replace(any_claim=-xp.expm1(log_none), mean=unit.mean * self.volumes)
        return Totals(*(xp.broadcast_to(field, self.volumes.shape) for field in varying))

    def read(self, s: Array, readings: Readings) -> LogsAndGains:
        least = self._least(readings)
        logs = self._for_each(readings, self._at(least).log_transform(s[:-1], s[-1]))
        return logs, xp.zeros_like(logs)

    def scaled(self, s: Array, readings: Readings, value: Array) -> Array:
        process = self._at(self._least(readings))
        # The real s only place the window, and one may lie past the end of the transform.
        is_node = s.imag != 0
        logs = xp.where(is_node, stop_gradient(process).log_transform(s[:-1], s[-1]), 0)
        ones = xp.append(process.scaled_transform(s[:-1], s[-1], -logs[:-1]), 1)
        moving = self._for_each(readings, logs + xp.log(xp.where(is_node, ones, 1)))
        return xp.where(is_node, value, 0) * xp.exp(moving - stop_gradient(moving))

    def _at(self, volume: Array) -> Process:
        return self.process._replace(chain=self.process.chain.times_as_fast(volume))

    def _least(self, readings: Readings) -> Array:
        """The transform falls most slowly at the least rate, so its accuracy there serves the others."""
        return stop_gradient(xp.minimum(_least_wanted(readings.times), self.volumes.max()))

    def _for_each(self, readings: Readings, logs: Array) -> Array:
        chain = self.process.chain
        return chain.mixed((readings.times / self._least(readings))[:, None] * chain.unmixed(logs))


SharedTotals = ClaimsAtHorizons | ClaimsAtVolumes


def _least_wanted(exposures: Array) -> Array:
    return xp.min(xp.where(exposures > 0, exposures, xp.inf))


class ShotNoiseAtHorizons(ClaimsAtHorizons):
    """The shot noise, with the decay as the force. Its ODE runs backwards in time, in the age of a shot.

    The discounted claims at that force have nearly its law, which is enough to plan the windows.
    """

    @property
    def exposures(self) -> Array:
        chain, _, discount, t = self.process
        settled = stop_gradient(_MEMORY / discount.around(t).force + chain.mixing_time())
        return xp.where(t > settled, settled, t)

    @property
    def column(self) -> Array | None:
        # Poisson arrivals look the same backwards.
        return self.process.chain.entry if len(self.process.chain.T) > 1 else None

    def _ode(self, s: Array, times: Array) -> TransformOde:
        forwards, chain = super()._ode(s, times), self.process.chain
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
