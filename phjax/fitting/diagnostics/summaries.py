"""A fit as text."""

import math
import textwrap
from typing import Any

import numpy as np

from phjax.fitting.arrivals.counts import dispersion_of
from phjax.fitting.data.observations import product_limit
from phjax.fitting.data.reporting import Reporting
from phjax.fitting.fitted_laws import MIXTURE, TAILS, core, without_nils
from phjax.fitting.rivals import return_period, three_digits
from phjax.fitting.standard_errors import parameter_names

Fit = Any  # `results.Fit`, whose module imports this one

_LEVELS_SHOWN = np.append(0.5, 0.1 ** np.arange(1, 9))
_PAST_A_TIE = 1 + 1e-9  # a level that equals an observed one counts as reached
_LINE_WIDTH = 88
_REJECTED = "  rejected by the largest values"


def basis_in_counts(fit: Fit) -> str:
    """What a fit to counts rests on."""
    assert fit.counts is not None
    whole = fit.counts.whole()
    if len(whole.claims) < 2 or not whole.claims.any():
        return "They are fitted to the number of claims alone."
    is_bursty = dispersion_of(fit._matrices(), whole.years.mean()) > 1
    kind = "bursts" if is_bursty else "Erlang waits"
    kind = "Poisson arrivals" if fit.degrees_of_freedom == 1 else kind
    return (
        f"They are fitted to the counts in {len(fit.counts.claims):,} steps, whose variance is "
        f"{whole.dispersion:.3g} times their mean, and come out as {kind}."
    )


def table_of(fit: Fit) -> str:
    rows = fit.observations
    censored = rows.weights[np.isinf(rows.upper)].sum()
    title = _title(fit)
    law = fit._tested.law
    moments = f"  mean, s.d.      {float(law.mean()):.6g}, {math.sqrt(law.var()):.6g}"
    if fit.counts is not None:
        return "\n".join(
            [title, moments, _wrapped(f"The dates are too coarse to show the waits. {basis_in_counts(fit)}")]
        )
    lines = [
        title,
        f"  observations    {fit._total:,.10g}" + (f" ({censored:,.10g} censored)" if censored else ""),
        f"  log-likelihood  {fit.loglik:.3f}" + ("" if fit.converged else "  (NOT CONVERGED)"),
        f"  AIC, BIC        {fit.aic:.2f}, {fit.bic:.2f}  ({fit.degrees_of_freedom} parameters)",
        *_estimates(fit),
        *_what_is_left(fit),
        moments,
        *_sample_mean_lines(fit),
        *_tail_lines(fit),
        f"  KS distance     {fit.ks_distance:.4f}",
        f"  {'P(X >= x) at x':<16}{'data':>10}{'fit':>10}",
        *(f"  {x:<16.6g}{seen:>10.3g}{fitted:>10.3g}" for x, seen, fitted in _tail_rows(fit)),
    ]
    lines += table_of_orders(fit.orders, fit.order)
    return "\n".join(lines + _table_of_tails(fit))


def _estimates(fit: Fit) -> list[str]:
    """A named family's parameters and the coefficients, with their standard errors."""
    errors, why_missing = fit._standard_errors
    own = {name: float(getattr(core(fit.law), name)) for name in parameter_names(fit.structure)}
    estimates = own | fit.coefficients if errors else fit.coefficients
    width = max([14, *(len(str(name)) for name in estimates)]) + 2
    lines = [f"  {'':<{width}}{'estimate':>12}" + f"{'s.e.':>12}" * bool(errors)] * bool(estimates)
    for name, value in estimates.items():
        lines.append(
            f"  {name!s:<{width}}{value:>12.6g}" + (f"{errors[name]:>12.3g}" if name in errors else "")
        )
    if fit.base_categories:
        bases = ", ".join(f"{name}={base}" for name, base in fit.base_categories.items())
        lines.append(f"  base            {bases}")
    if why_missing is not None:
        lines.append(_wrapped(f"No standard error{'s' * (not errors)}: {why_missing}."))
    return lines


def _what_is_left(fit: Fit) -> list[str]:
    """What the lines that follow are of, where that is not the values as they were given."""
    lines = []
    if fit.nils is not None:
        lines.append(f"  nil values      {fit.nils.weight:,.10g}, an atom of {fit.nils.share:.2%} at 0")
    if fit.regression is not None:
        values = f"excess over {fit.minimum:.6g}" if fit.minimum else "value"
        return [*lines, f"  Of the residuals, each {values} over exp(row . coefficients):"]
    return lines + ["  Of the values above zero:"] * len(lines)


def _sample_mean_lines(fit: Fit) -> list[str]:
    if fit._is_of_dates:
        return []
    means, floor = fit._means, fit.observations.truncated_at.min()
    beside = (
        f"  (above {floor:.6g}, where the fit's is {means.fitted:.6g})" if floor > fit._tested.minimum else ""
    )
    return [f"  sample mean     {'at least ' * means.is_bound}{means.sample:.6g}{beside}"]


def _table_of_tails(fit: Fit) -> list[str]:
    if fit.rivals is None:
        return [] if fit.tails is None else _table_of_three_tails(fit.tails, fit.tail)
    level = f"1 in {return_period(fit.observations.as_frequencies()):,}"
    lines = [f"  {'tail':<12}{'order':>5}{'AIC':>12}{'BIC':>12}{level:>16}"]
    for one in fit.rivals:
        verdict = "  chosen" if one.tail == fit.tail else "  about as good" * bool(one.is_plausible)
        lines.append(
            f"  {one.tail:<12}{one.order:>5}{one.aic:>12.2f}{one.bic:>12.2f}"
            + f"{three_digits(one.far_quantile):>16}"
            + verdict
            + _REJECTED * bool(one.is_rejected)
        )
    return lines


