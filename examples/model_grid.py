"""The capital for 1,600 models in one call, as a picture."""

from pathlib import Path

import numpy as np

import phjax as ph

ph.enable_x64()
sigmas, rates = np.linspace(0.5, 2, 40), np.linspace(10, 200, 40)
models = ph.CompoundPoisson(rates, ph.LogNormal(0.0, sigmas[:, None]))
var, mean = ph.aggregate.quantile(models, 0.995, t=1), ph.aggregate.mean(models, t=1)

ax = ph.plot.heat_map(var / mean, label="VaR 99.5% over the mean", sigma=sigmas, rate=rates)
ax.set(title="Poisson counts of lognormal claims", xlabel="claims a year", ylabel="σ of the log claim")
Path("output").mkdir(exist_ok=True)
ax.figure.savefig("output/model_grid.png", dpi=110)
print("The figure is in output/model_grid.png")
