"""What each retention costs, and which retentions are worth trying."""

from typing import NamedTuple

import numpy as np
from jax import Array

from phjax._core.arrays import set_at, stop_gradient
from phjax._core.dispatch import on_either_engine
from phjax._core.namespace import xp
from phjax.laws.formulas import Formulas
from phjax.laws.marks import laws_of
from phjax.laws.operations.treaties import Retained
from phjax.laws.tables.screening import table_of
from phjax.laws.tables.tabulated import Tabulated
from phjax.models.base import Model
from phjax.models.portfolio import lines_of

SCANNED = 64  # retentions
_PROBES = 2.0 ** np.arange(0, 44, 1 / 4)  # in typical claims
# Retentions are evenly spaced below this fraction of a typical claim, and geometrically above it.
_EVEN_BELOW = 1 / 16
_USUAL = 1e-4  # the scan is fine up to the claim that is exceeded with this chance
_RAREST = 1e-9  # it ends at the claim that is exceeded with this chance
_LEAST_CEDED = 1e-6  # it goes on until only this fraction of the mean is ceded
_STRETCH = 6  # the power that spends about a quarter of the scan on the rare claims


class Market(NamedTuple):
    """The gross claims of each line and mark, and their long-run rates."""

    tables: tuple[Tabulated, ...]
    rates: tuple[Array, ...]
    limit: Array | None

    def ceded(self, retention: Array) -> Array:
        """The long-run rate of the ceded claims."""
        is_finite, total = retention < xp.inf, xp.zeros_like(retention)
        start = xp.where(is_finite, retention, 0)
        for table, rate in zip(self.tables, self.rates, strict=True):
            mean = Formulas(table).excess_moment(start, 1)
            if self.limit is not None:
                top = xp.where(self.limit < xp.inf, start + self.limit, start)
                mean = xp.where(self.limit < xp.inf, table.capped_mean(top) - table.capped_mean(start), mean)
            total = total + xp.where(xp.isinf(mean), xp.inf, rate * xp.where(xp.isinf(mean), 0, mean))
        return xp.where(is_finite, total, 0)

    def corners(self) -> Array:
        """The retentions at which an end of the layer meets an atom or a corner of the claims."""
        own = xp.concatenate([part for one in self.tables for part in (one.atoms.values, one.corners)])
        return own if self.limit is None else xp.append(own, own - self.limit)


def market_of(model: Model, limit: Array | None) -> Market:
    """The market. Its tables are those of a net law that cedes nothing, so that one shape is compiled."""
    lines, width = lines_of(model), None if limit is None else 1.0
    tables = tuple(table_of(Retained(law, np.inf, width)) for line in lines for law in laws_of(line.claims))
    return Market(tables, tuple(rate for line in lines for rate in _rates(line._with_claims(None))), limit)


@on_either_engine
def _rates(line: Model) -> list[Array]:
    return list(line._long_run_rates())


@on_either_engine
def net_premium(market: Market, retention: Array, premium: Array, loading: Array) -> Array:
    return premium - (1 + loading) * market.ceded(retention)


class RetentionScale(NamedTuple):
    """The map from a search's positions to retentions. It depends on the claims alone, so prices share it."""

    unit: Array
    usual: Array
    farthest: Array

    @on_either_engine
    def retention(self, position: Array) -> Array:
        fraction = position / (SCANNED - 1)
        return self.unit * xp.sinh(self.usual * fraction + (self.farthest - self.usual) * fraction**_STRETCH)


@on_either_engine
def scale_of(market: Market) -> RetentionScale:
    tables = stop_gradient(market.tables)
    unit = _EVEN_BELOW * xp.min(xp.stack([table.scale for table in tables]))

    def reaches(table: Tabulated) -> Array:
        probes = table.scale * _PROBES
        sf, excess = table.above(probes)[0], Formulas(table).excess_moment(probes, 1)
        is_spent = (sf <= _RAREST * table.positive) & ~(excess > _LEAST_CEDED * Formulas(table).mean())
        has_passed = xp.stack([sf <= _USUAL * table.positive, is_spent])
        return probes[xp.argmax(set_at(has_passed, np.s_[:, -1], True), axis=1)]

    return RetentionScale(unit, *xp.arcsinh(xp.stack(list(map(reaches, tables))).max(0) / unit))
