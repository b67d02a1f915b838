"""From claim times to a fit of Markovian arrivals, or of the yearly counts."""

import dataclasses

import numpy as np

from phjax._core import limits
from phjax._core.alerts import ConvergenceWarning, warn
from phjax._core.progress import progress_bar
from phjax.fitting.arrival_fits import ArrivalsFit, CountsFit
from phjax.fitting.arrivals import markov_search, rates
from phjax.fitting.arrivals.counts import Counts
from phjax.fitting.data.histories import History
from phjax.fitting.phase_type.estimation import FitRequest
from phjax.models.curves import Curve


def fit_history(history: History, request: FitRequest, name: str) -> ArrivalsFit:
    limits.check_size(name, max(request.orders), limits.MARKOV_FIT_ORDER, "Ask for less.")
    if history.total < max(request.orders) ** 2:
        raise ValueError(
            f"{name} {max(request.orders)} has {max(request.orders) ** 2} parameters, and there are "
            f"{history.total:.0f} waits or claims. Ask for a lower order."
        )
    fits = []
    with progress_bar(
        markov_search.STAGES * len(request.orders), "Fitting arrivals", request.progress
    ) as bar:
        for order in request.orders:
            found = markov_search.search(history, order, np.random.default_rng(request.seed), bar.update)
            fits.append(ArrivalsFit(*found, history))
    best = min(fits, key=lambda fit: np.nan_to_num(getattr(fit, request.criterion), nan=np.inf))
    if not best.converged:
        advice = "Try another order or key."
        warn(
            f"The fit of Markovian arrivals of order {best.order} has not converged. {advice}",
            ConvergenceWarning,
        )
    table = np.array([(fit.order, fit.loglik, fit.aic, fit.bic) for fit in fits])
    return dataclasses.replace(best, orders=table if len(fits) > 1 else None)


def fit_yearly(family: str, yearly: Counts, exposure: Curve | None, seen: np.ndarray | None) -> CountsFit:
    counts = rates.exposed(yearly, exposure, seen)
    if exposure is not None and not rates.from_the_end(exposure, float(yearly.years.sum()))[1].any():
        raise ValueError("exposure is zero from the end of the period on, where the model's time begins.")
    if family != "poisson" and len(counts.claims) < 2:
        raise ValueError(
            "arrivals='negative_binomial' measures how the counts vary between years, and the period holds "
            "one. Use arrivals='markov', or pass mixing= to phjax.CompoundPoisson."
        )
    rate, mixing = (counts.rate, 0.0) if family == "poisson" else rates.negative_binomial(counts)
    return CountsFit(family, rate, mixing, rates.loglik(counts, rate, mixing), yearly, exposure, seen)
