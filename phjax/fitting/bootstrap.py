"""Parameter uncertainty, as a batch of refitted laws."""

from typing import Any

import jax
import numpy as np

from phjax._core.alerts import ConvergenceWarning, warn
from phjax._core.arguments import random_key, whole_number
from phjax._core.progress import progress_bar
from phjax.fitting import starts
from phjax.fitting.candidates import Candidate, embedded
from phjax.fitting.counts import Counts, dispersion_of, redrawn, supported_waits
from phjax.fitting.estimation import seed_of
from phjax.fitting.polish import FLAT, at_observed_rate, is_flat
from phjax.fitting.results import ClaimsFit, Fit
from phjax.fitting.search import FORMS, improve
from phjax.fitting.terms import terms_of
from phjax.laws.phase_type import unchecked_phase_type

_DRAWS_AT_ONCE = 16
_MOST_DRAWS = 100_000
_SHAKE, _BUDGET, _TOLERANCE = 0.01, 2000, 1e-10  # a refit starts near its optimum, and has no second race
_STALLED = 10 * FLAT  # refits are not polished, so they may be less flat than a fit


def bootstrap(fit: Fit | ClaimsFit, key: jax.Array, draws: int = 200, *, progress: bool = True) -> Any:
    """Refit to resamples of the data, and return the laws, or the models, as one batched pytree.

    `jax.vmap` then carries the uncertainty into any result. Each refit descends from the fit, with
    its order, structure and shapes. Weights count as frequencies. Waits that were fitted to counts
    are refitted to counts drawn with the fitted variance.

    >>> data = ph.exponential(1.0).sample(jax.random.key(0), (400,))
    >>> laws = ph.bootstrap(ph.fit(data, 1), jax.random.key(1), 100)
    >>> print(f"{jax.vmap(lambda law: law.mean())(laws).std():.2f}")
    0.05
    """
    draws, key = whole_number("draws", draws, 1, _MOST_DRAWS), random_key("key", key)
    if isinstance(fit, ClaimsFit):
        wait, claims = (
            bootstrap(part, k, draws, progress=progress)
            for part, k in zip((fit.wait, fit.claims), jax.random.split(key), strict=True)
        )
        return jax.vmap(fit._model_of)(wait, claims)
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be the result of phjax.fit or phjax.fit_claims, got {fit!r:.80}.")
    rng = np.random.default_rng(seed_of(key))
    refits = (
        _from_resamples(fit, rng, draws, progress)
        if fit.counts is None
        else _from_counts(fit, fit.counts, rng, draws)
    )
    alpha, T = zip(*(refit.matrices() for refit in refits), strict=True)
    return unchecked_phase_type(jax.numpy.asarray(np.array(alpha)), jax.numpy.asarray(np.array(T)))


def _from_counts(fit: Fit, counts: Counts, rng: np.random.Generator, draws: int) -> list[Candidate]:
    dispersion, order = dispersion_of(fit._matrices(), counts.whole().years.mean()), fit.law.order
    return [
        embedded(
            supported_waits(redrawn(counts, dispersion, rng), fit.structure, [order]),
            FORMS[fit.structure],
            order,
        )
        for _ in range(draws)
    ]


def _from_resamples(fit: Fit, rng: np.random.Generator, draws: int, progress: bool) -> list[Candidate]:
    rows = fit.observations
    if rows.total < max(2, len(rows.weights) / 2):
        raise ValueError(
            f"The weights sum to {rows.total:g} over {len(rows.weights)} rows, "
            "so they are no frequencies. Scale them to sum to the sample size."
        )
    unit, form = starts.Sketch(rows).unit, FORMS[fit.structure]
    shapes = (fit.shapes or (1,) * fit.law.order) if form == "hypererlang" else ()
    centre = Candidate(form, np.asarray(fit.parameters, float), shapes).rescaled(1 / unit)
    refits: list[Candidate] = []
    with progress_bar(draws, "Bootstrap", progress) as bar:
        while len(refits) < draws:
            count = min(_DRAWS_AT_ONCE, draws - len(refits))
            resamples = [
                rows.with_weights(counts.astype(float))
                for counts in rng.multinomial(round(rows.total), rows.weights / rows.total, count)
            ]
            pages = [terms_of(resample, unit, 2 + fit.law.order // 10).pages[0] for resample in resamples]
            found = improve([starts.shaken(centre, _SHAKE, rng) for _ in pages], pages, _BUDGET, _TOLERANCE)
            refits += [at_observed_rate(*pair, unit) for pair in zip(found, resamples, strict=True)]
            bar.update(count)
    if stalled := sum(not is_flat(refit, _STALLED) for refit in refits):
        warn(f"{stalled} of {draws} refits have not converged. Try a lower order.", ConvergenceWarning)
    return [refit.rescaled(unit) for refit in refits]
