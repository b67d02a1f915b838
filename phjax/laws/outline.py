"""What a solver must know of a law's shape before it chooses a method."""

import enum
import math
from typing import NamedTuple

from jax import Array

from phjax._core.arrays import stop_gradient
from phjax._core.namespace import xp

Number = Array | float

_SAME = 1e-9  # relative: corners this close are one


class Tail(enum.Enum):
    """Whether a family's moment generating function exists to the right of zero."""

    LIGHT = enum.auto()
    HEAVY = enum.auto()
    BY_PARAMETERS = enum.auto()  # it depends on the parameters, as for Weibull, whose shape may be traced
    UNSTATED = enum.auto()


class Outline(NamedTuple):
    """Where a law lives, and where it is not smooth. A law of your own returns one from `outline`.

    The numbers may be traced. How many atoms and corners there are is fixed.

    Attributes:
        lowest: The start of the support.
        highest: Its end.
        atoms: The values that have a probability of their own.
        masses: Those probabilities.
        corners: The other points where the density jumps, bends or is infinite.

    Examples:
        >>> class Capped(ph.Law):
        ...     def __init__(self, cap):
        ...         self.cap = cap
        ...
        ...     def outline(self):
        ...         return ph.Outline(highest=self.cap, atoms=[self.cap], masses=[jnp.exp(-self.cap)])
        ...
        ...     def logpdf(self, x):
        ...         return -x
        ...
        ...     def logsf(self, x):
        ...         return -x
        >>> print(f"{Capped(2.0).mean():.6f} {Capped(2.0).quantile(0.9)}")
        0.864665 2.0
    """

    lowest: Number = 0.0
    highest: Number = math.inf
    atoms: Array | tuple[Number, ...] = ()
    masses: Array | tuple[Number, ...] = ()
    corners: Array | tuple[Number, ...] = ()


def mass_at(outline: Outline, x: Number) -> Array:
    if not len(outline.atoms):
        return xp.zeros(())
    return xp.sum(xp.where(xp.asarray(outline.atoms) == x, xp.asarray(outline.masses), 0))


def distinct(values: Array, count: int) -> Array:
    """The first so many corners that are positive, finite and different, padded with inf."""
    values = xp.pad(values.ravel(), (0, count))
    frozen = stop_gradient(values)
    order = xp.argsort(frozen)
    is_new = xp.append(True, xp.diff(frozen[order]) > _SAME * frozen[order][1:])[xp.argsort(order)]
    is_kept = is_new & (frozen > 0) & (frozen < xp.inf)
    first = xp.argsort(~is_kept)[:count]
    return xp.where(is_kept[first], values[first], xp.inf)


def as_stated(outline: Outline) -> Outline:
    """A user's outline, as arrays."""
    if not isinstance(outline, Outline):
        raise TypeError(f"outline must return a phjax.Outline, got {outline!r:.80}.")
    lowest, highest, *lists = (xp.asarray(field, float) for field in outline)
    atoms, masses, corners = map(xp.ravel, lists)
    if len(atoms) != len(masses):
        raise ValueError(f"The outline has {len(atoms)} atoms and {len(masses)} masses. Give one for each.")
    return Outline(lowest, highest, atoms, masses, corners)
