"""Dense output: the transform at many times, from the collocation polynomials inside the ODE's steps."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import set_slice_at, slice_at, to_complex
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.loops import select
from phjax._core.namespace import xp
from phjax._losses.transform.ode import Accuracy, OdeStep, TransformOde, integrate_ode
from phjax._numerics import radau
from phjax._numerics.special import versine_and_sine

LogsAndGains = tuple[Array, ...]

_TIMES_AT_ONCE = 64


class Readings(NamedTuple):
    """The times at which to read. Each transform is held as exp(logs) (1 + gain), by time and s."""

    times: Array  # before the end of the pass; 0 for one that is not wanted
    log_factor: Array  # by time and s
    column: Array | None = None  # the vector that turns the row into the transform; None for the row's sum

    def place_in(self, step: OdeStep) -> tuple[Array, Array]:
        """Which times the step holds, and at what fraction of it."""
        is_inside = step.is_accepted & (self.times > step.start.tau) & (self.times <= step.start.tau + step.h)
        return is_inside, xp.where(is_inside, self.times - step.start.tau, 0) / xp.where(
            step.h > 0, step.h, 1
        )

    def inside(self, step: OdeStep) -> tuple[Array, Array]:
        """The logs and the gains at the times that the step holds."""
        if self.column is None:
            start, rate = xp.zeros_like(step.start.log_mass), step.mass_rate
        else:
            start, rate = self.column @ step.start.q - 1, radau.rate_of(self.column @ step.change)
        rates = xp.concatenate([step.shift.real, step.shift.imag, rate.real, rate.imag], axis=1)
        parts = xp.split(radau.integral_weights(self.place_in(step)[1]) @ rates, 4, axis=1)
        return step.start.log_mass + to_complex(*parts[:2]), start + to_complex(*parts[2:])

    def exponential(self, logs: Array) -> Array:
        """exp(logs + log_factor)."""
        exponent = logs + self.log_factor
        versine, sine = versine_and_sine(exponent.imag / (2 * np.pi))
        return to_complex(xp.exp(exponent.real) * (1 - versine), xp.exp(exponent.real) * sine)


def read(accuracy: Accuracy, ode: TransformOde, readings: Readings) -> LogsAndGains:
    """The logs and the gains at every time; NaN if the pass failed. It is quickest for times in order."""
    size = min(_TIMES_AT_ONCE, len(readings.times))

    def record(step: OdeStep, table: LogsAndGains) -> LogsAndGains:
        def add_slab(state: tuple[Array, LogsAndGains]) -> tuple[Array, LogsAndGains]:
            waiting, whole = state
            first = xp.minimum(xp.argmax(waiting), len(waiting) - size)
            times, *old = (slice_at(part, first, size) for part in (readings.times, *whole))
            new = _recorded(readings._replace(times=times), step, tuple(old))
            parts = (set_slice_at(part, first, rows) for part, rows in zip(whole, new, strict=True))
            return waiting & (np.arange(len(waiting)) >= first + size), tuple(parts)

        return control.while_loop(
            lambda state: state[0].any(), add_slab, (readings.place_in(step)[0], table)
        )[1]

    return _table(accuracy, ode, readings, record)


def scaled(accuracy: Accuracy, ode: TransformOde, readings: Readings) -> Array:
    """The transforms times exp(log_factor), in a form that JAX can differentiate."""
    logs, gains = _table(accuracy, ode, readings, functools.partial(_recorded, readings))
    return readings.exponential(logs) * (1 + gains)


def _recorded(readings: Readings, step: OdeStep, table: LogsAndGains) -> LogsAndGains:
    return select(readings.place_in(step)[0][:, None], readings.inside(step), table)


def _table(
    accuracy: Accuracy,
    ode: TransformOde,
    readings: Readings,
    record: Callable[[OdeStep, LogsAndGains], LogsAndGains],
) -> LogsAndGains:
    blank = xp.zeros((len(readings.times), len(ode.s)), complex)
    final, (logs, gains) = integrate_ode(ode, accuracy, record, (blank, blank))
    return nan_unless(final.finished, logs), gains
