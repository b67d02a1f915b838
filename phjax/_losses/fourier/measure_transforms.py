"""The transforms of the survival function, the density and the stop-loss premium of Z."""

from jax import Array

from phjax._core import control
from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import with_value
from phjax._core.namespace import xp
from phjax._losses.protocol import Losses, Totals
from phjax._numerics.fourier_windows import SeriesParameters, Window
from phjax._numerics.talbot_euler import euler_rule, talbot_rule

# The columns of terms, values and errors.
SF, PDF, STOP_LOSS = range(3)
COLUMNS = 3
# With these numbers of terms, rounding and truncation balance in float64.
_RULES = {"euler": euler_rule(40), "talbot": talbot_rule(20)}
METHODS = ("auto", *_RULES)


def window_terms(losses: Losses, totals: Totals, window: Window, s: Array) -> tuple[Array, Array]:
    """The three transforms from the window's origin on, and the log of their unit."""
    logs = losses.log_transform(s, window.abscissa)
    log_unit = xp.maximum(logs[-1].real + window.abscissa * window.origin, 0)
    less_one = _less_one(logs[:-1] + s * window.origin, log_unit)
    return _columns(totals, s, less_one, window.origin, log_unit), log_unit


def replayed_terms(given: tuple[Losses, Totals], series_parameters: SeriesParameters, s: Array) -> Array:
    """The same terms for derivatives. They are linear in the transform, so a gradient needs no value."""
    (losses, totals), window = given, series_parameters.window
    scaled = losses.scaled_transform(s, window.abscissa, s * window.origin - series_parameters.log_unit)
    logs = stop_gradient(losses).log_transform(s, window.abscissa)
    less_one = _less_one(logs[:-1] + s * window.origin, series_parameters.log_unit)
    return _columns(totals, s, with_value(less_one, scaled), window.origin, series_parameters.log_unit)


def by_rule(losses: Losses, totals: Totals, x: Array, method: str) -> tuple[Array, Array]:
    """The three values and their errors, by Euler's or Talbot's rule at each x apart."""
    rule = _RULES[method]

    def at(point: Array) -> tuple[Array, Array]:
        s = rule.nodes / point
        return rule.apply(_columns(totals, s, _less_one(losses.log_transform(s), 0.0), 0.0, 0.0).T, point)

    return control.map_rows(at, x)


def _less_one(logs: Array, log_unit: Array | float) -> Array:
    """exp(logs) - 1 in units of exp(log_unit), with relative accuracy and without overflow."""
    one, small = xp.exp(-log_unit), logs.real < 1
    return xp.where(small, xp.expm1(xp.where(small, logs, 0)) * one, xp.exp(logs - log_unit) - one)


def _columns(
    totals: Totals, s: Array, less_one: Array, origin: Array | float, log_unit: Array | float
) -> Array:
    one, survival = xp.exp(-log_unit), -less_one / s
    density, stop_loss = less_one + totals.any_claim * one, ((totals.mean - origin) * one - survival) / s
    return xp.stack([survival, density, stop_loss], axis=-1)
