"""Parameter uncertainty, as a batch of refitted laws (Efron and Tibshirani, 1993)."""

from typing import Any

import jax
import numpy as np

from phjax._core.arguments import random_key, whole_number
from phjax._core.progress import progress_bar
from phjax.fitting.arrival_fits import ArrivalsFit, CountsFit
from phjax.fitting.arrivals import rates
from phjax.fitting.arrivals.counts import Counts, dispersion_of, redrawn, supported_waits
from phjax.fitting.arrivals.markov_search import ChainFit, refits
from phjax.fitting.data.histories import simulated
from phjax.fitting.phase_type.candidates import Candidate, embedded
from phjax.fitting.phase_type.estimation import seed_of
from phjax.fitting.phase_type.search import FORMS
from phjax.fitting.refits import STALLED, resampled_laws, warn_of_stalled
from phjax.fitting.results import ClaimsFit, Fit
from phjax.laws.phase_type import unchecked_phase_type

_MOST_DRAWS = 100_000
_ROWS_AT_ONCE = 2**21  # of simulated histories


def bootstrap(
    fit: Fit | ClaimsFit | ArrivalsFit | CountsFit, key: jax.Array, draws: int = 200, *, progress: bool = True
) -> Any:
    """Refit to resamples of the data, and return the laws, or the models, as one batch.

    Any function of it then shows the uncertainty. Each refit descends from the fit, with
    its order, structure, shapes, kind of tail and threshold; the tail's index is refitted.
    Weights count as frequencies. Waits that were fitted to counts
    are refitted to counts drawn with the fitted variance. Other arrivals are refitted to
    histories simulated from the fit; alone, they give the pair (D0, D1) or (rate, mixing).

    >>> data = ph.exponential(1.0).sample(jax.random.key(0), (400,))
    >>> laws = ph.bootstrap(ph.fit(data, 1), jax.random.key(1), 100)
    >>> print(f"{laws.mean().std():.2f}")
    0.04
    """
    draws, key = whole_number("draws", draws, 1, _MOST_DRAWS), random_key("key", key)
    if isinstance(fit, ClaimsFit):
        wait, claims = (
            bootstrap(part, k, draws, progress=progress)
            for part, k in zip((fit.arrivals or fit.wait, fit.claims), jax.random.split(key), strict=True)
        )
        return jax.vmap(fit._model_of)(wait, claims)
    rng = np.random.default_rng(seed_of(key))
    if isinstance(fit, ArrivalsFit):
        return _from_histories(fit, rng, draws, progress)
    if isinstance(fit, CountsFit):
        return _from_years(fit, rng, draws)
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be the result of phjax.fit, fit_arrivals or fit_claims, got {fit!r:.80}.")
    if fit.counts is None:
        return resampled_laws(fit, rng, draws, progress)
    found = _from_counts(fit, fit.counts, rng, draws)
    alpha, T = zip(*(refit.matrices() for refit in found), strict=True)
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


def _from_histories(fit: ArrivalsFit, rng: np.random.Generator, draws: int, progress: bool) -> Any:
    """A parametric bootstrap, since resampling would break the order of the waits that was fitted."""
    centre, found = ChainFit(fit.D0, fit.D1, fit.loglik, fit.converged, fit.parameters), list[ChainFit]()
    at_once = max(1, _ROWS_AT_ONCE // int(fit.observations.total))
    with progress_bar(draws, "Bootstrap", progress) as bar:
        while len(found) < draws:
            histories = simulated(fit.observations, fit.D0, fit.D1, rng, min(at_once, draws - len(found)))
            if histories := [history for history in histories if history.total]:
                found += refits(centre, fit.observations, histories, STALLED)
                bar.update(len(histories))
    warn_of_stalled([one.converged for one in found])
    return tuple(jax.numpy.asarray(np.array([one[i] for one in found])) for i in (0, 1))


def _from_years(fit: CountsFit, rng: np.random.Generator, draws: int) -> Any:
    exposed = fit._exposed
    counts = [rates.drawn(exposed, fit.rate, fit.mixing, rng) for _ in range(draws)]
    found = [(one.rate, 0.0) if fit.family == "poisson" else rates.negative_binomial(one) for one in counts]
    return tuple(jax.numpy.asarray(np.array(found).T))
