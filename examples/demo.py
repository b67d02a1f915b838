"""From the Danish fire claims to capital, ruin probabilities, the best retention and dividends."""

import csv
import warnings
from pathlib import Path

import jax
import numpy as np
from matplotlib import pyplot

import phjax as ph

ph.enable_x64()
DRAWS, PREMIUM, REINSURERS_LOADING = 100, 800.0, 0.5

with (Path(__file__).parent / "data/danish_fire.csv").open() as file:
    dates, losses = zip(*((row["date"], float(row["loss"])) for row in csv.DictReader(file)), strict=True)

print(f"{len(losses):,} Danish fire claims of 1980 to 1990, in million DKK\n")
warnings.simplefilter("ignore", ph.FitWarning)  # the printed fit has them
fit = ph.fit_claims(dates, losses, wait_order=1, claim_order=4, minimum=1.0, tail="spliced", threshold=10.0)
model, light = fit.model, ph.fit(losses, 4, minimum=1.0)
print(fit, flush=True)


def refits(found):
    laws = ph.bootstrap(found, jax.random.key(0), DRAWS)
    return [jax.tree.map(lambda leaf, i=i: leaf[i], laws) for i in range(DRAWS)]


def capital(one, premium):
    return ph.ruin.required_capital(one, 0.005, premium=premium)


def figures(claims):
    one = ph.CompoundRenewal(model.wait, claims)
    return ph.aggregate.quantile(one, 0.995, t=1.0), capital(one, PREMIUM)


resamples = np.random.default_rng(0).choice(losses, (DRAWS, len(losses)))
choices = {
    "as observed": (ph.Empirical(losses), map(ph.Empirical, resamples)),
    "light tail": (light.law, refits(light)),
    "heavy tail": (model.claims, refits(fit.claims)),
}
print(f"\nAt a premium of {PREMIUM:.0f} a year, with 90% bootstrap intervals")
print(f"{'claims':<12}{'VaR 99.5% of a year':>24}{'capital for 0.5% ruin':>28}")
for name, (claims, others) in choices.items():
    ends = np.quantile([figures(other) for other in others], [0.05, 0.95], axis=0, method="nearest")
    cells = [
        f"{x:,.0f} ({low:,.0f} to {high:,.0f})" for x, low, high in zip(figures(claims), *ends, strict=True)
    ]
    print(f"{name:<12}{cells[0]:>24}{cells[1]:>28}", flush=True)

years, forces = np.array([1.0, 2.0, 5.0])[:, None], np.array([0.0, 0.02, 0.05])
when = {"t": years, "delta": forces}
mean = ph.aggregate.mean(model, **when)
table = np.broadcast_arrays(
    years, forces, mean, ph.aggregate.quantile(model, 0.995, **when), ph.aggregate.tvar(model, 0.995, **when),
    ph.aggregate.stop_loss(model, 1.25 * mean, **when),
)  # fmt: skip
print("\nDiscounted losses under the heavy tail; the stop-loss cover starts at 125% of the mean")
print(f"{'years':>7}{'interest':>10}{'mean':>10}{'VaR 99.5%':>11}{'TVaR':>10}{'stop-loss':>11}")
for row in zip(*(column.ravel() for column in table), strict=True):
    print("{:7.0f}{:10.0%}{:10.0f}{:11.0f}{:10.0f}{:11.1f}".format(*row), flush=True)

figure, axes = pyplot.subplots(3, 3, figsize=(14, 11), layout="constrained")
figure.suptitle("Danish fire claims, 1980 to 1990, in million DKK")
ph.plot.fit_diagnostics(fit.claims, axes[0])
ph.plot.loss_distribution(model, 0.995, t=1.0, delta=0.02, ax=axes[1, 0])

loadings, starts, shown = np.array([0.05, 0.1, 0.2, 0.4]), np.linspace(0, 3000, 121), [4, 20, 40, 120]
premiums = (1 + loadings) * float(model.claims.mean() / model.wait.mean())
ruin = np.asarray(ph.ruin.probability(model, starts, premium=premiums[:, None]))
print("\nProbability of ruin by capital")
print(f"{'loading':>7}" + "".join(f"{u:10.0f}" for u in starts[shown]))
for loading, chances in zip(loadings, ruin[:, shown], strict=True):
    print(f"{loading:7.0%}" + "".join(f"{chance:10.4f}" for chance in chances))
ph.plot.ruin_curves(model, starts, premium=premiums, ax=axes[1, 1])

price = {"premium": PREMIUM, "loading": REINSURERS_LOADING}
cover = ph.reinsurance.optimal_retention(model, capital, **price)
net = ph.reinsurance.retained(model, retention=cover.retention)
print(f"\nAt a reinsurer's loading of {REINSURERS_LOADING:.0%}, the best retention is {cover.retention:.1f}")
print(f"{'':<7}{'premium':>10}{'capital':>10}{'best barrier':>14}{'dividends at 5%':>17}")
for name, side, premium, ax in (
    ("gross", model, PREMIUM, axes[1, 2]),
    ("net", net, cover.premium, axes[2, 2]),
):
    needed = capital(side, premium)
    best = ph.dividends.optimal_barrier(side, needed, premium=premium, delta=0.05)
    print(f"{name:<7}{premium:10.0f}{needed:10.0f}{best.barrier:14.0f}{best.value:17.0f}", flush=True)
    ph.plot.dividend_curve(side, needed, premium=premium, delta=0.05, ax=ax).set_title(
        f"The {name} model, from its capital"
    )
print("The gross dividends include the capital above the barrier, which is paid out at once.")

ph.plot.retention_curve(model, capital, **price, ax=axes[2, 0]).set_ylabel("capital for 0.5% ruin")
ph.plot.treaty_losses(model, retention=cover.retention, t=1.0, ax=axes[2, 1])
Path("output").mkdir(exist_ok=True)
figure.savefig("output/demo.png", dpi=110)
print("\nThe figure is in output/demo.png")
