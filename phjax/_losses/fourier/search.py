"""The search for Fourier series that give a measure accurately. Nothing here carries a derivative."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from phjax._core.arrays import stop_gradient
from phjax._core.namespace import xp
from phjax._losses.fourier.measure_transforms import COLUMNS, PDF, SF, STOP_LOSS, by_rule, window_terms
from phjax._losses.fourier.quantiles import MIDDLE, AtLevels, QuantileSearch
from phjax._losses.measure import Measure, takes_levels
from phjax._losses.protocol import Bounds, Losses, Totals
from phjax._numerics import fourier
from phjax._numerics.fourier import AtPoints, Inverted, PointSearch
from phjax._numerics.fourier_windows import ANCHOR, blank_parameters
from phjax._numerics.roots import Probe, find_root

_AIM = 1e-8  # the error at which a series may stop, relative to the value
_AIM_OF_TOTAL = 1e-10  # a series' error must also be below this fraction of the greatest value
_AIM_FLOOR = 1e-24  # in far tails it need not be below this
# The largest estimated errors that pass. Each is at most half the documented tolerance. This one is absolute.
_SF_ERROR = 3e-9
_LIGHT_SF_ERROR = 1e-6  # relative, for light tails
_LEAST_LIGHT_SF = 1e-15  # the relative error holds down to this probability
_STOP_LOSS_ERROR = 1e-9  # as a fraction of the mean
_PDF_ERROR = 1e-7  # relative
_PDF_FLOOR = 1e-9  # an absolute error in the density that passes, as a fraction of a typical density
_ROOT_ERROR = 5e-7  # relative, in a quantile
_ROOT_FLOOR = 1e-3  # a quantile below this many typical claims is judged as if it were that large
# The errors may be this much larger under Euler's and Talbot's rules, which have ten digits at best.
_RULE_SLACK = 30
_RULE_ROOT_ERROR = 1e-5
_RULE_ROOT_TOLERANCE = 1e-10
_RULE_FIRST_STEP = 0.1
LOG_NOTHING = -650.0  # a tail bounded by this is within a few digits of underflow, and counts as 0


class Answer(NamedTuple):
    """What the search found for each point or level."""

    x: Array
    values: Array  # the survival function, the density and the stop-loss premium at x
    series_parameters: Any  # kept for the derivatives
    is_inside: Array  # else the result is a constant, known without a series
    is_beyond: Array
    is_accurate: Array


def column_of(measure: Measure) -> int:
    """The column that a measure at points reads."""
    return {Measure.PDF: PDF, Measure.STOP_LOSS: STOP_LOSS}.get(measure, SF)


def has_root(p: Array, any_claim: Array) -> Array:
    """Whether the quantile at this level is neither zero nor infinite."""
    return (1 - p < any_claim) & (p > 0) & (p < 1)


def allowed_at_points(values: Array, totals: Totals, size: Array, is_relative: Array | bool) -> Array:
    """The largest error that passes in each column, for totals of about this size."""
    sf, pdf = values[..., SF], values[..., PDF]
    of_light_sf = xp.where(is_relative, _LIGHT_SF_ERROR * xp.maximum(sf, _LEAST_LIGHT_SF), xp.inf)
    of_pdf = _PDF_ERROR * pdf + _PDF_FLOOR * totals.any_claim / size
    columns = xp.minimum(_SF_ERROR, of_light_sf), of_pdf, _STOP_LOSS_ERROR * totals.mean
    return xp.stack(xp.broadcast_arrays(*columns), axis=-1)


def allowed_at_levels(values: Array, measure: Measure, x: Array, target: Array, claim_size: Array) -> Array:
    """The largest error that passes in each column at the quantile x; inf in a column that is not needed."""
    of_sf = _ROOT_ERROR * values[..., PDF] * (x + _ROOT_FLOOR * claim_size)
    of_excess = _ROOT_ERROR * (values[..., STOP_LOSS] + x * target)
    of_excess = xp.where(measure == Measure.TVAR, of_excess, xp.inf)
    return xp.stack([xp.where(of_sf < xp.inf, of_sf, 0), xp.full_like(x, xp.inf), of_excess], axis=-1)


def solve(losses: Losses, totals: Totals, measure: Measure, asked: Array, method: str = "auto") -> Answer:
    losses, totals, asked = stop_gradient((losses, totals, asked))
    question: Any = (_Levels if takes_levels(measure) else _Points)(losses.bounds(), totals, measure, asked)
    if method != "auto":
        return question.by_rule(losses, method)
    terms = functools.partial(window_terms, losses, totals)
    return question.answer(fourier.search(terms, COLUMNS, question.task, question.start()))


class _Points:
    """The survival function, the density or the stop-loss premium at given x."""

    def __init__(self, bounds: Bounds, totals: Totals, measure: Measure, x: Array) -> None:
        self.bounds, self.totals = bounds, totals
        self.column = column_of(measure)
        self.is_beyond = x >= bounds.end_of_mass(LOG_NOTHING)
        self.is_inside = ~((x <= bounds.start) | self.is_beyond)
        self.x = xp.where(self.is_inside, x, bounds.origin + bounds.claim_size)
        position = MIDDLE if len(x) == 1 else ANCHOR
        self.task = AtPoints(
            self.x,
            lambda anchor, x: (bounds.window(anchor, position), bounds.shares_tilt(anchor, x)),
            self._aim,
        )

    def start(self) -> PointSearch:
        # Without bounds no points share a window, and each would fail alone.
        return self.task.start(self.is_inside & ~xp.isnan(self.bounds.start), COLUMNS)

    def answer(self, search_state: PointSearch) -> Answer:
        return self._judged(search_state.found, slack=1, is_relative=self.bounds.light)

    def by_rule(self, losses: Losses, method: str) -> Answer:
        found = Inverted(*by_rule(losses, self.totals, self.x, method), blank_parameters(self.x.shape))
        return self._judged(found, slack=_RULE_SLACK, is_relative=False)

    def _aim(self, values: Array) -> Array:
        sizes = xp.stack([self.totals.any_claim, xp.inf, self.totals.mean])
        aim = xp.minimum(_AIM * abs(values), _AIM_OF_TOTAL * sizes)
        aim = aim + _AIM_FLOOR * xp.minimum(sizes, 1 / self.bounds.claim_size)
        return xp.where(np.arange(COLUMNS) == self.column, aim, xp.inf)

    def _judged(self, found: Inverted, slack: float, is_relative: Array | bool) -> Answer:
        size = self.bounds.centre + self.bounds.claim_size
        allowed = slack * allowed_at_points(found.value, self.totals, size, is_relative)[:, self.column]
        is_accurate = xp.where(self.is_inside, found.error[:, self.column], 0) <= allowed
        return Answer(
            self.x, found.value, found.series_parameters, self.is_inside, self.is_beyond, is_accurate
        )


class _Levels:
    """The quantiles at given levels, and for a TVaR the stop-loss premiums above them."""

    def __init__(self, bounds: Bounds, totals: Totals, measure: Measure, p: Array) -> None:
        self.bounds, self.totals, self.measure = bounds, totals, measure
        self.is_inside, self.is_beyond = has_root(p, totals.any_claim), p == 1
        self.task = AtLevels(bounds, totals.any_claim, 1 - p)

    def start(self) -> QuantileSearch:
        return self.task.start(self.is_inside)

    def answer(self, search_state: QuantileSearch) -> Answer:
        return self._judged(self.task.points(search_state), search_state.found, slack=1)

    def by_rule(self, losses: Losses, method: str) -> Answer:
        def shortfall(log_x: Array) -> Probe:
            values, errors = by_rule(losses, self.totals, xp.exp(log_x), method)
            return Probe(xp.where(self.is_inside, self.task.target - values[:, SF], 0), (values, errors))

        start = xp.log(self.task.first_guess(self.is_inside))
        log_x, (values, errors) = find_root(
            shortfall, start, first_step=_RULE_FIRST_STEP, tolerance=_RULE_ROOT_TOLERANCE
        )
        return self._judged(
            xp.exp(log_x),
            Inverted(values, errors, blank_parameters(start.shape)),
            _RULE_ROOT_ERROR / _ROOT_ERROR,
        )

    def _judged(self, x: Array, found: Inverted, slack: float) -> Answer:
        allowed = allowed_at_levels(found.value, self.measure, x, self.task.target, self.bounds.claim_size)
        is_accurate = xp.all((found.error <= slack * allowed) | (allowed == xp.inf), axis=1)
        # Unused cells get harmless values, which keep the derivatives of the rest finite. A failed cell keeps
        # one block, through which its NaN reaches a gradient.
        is_used = is_accurate & self.is_inside
        return Answer(
            x=xp.where(is_used, x, found.series_parameters.window.anchor),
            values=xp.where(is_used[:, None], found.value, 1),
            series_parameters=found.series_parameters._replace(
                blocks=xp.where(is_used, found.series_parameters.blocks, self.is_inside.astype(int))
            ),
            is_inside=self.is_inside,
            is_beyond=self.is_beyond,
            is_accurate=is_accurate | ~self.is_inside,
        )
