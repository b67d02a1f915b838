"""From the Danish fire claims to capital, ruin probabilities and the best dividend barrier."""

import csv
import warnings
from pathlib import Path

import jax
import numpy as np
from matplotlib import pyplot

import phjax as ph

ph.enable_x64()

with (Path(__file__).parent / "data/danish_fire.csv").open() as file:
    dates, losses = zip(*((row["date"], float(row["loss"])) for row in csv.DictReader(file)), strict=True)

print(f"{len(losses):,} Danish fire claims of 1980 to 1990, in million DKK\n")
warnings.simplefilter("ignore", ph.FitWarning)  # the printed fit has them
fit = ph.fit_claims(dates, losses, wait_order=2, claim_order=10)
model = fit.model
print(fit, flush=True)

years, forces = np.array([1.0, 2.0, 5.0])[:, None], np.array([0.0, 0.02, 0.05])
loadings, capital = np.array([0.05, 0.1, 0.2, 0.4]), np.linspace(0, 1000, 101)
premiums = (1 + loadings) * float(model.claims.mean() / model.wait.mean())


def sensitivity(t):
    return jax.grad(lambda delta: ph.aggregate.tvar(model, 0.995, t=t, delta=delta))(0.02)


when = {"t": years, "delta": forces}
mean = ph.aggregate.mean(model, **when)
table = np.broadcast_arrays(
    years, forces, mean, ph.aggregate.quantile(model, 0.995, **when), ph.aggregate.tvar(model, 0.995, **when),
    ph.aggregate.stop_loss(model, 1.25 * mean, **when),
)  # fmt: skip
print("\nDiscounted losses; the stop-loss cover starts at 125% of the mean")
print(f"{'years':>7}{'interest':>10}{'mean':>10}{'VaR 99.5%':>11}{'TVaR':>10}{'stop-loss':>11}")
for row in zip(*(column.ravel() for column in table), strict=True):
    print("{:7.0f}{:10.0%}{:10.1f}{:11.1f}{:10.1f}{:11.3f}".format(*row), flush=True)

figure, axes = pyplot.subplots(2, 3, figsize=(14, 7.5), layout="constrained")
figure.suptitle("Danish fire claims, 1980 to 1990, in million DKK")
ph.plot.fit_diagnostics(fit.claims, axes[0])
ph.plot.loss_distribution(model, 0.995, t=1.0, delta=0.02, ax=axes[1, 0])

print("\nBy jax.grad, a point more interest than 2% moves the TVaR by")
for t in years.ravel():
    print(f"{sensitivity(t) / 100:+10.1f} over {t:.0f} year{'s' * int(t > 1)}")

shown = [10, 20, 50, 100]
ruin = np.asarray(ph.ruin.probability(model, capital, premium=premiums[:, None]))
print("\nProbability of ruin by capital, and the best barrier from a capital of 200 at 5%")
print(f"{'loading':>7}" + "".join(f"{u:10.0f}" for u in capital[shown]) + f"{'barrier':>10}{'dividends':>11}")
for loading, premium, chances in zip(loadings, premiums, ruin[:, shown], strict=True):
    best = ph.dividends.optimal_barrier(model, 200.0, premium=premium, delta=0.05)
    row = "".join(f"{chance:10.2e}" for chance in chances)
    print(f"{loading:7.0%}{row}{best.barrier:10.1f}{best.value:11.1f}")

ph.plot.ruin_curves(model, capital, premium=premiums, ax=axes[1, 1])
ph.plot.dividend_curve(model, 200.0, premium=premiums[2], delta=0.05, ax=axes[1, 2])
Path("output").mkdir(exist_ok=True)
figure.savefig("output/demo.png", dpi=110)
print("\nThe figure is in output/demo.png")
