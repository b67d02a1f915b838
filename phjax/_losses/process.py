"""The claims of one model up to one horizon, as `Losses` for the distribution solver."""

import functools
from typing import Any, NamedTuple

from jax import Array

from phjax._core import control
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.adjoints import with_adjoint
from phjax._core.autodiff.primitives import as_probability, nan_unless
from phjax._core.loops import when_needed
from phjax._core.namespace import xp
from phjax._losses import moments_by_pieces
from phjax._losses.chernoff import BoundInputs, bound_inputs, chernoff_bounds
from phjax._losses.discount import AnyDiscount, Discount, discount_of
from phjax._losses.mixing_periods import MixingPeriod, over_mixing_periods
from phjax._losses.moments_by_matrices import SETTLED, in_units, moment_system
from phjax._losses.protocol import Bounds, Totals
from phjax._losses.time_pieces import TimePiece, discounted_times, most_changes, over_pieces
from phjax._losses.transform import adjoint, poisson_quadrature
from phjax._losses.transform.ode import Accuracy, TransformOde, integrate_ode
from phjax._numerics.action import propagate
from phjax._numerics.exponential import block_triangular, expm
from phjax._numerics.small_matrices import identity
from phjax.models.arrivals import Arrivals
from phjax.models.base import Model

# Claims discounted by more than exp(-FORGOTTEN) add nothing, however heavy their tail.
FORGOTTEN = 500.0
# An inversion magnifies errors by thousands, so the ODE must be solved nearly to rounding.
_FOR_INVERSION = Accuracy(step=3e-7, stages=1e-14)
_BESIDE_A_REFERENCE = _FOR_INVERSION._replace(last_is_reference=True)
# In typical claims: so near zero, two claims are a millionth as likely as one.
NEAR_ZERO = 1e-6


