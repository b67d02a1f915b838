"""What each retention costs, and which retentions are worth trying."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from phjax._core.compilation import jit
from phjax.laws.formulas import Formulas
from phjax.laws.marks import laws_of
from phjax.laws.screening import table_of
from phjax.laws.tabulated import Tabulated
from phjax.laws.treaties import Retained
from phjax.model import Model
from phjax.portfolio import lines_of

SCANNED = 64  # retentions
_PROBES = 2.0 ** np.arange(0, 44, 1 / 4)  # in typical claims
_EVEN_BELOW = 1 / 16  # of a typical claim; above it the retentions are spaced by their logarithms
# The chances of the claims up to which the scan is fine, and at which it ends, with the share then ceded.
_USUAL, _RAREST, _LEAST_CEDED = 1e-4, 1e-9, 1e-6
_STRETCH = 6  # the power that spends about a quarter of the scan on the rare claims


class Market(NamedTuple):
    """The gross claims of each line and mark, and their long-run rates."""

    tables: tuple[Tabulated, ...]
    rates: tuple[Array, ...]
    limit: Array | None

    def ceded(self, retention: Array) -> Array:
        """The long-run rate of the ceded claims."""
        is_finite, total = retention < jnp.inf, jnp.zeros_like(retention)
        start = jnp.where(is_finite, retention, 0)
        for table, rate in zip(self.tables, self.rates, strict=True):
            mean = Formulas(table).excess_moment(start, 1)
            if self.limit is not None:
                top = jnp.where(self.limit < jnp.inf, start + self.limit, start)
                mean = jnp.where(
                    self.limit < jnp.inf, table.capped_mean(top) - table.capped_mean(start), mean
                )
            total += jnp.where(jnp.isinf(mean), jnp.inf, rate * jnp.where(jnp.isinf(mean), 0, mean))
        return jnp.where(is_finite, total, 0)

    def corners(self) -> Array:
        """The retentions at which an end of the layer meets an atom or a corner of the claims."""
        own = jnp.concatenate(
            [part for one in self.tables for part in (one.pieces.atoms.values, one.corners)]
        )
        return own if self.limit is None else jnp.append(own, own - self.limit)


def market_of(model: Model, limit: Array | None) -> Market:
    """The tables come from the law that the net models have, whose code is then compiled once."""
    lines, width = lines_of(model), None if limit is None else 1.0
    tables = tuple(table_of(Retained(law, np.inf, width)) for line in lines for law in laws_of(line.claims))
    return Market(tables, tuple(rate for line in lines for rate in _rates(line._with_claims(None))), limit)


@jit
def _rates(line: Model) -> list[Array]:
    return list(line._long_run_rates())


@jit
def net_premium(market: Market, retention: Array, premium: Array, loading: Array) -> Array:
    return premium - (1 + loading) * market.ceded(retention)


class Scale(NamedTuple):
    """From the positions of a search to retentions. It rests on the claims alone, so prices can share it."""

    unit: Array
    usual: Array
    farthest: Array

    def retention(self, position: Array) -> Array:
        share = position / (SCANNED - 1)
        return self.unit * jnp.sinh(self.usual * share + (self.farthest - self.usual) * share**_STRETCH)


@jit
def scale_of(market: Market) -> Scale:
    tables = lax.stop_gradient(market.tables)
    unit = _EVEN_BELOW * jnp.min(jnp.stack([table.pieces.scale for table in tables]))

    def reaches(table: Tabulated) -> Array:
        probes = table.pieces.scale * _PROBES
        sf, excess = table.pieces.above(probes)[0], Formulas(table).excess_moment(probes, 1)
        is_spent = (sf <= _RAREST * table.positive) & ~(excess > _LEAST_CEDED * Formulas(table).mean())
        has_passed = jnp.stack([sf <= _USUAL * table.positive, is_spent])
        return probes[jnp.argmax(has_passed.at[:, -1].set(True), axis=1)]

    return Scale(unit, *jnp.arcsinh(jnp.stack(list(map(reaches, tables))).max(0) / unit))
