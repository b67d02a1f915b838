"""Each line's Euler share of a TVaR (Tasche, 1999) by Fourier inversion: E[Z_i; Z > VaR] / (1 - p).

That mean has the transform (E Z_i - E[Z_i exp(-sZ)]) / s in x. The second term is minus the
derivative of line i's transform, times a factor for the others. A law need not know that derivative:
Cauchy's formula gives it from values on a small circle around s (Lyness and Moler, 1967).
"""

import numpy as np
from jax import Array

from phjax._core.arrays import stop_gradient
from phjax._core.autodiff.primitives import nan_unless, with_value
from phjax._core.namespace import xp
from phjax._losses.fourier import evaluation
from phjax._losses.fourier.search import solve
from phjax._losses.lines import Lines
from phjax._losses.measure import Measure
from phjax._numerics import fourier
from phjax._numerics.fourier_windows import SeriesParameters
from phjax.models.mixing import log_of_the_others, together

_ON_THE_CIRCLE = np.exp(2j * np.pi * np.arange(6) / 6)
# Of the circle, times the period; Cauchy's formula then errs by 1e-11, and rounding grows twentyfold.
_RADIUS = 0.15
# A log transform this far below its bound counts as zero, since a ratio could overflow.
_LOG_VANISHED = -600.0
_AIM = 1e-8  # the relative error to aim at in a share
_AIM_OF_TVAR = 1e-11  # the error to aim at in a very small share, as a fraction of the TVaR
_LARGEST_ERROR = 1e-6  # the error that passes, as a fraction of the TVaR: the documented tolerance


def shares(lines: Lines, p: Array) -> Array:
    """The lines' shares at one level; NaN where they miss their tolerance."""
    totals, means, level = lines.totals(True), lines.means(), p[None]
    answer = solve(lines, totals, Measure.TVAR, level)
    var = evaluation.from_answer(lines, totals, Measure.QUANTILE, level, answer)
    frozen_lines, frozen_means, frozen_totals, frozen_level = stop_gradient((lines, means, totals, level))
    (tvar,) = evaluation.from_answer(frozen_lines, frozen_totals, Measure.TVAR, frozen_level, answer)

    # The window that settled the VaR suits these functions too.
    series_parameters, wanted = answer.series_parameters.of_point(0), answer.is_inside & answer.is_accurate
    excess = tvar * (1 - frozen_level[0])
    task = fourier.AtPoints(
        answer.x,
        lambda *_: (series_parameters.window, wanted),
        lambda values: _AIM * abs(values) + _AIM_OF_TVAR * excess,
    )
    found = fourier.search(
        lambda _, s: (_terms((frozen_lines, frozen_means), series_parameters, s), series_parameters.log_unit),
        len(means),
        task,
        task.start(wanted, len(means)),
    ).found
    point = xp.where(wanted, var, answer.x)
    (beyond,) = fourier.with_series_derivatives(
        found.value, _terms, (lines, means), point, found.series_parameters
    )
    is_accurate = totals.has_mean & (~answer.is_inside[0] | xp.all(found.error <= _LARGEST_ERROR * excess))
    return adding_up(xp.where(wanted, beyond, means) / (1 - p), tvar, is_accurate, _LARGEST_ERROR)


def adding_up(shares: Array, tvar: Array, is_accurate: Array, tolerance: float) -> Array:
    """The shares, scaled to add up to the TVaR. That is computed separately, so a large gap gives NaN."""
    total = shares.sum()
    is_sound = is_accurate & (abs(total - tvar) <= tolerance * tvar) & (tvar < xp.inf)
    return nan_unless(is_sound, with_value(shares * xp.where(total > 0, tvar / total, 1), shares))


def _terms(given: tuple[Lines, Array], series_parameters: SeriesParameters, s: Array) -> Array:
    """The transform of E[Z_i; Z > x] from the window's origin on, with a column for each line."""
    (lines, means), window = given, series_parameters.window
    steps, centres = _RADIUS / window.period * _ON_THE_CIRCLE, xp.append(s, window.abscissa)
    points = (xp.append(0, steps)[:, None] + centres).ravel()
    logs = lines.each(lambda line: line.log_transform(points, window.abscissa)[:-1])
    logs = logs.reshape(len(means), -1, len(centres))  # by line, place on the circle and s
    is_alive = (logs[:, :1].real - logs[:, :1, -1:].real > _LOG_VANISHED) | xp.isnan(logs[:, :1])
    changes = xp.where(is_alive, logs[:, 1:] - logs[:, :1], 0)
    # A line of many claims has a large mean. Without that drift, its transform varies slowly on the circle.
    drifts = stop_gradient(-(changes[..., -1] / steps).mean(1).real)[:, None]
    gains = xp.expm1(changes[..., :-1] + (drifts * steps)[..., None])
    log_slopes = (gains / steps[:, None]).mean(1) - drifts
    own, log_factor = logs[:, 0, :-1], (s * window.origin - series_parameters.log_unit)[None]
    others = log_of_the_others(together(own, lines.mixing)[None], own, lines.mixing)
    transform = xp.exp(own + others + log_factor)
    return ((means[:, None] * xp.exp(-series_parameters.log_unit) + log_slopes * transform) / s).T
