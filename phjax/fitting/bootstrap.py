"""Parameter uncertainty, as a batch of refitted laws."""

import warnings
from typing import Any

import jax
import numpy as np

from phjax._core.arguments import random_key, whole_number
from phjax._core.progress import progress_bar
from phjax.fitting import starts
from phjax.fitting.candidates import Candidate
from phjax.fitting.drivers import ConvergenceWarning, seed_of
from phjax.fitting.polish import FLAT, at_observed_rate, is_flat
from phjax.fitting.results import ClaimsFit, Fit
from phjax.fitting.search import FORMS, improve
from phjax.fitting.terms import terms_of
from phjax.laws.phase_type import PhaseType

_DRAWS_AT_ONCE = 16


def bootstrap(fit: Fit | ClaimsFit, key: jax.Array, draws: int = 200, *, progress: bool = True) -> Any:
    """Refit to resamples of the data, and return the laws, or the models, as one batched pytree.

    `jax.vmap` then carries the uncertainty into any result. Each refit descends from the fit, with
    its order, structure and shapes. Weights count as frequencies.

    >>> data = ph.exponential(1.0).sample(jax.random.key(0), (400,))
    >>> laws = ph.bootstrap(ph.fit(data, 1), jax.random.key(1), 100)
    >>> print(f"{jax.vmap(lambda law: law.mean())(laws).std():.2f}")
    0.05
    """
    draws, key = whole_number("draws", draws, 1, 100_000), random_key("key", key)
    if isinstance(fit, ClaimsFit):
        wait, claims = (
            bootstrap(part, k, draws, progress=progress)
            for part, k in zip((fit.wait, fit.claims), jax.random.split(key), strict=True)
        )
        return jax.vmap(fit._model_of)(wait, claims)
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be the result of phjax.fit or phjax.fit_claims, got {fit!r:.80}.")
    rows, rng = fit.observations, np.random.default_rng(seed_of(key))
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
            found = improve([starts.shaken(centre, 0.01, rng) for _ in pages], pages, 2000, 1e-10)
            refits += [at_observed_rate(*pair, unit) for pair in zip(found, resamples, strict=True)]
            bar.update(count)
    if stalled := sum(not is_flat(refit, 10 * FLAT) for refit in refits):
        warnings.warn(
            f"{stalled} of {draws} refits have not converged. Try a lower order.",
            ConvergenceWarning,
            stacklevel=2,
        )
    alpha, T = zip(*(refit.rescaled(unit).matrices() for refit in refits), strict=True)
    return PhaseType._unchecked(alpha=jax.numpy.asarray(np.array(alpha)), T=jax.numpy.asarray(np.array(T)))
