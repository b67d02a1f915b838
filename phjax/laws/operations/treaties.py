"""The two sides of a treaty on each loss: what is ceded, and what is retained."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from phjax._core.arguments import UP_TO_INFINITY, Domain, Numeric, parameter
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import first_order_at_zero, not_negative, slope_at_edge, with_value
from phjax._core.namespace import xp
from phjax.laws.base import Law, require_law
from phjax.laws.chains import library
from phjax.laws.operations.composite import Composite
from phjax.laws.operations.modified import LIMIT
from phjax.laws.parts import Atoms, Parts, joined
from phjax.laws.tables import rough

SHARE = Domain("a share in [0, 1] (write 40% as 0.4)", lambda x: (x >= 0) & (x <= 1), 0.5)
TERMS = {"retention": UP_TO_INFINITY.to_first_order_at(0), "limit": LIMIT, "share": SHARE}

_ROUNDING = 1e-12  # relative: layers that overlap by less only touch, and shares this near 1 are all of it


class _LossBand(NamedTuple):
    """A band of losses above `low`, on which this side pays `level` plus `slope` times the excess."""

    low: Array
    width: Array
    slope: Array | float | None  # None if it is the constant zero
    level: Array


class Side(Composite):
    """One side of a treaty. A `limit` of None is inf and a `share` of None is 1, which saves their parts."""

    law: Law
    retention: Array
    limit: Array | None
    share: Array | None

    def __init__(self, law: Law, retention: Numeric, limit: Numeric = None, share: Numeric = None) -> None:
        self.law = require_law("law", law)
        for name, value in zip(TERMS, (retention, limit, share), strict=True):
            setattr(self, name, None if value is None else parameter(name, value, TERMS[name]))

    def _event_rank(self, name: str) -> int | None:
        return 0 if name in TERMS else None

    @property
    def _domains(self) -> dict[str, Domain]:  # type: ignore[override]
        return {name: domain for name, domain in TERMS.items() if getattr(self, name) is not None}

    def quantile(self, p: Numeric) -> Array:
        return self._paid(self.law._everywhere("quantile", p))

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        return self._paid(self.law._bare().sample(key, shape))

    def _slopes(self) -> tuple[Array | float | None, ...]:
        """The slope of the payment in the loss: below, within and above the layer."""
        raise NotImplementedError

    def _bands(self) -> list[_LossBand]:
        zero, endless = xp.zeros_like(self.retention), xp.full_like(self.retention, xp.inf)
        widths = [self.retention, endless] if self.limit is None else [self.retention, self.limit, endless]
        bands, low, level = [], zero, zero
        for width, slope in zip(widths, self._slopes(), strict=False):
            bands.append(_LossBand(low, width, slope, level))
            low, level = low + width, level if slope is None else level + slope * _finite(width)
        return bands

    def _paid(self, loss: Array) -> Array:
        """The payment on a loss, band by band, so that a retention or a limit comes out exactly."""
        paid = xp.zeros_like(loss)
        for low, _, slope, level in self._bands():
            paid = xp.where(
                loss > low, level if slope is None else level + slope * (loss - _finite(low)), paid
            )
        return paid

    def _build(self) -> Parts:
        whole = self.law._parts()
        density = whole._replace(atoms=Atoms(xp.zeros(0), xp.zeros(0)))
        images = [self._image(density, band) for band in self._bands() if density.stretches]
        return joined(Parts((), whole.atoms._replace(values=self._paid(whole.atoms.values))), *images)

    def _image(self, density: Parts, band: _LossBand) -> Parts:
        ends, start, level = (band.low, band.low + band.width), _finite(band.low), band.level
        inside, mass = density.within(*ends), density.continuous_mass(*ends)
        if band.slope is None:
            return Parts((), Atoms(level[None], mass[None]))
        if type(band.slope) is float:  # the constant 1; `isinstance` would also accept a NumPy float
            return inside.mapped(offset=-start).mapped(offset=level)
        slope = xp.asarray(band.slope)
        excess, is_flat = inside.mapped(offset=-start), slope == 0

        def mean() -> Array:
            total = rough.excess_moment(stop_gradient(excess), xp.zeros(()), 1)
            return xp.where(mass > 0, total / mass, 0)

        # As the slope leaves zero the atom spreads out, and to first order it moves by its mean.
        moved = slope_at_edge(is_flat, slope, mean) + first_order_at_zero(slope)
        atom = Atoms(with_value(level, level + moved)[None], xp.where(is_flat, mass, 0)[None])
        stretched = excess.mapped(xp.where(is_flat, 1, slope), level)
        return stretched.within(-xp.inf, xp.where(is_flat, level, xp.inf))._replace(atoms=atom)


class Ceded(Side):
    _name: ClassVar[str] = "ceded"

    def _slopes(self) -> tuple[Array | float | None, ...]:
        return None, 1.0 if self.share is None else self.share, None


class Retained(Side):
    _name: ClassVar[str] = "retained"

    def _slopes(self) -> tuple[Array | float | None, ...]:
        return 1.0, None if self.share is None else 1 - self.share, 1.0


class TowerSide(Side):
    """One side of several layers that all act on the same loss. Each term has the layers on its last axis."""

    retention: Array
    limit: Array
    share: Array

    def __init__(self, law: Law, retention: Numeric, limit: Numeric, share: Numeric) -> None:
        self.law = require_law("law", law)
        for name, value in zip(TERMS, (retention, limit, share), strict=True):
            setattr(self, name, parameter(name, value, TERMS[name], 1))
        if not self.retention.shape[-1] == self.limit.shape[-1] == self.share.shape[-1] > 0:
            raise ValueError("retention, limit and share must have one entry for each layer.")

    def _event_rank(self, name: str) -> int | None:
        return 1 if name in TERMS else None

    def _slope_of(self, ceded: Array) -> Array:
        raise NotImplementedError

    def _bands(self) -> list[_LossBand]:
        count = len(self.retention)
        # Where two layers touch, the lower ends before the upper starts.
        edges = xp.concatenate([self.retention + self.limit, self.retention])
        order = xp.argsort(stop_gradient(edges) * np.repeat([1 - _ROUNDING, 1], count))
        places, lows = xp.argsort(order)[:, None], xp.append(0, edges[order])
        has_passed = places < xp.arange(2 * count + 1)[None]
        ceded = self.share @ xp.where(has_passed[count:] & ~has_passed[:count], 1.0, 0.0)
        slopes = self._slope_of(with_value(xp.where(ceded > 1 - _ROUNDING, 1, ceded), ceded))
        highs = xp.append(lows[1:], xp.inf)
        widths = xp.where(highs < xp.inf, not_negative(_finite(highs) - _finite(lows)), xp.inf)
        levels = xp.append(0, xp.cumsum(slopes * _finite(widths)))
        return [_LossBand(lows[i], widths[i], slopes[i], levels[i]) for i in range(len(lows))]

    def _is_coherent(self) -> Array:
        return xp.all(most_ceded(self.retention, self.limit, self.share) <= 1)


class CededToTower(TowerSide):
    _name: ClassVar[str] = "ceded"

    def _slope_of(self, ceded: Array) -> Array:
        return ceded


class NetOfTower(TowerSide):
    _name: ClassVar[str] = "retained"

    def _slope_of(self, ceded: Array) -> Array:
        return 1 - ceded


def most_ceded(retention: Any, limit: Any, share: Any) -> Any:
    """The share of a loss that is ceded where each layer starts, a rounding less. Above 1 they overlap."""
    start, lib = retention[..., :, None], library(retention, limit, share)
    covers = (retention[..., None, :] <= start) & (
        start < (retention + limit)[..., None, :] * (1 - _ROUNDING)
    )
    return lib.where(covers, share[..., None, :], 0).sum(-1) * (1 - _ROUNDING)


def _finite(x: Array) -> Array:
    """x, with 0 in place of an infinite edge, which no loss reaches."""
    return xp.where(x < xp.inf, x, 0)
