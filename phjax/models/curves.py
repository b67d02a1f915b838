"""A function of time that is constant between given times: a force of interest, or a rate of claims."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from phjax._core import limits
from phjax._core.alerts import FitWarning, muted, warn
from phjax._core.arguments import (
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    Domain,
    Numeric,
    checked,
    is_traced,
    refuse,
    refused_elements,
)
from phjax._core.arrays import stop_gradient
from phjax._core.batches import common_batch_shape
from phjax._core.boundary import public
from phjax._core.devices import builder
from phjax._core.namespace import xp
from phjax._core.pytree import Immutable
from phjax._core.settings import epsilon
from phjax._numerics.special import rank

# Hardly a market has paid more than 50%, and hardly a table in percent stays below 0.5 throughout.
_SPOT_RATE = Domain(
    "a fraction from -0.5 to 0.5 (write 3.5% as 0.035; for more, pass forces of interest to Curve itself)",
    lambda rate: abs(rate) <= 0.5,
)
_LONGEST_MATURITY = 200  # years; regulators' curves end at 150
_CALENDAR = 1900, 2200
_ROUNDINGS = 8  # a time within this many roundings before a change counts as that change


class CurvePosition(NamedTuple):
    cycles: Array | float  # whole periods before it
    entry: Array  # the index of the value that holds
    start: Array  # the time from which it holds


class Curve(Immutable):
    """`values[i]` holds from `times[i]` on, and `times[0]` is 0.

    The last value holds for ever, or up to `period`, after which the curve repeats.

    >>> seasons = ph.Curve([0.0, 0.25, 0.75], [60.0, 10.0, 45.0], period=1.0)
    >>> print(seasons.at([0.5, 1.0]), seasons.integral(2.0))
    [10. 60.] 62.5
    """

    _only_for = (
        "A Curve serves as delta in phjax.aggregate, and as the rate of a CompoundPoisson. Ruin, dividends "
        "and shot noise need one constant rate: pass the curve's highest and lowest values to bound a result."
    )
    times: Array
    values: Array
    period: Any
    _event_ranks: ClassVar[dict[str, int]] = {"times": 1, "values": 1, "period": 0}

    def __init__(self, times: Numeric, values: Numeric, period: Numeric = None) -> None:
        self.times, self.values = _columns("times", times, "values", values, FINITE)
        self.period = None if period is None else checked("period", period, POSITIVE)
        self._check_batch_shapes()
        if not is_traced(self.times):
            times = np.asarray(self.times)
            rises = np.concatenate([times[..., :1] == 0, np.diff(times) > 0], -1)
            refuse("times", times, rises, "rising, from a first time of 0")
            _check_calendar_years(times[..., 1:])
            if self.period is not None and not is_traced(self.period):
                last, end = np.broadcast_arrays(times[..., -1], self.period)
                for i, at in refused_elements(end <= last):
                    raise ValueError(
                        f"{at}period must be above the last of the times, {last[i]}, got period = {end[i]}."
                    )

    @classmethod
    @builder
    def from_spot_rates(cls, maturities: Numeric, rates: Numeric) -> "Curve":
        """The forward forces of interest under which 1 grows to (1 + rate)^maturity by each maturity.

        The last forward force holds beyond the last maturity.

        >>> curve = ph.Curve.from_spot_rates([1, 2], [0.02, 0.03])
        >>> print(f"{np.exp(curve.integral(2.0)):.4f}")
        1.0609
        """
        ends, spot = _columns("maturities", maturities, "rates", rates, _SPOT_RATE)
        lib = xp if is_traced(ends, spot) else np
        lengths = lib.diff(ends, prepend=0.0)
        if not is_traced(ends):
            refuse("maturities", ends, np.diff(ends, prepend=0) > 0, "positive and rising")
            for row in np.unique(ends.reshape(-1, ends.shape[-1]), axis=0):
                _check_maturities(row)
        forces = lib.diff(ends * lib.log1p(spot), prepend=0.0) / lengths
        one_or_nan = lib.where(_SPOT_RATE.holds(spot) & (lengths > 0), 1, np.nan)
        with muted(FitWarning):
            return cls((xp if is_traced(ends) else np).insert(ends[..., :-1], 0, 0, -1), forces * one_or_nan)

    @public(t=NON_NEGATIVE, x64=False)
    def at(self, t: Numeric) -> Array:
        """The value that holds at t."""
        return self._at(t)

    @public(t=NON_NEGATIVE, x64=False)
    def integral(self, t: Numeric) -> Array:
        """From 0 to t: the expected number of claims, or minus the log of the discount factor."""
        return self._integral(t)

    @property
    def _starts(self) -> Array:
        """The times, of which the first is always 0 and so has no derivative."""
        return xp.append(0, self.times[1:])

    @property
    def _levels(self) -> Array:
        """The integrals up to the times, and then over a period if there is one."""
        edges = self._starts if self.period is None else xp.append(self._starts, self.period)
        return xp.append(0, xp.cumsum(self.values[: len(edges) - 1] * xp.diff(edges)))

    def _place(self, t: Array) -> CurvePosition:
        late = stop_gradient(t) * (1 + _ROUNDINGS * epsilon())
        if self.period is None:
            index = xp.maximum(rank(self.times, late) - 1, 0)
            return CurvePosition(0.0, index, self._starts[index])
        cycles = xp.floor(late / stop_gradient(self.period))
        index = xp.maximum(rank(self.times, late - cycles * self.period) - 1, 0)
        return CurvePosition(cycles, index, cycles * self.period + self._starts[index])

    def _at(self, t: Array) -> Array:
        return self.values[self._place(t).entry]

    def _integral(self, t: Array) -> Array:
        place, levels = self._place(t), self._levels
        return place.cycles * levels[-1] + levels[place.entry] + self.values[place.entry] * (t - place.start)

    def _next_change(self, t: Array) -> Array:
        """The first change after t, or inf."""
        place = self._place(t)
        if self.period is None:
            return xp.append(self._starts, xp.inf)[place.entry + 1]
        return place.cycles * self.period + xp.append(self._starts, self.period)[place.entry + 1]

    def _time_of(self, integral: Array) -> Array:
        """For values that are not negative: when the integral passes this amount, which may be never."""
        levels, before = self._levels, xp.zeros_like(integral)
        if self.period is not None:
            cycles, integral = xp.divmod(integral, levels[-1])
            before = cycles * self.period
        index = rank(levels[: len(self.times)], integral) - 1
        rate = self.values[index]
        return before + self.times[index] + xp.where(rate > 0, (integral - levels[index]) / rate, xp.inf)

    def _from(self, start: Array) -> "Curve":
        """The curve with its time counted from `start`. What has gone by is left as pieces of no length."""
        if self.period is None:
            times = xp.where(self._starts < start, 0, self._starts - start)
            return self._unchecked(times=times, values=self.values, period=None)
        phase = start - xp.floor(stop_gradient(start / self.period)) * self.period
        twice = xp.append(self._starts, self._starts + self.period) - phase
        times = xp.where(twice < 0, 0, xp.where(twice < self.period, twice, self.period))
        return self._unchecked(times=times, values=xp.tile(self.values, 2), period=self.period)

    @property
    def _long_run_mean(self) -> Array:
        return self.values[-1] if self.period is None else self._levels[-1] / self.period

    def _valid(self) -> Array:
        end = xp.inf if self.period is None else xp.where(self.period < xp.inf, self.period, 0)
        rises = xp.all(xp.diff(xp.append(self.times, end)) > 0)
        return (self.times[0] == 0) & rises & xp.all(xp.isfinite(self.values))


def _columns(name: str, times: Numeric, other: str, values: Numeric, domain: Domain) -> tuple[Any, Any]:
    first, second = checked(name, times, FINITE), checked(other, values, domain)
    if not first.ndim or first.shape[-1:] != second.shape[-1:] or not first.shape[-1]:
        raise ValueError(
            f"{name} and {other} must be vectors of one length, with at least one entry, got shapes "
            f"{first.shape} and {second.shape}."
        )
    limits.check_size(f"The length of {name}", first.shape[-1], limits.CHANGES, "Join neighbouring values.")
    common_batch_shape(**{name: first.shape[:-1], other: second.shape[:-1]})
    return first, second


def _check_calendar_years(times: np.ndarray) -> None:
    if times.size and _CALENDAR[0] <= times.min() and times.max() <= _CALENDAR[1]:
        warn(
            f"times are counted from now, and {times.min():g} looks like a calendar year. "
            "If it is one, subtract the year in which time starts.",
            FitWarning,
        )


def _check_maturities(ends: np.ndarray) -> None:
    """Warn of maturities that do not look like years, as yearly rates need them to be."""
    are_months = len(ends) > 2 and 12 in ends and not np.any(ends % 3)
    if ends[-1] > _LONGEST_MATURITY or are_months:
        warn(
            f"maturities are years from now, and these run from {ends[0]:g} to {ends[-1]:g}. From calendar "
            "years, subtract the year of valuation, and divide months or days by 12 or 365.25.",
            FitWarning,
        )


def changes_by(curve: Any, t: Numeric) -> Numeric:
    """How often a repeating curve changes up to t, or the busiest of a batch; 0 for anything else."""
    if not isinstance(curve, Curve) or curve.period is None:
        return 0
    period = curve.period if is_traced(curve.period) else np.asarray(curve.period)
    return curve.times.shape[-1] * t / period.min()
