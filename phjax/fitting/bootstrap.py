"""Parameter uncertainty, as a batch of refitted laws."""

from typing import Any

import jax
import numpy as np

from phjax._core.arguments import random_key, whole_number
from phjax.fitting.candidates import Candidate, embedded
from phjax.fitting.counts import Counts, dispersion_of, redrawn, supported_waits
from phjax.fitting.estimation import seed_of
from phjax.fitting.refits import resampled_laws
from phjax.fitting.results import ClaimsFit, Fit
from phjax.fitting.search import FORMS
from phjax.laws.phase_type import unchecked_phase_type

_MOST_DRAWS = 100_000


def bootstrap(fit: Fit | ClaimsFit, key: jax.Array, draws: int = 200, *, progress: bool = True) -> Any:
    """Refit to resamples of the data, and return the laws, or the models, as one batched pytree.

    `jax.vmap` then carries the uncertainty into any result. Each refit descends from the fit, with
    its order, structure, shapes, kind of tail and threshold; the tail's index is refitted.
    Weights count as frequencies. Waits that were fitted to counts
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
    if fit.counts is None:
        return resampled_laws(fit, rng, draws, progress)
    refits = _from_counts(fit, fit.counts, rng, draws)
    alpha, T = zip(*(refit.matrices() for refit in refits), strict=True)
    return unchecked_phase_type(jax.numpy.asarray(np.array(alpha)), jax.numpy.asarray(np.array(T)))


def _from_counts(fit: Fit, counts: Counts, rng: np.random.Generator, draws: int) -> list[Candidate]:
    dispersion, order = dispersion_of(fit._matrices(), counts.whole().years.mean()), fit.order
    return [
        embedded(
            supported_waits(redrawn(counts, dispersion, rng), fit.structure, [order]),
            FORMS[fit.structure],
            order,
        )
        for _ in range(draws)
    ]
