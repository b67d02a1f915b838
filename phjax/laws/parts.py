"""A law of any nesting, laid flat: atoms, and stretches of the densities of plain laws."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from phjax._core import control
from phjax._core.arrays import bitcast, cummax, cumsum_from_the_end, stop_gradient
from phjax._core.autodiff.primitives import slope_at_edge, with_value
from phjax._core.namespace import xp
from phjax._core.settings import epsilon, tiny
from phjax._numerics.roots import implicit_root
from phjax._numerics.special import rank
from phjax.laws.outline import Number, Outline

# A level this many roundings above the top of an atom's jump still belongs to it, as 0.3 does to 3 in 10.
TIE_ROUNDINGS = 8
# A fraction of the largest weight that is enough to be meshed, and too little to move the median far.
_TRIAL_WEIGHT = 0.01


class Atoms(NamedTuple):
    """Point masses, in rising order. Some may repeat, or have no mass."""

    values: Array
    masses: Array

    def rank(self, x: Array) -> Array:
        """How many are at or below x."""
        return rank(self.values, x)

    def below(self, x: Array) -> Array:
        """The mass at or below x."""
        return xp.append(0, xp.cumsum(self.masses))[self.rank(x)]

    def above(self, x: Array) -> Array:
        return sums_from(self.masses)[self.rank(x)]

    def last_up_to(self, x: Array) -> Array:
        """The greatest atom with mass at or below x, and -1 if there is none."""
        places = cummax(xp.where(self.masses > 0, xp.arange(len(self.masses)), -1))
        return xp.append(self.values, -1)[xp.append(-1, places)[self.rank(x)]]


def sums_from(terms: Array) -> Array:
    """The sum from each term to the last, and then zero."""
    return xp.append(cumsum_from_the_end(terms), 0)


def in_order(values: Array, masses: Array) -> Atoms:
    if len(values) < 2:
        return Atoms(values, masses)
    order = xp.argsort(stop_gradient(values))
    return Atoms(values[order], masses[order])


class Stretch(NamedTuple):
    """`weight` times the density of `offset + factor X` on (low, high], where X follows a plain law."""

    law: Any
    low: Array
    high: Array
    weight: Number = 1.0
    factor: Number = 1.0
    offset: Number = 0.0

    def source(self, y: Array) -> Array:
        """The X behind y."""
        is_finite = abs(y) < xp.inf
        return xp.where(is_finite, (xp.where(is_finite, y, 0) - self.offset) / self.factor, y)

    def image(self, x: Array) -> Array:
        is_finite = abs(x) < xp.inf
        return xp.where(is_finite, self.offset + self.factor * xp.where(is_finite, x, 0), x)

    def mass(self, low: Array, high: Array) -> Array:
        ends = _clipped(xp.stack(xp.broadcast_arrays(low, high)), self.low, self.high)
        # In a reverse pass the two ends of an empty interval would cancel, and far out swamp all the rest.
        is_outside = (low >= self.high) | (high < self.low)
        return xp.where(is_outside, 0, self.weight * _continuous_mass(self.law, self.source(ends)))

    def _at(self, name: str, y: Array) -> tuple[Array, Array]:
        """Whether y is in the stretch, and the plain law's formula there."""
        inside = (y >= self.low) & (y < self.high)
        x = xp.where(inside, self.source(y), stop_gradient(self.law._typical()))
        # Rounding must not carry the first point of the stretch out of the support.
        x = with_value(xp.maximum(x, self.law._outline().lowest), x)
        return inside, self.law._everywhere(name, x)

    def pdf(self, y: Array) -> Array:
        inside, density = self._at("pdf", y)
        # A stretch without weight still counts, for the derivative in that weight.
        return (
            xp.where(inside & ((self.weight > 0) | (density < xp.inf)), density, 0)
            * self.weight
            / self.factor
        )

    def logpdf(self, y: Array) -> Array:
        """The log density without the weight, which `Parts` applies."""
        inside, logarithm = self._at("logpdf", y)
        return xp.where(inside, logarithm - xp.log(self.factor), -xp.inf)

    def far_logsf(self, y: Array) -> Array:
        """The log of the mass above y, where that mass underflows. It too is without the weight."""
        inside = y < self.high
        here, end = self.law._everywhere("logsf", self.source(xp.stack(xp.broadcast_arrays(y, self.high))))
        return xp.where(inside, here + _log_complement(xp.where(inside, end - here, -1)), -xp.inf)


def _log_complement(log_fraction: Array) -> Array:
    return xp.log(-xp.expm1(xp.where(log_fraction < 0, log_fraction, -xp.inf)))


def _clipped(y: Array, low: Array, high: Array) -> Array:
    """`clip`, but at a tie the derivative is that from the right, and not half of each side."""
    return xp.where(y < low, low, xp.where(y >= high, high, y))


