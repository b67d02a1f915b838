"""The probability and the time of ruin, the deficit, and the capital or premium that meets a target."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from phjax._core.arguments import (
    NON_NEGATIVE,
    OPEN_PROBABILITY,
    RIGHT_HALF_PLANE,
    UP_TO_INFINITY,
    NoShortcut,
    Numeric,
    Static,
    random_key,
    sample_shape,
)
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import as_probability, nan_unless
from phjax._core.boundary import public
from phjax._core.interpolation import Allowed, Interpolation
from phjax._core.namespace import xp
from phjax._losses import paths
from phjax._numerics.roots import solve
from phjax._surplus import by_matrices, ruin_time
from phjax._surplus.horizon_grids import over_horizons, rows_at_once
from phjax._surplus.problem import Surplus, over_surpluses, surplus_of
from phjax.laws.formulas import Formulas
from phjax.laws.marks import laws_of
from phjax.laws.phase_type import PhaseType, unchecked_phase_type
from phjax.models.base import Model, ModelLike, any_model, markov_model
from phjax.models.markov import CompoundMarkov
from phjax.models.routing import interpolated_on_lattices, surplus_model, with_routed_claims
from phjax.ruin.rules import with_premium

_HORIZON = UP_TO_INFINITY.with_shortcut(np.inf).to_first_order_at(0)
_ROOT_TOLERANCE = 1e-11  # in the log of a capital or a premium
# The same where the probability is noisier: on a lattice, or by a double inversion.
_ROOT_TOLERANCE_IN_NOISE = 1e-8
# The error allowed in a probability, as a fraction of the target or of the distance from it.
_ROOT_NOISE = 1e-4
# A probability is floored at this fraction of the target, since a smaller one may be all noise.
_FAR_BELOW = 1e-3
_FAILURE = (
    "The inversion missed its tolerance: the time of ruin may be too sharply defined, the claims "
    "nearly constant, or the target probability too small."
)
_LOG_LEAST_PREMIUM = np.log(1e-7)  # in typical claims per wait; any less counts as none
_ON_LATTICES = interpolated_on_lattices(
    "horizon", Allowed(ruin_time.TOLERANCE_ON_LATTICE, is_probability=True)
)
# Each horizon has a root of its own. Its relative error is some ten times the error of a probability.
_BETWEEN_ROOTS = Interpolation(
    "horizon", lambda given: Allowed(10 * ruin_time.tolerance(Formulas(given["model"].claims)))
)


@with_premium(u=NON_NEGATIVE, horizon=_HORIZON, failure=_FAILURE, interpolation=_ON_LATTICES)
def probability(model: ModelLike, u: Numeric, horizon: Numeric = np.inf, *, premium: Numeric) -> Array:
    """The probability that the surplus falls below zero, ever or by the horizon.

    Without a positive loading, ultimate ruin has probability exactly 1.

    >>> model = ph.CompoundRenewal(ph.erlang(2, 2.0), ph.exponential(1.0))
    >>> print(ph.ruin.probability(model, 5.0, [10.0, float("inf")], premium=1.2).round(4))
    [0.1024 0.2633]
    """
    horizon, by_horizons = _route(horizon)

    def checked(surplus: Surplus, time: Array | None, starts: Array) -> Array:
        value, error = by_horizons(surplus, time, starts)
        return nan_unless(error <= ruin_time.tolerance(surplus.claims), as_probability(value))

    return over_horizons(checked, model, premium, horizon, u)


@with_premium(u=NON_NEGATIVE, delta=RIGHT_HALF_PLANE, failure=_FAILURE)
def time_transform(model: ModelLike, u: Numeric, delta: Numeric, *, premium: Numeric) -> Array:
    """E[exp(-delta tau); tau < inf] for the time of ruin tau, at real or complex delta.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(f"{ph.ruin.time_transform(model, 0.0, 0.1, premium=1.25):.6f}")
    0.650863
    """
    value, error = over_surpluses(
        model,
        lambda rate, force, starts: ruin_time.time_transform(surplus_of(model, rate, force), starts),
        (premium, delta),
        (u,),
    )
    return nan_unless(
        error <= ruin_time.tolerance(Formulas(model.claims)),
        value if xp.iscomplexobj(value) else as_probability(value),
    )


def _phase_type_model(name: str, value: Any) -> Model:
    model = markov_model(name, value)
    if isinstance(model, CompoundMarkov):
        return surplus_model(name, model)
    if not isinstance(model.claims, PhaseType):
        raise TypeError(
            f"The deficit is phase-type only if the claims are, got {type(model.claims).__name__} claims. "
            "Use phjax.ruin.deficit_cdf, or phjax.ruin.gerber_shiu with a penalty on the deficit."
        )
    return model


@with_premium(model=_phase_type_model, u=NON_NEGATIVE, delta=NON_NEGATIVE)
def deficit(model: ModelLike, u: Numeric, delta: Numeric = 0.0, *, premium: Numeric) -> PhaseType:
    """The law of the deficit given ruin, with each ruin weighted by exp(-delta tau).

    For array arguments the result is a batch of laws.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.erlang(2, 2.0))
    >>> print(f"{ph.ruin.deficit(model, 0.0, premium=1.25).mean():.6f}")
    0.750000
    """

    def phases(rate: Array, force: Array, starts: Array) -> Array:
        surplus = surplus_of(model, rate, force)
        return by_matrices.descent(surplus).phases_at_ruin(surplus.chain.entry, starts)

    alpha, claims = (
        over_surpluses(model, phases, (premium, delta), (u,)),
        surplus_of(model, premium).claims.phases,
    )
    assert isinstance(claims, PhaseType)
    return unchecked_phase_type(alpha, xp.broadcast_to(claims.T, (*alpha.shape, claims.order)))


@with_premium(p=OPEN_PROBABILITY, horizon=_HORIZON, failure=_FAILURE, interpolation=_BETWEEN_ROOTS)
def required_capital(model: ModelLike, p: Numeric, horizon: Numeric = np.inf, *, premium: Numeric) -> Array:
    """The least initial surplus at which the probability of ruin is at most p; `inf` if none is.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(f"{ph.ruin.required_capital(model, 0.005, premium=1.25):.4f}")
    25.3759
    """
    horizon, by_horizons = _route(horizon)

    def capital(surplus: Surplus, time: Array | None, levels: Array) -> Array:
        def shortfall(given: tuple[Any, ...], y: Array) -> Array:
            surplus, time, targets, unit, hopeless = given
            gap = _log_gap(targets, *by_horizons(surplus, time, unit * xp.expm1(xp.where(y > 0, y, 0))))
            return xp.where(hopeless, y - 1, gap + xp.where(y > 0, 0, y))

        targets = xp.broadcast_to(levels, (1 if time is None else len(time), levels.shape[-1]))
        unit, hopeless = (
            surplus.claims.scale(),
            surplus.is_ruin_certain & (time is None or time[:, None] == xp.inf),
        )
        y = solve(
            shortfall,
            (surplus, time, targets, unit, hopeless),
            xp.ones_like(targets),
            tolerance=_root_tolerance(model, len(targets)),
        )
        return xp.where(hopeless, xp.inf, unit * xp.expm1(xp.where(y < 0, 0, y)))

    return over_horizons(capital, model, premium, horizon, p, has_own_points=True)


@public(
    model=surplus_model,
    p=OPEN_PROBABILITY,
    u=NON_NEGATIVE,
    horizon=_HORIZON,
    failure=_FAILURE,
    interpolation=_BETWEEN_ROOTS,
)
@with_routed_claims
def required_premium(model: ModelLike, p: Numeric, horizon: Numeric = np.inf, *, u: Numeric) -> Array:
    """The least premium rate at which the probability of ruin is at most p.

    It is 0 if the capital alone meets the target, and `inf` if no premium does.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> print(f"{ph.ruin.required_premium(model, 0.005, u=25.3759):.4f}")
    1.2500
    """
    horizon, by_horizons = _route(horizon)

    def rate(target: Array, start: Array, time: Array | None = None) -> Array:
        surplus, endless = surplus_of(model, xp.ones(())), time is None or time == xp.inf
        hopeless = endless & xp.isinf(surplus.net_premium)
        unit = surplus.claims.scale() / stop_gradient(surplus.mean_wait)
        # Over an endless horizon the unknown is the loading, which may be minute.
        floor = xp.where(endless & ~hopeless, surplus.net_premium, 0)
        least = xp.where(endless, -xp.inf, _LOG_LEAST_PREMIUM)

        def shortfall(given: tuple[Any, ...], y: Array) -> Array:
            surplus, time, target, start, floor, unit, least, hopeless = given
            premium = floor + unit * xp.exp(xp.where(y > least, y, least))
            value, error = by_horizons(
                surplus._replace(premium=premium), None if time is None else time[None], start[None]
            )
            return xp.where(
                hopeless, y, _log_gap(target, value[0, 0], error[0, 0]) + xp.where(y > least, 0, y - least)
            )

        y = solve(
            shortfall,
            (surplus, time, target, start, floor, unit, least, hopeless),
            xp.zeros(()),
            tolerance=_root_tolerance(model),
        )
        return xp.where(hopeless, xp.inf, xp.where(y <= least, 0, floor + unit * xp.exp(y)))

    if horizon is None:
        return over_surpluses(model, rate, (p, u), rows_at_once=rows_at_once(model))
    return over_surpluses(model, rate, (p, u, horizon), rows_at_once=1)


def _route(horizon: Any) -> tuple[Array | None, Callable[..., tuple[Array, Array]]]:
    """The horizon, and the solver for it: a number known to be finite needs none for ultimate ruin."""
    if isinstance(horizon, NoShortcut):
        return horizon.value, functools.partial(ruin_time.by_horizons, may_be_inf=False)
    return horizon, ruin_time.by_horizons


def _log_gap(target: Array, value: Array, error: Array) -> Array:
    """log(target / value), kept finite, and NaN where the error could move the root."""
    gap = xp.log(target) - xp.log(xp.where(value > _FAR_BELOW * target, value, _FAR_BELOW * target))
    return nan_unless(error <= _ROOT_NOISE * xp.maximum(target, abs(value - target)), gap)


def _root_tolerance(model: Model, horizons: int = 1) -> float:
    """A root's tolerance.

    Horizons that share a double inversion move each other's windows, which adds noise.
    """
    claims = Formulas(laws_of(model.claims)[0])
    is_noisy = claims.table is not None or (horizons > 1 and claims.phases is None)
    return _ROOT_TOLERANCE_IN_NOISE if is_noisy else _ROOT_TOLERANCE


class RuinPaths(NamedTuple):
    """The outcomes of simulated paths. Without ruin, `time` is `inf` and `deficit` is 0.

    A truth value cannot be NaN, so `ruined` means nothing where `time` is NaN.
    """

    ruined: Array
    time: Array
    surplus: Array
    """Just before ruin, or else at the horizon."""
    deficit: Array


class _SurplusPath(NamedTuple):
    """The time of the latest claim, and the surplus on either side of it."""

    time: Array
    before: Array
    after: Array


@with_premium(
    model=any_model, key=random_key, shape=Static(sample_shape), u=NON_NEGATIVE, horizon=NON_NEGATIVE
)
def simulate(
    model: ModelLike,
    key: Array,
    shape: tuple[int, ...],
    u: Numeric,
    horizon: Numeric,
    *,
    premium: Numeric,
) -> RuinPaths:
    """Exact paths up to ruin or a finite horizon, with `shape` followed by the shape of the grid.

    >>> model = ph.CompoundRenewal(ph.erlang(2, 2.0), ph.exponential(1.0))
    >>> paths = ph.ruin.simulate(model, jax.random.key(0), (100_000,), 5.0, 10.0, premium=1.2)
    >>> print(f"{paths.ruined.mean():.2f}")
    0.10
    """
    model, u, horizon, premium = paths.without_derivative((model, u, horizon, premium))

    def step(path: _SurplusPath, wait: Array, claim: Array) -> _SurplusPath:
        before = path.after + premium * xp.minimum(wait, horizon - path.time)
        return _SurplusPath(
            path.time + wait, before, after=before - xp.where(path.time + wait > horizon, 0, claim)
        )

    start = xp.broadcast_to(u, shape + xp.broadcast_shapes(u.shape, horizon.shape, premium.shape))
    first = _SurplusPath(time=xp.zeros_like(start), before=start, after=start)
    time, before, after = paths.run_paths(
        model, key, shape, first, step, lambda path: (path.time <= horizon) & (path.after >= 0)
    )
    outcomes = xp.where(after < 0, time, xp.inf), before, xp.maximum(-after, 0)
    return RuinPaths(after < 0, *(nan_unless(~xp.isnan(after), outcome) for outcome in outcomes))
