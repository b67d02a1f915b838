"""The surplus u + premium t - claims, at one premium rate and one force of discount."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from phjax._core.arrays import add_at, block_diag, set_at, stop_gradient
from phjax._core.grids import over_grid
from phjax._core.namespace import xp
from phjax._numerics.action import expm_action
from phjax._numerics.small_matrices import identity, inverse, matmul
from phjax.laws.formulas import Formulas
from phjax.laws.marks import laws_of
from phjax.laws.phase_type import unchecked_phase_type
from phjax.models.arrivals import Arrivals, unit_poisson
from phjax.models.base import Model, proper
from phjax.models.compound_renewal import CompoundRenewal
from phjax.models.markov import CompoundMarkov

# A loading below this is the rounding of a loading of zero.
NO_LOADING = 2e-14
# In typical claims: the least width of the boundary layer. A thinner one would move no documented digit
# of a result, and slopes lose a rounding over this.
_THINNEST_LAYER = 1e-9
_ENTRIES_AT_ONCE = 2**20  # entries of matrices, to stay in the cache


class Links(NamedTuple):
    onsets: Array  # the rates from the phases of the chain into those of a claim
    returns: Array  # and from those of a claim back into the chain


class Waits(NamedTuple):
    """Waits that are not phase-type."""

    later: Formulas
    first: Formulas | None


def falling_phases(chain: Arrivals, claims: Any) -> tuple[Formulas, Links]:
    """Phase-type claims under Markovian arrivals as one law, and the rates into and out of its phases.

    Each of its phases is a claim's phase, with the claim's mark and the chain's phase after the claim.
    """
    laws, eye = [law.phases for law in claims.marks], np.eye(len(chain.T))
    onsets = [xp.kron(mark, law.alpha[None]) for mark, law in zip(chain.by_mark, laws, strict=True)]
    links = Links(xp.hstack(onsets), xp.vstack([xp.kron(eye, law.exit_rates[:, None]) for law in laws]))
    T = block_diag(*(xp.kron(eye, law.T) for law in laws))
    return Formulas(unchecked_phase_type(chain.occupation @ links.onsets, T)), links


class Surplus(NamedTuple):
    chain: Arrivals
    claims: Formulas
    premium: Array
    delta: Array  # a vector only for `descent` and `ladder_matrix`, which then solve for all at once
    links: Links | None = None  # under Markovian arrivals, whose `claims` are then from `falling_phases`
    # At most one of these is given.
    volatility: Array | None = None  # positive
    interest: Array | None = None
    waits: Waits | None = None  # `chain` is then a Poisson process that only sets the scale of time

    @property
    def has_phase_type_claims(self) -> bool:
        return self.claims.phases is not None

    @property
    def mean_wait(self) -> Array:
        return self.typical_wait if self.waits is None else self.waits.later.mean()

    @property
    def typical_wait(self) -> Array:
        return self.chain.occupation.sum()

    @property
    def diffusion(self) -> Array:
        """Half the variance of the Brownian part in a unit of time."""
        assert self.volatility is not None
        half, least = self.volatility**2 / 2, _THINNEST_LAYER * self.premium * self.claims.scale()
        return half + stop_gradient(xp.maximum(least - half, 0))

    @property
    def layer(self) -> Array:
        """The width of the boundary layer, the band above zero from which the Brownian part alone ruins."""
        return self.diffusion / self.premium

    @property
    def mean_claim(self) -> Array:
        return self.claims.mean()

    @property
    def finite_mean_claim(self) -> Array:
        """Zero in place of an infinite mean, for terms that count only when it is finite."""
        return xp.where(xp.isinf(self.mean_claim), 0, self.mean_claim)

    @property
    def net_premium(self) -> Array:
        return self.mean_claim / self.mean_wait

    @property
    def loading(self) -> Array:
        return self.premium / self.net_premium - 1

    @property
    def is_ruin_certain(self) -> Array:
        """Whether ruin is known to be certain. An unknown loading goes on to the solver, and gives NaN."""
        return (self.loading <= NO_LOADING) & (self.interest is None or self.interest == 0)

    @property
    def is_losing(self) -> Array:
        return self.loading < -NO_LOADING

    @property
    def climb(self) -> Array:
        """(delta I - T) / premium: the rates per unit of surplus while no claim comes."""
        return (self.delta[..., None, None] * identity(self.chain.T) - self.chain.T) / self.premium

    @property
    def falls(self) -> Links:
        """The rates into and out of the phases of a phase-type claim."""
        chain, claims = self.chain, self.claims.phases
        assert claims is not None
        return self.links or Links(
            xp.outer(chain.exits, claims.alpha), xp.outer(claims.exit_rates, chain.restart)
        )

    def rate_of_ruin(self, u: Array) -> Array:
        """The rate of ruin at time 0, from these surpluses."""
        if self.links is None:
            return self.chain.entry @ self.chain.exits * self.claims.sf(u)
        claims: Any = self.claims.phases
        return expm_action(self.chain.entry @ self.links.onsets, claims.T, u, xp.ones(claims.order))

    def with_safe_premium(self, needed: Array) -> "Surplus":
        """The surplus, with a loading of 100% where it is not `needed`, to keep derivatives finite."""
        net = stop_gradient(self.net_premium)
        stand_in = xp.where(xp.isinf(net), stop_gradient(self.premium), 2 * net)
        return self._replace(premium=xp.where(needed, self.premium, stand_in))

    def finest_scale(self) -> Array:
        """The shortest distance over which a function of the surplus can change."""
        scale = self.claims.scale()
        if self.claims.phases is not None:
            scale = 1 / abs(self.claims.phases.T).max()
        if self.volatility is not None:
            scale = xp.minimum(scale, self.layer)
        return stop_gradient(xp.minimum(scale, 1 / abs(self.climb).max()))

    def nearest_scale(self) -> Array:
        """A typical claim, or the boundary layer if that is thinner."""
        scale = self.claims.scale()
        return scale if self.volatility is None else xp.minimum(scale, stop_gradient(self.layer))


def surplus_of(model: Model, premium: Array, delta: Array | float = 0.0) -> Surplus:
    if isinstance(model, CompoundRenewal) and not model._has_phase_type_waits():
        first = model.first_wait
        waits = Waits(proper(model.wait), None if first is None else proper(first))
        chain = unit_poisson().times_as_fast(1 / waits.later.scale())
        return Surplus(chain, model._claims(), premium, xp.asarray(delta), waits=waits)
    chain = model._arrivals()
    claims, links = (model._claims(), None) if chain.marks is None else falling_phases(chain, model._claims())
    return Surplus(chain, claims, premium, xp.asarray(delta), links)


def over_surpluses(model: Model, kernel: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """`over_grid`, with fewer rows at once for lattices and large matrices, which fill the cache."""
    if Formulas(model.claims).table is not None:
        options["rows_at_once"] = 1
    elif isinstance(model, CompoundMarkov):
        order = model._order * (1 + sum(law.order for law in laws_of(model.claims)))
        options["rows_at_once"] = max(1, min(options.get("rows_at_once", 256), _ENTRIES_AT_ONCE // order**2))
    return over_grid(kernel, *arguments, **options)


class AtRuin(NamedTuple):
    """Discounted functionals of the deficit Y at ruin, by starting point and starting phase.

    The columns are the n entries of restart exp(-K Y), the transform of the return to zero, then 1, then Y.
    Each array has shape (points, n, n + 2).
    """

    value: Array
    slope: Array
    curvature: Array
    error: Array  # of the values, for each point


def solve_lundberg(surplus: Surplus, s: Array, complement: Array, right_side: Array) -> Array:
    """A(s)^-1 right_side, for Lundberg's matrix A.

    A function V of the surplus and the phase, with expected penalty w(x) for a claim that comes at x, has the
    transform A(s)^-1 (premium V(0) - exits w(s)), and a Brownian part adds `creeping_source` to that. A's row
    sums cancel at small s, so they are taken from their own formula.
    """
    chain, shift = surplus.chain, (surplus.premium * s - surplus.delta)[:, None]
    if surplus.volatility is not None:
        shift = shift + surplus.diffusion * s[:, None] ** 2
    A = shift[..., None] * identity(chain.T) + chain.generator - complement[:, None, None] * chain.jumps
    solved = matmul(inverse(set_at(A, np.s_[:, :, 0], shift - complement[:, None] * chain.exits)), right_side)
    return add_at(solved, np.s_[:, 1:], solved[:, :1])
