"""The claims of one line or of several, as a lattice takes them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from phjax._losses.discount import Discount
from phjax._losses.lines import Lines
from phjax._losses.process import Process
from phjax.laws.stacks import pooled
from phjax.laws.tabulated import Tabulated
from phjax.model import Arrivals

# Claims discounted by more than exp(-_FORGOTTEN) add nothing, down to a tail index of a third.
_FORGOTTEN = 70.0
_USUAL = 10.0  # standard deviations of a count, in claims: a larger claim leaves the left of the total alone


class Total(NamedTuple):
    """The claims up to a finite horizon.

    For several `lines`, the chain and the claims are those of a Poisson model like their sum, by which
    the lattice is planned. Only the lines carry derivatives then.
    """

    chain: Arrivals
    claims: Tabulated
    force: Array | None  # None spares the slices
    t: Array
    lines: tuple["Total", ...] = ()  # a batch for each kind
    shares: tuple[Array, ...] = ()  # roughly those of the lines in the total

    @property
    def discount(self) -> Discount:
        return Discount(jnp.zeros(()) if self.force is None else self.force)

    @property
    def is_sliced(self) -> bool:
        """Whether the result depends on the number of slices."""
        return self.force is not None and self.has_phases

    @property
    def has_phases(self) -> bool:
        return any(line.chain.T.shape[-1] > 1 for line in self.lines or [self])

    @property
    def variations(self) -> Array:
        """For each line, the squared coefficient of variation of its waits."""
        return lax.stop_gradient(self).each(lambda line: line.chain.wait.var() / line.chain.wait.mean() ** 2)

    def each(self, function: Callable[["Total"], Array]) -> Array:
        """With the lines on a new first axis."""
        if not self.lines:
            return function(self)[None]
        return jnp.concatenate([jax.vmap(function)(stack) for stack in self.lines])

    @property
    def draws(self) -> Array:
        """About how many claims above zero weigh in the total."""
        frozen = lax.stop_gradient(self)
        return (
            frozen.claims.positive * frozen.discount.effective_time(frozen.t) / frozen.chain.occupation.sum()
        )

    @property
    def e_folds(self) -> Array:
        return lax.stop_gradient(abs(self.discount.force) * self.t)


def total_of(losses: Process | Lines, is_discounted: bool) -> Total:
    force, t = losses.discount.force if is_discounted else None, losses.discount.horizon(losses.t, _FORGOTTEN)
    if isinstance(losses, Process):
        table: Any = losses.claims.table
        return Total(losses.chain, table, force, t)
    lines = tuple(
        jax.vmap(lambda line: total_of(line.process, is_discounted))(kind) for kind in losses.stacks
    )
    frozen = lax.stop_gradient(lines)
    rates = [jax.vmap(lambda line: 1 / line.chain.occupation.sum())(stack) for stack in frozen]
    rate, one = sum(part.sum() for part in rates) + jnp.zeros(1), jnp.ones(1)
    claims = pooled([stack.claims for stack in frozen], [part / rate for part in rates])
    whole = Total(Arrivals(one, -rate[None], rate, one), claims, force, t, lines)
    cap = _USUAL * claims.pieces.scale * jnp.sqrt(1 + whole.draws)

    def size(line: Total) -> Array:
        points, masses = line.claims.pieces.nodes()
        return masses @ jnp.minimum(points, cap) / line.chain.occupation.sum()

    sizes = [jax.vmap(size)(stack) for stack in frozen]
    together = sum(part.sum() for part in sizes)
    return whole._replace(shares=tuple(jnp.where(together > 0, part / together, 0) for part in sizes))