def _raised(y: Array, low: Array, high: Array) -> Array:
    """`_clipped` for a start or a corner, which at a tie takes the derivative of `low`."""
    return xp.where(y == low, low, _clipped(y, low, high))


@control.traced_once
def _continuous_mass(law: Any, ends: Array) -> Array:
    """The mass between two ends without the atoms, from whichever tail is smaller."""
    outline = law._outline()
    inside = (ends > outline.lowest) & (ends < outline.highest)
    cdf, sf = law._tails(xp.where(inside, ends, stop_gradient(law._typical())))
    atoms = in_order(xp.asarray(outline.atoms, float), xp.asarray(outline.masses, float))
    whole, is_early = 1 - atoms.masses.sum(), ends <= outline.lowest
    if len(atoms.values):
        cdf, sf = cdf - atoms.below(ends), sf - atoms.above(ends)

    def first_density() -> Array:
        density = stop_gradient(law)._everywhere("pdf", stop_gradient(xp.asarray(outline.lowest, float)))
        return xp.where(density < xp.inf, density, 0)

    gained = slope_at_edge(ends == outline.lowest, ends - outline.lowest, first_density)
    cdf = xp.where(inside, cdf, xp.where(is_early, gained, whole))
    sf = xp.where(inside, sf, xp.where(is_early, whole - gained, 0))
    mass = xp.where(cdf[1] < sf[0], cdf[1] - cdf[0], sf[0] - sf[1])
    return with_value(xp.maximum(mass, 0), mass)


