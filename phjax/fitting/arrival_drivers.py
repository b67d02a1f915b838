"""From claim times to a fit of Markovian arrivals, or of the yearly counts."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from phjax._core import limits
from phjax._core.alerts import ConvergenceWarning, warn
from phjax._core.arguments import POSITIVE, Numeric
from phjax._core.progress import progress_bar
from phjax.curves import Curve
from phjax.fitting import histories, markov_search, rates
from phjax.fitting.arrival_fits import ArrivalsFit, CountsFit
from phjax.fitting.columns import numeric_column, refuse_rows
from phjax.fitting.counts import Counts
from phjax.fitting.estimation import FitRequest, request_of, single_number
from phjax.fitting.histories import History


def fit_arrivals(
    waits: Numeric,
    order: int | Sequence[int],
    *,
    resolution: Numeric = None,
    criterion: str = "bic",
    key: jax.Array | None = None,
    progress: bool = True,
) -> ArrivalsFit:
    """Fit Markovian arrivals to a sequence of waits, by a global search that needs no tuning.

    The likelihood starts from the law of the phase that is stationary at claims.

    Args:
        waits: The times between claims, in the order in which they came and in any unit.
        order: The number of phases, or several from which `criterion` chooses.
        resolution: The step to which the claims' times were rounded. The likelihood is then that of the
            counts in each step. Zeros need it.
        criterion: As in `fit`.
        key: As in `fit`.
        progress: As in `fit`.

    Examples:
        >>> means = np.tile(np.repeat([1.0, 0.1], 50), 5)
        >>> found = ph.fit_arrivals(np.random.default_rng(0).exponential(means), [1, 2])
        >>> found.order, found.converged
        (2, True)
    """
    request, x = (
        request_of("order", order, "acyclic", criterion, key, progress),
        numeric_column("waits", waits),
    )
    if not x.any():
        raise ValueError("waits are zero in every row from row 0 on: there is nothing to fit.")
    if resolution is None:
        problem = "an exact zero makes the likelihood unbounded. Pass resolution=, the step of the rounding."
        refuse_rows("waits", x, x == 0, problem)
        return fit_history(histories.of_waits(x), request, "order")
    step = single_number("resolution", resolution, POSITIVE)
    ticks = np.round(np.append(0, np.cumsum(x)) / step)
    return fit_history(histories.of_steps(ticks, step, int(ticks[-1]) + 1), request, "order")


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


def fit_yearly(family: str, yearly: Counts, exposure: Curve | None) -> CountsFit:
    counts = rates.exposed(yearly, exposure)
    if exposure is not None and not rates.from_the_end(exposure, float(yearly.years.sum()))[1].any():
        raise ValueError("exposure is zero from the end of the period on, where the model's time begins.")
    if family != "poisson" and len(counts.claims) < 2:
        raise ValueError(
            "arrivals='negative_binomial' measures how the counts vary between years, and the period holds "
            "one. Use arrivals='markov', or pass mixing= to phjax.CompoundPoisson."
        )
    rate, mixing = (counts.rate, 0.0) if family == "poisson" else rates.negative_binomial(counts)
    return CountsFit(family, rate, mixing, rates.loglik(counts, rate, mixing), yearly, exposure)
