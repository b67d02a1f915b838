"""The arguments that the functions of this view have in common."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from phjax._core import limits
from phjax._core.arguments import FINITE, UP_TO_INFINITY, Requires
from phjax._core.boundary import public
from phjax._losses.mixing_periods import JOINED_AFTER
from phjax.laws.chains import library
from phjax.models.curves import Curve, changes_by
from phjax.models.portfolio import markov_lines

FORCE = FINITE.or_instance_of(Curve)


def _discounts_for_good(delta: Any) -> Any:
    if isinstance(delta, Curve):
        return delta.period is not None or library(delta.values).asarray(delta.values)[..., -1] > 0
    return delta is not None and delta > 0


def _has_few_changes(model: Any, t: Any, delta: Any) -> Any:
    changes = (changes_by(curve, t) for curve in [delta, *model._intensities()])
    return functools.reduce(lambda ok, count: ok & (count <= limits.CHANGES), changes, np.True_)


def _has_few_periods(model: Any, t: Any, delta: Any) -> Any:
    within = np.True_
    for period in model._mixing_periods():
        longest = limits.CHANGES * library(period).min(period)
        settles = (
            t == np.inf if isinstance(delta, Curve) else delta is not None and delta * longest >= JOINED_AFTER
        )
        within = within & ((t <= longest) | settles)
    return within


_CONVERGES = Requires(
    "delta",
    "positive where t is inf, or the discounted claims have no limit",
    lambda t, delta: (t < np.inf) | _discounts_for_good(delta),
)
_FEW_CHANGES = (
    f"finite under a repeating curve, and within {limits.CHANGES:,} of its changes (for the limit in time, "
    "take a t by which claims are discounted to nothing)"
)
_FEW_PERIODS = (
    f"within {limits.CHANGES:,} mixing periods, unless the claims are discounted to nothing by then"
)
_OF_A_MODEL = (Requires("t", _FEW_CHANGES, _has_few_changes), Requires("t", _FEW_PERIODS, _has_few_periods))
_OF_A_PORTFOLIO = (
    Requires("t", _FEW_CHANGES, lambda portfolio, t, delta: _has_few_changes(portfolio, t, delta)),
    Requires("t", _FEW_PERIODS, lambda portfolio, t, delta: _has_few_periods(portfolio, t, delta)),
)


def discounted(**rules: Any) -> Callable[..., Any]:
    """`public`, with the rules for `model`, `t` and `delta`. A rule of None drops that argument."""
    shared: dict[str, Any] = {"model": markov_lines, "t": UP_TO_INFINITY, "delta": FORCE}
    rules = {name: rule for name, rule in (shared | rules).items() if rule is not None}
    name, few_changes = ("model", _OF_A_MODEL) if "model" in rules else ("portfolio", _OF_A_PORTFOLIO)
    requirements = (_CONVERGES, *few_changes) if "t" in rules else ()
    zero = np.zeros(()) if rules["delta"].shortcut is None else None

    def decorate(kernel: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(kernel)
        def with_the_curve_in_the_model(**arguments: Any) -> Any:
            if isinstance(curve := arguments["delta"], Curve):
                arguments |= {name: arguments[name]._under(curve), "delta": zero}
            return kernel(**arguments)

        return public(*requirements, **rules)(with_the_curve_in_the_model)

    return decorate
