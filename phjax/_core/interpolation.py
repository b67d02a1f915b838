"""Many horizons from a few, for plain calls whose solver can share nothing among them.

The result is solved at Chebyshev points in log time (Trefethen, Approximation Theory and Approximation
Practice). If the last coefficients are negligible, the polynomial gives the other horizons. A jump, a corner
or noise keeps them large, and those horizons are solved one by one.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

_DEGREES = (16, 32)  # the second keeps the points of the first
_AT_ONCE = _DEGREES[0] + 1  # horizons in a call, so that one shape compiles
_WORTH = 1.5  # interpolation needs at least so many horizons for each point that it solves
_WIDEST = math.log(12)  # the widest panel in log time; on a wider one the first degree is seldom enough
# Safety factor on the last quarter of the coefficients, where a jump leaves a seventh of its height.
_MARGIN = 50


class Allowed(NamedTuple):
    error: float
    # Then the error is absolute; any other result is positive, and its error relative.
    is_probability: bool = False


class Interpolation(NamedTuple):
    """The horizon argument's name, and a function that gives the allowed error or None."""

    name: str
    allowed: Callable[[dict[str, Any]], Allowed | None]

    def applies(self, arguments: dict[str, Any]) -> bool:
        """The horizons must be many, and on axes of their own."""
        if not self.has_many_horizons(arguments) or self.allowed(arguments) is None:
            return False
        others = _shape(arguments | {self.name: None})
        return 0 < np.size(arguments[self.name]) * math.prod(others) == math.prod(_shape(arguments))

    def has_many_horizons(self, arguments: dict[str, Any]) -> bool:
        return np.size(arguments[self.name]) >= _WORTH * _AT_ONCE

    def run(
        self, call: Callable[[dict[str, Any]], Any], arguments: dict[str, Any], *, any_shape: bool
    ) -> np.ndarray:
        """`call(arguments)`. With `any_shape`, a new shape compiles nothing."""
        given, rank = np.asarray(arguments[self.name]), len(_shape(arguments))
        allowed = self.allowed(arguments)
        assert allowed is not None

        def solve(times: np.ndarray) -> np.ndarray:
            chunks = (
                [times] if any_shape else np.pad(times, (0, -len(times) % _AT_ONCE)).reshape(-1, _AT_ONCE)
            )
            found = [call(arguments | {self.name: chunk.reshape(-1, *[1] * rank)}) for chunk in chunks]
            return np.concatenate(found)[: len(times)]

        times, places = np.unique(given, return_inverse=True)
        parts = _by_panels(solve, times, allowed)
        if (left := np.setdiff1d(np.arange(len(times)), [i for rows, _ in parts for i in rows])).size:
            parts.append((left, solve(times[left])))
        rows, table = map(np.concatenate, zip(*parts, strict=True))
        places = np.argsort(rows)[places].reshape((1,) * (1 + rank - given.ndim) + given.shape)
        return np.take_along_axis(table, places, axis=0)[0]


def _shape(arguments: dict[str, Any]) -> tuple[int, ...]:
    return np.broadcast_shapes(*(getattr(value, "shape", ()) for value in arguments.values()))


def _by_panels(
    solve: Callable[[np.ndarray], np.ndarray], times: np.ndarray, allowed: Allowed
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each panel on which a polynomial is accurate: the indexes of its times, and the values there."""
    finite = np.flatnonzero((times > 0) & (times < np.inf))
    if not finite.size:
        return []

    def cut(rows: np.ndarray, count: int) -> list[np.ndarray]:
        edges = np.geomspace(times[rows[0]], times[rows[-1]], count + 1)[1:-1]
        return np.split(rows, np.searchsorted(times[rows], edges))

    width = np.ptp(np.log(times[finite]))
    panels, parts = deque(cut(finite, max(math.ceil(width / _WIDEST), 1))), []
    spare = len(finite) / 2  # points that may be solved in vain
    while panels and spare > 0:
        rows = panels.popleft()
        values, spent = _on_a_panel(solve, times[rows], allowed)
        if values is not None:
            parts.append((rows, values))
        elif spent:
            spare -= spent
            panels.extend(cut(rows, 2))
    return parts


def _on_a_panel(
    solve: Callable[[np.ndarray], np.ndarray], times: np.ndarray, allowed: Allowed
) -> tuple[np.ndarray | None, int]:
    """The values, or None if no polynomial is good enough; and how many points were solved."""
    known: Any = ()
    for degree in _DEGREES:
        if len(times) < _WORTH * (degree + 1):
            break
        points, logs = chebyshev.chebpts2(degree + 1), np.log(times / times[0])
        nodes = times[0] * np.exp(logs[-1] * (points + 1) / 2)
        known = np.insert(known, range(1, len(known)), solve(nodes[1::2]), 0) if len(known) else solve(nodes)
        # Taken from the first value, so that a constant stays exact, be it an atom, zero or inf.
        with np.errstate(all="ignore"):
            change = known - known[0] if allowed.is_probability else np.log(known / known[0])
        change = np.where(known == known[0], 0, change)
        if not np.isfinite(change).all():
            break
        series = np.linalg.solve(chebyshev.chebvander(points, degree), change.reshape(degree + 1, -1))
        if np.all(_MARGIN * abs(series[-degree // 4 :]).sum(0) <= allowed.error):
            change = (chebyshev.chebvander(2 * logs / logs[-1] - 1, degree) @ series).reshape(
                -1, *known.shape[1:]
            )
            values = np.clip(known[0] + change, 0, 1) if allowed.is_probability else known[0] * np.exp(change)
            return values, len(known)
    return None, len(known)
