"""The claims of a renewal model up to one horizon, as `Losses` for the distribution solver."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from phjax._core.adjoints import with_adjoint
from phjax._core.primitives import as_probability, nan_unless
from phjax._losses import adjoint
from phjax._losses.discount import Discount
from phjax._losses.march import Accuracy, March, run
from phjax._losses.moments_by_matrices import SETTLED, moment_system
from phjax._losses.protocol import Bounds, Totals
from phjax._losses.survey import Outlook, outlook, survey
from phjax._numerics.action import propagate
from phjax._numerics.exponential import block_triangular, expm
from phjax._numerics.small import identity
from phjax.laws.formulas import Formulas
from phjax.model import Arrivals, CompoundRenewal, proper

# Claims discounted by more than exp(-FORGOTTEN) add nothing, however heavy their tail.
FORGOTTEN = 500.0
# An inversion magnifies errors by thousands, so the end of a step needs nearly all its digits.
_FOR_INVERSION = Accuracy(step=3e-7, stages=1e-14)
_BESIDE_A_REFERENCE = _FOR_INVERSION._replace(last_is_reference=True)
# In typical claims: so near zero, two claims are a millionth as likely as one.
_NEAR_ZERO = 1e-6


class Process(NamedTuple):
    chain: Arrivals
    claims: Formulas
    discount: Discount
    t: Array

    def log_transform(self, s: Array, reference: Array | None = None) -> Array:
        if reference is None:
            return _log_mass(_FOR_INVERSION, self._march(s))
        return _log_mass(_BESIDE_A_REFERENCE, self._march(jnp.append(s, reference)))

    def scaled_transform(self, s: Array, reference: Array, log_factor: Array) -> Array:
        arguments = (self._march(lax.stop_gradient(jnp.append(s, reference))), lax.stop_gradient(log_factor))
        pull_back = functools.partial(adjoint.pull_back, _BESIDE_A_REFERENCE)
        return with_adjoint(_scaled(*lax.stop_gradient(arguments)), _scaled, arguments, pull_back)

    def bounds(self) -> Bounds:
        return survey(self.outlook())

    def outlook(self) -> Outlook:
        chain, claims, discount, t = lax.stop_gradient(self)
        return outlook(chain, claims, discount, discount.horizon(t, FORGOTTEN))

    def totals(self, with_mean: bool) -> Totals:
        """This alone takes a vector of horizons too."""
        (chain, positive), endless, zero = self._above_zero(), jnp.isinf(self.t), jnp.zeros(())
        # From each phase, both the chance of a claim and the discounted count solve a system of one form.
        first_claim = block_triangular(zero[None, None], chain.exits[None], chain.T.T).T
        counting = moment_system(self.chain, jnp.ones(2), self.discount.force, zero)
        spans = jnp.stack([jnp.where(endless, 0, self.t), self.discount.horizon(self.t, SETTLED)])
        systems = jnp.stack([first_claim, counting])
        if self.t.ndim:
            columns = jax.vmap(propagate, (None, 0, 0))(identity(counting)[0], systems.mT, spans)
        else:
            columns = expm(systems * spans[:, None, None])[..., 0]
        chance, count = columns[..., 1:] @ chain.entry
        mean = self.claims.mean() if with_mean else zero
        return Totals(
            any_claim=jnp.where(endless, jnp.where(positive > 0, 1, positive), as_probability(chance)),
            mean=jnp.where(jnp.isinf(mean), 1, mean) * count,
            has_mean=~(jnp.isinf(mean) & (self.t > 0)),
            is_unbounded=self.t > 0,
        )

    def density_near_zero(self, x: Array) -> Array:
        """That of a single claim, as long as the claims' density is flat over all its discounts."""
        chain, claims, n = self._above_zero()[0], self.claims, len(self.chain.T)
        span, scale = jnp.where(self.t < jnp.inf, self.t, 0), claims.scale()
        one_claim = block_triangular(
            chain.T + self.discount.force * identity(chain.T), self.chain.jumps, chain.T
        )
        weight = chain.entry @ expm(one_claim * span)[:n, n:].sum(1)
        least, greatest = self.discount.extremes(span)
        sizes = jnp.where(x > 0, x / jnp.stack([greatest, least])[:, None], x)
        nearest, farthest = claims.pdf(sizes)
        is_flat = (sizes[1] <= _NEAR_ZERO * scale) & (
            abs(nearest - farthest) <= _NEAR_ZERO * (nearest + 1 / scale)
        )
        return nan_unless(is_flat & (self.t < jnp.inf) | (x == 0), jnp.where(weight > 0, nearest, 0) * weight)

    def _above_zero(self) -> tuple[Arrivals, Array | float]:
        """The times of the claims above zero, and their share."""
        if (table := self.claims.table) is None:
            return self.chain, 1.0
        return self.chain.thinned(table.positive), table.positive

    def _march(self, s: Array) -> March:
        return March(self.chain, self.claims, self.discount, s, self.discount.horizon(self.t, FORGOTTEN))


def process_of(model: CompoundRenewal, t: Array, delta: Array) -> Process:
    return Process(model._arrivals(), proper(model.claims), Discount(delta), t)


@functools.partial(jax.jit, static_argnums=0)
def _log_mass(accuracy: Accuracy, march: March) -> Array:
    final = run(march, accuracy).state
    return nan_unless(final.finished, final.log_mass)


def _scaled(march: March, log_factor: Array) -> Array:
    return jnp.exp(_log_mass(_BESIDE_A_REFERENCE, march)[:-1] + log_factor)
