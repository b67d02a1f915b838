"""The public fits of a law to values: `fit` and `fit_law`."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from phjax._core.alerts import ConvergenceWarning, FitWarning, warn
from phjax._core.arguments import NON_NEGATIVE, Numeric, whole_number
from phjax._core.labels import check_labels
from phjax.fitting.data.observations import (
    Observations,
    optional_columns,
)
from phjax.fitting.data.samples import Sample, checked_rows, sample_of
from phjax.fitting.named_families import FAMILIES, STARTS_AT_THE_MINIMUM, degrees_of_freedom, fit_family
from phjax.fitting.phase_type.estimation import request_of, single_number, with_tail
from phjax.fitting.regression.search import regression_fits
from phjax.fitting.results import ClaimsFit, Fit
from phjax.fitting.standard_errors import parameter_names
from phjax.fitting.tails.selection import fit_sample, with_their_nils
from phjax.laws.base import Law

Result = TypeVar("Result", Fit, ClaimsFit)


def fit(
    data: Numeric,
    order: int | Sequence[int],
    *,
    structure: str = "acyclic",
    weights: Numeric = None,
    censored: Numeric = None,
    upper: Numeric = None,
    resolution: Numeric = None,
    truncated_at: Numeric = None,
    minimum: Numeric = 0.0,
    tail: str = "exponential",
    threshold: Numeric = None,
    criterion: str = "bic",
    optimizer: Any = None,
    steps: int = 1000,
    key: jax.Array | None = None,
    progress: bool = True,
    covariates: Any = None,
    zeros: str = "refuse",
) -> Fit:
    """Fit a phase-type law, or one with a heavy tail, by a global search that needs no tuning.

    There is a `FitWarning` for each of the result's `rejections` and `cautions`: if the data reject its tail
    or its body, if its mean is far from theirs, if another tail fits as well and gives other capital, or
    if they look misread.

    Args:
        data: A column of non-negative values, in any unit.
        order: The number of phases, or of a mixture's components, or several from which `criterion`
            chooses. With `tail="auto"`, every order up to the highest is tried.
        structure: "acyclic", "general", "hyperexponential", "hypererlang" or "erlang".
        weights: How many times each row was observed; they need not be whole. Shares or rates are
            taken at their effective sample size, with a warning.
        censored: True where the value is known only to exceed `data`.
        upper: Upper ends, for values known to lie between `data` and `upper`. An end equal to
            `data` marks an exact value, and `inf` a censored one.
        resolution: The step to which exact values were rounded.
        truncated_at: The deductible, below which values go unobserved. The law is that of the
            values before truncation. For peaks over a threshold, use `minimum`.
        minimum: The least value that can occur. The excess over it is fitted, and the law is on the
            data's own scale. A value equal to it counts as lying below half the step to the next.
        tail: "exponential" for a phase-type law; "pareto" for a `MatrixPareto`; "spliced" for a
            phase-type body with a generalised Pareto tail; "lognormal" or "weibull" for a mixture of
            such laws; or "auto" for the best by `criterion` among those that the largest values accept.
        threshold: Where a spliced tail begins. By default it is chosen from the data.
        criterion: "aic" or "bic".
        optimizer: An optax optimiser to run from informed starts, instead of the search.
        steps: The number of steps that `optimizer` takes.
        key: Seeds the random starts. The default is `jax.random.key(0)`.
        progress: Whether long fits show a bar, which they do in a terminal or notebook only.
        covariates: A table, a dict of columns or a matrix. Each value has the law scaled by
            exp(row . coefficients); above a `minimum`, its excess has. Text and categories become indicators.
        zeros: "refuse", or "atom" if zeros are nil claims, for which the law gets an atom at 0.

    Examples:
        >>> data = ph.erlang(3, 2.0).sample(jax.random.key(0), (2000,))
        >>> found = ph.fit(data, range(1, 6), structure="erlang")
        >>> found.law.order, found.converged
        (3, True)
    """
    request = request_of("order", order, structure, criterion, key, progress)
    request = dataclasses.replace(request, optimizer=optimizer, steps=whole_number("steps", steps, 1, 10**7))
    request = with_tail(request, minimum, tail, threshold)
    columns = optional_columns(weights, censored, upper, resolution, truncated_at)
    sample = _sample(data, columns, request.minimum, covariates, zeros)
    return _fitted_as_counts(sample, lambda counted: fit_sample(counted, request))


def fit_law(
    data: Numeric,
    family: type[Law],
    *,
    weights: Numeric = None,
    censored: Numeric = None,
    upper: Numeric = None,
    resolution: Numeric = None,
    truncated_at: Numeric = None,
    minimum: Numeric = 0.0,
    covariates: Any = None,
    zeros: str = "refuse",
) -> Fit:
    """Fit a named family, such as `LogNormal`, by maximum likelihood. The options are those of `fit`.

    A `Pareto` or `Uniform` law starts at `minimum`, or if that is zero at the smallest value. A
    `GeneralizedPareto` has it as its location, and any other family is shifted by it. The first two take no
    covariates, which would move the ends of their range.

    >>> data = ph.LogNormal(1.0, 0.5).sample(jax.random.key(0), (5000,))
    >>> found = ph.fit_law(data, ph.LogNormal)
    >>> print(f"{found.law.sigma:.1f} {found.standard_errors['sigma']:.3f}")
    0.5 0.005
    """
    if not isinstance(family, type) or family not in FAMILIES.values():
        raise TypeError(
            f"family must be one of the classes {', '.join(FAMILIES)}, got {family!r:.80}. Phase-type and "
            "matrix-Pareto laws come from phjax.fit, and for a law of your own there is phjax.log_likelihood."
        )
    least = single_number("minimum", minimum, NON_NEGATIVE)
    if covariates is not None and family in STARTS_AT_THE_MINIMUM:
        raise ValueError(
            f"A {family.__name__} law takes no covariates, since its scale is an end of its range. Use "
            "GeneralizedPareto, which holds both kinds of tail, with minimum=."
        )
    columns = optional_columns(weights, censored, upper, resolution, truncated_at)
    sample = _sample(data, columns, least, covariates, zeros)
    return _fitted_as_counts(sample, lambda counted: _fit_named(family, counted, least))


def _fit_named(family: type[Law], sample: Sample, minimum: float) -> Fit:
    def plain(rows: Observations, least: float = 0.0) -> list[Fit]:
        law, loglik, converged, point = fit_family(family, rows, least)
        history, free = np.array([loglik]), degrees_of_freedom(family, least)
        return [
            Fit(
                law,
                loglik,
                converged,
                history,
                family.__name__,
                point,
                None,
                free,
                rows,
                minimum=least,
                tail="family",
            )
        ]

    if sample.covariates is None:
        fits = plain(sample.rows, minimum)
    else:
        for name in set(parameter_names(family.__name__)) & set(sample.covariates.design.names):
            raise ValueError(
                f"The covariate {name!r} has the name of a parameter of {family.__name__}. Rename it."
            )
        with np.errstate(all="ignore"):
            fits = regression_fits(plain, sample.rows, sample.covariates, minimum, "family", None)
    if not fits:
        raise ValueError(f"The best {family.__name__} law ends at one of the values. Try another family.")
    if not fits[0].converged:
        warn(
            f"The likelihood has no maximum among {family.__name__} laws. Try another family.",
            ConvergenceWarning,
        )
    return with_their_nils(fits, sample)[0]


def _sample(data: Numeric, columns: dict[str, Any], minimum: float, covariates: Any, zeros: str) -> Sample:
    sample = sample_of("data", data, checked_rows("data", data, columns, zeros), minimum, covariates)
    of_a_dict = (
        {f"covariates[{name!r}]": one for name, one in covariates.items()}
        if isinstance(covariates, dict)
        else {}
    )
    check_labels({"data": data, **columns, "covariates": covariates, **of_a_dict})
    return sample


def _fitted_as_counts(sample: Sample, fitter: Callable[[Sample], Fit]) -> Fit:
    """Weights that are proportions are fitted as counts. The result is for the weights as given."""
    if (per_weight := sample.count_per_weight) == 1:
        return with_warnings(fitter(sample))
    found, of_loglik = fitter(sample.with_weights_times(per_weight)), np.array([1, per_weight, 1, 1])
    residuals = found.observations._replace(weights=found.observations.weights / per_weight)
    return with_warnings(
        dataclasses.replace(
            found,
            observations=sample.rows if found.regression is None else residuals,
            loglik=found.loglik / per_weight,
            history=found.history / per_weight,
            orders=None if found.orders is None else found.orders / of_loglik,
            tails=None if found.tails is None else found.tails / np.roll(of_loglik, -1),
            rivals=found.rivals
            and tuple(dataclasses.replace(one, loglik=one.loglik / per_weight) for one in found.rivals),
            nils=sample.nils,
            regression=found.regression and dataclasses.replace(found.regression, rows=sample.rows),
        )
    )


def with_warnings(found: Result) -> Result:
    for text in (*found.rejections, *found.cautions):
        warn(text, FitWarning)
    return found
