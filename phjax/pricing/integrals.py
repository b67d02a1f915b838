"""The integral of g(sf(x)) from zero, by Gauss rules on cells in which the survival function is smooth."""

from typing import NamedTuple

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import nan_unless, with_value
from phjax._core.grids import over_points
from phjax._core.loops import when_needed
from phjax._core.namespace import xp
from phjax._core.repeats import done_once
from phjax._numerics.special import rank
from phjax.laws.base import Law
from phjax.laws.formulas import Formulas
from phjax.laws.parts import Parts, sums_from
from phjax.laws.tables.meshing import table_of_parts
from phjax.pricing.distortions import CostOfCapital, Distortion, Tvar

_MANY_ATOMS = 2048  # with more, the cells are so short that a few nodes do
_TOWARDS_AN_END = 4.0 ** -np.arange(1, 17)  # g may have an infinite slope at either end of the support
# Cuts past the end of the law's table, as logarithms of their ratio to it.
_FAR = np.append(np.geomspace(1 / 16, 16, 17), np.linspace(24, 200, 12))
_LOOK_BACK = np.array([-40.0, -20, 0])  # from the last cut, in log x, for the power by which the tail falls
_ON_THE_BORDER = 1e-6  # a tail whose distorted power is within this of 1 has no finite integral
_UNDERFLOW = 1e-280
_DEEPEST = 1e30  # a log survival function is cut off at minus this
_RULE_ERROR = 1e-6  # relative: the gap between the two rules that passes
_LAW_ERROR = 1e-4  # relative: the effect of the doubt in a total's far tail that passes


class DistortedMean(NamedTuple):
    value: Array
    error: Array  # an estimate, over what is allowed for a value of 1

    def checked(self) -> Array:
        return nan_unless((self.error <= abs(self.value)) | (self.value == xp.inf), self.value)


class _Samples(NamedTuple):
    """By cell and node. The weights have a last axis for the rule and its check."""

    weights: Array
    log_sf: Array
    doubts: Array

    def integrals(self, distortion: Distortion) -> DistortedMean:
        values = distortion.of_log(self.log_sf)
        value, check = (self.weights * values[..., None]).sum(1).T
        frozen, (weights, log_sf, doubts) = stop_gradient((distortion, self))
        unsure = abs(frozen.of_log(xp.minimum(log_sf + xp.log1p(doubts), 0)) - stop_gradient(values))
        error = abs(value - check) / _RULE_ERROR + (weights[..., 0] * unsure).sum(1) / _LAW_ERROR
        return DistortedMean(value, stop_gradient(error))


class SampledLaw(NamedTuple):
    """A law's survival function, sampled once for all distortions."""

    law: Law
    cuts: Array  # from 0, rising
    atoms_above: Array  # the mass of the atoms past each cut
    samples: _Samples
    highest: Array
    far: Array  # the end of the law's table, past which a user's formula may overflow

    def up_to(self, distortion: Distortion, ends: Array) -> DistortedMean:
        """The integrals up to a vector of ends, which may be inf."""
        ends = xp.where(ends < self.highest, ends, self.highest)
        if not isinstance(distortion, Tvar):
            return self._smooth(distortion, ends)
        # This g has a corner, below which it is 1. Above, it is a multiple of the one that loads nothing.
        p = distortion.parameter
        corner = Formulas(self.law).quantile_anywhere(with_value(xp.maximum(p, 0), p))
        corner = xp.where(ends < corner, ends, corner)
        both = self._smooth(CostOfCapital._unchecked(parameter=xp.zeros(())), xp.append(corner, ends))
        value, error = (xp.diff(part.reshape(2, -1), axis=0)[0] for part in both)
        is_finite = value < xp.inf
        return DistortedMean(
            xp.where(is_finite, corner + xp.where(is_finite, value, 0) / (1 - p), value), error / (1 - p)
        )

    def _smooth(self, distortion: Distortion, ends: Array) -> DistortedMean:
        whole, is_endless = self.samples.integrals(distortion), ends == xp.inf
        ends = xp.where(is_endless, self.cuts[-1], ends)
        cell, parts = rank(self.cuts, ends) - 1, Formulas(self.law).parts
        last = _sampled(parts, self.cuts[cell], ends, self.atoms_above[cell], self.far).integrals(distortion)
        value, error = (xp.append(0, xp.cumsum(a))[cell] + b for a, b in zip(whole, last, strict=True))
        if not parts.stretches:
            return DistortedMean(value, error)
        rest = self._past_the_last_cut(distortion)
        return DistortedMean(
            value + xp.where(is_endless, rest.value, 0), error + xp.where(is_endless, rest.error, 0)
        )

    def _past_the_last_cut(self, distortion: Distortion) -> DistortedMean:
        """The tail is taken as a power. The change in that power gives the error."""
        x, step = stop_gradient(self.cuts[-1]) * np.exp(_LOOK_BACK), _LOOK_BACK[1] - _LOOK_BACK[0]
        log_sf = _log_sf(Formulas(self.law).parts, x, xp.zeros(3), self.far)[0]
        heights = x * distortion.of_log(log_sf)
        is_alive = xp.all(heights > 0)
        earlier, fall = -xp.diff(xp.log(xp.where(is_alive, heights, 1))) / step
        before, index = stop_gradient(-xp.diff(log_sf) / step)
        # An index that still grows, as a lognormal law's does, may pass the border later.
        index = index + 2 * abs(index - before) * _FAR[-1] / step
        power = stop_gradient(distortion).power_at_zero()
        diverges = is_alive & (power * index <= 1 + _ON_THE_BORDER) & (fall <= _ON_THE_BORDER) | (power == 0)
        falls = is_alive & (fall > 0) & ~diverges
        rest = xp.where(falls, heights[-1] / xp.where(falls, fall, 1), 0)
        error = xp.where(falls, rest * abs(fall - earlier) / (step * fall**2), xp.where(is_alive, xp.inf, 0))
        return DistortedMean(
            xp.where(diverges, xp.inf, rest), stop_gradient(xp.where(diverges, 0, error / _RULE_ERROR))
        )


