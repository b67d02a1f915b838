"""Claims in the order in which they came, as a likelihood of Markovian arrivals takes them."""

from typing import NamedTuple

import numpy as np

from phjax.fitting.data.timeline import Timeline

_SAME_WIDTH = 6  # widths of steps that agree to this many digits are equal


class History(NamedTuple):
    """Each row is a quiet spell, and then a step of time that holds so many claims.

    Exact times have steps of no width, with one claim, or with none where the period ends.
    """

    gaps: np.ndarray
    widths: np.ndarray
    claims: np.ndarray

    @property
    def is_rounded(self) -> bool:
        return bool(self.widths.any())

    @property
    def starts_at_a_claim(self) -> bool:
        """True for a list of waits. Any other history starts at a moment that says nothing of the phase."""
        return not self.is_rounded and bool(self.claims[-1])

    @property
    def total(self) -> float:
        return float(self.claims.sum())

    @property
    def length(self) -> float:
        return float(self.gaps.sum() + self.widths.sum())

    def in_units_of(self, unit: float) -> "History":
        return History(self.gaps / unit, self.widths / unit, self.claims)

    def blocks(self, count: int, size: int) -> "History":
        """A subsample of evenly spaced runs of rows, so that a quick search still sees each regime."""
        if len(self.gaps) <= count * size:
            return self
        starts = np.linspace(0, len(self.gaps) - size, count).astype(int)
        # The longest gap and the busiest step are included, or a fit might give them no probability at all.
        for row in (self.gaps.argmax(), self.claims.argmax()):
            starts[np.argmin(abs(starts + size / 2 - row))] = np.clip(
                row - size // 2, 0, len(self.gaps) - size
            )
        rows = starts[:, None] + np.arange(size)
        return History(*(column[rows.ravel()] for column in self))


def of_waits(waits: np.ndarray) -> History:
    return History(waits, np.zeros_like(waits), np.ones_like(waits))


def of_rounded_waits(waits: np.ndarray, step: float) -> History:
    """The counts in each step, from that of the claim before the first wait."""
    ticks = np.round(np.append(0, np.cumsum(waits)) / step)
    return of_steps(ticks, step, int(ticks[-1]) + 1)


def of_timeline(times: Timeline) -> History:
    (start, stop), ticks = times.extent, np.sort(times.ticks)
    if not times.width:
        if times.period is None:
            return of_waits(np.diff(ticks) * times.years_per_tick)
        gaps = np.diff(ticks, prepend=start, append=stop) * times.years_per_tick
        return History(gaps, np.zeros_like(gaps), np.append(np.ones(len(ticks)), 0))
    cells, claims = np.unique(ticks, return_counts=True)
    edges = np.concatenate(
        [[start], np.clip(cells[:, None] + np.arange(2), start, stop).ravel(), [stop, stop]]
    )
    lengths = np.diff(times.duration(edges))
    gaps, widths = (lengths / lengths.sum() * (stop - start) * times.years_per_tick).reshape(-1, 2).T
    return History(gaps, np.round(widths / widths.max(), _SAME_WIDTH) * widths.max(), np.append(claims, 0.0))


def of_steps(ticks: np.ndarray, width: float, steps: int) -> History:
    """The history of claims that fell in the steps `ticks`, out of `steps` steps of this width."""
    cells, claims = np.unique(ticks, return_counts=True)
    gaps = (np.diff(cells, prepend=-1, append=steps) - 1) * width
    return History(gaps, np.append(np.full(len(cells), width), 0), np.append(claims, 0.0))


def simulated(
    like: History, D0: np.ndarray, D1: np.ndarray, rng: np.random.Generator, count: int
) -> list[History]:
    """Simulated histories like this one, with as many waits or as long a period. NumPy needs no compiling."""
    n, rates, stationary = len(D0), -np.diag(D0), stationary_phases(D0, D1)
    thresholds = np.cumsum(np.hstack([D0 + np.diag(rates), D1]) / rates[:, None], axis=1)[:, :-1]
    entry = stationary @ D1 if like.starts_at_a_claim else stationary
    phase, time, seen, events = (
        rng.choice(n, count, p=entry / entry.sum()),
        np.zeros(count),
        np.zeros(count),
        [],
    )
    while (seen.min() < like.total) if like.starts_at_a_claim else (time.min() < like.length):
        time = time + rng.exponential(size=count) / rates[phase]
        has_claim, phase = np.divmod((rng.random((count, 1)) >= thresholds[phase]).sum(1), n)
        seen += has_claim
        events.append(np.where(has_claim, time, np.inf))
    return [_recorded(like, path[path < np.inf]) for path in np.array(events).T]


def _recorded(like: History, times: np.ndarray) -> History:
    if like.starts_at_a_claim:
        return of_waits(np.diff(times[: len(like.gaps)], prepend=0))
    times = times[times < like.length]
    if not like.is_rounded:
        gaps = np.diff(times, prepend=0, append=like.length)
        return History(gaps, np.zeros_like(gaps), np.append(np.ones(len(times)), 0))
    steps = round(like.length / np.median(like.widths[like.widths > 0]))
    return of_steps(np.floor(times / like.length * steps), like.length / steps, steps)


def stationary_phases(D0: np.ndarray, D1: np.ndarray) -> np.ndarray:
    size = abs(D0).max()
    return np.maximum(np.linalg.solve((size - D0 - D1).T, np.full(len(D0), size)), 0)
