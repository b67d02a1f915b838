"""A fit's law, refitted to resamples of its data."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from phjax._core.alerts import ConvergenceWarning, warn
from phjax._core.progress import progress_bar
from phjax.fitting.data.observations import Observations, less_minimum
from phjax.fitting.fitted_laws import (
    core,
    family_from_minimum,
    from_minimum,
    matrix_pareto,
    spliced_law,
    tail_index,
)
from phjax.fitting.named_families import FAMILIES, fit_family
from phjax.fitting.optimisers import FLAT
from phjax.fitting.phase_type import starts
from phjax.fitting.phase_type.candidates import Candidate
from phjax.fitting.phase_type.descent import improve
from phjax.fitting.phase_type.polish import at_observed_rate, is_flat
from phjax.fitting.phase_type.terms import terms_of
from phjax.fitting.regression.effects import baseline_at_zero, resumed
from phjax.fitting.tails import log_mixtures, pareto_scale
from phjax.fitting.tails.excesses import fit_excess, rows_above
from phjax.fitting.tails.spliced import fit_splice
from phjax.laws.base import Law
from phjax.laws.operations.closure import scale
from phjax.laws.phase_type import unchecked_phase_type

_DRAWS_AT_ONCE = 16
_SHAKE = 0.01  # the noise on a refit's start, which is the fit itself and so needs no race
_BUDGET = 2000
_TOLERANCE = 1e-10
STALLED = 10 * FLAT  # refits are not polished, so they may be less flat than a fit
_DRAWS_FOR_AN_INTERVAL, _LEVELS = 200, (0.025, 0.975)
_MOST_REDRAWS = 1000
_ENOUGH_FOR_A_DRAW = (
    1e-3  # a smaller gain in log-likelihood moves a coefficient by under 0.05 standard errors
)

Refit = tuple[Law, bool]  # and whether it converged


def stacked(laws: list[Law]) -> Any:
    return jax.tree.map(lambda *leaves: jnp.asarray(np.array(leaves)), *laws)


def resampled_laws(fit: Any, rng: np.random.Generator, draws: int, progress: bool) -> Any:
    _require_frequencies(fit.observations)
    refitter = _family if fit.structure in FAMILIES else _REFITTERS[fit.tail]
    refits: list[Refit] = []
    with progress_bar(draws, "Bootstrap", progress) as bar:
        while len(refits) < draws:
            count = min(_DRAWS_AT_ONCE, draws - len(refits))
            refits += refitter(fit, _resamples(fit, rng, count), rng)
            bar.update(count)
    warn_of_stalled([converged for _, converged in refits])
    return stacked([law for law, _ in refits])


def resampled_regressions(
    fit: Any, rng: np.random.Generator, draws: int, progress: bool, covariates: Any
) -> Any:
    """The laws at these rows, or at a row of zeros, by draw and row."""
    _require_frequencies(fit.observations)
    regression, points = fit.regression, []
    rows, matrix = (
        regression.rows,
        0 * regression.coefficients if covariates is None else regression.matrix_of(covariates),
    )
    with jax.enable_x64(True), np.errstate(all="ignore"), progress_bar(draws, "Bootstrap", progress) as bar:
        profile, centre = resumed(fit)
        for _ in range(draws):
            counts = rng.multinomial(round(rows.total), rows.weights / rows.total).astype(float)
            if centre is None or (start := profile.at(centre.position, centre.baseline, counts)) is None:
                raise ValueError(
                    "A resample has its best law on the edge of the family. Try another family or tail."
                )
            points.append(profile.climbed(start, counts, _ENOUGH_FOR_A_DRAW))
            bar.update(1)
        at_zero = [baseline_at_zero(profile, point).law for point in points]
    warn_of_stalled([point.baseline.converged for point in points])
    coefficients = np.array([profile.to_coefficients @ point.position for point in points])
    laws = stacked(at_zero)[(slice(None), *[None] * (matrix.ndim - 1))]
    return family_from_minimum(scale(laws, np.exp(coefficients @ matrix.T)), fit.minimum)


def _require_frequencies(rows: Observations) -> None:
    if not rows.are_frequencies:
        raise ValueError(
            f"The weights sum to {rows.total:g} over {len(rows.weights)} rows, "
            "so they are no frequencies. Scale them to sum to the sample size."
        )


def warn_of_stalled(converged: list[bool]) -> None:
    if stalled := len(converged) - sum(converged):
        warn(
            f"{stalled} of {len(converged)} refits have not converged. Try a lower order.", ConvergenceWarning
        )


def index_interval(fit: Any) -> tuple[float, float]:
    """The middle 95% of the tail indexes of resamples."""
    rows, rng = fit.observations, np.random.default_rng(0)
    if not rows.are_frequencies:
        return np.nan, np.nan
    counts = _resamples(fit, rng, _DRAWS_FOR_AN_INTERVAL // (2 if fit.tail == "pareto" else 1))
    if fit.tail == "spliced":
        shapes = [
            fit_excess(rows_above(rows.with_weights(one), fit.threshold, 1 / 2), fit.threshold).shape
            for one in counts
        ]
        indexes = np.array([1 / shape if shape else np.inf for shape in shapes])
    else:
        refits = (_family if fit.structure in FAMILIES else _pareto)(fit, counts, rng)
        indexes = tail_index(stacked([law for law, _ in refits]))
    low, high = np.quantile(indexes, _LEVELS, method="nearest")
    return float(low), float(high)


def _resamples(fit: Any, rng: np.random.Generator, count: int) -> np.ndarray:
    """The weights of the rows in each resample. A splice needs values on both sides of its threshold."""
    rows = fit.observations
    counts = rng.multinomial(round(rows.total), rows.weights / rows.total, count).astype(float)
    if fit.tail == "spliced":
        sides = np.array(
            [rows.upper <= fit.threshold, (rows.lower > fit.threshold) & (rows.upper < np.inf)]
        ).T
        for _ in range(_MOST_REDRAWS):
            is_lopsided = (counts @ sides == 0).any(1)
            if not is_lopsided.any():
                break
            counts[is_lopsided] = rng.multinomial(
                round(rows.total), rows.weights / rows.total, is_lopsided.sum()
            )
    return counts


def _descended(
    centre: Candidate, resamples: list[Observations], unit: float, rng: np.random.Generator
) -> list[Candidate]:
    pages = [terms_of(resample, unit, 2 + centre.order // 10).pages[0] for resample in resamples]
    begun = [starts.shaken(centre.rescaled(1 / unit), _SHAKE, rng) for _ in pages]
    found = improve(begun, pages, _BUDGET, _TOLERANCE)
    return [at_observed_rate(*pair, unit).rescaled(unit) for pair in zip(found, resamples, strict=True)]


def _exponential(fit: Any, counts: np.ndarray, rng: np.random.Generator) -> list[Refit]:
    rows = less_minimum(fit.observations, fit.minimum)
    found = _descended(
        fit._candidate(), [rows.with_weights(one) for one in counts], starts.DataSummary(rows).unit, rng
    )
    laws = [unchecked_phase_type(*one.matrices()) for one in found]
    return [
        (from_minimum(law, fit.minimum), is_flat(one, STALLED)) for law, one in zip(laws, found, strict=True)
    ]


def _pareto(fit: Any, counts: np.ndarray, rng: np.random.Generator) -> list[Refit]:
    """The scale is refitted too, since the index hangs on it."""
    rows, fitted = less_minimum(fit.observations, fit.minimum), float(core(fit.law).scale)
    begun = [(rows.with_weights(one), fitted, starts.shaken(fit._candidate(), _SHAKE, rng)) for one in counts]
    return [
        (
            matrix_pareto(pareto_scale.pruned(one, rows.total).matrices(), refitted, fit.minimum),
            is_flat(one, STALLED),
        )
        for _, refitted, one in pareto_scale.follow_scale(begun, 2 + fit.order // 10, is_quick=True)
    ]


def _spliced(fit: Any, counts: np.ndarray, rng: np.random.Generator) -> list[Refit]:
    def fit_body(body: Observations, earlier: Candidate | None) -> Candidate:
        return _descended(earlier or fit._candidate(), [body], starts.DataSummary(body).unit, rng)[0]

    splices = [
        fit_splice(fit.observations.with_weights(one), fit.minimum, fit.threshold, fit_body) for one in counts
    ]
    return [(spliced_law(one, fit.minimum), is_flat(one.body, STALLED)) for one in splices]


def _mixture(fit: Any, counts: np.ndarray, _: np.random.Generator) -> list[Refit]:
    rows = less_minimum(fit.observations, fit.minimum)
    found = [log_mixtures.refitted(fit.tail, rows.with_weights(one), fit.parameters) for one in counts]
    return [(from_minimum(one.law(fit.tail), fit.minimum), one.converged) for one in found]


def _family(fit: Any, counts: np.ndarray, _: np.random.Generator) -> list[Refit]:
    found = [
        fit_family(FAMILIES[fit.structure], fit.observations, fit.minimum, fit.parameters, one)
        for one in counts
    ]
    return [(one.law, one.converged) for one in found]


_REFITTERS: dict[str, Callable[..., list[Refit]]] = {
    "exponential": _exponential,
    "pareto": _pareto,
    "spliced": _spliced,
    "lognormal": _mixture,
    "weibull": _mixture,
}
