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
from phjax.fitting.fitted_laws import with_nils
from phjax.fitting.phase_type.candidates import Candidate, embedded
from phjax.fitting.phase_type.estimation import seed_of
from phjax.fitting.phase_type.search import FORMS
from phjax.fitting.refits import STALLED, resampled_laws, resampled_regressions, warn_of_stalled
from phjax.fitting.results import ClaimsFit, Fit
from phjax.laws.phase_type import unchecked_phase_type

_MOST_DRAWS = 100_000
_ROWS_AT_ONCE = 2**21  # of simulated histories


def bootstrap(
    fit: Fit | ClaimsFit | ArrivalsFit | CountsFit,
    key: jax.Array,
    draws: int = 200,
    *,
    progress: bool = True,
    covariates: Any = None,
) -> Any:
    """Refit to resamples of the data, and return the laws, or the models, as one batch.

    Any function of it then shows the uncertainty. Each refit descends from the fit, with
    its order, structure, shapes, kind of tail and threshold; the tail's index is refitted.
    Weights count as frequencies. Waits that were fitted to counts
    are refitted to counts drawn with the fitted variance. Other arrivals are refitted to
    histories simulated from the fit; alone, they give the pair (D0, D1) or (rate, mixing).

    A regression's coefficients are refitted too. Its laws are those at the rows of `covariates`, on a second
    axis, or without them at a row of zeros.

    >>> data = ph.exponential(1.0).sample(jax.random.key(0), (400,))
    >>> laws = ph.bootstrap(ph.fit(data, 1), jax.random.key(1), 100)
    >>> print(f"{laws.mean().std():.2f}")
    0.04
    """
    draws, key = whole_number("draws", draws, 1, _MOST_DRAWS), random_key("key", key)
    if covariates is not None and getattr(fit, "regression", None) is None:
        raise ValueError(
            "covariates are the rows at which to take a regression's laws, and this fit is none."
        )
    if isinstance(fit, ClaimsFit):
        return _models(fit, key, draws, progress)
    rng = np.random.default_rng(seed_of(key))
    if isinstance(fit, ArrivalsFit):
        return _from_histories(fit, rng, draws, progress)
    if isinstance(fit, CountsFit):
        return _from_years(fit, rng, [fit.seen] * draws)
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be the result of phjax.fit, fit_arrivals or fit_claims, got {fit!r:.80}.")
    if fit.counts is None:
        return _laws(fit, rng, draws, progress, covariates)
    found = _from_counts(fit, fit.counts, rng, draws)
    alpha, T = zip(*(refit.matrices() for refit in found), strict=True)
    return unchecked_phase_type(jax.numpy.asarray(np.array(alpha)), jax.numpy.asarray(np.array(T)))


def _models(fit: ClaimsFit, key: jax.Array, draws: int, progress: bool) -> Any:
    for_timing, for_claims = jax.random.split(key)
    claims, counted, reporting = (
        bootstrap(fit.claims, for_claims, draws, progress=progress),
        fit.arrivals,
        fit.reporting,
    )
    if isinstance(counted, CountsFit) and reporting is not None and reporting.is_uneven:
        # Each draw's law says how many claims went unseen, and so moves its rate.
        shares = reporting.shares_seen(claims[:, None].sf)
        seen = rates.seen_in_each_span(counted.counts, counted.exposure, reporting.starts, shares)
        timing = _from_years(counted, np.random.default_rng(seed_of(for_timing)), list(seen))
    else:
        timing = bootstrap(fit.arrivals or fit.wait, for_timing, draws, progress=progress)
    return jax.vmap(fit._model_of)(timing, claims)


def _laws(fit: Fit, rng: np.random.Generator, draws: int, progress: bool, covariates: Any) -> Any:
    if fit.regression is None:
        laws = resampled_laws(fit._tested, rng, draws, progress)
    else:
        laws = resampled_regressions(fit, rng, draws, progress, covariates)
    if fit.nils is None:
        return laws
    size = round(fit.nils.among)
    shares = rng.binomial(size, fit.nils.share, draws) / size
    return with_nils(laws, np.expand_dims(shares, tuple(range(1, len(laws.batch_shape)))))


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


def _from_years(fit: CountsFit, rng: np.random.Generator, seen: list[Any]) -> Any:
    """A draw for each entry of `seen`: the shares of the claims that its refit takes to be seen."""
    exposed = fit._exposed
    counts = [
        rates.drawn(exposed, fit.rate, fit.mixing, rng)._replace(
            years=rates.exposed(fit.counts, fit.exposure, one).years
        )
        for one in seen
    ]
    found = [(one.rate, 0.0) if fit.family == "poisson" else rates.negative_binomial(one) for one in counts]
    return tuple(jax.numpy.asarray(np.array(found).T))
