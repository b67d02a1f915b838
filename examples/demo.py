"""From the Danish fire claims to capital, the best retention and dividends."""

import csv
import warnings
from pathlib import Path

import numpy as np
from matplotlib import pyplot

import phjax as ph

ph.enable_x64()
Path("output").mkdir(exist_ok=True)
PREMIUM, CAPITAL, REINSURERS_LOADING = 800.0, 100.0, 0.5

with (Path(__file__).parent / "data/danish_fire.csv").open() as file:
    dates, losses = zip(*((row["date"], float(row["loss"])) for row in csv.DictReader(file)), strict=True)

print(f"{len(losses):,} Danish fire claims of 1980 to 1990, in million DKK\n")
warnings.simplefilter("ignore", ph.FitWarning)  # the printed fit has them
fit = ph.fit_claims(dates, losses, wait_order=1, claim_order=4, minimum=1.0, tail="spliced", threshold=10.0)
model, light = fit.model, ph.fit(losses, 4, minimum=1.0)
print(fit, flush=True)

print(f"\nAt a premium of {PREMIUM:.0f} a year; the tutorial gives these figures their wide intervals")
print(f"{'claims':<14}{'VaR 99.5% of a year':>22}{'capital for 0.5% ruin':>24}")
choices = {"as observed": ph.Empirical(losses), "light tail": light.law, "heavy tail": model.claims}
for name, claims in choices.items():
    one = ph.CompoundRenewal(model.wait, claims)
    var, capital = (
        ph.aggregate.quantile(one, 0.995, t=1.0),
        ph.ruin.required_capital(one, 0.005, premium=PREMIUM),
    )
    print(f"{name:<14}{var:22,.0f}{capital:24,.0f}", flush=True)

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


def ruin(one, premium):
    return ph.ruin.probability(one, CAPITAL, premium=premium)


cover = ph.reinsurance.optimal_retention(model, ruin, premium=PREMIUM, loading=REINSURERS_LOADING)
net = ph.reinsurance.retained(model, retention=cover.retention)
print(f"\nReinsurance of each claim at a loading of {REINSURERS_LOADING:.0%}, for a capital of {CAPITAL:.0f}")
print(f"  ruin, gross      {ruin(model, PREMIUM):6.1%}")
print(f"  best retention   {cover.retention:6.1f}, which leaves a premium of {cover.premium:.0f}")
print(f"  ruin, net        {cover.value:6.1%}", flush=True)

terms = {"premium": cover.premium, "delta": 0.05}
best = ph.dividends.optimal_barrier(net, CAPITAL, **terms)
print(f"  best barrier     {best.barrier:6,.0f}, with dividends worth {best.value:,.0f} at 5% interest")

figure, axes = pyplot.subplots(2, 3, figsize=(14, 7.5), layout="constrained")
figure.suptitle("Danish fire claims, 1980 to 1990, in million DKK")
ph.plot.fit_diagnostics(fit.claims, axes[0])
ph.plot.ruin_curves(net, np.linspace(0, 1.5 * CAPITAL, 100), premium=cover.premium, ax=axes[1, 0])
axes[1, 0].set_title(f"Ultimate ruin at the best retention, {cover.retention:.1f}")
ph.plot.treaty_losses(model, retention=cover.retention, t=1.0, ax=axes[1, 1])
ph.plot.dividend_curve(net, CAPITAL, **terms, ax=axes[1, 2])
figure.savefig("output/demo.png", dpi=110)
print("\nThe figure is in output/demo.png")