class Parts(NamedTuple):
    stretches: tuple[Stretch, ...]
    atoms: Atoms

    def continuous_mass(self, low: Array, high: Array) -> Array:
        nothing = xp.zeros(xp.broadcast_shapes(xp.shape(low), xp.shape(high)))
        return sum((stretch.mass(low, high) for stretch in self.stretches), nothing)

    def tails(self, y: Array) -> tuple[Array, Array]:
        """The cdf and the survival function."""
        edge = xp.full_like(y, xp.inf)
        cdf, sf = self.continuous_mass(xp.stack([-edge, y]), xp.stack([y, edge]))
        return cdf + self.atoms.below(y), sf + self.atoms.above(y)

    def logpdf(self, y: Array) -> Array:
        return self._log_sum([stretch.logpdf(y) for stretch in self.stretches], y)

    def pdf(self, y: Array) -> Array:
        return sum((stretch.pdf(y) for stretch in self.stretches), xp.zeros_like(y))

    def far_logsf(self, y: Array) -> Array:
        return self._log_sum([stretch.far_logsf(y) for stretch in self.stretches], y)

    def doubt(self, y: Array) -> Array:
        """A bound on the relative error of the survival function, for a law that is itself a result."""
        frozen, y = stop_gradient((self, y))
        doubts = [xp.where(y < s.high, s.law._doubt(s.source(y)), 0) for s in frozen.stretches]
        return functools.reduce(xp.maximum, doubts, xp.zeros_like(y))

    def _log_sum(self, logs: list[Array], like: Array) -> Array:
        """log sum(weight exp(log)) over the stretches, with a derivative of zero where that is -inf."""
        if not logs:
            return xp.full_like(like, -xp.inf)
        weights = [stretch.weight for stretch in self.stretches]
        counted = [xp.where(weight > 0, log, -xp.inf) for weight, log in zip(weights, logs, strict=True)]
        largest = stop_gradient(xp.stack(counted).max(0))
        is_plain = abs(largest) < xp.inf
        # Only a term without weight can exceed the largest, and its ratio must stay finite.
        gaps = (xp.where(is_plain, log - xp.where(is_plain, largest, 0), 0) for log in logs)
        ratios = (xp.exp(xp.where(gap < -np.log(tiny()), gap, -np.log(tiny()))) for gap in gaps)
        total = sum(weight * ratio for weight, ratio in zip(weights, ratios, strict=True))
        return xp.where(is_plain, largest + xp.log(xp.where(is_plain, total, 1)), largest)

    def with_every_stretch(self) -> "Parts":
        """The parts with a little weight on each empty stretch, so that a mesh serves its derivatives."""
        weights = xp.array([stretch.weight for stretch in self.stretches], float)
        little = _TRIAL_WEIGHT * xp.append(weights, self.atoms.masses).max()
        raised = xp.where(weights > 0, weights, little)
        return self._replace(
            stretches=tuple(s._replace(weight=raised[i]) for i, s in enumerate(self.stretches))
        )

    def total(self) -> Array:
        return self.continuous_mass(xp.array(-xp.inf), xp.array(xp.inf)) + self.atoms.masses.sum()

    def corners(self) -> Array:
        """The ends of the stretches and the corners within them. Some are inf."""
        found = [xp.zeros(0)]
        for stretch in self.stretches:
            outline = stretch.law._outline()
            own = stretch.image(
                xp.append(xp.asarray(outline.corners, float), xp.asarray(outline.atoms, float))
            )
            found.extend([xp.stack([stretch.low, stretch.high]), _raised(own, stretch.low, stretch.high)])
        return xp.concatenate(found)

    def outline(self) -> Outline:
        """The outline. An empty stretch and an atom without mass are no part of the support."""
        is_filled = [(stretch.high > stretch.low) & (stretch.weight > 0) for stretch in self.stretches]
        counts = xp.append(xp.array(is_filled, bool), self.atoms.masses > 0)
        lows, highs = (
            xp.append(xp.array([s[end] for s in self.stretches], float), self.atoms.values) for end in (1, 2)
        )
        lowest, highest = xp.min(xp.where(counts, lows, xp.inf)), xp.max(xp.where(counts, highs, 0))
        return Outline(lowest, highest, *self.atoms, self.corners())

    def weighted(self, weight: Number) -> "Parts":
        stretches = tuple(stretch._replace(weight=stretch.weight * weight) for stretch in self.stretches)
        return Parts(stretches, self.atoms._replace(masses=self.atoms.masses * weight))

    def mapped(self, factor: Number = 1.0, offset: Number = 0.0) -> "Parts":
        image = Stretch(None, xp.zeros(()), xp.zeros(()), factor=factor, offset=offset).image
        stretches = tuple(
            s._replace(
                low=image(s.low),
                high=image(s.high),
                factor=s.factor * factor,
                offset=offset + factor * s.offset,
            )
            for s in self.stretches
        )
        return Parts(stretches, self.atoms._replace(values=image(self.atoms.values)))

    def within(self, low: Number, high: Number) -> "Parts":
        """What lies in (low, high], with the mass that it has."""
        ends = xp.asarray(low), xp.asarray(high)
        stretches = tuple(
            s._replace(low=_raised(s.low, *ends), high=_clipped(s.high, *ends)) for s in self.stretches
        )
        values, masses = self.atoms
        return Parts(
            stretches, Atoms(_clipped(values, *ends), xp.where((values > low) & (values <= high), masses, 0))
        )

    def given(self, low: Number, high: Number) -> "Parts":
        kept = self.within(low, high)
        return kept.weighted(1 / kept.total())

    def quantile(self, p: Array) -> Array:
        """The quantile, by bisection on a float's bits, which ends exactly on an atom and skips gaps."""
        frozen, level = stop_gradient((self, p))
        bits = xp.dtype(f"int{8 * p.dtype.itemsize}")

        def is_reached(y: Array, slack: float = 0.0) -> Array:
            cdf, sf = frozen.tails(y)
            return xp.where(level < 1 / 2, cdf >= level * (1 - slack), sf <= 1 - level + slack)

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = ends[0] + (ends[1] - ends[0] + 1) // 2
            reached = is_reached(bitcast(middle, p.dtype))
            return xp.where(reached, ends[0], middle), xp.where(reached, middle, ends[1])

        ends = (xp.zeros(p.shape, bits), bitcast(xp.full_like(level, xp.inf), bits))
        y = bitcast(control.fori_loop(0, 8 * bits.itemsize - 1, halve, ends)[1], p.dtype)
        if len(self.atoms.values):
            atom = frozen.atoms.last_up_to(y)
            y = xp.where((atom >= 0) & is_reached(atom, TIE_ROUNDINGS * epsilon()), atom, y)
        return self.at_its_level(y, p)

    def at_its_level(self, y: Array, p: Array) -> Array:
        """y with the derivatives of the quantile at p. An atom moves with the law, and not with p."""
        atom = self.atoms.last_up_to(y) if len(self.atoms.values) else xp.full_like(y, -1)
        if not self.stretches:
            return with_value(y, atom)
        is_atom = atom == y

        def residual(given: tuple[Parts, Array, Array], point: Array) -> Array:
            parts, level, is_held = given
            cdf, sf = parts.tails(xp.where(is_held, xp.inf, point))
            return xp.where(is_held, point, xp.where(cdf < 1 / 2, cdf, -sf) - level)

        return with_value(y, xp.where(is_atom, atom, implicit_root(residual, (self, p, is_atom), y)))


def joined(*groups: Parts) -> Parts:
    values, masses = (
        xp.concatenate(column) for column in zip(*(group.atoms for group in groups), strict=True)
    )
    return Parts(sum((group.stretches for group in groups), ()), in_order(values, masses))


def parts_of_plain(law: Any) -> Parts:
    outline = law._outline()
    atoms = in_order(xp.asarray(outline.atoms, float), xp.asarray(outline.masses, float))
    return Parts(
        (Stretch(law, xp.asarray(outline.lowest, float), xp.asarray(outline.highest, float)),), atoms
    )
