"""What a solver must know of a law's shape before it chooses a method."""

import enum
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

Number = Array | float


class Tail(enum.Enum):
    """Whether a family's moment generating function exists to the right of zero."""

    LIGHT = enum.auto()
    HEAVY = enum.auto()
    BY_PARAMETERS = enum.auto()  # as for Weibull, whose shape may be traced
    UNSTATED = enum.auto()


class Outline(NamedTuple):
    """The support, the atoms with their masses, the points where the density jumps or bends, the tail.

    The numbers may be traced. How many atoms and corners there are is static.
    """

    lowest: Number = 0.0
    highest: Number = math.inf
    atoms: Array | tuple[Number, ...] = ()
    masses: Array | tuple[Number, ...] = ()
    corners: Array | tuple[Number, ...] = ()
    tail: Tail = Tail.UNSTATED

    def mass_at(self, x: Number) -> Array:
        if not len(self.atoms):
            return jnp.zeros(())
        return jnp.sum(jnp.where(jnp.asarray(self.atoms) == x, jnp.asarray(self.masses), 0))

    @property
    def is_smooth(self) -> Array | bool:
        """Whether the law is a density alone, analytic on all of x > 0, as a turned contour needs."""
        if len(self.atoms) or len(self.corners):
            return False
        return (self.lowest == 0) & (self.highest == math.inf)
