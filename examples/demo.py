"""From the Danish fire claims to capital, the best retention and dividends."""

import csv
from pathlib import Path

import numpy as np
from matplotlib import pyplot

import phjax as ph

ph.enable_x64()
Path("output").mkdir(exist_ok=True)
SMALLEST = 2.0  # the early years lack the fires below this
PREMIUM, CAPITAL, REINSURERS_LOADING = 650.0, 200.0, 0.5

with (Path(__file__).parent / "data/danish_fire.csv").open() as file:
    fires = [row for row in csv.DictReader(file) if float(row["loss"]) >= SMALLEST]
dates, losses = [row["date"] for row in fires], [float(row["loss"]) for row in fires]

print(f"{len(losses):,} Danish fires of 1980 to 1990 that cost {SMALLEST:.0f} million DKK or more\n")
fit = ph.fit_claims(dates, losses, wait_order=1, claim_order=3, minimum=SMALLEST, tail="auto")
model, light = fit.model, ph.fit(losses, 3, minimum=SMALLEST)
print(fit, flush=True)

print(f"\nAt a premium of {PREMIUM:.0f} a year; the tail is the largest doubt in these figures")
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
figure.suptitle(f"Danish fires of {SMALLEST:.0f} million DKK or more, 1980 to 1990")
ph.plot.fit_diagnostics(fit.claims, axes[0])
ph.plot.ruin_curves(net, np.linspace(0, 1.5 * CAPITAL, 100), premium=cover.premium, ax=axes[1, 0])
axes[1, 0].set_title(f"Ultimate ruin at the best retention, {cover.retention:.1f}")
ph.plot.treaty_losses(model, retention=cover.retention, t=1.0, ax=axes[1, 1])
ph.plot.dividend_curve(net, CAPITAL, **terms, ax=axes[1, 2])
figure.savefig("output/demo.png", dpi=110)
print("\nThe figure is in output/demo.png")
