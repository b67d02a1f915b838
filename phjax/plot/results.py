"""Pictures of losses, ruin, dividends and paths."""

from typing import Any

import jax
import numpy as np
from scipy.special import exprel

from phjax import aggregate, dividends, ruin, shot_noise
from phjax._core.arguments import (
    NON_NEGATIVE,
    OPEN_PROBABILITY,
    Numeric,
    checked,
    one_of,
    whole_number,
)
from phjax._core.dispatch import on_either_engine
from phjax.laws.formulas import Formulas
from phjax.laws.marks import laws_of
from phjax.models.base import Model
from phjax.models.curves import Curve
from phjax.models.portfolio import lines_of
from phjax.plot.canvas import (
    BLUE,
    GREY,
    ORANGE,
    as_force,
    as_number,
    as_vector,
    axes_of,
    force_label,
    labelled,
    pyplot,
    require_one,
)
from phjax.ruin.probabilities import RuinPaths

_LEAST_ATOM = 5e-4  # a smaller atom is not drawn
_NOISE = 2e-6  # a smaller probability is within the cdf's error
_MARGIN = 0.0123  # around the range of x; an odd number keeps the cells' ends off round ones, where atoms lie
_JUST_BELOW = 1e-9  # the relative step to just below an atom


def loss_distribution(
    model: Model, p: float = 0.995, *, t: float, delta: float | Curve = 0.0, ax: Any = None
) -> Any:
    """The density of the discounted claims, with VaR and TVaR at level p marked. Atoms stand as stems.

    >>> model = ph.CompoundRenewal(ph.exponential(20.0), ph.exponential(1.0))
    >>> ph.plot.loss_distribution(model, t=1.0).get_xlabel()
    'discounted claims'
    """
    require_one("model", model)
    p, when = (
        float(checked("p", as_number("p", p), OPEN_PROBABILITY)),
        {"t": as_number("t", t), "delta": as_force(delta)},
    )
    atom = float(aggregate.atom(model, **when))
    if atom == 1:
        raise ValueError(f"There is no claim by t = {t}, and so no density to draw.")
    levels = np.array([atom + 1e-4 * (1 - atom), p, 1 - min(1 - p, 1 - atom) / 8])
    low, var, high = np.asarray(aggregate.quantile(model, levels, **when))
    tvar = float(aggregate.tvar(model, p, **when))
    if np.isnan([low, high]).any():
        raise ValueError("The quantiles are NaN, as the warning explains, so there is no density to draw.")
    x = np.linspace(low, max(high, 1.03 * tvar) if tvar < np.inf else high, 256)
    ax = axes_of(ax)
    if any(Formulas(law).is_rough for law in _claim_laws(model)):
        x, density = _with_atoms(model, x, when, ax)
    else:
        density = np.asarray(aggregate.pdf(model, x, **when))
    ax.plot(x, density, color=BLUE)
    ax.fill_between(x, density, color=BLUE, alpha=0.12, linewidth=0)
    ax.fill_between(x, density, where=x >= var, color=ORANGE, alpha=0.6, linewidth=0)
    for name, value, style in (("VaR", var, "--"), ("TVaR", tvar, ":")):
        ax.axvline(
            value if value < np.inf else np.nan,
            color=ORANGE,
            linestyle=style,
            label=f"{name} {100 * p:g}% = {value:,.5g}",
        )
    ax.set_ylim(0, 1.3 * density[np.isfinite(density)].max() or 1)
    note = f", P(no claim) = {atom:.3g}" if atom >= 5e-4 else ""
    return labelled(ax, f"Horizon {t:g}, {force_label(delta)}{note}", "discounted claims", "density")


def _claim_laws(model: Model) -> list[Any]:
    return [law for line in lines_of(model) for law in laws_of(line.claims)]