@done_once
@control.traced_once
def sampled_law(law: Law) -> SampledLaw:
    parts = Formulas(law).parts
    (lowest, highest), (values, masses) = map(xp.asarray, parts.outline()[:2]), parts.atoms
    cuts, far = xp.zeros(1), xp.array(xp.inf)
    if parts.stretches:
        panels = table_of_parts(parts).panels
        edges, far = panels.edges, stop_gradient(panels.edges[-1])
        top = xp.where(highest < xp.inf, highest, far)
        first, last = (
            xp.min(xp.where(edges > lowest, edges, top)),
            xp.max(xp.where(edges < top, edges, lowest)),
        )
        near = [
            cuts,
            edges,
            lowest + (first - lowest) * _TOWARDS_AN_END,
            top - (top - last) * _TOWARDS_AN_END,
        ]
        beyond = xp.where(far * np.exp(_FAR) < highest, far * np.exp(_FAR), top)
        cuts = xp.concatenate([*near, beyond, *[panels.points.ravel()] * (len(values) > _MANY_ATOMS)])
    # Atoms come first among equal cuts, so that a cell without width has the right value as they move.
    cuts, masses = xp.append(values, cuts), xp.pad(masses, (0, len(cuts)))
    order = xp.argsort(stop_gradient(cuts))
    cuts, above = cuts[order], sums_from(masses[order])[1:]
    return SampledLaw(law, cuts, above, _sampled(parts, cuts[:-1], cuts[1:], above[:-1], far), highest, far)


def _rules(parts: Parts) -> tuple[np.ndarray, np.ndarray]:
    """The nodes on [0, 1] of two rules, and a column of weights for each."""
    if not parts.stretches:
        return np.full(1, 1 / 2), np.ones((1, 2))
    counts = (3, 2) if len(parts.atoms.values) > _MANY_ATOMS else (16, 10)
    (nodes, weights), (more, checks) = map(np.polynomial.legendre.leggauss, counts)
    both = np.stack([np.pad(weights, (0, len(checks))), np.pad(checks, (len(weights), 0))], axis=1)
    return (np.append(nodes, more) + 1) / 2, both / 2


def _sampled(parts: Parts, left: Array, right: Array, atoms_above: Array, far: Array) -> _Samples:
    """A wide cell has its nodes evenly in log x, in which a tail is smooth."""
    (nodes, weights), left, right = _rules(parts), left[:, None], right[:, None]
    is_wide = (left > 0) & (right > 2 * left) & bool(parts.stretches)
    span = xp.log(xp.where(is_wide, right, 1) / xp.where(is_wide, left, 1))
    x = xp.where(is_wide, left * xp.exp(span * nodes[None]), left + (right - left) * nodes[None])
    lengths = xp.where(is_wide, x * span, right - left)
    return _Samples(lengths[..., None] * weights[None], *_log_sf(parts, x, atoms_above[:, None], far))


def _log_sf(parts: Parts, x: Array, atoms_above: Array, far: Array) -> tuple[Array, Array]:
    """The log survival function, and the doubt in it."""

    def continuous_at(some: Array) -> tuple[Array, Array, Array]:
        frozen, place = stop_gradient((parts, some))
        rough = frozen.continuous_mass(place, xp.array(xp.inf))
        is_far = ~(rough > _UNDERFLOW) & (place > far)
        deep = when_needed(is_far, lambda: frozen.far_logsf(place), xp.zeros_like(place))
        # Far out a formula may overflow, which must not reach a derivative.
        moving = parts.continuous_mass(xp.where(is_far, 0, some), xp.array(xp.inf))
        is_alive = is_far & (deep > -_DEEPEST)
        logs = when_needed(
            is_alive, lambda: parts.far_logsf(xp.where(is_alive, some, 0)), xp.full_like(some, -_DEEPEST)
        )
        return xp.where(is_far, 0, moving), logs, frozen.doubt(place)

    if not parts.stretches:
        mass, deep, doubts = xp.zeros_like(x), -_DEEPEST, 0.0
    else:
        mass, deep, doubts = over_points(continuous_at, x)
    sf = mass + atoms_above
    is_gone = sf <= 0
    log_sf = xp.log(xp.where(is_gone, 1, sf))
    log_sf = xp.where(is_gone, deep, with_value(xp.minimum(log_sf, 0), log_sf))
    return log_sf, stop_gradient(doubts * xp.where(is_gone, 1, mass / sf))
