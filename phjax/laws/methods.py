"""What turns the formula in a law's method into a public function.

A formula sees only x in the support and p inside (0, 1). The checks, the values outside and the
compilation are added here, for the built-in laws and for users' laws alike.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.tree_util import Partial

from phjax._core.arguments import (
    COMPLEX,
    FINITE,
    PROBABILITY,
    REAL,
    Domain,
    Static,
    moment_order,
    random_key,
    sample_shape,
)
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import slope_at_edge, with_value
from phjax._core.boundary import public
from phjax._core.namespace import on_numpy, xp
from phjax._core.pytree import BARE, is_built_in
from phjax._core.settings import epsilon
from phjax._core.user_code import called_on_array, called_whole
from phjax._numerics.roots import implicit_root
from phjax.laws.outline import mass_at

Formula = Callable[..., Array]

_BELOW_INFINITY = Domain("a number below inf", lambda x: x < xp.inf)
LEVEL = PROBABILITY.to_first_order_at(0, 1)
_WITHIN = 4  # roundings, by which a point lies inside the support
_OUTSIDE = {
    "pdf": (0.0, 0.0),
    "logpdf": (-xp.inf, -xp.inf),
    "cdf": (0.0, 1.0),
    "sf": (1.0, 0.0),
    "logsf": (0.0, -xp.inf),
    "hazard": (0.0, xp.nan),
}


def _of_x(name: str, formula: Formula) -> tuple[Formula, dict[str, Any]]:
    below, above = _OUTSIDE[name]

    def method(self: Any, x: Array) -> Array:
        outline = self._outline()
        inside = (x >= outline.lowest) & (x < outline.highest)
        outside = xp.where(x < outline.lowest, below, above)
        if not self._holds_everywhere or name == "hazard":
            return xp.where(
                inside, formula(self, xp.where(inside, x, stop_gradient(self._typical()))), outside
            )
        # A part without weight lies outside the support, and still has a derivative in that weight.
        is_finite = (x >= 0) & (x < xp.inf)
        value = formula(self, xp.where(is_finite, x, stop_gradient(self._typical())))
        return xp.where(is_finite, with_value(xp.where(inside, value, outside), value), outside)

    return method, {"x": _BELOW_INFINITY if name == "hazard" else REAL}


def _quantile(name: str, formula: Formula) -> tuple[Formula, dict[str, Any]]:
    def method(self: Any, p: Array) -> Array:
        outline = self._outline()
        atom = stop_gradient(mass_at(outline, outline.lowest))
        inside = (p > atom) & (p < 1)
        value = formula(self, xp.where(inside, p, (1 + atom) / 2))
        end = xp.where(p > atom, outline.highest, outline.lowest)
        is_edge = (p == 0) & (atom == 0) | (p == 1) & (mass_at(outline, outline.highest) == 0)

        def slope() -> Array:
            within = xp.where(p > atom, end * (1 - _WITHIN * epsilon()), end)
            return 1 / stop_gradient(self)._everywhere("pdf", stop_gradient(within))

        return xp.where(inside, value, end + slope_at_edge(is_edge, p, slope))

    return method, {"p": LEVEL}


def _laplace(name: str, formula: Formula) -> tuple[Formula, dict[str, Any]]:
    def method(self: Any, s: Array) -> Array:
        if xp.iscomplexobj(s):
            return formula(self, s)
        # On the negative axis a formula gives its analytic continuation even where the mean is inf.
        right = xp.real(formula(self, xp.where(s < 0, 0, s)))
        return xp.where(s < 0, self._bare().mgf(xp.where(s < 0, -s, 0)), right)

    return method, {
        "s": COMPLEX,
        "failure": "s is at a pole, or left of the half-plane on which this law's transform is known.",
    }


def _mgf(name: str, formula: Formula) -> tuple[Formula, dict[str, Any]]:
    def method(self: Any, s: Array) -> Array:
        return formula(self, s)

    return method, {"s": FINITE, "failure": "For s > 0, a law of your own must define mgf itself."}


def _moment(name: str, formula: Formula) -> tuple[Formula, dict[str, Any]]:
    def method(self: Any, k: int) -> Array:
        return xp.asarray(formula(self, k) if k else 1.0, float)

    return method, {
        "k": Static(moment_order),
        "failure": "The tail falls too slowly for quadrature: define moment in the law.",
    }


def _statistic(name: str, formula: Formula) -> tuple[Formula, dict[str, Any]]:
    def method(self: Any) -> Array:
        return xp.asarray(formula(self), float)

    return method, {}


def _sample(name: str, formula: Formula) -> tuple[Formula, dict[str, Any]]:
    def method(self: Any, key: Array, shape: tuple[int, ...] = ()) -> Array:
        draws = formula(jax.tree.map(stop_gradient, self), key, shape)
        # A draw keeps its probability level as the parameters move, which makes derivatives unbiased.
        if self._is_rough():
            return self._parts().at_its_level(draws, xp.zeros_like(draws))
        positive = xp.where(draws > 0, draws, stop_gradient(self._typical()))
        return xp.where(draws > 0, implicit_root(lambda law, x: law._bare().cdf(x), self, positive), draws)

    return method, {"key": random_key, "shape": Static(sample_shape)}


_ADAPTERS = dict.fromkeys(_OUTSIDE, _of_x) | {
    "quantile": _quantile,
    "laplace": _laplace,
    "mgf": _mgf,
    "moment": _moment,
    "mean": _statistic,
    "var": _statistic,
    "sample": _sample,
}


def _in_jax(name: str, formula: Formula) -> Formula:
    """A user's formula, which is written in `jax.numpy` and so runs on JAX under either engine."""

    @functools.wraps(formula)
    def on_either_engine(self: Any, *args: Any, **kwargs: Any) -> Array:
        if not on_numpy():
            return formula(self, *args, **kwargs)
        if name in ("moment", "mean", "var"):
            return called_whole(Partial(formula, self), *args, *kwargs.values())
        return called_on_array(Partial(formula, self), *args, *kwargs.values())

    return on_either_engine


def publish_methods(cls: type) -> None:
    """Replace each formula that the class itself defines by its public form."""
    for name, adapt in _ADAPTERS.items():
        if name in vars(cls):
            formula = vars(cls)[name] if is_built_in(cls) else _in_jax(name, vars(cls)[name])
            method, rules = adapt(name, formula)
            method.__name__, method.__qualname__ = name, f"{cls.__name__}.{name}"
            method.__doc__ = formula.__doc__ or getattr(getattr(cls.__mro__[1], name, None), "__doc__", None)
            published = _checked_unless_bare(public(x64=False, **rules)(method), formula)
            published.everywhere = method  # type: ignore[attr-defined]
            setattr(cls, name, published)


def risk_measure(**rules: Any) -> Callable[[Formula], Formula]:
    """Publish a method of `Law` that is derived from the others. A user's override is left as it is."""
    return lambda formula: _checked_unless_bare(public(x64=False, **rules)(formula), formula)


def _checked_unless_bare(checked: Formula, formula: Formula) -> Formula:
    @functools.wraps(checked)
    def method(self: Any, *args: Any, **kwargs: Any) -> Array:
        return (formula if BARE in vars(self) else checked)(self, *args, **kwargs)

    method.formula = formula  # type: ignore[attr-defined]
    return method