class Process(NamedTuple):
    chain: Arrivals
    claims: Any  # `Formulas` or `MarkedClaims`
    discount: AnyDiscount
    t: Array

    def log_transform(self, s: Array, reference: Array | None = None) -> Array:
        points = s if reference is None else xp.append(s, reference)
        if self.chain.mixing_period is not None:
            return self._sum_over_periods(points, reference is not None)
        if self._is_by_quadrature:
            return poisson_quadrature.log_transform(self._quadrature(points), reference is not None)
        return _log_mass(_FOR_INVERSION if reference is None else _BESIDE_A_REFERENCE, self._ode(points))

    def scaled_transform(self, s: Array, reference: Array, log_factor: Array) -> Array:
        points, log_factor = stop_gradient((xp.append(s, reference), log_factor))
        if self.chain.mixing_period is not None:
            return xp.exp(self._sum_over_periods(points, True)[:-1] + log_factor)
        if self._is_by_quadrature:
            return poisson_quadrature.scaled_transform(self._quadrature(points), log_factor)
        arguments = (self._ode(points), log_factor)
        pull_back = functools.partial(adjoint.pull_back, _BESIDE_A_REFERENCE)
        return with_adjoint(_scaled(*stop_gradient(arguments)), _scaled, arguments, pull_back)

    def within(self, period: MixingPeriod) -> "Process":
        return Process(period.chain, self.claims, period.discount, period.t)

    def _sum_over_periods(self, points: Array, has_reference: bool) -> Array:
        def add(logs: Array, period: MixingPeriod) -> Array:
            s = points * period.factor
            return logs + self.within(period).log_transform(*((s[:-1], s[-1]) if has_reference else (s,)))

        return over_mixing_periods(self.chain, self.discount, self.t, add, xp.zeros_like(points))

    def bounds(self) -> Bounds:
        return chernoff_bounds(self.bound_inputs())

    def bound_inputs(self) -> BoundInputs:
        chain, claims, discount, t = stop_gradient(self)
        return bound_inputs(chain, claims, discount, discount.horizon(t, FORGOTTEN))

    def totals(self, with_mean: bool) -> Totals:
        """The chance of any claim, and the mean.

        Unlike the other methods, it takes a vector of horizons too.
        """
        chain, claims = self._above_zero(), self.claims
        means = claims.by_mark(lambda law: law.mean() if with_mean else xp.zeros(()))
        is_infinite = xp.any(xp.isinf(means) & (len(means) == 1 or self.chain.occurs))
        means = xp.where(xp.isinf(means), 1, means)
        if chain.is_steady and isinstance(self.discount, Discount):
            chance, mean = self._at_a_constant_force(chain, means, self.discount)
        else:
            chance, mean = self._any_claim(chain), self._mean(means) if with_mean else xp.zeros_like(self.t)
        may_claim = self.t > 0 if chain.is_steady else self.chain.expected_claims(self.t) > 0
        if chain.is_steady:
            chance = xp.where(xp.isinf(self.t), self._any_claim_ever(chain), as_probability(chance))
        return Totals(chance, mean, has_mean=~(is_infinite & may_claim), is_unbounded=may_claim)

    def _at_a_constant_force(self, chain: Arrivals, means: Array, discount: Discount) -> tuple[Array, Array]:
        # From each phase, both the chance of a claim and the discounted mean solve a system of one form.
        unit = means[0] if len(means) == 1 else in_units(xp.column_stack([means, means]))[1]
        moments = xp.ones((1, 2)) if len(means) == 1 else xp.column_stack([xp.ones_like(means), means / unit])
        systems = xp.stack(
            [_first_claim(chain), moment_system(self.chain, moments, discount.force, xp.zeros(()))]
        )
        spans = xp.stack([xp.where(xp.isinf(self.t), 0, self.t), discount.horizon(self.t, SETTLED)])
        if self.t.ndim:
            columns = control.vmap(propagate, (None, 0, 0))(identity(systems)[0], systems.mT, spans)
        else:
            columns = expm(systems * spans[:, None, None])[..., 0]
        chance, count = columns[..., 1:] @ chain.entry
        return chance, unit * count

    def _mean(self, means: Array) -> Array:
        moments = xp.column_stack([xp.ones_like(means), means])
        mean = functools.partial(moments_by_pieces.moment, self.chain, moments, self.discount)
        return control.vmap(mean)(self.t) if self.t.ndim else mean(self.t)

    def _any_claim(self, chain: Arrivals) -> Array:
        if len(chain.T) == 1:
            return -xp.expm1(chain.log_no_claim(self.t))
        system, span = _first_claim(chain), xp.where(xp.isinf(self.t), 0, self.t)
        columns = propagate(identity(system)[0], system.T, span) if span.ndim else expm(system * span)[:, 0]
        return columns[..., 1:] @ chain.entry

    def _any_claim_ever(self, chain: Arrivals) -> Array:
        rate = chain.exits.sum()
        certain = xp.where(rate > 0, 1, rate)
        if len(self.claims.marks) == 1 or not self.claims.is_tabulated:
            return certain
        return when_needed(xp.isinf(self.t).any(), chain.any_claim_ever, certain)

    def density_near_zero(self, x: Array) -> Array:
        """The density of Z where it has a single claim.

        It is NaN unless the claims' density is flat there.
        """
        span = xp.where(self.t < xp.inf, self.t, 0)
        least, greatest = self.discount.extremes(span)
        sizes = xp.where(x > 0, x / xp.stack([greatest, least])[:, None], x)
        nearest, farthest = self.claims.by_mark(lambda law: law.pdf(sizes)).swapaxes(0, 1)
        scales, weights = (
            self.claims.by_mark(lambda law: law.scale())[:, None],
            self._lone_claims(span)[:, None],
        )
        is_flat = (sizes[1:] <= NEAR_ZERO * scales) & (
            abs(nearest - farthest) <= NEAR_ZERO * (nearest + 1 / scales)
        )
        density = (xp.where(weights > 0, nearest, 0) * weights).sum(0)
        return nan_unless(is_flat.all(0) & (self.t < xp.inf) | (x == 0), density)

    def _lone_claims(self, t: Array) -> Array:
        """For each mark, E[1 / discount factor; the only claim up to t has this mark]."""
        chain, n = self._above_zero(), len(self.chain.T)
        if not chain.is_steady:
            spread = 0 if chain.mixing is None else chain.mixing**2

            def add(time: Array, period: MixingPeriod) -> Array:
                inflated = discounted_times(period.chain, period.discount, period.t, [-1]) / period.factor
                return time + inflated / (1 + spread * period.chain.expected_claims(period.t))

            time = over_mixing_periods(chain, self.discount, t, add, xp.zeros(1))
            return xp.exp(chain.log_no_claim(t)) * self.chain.exits * time

        def of_mark(jumps: Array) -> Array:
            def advance(row: Array, piece: TimePiece) -> Array:
                system = block_triangular(chain.T + piece.force * identity(jumps), jumps, chain.T)
                return row @ expm(system * piece.length)

            return over_pieces(chain, self.discount, t, advance, xp.pad(chain.entry, (0, n)))[n:].sum()

        return control.vmap(of_mark)(self.chain.by_mark)

    def _above_zero(self) -> Arrivals:
        """The times of the claims above zero."""
        if not self.claims.is_tabulated:
            return self.chain
        return self.chain.thinned(self.claims.by_mark(lambda law: law.table.positive))

    @property
    def _is_by_quadrature(self) -> bool:
        return len(self.chain.T) == 1 and most_changes(self.chain, self.discount) > 0

    def _quadrature(self, s: Array) -> poisson_quadrature.PoissonQuadrature:
        return poisson_quadrature.PoissonQuadrature(
            self.chain, self.claims, self.discount, s, self.discount.horizon(self.t, FORGOTTEN)
        )

    def _ode(self, s: Array) -> TransformOde:
        return TransformOde(
            self.chain, self.claims, self.discount, s, self.discount.horizon(self.t, FORGOTTEN)
        )


def process_of(model: Model, t: Array, delta: Array) -> Process:
    return Process(model._arrivals(), model._claims(), discount_of(model, delta), t)


def _first_claim(chain: Arrivals) -> Array:
    """The generator with a first phase in which the chain stays once it has claimed."""
    return block_triangular(xp.zeros((1, 1)), chain.exits[None], chain.T.T).T


@functools.partial(control.traced_once, static_argnums=0)
def _log_mass(accuracy: Accuracy, ode: TransformOde) -> Array:
    final = integrate_ode(ode, accuracy).state
    return nan_unless(final.finished, ode.chain.mixed(final.log_mass))


def _scaled(ode: TransformOde, log_factor: Array) -> Array:
    return xp.exp(_log_mass(_BESIDE_A_REFERENCE, ode)[:-1] + log_factor)