def _with_atoms(model: Model, x: np.ndarray, when: dict[str, Any], ax: Any) -> tuple[np.ndarray, np.ndarray]:
    """Draws the atoms on an axis of their own, and returns the mean density of the rest between the x."""
    x = np.linspace(
        x[0] - (x[-1] - x[0]) * _MARGIN if x[0] > x[-1] * _MARGIN else 0, x[-1] * (1 + _MARGIN), len(x)
    )
    cdf = np.asarray(aggregate.cdf(model, x, **when))
    masses, atoms, jumps = np.diff(cdf), np.zeros(1), np.atleast_1d(aggregate.atom(model, **when))
    if not when["delta"] and any(np.any(np.asarray(law.outline().masses) > 0) for law in _claim_laws(model)):
        # An atom that fills much of its cell holds the quantiles near the middle of that cell's mass.
        cells = np.flatnonzero(masses > _LEAST_ATOM)
        levels = cdf[cells] + masses[cells] * np.array([[0.4], [0.6]])
        lower, upper = np.asarray(aggregate.quantile(model, levels, **when))
        cells, found = cells[lower == upper], lower[lower == upper]
        sides = np.asarray(aggregate.cdf(model, found * np.array([[1 - _JUST_BELOW], [1]]), **when))
        atoms, jumps = np.append(atoms, found), np.append(jumps, sides[1] - sides[0])
        masses[cells] = np.maximum(masses[cells] - jumps[1:], 0)
    if (is_shown := jumps > _LEAST_ATOM).any():
        beside = ax.twinx()
        beside.vlines(atoms[is_shown], 0, jumps[is_shown], color=GREY)
        beside.plot(atoms[is_shown], jumps[is_shown], "o", color=GREY, markersize=4, clip_on=False)
        beside.set(ylabel="probability of an atom", ylim=(0, 1.3 * jumps.max()))
        beside.spines["top"].set_visible(False)
    return (x[:-1] + x[1:]) / 2, np.where(masses > _NOISE, masses, 0) / np.diff(x)


def ruin_curves(
    model: Model,
    u: Numeric,
    horizon: float = np.inf,
    *,
    premium: Numeric,
    volatility: float = 0.0,
    interest: float = 0.0,
    ax: Any = None,
) -> Any:
    """The probability of ruin against the initial surplus, with a curve for each premium.

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> len(ph.plot.ruin_curves(model, np.linspace(0, 30, 50), premium=[1.1, 1.3]).lines)
    2
    """
    require_one("model", model)
    starts, premiums = as_vector("u", u), as_vector("premium", premium)
    given = {"horizon": horizon, "volatility": volatility, "interest": interest}
    terms = {name: as_number(name, value) for name, value in given.items()}
    curves, ax = np.asarray(ruin.probability(model, starts, premium=premiums[:, None], **terms)), axes_of(ax)
    for rate, curve, shade in zip(premiums, curves, np.linspace(0.05, 0.75, len(premiums)), strict=True):
        ax.semilogy(starts, curve, color=pyplot().cm.viridis(shade), label=f"premium {rate:.4g}")
    ax.set_ylim(max(0.7 * curves.min(), 1e-10 * curves.max()), 1.3 * curves.max())
    return labelled(
        ax,
        "Ultimate ruin" if horizon == np.inf else f"Ruin by time {horizon:g}",
        "initial surplus",
        "probability",
    )


@on_either_engine
def _typical_claim(model: Model) -> jax.Array:
    return model._as_one()._claims().scale()


def dividend_curve(
    model: Model,
    u: float,
    b: Numeric = None,
    objective: str = "dividends",
    *,
    premium: float,
    delta: float,
    rate: float = np.inf,
    volatility: float = 0.0,
    interest: float = 0.0,
    ax: Any = None,
) -> Any:
    """The value of the dividends, or the net value, against the barrier or threshold, with the best marked.

    >>> model = ph.CompoundRenewal(ph.erlang(2, 2.0), ph.erlang(2, 2.0))
    >>> ph.plot.dividend_curve(model, 1.0, premium=1.3, delta=0.01).get_xlabel()
    'barrier'
    """
    require_one("model", model)
    u = as_number("u", u)
    given = {"premium": premium, "delta": delta, "rate": rate, "volatility": volatility, "interest": interest}
    terms = {name: as_number(name, value) for name, value in given.items()}
    level = "barrier" if rate == np.inf else "threshold"
    best = dividends.optimal_barrier(model, u, objective, **terms)
    levels = (
        np.linspace(0, max(3 * float(best.barrier), 10 * float(_typical_claim(model))), 300)
        if b is None
        else as_vector("b", b)
    )
    ax, name = axes_of(ax), "net value" if objective == "net" else "expected discounted dividends"
    ax.plot(
        levels,
        (dividends.net_value if objective == "net" else dividends.value)(model, u, levels, **terms),
        color=BLUE,
    )
    ax.plot(
        best.barrier,
        best.value,
        "o",
        color=ORANGE,
        clip_on=False,
        label=f"best: {best.value:,.5g} at {level} {best.barrier:,.5g}",
    )
    return labelled(ax, f"Surplus {u:g}, premium {premium:.4g}, δ = {delta:g}", level, name)


