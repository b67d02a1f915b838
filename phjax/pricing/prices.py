"""The price of a law under a distortion, and the distortion that gives a price."""

import functools
import math
from collections.abc import Callable
from typing import Any

from jax import Array

from phjax._core.arguments import POSITIVE, UP_TO_INFINITY, Numeric, Requires, Static
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import nan_unless
from phjax._core.boundary import public
from phjax._core.grids import over_grid, over_points
from phjax._core.namespace import xp
from phjax._numerics.roots import Probe, find_root, implicit_root
from phjax.laws.base import Law, require_law
from phjax.models.base import Model
from phjax.pricing.distortions import FAMILIES, Distortion, require_distortion
from phjax.pricing.integrals import sampled_law

FAILURE = (
    "The price rests on a tail that is too far out to be known well enough, or that falls too slowly to "
    "integrate. Give finite assets, or a milder distortion."
)
_LOAD_TOLERANCE = 1e-13
_MOST_LOAD = 40.0  # a family's price has reached its bound by then
_MISS = 1e-9  # relative: a calibrated price that is further from its target has met a bound or a jump


def _law(name: str, value: Any) -> Law:
    if isinstance(value, Model):
        raise TypeError(f"{name} must be a law, got a model. Pass phjax.aggregate.law(model, t=1.0).")
    return require_law(name, value)


def _family(name: str, value: Any) -> Any:
    if not any(value is family for family in FAMILIES):
        raise TypeError(f"{name} must be such as phjax.pricing.wang, without a parameter, got {value!r:.80}.")
    return value


@public(law=_law, distortion=require_distortion, assets=UP_TO_INFINITY, failure=FAILURE)
def price(law: Law, distortion: Distortion, *, assets: Numeric = math.inf) -> Array:
    """The integral of g(sf(x)) from 0 to `assets`: the distorted mean of what the assets can pay.

    It is `inf` where the integral diverges.

    >>> layer = ph.layer(ph.Lomax(1.2, 2000.0), limit=50_000.0)
    >>> print(f"{layer.mean():.0f} {ph.pricing.price(layer, ph.pricing.wang(0.1)):.0f}")
    4788 5482
    """
    cells = sampled_law(law)
    return over_points(lambda ends: cells.up_to(distortion, ends).checked(), assets)


@public(
    Requires("price", "below the assets", lambda price, assets: price < assets),
    law=_law,
    family=Static(_family),
    price=POSITIVE,
    assets=UP_TO_INFINITY,
    failure=(
        "No distortion of this family gives that price. It must lie below the greatest loss, and for tvar "
        "and cost_of_capital at or above the mean of what the assets pay. cost_of_capital needs finite "
        f"assets, or a bounded law. Otherwise: {FAILURE}"
    ),
)
def calibrate(
    law: Law, family: Callable[..., Distortion], price: Numeric, *, assets: Numeric = math.inf
) -> Distortion:
    """The distortion of a family, such as `pricing.wang`, under which the law has this price.

    >>> ph.pricing.calibrate(ph.exponential(1.0), ph.pricing.proportional_hazard, 1.25)
    proportional_hazard(power=0.8)
    """
    kind, cells = FAMILIES[family], sampled_law(stop_gradient(law))

    def parameter(target: Array, end: Array) -> Array:
        def found(load: Array) -> Any:
            return cells.up_to(_at_load(kind, load), stop_gradient(end)[None])

        def miss(load: Array) -> Probe:
            gap = found(xp.clip(load, -_MOST_LOAD, _MOST_LOAD)).value[0] - stop_gradient(target)
            return Probe(xp.where(abs(load) > _MOST_LOAD, xp.nan, gap))

        load = find_root(miss, xp.zeros(()), tolerance=_LOAD_TOLERANCE)[0]
        # A price that is the mean to rounding has no load, which for two families ends their domain.
        load = xp.where(abs(load) < _MISS, 0, load)
        is_met = abs(found(load).checked()[0] - target) <= 10 * _MISS * target
        value = kind.parameter_at(implicit_root(functools.partial(_gap, kind), (law, target, end), load))
        return nan_unless(is_met & kind._domain.holds(value), value)

    return kind._unchecked(parameter=over_grid(parameter, (price, assets), rows_at_once=16))


def _at_load(kind: type[Distortion], load: Array) -> Distortion:
    return kind._unchecked(parameter=kind.parameter_at(load))


def _gap(kind: type[Distortion], given: tuple[Law, Array, Array], load: Array) -> Array:
    law, target, end = given
    return sampled_law(law).up_to(_at_load(kind, load), end[None]).value[0] - target
