"""What a Brownian part adds to a function V of the surplus, for Poisson arrivals and any claims.

Z = V + width V' has the slope that V itself has without a Brownian part. So V is Z, smoothed over the width
of the boundary layer, from the penalty for creeping at zero.
"""

from typing import NamedTuple

from jax import Array

from phjax._core.namespace import xp
from phjax._surplus.problem import Surplus


class BoundaryLayer(NamedTuple):
    """V and its derivatives at zero, with a last axis for the functions."""

    surplus: Surplus
    root: Array  # of Lundberg's equation
    value: Array
    slope: Array
    plain_slope: Array  # that of Z

    @property
    def curvature(self) -> Array:
        return (self.plain_slope - self.slope) / self.surplus.layer

    @property
    def jump(self) -> Array:
        """By how much V falls across the layer."""
        return -self.slope * self.surplus.layer

    def series(self, x: Array) -> Array:
        return self.value + x[:, None] * (self.slope + x[:, None] * self.curvature / 2)

    def fading(self, x: Array) -> Array:
        """The part of V' and of V'' that smoothing those of Z leaves out, on a middle axis."""
        return xp.exp(-x / self.surplus.layer)[:, None, None] * xp.stack([self.slope, self.curvature])


def layer_of(
    surplus: Surplus, root: Array, creeping: Array, by_claims: Array, after_claim: Array
) -> BoundaryLayer:
    """From the penalty for `creeping`, `from_zero`'s values, and the penalty for a claim at zero."""
    rate, width = surplus.chain.exits[0], surplus.layer
    slope = (by_claims - creeping) / width - root * creeping
    plain_slope = (surplus.delta * creeping + rate * (creeping - after_claim)) / surplus.premium
    return BoundaryLayer(surplus, root, creeping, slope, plain_slope)


def creeping_source(surplus: Surplus, root: Array, s: Array) -> Array:
    """What a penalty of 1 for creeping adds to the right side of `solve_lundberg`."""
    return surplus.diffusion * (s[:, None] - root)