def _perturbed_paths(
    model: Model, key: jax.Array, shape: tuple[int, ...], times: np.ndarray, **terms: Any
) -> RuinPaths:
    """Paths that are watched at these times alone. `ruin.simulate` has a Brownian path for each horizon."""
    (for_claims, for_noise), interest = jax.random.split(key), terms.get("interest", 0.0)
    clock = times * exprel(-2 * interest * times)
    steps = np.sqrt(np.diff(clock, prepend=0)) * np.asarray(
        jax.random.normal(for_noise, (*shape, len(times)))
    )
    income = terms["premium"] * times * exprel(-interest * times) + terms["volatility"] * steps.cumsum(-1)
    claims = np.asarray(aggregate.sample(model, for_claims, shape, t=times, delta=interest))
    surplus = np.exp(interest * times) * (terms["u"] + income - claims)
    ruined = np.minimum.accumulate(surplus, axis=-1) < 0
    first, rows = ruined.argmax(-1)[:, None], np.arange(len(surplus))[:, None]
    outcomes: Any = (
        ruined,
        times[first],
        np.where(ruined, surplus[rows, first - 1], surplus),
        -surplus[rows, first],
    )
    return RuinPaths(*outcomes)


def sample_paths(
    model: Model,
    key: jax.Array,
    paths: int = 5,
    *,
    t: float,
    view: str = "aggregate",
    ax: Any = None,
    **terms: float | Curve,
) -> Any:
    """Simulated paths up to time t.

    `view` is "aggregate" (which takes `delta`), "ruin" (`u`, `premium`, `volatility` and `interest`; a
    cross marks ruin) or "shot_noise" (`decay` and `initial`).

    >>> model = ph.CompoundRenewal(ph.exponential(1.0), ph.exponential(1.0))
    >>> ph.plot.sample_paths(model, jax.random.key(0), t=20.0, view="ruin", u=3.0, premium=1.2).get_ylabel()
    'surplus'
    """
    require_one("model", model)
    one_of("aggregate", "ruin", "shot_noise")("view", view)
    shape = (whole_number("paths", paths, 1, 1000),)
    times = np.linspace(0, checked("t", as_number("t", t), NON_NEGATIVE), 1000)
    terms, ax = (
        {name: as_force(x) if name == "delta" else as_number(name, x) for name, x in terms.items()},
        axes_of(ax),
    )
    if view != "ruin":
        ax.plot(
            times,
            (aggregate if view == "aggregate" else shot_noise).sample(model, key, shape, t=times, **terms).T,
            linewidth=1,
        )
        return labelled(
            ax, "Sample paths", "time", "discounted claims" if view == "aggregate" else "shot noise"
        )
    found = ruin.simulate(model, key, shape, horizon=0.0 if terms.get("volatility") else times, **terms)
    if terms.get("volatility"):  # the call above has checked the terms
        found = _perturbed_paths(model, key, shape, times, **terms)
    for ruined, time, surplus, deficit in zip(*map(np.asarray, found), strict=True):
        end = ([time[-1]] * 2, [surplus[-1], -deficit[-1]]) if ruined[-1] else ([], [])
        (line,) = ax.plot(np.append(times[~ruined], end[0]), np.append(surplus[~ruined], end[1]), linewidth=1)
        ax.plot(end[0][1:], end[1][1:], "x", color=line.get_color())
    ax.axhline(0, color="black", linewidth=0.8)
    return labelled(ax, "Sample paths", "time", "surplus")
