"""The probability and the time of ruin, and the law of the deficit."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from phjax._core.arguments import (
    NON_NEGATIVE,
    RIGHT_HALF_PLANE,
    Numeric,
)
from phjax._core.autodiff.primitives import as_probability, nan_unless
from phjax._core.interpolation import Allowed
from phjax._core.namespace import xp
from phjax._surplus import by_matrices, ruin_time
from phjax._surplus.horizon_grids import HORIZON, over_horizons, route
from phjax._surplus.problem import Surplus, surplus_of
from phjax._surplus.terms import INTEREST, VOLATILITY, Terms, over_terms, require_phase_type_claims
from phjax.laws.formulas import Formulas
from phjax.laws.phase_type import PhaseType, unchecked_phase_type
from phjax.models.base import Model, ModelLike, steady_model
from phjax.models.markov import CompoundMarkov
from phjax.models.routing import interpolated_on_lattices, model_with_any_waits
from phjax.ruin.rules import INVERSION_FAILURE, with_premium

_ON_LATTICES = interpolated_on_lattices(
    "horizon", Allowed(ruin_time.TOLERANCE_ON_LATTICE, is_probability=True)
)


# The manual has given this module as its path, so it stays here.
class RuinPaths(NamedTuple):
    """The outcomes of simulated paths. Without ruin, `time` is `inf` and `deficit` is 0.

    A truth value cannot be NaN, so `ruined` means nothing where `time` is NaN.
    """

    ruined: Array
    time: Array
    surplus: Array
    """Just before ruin, or else at the horizon."""
    deficit: Array


@with_premium(
    model=model_with_any_waits,
    u=NON_NEGATIVE,
    horizon=HORIZON,
    volatility=VOLATILITY,
    interest=INTEREST,
    failure=INVERSION_FAILURE,
    interpolation=_ON_LATTICES,
)
def probability(
    model: ModelLike,
    u: Numeric,
    horizon: Numeric = np.inf,
    *,
    premium: Numeric,
    volatility: Numeric = 0.0,
    interest: Numeric = 0.0,
) -> Array:
    """The probability that the surplus falls below zero, ever or by the horizon.

    The surplus may gain `volatility` times a Brownian motion, or earn a force of `interest`. Without
    interest or a positive loading, ultimate ruin has probability exactly 1.

    >>> model = ph.CompoundRenewal(ph.erlang(2, 2.0), ph.exponential(1.0))
    >>> print(ph.ruin.probability(model, 5.0, [10.0, float("inf")], premium=1.2).round(4))
    [0.1024 0.2633]
    """
    terms = Terms(premium, None, volatility, interest)
    horizon, by_horizons = route(model, terms, horizon)

    def checked(surplus: Surplus, time: Array | None, starts: Array) -> Array:
        value, error = by_horizons(surplus, time, starts)
        return nan_unless(error <= ruin_time.tolerance(surplus.claims), as_probability(value))

    return over_horizons(checked, model, terms, horizon, u)


@with_premium(
    model=model_with_any_waits,
    u=NON_NEGATIVE,
    delta=RIGHT_HALF_PLANE,
    volatility=VOLATILITY,
    interest=INTEREST,
    failure=INVERSION_FAILURE,
)
def time_transform(
    model: ModelLike,
    u: Numeric,
    delta: Numeric,
    *,
    premium: Numeric,
    volatility: Numeric = 0.0,
    interest: Numeric = 0.0,
) -> Array:
    """E[exp(-delta tau); tau < inf] for the time of ruin tau, at real or complex delta.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(f"{ph.ruin.time_transform(model, 0.0, 0.1, premium=1.25):.6f}")
    0.650863
    """
    if interest is not None:
        require_phase_type_claims(model, "With interest, the transform of the time of ruin")
    terms = Terms(premium, delta, volatility, interest)
    value, error = over_terms(model, terms, ruin_time.time_transform, inner=(u,))
    return nan_unless(
        error <= ruin_time.tolerance(Formulas(model.claims)),
        value if xp.iscomplexobj(value) else as_probability(value),
    )


def _phase_type_model(name: str, value: Any) -> Model:
    model = steady_model(name, value)
    if not isinstance(model, CompoundMarkov) and not isinstance(model.claims, PhaseType):
        raise TypeError(
            f"The deficit is phase-type only if the claims are, got {type(model.claims).__name__} claims. "
            "Use phjax.ruin.deficit_cdf, or phjax.ruin.gerber_shiu with a penalty on the deficit."
        )
    return model_with_any_waits(name, model)


@with_premium(model=_phase_type_model, u=NON_NEGATIVE, delta=NON_NEGATIVE, volatility=VOLATILITY)
def deficit(
    model: ModelLike, u: Numeric, delta: Numeric = 0.0, *, premium: Numeric, volatility: Numeric = 0.0
) -> PhaseType:
    """The law of the deficit given ruin, with each ruin weighted by exp(-delta tau).

    Ruin by the Brownian part is an atom at zero. For array arguments the result is a batch of laws.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.erlang(2, 2.0))
    >>> print(f"{ph.ruin.deficit(model, 0.0, premium=1.25).mean():.6f}")
    0.750000
    """
    alpha = over_terms(model, Terms(premium, delta, volatility), by_matrices.claim_phases_at_ruin, inner=(u,))
    claims = surplus_of(model, premium).claims.phases
    assert isinstance(claims, PhaseType)
    return unchecked_phase_type(alpha, xp.broadcast_to(claims.T, (*alpha.shape, claims.order)))