def _table_of_three_tails(tails: np.ndarray, chosen: str) -> list[str]:
    """The table for a fit from a file of format version 5 or less, which holds no rivals."""
    return [f"  {'tail':<12}{'log-likelihood':>15}{'AIC':>12}{'BIC':>12}"] + [
        f"  {tail:<12}{loglik:>15.3f}{aic:>12.2f}{bic:>12.2f}"
        + "  chosen" * (tail == chosen)
        + _REJECTED * bool(is_rejected)
        for tail, (loglik, aic, bic, is_rejected) in zip(TAILS, tails, strict=False)
    ]


def table_of_orders(orders: np.ndarray | None, chosen: int) -> list[str]:
    if orders is None:
        return []
    return [f"  {'order':<7}{'log-likelihood':>15}{'AIC':>12}{'BIC':>12}"] + [
        f"  {order:<7.0f}{loglik:>15.3f}{aic:>12.2f}{bic:>12.2f}" + "  chosen" * int(order == chosen)
        for order, loglik, aic, bic in orders
    ]


def _title(fit: Fit) -> str:
    if fit.tail == "family":
        return "Fit: " + " ".join(repr(without_nils(fit.law)).split()).replace("( ", "(").replace(", )", ")")
    if fit.structure == MIXTURE:
        return f"{fit.tail.capitalize()} mixture fit: order {fit.order}"
    kind = {"exponential": "Phase-type", "pareto": "Matrix-Pareto", "spliced": "Spliced phase-type"}[fit.tail]
    shapes = f", shapes {fit.shapes}" if fit.structure == "hypererlang" else ""
    return f"{kind} fit: {fit.structure}, order {fit.order}{shapes}"


def _tail_lines(fit: Fit) -> list[str]:
    lines = [f"  minimum         {fit.minimum:.6g}"] if fit._tested.minimum else []
    if fit.threshold is not None:
        share = float(fit._tested.law.tail_probability)
        lines.append(f"  threshold       {fit.threshold:.6g}, with {share:.2%} above it")
    if fit._has_power_tail:
        low, high = fit.tail_interval
        interval = "" if math.isnan(low) else f"  (95% interval {low:.3g} to {high:.3g})"
        lines.append(f"  tail index      {fit.tail_index:.3g}{interval}")
    return lines


def _tail_rows(fit: Fit) -> list[tuple[float, float, float]]:
    """From the median, by powers of ten, to the largest value."""
    rows, (times, after) = fit.observations, product_limit(fit.observations)
    seen = np.where(rows.has_exact(times), np.append(1, after[:-1]), after)
    # The largest value may be a lower bound, and beyond the end of the last interval there is nothing.
    largest = rows.lower.max()
    at_largest = np.append(1, after)[
        np.searchsorted(times, largest, "left" if rows.has_exact(largest) else "right")
    ]
    marks = np.unique(np.searchsorted(-seen, -_LEVELS_SHOWN * _PAST_A_TIE))
    marks = marks[marks < np.searchsorted(times, largest)]
    x = np.append(times[marks], largest)
    return list(zip(x, np.append(seen[marks], at_largest), fit._survival(x), strict=True))


def table_of_years(reporting: Reporting, claims: Fit) -> list[str]:
    """In what money and above what threshold the model is, and what each year gave to it."""
    money = "the money of the amounts, which are not indexed"
    if np.any(reporting.factors != 1):
        money = (
            "the money for which the index is 1"
            if reporting.today is None
            else f"the money of {reporting.today}"
        )
    above = f" above {claims.minimum:,.7g}" * bool(claims.minimum)
    columns = (reporting.years, reporting.factors, reporting.thresholds, reporting.claims)
    return [
        "",
        _wrapped(f"The model has whole claims{above}, in {money}."),
        f"  {'year':<6}{'index':>10}{'threshold':>14}{'claims':>10}{'seen':>9}",
        *(
            f"  {year:<6.0f}{factor:>10.4g}{threshold:>14,.7g}{count:>10,.0f}{share:>9.1%}"
            for year, factor, threshold, count, share in zip(
                *columns, reporting.shares_seen(claims.law.sf), strict=True
            )
        ),
    ]


def excess_note(deductible: float) -> list[str]:
    """A note that under a deductible the model's claims are excesses, unlike the law that is printed."""
    text = (
        f"The model's claims are the EXCESSES over truncated_at = {deductible:,.6g}. Subtract it from a "
        f"retention that is stated in whole losses. For a model of the whole losses above it, pass "
        f"minimum={deductible:.10g} instead."
    )
    return ["", _wrapped(text)] if deductible > 0 else []


def notes_on(rejections: tuple[str, ...], cautions: tuple[str, ...]) -> list[str]:
    sections = {"REJECTED BY THE DATA": rejections, "CAUTION": cautions}
    return [
        line for title, texts in sections.items() if texts for line in [f"\n{title}", *map(_wrapped, texts)]
    ]


def _wrapped(text: str) -> str:
    return textwrap.fill(text, _LINE_WIDTH, initial_indent="  ", subsequent_indent="  ")
